"""The law of the passage between the boundaries, as a piecewise polynomial in its start and its end."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symgen.runtime.results._pieces import Array, Pieces, antiderivative_matrices, legendre_values

PASSAGE_ORDER = 16


@dataclass(frozen=True)
class TablePassage:
    mesh: Pieces  # its edges and powers serve both times
    series: Array  # [start's panel, its degree, end's panel, its degree]

    @cached_property
    def _integrals(self) -> Array:
        by_panel = (
            antiderivative_matrices(PASSAGE_ORDER)[self.mesh.powers - 1]
            * np.diff(self.mesh.edges)[:, None, None]
        )
        integrals = (self.series.transpose(0, 2, 1, 3) @ by_panel).transpose(0, 2, 1, 3).copy()
        whole = integrals.sum(axis=3)
        integrals[..., 0] += np.cumsum(whole, axis=2) - whole
        return integrals

    def _evaluate(self, table: Array, end: Array, start: Array) -> Array:
        """Sums over the start's polynomial once for each distinct start, which is what makes grids cheap."""
        (ends, end_index), (starts, start_index) = (
            np.unique(times, return_inverse=True) for times in (end, start)
        )
        (end_panel, v), (start_panel, u) = self.mesh.locate(ends), self.mesh.locate(starts)
        end_basis, start_basis = legendre_values(v, table.shape[3]).copy(), legendre_values(u, PASSAGE_ORDER)
        end_index, start_index = np.broadcast_arrays(
            end_index.reshape(end.shape), start_index.reshape(start.shape)
        )
        values, live = np.zeros(end_index.shape), np.flatnonzero(end > start)
        end_index, start_index, step = (
            end_index.ravel()[live],
            start_index.ravel()[live],
            1 + 2_000_000 // table[0, 0].size,
        )
        for first in range(0, len(starts), step):
            panels, basis = start_panel[first : first + step], start_basis[first : first + step]
            rows = np.zeros((len(panels), table[0, 0].size))
            for panel in np.unique(panels[panels < len(table)]):
                own = slice(*np.searchsorted(panels, [panel, panel + 1]))
                rows[own] = basis[own] @ table[panel].reshape(PASSAGE_ORDER, -1)
            part = (start_index >= first) & (start_index < first + step)
            row = (start_index[part] - first) * table.shape[2] + end_panel[end_index[part]]
            series = rows.reshape(-1, table.shape[3]).take(row, axis=0)
            values.flat[live[part]] = np.einsum("nk,nk->n", series, end_basis.take(end_index[part], axis=0))
        return values

    def pdf(self, end: Array, start: Array) -> Array:
        return self._evaluate(self.series, end, start)

    def cdf(self, end: Array, start: Array) -> Array:
        return self._evaluate(self._integrals, end, start)

    def seams(self, end: Array) -> Array:
        return np.tile(self.mesh.edges[: len(self.series) + 1], (len(end), 1))
