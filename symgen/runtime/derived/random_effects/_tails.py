"""The averaged log-density far below its peak, by quadrature of the realisations' log-densities."""

from contextlib import suppress
from functools import partial

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.derived._girsanov import log_girsanov
from symgen.runtime.derived.random_effects._realisations import Realisations
from symgen.runtime.laws._law import LOG_TOLERANCE, ExitLaw
from symgen.runtime.numerics._log_quadrature import LogIntegrand, log_rule
from symgen.runtime.numerics._types import Array, Indices
from symgen.runtime.problem._structure import ClosedForm, Tilt

_MOST_TAIL_REALISATIONS = 1_500  # bounds the work of one call
_TAIL_EDGES = np.array([-8.0, -4.0, 0.0, 4.0, 8.0])  # a normal effect's first cells; more are added
_FORMULA_TAIL_TOLERANCE = 1e-9  # a formula is cheap, and differences are taken of the result
_DEEPEST_ANCHOR = -600.0  # nearer to underflow, a marched logarithm has too few digits to be tilted
_NEGLIGIBLE_REALISATION = 20.0  # a logarithm this far below that of the realisation that matters most
_WELL_ABOVE_NOISE = 1e3  # times the noise floor, since differences are taken of these logarithms


def _closed_logs(
    form: ClosedForm, realisations: Realisations, elapsed: Array, side: int, which: Indices, places: Array
) -> Array:
    arguments = realisations.arguments(realisations.value(places))
    logs = form.log_density(elapsed[which], side, arguments) + 0 * places
    for distance, _ in form.lines(*arguments):
        logs = np.where(distance > 0, logs, -np.inf)
    return np.where(np.isnan(logs), -np.inf, logs)


def _tilted_logs(
    tilt: Tilt,
    realisations: Realisations,
    elapsed: Array,
    side: int,
    anchor: Array,
    which: Indices,
    places: Array,
) -> Array:
    """`anchor` has the log-densities of the median realisation."""
    median, moved = (
        realisations.arguments(realisations.value(each)) for each in (realisations.median, places)
    )
    logs = anchor[which] + log_girsanov(
        *tilt.path(elapsed[which], side, median), tilt.drift(moved) - tilt.drift(median)
    )
    return np.where(np.isnan(logs), -np.inf, logs)


def _formula_for(realisations: Realisations, elapsed: Array, side: str) -> LogIntegrand | None:
    """A formula for the realisations' log-densities, if there is one that needs no solve for each."""
    engine = realisations.engine.conditional
    geometry, index = engine.geometry, engine.geometry.sides.index(side)
    if not realisations.is_innermost or geometry.random_start is not None:
        return None
    if engine.closed_form is not None and geometry.conditions is None:
        return partial(_closed_logs, engine.closed_form, realisations, elapsed, index)
    if engine.tilt is None or geometry.parameters.index(realisations.name) not in engine.tilt.parameters:
        return None
    anchor = realisations.law(realisations.median).law.tail_log_density(elapsed, side)
    is_usable = (anchor > _DEEPEST_ANCHOR).all()
    return partial(_tilted_logs, engine.tilt, realisations, elapsed, index, anchor) if is_usable else None


class _SolvedLogs:
    """Log-densities by a solve each: -inf for an invalid realisation, NaN if its tail is out of reach.

    The realisations that matter least have the costliest tails. So they are taken from the median outwards,
    and for a normal effect only until the integrand is negligible.
    """

    def __init__(self, realisations: Realisations, elapsed: Array, side: str) -> None:
        self._realisations, self._elapsed, self._side = realisations, elapsed, side
        self._seen: set[float] = set()
        self._best, self._reach = np.full(len(elapsed), -np.inf), np.full((2, len(elapsed)), np.inf)

    def _read(self, law: ExitLaw, which: Indices, weight: float) -> Array:
        times, least = self._elapsed[which], _WELL_ABOVE_NOISE * law.noise_floor()
        density = law.density(times, self._side)
        logs = np.log(np.maximum(density, 0.0))
        is_needed = (density <= least) & (
            np.log(least + 1e-300) + weight > self._best[which] - _NEGLIGIBLE_REALISATION
        )
        if is_needed.any():
            logs[is_needed] = law.tail_log_density(times[is_needed], self._side)
        return logs

    def __call__(self, which: Indices, places: Array) -> Array:
        realisations, logs = self._realisations, np.full(len(places), -np.inf)
        distinct, numbers = np.unique(places, return_inverse=True)
        self._seen.update(distinct.tolist())
        if len(self._seen) > _MOST_TAIL_REALISATIONS:
            return logs + np.nan
        groups = np.split(np.argsort(numbers), np.cumsum(np.bincount(numbers))[:-1])
        previous = np.full(self._reach.shape, -np.inf)
        for k in np.argsort(np.abs(distinct - realisations.median)):
            realisation, half = distinct[k], int(distinct[k] > 0)
            chosen = groups[k][abs(realisation) <= self._reach[half, which[groups[k]]]]
            times, weight = which[chosen], float(realisations.log_weight(realisation))
            try:
                logs[chosen] = (
                    self._read(realisations.law(realisation).law, times, weight) if len(chosen) else 0.0
                )
            except ModelError:
                continue
            except AccuracyError:
                logs[chosen] = np.nan
            terms = logs[chosen] + weight
            self._best[times] = np.fmax(self._best[times], terms)
            has_fallen = terms < np.minimum(
                previous[half, times], self._best[times] - _NEGLIGIBLE_REALISATION
            )
            self._reach[half, times[has_fallen & realisations.is_normal]] = abs(realisation)
            previous[half, times] = terms
        return logs


def _averaged_logs(realisations: Realisations, elapsed: Array, side: str) -> Array:
    """NaN where they are out of reach."""
    edges = np.tile(_TAIL_EDGES if realisations.is_normal else [0.0, 1.0], (len(elapsed), 1))

    def averaged(logs: LogIntegrand, tol: float) -> Array:
        def weighted(which: Indices, places: Array) -> Array:
            return logs(which, places) + realisations.log_weight(places)

        return log_rule(weighted, edges, tol, is_open=realisations.is_normal).integrals

    with suppress(ModelError, AccuracyError):
        if formula := _formula_for(realisations, elapsed, side):
            return averaged(formula, _FORMULA_TAIL_TOLERANCE)
    with suppress(AccuracyError):
        return averaged(_SolvedLogs(realisations, elapsed, side), LOG_TOLERANCE / 10)
    return np.full(len(elapsed), np.nan)


def averaged_tails(
    realisations: Realisations, unreached: tuple[float, float], elapsed: Array, side: str
) -> Array:
    """Between the times in `unreached` a moving jump adds a density that no single realisation has."""
    logs = np.where((elapsed >= unreached[0]) & (elapsed <= unreached[1]), np.nan, 0.0)
    if len(logs) and not np.isnan(logs).any():
        with np.errstate(all="ignore"):
            logs = _averaged_logs(realisations, elapsed, side)
    if np.isnan(logs).any():
        raise AccuracyError(
            f"the log-density at t = {realisations.engine.geometry.t0 + elapsed[np.isnan(logs)][0]:g} is out "
            f"of reach of the average over {realisations.name}. Use pdf there, or a lapse in a likelihood."
        )
    return logs
