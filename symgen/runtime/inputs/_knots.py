"""The knots of a model's inputs, as places at which a panel has to end."""

from collections.abc import Sequence

import numpy as np

from symgen.runtime.inputs._input import UNBROKEN, Input
from symgen.runtime.results._pieces import Array, Indices

SAME_STOP = 1e-13  # of the time: places this close are one


def broken_knots(
    inputs: Sequence[Input], orders: Sequence[int], first: float, last: float
) -> tuple[Array, Indices]:
    """The knots after `first` and up to `last` at which an input changes its polynomial, and how smoothly.

    `orders` has the highest derivative of each that the solver reads. The smoothness is 0 where that one
    jumps, 1 where its slope does, and so on; it is negative where a lower one jumps, as a boundary's level.
    """
    places, grades = [], []
    for own, order in zip(inputs, orders):
        inner = own.knots[1:-1]
        # A knot that only rounding sets apart from the start is at the start.
        earliest = first + 1e-100 * (last - first) + 4e-16 * abs(own.t0)
        is_kept = (own.breaks != UNBROKEN) & (inner > earliest) & (inner <= last + SAME_STOP * abs(last))
        places.append(inner[is_kept])
        grades.append(own.breaks[is_kept] - order)
    knots, smoothness = np.concatenate(places), np.concatenate(grades)
    if len(places) > 1:
        rising = np.argsort(knots, kind="stable")
        knots, smoothness = knots[rising], smoothness[rising]
    if (is_same := knots[1:] - knots[:-1] <= SAME_STOP * knots[1:]).any():
        heads = np.flatnonzero(np.append(True, ~is_same))
        knots, smoothness = np.maximum.reduceat(knots, heads), np.minimum.reduceat(smoothness, heads)
    return knots, smoothness


def is_at_one_of(knots: Array, places: Array) -> Array:
    """For each place, whether it is the same stop as one of the increasing knots."""
    near = SAME_STOP * np.abs(places)
    return knots.searchsorted(places + near, "right") > knots.searchsorted(places - near)
