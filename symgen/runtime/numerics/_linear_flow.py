"""The linear flow dZ = (alpha Z + beta) dt + sqrt(noise) dW between any pairs of times.

From y at s, the mean at t is y exp(a) + b and the variance is c, where with A(u) the integral of alpha
from u to t

    a = A(s),    b = integral exp(A(u)) beta(u) du,    c = integral exp(2 A(u)) noise(u) du.

These are found on cells that resolve the rates, and then composed. No difference is ever taken, so short
lags keep their digits.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.numerics._adaptive import Cells, Limits, bisected
from symgen.runtime.numerics._polynomials import (
    gauss_rule,
    legendre_values,
    partial_integrals,
    series_tail,
    to_legendre,
)
from symgen.runtime.numerics._types import Array

# times -> alpha, one beta or several, and the noise
FlowRates = Callable[[Array], Sequence[Any]]

_FLOW_NODES = 16
_NEAR_ENDS = np.array([1e-9, 1 - 1e-9])  # of a cell: here a narrow pulse that is cut by an edge still shows
_END_WEIGHT = 0.1  # a polynomial is about ten times further off at its ends than its last terms say
_FLOW_ACCURACY = 1e-13  # relative
_MOST_DECAY = 4.0  # of the integral of |alpha| over a cell, whose nodes then integrate exp(A) to rounding
_FORGOTTEN = 200.0  # what later decays by this exponent needs no digits
_FLOW_LIMITS = Limits(
    1_000_000, "the drift and the noise vary too often between s and t to be integrated.", finest=1e-13
)


def _cell_flows(rates: FlowRates, cells: Cells) -> tuple[Array, Array, Array]:
    """[cell, rate]: the flow over each cell, the integral of each rate's size, and its error."""
    nodes, weights = gauss_rule(_FLOW_NODES)
    times, width = cells.places(np.append(nodes, _NEAR_ENDS)), cells.width
    every = np.array(np.broadcast_arrays(*rates(times), times)[:-1]) * width[:, None]
    table, series = every[:, :, :-2], every[:, :, :-2] @ to_legendre(_FLOW_NODES)
    at_ends = np.abs(series @ legendre_values(_NEAR_ENDS, _FLOW_NODES).T - every[:, :, -2:]).max(axis=2)
    # In a narrow pulse, the rounding of the times themselves shows in the rates.
    rounding = 1e-15 * np.abs(cells.low) / width * np.ptp(every, axis=2)
    errors = np.maximum(series_tail(series), _END_WEIGHT * at_ends) - rounding
    growth = np.exp(table[0] @ (weights[:, None] - partial_integrals(_FLOW_NODES)))
    flows = np.array([table[0], *(table[1:-1] * growth), table[-1] * growth**2]) @ weights
    return flows.T, (np.abs(table) @ weights).T, errors.T


def _decays_too_fast(cells: Cells, flows: Array, sizes: Array) -> Array:
    """Whether exp(A) is too steep for a cell's nodes, unless it is nothing by the next of the first edges."""
    is_steep = sizes[:, 0] > _MOST_DECAY
    if not is_steep.any():
        return is_steep
    after = np.append(np.cumsum(flows[::-1, 0])[-2::-1], 0.0)  # A at each cell's end
    to_next_edge = after - after[cells.owner.searchsorted(cells.owner, "right") - 1]
    return is_steep & ~(to_next_edge < -_FORGOTTEN - 1e-12 * np.abs(after))


def _is_flow_unresolved(cells: Cells, flows: Array, sizes: Array, errors: Array) -> Array:
    scales = np.add.reduceat(sizes, np.flatnonzero(np.diff(cells.owner, prepend=-1)))[cells.owner]
    return (errors > _FLOW_ACCURACY * scales).any(axis=1) | _decays_too_fast(cells, flows, sizes)


def _one_then_other(first: Array, second: Array) -> Array:
    growth = np.exp(second[0])
    return second + [first[0], *(growth * first[1:-1]), growth**2 * first[-1]]


def flow_between(rates: FlowRates, cuts: Array, s: Array, t: Array) -> Array:
    """[a, each b, c; pair] for flat arrays with s < t. The rates are smooth between the `cuts`."""
    first = Cells.between(np.union1d(np.append(s, t), cuts[(cuts > s.min()) & (cuts < t.max())]))
    cells, (flows, sizes, _) = bisected(first, partial(_cell_flows, rates), _is_flow_unresolved, _FLOW_LIMITS)
    if _decays_too_fast(cells, flows, sizes).any():
        raise AccuracyError("the leak is too fast for the rounding of so late a time. Use an earlier one.")
    cell, table = cells.low.searchsorted(s), flows.T
    remaining, total, stride = cells.low.searchsorted(t) - cell, np.zeros((len(table), len(s))), 1
    while stride <= remaining.max():  # the table holds the flow over `stride` cells from each
        moves = (remaining & stride) > 0
        total[:, moves] = _one_then_other(total[:, moves], table[:, cell[moves]])
        cell[moves] += stride
        table, stride = _one_then_other(table[:, :-stride], table[:, stride:]), 2 * stride
    return total
