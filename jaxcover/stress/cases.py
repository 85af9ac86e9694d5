"""A failing row as a small file that can be replayed."""

import math
from typing import Any

import jax
import numpy as np

from jaxcover.backends.api import separate
from jaxcover.backends.kernels import SEPARATE
from jaxcover.hull.cover import Cover
from jaxcover.stress.families import FAMILIES, Sample
from jaxcover.stress.models import cases as model_cases
from jaxcover.stress.models.runner import replay_model
from jaxcover.stress.subject import Library, Separator, subject
from jaxcover.stress.verdict import faults
from jaxcover.support import files, records
from jaxcover.support.compat import enable_x64

VERSION = 1
_PER_TERM = ("u", "delta", "x", "y", "c", "d")


def save(
    path: files.PathLike, sample: Sample, rule: str, found: list[str], seed: int, number: int
) -> None:
    """Numbers are written in full, so they read back bit for bit. An infinite `u` is null."""
    data = {
        name: [None if v == math.inf else v for v in getattr(sample, name).tolist()]
        for name in _PER_TERM
    }
    about = {"seed": seed, "row": number, "family": FAMILIES[sample.family], "faults": found}
    fields = {**about, "dtype": sample.x.dtype.name, "rule": rule, "r": float(sample.r), **data}
    records.save(path, "stress-case", VERSION, fields)


def _parse(record: dict[str, Any]) -> tuple[Sample, str]:
    if record["dtype"] not in ("float32", "float64") or record["rule"] not in SEPARATE:
        raise ValueError(f"unknown dtype {record['dtype']!r} or rule {record['rule']!r}")
    r = np.array(float(record["r"]), record["dtype"])
    data = {
        name: np.array([math.inf if v is None else v for v in record[name]], r.dtype)
        for name in _PER_TERM
    }
    if {value.shape for value in data.values()} != {(max(len(data["u"]), 1),)}:
        raise ValueError("u, delta, x, y, c and d must be lists of one length")
    if not np.isfinite([data[name] for name in "xycd"]).all():
        raise ValueError("x, y, c and d must be finite")
    Cover(r, data["u"], data["delta"])
    return Sample(family=np.zeros((), int), r=r, **data, inside=np.zeros((), bool)), record["rule"]


def replay(
    path: files.PathLike, separator: Separator = separate, *, arrays: Library | None = None
) -> list[str]:
    """Run a saved case again, and return its faults: none, if it now passes.

    The case may be a row or a model. `separator` and `arrays` apply to rows, as in `run`.
    """
    if records.kind_of(path) in model_cases.KINDS:
        return replay_model(path)
    sample, rule = records.load(path, "stress-case", VERSION, _parse)
    with enable_x64(True):
        tested = subject(separator, rule, arrays, len(sample.x))
        said = tested.answers_now(jax.device_put(jax.tree.map(lambda v: v[None], sample)), rule)
    return faults(sample, jax.tree.map(lambda v: v[0], said), rule)
