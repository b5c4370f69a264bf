"""The claims about kernels: the derived ones, with any gamma and eta of the user's, and the user's own.

The kernel is Buonocore, Nobile and Ricciardi's, psi = dF/dt + gamma f + eta (mass beyond the boundary). Any
gamma and eta give the same densities, and one choice makes psi vanish at s = t from a boundary to itself.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import sympy as sp

from symgen.check._kernel_formula import Kernel, derived_parts, users_kernel
from symgen.check._numbers import Point
from symgen.check._proofs import Proofs
from symgen.check._report import Finding
from symgen.check._trial import Sample, Trial, sum_to_zero
from symgen.check._validity import validity
from symgen.check._vanishing import Vanishing, simplified
from symgen.model._branches import derivative
from symgen.model._precision import at_digits, mp
from symgen.model._symbols import t, x
from symgen.present._short import short
from symgen.present._text import factor_text

VALID = "the kernel is valid: it is dF/dt + gamma f + eta (mass beyond)"
SELF = "the self-kernel vanishes at s = t"
CROSS = "the cross kernel vanishes at s = t"
KERNEL_CLAIMS = (VALID, SELF, CROSS)
USER_SELF = "your kernel vanishes at s = t"

_MAX_SHOWN = 300  # characters of a leading term


def _with_leading_term(finding: Finding, kernel: Kernel) -> Finding:
    """Adds the self-kernel's leading term c(t) (t - s) f to the finding.

    The derivation's c is tested against kernel/((t - s) f) at a tiny lag. If it has none, that ratio is
    quoted.
    """
    trial, derivation, side = kernel.trial, kernel.trial.derivation, kernel.side
    boundary = derivation._boundaries[side]
    if boundary.leading is None:
        with at_digits(200):
            near = kernel.from_boundary(trial.points_on(side)[0], 1e-20)
            value = mp.chop(kernel(near) / kernel.value(kernel.f, near) / trial.lag(near), 1e-30)
        return replace(
            finding,
            detail=f"Its leading term is (t - s) f times {float(value):.6g} at t = {float(near[t]):.6g}.",
        )
    stretch = derivative(derivation._law.frame.coordinate, x).xreplace({x: boundary.level})
    leading = simplified(boundary.leading / stretch, trial, side)

    def measure(point: Point) -> Iterator[Sample]:
        near = kernel.from_boundary(point, 1e-25)
        unit = kernel.value(kernel.f, near) * trial.lag(near)
        floor = trial.deviation(near) / mp.sqrt(trial.lag(near) * trial.elapsed(near) ** 3)
        yield sum_to_zero(near, kernel(near) / unit, -trial.at(leading, near), floor=floor)

    tested = trial.decide(finding.claim, measure, side=side, tolerance=1e-12, points=trial.points_on(side))
    factor = factor_text(short(leading))
    term = f"(t - s) f times {factor if len(factor) <= _MAX_SHOWN else 'the factor that derive shows'}"
    if tested.passed:
        return replace(finding, detail=f"Its leading term is {term}.")
    detail = (
        f"It vanishes, but its leading term is not shown to be the derived {term}. {tested.detail}".strip()
    )
    return replace(finding, status=tested.status, detail=detail, residual=tested.residual, point=tested.point)


def kernel_findings(trial: Trial, proofs: Proofs, side: str) -> Iterator[Finding]:
    """The self-kernel's comes first, since that is where a gamma or an eta of the user's shows."""
    derivation, weighted = trial.derivation, derived_parts(trial, side)
    is_users = side in trial.model.gamma or side in trial.model.eta
    if not weighted.has_law:
        yield replace(Vanishing(weighted, weighted, SELF, lambda: True, is_users).finding(), yours=is_users)
        yield Finding(VALID, "proved", "Any continuous gamma and eta give the same densities.", side)
        return
    kernel = Kernel(trial, side, derivation.kernel[side])

    def valid(point: Point) -> Iterator[Sample]:
        end = trial.on(side, point)
        for start in (end, *trial.sources(end)):
            yield sum_to_zero(start, kernel(start), -weighted(start), floor=trial.rate_scale(start))

    def cross(point: Point) -> Iterator[Sample]:
        instant = trial.on(side, trial.shortened(point))
        for start in trial.sources(instant, but=side):
            yield kernel(start) * trial.elapsed(point), 1, start

    def is_exact() -> bool:
        return proofs.kernel(side) and proofs.cdf_rate(side)

    finding = Vanishing(kernel, weighted, SELF, is_exact, is_users).finding()
    if finding.passed and trial.points_on(side) and derivation.eta[side] == 0:
        with suppress(ArithmeticError):
            finding = _with_leading_term(finding, kernel)
    yield replace(finding, yours=is_users)
    found = trial.decide(VALID, valid, lambda: proofs.kernel(side), side=side)
    yield replace(found, factor=sp.S.One) if found.passed else found
    if len(trial.levels) == 2:
        yield trial.decide(CROSS, cross, lambda: is_exact() and proofs.normal, side=side)


def user_kernel_findings(trial: Trial, proofs: Proofs, side: str) -> Iterator[Finding]:
    kernel, weighted = users_kernel(trial, proofs, side)
    yield replace(validity(kernel, weighted), yours=True)
    yield replace(
        Vanishing(
            kernel, weighted, USER_SELF, lambda: not kernel.has_law or proofs.cdf_rate(side), True
        ).finding(),
        yours=True,
    )
