"""The logarithms of events, from the law at one row of parameter values."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from symgen._errors import ModelError
from symgen.runtime.cases._geometry import Case
from symgen.runtime.gradients._slopes import law_slopes
from symgen.runtime.results._gradient import signed_cdf
from symgen.runtime.results._law import LOG_TOLERANCE, ExitLaw
from symgen.runtime.results._pieces import Array
from symgen.runtime.trials._events import EventKind, Events, Logs, Request, blank_logs
from symgen.runtime.trials._faint import faint_logs, faint_time_slopes
from symgen.runtime.trials._sampler import DensitySampler

EVENTS_AT_ONCE = 8192  # bounds the memory, and keeps it in the processor's cache
_TAIL_STEP = 1e-4  # relative, for central differences of logarithms that are good to about 1e-9


def _exits_by(law: ExitLaw, elapsed: Array) -> Array:
    """[side, time]"""
    return np.array([signed_cdf(law, elapsed, side) for side in law.sides])


def _masses(events: Events, law: ExitLaw) -> Array:
    assert events.since is not None and events.sides is not None
    before, after = np.split(_exits_by(law, np.append(events.since, events.time)), 2, axis=1)
    return np.choose(events.sides, after - before)


class LawReader:
    """Solves once, as far as `elapsed`, and then reads any events up to there."""

    def __init__(self, request: Request, values: Sequence[Any], elapsed: float) -> None:
        self._request, t0 = request, request.solver.geometry.t0
        horizon = t0 + elapsed
        while horizon - t0 < elapsed:
            horizon = math.nextafter(horizon, math.inf)
        self._case: Case = request.solver.case(horizon, request.tol, values, {})
        found = law_slopes(request.solver, self._case, list(request.wanted))
        self._law, self._terms = found.law, list(found.terms.values())

    @property
    def error(self) -> float:
        return max(self._law.error, 1e-15)

    def smooth_edges(self) -> Array | None:
        """Of the law's pieces, unless it has kinks or atoms."""
        return None if self._case.kinks.any() else self._law.edges

    def noise(self, events: Events) -> float | Array:
        """The absolute error of what is read straight from the law."""
        error = self.error
        if events.kind is EventKind.SURVIVAL:
            return error
        peak = self._law.highest_density()
        return error * (
            peak if events.since is None else np.minimum(peak * (events.time - events.since), 1.0)
        )

    def least_sound(self, events: Events) -> float | Array:
        """Below this, the noise is too much of a value for its logarithm."""
        return self.noise(events) / max(LOG_TOLERANCE, 10 * self._law.error)

    def rough_logs(self, events: Events) -> Logs:
        """Straight from the law, however much of them is noise."""
        count = len(events.time)
        if count <= EVENTS_AT_ONCE:
            plain = self._plain(events)
        else:
            plain = blank_logs(self._request, count)
            for places in np.array_split(np.arange(count), math.ceil(count / EVENTS_AT_ONCE)):
                plain.put(places, self._plain(events.take(places)))
        values = np.maximum(plain.values, 0.0)
        return Logs(np.log(values), np.where(values > 1e-290, plain.slopes / values, 0.0))

    def logs(self, events: Events) -> Logs:
        logs = self.rough_logs(events)
        if len(faint := np.flatnonzero(logs.values <= np.log(self.least_sound(events) - events.negligible))):
            logs.put(faint, self._far_below_the_peak(events.take(faint)))
        return logs

    def _plain(self, events: Events) -> Logs:
        """The densities or chances themselves, with their slopes."""
        law, slopes = self._law, np.zeros((self._request.slope_count, len(events.time)))
        read: Callable[[ExitLaw], Array]
        if events.sides is None:

            def read(law: ExitLaw) -> Array:
                return -_exits_by(law, events.time).sum(axis=0)

            values = 1 + read(law)
            if self._request.is_timed:
                slopes[-2] = -sum(law.density(events.time, side) for side in law.sides)
        elif events.since is None:
            sampler = DensitySampler(events.time, events.sides)
            values, read = sampler.values(law), sampler.values
            if self._request.is_timed:
                slopes[-2] = sampler.slopes(law)
        else:
            values = (read := partial(_masses, events))(law)
            if self._request.is_timed:
                slopes[-2] = DensitySampler(events.time, events.sides).values(law)
                slopes[-1] = -DensitySampler(events.since, events.sides).values(law)
        for row, terms in zip(slopes, self._terms):
            row += sum(weight * read(own) for weight, own in terms)
        return Logs(values, slopes)

    def _far_below_the_peak(self, events: Events) -> Logs:
        """Sensitivities are accurate relative to the peak, so here central differences take over."""
        values, slopes = (
            faint_logs(self._law, events),
            np.zeros((self._request.slope_count, len(events.time))),
        )
        for row, index in zip(slopes, self._request.wanted):
            row += self._difference(events, index, values)
        if self._request.is_timed:
            slopes[-2:] = faint_time_slopes(self._law, events, values)
        return Logs(values, np.where(values > -np.inf, slopes, 0.0))

    def _difference(self, events: Events, index: int, here: Array) -> Array:
        solver, case = self._request.solver, self._case

        def moved(change: float) -> tuple[float, Array]:
            values = case.values + change * (np.arange(len(case.values)) == index)
            try:
                law = solver.solve_case(solver.case(case.t_max, case.tol, [*values, *case.inputs], {}))
            except ModelError:
                return 0.0, here  # the parameter is at the end of its range
            return change, faint_logs(law, events)

        step = _TAIL_STEP * (abs(case.values[index]) or 1.0)
        while True:
            (low, below), (high, above) = moved(-step), moved(step)
            # A value near zero says nothing of the parameter's scale.
            if step >= _TAIL_STEP / 10 or (np.abs(above - below) > 0.01 * _TAIL_STEP).any():
                return (above - below) / (high - low)
            step = min(1000 * step, _TAIL_STEP)
