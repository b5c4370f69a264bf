"""Quadrature rules on one panel, scaled to [0, 1].

A density is a polynomial in t**(1/power), known at `order` Gauss nodes. Its equation is imposed there and at
the panel's end: these are the targets. Behind each target the lag is cut into cells that shrink fourfold
towards zero, and the number of cuts is the grading. The last cell is integrated in sqrt(lag), in which the
kernel is smooth. The flow's rates are sampled at Chebyshev points, the rate nodes.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from symgen.runtime.numerics._polynomials import gauss_rule, legendre_values, to_legendre
from symgen.runtime.numerics._types import Array, Indices

MAX_GRADING = 32  # 4**-32 of a panel is below rounding
_FULLY_STORED = 8  # deeper gradings are rare, so only every fourth of them is stored
_EXTRA_RATE_NODES = 8  # a safety margin: the flow has to be more accurate than the densities
_END_CLEARANCE = 1e-10  # of a panel: a narrow pulse on its edge is seen, and a singular end is not hit


class Scheme(NamedTuple):
    """The tables that do not depend on the grading. A leading axis of 2 is for a panel's power, 1 or 2."""

    order: int
    cell_nodes: int
    times: Array  # [2, rate nodes + targets]: where the coefficients are evaluated
    integration: Array  # [rate node, rate node]: from values to integrals from 0
    rate_tail: Array  # [rate node, 3]: from values to the last Legendre coefficients
    transforms: Array  # [2, rate node, rate node]: from values to all of those coefficients, and back
    bands: Array  # [3, rate node]: `integration` on the coefficients, below, on and above the diagonal
    summary: Array  # [2, target, 5]: to the left value, the end's residual, two last coefficients, the mass
    depth: int  # the largest grading for which rules are available
    pool: Array  # compiled code cannot build rules on demand, so it finds them here
    pool_index: Indices  # [is end rule, 2, grading]: where each starts in the pool


@cache
def _rate_nodes(order: int) -> tuple[Array, Array]:
    """Nodes for the rates, and the inverse of their Vandermonde matrix."""
    count = order + _EXTRA_RATE_NODES
    nodes = np.clip((1 - np.cos(np.linspace(0, np.pi, count))) / 2, _END_CLEARANCE, 1 - _END_CLEARANCE)
    return nodes, np.linalg.inv(legendre_values(nodes, count))


def span_weights(order: int, end: Array, lag: Array) -> Array:
    """[rate node, ...]: integrates a rate over (end - lag, end), accurately however short the lag."""
    nodes, inverse = _rate_nodes(order)
    inner, weights = gauss_rule(len(nodes) // 2 + 1)
    means = weights @ legendre_values(end[..., None] - lag[..., None] * inner, len(nodes))
    return np.ascontiguousarray(np.moveaxis(means @ inverse * lag[..., None], -1, 0))


def _targets(order: int, power: int) -> Array:
    return np.append(gauss_rule(order)[0], 1.0) ** power


@lru_cache(maxsize=32)
def scheme_of(order: int, cell_nodes: int) -> Scheme:
    nodes, inverse = _rate_nodes(order)
    v, weights = gauss_rule(order)
    ends = to_legendre(order) @ legendre_values(np.array([0.0, 1.0]), order).T
    summary = np.zeros((2, order + 1, 5))
    summary[:, :order, :4] = np.column_stack((ends, to_legendre(order)[:, -2:]))
    summary[:, order, 1] = -1.0
    summary[:, :order, 4] = weights, 2 * v * weights
    times = np.array([np.concatenate((nodes, _targets(order, power))) for power in (1, 2)])
    integration = np.ascontiguousarray(span_weights(order, nodes, nodes).T)
    degree = np.arange(len(nodes))
    return Scheme(
        order,
        cell_nodes,
        times,
        integration,
        inverse[-3:].T.copy(),
        np.array([inverse.T, legendre_values(nodes, len(nodes)).T]),
        np.array([(degree > 0) / (4 * degree - 2), 0.5 * (degree == 0), -1 / (4 * degree + 6)]),
        summary,
        MAX_GRADING,
        np.zeros(0),
        np.zeros((2, 2, 0), np.int64),
    )


def _graded_lags(count: int, power: int, grading: int) -> tuple[Array, Array]:
    u, weights = gauss_rule(count)
    edges = [4.0**-k for k in range(grading, 0, -1)] + [1.0 if power == 1 else 0.75]
    cells = [(edges[0] * u**2, edges[0] * 2 * u * weights)]
    cells += [(low + (high - low) * u, (high - low) * weights) for low, high in zip(edges, edges[1:])]
    if power == 2:
        cells.append((1 - u**2 / 4, u * weights / 2))
    return np.concatenate([cell[0] for cell in cells]), np.concatenate([cell[1] for cell in cells])


def _rule(order: int, power: int, ends: Array, lags: Array, weights: Array) -> tuple[Array, Array]:
    # One more lag, back to the panel's start, gives the moments that carry the history forward.
    span = span_weights(order, ends[:, None], np.outer(ends, np.append(lags, 1.0)))
    v = np.outer(ends, 1 - lags) ** (1 / power)
    basis = np.zeros((len(ends), order + 1, len(lags)))
    basis[:, :order] = to_legendre(order) @ legendre_values(v, order).transpose(0, 2, 1)
    return span, basis * np.outer(ends, weights)[:, None]


@lru_cache(maxsize=128)
def _built_rule(order: int, cell_nodes: int, at_end: bool, power: int, grading: int) -> tuple[Array, Array]:
    lags, weights = _graded_lags(cell_nodes, power, grading)
    targets = _targets(order, power)
    if not at_end:
        return _rule(order, power, targets, lags, weights)
    node_weights = scheme_of(order, cell_nodes).summary[power - 1, :order, 4]
    return _rule(
        order, power, targets[-1:], np.append(1 - targets[:-1], lags), np.append(node_weights, weights)
    )


def panel_rule(scheme: Scheme, at_end: bool, power: int, grading: int) -> tuple[Array, Array]:
    """span[rate node, target, lag + 1] and basis[target, value, lag], which turns values into masses.

    With `at_end` the end is the only target, and the panel's Gauss nodes come before the graded lags.
    """
    return _built_rule(scheme.order, scheme.cell_nodes, at_end, power, grading)


def cell_nodes_for(tol: float) -> int:
    """A node more on each cell gains about a digit. Multiples of four fill the compiled loops' vectors."""
    return 8 if tol >= 1e-6 else 12 if tol >= 1e-9 else 16


def stored_grading(grading: int) -> int:
    """The least stored one that is as deep."""
    return max(1, grading) if grading <= _FULLY_STORED else min(MAX_GRADING, (grading + 3) // 4 * 4)


@lru_cache(maxsize=16)
def pooled_scheme(order: int, cell_nodes: int, depth: int) -> Scheme:
    scheme = scheme_of(order, cell_nodes)
    index, tables, filled = np.zeros((2, 2, MAX_GRADING + 1), np.int64), [], 0
    for at_end, power, grading in np.ndindex(2, 2, MAX_GRADING + 1):
        # Survivors need the deepest rule at a panel's end, which is small.
        if grading == stored_grading(grading) and (grading <= depth or (at_end and grading == MAX_GRADING)):
            index[at_end, power, grading] = filled
            tables += [table.ravel() for table in panel_rule(scheme, bool(at_end), power + 1, grading)]
            filled += tables[-2].size + tables[-1].size
    return scheme._replace(depth=depth, pool=np.concatenate(tables), pool_index=index)
