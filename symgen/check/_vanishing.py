"""Whether a kernel from a boundary to itself vanishes, stays bounded or is singular at s = t.

There f grows like (t - s)**(-1/2), dF/dt is -gamma f to leading order, and F tends to 1/2. So

    w0 dF/dt + w1 f + w2 F + w3 = (w1 - w0 gamma) f + (w2/2 + w3) + O(sqrt(t - s)).

The kernel is singular unless the first bracket is zero, and vanishes if the second is too. Where it has no
weights, its power of the lag is measured instead.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import sympy as sp

from symgen.check._kernel_formula import Kernel
from symgen.check._numbers import Point
from symgen.check._report import Finding
from symgen.check._trial import DIGITS, INSTANT, Sample, Trial, sum_to_zero
from symgen.derive._algebra import CASES, tidy
from symgen.derive._cases import chosen, is_zero_in_every_case
from symgen.model._branches import with_piecewise
from symgen.model._evaluate import UNDEFINED
from symgen.model._precision import at_digits
from symgen.model._symbols import t
from symgen.present._short import short
from symgen.present._text import factor_text, formula_text

_MAX_SHOWN = 160  # characters of a formula, past which only the piece in question is shown
# A kernel behaves like lag**(-1/2), lag**0 or lag**(1/2). These powers lie between those.
_BOUNDED_POWER, _VANISHING_POWER = -0.05, 0.05


def simplified(formula: sp.Expr, trial: Trial, side: str) -> sp.Expr:
    if is_zero_in_every_case(formula, trial.model, trial.levels[side]):
        return sp.S.Zero
    return tidy(formula if formula.has(sp.Piecewise) else sp.factor_terms(tidy(formula)))


def _is_unwieldy(formula: sp.Expr, longest: int = _MAX_SHOWN) -> bool:
    return formula.has(*CASES) and (formula.has(sp.oo, -sp.oo) or len(formula_text(formula)) > longest)


class Vanishing:
    """`weighted` is the same kernel in terms of dFdt, f and F. `is_exact` says whether that is proved."""

    def __init__(
        self, kernel: Kernel, weighted: Kernel, claim: str, is_exact: Callable[[], bool], is_users: bool
    ) -> None:
        self._kernel, self._weights, self._claim = kernel, weighted.weights, claim
        self._trial, self._side = kernel.trial, kernel.side
        self._is_exact, self._is_users = is_exact, is_users
        candidate, weights = weighted.coefficient(), weighted.weights
        self._coefficient = None if candidate is None else self._simplified(candidate)
        self._bounded_term = None if weights is None else self._simplified(weights[2] / 2 + weights[3])
        self._gamma = self._simplified(kernel.gamma)

    def _simplified(self, formula: sp.Expr) -> sp.Expr:
        return simplified(formula, self._trial, self._side)

    def finding(self) -> Finding:
        if self._weights is None and not self._kernel.has_law:
            reason = "It depends on y or s, and the law has no closed form."
            return Finding(self._claim, "undecided", reason, self._side)
        if self._weights is None and self._coefficient is not None:
            tested = self._trial.decide(self._claim, self._limit, side=self._side, tolerance=1e-8)
            self._coefficient = self._coefficient if tested.passed else None
        finding, point = self._at_most(_BOUNDED_POWER, self._coefficient)
        if finding.status == "refuted":
            detail, is_hidden = self._singular(point), self._coefficient == 0
            coefficient = None if is_hidden else self._coefficient
            return replace(
                finding, detail=detail, behaviour="singular", coefficient=coefficient, gamma=self._gamma
            )
        if finding.passed:
            is_proved = finding.status == "proved"
            bounded, (finding, point) = finding, self._at_most(_VANISHING_POWER, self._bounded_term)
            finding = bounded if finding.status == "proved" and not is_proved else finding
        if finding.status == "undecided":
            return replace(finding, gamma=self._gamma)
        if finding.status == "refuted":
            limit = (
                formula_text(self._shown(self._bounded_term, point)) if self._bounded_term else "the residual"
            )
            finding = replace(finding, detail=f"It stays bounded, and tends to {limit}.", behaviour="bounded")
        else:
            finding = replace(finding, detail="", behaviour="vanishes")
        return replace(finding, coefficient=sp.S.Zero, gamma=self._gamma)

    def _limit(self, point: Point) -> Iterator[Sample]:
        """Tests a candidate for the coefficient: the kernel less that multiple of f stays bounded."""
        kernel, near = self._kernel, self._kernel.from_boundary(point)
        term = kernel.value(self._coefficient * kernel.f, near)
        yield sum_to_zero(near, kernel(near), -term, floor=1e15 / self._trial.elapsed(point))

    def _at_most(self, power: float, term: sp.Expr | None) -> tuple[Finding, Point | None]:
        """Whether the kernel is O(lag**power). With weights, that is so where `term` is zero."""
        kernel, trial = self._kernel, self._trial

        def size(point: Point) -> Iterator[Sample]:
            """Compares two lags eight decades apart. The residual is the singular or the bounded term."""
            near, nearer = kernel.from_boundary(point, 1e8 * INSTANT), kernel.from_boundary(point)
            value = kernel(nearer)
            is_within = abs(value) <= abs(kernel(near)) * 1e-8**power + 1e-25 / trial.elapsed(point)
            yield (
                0 if is_within else value / kernel.value(kernel.f, nearer) if power < 0 else value,
                1,
                nearer,
            )

        is_settled = self._weights is not None and term is not None and not term.has(sp.Integral)
        if is_settled and (counterexample := trial.nonzero(self._claim, term, self._side)) is not None:
            return counterexample
        finding = trial.decide(
            self._claim,
            size,
            lambda: is_settled and term == 0 and self._is_exact(),
            side=self._side,
            tolerance=0,
            points=trial.points_on(self._side) if is_settled else None,
            further=None if is_settled or not self._is_users else trial.everywhere,
        )
        return finding, None

    def _shown(self, formula: sp.Expr, point: Point | None, longest: int = _MAX_SHOWN) -> sp.Expr:
        """A short form of the formula: if its cases are too long to read, the one that holds at the point."""
        if point is not None and _is_unwieldy(formula, longest):
            with suppress(*UNDEFINED), at_digits(DIGITS):
                formula = with_piecewise(chosen(formula, lambda switch: self._trial.at(switch, point) < 0))
        return short(formula)

    def _singular(self, point: Point | None) -> str:
        """Describes the singular term, and the gamma that removes it."""
        trial, weights, when = self._trial, self._weights, ""
        if point is not None:
            when = f"At t = {float(point[t]):.12g} "
        term = (
            f"f times {factor_text(self._shown(self._coefficient, point, 0))}"
            if self._coefficient
            else "f, or faster"
        )
        sentences = [f"{when}it is singular, like {term}." if when else f"It is singular, like {term}."]
        if point is not None and weights is not None and weights[0] != 0:
            with suppress(*UNDEFINED), at_digits(DIGITS):
                given = trial.at(weights[1] / weights[0], point)
                right = trial.at(self._kernel.gamma, point)
                sentences.append(
                    f"There {'your' if self._is_users else 'its'} gamma is {float(given):.9g} and should be "
                    f"{float(right):.9g}, a difference of {float(given - right):.3g}."
                )
        gamma = formula_text(self._shown(self._gamma, point))
        where = "" if point is None or not _is_unwieldy(self._gamma) else ", in that piece,"
        sentences.append(f"The gamma that removes this from dF/dt + gamma f is{where} {gamma}.")
        if weights is not None and weights[0] not in (0, 1):
            wanted = self._shown(self._simplified(weights[0] * self._gamma), point)
            sentences.append(f"In your kernel, the factor of f has to be {formula_text(wanted)}.")
        return " ".join(sentences)
