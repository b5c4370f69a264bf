"""Looks for the highest maximum of a log-likelihood in a box, from as many starts as it takes."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.fit._climb import Point, climb
from symgen.runtime.results._pieces import Array

# (values, with scores, is rough) -> for each run of trials, their log-likelihoods and their scores
Objective = Callable[[Array, bool, bool], Iterator[tuple[Array, list[Array]]]]

_CANDIDATES_PER_START = 3
_ROUND = 4  # starts; the search is over if one round agrees on a clear maximum, or two on any
_USUAL_STARTS, _MOST_STARTS = 12, 24  # otherwise: for a clear maximum that three have found, and at most
_SAME_HEIGHT = 0.05  # two climbs that end this close in log-likelihood agree
_MOST_POLISHED = 3
_WIDE_RANGE = 10.0  # positive bounds in this ratio or more are searched on a logarithmic scale
_ON_BOUND = 1e-6  # of the box


class Surface:
    """The log-likelihood over the unit box. Values that the model refuses count as -inf."""

    def __init__(self, objective: Objective, limits: Array) -> None:
        self._objective, self._limits = objective, limits
        self._is_log = (limits[:, 0] > 0) & (limits[:, 1] >= _WIDE_RANGE * limits[:, 0])
        self._low, high = map(self._warped, limits.T)
        self._widths = high - self._low
        self.middle = self.place(limits.mean(axis=1))
        self.failure: Exception = ModelError("a trial is impossible. Add a lapse.")

    def _warped(self, values: Array) -> Array:
        return np.log(values, out=values.copy(), where=self._is_log)

    def place(self, values: Array) -> Array:
        return (self._warped(values) - self._low) / self._widths

    def values(self, place: Array) -> Array:
        warped = self._low + self._widths * place
        inner = np.exp(warped, out=warped, where=self._is_log)
        return np.select([place <= 0, place >= 1], list(self._limits.T), inner)

    def stretch(self, place: Array) -> Array:
        """d(values)/d(place)"""
        return self._widths * np.where(self._is_log, self.values(place), 1.0)

    def at(self, place: Array, with_scores: bool = True, is_rough: bool = False) -> Point:
        size = len(place)
        refused = Point(place, -math.inf, np.zeros(size), np.zeros((size, size)))
        value, count, slopes, squares = 0.0, 0, np.zeros(size), np.zeros((size, size))
        try:
            with np.errstate(all="ignore"):
                for logs, rows in self._objective(self.values(place), with_scores, is_rough):
                    value, count = value + float(logs.sum()), count + len(logs)
                    if with_scores:
                        scores = np.array(rows) * self.stretch(place)[:, None]
                        slopes, squares = slopes + scores.sum(axis=1), squares + scores @ scores.T
        except (ModelError, AccuracyError) as error:
            self.failure = error
            return refused
        if not (math.isfinite(value) and np.isfinite(squares).all()):
            return refused
        return Point(place, value, slopes, squares - np.outer(slopes / count, slopes))


def is_inside(place: Array) -> Array:
    return (place > _ON_BOUND) & (place < 1 - _ON_BOUND)


@dataclass
class _Peak:
    point: Point
    climbs: int = 1

    @property
    def is_clear(self) -> bool:
        """Inside the box, and narrower than it. A plateau or a bound often hides a higher maximum."""
        return bool(is_inside(self.point.place).all() and np.linalg.eigvalsh(self.point.spread)[0] > 1.0)


@dataclass(frozen=True)
class Summit:
    point: Point
    starts: int
    agreeing: int


class Search:
    """Climbs a rough likelihood, which is quick and has no cliffs, then the exact one from its peaks."""

    def __init__(self, surface: Surface, seed: int, progress: Callable[[int, float], None]) -> None:
        self._surface, self._rng, self._progress = surface, np.random.default_rng(seed), progress
        self._peaks: list[_Peak] = []  # the highest first
        self._starts: list[Array] = []
        self._best = -math.inf

    def _places(self) -> Iterator[Array]:
        """The middle, and then the more promising points of one Latin hypercube after another."""
        yield self._surface.middle
        size, count = len(self._surface.middle), _CANDIDATES_PER_START * _ROUND
        while True:
            cells = self._rng.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
            places = (cells + self._rng.random(cells.shape)) / count
            yield from sorted(places, key=lambda own: -self._surface.at(own, False, True).value)[:_ROUND]

    def _rough(self, place: Array) -> Point:
        point = self._surface.at(place, is_rough=True)
        self._best = max(self._best, point.value)
        if math.isfinite(self._best):
            self._progress(len(self._starts) - 1, self._best)
        return point

    def _reached(self, point: Point) -> _Peak | None:
        near = (own for own in self._peaks if own.is_clear and own.point.loss_at(point.place) < 0.5)
        return next((own for own in near if 0 <= own.point.value - point.value < 0.5), None)

    def _climb_from(self, start: Array) -> None:
        self._starts.append(start)
        end = climb(self._rough, start, _SAME_HEIGHT / 25, lambda point: self._reached(point) is not None)
        level = (own for own in self._peaks if abs(own.point.value - end.value) < _SAME_HEIGHT)
        if peak := self._reached(end) or next(level, None):
            peak.point, peak.climbs = max(peak.point, end, key=lambda own: own.value), peak.climbs + 1
        elif math.isfinite(end.value):
            self._peaks.append(_Peak(end))
        self._peaks.sort(key=lambda own: -own.point.value)

    def _is_over(self, starts: int | None) -> bool:
        if not self._peaks:
            return len(self._starts) >= max(starts or 0, _MOST_STARTS)
        best, count = self._peaks[0], sum(peak.climbs for peak in self._peaks)
        if len(self._starts) >= (starts or _MOST_STARTS):
            return True
        if starts is not None:
            return False
        if best.climbs == count:
            return count >= (_ROUND if best.is_clear else 2 * _ROUND)
        return count >= _USUAL_STARTS and best.climbs >= 3 and best.is_clear

    def _polished(self, peak: Point, retreat: Callable[[Array], Array]) -> Point:
        """The rough likelihood forgives a trial that the exact one finds all but impossible."""
        surface = self._surface
        start = surface.at(peak.place, False)
        if start.value < peak.value - 10:
            safe = surface.place(retreat(surface.values(peak.place)))
            for share in (0.02, 0.06, 0.15, 0.4, 1.0) if np.abs(safe - peak.place).max() > _ON_BOUND else ():
                moved = surface.at(np.clip(peak.place + share * (safe - peak.place), 0.0, 1.0), False)
                if moved.value < start.value:
                    break
                start = moved
        for other in self._starts:
            for share in (0.1, 0.4, 1.0):
                if not math.isfinite(start.value):
                    start = surface.at(peak.place + share * (other - peak.place), False)
        return climb(surface.at, start.place, 1e-6, lambda _: False)

    def summit(self, starts: int | None, retreat: Callable[[Array], Array]) -> Summit:
        """`retreat` moves values to where the delay is shortest."""
        places = self._places()
        while not self._is_over(starts):
            self._climb_from(next(places))
        ends: list[tuple[Point, int]] = []
        for peak in self._peaks[:_MOST_POLISHED]:
            # What the rough likelihood forgives, the exact one takes away; it gives next to nothing.
            if not ends or peak.point.value > min(ends[0][0].value, self._peaks[0].point.value) - 0.5:
                ends.append((self._polished(peak.point, retreat), peak.climbs))
        best = max((point for point, _ in ends), key=lambda point: point.value, default=None)
        if best is None or not math.isfinite(best.value):
            failure = self._surface.failure
            raise type(failure)(
                f"the likelihood could not be computed at any start within the bounds: {failure}"
            )
        agreeing = sum(climbs for point, climbs in ends if best.value - point.value < _SAME_HEIGHT)
        return Summit(best, len(self._starts), agreeing)
