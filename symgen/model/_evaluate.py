"""Evaluates a formula in extended precision, and raises where it is undefined or not real.

SymPy's `evalf` would return a complex number or an unevaluated expression there.
"""

from collections.abc import Mapping
from functools import lru_cache

import sympy as sp

from symgen.model._branches import Branch, with_branches
from symgen.model._precision import Number, mp

Point = Mapping[sp.Symbol, Number]

# What an evaluation raises where a formula is undefined, or where a limit on work is reached.
UNDEFINED = (ArithmeticError, ValueError, mp.NoConvergence)
_MAX_ARGUMENT = 1e200  # the range reduction of sin or exp at 10**n needs n more digits


class Evaluator:
    """Call it with a formula and a value for each symbol. It works at the current precision of `mp`."""

    def __call__(self, formula: sp.Expr, point: Point) -> Number:
        return self._value(with_branches(formula), point, {})

    def _value(self, node: sp.Expr, point: Point, known: dict[sp.Expr, Number]) -> Number:
        if node.is_Symbol:
            return point[node]
        if not node.args:
            return _constant(node, mp.prec)
        if (value := known.get(node)) is None:
            value = known[node] = self._compound(node, point, known)
        return value

    def _compound(self, node: sp.Expr, point: Point, known: dict[sp.Expr, Number]) -> Number:
        if isinstance(node, Branch):
            is_below = self._value(node.args[0], point, known) < 0
            return self._value(node.args[1 if is_below else 2], point, known)
        parts = [self._value(part, point, known) for part in node.args]
        if node.is_Add:
            return mp.fsum(parts)
        if node.is_Mul:
            return mp.fprod(parts)
        if abs(parts[-1]) > _MAX_ARGUMENT and not isinstance(node, sp.log):
            raise OverflowError("a function's argument is too large")
        name = "power" if node.is_Pow else type(node).__name__
        function = _besseli if name == "besseli" else getattr(mp, name, None)
        value = function and function(*parts)
        if not (isinstance(value, mp.mpf) and mp.isfinite(value)):
            raise ArithmeticError(f"a {name} in the formulas is not a finite real number")
        return value


@lru_cache(maxsize=4096)
def _constant(node: sp.Expr, bits: int) -> Number:
    """`bits` is the current precision, which has to be part of the cache's key."""
    if node is sp.nan or not node.is_extended_real:
        raise ArithmeticError("a formula is undefined")
    return mp.mpf(node.p) / node.q if node.is_Rational else mp.mpf(node._to_mpmath(bits))


def _besseli(order: Number, w: Number) -> Number:
    """The modified Bessel function I_order(w).

    For large w this sums Hankel's expansion (NIST DLMF 10.40.1), since mpmath's `besseli` is many times
    slower there. Above the threshold the terms fall from the first, and the part that the expansion leaves
    out, of relative size exp(-2 w), is below the precision.
    """
    if w < 2 * (mp.dps + order**2):
        return mp.besseli(order, w, force_series=True)
    terms = [mp.mpf(1)]
    while abs(terms[-1]) > mp.eps:
        k = len(terms)
        terms.append(terms[-1] * ((2 * k - 1) ** 2 - 4 * order**2) / (8 * k * w))
    return mp.fsum(terms) * mp.exp(w) / mp.sqrt(2 * mp.pi * w)
