"""Whether the passage up is the mirror image of the passage down, so that one solution serves both."""

import numpy as np

from symgen.runtime.methods.volterra._arrays import coefficient_table, kernel_factors
from symgen.runtime.methods.volterra._marcher import Marcher
from symgen.runtime.methods.volterra._problem import KERNEL
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.numerics._polynomials import gauss_rule
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._case import Case

_MIRROR_ROUNDING = 1e-14  # relative: a few roundings of a formula
_COMPARED_STARTS, _COMPARED_TIMES = 24, 200  # per piece, more than its degree; and between two breakpoints


def _passage_equation(marcher: Marcher, case: Case, times: Array, branch: float) -> Array:
    """[row, time]: the flow, the distance and psi at three sample points, signed towards the boundary."""
    problem = marcher.problem(case)
    table, rows, sign = coefficient_table(problem, times, branch), problem.rows, problem.signs[0]
    distance, factors = table[rows.distance], kernel_factors(table, rows, len(times))[:, 0, :, 0]
    offsets, variances = np.c_[[1.0, 0.3, -0.7]] * distance, np.c_[[0.4, 0.1, 2.0]] * distance**2
    kernels = sign * problem.formulas.law_functions[KERNEL](offsets, variances, *factors)
    return np.vstack((sign * table[0], table[rows.noise], table[rows.alpha], sign * distance, kernels))


def passages_mirror(marchers: list[Marcher], firsts: list[Pieces], case: Case) -> bool:
    """The equations must agree to rounding, and the starts that matter must be the same."""
    edges = firsts[0].edges
    starts = (edges[:-1, None] + np.diff(edges)[:, None] * gauss_rule(_COMPARED_STARTS)[0]).ravel()
    heights = [first(starts) for first in firsts]
    if np.abs(heights[0] - heights[1]).max() > case.tol * heights[0].max():
        return False
    for begin, edge in zip(np.append(0.0, case.breakpoints), case.breakpoints):
        times = np.append(
            begin + (edge - begin) * gauss_rule(_COMPARED_TIMES)[0],
            starts[(starts > begin) & (starts < edge)],
        )
        one, other = (_passage_equation(marcher, case, times, case.branch_at(edge)) for marcher in marchers)
        if not (np.abs(one - other) <= _MIRROR_ROUNDING * np.abs(one).max(axis=1, keepdims=True)).all():
            return False
    return True
