"""The derivation of one model: its transition law, and the kernel at each boundary."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from symgen.derive import _kernels
from symgen.derive._algebra import tidy
from symgen.derive._families import find_law
from symgen.derive._integrals import definite
from symgen.derive._kernels import Boundary, boundary_terms, kernel_formula
from symgen.derive._law import Law, flow_variance, offset, sign, z
from symgen.derive._special import in_sympy_terms, radial_beyond
from symgen.derive._structure import Structure, find_structure
from symgen.model._record import FrozenMap, ModelRecord, boundaries, declared_names, free_symbol
from symgen.model._symbols import t, x

SIGNS = {"lower": -1, "upper": 1}  # the outward direction


@dataclass(frozen=True, repr=False)
class DerivationRecord:
    """The law and the boundaries, in the law's coordinate Z, which is all that code generation needs.

    The public formulas are the same in the user's variables, from y at time s to x at time t. They need the
    mean and the variance in closed form, which solvers do not, so they are worked out on first use.
    """

    _model: ModelRecord
    _law: Law
    _boundaries: Mapping[str, Boundary]

    @property
    def family(self) -> str:
        return self._law.family

    @cached_property
    def _structure(self) -> Structure:
        return find_structure(self._model, self._law, self._boundaries)

    @property
    def structure(self) -> tuple[str, ...]:
        """The short cuts proved for the model: any of "closed-form", "tilt" and "mirror"."""
        return self._structure.names

    def _symbol(self, name: str) -> sp.Symbol:
        return free_symbol(name, declared_names(self._model))

    def _growth(self, start: sp.Expr) -> sp.Expr:
        """exp(integral of alpha from `start` to t): the factor by which the linear flow stretches."""
        exponent = definite(self._law.frame.alpha.xreplace({t: (u := self._symbol("u"))}), u, start, t)
        logarithms, rest = sp.sift(sp.Add.make_args(exponent), lambda term: term.has(sp.log), binary=True)
        return sp.Mul(*map(sp.exp, logarithms)) * sp.exp(sp.Add(*rest))

    @cached_property
    def _moments(self) -> tuple[sp.Expr, sp.Expr]:
        """The linear flow's mean and variance at t, from y at s. With P(r) = `_growth(r)`,

        mean = Z(y) P(s) + integral of P(r) beta(r) dr,    variance = integral of P(r)**2 noise(r) dr.
        """
        frame, (y, s, r) = self._law.frame, map(self._symbol, "ysr")
        growth = self._growth(r)
        forced = definite(growth * frame.beta.xreplace({t: r}), r, s, t)
        variance = definite(growth**2 * frame.noise.xreplace({t: r}), r, s, t)
        return frame.coordinate.xreplace({x: y}) * self._growth(s) + forced, variance

    def _in_user_terms(self, formula: sp.Expr, level: sp.Expr = x) -> sp.Expr:
        """A formula of the law, written in t, y and s, at the end point x = `level`."""
        position = self._law.frame.coordinate.xreplace({x: level})
        mean, variance = self._moments
        return in_sympy_terms(formula).xreplace(
            {z: position, offset: position - mean, flow_variance: variance}
        )

    @cached_property
    def transition_pdf(self) -> sp.Expr | None:
        if self._law.density is None or self._model.transition_pdf is not None:
            return self._model.transition_pdf
        return self._in_user_terms(self._law.density) * sp.powsimp(self._law.frame.coordinate.diff(x))

    @cached_property
    def transition_cdf(self) -> sp.Expr | None:
        beyond = self._law.beyond
        if self.transition_pdf is None or self._model.transition_cdf is not None:
            return self._model.transition_cdf
        if beyond is not None and not beyond.has(radial_beyond):
            return self._in_user_terms(beyond.xreplace({sign: -1}).rewrite(sp.erf))
        # Mass may be absorbed at a finite lower end. 1 less the integral above x counts it in F.
        low, high = self._law.frame.state_space
        density = self.transition_pdf.xreplace({x: (v := self._symbol("v"))})
        if low.is_infinite:
            return sp.Integral(density, (v, low, x))
        return 1 - sp.Integral(density, (v, x, high))

    def _psi(self, side: str, gamma: sp.Expr) -> sp.Expr:
        """dF/dt + gamma f along the boundary."""
        boundary = self._boundaries[side]
        values = {_kernels.velocity: boundary.velocity, _kernels.local_noise: boundary.variance}
        formula = kernel_formula(self._law, self._law.density).xreplace({**values, _kernels.gamma: gamma})
        return self._in_user_terms(formula, boundary.level)

    def _mass_beyond(self, side: str) -> sp.Expr:
        assert self.transition_cdf is not None
        below = self.transition_cdf.xreplace({x: self._boundaries[side].level})
        return 1 - below if side == "upper" else below

    @property
    def _sides_with_kernels(self) -> list[str]:
        return [] if self._law.density is None else list(self._boundaries)

    @cached_property
    def cdf_rate(self) -> Mapping[str, sp.Expr]:
        return FrozenMap({side: self._psi(side, sp.S.Zero) for side in self._sides_with_kernels})

    @cached_property
    def gamma(self) -> Mapping[str, sp.Expr]:
        return FrozenMap({side: tidy(boundary.user_gamma) for side, boundary in self._boundaries.items()})

    @cached_property
    def eta(self) -> Mapping[str, sp.Expr]:
        return FrozenMap({side: boundary.eta for side, boundary in self._boundaries.items()})

    @cached_property
    def kernel(self) -> Mapping[str, sp.Expr]:
        def psi(side: str) -> sp.Expr:
            boundary = self._boundaries[side]
            return self._psi(side, boundary.gamma) + boundary.eta * self._mass_beyond(side)

        return FrozenMap({side: psi(side) for side in self._sides_with_kernels})


def derivation_fields(model: ModelRecord) -> tuple[ModelRecord, Law, Mapping[str, Boundary]]:
    law = find_law(model)
    return model, law, FrozenMap({side: boundary_terms(model, law, side) for side in boundaries(model)})


def derive(model: ModelRecord) -> DerivationRecord:
    return DerivationRecord(*derivation_fields(model))
