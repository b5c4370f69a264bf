"""Runs the march on either target."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from symgen.runtime.cases._geometry import Case, Geometry
from symgen.runtime.results._law import SurvivorsLike
from symgen.runtime.results._pieces import Array, Pieces
from symgen.runtime.volterra._log import logged_pieces, logged_values
from symgen.runtime.volterra._march import march
from symgen.runtime.volterra._problem import Formulas, Problem
from symgen.runtime.volterra._rules import MAX_LEVEL, Scheme, pooled_scheme, scheme_of
from symgen.runtime.volterra._state import RULE_MISSING, Goal, Outcome


@dataclass(frozen=True)
class Marcher:
    geometry: Geometry
    formulas: Formulas

    def problem(self, case: Case) -> Problem:
        formulas = self.formulas
        return formulas.on_loops(case.packed) if formulas.loops else formulas.on_arrays(case.arguments)

    def run(self, function: Callable, *arguments: Any, is_brief: bool = False) -> Any:
        """Calls one of the functions that are written for both targets."""
        loops = self.formulas.loops
        return loops.run(function, *arguments, is_brief=is_brief) if loops else function(*arguments)

    def march(self, case: Case, order: int, cell_nodes: int, source: Array, goal: Goal) -> "Leg":
        problem, loops = self.problem(case), self.formulas.loops
        if loops is None:
            scheme = scheme_of(order, cell_nodes)
            return Leg(self, goal.offset, march(problem, scheme, source, goal), scheme)
        for depth in (4, 16, MAX_LEVEL):
            scheme = pooled_scheme(order, cell_nodes, depth)
            outcome = loops.run(march, problem, scheme, source, goal)
            if outcome.status != RULE_MISSING:
                break
        return Leg(self, goal.offset, outcome, scheme)

    @property
    def max_work(self) -> float:
        """In kernel values: some seconds' worth, but the same on every machine."""
        return 6e8 if self.formulas.loops is None else 4e9

    @property
    def order(self) -> int:
        """NumPy pays by the call, so it takes fewer and longer panels."""
        return 20 if self.formulas.loops is None else 16

    def restricted(self, side: int, sign: int, from_other: bool = False) -> "Marcher":
        return Marcher(
            self.geometry.restricted(side, from_other), self.formulas.restricted(side, sign, from_other)
        )


class Leg(NamedTuple):
    """One march, of a unit of mass. A solution takes several where a boundary jumps, or digits cancel."""

    marcher: Marcher
    offset: float
    outcome: Outcome
    scheme: Scheme
    error: float = 0.0
    origin: SurvivorsLike | None = None  # where its paths began, unless at a point
    log_mass: float = 0.0  # of those paths

    @property
    def values(self) -> Array:
        """[panel, side, target]"""
        return logged_values(self.outcome.log, len(self.marcher.geometry.sides), self.scheme.order)

    def densities(self) -> dict[str, Pieces]:
        """In the time since `offset`."""
        return dict(
            zip(self.marcher.geometry.sides, logged_pieces(self.outcome.log, self.outcome.time, self.values))
        )
