"""Many one-dimensional integrals at once, each on cells of its own."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from symgen._errors import AccuracyError
from symgen.runtime.results._pieces import Array, Indices, gauss_rule, to_legendre

_SPAN_NODES = 32
_MOST_SPAN_HALVINGS = 24
_MOST_LOG_ROUNDS = 120
_MOST_LOG_CELLS = 400  # per integral, on average
_LOG_NOTHING = 30.0  # a logarithm this far below a sum's adds nothing to it


@cache
def closed_rule(degree: int) -> tuple[Array, Array, Array]:
    """Clenshaw and Curtis's nodes on [0, 1], their weights, and the matrix from values to coefficients."""
    nodes = np.sin(np.pi * (np.arange(degree + 1) / degree - 0.5))
    matrix = np.linalg.inv(chebyshev.chebvander(nodes, degree))
    means = np.array([0.0 if k % 2 else 1 / (1 - k * k) for k in range(degree + 1)])
    return (nodes + 1) / 2, means @ matrix, matrix


def span_integrals(
    integrand: Callable[[Indices, Array], tuple[Array, Array]], low: Array, high: Array, tol: float
) -> Array:
    """[row, span], each within `tol`. At its ends an integrand may go like any power of a square root.

    `integrand(spans, places)` gives [row, place], and the share of each value that is rounding.
    """
    nodes, weights = gauss_rule(_SPAN_NODES)
    span, start, width, totals = np.arange(len(low)), np.zeros(len(low)), 1.0, None
    for _ in range(_MOST_SPAN_HALVINGS):
        angles, length = np.pi / 2 * (start[:, None] + width * nodes), (high - low)[span, None]
        places = low[span, None] + length * np.sin(angles) ** 2
        values, rounding = integrand(span.repeat(_SPAN_NODES), places.ravel())
        values = values.reshape(-1, *places.shape) * (np.pi / 2 * width * length * np.sin(2 * angles))
        misses = np.abs(values @ to_legendre(_SPAN_NODES)[:, -2:]).sum(axis=2)
        noise = 20 * (np.abs(values) * rounding.reshape(places.shape)) @ weights
        is_rough = ~(misses <= tol + noise).all(axis=0)
        sums = np.array([np.bincount(span[~is_rough], own[~is_rough] @ weights, len(low)) for own in values])
        totals = sums if totals is None else totals + sums
        if not is_rough.any():
            return totals
        if is_rough.sum() > _SPAN_NODES * len(low):
            break
        width /= 2
        span, start = np.tile(span[is_rough], 2), np.append(start[is_rough], start[is_rough] + width)
    raise AccuracyError("the average over the random names has too few digits at this tol. Raise tol.")


def _log_sums(owner: Indices, logs: Array, count: int) -> Array:
    largest = np.full(count, -1e300)
    np.maximum.at(largest, owner, logs)
    return largest + np.log(np.bincount(owner, np.exp(logs - largest[owner]), count))


def log_integrals(
    logs: Callable[[Indices, Array], Array],
    count: int,
    edges: Array,
    tol: float,
    degree: int,
    is_open: bool = False,
) -> Array:
    """The logarithms of `count` integrals of exp(logs(which, places)), each to a relative `tol`; or NaN.

    However narrow a peak is, its logarithm leads to it. If `is_open`, the range grows on either side of zero
    for as long as the integrand matters there. A NaN of `logs` does no harm among negligible values.
    """
    nodes, weights, matrix = closed_rule(degree)
    owner = np.arange(count).repeat(len(edges) - 1)
    low, high = np.tile(edges[:-1], count), np.tile(edges[1:], count)
    reach = np.tile(edges[[0, -1]], (count, 1))
    cells = np.zeros((7, 0))  # owner, low, high, and logarithms: of the sum, its error, and at the two ends
    for _ in range(_MOST_LOG_ROUNDS):
        places = low[:, None] * (1 - nodes) + high[:, None] * nodes
        found = logs(owner.repeat(degree + 1), places.ravel()).reshape(places.shape)
        has_gap, found = np.isnan(found).any(axis=1), np.where(np.isnan(found), -np.inf, found)
        largest = np.maximum(found.max(axis=1), -1e300)
        values, scale = np.exp(found - largest[:, None]), largest + np.log(high - low)
        sums = scale + np.log(values @ weights)
        misses = np.abs(values @ matrix[-2:].T).sum(axis=1) - 1e-15 * np.abs(largest)
        errors = np.where(has_gap, sums, scale + np.log(np.maximum(misses, 0.0)))
        # Where the logarithms are too large to have digits, the height of the peak is all there is to find.
        is_blind = (np.abs(largest) > 1e12) & (found.min(axis=1) < largest * (1 + 1e-13))
        errors = np.where(is_blind, sums, errors)
        errors[has_gap & (sums == -np.inf)] = -1e300
        cells = np.hstack([cells, [owner, low, high, sums, errors, found[:, 0], found[:, -1]]])
        owner, (low, high) = cells[0].astype(np.intp), cells[1:3]
        totals = _log_sums(owner, cells[3], count)
        is_rough = cells[4] - totals[owner] > np.log(tol)
        is_lost = is_rough & ((cells[3] == -np.inf) | (high - low < 1e-14 * np.abs(high)))
        is_rough &= ~is_lost
        middle = (low + high)[is_rough] / 2
        new = [(owner[is_rough], low[is_rough], middle), (owner[is_rough], middle, high[is_rough])]
        for end in (0, 1) if is_open else ():
            is_live = (cells[1 + end] == reach[owner, end]) & (cells[5 + end] - totals[owner] > -_LOG_NOTHING)
            own, last = owner[is_live], cells[1 + end, is_live]
            reach[own, end] = 1.5 * last
            new.append((own, np.minimum(last, 1.5 * last), np.maximum(last, 1.5 * last)))
        unsettled = owner[is_lost]
        cells, (owner, low, high) = cells[:, ~is_rough], map(np.concatenate, zip(*new))
        if not len(owner) or cells.shape[1] > _MOST_LOG_CELLS * count:
            break
    totals[np.append(unsettled, owner)] = np.nan
    return totals
