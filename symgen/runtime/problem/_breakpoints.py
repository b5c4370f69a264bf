"""Breakpoints: the places at which a panel has to end.

They are the kinks and the poles of the formulas, and the middles of transitions so steep that a panel's nodes
could miss them. The derivation says where to look, and a module lists a finder for each sort that it has.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.numerics._interval import Interval
from symgen.runtime.numerics._roots import sign_changes
from symgen.runtime.numerics._transitions import steep_transitions
from symgen.runtime.numerics._types import Array, Indices

# The kinds of breakpoint. Where two coincide, the later in this list counts.
STEEP, KINK, LIMIT, POLE = range(4)  # at a LIMIT, the argument of a root changes sign

# Stands for the elapsed time 0, at which formulas such as exp(-1/t) and t*log(t) are undefined.
JUST_AFTER_START = 1e-300
SAME_BREAKPOINT = 1e-13  # of the time: places this close are one
AT_THE_START = 1e-100  # of the range: a place this near its start is none
MAX_BREAKPOINTS = 10_000  # and some more for each piece of an input, which may cross a threshold
_REMEMBERED = 64  # searches, since a fit often changes only parameters that move no breakpoint


class Breakpoint(NamedTuple):
    place: float
    kind: int
    width: float = 0.0  # of a steep transition


class Scope(NamedTuple):
    """What one search is about."""

    arguments: tuple
    first: float
    last: float
    knots: Array  # of the inputs that stand in the formulas searched
    most: int  # breakpoints


class Finder(Protocol):
    @property
    def kinds(self) -> tuple[int, ...]: ...

    def find(self, scope: Scope, known: list[Breakpoint]) -> list[Breakpoint]:
        """`known` are those of the finders before this one."""


class Corners(NamedTuple):
    """Places that the derivation could solve for."""

    places: Callable[..., tuple]
    kinds: tuple[int, ...]

    def find(self, scope: Scope, known: list[Breakpoint]) -> list[Breakpoint]:
        return list(map(Breakpoint, map(float, self.places(*scope.arguments)), self.kinds))


class Switches(NamedTuple):
    """Formulas of the variable whose zeros are breakpoints."""

    formulas: Callable[..., tuple]
    kinds: tuple[int, ...]

    def find(self, scope: Scope, known: list[Breakpoint]) -> list[Breakpoint]:
        first = scope.first or JUST_AFTER_START
        roots, rows = sign_changes(
            lambda u: self.formulas(u, *scope.arguments), first, scope.last, scope.most
        )
        return list(map(Breakpoint, roots.tolist(), np.take(self.kinds, rows).tolist()))


class SteepParts(NamedTuple):
    """The parts of the formulas that could be steep."""

    parts: Callable[..., tuple]  # (variable, x)
    reach: Callable[..., tuple] | None = None  # () -> the start and the boundaries, if a part depends on x
    kinds: tuple[int, ...] = (STEEP,)

    def _across(self, arguments: tuple) -> Interval | None:
        """As a column: the start, and eight slices of a range twice as far out as the boundaries."""
        if self.reach is None:
            return None
        start, *levels = (level for level in self.reach(*arguments) if np.isfinite(level))
        edges = start + np.linspace(-2, 2, 9) * max((abs(level - start) for level in levels), default=1.0)
        return Interval(np.append(start, edges[:-1])[:, None], np.append(start, edges[1:])[:, None])

    def find(self, scope: Scope, known: list[Breakpoint]) -> list[Breakpoint]:
        x, kinks = self._across(scope.arguments), np.append([point.place for point in known], scope.knots)
        first = scope.first or JUST_AFTER_START
        found = steep_transitions(lambda u: self.parts(u, x, *scope.arguments), first, scope.last, kinks)
        is_knot = is_at_one_of(scope.knots, np.array([middle for middle, _ in found]))
        return [Breakpoint(middle, STEEP, width) for (middle, width), skip in zip(found, is_knot) if not skip]


@dataclass(frozen=True, eq=False)
class BreakpointSearch:
    """Along one variable: the time, or the position of a random start."""

    parameters: tuple[int, ...]  # the indices of the arguments that can move a breakpoint
    finders: tuple[Finder, ...]
    _found: dict = field(default_factory=dict, repr=False, kw_only=True)

    def breakpoints(self, arguments: tuple, first: float, last: float) -> tuple[Array, Array, Array]:
        """Increasing places after `first` that end with `last`; the kind of each; and each one's width."""
        return self.formula_breakpoints(arguments, first, last)

    def knots(self, arguments: tuple, first: float, last: float) -> tuple[Array, Indices]:
        """Those of the inputs, with the smoothness at each."""
        return np.zeros(0), np.zeros(0, int)

    def scope(self, arguments: tuple, first: float, last: float) -> Scope:
        return Scope(arguments, first, last, np.zeros(0), MAX_BREAKPOINTS)

    def formula_breakpoints(self, arguments: tuple, first: float, last: float) -> tuple[Array, Array, Array]:
        """Without the knots. Between two of these, each formula keeps to one of its cases."""
        key = (first, last, *(arguments[k] for k in self.parameters))
        if (merged := self._found.get(key)) is None:
            if len(self._found) >= _REMEMBERED:
                self._found.clear()
            scope, found = self.scope(arguments, first, last), list[Breakpoint]()
            for finder in self.finders:
                found += finder.find(scope, found)
            self._found[key] = merged = _merged_breakpoints(found, scope)
        return merged

    def graded_cuts(self, arguments: tuple, low: float, high: float) -> tuple[float, ...]:
        """The breakpoints inside a range, and cuts that double in distance from each steep transition."""
        if not -math.inf < low < high < math.inf:
            return ()
        places, _, widths = self.breakpoints(arguments, low, high)
        cuts = [places]
        for place, width in zip(places[widths > 0], widths[widths > 0]):
            steps = width * 2.0 ** np.arange(-1, math.log2((high - low) / width))
            cuts += [place - steps, place + steps]
        every = np.unique(np.concatenate(cuts))
        return tuple(every[(every > low) & (every < high)].tolist())


def _merged_breakpoints(found: list[Breakpoint], scope: Scope) -> tuple[Array, Array, Array]:
    first, last = scope.first, scope.last
    low, high = first + AT_THE_START * (last - first), last + SAME_BREAKPOINT * abs(last)
    inside = [point for point in found if low < point.place <= high]
    if len(inside) > scope.most:
        raise AccuracyError(f"the formulas have over {scope.most:,} kinks or pulses by t_max. Shorten it.")
    merged: list[Breakpoint] = []
    for point in [*sorted(inside), Breakpoint(last, STEEP)]:
        if merged and point.place - merged[-1].place <= SAME_BREAKPOINT * abs(point.place):
            point = point._replace(kind=max(point.kind, merged.pop().kind))
        merged.append(point)
    places, kinds, widths = map(np.array, zip(*merged))
    return places, kinds, widths


def is_at_one_of(knots: Array, places: Array) -> Array:
    """For each place, whether it is the same breakpoint as one of the increasing knots."""
    near = SAME_BREAKPOINT * np.abs(places)
    return knots.searchsorted(places + near, "right") > knots.searchsorted(places - near)
