"""Solves on ever longer horizons."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.laws._law import ExitLaw
from symgen.runtime.problem._case import Case

PLAIN_STRIDE = 4.0  # a stride is the ratio of one horizon to the last
_CHEAP_PANELS = 4  # new panels per plain stride: enough for a density that falls like a power of the time


@dataclass
class GrowingHorizon:
    """The stride lengthens for as long as it adds only a few panels."""

    case_until: Callable[[float], Case]
    solve: Callable[[Case], ExitLaw]
    horizon: float  # elapsed; the last that was solved for
    lengthened: Callable[[float], float]  # the stride after a cheap one
    panels: int = 0  # of that solve
    stride: float = PLAIN_STRIDE  # the next one

    def solved_until(self, elapsed: float) -> tuple[Case, ExitLaw]:
        case = self.case_until(elapsed)
        return case, self.solve(case)

    def extend(self) -> tuple[Case, ExitLaw]:
        """The next case and its law. Raises only if the plain stride is refused."""
        stride = self.stride
        try:
            case, law = self.solved_until(stride * self.horizon)
            is_cheap = len(law.edges) < self.panels + _CHEAP_PANELS * (math.log(stride, PLAIN_STRIDE) + 1)
        except (AccuracyError, ModelError):
            if stride == PLAIN_STRIDE:
                raise
            stride, is_cheap = PLAIN_STRIDE, False
            case, law = self.solved_until(stride * self.horizon)
        self.horizon, self.panels = stride * self.horizon, len(law.edges)
        self.stride = self.lengthened(stride) if is_cheap else PLAIN_STRIDE
        return case, law
