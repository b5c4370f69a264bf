"""The solver for a process with no closed-form transition law."""

from dataclasses import dataclass
from typing import Any

from symgen.runtime.cases._geometry import Case
from symgen.runtime.cases._solver import SolverBase
from symgen.runtime.forward._solve import ForwardProblem, solve_forward
from symgen.runtime.results._law import ExitLaw


@dataclass(eq=False)
class ForwardSolver(SolverBase):
    signs: tuple[int, ...]

    def solve_case(self, case: Case) -> ExitLaw:
        geometry, values = self.geometry, case.values
        geometry.check_start(case, self.signs)

        def start_density(x: Any) -> Any:
            assert geometry.random_start is not None
            return geometry.random_start(x, *values)[0]

        problem = ForwardProblem(
            coefficients=lambda t, x, branch: geometry.process(t, x, branch, *values),
            boundaries=lambda t, branch: geometry.boundaries(t, branch, *values),
            signs=self.signs,
            start=geometry.start(*values),
            start_density=None if geometry.random_start is None else start_density,
            stops=case.stops,
            kinks=case.kinks > 0,
            autonomous=geometry.is_autonomous,
            t0=geometry.t0,
        )
        geometry.check_formulas(case, with_process=False)
        densities, error = solve_forward(problem, case.tol)
        return ExitLaw(dict(zip(geometry.sides, densities)), geometry.t0, case.t_max, error)

    def restricted(self, side: int, sign: int, from_other: bool = False) -> "ForwardSolver":
        return ForwardSolver(self.geometry.restricted(side, from_other), (sign,))
