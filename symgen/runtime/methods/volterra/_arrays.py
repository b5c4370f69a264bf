"""The march's costly steps, each in a few NumPy calls. The Numba target replaces each with a loop."""

import numpy as np

from symgen.runtime.methods.volterra._layout import Rows
from symgen.runtime.methods.volterra._problem import DENSITY, EXPONENT, KERNEL, Problem
from symgen.runtime.numerics._types import Array

_KERNEL_VALUES_AT_ONCE = 20_000  # keeps temporary arrays small


def coefficient_table(problem: Problem, times: Array, branch: float) -> Array:
    table = np.empty((problem.rows.total, len(times)))
    for row, values in enumerate(
        problem.formulas.coefficients(times, np.float64(branch), *problem.parameters)
    ):
        table[row] = values
    return table


def lag_moments(slopes: Array, origins: Array, span: Array, has_leak: bool) -> tuple[Array, Array]:
    """moments[offset or variance, target, lag] of a path that left its boundary that lag before the target.

    The last lag reaches the panel's start. Over it, the offset or variance m of an older history node becomes
    growth * m + moments[..., -1], with growth[offset or variance, target]. `_flow.py` has the formula.
    """
    rises = slopes.dot(span.reshape(len(span), -1)).reshape(len(slopes), *span.shape[1:])
    moments = rises[:-1]
    if not has_leak:
        return moments, np.ones(moments.shape[:2])
    exponents = np.empty_like(moments)
    exponents[:] = rises[-1]
    exponents[-1] *= 2.0
    at_origin_of_lag = (origins[:, None] + moments[:, :, -1])[:, :, None] - moments
    return moments - np.expm1(exponents) * at_origin_of_lag, np.exp(exponents[:, :, -1])


def advance(history_nodes: Array, moments: Array, growth: Array) -> None:
    """Carries history nodes to the panel's end."""
    moving = history_nodes[len(growth) - 1 : 2 * len(growth) - 1]
    moving *= growth[:, -1:]
    moving += moments[:, -1:, -1]


def released(values: Array, width: float, basis: Array, moments: Array) -> Array:
    """A panel's densities as history nodes at its end."""
    return np.concatenate(((width * values).dot(basis[0]), moments[:, 0, :-1]))


def kernel_factors(table: Array, rows: Rows, targets: int) -> Array:
    """[factor, side, target, 1]"""
    return table[rows.factor :, -targets:].reshape(-1, rows.sides, targets, 1)


def forcing_term(
    problem: Problem, table: Array, moments: Array, growth: Array, source: Array
) -> tuple[Array, Array]:
    """The forcing term and the least exponent of the free density, each [side, target]."""
    sides, functions = len(problem.signs), problem.formulas.law_functions
    moved = growth[:, :, None] * source[sides:, None] + moments[:, :, -1:]
    arguments = (moved[:sides], moved[sides], *kernel_factors(table, problem.rows, growth.shape[1]))
    exponents = functions[EXPONENT](*arguments)
    least = exponents[:, :, 0] if source.shape[1] == 1 else exponents.min(axis=2)
    return functions[KERNEL](*arguments).dot(source[0]) * (-2.0 * problem.signs[:, None]), least


def pair_kernels(
    problem: Problem, table: Array, moments: Array, growth: Array, history_nodes: Array
) -> Array:
    """psi[pair, target, k], where k runs over the lags within the panel and then over the history nodes."""
    sides, targets = len(problem.signs), growth.shape[1]
    to, origin, difference, _ = problem.formulas.incidence
    older = growth[:, :, None] * history_nodes[sides : 2 * sides + 1, None] + moments[:, :, -1:]
    both = np.concatenate((moments[:, :, :-1], older), axis=2)
    offsets = both.take(origin, axis=0)
    if sides == 2:
        offsets += difference.dot(table[problem.rows.distance : problem.rows.inverse_scale, -targets:])[
            :, :, None
        ]
    return problem.formulas.law_functions[KERNEL](
        offsets, both[sides], *kernel_factors(table, problem.rows, targets).take(to, axis=1)
    )


def integral_terms(
    problem: Problem,
    table: Array,
    moments: Array,
    growth: Array,
    basis: Array,
    width: float,
    history_nodes: Array,
    forcing: Array,
) -> tuple[Array, Array]:
    """K and b in the panel's system (I - K) g = b. The row b is the forcing plus the history's integral."""
    sides, targets, lags = len(problem.signs), len(basis), basis.shape[2]
    matrix = np.zeros((sides, targets, sides, targets))
    if not len(problem.pairs):
        return matrix.reshape(sides * targets, -1), forcing.reshape(1, -1)
    to, origin, _, weights = problem.formulas.incidence
    kernels = pair_kernels(problem, table, moments, growth, history_nodes)
    blocks = basis @ kernels[:, :, :lags].transpose(1, 2, 0) * (2.0 * width * problem.signs.take(to))
    matrix[to, :, origin] = blocks.transpose(2, 0, 1)
    past = kernels[:, :, lags:] @ history_nodes.take(origin, axis=0)[:, :, None]
    return matrix.reshape(sides * targets, -1), (forcing + weights.dot(past[:, :, 0])).reshape(1, -1)


def law_balance(
    problem: Problem, selector: int, table: Array, source: Array, history_nodes: Array
) -> tuple[float, float]:
    """The residual of Fortet's (1943) first-kind identity at the panel's end, and its largest left side:

        f(S_i(t), t | start) = sum_j integral f(S_i(t), t | S_j(s), s) g_j(s) ds.

    `selector` says whether f is the DENSITY or the mass BEYOND S_i. Residuals are summed over the boundaries.
    """
    sides, count = len(problem.signs), source.shape[1]
    if sides == 1:
        offsets = np.concatenate((source[1:2], history_nodes[1:2]), axis=1)
        variances, masses = np.concatenate((source[2], history_nodes[2])), history_nodes[0]
    else:
        width = table[problem.rows.distance + 1, -1] - table[problem.rows.distance, -1]
        distances = np.array([[[0.0], [-width]], [[width], [0.0]]])
        offsets = np.concatenate((source[2:4], (history_nodes[2:4] + distances).reshape(2, -1)), axis=1)
        variances, masses = (
            np.concatenate((source[4], history_nodes[4], history_nodes[4])),
            history_nodes[:2].ravel(),
        )
    values = problem.formulas.law_functions[selector](
        offsets, variances, *table[problem.rows.factor :, -1].reshape(-1, sides, 1)
    )
    free, returned = values[:, :count].dot(source[0]).tolist(), values[:, count:].dot(masses).tolist()
    residual = abs(free[0] - returned[0]) + (abs(free[1] - returned[1]) if sides == 2 else 0.0)
    return residual, max(max(free), -min(free))


def density_sums(problem: Problem, column: Array, places: Array, z_row: int, history_nodes: Array) -> Array:
    """At each place, the density of history nodes [mass, offset to the first boundary, variance].

    `places` is [height above that boundary, z]. `z_row` is that factor's row, or -1 if the law has none.
    """
    rows, sums, step = (
        problem.rows,
        np.empty(places.shape[1]),
        1 + _KERNEL_VALUES_AT_ONCE // (history_nodes.shape[1] + 1),
    )
    for first in range(0, len(sums), step):
        heights, z = places[:, first : first + step, None]
        factors = (z if row == z_row else column[row] for row in range(rows.factor, rows.total, rows.sides))
        values = problem.formulas.law_functions[DENSITY](
            history_nodes[1] + heights, history_nodes[2], *factors
        )
        sums[first : first + step] = values @ history_nodes[0]
    return sums
