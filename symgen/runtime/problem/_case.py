"""A case: the parameter values, the inputs and the times of one call, after they have been checked."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from symgen.runtime.numerics._types import Array

JUMP = 2  # in a case's kinks


class Recording(Protocol):
    """What the methods need of a measured input. `inputs` has the class, which only some modules hold."""

    @property
    def knots(self) -> Array: ...

    @property
    def packed(self) -> Array:
        """All its numbers, for compiled loops."""

    def require_range(self, name: str, first: float, last: float) -> None:
        """Raises unless there are data between these elapsed times."""


@dataclass
class Case:
    """Breakpoints, like all times in the runtime but `t_max`, count from t0. The last is the horizon.

    A generated function decides its conditions on t at a separate time, the `branch`. So at a breakpoint it
    can give the limit from either side.
    """

    values: Array
    t_max: float
    tol: float
    breakpoints: Array
    kinks: (
        Array  # per breakpoint: 0, or 1 where a coefficient or a slope jumps, or JUMP where a boundary does
    )
    start_cuts: tuple[
        float, ...
    ] = ()  # edges that follow the kinks and steep transitions of a random start's density
    inputs: tuple[Recording, ...] = ()

    @property
    def arguments(self) -> tuple:
        """What the generated functions take after their variables."""
        return (*self.values.flat, *self.inputs)  # which is quicker to walk than the array

    @property
    def packed(self) -> Array:
        """For compiled loops: the values, then where each input's numbers begin, then those."""
        if not self.inputs:
            return self.values
        blocks = [recording.packed for recording in self.inputs]
        places = len(self.values) + len(blocks) + np.cumsum([0, *map(len, blocks[:-1])])
        return np.concatenate((self.values, places, *blocks))

    def branch_at(self, elapsed: float) -> float:
        """A time well inside the same stretch between breakpoints."""
        k = min(int(np.searchsorted(self.breakpoints, elapsed)), len(self.breakpoints) - 1)
        return np.float64((self.breakpoints[k] + (self.breakpoints[k - 1] if k else 0.0)) / 2)

    def branch_after(self, edge: int) -> float:
        """A time in the stretch after the breakpoint with that index, even if it is the horizon."""
        time = self.breakpoints[edge]
        return (
            (time + self.breakpoints[edge + 1]) / 2
            if edge + 1 < len(self.breakpoints)
            else time * (1 + 1e-11)
        )
