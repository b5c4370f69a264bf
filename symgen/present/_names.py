"""The derivation's names, as nodes to show."""

import sympy as sp

from symgen.model._notation import Notation
from symgen.present._nodes import Given


class Names(Notation):
    def given(self, name: str, ends: tuple, conditions: tuple | None = None) -> sp.Expr:
        """name(ends | conditions), from y at s unless told otherwise."""
        return Given(self(name), sp.Tuple(*ends), sp.Tuple(*(conditions or (self.y, self.s))))
