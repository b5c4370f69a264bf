"""Steps of the forward equation, which adapt their length, the elements and the window."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.methods.forward._jumps import forward_jump
from symgen.runtime.methods.forward._problem import (
    ForwardProblem,
    forward_coefficients,
    forward_levels,
    forward_limits,
    forward_reach,
    forward_wall,
    require_forward_regular,
)
from symgen.runtime.methods.forward._start import forward_first_time, forward_first_window
from symgen.runtime.methods.forward._step import GalerkinStep, radau_rule
from symgen.runtime.numerics._types import Array

# Work is in about seconds, but is counted, so that no answer depends on a clock.
FORWARD_WORK = 11.0
_FORWARD_WORK_PER_BREAKPOINT = 1.5
_FORWARD_MAX_ELEMENTS = 400
FORWARD_DOUBLINGS = 12  # steps that lead away from a kink


class ForwardMarch:
    """Keeps local errors below `error`. A subclass says what the density is wanted for.

    Masses below `floor` need only absolute accuracy, and larger ones only relative accuracy. Fluxes are
    judged against `peak`. `quiet` is the shortest time that matters, and `work` what is left of the budget.
    """

    drops_runaways = False

    def __init__(
        self, problem: ForwardProblem, error: float, quiet: float, floor: float, peak: float, work: float
    ) -> None:
        self.problem, self.error, self.quiet = problem, error, quiet
        self.floor, self.peak, self.work = floor, peak, work
        digits = -np.log10(error)
        self.rule = radau_rule(int(4.9 + digits / 2))
        self.t = self.width = self.ideal = forward_first_time(problem, quiet, error)
        self.stretch, self.branch = 0, problem.branch(0)
        self.window = forward_first_window(problem, self.t, int(7 + digits), error, error * floor / 100)
        self.scale = float(np.ptp(forward_reach(problem)) or np.ptp(self.window.ends) * error**-0.25)
        self.walls: dict[int, float] = {}
        self._watch(forward_levels(problem, 0.0, 0))
        # The density's mean, the speed of that, and the relative rate of its spread: free ends follow them.
        self.motion = (float(self.window.ends.mean()), 0.0, 0.5 / self.t)
        self.flux, self.jumps, self.decay = np.zeros(2), np.zeros(2), 0.0
        self.obstacle = "the density changes too fast"

    def _record(self, step: GalerkinStep, flux: Array, mass: Array, diffusion_time: float) -> None:
        """Takes note of an accepted step, and sets the floor for the next."""
        raise NotImplementedError

    def _near_wall(self, side: int, unit: float) -> Array:
        """The elements in which only mass counts, since at a wall the density may be infinite.

        `unit` is the problem's scale, as a share of the window.
        """
        raise NotImplementedError

    def _refuse(self, cause: str) -> NoReturn:
        raise AccuracyError(
            f"the forward equation could not be solved past t = {self.problem.t0 + self.t:.10g}: {cause}. "
            "Raise tol, or shorten t_max."
        )

    def _shorten(self, width: float, obstacle: str) -> None:
        self.width, self.obstacle = width, obstacle

    def _wall(self, side: int) -> float:
        t = max(self.t, self.quiet)
        return forward_wall(self.problem, side, t, self.branch, self.scale, self.drops_runaways)

    def _watch(self, levels: Array) -> None:
        """A side whose level is infinite ends at a wall instead."""
        self.sides = [side for side in (0, 1) if not np.isinf(levels[side])]
        self.walls = {side: self._wall(side) for side in (0, 1) if side not in self.sides}

    def _limits(self, t: Array) -> Array:
        limits = forward_limits(self.problem, t, self.branch)
        for side, wall in self.walls.items():
            limits[:, side] = [[wall], [0.0]]
        return limits

    def _require_regular(self, t: float) -> None:
        levels = forward_levels(self.problem, t, self.stretch)
        low, high = np.where(np.isinf(levels), self.motion[0], levels)
        require_forward_regular(self.problem, t, low, high, self.branch)

    def _try_towards(self, edge: float, onset: bool = False) -> None:
        left = edge - self.t
        if step := self._prepare(edge if left < 1.1 * self.width else self.t + min(self.width, left / 2)):
            self._attempt(step, onset)

    def _pass_breakpoint(self) -> tuple[Array, bool]:
        """Enters the next stretch. Returns the mass that each side takes, and whether any is left."""
        levels, self.jumps = forward_jump(self.problem, self.stretch)
        self.stretch += 1
        self.branch = self.problem.branch(self.stretch)
        self.work = max(self.work, min(self.work + _FORWARD_WORK_PER_BREAKPOINT, FORWARD_WORK))
        taken = np.zeros(2)
        if not self.jumps.any():
            return taken, True
        self._watch(levels)
        inwards = np.flatnonzero(self.jumps > 0).tolist()
        if levels[0] >= levels[1]:
            # The side that crosses takes all. If both do, they share the paths at the middle of the overlap.
            levels[:] = levels.mean() if len(inwards) == 2 else np.inf * (self.jumps[0] - self.jumps[1])
        for side in inwards:
            low, high = self.window.ends
            if levels[side] <= low if side else levels[side] >= high:
                taken[side] = self.window.masses().sum()
                return taken, False
            if low < levels[side] < high:
                self.window, taken[side] = self.window.cut(side, levels[side])
        return taken, bool(levels[0] < levels[1])

    def _leave_kink(self, span: float, edge: float) -> tuple[Array, Array]:
        """Takes doubling steps over `span`, and returns their lags and the fluxes [step, side] there.

        No step is accurate just after a kink, however short it is, but the error is soon forgotten.
        """
        begin, fluxes = self.t, []
        times = np.minimum(begin + span * 0.5 ** np.arange(FORWARD_DOUBLINGS)[::-1], edge)
        # A kink starts a layer at each boundary, and no error estimate sees one that is far too thin.
        variance = forward_coefficients(self.problem, begin, self.window.ends, self.branch)[1]
        layers = np.fmax(np.sqrt(variance * (times[0] - begin)) / np.ptp(self.window.ends), 1e-12)
        for side in np.flatnonzero(self.window.attached).tolist():
            if side in self.sides or self.jumps[side] < 0:
                self.window = self.window.graded(side, layers[side])
            if self.jumps[side] < 0:
                self.window = self.window.released(side, self._limits(np.array([begin]))[0, side, 0])
        for end in times:
            self.width = max(end - self.t, self.width if span < 1e5 * np.spacing(begin) else 0.0)
            while self.t < end:
                self._try_towards(end, onset=True)
            fluxes.append(self.flux)
        self.width = (self.t - begin) / 2
        return times - begin, np.array(fluxes)

    def _path(self, lags: Array, limits: Array) -> Array:
        """[position or speed, side, time] of the window's ends."""
        window = self.window
        # Very small elements resolve something that stays put, such as a kink in the drift.
        mean, speed, rate = self.motion if window.shares.min() > 2e-3 else (0.0, 0.0, 0.0)
        growth = np.sqrt(1 + 2 * rate * lags) if rate > 0 else 1 / (1 - rate * lags)
        offsets = window.ends[:, None] - mean
        positions = window.ends[:, None] + speed * lags + offsets * (growth - 1)
        speeds = speed + offsets * rate * (1 / growth if rate > 0 else growth**2)
        return np.where(np.array(window.attached)[:, None], limits, [positions, speeds])

    def _prepare(self, end: float) -> GalerkinStep | None:
        """The step to `end`; or None, after a change to the width or the window that may make it possible."""
        window, rule, width = self.window, self.rule, end - self.t
        self.work -= 3e-4
        if self.work < 0:
            self._refuse(f"it reached its limit of work, because {self.obstacle}")
        lags = width * rule.points
        limits = self._limits(self.t + lags)
        stuck = self.width < 8 * np.spacing(self.t)
        if not np.isfinite(limits[:, self.sides, 1:]).all():
            if stuck:
                raise ModelError(f"a boundary is undefined just after t = {self.problem.t0 + self.t:g}.")
            self._shorten(width / 3, "a boundary is undefined")
            return None
        if stuck:
            self._refuse(self.obstacle)
        path = self._path(lags, limits)
        for side in (0, 1):
            gaps = (2 * side - 1) * (limits[0, side] - path[0, side])
            # A boundary that the stages do not resolve could dip into the window between them.
            if not window.attached[side] and gaps.min() <= 10 * abs(rule.last_term @ gaps) < np.inf:
                if gaps[0] > np.ptp(window.ends) / 2:
                    self._shorten(width / 2, "a boundary moves too fast")
                else:
                    self.window = window.widened(side, limits[0, side, 0], reach=1.0)
                return None
        if not (path[0, 1] > path[0, 0]).all():
            self._shorten(width / 2, "the boundaries meet while mass is left")
            return None

        step = GalerkinStep(self.problem, window, rule, self.t, end, path[..., 1:], self.branch)
        if breakdown := step.breakdown():
            time, place = breakdown
            if width < 1e-4 * self.t:
                self._require_regular(time)
            self._shorten(width / 3, f"the coefficients break down at x = {place:g}")
            return None
        return step

    def _absorbing(self, times: Array, walled: list[int]) -> Array:
        absorbing = np.ones((2, len(times)))
        for side in walled:
            # An inward drift that dies away at the end of the state space cannot lift the process off it.
            inward, wall = 1 - 2 * side, self.walls[side]
            probes = wall + inward * max(1e-14 * self.scale, 1e-12 * abs(wall)) * np.c_[[1, 4]]
            near, far = inward * forward_coefficients(self.problem, times, probes, self.branch)[0]
            absorbing[side] = ~((near > 0) & (near > 0.9 * far))
        return absorbing

    def _attempt(self, step: GalerkinStep, onset: bool) -> None:
        window, rule, element, width = self.window, self.rule, self.window.element, step.end - self.t
        walled = [side for side in self.walls if window.attached[side]]
        self.work -= 2e-3 + 3e-8 * len(window.shares) * (len(rule.fit) * element.degree) ** 2
        series, flux = step.solve(self._absorbing(step.times, walled), self.decay)
        peaks = np.maximum(self.peak, flux.max(axis=1))
        heights = np.abs(series @ element.values.T)
        mass, mean, spread = window.moments(heights)
        level = heights.min(axis=2) + self.floor / np.maximum(window.shares, 3 * spread[:, None])
        # Mass misplaced inside an element matters less the sooner diffusion evens it out.
        lasting = np.minimum(1, step.crossing / self.quiet)

        allowed = self.error * level
        for side in (side for side in self.sides if window.attached[side]):
            # Near a boundary, an error in the density is one in its slope, and so in the answer.
            by_slope = (
                peaks[side] * step.crossing * window.distances(side) / (window.shares**2 * element.degree)
            )
            allowed = np.minimum(allowed, self.error * (by_slope + heights.min(axis=2)))
        for side in walled:
            near = self._near_wall(side, min(1.0, self.scale / step.spans[-1]))
            weight = window.shares * lasting * np.minimum(1, 100 * lasting)
            allowed[:, near] = self.error * self.floor / weight[:, near]
        unresolved = (element.roughness(series) + step.defect * heights.max(axis=2)) / allowed

        # The end of a step is far more accurate than its inside, so the state gets a wider margin.
        wobble = np.tensordot(rule.last_term, np.concatenate((window.series[None], series)), 1)
        wobble = np.abs(wobble @ element.values.T) @ element.weights * lasting.max(axis=0)
        in_state = (wobble / (level.max(axis=0) + self.floor / window.shares)).max() / self.error**0.75
        if onset and self.t == self.problem.breakpoints[self.stretch - 1]:
            in_state *= 0.0  # the first step after a kink is no better for being shorter
        row = flux @ rule.fit.T
        misfit = (np.abs(row[:, -1]) + np.abs(row[:, -2]) / 8) / (3 * self.error * peaks)
        in_time = np.maximum(in_state, 0.0 if onset else misfit[self.sides].max(initial=0.0))
        leaks = np.abs(flux * width) @ rule.fit[0] / (self.error * self.floor) * ~np.array(window.attached)
        if not np.isfinite(in_time + unresolved.max()):
            self._shorten(width / 3, "its equations are singular")
            return

        ideal = width * max(in_time, 1e-30) ** (-1 / (len(rule.fit) - 1))
        if in_time > 1:
            self._shorten(max(0.8 * ideal, width / 20), "the density changes too fast")
            if in_time > 100:
                return
        if max(in_time, unresolved.max(), 10 * leaks.max()) > 1:
            self._refine(step, unresolved.max(axis=0))
        else:
            # Time scales often grow or shrink steadily, so the trend is carried on.
            trend, self.ideal = np.clip(np.sqrt(ideal / self.ideal), 0.8, 1.6), ideal
            self.width = min(0.8 * ideal * trend, max(6 * width, self.width))
            diffusion_time = self._advance(step, mean, spread)
            self.window = replace(window, ends=step.ends[:, -1], series=series[-1])
            slack = (
                np.minimum(allowed[-1], self.error * level[-1])
                * (unresolved[-1] < 0.03)
                / (300 if onset else 30)
            )
            self._refine(step, 3 * unresolved[-1])
            self.window = self.window.merged(np.repeat(slack, 1 + (3 * unresolved[-1] > 1)))
            for side in (0, 1):
                # After a small jump outwards, paths reach the boundary again sooner than a leak would show.
                is_awaited = (
                    self.jumps[side] < 0 and self.t < self.problem.breakpoints[self.stretch - 1] + self.quiet
                )
                if leaks[side] <= 1e-3 and not (is_awaited and side in self.sides):
                    self.window = self.window.trimmed(side, 1e-4 * min(self.error * self.floor, mass[-1]))
            watched = np.array([window.attached[side] and side in self.sides for side in (0, 1)])
            self.flux = flux[:, -1] * watched
            self._record(step, flux * watched[:, None], mass, diffusion_time)
        for side in (0, 1):
            if leaks[side] > 1e-3:
                self.window = self.window.widened(side, self._limits(np.array([self.t]))[0, side, 0])

    def _refine(self, step: GalerkinStep, unresolved: Array) -> None:
        if unresolved.max() > 1:
            x = step.x[-1, np.argmax(unresolved)]
            self.obstacle = f"the density or a coefficient is too sharp near x = {x.mean():g}"
            if len(unresolved) > _FORWARD_MAX_ELEMENTS or np.ptp(x) < 1e-14 * abs(x[0]):
                self._refuse(self.obstacle)
            self.window = self.window.split(unresolved > 1)

    def _advance(self, step: GalerkinStep, mean: Array, spread: Array) -> float:
        """Moves the clock and the frame. Returns about the time that diffusion takes to cross the density."""
        problem, window = self.problem, self.window
        lag = step.width * (1 - self.rule.points[-2])
        self.t = step.end
        centre, size = step.ends[0] + mean * step.spans, spread * step.spans
        rate = (1 - (size[-2] / size[-1]) ** 2) / (2 * lag)
        self.motion = (centre[-1], (centre[-1] - centre[-2]) / lag, rate)
        if not problem.autonomous and self.t != problem.breakpoints[self.stretch]:
            self._require_still_regular()
        middle = np.searchsorted(np.cumsum(window.shares)[:-1], mean[-1])
        return step.crossing[-1, middle] * (spread[-1] / window.shares[middle]) ** 2 / 2

    def _require_still_regular(self) -> None:
        if not self.walls:
            self._require_regular(self.t)
        for side, wall in self.walls.items():
            if self.window.attached[side]:
                self.work -= 1e-3
                if abs(self._wall(side) - wall) > 1e-13 * self.scale:
                    self._refuse(f"the end of the state space at x = {wall:g} moves")
