"""The linear flow over one panel: how a history node's offset and variance change.

They obey offset' = alpha offset + rate and variance' = 2 alpha variance + noise. Given any solution d of the
first, the one that starts from zero at s is d(t) - d(s) - expm1(integral of alpha) d(s); likewise with
2 alpha. That needs no closed form, loses no digits at short lags or at alpha = 0, and does not overflow.
"""

import math

import numpy as np

from symgen.runtime.methods.volterra._layout import Rows
from symgen.runtime.methods.volterra._rules import Scheme, stored_grading
from symgen.runtime.numerics._linear_algebra import (
    as_scalars,
    combine_into,
    factor_unit_minus,
    largest,
    least_difference,
    matrix_product,
    row_maxima,
    scaled_corner,
    scaled_rows,
    smallest,
    solve_bands,
    solve_factored,
)
from symgen.runtime.numerics._types import Array

_NO_TRANSIENT = 1e-26  # the square of last coefficients that are only rounding; they are not fitted
_MILD_EXPONENT, _MOST_EXPONENT = 3.0, 4.0  # of alpha * width: growth, unlike decay, has to be resolved
_OFFSET_SHARE, _VARIANCE_SHARE, _ALPHA_SHARE = 0.3, 0.1, 0.01  # of tol, for each rate: safety margins
_OFFSET_ROUNDING, _VARIANCE_ROUNDING = 1e-15, 1e-20  # of the distance and its square: too small to matter
_RATE_ROUNDING = 4e-15  # of a rate: what rounding alone leaves in its last coefficients
# The kernel across a strip is followed to lags at most this much below width**2 / noise.
_CROSSING_FACTOR = 16


def _flow_solutions(slopes: Array, multiple: int, scheme: Scheme) -> Array:
    """The slopes of the solutions that start from zero, and grow at `multiple` times alpha."""
    alpha = slopes[-1]
    if alpha[0] < 0.0 and smallest(alpha) == largest(alpha):
        # In Legendre's polynomials, integration has three diagonals.
        series = solve_bands(multiple * alpha[0], scheme.bands, matrix_product(slopes, scheme.transforms[0]))
        return matrix_product(series, scheme.transforms[1])
    factors, pivots = factor_unit_minus(scaled_rows(float(multiple), alpha, scheme.integration))
    return solve_factored(factors, pivots, slopes)


def remove_transients(slopes: Array, origins: Array, scheme: Scheme) -> None:
    """Turns rates into the slopes of solutions with no transient, which a long panel could not resolve."""
    variance = len(origins) - 1
    for multiple, first, last in ((1, 0, variance), (2, variance, variance + 1)):
        # The last row, from alpha, is the slope of a transient that starts at 1 / multiple.
        solved = _flow_solutions(slopes, multiple, scheme)
        tails = as_scalars(matrix_product(solved, scheme.rate_tail))
        a, b, c = tails[-1][0], tails[-1][1], tails[-1][2]
        for row in range(first, last):
            overlap = tails[row][0] * a + tails[row][1] * b + tails[row][2] * c
            amount = -overlap / (a * a + b * b + c * c + _NO_TRANSIENT)
            origins[row] = amount / multiple
            combine_into(slopes[row], solved[row], amount, solved[-1])


def panel_flow(table: Array, sides: int, width: float, has_leak: bool, scheme: Scheme) -> tuple[Array, Array]:
    """slopes[offsets, variance, alpha; rate node] per panel width, and the solutions' first values."""
    slopes, origins = scaled_corner(width, table, sides + 2, len(scheme.integration)), np.zeros(sides + 1)
    if has_leak:
        remove_transients(slopes, origins, scheme)
    return slopes, origins


def flow_error_ratio(slopes: Array, rate_tail: Array, variance: float, distance: float, tol: float) -> float:
    """Above 1 where the panel does not resolve the rates. Paths are at least `distance` from a boundary."""
    tails, sizes = row_maxima(matrix_product(slopes, rate_tail)), row_maxima(slopes)
    sides, worst = len(slopes) - 2, 0.0
    if sizes[-1] > _MILD_EXPONENT:
        worst = math.pow(min(max(largest(slopes[-1]) / _MOST_EXPONENT, 0.0), 1e6), len(rate_tail))
    for row in range(sides + 2):
        if row < sides:
            allowed = _OFFSET_SHARE * tol * math.sqrt(abs(variance)) + _OFFSET_ROUNDING * distance
        elif row == sides:
            allowed = _VARIANCE_SHARE * tol * abs(variance) + _VARIANCE_ROUNDING * distance * distance
        else:
            allowed = _ALPHA_SHARE * tol * (1.0 + sizes[row])
        ratio = (tails[row] - _RATE_ROUNDING * sizes[row]) / (allowed + 1e-300)
        if not ratio < 1e300:
            return math.inf
        worst = max(worst, ratio)
    return worst


def inverse_time_scale(table: Array, rows: Rows, cell_nodes: int) -> float:
    """One over the shortest lag on which a kernel varies; NaN where the coefficients are unusable."""
    sizes, total = row_maxima(table), 0.0
    for size in sizes:
        total += size
    narrowest = (
        least_difference(table[rows.distance + 1], table[rows.distance]) if rows.sides == 2 else math.inf
    )
    if not (total < math.inf and narrowest > 0.0 and smallest(table[rows.noise]) > 0.0):
        return math.nan
    crossing = min(cell_nodes, _CROSSING_FACTOR) * sizes[rows.noise] / narrowest / narrowest
    return sizes[rows.inverse_scale] + crossing


def grading_for(ratio: float) -> int:
    """How many fourfold cuts bring a cell that is `ratio` times too long down to size."""
    return stored_grading(math.ceil(math.log(min(max(ratio, 1.0), 1e30)) / math.log(4.0)))
