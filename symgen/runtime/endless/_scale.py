"""Exit probabilities and moments where nothing depends on time, from the scale and speed densities.

With s' = exp(-integral 2 drift/variance) and m = 2/(variance s'), the moments u_n of the time to leave
through one side obey u_n = n integral G(x, y) u_(n-1)(y) m(y) dy, where Green's function G is a product of
integrals of s'. All is done in logarithms, with y running from a boundary into the state space.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.cases._geometry import Case, Geometry
from symgen.runtime.results._pieces import (
    Array,
    antiderivative_matrices,
    gauss_rule,
    legendre_values,
    to_legendre,
)

_SCALE_NODES = 20
_STEEPEST = 4.0  # of the potential over a cell
_MOST_SCALE_CELLS = 20_000
_OUT_OF_REACH = 150.0  # of the potential, beyond the start
_OCTAVES = 200  # of distance, on a side with no boundary


class ScaleMoments(NamedTuple):
    probability: float
    mean: float | None  # None, like the next, where this way cannot tell
    second: float | None


@cache
def _from_start_of_cell() -> Array:
    series = to_legendre(_SCALE_NODES) @ antiderivative_matrices(_SCALE_NODES)[0]
    return series @ legendre_values(gauss_rule(_SCALE_NODES)[0], series.shape[1]).T


def _log_running(logs: Array) -> tuple[Array, Array]:
    """Of the integral from the first edge: at the nodes [cell, node], and at the edges."""
    top = logs.max(axis=1, keepdims=True)
    heights = np.exp(logs - top)
    at_edges = np.logaddexp.accumulate(
        np.append(-np.inf, top[:, 0] + np.log(heights @ gauss_rule(_SCALE_NODES)[1]))
    )
    return np.logaddexp(at_edges[:-1, None], top + np.log(np.abs(heights @ _from_start_of_cell()))), at_edges


def _log_remaining(logs: Array) -> tuple[Array, Array]:
    at_nodes, at_edges = _log_running(logs[::-1, ::-1])
    return at_nodes[::-1, ::-1], at_edges[::-1]


def _resolved_cells(
    geometry: Geometry, case: Case, edges: Array, start: float, is_open: bool
) -> tuple | None:
    """The edges, the potential at the nodes, and log(2/variance); cut where the far side is out of reach."""
    nodes, weights = gauss_rule(_SCALE_NODES)
    while len(edges) < _MOST_SCALE_CELLS:
        widths = np.diff(edges)[:, None]
        x = edges[:-1, None] + widths * nodes
        drift, variance, _ = (
            own + 0 * x for own in geometry.process(np.float64(1.0), x, 1.0, *case.arguments)
        )
        rises = 2 * drift / variance * widths
        potential, here = np.append(0.0, np.cumsum(rises @ weights)), int(np.flatnonzero(edges == start)[0])
        beyond = np.flatnonzero((np.abs(potential[here:] - potential[here]) > _OUT_OF_REACH) & is_open)
        count = here + int(beyond[0]) if len(beyond) else len(x)
        if not (np.isfinite(rises[:count]).all() and (variance[:count] > 0).all()):
            return None
        if len(beyond) and potential[count] > potential[here] and (rises[count:] < 0).any():
            raise AccuracyError(
                "the drift takes paths far away and may bring them back, after too long a time."
            )
        shapes = np.array([rises, np.log(variance)])[:, :count]
        is_rough = (np.abs(shapes @ to_legendre(_SCALE_NODES)[:, -2:]) > 1e-12).any(axis=(0, 2))
        is_rough |= np.abs(rises[:count]) @ weights > _STEEPEST
        is_rough &= np.abs(widths[:count, 0]) > 1e-12 * np.abs(edges[:count])
        edges = edges[: count + 1]
        if not is_rough.any():
            at_nodes = potential[:count, None] + rises[:count] @ _from_start_of_cell()
            return edges, at_nodes - potential[here], np.log(2 / variance[:count])
        edges = np.insert(edges, np.flatnonzero(is_rough) + 1, (edges[:-1] + edges[1:])[is_rough] / 2)
    return None


def _converges(at_edges: Array, depth: Array) -> bool | None:
    """Of a running integral towards the far end; `depth` runs from 0 to 1 along the way there."""
    early, middle, late, almost = at_edges[np.searchsorted(depth, (0.2, 0.4, 0.6, 0.8))]
    if at_edges[-1] - almost < 1e-9:
        return True
    gains = [
        later + np.log(-np.expm1(earlier - later)) for earlier, later in ((early, middle), (middle, late))
    ]
    return False if gains[1] > gains[0] - 0.05 else None


def moments_by_scale(geometry: Geometry, case: Case) -> dict[str, ScaleMoments] | None:
    """By side. None for a random start, a state space whose end can be reached, or a drift too strong."""
    if not geometry.is_autonomous or geometry.random_start is not None:
        return None
    start, levels = float(geometry.start(*case.arguments)[0]), geometry.levels(case, np.ones(1), 1.0)[:, 0]
    is_open, inward = len(levels) == 1, math.copysign(1, start - levels[0])
    end, octaves = geometry.ends_of_space(case)[int(inward > 0)], 2.0 ** np.arange(1, _OCTAVES)
    far = levels[0] + (start - levels[0]) * octaves if math.isinf(end) else end + (start - end) / octaves
    far = far[np.abs(far - end) > 1e-9 * abs(end)] if math.isfinite(end) else far
    cells = _resolved_cells(
        geometry, case, np.concatenate(([levels[0], start], far if is_open else levels[1:])), start, is_open
    )
    if cells is None:
        return None
    edges, potential, log_noise = cells
    here, log_widths = int(np.flatnonzero(edges == start)[0]), np.log(np.abs(np.diff(edges)))[:, None]
    depth, scale, speed = (
        (np.arange(len(edges)) - here) / (len(edges) - 1 - here),
        log_widths - potential,
        log_widths + potential + log_noise,
    )
    (near, near_edges), (away, away_edges) = _log_running(scale), _log_remaining(scale)
    whole, is_finite = near_edges[-1], _converges(near_edges, depth) if is_open else True
    if is_finite is None or (
        is_open and is_finite and math.isfinite(end) and potential[-1, -1] < _OUT_OF_REACH - 10
    ):
        return None
    if not is_finite:  # paths always come back
        away, away_edges, whole = 0 * away, 0 * away_edges, 0.0
    found = {}
    for side, (chance, chance_edges) in zip(geometry.sides, ((away, away_edges), (near, near_edges))):
        logs, values = chance - whole, [chance_edges[here] - whole]
        for order in (1, 2):
            (inner, inner_edges), (outer, outer_edges) = (
                _log_running(near + speed + logs),
                _log_remaining(away + speed + logs),
            )
            verdict = _converges(_log_running(away + speed + logs)[1], depth) if is_open else True
            value = np.logaddexp(away_edges[here] + inner_edges[here], near_edges[here] + outer_edges[here])
            is_infinite = verdict is False or values[-1] == math.inf
            values.append(
                math.inf if is_infinite else value + math.log(order) - whole if verdict else math.nan
            )
            logs = np.logaddexp(away + inner, near + outer) + math.log(order) - whole
        ratios = (None if math.isnan(own) else float(np.exp(own - values[0])) for own in values[1:])
        found[side] = ScaleMoments(float(np.exp(values[0])), *ratios)
    return found
