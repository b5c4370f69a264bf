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
from symgen.runtime.closed._form import clock_time
from symgen.runtime.results._pieces import Array, Indices, gauss_rule
from symgen.runtime.trials._averages import gauss_miss
from symgen.runtime.trials._events import (
    EventKind,
    Events,
    Logs,
    Request,
    blank_logs,
    values_of,
    varying_columns,
)
from symgen.runtime.trials._formulas import OneDraw, formula_slopes
from symgen.runtime.trials._reading import LawReader
from symgen.runtime.trials._rows import on_all_cores, row_numbers, split_by_number
from symgen.runtime.trials._sampler import backward_slopes, backward_times

_MOST_MAGNIFIED = 10.0  # times tol: what the factor may make of the solve's error
_FEWEST_PER_SOLVE = 8  # events; fewer are better served by interpolation across solves, or by stages
_MOST_REFERENCES = 12  # about what interpolation needs
_MASS_ORDERS = (6, 20)  # on each piece of the law
_MOST_PIECES_PER_MASS = 3  # on average; wider ones are quicker to interpolate


class _Reference(NamedTuple):
    values: list
    normal: list  # the random names' values
    reader: LawReader


class _TiltedGroup:
    """Events whose trials share all but the tilting parameters."""

    def __init__(self, request: Request, draw: OneDraw, trial: int, horizon: float) -> None:
        self._request, self._draw, self._horizon = request, draw, horizon
        self._tilt, self._row = draw.solver.tilt, values_of(request.values, trial)
        self._solved = [k for k in request.wanted if k not in self._tilt.parameters]

    def _values(self, events: Events) -> list:
        own = [k for k in self._tilt.parameters if k < self._draw.first]
        varying = dict(zip(own, values_of([self._request.values[k] for k in own], events.trials)))
        return [varying.get(k, shared) for k, shared in enumerate(self._row)]

    def _path(self, arguments: list, times: Array, sides: Any) -> tuple[Array, Array]:
        """The height of each event's boundary for W, and the clock."""
        heights = self._tilt.terms(times, *arguments)[1:]
        height = heights[0] if len(heights) == 1 else np.where(sides, heights[1], heights[0])
        return height, clock_time(self._tilt.clock(times, *arguments)[0])

    def likeliest(self, events: Events) -> Array:
        """[the drift, then each normal name; event]: the draw that explains each event best."""
        values, draw, zero = self._values(events), self._draw, np.zeros(len(events.time))
        drift, deviations = draw.drift(values) + zero, draw.deviations(values)
        if not deviations:
            return drift[None]
        height, time = self._path(draw.arguments(self._row), events.time, events.sides)
        variance = sum(own * own for own in deviations)
        pull = (height - (drift - draw.drift(self._row)) * time) / (1 + variance * time)
        return np.array([drift + variance * pull, *(own * pull for own in deviations)])

    def reference(self, trial: int, normal: Array) -> _Reference:
        request, values = self._request, values_of(self._request.values, trial)
        arguments = self._draw.arguments(values, list(normal))
        inner = Request(self._draw.solver, arguments, request.tol, self._solved, request.is_timed)
        return _Reference(values, list(normal), LawReader(inner, arguments, self._horizon))

    def _factor(self, reference: _Reference, events: Events) -> Logs:
        """The logarithm of Girsanov's factor at density events."""
        request, draw, values = self._request, self._draw, self._values(events)
        base, arguments = draw.drift(reference.values, reference.normal), draw.arguments(*reference[:2])
        change, variance = draw.drift(values) - base, draw.variance(values)
        height, time = self._path(arguments, events.time, events.sides)
        logs, widening = change * (height - 0.5 * change * time), 1.0
        if draw.normal:
            widening = 1 + variance * time
            logs = (logs + 0.5 * variance * height * height) / widening - 0.5 * np.log(widening)
        slopes = np.zeros((request.slope_count, len(logs)))
        if not len(slopes):
            return Logs(logs, slopes)
        by_change, by_height = (height - change * time) / widening, (change + variance * height) / widening
        partials = [by_change, 0.5 * (by_change**2 - time / widening)]
        partials += [by_height, -0.5 * (by_height**2 + variance / widening)]

        def formulas(index: int, moved: list) -> Sequence[Any]:
            if index not in self._solved:
                return draw.drift(moved), draw.variance(moved)
            row = [*reference.values[:index], moved[index], *reference.values[index + 1 :]]
            path = self._path(draw.arguments(row, reference.normal), events.time, events.sides)
            return draw.drift(moved) - draw.drift(row, reference.normal), draw.variance(moved), *path

        for row, index in zip(slopes, request.wanted):
            changes = formula_slopes(partial(formulas, index), values, index)
            row += sum(by * own for by, own in zip(partials, changes))
        if request.is_timed:
            times = backward_times(events.time)
            path = self._path(arguments, times, events.sides)
            slopes[-2] = sum(
                by * backward_slopes(times, own + 0 * times) for by, own in zip(partials[2:], path)
            )
        return Logs(logs, slopes)

    def _tilted(self, factor: Logs, solved: Logs) -> Logs:
        rows = [self._request.wanted.index(k) for k in self._solved] + [-2, -1] * self._request.is_timed
        factor.slopes[rows] += solved.slopes
        return Logs(factor.values + solved.values, factor.slopes)

    def densities(self, reference: _Reference, events: Events) -> Logs:
        reader, request, factor = reference.reader, self._request, self._factor(reference, events)
        solved, noise = reader.rough_logs(events), reader.noise(events)
        is_mild = factor.values <= np.log(_MOST_MAGNIFIED * request.tol / reader.error)
        if len(faint := np.flatnonzero(is_mild & (solved.values <= np.log(reader.least_sound(events))))):
            scaled = events.negligible * np.exp(-factor.values[faint].max())
            solved.put(faint, reader.logs(events.take(faint)._replace(negligible=scaled)))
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
        if cells.sum() > _MOST_PIECES_PER_MASS * count + 1000:
            return logs
        owners, heads = np.repeat(np.arange(count), cells), np.cumsum(cells) - cells
        piece = (first - heads)[owners] + np.arange(len(owners))
        low, high = (
            np.maximum(edges[piece], events.since[owners]),
            np.minimum(edges[piece + 1], events.time[owners]),
        )
        nodes, weights = (own[:, None] for own in gauss_rule(order))
        points = events.take(np.tile(owners, order))._replace(
            kind=EventKind.DENSITY, time=(low + nodes * (high - low)).ravel(), since=None
        )
        factor = self._factor(reference, points)
        values, slopes = self._tilted(factor, reader.rough_logs(points))

        def terms(logs: Array) -> Array:
            return np.exp(logs).reshape(order, -1) * weights * (high - low)

        def total(cell_sums: Array) -> Array:
            return np.add.reduceat(cell_sums, heads, axis=-1)

        parts, magnified = terms(values), total(terms(factor.values).sum(axis=0))
        sums = parts.sum(axis=0)
        mass, miss = total(sums), total(sums * np.minimum(gauss_miss(parts / (sums + 1e-300)), 1.0))
        size, noise = mass + events.negligible, reader.noise(points) * magnified
        is_mild = magnified * reader.error <= _MOST_MAGNIFIED * request.tol * (events.time - events.since)
        is_mild &= size > reader.least_sound(points) * magnified
        is_kept = (mass > 1e-290) & (miss <= request.allowed * size + noise)
        is_kept &= is_mild | (noise <= request.allowed * size)
        logs = Logs(
            np.log(mass), total((slopes.reshape(len(slopes), *parts.shape) * parts).sum(axis=1)) / mass
        )
        for row, times in ((-2, events.time), (-1, events.since)) if request.is_timed else ():
            ends = events._replace(kind=EventKind.DENSITY, time=np.maximum(times, 1e-300), since=None)
            density = np.exp(self._factor(reference, ends).values + reader.rough_logs(ends).values)
            logs.slopes[row] = np.where(times > 0, density / mass, 0.0) * (1 if row == -2 else -1)
        return Logs(np.where(is_kept, logs.values, np.nan), logs.slopes)


def _fill_tilted(request: Request, draw: OneDraw, batches: Sequence[Events], answers: list[Logs]) -> None:
    """Each solve is at the middle of the drifts that are left, and halves those that it cannot serve."""
    owners = np.concatenate([events.owners() for events in batches])
    group = _TiltedGroup(request, draw, int(owners[0]), max(events.time.max() for events in batches))
    wishes = np.hstack([group.likeliest(events) for events in batches])
    cuts, queue = np.cumsum([0, *(len(events.time) for events in batches)]), [np.arange(len(owners))]
    for _ in range(_MOST_REFERENCES if np.isfinite(wishes).all() else 0):
        left = queue.pop(0)
        middle = left[np.argpartition(wishes[0, left], len(left) // 2)[len(left) // 2]]
        reference, failed = group.reference(int(owners[middle]), wishes[1:, middle]), []
        for events, logs, first, last in zip(batches, answers, cuts, cuts[1:]):
            if len(own := left[left.searchsorted(first) : left.searchsorted(last)] - first):
                is_whole = len(own) == len(events.time)
                read = group.densities if events.since is None else group.masses
                found = read(reference, events if is_whole else events.take(own))
                found.values[~np.isfinite(found.slopes).all(axis=0)] = np.nan
                logs.put(slice(None) if is_whole else own, found)
                is_open = np.isnan(found.values)
                # Where no mass was found, the drift is not what stands in the way.
                failed.append(first + own[is_open & (events.since is None or not is_open.all())])
        left = np.concatenate(failed)
        offsets = wishes[0, left] - wishes[0, middle]
        if not (queue := queue + [own for own in (left[offsets < 0], left[offsets > 0]) if len(own)]):
            return


def _tilted_groups(request: Request, draw: OneDraw, batches: Sequence[Events]) -> list[dict[int, Indices]]:
    """None at all where the tilt saves no solves."""
    tilting = draw.solver.tilt.parameters
    fixed = varying_columns(
        [own for k, own in enumerate(request.values) if k >= draw.first or k not in tilting]
    )
    if not draw.normal and len(fixed) == len(varying_columns(request.values)):
        return []
    numbers = row_numbers(fixed, len(fixed[0])) if fixed else None
    count = 1 if numbers is None else numbers.max() + 1
    if not draw.normal and count > max(1, sum(len(events.time) for events in batches) / _FEWEST_PER_SOLVE):
        return []
    return split_by_number(batches, numbers)


def tilted_logs(request: Request, draw: OneDraw, batches: Sequence[Events]) -> list[Logs | None]:
    """For densities and masses from a start that is a point."""
    exits = [k for k, events in enumerate(batches) if events.sides is not None]
    groups = _tilted_groups(request, draw, [batches[k] for k in exits]) if exits else []
    answers = {k: blank_logs(request, len(batches[k].time)) for k in exits if groups}

    def answer(group: dict[int, Indices]) -> None:
        chosen, is_all = {exits[k]: places for k, places in group.items()}, len(groups) == 1
        parts = [batches[k] if is_all else batches[k].take(places) for k, places in chosen.items()]
        found = [answers[k] if is_all else blank_logs(request, len(own)) for k, own in chosen.items()]
        # A formula with cases in a parameter takes one value at a time; the last route names any fault.
        with suppress(ModelError, AccuracyError, TypeError, ValueError):
            _fill_tilted(request, draw, parts, found)
        for (k, places), logs in zip(chosen.items(), () if is_all else found):
            answers[k].put(places, logs)

    on_all_cores(request, answer, groups)
    return [answers.get(k) for k in range(len(batches))]


def by_tilt(request: Request, batches: Sequence[Events]) -> Sequence[Logs | None]:
    draw = OneDraw.of(request.solver)
    if draw is None or draw.solver.tilt is None or draw.uniform or draw.solver.geometry.random_start:
        return [None] * len(batches)
    return tilted_logs(request, draw, batches)
