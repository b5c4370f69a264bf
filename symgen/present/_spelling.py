"""How numbers, names and users' text are spelt, in whatever notation."""

import re
import unicodedata

import sympy as sp

_LOWER = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi"
)
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
GREEK = dict(
    zip(f"{_LOWER} chi psi omega {_UPPER}".split(), "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", strict=True)
)


def visible(text: str) -> str:
    """The text on one line, with control characters, which a terminal would obey, spelt out."""
    spaced = re.sub(r"[ \t\r\n]+", " ", text)
    return "".join(
        c.encode("unicode_escape").decode() if unicodedata.category(c)[0] == "C" or c in "\u2028\u2029" else c
        for c in spaced
    )


def name_parts(name: str) -> tuple[str, str, str]:
    """The letter or word, its subscript and its accent. The _ of a name that gave way becomes a tilde."""
    match = re.fullmatch(r"([^\W_]+?)(?:_([^\W_]+)|([0-9]+))?(_hat|_)?", name)
    if match is None:
        return name, "", ""
    base, subscript, digits, accent = match.groups("")
    if subscript == "hat" and not accent:
        subscript, accent = "", "_hat"
    return (
        GREEK.get(base, base),
        GREEK.get(subscript, subscript) or digits,
        {"_hat": "hat", "_": "tilde", "": ""}[accent],
    )


def decimal(number: sp.Rational) -> str | None:
    """A positive number as an exact decimal, where that is no longer than its fraction."""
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
    return text if len(text) <= len(str(number)) else None
