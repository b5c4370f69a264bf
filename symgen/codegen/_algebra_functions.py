"""The transition law, dF/dt, gamma and eta as functions for users: in their coordinates and their time."""

from collections.abc import Mapping
from dataclasses import dataclass

import sympy as sp
from sympy.codegen.cfunctions import expm1

from symgen.codegen._functions import FunctionText, argument_symbols, function_text, local
from symgen.codegen._geometry_functions import with_named_levels
from symgen.codegen._printer import BySide, Call, Root
from symgen.codegen._readings import with_readings
from symgen.codegen._safe import from_start, through_divisors, without_cancellation, without_overflow
from symgen.derive import _kernels
from symgen.derive._derivation import DerivationRecord
from symgen.derive._law import flow_variance, offset, reference, sign, z
from symgen.derive._special import exprel, log_bessel, radial_beyond
from symgen.model._symbols import t, x

y, s, side = local("y"), local("s"), local("side")
_mean, _variance, _move, _lag = local("mean"), local("variance"), local("move"), local("lag")
_level, _slope, _drift, _density = local("level"), local("slope"), local("drift"), local("density")
_linear_flow, _mass_below = sp.Function("linear_flow"), sp.Function("mass_below")
_GEOMETRY = sp.Symbol("_GEOMETRY")


@dataclass(frozen=True)
class AlgebraCode:
    public: tuple[FunctionText, ...]
    helpers: tuple[FunctionText, ...]
    has_law: bool
    has_eta: bool


class _Writer:
    def __init__(self, derivation: DerivationRecord) -> None:
        self.derivation, self.law, self.frame = derivation, derivation._law, derivation._law.frame
        self.exponent: sp.Expr = self.law.exponent
        self.arguments = argument_symbols(derivation._model)
        # Near a singular value Z is huge, and only its differences have digits.
        self.is_relative = bool(self.frame.conditions.divisors)
        self.is_supplied = derivation.family == "supplied"

    @property
    def density(self) -> sp.Expr:
        """With its usual denominator, which SymPy would split into a root and a decimal."""
        if self.is_supplied:
            return self.law.density
        return sp.exp(-self.exponent) / Root(2 * sp.pi * flow_variance)

    def function(
        self, name: str, doc: str, variables: list, result: sp.Expr | tuple, named: Mapping | None = None
    ) -> FunctionText:
        def ready(formula: sp.Expr) -> sp.Expr:
            formula = with_readings(sp.sympify(formula, strict=True), self.derivation._model.t0)
            return through_divisors(
                without_overflow(from_start(formula, 0.0)), self.frame.conditions.divisors
            )

        results = tuple(map(ready, result)) if isinstance(result, tuple) else ready(result)
        definitions = {key: ready(formula) for key, formula in (named or {}).items()}
        return function_text(name, doc, [*variables, *self.arguments], results, definitions)

    def by_side(self, **formulas: Mapping[str, sp.Expr]) -> dict:
        """Definitions of variables with these names, as the formula of the side asked for."""
        levels = {local(name): boundary.level for name, boundary in self.derivation._boundaries.items()}
        chosen = {}
        for name, per_side in formulas.items():
            first, *rest = per_side.values()
            chosen[local(name)] = BySide(side, first, *rest) if rest and rest != [first] else first
        return with_named_levels(dict(reversed(levels.items())), chosen) if len(levels) == 2 else chosen

    def moments(self) -> list[FunctionText]:
        frame, start = self.frame, self.frame.coordinate.xreplace({x: y})
        rates, helpers = (frame.alpha, frame.beta, frame.noise), []
        if sp.Tuple(*rates).has(t):
            doc = "alpha, beta and noise in the linear flow dZ = (alpha Z + beta) dt + sqrt(noise) dW."
            helpers.append(self.function("_rates", doc, [t], rates))
            exponent, shift, variance = flow = local("log_growth"), local("shift"), _variance
            named: dict = {flow: _linear_flow(_GEOMETRY, sp.Symbol("_rates"), t, s, *self.arguments)}
        else:
            exponent, named = frame.alpha * _lag, {_lag: t - s}
            shift = frame.beta * _lag * (exprel(exponent) if exponent else 1)
            variance = frame.noise * _lag * (exprel(2 * exponent) if exponent else 1)
        subject = "X" if frame.coordinate == x else "the linear flow in Z"
        if self.is_relative:
            doc, mean = (
                f"How far the mean of {subject} moves, and its variance.",
                start * expm1(exponent) + shift,
            )
        else:
            doc, mean = f"The mean and the variance of {subject} at t.", start * sp.exp(exponent) + shift
        return [*helpers, self.function("_moments", doc, [t, y, s], (mean, variance), named)]

    def at(self, formula: sp.Expr, place: sp.Symbol) -> tuple[sp.Expr, dict]:
        """A formula of the law at the end point `place`, and the definitions that it needs."""
        frame = self.frame
        if self.is_supplied:
            if self.density.has(log_bessel):
                in_lag = without_cancellation(formula).xreplace({z: place, flow_variance: _lag})
                return in_lag, {offset: place - y, _lag: t - s}
            return formula.xreplace({z: place, offset: place - y, flow_variance: t - s}), {}
        position = frame.coordinate.xreplace({x: place})
        named: dict = {
            (_move if self.is_relative else _mean, _variance): Call(
                sp.Symbol("_moments"), t, y, s, *self.arguments
            )
        }
        end_point = place if frame.coordinate == x else z
        named[z] = position
        named[offset] = (
            frame.rise.xreplace({x: place, reference: y}) - _move if self.is_relative else end_point - _mean
        )
        return formula.xreplace({z: end_point, flow_variance: _variance}), named

    def stretch(self, place: sp.Symbol) -> sp.Expr:
        return sp.powsimp(self.frame.coordinate.diff(x)).xreplace({x: place})

    def transition_pdf(self) -> FunctionText:
        density, named = self.at(self.density, x)
        doc = "f(x, t | y, s): the density of the free process at x and t, from y at s."
        return self.function("transition_pdf", doc, [x, t, y, s], density * self.stretch(x), named)

    def transition_cdf(self) -> FunctionText:
        doc = "F(x, t | y, s): the probability that the free process is below x at t, from y at s."
        if self.law.beyond is None or (self.is_relative and self.law.beyond.has(radial_beyond)):
            density = sp.Symbol('_ENGINE.algebra["transition_pdf"]')
            integral = _mass_below(_GEOMETRY, density, x, t, y, s, *self.arguments)
            return self.function("transition_cdf", doc, [x, t, y, s], integral)
        below = self.law.beyond.xreplace({sign: sp.S.NegativeOne})
        if self.law.is_gaussian:
            # SymPy's 2 - erfc loses the lower tail.
            below = sp.Function("erfc")(-offset / Root(2 * flow_variance)) / 2
        return self.function("transition_cdf", doc, [x, t, y, s], *self.at(below, x))

    def cdf_rate(self) -> FunctionText:
        model, boundaries = self.derivation._model, self.derivation._boundaries
        values = {_kernels.gamma: sp.S.Zero, _kernels.local_noise: self.law.variance}
        values[_kernels.velocity] = self.stretch(_level) * (
            _slope - _drift - self.frame.ito.xreplace({x: _level})
        )
        rate, named = self.at(_kernels.kernel_formula(self.law, _density).xreplace(values), _level)
        named |= self.by_side(
            level={name: boundary.level for name, boundary in boundaries.items()},
            slope={name: boundary.slope for name, boundary in boundaries.items()},
        )
        named |= {
            _drift: model.drift.xreplace({x: _level}),
            _density: self.at(self.density, _level)[0],
        }
        return self.function(
            "cdf_rate", "dF(S(t), t | y, s)/dt, along the boundary S.", [t, y, s, side], rate, named
        )


def algebra_code(derivation: DerivationRecord) -> AlgebraCode:
    writer, has_law = _Writer(derivation), derivation._law.density is not None
    levels = {name: boundary.level for name, boundary in derivation._boundaries.items()}
    along = {
        "boundary": ("S(t), the level of that boundary.", levels),
        "gamma": ("The multiple of the density that the kernel adds to dF/dt.", derivation.gamma),
        "eta": ("The multiple of the mass beyond the boundary that it adds.", derivation.eta),
    }
    public = []
    for name, (doc, formulas) in along.items():
        named = writer.by_side(value=formulas)
        public.append(writer.function(name, doc, [t, side], named.pop(local("value")), named))
    helpers = writer.moments() if has_law and not writer.is_supplied else []
    if has_law:
        public = [writer.transition_pdf(), writer.transition_cdf(), public[0], writer.cdf_rate(), *public[1:]]
    return AlgebraCode(
        tuple(public), tuple(helpers), has_law, any(eta != 0 for eta in derivation.eta.values())
    )
