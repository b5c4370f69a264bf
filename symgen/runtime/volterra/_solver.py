"""Keeps the promise of `tol`: marches, weighs the evidence, and tries harder or refuses."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.cases._geometry import Case
from symgen.runtime.cases._solver import SolverBase
from symgen.runtime.results._law import ExitLaw
from symgen.runtime.results._pieces import Array, gauss_rule
from symgen.runtime.volterra._log import logged_pieces, logged_values
from symgen.runtime.volterra._march import march
from symgen.runtime.volterra._problem import Formulas, Problem
from symgen.runtime.volterra._rules import MAX_LEVEL, Scheme, cell_nodes_for, pooled_scheme, scheme_of
from symgen.runtime.volterra._state import EXTINCT, RULE_MISSING, STALLED, TOO_LONG, UNDEFINED, Goal, Outcome
from symgen.runtime.volterra._stopping import MAX_PANELS
from symgen.runtime.volterra._tails import tail_log_density

_EFFORTS = 5


@dataclass(eq=False)
class VolterraSolver(SolverBase):
    formulas: Formulas
    # For a change of variable that is singular at some parameter values, as x**(1 - beta) is at 1.
    fallback: Callable[..., SolverBase] | None = None

    def problem(self, case: Case) -> Problem:
        formulas = self.formulas
        return formulas.on_loops(case.values) if formulas.loops else formulas.on_arrays(case.arguments)

    def run(self, function: Callable, *arguments: Any) -> Any:
        """Calls one of the functions that are written for both targets."""
        loops = self.formulas.loops
        return loops.run(function, *arguments) if loops else function(*arguments)

    def march(
        self, problem: Problem, order: int, cell_nodes: int, source: Array, goal: Goal
    ) -> tuple[Outcome, Scheme]:
        if self.formulas.loops is None:
            return march(problem, scheme := scheme_of(order, cell_nodes), source, goal), scheme
        for depth in (4, 16, MAX_LEVEL):
            scheme = pooled_scheme(order, cell_nodes, depth)
            outcome = self.run(march, problem, scheme, source, goal)
            if outcome.status != RULE_MISSING:
                break
        return outcome, scheme

    @property
    def max_work(self) -> float:
        """In kernel values: some seconds' worth, but the same on every machine."""
        return 6e8 if self.formulas.loops is None else 3e9

    def _order_for(self, tol: float) -> int:
        """NumPy pays by the call, so it takes fewer and longer panels."""
        if self.formulas.loops is None:
            return 16 if tol >= 1e-8 else 20
        return 12 if tol >= 1e-7 else 14 if tol >= 1e-9 else 16

    def start_nodes(self, case: Case, effort: int) -> tuple[Array, Array]:
        """Points and weights over a random start's range, graded towards its ends, which may be near a
        boundary.
        """
        low, high = self.geometry.start(*case.values)
        levels = self.geometry.levels(case, np.array([1e-300]), case.branch_at(0.0))
        clearance = max(np.minimum(np.abs(levels - low), np.abs(levels - high)).min() / (high - low), 1e-12)
        clearance /= 16**effort  # the density may be singular at the ends too
        half = np.append(0.0, 0.5 * 2.0 ** -np.arange(max(0, math.ceil(math.log2(2 / clearance))), -1, -1))
        edges = np.append(half, 1 - half[-2::-1])
        nodes, weights = gauss_rule(cell_nodes_for(case.tol) * 2**effort)
        widths = np.diff(edges)[:, None]
        return (edges[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()

    def source(self, case: Case, effort: int = 0) -> Array:
        """The start as particles, with gaps still to be counted from x0."""
        sides, random_start = len(self.geometry.sides), self.geometry.random_start
        if random_start is None:
            source = np.zeros((2 * sides + 1, 1))
            source[0, 0] = 1.0
            return source
        self.geometry.check_start(case)
        low, high = self.geometry.start(*case.values)
        fractions, weights = self.start_nodes(case, effort)
        density, offsets = random_start(low + (high - low) * fractions, *case.values)
        masses = weights * density
        if not ((masses >= 0).all() and 0 < masses.sum() < math.inf):
            raise ModelError(
                "x0_density: it must be finite, and neither negative nor zero throughout, on x0_range."
            )
        source = np.zeros((2 * sides + 1, len(masses)))
        source[0], source[sides : 2 * sides] = masses / masses.sum(), -offsets
        return source

    def solve_case(self, case: Case) -> ExitLaw:
        try:
            return self.accepted_march(case)[0]
        except (ModelError, AccuracyError):
            if self.fallback is None:
                raise
        return self.fallback(self.geometry, self.formulas.signs).solve_case(case)

    def accepted_march(self, case: Case, keeps_factors: bool = False) -> tuple[ExitLaw, Outcome, Scheme]:
        problem, sides, work = self.problem(case), self.geometry.sides, self.max_work
        floor, tol, effort, least, previous = 0.3 / float(case.stops[-1]), case.tol, 0, math.inf, None
        for _ in range(_EFFORTS + 8):
            order, goal = (
                self._order_for(tol),
                Goal(case.stops, case.kinks, tol, floor, work, keeps_factors=keeps_factors),
            )
            outcome, scheme = self.march(
                problem, order, cell_nodes_for(tol) * 2**effort, self.source(case, effort), goal
            )
            work -= outcome.work
            if outcome.status > EXTINCT:
                self._explain(case, outcome)
            else:
                error = max(outcome.other_error, outcome.density_error)
                densities = dict(
                    zip(
                        sides,
                        logged_pieces(
                            outcome.log, outcome.time, logged_values(outcome.log, len(sides), order)
                        ),
                    )
                )
                tails = partial(tail_log_density, self, case)
                solution = ExitLaw(densities, self.geometry.t0, case.t_max, error, tails, outcome.peak)
                if error > case.tol and 1e-290 < floor > outcome.peak:
                    floor = max(outcome.peak / 2, 1e-290)  # exits are rarer than was assumed
                    continue
                if self.geometry.random_start is not None:
                    # No identity tests the quadrature over the start, so two of them are compared.
                    solution.error = error = max(
                        error,
                        _difference(solution, previous, densities[sides[0]].edges) if previous else math.inf,
                    )
                    previous = solution
                if error <= case.tol:
                    return solution, outcome, scheme
                least = min(least, error)
            effort += 1
            if effort == _EFFORTS:
                break
            tol = max(tol / 8, min(case.tol, 3e-13))
        raise AccuracyError(self._refusal(case, outcome, least))

    def _explain(self, case: Case, outcome: Outcome) -> None:
        """Raises if the model is at fault, or if more effort cannot help."""
        if outcome.status in (UNDEFINED, STALLED, TOO_LONG):
            self.geometry.check_start(case, self.formulas.signs)
            self.geometry.check_formulas(case, near=outcome.time)
        when = f"t = {self.geometry.t0 + outcome.time:.6g}"
        if outcome.status == UNDEFINED or (outcome.status == STALLED and outcome.time == 0):
            raise ModelError(
                f"the transition law or a boundary's slope is undefined at or after {when} for "
                "these parameter "
                "values. If a parameter is at a special value, such as an exponent of 1, "
                "write it into the formula."
            )
        if outcome.status == TOO_LONG:
            raise AccuracyError(
                f"the limit on work ({MAX_PANELS:,} panels, fewer with a long memory) was reached "
                f"at {when}: the "
                "model varies too often within the horizon. Shorten t_max or raise tol."
            )

    def _refusal(self, case: Case, outcome: Outcome, least: float) -> str:
        start = f"tol = {case.tol:g} was not reached"
        if least < math.inf:
            return (
                f"{start}: the error estimate stays at {least:.1e}, from rounding or from errors that "
                "grow with time, the largest near t = "
                f"{self.geometry.t0 + outcome.worst_time:.6g}. Raise tol or shorten t_max."
            )
        when = f"t = {self.geometry.t0 + outcome.time:.10g}"
        if outcome.status == STALLED:
            return (
                f"{start}: at {when} no step is short enough. The density is singular there, "
                "or the formulas lose digits to rounding. Raise tol, or end the horizon earlier."
            )
        return (
            f"{start}: from {when} on, the densities fail the first-kind equations that check them, "
            "because errors grow or the kernel is too narrow. Raise tol or shorten t_max."
        )

    def restricted(self, side: int, sign: int, from_other: bool = False) -> "VolterraSolver":
        if not self.formulas.covers_line:
            raise ModelError(
                "the transition law found for this process holds only between its two "
                "boundaries, so it cannot "
                "be followed past its first hit. The joint law needs transition_pdf."
            )
        formulas = self.formulas.restricted(side, sign, from_other)
        return VolterraSolver(self.geometry.restricted(side, from_other), formulas, fallback=self.fallback)


def _difference(first: ExitLaw, second: ExitLaw, edges: Array) -> float:
    times = np.linspace(edges[:-1], edges[1:], 5).ravel()
    ours, theirs = (np.array([law.density(times, side) for side in first.sides]) for law in (first, second))
    masses = max(abs(first.mass(side) - second.mass(side)) for side in first.sides)
    return max(masses, np.abs(ours - theirs).max() / (ours.max() + 1e-290))
