"""Derivatives from the differentiated integral equations, on panels split until they resolve them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from symgen.runtime.laws._gradient import LawDerivatives
from symgen.runtime.laws._law import ExitLaw
from symgen.runtime.methods.volterra._log import POWER, START, WIDTH, logged_pieces
from symgen.runtime.methods.volterra._marcher import Marcher, Segment
from symgen.runtime.methods.volterra._segments import (
    has_segments,
    law_of_segment,
    single_segment,
    transition_law_holds,
)
from symgen.runtime.methods.volterra._tangent import tangent_march
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._case import Case

_LEAST_DIVISOR = 1e-3  # the law's derivatives are differences of terms that grow like its inverse square
_DERIVATIVE_SHARE = 30.0  # times tol, for a panel; the promise is 100 times
_SPLITTINGS = 6  # a limit on the work; after it the method declines
_DERIVATIVE_TAIL_WEIGHT = 0.1  # the last coefficients overstate the error
_FAR_FROM_RESOLVED = 1e3  # an error ratio above which a panel is cut in four, to save a march
_SAME_CUT = 1e-12  # relative: a cut so near a breakpoint would leave a panel too short to solve


def _panel_error_ratio(
    segment: Segment, derivatives: Array, rates: Array, parameters: Array, tol: float
) -> Array:
    """Each panel's error over what is allowed, from the derivatives of the densities and of the rates."""
    log, count = segment.outcome.log, len(parameters)
    summary = np.abs(derivatives @ segment.scheme.summary[log[:, POWER].astype(int) - 1])
    residuals = np.maximum(summary[:, :, 1], _DERIVATIVE_TAIL_WEIGHT * (summary[:, :, 2] + summary[:, :, 3]))
    residuals = residuals.reshape(len(log), count, -1).max(axis=2)
    peaks = np.abs(derivatives).reshape(len(log), count, -1).max(axis=(0, 2))
    allowed = np.maximum(peaks, segment.outcome.peak / np.maximum(np.abs(parameters), 1.0)) + 1e-300
    in_rates = (rates[1] / (rates[0].max(axis=0) + 1e-300)).max(axis=(1, 2))
    return np.maximum((residuals / allowed).max(axis=1), in_rates) / (_DERIVATIVE_SHARE * tol)


def _with_split_panels(case: Case, log: Array, error_ratio: Array) -> Case:
    unresolved = error_ratio > 1
    parts = np.where(error_ratio[unresolved] > _FAR_FROM_RESOLVED, 4, 2)
    cuts = [
        start + width * np.arange(1, count + 1) / count
        for (start, width), count in zip(log[unresolved][:, [START, WIDTH]], parts)
    ]
    new = np.concatenate(cuts)
    breakpoints = np.union1d(
        case.breakpoints, new[np.abs(new[:, None] - case.breakpoints).min(axis=1) > _SAME_CUT * new]
    )
    kinks = np.zeros(len(breakpoints))
    kinks[breakpoints.searchsorted(case.breakpoints)] = case.kinks
    return replace(case, breakpoints=breakpoints, kinks=kinks)


def volterra_sensitivities(marcher: Marcher, case: Case, wanted: Sequence[int]) -> LawDerivatives | None:
    """None where they cannot be trusted."""
    indices, split = np.array(wanted), case
    if marcher.geometry.law_conditions(case.arguments).divisor < _LEAST_DIVISOR:
        return None
    if not transition_law_holds(marcher.geometry, case) or has_segments(marcher.geometry, case):
        return None
    for _ in range(_SPLITTINGS):
        segment = single_segment(marcher, split, keeps_factors=True)
        log, end = segment.outcome.log, segment.outcome.time
        derivatives, rates = marcher.run(tangent_march, marcher.problem(case), segment.scheme, log, indices)
        error_ratio = _panel_error_ratio(segment, derivatives, rates, case.values[indices], case.tol)
        if not np.isfinite(error_ratio).all():
            break
        if error_ratio.max() <= 1:
            law, pieces = law_of_segment(segment, case), iter(logged_pieces(log, end, derivatives))
            laws = [
                ExitLaw({side: next(pieces) for side in law.sides}, law.t0, law.t_max, law.error)
                for _ in wanted
            ]
            names = marcher.geometry.parameters
            return LawDerivatives(
                law, "sensitivities", {names[k]: [(1.0, derivative)] for k, derivative in zip(wanted, laws)}
            )
        split = _with_split_panels(split, log, error_ratio)
    return None
