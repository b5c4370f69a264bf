"""Adaptive bisection, which every fit and every quadrature outside the time-stepping methods shares.

A caller says how to evaluate cells, and which of them are not yet resolved: usually those whose last
Legendre coefficients are large. All cells of a round are evaluated in one call, since NumPy pays by the call.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.numerics._types import Array, Indices


class Cells(NamedTuple):
    """Intervals in order. They may run from a higher number to a lower one."""

    low: Array
    high: Array
    owner: Indices  # a label that both halves of a cell inherit, such as the integral that it belongs to

    @classmethod
    def between(cls, edges: Array) -> "Cells":
        return cls(edges[:-1], edges[1:], np.arange(len(edges) - 1))

    @property
    def width(self) -> Array:
        return self.high - self.low

    @property
    def edges(self) -> Array:
        return np.append(self.low, self.high[-1])

    def places(self, nodes: Array) -> Array:
        """[cell, node], for nodes on [0, 1]."""
        return self.low[:, None] + self.width[:, None] * nodes


class Limits(NamedTuple):
    """When bisection gives up."""

    most: int  # new cells in one round; more raise AccuracyError
    refusal: str  # its message
    finest: float  # a cell that is this small a share of its own position is not cut: its nodes would merge
    least: float = 1e-290  # nor is one this narrow, which matters only next to zero


def bisected(
    cells: Cells,
    evaluate: Callable[[Cells], Sequence[Array]],
    is_unresolved: Callable[..., Array],
    limits: Limits,
    *,
    results: Sequence[Array] | None = None,
    cut_at: Callable[[Array], Array] | None = None,
) -> tuple[Cells, Sequence[Array]]:
    """Cuts cells in two until each is resolved or too narrow. Returns the cells and their results.

    `evaluate(cells)` gives arrays with a row per cell; `results` are those of the first cells, if known.
    `is_unresolved(cells, *results)` sees all cells, so that it can weigh an error against a peak or a total.
    `cut_at(low)` is the share of its width at which a cell is cut, by default a half.
    """
    results = evaluate(cells) if results is None else results
    while True:
        is_cut = is_unresolved(cells, *results)
        if is_cut.any():
            narrowest = limits.finest * np.maximum(np.abs(cells.low), np.abs(cells.high)) + limits.least
            is_cut = is_cut & (np.abs(cells.width) > narrowest)
        if not is_cut.any():
            return cells, results
        if 2 * is_cut.sum() > limits.most:
            raise AccuracyError(limits.refusal)
        starts = cells.low[is_cut]
        middle = starts + cells.width[is_cut] * (0.5 if cut_at is None else cut_at(starts))
        parents = np.arange(len(is_cut)).repeat(1 + is_cut)
        new = np.flatnonzero(is_cut[parents])
        cells, results = Cells(*(part[parents] for part in cells)), [part[parents] for part in results]
        cells.high[new[::2]] = cells.low[new[1::2]] = middle
        for column, found in zip(results, evaluate(Cells(*(part[new] for part in cells)))):
            column[new] = found
