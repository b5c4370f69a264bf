"""Writes a model's measured inputs into its formulas, as SymPy functions that SciPy's `PPoly` evaluates.

The generic solvers then treat an input like any other function of time.
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import sympy as sp
from scipy.interpolate import PPoly

from symgen._errors import ModelError
from symgen._names import suggestion
from symgen.model._record import ModelRecord, exact, input_calls, input_names
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem.inputs._forms import checked_input
from symgen.runtime.problem.inputs._input import UNBROKEN, Input


class Recording(sp.Function):
    """Recording(t - t0, n) is the n-th derivative of an input. Each input has a subclass, with its `data`."""

    is_real = True
    data: Input

    def _eval_derivative(self, variable: sp.Symbol) -> sp.Expr:
        elapsed, order = self.args
        return self.func(elapsed, order + 1) * elapsed.diff(variable)


def _recording(index: int, data: Input) -> type:
    """The subclass for one input. `lambdify` evaluates a function by its attribute `_imp_`."""
    curve = PPoly(data.coefficients.T[::-1].copy(), np.nan_to_num(data.knots))
    return type(f"recording_{index}", (Recording,), {"data": data, "_imp_": staticmethod(curve)})


def recorded_knots(formulas: list[sp.Expr]) -> Array:
    """The elapsed times at which an input in these formulas changes its polynomial."""
    inputs = {call.data for formula in formulas for call in formula.atoms(Recording)}
    return np.unique(np.concatenate([[], *(data.knots[1:-1][data.breaks != UNBROKEN] for data in inputs)]))


def named_inputs(model: ModelRecord, given: Mapping[str, Any]) -> dict[str, Input]:
    """Every input of the model, checked, from the keyword arguments of a call.

    A trailing underscore is dropped, so that an input called `step` can be passed as `step_`.
    """
    names = input_names(model)
    by_name = {key if key in names else key.removesuffix("_"): data for key, data in given.items()}
    for key in sorted(by_name.keys() - names):
        cure = (
            "It is a parameter: use with_parameters." if key in model.parameters else suggestion(key, names)
        )
        raise ModelError(f"unknown input {key!r}. {cure}")
    return {name: checked_input(name, by_name.get(name), model.t0) for name in names}


def with_recordings(model: ModelRecord, given: Mapping[str, Any], horizon: float) -> ModelRecord:
    """The model with a `Recording` in place of each call of an input, which must last to `horizon`."""
    functions, t0 = {}, exact(model.t0)
    for index, (name, data) in enumerate(named_inputs(model, given).items()):
        data.require_range(name, 0.0, horizon - model.t0)
        functions[name] = _recording(index, data)

    def written(value: Any) -> Any:
        if not isinstance(value, sp.Expr):
            return value
        calls = input_calls(value).items()
        return value.xreplace(
            {call: functions[parts.name](parts.time - t0, parts.order) for call, parts in calls}
        )

    if not functions:
        return model
    return ModelRecord(*(written(getattr(model, field.name)) for field in fields(ModelRecord)))
