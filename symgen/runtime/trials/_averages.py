"""Gauss rules for many integrals at once, each with an estimate of its own error."""

from functools import cache

import numpy as np

from symgen.runtime.results._pieces import Array, gauss_rule, to_legendre


@cache
def _last_degrees(order: int) -> Array:
    return to_legendre(order)[:, -2:].T / gauss_rule(order)[1]


def gauss_miss(shares: Array, is_analytic: bool = True) -> Array:
    """The relative error of the rules whose terms, as shares of their sums, are `shares` [node, integral].

    A rule of n nodes first misses the degree 2 n. The coefficients of an analytic integrand fall at least
    geometrically, so the last two that the nodes show are carried on to 2 n - 2. Others stand as they are.
    """
    order = len(shares)
    before, last = np.abs(_last_degrees(order) @ shares)
    return np.maximum(before ** (2 + 2 / (order - 2)), last * last) if is_analytic else before + last
