"""Solves for the sum of the two densities, and splits it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symgen._errors import ModelError
from symgen.runtime.laws._law import ExitLaw
from symgen.runtime.methods._method import Method
from symgen.runtime.methods.mirror._folded import (
    FOLDED_FACTORS,
    folded_beyond,
    folded_density,
    folded_exponent,
    folded_law_loop,
    folded_psi,
)
from symgen.runtime.methods.mirror._split import split_series
from symgen.runtime.methods.volterra._effort import accepted_segment, expected_peak
from symgen.runtime.methods.volterra._log import logged_mesh
from symgen.runtime.methods.volterra._marcher import Marcher
from symgen.runtime.methods.volterra._method import VolterraMethod
from symgen.runtime.methods.volterra._problem import Formulas, Problem
from symgen.runtime.methods.volterra._segments import completed, has_segments, transition_law_holds
from symgen.runtime.methods.volterra._state import Goal
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.numerics._polynomials import to_legendre
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._breakpoints import JUST_AFTER_START
from symgen.runtime.problem._case import Case

_FROM_THE_MIDDLE = np.array([[1.0], [0.0], [0.0]])  # mass, offset, variance
_MIDDLE_ROUNDING = 2e-15  # of the half-width: a start this near the middle differs from it only by rounding
_MIRROR_WORK_SHARE = 0.25  # a short cut gives up early, since the general method comes next


def _middle_start(effort: int) -> tuple[Array, None]:
    return _FROM_THE_MIDDLE, None


def _split_sum(problem: Problem, times: Array, log: Array, to_series: Array) -> tuple[Array, float, float]:
    return split_series(problem, times, log, to_series)


@dataclass(eq=False)
class MirrorMethod(Method):
    """For a start midway between the boundaries. Tails and survivors come from the `general` method."""

    is_short_cut = True

    general: VolterraMethod
    coefficients: Callable[..., tuple]
    coefficient_loop: Callable | None = None

    @cached_property
    def marcher(self) -> Marcher:
        whole = self.general.formulas
        loops = None
        if whole.loops is not None and self.coefficient_loop is not None:
            loops = whole.loops.with_loops(self.coefficient_loop, folded_law_loop, folded_law_loop)
        formulas = Formulas(
            self.coefficients,
            (folded_psi, folded_density, folded_exponent, folded_beyond),
            FOLDED_FACTORS,
            signs=(1,),
            zero_self_kernels=(False,),
            has_leak=whole.has_leak,
            is_regular=True,
            loops=loops,
        )
        return Marcher(self.geometry.restricted(1, from_other=False), formulas)

    def _starts_in_the_middle(self, case: Case) -> bool:
        geometry, arguments, time = self.geometry, case.arguments, np.float64(JUST_AFTER_START)
        (lower, _), (upper, _) = geometry.boundaries(time, 0.5 * case.breakpoints[0], *arguments)
        start = geometry.start(*arguments)[0]
        below, above = geometry.in_z(case, lower, start)[1], geometry.in_z(case, upper, start)[1]
        return bool(abs(above + below) < _MIDDLE_ROUNDING * above)

    def solve(self, case: Case) -> ExitLaw | None:
        general, marcher = self.general, self.marcher
        if has_segments(self.geometry, case) or not self._starts_in_the_middle(case):
            return None
        if not transition_law_holds(self.geometry, case):
            return None
        floor = expected_peak(float(case.breakpoints[-1]))
        goal = Goal(case.breakpoints, case.kinks, case.tol, floor, marcher.max_work * _MIRROR_WORK_SHARE)
        try:
            segment = accepted_segment(marcher, case, goal, _middle_start)
        except ModelError:  # it would describe the folded model; the next method describes the user's
            return None
        outcome, scheme = segment.outcome, segment.scheme
        series, peak, residual = marcher.run(
            _split_sum,
            marcher.problem(case),
            scheme.times,
            outcome.log,
            to_legendre(scheme.order),
            is_brief=True,
        )
        error = max(segment.error * outcome.peak, residual) / (peak + 1e-290)
        if not error <= case.tol:
            return None
        edges, powers = logged_mesh(outcome.log, outcome.time)
        densities = {"lower": Pieces(edges, powers, series[0]), "upper": Pieces(edges, powers, series[1])}
        return completed(
            general.marcher, ExitLaw(densities, self.geometry.t0, case.t_max, error, peak=peak), case
        )
