"""Looks for the highest maximum of a log-likelihood in a box, from as many starts as it takes."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.fit._newton import Point, climb
from symgen.runtime.numerics._types import Array

# (values, with scores, is approximate) -> for each chunk of trials, their log-likelihoods and their scores
Objective = Callable[[Array, bool, bool], Iterator[tuple[Array, list[Array]]]]

_CANDIDATES_PER_START = 3  # a value costs far less than a climb, so the starts are the best of several
# The stopping rule: see `Search._is_over`.
_ROUND, _USUAL_STARTS, _MOST_STARTS = 4, 12, 24
_CONFIRMATIONS = 3
# Differences of log-likelihood. A fall of 1/2 from a maximum is one standard error.
_ONE_ERROR = 0.5
_SAME_HEIGHT = 0.05  # two climbs that end this close agree
_CLIMB_TOLERANCE = _SAME_HEIGHT / 25  # so that two climbs to one maximum do agree
_POLISH_TOLERANCE = 1e-6
_CLIFF = 10  # the exact likelihood is this far below the approximate one if a trial is all but impossible
_MOST_POLISHED = 3  # climbs on the exact likelihood are the slow ones
_WIDE_RANGE = 10.0  # positive bounds in this ratio or more are searched on a logarithmic scale
_ON_BOUND = 1e-6  # a place within this share of the box from a bound is on it


class Surface:
    """The log-likelihood, with the bounds mapped to the unit box.

    `values` are the parameters', and a `place` is their image in the box. Values that the model refuses count
    as -inf, and `failure` keeps the last reason.
    """

    def __init__(self, objective: Objective, limits: Array) -> None:
        self._objective, self._limits = objective, limits
        self._is_log = (limits[:, 0] > 0) & (limits[:, 1] >= _WIDE_RANGE * limits[:, 0])
        self._low, high = map(self._on_search_scale, limits.T)
        self._widths = high - self._low
        self.middle = self.place(limits.mean(axis=1))
        self.failure: Exception = ModelError("a trial is impossible. Add a lapse.")

    def _on_search_scale(self, values: Array) -> Array:
        return np.log(values, out=values.copy(), where=self._is_log)

    def place(self, values: Array) -> Array:
        return (self._on_search_scale(values) - self._low) / self._widths

    def values(self, place: Array) -> Array:
        scaled = self._low + self._widths * place
        inner = np.exp(scaled, out=scaled, where=self._is_log)
        return np.select([place <= 0, place >= 1], list(self._limits.T), inner)

    def jacobian(self, place: Array) -> Array:
        """d(values)/d(place)"""
        return self._widths * np.where(self._is_log, self.values(place), 1.0)

    def at(self, place: Array, with_scores: bool = True, is_approximate: bool = False) -> Point:
        size = len(place)
        refused = Point(place, -math.inf, np.zeros(size), np.zeros((size, size)))
        value, count, gradient, squares = 0.0, 0, np.zeros(size), np.zeros((size, size))
        try:
            with np.errstate(all="ignore"):
                for logs, rows in self._objective(self.values(place), with_scores, is_approximate):
                    value, count = value + float(logs.sum()), count + len(logs)
                    if with_scores:
                        scores = np.array(rows) * self.jacobian(place)[:, None]
                        gradient, squares = gradient + scores.sum(axis=1), squares + scores @ scores.T
        except (ModelError, AccuracyError) as error:
            self.failure = error
            return refused
        if not (math.isfinite(value) and np.isfinite(squares).all()):
            return refused
        return Point(place, value, gradient, squares - np.outer(gradient / count, gradient))


def is_inside(place: Array) -> Array:
    return (place > _ON_BOUND) & (place < 1 - _ON_BOUND)


@dataclass
class _Peak:
    point: Point
    climbs: int = 1

    @property
    def is_clear(self) -> bool:
        """Whether it is off the bounds, with standard errors smaller than the box in every direction.

        A plateau or a bound often hides a higher maximum.
        """
        return bool(is_inside(self.point.place).all() and np.linalg.eigvalsh(self.point.scatter)[0] > 1.0)


@dataclass(frozen=True)
class SearchResult:
    point: Point
    starts: int
    agreeing: int  # how many of them ended at this maximum


class Search:
    """Climbs an approximate likelihood from each start, then the exact one from the best peaks found.

    The approximate one has a looser tolerance and a small lapse. So it is quick, and stays finite where a
    trial comes before the end of the delay.
    """

    def __init__(self, surface: Surface, seed: int, progress: Callable[[int, float], None]) -> None:
        self._surface, self._rng, self._progress = surface, np.random.default_rng(seed), progress
        self._peaks: list[_Peak] = []  # the highest first
        self._starts: list[Array] = []
        self._best = -math.inf

    def _starting_places(self) -> Iterator[Array]:
        """The middle, and then the more promising points of one Latin hypercube after another."""
        yield self._surface.middle
        size, count = len(self._surface.middle), _CANDIDATES_PER_START * _ROUND
        while True:
            cells = self._rng.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
            places = (cells + self._rng.random(cells.shape)) / count
            yield from sorted(places, key=lambda place: -self._surface.at(place, False, True).value)[:_ROUND]

    def _approximate(self, place: Array) -> Point:
        point = self._surface.at(place, is_approximate=True)
        self._best = max(self._best, point.value)
        if math.isfinite(self._best):
            self._progress(len(self._starts) - 1, self._best)
        return point

    def _reached(self, point: Point) -> _Peak | None:
        """A known clear peak within one standard error of the point, so that its climb can stop early."""
        near = (
            peak for peak in self._peaks if peak.is_clear and peak.point.loss_at(point.place) < _ONE_ERROR
        )
        return next((peak for peak in near if 0 <= peak.point.value - point.value < _ONE_ERROR), None)

    def _climb_from(self, start: Array) -> None:
        self._starts.append(start)
        end = climb(
            self._approximate, start, _CLIMB_TOLERANCE, lambda point: self._reached(point) is not None
        )
        as_high = (known for known in self._peaks if abs(known.point.value - end.value) < _SAME_HEIGHT)
        if peak := self._reached(end) or next(as_high, None):
            peak.point, peak.climbs = max(peak.point, end, key=lambda point: point.value), peak.climbs + 1
        elif math.isfinite(end.value):
            self._peaks.append(_Peak(end))
        self._peaks.sort(key=lambda known: -known.point.value)

    def _is_over(self, starts: int | None) -> bool:
        """After `starts` climbs, if that is given. Otherwise, whichever comes first:

        - _ROUND climbs all agree on a clear maximum, or twice as many on any;
        - _USUAL_STARTS have been made, and _CONFIRMATIONS of them found the highest maximum, which is clear;
        - _MOST_STARTS have been made.
        """
        if not self._peaks:
            return len(self._starts) >= max(starts or 0, _MOST_STARTS)
        best, count = self._peaks[0], sum(peak.climbs for peak in self._peaks)
        if len(self._starts) >= (starts or _MOST_STARTS):
            return True
        if starts is not None:
            return False
        if best.climbs == count:
            return count >= (_ROUND if best.is_clear else 2 * _ROUND)
        return count >= _USUAL_STARTS and best.climbs >= _CONFIRMATIONS and best.is_clear

    def _polished(self, peak: Point, shortest_delay: Callable[[Array], Array]) -> Point:
        """Climbs the exact likelihood from a peak of the approximate one.

        A trial may be all but impossible there, with no lapse to explain it. The start then moves towards the
        shortest delay while that gains, and towards the earlier starts while the likelihood is 0.
        """
        surface = self._surface
        start = surface.at(peak.place, False)
        if start.value < peak.value - _CLIFF:
            safe = surface.place(shortest_delay(surface.values(peak.place)))
            for share in (0.02, 0.06, 0.15, 0.4, 1.0) if np.abs(safe - peak.place).max() > _ON_BOUND else ():
                moved = surface.at(np.clip(peak.place + share * (safe - peak.place), 0.0, 1.0), False)
                if moved.value < start.value:
                    break
                start = moved
        for other in self._starts:
            for share in (0.1, 0.4, 1.0):
                if not math.isfinite(start.value):
                    start = surface.at(peak.place + share * (other - peak.place), False)
        return climb(surface.at, start.place, _POLISH_TOLERANCE, lambda _: False)

    def run(self, starts: int | None, shortest_delay: Callable[[Array], Array]) -> SearchResult:
        """`shortest_delay` moves parameter values to where the delay is shortest."""
        places = self._starting_places()
        while not self._is_over(starts):
            self._climb_from(next(places))
        ends: list[tuple[Point, int]] = []
        for peak in self._peaks[:_MOST_POLISHED]:
            # The exact likelihood is hardly ever above the approximate one. So a peak that is already
            # well below the first one's polished height cannot win.
            if not ends or peak.point.value > min(ends[0][0].value, self._peaks[0].point.value) - _ONE_ERROR:
                ends.append((self._polished(peak.point, shortest_delay), peak.climbs))
        best = max((point for point, _ in ends), key=lambda point: point.value, default=None)
        if best is None or not math.isfinite(best.value):
            failure = self._surface.failure
            raise type(failure)(
                f"the likelihood could not be computed at any start within the bounds: {failure}"
            )
        agreeing = sum(climbs for point, climbs in ends if best.value - point.value < _SAME_HEIGHT)
        return SearchResult(best, len(self._starts), agreeing)
