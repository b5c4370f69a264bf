"""The knots of a model's inputs, as breakpoints."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from symgen.runtime.numerics._types import Array, Indices
from symgen.runtime.problem._breakpoints import (
    AT_THE_START,
    KINK,
    MAX_BREAKPOINTS,
    SAME_BREAKPOINT,
    STEEP,
    BreakpointSearch,
    Scope,
    is_at_one_of,
)
from symgen.runtime.problem.inputs._input import T0_ROUNDING, UNBROKEN, Input

# After a jump in the k-th derivative of a coefficient, a density has a term in time**(k + 1/2). Up to this k,
# a panel in the square root of time is far cheaper than the many short ones that it would take otherwise.
_SMOOTHEST_KINK = 2


def _broken_knots(
    inputs: Sequence[Input], orders: Sequence[int], first: float, last: float
) -> tuple[Array, Indices]:
    """The knots after `first` and up to `last` at which an input changes its polynomial, and how smoothly.

    `orders` has the highest derivative of each that the solver reads. The smoothness is 0 where that one
    jumps, 1 where its slope does, and so on; it is negative where a lower one jumps, as a boundary's level.
    """
    places, smoothnesses = [], []
    for recording, order in zip(inputs, orders):
        inner = recording.knots[1:-1]
        # A knot that only rounding sets apart from the start is at the start.
        earliest = first + AT_THE_START * (last - first) + T0_ROUNDING * abs(recording.t0)
        is_kept = (
            (recording.breaks != UNBROKEN)
            & (inner > earliest)
            & (inner <= last + SAME_BREAKPOINT * abs(last))
        )
        places.append(inner[is_kept])
        smoothnesses.append(recording.breaks[is_kept] - order)
    knots, smoothness = np.concatenate(places), np.concatenate(smoothnesses)
    if len(places) > 1:
        rising = np.argsort(knots, kind="stable")
        knots, smoothness = knots[rising], smoothness[rising]
    if (is_same := knots[1:] - knots[:-1] <= SAME_BREAKPOINT * knots[1:]).any():
        heads = np.flatnonzero(np.append(True, ~is_same))
        knots, smoothness = np.maximum.reduceat(knots, heads), np.minimum.reduceat(smoothness, heads)
    return knots, smoothness


def _with_knots(
    found: tuple[Array, Array, Array], knots: Array, smoothness: Indices
) -> tuple[Array, Array, Array]:
    """Merges knots into the formulas' breakpoints. Where two coincide, the knot's place is kept."""
    places, kinds, widths = found
    last, knot_kinds = places[-1], np.where(smoothness <= _SMOOTHEST_KINK, KINK, STEEP)
    if len(places) == 1 and not (len(knots) and knots[-1] >= last * (1 - SAME_BREAKPOINT)):
        return np.append(knots, last), np.append(knot_kinds, kinds), np.zeros(len(knots) + 1)
    at, is_met = knots.searchsorted(places * (1 - SAME_BREAKPOINT)), is_at_one_of(knots, places)
    np.maximum.at(knot_kinds, at[is_met], kinds[is_met])
    places, kinds, widths = (
        np.insert(of_knots, at[~is_met], of_formulas[~is_met])
        for of_knots, of_formulas in zip((knots, knot_kinds, np.zeros(len(knots))), found)
    )
    places[-1] = last
    return places, kinds, widths


@dataclass(frozen=True, eq=False)
class SearchWithKnots(BreakpointSearch):
    """For a model with inputs, which are the last of its arguments."""

    orders: tuple[int, ...]  # for each input, the highest derivative that the solver reads

    def breakpoints(self, arguments: tuple, first: float, last: float) -> tuple[Array, Array, Array]:
        return _with_knots(
            self.formula_breakpoints(arguments, first, last), *self.knots(arguments, first, last)
        )

    def knots(self, arguments: tuple, first: float, last: float) -> tuple[Array, Indices]:
        return _broken_knots(arguments[-len(self.orders) :], self.orders, first, last)

    def scope(self, arguments: tuple, first: float, last: float) -> Scope:
        """An input within a searched formula may cross a threshold in each piece, so more are allowed."""
        within = [arguments[k] for k in self.parameters if k >= len(arguments) - len(self.orders)]
        knots = self.knots(arguments, first, last)[0] if within else np.zeros(0)
        most = MAX_BREAKPOINTS + sum(recording.coefficients.size for recording in within)
        return Scope(arguments, first, last, knots, most)
