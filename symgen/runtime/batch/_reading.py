"""The logarithms of events, from the law at one row of parameter values."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from symgen._errors import ModelError
from symgen.runtime.batch._events import EventKind, Events, Logs, Request, blank_logs
from symgen.runtime.derived._gradients import law_derivatives
from symgen.runtime.laws._law import LOG_TOLERANCE
from symgen.runtime.numerics._differences import with_felt_step
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._case import Case

EVENTS_AT_ONCE = 8192  # bounds the memory, and keeps it in the processor's cache
_TAIL_STEP = 1e-4  # relative, for central differences of logarithms that are good to about 1e-9
_NOISE_MARGIN = 10  # times the law's error: the relative error that a loose law's values may have


class LawReader:
    """Solves once, as far as `elapsed`, and then reads any events up to there."""

    def __init__(self, request: Request, values: Sequence[Any], elapsed: float) -> None:
        self._request, t0 = request, request.engine.geometry.t0
        horizon = t0 + elapsed
        while horizon - t0 < elapsed:
            horizon = math.nextafter(horizon, math.inf)
        self._case: Case = request.engine.case(horizon, request.tol, values)
        found = law_derivatives(request.engine, self._case, list(request.wanted))
        self._law, self._terms = found.law, list(found.terms.values())

    @property
    def error(self) -> float:
        return max(self._law.error, 1e-15)

    def smooth_edges(self) -> Array | None:
        """Of the law's pieces, unless it has kinks or atoms."""
        return None if self._case.kinks.any() else self._law.edges

    def noise(self, events: Events) -> float | Array:
        """The absolute error of what is read straight from the law."""
        return self.error * events.kind(events).scale(self._law)

    def noise_floor(self, events: Events) -> float | Array:
        """Below this, a value has too few digits for its logarithm."""
        return self.noise(events) / max(LOG_TOLERANCE, _NOISE_MARGIN * self._law.error)

    def direct_logs(self, events: Events) -> Logs:
        """Straight from the law, even below the noise floor."""
        count = len(events.time)
        if count <= EVENTS_AT_ONCE:
            plain = self._plain(events)
        else:
            plain = blank_logs(self._request, count)
            for places in np.array_split(np.arange(count), math.ceil(count / EVENTS_AT_ONCE)):
                plain.put(places, self._plain(events.take(places)))
        values = np.maximum(plain.values, 0.0)
        return Logs(np.log(values), np.where(values > 1e-290, plain.derivatives / values, 0.0))

    def logs(self, events: Events) -> Logs:
        logs = self.direct_logs(events)
        if len(low := np.flatnonzero(logs.values <= np.log(self.noise_floor(events) - events.negligible))):
            logs.put(low, self._far_below_the_peak(events.take(low)))
        return logs

    def _plain(self, events: Events) -> Logs:
        """The densities or probabilities themselves, with their derivatives."""
        kind, derivatives = events.kind(events), np.zeros((self._request.derivative_count, len(events.time)))
        values = kind.at_the_start + kind.values(self._law)
        if self._request.is_timed:
            derivatives[-2:] = kind.time_derivatives(self._law)
        for row, terms in zip(derivatives, self._terms):
            row += sum(weight * kind.values(law) for weight, law in terms)
        return Logs(values, derivatives)

    def _far_below_the_peak(self, events: Events) -> Logs:
        """Sensitivities are accurate relative to the peak, so here central differences take over."""
        kind, derivatives = events.kind(events), np.zeros((self._request.derivative_count, len(events.time)))
        values = kind.tail_logs(self._law)
        for row, index in zip(derivatives, self._request.wanted):
            row += self._difference(kind, index, values)
        if self._request.is_timed:
            derivatives[-2:] = kind.tail_time_derivatives(self._law, values)
        return Logs(values, np.where(values > -np.inf, derivatives, 0.0))

    def _difference(self, kind: EventKind, index: int, here: Array) -> Array:
        engine = self._request.engine

        def moved(change: float) -> tuple[float, Array]:
            try:
                return change, kind.tail_logs(engine.solve(engine.case_moved(self._case, index, change)))
            except ModelError:
                return 0.0, here  # the parameter is at the end of its range, so the difference is one-sided

        def differences(step: float) -> tuple[Array, float]:
            (low, below), (high, above) = moved(-step), moved(step)
            return (above - below) / (high - low), np.fmax.reduce(np.abs(above - below))

        return with_felt_step(differences, self._case.values[index], _TAIL_STEP)[1]
