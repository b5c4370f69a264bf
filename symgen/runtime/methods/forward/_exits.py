"""One pass from the start to the horizon, which collects what leaves through the boundaries."""

from typing import NamedTuple

import numpy as np

from symgen.runtime.methods.forward._jumps import forward_gains
from symgen.runtime.methods.forward._march import ForwardMarch
from symgen.runtime.methods.forward._problem import ForwardProblem, forward_coefficients, forward_reach
from symgen.runtime.methods.forward._start import forward_quiet_time
from symgen.runtime.methods.forward._step import GalerkinStep
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.numerics._polynomials import legendre_values
from symgen.runtime.numerics._types import Array

_ONSET_TERMS = 5  # of the series in the square root of time that follows a kink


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
            own = a(times)
            in_density = np.abs(own - b(times)) / np.maximum(own, self.peak)
            differences = differences + np.maximum(in_density, np.abs(a.integral(times) - b.integral(times)))
        return float(np.max(differences)), float(times[np.argmax(differences)])


class ExitMarch(ForwardMarch):
    """Takes the exits to have about this `mass` and `peak` density."""

    drops_runaways = True

    def __init__(self, problem: ForwardProblem, error: float, mass: float, peak: float, work: float) -> None:
        quiet = forward_quiet_time(problem)
        self.mass, self.highest = mass, 0.0
        self.gains = forward_gains(problem, float(np.ptp(forward_reach(problem))) or np.inf)
        super().__init__(problem, error, quiet, self._floor(peak, quiet, 0), peak, work)
        self.edges, self.rows = [0.0, self.t], [np.zeros((2, len(self.rule.fit)))]
        self.onsets: dict[int, Array] = {}  # pieces that follow a kink -> whether each side is singular
        self.falling = np.zeros(2, dtype=bool)  # from the infinite density after an inward jump

    def exits(self) -> ForwardExits:
        problem, taken = self.problem, np.zeros((len(self.problem.breakpoints), 2))
        for k, edge in enumerate(problem.breakpoints):
            if k and problem.kinks[k - 1]:
                self._cross_kink(edge)
            while self.t < edge and self._survives():
                self._try_towards(edge)
            if self.t < edge:
                break
            taken[k], goes_on = self._pass_breakpoint()
            if not goes_on:
                break
        rows, powers, singular = (
            np.array(self.rows),
            np.ones(len(self.rows)),
            np.zeros((2, len(self.rows)), bool),
        )
        for piece, flags in self.onsets.items():
            powers[piece], singular[:, piece] = 2.0, flags
        densities = [
            Pieces(np.array(self.edges), powers, rows[:, side], singular[side] if singular.any() else None)
            for side in (int(sign > 0) for sign in problem.signs)
        ]
        mean = sum(density.total for density in densities) / problem.breakpoints[-1]
        return ForwardExits(densities, taken, max(self.highest, mean / 2, 1e-300))

    def _floor(self, peak: float, time: float, stretch: int) -> float:
        """A misplaced mass changes the flux over about that time, or faster in a pulse that is to come."""
        return min(self.mass, peak * time / self.gains[stretch])

    def _near_wall(self, side: int, unit: float) -> Array:
        near = self.window.distances(side) < 1e-3 * unit
        near[-side] = True
        return near

    def _survives(self) -> bool:
        left = self.window.shares @ np.abs(self.window.series).sum(axis=1)
        return bool(max(left / self.floor, np.abs(self.flux).max() / self.peak) > self.error / 100)

    def _record(self, step: GalerkinStep, flux: Array, mass: Array, diffusion_time: float) -> None:
        self.edges.append(self.t)
        self.rows.append(flux @ self.rule.fit.T)
        self.falling = self.falling & (flux[:, -1] < flux[:, 0])
        self.highest = max(self.highest, flux[~self.falling].max(initial=0.0))
        self.peak = max(self.peak, self.highest)
        self.floor = self._floor(self.peak, max(self.quiet, min(diffusion_time, self.t)), self.stretch)

    def _cross_kink(self, edge: float) -> None:
        """Adds one piece in the square root of time, fitted to the ends of doubling steps."""
        begin, count, window = self.t, len(self.edges), self.window
        singular = (self.jumps > 0) & window.attached
        after, before = (
            forward_coefficients(self.problem, begin, window.ends, self.problem.branch(stretch))[1]
            for stretch in (self.stretch, self.stretch - 1)
        )
        # The density's slope at a boundary is continuous in time, so the flux jumps as the variance does.
        first = self.flux * np.nan_to_num(after / before) * (self.jumps == 0)
        # A density p that meets a boundary leaves at the rate p sqrt(variance / (2 pi lag)).
        bursts = window.series[[0, -1], [0, 1]] / np.ptp(window.ends) * np.sqrt(after / (2 * np.pi))
        falling = self.falling | singular
        saved = (self.t, window, self.motion, self.floor, self.peak, self.highest)
        span = min(self.width * self.error**0.4, edge - begin)
        while True:
            self.falling = np.ones(2, dtype=bool)  # the first steps are too rough to set a peak
            lags, fluxes = self._leave_kink(span, edge)
            v = np.sqrt(np.r_[0.0, lags[-_ONSET_TERMS - 1 :]] / lags[-1])
            factors = np.where(singular, v[:, None], 1.0)
            samples = np.vstack((first, fluxes[-_ONSET_TERMS - 1 :])) * factors
            samples[0, singular] = bursts[singular] / np.sqrt(lags[-1])
            basis = legendre_values(v, _ONSET_TERMS)
            # The first value is known, and a singular piece magnifies any miss of it without bound.
            rest = np.linalg.lstsq((basis - basis[0])[1:, 1:], samples[1:] - samples[0])[0]
            row = np.vstack((samples[0] - basis[0, 1:] @ rest, rest))
            sizes = np.maximum(saved[4] * factors, np.abs(samples))
            error = 3 * (np.abs(basis @ row - samples) / sizes)[1:].max() / self.error
            if error <= 1:
                break
            span *= min(0.5 / error**0.4, 0.25)
            if not span > 1e5 * np.spacing(begin):
                self._refuse("the density changes too fast after the jump or kink there")
            self.t, self.window, self.motion, self.floor, self.peak, self.highest = saved
        self.falling, self.highest = falling, max(saved[5], samples[:, ~falling].max(initial=0.0))
        self.peak = max(saved[4], self.highest)
        self.edges[count:], self.onsets[count - 1] = [self.t], singular
        self.rows[count - 1 :] = [np.pad(row.T, ((0, 0), (0, len(self.rule.fit) - _ONSET_TERMS)))]
