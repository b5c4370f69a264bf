"""One step of the march: a panel is opened, solved, and added to the past."""

import math

import numpy as np

from symgen.runtime.results._pieces import Array
from symgen.runtime.targets._arrays import (
    coefficient_table,
    forcing_term,
    integral_terms,
    lag_moments,
    released,
)
from symgen.runtime.targets._linear import affine, factor_unit_minus, largest, largest_size, solve_factored
from symgen.runtime.volterra._control import UNUSABLE_SHRINK, step_factor
from symgen.runtime.volterra._flow import flow_roughness, kernel_pace, level_for, panel_flow
from symgen.runtime.volterra._history import History, with_panel
from symgen.runtime.volterra._judge import hides_peak, judge_panel
from symgen.runtime.volterra._problem import Problem
from symgen.runtime.volterra._rules import Scheme, panel_rule
from symgen.runtime.volterra._state import Attempt, Goal, Panel, Past

# How many first lags the innermost cell of the panel before may span. Behind a kink, or with a singular
# self-kernel, the kernel has to be followed right up to the first target.
SMOOTH_REACH, SINGULAR_REACH = 30.0, 2.0
_FAINT_SPREAD = 1e-5  # of tol times the squared distance to a boundary


def place_start(problem: Problem, source: Array, horizon: float) -> tuple[float, float]:
    """Adds the boundaries' distances to the start's gaps.

    Returns the least of them, or 0 if the start is not inside, and the noise early on.
    """
    rows, nearest, times = problem.rows, math.inf, np.full(2, 1e-6 * horizon)
    times[0] = 1e-300  # not quite 0, where exp(-1/t) and t*log(t) are undefined
    table = coefficient_table(problem, times, 0.5 * horizon)
    for side in range(rows.sides):
        for k in range(source.shape[1]):
            source[rows.sides + side, k] += table[rows.distance + side, 0]
            distance = problem.signs[side] * source[rows.sides + side, k]
            nearest = min(nearest, distance) if 1e-140 < distance < math.inf else 0.0
    return float(nearest), float(table[rows.noise, 1])


def open_panel(
    problem: Problem,
    scheme: Scheme,
    goal: Goal,
    source: Array,
    place: tuple[float, float, float, int],
    slack: float,
) -> tuple[Panel, float]:
    """The coefficients and the forcing, which are cheap and may already rule the panel out.

    `place` is its start, end, branch and power. `slack` is the start's distance while nothing has left, and
    then 0. Returns the panel, and the factor by which it has to shrink: 1 if it may be solved.
    """
    (start, end, branch, power), sides = place, problem.rows.sides
    width, level, roughness, shrink = end - start, 1, 0.0, UNUSABLE_SHRINK
    table = coefficient_table(problem, affine(goal.offset + start, width, scheme.times[power - 1]), branch)
    pace = kernel_pace(table, problem.rows, scheme.cell_nodes)
    slopes, origins = panel_flow(table, sides, width, problem.has_leak, scheme)
    if start == 0.0 and largest(slopes[sides, 1:]) < _FAINT_SPREAD * goal.tol * slack * slack:
        for k in range(slopes.shape[1]):  # the noise may be infinite at the start, and hardly counts yet
            slopes[sides, k] = slopes[sides, -1]
    if not (slack or math.isnan(pace)):
        level = level_for(width * pace)
        level = level if level <= scheme.depth else 1
    span = panel_rule(scheme, False, power, level)[0]
    moments, growth = lag_moments(slopes, origins, span, problem.has_leak)
    forcing = growth
    if not math.isnan(pace):
        roughness = flow_roughness(slopes, scheme.rate_tail, moments[sides, -1, -1], slack, goal.tol)
        if roughness > 1.0:
            shrink = step_factor(roughness, len(scheme.integration))
        else:
            forcing, exponents = forcing_term(problem, table, moments, growth, source)
            cutoff = 15.0 - math.log(goal.tol * min(1.0, goal.floor * goal.stops[-1]) + 1e-300)
            shrink = UNUSABLE_SHRINK if hides_peak(exponents, cutoff) else 1.0
    found = (table, slopes, origins, moments, growth, forcing)
    return Panel(start, end, branch, power, level, pace, roughness, *found), shrink


def level_behind(problem: Problem, scheme: Scheme, past: Past, panel: Panel) -> int:
    """The level at which this panel needs the one before it."""
    if not past.level:
        return 0
    reach = SMOOTH_REACH if panel.power == 1 and problem.is_regular else SINGULAR_REACH
    first_lag = (panel.end - panel.start) * scheme.times[panel.power - 1, -scheme.order - 1]
    return max(past.level, level_for(past.width * max(panel.pace, 1.0 / (reach * first_lag))))


def with_last_panel(
    problem: Problem,
    scheme: Scheme,
    settled: History,
    level: int,
    last: tuple[float, float, int, Array, Array, Array],
) -> Past:
    """`last` is the panel's start, width, power, slopes, origins and values."""
    start, width, power, slopes, origins, values = last
    span, basis = panel_rule(scheme, True, power, level)
    newest = released(values, width, basis, lag_moments(slopes, origins, span, problem.has_leak)[0])
    history = with_panel(settled, newest, scheme.order, start, width, power)
    return Past(settled, history, level, start, width, power, slopes, origins, values)


def solve_panel(
    problem: Problem,
    scheme: Scheme,
    goal: Goal,
    panel: Panel,
    level: int,
    particles: Array,
    standard: tuple[float, float, Array, Array],
) -> Attempt:
    """`standard` is the tolerance, the peak so far, the densities just before the panel, and their floors."""
    sides, order, width = problem.rows.sides, scheme.order, panel.end - panel.start
    (tol, peak, ends, floors), moments, growth = standard, panel.moments, panel.growth
    span, basis = panel_rule(scheme, False, panel.power, level)
    if level != panel.level:
        moments, growth = lag_moments(panel.slopes, panel.origins, span, problem.has_leak)
    matrix, known = integral_terms(
        problem, panel.table, moments, growth, basis, width, particles, panel.forcing
    )
    work = sides * sides * order * (particles.shape[1] + basis.shape[2]) * problem.value_cost
    factors, pivots = factor_unit_minus(matrix)
    values = solve_factored(factors, pivots, known).reshape(sides, order + 1)
    height = largest_size(values)
    scale = 0.0 if goal.is_relative else max(max(peak, height), goal.floor)
    error, excess, mass = judge_panel(
        scheme.summary[panel.power - 1], values, ends, width, tol, scale, floors
    )
    return Attempt(values, level, height, error, excess, mass, work, factors, pivots)
