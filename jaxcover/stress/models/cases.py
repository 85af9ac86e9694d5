"""Save a failing model of the stress run as a small JSON file, and load it to replay it.

The stress run draws random models, and checks each of the package's methods for lower bounds on
them. A model fails if a check finds that a method's result is wrong.

A file's `kind` says whether it holds a **small** model, which is checked against its exact optimum,
a **medium** one, checked against an LP solver's bound, or a **planted** one, checked only against
the feasible point that it was built around. A file may have been edited, so loading checks that
this is still possible. `runner.py` saves and loads the files.

A `record` is a file's JSON object. Its key "plain" has the `Problem` as it was drawn, in which a
covering `Row` is `sum_i delta_i x_i y_i + linear terms >= r`, with column numbers `x` and `y`. A
`PlantedModel` adds its feasible "point". A `DrawnModel`, which is small or medium, adds under
"disguise" the `Transformation` into the equivalent model that the methods got. That rescales the
model by positive factors, its **units**, and may name for each row a **form**, a way to rewrite it
as general quadratic constraints.

An infinite bound of a column or a constraint is stored as null. A small model has its matrix `A` in
full, and the other kinds list its nonzeros.
"""

import math
import operator
from typing import Any

import numpy as np
from scipy import sparse

from jaxcover.model.problem import Problem
from jaxcover.model.verify.solutions import is_feasible
from jaxcover.rows import Row
from jaxcover.stress.models import medium_checks, oracle
from jaxcover.stress.models.building import DrawnModel, Transformation, transformed
from jaxcover.stress.models.forms import FORMS, written_in_forms
from jaxcover.stress.models.planted import PlantedModel
from jaxcover.support import files, records
from jaxcover.support.checks import checked_vector, require_one_of

SMALL_KIND = "stress-model"
MEDIUM_KIND = "stress-middling-model"
PLANTED_KIND = "stress-planted-model"
KINDS = (SMALL_KIND, MEDIUM_KIND, PLANTED_KIND)
VERSION = 1

_MEANING_OF_NULL = {
    "lower": -math.inf,
    "upper": math.inf,
    "A_lower": -math.inf,
    "A_upper": math.inf,
}


def save(
    path: files.PathLike,
    kind: str,
    model: DrawnModel | PlantedModel,
    faults: list[str],
    seed: int,
    number: int,
) -> None:
    """Write a model to a file of this kind, with what went wrong and its number in its run.

    `faults` are sentences that say what the bounding methods got wrong, and the model is the one
    with this `number` for this `seed`.
    """
    record: dict[str, Any] = {"seed": seed, "model": number, "faults": faults}
    if isinstance(model, PlantedModel):
        record["plain"] = _problem_fields(model.problem, is_sparse=True)
        record["point"] = model.point.tolist()
    else:
        record["plain"] = _problem_fields(model.plain, is_sparse=kind == MEDIUM_KIND)
        record["disguise"] = model.transformation._asdict()
    records.save(path, kind, VERSION, record)


def _problem_fields(problem: Problem, *, is_sparse: bool) -> dict[str, Any]:
    """Return a problem as a JSON object. With `is_sparse`, it lists only `A`'s nonzeros."""
    fields: dict[str, Any] = {
        "c": problem.c.tolist(),
        "offset": problem.offset,
        "integer": problem.integer.tolist(),
    }
    if is_sparse:
        entries = problem.A.tocoo()
        fields["A"] = {name: getattr(entries, name).tolist() for name in ("row", "col", "data")}
    else:
        fields["A"] = problem.A.toarray().tolist()
    # These are the bounds of the columns and of the constraints. JSON has no infinity.
    for name in _MEANING_OF_NULL:
        bounds = getattr(problem, name)
        fields[name] = [value if math.isfinite(value) else None for value in bounds]
    fields["rows"] = [_row_fields(row) for row in problem.rows]
    return fields


def _row_fields(row: Row) -> dict[str, Any]:
    """Return a covering row as a JSON object, with its linear terms as `[column, value]` pairs."""
    return {
        "x": row.x.tolist(),
        "y": row.y.tolist(),
        "delta": row.delta.tolist(),
        "r": row.r,
        "linear": list((row.linear or {}).items()),
    }


def load(path: files.PathLike, kind: str = SMALL_KIND) -> DrawnModel | PlantedModel:
    """Read a model from a file of this kind, or raise a ValueError that says what is wrong."""

    def parse(record: dict[str, Any]) -> DrawnModel | PlantedModel:
        if kind == PLANTED_KIND:
            return _parse_planted_model(record)
        return _parse_drawn_model(record, is_medium=kind == MEDIUM_KIND)

    # This checks the file's kind and version, and then parses its record.
    return records.load(path, kind, VERSION, parse)


def _parse_problem(fields: dict[str, Any], *, is_sparse: bool) -> Problem:
    """Return the problem in a JSON object. With `is_sparse`, that lists only `A`'s nonzeros."""
    A: Any = fields["A"] or None
    if is_sparse:
        # `operator.index` refuses a fractional index, which SciPy would round.
        constraints = list(map(operator.index, A["row"]))
        columns = list(map(operator.index, A["col"]))
        shape = (len(fields["A_lower"]), len(fields["c"]))
        A = sparse.coo_array((A["data"], (constraints, columns)), shape=shape)
    bounds: dict[str, Any] = {}
    # A null among the bounds of the columns or constraints is the infinity on that side.
    for name, infinity in _MEANING_OF_NULL.items():
        bounds[name] = [infinity if value is None else value for value in fields[name]]
    rows = []
    for row_fields in fields["rows"]:
        arguments = row_fields | {"linear": dict(row_fields.get("linear", ()))}
        rows.append(Row(**arguments))
    return Problem(
        fields["c"], rows, A=A, integer=fields["integer"], offset=fields["offset"], **bounds
    )


def _parse_planted_model(record: dict[str, Any]) -> PlantedModel:
    """Return the planted model in a record, after checking that its point is feasible.

    The checks blame a method whose bound exceeds the point's cost, which is fair only for a
    feasible point.
    """
    problem = _parse_problem(record["plain"], is_sparse=True)
    point = checked_vector("point", record["point"], len(problem.c))
    if not is_feasible(problem, point):
        raise ValueError("the planted point is not feasible")
    return PlantedModel(problem, point)


def _parse_drawn_model(record: dict[str, Any], *, is_medium: bool) -> DrawnModel:
    """Return the small or medium model in a record, after checking that it can be replayed.

    The solver that gives its exact optimum or its LP bound must accept it, and its transformation
    must fit it and give an equivalent model.
    """
    plain = _parse_problem(record["plain"], is_sparse=is_medium)
    if is_medium:
        medium_checks.check_solvable(plain)
    else:
        oracle.check_solvable(plain)

    transformation = Transformation(**record["disguise"])
    column_units = transformation.column_units
    least_unit = min([*column_units, *transformation.constraint_units, transformation.cost_unit])
    if least_unit <= 0 or np.any(np.array(column_units)[plain.integer] != 1):
        raise ValueError("units must be positive, and 1 for an integer column")
    for form in transformation.forms or ():
        require_one_of("a form", form, FORMS)

    # These two calls refuse what does not fit together.
    model = DrawnModel(plain, transformation)
    problem = transformed(model)
    if not is_medium:
        # This rewrites each row in its form, as the checks will.
        written_in_forms(problem, transformation.forms)
    return model
