"""The functions that state the model in the user's own coordinates."""

from dataclasses import dataclass

import sympy as sp

from symgen.codegen._breakpoint_functions import SearchCode, search_code
from symgen.codegen._functions import FunctionText, argument_symbols, branch, by_branch, function_text, local
from symgen.codegen._readings import orders_read
from symgen.codegen._safe import from_start, through_divisors, without_overflow
from symgen.derive._derivation import DerivationRecord
from symgen.derive._law import reference, z
from symgen.model._branches import Branch, derivative, has_cases, size
from symgen.model._record import boundaries, input_calls
from symgen.model._symbols import t, x

_LARGEST_NAMED = 60  # a level of more nodes is not looked for in other formulas


@dataclass(frozen=True)
class GeometryCode:
    functions: tuple[FunctionText, ...]  # each named as its field of the runtime's Geometry
    searches: dict[str, SearchCode]
    has_cases: bool


def with_named_levels(levels: dict[sp.Symbol, sp.Expr], others: dict[sp.Symbol, sp.Expr]) -> dict:
    """The definitions, with each boundary's name in place of its formula in the ones after it."""
    definitions = levels | others
    for k, name in enumerate(levels):
        level = definitions[name]
        if level.has(t) and level.is_Mul and not level.has(Branch) and size(level) <= _LARGEST_NAMED:
            sign = -1 if level.could_extract_minus_sign() else 1
            for later in list(definitions)[k + 1 :]:
                if size(definitions[later]) <= 10 * _LARGEST_NAMED:
                    definitions[later] = definitions[later].subs(sign * level, sign * name)
    return definitions


def state_space(derivation: DerivationRecord) -> list[sp.Expr]:
    frame = derivation._law.frame
    if frame.origin is None:
        return list(frame.state_space)
    distance = derivation._model.x0 - frame.origin
    return [Branch(distance, -sp.oo, frame.origin), Branch(distance, frame.origin, sp.oo)]


def geometry_code(derivation: DerivationRecord) -> GeometryCode:
    model, frame = derivation._model, derivation._law.frame
    arguments, conditions = argument_symbols(model), frame.conditions

    def plain(*formulas: sp.Expr) -> list[sp.Expr]:
        return [without_overflow(from_start(formula, model.t0)) for formula in formulas]

    def ready(*formulas: sp.Expr) -> list[sp.Expr]:
        return list(map(by_branch, plain(*formulas)))

    def of_the_law(*formulas: sp.Expr) -> list[sp.Expr]:
        return [through_divisors(formula, conditions.divisors) for formula in plain(*formulas)]

    def function(
        name: str, doc: str, variables: list, result: list, named: dict | None = None
    ) -> FunctionText:
        return function_text(name, doc, [*variables, *arguments], result, named)

    levels = {
        local(side): plain(boundary.level)[0]
        for side, boundary in reversed(dict(derivation._boundaries).items())
    }
    slopes = {
        local(f"{side}_slope"): plain(boundary.slope)[0] for side, boundary in derivation._boundaries.items()
    }
    named = {name: by_branch(formula) for name, formula in with_named_levels(levels, slopes).items()}
    pairs = [(local(side), named.pop(local(f"{side}_slope"))) for side in derivation._boundaries]
    process = ready(model.drift, model.variance, derivative(model.variance, x))
    functions = [
        function("process", "The drift, the variance and d(variance)/dx.", [t, x, branch], process),
        function("boundaries", "Each boundary's level and slope.", [t, branch], pairs, named),
        function("start", "The lowest and the highest start.", [], plain(*model.x0_range or [model.x0] * 2)),
    ]
    density = sp.S.One if model.x0_density is None else model.x0_density
    if model.x0_range is not None:
        doc = (
            "The start's density, up to a factor, and its height above the middle in the solver's coordinate."
        )
        height = of_the_law(frame.rise.xreplace({reference: model.x0}))
        functions.append(function("random_start", doc, [x], [*plain(density), *height]))
    if frame.coordinate != x:
        doc = "The solver's coordinate Z at x, how far that is above Z at `reference`, and dZ/dx."
        in_z = of_the_law(frame.coordinate, frame.rise, sp.powsimp(frame.coordinate.diff(x)))
        functions.append(function("lamperti", doc, [x, reference], in_z))
        doc = "The x at which Z is z above its value at `reference`."
        functions.append(function("inverse_lamperti", doc, [z, reference], *of_the_law(frame.inverse)))
    if not all(end.is_infinite for end in frame.state_space):
        functions.append(
            function("state_space", "Where the process lives.", [], of_the_law(*state_space(derivation)))
        )
    if conditions.divisors or conditions.side is not None:
        doc = "What the law rests on: a distance that is positive, terms that cancel, and its divisors."
        cancellation = of_the_law((conditions.cancellation or sp.S.Zero).xreplace({t: sp.Rational(model.t0)}))
        side = sp.S.One if conditions.side is None else conditions.side
        functions.append(
            function("conditions", doc, [], [*plain(side), *cancellation, *plain(*conditions.divisors)])
        )

    in_time = (
        model.drift,
        model.variance,
        *boundaries(model).values(),
        *model.gamma.values(),
        *model.eta.values(),
    )
    just_after = {t: sp.Float(1e-300)}
    reach = [*plain(model.x0), *(level.xreplace(just_after) for level in levels.values())]
    searches = {
        "in_time": search_code(
            "",
            [from_start(formula, model.t0) for formula in in_time],
            t,
            arguments,
            reach,
            orders_read(model),
        ),
        "in_start": search_code("start_", [from_start(density, 0.0)], x, arguments, []),
    }
    return GeometryCode(
        tuple(functions),
        {field: search for field, search in searches.items() if search is not None},
        any(has_cases(level, t) or input_calls(level) for level in boundaries(model).values()),
    )
