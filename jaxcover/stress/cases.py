"""A failing row as a small file that can be replayed."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcover.backends.api import separate
from jaxcover.backends.kernels import SEPARATE, Rule
from jaxcover.hull.cover import Cover
from jaxcover.hull.precision import precision
from jaxcover.stress.families import FAMILIES, Sample
from jaxcover.stress.models import cases as model_cases
from jaxcover.stress.models.runner import replay_model
from jaxcover.stress.nodes import checks as node_checks
from jaxcover.stress.nodes.drawing import KINDS
from jaxcover.stress.subject import Library, Separator, subject
from jaxcover.stress.verdict import faults
from jaxcover.support import files, records
from jaxcover.support.checks import require
from jaxcover.support.compat import enable_x64

VERSION = 2
"""Version 1 has no `lower`."""
_PER_TERM = ("u", "delta", "x", "y", "c", "d")


def save(
    path: files.PathLike,
    sample: Sample,
    rule: str,
    found: list[str],
    seed: int,
    number: int,
    has_lower: bool = False,
) -> None:
    """Numbers are written in full, so they read back bit for bit. An infinite `u` is null."""
    data = {
        name: [None if v == math.inf else v for v in getattr(sample, name).tolist()]
        for name in _PER_TERM
    }
    if has_lower:
        data["lower"] = sample.lower.tolist()
    about = {"seed": seed, "row": number, "family": FAMILIES[sample.family], "faults": found}
    fields = {**about, "dtype": sample.x.dtype.name, "rule": rule, "r": float(sample.r), **data}
    records.save(path, "stress-case", VERSION, fields)


class _Case(NamedTuple):
    """`number` is the row's number in its run if it has lower bounds, and else None."""

    sample: Sample
    rule: Rule
    number: int | None


def _parse(record: dict[str, Any]) -> _Case:
    if record["dtype"] not in ("float32", "float64") or record["rule"] not in SEPARATE:
        raise ValueError(f"unknown dtype {record['dtype']!r} or rule {record['rule']!r}")
    r = np.array(float(record["r"]), record["dtype"])
    data = {
        name: np.array([math.inf if v is None else v for v in record[name]], r.dtype)
        for name in _PER_TERM
    }
    has_lower = "lower" in record
    data["lower"] = np.array(record["lower"], r.dtype) if has_lower else np.zeros_like(data["u"])
    if {value.shape for value in data.values()} != {(max(len(data["u"]), 1),)}:
        raise ValueError("lower, u, delta, x, y, c and d must be lists of one length")
    if not np.isfinite([data[name] for name in "xycd"]).all():
        raise ValueError("x, y, c and d must be finite")
    Cover(r, data["u"], data["delta"], data["lower"])
    require("lower", data["lower"], data["lower"] < precision(r.dtype).max_index, "an index")
    sample = Sample(family=np.zeros((), int), r=r, **data, inside=np.zeros((), bool))
    return _Case(sample, record["rule"], records.count(record, "row") if has_lower else None)


def replay(
    path: files.PathLike, separator: Separator = separate, *, arrays: Library | None = None
) -> list[str]:
    """Run a saved case again, and return its faults: none, if it now passes.

    The case may be a row or a model. `separator` and `arrays` apply to rows, as in `run`.
    """
    if records.kind_of(path) in model_cases.KINDS:
        return replay_model(path)
    sample, rule, number = records.load(path, "stress-case", VERSION, _parse)
    batch = jax.tree.map(lambda v: v[None], sample)
    with enable_x64(True):
        tested = subject(separator, rule, arrays, len(sample.x))
        tested = tested._replace(sees_lower=number is not None)
        said = tested.answers_now(jax.device_put(batch), rule)
        found = faults(sample, jax.tree.map(lambda v: v[0], said), rule)
        if number is not None and separator is separate:
            for kind in KINDS:
                numbers, exactly = np.array([number]), np.array([True])
                found += node_checks.faults(batch, numbers, kind, rule, tested.arrays, exactly).get(
                    0, []
                )
    return list(dict.fromkeys(found))
