"""Compile the array kernels for an A100, an H100 and a TPU v5e, with no device, and count.

Needs XLA's compilers for them, which docs/devices.md says how to install. Nothing is run.
"""

import functools
import json
import math
import os
import re
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import common

ROWS, TERMS, EPISODES = 65_536, 16, 1_024

# From NVIDIA's data sheets: compute capability, multiprocessors, float32 units in each, shared
# memory in each (KiB), bandwidth (GB/s), L2 cache (MiB) and clock (GHz). Both have 80 GB.
GPUS = {"A100": (8, 108, 64, 164, 2039, 40, 1.41), "H100": (9, 132, 128, 228, 3352, 50, 1.98)}
DEVICES = [*GPUS, "TPU v5e"]
# Without these, libtpu would ask a cloud metadata server what it runs on.
TPU_SETTINGS = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
}
_BYTES = {
    "pred": 1,
    "s8": 1,
    "u8": 1,
    "bf16": 2,
    "s64": 8,
    "u64": 8,
    "f64": 8,
    "c64": 8,
}  # others have 4
_CALLS = {"while", "call", "conditional"}
_NO_WORK = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", *_CALLS}
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%?([\w.-]+) = (.*?) ([a-z][\w-]*)\((.*?)\)(?:, |$)(.*)")


def gpu_description(name: str) -> str:
    major, cores, units, shared, bandwidth, cache, clock = GPUS[name]
    info = {
        "core_count": cores,
        "fpus_per_core": units,
        "clock_rate_ghz": clock,
        "memory_bandwidth": bandwidth * 10**9,
        "device_memory_size": 80 * 10**9,
        "l2_cache_size": cache * 2**20,
        "shared_memory_per_core": shared * 1024,
        "shared_memory_per_block_optin": (shared - 1) * 1024,
        "shared_memory_per_block": 48 * 1024,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": 2048,
        "registers_per_core_limit": 2**16,
        "registers_per_block_limit": 2**16,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
    }
    fields = " ".join(f"{key}: {value}" for key, value in info.items())
    return (
        f"gpu_device_info {{ {fields} cuda_compute_capability {{ major: {major} }} }} "
        f'platform_name: "CUDA" device_description_str: "{name}"'
    )


def absent_device(name: str) -> Any:
    from jax.experimental.topologies import get_topology_desc

    if name not in GPUS:
        return get_topology_desc("v5e:2x2", "tpu").devices[0]
    described = gpu_description(name)
    return get_topology_desc(name, "cuda", target_config=described, topology="1x1x1").devices[0]


def programs() -> dict[str, tuple[Callable[..., Any], Any]]:
    """Each function with the shapes of its arguments, in float32."""
    import jax

    import jaxcover as jc
    from jaxcover.learn import CutEnv, RoundEnv, pretrained
    from jaxcover.relax import dual, sparse_problem
    from jaxcover.relax.dual import pdhg
    from jaxcover.relax.dual.method import Pdhg

    def on_rows(call: Callable[..., Any]) -> tuple[Callable[..., Any], Any]:
        r, terms = (jax.ShapeDtypeStruct(shape, "float32") for shape in [(ROWS,), (ROWS, TERMS)])
        return lambda r, u, p, q: call(jc.Cover(r, u), p, q), (r, terms, terms, terms)

    model = jax.eval_shape(lambda built: built, dual.lagrangian(sparse_problem(ROWS, TERMS)))
    program, start = jax.eval_shape(Pdhg().prepare, model, None)
    state = jax.eval_shape(Pdhg().begin, program, start)
    env, rounds, keys = CutEnv(), RoundEnv(), jax.random.split(jax.random.key(0), EPISODES)
    states, round_states = (jax.eval_shape(jax.vmap(one.init), keys) for one in (env, rounds))
    indices = jax.ShapeDtypeStruct((EPISODES, rounds.m, rounds.n), "float32")
    return {
        "separate": on_rows(jc.separate),
        "minimize": on_rows(jc.minimize),
        "deep": on_rows(functools.partial(jc.separate, rule="deep")),
        "deepest": on_rows(functools.partial(jc.separate, rule="deepest")),
        "project": on_rows(jc.project),
        "sample": on_rows(lambda *arguments: jc.sample(*arguments, jax.random.key(0))),
        "dual steps": (pdhg.halpern, (program, *[state.at] * 3, state.age)),
        "dual.ascend": (functools.partial(dual.ascend, steps=25), (model,)),
        "CutEnv.step": (jax.vmap(env.step), (states, jax.ShapeDtypeStruct((EPISODES,), "int32"))),
        "RoundEnv.step": (jax.vmap(rounds.step), (round_states, indices)),
        "writer": (jax.vmap(pretrained("writer")), (round_states.instance,)),
        "writer-v2": (jax.vmap(pretrained("writer-v2").action), (round_states.instance,)),
    }


def _size(shapes: str) -> int:
    arrays = re.findall(r"\b(pred|b?f\d+|[csu]\d+)\[([\d,]*)\]", shapes)
    return sum(
        _BYTES.get(kind, 4) * math.prod(int(n) for n in dims.split(",") if n)
        for kind, dims in arrays
    )


def count(text: str) -> dict[str, float]:
    """Kernels, loops and traffic of an optimised HLO module. A loop's body counts once.

    Traffic is the bytes that the kernels read and write, over the program's inputs and outputs.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    entry = re.search(r"^ENTRY %?([\w.-]+) \((.*)\) -> (.*) \{$", text, re.M)
    assert entry
    found = {"kernels": 0.0, "in loops": 0.0, "loops": 0.0, "traffic": 0.0}
    waiting, least = [(entry[1], False)], _size(entry[2]) + _size(entry[3])
    while waiting:
        body, in_loop = waiting.pop()
        lines = [m.groups() for m in map(_INSTRUCTION.match, bodies[body].splitlines()) if m]
        sizes = {name: _size(shape) for name, shape, *_ in lines}
        for name, _, operation, operands, rest in lines:
            if operation in _CALLS:
                called = re.findall(r"(?:body|condition|to_apply|computations)=(\{.*?\}|\S+)", rest)
                names = re.findall(r"[\w.-]+", " ".join(called))
                waiting += [(one, in_loop or operation == "while") for one in names]
            found["loops"] += operation == "while"
            if operation not in _NO_WORK and not operation.endswith("-done"):
                read = sum(sizes.get(word, 0) for word in set(re.findall(r"[\w.-]+", operands)))
                found["kernels"] += 1
                found["in loops"] += in_loop
                found["traffic"] += (read + sizes[name]) / least
    return found


def report_on(device: str, only: list[str] | None) -> None:
    """Print one JSON line for each program."""
    import jax

    there = jax.sharding.SingleDeviceSharding(absent_device(device))
    for name, (call, shapes) in programs().items():
        if not only or name in only:
            placed = jax.tree.map(
                lambda s: jax.ShapeDtypeStruct(s.shape, s.dtype, sharding=there), shapes
            )
            text = jax.jit(call).lower(*placed).compile().as_text()
            print(json.dumps({"program": name, **count(text)}), flush=True)


def in_own_process(device: str, only: list[str] | None) -> list[dict[str, Any]]:
    """The compilers read their settings from the environment, once."""
    settings = {"JAX_PLATFORMS": "cpu", **TPU_SETTINGS}
    if device in GPUS:
        toolkit = os.environ.get("CUDA_HOME", "/usr/local/cuda")
        settings["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={toolkit}"
    command = [sys.executable, __file__, "--worker", device, *(["--only", *only] if only else [])]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    if done.returncode:
        cause = done.stderr.strip().splitlines()[-1:]
        raise ValueError(f"cannot compile for the {device} (see docs/devices.md): {''.join(cause)}")
    return [json.loads(line) for line in done.stdout.splitlines() if line.startswith("{")]


def main() -> None:
    parser = common.parser(__doc__, "devices")
    parser.add_argument("--devices", nargs="+", choices=DEVICES, default=DEVICES)
    parser.add_argument("--only", nargs="+", metavar="PROGRAM")
    parser.add_argument(
        "--worker", choices=DEVICES, help="compile for this device, in this process"
    )
    args = parser.parse_args()
    if args.worker:
        return report_on(args.worker, args.only)
    rows = []
    for device in common.tracked(args.devices):
        for found in in_own_process(device, args.only):
            counts = (f"{found[name]:.0f}" for name in ("kernels", "in loops", "loops"))
            rows.append([device, found["program"], *counts, f"{found['traffic']:.2f}"])
        header = ["device", "program", "kernels", "in loops", "loops", "traffic"]
        text = common.save_table(args.out / "counts", header, rows)
    print(text)


if __name__ == "__main__":
    common.run(main)
