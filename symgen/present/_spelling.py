"""How numbers, names and users' text are spelt, in whatever notation."""

import re
import unicodedata
from decimal import Context

import sympy as sp

# A decimal with up to this many significant digits is preferred to a shorter fraction: 0.00025, not 1/4000.
_MAX_DIGITS = 6
_MAX_BITS = 3_000  # of a numerator or denominator; beyond it no decimal is worked out
_PLAIN_EXPONENTS = range(-4, 7)  # 0.0001 and 1000000 are written out; 1e-5 and 1e7 are not


def visible(text: str) -> str:
    """The text on one line, with control characters, which a terminal would obey, spelt out."""
    spaced = re.sub(r"[ \t\r\n]+", " ", text)
    return "".join(
        c.encode("unicode_escape").decode() if unicodedata.category(c)[0] == "C" or c in "\u2028\u2029" else c
        for c in spaced
    )


def decimal(number: sp.Rational) -> str | None:
    """A positive number as an exact decimal, unless people would write its fraction."""
    places = number.q.bit_length()
    if number == sp.S.Half or max(number.p.bit_length(), places) > _MAX_BITS or 10**places % number.q:
        return None
    context = Context(prec=2 * _MAX_BITS)  # enough for the quotient to be exact
    value = context.normalize(context.divide(number.p, number.q))
    text = format(value, "f" if value.adjusted() in _PLAIN_EXPONENTS else "e").replace("+", "")
    is_brief = len(value.as_tuple().digits) <= _MAX_DIGITS and number.q % 5 == 0
    return text if is_brief or len(text) <= len(str(number)) else None
