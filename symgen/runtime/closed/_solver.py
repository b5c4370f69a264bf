"""The solver for a model with a closed form."""

import math
from dataclasses import dataclass

from symgen.runtime.cases._geometry import Case
from symgen.runtime.cases._short_cut import ShortCutSolver
from symgen.runtime.closed._form import ClosedForm
from symgen.runtime.closed._law import ClosedLaw, rounding_error
from symgen.runtime.results._law import ExitLaw


@dataclass(eq=False)
class ClosedSolver(ShortCutSolver):
    form: ClosedForm

    def short_cut(self, case: Case) -> ExitLaw | None:
        geometry, arguments = self.geometry, case.arguments
        if geometry.random_start is not None or geometry.standing(arguments).side < 0:
            return None
        lines = tuple((float(distance), float(away)) for distance, away in self.form.lines(*arguments))
        if not all(1e-140 < distance < math.inf and abs(away) < math.inf for distance, away in lines):
            return None
        if geometry.state_space is not None or self.form.line_slopes is None:
            geometry.check_formulas(case)  # the noise or the leak varies, or a boundary may leave the space
        log_time = self.form.clock(case.stops[-1], *arguments)[0]
        error = rounding_error(lines)
        return ClosedLaw(self, case, lines, error) if abs(log_time) < math.inf and error <= case.tol else None
