"""A model's methods in order. All that builds on an exit law asks for it here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from symgen._errors import ModelError
from symgen._names import declared_name
from symgen.runtime.laws._gradient import LawDerivatives
from symgen.runtime.laws._law import ExitLaw
from symgen.runtime.laws._moments import ScaleMoments
from symgen.runtime.laws._passage import Passage
from symgen.runtime.methods._method import Method, first_answer
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.numerics._types import Loops
from symgen.runtime.problem._arguments import LEAST_TOLERANCE
from symgen.runtime.problem._case import Case
from symgen.runtime.problem._geometry import Geometry
from symgen.runtime.problem._structure import ClosedForm, Tilt


class RandomEffect(NamedTuple):
    """A value that is drawn once per path."""

    name: str
    is_normal: bool  # standard normal, or else uniform on (0, 1)
    adds_linear_drift: bool = False  # whether it only tilts, by a drift that is linear in it

    @property
    def median(self) -> float:
        return 0.0 if self.is_normal else 0.5

    @property
    def is_normal_drift(self) -> bool:
        """If so, Girsanov's factor has its average in closed form."""
        return self.is_normal and self.adds_linear_drift


@dataclass(eq=False)
class Engine:
    """Each question goes to the methods in order, and the first that does not decline answers it."""

    geometry: Geometry
    methods: tuple[Method, ...]
    # Slots, filled only for a model that can use them.
    closed_form: ClosedForm | None = None
    tilt: Tilt | None = None
    loops: Loops | None = None
    # Where nothing depends on time: each side's probability and moments with no horizon, or None.
    scale_moments: Callable[[Geometry, Case], Mapping[str, ScaleMoments] | None] | None = None
    effects: tuple[RandomEffect, ...] = ()
    # For `batch`: the routes to many trials' likelihoods, and the reader of an input for each trial.
    routes: tuple[Callable[..., Any], ...] = ()
    read_trial_inputs: Callable[[str, Any, float], Any] | None = None
    algebra: dict[str, Callable] = field(default_factory=dict)  # transition_pdf, kernel and their kin
    recipe: tuple = ()  # as for a Method

    def __post_init__(self) -> None:
        for index, method in enumerate(self.methods):
            method.recipe = (_method_of, (self, index))

    def __reduce__(self) -> Any:
        return self.recipe

    @property
    def conditional(self) -> "Engine":
        """The engine for given values of the random effects, which follow the other parameters there."""
        return self

    @property
    def takes_short_cut(self) -> bool:
        return any(method.is_short_cut for method in self.methods)

    def with_effects(self, arguments: Sequence[Any], given: Mapping[str, Any]) -> list[Any]:
        """The arguments of the `conditional` engine. An effect that is not given is at its median."""
        count, values = (
            len(self.geometry.parameters),
            (given.get(each.name, each.median) for each in self.effects),
        )
        every = (*arguments[:count], *values, *arguments[count:])
        return [np.float64(value) if isinstance(value, float | int) else value for value in every]

    def refuse_unknown(self, unknown: Mapping[str, object]) -> None:
        """Raises for any keyword argument that a module's function did not know."""
        for name in unknown:
            if any(name == effect.name for effect in self.effects):
                raise ModelError(
                    f"{name} is random, and takes no value here. To fix it, make it a parameter."
                )
            declared = declared_name(name, self.geometry.parameters + self.geometry.inputs)
            raise ModelError(f"{declared} is passed as {name}_.")

    def case(self, t_max: object, tol: object, values: Sequence[object]) -> Case:
        """`values` are those of the parameters, followed by the inputs."""
        return self.geometry.case(t_max, tol, values)

    def case_until(self, case: Case, elapsed: float, tol: float) -> Case:
        """The same values, with another horizon and another tolerance."""
        return self.case(self.geometry.t0 + elapsed, max(tol, LEAST_TOLERANCE), case.arguments)

    def case_moved(self, case: Case, index: int, change: float) -> Case:
        """With one parameter changed by that much."""
        values = case.values + change * (np.arange(len(case.values)) == index)
        return self.case(case.t_max, case.tol, [*values, *case.inputs])

    def solve(self, case: Case) -> ExitLaw:
        if (law := first_answer(self.methods, lambda method: method.solve(case))) is not None:
            return law
        self.geometry.check_start(case, self.geometry.signs)
        self.geometry.check_formulas(case)
        raise ModelError("the transition law is undefined for these parameter values. Check the formulas.")

    def sensitivities(self, case: Case, wanted: Sequence[int]) -> LawDerivatives | None:
        """None if no method has derivatives of its own."""
        return next(filter(None, (method.sensitivities(case, wanted) for method in self.methods)), None)

    def passages(self, case: Case, firsts: Mapping[int, Pieces], effort: int) -> dict[int, Passage] | None:
        return next(filter(None, (method.passages(case, firsts, effort) for method in self.methods)), None)

    def restricted(self, side: int, sign: int, from_other: bool = False) -> "Engine":
        """With the methods that can solve for one boundary alone; see `Method.restricted`."""
        methods = tuple(filter(None, (method.restricted(side, sign, from_other) for method in self.methods)))
        recipe = (Engine.restricted, (self, side, sign, from_other))
        return Engine(self.geometry.restricted(side, from_other), methods, recipe=recipe)

    def with_start(self, start: Callable[..., tuple]) -> "Engine":
        """With another function for the range of a random start."""
        methods = (replace(method, geometry=replace(method.geometry, start=start)) for method in self.methods)
        return replace(self, geometry=replace(self.geometry, start=start), methods=tuple(methods), recipe=())


def _method_of(engine: Engine, index: int) -> Method:
    return engine.methods[index]
