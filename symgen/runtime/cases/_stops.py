"""Finds the times at which a panel has to end: kinks, and the centres of pulses that nodes could miss."""

from collections.abc import Callable

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.results._pieces import Array

# What a zero of a switch means, in rising order of weight.
HINT, LANDMARK, KINK, POLE = range(4)

MAX_STOPS = 10_000


def _narrowed(signs: Callable[[Array], Array], rows: Array, low: Array, high: Array) -> Array:
    """The first float past each sign change."""
    each, steps = np.arange(len(rows)), np.linspace(0, 1, 130 if len(rows) < 50 else 10)
    while (high > np.nextafter(low, np.inf)).any():
        grid = low[:, None] + (high - low)[:, None] * steps
        grid[:, -1] = high
        values = signs(grid.ravel()).reshape(-1, *grid.shape)[rows, each]
        first = (values[:, 1:] != values[:, :1]).argmax(axis=1)
        low, high = grid[each, first], grid[each, first + 1]
    return high


def find_stops(
    switches: Callable[[Array], tuple], kinds: tuple[int, ...], horizon: float
) -> tuple[Array, Array]:
    """Increasing times that end with the horizon, and the kind of each."""

    def signs(times: Array) -> Array:
        table = np.empty((len(kinds), len(times)))
        for row, values in enumerate(switches(times)):
            table[row] = values
        return np.where(np.isnan(table), 0.0, np.where(table < 0, -1.0, 1.0))

    roots, weights, count = np.zeros(0), np.zeros(0, int), 256
    while True:
        # Slightly uneven, so that no period can hide between the points. A known root splits close pairs.
        grid = np.sort(np.concatenate(([1e-300], horizon * np.linspace(0, 1, count)[1:] ** 1.1, roots)))
        table = signs(grid)
        rows, cells = np.nonzero(table[:, 1:] != table[:, :-1])
        if len(rows) > MAX_STOPS:
            raise AccuracyError(f"the formulas have over {MAX_STOPS:,} kinks or pulses by t_max. Shorten it.")
        if len(rows) <= len(roots):
            break
        roots = _narrowed(signs, rows, grid[cells], grid[cells + 1])
        weights, count = np.take(kinds, rows), max(count + 101, 16 * len(rows))

    stops, stop_kinds = [0.0], [HINT]
    for time, kind in [*sorted(zip(roots.tolist(), weights.tolist())), (horizon, LANDMARK)]:
        if kind == HINT or time < 1e-100 * horizon:
            continue
        if time - stops[-1] <= 1e-13 * time:
            stops[-1], stop_kinds[-1] = time, max(kind, stop_kinds[-1])
        else:
            stops.append(time)
            stop_kinds.append(kind)
    return np.array(stops[1:]), np.array(stop_kinds[1:])
