"""Whether the user's kernel gives the right densities."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import sympy as sp

from symgen.check._kernel import Kernel
from symgen.check._law import LawClaims, backward_balance
from symgen.check._numbers import Number, Point
from symgen.check._places import across
from symgen.check._proofs import mass_beyond
from symgen.check._report import Finding
from symgen.check._survey import parts_of
from symgen.check._trial import DIGITS, Sample, balance
from symgen.derive._algebra import without
from symgen.derive._cases import is_zero_in_every_case
from symgen.model._branches import derivative, has_cases
from symgen.model._evaluate import UNDEFINED
from symgen.model._precision import at_digits, mp
from symgen.model._symbols import symbol, t, x
from symgen.present._text import formula_text

USER_VALID = "your kernel is valid: it gives the same densities"

_FIT_LAG = 1e-18  # of the elapsed time: within any piece, and so brief that quadrature is exact


def _fitted(kernel: Kernel, point: Point) -> tuple[Number, list[Sample]]:
    """Fits dF/dt, f and the mass beyond to the kernel at one t: the factor of dF/dt, and misses elsewhere."""
    trial, side = kernel.trial, kernel.side
    basis = [kernel.rate, kernel.f]
    if kernel.formula.has(kernel.F) or not LawClaims(trial).is_integral or _has_space_integral(kernel):
        basis.append(mass_beyond(side, kernel.F))
    inward = -1 if side == "upper" else 1
    near = [kernel.own(point, _FIT_LAG * (k + 1)) for k in range(len(basis))]
    near = [
        {**own, trial.y: own[trial.y] + inward * (k + 1) * trial.spread(own) / 2}
        for k, own in enumerate(near)
    ]
    rows = [[kernel.value(each, own) for each in basis] for own in near]
    weights = mp.lu_solve(rows, [kernel(own) for own in near])
    end, misses = trial.on(side, point), []
    for start in (end, *trial.sources(end)):
        terms = [weight * kernel.value(each, start) for weight, each in zip(weights, basis)]
        misses.append(balance(start, -kernel(start), *terms, floor=trial.rate_scale(start)))
    return mp.chop(weights[0], 1e-30), misses


def _has_space_integral(kernel: Kernel) -> bool:
    return any(kernel.trial.v in each.variables for each in kernel.formula.atoms(sp.Integral))


def _points(kernel: Kernel) -> Iterator[Point]:
    """Those in every piece of time, and in every piece of what the user wrote in y and in the lag."""
    trial, given = kernel.trial, kernel.trial.model.kernel[kernel.side]
    yield from (points := trial.everywhere(kernel.side))
    for point in sorted(points, key=lambda each: each[t])[-1:]:
        found: list[Point] = []
        with suppress(*UNDEFINED), at_digits(DIGITS):
            levels = [start[trial.y] for start in trial.sources(point)]
            if len(levels) == 1:
                levels.append(levels[0] + 100 * (point[trial.y] - levels[0]))
            for y in across(given, trial.y, (float(levels[0]), float(levels[-1])), point):
                # Long enough for paths from there to arrive.
                found += [
                    {**point, trial.y: mp.mpf(y), trial.s: s}
                    for s in (point[trial.s], point[t] - trial.elapsed(point) * 0.9)
                ]
            for s in across(given, trial.s, (trial.model.t0, float(point[t])), point):
                found.append({**point, trial.s: mp.mpf(s)})
            found = [each for each in found if trial.is_usable({**each, x: each[trial.y]})]
        yield from found


def _by_weights(parts: Kernel) -> Finding | None:
    """With weights in t, the factor of dF/dt must be constant, and F must come as the mass beyond."""
    trial, side, weights = parts.trial, parts.side, parts.weights
    if weights is None:
        return None
    excess = weights[3] + (weights[2] if side == "upper" else 0)
    if not is_zero_in_every_case(excess, trial.model, trial.levels[side]):
        miss = None if excess.has(sp.Integral) else trial.nonzero(USER_VALID, excess, side)
        fault = f"Besides dF/dt, f and the mass beyond, it has the term {formula_text(excess)}."
        return None if miss is None or miss[0].status != "refuted" else replace(miss[0], detail=fault)
    if factor := without(weights[0], t):
        return _with_factor(Finding(USER_VALID, "proved", "", side), factor)
    if weights[0] != 0 and not has_cases(weights[0], t) and not weights[0].has(sp.Integral):
        miss = trial.nonzero(USER_VALID, derivative(weights[0], t), side)
        if miss is not None and miss[0].status == "refuted":
            return replace(
                miss[0], detail=f"Its factor of dF/dt, {formula_text(weights[0])}, changes with t."
            )
    return None


def validity(kernel: Kernel, parts: Kernel) -> Finding:
    """`parts` is the kernel in terms of dFdt, f and F, where algebra found that form."""
    trial, side = kernel.trial, kernel.side
    if (finding := _by_weights(parts)) is not None:
        return finding
    if not kernel.has_law:
        reason = "It is not a multiple of dFdt + gamma f + eta (mass beyond), and the law has no closed form."
        return Finding(USER_VALID, "undecided", reason, side)
    factors: dict[tuple, Number] = {}
    points = list(_points(kernel))

    def in_span(point: Point) -> list[Sample]:
        return _fitted(kernel, point)[1]

    def constant_factor(point: Point) -> Iterator[Sample]:
        now = _fitted(kernel, point)[0]
        values = tuple(point[symbol(name)] for name in trial.model.parameters)
        yield balance(point, -now, factors.setdefault(values, now)) if now else (1, 1, point)

    def necessary(point: Point) -> Iterator[Sample]:
        yield backward_balance(trial, kernel, trial.on(side, point))
        yield kernel(instant := trial.on(side, trial.shortened(point))) * trial.elapsed(point), 1, instant

    spanned = trial.decide(USER_VALID, in_span, side=side, further=lambda _: points)
    if spanned.passed:
        finding = trial.decide(USER_VALID, constant_factor, side=side, further=trial.everywhere)
        if finding.passed:
            return _unless_hidden(kernel, finding, next(iter(factors.values())))
        fault = "Its factor of dF/dt is zero, or changes with t."
    else:
        finding = trial.decide(USER_VALID, necessary, side=side, further=lambda _: points)
        fault = "A kernel has to solve the backward equation in y and s, and tend to 0 inside the boundaries."
        if finding.passed:
            reason = (
                "It solves the backward equation, but is no multiple of dF/dt + gamma f + eta (mass beyond)."
            )
            return (
                spanned
                if spanned.status == "undecided"
                else replace(spanned, status="undecided", detail=reason)
            )
    return replace(finding, detail=fault) if finding.status == "refuted" else finding


def _unless_hidden(kernel: Kernel, finding: Finding, factor: Number) -> Finding:
    """No survey reaches the cases of a condition on the law's own values."""
    trial = kernel.trial
    given = trial.model.kernel[kernel.side]
    surveyed = {t, trial.y, trial.s, *map(symbol, trial.model.parameters)}
    for switch in (part.formula for part in parts_of(given) if part.is_switch):
        if switch.has(sp.Integral) or (switch.free_symbols - surveyed) & given.free_symbols:
            reason = "It has cases that depend on the transition law, and not all of them could be tried."
            return Finding(USER_VALID, "undecided", reason, kernel.side)
    return _with_factor(finding, sp.nsimplify(float(factor), rational=True, tolerance=1e-12))


def _with_factor(finding: Finding, factor: sp.Expr) -> Finding:
    """A constant factor passes: authors put the system's 2 and its signs in different places."""
    detail = "It is dF/dt + gamma f + eta (mass beyond), for some gamma and eta"
    if factor != 1:
        detail += f", times the constant factor {formula_text(factor)}. Divide by that for symgen's system"
    return replace(finding, detail=f"{detail}. {finding.detail}".strip(), factor=factor)
