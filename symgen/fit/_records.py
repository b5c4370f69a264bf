"""The chance of each trial's record, built from the events of the process.

Slopes have a row for each wanted parameter of the solver, then, if any is timed, for the delay's two ends.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from symgen._errors import AccuracyError
from symgen.fit._experiment import NO_WINDOW, Experiment
from symgen.fit._trials import NO_RESPONSE, Trials
from symgen.runtime.results._law import LOG_TOLERANCE
from symgen.runtime.results._pieces import Array, Indices, gauss_rule
from symgen.runtime.trials._events import (
    EventKind,
    Events,
    Logs,
    PerTrial,
    Request,
    blank_logs,
    mixed_logs,
    values_of,
)
from symgen.runtime.trials._routes import event_logs
from symgen.runtime.trials._rows import one_of_each, row_numbers

_POINT_RANGE = 1e-5  # a range of delays narrower than this share of the exit time is its midpoint
# Pairs of Gauss rules over each part of a range of delays; the second checks the first.
_DELAY_RULES = ((8, 6), (32, 24), (128, 96))
_USUAL_CHANCE = 1e-3
# A rough likelihood, for searching, gives every record some chance, and follows nothing into a tail.
_ROUGH_SHARE = 1e-3
_ROUGH_NEGLIGIBLE = 1e4


class _Query(NamedTuple):
    """All of a likelihood's events are asked for together, so that they share their solves."""

    batches: list[Events]
    finish: Callable[[list[Logs]], Logs]


class _Effort(NamedTuple):
    rules: tuple[int, int]
    presumed: float  # the least that a sum of chances is taken to be, so that its rare terms need no digits


class _UnsettledError(Exception):
    """Asks for another attempt."""

    def __init__(self, effort: _Effort) -> None:
        self.effort = effort


def _split_rules(counts: tuple[int, int], cuts: Array) -> tuple[Array, Array]:
    """Nodes and weights [node, cut] on (0, 1): for each count, a Gauss rule on either side of the cut.

    The cut is the delay that leaves no time for an exit, next to which the chances change fastest.
    """
    cuts = np.where((cuts > 0) & (cuts < 1), cuts, 0.5)
    parts = [(gauss_rule(count), *part) for count in counts for part in ((0.0, cuts), (cuts, 1 - cuts))]
    nodes = np.vstack([first + np.outer(own, width) for (own, _), first, width in parts])
    return nodes, np.vstack([np.outer(own, width) for (_, own), _, width in parts])


class Chances(NamedTuple):
    logs: Logs
    by_lapse: Array | None


@dataclass
class Records:
    """One experiment at one set of values."""

    experiment: Experiment
    request: Request
    count: int
    low: PerTrial  # the delay's ends
    high: PerTrial
    lapse: PerTrial
    wants_lapse: bool = False
    is_rough: bool = False

    def __post_init__(self) -> None:
        if self.is_rough:
            self.lapse = np.maximum(self.lapse, _ROUGH_SHARE) if self.experiment.lapse_density else 0.0
        self._least_lapse = self.lapse.min() if isinstance(self.lapse, np.ndarray) else self.lapse

    def of(self, trials: Trials) -> Chances:
        """Each trial's log-likelihood."""
        return self._settled(lambda effort: self._of(trials, effort))

    def responses_by(self, time: float) -> Array:
        """Each trial's chance of a response by then, given that it is kept."""
        start = self.experiment.window[0]

        def attempt(effort: _Effort) -> Array:
            everyone, end = np.arange(self.count), self.experiment.window[1]
            found = self._answers([self._between(everyone, start, own, effort) for own in (time, end)])
            early, kept = (
                self._with_lapses(logs, self.experiment.lapses_between(start, own)).logs.values
                for logs, own in zip(found, (time, end))
            )
            return np.exp(early - kept)

        return self._settled(attempt)

    def _settled(self, attempt: Callable[[_Effort], Any]) -> Any:
        effort = _Effort(_DELAY_RULES[0], 0.0 if self.is_rough else _USUAL_CHANCE)
        while True:
            try:
                return attempt(effort)
            except _UnsettledError as error:
                effort = error.effort

    def _answers(self, queries: list[_Query]) -> list[Logs]:
        found = iter(event_logs(self.request, [events for query in queries for events in query.batches]))
        return [query.finish(list(islice(found, len(query.batches)))) for query in queries]

    def _of(self, trials: Trials, effort: _Effort) -> Chances:
        experiment, (earliest, latest) = self.experiment, self.experiment.window
        silent = (trials.sides == NO_RESPONSE).nonzero()[0]
        guesses: PerTrial = experiment.lapse_density
        answered = np.flatnonzero(trials.sides != NO_RESPONSE) if len(silent) else None
        queries = [self._responses(answered, trials if answered is None else trials.take(answered))]
        if len(silent):
            queries.append(self._between(silent, trials.times[silent], latest, effort))
        if experiment.window != NO_WINDOW:
            queries.append(self._between(np.arange(self.count), earliest, latest, effort))
        found = self._answers(queries)
        logs = found[0]
        if answered is not None:
            logs, guesses = blank_logs(self.request, self.count), np.full(self.count, guesses)
            logs.put(answered, found[0])
            logs.put(silent, found[1])
            guesses[silent] = self._lapses_between(trials.times[silent], latest)
        own = self._with_lapses(logs, guesses)
        if experiment.window == NO_WINDOW:
            return own
        kept = self._with_lapses(found[-1], self._lapses_between(earliest, latest))
        values = np.where(own.logs.values > -np.inf, own.logs.values - kept.logs.values, -np.inf)
        by_lapse = None if own.by_lapse is None else own.by_lapse - kept.by_lapse
        return Chances(Logs(values, own.logs.slopes - kept.logs.slopes), by_lapse)

    def _lapses_between(self, start: PerTrial, end: float) -> PerTrial:
        share = self.experiment.lapses_between(start, end)
        return np.maximum(share, _ROUGH_SHARE) if self.is_rough else share

    def _negligible(self, guess: PerTrial) -> float:
        if not self._least_lapse:
            return 0.0
        return float(np.min(guess)) * self._least_lapse * (_ROUGH_NEGLIGIBLE if self.is_rough else 1.0)

    def _with_lapses(self, logs: Logs, guesses: PerTrial) -> Chances:
        lapse = self.lapse
        if not (self.wants_lapse or isinstance(lapse, np.ndarray) or lapse):
            return Chances(logs, None)
        total = np.log((1 - lapse) * np.exp(logs.values) + lapse * guesses)
        if total.min() < -600:  # near underflow; otherwise the plain sum is three times as quick
            total = np.logaddexp(np.log1p(-lapse) + logs.values, np.log(lapse * guesses))
        if not (len(logs.slopes) or self.wants_lapse):
            return Chances(Logs(total, logs.slopes), None)
        share = np.exp(logs.values - total)
        by_lapse = np.exp(np.log(guesses) - total) - share if self.wants_lapse else None
        return Chances(Logs(total, (1 - lapse) * share * logs.slopes), by_lapse)

    def _responses(self, chosen: Indices | None, trials: Trials) -> _Query:
        """The density of a response: that of the exit, or its mass over the range of delays."""
        low, high = values_of((self.low, self.high), chosen)
        t0, is_timed = self.experiment.t0, self.request.is_timed
        negligible = self._negligible(self.experiment.lapse_density)
        middle = low if self.low is self.high else (low + high) / 2
        points = Events(
            EventKind.DENSITY, chosen, trials.times - (t0 + middle), trials.sides, None, negligible
        )

        def at_points(found: list[Logs]) -> Logs:
            if is_timed:
                found[0].slopes[-2:] = -0.5 * found[0].slopes[-2]
            return found[0]

        if self.low is self.high:
            return _Query([points], at_points)
        widths = high - low + np.zeros(len(trials.times))
        is_wide = widths > _POINT_RANGE * np.abs(points.time)
        narrow, wide = np.flatnonzero(~is_wide), np.flatnonzero(is_wide)
        middles, widths = points.take(wide), widths[wide]
        ranges = middles._replace(
            kind=EventKind.MASS,
            time=middles.time + widths / 2,
            since=middles.time - widths / 2,
            negligible=negligible * widths.min() if len(wide) else 0.0,
        )

        def finish(found: list[Logs]) -> Logs:
            logs, (masses, slopes) = blank_logs(self.request, len(trials.times)), found[1]
            if is_timed:
                slopes[-2:] = np.array([1 / widths, -1 / widths]) - slopes[-2:]
            logs.put(narrow, at_points(found))
            logs.put(wide, Logs(masses - np.log(widths), slopes))
            return logs

        return _Query([points.take(narrow), ranges], finish)

    def _cells(self, chosen: Indices, start: PerTrial) -> Indices:
        """A number for each of those trials, shared by those that have the same chances."""
        rows = self.request.rows
        keys = [
            *values_of([*(self.request.values if rows is None else [rows]), self.low, self.high], chosen),
            start,
        ]
        columns = [own for own in keys if isinstance(own, np.ndarray)]
        if rows is not None and len(columns) == 1 and len(chosen) == self.count:
            return rows
        return row_numbers(columns, len(chosen))

    def _between(self, chosen: Indices, start: PerTrial, end: float, effort: _Effort) -> _Query:
        """The chance of no response by `start` and one by `end`; if that is inf, one or none."""
        experiment, request, rules = self.experiment, self.request, effort.rules
        cells = self._cells(chosen, start)
        firsts = one_of_each(cells)
        owners, zero = chosen[firsts], np.zeros(len(firsts))
        low, high = values_of((self.low, self.high), owners)
        is_range = self.low is not self.high
        starts = values_of([start], firsts)[0] + zero
        nodes = weights = np.ones((1, 1))  # [node, cell]
        if is_range:
            nodes, weights = _split_rules(rules, (starts - experiment.t0 - low) / (high - low + zero))
        origins = (experiment.t0 + low + zero + nodes * (high - low)).ravel()
        since = np.tile(starts, len(nodes)) - origins
        owners, negligible = np.tile(owners, len(nodes)), self._negligible(self._lapses_between(start, end))
        is_sum = is_range or (experiment.unseen is not None if end == math.inf else len(experiment.seen) > 1)
        ignored = max(negligible, effort.presumed * is_sum)

        def mass(side: int, since: Array, until: Array) -> Events:
            return Events(EventKind.MASS, owners, until, np.full(len(until), side), since, ignored)

        if end < math.inf:
            batches = [mass(side, since, end - origins) for side in experiment.seen]
        else:
            batches = [Events(EventKind.SURVIVAL, owners, since, None, None, ignored)]
            if experiment.unseen is not None:
                batches.append(mass(experiment.unseen, np.zeros(len(since)), since))

        def finish(found: list[Logs]) -> Logs:
            values, slopes = mixed_logs(found)
            values, slopes = (
                values.reshape(len(nodes), -1),
                slopes.reshape(len(slopes), len(nodes), len(zero)),
            )
            if request.is_timed:
                slopes[-2:] = -(slopes[-2] + slopes[-1]) * np.array([1 - nodes, nodes])
            terms = [
                Logs(own + np.log(weight), slopes[:, k])
                for k, (own, weight) in enumerate(zip(values, weights))
            ]
            average = mixed_logs(terms[: 2 * rules[0]])
            if ignored > negligible and average.values.min() < math.log(ignored):
                raise _UnsettledError(effort._replace(presumed=0.0))
            if is_range:
                self._compare(average, mixed_logs(terms[2 * rules[0] :]), negligible, effort)
            return Logs(average.values[cells], average.slopes[:, cells])

        return _Query(batches, finish)

    def _compare(self, fine: Logs, coarse: Logs, negligible: float, effort: _Effort) -> None:
        first, second = (np.logaddexp(own.values, np.log(negligible)) for own in (fine, coarse))
        finer = _DELAY_RULES[_DELAY_RULES.index(effort.rules) + 1 :]
        if (np.abs(first - second) > (100 * self.request.tol if finer else LOG_TOLERANCE)).any():
            if finer:
                raise _UnsettledError(effort._replace(rules=finer[0]))
            raise AccuracyError(
                "the chance of a window or of no response jumps within the range of delays. Use one delay."
            )
