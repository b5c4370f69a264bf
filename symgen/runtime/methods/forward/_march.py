"""Adaptive steps of the forward equation: the control of their length, the elements and the window."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.methods.forward._estimates import SolvedStep
from symgen.runtime.methods.forward._jumps import forward_jump
from symgen.runtime.methods.forward._problem import (
    FORWARD_MARGIN,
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
from symgen.runtime.methods.forward._window import MAX_ELEMENTS
from symgen.runtime.numerics._types import Array

# Work is roughly in seconds, but is counted, so that no answer depends on a clock.
FORWARD_WORK, _FORWARD_WORK_PER_BREAKPOINT = 11.0, 1.5
_WORK_TO_PREPARE, _WORK_TO_SOLVE, _WORK_PER_ENTRY, _WORK_PER_WALL = 3e-4, 2e-3, 3e-8, 1e-3
FORWARD_DOUBLINGS = 12  # steps that lead away from a kink
FORWARD_SHORTEST_SPAN = 1e5  # roundings of the time: in less, the first of those steps is mostly rounding
FORWARD_OVERSTEP = 1.1  # a step grows by up to this to reach its goal, and leaves no sliver
_FORWARD_SAFETY = 0.8  # of the width that the error estimate suggests, so that few steps are rejected
_FORWARD_SHRINK, _FORWARD_GROWTH, _FORWARD_TREND = 20, 6, (0.8, 1.6)  # limits on trusting that estimate
_FORWARD_HOPELESS = 100  # error ratio in time, beyond which that in space means nothing
_SPLIT_SAFETY = 3  # an element is split this far below its allowed error, before it fails a step
_MERGE_RATIO, _MERGE_SAFETY, _MERGE_SAFETY_AT_KINK = 0.03, 30, 300  # margins against splitting again
_LEAK_SAFETY, _LEAK_TO_WIDEN = 10, 1e-3  # leaks add up over steps, so the window widens long before they tell
# Of the allowed mass: below _LEAK_TO_WIDEN, so that trimming and widening do not alternate.
_TRIM_SHARE = 1e-4
_PINNING_ELEMENT = 2e-3  # of the window: a smaller one resolves a fixed feature, so the mesh must not move
_THINNEST_LAYER, _THINNEST_ELEMENT = 1e-12, 1e-14  # of the window, and of x: below these, rounding rules
_BOUNDARY_CLEARANCE = 10  # times its interpolation error: a nearer boundary may enter between the stages
_BREAKDOWN_STEP = 1e-4  # of the time: if so short a step meets bad coefficients, the model may be at fault
_WALL_DRIFT_KEPT = 0.9  # a drift that falls below this, four times nearer to a wall, is taken to vanish there
_WALL_ROUNDING = 1e-13  # of the problem's scale: a wall that differs by more has moved


class ForwardMarch:
    """Keeps local errors below the tolerance `error`. A subclass says what the density is wanted for.

    Masses below `floor` need only absolute accuracy, and larger ones only relative accuracy. Errors in a flux
    are relative to `peak`. `time_scale` is the shortest time that matters, and `work` the remaining budget.
    """

    drops_runaways = False

    def __init__(
        self, problem: ForwardProblem, error: float, time_scale: float, floor: float, peak: float, work: float
    ) -> None:
        self.problem, self.error, self.time_scale = problem, error, time_scale
        self.floor, self.peak, self.work = floor, peak, work
        digits = -np.log10(error)  # the orders in time and in space grow with these
        self.rule = radau_rule(int(4.9 + digits / 2))
        self.t = self.width = self.ideal = forward_first_time(problem, time_scale, error)
        self.stretch, self.branch = 0, problem.branch(0)
        self.window = forward_first_window(
            problem, self.t, int(7 + digits), error, error * floor / FORWARD_MARGIN
        )
        self.scale = float(np.ptp(forward_reach(problem)) or np.ptp(self.window.ends) * error**-0.25)
        self.walls: dict[int, float] = {}
        self._watch(forward_levels(problem, 0.0, 0))
        # The density's mean, its speed, and d(log deviation)/dt. The window's free ends follow them.
        self.motion = (float(self.window.ends.mean()), 0.0, 0.5 / self.t)
        self.flux, self.jumps, self.decay = np.zeros(2), np.zeros(2), 0.0
        self.obstacle = "the density changes too fast"  # for the message, if the march is refused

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
        t = max(self.t, self.time_scale)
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

    def _try_towards(self, goal: float, after_kink: bool = False) -> None:
        left = goal - self.t
        if step := self._prepare(
            goal if left < FORWARD_OVERSTEP * self.width else self.t + min(self.width, left / 2)
        ):
            self._attempt(step, after_kink)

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

    def _leave_kink(self, span: float, goal: float) -> tuple[Array, Array]:
        """Takes doubling steps over `span`, and returns their lags and the fluxes [step, side] there.

        No step is accurate just after a kink, however short it is, but diffusion soon damps the error.
        """
        begin, fluxes = self.t, []
        times = np.minimum(begin + span * 0.5 ** np.arange(FORWARD_DOUBLINGS)[::-1], goal)
        # A kink starts boundary layers, sqrt(variance * lag) wide, too thin for an error estimate to see.
        variance = forward_coefficients(self.problem, begin, self.window.ends, self.branch)[1]
        layers = np.fmax(np.sqrt(variance * (times[0] - begin)) / np.ptp(self.window.ends), _THINNEST_LAYER)
        for side in np.flatnonzero(self.window.attached).tolist():
            if side in self.sides or self.jumps[side] < 0:
                self.window = self.window.graded(side, layers[side])
            if self.jumps[side] < 0:
                self.window = self.window.released(side, self._limits(np.array([begin]))[0, side, 0])
        for end in times:
            self.width = max(
                end - self.t, self.width if span < FORWARD_SHORTEST_SPAN * np.spacing(begin) else 0.0
            )
            while self.t < end:
                self._try_towards(end, after_kink=True)
            fluxes.append(self.flux)
        self.width = (self.t - begin) / 2
        return times - begin, np.array(fluxes)

    def _path(self, lags: Array, limits: Array) -> Array:
        """[position or speed, side, time] of the window's ends."""
        window = self.window
        mean, speed, rate = self.motion if window.shares.min() > _PINNING_ELEMENT else (0.0, 0.0, 0.0)
        growth = np.sqrt(1 + 2 * rate * lags) if rate > 0 else 1 / (1 - rate * lags)
        offsets = window.ends[:, None] - mean
        positions = window.ends[:, None] + speed * lags + offsets * (growth - 1)
        speeds = speed + offsets * rate * (1 / growth if rate > 0 else growth**2)
        return np.where(np.array(window.attached)[:, None], limits, [positions, speeds])

    def _prepare(self, end: float) -> GalerkinStep | None:
        """The step to `end`; or None, after a change to the width or the window that may make it possible."""
        window, rule, width = self.window, self.rule, end - self.t
        self.work -= _WORK_TO_PREPARE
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
            clearances = (2 * side - 1) * (limits[0, side] - path[0, side])
            if (
                not window.attached[side]
                and clearances.min() <= _BOUNDARY_CLEARANCE * abs(rule.last_term @ clearances) < np.inf
            ):
                if clearances[0] > np.ptp(window.ends) / 2:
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
            if width < _BREAKDOWN_STEP * self.t:
                self._require_regular(time)
            self._shorten(width / 3, f"the coefficients break down at x = {place:g}")
            return None
        return step

    def _absorbing(self, times: Array, walled: list[int]) -> Array:
        """[side, time]. A wall reflects where the drift at it points inwards, and otherwise absorbs."""
        absorbing = np.ones((2, len(times)))
        for side in walled:
            inward, wall = 1 - 2 * side, self.walls[side]
            probes = wall + inward * max(1e-14 * self.scale, 1e-12 * abs(wall)) * np.c_[[1, 4]]
            near, far = inward * forward_coefficients(self.problem, times, probes, self.branch)[0]
            absorbing[side] = ~((near > 0) & (near > _WALL_DRIFT_KEPT * far))
        return absorbing

    def _attempt(self, step: GalerkinStep, after_kink: bool) -> None:
        """Solves the step and accepts it, or else changes the width or the window for another attempt."""
        solved, peaks = self._solve(step)
        in_space, in_state, leaks = solved.space_ratios(), solved.state_ratio(), solved.leak_ratios()
        if after_kink and self.t == self.problem.breakpoints[self.stretch - 1]:
            in_state *= 0.0  # the first step after a kink is no better for being shorter
        in_flux = 0.0 if after_kink else solved.flux_ratios(peaks)[self.sides].max(initial=0.0)
        in_time = np.maximum(in_state, in_flux)
        if not np.isfinite(in_time + in_space.max()):
            self._shorten(step.width / 3, "its equations are singular")
            return

        # The width at which the error ratio in time would be 1.
        ideal = step.width * max(in_time, 1e-30) ** (-1 / (len(self.rule.fit) - 1))
        if in_time > 1:
            width = max(_FORWARD_SAFETY * ideal, step.width / _FORWARD_SHRINK)
            self._shorten(width, "the density changes too fast")
            if in_time > _FORWARD_HOPELESS:
                return
        if max(in_time, in_space.max(), _LEAK_SAFETY * leaks.max()) > 1:
            self._refine(step, in_space.max(axis=0))
        else:
            self._choose_width(step.width, ideal)
            diffusion_time = self._advance(step, solved.mean, solved.deviation)
            self._remesh(solved, in_space[-1], after_kink)
            self._trim(leaks, solved.mass[-1])
            watched = np.array([step.window.attached[side] and side in self.sides for side in (0, 1)])
            self.flux = solved.flux[:, -1] * watched
            self._record(step, solved.flux * watched[:, None], solved.mass, diffusion_time)
        for side in (0, 1):
            if leaks[side] > _LEAK_TO_WIDEN:
                self.window = self.window.widened(side, self._limits(np.array([self.t]))[0, side, 0])

    def _solve(self, step: GalerkinStep) -> tuple[SolvedStep, Array]:
        """The solution with its allowed errors, and the highest flux so far for each side."""
        window = step.window
        walled = [side for side in self.walls if window.attached[side]]
        entries = (len(self.rule.fit) * window.element.degree) ** 2
        self.work -= _WORK_TO_SOLVE + _WORK_PER_ENTRY * len(window.shares) * entries
        series, flux = step.solve(self._absorbing(step.times, walled), self.decay)
        solved = SolvedStep(step, series, flux, self.error, self.floor, self.time_scale)
        peaks = np.maximum(self.peak, flux.max(axis=1))
        for side in self.sides:
            if window.attached[side]:
                solved.tighten_at_boundary(side, peaks[side])
        for side in walled:
            solved.allow_by_mass(self._near_wall(side, min(1.0, self.scale / step.spans[-1])))
        return solved, peaks

    def _choose_width(self, width: float, ideal: float) -> None:
        """Predictive control: the ideal width often grows or shrinks steadily, so its trend is carried on."""
        trend, self.ideal = np.clip(np.sqrt(ideal / self.ideal), *_FORWARD_TREND), ideal
        self.width = min(_FORWARD_SAFETY * ideal * trend, max(_FORWARD_GROWTH * width, self.width))

    def _remesh(self, solved: SolvedStep, ratios: Array, after_kink: bool) -> None:
        """Takes the density at the step's end. Splits elements with high error ratios, and merges others."""
        self.window = replace(self.window, ends=solved.step.ends[:, -1], series=solved.series[-1])
        allowed = np.minimum(solved.allowed[-1], self.error * solved.sizes[-1]) * (ratios < _MERGE_RATIO)
        allowed /= _MERGE_SAFETY_AT_KINK if after_kink else _MERGE_SAFETY
        self._refine(solved.step, _SPLIT_SAFETY * ratios)
        self.window = self.window.merged(np.repeat(allowed, 1 + (_SPLIT_SAFETY * ratios > 1)))

    def _trim(self, leaks: Array, mass: float) -> None:
        for side in (0, 1):
            # After a small jump outwards, paths reach the boundary again sooner than a leak would show.
            is_awaited = (
                self.jumps[side] < 0 and self.t < self.problem.breakpoints[self.stretch - 1] + self.time_scale
            )
            if leaks[side] <= _LEAK_TO_WIDEN and not (is_awaited and side in self.sides):
                self.window = self.window.trimmed(side, _TRIM_SHARE * min(self.error * self.floor, mass))

    def _refine(self, step: GalerkinStep, ratios: Array) -> None:
        if ratios.max() > 1:
            x = step.x[-1, np.argmax(ratios)]
            self.obstacle = f"the density or a coefficient is too sharp near x = {x.mean():g}"
            if len(ratios) > MAX_ELEMENTS or np.ptp(x) < _THINNEST_ELEMENT * abs(x[0]):
                self._refuse(self.obstacle)
            self.window = self.window.split(ratios > 1)

    def _advance(self, step: GalerkinStep, mean: Array, deviation: Array) -> float:
        """Updates the time and the motion. Returns about the time that diffusion takes across the density."""
        problem, window = self.problem, self.window
        lag = step.width * (1 - self.rule.points[-2])
        self.t = step.end
        centre, size = step.ends[0] + mean * step.spans, deviation * step.spans
        rate = (1 - (size[-2] / size[-1]) ** 2) / (2 * lag)
        self.motion = (centre[-1], (centre[-1] - centre[-2]) / lag, rate)
        if not problem.autonomous and self.t != problem.breakpoints[self.stretch]:
            self._require_still_regular()
        middle = np.searchsorted(np.cumsum(window.shares)[:-1], mean[-1])
        return step.crossing[-1, middle] * (deviation[-1] / window.shares[middle]) ** 2 / 2

    def _require_still_regular(self) -> None:
        if not self.walls:
            self._require_regular(self.t)
        for side, wall in self.walls.items():
            if self.window.attached[side]:
                self.work -= _WORK_PER_WALL
                if abs(self._wall(side) - wall) > _WALL_ROUNDING * self.scale:
                    self._refuse(f"the end of the state space at x = {wall:g} moves")
