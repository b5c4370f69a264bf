"""The route for trials that differ only in a drift: one solve, and Girsanov's factor for each of them.

The factor, which also averages a normal drift, multiplies the solve's error with the density. An event is
kept if that leaves it accurate, and the others get a solve nearer to their own drifts.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.batch._density import Density
from symgen.runtime.batch._events import Events, Logs, Request, blank_logs, values_of, varying_columns
from symgen.runtime.batch._formulas import Conditional
from symgen.runtime.batch._reading import LawReader
from symgen.runtime.batch._rows import on_all_cores, row_numbers, split_by_number
from symgen.runtime.derived._girsanov import drift_pull, log_girsanov, log_girsanov_partials
from symgen.runtime.numerics._differences import backward_derivatives, backward_times, formula_derivatives
from symgen.runtime.numerics._polynomials import gauss_rule
from symgen.runtime.numerics._quadrature import gauss_error
from symgen.runtime.numerics._types import Array, Indices
from symgen.runtime.problem._breakpoints import JUST_AFTER_START

_MOST_MAGNIFIED = 10.0  # times tol: what the factor may make of the solve's error
_FEWEST_PER_SOLVE = 8  # events; fewer are better served by interpolation across solves, or by stages
_MOST_REFERENCES = 12  # solves for one group: about what interpolation would need
_MASS_ORDERS = (6, 20)  # Gauss nodes on each piece of the law; the second for what the first leaves
_MOST_PIECES_PER_MASS = 3  # on average; wider masses are quicker to interpolate
_SPARE_PIECES = 1000  # beyond that average: so few cost little


class _Reference(NamedTuple):
    values: list
    normal: list  # the random effects' values
    reader: LawReader


class _TiltedGroup:
    """Events whose trials share all but the tilting parameters."""

    def __init__(self, request: Request, conditional: Conditional, trial: int, horizon: float) -> None:
        self._request, self._conditional, self._horizon = request, conditional, horizon
        assert conditional.tilt is not None
        self._tilt, self._row = conditional.tilt, values_of(request.values, trial)
        self._solved = [k for k in request.wanted if k not in self._tilt.parameters]

    def _values(self, events: Events) -> list:
        tilting = [k for k in self._tilt.parameters if k < len(self._request.engine.geometry.parameters)]
        varying = dict(zip(tilting, values_of([self._request.values[k] for k in tilting], events.trials)))
        return [varying.get(k, shared) for k, shared in enumerate(self._row)]

    def likeliest(self, events: Events) -> Array:
        """[the drift, then each normal effect; event]: the likeliest realisation, given each event."""
        values, conditional, zero = self._values(events), self._conditional, np.zeros(len(events.time))
        drift, deviations = conditional.drift(values) + zero, conditional.deviations(values)
        if not deviations:
            return drift[None]
        height, clock = self._tilt.path(events.time, events.sides, conditional.arguments(self._row))
        variance = sum(deviation * deviation for deviation in deviations)
        pull = drift_pull(height, clock, drift - conditional.drift(self._row), variance)
        return np.array([drift + variance * pull, *(deviation * pull for deviation in deviations)])

    def reference(self, trial: int, normal: Array) -> _Reference:
        request, values = self._request, values_of(self._request.values, trial)
        arguments = self._conditional.arguments(values, list(normal))
        inner = Request(self._conditional.engine, arguments, request.tol, self._solved, request.is_timed)
        return _Reference(values, list(normal), LawReader(inner, arguments, self._horizon))

    def _factor(self, reference: _Reference, events: Events) -> Logs:
        """The logarithm of Girsanov's factor at density events."""
        request, conditional, values = self._request, self._conditional, self._values(events)
        base, arguments = (
            conditional.drift(reference.values, reference.normal),
            conditional.arguments(*reference[:2]),
        )
        change, variance = conditional.drift(values) - base, conditional.variance(values)
        height, clock = self._tilt.path(events.time, events.sides, arguments)
        logs = log_girsanov(height, clock, change, variance if conditional.normal else None)
        derivatives = np.zeros((request.derivative_count, len(logs)))
        if not len(derivatives):
            return Logs(logs, derivatives)
        partials = log_girsanov_partials(height, clock, change, variance)

        def formulas(index: int, moved: list) -> Sequence[Any]:
            if index not in self._solved:
                return conditional.drift(moved), conditional.variance(moved)
            row = [*reference.values[:index], moved[index], *reference.values[index + 1 :]]
            path = self._tilt.path(events.time, events.sides, conditional.arguments(row, reference.normal))
            return (
                conditional.drift(moved) - conditional.drift(row, reference.normal),
                conditional.variance(moved),
                *path,
            )

        for row, index in zip(derivatives, request.wanted):
            changes = formula_derivatives(partial(formulas, index), values, index)
            row += sum(by * term for by, term in zip(partials, changes))
        if request.is_timed:
            times = backward_times(events.time)
            path = self._tilt.path(times, events.sides, arguments)
            derivatives[-2] = sum(
                by * backward_derivatives(times, term + 0 * times) for by, term in zip(partials[2:], path)
            )
        return Logs(logs, derivatives)

    def _tilted(self, factor: Logs, solved: Logs) -> Logs:
        rows = [self._request.wanted.index(k) for k in self._solved] + [-2, -1] * self._request.is_timed
        factor.derivatives[rows] += solved.derivatives
        return Logs(factor.values + solved.values, factor.derivatives)

    def densities(self, reference: _Reference, events: Events) -> Logs:
        reader, request, factor = reference.reader, self._request, self._factor(reference, events)
        solved, noise = reader.direct_logs(events), reader.noise(events)
        is_mild = factor.values <= np.log(_MOST_MAGNIFIED * request.tol / reader.error)
        if len(low := np.flatnonzero(is_mild & (solved.values <= np.log(reader.noise_floor(events))))):
            scaled = events.negligible * np.exp(-factor.values[low].max())
            solved.put(low, reader.logs(events.take(low)._replace(negligible=scaled)))
        logs = self._tilted(factor, solved)
        logs.values[~(is_mild | (solved.values >= np.log(noise / request.allowed)))] = np.nan
        return logs

    def masses(self, reference: _Reference, events: Events) -> Logs:
        logs = self._masses_by(reference, events, _MASS_ORDERS[0])
        if len(left := np.flatnonzero(np.isnan(logs.values))):
            logs.put(left, self._masses_by(reference, events.take(left), _MASS_ORDERS[1]))
        return logs

    def _masses_by(self, reference: _Reference, events: Events, order: int) -> Logs:
        """By a Gauss rule on each of the law's pieces."""
        assert events.since is not None
        reader, request, count = reference.reader, self._request, len(events.time)
        edges, logs = reader.smooth_edges(), blank_logs(request, count)
        if edges is None:
            return logs
        first = edges[1:-1].searchsorted(events.since, "right")
        cells = edges[1:-1].searchsorted(events.time) - first + 1
        if cells.sum() > _MOST_PIECES_PER_MASS * count + _SPARE_PIECES:
            return logs
        owners, heads = np.repeat(np.arange(count), cells), np.cumsum(cells) - cells
        piece = (first - heads)[owners] + np.arange(len(owners))
        low, high = (
            np.maximum(edges[piece], events.since[owners]),
            np.minimum(edges[piece + 1], events.time[owners]),
        )
        nodes, weights = (column[:, None] for column in gauss_rule(order))
        points = events.take(np.tile(owners, order))._replace(
            kind=Density, time=(low + nodes * (high - low)).ravel(), since=None
        )
        factor = self._factor(reference, points)
        values, derivatives = self._tilted(factor, reader.direct_logs(points))

        def terms(logs: Array) -> Array:
            return np.exp(logs).reshape(order, -1) * weights * (high - low)

        def total(cell_sums: Array) -> Array:
            return np.add.reduceat(cell_sums, heads, axis=-1)

        parts, magnified = terms(values), total(terms(factor.values).sum(axis=0))
        sums = parts.sum(axis=0)
        mass, residual = total(sums), total(sums * np.minimum(gauss_error(parts / (sums + 1e-300)), 1.0))
        size, noise = mass + events.negligible, reader.noise(points) * magnified
        is_mild = magnified * reader.error <= _MOST_MAGNIFIED * request.tol * (events.time - events.since)
        is_mild &= size > reader.noise_floor(points) * magnified
        is_kept = (mass > 1e-290) & (residual <= request.allowed * size + noise)
        is_kept &= is_mild | (noise <= request.allowed * size)
        logs = Logs(
            np.log(mass),
            total((derivatives.reshape(len(derivatives), *parts.shape) * parts).sum(axis=1)) / mass,
        )
        for row, times in ((-2, events.time), (-1, events.since)) if request.is_timed else ():
            ends = events._replace(kind=Density, time=np.maximum(times, JUST_AFTER_START), since=None)
            density = np.exp(self._factor(reference, ends).values + reader.direct_logs(ends).values)
            logs.derivatives[row] = np.where(times > 0, density / mass, 0.0) * (1 if row == -2 else -1)
        return Logs(np.where(is_kept, logs.values, np.nan), logs.derivatives)


def _fill_tilted(
    request: Request, conditional: Conditional, batches: Sequence[Events], answers: list[Logs]
) -> None:
    """Solves at the median of the events' likeliest drifts. The events left over are split there, in turn."""
    owners = np.concatenate([events.owners() for events in batches])
    group = _TiltedGroup(request, conditional, int(owners[0]), max(events.time.max() for events in batches))
    likeliest = np.hstack([group.likeliest(events) for events in batches])
    cuts, queue = np.cumsum([0, *(len(events.time) for events in batches)]), [np.arange(len(owners))]
    for _ in range(_MOST_REFERENCES if np.isfinite(likeliest).all() else 0):
        left = queue.pop(0)
        middle = left[np.argpartition(likeliest[0, left], len(left) // 2)[len(left) // 2]]
        reference, failed = group.reference(int(owners[middle]), likeliest[1:, middle]), []
        for events, logs, first, last in zip(batches, answers, cuts, cuts[1:]):
            if len(chosen := left[left.searchsorted(first) : left.searchsorted(last)] - first):
                is_whole = len(chosen) == len(events.time)
                read = group.densities if events.since is None else group.masses
                found = read(reference, events if is_whole else events.take(chosen))
                found.values[~np.isfinite(found.derivatives).all(axis=0)] = np.nan
                logs.put(slice(None) if is_whole else chosen, found)
                is_open = np.isnan(found.values)
                # If every mass failed, the drift is not the cause, and another solve would not help.
                failed.append(first + chosen[is_open & (events.since is None or not is_open.all())])
        left = np.concatenate(failed)
        offsets = likeliest[0, left] - likeliest[0, middle]
        if not (queue := queue + [half for half in (left[offsets < 0], left[offsets > 0]) if len(half)]):
            return


def _tilted_groups(
    request: Request, conditional: Conditional, batches: Sequence[Events]
) -> list[dict[int, Indices]]:
    """The events that can share a solve. Empty where the tilt saves no solves."""
    assert conditional.tilt is not None
    tilting, count = conditional.tilt.parameters, len(request.engine.geometry.parameters)
    fixed = varying_columns(
        [value for k, value in enumerate(request.values) if k >= count or k not in tilting]
    )
    if not conditional.normal and len(fixed) == len(varying_columns(request.values)):
        return []
    numbers = row_numbers(fixed, len(fixed[0])) if fixed else None
    count = 1 if numbers is None else numbers.max() + 1
    if not conditional.normal and count > max(
        1, sum(len(events.time) for events in batches) / _FEWEST_PER_SOLVE
    ):
        return []
    return split_by_number(batches, numbers)


def tilted_logs(request: Request, conditional: Conditional, batches: Sequence[Events]) -> list[Logs | None]:
    """For densities and masses from a fixed start."""
    exits = [k for k, events in enumerate(batches) if events.sides is not None]
    groups = _tilted_groups(request, conditional, [batches[k] for k in exits]) if exits else []
    answers = {k: blank_logs(request, len(batches[k].time)) for k in exits if groups}

    def answer(group: dict[int, Indices]) -> None:
        chosen, is_all = {exits[k]: places for k, places in group.items()}, len(groups) == 1
        parts = [batches[k] if is_all else batches[k].take(places) for k, places in chosen.items()]
        found = [answers[k] if is_all else blank_logs(request, len(places)) for k, places in chosen.items()]
        with suppress(ModelError, AccuracyError):  # the last route names any fault
            _fill_tilted(request, conditional, parts, found)
        for (k, places), logs in zip(chosen.items(), () if is_all else found):
            answers[k].put(places, logs)

    on_all_cores(request, answer, groups)
    return [answers.get(k) for k in range(len(batches))]


def by_tilt(request: Request, batches: Sequence[Events]) -> Sequence[Logs | None]:
    conditional = Conditional.of(request.engine)
    if (
        conditional is None
        or conditional.tilt is None
        or conditional.uniform
        or conditional.engine.geometry.random_start
    ):
        return [None] * len(batches)
    return tilted_logs(request, conditional, batches)
