"""A closed form at one row of parameter values, as a law."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.cases._geometry import Case
from symgen.runtime.closed._form import clock_time, exit_cdf
from symgen.runtime.closed._survivors import closed_survivors
from symgen.runtime.results._law import ExitLaw, SurvivorsLike
from symgen.runtime.results._pieces import Array, Pieces, gauss_rule, to_legendre

_PIECE_NODES = 20
_MOST_PIECES = 50_000
_FEW_TIMES = 2_000  # for more, the pieces are quicker than the series of the CDF


class _PiecesOnDemand(Mapping[str, Pieces]):
    def __init__(self, law: "ClosedLaw", sides: tuple[str, ...]) -> None:
        self._law, self._sides = law, sides

    def __getitem__(self, side: str) -> Pieces:
        return self._law.pieces[self._sides.index(side)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._sides)

    def __len__(self) -> int:
        return len(self._sides)


class ClosedLaw(ExitLaw):
    """Densities and CDFs come from the formula. Polynomials are fitted only to integrate or draw them."""

    def __init__(self, solver: Any, case: Case, lines: tuple, error: float) -> None:
        geometry = solver.geometry
        self._solver, self._case, self._lines = solver, case, lines
        self._masses: dict[str, float] = {}
        densities = _PiecesOnDemand(self, geometry.sides)
        super().__init__(
            densities, geometry.t0, case.t_max, error, self.log_density, survivors=self._survivors
        )

    def _survivors(self, elapsed: float) -> SurvivorsLike:
        found = closed_survivors(self._solver, self._case, self._lines, elapsed)
        return found or self._solver.general.solve_case(self._case).survivors_at(elapsed)

    def _inside(self, elapsed: Array) -> Array:
        """A clock that is integrated from a singular rate cannot start at 0. The horizon stands in."""
        return np.where(elapsed > 1e-300, np.minimum(elapsed, 1e300), self._case.stops[-1])

    def log_density(self, elapsed: Array, side: str) -> Array:
        with np.errstate(all="ignore"):
            times = self._inside(elapsed)
            logs = self._solver.form.log_density(times, self.sides.index(side), self._case.arguments)
            return np.where((elapsed > 1e-300) & (elapsed < 1e300) & (logs == logs), logs, -np.inf)

    def density(self, elapsed: Array, side: str) -> Array:
        return np.exp(self.log_density(elapsed, side))

    def _summed_cdf(self, elapsed: Array, side: str) -> Array:
        index = self.sides.index(side)
        with np.errstate(all="ignore"):
            log_time = self._solver.form.clock(self._inside(elapsed), *self._case.arguments)[0]
            lines = (number for line in self._lines[index:] + self._lines[:index] for number in line)
            return np.maximum(exit_cdf(np.maximum(clock_time(log_time), 1e-290), *lines), 0.0) * (
                elapsed > 1e-300
            )

    def mass(self, side: str) -> float:
        if side not in self._masses:
            self._masses[side] = float(self._summed_cdf(self._case.stops[-1:], side)[0])
        return self._masses[side]

    def cdf(self, elapsed: Array, side: str) -> Array:
        horizon, mass = self._case.stops[-1], self.mass(side)
        if np.size(elapsed) > _FEW_TIMES:
            values = super().cdf(elapsed, side)
        else:  # its running maximum, so that rounding cannot make it fall
            times, which = np.unique(np.minimum(elapsed, horizon), return_inverse=True)
            values = np.maximum.accumulate(self._summed_cdf(times, side))[which].reshape(np.shape(elapsed))
        return np.where(elapsed >= horizon, mass, np.minimum(values, mass))

    def _first_edges(self) -> Array:
        """Times that shrink fourfold, from when the last path leaves down to before the first does."""
        times = self._case.stops[-1] * 0.25 ** np.arange(170.0)[::-1]
        times = np.union1d(times, self._case.stops)
        arrived = sum(self._summed_cdf(times, side) for side in self.sides) + 0 * times
        first = max(int(np.argmax(arrived > 1e-22 * arrived[-1])) - 1, 0)
        rates = np.log(times) + np.max([self.log_density(times, side) for side in self.sides], axis=0)
        is_live = (arrived < (1 - 1e-13) * arrived[-1]) | (rates > rates.max() - 50)
        last = min(int(np.flatnonzero(is_live).max(initial=len(times))) + 1, len(times) - 1)
        # A kink may be followed by a surge of the last few paths.
        return np.append(0.0, times[first : len(times) if len(self._case.stops) > 1 else last + 1])

    @cached_property
    def pieces(self) -> list[Pieces]:
        """Halved until each is smooth and holds the mass that the CDF says, so that no peak hides."""
        with np.errstate(all="ignore"):
            edges, nodes = self._first_edges(), gauss_rule(_PIECE_NODES)[0]
        tol, total = max(min(0.01 * self._case.tol, 1e-11), 10 * self.error), sum(map(self.mass, self.sides))
        low, high, peak = edges[:-1], edges[1:], 0.0
        starts, series = [], []
        while len(low):
            if len(low) > _MOST_PIECES / 16:  # rounding may be all that is rough; `tol` has room for it
                tol = max(tol, min(100 * tol, 0.05 * self._case.tol))
            if len(low) > _MOST_PIECES:
                raise AccuracyError("the density varies too often within the horizon. Shorten t_max.")
            width = high - low
            values = np.array(
                [self.density(low[:, None] + width[:, None] * nodes, side) for side in self.sides]
            )
            masses = np.array(
                [np.diff(self._summed_cdf(np.array([low, high]), side), axis=0)[0] for side in self.sides]
            )
            own, peak = values @ to_legendre(_PIECE_NODES), max(peak, values.max())
            misses = np.abs(own[:, :, -2:]).sum(axis=2)
            is_rough = (misses > tol * np.minimum(peak, total / width) + 1e-300).any(axis=0)
            is_rough |= (np.abs(own[:, :, 0] * width - masses) > 10 * tol * total + 1e-14).any(axis=0)
            is_rough &= width > 1e-12 * high
            starts.append(low[~is_rough])
            series.append(own[:, ~is_rough])
            middle = np.where(low > 0, low + width / 2, width / 8)[is_rough]
            low, high = np.append(low[is_rough], middle), np.append(middle, high[is_rough])
        order = np.argsort(low := np.concatenate(starts))
        edges, powers = np.append(low[order], edges[-1]), np.ones(len(low))
        return [Pieces(edges, powers, own[order]) for own in np.hstack(series)]


def rounding_error(lines: tuple) -> float:
    """A strong drift makes the gap a small difference of large terms."""
    return 4e-15 * (2 + max(math.sqrt(abs(distance * away)) for distance, away in lines))
