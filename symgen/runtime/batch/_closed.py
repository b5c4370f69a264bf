"""The route for a closed form, which needs no solve.

A normal drift is averaged exactly. A random start or a uniform effect, and the time in a mass, take Gauss rules
whose orders rise for each event until its error is small enough. Every term is positive, so that error is
relative.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from symgen.runtime.batch._closed_terms import closed_logs, closed_partials
from symgen.runtime.batch._density import Density
from symgen.runtime.batch._events import Events, Logs, Request, blank_logs, mixed_logs, runs_of, values_of
from symgen.runtime.batch._formulas import Conditional, model_is_valid
from symgen.runtime.batch._span import LogSpan
from symgen.runtime.numerics._differences import formula_derivatives
from symgen.runtime.numerics._polynomials import gauss_rule
from symgen.runtime.numerics._quadrature import gauss_error
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._geometry import LEAST_DISTANCE
from symgen.runtime.problem._structure import ClosedForm, clock_time

_TIME_ORDERS, _START_ORDERS = (5, 8, 14, 22, 32, 64, 128), (7, 10, 16, 32, 64)
_SPANS_BY_ORDER = (0.3, 1.0, 2.0, 3.5)  # in log V: over more, the first orders are not worth trying
_TERMS_AT_ONCE, _CLOSED_EVENTS_AT_ONCE = 60_000, 8192  # these keep the arrays in the processor's cache
_LONGEST_LOG_TIME = 300.0  # beyond it, the clock's square overflows
_NEAR_A_MEETING = 1e-4  # of tol: the density is not analytic there, and its coefficients fall more slowly
_LINE_PROBES = np.linspace(0.0, 1.0, 1025)[:, None]


class _Answer(NamedTuple):
    logs: Logs
    is_unresolved: Array  # [in time, in the start; event]


def _hides_a_layer(lines: Array, first_node: Array) -> Array:
    """Against a drift m, a boundary stops the paths that start within about 1/(2 m) of it."""
    distances, speeds = lines[:-1:2, [0, -1]], np.abs(lines[1::2, [0, -1]]).max(axis=1)
    unseen = first_node * np.abs(distances[:, 1] - distances[:, 0])
    rates = 2 * (speeds + np.sqrt(lines[-1, 0]))
    return ((rates * unseen > 2) & (rates * (distances.min(axis=1) - 2 * unseen) < 30)).any(axis=0)


class _ClosedTrials:
    def __init__(self, request: Request, conditional: Conditional, form: ClosedForm) -> None:
        self._request, self._conditional = request, conditional
        self._geometry, self._form = conditional.engine.geometry, form
        assert form.line_derivatives is not None
        self._line_derivatives = form.line_derivatives
        self._loops = conditional.engine.loops
        self._is_averaged = bool(conditional.uniform) or self._geometry.random_start is not None

    def _averaged(self, values: Sequence[Any], nodes: Any) -> tuple[Any, Any, Any]:
        """At each node of the start: the drift's variance, the start's rise in Z, and its density."""
        variance, geometry = self._conditional.variance(values, nodes), self._geometry
        if geometry.random_start is None:
            return variance, 0.0, 1.0
        arguments = self._conditional.arguments(values)
        low, high = geometry.start(*arguments)
        density, rise = geometry.random_start(
            low + np.where(high > low, high - low, np.nan) * nodes, *arguments
        )
        return variance, rise, density

    def _lines(self, values: Sequence[Any], nodes: Any, count: int) -> tuple[Array, Any]:
        """[quantity, node, event], and the start's density."""
        variance, rise, density = self._averaged(values, nodes)
        lines = np.empty((2 * len(self._geometry.sides) + 1, np.size(nodes), count))
        given = self._form.lines(*self._conditional.arguments(values, (), nodes))
        for k, (side, (distance, away)) in enumerate(zip(self._geometry.sides, given)):
            lines[2 * k], lines[2 * k + 1] = distance + rise if side == "lower" else distance - rise, away
        lines[-1] = variance
        return lines, density

    def _is_plain_in_the_name(self, values: Sequence[Any], count: int) -> Any:
        """Whether a uniform effect only moves the lines, in proportion, so that nothing hides between nodes."""

        def is_linear(values: Sequence[Any], nodes: Array, count: int) -> Array:
            lines = self._lines(values, nodes, count)[0]
            residuals = lines - lines[:, :1] - nodes * (lines[:, -1:] - lines[:, :1])
            return (np.abs(residuals) <= 1e-14 * np.abs(lines).max(axis=(0, 1))).all(axis=(0, 1))

        clock = self._form.clock(
            np.float64(1.0), *self._conditional.arguments(values_of(values, 0), (), _LINE_PROBES)
        )
        if any(map(np.ndim, clock)) or not is_linear(values_of(values, 0), _LINE_PROBES, 1)[0]:
            return False
        return is_linear(values, _LINE_PROBES[::256], count)

    def _is_reliable(self, values: Sequence[Any], events: Events, lines: Array) -> Array:
        """Whether the model stands. `lines` are those at the ends of the start's range."""
        geometry, arguments = self._geometry, self._conditional.arguments(values)
        distances, speeds = lines[:-1:2], lines[1::2]
        # A strong drift makes the gap a small difference of large terms.
        is_reliable = (distances > LEAST_DISTANCE) & (
            np.abs(distances * speeds) < (self._request.tol / 4e-15) ** 2
        )
        is_reliable = is_reliable.all(axis=(0, 1))
        is_reliable &= model_is_valid(geometry, arguments, (np.float64(1e-300), events.time))
        return (
            is_reliable & self._is_plain_in_the_name(values, len(is_reliable))
            if self._conditional.uniform
            else is_reliable
        )

    def _by_rules(self, values: list, events: Events, span: LogSpan | None, orders: Sequence[int]) -> _Answer:
        assert events.sides is not None
        count, is_upper, tol = len(events.time), events.sides > 0, self._request.tol
        (places, weights), (nodes, chances) = (
            (own[:, None] for own in gauss_rule(order)) for order in orders
        )
        starts: Any = nodes if self._is_averaged else 0.5
        lines, density = self._lines(values, starts, count)
        if span is None:
            log_times, log_growth, noise = self._form.clock(events.time, *self._conditional.arguments(values))
            log_times, scale = log_times[None], np.log(noise) - 2 * log_growth - log_times
        else:
            log_times, scale = span.first + places * (span.last - span.first), np.log(span.last - span.first)
        times = clock_time(log_times)
        logs = closed_logs(times, is_upper, lines, self._loops)
        total, is_unresolved, shares = logs[0, 0], np.zeros((2, count), bool), None
        if logs.size > count:
            top, chances = logs.max(axis=(0, 1)), chances * np.where(density >= 0, density, np.nan)
            chances = chances / chances.sum(axis=0)
            shares = np.exp(logs - top) * (weights[:, None] * chances)
            sums = shares.sum(axis=(0, 1))
            shares /= sums
            total = np.where(top == -np.inf, top, top + np.log(sums))
            if span is not None:
                by_time = shares.sum(axis=1)
                is_unresolved[0] = gauss_error(by_time) > tol * np.where(
                    span.meeting < np.inf, _NEAR_A_MEETING, 0.1
                )
                is_unresolved[0] |= span.hides_the_meeting(times[-1]) & (by_time[-1] > 1e-3 * tol)
            if np.ndim(density) == 2:  # the user's own, which need not be analytic
                residual = gauss_error(shares.sum(axis=0), False) + gauss_error(chances, False)
                is_unresolved[1] = residual > self._request.allowed
            elif self._is_averaged:
                is_unresolved[1] = gauss_error(shares.sum(axis=0)) > tol
            if self._is_averaged:
                is_unresolved[1] |= _hides_a_layer(lines, nodes[0])
        found = Logs(total + scale, np.zeros((self._request.derivative_count, count)))
        found.values[log_times[-1] > _LONGEST_LOG_TIME] = np.nan
        if len(found.derivatives):
            partials, by_density = closed_partials(times, is_upper, lines, self._loops), None
            if shares is not None:
                partials = np.where(shares > 0, partials * shares, 0.0)
                by_density = (shares.sum(axis=0) - chances) / density
            ends: list[tuple] = (
                [(events.time, partials[-1].sum(axis=(0, 1)) - 1, -2.0, 1 / noise)]
                if span is None
                else span.end_derivatives(events, places, partials[-1].sum(axis=1))
            )
            self._chain(found.derivatives, values, starts, partials[:-1].sum(axis=1), by_density, ends)
            found.derivatives[:, total == -np.inf] = 0.0
            found.values[~np.isfinite(found.derivatives).all(axis=0)] = np.nan
        return _Answer(found, is_unresolved)

    def _chain(
        self,
        derivatives: Array,
        values: list,
        nodes: Any,
        by_lines: Array,
        by_density: Any,
        ends: list[tuple],
    ) -> None:
        """Adds to `derivatives`. `ends` has a time, and then the derivatives in the clock's quantities there."""
        request, sides = self._request, self._geometry.sides
        arguments = self._conditional.arguments(values, (), nodes)
        tables = [self._line_derivatives(time, *arguments) for time, *_ in ends]
        totals = by_lines.sum(axis=1)

        def add(row: Array, partials: Sequence[Any], changes: Sequence[Any], by_node: Any = ()) -> None:
            for k, (by, change) in enumerate(zip(partials, changes)):
                if np.ndim(change) == 2:
                    row += (by_node[k] * change).sum(axis=0)
                elif np.ndim(change) or change:
                    row += by * change

        for row, index in zip(derivatives, request.wanted):
            add(row, totals[:-1], tables[0][index], by_lines)
            for (_, *partials), table in zip(ends, tables):
                add(row, partials, table[index][-3:])
            if self._conditional.normal or self._geometry.random_start is not None:
                by_rise = sum(
                    by_lines[2 * k] * (1 if side == "lower" else -1) for k, side in enumerate(sides)
                )
                changes = formula_derivatives(lambda moved: self._averaged(moved, nodes), values, index)
                add(row, (totals[-1], 0.0, 0.0), changes, (by_lines[-1], by_rise, by_density))
        for row, (_, *partials), table in zip(derivatives[len(request.wanted) :], ends, tables):
            add(row, partials, table[-1][-3:])

    def _exits(self, events: Events) -> Logs:
        """A survival, which comes with a side here, is the mass that is still to come through it."""
        values, count = values_of(self._request.values, events.trials), len(events.time)
        lines = self._lines(values, _LINE_PROBES[::1024] if self._is_averaged else 0.5, count)[0]
        is_reliable, span = self._is_reliable(values, events, lines), None
        if events.kind is not Density:
            arguments = self._conditional.arguments(values)
            span = LogSpan.of(events, lambda time: self._form.clock(time, *arguments)[0], lines)
            is_reliable &= (span.first < span.last) & (span.last < np.inf)
        elif not self._is_averaged:
            logs = self._by_rules(values, events, None, (1, 1)).logs
            logs.values[~is_reliable] = np.nan
            return logs
        ladders = (_TIME_ORDERS if span else (1,), _START_ORDERS if self._is_averaged else (1,))
        logs, rungs = blank_logs(self._request, count), np.zeros((2, count), int)
        if span:
            rungs[0] = np.searchsorted(_SPANS_BY_ORDER, span.last - span.first)
        for rung in np.ndindex(*map(len, ladders)):
            if not is_reliable.any():
                break
            chosen = np.flatnonzero(is_reliable & (rungs[0] == rung[0]) & (rungs[1] == rung[1]))
            orders = [ladder[k] for ladder, k in zip(ladders, rung)]
            for own in runs_of(chosen, _TERMS_AT_ONCE // (orders[0] * orders[1])):
                part = span and LogSpan(*(each[own] for each in span))
                found, is_unresolved = self._by_rules(values_of(values, own), events.take(own), part, orders)
                is_reliable[own], rungs[:, own] = is_unresolved.any(axis=0), rungs[:, own] + is_unresolved
                found.values[is_reliable[own]] = np.nan
                logs.put(own, found)
        return logs

    def logs(self, events: Events) -> Logs:
        if (count := len(events.time)) > _CLOSED_EVENTS_AT_ONCE:
            logs = blank_logs(self._request, count)
            for own in runs_of(np.arange(count), _CLOSED_EVENTS_AT_ONCE):
                logs.put(own, self.logs(events.take(own)))
            return logs
        if events.sides is not None:
            return self._exits(events)
        sides = range(len(self._geometry.sides))
        return mixed_logs([self._exits(events._replace(sides=np.full(count, side))) for side in sides])


def by_closed_form(request: Request, batches: Sequence[Events]) -> Sequence[Logs | None]:
    """A module lists this only if its closed form has a steady noise and leak."""
    conditional, nothing = Conditional.of(request.engine), [None] * len(batches)
    if conditional is None or (form := conditional.engine.closed_form) is None:
        return nothing
    geometry = conditional.engine.geometry
    if (
        geometry.inputs
        or geometry.in_start
        or len(conditional.uniform) + (geometry.random_start is not None) > 1
    ):
        return nothing
    return list(map(_ClosedTrials(request, conditional, form).logs, batches))
