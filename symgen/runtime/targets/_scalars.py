"""Operations on single numbers that the loops are written in, in forms that vectorise.

The first four are what Numba lacks. They stand here in plain Python, and `_numba` compiles each from
machine instructions.
"""

import ctypes
import math

from symgen.runtime.results._pieces import Array


def call_loop(address: int, a: Array, b: Array, c: Array, out: Array, count: int, selector: int) -> None:
    """Every loop of a model takes three inputs, an output, a length and a selector."""
    loop = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, ctypes.c_int64, ctypes.c_int64)(int(address))
    loop(*(array.ctypes.data for array in (a, b, c, out)), count, selector)


def four_dots(
    out: Array, out_first: int, left: Array, left_first: int, right: Array, right_first: int, quads: int
) -> None:
    """The products of one row of `left` with four consecutive rows of `right`, each of `quads` fours.

    LLVM vectorises a loop sixteen doubles at a time, and leaves shorter ones scalar. Arrays count as flat.
    """
    rows = right.reshape(-1)[right_first : right_first + 16 * quads].reshape(4, 4 * quads)
    out.reshape(-1)[out_first : out_first + 4] = rows @ left.reshape(-1)[left_first : left_first + 4 * quads]


def subtract_by_fours(
    out: Array, out_first: int, other: Array, other_first: int, quads: int, multiple: float
) -> None:
    term = other.reshape(-1)[other_first : other_first + 4 * quads].reshape(4 * quads)
    out.reshape(-1)[out_first : out_first + 4 * quads] -= multiple * term


def power_of_two(biased: float) -> float:
    """2**k from the double 2**52 + 1023 + k, whose low bits are the exponent field of the result."""
    return math.ldexp(1.0, int(min(max(biased - _BIAS, -1074), 1023))) if biased == biased else math.nan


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
    """For u up to 709."""
    scale, rest = _reduced_exp(u)
    value = (scale - 1.0) + scale * rest
    return -1.0 if u < -708.0 else value


def scalar_log(u: float) -> float:
    return math.log(u)


def scalar_erf(u: float) -> float:
    return math.erf(u)


def scalar_erfc(u: float) -> float:
    return math.erfc(u)


def scalar_where(condition: bool, then: float, otherwise: float) -> float:
    return then if condition else otherwise


def scalar_log1p(u: float) -> float:
    return math.log1p(u)
