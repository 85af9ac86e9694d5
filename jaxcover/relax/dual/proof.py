"""From any multipliers to one valid cut for each row, and a bound that is safely rounded."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from jaxcover.backends.api import minimize
from jaxcover.model.batch import Batch
from jaxcover.model.certificates import bound_below, proves_infeasible
from jaxcover.model.cuts import Cuts
from jaxcover.model.multipliers import Multipliers
from jaxcover.model.prepared import Prepared
from jaxcover.model.problem import Problem, unchecked
from jaxcover.model.tightening import implied_upper
from jaxcover.relax.dual import pricing
from jaxcover.relax.dual.building import on_host
from jaxcover.relax.dual.optimizers import each
from jaxcover.relax.dual.repair import repaired
from jaxcover.relax.dual.smoothing import estimate
from jaxcover.support.rounding import EPS

_HELD_BACK = 1e-12  # of each term's price, so that rounding cannot leave its column a negative cost
_NOISE = 1e-12  # a term's price below this is none: its cut would be too badly scaled for an LP
_LARGEST = 1e100  # a multiplier past this has diverged
_TAME = 1e3  # a price that a model in natural units seldom needs to pass
_RUNAWAY = 1e6  # a price that suggests an infeasible model
_SHORTFALL = 1e-6  # a proof that is so far below the estimate is worth a repair


class Proof(NamedTuple):
    """In natural units. The LP with `cuts` has a value of at least `bound`."""

    bound: float
    cuts: Cuts
    multipliers: Multipliers


class Prover:
    """Works on the host in float64, and relies on nothing that the ascent computed."""

    def __init__(self, prepared: Prepared, *, bounded: bool) -> None:
        scaled = prepared.scaled
        self.batch = Batch.of(scaled, bounded=bounded)
        self.model = on_host(prepared, self.batch)
        lp = unchecked(scaled, integer=scaled.integer & False)
        self._lp = unchecked(lp, upper=np.minimum(lp.upper, implied_upper(lp)))

    def prove(self, natural: Multipliers, point: np.ndarray) -> Proof:
        """`point` is a guess at the LP's solution. It says how large the columns are."""
        natural = jax.tree.map(_finite, natural)
        point = np.clip(_finite(point), self.model.lower, self.model.upper)
        proof = self._with_repair(natural, point)
        largest = max(np.abs(prices).max(initial=0) for prices in jax.tree.leaves(natural))
        if largest > _TAME:
            # Prices drift up a level ridge, until their cuts differ from a constraint by less
            # than a solver's tolerance. Lower ones prove as much there.
            tame = each(natural, lambda prices: prices.clip(-_TAME, _TAME), lambda logits: logits)
            proof = max(self._with_repair(tame, point), proof, key=lambda found: found.bound)
        if largest > _RUNAWAY:
            return self._infeasibility(natural, point) or proof
        return proof

    def _with_repair(self, natural: Multipliers, point: np.ndarray) -> Proof:
        proof, hoped = self._from(natural, point)
        if proof.bound < hoped - _SHORTFALL * abs(hoped):
            other = self._from(repaired(self.model, self._lp, natural, point), point)[0]
            proof = other if other.bound > proof.bound else proof
        return proof

    def _from(self, natural: Multipliers, point: np.ndarray) -> tuple[Proof, float]:
        """The proof, and what it would give if no column could stray far from `point`."""
        at = pricing.prices(self.model, natural)
        cuts = self._cuts(at)
        lp, duals = self._with(cuts, at)
        if proves_infeasible(lp, None):
            return Proof(np.inf, cuts, natural), np.inf
        hoped = float(estimate(self.model, at, cuts.rhs, point))
        cutoff = 2 * abs(hoped - lp.offset) + np.abs(lp.c) @ np.abs(point)
        return Proof(bound_below(cutoff, lp, duals, point), cuts, natural), hoped

    def _infeasibility(self, natural: Multipliers, point: np.ndarray) -> Proof | None:
        """Without costs, a bound above zero shows that there is no point at all."""
        free = dataclasses.replace(self.model, c=np.zeros_like(point))
        for trial in (natural, repaired(free, self._lp, natural, point)):
            at = pricing.prices(free, trial)
            cuts = self._cuts(at)
            if proves_infeasible(*self._with(cuts, at)):
                return Proof(np.inf, cuts, trial)
        return None

    def _cuts(self, at: pricing.Prices) -> Cuts:
        """Each row's prices and their minimum over its set, rounded down."""
        a, b = (np.where(v > _NOISE, v * (1 - _HELD_BACK), 0) for v in (at.on_x, at.on_y))
        least = minimize(self.batch.cover, a, b).value
        # With prices >= 0, the minimum is a sum of two positive numbers, each a few ulps off.
        rhs = np.where(np.isnan(least), 0, np.where(least == np.inf, 1, least * (1 - 32 * EPS)))
        return self.batch.cuts(np.arange(len(rhs)), a, b, rhs)

    def _with(self, cuts: Cuts, at: pricing.Prices) -> tuple[Problem, np.ndarray]:
        """The LP with these cuts, and its duals."""
        lp, ones = self._lp, np.ones_like(cuts.rhs)
        return unchecked(
            lp,
            A=sparse.vstack([lp.A, cuts.A], format="csr"),
            A_lower=np.append(lp.A_lower, cuts.rhs),
            A_upper=np.append(lp.A_upper, ones * np.inf),
        ), np.append(at.duals, ones)


def _finite(values: np.ndarray) -> np.ndarray:
    """In float64, with zero for what a diverged run left."""
    values = np.asarray(values, float)
    return np.where(np.abs(values) < _LARGEST, values, 0)
