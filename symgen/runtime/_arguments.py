"""The arguments that every solver takes."""

import math

from symgen._errors import ModelError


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


def checked_horizon(t_max: object, t0: float) -> float:
    horizon = finite_number("t_max", t_max)
    if horizon <= t0:
        raise ModelError(f"t_max = {horizon:g} is not after t0 = {t0:g}. Give a later horizon.")
    return horizon


def checked_tolerance(tol: object) -> float:
    tolerance = finite_number("tol", tol)
    if not 1e-12 <= tolerance <= 1e-2:
        raise ModelError(f"tol is {tolerance:g}. Give a value from 1e-12 to 1e-2.")
    return tolerance
