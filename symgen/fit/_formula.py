"""A delay or a lapse: a formula in the parameters, evaluated for all trials at once."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from symgen._errors import ModelError
from symgen._names import argument_name
from symgen.model._formula import Scope
from symgen.model._symbols import symbol
from symgen.model._values import expression
from symgen.runtime.batch._events import PerTrial
from symgen.runtime.problem._arguments import finite_number


def spellings(parameters: Iterable[str]) -> dict[str, str]:
    """The parameter for each way to write one: as it is declared, or as a keyword argument."""
    return {spelt: name for name in parameters for spelt in (name, argument_name(name))}


@lru_cache(maxsize=256)
def _function(formula: sp.Expr, names: tuple[str, ...], by: str | None) -> Callable[..., Any]:
    if by is not None:
        formula = formula.diff(symbol(by)).replace(sp.DiracDelta, lambda *_: 0)
    return sp.lambdify([symbol(name) for name in names], formula, ["scipy", "numpy"], dummify=True)


@dataclass(frozen=True)
class TrialFormula:
    text: str
    names: tuple[str, ...]  # of the parameters in it
    form: float | str | sp.Expr  # the two usual ones, a number and a name, need no SymPy

    @classmethod
    def of(cls, given: Any, parameters: Iterable[str]) -> "TrialFormula":
        if not isinstance(given, str | sp.Expr):
            number = finite_number("it", given)
            return cls(f"{number:g}", (), number)
        symbols = {spelt: symbol(name) for spelt, name in spellings(parameters).items()}
        formula = expression(given, Scope(symbols))
        names = tuple(sorted(parameter.name for parameter in formula.free_symbols))
        form = names[0] if formula.is_Symbol else formula if names else float(formula)
        return cls(" ".join(str(given).split()), names, form)

    def __call__(self, values: Mapping[str, PerTrial], by: str | None = None) -> PerTrial:
        """Its value, or its derivative `by` one of its names."""
        if isinstance(self.form, float):
            return self.form
        if isinstance(self.form, str):
            return values[self.form] if by is None else 1.0
        found = _function(self.form, self.names, by)(*(np.float64(values[name]) for name in self.names))
        if np.iscomplexobj(found) or not np.isfinite(found).all():
            raise ModelError(f"{self.text} is not a finite number at these values. Check its parameters.")
        return found if np.ndim(found) else float(found)
