"""What a derivation is written in: steps, and the notation that SymPy has no node for."""

from dataclasses import dataclass
from functools import partial

import sympy as sp

TIMES = frozenset({"t", "s", "r", "u", "s_", "r_", "u_"})  # symbols of these names are laid out as times


class _Notation(sp.Expr):
    is_commutative = True

    def __new__(cls, *parts: sp.Basic | int) -> "_Notation":
        return super().__new__(cls, *map(sp.S, parts))


class Terms(_Notation):
    """A sum that keeps its order."""


class Factors(_Notation):
    """A product that keeps its order, and whose fractions stay apart."""


class Over(_Notation):
    """(numerator, denominator), left as they are."""


class Given(_Notation):
    """(name, Tuple of ends, Tuple of conditions), as in f(x, t | y, s)."""


class Indexed(_Notation):
    """(name, index, argument), as in a Bessel function."""


class Rate(_Notation):
    """(formula, variable): the total derivative in t, or the partial one in anything else."""


class Slope(_Notation):
    """(name, argument): the function's derivative, written with a prime."""


def sum_of(*terms: sp.Expr) -> sp.Expr:
    """`Terms` without the zeros."""
    kept = [term for term in terms if term != 0]
    return Terms(*kept) if len(kept) > 1 else sp.Add(*kept)


def product_of(*factors: sp.Expr) -> sp.Expr:
    """`Factors` without the ones."""
    kept = [factor for factor in factors if factor != 1]
    return Factors(*kept) if len(kept) > 1 else sp.Mul(*kept)


def quotient_of(top: sp.Expr, bottom: sp.Expr) -> sp.Expr:
    return top if bottom == 1 else Over(top, bottom)


# SymPy's own nodes, kept from rearranging their arguments.
exp, sqrt, equals = (partial(node, evaluate=False) for node in (sp.exp, sp.sqrt, sp.Eq))


@dataclass(frozen=True)
class Equation:
    left: sp.Expr
    right: sp.Expr


@dataclass(frozen=True)
class Prose:
    parts: tuple[str | sp.Basic, ...]  # a string is plain text, whatever it holds


@dataclass(frozen=True)
class Step:
    title: str
    lines: tuple[Equation | Prose, ...]

    def renamed(self, names: dict[sp.Expr, sp.Expr]) -> "Step":
        """With names in place of those formulas, in its equations."""
        if not names:
            return self
        lines = (
            Equation(e.left, e.right.xreplace(names)) if isinstance(e, Equation) else e for e in self.lines
        )
        return Step(self.title, tuple(lines))


def say(sentence: str, *values: str | sp.Basic) -> Prose:
    """The sentence with the values in place of each {}."""
    first, *others = sentence.split("{}")
    return Prose((first, *(part for pair in zip(values, others, strict=True) for part in pair)))
