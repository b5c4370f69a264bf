"""What every generated solver does before any numerics: it reads and checks the arguments."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from symgen._errors import ModelError
from symgen._names import declared_name
from symgen.runtime.cases._arguments import checked_horizon, checked_tolerance, finite_number
from symgen.runtime.cases._geometry import Case, Geometry
from symgen.runtime.cases._stops import KINK, find_stops
from symgen.runtime.results._law import ExitLaw
from symgen.runtime.results._solution import Solution


@dataclass(eq=False)
class SolverBase:
    geometry: Geometry
    # For the joint law of a model that depends on time.
    table_passage: Callable | None = field(default=None, kw_only=True)
    # (solver, case, indices of parameters) -> LawSlopes or None, for a method with its own derivatives.
    sensitivities: Callable | None = field(default=None, kw_only=True)
    # How another process gets this solver, if not by importing the module that holds it.
    recipe: tuple | None = field(default=None, kw_only=True)

    def __reduce__(self) -> Any:
        return self.recipe or "_SOLVER"

    def solve(
        self, t_max: object, tol: object, values: Sequence[object], unknown: Mapping[str, object]
    ) -> Solution:
        with np.errstate(all="ignore"):
            return Solution(self.solve_case(self.case(t_max, tol, values, unknown)))

    def solve_case(self, case: Case) -> ExitLaw:
        raise NotImplementedError

    def restricted(self, side: int, sign: int, from_other: bool = False) -> "SolverBase":
        """The solver for one boundary alone, approached from below (sign 1) or from above (sign -1)."""
        raise NotImplementedError

    def case(
        self, t_max: object, tol: object, values: Sequence[object], unknown: Mapping[str, object]
    ) -> Case:
        geometry = self.geometry
        for name in unknown:
            raise ModelError(f"{declared_name(name, geometry.parameters)} is passed as {name}_.")
        numbers = np.array([finite_number(name, value) for name, value in zip(geometry.parameters, values)])
        horizon, tolerance = checked_horizon(t_max, geometry.t0), checked_tolerance(tol)
        switches = geometry.switches
        if switches is None:
            case = Case(numbers, horizon, tolerance, np.array([horizon - geometry.t0]), np.zeros(1))
        else:
            stops, kinds = find_stops(
                lambda t: switches(t, *numbers), geometry.switch_kinds, horizon - geometry.t0
            )
            case = Case(numbers, horizon, tolerance, stops, (kinds >= KINK).astype(float))
            case = geometry.check_stops(case, kinds)
        if geometry.state_space is not None:
            geometry.check_formulas(case, with_process=False)
        return case
