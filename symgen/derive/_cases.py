"""Proves identities between piecewise formulas case by case, and flattens nested cases for display.

Unlike `_between_switches.py`, this orders only breakpoints that are numbers, by bisection of the time
interval, and so copes with long tables.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import sympy as sp

from symgen.derive._algebra import is_zero
from symgen.model._branches import Branch, innermost_switches, with_branches
from symgen.model._record import ModelRecord, exact
from symgen.model._symbols import t
from symgen.model._unwatched import may_be_infinite

_MAX_LISTED = 8  # cases in a flattened formula; a longer list is no easier to read than the nested form
_MAX_ASSUMED_SIGNS = 6  # of switches whose breakpoints are not known numbers; each doubles the work


def chosen(formula: sp.Expr, is_below: Callable[[sp.Expr], bool | None]) -> sp.Expr:
    """The formula without the cases that do not hold. `is_below` says if a switch is negative, or None."""

    def walk(node: sp.Expr) -> sp.Expr:
        if not node.has(Branch) or isinstance(node, sp.Integral):
            return node
        if not isinstance(node, Branch):
            return node.func(*map(walk, node.args))
        switch = walk(node.args[0])
        verdict = bool(switch < 0) if switch.is_Rational else is_below(switch)
        if verdict is None:
            return Branch(switch, *map(walk, node.args[1:]))
        return walk(node.args[1 if verdict else 2])

    return walk(with_branches(formula))


@lru_cache(maxsize=4096)
def _root(switch: sp.Expr) -> tuple[sp.Expr, bool] | None:
    """For a switch a*t + b with numbers a and b: its root, and whether a > 0."""
    constant, varying = switch.as_coeff_Add()
    slope, rest = varying.as_coeff_Mul()
    return (-constant / slope, bool(slope > 0)) if rest == t else None


def _sign_test(low: sp.Expr, high: sp.Expr, known: dict[sp.Expr, bool]) -> Callable[[sp.Expr], bool | None]:
    """An `is_below` for low < t < high, given whether each switch in `known` is negative."""

    def is_below(switch: sp.Expr) -> bool | None:
        if (line := _root(switch)) is None:
            return known.get(switch)
        return None if low < line[0] < high else bool(high <= line[0]) == line[1]

    return is_below


def is_zero_in_every_case(formula: sp.Expr, model: ModelRecord, level: sp.Expr = sp.S.Zero) -> bool:
    """Whether the formula is proved 0 for almost all t from t0 to t_max at which `level` is finite."""

    def holds(pair: sp.Tuple, low: sp.Expr, high: sp.Expr, known: dict[sp.Expr, bool]) -> bool:
        case, boundary = pair = sp.Tuple(*(chosen(part, _sign_test(low, high, known)) for part in pair))
        if case == 0 or boundary.is_infinite:
            return True
        switches = innermost_switches(pair)
        if roots := sorted({line[0] for line in map(_root, switches) if line and low < line[0] < high}):
            middle = roots[len(roots) // 2]
            return holds(pair, low, middle, known) and holds(pair, middle, high, known)
        if is_zero(case):
            return True
        undecided = [u for u in sp.ordered(switches - known.keys()) if u.has(t) and not _root(u)]
        if not undecided or len(known) >= 2 * _MAX_ASSUMED_SIGNS:  # `known` holds both u and -u
            return False
        u = undecided[0]
        return all(holds(pair, low, high, {**known, u: sign, -u: not sign}) for sign in (True, False))

    horizon = sp.oo if model.t_max is None or model.t_max == math.inf else exact(model.t_max)
    return holds(sp.Tuple(formula, level if may_be_infinite(level) else 0), exact(model.t0), horizon, {})


def as_one_piecewise(formula: sp.Expr) -> sp.Expr:
    """The formula with all its cases in one list, as a person reads it, if that stays short."""
    leaves: list[tuple[sp.Expr, list[sp.Expr]]] = []  # a value, and the switches that are negative there

    def split(
        case: sp.Expr, low: sp.Expr, high: sp.Expr, known: dict[sp.Expr, bool], path: list[sp.Expr]
    ) -> None:
        case = chosen(case, _sign_test(low, high, known))
        switches = innermost_switches(case)
        if not switches or len(leaves) > _MAX_LISTED:
            leaves.append((case, path))
        elif roots := sorted(line[0] for line in map(_root, switches) if line):
            split(case, low, roots[0], known, [*path, t - roots[0]])
            split(case, roots[0], high, known, path)
        else:
            u = next(sp.ordered(switches))
            split(case, low, high, {**known, u: True, -u: False}, [*path, u])
            split(case, low, high, {**known, u: False, -u: True}, path)

    if formula.has(sp.Integral):
        return formula
    split(formula, -sp.oo, sp.oo, {}, [])
    if len(leaves) > _MAX_LISTED:
        return formula
    tests = (sp.And(*(sp.Lt(u, 0, evaluate=False) for u in path)) for _, path in leaves)
    return sp.Piecewise(*((value, test) for (value, _), test in zip(leaves, tests)))
