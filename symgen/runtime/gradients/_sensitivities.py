"""Derivatives from the differentiated integral equations, on panels split until they resolve them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from symgen.runtime.cases._geometry import Case
from symgen.runtime.results._gradient import LawSlopes
from symgen.runtime.results._law import ExitLaw
from symgen.runtime.results._pieces import Array
from symgen.runtime.volterra._laws import has_legs
from symgen.runtime.volterra._log import POWER, START, WIDTH, logged_pieces
from symgen.runtime.volterra._marcher import Leg
from symgen.runtime.volterra._solver import VolterraSolver
from symgen.runtime.volterra._tangent import tangent_march

_LEAST_DIVISOR = 1e-3  # the law's derivatives are differences of terms that grow like its inverse square
_SLOPE_SHARE = 30.0  # times tol, for a panel; the promise is 100 times
_SPLITTINGS = 6


def _panel_excess(leg: Leg, slopes: Array, rates: Array, parameters: Array, tol: float) -> Array:
    """Each panel's error over what is allowed, from the derivatives of the densities and of the rates."""
    log, count = leg.outcome.log, len(parameters)
    summary = np.abs(slopes @ leg.scheme.summary[log[:, POWER].astype(int) - 1])
    misses = np.maximum(summary[:, :, 1], 0.1 * (summary[:, :, 2] + summary[:, :, 3]))
    misses = misses.reshape(len(log), count, -1).max(axis=2)
    peaks = np.abs(slopes).reshape(len(log), count, -1).max(axis=(0, 2))
    allowed = np.maximum(peaks, leg.outcome.peak / np.maximum(np.abs(parameters), 1.0)) + 1e-300
    in_rates = (rates[1] / (rates[0].max(axis=0) + 1e-300)).max(axis=(1, 2))
    return np.maximum((misses / allowed).max(axis=1), in_rates) / (_SLOPE_SHARE * tol)


def _with_split_panels(case: Case, log: Array, excess: Array) -> Case:
    rough = excess > 1
    parts = np.where(excess[rough] > 1e3, 4, 2)
    cuts = [
        start + width * np.arange(1, own + 1) / own
        for (start, width), own in zip(log[rough][:, [START, WIDTH]], parts)
    ]
    new = np.concatenate(cuts)
    stops = np.union1d(case.stops, new[np.abs(new[:, None] - case.stops).min(axis=1) > 1e-12 * new])
    kinks = np.zeros(len(stops))
    kinks[stops.searchsorted(case.stops)] = case.kinks
    return replace(case, stops=stops, kinks=kinks)


def volterra_sensitivities(solver: VolterraSolver, case: Case, wanted: Sequence[int]) -> LawSlopes | None:
    """None where they cannot be trusted."""
    marcher, indices, split = solver.marcher, np.array(wanted), case
    if marcher.geometry.standing(case.arguments).divisor < _LEAST_DIVISOR:
        return None
    if not solver.law_holds(case) or has_legs(marcher, case):
        return None
    for _ in range(_SPLITTINGS):
        leg = solver.single_leg(split, keeps_factors=True)
        log, end = leg.outcome.log, leg.outcome.time
        slopes, rates = marcher.run(tangent_march, marcher.problem(case), leg.scheme, log, indices)
        excess = _panel_excess(leg, slopes, rates, case.values[indices], case.tol)
        if not np.isfinite(excess).all():
            break
        if excess.max() <= 1:
            law, pieces = solver.law_of_leg(leg, case), iter(logged_pieces(log, end, slopes))
            laws = [
                ExitLaw({side: next(pieces) for side in law.sides}, law.t0, law.t_max, law.error)
                for _ in wanted
            ]
            names = marcher.geometry.parameters
            return LawSlopes(law, "sensitivities", {names[k]: [(1.0, own)] for k, own in zip(wanted, laws)})
        split = _with_split_panels(split, log, excess)
    return None
