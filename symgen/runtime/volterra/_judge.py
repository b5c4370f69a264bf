"""The error of a panel, and the evidence that panels leave behind."""

import math

from symgen.runtime.results._pieces import Array
from symgen.runtime.targets._linear import as_scalars, matrix_product, smallest
from symgen.runtime.volterra._layout import Rows
from symgen.runtime.volterra._state import Attempt, Evidence, Goal

PANEL_SHARE = 0.4  # of tol; the rest is for what a panel inherits from those before it
_TAIL_WEIGHT = 0.03  # the last coefficients overstate the error, and back up the misses at the ends
# With no value before the panel to compare with; a series that falls slowly omits more than its last terms.
_BLIND_TAIL_WEIGHT = 1.5
_SMOOTH_RISE = 4.0  # of the exponent from one target to the next
# The identities have errors of their own. A miss this many times tol stops the march at once.
_HOPELESS_MISS, _HOPELESS_RELATIVE_MISS = 30.0, 1e3
_FLUX_PER_MISS = 0.1  # times the speed: measured on noise that surges after nearly all paths have left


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
                if here <= after and max(before, after) - here > max(_SMOOTH_RISE, here - cutoff):
                    return True
            before = here
    return False


def judge_panel(
    summary: Array, values: Array, ends: Array, width: float, tol: float, scale: float, floors: Array
) -> tuple[float, float, float]:
    """The panel's error, that error over what is allowed, and its mass.

    `ends` are the values just before it. With no `scale`, each density is its own, down to its floor.
    """
    summaries = as_scalars(matrix_product(values, summary))
    error = excess = mass = 0.0
    for side in range(len(summaries)):
        own, before = summaries[side], ends[side]
        # An interpolant's error is largest at its ends, where the equation gives values to compare with.
        tail = abs(own[2]) + abs(own[3])
        if not tail < math.inf:
            return math.inf, math.inf, 0.0
        if math.isnan(before):
            miss = max(abs(own[1]), _BLIND_TAIL_WEIGHT * tail)
        else:
            miss = max(abs(own[1]), max(abs(own[0] - before), _TAIL_WEIGHT * tail))
        # On a long panel the probability, not the density, sets the bound.
        allowed = min(scale if scale else max(smallest(values[side]), floors[side]), values.shape[1] / width)
        error, excess = max(error, miss), max(excess, miss / (PANEL_SHARE * tol * allowed))
        mass += width * own[4]
    return error, excess, mass


def free_deviation(rows: Rows, table: Array, spread: float) -> float:
    """Of the free process, at the end of the table's panel."""
    return math.sqrt(abs(spread * table[rows.variance, -1] / table[rows.noise, -1]))


def sweeping_speed(rows: Rows, table: Array, column: int, deviation: float) -> float:
    """About the exit density per unit of density near a boundary, if that varies over `deviation`."""
    speed = table[rows.variance, column] / (deviation + 1e-300)
    for side in range(rows.sides):
        speed += abs(table[side, column])
    return float(speed)


def with_attempt(
    evidence: Evidence,
    attempt: Attempt,
    start: float,
    width: float,
    balance: tuple[float, float, float, float],
) -> Evidence:
    """`balance` is the miss of the density's first-kind identity at the panel's end; the free density there;
    and a length and a speed, which turn a false density into a false mass and a false flux.
    """
    miss, free, length, speed = balance
    is_worst = attempt.error > evidence.density_error
    return Evidence(
        evidence.survival - attempt.mass,
        max(evidence.peak, attempt.height),
        attempt.error if is_worst else evidence.density_error,
        start if is_worst else evidence.worst_time,
        max(evidence.worst_excess, attempt.excess),
        max(max(evidence.mass_error, miss * length), attempt.error * width / (attempt.values.shape[1] - 1)),
        max(evidence.free_peak, free),
        evidence.imbalance if miss <= evidence.imbalance else miss,  # keeps a NaN
        max(evidence.false_flux, _FLUX_PER_MISS * miss * speed),
    )


def is_unbalanced(evidence: Evidence, goal: Goal) -> bool:
    allowed = (_HOPELESS_RELATIVE_MISS if goal.is_relative else _HOPELESS_MISS) * goal.tol
    return not evidence.imbalance * evidence.peak <= (
        allowed * max(evidence.peak, goal.floor) * evidence.free_peak
    )


def is_chasing_error(evidence: Evidence, goal: Goal, ends: Array) -> bool:
    """No path is left, and a density is far below zero: an error that grows until two boundaries meet."""
    allowed = _HOPELESS_MISS * goal.tol * max(evidence.peak, goal.floor)
    return not goal.is_relative and evidence.survival < goal.tol and min(ends[0], ends[-1]) < -allowed


def final_errors(evidence: Evidence, goal: Goal, mass_miss: float) -> tuple[float, float]:
    """The densities' own error, and the worst of the others. `mass_miss` is a known error in probability."""
    peak = evidence.peak + 1e-290
    own = (
        PANEL_SHARE * goal.tol * evidence.worst_excess if goal.is_relative else evidence.density_error / peak
    )
    in_mass = max(max(evidence.mass_error, mass_miss), -evidence.survival)
    return own, max(
        in_mass, max(evidence.imbalance / (evidence.free_peak + 1e-300), evidence.false_flux / peak)
    )
