"""The likelihood of each trial's record, from the exit law.

With g_i the exit density through side i, d the delay, q the lapse and u the lapses' uniform density, a
response at t on side i has the density

    (1 - q) g_i(t - d) + q u.

If d is uniform on a range, g_i is averaged over it: that is the exit's probability in an interval, over the
interval's width. A trial with no response by t has the probability of that, mixed with the lapses' likewise.
With a window, each is divided by the probability of being kept. A "chance" below is a density or a
probability.

All is done in logarithms. Derivatives have a row for each wanted parameter of the solver. If the delay's are
wanted too (`is_timed`), two more rows follow. They come from the solver as derivatives in an event's `time`
and `since`, and are turned into those in the delay's low and high end.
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
from symgen.runtime.batch._density import Density
from symgen.runtime.batch._events import Events, Logs, PerTrial, Request, blank_logs, mixed_logs, values_of
from symgen.runtime.batch._probabilities import Mass, Survival
from symgen.runtime.batch._routes import event_logs
from symgen.runtime.batch._rows import one_of_each, row_numbers
from symgen.runtime.laws._law import LOG_TOLERANCE
from symgen.runtime.numerics._polynomials import gauss_rule
from symgen.runtime.numerics._types import Array, Indices

# A range of delays narrower than this share of the exit time is replaced by its midpoint. The error is of
# the order of its square, whereas the probability of so short an interval would lose digits to cancellation.
_POINT_RANGE = 1e-5
# Nodes of Gauss rules over each part of a range of delays. In each pair, the second checks the first.
_DELAY_RULES = ((8, 6), (32, 24), (128, 96))
_USUAL_CHANCE = 1e-3  # the first guess at `_Effort.least_sum`
# The approximate likelihood, for searching, has at least this lapse, so that no record is impossible.
_LEAST_LAPSE = 1e-3
_APPROXIMATE_SLACK = 1e4  # and it raises the negligible chance so many times, which spares solves for tails
_NEAR_UNDERFLOW = -600  # a logarithm; doubles begin to lose digits at -708


class _Query(NamedTuple):
    """Events to ask the solver for, and how to combine their logarithms into one chance per trial.

    All of a likelihood's queries are asked together, so that they share their solves.
    """

    batches: list[Events]
    finish: Callable[[list[Logs]], Logs]


class _Effort(NamedTuple):
    rules: tuple[int, int]  # one of _DELAY_RULES
    # A sum of probabilities is assumed to be at least this, so that far smaller terms need no relative
    # accuracy. If the sum turns out smaller, it is computed again with 0 here.
    least_sum: float


class _Retry(Exception):
    """The result was not accurate enough, and is to be computed again with this effort."""

    def __init__(self, effort: _Effort) -> None:
        self.effort = effort


def _split_rules(counts: tuple[int, int], cuts: Array) -> tuple[Array, Array]:
    """Nodes and weights [node, cut] on (0, 1): for each count, a Gauss rule on either side of the cut.

    The cut is the delay that leaves no time for an exit, next to which the chances change fastest.
    """
    cuts = np.where((cuts > 0) & (cuts < 1), cuts, 0.5)
    parts = [(gauss_rule(count), *part) for count in counts for part in ((0.0, cuts), (cuts, 1 - cuts))]
    nodes = np.vstack([first + np.outer(points, width) for (points, _), first, width in parts])
    return nodes, np.vstack([np.outer(weights, width) for (_, weights), _, width in parts])


class Chances(NamedTuple):
    logs: Logs
    by_lapse: Array | None  # the logarithms' derivative in the lapse, if it is wanted


@dataclass
class Records:
    """The likelihood of one experiment's records, at one set of parameter values."""

    experiment: Experiment
    request: Request
    count: int
    low: PerTrial  # the delay's ends
    high: PerTrial
    lapse: PerTrial
    wants_lapse: bool = False
    is_approximate: bool = False

    def __post_init__(self) -> None:
        if self.is_approximate:
            self.lapse = np.maximum(self.lapse, _LEAST_LAPSE) if self.experiment.lapse_density else 0.0
        self._least_lapse = self.lapse.min() if isinstance(self.lapse, np.ndarray) else self.lapse

    def of(self, trials: Trials) -> Chances:
        """Each trial's log-likelihood."""
        return self._with_retries(lambda effort: self._of(trials, effort))

    def responses_by(self, time: float) -> Array:
        """Each trial's chance of a response by then, given that it is kept."""
        start = self.experiment.window[0]

        def attempt(effort: _Effort) -> Array:
            everyone, end = np.arange(self.count), self.experiment.window[1]
            found = self._answers([self._between(everyone, start, until, effort) for until in (time, end)])
            early, kept = (
                self._with_lapses(logs, self.experiment.lapses_between(start, until)).logs.values
                for logs, until in zip(found, (time, end))
            )
            return np.exp(early - kept)

        return self._with_retries(attempt)

    def _with_retries(self, attempt: Callable[[_Effort], Any]) -> Any:
        """Repeats an attempt until it succeeds. Each retry takes a finer rule, or sets `least_sum` to 0."""
        effort = _Effort(_DELAY_RULES[0], 0.0 if self.is_approximate else _USUAL_CHANCE)
        while True:
            try:
                return attempt(effort)
            except _Retry as error:
                effort = error.effort

    def _answers(self, queries: list[_Query]) -> list[Logs]:
        found = iter(event_logs(self.request, [events for query in queries for events in query.batches]))
        return [query.finish(list(islice(found, len(query.batches)))) for query in queries]

    def _of(self, trials: Trials, effort: _Effort) -> Chances:
        experiment, (earliest, latest) = self.experiment, self.experiment.window
        censored = (trials.sides == NO_RESPONSE).nonzero()[0]
        lapse_chances: PerTrial = experiment.lapse_density
        answered = np.flatnonzero(trials.sides != NO_RESPONSE) if len(censored) else None
        queries = [self._responses(answered, trials if answered is None else trials.take(answered))]
        if len(censored):
            queries.append(self._between(censored, trials.times[censored], latest, effort))
        if experiment.window != NO_WINDOW:
            queries.append(self._between(np.arange(self.count), earliest, latest, effort))
        found = self._answers(queries)
        logs = found[0]
        if answered is not None:
            logs, lapse_chances = blank_logs(self.request, self.count), np.full(self.count, lapse_chances)
            logs.put(answered, found[0])
            logs.put(censored, found[1])
            lapse_chances[censored] = self._lapses_between(trials.times[censored], latest)
        recorded = self._with_lapses(logs, lapse_chances)
        if experiment.window == NO_WINDOW:
            return recorded
        kept = self._with_lapses(found[-1], self._lapses_between(earliest, latest))
        values = np.where(recorded.logs.values > -np.inf, recorded.logs.values - kept.logs.values, -np.inf)
        by_lapse = None if recorded.by_lapse is None else recorded.by_lapse - kept.by_lapse
        return Chances(Logs(values, recorded.logs.derivatives - kept.logs.derivatives), by_lapse)

    def _lapses_between(self, start: PerTrial, end: float) -> PerTrial:
        share = self.experiment.lapses_between(start, end)
        return np.maximum(share, _LEAST_LAPSE) if self.is_approximate else share

    def _negligible(self, lapse_chance: PerTrial) -> float:
        """The least that lapses add to a chance. Far smaller chances need no relative accuracy."""
        if not self._least_lapse:
            return 0.0
        return (
            float(np.min(lapse_chance))
            * self._least_lapse
            * (_APPROXIMATE_SLACK if self.is_approximate else 1.0)
        )

    def _with_lapses(self, logs: Logs, lapse_chances: PerTrial) -> Chances:
        """log((1 - lapse) chance + lapse * lapse_chance), and its derivatives."""
        lapse = self.lapse
        if not (self.wants_lapse or isinstance(lapse, np.ndarray) or lapse):
            return Chances(logs, None)
        total = np.log((1 - lapse) * np.exp(logs.values) + lapse * lapse_chances)
        if total.min() < _NEAR_UNDERFLOW:  # otherwise the plain sum serves, and is three times as quick
            total = np.logaddexp(np.log1p(-lapse) + logs.values, np.log(lapse * lapse_chances))
        if not (len(logs.derivatives) or self.wants_lapse):
            return Chances(Logs(total, logs.derivatives), None)
        share = np.exp(logs.values - total)
        by_lapse = np.exp(np.log(lapse_chances) - total) - share if self.wants_lapse else None
        return Chances(Logs(total, (1 - lapse) * share * logs.derivatives), by_lapse)

    def _responses(self, chosen: Indices | None, trials: Trials) -> _Query:
        """The density of a response: that of the exit, or its mass over the range of delays."""
        low, high = values_of((self.low, self.high), chosen)
        t0, is_timed = self.experiment.t0, self.request.is_timed
        negligible = self._negligible(self.experiment.lapse_density)
        middle = low if self.low is self.high else (low + high) / 2
        points = Events(Density, chosen, trials.times - (t0 + middle), trials.sides, None, negligible)

        def at_points(found: list[Logs]) -> Logs:
            if is_timed:
                # The exit time is t - (low + high)/2.
                found[0].derivatives[-2:] = -0.5 * found[0].derivatives[-2]
            return found[0]

        if self.low is self.high:
            return _Query([points], at_points)
        widths = high - low + np.zeros(len(trials.times))
        is_wide = widths > _POINT_RANGE * np.abs(points.time)
        narrow, wide = np.flatnonzero(~is_wide), np.flatnonzero(is_wide)
        middles, widths = points.take(wide), widths[wide]
        ranges = middles._replace(
            kind=Mass,
            time=middles.time + widths / 2,
            since=middles.time - widths / 2,
            negligible=negligible * widths.min() if len(wide) else 0.0,
        )

        def finish(found: list[Logs]) -> Logs:
            logs, (masses, derivatives) = blank_logs(self.request, len(trials.times)), found[1]
            if is_timed:
                # The exit is between t - high and t - low, and its probability is divided by high - low.
                derivatives[-2:] = np.array([1 / widths, -1 / widths]) - derivatives[-2:]
            logs.put(narrow, at_points(found))
            logs.put(wide, Logs(masses - np.log(widths), derivatives))
            return logs

        return _Query([points.take(narrow), ranges], finish)

    def _groups(self, chosen: Indices, start: PerTrial) -> Indices:
        """A number for each chosen trial, shared by those with the same parameters, delay and `start`."""
        rows = self.request.rows
        keys = [
            *values_of([*(self.request.values if rows is None else [rows]), self.low, self.high], chosen),
            start,
        ]
        columns = [key for key in keys if isinstance(key, np.ndarray)]
        if rows is not None and len(columns) == 1 and len(chosen) == self.count:
            return rows
        return row_numbers(columns, len(chosen))

    def _between(self, chosen: Indices, start: PerTrial, end: float, effort: _Effort) -> _Query:
        """The probability of a response after `start` and by `end`; if that is inf, of none by `start`.

        It is computed once for each group of like trials, and averaged over a range of delays by Gauss's
        rule.
        """
        experiment, request, rules = self.experiment, self.request, effort.rules
        groups = self._groups(chosen, start)
        firsts = one_of_each(groups)
        event_trials, zero = chosen[firsts], np.zeros(len(firsts))
        low, high = values_of((self.low, self.high), event_trials)
        is_range = self.low is not self.high
        starts = values_of([start], firsts)[0] + zero
        nodes = weights = np.ones((1, 1))  # [node, group]
        if is_range:
            nodes, weights = _split_rules(rules, (starts - experiment.t0 - low) / (high - low + zero))
        origins = (experiment.t0 + low + zero + nodes * (high - low)).ravel()
        since = np.tile(starts, len(nodes)) - origins
        event_trials, negligible = (
            np.tile(event_trials, len(nodes)),
            self._negligible(self._lapses_between(start, end)),
        )
        is_sum = is_range or (experiment.unseen is not None if end == math.inf else len(experiment.seen) > 1)
        ignored = max(negligible, effort.least_sum * is_sum)

        def mass(side: int, since: Array, until: Array) -> Events:
            return Events(Mass, event_trials, until, np.full(len(until), side), since, ignored)

        if end < math.inf:
            batches = [mass(side, since, end - origins) for side in experiment.seen]
        else:
            batches = [Events(Survival, event_trials, since, None, None, ignored)]
            if experiment.unseen is not None:
                batches.append(mass(experiment.unseen, np.zeros(len(since)), since))

        def finish(found: list[Logs]) -> Logs:
            values, derivatives = mixed_logs(found)
            values, derivatives = (
                values.reshape(len(nodes), -1),
                derivatives.reshape(len(derivatives), len(nodes), len(zero)),
            )
            if request.is_timed:
                # Both ends of the interval move back with the delay, which is (1 - node) low + node high.
                derivatives[-2:] = -(derivatives[-2] + derivatives[-1]) * np.array([1 - nodes, nodes])
            terms = [
                Logs(at_node + np.log(weight), derivatives[:, k])
                for k, (at_node, weight) in enumerate(zip(values, weights))
            ]
            average = mixed_logs(terms[: 2 * rules[0]])
            if ignored > negligible and average.values.min() < math.log(ignored):
                raise _Retry(effort._replace(least_sum=0.0))
            if is_range:
                self._check_delay_rule(average, mixed_logs(terms[2 * rules[0] :]), negligible, effort)
            return Logs(average.values[groups], average.derivatives[:, groups])

        return _Query(batches, finish)

    def _check_delay_rule(self, fine: Logs, coarse: Logs, negligible: float, effort: _Effort) -> None:
        """Asks for the next pair of rules if these two disagree, and refuses if there is none."""
        first, second = (np.logaddexp(logs.values, np.log(negligible)) for logs in (fine, coarse))
        finer = _DELAY_RULES[_DELAY_RULES.index(effort.rules) + 1 :]
        if (np.abs(first - second) > (100 * self.request.tol if finer else LOG_TOLERANCE)).any():
            if finer:
                raise _Retry(effort._replace(rules=finer[0]))
            raise AccuracyError(
                "the chance of a window or of no response jumps within the range of delays. Use one delay."
            )
