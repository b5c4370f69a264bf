"""The places at which a panel has to end: kinks, poles, and the flanks of features that nodes could miss."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.cases._flanks import steep_flanks
from symgen.runtime.cases._interval import Interval
from symgen.runtime.cases._roots import sign_changes
from symgen.runtime.inputs._input import Input
from symgen.runtime.inputs._knots import SAME_STOP, broken_knots, is_at_one_of
from symgen.runtime.results._pieces import Array, Indices

# What happens at a stop, in rising order of weight.
FLANK, KINK, LIMIT, POLE = range(4)  # at a LIMIT, a root's argument changes sign

MAX_STOPS = 10_000  # and some more for each piece of an input, which may cross a threshold
_REMEMBERED = 64
# After a jump in the k-th derivative of a coefficient, a density has a term in time**(k + 1/2). Up to this k,
# a panel in the root of the time is far cheaper than the many short ones that would follow it otherwise.
_SMOOTHEST_KINK = 2


@dataclass(frozen=True, eq=False)
class Survey:
    """What the derivation knows of the formulas along one variable. Functions end with the arguments."""

    parameters: tuple[int, ...]  # the indices of those that matter here
    corners: Callable[..., tuple] | None = None  # () -> places that are known outright
    corner_kinds: tuple[int, ...] = ()
    switches: Callable[..., tuple] | None = None  # (variable) -> formulas whose zeros are more of them
    switch_kinds: tuple[int, ...] = ()
    shapes: Callable[..., tuple] | None = None  # (variable, x) -> the parts that could be steep
    reach: Callable[..., tuple] | None = None  # () -> the start and the boundaries, if a part depends on x
    inputs: tuple[int, ...] = ()  # for each input, the highest derivative that the solver reads
    _found: dict = field(default_factory=dict, repr=False)

    def stops(self, values: tuple, first: float, last: float) -> tuple[Array, Array, Array]:
        """Increasing places after `first` that end with `last`; the kind of each; and each flank's width."""
        found = self.formula_stops(values, first, last)
        return _with_knots(found, *self.knots(values, first, last)) if self.inputs else found

    def knots(self, values: tuple, first: float, last: float) -> tuple[Array, Indices]:
        """Those of the inputs, with the smoothness at each."""
        return broken_knots(values[-len(self.inputs) :], self.inputs, first, last)

    def formula_stops(self, values: tuple, first: float, last: float) -> tuple[Array, Array, Array]:
        """The stops without the knots. Between two of them, each formula keeps to one of its cases."""
        key = (first, last, *(values[k] for k in self.parameters))
        if (found := self._found.get(key)) is None:
            if len(self._found) >= _REMEMBERED:
                self._found.clear()
            found = _merged_stops(self._places(values, first, last), first, last, self._most_stops(values))
            self._found[key] = found
        return found

    def _inputs_within(self, values: tuple) -> list[Input]:
        """Those that stand in the switches or the shapes."""
        return [values[k] for k in self.parameters if k >= len(values) - len(self.inputs)]

    def _most_stops(self, values: tuple) -> int:
        return MAX_STOPS + sum(own.coefficients.size for own in self._inputs_within(values))

    def _places(self, values: tuple, first: float, last: float) -> list[tuple[float, int, float]]:
        switches, shapes, start = self.switches, self.shapes, first or 1e-300
        known = list(zip(self.corners(*values), self.corner_kinds)) if self.corners else []
        if switches:
            roots, rows = sign_changes(lambda u: switches(u, *values), start, last, self._most_stops(values))
            known += zip(roots.tolist(), np.take(self.switch_kinds, rows).tolist())
        places = [(float(place), kind, 0.0) for place, kind in known]
        if shapes:
            x, kinks = self._across(values), np.array([place for place, _ in known], dtype=float)
            knots = self.knots(values, first, last)[0] if self._inputs_within(values) else np.zeros(0)
            flanks = steep_flanks(lambda u: shapes(u, x, *values), start, last, np.append(kinks, knots))
            is_step = is_at_one_of(knots, np.array([middle for middle, _ in flanks]))
            places += [(middle, FLANK, width) for (middle, width), own in zip(flanks, is_step) if not own]
        return places

    def _across(self, values: tuple) -> Interval | None:
        """The start, and the slices of a range around the strip, as a column."""
        if self.reach is None:
            return None
        start, *levels = (level for level in self.reach(*values) if np.isfinite(level))
        edges = start + np.linspace(-2, 2, 9) * max((abs(level - start) for level in levels), default=1.0)
        return Interval(np.append(start, edges[:-1])[:, None], np.append(start, edges[1:])[:, None])


def _with_knots(
    found: tuple[Array, Array, Array], knots: Array, smoothness: Indices
) -> tuple[Array, Array, Array]:
    """A knot takes the place of a stop that it meets."""
    places, kinds, widths = found
    last, own_kinds = places[-1], np.where(smoothness <= _SMOOTHEST_KINK, KINK, FLANK)
    if len(places) == 1 and not (len(knots) and knots[-1] >= last * (1 - SAME_STOP)):
        return np.append(knots, last), np.append(own_kinds, kinds), np.zeros(len(knots) + 1)
    at, is_met = knots.searchsorted(places * (1 - SAME_STOP)), is_at_one_of(knots, places)
    np.maximum.at(own_kinds, at[is_met], kinds[is_met])
    stops, kinds, widths = (
        np.insert(ours, at[~is_met], theirs[~is_met])
        for ours, theirs in zip((knots, own_kinds, np.zeros(len(knots))), found)
    )
    stops[-1] = last
    return stops, kinds, widths


def _merged_stops(
    places: list[tuple[float, int, float]], first: float, last: float, most: int
) -> tuple[Array, Array, Array]:
    inside = [
        place
        for place in places
        if first + 1e-100 * (last - first) < place[0] <= last + SAME_STOP * abs(last)
    ]
    if len(inside) > most:
        raise AccuracyError(f"the formulas have over {most:,} kinks or pulses by t_max. Shorten it.")
    stops: list[tuple[float, int, float]] = []
    for place, kind, width in [*sorted(inside), (last, FLANK, 0.0)]:
        if stops and place - stops[-1][0] <= SAME_STOP * abs(place):
            kind = max(kind, stops.pop()[1])
        stops.append((place, kind, width))
    return tuple(map(np.array, zip(*stops)))  # type: ignore[return-value]
