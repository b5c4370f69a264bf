"""Turns named formulas into the text of one function, with shared subexpressions computed once."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from symgen._names import argument_name
from symgen.codegen._printer import RUNTIME_FUNCTIONS, Cases, Item, python
from symgen.derive._branches import Branch
from symgen.derive._special import bessel_slope, log_bessel
from symgen.model._symbols import symbol, t, x

_scaled_bessel = sp.Function("scaled_bessel")


def local(name: str) -> sp.Symbol:
    """A variable of generated code. No parameter starts with an underscore, so none is mistaken for it."""
    return sp.Symbol("_" + name, real=True)


branch = local("branch")


@dataclass(frozen=True)
class FunctionText:
    name: str
    arguments: str
    doc: str
    statements: tuple[str, ...]
    result: str


def by_branch(formula: sp.Expr) -> sp.Expr:
    """Decides conditions on t at one time between two kinks, so that each panel sees a smooth formula."""

    def decided(switch: sp.Expr, below: sp.Expr, above: sp.Expr) -> sp.Expr:
        return (
            Branch(switch, below, above)
            if switch.has(x)
            else Cases(switch.xreplace({t: branch}), below, above)
        )

    return formula.replace(Branch, decided)


def _python_names(symbols: Iterable[sp.Symbol]) -> dict[sp.Symbol, str]:
    """Parameters keep their names where they can, and our own variables give way."""
    names: dict[sp.Symbol, str] = {}
    for each in sorted(symbols, key=lambda each: (each.name.startswith("_"), each.name)):
        name = argument_name(each.name.lstrip("_"))
        while name in ("np", *RUNTIME_FUNCTIONS) or name in names.values():
            name += "_"
        names[each] = name
    return names


def function_text(
    name: str,
    doc: str,
    arguments: Sequence[sp.Symbol],
    result: sp.Expr | Sequence,
    variables: Mapping[sp.Symbol, sp.Expr] | None = None,
) -> FunctionText:
    """`result` is a formula or nested tuples of them. It may use `variables`, which may use each other."""
    variables = dict(variables or {})
    formulas = [*variables.values(), *sp.flatten([result])]
    formulas = [
        formula.replace(log_bessel, lambda *u: Item(_scaled_bessel(*u), 0)).replace(
            bessel_slope, lambda *u: Item(_scaled_bessel(*u), 1)
        )
        for formula in formulas
    ]
    constants = {
        part for formula in formulas for part in formula.atoms(sp.Pow, sp.Function) if part.is_number
    }
    formulas = [formula.xreplace({part: part.evalf(30) for part in constants}) for formula in formulas]
    shared, reduced = sp.cse(formulas, symbols=(local(f"c{k}") for k in range(10**6)))
    definitions = dict(shared) | dict(zip(variables, reduced))
    results = _name_shared_variables(definitions, variables, reduced[len(variables) :])
    names = _python_names([*arguments, *definitions])
    statements: list[str] = []

    def define(formula: sp.Expr) -> None:
        for needed in [variable for variable in definitions if variable in formula.free_symbols]:
            if needed in definitions:
                value = definitions.pop(needed)
                define(value)
                statements.append(f"{names[needed]} = {python(value, names)}")

    for formula in results:
        define(formula)
    printed = iter([python(formula, names) for formula in results])

    def nested(shape: sp.Expr | Sequence) -> str:
        if isinstance(shape, sp.Basic):
            return next(printed)
        return "(" + ", ".join(nested(part) for part in shape) + ("," if len(shape) == 1 else "") + ")"

    return FunctionText(
        name, ", ".join(names[each] for each in arguments), doc, tuple(statements), nested(result)
    )


def _name_shared_variables(
    definitions: dict[sp.Symbol, sp.Expr], variables: Iterable[sp.Symbol], results: list[sp.Expr]
) -> list[sp.Expr]:
    """Where `noise = c0`, calls c0 noise."""
    renamed: dict[sp.Symbol, sp.Symbol] = {}
    for variable in variables:
        value = definitions[variable]
        if value in definitions and value not in variables and value not in renamed:
            renamed[value] = variable
            definitions[variable] = definitions.pop(value)
    for variable, value in definitions.items():
        definitions[variable] = value.xreplace(renamed)
    return [result.xreplace(renamed) for result in results]


def parameter_symbols(parameters: Iterable[str]) -> list[sp.Symbol]:
    return [symbol(name) for name in parameters]
