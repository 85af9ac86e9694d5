"""Restarted Halpern PDHG, the first-order method that solves the conic program of program.py.

A covering row is `sum_i delta_i x_i y_i >= r`, with integers `0 <= x_i <= u_i`. Each product is a
**term**, which is **live** if its `u > 0`. Its **share** `w` is the fraction of `r` that it covers.
The program minimises `c . z` over the shares and the columns `z`, which include all `x` and `y`.
Its linear constraints, with bounds `A_lower` and `A_upper`, have the multipliers `duals`, and each
row's `sum w >= 1` has one of `row_duals`. With `scale = delta / r` and `v = scale y`, each term's
`(x, v, w)` must lie in a polyhedral cone that relaxes `w <= x v`, which has the multipliers `on_x`,
`on_v` and `on_w`. An `Iterate` holds all variables and multipliers.

Let `T` be one step of the primal-dual hybrid gradient method (PDHG). Its fixed points are the
solutions, and the length of `T(p) - p` is the **fixed-point residual**. Halpern's iteration on the
reflected step pulls towards an **anchor** that was set `age` steps ago:

    reflected = 2 T(p) - p,        next p = reflected + (anchor - reflected) / (age + 2)

Steps come in **windows** of a fixed length. Between windows, a **restart test** may move the anchor
and choose new step sizes. The restarts and the **primal weight**, which lengthens the dual steps
and shortens the primal ones, follow PDLP and its reflected Halpern form, cuPDLPx.

The step sizes are a diagonal preconditioner, which comes from a positive **magnitude** for each
variable and multiplier. PDHG converges with any magnitudes. Each is best in proportion to the
distance that its variable still has to go, so they adapt to the iterates at each restart.

All functions are pure, and take NumPy or JAX arrays. On NumPy arrays the steps run in C++, if that
was built. `ascend` and `solve` are the callers, and `solve` proves a lower bound on the optimum
from the multipliers.

A `ConicProgram` holds the data, with each term's columns `x` and `y`, and each row's right-hand
side `required_share`, which is 0 for a row that only pads the arrays. It multiplies by its matrix
in `activities` (the constraints' values) and `row_sums`, and by the transpose in `column_charges`
(for `z`) and `share_rewards` (for `w`). A `PdhgState` holds the present point `at`, and the
**candidate**, which is `T(at)` as of the last restart test. Only the candidate is within its
bounds, so it is what is reported and restarted from. `Multipliers` are the form in which users and
proofs take the duals: those of the constraints, with a split of each column's reduced cost among
its terms and its bounds. `sum_by(index, values, n)` and `least_by` are a segment sum and minimum,
and `namespace` returns NumPy or `jax.numpy`.
"""

import dataclasses
import math
import operator
from typing import NamedTuple

import numpy as np

from jaxcover import native
from jaxcover.hull.cone import project_onto_cone
from jaxcover.model.prepare.scaling import TYPICAL_X
from jaxcover.model.result import Multipliers
from jaxcover.relax.dual.dual_function import (
    LARGEST_LOGIT,
    Lagrangian,
    SolutionEstimate,
    row_minima,
    split_costs,
    zero_multipliers,
)
from jaxcover.relax.dual.program import (
    ConicProgram,
    ConvergenceInformation,
    Iterate,
    looks_like_dual_ray,
    map_iterates,
    objective_scale,
    relative_infeasibility,
)
from jaxcover.support.arrays import cond, is_jax, namespace, repeat
from jaxcover.support.reductions import least_by, sum_by
from jaxcover.support.types import Array

STEPS_PER_WINDOW = 25
"""The number of steps in one call of `advance`, with no restart or check between them."""

# PDLP's restart criteria. The first two are fractions of the residual at the last restart, and the
# third is a fraction of all steps so far.
_SUFFICIENT_DECAY = 0.35
_NECESSARY_DECAY = 0.8
_ARTIFICIAL_RESTART = 0.25

# The exponents of the new estimate and of the old primal weight in the next one. Their sum is below
# 1, which keeps the weight from running off, as it would on a chain of constraints.
_NEW_WEIGHT_EXPONENT = 0.3
_OLD_WEIGHT_EXPONENT = 0.55
# Multipliers that the user gives move less at first, while the primal point catches up with them.
_WARM_START_WEIGHT = 0.3

# A residual below so many ulps of the iterate is noise: rounding alone leaves one of 10 to 100.
_NOISE_ULPS = 100
_TINY = 1e-30

# The reflected step needs an operator whose norm is strictly below 1.
_STEP_SAFETY = 0.99
# A value that rests at zero keeps this fraction of its initial magnitude.
_MAGNITUDE_FLOOR = 0.02
# Initial magnitudes of the multipliers count as at most so many times the present multipliers.
_LARGEST_OVERESTIMATE = 10.0
# How much more the moves since the last restart count in the magnitudes than the values, in all.
_MOVEMENT_WEIGHT = 3.0
# The weight of the new estimate in a magnitude's running mean.
_MAGNITUDE_LEARNING_RATE = 0.6
# A column's first magnitude makes it at most so many times as large as the rest of a constraint.
# With a big M it would otherwise be far too large.
_LARGEST_IMBALANCE = 10.0
# The fraction of a sum that float32 may have lost of its smaller summands.
_FLOAT32_LOSS = 1e-7
_LEAST_MAGNITUDE = 1e-12


class PdhgStart(NamedTuple):
    """The first iterate of a run, and its first primal weight."""

    iterate: Iterate
    primal_weight: Array


class PdhgState(NamedTuple):
    """All that changes during a run.

    Attributes:
        at: the present point of Halpern's iteration. Being reflected, it may break its bounds.
        anchor: the point of the last restart.
        candidate: one unreflected PDHG step from `at` at the last restart test, and so within all
            bounds. It is the point that is reported, and that a restart goes on from.
        steps: all steps so far.
        age: the steps since the last restart.
        residual_at_restart, residual: the fixed-point residual at the last restart, and at the last
            restart test.
    """

    at: Iterate
    anchor: Iterate
    candidate: Iterate
    initial_magnitudes: Iterate
    magnitudes: Iterate
    step_sizes: Iterate
    primal_weight: Array
    steps: Array
    age: Array
    residual_at_restart: Array
    residual: Array


@dataclasses.dataclass(frozen=True)
class RestartedHalpernPdhg:
    """The method, as pure functions of a program and a state. Each can be compiled by itself."""

    def prepare(
        self, model: Lagrangian, start: Multipliers | None
    ) -> tuple[ConicProgram, PdhgStart]:
        """Return the model's conic program, and the point that a run starts from.

        `model` holds the problem's arrays, scaled so that their numbers are near 1. The columns
        start as near to zero as their bounds allow. `start` is scaled likewise, and None means
        zeros. It gives the constraints' duals, and its split of the reduced costs gives the cones'
        multipliers. Each row's dual is the least cost of satisfying that row under this split. A
        value that is not finite becomes 0.
        """
        xp = namespace(model.c)
        program = ConicProgram.of(model)
        # The split's `on_x` and `on_y` are each term's cost coefficients for its `x` and `y`.
        split = split_costs(model, start or zero_multipliers(model))
        row_duals = row_minima(model, split)
        z = xp.clip(xp.zeros_like(model.c), model.lower, model.upper)
        w = xp.zeros_like(program.u)
        on_v = split.on_y.ravel() / program.scale
        is_live = program.u > 0
        on_w = xp.where(is_live, xp.maximum(program.share_rewards(split.duals, row_duals), 0), 0)
        iterate = Iterate(
            z=z,
            w=w,
            duals=split.duals,
            row_duals=row_duals,
            on_x=split.on_x.ravel(),
            on_v=on_v,
            on_w=on_w,
        )
        iterate = map_iterates(lambda values: xp.where(xp.isfinite(values), values, 0), iterate)
        # Given multipliers move less at first, while the primal point catches up with them.
        primal_weight = xp.asarray(1 if start is None else _WARM_START_WEIGHT, z.dtype)
        return program, PdhgStart(iterate, primal_weight)

    def begin(self, program: ConicProgram, start: PdhgStart) -> PdhgState:
        """Return the state before the first step.

        Its residuals are infinite, so the first restart test restarts.
        """
        xp = namespace(program.c)
        magnitudes = _initial_magnitudes(program)
        zero = xp.asarray(0, program.c.dtype)
        infinity = xp.asarray(math.inf, program.c.dtype)
        step_sizes = _with_primal_weight(_safe_step_sizes(program, magnitudes), start.primal_weight)
        return PdhgState(
            at=start.iterate,
            anchor=start.iterate,
            candidate=start.iterate,
            initial_magnitudes=magnitudes,
            magnitudes=magnitudes,
            step_sizes=step_sizes,
            primal_weight=start.primal_weight,
            steps=zero,
            age=zero,
            residual_at_restart=infinity,
            residual=infinity,
        )

    def advance(self, program: ConicProgram, state: PdhgState) -> PdhgState:
        """Take one window of Halpern steps."""
        return state._replace(
            at=halpern(program, state.step_sizes, state.anchor, state.at, state.age),
            steps=state.steps + STEPS_PER_WINDOW,
            age=state.age + STEPS_PER_WINDOW,
        )

    def restart_if_due(self, program: ConicProgram, state: PdhgState) -> PdhgState:
        """Make `T` of the present point the candidate, and apply the restart test.

        A restart is due if the residual has fallen far since the last one, or has fallen somewhat
        and rises again, or if the last restart was a large part of the whole run ago.
        """
        candidate, residual = _step_and_residual(program, state.step_sizes, state.at)
        is_rising = residual > state.residual
        # These are PDLP's three criteria: necessary decay, sufficient decay and artificial restart.
        has_stalled = is_rising & (residual < _NECESSARY_DECAY * state.residual_at_restart)
        is_due = has_stalled | (residual < _SUFFICIENT_DECAY * state.residual_at_restart)
        is_due = is_due | (state.age > _ARTIFICIAL_RESTART * state.steps)
        state = state._replace(candidate=candidate, residual=residual)
        # `cond` is `lax.cond` for JAX arrays, and an `if` for NumPy's.
        return cond(is_due, lambda: _restart(program, state), lambda: state)

    def convergence_information(
        self, program: ConicProgram, state: PdhgState
    ) -> ConvergenceInformation:
        """Measure the candidate of the last restart test, so that `solve` can decide when to stop.

        It reports the relative infeasibility, whether the multipliers look like a Farkas ray, and
        whether the residual is so near to rounding error that float32 should give way to float64.
        """
        xp = namespace(program.c)
        candidate = state.candidate
        # This is the objective's magnitude, relative to which the violations are measured.
        cost_scale = objective_scale(program, candidate.z)
        norms = _norms(candidate, state.step_sizes)
        ulp = xp.finfo(candidate.z.dtype).eps * xp.hypot(norms.primal, norms.dual)
        infeasibility = relative_infeasibility(
            program, candidate.z, candidate.w, candidate.duals, candidate.row_duals, cost_scale
        )
        return ConvergenceInformation(
            infeasibility=infeasibility,
            is_diverging=looks_like_dual_ray(program, candidate),
            is_noisy=state.residual < _NOISE_ULPS * ulp,
        )

    def estimate(self, program: ConicProgram, state: PdhgState) -> SolutionEstimate:
        """Return the candidate of the last restart test, as `Multipliers`, columns and shares.

        `solve` proves a lower bound from the multipliers, and compares it with the columns' cost.
        """
        return SolutionEstimate(
            multipliers=_to_multipliers(program, state.candidate),
            point=state.candidate.z,
            shares=state.candidate.w,
        )

    def estimate_ray(self, program: ConicProgram, state: PdhgState) -> SolutionEstimate:
        """Return the candidate's `Multipliers`, columns and shares for the model with `c = 0`.

        If the multipliers prove a positive lower bound on that zero objective, they are a Farkas
        ray. `solve` tries to prove the model infeasible in this way.
        """
        return self.estimate(program._replace(c=0 * program.c), state)


# Steps.


def pdhg_step(program: ConicProgram, step_sizes: Iterate, at: Iterate) -> Iterate:
    """Return `T(at)`, the result of one PDHG step with no reflection and no anchor.

    The primal variables move against their reduced costs, and are clipped to their bounds. The
    multipliers then move along the violations at the extrapolated point `2 new - old`.
    """
    if _runs_natively(program):
        return _native_steps(
            program, step_sizes, anchor=at, start=at, anchor_weights=np.zeros(1), reflect=False
        )
    xp = namespace(at.z)
    transposed_on_z = program.column_charges(at.duals, at.on_x, at.on_v)
    z = xp.clip(at.z - step_sizes.z * (program.c - transposed_on_z), program.lower, program.upper)
    transposed_on_w = program.share_rewards(at.duals, at.row_duals)
    w = xp.clip(at.w - step_sizes.w * (at.on_w - transposed_on_w), 0, xp.minimum(program.u, 1))
    extrapolated_z = 2 * z - at.z
    extrapolated_w = 2 * w - at.w

    activities = program.activities(extrapolated_z, extrapolated_w)
    # A dual is positive where `A_lower` is active, and negative where `A_upper` is.
    positive_duals = xp.maximum(at.duals + step_sizes.duals * (program.A_lower - activities), 0)
    negative_duals = xp.minimum(at.duals + step_sizes.duals * (program.A_upper - activities), 0)
    shortfalls = program.required_share - program.row_sums(extrapolated_w)
    row_duals = xp.maximum(at.row_duals + step_sizes.row_duals * shortfalls, 0)

    # By Moreau's identity, a cone's new multipliers are what the projection adds to this point.
    unprojected_x = extrapolated_z[program.x] - at.on_x / step_sizes.on_x
    unprojected_v = extrapolated_z[program.y] * program.scale - at.on_v / step_sizes.on_v
    unprojected_w = extrapolated_w + at.on_w / step_sizes.on_w
    # The projection is in the norm `x^2 / balance + balance v^2 + 2 w^2`, to match the step sizes.
    balance = step_sizes.on_w / (2 * step_sizes.on_x)
    nearest_x, nearest_v, nearest_w = project_onto_cone(
        unprojected_x, unprojected_v, unprojected_w, program.u, balance=balance
    )
    on_x = step_sizes.on_x * (nearest_x - unprojected_x)
    on_v = step_sizes.on_v * (nearest_v - unprojected_v)
    return Iterate(
        z=z,
        w=w,
        duals=positive_duals + negative_duals,
        row_duals=row_duals,
        on_x=on_x,
        on_v=on_v,
        on_w=step_sizes.on_w * (unprojected_w - nearest_w),
    )


def halpern(
    program: ConicProgram, step_sizes: Iterate, anchor: Iterate, at: Iterate, age: Array
) -> Iterate:
    """Return the point after one window of reflected Halpern steps from `at`.

    Args:
        age: the steps that have been taken since `anchor` was set.
    """
    if _runs_natively(program):
        anchor_weights = 1 / (age + 2 + np.arange(STEPS_PER_WINDOW))
        return _native_steps(
            program, step_sizes, anchor, start=at, anchor_weights=anchor_weights, reflect=True
        )

    def halpern_step(point_and_age: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        """Take one reflected step, pull it towards the anchor, and count it."""
        point, age = point_and_age

        def update(stepped: Array, old: Array, anchored: Array) -> Array:
            reflected = stepped + (stepped - old)
            return reflected + (anchored - reflected) / (age + 2)

        return map_iterates(update, pdhg_step(program, step_sizes, point), point, anchor), age + 1

    # `repeat` is a loop of a fixed length, which becomes a `lax.scan` if `like` is a JAX array.
    last_point, _ = repeat(halpern_step, (at, age), STEPS_PER_WINDOW, like=program.c)
    return last_point


def _runs_natively(program: ConicProgram) -> bool:
    """Return whether the steps go to the C++ kernel, which is optional and takes NumPy arrays."""
    return not is_jax(program.c) and native.active()


def _native_steps(
    program: ConicProgram,
    step_sizes: Iterate,
    anchor: Iterate,
    start: Iterate,
    anchor_weights: Array,
    *,
    reflect: bool,
) -> Iterate:
    """Take one step for each of `anchor_weights` in the C++ kernel, and return the last point.

    The program's arrays must be contiguous NumPy arrays, with indices in int32, and with the
    entries of `A` ordered by column.

    Args:
        anchor_weights: how far each step's result is pulled towards `anchor`, from 0 to 1.
        reflect: whether the steps are `2 T(p) - p`, and not `T(p)`.
    """
    dtype = program.c.dtype

    def by_name(iterate: Iterate) -> dict[str, np.ndarray]:
        fields = iterate._asdict()
        return {name: np.ascontiguousarray(values, dtype) for name, values in fields.items()}

    moved = map_iterates(lambda values: np.array(values, dtype), start)  # the kernel writes to it
    others = {
        "anchor_weights": anchor_weights.astype(dtype),
        # Working memory for the products with the matrix and its transpose: an input and an output
        # for each column and constraint, and an output for each row.
        "columns": np.zeros((len(start.z), 2), dtype),
        "constraints": np.zeros((len(start.duals), 2), dtype),
        "row_sums": np.zeros(len(start.row_duals), dtype),
    }
    # The kernel's step is `p + relaxation (T(p) - p)`. It finds each array by its name.
    relaxation = 2 if reflect else 1
    native.module().halpern(
        program._asdict(), by_name(step_sizes), by_name(anchor), moved._asdict(), others, relaxation
    )
    return moved


# Restarts.


def _step_and_residual(
    program: ConicProgram, step_sizes: Iterate, at: Iterate
) -> tuple[Iterate, Array]:
    """Return `T(at)`, and the fixed-point residual in the norm that the step sizes define.

    The restart test compares this residual with earlier ones.
    """
    stepped = pdhg_step(program, step_sizes, at)
    norms = _norms(map_iterates(operator.sub, stepped, at), step_sizes)
    return stepped, namespace(at.z).hypot(norms.primal, norms.dual)


def _restart(program: ConicProgram, state: PdhgState) -> PdhgState:
    """Return the state that goes on from the candidate as its anchor, with new step sizes.

    The magnitudes adapt to the moves since the last restart. The primal weight moves towards the
    ratio of the dual part of those moves to the primal part, which would balance the two.
    """
    xp = namespace(program.c)
    candidate = state.candidate
    moves = map_iterates(operator.sub, candidate, state.anchor)
    magnitudes = _adapt_magnitudes(state, moves)
    step_sizes = _safe_step_sizes(program, magnitudes)

    moved = _norms(moves, step_sizes)
    have_both_moved = (moved.primal > 0) & (moved.dual > 0)
    ratio = moved.dual / xp.maximum(moved.primal, _TINY)
    balancing_weight = xp.where(have_both_moved, ratio, state.primal_weight)
    primal_weight = (
        state.primal_weight**_OLD_WEIGHT_EXPONENT * balancing_weight**_NEW_WEIGHT_EXPONENT
    )
    step_sizes = _with_primal_weight(step_sizes, primal_weight)

    _, residual = _step_and_residual(program, step_sizes, candidate)
    return state._replace(
        at=candidate,
        anchor=candidate,
        magnitudes=magnitudes,
        step_sizes=step_sizes,
        primal_weight=primal_weight,
        age=xp.zeros_like(state.age),
        residual_at_restart=residual,
        residual=residual,
    )


def _to_multipliers(program: ConicProgram, iterate: Iterate) -> Multipliers:
    """Express an iterate's multipliers as `Multipliers`, from which a bound can be proven.

    In that form, a column's reduced cost is split among the terms in which it appears, by a softmax
    of logits in the fields `x` and `y`. So a term's logit is the logarithm of its cone's multiplier
    on that column, as a fraction of the sum over all cones. The field `columns` has the multipliers
    of the columns' bounds. Each is the reduced cost that the cones leave, if the column is at the
    bound that this cost pushes it to, and that is not a lower bound of 0 or less.
    """
    xp = namespace(program.c)
    column_count = len(program.c)
    on_x = xp.maximum(iterate.on_x, 0) + _TINY
    on_y = xp.maximum(iterate.on_v, 0) * program.scale + _TINY
    column_totals = sum_by(program.x, on_x, column_count) + sum_by(program.y, on_y, column_count)

    reduced_costs = program.c - program.column_charges(iterate.duals, iterate.on_x, iterate.on_v)
    is_at_positive_lower = (iterate.z == program.lower) & (iterate.z > 0)
    is_at_bound = xp.where(reduced_costs > 0, is_at_positive_lower, iterate.z == program.upper)
    return Multipliers(
        constraints=iterate.duals,
        columns=xp.where(is_at_bound, reduced_costs, 0),
        x=xp.maximum(xp.log(on_x / column_totals[program.x]), -LARGEST_LOGIT),
        y=xp.maximum(xp.log(on_y / column_totals[program.y]), -LARGEST_LOGIT),
    )


# Step sizes.


class _PartNorms(NamedTuple):
    """The norms of an iterate's primal variables, and of its multipliers."""

    primal: Array
    dual: Array


class _ActivitySizes(NamedTuple):
    """The sum of `|entry| magnitude` in each constraint and row, and each cone's `x` and `v`."""

    constraints: Array
    rows: Array
    x: Array
    v: Array


def _initial_magnitudes(program: ConicProgram) -> Iterate:
    """Guess how large each variable and each multiplier will be, from the program's data alone.

    The first step sizes come from these magnitudes. With the columns and shares at their own
    guessed magnitudes, each multiplier times its constraint's sum of `|entry| magnitude` equals the
    objective's mean cost per covering row. A constraint with no finite right-hand side, or a term
    that is not live, gets nearly 0.
    """
    xp = namespace(program.c)
    z, w = _initial_primal_magnitudes(program)
    total_cost = xp.sum(xp.abs(program.c) * z)
    row_count = xp.maximum(xp.sum(program.required_share), 1)
    cost_per_row = xp.where(total_cost > 0, total_cost, 1) / row_count

    # There is one such sum for each constraint, each row, and each cone's `x` and `v`.
    absolute_sums = _absolute_activities(program, z, w)
    duals = cost_per_row / absolute_sums.constraints
    row_duals = cost_per_row / absolute_sums.rows
    on_x = cost_per_row / absolute_sums.x
    on_v = cost_per_row / absolute_sums.v
    has_finite_rhs = _absolute_rhs(program) < xp.inf
    return Iterate(
        z=z,
        w=w,
        duals=xp.where(has_finite_rhs, duals, _LEAST_MAGNITUDE * duals),
        row_duals=row_duals,
        on_x=on_x * w,
        on_v=on_v * w,
        on_w=cost_per_row * w,
    )


def _initial_primal_magnitudes(program: ConicProgram) -> tuple[Array, Array]:
    """Guess how large each column and each share will be.

    Each live term is taken to satisfy its row alone, with `x` at half of the lesser of `u` and the
    constant `TYPICAL_X`. A column gets the mean over the terms in which it appears. A column in no
    term gets 1, or less where it would far outweigh the rest of a constraint. No column gets more
    than its bounds allow. The first step sizes come from these guesses.
    """
    xp = namespace(program.c)
    column_count = len(program.c)
    live = xp.minimum(program.u, 1)  # 1 or 0
    typical_x = xp.clip(program.u, 1, TYPICAL_X) / 2
    term_counts = sum_by(program.x, live, column_count) + sum_by(program.y, live, column_count)
    total_as_x = sum_by(program.x, live * typical_x, column_count)
    total_as_y = sum_by(program.y, live / (typical_x * program.scale), column_count)
    z = xp.where(term_counts > 0, (total_as_x + total_as_y) / xp.maximum(term_counts, 1), 1)

    largest_allowed = xp.maximum(program.upper, -program.lower)
    z = xp.minimum(z, xp.maximum(largest_allowed, _LEAST_MAGNITUDE))
    w = xp.maximum(live, _LEAST_MAGNITUDE)
    # A dominating magnitude is one at which a column outweighs the rest of a constraint.
    limited = xp.minimum(z, _LARGEST_IMBALANCE * _dominating_magnitudes(program, z, w))
    return xp.where(term_counts > 0, z, limited), w


def _absolute_rhs(program: ConicProgram) -> Array:
    """Return each constraint's `min(|A_lower|, |A_upper|)`, which is `inf` if neither is finite.

    The initial magnitudes depend on how large a column is beside the rest of its constraints, and
    this right-hand side counts as part of that rest.
    """
    xp = namespace(program.c)
    absolute_rhs: Array = xp.minimum(xp.abs(program.A_lower), xp.abs(program.A_upper))
    return absolute_rhs


def _dominating_magnitudes(program: ConicProgram, z: Array, w: Array) -> Array:
    """Return the least value at which each column outweighs the rest of one of its constraints.

    The rest is the constraint's right-hand side and its other summands, in absolute value, at the
    magnitudes `z` and `w`. A column in no constraint gets `inf`. These values limit the columns'
    first magnitudes, since one in a big-M constraint would otherwise start far too large.
    """
    xp = namespace(z)
    absolute = program.with_absolute_entries()
    # These have a value for each entry of A.
    totals = (absolute.activities(z, w) + _absolute_rhs(program))[program.A_row]
    own_parts = absolute.A_value * z[program.A_column]
    # The subtraction may cancel in float32, so a rest is at least a tiny fraction of its total.
    rests = xp.maximum(totals - own_parts, _FLOAT32_LOSS * totals)
    is_nonzero = (absolute.A_value > 0) & (totals > 0)
    dominating = xp.where(is_nonzero, rests / xp.where(is_nonzero, absolute.A_value, 1), xp.inf)
    return least_by(program.A_column, dominating, len(z))


def _adapt_magnitudes(state: PdhgState, moves: Iterate) -> Iterate:
    """Move each magnitude towards a mean of its variable's value and its move since the restart.

    A restart takes its step sizes from the result. The values are the candidate's, plus a fraction
    of the initial magnitudes, so that one which stays at zero still gets a step. The moves shrink
    as the run converges, so they are first scaled to a fixed multiple of the values' norm.
    """
    xp = namespace(moves.z)
    step_sizes = state.step_sizes
    # One costly column that stays at zero inflates the initial magnitudes of all multipliers, so
    # those are scaled down to at most a fixed multiple of the present multipliers' norm.
    allowed_norm = _LARGEST_OVERESTIMATE * _norms(state.candidate, step_sizes).dual
    initial_norm = _norms(state.initial_magnitudes, step_sizes).dual
    dual_correction = xp.minimum(allowed_norm / initial_norm + _LEAST_MAGNITUDE, 1)
    floors = _multiply_parts(
        state.initial_magnitudes, primal=_MAGNITUDE_FLOOR, dual=_MAGNITUDE_FLOOR * dual_correction
    )
    values = map_iterates(lambda value, floor: xp.abs(value) + floor, state.candidate, floors)

    def move_factor(value_norm: Array, move_norm: Array) -> Array:
        """Return the factor that brings the moves' norm to a fixed multiple of the values'."""
        divisor = xp.maximum(move_norm, _LEAST_MAGNITUDE * value_norm)
        factor: Array = _MOVEMENT_WEIGHT * value_norm / divisor
        return factor

    value_norms = _norms(values, step_sizes)
    move_norms = _norms(moves, step_sizes)
    scaled_moves = _multiply_parts(
        moves,
        primal=move_factor(value_norms.primal, move_norms.primal),
        dual=move_factor(value_norms.dual, move_norms.dual),
    )

    def running_mean(old: Array, value: Array, move: Array) -> Array:
        """Move a magnitude part of the way to the weighted mean of its value and its move."""
        target: Array = (value + xp.abs(move)) / (1 + _MOVEMENT_WEIGHT)
        return old + _MAGNITUDE_LEARNING_RATE * (target - old)

    return map_iterates(running_mean, state.magnitudes, values, scaled_moves)


def _safe_step_sizes(program: ConicProgram, magnitudes: Iterate) -> Iterate:
    """Return step sizes with which PDHG converges, for any positive magnitudes.

    Let `K` be the matrix of all constraints, rows and cones, `d` the variables' magnitudes and `p`
    the multipliers'. Variable `i` gets the step `d_i / sum_r |K_ri| p_r`, and multiplier `r` gets
    `p_r / sum_i |K_ri| d_i`. By Schur's test, `K` then has a norm of at most 1 once its rows and
    columns are multiplied by the square roots of their steps, which is what PDHG requires.
    """
    xp = namespace(magnitudes.z)
    absolute_sums = _absolute_activities(program, magnitudes.z, magnitudes.w)
    duals = magnitudes.duals / absolute_sums.constraints
    row_duals = magnitudes.row_duals / absolute_sums.rows
    on_x = magnitudes.on_x / absolute_sums.x
    on_v = magnitudes.on_v / absolute_sums.v
    # With this step for `w`, the extreme rays of a term's cone lie on a circular cone in the norm
    # of the three step sizes. The projection onto the cone relies on that.
    on_w = 2 * xp.sqrt(on_x) * xp.sqrt(on_v)

    absolute = program.with_absolute_entries()
    transposed_on_z = absolute.column_charges(magnitudes.duals, magnitudes.on_x, magnitudes.on_v)
    z = _STEP_SAFETY * magnitudes.z / xp.maximum(transposed_on_z, _LEAST_MAGNITUDE)
    transposed_on_w = absolute.share_rewards(magnitudes.duals, magnitudes.row_duals)
    w = _STEP_SAFETY * magnitudes.w / (on_w * magnitudes.w + transposed_on_w)
    return Iterate(z=z, w=w, duals=duals, row_duals=row_duals, on_x=on_x, on_v=on_v, on_w=on_w)


def _absolute_activities(program: ConicProgram, z: Array, w: Array) -> _ActivitySizes:
    """Return `sum_i |K_ri| d_i` for each row `r` of the program's matrix `K`, with `d = (z, w)`.

    `K` stacks the linear constraints, the covering rows, and each cone's `x` and `v`. The
    multipliers' initial magnitudes and step sizes are inversely proportional to these sums, so a
    constraint or covering row with no entry gets 1.
    """
    xp = namespace(z)
    constraints = program.with_absolute_entries().activities(z, w)
    rows = program.row_sums(w)
    return _ActivitySizes(
        constraints=xp.where(constraints > 0, constraints, 1),
        rows=xp.where(rows > 0, rows, 1),
        x=z[program.x],
        v=z[program.y] * program.scale,
    )


def _with_primal_weight(step_sizes: Iterate, primal_weight: Array) -> Iterate:
    """Lengthen the dual steps by this factor, and shorten the primal ones by it.

    Convergence depends only on their product, so PDHG still converges.
    """
    return _multiply_parts(step_sizes, primal=1 / primal_weight, dual=primal_weight)


def _multiply_parts(iterate: Iterate, primal: Array | float, dual: Array | float) -> Iterate:
    """Multiply the primal variables by one factor, and the multipliers by another.

    This serves to apply the primal weight, and to rescale each part when the magnitudes adapt.
    """
    return Iterate(
        z=iterate.z * primal,
        w=iterate.w * primal,
        duals=iterate.duals * dual,
        row_duals=iterate.row_duals * dual,
        on_x=iterate.on_x * dual,
        on_v=iterate.on_v * dual,
        on_w=iterate.on_w * dual,
    )


def _norms(iterate: Iterate, step_sizes: Iterate) -> _PartNorms:
    """Return `sqrt(sum value^2 / step size)` over the primal part, and over the multipliers.

    PDHG's distances are measured in this norm. The primal weight compares the two parts.
    """
    xp = namespace(iterate.z)
    squares = map_iterates(lambda value, step: xp.sum(value * value / step), iterate, step_sizes)
    primal = squares.z + squares.w
    dual = squares.duals + squares.row_duals + squares.on_x + squares.on_v + squares.on_w
    return _PartNorms(primal=xp.sqrt(primal), dual=xp.sqrt(dual))
