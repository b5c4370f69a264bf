"""The method for a closed form: Wald's law on the Brownian clock, times the strip's series for two lines."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.laws._law import ExitLaw, SurvivorsLike
from symgen.runtime.methods._method import Method
from symgen.runtime.methods.closed._strip import exit_cdf
from symgen.runtime.methods.closed._survivors import closed_survivors
from symgen.runtime.numerics._adaptive import Cells, Limits, bisected
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.numerics._polynomials import gauss_rule, series_tail, to_legendre
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._breakpoints import JUST_AFTER_START
from symgen.runtime.problem._case import Case
from symgen.runtime.problem._geometry import LEAST_DISTANCE
from symgen.runtime.problem._structure import ClosedForm, clock_time

_PIECE_NODES = 20
_FEW_TIMES = 2_000  # for more, the pieces are quicker than the series of the CDF
_MOST_PIECES = 50_000
_FIT_TOLERANCE = 1e-11  # polynomials are cheap here, and differences in the parameters are taken of them
_PIECE_LIMITS = Limits(_MOST_PIECES, "the density varies too often within the horizon. Shorten t_max.", 1e-12)
# Shares of the mass, and a fall in the logarithm, before and after which no pieces are fitted.
_BEFORE_FIRST_EXIT, _AFTER_LAST_EXIT, _DIED_AWAY = 1e-22, 1e-13, 50.0
_UNDERFLOWING_SCORE = 40.0  # deviations from its mean, beyond which a normal density is no float


@dataclass(eq=False)
class ClosedMethod(Method):
    """For a start at a point."""

    is_short_cut = True

    form: ClosedForm

    def solve(self, case: Case) -> ExitLaw | None:
        geometry, arguments = self.geometry, case.arguments
        if geometry.random_start is not None or (
            geometry.conditions and geometry.law_conditions(arguments).side < 0
        ):
            return None
        lines = tuple([(float(distance), float(away)) for distance, away in self.form.lines(*arguments)])
        for distance, away in lines:
            if not (LEAST_DISTANCE < distance < math.inf and abs(away) < math.inf):
                return None
        if geometry.state_space is not None or self.form.line_derivatives is None:
            geometry.check_formulas(case)  # the noise or the leak varies, or a boundary may leave the space
        if not abs(log_time := float(self.form.clock(case.breakpoints[-1], *arguments)[0])) < math.inf:
            return None
        if (error := line_rounding(lines, log_time)) > case.tol:
            raise AccuracyError(
                f"tol = {case.tol:g} was not reached: the drift is so strong against the noise that rounding "
                f"alone is {error:.1e}. Raise tol, or generate the module with tailor=False."
            )
        return ClosedLaw(self, case, lines, error)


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

    def __init__(self, method: ClosedMethod, case: Case, lines: tuple, error: float) -> None:
        geometry = method.geometry
        self._method, self._case, self._lines = method, case, lines
        self._masses: dict[str, float] = {}
        densities = _PiecesOnDemand(self, geometry.sides)
        super().__init__(
            densities, geometry.t0, case.t_max, error, self.log_density, survivors=self._survivors
        )

    def _survivors(self, elapsed: float) -> SurvivorsLike:
        return closed_survivors(self._method.geometry, self._method.form, self._case, self._lines, elapsed)

    def _fitted(self, cells: Cells) -> tuple[Array, Array, Array]:
        """[cell, side]: the series, the highest value, and how far the series' mass is from the CDF's."""
        times, ends = cells.places(gauss_rule(_PIECE_NODES)[0]), np.array([cells.low, cells.high])
        values = np.stack([self.density(times, side) for side in self.sides], axis=1)
        masses = np.vstack([np.diff(self._summed_cdf(ends, side), axis=0) for side in self.sides]).T
        series = values @ to_legendre(_PIECE_NODES)
        return series, values.max(axis=2), np.abs(series[:, :, 0] * cells.width[:, None] - masses)

    def _inside(self, elapsed: Array) -> Array:
        """A clock that is integrated from a singular rate cannot start at 0. The horizon stands in."""
        return np.where(elapsed > JUST_AFTER_START, np.minimum(elapsed, 1e300), self._case.breakpoints[-1])

    def log_density(self, elapsed: Array, side: str) -> Array:
        with np.errstate(all="ignore"):
            times = self._inside(elapsed)
            logs = self._method.form.log_density(times, self.sides.index(side), self._case.arguments)
            return np.where((elapsed > JUST_AFTER_START) & (elapsed < 1e300) & (logs == logs), logs, -np.inf)

    def density(self, elapsed: Array, side: str) -> Array:
        return np.exp(self.log_density(elapsed, side))

    def _summed_cdf(self, elapsed: Array, side: str) -> Array:
        index = self.sides.index(side)
        with np.errstate(all="ignore"):
            log_time = self._method.form.clock(self._inside(elapsed), *self._case.arguments)[0]
            lines = (number for line in self._lines[index:] + self._lines[:index] for number in line)
            return np.maximum(exit_cdf(np.maximum(clock_time(log_time), 1e-290), *lines), 0.0) * (
                elapsed > JUST_AFTER_START
            )

    def mass(self, side: str) -> float:
        if side not in self._masses:
            self._masses[side] = float(self._summed_cdf(self._case.breakpoints[-1:], side)[0])
        return self._masses[side]

    def cdf(self, elapsed: Array, side: str) -> Array:
        horizon, mass = self._case.breakpoints[-1], self.mass(side)
        if np.size(elapsed) > _FEW_TIMES:
            values = super().cdf(elapsed, side)
        else:  # its running maximum, so that rounding cannot make it fall
            times, which = np.unique(np.minimum(elapsed, horizon), return_inverse=True)
            values = np.maximum.accumulate(self._summed_cdf(times, side))[which].reshape(np.shape(elapsed))
        return np.where(elapsed >= horizon, mass, np.minimum(values, mass))

    def _first_edges(self) -> Array:
        """Times that shrink fourfold, from when the last path leaves down to before the first does."""
        times = self._case.breakpoints[-1] * 0.25 ** np.arange(170.0)[::-1]
        times = np.union1d(times, self._case.breakpoints)
        arrived = sum(self._summed_cdf(times, side) for side in self.sides) + 0 * times
        first = max(int(np.argmax(arrived > _BEFORE_FIRST_EXIT * arrived[-1])) - 1, 0)
        rates = np.log(times) + np.max([self.log_density(times, side) for side in self.sides], axis=0)
        is_live = (arrived < (1 - _AFTER_LAST_EXIT) * arrived[-1]) | (rates > rates.max() - _DIED_AWAY)
        last = min(int(np.flatnonzero(is_live).max(initial=len(times))) + 1, len(times) - 1)
        # A kink may be followed by a surge of the last few paths.
        return np.append(0.0, times[first : len(times) if len(self._case.breakpoints) > 1 else last + 1])

    @cached_property
    def pieces(self) -> list[Pieces]:
        """Halved until each is smooth and holds the mass that the CDF says, so that no peak hides."""
        with np.errstate(all="ignore"):
            first = Cells.between(self._first_edges())
        tight, total = max(min(0.01 * self._case.tol, _FIT_TOLERANCE), 10 * self.error), self.total_mass

        def is_unresolved(cells: Cells, series: Array, heights: Array, mass_errors: Array) -> Array:
            # With this many pieces, rounding may be all that is left to fit, and `tol` has room for it.
            tol = tight if len(series) < _MOST_PIECES / 16 else max(tight, 0.05 * self._case.tol)
            allowed = tol * np.minimum(heights.max(), total / cells.width) + 1e-300
            return (series_tail(series).max(axis=1) > allowed) | (
                mass_errors.max(axis=1) > 10 * tol * total + 1e-14
            )

        # The density is like exp(-c/t) at the start, so the first piece is cut near it.
        cells, (series, _, _) = bisected(
            first,
            self._fitted,
            is_unresolved,
            _PIECE_LIMITS,
            cut_at=lambda low: np.where(low > 0, 0.5, 0.125),
        )
        edges, powers = cells.edges, np.ones(len(series))
        return [Pieces(edges, powers, series[:, side].copy()) for side in range(len(self.sides))]


def line_rounding(lines: tuple, log_time: float = math.inf) -> float:
    """The error of a density up to that log V, over its peak.

    Near V = distance/speed, the offset distance - speed V of a line that closes in is a small difference of
    large terms. It magnifies the rounding of V, which comes from its logarithm, by the root of their product.
    A line that paths never come near has a density of exactly 0.
    """
    error, time = 0.0, math.exp(log_time) if log_time < 700 else math.inf
    for distance, away in lines:
        likeliest = min(abs(distance / away), time) if away else 0.0
        if likeliest and abs(distance + away * likeliest) < _UNDERFLOWING_SCORE * math.sqrt(likeliest):
            error = max(error, math.sqrt(abs(distance * away)) * (2 + abs(math.log(likeliest))))
    return 8e-15 + 2.2e-16 * error
