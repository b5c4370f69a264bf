"""One boundary's hitting time, followed past the horizon for as long as paths arrive."""

import contextlib
from typing import NamedTuple

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.cases._geometry import Case
from symgen.runtime.cases._solver import SolverBase
from symgen.runtime.joint._two_hits import marginal_law
from symgen.runtime.results._law import ExitLaw

_AFFORDABLE_PANELS = 300
_MOST_HORIZONS = 1e30
_STEPS_TO_AN_END = 6  # fourfold; a density that does not vanish there cannot seem to have settled


class WholeMarginal(NamedTuple):
    law: ExitLaw
    is_settled: bool  # whether it holds all the paths that ever arrive

    @property
    def horizon(self) -> float:
        return self.law.t_max - self.law.t0

    @property
    def mass(self) -> float:
        return min(self.law.mass(self.law.sides[0]), 1.0)


def case_until(solver: SolverBase, case: Case, elapsed: float, tol: float) -> Case:
    return solver.case(solver.geometry.t0 + elapsed, max(tol, 1e-12), list(case.arguments), {})


def _judged(law: ExitLaw, since: float, tol: float) -> WholeMarginal:
    """It has settled if nothing survives, or if next to nothing has arrived `since` that time."""
    total = law.mass(law.sides[0])
    late = total - float(law.cdf(np.array(since), law.sides[0]))
    return WholeMarginal(law, total > 1 - tol / 2 or (total > 0 and abs(late) < 0.1 * tol * total))


def _model_end(solver: SolverBase, case: Case, low: float, high: float) -> float | None:
    """Where the formulas stop making sense between two horizons, as a bridge's do; None if they do not."""

    def holds(elapsed: float) -> bool:
        try:
            solver.geometry.check_formulas(case_until(solver, case, elapsed, case.tol))
        except (AccuracyError, ModelError):
            return False
        return True

    if any(own.knots[-1] < high for own in case.inputs) or holds(high):  # a process outlives its recording
        return None
    for _ in range(24):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def followed_marginal(solver: SolverBase, case: Case, side: int, first: ExitLaw) -> WholeMarginal:
    """Over the shortest horizon that holds all the mass seen over the longest affordable one."""
    tol, stretch = case.tol, 4.0
    found = [_judged(first, (first.t_max - first.t0) / 4, tol)]

    def extend(elapsed: float, since: float) -> None:
        found.append(
            _judged(marginal_law(solver, case_until(solver, case, elapsed, tol / 4), side), since, tol)
        )

    while (last := found[-1]).mass <= 1 - tol / 2:
        panels = len(last.law.edges)
        if panels > _AFFORDABLE_PANELS or last.horizon > _MOST_HORIZONS * found[0].horizon:
            break
        try:
            extend(stretch * last.horizon, stretch * last.horizon / 4)
        except (AccuracyError, ModelError):
            if stretch > 4:
                stretch = 4.0
                continue
            if (end := _model_end(solver, case, last.horizon, 4 * last.horizon)) is not None:
                with contextlib.suppress(AccuracyError, ModelError):
                    for step in range(1, _STEPS_TO_AN_END + 1):
                        extend(
                            end - (end - last.horizon) / 4**step, end - (end - last.horizon) / 4 ** (step - 1)
                        )
            break
        # Longer strides for as long as they cost only a few more panels.
        stretch = min(2 * stretch, 256.0) if len(found[-1].law.edges) < panels + 12 else 4.0
    whole = found[-1].mass * (1 - tol / 2)
    return next((own for own in found if own.is_settled and own.mass >= whole), found[-1])
