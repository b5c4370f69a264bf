"""The mean and the variance of a linear flow whose rates depend on time, between any pairs of times."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.cases._geometry import Geometry
from symgen.runtime.results._pieces import (
    Array,
    antiderivative_matrices,
    gauss_rule,
    legendre_values,
    to_legendre,
)

_FLOW_NODES = 16
_NEAR_ENDS = np.array([1e-9, 1 - 1e-9])
_MOST_DECAY = 4.0  # of the logarithm over a cell, which its nodes then integrate to rounding
_MOST_FLOW_CELLS = 1_000_000


@cache
def _to_end_of_cell() -> Array:
    """`values @ this` are the integrals from each node to 1."""
    nodes, weights = gauss_rule(_FLOW_NODES)
    series = to_legendre(_FLOW_NODES) @ antiderivative_matrices(_FLOW_NODES)[0]
    return weights[:, None] - series @ legendre_values(nodes, series.shape[1]).T


def _cell_flows(rates: Callable[[Array], tuple], edges: Array) -> tuple[Array, Array]:
    """The starts of cells that resolve the rates, and [log of the growth, shift, variance] over each."""
    (nodes, weights), low, width = gauss_rule(_FLOW_NODES), edges[:-1], np.diff(edges)
    starts, flows, sizes = [], [], np.zeros((3, len(low)))
    while len(low):
        if len(low) > _MOST_FLOW_CELLS:
            raise AccuracyError("the drift and the noise vary too often between s and t to be integrated.")
        times = low[:, None] + width[:, None] * np.append(nodes, _NEAR_ENDS)
        every = np.array(np.broadcast_arrays(*rates(times), times)[:3]) * width[:, None]
        alpha, beta, noise = table = every[:, :, :-2]
        sizes = np.maximum(sizes, np.abs(table) @ weights)
        # At the ends, where a pulse whose flank is a cut still shows.
        series = table @ to_legendre(_FLOW_NODES)
        misses = np.abs(series @ legendre_values(_NEAR_ENDS, _FLOW_NODES).T - every[:, :, -2:]).max(axis=2)
        # In a narrow pulse, the rounding of the times themselves shows in the rates.
        allowed = 1e-13 * sizes + 1e-15 * np.abs(low) / width * np.ptp(every, axis=2)
        is_rough = (np.maximum(np.abs(series[:, :, -2:]).sum(axis=2), misses / 10) > allowed).any(axis=0)
        is_rough = (is_rough | (np.abs(alpha) @ weights > _MOST_DECAY)) & (
            width > 1e-13 * np.abs(low) + 1e-295
        )
        growth = np.exp(alpha @ _to_end_of_cell())
        starts.append(low[~is_rough])
        flows.append((np.array([alpha, beta * growth, noise * growth**2]) @ weights)[:, ~is_rough])
        half = width[is_rough] / 2
        low, width = np.append(low[is_rough], low[is_rough] + half), np.tile(half, 2)
        sizes = np.tile(sizes[:, is_rough], 2)
    order = np.argsort(low := np.concatenate(starts))
    return low[order], np.hstack(flows)[:, order]


def _one_then_other(first: Array, second: Array) -> Array:
    growth = np.exp(second[0])
    return second + [first[0], growth * first[1], growth**2 * first[2]]


def flow_between(rates: Callable[[Array], tuple], cuts: Array, s: Array, t: Array) -> Array:
    """[log of the growth, shift, variance] for flat arrays with s < t. No difference is ever taken."""
    edges = np.union1d(np.append(s, t), cuts[(cuts > s.min()) & (cuts < t.max())])
    starts, table = _cell_flows(rates, edges)
    cell = starts.searchsorted(s)
    remaining, total, stride = starts.searchsorted(t) - cell, np.zeros((3, len(s))), 1
    while stride <= remaining.max():  # the table holds the flow over `stride` cells from each
        moves = (remaining & stride) > 0
        total[:, moves] = _one_then_other(total[:, moves], table[:, cell[moves]])
        cell[moves] += stride
        table, stride = _one_then_other(table[:, :-stride], table[:, stride:]), 2 * stride
    return total


def linear_flow(geometry: Geometry, rates: Callable[..., tuple], t: Any, s: Any, *arguments: Any) -> Array:
    """a, b and c, where from y at s the mean at t is y exp(a) + b and the variance is c.

    `rates` gives alpha, beta and noise in dZ = (alpha Z + beta) dt + sqrt(noise) dW.
    """
    parameters, inputs = geometry.split(arguments)
    t, s, *columns = np.broadcast_arrays(t, s, *parameters)
    flows, live = np.zeros((3, t.size)), np.flatnonzero(t > s)
    if all(np.ndim(own) == 0 for own in parameters):
        rows, which = np.array([parameters]), np.zeros(len(live), int)
    else:
        rows, which = np.unique(np.reshape(columns, (len(columns), -1)).T[live], axis=0, return_inverse=True)
    for k, row in enumerate([(*own, *inputs) for own in rows] if len(live) else ()):
        own = live[which.ravel() == k]
        ends, cuts = t.ravel()[own], [np.zeros(0), *(each.knots for each in inputs)]
        if geometry.in_time is not None and ends.max() > geometry.t0:
            cuts.append(geometry.in_time.formula_stops(row, 0.0, ends.max() - geometry.t0)[0])
        edges = geometry.t0 + np.concatenate(cuts)
        flows[:, own] = flow_between(lambda times, row=row: rates(times, *row), edges, s.ravel()[own], ends)  # type: ignore[misc]
    return flows.reshape(3, *t.shape)


def elapsed_flow(geometry: Geometry, rates: Callable[..., tuple], t: Any, *arguments: Any) -> Array:
    """The same from the start, with t and the rates' time counted from it."""
    return linear_flow(replace(geometry, t0=0.0), rates, t, 0.0, *arguments)
