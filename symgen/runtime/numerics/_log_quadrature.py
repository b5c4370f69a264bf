"""Adaptive quadrature in logarithms, for integrands that underflow, accurate in relative terms.

Each cell has Clenshaw and Curtis's rule, scaled by its highest value. That rule holds the cell's ends, so
however narrow a peak is, the slope of the logarithm leads to it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from symgen.runtime.numerics._adaptive import Cells, Limits, bisected
from symgen.runtime.numerics._polynomials import closed_rule, series_tail
from symgen.runtime.numerics._types import Array, Indices

# (which integral, place) -> the logarithm of the integrand there
LogIntegrand = Callable[[Indices, Array], Array]

_MOST_LOG_CELLS = 200  # new ones in a round, per integral
_FINEST_LOG_CELL, _LEAST_LOG_CELL = 1e-14, 1e-36  # of its position, and of the whole range
_RANGE_GROWTH, _MOST_RANGE_GROWTHS = 1.5, 120
_LOG_NOTHING = 30.0  # a logarithm this far below a sum's adds nothing to it
_DIGITLESS_LOG = 1e12  # beyond this a logarithm has no digits after the point


class LogRule(NamedTuple):
    """The rule that was settled on, for callers that integrate something else against the integrand."""

    places: Array  # [cell, node]
    terms: Array  # the logarithm of the integrand there, times the weight
    integrals: Array  # their logarithms; NaN for one that did not settle


def _log_sums(owner: Indices, logs: Array, count: int) -> Array:
    largest = np.full(count, -1e300)
    np.maximum.at(largest, owner, logs)
    return largest + np.log(np.bincount(owner, np.exp(logs - largest[owner]), count))


def _closed_places(cells: Cells, degree: int) -> Array:
    """Neighbours share their ends to the last digit, so that a caller can keep what it finds there."""
    nodes = closed_rule(degree)[0]
    return cells.low[:, None] * (1 - nodes) + cells.high[:, None] * nodes


def _log_cell_sums(logs: LogIntegrand, degree: int, cells: Cells) -> tuple[Array, Array, Array]:
    """Logarithms: of the integrand [cell, node], of each cell's integral, and of its error."""
    _, weights, matrix = closed_rule(degree)
    found = logs(cells.owner.repeat(degree + 1), _closed_places(cells, degree).ravel()).reshape(
        -1, degree + 1
    )
    has_nan, found = np.isnan(found).any(axis=1), np.where(np.isnan(found), -np.inf, found)
    largest = np.maximum(found.max(axis=1), -1e300)
    values, scale = np.exp(found - largest[:, None]), largest + np.log(cells.width)
    sums, rounding = scale + np.log(values @ weights), 1e-15 * np.abs(largest)
    errors = scale + np.log(np.maximum(series_tail(values @ matrix.T) - rounding, 0.0))
    # Where the logarithms have no digits, bisection can only look for the height of the peak.
    lacks_digits = (np.abs(largest) > _DIGITLESS_LOG) & (found.min(axis=1) < largest * (1 + 1e-13))
    errors = np.where(has_nan | lacks_digits, sums, errors)
    errors[has_nan & (sums == -np.inf)] = -1e300  # unknown: harmless unless it is all that there is
    return found, sums, errors


def _widened(
    evaluate: Callable[[Cells], Sequence[Array]], cells: Cells, count: int
) -> tuple[Cells, Sequence[Array], Indices]:
    """Adds cells on both sides of zero while the integrand matters there. Also which never cease to."""
    results = evaluate(cells)
    for _ in range(_MOST_RANGE_GROWTHS):
        totals, owners, ends = _log_sums(cells.owner, results[1], count)[cells.owner], [], []
        for edge, outward, node in ((cells.low, -1, 0), (cells.high, 1, -1)):
            furthest = np.zeros(count)
            np.maximum.at(furthest, cells.owner, outward * edge)
            is_live = (outward * edge == furthest[cells.owner]) & (
                results[0][:, node] - totals > -_LOG_NOTHING
            )
            owners.append(cells.owner[is_live])
            ends.append(edge[is_live])
        owner, last = np.concatenate(owners), np.concatenate(ends)
        if not len(owner):
            break
        new = Cells(np.minimum(last, _RANGE_GROWTH * last), np.maximum(last, _RANGE_GROWTH * last), owner)
        cells = Cells(*map(np.concatenate, zip(cells, new)))
        results = list(map(np.concatenate, zip(results, evaluate(new))))
    return cells, results, owner


def log_rule(
    logs: LogIntegrand,
    edges: Array,
    tol: float,
    degree: int = 16,
    is_open: bool = False,
    floor: float = -np.inf,
) -> LogRule:
    """Integrates exp(logs) between the `edges` [integral, edge], each to `tol` times itself or exp(floor).

    If `is_open`, the range is the whole line. A NaN of `logs` does no harm among negligible values.
    """
    count, evaluate = len(edges), partial(_log_cell_sums, logs, degree)
    cells = Cells(edges[:, :-1].ravel(), edges[:, 1:].ravel(), np.arange(count).repeat(edges.shape[1] - 1))
    cells, results, unbounded = (
        _widened(evaluate, cells, count) if is_open else (cells, None, cells.owner[:0])
    )

    def has_large_error(cells: Cells, sums: Array, errors: Array) -> Array:
        return errors - np.maximum(_log_sums(cells.owner, sums, count), floor)[cells.owner] > np.log(tol)

    def is_unresolved(cells: Cells, _: Array, sums: Array, errors: Array) -> Array:
        return has_large_error(cells, sums, errors) & (sums > -np.inf)

    refusal = "a density far in its tail is too rough to be integrated. Use pdf there, or add a lapse."
    limits = Limits(_MOST_LOG_CELLS * count, refusal, _FINEST_LOG_CELL, _LEAST_LOG_CELL * np.ptp(edges))
    cells, (found, sums, errors) = bisected(cells, evaluate, is_unresolved, limits, results=results)
    integrals = _log_sums(cells.owner, sums, count)
    integrals[np.append(cells.owner[has_large_error(cells, sums, errors)], unbounded)] = np.nan
    terms = found + np.log(cells.width[:, None] * closed_rule(degree)[1])
    return LogRule(_closed_places(cells, degree), terms, integrals)
