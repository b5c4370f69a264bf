"""Operations on single numbers that the loops are written in, in forms that vectorise.

A loop that calls the C library's exp or log does not vectorise, so those are written out here.
"""

import ctypes
import math

import numpy as np

from symgen.runtime.numerics._types import Array


def call_loop(address: int, a: Array, b: Array, c: Array, out: Array, count: int, selector: int) -> None:
    """Every loop of a model takes three inputs, an output, a length and a selector.

    This form is for tests. `_numba.py` compiles it to a plain call of that address.
    """
    loop = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, ctypes.c_int64, ctypes.c_int64)(int(address))
    loop(*(array.ctypes.data for array in (a, b, c, out)), count, selector)


def power_of_two(biased: float) -> float:
    """2**k from the double 2**52 + 1023 + k, whose low bits are the exponent field of the result."""
    return np.int64(np.float64(biased).view(np.int64) << 52).view(np.float64)


def exponent_of(u: float) -> float:
    """The k for which u / 2**k lies from 1 up to 2.

    The exponent field becomes the low bits of 2**52, since AVX2 cannot convert 64-bit whole numbers.
    """
    return np.int64((np.float64(u).view(np.int64) >> 52) | (0x433 << 52)).view(np.float64) - _BIAS


_BIAS = 2.0**52 + 1023
_T2, _T3, _T4, _T5, _T6, _T7, _T8, _T9, _T10, _T11, _T12, _T13 = (1 / math.factorial(n) for n in range(2, 14))


def _reduced_exp(u: float) -> tuple[float, float]:
    """2**k and expm1(r), where u = k log(2) + r. By Estrin's scheme, whose chains of products are short."""
    biased = u * 1.4426950408889634 + _BIAS
    k = biased - _BIAS
    r = (u - k * 0.6931471803691238) - k * 1.9082149292705877e-10
    r2 = r * r
    r4 = r2 * r2
    low = (_T2 + _T3 * r) + (_T4 + _T5 * r) * r2
    middle = (_T6 + _T7 * r) + (_T8 + _T9 * r) * r2
    high = (_T10 + _T11 * r) + (_T12 + _T13 * r) * r2
    return power_of_two(biased), r + r2 * (low + r4 * (middle + r4 * high))


def vector_exp(u: float) -> float:
    scale, rest = _reduced_exp(u)
    value = scale + scale * rest
    value = 0.0 if u < -708.0 else value
    return math.inf if u > 709.0 else value


def vector_expm1(u: float) -> float:
    scale, rest = _reduced_exp(u)
    value = (scale - 1.0) + scale * rest
    value = -1.0 if u < -708.0 else value
    return math.inf if u > 709.0 else value


def vector_log(u: float) -> float:
    """u = 2**k m with m within sqrt(2) of 1, and log(m) = 2 atanh((m - 1)/(m + 1))."""
    is_tiny = u < 1e-290
    scaled = u * 2.0**200 if is_tiny else u * 0.25
    k = exponent_of(scaled * 1.4142135623730951)
    m = scaled * power_of_two(_BIAS - k)
    s = (m - 1.0) / (m + 1.0)
    s2 = s * s
    s4 = s2 * s2
    s8 = s4 * s4
    low = (2 / 3 + 2 / 5 * s2) + (2 / 7 + 2 / 9 * s2) * s4
    middle = (2 / 11 + 2 / 13 * s2) + (2 / 15 + 2 / 17 * s2) * s4
    k = k - 200.0 if is_tiny else k + 2.0
    value = k * 0.6931471805599453 + s * (2.0 + s2 * (low + s8 * (middle + s8 * (2 / 19 + 2 / 21 * s2))))
    value = value if u < math.inf else u
    return value if u > 0.0 else -math.inf if u == 0.0 else math.nan


def scalar_erf(u: float) -> float:
    return math.erf(u)


def scalar_erfc(u: float) -> float:
    return math.erfc(u)


def scalar_where(condition: bool, then: float, otherwise: float) -> float:
    return then if condition else otherwise


def vector_log1p(u: float) -> float:
    """The logarithm of the rounded sum, and what the rounding took."""
    total = 1.0 + u
    return vector_log(total) + ((u - (total - 1.0)) / total if 0.0 < total < 2.0 else 0.0)


def scalar_sin_cos_pi(u: float) -> tuple[float, float]:
    """From the series at a quarter of the angle, doubled twice."""
    a = 0.25 * math.pi * u
    s = a * a
    sine = a * (1.0 - s * (_T3 - s * (_T5 - s * (_T7 - s * (_T9 - s * (_T11 - s * _T13))))))
    cosine = 1.0 - s * (_T2 - s * (_T4 - s * (_T6 - s * (_T8 - s * (_T10 - s * _T12)))))
    sine, cosine = 2.0 * sine * cosine, 1.0 - 2.0 * sine * sine
    return 2.0 * sine * cosine, 1.0 - 2.0 * sine * sine
