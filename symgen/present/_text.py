"""Formulas and derivations for a terminal."""

import re
import textwrap
from collections.abc import Sequence
from functools import partial

import sympy as sp

from symgen.present._layout import Layout
from symgen.present._nodes import Equation, Step
from symgen.present._spelling import visible

_WIDTH = 80  # of a terminal
_MIN_BREAK = 24  # no line breaks before this column, so that each holds more than its indent or a left side
# Before a sum's sign or =, before * or /, after a case, and before an integral's variable.
_BREAK = re.compile(r" [-+=] |(?<=[\w)}])[*/](?!\*)|(?<=;) |(?<=,) (?=\w+ = )")
_OPERATORS = {
    "*": "*",
    "/": "/",
    ",": ", ",
    "negative": "-",
    "d": "d",
    "partial": "d",
    "oo": "inf",
    "==": " = ",
}


class Text(Layout):
    is_linear = True

    def text(self, text: str) -> str:
        return visible(text)

    def inline(self, formula: str) -> str:
        return formula

    def name(self, name: str, primes: int = 0) -> str:
        return visible(name) + "'" * primes

    def word(self, word: str) -> str:
        return visible(word)

    def number(self, digits: str) -> str:
        return digits

    def operator(self, sign: str) -> str:
        return _OPERATORS.get(sign, f" {sign} ")

    def brackets(self, inside: str) -> str:
        return f"({inside})"

    def fraction(self, top: str, bottom: str) -> str:
        return f"{top}/{bottom}"

    def power(self, base: str, exponent: str) -> str:
        return f"{base}**{exponent}"

    def subscript(self, base: str, index: str) -> str:
        return f"{base}_{index}"

    def root(self, inside: str) -> str:
        return f"sqrt({inside})"

    def cases(self, rows: list[tuple[str, str | None]]) -> str:
        cases = (f"{value} if {test}" if test else f"{value} otherwise" for value, test in rows)
        return "{" + "; ".join(cases) + "}"

    def integral(self, integrand: str, variable: str, low: str, high: str) -> str:
        return f"integral({integrand}, {variable} = {low}..{high})"

    def series(self, term: str, index: str, low: str, high: str) -> str:
        return f"sum({term}, {index} = {low}..{high})"


def formula_text(expr: sp.Basic) -> str:
    """The formula on one line, with primes for derivatives."""
    return Text().formula(expr)


def factor_text(expr: sp.Basic) -> str:
    """The formula on one line, in brackets if it is a sum, so that it can follow the word "times"."""
    return Text().factor(expr)


def _depth(text: str) -> int:
    return sum(map(text.count, "({")) - sum(map(text.count, ")}"))


def _break_cost(text: str, column: int) -> tuple:
    """Least at the shallowest nesting; then after a case, at a sum's sign, after a bracket; then latest."""
    before, is_in_product = text[column - 1], text[column] != " "
    return (
        _depth(text[:column]),
        before not in ";,",
        is_in_product,
        is_in_product and before not in ")}",
        -column,
    )


def _formula_lines(formula: str) -> list[str]:
    """Breaks each line before the least deeply nested operator near its end."""
    lines, rest = [], "    " + formula
    while len(rest) > _WIDTH:
        breaks = [found.start() for found in _BREAK.finditer(rest) if found.start() > _MIN_BREAK]
        fitting = [k for k in breaks if k <= _WIDTH] or breaks[:1]
        if not fitting:
            break
        cut = min(fitting, key=partial(_break_cost, rest))
        lines.append(rest[:cut])
        rest = " " * 8 + rest[cut:].lstrip()
    return [*lines, rest]


def steps_text(title: str, steps: Sequence[Step]) -> str:
    notation, lines = Text(), textwrap.wrap(visible(title), _WIDTH)
    for number, step in enumerate(steps, 1):
        lines += ["", f"{number}. {step.title}"] if step.title else []
        for line in step.lines:
            if isinstance(line, Equation):
                lines += _formula_lines(notation.line(line))
            else:
                lines += textwrap.wrap(
                    notation.line(line),
                    _WIDTH,
                    initial_indent="  ",
                    subsequent_indent="  ",
                    break_on_hyphens=False,
                )
    return "\n".join(lines)
