"""How numbers, names and users' text are spelt, in whatever notation."""

import re
import unicodedata

import sympy as sp

_MAX_DIGITS = 6  # of a decimal that is longer than its fraction, as 0.00025 is than 1/4000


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
    if number == sp.S.Half or max(number.p.bit_length(), places) > 3_000 or 10**places % number.q:
        return None
    padded = str(number.p * 10**places // number.q)
    digits, power = padded.rstrip("0"), len(padded) - places - 1
    if not -5 < power < 7:
        text = f"{digits[0]}.{digits[1:]}".rstrip(".") + f"e{power}"
    else:
        padded = padded.rjust(places + 1, "0")
        text = f"{padded[:-places]}.{padded[-places:]}".rstrip("0").rstrip(".")
    is_brief = len(digits) <= _MAX_DIGITS and number.q % 5 == 0
    return text if is_brief or len(text) <= len(str(number)) else None
