"""The laws of one random name's draws, each solved once."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.averaging._shapes import KinkedLaw
from symgen.runtime.cases._geometry import JUMP, Case
from symgen.runtime.results._pieces import Array

DRAW_MEDIANS = {"normal": 0.0, "uniform": 0.5}
_DRAW_SHARE = 0.1  # of tol, for the error of each draw's own law
_SECOND_TRY = 3.0  # times that, for a draw that is refused
_REFUSAL_WORK = 50  # a refusal takes about as long as this many solves
_LONGER_HORIZONS = (1.0, 1.5, 2.25)
_CLEAR_OF_HORIZON = 0.85


def kinks_of(case: Case) -> dict[float, bool]:
    return {float(stop): bool(kink == JUMP) for stop, kink in zip(case.stops, case.kinks) if kink}


@dataclass(eq=False)
class Draws:
    """Those of `name`, with the names in `given` held at their values and any other averaged over.

    A draw is a value of a variable that is standard normal or uniform: usually the name itself.
    """

    solver: Any
    case: Case
    name: str
    given: Mapping[str, float]
    _solved: dict = field(default_factory=dict, repr=False)
    work: int = 0  # solves for single draws so far

    def __reduce__(self) -> tuple:
        return Draws, (self.solver, self.case, self.name, self.given)

    @property
    def tol(self) -> float:
        return max(_DRAW_SHARE * self.case.tol, 1e-12)

    @property
    def horizon(self) -> float:
        return self.case.t_max - self.solver.geometry.t0

    @property
    def is_innermost(self) -> bool:
        return len(self.given) + 1 == len(self.solver.laws)

    @property
    def rarity(self) -> float:
        """About how much less than a typical draw the values in `given` weigh."""
        squares = sum(value**2 for name, value in self.given.items() if self.solver.laws[name] == "normal")
        return max(math.exp(min(squares / 2, 300.0)) / 4, 1.0)

    @cached_property
    def is_normal(self) -> bool:
        """A uniform name is drawn through a normal one if the model fails at an end, as log(u) does."""
        if self.solver.laws[self.name] == "normal":
            return True
        return any(isinstance(self._attempt(end, 1.0), Exception) for end in (0.0, 1.0))

    def value(self, draw: Any) -> Any:
        return special.ndtr(draw) if self.is_normal and self.solver.laws[self.name] == "uniform" else draw

    @property
    def median(self) -> float:
        return DRAW_MEDIANS["normal" if self.is_normal else "uniform"]

    def arguments(self, value: Any) -> list:
        """The inner solver's, with the name at that value or array of them."""
        return self.solver.with_draw(self.case.arguments, {**self.given, self.name: value})

    def log_weight(self, draws: Array) -> Array:
        return -(draws**2) / 2 - math.log(2 * math.pi) / 2 if self.is_normal else np.zeros_like(draws)

    def chance(self, low: float, high: float) -> float:
        if not self.is_normal:
            return high - low
        return float(
            special.ndtr(-low) - special.ndtr(-high) if low > 0 else special.ndtr(high) - special.ndtr(low)
        )

    def inner_case(self, value: float, longer: float = 1.0) -> Case:
        return self.solver.case_given(self._lengthened(longer), {**self.given, self.name: value})

    def _lengthened(self, longer: float) -> Case:
        return replace(self.case, t_max=self.case.t_max + (longer - 1) * self.horizon, tol=self.tol)

    def _solve(self, value: float, longer: float) -> KinkedLaw:
        case, given = self._lengthened(longer), {**self.given, self.name: value}
        try:
            return self.solver.law_given(case, given)
        except AccuracyError:
            self.work += _REFUSAL_WORK if self.is_innermost else _REFUSAL_WORK**2
            if not self.is_innermost:
                raise
        return self.solver.law_given(replace(case, tol=_SECOND_TRY * case.tol), given)

    def _attempt(self, value: float, longer: float) -> KinkedLaw | Exception:
        if (value, longer) not in self._solved:
            try:
                self._solved[value, longer] = found = self._solve(value, longer)
                self.work += found.work
            except (ModelError, AccuracyError) as error:
                self._solved[value, longer] = error.with_traceback(None)
        return self._solved[value, longer]

    def law(self, draw: float, longer: float = 1.0) -> KinkedLaw:
        """On a horizon that many times as long."""
        found = self._attempt(float(self.value(draw)), longer)
        if isinstance(found, Exception):
            raise found
        return found

    def horizon_for(self, low: float, high: float) -> float:
        """How many times as long a horizon has to be for no kink to cross it, between those draws."""
        for longer in _LONGER_HORIZONS if self.solver.moves_kinks(self.name) else ():
            with suppress(ModelError, AccuracyError):
                values = self.value(np.linspace(low, high, 3))
                kinks = [list(kinks_of(self.inner_case(own, longer))) for own in values]
                if len({len(own) for own in kinks}) == 1:
                    times = np.array(kinks)
                    if (
                        times[:, np.ptp(times, axis=0) > 0] < _CLEAR_OF_HORIZON * longer * self.horizon
                    ).all():
                        return longer
        return 1.0
