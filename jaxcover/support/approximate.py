"""Approximate logarithms and powers of two, read off the bits of a float.

A positive float is `2^e (1 + m)` with `0 <= m < 1`. Read as an integer, its bits are proportional
to `bias + e + m`, and `e + m` is close to `log2` of the float. The results are a few percent off,
and many times faster than the exact functions. Only the leading 32 bits of a float are used. The
`bias` is IEEE 754's exponent bias, `finfo.maxexp - 1`, and `biased_logarithm` is `bias + e + m`.

The search for the cut that lies farthest from a point calls these, where a rough value is enough.
They take NumPy and JAX arrays alike: `namespace` returns the library that an array belongs to.
`_LOG_CORRECTION` halves the largest error of taking `m` for `log2(1 + m)`.
"""

import numpy as np

from jaxcover.support.arrays import namespace
from jaxcover.support.types import Array

_LOG_CORRECTION = 0.043  # half of the largest `log2(1 + m) - m`


def approximate_log2(values: Array) -> Array:
    """Return `log2(|values|)` to within 0.05.

    Zero gets the exponent of the smallest normal number, less 1.

    >>> approximate_log2(np.array([1.0, 10, 1000])).round(1)
    array([ 0. ,  3.3, 10. ])
    """
    info = np.finfo(values.dtype)
    bits = namespace(values).abs(values).view(f"int{info.bits}")
    leading_bits = (bits >> (info.bits - 32)).astype("int32")
    mantissa_bits = 31 - info.nexp  # those among the leading 32, after the sign and the exponent
    biased_logarithm = leading_bits.astype(values.dtype) * 2.0**-mantissa_bits
    return biased_logarithm - (info.maxexp - 1 - _LOG_CORRECTION)


def approximate_exp2(exponents: Array) -> Array:
    """Return about `2 ** exponents`, as the inverse of `approximate_log2`.

    The results must be normal numbers: neither subnormal nor infinite.
    """
    info = np.finfo(exponents.dtype)
    biased_logarithm = exponents + (info.maxexp - 1 - _LOG_CORRECTION)
    mantissa_bits = 31 - info.nexp  # those among the leading 32, after the sign and the exponent
    leading_bits = (biased_logarithm * 2.0**mantissa_bits).astype("int32")
    bits = leading_bits.astype(f"int{info.bits}") << (info.bits - 32)
    return bits.view(exponents.dtype)
