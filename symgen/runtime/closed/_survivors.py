"""The survivors between straight lines: the free density, times the share of its paths that touch neither."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from symgen.runtime.cases._geometry import Case
from symgen.runtime.closed._series import log_unabsorbed
from symgen.runtime.results._law import Survivors, SurvivorsLike
from symgen.runtime.results._pieces import Array
from symgen.runtime.results._profile import doubling_steps, fitted_profile

_LARGEST_LOG_GROWTH = 150.0  # beyond this, the Brownian motion's units overflow
_NORMAL_STEPS = np.linspace(-12.0, 12.0, 13)


class _LineSurvivors:
    """y is the distance from the boundary nearer to the start, in the units of the Brownian motion."""

    def __init__(
        self, solver: Any, case: Case, lines: tuple, elapsed: float, time: float, growth: float
    ) -> None:
        self._geometry, self._case, self._time, self._growth = solver.geometry, case, time, growth
        geometry, near = solver.geometry, int(lines[-1][0] < lines[0][0])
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
        free = -((y - self._mean) ** 2) / (2 * time) - 0.5 * math.log(2 * math.pi * time)
        if start == math.inf:
            return free + np.log(-np.expm1(-2 * self._distance * y / time))
        return free + log_unabsorbed(time / (start * self.width), self._distance / start, y / self.width)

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
            return fitted_profile(self.density, np.unique(np.clip(places, *self.span)), 1e-9).edges


def closed_survivors(solver: Any, case: Case, lines: tuple, elapsed: float) -> SurvivorsLike | None:
    """None where a leak has run for so long that the formula overflows."""
    log_time, log_growth, _ = map(float, solver.form.clock(np.float64(elapsed), *case.arguments))
    if abs(log_growth) > _LARGEST_LOG_GROWTH:
        return None
    survivors = _LineSurvivors(solver, case, lines, elapsed, math.exp(log_time), math.exp(log_growth))
    return survivors if survivors.width > 0 else Survivors(np.zeros(0), np.zeros_like)
