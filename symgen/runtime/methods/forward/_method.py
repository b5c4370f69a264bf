"""The forward equation as a method: it turns a case into a `ForwardProblem`, and the result into a law."""

import contextlib
from dataclasses import dataclass, field
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np

from symgen.runtime.laws._law import NO_SURVIVORS, Atom, ExitLaw, Survivors
from symgen.runtime.methods._method import Method
from symgen.runtime.methods.forward._jumps import forward_emptying, forward_jump
from symgen.runtime.methods.forward._problem import ForwardProblem, forward_levels
from symgen.runtime.methods.forward._slab import NotAStrip
from symgen.runtime.methods.forward._solve import solve_forward
from symgen.runtime.methods.forward._strip import solve_strip
from symgen.runtime.methods.forward._survivors import MarchedSurvivors, survivors_difference
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._case import JUMP, Case

_KINK_SAFETY = 5  # just after a kink two schemes converge slowly, and their difference understates the error


@dataclass(eq=False)
class ForwardMethod(Method):
    signs: tuple[int, ...]

    def problem(self, case: Case) -> ForwardProblem:
        geometry, values = self.geometry, case.arguments
        first_branch = case.branch_at(0.0)

        def start_density(x: Any) -> Any:
            assert geometry.random_start is not None
            return geometry.random_start(x, *values)[0]

        return ForwardProblem(
            coefficients=lambda t, x, branch: geometry.process(t, x, branch, *values),
            boundaries=lambda t, branch: geometry.boundaries(t, branch, *values),
            signs=self.signs,
            start=geometry.start(*values),
            start_density=None if geometry.random_start is None else start_density,
            breakpoints=case.breakpoints,
            kinks=case.kinks,
            branch=lambda stretch: case.branch_after(stretch - 1) if stretch else first_branch,
            autonomous=geometry.is_autonomous,
            t0=geometry.t0,
            start_cuts=case.start_cuts,
        )

    def solve(self, case: Case) -> ExitLaw:
        geometry, problem = self.geometry, self.problem(case)
        geometry.check_start(case, self.signs)
        geometry.check_formulas(case, with_process=False)
        exits, error = solve_forward(problem, case.tol)
        densities, atoms = dict(zip(geometry.sides, exits.densities)), self._atoms(problem, exits.taken)
        survivors = ForwardSurvivors(
            self, case, ExitLaw(densities, geometry.t0, case.t_max, error, atoms=atoms)
        )
        return ExitLaw(densities, geometry.t0, case.t_max, error, None, exits.peak, atoms, survivors)

    def _atoms(self, problem: ForwardProblem, taken: Array) -> tuple[Atom, ...]:
        """One for each inward jump, until the boundaries have met."""
        atoms = []
        for k in map(int, np.flatnonzero(problem.kinks == JUMP)):
            (levels, jumps), time = forward_jump(problem, k), float(problem.breakpoints[k])
            if np.subtract(*forward_levels(problem, time, k)) >= 0:
                break
            for name, side in zip(self.geometry.sides, (int(sign > 0) for sign in self.signs)):
                if jumps[side] > 0:
                    atoms.append(Atom(time, name, max(float(taken[k, side]), 0.0)))
            if levels[0] >= levels[1]:
                break
        return tuple(atoms)

    def restricted(self, side: int, sign: int, from_other: bool) -> Method:
        return ForwardMethod(self.geometry.restricted(side, from_other), (sign,))


@dataclass(eq=False)
class ForwardSurvivors:
    """Solves again when asked, so that an ordinary solve neither keeps nor resolves more than its exits."""

    method: ForwardMethod
    case: Case
    exits: ExitLaw
    _lock: Lock = field(default_factory=Lock)  # the strip's march goes on as later times are asked for

    def __reduce__(self) -> tuple:
        return ForwardSurvivors, (self.method, self.case, self.exits)

    @cached_property
    def _closing(self) -> float:
        method = self.method
        return min(method.geometry.meeting_time(self.case), forward_emptying(method.problem(self.case)))

    @cached_property
    def _strip(self) -> tuple | None:
        return solve_strip(self.method.problem(self.case), self.case.tol)

    @cached_property
    def _marched(self) -> MarchedSurvivors:
        return MarchedSurvivors(self.method.problem(self.case), self.case.tol)

    def __call__(self, elapsed: float) -> Survivors:
        exits, breakpoints = self.exits, self.case.breakpoints
        # The user's time of a breakpoint may be a few roundings away from it.
        nearest = breakpoints[np.argmin(np.abs(breakpoints - elapsed))]
        if abs(nearest - elapsed) <= 4 * np.spacing(abs(exits.t0) + elapsed):
            elapsed = float(nearest)
        if elapsed >= self._closing:
            return NO_SURVIVORS
        with self._lock, contextlib.suppress(NotAStrip):
            if self._strip is not None:
                coarse, fine = self._strip[0].survivors(elapsed)
                margin = _KINK_SAFETY if self.case.kinks.any() else 1
                if margin * survivors_difference(coarse, fine, []) <= self.case.tol:
                    return fine
        gone = sum(float(exits.cdf(np.array(elapsed), side)) for side in exits.sides)
        return self._marched(elapsed, max(1 - gone, self.case.tol))
