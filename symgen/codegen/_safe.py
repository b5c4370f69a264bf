"""Rewrites formulas into equal ones that keep their digits, and stay finite, in floating point."""

import sympy as sp
from sympy.codegen.cfunctions import expm1, log1p

from symgen.codegen._readings import with_readings
from symgen.derive._algebra import cancelled, expanded, is_small, is_zero
from symgen.derive._law import flow_variance, offset, z
from symgen.model._branches import with_branches
from symgen.model._record import exact
from symgen.model._symbols import t, x

_ORIGIN = {offset: sp.S.Zero, flow_variance: sp.S.Zero}
_RECIPROCALS = {
    sp.cot: sp.tan,
    sp.sec: sp.cos,
    sp.csc: sp.sin,
    sp.coth: sp.tanh,
    sp.sech: sp.cosh,
    sp.csch: sp.sinh,
}


class nonzero(sp.Function):
    """As in the runtime."""

    is_real = True


def through_divisors(formula: sp.Expr, divisors: tuple[sp.Expr, ...]) -> sp.Expr:
    """Writes all that vanishes with a divisor as a multiple of it, so that their roundings cancel too.

    r - r*b has no digits left at b = 1 + 4e-16, while r*(1 - b) has all.
    """
    for divisor in divisors:
        guarded = nonzero(divisor)

        def as_multiple(total: sp.Expr, divisor: sp.Expr = divisor, guarded: sp.Expr = guarded) -> sp.Expr:
            if total.has(x, z, offset, flow_variance, nonzero) or not total.has(*divisor.free_symbols):
                return total
            ratio = cancelled(total / divisor) if is_small(total) else total
            return total if ratio.has(*divisor.free_symbols) else ratio * guarded

        if divisor.is_Add:
            formula = formula.replace(lambda node: node.is_Add, as_multiple)
        else:
            formula = formula.xreplace({divisor: guarded})
    return formula


def from_start(formula: sp.Expr, t0: float) -> sp.Expr:
    """The formula with t counted from t0, so that a large t0 does not swallow the digits of the time."""
    formula = with_branches(with_readings(sp.sympify(formula, strict=True), t0))
    for reciprocal, function in _RECIPROCALS.items():
        formula = formula.replace(reciprocal, lambda u, function=function: 1 / function(u))
    if t0 == 0:
        return formula
    shifted = formula.xreplace({t: t + exact(t0)})
    if abs(t0) < 100:
        return shifted

    def added_angles(wave: sp.Expr) -> sp.Expr:
        phase, angle = expanded(wave.args[0]).as_independent(t, as_Add=True)
        if isinstance(wave, sp.sin):
            return sp.sin(phase) * sp.cos(angle) + sp.cos(phase) * sp.sin(angle)
        return sp.cos(phase) * sp.cos(angle) - sp.sin(phase) * sp.sin(angle)

    return shifted.replace(lambda node: isinstance(node, sp.sin | sp.cos) and node.has(t), added_angles)


def without_overflow(formula: sp.Expr) -> sp.Expr:
    """The slope of a steep sigmoid would be inf/inf, and 1 - exp(-k t) has no digits left at a tiny k."""
    formula = formula.replace(lambda node: node.is_Mul, _tamed_product)
    return formula.replace(lambda node: node.is_Add and len(node.args) == 2, _with_expm1)


def _tamed_product(product: sp.Expr) -> sp.Expr:
    factors = sp.Mul.make_args(product)
    for denominator in (factor.base for factor in factors if factor.is_Pow and factor.exp.is_negative):
        if isinstance(denominator, sp.cosh) and (odd := sp.sinh(*denominator.args)) in factors:
            return product / odd * denominator * sp.tanh(*denominator.args)
        for growth in sp.ordered(denominator.atoms(sp.exp)) if denominator.is_Add else ():
            if growth in factors:
                return (
                    product
                    / growth
                    * denominator
                    / sp.Add(*(sp.powsimp(term / growth) for term in denominator.args))
                )
    return product


def _with_expm1(total: sp.Expr) -> sp.Expr:
    for first, second in (total.args, total.args[::-1]):
        if isinstance(ratio := -first / second, sp.exp) and not second.has(sp.exp):
            return -second * expm1(ratio.args[0])
    return total


def without_cancellation(formula: sp.Expr) -> sp.Expr:
    """Writes each sum or logarithm that vanishes with the offset and the lag in terms of their increments."""

    def vanishes(node: sp.Expr) -> bool:
        return (
            (node.is_Add or isinstance(node, sp.log))
            and node.has(offset, flow_variance)
            and is_zero(node.xreplace(_ORIGIN))
        )

    return formula.replace(vanishes, _increment)


def _increment(node: sp.Expr) -> sp.Expr:
    """The node minus its value at zero offset and lag."""
    base = node.xreplace(_ORIGIN)
    if base == 0 and not (node.is_Add or isinstance(node, sp.log)):
        return node
    if not node.has(offset, flow_variance):
        return sp.S.Zero
    if node.is_Add:
        return sp.Add(*map(_increment, node.args))
    if node.is_Mul:
        first, rest = node.as_two_terms()
        return _increment(first) * rest + first.xreplace(_ORIGIN) * _increment(rest)
    inner, inner_base = node.args[0], node.args[0].xreplace(_ORIGIN)
    if isinstance(node, sp.exp):
        return base * expm1(_increment(inner))
    if isinstance(node, sp.log):
        return log1p(_increment(inner) / inner_base)
    if isinstance(node, sp.sin | sp.cos):
        return 2 * sp.sin(_increment(inner) / 2) * node.fdiff().xreplace({inner: (inner + inner_base) / 2})
    if node.is_Pow and node.exp == 2:
        return _increment(inner) * (inner + inner_base)
    if node.is_Pow and node.exp == -1:
        return -_increment(inner) * node * base
    if node.is_Pow and not node.exp.is_Integer and not node.exp.has(offset, flow_variance):
        return base * expm1(node.exp * log1p(_increment(inner) / inner_base))
    return node - base
