"""Every place at which a formula changes sign or stops being defined, however close two of them are.

Interval arithmetic rules out the cells of a grid that hold none, and the others are cut down to one float.
"""

from collections.abc import Callable

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.numerics._interval import Interval, bounds_of
from symgen.runtime.numerics._types import Array, Indices

_FIRST_ROOT_CELLS = 256
_POINTS_PER_ROUND = 2048  # few cells are cut into many parts, since a call costs more than its length
# Where terms cancel, bounds are loose and keep ever more cells open. Past this, only the signs count.
_OPEN_CELLS_PER_ROOT = 4


def _signs(values: Array) -> Array:
    return np.where(np.isnan(values), 0.0, np.where(values < 0, -1.0, 1.0))


def sign_changes(
    switches: Callable[[Interval], tuple], first: float, last: float, most: int
) -> tuple[Array, Indices]:
    """The first float past each change, and the index of the switch that changes there."""
    grid, roots, owners = np.linspace(first, last, _FIRST_ROOT_CELLS + 1)[None], [], []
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
        if is_open.sum() > _OPEN_CELLS_PER_ROOT * most:
            is_open &= changes
        if (is_open & changes).sum() > most:
            raise AccuracyError(f"the formulas have over {most:,} kinks by t_max. Shorten it.")
        rows, cells = np.nonzero(is_open)
        low, high = starts[cells], ends[cells]
        is_closed = high - low <= np.maximum(np.abs(np.spacing(low)), 1e-100 * (last - first))
        found = is_closed & changes[rows, cells]
        roots.append(high[found])
        owners.append(rows[found])
        rows, parts = rows[~is_closed], max(4, min(128, _POINTS_PER_ROUND // (len(rows) + 1)))
        grid = np.linspace(low[~is_closed], high[~is_closed], parts + 1, axis=1)
    return np.concatenate(roots), np.concatenate(owners)
