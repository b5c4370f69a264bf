"""Turns a generated formula into a function for users, which checks and broadcasts its arguments."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen._names import argument_name, declared_name
from symgen.runtime.methods._engine import Engine
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._arguments import as_numbers, like_input
from symgen.runtime.problem._geometry import Geometry

_MOST_CANCELLATION = 1e6  # leaves ten digits


def no_law(name: str) -> ModelError:
    return ModelError(
        f"{name} needs the transition law, and none is known for this process: its family is general. "
        "Give transition_pdf in the model, if you know one."
    )


def _checked_side(side: object, sides: tuple[str, ...]) -> str:
    if not isinstance(side, str) or side not in sides:
        raise ModelError(f"side is {side!r:.40}. Use {' or '.join(map(repr, sides))}.")
    return side


def _arrays_and_inputs(geometry: Geometry, defaults: list, given: dict[str, Any]) -> list[Any]:
    declared = geometry.parameters + geometry.inputs
    values = dict(zip(declared, defaults))
    values |= {declared_name(name, declared): value for name, value in given.items()}
    for name in geometry.parameters:
        if values[name] is None:
            raise ModelError(f"{name} has no value. Pass one, or give it in the model.")
    inputs = geometry.checked_inputs(list(values.values()))
    return [*(as_numbers(values[name], name) for name in geometry.parameters), *inputs]


def _require_data(geometry: Geometry, variables: dict[str, Any], values: list[Any]) -> None:
    times = np.append(variables["t"], variables.get("s", ())) - geometry.t0
    for name, recording in zip(geometry.inputs if len(times) else (), values[len(geometry.parameters) :]):
        recording.require_range(name, times.min(), times.max())


def _at_the_edges(
    name: str, geometry: Geometry, variables: dict[str, Any], values: list[Array], result: Array
) -> Array:
    """The limits that the formulas do not reach: at s = t, and outside the state space. NaN for s > t."""
    is_cdf, (t, y, s) = name == "transition_cdf", (variables[letter] for letter in "tys")
    instant: Any = 0.0
    if "x" in variables:
        x = variables["x"]
        bottom, top = geometry.state_space(*values) if geometry.state_space else (-np.inf, np.inf)
        outside = (x < bottom) | (x > top) | np.isinf(x) | ((x == bottom) | (x == top)) & np.isnan(result)
        result = np.where(outside, is_cdf & (x >= top), result)
        instant = (1 + np.sign(x - y)) / 2 if is_cdf else np.where(x == y, np.inf, 0.0)
    return np.where(t > s, result, np.where(t == s, instant, np.nan))


def _checked_formula(formula: Any, geometry: Geometry, defaults: list) -> Callable:
    code, name = formula.__code__, formula.__name__
    names = [argument.rstrip("_") for argument in code.co_varnames[: code.co_posonlyargcount]]
    keywords = list(formula.__kwdefaults__ or map(argument_name, geometry.parameters + geometry.inputs))

    @wraps(formula)
    def checked(*arguments: Any, **given: Any) -> Any:
        if len(arguments) != len(names):
            raise TypeError(f"{name} takes ({', '.join(names)}) by position, and the parameters by name.")
        variables: dict[str, Any] = {
            key: _checked_side(value, geometry.sides) if key == "side" else as_numbers(value, key)
            for key, value in zip(names, arguments)
        }
        values = _arrays_and_inputs(geometry, defaults, given)
        if geometry.inputs:
            _require_data(geometry, variables, values)
        try:
            shape = np.broadcast_shapes(*map(np.shape, (*variables.values(), *values)))
        except ValueError:
            raise ModelError(f"the shapes of {name}'s arguments do not broadcast.") from None
        with np.errstate(all="ignore"):
            result = formula(*variables.values(), **dict(zip(keywords, values))) + np.zeros(shape)
            if "s" in variables:
                lag = np.max(variables["t"] - variables["s"], initial=0.0)
                if geometry.law_conditions(tuple(values)).cancellation * lag > _MOST_CANCELLATION:
                    raise AccuracyError(
                        f"{name} loses its digits this near a value at which the process changes its family. "
                        "Write that value into the formula."
                    )
                result = _at_the_edges(name, geometry, variables, values, result)
        return like_input(result)

    return checked


def checked_algebra(engine: Engine, solve: Any, *formulas: Callable) -> list[Callable]:
    """`solve` has the parameters' defaults."""
    defaults = list((solve.__kwdefaults__ or {}).values())
    engine.algebra = {each.__name__: _checked_formula(each, engine.geometry, defaults) for each in formulas}
    return list(engine.algebra.values())
