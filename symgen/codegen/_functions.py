"""Turns named formulas into the text of one function, with costly subexpressions computed once."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from symgen._names import argument_name
from symgen.codegen._printer import RUNTIME_FUNCTIONS, Item, python
from symgen.codegen._readings import on_branch
from symgen.derive._special import bessel_slope, log_bessel
from symgen.model._branches import Branch, size
from symgen.model._record import ModelRecord, input_names
from symgen.model._symbols import symbol, t, x

_scaled_bessel = sp.Function("scaled_bessel")
_LARGEST_REPEATED = 7  # nodes of plain arithmetic, which read better written twice than named
# What a shared subexpression is called, if the mathematics has no name for it.
_KIND_NAMES = {"exp": "exponential", "log": "logarithm", "sin": "sine", "cos": "cosine", "Pow": "power"}
_KIND_NAMES |= {"Add": "total", "Mul": "product", "Branch": "case", "BySide": "case"}
_KIND_NAMES |= {
    "nonzero": "divisor",
    "scaled_bessel": "bessel",
    "log_ratio": "logarithm",
    "sampled": "reading",
}

# A symbol, or several that one call defines.
Variables = Mapping[sp.Symbol | tuple[sp.Symbol, ...], sp.Expr]


def local(name: str) -> sp.Symbol:
    """A variable of generated code. No parameter starts with an underscore, so none is mistaken for it."""
    return sp.Symbol("_" + name, real=True)


branch = local("branch")


@dataclass(frozen=True)
class FunctionText:
    name: str
    names: tuple[str, ...]  # of the arguments
    doc: str
    statements: tuple[str, ...]
    result: str

    @property
    def arguments(self) -> str:
        return ", ".join(self.names)


def by_branch(formula: sp.Expr) -> sp.Expr:
    """Decides conditions on t at one time between two kinks, so that each panel sees a smooth formula."""

    def decided(switch: sp.Expr, below: sp.Expr, above: sp.Expr) -> sp.Expr:
        return Branch(switch if switch.has(x) else switch.xreplace({t: branch}), below, above)

    return on_branch(formula, branch).replace(Branch, decided)


def _python_names(symbols: Iterable[sp.Symbol]) -> dict[sp.Symbol, str]:
    """Parameters keep their names where they can, and our own variables give way."""
    names: dict[sp.Symbol, str] = {}
    for each in sorted(symbols, key=lambda each: (each.name.startswith("_"), each.name)):
        name = argument_name(each.name.lstrip("_"))
        while name in ("np", *RUNTIME_FUNCTIONS) or name in names.values():
            name += "_"
        names[each] = name
    return names


def _ready_for_code(formula: sp.Expr) -> sp.Expr:
    formula = formula.replace(log_bessel, lambda *u: Item(_scaled_bessel(*u), 0))
    formula = formula.replace(bessel_slope, lambda *u: Item(_scaled_bessel(*u), 1))
    constants = {
        part for part in formula.atoms(sp.Pow, sp.Function) if part.is_number and not part.has(Branch)
    }
    return formula.xreplace({part: part.evalf(30) for part in constants})


def _with_shared_parts(variables: dict, results: list[sp.Expr]) -> tuple[dict, list[sp.Expr]]:
    """Definitions of the variables and of what is worth computing once, and the results in their terms."""
    shared, reduced = sp.cse(
        [*variables.values(), *results], symbols=sp.numbered_symbols("_shared", real=True)
    )
    owners = {
        value: name for name, value in reversed(list(zip(variables, reduced))) if name in _single(variables)
    }
    definitions: dict = {}
    meaning: dict[sp.Symbol, sp.Expr] = {}
    counts: Counter[str] = Counter()
    taken = {name.name for name in _single(variables)}
    for placeholder, value in shared:
        value = value.xreplace(meaning)
        is_cheap = (
            size(value) <= _LARGEST_REPEATED and value.is_rational_function() and not value.has(sp.Function)
        )
        if placeholder in owners or not is_cheap:
            kind = _KIND_NAMES.get(type(value).__name__, type(value).__name__.lower() + "_value")
            while (name := owners.get(placeholder)) is None or (name in definitions):
                counts[kind] += 1
                name = local(kind + (str(counts[kind]) if counts[kind] > 1 else ""))
                if name.name not in taken:
                    break
            definitions[name], value = value, name
        meaning[placeholder] = value
    for name, value in zip(variables, reduced):
        definitions.setdefault(name, value.xreplace(meaning))
    return definitions, [value.xreplace(meaning) for value in reduced[len(variables) :]]


def _single(variables: Iterable) -> list[sp.Symbol]:
    return [name for name in variables if not isinstance(name, tuple)]


def function_text(
    name: str,
    doc: str,
    arguments: Sequence[sp.Symbol],
    result: sp.Expr | Sequence,
    variables: Variables | Mapping[sp.Symbol, sp.Expr] | None = None,
) -> FunctionText:
    """`result` is a formula or nested tuples of them. It may use `variables`, which may use each other."""
    named = {key: _ready_for_code(value) for key, value in (variables or {}).items()}
    definitions, results = _with_shared_parts(named, list(map(_ready_for_code, sp.flatten([result]))))
    targets = {key: key if isinstance(key, tuple) else (key,) for key in definitions}
    names = _python_names([*arguments, *(each for target in targets.values() for each in target)])
    statements: list[str] = []

    def printed(formula: sp.Expr) -> str:
        """A whole number as a float, so that Numba finds one type in a tuple."""
        for needed in [key for key in definitions if formula.has(*targets[key])]:
            if needed in definitions:
                value = printed(definitions.pop(needed))
                statements.append(f"{', '.join(names[each] for each in targets[needed])} = {value}")
        return repr(float(formula)) if formula.is_Integer else python(formula, names)

    texts = iter(list(map(printed, results)))

    def nested(shape: sp.Expr | Sequence) -> str:
        if isinstance(shape, sp.Basic):
            return next(texts)
        return "(" + ", ".join(nested(part) for part in shape) + ("," if len(shape) == 1 else "") + ")"

    return FunctionText(
        name, tuple(names[each] for each in arguments), doc, tuple(statements), nested(result)
    )


def parameter_symbols(model: ModelRecord) -> list[sp.Symbol]:
    return [symbol(name) for name in model.parameters]


def argument_symbols(model: ModelRecord) -> list[sp.Symbol]:
    """What every function of a module takes after its own variables."""
    return [*parameter_symbols(model), *map(symbol, input_names(model))]
