"""Runs the march on either target."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from symgen.runtime.laws._law import SurvivorsLike
from symgen.runtime.methods.volterra._log import logged_pieces, logged_values
from symgen.runtime.methods.volterra._march import march
from symgen.runtime.methods.volterra._problem import Formulas, Problem
from symgen.runtime.methods.volterra._rules import MAX_GRADING, Scheme, pooled_scheme, scheme_of
from symgen.runtime.methods.volterra._state import RULE_MISSING, Goal, Outcome
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._case import Case
from symgen.runtime.problem._geometry import Geometry

_POOL_DEPTHS = (4, 16, MAX_GRADING)  # tried in turn: deep rules are costly to build and seldom needed
_NUMPY_WORK, _NUMBA_WORK = 6e8, 4e9  # in kernel values: some seconds' worth, but the same on every machine
_NUMPY_ORDER, _NUMBA_ORDER = 20, 16  # NumPy pays by the call, so it takes fewer and longer panels


@dataclass(frozen=True)
class Marcher:
    geometry: Geometry
    formulas: Formulas
    recipe: tuple = ()  # the call that gives this object in another process

    def __reduce__(self) -> Any:
        return self.recipe

    def problem(self, case: Case) -> Problem:
        formulas = self.formulas
        return formulas.on_loops(case.packed) if formulas.loops else formulas.on_arrays(case.arguments)

    def run(self, function: Callable, *arguments: Any, is_brief: bool = False) -> Any:
        """Calls one of the functions that are written for both targets."""
        loops = self.formulas.loops
        return loops.run(function, *arguments, is_brief=is_brief) if loops else function(*arguments)

    def march(self, case: Case, order: int, cell_nodes: int, source: Array, goal: Goal) -> "Segment":
        problem, loops = self.problem(case), self.formulas.loops
        if loops is None:
            scheme = scheme_of(order, cell_nodes)
            return Segment(self, goal.start_time, march(problem, scheme, source, goal), scheme)
        for depth in _POOL_DEPTHS:
            scheme = pooled_scheme(order, cell_nodes, depth)
            outcome = loops.run(march, problem, scheme, source, goal)
            if outcome.status != RULE_MISSING:
                break
        return Segment(self, goal.start_time, outcome, scheme)

    @property
    def max_work(self) -> float:
        return _NUMPY_WORK if self.formulas.loops is None else _NUMBA_WORK

    @property
    def order(self) -> int:
        return _NUMPY_ORDER if self.formulas.loops is None else _NUMBA_ORDER

    def restricted(self, side: int, sign: int, from_other: bool = False) -> "Marcher":
        return Marcher(
            self.geometry.restricted(side, from_other), self.formulas.restricted(side, sign, from_other)
        )


class Segment(NamedTuple):
    """One march, of a unit of mass. A solution takes several where a boundary jumps, or digits cancel."""

    marcher: Marcher
    start_time: float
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
        """In the time since `start_time`."""
        return dict(
            zip(self.marcher.geometry.sides, logged_pieces(self.outcome.log, self.outcome.time, self.values))
        )
