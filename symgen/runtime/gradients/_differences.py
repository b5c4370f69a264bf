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


def _clear_of_moving_kinks(times: Array, first: Case, last: Case) -> Array:
    """Right at a kink that the parameter moves, there is no derivative for differences to settle on."""
    if len(first.stops) == len(last.stops):
        for before, after in zip(first.stops[first.kinks > 0], last.stops[first.kinks > 0]):
            times = times[(np.abs(times - before) >= 3 * abs(after - before)) | (times == times[-1])]
    return times


def difference_terms(solver: SolverBase, case: Case, index: int, law: ExitLaw) -> Terms:
    """Richardson's extrapolation of two central differences, with steps at which those two agree."""
    times: Array = law.plot_times(100)
    scale = abs(case.values[index]) or 1.0
    step = 1e-3 * scale

    def moved(change: float) -> Case:
        values = case.values + change * (np.arange(len(case.values)) == index)
        return replace(
            solver.case(case.t_max, case.tol, values, {}), tol=min(case.tol, _DIFFERENCE_TOLERANCE)
        )

    for _ in range(5):
        try:
            cases = [moved(multiple * step) for multiple in (-1, -0.5, 0.5, 1)]
            solved = [solver.solve_case(own) for own in cases]
        except ModelError:
            step /= 10  # the parameter is near the end of its range
            continue
        smooth = _clear_of_moving_kinks(times, cases[0], cases[-1])
        cdfs = np.array([[signed_cdf(own, smooth, side) for side in law.sides] for own in solved])
        wide, narrow = cdfs[3] - cdfs[0], 2 * (cdfs[2] - cdfs[1])
        size = np.abs(narrow).max() / (cdfs.max() + 1e-300)
        if size < 1e-6 and step < 1e-4:
            step = min(1000 * step, 1e-3)  # a value near zero says nothing of the parameter's scale
        elif np.abs(wide - narrow).max() <= 1e-4 * np.abs(narrow).max() + _DIFFERENCE_TOLERANCE * cdfs.max():
            return [(weight / (6 * step), own) for weight, own in zip((1, -8, 8, -1), solved)]
        else:
            step /= 8
    name = solver.geometry.parameters[index]
    raise AccuracyError(
        f"differences in {name} do not settle at {case.values[index]:g}: "
        "the solution is not smooth in it there."
    )
