"""Fewer particles for the distant past, which keeps a long march linear in time.

The kernel is smooth in a particle's gap and spread, and the flow only makes it smoother. So a group of old
particles can hand its mass to a small grid of Chebyshev nodes that covers it. Where a leak has made them
forget when they left, one node is enough.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from symgen.runtime.results._pieces import Array

_WIDEST_SPREADS = 2.0  # the ratio within a group
_WIDEST_GAPS = 1.5  # in deviations
_SAME = 1e-13


@cache
def _chebyshev_grid(count: int) -> tuple[Array, Array]:
    """Nodes on [-1, 1], and the map from a point's Chebyshev polynomials to its Lagrange weights."""
    nodes = chebyshev.chebpts1(count)[::-1]
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, count - 1))


def _lagrange(values: Array, count: int) -> tuple[Array, Array]:
    """Nodes over the range of each row of values, and the weights [..., value, node]."""
    (nodes, inverse), low, high = (
        _chebyshev_grid(count),
        values.min(-1, keepdims=True),
        values.max(-1, keepdims=True),
    )
    angles = np.arccos(np.clip((2 * values - low - high) / (high - low + 1e-300), -1.0, 1.0))
    return (low + high + (high - low) * nodes) / 2, np.cos(angles[..., None] * np.arange(count)) @ inverse


def _nodes_across(reach: float, error: float) -> int:
    """For a normal density, over `reach` deviations either way."""
    count, miss = 1, reach
    while miss > error:
        count += 1
        miss *= reach / (2 * math.sqrt(count))
    return count


def _stand_ins(group: Array, sides: int, error: float) -> Array:
    masses, gaps, spreads = group[:sides], group[sides:-1], group[-1]
    deviation, offsets = math.sqrt(spreads.min()), spreads - spreads.mean()
    share = np.ptp(spreads) / (2 * spreads.mean())
    slopes = (gaps - gaps[:, :1]) @ offsets / (offsets @ offsets) if share > _SAME else np.zeros(sides)
    rests = gaps - slopes[:, None] * offsets
    along = _nodes_across(np.abs(slopes).max() * np.ptp(spreads) / (2 * deviation), error)
    along = max(along, math.ceil(math.log(error) / math.log(0.6 * share + 1e-300))) + (along > 2)
    across = _nodes_across(np.ptp(rests, axis=1).max() / (2 * deviation), error)
    if along * across > 0.7 * len(spreads):
        return group
    (new_offsets, by_spread), (new_rests, by_gap) = _lagrange(offsets, along), _lagrange(rests, across)
    new_masses = (by_spread.T * masses[:, None]) @ by_gap
    new_gaps = new_rests[:, None] + slopes[:, None, None] * new_offsets[:, None]
    new_spreads = np.repeat(spreads.mean() + new_offsets, across)
    return np.vstack((new_masses.reshape(sides, -1), new_gaps.reshape(sides, -1), new_spreads))


def _group_size(rest: Array, sides: int, ratio: float, width: float) -> int:
    def ranges(rows: Array) -> tuple[Array, Array]:
        return np.minimum.accumulate(rows, axis=-1), np.maximum.accumulate(rows, axis=-1)

    (least, most), (low, high) = ranges(rest[2 * sides]), ranges(rest[sides : 2 * sides])
    fits = (most <= ratio * least) & ((high - low).max(axis=0) <= width * np.sqrt(least))
    return len(fits) if fits.all() else max(int(fits.argmin()), 1)


def thinned_particles(particles: Array, sides: int, error: float) -> Array:
    """With no `error`, only particles in one place are joined, as any law and its derivatives allow."""
    if not error:
        count = _group_size(particles, sides, 1 + _SAME / 10, _SAME)
        kept, is_mass = particles[:, count - 1 :].copy(), np.arange(len(particles)) % (2 * sides + 1) < sides
        kept[is_mass, 0] = particles[is_mass, :count].sum(axis=1)
        return kept
    groups = []
    while particles.shape[1]:
        count = _group_size(particles, sides, _WIDEST_SPREADS, _WIDEST_GAPS)
        groups.append(_stand_ins(particles[:, :count], sides, error) if count > 16 else particles[:, :count])
        particles = particles[:, count:]
    return np.hstack(groups)
