"""Whether the user's kernel gives the right densities.

It does if it is c (dF/dt + gamma(t) f + eta(t) (mass beyond)) with a constant c other than 0. That is read
off its weights, or else tested by fitting them. A kernel of another form is refuted only if it breaks a
necessary condition: the backward equation in (y, s), or the limit 0 inside the strip at s = t.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import sympy as sp

from symgen.check._breakpoints import parts_of
from symgen.check._kernel_formula import Kernel
from symgen.check._law import backward_residual
from symgen.check._numbers import Number, Point
from symgen.check._proofs import mass_beyond
from symgen.check._regimes import across
from symgen.check._report import Finding
from symgen.check._trial import DIGITS, Sample, sum_to_zero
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
    """Finds the weights of dF/dt, f and the mass beyond at one t, by collocation at starts near the boundary.

    Returns the weight of dF/dt, and the residuals of that combination from other starts.
    """
    trial, side = kernel.trial, kernel.side
    basis = [kernel.rate, kernel.f]
    is_cdf_cheap = not trial.has_space_integral(trial.derivation.transition_cdf or sp.S.Zero)
    if kernel.formula.has(kernel.F) or is_cdf_cheap or trial.has_space_integral(kernel.formula):
        basis.append(mass_beyond(side, kernel.F))
    inward = -1 if side == "upper" else 1
    near = [kernel.from_boundary(point, _FIT_LAG * (k + 1)) for k in range(len(basis))]
    near = [
        {**node, trial.y: node[trial.y] + inward * (k + 1) * trial.deviation(node) / 2}
        for k, node in enumerate(near)
    ]
    rows = [[kernel.value(each, node) for each in basis] for node in near]
    weights = mp.lu_solve(rows, [kernel(node) for node in near])
    end, residuals = trial.on(side, point), []
    for start in (end, *trial.sources(end)):
        terms = [weight * kernel.value(each, start) for weight, each in zip(weights, basis)]
        residuals.append(sum_to_zero(start, -kernel(start), *terms, floor=trial.rate_scale(start)))
    return mp.chop(weights[0], 1e-30), residuals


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


def _by_weights(weighted: Kernel) -> Finding | None:
    """With weights in t, the factor of dF/dt must be constant, and F must come as the mass beyond."""
    trial, side, weights = weighted.trial, weighted.side, weighted.weights
    if weights is None:
        return None
    extra_term = weights[3] + (weights[2] if side == "upper" else 0)
    if not is_zero_in_every_case(extra_term, trial.model, trial.levels[side]):
        counterexample = None if extra_term.has(sp.Integral) else trial.nonzero(USER_VALID, extra_term, side)
        fault = f"Besides dF/dt, f and the mass beyond, it has the term {formula_text(extra_term)}."
        return (
            None
            if counterexample is None or counterexample[0].status != "refuted"
            else replace(counterexample[0], detail=fault)
        )
    if factor := without(weights[0], t):
        return _with_factor(Finding(USER_VALID, "proved", "", side), factor)
    if weights[0] != 0 and not has_cases(weights[0], t) and not weights[0].has(sp.Integral):
        counterexample = trial.nonzero(USER_VALID, derivative(weights[0], t), side)
        if counterexample is not None and counterexample[0].status == "refuted":
            return replace(
                counterexample[0], detail=f"Its factor of dF/dt, {formula_text(weights[0])}, changes with t."
            )
    return None


def validity(kernel: Kernel, weighted: Kernel) -> Finding:
    """`weighted` is the same kernel with weights, where algebra found them."""
    trial, side = kernel.trial, kernel.side
    if (finding := _by_weights(weighted)) is not None:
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
        yield sum_to_zero(point, -now, factors.setdefault(values, now)) if now else (1, 1, point)

    def necessary(point: Point) -> Iterator[Sample]:
        yield backward_residual(trial, kernel, trial.on(side, point))
        yield kernel(instant := trial.on(side, trial.shortened(point))) * trial.elapsed(point), 1, instant

    spanned = trial.decide(USER_VALID, in_span, side=side, further=lambda _: points)
    if spanned.passed:
        finding = trial.decide(USER_VALID, constant_factor, side=side, further=trial.everywhere)
        if finding.passed:
            return _unless_cases_untried(kernel, finding, next(iter(factors.values())))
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


def _unless_cases_untried(kernel: Kernel, finding: Finding, factor: Number) -> Finding:
    """The finding with its factor, unless a case depends on f or F: no search covers such cases."""
    trial = kernel.trial
    given = trial.model.kernel[kernel.side]
    searched = {t, trial.y, trial.s, *map(symbol, trial.model.parameters)}
    for switch in (part.formula for part in parts_of(given) if part.is_switch):
        if switch.has(sp.Integral) or (switch.free_symbols - searched) & given.free_symbols:
            reason = "It has cases that depend on the transition law, and not all of them could be tried."
            return Finding(USER_VALID, "undecided", reason, kernel.side)
    return _with_factor(finding, sp.nsimplify(float(factor), rational=True, tolerance=1e-12))


def _with_factor(finding: Finding, factor: sp.Expr) -> Finding:
    """A constant factor passes: authors put the system's 2 and its signs in different places."""
    detail = "It is dF/dt + gamma f + eta (mass beyond), for some gamma and eta"
    if factor != 1:
        detail += f", times the constant factor {formula_text(factor)}. Divide by that for symgen's system"
    return replace(finding, detail=f"{detail}. {finding.detail}".strip(), factor=factor)
