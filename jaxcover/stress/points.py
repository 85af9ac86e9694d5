"""The stress test of `project` and `sample`, the two kernels that map a point to another point.

A **kernel** is a library function on a batch of rows. A row is `sum_i delta_i x_i y_i >= r`, with
integers `x` in the **box** `lower <= x <= u`, `y >= 0`. Each product is a **term**. A row is
generated at random, with a point `(x, y)` and with costs `c` of `x` and `d` of `y`. From these
comes a **start**, the point to project. `project` must return the nearest point of the row's convex
hull. `sample` is then given a **mean**, and must return a **draw**: a random feasible point whose
expectation is that mean.

A point `p` of the hull is the projection of `z` exactly if it has the least `(p - z) . v` of all
feasible `v`. So the **step** `p - z` is taken as a vector of costs, and `minimize` finds the
cheapest feasible `v`, the **rival**. It shares no formula with `project`. To allow for rounding,
each entry has an allowed **error**, by which its cost is raised for the rival and lowered for `p`.

Every row gets **quick checks** in float64, and a row that trips one is a **suspect**. Comparisons
are written so that a NaN trips the check. The **exact checks** repeat them in rationals for a
single row, where `row` is the oracle `jaxcover.exact` and `drawn` the row in floats. They return
**faults**, which are sentences that say what is wrong. A device may **flush** subnormal numbers to
zero, and both kinds of check allow for that. `arrays` names the library whose arrays the kernels
get, "jax" or "numpy".

`DrawnRows` holds the rows with their points and costs, `Cover` is the rows as the kernels take
them, and a `Point` is a pair of arrays `x` and `y`. `PointAnswers` has the `start`, its projection
`nearest`, the `mean` and the `draw`. The results `Projection` and `Draw` are points with a
`status`. `separate` finds the hull's most violated facet `a . (x - lower) + b . y >= 1`, in which
an integer **index** `k` for each term decides its `a` and `b`. `precision(dtype)` has the largest
index that the dtype allows, `max_index`, and the least normal number `tiny`.
`rounding_allowance` is the relative error allowed in a sum over a row, and `DEFAULT_TOL` the
violation that the kernels tolerate. `namespace` gives NumPy or `jax.numpy`, to suit an array,
`above_lower(lower, x)` is `x - lower`, and `fractions_of` lists the entries of arrays as rationals.

`chunk.py` calls `answer_and_check`, and `findings.py` the exact checks. `cases.py` and
`device/runner.py` call both.
"""

import functools
import math
import operator
from fractions import Fraction
from typing import NamedTuple

import jax
import numpy as np

from jaxcover import exact
from jaxcover.hull.cover import Cover, above_lower
from jaxcover.hull.precision import DEFAULT_TOL, precision
from jaxcover.hull.projection import Projection, largest_entry
from jaxcover.hull.sampling import Draw
from jaxcover.hull.status import Status
from jaxcover.kernels import contains, minimize, project, sample, separate
from jaxcover.stress.checks import rounding_allowance
from jaxcover.stress.families import DrawnRows, Point
from jaxcover.stress.verdict import fractions_of
from jaxcover.support.arrays import jit_if_jax, namespace
from jaxcover.support.types import Array

_FLUSH_MARGIN = 8  # a value below this many times the smallest normal number may count as zero
_DRAWS = 4_096  # for the test of a row's mean
_CHECKED_DRAWS = 4  # of those, for feasibility in rationals
_LOG_OF_ODDS = 30  # a right mean fails its test with a probability of about e^-this


class PointAnswers(NamedTuple):
    """What `project` and `sample` were given, and what they returned.

    Attributes:
        nearest: the projection of `start`.
        draw: a random feasible point whose expectation should be `mean`.
    """

    start: Point
    nearest: Projection
    mean: Point
    draw: Draw


# Calling the kernels


def answer_and_check(
    rows: DrawnRows, has_lower: bool, arrays: str, seed: int
) -> tuple[DrawnRows, PointAnswers, Array]:
    """Run both kernels and the quick checks on a batch, with this seed for the draws.

    The kernels are given the rows' lower bounds on `x` only if `has_lower` is set.

    Returns:
        The rows, the answers and a flag for each suspect, all in the library `arrays`.
    """
    if arrays == "jax":
        answers = point_answers(rows, has_lower, _jax_key(seed))
        return rows, answers, _compiled_is_suspect(rows, answers)
    rows = jax.device_get(rows)
    with np.errstate(all="ignore"):
        answers = point_answers(rows, has_lower, np.random.default_rng(seed))
        return rows, answers, _is_suspect(rows, answers)


def point_answers(
    rows: DrawnRows, has_lower: bool, key: jax.Array | np.random.Generator
) -> PointAnswers:
    """Project each row's start, and make one draw from the projection or from the start itself.

    `key` is a JAX key for JAX arrays, and a NumPy generator for NumPy arrays. The kernels are given
    the rows' lower bounds only if `has_lower` is set. The quick and the exact checks both judge
    these answers.
    """
    cover = Cover(rows.r, rows.u, rows.delta, rows.lower if has_lower else None)
    # `is_as_drawn` marks the rows whose start is their own random point. There the mean is the
    # start, and elsewhere its projection.
    start, is_as_drawn = _starts(rows)
    nearest = project(cover, start.x, start.y)
    mean = _means(is_as_drawn, start, nearest)
    draw = sample(cover, mean.x, mean.y, key)
    return PointAnswers(start=start, nearest=nearest, mean=mean, draw=draw)


def many_draws(drawn: DrawnRows, mean: Point, arrays: str, seed: int) -> Draw:
    """Return enough draws from one row's `mean` to test `sample` for bias, as NumPy arrays."""
    x = np.broadcast_to(mean.x, (_DRAWS, len(mean.x)))
    cover = _cover_of(drawn)
    if arrays != "jax":
        return sample(cover, x, mean.y, np.random.default_rng(seed))
    cover, x, y = jax.device_put((cover, x, mean.y))
    draws: Draw = jax.device_get(sample(cover, x, y, _jax_key(seed)))
    return draws


def _cover_of(rows: DrawnRows) -> Cover:
    """Return the rows as the kernels take them, with their lower bounds, in the same dtype."""
    return Cover(rows.r, rows.u, rows.delta, rows.lower)


def _jax_key(seed: int) -> jax.Array:
    """Return the JAX random key that `sample` draws with, from the seed's lowest 32 bits."""
    return jax.random.key(jax.device_put(np.uint32(seed % 2**32)))


@jit_if_jax
def _starts(rows: DrawnRows) -> tuple[Point, Array]:
    """Return the points to project, and flag each row whose start is the point generated with it.

    In the other rows the point is perturbed, mostly to outside the box, by adding or subtracting
    the row's costs or the values of a neighbouring term. Comparisons of the costs serve as the coin
    tosses that decide which, so that a saved row gives the same start again. Most generated points
    lie within the box, and `project` must be right for any point.
    """
    xp = namespace(rows.x)
    is_moved_by_costs = rows.c[..., :1] > rows.d[..., :1]
    is_lowered = rows.d[..., -1:] > 1
    is_as_drawn = ~is_moved_by_costs & ~is_lowered
    by_neighbour = Point(
        x=2 * rows.x - xp.roll(rows.x, 1, -1),
        y=rows.y / 2 - xp.roll(rows.y, 1, -1),
    )
    by_costs = Point(
        x=xp.where(is_lowered, rows.x - rows.c, rows.x + xp.abs(rows.c)),
        y=xp.where(is_lowered, rows.y - rows.d, rows.y / 8),
    )
    start = Point(
        x=xp.where(is_as_drawn, rows.x, xp.where(is_moved_by_costs, by_costs.x, by_neighbour.x)),
        y=xp.where(is_as_drawn, rows.y, xp.where(is_moved_by_costs, by_costs.y, by_neighbour.y)),
    )
    return start, is_as_drawn


@jit_if_jax
def _means(is_as_drawn: Array, start: Point, nearest: Projection) -> Point:
    """Return the points to draw from: the start if `is_as_drawn`, and else its projection.

    `is_as_drawn` marks the rows whose start is the random point that came with the row. Such a
    start may lie outside the hull, which tests the status that `sample` then returns.
    """
    xp = namespace(start.x)
    return Point(
        x=xp.where(is_as_drawn, start.x, nearest.x),
        y=xp.where(is_as_drawn, start.y, nearest.y),
    )


def _projection_tolerance(dtype: np.dtype | str, n: int) -> float:
    """Return the relative error that is allowed in an entry of the projection of `n` terms.

    It is relative to the sum of the entry's absolute values in the start and in the projection, and
    of the distance between the two points.
    """
    return 2 * rounding_allowance(dtype, n)


# The quick checks


def suspects(rows: DrawnRows, answers: PointAnswers) -> dict[str, Array]:
    """Return for each quick check, by its name, a flag for each row that trips it.

    A row that trips one goes on to the exact checks.
    """
    return _projection_suspects(rows, answers) | _draw_suspects(rows, answers)


def _is_suspect(rows: DrawnRows, answers: PointAnswers) -> Array:
    """Return for each row whether it trips any of the quick checks."""
    return functools.reduce(operator.or_, suspects(rows, answers).values())


_compiled_is_suspect = jax.jit(_is_suspect)


def _in_float64(x: Array, y: Array) -> Point:
    """Return a point in float64, in which the quick checks compute."""
    return Point(x=x.astype("float64"), y=y.astype("float64"))


def _rows_in_float64(rows: DrawnRows) -> DrawnRows:
    """Return the rows with their `r`, `delta` and bounds in float64, for the quick checks."""
    return rows._replace(
        r=rows.r.astype("float64"),
        u=rows.u.astype("float64"),
        delta=rows.delta.astype("float64"),
        lower=rows.lower.astype("float64"),
    )


def _clipped(rows: DrawnRows, point: Point) -> Point:
    """Return the nearest point of the box.

    If this lies in the hull, it is what `project` must return.
    """
    xp = namespace(point.x)
    return Point(x=xp.clip(point.x, rows.lower, rows.u), y=xp.maximum(point.y, 0))


def _risks_overflow(rows: DrawnRows, start: Point, dtype: np.dtype | str) -> Array:
    """Return whether `project` may refuse the start as INVALID, since its products could overflow.

    `largest_entry` is the kernel's own limit, in this dtype, on `|min(x, u) - lower|` and on `-y`.
    The checks accept a refusal once an entry reaches half of that limit.
    """
    xp = namespace(start.x)
    magnitude = xp.maximum(xp.abs(xp.minimum(start.x, rows.u) - rows.lower), -start.y)
    risks_overflow: Array = xp.max(magnitude, axis=-1) >= largest_entry(dtype) / 2
    return risks_overflow


def _largest_violation(cover: Cover, point: Point) -> Array:
    """Return an upper bound on the violation of every facet of the hull, at a point of the box.

    `separate` only tries indices up to `max_index`. A term at that limit could add less to the
    facet's left-hand side with a larger index, so it is counted as adding nothing. So a result of
    at most 0 shows that the point lies in the hull.
    """
    xp = namespace(point.x)
    cut = separate(cover, point.x, point.y)
    is_at_limit = cut.k == precision(point.x.dtype).max_index
    values = cut.a * above_lower(cover.lower, point.x) + cut.b * point.y
    violation: Array = 1 - xp.sum(xp.where(is_at_limit, 0, values), axis=-1)
    return violation


def _projection_suspects(rows: DrawnRows, answers: PointAnswers) -> dict[str, Array]:
    """Return for each quick check of `project` the rows that trip it.

    "status": it must find a point, unless the row is infeasible or the start risks an overflow.
    "hull": its point must lie in the hull, and `separate` must agree in the dtype under test.
    "unchanged": a start that only needs clipping to the box must get no more than that.
    "nearest": no other point of the hull may be nearer.
    "distance": the reported distance must be the length of the step.
    """
    xp = namespace(rows.x)
    dtype = rows.x.dtype
    rows64 = _rows_in_float64(rows)
    cover = _cover_of(rows64)
    start = _in_float64(answers.start.x, answers.start.y)
    nearest = _in_float64(answers.nearest.x, answers.nearest.y)
    distance = answers.nearest.distance.astype("float64")

    status = answers.nearest.status
    is_infeasible = xp.all(rows64.u == 0, axis=-1)
    is_found = status == Status.OPTIMAL.value
    is_excused = _risks_overflow(rows64, start, dtype) & (status == Status.INVALID.value)
    has_right_status = xp.where(
        is_infeasible, status == Status.INFEASIBLE.value, is_found | is_excused
    )

    clipped = _clipped(rows64, start)
    change = xp.maximum(xp.abs(nearest.x - clipped.x), xp.abs(nearest.y - clipped.y))
    is_only_clipped = xp.all(change < precision(dtype).tiny, axis=-1)  # a subnormal may be flushed
    # Whether the start, once clipped to the box, lies in the hull.
    is_clipping_enough = _largest_violation(cover, clipped) <= 0

    # Only a result that equals the clipped start may lie outside the hull by a rounding error.
    allowed_violation = xp.where(is_only_clipped, rounding_allowance(dtype, rows.x.shape[-1]), 0)
    is_in_box = (nearest.x >= rows64.lower) & (nearest.x <= rows64.u) & (nearest.y >= 0)
    violation = separate(cover, nearest.x, nearest.y).violation
    is_inside = xp.all(is_in_box, axis=-1) & (violation <= allowed_violation)
    cut_in_tested_dtype = separate(_cover_of(rows), answers.nearest.x, answers.nearest.y)
    is_accepted = cut_in_tested_dtype.status == Status.SATISFIED.value

    # This looks for a rival that is cheaper than the projection, and measures the step.
    is_nearest, has_right_distance = _check_step(cover, start, nearest, distance, dtype)
    return {
        "project: status": ~has_right_status,
        "project: hull": is_found & ~(is_inside & is_accepted),
        "project: unchanged": is_clipping_enough & ~(is_found & is_only_clipped),
        "project: nearest": is_found & ~is_only_clipped & ~is_nearest,
        "project: distance": is_found & ~has_right_distance,
    }


def _check_step(
    cover: Cover, start: Point, nearest: Point, distance: Array, dtype: np.dtype | str
) -> tuple[Array, Array]:
    """Test the step from `start` to its projection `nearest`, which was computed in `dtype`.

    Returns:
        For each row whether no feasible point costs less than `nearest`, with the step as the
        costs, and whether `distance` is the step's length. Both allow each entry its error.
    """
    xp = namespace(start.x)
    tolerance = _projection_tolerance(dtype, start.x.shape[-1])
    # A value below this may count as zero.
    cutoff = _FLUSH_MARGIN * precision(dtype).tiny
    error = Point(
        x=tolerance * (xp.abs(start.x) + nearest.x + distance[..., None]) + cutoff,
        y=tolerance * (xp.abs(start.y) + nearest.y + distance[..., None]) + cutoff,
    )
    step = Point(x=nearest.x - start.x, y=nearest.y - start.y)

    # In the projection's favour, lower by its error each of its entries whose cost exceeds that
    # error. Every x is taken as `x - lower`.
    lowered_x = xp.maximum(
        above_lower(cover.lower, nearest.x) - xp.where(step.x > error.x, error.x, 0), 0
    )
    lowered_y = xp.maximum(nearest.y - xp.where(step.y > error.y, error.y, 0), 0)

    # Divide the step and the errors by their largest magnitude, so that no product overflows.
    magnitudes = xp.maximum(xp.abs(step.x) + error.x, xp.abs(step.y) + error.y)
    unit = xp.max(magnitudes, axis=-1, keepdims=True)
    error = Point(x=error.x / unit, y=error.y / unit)
    step = Point(x=step.x / unit, y=step.y / unit)

    raised_costs = Point(x=step.x + error.x, y=step.y + error.y)
    rival = minimize(cover, raised_costs.x, raised_costs.y)
    rival_cost = xp.sum(
        raised_costs.x * above_lower(cover.lower, rival.x) + raised_costs.y * rival.y, axis=-1
    )
    projection_cost = xp.sum(
        (step.x - error.x) * lowered_x + (step.y - error.y) * lowered_y, axis=-1
    )
    # The projection's cost is the least that the allowed errors permit.
    is_nearest = (rival.status == Status.OPTIMAL.value) & (rival_cost >= projection_cost)

    has_right_distance = xp.abs(_length(step) - distance / unit[..., 0]) <= _length(error)
    return is_nearest, has_right_distance


def _length(vector: Point) -> Array:
    """Return the Euclidean length of each row's vector, over all its `x` and `y`.

    The reported distance of a projection is compared with the length of its step.
    """
    xp = namespace(vector.x)
    length: Array = xp.sqrt(xp.sum(vector.x**2 + vector.y**2, axis=-1))
    return length


def _draw_suspects(rows: DrawnRows, answers: PointAnswers) -> dict[str, Array]:
    """Return for each quick check of `sample` the rows that trip it.

    "status": it must be the one that `separate` gives the mean, or INFEASIBLE if the row is. It may
        be NOT_ATTAINED where the mean violates only facets with an index above `max_index`.
    "feasible": a draw must lie in the box, have integer `x`, and have `delta x y >= r` in one term.
    """
    xp = namespace(rows.x)
    rows64 = _rows_in_float64(rows)
    status = answers.draw.status
    status_of_mean = separate(_cover_of(rows), answers.mean.x, answers.mean.y).status
    is_infeasible = xp.all(rows64.u == 0, axis=-1)
    expected = xp.where(is_infeasible, Status.INFEASIBLE.value, status_of_mean)
    mean = _clipped(rows64, _in_float64(answers.mean.x, answers.mean.y))
    may_be_outside = _largest_violation(_cover_of(rows64), mean) > DEFAULT_TOL
    # SATISFIED says that the mean lies in the hull, within the tolerance.
    may_be_just_outside = (expected == Status.SATISFIED.value) & may_be_outside
    is_excused = may_be_just_outside & (status == Status.NOT_ATTAINED.value)

    x, y = _in_float64(answers.draw.x, answers.draw.y)
    is_in_box = xp.all(
        (x >= rows64.lower) & (x <= rows64.u) & (x == xp.floor(x)) & (y >= 0), axis=-1
    )
    # One term must reach `r` by itself, by more than the rounding of this product.
    # `up(2)` is the factor `1 + 2 eps`.
    surely_enough = rows64.r[..., None] * precision(rows64.r.dtype).up(2)
    has_term_reaching_r = xp.any((rows64.delta * y) * x >= surely_enough, axis=-1)
    is_feasible = is_in_box & has_term_reaching_r & xp.all(xp.isfinite(y), axis=-1)
    return {
        "sample: status": (status != expected) & ~is_excused,
        "sample: feasible": (status == Status.SATISFIED.value) & ~is_feasible,
    }


# The exact checks


def exact_faults(drawn: DrawnRows, answers: PointAnswers, draws: Draw) -> list[str]:
    """Return all faults of both kernels on one row. `draws` are many more from the same mean."""
    row = exact.Row(drawn.r, drawn.u, drawn.delta, drawn.lower)
    return _projection_faults(row, drawn, answers) + _draw_faults(row, drawn, answers, draws)


def exact_faults_at(
    rows: DrawnRows, answers: PointAnswers, place: int, arrays: str, seed: int
) -> list[str]:
    """Return the faults of the row at position `place` of a batch of NumPy arrays.

    To test `sample` for bias, it makes many further draws, with the seed `seed + place`. It serves
    to rerun a saved failing row, and to test the kernels on an accelerator.
    """
    drawn, row_answers = jax.tree.map(lambda values: values[place], (rows, answers))
    draws = many_draws(drawn, row_answers.mean, arrays, seed + place)
    return exact_faults(drawn, row_answers, draws)


def _exact_array(*arrays: Array) -> np.ndarray:
    """Return all entries as one array of `Fraction`s, on which NumPy's arithmetic is exact."""
    return np.array(fractions_of(*arrays), object)


def _flushed(drawn: DrawnRows, point: Point) -> Point:
    """Return the point as a device reads it that takes subnormal numbers for zero.

    The exact checks use this so as not to blame a kernel for what its device cannot see.
    """
    tiny = precision(drawn.x.dtype).tiny
    return Point(
        x=np.where(np.abs(point.x) < tiny, 0, point.x),
        y=np.where(np.abs(point.y) < tiny, 0, point.y),
    )


def _are_equal_if_flushed(drawn: DrawnRows, one: Point, other: Point) -> bool:
    """Return whether two points of this row differ in nothing but subnormal numbers.

    A kernel that has only flushed a point does not count as having changed it. `drawn` gives the
    dtype, and `_flushed` sets that dtype's subnormal numbers to zero.
    """
    return np.array_equal(_flushed(drawn, one), _flushed(drawn, other))


def _exact_violation(row: exact.Row, point: Point) -> Fraction:
    """Return the supremum of the violations of the hull's facets, at a point of the box.

    It is at most 0 exactly if the point lies in the hull.
    """
    _, violation = row.most_violated(point.x, point.y)
    return violation


def _projection_faults(row: exact.Row, drawn: DrawnRows, answers: PointAnswers) -> list[str]:
    """Return the faults of one row's projection.

    It must have the right status, lie in the hull, and be the nearest such point. If clipping the
    start to the box already gives a point of the hull, it must be that point.
    """
    status = answers.nearest.status
    if not np.any(drawn.u):
        return [] if status == Status.INFEASIBLE else ["project should say INFEASIBLE"]
    clipped = _clipped(drawn, answers.start)
    # The point as a device reads it that flushes subnormal numbers.
    as_read = _flushed(drawn, clipped)
    is_clipping_enough = row.contains(as_read.x, as_read.y)
    if status != Status.OPTIMAL:
        may_refuse = _risks_overflow(drawn, answers.start, drawn.x.dtype) and not is_clipping_enough
        return [] if status == Status.INVALID and may_refuse else ["project should say OPTIMAL"]
    nearest = Point(x=answers.nearest.x, y=answers.nearest.y)
    if not np.isfinite([*nearest.x, *nearest.y, answers.nearest.distance]).all():
        return ["the projection is not finite"]

    found = []
    is_only_clipped = _are_equal_if_flushed(drawn, nearest, clipped)
    if is_clipping_enough and not is_only_clipped:
        found.append("project moves a point of the hull")
    # Only a result that equals the clipped start may lie outside the hull by a rounding error.
    allowed_violation = rounding_allowance(drawn.x.dtype, len(drawn.x)) if is_only_clipped else 0
    nearest_in_box = _clipped(drawn, nearest)
    is_in_box = _are_equal_if_flushed(drawn, nearest, nearest_in_box)
    if not is_in_box or _exact_violation(row, nearest_in_box) > allowed_violation:
        found.append("the projection is outside the hull")
    # `contains` is the library's test of whether a point lies in the hull.
    elif not contains(_cover_of(drawn), nearest.x, nearest.y):
        found.append("contains rejects the projection")
    return found + _step_faults(row, drawn, answers, is_only_clipped)


def _step_faults(
    row: exact.Row, drawn: DrawnRows, answers: PointAnswers, is_only_clipped: bool
) -> list[str]:
    """Return the faults of the step from one row's start to its projection.

    No feasible point may cost less than the projection, with the step as the costs, and the
    reported distance must be the step's length. The first needs no test if the projection is just
    the start clipped to the box. Each vector here has every `x`, and then every `y`.
    """
    dtype = drawn.x.dtype
    n = len(drawn.x)
    start = _exact_array(answers.start.x, answers.start.y)
    nearest = _exact_array(answers.nearest.x, answers.nearest.y)
    (distance,) = fractions_of(answers.nearest.distance)
    # A value below this may count as zero.
    cutoff = _FLUSH_MARGIN * Fraction(precision(dtype).tiny)
    error = Fraction(_projection_tolerance(dtype, n)) * (abs(start) + nearest + distance) + cutoff
    step = nearest - start

    found = []
    if not is_only_clipped:
        # Both points' costs are taken relative to that of the corner `x = lower`, `y = 0`.
        corner = _exact_array(drawn.lower, np.zeros(n))
        raised_costs = step + error
        rival_cost = row.minimize(c=raised_costs[:n], d=raised_costs[n:]).value
        # In the projection's favour, lower by its error each entry whose cost exceeds that error.
        lowered_point = np.maximum(nearest - corner - np.where(step > error, error, 0), 0)
        projection_cost = (step - error) @ lowered_point
        if rival_cost is None or rival_cost - raised_costs @ corner < projection_cost:
            found.append("another point of the hull is nearer than the projection")
    total_error = sum(error)
    shortest = max(distance - total_error, 0)
    longest = distance + total_error
    if not shortest**2 <= step @ step <= longest**2:
        found.append("distance is not that to the projection")
    return found


def _draw_faults(row: exact.Row, drawn: DrawnRows, answers: PointAnswers, draws: Draw) -> list[str]:
    """Return the faults of `sample` on one row, given its answer and many further `draws`.

    The answer's status must be right for its mean, up to rounding, and a point that it drew must be
    feasible. If all further draws succeeded too, the first few must be feasible, and their average
    near the mean. A draw has succeeded if its status is SATISFIED.
    """
    status = answers.draw.status
    if status not in _possible_statuses(row, drawn, answers.mean):
        return [f"sample should not say {Status(int(status)).name}"]
    # Any other status promises nothing of the draw, as for a mean outside the hull.
    if status != Status.SATISFIED:
        return []
    have_all_succeeded = np.all(draws.status == status)
    checked = [answers.draw]
    if have_all_succeeded:
        checked.extend(draws[:_CHECKED_DRAWS])
    for draw in checked:
        if not (np.isfinite([*draw.x, *draw.y]).all() and row.is_feasible(draw.x, draw.y)):
            return ["a draw is not feasible"]
    if have_all_succeeded and not _is_mean_of(drawn, _clipped(drawn, answers.mean), draws):
        return ["the draws do not have the point as their mean"]
    return []


def _possible_statuses(row: exact.Row, drawn: DrawnRows, mean: Point) -> set[Status]:
    """Return each status that `sample` may give this mean, since it decides in floating point.

    A mean that is outside the box or the hull by about the tolerance may fall on either side. It is
    SATISFIED if it counts as in the hull, OUT_OF_BOUNDS outside the box, and else VIOLATED. A term
    with `u > max_index` is allowed a further rounding error in its `x`. With such a term the status
    may also be NOT_ATTAINED: the mean violates only facets with an index above `max_index`.
    """
    if not np.any(drawn.u):
        return {Status.INFEASIBLE}
    allowance = rounding_allowance(drawn.x.dtype, len(drawn.x))
    has_huge_u = drawn.u > precision(drawn.x.dtype).max_index
    clipped = _clipped(drawn, mean)
    # This is how far each entry of the mean lies outside the box.
    excess = np.abs(np.subtract(mean, clipped, dtype=float))
    x_excess, y_excess = excess

    possible = set()
    if excess.max() >= DEFAULT_TOL * (1 - allowance):
        possible.add(Status.OUT_OF_BOUNDS)
    x_rounding_error = allowance * np.where(has_huge_u, clipped.x, 0)
    least_excess = max((x_excess - x_rounding_error).max(), y_excess.max())
    if least_excess > DEFAULT_TOL * (1 + allowance):
        return possible
    if _exact_violation(row, clipped) <= DEFAULT_TOL + 2 * allowance:
        possible.add(Status.SATISFIED)
    # A mean slightly outside the box may be called VIOLATED, as it may by `separate`.
    if excess.any() or _exact_violation(row, _flushed(drawn, clipped)) >= DEFAULT_TOL - allowance:
        possible.add(Status.VIOLATED)
        if np.any(has_huge_u):
            possible.add(Status.NOT_ATTAINED)
    return possible


def _is_mean_of(drawn: DrawnRows, mean: Point, draws: Draw) -> bool:
    """Return whether `mean` passes as the expectation of the draws, entry by entry.

    The test is the empirical Bernstein bound, which holds for any distribution. The average of `m`
    draws with the standard deviation `sigma` misses their expectation by more than

        sigma sqrt(2 t / m) + 3 t range / m

    with a probability of about `e^-t`, where `t` is `_LOG_OF_ODDS`, and `range` is the width of the
    interval that the entry's draws lie in. `_x_ranges` gives it for each `x`. For a `y` it is the
    `r / (delta max(lower, 1))` at which its term surely reaches `r`. `DEFAULT_TOL`, rounding and
    flushing are allowed on top. This catches a sampler whose draws are feasible, but biased.
    """
    count = len(draws)
    tiny = precision(drawn.x.dtype).tiny
    rows64 = _rows_in_float64(drawn)
    y_ranges = np.where(rows64.u > 0, rows64.r / rows64.delta / np.maximum(rows64.lower, 1), 0)
    ranges = np.append(_x_ranges(rows64, mean), y_ranges)
    values = np.hstack([draws.x, draws.y]).astype(float)
    expectation = np.append(mean.x, mean.y).astype(float)

    # Each entry is in units of its largest value.
    unit = np.maximum(np.maximum(values.max(axis=0), expectation), tiny)
    values = values / unit
    miss = values.mean(axis=0) - expectation / unit
    allowed = values.std(axis=0) * math.sqrt(2 * _LOG_OF_ODDS / count)
    allowed += 2 * DEFAULT_TOL + 2 * rounding_allowance(drawn.x.dtype, len(drawn.x))
    allowed += _FLUSH_MARGIN * tiny / unit
    with np.errstate(over="ignore"):
        range_allowance = 3 * _LOG_OF_ODDS / count * (ranges / unit)
    return bool(np.all(np.abs(miss) <= allowed + range_allowance))


def _x_ranges(drawn: DrawnRows, mean: Point) -> np.ndarray:
    """Return for each term how far above its lower bound a draw from this mean can put its `x`.

    That is at most `u - lower`, which says little if `u` is large and nothing if it is infinite.
    But `sample` chooses one of the `n` terms to reach `r` by itself, each with a probability of at
    least `share / n`. A term's share is its `a (x - lower) + b y` in the most violated facet,
    capped at 1. So `x - lower` is at most `n / share` times its mean, plus 1 for rounding up. A
    further factor of 4 allows for the large finite `u` that `sample` puts in place of an infinite
    one, which can lower the share. The test for bias needs these ranges.
    """
    n = len(drawn.u)
    ranges = []
    for r, u, delta, lower, x, y in np.broadcast(
        drawn.r, drawn.u, drawn.delta, drawn.lower, mean.x, mean.y
    ):
        term_alone = exact.Row(r, [u], [delta], [lower])
        _, violation = term_alone.most_violated([x], [y])
        share = float(min(1 - violation, Fraction(1)))
        # A term with no share is never chosen, and its x is only rounded.
        factor = 4 * n / share if share > 0 else 1
        x_above_lower = float(x - lower)
        ranges.append(min(u - lower, factor * x_above_lower + 1 if x_above_lower > 0 else 1))
    return np.array(ranges)
