"""Turns what a user passes (text, a number or SymPy) into one kind of expression, or into a number."""

import math
import numbers
import re
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.functions.elementary.piecewise import ExprCondPair

from symgen._errors import ModelError
from symgen.model._formula import MAX_PRIMES, Scope, exact_decimal, plain_text, read_formula
from symgen.model._symbols import function, symbol, t
from symgen.model._vocabulary import MAX_DEPTH, checked, power

_STRUCTURE = (sp.Add, sp.Mul, sp.Piecewise, ExprCondPair, sp.And, sp.Or, sp.Not, sp.Lt, sp.Le, sp.Gt, sp.Ge)
# SymPy takes two levels for one of the text: a/b is Mul(a, Pow(b, -1)).
_MAX_TREE_DEPTH = 2 * MAX_DEPTH


@contextmanager
def located(place: object) -> Iterator[None]:
    """Puts a key or a file name in front of any ModelError."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{place}: {error}") from None


def expression(value: object, scope: Scope) -> sp.Expr:
    if isinstance(value, str):
        return read_formula(value, scope)
    if isinstance(value, sp.Piecewise) and scope.unwatched is not None:
        return _boundary(value, scope, 0)
    if isinstance(value, sp.Expr):
        return checked(_rebuilt(value, scope, 0))
    if isinstance(value, numbers.Rational) and not isinstance(value, bool):
        return checked(sp.Rational(int(value.numerator), int(value.denominator)))
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool):
        return exact_decimal(repr(float(value)))
    raise ModelError(f"a {type(value).__name__} cannot stand here. Give a number or a formula in quotes.")


def number(value: object) -> float:
    """A finite number, which may be written as a formula without names, such as "2*pi"."""
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    return float(expression(value, Scope({})))


def infinity(value: object) -> sp.Expr | None:
    """The infinity that a whole value spells, if it is one."""
    if isinstance(value, str):
        spelt = re.fullmatch(r"([-+]?) ?(?:inf|infinity|oo|∞)", plain_text(value).lower())
        return None if spelt is None else -sp.oo if spelt[1] == "-" else sp.oo
    if isinstance(value, numbers.Real | Decimal | sp.Number) and value in (math.inf, -math.inf):
        return sp.oo if value == math.inf else -sp.oo
    return None


def _boundary(node: sp.Expr, scope: Scope, depth: int) -> sp.Expr:
    """A boundary, or one of its cases, which may be infinite."""
    if node in (sp.oo, -sp.oo):
        return scope.infinite_case(node)
    if not isinstance(node, sp.Piecewise) or depth > _MAX_TREE_DEPTH:
        return checked(_rebuilt(node, scope, depth))
    cases = [
        (_boundary(value, scope, depth + 2), _rebuilt(test, scope, depth + 2)) for value, test in node.args
    ]
    return sp.Piecewise(*cases)


def _rebuilt(node: sp.Basic, scope: Scope, depth: int) -> sp.Basic:
    """A user's SymPy expression in symgen's symbols, with only the functions that text may use."""
    if depth > _MAX_TREE_DEPTH:
        raise ModelError(f"the expression is nested more than {_MAX_TREE_DEPTH} deep. Simplify it.")
    if isinstance(node, sp.Symbol):
        return scope.look_up(plain_text(node.name) or "?")
    if isinstance(node, sp.Float):
        return exact_decimal(repr(float(node)))
    if node in (sp.true, sp.false, sp.pi, sp.E):
        return node
    if node.is_Number or node in (sp.I, sp.zoo):
        return checked(node)
    if isinstance(node, sp.Derivative):
        return _derivative(node, scope, depth)
    if isinstance(node, sp.Integral):
        return _integral(node, scope, depth)
    parts = [_rebuilt(part, scope, depth + 1) for part in node.args]
    for constant in (part for part in parts if part.is_number):
        checked(constant)
    name = type(node).__name__
    if isinstance(node, AppliedUndef) and name in scope.notation:
        return scope.notation[name](0, *parts)
    if isinstance(node, AppliedUndef):
        if parts != [t] or not name.isidentifier():
            raise ModelError(f"the unspecified function {name!r} must have a plain name and take t alone.")
        return function(name)(t)
    if node.is_Pow:
        return power(*parts)
    if isinstance(node, _STRUCTURE):
        return node.func(*parts)
    if name in scope.functions:
        return scope.functions[name][0](*parts)
    raise ModelError(f"{name} is not allowed in a formula. Use the elementary functions, erf and Piecewise.")


def _derivative(node: sp.Derivative, scope: Scope, depth: int) -> sp.Expr:
    call, order = node.expr, node.derivative_count
    if isinstance(call, AppliedUndef) and order.is_Integer and order <= MAX_PRIMES:
        variables = {variable for variable, _ in node.variable_count}
        if variables == set(call.args) and call.name in scope.notation:
            return scope.notation[call.name](int(order), *(_rebuilt(u, scope, depth + 1) for u in call.args))
        if set(map(str, variables)) == {"t"}:
            return _rebuilt(call, scope, depth + 1).diff(t, order)
    raise ModelError(
        f"a Derivative must be of an unspecified function in t, to order {MAX_PRIMES}. Use doit()."
    )


def _integral(node: sp.Integral, scope: Scope, depth: int) -> sp.Expr:
    *inner, outer = node.limits
    if len(outer) != 3:
        raise ModelError("an Integral needs both of its limits. Give them.")
    name, body = outer[0].name, sp.Integral(node.function, *inner) if inner else node.function
    ends = (_rebuilt(end, scope, depth + 1) for end in outer[1:])
    return sp.Integral(_rebuilt(body, scope.within_integral(name), depth + 1), (symbol(name), *ends))
