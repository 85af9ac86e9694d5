"""A failing model as a small file that can be replayed."""

import math
from typing import Any

import numpy as np

from jaxcover.model.problem import Problem
from jaxcover.model.rows import Row
from jaxcover.stress.models import oracle
from jaxcover.stress.models.drawing import Disguise, Model, disguised
from jaxcover.stress.models.forms import FORMS, written
from jaxcover.support import files, records
from jaxcover.support.checks import one_of

KIND, VERSION = "stress-model", 1
_LIMITS = {"lower": -math.inf, "upper": math.inf, "A_lower": -math.inf, "A_upper": math.inf}


def save(path: files.PathLike, model: Model, found: list[str], seed: int, number: int) -> None:
    """An infinite bound or side is null."""
    plain = model.plain
    fields = {
        "c": plain.c.tolist(),
        "offset": plain.offset,
        "integer": plain.integer.tolist(),
        "A": plain.A.toarray().tolist(),
        **{
            name: [v if math.isfinite(v) else None for v in getattr(plain, name)]
            for name in _LIMITS
        },
        "rows": [_row_fields(row) for row in plain.rows],
    }
    about = {"seed": seed, "model": number, "faults": found}
    records.save(
        path, KIND, VERSION, {**about, "plain": fields, "disguise": model.disguise._asdict()}
    )


def _row_fields(row: Row) -> dict[str, Any]:
    terms = {name: getattr(row, name).tolist() for name in ("x", "y", "delta")}
    return {**terms, "r": row.r, "linear": [*(row.linear or {}).items()]}


def load(path: files.PathLike) -> Model:
    return records.load(path, KIND, VERSION, _parse)


def _parse(record: dict[str, Any]) -> Model:
    fields = record["plain"]
    limits: dict[str, Any] = {
        name: [infinite if v is None else v for v in fields[name]]
        for name, infinite in _LIMITS.items()
    }
    plain = Problem(
        fields["c"],
        [Row(**row | {"linear": dict(row.get("linear", ()))}) for row in fields["rows"]],
        A=fields["A"] or None,
        integer=fields["integer"],
        offset=fields["offset"],
        **limits,
    )
    oracle.check_solvable(plain)
    model = Model(plain, Disguise(**record["disguise"]))
    units = [
        *model.disguise.column_units,
        *model.disguise.constraint_units,
        model.disguise.cost_unit,
    ]
    if min(units) <= 0 or np.any(np.array(model.disguise.column_units)[plain.integer] != 1):
        raise ValueError("units must be positive, and 1 for an integer column")
    for form in model.disguise.forms or ():
        one_of("a form", form, FORMS)
    written(disguised(model), model.disguise.forms)  # refuses what does not fit together
    return model
