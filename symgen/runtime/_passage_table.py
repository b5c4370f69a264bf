"""The law of the passage between the boundaries, as a piecewise polynomial in its start and its end."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symgen.runtime._pieces import Array, Pieces, legendre_series, legendre_values

PASSAGE_ORDER = 16


@dataclass(frozen=True)
class TablePassage:
    mesh: Pieces  # its edges and powers serve both times
    series: Array  # [start's panel, its degree, end's panel, its degree]

    @cached_property
    def _integrals(self) -> Array:
        count, widths = len(self.mesh.powers), np.diff(self.mesh.edges)
        flat = self.series.reshape(-1, PASSAGE_ORDER)
        every = Pieces(np.arange(len(flat) + 1.0), np.tile(self.mesh.powers, len(flat) // count), flat)
        integrals = every.antiderivative.reshape(*self.series.shape[:3], -1) * widths[:, None]
        whole = integrals.sum(axis=3)
        integrals[..., 0] += np.cumsum(whole, axis=2) - whole
        return integrals

    def _evaluate(self, table: Array, end: Array, start: Array) -> Array:
        end, start = np.broadcast_arrays(end, start)
        values, (end_panel, v) = np.zeros(end.shape), self.mesh.locate(end)
        start_panel = np.where(end > start, np.searchsorted(self.mesh.edges[1:-1], start), len(table))
        for panel, block in enumerate(table):
            chosen = np.flatnonzero(start_panel == panel)
            for part in np.split(chosen, range(20_000, len(chosen), 20_000)) if len(chosen) else ():
                starts, which = np.unique(start.flat[part], return_inverse=True)
                panels, column = np.unique(end_panel.flat[part], return_inverse=True)
                weights = legendre_values(self.mesh.locate(starts)[1], PASSAGE_ORDER)
                if len(starts) * len(panels) > PASSAGE_ORDER * len(part):  # scattered points, not a grid
                    rows, index = (
                        np.einsum("nd,dnk->nk", weights[which], block[:, panels[column]]),
                        np.arange(len(part)),
                    )
                else:
                    rows, index = np.tensordot(weights, block[:, panels], 1), which * len(panels) + column
                values.flat[part] = legendre_series(rows.reshape(-1, block.shape[2]), index, v.flat[part])
        return values

    def pdf(self, end: Array, start: Array) -> Array:
        return self._evaluate(self.series, end, start)

    def cdf(self, end: Array, start: Array) -> Array:
        return self._evaluate(self._integrals, end, start)

    def seams(self, end: Array) -> Array:
        return np.tile(self.mesh.edges[: len(self.series) + 1], (len(end), 1))
