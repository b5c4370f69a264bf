"""A solution's derivatives in the parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from symgen._errors import AccuracyError, ModelError
from symgen.runtime._geometry import Case
from symgen.runtime._log import logged_pieces
from symgen.runtime._pieces import Array, Pieces
from symgen.runtime._solution import Solution, elapsed_time, like_input
from symgen.runtime._solver import SolverBase
from symgen.runtime._tangent import tangent_march

# A derivative is a weighted sum of densities by side: one for a sensitivity, four for a difference.
Terms = list[tuple[float, Mapping[str, Pieces]]]

_DIFFERENCE_TOLERANCE = 1e-10


class Gradient:
    """`solution`, and its derivatives as dicts by parameter. `method` is "sensitivities" or "differences"."""

    def __init__(self, solution: Solution, method: str, terms: Mapping[str, Terms]) -> None:
        self.solution, self.method, self._terms = solution, method, terms

    def _combined(self, evaluate: Any, t: ArrayLike, side: str | None) -> dict[str, Any]:
        elapsed, sides = elapsed_time(t, self.solution.t0, self.solution.t_max), self.solution._chosen(side)
        return {
            name: like_input(
                sum(
                    (weight * evaluate(parts[own], elapsed) for weight, parts in terms for own in sides),
                    0 * elapsed,
                )
            )
            for name, terms in self._terms.items()
        }

    def pdf(self, t: ArrayLike, side: str | None = None) -> dict[str, Any]:
        return self._combined(Pieces.__call__, t, side)

    def cdf(self, t: ArrayLike, side: str | None = None) -> dict[str, Any]:
        return self._combined(Pieces.integral, t, side)

    def probability(self, side: str | None = None) -> dict[str, float]:
        return self.cdf(self.solution.t_max, side)

    def __repr__(self) -> str:
        return (
            f"<Gradient in {', '.join(self._terms) or 'no parameter'} by {self.method}, of {self.solution!r}>"
        )


def gradient_of(
    solver: Any,
    t_max: object,
    tol: object,
    values: Sequence[object],
    unknown: Mapping[str, object],
    names: Sequence[str] | None = None,
) -> Gradient:
    parameters, sides = solver.geometry.parameters, solver.geometry.sides
    wanted = [k for k, name in enumerate(parameters) if names is None or name in names]
    with np.errstate(all="ignore"):
        case = solver.case(t_max, tol, values, unknown)
        if wanted and getattr(getattr(solver, "formulas", None), "kernel_partials", None):
            solution, outcome, scheme = solver.accepted_march(case, keeps_factors=True)
            marcher = tangent_march if solver.compiled is None else solver.compiled(tangent_march)
            slopes = marcher(solver.problem(case), scheme, outcome.log, np.array(wanted))
            if np.isfinite(slopes).all():
                pieces = iter(logged_pieces(outcome.log, outcome.time, slopes))
                terms: dict[str, Terms] = {
                    parameters[k]: [(1.0, {side: next(pieces) for side in sides})] for k in wanted
                }
                return Gradient(solution, "sensitivities", terms)
        solution = solver.solve_case(case)
        return Gradient(
            solution,
            "differences",
            {parameters[k]: _difference_terms(solver, case, k, solution) for k in wanted},
        )


def _clear_of_moving_kinks(times: Array, first: Case, last: Case) -> Array:
    """Right at a kink that the parameter moves, there is no derivative for differences to settle on."""
    if len(first.stops) == len(last.stops):
        for before, after in zip(first.stops[first.kinks > 0], last.stops[first.kinks > 0]):
            times = times[(np.abs(times - before) >= 3 * abs(after - before)) | (times == times[-1])]
    return times


def _difference_terms(solver: SolverBase, case: Case, index: int, solution: Solution) -> Terms:
    """Richardson's extrapolation of two central differences, with steps at which those two agree."""
    times: Array = solution._plot_times(100) - solution.t0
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
            solved = [solver.solve_case(own)._densities for own in cases]
        except ModelError:
            step /= 10  # the parameter is near the end of its range
            continue
        smooth = _clear_of_moving_kinks(times, cases[0], cases[-1])
        cdfs = np.array([[part.integral(smooth) for part in parts.values()] for parts in solved])
        wide, narrow = cdfs[3] - cdfs[0], 2 * (cdfs[2] - cdfs[1])
        size = np.abs(narrow).max() / (cdfs.max() + 1e-300)
        if size < 1e-6 and step < 1e-4:
            step = min(1000 * step, 1e-3)  # a value near zero says nothing of the parameter's scale
        elif np.abs(wide - narrow).max() <= 1e-4 * np.abs(narrow).max() + _DIFFERENCE_TOLERANCE * cdfs.max():
            return [(weight / (6 * step), parts) for weight, parts in zip((1, -8, 8, -1), solved)]
        else:
            step /= 8
    name = solver.geometry.parameters[index]
    raise AccuracyError(
        f"differences in {name} do not settle at {case.values[index]:g}: "
        "the solution is not smooth in it there."
    )
