"""A checked input: a polynomial between each two knots."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from symgen._errors import ModelError
from symgen.runtime.numerics._types import Array, Indices

_OVERSHOOT = 1e-10  # of the times' size: a sum of many steps may end this far short of where it was meant to
_VALUE_ROUNDING, _SLOPE_ROUNDING = 4e-15, 1e-13  # relative; a spline's slopes come from a linear system
T0_ROUNDING = 4e-16  # of t0: what subtracting it from a knot may lose
UNBROKEN = 1_000  # in `breaks`: higher than any derivative


def derivative_at(coefficients: Array, offset: Any, order: int) -> Any:
    """By Horner's rule, for polynomials with the coefficients of rising powers along the last axis."""
    total: Any = np.zeros_like(offset)
    for power in range(coefficients.shape[-1] - 1, order - 1, -1):
        total = total * offset + math.perm(power, order) * coefficients[..., power]
    return total


@dataclass(frozen=True, eq=False, repr=False)
class Input:
    """From knots[k] to knots[k + 1] it is the sum of coefficients[k, p] * (elapsed - knots[k])**p.

    Two are equal if their numbers are.
    """

    knots: Array  # increasing, and counted from t0; the last is inf for steps
    coefficients: Array  # [piece, power]
    t0: float

    def __post_init__(self) -> None:
        self.knots.flags.writeable = self.coefficients.flags.writeable = False

    def __reduce__(self) -> tuple:
        return Input, (self.knots, self.coefficients, self.t0)

    def __repr__(self) -> str:
        return f"<input of {len(self.coefficients)} pieces of degree {self.degree}>"

    @cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(np.append(self.t0, self.packed).tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Input) and self._digest == other._digest

    @property
    def degree(self) -> int:
        return self.coefficients.shape[1] - 1

    @cached_property
    def packed(self) -> Array:
        """For compiled loops: the shape of the coefficients, the knots, and the coefficients."""
        return np.concatenate((self.coefficients.shape, self.knots, self.coefficients.ravel()))

    def at(self, elapsed: Any, pieces: Any, order: int = 0) -> Any:
        return derivative_at(self.coefficients[pieces], elapsed - self.knots[pieces], order)

    def pieces_at(self, elapsed: Any) -> Any:
        """A knot belongs to the piece after it, and the outer pieces are extrapolated."""
        return self.knots[1:-1].searchsorted(elapsed, "right")

    @cached_property
    def breaks(self) -> Indices:
        """At each inner knot, the lowest derivative that jumps by more than rounding, or UNBROKEN."""
        before, after = self.coefficients[:-1], self.coefficients[1:]
        if not self.degree:
            return np.where(before[:, 0] != after[:, 0], 0, UNBROKEN)
        widths = np.diff(self.knots)
        sizes = derivative_at(np.abs(self.coefficients), widths, 0)
        size, width = np.maximum(sizes[:-1], sizes[1:]), np.maximum(widths[:-1], widths[1:])
        size += np.abs(self.knots[1:-1] * after[:, 1])  # a knot is rounded too
        breaks = np.full(len(before), UNBROKEN)
        for order in range(self.degree, -1, -1):
            jump = derivative_at(before, widths[:-1], order) / math.factorial(order) - after[:, order]
            rounding = _SLOPE_ROUNDING if order else _VALUE_ROUNDING
            breaks[np.abs(jump) * width**order > rounding * size] = order
        return breaks

    def require_range(self, name: str, first: float, last: float) -> None:
        """Raises unless there are data between these elapsed times."""
        begin, end = self.knots[0], self.knots[-1]
        slack = _OVERSHOOT * (last - first if last < math.inf else 0.0) + T0_ROUNDING * abs(self.t0)
        if begin > first + slack:
            raise ModelError(
                f"{name}: the input starts at t = {self.t0 + begin:.12g}, and is needed from "
                f"t = {self.t0 + first:.12g}. Give a value there."
            )
        if end < last - slack:
            cure = "Only steps hold for ever: pass steps, or a finite t_max."
            raise ModelError(
                f"{name}: the input ends at t = {self.t0 + end:.12g}, and is needed up to "
                f"t = {self.t0 + last:.12g}. {cure if last == math.inf else 'Extend it, or stop earlier.'}"
            )
