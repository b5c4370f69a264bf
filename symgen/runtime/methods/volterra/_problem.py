"""A model with its parameter values, as the march sees it. Times are counted from the start."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from symgen.runtime.methods.volterra._layout import Rows, in_row_order, table_rows
from symgen.runtime.numerics._types import Array, Indices, Loops

# Selectors of the transition law's functions: psi, the density, the e in its factor exp(-e), and the mass
# beyond a boundary.
KERNEL, DENSITY, EXPONENT, BEYOND = 0, 1, 2, 3
_RADIAL_COST, _SUPPLIED_COST = 8.0, 3.0  # of a kernel value, in Gaussian ones; for the limit on work


class Problem(NamedTuple):
    formulas: Any  # a Formulas, or the addresses of its compiled loops
    parameters: Any
    signs: Array  # -1 for a boundary below the start, +1 for one above
    pairs: Indices  # [pair, 2]: to which boundary, from which; kernels that are identically zero are absent
    rows: Rows
    has_leak: bool  # False where alpha is identically zero
    is_regular: bool  # False where a self-kernel may be singular
    has_cdf: bool
    is_gaussian: bool
    value_cost: float  # of one kernel value, in Gaussian ones


@dataclass(frozen=True)
class Formulas:
    """The generated functions, and what the derivation knows about them."""

    coefficients: Callable[..., tuple]
    law_functions: tuple[Callable[..., Any], ...]  # by selector; BEYOND may be absent
    factors: tuple[str, ...]  # the arguments that follow offset and variance
    signs: tuple[int, ...]
    zero_self_kernels: tuple[bool, ...]
    has_leak: bool
    is_regular: bool
    is_radial: bool = False  # the coordinate ends at 0
    is_supplied: bool = False  # the coordinate is x, and the variance is the lag
    covers_line: bool = True  # False: the law holds only between two boundaries
    coefficient_derivatives: Callable[..., tuple] | None = None
    kernel_partials: Callable[..., tuple] | None = None
    loops: Loops | None = None  # on the Numba target

    @cached_property
    def rows(self) -> Rows:
        return table_rows(len(self.signs), self.factors)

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
    def _constant_fields(self) -> tuple[Array, Indices, Rows, bool, bool, bool, bool, float]:
        signs, has_cdf = np.array(self.signs, dtype=float), len(self.law_functions) > BEYOND
        is_gaussian = not (self.is_radial or self.is_supplied)
        cost = 1.0 if is_gaussian else _RADIAL_COST if self.is_radial else _SUPPLIED_COST
        return signs, self.pairs, self.rows, self.has_leak, self.is_regular, has_cdf, is_gaussian, cost

    def on_arrays(self, arguments: tuple) -> Problem:
        """For the NumPy steps, whatever the target."""
        return Problem(self, arguments, *self._constant_fields)

    def on_loops(self, values: Array) -> Problem:
        assert self.loops is not None
        return Problem(self.loops.addresses(), values, *self._constant_fields)

    def named_factors(self, column: Array, side: int) -> dict[str, Any]:
        return dict(zip(self.factors, column[self.rows.factor + side :: self.rows.sides]))

    def unshielded(self) -> "Formulas":
        """On arrays, with the free process's Bessel order even where a boundary keeps paths from zero."""
        if "order" not in self.factors:
            return self
        first, sides = self.rows.factor + self.factors.index("order") * self.rows.sides, self.rows.sides

        def coefficients(*arguments: Any) -> tuple:
            table = self.coefficients(*arguments)
            return table[:first] + 2 * table[first + sides : first + 2 * sides] + table[first + 2 * sides :]

        return replace(self, coefficients=coefficients, loops=None)

    def restricted(self, side: int, sign: int, from_other: bool) -> "Formulas":
        """For one boundary alone, on arrays. `from_other` counts its distance from the other one."""
        rows = self.rows

        def coefficients(*arguments: Any) -> tuple:
            table = self.coefficients(*arguments)
            distance = table[rows.distance + side] - (table[rows.distance + 1 - side] if from_other else 0)
            factors = self.named_factors(table, side)  # type: ignore[arg-type]
            if "order" in factors:
                factors["order"] = np.where(sign * factors["z"] < 0, factors["order"], factors["free_order"])
            by_factor = [[sign if name == "sign" else value] for name, value in factors.items()]
            flow = [table[side]], table[rows.noise], table[rows.alpha]
            return in_row_order(*flow, [distance], table[rows.inverse_scale], by_factor)

        alone = (self.zero_self_kernels[side],)
        return replace(self, coefficients=coefficients, signs=(sign,), zero_self_kernels=alone, loops=None)
