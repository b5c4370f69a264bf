"""Densities from a closed form, with a normal drift averaged exactly, and their derivatives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from symgen.runtime.batch._events import Events, Logs, Request, blank_logs, runs_of, values_of
from symgen.runtime.batch._formulas import Conditional, model_is_valid
from symgen.runtime.batch.closed._terms import ClosedTerms
from symgen.runtime.numerics._differences import formula_derivatives
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._breakpoints import JUST_AFTER_START
from symgen.runtime.problem._geometry import LEAST_DISTANCE
from symgen.runtime.problem._structure import ClosedForm, clock_time

_CLOSED_EVENTS_AT_ONCE = 8192  # keeps the arrays in the processor's cache
LONGEST_LOG_TIME = 300.0  # beyond it, the clock's square overflows
_WALD_ROUNDING = 4e-15  # times the root of distance * speed, which is what cancels under a strong drift


class ClosedDensities:
    """For exits at given times from a point start. NaN leaves an event to the next route."""

    def __init__(
        self, request: Request, conditional: Conditional, form: ClosedForm, terms: ClosedTerms
    ) -> None:
        self._request, self._conditional, self._form, self._terms = request, conditional, form, terms
        self._geometry, self._loops = conditional.engine.geometry, conditional.engine.loops

    def _averaged(self, values: Sequence[Any], nodes: Any) -> tuple[Any, Any, Any]:
        """At each node of the start: the drift's variance, the start's rise in Z, and its density."""
        return self._conditional.variance(values, nodes), 0.0, 1.0

    def _lines(self, values: Sequence[Any], nodes: Any, count: int) -> tuple[Array, Any]:
        """[quantity, node, event], and the start's density."""
        variance, rise, density = self._averaged(values, nodes)
        lines = np.empty((2 * len(self._geometry.sides) + 1, np.size(nodes), count))
        given = self._form.lines(*self._conditional.arguments(values, (), nodes))
        for k, (side, (distance, away)) in enumerate(zip(self._geometry.sides, given)):
            lines[2 * k], lines[2 * k + 1] = distance + rise if side == "lower" else distance - rise, away
        lines[-1] = variance
        return lines, density

    def _is_reliable(self, values: Sequence[Any], events: Events, lines: Array) -> Array:
        """Whether the model is valid, and its rounding small enough, at each of the `lines`' nodes."""
        distances, speeds, times = lines[:-1:2], lines[1::2], (np.float64(JUST_AFTER_START), events.time)
        has_digits = np.abs(distances * speeds) < (self._request.allowed / _WALD_ROUNDING) ** 2
        is_valid = model_is_valid(self._geometry, self._conditional.arguments(values), times)
        return ((distances > LEAST_DISTANCE) & has_digits).all(axis=(0, 1)) & is_valid

    def _clock_at(self, values: Sequence[Any], events: Events) -> tuple[Array, Array, Any]:
        """log V as a row; the logarithm of its rate, which makes a density one in t; and the noise."""
        log_times, log_growth, noise = self._form.clock(events.time, *self._conditional.arguments(values))
        return log_times[None], np.log(noise) - 2 * log_growth - log_times, noise

    def _with_derivatives(
        self, logs: Array, values: list, nodes: Any, by_lines: Array, by_density: Any, ends: list[tuple]
    ) -> Logs:
        """From the partial derivatives in the lines [quantity, node, event] and in the start's density.

        Each of `ends` is a time, and then the partial derivatives in log V, log P and the noise there.
        """
        request, geometry, of_lines = self._request, self._geometry, self._form.line_derivatives
        assert of_lines is not None
        derivatives, totals = np.zeros((request.derivative_count, len(logs))), by_lines.sum(axis=1)
        tables = [of_lines(time, *self._conditional.arguments(values, (), nodes)) for time, *_ in ends]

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
            if self._conditional.normal or geometry.random_start is not None:
                by_rise = sum(-sign * by_lines[2 * k] for k, sign in enumerate(geometry.signs))
                changes = formula_derivatives(lambda moved: self._averaged(moved, nodes), values, index)
                add(row, (totals[-1], 0.0, 0.0), changes, (by_lines[-1], by_rise, by_density))
        for row, (_, *partials), table in zip(derivatives[len(request.wanted) :], ends, tables):
            add(row, partials, table[-1][-3:])
        derivatives[:, logs == -np.inf] = 0.0
        return Logs(np.where(np.isfinite(derivatives).all(axis=0), logs, np.nan), derivatives)

    def exits(self, events: Events) -> Logs:
        assert events.sides is not None
        values, count = values_of(self._request.values, events.trials), len(events.time)
        lines, (log_times, scale, noise) = self._lines(values, 0.5, count)[0], self._clock_at(values, events)
        arguments = (clock_time(log_times), events.sides > 0, lines, self._loops)
        is_reliable = self._is_reliable(values, events, lines) & (log_times[0] <= LONGEST_LOG_TIME)
        logs = np.where(is_reliable, self._terms.logs(*arguments)[0, 0] + scale, np.nan)
        if not self._request.derivative_count:
            return Logs(logs, np.zeros((0, count)))
        partials = self._terms.partials(*arguments)[:, 0]
        ends = [(events.time, partials[-1, 0] - 1, -2.0, 1 / noise)]
        return self._with_derivatives(logs, values, 0.5, partials[:-1], None, ends)

    def logs(self, events: Events) -> Logs:
        if (count := len(events.time)) <= _CLOSED_EVENTS_AT_ONCE:
            return self.exits(events)
        logs = blank_logs(self._request, count)
        for run in runs_of(np.arange(count), _CLOSED_EVENTS_AT_ONCE):
            logs.put(run, self.exits(events.take(run)))
        return logs


class ClosedRoute(NamedTuple):
    """A module lists this for a closed form with a steady noise and leak, and no inputs."""

    trials: type[ClosedDensities]
    terms: ClosedTerms

    def __call__(self, request: Request, batches: Sequence[Events]) -> Sequence[Logs | None]:
        conditional, nothing = Conditional.of(request.engine), [None] * len(batches)
        if conditional is None or (form := conditional.engine.closed_form) is None:
            return nothing
        geometry = conditional.engine.geometry
        if geometry.in_start or len(conditional.uniform) + (geometry.random_start is not None) > 1:
            return nothing  # one Gauss rule would not do for the start
        return list(map(self.trials(request, conditional, form, self.terms).logs, batches))
