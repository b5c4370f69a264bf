"""Formulas and derivations for a terminal."""

import re
import textwrap
from collections.abc import Sequence

import sympy as sp

from symgen.present._layout import Layout
from symgen.present._nodes import Equation, Step
from symgen.present._spelling import visible

_WIDTH = 80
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
        return (
            "{"
            + "; ".join(f"{value} if {test}" if test else f"{value} otherwise" for value, test in rows)
            + "}"
        )

    def integral(self, integrand: str, variable: str, low: str, high: str) -> str:
        return f"integral({integrand}, {variable} = {low}..{high})"

    def series(self, term: str, index: str, low: str, high: str) -> str:
        return f"sum({term}, {index} = {low}..{high})"


def formula_text(expr: sp.Basic) -> str:
    """The formula on one line, with primes for derivatives."""
    return Text().formula(expr)


def factor_text(expr: sp.Basic) -> str:
    """Likewise, in brackets unless it can follow the word "times" without them."""
    return Text().factor(expr)


def _depth(text: str) -> int:
    return sum(map(text.count, "({")) - sum(map(text.count, ")}"))


def _formula_lines(formula: str) -> list[str]:
    """Breaks each line before the least deeply nested operator near its end."""
    lines, rest = [], "    " + formula
    while len(rest) > _WIDTH:
        breaks = [
            m.start()
            for m in re.finditer(r" [-+=] |(?<=[\w)}])[*/](?!\*)|(?<=;) |(?<=,) (?=\w+ = )", rest)
            if m.start() > 24
        ]
        fitting = [k for k in breaks if k <= _WIDTH] or breaks[:1]
        if not fitting:
            break
        cut = min(
            fitting,
            key=lambda k: (
                _depth(rest[:k]),
                rest[k - 1] not in ";,",
                rest[k] != " ",
                rest[k - 1] not in ")}" and rest[k] != " ",
                -k,
            ),
        )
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
