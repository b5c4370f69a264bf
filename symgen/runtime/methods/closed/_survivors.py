"""The survivors between straight lines: the free density, times the share of its paths that touch neither."""

import math
from functools import cached_property

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.laws._law import NO_SURVIVORS, SurvivorsLike
from symgen.runtime.numerics._profile import fitted_profile
from symgen.runtime.numerics._quadrature import doubling_steps
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._case import Case
from symgen.runtime.problem._geometry import Geometry
from symgen.runtime.problem._structure import ClosedForm

_NORMAL_STEPS = np.linspace(-12.0, 12.0, 13)  # deviations: beyond them a normal density is below 1e-31
_LATEST_LOG_TIME = 300.0  # a later V is scaled down to this, so that squares of W's distances stay finite
_LARGEST_LOG_GROWTH = 700.0
_PROFILE_TOLERANCE = 1e-9  # for cells on which the density is smooth; its values come from the formula


class _LineSurvivors:
    """y is the distance from the boundary nearer to the start, in the units of the Brownian motion."""

    def __init__(
        self,
        geometry: Geometry,
        form: ClosedForm,
        case: Case,
        lines: tuple,
        elapsed: float,
        scales: tuple[float, float, float],
    ) -> None:
        """`scales` are V, P, and the logarithm of a factor on the density."""
        self._geometry, self._case, (self._time, self._growth, self._log_factor) = geometry, case, scales
        self._log_unabsorbed = form.log_unabsorbed
        time, near = self._time, int(lines[-1][0] < lines[0][0])
        levels = geometry.levels(case, np.array([elapsed]), case.branch_at(elapsed))[:, 0]
        walls, (bottom, top) = dict(zip(geometry.sides, levels)), geometry.ends_of_space(case)
        self.span = (walls.get("lower", bottom), walls.get("upper", top))
        self._level, self._inward = levels[near], 1 if geometry.sides[near] == "lower" else -1
        self._distance, away = lines[near]
        self._mean = self._distance + away * time
        self._start_width = sum(distance for distance, _ in lines) if len(lines) == 2 else math.inf
        self.width = self._start_width + sum(speed for _, speed in lines) * time

    def _logs(self, y: Array) -> Array:
        time, start = self._time, self._start_width
        free = -((y - self._mean) ** 2) / (2 * time) - 0.5 * math.log(2 * math.pi * time) + self._log_factor
        if self._log_unabsorbed is None:  # one line: the reflection principle
            return free + np.log(-np.expm1(-2 * self._distance * y / time))
        return free + self._log_unabsorbed(
            time / (start * self.width), self._distance / start, y / self.width
        )

    @cached_property
    def _cuts(self) -> Array:
        """Around the free mean; or, where that is outside, by the layer in which the density falls."""
        deviation = math.sqrt(self._time)
        outside = max(-self._mean, self._mean - self.width, 0.0)
        steps = doubling_steps(min(self._time / (outside + deviation), self.width / 4), 13 * deviation)
        ends = [(0.0, self.width), self.width - steps] if self.width < math.inf else [(0.0, 13 * deviation)]
        cuts = np.concatenate((*ends, steps, self._mean + deviation * _NORMAL_STEPS))
        return np.unique(cuts[(cuts >= 0) & (cuts <= self.width)])

    @cached_property
    def log_scale(self) -> float:
        with np.errstate(all="ignore"):
            return float(self._logs(self._cuts[1:-1]).max()) - math.log(self._growth)

    def density(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            _, rise, stretch = self._geometry.in_z(self._case, x, self._level)
            logs = self._logs(np.clip(self._inward * rise / self._growth, 0.0, self.width))
        return np.where(logs > -np.inf, np.exp(logs - self.log_scale - math.log(self._growth)) * stretch, 0.0)

    @cached_property
    def edges(self) -> Array:
        with np.errstate(all="ignore"):
            places = self._geometry.in_x(self._case, self._inward * self._growth * self._cuts, self._level)
            return fitted_profile(
                self.density, np.unique(np.clip(places, *self.span)), _PROFILE_TOLERANCE
            ).edges


def closed_survivors(
    geometry: Geometry, form: ClosedForm, case: Case, lines: tuple, elapsed: float
) -> SurvivorsLike:
    log_time, log_growth, _ = map(float, form.clock(np.float64(elapsed), *case.arguments))
    # After so long the start's distance is nothing beside W's deviation. A line at rest leaves a share of the
    # paths that is in proportion to it, and one that closes in leaves none.
    shrinking = max(log_time - _LATEST_LOG_TIME, 0.0) / 2
    if (shrinking and sum(away for _, away in lines) > 0) or abs(
        log_growth + shrinking
    ) > _LARGEST_LOG_GROWTH:
        raise AccuracyError(
            f"at t = {geometry.t0 + elapsed:g} the survivors cannot be placed: their distance from a "
            "boundary has grown beyond the digits of a float. Use an earlier time."
        )
    time, growth = math.exp(log_time - 2 * shrinking), math.exp(log_growth + shrinking)
    survivors = _LineSurvivors(geometry, form, case, lines, elapsed, (time, growth, -shrinking))
    return survivors if survivors.width > 0 else NO_SURVIVORS
