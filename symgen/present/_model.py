"""Shows a model: the first step of its derivation, without deriving anything."""

from symgen.model._record import ModelRecord
from symgen.present import _law_steps
from symgen.present._latex import steps_notebook
from symgen.present._names import Names
from symgen.present._nodes import Step
from symgen.present._text import steps_text


def _steps(model: ModelRecord) -> tuple[str, list[Step]]:
    return f"Model {model.name}", [Step("", tuple(_law_steps.statement(model, Names(model))))]


def model_text(model: ModelRecord) -> str:
    return steps_text(*_steps(model))


def model_latex(model: ModelRecord) -> str:
    return steps_notebook(*_steps(model))
