"""`Derivation`: the record of a derivation, able to show itself."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import sympy as sp

from symgen.derive._derivation import DerivationRecord, derivation_fields
from symgen.model._record import FrozenMap, declared_names
from symgen.model._symbols import symbol, t, x
from symgen.model._unwatched import made_finite, may_be_infinite
from symgen.present import _kernel_steps, _laplace_steps, _law_steps, _structure_steps
from symgen.present._html import steps_page
from symgen.present._latex import steps_document, steps_notebook
from symgen.present._names import Names
from symgen.present._nodes import Step
from symgen.present._substitution import Substitution
from symgen.present._text import Text, formula_text, steps_text

_LAWS, _BY_SIDE = ("transition_cdf", "transition_pdf"), ("cdf_rate", "gamma", "eta", "kernel")
# A step that has nothing to say about a model is left out.
_STEPS = {
    "Model": _law_steps.model,
    "Family": _law_steps.family,
    "Change of variable": _law_steps.change_of_variable,
    "Mean and variance": _law_steps.moments,
    "Transition CDF and density": _law_steps.transition_law,
    "Rate of the CDF along each boundary": _kernel_steps.cdf_rate,
    "Expansion at short lags": _kernel_steps.expansion,
    "Regularisation": _kernel_steps.gamma_and_eta,
    "Kernel": _kernel_steps.kernel,
    "Regularised system": _kernel_steps.system,
    "Structure": _structure_steps.structure,
    "Laplace transforms": _laplace_steps.transforms,
}


class Derivation(DerivationRecord):
    """The steps from a model's equation to its regularised system. Print it, or show it in a notebook."""

    @cached_property
    def _steps(self) -> tuple[Step, ...]:
        # After `subs`, the steps are still written in symgen's symbols, and for general x, t, y and s.
        if (plain := vars(self).get("_plain")) is not None:
            return plain._steps
        names = Names(self._model)
        first, *others = (Step(title, tuple(lines(self, names))) for title, lines in _STEPS.items())
        # A boundary that may be infinite is not written into formulas, where it would read as a number.
        levels = {
            made_finite(boundary.level, self._model.x0): names.level(side)
            for side, boundary in self._boundaries.items()
            if may_be_infinite(boundary.level)
        }
        return (first, *(step.renamed(levels) for step in others if step.lines))

    @cached_property
    def symbols(self) -> Mapping[str, sp.Symbol]:
        """Every symbol in the formulas, by name. To SymPy, a plain Symbol("t") is another symbol."""
        named = {x, t, *map(self._symbol, "ys"), *map(symbol, declared_names(self._model))}
        by_side = (formula for key in _BY_SIDE for formula in getattr(self, key).values())
        laws = (formula for key in _LAWS if (formula := getattr(self, key)) is not None)
        found = named.union(*(formula.atoms(sp.Symbol) for formula in (*laws, *by_side)))
        return FrozenMap({each.name: each for each in sorted(found, key=str)})

    def subs(self, /, *symbols: Any, **values: Any) -> "Derivation":
        """The same derivation in your own symbols and functions, matched by name, and with these values.

        A parameter's value is written into the model, which is derived again: it may be a singular one.

        >>> x, t = sympy.symbols("x t")
        >>> sympy.diff(model.derive().subs(x, t, theta=5).transition_cdf, t)
        """
        known = vars(self).get("_substitution") or Substitution(self._model)
        substitution = known.extended(symbols, values)
        plain = Derivation(*derivation_fields(substitution.model))
        other = copy.copy(plain)
        laws = {key: substitution.applied(getattr(plain, key)) for key in _LAWS}
        by_side = {
            key: FrozenMap({side: substitution.applied(f) for side, f in getattr(plain, key).items()})
            for key in _BY_SIDE
        }
        by_name = FrozenMap(substitution.symbols(plain.symbols))
        # The formulas are cached properties, so filling the cache replaces them.
        vars(other).update(laws, **by_side, symbols=by_name, _substitution=substitution, _plain=plain)
        return other

    @property
    def _title(self) -> str:
        return f"Derivation for {self._model.name}"

    def __repr__(self) -> str:
        return steps_text(self._title, self._steps)

    def to_latex(self) -> str:
        """A whole document, for pdflatex."""
        return steps_document(self._title, self._steps)

    def to_html(self) -> str:
        """One page, which needs no network and no scripts."""
        return steps_page(self._title, self._steps)

    def _repr_latex_(self) -> str:
        return steps_notebook(self._title, self._steps)

    def _as_dict(self) -> dict[str, Any]:
        """Plain strings, for JSON. Unlike the steps, the formulas by name have nothing abbreviated."""
        laws, by_side = ({key: getattr(self, key) for key in keys} for keys in (_LAWS, _BY_SIDE))
        return {
            "name": self._model.name,
            "family": self.family,
            "structure": list(self.structure),
            "note": self._law.note,
            **{key: formula_text(formula) for key, formula in laws.items() if formula is not None},
            **{key: {side: formula_text(f) for side, f in found.items()} for key, found in by_side.items()},
            "steps": [
                {"title": step.title, "lines": list(map(Text().line, step.lines))} for step in self._steps
            ],
        }
