"""Solves for the sum of the two densities, and splits it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.cases._geometry import Case
from symgen.runtime.cases._short_cut import ShortCutSolver
from symgen.runtime.mirror._folded import (
    FOLDED_FACTORS,
    folded_beyond,
    folded_density,
    folded_exponent,
    folded_law_loop,
    folded_psi,
)
from symgen.runtime.results._law import ExitLaw
from symgen.runtime.results._pieces import Array, Pieces, to_legendre
from symgen.runtime.targets._mirror import split_series
from symgen.runtime.volterra._effort import accepted_leg, expected_peak
from symgen.runtime.volterra._laws import has_legs
from symgen.runtime.volterra._log import logged_mesh
from symgen.runtime.volterra._marcher import Marcher
from symgen.runtime.volterra._problem import Formulas, Problem
from symgen.runtime.volterra._state import Goal

_FROM_THE_MIDDLE = np.array([[1.0], [0.0], [0.0]])


def _middle_start(effort: int) -> tuple[Array, None]:
    return _FROM_THE_MIDDLE, None


def _split_sum(problem: Problem, times: Array, log: Array, to_series: Array) -> tuple[Array, float, float]:
    return split_series(problem, times, log, to_series)


@dataclass(eq=False)
class MirrorSolver(ShortCutSolver):
    general: Any  # a VolterraSolver
    coefficients: Callable[..., tuple]
    coefficient_loop: Callable | None = None

    @cached_property
    def marcher(self) -> Marcher:
        whole = self.general.formulas
        loops = whole.loops and type(whole.loops)(
            self.coefficient_loop, folded_law_loop, folded_law_loop, home=whole.loops.home
        )
        laws = (folded_psi, folded_density, folded_exponent, folded_beyond)
        formulas = Formulas(
            self.coefficients, laws, FOLDED_FACTORS, (1,), (False,), whole.has_leak, True, loops=loops
        )
        return Marcher(self.geometry.restricted(1, from_other=False), formulas)

    def _starts_in_the_middle(self, case: Case) -> bool:
        geometry, arguments, time = self.geometry, case.arguments, np.float64(1e-300)
        (lower, _), (upper, _) = geometry.boundaries(time, 0.5 * case.stops[0], *arguments)
        start = geometry.start(*arguments)[0]
        below, above = geometry.in_z(case, lower, start)[1], geometry.in_z(case, upper, start)[1]
        return bool(abs(above + below) < 2e-15 * above)

    def short_cut(self, case: Case) -> ExitLaw | None:
        general, marcher = self.general, self.marcher
        if has_legs(general.marcher, case) or not self._starts_in_the_middle(case):
            return None
        if (self.geometry.state_space or self.geometry.conditions) and not general.law_holds(case):
            return None
        goal = Goal(
            case.stops, case.kinks, case.tol, expected_peak(float(case.stops[-1])), marcher.max_work / 4
        )
        try:
            leg = accepted_leg(marcher, case, goal, _middle_start)
        except (ModelError, AccuracyError):
            return None
        outcome, scheme = leg.outcome, leg.scheme
        series, peak, misfit = marcher.run(
            _split_sum,
            marcher.problem(case),
            scheme.times,
            outcome.log,
            to_legendre(scheme.order),
            is_brief=True,
        )
        error = max(leg.error * outcome.peak, misfit) / (peak + 1e-290)
        if not error <= case.tol:
            return None
        edges, powers = logged_mesh(outcome.log, outcome.time)
        densities = {"lower": Pieces(edges, powers, series[0]), "upper": Pieces(edges, powers, series[1])}
        return general.completed(ExitLaw(densities, self.geometry.t0, case.t_max, error, peak=peak), case)
