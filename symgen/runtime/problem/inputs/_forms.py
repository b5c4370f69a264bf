"""Reads an input from the forms in which users give it."""

import math
from typing import Any

import numpy as np

from symgen._errors import ModelError
from symgen._names import suggestion
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem.inputs._input import Input, derivative_at

INPUT_KINDS = ("step", "linear", "cubic")
MAX_SAMPLES = 1_000_000  # a solve takes at least a panel for each
_INPUT_FORMS = '(times, values), (times, values, "step"), (times, values, "cubic") or a scipy PPoly'


def checked_input(name: str, given: Any, t0: float) -> Input:
    """Copies the data, so that a later change to the caller's arrays does not reach a solution."""
    if isinstance(given, Input):
        return given if given.t0 == t0 else Input(given.knots + (given.t0 - t0), given.coefficients, t0)
    if given is None:
        raise ModelError(f"{name} is an input, and has no data. Pass {name}=(times, values).")
    is_listed = isinstance(given, tuple | list) or (isinstance(given, np.ndarray) and given.ndim == 2)
    with np.errstate(all="ignore"):
        times, coefficients = (
            _from_samples(name, *_parts(name, given)) if is_listed else _from_ppoly(name, given)
        )
    if not np.isfinite(coefficients).all():
        raise ModelError(f"{name}: its values or slopes are not finite. Mend or rescale the data.")
    return Input(times - t0, np.ascontiguousarray(coefficients), t0)


def _parts(name: str, given: Any) -> tuple[Any, Any, str]:
    if len(given) not in (2, 3):
        raise ModelError(f"{name}: the input has {len(given)} parts. Give {_INPUT_FORMS}.")
    times, values, kind = (*given, "linear")[:3]
    if not isinstance(kind, str):
        raise ModelError(f"{name}: the input's third part is not a word. Give {_INPUT_FORMS}.")
    if kind not in INPUT_KINDS:
        raise ModelError(f"{name}: unknown kind of input {kind!r:.40}. {suggestion(kind, INPUT_KINDS)}")
    return times, values, kind


def _sample_column(name: str, part: str, given: Any) -> Array:
    try:
        column = np.asarray(given)
        if column.dtype.kind in "cmM" or np.ma.is_masked(given):  # NumPy would turn these into other numbers
            raise TypeError
        column = column.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{name}: its {part} are not all real numbers. Give plain numbers.") from None
    if column.ndim != 1:
        raise ModelError(f"{name}: its {part} have the shape {column.shape}. Give a flat list of them.")
    if len(column) > MAX_SAMPLES:
        raise ModelError(
            f"{name}: it has more than the limit of {MAX_SAMPLES:,} samples. Thin it, or cut it."
        )
    if not (is_finite := np.isfinite(column)).all():
        k = is_finite.argmin()
        raise ModelError(f"{name}: its {part} are not finite: there is {column[k]} at index {k}. Mend that.")
    return column


def _from_samples(name: str, given_times: Any, given_values: Any, kind: str) -> tuple[Array, Array]:
    times, values = _sample_column(name, "times", given_times), _sample_column(name, "values", given_values)
    if len(times) != len(values):
        raise ModelError(
            f"{name}: the lengths differ, with {len(times)} times and {len(values)} values. "
            "Give one value for each time."
        )
    if len(times) < (least := 1 if kind == "step" else 2):
        raise ModelError(f"{name}: it has too few samples for a {kind} input. Give at least {least}.")
    widths = times[1:] - times[:-1]
    if not (is_rising := widths > 0).all():
        k = is_rising.argmin()
        if widths[k] == 0:
            raise ModelError(f"{name}: the time {times[k]:.12g} is repeated, at index {k + 1}. Give it once.")
        raise ModelError(
            f"{name}: its times are not sorted: {times[k + 1]:.12g} follows {times[k]:.12g}, "
            f"at index {k + 1}. Put them in increasing order."
        )
    if kind == "step":
        return np.append(times, math.inf), values[:, None]
    if kind == "linear":
        return times, np.column_stack((values[:-1], np.diff(values) / widths))
    from scipy.interpolate import CubicSpline  # slow to import

    try:
        return times, CubicSpline(times, values).c[::-1].T
    except ValueError:
        raise ModelError(f"{name}: the slopes of its spline are not finite. Rescale the data.") from None


def _from_ppoly(name: str, given: Any) -> tuple[Array, Array]:
    from scipy.interpolate import PPoly

    if not isinstance(given, PPoly):
        raise ModelError(f"{name} is an input, and a {type(given).__name__} is none. Give {_INPUT_FORMS}.")
    if given.c.ndim != 2 or np.iscomplexobj(given.c):
        raise ModelError(f"{name}: its PPoly has several values at a time, or complex ones. Give a real one.")
    times, coefficients = _sample_column(name, "times", given.x), np.array(given.c[::-1].T, dtype=float)
    if times[0] > times[-1]:  # then each piece is expanded about its later end
        powers, widths = range(coefficients.shape[1]), np.diff(times)
        shifted = [derivative_at(coefficients, widths, power) / math.factorial(power) for power in powers]
        times, coefficients = times[::-1], np.column_stack(shifted)[::-1]
    is_wide = np.diff(times) > 0  # PPoly.from_spline repeats the ends
    if not is_wide.any():
        raise ModelError(f"{name}: the times of its PPoly are all the same. Give it a range.")
    return np.append(times[:-1][is_wide], times[-1]), coefficients[is_wide]
