"""Exits at given times."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from symgen.runtime.batch._events import EventKind, Events
from symgen.runtime.laws._law import ExitLaw
from symgen.runtime.numerics._differences import backward_derivatives, backward_times
from symgen.runtime.numerics._polynomials import legendre_values
from symgen.runtime.numerics._types import Array, Indices


@cache
def _legendre_differentiation(count: int) -> Array:
    return np.pad(2 * legendre.legder(np.eye(count), axis=1), [(0, 0), (0, 1)])


def _is_polynomial(law: ExitLaw) -> bool:
    """Whether its densities are its pieces' series as they stand, and not a formula."""
    return type(law) is ExitLaw and all(pieces.singular is None for pieces in law.densities.values())


def tail_densities(law: ExitLaw, elapsed: Array, sides: Indices) -> Array:
    """Their logarithms, accurate in relative terms. `elapsed` is [event, ...]."""
    logs, read = np.full(elapsed.shape, -np.inf), law.log_density if law.tails is None else law.tails
    for index, side in enumerate(law.sides):
        chosen = (elapsed > 0) & (sides == index).reshape(-1, *[1] * (elapsed.ndim - 1))
        if chosen.any():
            logs[chosen] = read(elapsed[chosen], side)
    return logs


class Density(EventKind):
    """An exit at `time` through `sides`; atoms are left out.

    A law and its derivatives lie on one mesh, so the polynomials at the times are kept from one to the next.
    """

    def __init__(self, events: Events) -> None:
        assert events.sides is not None
        self._elapsed, self._sides = events.time, events.sides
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

    def _side_by_side(self, law: ExitLaw, elapsed: Array) -> Array:
        return np.choose(self._sides, [law.density(elapsed, side) for side in law.sides])

    def values(self, law: ExitLaw) -> Array:
        if not _is_polynomial(law):
            return self._side_by_side(law, self._elapsed)
        return np.einsum("nk,nk->n", self._series(law), self._basis)

    def time_derivatives(self, law: ExitLaw) -> Array:
        if _is_polynomial(law):
            series, mesh = self._series(law), next(iter(law.densities.values()))
            rates = np.einsum("nk,nk->n", series @ _legendre_differentiation(series.shape[1]), self._basis)
            rates /= mesh.stretch(self._piece, self._v)
        else:
            times = backward_times(self._elapsed)
            rates = backward_derivatives(times, np.array([self._side_by_side(law, row) for row in times]))
        return np.array([rates, np.zeros_like(rates)])

    def scale(self, law: ExitLaw) -> float:
        return law.highest_density()

    def tail_logs(self, law: ExitLaw) -> Array:
        return tail_densities(law, self._elapsed, self._sides)

    def tail_time_derivatives(self, law: ExitLaw, logs: Array) -> Array:
        times = backward_times(self._elapsed)
        rates = backward_derivatives(times, tail_densities(law, times.T, self._sides).T)
        return np.array([rates, np.zeros_like(rates)])
