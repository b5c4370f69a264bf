"""A model with its parameter values, as the marching sees it.

Times are counted from the start. With n boundaries, a table of coefficients has a column per time and rows

    n rates | noise | alpha | n distances from the start | pace | n values of each of the kernel's factors

and particles, the quadrature nodes of the integral over the past, have a column each and rows

    n masses | n gaps | spread

A particle left boundary j with mass[j], and its mean now lies gap[j] below that boundary. The start is a set
of particles too, but with one mean each, whose gap to every boundary is kept, and with its mass in row 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from symgen.runtime.results._pieces import Array, Indices

KERNEL, DENSITY, EXPONENT, BEYOND = 0, 1, 2, 3


class Problem(NamedTuple):
    formulas: Any  # a Formulas, or the addresses of its compiled loops
    parameters: Any
    signs: Array  # -1 for a boundary below the start, +1 for one above
    pairs: Indices  # [pair, 2]: to which boundary, from which; kernels that are identically zero are absent
    rows: int
    has_leak: bool  # False where alpha is identically zero
    is_regular: bool  # False where a self-kernel may be singular
    has_cdf: bool
    value_cost: float  # of one kernel value, in Gaussian ones


@dataclass(frozen=True)
class Formulas:
    """The generated functions, and what the derivation knows about them."""

    coefficients: Callable[..., tuple]
    laws: tuple[Callable[..., Any], ...]  # indexed by KERNEL, DENSITY, EXPONENT and, if there is one, BEYOND
    factors: tuple[str, ...]  # the arguments that follow gap and spread
    signs: tuple[int, ...]
    zero_self_kernels: tuple[bool, ...]
    has_leak: bool
    is_regular: bool
    is_radial: bool = False  # the coordinate ends at 0
    is_supplied: bool = False  # the coordinate is x, and the spread is the lag
    covers_line: bool = True  # False: the law holds only between two boundaries
    coefficient_slopes: Callable[..., tuple] | None = None
    kernel_partials: Callable[..., tuple] | None = None

    @cached_property
    def pairs(self) -> Indices:
        sides = range(len(self.signs))
        live = [(i, j) for i in sides for j in sides if i != j or not self.zero_self_kernels[i]]
        return np.array(live, dtype=np.int64).reshape(-1, 2)

    @cached_property
    def incidence(self) -> tuple[Indices, Indices, Array, Array]:
        """Each pair's target and origin; target minus origin; and how pairs add up in the equations."""
        to, origin = self.pairs.T.copy()
        unit = np.eye(len(self.signs))
        return to, origin, unit[to] - unit[origin], 2 * (unit * self.signs)[:, to]

    @cached_property
    def _constant_fields(self) -> tuple[Array, Indices, int, bool, bool, bool, float]:
        rows = (2 + len(self.factors)) * len(self.signs) + 3
        signs = np.array(self.signs, dtype=float)
        return (
            signs,
            self.pairs,
            rows,
            self.has_leak,
            self.is_regular,
            len(self.laws) > BEYOND,
            8.0 if self.is_radial else 3.0 if self.is_supplied else 1.0,
        )

    def problem(self, parameters: Array, addresses: Indices | None = None) -> Problem:
        if addresses is None:
            return Problem(self, tuple(parameters), *self._constant_fields)
        return Problem(addresses, parameters, *self._constant_fields)
