"""The laws of one random effect's realisations, each solved once."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.derived.random_effects._shapes import KinkedLaw
from symgen.runtime.methods._engine import Engine, RandomEffect
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._arguments import LEAST_TOLERANCE
from symgen.runtime.problem._case import JUMP, Case

_REALISATION_SHARE = 0.1  # of tol, for the error of each realisation's law
_SECOND_TRY = 3.0  # times that, for a realisation that is refused
_REFUSAL_WORK = 50  # a refusal takes about as long as this many solves
_LONGER_HORIZONS = (1.0, 1.5, 2.25)  # tried in turn, since a kink that crosses the horizon spoils a cell
_CLEAR_OF_HORIZON = 0.85  # of the horizon: a safety margin, since only three realisations are looked at


def kinks_of(case: Case) -> dict[float, bool]:
    return {float(edge): bool(kink == JUMP) for edge, kink in zip(case.breakpoints, case.kinks) if kink}


def conditional_case(engine: Engine, case: Case, given: Mapping[str, float]) -> Case:
    return engine.conditional.case(case.t_max, case.tol, engine.with_effects(case.arguments, given))


def moves_kinks(engine: Engine, effect: RandomEffect) -> bool:
    geometry = engine.conditional.geometry
    return (
        geometry.in_time is not None and geometry.parameters.index(effect.name) in geometry.in_time.parameters
    )


@dataclass(eq=False)
class Realisations:
    """The realisations of one effect. Those effects in `given` are held fixed, and any other is averaged.

    A realisation is a value of a variable that is standard normal or uniform: usually the effect itself.
    """

    engine: Engine
    law_given: Callable[[Case, Mapping[str, float]], KinkedLaw]  # averages the effects not given
    case: Case
    effect: RandomEffect
    given: Mapping[str, float]
    _solved: dict = field(default_factory=dict, repr=False)
    work: int = 0  # solves for single realisations so far

    def __reduce__(self) -> tuple:
        return Realisations, (self.engine, self.law_given, self.case, self.effect, self.given)

    @property
    def name(self) -> str:
        return self.effect.name

    @property
    def tol(self) -> float:
        return max(_REALISATION_SHARE * self.case.tol, LEAST_TOLERANCE)

    @property
    def horizon(self) -> float:
        return self.case.t_max - self.engine.geometry.t0

    @property
    def is_innermost(self) -> bool:
        return len(self.given) + 1 == len(self.engine.effects)

    @property
    def rarity(self) -> float:
        """About how much less than a typical realisation the values in `given` weigh."""
        squares = sum(
            self.given.get(effect.name, 0.0) ** 2 for effect in self.engine.effects if effect.is_normal
        )
        return max(math.exp(min(squares / 2, 300.0)) / 4, 1.0)

    @cached_property
    def is_normal(self) -> bool:
        """A uniform effect is written as Phi(normal) if the model fails at an end, as log(u) does."""
        if self.effect.is_normal:
            return True
        return any(isinstance(self._attempt(end, 1.0), Exception) for end in (0.0, 1.0))

    def value(self, realisation: Any) -> Any:
        return special.ndtr(realisation) if self.is_normal and not self.effect.is_normal else realisation

    @property
    def median(self) -> float:
        return 0.0 if self.is_normal else 0.5

    def arguments(self, value: Any) -> list:
        """The conditional engine's arguments, with the effect at that value or array of values."""
        return self.engine.with_effects(self.case.arguments, {**self.given, self.name: value})

    def log_weight(self, realisations: Array) -> Array:
        return (
            -(realisations**2) / 2 - math.log(2 * math.pi) / 2
            if self.is_normal
            else np.zeros_like(realisations)
        )

    def probability(self, low: float, high: float) -> float:
        if not self.is_normal:
            return high - low
        return float(
            special.ndtr(-low) - special.ndtr(-high) if low > 0 else special.ndtr(high) - special.ndtr(low)
        )

    def inner_case(self, value: float, longer: float = 1.0) -> Case:
        return conditional_case(self.engine, self._lengthened(longer), {**self.given, self.name: value})

    def _lengthened(self, longer: float) -> Case:
        return replace(self.case, t_max=self.case.t_max + (longer - 1) * self.horizon, tol=self.tol)

    def _solve(self, value: float, longer: float) -> KinkedLaw:
        case, given = self._lengthened(longer), {**self.given, self.name: value}
        try:
            return self.law_given(case, given)
        except AccuracyError:
            self.work += _REFUSAL_WORK if self.is_innermost else _REFUSAL_WORK**2
            if not self.is_innermost:
                raise
        return self.law_given(replace(case, tol=_SECOND_TRY * case.tol), given)

    def _attempt(self, value: float, longer: float) -> KinkedLaw | Exception:
        if (value, longer) not in self._solved:
            try:
                self._solved[value, longer] = found = self._solve(value, longer)
                self.work += found.work
            except (ModelError, AccuracyError) as error:
                self._solved[value, longer] = error.with_traceback(None)
        return self._solved[value, longer]

    def law(self, realisation: float, longer: float = 1.0) -> KinkedLaw:
        """On a horizon that many times as long."""
        found = self._attempt(float(self.value(realisation)), longer)
        if isinstance(found, Exception):
            raise found
        return found

    def horizon_for(self, low: float, high: float) -> float:
        """How many times as long the horizon must be for no kink to cross it, between those realisations."""
        for longer in _LONGER_HORIZONS if moves_kinks(self.engine, self.effect) else ():
            with suppress(ModelError, AccuracyError):
                values = self.value(np.linspace(low, high, 3))
                kinks = [list(kinks_of(self.inner_case(value, longer))) for value in values]
                if len(set(map(len, kinks))) == 1:
                    times = np.array(kinks)
                    if (
                        times[:, np.ptp(times, axis=0) > 0] < _CLEAR_OF_HORIZON * longer * self.horizon
                    ).all():
                        return longer
        return 1.0
