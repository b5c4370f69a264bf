"""The names that a printed derivation uses, such as m, V and b(t), and that a user's kernel may use too.

Where the model already has such a name, the derivation takes a second choice, or else appends _.
"""

import re

import sympy as sp
from sympy.core.function import AppliedUndef

from symgen.model._branches import size
from symgen.model._record import ModelRecord, boundaries, declared_names, free_symbol, input_names
from symgen.model._symbols import function, symbol, t

_LOWER = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi"
)
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
GREEK = dict(
    zip(f"{_LOWER} chi psi omega {_UPPER}".split(), "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", strict=True)
)

_LETTERS = {"lower": "a", "upper": "b"}
# What a person would write where the usual letter is taken.
_SECOND_CHOICE = {
    **{"a": "S_lower", "b": "S_upper", "S": "S_i", "mu": "mu_X", "A": "A_X", "m": "mean", "V": "Var"},
    **{"F": "cdf", "f": "pdf", "Z": "Y", "nu": "index", "q": "order", "gamma": "gamma_i", "eta": "eta_i"},
    **{"lambda": "z", "u": "phi_up", "v": "phi_down", "w": "zeta", "H": "Wr", "x0": "x_start", "p": "rho"},
}
# A constant boundary up to this size, that of -a/2, is written out when its letter is taken.
_MAX_UNNAMED = 5


def name_parts(name: str) -> tuple[str, str, str]:
    """The base, subscript and accent for typesetting: tau_m gives (τ, m, ""). A final _ is a tilde."""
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


class Notation:
    """Call it with the usual name of a quantity, to get a symbol that does not clash with the model."""

    def __init__(self, model: ModelRecord) -> None:
        self._levels, declared = boundaries(model), declared_names(model)
        # Names are compared by their parts, since alpha and α, or x0 and x_0, are typeset alike.
        self._taken = {name_parts(name) for name in (*declared, *input_names(model))}
        self.y, self.s = (free_symbol(name, declared) for name in "ys")

    def __call__(self, name: str) -> sp.Symbol:
        if name_parts(name) in self._taken:
            name = _SECOND_CHOICE.get(name, name)
        while name_parts(name) in self._taken:
            name += "_"
        return symbol(name)

    def call(self, name: str, *arguments: sp.Expr) -> sp.Expr:
        return function(self(name).name)(*arguments)

    def letter(self, side: str) -> str:
        return self(_LETTERS[side]).name

    def level(self, side: str) -> sp.Expr:
        """The boundary's name: the user's if it has one, else a or b, with (t) if it moves."""
        level, letter = self._levels[side], self.letter(side)
        if isinstance(level, AppliedUndef) or (level.is_Symbol and level != t):
            return level
        if level.has(t):
            return function(letter)(t)
        return level if letter != _LETTERS[side] and size(level) <= _MAX_UNNAMED else symbol(letter)
