"""Fewer history nodes for the distant past, which keeps a long march linear in time.

The kernel is smooth in a history node's offset and variance, and the flow only makes it smoother. So a group of old
history nodes can hand its mass to a small grid of Chebyshev nodes that covers it. Where a leak has made them
forget when they left, one node is enough.
"""

import math

import numpy as np

from symgen.runtime.methods.volterra._problem import Problem
from symgen.runtime.numerics._polynomials import chebyshev_grid
from symgen.runtime.numerics._types import Array

_WIDEST_VARIANCES = 2.0  # the ratio within a group
_WIDEST_OFFSETS = 1.5  # in deviations
_SAME = 1e-13


def _lagrange(values: Array, count: int) -> tuple[Array, Array]:
    """Nodes over the range of each row of values, and the weights [..., value, node]."""
    (nodes, inverse), low, high = (
        chebyshev_grid(count, has_ends=False),
        values.min(-1, keepdims=True),
        values.max(-1, keepdims=True),
    )
    angles = np.arccos(np.clip((2 * values - low - high) / (high - low + 1e-300), -1.0, 1.0))
    return (low + high + (high - low) * nodes) / 2, np.cos(angles[..., None] * np.arange(count)) @ inverse


def _nodes_across(reach: float, error: float) -> int:
    """For a normal density, over `reach` deviations either way."""
    count, residual = 1, reach
    while residual > error:
        count += 1
        residual *= reach / (2 * math.sqrt(count))
    return count


def _stand_ins(group: Array, sides: int, error: float) -> Array:
    masses, offsets, variances = group[:sides], group[sides:-1], group[-1]
    deviation, shifts = math.sqrt(variances.min()), variances - variances.mean()
    share = np.ptp(variances) / (2 * variances.mean())
    slopes = (offsets - offsets[:, :1]) @ shifts / (shifts @ shifts) if share > _SAME else np.zeros(sides)
    rests = offsets - slopes[:, None] * shifts
    along = _nodes_across(np.abs(slopes).max() * np.ptp(variances) / (2 * deviation), error)
    along = max(along, math.ceil(math.log(error) / math.log(0.6 * share + 1e-300))) + (along > 2)
    across = _nodes_across(np.ptp(rests, axis=1).max() / (2 * deviation), error)
    if along * across > 0.7 * len(variances):
        return group
    (new_shifts, by_variance), (new_rests, by_offset) = _lagrange(shifts, along), _lagrange(rests, across)
    new_masses = (by_variance.T * masses[:, None]) @ by_offset
    new_offsets = new_rests[:, None] + slopes[:, None, None] * new_shifts[:, None]
    new_variances = np.repeat(variances.mean() + new_shifts, across)
    return np.vstack((new_masses.reshape(sides, -1), new_offsets.reshape(sides, -1), new_variances))


def _group_size(rest: Array, sides: int, ratio: float, width: float) -> int:
    def ranges(rows: Array) -> tuple[Array, Array]:
        return np.minimum.accumulate(rows, axis=-1), np.maximum.accumulate(rows, axis=-1)

    (least, most), (low, high) = ranges(rest[2 * sides]), ranges(rest[sides : 2 * sides])
    fits = (most <= ratio * least) & ((high - low).max(axis=0) <= width * np.sqrt(least))
    return len(fits) if fits.all() else max(int(fits.argmin()), 1)


def compressed_history(history_nodes: Array, sides: int, error: float) -> Array:
    """With no `error`, only history nodes in one place are joined, as any law and its derivatives allow."""
    if not error:
        count = _group_size(history_nodes, sides, 1 + _SAME / 10, _SAME)
        kept, is_mass = (
            history_nodes[:, count - 1 :].copy(),
            np.arange(len(history_nodes)) % (2 * sides + 1) < sides,
        )
        kept[is_mass, 0] = history_nodes[is_mass, :count].sum(axis=1)
        return kept
    groups = []
    while history_nodes.shape[1]:
        count = _group_size(history_nodes, sides, _WIDEST_VARIANCES, _WIDEST_OFFSETS)
        groups.append(
            _stand_ins(history_nodes[:, :count], sides, error) if count > 16 else history_nodes[:, :count]
        )
        history_nodes = history_nodes[:, count:]
    return np.hstack(groups)


def compressed(problem: Problem, history_nodes: Array, count: int, error: float) -> Array:
    """The first `count` history nodes, or fewer that act alike."""
    return compressed_history(history_nodes[:, :count], problem.rows.sides, error)
