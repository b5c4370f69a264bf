"""Lays out a formula: the order of terms, signs, fractions and brackets. Subclasses spell the parts.

SymPy's printers write t - s as -s + t, 0.3*x as 3*x/10 and b'(t) as Derivative(b(t), t), and break no long
line. Its text, LaTeX and MathML printers would each need the same overrides, so one layout serves all three.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import sympy as sp
from sympy.core.function import AppliedUndef

from symgen.model._branches import size
from symgen.present._nodes import TIMES, Equation, Factors, Given, Indexed, Over, Prose, Rate, Slope, Terms
from symgen.present._spelling import decimal

_SUM, _PRODUCT, _POWER, _ATOM = range(4)  # operator precedence, from the loosest
_Piece = tuple[str, int]  # a spelt formula, and the precedence of its outermost operator
_MAX_SIZE = 1_500  # nodes; a larger formula would fill pages, and is not shown
_MAX_EXPONENT_SIZE = 24  # nodes; a larger exponent is hard to read in small type, and is written exp(...)
_ROOT_DEGREES = (2, 3, 4)  # an exponent with such a denominator is written 3/2, and not 1.5
_FUNCTION_NAMES = {"Abs": "abs", "Min": "min", "Max": "max", "Not": "not", "conjugate": "conj"}
_SIGNS = {sp.Lt: "<", sp.Gt: "<", sp.Le: "<=", sp.Ge: "<="}


class Layout(ABC):
    """A notation for formulas.

    `text`, `name`, `word`, `number` and `operator` take plain text. The other abstract methods take parts
    that are already spelt.
    """

    is_linear = False  # whether fractions and powers are written on the line, and so need brackets
    _is_raised = False  # within an exponent, where fractions are written on the line too

    @abstractmethod
    def text(self, text: str) -> str: ...
    @abstractmethod
    def inline(self, formula: str) -> str: ...
    @abstractmethod
    def name(self, name: str, primes: int = 0) -> str: ...
    @abstractmethod
    def word(self, word: str) -> str: ...
    @abstractmethod
    def number(self, digits: str) -> str: ...
    @abstractmethod
    def operator(self, sign: str) -> str: ...
    @abstractmethod
    def brackets(self, inside: str) -> str: ...
    @abstractmethod
    def fraction(self, top: str, bottom: str) -> str: ...
    @abstractmethod
    def power(self, base: str, exponent: str) -> str: ...
    @abstractmethod
    def subscript(self, base: str, index: str) -> str: ...
    @abstractmethod
    def root(self, inside: str) -> str: ...
    @abstractmethod
    def cases(self, rows: list[tuple[str, str | None]]) -> str: ...
    @abstractmethod
    def integral(self, integrand: str, variable: str, low: str, high: str) -> str: ...
    @abstractmethod
    def series(self, term: str, index: str, low: str, high: str) -> str: ...

    def row(self, *parts: str) -> str:
        return "".join(parts)

    def formula(self, node: sp.Basic) -> str:
        return self._piece(node)[0]

    def factor(self, node: sp.Basic) -> str:
        return self._held(node, _PRODUCT)

    def line(self, line: Equation | Prose) -> str:
        if isinstance(line, Prose):
            return "".join(
                self.text(p) if isinstance(p, str) else self.inline(self.formula(p)) for p in line.parts
            )
        right = self.word("(too long to show)") if size(line.right) > _MAX_SIZE else self.formula(line.right)
        return self.row(self.formula(line.left), self.operator("="), right)

    def _held(self, node: sp.Basic, needed: int) -> str:
        """The node, in brackets if its precedence is below the needed one."""
        text, precedence = self._piece(node)
        return text if precedence >= needed else self.brackets(text)

    def _joined(self, sign: str, parts: Sequence[str]) -> str:
        return self.row(*[piece for part in parts for piece in (self.operator(sign), part)][1:])

    def _list(self, nodes: Sequence[sp.Basic]) -> str:
        return self._joined(",", [self.formula(node) for node in nodes])

    def _call(self, head: str, *arguments: sp.Basic) -> _Piece:
        return self.row(head, self.brackets(self._list(arguments))), _ATOM

    def _piece(self, node: sp.Basic) -> _Piece:
        if node.is_Symbol:
            return self.name(node.name), _ATOM
        if node in (sp.pi, sp.oo):
            return self.name("pi") if node is sp.pi else self.operator("oo"), _ATOM
        if node is sp.E or isinstance(node, sp.exp):
            return self._exponential(node.as_base_exp()[1])
        if node.is_Add or isinstance(node, Terms):
            return self._sum(node.args if isinstance(node, Terms) else _in_order(node))
        if node.is_Mul or node.is_Rational or node.is_Float or node is -sp.oo or _is_reciprocal(node):
            return self._product(node)
        if node.is_Pow:
            return self._power(*node.args)
        if node.is_Relational:
            node = _solved(node)
            return self._joined(node.rel_op, [self._bound(side) for side in node.args]), _SUM
        if isinstance(node, sp.And) and (chain := _chain(node)) is not None:
            low, high = chain
            start = (self._bound(low.lts), self.operator(_SIGNS[type(low)]), self.formula(low.gts))
            return self.row(*start, self.operator(_SIGNS[type(high)]), self._bound(high.gts)), _SUM
        if isinstance(node, sp.And | sp.Or):
            parts = [self._held(part, _SUM if part.is_Relational else _ATOM) for part in node.args]
            return self._joined(type(node).__name__.lower(), parts), _SUM
        return self._applied(node) if node.args else (self.word(str(node)), _ATOM)

    def _bound(self, node: sp.Expr) -> str:
        """One side of a comparison, where t < 0.5 reads better than t < 1/2."""
        return self.number("0.5") if node == sp.S.Half else self.formula(node)

    def _applied(self, node: sp.Basic) -> _Piece:
        """A function call, or one of the nodes of `_nodes.py`."""
        first, *rest = node.args
        match node:
            case Factors() if self.is_linear and (
                divisors := [p for p in node.args if _divisor(p) is not None]
            ):
                # On one line, 1/2*a and a*1/b read badly.
                others = [part for part in node.args if part not in divisors]
                return self._quotient(
                    [Factors(*others) if len(others) > 1 else sp.Mul(*others)], [*map(_divisor, divisors)]
                )
            case Factors():
                lead = self._held(first, _SUM if first.is_Mul or first.is_Number else _PRODUCT)
                parts = [lead, *(self._held(part, _PRODUCT) for part in rest)]
                return self.product(parts), _SUM if _is_negative(first) else _PRODUCT
            case Over():
                return self._quotient([first], rest)
            case Given():
                inside = self._joined("|", [self._list(part.args) for part in rest])
                return self.row(self.formula(first), self.brackets(inside)), _ATOM
            case sp.besseli() | sp.besselk() if self.is_linear:
                pass  # by name, so that it can be read back
            case Indexed() | sp.besseli() | sp.besselk():
                letter = first.name if isinstance(node, Indexed) else type(node).__name__[-1].upper()
                index = self._held(node.args[-2], _ATOM if self.is_linear else _SUM)
                return self._call(self.subscript(self.word(letter), index), node.args[-1])
            case Slope():
                return self._call(self.name(first.name, 1), *rest)
            case Rate():
                d = self.operator("d" if rest[0].name == "t" else "partial")
                top = self.row(d, self._held(first, _ATOM))
                return self.fraction(top, self.row(d, self.formula(rest[0]))), _PRODUCT
            case sp.Derivative() if isinstance(first, AppliedUndef) and len(first.args) == 1:
                return self._call(self.name(first.name, int(node.derivative_count)), *first.args)
            case AppliedUndef():
                return self._call(self.name(node.name), *node.args)
            case sp.Piecewise():
                rows = [(self.formula(v), None if c is sp.true else self.formula(c)) for v, c in node.args]
                return self.cases(rows), _ATOM if self.is_linear else _SUM
            case sp.Integral() if all(len(limit) == 3 for limit in rest):
                text = self._held(first, _SUM if self.is_linear else _PRODUCT)
                for limit in rest:
                    text = self.integral(text, *map(self.formula, limit))
                return text, _ATOM if self.is_linear else _PRODUCT
            case sp.Sum() if len(rest) == 1:
                term = self._held(first, _SUM if self.is_linear else _PRODUCT)
                return self.series(term, *map(self.formula, rest[0])), _ATOM if self.is_linear else _PRODUCT
            case sp.Abs() if not self.is_linear:
                return self.row(self.operator("(|"), self.formula(first), self.operator("|)")), _ATOM
            case sp.Heaviside() if rest == [sp.S.Half]:
                return self._call(self.word("Heaviside"), first)
        name = type(node).__name__
        return self._call(self.word(_FUNCTION_NAMES.get(name, name)), *node.args)

    def _sum(self, terms: Sequence[sp.Expr]) -> _Piece:
        parts = (
            [self.formula(terms[0])]
            if not isinstance(terms[0], sp.Piecewise)
            else [self._held(terms[0], _PRODUCT)]
        )
        for term in terms[1:]:
            if _is_negative(term):
                parts += [self.operator("-"), self._product(term, signed=False)[0]]
            else:
                parts += [self.operator("+"), self._held(term, _PRODUCT)]
        return self.row(*parts), _SUM

    def product(self, parts: list[str]) -> str:
        return self._joined("*", parts)

    def _product(self, node: sp.Expr, signed: bool = True) -> _Piece:
        """A product as one fraction. Without `signed`, the caller writes the minus sign."""
        numbers, others = sp.sift(_factors(node), lambda f: bool(f.is_Rational or f.is_Float), binary=True)
        top, bottom = [], []
        for factor in sorted(others, key=_factor_order):
            if _is_reciprocal(factor):
                bottom.append(
                    factor.base if factor.exp == -1 else sp.Pow(factor.base, -factor.exp, evaluate=False)
                )
            else:
                top.append(factor)
        coefficient = abs(sp.Mul(*numbers))
        digits = f"{float(coefficient):.15g}" if coefficient.is_Float else decimal(coefficient)
        is_halved_bracket = (
            coefficient.is_Rational and coefficient.q == 2 and any(factor.is_Add for factor in top)
        )
        if digits is None or is_halved_bracket:
            digits = str(coefficient.p)
            bottom = [sp.Integer(coefficient.q), *bottom] if coefficient.q != 1 else bottom
        piece = self._quotient(top if top and digits == "1" else [digits, *top], bottom)
        text = piece[0] if piece[1] > _SUM else self.brackets(piece[0])
        if signed and _is_negative(node):
            return self.row(self.operator("negative"), text), _SUM
        return (text, max(piece[1], _PRODUCT))

    def _run(self, factors: Sequence[sp.Expr | str]) -> _Piece:
        """Factors side by side. A string is the digits of a number."""
        if len(factors) > 1:
            parts = [self.number(f) if isinstance(f, str) else self._held(f, _PRODUCT) for f in factors]
            return self.product(parts), _PRODUCT
        if isinstance(factors[0], str):
            return self.number(factors[0]), _PRODUCT if "e" in factors[0] else _ATOM
        return self._piece(factors[0])

    def _quotient(self, top: Sequence[sp.Expr | str], bottom: Sequence[sp.Expr]) -> _Piece:
        if not bottom:
            return self._run(top)
        (above, above_precedence), (below, below_precedence) = self._run(top), self._run(bottom)
        if self.is_linear or self._is_raised:
            above = self.brackets(above) if above_precedence < _PRODUCT else above
            below = self.brackets(below) if below_precedence < _POWER else below
            return self.row(above, self.operator("/"), below), _PRODUCT
        if above_precedence == _SUM and _has_fraction(top[0]):
            return self.product([self.fraction(self.number("1"), below), self.brackets(above)]), _PRODUCT
        return self.fraction(above, below), _PRODUCT

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> _Piece:
        if exponent == sp.S.Half:
            return self.root(self.formula(base)), _ATOM if self.is_linear else _POWER
        if exponent.is_Rational and exponent.q in _ROOT_DEGREES:
            digits = self.row(self.number(str(exponent.p)), self.operator("/"), self.number(str(exponent.q)))
            raised = self.brackets(digits) if self.is_linear else digits
        else:
            raised = self._held(exponent, _ATOM if self.is_linear else _SUM)
        return self.power(self._held(base, _ATOM), raised), _POWER

    def _exponential(self, exponent: sp.Expr) -> _Piece:
        is_tall = exponent.has(sp.Integral, sp.Piecewise, Over, sp.exp) or size(exponent) > _MAX_EXPONENT_SIZE
        if self.is_linear or self._is_raised or is_tall:
            return self._call(self.word("exp"), exponent)
        raised = copy.copy(self)
        raised._is_raised = True
        return self.power(self.word("e"), raised.formula(exponent)), _POWER


def _has_fraction(total: sp.Expr | str) -> bool:
    terms = () if isinstance(total, str) else total.args
    return any(_is_reciprocal(factor) for term in terms for factor in _factors(term))


def _factors(node: sp.Expr) -> Iterator[sp.Expr]:
    if node is -sp.oo:
        yield from (sp.S.NegativeOne, sp.oo)
    elif node.is_Mul:
        for factor in node.args:
            yield from _factors(factor)
    else:
        yield node


def _is_negative(node: sp.Expr) -> bool:
    return sum(bool(factor.is_Number and factor.is_negative) for factor in _factors(node)) % 2 == 1


def _is_reciprocal(node: sp.Basic) -> bool:
    return bool(node.is_Pow) and _is_negative(node.exp)


def _factor_order(factor: sp.Expr) -> tuple:
    """Constants, parameters, variables, functions of them, then sums and anything larger."""
    base = factor.base if factor.is_Pow else factor
    if base.is_Symbol:
        rank = 2 if base.name in ("t", "x", "y", "s", "r") else 1
    elif base.is_Atom:
        rank = 0
    else:
        rank = 3 if isinstance(base, AppliedUndef | sp.Derivative) else 4 if base.is_Add else 5
    return rank + 2 * isinstance(base, sp.Integral), sp.default_sort_key(base)


def _in_order(node: sp.Add) -> list[sp.Expr]:
    """Positive terms first, as in t - s, and constants before what changes with time."""
    in_time = any(each.name in TIMES for each in node.free_symbols)

    def order(term: sp.Expr) -> tuple:
        is_varying = any(each.name in TIMES for each in term.free_symbols)
        late = (is_varying, not term.is_Number) if in_time else (term.is_Number, False)
        return _is_negative(term), late, sp.default_sort_key(term.as_coeff_Mul()[1])

    return sorted(node.args, key=order)


def _divisor(factor: sp.Expr) -> sp.Expr | None:
    """n, for a factor 1/n."""
    if isinstance(factor, Over) and factor.args[0] == 1:
        return factor.args[1]
    return sp.Integer(factor.q) if factor.is_Rational and factor.p == 1 and factor.q > 1 else None


def _solved(test: sp.Basic) -> sp.Basic:
    """The comparison solved for its variable: t < c + w, and not t - c - w < 0."""
    if isinstance(test, sp.Eq):
        return test
    variables = [each for each in test.free_symbols if each.name in (*TIMES, "x")]
    for variable in variables if len(variables) == 1 else ():
        rest, varying = (test.lhs - test.rhs).as_independent(variable, as_Add=True)
        if (slope := varying / variable).is_Rational and slope:
            return (test if slope > 0 else test.reversed).func(variable, -rest / slope, evaluate=False)
    if _is_negative(test.lhs) and test.rhs.is_Number and not test.lhs.is_Number:
        return test.reversed.func(-test.lhs, -test.rhs, evaluate=False)
    return test


def _chain(both: sp.And) -> tuple[sp.Basic, sp.Basic] | None:
    """The two halves of a < t < b."""
    tests = [_solved(part) for part in both.args if type(part) in _SIGNS]
    if len(both.args) == len(tests) == 2:
        for low, high in (tests, tests[::-1]):
            if low.gts == high.lts and low.gts.is_Symbol:
                return low, high
    return None
