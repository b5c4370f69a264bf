"""The structure that the derivation can prove of a model, as generated functions.

Both kinds rest on writing the process, in the solver's coordinate, as m(t) + P(t) W(V(t)), with W a standard
Brownian motion on the clock V. Times count from t0, and each function ends with the model's arguments.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from symgen.runtime.numerics._types import Array

_LARGEST_LOG_TIME = 345.0  # the square of such a time is still a float


def clock_time(log_time: Any) -> Any:
    """With a leak the clock grows exponentially. Long before it overflows, its size no longer matters."""
    return np.exp(np.minimum(log_time, _LARGEST_LOG_TIME))


class Tilt(NamedTuple):
    """Parameters that only add a constant drift to W. Girsanov's theorem gives their effect."""

    parameters: tuple[int, ...]
    terms: Callable[..., tuple]  # (t) -> the drift that they add, and each boundary's height for W
    clock: Callable[..., tuple]  # (t) -> log V, log P, P**2 dV/dt

    def drift(self, arguments: Sequence[Any]) -> Any:
        return self.terms(np.float64(0.0), *arguments)[0]

    def path(self, elapsed: Any, sides: Any, arguments: Sequence[Any]) -> tuple[Any, Any]:
        """Where W is, and V, for exits at those times through the sides with those indices."""
        heights = self.terms(elapsed, *arguments)[1:]
        height = heights[0] if len(heights) == 1 else np.where(sides, heights[1], heights[0])
        return height, clock_time(self.clock(elapsed, *arguments)[0])


class ClosedForm(NamedTuple):
    """Each boundary is a straight line for W."""

    clock: Callable[..., tuple]  # (t) -> log V, log P, P**2 dV/dt
    lines: Callable[..., tuple]  # () -> a (distance, speed away) per side
    formula: Callable[..., Any]  # (log V, log dV/dt, the side's line, the other's) -> the log-density
    # (t) -> for each parameter and then t, the derivatives of the lines and of the clock. None where the
    # noise or the leak varies with time.
    line_derivatives: Callable[..., tuple] | None = None
    # Between two lines: (u, z, y) -> the log of the share of paths from z to y that stay in the unit strip.
    log_unabsorbed: Callable[[float, float, Array], Array] | None = None

    def log_density(self, elapsed: Any, side: int, arguments: Sequence, shift: Any = 0.0) -> Any:
        """`side` is an index. `shift` moves the start towards the last boundary, in Lamperti's Z."""
        log_time, log_growth, noise = self.clock(elapsed, *arguments)
        *others, (distance, away) = self.lines(*arguments)
        lines = [*((near + shift, speed) for near, speed in others), (distance - shift, away)]
        ordered = (number for line in lines[side:] + lines[:side] for number in line)
        return self.formula(log_time, np.log(noise) - 2 * log_growth, *ordered)
