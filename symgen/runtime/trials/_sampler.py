"""Reads a law and its derivatives at the same events, sharing the work between those on one mesh."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from symgen.runtime.results._law import ExitLaw
from symgen.runtime.results._pieces import Array, Indices, Pieces, legendre_values


@cache
def _legendre_differentiation(count: int) -> Array:
    return np.pad(2 * legendre.legder(np.eye(count), axis=1), [(0, 0), (0, 1)])


def backward_times(elapsed: Array) -> Array:
    """[3, time]: where `backward_slopes` needs a function. None is later than `elapsed`, or a horizon."""
    return elapsed * (1 - 3e-5 * np.arange(3))[:, None]


def backward_slopes(times: Array, values: Array) -> Array:
    return (3 * values[0] - 4 * values[1] + values[2]) / (times[0] - times[2])


def _is_polynomial(law: ExitLaw) -> bool:
    parts = law.densities.values()
    return type(law) is ExitLaw and all(type(own) is Pieces and own.singular is None for own in parts)


class DensitySampler:
    """Each event reads the density of its own side."""

    def __init__(self, elapsed: Array, sides: Indices) -> None:
        self._elapsed, self._sides = elapsed, sides
        self._edges: Array | None = None

    def _series(self, law: ExitLaw) -> Array:
        """[event, degree]"""
        parts = list(law.densities.values())
        mesh = parts[0]
        if mesh.edges is not self._edges:
            self._edges, (self._piece, self._v) = mesh.edges, mesh.locate(self._elapsed)
            inside = (self._elapsed > 0) & (self._elapsed <= mesh.edges[-1])
            self._basis = np.multiply(
                legendre_values(self._v, mesh.coefficients.shape[1]), inside[:, None], order="C"
            )
            self._rows = self._sides * np.intp(len(mesh.powers)) + self._piece
        return np.concatenate([part.coefficients for part in parts]).take(self._rows, axis=0)

    def _one_by_one(self, law: ExitLaw, elapsed: Array) -> Array:
        return np.choose(self._sides, [law.density(elapsed, side) for side in law.sides])

    def values(self, law: ExitLaw) -> Array:
        if not _is_polynomial(law):
            return self._one_by_one(law, self._elapsed)
        return np.einsum("nk,nk->n", self._series(law), self._basis)

    def slopes(self, law: ExitLaw) -> Array:
        """The derivatives in time."""
        if not _is_polynomial(law):
            times = backward_times(self._elapsed)
            return backward_slopes(times, np.array([self._one_by_one(law, own) for own in times]))
        series, mesh = self._series(law), next(iter(law.densities.values()))
        rates = np.einsum("nk,nk->n", series @ _legendre_differentiation(series.shape[1]), self._basis)
        return rates / mesh.stretch(self._piece, self._v)
