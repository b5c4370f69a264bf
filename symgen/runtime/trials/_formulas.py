"""What the quick routes read from a model's formulas, for all trials at once."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from symgen.runtime.cases._geometry import Geometry
from symgen.runtime.cases._short_cut import ShortCutSolver
from symgen.runtime.cases._solver import SolverBase

_FORMULA_STEP = 1e-5  # relative: a central difference then has about ten digits


class OneDraw(NamedTuple):
    """The solver behind any random names. A model without them is its own."""

    solver: Any
    first: int  # the place of the first random name among its arguments
    normal: tuple[int, ...] = ()  # the places of the normal names that add a drift in proportion
    uniform: tuple[int, ...] = ()

    @classmethod
    def of(cls, solver: Any) -> "OneDraw | None":
        """None if a normal name does more than add a drift."""
        first = len(solver.geometry.parameters)
        if not _is_random(solver):
            return cls(solver, first)
        places = {name: first + k for k, name in enumerate(solver.laws)}
        normal = [name for name, law in solver.laws.items() if law == "normal"]
        if not set(normal) <= set(solver.linear):
            return None
        uniform = tuple(place for name, place in places.items() if name not in normal)
        return cls(solver.inner, first, tuple(places[name] for name in normal), uniform)

    def arguments(self, values: Sequence[Any], normal: Sequence[Any] = (), uniform: Any = 0.5) -> list:
        """Normal names that are not given are 0."""
        draw = dict.fromkeys(self.normal, 0.0) | dict(zip(self.normal, normal))
        draw |= dict.fromkeys(self.uniform, uniform)
        given = [*values[: self.first], *(draw[k] for k in sorted(draw)), *values[self.first :]]
        return [np.float64(own) if isinstance(own, float | int) else own for own in given]

    def drift(self, values: Sequence[Any], normal: Sequence[Any] = (), uniform: Any = 0.5) -> Any:
        return self.solver.tilt.terms(np.float64(0.0), *self.arguments(values, normal, uniform))[0]

    def deviations(self, values: Sequence[Any], uniform: Any = 0.5) -> list:
        """The drift that each normal name adds per unit; NaN where the two multiply each other."""
        if not self.normal:
            return []
        mean, units = self.drift(values, (), uniform), np.eye(len(self.normal))
        each = [self.drift(values, list(unit), uniform) - mean for unit in units]
        if len(each) == 1:
            return each
        excess = self.drift(values, units.sum(axis=0), uniform) - mean - sum(each)
        is_sum = np.abs(excess) <= 1e-14 * sum(map(np.abs, (mean, *each)))
        return [np.where(is_sum, own, np.nan) for own in each]

    def variance(self, values: Sequence[Any], uniform: Any = 0.5) -> Any:
        return sum((own * own for own in self.deviations(values, uniform)), 0.0)


def _is_random(solver: SolverBase) -> bool:
    """Naming the class would paste it into every module."""
    return hasattr(solver, "inner")


def general_solver(solver: Any) -> Any:
    """The one behind any random names and short cut."""
    inner = solver.inner if _is_random(solver) else solver
    return inner.general if isinstance(inner, ShortCutSolver) else inner


def model_stands(
    geometry: Geometry, arguments: Sequence[Any], times: Sequence[Any], branch: Any = None
) -> Any:
    """Whether the law's conditions hold, with the start and the boundaries at `times` in the state space."""
    holds = np.True_ if geometry.conditions is None else geometry.conditions(*arguments)[0] >= 0
    if geometry.state_space is not None:
        (bottom, top), places = geometry.state_space(*arguments), list(geometry.start(*arguments))
        for time in times:
            places += [
                own for own, _ in geometry.boundaries(time, time if branch is None else branch, *arguments)
            ]
        for place in places:
            holds = holds & (bottom < place) & (place < top)
    return holds


def formula_slopes(formulas: Callable[[list], Sequence[Any]], values: Sequence[Any], index: int) -> list:
    """The derivatives of some cheap formulas in one of the values, by central differences."""
    value, size = values[index], np.abs(values[index])
    step = _FORMULA_STEP * (size + 1e-3 * (np.mean(size) or 1e3))
    while True:
        below, above = (
            formulas([*values[:index], value + change, *values[index + 1 :]]) for change in (-step, step)
        )
        changes = [high - low for low, high in zip(below, above)]
        # A value near zero says nothing of the parameter's scale.
        if np.max(step) >= 1e-2 * _FORMULA_STEP or any(
            np.any(np.abs(change) > 1e-2 * _FORMULA_STEP * np.abs(high))
            for change, high in zip(changes, above)
        ):
            return [change / (2 * step) for change in changes]
        step = 100 * step
