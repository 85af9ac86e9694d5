"""The limits and safety margins of each dtype."""

import functools
from typing import Any, NamedTuple

import numpy as np

DEFAULT_TOL = 1e-6


class Precision(NamedTuple):
    """Plain floats, so that they never widen the arrays they meet."""

    eps: float
    tiny: float
    huge: float
    max_index: float
    """The largest index of a piece. A term with a larger `u` has no cap."""
    max_scale: float
    """`r`, `delta` and `delta / r` lie between this and its reciprocal, so that no
    coefficient overflows and none is subnormal, which a device may flush to zero."""
    max_shift: float
    """The largest constant of a piece. A larger one would drown a cut's violation in rounding."""

    def up(self, ulps: int) -> float:
        """A factor that outweighs `ulps` units of rounding error in a positive number."""
        return 1 + ulps * self.eps

    def down(self, ulps: int) -> float:
        """A factor that takes a positive number down by `ulps` units of rounding error."""
        return 1 - ulps * self.eps


# Error budgets. They allow 1.5 ulps for a reciprocal and 2 for a quotient, as division.py gives
# them, and half an ulp for every product and for casting `r` and `delta` from a wider dtype.
ULPS_A = 3
ULPS_B = 8
ULPS_Y = 7
ULPS_RHS = 3
ULPS_BLEND = 2  # on top of those of its pieces


@functools.cache
def precision(dtype: Any) -> Precision:
    """The limits of float32 or float64."""
    info = np.finfo(dtype)
    # 2 k - 1 is exact in float32 up to 2**23; in float64 the limit keeps k within int32.
    max_index, max_scale = (2.0**23, 2.0**100) if info.bits == 32 else (2.0**30, 2.0**400)
    max_shift = 2.0**7 if info.bits == 32 else 2.0**20
    limits = float(info.eps), float(info.tiny), float(info.max)
    return Precision(*limits, max_index, max_scale, max_shift)
