"""Chooses, among a few forms that are cheap to find, the one that a person would write."""

import sympy as sp

from symgen.derive._algebra import cancelled, expanded, is_small
from symgen.model._symbols import t
from symgen.present._nodes import Terms
from symgen.present._text import formula_text


def _gathered(formula: sp.Expr) -> sp.Expr:
    """With exponents that depend on a lag written as in exp(alpha (t - s))."""

    def exponential(power: sp.Expr) -> sp.Expr:
        factors = sp.Mul.make_args(_factored(power))
        lags, others = sp.sift(factors, lambda factor: factor.is_Add and t in factor.args, binary=True)
        if len(lags) == 1 and len(lags[0].args) == 2 and others != [-1]:
            # SymPy would multiply a number into a sum of its own.
            power = sp.Mul(*others, Terms(t, lags[0] - t))
        return sp.exp(power, evaluate=False)

    return formula.replace(sp.exp, exponential)


def _factored(formula: sp.Expr) -> sp.Expr:
    if formula.has(sp.Integral, sp.Piecewise, sp.Min, sp.Max):
        return formula
    outside, inside = sp.factor_terms(formula, clear=True, fraction=True).as_coeff_mul()
    sums, others = sp.sift(inside, lambda factor: bool(factor.is_Add), binary=True)
    # A lag reads as t - s, never as s - t; any other sum takes in a minus sign.
    if len(sums) == 1 and t not in sums[0].args and (outside < 0 or -t in sums[0].args):
        outside, sums = -outside, [-sums[0]]
    return sp.Mul(*([outside] if outside != 1 else []), *others, *sums, evaluate=False)


def shortest(*forms: sp.Expr) -> sp.Expr:
    return min(reversed(forms), key=lambda form: len(formula_text(form)))


def short(formula: sp.Expr) -> sp.Expr:
    if not is_small(formula):
        return formula
    multiplied = expanded(formula)
    forms = (_factored(cancelled(multiplied)), multiplied, formula, _factored(multiplied))
    return shortest(*map(_gathered, forms))


def halved(doubled: sp.Expr) -> sp.Expr:
    """Half of the formula, with a sum kept over one 2."""
    if not (whole := short(doubled)).is_Add or not doubled.free_symbols:
        return short(doubled / 2)
    return shortest(short(doubled / 2), sp.Mul(sp.S.Half, whole, evaluate=False))
