"""The steep transitions of a formula's parts: pulses and steps that could lie between a panel's nodes.

Interval arithmetic bounds each part over the cells of a grid, which is refined until nothing can hide in one.
A method that ends a panel in the middle of a transition has a node there, and so sees all of it.
"""

from collections.abc import Callable, Iterator

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.numerics._interval import Interval, bounds_of
from symgen.runtime.numerics._types import Array

_FIRST_POINTS, _PARTS_OF_A_CELL, _ROUNDS = 129, 16, 12  # down to the rounding of the range
_MOST_POINTS = 1_000_000
_LARGEST_STEP = 0.25  # of a part's range, from one point to the next
_HIDDEN_PEAK = 4.0  # times the values on either side
_UNBOUNDED = 1e30  # a part that passes this is a pole or a growth, which the parts around it have to tame
_STEEP = 1 / 8  # of a monotone run, for the middle four fifths of its change; nodes see anything gentler
_SAME_TRANSITION = 0.3  # of the narrower one's width: a panel's end at the first serves the second too


def _followed(shapes: Callable[[Interval], tuple], grid: Array) -> tuple[Array, Array, Array]:
    """A finer grid, the parts' values on it, and the cells that still hold more than their ends show."""
    for _ in range(_ROUNDS):
        count = len(grid)
        ranges = Interval(np.append(grid, grid[:-1]), np.append(grid, grid[1:]))
        lows, highs = bounds_of(shapes(ranges), 2 * count - 1)
        both = np.vstack((highs, -lows))  # so that a dip is a peak too
        both = both[np.fmax.reduce(np.abs(both[:, :count]), axis=1) < _UNBOUNDED]
        values, bound, before, after = (
            both[:, :count],
            both[:, count:],
            both[:, : count - 1],
            both[:, 1:count],
        )
        top, bottom = (extreme.reduce(values, axis=1, keepdims=True) for extreme in (np.fmax, np.fmin))
        rounding, shown = 1e-15 * np.maximum(top, -bottom), np.maximum(before, after)
        is_open = (
            np.maximum(np.abs(after - before), bound - shown) > _LARGEST_STEP * (top - bottom) + rounding
        )
        is_open |= bound > _HIDDEN_PEAK * np.maximum(np.abs(before), np.abs(after)) + rounding
        cells = np.flatnonzero(is_open.any(axis=0) & (np.diff(grid) > 4 * np.abs(np.spacing(grid[1:]))))
        followed = grid, values, is_open
        if not len(cells):
            break
        if count + _PARTS_OF_A_CELL * len(cells) > _MOST_POINTS:
            raise AccuracyError(
                "a formula has too many narrow features to follow, or its terms cancel. Shorten t_max, or "
                "write a pulse as a function of (t - centre)/width."
            )
        grid = np.union1d(grid, np.linspace(grid[cells], grid[cells + 1], _PARTS_OF_A_CELL + 1))
    return followed


def _transitions_of(grid: Array, values: Array, is_open: Array) -> Iterator[tuple[float, float]]:
    steps = np.diff(values)
    direction = np.where(np.isnan(steps), 2.0, np.sign(steps))
    # A flat stretch belongs to the run before it.
    direction = direction[np.maximum.accumulate(np.where(direction != 0, np.arange(len(steps)), 0))]
    turns = np.flatnonzero((direction[1:] != direction[:-1]) & (direction[:-1] != 0)) + 1
    least = 1e-14 * np.fmax.reduce(np.abs(values))
    for first, last in zip(np.append(0, turns), np.append(turns, len(steps))):
        run, change = grid[first : last + 1], values[last] - values[first]
        if abs(change) > least:
            early, middle, late = np.interp(
                (0.1, 0.5, 0.9), (values[first : last + 1] - values[first]) / change, run
            )
            if (
                late - early < _STEEP * (run[-1] - run[0])
                and not is_open[max(int(grid.searchsorted(middle)) - 1, 0)]
            ):
                yield float(middle), float(late - early)


def steep_transitions(
    shapes: Callable[[Interval], tuple], first: float, last: float, kinks: Array
) -> list[tuple[float, float]]:
    """The middle and the width of each, in order. A part is NaN where its case does not apply."""
    beside = np.outer(kinks, (1 - 1e-15, 1 + 1e-15)).ravel()
    grid = np.union1d(np.linspace(first, last, _FIRST_POINTS), beside[(beside > first) & (beside < last)])
    grid, values, is_open = _followed(shapes, grid)
    transitions: list[tuple[float, float]] = []
    for middle, width in sorted(
        {transition for row in zip(values, is_open) for transition in _transitions_of(grid, *row)}
    ):
        if not transitions or middle - transitions[-1][0] > _SAME_TRANSITION * min(width, transitions[-1][1]):
            transitions.append((middle, width))
    return transitions
