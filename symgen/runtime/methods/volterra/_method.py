"""The method for a process with a known transition law."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from symgen._errors import ModelError
from symgen.runtime.laws._gradient import LawDerivatives
from symgen.runtime.laws._law import ExitLaw
from symgen.runtime.laws._passage import Passage
from symgen.runtime.methods._method import Method
from symgen.runtime.methods.volterra._marcher import Marcher
from symgen.runtime.methods.volterra._problem import Formulas
from symgen.runtime.methods.volterra._segments import (
    completed,
    has_segments,
    law_of_segment,
    single_segment,
    transition_law_holds,
)
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.problem._case import Case


@dataclass(eq=False)
class VolterraMethod(Method):
    """Declines parameter values at which the conditions of the derivation fail."""

    formulas: Formulas
    # Slots, filled only for a model that can use them.
    across_jumps: Callable[[Marcher, Case], ExitLaw] | None = None
    differentiate: Callable[[Marcher, Case, Sequence[int]], LawDerivatives | None] | None = None
    find_passages: Callable[[Marcher, Case, Mapping[int, Pieces], int], dict[int, Passage]] | None = None

    @cached_property
    def marcher(self) -> Marcher:
        return Marcher(self.geometry, self.formulas, recipe=(getattr, (self, "marcher")))

    def solve(self, case: Case) -> ExitLaw | None:
        if not transition_law_holds(self.geometry, case):
            return None
        if self.across_jumps is not None and has_segments(self.geometry, case):
            return completed(self.marcher, self.across_jumps(self.marcher, case), case)
        return law_of_segment(single_segment(self.marcher, case), case)

    def sensitivities(self, case: Case, wanted: Sequence[int]) -> LawDerivatives | None:
        return self.differentiate(self.marcher, case, wanted) if self.differentiate else None

    def restricted(self, side: int, sign: int, from_other: bool) -> Method:
        self._require_whole_line()
        alone = self.marcher.restricted(side, sign, from_other)
        return VolterraMethod(alone.geometry, alone.formulas, self.across_jumps)

    def passages(self, case: Case, firsts: Mapping[int, Pieces], effort: int) -> dict[int, Passage] | None:
        self._require_whole_line()
        return self.find_passages(self.marcher, case, firsts, effort) if self.find_passages else None

    def _require_whole_line(self) -> None:
        if not self.formulas.covers_line:
            raise ModelError(
                "the transition law found for this process holds only between its two boundaries, so it "
                "cannot be followed past its first hit. The joint law needs transition_pdf."
            )
