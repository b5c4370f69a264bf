"""What the quick routes read from a model's formulas, for all trials at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from symgen.runtime.methods._engine import Engine
from symgen.runtime.problem._geometry import Geometry
from symgen.runtime.problem._structure import Tilt

_NO_INTERACTION = 1e-14  # relative: the rounding of a sum of drifts


class Conditional(NamedTuple):
    """The model for given values of its random effects. Without any, that is the model itself."""

    whole: Engine
    normal: tuple[str, ...]  # the effects that add a drift proportional to their value
    uniform: tuple[str, ...]
    engine: Engine
    tilt: Tilt | None

    @classmethod
    def of(cls, whole: Engine) -> "Conditional | None":
        """None if a normal effect does more than add a drift."""
        if any(effect.is_normal and not effect.adds_linear_drift for effect in whole.effects):
            return None
        normal = tuple(effect.name for effect in whole.effects if effect.is_normal)
        uniform = tuple(effect.name for effect in whole.effects if not effect.is_normal)
        return cls(whole, normal, uniform, whole.conditional, whole.conditional.tilt)

    def arguments(self, values: Sequence[Any], normal: Sequence[Any] = (), uniform: Any = 0.5) -> list:
        """Normal effects that are not given are 0."""
        return self.whole.with_effects(
            values, dict(zip(self.normal, normal)) | dict.fromkeys(self.uniform, uniform)
        )

    def drift(self, values: Sequence[Any], normal: Sequence[Any] = (), uniform: Any = 0.5) -> Any:
        assert self.tilt is not None
        return self.tilt.drift(self.arguments(values, normal, uniform))

    def deviations(self, values: Sequence[Any], uniform: Any = 0.5) -> list:
        """The drift that each normal effect adds per unit; NaN where two multiply each other."""
        if not self.normal:
            return []
        mean, units = self.drift(values, (), uniform), np.eye(len(self.normal))
        each = [self.drift(values, list(unit), uniform) - mean for unit in units]
        if len(each) == 1:
            return each
        interaction = self.drift(values, units.sum(axis=0), uniform) - mean - sum(each)
        is_sum = np.abs(interaction) <= _NO_INTERACTION * sum(map(np.abs, (mean, *each)))
        return [np.where(is_sum, deviation, np.nan) for deviation in each]

    def variance(self, values: Sequence[Any], uniform: Any = 0.5) -> Any:
        return sum((deviation * deviation for deviation in self.deviations(values, uniform)), 0.0)


def model_is_valid(
    geometry: Geometry, arguments: Sequence[Any], times: Sequence[Any], branch: Any = None
) -> Any:
    """Whether the law's conditions hold, with the start and the boundaries at `times` in the state space."""
    holds = np.True_ if geometry.conditions is None else geometry.conditions(*arguments)[0] >= 0
    if geometry.state_space is not None:
        (bottom, top), places = geometry.state_space(*arguments), list(geometry.start(*arguments))
        for time in times:
            places += [
                level
                for level, _ in geometry.boundaries(time, time if branch is None else branch, *arguments)
            ]
        for place in places:
            holds = holds & (bottom < place) & (place < top)
    return holds
