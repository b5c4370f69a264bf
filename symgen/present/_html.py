"""Derivations as one HTML page, in the core of MathML that browsers draw by themselves."""

import re
from collections.abc import Sequence
from html import escape

from symgen._templates_folder import environment
from symgen.model._notation import name_parts
from symgen.present._html_breaks import NARROW, WIDE, in_parts
from symgen.present._layout import Layout
from symgen.present._nodes import Equation, Prose, Step
from symgen.present._spelling import visible

_SIGNS = {"-": "−", "<=": "≤", ">=": "≥", "!=": "≠", "==": "="}
_OPERATORS = {
    "*": '<mo rspace="0.17em">&#x2062;</mo>',
    "negative": '<mo form="prefix">−</mo>',
    "/": '<mo lspace="0" rspace="0">/</mo>',
    "|": '<mo stretchy="false">|</mo>',
    "(|": "<mo>|</mo>",
    "|)": "<mo>|</mo>",
    "d": '<mi mathvariant="normal">d</mi>',
    "partial": '<mi mathvariant="normal">∂</mi>',
    "oo": '<mi mathvariant="normal">∞</mi>',
}
_TALL = re.compile("<(mfrac|mtable|msqrt|mo>∫)")  # what brackets have to stretch around


def _tag(name: str, *children: str) -> str:
    return f"<{name}>{''.join(children)}</{name}>"


class MathML(Layout):
    """Every part is a single element, so that it can be the child of any other."""

    def text(self, text: str) -> str:
        return escape(visible(text))

    def inline(self, formula: str) -> str:
        return in_parts(formula, NARROW, is_display=False)

    def row(self, *parts: str) -> str:
        return parts[0] if len(parts) == 1 else _tag("mrow", *parts)

    def name(self, name: str, primes: int = 0) -> str:
        base, subscript, accent = name_parts(name)
        text = _tag("mi", self.text(base))
        if accent:
            mark = "ˆ" if accent == "hat" else "˜"
            text = f'<mover accent="true">{text}<mo stretchy="false">{mark}</mo></mover>'
        if subscript:
            text = self.subscript(text, _tag("mn" if subscript.isdigit() else "mi", self.text(subscript)))
        return self.power(text, _tag("mo", "′" * primes)) if primes else text

    def word(self, word: str) -> str:
        return f'<mi mathvariant="normal">{self.text(word)}</mi>'

    def number(self, digits: str) -> str:
        mantissa, _, power = digits.partition("e")
        if not power:
            return _tag("mn", digits)
        scale = self.power(_tag("mn", "10"), _tag("mn", str(int(power)).replace("-", "−")))
        return scale if mantissa == "1" else self.row(_tag("mn", mantissa), self.operator("·"), scale)

    def operator(self, sign: str) -> str:
        return _OPERATORS.get(sign) or _tag("mo", escape(_SIGNS.get(sign, sign)))

    def product(self, parts: list[str]) -> str:
        signs = (self.operator("·" if re.match(r"(<m(row|sup)>)*<mn>", part) else "*") for part in parts[1:])
        return self.row(parts[0], *(piece for pair in zip(signs, parts[1:]) for piece in pair))

    def brackets(self, inside: str) -> str:
        opening = "<mo>" if _TALL.search(inside) else '<mo stretchy="false">'
        return self.row(f"{opening}(</mo>", inside, f"{opening})</mo>")

    def fraction(self, top: str, bottom: str) -> str:
        return _tag("mfrac", top, bottom)

    def power(self, base: str, exponent: str) -> str:
        if base.startswith("<msub>"):
            return _tag("msubsup", base.removeprefix("<msub>").removesuffix("</msub>"), exponent)
        return _tag("msup", base, exponent)

    def subscript(self, base: str, index: str) -> str:
        return _tag("msub", base, index)

    def root(self, inside: str) -> str:
        return _tag("msqrt", inside)

    def cases(self, rows: list[tuple[str, str | None]]) -> str:
        tests = (
            self.row(_tag("mtext", "if&#xA0;"), test) if test else _tag("mtext", "otherwise")
            for _, test in rows
        )
        lines = (_tag("mtr", _tag("mtd", value), _tag("mtd", test)) for (value, _), test in zip(rows, tests))
        return self.row(_tag("mo", "{"), _tag("mtable", *lines))

    def integral(self, integrand: str, variable: str, low: str, high: str) -> str:
        sign = _tag("msubsup", _tag("mo", "∫"), low, high)
        return self.row(sign, integrand, self.operator("*"), self.operator("d"), variable)

    def series(self, term: str, index: str, low: str, high: str) -> str:
        return self.row(
            _tag("munderover", _tag("mo", "∑"), self.row(index, self.operator("="), low), high), term
        )


def _line(line: Equation | Prose) -> str:
    """Browsers break no formula, so a long one is set in parts: once for a phone, once for a wide window."""
    notation = MathML()
    if isinstance(line, Prose):
        return notation.line(line)
    formula = notation.line(line)
    narrow, wide = (in_parts(formula, width, is_display=True) for width in (NARROW, WIDE))
    return (
        narrow if narrow == wide else f'<span class="narrow">{narrow}</span><span class="wide">{wide}</span>'
    )


def steps_page(title: str, steps: Sequence[Step]) -> str:
    sections = [
        (step.title, [(isinstance(line, Equation), _line(line)) for line in step.lines]) for step in steps
    ]
    template = environment(autoescape=True).get_template("derivation.html.jinja")
    return template.render(title=visible(title), sections=sections)
