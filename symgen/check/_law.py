"""The claims about the transition density f(x, t | y, s) and its CDF F, each as residuals at a point."""

from collections.abc import Iterator

import sympy as sp

from symgen._errors import ModelError
from symgen.check._numbers import Number, Point
from symgen.check._proofs import Proofs
from symgen.check._report import Finding, residual_text
from symgen.check._trial import Field, Sample, Trial, sum_to_zero
from symgen.derive._derivation import DerivationRecord
from symgen.model._precision import mp
from symgen.model._symbols import t, x

FORWARD = "the density solves the forward equation"
BACKWARD = "the density solves the backward equation"
POINT_MASS = "the density starts as a point mass"
INTEGRAL = "the CDF is the integral of the density"
LIMITS = "F tends to 1/2 from this boundary, and the mass beyond it to 0 from inside"
CDF_RATE = "dF/dt along the boundary is the CDF's derivative"
LAW_CLAIMS = (FORWARD, BACKWARD, POINT_MASS, INTEGRAL, LIMITS, CDF_RATE)

# Limits at s = t are approached only like the square root of the lag, and some need a quadrature.
_LIMIT_TOLERANCE = 1e-12


def backward_residual(trial: Trial, field: Field, point: Point) -> Sample:
    """Kolmogorov's backward equation for u = field: du/ds + drift du/dy + variance d2u/dy2 / 2 = 0."""
    y, s, model = trial.y, trial.s, trial.model
    source = {**point, x: point[y], t: point[s]}
    return sum_to_zero(
        point,
        trial.derivative(field, point, s),
        trial.at(model.drift, source) * trial.derivative(field, point, y),
        trial.at(model.variance, source) * trial.derivative(field, point, y, 2) / 2,
        floor=field(point) / trial.lag(point),
    )


class LawClaims:
    def __init__(self, trial: Trial) -> None:
        self.trial, derivation = trial, trial.derivation
        self.density, self.cdf = (
            derivation.transition_pdf or sp.S.Zero,
            derivation.transition_cdf or sp.S.Zero,
        )
        self.f, self.F = trial.field(self.density), trial.field(self.cdf)
        self.is_integral = trial.has_space_integral(self.cdf)

    def _times_f(self, formula: sp.Expr) -> Field:
        return lambda point: self.trial.at(formula, point) * self.f(point)

    def _flux(self, point: Point) -> tuple[Number, Number]:
        """The two terms of the upward flux J = drift f - d(variance f)/dx / 2."""
        model = self.trial.model
        return self._times_f(model.drift)(point), -self.trial.derivative(
            self._times_f(model.variance), point, x
        ) / 2

    def forward(self, point: Point) -> Iterator[Sample]:
        """Kolmogorov's forward equation: df/dt + dJ/dx = 0."""
        trial = self.trial
        yield sum_to_zero(
            point,
            trial.derivative(self.f, point, t),
            trial.derivative(self._times_f(trial.model.drift), point, x),
            -trial.derivative(self._times_f(trial.model.variance), point, x, 2) / 2,
            floor=self.f(point) / trial.lag(point),
        )

    def backward(self, point: Point) -> Iterator[Sample]:
        yield backward_residual(self.trial, self.f, point)

    def _mass(self, point: Point, low: Number, high: Number) -> Number:
        trial, ends = self.trial, sp.symbols("_low _high")
        integral = sp.Integral(self.density.xreplace({x: trial.v}), (trial.v, *ends))
        return trial.value(integral, {**point, ends[0]: low, ends[1]: high})

    def point_mass(self, point: Point) -> Iterator[Sample]:
        """As the lag vanishes, the mass near y tends to 1, and the density elsewhere to 0."""
        trial, y = self.trial, point[self.trial.y]
        instant = trial.shortened(point)
        reach = 100 * trial.deviation(instant)
        yield self._mass(instant, y - reach, y + reach) - 1, 1, {**instant, x: y}
        yield self.f(instant) * (point[x] - y), 1, instant
        if trial.derivation.family == "supplied":
            # A second point mass, such as a reflection's image, shows once it has spread enough to be seen.
            ends = [end for side in trial.levels if mp.isfinite(end := trial.on(side, point)[x])]
            if not ends:
                return
            distance = max(abs(end - y) for end in ends)
            if len(ends) == 1:
                far = (y + (y - ends[0]) * 2.0**k for k in range(2, -40, -1))
                ends.append(next((end for end in far if trial.is_inside({**point, x: end})), y))
            lag = min(trial.lag(point) * (distance / trial.deviation(point) / 8) ** 2, trial.elapsed(point))
            later = {**point, trial.s: point[t] - lag}
            yield max(self._mass(later, min(ends), max(ends)) - 1, 0), 1, later

    def integral(self, point: Point) -> Iterator[Sample]:
        """dF/dx = f. Then dF/dt = -J and the step at s = t fix the constant of integration."""
        trial = self.trial
        if self.is_integral:
            yield sum_to_zero(point, trial.value(self.cdf.diff(x), point), -self.f(point))
            return
        # Far in a tail, F has no digits left for a difference.
        yield sum_to_zero(
            point, trial.derivative(self.F, point, x), -self.f(point), floor=1e-30 / trial.deviation(point)
        )
        yield sum_to_zero(
            point, trial.derivative(self.F, point, t), *self._flux(point), floor=1e-30 / trial.lag(point)
        )
        instant = trial.shortened(point)
        yield self.F(instant) - int(point[x] > point[trial.y]), 1, instant

    def limits(self, side: str, point: Point) -> Iterator[Sample]:
        """As the lag vanishes, F on a boundary tends to 1/2 from that boundary, and else to 0 or 1."""
        trial = self.trial
        inside = trial.on(side, trial.shortened(point))
        on_boundary = trial.source(side, inside)
        yield self.F(on_boundary) - mp.mpf(0.5), 1, on_boundary
        for start in (inside, *trial.sources(inside, but=side)):
            yield self.F(start) - int(start[x] > start[trial.y]), 1, start

    def cdf_rate(self, side: str, point: Point) -> Iterator[Sample]:
        """The derived dF/dt is the total derivative of F(S(t), t | y, s) along the boundary S."""
        trial, end = self.trial, self.trial.on(side, point)
        for start in (end, *trial.sources(end)):
            if self.is_integral:
                # By the forward equation it is S' f - J, which needs no quadrature.
                speed = trial.derivative(trial.field(trial.levels[side]), start, t)
                terms = [-speed * self.f(start), *self._flux(start)]
            else:
                terms = [-trial.derivative(lambda near: self.F(trial.on(side, near)), start, t)]
            rate = trial.value(trial.derivation.cdf_rate[side], start)
            yield sum_to_zero(start, rate, *terms, floor=trial.rate_scale(start))


def law_findings(trial: Trial, proofs: Proofs) -> Iterator[Finding]:
    law, few = LawClaims(trial), trial.points[:3]
    yield trial.decide(FORWARD, law.forward, lambda: proofs.forward)
    yield trial.decide(BACKWARD, law.backward, lambda: proofs.backward)
    yield trial.decide(
        POINT_MASS, law.point_mass, lambda: proofs.normal, tolerance=_LIMIT_TOLERANCE, points=few
    )
    yield trial.decide(INTEGRAL, law.integral, lambda: proofs.integral)


def boundary_findings(trial: Trial, proofs: Proofs, side: str) -> Iterator[Finding]:
    law = LawClaims(trial)
    yield trial.decide(
        LIMITS,
        lambda point: law.limits(side, point),
        lambda: proofs.normal,
        side=side,
        tolerance=_LIMIT_TOLERANCE,
        points=trial.points_on(side)[:3],
    )
    yield trial.decide(
        CDF_RATE, lambda point: law.cdf_rate(side, point), lambda: proofs.cdf_rate(side), side=side
    )


def require_valid_law(derivation: DerivationRecord) -> None:
    """Raises unless a supplied law is verified against Kolmogorov's equations and the point mass."""
    for finding in law_findings(Trial(derivation), Proofs(derivation)):
        if not finding.passed:
            key = "transition_cdf" if finding.claim == INTEGRAL else "transition_pdf"
            verdict = "it is false" if finding.status == "refuted" else "it could not be verified"
            raise ModelError(
                f"{key}: {verdict} that {finding.claim}. {residual_text(finding) or finding.detail} "
                f"Correct the formula, or leave {key} out."
            )
