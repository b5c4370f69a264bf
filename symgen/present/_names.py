"""The derivation's own names, which give way to the user's."""

import sympy as sp
from sympy.core.function import AppliedUndef

from symgen.model._record import ModelRecord, boundaries, formulas, free_symbol
from symgen.model._symbols import function, symbol, t
from symgen.present._nodes import Given
from symgen.present._spelling import name_parts

_LETTERS = {"lower": "a", "upper": "b"}


class Names:
    def __init__(self, model: ModelRecord) -> None:
        self._levels = boundaries(model)
        calls = set().union(*(formula.atoms(AppliedUndef) for formula in formulas(model)))
        self._own = {*model.parameters, *(call.name for call in calls)}
        # By looks, since alpha and α, or x0 and x_0, are typeset alike.
        self._taken = {name_parts(name) for name in self._own}
        self.y, self.s = (free_symbol(name, model.parameters) for name in "ys")

    def __call__(self, name: str) -> sp.Symbol:
        while name_parts(name) in self._taken:
            name += "_"
        return symbol(name)

    def call(self, name: str, *arguments: sp.Expr) -> sp.Expr:
        return function(self(name).name)(*arguments)

    def given(self, name: str, ends: tuple, conditions: tuple | None = None) -> sp.Expr:
        """name(ends | conditions), from y at s unless told otherwise."""
        return Given(self(name), sp.Tuple(*ends), sp.Tuple(*(conditions or (self.y, self.s))))

    def level(self, side: str) -> sp.Expr:
        """The boundary's name: the user's if it has one, else a or b, with (t) if it moves."""
        level = self._levels[side]
        if isinstance(level, AppliedUndef) or (level.is_Symbol and level != t):
            return level
        return self.call(_LETTERS[side], t) if level.has(t) else self(_LETTERS[side])
