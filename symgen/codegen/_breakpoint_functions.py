"""What a solver must know along one variable: where the formulas kink, and which parts could be steep."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import sympy as sp

from symgen.codegen._functions import FunctionText, function_text
from symgen.codegen._readings import sampled
from symgen.codegen._safe import without_overflow
from symgen.model._branches import Branch
from symgen.model._symbols import t, x

_GENTLE_POWER = 4  # up to which a power of a smooth function is smooth on the same scale
_KINDS = ("KINK", "LIMIT", "POLE")  # the runtime's names; where two fall together, the later one counts


@dataclass(frozen=True)
class SearchCode:
    functions: dict[str, FunctionText]  # by their names, without the prefix
    finders: list[str]  # the text of each, for the runtime's BreakpointSearch
    parameters: tuple[int, ...]  # the indices of the arguments in those functions
    orders: tuple[int, ...]  # for each input, the highest derivative that is read
    has_singular_points: bool  # anything worse than a kink


def _singular_places(node: sp.Expr, variable: sp.Symbol) -> Iterator[tuple[sp.Expr, str]]:
    """Formulas at whose zeros the node is not smooth."""
    u = node.args[0]
    if isinstance(node, Branch):
        yield from ((u, "KINK"),) if u.diff(variable) != 0 else ()
    elif node.is_Pow and not (node.exp.is_Integer and node.exp > 0):
        yield u, "POLE" if node.exp.is_negative else "LIMIT"
    elif isinstance(node, sp.log):
        yield u, "POLE"
    elif isinstance(node, sp.tan):
        yield sp.cos(u), "POLE"


def _keeps_its_sign(switch: sp.Expr, variable: sp.Symbol) -> bool:
    constant, rest = switch.as_coeff_Add()
    if rest.as_coeff_Mul()[1] == t:  # a table may have hundreds of these, and SymPy's own proof is slow
        return bool(constant * rest.as_coeff_Mul()[0] >= 0)
    varying = switch.as_independent(variable, as_Add=False)[1].xreplace({t: sp.Dummy(positive=True)})
    return bool(varying.is_positive or varying.is_negative)


def _switches(formulas: Iterable[sp.Expr], variable: sp.Symbol) -> dict[sp.Expr, str]:
    found: dict[sp.Expr, str] = {}
    for formula in formulas:
        for node in sp.ordered(formula.atoms(sp.Function, sp.Pow)):
            for switch, kind in _singular_places(node, variable) if node.has(variable) else ():
                if switch.free_symbols & {t, x} == {variable} and not _keeps_its_sign(switch, variable):
                    found[switch] = max(kind, found.get(switch, kind), key=_KINDS.index)
    return found


def _is_one_exponential(formula: sp.Expr, variable: sp.Symbol) -> bool:
    """a + b exp(c t) changes most at an end of a panel, where there is always a node."""
    growths = [growth for growth in formula.atoms(sp.exp) if growth.has(variable)]
    if len(growths) != 1 or formula.has(Branch) or growths[0].args[0].diff(variable).has(t, x):
        return False
    mask = sp.Dummy()
    masked = formula.xreplace({growths[0]: mask})
    return not masked.has(variable) and not masked.diff(mask).has(mask)


def _steep_parts(node: sp.Expr, variable: sp.Symbol) -> Iterator[sp.Expr]:
    """All parts but sums, products, low powers and waves, which are no steeper than their operands.

    A part within a case is NaN where that case does not apply.
    """
    if not (node.has(variable) and node.args) or isinstance(node, sampled):  # each knot is a breakpoint
        return
    if isinstance(node, Branch):
        switch, below, above = node.args
        yield from (Branch(switch, part, sp.nan) for part in _steep_parts(below, variable))
        yield from (Branch(switch, sp.nan, part) for part in _steep_parts(above, variable))
        return
    is_gentle_power = node.is_Pow and node.exp.is_Number and 0 < node.exp <= _GENTLE_POWER
    if not (node.is_Add or node.is_Mul or is_gentle_power or isinstance(node, sp.sin | sp.cos)):
        yield node
    for operand in node.args:
        yield from _steep_parts(operand, variable)


def search_code(
    prefix: str,
    formulas: Sequence[sp.Expr],
    variable: sp.Symbol,
    arguments: list[sp.Symbol],
    reach: list[sp.Expr],
    inputs: tuple[int, ...] = (),
) -> SearchCode | None:
    """`formulas` hold Branches. `reach` is the start and the boundaries there. None if all is plain."""
    corners: dict[sp.Expr, str] = {}
    switches: dict[sp.Expr, str] = {}
    for switch, kind in _switches(formulas, variable).items():
        if switch.has(Branch) or (slope := switch.diff(variable)).has(variable):
            switches[without_overflow(switch)] = kind
        else:
            place = -switch.xreplace({variable: sp.S.Zero}) / slope
            corners[place] = max(kind, corners.get(place, kind), key=_KINDS.index)
    plain = [formula for formula in formulas if not _is_one_exponential(formula, variable)]
    parts = list(dict.fromkeys(part for formula in plain for part in _steep_parts(formula, variable)))
    is_across = variable == t and sp.Tuple(*parts).has(x)
    other = x if variable == t else t
    contents = {
        "corners": ("Where a formula has a kink or a pole.", [], list(corners)),
        "switches": ("It has more where one of these changes sign.", [variable], list(switches)),
        "steep_parts": (
            "The parts that could be steep. A panel ends in each steep transition.",
            [variable, other],
            parts,
        ),
        "reach": ("The places between which they are looked at.", [], reach if is_across else []),
    }
    functions = {
        field: function_text(prefix + field, doc, [*variables, *arguments], results)
        for field, (doc, variables, results) in contents.items()
        if results
    }
    used = sp.Tuple(*(result for *_, results in contents.values() for result in results))
    finders = [
        f"{finder}({prefix}{finder.lower()}, ({', '.join(kinds.values())},))"
        for finder, kinds in (("Corners", corners), ("Switches", switches))
        if kinds
    ]
    finders += [f"SteepParts({prefix}steep_parts{f', {prefix}reach' * is_across})"] * bool(parts)
    indices = tuple(k for k, argument in enumerate(arguments) if used.has(argument))
    if not (functions or inputs):
        return None
    has_singular_points = any(kind != "KINK" for kind in (*corners.values(), *switches.values()))
    return SearchCode(functions, finders, indices, inputs, has_singular_points)
