"""The marching's heavy steps in few NumPy calls. The Numba target replaces each with a loop."""

import numpy as np

from symgen.runtime.methods.volterra._layout import Rows
from symgen.runtime.methods.volterra._problem import DENSITY, EXPONENT, KERNEL, Problem
from symgen.runtime.numerics._types import Array


def coefficient_table(problem: Problem, times: Array, branch: float) -> Array:
    table = np.empty((problem.rows.total, len(times)))
    for row, values in enumerate(
        problem.formulas.coefficients(times, np.float64(branch), *problem.parameters)
    ):
        table[row] = values
    return table


def lag_moments(slopes: Array, origins: Array, span: Array, has_leak: bool) -> tuple[Array, Array]:
    """moments[offset or variance, target, lag] of a history node from its own boundary, and growth[same, target].

    Over the last lag, a whole panel, older history nodes move as moment -> growth * moment + moments[..., -1].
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
    sides, laws = len(problem.signs), problem.formulas.laws
    moved = growth[:, :, None] * source[sides:, None] + moments[:, :, -1:]
    arguments = (moved[:sides], moved[sides], *kernel_factors(table, problem.rows, growth.shape[1]))
    exponents = laws[EXPONENT](*arguments)
    least = exponents[:, :, 0] if source.shape[1] == 1 else exponents.min(axis=2)
    return laws[KERNEL](*arguments).dot(source[0]) * (-2.0 * problem.signs[:, None]), least


def pair_kernels(
    problem: Problem, table: Array, moments: Array, growth: Array, history_nodes: Array
) -> Array:
    """[pair, target, lag or history node]: the kernels over the panel's own lags, then over older history nodes."""
    sides, targets = len(problem.signs), growth.shape[1]
    to, origin, difference, _ = problem.formulas.incidence
    older = growth[:, :, None] * history_nodes[sides : 2 * sides + 1, None] + moments[:, :, -1:]
    both = np.concatenate((moments[:, :, :-1], older), axis=2)
    offsets = both.take(origin, axis=0)
    if sides == 2:
        offsets += difference.dot(table[problem.rows.distance : problem.rows.inverse_scale, -targets:])[
            :, :, None
        ]
    return problem.formulas.laws[KERNEL](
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
    """The panel's own integral as a matrix on its values, and the known terms as a row: the forcing and the
    past.
    """
    sides, targets, lags = len(problem.signs), len(basis), basis.shape[2]
    matrix = np.zeros((sides, targets, sides, targets))
    if not len(problem.pairs):
        return matrix.reshape(sides * targets, -1), forcing.reshape(1, -1)
    to, origin, _, weights = problem.formulas.incidence
    kernels = pair_kernels(problem, table, moments, growth, history_nodes)
    own = basis @ kernels[:, :, :lags].transpose(1, 2, 0) * (2.0 * width * problem.signs.take(to))
    matrix[to, :, origin] = own.transpose(2, 0, 1)
    past = kernels[:, :, lags:] @ history_nodes.take(origin, axis=0)[:, :, None]
    return matrix.reshape(sides * targets, -1), (forcing + weights.dot(past[:, :, 0])).reshape(1, -1)


def law_balance(
    problem: Problem, law: int, table: Array, source: Array, history_nodes: Array
) -> tuple[float, float]:
    """At the panel's end, the free process's law on a boundary is that of the paths which have left.

    Returns the sum of the misses in this identity, and the largest free value.
    """
    sides, count = len(problem.signs), source.shape[1]
    if sides == 1:
        offsets = np.concatenate((source[1:2], history_nodes[1:2]), axis=1)
        variances, masses = np.concatenate((source[2], history_nodes[2])), history_nodes[0]
    else:
        width = table[problem.rows.distance + 1, -1] - table[problem.rows.distance, -1]
        shifts = np.array([[[0.0], [-width]], [[width], [0.0]]])
        offsets = np.concatenate((source[2:4], (history_nodes[2:4] + shifts).reshape(2, -1)), axis=1)
        variances, masses = (
            np.concatenate((source[4], history_nodes[4], history_nodes[4])),
            history_nodes[:2].ravel(),
        )
    values = problem.formulas.laws[law](
        offsets, variances, *table[problem.rows.factor :, -1].reshape(-1, sides, 1)
    )
    free, returned = values[:, :count].dot(source[0]).tolist(), values[:, count:].dot(masses).tolist()
    residual = abs(free[0] - returned[0]) + (abs(free[1] - returned[1]) if sides == 2 else 0.0)
    return residual, max(max(free), -min(free))


def density_sums(problem: Problem, column: Array, places: Array, z_row: int, history_nodes: Array) -> Array:
    """At each place, the density of history nodes [mass, offset to the first boundary, variance].

    `places` is [height above that boundary, z]. `z_row` is that factor's row, or -1 if the law has none.
    """
    rows, sums, step = problem.rows, np.empty(places.shape[1]), 1 + 20_000 // (history_nodes.shape[1] + 1)
    for first in range(0, len(sums), step):
        heights, z = places[:, first : first + step, None]
        factors = (z if row == z_row else column[row] for row in range(rows.factor, rows.total, rows.sides))
        values = problem.formulas.laws[DENSITY](history_nodes[1] + heights, history_nodes[2], *factors)
        sums[first : first + step] = values @ history_nodes[0]
    return sums
