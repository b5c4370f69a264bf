"""The costly steps of the sensitivities, in NumPy.

d_x is the derivative of x, with a leading axis for the parameter. History nodes have a layer of rows for each
parameter, below their own.
"""

import numpy as np

from symgen.runtime.methods.volterra._arrays import kernel_factors
from symgen.runtime.methods.volterra._problem import Problem
from symgen.runtime.numerics._types import Array, Indices


def derivative_tables(problem: Problem, times: Array, branch: float, wanted: Indices) -> Array:
    derivatives = problem.formulas.coefficient_derivatives(times, np.float64(branch), *problem.parameters)
    tables = np.empty((len(wanted), problem.rows.total, len(times)))
    for table, parameter in zip(tables, wanted):
        for row, values in enumerate(derivatives[parameter]):
            table[row] = values
    return tables


def add_leak_change(
    d_moments: Array, d_growth: Array, d_exponent: Array, moments: Array, growth: Array, origins: Array
) -> None:
    """What a change in the integral of alpha, [1, target * lag], does to the moments and the growth."""
    change = np.append(np.ones(len(origins) - 1), 2.0)[:, None, None] * d_exponent.reshape(moments.shape[1:])
    d_moments -= change * ((moments[:, :, -1] + growth * origins[:, None])[:, :, None] - moments)
    d_growth += growth * change[:, :, -1]


def advance_tangents(history_nodes: Array, growth: Array, d_moments: Array, d_growth: Array) -> None:
    """To be called before the history nodes themselves advance."""
    layers = history_nodes.reshape(len(d_growth) + 1, 2 * len(growth) - 1, history_nodes.shape[1])
    moving = layers[:, len(growth) - 1 :]
    moving[1:] = growth[:, -1:] * moving[1:] + d_growth[:, :, -1:] * moving[0] + d_moments[:, :, -1:, -1]


def tangent_terms(
    problem: Problem,
    tables: tuple[Array, Array],
    flow: tuple[Array, Array, Array, Array],
    panel_masses: Array,
    history_nodes: Array,
    source: Array,
) -> Array:
    """The right-hand sides [parameter, side * target], by the chain rule through psi's arguments.

    These are the offset, the variance and the factors. `panel_masses` is [target, side, lag].
    """
    (table, d_tables), (moments, growth, d_moments, d_growth) = tables, flow
    sides, targets, count = len(problem.signs), growth.shape[1], len(d_tables)
    factors, d_at = kernel_factors(table, problem.rows, targets), d_tables[:, :, -targets:]
    known = np.zeros((count, sides, targets))

    def term(to: int, origin: int, older: Array, mass_row: int, lags: int) -> Array:
        layers, rows = older.reshape(count + 1, 2 * sides + 1, older.shape[1]), [origin, sides]
        masses, states = layers[:, mass_row], layers[:, [sides + origin, 2 * sides]]
        moved = growth[rows, :, None] * states[0, :, None] + moments[rows, :, -1:]
        offsets, variances = np.concatenate((moments[rows, :, :lags], moved), axis=2)
        apart = (
            table[problem.rows.distance + to, -targets:, None]
            - table[problem.rows.distance + origin, -targets:, None]
        )
        partials = np.array(
            np.broadcast_arrays(
                *problem.formulas.kernel_partials(offsets + apart, variances, *factors[:, to])
            )
        )
        within, past = (
            partials[1:, :, :lags] * panel_masses[:, origin, :lags],
            partials[1:, :, lags:] * masses[0],
        )
        past_sums = past.sum(axis=2)
        sums = within.sum(axis=2) + past_sums
        total = masses[1:] @ partials[0, :, lags:].T + sums[0] * (
            d_at[:, problem.rows.distance + to] - d_at[:, problem.rows.distance + origin]
        )
        total += (d_at[:, problem.rows.factor + to :: sides] * sums[2:]).sum(axis=1)
        for k, row in enumerate(rows):
            weighted = states[:, k] @ past[k].T
            d_moment = d_moments[:, row]
            total += (d_moment[:, :, :lags] * within[k]).sum(axis=2) + d_moment[:, :, -1] * past_sums[k]
            total += d_growth[:, row] * weighted[0] + growth[row] * weighted[1:]
        return 2 * problem.signs[to] * total

    for to in range(sides):
        known[:, to] -= term(to, to, source, 0, 0)
    for to, origin in problem.pairs:
        known[:, to] += term(to, origin, history_nodes, origin, panel_masses.shape[2])
    return known.reshape(count, -1)
