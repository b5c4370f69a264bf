"""Marches the forward equation at one resolution, adapting the mesh and the step as it goes.

Four error estimates control a step: the last Legendre coefficients of the density in space and in time, those
of the exit densities, and the mass lost through open ends. They are heuristic, as are the factors in them.
What vouches for the result is the comparison of two resolutions in `_kolmogorov.py`.
"""

from dataclasses import dataclass

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.generic._formulas import strictly_between
from symgen.generic._kolmogorov_elements import Density, from_point_masses, scheme_of
from symgen.generic._kolmogorov_mesh import End, MovingMesh, StepRejected, mesh_for_step, motion
from symgen.generic._kolmogorov_problem import OUTWARD, Problem
from symgen.runtime.numerics._polynomials import legendre_values
from symgen.runtime.numerics._types import Array

_WARM_UP_STEPS = 6  # Radau IIA is L-stable, so a few steps damp the high modes of a point mass
_WARM_UP_DEVIATIONS = 12  # the first mesh's reach; a Gaussian is exp(-72) of its peak there
_NEGLIGIBLE = 1e-3  # the share of the local tolerance below which mass is dropped
# The error of a step is far below the last terms of its series, since Galerkin's method superconverges at
# the edges, and Radau's at the step's end. So those terms need only be below these powers of the tolerance.
_SPACE_POWER, _TIME_POWER = 0.65, 0.45
_STRICT_POWER = 0.95  # in place of _SPACE_POWER, for an element that may hold a layer or a singularity
_SAFETY, _MAX_GROWTH = 0.85, 3  # of the step-size controller
# Limits on work. A step costs (edges + 6) times the square of the unknowns in one element.
_WORK, _WORK_PER_KNOT = 7e8, 5e7  # after each knot of an input, the steps start short again
_MAX_ELEMENTS = 400
_MAX_HALVINGS = 400  # of the warm-up's length
_MAX_REJECTIONS = 200  # of one step
_MAX_REFINEMENTS = 12  # of the mesh, within one attempt at a step
_UNRESOLVED = "the density or a formula varies too fast"


@dataclass
class Budget:
    """Work is counted, not timed, so that the outcome is the same on every machine."""

    left: float

    @classmethod
    def for_problem(cls, problem: Problem) -> "Budget":
        return cls(_WORK + _WORK_PER_KNOT * problem.knot_count)


class March:
    """`run` fills `edges`, the ends of the steps, and `series`, each step's exit densities [end, degree].

    `accuracy` is the local tolerance, and `order` the number of Radau stages. Errors are relative to the exit
    density `peak`, until a higher one is met.
    """

    def __init__(self, problem: Problem, accuracy: float, order: int, peak: float, budget: Budget) -> None:
        self.problem, self.accuracy, self.peak, self.budget = problem, accuracy, peak, budget
        self.scheme = scheme_of(order + 3, order)
        self.space_tol, self.time_tol = accuracy**_SPACE_POWER, accuracy**_TIME_POWER
        self.now, self.segment = 0.0, (0.0, problem.time_breaks[0])
        self.transient_end, self.leaked, self.ideal_step = 0.0, 0.0, np.inf
        # Why a step was last rejected, and its end. If the march stalls before then, that is the cause.
        self.last_failure: tuple[str | ModelError, float] = (_UNRESOLVED, 0.0)
        self.edges = [0.0]
        self.series: list[Array] = []

    def run(self) -> None:
        """Up to the horizon, or until the mass that can still reach a boundary is negligible."""
        problem = self.problem
        h = self._warm_up()
        for next_break in problem.time_breaks:
            if is_restart := next_break > problem.time_breaks[0]:
                problem.check_continuous(self.now)
                self.segment = (self.now, next_break)
                # The solution is not smooth at a breakpoint, so the first step after one is not error-tested.
                # It is made so short that its error cannot matter.
                h = max(min(h, next_break - self.now) * self.accuracy**0.75, 256 * np.spacing(next_break))
                self.transient_end = self.now + 100 * h
                self._grade_ends(h)
            while self.now < next_break:
                h, is_restart = self._advance(h, is_restart), False
                problem.check_strip(self.now)
                exponent = problem.return_exponent(self.density.edges)
                live = np.abs(self.density.masses) @ np.exp(-np.minimum(exponent[1:], exponent[:-1]))
                if live < _NEGLIGIBLE * self.accuracy * min(1, self.peak * h):
                    return

    def _times(self, h: float) -> Array:
        """The stages' times, kept inside the segment so that each formula takes the right case."""
        first, last = self.segment
        return np.clip(self.now + h * self.scheme.nodes, first * (1 + 1.5e-14), last * (1 - 1e-15))

    def _warm_up(self) -> float:
        """Smooths the starting law by a few steps that are too short for any exit. Returns the next step.

        Their length is halved until the process is nearly a Brownian motion: clear of the boundaries, with a
        nearly constant variance, and with a drift that moves it by less than one standard deviation.
        """
        problem, (low, high) = self.problem, self.problem.start
        h = problem.time_breaks[0] * 1e-2
        for _ in range(_MAX_HALVINGS):
            times, h = h * np.geomspace(1e-3, 1, 12), h / 2
            noise = problem.variance(np.linspace(low, high, 5), times[:, None])
            reach = _WARM_UP_DEVIATIONS * np.sqrt(noise.max() * times[-1])
            around = np.array([[low - reach, low, low + reach], [high - reach, high, high + reach]])
            drift, variance = (f(around, times[:, None, None]) for f in (problem.drift, problem.variance))
            limits = [
                problem.levels[e](0, times) if e in problem.levels else problem.walls[e] for e in (0, 1)
            ]
            clear = min(np.min(low - limits[0]), np.min(limits[1] - high)) > 2 * reach
            even = (np.ptp(variance, axis=2) <= 0.5 * variance[..., 1]).all()
            slow = np.abs(drift).max() * times[-1] < reach / _WARM_UP_DEVIATIONS
            if reach > 0 and clear and even and slow and not self._skips_pulse(times[-1], 1e-4):
                break
        else:
            if not reach > 0:
                raise ModelError(f"x0: there is no noise at the start, x = {problem.x0:g}. Give some.")
            raise self._refusal("the drift or the noise is too singular at the start")
        # Each resolution starts differently, so that comparing them tests the start too.
        shrink = 0.5 ** (self.scheme.stages / 2)
        h = times[-1] * shrink / _WARM_UP_STEPS
        noise = problem.variance([[low], [high]], h * (np.arange(_WARM_UP_STEPS) + 0.5))
        reach = _WARM_UP_DEVIATIONS * np.sqrt(h * noise.sum(axis=1).max())
        outer = reach * np.array([0.2, 0.4, 0.65, 1])
        inner = reach * 0.2 * 2.0 ** np.arange(80)
        inner = np.append(0, inner[inner < (high - low) / 2.5])
        edges = np.concatenate((low - outer, low + inner, high - inner, high + outer))
        edges = np.union1d(edges, strictly_between(problem.space_breaks, low - reach, high + reach))
        self.density = from_point_masses(edges, *problem.starting_masses(edges), self.scheme.modes)
        still = np.zeros((2, self.scheme.stages))
        for _ in range(_WARM_UP_STEPS):
            try:
                series = self._solve(MovingMesh(edges, [End.REFLECTING] * 2, still, still), h)[0]
            except StepRejected as failure:
                raise self._refusal(failure.reason) from None
            self.density, self.now = Density(edges, series[..., -1]), self.now + h
        self.edges.append(self.now)
        self.series.append(still)
        return self.now / 2

    def _refusal(self, reason: str | ModelError) -> Exception:
        if reason == _UNRESOLVED and self.now < self.last_failure[1]:
            reason = self.last_failure[0]
        if isinstance(reason, ModelError):
            return reason
        return AccuracyError(f"the Kolmogorov solver stopped at {self.problem.when(self.now)}: {reason}.")

    def _solve(self, mesh: MovingMesh, h: float) -> tuple[Array, Array, Array]:
        """One Radau step on this mesh: the series and the outflow of `Scheme.step`, and the widths."""
        problem, scheme, times = self.problem, self.scheme, self._times(h)[:, None]
        self.budget.left -= (len(mesh.edges) + 6) * (scheme.modes * scheme.stages) ** 2
        if self.budget.left < 0 or len(mesh.edges) > _MAX_ELEMENTS:
            raise self._refusal("it reached its limit of work. Raise tol or shorten the horizon")
        widths, places, speeds = motion(problem, mesh, scheme.points)
        variance = problem.variance(places, times)
        velocity = problem.drift(places, times) - speeds - problem.variance_dx(places, times) / 2
        if (bad := ~np.isfinite(velocity + variance) | (variance <= 0)).any():
            where = f"x = {places[bad][0]:g}, {problem.when(self.now)}"
            raise StepRejected(
                ModelError(f"the noise vanishes or a formula is undefined inside the strip, at {where}.")
            )
        absorbing = [kind is not End.REFLECTING for kind in mesh.kinds]
        series, outflow = scheme.step(
            self.density.on(mesh.edges), widths, h * velocity, h * variance / 2, absorbing
        )
        if not np.isfinite(series).all():
            raise StepRejected("the density overflows")
        return series, outflow, widths

    def _error_scales(self, edges: Array) -> tuple[Array, Array]:
        """For each element, a floor and a weight: an error counts as weight * error / (mass + floor).

        The floor is the mass that would give the peak density, if it left in the time that it needs to reach
        a boundary. Far less mass needs no relative accuracy. The weight, at most 1, discounts errors near a
        wall.
        """
        problem, middles = self.problem, (edges[1:] + edges[:-1]) / 2
        variance = problem.variance(middles, self.now)
        floor, weight = np.ones_like(middles), np.ones_like(middles)
        for end, inner in enumerate((edges[1:], edges[:-1])):
            distance = np.abs(inner - problem.walls[end])
            if end in problem.levels:
                to_boundary = np.abs(inner - problem.levels[end](0, self.now))
                closing = problem.drift(middles, self.now) - problem.speeds[end](0, self.now)
                delay = to_boundary / (variance / to_boundary + np.abs(closing))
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
            floor = floor * np.exp(np.minimum(problem.return_exponent(ahead[0]), 400))
            floor = np.maximum(floor, 0.01 * np.interp(ahead[0], self.density.edges, ahead[1]))
        age = self.now / self.edges[1]
        # The warm-up leaves oscillations in the tails. Until they decay, a higher floor ignores them.
        return np.maximum(floor, np.exp(-0.5 * age) / age**3), weight

    def _element_tolerances(self, edges: Array) -> Array:
        """The relative size that each element's last Legendre coefficients may have.

        It is stricter next to a boundary, a wall or a breakpoint in x, where superconvergence cannot be
        relied on.
        """
        singular, widths = np.append(self.problem.space_breaks, self.problem.walls), np.diff(edges)
        strict = (np.abs(np.subtract.outer(singular, edges[:-1] + widths / 2)) < 0.7 * widths).any(axis=0)
        strict[[-end for end in self.problem.levels]] = True
        return np.where(strict, self.accuracy**_STRICT_POWER, self.space_tol)

    def _grade_ends(self, h: float) -> None:
        """Grades the mesh geometrically into the layer of width sqrt(variance h) that a breakpoint starts."""
        edges = self.density.edges
        for end in self.problem.levels:
            layer = np.sqrt(h * self.problem.variance(edges[-end], self.now + h)) * 3.0 ** np.arange(40)
            edges = np.union1d(edges, edges[-end] - OUTWARD[end] * layer[layer < np.diff(edges)[-end] / 2])
        self.density = self.density.on(edges)

    def _core(self, h: float, merge: bool) -> Array:
        """Coarsens the mesh: drops outer elements that hold no mass, and merges pairs at little loss.

        Every other edge is a candidate for removal, the odd and the even ones in turn from step to step.
        """
        density, edges = self.density, self.density.edges
        widths, masses = np.diff(edges), np.abs(density.masses)
        floor, weight = self._error_scales(edges)
        turnover = h * self.problem.variance(edges[:-1] + widths / 2, self.now) / widths**2
        held = masses * np.fmax(turnover, 1) * weight > _NEGLIGIBLE * self.accuracy * floor
        kept = np.flatnonzero(held) if held.any() else np.array([0, len(held) - 1])
        optional = np.arange(kept[0] + 1 + len(self.edges) % 2, kept[-1] + 1, 2)
        optional = optional[~np.isin(edges[optional], self.problem.space_breaks) & merge]
        for end in self.problem.levels:
            # Elements stay graded towards a boundary, or a growing layer would enter a wide one unseen.
            near, far = (np.abs(edges[optional + way * OUTWARD[end]] - edges[-end]) for way in (1, -1))
            optional = optional[(near == 0) | (far < 4.5 * near)]
        # The loss is measured on the finer mesh: a thin layer hardly shows in the series of a wide element.
        merged = density.on(np.delete(edges, optional)).on(edges)
        loss = np.abs(merged.series - density.series).max(axis=1) * widths
        may_merge = loss < np.minimum(
            0.005 * self._element_tolerances(edges) * (masses + floor) / weight, 1e-2 * masses
        )
        core = np.setdiff1d(
            edges[kept[0] : kept[-1] + 2], edges[optional[may_merge[optional - 1] & may_merge[optional]]]
        )
        return core if len(core) > 3 else np.union1d(core, (core[1:] + core[:-1]) / 2)

    def _skips_pulse(self, h: float, slack: float) -> bool:
        """Whether a tabulated formula departs, within the step, from its interpolant through the stages."""
        problem = self.problem
        first, last = np.searchsorted(problem.times, [self.now * (1 + 1e-13), (self.now + h) * (1 - 1e-13)])
        if not problem.watched or last <= first:
            return False
        seen = problem.watched_at(self._times(h))
        between = legendre_values((problem.times[first:last] - self.now) / h, self.scheme.stages)
        residual = np.abs(between @ (self.scheme.to_series @ seen) - problem.watched_values[first:last])
        return bool((residual > 1e-3 * np.ptp(seen, axis=0) + slack * problem.watched_sizes).any())

    def _advance(self, h: float, is_restart: bool) -> float:
        """Takes one step, of h or less, and proposes the next."""
        core, next_break = self._core(h, merge=not is_restart), self.segment[1]
        self.last_flux_ratio, self.last_leak, proposed = np.inf, np.inf, h
        for _ in range(_MAX_REJECTIONS):
            # Equal parts, so that no sliver is left before the breakpoint.
            parts = np.ceil((next_break - self.now) / h / 1.05)
            end = next_break if parts <= 1 else self.now + (next_break - self.now) / parts
            h = end - self.now
            try:
                if not is_restart and self._skips_pulse(h, 1e-12 * np.sqrt(self.problem.span / h)):
                    raise StepRejected(_UNRESOLVED)
                mesh = mesh_for_step(self.problem, self.scheme, core, self.now, self._times(h), h)
                growth = self._attempt(mesh, end, is_restart)
                return 1.5 * proposed if growth is None else h * growth
            except StepRejected as failure:
                if failure.reason != _UNRESOLVED:
                    self.last_failure = (failure.reason, end)
                h, reason = h * failure.factor, failure.reason
                if h < 32 * np.spacing(self.now):
                    break
        raise self._refusal(reason)

    def _attempt(self, mesh: MovingMesh, end: float, is_restart: bool) -> float | None:
        """Takes the step to `end`, refining the mesh as needed, or raises `StepRejected`.

        Returns the factor by which the next step may grow. None means that the error did not fall as the step
        was shortened, so that it says nothing of the next step. Each ratio is an error estimate over its
        tolerance.
        """
        scheme, h = self.scheme, end - self.now
        exits = np.array([kind is End.BOUNDARY for kind in mesh.kinds])
        for _ in range(_MAX_REFINEMENTS):
            series, outflow, widths = self._solve(mesh, h)
            edges = mesh.edges
            floor, weight = self._error_scales(edges)
            scale = (np.abs(series[:, 0] * widths).max(axis=1) + floor) / weight
            masses = series * widths[:, None]
            space_ratio = (
                np.abs(masses[:, -2:]).sum(axis=1).max(axis=1) / scale / self._element_tolerances(edges)
            )
            time_ratio = (
                np.abs(masses[:, :4] @ scheme.to_series[-1]).sum(axis=1) / scale
            ).max() / self.time_tol
            if (
                time_ratio > 30
                and not is_restart
                and time_ratio * self.time_tol > space_ratio.max() * self.space_tol
            ):
                raise StepRejected(_UNRESOLVED, max(0.1, 0.8 * time_ratio ** (-1 / scheme.stages)))
            if space_ratio.max() <= 1:
                break
            cuts = ((edges[1:] + edges[:-1]) / 2)[space_ratio > 0.3]
            layers = [
                edges[-k] - OUTWARD[k] * np.diff(edges)[-k] / 6 for k in (0, 1) if space_ratio[-k] > 100
            ]
            mesh = MovingMesh(np.union1d(edges, [*cuts, *layers]), mesh.kinds, mesh.shifts, mesh.speeds)
        else:
            raise StepRejected("the density has a layer too thin to resolve", 0.25)

        leaks = np.abs(outflow @ scheme.integral[-1]) * weight[[0, -1]] / floor[[0, -1]]
        leak = leaks[[kind is End.OPEN for kind in mesh.kinds]].sum()
        if 0.03 * self.accuracy < leak < 0.7 * self.last_leak or leak > 10 * self.accuracy:
            self.last_leak = leak
            raise StepRejected("mass escapes to infinity, or past the end of the state space")
        flux = outflow * exits[:, None] / h
        peak, flux_series = max(self.peak, flux.max()), flux @ scheme.to_series.T
        last, previous = np.abs(flux_series[:, -1]).max(), np.abs(flux_series[:, -2]).max()
        flux_ratio = max(last, 0.1 * previous) / (5 * self.accuracy * peak)
        # An error that a shorter step did not reduce comes from the mesh. The step is accepted, and the
        # comparison with the next resolution shows whether that error matters.
        is_mesh_error = flux_ratio > max(0.7 * self.last_flux_ratio, 1)
        if is_mesh_error or self.now < self.transient_end:
            flux_ratio = min(flux_ratio, 0.01)
        error_ratio = 1e-9 if is_restart else max(time_ratio, flux_ratio, 1e-9)
        ideal_step = _SAFETY * h * error_ratio ** (-1 / (scheme.stages - 1))
        if error_ratio > 1:
            self.last_flux_ratio = flux_ratio if flux_ratio > 1 else np.inf
            raise StepRejected(_UNRESOLVED, np.clip(ideal_step / h, 0.1, 0.7))
        # A predictive controller, like Gustafsson's: time scales grow steadily after a breakpoint.
        growth, self.ideal_step = (
            min(ideal_step / h * np.clip(ideal_step / self.ideal_step, 1, 1.6), _MAX_GROWTH),
            ideal_step,
        )

        ends = edges[[0, -1]] + mesh.shifts[:, -1]
        moved = np.append(ends[0], ends[0] + np.cumsum(widths[:, -1])) if mesh.shifts.any() else edges.copy()
        pinned = np.isin(edges, self.problem.space_breaks)
        moved[pinned], moved[-1] = edges[pinned], ends[1]
        self.density = Density(moved, masses[..., -1] / np.diff(moved)[:, None])
        self.now, self.peak, self.leaked = end, peak, self.leaked + leak
        self.edges.append(end)
        self.series.append(flux_series)
        return None if is_mesh_error else growth
