"""Gauss rules: on given cells, with an estimate of their error, and adaptively for many integrals at once."""

from collections.abc import Callable
from functools import cache

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.numerics._adaptive import Cells, Limits, bisected
from symgen.runtime.numerics._polynomials import gauss_rule, series_tail, to_legendre
from symgen.runtime.numerics._types import Array, Indices

_SPAN_NODES = 32
_FINEST_SPAN_CELL = 2.0**-23  # of a span; an integrand that needs less is noise
_ROUNDING_MARGIN = 20.0  # times the rounding that an integrand declares, which no bisection can remove


def span_integrals(
    integrand: Callable[[Indices, Array], tuple[Array, Array]], low: Array, high: Array, tol: float
) -> Array:
    """[row, span]: the integrals from `low` to `high`, each within `tol`.

    `integrand(spans, places)` gives [row, place], and the share of each value that is rounding. The
    substitution place = low + length sin(angle)**2 lets it go like any power of a square root at the ends.
    """
    nodes, weights = gauss_rule(_SPAN_NODES)
    refusal = "the average over the random effects has too few digits at this tol. Raise tol."

    def integrate(cells: Cells) -> tuple[Array, Array]:
        angles, length = np.pi / 2 * cells.places(nodes), (high - low)[cells.owner, None]
        places = low[cells.owner, None] + length * np.sin(angles) ** 2
        values, rounding = integrand(cells.owner.repeat(_SPAN_NODES), places.ravel())
        values = values.reshape(-1, *places.shape) * np.sin(2 * angles)
        values *= np.pi / 2 * cells.width[:, None] * length
        noise = _ROUNDING_MARGIN * (np.abs(values) * rounding.reshape(places.shape)) @ weights
        is_resolved = series_tail(values @ to_legendre(_SPAN_NODES)) <= tol + noise
        return (values @ weights).T, ~is_resolved.all(axis=0)

    count = len(low)
    whole = Cells(np.zeros(count), np.ones(count), np.arange(count))
    limits = Limits(2 * _SPAN_NODES * count, refusal, finest=0.0, least=_FINEST_SPAN_CELL)
    cells, (sums, is_open) = bisected(whole, integrate, lambda _, __, is_open: is_open, limits)
    if is_open.any():
        raise AccuracyError(refusal)
    return np.array([np.bincount(cells.owner, row, count) for row in sums.T])


def doubling_steps(finest: float, length: float, ratio: float = 2.0) -> Array:
    """From `finest` up to below `length`."""
    return finest * ratio ** np.arange(0.0, max(np.log(length / finest), 0.0) / np.log(ratio))


def cell_quadrature(edges: Array, count: int) -> tuple[Array, Array]:
    """The nodes and the weights of a Gauss rule with `count` nodes on each cell, as flat arrays."""
    (nodes, weights), widths = gauss_rule(count), np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()


@cache
def _last_degrees(order: int) -> Array:
    return to_legendre(order)[:, -2:].T / gauss_rule(order)[1]


def gauss_error(shares: Array, is_analytic: bool = True) -> Array:
    """The relative error of the rules whose terms, as shares of their sums, are `shares` [node, integral].

    A rule of n nodes first misses the degree 2 n. The coefficients of an analytic integrand fall at least
    geometrically, so the last two that the nodes show are carried on to 2 n - 2. Others stand as they are.
    """
    order = len(shares)
    before, last = np.abs(_last_degrees(order) @ shares)
    return np.maximum(before ** (2 + 2 / (order - 2)), last * last) if is_analytic else before + last
