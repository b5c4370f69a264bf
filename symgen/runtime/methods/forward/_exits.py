"""One pass from the start to the horizon, which collects what leaves through the boundaries."""

from typing import NamedTuple

import numpy as np

from symgen.runtime.methods.forward._jumps import forward_gains
from symgen.runtime.methods.forward._march import FORWARD_SHORTEST_SPAN, ForwardMarch
from symgen.runtime.methods.forward._problem import (
    FORWARD_MARGIN,
    ForwardProblem,
    forward_coefficients,
    forward_reach,
)
from symgen.runtime.methods.forward._start import forward_time_scale
from symgen.runtime.methods.forward._step import GalerkinStep
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.numerics._polynomials import legendre_values
from symgen.runtime.numerics._types import Array

_ONSET_TERMS = 5  # of the series in the square root of time that follows a kink
_ONSET_POWER = 2 / _ONSET_TERMS  # that series' error goes like span**(1 / this)
_ONSET_SAFETY = 3  # a margin, since the residuals of a fit understate its error
_EXIT_WALL_ZONE = 1e-3  # of the problem's scale: the exits depend only on the mass this near to a wall


class ForwardExits(NamedTuple):
    densities: list[Pieces]  # in the order of the problem's signs
    taken: Array  # [breakpoint, lower or upper]: the mass that a jump takes
    peak: float  # the highest density, leaving out each fall from infinity after an inward jump

    def probe_times(self) -> Array:
        edges, powers = self.densities[0].edges, self.densities[0].powers
        v = (1 - np.cos(np.linspace(0.0, np.pi, 25))) / 2
        times = edges[:-1, None] + np.diff(edges)[:, None] * v ** powers[:, None]
        return np.clip(times, np.nextafter(edges[:-1, None], np.inf), edges[1:, None]).ravel()

    def difference(self, other: "ForwardExits") -> tuple[float, float]:
        """The largest difference on the scale of tol, and its time."""
        times = np.concatenate((self.probe_times(), other.probe_times()))
        differences = np.abs(self.taken - other.taken).sum()
        for a, b in zip(self.densities, other.densities):
            values = a(times)
            in_density = np.abs(values - b(times)) / np.maximum(values, self.peak)
            differences = differences + np.maximum(in_density, np.abs(a.integral(times) - b.integral(times)))
        return float(np.max(differences)), float(times[np.argmax(differences)])


class ExitMarch(ForwardMarch):
    """`mass` and `peak` are guesses of the probability of an exit and of its highest density."""

    drops_runaways = True

    def __init__(self, problem: ForwardProblem, error: float, mass: float, peak: float, work: float) -> None:
        time_scale = forward_time_scale(problem)
        self.mass, self.highest = mass, 0.0
        self.gains = forward_gains(problem, float(np.ptp(forward_reach(problem))) or np.inf)
        super().__init__(problem, error, time_scale, self._floor(peak, time_scale, 0), peak, work)
        self.edges, self.rows = [0.0, self.t], [np.zeros((2, len(self.rule.fit)))]
        self.onsets: dict[int, Array] = {}  # pieces that follow a kink -> whether each side is singular
        self.falling = np.zeros(2, dtype=bool)  # from the infinite density after an inward jump

    def exits(self) -> ForwardExits:
        problem, taken = self.problem, np.zeros((len(self.problem.breakpoints), 2))
        for k, goal in enumerate(problem.breakpoints):
            if k and problem.kinks[k - 1]:
                self._cross_kink(goal)
            while self.t < goal and self._survives():
                self._try_towards(goal)
            if self.t < goal:
                break
            taken[k], goes_on = self._pass_breakpoint()
            if not goes_on:
                break
        rows = np.array(self.rows)
        powers, singular = np.ones(len(rows)), np.zeros((2, len(rows)), bool)
        for piece, flags in self.onsets.items():
            powers[piece], singular[:, piece] = 2.0, flags
        densities = [
            Pieces(np.array(self.edges), powers, rows[:, side], singular[side] if singular.any() else None)
            for side in (int(sign > 0) for sign in problem.signs)
        ]
        mean = sum(density.total for density in densities) / problem.breakpoints[-1]
        return ForwardExits(densities, taken, max(self.highest, mean / 2, 1e-300))

    def _floor(self, peak: float, time: float, stretch: int) -> float:
        """A mass m changes the flux by about gain * m / time. This is the mass that makes that `peak`."""
        return min(self.mass, peak * time / self.gains[stretch])

    def _near_wall(self, side: int, unit: float) -> Array:
        near = self.window.distances(side) < _EXIT_WALL_ZONE * unit
        near[-side] = True
        return near

    def _survives(self) -> bool:
        left = self.window.shares @ np.abs(self.window.series).sum(axis=1)
        return bool(max(left / self.floor, np.abs(self.flux).max() / self.peak) > self.error / FORWARD_MARGIN)

    def _record(self, step: GalerkinStep, flux: Array, mass: Array, diffusion_time: float) -> None:
        self.edges.append(self.t)
        self.rows.append(flux @ self.rule.fit.T)
        self.falling = self.falling & (flux[:, -1] < flux[:, 0])
        self.highest = max(self.highest, flux[~self.falling].max(initial=0.0))
        self.peak = max(self.peak, self.highest)
        self.floor = self._floor(self.peak, max(self.time_scale, min(diffusion_time, self.t)), self.stretch)

    def _cross_kink(self, goal: float) -> None:
        """Adds one piece, a series in v = sqrt(lag / span) fitted by least squares to doubling steps.

        After an inward jump the flux is singular, and the series is that of v times the flux.
        """
        begin, count, window = self.t, len(self.edges), self.window
        singular = (self.jumps > 0) & window.attached
        after, before = (
            forward_coefficients(self.problem, begin, window.ends, self.problem.branch(stretch))[1]
            for stretch in (self.stretch, self.stretch - 1)
        )
        # The density's slope at a boundary is continuous in time, so the flux jumps as the variance does.
        first = self.flux * np.nan_to_num(after / before) * (self.jumps == 0)
        # A density p that meets a boundary leaves at the rate p sqrt(variance / (2 pi lag)).
        strengths = window.series[[0, -1], [0, 1]] / np.ptp(window.ends) * np.sqrt(after / (2 * np.pi))
        falling = self.falling | singular
        peak, highest = self.peak, self.highest
        saved = (self.t, window, self.motion, self.floor, peak, highest)
        span = min(self.width * self.error**_ONSET_POWER, goal - begin)
        while True:
            self.falling = np.ones(2, dtype=bool)  # the first steps are too inaccurate to set a peak
            lags, fluxes = self._leave_kink(span, goal)
            v = np.sqrt(np.r_[0.0, lags[-_ONSET_TERMS - 1 :]] / lags[-1])
            factors = np.where(singular, v[:, None], 1.0)
            samples = np.vstack((first, fluxes[-_ONSET_TERMS - 1 :])) * factors
            samples[0, singular] = strengths[singular] / np.sqrt(lags[-1])
            basis = legendre_values(v, _ONSET_TERMS)
            # The first value is imposed, since dividing by v would magnify its residual without bound.
            rest = np.linalg.lstsq((basis - basis[0])[1:, 1:], samples[1:] - samples[0])[0]
            row = np.vstack((samples[0] - basis[0, 1:] @ rest, rest))
            sizes = np.maximum(peak * factors, np.abs(samples))
            error_ratio = _ONSET_SAFETY * (np.abs(basis @ row - samples) / sizes)[1:].max() / self.error
            if error_ratio <= 1:
                break
            span *= min(0.5 / error_ratio**_ONSET_POWER, 0.25)
            if not span > FORWARD_SHORTEST_SPAN * np.spacing(begin):
                self._refuse("the density changes too fast after the jump or kink there")
            self.t, self.window, self.motion, self.floor, self.peak, self.highest = saved
        self.falling, self.highest = falling, max(highest, samples[:, ~falling].max(initial=0.0))
        self.peak = max(peak, self.highest)
        self.edges[count:], self.onsets[count - 1] = [self.t], singular
        self.rows[count - 1 :] = [np.pad(row.T, ((0, 0), (0, len(self.rule.fit) - _ONSET_TERMS)))]
