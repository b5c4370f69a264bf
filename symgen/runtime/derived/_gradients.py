"""Derivatives in the parameters: a method's sensitivities, or else differences of nearby solutions."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.laws._gradient import LawDerivatives, Terms, signed_cdf
from symgen.runtime.laws._law import ExitLaw
from symgen.runtime.methods._engine import Engine
from symgen.runtime.numerics._differences import with_felt_step
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._case import Case

_DIFFERENCE_TOLERANCE = 1e-10  # of the solves, whose error is divided by the step
_STEPS_TRIED, _STEP_SHRINK = 9, 8  # by the last step, the solves' error swamps a difference
_RELATIVE_STEP = 1e-3  # the error is about step**4 + _DIFFERENCE_TOLERANCE/step
_CDF_AGREEMENT, _DENSITY_AGREEMENT = 1e-4, 1e-3  # relative; extrapolation leaves about their squares
_CDF_CLEARANCE, _DENSITY_CLEARANCE = 3, 30  # safety margins around a kink, times the distance it moves


def _clear_of_moving_kinks(times: Array, first: Case, last: Case) -> Array:
    """The times away from any kink that the parameter moves, where a CDF has no derivative."""
    if len(first.breakpoints) == len(last.breakpoints):
        for before, after in zip(first.breakpoints[first.kinks > 0], last.breakpoints[first.kinks > 0]):
            times = times[
                (np.abs(times - before) >= _CDF_CLEARANCE * abs(after - before)) | (times == times[-1])
            ]
    return times


def _clear_of_kinks(times: Array, first: Case, last: Case) -> Array:
    """Which times are away from every kink: a density jumps or is infinite there."""
    is_clear = np.ones(len(times), bool)
    for before, after in zip(first.breakpoints[first.kinks > 0], last.breakpoints[last.kinks > 0]):
        is_clear &= np.abs(times - before) > _DENSITY_CLEARANCE * abs(after - before) + 1e-9 * before
    return is_clear


def _have_settled(values: Array, share: float) -> bool:
    """Whether the central differences with a whole and a half step agree to that share."""
    wide, narrow = values[3] - values[0], 2 * (values[2] - values[1])
    noise = 4 * _DIFFERENCE_TOLERANCE * values.max(initial=0.0)
    return bool(np.abs(wide - narrow).max(initial=0.0) <= share * np.abs(narrow).max(initial=0.0) + noise)


def _difference_terms(engine: Engine, case: Case, index: int, law: ExitLaw) -> Terms:
    """Richardson's extrapolation of two central differences, with steps at which those two agree."""
    times, tol = law.plot_times(100), min(case.tol, _DIFFERENCE_TOLERANCE)

    def differences(step: float) -> tuple[list[ExitLaw] | None, float]:
        """The four laws, if their differences have settled; and the step's effect."""
        try:
            cases = [replace(engine.case_moved(case, index, k * step), tol=tol) for k in (-1, -0.5, 0.5, 1)]
            laws = list(map(engine.solve, cases))
        except ModelError:  # the parameter is near the end of its range
            return None, math.nan
        smooth = _clear_of_moving_kinks(times, cases[0], cases[-1])
        cdfs = np.array([[signed_cdf(moved, smooth, side) for side in law.sides] for moved in laws])
        smooth = smooth[_clear_of_kinks(smooth, cases[0], cases[-1])]
        densities = np.array([[moved.density(smooth, side) for side in law.sides] for moved in laws])
        is_settled = _have_settled(cdfs, _CDF_AGREEMENT) and _have_settled(densities, _DENSITY_AGREEMENT)
        return laws if is_settled else None, np.abs(cdfs[3] - cdfs[0]).max() / (cdfs.max() + 1e-300)

    step, laws = with_felt_step(differences, case.values[index], _RELATIVE_STEP)
    for _ in range(_STEPS_TRIED - 1):
        laws = laws or differences(step := step / _STEP_SHRINK)[0]
    if laws is None:
        raise AccuracyError(
            f"differences in {engine.geometry.parameters[index]} do not settle at {case.values[index]:g}: "
            "the solution is not smooth in it there."
        )
    return [(weight / (6 * step), moved) for weight, moved in zip((1, -8, 8, -1), laws)]


def law_derivatives(engine: Engine, case: Case, wanted: Sequence[int]) -> LawDerivatives:
    """The law, and its derivatives in the parameters with those increasing indices."""
    if wanted and (derivatives := engine.sensitivities(case, wanted)):
        return derivatives
    law, names = engine.solve(case), engine.geometry.parameters
    return LawDerivatives(
        law, "differences", {names[k]: _difference_terms(engine, case, k, law) for k in wanted}
    )
