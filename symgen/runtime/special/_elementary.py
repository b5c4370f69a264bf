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
    return np.where(condition, then, otherwise)
