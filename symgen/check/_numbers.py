"""Evaluates formulas with integrals and unspecified functions, in extended precision.

`mpmath.quad` would neither find the breakpoints and narrow peaks of an integrand, nor bound its own work.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import pairwise

import sympy as sp
from mpmath.calculus.quadrature import GaussLegendre
from sympy.core.function import AppliedUndef

from symgen.check._stand_ins import stand_in
from symgen.model._branches import Branch, with_branches
from symgen.model._evaluate import Evaluator, Point
from symgen.model._precision import Number, mp
from symgen.model._record import InputCall, input_calls

# A point carries the place and the width of the density's peak, which quadrature could otherwise miss.
centre, width = sp.symbols("_centre _width")

_BRACKET = 1e-12  # a breakpoint found in doubles is within this relative distance of the true one
_SECANTS = 14  # ample for the secant method to take 12 digits to hundreds, at order 1.6
_NARROW = 50  # a feature so many times narrower than an interval might fall between its nodes
_MAX_WORK = 300_000  # values of integrands, after which a claim is undecided
_SPACE_CUTS = (0, 3, 8, 100, 1e4)  # widths from the density's peak; the last one ends the integral
_SPACE_FLOOR = 1e-12  # an absolute tolerance for integrals of a density, whose total mass is 1
_AGREEMENT = 1e-16  # of the two rules; the finer is then right to about the square of this
# Degrees of mpmath's Gauss rules: 12 and 24 nodes, or 3 and 6 on a time interval under _BRIEF.
_USUAL_RULES, _BRIEF_RULES = (3, 4), (1, 2)
_BRIEF = 3e-3


def finite(value: Number) -> Number:
    if not mp.isfinite(value):
        raise ArithmeticError("a formula is infinite")
    return value


class Integrator(Evaluator):
    """Evaluates integrals and unspecified functions too."""

    def __init__(
        self,
        space_variable: sp.Symbol,
        features: Callable[[Point], list[tuple[Number, float]]],
        data: Callable[[str, int, Number], Number] | None = None,
    ) -> None:
        """An integral in `space_variable` runs over the end point, and any other over time.

        `features` gives the time and the width of each steep transition, and each breakpoint with width 0.
        `data` gives an input's derivative of some order at a time. Without it, a stand-in takes the input's
        place.
        """
        self._data = data
        self._space_variable, self._features, self._work = space_variable, features, 0
        self._integrals: dict[tuple, Number] = {}

    def renew_work(self) -> None:
        self._work = 0

    def before_cancelling(self, formula: sp.Expr, point: Point) -> Number:
        """The value that the formula would have if no terms of its sums cancelled."""
        known: dict[sp.Expr, Number] = {}

        def size(node: sp.Expr) -> Number:
            if isinstance(node, Branch):
                return size(node.args[1 if self._value(node.args[0], point, known) < 0 else 2])
            if node.is_Add or node.is_Mul:
                return (mp.fsum if node.is_Add else mp.fprod)(map(size, node.args))
            return abs(self._value(node, point, known))

        return size(with_branches(formula))

    def _compound(self, node: sp.Expr, point: Point, known: dict[sp.Expr, Number]) -> Number:
        if isinstance(node, sp.Integral):
            key = (node, mp.prec, *(point[name] for name in _layout(node)[0]))
            if key not in self._integrals:
                self._integrals[key] = self._integral(node, point)
            return self._integrals[key]
        if isinstance(node, sp.Derivative | AppliedUndef):
            if self._data is not None:
                name, order, time = _call_of(node)
                return self._data(name, order, self._value(time, point, known))
            return stand_in(node, lambda part: self._value(part, point, known), mp.sin, mp.mpf)
        return super()._compound(node, point, known)

    def _integral(self, node: sp.Integral, point: Point) -> Number:
        """The outermost integral, with its interval cut at every breakpoint and narrow feature."""
        variable, *ends = node.limits[-1]
        integrand = node.function if len(node.limits) == 1 else sp.Integral(node.function, *node.limits[:-1])
        low, high = (self._value(end, point, {}) for end in ends)
        fixed: dict[sp.Expr, Number] = {}
        for part in _layout(node)[2]:
            fixed[part] = self._value(part, point, {})

        def along(formula: sp.Expr) -> Callable[[Number], Number]:
            return lambda place: self._value(formula, {**point, variable: place}, dict(fixed))

        is_in_space, hints = variable == self._space_variable, None
        if is_in_space:
            cuts = [point[centre] + k * sign * point[width] for k in _SPACE_CUTS for sign in (-1, 1)]
            low, high = max(low, min(cuts)), min(high, max(cuts))
            if low >= high:
                return mp.mpf(0)
        else:
            first, last, narrow = min(low, high), max(low, high), float(abs(high - low)) / _NARROW
            found = [(mp.mpf(time), size) for time, size in self._features(point) if size < narrow]
            cuts = [time for time, size in found if size]
            near = (time * (1 + side * _BRACKET) for time, size in found if not size for side in (-1, 1))
            hints = [time for time in near if first < time < last]
        for switch, is_linear in _layout(node)[1]:
            cuts += _zeros(along(switch), is_linear, low, high, hints)
        edges = sorted({low, high, *(cut for cut in cuts if low < cut < high)}, reverse=low > high)
        is_brief = not is_in_space and abs(high - low) < _BRIEF * min(abs(high), 1)
        floor = _SPACE_FLOOR if is_in_space else 0.0
        return self._quadrature(along(integrand), edges, floor, _BRIEF_RULES if is_brief else _USUAL_RULES)

    def _quadrature(
        self,
        integrand: Callable[[Number], Number],
        edges: list[Number],
        floor: float,
        degrees: tuple[int, int],
    ) -> Number:
        """Adaptive Gauss-Legendre quadrature: bisects a panel until two rules agree on it.

        The finer rule has twice the nodes, and so about twice the digits in which the two agree.
        """
        panels, total, size = [(*ends, degrees) for ends in pairwise(edges)], mp.mpf(0), mp.mpf(0)
        while panels:
            low, high, degrees = panels.pop()
            middle, half = (low + high) / 2, (high - low) / 2
            coarse, fine = (
                [half * weight * integrand(middle + half * node) for node, weight in _gauss_rule(k, mp.prec)]
                for k in degrees
            )
            self._work += len(coarse) + len(fine)
            if self._work > _MAX_WORK:
                raise ArithmeticError("the limit on the work of quadrature was reached")
            size = max(size, mp.fsum(fine, absolute=True))
            if abs(mp.fsum(fine) - mp.fsum(coarse)) <= _AGREEMENT * size + floor:
                total += mp.fsum(fine)
            else:
                panels += [(low, middle, _USUAL_RULES), (middle, high, _USUAL_RULES)]
        return total


@lru_cache(maxsize=256)
def _call_of(node: sp.Expr) -> InputCall:
    return input_calls(node)[node]


@lru_cache(maxsize=16)
def _gauss_rule(degree: int, bits: int) -> list[tuple[Number, Number]]:
    """3 * 2**(degree - 1) nodes and their weights."""
    return GaussLegendre(mp).calc_nodes(degree, bits)


@lru_cache(maxsize=256)
def _layout(node: sp.Integral) -> tuple[list[sp.Symbol], list[tuple[sp.Expr, bool]], list[sp.Expr]]:
    """An integral's free symbols, its switches with whether each is linear, and its constant calls."""
    variable = node.limits[-1][0]
    inner = {name: variable for integral in node.atoms(sp.Integral) for name in integral.variables}
    switches = {branch.args[0].xreplace(inner) for branch in node.function.atoms(Branch)}
    calls = () if node.has(Branch) else node.function.atoms(sp.Function)
    return (
        list(node.free_symbols),
        [
            (each, not (each.has(Branch) or each.diff(variable).has(variable)))
            for each in sp.ordered(switches)
            if each.has(variable)
        ],
        [call for call in calls if call.free_symbols.isdisjoint(inner)],
    )


def _zeros(
    function: Callable[[Number], Number],
    is_linear: bool,
    low: Number,
    high: Number,
    hints: list[Number] | None,
) -> Iterator[Number]:
    """The changes of sign of a switch, bracketed by `hints` if there are any, or else by an even grid."""
    if is_linear:
        if rise := function(high) - function(low):
            yield low - function(low) * (high - low) / rise
        return
    places = mp.linspace(low, high, 65) if hints is None else sorted([low, high, *hints])
    for (left, before), (right, after) in pairwise((place, function(place)) for place in places):
        if (before < 0) != (after < 0):
            yield _root(function, left, right, before, after)


def _root(
    function: Callable[[Number], Number], left: Number, right: Number, before: Number, after: Number
) -> Number:
    """The change of sign in a bracket: by secants while they stay inside it, and else by bisection.

    A switch may jump across zero, where `mpmath.findroot` would find no root.
    """
    old, new = (left, before), (right, after)
    for _ in range(_SECANTS):
        if (
            old[1] == new[1]
            or not left <= (guess := new[0] - new[1] * (new[0] - old[0]) / (new[1] - old[1])) <= right
        ):
            break
        if abs(guess - new[0]) <= mp.sqrt(mp.eps) * abs(guess):
            return guess
        old, new = new, (guess, function(guess))
    for _ in range(mp.prec // 2):
        middle = (left + right) / 2
        left, right = (middle, right) if (function(middle) < 0) == (before < 0) else (left, middle)
    return left
