"""Chooses how the derivatives are found."""

from collections.abc import Mapping, Sequence

import numpy as np

from symgen.runtime.cases._arguments import is_endless
from symgen.runtime.cases._geometry import Case
from symgen.runtime.cases._solver import SolverBase
from symgen.runtime.endless._law import settled_law, without_horizon
from symgen.runtime.gradients._differences import difference_terms
from symgen.runtime.results._gradient import Gradient, LawSlopes


def law_slopes(solver: SolverBase, case: Case, wanted: Sequence[int]) -> LawSlopes:
    """The law, and its derivatives in the parameters with those increasing indices."""
    if wanted and solver.sensitivities and (slopes := solver.sensitivities(solver, case, wanted)):
        return slopes
    law, names = solver.solve_case(case), solver.geometry.parameters
    return LawSlopes(law, "differences", {names[k]: difference_terms(solver, case, k, law) for k in wanted})


def gradient_of(
    solver: SolverBase, t_max: object, tol: object, values: Sequence[object], unknown: Mapping[str, object]
) -> Gradient:
    with np.errstate(all="ignore"):
        if is_endless(t_max):
            # Derivatives weigh late exits by their time, so they need a little longer than probabilities.
            settled = settled_law(solver, tol, values := list(values), unknown)[0]
            case = solver.case(solver.geometry.t0 + 2 * settled.stops[-1], tol, values, {})
            slopes = law_slopes(solver, case, range(len(case.values)))
            return Gradient(slopes._replace(law=without_horizon(solver, case, slopes.law)))
        case = solver.case(t_max, tol, values, unknown)
        return Gradient(law_slopes(solver, case, range(len(case.values))))
