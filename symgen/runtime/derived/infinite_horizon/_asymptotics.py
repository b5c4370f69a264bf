"""Asymptotic bounds: interval arithmetic on the formulas, over all times after a horizon."""

from typing import Any, NamedTuple

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.numerics._interval import Interval, bounds_of
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._case import Case
from symgen.runtime.problem._geometry import Geometry

_LATER_CELLS = 2.0 ** np.arange(0, 200.5, 0.5)  # times the horizon: up to 1e60 of them
_FAR_PLACES = np.array([1.0, 30.0, 1e3, 1e6])  # times the start's distance, on the side with no boundary
_LAST_BRANCHES = 8  # of cases that alternate for ever: so many are taken to cover a period


class Asymptotics(NamedTuple):
    is_steady: bool  # the formulas stay near their recent range, so the tail will keep its form
    drifts_away: bool  # and the drift points away from the only boundary, for ever


def _stretches(geometry: Geometry, case: Case, times: Array) -> list[tuple[Array, float]]:
    """For each range between breakpoints: its cells' edges, and a time that selects its branch."""
    breakpoints = times[-1:]
    if geometry.in_time is not None:
        try:
            breakpoints = geometry.in_time.breakpoints(case.arguments, times[0], times[-1])[0]
        except AccuracyError:  # the cases go on alternating, so any of the last ones may hold at any time
            return [(times, case.branch_at(edge)) for edge in case.breakpoints[-_LAST_BRANCHES:]]
    ranges = zip(np.append(times[0], breakpoints), breakpoints)
    return [
        (np.union1d(times[(times > a) & (times < b)], (a, b)), min((a + b) / 2, 2 * a)) for a, b in ranges
    ]


def _envelope(geometry: Geometry, case: Case, times: Array, places: Array) -> tuple[Array, Array]:
    """Bounds on [each level, the variance at the start, the drift at each place] over those times."""
    lows, highs = [], []
    for edges, branch in _stretches(geometry, case, times):
        cells = Interval(edges[:-1], edges[1:])
        levels = [level for level, _ in geometry.boundaries(cells, branch, *case.arguments)]
        process = [geometry.process(cells, place, branch, *case.arguments) for place in places]
        low, high = bounds_of((*levels, process[0][1], *(drift for drift, _, _ in process)), len(edges) - 1)
        lows.append(np.fmin.reduce(low, axis=1))
        highs.append(np.fmax.reduce(high, axis=1))
    return np.min(lows, axis=0), np.max(highs, axis=0)


def asymptotics_after(geometry: Geometry, case: Case) -> Asymptotics:
    horizon, sides, start = (
        case.breakpoints[-1],
        len(geometry.sides),
        np.mean(geometry.start(*case.arguments)),
    )
    first: Any = np.nan_to_num(geometry.first_levels(case)[0] - start, posinf=1, neginf=-1)
    far = start - first * _FAR_PLACES if sides == 1 else np.zeros(0)
    bottom, top = geometry.ends_of_space(case)
    places = np.concatenate(([start, start + first], far[(far > bottom) & (far < top)]))
    low, high = _envelope(geometry, case, horizon * np.linspace(0.25, 1, 16), places)
    least, most = _envelope(geometry, case, horizon * _LATER_CELLS, places)
    # A later bound may pass the recent one by half its size; a boundary's, by `reach`.
    stays_above, stays_below = least >= low - np.abs(low) / 2, most <= high + np.abs(high) / 2
    reach = abs(first) / 2 + high[:sides] - low[:sides]
    is_level = (least[:sides] >= low[:sides] - reach, most[:sides] <= high[:sides] + reach)
    if sides == 2:
        return Asymptotics(bool(is_level[0][0] and is_level[1][1] and stays_above[sides]), False)
    upwards = int(geometry.sides[0] == "upper")
    comes_no_nearer, goes_no_further = is_level[1 - upwards][0], is_level[upwards][0]
    drifts = slice(sides + 1, None)
    is_attracted = (
        goes_no_further and stays_above[sides] and (stays_above if upwards else stays_below)[drifts].all()
    )
    outwards = (most[drifts] < 0) if upwards else (least[drifts] > 0)
    escapes = comes_no_nearer and stays_below[sides] and outwards.all()
    escapes = bool(escapes and (stays_below if upwards else stays_above)[drifts].all())
    return Asymptotics(bool(escapes or is_attracted), escapes)
