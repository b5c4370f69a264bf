"""What the methods that stand in front of the general one share."""

from collections.abc import Sequence
from dataclasses import dataclass

from symgen.runtime.cases._geometry import Case
from symgen.runtime.cases._solver import SolverBase
from symgen.runtime.results._gradient import LawSlopes
from symgen.runtime.results._law import ExitLaw


def _general_sensitivities(solver: "ShortCutSolver", case: Case, wanted: Sequence[int]) -> LawSlopes | None:
    general = solver.general
    return general.sensitivities(general, case, wanted) if general.sensitivities else None


@dataclass(eq=False)
class ShortCutSolver(SolverBase):
    """`general` takes whatever the short cut does not, and names what is wrong with a bad model."""

    general: SolverBase

    def __post_init__(self) -> None:
        self.table_passage, self.sensitivities = self.general.table_passage, _general_sensitivities
        self.general.recipe = (getattr, (self, "general"))

    def short_cut(self, case: Case) -> ExitLaw | None:
        raise NotImplementedError

    def solve_case(self, case: Case) -> ExitLaw:
        return self.short_cut(case) or self.general.solve_case(case)

    def restricted(self, side: int, sign: int, from_other: bool = False) -> SolverBase:
        return self.general.restricted(side, sign, from_other)
