"""The solver for a model with random names."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from symgen._errors import ModelError
from symgen.runtime.averaging._draws import DRAW_MEDIANS, Draws, kinks_of
from symgen.runtime.averaging._law import tabulated_law
from symgen.runtime.averaging._shapes import KinkedLaw
from symgen.runtime.averaging._tilt import tilted_law
from symgen.runtime.cases._arguments import is_endless
from symgen.runtime.cases._geometry import Case, Geometry
from symgen.runtime.cases._solver import SolverBase
from symgen.runtime.closed._solver import ClosedSolver
from symgen.runtime.gradients._slopes import gradient_of
from symgen.runtime.results._gradient import Gradient
from symgen.runtime.results._law import ExitLaw
from symgen.runtime.results._solution import Solution

_PROBE_DRAW = 0.37  # not a median, at which a deviation would drop out of the formulas
# How many variables each function of a geometry takes before the parameters.
_GEOMETRY_VARIABLES = {"process": 3, "boundaries": 2, "start": 0, "random_start": 1, "chart": 2, "unchart": 2}
_GEOMETRY_VARIABLES |= {"state_space": 0, "conditions": 0}


def _outer_geometry(inner: Geometry, names: int) -> Geometry:
    """With the user's parameters alone. The formulas are those of one draw, and serve only as probes."""
    count = len(inner.parameters) - names

    def at_a_draw(function: Callable, variables: int) -> Callable:
        place, draw = variables + count, (np.float64(_PROBE_DRAW),) * names
        return lambda *given: function(*given[:place], *draw, *given[place:])

    bound: dict[str, Any] = {
        field: at_a_draw(function, variables)
        for field, variables in _GEOMETRY_VARIABLES.items()
        if (function := getattr(inner, field)) is not None
    }
    return replace(inner, parameters=inner.parameters[:count], in_time=None, in_start=None, **bound)


class RandomSolver(SolverBase):
    """`inner` solves for one draw: its parameters are the user's, and then the names in `laws`.

    Each law is "normal" or "uniform". In the names in `linear`, the drift of `inner.tilt` is linear.
    """

    def __init__(self, inner: SolverBase, laws: Mapping[str, str], linear: Sequence[str] = ()) -> None:
        super().__init__(_outer_geometry(inner.geometry, len(laws)), algebra=inner.algebra)
        self.inner, self.laws, self.linear = inner, dict(laws), tuple(linear)
        inner.recipe = (getattr, (self, "inner"))

    def with_draw(self, arguments: Sequence[Any], given: Mapping[str, Any]) -> list[Any]:
        """The inner solver's arguments. A name that is not given is at its median."""
        count = len(self.geometry.parameters)
        draw = [np.asarray(given.get(name, DRAW_MEDIANS[law]), float)[()] for name, law in self.laws.items()]
        return [*arguments[:count], *draw, *arguments[count:]]

    def case_given(self, case: Case, given: Mapping[str, float]) -> Case:
        return self.inner.case(case.t_max, case.tol, self.with_draw(case.arguments, given), {})

    def case(
        self, t_max: object, tol: object, values: Sequence[object], unknown: Mapping[str, object]
    ) -> Case:
        """With the stops of the median draw."""
        for name in unknown.keys() & self.laws.keys():
            raise ModelError(f"{name} is random, and takes no value here. To fix it, make it a parameter.")
        case = super().case(t_max, tol, values, unknown)
        return replace(self.case_given(case, {}), values=case.values)

    def solve(
        self, t_max: object, tol: object, values: Sequence[object], unknown: Mapping[str, object]
    ) -> Solution:
        _require_horizon(t_max)
        return super().solve(t_max, tol, values, unknown)

    def solve_case(self, case: Case) -> ExitLaw:
        return self.law_given(case, {}).law

    def law_given(self, case: Case, given: Mapping[str, float]) -> KinkedLaw:
        """Averaged over the other names. A tilt is innermost, and a name that moves a kink outermost."""
        left = [name for name in self.laws if name not in given]
        if not left:
            inner = self.case_given(case, given)
            return KinkedLaw(self.inner.solve_case(inner), kinks_of(inner))
        name = min(left, key=lambda own: (self._has_normal_tilt(own), not self.moves_kinks(own)))
        draws = Draws(self, case, name, given)
        tilted = tilted_law(draws) if draws.is_innermost and self._has_normal_tilt(name) else None
        return tilted or tabulated_law(draws)

    def _has_normal_tilt(self, name: str) -> bool:
        return name in self.linear and self.laws[name] == "normal"

    def moves_kinks(self, name: str) -> bool:
        survey = self.inner.geometry.in_time
        return survey is not None and self.inner.geometry.parameters.index(name) in survey.parameters

    @property
    def is_closed(self) -> bool:
        """Whether one formula gives every draw's density."""
        return isinstance(self.inner, ClosedSolver) and self.inner.geometry.conditions is None

    def tilts(self, name: str) -> bool:
        tilt = self.inner.tilt
        return tilt is not None and self.inner.geometry.parameters.index(name) in tilt.parameters


def _require_horizon(t_max: object) -> None:
    if is_endless(t_max):
        raise ModelError("t_max is inf, and an average over random names needs a horizon. Give a finite one.")


def averaged_gradient(
    solver: SolverBase, t_max: object, tol: object, values: Sequence[object], unknown: Mapping[str, object]
) -> Gradient:
    _require_horizon(t_max)
    return gradient_of(solver, t_max, tol, values, unknown)


def no_joint_law(solver: SolverBase, *_: object) -> Any:
    raise ModelError(
        "random: the joint law is not offered for a model with random names. "
        "Make them parameters, and average the joint laws of their values."
    )
