"""Simplification whose work is bounded by the size of the expression.

SymPy's `simplify` has no such bound, and a time limit would make the result depend on the machine. Past a
limit, a function here returns its argument unchanged, so "not proved" never means "false".
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import sympy as sp

from symgen.model._branches import size

# Expansion grows exponentially with nesting, and a polynomial gcd with the number of unknowns.
_MAX_TERMS = 300  # after multiplying out
_MAX_SIZE = 400  # nodes, before multiplying out
_MAX_UNKNOWNS = 12  # of a fraction that is cancelled
_MAX_DEGREE = 8  # of any power in it
# The most that one Piecewise counts for, so that a few long ones are still small.
_TABLE_SIZE = _MAX_SIZE // 8
_MAX_COMMON_DENOMINATOR = 8  # (a + b)/8 reads better than a/8 + b/8; (a + 500*b)/1000 does not
_TRIGONOMETRIC = (sp.sin, sp.cos, sp.tan, sp.sinh, sp.cosh, sp.tanh)
_unit = sp.Symbol("_unit")  # stands for the imaginary unit
CASES = (sp.Piecewise, sp.Min, sp.Max, sp.Heaviside, sp.Abs, sp.sign)


def _terms(expression: sp.Basic) -> int:
    """A bound on the number of terms anywhere in the expanded expression."""
    counts = [_terms(part) for part in expression.args]
    if expression.is_Add:
        return sum(counts)
    if expression.is_Mul:
        return min(math.prod(counts), _MAX_TERMS + 1)
    if expression.is_Pow and counts[0] > 1:
        degree = int(abs(expression.exp.as_coeff_Add()[0])) + 1
        return min(math.comb(degree + counts[0] - 2, counts[0] - 1), _MAX_TERMS + 1)
    return _MAX_TERMS + 1 if max(counts, default=1) > _MAX_TERMS else 1


def _size_outside_tables(expression: sp.Basic) -> int:
    """The size, with a long Piecewise capped, since no algebra here looks inside one."""
    if isinstance(expression, sp.Piecewise) and size(expression) > _TABLE_SIZE:
        return _TABLE_SIZE
    return 1 + sum(map(_size_outside_tables, expression.args))


def is_small(expression: sp.Expr) -> bool:
    """Whether multiplying the expression out is affordable."""
    is_tabled = size(expression) > _MAX_SIZE and expression.has(sp.Piecewise)
    nodes = _size_outside_tables(expression) if is_tabled else size(expression)
    return nodes <= _MAX_SIZE and _terms(expression) <= _MAX_TERMS


def _masked(expression: sp.Expr, nodes: set[sp.Basic]) -> tuple[sp.Expr, dict[sp.Basic, sp.Basic]]:
    """The expression with a new symbol for each of the nodes, and the map that restores them."""
    masks = {node: sp.Symbol(f"_mask{k}", real=True) for k, node in enumerate(sp.ordered(nodes))}
    return expression.xreplace(masks), {mask: node for node, mask in masks.items()}


def as_rational_function(expression: sp.Expr) -> tuple[sp.Expr, dict[sp.Basic, sp.Basic]]:
    """The expression with a new symbol for each function call and root, and the map that restores them."""
    opaque = expression.atoms(sp.Function, sp.Derivative, sp.Integral, *CASES)
    return _masked(
        expression, opaque | {power for power in expression.atoms(sp.Pow) if not power.exp.is_Integer}
    )


@lru_cache(maxsize=512)
def expanded(expression: sp.Expr) -> sp.Expr:
    """Multiplied out with like powers combined, if that stays small."""
    # SymPy would multiply other factors into a denominator, where like powers no longer meet.
    denominators = {
        power for power in expression.atoms(sp.Pow) if power.base.is_Add and power.exp.is_negative
    }
    masked, masks = _masked(expression, expression.atoms(*CASES, sp.Integral) | denominators)
    if not is_small(masked):
        return expression
    terms = sp.Add.make_args(sp.expand(masked, power_exp=False))
    return sp.Add(*(sp.powsimp(term, combine="exp") for term in terms)).xreplace(masks)


@lru_cache(maxsize=512)
def cancelled(expression: sp.Expr) -> sp.Expr:
    """As one fraction in lowest terms, if its polynomials are of low degree in few unknowns."""
    masked, masks = as_rational_function(expression)
    if size(masked) > _MAX_SIZE or len(masked.free_symbols) > _MAX_UNKNOWNS:
        return expression
    if any(abs(power.exp) > _MAX_DEGREE for power in masked.atoms(sp.Pow)):
        return expression
    parts = masked.as_numer_denom()
    if not all(map(is_small, parts)):
        return expression
    if masked.has(sp.I):
        # Over the Gaussian integers SymPy has only Euclid's algorithm, whose coefficients explode.
        top, bottom = (sp.expand(part).xreplace({sp.I: _unit}) for part in parts)
        return sp.cancel(top / bottom).xreplace({**masks, _unit: sp.I})
    return sp.cancel(masked).xreplace(masks)


def _collected(expression: sp.Expr) -> sp.Expr:
    """Cancels the coefficient of each transcendental factor by itself, which keeps the fractions small."""
    groups: dict[sp.Expr, list[sp.Expr]] = {}
    for term in sp.Add.make_args(expression):
        rational, other = sp.sift(
            sp.Mul.make_args(term), lambda f: bool(f.is_rational_function()), binary=True
        )
        groups.setdefault(sp.Mul(*other), []).append(sp.Mul(*rational))
    return sp.Add(*(factor * cancelled(sp.Add(*terms)) for factor, terms in groups.items()))


def _forms(expression: sp.Expr) -> Iterator[sp.Expr]:
    """Equal forms of the expression, the cheapest first."""
    yield expression
    yield (multiplied := expanded(expression))
    yield (fraction := cancelled(multiplied))
    yield expanded(fraction)
    yield cancelled(expression)
    yield _collected(multiplied)
    if size(expression) <= _MAX_SIZE and is_small(expression) and expression.has(*_TRIGONOMETRIC):
        # In exponentials, trigonometric identities become identities of rational functions.
        yield cancelled(expanded(expression.rewrite(list(_TRIGONOMETRIC), sp.exp)))


def without(expression: sp.Expr, *variables: sp.Symbol) -> sp.Expr | None:
    """A form of the expression that does not mention the variables, if one can be found."""
    return next((form for form in _forms(expression) if not form.has(*variables, sp.I, sp.nan)), None)


@lru_cache(maxsize=512)
def is_zero(expression: sp.Expr) -> bool:
    """True only when proved."""
    return any(form == 0 for form in _forms(expression))


def tidy(expression: sp.Expr) -> sp.Expr:
    """The short form that a person would write, with a common fraction in front."""
    shortest = min(expression, expanded(expression), key=size)
    content, rest = shortest.as_content_primitive(clear=True)
    is_simple_fraction = shortest.is_Add and content.p == 1 and 1 < content.q <= _MAX_COMMON_DENOMINATOR
    return sp.Mul(content, rest, evaluate=False) if is_simple_fraction else shortest
