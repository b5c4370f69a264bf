"""The solver for a model with random names."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.cases._arguments import is_endless
from symgen.runtime.cases._geometry import Case, Geometry
from symgen.runtime.cases._solver import SolverBase
from symgen.runtime.gradients._slopes import gradient_of
from symgen.runtime.results._gradient import Gradient
from symgen.runtime.results._law import ExitLaw
from symgen.runtime.results._pieces import Array, Pieces, gauss_rule, to_legendre
from symgen.runtime.results._solution import Solution

_DRAW_MEDIANS = {"normal": 0.0, "uniform": 0.5}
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

    def inner_case(self, t_max: object, tol: object, values: Sequence[object], draw: Sequence[float]) -> Case:
        count = len(self.geometry.parameters)
        return self.inner.case(t_max, tol, [*values[:count], *draw, *values[count:]], {})

    def case(
        self, t_max: object, tol: object, values: Sequence[object], unknown: Mapping[str, object]
    ) -> Case:
        if unknown:
            return super().case(t_max, tol, values, unknown)
        median = self.inner_case(t_max, tol, list(values), [_DRAW_MEDIANS[own] for own in self.laws.values()])
        return replace(median, values=median.values[: len(self.geometry.parameters)])

    def solve(
        self, t_max: object, tol: object, values: Sequence[object], unknown: Mapping[str, object]
    ) -> Solution:
        _require_horizon(t_max)
        return super().solve(t_max, tol, values, unknown)

    def _by_rule(self, case: Case, order: int) -> list[tuple[float, ExitLaw]]:
        nodes, weights = hermegauss(order)
        rules = {"normal": (nodes, weights / weights.sum()), "uniform": gauss_rule(order)}
        return [
            (
                math.prod(weight for _, weight in draw),
                self.inner.solve_case(
                    self.inner_case(case.t_max, case.tol, case.arguments, [own for own, _ in draw])
                ),
            )
            for draw in itertools.product(*(zip(*rules[own]) for own in self.laws.values()))
        ]

    def solve_case(self, case: Case) -> ExitLaw:
        """Gauss rules of rising order, until two agree."""
        coarse, sides = self._by_rule(case, 8), self.geometry.sides

        def averaged(terms: list[tuple[float, ExitLaw]], times: Array) -> Array:
            return np.array(
                [sum(weight * law.density(times, side) for weight, law in terms) for side in sides]
            )

        for order in (16, 32, 64):
            fine = self._by_rule(case, order)
            if case.kinks.any():
                break
            edges = np.unique(np.concatenate([law.edges for _, law in fine]))
            times = edges[:-1, None] + np.diff(edges)[:, None] * gauss_rule(20)[0]
            values = averaged(fine, times)
            error = float(np.abs(values - averaged(coarse, times)).max() / values.max())
            if error <= case.tol:
                pieces = [Pieces(edges, np.ones(len(times)), own @ to_legendre(20)) for own in values]
                return ExitLaw(dict(zip(sides, pieces)), self.geometry.t0, case.t_max, error)
            coarse = fine
        raise AccuracyError(f"the average over {' and '.join(self.laws)} does not settle.")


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
