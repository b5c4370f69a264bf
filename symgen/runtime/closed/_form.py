"""A module's closed form, for any arrays of times and parameters."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from symgen.runtime.results._pieces import Array

_LAST_STRIP_TIME = 10.0  # of the unit strip, after which less than 1e-19 of the paths are left


def clock_time(log_time: Any) -> Any:
    """With a leak the clock grows exponentially. Long before it overflows, its size no longer matters."""
    return np.exp(np.minimum(log_time, 345.0))


class ClosedForm(NamedTuple):
    """Times count from t0, and each generated function ends with the parameters."""

    clock: Callable[..., tuple]  # (t) -> log V, log P, P**2 dV/dt
    lines: Callable[..., tuple]  # () -> a (distance, speed away) per side
    formula: Callable[..., Any]  # (log V, log dV/dt, the side's own line, the other's) -> the log-density
    line_slopes: Callable[..., tuple] | None = None  # (t) -> per parameter and t, those of lines and clock

    def log_density(self, elapsed: Any, side: int, arguments: Sequence, offset: Any = None) -> Any:
        """`side` is an index. `offset` moves the start towards the last boundary, in Z."""
        log_time, log_growth, noise = self.clock(elapsed, *arguments)
        lines = _own_line_first(side, self.lines(*arguments), offset)
        return self.formula(log_time, np.log(noise) - 2 * log_growth, *lines)


def _own_line_first(side: int, lines: tuple, offset: Any) -> tuple:
    if len(lines) == 1:
        return lines[0] if offset is None else (lines[0][0] - offset, lines[0][1])
    (below, down), (above, up) = lines
    if offset is not None:
        below, above = below + offset, above - offset
    return (above, up, below, down) if side else (below, down, above, up)


def exit_cdf(
    time: Array, distance: float, away: float, other: float = math.inf, other_away: float = 0.0
) -> Array:
    """On the clock. Each image is the CDF of Wald's law, times a constant."""
    start, opening, turns = distance + other, away + other_away, np.zeros(1)
    shifts = np.zeros(1)
    if other < math.inf:
        if _LAST_STRIP_TIME * start * opening < 1:
            time = np.minimum(
                time, _LAST_STRIP_TIME * start * start / (1 - _LAST_STRIP_TIME * start * opening)
            )
        latest = float(time.max(initial=0.0))
        count = 2 + int(math.sqrt(20 * latest / (start * (start + opening * latest))))
        turns = np.arange(-count, count + 1.0)
        shifts = turns * start
    images, speed, root = distance + 2 * shifts, abs(away), np.sqrt(2 * time)[..., None]
    size, time = np.abs(images), time[..., None]
    detours = 2 * turns * (shifts + distance)
    exponents = -((distance + away * time) ** 2) / (2 * time) - (
        2 * shifts * (shifts + distance) / time + detours * opening
    )
    before = (size - speed * time) / root
    early = np.where(
        before > 0,
        np.exp(exponents) * special.erfcx(before),
        np.exp(-distance * away - speed * size - detours * opening) * special.erfc(before),
    )
    return (early + np.exp(exponents) * special.erfcx((size + speed * time) / root)) @ (0.5 * np.sign(images))
