"""Sensitivities: the march's panels once more, with one right-hand side per parameter.

Differentiating the system gives the same operator on the densities' derivatives, so each panel's factors
are used again. Like the march, this runs as it stands on NumPy and is compiled for Numba.
"""

import numpy as np

from symgen.runtime.methods.volterra._arrays import advance, lag_moments, released
from symgen.runtime.methods.volterra._flow import remove_transients
from symgen.runtime.methods.volterra._history import carried, empty_history, with_compression, with_panel
from symgen.runtime.methods.volterra._log import BEHIND, BRANCH, GRADING, POWER, START, VALUES, WIDTH
from symgen.runtime.methods.volterra._problem import Problem
from symgen.runtime.methods.volterra._rules import Scheme, panel_rule
from symgen.runtime.methods.volterra._step import open_panel, place_start
from symgen.runtime.methods.volterra._tangent_arrays import (
    add_leak_change,
    advance_tangents,
    derivative_tables,
    tangent_terms,
)
from symgen.runtime.numerics._linear_algebra import (
    affine,
    combine_into,
    copy_into,
    largest_size,
    matrix_product,
    row_maxima,
    scaled_corner,
    solve_factored,
    stacked_products,
)
from symgen.runtime.numerics._types import Array, Indices
from symgen.runtime.problem._breakpoints import JUST_AFTER_START


def _tangent_flows(
    d_tables: Array,
    slopes: Array,
    origins: Array,
    width: float,
    has_leak: bool,
    scheme: Scheme,
) -> tuple[Array, Array]:
    """Per parameter, the differentiated flow: d' = alpha d + d_rate + d_alpha * (the flow's own solution).

    Its slopes have the rows of the flow's, with the same alpha, and then one for d_alpha.
    """
    rows, nodes = slopes.shape
    d_slopes, d_origins = np.empty((len(d_tables), rows + 1, nodes)), np.zeros((len(d_tables), rows - 1))
    rises = matrix_product(slopes, scheme.integration.T.copy())
    for layer in range(len(d_tables)):
        d_slope, rates = d_slopes[layer], scaled_corner(width, d_tables[layer], rows, nodes)
        copy_into(d_slope.reshape(-1), nodes, rates)
        copy_into(d_slope.reshape(-1), 0, rates)
        copy_into(d_slope[rows - 1], 0, slopes[rows - 1 :])
        if has_leak and largest_size(rates) > 0.0:
            for row in range(rows - 1):
                combine_into(
                    d_slope[row],
                    d_slope[row],
                    2.0 if row == rows - 2 else 1.0,
                    d_slope[rows] * (origins[row] + rises[row]),
                )
            remove_transients(d_slope[:rows], d_origins[layer], scheme)
    return d_slopes, d_origins


def tangent_march(problem: Problem, scheme: Scheme, log: Array, wanted: Indices) -> tuple[Array, Array]:
    """[panel, parameter * side, target]: the derivatives of the logged values in the wanted parameters.

    Also [size or last coefficient, panel, parameter, row] of the rates' derivatives, for an error estimate.
    """
    sides, order, count, has_leak = len(problem.signs), scheme.order, len(wanted), problem.has_leak
    rows, unknowns = 2 * sides + 1, sides * (order + 1)
    source = np.zeros(((count + 1) * rows, 1))
    source[0, 0] = 1.0
    place_start(problem, source, 2.0 * log[0, BRANCH])
    d_tables = derivative_tables(problem, np.full(1, JUST_AFTER_START), log[0, BRANCH], wanted)
    for layer in range(count):
        for side in range(sides):
            source[(layer + 1) * rows + sides + side, 0] = d_tables[layer, problem.rows.distance + side, 0]
    result, history = np.zeros((len(log), count * sides, order + 1)), empty_history(len(source))
    rates = np.zeros((2, len(log), count, sides + 2))

    for k in range(len(log)):
        row = log[k]
        start, width, power, grading = row[START], row[WIDTH], int(row[POWER]), int(row[GRADING])
        # The march has accepted this panel, so the distance (0) and the tolerance (1) decide nothing.
        panel = open_panel(problem, scheme, (start, width, row[BRANCH], power), 0.0, 0.0, 1.0, not grading)[0]
        table, slopes, origins = panel.table, panel.slopes, panel.origins
        moments, growth = panel.moments, panel.growth
        d_tables = derivative_tables(
            problem, affine(start, width, scheme.times[power - 1]), row[BRANCH], wanted
        )
        d_slopes, d_origins = _tangent_flows(d_tables, slopes, origins, width, has_leak, scheme)
        for layer in range(count):
            changes = scaled_corner(width, d_tables[layer], sides + 2, len(scheme.integration))
            sizes, tails = row_maxima(changes), row_maxima(matrix_product(changes, scheme.rate_tail))
            for rate in range(sides + 2):
                rates[0, k, layer, rate], rates[1, k, layer, rate] = sizes[rate], tails[rate]
        span, basis = panel_rule(scheme, False, power, panel.grading)
        d_moments, d_growth = _moment_tangents(moments, growth, origins, d_slopes, d_origins, span, has_leak)
        flow = moments, growth, d_moments, d_growth
        values = row[VALUES : VALUES + unknowns].reshape(sides, order + 1)
        if grading:
            panel_masses = stacked_products(scaled_corner(width, values, sides, order + 1), basis)
            known = tangent_terms(problem, (table, d_tables), flow, panel_masses, history.nodes, source)
            pivots = row[VALUES + unknowns : VALUES + 2 * unknowns].astype(np.int64)
            factors = row[VALUES + 2 * unknowns :].reshape(unknowns, unknowns)
            copy_into(result[k].reshape(-1), 0, solve_factored(factors, pivots, known))
        for history_nodes in (source, history.nodes, history.waiting):
            advance_tangents(history_nodes, growth, d_moments, d_growth)
        advance(source, moments, growth)
        if grading and k + 1 < len(log):
            history = with_compression(
                problem, carried(history, moments, growth, log[k + 1, START], order), 0.0
            )
            span, basis = panel_rule(scheme, True, power, int(log[k + 1, BEHIND]))
            moments, growth = lag_moments(slopes, origins, span, has_leak)
            d_moments = _moment_tangents(moments, growth, origins, d_slopes, d_origins, span, has_leak)[0]
            newest = np.empty((len(source), basis.shape[2]))
            copy_into(newest.reshape(-1), 0, released(values, width, basis, moments))
            for layer in range(count):
                d_nodes = released(
                    result[k, layer * sides : (layer + 1) * sides], width, basis, d_moments[layer]
                )
                copy_into(newest.reshape(-1), (layer + 1) * d_nodes.size, d_nodes)
            history = with_panel(history, newest, order, start, width, power)
    return result, rates


def _moment_tangents(
    moments: Array,
    growth: Array,
    origins: Array,
    d_slopes: Array,
    d_origins: Array,
    span: Array,
    has_leak: bool,
) -> tuple[Array, Array]:
    """Per parameter, the derivatives of what `lag_moments` gave."""
    count, (rows, targets, lags) = len(d_slopes), moments.shape
    d_moments, d_growth = np.zeros((count, rows, targets, lags)), np.zeros((count, rows, targets))
    for layer in range(count):
        rates = d_slopes[layer]
        if largest_size(rates[:rows]) > 0.0 or largest_size(d_origins[layer : layer + 1]) > 0.0:
            change = lag_moments(rates[: rows + 1], d_origins[layer], span, has_leak)[0]
            copy_into(d_moments[layer].reshape(-1), 0, change.reshape(rows, -1))
        if largest_size(rates[rows + 1 :]) > 0.0:
            d_exponent = matrix_product(rates[rows + 1 :], span.reshape(len(span), -1))
            add_leak_change(d_moments[layer], d_growth[layer], d_exponent, moments, growth, origins)
    return d_moments, d_growth
