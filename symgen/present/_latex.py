"""Formulas and derivations in LaTeX: a document for pdflatex, or mathematics for a notebook."""

import itertools
import re
import unicodedata
from collections.abc import Sequence

from symgen._templates_folder import environment
from symgen.model._notation import GREEK, name_parts
from symgen.present._layout import Layout
from symgen.present._nodes import Equation, Prose, Step
from symgen.present._spelling import visible

# Characters that are set as mathematics, which pdflatex and MathJax read alike.
_SYMBOLS = {
    **{letter: f"\\{name}" for name, letter in GREEK.items()},
    **{c: f"\\{c}" for c in "{}%#&_$"},
    **{c: f"{{{c}}}" for c in "<>|"},
    **{"\\": r"\backslash", "^": r"{}^\wedge", "~": r"{\sim}", "`": r"{}^\backprime", '"': "{}''"},
    **{"ε": r"\varepsilon", "ς": r"\varsigma", "µ": r"\mu", "°": r"{}^\circ", "±": r"\pm", "×": r"\times"},
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc")
)
_LETTERS = {"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "–": "--", "—": "---", "’": "'"}
_OPERATORS = {
    **{"*": r"\,", ",": ", ", "negative": "-", "/": "/", "|": r" \mid ", "(|": r"\left|", "|)": r"\right|"},
    **{"d": r"\mathrm{d}", "partial": r"\partial ", "oo": r"\infty ", "<=": r" \le ", ">=": r" \ge "},
    **{"!=": r" \ne ", "==": " = ", "and": r"\text{ and }", "or": r"\text{ or }"},
}
_TALL = re.compile(r"\\(frac|int|begin|sqrt)")  # what brackets have to stretch around

# Widths, in printed characters. TeX breaks no line within a fraction, a root or \left( \right).
_MAX_UNBROKEN = 70  # a line of the page; a wider fraction or root is written on the line
_LONG = _MAX_UNBROKEN / 2  # a wider product or bracket is written so that it can be broken
_SHORT_FACTOR = _MAX_UNBROKEN / 8  # a factor up to this width stays on the line of its neighbour
_NOTEBOOK_LINE = 90  # of prose in a notebook's cell
_INLINE_FORMULA = 6  # what a formula within that prose counts for


def _width(formula: str) -> int:
    """Roughly the number of characters that the LaTeX prints."""
    return len(
        re.sub(r"\\(left|right|frac|mathrm|operatorname|,)|[{}^_ ]", "", re.sub(r"\\[a-z]+ ", "x", formula))
    )


class Latex(Layout):
    """For pdflatex, or with `is_notebook` for MathJax, which takes Unicode and is in math mode throughout."""

    def __init__(self, is_notebook: bool = False) -> None:
        self._is_notebook = is_notebook

    def _letter(self, character: str) -> str:
        if character.isascii() or self._is_notebook:
            return character
        base, *marks = list(unicodedata.normalize("NFD", character))
        if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
            return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
        # pdflatex has no glyph for the rest.
        return _LETTERS.get(character, f"[U+{ord(character):04X}]")

    def _runs(self, text: str, plain: str, symbols: str) -> str:
        """The text in runs of letters and of `_SYMBOLS`, put into the formats `plain` and `symbols`."""
        parts = []
        for is_symbol, run in itertools.groupby(visible(text), _SYMBOLS.__contains__):
            spelt = "".join(_SYMBOLS[c] + " " if is_symbol else self._letter(c) for c in run)
            parts.append((symbols if is_symbol else plain) % spelt)
        return "".join(parts)

    def text(self, text: str) -> str:
        return self._runs(text, r"\text{%s}", "%s") if self._is_notebook else self._runs(text, "%s", "$%s$")

    def inline(self, formula: str) -> str:
        return formula if self._is_notebook else f"${formula}$"

    def _letters(self, letters: str, font: str) -> str:
        if letters.isascii() and letters.isalnum():
            return letters if len(letters) == 1 or letters.isdigit() else f"\\{font}{{{letters}}}"
        return self._runs(letters, r"\text{%s}", "%s")

    def name(self, name: str, primes: int = 0) -> str:
        base, subscript, accent = name_parts(name)
        text = self._letters(base, "mathit")
        text = f"\\{accent}{{{text}}}" if accent else text
        text = self.subscript(text, self._letters(subscript, "mathrm")) if subscript else text
        return text + "'" * primes

    def word(self, word: str) -> str:
        is_plain = word.isascii() and word.isalnum()
        return f"\\mathrm{{{word}}}" if is_plain else self._runs(word, r"\text{%s}", "%s")

    def number(self, digits: str) -> str:
        mantissa, _, power = digits.partition("e")
        if not power:
            return digits
        return ("" if mantissa == "1" else mantissa + r" \cdot ") + f"10^{{{int(power)}}}"

    def operator(self, sign: str) -> str:
        return _OPERATORS.get(sign, f" {sign} ")

    def product(self, parts: list[str]) -> str:
        # TeX breaks a line only after a sign that shows, so a long product gets one beside each long factor.
        is_long = _width("".join(parts)) > _LONG and not self._is_notebook
        text = parts[0]
        for before, part in itertools.pairwise(parts):
            may_break = is_long and min(_width(before), _width(part)) > _SHORT_FACTOR
            text += (r" \cdot " if may_break or part[0].isdigit() else r"\,") + part
        return text

    def brackets(self, inside: str) -> str:
        if not _TALL.search(inside):
            # In braces, a short bracket is not broken across lines.
            return f"({inside})" if _width(inside) > _LONG else f"{{({inside})}}"
        if _width(inside) > _LONG and r"\begin" not in inside:
            return rf"\biggl({inside}\biggr)"
        return rf"\left({inside}\right)"

    def fraction(self, top: str, bottom: str) -> str:
        if _width(bottom) > _MAX_UNBROKEN:
            return self.brackets(top) + r" \mathbin{/} " + self.brackets(bottom)
        if _width(top) > _MAX_UNBROKEN:
            return rf"\frac{{1}}{{{bottom}}}" + self.brackets(top)
        return rf"\frac{{{top}}}{{{bottom}}}"

    def power(self, base: str, exponent: str) -> str:
        return f"{{{base}}}^{{{exponent}}}" if base.endswith("'") else f"{base}^{{{exponent}}}"

    def subscript(self, base: str, index: str) -> str:
        return f"{base}_{{{index}}}"

    def root(self, inside: str) -> str:
        return rf"\sqrt{{{inside}}}" if _width(inside) <= _MAX_UNBROKEN else self.brackets(inside) + "^{1/2}"

    def cases(self, rows: list[tuple[str, str | None]]) -> str:
        lines = (
            value + (rf" & \text{{if }} {test}" if test else r" & \text{otherwise}") for value, test in rows
        )
        return r"\begin{cases} " + r" \\ ".join(lines) + r" \end{cases}"

    def integral(self, integrand: str, variable: str, low: str, high: str) -> str:
        return rf"\int_{{{low}}}^{{{high}}} {integrand} \,\mathrm{{d}}{variable}"

    def series(self, term: str, index: str, low: str, high: str) -> str:
        return rf"\sum_{{{index} = {low}}}^{{{high}}} {term}"


def steps_document(title: str, steps: Sequence[Step]) -> str:
    notation = Latex()
    sections = [
        (
            notation.text(step.title),
            [(isinstance(line, Equation), notation.line(line)) for line in step.lines],
        )
        for step in steps
    ]
    # Jinja's usual delimiters are common in LaTeX.
    jinja = environment(
        variable_start_string="<<",
        variable_end_string=">>",
        block_start_string="<%",
        block_end_string="%>",
        comment_start_string="<#",
    )
    return jinja.get_template("derivation.tex.jinja").render(title=notation.text(title), sections=sections)


def _wrapped(prose: Prose) -> list[Prose]:
    """The prose in lines, since MathJax does not break them."""
    rows: list[list] = [[]]
    used = 0
    for part in prose.parts:
        for word in re.findall(r"\S+\s*|\s+", part) if isinstance(part, str) else [part]:
            if used > _NOTEBOOK_LINE and isinstance(word, str) and word[0].isalpha():
                rows, used = [*rows, []], 0
            used += len(word) if isinstance(word, str) else _INLINE_FORMULA
            if isinstance(word, str) and rows[-1] and isinstance(rows[-1][-1], str):
                rows[-1][-1] += word
            else:
                rows[-1].append(word)
    return [Prose(tuple(row)) for row in rows]


def steps_notebook(title: str, steps: Sequence[Step]) -> str:
    notation = Latex(is_notebook=True)
    rows = [notation.text(title)]
    for number, step in enumerate(steps, 1):
        rows += ["", rf"\textbf{{{number}. {step.title}}}"] if step.title else []
        for line in step.lines:
            if isinstance(line, Equation):
                rows.append(r"\qquad\displaystyle " + notation.line(line))
            else:
                rows += map(notation.line, _wrapped(line))
    return "$$\\begin{array}{l}\n" + " \\\\[4pt]\n".join(rows) + "\n\\end{array}$$"
