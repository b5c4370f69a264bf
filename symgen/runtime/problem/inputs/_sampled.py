"""How generated formulas evaluate an input: on arrays of times, and in interval arithmetic."""

from functools import lru_cache
from typing import Any

import numpy as np

from symgen.runtime.numerics._interval import Interval
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem.inputs._input import Input

AT_A_KNOT = 1e-12  # of the time: wider than the rounding of a panel's end, and than SAME_BREAKPOINT


def sampled(u: Input, t: Any, branch: Any, order: int) -> Any:
    """That derivative of the input at the elapsed time t. At a knot, the one on the side of `branch`."""
    if isinstance(t, Interval):
        return _sampled_range(u, t, branch, order)
    near = AT_A_KNOT * np.abs(t)
    return u.at(
        t, u.pieces_at(t if branch is t else np.minimum(np.maximum(branch, t - near), t + near)), order
    )


@lru_cache(maxsize=4)
def _turning_points(u: Input, order: int) -> tuple[Array, Array, Array]:
    """The times between which that derivative is monotone, with its lower and its higher value at each."""
    times, pieces = u.knots[1:-1], np.arange(len(u.knots) - 2)
    before, after = u.at(times, pieces, order), u.at(times, pieces + 1, order)
    if u.degree > order + 1:
        from scipy.interpolate import PPoly  # slow to import

        turns = PPoly(u.coefficients.T[::-1], u.knots).derivative(order + 1).roots(False, False)
        turns = turns[np.isfinite(turns)]
        heights, rising = sampled(u, turns, turns, order), np.argsort(np.append(times, turns))
        times, before, after = (
            np.append(*pair)[rising] for pair in ((times, turns), (before, heights), (after, heights))
        )
    return times, np.minimum(before, after), np.maximum(before, after)


def _sampled_range(u: Input, t: Interval, branch: Any, order: int) -> Interval:
    """Exact bounds, from the values at the ends of each range and at the turning points within it."""
    first, last = np.broadcast_arrays(*map(np.atleast_1d, t.ends))
    if not isinstance(branch, Interval):
        inwards = np.minimum(AT_A_KNOT * np.abs(last), (last - first) / 2)
        first, last = first + inwards * (branch > first), last - inwards * (branch < last)
    ends = sampled(u, first, first, order), sampled(u, last, last, order)
    low, high = np.minimum(*ends), np.maximum(*ends)
    times, lows, highs = _turning_points(u, order)
    first_turn, end_turn = times.searchsorted(first, "right"), times.searchsorted(last, "right")
    if (has_turns := end_turn > first_turn).any():
        cuts = np.column_stack((first_turn[has_turns], end_turn[has_turns])).ravel()
        for bound, extreme, values in ((low, np.minimum, lows), (high, np.maximum, highs)):
            bound[has_turns] = extreme(bound[has_turns], extreme.reduceat(np.append(values, 0.0), cuts)[::2])
    return Interval(low, high)
