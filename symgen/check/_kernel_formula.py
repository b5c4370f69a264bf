"""A kernel on one boundary: its values, and its weights if it has the form

    w0(t) dF/dt + w1(t) f + w2(t) F + w3(t).

With weights, the claims about a kernel become claims about functions of t alone, which algebra can decide.
"""

from functools import cached_property

import sympy as sp
from sympy.core.function import AppliedUndef

from symgen._errors import ModelError
from symgen.check._numbers import Number, Point, finite
from symgen.check._proofs import Proofs, mass_beyond, regularising
from symgen.check._trial import INSTANT, Trial
from symgen.derive._algebra import cancelled, is_small, is_zero, without
from symgen.derive._derivation import DerivationRecord
from symgen.derive._special import radial_beyond
from symgen.model._branches import derivative
from symgen.model._notation import Notation
from symgen.model._own_algebra import DERIVED_VALUES
from symgen.model._symbols import symbol, t, x

_Weights = list[sp.Expr]  # the factors of dFdt, f and F, and the rest

_HOPITAL_ROUNDS = 3  # enough for a denominator with a double zero at s = t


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
            # The leading terms as s tends to t, from a boundary to itself. They hold for every diffusion.
            density = 1 / sp.sqrt(2 * sp.pi * trial.model.variance * (t - trial.s))
            laws = -self.gamma * density, density, sp.S.Half
        self.laws = dict(zip(self.names, laws))

    def value(self, formula: sp.Expr, point: Point) -> Number:
        trial, end = self.trial, self.trial.on(self.side, point)
        known = {name: trial.value(law, end) for name, law in self.laws.items() if formula.has(name)}
        return trial.value(formula, {**end, **known})

    def __call__(self, point: Point) -> Number:
        return finite(self.value(self.formula, point))

    def from_boundary(self, point: Point, share: float = INSTANT) -> Point:
        """The point at which this is a self-kernel: y and x on its boundary, and a short lag."""
        trial = self.trial
        return trial.source(self.side, trial.on(self.side, trial.shortened(point, share)))

    @cached_property
    def weights(self) -> _Weights | None:
        """w0 to w3, or None if the kernel is not linear in dF/dt, f and F, or a weight depends on y or s."""
        parts = _linear(self.formula, self.names)
        forms = [without(part, self.trial.y, self.trial.s) for part in parts or ()]
        return None if parts is None or None in forms else forms

    def coefficient(self) -> sp.Expr | None:
        """The limit of kernel/f at s = t, the coefficient of its singular term.

        dF/dt tends to -gamma f, so with weights it is w1 - w0 gamma. Without them, l'Hopital's rule gives a
        candidate, which the caller has to test.
        """
        if self.weights is not None:
            return self.weights[1] - self.weights[0] * self.gamma
        trial, level = self.trial, self.trial.levels[self.side]
        if self.formula.has(sp.Integral):
            return None
        ratio = derivative(
            self.formula.xreplace({self.rate: -self.gamma * self.f, self.F: sp.S.Half}), self.f
        )
        if not self.formula.has(self.f, self.rate):
            ratio = sp.powsimp(self.formula / self.laws[self.f].xreplace({x: level}))
        if not ratio.has(trial.y, trial.s, self.f):
            return ratio
        top, bottom = ratio.xreplace({trial.y: level.xreplace({t: trial.s})}).as_numer_denom()
        for _ in range(_HOPITAL_ROUNDS):
            if ratio.has(self.f, sp.Integral) or not (is_small(top) and is_small(bottom)):
                break
            if not is_zero(divisor := bottom.xreplace({trial.s: t})):
                return cancelled(top.xreplace({trial.s: t}) / divisor)
            top, bottom = derivative(top, trial.s), derivative(bottom, trial.s)
        return None


def _linear(formula: sp.Expr, names: tuple[sp.Symbol, ...]) -> _Weights | None:
    """The factor of each name, then the rest; None unless the formula is linear as it is written."""

    def is_linear(node: sp.Expr) -> bool:
        holding = [part for part in node.args if part.has(*names)]
        if isinstance(node, sp.Piecewise):
            return all(is_linear(value) and not test.has(*names) for value, test in node.args)
        return not holding or (
            (node.is_Add or (node.is_Mul and len(holding) == 1)) and all(map(is_linear, holding))
        )

    def weight(node: sp.Expr, name: sp.Symbol) -> sp.Expr:
        if not node.has(name) or node == name:
            return sp.S(int(node == name))
        if isinstance(node, sp.Piecewise):
            return sp.Piecewise(*((weight(value, name), test) for value, test in node.args))
        return node.func(
            *(weight(part, name) if node.is_Add or part.has(name) else part for part in node.args)
        )

    def rest(node: sp.Expr) -> sp.Expr:
        if not node.has(*names):
            return node
        if isinstance(node, sp.Piecewise):
            return sp.Piecewise(*((rest(value), test) for value, test in node.args))
        parts = [rest(part) for part in node.args]
        # SymPy would ask at length whether the other factors of a zero are finite.
        return sp.S.Zero if node.is_Symbol or (node.is_Mul and 0 in parts) else node.func(*parts)

    if not is_linear(formula):
        return None
    return [*(weight(formula, name) for name in names), rest(formula)]


def derived_parts(trial: Trial, side: str) -> Kernel:
    """The derivation's kernel, as dF/dt + gamma f + eta (mass beyond)."""
    derivation = trial.derivation
    rate, f, cdf = map(derivation._symbol, ("dFdt", "f", "F"))
    return Kernel(
        trial, side, rate + derivation.gamma[side] * f + derivation.eta[side] * mass_beyond(side, cdf)
    )


def _with_definitions(formula: sp.Expr, derivation: DerivationRecord) -> sp.Expr:
    """The user's kernel with the derivation's formulas in place of their printed names."""
    notation, law = Notation(derivation._model), derivation._law
    z = notation("Z").name
    calls: dict[str, sp.Expr] = {}
    for side in derivation.gamma:
        calls |= {notation(f"{key}_{side}").name: getattr(derivation, key)[side] for key in ("gamma", "eta")}

    def is_named(node: sp.Expr) -> bool:
        call = node.expr if node.is_Derivative else node
        return isinstance(call, AppliedUndef) and (call.name in calls or call.name.rstrip("'") == z)

    def written_out(node: sp.Expr) -> sp.Expr:
        if not is_named(node):
            return (
                node.func(*map(written_out, node.args))
                if any(map(is_named, node.atoms(AppliedUndef)))
                else node
            )
        call, order = (
            (node.expr, node.derivative_count) if node.is_Derivative else (node, node.name.count("'"))
        )
        value, variable = (calls[call.name], t) if call.name in calls else (law.frame.coordinate, x)
        for _ in range(order):
            value = derivative(value, variable)
        return value.xreplace({variable: written_out(call.args[0])})

    mean, variance, index, order = names = [notation(name) for name in DERIVED_VALUES]
    values = dict(zip((index, order), law.beyond.args)) if isinstance(law.beyond, radial_beyond) else {}
    if formula.has(mean, variance) and derivation.family not in ("general", "supplied"):
        values |= dict(zip((mean, variance), derivation._moments))
    if missing := [name for name in names if name in formula.free_symbols and name not in values]:
        raise ModelError(f"kernel: the derivation of this model ({derivation.family}) has no {missing[0]}.")
    return written_out(formula).xreplace(
        {name: values[name] for name in formula.free_symbols & values.keys()}
    )


def _with_standard_variables(formula: sp.Expr, trial: Trial) -> sp.Expr:
    """`Integrator` takes v for the end point. So integrals with an infinite limit get v, and no others."""

    def renamed(integral: sp.Integral) -> sp.Expr:
        is_in_space = integral.limits[-1].has(sp.oo, -sp.oo)
        variable = integral.variables[-1]
        wanted = trial.v if is_in_space else symbol("_time") if variable == trial.v else variable
        return integral.xreplace({variable: wanted})

    return formula.replace(lambda node: isinstance(node, sp.Integral), renamed)


def users_kernel(trial: Trial, proofs: Proofs, side: str) -> tuple[Kernel, Kernel]:
    """The user's kernel as given, and the same with weights if algebra finds them, or else as given again."""
    derivation, given = trial.derivation, trial.model.kernel[side]
    kernel = Kernel(trial, side, _with_standard_variables(_with_definitions(given, derivation), trial))
    if kernel.weights is not None or not kernel.has_law:
        return kernel, kernel
    is_gaussian = derivation._law.is_gaussian
    # In symbols, the mean and the variance stay short whatever their closed forms are.
    if is_gaussian and (
        reduced := _through_rate(kernel, _with_definitions(given, proofs.symbolic), proofs.symbolic)
    ):
        return kernel, reduced
    if is_zero(kernel.formula - derivation.kernel[side]):
        return kernel, derived_parts(trial, side)
    return kernel, (is_gaussian and _through_rate(kernel, kernel.formula, derivation)) or kernel


def _through_rate(kernel: Kernel, formula: sp.Expr, record: DerivationRecord) -> Kernel | None:
    """Rewrites a kernel in which dF/dt is spelt out as a multiple of f, as published kernels are.

    Under a Gaussian law, dF/dt = R f, where R depends on the start. If the kernel's factor of f is c(t) R +
    w(t), then c is the ratio of the two's derivatives in the start, and the kernel is c dF/dt + w f.
    """
    trial, side = kernel.trial, kernel.side
    density = record.transition_pdf.xreplace({x: trial.levels[side]})  # type: ignore[union-attr]
    if not formula.has(kernel.f, kernel.rate, kernel.F):
        formula = kernel.f * sp.powsimp(formula / density)
    mean, variance = record._moments
    varying = {trial.y, trial.s, *(moment for moment in (mean, variance) if moment.is_Symbol)}
    if (parts := _linear(formula, kernel.names)) is None or not is_small(parts[1]):
        return None
    ratio, source = sp.powsimp(record.cdf_rate[side] / density), mean if mean.is_Symbol else trial.y
    multiple = without(derivative(parts[1], source) / derivative(ratio, source), *varying)
    if multiple is None:
        return None
    weights = [
        without(part, *varying) for part in (parts[0] + multiple, parts[1] - multiple * ratio, *parts[2:])
    ]
    if None in weights:
        return None
    return Kernel(trial, side, sp.Add(*(sp.Mul(a, b) for a, b in zip(weights, (*kernel.names, 1)))))
