"""The integral over the past, as a quadrature on history nodes.

The newest panels are sampled on graded lags, since the kernel is not smooth near s = t. Once a panel lies
far enough back, its few Gauss nodes take over. Sensitivities stack one more set of rows per parameter.
"""

import math
from typing import NamedTuple

import numpy as np

from symgen.runtime.methods.volterra._arrays import advance
from symgen.runtime.methods.volterra._compression import compressed
from symgen.runtime.methods.volterra._problem import Problem
from symgen.runtime.numerics._linear_algebra import as_scalars, spliced
from symgen.runtime.numerics._types import Array

_BETWEEN_COMPRESSIONS = 500  # new history nodes, at least; fewer do not repay a compression
_COMPRESSION_GROWTH = 1.3  # and growth by this factor, so that all compressions together take linear time
# Gauss nodes resolve the kernel within these limits: on the step in offset from one to the next, in
# deviations, and on the ratio of the panel's variances.
_WIDEST_STEP, _WIDEST_RATIO = 0.4, 3.5
# A repelling drift makes variances grow without bound. Above the first, a node's place no longer matters.
_HUGE_VARIANCE, _NEAR_OVERFLOW = 1e100, 1e160


class History(NamedTuple):
    nodes: Array  # `coarse` of them from old panels, then the graded ones of each recent panel
    coarse: int
    waiting: Array  # the recent panels' Gauss nodes
    recent: Array  # [2, panel]: its number of graded history nodes, and the time from which it may go coarse
    compressed_count: int  # of the coarse ones, after they were last compressed


def empty_history(rows: int) -> History:
    return History(np.empty((rows, 0)), 0, np.empty((rows, 0)), np.empty((2, 0)), 0)


def with_panel(
    history: History, newest: Array, order: int, start: float, width: float, power: int
) -> History:
    """`newest` is the panel as history nodes at its end: its Gauss nodes, then the graded ones."""
    entry = np.empty((2, 1))
    entry[0, 0], entry[1, 0] = newest.shape[1] - order, start + width * (1.0 + 0.5 * power * power)
    count, panels = history.nodes.shape[1], history.recent.shape[1]
    return History(
        spliced(history.nodes, count, count, newest, order, newest.shape[1]),
        history.coarse,
        spliced(history.waiting, panels * order, panels * order, newest, 0, order),
        spliced(history.recent, panels, panels, entry, 0, 1),
        history.compressed_count,
    )


def _resolves_kernel(waiting: Array, sides: int, order: int) -> bool:
    """Whether the Gauss nodes of the oldest recent panel suffice. If they do now, they do at later times."""
    rows = as_scalars(waiting[: 2 * sides + 1, :order])
    narrowest = rows[2 * sides][order - 1]
    if narrowest > _HUGE_VARIANCE:
        return True
    apart = _WIDEST_STEP * math.sqrt(abs(narrowest))
    for side in range(sides):
        offsets = rows[sides + side]
        for k in range(order - 1):
            if abs(offsets[k + 1] - offsets[k]) > apart:
                return False
    return rows[2 * sides][0] <= _WIDEST_RATIO * narrowest


def carried(history: History, moments: Array, growth: Array, now: float, order: int) -> History:
    """The history at the end of a panel, with panels on their Gauss nodes where that costs no accuracy."""
    history_nodes, coarse, waiting, recent, compressed_count = history
    sides = len(growth) - 1
    advance(history_nodes, moments, growth)
    advance(waiting, moments, growth)
    while recent.shape[1] and now >= recent[1, 0] and _resolves_kernel(waiting, sides, order):
        history_nodes = spliced(history_nodes, coarse, coarse + int(recent[0, 0]), waiting, 0, order)
        waiting, recent = spliced(waiting, 0, order, waiting, 0, 0), spliced(recent, 0, 1, recent, 0, 0)
        coarse += order
    return History(history_nodes, coarse, waiting, recent, compressed_count)


def with_compression(problem: Problem, history: History, error: float) -> History:
    """Compresses the coarse history nodes, if enough have been added since the last time."""
    history_nodes, coarse, waiting, recent, last_count = history
    if coarse < _COMPRESSION_GROWTH * last_count + _BETWEEN_COMPRESSIONS:
        return history
    fewer = compressed(problem, history_nodes, coarse, error)
    count = fewer.shape[1]
    return History(spliced(history_nodes, 0, coarse, fewer, 0, count), count, waiting, recent, count)


def rein_in(source: Array, settled: History, history: History, sides: int) -> None:
    """Scales down variances that are about to overflow, and keeps each offset / sqrt(variance)."""
    if source[2 * sides, 0] > _NEAR_OVERFLOW:
        for history_nodes in (
            source,
            settled.nodes,
            settled.waiting,
            history.nodes,
            history.waiting,
        ):
            for k in range(history_nodes.shape[1]):
                if history_nodes[2 * sides, k] > _NEAR_OVERFLOW:
                    for row in range(sides, 2 * sides + 1):
                        history_nodes[row, k] *= 1e-40 if row == 2 * sides else 1e-20
