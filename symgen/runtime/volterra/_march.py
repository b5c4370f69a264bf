"""Adaptive panel collocation for the regularised Volterra system

    g_i(t) = 2 sign_i (-psi_i(t | start) + sum_j integral psi_i(t | S_j(s), s) g_j(s) ds).

The march, its control, the flow and the history run as they stand on the NumPy target, and are compiled on
the other. The march is one function because Numba compiles a body again for each layer of calls above it.
"""

import math
from typing import NamedTuple

import numpy as np

from symgen.runtime.results._pieces import Array
from symgen.runtime.targets._arrays import (
    advance,
    coefficient_table,
    forcing_term,
    integral_terms,
    lag_moments,
    law_balance,
    released,
)
from symgen.runtime.targets._linear import affine, factor_unit_minus, largest, largest_size, solve_factored
from symgen.runtime.volterra._control import (
    Goal,
    first_width,
    hides_peak,
    is_cancelling,
    judge_panel,
    next_width,
    place_start,
    rest_is_defined,
    step_factor,
)
from symgen.runtime.volterra._flow import flow_roughness, kernel_pace, level_for, panel_flow
from symgen.runtime.volterra._history import carried, empty_history, merged, rein_in, with_panel
from symgen.runtime.volterra._log import POWER, START, WIDTH, logged, new_log
from symgen.runtime.volterra._problem import BEYOND, DENSITY, Problem
from symgen.runtime.volterra._rules import Scheme, panel_rule

MAX_PANELS = 20_000
_WORK_PER_ATTEMPT = 60_000  # in kernel values

# How a march ends.
FINISHED, EXTINCT, STALLED, UNBALANCED, TOO_LONG, CANCELLING, RULE_MISSING, UNDEFINED = range(8)


class Outcome(NamedTuple):
    status: int
    time: float  # how far it got
    peak: float
    density_error: float
    other_error: float  # in probability, or in an identity over its scale
    worst_time: float
    work: float
    log: Array  # a row per panel
    source: Array  # the start and the past, carried to `time`
    particles: Array


def march(problem: Problem, scheme: Scheme, source: Array, goal: Goal) -> Outcome:
    sides, order, tol, has_leak = len(problem.signs), scheme.order, goal.tol, problem.has_leak
    source, now, width, nearest = source.copy(), goal.start, goal.first_width, 0.0
    ends = np.full(sides, math.nan if width else 0.0)  # the densities at `now`; NaN where they may jump
    floors = np.full(sides, goal.floor)  # in relative mode; each applies until its density has risen above it
    if not width:
        nearest, noise = place_start(problem, source, float(goal.stops[0]))
        width = first_width(nearest, noise, tol, order)
    cutoff = 15.0 - math.log(tol) - math.log(min(1.0, goal.floor * goal.stops[-1]))
    least_behind = 16 if goal.is_relative else 1  # a restart counts the survivors right up to the boundaries
    negligible = 0.01 * tol * min(goal.floor, 1.0 / goal.stops[-1])

    log, count = new_log(sides * (order + 1), goal.keeps_factors), 0
    settled = history = empty_history(2 * sides + 1)  # without and with the last panel
    table = last_table = last_slopes = last_values = np.empty((0, 0))
    last_origins = np.empty(0)
    segment, segment_start, origin, power, behind, work = 0, now, 0.0, 1, 0, 0.0
    survival, peak, free_peak, fitting, calm = 1.0, 0.0, 0.0, 0.0, 0
    density_error = mass_error = imbalance = worst_time = 0.0
    status, was_rejected = FINISHED if width else UNDEFINED, False

    while status == FINISHED and segment < len(goal.stops):
        stop = float(goal.stops[segment])
        end = stop if now + 1.1 * width >= stop else now + min(width, 0.5 * (stop - now))
        width, branch = end - now, 0.5 * (segment_start + stop)
        work += _WORK_PER_ATTEMPT
        if width <= 1e-14 * now + 1e-200 or count >= MAX_PANELS or work > goal.max_work:
            status = STALLED if count < MAX_PANELS and work <= goal.max_work else TOO_LONG
            break

        # The coefficients and the forcing come first: they are cheap, and may already rule the panel out.
        table = coefficient_table(problem, affine(now, width, scheme.times[power - 1]), branch)
        pace = kernel_pace(table, sides, scheme.cell_nodes)
        if math.isnan(pace):
            width, was_rejected = 0.4 * width, True
            continue
        slopes, origins = panel_flow(table, sides, width, has_leak, scheme.integration, scheme.rate_tail)
        level = level_for(width * pace)
        sampled = level if behind and level <= scheme.depth else 1
        span, basis = panel_rule(scheme, False, power, sampled)
        moments, growth = lag_moments(slopes, origins, span, has_leak)
        roughness = flow_roughness(
            slopes, scheme.rate_tail, moments[sides, -1, -1], 0.0 if behind else nearest, tol
        )
        if roughness > 1.0:
            width, was_rejected = step_factor(roughness, len(scheme.integration)) * width, True
            continue
        forcing, exponents = forcing_term(problem, table, moments, growth, source)
        if hides_peak(exponents, cutoff):
            width, was_rejected = 0.4 * width, True
            continue

        height = largest_size(forcing)
        if not behind and height < negligible:
            values, error, excess, mass, level = forcing, height, 0.0, 0.0, 0
            factors, pivots = factor_unit_minus(np.zeros((1, 1)))
        else:
            needed = behind
            if behind:
                # Behind a kink the kernel is singular, and has to be followed right up to the first target.
                reach = 30.0 if power == 1 and problem.is_regular else 2.0
                first_lag = width * scheme.times[power - 1, -order - 1]
                needed = max(behind, level_for(log[count - 1, WIDTH] * max(pace, 1.0 / (reach * first_lag))))
            if max(level, needed, least_behind) > scheme.depth:
                status = RULE_MISSING
                break
            if needed > behind:
                last, behind = log[count - 1], needed
                span, own = panel_rule(scheme, True, int(last[POWER]), behind)
                newest = released(
                    last_values, last[WIDTH], own, lag_moments(last_slopes, last_origins, span, has_leak)[0]
                )
                history = with_panel(settled, newest, order, last[START], last[WIDTH], int(last[POWER]))
            if level != sampled:
                span, basis = panel_rule(scheme, False, power, level)
                moments, growth = lag_moments(slopes, origins, span, has_leak)
            matrix, known = integral_terms(
                problem, table, moments, growth, basis, width, history.particles, forcing
            )
            work += sides * sides * order * (history.particles.shape[1] + basis.shape[2]) * problem.value_cost
            factors, pivots = factor_unit_minus(matrix)
            values = solve_factored(factors, pivots, known).reshape(sides, order + 1)
            height = largest_size(values)
            # A restart leaves a faint transient like 1/sqrt(t), which no first panel could resolve.
            own_tol = 1e5 * tol if goal.first_width and not count else tol
            scale = 0.0 if goal.is_relative else max(peak, height, goal.floor)
            error, excess, mass = judge_panel(
                scheme.summary[power - 1], values, ends, width, own_tol, scale, floors
            )
            if excess > 1.0:
                # Near a singularity the error falls more slowly with the width than the order says.
                width, was_rejected = (
                    step_factor(excess, order if width < now - origin else order // 2) * width,
                    True,
                )
                continue

        log = logged(
            log,
            count,
            (now, width, branch, float(power), float(level), float(behind)),
            values,
            factors,
            pivots,
        )
        count, last_table, last_slopes, last_origins, last_values = count + 1, table, slopes, origins, values
        for side in range(sides):
            ends[side] = math.nan if goal.first_width and count == 1 else values[side, order]
            if ends[side] > goal.floor:
                floors[side] = 1e-285
        survival, peak, mass_error = (
            survival - mass,
            max(peak, height),
            max(mass_error, error * width / order),
        )
        if error > density_error:
            density_error, worst_time = error, now
        advance(source, moments, growth)
        if level:
            settled = merged(carried(history, moments, growth, end, order), sides, order)
            if source[2 * sides, 0] > 1e160:
                rein_in(settled.particles, sides)
                rein_in(settled.waiting, sides)
            behind = max(level, least_behind)
            span, own = panel_rule(scheme, True, power, behind)
            newest = released(values, width, own, lag_moments(slopes, origins, span, has_leak)[0])
            history = with_panel(settled, newest, order, now, width, power)
            miss, free = law_balance(problem, DENSITY, table, source, history.particles)
            free_peak, imbalance = max(free_peak, free), max(imbalance, miss)
            if (
                not miss * peak
                <= (1e3 if goal.is_relative else 30.0) * tol * max(peak, goal.floor) * free_peak
            ):
                status, worst_time = UNBALANCED, end
        if source[2 * sides, 0] > 1e160:
            rein_in(source, sides)

        following, fitting = next_width(now - origin, width, excess, order, tol, fitting)
        room = 1.0 if was_rejected else step_factor(roughness, len(scheme.integration))
        factor = min(following / width, room * min(end / (now + 1e-300), 2.0))
        # An estimate that is mere rounding would hold the width down for ever, so now and then it is doubted.
        calm = calm + 1 if factor < 1.1 else 0
        now, width, power, was_rejected = end, width * (2.5 if calm % 8 == 7 else factor), 1, False
        if now == stop:
            if goal.kinks[segment] and behind and segment + 1 < len(goal.stops):
                origin, power, ends = stop, 2, np.full(sides, math.nan)
            segment, segment_start = segment + 1, stop
        if status != FINISHED or power == 2 or segment == len(goal.stops):
            continue
        if goal.is_relative:
            if count > 1 and is_cancelling(ends, forcing, peak, floors):
                status = CANCELLING
        elif survival < 0.1 * tol + 1e-13 and largest(ends) <= max(1e-3 * tol * peak, 2.0 * error):
            is_defined = rest_is_defined(problem, scheme.times[0, : len(scheme.integration)], goal.stops, now)
            status, mass_error = EXTINCT if is_defined else UNDEFINED, max(mass_error, abs(survival))

    if status <= EXTINCT and problem.has_cdf and behind:
        mass_error = max(mass_error, law_balance(problem, BEYOND, last_table, source, history.particles)[0])
    other_error = max(mass_error, -survival, imbalance / (free_peak + 1e-300))
    return Outcome(
        status,
        now,
        peak,
        density_error,
        other_error,
        worst_time,
        work,
        log[:count],
        source,
        history.particles,
    )
