"""The floating-point limits and safety margins that keep every cut valid in exact arithmetic.

Neither NumPy nor XLA offers directed rounding. So a routine that computes a cut bounds its own
error, and multiplies its result by a factor just above or below 1. Errors are counted in ulps,
where one ulp is a relative error of the dtype's `eps`.

That count needs a division whose error is known, but a device's own quotient may be far off: 198
ulps on a TPU up to v5e. Products are good to half an ulp everywhere, so `reciprocal` and
`quotient` use them to measure that error and take it out. XLA may also regroup a chain of plain
divisions into a product that overflows, and it finds no such chain in these.

The limits are those of a covering row `sum_i delta_i x_i y_i >= r`, with positive constants `delta`
and `r`, and integer `x_i <= u_i`. Each product is a term. A piece is one term's part `a x + b y` of
a cut. It has an integer index `k`, and the last one, with `k = u + 1`, is the cap.

`Precision` holds the limits of one dtype: its `eps`, its least normal number `tiny`, its largest
number `huge`, and the largest index `max_index`. `r`, `delta` and `delta / r` must lie between
`1 / max_scale` and `max_scale`. A piece that uses a lower bound on `y` is `a x + b (y - y_lower)`,
and its constant `b y_lower` may be at most `max_shift`.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxcover.support.arrays import namespace
from jaxcover.support.types import Array

DEFAULT_TOL = 1e-6
"""The default feasibility tolerance: a violation up to this counts as none."""

# The error budgets. They allow 1.5 ulps for a `reciprocal`, 2 for a `quotient`, and half an ulp
# for every product and for casting `r` and `delta` from a wider dtype.
ULPS_A = 3  # of a cut's coefficient of x
ULPS_B = 8  # of a cut's coefficient of y
ULPS_Y = 7  # of the y with which one term covers its row
ULPS_RHS = 3  # of a cut's right-hand side
ULPS_BLEND = 2  # of a convex combination of two pieces, on top of their own budgets

_LARGE_DIVISOR = 2.0**64


class Precision(NamedTuple):
    """The limits of one dtype. They are plain floats, which never widen the arrays that they meet.

    Attributes:
        eps: the distance from 1 to the next larger number.
        tiny: the least positive normal number.
        huge: the largest finite number.
        max_index: the largest index of a piece. A term with a larger `u` has no cap.
        max_scale: `r`, `delta` and `delta / r` must lie between this and its reciprocal, so that no
            coefficient overflows and none is subnormal, which a device may flush to zero.
        max_shift: the largest constant of a piece. The rounding error of a larger one would hide a
            cut's violation.
    """

    eps: float
    tiny: float
    huge: float
    max_index: float
    max_scale: float
    max_shift: float

    def up(self, ulps: int) -> float:
        """Return the factor that raises a positive number by `ulps` units of rounding error.

        A product with it stands in for rounding up, as a cut's coefficients need.
        """
        return 1 + ulps * self.eps

    def down(self, ulps: int) -> float:
        """Return the factor that lowers a positive number by `ulps` units of rounding error.

        A product with it stands in for rounding down, as a cut's right-hand side needs.
        """
        return 1 - ulps * self.eps


@functools.cache
def precision(dtype: np.dtype | type | str) -> Precision:
    """Return the limits within which cuts can be computed validly in float32 or float64.

    Every routine takes its limits and rounding factors from here, so that they all agree.
    """
    info = np.finfo(dtype)
    if info.bits == 32:
        max_index = 2.0**23  # up to here, 2 k - 1, the denominator of a and b, is exact
        max_scale = 2.0**100
        max_shift = 2.0**7
    else:
        max_index = 2.0**30  # this keeps k within int32
        max_scale = 2.0**400
        max_shift = 2.0**20
    return Precision(
        eps=float(info.eps),
        tiny=float(info.tiny),
        huge=float(info.max),
        max_index=max_index,
        max_scale=max_scale,
        max_shift=max_shift,
    )


def newton_steps_for(dtype: np.dtype) -> int:
    """Return how many Newton steps take a rough root to the precision of float32 or float64.

    Two routines find each term's index `k` by rounding the root of a scalar equation: the search
    for the cut that is farthest from a point, and the projection onto a row's convex hull. They
    take this fixed number of steps, so that they compile with no loop. The relative error is at
    most 0.25 at first, and falls quadratically.
    """
    is_float32 = precision(dtype).eps > 1e-10
    return 3 if is_float32 else 4


def reciprocal(v: Array) -> Array:
    """Return `1 / v` for `v > 0`, at most 1.5 ulps too small on any device.

    Let `q` be the device's own reciprocal, and `e = 1 - v q`. The true one is
    `q / (1 - e) <= q (1 + e + 2 e^2)`, provided that `|e| <= 1 / 2`. The result is that upper
    bound, since a cut stays valid if its coefficients are too large.

    >>> reciprocal(np.array([1.0, 4, 5]))
    array([1.  , 0.25, 0.2 ])
    """
    estimate = 1 / v
    error = 1 - v * estimate
    return estimate * (1 + error * (1 + 2 * error))


def quotient(p: Array, v: Array) -> Array:
    """Return `p / v` to within 2 ulps, for a positive normal number `v`.

    The quotient must neither overflow nor underflow. One step of iterative refinement corrects
    `p * reciprocal(v)`, so that a quotient which the dtype can hold exactly usually comes out
    exact.
    """
    xp = namespace(v)
    # A large divisor is scaled by a power of two, since its reciprocal may underflow.
    shrink = xp.where(v > _LARGE_DIVISOR, 1 / _LARGE_DIVISOR, 1).astype(v.dtype)
    v = v * shrink
    inverse = reciprocal(v)
    estimate = p * inverse
    remainder = p - v * estimate
    return (estimate + remainder * inverse) * shrink
