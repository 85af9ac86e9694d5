"""From any multipliers to one valid cut for each row, and a bound that is safely rounded."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxcover.model.cuts import Cuts, stacked, summed
from jaxcover.model.multipliers import Multipliers
from jaxcover.model.prepare.prepared import Prepared
from jaxcover.model.prepare.tightening import implied_upper
from jaxcover.model.problem import extended_by, unchecked
from jaxcover.model.verify.certificates import bound_below, proves_infeasible
from jaxcover.relax.dual import pricing
from jaxcover.relax.dual.building import on_host
from jaxcover.relax.dual.pricing import Lagrangian
from jaxcover.relax.dual.repair import reach, repaired
from jaxcover.support.clock import Clock
from jaxcover.support.pytrees import map_arrays
from jaxcover.support.rounding import EPS
from jaxcover.support.types import Array

_HELD_BACK = 1e-12  # of each term's price, so that rounding cannot leave its column a negative cost
_NOISE = 1e-12  # a term's price below this is none: its cut would be too badly scaled for an LP
_LARGEST = 1e100  # a multiplier past this has diverged
_SHORTFALL = 1e-9  # a proof that is so far below the estimate is worth a repair
_PASSES = 60  # of a repair
_FIRST_PASSES = 4  # for what looks like a ray: often it is none, and would never mend


class Proof(NamedTuple):
    """In natural units. The LP with `cuts` has a value of at least `bound`."""

    bound: float
    cuts: Cuts
    multipliers: Multipliers
    rows: np.ndarray  # what each adds to the bound


class _Priced(NamedTuple):
    cuts: Cuts
    duals: np.ndarray  # of the LP with them
    rows: np.ndarray
    hoped: float  # its bound, if no column could stray far


class Prover:
    """Works on the host in float64, and relies on nothing that a method computed."""

    def __init__(self, prepared: Prepared, clock: Clock, cuts: str) -> None:
        self.model, self._terms, linear = on_host(prepared, cuts, margin=_HELD_BACK)
        lp = unchecked(linear, integer=linear.integer & False)
        self._lp, self._clock = unchecked(lp, upper=np.minimum(lp.upper, implied_upper(lp))), clock
        self._own = prepared.scaled.A.shape[0]

    def prove(self, natural: Multipliers, point: np.ndarray) -> Proof:
        """`point` is a guess at the LP's solution. It says how large the columns are."""
        natural, point = self._cleaned(natural, point)
        best, is_tight = self._from(natural, point)
        if is_tight:
            return best
        found, is_tight = self._from(
            repaired(self.model, self._lp, natural, point, _PASSES, self._clock), point
        )
        others = [] if is_tight else [self._from(pricing.shrunk(self.model, natural), point)[0]]
        return max([best, found, *others], key=lambda proof: proof.bound)

    def refute(self, ray: Multipliers, point: np.ndarray, *, mend: bool) -> Proof | None:
        """Without costs, a bound above zero shows that there is no point at all."""
        ray, point = self._cleaned(ray, point)
        # The limits that the costs of slacks set on the duals go to zero with those costs.
        limits = np.array([self.model.least_duals, self.model.greatest_duals])
        least, most = np.where(np.isinf(limits), limits, 0)
        free = dataclasses.replace(self.model, c=0 * point, least_duals=least, greatest_duals=most)
        for passes in (_FIRST_PASSES, _PASSES) if mend else (0,):
            ray = repaired(free, self._lp, ray, point, passes, self._clock)
            cuts, duals, rows, hoped = self._priced(free, ray, point)
            if proves_infeasible(extended_by(self._lp, *cuts), duals):
                return Proof(np.inf, cuts, ray, rows)
            if hoped <= 0:
                break
        return None

    def _cleaned(self, natural: Multipliers, point: np.ndarray) -> tuple[Multipliers, np.ndarray]:
        inside = np.clip(_finite(point), self.model.lower, self.model.upper)
        return map_arrays(_finite, natural), inside

    def _from(self, natural: Multipliers, point: np.ndarray) -> tuple[Proof, bool]:
        """The proof, and whether it gives as much as if no column could stray far from `point`."""
        cuts, duals, rows, hoped = self._priced(self.model, natural, point)
        lp = extended_by(self._lp, *cuts)
        if proves_infeasible(lp, None):
            return Proof(np.inf, cuts, natural, rows), True
        cutoff = 2 * abs(hoped - lp.offset) + np.abs(lp.c) @ np.abs(point)
        bound = bound_below(cutoff, lp, duals, point)
        return Proof(bound, cuts, natural, rows), bound >= hoped - _SHORTFALL * cutoff

    def _priced(self, model: Lagrangian, natural: Multipliers, point: np.ndarray) -> _Priced:
        at = pricing.prices(model, natural)
        a, b = (np.where(v > _NOISE, v * (1 - _HELD_BACK), 0) for v in (at.on_x, at.on_y))
        held_back = at._replace(on_x=a, on_y=b)
        rhs = _safe_minima(model, held_back._replace(on_w=None))
        cuts, duals, rows = self._terms.cuts(a, b, rhs), np.append(at.duals, np.ones_like(rhs)), rhs
        if model.products and len(model.products.y):
            assert at.on_w is not None
            most = np.bincount(model.products.term).max()
            rows = _safe_minima(model, held_back._replace(on_w=at.on_w * (1 - most * EPS)))
            # One joint cut stands for the products and the rows' cuts, which then need no duals.
            cuts = stacked([cuts, self._joint(cuts, at.duals[self._own :], rows)], len(point))
            duals = np.append(np.where(np.arange(len(duals)) < self._own, duals, 0), 1)
        lower = np.maximum(self._lp.lower, point - reach(point))
        upper = np.minimum(self._lp.upper, point + reach(point))
        return _Priced(cuts, duals, rows, float(pricing.total(model, at, rows, lower, upper)))

    def _joint(self, cuts: Cuts, prices: Array, rows: np.ndarray) -> Cuts:
        """The sum of the rows' left sides and of the products' right sides, at these prices."""
        parts = sparse.vstack([cuts.A, self._lp.A[self._own :]], format="csr")
        return summed(parts, np.append(np.ones_like(rows), prices), rows)


def _safe_minima(model: Lagrangian, at: pricing.Prices) -> np.ndarray:
    """With prices >= 0, each is a sum of up to three positive numbers that are a few ulps off."""
    least = pricing.row_values(model, at)
    return np.where(np.isnan(least), 0, np.where(least == np.inf, 1, least * (1 - 32 * EPS)))


def _finite(values: np.ndarray) -> np.ndarray:
    """In float64, with zero for what a diverged run left."""
    values = np.asarray(values, float)
    sound = np.abs(values) < _LARGEST
    return values if sound.all() else np.where(sound, values, 0)
