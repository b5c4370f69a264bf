"""Derivatives from solutions at nearby values, for any method."""

from dataclasses import replace

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.cases._geometry import Case
from symgen.runtime.cases._solver import SolverBase
from symgen.runtime.results._gradient import Terms, signed_cdf
from symgen.runtime.results._law import ExitLaw
from symgen.runtime.results._pieces import Array

_DIFFERENCE_TOLERANCE = 1e-10
_STEPS_TRIED = 9


def _clear_of_moving_kinks(times: Array, first: Case, last: Case) -> Array:
    """Right at a kink that the parameter moves, there is no derivative for differences to settle on."""
    if len(first.stops) == len(last.stops):
        for before, after in zip(first.stops[first.kinks > 0], last.stops[first.kinks > 0]):
            times = times[(np.abs(times - before) >= 3 * abs(after - before)) | (times == times[-1])]
    return times


def _clear_of_kinks(times: Array, first: Case, last: Case) -> Array:
    """Densities jump or are infinite at a kink, and for a long way behind one that moves they are steep."""
    is_clear = np.ones(len(times), bool)
    for before, after in zip(first.stops[first.kinks > 0], last.stops[last.kinks > 0]):
        is_clear &= np.abs(times - before) > 30 * abs(after - before) + 1e-9 * before
    return is_clear


def _have_settled(values: Array, share: float) -> bool:
    """Extrapolation leaves an error of about the square of the share by which the two differences differ."""
    wide, narrow = values[3] - values[0], 2 * (values[2] - values[1])
    noise = 4 * _DIFFERENCE_TOLERANCE * values.max(initial=0.0)
    return bool(np.abs(wide - narrow).max(initial=0.0) <= share * np.abs(narrow).max(initial=0.0) + noise)


def difference_terms(solver: SolverBase, case: Case, index: int, law: ExitLaw) -> Terms:
    """Richardson's extrapolation of two central differences, with steps at which those two agree."""
    times: Array = law.plot_times(100)
    scale = abs(case.values[index]) or 1.0
    step = 1e-3 * max(scale, 1e-25)

    def moved(change: float) -> Case:
        values = case.values + change * (np.arange(len(case.values)) == index)
        return replace(
            solver.case(case.t_max, case.tol, [*values, *case.inputs], {}),
            tol=min(case.tol, _DIFFERENCE_TOLERANCE),
        )

    may_grow = True
    for _ in range(_STEPS_TRIED):
        try:
            cases = [moved(multiple * step) for multiple in (-1, -0.5, 0.5, 1)]
            solved = [solver.solve_case(own) for own in cases]
        except ModelError:
            step, may_grow = step / 10, False  # the parameter is near the end of its range
            continue
        smooth = _clear_of_moving_kinks(times, cases[0], cases[-1])
        cdfs = np.array([[signed_cdf(own, smooth, side) for side in law.sides] for own in solved])
        smooth = smooth[_clear_of_kinks(smooth, cases[0], cases[-1])]
        densities = np.array([[own.density(smooth, side) for side in law.sides] for own in solved])
        size = np.abs(cdfs[3] - cdfs[0]).max() / (cdfs.max() + 1e-300)
        if may_grow and size < 1e-6 and step < 1e-4:
            step = min(step * (1e3 if size > 1e-13 else 1e6), 1e-3)  # a value near zero is no scale
        elif _have_settled(cdfs, 1e-4) and _have_settled(densities, 1e-3):
            return [(weight / (6 * step), own) for weight, own in zip((1, -8, 8, -1), solved)]
        else:
            step, may_grow = step / 8, False
    name = solver.geometry.parameters[index]
    raise AccuracyError(
        f"differences in {name} do not settle at {case.values[index]:g}: "
        "the solution is not smooth in it there."
    )
