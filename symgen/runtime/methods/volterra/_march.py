"""Adaptive panel collocation for the Volterra system of Sacerdote, Telve and Zucca, in the second-kind form

    g_i(t) = 2 sign_i (-psi_i(t | start) + sum_j integral psi_i(t | S_j(s), s) g_j(s) ds),

where g_i is the density of leaving first through the boundary S_i. The kernel psi is that of Buonocore,
Nobile and Ricciardi (1987), which vanishes as s -> t. Fortet's (1943) first-kind identity checks the result.

The march and all that it calls run as they stand on NumPy, and are compiled on the Numba target. So they
keep to what Numba can compile, and leave work on whole arrays to `_arrays.py`.
"""

import math

import numpy as np

from symgen.runtime.methods.volterra._arrays import advance, forcing_term, law_balance
from symgen.runtime.methods.volterra._control import (
    UNUSABLE_SHRINK,
    after_acceptance,
    after_rejection,
    first_width,
    planned_end,
    step_factor,
)
from symgen.runtime.methods.volterra._error_estimate import (
    final_errors,
    free_deviation,
    hides_peak,
    is_chasing_error,
    is_unbalanced,
    negligible_exponent,
    sweeping_speed,
    with_attempt,
)
from symgen.runtime.methods.volterra._flow import grading_for
from symgen.runtime.methods.volterra._history import carried, empty_history, rein_in, with_compression
from symgen.runtime.methods.volterra._log import logged, new_log
from symgen.runtime.methods.volterra._problem import BEYOND, DENSITY, Problem
from symgen.runtime.methods.volterra._rules import MAX_GRADING, Scheme
from symgen.runtime.methods.volterra._state import (
    CANCELLING,
    EXTINCT,
    FINISHED,
    RULE_MISSING,
    RUNNING,
    UNBALANCED,
    UNDEFINED,
    Attempt,
    Cursor,
    Goal,
    Outcome,
    Past,
    Residuals,
)
from symgen.runtime.methods.volterra._step import (
    grading_behind,
    open_panel,
    place_start,
    solve_panel,
    with_last_panel,
)
from symgen.runtime.methods.volterra._stopping import (
    exhaustion,
    is_cancelling,
    seems_extinct,
    verdict_on_the_rest,
)
from symgen.runtime.numerics._linear_algebra import factor_unit_minus, largest_size
from symgen.runtime.numerics._types import Array

_WORK_PER_ATTEMPT = 30_000  # a panel's fixed cost, in kernel values
_NEGLIGIBLE = 0.01  # of tol: until the forcing is above this, the integral terms are left out
_COMPRESSION_SHARE = 1e-3  # of tol: small, since the errors of successive compressions add up
DEEPEST_FLOOR = 1e-285  # leaves room above underflow


def march(problem: Problem, scheme: Scheme, source: Array, goal: Goal) -> Outcome:
    sides, order = problem.rows.sides, scheme.order
    source, width, nearest = source.copy(), goal.first_width, 1e-300
    # The densities at the cursor; NaN where they may jump, so that the next panel has no left value.
    ends = np.full(sides, math.nan if goal.first_tol else 0.0)
    floors = np.full(sides, goal.floor)
    if not width:
        nearest, noise = place_start(problem, source, float(goal.breakpoints[0]))
        width = first_width(nearest, noise, goal.tol, order)
    negligible = _NEGLIGIBLE * goal.tol * min(goal.floor, 1.0 / goal.breakpoints[-1])
    cutoff = negligible_exponent(goal.tol, goal.floor, goal.breakpoints[-1])
    # Only a Gaussian kernel is known to be smooth on the scale of the deviation.
    compression_error = (
        _COMPRESSION_SHARE * goal.tol if problem.is_gaussian and not goal.follows_tail else 0.0
    )
    nothing, table = empty_history(2 * sides + 1), np.empty((0, 0))
    past = Past(nothing, nothing, 0, 0.0, 0.0, 1, table, np.empty(0), table)  # grading 0: no panel yet
    cursor = Cursor(0.0, width, 1, 0, 0.0, 0.0, 0, False)  # at time 0, with power 1, before breakpoint 0
    residuals = Residuals(1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)  # survival 1; no peak or error yet
    log, count, work = new_log(sides * (order + 1), goal.keeps_factors), 0, 0.0
    status = RUNNING if width else UNDEFINED

    while status == RUNNING:
        start, edge = cursor.now, float(goal.breakpoints[cursor.ahead])
        end, work = planned_end(cursor, edge), work + _WORK_PER_ATTEMPT
        width, status = end - start, exhaustion(start, end - start, count, work, goal)
        if status != RUNNING:
            break
        last_edge = goal.breakpoints[cursor.ahead - 1] if cursor.ahead else 0.0
        branch = goal.start_time + 0.5 * (edge + last_edge)
        place, distance = (start, width, branch, cursor.power), 0.0 if past.grading else nearest
        panel, shrink = open_panel(
            problem, scheme, place, goal.start_time, distance, goal.tol, not past.grading
        )
        if shrink < 1.0:
            cursor = after_rejection(cursor, shrink * width)
            continue
        forcing, exponents = forcing_term(problem, panel.table, panel.moments, panel.growth, source)
        if hides_peak(exponents, cutoff):
            cursor = after_rejection(cursor, UNUSABLE_SHRINK * width)
            continue

        is_transient = goal.first_tol > 0.0 and count == 0
        height = math.inf if past.grading else largest_size(forcing)
        if height < negligible:  # the densities are the forcing, with grading 0 and no mass
            attempt = Attempt(forcing, 0, height, height, 0.0, 0.0, 0.0, *factor_unit_minus(np.zeros((1, 1))))
        else:
            grading = grading_for(width * panel.inverse_scale)
            behind = grading_behind(problem, scheme, past.grading, past.width, panel)
            if max(grading, behind) > scheme.depth:
                status = RULE_MISSING
                break
            if behind > past.grading:
                past = with_last_panel(problem, scheme, past.settled, behind, past[3:])
            criteria = (goal.first_tol if is_transient else goal.tol, residuals.peak, ends, floors)
            attempt = solve_panel(
                problem, scheme, goal, panel, grading, forcing, past.history.nodes, criteria
            )
            work += attempt.work
            if attempt.error_ratio > 1.0:
                # Near a singularity the error falls more slowly with the width than the order says.
                degree = order if width < start - cursor.origin else order // 2
                cursor = after_rejection(cursor, step_factor(attempt.error_ratio, degree) * width)
                continue

        header = (start, width, branch, float(panel.power), float(attempt.grading), float(past.grading))
        log = logged(log, count, header, attempt.values, attempt.factors, attempt.pivots)
        count, table, residual, free = count + 1, panel.table, 0.0, 0.0
        advance(source, panel.moments, panel.growth)
        if attempt.grading:
            settled = with_compression(
                problem, carried(past.history, panel.moments, panel.growth, end, order), compression_error
            )
            last = (start, width, panel.power, panel.slopes, panel.origins, attempt.values)
            past = with_last_panel(problem, scheme, settled, attempt.grading, last)
            residual, free = law_balance(problem, DENSITY, table, source, past.history.nodes)
        rein_in(source, past.settled, past.history, sides)
        deviation = free_deviation(problem.rows, table, source[2 * sides, 0])
        speed = sweeping_speed(problem.rows, table, -1, deviation)
        # Where no identity tests the mass, an error in the density is taken to have diffused since the start.
        length = (
            0.0 if problem.has_cdf else min(deviation, math.sqrt(table[problem.rows.local_noise, -1] * end))
        )
        residuals = with_attempt(residuals, attempt, start, width, (residual, free, length, speed))
        room = step_factor(panel.flow_error_ratio, len(scheme.integration))
        cursor = after_acceptance(cursor, goal, end, attempt.error_ratio, order, room, past.grading > 0)
        for side in range(sides):
            if goal.follows_tail and not is_transient and attempt.values[side, order] > goal.floor:
                floors[side] = DEEPEST_FLOOR
            ends[side] = math.nan if is_transient or cursor.power == 2 else attempt.values[side, order]

        if is_unbalanced(residuals, goal) or is_chasing_error(residuals, goal, ends):
            status = UNBALANCED
        elif cursor.ahead == len(goal.breakpoints):
            status = FINISHED
        elif math.isnan(ends[0]):
            continue
        elif goal.follows_tail:
            status = CANCELLING if is_cancelling(ends, forcing, residuals, floors) else RUNNING
        elif seems_extinct(residuals, goal, ends, attempt.error):
            nodes = scheme.times[0, : len(scheme.integration)]
            status = verdict_on_the_rest(problem, nodes, goal, residuals, end, speed, deviation)

    if goal.keeps_survivors and past.grading:
        past = with_last_panel(problem, scheme, past.settled, max(past.grading, MAX_GRADING), past[3:])
    mass_residual = abs(residuals.survival) if status == EXTINCT else 0.0
    if status <= EXTINCT and problem.has_cdf and past.grading:
        mass_residual = max(mass_residual, law_balance(problem, BEYOND, table, source, past.history.nodes)[0])
    density_error, other_error = final_errors(residuals, goal, mass_residual)
    worst_time = cursor.now if status == UNBALANCED else residuals.worst_time
    facts = (residuals.peak, density_error, other_error, worst_time, work)
    return Outcome(status, cursor.now, *facts, log[:count], source, past.history.nodes)
