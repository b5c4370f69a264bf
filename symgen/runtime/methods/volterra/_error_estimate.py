"""The error estimate of a panel, and the residuals that a march collects from its panels."""

import math

from symgen.runtime.methods.volterra._layout import Rows
from symgen.runtime.methods.volterra._state import Attempt, Goal, Residuals
from symgen.runtime.numerics._linear_algebra import as_scalars, matrix_product, smallest
from symgen.runtime.numerics._types import Array

_PANEL_SHARE = 0.4  # of tol; the rest is for what a panel inherits from those before it
_TAIL_WEIGHT = 0.03  # the last coefficients overstate the error; they only back up the residuals at the ends
_TAIL_WEIGHT_ALONE = 1.5  # with no left value to compare with: a slow series omits more than its last terms
SMOOTH_RISE = 4.0  # of the exponent from one target to the next; a steeper one may hide a peak
_PREFACTOR_MARGIN = 15.0  # in the exponent: a safety margin for the factors before the exponential
# Times tol: a residual that ends the march at once. Well above 1, as the identities have errors of their own.
_HOPELESS_RESIDUAL, _HOPELESS_RELATIVE_RESIDUAL = 30.0, 1e3
_FLUX_PER_RESIDUAL = 0.1  # times the speed: measured on noise that surges after nearly all paths have left


def negligible_exponent(tol: float, floor: float, horizon: float) -> float:
    """A free density of exp(-this) adds less than tol to any result."""
    return _PREFACTOR_MARGIN - math.log(tol * min(1.0, floor * horizon) + 1e-300)


def hides_peak(exponents: Array, cutoff: float) -> bool:
    """Whether the free density, about exp(-exponent), could exceed exp(-cutoff) between two targets."""
    rows = as_scalars(exponents)
    for side in range(len(rows)):
        row = rows[side]
        before, last = row[0], len(row) - 1
        for k in range(last + 1):
            here = row[k]
            if before >= here:
                after = row[k + 1] if k < last else here
                if here <= after and max(before, after) - here > max(SMOOTH_RISE, here - cutoff):
                    return True
            before = here
    return False


def polynomial_error(residual: float, tail: float) -> float:
    """From its residual at a panel's ends, where an interpolant is worst, and from its last coefficients."""
    return max(residual, _TAIL_WEIGHT * tail)


def allowed_error(tol: float, scale: float, nodes: int, width: float) -> float:
    """In a density. On a long panel the probability, and not the density's `scale`, sets the bound."""
    return _PANEL_SHARE * tol * min(scale, nodes / width)


def panel_error(
    summary: Array, values: Array, ends: Array, width: float, tol: float, scale: float, floors: Array
) -> tuple[float, float, float]:
    """The panel's error, that error over what is allowed, and its mass.

    `ends` are the densities just before it, or NaN where they may jump. With no `scale`, each density is
    held to its own size, down to its floor.
    """
    summaries = as_scalars(matrix_product(values, summary))
    worst = error_ratio = mass = 0.0
    for side in range(len(summaries)):
        row, before = summaries[side], ends[side]
        tail = abs(row[2]) + abs(row[3])
        if not tail < math.inf:
            return math.inf, math.inf, 0.0
        at_start = _TAIL_WEIGHT_ALONE * tail if math.isnan(before) else abs(row[0] - before)
        error = polynomial_error(max(abs(row[1]), at_start), tail)
        size = scale if scale else max(smallest(values[side]), floors[side])
        worst = max(worst, error)
        error_ratio = max(error_ratio, error / allowed_error(tol, size, values.shape[1], width))
        mass += width * row[4]
    return worst, error_ratio, mass


def free_deviation(rows: Rows, table: Array, variance: float) -> float:
    """Of the free process, at the end of the table's panel."""
    return math.sqrt(abs(variance * table[rows.local_noise, -1] / table[rows.noise, -1]))


def sweeping_speed(rows: Rows, table: Array, column: int, deviation: float) -> float:
    """A rough ratio of the exit density to the density near a boundary, if that varies over `deviation`."""
    speed = table[rows.local_noise, column] / (deviation + 1e-300)
    for side in range(rows.sides):
        speed += abs(table[side, column])
    return float(speed)


def with_attempt(
    residuals: Residuals,
    attempt: Attempt,
    start: float,
    width: float,
    balance: tuple[float, float, float, float],
) -> Residuals:
    """The residuals with one more accepted panel.

    `balance` holds the residual of Fortet's identity at the panel's end, the free density there, and the
    length and the speed that turn an error in a density into errors in probability and in the exit density.
    """
    residual, free, length, speed = balance
    is_worst = attempt.error > residuals.density_error
    return Residuals(
        residuals.survival - attempt.mass,
        max(residuals.peak, attempt.height),
        attempt.error if is_worst else residuals.density_error,
        start if is_worst else residuals.worst_time,
        max(residuals.worst_error_ratio, attempt.error_ratio),
        max(
            max(residuals.mass_error, residual * length),
            attempt.error * width / (attempt.values.shape[1] - 1),
        ),
        max(residuals.free_peak, free),
        residuals.imbalance if residual <= residuals.imbalance else residual,  # keeps a NaN
        max(residuals.flux_error, _FLUX_PER_RESIDUAL * residual * speed),
    )


def is_unbalanced(residuals: Residuals, goal: Goal) -> bool:
    """Whether the residual of Fortet's identity is so large that the march should be given up."""
    allowed = (_HOPELESS_RELATIVE_RESIDUAL if goal.is_relative else _HOPELESS_RESIDUAL) * goal.tol
    return not residuals.imbalance * residuals.peak <= (
        allowed * max(residuals.peak, goal.floor) * residuals.free_peak
    )


def is_chasing_error(residuals: Residuals, goal: Goal, ends: Array) -> bool:
    """No path is left, and a density is far below zero: an error that grows until two boundaries meet."""
    allowed = _HOPELESS_RESIDUAL * goal.tol * max(residuals.peak, goal.floor)
    return not goal.is_relative and residuals.survival < goal.tol and min(ends[0], ends[-1]) < -allowed


def final_errors(residuals: Residuals, goal: Goal, mass_residual: float) -> tuple[float, float]:
    """The densities' error estimate, and the largest of the others. `mass_residual` is in probability."""
    peak = residuals.peak + 1e-290
    in_density = (
        _PANEL_SHARE * goal.tol * residuals.worst_error_ratio
        if goal.is_relative
        else residuals.density_error / peak
    )
    in_mass = max(max(residuals.mass_error, mass_residual), -residuals.survival)
    return in_density, max(
        in_mass, max(residuals.imbalance / (residuals.free_peak + 1e-300), residuals.flux_error / peak)
    )
