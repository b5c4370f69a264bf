"""The arguments that solvers and their results take."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from symgen._errors import ModelError

LEAST_TOLERANCE, _MOST_TOLERANCE = 1e-12, 1e-2  # rounding takes the other digits; more would save nothing
_HORIZON_ROUNDING = 9e-16  # np.arange and sums of steps overshoot a horizon by a few units in the last place


def finite_number(name: str, value: object) -> float:
    if value is None:
        raise ModelError(f"{name} has no value. Pass one, or give it in the model.")
    try:
        number = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{name} is {value!r:.60}. Give a single number.") from None
    if not math.isfinite(number):
        raise ModelError(f"{name} is {number}. Give a finite number.")
    return number


def is_infinite_horizon(t_max: object) -> bool:
    return isinstance(t_max, float | np.floating) and t_max == math.inf


def checked_horizon(t_max: object, t0: float) -> float:
    if is_infinite_horizon(t_max):
        raise ModelError("t_max is inf, and this needs a horizon. Give a finite one.")
    horizon = finite_number("t_max", t_max)
    if horizon <= t0:
        raise ModelError(f"t_max = {horizon:g} is not after t0 = {t0:g}. Give a later horizon.")
    return horizon


def checked_tolerance(tol: object) -> float:
    tolerance = finite_number("tol", tol)
    if not LEAST_TOLERANCE <= tolerance <= _MOST_TOLERANCE:
        raise ModelError(f"tol is {tolerance:g}. Give a value from 1e-12 to 1e-2.")
    return tolerance


def chosen_sides(sides: tuple[str, ...], side: str | None) -> list[str]:
    if side not in (None, "lower", "upper"):
        raise ModelError(f"side is {side!r}. Use 'lower', 'upper' or None.")
    return [name for name in sides if side in (None, name)]


def as_numbers(values: ArrayLike, name: str) -> NDArray[Any]:
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be a number or an array of numbers.") from None
    if np.isnan(numbers).any():
        raise ModelError(f"{name} holds NaN. Remove it.")
    return numbers


def elapsed_time(t: ArrayLike, t0: float, t_max: float) -> NDArray[Any]:
    times = as_numbers(t, "t")
    if (times > t_max + _HORIZON_ROUNDING * abs(t_max)).any():
        raise ModelError(f"t = {times.max():g} is past t_max = {t_max:g}. Solve again with a later t_max.")
    return np.minimum(times, t_max) - t0


def like_input(values: NDArray[Any]) -> Any:
    """A float for a single time, and otherwise the array."""
    return float(values) if np.ndim(values) == 0 else values
