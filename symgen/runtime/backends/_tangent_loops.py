"""The loops that take the place of the sensitivities' NumPy steps on the Numba target."""

import numpy as np

from symgen.runtime.backends._linear_loops import dot_product
from symgen.runtime.backends._scalars import call_loop
from symgen.runtime.methods.volterra._problem import Problem
from symgen.runtime.numerics._types import Array, Indices

DERIVATIVE_LOOP, PARTIAL_LOOP = 3, 4  # places among the addresses of a model's loops


def derivative_tables_loop(problem: Problem, times: Array, branch: float, wanted: Indices) -> Array:
    every = np.zeros((len(problem.parameters), problem.rows.total, len(times)))
    call_loop(
        problem.formulas[DERIVATIVE_LOOP], times, problem.parameters, np.full(1, branch), every, len(times), 0
    )
    for layer in range(len(wanted)):  # increasing, so nothing is overwritten before it is read
        for row in range(problem.rows.total):
            for k in range(len(times)):
                every[layer, row, k] = every[wanted[layer], row, k]
    return every[: len(wanted)]


def add_leak_change_loop(
    d_moments: Array, d_growth: Array, d_exponent: Array, moments: Array, growth: Array, origins: Array
) -> None:
    rows, targets, lags = moments.shape
    for row in range(rows):
        multiple = 2.0 if row == rows - 1 else 1.0
        for i in range(targets):
            at_target, change = moments[row, i, -1] + growth[row, i] * origins[row], d_exponent[0, i * lags :]
            for k in range(lags):
                d_moments[row, i, k] -= multiple * change[k] * (at_target - moments[row, i, k])
            d_growth[row, i] += growth[row, i] * multiple * change[lags - 1]


def advance_tangents_loop(history_nodes: Array, growth: Array, d_moments: Array, d_growth: Array) -> None:
    sides = len(growth) - 1
    for layer in range(len(d_growth)):
        for row in range(sides + 1):
            base, moving = (
                history_nodes[sides + row],
                history_nodes[(layer + 1) * (2 * sides + 1) + sides + row],
            )
            scale, d_scale, d_shift = growth[row, -1], d_growth[layer, row, -1], d_moments[layer, row, -1, -1]
            for k in range(len(base)):
                moving[k] = scale * moving[k] + d_scale * base[k] + d_shift


def tangent_terms_loop(
    problem: Problem,
    tables: tuple[Array, Array],
    flow: tuple[Array, Array, Array, Array],
    panel_masses: Array,
    history_nodes: Array,
    source: Array,
) -> Array:
    (table, d_tables), (moments, growth, d_moments, d_growth) = tables, flow
    sides, targets = len(problem.signs), growth.shape[1]
    factors = (problem.rows.total - problem.rows.factor) // problem.rows.sides
    known = np.zeros((len(d_tables), sides * targets))
    column, sums = np.empty(problem.rows.total), np.empty(3 + factors)
    for term in range(sides + len(problem.pairs)):
        is_start = term < sides
        to, origin = (
            (term, term) if is_start else (problem.pairs[term - sides, 0], problem.pairs[term - sides, 1])
        )
        older, mass_row, lags = (source, 0, 0) if is_start else (history_nodes, origin, panel_masses.shape[2])
        weight, past = (-2.0 if is_start else 2.0) * problem.signs[to], older.shape[1]
        count = lags + past if is_start else (lags + past + 3) // 4 * 4
        offsets, variances, masses = np.ones(count), np.ones(count), np.zeros(count)
        partials = np.empty((3 + factors, count))  # psi; its derivatives in offset, variance and each factor
        old_offsets, old_variances, old_masses = offsets[lags:], variances[lags:], masses[lags:]
        kernel, by_offset, by_variance = partials[0, lags:], partials[1, lags:], partials[2, lags:]
        node_offset, node_variance = older[sides + origin], older[2 * sides]
        for k in range(past):
            old_masses[k] = older[mass_row, k]
        for i in range(targets):
            for row in range(problem.rows.total):
                column[row] = table[row, i - targets]
            apart = column[problem.rows.distance + to] - column[problem.rows.distance + origin]
            for k in range(lags):
                offsets[k], variances[k] = moments[origin, i, k] + apart, moments[sides, i, k]
                masses[k] = panel_masses[i, origin, k]
            scale, shift = growth[origin, i], moments[origin, i, -1] + apart
            square, widening = growth[sides, i], moments[sides, i, -1]
            for k in range(past):
                old_offsets[k], old_variances[k] = (
                    scale * node_offset[k] + shift,
                    square * node_variance[k] + widening,
                )
            call_loop(problem.formulas[PARTIAL_LOOP], offsets, variances, column, partials, count, to)
            for row in range(1, 3 + factors):
                total = 0.0
                for k in range(count):
                    partials[row, k] *= masses[k]
                    total += partials[row, k]
                sums[row] = total
            offset_sum = variance_sum = 0.0
            for k in range(past):
                offset_sum, variance_sum = offset_sum + by_offset[k], variance_sum + by_variance[k]
            offset_moment, variance_moment = (
                dot_product(node_offset, by_offset),
                dot_product(node_variance, by_variance),
            )
            for layer in range(len(d_tables)):
                first, at = (layer + 1) * (2 * sides + 1), table.shape[1] - targets + i
                total = sums[1] * (
                    d_tables[layer, problem.rows.distance + to, at]
                    - d_tables[layer, problem.rows.distance + origin, at]
                )
                total += (
                    d_moments[layer, origin, i, -1] * offset_sum + d_growth[layer, origin, i] * offset_moment
                )
                total += (
                    d_moments[layer, sides, i, -1] * variance_sum
                    + d_growth[layer, sides, i] * variance_moment
                )
                for factor in range(factors):
                    total += sums[3 + factor] * d_tables[layer, problem.rows.factor + factor * sides + to, at]
                for k in range(lags):
                    total += (
                        partials[1, k] * d_moments[layer, origin, i, k]
                        + partials[2, k] * d_moments[layer, sides, i, k]
                    )
                d_mass, d_offset, d_variance = (
                    older[first + mass_row],
                    older[first + sides + origin],
                    older[first + 2 * sides],
                )
                for k in range(past):
                    total += (
                        kernel[k] * d_mass[k]
                        + scale * by_offset[k] * d_offset[k]
                        + square * by_variance[k] * d_variance[k]
                    )
                known[layer, to * targets + i] += weight * total
    return known
