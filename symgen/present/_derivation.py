"""`Derivation`: the record of a derivation, able to show itself."""

from functools import cached_property
from typing import Any

from symgen.derive._derivation import DerivationRecord
from symgen.present import _kernel_steps, _laplace_steps, _law_steps
from symgen.present._html import steps_page
from symgen.present._latex import steps_document, steps_notebook
from symgen.present._names import Names
from symgen.present._nodes import Step
from symgen.present._text import Text, formula_text, steps_text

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
    "Laplace transforms": _laplace_steps.transforms,
}


class Derivation(DerivationRecord):
    """The steps from a model's equation to its regularised system. Print it, or show it in a notebook."""

    @cached_property
    def _steps(self) -> tuple[Step, ...]:
        names = Names(self._model)
        steps = (Step(title, tuple(lines(self, names))) for title, lines in _STEPS.items())
        return tuple(step for step in steps if step.lines)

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
        laws = {"transition_cdf": self.transition_cdf, "transition_pdf": self.transition_pdf}
        by_side = {"cdf_rate": self.cdf_rate, "gamma": self.gamma, "eta": self.eta, "kernel": self.kernel}
        return {
            "name": self._model.name,
            "family": self.family,
            "note": self._law.note,
            **{key: formula_text(formula) for key, formula in laws.items() if formula is not None},
            **{key: {side: formula_text(f) for side, f in found.items()} for key, found in by_side.items()},
            "steps": [
                {"title": step.title, "lines": list(map(Text().line, step.lines))} for step in self._steps
            ],
        }
