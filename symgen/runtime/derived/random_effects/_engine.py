"""The engine for a model with random effects."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from symgen.runtime.derived.random_effects._realisations import (
    Realisations,
    conditional_case,
    kinks_of,
    moves_kinks,
)
from symgen.runtime.derived.random_effects._shapes import KinkedLaw
from symgen.runtime.laws._law import ExitLaw
from symgen.runtime.methods._engine import Engine, RandomEffect
from symgen.runtime.methods._method import first_answer
from symgen.runtime.problem._case import Case
from symgen.runtime.problem._geometry import Geometry

_PROBE_VALUE = np.float64(0.37)  # of an effect; at the median, its scale would drop out of the formulas
# How many variables each function of a geometry takes before the parameters.
_GEOMETRY_VARIABLES = {"process": 3, "boundaries": 2, "start": 0, "random_start": 1, "lamperti": 2}
_GEOMETRY_VARIABLES |= {"inverse_lamperti": 2, "state_space": 0, "conditions": 0}

# A way to the average over one effect. It declines as a Method does.
Average = Callable[[Realisations], KinkedLaw | None]


def _outer_geometry(inner: Geometry, effects: int) -> Geometry:
    """With the user's parameters alone. Its formulas are one realisation's, and serve only as probes."""
    count = len(inner.parameters) - effects

    def at_a_realisation(function: Callable, variables: int) -> Callable:
        place = variables + count
        return lambda *given: function(*given[:place], *[_PROBE_VALUE] * effects, *given[place:])

    bound: dict[str, Any] = {
        name: at_a_realisation(function, _GEOMETRY_VARIABLES[name])
        for name, function in vars(inner).items()
        if name in _GEOMETRY_VARIABLES and function is not None
    }
    return replace(inner, parameters=inner.parameters[:count], in_time=None, in_start=None, **bound)


class RandomEngine(Engine):
    """Averages what the `conditional` engine finds, over one effect after another.

    The first of `averages` that does not decline takes each effect.
    """

    def __init__(
        self, conditional: Engine, effects: tuple[RandomEffect, ...], averages: tuple[Average, ...]
    ) -> None:
        super().__init__(
            _outer_geometry(conditional.geometry, len(effects)),
            (),
            loops=conditional.loops,
            effects=effects,
            read_trial_inputs=conditional.read_trial_inputs,
            algebra=conditional.algebra,
        )
        self._conditional, self._averages = conditional, averages
        conditional.recipe = (getattr, (self, "conditional"))

    @property
    def conditional(self) -> Engine:
        return self._conditional

    def case(self, t_max: object, tol: object, values: Sequence[object]) -> Case:
        """With the breakpoints of the median realisation."""
        case = super().case(t_max, tol, values)
        return replace(conditional_case(self, case, {}), values=case.values)

    def solve(self, case: Case) -> ExitLaw:
        return self.law_given(case, {}).law

    def law_given(self, case: Case, given: Mapping[str, float]) -> KinkedLaw:
        """Averaged over the other effects. A tilt is innermost, and an effect that moves a kink outermost."""
        left = [effect for effect in self.effects if effect.name not in given]
        if not left:
            inner = conditional_case(self, case, given)
            return KinkedLaw(self.conditional.solve(inner), kinks_of(inner))
        effect = min(left, key=lambda each: (each.is_normal_drift, not moves_kinks(self, each)))
        realisations = Realisations(self, self.law_given, case, effect, given)
        law = first_answer(self._averages, lambda average: average(realisations))
        assert law is not None  # the last average takes any effect
        return law
