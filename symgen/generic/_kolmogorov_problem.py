"""What the Kolmogorov solver needs to know about a model, as numbers. Time is counted from t0."""

import numpy as np
import sympy as sp

from symgen._errors import AccuracyError, ModelError
from symgen.generic._formulas import breakpoints_in_time, find_breakpoints, numeric, strictly_between
from symgen.generic._recordings import recorded_knots
from symgen.model._branches import Branch, with_branches
from symgen.model._record import ModelRecord, boundaries
from symgen.model._symbols import t, x
from symgen.runtime.numerics._polynomials import gauss_rule
from symgen.runtime.numerics._types import Array

SIDES = ("lower", "upper")
OUTWARD = (-1, 1)  # the direction out of the strip at each end
_MAX_INPUT_KNOTS = 2_000  # the steps start short again after each, and so many take minutes


class Problem:
    """The formulas as functions of (x, t - t0), and what the march has to know of them in advance.

    Ends are numbered 0 (lower) and 1 (upper), so `edges[-end]` is the outermost edge at that end.

    - `levels`, `speeds`: each boundary and its derivative in time, by end.
    - `start`: the ends of the starting range. `clearance`: its distance from the nearest boundary.
    - `walls`: the ends of the state space, which may be infinite.
    - `time_breaks`: the breakpoints in time, then the horizon. `space_breaks`: those in x.
    """

    def __init__(self, model: ModelRecord, span: float) -> None:
        self.model, self.span = model, span
        drift, variance = with_branches(model.drift), with_branches(model.variance)
        levels = {SIDES.index(side): with_branches(level) for side, level in boundaries(model).items()}
        self.drift, self.variance = numeric(drift, model), numeric(variance, model)
        self.variance_dx = numeric(variance.diff(x), model)
        self.levels = {end: numeric(level, model) for end, level in levels.items()}
        self.speeds = {end: numeric(level.diff(t), model) for end, level in levels.items()}
        self.start = np.array([self._number(end) for end in model.x0_range or (model.x0, model.x0)])
        self.x0 = float(self.start.mean())
        self._check_start()
        self._find_time_breaks([drift, variance, *levels.values()])
        self._find_space_breaks([drift, variance])
        self._tabulate_return_exponent(self.times if drift.has(t) or variance.has(t) else self.times[:1])

    def _number(self, formula: sp.Expr) -> float:
        return float(numeric(with_branches(formula), self.model)(0, 0))

    def when(self, elapsed: float) -> str:
        return f"t = {self.model.t0 + elapsed:.9g}"

    def _check_start(self) -> None:
        if not np.isfinite(self.start).all() or (self.model.x0_range and self.start[0] >= self.start[1]):
            raise ModelError("x0: the start is undefined, or its range is empty. Check its formulas.")
        self.clearance = np.inf
        for end, level in self.levels.items():
            # Formulas such as t*log(t) have only a limit at the start.
            at = next((v for v in level(0, [0, 1e-100 * self.span]) if np.isfinite(v)), np.nan)
            if not (distance := OUTWARD[end] * (at - self.start[end])) > 0:
                raise ModelError(
                    f"x0: the start {self.start[end]:g} is not strictly inside the {SIDES[end]} boundary, "
                    f"which is {at:g} at t0. Move it."
                )
            self.clearance = min(self.clearance, distance)

    def _find_time_breaks(self, formulas: list[sp.Expr]) -> None:
        """Also tabulates each formula and each function call in it that depends on time, at x0.

        The march compares its steps with this table of `watched` values, so that none can pass over a pulse.
        """
        cuts, self.times = breakpoints_in_time(formulas, self.span, self.model)
        self.time_breaks = np.append(cuts, self.span)
        self.knot_count = int(np.isin(self.time_breaks, recorded_knots(formulas)).sum())
        if self.knot_count > _MAX_INPUT_KNOTS:
            raise AccuracyError(
                f"the inputs have {self.knot_count:,} knots by t_max, and the Kolmogorov solver follows at "
                f"most {_MAX_INPUT_KNOTS:,}. Shorten it, or use solve."
            )
        calls = {call for formula in formulas for call in formula.atoms(sp.Function)}
        varying = {*formulas, *(call for call in calls if not isinstance(call, Branch))}
        self.watched = [numeric(signal, self.model) for signal in varying if signal.has(t)]
        self.watched_values = self.watched_at(self.times)
        self.watched_sizes = np.where(np.isfinite(self.watched_values), np.abs(self.watched_values), 0).max(
            axis=0
        )

    def watched_at(self, elapsed: Array) -> Array:
        return np.array([signal(self.x0, elapsed) for signal in self.watched]).reshape(-1, len(elapsed)).T

    def _find_space_breaks(self, formulas: list[sp.Expr]) -> None:
        """Also finds the walls: the declared ends of the state space, or the nearest singular points.

        A zero of a subexpression is singular if the noise vanishes there, or the drift or the noise is
        unbounded. That is judged against the values a little way towards the start.
        """
        early = self.times[:1000:100]
        if not np.isfinite(self.drift(self.x0, early) + self.variance(self.x0, early)).any():
            raise ModelError(f"x0: the drift or the noise is undefined at {self.x0:g}. Correct it.")
        offsets = np.outer([-1, 1], np.geomspace(1e-15, 1e15, 3_000) * self.clearance).ravel()
        grid = np.union1d(self.x0 + offsets, np.append(offsets, 0))
        cuts, zeros, _ = find_breakpoints(formulas, x, grid, self.model)
        zeros, moment = np.append(zeros, 0.0), self.time_breaks[0] / np.e
        beside = zeros + 1e-4 * (self.x0 - zeros)
        noise, drift = self.variance(zeros, moment), np.abs(self.drift(zeros, moment))
        usual_noise = self.variance(beside, moment)
        usual_drift = np.abs(self.drift(beside, moment)) + usual_noise / np.abs(beside - zeros)
        regular = (
            (noise > 1e-3 * usual_noise) & (noise < np.inf) & (drift < np.inf) & ~(drift > 1e6 * usual_drift)
        )
        ends = zeros[~regular]
        # A bump in x that is narrower than the mesh can only sit near one of the other zeros.
        smooth = all(formula.is_polynomial(x) for formula in formulas)
        nearby = np.outer([-1, 1], self.clearance * 0.4 ** np.arange(24))
        self.bump_probes = np.add.outer([] if smooth else zeros[regular], nearby).ravel()
        self.walls = [ends[ends <= self.x0].max(initial=-np.inf), ends[ends >= self.x0].min(initial=np.inf)]
        self.is_declared_wall = [False, False]
        for end, given in enumerate(self.model.state_space or ()):
            if (
                not given.is_infinite
                and OUTWARD[end] * ((wall := self._number(given)) - self.walls[end]) <= 0
            ):
                self.walls[end], self.is_declared_wall[end] = wall, True
        for end in (0, 1):
            if OUTWARD[end] * (self.walls[end] - self.start[end]) <= 0:
                raise ModelError(f"x0: the state space ends at x = {self.walls[end]:g}. Start inside it.")
        self.check_strip(1e-100 * self.span)
        self.space_breaks = strictly_between(cuts, self.walls[0], self.walls[1])
        nudge = 1e-13 * (np.abs(self.space_breaks) + self.clearance)
        below, above = (
            self.variance(self.space_breaks + sign * nudge, self.times[::200, None]) for sign in OUTWARD
        )
        self.noise_jumps = self.space_breaks[(np.abs(below - above) > 1e-10 * above).any(axis=0)]

    def _tabulate_return_exponent(self, times: Array) -> None:
        """On an unbounded side with no boundary, bounds the probability that a path comes back.

        Let r(x) be the least over time of 2 drift/variance, counted away from the boundary, and S(x) the
        integral from x to infinity of the scale density exp(-integral of r). By comparison with that
        diffusion, a path from x reaches the boundary's furthest position b with probability at most
        S(x)/S(b). The table holds log(S(b)/S(x)), with r taken as constant on each cell. It stays 0 unless r
        is positive far out.
        """
        self._return_table = np.zeros(1), np.zeros(1)
        end, sign = min(self.levels), -OUTWARD[min(self.levels)]
        if len(self.levels) == 2 or np.isfinite(self.walls[1 - end]):
            return
        furthest = np.nanmax(sign * self.levels[end](0, np.append(0, self.times)))
        places = sign * (furthest + self.clearance * np.append(0, np.geomspace(1e-3, 1e12, 240)))
        for sample in (times[::500], times):  # the first round is cheap, and usually ends the matter
            rates = np.array(
                [np.min(2 * sign * self.drift(y, sample) / self.variance(y, sample)) for y in places]
            )
            if not (rates[-1] > 0 and np.isfinite(rates).all()):
                return
        rates, widths = np.minimum(rates, np.append(rates[1:], np.inf)), np.abs(np.diff(places))
        falls = np.abs(rates[:-1] * widths) + 1e-300
        potential = np.append(0, np.cumsum(rates[:-1] * widths))
        cells = np.log(-np.expm1(-falls) / falls * widths) - np.minimum(potential[:-1], potential[1:])
        beyond = np.logaddexp.accumulate(np.append(cells, -potential[-1] - np.log(rates[-1]))[::-1])[::-1]
        self._return_table = places[::sign], (beyond[0] - beyond)[::sign]

    def return_exponent(self, places: Array | float) -> Array:
        """The probability of ever reaching a boundary from these places is at most exp(-return_exponent)."""
        return np.asarray(np.interp(places, *self._return_table))

    def check_strip(self, elapsed: float) -> None:
        """Refuses a boundary that has reached a wall."""
        for end, level in self.levels.items():
            if OUTWARD[end] * (level(0, elapsed) - self.walls[end]) >= 0:
                raise ModelError(
                    f"{SIDES[end]}: by {self.when(round(elapsed, 90))} the strip reaches "
                    f"x = {self.walls[end]:g}, where the noise vanishes or a formula or the state space "
                    "ends. Keep the boundary clear of it."
                )

    def check_continuous(self, elapsed: float) -> None:
        """Refuses a boundary that moves further across a breakpoint than its speed and rounding explain."""
        nudge = 128 * np.spacing(elapsed)
        around = np.array([elapsed - nudge, elapsed + nudge])
        for end, level in self.levels.items():
            before, after = level(0, around)
            allowed = 8 * nudge * np.abs(self.speeds[end](0, around)).max()
            if abs(after - before) > allowed + 1e-13 * (abs(before) + self.clearance):
                raise AccuracyError(
                    f"the {SIDES[end]} boundary jumps at {self.when(elapsed)}, where the exit time has no "
                    "bounded density. Replace the jump by a ramp."
                )

    def reflects(self, end: int, elapsed: float) -> bool:
        """Whether the wall was declared, or the drift there points inwards and does not vanish."""
        if self.is_declared_wall[end] or np.isinf(self.walls[end]):
            return self.is_declared_wall[end]
        near = self.walls[end] + np.array([1e-13, 1e-10]) * (self.x0 - self.walls[end])
        nearest, further = -OUTWARD[end] * self.drift(near, elapsed)
        return bool(nearest > 0.9 * further > 0)

    def starting_masses(self, edges: Array) -> tuple[Array, Array]:
        """The starting law as a quadrature rule, for polynomials on the elements between `edges`."""
        low, high = self.start
        if low == high:
            return self.start[:1], np.ones(1)
        formula = with_branches(sp.S.One if self.model.x0_density is None else self.model.x0_density)
        density = numeric(formula, self.model)
        cuts, zeros, _ = find_breakpoints([formula], x, np.linspace(low, high, 2_001), self.model)
        graded = np.outer([low - high, high - low], 0.5 ** np.arange(8, 44)).ravel()
        near = np.add.outer([low, high, *cuts, *zeros[:20]], np.append(graded, 0)).ravel()
        panels = np.union1d(np.linspace(low, high, 8 * len(edges)), np.clip([*edges, *near], low, high))
        totals = []
        for nodes, weights in (gauss_rule(11), gauss_rule(16)):
            places = (panels[:-1, None] + np.outer(np.diff(panels), nodes)).ravel()
            masses = np.outer(np.diff(panels), weights).ravel() * density(places, 0)
            totals.append(masses.sum())
        if not (masses >= 0).all() or not 0 < totals[1] < np.inf:
            raise ModelError("x0_density: it is negative, undefined or all zero on x0_range. Correct it.")
        if abs(totals[0] / totals[1] - 1) > 1e-12:
            raise AccuracyError("x0_density is too singular or too rough to integrate. Smooth it.")
        return places, masses / totals[1]
