"""One step in time: a panel is opened, solved, and added to the past.

The march, its sensitivities and the passages between the boundaries all take their steps with these.
"""

import math

import numpy as np

from symgen.runtime.methods.volterra._arrays import coefficient_table, integral_terms, lag_moments, released
from symgen.runtime.methods.volterra._control import UNUSABLE_SHRINK, step_factor
from symgen.runtime.methods.volterra._error_estimate import panel_error
from symgen.runtime.methods.volterra._flow import (
    flow_error_ratio,
    grading_for,
    inverse_time_scale,
    panel_flow,
)
from symgen.runtime.methods.volterra._history import History, with_panel
from symgen.runtime.methods.volterra._problem import Problem
from symgen.runtime.methods.volterra._rules import Scheme, panel_rule
from symgen.runtime.methods.volterra._state import Attempt, Goal, Panel, Past
from symgen.runtime.numerics._linear_algebra import (
    affine,
    factor_unit_minus,
    largest,
    largest_size,
    solve_factored,
)
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._breakpoints import JUST_AFTER_START
from symgen.runtime.problem._geometry import LEAST_DISTANCE

# The most that the previous panel's innermost cell may span, in lags to this panel's first target. After a
# kink, or with a singular self-kernel, the kernel varies on that lag itself.
_SMOOTH_REACH, _SINGULAR_REACH = 30.0, 2.0
_NEGLIGIBLE_VARIANCE = 1e-5  # of tol times the squared distance to a boundary: too little to move an exit
_EARLY_SHARE = 1e-6  # of the horizon: where the early noise is read, as it may be 0 or infinite at the start


def place_start(problem: Problem, source: Array, horizon: float) -> tuple[float, float]:
    """Adds the boundaries' distances to the start's offsets.

    Returns the least of them, or 0 if the start is not inside, and the noise early on.
    """
    rows, nearest, times = problem.rows, math.inf, np.full(2, _EARLY_SHARE * horizon)
    times[0] = JUST_AFTER_START
    table = coefficient_table(problem, times, 0.5 * horizon)
    for side in range(rows.sides):
        for k in range(source.shape[1]):
            source[rows.sides + side, k] += table[rows.distance + side, 0]
            distance = problem.signs[side] * source[rows.sides + side, k]
            nearest = min(nearest, distance) if LEAST_DISTANCE < distance < math.inf else 0.0
    return float(nearest), float(table[rows.noise, 1])


def open_panel(
    problem: Problem,
    scheme: Scheme,
    place: tuple[float, float, float, int],
    start_time: float,
    distance: float,
    tol: float,
    is_quiet: bool,
) -> tuple[Panel, float]:
    """The coefficients and the flow, which are cheap and may already rule the panel out.

    `place` is its start after `start_time`, its width, branch and power. Paths are at least `distance` from
    a boundary, and `is_quiet` says that none has left yet. Returns the panel, and the factor by which it has
    to shrink: 1 if it may be solved.
    """
    (start, width, branch, power), sides = place, problem.rows.sides
    grading, error_ratio, shrink = 1, 0.0, UNUSABLE_SHRINK
    table = coefficient_table(problem, affine(start_time + start, width, scheme.times[power - 1]), branch)
    inverse_scale = inverse_time_scale(table, problem.rows, scheme.cell_nodes)
    slopes, origins = panel_flow(table, sides, width, problem.has_leak, scheme)
    if (
        is_quiet
        and start == 0.0
        and largest(slopes[sides, 1:]) < _NEGLIGIBLE_VARIANCE * tol * distance * distance
    ):
        for k in range(slopes.shape[1]):  # the noise may be infinite at the start, and hardly counts yet
            slopes[sides, k] = slopes[sides, -1]
    if not (is_quiet or math.isnan(inverse_scale)):
        grading = grading_for(width * inverse_scale)
        grading = grading if grading <= scheme.depth else 1
    moments, growth = lag_moments(
        slopes, origins, panel_rule(scheme, False, power, grading)[0], problem.has_leak
    )
    if not math.isnan(inverse_scale):
        error_ratio = flow_error_ratio(slopes, scheme.rate_tail, moments[sides, -1, -1], distance, tol)
        shrink = step_factor(error_ratio, len(scheme.integration)) if error_ratio > 1.0 else 1.0
    found = (table, slopes, origins, moments, growth)
    return Panel(start, width, power, grading, inverse_scale, error_ratio, *found), shrink


def grading_behind(
    problem: Problem, scheme: Scheme, last_grading: int, last_width: float, panel: Panel
) -> int:
    """The grading at which this panel needs the one before it sampled; 0 if no path left in that one."""
    if not last_grading:
        return 0
    reach = _SMOOTH_REACH if panel.power == 1 and problem.is_regular else _SINGULAR_REACH
    first_lag = panel.width * scheme.times[panel.power - 1, -scheme.order - 1]
    return max(last_grading, grading_for(last_width * max(panel.inverse_scale, 1.0 / (reach * first_lag))))


def with_last_panel(
    problem: Problem,
    scheme: Scheme,
    settled: History,
    grading: int,
    last: tuple[float, float, int, Array, Array, Array],
) -> Past:
    """`last` is the panel's start, width, power, slopes, origins and values."""
    start, width, power, slopes, origins, values = last
    span, basis = panel_rule(scheme, True, power, grading)
    newest = released(values, width, basis, lag_moments(slopes, origins, span, problem.has_leak)[0])
    history = with_panel(settled, newest, scheme.order, start, width, power)
    return Past(settled, history, grading, start, width, power, slopes, origins, values)


def solve_panel(
    problem: Problem,
    scheme: Scheme,
    goal: Goal,
    panel: Panel,
    grading: int,
    forcing: Array,
    history_nodes: Array,
    criteria: tuple[float, float, Array, Array],
) -> Attempt:
    """`criteria` are the tolerance, the peak so far, the densities' left values, and their floors."""
    sides, order, width = problem.rows.sides, scheme.order, panel.width
    (tol, peak, ends, floors), moments, growth = criteria, panel.moments, panel.growth
    span, basis = panel_rule(scheme, False, panel.power, grading)
    if grading != panel.grading:
        moments, growth = lag_moments(panel.slopes, panel.origins, span, problem.has_leak)
    matrix, known = integral_terms(
        problem, panel.table, moments, growth, basis, width, history_nodes, forcing
    )
    work = sides * sides * order * (history_nodes.shape[1] + basis.shape[2]) * problem.value_cost
    factors, pivots = factor_unit_minus(matrix)
    values = solve_factored(factors, pivots, known).reshape(sides, order + 1)
    height = largest_size(values)
    scale = 0.0 if goal.is_relative else max(max(peak, height), goal.floor)
    error, error_ratio, mass = panel_error(
        scheme.summary[panel.power - 1], values, ends, width, tol, scale, floors
    )
    return Attempt(values, grading, height, error, error_ratio, mass, work, factors, pivots)
