"""One pass from the start to the horizon, which adapts the steps, the elements and the window."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime._forward_problem import (
    ForwardProblem,
    forward_coefficients,
    forward_limits,
    forward_wall,
    require_forward_regular,
)
from symgen.runtime._forward_start import forward_first_window, forward_quiet_time
from symgen.runtime._forward_step import galerkin_step, radau_rule
from symgen.runtime._pieces import Array, Pieces

_FORWARD_MAX_ELEMENTS = 400


class ForwardMarch:
    """Keeps local errors below `error`, taking the exits to have about this `mass` and `peak` density.

    `work` is what is left of the budget, in about seconds; it is counted, so no answer depends on a clock.
    """

    def __init__(self, problem: ForwardProblem, error: float, mass: float, peak: float, work: float) -> None:
        self.problem, self.error, self.mass, self.peak, self.work = problem, error, mass, peak, work
        digits = -np.log10(error)
        self.rule = radau_rule(int(4.6 + digits / 2))
        self.sides = [int(sign > 0) for sign in problem.signs]
        self.branch, self.wall = problem.stops[0] / 2, np.nan
        bounds = forward_limits(problem, np.zeros(1), self.branch, problem.start[problem.signs[0] < 0])[
            0, :, 0
        ]
        self.scale = float(np.ptp(bounds))
        self.quiet = forward_quiet_time(problem)
        if len(self.sides) == 1:
            self.wall = forward_wall(problem, self.quiet, self.branch, self.scale)
        self.t = self.quiet * min(error**0.6, 0.1 / -np.log(error * mass))
        self.step = self.t
        # Masses below `floor` need only absolute accuracy.
        self.floor = min(mass, peak * self.quiet)
        self.window = forward_first_window(problem, self.t, int(7 + digits), error, error * self.floor / 100)
        # The density's mean, the rate of that, and the relative rate of its spread: free ends follow them.
        self.motion = (float(self.window.ends.mean()), 0.0, 0.5 / self.t)
        self.outflow = np.zeros(2)
        self.edges, self.powers, self.rows = [0.0, self.t], [1.0], [np.zeros((2, len(self.rule.fit)))]
        self.obstacle = "the density changes too fast"

    def densities(self) -> list[Pieces]:
        begin, after_kink = 0.0, False
        for stop, kink in zip(self.problem.stops, self.problem.kinks):
            self.branch = (begin + stop) / 2
            if after_kink:
                self._cross_kink()
            while self.t < stop and self._survives():
                left = stop - self.t
                end = stop if left < 1.1 * self.step else self.t + min(self.step, left / 2)
                if self._attempt(end, 2 if after_kink and self.t == begin else 1):
                    self._check_coefficients()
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

    def _survives(self) -> bool:
        left = self.window.shares @ np.abs(self.window.series).sum(axis=1)
        return bool(max(left / self.floor, np.abs(self.outflow).max() / self.peak) > self.error / 100)

    def _limits(self, t: Array) -> Array:
        return forward_limits(self.problem, t, self.branch, self.wall)

    def _cross_kink(self) -> None:
        """The density's slope at a boundary is continuous in time, so the outflow jumps as the variance does."""
        branches = (self.branch, (self.edges[-2] + self.t) / 2)
        after, before = (forward_coefficients(self.problem, self.t, self.window.ends, b)[1] for b in branches)
        self.outflow = self.outflow * np.nan_to_num(after / before)
        self.motion = (0.0, 0.0, 0.0)

    def _check_coefficients(self) -> None:
        if self.problem.autonomous:
            return
        if len(self.sides) == 2:
            if self.t < self.problem.stops[-1]:
                low, high = self._limits(np.array([self.t]))[0, :, 0]
                require_forward_regular(self.problem, self.t, low, high, self.branch)
        elif self.window.attached[1 - self.sides[0]]:
            self.work -= 1e-3
            if (
                abs(forward_wall(self.problem, self.t, self.branch, self.scale) - self.wall)
                > 1e-13 * self.scale
            ):
                self._refuse(
                    f"the end of the state space at x = {self.wall:g} moves; put a boundary before it"
                )

    def _shorten(self, width: float, factor: float, obstacle: str) -> bool:
        self.step, self.obstacle = width * factor, obstacle
        return False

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

    def _attempt(self, end: float, power: int) -> bool:
        """Takes the step to `end`, or else changes the step or the window so that the next try may succeed."""
        window, rule, element, width = self.window, self.rule, self.window.element, end - self.t
        self.work -= 3e-4
        if self.work < 0:
            self._refuse(f"it reached its limit of work, because {self.obstacle}")
        lags = width * rule.points**power
        times = self.t + lags
        limits = self._limits(times)
        stuck = self.step < 8 * np.spacing(self.t)
        if not np.isfinite(limits[:, self.sides, 1:]).all():
            if stuck:
                raise ModelError(f"a boundary is undefined just after t = {self.problem.t0 + self.t:g}.")
            return self._shorten(width, 0.3, "a boundary is undefined")
        if stuck:
            self._refuse(self.obstacle)
        ends, speeds = self._path(lags, limits)
        for side in (0, 1):
            gaps = (2 * side - 1) * (limits[0, side] - ends[side])
            # A boundary that the stages do not resolve could dip into the window between them.
            if (
                not window.attached[side]
                and gaps.min() <= 10 * np.nan_to_num(abs(rule.last_term @ gaps)) < np.inf
            ):
                if gaps[0] > np.ptp(window.ends) / 2:
                    return self._shorten(width, 0.5, "a boundary moves too fast")
                self.window = window.widened(side, limits[0, side, 0], reach=1.0)
                return False
        spans = (ends[1] - ends[0])[1:, None, None]
        if not spans.min() > 0:
            return self._shorten(width, 0.5, "the boundaries meet while mass is left")

        x = window.positions(np.r_[0.0, element.nodes, 1.0], ends[:, 1:])
        drift, variance, slope = forward_coefficients(self.problem, times[1:, None, None], x, self.branch)
        frame = speeds[0, 1:, None, None] + (speeds[1] - speeds[0])[1:, None, None] * window.fractions(
            element.nodes
        )
        pace = width * power * rule.points[1:] ** (power - 1)
        velocity = ((drift - slope / 2)[..., 1:-1] - frame) * pace[:, None, None] / spans
        diffusivity = variance[..., 1:-1] * pace[:, None, None] / (2 * spans**2)
        sound = np.isfinite(velocity + diffusivity) & (diffusivity > 0)
        if not sound.all():
            stage, k, node = np.argwhere(~sound)[0]
            place = x[stage, k, node + 1]
            if width < 1e-9 * self.t:
                require_forward_regular(self.problem, times[stage + 1], place, place, self.branch)
            return self._shorten(width, 0.3, f"the coefficients break down at x = {place:g}")

        absorbing = np.ones((2, len(pace)))
        walled = [side for side in (0, 1) if window.attached[side] and side not in self.sides]
        for side in walled:
            # An inward drift that dies away at the end cannot lift the process off it.
            probes = (
                self.wall + (1 - 2 * side) * max(1e-14 * self.scale, 1e-12 * abs(self.wall)) * np.c_[[1, 4]]
            )
            near, far = (1 - 2 * side) * forward_coefficients(self.problem, times[1:], probes, self.branch)[0]
            absorbing[side] = ~((near > 0) & (near > 0.9 * far))
        self.work -= 1e-3 + 2.5e-8 * len(window.shares) * (len(pace) * element.degree) ** 2
        try:
            series, outflow = galerkin_step(window, rule, velocity, diffusivity, absorbing)
        except np.linalg.LinAlgError:
            return self._shorten(width, 0.3, "its equations are singular")

        flux = outflow / pace
        row = flux @ rule.fit.T
        peak = max(self.peak, flux[self.sides].max())
        mass, mean, spread = window.moments(series)
        heights = np.abs(series @ element.values.T)
        level = heights.min(axis=2) + (self.floor / np.maximum(window.shares, 3 * spread[:, None]))
        allowed = self.error * level
        for side in self.sides:
            # Here an error in the density's slope is one in the answer.
            by_slope = self.error * peak * window.shares[-side] * pace / diffusivity[:, -side].max(axis=1)
            allowed[:, -side] = np.minimum(allowed[:, -side], by_slope / element.degree)
        # The variance's slope must add up to its change, which exposes a jump or an unresolved feature.
        change = slope[..., 1:-1] @ element.weights * spans[..., 0] * window.shares
        defect = np.abs(change - variance[..., -1] + variance[..., 0]) / variance.max(axis=2)
        rough = element.roughness(series) + np.where(defect > 1e-6, defect, 0.0) * heights.max(axis=2)
        for side in walled:
            # The density may be infinite here; what counts is mass, held back for the time to cross the element.
            crossing = window.shares[-side] ** 2 * pace / diffusivity[:, -side].max(axis=1)
            allowed[:, -side] = (
                self.error * self.floor / window.shares[-side] * np.maximum(1, self.quiet / crossing)
            )
        in_space = (rough / allowed).max(axis=0)

        # The end of a step is far more accurate than its inside, so the state gets a wider margin than the flux.
        wobble = np.tensordot(rule.last_term, np.concatenate((window.series[None], series)), 1)
        wobble = np.abs(wobble @ element.values.T) @ element.weights
        in_state = (wobble / (level.max(axis=0) + allowed.max(axis=0) / self.error)).max() / self.error**0.75
        misfit = np.abs(row[:, -1]) + np.abs(row[:, -2]) / 8
        if power == 2:
            misfit += np.abs(row @ (-1.0) ** np.arange(len(pace)) - self.outflow) / 2
        in_time = float(np.maximum(in_state, misfit[self.sides].max() / (3 * self.error * peak)))
        if not np.isfinite(in_time + in_space.max()):
            return self._shorten(width, 0.3, "its equations are singular")

        leaks = np.abs(outflow) @ rule.fit[0] / (self.error * self.floor)
        leaks[np.array(window.attached)] = 0.0
        factor = min(0.85 * max(in_time, 1e-30) ** (-1 / (len(pace) - 1)), 6.0)
        if in_time > 1:
            self._shorten(
                width, max(factor if power == 1 else in_time**-2 / 2, 0.1), "the density changes too fast"
            )
            if in_time > 100:
                return False
        accepted = max(in_time, in_space.max()) <= 1 and leaks.max() <= 0.1
        if accepted:
            self.t, self.peak, self.outflow = end, peak, flux[:, -1]
            self.step = max(width * factor, self.step if factor > 1 else 0.0) if power == 1 else width
            self.edges.append(end)
            self.powers.append(float(power))
            self.rows.append(row * np.array(window.attached)[:, None])
            centres, logs = ends[0, 1:] + mean * spans[:, 0, 0], np.log(spread * spans[:, 0, 0])
            lag = lags[-1] - lags[-2]
            self.motion = (
                centres[-1],
                (centres[-1] - centres[-2]) / lag,
                np.expm1(2 * (logs[-2] - logs[-1])) / (-2 * lag),
            )
            diffusion_time = (
                spread[-1] ** 2
                * pace[-1]
                / diffusivity[-1, np.argmax(heights[-1].max(axis=1) * window.shares)].mean()
            )
            self.floor = min(self.mass, peak * max(self.quiet, min(diffusion_time, end)))
            window = replace(window, ends=ends[:, -1], series=series[-1])
            in_space = rough[-1] / allowed[-1] * 3
        if (in_space > 1).any():
            worst = int(np.argmax(in_space))
            self.obstacle = f"the density or a coefficient is too sharp near x = {x[-1, worst].mean():g}"
            if len(in_space) > _FORWARD_MAX_ELEMENTS or np.ptp(x[-1, worst]) < 1e-14 * abs(x[-1, worst, 0]):
                self._refuse(self.obstacle)
            window = window.split(in_space > 1)
        if accepted:
            window = window.merged(
                np.repeat(
                    np.minimum(allowed[-1], self.error * level[-1]) * (in_space < 0.1), 1 + (in_space > 1)
                )
                / 10
            )
        for side in (0, 1):
            if leaks[side] > 1e-3:
                window = window.widened(side, limits[0, side, -1 if accepted else 0])
            elif accepted:
                window = window.trimmed(side, 1e-4 * min(self.error * self.floor, mass[-1]))
        self.window = window
        return bool(accepted)
