"""Functions that generated formulas call. They take arrays; the Numba target swaps in scalar versions."""

from typing import Any

import numpy as np
from scipy import special


def exp(u: Any) -> Any:
    return np.exp(u)


def log(u: Any) -> Any:
    return np.log(u)


def erf(u: Any) -> Any:
    return special.erf(u)


def erfc(u: Any) -> Any:
    return special.erfc(u)


def where(condition: Any, then: Any, otherwise: Any) -> Any:
    """Every case of a formula is printed with this, so a formula takes arrays for any of its arguments."""
    if condition is np.True_ or condition is True:
        chosen = then
    elif condition is np.False_ or condition is False:
        chosen = otherwise
    else:
        return np.where(condition, then, otherwise)
    # Dividing by a plain 0.0 would raise. NumPy's gives inf, which a solver can explain.
    return np.float64(chosen) if type(chosen) is float else chosen


def exprel(u: Any) -> Any:
    """(exp(u) - 1)/u, which is 1 at 0."""
    return special.exprel(u)


def log_ratio(top: Any, bottom: Any, difference: Any) -> Any:
    """log(top/bottom). Near 1 it comes from their difference, which is known better."""
    change = difference / bottom
    return where(np.abs(change) < 0.5, log1p(change), log(top / bottom))


def log1p(u: Any) -> Any:
    return np.log1p(u)


def nonzero(divisor: Any) -> Any:
    """For formulas that have a limit at 0 and keep their digits near it, where 1e-30 is as good as 0."""
    return where(np.abs(divisor) < 1e-30, 1e-30, divisor + 0.0)


def expm1(u: Any) -> Any:
    return np.expm1(u)


def log_exprel(u: Any) -> Any:
    return np.maximum(u, 0.0) + np.log(special.exprel(-np.abs(u)))


def log_exprel_slope(u: Any) -> Any:
    square = u * u
    return np.where(square < 1e-4, 0.5 + u / 12 * (1 - square / 60), -1 / np.expm1(-u) - np.divide(1.0, u))


def sin_cos_pi(u: Any) -> tuple[Any, Any]:
    """Of pi u, for u from 0 to 1/2."""
    return np.sin(np.pi * u), np.cos(np.pi * u)
