"""The error of a panel, and the evidence that panels leave behind."""

import math

from symgen.runtime.methods.volterra._layout import Rows
from symgen.runtime.methods.volterra._state import Attempt, Goal, Residuals
from symgen.runtime.numerics._linear_algebra import as_scalars, matrix_product, smallest
from symgen.runtime.numerics._types import Array

_PANEL_SHARE = 0.4  # of tol; the rest is for what a panel inherits from those before it
_TAIL_WEIGHT = 0.03  # the last coefficients overstate the error, and back up the misses at the ends
# With no value before the panel to compare with; a series that falls slowly omits more than its last terms.
_TAIL_WEIGHT_ALONE = 1.5
SMOOTH_RISE = 4.0  # of the exponent from one target to the next
# The identities have errors of their own. A miss this many times tol stops the march at once.
_HOPELESS_RESIDUAL, _HOPELESS_RELATIVE_RESIDUAL = 30.0, 1e3
_FLUX_PER_RESIDUAL = 0.1  # times the speed: measured on noise that surges after nearly all paths have left


def negligible_exponent(tol: float, floor: float, horizon: float) -> float:
    """A free density of exp(-this) adds less than tol to any result, with room for the factors before it."""
    return 15.0 - math.log(tol * min(1.0, floor * horizon) + 1e-300)


def hides_peak(exponents: Array, cutoff: float) -> bool:
    """Whether the free density could rise to matter between two targets."""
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
    """About the exit density per unit of density near a boundary, if that varies over `deviation`."""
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
    """`balance` is the miss of the density's first-kind identity at the panel's end; the free density there;
    and a length and a speed, which turn a false density into a false mass and a false flux.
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
        max(residuals.false_flux, _FLUX_PER_RESIDUAL * residual * speed),
    )


def is_unbalanced(residuals: Residuals, goal: Goal) -> bool:
    allowed = (_HOPELESS_RELATIVE_RESIDUAL if goal.is_relative else _HOPELESS_RESIDUAL) * goal.tol
    return not residuals.imbalance * residuals.peak <= (
        allowed * max(residuals.peak, goal.floor) * residuals.free_peak
    )


def is_chasing_error(residuals: Residuals, goal: Goal, ends: Array) -> bool:
    """No path is left, and a density is far below zero: an error that grows until two boundaries meet."""
    allowed = _HOPELESS_RESIDUAL * goal.tol * max(residuals.peak, goal.floor)
    return not goal.is_relative and residuals.survival < goal.tol and min(ends[0], ends[-1]) < -allowed


def final_errors(residuals: Residuals, goal: Goal, mass_residual: float) -> tuple[float, float]:
    """The densities' own error, and the worst of the others. `mass_residual` is a known error in probability."""
    peak = residuals.peak + 1e-290
    own = (
        _PANEL_SHARE * goal.tol * residuals.worst_error_ratio
        if goal.is_relative
        else residuals.density_error / peak
    )
    in_mass = max(max(residuals.mass_error, mass_residual), -residuals.survival)
    return own, max(
        in_mass, max(residuals.imbalance / (residuals.free_peak + 1e-300), residuals.false_flux / peak)
    )
