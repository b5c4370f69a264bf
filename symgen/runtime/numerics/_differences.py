"""Finite differences: the step for one in a parameter, and a one-sided one in time."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from symgen.runtime.numerics._types import Array

Found = TypeVar("Found")

# In units of the relative step. An effect below the first has lost two more digits to cancellation than
# was planned, and a larger step then aims at the second.
_LEAST_EFFECT, _AIMED_EFFECT = 1e-2, 1e-1
_MOST_STEP_GROWTH = 1e6
_NEAR_ZERO = 1e-3  # of the mean size of an array's values: one that is smaller takes the step of this
_TIME_STEP = 3e-5  # relative: balances a second-order error against values that have ten digits
_FORMULA_STEP = 1e-5  # relative: a central difference of a formula then has about ten digits
_WITHIN_RANGE = 0.1  # of the value: a step stops here first, since many a parameter's range ends at zero


def with_felt_step(
    differences: Callable[[Any], tuple[Found, float]], value: Any, relative: float
) -> tuple[Any, Found]:
    """A step in a parameter, and what `differences(step)` found with it.

    The step is `relative` times the value. A value near zero says nothing of the parameter's scale, so the
    step grows, at most to that of a value of 1, while its effect is too small. `differences` gives that
    effect too: the relative change in its result, or NaN if the step leaves the parameter's range.
    """
    size = np.abs(value)
    step = relative * (np.maximum(size, max(_NEAR_ZERO * np.mean(size), 1e-25)) if size.any() else size + 1.0)
    found, effect = differences(step)
    while effect < _LEAST_EFFECT * relative and np.max(step) < _AIMED_EFFECT * relative:
        growth = min(_AIMED_EFFECT * relative / (effect + 1e-300), _MOST_STEP_GROWTH)
        larger = np.minimum(growth * step, relative)
        if np.all(step < _WITHIN_RANGE * size):
            larger = np.minimum(larger, _WITHIN_RANGE * size)
        again, effect = differences(larger)
        if not np.isnan(effect):
            step, found = larger, again
    return step, found


def formula_derivatives(formulas: Callable[[list], Sequence[Any]], values: Sequence[Any], index: int) -> list:
    """The derivatives of some cheap formulas in one of the values, by central differences."""

    def differences(step: Any) -> tuple[list, float]:
        below, above = (
            formulas([*values[:index], values[index] + change, *values[index + 1 :]])
            for change in (-step, step)
        )
        changes = [high - low for low, high in zip(below, above)]
        if np.max(step) >= _AIMED_EFFECT * _FORMULA_STEP:  # too large to grow, so its effect is not needed
            return changes, 1.0 if all(np.isfinite(change).any() for change in changes) else np.nan
        shares = [np.ravel(np.abs(change) / (np.abs(high) + 1e-300)) for change, high in zip(changes, above)]
        return changes, np.fmax.reduce(np.concatenate(shares))

    step, changes = with_felt_step(differences, values[index], _FORMULA_STEP)
    return [change / (2 * step) for change in changes]


def backward_times(elapsed: Array) -> Array:
    """[3, time]: where `backward_derivatives` needs a function. None is later, so none is past a horizon."""
    return elapsed * (1 - _TIME_STEP * np.arange(3))[:, None]


def backward_derivatives(times: Array, values: Array) -> Array:
    return (3 * values[0] - 4 * values[1] + values[2]) / (times[0] - times[2])
