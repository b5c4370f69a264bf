"""The law of the passage between the boundaries, as a piecewise polynomial in its start and its end."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.numerics._polynomials import (
    antiderivative_matrices,
    legendre_values,
    nodal_basis,
    to_legendre,
)
from symgen.runtime.numerics._types import Array, Indices

_TABLE_VALUES_AT_ONCE = 2_000_000  # bounds the working memory
_GRID_PER_POINT = 16  # a full grid is one matrix product, so it is worth this many times the values asked for


def _runs(panels: Indices) -> list[tuple[int, slice]]:
    """Each value in a sorted array, and where it stands."""
    distinct, firsts = np.unique(panels, return_index=True)
    return list(zip(distinct.tolist(), map(slice, firsts, [*firsts[1:], len(panels)])))


@dataclass(frozen=True)
class TablePassage:
    mesh: Pieces  # its edges and powers serve both times
    blocks: list[Array]  # for each end's panel, the values [its node, node of the starts so far]

    @property
    def _order(self) -> int:
        return len(self.blocks[0])

    @cached_property
    def _integrators(self) -> Array:
        """[power - 1, degree, node]: from values to the series of their integral, over the width."""
        return (to_legendre(self._order) @ antiderivative_matrices(self._order)).mT

    @cached_property
    def _masses_before(self) -> Array:
        """[end's panel, start's node]"""
        masses = np.zeros((len(self.blocks) + 1, self.blocks[-1].shape[1]))
        whole = self._integrators.sum(axis=1)
        for k, (block, width) in enumerate(zip(self.blocks, np.diff(self.mesh.edges))):
            masses[k + 1, : block.shape[1]] = width * whole[self.mesh.powers[k] - 1] @ block
        return masses.cumsum(axis=0)

    def _at_ends(self, ends: Array, is_integral: bool) -> Array:
        """[end, start's panel, its node], for increasing ends."""
        (panels, v), order, mesh = self.mesh.locate(ends), self._order, self.mesh
        if is_integral:
            rows, series = self._masses_before[panels], legendre_values(v, self._integrators.shape[1])
            both = series @ self._integrators * np.diff(mesh.edges)[panels, None]
            basis = both[mesh.powers[panels] - 1, np.arange(len(ends))]
        else:
            rows, basis = np.zeros((len(ends), self.blocks[-1].shape[1])), nodal_basis(v, order)
        for panel, run in _runs(panels):
            rows[run, : self.blocks[panel].shape[1]] += basis[run] @ self.blocks[panel]
        return rows.reshape(len(ends), rows.shape[1] // order, order)

    def _evaluate(self, end: Array, start: Array, is_integral: bool) -> Array:
        """Works once for each distinct time, which is what makes grids cheap."""
        (ends, end_index), (starts, start_index) = (
            np.unique(times, return_inverse=True) for times in (end, start)
        )
        end_index, start_index = end_index.reshape(end.shape), start_index.reshape(start.shape)
        (panels, u), count = self.mesh.locate(starts), self.blocks[-1].shape[1]
        is_covered = panels < count // self._order
        is_live, basis = (end > start) & is_covered[start_index], nodal_basis(u, self._order)
        step = 1 + _TABLE_VALUES_AT_ONCE // (count + 1)
        chunks = ((k, self._at_ends(ends[k : k + step], is_integral)) for k in range(0, len(ends), step))
        if len(ends) * len(starts) <= _GRID_PER_POINT * is_live.size:
            grid = np.zeros((len(starts), len(ends)))
            for first, rows in chunks:
                for panel, run in _runs(panels[is_covered]):
                    grid[run, first : first + step] = basis[run] @ rows[:, panel].T
            return np.where(is_live, grid[start_index, end_index], 0.0)
        values = np.zeros(is_live.shape)
        end_index, start_index = np.broadcast_arrays(end_index, start_index)
        for first, rows in chunks:
            part = is_live & (end_index >= first) & (end_index < first + step)
            used = start_index[part]
            values[part] = np.einsum("nk,nk->n", rows[end_index[part] - first, panels[used]], basis[used])
        return values

    def pdf(self, end: Array, start: Array) -> Array:
        return self._evaluate(end, start, is_integral=False)

    def cdf(self, end: Array, start: Array) -> Array:
        return self._evaluate(end, start, is_integral=True)

    def seams(self, end: Array) -> Array:
        return np.tile(self.mesh.edges[: self.blocks[-1].shape[1] // self._order + 1], (len(end), 1))
