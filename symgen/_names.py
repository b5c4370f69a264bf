"""How parameters are named in calls, and what to suggest for a misspelt name."""

import difflib
import keyword
from collections.abc import Iterable

from symgen._errors import ModelError


def argument_name(name: str) -> str:
    """The keyword argument that carries a parameter: `lambda` travels as `lambda_`."""
    return name + "_" if keyword.iskeyword(name) or name in ("tol", "t_max") else name


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists them all."""
    known = list(known)
    by_case = {candidate.lower(): candidate for candidate in known}
    near = difflib.get_close_matches(name.lower(), by_case, n=1, cutoff=0.5)
    if near:
        return f"Did you mean {by_case[near[0]]!r}?"
    return f"Known: {', '.join(known) or 'none'}."


def declared_name(given: str, declared: Iterable[str]) -> str:
    """The declared parameter that a keyword argument or a column heading stands for."""
    declared = list(declared)
    for name in declared:
        if given in (name, argument_name(name)):
            return name
    raise ModelError(f"unknown parameter {given!r}. {suggestion(str(given), declared)}")
