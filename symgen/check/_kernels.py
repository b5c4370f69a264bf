"""The claims about kernels: the derived ones, with any gamma and eta of the user's, and the user's own."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import sympy as sp

from symgen.check._law import LawClaims, backward_balance
from symgen.check._numbers import Number, Point
from symgen.check._proofs import Proofs, mass_beyond, regularising
from symgen.check._report import Behaviour, Finding
from symgen.check._trial import INSTANT, Sample, Trial, balance
from symgen.derive._algebra import cancelled, is_small, is_zero, tidy, without
from symgen.model._branches import derivative
from symgen.model._precision import at_digits, mp
from symgen.model._symbols import t, x
from symgen.present._text import formula_text

VALID = "the kernel is valid: it is dF/dt + gamma f + eta (mass beyond)"
SELF = "the self-kernel vanishes at s = t"
CROSS = "the cross kernel vanishes at s = t"
KERNEL_CLAIMS = (VALID, SELF, CROSS)
USER_VALID = "your kernel is valid: it gives the same densities"
USER_SELF = "your kernel vanishes at s = t"


class Kernel:
    """A formula in t, y, s, F, f and dFdt on one boundary."""

    def __init__(self, trial: Trial, side: str, formula: sp.Expr) -> None:
        self.trial, self.side, self.formula = trial, side, formula
        derivation = trial.derivation
        self.names = self.rate, self.f, self.F = tuple(map(derivation._symbol, ("dFdt", "f", "F")))
        self.gamma = regularising(derivation, side)
        self.has_law = derivation.transition_pdf is not None
        if self.has_law:
            laws = derivation.cdf_rate[side], derivation.transition_pdf, derivation.transition_cdf
        else:
            # What every diffusion tends to, from a boundary to itself.
            density = 1 / sp.sqrt(2 * sp.pi * trial.model.variance * (t - trial.s))
            laws = -self.gamma * density, density, sp.S.Half
        self.laws = dict(zip(self.names, laws))

    def value(self, formula: sp.Expr, point: Point) -> Number:
        trial, end = self.trial, self.trial.on(self.side, point)
        known = {name: trial.value(law, end) for name, law in self.laws.items() if formula.has(name)}
        return trial.value(formula, {**end, **known})

    def __call__(self, point: Point) -> Number:
        return self.value(self.formula, point)

    def own(self, point: Point, share: float = INSTANT) -> Point:
        trial = self.trial
        return trial.source(self.side, trial.on(self.side, trial.shortened(point, share)))

    def weights(self) -> list[sp.Expr] | None:
        """The factors of dFdt, f and F, and the rest, if they depend on t alone."""
        parts = [derivative(self.formula, name) for name in self.names]
        parts.append(self.formula - sp.Add(*(part * name for part, name in zip(parts, self.names))))
        forms = [without(part, self.trial.y, self.trial.s, *self.names) for part in parts]
        return None if None in forms else forms

    def coefficient(self) -> sp.Expr | None:
        """A candidate for the limit of kernel/f, by l'Hopital's rule."""
        trial, level = self.trial, self.trial.levels[self.side]
        ratio = derivative(
            self.formula.xreplace({self.rate: -self.gamma * self.f, self.F: sp.S.Half}), self.f
        )
        if not self.formula.has(self.f, self.rate):
            ratio = sp.powsimp(self.formula / self.laws[self.f].xreplace({x: level}))
        if not ratio.has(trial.y, trial.s, self.f):
            return _short(ratio)
        top, bottom = ratio.xreplace({trial.y: level.xreplace({t: trial.s})}).as_numer_denom()
        for _ in range(3):
            if ratio.has(self.f, sp.Integral) or not (is_small(top) and is_small(bottom)):
                break
            if not is_zero(divisor := bottom.xreplace({trial.s: t})):
                return _short(cancelled(top.xreplace({trial.s: t}) / divisor))
            top, bottom = derivative(top, trial.s), derivative(bottom, trial.s)
        return None


def _short(formula: sp.Expr) -> sp.Expr:
    return sp.S.Zero if is_zero(formula) else tidy(sp.factor_terms(tidy(formula)))


def _self_finding(kernel: Kernel, claim: str, parts: Kernel, is_exact: bool) -> Finding:
    """`parts` is the same kernel in terms of dFdt, f and F; `is_exact` says whether that has been proved."""
    trial, coefficient, weights = kernel.trial, parts.coefficient(), parts.weights()
    if weights is None and not kernel.has_law:
        return Finding(
            claim, "undecided", "It depends on y or s, and the law has no closed form.", kernel.side
        )
    rest = None if weights is None else _short(weights[2] / 2 + weights[3])

    def size(power: float, point: Point) -> Iterator[Sample]:
        """Passes if the kernel is at most lag**power, over eight decades of the lag."""
        near, nearer = kernel.own(point, 1e8 * INSTANT), kernel.own(point)
        value = kernel(nearer)
        is_within = abs(value) <= abs(kernel(near)) * 1e-8**power + 1e-25 / trial.elapsed(point)
        yield 0 if is_within else value / kernel.value(kernel.f, nearer) if power < 0 else value, 1, nearer

    def limit(point: Point) -> Iterator[Sample]:
        own = kernel.own(point)
        term = kernel.value(coefficient * kernel.f, own)
        yield balance(own, kernel(own), -term, floor=1e15 / trial.elapsed(point))

    if coefficient is not None and not trial.decide(claim, limit, tolerance=1e-8).passed:
        coefficient = None
    finding = trial.decide(claim, lambda point: size(-0.05, point), side=kernel.side, tolerance=0)
    behaviour: Behaviour | None = "singular"
    gamma = _short(kernel.gamma)
    if finding.status == "refuted":
        term = "f, or faster" if coefficient is None else f"f times {formula_text(coefficient)}"
        detail = f"It is singular, like {term}. The gamma that removes this from dF/dt + gamma f is "
        detail += f"{formula_text(gamma)}."
        if weights is not None and weights[0] not in (0, 1):
            detail += (
                f" In your kernel, the factor of f has to be {formula_text(_short(weights[0] * gamma))}."
            )
    else:
        finding = trial.decide(
            claim,
            lambda point: size(0.05, point),
            lambda: is_exact and coefficient == 0 and rest == 0,
            side=kernel.side,
            tolerance=0,
        )
        behaviour = "vanishes" if finding.passed else "bounded" if finding.status == "refuted" else None
        details = {
            "vanishes": "",
            "bounded": f"It stays bounded, and tends to {formula_text(rest) if rest else 'the residual'}.",
            None: finding.detail,
        }
        detail, coefficient = details[behaviour], sp.S.Zero if behaviour else None
    return replace(finding, detail=detail, behaviour=behaviour, coefficient=coefficient, gamma=gamma)


def _with_leading_term(finding: Finding, kernel: Kernel) -> Finding:
    """Adds the term that the derivation shows to users, after testing it."""
    trial, derivation = kernel.trial, kernel.trial.derivation
    boundary = derivation._boundaries[kernel.side]
    if boundary.leading is None:
        with at_digits(200):
            own = kernel.own(trial.points[0], 1e-20)
            value = kernel(own) / kernel.value(kernel.f, own) / trial.lag(own)
        at = f"{float(mp.chop(value, 1e-30)):.6g} at t = {float(own[t]):.6g}"
        return replace(finding, detail=f"Its leading term is (t - s) f times {at}.")
    stretch = derivation._law.frame.coordinate.diff(x).xreplace({x: boundary.level})
    leading = _short(boundary.leading / stretch)

    def measure(point: Point) -> Iterator[Sample]:
        own = kernel.own(point, 1e-25)
        unit = kernel.value(kernel.f, own) * trial.lag(own)
        floor = trial.spread(own) / mp.sqrt(trial.lag(own) * trial.elapsed(own) ** 3)
        yield balance(own, kernel(own) / unit, -trial.at(leading, own), floor=floor)

    tested = trial.decide(finding.claim, measure, tolerance=1e-12)
    term = f"(t - s) f times {formula_text(leading)}"
    if tested.passed:
        return replace(finding, detail=f"Its leading term is {term}.")
    detail = (
        f"It vanishes, but its leading term is not shown to be the derived {term}. {tested.detail}".strip()
    )
    return replace(finding, status=tested.status, detail=detail, residual=tested.residual, point=tested.point)


def kernel_findings(trial: Trial, proofs: Proofs, side: str) -> Iterator[Finding]:
    derivation = trial.derivation
    rate, f, cdf = map(derivation._symbol, ("dFdt", "f", "F"))
    parts = Kernel(
        trial, side, rate + derivation.gamma[side] * f + derivation.eta[side] * mass_beyond(side, cdf)
    )
    if not parts.has_law:
        yield Finding(VALID, "proved", "Any continuous gamma and eta give the same densities.", side)
        yield _self_finding(parts, SELF, parts, True)
        return
    kernel = Kernel(trial, side, derivation.kernel[side])

    def valid(point: Point) -> Iterator[Sample]:
        end = trial.on(side, point)
        for start in (end, *(trial.source(each, end) for each in trial.levels)):
            yield balance(start, kernel(start), -parts(start), floor=trial.rate_scale(start))

    def cross(point: Point) -> Iterator[Sample]:
        (other,) = set(trial.levels) - {side}
        start = trial.source(other, trial.on(side, trial.shortened(point)))
        yield kernel(start) * trial.elapsed(point), 1, start

    validity = trial.decide(VALID, valid, lambda: proofs.kernel(side), side=side)
    yield replace(validity, factor=sp.S.One) if validity.passed else validity
    is_exact = validity.status == "proved" and proofs.cdf_rate(side)
    finding = _self_finding(kernel, SELF, parts, is_exact)
    if finding.passed and trial.points and derivation.eta[side] == 0:
        with suppress(ArithmeticError):
            finding = _with_leading_term(finding, kernel)
    yield finding
    if len(trial.levels) == 2:
        yield trial.decide(CROSS, cross, lambda: is_exact and proofs.normal, side=side)


def _fitted(kernel: Kernel, point: Point) -> tuple[Number, list[Sample]]:
    """Fits dF/dt, f and the mass beyond to the kernel at one t: the factor of dF/dt, and misses elsewhere."""
    trial, side = kernel.trial, kernel.side
    basis = [kernel.rate, kernel.f]
    if kernel.formula.has(kernel.F) or not LawClaims(trial).is_integral:
        basis.append(mass_beyond(side, kernel.F))
    inward = -1 if side == "upper" else 1
    near = [kernel.own(point, 1e-8 * (k + 1)) for k in range(len(basis))]
    near = [
        {**own, trial.y: own[trial.y] + inward * (k + 1) * trial.spread(own) / 2}
        for k, own in enumerate(near)
    ]
    rows = [[kernel.value(each, own) for each in basis] for own in near]
    weights = mp.lu_solve(rows, [kernel(own) for own in near])
    end, misses = trial.on(side, point), []
    for start in (end, *(trial.source(each, end) for each in trial.levels)):
        terms = [weight * kernel.value(each, start) for weight, each in zip(weights, basis)]
        misses.append(balance(start, -kernel(start), *terms, floor=trial.rate_scale(start)))
    return mp.chop(weights[0], 1e-30), misses


def _user_validity(kernel: Kernel) -> Finding:
    trial, side, weights = kernel.trial, kernel.side, kernel.weights()
    factor = None if weights is None else without(weights[0], t)
    if weights is not None and factor and is_zero(weights[3] + (weights[2] if side == "upper" else 0)):
        return _with_factor(Finding(USER_VALID, "proved", "", side), factor)
    if not kernel.has_law:
        reason = "It is not a multiple of dFdt + gamma f + eta (mass beyond), and the law has no closed form."
        return Finding(USER_VALID, "undecided", reason, side)
    factors = []

    def in_span(point: Point) -> list[Sample]:
        return _fitted(kernel, point)[1]

    def constant_factor(point: Point) -> Iterator[Sample]:
        earlier = {**point, t: point[trial.s], trial.s: (point[trial.s] + trial.model.t0) / 2}
        now, before = (_fitted(kernel, each)[0] for each in (point, earlier))
        factors.append(now)
        yield balance(point, now, -before) if now else (1, 1, point)

    def necessary(point: Point) -> Iterator[Sample]:
        yield backward_balance(trial, kernel, trial.on(side, point))
        yield kernel(instant := trial.on(side, trial.shortened(point))) * trial.elapsed(point), 1, instant

    if trial.decide(USER_VALID, in_span).passed:
        finding = trial.decide(USER_VALID, constant_factor, side=side)
        if finding.passed:
            return _with_factor(finding, sp.nsimplify(float(factors[0]), rational=True, tolerance=1e-12))
        fault = "Its factor of dF/dt is zero, or changes with t."
    else:
        finding = trial.decide(USER_VALID, necessary, side=side)
        fault = "A kernel has to solve the backward equation in y and s, and tend to 0 inside the boundaries."
        if finding.passed:
            reason = (
                "It solves the backward equation, but is no multiple of dF/dt + gamma f + eta (mass beyond)."
            )
            return Finding(USER_VALID, "undecided", reason, side)
    return replace(finding, detail=fault) if finding.status == "refuted" else finding


def _with_factor(finding: Finding, factor: sp.Expr) -> Finding:
    """A constant factor passes: authors put the system's 2 and its signs in different places."""
    detail = "It is dF/dt + gamma f + eta (mass beyond), for some gamma and eta"
    if factor != 1:
        detail += f", times the constant factor {formula_text(factor)}. Divide by that for symgen's system"
    return replace(finding, detail=f"{detail}. {finding.detail}".strip(), factor=factor)


def user_kernel_findings(trial: Trial, proofs: Proofs, side: str) -> Iterator[Finding]:
    kernel = Kernel(trial, side, trial.model.kernel[side])
    yield _user_validity(kernel)
    yield _self_finding(kernel, USER_SELF, kernel, not kernel.has_law or proofs.cdf_rate(side))
