"""A quick march for smooth coefficients between two boundaries, from a start that is close to neither.

Two schemes take the same steps: the coarser chooses them, and its difference from the finer is the error
estimate. A problem that does not suit raises NotAStrip.
"""

import math
from bisect import bisect_left
from functools import partial

import numpy as np

from symgen.runtime.laws._law import Survivors
from symgen.runtime.methods.forward._exits import ForwardExits
from symgen.runtime.methods.forward._jumps import forward_gains
from symgen.runtime.methods.forward._problem import (
    FORWARD_EARLY,
    FORWARD_LOOSEST,
    FORWARD_MARGIN,
    ForwardProblem,
    forward_coefficients,
    forward_levels,
    forward_limits,
    forward_reach,
)
from symgen.runtime.methods.forward._slab import NotAStrip, Slab, SlabScheme
from symgen.runtime.methods.forward._step import radau_rule
from symgen.runtime.methods.forward._window import DensityWindow, galerkin_element
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.numerics._polynomials import gauss_rule, legendre_values
from symgen.runtime.problem._case import JUMP

_STRIP_MAX_DEGREE = 130  # beyond it, elements are cheaper
_STRIP_MAX_STAGES = 14  # beyond it, decoupling the finer scheme's stages loses too many digits
_STRIP_ATTEMPTS, _STRIP_ATTEMPTS_PER_BREAKPOINT = 300, 30  # beyond them, elements take over
_STRIP_REJECTIONS = 7  # in a row; a smooth solution never needs a step that much shorter
_STRIP_OVERSTEP = 1.15  # a step grows by up to this to reach a breakpoint, and leaves no sliver
_STRIP_SAFETY, _STRIP_SHRINK, _STRIP_GROWTH = 0.85, 0.1, 4.0  # a margin and limits for the change of width
_STRIP_FAILED = 1e4  # the error ratio given to a slab that could not be solved, to shorten it sharply
_STRIP_STATE_POWER = 0.7  # of the tolerance, for the state: a step's end is far more accurate than its inside
_STRIP_FLUX_SHARE, _STRIP_KINK_SHARE, _STRIP_OPENING_SHARE = 0.5, 0.6, 0.1  # of the tolerance, as margins
_STRIP_SPACE_SLACK, _STRIP_OPENING_SLACK = 10, 100  # in tolerances: loose, as the two schemes are compared
_STRIP_TIME_MARGIN, _STRIP_DEGREE_MARGIN = 1.6, 0.6  # deviations added to a Gaussian's tail, for safety
_STRIP_KINK_DEGREES = (1.5, 2.2, 3.3)  # tried in turn, since the layers after a kink have no known width
_STRIP_RETRY = 50  # without kinks, a second march has a tolerance this many times tighter


def _strip_opening(problem: ForwardProblem, score: float) -> tuple[float, float]:
    """When the nearer boundary is `score` deviations away, and how sharp the density is then.

    The time solves distance - speed * t = score * sqrt(t), in the Lamperti transform. The sharpness is the
    degree that a polynomial needs for each deviation of the Gaussian's tail.
    """
    x0, t, branch = problem.start[0], np.array([FORWARD_EARLY * problem.branch(0)]), problem.branch(0)
    (levels, slopes), (nodes, weights) = forward_limits(problem, t, branch), gauss_rule(8)
    drift, variance, _ = forward_coefficients(problem, t, x0 + (levels - x0) * np.append(0.0, nodes), branch)
    clearances, noise = np.abs(levels[:, 0] - x0), np.sqrt(variance)
    distances = clearances * (1 / noise[:, 1:] @ weights)
    speeds = np.maximum(((drift - slopes) / noise)[:, 1:] @ weights * [-1, 1], 0.0)
    roots = 2 * distances / (score + np.sqrt(score**2 + 4 * speeds * distances))
    time = roots.min() ** 2
    return time, np.sqrt(clearances.prod() / (variance[0, 0] * time))


class StripMarch:
    """`for_kinks` scales the least degree, which the thin layers that follow a kink need."""

    def __init__(self, problem: ForwardProblem, error: float, for_kinks: float) -> None:
        self.problem, self.error, self.factors_decay = problem, error, False
        tail = math.sqrt(-2 * math.log(error))  # the deviations beyond which a Gaussian is negligible
        arrival, sharpness = _strip_opening(problem, tail + _STRIP_TIME_MARGIN)
        self.opened = min(arrival, problem.breakpoints[0])
        degree = max(
            sharpness * np.sqrt(arrival / self.opened) * (tail + _STRIP_DEGREE_MARGIN), for_kinks * tail**2
        )
        self.peak = 1e-3 / arrival  # until one is seen: a tenth of what Brownian motion would have
        while True:  # the opening ends earlier, with a higher degree, until its flux is negligible
            self.schemes = self._schemes(degree)
            self.steps = [self._opening(self.opened)]  # a coarse and a fine slab each
            if np.abs(self.steps[0][0].flux[:, -1]).max() < _STRIP_OPENING_SHARE * error * self.peak:
                break
            self.opened, degree = 0.9 * self.opened, 1.25 * degree
        self.width = self.opened
        self.attempts = _STRIP_ATTEMPTS + _STRIP_ATTEMPTS_PER_BREAKPOINT * len(problem.breakpoints)

    def _schemes(self, least_degree: float) -> list[SlabScheme]:
        if not least_degree < _STRIP_MAX_DEGREE:
            raise NotAStrip
        problem, error, degree = self.problem, self.error, 4 * math.ceil(least_degree / 4)
        stages = min(round(5 - math.log10(error)), _STRIP_MAX_STAGES)
        return [
            SlabScheme(problem, galerkin_element(degree), radau_rule(stages), error),
            SlabScheme(problem, galerkin_element(degree + degree // 5), radau_rule(stages + 2), error / 10),
        ]

    def _opening(self, end: float) -> list[Slab]:
        slabs = []
        for scheme in self.schemes:
            rule = radau_rule(len(scheme.rule.fit) * 3 // 4)
            if (slab := scheme._replace(rule=rule).opening(end, self.opened)) is None:
                raise NotAStrip
            if (
                not np.abs(rule.last_term @ slab.series).max()
                < _STRIP_OPENING_SLACK * self.error * np.abs(slab.series).max()
            ):
                raise NotAStrip
            slabs.append(slab)
        self.schemes[0].require_smooth(slabs[0], 0)
        return slabs

    def _stretch_after(self, t: float) -> tuple[int, int]:
        """The stretch of a step from t, and its power: after a kink a flux starts like a square root."""
        breakpoints, kinks = self.problem.breakpoints, self.problem.kinks
        stretch = int(breakpoints.searchsorted(t, "right"))
        return stretch, 2 if stretch and breakpoints[stretch - 1] == t and kinks[stretch - 1] else 1

    def _decay(self, last: Slab) -> float:
        """The rate at which the survivors decay, once the exits are no longer wanted."""
        return last.flux[:, -1].sum() / self._window(last).masses()[0] if self.factors_decay else 0.0

    def _window(self, slab: Slab) -> DensityWindow:
        return DensityWindow(slab.ends, (True, True), np.ones(1), slab.series[-1:])

    def _error_ratio(self, slab: Slab | None) -> float:
        """A coarse slab's error in time, over what is allowed."""
        if slab is None:
            return _STRIP_FAILED
        rule, size = self.schemes[0].rule, np.abs(slab.series).max(axis=1).min()
        in_state = np.abs(rule.last_term @ slab.series).max() / (size * self.error**_STRIP_STATE_POWER)
        in_flux = max(np.abs(slab.flux @ rule.fit[-1]).max() / 3, slab.residual)
        return max(
            in_state, in_flux / (_STRIP_FLUX_SHARE * self.error * max(self.peak, slab.flux.max())), 1e-30
        )

    def _advance(self) -> None:
        """Appends one step of both schemes, shortened until its error ratio is at most 1."""
        (coarse, fine), (last, last_fine) = self.schemes, self.steps[-1]
        stretch, power = self._stretch_after(last.end)
        goal, decay = self.problem.breakpoints[stretch], self._decay(last) if power == 1 else 0.0
        take = partial(SlabScheme.following, power=power, stretch=stretch, decay=decay)
        for attempt in range(min(_STRIP_REJECTIONS, self.attempts)):
            self.attempts -= 1
            left = goal - last.end
            end = goal if left < _STRIP_OVERSTEP * self.width else last.end + min(self.width, left / 2)
            error_ratio = self._error_ratio(slab := take(coarse, last, end))
            if error_ratio > 1 and power == 2 and attempt == 0:
                take = partial(SlabScheme.fitted, stretch=stretch)
                continue
            finer = take(fine, last_fine, end) if error_ratio <= 1 else None
            if slab and finer and power == 2:
                # Close to a kink, only the finer scheme shows how far off the coarser is.
                between = legendre_values(fine.rule.points[1:], len(coarse.rule.fit)) @ coarse.rule.fit
                difference = np.abs(slab.flux @ between.T - finer.flux).max()
                error_ratio = max(
                    error_ratio,
                    difference / (_STRIP_KINK_SHARE * self.error * max(self.peak, slab.flux.max())),
                )
            factor = _STRIP_SAFETY * error_ratio ** (-power / (len(coarse.rule.fit) - 2))
            factor = min(max(factor, _STRIP_SHRINK), _STRIP_GROWTH)
            self.width = max(
                (end - last.end) * factor, self.width if error_ratio <= 1 and end == goal else 0.0
            )
            if slab is None or error_ratio > 1:
                continue
            coarse.require_smooth(slab, stretch)
            size, truncation = np.abs(slab.series[-1]).max(), coarse.element.truncation_error(slab.series[-1])
            if finer is None or size < 1e-200 or truncation > _STRIP_SPACE_SLACK * self.error * size:
                raise NotAStrip
            self.steps.append([slab, finer])
            self.peak = max(self.peak, slab.flux.max())
            return
        raise NotAStrip

    def _pieces(self, which: int) -> list[Pieces]:
        slabs, fit = [step[which] for step in self.steps], self.schemes[which].rule.fit
        rows = np.array([np.zeros((2, len(fit))), *(slab.flux for slab in slabs[1:])]) @ fit.T
        edges = np.array([0.0, *(slab.end for slab in slabs)])
        powers = np.array([1.0, *(slab.power for slab in slabs[1:])])
        return [Pieces(edges, powers, rows[:, side]) for side in (0, 1)]

    def exits(self) -> tuple[ForwardExits, float]:
        """The exits, and an estimate of their error on the scale of tol."""
        problem = self.problem
        gains = forward_gains(problem, float(np.ptp(forward_reach(problem))))
        while (last := self.steps[-1][1]).end < problem.breakpoints[-1]:
            left = max(np.abs(last.series[-1]).sum(), np.abs(last.flux[:, -1]).max() / self.peak)
            if left * gains[self._stretch_after(last.end)[0]] < self.error / FORWARD_MARGIN:
                break
            self._advance()
        self.factors_decay, slabs = True, [step[1] for step in self.steps]
        peak, taken = max(slab.flux.max() for slab in slabs), np.zeros((len(problem.breakpoints), 2))
        coarse, fine = (ForwardExits(self._pieces(which), taken, peak) for which in (0, 1))
        # Both schemes leave out what exits during the opening, and may miss a kink alike.
        shared_error = max([np.abs(slabs[0].flux[:, -1]).max(), *(slab.residual for slab in slabs)]) / peak
        return fine, max(fine.difference(coarse)[0], shared_error) if peak > 0 else math.inf

    def survivors(self, t: float) -> list[Survivors]:
        """By the coarse and the fine scheme."""
        while self.steps[-1][0].end < t:
            self._advance()
        k = bisect_left(self.steps, t, key=lambda step: step[0].end)
        slabs: list = self.steps[k]
        if k == 0:
            slabs = self._opening(t)
        elif t < slabs[0].end:
            stretch, power = self._stretch_after(self.steps[k - 1][0].end)
            decay = (self.steps[k - 1][0].log_scale - slabs[0].log_scale) / (
                slabs[0].end - self.steps[k - 1][0].end
            )
            slabs = [
                scheme.following(last, t, 1, stretch, decay)
                if power == 1
                else scheme.fitted(last, t, stretch)
                for scheme, last in zip(self.schemes, self.steps[k - 1])
            ]
        if any(slab is None for slab in slabs):
            raise NotAStrip
        return [Survivors(slab.ends, self._window(slab).density, slab.log_scale) for slab in slabs]


def solve_strip(problem: ForwardProblem, tol: float) -> tuple[StripMarch, ForwardExits, float] | None:
    """The march, its exits and their error; or None if this method does not reach tol."""
    is_strip = np.isfinite(forward_levels(problem, 0.0, 0)).all() and problem.kinks.max() < JUMP
    if not is_strip or problem.start[0] < problem.start[1]:
        return None
    error, has_kinks = min(tol, FORWARD_LOOSEST), problem.kinks[:-1].any()
    efforts = [(error, 0.0), (error / _STRIP_RETRY, 0.0)]
    if has_kinks:
        efforts = [(error, for_kinks) for for_kinks in _STRIP_KINK_DEGREES]
    for effort in efforts:
        try:
            march = StripMarch(problem, *effort)
            exits, estimate = march.exits()
        except NotAStrip:
            if has_kinks:
                continue
            break
        if estimate <= tol:
            return march, exits, estimate
    return None
