"""The interface of every method."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

from symgen._errors import AccuracyError
from symgen.runtime.laws._gradient import LawDerivatives
from symgen.runtime.laws._law import ExitLaw
from symgen.runtime.laws._passage import Passage
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.problem._case import Case
from symgen.runtime.problem._geometry import Geometry

Way = TypeVar("Way")
Answer = TypeVar("Answer")


@dataclass(eq=False)
class Method:
    """A way to the exit law. Whatever it is asked, it answers within the case's `tol` or it declines.

    It declines by returning None where it does not apply, and by raising AccuracyError where it has tried and
    failed. The next method in the module's list is then asked. A ModelError ends the search.
    """

    is_short_cut: ClassVar[bool] = False  # whether it rests on a structure that the derivation proved

    geometry: Geometry
    # The call that gives this object in another process, since generated functions cannot be pickled.
    recipe: tuple = field(default=(), kw_only=True)

    def __reduce__(self) -> Any:
        return self.recipe

    def solve(self, case: Case) -> ExitLaw | None:
        raise NotImplementedError

    def sensitivities(self, case: Case, wanted: Sequence[int]) -> LawDerivatives | None:
        """The law with its derivatives in the parameters that have those increasing indices."""
        return None

    def restricted(self, side: int, sign: int, from_other: bool) -> "Method | None":
        """For one boundary alone, approached from below (sign 1) or from above (sign -1).

        With `from_other`, paths start on the boundary that is left out.
        """
        return None

    def passages(self, case: Case, firsts: Mapping[int, Pieces], effort: int) -> dict[int, Passage] | None:
        """From each side, on which paths start at times with its density in `firsts`, to the other side.

        Each step up in `effort` asks for a finer result.
        """
        return None


def first_answer(ways: Sequence[Way], ask: Callable[[Way], Answer | None]) -> Answer | None:
    """From the first that does not decline. An AccuracyError of the last is raised, with its reason."""
    for way in ways:
        try:
            if (answer := ask(way)) is not None:
                return answer
        except AccuracyError:
            if way is ways[-1]:
                raise
    return None
