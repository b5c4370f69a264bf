"""The logarithm of an averaged density far below its peak, from the logarithms of the draws' densities."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.averaging._draws import Draws
from symgen.runtime.averaging._quadrature import log_integrals
from symgen.runtime.closed._form import clock_time
from symgen.runtime.results._law import LOG_TOLERANCE, ExitLaw
from symgen.runtime.results._pieces import Array, Indices

DrawLogs = Callable[[Indices, Array], Array]  # (which of the times, a draw for each) -> log-densities

_MOST_TAIL_DRAWS = 1_500  # for one call
_TAIL_EDGES = np.array([-8.0, -4.0, 0.0, 4.0, 8.0])
_FORMULA_TAIL_TOLERANCE = 1e-9
_DEEPEST_ANCHOR = -600.0  # nearer to underflow, a marched logarithm has too few digits to be tilted
_NEGLIGIBLE_DRAW = 20.0  # a logarithm this far below that of the draw that matters most
_WELL_ABOVE_NOISE = 1e3  # times the least sound density; differences are taken of these logarithms


def _closed_logs(draws: Draws, elapsed: Array, side: int, which: Indices, places: Array) -> Array:
    form, arguments = draws.solver.inner.form, draws.arguments(draws.value(places))
    logs = form.log_density(elapsed[which], side, arguments) + 0 * places
    for distance, _ in form.lines(*arguments):
        logs = np.where(distance > 0, logs, -np.inf)
    return np.where(np.isnan(logs), -np.inf, logs)


def _tilted_logs(
    draws: Draws, elapsed: Array, side: int, anchor: Array, which: Indices, places: Array
) -> Array:
    """`anchor` is the median draw's."""
    tilt, median, times = draws.solver.inner.tilt, draws.arguments(draws.value(draws.median)), elapsed[which]
    drift, *heights = tilt.terms(times, *median)
    change = tilt.terms(times, *draws.arguments(draws.value(places)))[0] - drift
    logs = anchor[which] + change * (heights[side] - change * clock_time(tilt.clock(times, *median)[0]) / 2)
    return np.where(np.isnan(logs), -np.inf, logs)


class _SolvedLogs:
    """Nothing from an invalid draw, and NaN from one whose tail is out of reach.

    The draws that matter least have the costliest tails. So they are taken from the median outwards, and a
    normal name's are left out beyond the one at which the integrand has fallen to nothing.
    """

    def __init__(self, draws: Draws, elapsed: Array, side: str) -> None:
        self._draws, self._elapsed, self._side = draws, elapsed, side
        self._seen: set[float] = set()
        self._best, self._reach = np.full(len(elapsed), -np.inf), np.full((2, len(elapsed)), np.inf)

    def _read(self, law: ExitLaw, which: Indices, weight: float) -> Array:
        times, least = self._elapsed[which], _WELL_ABOVE_NOISE * law.least_sound_density()
        density = law.density(times, self._side)
        logs = np.log(np.maximum(density, 0.0))
        is_needed = (density <= least) & (
            np.log(least + 1e-300) + weight > self._best[which] - _NEGLIGIBLE_DRAW
        )
        if is_needed.any():
            logs[is_needed] = law.tail_log_density(times[is_needed], self._side)
        return logs

    def __call__(self, which: Indices, places: Array) -> Array:
        draws, logs = self._draws, np.full(len(places), -np.inf)
        distinct, numbers = np.unique(places, return_inverse=True)
        self._seen.update(distinct.tolist())
        if len(self._seen) > _MOST_TAIL_DRAWS:
            return logs + np.nan
        groups = np.split(np.argsort(numbers), np.cumsum(np.bincount(numbers))[:-1])
        previous = np.full(self._reach.shape, -np.inf)
        for k in np.argsort(np.abs(distinct - draws.median)):
            draw, half = distinct[k], int(distinct[k] > 0)
            own = groups[k][abs(draw) <= self._reach[half, which[groups[k]]]]
            times, weight = which[own], float(draws.log_weight(draw))
            try:
                logs[own] = self._read(draws.law(draw).law, times, weight) if len(own) else 0.0
            except ModelError:
                continue
            except AccuracyError:
                logs[own] = np.nan
            terms = logs[own] + weight
            self._best[times] = np.fmax(self._best[times], terms)
            has_fallen = terms < np.minimum(previous[half, times], self._best[times] - _NEGLIGIBLE_DRAW)
            self._reach[half, times[has_fallen & draws.is_normal]], previous[half, times] = abs(draw), terms
        return logs


def _formulas_for(draws: Draws, elapsed: Array, side: str) -> Iterator[DrawLogs]:
    """The ways to many draws' logarithms that need no solve for each."""
    solver, index = draws.solver, draws.solver.geometry.sides.index(side)
    if draws.is_innermost and solver.geometry.random_start is None:
        if solver.is_closed:
            yield partial(_closed_logs, draws, elapsed, index)
        elif solver.tilts(draws.name):
            anchor = draws.law(draws.median).law.tail_log_density(elapsed, side)
            if (anchor > _DEEPEST_ANCHOR).all():
                yield partial(_tilted_logs, draws, elapsed, index, anchor)


def _averaged_logs(draws: Draws, elapsed: Array, side: str) -> Array:
    def averaged(logs: DrawLogs, tol: float) -> Array:
        def weighted(which: Indices, places: Array) -> Array:
            return logs(which, places) + draws.log_weight(places)

        edges = _TAIL_EDGES if draws.is_normal else np.array([0.0, 1.0])
        return log_integrals(weighted, len(elapsed), edges, tol, 16, draws.is_normal)

    # A formula with cases in a name takes one value at a time.
    with suppress(TypeError, ValueError, AccuracyError):
        for logs in _formulas_for(draws, elapsed, side):
            return averaged(logs, _FORMULA_TAIL_TOLERANCE)
    return averaged(_SolvedLogs(draws, elapsed, side), LOG_TOLERANCE / 10)


def averaged_tails(draws: Draws, unreached: tuple[float, float], elapsed: Array, side: str) -> Array:
    """Between the times in `unreached` a moving jump adds a density that no single draw has."""
    logs = np.where((elapsed >= unreached[0]) & (elapsed <= unreached[1]), np.nan, 0.0)
    if len(logs) and not np.isnan(logs).any():
        with np.errstate(all="ignore"):
            logs = _averaged_logs(draws, elapsed, side)
    if np.isnan(logs).any():
        raise AccuracyError(
            f"the log-density at t = {draws.solver.geometry.t0 + elapsed[np.isnan(logs)][0]:g} is out of "
            f"reach of the average over {draws.name}. Use pdf there, or a lapse in a likelihood."
        )
    return logs
