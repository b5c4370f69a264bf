"""A solution's derivatives in the parameters."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from symgen.runtime.laws._law import ExitLaw
from symgen.runtime.laws._solution import Solution
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._arguments import elapsed_time, like_input

# A derivative is a weighted sum of laws: one for a sensitivity, four for a difference.
Terms = list[tuple[float, ExitLaw]]


class LawDerivatives(NamedTuple):
    """What a method finds of the derivatives, for the code that builds on them."""

    law: ExitLaw
    method: str
    terms: Mapping[str, Terms]  # by parameter


def signed_cdf(law: ExitLaw, elapsed: Array, side: str) -> Array:
    """The plain integral: a derivative, unlike a CDF, may fall."""
    jumps = (atom.probability * (elapsed >= atom.elapsed) for atom in law.atoms if atom.side == side)
    return sum(jumps, law.densities[side].integral(elapsed))


class Gradient:
    """`solution`, and its derivatives as dicts by parameter. `method` is "sensitivities" or "differences"."""

    def __init__(self, derivatives: LawDerivatives) -> None:
        self._slopes, self.solution, self.method = derivatives, Solution(derivatives.law), derivatives.method

    def _combined(self, evaluate: Callable[..., Array], t: ArrayLike, side: str | None) -> dict[str, Any]:
        law = self._slopes.law
        elapsed, sides = elapsed_time(t, law.t0, law.t_max), law.chosen(side)

        def slope(terms: Terms) -> Array:
            parts = (weight * evaluate(term, elapsed, name) for weight, term in terms for name in sides)
            return sum(parts, 0.0 * (elapsed > 0))

        return {name: like_input(slope(terms)) for name, terms in self._slopes.terms.items()}

    def pdf(self, t: ArrayLike, side: str | None = None) -> dict[str, Any]:
        return self._combined(lambda law, elapsed, name: law.density(elapsed, name), t, side)

    def cdf(self, t: ArrayLike, side: str | None = None) -> dict[str, Any]:
        return self._combined(signed_cdf, t, side)

    def probability(self, side: str | None = None) -> dict[str, float]:
        return self.cdf(self.solution.t_max, side)

    def __repr__(self) -> str:
        names = ", ".join(self._slopes.terms) or "no parameter"
        return f"<Gradient in {names} by {self.method}, of {self.solution!r}>"
