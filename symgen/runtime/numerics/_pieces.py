"""Piecewise polynomials in time: the form in which every solver returns its densities."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import chebyshev, legendre

from symgen.runtime.numerics._polynomials import antiderivative_matrices
from symgen.runtime.numerics._types import Array, Indices


@cache
def _to_chebyshev(count: int) -> Array:
    """`_to_chebyshev(n) @ series` turns a Legendre series into Chebyshev's, whose recurrence is cheaper."""
    u = chebyshev.chebpts1(count)
    return np.linalg.solve(chebyshev.chebvander(u, count - 1), legendre.legvander(u, count - 1))


def _series(coefficients: Array, piece: Indices, v: Array) -> Array:
    """Clenshaw's recurrence, with memory that does not grow with the degree."""
    by_degree, twice_u = _to_chebyshev(coefficients.shape[1]).dot(coefficients.T), 4 * v - 2
    total = previous = np.zeros_like(v)
    for row in by_degree[::-1]:
        step = twice_u * total
        step += row.take(piece)
        step -= previous
        total, previous = step, total
    return total - 0.5 * twice_u * previous


@cache
def _to_bernstein(count: int) -> Array:
    """`series @ _to_bernstein(n)` are Bernstein's coefficients. A polynomial is never below their least."""

    def entry(k: int, j: int) -> float:
        terms = (
            (-1) ** (k + i) * math.comb(k, i) ** 2 * math.comb(count - 1 - k, j - i) for i in range(j + 1)
        )
        return sum(terms) / math.comb(count - 1, j)

    return np.array([[entry(k, j) for j in range(count)] for k in range(count)])


@dataclass(eq=False)
class Pieces:
    """A function of the time elapsed since the start, zero after the last edge.

    Piece k is a Legendre series in v on [0, 1], where elapsed = edges[k] + width * v**powers[k].
    The power is 1, or 2 just after a kink, where a density starts like a square root.
    Just after a boundary has jumped inwards it starts like one over that: such a piece is `singular`, has
    the power 2, and is its series divided by v.
    """

    edges: Array
    powers: Array
    coefficients: Array  # [piece, degree]
    singular: Array | None = None  # a flag per piece

    def locate(self, elapsed: Array) -> tuple[Indices, Array]:
        piece = self.edges[1:-1].searchsorted(elapsed)
        start = self.edges.take(piece)
        fraction = np.minimum(np.maximum((elapsed - start) / (self.edges[1:].take(piece) - start), 0.0), 1.0)
        return piece, np.where(self.powers.take(piece) == 2, np.sqrt(fraction), fraction)

    def at(self, piece: Indices, v: Array) -> Array:
        return _series(self.coefficients, piece, v)

    def __call__(self, elapsed: Array) -> Array:
        inside = (elapsed > 0) & (elapsed <= self.edges[-1])
        piece, v = self.locate(elapsed)
        values = self.at(piece, v)
        if self.singular is not None:
            values = values / np.where(self.singular.take(piece) & inside, v, 1.0)
        return np.where(inside, values, 0.0)

    def stretch(self, piece: Indices, v: Array) -> Array:
        """d(elapsed)/dv."""
        return np.diff(self.edges)[piece] * np.where(self.powers[piece] == 2, 2 * v, 1.0)

    def measure(self, piece: Indices, v: Array) -> tuple[Array, Array]:
        """The elapsed times at v in those pieces, and the integral's derivative in v there."""
        elapsed = self.edges[piece] + np.diff(self.edges)[piece] * v ** self.powers[piece]
        weight = self.stretch(piece, v if self.singular is None else np.where(self.singular[piece], 1.0, v))
        return elapsed, _series(self.coefficients, piece, v) * weight

    @cached_property
    def masses(self) -> Array:
        """The integral over each piece."""
        mean = self.coefficients[:, 0] + (self.powers - 1) * self.coefficients[:, 1] / 3
        if self.singular is not None:
            mean = np.where(self.singular, 2 * self.coefficients[:, 0], mean)
        return mean * (self.edges[1:] - self.edges[:-1])

    @cached_property
    def _antiderivative(self) -> Array:
        both: Array = self.coefficients @ antiderivative_matrices(self.coefficients.shape[1])
        series = np.where(self.powers[:, None] == 2, both[1], both[0])
        return series if self.singular is None else np.where(self.singular[:, None], 2 * both[0], series)

    @cached_property
    def _mass_before(self) -> Array:
        return np.concatenate(([0.0], np.cumsum(self.masses)))

    @property
    def total(self) -> float:
        return float(self._mass_before[-1])

    def integral(self, elapsed: Array) -> Array:
        piece, v = self.locate(elapsed)
        within = np.diff(self.edges)[piece] * _series(self._antiderivative, piece, v)
        partial = np.where(elapsed > 0, self._mass_before[piece] + within, 0.0)
        return np.where(elapsed >= self.edges[-1], self.total, partial)

    @cached_property
    def _records(self) -> tuple[Array, Array]:
        """Every time at which the integral may turn, and the highest value it has reached by then."""
        series = self.coefficients
        turns = [self.edges]
        for k in np.flatnonzero((series @ _to_bernstein(series.shape[1])).min(axis=1) < 0):
            scaled = series[k] / np.abs(series[k]).max()
            roots = legendre.legroots(legendre.legtrim(scaled, 1e-15)).real
            v = (roots[np.abs(roots) < 1] + 1) / 2
            turns.append(self.edges[k] + (self.edges[k + 1] - self.edges[k]) * v ** self.powers[k])
        times = np.sort(np.concatenate(turns))
        return times, np.maximum.accumulate(self.integral(times))

    def rising_integral(self, elapsed: Array) -> Array:
        """The integral's running maximum, which is no further from a true CDF than the integral is."""
        times, records = self._records
        after = np.searchsorted(times[1:-1], elapsed, side="right") + 1
        rising = np.minimum(np.maximum(self.integral(elapsed), records[after - 1]), records[after])
        return np.minimum(rising, max(self.total, 0.0))
