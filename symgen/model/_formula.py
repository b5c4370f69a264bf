"""Reads a formula through an allow-list over Python's syntax tree. Nothing is ever evaluated as code."""

import ast
import keyword
import re
import sys
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import NoReturn

import sympy as sp

from symgen._errors import ModelError
from symgen._names import suggestion
from symgen.model._symbols import function, symbol, t
from symgen.model._vocabulary import (
    FUNCTIONS,
    MAX_CASES,
    MAX_DEPTH,
    MAX_LENGTH,
    RESERVED,
    checked,
    power,
)

_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/", "⁄": "/"}
    | {"≤": "<=", "≥": ">=", "^": "**", "\u200b": "", "\ufeff": ""}
)
MAX_PRIMES = 4  # the highest derivative that a formula may write, as b''''(t)
_MAX_DECIMAL_EXPONENT = sys.float_info.max_10_exp
_EXCERPT = 100  # characters of a formula that an error quotes: one line of a terminal
_INFINITY = ("inf", "infinity", "oo")
_COMPARISONS = {ast.Lt: sp.Lt, ast.LtE: sp.Le, ast.Gt: sp.Gt, ast.GtE: sp.Ge}
_PRIME = "ʹ"  # a letter to Python's parser, so that b'(t) reads as a call
_MISSING_PRODUCT = re.compile(r"(?<![\w.])(\d+\.?\d*|\.\d+)\s*(?![eE][-+]?\d)([^\W\d]\w*|\()")


@dataclass(frozen=True)
class Scope:
    """What one formula may mention."""

    names: Mapping[str, sp.Expr]
    unspecified: tuple[str, ...] = ()  # names of functions of t that have no formula, such as b
    functions: Mapping = field(default_factory=lambda: FUNCTIONS)
    unwatched: sp.Expr | None = None  # for a boundary: the infinity, +oo or -oo, that switches it off
    # Functions of a printed derivation, as in b'(s). Each takes the number of primes, then the arguments.
    notation: Mapping[str, Callable[..., sp.Expr]] = field(default_factory=dict)
    has_integrals: bool = False  # whether integrals are allowed
    bound: tuple[str, ...] = ()  # the variables of the integrals around this place

    def within_integral(self, name: str) -> "Scope":
        if not self.has_integrals:
            raise ModelError("only a kernel may hold an integral. Write its value out.")
        if self.names.get(name) == symbol(name) and name not in self.bound:
            raise ModelError(f"{name} is in use, so it cannot be an integral's variable. Choose another.")
        return replace(self, names={**self.names, name: symbol(name)}, bound=(*self.bound, name))

    def infinite_case(self, value: sp.Expr) -> sp.Expr:
        if value != self.unwatched:
            side, right = ("a lower", "-inf") if value == sp.oo else ("an upper", "inf")
            raise ModelError(
                f"this infinity has the wrong sign. Where {side} boundary is off, write {right}."
            )
        return value

    def look_up(self, name: str) -> sp.Expr:
        """An exact match comes first, then one between a Greek letter and its name."""
        names = {"pi": sp.pi, **self.names}
        for known, value in names.items():
            if known == name or (keyword.iskeyword(known) and name == known + "_"):
                return value
        for known, value in names.items():
            if _spelt_out(known) == _spelt_out("lambda" if name == "lambda_" else name):
                return value
        if name in ("t", "x"):
            cure = "Use the parameters" + (" and t." if "t" in self.names else " alone.")
            raise ModelError(f"this formula cannot depend on {name}. {cure}")
        if name in self.functions or name in self.unspecified or name in self.notation:
            raise ModelError(f"{name} is a function. Call it, as in {name}(t).")
        if name.lower() in _INFINITY and self.unwatched is not None:
            raise ModelError(
                f"{name} is not a finite number. It can only be the whole value of a case, as in "
                f"Piecewise(({'-' * (self.unwatched == -sp.oo)}inf, t < 1), (2, True)). "
                "For no boundary, leave the key out."
            )
        if name.lower() in ("nan", *_INFINITY):
            raise ModelError(f"{name} is not a finite number. Give a finite value, or leave the key out.")
        raise ModelError(
            f"unknown name {name!r}. {suggestion(name, [*self.names, 'pi'])} "
            "A parameter must be declared under parameters."
        )


def _spelt_out(name: str) -> str:
    """'theta' for 'θ', so that a pasted letter finds its parameter."""
    words = unicodedata.name(name[0], "").split()
    if len(words) != 4 or words[0] != "GREEK":
        return name
    letter = words[3].lower().replace("lamda", "lambda")
    return (letter if words[1] == "SMALL" else letter.capitalize()) + name[1:]


def plain_text(text: str) -> str:
    """The text with typographic signs, superscripts and odd spaces spelt as Python spells them."""
    text = re.sub("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda raised: f"**({raised[0]})", text)
    return " ".join(unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY).split())


def exact_decimal(text: str) -> sp.Rational:
    number = Decimal(text)
    if not number.is_finite():
        raise ModelError(f"{text} is not a finite number. Give a finite value.")
    if number and abs(number.adjusted()) > _MAX_DECIMAL_EXPONENT:
        raise ModelError(f"{text[:30]} is outside the range of double precision. Rescale the model.")
    return sp.Rational(*number.as_integer_ratio()) if number else sp.S.Zero


def read_formula(text: str, scope: Scope) -> sp.Expr:
    if len(text) > MAX_LENGTH:
        raise ModelError(f"the formula is longer than the limit of {MAX_LENGTH:,} characters. Shorten it.")
    # A parameter may be named like a Python keyword: lambda is parsed as lambda_.
    text = re.sub(
        r"\b[a-z]+\b",
        lambda word: word[0] + "_" * (keyword.iskeyword(word[0]) and word[0] not in RESERVED),
        plain_text(text),
    )
    text = re.sub(r"(?<=\w)['′’]+(?= ?\()", lambda primes: _PRIME * len(primes[0]), text)
    if not text:
        raise ModelError("the formula is empty. Give a number or a formula.")
    if "#" in text:
        _fail(text, text.index("#"), "a formula cannot hold a comment. Put it outside the quotes.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(text, mode="eval")
    except SyntaxError as error:
        if missing := _MISSING_PRODUCT.search(text):
            _fail(text, missing.start(2), f"a product needs its sign. Write {missing[1]}*{missing[2]}")
        _fail(text, (error.offset or 1) - 1, f"{error.msg}. Check the brackets and the operators.")
    except (RecursionError, MemoryError, ValueError):
        raise ModelError("the formula is nested too deeply, or is not text. Simplify it.") from None
    reader = _Reader(text, scope)
    return reader.value(tree.body, 0) if scope.unwatched is None else reader.boundary(tree.body, 0)


def _fail(text: str, column: int, message: str) -> NoReturn:
    """Raises with the text around the column, and a caret under it."""
    first = max(0, column - _EXCERPT // 2)
    quoted = text[first : first + _EXCERPT].replace(_PRIME, "'")
    excerpt = "".join(c if c.isprintable() else "?" for c in quoted)
    raise _LocatedError(f"{message}\n    {excerpt}\n    {' ' * (column - first)}^") from None


class _LocatedError(ModelError):
    """An error that already points at its place in the formula, so outer nodes pass it on."""


@dataclass(frozen=True)
class _Reader:
    """Turns the nodes of Python's syntax tree into SymPy, and refuses every kind that it does not list."""

    text: str
    scope: Scope

    def fail(self, node: ast.expr, message: str) -> NoReturn:
        _fail(self.text, len(self.text.encode()[: node.col_offset].decode()), message)

    @contextmanager
    def _at(self, node: ast.expr, depth: int) -> Iterator[None]:
        """Limits the nesting, and points any error inside the block at this node."""
        if depth > MAX_DEPTH:
            self.fail(node, f"the formula is nested more than {MAX_DEPTH} deep. Simplify it.")
        try:
            yield
        except _LocatedError:
            raise
        except ModelError as error:
            self.fail(node, str(error))

    def value(self, node: ast.expr, depth: int) -> sp.Expr:
        with self._at(node, depth):
            return checked(self._build(node, depth + 1))

    def boundary(self, node: ast.expr, depth: int) -> sp.Expr:
        """A boundary, or one of its cases, which may be infinite."""
        with self._at(node, depth):
            match node:
                case ast.Call(func=ast.Name(id="Piecewise"), args=arguments, keywords=[]):
                    level = self._piecewise(arguments, depth + 1, self.boundary)
                    return level if isinstance(level, sp.Piecewise) or level.is_infinite else checked(level)
                case (
                    ast.Name(id=name) | ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=ast.Name(id=name))
                ) if depth and name.lower() in _INFINITY and name not in self.scope.names:
                    is_negative = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub)
                    return self.scope.infinite_case(-sp.oo if is_negative else sp.oo)
        return self.value(node, depth)

    def _build(self, node: ast.expr, depth: int) -> sp.Expr:
        match node:
            case ast.Constant(value=int() | float()) if not isinstance(node.value, bool):
                digits = self.text.encode()[node.col_offset : node.end_col_offset].decode()
                return exact_decimal(
                    digits if isinstance(node.value, float) else str(Decimal(int(digits, 0)))
                )
            case ast.Name(id=name):
                return self.scope.look_up(name)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -self.value(operand, depth)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self.value(operand, depth)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms = self._chain(node, ast.Add, ast.Sub, depth)
                return sp.Add(*(-term if inverse else term for term, inverse in terms))
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                factors = self._chain(node, ast.Mult, ast.Div, depth)
                return sp.Mul(*(checked(1 / factor) if inverse else factor for factor, inverse in factors))
            case ast.BinOp(op=ast.Pow(), left=base, right=exponent):
                return power(self.value(base, depth), self.value(exponent, depth))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._call(name, arguments, depth)
            case ast.Call(func=ast.Attribute(attr=name)) if name in self.scope.functions:
                raise ModelError(f"functions take no prefix. Write {name}(...).")
            case ast.Call(func=ast.Constant() | ast.BinOp()):
                raise ModelError("a product needs its sign. Put * before the bracket.")
            case ast.Tuple():
                raise ModelError("a comma cannot stand here. Write decimals with a point, as in 0.5.")
            case ast.Compare() | ast.BoolOp():
                raise ModelError("a condition is not a value. Use Piecewise((a, condition), (b, True)).")
        raise ModelError("this is not allowed in a formula. Use numbers, names, + - * / ** and functions.")

    def _chain(self, node: ast.expr, direct: type, inverse: type, depth: int) -> list[tuple[sp.Expr, bool]]:
        """The operands of a + b - c + ..., each with whether it is inverted. Length is not depth."""
        operands = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, direct | inverse):
            operands.append((node.right, isinstance(node.op, inverse)))
            node = node.left
        return [(self.value(operand, depth), flag) for operand, flag in [(node, False), *operands[::-1]]]

    def _call(self, name: str, arguments: list[ast.expr], depth: int) -> sp.Expr:
        if name == "Piecewise":
            return self._piecewise(arguments, depth, self.value)
        if (plain := name.rstrip(_PRIME)) in self.scope.notation and len(name) - len(plain) <= MAX_PRIMES:
            values = (self.value(argument, depth) for argument in arguments)
            return self.scope.notation[plain](len(name) - len(plain), *values)
        if name in ("integral", "Integral") and name not in (*self.scope.names, *self.scope.unspecified):
            return self._integral(arguments, depth)
        if plain != name:
            if plain not in self.scope.unspecified or len(name) - len(plain) > MAX_PRIMES:
                raise ModelError(
                    f"only an unspecified function, or a boundary in your algebra, takes primes, "
                    f"up to {MAX_PRIMES}. Write the slope out."
                )
            return self._call(plain, arguments, depth).diff(t, len(name) - len(plain))
        if name in self.scope.unspecified:
            if [self.value(argument, depth) for argument in arguments] != [t]:
                raise ModelError(f"an unspecified function takes t alone. Write {name}(t).")
            return function(name)(t)
        if name in self.scope.names:
            raise ModelError(f"{name} is not a function. For a product, write {name}*(...).")
        if name not in self.scope.functions:
            known = [*self.scope.functions, *self.scope.notation, "Piecewise"]
            raise ModelError(
                f"unknown function {name!r}. {suggestion(name, known)} "
                "An unspecified function must be declared under functions."
            )
        build, fewest, most = self.scope.functions[name]
        if not fewest <= len(arguments) <= most:
            count = fewest if fewest == most else f"{fewest} to {most}"
            raise ModelError(f"{name} takes {count} argument(s), not {len(arguments)}.")
        return build(*(self.value(argument, depth) for argument in arguments))

    def _integral(self, arguments: list[ast.expr], depth: int) -> sp.Expr:
        match arguments:
            case [body, ast.Name(id=name), low, high] | [
                body,
                ast.Tuple(elts=[ast.Name(id=name), low, high]),
            ]:
                integrand = _Reader(self.text, self.scope.within_integral(name)).value(body, depth)
                return sp.Integral(integrand, (symbol(name), self.value(low, depth), self.value(high, depth)))
        raise ModelError("this is not an integral's form. Write integral(formula, r = s..t).")

    def _piecewise(
        self, arguments: list[ast.expr], depth: int, case: Callable[[ast.expr, int], sp.Expr]
    ) -> sp.Expr:
        if not 1 <= len(arguments) <= MAX_CASES:
            raise ModelError(f"Piecewise takes 1 to {MAX_CASES} pairs (value, condition).")
        pairs = []
        for pair in arguments:
            if not (isinstance(pair, ast.Tuple) and len(pair.elts) == 2):
                self.fail(pair, "Piecewise takes pairs. Write Piecewise((a, t < 1), (b, True)).")
            pairs.append((case(pair.elts[0], depth), self._condition(pair.elts[1], depth)))
        return sp.Piecewise(*pairs)

    def _condition(self, node: ast.expr, depth: int) -> sp.Basic:
        if depth > MAX_DEPTH:
            self.fail(node, f"the condition is nested more than {MAX_DEPTH} deep. Simplify it.")
        match node:
            case ast.Constant(value=bool(truth)):
                return sp.true if truth else sp.false
            case ast.Compare(left=left, ops=signs, comparators=rest) if all(
                type(sign) in _COMPARISONS for sign in signs
            ):
                values = [self.value(operand, depth) for operand in (left, *rest)]
                return sp.And(*(_COMPARISONS[type(op)](a, b) for op, a, b in zip(signs, values, values[1:])))
            case ast.BoolOp(op=joiner, values=parts):
                join = sp.And if isinstance(joiner, ast.And) else sp.Or
                return join(*(self._condition(part, depth + 1) for part in parts))
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() as sign, left=left, right=right):
                join = sp.And if isinstance(sign, ast.BitAnd) else sp.Or
                return join(self._condition(left, depth + 1), self._condition(right, depth + 1))
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return sp.Not(self._condition(operand, depth + 1))
        self.fail(node, "this is not a condition. Compare with < <= > >=, or write True.")
