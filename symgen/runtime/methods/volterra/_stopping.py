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

MAX_PANELS = 200_000  # bounds the log's memory
_CANCELLATION = 300.0  # between two and three digits; a restart costs more than fewer would save
_DEEPEST_FALL = 1e-150  # within one march, which leaves room above underflow
_ORDINARY_SURGE = 10.0  # of the speed; the density at extinction is a thousand times below what is allowed
_SHORTEST_PANEL, SHORTEST_WIDTH = 1e-14, 1e-200  # of the time, and absolute: near rounding and underflow
# No path is left once the survival and the densities are below these shares of tol: safety margins.
_EXTINCT_SURVIVAL, _EXTINCT_DENSITY = 0.1, 1e-3
_SURVIVAL_ROUNDING = 1e-13  # of one minus the sum of the panels' masses
_STRIP_HAZARD = 4.0  # times noise / width**2: a little below Brownian motion's pi**2 / 2


def exhaustion(now: float, width: float, panels: int, work: float, goal: Goal) -> int:
    if panels >= MAX_PANELS or work > goal.max_work:
        return TOO_LONG
    return STALLED if width <= _SHORTEST_PANEL * now + SHORTEST_WIDTH else RUNNING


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
    if highest < _EXTINCT_SURVIVAL * goal.tol * scale:
        highest = min(highest, ends[0] + ends[-1])
    is_empty = residuals.survival < _EXTINCT_SURVIVAL * goal.tol + _SURVIVAL_ROUNDING
    return is_empty and highest <= max(_EXTINCT_DENSITY * goal.tol * scale, 2.0 * error)


def _least_hazard(problem: Problem, table: Array, column: int, deviation: float) -> float:
    """A low estimate of the survivors' hazard: from a boundary that closes in, or from a narrow strip."""
    rows, rate = problem.rows, 0.0
    for side in range(rows.sides):
        rate -= problem.signs[side] * table[side, column] / (deviation + 1e-300)
    if rows.sides == 2:
        width = table[rows.distance + 1, column] - table[rows.distance, column]
        rate = max(
            rate,
            _STRIP_HAZARD * table[rows.local_noise, column] / (width * width)
            - abs(table[rows.alpha, column]),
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
    """Almost no path is left: samples the coefficients at the later times, to see if the march may end.

    UNDEFINED if the model makes no sense there; RUNNING if the last paths could leave so quickly that their
    density matters; otherwise EXTINCT. `speed` and `deviation` are the present ones.
    """
    rows, start, time, total_hazard, hazard_before = problem.rows, 0.0, goal.start_time + now, 0.0, 0.0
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
                hazard = _least_hazard(problem, table, k, deviation)
                total_hazard += min(hazard, hazard_before) * (times[k] - time)
                time, hazard_before = times[k], hazard
                later_speed = sweeping_speed(rows, table, k, deviation)
                if (
                    later_speed > _ORDINARY_SURGE * speed
                    and left * math.exp(-total_hazard) * later_speed > harmless
                ):
                    verdict = RUNNING
        start = edge
    return verdict
