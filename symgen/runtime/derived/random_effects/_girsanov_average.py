"""The average over a normal effect xi that only adds the drift s xi to the Brownian motion W.

Girsanov's factor then has its average in closed form, so the law of the median realisation is enough.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.derived._girsanov import drift_pull, log_girsanov
from symgen.runtime.derived.random_effects._fit import fitted_pieces
from symgen.runtime.derived.random_effects._law import averaged_survivors
from symgen.runtime.derived.random_effects._realisations import Realisations, kinks_of
from symgen.runtime.derived.random_effects._shapes import KinkedLaw
from symgen.runtime.laws._law import ExitLaw
from symgen.runtime.methods.closed._method import ClosedLaw, ClosedMethod, line_rounding
from symgen.runtime.numerics._log_quadrature import LogIntegrand, log_rule
from symgen.runtime.numerics._types import Array, Indices
from symgen.runtime.problem._arguments import LEAST_TOLERANCE
from symgen.runtime.problem._case import JUMP, Case
from symgen.runtime.problem._structure import ClosedForm, Tilt

_CLOSED_FIT_TOLERANCE = 1e-11  # polynomials are cheap here, and differences are taken of them
_FORMULA_BELOW = 1e-4  # of the peak: below it, the polynomials have lost relative accuracy
_TILT_PROBES = np.linspace(0.0, 1.0, 201)[1:]  # of the horizon: where the factor's maximum is sought
_TILT_SHARE = 0.3  # of tol, for the median's error once it is magnified, and again for the polynomials
_TILT_MARGIN = 4  # a safety factor on that magnification
_START_SHARE, _START_TOLERANCE = 0.1, 1e-10  # of tol, and at most, for the integral over a random start
_END_ANGLE = 1e-7  # keeps a start off the ends of its range, where its density may be infinite


@dataclass(eq=False)
class _Tilted:
    realisations: Realisations

    def log_factor(self, elapsed: Array, side: str) -> Array:
        return log_girsanov(*self.path(elapsed, side), 0.0, self.deviation**2)

    def marched_tails(self, median: ExitLaw, elapsed: Array, side: str) -> Array:
        with np.errstate(all="ignore"):
            logs = median.tail_log_density(elapsed, side)
            return np.where(logs > -np.inf, logs + self.log_factor(elapsed, side), logs)

    def _from_start(self, elapsed: Array, side: str, height: Array, clock: Array, rise: Any) -> Array:
        """The averaged log-density, from the closed form at the likeliest realisation given the exit.

        That is never far in a tail, so low noise costs no digits. `rise` is the start's height for W above
        the middle of its range.
        """
        engine, variance = self.realisations.engine.conditional, self.deviation**2
        assert engine.closed_form is not None
        sides, likeliest = (
            engine.geometry.sides,
            self.deviation * drift_pull(height - rise, clock, 0.0, variance),
        )
        arguments, shift = self.realisations.arguments(likeliest), rise if sides[-1] == "upper" else -rise
        logs = engine.closed_form.log_density(elapsed, sides.index(side), arguments, shift)
        return np.where(np.isnan(logs), -np.inf, logs - likeliest**2 / 2 - np.log1p(variance * clock) / 2)

    def _starts(self, angles: Array) -> tuple[Array, Array]:
        """The log-weight and `rise` of the starts at sin(angle)**2, which removes a pole at either end."""
        geometry, median = self.realisations.engine.conditional.geometry, self.realisations.arguments(0.0)
        (low, high), angles = geometry.start(*median), np.clip(angles, _END_ANGLE, math.pi / 2 - _END_ANGLE)
        assert geometry.random_start is not None
        density, rise = geometry.random_start(low + (high - low) * np.sin(angles) ** 2, *median)
        return np.log(density * np.sin(2 * angles)), rise

    def _over_starts(self, logs: LogIntegrand, count: int) -> Array:
        case = self.realisations.inner_case(0.0)
        low, high = self.realisations.engine.conditional.geometry.start(*case.arguments)
        edges = np.arcsin(np.sqrt((np.array([low, *case.start_cuts, high]) - low) / (high - low)))
        tol = min(_START_SHARE * self.realisations.case.tol, _START_TOLERANCE)
        found = log_rule(logs, np.tile(edges, (count, 1)), tol, 32).integrals
        if np.isnan(found).any():
            raise AccuracyError("the average over the random start does not settle. Check x0_density.")
        return found

    @cached_property
    def _log_start_mass(self) -> float:
        def logs(_: Indices, angles: Array) -> Array:
            weights = self._starts(angles)[0]
            if not (weights < np.inf).all():
                raise AccuracyError("x0_density is no density.")  # the table's first solve says why
            return weights

        if not math.isfinite(mass := float(self._over_starts(logs, 1)[0])):
            raise AccuracyError("x0_density has no mass.")
        return mass

    def closed_logs(self, elapsed: Array, side: str) -> Array:
        with np.errstate(all="ignore"):
            height, clock = self.path(elapsed, side)
            if self.realisations.engine.geometry.random_start is None or not len(elapsed):
                return self._from_start(elapsed, side, height, clock, 0.0)

            def logs(which: Indices, angles: Array) -> Array:
                weight, rise = self._starts(angles)
                return weight + self._from_start(elapsed[which], side, height[which], clock[which], rise)

            return -self._log_start_mass + self._over_starts(logs, len(elapsed))

    def law(self, density: Callable[[Array, str], Array], seeds: Array, case: Case, tol: float) -> KinkedLaw:
        geometry, kinks = self.realisations.engine.geometry, kinks_of(case)
        pieces, error = fitted_pieces(
            lambda elapsed: np.array([density(elapsed, side) for side in geometry.sides]), seeds, kinks, tol
        )
        law = ExitLaw(dict(zip(geometry.sides, pieces)), geometry.t0, case.t_max, error)
        law.survivors = partial(averaged_survivors, self.realisations)
        return KinkedLaw(law, kinks)

    @property
    def tilt(self) -> Tilt:
        tilt = self.realisations.engine.conditional.tilt
        assert tilt is not None
        return tilt

    @cached_property
    def deviation(self) -> float:
        """The drift that a unit of the effect adds."""
        return float(
            self.tilt.drift(self.realisations.arguments(1.0))
            - self.tilt.drift(self.realisations.arguments(0.0))
        )

    def path(self, elapsed: Array, side: str) -> tuple[Array, Array]:
        """The boundary's height for W in the median realisation, and the clock."""
        index = self.realisations.engine.geometry.sides.index(side)
        height, clock = self.tilt.path(elapsed, index, self.realisations.arguments(0.0))
        return height + 0 * elapsed, clock


class _LawWithFormula(ExitLaw):
    """Where the polynomials have lost digits, densities come from `tails`, which is exact."""

    def density(self, elapsed: Array, side: str) -> Array:
        values = np.array(super().density(elapsed, side))
        is_below_floor = (values < _FORMULA_BELOW * self.highest_density()) & (elapsed > 0)
        values[is_below_floor] = np.exp(self.tail_log_density(np.asarray(elapsed)[is_below_floor], side))
        return values


def _closed_average(form: ClosedForm, tilted: _Tilted, case: Case) -> KinkedLaw | None:
    inner, tol = tilted.realisations.engine.conditional, tilted.realisations.case.tol
    geometry = inner.geometry
    lines = tuple((float(distance), float(away)) for distance, away in form.lines(*case.arguments))
    if geometry.law_conditions(case.arguments).side < 0 or not np.isfinite(lines).all():
        return None
    geometry.check_start(case, geometry.signs)
    geometry.check_formulas(case)
    # Only seeds for the fit, so a loose law will do.
    edges = ClosedLaw(ClosedMethod(geometry, form), replace(case, tol=1e-2), lines, 1e-7).edges
    found = tilted.law(
        lambda elapsed, side: np.exp(tilted.closed_logs(elapsed, side)),
        np.union1d(edges, case.breakpoints),
        case,
        min(_TILT_SHARE * tol, max(_CLOSED_FIT_TOLERANCE, 10 * line_rounding(lines))),
    )
    found.law.tails = tilted.closed_logs
    return found if tilted.realisations.given else found._replace(law=_LawWithFormula(**vars(found.law)))


def _marched_average(tilted: _Tilted, case: Case) -> KinkedLaw | None:
    """None where the factor would magnify the median's error too much."""
    inner, tol = tilted.realisations.engine.conditional, tilted.realisations.case.tol
    times = np.union1d(case.breakpoints[-1] * np.append(_TILT_PROBES, 1e-9), case.breakpoints)
    if (case.kinks == JUMP).any() or inner.geometry.random_start is not None:
        return None

    def largest_factor(elapsed: Array) -> float:
        return float(np.exp(np.max([tilted.log_factor(elapsed, side) for side in inner.geometry.sides])))

    needed = _TILT_SHARE * tol / (_TILT_MARGIN * largest_factor(times))
    if not needed >= LEAST_TOLERANCE:
        return None
    median = inner.solve(replace(case, tol=min(needed, tol)))

    def density(elapsed: Array, side: str) -> Array:
        return median.density(elapsed, side) * np.exp(tilted.log_factor(elapsed, side))

    found = tilted.law(density, median.edges, case, _TILT_SHARE * tol)
    law, masses = found.law, [median.total_mass, found.law.total_mass]
    scale = max(median.highest_density() / (law.highest_density() + 1e-300), masses[0] / (masses[1] + 1e-300))
    factor = largest_factor(np.append(times, median.plot_times()[1:]))
    law.error += max(median.error, 1e-15) * factor * scale
    law.tails = median.tails and partial(tilted.marched_tails, median)
    return found if masses[0] > 0 else None


def girsanov_average(realisations: Realisations) -> KinkedLaw | None:
    if not (realisations.is_innermost and realisations.effect.is_normal_drift):
        return None
    form, tilted, case = (
        realisations.engine.conditional.closed_form,
        _Tilted(realisations),
        realisations.inner_case(0.0),
    )
    found = _marched_average(tilted, case) if form is None else _closed_average(form, tilted, case)
    return found if found and found.law.error <= realisations.case.tol else None
