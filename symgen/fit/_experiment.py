"""What stands between an exit and its record.

A response comes a `delay` after the exit, unless the exit is through the `unseen` side. On a share `lapse` of
the trials, the time and the side are uniformly random instead. Only records within the `window` were kept.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from symgen._errors import ModelError
from symgen.fit._formula import TrialFormula
from symgen.model._record import ModelRecord, boundaries
from symgen.model._values import located
from symgen.runtime.batch._events import PerTrial
from symgen.runtime.problem._arguments import checked_horizon, finite_number, is_infinite_horizon

NO_WINDOW = (-math.inf, math.inf)


@dataclass(frozen=True)
class Experiment:
    sides: tuple[str, ...]
    t0: float
    t_max: float
    delay: tuple[TrialFormula, TrialFormula]  # the ends of a uniform range, or one formula twice
    lapse: TrialFormula
    window: tuple[float, float]
    unseen: int | None  # an index into the sides

    @classmethod
    def of(
        cls, model: ModelRecord, t_max: float | None, delay: Any, lapse: Any, window: Any, unseen: str | None
    ) -> "Experiment":
        sides = tuple(boundaries(model))
        given = model.t_max if t_max is None else t_max
        horizon = math.inf if is_infinite_horizon(given) else checked_horizon(given, model.t0)
        with located("delay"):
            ends = _pair(delay) if isinstance(delay, tuple | list) else [delay]
            formulas = [TrialFormula.of(end, model.parameters) for end in ends]
        with located("lapse"):
            share = TrialFormula.of(lapse, model.parameters)
            if not share.names:
                _checked_lapse(share({}))
            if horizon == math.inf and share.form != 0:
                raise ModelError("lapses are spread evenly up to t_max, which is inf. Give a finite t_max.")
        with located("window"):
            limits = NO_WINDOW if window is None else _checked_window(window)
        if unseen is not None and (unseen not in sides or len(sides) < 2):
            raise ModelError(f"unseen is {unseen!r}. Give 'lower' or 'upper', of a model that has both.")
        hidden = None if unseen is None else sides.index(unseen)
        return cls(sides, model.t0, horizon, (formulas[0], formulas[-1]), share, limits, hidden)

    @cached_property
    def seen(self) -> list[int]:
        return [k for k in range(len(self.sides)) if k != self.unseen]

    @cached_property
    def delay_names(self) -> set[str]:
        return {name for end in self.delay for name in end.names}

    @cached_property
    def lapse_density(self) -> float:
        """Of a lapse's time and side: uniform over [t0, t_max] and over the boundaries."""
        return 1 / ((self.t_max - self.t0) * len(self.sides))

    def lapses_between(self, start: PerTrial, end: float) -> PerTrial:
        """The probability that a lapse gives a response after `start` and by `end`.

        If `end` is inf, a lapse on the unseen side, which gives no response at all, counts too.
        """
        rate, start = self.lapse_density * len(self.seen), np.clip(start, self.t0, self.t_max)
        later = rate * (min(end, self.t_max) - start) if rate else 0.0 * start
        return later + (1 - len(self.seen) / len(self.sides)) * (end == math.inf)

    def lapse_at(self, values: Mapping[str, PerTrial]) -> PerTrial:
        return _checked_lapse(self.lapse(values)) if self.lapse.names else self.lapse(values)

    def delay_at(self, values: Mapping[str, PerTrial]) -> tuple[PerTrial, PerTrial]:
        """The shortest and the longest; the same object if the delay is no range."""
        low = self.delay[0](values)
        if self.delay[1] is self.delay[0]:
            return low, low
        if np.any((high := self.delay[1](values)) < low):
            raise ModelError(
                f"delay: {self.delay[0].text} is above {self.delay[1].text}. Give the low end first."
            )
        return low, high

    def described(self) -> dict[str, Any]:
        """For a summary, and for JSON."""
        low, high = self.delay
        return {
            "delay": low.text if low is high else [low.text, high.text],
            "lapse": self.lapse.text,
            "window": None if self.window == NO_WINDOW else list(self.window),
            "unseen": None if self.unseen is None else self.sides[self.unseen],
            "t_max": self.t_max,
        }


def _pair(given: Any) -> Any:
    if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != 2:
        raise ModelError(f"it is {given!r:.60}. Give a pair (low, high).")
    return given


def _checked_window(window: Any) -> tuple[float, float]:
    low, high = (
        no_end if end is None or end == no_end else finite_number("an end", end)
        for end, no_end in zip(_pair(window), NO_WINDOW)
    )
    if low >= high:
        raise ModelError(f"it is ({low:g}, {high:g}). Give a low end below the high end.")
    return low, high


def _checked_lapse(lapse: PerTrial) -> PerTrial:
    for share in (lapse.min(), lapse.max()) if isinstance(lapse, np.ndarray) else (lapse,):
        if not 0 <= share < 1:
            raise ModelError(f"the lapse is {share:g}. Give a share from 0 up to, but not including, 1.")
    return lapse
