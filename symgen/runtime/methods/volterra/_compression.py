"""History compression: fewer history nodes for the distant past, which keeps a long march linear in time.

The kernel is smooth in a node's offset and variance, and grows smoother with time. So it can be interpolated
over a group of old nodes, whose masses then move to a small Chebyshev grid. Where a leak has brought the
nodes to one place, one node is enough.
"""

import math

import numpy as np

from symgen.runtime.methods.volterra._problem import Problem
from symgen.runtime.numerics._polynomials import chebyshev_grid
from symgen.runtime.numerics._types import Array

# A group's ratio of variances, and its range of offsets in deviations: narrow, so that a small grid serves.
_WIDEST_VARIANCES, _WIDEST_OFFSETS = 2.0, 1.5
_SAME = 1e-13  # a relative difference that is only rounding
_VARIANCE_RATE = 0.6  # times the variances' relative half-range: the error's fall per node; 1/2 and a margin
_SMALL_GROUP, _MOST_KEPT = 16, 0.7  # compression does not pay for so few nodes, or if it keeps a larger share


def _lagrange(values: Array, count: int) -> tuple[Array, Array]:
    """Nodes over the range of each row of values, and the weights [..., value, node]."""
    nodes, inverse = chebyshev_grid(count, has_ends=False)
    low, high = values.min(-1, keepdims=True), values.max(-1, keepdims=True)
    angles = np.arccos(np.clip((2 * values - low - high) / (high - low + 1e-300), -1.0, 1.0))
    return (low + high + (high - low) * nodes) / 2, np.cos(angles[..., None] * np.arange(count)) @ inverse


def _nodes_across(reach: float, error: float) -> int:
    """How many interpolate a normal density to within `error`, over `reach` deviations either way."""
    count, bound = 1, reach
    while bound > error:
        count += 1
        bound *= reach / (2 * math.sqrt(count))
    return count


def _on_grid(group: Array, sides: int, error: float) -> Array:
    """The group on a grid in the variance, and in what is left of the offset after regression on it."""
    masses, offsets, variances = group[:sides], group[sides:-1], group[-1]
    deviation, centred = math.sqrt(variances.min()), variances - variances.mean()
    share = np.ptp(variances) / (2 * variances.mean())
    slopes = (offsets - offsets[:, :1]) @ centred / (centred @ centred) if share > _SAME else np.zeros(sides)
    rests = offsets - slopes[:, None] * centred
    along = _nodes_across(np.abs(slopes).max() * np.ptp(variances) / (2 * deviation), error)
    along = max(along, math.ceil(math.log(error) / math.log(_VARIANCE_RATE * share + 1e-300))) + (along > 2)
    across = _nodes_across(np.ptp(rests, axis=1).max() / (2 * deviation), error)
    if along * across > _MOST_KEPT * len(variances):
        return group
    (new_centred, by_variance), (new_rests, by_offset) = _lagrange(centred, along), _lagrange(rests, across)
    new_masses = (by_variance.T * masses[:, None]) @ by_offset
    new_offsets = new_rests[:, None] + slopes[:, None, None] * new_centred[:, None]
    new_variances = np.repeat(variances.mean() + new_centred, across)
    return np.vstack((new_masses.reshape(sides, -1), new_offsets.reshape(sides, -1), new_variances))


def _group_size(rest: Array, sides: int, ratio: float, width: float) -> int:
    def ranges(rows: Array) -> tuple[Array, Array]:
        return np.minimum.accumulate(rows, axis=-1), np.maximum.accumulate(rows, axis=-1)

    (least, most), (low, high) = ranges(rest[2 * sides]), ranges(rest[sides : 2 * sides])
    fits = (most <= ratio * least) & ((high - low).max(axis=0) <= width * np.sqrt(least))
    return len(fits) if fits.all() else max(int(fits.argmin()), 1)


def compressed_history(history_nodes: Array, sides: int, error: float) -> Array:
    """With `error` 0, only nodes that coincide are joined, which is exact for any kernel and derivative."""
    if not error:
        count = _group_size(history_nodes, sides, 1 + _SAME / 10, _SAME)
        kept = history_nodes[:, count - 1 :].copy()
        is_mass = np.arange(len(history_nodes)) % (2 * sides + 1) < sides
        kept[is_mass, 0] = history_nodes[is_mass, :count].sum(axis=1)
        return kept
    groups = []
    while history_nodes.shape[1]:
        count = _group_size(history_nodes, sides, _WIDEST_VARIANCES, _WIDEST_OFFSETS)
        group = history_nodes[:, :count]
        groups.append(_on_grid(group, sides, error) if count > _SMALL_GROUP else group)
        history_nodes = history_nodes[:, count:]
    return np.hstack(groups)


def compressed(problem: Problem, history_nodes: Array, count: int, error: float) -> Array:
    """The first `count` history nodes, or fewer that act alike."""
    return compressed_history(history_nodes[:, :count], problem.rows.sides, error)
