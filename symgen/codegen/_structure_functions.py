"""The functions behind the short cuts: the Brownian clock, the closed form, the tilt and the mirror."""

from dataclasses import dataclass

import sympy as sp

from symgen.codegen._functions import (
    FunctionText,
    argument_symbols,
    branch,
    by_branch,
    function_text,
    local,
    parameter_symbols,
)
from symgen.codegen._geometry_functions import with_named_levels
from symgen.codegen._printer import Size
from symgen.codegen._safe import from_start, through_divisors, without_overflow
from symgen.derive._derivation import DerivationRecord
from symgen.derive._law import reference
from symgen.derive._special import exprel, kept_log, log_exprel
from symgen.model._branches import Branch, derivative, has_cases, with_branches
from symgen.model._symbols import t, x

_elapsed_flow = sp.Function("elapsed_flow")
_GEOMETRY, _RATES = sp.Symbol("_GEOMETRY"), sp.Symbol("_flow_rates")
_log_growth, _shift, _variance = local("log_growth"), local("shift"), local("variance")


@dataclass(frozen=True)
class StructureCode:
    functions: tuple[FunctionText, ...] = ()
    is_closed: bool = False
    has_line_derivatives: bool = False
    tilting: tuple[int, ...] = ()  # indices of arguments
    is_mirrored: bool = False
    linear: tuple[str, ...] = ()  # the tilting arguments in which the added drift is proved linear


class _StructureWriter:
    def __init__(self, derivation: DerivationRecord) -> None:
        self.model, self.frame, self.structure = (
            derivation._model,
            derivation._law.frame,
            derivation._structure,
        )
        self.boundaries, self.arguments = derivation._boundaries, argument_symbols(derivation._model)
        self.is_steady = not sp.Tuple(self.frame.alpha, self.frame.noise).has(t)

    def ready(self, formula: sp.Expr) -> sp.Expr:
        in_elapsed = without_overflow(from_start(formula, self.model.t0))
        return through_divisors(in_elapsed, self.frame.conditions.divisors)

    def function(
        self, name: str, doc: str, variables: list, result: sp.Expr | list, named: dict | None = None
    ) -> FunctionText:
        return function_text(name, doc, [*variables, *self.arguments], result, named)

    def height(self, side: str) -> sp.Expr:
        return self.frame.rise.xreplace({x: self.boundaries[side].level, reference: self.model.x0})

    @property
    def drift_at_start(self) -> sp.Expr:
        return self.frame.alpha * self.frame.coordinate.xreplace({x: self.model.x0}) + self.frame.beta

    @property
    def numeric_flow(self) -> dict:
        return {(_log_growth, _shift, _variance): _elapsed_flow(_GEOMETRY, _RATES, t, *self.arguments)}

    def flow_rates(self) -> FunctionText:
        rates = [self.ready(rate) for rate in (self.frame.alpha, self.drift_at_start, self.frame.noise)]
        return self.function(
            "_flow_rates", "alpha, the drift at the start's place, and the noise.", [t], rates
        )

    def clock_formulas(self) -> list[sp.Expr]:
        alpha, noise = self.ready(self.frame.alpha), self.ready(self.frame.noise)
        if self.is_steady:
            return [kept_log(noise * t) + log_exprel(-2 * alpha * t), alpha * t, noise]
        return [kept_log(_variance) - 2 * _log_growth, _log_growth, noise]

    def clock(self) -> FunctionText:
        doc = "Z = mean + P(t) W(V(t)) with W standard Brownian motion. This is log V, log P, and P**2 dV/dt."
        return self.function(
            "clock", doc, [t], self.clock_formulas(), {} if self.is_steady else self.numeric_flow
        )

    def line_formulas(self) -> list[list[sp.Expr]]:
        return [
            [
                through_divisors(from_start(number, self.model.t0), self.frame.conditions.divisors)
                for number in line
            ]
            for line in (self.structure.lines or {}).values()
        ]

    def lines(self) -> FunctionText:
        doc = (
            "For W on its clock, each boundary's distance from the start, and the speed at which it recedes."
        )
        return self.function("lines", doc, [], self.line_formulas())

    def line_derivatives(self) -> FunctionText:
        quantities = [*sp.flatten(self.line_formulas()), *self.clock_formulas()]
        variables = (*parameter_symbols(self.model), t)
        derivatives = [
            [with_branches(derivative(quantity, variable)) for quantity in quantities]
            for variable in variables
        ]
        doc = "The derivatives of the lines and of the clock, in each parameter and then in t."
        return self.function("line_derivatives", doc, [t], derivatives)

    def tilt(self) -> FunctionText:
        doc = "The drift of W that these parameters add, and each boundary's height for W at t."
        alpha, push = self.ready(self.frame.alpha), self.ready(self.drift_at_start)
        named = self.numeric_flow
        if not sp.Tuple(alpha, push).has(t):
            named = {_shift: push * t * (exprel(alpha * t) if alpha else 1)}
        scale = sp.exp(-_log_growth) if alpha.has(t) else sp.exp(-alpha * t)
        heights = [(self.ready(self.height(side)) - _shift) * scale for side in self.boundaries]
        return self.function("tilt", doc, [t], [self.ready(self.structure.tilt), *heights], named)

    def folded_coefficients(self) -> FunctionText:
        half, lean, rate, noise, alpha, inverse_scale = map(
            local, ("half_width", "lean", "rate", "noise", "alpha", "inverse_scale")
        )
        lower, upper = self.boundaries.values()
        levels = {local(side): self.ready(self.boundaries[side].level) for side in ("upper", "lower")}
        formulas = {
            half: self.ready((self.height("upper") - self.height("lower")) / 2),
            noise: self.ready(self.frame.noise),
            alpha: self.ready(self.frame.alpha),
            lean: self.ready(self.structure.mirror),
            rate: self.ready((upper.rate - lower.rate) / 2) - Size(lean) * noise,
        }
        named = {name: by_branch(formula) for name, formula in with_named_levels(levels, formulas).items()}
        named[inverse_scale] = Branch(
            half, sp.nan, Size(alpha) + rate**2 / (2 * noise) + noise * (lean**2 + 3 / half**2)
        )
        doc = (
            "For the distance from the boundaries' middle, a diffusion with one boundary. `lean` is the\n    "
            "drift from that middle over the noise, and `rate` is that of the side which it favours."
        )
        return self.function(
            "folded_coefficients",
            doc,
            [t, branch],
            [rate, noise, alpha, half, inverse_scale, rate, noise, half, lean],
            named,
        )


def structure_code(derivation: DerivationRecord) -> StructureCode:
    structure, model = derivation._structure, derivation._model
    # A gamma or an eta of the user's asks for the integral equations as they stand.
    if model.gamma or model.eta or not (derivation._law.is_gaussian and structure.names):
        return StructureCode()
    # The proofs take an input's slope to account for all its change, which is not so for steps.
    if sp.Tuple(
        model.drift, model.variance, *(boundary.level for boundary in derivation._boundaries.values())
    ).has(sp.Derivative):
        return StructureCode()
    writer, is_closed, is_point = (
        _StructureWriter(derivation),
        structure.lines is not None,
        model.x0_range is None,
    )
    tilting = tuple(k for k, argument in enumerate(writer.arguments) if argument.name in structure.tilting)
    is_mirrored = structure.mirror is not None and is_point and not is_closed
    functions = [writer.clock()] if is_closed or tilting else []
    functions += (
        [writer.lines(), *([writer.line_derivatives()] if writer.is_steady else [])] if is_closed else []
    )
    functions += [writer.tilt()] if tilting else []
    functions += [writer.folded_coefficients()] if is_mirrored else []
    if any("_flow_rates" in line for function in functions for line in function.statements):
        functions.append(writer.flow_rates())
    linear = tuple(
        argument.name
        for argument in (writer.arguments[k] for k in tilting)
        if not (has_cases(structure.tilt, argument) or derivative(structure.tilt, argument).has(argument))
    )
    has_line_derivatives = is_closed and writer.is_steady
    return StructureCode(tuple(functions), is_closed, has_line_derivatives, tilting, is_mirrored, linear)
