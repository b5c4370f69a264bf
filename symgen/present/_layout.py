"""Decides how a formula is laid out: order, signs, fractions and brackets. Notations supply the spelling."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import sympy as sp
from sympy.core.function import AppliedUndef

from symgen.model._branches import size
from symgen.present._nodes import Equation, Factors, Given, Indexed, Over, Prose, Rate, Slope, Terms
from symgen.present._spelling import decimal

_SUM, _PRODUCT, _POWER, _ATOM = range(4)  # how tightly a piece holds together
_Piece = tuple[str, int]
_MAX_SIZE = 1_500
_MAX_EXPONENT_SIZE = 24
_FUNCTION_NAMES = {"Min": "min", "Max": "max", "conjugate": "conj"}


class Layout(ABC):
    """Every method but `name` and `text` takes parts that are already spelt."""

    is_linear = False  # whether fractions and powers are written on the line, and so need brackets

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

    def row(self, *parts: str) -> str:
        return "".join(parts)

    def formula(self, node: sp.Basic) -> str:
        return self._piece(node)[0]

    def line(self, line: Equation | Prose) -> str:
        if isinstance(line, Prose):
            return "".join(
                self.text(p) if isinstance(p, str) else self.inline(self.formula(p)) for p in line.parts
            )
        right = self.word("(too long to show)") if size(line.right) > _MAX_SIZE else self.formula(line.right)
        return self.row(self.formula(line.left), self.operator("="), right)

    def _held(self, node: sp.Basic, needed: int) -> str:
        text, strength = self._piece(node)
        return text if strength >= needed else self.brackets(text)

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
            if _is_negative(node.lhs) and node.rhs.is_Number and not node.lhs.is_Number:
                node = node.reversed.func(-node.lhs, -node.rhs, evaluate=False)
            return self._joined(node.rel_op, [self.formula(side) for side in node.args]), _SUM
        if isinstance(node, sp.And | sp.Or):
            parts = [self._held(part, _SUM if part.is_Relational else _ATOM) for part in node.args]
            return self._joined(type(node).__name__.lower(), parts), _SUM
        return self._applied(node) if node.args else (self.word(str(node)), _ATOM)

    def _applied(self, node: sp.Basic) -> _Piece:
        first, *rest = node.args
        match node:
            case Factors():
                lead = self._held(first, _SUM if first.is_Mul or first.is_Number else _PRODUCT)
                parts = [lead, *(self._held(part, _PRODUCT) for part in rest)]
                return self.product(parts), _SUM if _is_negative(first) else _PRODUCT
            case Over():
                return self._quotient([first], rest)
            case Given():
                inside = self._joined("|", [self._list(part.args) for part in rest])
                return self.row(self.formula(first), self.brackets(inside)), _ATOM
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
            case sp.Abs() if not self.is_linear:
                return self.row(self.operator("(|"), self.formula(first), self.operator("|)")), _ATOM
            case sp.Heaviside() if rest == [sp.S.Half]:
                return self._call(self.word("Heaviside"), first)
        name = type(node).__name__
        return self._call(self.word("abs" if name == "Abs" else _FUNCTION_NAMES.get(name, name)), *node.args)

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
        (above, above_strength), (below, below_strength) = self._run(top), self._run(bottom)
        if self.is_linear:
            above = self.brackets(above) if above_strength < _PRODUCT else above
            below = self.brackets(below) if below_strength < _POWER else below
        return self.fraction(above, below), _PRODUCT

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> _Piece:
        if exponent == sp.S.Half:
            return self.root(self.formula(base)), _ATOM if self.is_linear else _POWER
        if exponent.is_Rational and exponent.q in (2, 3, 4):
            digits = self.row(self.number(str(exponent.p)), self.operator("/"), self.number(str(exponent.q)))
            raised = self.brackets(digits) if self.is_linear else digits
        else:
            raised = self._held(exponent, _ATOM if self.is_linear else _SUM)
        return self.power(self._held(base, _ATOM), raised), _POWER

    def _exponential(self, exponent: sp.Expr) -> _Piece:
        is_tall = any(map(_is_reciprocal, exponent.atoms(sp.Pow))) or exponent.has(
            sp.Integral, sp.Piecewise, Over
        )
        if self.is_linear or is_tall or size(exponent) > _MAX_EXPONENT_SIZE:
            return self._call(self.word("exp"), exponent)
        return self.power(self.word("e"), self.formula(exponent)), _POWER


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
    """Positive terms first, as in t - s."""
    terms = sorted(node.args, key=lambda term: (term.is_Number, sp.default_sort_key(term.as_coeff_Mul()[1])))
    return sorted(terms, key=_is_negative)
