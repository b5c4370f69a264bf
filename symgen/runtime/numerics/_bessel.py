"""The modified Bessel function I, scaled so that it neither overflows nor cancels.

With R = hypot(order, w), the power series serves below R = 25 and Debye's uniform expansion above
(NIST Digital Library of Mathematical Functions, 10.25.2 and 10.41.3), for any order above -1.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from symgen.runtime.numerics._elementary import log
from symgen.runtime.numerics._types import Array

SERIES_RADIUS = 25.0
SERIES_TERMS = 44
_ALL_BUT_GAUSSIAN = 1e7  # of the noncentrality: SciPy's series is slow, and then fails, beyond this


def _debye_table(terms: int) -> Array:
    """Entry [k, j] multiplies order**(2 j) / R**(k + 2 j); by the recurrence in 10.41.9."""
    p, u, table = Polynomial([0, 1]), Polynomial([1]), np.zeros((terms, terms))
    for k in range(terms):
        table[k, : k + 1] = u.coef[k::2]
        u = p**2 * (1 - p**2) * u.deriv() / 2 + ((1 - 5 * p**2) * u).integ() / 8
    return table


DEBYE = _debye_table(16)


@lru_cache(maxsize=16)
def bessel_series(order: float) -> tuple[Array, Array]:
    """For one order: the power series in w**2/4, and Debye's in scale/R; each beside x d/dx of itself."""
    k = np.arange(SERIES_TERMS)
    power = np.cumprod(np.append(1.0, 1 / (k[1:] * (k[1:] + order))))
    scale = max(abs(order), SERIES_RADIUS)
    k, j = np.arange(len(DEBYE))[:, None], np.arange(len(DEBYE))
    debye = np.bincount((k + 2 * j).ravel(), (DEBYE * (order / scale) ** (2 * j) / scale**k).ravel())
    debye = np.trim_zeros(np.where(np.abs(debye) > 1e-19, debye, 0.0), "b")
    return np.array([power, power * np.arange(len(power))]), np.array([debye, debye * np.arange(len(debye))])


def _power_sums(series: Array, u: Array) -> Array:
    powers, known = np.empty((series.shape[1], len(u))), 1
    powers[0] = 1.0
    while known < len(powers):
        more = min(known, len(powers) - known)
        np.multiply(powers[:more], powers[known - 1] * u, out=powers[known : known + more])
        known += more
    return series @ powers


def bessel_from_series(order: float, w: Any, total: Any, weighted: Any) -> tuple[Any, Any]:
    logarithm = (order + 0.5) * log(w) + log(total) - w
    constant = 0.5 * math.log(2 * math.pi) - order * math.log(2.0) - math.lgamma(order + 1)
    return logarithm + constant, order + 0.5 - w + 2 * weighted / total


def bessel_from_debye(order: float, w: Any, radius: Any, total: Any, weighted: Any) -> tuple[Any, Any]:
    excess = order * order / (radius + w)  # R - w
    share = w / radius
    logarithm = excess - abs(order) * np.log1p((abs(order) + excess) / w) + 0.5 * log(share * total * total)
    return logarithm, excess + 0.5 * (order / radius) ** 2 - share * share * weighted / total


def scaled_bessel(order: Any, w: Any) -> tuple[Any, Any]:
    """L = log(sqrt(2 pi w) exp(-w) I_order(w)) and w dL/dw."""
    if np.ndim(order) and np.ptp(order) > 0:
        (order, w), both = np.broadcast_arrays(order, w), np.empty((2, *np.broadcast(order, w).shape))
        for value in np.unique(order):
            both[:, order == value] = scaled_bessel(value, w[order == value])
        return both[0], both[1]
    order, w = float(np.ravel(order)[0]), np.asarray(w)
    if not order > -1:
        return w * np.nan, w * np.nan
    power, debye = bessel_series(order)
    radius = np.hypot(order, w)
    near = radius < SERIES_RADIUS
    logarithm, slope = np.empty(w.shape), np.empty(w.shape)
    logarithm[near], slope[near] = bessel_from_series(order, w[near], *_power_sums(power, w[near] ** 2 / 4))
    far = ~near
    sums = _power_sums(debye, max(abs(order), SERIES_RADIUS) / radius[far])
    logarithm[far], slope[far] = bessel_from_debye(order, w[far], radius[far], *sums)
    return logarithm, slope


def radial_beyond(index: Any, order: Any, z: Any, mean: Any, variance: Any, sign: Any) -> Any:
    """The mass of a radial process above z (sign 1) or below it (sign -1), from the noncentral chi-square.

    Where zero absorbs, `order` is -index.
    """
    end, start = z * z / variance, mean * mean / variance
    is_gaussian = start > _ALL_BUT_GAUSSIAN * (1 + np.abs(index))
    end, start = np.where(is_gaussian, 1.0, end), np.where(is_gaussian, 1.0, start)
    reflected, absorbed = special.chndtr(end, 2 * order + 2, start), 1 - special.chndtr(start, 2 * order, end)
    within = np.where(order == index, reflected, absorbed)
    score = (z - mean - (index + 0.5) * variance / np.where(is_gaussian, mean, 1.0)) / np.sqrt(variance)
    return np.where(is_gaussian, special.ndtr(-sign * score), np.where(sign * z > 0, 1 - within, within))
