"""The stopping rules: when a march ends before its horizon."""

import math

from symgen.runtime.methods.volterra._arrays import coefficient_table
from symgen.runtime.methods.volterra._error_estimate import sweeping_speed
from symgen.runtime.methods.volterra._problem import Problem
from symgen.runtime.methods.volterra._state import (
    EXTINCT,
    RUNNING,
    STALLED,
    TOO_LONG,
    UNDEFINED,
    Goal,
    Residuals,
)
from symgen.runtime.numerics._linear_algebra import affine, largest, smallest
from symgen.runtime.numerics._types import Array

MAX_PANELS = 200_000
_CANCELLATION = 300.0  # between two and three digits; a restart costs more than fewer would save
_DEEPEST_FALL = 1e-150  # within one march, which leaves room above underflow
_ORDINARY_SURGE = 10.0  # of the speed; the density at extinction is a thousand times below what is allowed


def exhaustion(now: float, width: float, panels: int, work: float, goal: Goal) -> int:
    if panels >= MAX_PANELS or work > goal.max_work:
        return TOO_LONG
    return STALLED if width <= 1e-14 * now + 1e-200 else RUNNING


def is_cancelling(ends: Array, forcing: Array, residuals: Residuals, floors: Array) -> bool:
    """Whether the densities or the survivors have become small differences of large terms, or very small."""
    if residuals.survival * _CANCELLATION < 1.0:
        return True
    for side in range(len(ends)):
        if abs(forcing[side, -1]) > _CANCELLATION * max(abs(ends[side]), floors[side]):
            return True
    return smallest(floors) < largest(ends) < _DEEPEST_FALL * residuals.peak


def seems_extinct(residuals: Residuals, goal: Goal, ends: Array, error: float) -> bool:
    scale = min(residuals.peak, goal.floor) if goal.is_relative else residuals.peak
    # Before two boundaries meet, an error grows that has opposite signs on them. Their sum is free of it.
    highest = largest(ends)
    if highest < 0.1 * goal.tol * scale:
        highest = min(highest, ends[0] + ends[-1])
    return residuals.survival < 0.1 * goal.tol + 1e-13 and highest <= max(
        1e-3 * goal.tol * scale, 2.0 * error
    )


def _removal_rate(problem: Problem, table: Array, column: int, deviation: float) -> float:
    """A low estimate of the survivors' hazard: from a boundary that closes in, or from a narrow strip."""
    rows, rate = problem.rows, 0.0
    for side in range(rows.sides):
        rate -= problem.signs[side] * table[side, column] / (deviation + 1e-300)
    if rows.sides == 2:
        width = table[rows.distance + 1, column] - table[rows.distance, column]
        rate = max(
            rate, 4.0 * table[rows.local_noise, column] / (width * width) - abs(table[rows.alpha, column])
        )
    return max(rate, 0.0)


def verdict_on_the_rest(
    problem: Problem,
    nodes: Array,
    goal: Goal,
    residuals: Residuals,
    now: float,
    speed: float,
    deviation: float,
) -> int:
    """Samples the times that next to no path lives to see.

    UNDEFINED if the model makes no sense there; RUNNING if a surge could flush out the last paths so quickly
    that their density matters; otherwise EXTINCT. `speed` and `deviation` are the present ones.
    """
    rows, start, time, swept, removal_before = problem.rows, 0.0, goal.start_time + now, 0.0, 0.0
    left, harmless = max(abs(residuals.survival), residuals.mass_error), goal.tol * residuals.peak * deviation
    verdict = EXTINCT
    for edge in goal.breakpoints:
        if edge > now:
            first = max(start, now)
            times = affine(goal.start_time + first, edge - first, nodes)
            table = coefficient_table(problem, times, goal.start_time + 0.5 * (start + edge))
            for k in range(len(nodes)):
                lower, upper = table[rows.distance, k], table[rows.inverse_scale - 1, k]
                if rows.sides == 2 and upper <= lower:
                    return verdict
                if not (table[rows.noise, k] > 0.0 and abs(lower + upper) < math.inf):
                    return UNDEFINED
                if math.isnan(table[0, k]):
                    return UNDEFINED
                removal = _removal_rate(problem, table, k, deviation)
                swept += min(removal, removal_before) * (times[k] - time)
                time, removal_before = times[k], removal
                own = sweeping_speed(rows, table, k, deviation)
                if own > _ORDINARY_SURGE * speed and left * math.exp(-swept) * own > harmless:
                    verdict = RUNNING
        start = edge
    return verdict
