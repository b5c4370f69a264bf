"""One pass from the start to the horizon, which adapts the steps, the elements and the window."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.forward._problem import (
    ForwardProblem,
    forward_coefficients,
    forward_limits,
    forward_wall,
    require_forward_regular,
)
from symgen.runtime.forward._start import forward_first_window, forward_quiet_time
from symgen.runtime.forward._step import GalerkinStep, radau_rule
from symgen.runtime.results._pieces import Array, Pieces, legendre_values

_FORWARD_MAX_ELEMENTS = 400


class ForwardMarch:
    """Keeps local errors below `error`, taking the exits to have about this `mass` and `peak` density.

    `work` is what is left of the budget, in about seconds; it is counted, so no answer depends on a clock.
    """

    def __init__(self, problem: ForwardProblem, error: float, mass: float, peak: float, work: float) -> None:
        self.problem, self.error, self.mass, self.peak, self.work = problem, error, mass, peak, work
        digits = -np.log10(error)
        self.rule = radau_rule(int(4.9 + digits / 2))
        self.sides = [int(sign > 0) for sign in problem.signs]
        self.branch, self.wall = problem.stops[0] / 2, problem.start[problem.signs[0] < 0]
        self.scale = float(np.ptp(self._limits(np.zeros(1))[0]))
        self.quiet = forward_quiet_time(problem)
        if len(self.sides) == 1:
            self.wall = forward_wall(problem, self.quiet, self.branch, self.scale)
        # Masses below `floor` need only absolute accuracy, and larger ones only relative accuracy.
        self.floor = min(mass, peak * self.quiet)
        self.t = self.width = self.ideal = self.quiet * np.sqrt(error) / 2
        self.window = forward_first_window(problem, self.t, int(7 + digits), error, error * self.floor / 100)
        # The density's mean, the speed of that, and the relative rate of its spread: free ends follow them.
        self.motion = (float(self.window.ends.mean()), 0.0, 0.5 / self.t)
        self.flux = np.zeros(2)
        self.edges, self.powers, self.rows = [0.0, self.t], [1.0], [np.zeros((2, len(self.rule.fit)))]
        self.obstacle = "the density changes too fast"

    def densities(self) -> list[Pieces]:
        begin, after_kink = 0.0, False
        for stop, kink in zip(self.problem.stops, self.problem.kinks):
            self.branch = (begin + stop) / 2
            if after_kink:
                self._cross_kink(stop)
            while self.t < stop and self._survives():
                self._try_towards(stop)
            if self.t < stop:
                break
            begin, after_kink = stop, bool(kink)
        rows = np.array(self.rows)
        return [Pieces(np.array(self.edges), np.array(self.powers), rows[:, side]) for side in self.sides]

    def _refuse(self, cause: str) -> NoReturn:
        raise AccuracyError(
            f"the forward equation could not be solved past t = {self.problem.t0 + self.t:.10g}: {cause}. "
            "Raise tol, or shorten t_max."
        )

    def _shorten(self, width: float, obstacle: str) -> None:
        self.width, self.obstacle = width, obstacle

    def _survives(self) -> bool:
        left = self.window.shares @ np.abs(self.window.series).sum(axis=1)
        return bool(max(left / self.floor, np.abs(self.flux).max() / self.peak) > self.error / 100)

    def _limits(self, t: Array) -> Array:
        return forward_limits(self.problem, t, self.branch, self.wall)

    def _require_regular(self, t: float) -> None:
        low, high = forward_limits(self.problem, np.array([t]), self.branch, self.motion[0])[0, :, 0]
        require_forward_regular(self.problem, t, low, high, self.branch)

    def _try_towards(self, stop: float, onset: bool = False) -> None:
        left = stop - self.t
        if step := self._prepare(stop if left < 1.1 * self.width else self.t + min(self.width, left / 2)):
            self._attempt(step, onset)

    def _cross_kink(self, stop: float) -> None:
        """Adds one piece in the square root of time, fitted to the ends of doubling steps.

        No step is accurate just after a kink, however short it is, but the error is soon forgotten.
        """
        begin, count, saved = self.t, len(self.edges), (self.window, self.motion, self.floor, self.peak)
        # The density's slope at a boundary is continuous in time, so the flux jumps as the variance does.
        branches = (self.branch, (self.edges[-2] + begin) / 2)
        after, before = (forward_coefficients(self.problem, begin, self.window.ends, b)[1] for b in branches)
        first = self.flux * np.nan_to_num(after / before)
        span, error = min(self.width * self.error**0.4, stop - begin), np.inf
        while error > 1:
            self.t, (self.window, self.motion, self.floor, self.peak) = begin, saved
            times, fluxes = np.minimum(begin + span * 0.5 ** np.arange(11, -1, -1), stop), []
            self._grade(times[0] - begin)
            for end in times:
                self.width = max(end - self.t, self.width if span < 1e5 * np.spacing(begin) else 0.0)
                while self.t < end:
                    self._try_towards(end, onset=True)
                fluxes.append(self.flux)
            basis = legendre_values(np.sqrt((np.r_[begin, times[-6:]] - begin) / (self.t - begin)), 5)
            samples = np.array([first, *fluxes[-6:]])
            row = np.linalg.lstsq(basis, samples)[0]
            error = 3 * np.abs(basis @ row - samples)[:, self.sides].max() / (self.error * self.peak)
            span *= min(0.5 / error**0.4, 0.25) if error > 1 else 1.0
            if error > 1 and span < 1e5 * np.spacing(begin):
                self._refuse("the density changes too fast after the jump or kink there")
        self.edges[count:], self.powers[count - 1 :] = [self.t], [2.0]
        self.rows[count - 1 :] = [np.pad(row.T, ((0, 0), (0, len(self.rule.fit) - 5)))]
        self.width = (self.t - begin) / 2

    def _grade(self, lag: float) -> None:
        """A kink starts a layer at each boundary, and no error estimate sees one that is far too thin."""
        variance = forward_coefficients(self.problem, self.t, self.window.ends, self.branch)[1]
        for side in self.sides:
            layer = max(np.sqrt(variance[side] * lag) / np.ptp(self.window.ends), 1e-12)
            while self.window.attached[side] and self.window.shares[-side] > layer:
                chosen = np.zeros(len(self.window.shares), dtype=bool)
                chosen[-side] = True
                self.window = self.window.split(chosen)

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
            inward = 1 - 2 * side
            probes = self.wall + inward * max(1e-14 * self.scale, 1e-12 * abs(self.wall)) * np.c_[[1, 4]]
            near, far = inward * forward_coefficients(self.problem, times, probes, self.branch)[0]
            absorbing[side] = ~((near > 0) & (near > 0.9 * far))
        return absorbing

    def _attempt(self, step: GalerkinStep, onset: bool) -> None:
        window, rule, element, width = self.window, self.rule, self.window.element, step.end - self.t
        walled = [side for side in (0, 1) if window.attached[side] and side not in self.sides]
        self.work -= 2e-3 + 3e-8 * len(window.shares) * (len(rule.fit) * element.degree) ** 2
        series, flux = step.solve(self._absorbing(step.times, walled))
        peak = max(self.peak, flux[self.sides].max())
        heights = np.abs(series @ element.values.T)
        mass, mean, spread = window.moments(heights)
        level = heights.min(axis=2) + self.floor / np.maximum(window.shares, 3 * spread[:, None])
        # Mass misplaced inside an element matters less the sooner diffusion evens it out.
        lasting = np.minimum(1, step.crossing / self.quiet)

        allowed = self.error * level
        for side in (side for side in self.sides if window.attached[side]):
            # Near a boundary, an error in the density is one in its slope, and so in the answer.
            by_slope = peak * step.crossing * window.distances(side) / (window.shares**2 * element.degree)
            allowed = np.minimum(allowed, self.error * (by_slope + heights.min(axis=2)))
        for side in walled:
            # The density may be infinite at the end of the state space, so near there only mass counts.
            near = window.distances(side) < 1e-3 * min(1.0, self.scale / step.spans[-1])
            near[-side] = True
            weight = window.shares * lasting * np.minimum(1, 100 * lasting)
            allowed[:, near] = self.error * self.floor / weight[:, near]
        rough = (element.roughness(series) + step.defect * heights.max(axis=2)) / allowed

        # The end of a step is far more accurate than its inside, so the state gets a wider margin.
        wobble = np.tensordot(rule.last_term, np.concatenate((window.series[None], series)), 1)
        wobble = np.abs(wobble @ element.values.T) @ element.weights * lasting.max(axis=0)
        in_state = (wobble / (level.max(axis=0) + self.floor / window.shares)).max() / self.error**0.75
        row = flux @ rule.fit.T
        misfit = np.abs(row[:, -1]) + np.abs(row[:, -2]) / 8
        in_time = np.maximum(in_state, 0.0 if onset else misfit[self.sides].max() / (3 * self.error * peak))
        leaks = np.abs(flux * width) @ rule.fit[0] / (self.error * self.floor) * ~np.array(window.attached)
        if not np.isfinite(in_time + rough.max()):
            self._shorten(width / 3, "its equations are singular")
            return

        ideal = width * max(in_time, 1e-30) ** (-1 / (len(rule.fit) - 1))
        if in_time > 1:
            self._shorten(max(0.8 * ideal, width / 20), "the density changes too fast")
            if in_time > 100:
                return
        if max(in_time, rough.max(), 10 * leaks.max()) > 1:
            self._refine(step, rough.max(axis=0))
        else:
            # Time scales often grow or shrink steadily, so the trend is carried on.
            trend, self.ideal = np.clip(np.sqrt(ideal / self.ideal), 0.8, 1.6), ideal
            self.width = min(0.8 * ideal * trend, max(6 * width, self.width))
            self.peak, self.flux = peak, flux[:, -1] * window.attached
            self._advance(step, row, mean, spread)
            self.window = replace(window, ends=step.ends[:, -1], series=series[-1])
            slack = (
                np.minimum(allowed[-1], self.error * level[-1]) * (rough[-1] < 0.03) / (300 if onset else 30)
            )
            self._refine(step, 3 * rough[-1])
            self.window = self.window.merged(np.repeat(slack, 1 + (3 * rough[-1] > 1)))
            for side in (0, 1):
                if leaks[side] <= 1e-3:
                    self.window = self.window.trimmed(side, 1e-4 * min(self.error * self.floor, mass[-1]))
        for side in (0, 1):
            if leaks[side] > 1e-3:
                self.window = self.window.widened(side, self._limits(np.array([self.t]))[0, side, 0])

    def _refine(self, step: GalerkinStep, rough: Array) -> None:
        if rough.max() > 1:
            x = step.x[-1, np.argmax(rough)]
            self.obstacle = f"the density or a coefficient is too sharp near x = {x.mean():g}"
            if len(rough) > _FORWARD_MAX_ELEMENTS or np.ptp(x) < 1e-14 * abs(x[0]):
                self._refuse(self.obstacle)
            self.window = self.window.split(rough > 1)

    def _advance(self, step: GalerkinStep, row: Array, mean: Array, spread: Array) -> None:
        problem, window = self.problem, self.window
        lag = (step.end - self.t) * (1 - self.rule.points[-2])
        self.t = step.end
        self.edges.append(self.t)
        self.powers.append(1.0)
        self.rows.append(row * np.array(window.attached)[:, None])
        centre, size = step.ends[0] + mean * step.spans, spread * step.spans
        rate = (1 - (size[-2] / size[-1]) ** 2) / (2 * lag)
        self.motion = (centre[-1], (centre[-1] - centre[-2]) / lag, rate)
        # A misplaced mass changes the flux over about the time that diffusion takes to cross the density.
        middle = np.searchsorted(np.cumsum(window.shares)[:-1], mean[-1])
        diffusion_time = step.crossing[-1, middle] * (spread[-1] / window.shares[middle]) ** 2 / 2
        self.floor = min(self.mass, self.peak * max(self.quiet, min(diffusion_time, self.t)))

        if problem.autonomous or self.t in problem.stops:
            return
        if len(self.sides) == 2:
            self._require_regular(self.t)
        elif window.attached[1 - self.sides[0]]:
            self.work -= 1e-3
            if abs(forward_wall(problem, self.t, self.branch, self.scale) - self.wall) > 1e-13 * self.scale:
                self._refuse(f"the end of the state space at x = {self.wall:g} moves")
