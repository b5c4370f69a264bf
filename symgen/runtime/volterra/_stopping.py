"""The stopping rules: when a march ends before its horizon."""

import math

from symgen.runtime.results._pieces import Array
from symgen.runtime.targets._arrays import coefficient_table
from symgen.runtime.targets._linear import affine, largest, smallest
from symgen.runtime.volterra._judge import sweeping_speed
from symgen.runtime.volterra._problem import Problem
from symgen.runtime.volterra._state import EXTINCT, RUNNING, STALLED, TOO_LONG, UNDEFINED, Evidence, Goal

MAX_PANELS = 200_000
_CANCELLATION = 300.0  # between two and three digits; a restart costs more than fewer would save
_DEEPEST_FALL = 1e-150  # within one march, which leaves room above underflow
_ORDINARY_SURGE = 10.0  # of the speed; the density at extinction is a thousand times below what is allowed
_SWEPT = 40.0  # deviations, or times of diffusing over one, after which no survivor is left to flush out


def exhaustion(now: float, width: float, panels: int, work: float, goal: Goal) -> int:
    if panels >= MAX_PANELS or work > goal.max_work:
        return TOO_LONG
    return STALLED if width <= 1e-14 * now + 1e-200 else RUNNING


def is_cancelling(ends: Array, forcing: Array, peak: float, floors: Array) -> bool:
    """Whether the densities have become small differences of large terms, or very small."""
    for side in range(len(ends)):
        if abs(forcing[side, -1]) > _CANCELLATION * max(abs(ends[side]), floors[side]):
            return True
    return smallest(floors) < largest(ends) < _DEEPEST_FALL * peak


def seems_extinct(evidence: Evidence, goal: Goal, ends: Array, error: float) -> bool:
    scale = min(evidence.peak, goal.floor) if goal.is_relative else evidence.peak
    return evidence.survival < 0.1 * goal.tol + 1e-13 and largest(ends) <= max(
        1e-3 * goal.tol * scale, 2.0 * error
    )


def verdict_on_the_rest(
    problem: Problem, nodes: Array, goal: Goal, now: float, speed: float, deviation: float
) -> int:
    """Samples the times that next to no path lives to see.

    UNDEFINED if the model makes no sense there; RUNNING if a surge could flush out the last paths so quickly
    that their density matters; otherwise EXTINCT. `speed` and `deviation` are the present ones.
    """
    rows, start, time, swept, surge = problem.rows, 0.0, now, 0.0, 0.0
    for stop in goal.stops:
        if stop > now:
            first = max(start, now)
            times = affine(goal.offset + first, stop - first, nodes)
            table = coefficient_table(problem, times, goal.offset + 0.5 * (start + stop))
            for k in range(len(nodes)):
                lower, upper = table[rows.distance, k], table[rows.pace - 1, k]
                if rows.sides == 2 and upper <= lower:
                    return EXTINCT
                if not (table[rows.noise, k] > 0.0 and abs(lower + upper) < math.inf):
                    return UNDEFINED
                if math.isnan(table[0, k]):
                    return UNDEFINED
                own = sweeping_speed(rows, table, k, deviation)
                swept += max(min(own, surge) - speed, 0.0) * (times[k] - goal.offset - time) / deviation
                time, surge = times[k] - goal.offset, own
                if swept < _SWEPT and own > _ORDINARY_SURGE * speed and own * (time - now) > 0.0:
                    if k == 0 or own < _ORDINARY_SURGE * sweeping_speed(rows, table, k - 1, deviation):
                        return RUNNING
                    swept = _SWEPT  # steady growth between far samples, which has long since swept them
        start = stop
    return EXTINCT
