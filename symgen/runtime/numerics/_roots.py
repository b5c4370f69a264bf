"""Every place at which a formula changes sign or stops being defined, however close two of them are."""

from collections.abc import Callable

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.numerics._interval import Interval, bounds_of
from symgen.runtime.numerics._types import Array, Indices

_FIRST_GAPS = 256
_POINTS_PER_ROUND = 2048  # few gaps are cut into many parts, since a call costs more than its length
# Where terms cancel, bounds are loose and keep ever more gaps open. Past this, only the signs count.
_OPEN_GAPS_PER_BREAKPOINT = 4


def _signs(values: Array) -> Array:
    return np.where(np.isnan(values), 0.0, np.where(values < 0, -1.0, 1.0))


def sign_changes(
    switches: Callable[[Interval], tuple], first: float, last: float, most: int
) -> tuple[Array, Indices]:
    """The first float past each change, and the index of the switch that changes there."""
    grid, roots, owners = np.linspace(first, last, _FIRST_GAPS + 1)[None], [], []
    rows = None  # of the switch that each line of the grid is about; at first, of all
    while len(grid):
        starts, ends = grid[:, :-1].ravel(), grid[:, 1:].ravel()
        ranges = Interval(np.append(starts, grid), np.append(ends, grid))
        lows, highs = bounds_of(switches(ranges), len(ranges.low))
        signs = _signs(lows[:, len(starts) :]).reshape(len(lows), *grid.shape)
        changes = (signs[:, :, 1:] != signs[:, :, :-1]).reshape(len(lows), -1)
        is_open = changes | ((lows < 0) & (highs >= 0))[:, : len(starts)]
        if rows is not None:
            is_open &= np.arange(len(lows))[:, None] == np.repeat(rows, grid.shape[1] - 1)
        if is_open.sum() > _OPEN_GAPS_PER_BREAKPOINT * most:
            is_open &= changes
        if (is_open & changes).sum() > most:
            raise AccuracyError(f"the formulas have over {most:,} kinks by t_max. Shorten it.")
        rows, gaps = np.nonzero(is_open)
        low, high = starts[gaps], ends[gaps]
        is_closed = high - low <= np.maximum(np.abs(np.spacing(low)), 1e-100 * (last - first))
        found = is_closed & changes[rows, gaps]
        roots.append(high[found])
        owners.append(rows[found])
        rows, parts = rows[~is_closed], max(4, min(128, _POINTS_PER_ROUND // (len(rows) + 1)))
        grid = np.linspace(low[~is_closed], high[~is_closed], parts + 1, axis=1)
    return np.concatenate(roots), np.concatenate(owners)
