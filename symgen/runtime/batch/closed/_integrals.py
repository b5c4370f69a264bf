"""A closed form integrated over a random start or a uniform effect, and over time for a probability.

Each takes Gauss rules whose orders rise for an event until its error is small enough. Every term is positive,
so that error is relative.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from symgen.runtime.batch._density import Density
from symgen.runtime.batch._events import Events, Logs, blank_logs, mixed_logs, runs_of, values_of
from symgen.runtime.batch.closed._densities import LONGEST_LOG_TIME, ClosedDensities
from symgen.runtime.batch.closed._span import LogSpan
from symgen.runtime.numerics._polynomials import gauss_rule
from symgen.runtime.numerics._quadrature import gauss_error
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._structure import clock_time

_TIME_ORDERS, _START_ORDERS = (5, 8, 14, 22, 32, 64, 128), (7, 10, 16, 32, 64)
_SPANS_BY_ORDER = (0.3, 1.0, 2.0, 3.5)  # in log V: over more, the first orders are not worth trying
_TERMS_AT_ONCE = 60_000  # keeps the arrays in the processor's cache
# Shares of tol for a rule in time. Where boundaries meet the density is not analytic, and its coefficients
# fall more slowly; and the last node may not hold more than the third share if the fall lies beyond it.
_TIME_SHARE, _NEAR_A_MEETING, _LAST_NODE_SHARE = 0.1, 1e-4, 1e-3
_LAYER_DEPTH = 30.0  # in widths of a layer: from further off, it is below any tol
_UNIFORM_GRID = np.linspace(0.0, 1.0, 1025)[:, None]


def _hides_a_layer(lines: Array, first_node: Array) -> Array:
    """Against a drift m, a boundary stops the paths that start within about 1/(2 m) of it.

    That layer may lie between the end of the start's range and the rule's first node.
    """
    distances, speeds = lines[:-1:2, [0, -1]], np.abs(lines[1::2, [0, -1]]).max(axis=1)
    unseen = first_node * np.abs(distances[:, 1] - distances[:, 0])
    rates = 2 * (speeds + np.sqrt(lines[-1, 0]))
    return ((rates * unseen > 2) & (rates * (distances.min(axis=1) - 2 * unseen) < _LAYER_DEPTH)).any(axis=0)


class ClosedIntegrals(ClosedDensities):
    """For events of any kind, from any start."""

    @property
    def _is_averaged(self) -> bool:
        return bool(self._conditional.uniform) or self._geometry.random_start is not None

    def _averaged(self, values: Sequence[Any], nodes: Any) -> tuple[Any, Any, Any]:
        geometry = self._geometry
        if geometry.random_start is None:
            return super()._averaged(values, nodes)
        arguments = self._conditional.arguments(values)
        low, high = geometry.start(*arguments)
        density, rise = geometry.random_start(
            low + np.where(high > low, high - low, np.nan) * nodes, *arguments
        )
        return self._conditional.variance(values, nodes), rise, density

    def _moves_lines_linearly(self, values: Sequence[Any], count: int) -> Any:
        """Whether a uniform effect does only that, on a grid, so that nothing hides between nodes."""

        def is_linear(values: Sequence[Any], nodes: Array, count: int) -> Array:
            lines = self._lines(values, nodes, count)[0]
            residuals = lines - lines[:, :1] - nodes * (lines[:, -1:] - lines[:, :1])
            return (np.abs(residuals) <= 1e-14 * np.abs(lines).max(axis=(0, 1))).all(axis=(0, 1))

        first = values_of(values, 0)
        clock = self._form.clock(np.float64(1.0), *self._conditional.arguments(first, (), _UNIFORM_GRID))
        if any(map(np.ndim, clock)) or not is_linear(first, _UNIFORM_GRID, 1)[0]:
            return False
        return is_linear(values, _UNIFORM_GRID[::256], count)

    def _unresolved_in_time(self, span: LogSpan, shares: Array, last_time: Array) -> Array:
        tol = self._request.tol
        is_coarse = gauss_error(shares) > tol * np.where(span.meeting < np.inf, _NEAR_A_MEETING, _TIME_SHARE)
        return is_coarse | (span.hides_the_meeting(last_time) & (shares[-1] > _LAST_NODE_SHARE * tol))

    def _unresolved_in_start(self, shares: Array, chances: Array, is_analytic: bool) -> Array:
        if is_analytic:
            return gauss_error(shares) > self._request.tol
        return gauss_error(shares, False) + gauss_error(chances, False) > self._request.allowed

    def _by_rules(
        self, values: list, events: Events, span: LogSpan | None, orders: Sequence[int]
    ) -> tuple[Logs, Array]:
        """With rules of those orders in time and in the start. Also which fall short [2, event]."""
        assert events.sides is not None
        (places, weights), (nodes, chances) = ((part[:, None] for part in gauss_rule(n)) for n in orders)
        count, starts = len(events.time), nodes if self._is_averaged else 0.5
        lines, density = self._lines(values, starts, count)
        if span is None:
            log_times, scale, noise = self._clock_at(values, events)
        else:
            log_times, scale = span.first + places * (span.last - span.first), np.log(span.last - span.first)
        times = clock_time(log_times)
        terms = self._terms.logs(times, events.sides > 0, lines, self._loops)
        top, chances = terms.max(axis=(0, 1)), chances * np.where(density >= 0, density, np.nan)
        chances = chances / chances.sum(axis=0)
        shares = np.exp(terms - top) * (weights[:, None] * chances)  # [time, start, event]
        sums = shares.sum(axis=(0, 1))
        shares /= sums
        logs = np.where(top == -np.inf, top, top + np.log(sums)) + scale
        logs[log_times[-1] > LONGEST_LOG_TIME] = np.nan
        is_unresolved = np.zeros((2, count), bool)
        if span is not None:
            is_unresolved[0] = self._unresolved_in_time(span, shares.sum(axis=1), times[-1])
        if self._is_averaged:
            is_flat = np.ndim(density) < 2  # a density of the user's need not be analytic
            is_unresolved[1] = self._unresolved_in_start(shares.sum(axis=0), chances, is_flat)
            is_unresolved[1] |= _hides_a_layer(lines, nodes[0])
        if not self._request.derivative_count:
            return Logs(logs, np.zeros((0, count))), is_unresolved
        partials = np.where(
            shares > 0, self._terms.partials(times, events.sides > 0, lines, self._loops) * shares, 0.0
        )
        ends: list[tuple] = (
            [(events.time, partials[-1].sum(axis=(0, 1)) - 1, -2.0, 1 / noise)]
            if span is None
            else span.end_derivatives(events, places, partials[-1].sum(axis=1))
        )
        by_lines, by_density = partials[:-1].sum(axis=1), (shares.sum(axis=0) - chances) / density
        return self._with_derivatives(logs, values, starts, by_lines, by_density, ends), is_unresolved

    def _integrals(self, events: Events) -> Logs:
        """A survival, which comes with a side here, is the mass that is still to come through it."""
        values, count = values_of(self._request.values, events.trials), len(events.time)
        lines = self._lines(values, _UNIFORM_GRID[[0, -1]] if self._is_averaged else 0.5, count)[0]
        is_open, span = self._is_reliable(values, events, lines), None
        if self._conditional.uniform:
            is_open &= self._moves_lines_linearly(values, count)
        if events.kind is not Density:
            arguments = self._conditional.arguments(values)
            span = LogSpan.of(events, lambda time: self._form.clock(time, *arguments)[0], lines)
            is_open &= (span.first < span.last) & (span.last < np.inf)
        ladders = (_TIME_ORDERS if span else (1,), _START_ORDERS if self._is_averaged else (1,))
        logs, rungs = blank_logs(self._request, count), np.zeros((2, count), int)
        if span:
            rungs[0] = np.searchsorted(_SPANS_BY_ORDER, span.last - span.first)
        for rung in np.ndindex(*map(len, ladders)):
            if not is_open.any():
                break
            chosen = np.flatnonzero(is_open & (rungs[0] == rung[0]) & (rungs[1] == rung[1]))
            orders = [ladder[k] for ladder, k in zip(ladders, rung)]
            for run in runs_of(chosen, _TERMS_AT_ONCE // (orders[0] * orders[1])):
                part = span and LogSpan(*(each[run] for each in span))
                found, is_unresolved = self._by_rules(values_of(values, run), events.take(run), part, orders)
                is_open[run], rungs[:, run] = is_unresolved.any(axis=0), rungs[:, run] + is_unresolved
                found.values[is_open[run]] = np.nan
                logs.put(run, found)
        return logs

    def exits(self, events: Events) -> Logs:
        if events.sides is None:
            sides = (np.full(len(events.time), side) for side in range(len(self._geometry.sides)))
            return mixed_logs([self._integrals(events._replace(sides=side)) for side in sides])
        return (
            super().exits(events)
            if events.kind is Density and not self._is_averaged
            else self._integrals(events)
        )
