"""Reads many densities at the same trials, sharing the work between those on one mesh."""

from collections.abc import Mapping
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from symgen.runtime.results._pieces import Array, Indices, Pieces, legendre_values


@cache
def _differentiation(count: int) -> Array:
    return np.pad(2 * legendre.legder(np.eye(count), axis=1), [(0, 0), (0, 1)])


class Sampler:
    """Each trial reads the density of its own side."""

    def __init__(self, elapsed: Array, sides: Indices) -> None:
        self._elapsed, self._sides = elapsed, sides
        self._edges: Array | None = None

    def _series(self, densities: Mapping[str, Pieces]) -> Array:
        """[trial, degree]"""
        parts = list(densities.values())
        mesh = parts[0]
        if mesh.edges is not self._edges:
            self._edges, (self._piece, self._v) = mesh.edges, mesh.locate(self._elapsed)
            inside = (self._elapsed > 0) & (self._elapsed <= mesh.edges[-1])
            self._basis = np.multiply(
                legendre_values(self._v, mesh.coefficients.shape[1]), inside[:, None], order="C"
            )
            self._rows = self._sides * len(mesh.powers) + self._piece
        return np.concatenate([part.coefficients for part in parts]).take(self._rows, axis=0)

    def values(self, densities: Mapping[str, Pieces]) -> Array:
        return np.einsum("nk,nk->n", self._series(densities), self._basis)

    def slopes(self, densities: Mapping[str, Pieces]) -> Array:
        """The derivatives in time."""
        series, mesh = self._series(densities), next(iter(densities.values()))
        powers = mesh.powers[self._piece]
        stretch = np.diff(mesh.edges)[self._piece] * powers * self._v ** (powers - 1)
        return np.einsum("nk,nk->n", series @ _differentiation(series.shape[1]), self._basis) / stretch
