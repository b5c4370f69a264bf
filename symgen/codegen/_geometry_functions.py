"""The functions that state the model in the user's own coordinates."""

from dataclasses import dataclass

import sympy as sp

from symgen.codegen._functions import FunctionText, branch, by_branch, function_text, parameter_symbols
from symgen.codegen._safe import from_start, without_overflow
from symgen.codegen._switches import switches
from symgen.derive._branches import derivative
from symgen.derive._derivation import DerivationRecord
from symgen.model._record import boundaries
from symgen.model._symbols import t, x


@dataclass(frozen=True)
class GeometryCode:
    functions: tuple[FunctionText, ...]
    switch_kinds: tuple[str, ...]


def geometry_code(derivation: DerivationRecord) -> GeometryCode:
    model, frame = derivation._model, derivation._law.frame
    parameters = parameter_symbols(model.parameters)

    def ready(*formulas: sp.Expr) -> list[sp.Expr]:
        return [by_branch(without_overflow(from_start(formula, model.t0))) for formula in formulas]

    def function(name: str, doc: str, arguments: list[sp.Symbol], result: list) -> FunctionText:
        return function_text(name, doc, [*arguments, *parameters], result)

    levels = [ready(boundary.level, boundary.slope) for boundary in derivation._boundaries.values()]
    process = ready(model.drift, model.variance, derivative(model.variance, x))
    functions = [
        function("process", "The drift, the variance and d(variance)/dx.", [t, x, branch], process),
        function("boundaries", "Each boundary's level and slope.", [t, branch], levels),
        function(
            "start", "The lowest and the highest start.", [], ready(*model.x0_range or (model.x0, model.x0))
        ),
    ]
    if model.x0_range is not None:
        offset = frame.coordinate - frame.coordinate.xreplace({x: model.x0})
        density = sp.S.One if model.x0_density is None else model.x0_density
        doc = (
            "The start's density, up to a factor, and its distance from the middle in the solver's "
            "coordinate."
        )
        functions.append(function("random_start", doc, [x], ready(density, offset)))
    if not all(end.is_infinite for end in frame.state_space):
        functions.append(function("state_space", "Where the process lives.", [], ready(*frame.state_space)))
    sources = (
        model.drift,
        model.variance,
        *boundaries(model).values(),
        *model.gamma.values(),
        *model.eta.values(),
    )
    found = switches(from_start(formula, model.t0) for formula in sources)
    if found:
        doc = "A panel ends where one of these changes sign: at a kink, a pole or the centre of a pulse."
        functions.append(function("switches", doc, [t], [without_overflow(switch) for switch in found]))
    return GeometryCode(tuple(functions), tuple(found.values()))
