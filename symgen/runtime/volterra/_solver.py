"""The solver for a process with a known transition law."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.cases._geometry import Case
from symgen.runtime.cases._solver import SolverBase
from symgen.runtime.results._law import ExitLaw
from symgen.runtime.volterra._effort import accepted_leg, expected_peak
from symgen.runtime.volterra._laws import has_legs, law_in_legs, volterra_survivors
from symgen.runtime.volterra._marcher import Leg, Marcher
from symgen.runtime.volterra._problem import Formulas, Problem
from symgen.runtime.volterra._start import model_source
from symgen.runtime.volterra._state import Goal
from symgen.runtime.volterra._tails import MarchedTails

_LOST_IN_SUMS = 1e-14  # of a few terms, with what the march makes of it


@dataclass(eq=False)
class VolterraSolver(SolverBase):
    formulas: Formulas
    # For parameter values at which the derivation's conditions fail.
    fallback: Callable[..., SolverBase] | None = None

    @cached_property
    def marcher(self) -> Marcher:
        return Marcher(self.geometry, self.formulas)

    def problem(self, case: Case) -> Problem:
        return self.marcher.problem(case)

    def law_holds(self, case: Case) -> bool:
        """Whether the conditions hold on which the derivation rests. Raises where the model is at fault."""
        geometry, standing = self.geometry, self.geometry.standing(case.arguments)
        if standing.cancellation * case.stops[-1] * _LOST_IN_SUMS > case.tol:
            return False
        if standing.side < 0 and geometry.variance_at_start(case) > 0:
            return False
        if geometry.state_space is not None:
            geometry.check_formulas(case, with_process=standing.divisor == 0)
        return True

    def solve_case(self, case: Case) -> ExitLaw:
        if self.fallback is None:
            if self.geometry.state_space is not None:
                self.law_holds(case)
            return self._marched(case)
        with suppress(AccuracyError):
            if self.law_holds(case):
                return self._marched(case)
        return self.fallen_back().solve_case(case)

    def fallen_back(self) -> SolverBase:
        assert self.fallback is not None
        geometry, recipe = replace(self.geometry, state_space=None), (VolterraSolver.fallen_back, (self,))
        return self.fallback(geometry, self.formulas.signs, recipe=recipe)

    def _marched(self, case: Case) -> ExitLaw:
        if has_legs(self.marcher, case):
            return self.completed(law_in_legs(self.marcher, case), case)
        return self.law_of_leg(self.single_leg(case), case)

    def single_leg(self, case: Case, keeps_factors: bool = False) -> Leg:
        marcher, floor = self.marcher, expected_peak(float(case.stops[-1]))
        goal = Goal(case.stops, case.kinks, case.tol, floor, marcher.max_work, keeps_factors)
        return accepted_leg(marcher, case, goal, partial(model_source, self.geometry, case))

    def law_of_leg(self, leg: Leg, case: Case) -> ExitLaw:
        law = ExitLaw(leg.densities(), self.geometry.t0, case.t_max, leg.error, peak=leg.outcome.peak)
        return self.completed(law, case)

    def completed(self, law: ExitLaw, case: Case) -> ExitLaw:
        """With the ways to its tails and its survivors, which march again."""
        law.tails = MarchedTails(self, case)
        law.survivors = partial(volterra_survivors, self, case, law.densities, law.atoms)
        return law

    def restricted(self, side: int, sign: int, from_other: bool = False) -> "VolterraSolver":
        if not self.formulas.covers_line:
            raise ModelError(
                "the transition law found for this process holds only between its two boundaries, so it "
                "cannot be followed past its first hit. The joint law needs transition_pdf."
            )
        alone = self.marcher.restricted(side, sign, from_other)
        restricted = VolterraSolver(alone.geometry, alone.formulas, fallback=self.fallback)
        restricted.recipe = (VolterraSolver.restricted, (self, side, sign, from_other))
        return restricted
