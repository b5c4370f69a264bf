"""The interface of every method, and what all do before any numerics: they read and check the arguments."""

import importlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from symgen.runtime.cases._arguments import checked_horizon, checked_tolerance, finite_number, is_endless
from symgen.runtime.cases._events import with_events
from symgen.runtime.cases._geometry import Case, Geometry
from symgen.runtime.cases._stops import KINK, LIMIT, POLE
from symgen.runtime.endless._law import endless_law
from symgen.runtime.results._law import ExitLaw
from symgen.runtime.results._pieces import Array
from symgen.runtime.results._solution import Solution

_NO_KINK = np.zeros(1)


class Tilt(NamedTuple):
    """Parameters that only add a drift to the Brownian motion W behind the process, on its clock V.

    Where they add `change` more, a density is multiplied by exp(change * height - change**2 V/2).
    """

    parameters: tuple[int, ...]
    terms: Callable[..., tuple]  # (t) -> the drift that they add, and each boundary's height for W
    clock: Callable[..., tuple]  # (t) -> log V, log P, P**2 dV/dt


@dataclass(eq=False)
class SolverBase:
    geometry: Geometry
    # For the joint law of a model that depends on time.
    table_passage: Callable | None = field(default=None, kw_only=True)
    # (solver, case, indices of parameters) -> LawSlopes or None, for a method with its own derivatives.
    sensitivities: Callable | None = field(default=None, kw_only=True)
    tilt: Tilt | None = field(default=None, kw_only=True)
    # The ways to many trials' likelihoods.
    routes: tuple[Callable, ...] = field(default=(), kw_only=True)
    # The module's transition_pdf, kernel and their kin, by name.
    algebra: dict[str, Callable] = field(default_factory=dict, kw_only=True)
    # How another process gets this solver.
    recipe: tuple = field(default=(), kw_only=True)

    def __reduce__(self) -> Any:
        return self.recipe

    def solve(
        self, t_max: object, tol: object, values: Sequence[object], unknown: Mapping[str, object]
    ) -> Solution:
        with np.errstate(all="ignore"):
            if is_endless(t_max):
                return Solution(endless_law(self, tol, list(values), unknown))
            return Solution(self.solve_case(self.case(t_max, tol, values, unknown)))

    def solve_case(self, case: Case) -> ExitLaw:
        raise NotImplementedError

    def restricted(self, side: int, sign: int, from_other: bool = False) -> "SolverBase":
        """The solver for one boundary alone, approached from below (sign 1) or from above (sign -1)."""
        raise NotImplementedError

    def case(
        self, t_max: object, tol: object, values: Sequence[object], unknown: Mapping[str, object]
    ) -> Case:
        """`values` are those of the parameters, followed by the inputs."""
        geometry = self.geometry
        geometry.refuse_unknown(unknown)
        numbers = np.array([finite_number(name, value) for name, value in zip(geometry.parameters, values)])
        horizon = checked_horizon(t_max, geometry.t0)
        case = Case(numbers, horizon, checked_tolerance(tol), np.array([horizon - geometry.t0]), _NO_KINK)
        if geometry.inputs:
            case.inputs = geometry.checked_inputs(list(values))
            for name, own in zip(geometry.inputs, case.inputs):
                own.require_range(name, 0.0, horizon - geometry.t0)
        if geometry.in_start is not None:
            case.start_cuts = _start_cuts(geometry, case)
        if (survey := geometry.in_time) is not None:
            case.stops, kinds, _ = survey.stops(case.arguments, 0.0, horizon - geometry.t0)
            case.kinks = (kinds >= KINK).astype(float)
            has_poles = POLE in survey.corner_kinds + survey.switch_kinds
            if has_poles or geometry.has_cases or (kinds == LIMIT).any():
                case = with_events(geometry, case, kinds, has_poles)
        return case


def solver_of_module(name: str) -> SolverBase:
    return importlib.import_module(name)._SOLVER


def _start_cuts(geometry: Geometry, case: Case) -> tuple[float, ...]:
    """The kinks, and cells that double in size away from each flank."""
    assert geometry.in_start is not None
    low, high = map(float, geometry.start(*case.arguments))
    if not -math.inf < low < high < math.inf:
        return ()
    places, _, widths = geometry.in_start.stops(case.arguments, low, high)
    cuts: list[Array] = [places]
    for place, width in zip(places[widths > 0], widths[widths > 0]):
        steps = width * 2.0 ** np.arange(-1, math.log2((high - low) / width))
        cuts += [place - steps, place + steps]
    every = np.unique(np.concatenate(cuts))
    return tuple(every[(every > low) & (every < high)].tolist())
