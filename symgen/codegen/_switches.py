"""Reads off the formulas where a solver must end a panel: at kinks, poles and the centres of pulses."""

from collections.abc import Iterable, Iterator

import sympy as sp

from symgen.derive._branches import Branch
from symgen.model._symbols import t, x

_STEPS = (sp.tanh, sp.erf, sp.erfc, sp.atan, sp.cosh, sp.sinh, sp.asinh)


def _candidates(node: sp.Expr, several_exponentials: bool) -> Iterator[tuple[sp.Expr, str]]:
    u = node.args[0]
    if isinstance(node, Branch):
        # Two switches in quick succession have a turning point between them.
        yield from ((u, "KINK"), (u.diff(t), "HINT")) if u.diff(t) != 0 else ()
    elif node.is_Pow and node.exp.has(t):
        yield (node.exp * sp.log(u)).diff(t), "LANDMARK"
    elif node.is_Pow and not (node.exp.is_Integer and 0 < node.exp <= 4):
        yield u, "POLE" if node.exp.is_negative else "LANDMARK" if node.exp.is_Integer else "KINK"
        yield u.diff(t), "LANDMARK"
    elif isinstance(node, sp.exp):
        yield u.diff(t), "LANDMARK"
        if several_exponentials:
            yield u + 8, "LANDMARK"  # a rise and fall such as t exp(-t/tau) still shows here
    elif isinstance(node, _STEPS):
        yield from ((u, "LANDMARK"), (u.diff(t), "LANDMARK"))
    elif isinstance(node, sp.log):
        yield from ((u, "POLE"), (u.diff(t), "LANDMARK"))
    elif isinstance(node, sp.tan):
        yield sp.cos(u), "POLE"


def _is_monotone_exponential(formula: sp.Expr) -> bool:
    """Whether time enters only through one exponential, to the first power."""
    growths = [growth for growth in formula.atoms(sp.exp) if growth.has(t)]
    if len(growths) != 1:
        return not growths
    mask = sp.Dummy()
    return not formula.xreplace({growths[0]: mask}).diff(mask).has(t, mask)


def switches(formulas: Iterable[sp.Expr]) -> dict[sp.Expr, str]:
    """Functions of t whose zeros are stops, with the name of the kind of each. Formulas hold `Branch`es."""
    found: dict[sp.Expr, str] = {}
    weight = ["HINT", "LANDMARK", "KINK", "POLE"].index
    for formula in formulas:
        several = not _is_monotone_exponential(formula)
        for node in sp.ordered(formula.atoms(sp.Function, sp.Pow)):
            for switch, kind in _candidates(node, several) if node.has(t) else ():
                if switch.has(t) and not switch.has(x) and not _keeps_its_sign(switch):
                    found[switch] = max(kind, found.get(switch, kind), key=weight)
    return found


def _keeps_its_sign(switch: sp.Expr) -> bool:
    varying = switch.as_independent(t, as_Add=False)[1].xreplace({t: sp.Dummy(positive=True)})
    return bool(varying.is_positive or varying.is_negative)
