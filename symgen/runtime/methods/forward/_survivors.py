"""The density of the paths that have not left, accurate relative to its own peak however few they are."""

import contextlib
import copy
import math
from bisect import bisect_right
from dataclasses import replace

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.laws._law import NO_SURVIVORS, Survivors
from symgen.runtime.methods.forward._march import FORWARD_OVERSTEP, FORWARD_WORK, ForwardMarch
from symgen.runtime.methods.forward._problem import (
    FORWARD_LOOSEST,
    FORWARD_MARGIN,
    FORWARD_REFINEMENT,
    ForwardProblem,
    forward_coefficients,
    forward_levels,
    forward_limits,
)
from symgen.runtime.methods.forward._start import forward_time_scale
from symgen.runtime.methods.forward._step import GalerkinStep
from symgen.runtime.numerics._polynomials import gauss_rule
from symgen.runtime.numerics._types import Array

_LOG_EXTINCT = -2000.0  # far below any float; paths are not followed past this log-probability
_LOG_NEGLIGIBLE = math.log(1e-30)  # fewer survivors than this count as none, if they cannot be resolved
_FEW_DEPTH, _MOST_DEPTH = 12.0, 90.0  # where few paths are left: the first depth, and a limit on the cost
_MANY_DEPTH = 2.0  # where many are left, far tails do not matter
_DEPTH_GROWTH, _DEPTH_MARGIN = 1.5, 3  # the finer pass's tails are deeper, so that it tests the depth too
_SURVIVORS_KINK_POWER = 0.2  # of the tolerance: shortens the steps after a kink, as a safety margin
_SURVIVORS_TIGHTEST, _SURVIVORS_ROUNDING = 1e-3, 1e-13  # of tol, and absolute: refining further is futile
_WALL_ZONE = 1e-6  # of the width; nearer than this to a wall, only mass is accurate
_WALL_SHARE = 1e-2  # of the width; nearer than this to an unbounded density, its allowed error grows too


class SurvivorMarch(ForwardMarch):
    """The window holds a unit mass, standing for exp(log_scale). Tails count down to exp(-depth) of it."""

    def __init__(
        self, problem: ForwardProblem, error: float, time_scale: float, depth: float, work: float
    ) -> None:
        super().__init__(problem, error, time_scale, math.exp(-depth), np.inf, work)
        self.log_scale, self.at_kink = 0.0, False

    def _near_wall(self, side: int, unit: float) -> Array:
        return self.window.distances(side) < _WALL_ZONE / FORWARD_MARGIN * unit

    def _rescale(self, log_factor: float) -> None:
        mass = self.window.masses().sum()
        if not mass > 0:
            self.log_scale = -math.inf
            return
        self.window = replace(self.window, series=self.window.series / mass)
        self.log_scale += math.log(mass) + log_factor

    def _record(self, step: GalerkinStep, flux: Array, mass: Array, diffusion_time: float) -> None:
        self._rescale(-self.decay * step.width)
        lag = step.width * (1 - self.rule.points[-2])
        self.decay = max(self.decay + math.log(mass[-2] / mass[-1]) / lag, 0.0)

    @property
    def is_extinct(self) -> bool:
        return self.log_scale < _LOG_EXTINCT

    def stepped(self, goal: float) -> "SurvivorMarch":
        """A copy that has come nearer to `goal`, or has passed the breakpoint at which this one stands."""
        march, breakpoints = copy.copy(self), self.problem.breakpoints
        end = min(goal, breakpoints[self.stretch])
        if self.at_kink:
            march.at_kink, march.decay = False, 0.0
            march._leave_kink(min(self.width * self.error**_SURVIVORS_KINK_POWER, end - self.t), end)
        while march.t == self.t < end:
            march._try_towards(end)
        if march.t == breakpoints[self.stretch]:
            march.at_kink = bool(self.problem.kinks[self.stretch])
            march._rescale(0.0 if march._pass_breakpoint()[1] else -math.inf)
        return march

    def survivors(self) -> Survivors:
        return Survivors(self.window.vertices(), self.window.density, self.log_scale)


def survivors_difference(coarse: Survivors, fine: Survivors, walls: list[float]) -> float:
    """The largest difference over the peak. Towards a wall with an unbounded density, it is one in mass."""
    z = (1 - np.cos(np.linspace(0.0, np.pi, 31 + 300 // len(fine.edges))[1:-1])) / 2
    x = np.concatenate(
        [(edges[:-1, None] + np.diff(edges)[:, None] * z).ravel() for edges in (coarse.edges, fine.edges)]
    )
    values, width = fine.density(x), np.ptp(fine.edges)
    residuals = np.abs(coarse.density(x) * np.exp(coarse.log_scale - fine.log_scale) - values)
    peak_counts = np.ones(len(x), dtype=bool)
    for wall in filter(math.isfinite, walls):
        clearance = np.abs(x - wall) / width
        near, far = np.abs(
            fine.density(wall + np.sign(x[0] + x[-1] - 2 * wall) * width * np.array([1e-7, 1e-4]))
        )
        residuals *= np.minimum(clearance / _WALL_SHARE, 1.0) if near > 2 * far else 1.0
        residuals[clearance < _WALL_ZONE] = 0.0
        peak_counts &= clearance > _WALL_SHARE / 10
    return float((residuals / np.maximum(values, values[peak_counts].max())).max())


def log_survival_bound(problem: ForwardProblem, t: float) -> float:
    """Chernoff's bound, log P(survival) <= -d**2 / (2 V), which is sharp where a drift sweeps paths out.

    Even the most favourable drift ends d beyond a boundary, and V integrates the highest variance. Both
    extremes are taken on a grid.
    """
    least, most, total_variance = 0.0, 0.0, 0.0  # the first two integrate the extreme drifts
    last = int(np.searchsorted(problem.breakpoints, t))
    far = np.geomspace(1e-12, 1e24, 145)[:, None] + np.zeros(64)
    for stretch, (begin, end) in enumerate(
        zip(np.append(0.0, problem.breakpoints), [*problem.breakpoints[:last], t])
    ):
        times, branch = begin + (end - begin) * gauss_rule(64)[0], problem.branch(stretch)
        low, high = forward_limits(problem, times, branch)[0]
        across = low + (high - low) * np.linspace(0, 1, 257)[:, None]
        x = np.clip(np.vstack((across, problem.start[0] - far, problem.start[0] + far)), low, high)
        drift, variance, _ = forward_coefficients(problem, times, x, branch)
        unreachable = np.isnan(x + drift) | ~(variance > 0)
        drift[unreachable] = variance[unreachable] = np.nan
        extremes = np.array([np.fmin.reduce(drift), np.fmax.reduce(drift), np.fmax.reduce(variance)])
        least, most, total_variance = (least, most, total_variance) + extremes @ gauss_rule(64)[1] * (
            end - begin
        )
    low, high = forward_levels(
        problem, t, last + bool(t == problem.breakpoints[last] and problem.kinks[last])
    )
    beyond = np.fmax.reduce([problem.start[0] + least - high, low - problem.start[1] - most, 0.0])
    return float(np.fmin(-(beyond**2) / (2 * total_variance), 0.0))


class MarchedSurvivors:
    """Keeps the steps of its passes, so that one more time costs about one more step of each."""

    def __init__(self, problem: ForwardProblem, tol: float) -> None:
        self.problem, self.tol, self.time_scale = problem, tol, forward_time_scale(problem)
        self.passes: dict[tuple[float, ...], list[SurvivorMarch]] = {}

    def _march_to(self, t: float, error: float, depth: float, work: float) -> SurvivorMarch:
        problem = self.problem
        if t < self.time_scale:
            march = SurvivorMarch(problem, error, t, depth, work)
        else:
            key = (error, depth, work)
            steps = self.passes.get(key) or [SurvivorMarch(problem, error, self.time_scale, depth, work)]
            # These head for the horizon, so that no answer depends on which times were asked for before.
            while (
                not steps[-1].is_extinct
                and steps[-1].t + FORWARD_OVERSTEP * steps[-1].width * (not steps[-1].at_kink) < t
            ):
                steps = [*steps, steps[-1].stepped(problem.breakpoints[-1])]
            self.passes[key] = steps
            march = copy.copy(steps[bisect_right(steps, t, key=lambda step: step.t) - 1])
        kinks = problem.breakpoints[(problem.kinks > 0) & (problem.breakpoints < t)]
        march.time_scale = min(march.time_scale, t - kinks.max(initial=0.0))
        while march.t < t and not march.is_extinct:
            march = march.stepped(t)
        return march

    def __call__(self, t: float, survival: float) -> Survivors:
        """`survival` is a first guess of the mass."""
        if survival > math.exp(-_FEW_DEPTH / 2):
            return self._agreed(t, _MANY_DEPTH, FORWARD_WORK)
        bound = log_survival_bound(self.problem, t)
        if bound > _LOG_NEGLIGIBLE:
            return self._agreed(t, _FEW_DEPTH, FORWARD_WORK)
        if bound > _LOG_EXTINCT:
            with contextlib.suppress(AccuracyError):
                return self._agreed(t, _FEW_DEPTH, FORWARD_WORK / 4)
        return NO_SURVIVORS

    def _agreed(self, t: float, depth: float, work: float) -> Survivors:
        """Refines two passes until they agree.

        The survivors may come from a far tail, so where their mass is below exp(-depth), both go deeper.
        """
        error = min(self.tol, FORWARD_LOOSEST)
        while True:
            coarse = self._march_to(t, error, depth, work)
            fine = self._march_to(t, error / FORWARD_REFINEMENT, _DEPTH_GROWTH * depth, work)
            if coarse.is_extinct and fine.is_extinct and (fine.log_scale > -math.inf or depth > _MOST_DEPTH):
                return NO_SURVIVORS
            if not (coarse.is_extinct or fine.is_extinct) and (
                survivors_difference(coarse.survivors(), fine.survivors(), [*fine.walls.values()]) <= self.tol
            ):
                return fine.survivors()
            if fine.log_scale < -depth - _DEPTH_MARGIN and depth <= _MOST_DEPTH:
                depth = max(2 * depth, _FEW_DEPTH)
            elif (error := error / FORWARD_REFINEMENT) < max(
                self.tol * _SURVIVORS_TIGHTEST, _SURVIVORS_ROUNDING
            ):
                raise AccuracyError(
                    f"two solutions for the survivors at t = {self.problem.t0 + t:g} still differ by more "
                    "than tol. Raise tol, or ask for an earlier time."
                )
