"""The average over a normal name that only adds a drift, in proportion, to the Brownian motion W.

With s the drift per unit of the name, V the clock and D a boundary's height for W at the median draw, a draw
xi multiplies the density by exp(s xi D - (s xi)**2 V/2). Its normal average is a closed form.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.averaging._draws import Draws, kinks_of
from symgen.runtime.averaging._fit import fitted_pieces
from symgen.runtime.averaging._law import averaged_survivors
from symgen.runtime.averaging._quadrature import log_integrals
from symgen.runtime.averaging._shapes import KinkedLaw
from symgen.runtime.cases._geometry import JUMP, Case
from symgen.runtime.closed._form import clock_time
from symgen.runtime.closed._law import ClosedLaw, rounding_error
from symgen.runtime.closed._solver import ClosedSolver
from symgen.runtime.results._law import ExitLaw
from symgen.runtime.results._pieces import Array, Indices

_CLOSED_FIT_TOLERANCE = 1e-11  # polynomials are cheap here, and differences are taken of them
_FAINT_SHARE = 1e-4  # of the peak
_TILT_PROBES = np.linspace(0.0, 1.0, 201)[1:]
_TILT_SHARE = 0.3  # of tol, for the median's error once it is magnified, and again for the polynomials


@dataclass(eq=False)
class _Tilted:
    draws: Draws

    @cached_property
    def slope(self) -> float:
        terms, time = self.draws.solver.inner.tilt.terms, np.array([self.draws.horizon])
        return float(
            np.ravel(terms(time, *self.draws.arguments(1.0))[0] - terms(time, *self.draws.arguments(0.0))[0])[
                0
            ]
        )

    def terms(self, elapsed: Array, side: str) -> tuple[Array, Array]:
        """D, and 1 + s**2 V."""
        inner, median = self.draws.solver.inner, self.draws.arguments(0.0)
        height = inner.tilt.terms(elapsed, *median)[1 + inner.geometry.sides.index(side)]
        return height + 0 * elapsed, 1 + self.slope**2 * clock_time(inner.tilt.clock(elapsed, *median)[0])

    def log_factor(self, elapsed: Array, side: str) -> Array:
        height, spread = self.terms(elapsed, side)
        return (self.slope * height) ** 2 / (2 * spread) - np.log(spread) / 2

    def marched_tails(self, median: ExitLaw, elapsed: Array, side: str) -> Array:
        with np.errstate(all="ignore"):
            logs = median.tail_log_density(elapsed, side)
            return np.where(logs > -np.inf, logs + self.log_factor(elapsed, side), logs)

    def _from_start(self, elapsed: Array, side: str, height: Array, spread: Array, rise: Any) -> Array:
        """From the likeliest draw, whose density is never far in a tail: so low noise costs no digits."""
        inner, likeliest = self.draws.solver.inner, self.slope * (height - rise) / spread
        sides = inner.geometry.sides
        offset = rise if sides[-1] == "upper" else -rise
        logs = inner.form.log_density(elapsed, sides.index(side), self.draws.arguments(likeliest), offset)
        return np.where(np.isnan(logs), -np.inf, logs - likeliest**2 / 2 - np.log(spread) / 2)

    def _starts(self, angles: Array) -> tuple[Array, Array]:
        """The log-weight and the height in Z of the starts. In this variable, an end may be singular."""
        geometry, median = self.draws.solver.inner.geometry, self.draws.arguments(0.0)
        (low, high), angles = geometry.start(*median), np.clip(angles, 1e-7, math.pi / 2 - 1e-7)
        density, rise = geometry.random_start(low + (high - low) * np.sin(angles) ** 2, *median)
        return np.log(density * np.sin(2 * angles)), rise

    def _over_starts(self, logs: Any, count: int) -> Array:
        case = self.draws.inner_case(0.0)
        low, high = self.draws.solver.inner.geometry.start(*case.arguments)
        edges = np.arcsin(np.sqrt((np.array([low, *case.start_cuts, high]) - low) / (high - low)))
        found = log_integrals(logs, count, edges, min(0.1 * self.draws.case.tol, 1e-10), 32)
        if np.isnan(found).any():
            raise AccuracyError("the average over the random start does not settle. Check x0_density.")
        return found

    @cached_property
    def _log_start_mass(self) -> float:
        def logs(_: Indices, angles: Array) -> Array:
            weights = self._starts(angles)[0]
            if not (weights < np.inf).all():
                raise AccuracyError("x0_density is no density.")  # the solver of one draw says why
            return weights

        if not math.isfinite(mass := float(self._over_starts(logs, 1)[0])):
            raise AccuracyError("x0_density has no mass.")
        return mass

    def closed_logs(self, elapsed: Array, side: str) -> Array:
        with np.errstate(all="ignore"):
            height, spread = self.terms(elapsed, side)
            if self.draws.solver.geometry.random_start is None or not len(elapsed):
                return self._from_start(elapsed, side, height, spread, 0.0)

            def logs(which: Indices, angles: Array) -> Array:
                weight, rise = self._starts(angles)
                return weight + self._from_start(elapsed[which], side, height[which], spread[which], rise)

            return -self._log_start_mass + self._over_starts(logs, len(elapsed))

    def law(self, density: Any, seeds: Array, case: Case, tol: float) -> KinkedLaw:
        geometry, kinks = self.draws.solver.geometry, kinks_of(case)
        pieces, error = fitted_pieces(
            lambda elapsed: np.array([density(elapsed, side) for side in geometry.sides]), seeds, kinks, tol
        )
        law = ExitLaw(dict(zip(geometry.sides, pieces)), geometry.t0, case.t_max, error)
        law.survivors = partial(averaged_survivors, self.draws)
        return KinkedLaw(law, kinks)


class _LawWithFormula(ExitLaw):
    """Where the polynomials have lost digits, densities come from `tails`, which is exact."""

    def density(self, elapsed: Array, side: str) -> Array:
        values = np.array(super().density(elapsed, side))
        is_faint = (values < _FAINT_SHARE * self.highest_density()) & (elapsed > 0)
        values[is_faint] = np.exp(self.tail_log_density(np.asarray(elapsed)[is_faint], side))
        return values


def _closed_average(tilted: _Tilted, case: Case) -> KinkedLaw | None:
    inner, tol = tilted.draws.solver.inner, tilted.draws.case.tol
    geometry = inner.geometry
    lines = tuple((float(distance), float(away)) for distance, away in inner.form.lines(*case.arguments))
    if geometry.standing(case.arguments).side < 0 or not np.isfinite(lines).all():
        return None
    geometry.check_start(case, tuple(1 if side == "upper" else -1 for side in geometry.sides))
    geometry.check_formulas(case)
    edges = ClosedLaw(inner, replace(case, tol=1e-2), lines, 1e-7).edges
    found = tilted.law(
        lambda elapsed, side: np.exp(tilted.closed_logs(elapsed, side)),
        np.union1d(edges, case.stops),
        case,
        min(_TILT_SHARE * tol, max(_CLOSED_FIT_TOLERANCE, rounding_error(lines))),
    )
    found.law.tails = tilted.closed_logs
    return found if tilted.draws.given else found._replace(law=_LawWithFormula(**vars(found.law)))


def _marched_average(tilted: _Tilted, case: Case) -> KinkedLaw | None:
    """None where the factor would magnify the median's error too much."""
    inner, tol = tilted.draws.solver.inner, tilted.draws.case.tol
    times = np.union1d(case.stops[-1] * np.append(_TILT_PROBES, 1e-9), case.stops)
    if (case.kinks == JUMP).any() or inner.geometry.random_start is not None:
        return None

    def largest_factor(elapsed: Array) -> float:
        return float(np.exp(np.max([tilted.log_factor(elapsed, side) for side in inner.geometry.sides])))

    needed = _TILT_SHARE * tol / (4 * largest_factor(times))
    if not needed >= 1e-12:
        return None
    median = inner.solve_case(replace(case, tol=min(needed, tol)))

    def density(elapsed: Array, side: str) -> Array:
        return median.density(elapsed, side) * np.exp(tilted.log_factor(elapsed, side))

    found = tilted.law(density, median.edges, case, _TILT_SHARE * tol)
    law, masses = found.law, [sum(map(own.mass, own.sides)) for own in (median, found.law)]
    scale = max(median.highest_density() / (law.highest_density() + 1e-300), masses[0] / (masses[1] + 1e-300))
    factor = largest_factor(np.append(times, median.plot_times()[1:]))
    law.error += max(median.error, 1e-15) * factor * scale
    law.tails = median.tails and partial(tilted.marched_tails, median)
    return found if masses[0] > 0 else None


def tilted_law(draws: Draws) -> KinkedLaw | None:
    """None where a table of draws has to do it."""
    average = _closed_average if isinstance(draws.solver.inner, ClosedSolver) else _marched_average
    with suppress(AccuracyError):
        found = average(_Tilted(draws), draws.inner_case(0.0))
        if found and found.law.error <= draws.case.tol:
            return found
    return None
