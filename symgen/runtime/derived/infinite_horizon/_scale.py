"""Exit probabilities and moments where nothing depends on time, from the scale and speed densities.

With s' = exp(-integral 2 drift/variance) and m = 2/(variance s'), the moments u_n of the time to leave
through one side obey u_n = n integral G(x, y) u_(n-1)(y) m(y) dy, where Green's function G is a product of
integrals of s' (Karlin and Taylor). All is in logarithms, with y running from a boundary into the state
space. The potential is -log s'.
"""

import math
from functools import partial

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.laws._moments import ScaleMoments
from symgen.runtime.numerics._adaptive import Cells, Limits, bisected
from symgen.runtime.numerics._polynomials import gauss_rule, partial_integrals, to_legendre
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._case import Case
from symgen.runtime.problem._geometry import Geometry

_SCALE_NODES = 20
_STEEPEST = 4.0  # the potential's change over a cell, so that the nodes resolve its exponential
_OUT_OF_REACH = 150.0  # a change of the potential from the start, beyond which nothing counts
_OCTAVES = 200  # of distance, on a side with no boundary
_SCALE_ACCURACY = 1e-12  # of the potential's rise over a cell, and of the variance's logarithm
_SCALE_LIMITS = Limits(20_000, "the drift is too strong for the scale density.", finest=1e-12)
_CONVERGED = 1e-9  # the most that the last fifth of the way adds to a convergent integral's logarithm
_NO_DECAY = 0.05  # an integral diverges if the logarithm of its gain per fifth falls by less


def _log_running(logs: Array) -> tuple[Array, Array]:
    """The logarithm of the integral from the first edge: at the nodes [cell, node], and at the edges."""
    top = logs.max(axis=1, keepdims=True)
    heights = np.exp(logs - top)
    at_edges = np.logaddexp.accumulate(
        np.append(-np.inf, top[:, 0] + np.log(heights @ gauss_rule(_SCALE_NODES)[1]))
    )
    return np.logaddexp(
        at_edges[:-1, None], top + np.log(np.abs(heights @ partial_integrals(_SCALE_NODES)))
    ), at_edges


def _log_remaining(logs: Array) -> tuple[Array, Array]:
    at_nodes, at_edges = _log_running(logs[::-1, ::-1])
    return at_nodes[::-1, ::-1], at_edges[::-1]


def _potential_rises(geometry: Geometry, case: Case, cells: Cells) -> tuple[Array, Array]:
    """[cell, node]: the potential's slope times the cell's width, and the variance's logarithm."""
    x = cells.places(gauss_rule(_SCALE_NODES)[0])
    drift, variance, _ = geometry.process(np.float64(1.0), x, 1.0, *case.arguments)
    return 2 * drift / variance * cells.width[:, None] + 0 * x, np.log(variance) + 0 * x


def _potential_on_cells(
    geometry: Geometry, case: Case, edges: Array, start: float, is_open: bool
) -> tuple | None:
    """The edges, the potential at the nodes, and log(2/variance); cut where the far side is out of reach."""
    weights = gauss_rule(_SCALE_NODES)[1]

    def within_reach(cells: Cells, rises: Array) -> tuple[Array, int]:
        """The potential at the edges, less that at the start; and how many cells matter."""
        potential, here = (
            np.append(0.0, np.cumsum(rises @ weights)),
            int(np.flatnonzero(cells.low == start)[0]),
        )
        potential -= potential[here]
        beyond = np.flatnonzero((np.abs(potential[here:]) > _OUT_OF_REACH) & is_open)
        return potential, here + int(beyond[0]) if len(beyond) else len(rises)

    def is_unresolved(cells: Cells, rises: Array, log_variances: Array) -> Array:
        tails = np.abs(np.array([rises, log_variances]) @ to_legendre(_SCALE_NODES)[:, -2:])
        is_coarse = (tails > _SCALE_ACCURACY).any(axis=(0, 2)) | (np.abs(rises) @ weights > _STEEPEST)
        count = within_reach(cells, rises)[1]
        return is_coarse & (np.arange(len(rises)) < count) & np.isfinite(tails[:, :count]).all()

    try:
        cells, (rises, log_variances) = bisected(
            Cells.between(edges), partial(_potential_rises, geometry, case), is_unresolved, _SCALE_LIMITS
        )
    except AccuracyError:
        return None
    potential, count = within_reach(cells, rises)
    if not np.isfinite(rises[:count] + log_variances[:count]).all():
        return None
    if potential[count] > _OUT_OF_REACH and (rises[count:] < 0).any():
        raise AccuracyError("the drift takes paths far away and may bring them back, after too long a time.")
    at_nodes = potential[:count, None] + rises[:count] @ partial_integrals(_SCALE_NODES)
    return cells.edges[: count + 1], at_nodes, math.log(2) - log_variances[:count]


def _converges(at_edges: Array, depth: Array) -> bool | None:
    """Whether a running integral converges, or None if unclear. `depth` is 0 at the start, 1 at the end."""
    early, middle, late, almost = at_edges[np.searchsorted(depth, (0.2, 0.4, 0.6, 0.8))]
    if at_edges[-1] - almost < _CONVERGED:
        return True
    gains = [
        later + np.log(-np.expm1(earlier - later)) for earlier, later in ((early, middle), (middle, late))
    ]
    return False if gains[1] > gains[0] - _NO_DECAY else None


def moments_by_scale(geometry: Geometry, case: Case) -> dict[str, ScaleMoments] | None:
    """By side. None for a random start, a state space whose end can be reached, or a drift too strong."""
    if geometry.random_start is not None:
        return None
    start, levels = float(geometry.start(*case.arguments)[0]), geometry.levels(case, np.ones(1), 1.0)[:, 0]
    is_open, inward = len(levels) == 1, math.copysign(1, start - levels[0])
    end, octaves = geometry.ends_of_space(case)[int(inward > 0)], 2.0 ** np.arange(1, _OCTAVES)
    far = levels[0] + (start - levels[0]) * octaves if math.isinf(end) else end + (start - end) / octaves
    far = far[np.abs(far - end) > 1e-9 * abs(end)] if math.isfinite(end) else far
    cells = _potential_on_cells(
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
        ratios = (None if math.isnan(moment) else float(np.exp(moment - values[0])) for moment in values[1:])
        found[side] = ScaleMoments(float(np.exp(values[0])), *ratios)
    return found
