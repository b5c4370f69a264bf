"""Bounds on a generated formula over whole ranges of its arguments.

The formula's own code runs on `Interval`s. Rounding is ignored, and NaN means that nothing is defined there.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from symgen.runtime.numerics._types import Array


class Interval(NDArrayOperatorsMixin):
    """For a condition, `low` says that it holds throughout, and `high` that it holds somewhere."""

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = low, high

    def __array_ufunc__(self, function: Any, method: str, *arguments: Any, **options: Any) -> "Interval":
        name, first = function.__name__, as_interval(arguments[0])
        if name in _OF_TWO:
            return _OF_TWO[name](first, as_interval(arguments[1]))
        if name in _DOMAINS:
            least, most = _DOMAINS[name]
            first = Interval(np.maximum(first.low, least), np.minimum(first.high, most))
            return _hull(*(np.where(first.low <= first.high, function(end), np.nan) for end in first.ends))
        return _OF_ONE[name](first) if name in _OF_ONE else _hull(*map(function, first.ends))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is not np.where:
            return NotImplemented
        test, then, otherwise = map(as_interval, arguments)
        ends = [np.where(test.high, end, np.nan) for end in then.ends]
        return _hull(*ends, *(np.where(test.low, np.nan, end) for end in otherwise.ends))

    @property
    def ends(self) -> tuple[Any, Any]:
        return self.low, self.high


def as_interval(value: Any) -> Interval:
    return value if isinstance(value, Interval) else Interval(value, value)


def _hull(first: Any, *others: Any) -> Interval:
    low = high = first
    for other in others:
        low, high = np.fmin(low, other), np.fmax(high, other)
    return Interval(low, high)


def _product(a: Interval, b: Interval) -> Interval:
    if b.low is b.high:
        return _hull(a.low * b.low, a.high * b.low)
    return _hull(a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high)


def _magnitude(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(-a.low, a.high))


def _reciprocal(a: Interval) -> Interval:
    if a.low is a.high:
        return as_interval(np.divide(1.0, a.low))
    has_pole = (a.low < 0) & (a.high >= 0)
    low, high = np.divide(1.0, a.high), np.divide(1.0, a.low + 0.0)
    return Interval(np.where(has_pole, -np.inf, low), np.where(has_pole, np.inf, high))


def _power(base: Interval, exponent: Interval) -> Interval:
    if exponent.low is exponent.high and float(exponent.low).is_integer():
        degree = abs(float(exponent.low))
        base = base if degree % 2 else _magnitude(base)
        power = Interval(np.power(base.low, degree), np.power(base.high, degree))
        return _reciprocal(power) if exponent.low < 0 else power
    ends = np.where(base.high >= 0, np.maximum(base.low, 0.0), np.nan), base.high
    return _hull(*(np.power(end, power) for end in ends for power in exponent.ends))


def _holds(a: Interval, phase: float, period: float) -> Array:
    """Whether the range holds phase + k period for some whole k."""
    return np.floor((a.high - phase) / period) >= (a.low - phase) / period


def _wave(function: Callable, crest: float, a: Interval) -> Interval:
    plain, turn = _hull(*map(function, a.ends)), 2 * np.pi
    low = np.where(_holds(a, crest + np.pi, turn), -1.0, plain.low)
    return Interval(low, np.where(_holds(a, crest, turn), 1.0, plain.high))


def _tangent(a: Interval) -> Interval:
    has_pole = _holds(a, np.pi / 2, np.pi)
    return Interval(np.where(has_pole, -np.inf, np.tan(a.low)), np.where(has_pole, np.inf, np.tan(a.high)))


# Any other function of one argument is monotone.
_DOMAINS = {"sqrt": (0, np.inf), "log": (0, np.inf), "log1p": (-1, np.inf), "arccosh": (1, np.inf)}
_DOMAINS |= dict.fromkeys(("arcsin", "arccos", "arctanh"), (-1, 1))
_OF_ONE: dict[str, Callable[[Interval], Interval]] = {
    "absolute": _magnitude,
    "cosh": lambda a: _hull(*map(np.cosh, _magnitude(a).ends)),
    "sin": lambda a: _wave(np.sin, np.pi / 2, a),
    "cos": lambda a: _wave(np.cos, 0.0, a),
    "tan": _tangent,
}
_OF_TWO: dict[str, Callable[[Interval, Interval], Interval]] = {
    "add": lambda a, b: Interval(a.low + b.low, a.high + b.high),
    "subtract": lambda a, b: Interval(a.low - b.high, a.high - b.low),
    "multiply": _product,
    "divide": lambda a, b: _product(a, _reciprocal(b)),
    "power": _power,
    "less": lambda a, b: Interval(a.high < b.low, a.low < b.high),
    "greater": lambda a, b: Interval(a.low > b.high, a.high > b.low),
}


def bounds_of(results: tuple, count: int) -> tuple[Array, Array]:
    """The lows and the highs of a generated function's results, each [row, count]."""
    ends = [np.broadcast_arrays(*as_interval(each).ends, np.empty(count))[:2] for each in results]
    return np.vstack([low for low, _ in ends]), np.vstack([high for _, high in ends])
