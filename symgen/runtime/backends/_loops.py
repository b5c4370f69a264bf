"""The loops that take the place of the NumPy steps when Numba compiles the march.

Each `x_loop` does what `x` does, and is explained there. A model's formulas are reached through the
addresses of its own compiled loops, so one compilation of this file serves all models.
"""

import numpy as np

from symgen.runtime.backends._linear_loops import dot_product
from symgen.runtime.backends._scalars import call_loop, vector_expm1
from symgen.runtime.methods.volterra._problem import DENSITY, EXPONENT, KERNEL, Problem
from symgen.runtime.methods.volterra._rules import Scheme
from symgen.runtime.numerics._linear_algebra import matrix_product
from symgen.runtime.numerics._types import Array

# Places among those addresses. The last argument of LAW_LOOP is 2 * selector + side.
COEFFICIENT_LOOP, LAW_LOOP, PAIR_LOOP = 0, 1, 2


def panel_rule_loop(scheme: Scheme, at_end: bool, power: int, grading: int) -> tuple[Array, Array]:
    values, rates = scheme.order + 1, len(scheme.integration)
    targets = 1 if at_end else values
    lags = (grading + power) * scheme.cell_nodes + (scheme.order if at_end else 0)
    first = scheme.pool_index[int(at_end), power - 1, grading]
    second = first + rates * targets * (lags + 1)
    span = scheme.pool[first:second].reshape(rates, targets, lags + 1)
    return span, scheme.pool[second : second + targets * values * lags].reshape(targets, values, lags)


def coefficient_table_loop(problem: Problem, times: Array, branch: float) -> Array:
    table = np.empty((problem.rows.total, len(times)))
    call_loop(
        problem.formulas[COEFFICIENT_LOOP],
        times,
        problem.parameters,
        np.full(1, branch),
        table,
        len(times),
        0,
    )
    return table


def lag_moments_loop(slopes: Array, origins: Array, span: Array, has_leak: bool) -> tuple[Array, Array]:
    rows, (rates, targets, lags) = len(origins), span.shape
    rises = matrix_product(slopes if has_leak else slopes[:rows], span.reshape(rates, targets * lags))
    growth = np.ones((rows, targets))
    if has_leak:
        change = rises[rows]
        for i in range(targets):
            whole = np.exp(change[i * lags + lags - 1])
            for row in range(rows):
                growth[row, i] = whole * whole if row == rows - 1 else whole
        for k in range(len(change)):
            change[k] = vector_expm1(change[k])
        for row in range(rows):
            doubling = 1.0 if row == rows - 1 else 0.0  # expm1(2 a) = e + e (1 + e)
            for i in range(targets):
                rise, e = rises[row, i * lags : (i + 1) * lags], change[i * lags : (i + 1) * lags]
                at_target = origins[row] + rise[lags - 1]
                for k in range(lags):
                    rise[k] -= e[k] * (1.0 + doubling * (1.0 + e[k])) * (at_target - rise[k])
    return rises[:rows].reshape(rows, targets, lags), growth


def advance_loop(history_nodes: Array, moments: Array, growth: Array) -> None:
    for row in range(len(growth)):
        scale, shift, moving = growth[row, -1], moments[row, -1, -1], history_nodes[len(growth) - 1 + row]
        for k in range(len(moving)):
            moving[k] = scale * moving[k] + shift


def released_loop(values: Array, width: float, basis: Array, moments: Array) -> Array:
    sides, masses = len(values), matrix_product(values, basis[0])
    out = np.empty((2 * sides + 1, basis.shape[2]))
    for row in range(len(out)):
        for k in range(out.shape[1]):
            out[row, k] = width * masses[row, k] if row < sides else moments[row - sides, 0, k]
    return out


def move_to_target(
    out: Array, first: int, history_nodes: Array, moments: Array, growth: Array, target: int
) -> None:
    for row in range(len(growth)):
        scale, shift = growth[row, target], moments[row, target, -1]
        for k in range(history_nodes.shape[1]):
            out[row, np.uint64(first + k)] = scale * history_nodes[len(growth) - 1 + row, k] + shift


def read_column(out: Array, table: Array, column: int) -> None:
    for row in range(len(out)):
        out[row] = table[row, column]


def forcing_term_loop(
    problem: Problem, table: Array, moments: Array, growth: Array, source: Array
) -> tuple[Array, Array]:
    sides, targets, count = len(problem.signs), growth.shape[1], source.shape[1]
    loop = problem.formulas[LAW_LOOP]
    forcing, least = np.empty((sides, targets)), np.empty((sides, targets))
    moved, column, values = np.empty((sides + 1, count)), np.empty(problem.rows.total), np.empty(count)
    for i in range(targets):
        read_column(column, table, i - targets)
        move_to_target(moved, 0, source, moments, growth, i)
        for side in range(sides):
            call_loop(loop, moved[side], moved[sides], column, values, count, 2 * KERNEL + side)
            forcing[side, i] = -2.0 * problem.signs[side] * dot_product(values, source[0])
            call_loop(loop, moved[side], moved[sides], column, values, count, 2 * EXPONENT + side)
            least[side, i] = values[0]
            for k in range(count):
                least[side, i] = min(least[side, i], values[k])
    return forcing, least


def integral_terms_loop(
    problem: Problem,
    table: Array,
    moments: Array,
    growth: Array,
    basis: Array,
    width: float,
    history_nodes: Array,
    forcing: Array,
) -> tuple[Array, Array]:
    sides, (targets, _, lags), pairs = len(problem.signs), basis.shape, problem.pairs
    matrix, known = np.zeros((sides * targets, sides * targets)), forcing.copy()
    count = (lags + history_nodes.shape[1] + 3) // 4 * 4  # padded with ones to whole vectors of four
    both, kernels = np.ones((sides + 1, count)), np.empty((len(pairs), count))
    column = np.empty(problem.rows.total)
    for i in range(targets if len(pairs) else 0):
        read_column(column, table, i - targets)
        for row in range(sides + 1):
            for k in range(lags):
                both[row, k] = moments[row, i, k]
        move_to_target(both, lags, history_nodes, moments, growth, i)
        call_loop(problem.formulas[PAIR_LOOP], both, both[sides], column, kernels, count, 0)
        for pair in range(len(pairs)):
            to, origin = pairs[pair, 0], pairs[pair, 1]
            weight, past = 2.0 * problem.signs[to], 0.0
            # Not dot_product: each slice costs a reference count. An unsigned index needs no wrap-around.
            for k in range(history_nodes.shape[1]):
                past += history_nodes[origin, k] * kernels[pair, np.uint64(lags + k)]
            known[to, i] += weight * past
            row, scale = to * targets + i, weight * width
            for step in range(0, targets - 1, 4):  # four entries a pass, which share the kernel's loads
                j = min(step, targets - 5)  # the last four may overlap those before
                a = b = c = d = 0.0
                for k in range(lags):
                    value = kernels[pair, k]
                    a, b = a + value * basis[i, j, k], b + value * basis[i, j + 1, k]
                    c, d = c + value * basis[i, j + 2, k], d + value * basis[i, j + 3, k]
                first = origin * targets + j
                matrix[row, first], matrix[row, first + 1] = scale * a, scale * b
                matrix[row, first + 2], matrix[row, first + 3] = scale * c, scale * d
    return matrix, known.reshape(1, sides * targets)


def law_balance_loop(
    problem: Problem, selector: int, table: Array, source: Array, history_nodes: Array
) -> tuple[float, float]:
    sides, loop, count = len(problem.signs), problem.formulas[LAW_LOOP], history_nodes.shape[1]
    column, offsets = np.empty(problem.rows.total), np.empty(count)
    values = np.empty(max(count, source.shape[1]))
    read_column(column, table, -1)
    total = largest = 0.0
    for side in range(sides):
        call_loop(
            loop,
            source[sides + side],
            source[2 * sides],
            column,
            values,
            source.shape[1],
            2 * selector + side,
        )
        residual = dot_product(source[0], values)
        largest = max(largest, abs(residual))
        for origin in range(sides):
            apart = column[problem.rows.distance + side] - column[problem.rows.distance + origin]
            for k in range(count):
                offsets[k] = history_nodes[sides + origin, k] + apart
            call_loop(loop, offsets, history_nodes[2 * sides], column, values, count, 2 * selector + side)
            residual -= dot_product(history_nodes[origin], values)
        total += abs(residual)
    return total, largest


def density_sums_loop(
    problem: Problem, column: Array, places: Array, z_row: int, history_nodes: Array
) -> Array:
    count, at_place = history_nodes.shape[1], column.copy()
    sums, offsets, values = np.empty(places.shape[1]), np.empty(count), np.empty(count)
    for i in range(len(sums)):
        if z_row >= 0:
            at_place[z_row] = places[1, i]
        for k in range(count):
            offsets[k] = history_nodes[1, k] + places[0, i]
        call_loop(problem.formulas[LAW_LOOP], offsets, history_nodes[2], at_place, values, count, 2 * DENSITY)
        sums[i] = dot_product(history_nodes[0], values)
    return sums
