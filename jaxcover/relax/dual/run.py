"""What a run has proven so far, whether that is the top, and its report in the user's units."""

import dataclasses
import math

import jax
import numpy as np

from jaxcover.backends.api import separate
from jaxcover.model.cuts import normalized
from jaxcover.model.multipliers import Multipliers
from jaxcover.model.prepared import Prepared
from jaxcover.model.result import Outcome, Result
from jaxcover.relax.dual import pricing
from jaxcover.relax.dual.placing import fitted
from jaxcover.relax.dual.proof import Proof, Prover
from jaxcover.relax.dual.smoothing import with_slacks
from jaxcover.support.clock import Clock
from jaxcover.support.types import Array

_SETTLED, _GAIN = 3e-3, 3e-4  # of the objective's terms
_OUTSIDE = 0.02  # of a facet's right side: more than a mean point is off at the top
_LEAST_SIZE = 0.01  # for those terms, where the optimum is zero
_STRIDES = (0.5, 1, 2, 4, 8, 16)


class Run:
    """Keeps the best proof that it is offered, and the last point."""

    def __init__(
        self, prepared: Prepared, clock: Clock, start: Multipliers | None, *, bounded: bool
    ) -> None:
        self.prepared, self.clock = prepared, clock
        self.prover = Prover(prepared, bounded=bounded)
        model = self.model = self.prover.model
        self.start = None if start is None else pricing.checked(model, jax.device_get(start))
        self.steps, self.history = 0, list[float]()
        self.point: np.ndarray | None = None
        first = pricing.converted(model, self.start or model.zeros(), to_natural=True)
        self.proof = self._proven(first, np.zeros_like(model.c))
        self.history.append(self.proof.bound * prepared.units.cost)

    def offer(self, natural: Multipliers, point: Array) -> None:
        """Multipliers and a point of the padded model."""
        mean = np.asarray(point[: len(self.model.c)], float)
        proof = self._proven(fitted(natural, self.model), mean)
        if np.isfinite(mean).all():
            at = pricing.prices(self.model, proof.multipliers)
            self.point = np.asarray(with_slacks(self.model, at, mean))
        self.proof = proof if proof.bound >= self.proof.bound else self.proof
        self.history.append(self.proof.bound * self.prepared.units.cost)

    def _proven(self, natural: Multipliers, point: np.ndarray) -> Proof:
        started = self.clock.spent
        proof = self.prover.prove(natural, point)
        self.proof_seconds = self.clock.spent - started
        return proof

    @property
    def multipliers(self) -> Multipliers:
        return pricing.converted(self.model, self.proof.multipliers, to_natural=False)

    @property
    def size(self) -> float:
        """That of the objective's terms at the point."""
        assert self.point is not None
        return float(_LEAST_SIZE + np.abs(self.prepared.scaled.c) @ np.abs(self.point))

    def is_short(self) -> bool:
        """At the top, the point keeps the constraints and costs as much as the bound."""
        problem, point, bound = self.prepared.scaled, self.point, self.proof.bound
        if point is None or not math.isfinite(bound):
            return False
        activity = problem.A @ point
        missed = np.abs(activity - activity.clip(problem.A_lower, problem.A_upper)).sum()
        gap = abs(problem.c @ point + problem.offset - bound)
        return bool(gap + missed > _SETTLED * self.size)

    def leaves_a_hull(self) -> bool:
        """Whether the point violates a facet, as it does where a row's prices have died out."""
        batch = self.prover.batch
        if self.point is None or not math.isfinite(self.proof.bound):
            return False
        return bool(np.any(separate(batch.cover, *batch.at(self.point)).violation > _OUTSIDE))

    def has_gained(self, before: float) -> bool:
        return self.proof.bound - before > _GAIN * self.size

    def extrapolate(self, before: Multipliers) -> None:
        """Move the prices further along the way that they came, while that gains. Start there."""
        assert self.point is not None
        now = self.proof.multipliers
        for stride in _STRIDES:
            further = jax.tree.map(lambda new, old, t=stride: new + t * (new - old), now, before)
            proof = self._proven(dataclasses.replace(further, x=now.x, y=now.y), self.point)
            if proof.bound <= self.proof.bound:
                break
            self.proof = proof
        self.history.append(self.proof.bound * self.prepared.units.cost)
        self.start = self.multipliers

    def result(self, status: Outcome) -> Result:
        prepared, cuts, bound = self.prepared, self.proof.cuts, self.history[-1]
        if status != Outcome.RUNNING and bound == math.inf:
            status = Outcome.INFEASIBLE
        elif status == Outcome.CONVERGED and bound == -math.inf:
            status = Outcome.NO_BOUND
        return Result(
            status=status,
            method="dual",
            reason=self._reason() if bound == -math.inf else None,
            bound=bound,
            point=None if self.point is None else prepared.point(self.point)[: prepared.columns],
            multipliers=self.multipliers,
            rounds=0,
            steps=self.steps,
            cuts=len(cuts.rhs),
            seconds=self.clock.spent,
            history=tuple(self.history),
            relaxation=lambda: prepared.relaxation(normalized(cuts)),
        )

    def _reason(self) -> str:
        model, names = self.model, self.prepared.given.names
        costs = pricing.prices(model, self.proof.multipliers).on_bounds
        endless = np.where(costs < 0, model.upper == np.inf, model.lower == -np.inf)
        column = int(np.argmax(np.abs(costs) * endless))
        side = "upper" if costs[column] < 0 else "lower"
        return (
            f"column {names[column] if names else column} has no {side} bound, and the multipliers "
            "found leave it a cost that falls without limit: the relaxation may be unbounded, "
            "and a bound on that column would help"
        )
