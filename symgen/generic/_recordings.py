"""A model with its inputs written in, as SymPy functions that SciPy evaluates."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import sympy as sp
from scipy.interpolate import PPoly

from symgen._errors import ModelError
from symgen._names import suggestion
from symgen.model._record import ModelRecord, input_calls, input_names
from symgen.runtime.inputs._forms import checked_input
from symgen.runtime.inputs._input import UNBROKEN, Input
from symgen.runtime.results._pieces import Array


class Recording(sp.Function):
    """Recording(elapsed, order): that derivative of the input, which each subclass has as `data`."""

    is_real = True
    data: Input

    def _eval_derivative(self, variable: sp.Symbol) -> sp.Expr:
        elapsed, order = self.args
        return self.func(elapsed, order + 1) * elapsed.diff(variable)


def _recording(index: int, data: Input) -> type:
    curve = PPoly(data.coefficients.T[::-1].copy(), np.nan_to_num(data.knots))
    return type(f"recording_{index}", (Recording,), {"data": data, "_imp_": staticmethod(curve)})


def recorded_knots(formulas: list[sp.Expr]) -> Array:
    """The elapsed times at which an input in these formulas changes its polynomial."""
    inputs = {call.data for formula in formulas for call in formula.atoms(Recording)}
    return np.unique(np.concatenate([[], *(own.knots[1:-1][own.breaks != UNBROKEN] for own in inputs)]))


def named_inputs(model: ModelRecord, given: Mapping[str, Any]) -> dict[str, Input]:
    """All of the model's. A name that is taken by another argument is passed with _ after it."""
    names = input_names(model)
    by_name = {key if key in names else key.removesuffix("_"): own for key, own in given.items()}
    for key in sorted(by_name.keys() - names):
        cure = (
            "It is a parameter: use with_parameters." if key in model.parameters else suggestion(key, names)
        )
        raise ModelError(f"unknown input {key!r}. {cure}")
    return {name: checked_input(name, by_name.get(name), model.t0) for name in names}


def with_recordings(model: ModelRecord, given: Mapping[str, Any], horizon: float) -> ModelRecord:
    functions, t0 = {}, sp.Rational(repr(model.t0))
    for index, (name, data) in enumerate(named_inputs(model, given).items()):
        data.require_range(name, 0.0, horizon - model.t0)
        functions[name] = _recording(index, data)

    def written(value: Any) -> Any:
        if not isinstance(value, sp.Expr):
            return value
        calls = input_calls(value).items()
        return value.xreplace({call: functions[own.name](own.time - t0, own.order) for call, own in calls})

    if not functions:
        return model
    return ModelRecord(*(written(getattr(model, field.name)) for field in fields(ModelRecord)))
