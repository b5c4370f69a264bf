"""Marches the forward equation at one resolution, adapting the mesh and the step as it goes."""

from dataclasses import dataclass

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.generic._kolmogorov_elements import Density, from_atoms, scheme_of
from symgen.generic._kolmogorov_problem import OUTWARD, Problem
from symgen.generic._kolmogorov_window import Shorten, Window, motion, place
from symgen.runtime.results._pieces import Array, legendre_values

_WARM_UP_STEPS = 6
_MAX_ELEMENTS = 400
_WORK, _WORK_PER_KNOT = 7e8, 5e7  # after each knot of an input, the steps start short again
_ROUGH = "the density or a formula varies too fast"


@dataclass
class Budget:
    """Work is counted, not timed, so that the outcome is the same on every machine."""

    left: float

    @classmethod
    def for_problem(cls, problem: Problem) -> "Budget":
        return cls(_WORK + _WORK_PER_KNOT * problem.knot_count)


class March:
    """`peak` is the density that errors are measured against, until a higher one is met."""

    def __init__(self, problem: Problem, accuracy: float, order: int, peak: float, budget: Budget) -> None:
        self.problem, self.accuracy, self.peak, self.budget = problem, accuracy, peak, budget
        self.scheme = scheme_of(order + 3, order)
        # The Galerkin and Radau methods both make errors far below the last terms of their series.
        self.in_space, self.in_time = accuracy**0.65, accuracy**0.45
        self.now, self.stretch = 0.0, (0.0, problem.breaks[0])
        self.settled, self.leaked, self.ideal = 0.0, 0.0, np.inf
        # What last stopped a trial step, and that step's end: the real cause if the march stalls before then.
        self.flaw: tuple[str | ModelError, float] = (_ROUGH, 0.0)
        self.edges = [0.0]
        self.series: list[Array] = []

    def run(self) -> None:
        problem = self.problem
        h = self._warm_up()
        for stop in problem.breaks:
            if fresh := stop > problem.breaks[0]:
                problem.check_continuous(self.now)
                self.stretch = (self.now, stop)
                h = max(min(h, stop - self.now) * self.accuracy**0.75, 256 * np.spacing(stop))
                self.settled = self.now + 100 * h
                self._grade_ends(h)
            while self.now < stop:
                h, fresh = self._advance(h, fresh), False
                problem.check_strip(self.now)
                remoteness = problem.remoteness(self.density.edges)
                live = np.abs(self.density.masses) @ np.exp(-np.minimum(remoteness[1:], remoteness[:-1]))
                if live < 1e-3 * self.accuracy * min(1, self.peak * h):
                    return

    def _times(self, h: float) -> Array:
        """The stages' times, kept clear of the breaks so that the right case of each formula is taken."""
        first, last = self.stretch
        return np.clip(self.now + h * self.scheme.nodes, first * (1 + 1.5e-14), last * (1 - 1e-15))

    def _warm_up(self) -> float:
        """A few steps, too short for any exit, turn the starting law into a smooth density."""
        problem, (low, high) = self.problem, self.problem.start
        h = problem.breaks[0] * 1e-2
        for _ in range(400):
            times, h = h * np.geomspace(1e-3, 1, 12), h / 2
            noise = problem.variance(np.linspace(low, high, 5), times[:, None])
            reach = 12 * np.sqrt(noise.max() * times[-1])
            around = np.array([[low - reach, low, low + reach], [high - reach, high, high + reach]])
            drift, variance = (f(around, times[:, None, None]) for f in (problem.drift, problem.variance))
            limits = [
                problem.levels[e](0, times) if e in problem.levels else problem.walls[e] for e in (0, 1)
            ]
            clear = min(np.min(low - limits[0]), np.min(limits[1] - high)) > 2 * reach
            even = (np.ptp(variance, axis=2) <= 0.5 * variance[..., 1]).all()
            slow = np.abs(drift).max() * times[-1] < reach / 12
            if reach > 0 and clear and even and slow and not self._misses_pulse(times[-1], 1e-4):
                break
        else:
            if not reach > 0:
                raise ModelError(f"x0: there is no noise at the start, x = {problem.x0:g}. Give some.")
            raise self._refusal("the drift or the noise is too singular at the start")
        # Each resolution starts differently, so that comparing them tests the start too.
        shrink = 0.5 ** (self.scheme.stages / 2)
        h = times[-1] * shrink / _WARM_UP_STEPS
        noise = problem.variance([[low], [high]], h * (np.arange(_WARM_UP_STEPS) + 0.5))
        reach = 12 * np.sqrt(h * noise.sum(axis=1).max())
        outer = reach * np.array([0.2, 0.4, 0.65, 1])
        inner = reach * 0.2 * 2.0 ** np.arange(80)
        inner = np.append(0, inner[inner < (high - low) / 2.5])
        edges = np.concatenate((low - outer, low + inner, high - inner, high + outer))
        edges = np.union1d(edges, problem.pins[(problem.pins > low - reach) & (problem.pins < high + reach)])
        self.density = from_atoms(edges, *problem.atoms(edges), self.scheme.modes)
        still = np.zeros((2, self.scheme.stages))
        for _ in range(_WARM_UP_STEPS):
            try:
                series = self._solve(Window(edges, ["mirror", "mirror"], still, still), h)[0]
            except Shorten as failure:
                raise self._refusal(failure.reason) from None
            self.density, self.now = Density(edges, series[..., -1]), self.now + h
        self.edges.append(self.now)
        self.series.append(still)
        return self.now / 2

    def _refusal(self, reason: str | ModelError) -> Exception:
        if reason == _ROUGH and self.now < self.flaw[1]:
            reason = self.flaw[0]
        if isinstance(reason, ModelError):
            return reason
        return AccuracyError(f"the Kolmogorov solver stopped at {self.problem.when(self.now)}: {reason}.")

    def _solve(self, window: Window, h: float) -> tuple[Array, Array, Array]:
        problem, scheme, times = self.problem, self.scheme, self._times(h)[:, None]
        self.budget.left -= (len(window.edges) + 6) * (scheme.modes * scheme.stages) ** 2
        if self.budget.left < 0 or len(window.edges) > _MAX_ELEMENTS:
            raise self._refusal("it reached its limit of work. Raise tol or shorten the horizon")
        widths, places, speeds = motion(problem, window, scheme.points)
        variance = problem.variance(places, times)
        carry = problem.drift(places, times) - speeds - problem.variance_slope(places, times) / 2
        if (bad := ~np.isfinite(carry + variance) | (variance <= 0)).any():
            where = f"x = {places[bad][0]:g}, {problem.when(self.now)}"
            raise Shorten(
                ModelError(f"the noise vanishes or a formula is undefined inside the strip, at {where}.")
            )
        absorbing = [kind != "mirror" for kind in window.kinds]
        series, outflow = scheme.step(
            self.density.on(window.edges), widths, h * carry, h * variance / 2, absorbing
        )
        if not np.isfinite(series).all():
            raise Shorten("the density overflows")
        return series, outflow, widths

    def _stakes(self, edges: Array) -> tuple[Array, Array]:
        """For each element, the mass that could rival the peak density, and the weight of its errors."""
        problem, middles = self.problem, (edges[1:] + edges[:-1]) / 2
        variance = problem.variance(middles, self.now)
        floor, weight = np.ones_like(middles), np.ones_like(middles)
        for end, inner in enumerate((edges[1:], edges[:-1])):
            distance = np.abs(inner - problem.walls[end])
            if end in problem.levels:
                gap = np.abs(inner - problem.levels[end](0, self.now))
                closing = problem.drift(middles, self.now) - problem.speeds[end](0, self.now)
                delay = gap / (variance / gap + np.abs(closing))
                floor = np.fmin(floor, self.peak * np.minimum(delay, problem.span))
            elif problem.reflects(end, self.now):
                # The density may be singular at the wall, but the chance of an exit is smooth there.
                weight = (distance / distance.max()) ** 2
            elif np.isfinite(problem.walls[end]):
                # The chance of coming back from near the wall, by the scale function.
                pull = -2 * OUTWARD[end] * problem.drift(middles, self.now) * distance / variance
                weight = np.fmin(distance / abs(problem.x0 - problem.walls[end]), 1) ** np.clip(
                    1 - pull, 0, 1
                )
        if len(problem.levels) == 1:
            # Mass nearer to the only boundary leaves first, and sets the scale for what is behind it.
            below = np.append(0, np.cumsum(self.density.masses))
            above = np.append(np.cumsum(self.density.masses[::-1])[::-1], 0)
            ahead = (edges[:-1], below) if 0 in problem.levels else (edges[1:], above)
            floor = floor * np.exp(np.minimum(problem.remoteness(ahead[0]), 400))
            floor = np.maximum(floor, 0.01 * np.interp(ahead[0], self.density.edges, ahead[1]))
        age = self.now / self.edges[1]
        # No path that matters is far out in the tails yet, where the warm-up has left its ripples.
        return np.maximum(floor, np.exp(-0.5 * age) / age**3), weight

    def _allowed(self, edges: Array) -> Array:
        """The relative size that each element's last terms may have.

        Errors show in full next to a boundary, and next to a place where a formula may be singular.
        """
        rough, widths = np.append(self.problem.pins, self.problem.walls), np.diff(edges)
        strict = (np.abs(np.subtract.outer(rough, edges[:-1] + widths / 2)) < 0.7 * widths).any(axis=0)
        strict[[-end for end in self.problem.levels]] = True
        return np.where(strict, self.accuracy**0.95, self.in_space)

    def _grade_ends(self, h: float) -> None:
        """A kink in time starts a thin layer at each boundary."""
        edges = self.density.edges
        for end in self.problem.levels:
            layer = np.sqrt(h * self.problem.variance(edges[-end], self.now + h)) * 3.0 ** np.arange(40)
            edges = np.union1d(edges, edges[-end] - OUTWARD[end] * layer[layer < np.diff(edges)[-end] / 2])
        self.density = self.density.on(edges)

    def _core(self, h: float, merge: bool) -> Array:
        """The edges to keep: neighbours merge where they can, and the empty ends are dropped."""
        density, edges = self.density, self.density.edges
        widths, masses = np.diff(edges), np.abs(density.masses)
        floor, weight = self._stakes(edges)
        turnover = h * self.problem.variance(edges[:-1] + widths / 2, self.now) / widths**2
        held = masses * np.fmax(turnover, 1) * weight > 1e-3 * self.accuracy * floor
        kept = np.flatnonzero(held) if held.any() else np.array([0, len(held) - 1])
        optional = np.arange(kept[0] + 1 + len(self.edges) % 2, kept[-1] + 1, 2)
        optional = optional[~np.isin(edges[optional], self.problem.pins) & merge]
        for end in self.problem.levels:
            # Elements stay graded towards a boundary, or a growing layer would enter a wide one unseen.
            near, far = (np.abs(edges[optional + way * OUTWARD[end]] - edges[-end]) for way in (1, -1))
            optional = optional[(near == 0) | (far < 4.5 * near)]
        # The loss is measured on the finer mesh: a thin layer hardly shows in the series of a wide element.
        merged = density.on(np.delete(edges, optional)).on(edges)
        loss = np.abs(merged.series - density.series).max(axis=1) * widths
        fine = loss < np.minimum(0.005 * self._allowed(edges) * (masses + floor) / weight, 1e-2 * masses)
        core = np.setdiff1d(
            edges[kept[0] : kept[-1] + 2], edges[optional[fine[optional - 1] & fine[optional]]]
        )
        return core if len(core) > 3 else np.union1d(core, (core[1:] + core[:-1]) / 2)

    def _misses_pulse(self, h: float, slack: float) -> bool:
        """Whether a formula does something between the stages of a step that they do not show."""
        problem = self.problem
        first, last = np.searchsorted(problem.times, [self.now * (1 + 1e-13), (self.now + h) * (1 - 1e-13)])
        if not problem.signals or last <= first:
            return False
        seen = problem.signals_at(self._times(h))
        between = legendre_values((problem.times[first:last] - self.now) / h, self.scheme.stages)
        misfit = np.abs(between @ (self.scheme.to_series @ seen) - problem.table[first:last])
        return bool((misfit > 1e-3 * np.ptp(seen, axis=0) + slack * problem.sizes).any())

    def _advance(self, h: float, fresh: bool) -> float:
        """Takes one step, of h or less, and proposes the next."""
        core, stop = self._core(h, merge=not fresh), self.stretch[1]
        self.last_ripple, self.last_leak, proposed = np.inf, np.inf, h
        for _ in range(200):
            # Equal parts, so that no sliver is left before the stop.
            parts = np.ceil((stop - self.now) / h / 1.05)
            end = stop if parts <= 1 else self.now + (stop - self.now) / parts
            h = end - self.now
            try:
                if not fresh and self._misses_pulse(h, 1e-12 * np.sqrt(self.problem.span / h)):
                    raise Shorten(_ROUGH)
                window = place(self.problem, self.scheme, core, self.now, self._times(h), h)
                growth = self._attempt(window, end, fresh)
                return h * growth if growth < np.inf else 1.5 * proposed
            except Shorten as failure:
                if failure.reason != _ROUGH:
                    self.flaw = (failure.reason, end)
                h, reason = h * failure.factor, failure.reason
                if h < 32 * np.spacing(self.now):
                    break
        raise self._refusal(reason)

    def _attempt(self, window: Window, end: float, fresh: bool) -> float:
        """Refines the mesh until it holds the step, records it, and returns how much the next may grow.

        Infinity means that shortening this step was of no use.
        """
        scheme, h = self.scheme, end - self.now
        exits = np.array([kind == "boundary" for kind in window.kinds])
        for _ in range(12):
            series, outflow, widths = self._solve(window, h)
            edges = window.edges
            floor, weight = self._stakes(edges)
            scale = (np.abs(series[:, 0] * widths).max(axis=1) + floor) / weight
            masses = series * widths[:, None]
            in_space = np.abs(masses[:, -2:]).sum(axis=1).max(axis=1) / scale / self._allowed(edges)
            in_time = (np.abs(masses[:, :4] @ scheme.to_series[-1]).sum(axis=1) / scale).max() / self.in_time
            if in_time > 30 and not fresh and in_time * self.in_time > in_space.max() * self.in_space:
                raise Shorten(_ROUGH, max(0.1, 0.8 * in_time ** (-1 / scheme.stages)))
            if in_space.max() <= 1:
                break
            cuts = ((edges[1:] + edges[:-1]) / 2)[in_space > 0.3]
            layers = [edges[-k] - OUTWARD[k] * np.diff(edges)[-k] / 6 for k in (0, 1) if in_space[-k] > 100]
            window = Window(np.union1d(edges, [*cuts, *layers]), window.kinds, window.shifts, window.speeds)
        else:
            raise Shorten("the density has a layer too thin to resolve", 0.25)

        leaks = np.abs(outflow @ scheme.integral[-1]) * weight[[0, -1]] / floor[[0, -1]]
        leak = leaks[np.equal(window.kinds, "open")].sum()
        if 0.03 * self.accuracy < leak < 0.7 * self.last_leak or leak > 10 * self.accuracy:
            self.last_leak = leak
            raise Shorten("mass escapes to infinity, or past the end of the state space")
        flux = outflow * exits[:, None] / h
        peak, flux_series = max(self.peak, flux.max()), flux @ scheme.to_series.T
        last, previous = np.abs(flux_series[:, -1]).max(), np.abs(flux_series[:, -2]).max()
        in_flux = max(last, 0.1 * previous) / (5 * self.accuracy * peak)
        # A ripple that a shorter step did not reduce comes from the mesh; the second resolution judges it.
        rippled = in_flux > max(0.7 * self.last_ripple, 1)
        if rippled or self.now < self.settled:
            in_flux = min(in_flux, 0.01)
        excess = 1e-9 if fresh else max(in_time, in_flux, 1e-9)
        ideal = 0.85 * h * excess ** (-1 / (scheme.stages - 1))
        if excess > 1:
            self.last_ripple = in_flux if in_flux > 1 else np.inf
            raise Shorten(_ROUGH, np.clip(ideal / h, 0.1, 0.7))
        # Time scales grow steadily after a start or a kink, so the trend is carried forward.
        growth, self.ideal = min(ideal / h * np.clip(ideal / self.ideal, 1, 1.6), 3), ideal

        ends = edges[[0, -1]] + window.shifts[:, -1]
        moved = (
            np.append(ends[0], ends[0] + np.cumsum(widths[:, -1])) if window.shifts.any() else edges.copy()
        )
        pinned = np.isin(edges, self.problem.pins)
        moved[pinned], moved[-1] = edges[pinned], ends[1]
        self.density = Density(moved, masses[..., -1] / np.diff(moved)[:, None])
        self.now, self.peak, self.leaked = end, peak, self.leaked + leak
        self.edges.append(end)
        self.series.append(flux_series)
        return np.inf if rippled else growth
