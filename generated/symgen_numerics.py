"""The numerics of symgen 0.3.0, for the short solver modules beside this file.

They need NumPy and SciPy, and on that target Numba. Nothing here belongs to any one model.
"""

# MIT License
#
# Copyright (c) 2026 The symgen contributors
#
# Permission is hereby granted, free of charge, to any person obtaining a copy
# of this software and associated documentation files (the "Software"), to deal
# in the Software without restriction, including without limitation the rights
# to use, copy, modify, merge, publish, distribute, sublicense, and/or sell
# copies of the Software, and to permit persons to whom the Software is
# furnished to do so, subject to the following conditions:
#
# The above copyright notice and this permission notice shall be included in all
# copies or substantial portions of the Software.
#
# THE SOFTWARE IS PROVIDED "AS IS", WITHOUT WARRANTY OF ANY KIND, EXPRESS OR
# IMPLIED, INCLUDING BUT NOT LIMITED TO THE WARRANTIES OF MERCHANTABILITY,
# FITNESS FOR A PARTICULAR PURPOSE AND NONINFRINGEMENT. IN NO EVENT SHALL THE
# AUTHORS OR COPYRIGHT HOLDERS BE LIABLE FOR ANY CLAIM, DAMAGES OR OTHER
# LIABILITY, WHETHER IN AN ACTION OF CONTRACT, TORT OR OTHERWISE, ARISING FROM,
# OUT OF OR IN CONNECTION WITH THE SOFTWARE OR THE USE OR OTHER DEALINGS IN THE
# SOFTWARE.

import contextlib
import copy
import ctypes
import difflib
import hashlib
import importlib
import keyword
import math
import os
import sys
import threading
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache, partial, wraps
from pathlib import Path
from threading import Lock
from types import CodeType, FunctionType
from typing import Any, ClassVar, NamedTuple, NoReturn, Protocol, TypeVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.polynomial import Polynomial, chebyshev, legendre
from numpy.typing import ArrayLike, NDArray
from scipy import special
from scipy.linalg import lapack, solve_banded
from scipy.linalg.lapack import zgetrf, zgetrs
from scipy.special import roots_jacobi

# ----------------------------------------------------------------------------------------------------
# The two ways in which a solver says no.


class ModelError(ValueError):
    """The model, its parameter values or an argument cannot be used; the message says how to mend it."""


class AccuracyError(ArithmeticError):
    """The accuracy asked for was not reached; the message says where and why."""


# ----------------------------------------------------------------------------------------------------
# How parameters are named in calls, and what to suggest for a misspelt name.


def argument_name(name: str) -> str:
    """The keyword argument that carries a parameter: `lambda` travels as `lambda_`."""
    return name + "_" if keyword.iskeyword(name) or name in ("tol", "t_max") else name


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists them all."""
    known = list(known)
    by_case = {candidate.lower(): candidate for candidate in known}
    near = difflib.get_close_matches(name.lower(), by_case, n=1, cutoff=0.5)
    if near:
        return f"Did you mean {by_case[near[0]]!r}?"
    return f"Known: {', '.join(known) or 'none'}."


def declared_name(given: str, declared: Iterable[str]) -> str:
    """The declared parameter that a keyword argument or a column heading stands for."""
    declared = list(declared)
    for name in declared:
        if given in (name, argument_name(name)):
            return name
    raise ModelError(f"unknown parameter {given!r}. {suggestion(str(given), declared)}")


# ----------------------------------------------------------------------------------------------------
# The release.

VERSION = "0.3.0"


# ----------------------------------------------------------------------------------------------------
# The types of arrays, and of the compiler that runs loops on the Numba target.

Array = NDArray[Any]
Indices = NDArray[np.integer]


class Loops(Protocol):
    """A model's compiled loops. `backends` supplies them; on the NumPy target there are none."""

    def addresses(self) -> Indices:
        """Of the machine code of each loop."""

    def run(self, function: Callable, *arguments: Any, inline: bool = False, is_brief: bool = False) -> Any:
        """Calls the compiled form of a function that is written for both targets."""

    def with_loops(self, *loops: Callable) -> "Loops":
        """The same compiler, for other loops."""


# ----------------------------------------------------------------------------------------------------
# Adaptive bisection, which every fit and every quadrature outside the time-stepping methods shares.
#
# A caller says how to evaluate cells, and which of them are not yet resolved: usually those whose last
# Legendre coefficients are large. All cells of a round are evaluated in one call, since NumPy pays by the call.


class Cells(NamedTuple):
    """Intervals in order. They may run from a higher number to a lower one."""

    low: Array
    high: Array
    owner: Indices  # a label that both halves of a cell inherit, such as the integral that it belongs to

    @classmethod
    def between(cls, edges: Array) -> "Cells":
        return cls(edges[:-1], edges[1:], np.arange(len(edges) - 1))

    @property
    def width(self) -> Array:
        return self.high - self.low

    @property
    def edges(self) -> Array:
        return np.append(self.low, self.high[-1])

    def places(self, nodes: Array) -> Array:
        """[cell, node], for nodes on [0, 1]."""
        return self.low[:, None] + self.width[:, None] * nodes


class Limits(NamedTuple):
    """When bisection gives up."""

    most: int  # new cells in one round; more raise AccuracyError
    refusal: str  # its message
    finest: float  # a cell that is this small a share of its own position is not cut: its nodes would merge
    least: float = 1e-290  # nor is one this narrow, which matters only next to zero


def bisected(
    cells: Cells,
    evaluate: Callable[[Cells], Sequence[Array]],
    is_unresolved: Callable[..., Array],
    limits: Limits,
    *,
    results: Sequence[Array] | None = None,
    cut_at: Callable[[Array], Array] | None = None,
) -> tuple[Cells, Sequence[Array]]:
    """Cuts cells in two until each is resolved or too narrow. Returns the cells and their results.

    `evaluate(cells)` gives arrays with a row per cell; `results` are those of the first cells, if known.
    `is_unresolved(cells, *results)` sees all cells, so that it can weigh an error against a peak or a total.
    `cut_at(low)` is the share of its width at which a cell is cut, by default a half.
    """
    results = evaluate(cells) if results is None else results
    while True:
        is_cut = is_unresolved(cells, *results)
        if is_cut.any():
            narrowest = limits.finest * np.maximum(np.abs(cells.low), np.abs(cells.high)) + limits.least
            is_cut = is_cut & (np.abs(cells.width) > narrowest)
        if not is_cut.any():
            return cells, results
        if 2 * is_cut.sum() > limits.most:
            raise AccuracyError(limits.refusal)
        starts = cells.low[is_cut]
        middle = starts + cells.width[is_cut] * (0.5 if cut_at is None else cut_at(starts))
        parents = np.arange(len(is_cut)).repeat(1 + is_cut)
        new = np.flatnonzero(is_cut[parents])
        cells, results = Cells(*(part[parents] for part in cells)), [part[parents] for part in results]
        cells.high[new[::2]] = cells.low[new[1::2]] = middle
        for column, found in zip(results, evaluate(Cells(*(part[new] for part in cells)))):
            column[new] = found


# ----------------------------------------------------------------------------------------------------
# Functions that generated formulas call. They take arrays; the Numba target swaps in scalar versions.


def exp(u: Any) -> Any:
    return np.exp(u)


def log(u: Any) -> Any:
    return np.log(u)


def erf(u: Any) -> Any:
    return special.erf(u)


def erfc(u: Any) -> Any:
    return special.erfc(u)


def where(condition: Any, then: Any, otherwise: Any) -> Any:
    """Every case of a formula is printed with this, so a formula takes arrays for any of its arguments."""
    if condition is np.True_ or condition is True:
        chosen = then
    elif condition is np.False_ or condition is False:
        chosen = otherwise
    else:
        return np.where(condition, then, otherwise)
    # Dividing by a plain 0.0 would raise. NumPy's gives inf, which a solver can explain.
    return np.float64(chosen) if type(chosen) is float else chosen


def exprel(u: Any) -> Any:
    """(exp(u) - 1)/u, which is 1 at 0."""
    return special.exprel(u)


def log_ratio(top: Any, bottom: Any, difference: Any) -> Any:
    """log(top/bottom). Near 1 it comes from their difference, which is known better."""
    change = difference / bottom
    return where(np.abs(change) < 0.5, log1p(change), log(top / bottom))


def log1p(u: Any) -> Any:
    return np.log1p(u)


def nonzero(divisor: Any) -> Any:
    """For formulas that have a limit at 0 and keep their digits near it, where 1e-30 is as good as 0."""
    return where(np.abs(divisor) < 1e-30, 1e-30, divisor + 0.0)


def expm1(u: Any) -> Any:
    return np.expm1(u)


def log_exprel(u: Any) -> Any:
    return np.maximum(u, 0.0) + np.log(special.exprel(-np.abs(u)))


def log_exprel_slope(u: Any) -> Any:
    square = u * u
    return np.where(square < 1e-4, 0.5 + u / 12 * (1 - square / 60), -1 / np.expm1(-u) - np.divide(1.0, u))


def sin_cos_pi(u: Any) -> tuple[Any, Any]:
    """Of pi u, for u from 0 to 1/2."""
    return np.sin(np.pi * u), np.cos(np.pi * u)


# ----------------------------------------------------------------------------------------------------
# The modified Bessel function I, scaled so that it neither overflows nor cancels.
#
# With R = hypot(order, w), the power series serves below R = 25 and Debye's uniform expansion above
# (NIST Digital Library of Mathematical Functions, 10.25.2 and 10.41.3), for any order above -1.

SERIES_RADIUS = 25.0
SERIES_TERMS = 44
_ALL_BUT_GAUSSIAN = 1e7  # of the noncentrality: SciPy's series is slow, and then fails, beyond this


def _debye_table(terms: int) -> Array:
    """Entry [k, j] multiplies order**(2 j) / R**(k + 2 j); by the recurrence in 10.41.9."""
    p, u, table = Polynomial([0, 1]), Polynomial([1]), np.zeros((terms, terms))
    for k in range(terms):
        table[k, : k + 1] = u.coef[k::2]
        u = p**2 * (1 - p**2) * u.deriv() / 2 + ((1 - 5 * p**2) * u).integ() / 8
    return table


DEBYE = _debye_table(16)


@lru_cache(maxsize=16)
def bessel_series(order: float) -> tuple[Array, Array]:
    """For one order: the power series in w**2/4, and Debye's in scale/R; each beside x d/dx of itself."""
    k = np.arange(SERIES_TERMS)
    power = np.cumprod(np.append(1.0, 1 / (k[1:] * (k[1:] + order))))
    scale = max(abs(order), SERIES_RADIUS)
    k, j = np.arange(len(DEBYE))[:, None], np.arange(len(DEBYE))
    debye = np.bincount((k + 2 * j).ravel(), (DEBYE * (order / scale) ** (2 * j) / scale**k).ravel())
    debye = np.trim_zeros(np.where(np.abs(debye) > 1e-19, debye, 0.0), "b")
    return np.array([power, power * np.arange(len(power))]), np.array([debye, debye * np.arange(len(debye))])


def _power_sums(series: Array, u: Array) -> Array:
    powers, known = np.empty((series.shape[1], len(u))), 1
    powers[0] = 1.0
    while known < len(powers):
        more = min(known, len(powers) - known)
        np.multiply(powers[:more], powers[known - 1] * u, out=powers[known : known + more])
        known += more
    return series @ powers


def bessel_from_series(order: float, w: Any, total: Any, weighted: Any) -> tuple[Any, Any]:
    logarithm = (order + 0.5) * log(w) + log(total) - w
    constant = 0.5 * math.log(2 * math.pi) - order * math.log(2.0) - math.lgamma(order + 1)
    return logarithm + constant, order + 0.5 - w + 2 * weighted / total


def bessel_from_debye(order: float, w: Any, radius: Any, total: Any, weighted: Any) -> tuple[Any, Any]:
    excess = order * order / (radius + w)  # R - w
    share = w / radius
    logarithm = excess - abs(order) * np.log1p((abs(order) + excess) / w) + 0.5 * log(share * total * total)
    return logarithm, excess + 0.5 * (order / radius) ** 2 - share * share * weighted / total


def scaled_bessel(order: Any, w: Any) -> tuple[Any, Any]:
    """L = log(sqrt(2 pi w) exp(-w) I_order(w)) and w dL/dw."""
    if np.ndim(order) and np.ptp(order) > 0:
        (order, w), both = np.broadcast_arrays(order, w), np.empty((2, *np.broadcast(order, w).shape))
        for value in np.unique(order):
            both[:, order == value] = scaled_bessel(value, w[order == value])
        return both[0], both[1]
    order, w = float(np.ravel(order)[0]), np.asarray(w)
    if not order > -1:
        return w * np.nan, w * np.nan
    power, debye = bessel_series(order)
    radius = np.hypot(order, w)
    near = radius < SERIES_RADIUS
    logarithm, slope = np.empty(w.shape), np.empty(w.shape)
    logarithm[near], slope[near] = bessel_from_series(order, w[near], *_power_sums(power, w[near] ** 2 / 4))
    far = ~near
    sums = _power_sums(debye, max(abs(order), SERIES_RADIUS) / radius[far])
    logarithm[far], slope[far] = bessel_from_debye(order, w[far], radius[far], *sums)
    return logarithm, slope


def radial_beyond(index: Any, order: Any, z: Any, mean: Any, variance: Any, sign: Any) -> Any:
    """The mass of a radial process above z (sign 1) or below it (sign -1), from the noncentral chi-square.

    Where zero absorbs, `order` is -index.
    """
    end, start = z * z / variance, mean * mean / variance
    is_gaussian = start > _ALL_BUT_GAUSSIAN * (1 + np.abs(index))
    end, start = np.where(is_gaussian, 1.0, end), np.where(is_gaussian, 1.0, start)
    reflected, absorbed = special.chndtr(end, 2 * order + 2, start), 1 - special.chndtr(start, 2 * order, end)
    within = np.where(order == index, reflected, absorbed)
    score = (z - mean - (index + 0.5) * variance / np.where(is_gaussian, mean, 1.0)) / np.sqrt(variance)
    return np.where(is_gaussian, special.ndtr(-sign * score), np.where(sign * z > 0, 1 - within, within))


# ----------------------------------------------------------------------------------------------------
# Finite differences: the step for one in a parameter, and a one-sided one in time.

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


# ----------------------------------------------------------------------------------------------------
# Bounds on a generated formula over whole ranges of its arguments.
#
# The formula's own code runs on `Interval`s. Rounding is ignored, and NaN means that nothing is defined there.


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


# ----------------------------------------------------------------------------------------------------
# The small array operations that the march is written in.
#
# The Numba target replaces each with a loop: NumPy's own slicing, broadcasting and reductions would make its
# compilation several times longer.


def matrix_product(left: Array, right: Array) -> Array:
    return left.dot(right)


def stacked_products(left: Array, stack: Array) -> Array:
    return left @ stack


def affine(offset: float, scale: float, vector: Array) -> Array:
    return offset + scale * vector


def scaled_corner(scale: float, matrix: Array, rows: int, columns: int) -> Array:
    return scale * matrix[:rows, :columns]


def scaled_rows(scale: float, weights: Array, matrix: Array) -> Array:
    return (scale * weights)[:, None] * matrix


def combine_into(out: Array, base: Array, multiple: float, other: Array) -> None:
    np.add(base, multiple * other, out=out)


def copy_into(vector: Array, first: int, matrix: Array) -> None:
    vector[first : first + matrix.size] = matrix.ravel()


def spliced(into: Array, first: int, last: int, other: Array, begin: int, end: int) -> Array:
    """`into`, with its columns first:last replaced by the other's begin:end."""
    return np.concatenate((into[:, :first], other[:, begin:end], into[:, last:]), axis=1)


def row_maxima(rows: Array) -> Any:
    """The largest magnitude in each row; NaN if the row holds one."""
    return np.maximum.reduce(np.abs(rows), axis=1).tolist()


def largest_size(rows: Array) -> float:
    return float(np.maximum.reduce(np.abs(rows), axis=None))


def smallest(vector: Array) -> float:
    return min(vector.tolist())


def least_difference(high: Array, low: Array) -> float:
    return min((high - low).tolist())


def largest(vector: Array) -> float:
    return max(vector.tolist())


def as_scalars(rows: Array) -> Any:
    """The same numbers, in the form that is quickest to read one by one."""
    return rows.tolist()


def factor_unit_minus(matrix: Array) -> tuple[Array, Any]:
    """LU factors of I - matrix, and their pivots."""
    system = -matrix
    system.ravel()[:: len(matrix) + 1] += 1.0
    return lapack.dgetrf(system)[:2]


def solve_factored(factors: Array, pivots: Any, right_sides: Array) -> Array:
    """One solution per row of `right_sides`."""
    return lapack.dgetrs(factors, pivots, right_sides.T)[0].T


def solve_bands(scale: float, bands: Array, right_sides: Array) -> Array:
    """Of I - scale * T, where T has the rows of `bands` below, on and above its diagonal. One per row."""
    below, diagonal, above = -scale * bands
    return lapack.dgtsv(below[1:], 1.0 + diagonal, above[:-1], right_sides.T)[3].T


# ----------------------------------------------------------------------------------------------------
# Polynomials on [0, 1]: Gauss and Chebyshev nodes, and the matrices between values and coefficients.


@cache
def gauss_rule(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def legendre_values(v: Array, count: int) -> Array:
    """The first `count` Legendre polynomials of [0, 1] at v, along a new last axis."""
    return legendre.legvander(2 * v - 1, count - 1)


@cache
def to_legendre(count: int) -> Array:
    """`values @ to_legendre(n)` are the coefficients of the polynomial through n Gauss nodes."""
    return np.linalg.inv(legendre_values(gauss_rule(count)[0], count)).T.copy()


@cache
def antiderivative_matrices(count: int) -> Array:
    """[power - 1, degree, degree]: from a piece's series to that of its integral, over the piece's width."""
    v = gauss_rule(count + 1)[0]
    integrands = legendre_values(v, count).T * np.array([np.ones_like(v), 2 * v])[:, None]
    return legendre.legint(integrands @ to_legendre(count + 1), lbnd=-1, scl=0.5, axis=2)


def nodal_basis(v: Array, order: int) -> Array:
    """[point, node]: from a polynomial's values at Gauss nodes to those at v."""
    return legendre_values(v, order) @ to_legendre(order).T


@cache
def partial_integrals(count: int) -> Array:
    """`values @ this` are the integrals from 0 to each of the Gauss nodes at which the values stand."""
    series = to_legendre(count) @ antiderivative_matrices(count)[0]
    return series @ legendre_values(gauss_rule(count)[0], series.shape[1]).T


def series_tail(series: Array) -> Array:
    """Estimates what a polynomial omits, by its last two coefficients: one alone may be 0 by parity."""
    return np.abs(series[..., -2:]).sum(axis=-1)


@cache
def chebyshev_grid(count: int, has_ends: bool = True) -> tuple[Array, Array]:
    """Increasing nodes on [-1, 1], and the matrix from values there to Chebyshev coefficients.

    With its ends, a grid holds the one of half its degree, to the last digit.
    """
    steps = np.arange(count) / (count - 1) if has_ends else (np.arange(count) + 0.5) / count
    nodes = np.sin(np.pi * (steps - 0.5))
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, count - 1))


@cache
def closed_rule(degree: int) -> tuple[Array, Array, Array]:
    """Clenshaw and Curtis's nodes on [0, 1], their weights, and the matrix from values to coefficients."""
    nodes, matrix = chebyshev_grid(degree + 1)
    means = np.array([0.0 if k % 2 else 1 / (1 - k * k) for k in range(degree + 1)])
    return (nodes + 1) / 2, means @ matrix, matrix


# ----------------------------------------------------------------------------------------------------
# The linear flow dZ = (alpha Z + beta) dt + sqrt(noise) dW between any pairs of times.
#
# From y at s, the mean at t is y exp(a) + b and the variance is c, where with A(u) the integral of alpha
# from u to t
#
#     a = A(s),    b = integral exp(A(u)) beta(u) du,    c = integral exp(2 A(u)) noise(u) du.
#
# These are found on cells that resolve the rates, and then composed. No difference is ever taken, so short
# lags keep their digits.

# times -> alpha, one beta or several, and the noise
FlowRates = Callable[[Array], Sequence[Any]]
_FLOW_NODES = 16
_NEAR_ENDS = np.array([1e-9, 1 - 1e-9])  # of a cell: here a narrow pulse that is cut by an edge still shows
_END_WEIGHT = 0.1  # a polynomial is about ten times further off at its ends than its last terms say
_FLOW_ACCURACY = 1e-13  # relative
_MOST_DECAY = 4.0  # of the integral of |alpha| over a cell, whose nodes then integrate exp(A) to rounding
_FORGOTTEN = 200.0  # what later decays by this exponent needs no digits
_FLOW_LIMITS = Limits(
    1_000_000, "the drift and the noise vary too often between s and t to be integrated.", finest=1e-13
)


def _cell_flows(rates: FlowRates, cells: Cells) -> tuple[Array, Array, Array]:
    """[cell, rate]: the flow over each cell, the integral of each rate's size, and its error."""
    nodes, weights = gauss_rule(_FLOW_NODES)
    times, width = cells.places(np.append(nodes, _NEAR_ENDS)), cells.width
    every = np.array(np.broadcast_arrays(*rates(times), times)[:-1]) * width[:, None]
    table, series = every[:, :, :-2], every[:, :, :-2] @ to_legendre(_FLOW_NODES)
    at_ends = np.abs(series @ legendre_values(_NEAR_ENDS, _FLOW_NODES).T - every[:, :, -2:]).max(axis=2)
    # In a narrow pulse, the rounding of the times themselves shows in the rates.
    rounding = 1e-15 * np.abs(cells.low) / width * np.ptp(every, axis=2)
    errors = np.maximum(series_tail(series), _END_WEIGHT * at_ends) - rounding
    growth = np.exp(table[0] @ (weights[:, None] - partial_integrals(_FLOW_NODES)))
    flows = np.array([table[0], *(table[1:-1] * growth), table[-1] * growth**2]) @ weights
    return flows.T, (np.abs(table) @ weights).T, errors.T


def _decays_too_fast(cells: Cells, flows: Array, sizes: Array) -> Array:
    """Whether exp(A) is too steep for a cell's nodes, unless it is nothing by the next of the first edges."""
    is_steep = sizes[:, 0] > _MOST_DECAY
    if not is_steep.any():
        return is_steep
    after = np.append(np.cumsum(flows[::-1, 0])[-2::-1], 0.0)  # A at each cell's end
    to_next_edge = after - after[cells.owner.searchsorted(cells.owner, "right") - 1]
    return is_steep & ~(to_next_edge < -_FORGOTTEN - 1e-12 * np.abs(after))


def _is_flow_unresolved(cells: Cells, flows: Array, sizes: Array, errors: Array) -> Array:
    scales = np.add.reduceat(sizes, np.flatnonzero(np.diff(cells.owner, prepend=-1)))[cells.owner]
    return (errors > _FLOW_ACCURACY * scales).any(axis=1) | _decays_too_fast(cells, flows, sizes)


def _one_then_other(first: Array, second: Array) -> Array:
    growth = np.exp(second[0])
    return second + [first[0], *(growth * first[1:-1]), growth**2 * first[-1]]


def flow_between(rates: FlowRates, cuts: Array, s: Array, t: Array) -> Array:
    """[a, each b, c; pair] for flat arrays with s < t. The rates are smooth between the `cuts`."""
    first = Cells.between(np.union1d(np.append(s, t), cuts[(cuts > s.min()) & (cuts < t.max())]))
    cells, (flows, sizes, _) = bisected(first, partial(_cell_flows, rates), _is_flow_unresolved, _FLOW_LIMITS)
    if _decays_too_fast(cells, flows, sizes).any():
        raise AccuracyError("the leak is too fast for the rounding of so late a time. Use an earlier one.")
    cell, table = cells.low.searchsorted(s), flows.T
    remaining, total, stride = cells.low.searchsorted(t) - cell, np.zeros((len(table), len(s))), 1
    while stride <= remaining.max():  # the table holds the flow over `stride` cells from each
        moves = (remaining & stride) > 0
        total[:, moves] = _one_then_other(total[:, moves], table[:, cell[moves]])
        cell[moves] += stride
        table, stride = _one_then_other(table[:, :-stride], table[:, stride:]), 2 * stride
    return total


# ----------------------------------------------------------------------------------------------------
# Adaptive quadrature in logarithms, for integrands that underflow, accurate in relative terms.
#
# Each cell has Clenshaw and Curtis's rule, scaled by its highest value. That rule holds the cell's ends, so
# however narrow a peak is, the slope of the logarithm leads to it.

# (which integral, place) -> the logarithm of the integrand there
LogIntegrand = Callable[[Indices, Array], Array]
_MOST_LOG_CELLS = 200  # new ones in a round, per integral
_FINEST_LOG_CELL, _LEAST_LOG_CELL = 1e-14, 1e-36  # of its position, and of the whole range
_RANGE_GROWTH, _MOST_RANGE_GROWTHS = 1.5, 120
_LOG_NOTHING = 30.0  # a logarithm this far below a sum's adds nothing to it
_DIGITLESS_LOG = 1e12  # beyond this a logarithm has no digits after the point


class LogRule(NamedTuple):
    """The rule that was settled on, for callers that integrate something else against the integrand."""

    places: Array  # [cell, node]
    terms: Array  # the logarithm of the integrand there, times the weight
    integrals: Array  # their logarithms; NaN for one that did not settle


def _log_sums(owner: Indices, logs: Array, count: int) -> Array:
    largest = np.full(count, -1e300)
    np.maximum.at(largest, owner, logs)
    return largest + np.log(np.bincount(owner, np.exp(logs - largest[owner]), count))


def _closed_places(cells: Cells, degree: int) -> Array:
    """Neighbours share their ends to the last digit, so that a caller can keep what it finds there."""
    nodes = closed_rule(degree)[0]
    return cells.low[:, None] * (1 - nodes) + cells.high[:, None] * nodes


def _log_cell_sums(logs: LogIntegrand, degree: int, cells: Cells) -> tuple[Array, Array, Array]:
    """Logarithms: of the integrand [cell, node], of each cell's integral, and of its error."""
    _, weights, matrix = closed_rule(degree)
    found = logs(cells.owner.repeat(degree + 1), _closed_places(cells, degree).ravel()).reshape(
        -1, degree + 1
    )
    has_nan, found = np.isnan(found).any(axis=1), np.where(np.isnan(found), -np.inf, found)
    largest = np.maximum(found.max(axis=1), -1e300)
    values, scale = np.exp(found - largest[:, None]), largest + np.log(cells.width)
    sums, rounding = scale + np.log(values @ weights), 1e-15 * np.abs(largest)
    errors = scale + np.log(np.maximum(series_tail(values @ matrix.T) - rounding, 0.0))
    # Where the logarithms have no digits, bisection can only look for the height of the peak.
    lacks_digits = (np.abs(largest) > _DIGITLESS_LOG) & (found.min(axis=1) < largest * (1 + 1e-13))
    errors = np.where(has_nan | lacks_digits, sums, errors)
    errors[has_nan & (sums == -np.inf)] = -1e300  # unknown: harmless unless it is all that there is
    return found, sums, errors


def _widened(
    evaluate: Callable[[Cells], Sequence[Array]], cells: Cells, count: int
) -> tuple[Cells, Sequence[Array], Indices]:
    """Adds cells on both sides of zero while the integrand matters there. Also which never cease to."""
    results = evaluate(cells)
    for _ in range(_MOST_RANGE_GROWTHS):
        totals, owners, ends = _log_sums(cells.owner, results[1], count)[cells.owner], [], []
        for edge, outward, node in ((cells.low, -1, 0), (cells.high, 1, -1)):
            furthest = np.zeros(count)
            np.maximum.at(furthest, cells.owner, outward * edge)
            is_live = (outward * edge == furthest[cells.owner]) & (
                results[0][:, node] - totals > -_LOG_NOTHING
            )
            owners.append(cells.owner[is_live])
            ends.append(edge[is_live])
        owner, last = np.concatenate(owners), np.concatenate(ends)
        if not len(owner):
            break
        new = Cells(np.minimum(last, _RANGE_GROWTH * last), np.maximum(last, _RANGE_GROWTH * last), owner)
        cells = Cells(*map(np.concatenate, zip(cells, new)))
        results = list(map(np.concatenate, zip(results, evaluate(new))))
    return cells, results, owner


def log_rule(
    logs: LogIntegrand,
    edges: Array,
    tol: float,
    degree: int = 16,
    is_open: bool = False,
    floor: float = -np.inf,
) -> LogRule:
    """Integrates exp(logs) between the `edges` [integral, edge], each to `tol` times itself or exp(floor).

    If `is_open`, the range is the whole line. A NaN of `logs` does no harm among negligible values.
    """
    count, evaluate = len(edges), partial(_log_cell_sums, logs, degree)
    cells = Cells(edges[:, :-1].ravel(), edges[:, 1:].ravel(), np.arange(count).repeat(edges.shape[1] - 1))
    cells, results, unbounded = (
        _widened(evaluate, cells, count) if is_open else (cells, None, cells.owner[:0])
    )

    def has_large_error(cells: Cells, sums: Array, errors: Array) -> Array:
        return errors - np.maximum(_log_sums(cells.owner, sums, count), floor)[cells.owner] > np.log(tol)

    def is_unresolved(cells: Cells, _: Array, sums: Array, errors: Array) -> Array:
        return has_large_error(cells, sums, errors) & (sums > -np.inf)

    refusal = "a density far in its tail is too rough to be integrated. Use pdf there, or add a lapse."
    limits = Limits(_MOST_LOG_CELLS * count, refusal, _FINEST_LOG_CELL, _LEAST_LOG_CELL * np.ptp(edges))
    cells, (found, sums, errors) = bisected(cells, evaluate, is_unresolved, limits, results=results)
    integrals = _log_sums(cells.owner, sums, count)
    integrals[np.append(cells.owner[has_large_error(cells, sums, errors)], unbounded)] = np.nan
    terms = found + np.log(cells.width[:, None] * closed_rule(degree)[1])
    return LogRule(_closed_places(cells, degree), terms, integrals)


# ----------------------------------------------------------------------------------------------------
# Piecewise polynomials in time: the form in which every solver returns its densities.


@cache
def _to_chebyshev(count: int) -> Array:
    """`_to_chebyshev(n) @ series` turns a Legendre series into Chebyshev's, whose recurrence is cheaper."""
    u = chebyshev.chebpts1(count)
    return np.linalg.solve(chebyshev.chebvander(u, count - 1), legendre.legvander(u, count - 1))


def _series(coefficients: Array, piece: Indices, v: Array) -> Array:
    """Clenshaw's recurrence, with memory that does not grow with the degree."""
    by_degree, twice_u = _to_chebyshev(coefficients.shape[1]).dot(coefficients.T), 4 * v - 2
    total = previous = np.zeros_like(v)
    for row in by_degree[::-1]:
        step = twice_u * total
        step += row.take(piece)
        step -= previous
        total, previous = step, total
    return total - 0.5 * twice_u * previous


@cache
def _to_bernstein(count: int) -> Array:
    """`series @ _to_bernstein(n)` are Bernstein's coefficients. A polynomial is never below their least."""

    def entry(k: int, j: int) -> float:
        terms = (
            (-1) ** (k + i) * math.comb(k, i) ** 2 * math.comb(count - 1 - k, j - i) for i in range(j + 1)
        )
        return sum(terms) / math.comb(count - 1, j)

    return np.array([[entry(k, j) for j in range(count)] for k in range(count)])


@dataclass(eq=False)
class Pieces:
    """A function of the time elapsed since the start, zero after the last edge.

    Piece k is a Legendre series in v on [0, 1], where elapsed = edges[k] + width * v**powers[k].
    The power is 1, or 2 just after a kink, where a density starts like a square root.
    Just after a boundary has jumped inwards it starts like one over that: such a piece is `singular`, has
    the power 2, and is its series divided by v.
    """

    edges: Array
    powers: Array
    coefficients: Array  # [piece, degree]
    singular: Array | None = None  # a flag per piece

    def locate(self, elapsed: Array) -> tuple[Indices, Array]:
        piece = self.edges[1:-1].searchsorted(elapsed)
        start = self.edges.take(piece)
        fraction = np.minimum(np.maximum((elapsed - start) / (self.edges[1:].take(piece) - start), 0.0), 1.0)
        return piece, np.where(self.powers.take(piece) == 2, np.sqrt(fraction), fraction)

    def at(self, piece: Indices, v: Array) -> Array:
        return _series(self.coefficients, piece, v)

    def __call__(self, elapsed: Array) -> Array:
        inside = (elapsed > 0) & (elapsed <= self.edges[-1])
        piece, v = self.locate(elapsed)
        values = self.at(piece, v)
        if self.singular is not None:
            values = values / np.where(self.singular.take(piece) & inside, v, 1.0)
        return np.where(inside, values, 0.0)

    def stretch(self, piece: Indices, v: Array) -> Array:
        """d(elapsed)/dv."""
        return np.diff(self.edges)[piece] * np.where(self.powers[piece] == 2, 2 * v, 1.0)

    def measure(self, piece: Indices, v: Array) -> tuple[Array, Array]:
        """The elapsed times at v in those pieces, and the integral's derivative in v there."""
        elapsed = self.edges[piece] + np.diff(self.edges)[piece] * v ** self.powers[piece]
        weight = self.stretch(piece, v if self.singular is None else np.where(self.singular[piece], 1.0, v))
        return elapsed, _series(self.coefficients, piece, v) * weight

    @cached_property
    def masses(self) -> Array:
        """The integral over each piece."""
        mean = self.coefficients[:, 0] + (self.powers - 1) * self.coefficients[:, 1] / 3
        if self.singular is not None:
            mean = np.where(self.singular, 2 * self.coefficients[:, 0], mean)
        return mean * (self.edges[1:] - self.edges[:-1])

    @cached_property
    def _antiderivative(self) -> Array:
        both: Array = self.coefficients @ antiderivative_matrices(self.coefficients.shape[1])
        series = np.where(self.powers[:, None] == 2, both[1], both[0])
        return series if self.singular is None else np.where(self.singular[:, None], 2 * both[0], series)

    @cached_property
    def _mass_before(self) -> Array:
        return np.concatenate(([0.0], np.cumsum(self.masses)))

    @property
    def total(self) -> float:
        return float(self._mass_before[-1])

    def integral(self, elapsed: Array) -> Array:
        piece, v = self.locate(elapsed)
        within = np.diff(self.edges)[piece] * _series(self._antiderivative, piece, v)
        partial = np.where(elapsed > 0, self._mass_before[piece] + within, 0.0)
        return np.where(elapsed >= self.edges[-1], self.total, partial)

    @cached_property
    def _records(self) -> tuple[Array, Array]:
        """Every time at which the integral may turn, and the highest value it has reached by then."""
        series = self.coefficients
        turns = [self.edges]
        for k in np.flatnonzero((series @ _to_bernstein(series.shape[1])).min(axis=1) < 0):
            scaled = series[k] / np.abs(series[k]).max()
            roots = legendre.legroots(legendre.legtrim(scaled, 1e-15)).real
            v = (roots[np.abs(roots) < 1] + 1) / 2
            turns.append(self.edges[k] + (self.edges[k + 1] - self.edges[k]) * v ** self.powers[k])
        times = np.sort(np.concatenate(turns))
        return times, np.maximum.accumulate(self.integral(times))

    def rising_integral(self, elapsed: Array) -> Array:
        """The integral's running maximum, which is no further from a true CDF than the integral is."""
        times, records = self._records
        after = np.searchsorted(times[1:-1], elapsed, side="right") + 1
        rising = np.minimum(np.maximum(self.integral(elapsed), records[after - 1]), records[after])
        return np.minimum(rising, max(self.total, 0.0))


# ----------------------------------------------------------------------------------------------------
# A density in space, fitted by polynomials on cells so that it is cheap to evaluate and to integrate.

_PROFILE_NODES = 16
_PROFILE_LIMITS = Limits(
    5_000, "the survivors' density is too rough, or has too few digits, at this tol.", finest=1e-13
)
# Next to a pole at the end of the state space no polynomial fits. A cell that is under the first share of
# the whole range is kept if its error in mass is under the second share of tol.
_POLE_CELL, _POLE_MASS_SHARE = 1e-9, 1e-6


class Profile:
    def __init__(self, edges: Array, coefficients: Array) -> None:
        self.edges, self._pieces = edges, Pieces(edges, np.ones(len(coefficients)), coefficients)
        self.mass = self._pieces.total

    def __call__(self, x: Array) -> Array:
        return self._pieces.at(*self._pieces.locate(x))


def fitted_profile(density: Callable[[Array], Array], edges: Array, tol: float) -> Profile:
    """Each cell is within `tol` times the density that a typical path sees, or times its own if higher."""

    def fit(cells: Cells) -> tuple[Array]:
        places = cells.places(gauss_rule(_PROFILE_NODES)[0])
        return (density(places.ravel()).reshape(places.shape) @ to_legendre(_PROFILE_NODES),)

    first = Cells.between(edges)
    (coarse,) = fit(first)
    masses = np.abs(coarse[:, 0]) * first.width
    typical = np.abs(coarse[:, 0]) @ masses / (masses.sum() + 1e-300)

    def is_unresolved(cells: Cells, series: Array) -> Array:
        errors, means = series_tail(series), np.abs(series[:, 0])
        is_harmless = errors * cells.width <= _POLE_MASS_SHARE * tol * (means @ cells.width)
        is_harmless &= cells.width <= _POLE_CELL * (edges[-1] - edges[0])
        return ~((errors <= tol * np.maximum(typical, means)) | is_harmless)

    cells, (series,) = bisected(first, fit, is_unresolved, _PROFILE_LIMITS, results=(coarse,))
    return Profile(cells.edges, series)


# ----------------------------------------------------------------------------------------------------
# Gauss rules: on given cells, with an estimate of their error, and adaptively for many integrals at once.

_SPAN_NODES = 32
_FINEST_SPAN_CELL = 2.0**-23  # of a span; an integrand that needs less is noise
_ROUNDING_MARGIN = 20.0  # times the rounding that an integrand declares, which no bisection can remove


def span_integrals(
    integrand: Callable[[Indices, Array], tuple[Array, Array]], low: Array, high: Array, tol: float
) -> Array:
    """[row, span]: the integrals from `low` to `high`, each within `tol`.

    `integrand(spans, places)` gives [row, place], and the share of each value that is rounding. The
    substitution place = low + length sin(angle)**2 lets it go like any power of a square root at the ends.
    """
    nodes, weights = gauss_rule(_SPAN_NODES)
    refusal = "the average over the random effects has too few digits at this tol. Raise tol."

    def integrate(cells: Cells) -> tuple[Array, Array]:
        angles, length = np.pi / 2 * cells.places(nodes), (high - low)[cells.owner, None]
        places = low[cells.owner, None] + length * np.sin(angles) ** 2
        values, rounding = integrand(cells.owner.repeat(_SPAN_NODES), places.ravel())
        values = values.reshape(-1, *places.shape) * np.sin(2 * angles)
        values *= np.pi / 2 * cells.width[:, None] * length
        noise = _ROUNDING_MARGIN * (np.abs(values) * rounding.reshape(places.shape)) @ weights
        is_resolved = series_tail(values @ to_legendre(_SPAN_NODES)) <= tol + noise
        return (values @ weights).T, ~is_resolved.all(axis=0)

    count = len(low)
    whole = Cells(np.zeros(count), np.ones(count), np.arange(count))
    limits = Limits(2 * _SPAN_NODES * count, refusal, finest=0.0, least=_FINEST_SPAN_CELL)
    cells, (sums, is_open) = bisected(whole, integrate, lambda _, __, is_open: is_open, limits)
    if is_open.any():
        raise AccuracyError(refusal)
    return np.array([np.bincount(cells.owner, row, count) for row in sums.T])


def doubling_steps(finest: float, length: float, ratio: float = 2.0) -> Array:
    """From `finest` up to below `length`."""
    return finest * ratio ** np.arange(0.0, max(np.log(length / finest), 0.0) / np.log(ratio))


def cell_quadrature(edges: Array, count: int) -> tuple[Array, Array]:
    """The nodes and the weights of a Gauss rule with `count` nodes on each cell, as flat arrays."""
    (nodes, weights), widths = gauss_rule(count), np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()


@cache
def _last_degrees(order: int) -> Array:
    return to_legendre(order)[:, -2:].T / gauss_rule(order)[1]


def gauss_error(shares: Array, is_analytic: bool = True) -> Array:
    """The relative error of the rules whose terms, as shares of their sums, are `shares` [node, integral].

    A rule of n nodes first misses the degree 2 n. The coefficients of an analytic integrand fall at least
    geometrically, so the last two that the nodes show are carried on to 2 n - 2. Others stand as they are.
    """
    order = len(shares)
    before, last = np.abs(_last_degrees(order) @ shares)
    return np.maximum(before ** (2 + 2 / (order - 2)), last * last) if is_analytic else before + last


# ----------------------------------------------------------------------------------------------------
# Every place at which a formula changes sign or stops being defined, however close two of them are.
#
# Interval arithmetic rules out the cells of a grid that hold none, and the others are cut down to one float.

_FIRST_ROOT_CELLS = 256
_POINTS_PER_ROUND = 2048  # few cells are cut into many parts, since a call costs more than its length
# Where terms cancel, bounds are loose and keep ever more cells open. Past this, only the signs count.
_OPEN_CELLS_PER_ROOT = 4


def _signs(values: Array) -> Array:
    return np.where(np.isnan(values), 0.0, np.where(values < 0, -1.0, 1.0))


def sign_changes(
    switches: Callable[[Interval], tuple], first: float, last: float, most: int
) -> tuple[Array, Indices]:
    """The first float past each change, and the index of the switch that changes there."""
    grid, roots, owners = np.linspace(first, last, _FIRST_ROOT_CELLS + 1)[None], [], []
    rows = None  # of the switch that each line of the grid is about; at first, of all
    while len(grid):
        starts, ends = grid[:, :-1].ravel(), grid[:, 1:].ravel()
        ranges = Interval(np.append(starts, grid), np.append(ends, grid))
        lows, highs = bounds_of(switches(ranges), len(ranges.low))
        signs = _signs(lows[:, len(starts) :]).reshape(len(lows), *grid.shape)
        changes = (signs[:, :, 1:] != signs[:, :, :-1]).reshape(len(lows), -1)
        is_open = changes | ((lows < 0) & (highs >= 0))[:, : len(starts)]
        if rows is not None:
            is_open &= np.arange(len(lows))[:, None] == np.repeat(rows, grid.shape[1] - 1)
        if is_open.sum() > _OPEN_CELLS_PER_ROOT * most:
            is_open &= changes
        if (is_open & changes).sum() > most:
            raise AccuracyError(f"the formulas have over {most:,} kinks by t_max. Shorten it.")
        rows, cells = np.nonzero(is_open)
        low, high = starts[cells], ends[cells]
        is_closed = high - low <= np.maximum(np.abs(np.spacing(low)), 1e-100 * (last - first))
        found = is_closed & changes[rows, cells]
        roots.append(high[found])
        owners.append(rows[found])
        rows, parts = rows[~is_closed], max(4, min(128, _POINTS_PER_ROUND // (len(rows) + 1)))
        grid = np.linspace(low[~is_closed], high[~is_closed], parts + 1, axis=1)
    return np.concatenate(roots), np.concatenate(owners)


# ----------------------------------------------------------------------------------------------------
# The steep transitions of a formula's parts: pulses and steps that could lie between a panel's nodes.
#
# Interval arithmetic bounds each part over the cells of a grid, which is refined until nothing can hide in one.
# A method that ends a panel in the middle of a transition has a node there, and so sees all of it.

_FIRST_POINTS, _PARTS_OF_A_CELL, _ROUNDS = 129, 16, 12  # down to the rounding of the range
_MOST_POINTS = 1_000_000
_LARGEST_STEP = 0.25  # of a part's range, from one point to the next
_HIDDEN_PEAK = 4.0  # times the values on either side
_UNBOUNDED = 1e30  # a part that passes this is a pole or a growth, which the parts around it have to tame
_STEEP = 1 / 8  # of a monotone run, for the middle four fifths of its change; nodes see anything gentler
_SAME_TRANSITION = 0.3  # of the narrower one's width: a panel's end at the first serves the second too


def _followed(shapes: Callable[[Interval], tuple], grid: Array) -> tuple[Array, Array, Array]:
    """A finer grid, the parts' values on it, and the cells that still hold more than their ends show."""
    for _ in range(_ROUNDS):
        count = len(grid)
        ranges = Interval(np.append(grid, grid[:-1]), np.append(grid, grid[1:]))
        lows, highs = bounds_of(shapes(ranges), 2 * count - 1)
        both = np.vstack((highs, -lows))  # so that a dip is a peak too
        both = both[np.fmax.reduce(np.abs(both[:, :count]), axis=1) < _UNBOUNDED]
        values, bound, before, after = (
            both[:, :count],
            both[:, count:],
            both[:, : count - 1],
            both[:, 1:count],
        )
        top, bottom = (extreme.reduce(values, axis=1, keepdims=True) for extreme in (np.fmax, np.fmin))
        rounding, shown = 1e-15 * np.maximum(top, -bottom), np.maximum(before, after)
        is_open = (
            np.maximum(np.abs(after - before), bound - shown) > _LARGEST_STEP * (top - bottom) + rounding
        )
        is_open |= bound > _HIDDEN_PEAK * np.maximum(np.abs(before), np.abs(after)) + rounding
        cells = np.flatnonzero(is_open.any(axis=0) & (np.diff(grid) > 4 * np.abs(np.spacing(grid[1:]))))
        followed = grid, values, is_open
        if not len(cells):
            break
        if count + _PARTS_OF_A_CELL * len(cells) > _MOST_POINTS:
            raise AccuracyError(
                "a formula has too many narrow features to follow, or its terms cancel. Shorten t_max, or "
                "write a pulse as a function of (t - centre)/width."
            )
        grid = np.union1d(grid, np.linspace(grid[cells], grid[cells + 1], _PARTS_OF_A_CELL + 1))
    return followed


def _transitions_of(grid: Array, values: Array, is_open: Array) -> Iterator[tuple[float, float]]:
    steps = np.diff(values)
    direction = np.where(np.isnan(steps), 2.0, np.sign(steps))
    # A flat stretch belongs to the run before it.
    direction = direction[np.maximum.accumulate(np.where(direction != 0, np.arange(len(steps)), 0))]
    turns = np.flatnonzero((direction[1:] != direction[:-1]) & (direction[:-1] != 0)) + 1
    least = 1e-14 * np.fmax.reduce(np.abs(values))
    for first, last in zip(np.append(0, turns), np.append(turns, len(steps))):
        run, change = grid[first : last + 1], values[last] - values[first]
        if abs(change) > least:
            early, middle, late = np.interp(
                (0.1, 0.5, 0.9), (values[first : last + 1] - values[first]) / change, run
            )
            if (
                late - early < _STEEP * (run[-1] - run[0])
                and not is_open[max(int(grid.searchsorted(middle)) - 1, 0)]
            ):
                yield float(middle), float(late - early)


def steep_transitions(
    shapes: Callable[[Interval], tuple], first: float, last: float, kinks: Array
) -> list[tuple[float, float]]:
    """The middle and the width of each, in order. A part is NaN where its case does not apply."""
    beside = np.outer(kinks, (1 - 1e-15, 1 + 1e-15)).ravel()
    grid = np.union1d(np.linspace(first, last, _FIRST_POINTS), beside[(beside > first) & (beside < last)])
    grid, values, is_open = _followed(shapes, grid)
    transitions: list[tuple[float, float]] = []
    for middle, width in sorted(
        {transition for row in zip(values, is_open) for transition in _transitions_of(grid, *row)}
    ):
        if not transitions or middle - transitions[-1][0] > _SAME_TRANSITION * min(width, transitions[-1][1]):
            transitions.append((middle, width))
    return transitions


# ----------------------------------------------------------------------------------------------------
# The arguments that solvers and their results take.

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


# ----------------------------------------------------------------------------------------------------
# Breakpoints: the places at which a panel has to end.
#
# They are the kinks and the poles of the formulas, and the middles of transitions so steep that a panel's nodes
# could miss them. The derivation says where to look, and a module lists a finder for each sort that it has.

# The kinds of breakpoint. Where two coincide, the later in this list counts.
STEEP, KINK, LIMIT, POLE = range(4)  # at a LIMIT, the argument of a root changes sign
# Stands for the elapsed time 0, at which formulas such as exp(-1/t) and t*log(t) are undefined.
JUST_AFTER_START = 1e-300
SAME_BREAKPOINT = 1e-13  # of the time: places this close are one
AT_THE_START = 1e-100  # of the range: a place this near its start is none
MAX_BREAKPOINTS = 10_000  # and some more for each piece of an input, which may cross a threshold
_REMEMBERED = 64  # searches, since a fit often changes only parameters that move no breakpoint


class Breakpoint(NamedTuple):
    place: float
    kind: int
    width: float = 0.0  # of a steep transition


class Scope(NamedTuple):
    """What one search is about."""

    arguments: tuple
    first: float
    last: float
    knots: Array  # of the inputs that stand in the formulas searched
    most: int  # breakpoints


class Finder(Protocol):
    @property
    def kinds(self) -> tuple[int, ...]: ...

    def find(self, scope: Scope, known: list[Breakpoint]) -> list[Breakpoint]:
        """`known` are those of the finders before this one."""


class Corners(NamedTuple):
    """Places that the derivation could solve for."""

    places: Callable[..., tuple]
    kinds: tuple[int, ...]

    def find(self, scope: Scope, known: list[Breakpoint]) -> list[Breakpoint]:
        return list(map(Breakpoint, map(float, self.places(*scope.arguments)), self.kinds))


class Switches(NamedTuple):
    """Formulas of the variable whose zeros are breakpoints."""

    formulas: Callable[..., tuple]
    kinds: tuple[int, ...]

    def find(self, scope: Scope, known: list[Breakpoint]) -> list[Breakpoint]:
        first = scope.first or JUST_AFTER_START
        roots, rows = sign_changes(
            lambda u: self.formulas(u, *scope.arguments), first, scope.last, scope.most
        )
        return list(map(Breakpoint, roots.tolist(), np.take(self.kinds, rows).tolist()))


class SteepParts(NamedTuple):
    """The parts of the formulas that could be steep."""

    parts: Callable[..., tuple]  # (variable, x)
    reach: Callable[..., tuple] | None = None  # () -> the start and the boundaries, if a part depends on x
    kinds: tuple[int, ...] = (STEEP,)

    def _across(self, arguments: tuple) -> Interval | None:
        """As a column: the start, and eight slices of a range twice as far out as the boundaries."""
        if self.reach is None:
            return None
        start, *levels = (level for level in self.reach(*arguments) if np.isfinite(level))
        edges = start + np.linspace(-2, 2, 9) * max((abs(level - start) for level in levels), default=1.0)
        return Interval(np.append(start, edges[:-1])[:, None], np.append(start, edges[1:])[:, None])

    def find(self, scope: Scope, known: list[Breakpoint]) -> list[Breakpoint]:
        x, kinks = self._across(scope.arguments), np.append([point.place for point in known], scope.knots)
        first = scope.first or JUST_AFTER_START
        found = steep_transitions(lambda u: self.parts(u, x, *scope.arguments), first, scope.last, kinks)
        is_knot = is_at_one_of(scope.knots, np.array([middle for middle, _ in found]))
        return [Breakpoint(middle, STEEP, width) for (middle, width), skip in zip(found, is_knot) if not skip]


@dataclass(frozen=True, eq=False)
class BreakpointSearch:
    """Along one variable: the time, or the position of a random start."""

    parameters: tuple[int, ...]  # the indices of the arguments that can move a breakpoint
    finders: tuple[Finder, ...]
    _found: dict = field(default_factory=dict, repr=False, kw_only=True)

    def breakpoints(self, arguments: tuple, first: float, last: float) -> tuple[Array, Array, Array]:
        """Increasing places after `first` that end with `last`; the kind of each; and each one's width."""
        return self.formula_breakpoints(arguments, first, last)

    def knots(self, arguments: tuple, first: float, last: float) -> tuple[Array, Indices]:
        """Those of the inputs, with the smoothness at each."""
        return np.zeros(0), np.zeros(0, int)

    def scope(self, arguments: tuple, first: float, last: float) -> Scope:
        return Scope(arguments, first, last, np.zeros(0), MAX_BREAKPOINTS)

    def formula_breakpoints(self, arguments: tuple, first: float, last: float) -> tuple[Array, Array, Array]:
        """Without the knots. Between two of these, each formula keeps to one of its cases."""
        key = (first, last, *(arguments[k] for k in self.parameters))
        if (merged := self._found.get(key)) is None:
            if len(self._found) >= _REMEMBERED:
                self._found.clear()
            scope, found = self.scope(arguments, first, last), list[Breakpoint]()
            for finder in self.finders:
                found += finder.find(scope, found)
            self._found[key] = merged = _merged_breakpoints(found, scope)
        return merged

    def graded_cuts(self, arguments: tuple, low: float, high: float) -> tuple[float, ...]:
        """The breakpoints inside a range, and cuts that double in distance from each steep transition."""
        if not -math.inf < low < high < math.inf:
            return ()
        places, _, widths = self.breakpoints(arguments, low, high)
        cuts = [places]
        for place, width in zip(places[widths > 0], widths[widths > 0]):
            steps = width * 2.0 ** np.arange(-1, math.log2((high - low) / width))
            cuts += [place - steps, place + steps]
        every = np.unique(np.concatenate(cuts))
        return tuple(every[(every > low) & (every < high)].tolist())


def _merged_breakpoints(found: list[Breakpoint], scope: Scope) -> tuple[Array, Array, Array]:
    first, last = scope.first, scope.last
    low, high = first + AT_THE_START * (last - first), last + SAME_BREAKPOINT * abs(last)
    inside = [point for point in found if low < point.place <= high]
    if len(inside) > scope.most:
        raise AccuracyError(f"the formulas have over {scope.most:,} kinks or pulses by t_max. Shorten it.")
    merged: list[Breakpoint] = []
    for point in [*sorted(inside), Breakpoint(last, STEEP)]:
        if merged and point.place - merged[-1].place <= SAME_BREAKPOINT * abs(point.place):
            point = point._replace(kind=max(point.kind, merged.pop().kind))
        merged.append(point)
    places, kinds, widths = map(np.array, zip(*merged))
    return places, kinds, widths


def is_at_one_of(knots: Array, places: Array) -> Array:
    """For each place, whether it is the same breakpoint as one of the increasing knots."""
    near = SAME_BREAKPOINT * np.abs(places)
    return knots.searchsorted(places + near, "right") > knots.searchsorted(places - near)


# ----------------------------------------------------------------------------------------------------
# A case: the parameter values, the inputs and the times of one call, after they have been checked.

JUMP = 2  # in a case's kinks


class Recording(Protocol):
    """What the methods need of a measured input. `inputs` has the class, which only some modules hold."""

    @property
    def knots(self) -> Array: ...

    @property
    def packed(self) -> Array:
        """All its numbers, for compiled loops."""

    def require_range(self, name: str, first: float, last: float) -> None:
        """Raises unless there are data between these elapsed times."""


@dataclass
class Case:
    """Breakpoints, like all times in the runtime but `t_max`, count from t0. The last is the horizon.

    A generated function decides its conditions on t at a separate time, the `branch`. So at a breakpoint it
    can give the limit from either side.
    """

    values: Array
    t_max: float
    tol: float
    breakpoints: Array
    kinks: (
        Array  # per breakpoint: 0, or 1 where a coefficient or a slope jumps, or JUMP where a boundary does
    )
    start_cuts: tuple[
        float, ...
    ] = ()  # edges that follow the kinks and steep transitions of a random start's density
    inputs: tuple[Recording, ...] = ()

    @property
    def arguments(self) -> tuple:
        """What the generated functions take after their variables."""
        return (*self.values.flat, *self.inputs)  # which is quicker to walk than the array

    @property
    def packed(self) -> Array:
        """For compiled loops: the values, then where each input's numbers begin, then those."""
        if not self.inputs:
            return self.values
        blocks = [recording.packed for recording in self.inputs]
        places = len(self.values) + len(blocks) + np.cumsum([0, *map(len, blocks[:-1])])
        return np.concatenate((self.values, places, *blocks))

    def branch_at(self, elapsed: float) -> float:
        """A time well inside the same stretch between breakpoints."""
        k = min(int(np.searchsorted(self.breakpoints, elapsed)), len(self.breakpoints) - 1)
        return np.float64((self.breakpoints[k] + (self.breakpoints[k - 1] if k else 0.0)) / 2)

    def branch_after(self, edge: int) -> float:
        """A time in the stretch after the breakpoint with that index, even if it is the horizon."""
        time = self.breakpoints[edge]
        return (
            (time + self.breakpoints[edge + 1]) / 2
            if edge + 1 < len(self.breakpoints)
            else time * (1 + 1e-11)
        )


# ----------------------------------------------------------------------------------------------------
# The model in the user's coordinates: its generated formulas, and the checks that need only those.

LEAST_DISTANCE = 1e-140  # from the start to a boundary: the square of less would all but underflow
_NO_KINK = np.zeros(1)
_SAMPLED_TIMES = (0.011, 0.19, 0.53, 0.97)  # shares of the horizon, none of them a round number
# Times at which the formulas are checked: between two of their breakpoints, and at least between two knots.
_CHECKED_TIMES, _FEWEST_CHECKED_TIMES = 256, 8


class LawConditions(NamedTuple):
    """The values of the conditions on which the transition law rests."""

    side: float = 1.0  # positive where the start is on the side of the noise's zero that the law is for
    cancellation: float = 0.0  # the size, per unit of time, of terms that cancel in the law's exponent
    divisor: float = math.inf  # the least of those at whose zeros the law is only a limit


@dataclass(frozen=True)
class Geometry:
    """Each function ends with the parameters and then the inputs, and counts t from t0."""

    parameters: tuple[str, ...]
    sides: tuple[str, ...]
    t0: float
    is_autonomous: bool
    process: Callable[..., tuple]  # (t, x, branch) -> drift, variance, d(variance)/dx
    boundaries: Callable[..., tuple]  # (t, branch) -> a (level, slope) per side
    start: Callable[..., tuple]  # () -> the lowest and the highest start
    random_start: Callable[..., tuple] | None = None  # (x) -> its density, Z(x) - Z(the middle)
    lamperti: Callable[..., tuple] | None = None  # (x, reference) -> Z(x), Z(x) - Z(reference), dZ/dx
    inverse_lamperti: Callable[..., Array] | None = None  # (that difference, reference) -> x
    state_space: Callable[..., tuple] | None = None  # () -> its ends, where one is finite
    conditions: Callable[..., tuple] | None = None  # () -> as in LawConditions, with every divisor
    in_time: BreakpointSearch | None = None
    in_start: BreakpointSearch | None = None
    has_cases: bool = False  # whether a boundary has; it may then jump, or be infinite for a while
    inputs: tuple[str, ...] = ()
    # Slots, filled only for a model that can use them.
    read_input: Callable[[str, Any, float], Recording] | None = None  # (name, the user's data, t0)
    mark_singularities: Callable[["Geometry", Case, Array], Case] | None = None  # (..., breakpoints' kinds)

    @property
    def signs(self) -> tuple[int, ...]:
        """-1 for the lower boundary and +1 for the upper."""
        return tuple(1 if side == "upper" else -1 for side in self.sides)

    def case(self, t_max: object, tol: object, values: Sequence[object]) -> Case:
        """Checks a call's arguments. `values` are those of the parameters, followed by the inputs."""
        numbers = np.array([finite_number(name, value) for name, value in zip(self.parameters, values)])
        horizon = checked_horizon(t_max, self.t0)
        case = Case(numbers, horizon, checked_tolerance(tol), np.array([horizon - self.t0]), _NO_KINK)
        if self.inputs:
            case.inputs = self.checked_inputs(values)
            for name, recording in zip(self.inputs, case.inputs):
                recording.require_range(name, 0.0, horizon - self.t0)
        if self.in_start is not None:
            case.start_cuts = self.in_start.graded_cuts(
                case.arguments, *map(float, self.start(*case.arguments))
            )
        if self.in_time is not None:
            case.breakpoints, kinds, _ = self.in_time.breakpoints(case.arguments, 0.0, horizon - self.t0)
            case.kinks = (kinds >= KINK).astype(float)
            if self.mark_singularities is not None:
                case = self.mark_singularities(self, case, kinds)
        return case

    def checked_inputs(self, values: Sequence[object]) -> tuple[Recording, ...]:
        """From the end of a call's values, where they stand in any of the user's forms."""
        if self.read_input is None:
            return ()
        given = [*values[len(self.parameters) :], *[None] * len(self.inputs)]
        return tuple(self.read_input(name, data, self.t0) for name, data in zip(self.inputs, given))

    def split(self, arguments: Sequence[Any]) -> tuple[tuple, tuple]:
        """Into the numbers and the inputs."""
        count = len(arguments) - len(self.inputs)
        return tuple(arguments[:count]), tuple(arguments[count:])

    def on_whole_line(self) -> "Geometry":
        """Without the state space that the transition law has, for a method that does not use that law."""
        return replace(self, state_space=None)

    def require_lasting_inputs(self, case: Case) -> None:
        for name, recording in zip(self.inputs, case.inputs):
            recording.require_range(name, 0.0, math.inf)

    def spans(self, case: Case) -> Iterator[tuple[Array, float]]:
        """The stretches over which each formula keeps to one case: their edges, with knots, and a branch."""
        edges, ends = np.append(0.0, case.breakpoints), np.arange(1, len(case.breakpoints) + 1)
        if case.inputs and self.in_time is not None:
            of_formulas = self.in_time.formula_breakpoints(case.arguments, 0.0, case.t_max - self.t0)[0]
            ends = np.unique(
                np.minimum(edges.searchsorted(of_formulas * (1 - 2 * SAME_BREAKPOINT)), ends[-1])
            )
        for first, last in zip(np.append(0, ends), ends):
            yield edges[first : last + 1], case.branch_at(edges[last])

    def law_conditions(self, arguments: tuple) -> LawConditions:
        if self.conditions is None:
            return LawConditions()
        side, cancellation, *divisors = self.conditions(*arguments)
        least = min((float(np.min(np.abs(divisor))) for divisor in divisors), default=math.inf)
        return LawConditions(float(np.min(side)), float(np.max(np.abs(cancellation))), least)

    def restricted(self, side: int, from_other: bool) -> "Geometry":
        """With one boundary alone; `from_other` moves the start to the one that is left out."""

        def boundary(*arguments: Any) -> tuple:
            return (self.boundaries(*arguments)[side],)

        def other_level(*values: float) -> tuple:
            return (
                self.boundaries(np.float64(JUST_AFTER_START), np.float64(JUST_AFTER_START), *values)[
                    1 - side
                ][0],
            ) * 2

        alone = replace(self, sides=(self.sides[side],), boundaries=boundary)
        return replace(alone, start=other_level, random_start=None) if from_other else alone

    def meeting_time(self, case: Case) -> float:
        """When the boundaries first meet, to the last digit; inf if they do not."""
        for edges, branch in self.spans(case) if len(self.sides) == 2 else ():
            low, high = edges[0] or JUST_AFTER_START, edges[-1]
            for turn in range(8):  # each gains eight bits
                times = np.linspace(low, high, 257)
                if turn == 0 and len(edges) > 2:
                    times = np.union1d(times, _times_between(edges))
                met = np.flatnonzero(np.subtract(*self.levels(case, times, branch)) >= 0)
                if not len(met):
                    break
                low, high = times[max(met[0] - 1, 0)], times[met[0]]
            else:
                return float(high)
        return float(case.breakpoints[-1]) if case.breakpoints[-1] < case.t_max - self.t0 else math.inf

    def levels(self, case: Case, times: Array, branch: float) -> Array:
        """[side, time]"""
        pairs = self.boundaries(times, branch, *case.arguments)
        return np.array([level + np.zeros_like(times) for level, _ in pairs])

    def first_levels(self, case: Case) -> Array:
        """Of each boundary, at the start."""
        return self.levels(case, np.array([JUST_AFTER_START]), case.branch_at(0.0))[:, 0]

    def in_z(self, case: Case, x: Array, reference: float) -> tuple:
        """The Lamperti transform Z at x, how far that is above Z at `reference`, and dZ/dx."""
        return (
            (x, x - reference, 1.0) if self.lamperti is None else self.lamperti(x, reference, *case.arguments)
        )

    def in_x(self, case: Case, rise: Array, reference: float) -> Array:
        """The x at which Z is `rise` above its value at `reference`; NaN beyond the range of Z."""
        return (
            reference + rise
            if self.inverse_lamperti is None
            else self.inverse_lamperti(rise, reference, *case.arguments)
        )

    def variance_at_start(self, case: Case) -> float:
        start = np.float64(self.start(*case.arguments)[0])
        return self.process(np.float64(JUST_AFTER_START), start, case.branch_at(0.0), *case.arguments)[1]

    def is_unwatched(self, side: str, level: Any) -> Any:
        return (level == (math.inf if side == "upper" else -math.inf)) & self.has_cases

    def ends_of_space(self, case: Case) -> tuple[float, float]:
        return (-math.inf, math.inf) if self.state_space is None else self.state_space(*case.arguments)

    def check_start(self, case: Case, signs: tuple[int, ...] | None = None) -> tuple[int, ...]:
        """Each boundary's sign as seen from the start; it has to be as in `signs`, if given."""
        low, high = self.start(*case.arguments)
        is_random = self.random_start is not None
        key, start = ("x0_range", f"[{low:g}, {high:g}]") if is_random else ("x0", f"{low:g}")
        if not (math.isfinite(low) and math.isfinite(high)) or (is_random and low >= high):
            raise ModelError(f"{key}: {start} is not a finite start or range. Check the parameters in it.")
        bottom, top = self.ends_of_space(case)
        if not bottom < low <= high < top:
            raise ModelError(
                f"{key}: the start {start} is not inside the state space ({bottom:g}, {top:g}). Move it."
            )
        levels = self.first_levels(case)
        if len(levels) == 2 and levels[0] >= levels[1]:
            raise ModelError(
                f"lower: at t0 it is {levels[0]:g}, not below upper = {levels[1]:g}. Swap or separate them."
            )
        for k, (side, level) in enumerate(zip(self.sides, levels)):
            if not (math.isfinite(level) or self.is_unwatched(side, level)):
                raise ModelError(
                    f"{side}: it is not a finite real number at t0. Check its formula and parameters."
                )
            if low - LEAST_DISTANCE <= level <= high + LEAST_DISTANCE:
                raise ModelError(f"{key}: the start {start} is on the {side} boundary. Move it inside.")
            if signs and (level > high) != (signs[k] > 0):
                raise ModelError(
                    f"{key}: the start {start} is beyond the {side} boundary at {level:g}. Move it inside."
                )
        return tuple(1 if level > high else -1 for level in levels)

    def samples(self, case: Case, times: Array, branch: float, with_process: bool) -> dict[str, Array]:
        """The model's formulas along the boundaries, at the `times` before they meet; at the start, for
        one that is not watched.
        """
        levels = self.levels(case, times, branch)
        alive = ~np.logical_or.accumulate(levels[0] >= levels[-1]) if len(levels) == 2 else times == times
        for side, level in zip(self.sides, levels):
            level[self.is_unwatched(side, level)] = self.start(*case.arguments)[0]
        samples = {side: level[None, alive] for side, level in zip(self.sides, levels)}
        if with_process:
            drift, variance, _ = self.process(times[alive], levels[:, alive], branch, *case.arguments)
            samples |= {"drift": drift + 0 * levels[:, alive], "diffusion": variance + 0 * levels[:, alive]}
        return samples

    def sampled_formulas(self, arguments: Sequence[Any], horizon: float, count: int) -> Array:
        """[formula, value]: the start, and the boundaries and the process along them at a few times.

        Parameters have `count` values. Code that interpolates in one looks here for narrow features.
        """
        zero, found = np.zeros(count), list(self.start(*arguments))
        if self.random_start is not None:
            found.append(self.random_start(0.7 * found[0] + 0.3 * found[1] + zero, *arguments)[0])
        for time in horizon * np.array(_SAMPLED_TIMES):
            for level, _ in self.boundaries(time + zero, time, *arguments):
                found += [level, *self.process(time + zero, level + zero, time, *arguments)[:2]]
        return np.array([values + zero for values in found])

    def check_formulas(self, case: Case, with_process: bool = True, near: float = 0.0) -> None:
        """Raises a ModelError at the first time on a grid at which the model breaks down.

        The grid is fine just after `near`, where a method has met trouble.
        """
        self.check_start(case)
        bottom, top = self.ends_of_space(case)
        for edges, branch in self.spans(case):
            start, edge, times = edges[0], edges[-1], _times_between(edges)
            if near:
                close = near * (1 + np.logspace(-13, -1, 13))
                times = np.sort(np.append(times, close[(close > start) & (close < edge)]))
            samples = self.samples(case, times, branch, with_process)
            for key, values in samples.items():
                low, high = (
                    (bottom, top)
                    if key in self.sides
                    else (0.0 if key == "diffusion" else -math.inf, math.inf)
                )
                bad_times, bad_sides = np.nonzero(~((values > low) & (values < high)).T)
                if len(bad_times):
                    k, row = bad_times[0], bad_sides[0]
                    place = f"t = {self.t0 + times[k]:.6g}"
                    if key not in self.sides:
                        place += f", x = {samples[self.sides[row]][0, k]:.6g}"
                    raise ModelError(f"{key}: {_fault(key, values[row, k], place, bottom, top)}")
            if samples[self.sides[0]].shape[1] < len(times):
                return


def _times_between(edges: Array) -> Array:
    """Also just before and after each knot, where lines have their extremes."""
    count = max(_CHECKED_TIMES // (len(edges) - 1), _FEWEST_CHECKED_TIMES)
    times = np.linspace(edges[:-1], edges[1:], count + 2, axis=1)
    times[:, [0, -1]] += 1e-6 * np.diff(edges)[:, None] * [1, -1]
    return times.ravel()[1:-1]


def _fault(key: str, value: float, place: str, bottom: float, top: float) -> str:
    if not math.isfinite(value):
        return (
            f"it is not a finite real number at {place}. Check its formula and parameters, "
            "or end the horizon earlier."
        )
    if key == "diffusion":
        return (
            f"the variance is {value:g} at {place}, and must be positive. Check its formula and parameters."
        )
    return (
        f"the boundary is at {value:g} at {place}, not inside the state space ({bottom:g}, {top:g}). "
        "Move it inside."
    )


# ----------------------------------------------------------------------------------------------------
# What happens at the breakpoints: a pole, the end of a formula, a strip that closes, or a jump.

_JUST_BEFORE = np.array([1 - 1e-5, 1 - 1e-10])  # of a breakpoint's time: two values show the trend towards it
_POLE_GROWTH = 100  # between those times; a simple pole grows 1e5-fold, and an inverse square root 316-fold
_CLOSING_SHARE = 0.1  # a strip that narrows to this between them is closing
_LEVEL_ROUNDING = 1e-11  # of a level's distance from the start: a smaller change is no jump
_LEVEL_TREND = 1e-4  # nor is this share of its last change, which the rounding of the time can cause


def with_singularities(geometry: Geometry, case: Case, kinds: Array) -> Case:
    """Raises at a pole or the end of a formula. Marks jumps, and cuts the case short if the strip closes."""
    assert geometry.in_time is not None
    has_poles = any(POLE in finder.kinds for finder in geometry.in_time.finders)
    if not (has_poles or geometry.has_cases or (kinds == LIMIT).any()):
        return case
    kinks, last = case.kinks.copy(), len(kinds) - 1
    eventful = _eventful_breakpoints(geometry, case, kinds) if case.inputs else np.flatnonzero(kinds >= KINK)
    for k in np.union1d(eventful, [last]):
        time = case.breakpoints[k]
        times, branch = _just_before(case, k), case.branch_at(time)
        before = geometry.levels(case, times, branch)
        if _is_closing(before):
            kinks[k] = 0
            return replace(case, breakpoints=case.breakpoints[: k + 1], kinks=kinks[: k + 1])
        if kinds[k] == POLE or (k == last and has_poles):
            for key, values in geometry.samples(case, times, branch, True).items():
                if (
                    values.shape[1] == 2
                    and (np.abs(values[:, 1]) > _POLE_GROWTH * np.abs(values[:, 0]) + 1e-100).any()
                ):
                    when = f"t = {geometry.t0 + time:.10g}"
                    raise ModelError(f"{key}: it is infinite at {when}. End the horizon before that.")
        after = case.branch_after(k)
        if k < last and not all(
            np.isfinite(values).all()
            for values in geometry.samples(case, np.array([after]), after, True).values()
        ):
            geometry.check_formulas(case)
        if geometry.has_cases and kinds[k] >= KINK and jumping_sides(geometry, case, k).any():
            kinks[k] = JUMP
    return replace(case, kinks=kinks)


def _just_before(case: Case, k: Any) -> Array:
    """Two times before each breakpoint k. With inputs, whose knots are close, they stay in its stretch."""
    times = case.breakpoints[k]
    if not case.inputs:
        return np.multiply.outer(_JUST_BEFORE, times)
    widths = times - np.where(k > 0, case.breakpoints[k - 1], 0.0)
    return times - np.multiply.outer(1 - _JUST_BEFORE, np.minimum(times, 0.5e5 * widths))


def _eventful_breakpoints(geometry: Geometry, case: Case, kinds: Array) -> Indices:
    """Inputs bring many breakpoints. Only the formulas' own, possible jumps and closings need a look."""
    assert geometry.in_time is not None
    knots, smoothness = geometry.in_time.knots(case.arguments, 0.0, case.breakpoints[-1])
    is_eventful, first = is_at_one_of(knots[smoothness < 0], case.breakpoints), 0
    for edges, branch in geometry.spans(case):
        indices = np.arange(first, first := first + len(edges) - 1)
        is_eventful[indices[-1]] |= kinds[indices[-1]] >= KINK
        is_eventful[indices] |= _is_closing(geometry.levels(case, _just_before(case, indices), branch))
    return np.flatnonzero(is_eventful)


def _is_closing(levels: Array) -> Any:
    """`levels` are [side, the two times before a breakpoint, ...]."""
    far, near = levels[-1] - levels[0]
    return (len(levels) == 2) & (near <= _CLOSING_SHARE * np.maximum(far, 0.0)) & (far < np.inf)


def jumping_sides(geometry: Geometry, case: Case, k: int) -> Array:
    """Which boundaries change by more than rounding at breakpoint k."""
    time = case.breakpoints[k]
    before, left = geometry.levels(case, np.array([_just_before(case, k)[1], time]), case.branch_at(time)).T
    right = geometry.levels(case, np.array([time]), case.branch_after(k))[:, 0]
    scale = np.abs(left - geometry.start(*case.arguments)[0]) + 1e-3 * np.abs(left)
    rounding = np.nan_to_num(_LEVEL_ROUNDING * scale + _LEVEL_TREND * np.abs(before - left), posinf=0.0)
    return np.abs(left - right) > rounding


# ----------------------------------------------------------------------------------------------------
# The structure that the derivation can prove of a model, as generated functions.
#
# Both kinds rest on writing the process, in the solver's coordinate, as m(t) + P(t) W(V(t)), with W a standard
# Brownian motion on the clock V. Times count from t0, and each function ends with the model's arguments.

_LARGEST_LOG_TIME = 345.0  # the square of such a time is still a float


def clock_time(log_time: Any) -> Any:
    """With a leak the clock grows exponentially. Long before it overflows, its size no longer matters."""
    return np.exp(np.minimum(log_time, _LARGEST_LOG_TIME))


class Tilt(NamedTuple):
    """Parameters that only add a constant drift to W. Girsanov's theorem gives their effect."""

    parameters: tuple[int, ...]
    terms: Callable[..., tuple]  # (t) -> the drift that they add, and each boundary's height for W
    clock: Callable[..., tuple]  # (t) -> log V, log P, P**2 dV/dt

    def drift(self, arguments: Sequence[Any]) -> Any:
        return self.terms(np.float64(0.0), *arguments)[0]

    def path(self, elapsed: Any, sides: Any, arguments: Sequence[Any]) -> tuple[Any, Any]:
        """Where W is, and V, for exits at those times through the sides with those indices."""
        heights = self.terms(elapsed, *arguments)[1:]
        height = heights[0] if len(heights) == 1 else np.where(sides, heights[1], heights[0])
        return height, clock_time(self.clock(elapsed, *arguments)[0])


class ClosedForm(NamedTuple):
    """Each boundary is a straight line for W."""

    clock: Callable[..., tuple]  # (t) -> log V, log P, P**2 dV/dt
    lines: Callable[..., tuple]  # () -> a (distance, speed away) per side
    formula: Callable[..., Any]  # (log V, log dV/dt, the side's line, the other's) -> the log-density
    # (t) -> for each parameter and then t, the derivatives of the lines and of the clock. None where the
    # noise or the leak varies with time.
    line_derivatives: Callable[..., tuple] | None = None
    # Between two lines: (u, z, y) -> the log of the share of paths from z to y that stay in the unit strip.
    log_unabsorbed: Callable[[float, float, Array], Array] | None = None

    def log_density(self, elapsed: Any, side: int, arguments: Sequence, shift: Any = 0.0) -> Any:
        """`side` is an index. `shift` moves the start towards the last boundary, in Lamperti's Z."""
        log_time, log_growth, noise = self.clock(elapsed, *arguments)
        *others, (distance, away) = self.lines(*arguments)
        lines = [*((near + shift, speed) for near, speed in others), (distance - shift, away)]
        ordered = (number for line in lines[side:] + lines[:side] for number in line)
        return self.formula(log_time, np.log(noise) - 2 * log_growth, *ordered)


# ----------------------------------------------------------------------------------------------------
# Parts of a transition law that have no closed form: a linear SDE's moments, and the CDF of a density.

_NODES_AT_ONCE = 2_000_000  # bounds the memory
_FURTHEST = 25.0  # in u: over 1e10 deviations, beyond which the mass is neglected
_CDF_NODES, _CDF_FIRST_CELLS, _CDF_MOST_CELLS = 16, 32, 100_000  # the last bounds the cost
_CDF_TOLERANCE = 1e-11  # absolute, between two doublings: a margin above the rounding of a long sum


def mass_below(geometry: Geometry, density: Callable, x: Any, t: Any, y: Any, s: Any, *given: Any) -> Array:
    """P(X(t) <= x | X(s) = y), by composite Gauss quadrature in u, where x = mode + deviation * sinh(u).

    The cells double until two sums agree. The density omits any mass absorbed at an end of the state space,
    so the integral is taken from an infinite end if there is one.
    """
    parameters, inputs = geometry.split(given)
    arguments = np.broadcast_arrays(x, t, y, s, *parameters)
    flat = np.reshape(arguments, (len(arguments), -1))
    mass, pending, cells = np.zeros(flat.shape[1]), np.flatnonzero(flat[1] > flat[3]), _CDF_FIRST_CELLS
    while len(pending):
        if cells > _CDF_MOST_CELLS:
            raise AccuracyError("the transition density is too narrow or too rough to be integrated there.")
        before = mass[pending]
        for part in np.array_split(pending, 1 + _CDF_NODES * cells * len(pending) // _NODES_AT_ONCE):
            mass[part] = _summed_mass(geometry, density, cells, inputs, *flat[:, part, None])
        pending, cells = (
            pending[(np.abs(mass[pending] - before) > _CDF_TOLERANCE) | (cells == _CDF_FIRST_CELLS)],
            2 * cells,
        )
    return mass.reshape(arguments[0].shape)


def _summed_mass(
    geometry: Geometry, density: Callable, cells: int, inputs: tuple, *arguments: Array
) -> Array:
    x, t, y, s, *values = arguments
    bottom, top = geometry.state_space(*values, *inputs) if geometry.state_space else (-np.inf, np.inf)
    lag = t - s
    middle = (s + t) / 2 - geometry.t0
    variance = np.array(
        [
            geometry.process(m, y[k], m[0], *(v[k] for v in values), *inputs)[1] + 0 * m
            for k, m in enumerate(middle)
        ]
    )
    deviation = np.sqrt(variance * lag)
    keywords = dict(zip(geometry.parameters + geometry.inputs, [*values, *inputs]))
    # The mode is sought on a coarse grid, since the density may have drifted far from y.
    grid = np.clip(y + deviation * np.sinh(np.linspace(-12, 12, 8 * cells)), bottom, top)
    mode = np.take_along_axis(
        grid, np.nan_to_num(density(grid, t, y, s, **keywords), posinf=0).argmax(1)[:, None], 1
    )
    from_top = np.isfinite(bottom) | np.isinf(top)
    near, far = (
        np.clip(np.arcsinh((np.clip(end, bottom, top) - mode) / deviation), -_FURTHEST, _FURTHEST)
        for end in (x, np.where(from_top, top, bottom))
    )
    nodes, weights = gauss_rule(_CDF_NODES)
    u = near + (far - near) * ((np.arange(cells)[:, None] + nodes) / cells).ravel()
    heights = np.nan_to_num(density(mode + deviation * np.sinh(u), t, y, s, **keywords)) * np.cosh(u)
    mass = (heights @ np.tile(weights, cells))[:, None] * np.abs(far - near) * deviation / cells
    return np.where(from_top, 1 - mass, mass)[:, 0]


def _rates_at(rates: Callable[..., tuple], arguments: tuple, times: Array) -> tuple:
    return rates(times, *arguments)


def linear_flow(geometry: Geometry, rates: Callable[..., tuple], t: Any, s: Any, *arguments: Any) -> Array:
    """a, b and c, where from y at s the mean at t is y exp(a) + b and the variance is c.

    `rates` gives alpha, beta and noise in dZ = (alpha Z + beta) dt + sqrt(noise) dW.
    """
    parameters, inputs = geometry.split(arguments)
    t, s, *columns = np.broadcast_arrays(t, s, *parameters)
    flows, live = np.zeros((3, t.size)), np.flatnonzero(t > s)
    if all(np.ndim(value) == 0 for value in parameters):
        rows, which = np.array([parameters]), np.zeros(len(live), int)
    else:
        rows, which = np.unique(np.reshape(columns, (len(columns), -1)).T[live], axis=0, return_inverse=True)
    for k, row in enumerate([(*values, *inputs) for values in rows] if len(live) else ()):
        pairs = live[which.ravel() == k]
        ends, cuts = t.ravel()[pairs], [np.zeros(0), *(each.knots for each in inputs)]
        if geometry.in_time is not None and ends.max() > geometry.t0:
            cuts.append(geometry.in_time.formula_breakpoints(row, 0.0, ends.max() - geometry.t0)[0])
        edges = geometry.t0 + np.concatenate(cuts)
        flows[:, pairs] = flow_between(partial(_rates_at, rates, row), edges, s.ravel()[pairs], ends)
    return flows.reshape(3, *t.shape)


def elapsed_flow(geometry: Geometry, rates: Callable[..., tuple], t: Any, *arguments: Any) -> Array:
    """The same from the start, with t and the rates' time counted from it."""
    return linear_flow(replace(geometry, t0=0.0), rates, t, 0.0, *arguments)


# ----------------------------------------------------------------------------------------------------
# A checked input: a polynomial between each two knots.

_OVERSHOOT = 1e-10  # of the times' size: a sum of many steps may end this far short of where it was meant to
_VALUE_ROUNDING, _SLOPE_ROUNDING = 4e-15, 1e-13  # relative; a spline's slopes come from a linear system
T0_ROUNDING = 4e-16  # of t0: what subtracting it from a knot may lose
UNBROKEN = 1_000  # in `breaks`: higher than any derivative


def derivative_at(coefficients: Array, offset: Any, order: int) -> Any:
    """By Horner's rule, for polynomials with the coefficients of rising powers along the last axis."""
    total: Any = np.zeros_like(offset)
    for power in range(coefficients.shape[-1] - 1, order - 1, -1):
        total = total * offset + math.perm(power, order) * coefficients[..., power]
    return total


@dataclass(frozen=True, eq=False, repr=False)
class Input:
    """From knots[k] to knots[k + 1] it is the sum of coefficients[k, p] * (elapsed - knots[k])**p.

    Two are equal if their numbers are.
    """

    knots: Array  # increasing, and counted from t0; the last is inf for steps
    coefficients: Array  # [piece, power]
    t0: float

    def __post_init__(self) -> None:
        self.knots.flags.writeable = self.coefficients.flags.writeable = False

    def __reduce__(self) -> tuple:
        return Input, (self.knots, self.coefficients, self.t0)

    def __repr__(self) -> str:
        return f"<input of {len(self.coefficients)} pieces of degree {self.degree}>"

    @cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(np.append(self.t0, self.packed).tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Input) and self._digest == other._digest

    @property
    def degree(self) -> int:
        return self.coefficients.shape[1] - 1

    @cached_property
    def packed(self) -> Array:
        """For compiled loops: the shape of the coefficients, the knots, and the coefficients."""
        return np.concatenate((self.coefficients.shape, self.knots, self.coefficients.ravel()))

    def at(self, elapsed: Any, pieces: Any, order: int = 0) -> Any:
        return derivative_at(self.coefficients[pieces], elapsed - self.knots[pieces], order)

    def pieces_at(self, elapsed: Any) -> Any:
        """A knot belongs to the piece after it, and the outer pieces are extrapolated."""
        return self.knots[1:-1].searchsorted(elapsed, "right")

    @cached_property
    def breaks(self) -> Indices:
        """At each inner knot, the lowest derivative that jumps by more than rounding, or UNBROKEN."""
        before, after = self.coefficients[:-1], self.coefficients[1:]
        if not self.degree:
            return np.where(before[:, 0] != after[:, 0], 0, UNBROKEN)
        widths = np.diff(self.knots)
        sizes = derivative_at(np.abs(self.coefficients), widths, 0)
        size, width = np.maximum(sizes[:-1], sizes[1:]), np.maximum(widths[:-1], widths[1:])
        size += np.abs(self.knots[1:-1] * after[:, 1])  # a knot is rounded too
        breaks = np.full(len(before), UNBROKEN)
        for order in range(self.degree, -1, -1):
            jump = derivative_at(before, widths[:-1], order) / math.factorial(order) - after[:, order]
            rounding = _SLOPE_ROUNDING if order else _VALUE_ROUNDING
            breaks[np.abs(jump) * width**order > rounding * size] = order
        return breaks

    def require_range(self, name: str, first: float, last: float) -> None:
        """Raises unless there are data between these elapsed times."""
        begin, end = self.knots[0], self.knots[-1]
        slack = _OVERSHOOT * (last - first if last < math.inf else 0.0) + T0_ROUNDING * abs(self.t0)
        if begin > first + slack:
            raise ModelError(
                f"{name}: the input starts at t = {self.t0 + begin:.12g}, and is needed from "
                f"t = {self.t0 + first:.12g}. Give a value there."
            )
        if end < last - slack:
            cure = "Only steps hold for ever: pass steps, or a finite t_max."
            raise ModelError(
                f"{name}: the input ends at t = {self.t0 + end:.12g}, and is needed up to "
                f"t = {self.t0 + last:.12g}. {cure if last == math.inf else 'Extend it, or stop earlier.'}"
            )


# ----------------------------------------------------------------------------------------------------
# Reads an input from the forms in which users give it.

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


# ----------------------------------------------------------------------------------------------------
# The knots of a model's inputs, as breakpoints.

# After a jump in the k-th derivative of a coefficient, a density has a term in time**(k + 1/2). Up to this k,
# a panel in the square root of time is far cheaper than the many short ones that it would take otherwise.
_SMOOTHEST_KINK = 2


def _broken_knots(
    inputs: Sequence[Input], orders: Sequence[int], first: float, last: float
) -> tuple[Array, Indices]:
    """The knots after `first` and up to `last` at which an input changes its polynomial, and how smoothly.

    `orders` has the highest derivative of each that the solver reads. The smoothness is 0 where that one
    jumps, 1 where its slope does, and so on; it is negative where a lower one jumps, as a boundary's level.
    """
    places, smoothnesses = [], []
    for recording, order in zip(inputs, orders):
        inner = recording.knots[1:-1]
        # A knot that only rounding sets apart from the start is at the start.
        earliest = first + AT_THE_START * (last - first) + T0_ROUNDING * abs(recording.t0)
        is_kept = (
            (recording.breaks != UNBROKEN)
            & (inner > earliest)
            & (inner <= last + SAME_BREAKPOINT * abs(last))
        )
        places.append(inner[is_kept])
        smoothnesses.append(recording.breaks[is_kept] - order)
    knots, smoothness = np.concatenate(places), np.concatenate(smoothnesses)
    if len(places) > 1:
        rising = np.argsort(knots, kind="stable")
        knots, smoothness = knots[rising], smoothness[rising]
    if (is_same := knots[1:] - knots[:-1] <= SAME_BREAKPOINT * knots[1:]).any():
        heads = np.flatnonzero(np.append(True, ~is_same))
        knots, smoothness = np.maximum.reduceat(knots, heads), np.minimum.reduceat(smoothness, heads)
    return knots, smoothness


def _with_knots(
    found: tuple[Array, Array, Array], knots: Array, smoothness: Indices
) -> tuple[Array, Array, Array]:
    """Merges knots into the formulas' breakpoints. Where two coincide, the knot's place is kept."""
    places, kinds, widths = found
    last, knot_kinds = places[-1], np.where(smoothness <= _SMOOTHEST_KINK, KINK, STEEP)
    if len(places) == 1 and not (len(knots) and knots[-1] >= last * (1 - SAME_BREAKPOINT)):
        return np.append(knots, last), np.append(knot_kinds, kinds), np.zeros(len(knots) + 1)
    at, is_met = knots.searchsorted(places * (1 - SAME_BREAKPOINT)), is_at_one_of(knots, places)
    np.maximum.at(knot_kinds, at[is_met], kinds[is_met])
    places, kinds, widths = (
        np.insert(of_knots, at[~is_met], of_formulas[~is_met])
        for of_knots, of_formulas in zip((knots, knot_kinds, np.zeros(len(knots))), found)
    )
    places[-1] = last
    return places, kinds, widths


@dataclass(frozen=True, eq=False)
class SearchWithKnots(BreakpointSearch):
    """For a model with inputs, which are the last of its arguments."""

    orders: tuple[int, ...]  # for each input, the highest derivative that the solver reads

    def breakpoints(self, arguments: tuple, first: float, last: float) -> tuple[Array, Array, Array]:
        return _with_knots(
            self.formula_breakpoints(arguments, first, last), *self.knots(arguments, first, last)
        )

    def knots(self, arguments: tuple, first: float, last: float) -> tuple[Array, Indices]:
        return _broken_knots(arguments[-len(self.orders) :], self.orders, first, last)

    def scope(self, arguments: tuple, first: float, last: float) -> Scope:
        """An input within a searched formula may cross a threshold in each piece, so more are allowed."""
        within = [arguments[k] for k in self.parameters if k >= len(arguments) - len(self.orders)]
        knots = self.knots(arguments, first, last)[0] if within else np.zeros(0)
        most = MAX_BREAKPOINTS + sum(recording.coefficients.size for recording in within)
        return Scope(arguments, first, last, knots, most)


# ----------------------------------------------------------------------------------------------------
# How generated formulas evaluate an input: on arrays of times, and in interval arithmetic.

AT_A_KNOT = 1e-12  # of the time: wider than the rounding of a panel's end, and than SAME_BREAKPOINT


def sampled(u: Input, t: Any, branch: Any, order: int) -> Any:
    """That derivative of the input at the elapsed time t. At a knot, the one on the side of `branch`."""
    if isinstance(t, Interval):
        return _sampled_range(u, t, branch, order)
    near = AT_A_KNOT * np.abs(t)
    return u.at(
        t, u.pieces_at(t if branch is t else np.minimum(np.maximum(branch, t - near), t + near)), order
    )


@lru_cache(maxsize=4)
def _turning_points(u: Input, order: int) -> tuple[Array, Array, Array]:
    """The times between which that derivative is monotone, with its lower and its higher value at each."""
    times, pieces = u.knots[1:-1], np.arange(len(u.knots) - 2)
    before, after = u.at(times, pieces, order), u.at(times, pieces + 1, order)
    if u.degree > order + 1:
        from scipy.interpolate import PPoly  # slow to import

        turns = PPoly(u.coefficients.T[::-1], u.knots).derivative(order + 1).roots(False, False)
        turns = turns[np.isfinite(turns)]
        heights, rising = sampled(u, turns, turns, order), np.argsort(np.append(times, turns))
        times, before, after = (
            np.append(*pair)[rising] for pair in ((times, turns), (before, heights), (after, heights))
        )
    return times, np.minimum(before, after), np.maximum(before, after)


def _sampled_range(u: Input, t: Interval, branch: Any, order: int) -> Interval:
    """Exact bounds, from the values at the ends of each range and at the turning points within it."""
    first, last = np.broadcast_arrays(*map(np.atleast_1d, t.ends))
    if not isinstance(branch, Interval):
        inwards = np.minimum(AT_A_KNOT * np.abs(last), (last - first) / 2)
        first, last = first + inwards * (branch > first), last - inwards * (branch < last)
    ends = sampled(u, first, first, order), sampled(u, last, last, order)
    low, high = np.minimum(*ends), np.maximum(*ends)
    times, lows, highs = _turning_points(u, order)
    first_turn, end_turn = times.searchsorted(first, "right"), times.searchsorted(last, "right")
    if (has_turns := end_turn > first_turn).any():
        cuts = np.column_stack((first_turn[has_turns], end_turn[has_turns])).ravel()
        for bound, extreme, values in ((low, np.minimum, lows), (high, np.maximum, highs)):
            bound[has_turns] = extreme(bound[has_turns], extreme.reduceat(np.append(values, 0.0), cuts)[::2])
    return Interval(low, high)


# ----------------------------------------------------------------------------------------------------
# What a method finds. The joint law, likelihoods and `check` build on this; users see a `Solution`.

LOG_TOLERANCE = 1e-4  # what is promised of a log-density, whatever tol is
_CEASED_SHARE = 0.1  # of tol, which leaves room for a tail that goes on falling as it has


class Atom(NamedTuple):
    """What a boundary takes when it jumps inwards."""

    elapsed: float
    side: str
    probability: float


class Survivors(NamedTuple):
    """Where the paths that have not left are, at one time and in the user's coordinate."""

    edges: Array  # increasing; the density is smooth between two of them, and nothing outside them
    density: Callable[[Array], Array]  # for flat arrays within the edges, and over exp(log_scale)
    log_scale: float = 0.0

    @property
    def span(self) -> tuple[float, float]:
        return (self.edges[0], self.edges[-1]) if len(self.edges) > 1 else (0.0, 0.0)


NO_SURVIVORS = Survivors(np.zeros(0), np.zeros_like)


class SurvivorsLike(Protocol):
    """The same, from a method that finds the edges only if they are asked for."""

    @property
    def edges(self) -> Array: ...
    @property
    def span(self) -> tuple[float, float]: ...
    @property
    def density(self) -> Callable[[Array], Array]: ...
    @property
    def log_scale(self) -> float: ...


@dataclass(eq=False)
class ExitLaw:
    """Times count from t0. The callables can be pickled, and are None where a method has no such thing."""

    densities: Mapping[str, Pieces]  # by side, on one mesh
    t0: float
    t_max: float
    error: float  # on the scale of tol
    tails: Callable[[Array, str], Array] | None = None  # log-densities where the pieces hold too few digits
    peak: float | None = None
    atoms: tuple[Atom, ...] = ()  # in order of time
    survivors: Callable[[float], SurvivorsLike] | None = None  # just after any jump at that time
    moments: Callable[[str | None], tuple[float, float]] | None = None  # where the pieces do not decide them
    mass_left_out: float = 0.0  # with no horizon, a bound on the exits after the last piece

    @property
    def sides(self) -> tuple[str, ...]:
        return tuple(self.densities)

    @property
    def edges(self) -> Array:
        return next(iter(self.densities.values())).edges

    def chosen(self, side: str | None) -> list[str]:
        return chosen_sides(self.sides, side)

    def density(self, elapsed: Array, side: str) -> Array:
        return self.densities[side](elapsed)

    def cdf(self, elapsed: Array, side: str) -> Array:
        total = self.densities[side].rising_integral(elapsed)
        for atom in self.atoms:
            if atom.side == side:
                # As the user writes the time, so that the CDF at a jump includes it whatever t0 is.
                total = total + atom.probability * (self.t0 + elapsed >= self.t0 + atom.elapsed)
        return total

    def mass(self, side: str) -> float:
        jumps = sum(atom.probability for atom in self.atoms if atom.side == side)
        return max(self.densities[side].total, 0.0) + jumps

    @property
    def total_mass(self) -> float:
        return sum(map(self.mass, self.sides))

    def highest_density(self) -> float:
        if self.peak is None:
            series, v = [pieces.coefficients for pieces in self.densities.values()], gauss_rule(8)[0]
            self.peak = max(float((part @ legendre_values(v, part.shape[1]).T).max()) for part in series)
        return self.peak

    def noise_floor(self) -> float:
        """Below this, the error of a density is too much of it for a logarithm."""
        if math.isnan(self.error):
            return 0.0  # generic.euler promises no accuracy
        return max(self.error, 1e-15) * self.highest_density() / max(LOG_TOLERANCE, 10 * self.error)

    def log_density(self, elapsed: Array, side: str) -> Array:
        """For a flat array."""
        density = self.density(elapsed, side)
        is_reliable = density > self.noise_floor()
        logs = np.log(density, out=np.full(density.shape, -np.inf), where=is_reliable)
        if (in_tail := ~is_reliable & (elapsed > 0)).any():
            logs[in_tail] = self.tail_log_density(elapsed[in_tail], side)
        return logs

    def tail_log_density(self, elapsed: Array, side: str) -> Array:
        if self.tails is None:
            raise AccuracyError(
                f"the {side} density at t = {self.t0 + elapsed[0]:g} is too far below the peak for a solver "
                "of the Kolmogorov equation to give its logarithm. Lower tol, use pdf, or add a lapse."
            )
        return self.tails(elapsed, side)

    def survivors_at(self, elapsed: float) -> SurvivorsLike:
        if self.survivors is None:
            raise ModelError("a generic solver does not keep the survivors. Use solve.")
        with np.errstate(all="ignore"):
            return self.survivors(elapsed)

    def has_ceased(self, since: float, tol: float) -> bool:
        """Whether paths have left, and next to none of them after that elapsed time."""
        late = self.total_mass - sum(float(self.cdf(np.array(since), side)) for side in self.sides)
        return self.total_mass > 0 and abs(late) < _CEASED_SHARE * tol * self.total_mass

    def plot_times(self, count: int = 600) -> Array:
        """Elapsed times that follow the pieces, so that no narrow peak is missed."""
        edges = self.edges
        steps = np.linspace(0, len(edges) - 1, max(count, 12 * len(edges)))
        return np.interp(steps, range(len(edges)), edges)


# ----------------------------------------------------------------------------------------------------
# Integrals of a user's function, which may jump, against a density.

UserFunction = Callable[[Any], ArrayLike]
# (piece, v on [0, 1]) -> the position there, and the mass per unit of v
Measure = Callable[[Indices, Array], tuple[Array, Array]]
_CELL_NODES = 24
# No first cell holds more than about one part in this many of the mass. Its nodes are at most a
# fifteenth of it apart, so a feature of f that holds 1e-4 of the mass cannot fall between them.
_FIRST_CELLS = 1024
_EXPECTATION_ACCURACY = 1e-13  # of the integral of |f| against the density, for each cell
_NO_CONVERGENCE = "the expectation did not converge: f oscillates too fast or is singular."
_MOST_CELLS, _SINGULAR_CELL = 100_000, 1e-200


@cache
def _probed_rule() -> tuple[Array, Array, Array]:
    """Gauss nodes and three probes, the weights, and the map from the nodes' values to the probes'."""
    nodes, weights = gauss_rule(_CELL_NODES)
    probes = np.array([1e-13, 0.5, 1 - 1e-13])
    to_probes = np.linalg.solve(legendre_values(nodes, _CELL_NODES).T, legendre_values(probes, _CELL_NODES).T)
    return np.concatenate((nodes, probes)), weights, to_probes


def call_on_array(f: UserFunction, positions: Array) -> Array:
    try:
        values = np.asarray(f(positions.ravel()), dtype=float)
        values = np.broadcast_to(values, positions.size).reshape(positions.shape)
    except (TypeError, ValueError):
        # A function written for one number, with math.exp or an `if`.
        values = np.vectorize(f, otypes=[float])(positions)
    if not np.isfinite(values).all():
        raise ModelError("f is NaN or infinite where there is probability. Give a finite function.")
    return values


def _adaptive_integral(f: UserFunction, measure: Measure, count: int, cuts: Array) -> float:
    """Bisects where the integrand differs from its polynomial, at the ends too: a jump cannot hide there.

    `cuts` are known jumps, each as the number of its piece plus v. A cell's owner is its piece.
    """
    v, weights, to_probes = _probed_rule()
    heights = np.abs(measure(np.arange(count)[:, None], v + np.zeros((count, 1)))[1]).max(axis=1)
    parts = np.ceil(_FIRST_CELLS * heights / (heights.sum() + 1e-300) * 2).astype(int) + 1
    even = np.concatenate([k + np.arange(number) / number for k, number in enumerate(parts)])
    starts = np.union1d(even, cuts[(cuts > 0) & (cuts < count)])
    piece = starts.astype(int)

    def integrate(cells: Cells) -> tuple[Array, Array, Array]:
        positions, masses = measure(cells.owner[:, None], cells.places(v))
        factors = call_on_array(f, positions) * cells.width[:, None]
        at_nodes, at_probes = np.hsplit(factors * masses, [_CELL_NODES])
        # A polynomial's values have the rounding of its largest one, however small they are themselves.
        rounding = 1e-14 * heights[cells.owner] * np.abs(factors).max(axis=1)
        errors = np.abs(at_nodes @ to_probes - at_probes).max(axis=1) - rounding
        return at_nodes @ weights, np.abs(at_nodes) @ weights, errors

    cells, (sums, _, _) = bisected(
        Cells(starts - piece, np.append(starts[1:], count) - piece, piece),
        integrate,
        lambda _, __, sizes, errors: errors > _EXPECTATION_ACCURACY * sizes.sum(),
        Limits(_MOST_CELLS + 2 * count, _NO_CONVERGENCE, finest=4e-16, least=_SINGULAR_CELL),
    )
    if cells.width.min() <= _SINGULAR_CELL:
        raise AccuracyError(_NO_CONVERGENCE)
    return float(sums.sum())


def time_expectation(density: Pieces, f: UserFunction, t0: float, points: Array) -> float:
    def measure(piece: Indices, v: Array) -> tuple[Array, Array]:
        elapsed, masses = density.measure(piece, v)
        return t0 + elapsed, masses

    return _adaptive_integral(f, measure, len(density.powers), np.add(*density.locate(points - t0)))


def space_expectation(survivors: SurvivorsLike, f: UserFunction, points: Array) -> float:
    """Over exp(log_scale)."""
    edges, widths = survivors.edges, np.diff(survivors.edges)

    def measure(piece: Indices, v: Array) -> tuple[Array, Array]:
        positions = edges[piece] + widths[piece] * v
        return positions, survivors.density(positions.ravel()).reshape(v.shape) * widths[piece]

    return _adaptive_integral(f, measure, len(widths), np.interp(points, edges, range(len(edges))))


# ----------------------------------------------------------------------------------------------------
# The mean and the deviation of the exit time, given an exit.

# The pieces' error is on the scale of the commoner side. Below this share, a side takes its log-density.
_RARE_SHARE = 1e-4


def exit_moments(law: ExitLaw, side: str | None) -> tuple[float, float]:
    """The mean of the elapsed time, and its standard deviation."""
    if law.moments is not None:
        return law.moments(side)
    sides, (v, weights) = law.chosen(side), gauss_rule(24)
    if not sides:
        raise ModelError(f"the model has no {side} boundary, so no exit there has a mean.")
    is_rare = sum(map(law.mass, sides)) < _RARE_SHARE * law.total_mass
    atoms = [atom for atom in law.atoms if atom.side in sides]
    times, masses = (
        [np.array([atom.elapsed for atom in atoms])],
        [np.array([atom.probability for atom in atoms])],
    )
    for name in sides:
        pieces = law.densities[name]
        piece = np.arange(len(pieces.powers))[:, None]
        elapsed, mass = pieces.measure(piece, v + np.zeros_like(piece))
        if is_rare:
            logs = law.tail_log_density(elapsed.ravel(), name).reshape(elapsed.shape)
            mass = np.exp(logs - (0.0 if atoms else logs.max())) * pieces.stretch(piece, v)
        times.append(elapsed.ravel())
        masses.append((mass * weights).ravel())
    time, mass = np.concatenate(times), np.concatenate(masses)
    if not mass.sum() > 0:
        raise ModelError(f"no path has left{f' through {side}' if side else ''} by t_max. Use a later one.")
    mean = float(mass @ time / mass.sum())
    return mean, math.sqrt(max(float(mass @ (time - mean) ** 2 / mass.sum()), 0.0))


class ScaleMoments(NamedTuple):
    """Of the exits through one side, with no horizon: their probability, and the moments of their time."""

    probability: float
    mean: float | None  # None, like the next, where this way cannot tell
    second: float | None


# ----------------------------------------------------------------------------------------------------
# The inverse of a law's CDF.

_LEVELS_AT_ONCE = 200_000  # bounds the working memory
_BRACKETS_PER_PIECE = 32  # within one of these, Newton's method takes a few steps
_MOST_NEWTON_STEPS, _QUANTILE_ACCURACY = 80, 1e-13  # enough steps for bisection alone; relative


def inverse_cdf(law: ExitLaw, levels: Array, sides: list[str]) -> Array:
    """The first elapsed time at which the sides' CDF reaches each level."""
    elapsed = np.zeros_like(levels)
    for first in range(0, len(levels) if sides else 0, _LEVELS_AT_ONCE):
        part = slice(first, first + _LEVELS_AT_ONCE)
        elapsed[part] = _bracketed_newton(law, levels[part], sides)
    return elapsed


def _bracketed_newton(law: ExitLaw, levels: Array, sides: list[str]) -> Array:
    def cdf(times: Array) -> Array:
        return sum((law.cdf(times, side) for side in sides), np.zeros_like(times))

    edges = law.edges
    grid = np.append(np.linspace(edges[:-1], edges[1:], _BRACKETS_PER_PIECE, endpoint=False).T, edges[-1])
    after = np.searchsorted(cdf(grid)[1:-1], levels) + 1
    low, high = grid[after - 1], grid[after]
    elapsed, is_open = np.where(levels > 0, (low + high) / 2, 0.0), levels > 0
    for time in {atom.elapsed for atom in law.atoms}:
        top = cdf(np.array(time))
        jump = sum(atom.probability for atom in law.atoms if atom.elapsed == time and atom.side in sides)
        on_jump = is_open & (levels > top - jump) & (levels <= top)
        elapsed[on_jump], is_open = time, is_open & ~on_jump
    open_ = np.flatnonzero(is_open)
    for _ in range(_MOST_NEWTON_STEPS):
        now = elapsed[open_]
        excess = cdf(now) - levels[open_]
        low[open_] = np.where(excess < 0, now, low[open_])
        high[open_] = np.where(excess < 0, high[open_], now)
        newton = now - excess / np.maximum(sum(law.density(now, side) for side in sides), 1e-300)
        inside = (newton >= low[open_]) & (newton <= high[open_])
        elapsed[open_] = np.where(inside, newton, (low[open_] + high[open_]) / 2)
        open_ = open_[np.abs(elapsed[open_] - now) > _QUANTILE_ACCURACY * now]
        if not open_.size:
            break
    return elapsed


# ----------------------------------------------------------------------------------------------------
# Draws a law.

SIDE_STYLES = {"upper": {"color": "C0"}, "lower": {"color": "C1", "linestyle": "--"}}
_MOST_LABELS = 8
_LABEL_HEIGHTS = {"upper": 0.55, "lower": 0.25}  # of the axis; both sides may jump at once


def new_axis(projection: str | None = None) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError('A plot needs matplotlib. Install it with: pip install "symgen[plot]"') from None
    return pyplot.figure(layout="constrained").add_subplot(projection=projection)


def shown_duration(law: ExitLaw) -> float:
    """With no horizon: until nearly all exits have happened, or well past most if the tail is long."""
    mass = law.total_mass
    if law.t_max < math.inf:
        return law.t_max - law.t0
    median, late = inverse_cdf(law, mass * np.array([0.5, 0.999]), list(law.sides))
    return float(1.05 * min(late, 10 * median))


def _mark_atoms(law: ExitLaw, ax: Any) -> None:
    """A label stands upright before its line, since the density's spike comes after it."""
    for atom in law.atoms:
        colour, time = SIDE_STYLES[atom.side]["color"], law.t0 + atom.elapsed
        ax.axvline(time, color=colour, linestyle=":", linewidth=1)
        if len(law.atoms) <= _MOST_LABELS:
            ax.annotate(
                f"atom {atom.probability:.3g}",
                (time, _LABEL_HEIGHTS[atom.side]),
                (-4, 0),
                xycoords=ax.get_xaxis_transform(),
                textcoords="offset points",
                color=colour,
                rotation=90,
                horizontalalignment="right",
                bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},
            )


def plot_densities(law: ExitLaw, ax: Any) -> Any:
    ax, duration = new_axis() if ax is None else ax, shown_duration(law)
    elapsed = np.union1d(law.plot_times(), np.linspace(0, duration, 300))
    elapsed, highest = elapsed[elapsed <= duration], 0.0
    # A density is infinite just after an atom, which must not set the scale.
    is_clear = np.all(
        [np.abs(elapsed - atom.elapsed - duration / 200) > duration / 200 for atom in law.atoms], axis=0
    )
    for side in law.sides[::-1]:
        label, density = (
            f"{side}, probability {min(law.mass(side), 1.0):.4g}",
            np.maximum(law.density(elapsed, side), 0.0),
        )
        ax.plot(law.t0 + elapsed, density, **SIDE_STYLES[side], label=label)
        highest = max(highest, float(np.max(density * is_clear)))
    _mark_atoms(law, ax)
    ax.set(xlabel="time $t$", ylabel="density of the first exit", xlim=(law.t0, law.t0 + duration))
    ax.set_ylim(0, 1.1 * highest if law.atoms and highest else None)
    ax.legend()
    return ax


# ----------------------------------------------------------------------------------------------------
# What a solve returns.

_MAX_SAMPLES = 100_000_000


class Solution:
    """The law of the first exit time and its side, from `t0` to `t_max`.

    `side` is "lower", "upper" or None for both. `error` is the solver's estimate, on the scale of `tol`.
    A value that is within that error of an impossible one, such as a density of -1e-13, is returned as
    the nearest possible one; nothing is ever rescaled.
    """

    def __init__(self, law: ExitLaw) -> None:
        self._law = law
        self.sides, self.t0, self.t_max = law.sides, law.t0, law.t_max
        self.error = max(law.error, law.mass_left_out)

    @property
    def atoms(self) -> list[tuple[float, str, float]]:
        """(time, side, probability) for each inward jump of a boundary. Only `pdf` leaves them out."""
        return [(float(self.t0 + elapsed), side, float(mass)) for elapsed, side, mass in self._law.atoms]

    def pdf(self, t: ArrayLike, side: str | None = None) -> Any:
        """The density of leaving first through `side` at `t`."""
        elapsed = elapsed_time(t, self.t0, self.t_max)
        parts = (np.maximum(self._law.density(elapsed, name), 0.0) for name in self._law.chosen(side))
        return like_input(sum(parts, np.zeros_like(elapsed)))

    def cdf(self, t: ArrayLike, side: str | None = None) -> Any:
        """The probability of having left through `side` by `t`."""
        elapsed = elapsed_time(t, self.t0, self.t_max)
        parts = (self._law.cdf(elapsed, name) for name in self._law.chosen(side))
        return like_input(np.minimum(sum(parts, np.zeros_like(elapsed)), 1.0))

    def survival(self, t: ArrayLike) -> Any:
        """The probability of not having left by `t`."""
        return 1.0 - self.cdf(t)

    def probability(self, side: str | None = None) -> float:
        """The probability of having left through `side` by `t_max`."""
        return min(sum(map(self._law.mass, self._law.chosen(side)), 0.0), 1.0)

    def expect(self, f: UserFunction, side: str | None = None, *, points: ArrayLike = ()) -> float:
        """The expectation of f(exit time) over the exits through `side` by `t_max`.

        `f` may have jumps and kinks. A feature of it that holds under 1e-4 of the mass can go unseen,
        unless `points` names the times at which it starts and ends.
        """
        law, sides, cuts = self._law, self._law.chosen(side), as_numbers(points, "points").ravel()
        total = sum((time_expectation(law.densities[name], f, self.t0, cuts) for name in sides), 0.0)
        for time, name, mass in self.atoms:
            total += mass * float(call_on_array(f, np.array([time]))[0]) if name in sides else 0.0
        return total

    def mean(self, side: str | None = None) -> float:
        """The mean exit time, given an exit through `side` by `t_max`; inf if it diverges."""
        return self.t0 + exit_moments(self._law, side)[0]

    def std(self, side: str | None = None) -> float:
        """The standard deviation of that time; inf if it diverges."""
        return exit_moments(self._law, side)[1]

    def logpdf(self, t: ArrayLike, side: str | None = None) -> Any:
        """The log-density, accurate in relative terms: in the tails it solves again as it needs."""
        elapsed = elapsed_time(t, self.t0, self.t_max)
        flat = elapsed.ravel()
        total = np.full(flat.shape, -np.inf)
        for name in self._law.chosen(side):
            total = np.logaddexp(total, self._law.log_density(flat, name))
        return like_input(total.reshape(elapsed.shape))

    def _survivors(self, t: float | None) -> SurvivorsLike:
        if t is None and self.t_max == math.inf:
            raise ModelError("t_max is inf, so the survivors need a time. Give t.")
        time = finite_number("t", self.t_max if t is None else t)
        if time <= self.t0:
            raise ModelError(f"t = {time:g} is not after t0 = {self.t0:g}, so the paths have not spread yet.")
        return self._law.survivors_at(float(elapsed_time(time, self.t0, self.t_max)))

    def survivor_pdf(self, x: ArrayLike, t: ArrayLike | None = None) -> Any:
        """The density at `x` of the paths that are still inside at `t`, by default `t_max`; 0 outside."""
        if np.ndim(t) == 0:  # type: ignore[arg-type]
            return like_input(_survivor_density(self._survivors(t), as_numbers(x, "x")))  # type: ignore[arg-type]
        places, times = np.broadcast_arrays(as_numbers(x, "x"), as_numbers(t, "t"))  # type: ignore[arg-type]
        values = np.empty(places.shape)
        for time in np.unique(times):
            values[times == time] = _survivor_density(self._survivors(time), places[times == time])
        return values

    def expect_survivors(self, f: UserFunction, t: float | None = None, *, points: ArrayLike = ()) -> float:
        """The integral of f(x) * survivor_pdf(x, t). `f` and `points` are as in `expect`."""
        survivors, cuts = self._survivors(t), as_numbers(points, "points").ravel()
        if len(survivors.edges) < 2:
            return 0.0
        return math.exp(survivors.log_scale) * space_expectation(survivors, f, cuts)

    def quantile(self, level: ArrayLike, side: str | None = None) -> Any:
        """The first time at which cdf(t, side) reaches `level`."""
        levels = as_numbers(level, "level")
        if ((levels < 0) | (levels > 1)).any():
            raise ModelError("a level must lie between 0 and 1.")
        if (levels > self.probability(side)).any():
            raise ModelError(
                f"the level {levels.max():g} is beyond the mass {self.probability(side):.10g} that has left "
                f"{f'through {side} ' if side else ''}by t_max = {self.t_max:g}. "
                "Use a later t_max, or multiply the level by probability(side)."
            )
        elapsed = inverse_cdf(self._law, levels.ravel(), self._law.chosen(side))
        return like_input(self.t0 + elapsed.reshape(levels.shape))

    def sample(self, n: int, rng: np.random.Generator | int | None = None) -> tuple[Array, Any]:
        """`n` exit times and their sides. A path that survives `t_max` has time inf and side "none"."""
        if not isinstance(n, int | np.integer) or not 0 <= n <= _MAX_SAMPLES:
            raise ModelError(f"n is {n!r}. Give a whole number from 0 to {_MAX_SAMPLES:,}.")
        levels = np.random.default_rng(rng).random(n)
        times, sides = np.full(n, np.inf), np.full(n, "none", dtype="<U5")
        for side in self.sides:
            mass = self.probability(side)
            chosen = (levels >= 0) & (levels < mass)
            times[chosen], sides[chosen] = self.t0 + inverse_cdf(self._law, levels[chosen], [side]), side
            levels -= mass
        return times, sides

    def plot(self, ax: Any = None) -> Any:
        """Draws the densities on a Matplotlib axis, a new one by default, and returns it."""
        return plot_densities(self._law, ax)

    def __repr__(self) -> str:
        masses = "".join(f", P({side}) = {self.probability(side):.8g}" for side in self.sides)
        return f"<Solution from t = {self.t0:.15g} to {self.t_max:.15g}{masses}, error {self.error:.1e}>"


def _survivor_density(survivors: SurvivorsLike, places: Array) -> Array:
    values, (low, high) = np.zeros(places.shape), survivors.span
    if (inside := (places > low) & (places < high)).any():
        with np.errstate(all="ignore"):
            values[inside] = np.maximum(survivors.density(places[inside]), 0.0) * math.exp(
                survivors.log_scale
            )
    return values


def law_of(solution: Solution) -> ExitLaw:
    """For the code that builds on a solution."""
    return solution._law


# ----------------------------------------------------------------------------------------------------
# A solution's derivatives in the parameters.

# A derivative is a weighted sum of laws: one for a sensitivity, four for a difference.
Terms = list[tuple[float, ExitLaw]]


class LawDerivatives(NamedTuple):
    """What a method finds of the derivatives, for the code that builds on them."""

    law: ExitLaw
    method: str
    terms: Mapping[str, Terms]  # by parameter


def signed_cdf(law: ExitLaw, elapsed: Array, side: str) -> Array:
    """The plain integral: a derivative, unlike a CDF, may fall."""
    jumps = (atom.probability * (elapsed >= atom.elapsed) for atom in law.atoms if atom.side == side)
    return sum(jumps, law.densities[side].integral(elapsed))


class Gradient:
    """`solution`, and its derivatives as dicts by parameter. `method` is "sensitivities" or "differences"."""

    def __init__(self, derivatives: LawDerivatives) -> None:
        self._slopes, self.solution, self.method = derivatives, Solution(derivatives.law), derivatives.method

    def _combined(self, evaluate: Callable[..., Array], t: ArrayLike, side: str | None) -> dict[str, Any]:
        law = self._slopes.law
        elapsed, sides = elapsed_time(t, law.t0, law.t_max), law.chosen(side)

        def slope(terms: Terms) -> Array:
            parts = (weight * evaluate(term, elapsed, name) for weight, term in terms for name in sides)
            return sum(parts, 0.0 * (elapsed > 0))

        return {name: like_input(slope(terms)) for name, terms in self._slopes.terms.items()}

    def pdf(self, t: ArrayLike, side: str | None = None) -> dict[str, Any]:
        return self._combined(lambda law, elapsed, name: law.density(elapsed, name), t, side)

    def cdf(self, t: ArrayLike, side: str | None = None) -> dict[str, Any]:
        return self._combined(signed_cdf, t, side)

    def probability(self, side: str | None = None) -> dict[str, float]:
        return self.cdf(self.solution.t_max, side)

    def __repr__(self) -> str:
        names = ", ".join(self._slopes.terms) or "no parameter"
        return f"<Gradient in {names} by {self.method}, of {self.solution!r}>"


# ----------------------------------------------------------------------------------------------------
# The law of the passage from one boundary to the other, which the joint law of both hitting times needs.


class Passage(Protocol):
    """The law of the time at which one boundary is reached, given the time at which the other was left."""

    def pdf(self, end: Array, start: Array) -> Array: ...

    def cdf(self, end: Array, start: Array) -> Array: ...

    def seams(self, end: Array) -> Array:
        """[end, k]: starting times between which the result is smooth."""


# ----------------------------------------------------------------------------------------------------
# The interface of every method.

Way = TypeVar("Way")
Answer = TypeVar("Answer")


@dataclass(eq=False)
class Method:
    """A way to the exit law. Whatever it is asked, it answers within the case's `tol` or it declines.

    It declines by returning None where it does not apply, and by raising AccuracyError where it has tried and
    failed. The next method in the module's list is then asked. A ModelError ends the search.
    """

    is_short_cut: ClassVar[bool] = False  # whether it rests on a structure that the derivation proved

    geometry: Geometry
    # The call that gives this object in another process, since generated functions cannot be pickled.
    recipe: tuple = field(default=(), kw_only=True)

    def __reduce__(self) -> Any:
        return self.recipe

    def solve(self, case: Case) -> ExitLaw | None:
        raise NotImplementedError

    def sensitivities(self, case: Case, wanted: Sequence[int]) -> LawDerivatives | None:
        """The law with its derivatives in the parameters that have those increasing indices."""
        return None

    def restricted(self, side: int, sign: int, from_other: bool) -> "Method | None":
        """For one boundary alone, approached from below (sign 1) or from above (sign -1).

        With `from_other`, paths start on the boundary that is left out.
        """
        return None

    def passages(self, case: Case, firsts: Mapping[int, Pieces], effort: int) -> dict[int, Passage] | None:
        """From each side, on which paths start at times with its density in `firsts`, to the other side.

        Each step up in `effort` asks for a finer result.
        """
        return None


def first_answer(ways: Sequence[Way], ask: Callable[[Way], Answer | None]) -> Answer | None:
    """From the first that does not decline. An AccuracyError of the last is raised, with its reason."""
    for way in ways:
        try:
            if (answer := ask(way)) is not None:
                return answer
        except AccuracyError:
            if way is ways[-1]:
                raise
    return None


# ----------------------------------------------------------------------------------------------------
# A model's methods in order. All that builds on an exit law asks for it here.


class RandomEffect(NamedTuple):
    """A value that is drawn once per path."""

    name: str
    is_normal: bool  # standard normal, or else uniform on (0, 1)
    adds_linear_drift: bool = False  # whether it only tilts, by a drift that is linear in it

    @property
    def median(self) -> float:
        return 0.0 if self.is_normal else 0.5

    @property
    def is_normal_drift(self) -> bool:
        """If so, Girsanov's factor has its average in closed form."""
        return self.is_normal and self.adds_linear_drift


@dataclass(eq=False)
class Engine:
    """Each question goes to the methods in order, and the first that does not decline answers it."""

    geometry: Geometry
    methods: tuple[Method, ...]
    # Slots, filled only for a model that can use them.
    closed_form: ClosedForm | None = None
    tilt: Tilt | None = None
    loops: Loops | None = None
    # Where nothing depends on time: each side's probability and moments with no horizon, or None.
    scale_moments: Callable[[Geometry, Case], Mapping[str, ScaleMoments] | None] | None = None
    effects: tuple[RandomEffect, ...] = ()
    # For `batch`: the routes to many trials' likelihoods, and the reader of an input for each trial.
    routes: tuple[Callable[..., Any], ...] = ()
    read_trial_inputs: Callable[[str, Any, float], Any] | None = None
    algebra: dict[str, Callable] = field(default_factory=dict)  # transition_pdf, kernel and their kin
    recipe: tuple = ()  # as for a Method

    def __post_init__(self) -> None:
        for index, method in enumerate(self.methods):
            method.recipe = (_method_of, (self, index))

    def __reduce__(self) -> Any:
        return self.recipe

    @property
    def conditional(self) -> "Engine":
        """The engine for given values of the random effects, which follow the other parameters there."""
        return self

    @property
    def takes_short_cut(self) -> bool:
        return any(method.is_short_cut for method in self.methods)

    def with_effects(self, arguments: Sequence[Any], given: Mapping[str, Any]) -> list[Any]:
        """The arguments of the `conditional` engine. An effect that is not given is at its median."""
        count, values = (
            len(self.geometry.parameters),
            (given.get(each.name, each.median) for each in self.effects),
        )
        every = (*arguments[:count], *values, *arguments[count:])
        return [np.float64(value) if isinstance(value, float | int) else value for value in every]

    def refuse_unknown(self, unknown: Mapping[str, object]) -> None:
        """Raises for any keyword argument that a module's function did not know."""
        for name in unknown:
            if any(name == effect.name for effect in self.effects):
                raise ModelError(
                    f"{name} is random, and takes no value here. To fix it, make it a parameter."
                )
            declared = declared_name(name, self.geometry.parameters + self.geometry.inputs)
            raise ModelError(f"{declared} is passed as {name}_.")

    def case(self, t_max: object, tol: object, values: Sequence[object]) -> Case:
        """`values` are those of the parameters, followed by the inputs."""
        return self.geometry.case(t_max, tol, values)

    def case_until(self, case: Case, elapsed: float, tol: float) -> Case:
        """The same values, with another horizon and another tolerance."""
        return self.case(self.geometry.t0 + elapsed, max(tol, LEAST_TOLERANCE), case.arguments)

    def case_moved(self, case: Case, index: int, change: float) -> Case:
        """With one parameter changed by that much."""
        values = case.values + change * (np.arange(len(case.values)) == index)
        return self.case(case.t_max, case.tol, [*values, *case.inputs])

    def solve(self, case: Case) -> ExitLaw:
        if (law := first_answer(self.methods, lambda method: method.solve(case))) is not None:
            return law
        self.geometry.check_start(case, self.geometry.signs)
        self.geometry.check_formulas(case)
        raise ModelError("the transition law is undefined for these parameter values. Check the formulas.")

    def sensitivities(self, case: Case, wanted: Sequence[int]) -> LawDerivatives | None:
        """None if no method has derivatives of its own."""
        return next(filter(None, (method.sensitivities(case, wanted) for method in self.methods)), None)

    def passages(self, case: Case, firsts: Mapping[int, Pieces], effort: int) -> dict[int, Passage] | None:
        return next(filter(None, (method.passages(case, firsts, effort) for method in self.methods)), None)

    def restricted(self, side: int, sign: int, from_other: bool = False) -> "Engine":
        """With the methods that can solve for one boundary alone; see `Method.restricted`."""
        methods = tuple(filter(None, (method.restricted(side, sign, from_other) for method in self.methods)))
        recipe = (Engine.restricted, (self, side, sign, from_other))
        return Engine(self.geometry.restricted(side, from_other), methods, recipe=recipe)

    def with_start(self, start: Callable[..., tuple]) -> "Engine":
        """With another function for the range of a random start."""
        methods = (replace(method, geometry=replace(method.geometry, start=start)) for method in self.methods)
        return replace(self, geometry=replace(self.geometry, start=start), methods=tuple(methods), recipe=())


def _method_of(engine: Engine, index: int) -> Method:
    return engine.methods[index]


# ----------------------------------------------------------------------------------------------------
# Brownian motion in the unit strip (0, 1), killed on its sides: every series that the closed forms sum.
#
# Any two straight lines map onto this strip (Anderson 1960). With w the width and V the clock, the strip's time
# is u = V/(w(0) w(V)). From z, the density of the survivors at y has two series,
#
#     sum_k phi_u(y - z + 2 k) - phi_u(y + z + 2 k)              images, over all whole k, for small u
#     2 sum_k sin(k pi z) sin(k pi y) exp(-k**2 pi**2 u/2)       sines, k >= 1, for large u
#
# with phi_u the normal density of variance u. Its slope at 0 gives the exit density, which is Wald's times
#
#     R = sum_k (1 + 2 k/z) exp(-2 k (k + z)/u)
#       = sqrt(2 pi u**3)/z exp(z**2/(2 u)) pi sum_k k sin(k pi z) exp(-k**2 pi**2 u/2).
#
# Each is summed where it converges faster, as by Navarro and Fuss (2009). Images are taken in pairs about the
# side that is nearer to the start, so that none cancel when it is close.

SERIES_SWITCH = 0.36  # on either side of this u, the terms that are left out are below 1e-16
_WORTH_COMPILING = 256  # values
# The same switch where errors need be small only beside the highest value, and speed counts most. Before this
# time four images leave out exp(-40); after it, sines lose no more than exp(10) roundings.
FEW_IMAGES = 0.05
SLOWEST_DECAY = 0.5 * np.pi * np.pi  # the rate of the first sine
EMPTY_STRIP_TIME = 10.0  # by this u, less than 1e-19 of the paths are left
_LAST_SINE = 42.0  # a sine that has decayed by this exponent more than the first is left out


def _image_pair(nearer: Any, product: Any, reference: Any, u: Any) -> tuple[Any, Any]:
    """Two images at c - d and c + d, where `nearer` is c - d and `product` is c d.

    Returns the nearer one's weight over that of an image at `reference`, and the other's over that, less 1.
    """
    return exp((reference - nearer) * (reference + nearer) / (2.0 * u)), expm1(-2.0 * product / u)


def _exit_pair(centre: Any, offset: Any, z: Any, u: Any) -> tuple[Any, Any]:
    # The image at 1 - y is z itself. Its rounding, over a tiny u, would overflow the weight.
    return _image_pair(where(centre == 1.0, z, centre - offset), centre * offset, z, u)


def unhindered_terms(u: Any, z: Any, y: Any) -> Any:
    """log R, for u > 0. `y` is 1 - z, which keeps its digits."""
    is_near = z <= y
    offset, first, sign = where(is_near, z, y), where(is_near, 2.0, 1.0), where(is_near, -1.0, 1.0)
    images = where(is_near, z, 0.0)
    for k in range(3):
        centre = first + 2.0 * k
        weight, change = _exit_pair(centre, offset, z, u)
        images = images - sign * weight * (centre * change + offset * (2.0 + change))
    sine, cosine = sin_cos_pi(offset)
    decay, c = exp(-SLOWEST_DECAY * u), -2.0 * sign * cosine
    cube, square = decay * decay * decay, c * c
    fifth = cube * decay * decay
    waves = 1.0 + cube * (
        2.0 * c + fifth * (3.0 * (square - 1.0) + fifth * decay * decay * 4.0 * c * (square - 2.0))
    )
    is_early = u < SERIES_SWITCH
    total = where(is_early, images, np.pi * sine * waves * u * np.sqrt(2.0 * np.pi * u))
    return log(total / z) + where(is_early, 0.0, 0.5 * z * z / u - SLOWEST_DECAY * u)


def _each_unhindered(u: Array, z: Array, y: Array) -> Array:
    logs = np.empty(len(u))
    for k in range(len(u)):
        logs[k] = unhindered_terms(u[k], z[k], y[k])
    return logs


def log_unhindered(u: Any, z: Any, y: Any, loops: Loops | None = None) -> Any:
    """log R; -inf once the boundaries have met, where u is negative. `loops` is there on the Numba target."""
    if loops is not None and np.size(u) >= _WORTH_COMPILING:
        flat = (np.array(part, float).ravel() for part in np.broadcast_arrays(u, z, y))
        logs = loops.run(_each_unhindered, *flat, inline=True).reshape(np.broadcast(u, z, y).shape)
    else:
        logs = unhindered_terms(u, z, y)
    return np.where((u >= 0) & (u < 1e200), logs, -np.inf)


def unhindered_derivatives(u: Any, z: Any, y: Any) -> tuple[Any, Any]:
    """The derivatives of log R in u and in z."""
    is_near = z <= y
    offset, first, sign = where(is_near, z, y), where(is_near, 2.0, 1.0), where(is_near, -1.0, 1.0)
    # The sums of x, of 1 - x**2/u and of x**3 over the images x, each times its weight.
    plain, slopes = where(is_near, z, 0.0), where(is_near, 1.0 - z * z / u, 0.0)
    cubes = plain * z * z
    for k in range(3):
        centre = first + 2.0 * k
        weight, change = _exit_pair(centre, offset, z, u)
        squares, both = centre * centre + offset * offset, 2.0 + change
        plain = plain - sign * weight * (centre * change + offset * both)
        slopes = slopes + weight * (both * (1.0 - squares / u) - 2.0 * centre * offset * change / u)
        odd, even = centre * (squares + 2.0 * offset * offset), offset * (squares + 2.0 * centre * centre)
        cubes = cubes - sign * weight * (odd * change + even * both)
    sine, cosine = sin_cos_pi(offset)
    decay, c = exp(-SLOWEST_DECAY * u), -2.0 * sign * cosine
    cube, square = decay * decay * decay, c * c
    eighth = cube * cube * decay * decay
    second, third, fourth = 2.0 * cube, 3.0 * eighth, 4.0 * eighth * cube * cube * decay
    # Each wave's sine of k pi z, over that of pi z; and then twice the cosines.
    sine2, sine3, sine4 = second * c, third * (square - 1.0), fourth * c * (square - 2.0)
    cosines = c + 2.0 * second * (square - 2.0) + 3.0 * third * c * (square - 3.0)
    cosines = cosines + 4.0 * fourth * ((square - 2.0) * (square - 2.0) - 2.0)
    waves = 1.0 + sine2 + sine3 + sine4
    in_u = -SLOWEST_DECAY * (1.0 + 4.0 * sine2 + 9.0 * sine3 + 16.0 * sine4) / waves
    is_early, lead = u < SERIES_SWITCH, 0.5 * z * z / (u * u)
    by_u = where(is_early, 0.5 * cubes / (plain * u * u), in_u + 1.5 / u) - lead
    return by_u, where(is_early, slopes / plain, 0.5 * np.pi * cosines / (sine * waves)) + z / u - 1.0 / z


def log_unabsorbed(u: float, z: float, y: Array) -> Array:
    """The log of the share of the free paths from z <= 1/2 to y that touch neither side."""
    if u < SERIES_SWITCH:
        images = y + 2.0 * np.arange(-3, 4)[:, None]
        weight, change = _image_pair(np.abs(images) - z, np.abs(images) * z, y - z, u)
        return np.log(np.maximum(-(np.sign(images) * weight * change).sum(axis=0), 0.0))
    share = np.sqrt(2 * np.pi * u) * _sine_series(np.ones(1), np.array([z]), y, u)
    return np.log(np.maximum(share, 0.0)) + (y - z) ** 2 / (2 * u) - SLOWEST_DECAY * u


def four_images(z: Any, y: Any, u: float) -> Any:
    apart, both, rate = np.abs(y - z), y + z, -0.5 / u
    direct = exp(rate * apart * apart) - exp(rate * both * both)
    return direct - exp(rate * (2.0 - both) * (2.0 - both)) + exp(rate * (2.0 - apart) * (2.0 - apart))


def image_scale(u: float) -> float:
    return exp(SLOWEST_DECAY * u) / np.sqrt(2.0 * np.pi * u)


def sine_count(u: float) -> int:
    return 1 + int(np.sqrt(_LAST_SINE / (SLOWEST_DECAY * u)))


def _sine_series(masses: Array, sources: Array, targets: Array, u: float) -> Array:
    """The survivors' density at `targets`, over the decay of the first sine."""
    k = np.arange(1.0, sine_count(u) + 1)
    waves = 2.0 * np.exp((1.0 - k * k) * SLOWEST_DECAY * u) * (np.sin(np.outer(np.pi * k, sources)) @ masses)
    return waves @ np.sin(np.outer(np.pi * k, targets))


def carried_over(masses: Array, sources: Array, targets: Array, u: float) -> Array:
    """The density at `targets` of the masses from `sources` that survive, over the first sine's decay."""
    if u < FEW_IMAGES:
        return image_scale(u) * (masses @ four_images(sources[:, None], targets, u))
    return _sine_series(masses, sources, targets, u)


def exit_rate(z: Any, u: float) -> Any:
    exponent = unhindered_terms(u, z, 1.0 - z) + SLOWEST_DECAY * u - 0.5 * z * z / u
    return z * exp(exponent) / (u * np.sqrt(2.0 * np.pi * u))


def exit_rates(sources: Array, u: float) -> Array:
    """From each source, the density of leaving through 0, over the first sine's decay."""
    return exit_rate(sources, u)


def exit_cdf(
    time: Array, distance: float, away: float, other: float = math.inf, other_away: float = 0.0
) -> Array:
    """By that V, through the line at `distance` that recedes at `away`, before the `other`.

    The images integrate to CDFs of Wald's law, each times a constant. erfcx keeps their terms finite.
    """
    start, opening = distance + other, away + other_away
    turns = shifts = np.zeros(1)
    if other < math.inf:
        if EMPTY_STRIP_TIME * start * opening < 1:
            time = np.minimum(
                time, EMPTY_STRIP_TIME * start * start / (1 - EMPTY_STRIP_TIME * start * opening)
            )
        latest = float(time.max(initial=0.0))
        count = 2 + int(math.sqrt(20 * latest / (start * (start + opening * latest))))  # the next is exp(-40)
        turns = np.arange(-count, count + 1.0)
        shifts = turns * start
    images, speed, root = distance + 2 * shifts, abs(away), np.sqrt(2 * time)[..., None]
    size, time = np.abs(images), time[..., None]
    detours = 2 * turns * (shifts + distance)
    exponents = -((distance + away * time) ** 2) / (2 * time) - (
        2 * shifts * (shifts + distance) / time + detours * opening
    )
    before = (size - speed * time) / root
    early = np.where(
        before > 0,
        np.exp(exponents) * special.erfcx(before),
        np.exp(-distance * away - speed * size - detours * opening) * special.erfc(before),
    )
    return (early + np.exp(exponents) * special.erfcx((size + speed * time) / root)) @ (0.5 * np.sign(images))


# ----------------------------------------------------------------------------------------------------
# The survivors between straight lines: the free density, times the share of its paths that touch neither.

_NORMAL_STEPS = np.linspace(-12.0, 12.0, 13)  # deviations: beyond them a normal density is below 1e-31
_LATEST_LOG_TIME = 300.0  # a later V is scaled down to this, so that squares of W's distances stay finite
_LARGEST_LOG_GROWTH = 700.0
_PROFILE_TOLERANCE = 1e-9  # for cells on which the density is smooth; its values come from the formula


class _LineSurvivors:
    """y is the distance from the boundary nearer to the start, in the units of the Brownian motion."""

    def __init__(
        self,
        geometry: Geometry,
        form: ClosedForm,
        case: Case,
        lines: tuple,
        elapsed: float,
        scales: tuple[float, float, float],
    ) -> None:
        """`scales` are V, P, and the logarithm of a factor on the density."""
        self._geometry, self._case, (self._time, self._growth, self._log_factor) = geometry, case, scales
        self._log_unabsorbed = form.log_unabsorbed
        time, near = self._time, int(lines[-1][0] < lines[0][0])
        levels = geometry.levels(case, np.array([elapsed]), case.branch_at(elapsed))[:, 0]
        walls, (bottom, top) = dict(zip(geometry.sides, levels)), geometry.ends_of_space(case)
        self.span = (walls.get("lower", bottom), walls.get("upper", top))
        self._level, self._inward = levels[near], 1 if geometry.sides[near] == "lower" else -1
        self._distance, away = lines[near]
        self._mean = self._distance + away * time
        self._start_width = sum(distance for distance, _ in lines) if len(lines) == 2 else math.inf
        self.width = self._start_width + sum(speed for _, speed in lines) * time

    def _logs(self, y: Array) -> Array:
        time, start = self._time, self._start_width
        free = -((y - self._mean) ** 2) / (2 * time) - 0.5 * math.log(2 * math.pi * time) + self._log_factor
        if self._log_unabsorbed is None:  # one line: the reflection principle
            return free + np.log(-np.expm1(-2 * self._distance * y / time))
        return free + self._log_unabsorbed(
            time / (start * self.width), self._distance / start, y / self.width
        )

    @cached_property
    def _cuts(self) -> Array:
        """Around the free mean; or, where that is outside, by the layer in which the density falls."""
        deviation = math.sqrt(self._time)
        outside = max(-self._mean, self._mean - self.width, 0.0)
        steps = doubling_steps(min(self._time / (outside + deviation), self.width / 4), 13 * deviation)
        ends = [(0.0, self.width), self.width - steps] if self.width < math.inf else [(0.0, 13 * deviation)]
        cuts = np.concatenate((*ends, steps, self._mean + deviation * _NORMAL_STEPS))
        return np.unique(cuts[(cuts >= 0) & (cuts <= self.width)])

    @cached_property
    def log_scale(self) -> float:
        with np.errstate(all="ignore"):
            return float(self._logs(self._cuts[1:-1]).max()) - math.log(self._growth)

    def density(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            _, rise, stretch = self._geometry.in_z(self._case, x, self._level)
            logs = self._logs(np.clip(self._inward * rise / self._growth, 0.0, self.width))
        return np.where(logs > -np.inf, np.exp(logs - self.log_scale - math.log(self._growth)) * stretch, 0.0)

    @cached_property
    def edges(self) -> Array:
        with np.errstate(all="ignore"):
            places = self._geometry.in_x(self._case, self._inward * self._growth * self._cuts, self._level)
            return fitted_profile(
                self.density, np.unique(np.clip(places, *self.span)), _PROFILE_TOLERANCE
            ).edges


def closed_survivors(
    geometry: Geometry, form: ClosedForm, case: Case, lines: tuple, elapsed: float
) -> SurvivorsLike:
    log_time, log_growth, _ = map(float, form.clock(np.float64(elapsed), *case.arguments))
    # After so long the start's distance is nothing beside W's deviation. A line at rest leaves a share of the
    # paths that is in proportion to it, and one that closes in leaves none.
    shrinking = max(log_time - _LATEST_LOG_TIME, 0.0) / 2
    if (shrinking and sum(away for _, away in lines) > 0) or abs(
        log_growth + shrinking
    ) > _LARGEST_LOG_GROWTH:
        raise AccuracyError(
            f"at t = {geometry.t0 + elapsed:g} the survivors cannot be placed: their distance from a "
            "boundary has grown beyond the digits of a float. Use an earlier time."
        )
    time, growth = math.exp(log_time - 2 * shrinking), math.exp(log_growth + shrinking)
    survivors = _LineSurvivors(geometry, form, case, lines, elapsed, (time, growth, -shrinking))
    return survivors if survivors.width > 0 else NO_SURVIVORS


# ----------------------------------------------------------------------------------------------------
# The method for a closed form: Wald's law on the Brownian clock, times the strip's series for two lines.

_PIECE_NODES = 20
_FEW_TIMES = 2_000  # for more, the pieces are quicker than the series of the CDF
_MOST_PIECES = 50_000
_FIT_TOLERANCE = 1e-11  # polynomials are cheap here, and differences in the parameters are taken of them
_PIECE_LIMITS = Limits(_MOST_PIECES, "the density varies too often within the horizon. Shorten t_max.", 1e-12)
# Shares of the mass, and a fall in the logarithm, before and after which no pieces are fitted.
_BEFORE_FIRST_EXIT, _AFTER_LAST_EXIT, _DIED_AWAY = 1e-22, 1e-13, 50.0
_UNDERFLOWING_SCORE = 40.0  # deviations from its mean, beyond which a normal density is no float


@dataclass(eq=False)
class ClosedMethod(Method):
    """For a start at a point."""

    is_short_cut = True

    form: ClosedForm

    def solve(self, case: Case) -> ExitLaw | None:
        geometry, arguments = self.geometry, case.arguments
        if geometry.random_start is not None or (
            geometry.conditions and geometry.law_conditions(arguments).side < 0
        ):
            return None
        lines = tuple([(float(distance), float(away)) for distance, away in self.form.lines(*arguments)])
        for distance, away in lines:
            if not (LEAST_DISTANCE < distance < math.inf and abs(away) < math.inf):
                return None
        if geometry.state_space is not None or self.form.line_derivatives is None:
            geometry.check_formulas(case)  # the noise or the leak varies, or a boundary may leave the space
        if not abs(log_time := float(self.form.clock(case.breakpoints[-1], *arguments)[0])) < math.inf:
            return None
        if (error := line_rounding(lines, log_time)) > case.tol:
            raise AccuracyError(
                f"tol = {case.tol:g} was not reached: the drift is so strong against the noise that rounding "
                f"alone is {error:.1e}. Raise tol, or generate the module with tailor=False."
            )
        return ClosedLaw(self, case, lines, error)


class _PiecesOnDemand(Mapping[str, Pieces]):
    def __init__(self, law: "ClosedLaw", sides: tuple[str, ...]) -> None:
        self._law, self._sides = law, sides

    def __getitem__(self, side: str) -> Pieces:
        return self._law.pieces[self._sides.index(side)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._sides)

    def __len__(self) -> int:
        return len(self._sides)


class ClosedLaw(ExitLaw):
    """Densities and CDFs come from the formula. Polynomials are fitted only to integrate or draw them."""

    def __init__(self, method: ClosedMethod, case: Case, lines: tuple, error: float) -> None:
        geometry = method.geometry
        self._method, self._case, self._lines = method, case, lines
        self._masses: dict[str, float] = {}
        densities = _PiecesOnDemand(self, geometry.sides)
        super().__init__(
            densities, geometry.t0, case.t_max, error, self.log_density, survivors=self._survivors
        )

    def _survivors(self, elapsed: float) -> SurvivorsLike:
        return closed_survivors(self._method.geometry, self._method.form, self._case, self._lines, elapsed)

    def _fitted(self, cells: Cells) -> tuple[Array, Array, Array]:
        """[cell, side]: the series, the highest value, and how far the series' mass is from the CDF's."""
        times, ends = cells.places(gauss_rule(_PIECE_NODES)[0]), np.array([cells.low, cells.high])
        values = np.stack([self.density(times, side) for side in self.sides], axis=1)
        masses = np.vstack([np.diff(self._summed_cdf(ends, side), axis=0) for side in self.sides]).T
        series = values @ to_legendre(_PIECE_NODES)
        return series, values.max(axis=2), np.abs(series[:, :, 0] * cells.width[:, None] - masses)

    def _inside(self, elapsed: Array) -> Array:
        """A clock that is integrated from a singular rate cannot start at 0. The horizon stands in."""
        return np.where(elapsed > JUST_AFTER_START, np.minimum(elapsed, 1e300), self._case.breakpoints[-1])

    def log_density(self, elapsed: Array, side: str) -> Array:
        with np.errstate(all="ignore"):
            times = self._inside(elapsed)
            logs = self._method.form.log_density(times, self.sides.index(side), self._case.arguments)
            return np.where((elapsed > JUST_AFTER_START) & (elapsed < 1e300) & (logs == logs), logs, -np.inf)

    def density(self, elapsed: Array, side: str) -> Array:
        return np.exp(self.log_density(elapsed, side))

    def _summed_cdf(self, elapsed: Array, side: str) -> Array:
        index = self.sides.index(side)
        with np.errstate(all="ignore"):
            log_time = self._method.form.clock(self._inside(elapsed), *self._case.arguments)[0]
            lines = (number for line in self._lines[index:] + self._lines[:index] for number in line)
            return np.maximum(exit_cdf(np.maximum(clock_time(log_time), 1e-290), *lines), 0.0) * (
                elapsed > JUST_AFTER_START
            )

    def mass(self, side: str) -> float:
        if side not in self._masses:
            self._masses[side] = float(self._summed_cdf(self._case.breakpoints[-1:], side)[0])
        return self._masses[side]

    def cdf(self, elapsed: Array, side: str) -> Array:
        horizon, mass = self._case.breakpoints[-1], self.mass(side)
        if np.size(elapsed) > _FEW_TIMES:
            values = super().cdf(elapsed, side)
        else:  # its running maximum, so that rounding cannot make it fall
            times, which = np.unique(np.minimum(elapsed, horizon), return_inverse=True)
            values = np.maximum.accumulate(self._summed_cdf(times, side))[which].reshape(np.shape(elapsed))
        return np.where(elapsed >= horizon, mass, np.minimum(values, mass))

    def _first_edges(self) -> Array:
        """Times that shrink fourfold, from when the last path leaves down to before the first does."""
        times = self._case.breakpoints[-1] * 0.25 ** np.arange(170.0)[::-1]
        times = np.union1d(times, self._case.breakpoints)
        arrived = sum(self._summed_cdf(times, side) for side in self.sides) + 0 * times
        first = max(int(np.argmax(arrived > _BEFORE_FIRST_EXIT * arrived[-1])) - 1, 0)
        rates = np.log(times) + np.max([self.log_density(times, side) for side in self.sides], axis=0)
        is_live = (arrived < (1 - _AFTER_LAST_EXIT) * arrived[-1]) | (rates > rates.max() - _DIED_AWAY)
        last = min(int(np.flatnonzero(is_live).max(initial=len(times))) + 1, len(times) - 1)
        # A kink may be followed by a surge of the last few paths.
        return np.append(0.0, times[first : len(times) if len(self._case.breakpoints) > 1 else last + 1])

    @cached_property
    def pieces(self) -> list[Pieces]:
        """Halved until each is smooth and holds the mass that the CDF says, so that no peak hides."""
        with np.errstate(all="ignore"):
            first = Cells.between(self._first_edges())
        tight, total = max(min(0.01 * self._case.tol, _FIT_TOLERANCE), 10 * self.error), self.total_mass

        def is_unresolved(cells: Cells, series: Array, heights: Array, mass_errors: Array) -> Array:
            # With this many pieces, rounding may be all that is left to fit, and `tol` has room for it.
            tol = tight if len(series) < _MOST_PIECES / 16 else max(tight, 0.05 * self._case.tol)
            allowed = tol * np.minimum(heights.max(), total / cells.width) + 1e-300
            return (series_tail(series).max(axis=1) > allowed) | (
                mass_errors.max(axis=1) > 10 * tol * total + 1e-14
            )

        # The density is like exp(-c/t) at the start, so the first piece is cut near it.
        cells, (series, _, _) = bisected(
            first,
            self._fitted,
            is_unresolved,
            _PIECE_LIMITS,
            cut_at=lambda low: np.where(low > 0, 0.5, 0.125),
        )
        edges, powers = cells.edges, np.ones(len(series))
        return [Pieces(edges, powers, series[:, side].copy()) for side in range(len(self.sides))]


def line_rounding(lines: tuple, log_time: float = math.inf) -> float:
    """The error of a density up to that log V, over its peak.

    Near V = distance/speed, the offset distance - speed V of a line that closes in is a small difference of
    large terms. It magnifies the rounding of V, which comes from its logarithm, by the root of their product.
    A line that paths never come near has a density of exactly 0.
    """
    error, time = 0.0, math.exp(log_time) if log_time < 700 else math.inf
    for distance, away in lines:
        likeliest = min(abs(distance / away), time) if away else 0.0
        if likeliest and abs(distance + away * likeliest) < _UNDERFLOWING_SCORE * math.sqrt(likeliest):
            error = max(error, math.sqrt(abs(distance * away)) * (2 + abs(math.log(likeliest))))
    return 8e-15 + 2.2e-16 * error


# ----------------------------------------------------------------------------------------------------
# Kolmogorov's forward equation, dp/dt = -d(drift p)/dx + d2(variance p)/dx2 / 2, with p = 0 on a boundary.
#
# The flux through a boundary is its exit density. A side is 0 for the lower and 1 for the upper. Stretch k is
# the time between breakpoints k - 1 and k. A wall is an end of the state space, on a side with no boundary.

FORWARD_LOOSEST = 1e-5  # local tolerance: a larger one would save little, and weaken the error estimates
FORWARD_REFINEMENT = 12  # between two passes' tolerances, so that their difference is the coarser's error
FORWARD_MARGIN = 100  # what is neglected is this many times below the local tolerance
FORWARD_EARLY = 1e-12  # of the first branch: stands for the start, where a noise such as sqrt(t) is zero
_VARIANCE_DIP = 0.7  # of its neighbours: a shallower minimum is not searched for a zero
_ZERO_VARIANCE, _POLE_DRIFT = 1e-14, 1e6  # of the values nearby: beyond these, a zero and a pole
_MOST_SUSPECT_CELLS = 40  # bounds the cost where a coefficient oscillates
_NO_RETURN = 80  # the integral of 2 drift / variance past which about exp(-80) of the paths come back


@dataclass(frozen=True)
class ForwardProblem:
    """Times count from t0. `breakpoints`, `kinks`, `start_cuts` and a branch are as in `Case`."""

    # (t, x, branch) -> drift, variance, d(variance)/dx; may be NaN outside the state space
    coefficients: Callable[[Array, Array, float], tuple[Any, Any, Any]]
    # (t, branch) -> one (position, slope) per boundary, in the order of signs; infinite while not watched
    boundaries: Callable[[Array, float], Sequence[tuple[Any, Any]]]
    signs: tuple[int, ...]  # -1 for a boundary below the start, +1 for one above
    start: tuple[float, float]  # a point, or the range of a random start
    start_density: Callable[[Array], Any] | None  # unnormalised
    breakpoints: Array
    kinks: Array
    branch: Callable[[int], float]  # of a stretch; one past the last is just after the horizon
    autonomous: bool
    t0: float
    start_cuts: tuple[float, ...] = ()


def forward_coefficients(problem: ForwardProblem, t: Any, x: Any, branch: float) -> Array:
    """Drift, variance and its slope along the first axis, broadcast over t and x."""
    t, x = np.asarray(t, dtype=float), np.asarray(x, dtype=float)
    values = np.empty((3, *np.broadcast_shapes(t.shape, x.shape)))
    values[0], values[1], values[2] = problem.coefficients(t, x, branch)
    return values


def forward_limits(problem: ForwardProblem, t: Array, branch: float) -> Array:
    """[position or slope, lower or upper, time]. A side without a boundary is infinitely far."""
    limits = np.zeros((2, 2, len(t)))
    limits[0] = [[-np.inf], [np.inf]]
    for sign, (position, slope) in zip(problem.signs, problem.boundaries(t, branch)):
        limits[0, int(sign > 0)], limits[1, int(sign > 0)] = position, slope
    return limits


def forward_levels(problem: ForwardProblem, t: float, stretch: int) -> Array:
    """The positions of the lower and the upper boundary."""
    return forward_limits(problem, np.array([t]), problem.branch(stretch))[0, :, 0]


def forward_reach(problem: ForwardProblem) -> Array:
    """The ends of the range that holds the start and the boundaries watched then."""
    levels = forward_levels(problem, 0.0, 0)
    return np.where(np.isinf(levels), problem.start, levels)


def _first_breakdown(
    problem: ForwardProblem, t: float, x: Array, branch: float, otherwise: float = np.nan
) -> float:
    """The first place along x where the noise vanishes or a coefficient is undefined or has a pole."""

    def features(points: Array) -> Array:
        drift, variance, slope = forward_coefficients(problem, t, points, branch)
        return np.array([~np.isnan(drift) & (variance > 0), slope > 0, drift > 0, variance, np.abs(drift)])

    coarse = features(x)
    if not coarse[0, 0]:
        return float(x[0])
    # A double zero of the variance shows only in the sign of its slope, and a pole in that of the drift.
    # Such a cell is suspect if the variance dips there, or if the drift grows towards it from both sides.
    suspect = coarse[:3, 1:] != coarse[:3, :-1]
    padded = np.hstack((coarse[3:, :1], coarse[3:], coarse[3:, -1:]))
    inner, outer = np.minimum(padded[:, 1:-2], padded[:, 2:-1]), np.maximum(padded[:, :-3], padded[:, 3:])
    suspect[1] &= inner[0] < _VARIANCE_DIP * outer[0]
    suspect[2] &= (padded[1, 1:-2] >= padded[1, :-3]) & (padded[1, 2:-1] >= padded[1, 3:])
    for cell, kind in np.argwhere(suspect.T)[:_MOST_SUSPECT_CELLS]:
        near, far = x[cell], x[cell + 1]
        for _ in range(9):  # 128**9 parts of a cell are below rounding
            points = np.linspace(near, far, 129)
            fine = features(points)
            turn = max(int(np.argmax(fine[kind] != coarse[kind, cell])), 1)
            near, far = points[turn - 1], points[turn]
        variance, drift = coarse[3:, max(cell - 1, 0) : cell + 2]
        if (
            kind == 0
            or fine[3, turn] < _ZERO_VARIANCE * variance.min()
            or fine[4, turn] > _POLE_DRIFT * drift.max()
        ):
            return 0.0 if abs(far) < 1e-15 * abs(x[cell + 1] - x[cell]) else float(far)
    return otherwise


def forward_wall(
    problem: ForwardProblem, side: int, t: float, branch: float, scale: float, drops_runaways: bool
) -> float:
    """Where the coefficients break down on that side, which makes a wall; infinite if they never do.

    With `drops_runaways`, so does a point of no return: paths that run off to infinity cannot be followed.
    """
    outward, origin = 2 * side - 1, problem.start[side]
    x = origin + outward * scale * np.append(0.0, np.geomspace(1e-6, 1e12, 700))
    if problem.autonomous and drops_runaways:
        drift, variance, _ = forward_coefficients(problem, t, x, branch)
        rates = 2 * outward * drift / variance
        away = np.logical_and.accumulate(rates[::-1] > 0)[::-1]
        barrier = np.cumsum(away[:-1] * np.minimum(rates[:-1], rates[1:]) * np.abs(np.diff(x)))
        gone = (barrier > _NO_RETURN) & (np.abs(x[1:] - origin) > 3 * scale)
        if gone.any():
            x = x[: np.argmax(gone) + 2]
            return _first_breakdown(problem, t, x, branch, otherwise=float(x[-1]))
    return _first_breakdown(problem, t, x, branch, otherwise=outward * np.inf)


def require_forward_regular(
    problem: ForwardProblem, t: float, low: float, high: float, branch: float
) -> None:
    place = _first_breakdown(problem, t, np.linspace(low, high, 201), branch)
    if not np.isnan(place):
        variance = forward_coefficients(problem, t, place, branch)[1]
        vanishes = variance <= _ZERO_VARIANCE * forward_coefficients(problem, t, problem.start[0], branch)[1]
        cause = "the noise vanishes" if vanishes else "the drift or the noise is undefined"
        raise ModelError(
            f"{cause} at x = {place:g}, t = {problem.t0 + t:g}, where the process can go before it exits. "
            "Keep the boundaries where the drift is finite and the noise is positive."
        )


# ----------------------------------------------------------------------------------------------------
# A density in space: continuous spectral elements on a window that covers its support.
#
# An element holds the values at its two ends, then the coefficients of integrated Legendre polynomials.
# Unlike one global series, elements keep a far tail accurate relative to its own size.

MAX_ELEMENTS = 400  # bounds the cost of a density that cannot be resolved
ELEMENT_GRADING = 4.1  # between neighbours' sizes (4, and rounding), so that a thin layer meets no huge one
_WIDEST_MERGED, _WIDEST_ADDED = 0.51, 0.3  # of the window, which so keeps several elements
_RELEASED_GROWTH, _RELEASED_SHARE = 2.5, 0.03  # few elements lead from a thin layer to an ordinary size
_ELEMENT_SLIVER = 1e-3  # of an element: a narrower neighbour would be ill-conditioned


def _element_shapes(z: Array, degree: int) -> Array:
    series = legendre_values(z, degree + 1)
    inner = (series[..., 2:] - series[..., :-2]) / (2 * np.sqrt(2 * np.arange(1, degree) + 1))
    return np.concatenate((1 - z[..., None], z[..., None], inner), axis=-1)


class GalerkinElement:
    """The basis of one degree on [0, 1]: its `values` and `slopes` at Gauss nodes, and its `mass` matrix.

    `fit` takes values at the `lobatto` points to a series, and `halves` a series to those of its halves.
    """

    def __init__(self, degree: int) -> None:
        self.degree = degree
        self.nodes, self.weights = gauss_rule(degree + 2)
        self.values = _element_shapes(self.nodes, degree)
        slopes = legendre_values(self.nodes, degree) * np.sqrt(2 * np.arange(degree) + 1)
        self.slopes = np.hstack((-slopes[:, :1], slopes))
        self.mass = self.values.T * self.weights @ self.values
        self.lobatto = np.r_[0.0, (roots_jacobi(degree - 1, 1, 1)[0] + 1) / 2, 1.0]
        self.fit = np.linalg.inv(_element_shapes(self.lobatto, degree)).T
        self.halves = _element_shapes(np.array([self.lobatto, self.lobatto + 1]) / 2, degree).mT @ self.fit

    @cached_property
    def transport(self) -> Array:
        """From the velocity and the diffusivity at the nodes to the element's matrix."""
        both = np.array([-self.values, self.slopes])
        return np.einsum("n,ni,knj->knij", self.weights, self.slopes, both).reshape(2 * len(self.nodes), -1)

    def truncation_error(self, series: Array) -> Array:
        """The size of the last terms, which estimates the error."""
        return (np.abs(series[..., -1]) + np.abs(series[..., -2]) / 4) / self.degree


galerkin_element = cache(GalerkinElement)


@dataclass(frozen=True)
class DensityWindow:
    """The density per unit of the window's width."""

    ends: Array
    attached: tuple[bool, ...]  # whether each end lies on its boundary or wall; if not, it is free
    shares: Array  # each element's share of the width
    series: Array  # [element, term]

    @property
    def element(self) -> GalerkinElement:
        return galerkin_element(self.series.shape[1] - 1)

    def distances(self, side: int) -> Array:
        """The share of the window from one end to the far side of each element."""
        return np.cumsum(self.shares[:: 1 - 2 * side])[:: 1 - 2 * side]

    def fractions(self, z: Array) -> Array:
        """How far across the window the points z of each element are."""
        return (self.distances(0) - self.shares)[:, None] + self.shares[:, None] * z

    def positions(self, z: Array, ends: Array) -> Array:
        """[..., element, point], measured from the nearer end so that tiny elements keep their digits."""
        low, high = ends[..., None, None]
        ahead = self.fractions(z)
        behind = (self.distances(1) - self.shares)[:, None] + self.shares[:, None] * (1 - z)
        return np.where(ahead < behind, low + (high - low) * ahead, high - (high - low) * behind)

    def moments(self, heights: Array) -> tuple[Array, Array, Array]:
        """From the density at the nodes: its mass, and its mean and deviation in fractions of the window."""
        masses = heights * self.element.weights * self.shares[:, None]
        where = self.fractions(self.element.nodes)
        mass = masses.sum(axis=(-2, -1))
        mean = (masses * where).sum(axis=(-2, -1)) / mass
        return mass, mean, np.sqrt((masses * (where - mean[..., None, None]) ** 2).sum(axis=(-2, -1)) / mass)

    def masses(self) -> Array:
        return self.shares * (self.series @ self.element.mass[:2].sum(axis=0))

    def vertices(self) -> Array:
        return np.append(self.positions(np.zeros(1), self.ends), self.ends[1])

    def density(self, x: Array) -> Array:
        """Per unit of x, and zero outside."""
        vertices = self.vertices()
        k, span = vertices[1:-1].searchsorted(x), self.ends[1] - self.ends[0]
        z = np.clip((x - vertices[k]) / (span * self.shares[k]), 0.0, 1.0)
        values = np.einsum("nk,nk->n", _element_shapes(z, self.element.degree), self.series[k]) / span
        return np.where((x >= self.ends[0]) & (x <= self.ends[1]), values, 0.0)

    def split(self, chosen: NDArray[np.bool_]) -> "DensityWindow":
        counts = 1 + chosen.astype(int)
        series = np.repeat(self.series, counts, axis=0)
        first = (np.cumsum(counts) - counts)[counts > 1]
        series[first], series[first + 1] = self.series[counts > 1] @ self.element.halves
        return replace(self, shares=np.repeat(self.shares / counts, counts), series=series)

    def graded(self, side: int, layer: float) -> "DensityWindow":
        """With elements that shrink towards one end, down to this share."""
        window = self
        while (chosen := window.shares > np.maximum(layer, 0.75 * window.distances(side))).any():
            window = window.split(chosen)
        return window

    def merged(self, allowed: Array) -> "DensityWindow":
        """Joins neighbours where one polynomial has an error below `allowed`."""
        element, pairs = self.element, self.shares[:-1] + self.shares[1:]
        cut = (self.shares[:-1] / pairs)[:, None]
        second = element.lobatto > cut
        z = np.where(second, (element.lobatto - cut) / (1 - cut), element.lobatto / cut)
        sources = self.series[np.arange(len(pairs))[:, None] + second]
        joined = (_element_shapes(z, element.degree) * sources).sum(axis=-1) @ element.fit
        # A much smaller neighbour falls between the points of the fit, so it is compared on its own nodes.
        later = cut > 0.5
        z = np.where(later, cut + (1 - cut) * element.nodes, cut * element.nodes)
        smaller = self.series[np.arange(len(pairs)) + later[:, 0]] @ element.values.T
        residual = np.abs((_element_shapes(z, element.degree) @ joined[..., None])[..., 0] - smaller).max(
            axis=1
        )
        smooth = np.maximum(element.truncation_error(joined), residual) < np.minimum(
            allowed[:-1], allowed[1:]
        )
        beside = np.minimum(np.r_[1.0, self.shares[:-2]], np.r_[self.shares[2:], 1.0])
        shares, series, kept = self.shares.copy(), self.series.copy(), np.ones(len(self.shares), dtype=bool)
        for k in np.flatnonzero(smooth & (pairs < np.minimum(_WIDEST_MERGED, ELEMENT_GRADING * beside))):
            if kept[k]:
                shares[k], series[k], kept[k + 1] = pairs[k], joined[k], False
        return replace(self, shares=shares[kept], series=series[kept])

    def _with_end(
        self, side: int, end: float, attached: bool, shares: Array, series: Array
    ) -> "DensityWindow":
        ends, flags, total = self.ends.copy(), list(self.attached), shares.sum()
        ends[side], flags[side] = end, attached
        return DensityWindow(ends, tuple(flags), shares / total, series * total)

    def cut(self, side: int, level: float) -> tuple["DensityWindow", float]:
        """What a boundary leaves when it jumps to a level inside the window, and the mass that it takes."""
        element, vertices = self.element, self.vertices()
        k = int(vertices[1:-1].searchsorted(level, "left" if side else "right"))
        z = (level - vertices[k]) / (vertices[k + 1] - vertices[k])
        parts = np.array([z * element.lobatto, z + (1 - z) * element.lobatto])
        halves = _element_shapes(parts, element.degree) @ self.series[k] @ element.fit
        whole = replace(
            self,
            shares=np.r_[self.shares[:k], self.shares[k] * np.array([z, 1 - z]), self.shares[k + 1 :]],
            series=np.vstack((self.series[:k], halves, self.series[k + 1 :])),
        )
        kept = (np.arange(len(whole.shares)) <= k) == bool(side)
        left = self._with_end(side, level, True, whole.shares[kept], whole.series[kept])
        return left, float(whole.masses()[~kept].sum())

    def released(self, side: int, limit: float) -> "DensityWindow":
        """After a boundary has jumped outwards: empty elements, which grow from the size of the last."""
        window = self.widened(side, limit, growth=1.0)
        while not window.attached[side] and window.shares[-side] < _RELEASED_SHARE:
            window = window.widened(side, limit, growth=_RELEASED_GROWTH)
        return window

    def widened(self, side: int, limit: float, reach: float = 0.0, growth: float = 1.5) -> "DensityWindow":
        """One more empty element, which goes all the way to `limit` if that is near or within `reach`."""
        outward = (2 * side - 1) * (self.ends[1] - self.ends[0])
        share, room = min(growth * self.shares[-side], _WIDEST_ADDED), (limit - self.ends[side]) / outward
        arrives = bool(room <= max(1.5 * share, reach))
        shares, series = self.shares.copy(), self.series
        if room < _ELEMENT_SLIVER * share:
            # The outermost element holds next to nothing, so it can be stretched.
            shares[-side] += room
        else:
            shares = np.insert(shares, side * len(shares), room if arrives else share)
            series = np.insert(series, side * len(series), 0.0, axis=0)
        return self._with_end(
            side, limit if arrives else self.ends[side] + share * outward, arrives, shares, series
        )

    def trimmed(self, side: int, negligible: float) -> "DensityWindow":
        """Drops all but one of the outermost elements in which the density is negligible."""
        heights = np.abs(self.series @ self.element.values.T).max(axis=1)
        count = int(np.argmax(heights[:: 1 - 2 * side] > negligible)) - 1
        if count < 1:
            return self
        kept = slice(None, -count) if side else slice(count, None)
        series = self.series[kept].copy()
        series[-side, side] = 0.0
        end = self.positions(np.array([float(side)]), self.ends)[kept][-side, 0]
        return self._with_end(side, end, False, self.shares[kept], series)


# ----------------------------------------------------------------------------------------------------
# One step of the forward equation: Galerkin spectral elements in space, Radau IIA collocation in time.
#
# The moving window is mapped to [0, 1], where dq/dt = d(diffusivity dq/dz - velocity q)/dz. Before scaling,
# diffusivity = variance / 2, and velocity = drift - d(variance)/dx / 2 - the speed of the mesh.

_TINY_ELEMENT = 1e-6  # of the window: a smaller one worsens the conditioning, and takes one more refinement
_DEFECT_NODES = 200  # far more than an element has, since a narrow bump can hide between those
_SLOPE_DEFECT, _MEAN_DEFECT = 1e-6, 1e-10  # relative: smaller defects are put down to quadrature or rounding


class RadauRule:
    """Radau IIA on [0, 1]. `points` are 0 and the stages, of which the last is 1.

    Values at the stages give a Legendre series by `fit`, and its value at 0 by `to_start`. Values at the
    points give the slopes at the stages by `derivative`, and the highest coefficient by `last_term`.
    """

    def __init__(self, count: int) -> None:
        roots = legendre.legroots(np.r_[np.zeros(count - 1), -1.0, 1.0]).real
        self.points = np.r_[0.0, (roots[:-1] + 1) / 2, 1.0]
        self.fit = np.linalg.inv(legendre_values(self.points[1:], count))
        self.to_start = legendre_values(np.zeros(1), count)[0] @ self.fit
        through_all = np.linalg.inv(legendre_values(self.points, count + 1))
        self.last_term = through_all[-1]
        self.derivative = legendre_values(self.points[1:], count) @ legendre.legder(through_all, scl=2)


radau_rule = cache(RadauRule)


def _solve_galerkin(
    window: DensityWindow,
    rule: RadauRule,
    velocity: Array,
    diffusivity: Array,
    absorbing: Array,
    decay: float,
) -> tuple[Array, Array]:
    """The series [stage, element, term] and the outflow [side, stage], per unit of the step.

    `velocity` and `diffusivity` are [stage, element, node], in units of the window and the step.
    An end reflects at the stages where `absorbing` [side, stage] is false.
    Both results are divided by exp(-decay * the fraction of the step).
    """
    element, shares = window.element, window.shares[:, None, None]
    stages, count, terms = len(velocity), len(shares), element.degree + 1
    transport = np.concatenate((velocity, diffusivity / shares[:, 0]), axis=-1) @ element.transport
    # Upwinding, on the last term alone: without it a strong drift carries ripples through far tails.
    transport[..., -1] += np.abs(velocity) @ element.weights / (4 * element.degree - 2)
    transport = transport.reshape(stages, count, terms, terms)
    # The unknowns of an element are ordered by term and then by stage, so those at its ends come first.
    derivative = rule.derivative[:, 1:] - decay * np.eye(stages)
    blocks = shares * np.kron(element.mass, derivative)
    stage, n = np.arange(stages), 2 * stages
    blocks.reshape(count, terms, stages, terms, stages)[:, :, stage, :, stage] += transport
    # They are changes since the start of the step, so that a very short step keeps the digits of its flux.
    decay_term = decay * shares * (window.series @ element.mass)[..., None]
    loads = np.einsum("seik,ek->eis", transport, window.series) - decay_term

    # Static condensation: eliminating each element's interior leaves a banded system for the ends.
    columns = np.concatenate((blocks[:, n:, :n], loads.reshape(count, -1, 1)[:, n:]), axis=2)
    interior = -np.linalg.solve(blocks[:, n:, n:], columns)
    rows = blocks[:, :n, :n] + blocks[:, :n, n:] @ interior[..., :n]
    free = np.ones((count + 1, stages))
    for side in (0, 1):
        free[-side], scale = 1 - absorbing[side], np.abs(rows[-side]).max()
        held = side * stages + stage[absorbing[side] > 0]
        rows[-side, held] = rows[-side, :, held] = 0.0
        rows[-side, held, held] = scale
    i, j = np.indices((n, n))
    skewed, bands = np.zeros((2 * n - 1, count, n)), np.zeros((2 * n - 1, count + 1, stages))
    skewed[n - 1 + i - j, :, j] = rows.transpose(1, 2, 0)
    bands[:, :-1] = skewed[..., :stages]
    bands[:, 1:] += skewed[..., stages:]

    # Rounding in the matrix creates mass, most of all in tiny elements. Iterative refinement removes it,
    # with a residual in which what leaves one element is exactly what enters the next.
    vertices = np.zeros((count + 1, stages))
    vertices[[0, -1]] = -window.series[[0, -1], [0, 1], None] * absorbing
    for corrections_left in range(2 if shares.min() > _TINY_ELEMENT else 3, -1, -1):
        known = np.hstack((vertices[:-1], vertices[1:], np.ones((count, 1))))[..., None]
        changes = np.concatenate((known[:, :n], interior @ known), axis=1).reshape(count, terms, stages)
        series = window.series[..., None] + changes
        accumulation = shares * (element.mass[:2] @ changes @ derivative.T) - decay_term[:, :2]
        across = np.einsum("sek,eks->es", transport[:, :, 0], series)
        residual = np.zeros_like(vertices)
        residual[:-1] = across
        residual[1:] -= across
        residual[:-1] += accumulation[:, 0]
        residual[1:] += accumulation[:, 1]
        if corrections_left:
            correction = solve_banded(
                (n - 1, n - 1), bands.reshape(2 * n - 1, -1), (residual * free).ravel(), check_finite=False
            )
            vertices -= correction.reshape(vertices.shape)
    # The residual at an absorbing end is its outflow: it conserves mass, and converges faster than the slope.
    return series.transpose(2, 0, 1), -residual[[0, -1]]


class GalerkinStep:
    """The equation at the stages of a step.

    `path` is [position or speed, side, stage] of the window's ends. `defect` [stage, element] is the
    relative error with which the nodes represent the coefficients.
    """

    def __init__(
        self,
        problem: ForwardProblem,
        window: DensityWindow,
        rule: RadauRule,
        begin: float,
        end: float,
        path: Array,
        branch: float,
    ) -> None:
        element, (self.ends, speeds) = window.element, path
        self.window, self.rule, self.end, self.width = window, rule, end, end - begin
        self.times = begin + self.width * rule.points[1:]
        self.spans = self.ends[1] - self.ends[0]
        self.x = window.positions(np.r_[0.0, element.nodes, 1.0], self.ends)
        drift, variance, slope = forward_coefficients(problem, self.times[:, None, None], self.x, branch)
        low, high = speeds[..., None, None]
        mesh_speed = low + (high - low) * window.fractions(element.nodes)
        self.velocity = ((drift - slope / 2)[..., 1:-1] - mesh_speed) * (self.width / self.spans)[
            :, None, None
        ]
        self.diffusivity = variance[..., 1:-1] * (self.width / (2 * self.spans**2))[:, None, None]
        lengths, largest = self.spans[:, None] * window.shares, variance[..., 1:-1].max(axis=2)
        self.crossing = 2 * lengths**2 / largest  # the time to diffuse across each element
        # The variance's slope must add up to its change. A jump, which the slope omits, shows up here.
        defect = np.abs(slope[..., 1:-1] @ element.weights * lengths - variance[..., -1] + variance[..., 0])
        self.defect = np.where(defect > _SLOPE_DEFECT * largest, defect / largest, 0.0)
        # The coefficients' means must agree with those of a much finer rule.
        nodes, weights = gauss_rule(_DEFECT_NODES)
        dense = forward_coefficients(problem, end, window.positions(nodes, self.ends[:, -1]), branch)[:2]
        residual = np.abs(dense @ weights - np.array([drift[-1], variance[-1]])[..., 1:-1] @ element.weights)
        residual = np.where(residual > _MEAN_DEFECT * np.abs(dense).max(axis=2), residual, 0.0)
        self.defect += np.minimum((2 * lengths[-1] * residual[0] + residual[1]) / largest[-1], 1.0)

    def breakdown(self) -> tuple[float, float] | None:
        """The first time and place at which a coefficient is unusable."""
        usable = np.isfinite(self.velocity + self.diffusivity) & (self.diffusivity > 0)
        if usable.all():
            return None
        stage, k, node = np.argwhere(~usable)[0]
        return self.times[stage], self.x[stage, k, node + 1]

    def solve(self, absorbing: Array, decay: float) -> tuple[Array, Array]:
        """The series [stage, element, term] and the flux [side, stage]; NaN if the system is singular.

        Both are divided by exp(-decay * lag), an integrating factor that allows long steps in a steady decay.
        """
        try:
            series, outflow = _solve_galerkin(
                self.window, self.rule, self.velocity, self.diffusivity, absorbing, decay * self.width
            )
        except np.linalg.LinAlgError:
            return np.full((len(self.times), *self.window.series.shape), np.nan), absorbing * np.nan
        return series, outflow / self.width


# ----------------------------------------------------------------------------------------------------
# The error estimates of a step on elements. An error ratio is an estimate over what is allowed.

_STATE_POWER = 0.75  # of the tolerance, for the state: a step's end is far more accurate than its inside
_FLUX_ALLOWANCE = 3  # tolerances for a flux's last terms, which overstate the terms that are left out
_BRIEF_ERROR = 100  # an error by a wall that lasts under 1 / this of the time scale is discounted twice


class SolvedStep:
    """`allowed` [stage, element] is relative to the least density in an element, down to the mass floor."""

    def __init__(
        self, step: GalerkinStep, series: Array, flux: Array, error: float, floor: float, time_scale: float
    ) -> None:
        self.step, self.series, self.flux, self.error, self.floor = step, series, flux, error, floor
        window = step.window
        self.heights = np.abs(series @ window.element.values.T)
        self.mass, self.mean, self.deviation = window.moments(self.heights)
        self.sizes = self.heights.min(axis=2) + floor / np.maximum(window.shares, 3 * self.deviation[:, None])
        self.allowed = error * self.sizes
        # Mass misplaced inside an element matters less the sooner diffusion evens it out.
        self.persistence = np.minimum(1, step.crossing / time_scale)

    def tighten_at_boundary(self, side: int, peak: float) -> None:
        """There an error in the density is one in its slope, and so in a flux with this peak."""
        step, window = self.step, self.step.window
        by_slope = peak * step.crossing * window.distances(side) / (window.shares**2 * window.element.degree)
        self.allowed = np.minimum(self.allowed, self.error * (by_slope + self.heights.min(axis=2)))

    def allow_by_mass(self, elements: Array) -> None:
        weight = self.step.window.shares * self.persistence * np.minimum(1, _BRIEF_ERROR * self.persistence)
        self.allowed[:, elements] = self.error * self.floor / weight[:, elements]

    def space_ratios(self) -> Array:
        """[stage, element]: from the last terms in space, and from coefficients that are unresolved."""
        truncation = self.step.window.element.truncation_error(self.series)
        return (truncation + self.step.defect * self.heights.max(axis=2)) / self.allowed

    def state_ratio(self) -> float:
        """From the density's last term in time, averaged over each element."""
        window, element = self.step.window, self.step.window.element
        last = np.tensordot(self.step.rule.last_term, np.concatenate((window.series[None], self.series)), 1)
        errors = np.abs(last @ element.values.T) @ element.weights * self.persistence.max(axis=0)
        sizes = self.sizes.max(axis=0) + self.floor / window.shares
        return (errors / sizes).max() / self.error**_STATE_POWER

    def flux_ratios(self, peaks: Array) -> Array:
        """[side]: from the flux's last two terms in time, since one may vanish by chance."""
        terms = self.flux @ self.step.rule.fit.T
        return (np.abs(terms[:, -1]) + np.abs(terms[:, -2]) / 8) / (_FLUX_ALLOWANCE * self.error * peaks)

    def leak_ratios(self) -> Array:
        """[side]: from the mass lost through a free end of the window."""
        lost = np.abs(self.flux * self.step.width) @ self.step.rule.fit[0]
        return lost / (self.error * self.floor) * ~np.array(self.step.window.attached)


# ----------------------------------------------------------------------------------------------------
# Boundaries that jump at a breakpoint, and how much a later jump or pulse amplifies an error in mass.

_JUMP_ROUNDING = 1e-14  # of a level: two formulas that join may differ by this much
_MOST_GAIN = 1e30  # keeps a mass floor, which is divided by the gain, clear of underflow


def forward_jump(problem: ForwardProblem, k: int) -> tuple[Array, Array]:
    """The levels just after breakpoint k, and each side's jump: 1 inwards, -1 outwards, or 0."""
    if problem.kinks[k] != JUMP:
        return np.full(2, np.nan), np.zeros(2)
    before, after = (forward_levels(problem, problem.breakpoints[k], stretch) for stretch in (k, k + 1))
    size = np.minimum(np.abs(before), np.abs(after)) + np.abs(problem.start)
    moves = np.abs(after - before) > _JUMP_ROUNDING * size
    return after, np.where(moves, np.sign((after - before) * [1, -1]), 0.0)


def forward_emptying(problem: ForwardProblem) -> float:
    """The first time at which the strip jumps clear of itself, so that no path is left; inf if never."""
    for k in np.flatnonzero(problem.kinks == JUMP).tolist():
        lows, highs = np.transpose(
            [forward_levels(problem, problem.breakpoints[k], stretch) for stretch in (k, k + 1)]
        )
        if lows.max() >= highs.min():
            return float(problem.breakpoints[k])
    return np.inf


def forward_gains(problem: ForwardProblem, scale: float) -> Array:
    """For each stretch, the gain: the highest speed of exit from then on, over the lowest within it.

    A late pulse or jump turns a mass that seemed negligible, and its error, into a high density.
    """
    breakpoints = problem.breakpoints
    if len(breakpoints) == 1:
        return np.ones(1)
    slowest, fastest = np.empty((2, len(breakpoints)))
    for stretch, (begin, end) in enumerate(zip(np.append(0.0, breakpoints), breakpoints)):
        t, branch = begin + (end - begin) * np.array([1e-9, 0.25, 0.5, 0.75, 1]), problem.branch(stretch)
        levels, slopes = forward_limits(problem, t, branch)
        watched = np.isfinite(levels)
        drift, variance, _ = forward_coefficients(
            problem, t, np.where(watched, levels, problem.start[0]), branch
        )
        speeds = variance / scale + np.where(watched, np.abs(drift - slopes), 0.0)
        speeds = np.where(np.isfinite(speeds), speeds, 0.0).max(axis=0)
        slowest[stretch], fastest[stretch] = speeds.min(), speeds.max()
        if stretch and forward_jump(problem, stretch - 1)[1].max() > 0:
            # The density is unbounded, and is highest one floating-point number after the jump.
            fastest[stretch] += np.sqrt(np.nanmax(variance[:, 0], initial=0.0) / np.spacing(begin))
    gains = np.maximum.accumulate(fastest[::-1])[::-1] / slowest
    gains[-1] = 1.0
    return np.clip(np.nan_to_num(gains, nan=1.0), 1.0, _MOST_GAIN)


# ----------------------------------------------------------------------------------------------------
# The density a moment after the start, when it is smooth enough for polynomials.

_START_CLEARANCE = 6  # deviations to a boundary, at which hardly a path has left
_START_VARIANCE_CHANGE = 0.25  # relative, within a deviation: up to it the density is roughly Gaussian
_START_EARLIEST = 1e-100  # of the time scale: ends the search well clear of underflow
_START_SPACING = 0.4  # of a Gaussian's reach: closer vertices would make needlessly small elements


def forward_time_scale(problem: ForwardProblem) -> float:
    """How long the process stays far from the boundaries, and close to Brownian motion."""
    branch = problem.branch(0)
    t = problem.breakpoints[0] * 0.5 ** np.arange(200, 0, -1)
    x = np.linspace(*problem.start, 9)[:, None]
    drift, variance, _ = forward_coefficients(problem, t, x, branch)
    deviation = np.sqrt(variance * t)
    lower, upper = forward_limits(problem, t, branch)[0]
    nearby = forward_coefficients(problem, t, np.array([x - deviation, x + deviation]), branch)
    is_early = (
        (_START_CLEARANCE * deviation < np.minimum(x - lower, upper - x))
        & (np.abs(nearby[0]) * t <= deviation).all(axis=0)
        & (np.abs(nearby[1] - variance) <= _START_VARIANCE_CHANGE * variance).all(axis=0)
    ).all(axis=0)
    if not is_early.any():
        raise AccuracyError(f"the start at t = {problem.t0:g} is too close to a boundary or to zero noise.")
    # Formulas such as exp(-1/t)/t may fail at the smallest times, so the first run of good ones counts.
    first = int(np.argmax(is_early))
    return float(t[first + np.argmin(np.append(is_early[first:], False)) - 1])


def _mean_variance(problem: ForwardProblem, t: float) -> float:
    """At the start, over the times up to t. It may be infinite at first, as t**-0.3 is."""
    (nodes, weights), begins = gauss_rule(10), 0.5 ** np.arange(1, 400)
    times = t * begins[:, None] * (1 + nodes)
    variance = forward_coefficients(problem, times, np.mean(problem.start), problem.branch(0))[1]
    return float(begins @ np.where(np.isfinite(variance), variance, 0.0) @ weights)


def forward_first_time(problem: ForwardProblem, time_scale: float, error: float) -> float:
    """So early that an Euler step's error, the square of its share of the variance, is below `error`."""
    t, allowed = (
        time_scale * np.sqrt(error) / 2,
        time_scale * _mean_variance(problem, time_scale) * np.sqrt(error),
    )
    while t * _mean_variance(problem, t) > allowed and t > _START_EARLIEST * time_scale:
        t /= 4
    return t


def forward_first_window(
    problem: ForwardProblem, t: float, degree: int, error: float, cutoff: float
) -> DensityWindow:
    """One Euler-Maruyama step of length t: the start convolved with a Gaussian, wrong by O(t**2) later on.

    Elements are bisected until they resolve it. Its tails end at `cutoff` of its peak.
    """
    element, (low, high), branch = galerkin_element(degree), problem.start, problem.branch(0)
    reach = np.sqrt(-2 * np.log(cutoff)) + 1
    cuts = np.unique(np.clip([low, *problem.start_cuts, high], low, high)) - low

    effective_time = (
        t * _mean_variance(problem, t) / forward_coefficients(problem, t / 2, (low + high) / 2, branch)[1]
    )

    def kernel(y: Array) -> tuple[Array, Array]:
        drift, variance, _ = forward_coefficients(problem, t / 2, low + y, branch)
        return drift * t, np.sqrt(variance * effective_time)

    def density(x: Array) -> Array:
        """At x above `low`: a narrow density would lose its digits in absolute positions."""
        shift, deviation = kernel(np.clip(x, 0.0, high - low))
        if problem.start_density is None or high == low:
            return np.exp(-(((x - shift) / deviation) ** 2) / 2) / deviation
        (nodes, weights), total = gauss_rule(int(10 * reach)), np.zeros(x.shape)
        for first, last in zip(cuts, cuts[1:]):
            near, far = (np.clip(end * deviation, x - last, x - first) for end in (-reach, reach))
            reached = far > near
            length = (far - near)[reached][:, None]
            lag = near[reached][:, None] + length * nodes
            y = np.clip(x[reached][:, None] - lag, first, last)
            shifts, deviations = kernel(y)
            moved = np.exp(-(((lag - shifts) / deviations) ** 2) / 2) / deviations
            total[reached] += (length * problem.start_density(low + y) * moved) @ weights
        return total

    # The ends are now steep transitions, a few deviations wide. One at a cut is found by bisection.
    margins = reach * kernel(cuts[[0, -1]])[1]
    marks = np.sort(np.append(cuts[[0, -1], None] + margins[:, None] * np.linspace(-1, 1, 5), cuts))
    vertices = [marks[0]]
    for mark in marks[1:-1]:
        if min(mark - vertices[-1], marks[-1] - mark) > _START_SPACING * margins.min():
            vertices.append(mark)
    vertices.append(marks[-1])
    span = marks[[0, -1]]
    shares = np.diff(vertices) / np.ptp(span)
    window = DensityWindow(low + span, (False, False), shares, np.zeros((len(shares), degree + 1)))
    while len(window.shares) < MAX_ELEMENTS:
        values = density(window.positions(element.lobatto, span))
        if not ((values >= 0).all() and 0 < values.max() < np.inf):
            raise ModelError("the density of the start is negative, undefined or zero on its whole range.")
        values[0, 0] = values[-1, -1] = 0.0
        series = values @ element.fit
        window = replace(window, series=series / replace(window, series=series).masses().sum())
        rounding = 1e-15 * np.ptp(values, axis=1) / window.shares
        unresolved = (
            element.truncation_error(series) > error * values.min(axis=1) + cutoff * values.max() + rounding
        )
        # Those transitions will widen, and must not run into a huge element.
        unresolved |= window.shares > ELEMENT_GRADING * np.minimum(
            np.r_[1.0, window.shares[:-1]], np.r_[window.shares[1:], 1.0]
        )
        if not unresolved.any():
            return window
        window = window.split(unresolved)
    raise AccuracyError(f"the density of the start, at t = {problem.t0:g}, is too rough to resolve.")


# ----------------------------------------------------------------------------------------------------
# Adaptive steps of the forward equation: the control of their length, the elements and the window.

# Work is roughly in seconds, but is counted, so that no answer depends on a clock.
FORWARD_WORK, _FORWARD_WORK_PER_BREAKPOINT = 11.0, 1.5
_WORK_TO_PREPARE, _WORK_TO_SOLVE, _WORK_PER_ENTRY, _WORK_PER_WALL = 3e-4, 2e-3, 3e-8, 1e-3
FORWARD_DOUBLINGS = 12  # steps that lead away from a kink
FORWARD_SHORTEST_SPAN = 1e5  # roundings of the time: in less, the first of those steps is mostly rounding
FORWARD_OVERSTEP = 1.1  # a step grows by up to this to reach its goal, and leaves no sliver
_FORWARD_SAFETY = 0.8  # of the width that the error estimate suggests, so that few steps are rejected
_FORWARD_SHRINK, _FORWARD_GROWTH, _FORWARD_TREND = 20, 6, (0.8, 1.6)  # limits on trusting that estimate
_FORWARD_HOPELESS = 100  # error ratio in time, beyond which that in space means nothing
_SPLIT_SAFETY = 3  # an element is split this far below its allowed error, before it fails a step
_MERGE_RATIO, _MERGE_SAFETY, _MERGE_SAFETY_AT_KINK = 0.03, 30, 300  # margins against splitting again
_LEAK_SAFETY, _LEAK_TO_WIDEN = 10, 1e-3  # leaks add up over steps, so the window widens long before they tell
# Of the allowed mass: below _LEAK_TO_WIDEN, so that trimming and widening do not alternate.
_TRIM_SHARE = 1e-4
_PINNING_ELEMENT = 2e-3  # of the window: a smaller one resolves a fixed feature, so the mesh must not move
_THINNEST_LAYER, _THINNEST_ELEMENT = 1e-12, 1e-14  # of the window, and of x: below these, rounding rules
_BOUNDARY_CLEARANCE = 10  # times its interpolation error: a nearer boundary may enter between the stages
_BREAKDOWN_STEP = 1e-4  # of the time: if so short a step meets bad coefficients, the model may be at fault
_WALL_DRIFT_KEPT = 0.9  # a drift that falls below this, four times nearer to a wall, is taken to vanish there
_WALL_ROUNDING = 1e-13  # of the problem's scale: a wall that differs by more has moved


class ForwardMarch:
    """Keeps local errors below the tolerance `error`. A subclass says what the density is wanted for.

    Masses below `floor` need only absolute accuracy, and larger ones only relative accuracy. Errors in a flux
    are relative to `peak`. `time_scale` is the shortest time that matters, and `work` the remaining budget.
    """

    drops_runaways = False

    def __init__(
        self, problem: ForwardProblem, error: float, time_scale: float, floor: float, peak: float, work: float
    ) -> None:
        self.problem, self.error, self.time_scale = problem, error, time_scale
        self.floor, self.peak, self.work = floor, peak, work
        digits = -np.log10(error)  # the orders in time and in space grow with these
        self.rule = radau_rule(int(4.9 + digits / 2))
        self.t = self.width = self.ideal = forward_first_time(problem, time_scale, error)
        self.stretch, self.branch = 0, problem.branch(0)
        self.window = forward_first_window(
            problem, self.t, int(7 + digits), error, error * floor / FORWARD_MARGIN
        )
        self.scale = float(np.ptp(forward_reach(problem)) or np.ptp(self.window.ends) * error**-0.25)
        self.walls: dict[int, float] = {}
        self._watch(forward_levels(problem, 0.0, 0))
        # The density's mean, its speed, and d(log deviation)/dt. The window's free ends follow them.
        self.motion = (float(self.window.ends.mean()), 0.0, 0.5 / self.t)
        self.flux, self.jumps, self.decay = np.zeros(2), np.zeros(2), 0.0
        self.obstacle = "the density changes too fast"  # for the message, if the march is refused

    def _record(self, step: GalerkinStep, flux: Array, mass: Array, diffusion_time: float) -> None:
        """Takes note of an accepted step, and sets the floor for the next."""
        raise NotImplementedError

    def _near_wall(self, side: int, unit: float) -> Array:
        """The elements in which only mass counts, since at a wall the density may be infinite.

        `unit` is the problem's scale, as a share of the window.
        """
        raise NotImplementedError

    def _refuse(self, cause: str) -> NoReturn:
        raise AccuracyError(
            f"the forward equation could not be solved past t = {self.problem.t0 + self.t:.10g}: {cause}. "
            "Raise tol, or shorten t_max."
        )

    def _shorten(self, width: float, obstacle: str) -> None:
        self.width, self.obstacle = width, obstacle

    def _wall(self, side: int) -> float:
        t = max(self.t, self.time_scale)
        return forward_wall(self.problem, side, t, self.branch, self.scale, self.drops_runaways)

    def _watch(self, levels: Array) -> None:
        """A side whose level is infinite ends at a wall instead."""
        self.sides = [side for side in (0, 1) if not np.isinf(levels[side])]
        self.walls = {side: self._wall(side) for side in (0, 1) if side not in self.sides}

    def _limits(self, t: Array) -> Array:
        limits = forward_limits(self.problem, t, self.branch)
        for side, wall in self.walls.items():
            limits[:, side] = [[wall], [0.0]]
        return limits

    def _require_regular(self, t: float) -> None:
        levels = forward_levels(self.problem, t, self.stretch)
        low, high = np.where(np.isinf(levels), self.motion[0], levels)
        require_forward_regular(self.problem, t, low, high, self.branch)

    def _try_towards(self, goal: float, after_kink: bool = False) -> None:
        left = goal - self.t
        if step := self._prepare(
            goal if left < FORWARD_OVERSTEP * self.width else self.t + min(self.width, left / 2)
        ):
            self._attempt(step, after_kink)

    def _pass_breakpoint(self) -> tuple[Array, bool]:
        """Enters the next stretch. Returns the mass that each side takes, and whether any is left."""
        levels, self.jumps = forward_jump(self.problem, self.stretch)
        self.stretch += 1
        self.branch = self.problem.branch(self.stretch)
        self.work = max(self.work, min(self.work + _FORWARD_WORK_PER_BREAKPOINT, FORWARD_WORK))
        taken = np.zeros(2)
        if not self.jumps.any():
            return taken, True
        self._watch(levels)
        inwards = np.flatnonzero(self.jumps > 0).tolist()
        if levels[0] >= levels[1]:
            # The side that crosses takes all. If both do, they share the paths at the middle of the overlap.
            levels[:] = levels.mean() if len(inwards) == 2 else np.inf * (self.jumps[0] - self.jumps[1])
        for side in inwards:
            low, high = self.window.ends
            if levels[side] <= low if side else levels[side] >= high:
                taken[side] = self.window.masses().sum()
                return taken, False
            if low < levels[side] < high:
                self.window, taken[side] = self.window.cut(side, levels[side])
        return taken, bool(levels[0] < levels[1])

    def _leave_kink(self, span: float, goal: float) -> tuple[Array, Array]:
        """Takes doubling steps over `span`, and returns their lags and the fluxes [step, side] there.

        No step is accurate just after a kink, however short it is, but diffusion soon damps the error.
        """
        begin, fluxes = self.t, []
        times = np.minimum(begin + span * 0.5 ** np.arange(FORWARD_DOUBLINGS)[::-1], goal)
        # A kink starts boundary layers, sqrt(variance * lag) wide, too thin for an error estimate to see.
        variance = forward_coefficients(self.problem, begin, self.window.ends, self.branch)[1]
        layers = np.fmax(np.sqrt(variance * (times[0] - begin)) / np.ptp(self.window.ends), _THINNEST_LAYER)
        for side in np.flatnonzero(self.window.attached).tolist():
            if side in self.sides or self.jumps[side] < 0:
                self.window = self.window.graded(side, layers[side])
            if self.jumps[side] < 0:
                self.window = self.window.released(side, self._limits(np.array([begin]))[0, side, 0])
        for end in times:
            self.width = max(
                end - self.t, self.width if span < FORWARD_SHORTEST_SPAN * np.spacing(begin) else 0.0
            )
            while self.t < end:
                self._try_towards(end, after_kink=True)
            fluxes.append(self.flux)
        self.width = (self.t - begin) / 2
        return times - begin, np.array(fluxes)

    def _path(self, lags: Array, limits: Array) -> Array:
        """[position or speed, side, time] of the window's ends."""
        window = self.window
        mean, speed, rate = self.motion if window.shares.min() > _PINNING_ELEMENT else (0.0, 0.0, 0.0)
        growth = np.sqrt(1 + 2 * rate * lags) if rate > 0 else 1 / (1 - rate * lags)
        offsets = window.ends[:, None] - mean
        positions = window.ends[:, None] + speed * lags + offsets * (growth - 1)
        speeds = speed + offsets * rate * (1 / growth if rate > 0 else growth**2)
        return np.where(np.array(window.attached)[:, None], limits, [positions, speeds])

    def _prepare(self, end: float) -> GalerkinStep | None:
        """The step to `end`; or None, after a change to the width or the window that may make it possible."""
        window, rule, width = self.window, self.rule, end - self.t
        self.work -= _WORK_TO_PREPARE
        if self.work < 0:
            self._refuse(f"it reached its limit of work, because {self.obstacle}")
        lags = width * rule.points
        limits = self._limits(self.t + lags)
        stuck = self.width < 8 * np.spacing(self.t)
        if not np.isfinite(limits[:, self.sides, 1:]).all():
            if stuck:
                raise ModelError(f"a boundary is undefined just after t = {self.problem.t0 + self.t:g}.")
            self._shorten(width / 3, "a boundary is undefined")
            return None
        if stuck:
            self._refuse(self.obstacle)
        path = self._path(lags, limits)
        for side in (0, 1):
            clearances = (2 * side - 1) * (limits[0, side] - path[0, side])
            if (
                not window.attached[side]
                and clearances.min() <= _BOUNDARY_CLEARANCE * abs(rule.last_term @ clearances) < np.inf
            ):
                if clearances[0] > np.ptp(window.ends) / 2:
                    self._shorten(width / 2, "a boundary moves too fast")
                else:
                    self.window = window.widened(side, limits[0, side, 0], reach=1.0)
                return None
        if not (path[0, 1] > path[0, 0]).all():
            self._shorten(width / 2, "the boundaries meet while mass is left")
            return None

        step = GalerkinStep(self.problem, window, rule, self.t, end, path[..., 1:], self.branch)
        if breakdown := step.breakdown():
            time, place = breakdown
            if width < _BREAKDOWN_STEP * self.t:
                self._require_regular(time)
            self._shorten(width / 3, f"the coefficients break down at x = {place:g}")
            return None
        return step

    def _absorbing(self, times: Array, walled: list[int]) -> Array:
        """[side, time]. A wall reflects where the drift at it points inwards, and otherwise absorbs."""
        absorbing = np.ones((2, len(times)))
        for side in walled:
            inward, wall = 1 - 2 * side, self.walls[side]
            probes = wall + inward * max(1e-14 * self.scale, 1e-12 * abs(wall)) * np.c_[[1, 4]]
            near, far = inward * forward_coefficients(self.problem, times, probes, self.branch)[0]
            absorbing[side] = ~((near > 0) & (near > _WALL_DRIFT_KEPT * far))
        return absorbing

    def _attempt(self, step: GalerkinStep, after_kink: bool) -> None:
        """Solves the step and accepts it, or else changes the width or the window for another attempt."""
        solved, peaks = self._solve(step)
        in_space, in_state, leaks = solved.space_ratios(), solved.state_ratio(), solved.leak_ratios()
        if after_kink and self.t == self.problem.breakpoints[self.stretch - 1]:
            in_state *= 0.0  # the first step after a kink is no better for being shorter
        in_flux = 0.0 if after_kink else solved.flux_ratios(peaks)[self.sides].max(initial=0.0)
        in_time = np.maximum(in_state, in_flux)
        if not np.isfinite(in_time + in_space.max()):
            self._shorten(step.width / 3, "its equations are singular")
            return

        # The width at which the error ratio in time would be 1.
        ideal = step.width * max(in_time, 1e-30) ** (-1 / (len(self.rule.fit) - 1))
        if in_time > 1:
            width = max(_FORWARD_SAFETY * ideal, step.width / _FORWARD_SHRINK)
            self._shorten(width, "the density changes too fast")
            if in_time > _FORWARD_HOPELESS:
                return
        if max(in_time, in_space.max(), _LEAK_SAFETY * leaks.max()) > 1:
            self._refine(step, in_space.max(axis=0))
        else:
            self._choose_width(step.width, ideal)
            diffusion_time = self._advance(step, solved.mean, solved.deviation)
            self._remesh(solved, in_space[-1], after_kink)
            self._trim(leaks, solved.mass[-1])
            watched = np.array([step.window.attached[side] and side in self.sides for side in (0, 1)])
            self.flux = solved.flux[:, -1] * watched
            self._record(step, solved.flux * watched[:, None], solved.mass, diffusion_time)
        for side in (0, 1):
            if leaks[side] > _LEAK_TO_WIDEN:
                self.window = self.window.widened(side, self._limits(np.array([self.t]))[0, side, 0])

    def _solve(self, step: GalerkinStep) -> tuple[SolvedStep, Array]:
        """The solution with its allowed errors, and the highest flux so far for each side."""
        window = step.window
        walled = [side for side in self.walls if window.attached[side]]
        entries = (len(self.rule.fit) * window.element.degree) ** 2
        self.work -= _WORK_TO_SOLVE + _WORK_PER_ENTRY * len(window.shares) * entries
        series, flux = step.solve(self._absorbing(step.times, walled), self.decay)
        solved = SolvedStep(step, series, flux, self.error, self.floor, self.time_scale)
        peaks = np.maximum(self.peak, flux.max(axis=1))
        for side in self.sides:
            if window.attached[side]:
                solved.tighten_at_boundary(side, peaks[side])
        for side in walled:
            solved.allow_by_mass(self._near_wall(side, min(1.0, self.scale / step.spans[-1])))
        return solved, peaks

    def _choose_width(self, width: float, ideal: float) -> None:
        """Predictive control: the ideal width often grows or shrinks steadily, so its trend is carried on."""
        trend, self.ideal = np.clip(np.sqrt(ideal / self.ideal), *_FORWARD_TREND), ideal
        self.width = min(_FORWARD_SAFETY * ideal * trend, max(_FORWARD_GROWTH * width, self.width))

    def _remesh(self, solved: SolvedStep, ratios: Array, after_kink: bool) -> None:
        """Takes the density at the step's end. Splits elements with high error ratios, and merges others."""
        self.window = replace(self.window, ends=solved.step.ends[:, -1], series=solved.series[-1])
        allowed = np.minimum(solved.allowed[-1], self.error * solved.sizes[-1]) * (ratios < _MERGE_RATIO)
        allowed /= _MERGE_SAFETY_AT_KINK if after_kink else _MERGE_SAFETY
        self._refine(solved.step, _SPLIT_SAFETY * ratios)
        self.window = self.window.merged(np.repeat(allowed, 1 + (_SPLIT_SAFETY * ratios > 1)))

    def _trim(self, leaks: Array, mass: float) -> None:
        for side in (0, 1):
            # After a small jump outwards, paths reach the boundary again sooner than a leak would show.
            is_awaited = (
                self.jumps[side] < 0 and self.t < self.problem.breakpoints[self.stretch - 1] + self.time_scale
            )
            if leaks[side] <= _LEAK_TO_WIDEN and not (is_awaited and side in self.sides):
                self.window = self.window.trimmed(side, _TRIM_SHARE * min(self.error * self.floor, mass))

    def _refine(self, step: GalerkinStep, ratios: Array) -> None:
        if ratios.max() > 1:
            x = step.x[-1, np.argmax(ratios)]
            self.obstacle = f"the density or a coefficient is too sharp near x = {x.mean():g}"
            if len(ratios) > MAX_ELEMENTS or np.ptp(x) < _THINNEST_ELEMENT * abs(x[0]):
                self._refuse(self.obstacle)
            self.window = self.window.split(ratios > 1)

    def _advance(self, step: GalerkinStep, mean: Array, deviation: Array) -> float:
        """Updates the time and the motion. Returns about the time that diffusion takes across the density."""
        problem, window = self.problem, self.window
        lag = step.width * (1 - self.rule.points[-2])
        self.t = step.end
        centre, size = step.ends[0] + mean * step.spans, deviation * step.spans
        rate = (1 - (size[-2] / size[-1]) ** 2) / (2 * lag)
        self.motion = (centre[-1], (centre[-1] - centre[-2]) / lag, rate)
        if not problem.autonomous and self.t != problem.breakpoints[self.stretch]:
            self._require_still_regular()
        middle = np.searchsorted(np.cumsum(window.shares)[:-1], mean[-1])
        return step.crossing[-1, middle] * (deviation[-1] / window.shares[middle]) ** 2 / 2

    def _require_still_regular(self) -> None:
        if not self.walls:
            self._require_regular(self.t)
        for side, wall in self.walls.items():
            if self.window.attached[side]:
                self.work -= _WORK_PER_WALL
                if abs(self._wall(side) - wall) > _WALL_ROUNDING * self.scale:
                    self._refuse(f"the end of the state space at x = {wall:g} moves")


# ----------------------------------------------------------------------------------------------------
# One pass from the start to the horizon, which collects what leaves through the boundaries.

_ONSET_TERMS = 5  # of the series in the square root of time that follows a kink
_ONSET_POWER = 2 / _ONSET_TERMS  # that series' error goes like span**(1 / this)
_ONSET_SAFETY = 3  # a margin, since the residuals of a fit understate its error
_EXIT_WALL_ZONE = 1e-3  # of the problem's scale: the exits depend only on the mass this near to a wall


class ForwardExits(NamedTuple):
    densities: list[Pieces]  # in the order of the problem's signs
    taken: Array  # [breakpoint, lower or upper]: the mass that a jump takes
    peak: float  # the highest density, leaving out each fall from infinity after an inward jump

    def probe_times(self) -> Array:
        edges, powers = self.densities[0].edges, self.densities[0].powers
        v = (1 - np.cos(np.linspace(0.0, np.pi, 25))) / 2
        times = edges[:-1, None] + np.diff(edges)[:, None] * v ** powers[:, None]
        return np.clip(times, np.nextafter(edges[:-1, None], np.inf), edges[1:, None]).ravel()

    def difference(self, other: "ForwardExits") -> tuple[float, float]:
        """The largest difference on the scale of tol, and its time."""
        times = np.concatenate((self.probe_times(), other.probe_times()))
        differences = np.abs(self.taken - other.taken).sum()
        for a, b in zip(self.densities, other.densities):
            values = a(times)
            in_density = np.abs(values - b(times)) / np.maximum(values, self.peak)
            differences = differences + np.maximum(in_density, np.abs(a.integral(times) - b.integral(times)))
        return float(np.max(differences)), float(times[np.argmax(differences)])


class ExitMarch(ForwardMarch):
    """`mass` and `peak` are guesses of the probability of an exit and of its highest density."""

    drops_runaways = True

    def __init__(self, problem: ForwardProblem, error: float, mass: float, peak: float, work: float) -> None:
        time_scale = forward_time_scale(problem)
        self.mass, self.highest = mass, 0.0
        self.gains = forward_gains(problem, float(np.ptp(forward_reach(problem))) or np.inf)
        super().__init__(problem, error, time_scale, self._floor(peak, time_scale, 0), peak, work)
        self.edges, self.rows = [0.0, self.t], [np.zeros((2, len(self.rule.fit)))]
        self.onsets: dict[int, Array] = {}  # pieces that follow a kink -> whether each side is singular
        self.falling = np.zeros(2, dtype=bool)  # from the infinite density after an inward jump

    def exits(self) -> ForwardExits:
        problem, taken = self.problem, np.zeros((len(self.problem.breakpoints), 2))
        for k, goal in enumerate(problem.breakpoints):
            if k and problem.kinks[k - 1]:
                self._cross_kink(goal)
            while self.t < goal and self._survives():
                self._try_towards(goal)
            if self.t < goal:
                break
            taken[k], goes_on = self._pass_breakpoint()
            if not goes_on:
                break
        rows = np.array(self.rows)
        powers, singular = np.ones(len(rows)), np.zeros((2, len(rows)), bool)
        for piece, flags in self.onsets.items():
            powers[piece], singular[:, piece] = 2.0, flags
        densities = [
            Pieces(np.array(self.edges), powers, rows[:, side], singular[side] if singular.any() else None)
            for side in (int(sign > 0) for sign in problem.signs)
        ]
        mean = sum(density.total for density in densities) / problem.breakpoints[-1]
        return ForwardExits(densities, taken, max(self.highest, mean / 2, 1e-300))

    def _floor(self, peak: float, time: float, stretch: int) -> float:
        """A mass m changes the flux by about gain * m / time. This is the mass that makes that `peak`."""
        return min(self.mass, peak * time / self.gains[stretch])

    def _near_wall(self, side: int, unit: float) -> Array:
        near = self.window.distances(side) < _EXIT_WALL_ZONE * unit
        near[-side] = True
        return near

    def _survives(self) -> bool:
        left = self.window.shares @ np.abs(self.window.series).sum(axis=1)
        return bool(max(left / self.floor, np.abs(self.flux).max() / self.peak) > self.error / FORWARD_MARGIN)

    def _record(self, step: GalerkinStep, flux: Array, mass: Array, diffusion_time: float) -> None:
        self.edges.append(self.t)
        self.rows.append(flux @ self.rule.fit.T)
        self.falling = self.falling & (flux[:, -1] < flux[:, 0])
        self.highest = max(self.highest, flux[~self.falling].max(initial=0.0))
        self.peak = max(self.peak, self.highest)
        self.floor = self._floor(self.peak, max(self.time_scale, min(diffusion_time, self.t)), self.stretch)

    def _cross_kink(self, goal: float) -> None:
        """Adds one piece, a series in v = sqrt(lag / span) fitted by least squares to doubling steps.

        After an inward jump the flux is singular, and the series is that of v times the flux.
        """
        begin, count, window = self.t, len(self.edges), self.window
        singular = (self.jumps > 0) & window.attached
        after, before = (
            forward_coefficients(self.problem, begin, window.ends, self.problem.branch(stretch))[1]
            for stretch in (self.stretch, self.stretch - 1)
        )
        # The density's slope at a boundary is continuous in time, so the flux jumps as the variance does.
        first = self.flux * np.nan_to_num(after / before) * (self.jumps == 0)
        # A density p that meets a boundary leaves at the rate p sqrt(variance / (2 pi lag)).
        strengths = window.series[[0, -1], [0, 1]] / np.ptp(window.ends) * np.sqrt(after / (2 * np.pi))
        falling = self.falling | singular
        peak, highest = self.peak, self.highest
        saved = (self.t, window, self.motion, self.floor, peak, highest)
        span = min(self.width * self.error**_ONSET_POWER, goal - begin)
        while True:
            self.falling = np.ones(2, dtype=bool)  # the first steps are too inaccurate to set a peak
            lags, fluxes = self._leave_kink(span, goal)
            v = np.sqrt(np.r_[0.0, lags[-_ONSET_TERMS - 1 :]] / lags[-1])
            factors = np.where(singular, v[:, None], 1.0)
            samples = np.vstack((first, fluxes[-_ONSET_TERMS - 1 :])) * factors
            samples[0, singular] = strengths[singular] / np.sqrt(lags[-1])
            basis = legendre_values(v, _ONSET_TERMS)
            # The first value is imposed, since dividing by v would magnify its residual without bound.
            rest = np.linalg.lstsq((basis - basis[0])[1:, 1:], samples[1:] - samples[0])[0]
            row = np.vstack((samples[0] - basis[0, 1:] @ rest, rest))
            sizes = np.maximum(peak * factors, np.abs(samples))
            error_ratio = _ONSET_SAFETY * (np.abs(basis @ row - samples) / sizes)[1:].max() / self.error
            if error_ratio <= 1:
                break
            span *= min(0.5 / error_ratio**_ONSET_POWER, 0.25)
            if not span > FORWARD_SHORTEST_SPAN * np.spacing(begin):
                self._refuse("the density changes too fast after the jump or kink there")
            self.t, self.window, self.motion, self.floor, self.peak, self.highest = saved
        self.falling, self.highest = falling, max(highest, samples[:, ~falling].max(initial=0.0))
        self.peak = max(peak, self.highest)
        self.edges[count:], self.onsets[count - 1] = [self.t], singular
        self.rows[count - 1 :] = [np.pad(row.T, ((0, 0), (0, len(self.rule.fit) - _ONSET_TERMS)))]


# ----------------------------------------------------------------------------------------------------
# A space-time slab: one Radau IIA step across a whole strip, with one Galerkin polynomial in space.
#
# The equation is that of `GalerkinStep`. After the start or a kink, the variable is the square root of time.

_SLAB_PROBES = np.linspace(0.0, 1.0, 2001)  # where a bump in a coefficient is looked for
_SLAB_ITERATIONS = 24  # a step that needs more is too long
_SLAB_ROUNDING, _SLAB_PROBE_ROUNDING = 1e-14, 1e-10  # the least relative residuals that are asked for
_SLAB_LEAST_VARIANCE = 1e-4  # over the highest; below it the noise may vanish between two probes
_KINK_LAGS = 3.0 ** np.arange(-6, 1)  # the ends of the steps that lead away from a sharp kink
_KINK_FITTED = 4  # the last of those steps, in which the first errors have been damped
_KINK_FIT_SAFETY = 3  # a margin, since the residuals of a fit understate its error


class Slab(NamedTuple):
    """The solution over one step, at the times begin + (end - begin) * stages**power."""

    end: float
    power: int
    ends: Array  # of the strip, at the end
    series: Array  # [0 and the stages of the last part, term] of the density per unit of the strip's width
    flux: Array  # [side, stage]
    residual: float = 0.0  # of the flux, against its known value at the beginning or against a fit
    log_scale: float = 0.0  # the last series and the last flux are divided by its exponential


class NotAStrip(Exception):
    """The problem needs the elements and the window of the full march."""


@lru_cache(maxsize=8)
def _to_slab_probes(count: int) -> Array:
    return to_legendre(count) @ legendre_values(_SLAB_PROBES, count).T


class SlabScheme(NamedTuple):
    problem: ForwardProblem
    element: GalerkinElement
    rule: RadauRule
    error: float

    def opening(self, end: float, full: float) -> Slab | None:
        """From the start, on a copy of the strip that grows from that point and is whole at the time `full`.

        There the density is Gaussian at first, and then smooth in the square root of time.
        """
        problem, x0, v = self.problem, self.problem.start[0], self.rule.points
        times = end * np.maximum(v, 1e-9) ** 2
        (levels, slopes), size = forward_limits(problem, times, problem.branch(0)), np.sqrt(times / full)
        offsets = levels - x0
        path = np.array([offsets * size, (slopes + offsets / (2 * times)) * size])[..., 1:]
        deviation = np.sqrt(forward_coefficients(problem, times[0], x0, problem.branch(0))[1] * full)
        low, high = offsets[:, 0] / deviation
        gaussian = np.exp(-((low + (high - low) * self.element.lobatto) ** 2) / 2)
        gaussian[[0, -1]] = 0.0
        first = gaussian @ self.element.fit * (high - low) / np.sqrt(2 * np.pi)
        return self._slab(first, 0.0, end, 2, 0, path, origin=x0)

    def following(self, last: Slab, end: float, power: int, stretch: int, decay: float = 0.0) -> Slab | None:
        """The next slab. With the power 1, a `decay` divides the result by exp(-decay * lag)."""
        times = last.end + (end - last.end) * self.rule.points[1:] ** power
        path = forward_limits(self.problem, times, self.problem.branch(stretch))
        slab = self._slab(last.series[-1], last.end, end, power, stretch, path, decay=decay)
        if slab is None:
            return None
        first = last.flux[:, -1] if power == 1 else self._flux_after_kink(last, stretch)
        residual = np.abs(slab.flux @ self.rule.to_start - first).max()
        return slab._replace(residual=residual, log_scale=last.log_scale - decay * (end - last.end))

    def fitted(self, last: Slab, end: float, stretch: int) -> Slab | None:
        """After a sharp kink: short steps, and a series in the square root of time through the later ones.

        The first steps resolve neither time nor space, but diffusion soon damps their error.
        """
        width, slab, lags, fluxes = end - last.end, last, [], []
        for goal in [*(last.end + width * _KINK_LAGS[:-1]), end]:
            lags.append(slab.end - last.end + (goal - slab.end) * self.rule.points[1:])
            if (ahead := self.following(slab, goal, 2 if slab is last else 1, stretch)) is None:
                return None
            slab = ahead
            fluxes.append(slab.flux)
        first, terms = self._flux_after_kink(last, stretch)[:, None], len(self.rule.fit) - 1

        def basis(v: Array) -> Array:
            return v[:, None] * legendre_values(v, terms)

        known = basis(np.sqrt(np.concatenate(lags[-_KINK_FITTED:]) / width))
        changes = (np.hstack(fluxes[-_KINK_FITTED:]) - first).T
        series = np.linalg.lstsq(known, changes)[0]
        residual = _KINK_FIT_SAFETY * np.abs(known @ series - changes).max()
        return slab._replace(
            power=2, flux=first + (basis(self.rule.points[1:]) @ series).T, residual=residual
        )

    def _flux_after_kink(self, last: Slab, stretch: int) -> Array:
        """The density's slope is continuous in time, so the flux jumps as the variance does."""
        branches = (self.problem.branch(k) for k in (stretch, stretch - 1))
        after, before = (forward_coefficients(self.problem, last.end, last.ends, b)[1] for b in branches)
        return last.flux[:, -1] * after / before

    def require_smooth(self, slab: Slab, stretch: int) -> None:
        """The coefficients' interpolants must match them between the nodes, and the noise be far from 0."""
        (low, high), count = slab.ends, len(self.element.nodes)
        x = low + (high - low) * np.concatenate((self.element.nodes, _SLAB_PROBES))
        values = forward_coefficients(self.problem, slab.end, x, self.problem.branch(stretch))[:2]
        drift, variance = np.abs(values[:, :count] @ _to_slab_probes(count) - values[:, count:]).max(axis=1)
        least, residual = values[1].min(), drift * (high - low) + variance
        if not (
            residual <= max(self.error, _SLAB_PROBE_ROUNDING) * least
            and least > _SLAB_LEAST_VARIANCE * values[1].max()
        ):
            raise NotAStrip

    def _slab(
        self,
        first: Array,
        begin: float,
        end: float,
        power: int,
        stretch: int,
        path: Array,
        origin: float = 0.0,
        decay: float = 0.0,
    ) -> Slab | None:
        """`path` is [position from `origin` or speed, side, stage]. None if the step is too long."""
        v, nodes = self.rule.points[1:, None], self.element.nodes
        (low, high), (low_speed, high_speed) = path[..., None]
        span, clock = high - low, (end - begin) * power * v ** (power - 1)
        drift, variance, slope = forward_coefficients(
            self.problem,
            begin + (end - begin) * v**power,
            origin + low + span * nodes,
            self.problem.branch(stretch),
        )
        velocity = (drift - slope / 2 - low_speed - (high_speed - low_speed) * nodes) * (clock / span)
        diffusivity = variance * (clock / (2 * span**2))
        if not (np.isfinite(velocity + diffusivity).all() and span.min() > 0 and diffusivity.min() > 1e-200):
            return None
        weights = self.element.weights
        solved = self._collocate(first, velocity * weights, diffusivity * weights, decay * (end - begin))
        if solved is None:
            return None
        return Slab(end, power, origin + path[0, :, -1], solved[0], (solved[1] / clock).T)

    def _collocate(
        self, first: Array, velocity: Array, diffusivity: Array, decay: float
    ) -> tuple[Array, Array] | None:
        """The series and the outflow [stage, side], for coefficients [stage, node] times the nodes' weights.

        By defect correction. The preconditioner is the mean operator times a factor for each stage, for which
        diagonalising the collocation matrix decouples the stages.
        """
        values, slopes, mass = self.element.values, self.element.slopes, self.element.mass
        inverse_scale = diffusivity.sum(axis=1, keepdims=True)
        mean_velocity, mean_diffusivity = (
            (term / inverse_scale).mean(axis=0)[:, None] for term in (velocity, diffusivity)
        )
        typical = slopes[:, 2:].T @ (mean_diffusivity * slopes[:, 2:] - mean_velocity * values[:, 2:])
        derivative = self.rule.derivative[:, 1:] - decay * np.eye(len(inverse_scale))
        rates, modes = np.linalg.eig(derivative / inverse_scale)
        # One of each conjugate pair is enough.
        kept = rates.imag >= 0
        into, back = (
            np.linalg.inv(modes)[kept] / inverse_scale.T,
            modes[:, kept] * (1 + (rates.imag > 0))[kept],
        )
        factors = [zgetrf(typical + complex(rate) * mass[2:, 2:])[:2] for rate in rates[kept]]

        changes, size = np.zeros((len(inverse_scale), len(first))), np.inf
        allowed = max(self.error / FORWARD_MARGIN, _SLAB_ROUNDING) * np.abs(first).max()
        for _ in range(_SLAB_ITERATIONS):
            series = first + changes
            current = diffusivity * (series @ slopes.T) - velocity * (series @ values.T)
            residual = (derivative @ changes - decay * first) @ mass + current @ slopes
            if size <= allowed:
                return np.vstack((first, series)), -residual[:, :2]
            loads = into @ residual[:, 2:]
            correction = (back @ [zgetrs(*lu, load)[0] for lu, load in zip(factors, loads)]).real
            changes[:, 2:] -= correction
            size = np.abs(correction).max()
        return None


# ----------------------------------------------------------------------------------------------------
# A quick march for smooth coefficients between two boundaries, from a start that is close to neither.
#
# Two schemes take the same steps: the coarser chooses them, and its difference from the finer is the error
# estimate. A problem that does not suit raises NotAStrip.

_STRIP_MAX_DEGREE = 130  # beyond it, elements are cheaper
_STRIP_MAX_STAGES = 14  # beyond it, decoupling the finer scheme's stages loses too many digits
_STRIP_ATTEMPTS, _STRIP_ATTEMPTS_PER_BREAKPOINT = 300, 30  # beyond them, elements take over
_STRIP_REJECTIONS = 7  # in a row; a smooth solution never needs a step that much shorter
_STRIP_OVERSTEP = 1.15  # a step grows by up to this to reach a breakpoint, and leaves no sliver
_STRIP_SAFETY, _STRIP_SHRINK, _STRIP_GROWTH = 0.85, 0.1, 4.0  # a margin and limits for the change of width
_STRIP_FAILED = 1e4  # the error ratio given to a slab that could not be solved, to shorten it sharply
_STRIP_STATE_POWER = 0.7  # of the tolerance, for the state: a step's end is far more accurate than its inside
_STRIP_FLUX_SHARE, _STRIP_KINK_SHARE, _STRIP_OPENING_SHARE = 0.5, 0.6, 0.1  # of the tolerance, as margins
_STRIP_SPACE_SLACK, _STRIP_OPENING_SLACK = 10, 100  # in tolerances: loose, as the two schemes are compared
_STRIP_TIME_MARGIN, _STRIP_DEGREE_MARGIN = 1.6, 0.6  # deviations added to a Gaussian's tail, for safety
_STRIP_KINK_DEGREES = (1.5, 2.2, 3.3)  # tried in turn, since the layers after a kink have no known width
_STRIP_RETRY = 50  # without kinks, a second march has a tolerance this many times tighter


def _strip_opening(problem: ForwardProblem, score: float) -> tuple[float, float]:
    """When the nearer boundary is `score` deviations away, and how sharp the density is then.

    The time solves distance - speed * t = score * sqrt(t), in the Lamperti transform. The sharpness is the
    degree that a polynomial needs for each deviation of the Gaussian's tail.
    """
    x0, t, branch = problem.start[0], np.array([FORWARD_EARLY * problem.branch(0)]), problem.branch(0)
    (levels, slopes), (nodes, weights) = forward_limits(problem, t, branch), gauss_rule(8)
    drift, variance, _ = forward_coefficients(problem, t, x0 + (levels - x0) * np.append(0.0, nodes), branch)
    clearances, noise = np.abs(levels[:, 0] - x0), np.sqrt(variance)
    distances = clearances * (1 / noise[:, 1:] @ weights)
    speeds = np.maximum(((drift - slopes) / noise)[:, 1:] @ weights * [-1, 1], 0.0)
    roots = 2 * distances / (score + np.sqrt(score**2 + 4 * speeds * distances))
    time = roots.min() ** 2
    return time, np.sqrt(clearances.prod() / (variance[0, 0] * time))


class StripMarch:
    """`for_kinks` scales the least degree, which the thin layers that follow a kink need."""

    def __init__(self, problem: ForwardProblem, error: float, for_kinks: float) -> None:
        self.problem, self.error, self.factors_decay = problem, error, False
        tail = math.sqrt(-2 * math.log(error))  # the deviations beyond which a Gaussian is negligible
        arrival, sharpness = _strip_opening(problem, tail + _STRIP_TIME_MARGIN)
        self.opened = min(arrival, problem.breakpoints[0])
        degree = max(
            sharpness * np.sqrt(arrival / self.opened) * (tail + _STRIP_DEGREE_MARGIN), for_kinks * tail**2
        )
        self.peak = 1e-3 / arrival  # until one is seen: a tenth of what Brownian motion would have
        while True:  # the opening ends earlier, with a higher degree, until its flux is negligible
            self.schemes = self._schemes(degree)
            self.steps = [self._opening(self.opened)]  # a coarse and a fine slab each
            if np.abs(self.steps[0][0].flux[:, -1]).max() < _STRIP_OPENING_SHARE * error * self.peak:
                break
            self.opened, degree = 0.9 * self.opened, 1.25 * degree
        self.width = self.opened
        self.attempts = _STRIP_ATTEMPTS + _STRIP_ATTEMPTS_PER_BREAKPOINT * len(problem.breakpoints)

    def _schemes(self, least_degree: float) -> list[SlabScheme]:
        if not least_degree < _STRIP_MAX_DEGREE:
            raise NotAStrip
        problem, error, degree = self.problem, self.error, 4 * math.ceil(least_degree / 4)
        stages = min(round(5 - math.log10(error)), _STRIP_MAX_STAGES)
        return [
            SlabScheme(problem, galerkin_element(degree), radau_rule(stages), error),
            SlabScheme(problem, galerkin_element(degree + degree // 5), radau_rule(stages + 2), error / 10),
        ]

    def _opening(self, end: float) -> list[Slab]:
        slabs = []
        for scheme in self.schemes:
            rule = radau_rule(len(scheme.rule.fit) * 3 // 4)
            if (slab := scheme._replace(rule=rule).opening(end, self.opened)) is None:
                raise NotAStrip
            if (
                not np.abs(rule.last_term @ slab.series).max()
                < _STRIP_OPENING_SLACK * self.error * np.abs(slab.series).max()
            ):
                raise NotAStrip
            slabs.append(slab)
        self.schemes[0].require_smooth(slabs[0], 0)
        return slabs

    def _stretch_after(self, t: float) -> tuple[int, int]:
        """The stretch of a step from t, and its power: after a kink a flux starts like a square root."""
        breakpoints, kinks = self.problem.breakpoints, self.problem.kinks
        stretch = int(breakpoints.searchsorted(t, "right"))
        return stretch, 2 if stretch and breakpoints[stretch - 1] == t and kinks[stretch - 1] else 1

    def _decay(self, last: Slab) -> float:
        """The rate at which the survivors decay, once the exits are no longer wanted."""
        return last.flux[:, -1].sum() / self._window(last).masses()[0] if self.factors_decay else 0.0

    def _window(self, slab: Slab) -> DensityWindow:
        return DensityWindow(slab.ends, (True, True), np.ones(1), slab.series[-1:])

    def _error_ratio(self, slab: Slab | None) -> float:
        """A coarse slab's error in time, over what is allowed."""
        if slab is None:
            return _STRIP_FAILED
        rule, size = self.schemes[0].rule, np.abs(slab.series).max(axis=1).min()
        in_state = np.abs(rule.last_term @ slab.series).max() / (size * self.error**_STRIP_STATE_POWER)
        in_flux = max(np.abs(slab.flux @ rule.fit[-1]).max() / 3, slab.residual)
        return max(
            in_state, in_flux / (_STRIP_FLUX_SHARE * self.error * max(self.peak, slab.flux.max())), 1e-30
        )

    def _advance(self) -> None:
        """Appends one step of both schemes, shortened until its error ratio is at most 1."""
        (coarse, fine), (last, last_fine) = self.schemes, self.steps[-1]
        stretch, power = self._stretch_after(last.end)
        goal, decay = self.problem.breakpoints[stretch], self._decay(last) if power == 1 else 0.0
        take = partial(SlabScheme.following, power=power, stretch=stretch, decay=decay)
        for attempt in range(min(_STRIP_REJECTIONS, self.attempts)):
            self.attempts -= 1
            left = goal - last.end
            end = goal if left < _STRIP_OVERSTEP * self.width else last.end + min(self.width, left / 2)
            error_ratio = self._error_ratio(slab := take(coarse, last, end))
            if error_ratio > 1 and power == 2 and attempt == 0:
                take = partial(SlabScheme.fitted, stretch=stretch)
                continue
            finer = take(fine, last_fine, end) if error_ratio <= 1 else None
            if slab and finer and power == 2:
                # Close to a kink, only the finer scheme shows how far off the coarser is.
                between = legendre_values(fine.rule.points[1:], len(coarse.rule.fit)) @ coarse.rule.fit
                difference = np.abs(slab.flux @ between.T - finer.flux).max()
                error_ratio = max(
                    error_ratio,
                    difference / (_STRIP_KINK_SHARE * self.error * max(self.peak, slab.flux.max())),
                )
            factor = _STRIP_SAFETY * error_ratio ** (-power / (len(coarse.rule.fit) - 2))
            factor = min(max(factor, _STRIP_SHRINK), _STRIP_GROWTH)
            self.width = max(
                (end - last.end) * factor, self.width if error_ratio <= 1 and end == goal else 0.0
            )
            if slab is None or error_ratio > 1:
                continue
            coarse.require_smooth(slab, stretch)
            size, truncation = np.abs(slab.series[-1]).max(), coarse.element.truncation_error(slab.series[-1])
            if finer is None or size < 1e-200 or truncation > _STRIP_SPACE_SLACK * self.error * size:
                raise NotAStrip
            self.steps.append([slab, finer])
            self.peak = max(self.peak, slab.flux.max())
            return
        raise NotAStrip

    def _pieces(self, which: int) -> list[Pieces]:
        slabs, fit = [step[which] for step in self.steps], self.schemes[which].rule.fit
        rows = np.array([np.zeros((2, len(fit))), *(slab.flux for slab in slabs[1:])]) @ fit.T
        edges = np.array([0.0, *(slab.end for slab in slabs)])
        powers = np.array([1.0, *(slab.power for slab in slabs[1:])])
        return [Pieces(edges, powers, rows[:, side]) for side in (0, 1)]

    def exits(self) -> tuple[ForwardExits, float]:
        """The exits, and an estimate of their error on the scale of tol."""
        problem = self.problem
        gains = forward_gains(problem, float(np.ptp(forward_reach(problem))))
        while (last := self.steps[-1][1]).end < problem.breakpoints[-1]:
            left = max(np.abs(last.series[-1]).sum(), np.abs(last.flux[:, -1]).max() / self.peak)
            if left * gains[self._stretch_after(last.end)[0]] < self.error / FORWARD_MARGIN:
                break
            self._advance()
        self.factors_decay, slabs = True, [step[1] for step in self.steps]
        peak, taken = max(slab.flux.max() for slab in slabs), np.zeros((len(problem.breakpoints), 2))
        coarse, fine = (ForwardExits(self._pieces(which), taken, peak) for which in (0, 1))
        # Both schemes leave out what exits during the opening, and may miss a kink alike.
        shared_error = max([np.abs(slabs[0].flux[:, -1]).max(), *(slab.residual for slab in slabs)]) / peak
        return fine, max(fine.difference(coarse)[0], shared_error) if peak > 0 else math.inf

    def survivors(self, t: float) -> list[Survivors]:
        """By the coarse and the fine scheme."""
        while self.steps[-1][0].end < t:
            self._advance()
        k = bisect_left(self.steps, t, key=lambda step: step[0].end)
        slabs: list = self.steps[k]
        if k == 0:
            slabs = self._opening(t)
        elif t < slabs[0].end:
            stretch, power = self._stretch_after(self.steps[k - 1][0].end)
            decay = (self.steps[k - 1][0].log_scale - slabs[0].log_scale) / (
                slabs[0].end - self.steps[k - 1][0].end
            )
            slabs = [
                scheme.following(last, t, 1, stretch, decay)
                if power == 1
                else scheme.fitted(last, t, stretch)
                for scheme, last in zip(self.schemes, self.steps[k - 1])
            ]
        if any(slab is None for slab in slabs):
            raise NotAStrip
        return [Survivors(slab.ends, self._window(slab).density, slab.log_scale) for slab in slabs]


def solve_strip(problem: ForwardProblem, tol: float) -> tuple[StripMarch, ForwardExits, float] | None:
    """The march, its exits and their error; or None if this method does not reach tol."""
    is_strip = np.isfinite(forward_levels(problem, 0.0, 0)).all() and problem.kinks.max() < JUMP
    if not is_strip or problem.start[0] < problem.start[1]:
        return None
    error, has_kinks = min(tol, FORWARD_LOOSEST), problem.kinks[:-1].any()
    efforts = [(error, 0.0), (error / _STRIP_RETRY, 0.0)]
    if has_kinks:
        efforts = [(error, for_kinks) for for_kinks in _STRIP_KINK_DEGREES]
    for effort in efforts:
        try:
            march = StripMarch(problem, *effort)
            exits, estimate = march.exits()
        except NotAStrip:
            if has_kinks:
                continue
            break
        if estimate <= tol:
            return march, exits, estimate
    return None


# ----------------------------------------------------------------------------------------------------
# Exit densities from Kolmogorov's forward equation, solved at finer resolutions until two agree.

_FORWARD_RAREST = 1e-100  # probability of an exit: the last that is sought, well clear of underflow
_FORWARD_OVERESTIMATE = 30  # a pass that assumed over this many times the mass that left is repeated
_FORWARD_TIGHTEST, _FORWARD_ROUNDING = 1e-4, 1e-14  # of tol, and absolute: refining further is futile


def _is_ever_watched(problem: ForwardProblem) -> bool:
    stretches = range(len(problem.breakpoints))
    return not all(np.isinf(forward_levels(problem, problem.branch(k), k)).all() for k in stretches)


def _marched_exits(problem: ForwardProblem, tol: float) -> tuple[ForwardExits, float]:
    """Tightens the local tolerance until two passes agree. Each takes its scales from the one before."""
    horizon = float(problem.breakpoints[-1])
    error, mass, peak, work = min(2 * tol, FORWARD_LOOSEST), 1.0, 1 / horizon, FORWARD_WORK
    coarse = None
    while True:
        march = ExitMarch(problem, error, mass, peak, work)
        fine, work = march.exits(), march.work
        found = sum(density.total for density in fine.densities)
        if found >= mass / _FORWARD_OVERESTIMATE:
            mass, peak = found, fine.peak
        elif mass > _FORWARD_RAREST and _is_ever_watched(problem):
            # tol is relative to the highest exit density, so rare exits need a lower mass floor.
            mass = max(found if found > error * mass else error * mass**2, _FORWARD_RAREST)
            peak, coarse = mass / horizon, None
            continue
        elif not fine.taken.any():
            raise AccuracyError(
                f"an exit by t = {problem.t0 + horizon:g} has a probability below {_FORWARD_RAREST:g}, "
                "too small for its density to be resolved. Use a later t_max."
            )
        if coarse is not None:
            difference, when = fine._replace(peak=peak).difference(coarse)
            if difference <= tol:
                return fine, difference
            if error < max(tol * _FORWARD_TIGHTEST, _FORWARD_ROUNDING):
                raise AccuracyError(
                    f"two solutions of the forward equation still differ by {difference:.1e} at "
                    f"t = {problem.t0 + when:g}, from rounding or from rough coefficients. Raise tol."
                )
        coarse, error = fine, error / FORWARD_REFINEMENT


def solve_forward(problem: ForwardProblem, tol: float) -> tuple[ForwardExits, float]:
    """The exits, and an estimate of their error on the scale of tol."""
    branch, (low, high) = problem.branch(0), forward_reach(problem)
    require_forward_regular(problem, 0.0 if problem.autonomous else FORWARD_EARLY * branch, low, high, branch)
    strip = solve_strip(problem, tol)
    return _marched_exits(problem, tol) if strip is None else strip[1:]


# ----------------------------------------------------------------------------------------------------
# The density of the paths that have not left, accurate relative to its own peak however few they are.

_LOG_EXTINCT = -2000.0  # far below any float; paths are not followed past this log-probability
_LOG_NEGLIGIBLE = math.log(1e-30)  # fewer survivors than this count as none, if they cannot be resolved
_FEW_DEPTH, _MOST_DEPTH = 12.0, 90.0  # where few paths are left: the first depth, and a limit on the cost
_MANY_DEPTH = 2.0  # where many are left, far tails do not matter
_DEPTH_GROWTH, _DEPTH_MARGIN = 1.5, 3  # the finer pass's tails are deeper, so that it tests the depth too
_SURVIVORS_KINK_POWER = 0.2  # of the tolerance: shortens the steps after a kink, as a safety margin
_SURVIVORS_TIGHTEST, _SURVIVORS_ROUNDING = 1e-3, 1e-13  # of tol, and absolute: refining further is futile
_WALL_ZONE = 1e-6  # of the width; nearer than this to a wall, only mass is accurate
_WALL_SHARE = 1e-2  # of the width; nearer than this to an unbounded density, its allowed error grows too


class SurvivorMarch(ForwardMarch):
    """The window holds a unit mass, standing for exp(log_scale). Tails count down to exp(-depth) of it."""

    def __init__(
        self, problem: ForwardProblem, error: float, time_scale: float, depth: float, work: float
    ) -> None:
        super().__init__(problem, error, time_scale, math.exp(-depth), np.inf, work)
        self.log_scale, self.at_kink = 0.0, False

    def _near_wall(self, side: int, unit: float) -> Array:
        return self.window.distances(side) < _WALL_ZONE / FORWARD_MARGIN * unit

    def _rescale(self, log_factor: float) -> None:
        mass = self.window.masses().sum()
        if not mass > 0:
            self.log_scale = -math.inf
            return
        self.window = replace(self.window, series=self.window.series / mass)
        self.log_scale += math.log(mass) + log_factor

    def _record(self, step: GalerkinStep, flux: Array, mass: Array, diffusion_time: float) -> None:
        self._rescale(-self.decay * step.width)
        lag = step.width * (1 - self.rule.points[-2])
        self.decay = max(self.decay + math.log(mass[-2] / mass[-1]) / lag, 0.0)

    @property
    def is_extinct(self) -> bool:
        return self.log_scale < _LOG_EXTINCT

    def stepped(self, goal: float) -> "SurvivorMarch":
        """A copy that has come nearer to `goal`, or has passed the breakpoint at which this one stands."""
        march, breakpoints = copy.copy(self), self.problem.breakpoints
        end = min(goal, breakpoints[self.stretch])
        if self.at_kink:
            march.at_kink, march.decay = False, 0.0
            march._leave_kink(min(self.width * self.error**_SURVIVORS_KINK_POWER, end - self.t), end)
        while march.t == self.t < end:
            march._try_towards(end)
        if march.t == breakpoints[self.stretch]:
            march.at_kink = bool(self.problem.kinks[self.stretch])
            march._rescale(0.0 if march._pass_breakpoint()[1] else -math.inf)
        return march

    def survivors(self) -> Survivors:
        return Survivors(self.window.vertices(), self.window.density, self.log_scale)


def survivors_difference(coarse: Survivors, fine: Survivors, walls: list[float]) -> float:
    """The largest difference over the peak. Towards a wall with an unbounded density, it is one in mass."""
    z = (1 - np.cos(np.linspace(0.0, np.pi, 31 + 300 // len(fine.edges))[1:-1])) / 2
    x = np.concatenate(
        [(edges[:-1, None] + np.diff(edges)[:, None] * z).ravel() for edges in (coarse.edges, fine.edges)]
    )
    values, width = fine.density(x), np.ptp(fine.edges)
    residuals = np.abs(coarse.density(x) * np.exp(coarse.log_scale - fine.log_scale) - values)
    peak_counts = np.ones(len(x), dtype=bool)
    for wall in filter(math.isfinite, walls):
        clearance = np.abs(x - wall) / width
        near, far = np.abs(
            fine.density(wall + np.sign(x[0] + x[-1] - 2 * wall) * width * np.array([1e-7, 1e-4]))
        )
        residuals *= np.minimum(clearance / _WALL_SHARE, 1.0) if near > 2 * far else 1.0
        residuals[clearance < _WALL_ZONE] = 0.0
        peak_counts &= clearance > _WALL_SHARE / 10
    return float((residuals / np.maximum(values, values[peak_counts].max())).max())


def log_survival_bound(problem: ForwardProblem, t: float) -> float:
    """Chernoff's bound, log P(survival) <= -d**2 / (2 V), which is sharp where a drift sweeps paths out.

    Even the most favourable drift ends d beyond a boundary, and V integrates the highest variance. Both
    extremes are taken on a grid.
    """
    least, most, total_variance = 0.0, 0.0, 0.0  # the first two integrate the extreme drifts
    last = int(np.searchsorted(problem.breakpoints, t))
    far = np.geomspace(1e-12, 1e24, 145)[:, None] + np.zeros(64)
    for stretch, (begin, end) in enumerate(
        zip(np.append(0.0, problem.breakpoints), [*problem.breakpoints[:last], t])
    ):
        times, branch = begin + (end - begin) * gauss_rule(64)[0], problem.branch(stretch)
        low, high = forward_limits(problem, times, branch)[0]
        across = low + (high - low) * np.linspace(0, 1, 257)[:, None]
        x = np.clip(np.vstack((across, problem.start[0] - far, problem.start[0] + far)), low, high)
        drift, variance, _ = forward_coefficients(problem, times, x, branch)
        unreachable = np.isnan(x + drift) | ~(variance > 0)
        drift[unreachable] = variance[unreachable] = np.nan
        extremes = np.array([np.fmin.reduce(drift), np.fmax.reduce(drift), np.fmax.reduce(variance)])
        least, most, total_variance = (least, most, total_variance) + extremes @ gauss_rule(64)[1] * (
            end - begin
        )
    low, high = forward_levels(
        problem, t, last + bool(t == problem.breakpoints[last] and problem.kinks[last])
    )
    beyond = np.fmax.reduce([problem.start[0] + least - high, low - problem.start[1] - most, 0.0])
    return float(np.fmin(-(beyond**2) / (2 * total_variance), 0.0))


class MarchedSurvivors:
    """Keeps the steps of its passes, so that one more time costs about one more step of each."""

    def __init__(self, problem: ForwardProblem, tol: float) -> None:
        self.problem, self.tol, self.time_scale = problem, tol, forward_time_scale(problem)
        self.passes: dict[tuple[float, ...], list[SurvivorMarch]] = {}

    def _march_to(self, t: float, error: float, depth: float, work: float) -> SurvivorMarch:
        problem = self.problem
        if t < self.time_scale:
            march = SurvivorMarch(problem, error, t, depth, work)
        else:
            key = (error, depth, work)
            steps = self.passes.get(key) or [SurvivorMarch(problem, error, self.time_scale, depth, work)]
            # These head for the horizon, so that no answer depends on which times were asked for before.
            while (
                not steps[-1].is_extinct
                and steps[-1].t + FORWARD_OVERSTEP * steps[-1].width * (not steps[-1].at_kink) < t
            ):
                steps = [*steps, steps[-1].stepped(problem.breakpoints[-1])]
            self.passes[key] = steps
            march = copy.copy(steps[bisect_right(steps, t, key=lambda step: step.t) - 1])
        kinks = problem.breakpoints[(problem.kinks > 0) & (problem.breakpoints < t)]
        march.time_scale = min(march.time_scale, t - kinks.max(initial=0.0))
        while march.t < t and not march.is_extinct:
            march = march.stepped(t)
        return march

    def __call__(self, t: float, survival: float) -> Survivors:
        """`survival` is a first guess of the mass."""
        if survival > math.exp(-_FEW_DEPTH / 2):
            return self._agreed(t, _MANY_DEPTH, FORWARD_WORK)
        bound = log_survival_bound(self.problem, t)
        if bound > _LOG_NEGLIGIBLE:
            return self._agreed(t, _FEW_DEPTH, FORWARD_WORK)
        if bound > _LOG_EXTINCT:
            with contextlib.suppress(AccuracyError):
                return self._agreed(t, _FEW_DEPTH, FORWARD_WORK / 4)
        return NO_SURVIVORS

    def _agreed(self, t: float, depth: float, work: float) -> Survivors:
        """Refines two passes until they agree.

        The survivors may come from a far tail, so where their mass is below exp(-depth), both go deeper.
        """
        error = min(self.tol, FORWARD_LOOSEST)
        while True:
            coarse = self._march_to(t, error, depth, work)
            fine = self._march_to(t, error / FORWARD_REFINEMENT, _DEPTH_GROWTH * depth, work)
            if coarse.is_extinct and fine.is_extinct and (fine.log_scale > -math.inf or depth > _MOST_DEPTH):
                return NO_SURVIVORS
            if not (coarse.is_extinct or fine.is_extinct) and (
                survivors_difference(coarse.survivors(), fine.survivors(), [*fine.walls.values()]) <= self.tol
            ):
                return fine.survivors()
            if fine.log_scale < -depth - _DEPTH_MARGIN and depth <= _MOST_DEPTH:
                depth = max(2 * depth, _FEW_DEPTH)
            elif (error := error / FORWARD_REFINEMENT) < max(
                self.tol * _SURVIVORS_TIGHTEST, _SURVIVORS_ROUNDING
            ):
                raise AccuracyError(
                    f"two solutions for the survivors at t = {self.problem.t0 + t:g} still differ by more "
                    "than tol. Raise tol, or ask for an earlier time."
                )


# ----------------------------------------------------------------------------------------------------
# The forward equation as a method: it turns a case into a `ForwardProblem`, and the result into a law.

_KINK_SAFETY = 5  # just after a kink two schemes converge slowly, and their difference understates the error


@dataclass(eq=False)
class ForwardMethod(Method):
    signs: tuple[int, ...]

    def problem(self, case: Case) -> ForwardProblem:
        geometry, values = self.geometry, case.arguments
        first_branch = case.branch_at(0.0)

        def start_density(x: Any) -> Any:
            assert geometry.random_start is not None
            return geometry.random_start(x, *values)[0]

        return ForwardProblem(
            coefficients=lambda t, x, branch: geometry.process(t, x, branch, *values),
            boundaries=lambda t, branch: geometry.boundaries(t, branch, *values),
            signs=self.signs,
            start=geometry.start(*values),
            start_density=None if geometry.random_start is None else start_density,
            breakpoints=case.breakpoints,
            kinks=case.kinks,
            branch=lambda stretch: case.branch_after(stretch - 1) if stretch else first_branch,
            autonomous=geometry.is_autonomous,
            t0=geometry.t0,
            start_cuts=case.start_cuts,
        )

    def solve(self, case: Case) -> ExitLaw:
        geometry, problem = self.geometry, self.problem(case)
        geometry.check_start(case, self.signs)
        geometry.check_formulas(case, with_process=False)
        exits, error = solve_forward(problem, case.tol)
        densities, atoms = dict(zip(geometry.sides, exits.densities)), self._atoms(problem, exits.taken)
        survivors = ForwardSurvivors(
            self, case, ExitLaw(densities, geometry.t0, case.t_max, error, atoms=atoms)
        )
        return ExitLaw(densities, geometry.t0, case.t_max, error, None, exits.peak, atoms, survivors)

    def _atoms(self, problem: ForwardProblem, taken: Array) -> tuple[Atom, ...]:
        """One for each inward jump, until the boundaries have met."""
        atoms = []
        for k in map(int, np.flatnonzero(problem.kinks == JUMP)):
            (levels, jumps), time = forward_jump(problem, k), float(problem.breakpoints[k])
            if np.subtract(*forward_levels(problem, time, k)) >= 0:
                break
            for name, side in zip(self.geometry.sides, (int(sign > 0) for sign in self.signs)):
                if jumps[side] > 0:
                    atoms.append(Atom(time, name, max(float(taken[k, side]), 0.0)))
            if levels[0] >= levels[1]:
                break
        return tuple(atoms)

    def restricted(self, side: int, sign: int, from_other: bool) -> Method:
        return ForwardMethod(self.geometry.restricted(side, from_other), (sign,))


@dataclass(eq=False)
class ForwardSurvivors:
    """Solves again when asked, so that an ordinary solve neither keeps nor resolves more than its exits."""

    method: ForwardMethod
    case: Case
    exits: ExitLaw
    _lock: Lock = field(default_factory=Lock)  # the strip's march goes on as later times are asked for

    def __reduce__(self) -> tuple:
        return ForwardSurvivors, (self.method, self.case, self.exits)

    @cached_property
    def _closing(self) -> float:
        method = self.method
        return min(method.geometry.meeting_time(self.case), forward_emptying(method.problem(self.case)))

    @cached_property
    def _strip(self) -> tuple | None:
        return solve_strip(self.method.problem(self.case), self.case.tol)

    @cached_property
    def _marched(self) -> MarchedSurvivors:
        return MarchedSurvivors(self.method.problem(self.case), self.case.tol)

    def __call__(self, elapsed: float) -> Survivors:
        exits, breakpoints = self.exits, self.case.breakpoints
        # The user's time of a breakpoint may be a few roundings away from it.
        nearest = breakpoints[np.argmin(np.abs(breakpoints - elapsed))]
        if abs(nearest - elapsed) <= 4 * np.spacing(abs(exits.t0) + elapsed):
            elapsed = float(nearest)
        if elapsed >= self._closing:
            return NO_SURVIVORS
        with self._lock, contextlib.suppress(NotAStrip):
            if self._strip is not None:
                coarse, fine = self._strip[0].survivors(elapsed)
                margin = _KINK_SAFETY if self.case.kinks.any() else 1
                if margin * survivors_difference(coarse, fine, []) <= self.case.tol:
                    return fine
        gone = sum(float(exits.cdf(np.array(elapsed), side)) for side in exits.sides)
        return self._marched(elapsed, max(1 - gone, self.case.tol))


# ----------------------------------------------------------------------------------------------------
# The transition law of a Gaussian process's distance r from the middle of its boundaries.
#
# Let the drift from the middle be `lean` times the noise. By Girsanov's theorem, a path at distance r is on the
# side that the drift favours with odds exp(2 |lean| r), whatever its past. So r is a diffusion, and its kernel
# mixes the process's own from the two mirror images. Its table is that of the generated `folded_coefficients`.

FOLDED_FACTORS = ("velocity", "local_noise", "half_width", "lean")


def _folded_terms(offset: Any, variance: Any, half_width: Any, lean: Any) -> tuple[Any, Any, Any, Any]:
    """The favoured image's density, the other's ratio to it, the images' distance, and 1/variance."""
    inverse_sd, size = 1.0 / np.sqrt(variance), np.abs(lean)
    precision, apart = inverse_sd * inverse_sd, 2.0 * np.abs(half_width - offset - size * variance)
    odds = (1.0 + exp(-2.0 * size * half_width)) / (1.0 + exp(-size * apart))
    favoured = 0.3989422804014327 * odds * inverse_sd * exp(-0.5 * offset * offset * precision)
    return favoured, exp(-apart * half_width * precision), apart, precision


def folded_psi(
    offset: Any, variance: Any, velocity: Any, local_noise: Any, half_width: Any, lean: Any
) -> Any:
    favoured, other, apart, precision = _folded_terms(offset, variance, half_width, lean)
    return (
        0.5
        * favoured
        * (velocity * (1.0 + other) - local_noise * precision * (offset + other * (offset + apart)))
    )


def folded_density(
    offset: Any, variance: Any, velocity: Any, local_noise: Any, half_width: Any, lean: Any
) -> Any:
    favoured, other, _, _ = _folded_terms(offset, variance, half_width, lean)
    return favoured * (1.0 + other)


def folded_exponent(
    offset: Any, variance: Any, velocity: Any, local_noise: Any, half_width: Any, lean: Any
) -> Any:
    return 0.5 * offset * offset / variance


def folded_beyond(
    offset: Any, variance: Any, velocity: Any, local_noise: Any, half_width: Any, lean: Any
) -> Any:
    size, scale = np.abs(lean), 1.0 / np.sqrt(2.0 * variance)
    apart = 2.0 * np.abs(half_width - offset - size * variance)
    odds, across = exp(-size * apart), 2.0 * half_width - offset
    other = erfc((offset + apart) * scale) + erfc((across - apart) * scale)
    return 0.5 * (erfc(offset * scale) + erfc(across * scale) + odds * other) / (1.0 + odds)


def folded_law_loop(offsets: Any, variances: Any, column: Any, out: Any, count: int, selector: int) -> None:
    """For Numba. `selector` is twice KERNEL, DENSITY, EXPONENT or BEYOND; rows 5 to 8 are FOLDED_FACTORS."""
    factors = (column[5], column[6], column[7], column[8])
    if selector == 0:
        for k in range(count):
            out[k] = folded_psi(offsets[k], variances[k], *factors)
    elif selector == 2:
        for k in range(count):
            out[k] = folded_density(offsets[k], variances[k], *factors)
    elif selector == 4:
        for k in range(count):
            out[k] = folded_exponent(offsets[k], variances[k], *factors)
    else:
        for k in range(count):
            out[k] = folded_beyond(offsets[k], variances[k], *factors)


# ----------------------------------------------------------------------------------------------------
# The rows of a table of coefficients and of a set of history nodes. Code generation reads this too.
#
# With n boundaries, a table has a column per time, and the rows
#
#     n rates | noise | alpha | n distances from the start | inverse time scale | n of each kernel factor
#
# Those before the distances define the linear flow (`_flow.py`). History nodes, the quadrature nodes of the
# integral over the past, have a column each, and the rows
#
#     n masses | n offsets | variance
#
# mass[j] left boundary j at the node's time and has moved freely since. offset[j] is that boundary's present
# height above its mean. The start, or `source`, has the same rows: its mass is in row 0, and offset[j] is the
# height of boundary j above its one mean.


class Rows(NamedTuple):
    """The first row of each quantity in a table. A boundary's own row is that plus its index."""

    sides: int
    noise: int
    alpha: int
    distance: int
    inverse_scale: int
    factor: int  # factor k of boundary j is at factor + k * sides + j
    local_noise: int  # the factor that is the process's own noise on the boundary
    total: int


def table_rows(sides: int, factors: Sequence[str]) -> Rows:
    first = 2 * sides + 3
    local_noise, total = first + factors.index("local_noise") * sides, first + len(factors) * sides
    return Rows(sides, sides, sides + 1, sides + 2, 2 * sides + 2, first, local_noise, total)


def in_row_order(
    rates: Sequence,
    noise: Any,
    alpha: Any,
    distances: Sequence,
    inverse_scale: Any,
    factors: Sequence[Sequence],
) -> tuple:
    """`rates`, `distances` and each of `factors` have an entry per boundary."""
    return (
        *rates,
        noise,
        alpha,
        *distances,
        inverse_scale,
        *(value for factor in factors for value in factor),
    )


# ----------------------------------------------------------------------------------------------------
# A model with its parameter values, as the march sees it. Times are counted from the start.

# Selectors of the transition law's functions: psi, the density, the e in its factor exp(-e), and the mass
# beyond a boundary.
KERNEL, DENSITY, EXPONENT, BEYOND = 0, 1, 2, 3
_RADIAL_COST, _SUPPLIED_COST = 8.0, 3.0  # of a kernel value, in Gaussian ones; for the limit on work


class Problem(NamedTuple):
    formulas: Any  # a Formulas, or the addresses of its compiled loops
    parameters: Any
    signs: Array  # -1 for a boundary below the start, +1 for one above
    pairs: Indices  # [pair, 2]: to which boundary, from which; kernels that are identically zero are absent
    rows: Rows
    has_leak: bool  # False where alpha is identically zero
    is_regular: bool  # False where a self-kernel may be singular
    has_cdf: bool
    is_gaussian: bool
    value_cost: float  # of one kernel value, in Gaussian ones


@dataclass(frozen=True)
class Formulas:
    """The generated functions, and what the derivation knows about them."""

    coefficients: Callable[..., tuple]
    law_functions: tuple[Callable[..., Any], ...]  # by selector; BEYOND may be absent
    factors: tuple[str, ...]  # the arguments that follow offset and variance
    signs: tuple[int, ...]
    zero_self_kernels: tuple[bool, ...]
    has_leak: bool
    is_regular: bool
    is_radial: bool = False  # the coordinate ends at 0
    is_supplied: bool = False  # the coordinate is x, and the variance is the lag
    covers_line: bool = True  # False: the law holds only between two boundaries
    coefficient_derivatives: Callable[..., tuple] | None = None
    kernel_partials: Callable[..., tuple] | None = None
    loops: Loops | None = None  # on the Numba target

    @cached_property
    def rows(self) -> Rows:
        return table_rows(len(self.signs), self.factors)

    @cached_property
    def pairs(self) -> Indices:
        sides = range(len(self.signs))
        live = [(i, j) for i in sides for j in sides if i != j or not self.zero_self_kernels[i]]
        return np.array(live, dtype=np.int64).reshape(-1, 2)

    @cached_property
    def incidence(self) -> tuple[Indices, Indices, Array, Array]:
        """Each pair's target and origin; target minus origin; and how pairs add up in the equations."""
        to, origin = self.pairs.T.copy()
        unit = np.eye(len(self.signs))
        return to, origin, unit[to] - unit[origin], 2 * (unit * self.signs)[:, to]

    @cached_property
    def _constant_fields(self) -> tuple[Array, Indices, Rows, bool, bool, bool, bool, float]:
        signs, has_cdf = np.array(self.signs, dtype=float), len(self.law_functions) > BEYOND
        is_gaussian = not (self.is_radial or self.is_supplied)
        cost = 1.0 if is_gaussian else _RADIAL_COST if self.is_radial else _SUPPLIED_COST
        return signs, self.pairs, self.rows, self.has_leak, self.is_regular, has_cdf, is_gaussian, cost

    def on_arrays(self, arguments: tuple) -> Problem:
        """For the NumPy steps, whatever the target."""
        return Problem(self, arguments, *self._constant_fields)

    def on_loops(self, values: Array) -> Problem:
        assert self.loops is not None
        return Problem(self.loops.addresses(), values, *self._constant_fields)

    def named_factors(self, column: Array, side: int) -> dict[str, Any]:
        return dict(zip(self.factors, column[self.rows.factor + side :: self.rows.sides]))

    def unshielded(self) -> "Formulas":
        """On arrays, with the free process's Bessel order even where a boundary keeps paths from zero."""
        if "order" not in self.factors:
            return self
        first, sides = self.rows.factor + self.factors.index("order") * self.rows.sides, self.rows.sides

        def coefficients(*arguments: Any) -> tuple:
            table = self.coefficients(*arguments)
            return table[:first] + 2 * table[first + sides : first + 2 * sides] + table[first + 2 * sides :]

        return replace(self, coefficients=coefficients, loops=None)

    def restricted(self, side: int, sign: int, from_other: bool) -> "Formulas":
        """For one boundary alone, on arrays. `from_other` counts its distance from the other one."""
        rows = self.rows

        def coefficients(*arguments: Any) -> tuple:
            table = self.coefficients(*arguments)
            distance = table[rows.distance + side] - (table[rows.distance + 1 - side] if from_other else 0)
            factors = self.named_factors(table, side)  # type: ignore[arg-type]
            if "order" in factors:
                factors["order"] = np.where(sign * factors["z"] < 0, factors["order"], factors["free_order"])
            by_factor = [[sign if name == "sign" else value] for name, value in factors.items()]
            flow = [table[side]], table[rows.noise], table[rows.alpha]
            return in_row_order(*flow, [distance], table[rows.inverse_scale], by_factor)

        alone = (self.zero_self_kernels[side],)
        return replace(self, coefficients=coefficients, signs=(sign,), zero_self_kernels=alone, loops=None)


# ----------------------------------------------------------------------------------------------------
# The march's costly steps, each in a few NumPy calls. The Numba target replaces each with a loop.

_KERNEL_VALUES_AT_ONCE = 20_000  # keeps temporary arrays small


def coefficient_table(problem: Problem, times: Array, branch: float) -> Array:
    table = np.empty((problem.rows.total, len(times)))
    for row, values in enumerate(
        problem.formulas.coefficients(times, np.float64(branch), *problem.parameters)
    ):
        table[row] = values
    return table


def lag_moments(slopes: Array, origins: Array, span: Array, has_leak: bool) -> tuple[Array, Array]:
    """moments[offset or variance, target, lag] of a path that left its boundary that lag before the target.

    The last lag reaches the panel's start. Over it, the offset or variance m of an older history node becomes
    growth * m + moments[..., -1], with growth[offset or variance, target]. `_flow.py` has the formula.
    """
    rises = slopes.dot(span.reshape(len(span), -1)).reshape(len(slopes), *span.shape[1:])
    moments = rises[:-1]
    if not has_leak:
        return moments, np.ones(moments.shape[:2])
    exponents = np.empty_like(moments)
    exponents[:] = rises[-1]
    exponents[-1] *= 2.0
    at_origin_of_lag = (origins[:, None] + moments[:, :, -1])[:, :, None] - moments
    return moments - np.expm1(exponents) * at_origin_of_lag, np.exp(exponents[:, :, -1])


def advance(history_nodes: Array, moments: Array, growth: Array) -> None:
    """Carries history nodes to the panel's end."""
    moving = history_nodes[len(growth) - 1 : 2 * len(growth) - 1]
    moving *= growth[:, -1:]
    moving += moments[:, -1:, -1]


def released(values: Array, width: float, basis: Array, moments: Array) -> Array:
    """A panel's densities as history nodes at its end."""
    return np.concatenate(((width * values).dot(basis[0]), moments[:, 0, :-1]))


def kernel_factors(table: Array, rows: Rows, targets: int) -> Array:
    """[factor, side, target, 1]"""
    return table[rows.factor :, -targets:].reshape(-1, rows.sides, targets, 1)


def forcing_term(
    problem: Problem, table: Array, moments: Array, growth: Array, source: Array
) -> tuple[Array, Array]:
    """The forcing term and the least exponent of the free density, each [side, target]."""
    sides, functions = len(problem.signs), problem.formulas.law_functions
    moved = growth[:, :, None] * source[sides:, None] + moments[:, :, -1:]
    arguments = (moved[:sides], moved[sides], *kernel_factors(table, problem.rows, growth.shape[1]))
    exponents = functions[EXPONENT](*arguments)
    least = exponents[:, :, 0] if source.shape[1] == 1 else exponents.min(axis=2)
    return functions[KERNEL](*arguments).dot(source[0]) * (-2.0 * problem.signs[:, None]), least


def pair_kernels(
    problem: Problem, table: Array, moments: Array, growth: Array, history_nodes: Array
) -> Array:
    """psi[pair, target, k], where k runs over the lags within the panel and then over the history nodes."""
    sides, targets = len(problem.signs), growth.shape[1]
    to, origin, difference, _ = problem.formulas.incidence
    older = growth[:, :, None] * history_nodes[sides : 2 * sides + 1, None] + moments[:, :, -1:]
    both = np.concatenate((moments[:, :, :-1], older), axis=2)
    offsets = both.take(origin, axis=0)
    if sides == 2:
        offsets += difference.dot(table[problem.rows.distance : problem.rows.inverse_scale, -targets:])[
            :, :, None
        ]
    return problem.formulas.law_functions[KERNEL](
        offsets, both[sides], *kernel_factors(table, problem.rows, targets).take(to, axis=1)
    )


def integral_terms(
    problem: Problem,
    table: Array,
    moments: Array,
    growth: Array,
    basis: Array,
    width: float,
    history_nodes: Array,
    forcing: Array,
) -> tuple[Array, Array]:
    """K and b in the panel's system (I - K) g = b. The row b is the forcing plus the history's integral."""
    sides, targets, lags = len(problem.signs), len(basis), basis.shape[2]
    matrix = np.zeros((sides, targets, sides, targets))
    if not len(problem.pairs):
        return matrix.reshape(sides * targets, -1), forcing.reshape(1, -1)
    to, origin, _, weights = problem.formulas.incidence
    kernels = pair_kernels(problem, table, moments, growth, history_nodes)
    blocks = basis @ kernels[:, :, :lags].transpose(1, 2, 0) * (2.0 * width * problem.signs.take(to))
    matrix[to, :, origin] = blocks.transpose(2, 0, 1)
    past = kernels[:, :, lags:] @ history_nodes.take(origin, axis=0)[:, :, None]
    return matrix.reshape(sides * targets, -1), (forcing + weights.dot(past[:, :, 0])).reshape(1, -1)


def law_balance(
    problem: Problem, selector: int, table: Array, source: Array, history_nodes: Array
) -> tuple[float, float]:
    """The residual of Fortet's (1943) first-kind identity at the panel's end, and its largest left side:

        f(S_i(t), t | start) = sum_j integral f(S_i(t), t | S_j(s), s) g_j(s) ds.

    `selector` says whether f is the DENSITY or the mass BEYOND S_i. Residuals are summed over the boundaries.
    """
    sides, count = len(problem.signs), source.shape[1]
    if sides == 1:
        offsets = np.concatenate((source[1:2], history_nodes[1:2]), axis=1)
        variances, masses = np.concatenate((source[2], history_nodes[2])), history_nodes[0]
    else:
        width = table[problem.rows.distance + 1, -1] - table[problem.rows.distance, -1]
        distances = np.array([[[0.0], [-width]], [[width], [0.0]]])
        offsets = np.concatenate((source[2:4], (history_nodes[2:4] + distances).reshape(2, -1)), axis=1)
        variances, masses = (
            np.concatenate((source[4], history_nodes[4], history_nodes[4])),
            history_nodes[:2].ravel(),
        )
    values = problem.formulas.law_functions[selector](
        offsets, variances, *table[problem.rows.factor :, -1].reshape(-1, sides, 1)
    )
    free, returned = values[:, :count].dot(source[0]).tolist(), values[:, count:].dot(masses).tolist()
    residual = abs(free[0] - returned[0]) + (abs(free[1] - returned[1]) if sides == 2 else 0.0)
    return residual, max(max(free), -min(free))


def density_sums(problem: Problem, column: Array, places: Array, z_row: int, history_nodes: Array) -> Array:
    """At each place, the density of history nodes [mass, offset to the first boundary, variance].

    `places` is [height above that boundary, z]. `z_row` is that factor's row, or -1 if the law has none.
    """
    rows, sums, step = (
        problem.rows,
        np.empty(places.shape[1]),
        1 + _KERNEL_VALUES_AT_ONCE // (history_nodes.shape[1] + 1),
    )
    for first in range(0, len(sums), step):
        heights, z = places[:, first : first + step, None]
        factors = (z if row == z_row else column[row] for row in range(rows.factor, rows.total, rows.sides))
        values = problem.formulas.law_functions[DENSITY](
            history_nodes[1] + heights, history_nodes[2], *factors
        )
        sums[first : first + step] = values @ history_nodes[0]
    return sums


# ----------------------------------------------------------------------------------------------------
# The record of a march: a row per panel, which compiled code can hand back as one array.

# The columns. BRANCH is the time at which the formulas' conditions are decided. GRADING is 0 while the
# densities are negligible, and BEHIND is the grading at which the panel before was sampled. From VALUES on
# come the densities and, if asked for, the pivots and LU factors of the panel's system.
START, WIDTH, BRANCH, POWER, GRADING, BEHIND, VALUES = range(7)


def new_log(unknowns: int, keeps_factors: bool) -> Array:
    return np.empty((16, VALUES + unknowns * (unknowns + 2 if keeps_factors else 1)))


def logged(log: Array, count: int, header: tuple, values: Array, factors: Array, pivots: Any) -> Array:
    """The log, or a longer copy of it, with row `count` filled in."""
    if count == len(log):
        longer = np.empty((2 * count, log.shape[1]))
        copy_into(longer.reshape(-1), 0, log)
        log = longer
    row = log[count]
    for column in range(VALUES):
        row[column] = header[column]
    copy_into(row, VALUES, values)
    if len(row) > VALUES + values.size:
        for k in range(len(pivots)):
            row[VALUES + values.size + k] = pivots[k]
        copy_into(row, VALUES + 2 * values.size, factors)
    return log


def logged_mesh(log: Array, end: float) -> tuple[Array, Array]:
    """The edges and the powers."""
    edges = np.empty(len(log) + 1)
    edges[:-1], edges[-1] = log[:, START], end
    return edges, log[:, POWER].copy()


def logged_pieces(log: Array, end: float, values: Array) -> list[Pieces]:
    """One function for each column of values[panel, column, target]."""
    edges, powers = logged_mesh(log, end)
    series = values[:, :, :-1].transpose(1, 0, 2) @ to_legendre(values.shape[2] - 1)
    return [Pieces(edges, powers, coefficients) for coefficients in series]


def logged_values(log: Array, sides: int, order: int) -> Array:
    """[panel, side, target]"""
    return log[:, VALUES : VALUES + sides * (order + 1)].reshape(len(log), sides, order + 1)


# ----------------------------------------------------------------------------------------------------
# Splits the sum of two mirrored densities between the sides, by Girsanov's odds exp(2 lean half_width).


def split_series(problem: Problem, times: Array, log: Array, to_series: Array) -> tuple[Array, float, float]:
    """The series [side, panel, degree], the peak, and the largest residual at a panel's end."""
    order = len(to_series)
    targets = log[:, START, None] + log[:, WIDTH, None] * times[log[:, POWER].astype(int) - 1, -order - 1 :]
    odds = np.empty(targets.shape)
    for branch in set(log[:, BRANCH].tolist()):
        chosen = log[:, BRANCH] == branch
        half_width, lean = coefficient_table(problem, targets[chosen].ravel(), branch)[-2:]
        odds[chosen] = (2 * half_width * lean).reshape(-1, order + 1)
    values = log[:, VALUES : VALUES + order + 1] / (1 + np.exp([odds, -odds]))
    series = values[:, :, :-1] @ to_series
    return series, float(np.abs(values).max()), float(np.abs(series.sum(axis=2) - values[:, :, -1]).max())


# ----------------------------------------------------------------------------------------------------
# History compression: fewer history nodes for the distant past, which keeps a long march linear in time.
#
# The kernel is smooth in a node's offset and variance, and grows smoother with time. So it can be interpolated
# over a group of old nodes, whose masses then move to a small Chebyshev grid. Where a leak has brought the
# nodes to one place, one node is enough.

# A group's ratio of variances, and its range of offsets in deviations: narrow, so that a small grid serves.
_WIDEST_VARIANCES, _WIDEST_OFFSETS = 2.0, 1.5
_SAME = 1e-13  # a relative difference that is only rounding
_VARIANCE_RATE = 0.6  # times the variances' relative half-range: the error's fall per node; 1/2 and a margin
_SMALL_GROUP, _MOST_KEPT = 16, 0.7  # compression does not pay for so few nodes, or if it keeps a larger share


def _lagrange(values: Array, count: int) -> tuple[Array, Array]:
    """Nodes over the range of each row of values, and the weights [..., value, node]."""
    nodes, inverse = chebyshev_grid(count, has_ends=False)
    low, high = values.min(-1, keepdims=True), values.max(-1, keepdims=True)
    angles = np.arccos(np.clip((2 * values - low - high) / (high - low + 1e-300), -1.0, 1.0))
    return (low + high + (high - low) * nodes) / 2, np.cos(angles[..., None] * np.arange(count)) @ inverse


def _nodes_across(reach: float, error: float) -> int:
    """How many interpolate a normal density to within `error`, over `reach` deviations either way."""
    count, bound = 1, reach
    while bound > error:
        count += 1
        bound *= reach / (2 * math.sqrt(count))
    return count


def _on_grid(group: Array, sides: int, error: float) -> Array:
    """The group on a grid in the variance, and in what is left of the offset after regression on it."""
    masses, offsets, variances = group[:sides], group[sides:-1], group[-1]
    deviation, centred = math.sqrt(variances.min()), variances - variances.mean()
    share = np.ptp(variances) / (2 * variances.mean())
    slopes = (offsets - offsets[:, :1]) @ centred / (centred @ centred) if share > _SAME else np.zeros(sides)
    rests = offsets - slopes[:, None] * centred
    along = _nodes_across(np.abs(slopes).max() * np.ptp(variances) / (2 * deviation), error)
    along = max(along, math.ceil(math.log(error) / math.log(_VARIANCE_RATE * share + 1e-300))) + (along > 2)
    across = _nodes_across(np.ptp(rests, axis=1).max() / (2 * deviation), error)
    if along * across > _MOST_KEPT * len(variances):
        return group
    (new_centred, by_variance), (new_rests, by_offset) = _lagrange(centred, along), _lagrange(rests, across)
    new_masses = (by_variance.T * masses[:, None]) @ by_offset
    new_offsets = new_rests[:, None] + slopes[:, None, None] * new_centred[:, None]
    new_variances = np.repeat(variances.mean() + new_centred, across)
    return np.vstack((new_masses.reshape(sides, -1), new_offsets.reshape(sides, -1), new_variances))


def _group_size(rest: Array, sides: int, ratio: float, width: float) -> int:
    def ranges(rows: Array) -> tuple[Array, Array]:
        return np.minimum.accumulate(rows, axis=-1), np.maximum.accumulate(rows, axis=-1)

    (least, most), (low, high) = ranges(rest[2 * sides]), ranges(rest[sides : 2 * sides])
    fits = (most <= ratio * least) & ((high - low).max(axis=0) <= width * np.sqrt(least))
    return len(fits) if fits.all() else max(int(fits.argmin()), 1)


def compressed_history(history_nodes: Array, sides: int, error: float) -> Array:
    """With `error` 0, only nodes that coincide are joined, which is exact for any kernel and derivative."""
    if not error:
        count = _group_size(history_nodes, sides, 1 + _SAME / 10, _SAME)
        kept = history_nodes[:, count - 1 :].copy()
        is_mass = np.arange(len(history_nodes)) % (2 * sides + 1) < sides
        kept[is_mass, 0] = history_nodes[is_mass, :count].sum(axis=1)
        return kept
    groups = []
    while history_nodes.shape[1]:
        count = _group_size(history_nodes, sides, _WIDEST_VARIANCES, _WIDEST_OFFSETS)
        group = history_nodes[:, :count]
        groups.append(_on_grid(group, sides, error) if count > _SMALL_GROUP else group)
        history_nodes = history_nodes[:, count:]
    return np.hstack(groups)


def compressed(problem: Problem, history_nodes: Array, count: int, error: float) -> Array:
    """The first `count` history nodes, or fewer that act alike."""
    return compressed_history(history_nodes[:, :count], problem.rows.sides, error)


# ----------------------------------------------------------------------------------------------------
# The integral over the past, as a quadrature on history nodes.
#
# The newest panels are sampled on graded lags, since the kernel is not smooth near s = t. Once a panel lies
# far enough back, its few Gauss nodes take over. Sensitivities stack one more set of rows per parameter.

_BETWEEN_COMPRESSIONS = 500  # new history nodes, at least; fewer do not repay a compression
_COMPRESSION_GROWTH = 1.3  # and growth by this factor, so that all compressions together take linear time
# Gauss nodes resolve the kernel within these limits: on the step in offset from one to the next, in
# deviations, and on the ratio of the panel's variances.
_WIDEST_STEP, _WIDEST_RATIO = 0.4, 3.5
# A repelling drift makes variances grow without bound. Above the first, a node's place no longer matters.
_HUGE_VARIANCE, _NEAR_OVERFLOW = 1e100, 1e160


class History(NamedTuple):
    nodes: Array  # `coarse` of them from old panels, then the graded ones of each recent panel
    coarse: int
    waiting: Array  # the recent panels' Gauss nodes
    recent: Array  # [2, panel]: its number of graded history nodes, and the time from which it may go coarse
    compressed_count: int  # of the coarse ones, after they were last compressed


def empty_history(rows: int) -> History:
    return History(np.empty((rows, 0)), 0, np.empty((rows, 0)), np.empty((2, 0)), 0)


def with_panel(
    history: History, newest: Array, order: int, start: float, width: float, power: int
) -> History:
    """`newest` is the panel as history nodes at its end: its Gauss nodes, then the graded ones."""
    entry = np.empty((2, 1))
    entry[0, 0], entry[1, 0] = newest.shape[1] - order, start + width * (1.0 + 0.5 * power * power)
    count, panels = history.nodes.shape[1], history.recent.shape[1]
    return History(
        spliced(history.nodes, count, count, newest, order, newest.shape[1]),
        history.coarse,
        spliced(history.waiting, panels * order, panels * order, newest, 0, order),
        spliced(history.recent, panels, panels, entry, 0, 1),
        history.compressed_count,
    )


def _resolves_kernel(waiting: Array, sides: int, order: int) -> bool:
    """Whether the Gauss nodes of the oldest recent panel suffice. If they do now, they do at later times."""
    rows = as_scalars(waiting[: 2 * sides + 1, :order])
    narrowest = rows[2 * sides][order - 1]
    if narrowest > _HUGE_VARIANCE:
        return True
    apart = _WIDEST_STEP * math.sqrt(abs(narrowest))
    for side in range(sides):
        offsets = rows[sides + side]
        for k in range(order - 1):
            if abs(offsets[k + 1] - offsets[k]) > apart:
                return False
    return rows[2 * sides][0] <= _WIDEST_RATIO * narrowest


def carried(history: History, moments: Array, growth: Array, now: float, order: int) -> History:
    """The history at the end of a panel, with panels on their Gauss nodes where that costs no accuracy."""
    history_nodes, coarse, waiting, recent, compressed_count = history
    sides = len(growth) - 1
    advance(history_nodes, moments, growth)
    advance(waiting, moments, growth)
    while recent.shape[1] and now >= recent[1, 0] and _resolves_kernel(waiting, sides, order):
        history_nodes = spliced(history_nodes, coarse, coarse + int(recent[0, 0]), waiting, 0, order)
        waiting, recent = spliced(waiting, 0, order, waiting, 0, 0), spliced(recent, 0, 1, recent, 0, 0)
        coarse += order
    return History(history_nodes, coarse, waiting, recent, compressed_count)


def with_compression(problem: Problem, history: History, error: float) -> History:
    """Compresses the coarse history nodes, if enough have been added since the last time."""
    history_nodes, coarse, waiting, recent, last_count = history
    if coarse < _COMPRESSION_GROWTH * last_count + _BETWEEN_COMPRESSIONS:
        return history
    fewer = compressed(problem, history_nodes, coarse, error)
    count = fewer.shape[1]
    return History(spliced(history_nodes, 0, coarse, fewer, 0, count), count, waiting, recent, count)


def rein_in(source: Array, settled: History, history: History, sides: int) -> None:
    """Scales down variances that are about to overflow, and keeps each offset / sqrt(variance)."""
    if source[2 * sides, 0] > _NEAR_OVERFLOW:
        for history_nodes in (
            source,
            settled.nodes,
            settled.waiting,
            history.nodes,
            history.waiting,
        ):
            for k in range(history_nodes.shape[1]):
                if history_nodes[2 * sides, k] > _NEAR_OVERFLOW:
                    for row in range(sides, 2 * sides + 1):
                        history_nodes[row, k] *= 1e-40 if row == 2 * sides else 1e-20


# ----------------------------------------------------------------------------------------------------
# What a march is asked for, what it carries from panel to panel, and what it hands back.

# How a march ends. Successes: at the horizon, or with no path left. Otherwise: no step is short enough;
# Fortet's identity fails; too much work; digits cancel; a deeper rule is needed; a formula is undefined.
FINISHED, EXTINCT, STALLED, UNBALANCED, TOO_LONG, CANCELLING, RULE_MISSING, UNDEFINED, RUNNING = range(9)


class Goal(NamedTuple):
    """Times count from `start_time`, so that a panel can be shorter than the rounding of a late start."""

    breakpoints: Array  # times that must be panel edges; the last is the horizon
    kinks: Array  # nonzero where a coefficient jumps at that breakpoint
    tol: float
    floor: float  # a density that the peak is expected to reach
    max_work: float
    keeps_factors: bool = False  # log each panel's LU factors, for the sensitivities
    keeps_survivors: bool = False  # sample the last panel finely enough for places next to a boundary
    is_relative: bool = False  # hold each density to tol times itself, down to the floor, not times the peak
    follows_tail: bool = False  # drop the floor once a density is above it, and stop when digits cancel
    start_time: float = 0.0
    first_width: float = 0.0  # for a start from survivors; 0 for the model's own, which the march places
    first_tol: float = 0.0  # looser, for a first panel: point masses cause a transient that it cannot resolve


class Cursor(NamedTuple):
    """The controller's state: the panel to try next, and what widths have worked."""

    now: float
    width: float
    power: int  # 2 just after a kink, where the polynomial is in the square root of time
    ahead: int  # the index of the next breakpoint
    origin: float  # the last kink
    fitting: float  # the width that would just have fitted the last panel
    stagnant: int  # panels since the width last grew
    was_rejected: bool


class Panel(NamedTuple):
    """One panel's coefficients and linear flow, before its densities are known."""

    start: float
    width: float
    power: int
    grading: int  # of the rule in `moments`; the kernel may need another
    inverse_scale: float  # one over the shortest lag on which a kernel varies; NaN if the table is unusable
    flow_error_ratio: float  # how well its nodes resolve the coefficients: above 1, they do not
    table: Array
    slopes: Array
    origins: Array
    moments: Array
    growth: Array


class Attempt(NamedTuple):
    """A panel's densities, and how good they are."""

    values: Array  # [side, target]
    grading: int  # 0 while the densities are negligible
    height: float
    error: float
    error_ratio: float  # the error over what is allowed
    mass: float
    work: float
    factors: Array
    pivots: Any


class Past(NamedTuple):
    settled: History  # without the last panel
    history: History  # with it, sampled at `grading`
    grading: int  # 0 while nothing has left
    # The last panel, which the next one may need sampled more finely.
    start: float
    width: float
    power: int
    slopes: Array
    origins: Array
    values: Array


class Residuals(NamedTuple):
    """Running totals and maxima over the accepted panels, from which the error estimate is made."""

    survival: float
    peak: float
    density_error: float
    worst_time: float
    worst_error_ratio: float
    mass_error: float
    free_peak: float  # of the free density on the boundaries
    imbalance: float  # the largest residual of Fortet's identity
    flux_error: float  # the largest error in an exit density that such a residual could cause


class Outcome(NamedTuple):
    status: int
    time: float  # how far it got
    peak: float
    density_error: float  # over the peak, or in relative terms if the goal was that
    other_error: float  # in probability, or in an identity over its scale
    worst_time: float
    work: float
    log: Array  # a row per panel
    source: Array  # the start and the past, carried to `time`
    history_nodes: Array


# ----------------------------------------------------------------------------------------------------
# Step-size control: the width of the next panel.

UNUSABLE_SHRINK = 0.4  # for a panel that is rejected with no error estimate to go by
_STRETCH = 1.1  # a panel may be this much wider than planned to reach a breakpoint
# Limits on a change of width. _LEAST_SHRINK * _STRETCH < 1, so a rejected panel is not tried again.
_MOST_GROWTH, _LEAST_SHRINK, _MOST_SHRINK = 4.0, 0.8, 0.1
_AIMED_RATIO, _AIMED_NEXT_RATIO = 0.2, 0.1  # error ratios to aim at: safety margins against rejection
_FIRST_MARGIN, _SECOND_MARGIN = 9.0, 0.74  # safety margins for the first two panels: in log(tol), in the rate
_HIGHEST_RATE = 0.42  # a panel ends at no more than six times the age at which it starts
# An error estimate that is only rounding would hold the width down for ever, so now and then it is overruled.
_PANELS_BEFORE_TRIAL, _TRIAL_GROWTH = 8, 2.5


def first_width(nearest: float, noise: float, tol: float, order: int) -> float:
    """The density starts like exp(-c/t), with c = nearest**2 / (2 noise).

    On (0, w) a polynomial's error in that is about exp(-1.6 (c/w)**(1/3) order**(2/3)); this gives w.
    """
    exponent = math.pow((_FIRST_MARGIN - math.log(tol)) / 1.6, 3.0) / (order * order)
    return nearest * nearest / (2.0 * noise * exponent) if 0.0 < noise < math.inf else 1e300 * nearest


def planned_end(cursor: Cursor, edge: float) -> float:
    """At the breakpoint, or at most half way there, so that no sliver is left."""
    if cursor.now + _STRETCH * cursor.width >= edge:
        return edge
    return cursor.now + min(cursor.width, 0.5 * (edge - cursor.now))


def step_factor(error_ratio: float, degree: int) -> float:
    """The factor on the width, for an error that is proportional to width**degree."""
    factor = max(_MOST_SHRINK, math.pow(_AIMED_RATIO / (error_ratio + 1e-300), 1.0 / degree))
    return min(_LEAST_SHRINK if error_ratio > 1.0 else _MOST_GROWTH, factor)


def after_rejection(cursor: Cursor, width: float) -> Cursor:
    now, _, power, ahead, origin, fitting, stagnant, _ = cursor
    return Cursor(now, width, power, ahead, origin, fitting, stagnant, True)


def next_width(
    age: float, width: float, error_ratio: float, order: int, tol: float, before: float
) -> tuple[float, float]:
    """The next width, and the one that would just have fitted here; `before` is that for the panel before.

    Densities are singular at the start and at kinks. `age` is the time since the last of those. On a panel
    from `age` to r * age the error is like rate**order, with rate = (sqrt(r) - 1) / (sqrt(r) + 1).
    """
    if age == 0.0:
        rate = min(_SECOND_MARGIN * math.pow(tol, 1.0 / order), _HIGHEST_RATE)
        return width * 4.0 * rate / ((1.0 - rate) * (1.0 - rate)), 0.0
    rate = width / (2.0 * age + width + 2.0 * math.sqrt(age * (age + width)))
    gain = math.pow(_AIMED_NEXT_RATIO / (error_ratio + 1e-300), 1.0 / order)
    rate = min(rate * min(gain, _MOST_GROWTH), _HIGHEST_RATE)
    fitting = age * 4.0 * rate / ((1.0 - rate) * (1.0 - rate))
    # The fitting width is expected to keep growing as it just has, though no faster than the age.
    return fitting * min(max(fitting / (before + 1e-300), 1.0), 1.0 + width / age), fitting


def after_acceptance(
    cursor: Cursor, goal: Goal, end: float, error_ratio: float, order: int, room: float, has_past: bool
) -> Cursor:
    """`room` is the factor by which the coefficients would let the panel grow."""
    now, _, _, ahead, origin, fitting, stagnant, was_rejected = cursor
    width, power = end - now, 1
    following, fitting = next_width(now - origin, width, error_ratio, order, goal.tol, fitting)
    factor = min(following / width, (1.0 if was_rejected else room) * min(end / (now + 1e-300), 2.0))
    stagnant = stagnant + 1 if factor < _STRETCH else 0
    if stagnant % _PANELS_BEFORE_TRIAL == _PANELS_BEFORE_TRIAL - 1:
        factor = _TRIAL_GROWTH
    if end == goal.breakpoints[ahead]:
        if goal.kinks[ahead] and has_past:
            origin, power = end, 2
        ahead += 1
    return Cursor(end, width * factor, power, ahead, origin, fitting, stagnant, False)


# ----------------------------------------------------------------------------------------------------
# The error estimate of a panel, and the residuals that a march collects from its panels.

_PANEL_SHARE = 0.4  # of tol; the rest is for what a panel inherits from those before it
_TAIL_WEIGHT = 0.03  # the last coefficients overstate the error; they only back up the residuals at the ends
_TAIL_WEIGHT_ALONE = 1.5  # with no left value to compare with: a slow series omits more than its last terms
SMOOTH_RISE = 4.0  # of the exponent from one target to the next; a steeper one may hide a peak
_PREFACTOR_MARGIN = 15.0  # in the exponent: a safety margin for the factors before the exponential
# Times tol: a residual that ends the march at once. Well above 1, as the identities have errors of their own.
_HOPELESS_RESIDUAL, _HOPELESS_RELATIVE_RESIDUAL = 30.0, 1e3
_FLUX_PER_RESIDUAL = 0.1  # times the speed: measured on noise that surges after nearly all paths have left


def negligible_exponent(tol: float, floor: float, horizon: float) -> float:
    """A free density of exp(-this) adds less than tol to any result."""
    return _PREFACTOR_MARGIN - math.log(tol * min(1.0, floor * horizon) + 1e-300)


def hides_peak(exponents: Array, cutoff: float) -> bool:
    """Whether the free density, about exp(-exponent), could exceed exp(-cutoff) between two targets."""
    rows = as_scalars(exponents)
    for side in range(len(rows)):
        row = rows[side]
        before, last = row[0], len(row) - 1
        for k in range(last + 1):
            here = row[k]
            if before >= here:
                after = row[k + 1] if k < last else here
                if here <= after and max(before, after) - here > max(SMOOTH_RISE, here - cutoff):
                    return True
            before = here
    return False


def polynomial_error(residual: float, tail: float) -> float:
    """From its residual at a panel's ends, where an interpolant is worst, and from its last coefficients."""
    return max(residual, _TAIL_WEIGHT * tail)


def allowed_error(tol: float, scale: float, nodes: int, width: float) -> float:
    """In a density. On a long panel the probability, and not the density's `scale`, sets the bound."""
    return _PANEL_SHARE * tol * min(scale, nodes / width)


def panel_error(
    summary: Array, values: Array, ends: Array, width: float, tol: float, scale: float, floors: Array
) -> tuple[float, float, float]:
    """The panel's error, that error over what is allowed, and its mass.

    `ends` are the densities just before it, or NaN where they may jump. With no `scale`, each density is
    held to its own size, down to its floor.
    """
    summaries = as_scalars(matrix_product(values, summary))
    worst = error_ratio = mass = 0.0
    for side in range(len(summaries)):
        row, before = summaries[side], ends[side]
        tail = abs(row[2]) + abs(row[3])
        if not tail < math.inf:
            return math.inf, math.inf, 0.0
        at_start = _TAIL_WEIGHT_ALONE * tail if math.isnan(before) else abs(row[0] - before)
        error = polynomial_error(max(abs(row[1]), at_start), tail)
        size = scale if scale else max(smallest(values[side]), floors[side])
        worst = max(worst, error)
        error_ratio = max(error_ratio, error / allowed_error(tol, size, values.shape[1], width))
        mass += width * row[4]
    return worst, error_ratio, mass


def free_deviation(rows: Rows, table: Array, variance: float) -> float:
    """Of the free process, at the end of the table's panel."""
    return math.sqrt(abs(variance * table[rows.local_noise, -1] / table[rows.noise, -1]))


def sweeping_speed(rows: Rows, table: Array, column: int, deviation: float) -> float:
    """A rough ratio of the exit density to the density near a boundary, if that varies over `deviation`."""
    speed = table[rows.local_noise, column] / (deviation + 1e-300)
    for side in range(rows.sides):
        speed += abs(table[side, column])
    return float(speed)


def with_attempt(
    residuals: Residuals,
    attempt: Attempt,
    start: float,
    width: float,
    balance: tuple[float, float, float, float],
) -> Residuals:
    """The residuals with one more accepted panel.

    `balance` holds the residual of Fortet's identity at the panel's end, the free density there, and the
    length and the speed that turn an error in a density into errors in probability and in the exit density.
    """
    residual, free, length, speed = balance
    is_worst = attempt.error > residuals.density_error
    return Residuals(
        residuals.survival - attempt.mass,
        max(residuals.peak, attempt.height),
        attempt.error if is_worst else residuals.density_error,
        start if is_worst else residuals.worst_time,
        max(residuals.worst_error_ratio, attempt.error_ratio),
        max(
            max(residuals.mass_error, residual * length),
            attempt.error * width / (attempt.values.shape[1] - 1),
        ),
        max(residuals.free_peak, free),
        residuals.imbalance if residual <= residuals.imbalance else residual,  # keeps a NaN
        max(residuals.flux_error, _FLUX_PER_RESIDUAL * residual * speed),
    )


def is_unbalanced(residuals: Residuals, goal: Goal) -> bool:
    """Whether the residual of Fortet's identity is so large that the march should be given up."""
    allowed = (_HOPELESS_RELATIVE_RESIDUAL if goal.is_relative else _HOPELESS_RESIDUAL) * goal.tol
    return not residuals.imbalance * residuals.peak <= (
        allowed * max(residuals.peak, goal.floor) * residuals.free_peak
    )


def is_chasing_error(residuals: Residuals, goal: Goal, ends: Array) -> bool:
    """No path is left, and a density is far below zero: an error that grows until two boundaries meet."""
    allowed = _HOPELESS_RESIDUAL * goal.tol * max(residuals.peak, goal.floor)
    return not goal.is_relative and residuals.survival < goal.tol and min(ends[0], ends[-1]) < -allowed


def final_errors(residuals: Residuals, goal: Goal, mass_residual: float) -> tuple[float, float]:
    """The densities' error estimate, and the largest of the others. `mass_residual` is in probability."""
    peak = residuals.peak + 1e-290
    in_density = (
        _PANEL_SHARE * goal.tol * residuals.worst_error_ratio
        if goal.is_relative
        else residuals.density_error / peak
    )
    in_mass = max(max(residuals.mass_error, mass_residual), -residuals.survival)
    return in_density, max(
        in_mass, max(residuals.imbalance / (residuals.free_peak + 1e-300), residuals.flux_error / peak)
    )


# ----------------------------------------------------------------------------------------------------
# Quadrature rules on one panel, scaled to [0, 1].
#
# A density is a polynomial in t**(1/power), known at `order` Gauss nodes. Its equation is imposed there and at
# the panel's end: these are the targets. Behind each target the lag is cut into cells that shrink fourfold
# towards zero, and the number of cuts is the grading. The last cell is integrated in sqrt(lag), in which the
# kernel is smooth. The flow's rates are sampled at Chebyshev points, the rate nodes.

MAX_GRADING = 32  # 4**-32 of a panel is below rounding
_FULLY_STORED = 8  # deeper gradings are rare, so only every fourth of them is stored
_EXTRA_RATE_NODES = 8  # a safety margin: the flow has to be more accurate than the densities
_END_CLEARANCE = 1e-10  # of a panel: a narrow pulse on its edge is seen, and a singular end is not hit


class Scheme(NamedTuple):
    """The tables that do not depend on the grading. A leading axis of 2 is for a panel's power, 1 or 2."""

    order: int
    cell_nodes: int
    times: Array  # [2, rate nodes + targets]: where the coefficients are evaluated
    integration: Array  # [rate node, rate node]: from values to integrals from 0
    rate_tail: Array  # [rate node, 3]: from values to the last Legendre coefficients
    transforms: Array  # [2, rate node, rate node]: from values to all of those coefficients, and back
    bands: Array  # [3, rate node]: `integration` on the coefficients, below, on and above the diagonal
    summary: Array  # [2, target, 5]: to the left value, the end's residual, two last coefficients, the mass
    depth: int  # the largest grading for which rules are available
    pool: Array  # compiled code cannot build rules on demand, so it finds them here
    pool_index: Indices  # [is end rule, 2, grading]: where each starts in the pool


@cache
def _rate_nodes(order: int) -> tuple[Array, Array]:
    """Nodes for the rates, and the inverse of their Vandermonde matrix."""
    count = order + _EXTRA_RATE_NODES
    nodes = np.clip((1 - np.cos(np.linspace(0, np.pi, count))) / 2, _END_CLEARANCE, 1 - _END_CLEARANCE)
    return nodes, np.linalg.inv(legendre_values(nodes, count))


def span_weights(order: int, end: Array, lag: Array) -> Array:
    """[rate node, ...]: integrates a rate over (end - lag, end), accurately however short the lag."""
    nodes, inverse = _rate_nodes(order)
    inner, weights = gauss_rule(len(nodes) // 2 + 1)
    means = weights @ legendre_values(end[..., None] - lag[..., None] * inner, len(nodes))
    return np.ascontiguousarray(np.moveaxis(means @ inverse * lag[..., None], -1, 0))


def _targets(order: int, power: int) -> Array:
    return np.append(gauss_rule(order)[0], 1.0) ** power


@lru_cache(maxsize=32)
def scheme_of(order: int, cell_nodes: int) -> Scheme:
    nodes, inverse = _rate_nodes(order)
    v, weights = gauss_rule(order)
    ends = to_legendre(order) @ legendre_values(np.array([0.0, 1.0]), order).T
    summary = np.zeros((2, order + 1, 5))
    summary[:, :order, :4] = np.column_stack((ends, to_legendre(order)[:, -2:]))
    summary[:, order, 1] = -1.0
    summary[:, :order, 4] = weights, 2 * v * weights
    times = np.array([np.concatenate((nodes, _targets(order, power))) for power in (1, 2)])
    integration = np.ascontiguousarray(span_weights(order, nodes, nodes).T)
    degree = np.arange(len(nodes))
    return Scheme(
        order,
        cell_nodes,
        times,
        integration,
        inverse[-3:].T.copy(),
        np.array([inverse.T, legendre_values(nodes, len(nodes)).T]),
        np.array([(degree > 0) / (4 * degree - 2), 0.5 * (degree == 0), -1 / (4 * degree + 6)]),
        summary,
        MAX_GRADING,
        np.zeros(0),
        np.zeros((2, 2, 0), np.int64),
    )


def _graded_lags(count: int, power: int, grading: int) -> tuple[Array, Array]:
    u, weights = gauss_rule(count)
    edges = [4.0**-k for k in range(grading, 0, -1)] + [1.0 if power == 1 else 0.75]
    cells = [(edges[0] * u**2, edges[0] * 2 * u * weights)]
    cells += [(low + (high - low) * u, (high - low) * weights) for low, high in zip(edges, edges[1:])]
    if power == 2:
        cells.append((1 - u**2 / 4, u * weights / 2))
    return np.concatenate([cell[0] for cell in cells]), np.concatenate([cell[1] for cell in cells])


def _rule(order: int, power: int, ends: Array, lags: Array, weights: Array) -> tuple[Array, Array]:
    # One more lag, back to the panel's start, gives the moments that carry the history forward.
    span = span_weights(order, ends[:, None], np.outer(ends, np.append(lags, 1.0)))
    v = np.outer(ends, 1 - lags) ** (1 / power)
    basis = np.zeros((len(ends), order + 1, len(lags)))
    basis[:, :order] = to_legendre(order) @ legendre_values(v, order).transpose(0, 2, 1)
    return span, basis * np.outer(ends, weights)[:, None]


@lru_cache(maxsize=128)
def _built_rule(order: int, cell_nodes: int, at_end: bool, power: int, grading: int) -> tuple[Array, Array]:
    lags, weights = _graded_lags(cell_nodes, power, grading)
    targets = _targets(order, power)
    if not at_end:
        return _rule(order, power, targets, lags, weights)
    node_weights = scheme_of(order, cell_nodes).summary[power - 1, :order, 4]
    return _rule(
        order, power, targets[-1:], np.append(1 - targets[:-1], lags), np.append(node_weights, weights)
    )


def panel_rule(scheme: Scheme, at_end: bool, power: int, grading: int) -> tuple[Array, Array]:
    """span[rate node, target, lag + 1] and basis[target, value, lag], which turns values into masses.

    With `at_end` the end is the only target, and the panel's Gauss nodes come before the graded lags.
    """
    return _built_rule(scheme.order, scheme.cell_nodes, at_end, power, grading)


def cell_nodes_for(tol: float) -> int:
    """A node more on each cell gains about a digit. Multiples of four fill the compiled loops' vectors."""
    return 8 if tol >= 1e-6 else 12 if tol >= 1e-9 else 16


def stored_grading(grading: int) -> int:
    """The least stored one that is as deep."""
    return max(1, grading) if grading <= _FULLY_STORED else min(MAX_GRADING, (grading + 3) // 4 * 4)


@lru_cache(maxsize=16)
def pooled_scheme(order: int, cell_nodes: int, depth: int) -> Scheme:
    scheme = scheme_of(order, cell_nodes)
    index, tables, filled = np.zeros((2, 2, MAX_GRADING + 1), np.int64), [], 0
    for at_end, power, grading in np.ndindex(2, 2, MAX_GRADING + 1):
        # Survivors need the deepest rule at a panel's end, which is small.
        if grading == stored_grading(grading) and (grading <= depth or (at_end and grading == MAX_GRADING)):
            index[at_end, power, grading] = filled
            tables += [table.ravel() for table in panel_rule(scheme, bool(at_end), power + 1, grading)]
            filled += tables[-2].size + tables[-1].size
    return scheme._replace(depth=depth, pool=np.concatenate(tables), pool_index=index)


# ----------------------------------------------------------------------------------------------------
# The linear flow over one panel: how a history node's offset and variance change.
#
# They obey offset' = alpha offset + rate and variance' = 2 alpha variance + noise. Given any solution d of the
# first, the one that starts from zero at s is d(t) - d(s) - expm1(integral of alpha) d(s); likewise with
# 2 alpha. That needs no closed form, loses no digits at short lags or at alpha = 0, and does not overflow.

_NO_TRANSIENT = 1e-26  # the square of last coefficients that are only rounding; they are not fitted
_MILD_EXPONENT, _MOST_EXPONENT = 3.0, 4.0  # of alpha * width: growth, unlike decay, has to be resolved
_OFFSET_SHARE, _VARIANCE_SHARE, _ALPHA_SHARE = 0.3, 0.1, 0.01  # of tol, for each rate: safety margins
_OFFSET_ROUNDING, _VARIANCE_ROUNDING = 1e-15, 1e-20  # of the distance and its square: too small to matter
_RATE_ROUNDING = 4e-15  # of a rate: what rounding alone leaves in its last coefficients
# The kernel across a strip is followed to lags at most this much below width**2 / noise.
_CROSSING_FACTOR = 16


def _flow_solutions(slopes: Array, multiple: int, scheme: Scheme) -> Array:
    """The slopes of the solutions that start from zero, and grow at `multiple` times alpha."""
    alpha = slopes[-1]
    if alpha[0] < 0.0 and smallest(alpha) == largest(alpha):
        # In Legendre's polynomials, integration has three diagonals.
        series = solve_bands(multiple * alpha[0], scheme.bands, matrix_product(slopes, scheme.transforms[0]))
        return matrix_product(series, scheme.transforms[1])
    factors, pivots = factor_unit_minus(scaled_rows(float(multiple), alpha, scheme.integration))
    return solve_factored(factors, pivots, slopes)


def remove_transients(slopes: Array, origins: Array, scheme: Scheme) -> None:
    """Turns rates into the slopes of solutions with no transient, which a long panel could not resolve."""
    variance = len(origins) - 1
    for multiple, first, last in ((1, 0, variance), (2, variance, variance + 1)):
        # The last row, from alpha, is the slope of a transient that starts at 1 / multiple.
        solved = _flow_solutions(slopes, multiple, scheme)
        tails = as_scalars(matrix_product(solved, scheme.rate_tail))
        a, b, c = tails[-1][0], tails[-1][1], tails[-1][2]
        for row in range(first, last):
            overlap = tails[row][0] * a + tails[row][1] * b + tails[row][2] * c
            amount = -overlap / (a * a + b * b + c * c + _NO_TRANSIENT)
            origins[row] = amount / multiple
            combine_into(slopes[row], solved[row], amount, solved[-1])


def panel_flow(table: Array, sides: int, width: float, has_leak: bool, scheme: Scheme) -> tuple[Array, Array]:
    """slopes[offsets, variance, alpha; rate node] per panel width, and the solutions' first values."""
    slopes, origins = scaled_corner(width, table, sides + 2, len(scheme.integration)), np.zeros(sides + 1)
    if has_leak:
        remove_transients(slopes, origins, scheme)
    return slopes, origins


def flow_error_ratio(slopes: Array, rate_tail: Array, variance: float, distance: float, tol: float) -> float:
    """Above 1 where the panel does not resolve the rates. Paths are at least `distance` from a boundary."""
    tails, sizes = row_maxima(matrix_product(slopes, rate_tail)), row_maxima(slopes)
    sides, worst = len(slopes) - 2, 0.0
    if sizes[-1] > _MILD_EXPONENT:
        worst = math.pow(min(max(largest(slopes[-1]) / _MOST_EXPONENT, 0.0), 1e6), len(rate_tail))
    for row in range(sides + 2):
        if row < sides:
            allowed = _OFFSET_SHARE * tol * math.sqrt(abs(variance)) + _OFFSET_ROUNDING * distance
        elif row == sides:
            allowed = _VARIANCE_SHARE * tol * abs(variance) + _VARIANCE_ROUNDING * distance * distance
        else:
            allowed = _ALPHA_SHARE * tol * (1.0 + sizes[row])
        ratio = (tails[row] - _RATE_ROUNDING * sizes[row]) / (allowed + 1e-300)
        if not ratio < 1e300:
            return math.inf
        worst = max(worst, ratio)
    return worst


def inverse_time_scale(table: Array, rows: Rows, cell_nodes: int) -> float:
    """One over the shortest lag on which a kernel varies; NaN where the coefficients are unusable."""
    sizes, total = row_maxima(table), 0.0
    for size in sizes:
        total += size
    narrowest = (
        least_difference(table[rows.distance + 1], table[rows.distance]) if rows.sides == 2 else math.inf
    )
    if not (total < math.inf and narrowest > 0.0 and smallest(table[rows.noise]) > 0.0):
        return math.nan
    crossing = min(cell_nodes, _CROSSING_FACTOR) * sizes[rows.noise] / narrowest / narrowest
    return sizes[rows.inverse_scale] + crossing


def grading_for(ratio: float) -> int:
    """How many fourfold cuts bring a cell that is `ratio` times too long down to size."""
    return stored_grading(math.ceil(math.log(min(max(ratio, 1.0), 1e30)) / math.log(4.0)))


# ----------------------------------------------------------------------------------------------------
# One step in time: a panel is opened, solved, and added to the past.
#
# The march, its sensitivities and the passages between the boundaries all take their steps with these.

# The most that the previous panel's innermost cell may span, in lags to this panel's first target. After a
# kink, or with a singular self-kernel, the kernel varies on that lag itself.
_SMOOTH_REACH, _SINGULAR_REACH = 30.0, 2.0
_NEGLIGIBLE_VARIANCE = 1e-5  # of tol times the squared distance to a boundary: too little to move an exit
_EARLY_SHARE = 1e-6  # of the horizon: where the early noise is read, as it may be 0 or infinite at the start


def place_start(problem: Problem, source: Array, horizon: float) -> tuple[float, float]:
    """Adds the boundaries' distances to the start's offsets.

    Returns the least of them, or 0 if the start is not inside, and the noise early on.
    """
    rows, nearest, times = problem.rows, math.inf, np.full(2, _EARLY_SHARE * horizon)
    times[0] = JUST_AFTER_START
    table = coefficient_table(problem, times, 0.5 * horizon)
    for side in range(rows.sides):
        for k in range(source.shape[1]):
            source[rows.sides + side, k] += table[rows.distance + side, 0]
            distance = problem.signs[side] * source[rows.sides + side, k]
            nearest = min(nearest, distance) if LEAST_DISTANCE < distance < math.inf else 0.0
    return float(nearest), float(table[rows.noise, 1])


def open_panel(
    problem: Problem,
    scheme: Scheme,
    place: tuple[float, float, float, int],
    start_time: float,
    distance: float,
    tol: float,
    is_quiet: bool,
) -> tuple[Panel, float]:
    """The coefficients and the flow, which are cheap and may already rule the panel out.

    `place` is its start after `start_time`, its width, branch and power. Paths are at least `distance` from
    a boundary, and `is_quiet` says that none has left yet. Returns the panel, and the factor by which it has
    to shrink: 1 if it may be solved.
    """
    (start, width, branch, power), sides = place, problem.rows.sides
    grading, error_ratio, shrink = 1, 0.0, UNUSABLE_SHRINK
    table = coefficient_table(problem, affine(start_time + start, width, scheme.times[power - 1]), branch)
    inverse_scale = inverse_time_scale(table, problem.rows, scheme.cell_nodes)
    slopes, origins = panel_flow(table, sides, width, problem.has_leak, scheme)
    if (
        is_quiet
        and start == 0.0
        and largest(slopes[sides, 1:]) < _NEGLIGIBLE_VARIANCE * tol * distance * distance
    ):
        for k in range(slopes.shape[1]):  # the noise may be infinite at the start, and hardly counts yet
            slopes[sides, k] = slopes[sides, -1]
    if not (is_quiet or math.isnan(inverse_scale)):
        grading = grading_for(width * inverse_scale)
        grading = grading if grading <= scheme.depth else 1
    moments, growth = lag_moments(
        slopes, origins, panel_rule(scheme, False, power, grading)[0], problem.has_leak
    )
    if not math.isnan(inverse_scale):
        error_ratio = flow_error_ratio(slopes, scheme.rate_tail, moments[sides, -1, -1], distance, tol)
        shrink = step_factor(error_ratio, len(scheme.integration)) if error_ratio > 1.0 else 1.0
    found = (table, slopes, origins, moments, growth)
    return Panel(start, width, power, grading, inverse_scale, error_ratio, *found), shrink


def grading_behind(
    problem: Problem, scheme: Scheme, last_grading: int, last_width: float, panel: Panel
) -> int:
    """The grading at which this panel needs the one before it sampled; 0 if no path left in that one."""
    if not last_grading:
        return 0
    reach = _SMOOTH_REACH if panel.power == 1 and problem.is_regular else _SINGULAR_REACH
    first_lag = panel.width * scheme.times[panel.power - 1, -scheme.order - 1]
    return max(last_grading, grading_for(last_width * max(panel.inverse_scale, 1.0 / (reach * first_lag))))


def with_last_panel(
    problem: Problem,
    scheme: Scheme,
    settled: History,
    grading: int,
    last: tuple[float, float, int, Array, Array, Array],
) -> Past:
    """`last` is the panel's start, width, power, slopes, origins and values."""
    start, width, power, slopes, origins, values = last
    span, basis = panel_rule(scheme, True, power, grading)
    newest = released(values, width, basis, lag_moments(slopes, origins, span, problem.has_leak)[0])
    history = with_panel(settled, newest, scheme.order, start, width, power)
    return Past(settled, history, grading, start, width, power, slopes, origins, values)


def solve_panel(
    problem: Problem,
    scheme: Scheme,
    goal: Goal,
    panel: Panel,
    grading: int,
    forcing: Array,
    history_nodes: Array,
    criteria: tuple[float, float, Array, Array],
) -> Attempt:
    """`criteria` are the tolerance, the peak so far, the densities' left values, and their floors."""
    sides, order, width = problem.rows.sides, scheme.order, panel.width
    (tol, peak, ends, floors), moments, growth = criteria, panel.moments, panel.growth
    span, basis = panel_rule(scheme, False, panel.power, grading)
    if grading != panel.grading:
        moments, growth = lag_moments(panel.slopes, panel.origins, span, problem.has_leak)
    matrix, known = integral_terms(
        problem, panel.table, moments, growth, basis, width, history_nodes, forcing
    )
    work = sides * sides * order * (history_nodes.shape[1] + basis.shape[2]) * problem.value_cost
    factors, pivots = factor_unit_minus(matrix)
    values = solve_factored(factors, pivots, known).reshape(sides, order + 1)
    height = largest_size(values)
    scale = 0.0 if goal.is_relative else max(max(peak, height), goal.floor)
    error, error_ratio, mass = panel_error(
        scheme.summary[panel.power - 1], values, ends, width, tol, scale, floors
    )
    return Attempt(values, grading, height, error, error_ratio, mass, work, factors, pivots)


# ----------------------------------------------------------------------------------------------------
# The stopping rules: when a march ends before its horizon.

MAX_PANELS = 200_000  # bounds the log's memory
_CANCELLATION = 300.0  # between two and three digits; a restart costs more than fewer would save
_DEEPEST_FALL = 1e-150  # within one march, which leaves room above underflow
_ORDINARY_SURGE = 10.0  # of the speed; the density at extinction is a thousand times below what is allowed
_SHORTEST_PANEL, SHORTEST_WIDTH = 1e-14, 1e-200  # of the time, and absolute: near rounding and underflow
# No path is left once the survival and the densities are below these shares of tol: safety margins.
_EXTINCT_SURVIVAL, _EXTINCT_DENSITY = 0.1, 1e-3
_SURVIVAL_ROUNDING = 1e-13  # of one minus the sum of the panels' masses
_STRIP_HAZARD = 4.0  # times noise / width**2: a little below Brownian motion's pi**2 / 2


def exhaustion(now: float, width: float, panels: int, work: float, goal: Goal) -> int:
    if panels >= MAX_PANELS or work > goal.max_work:
        return TOO_LONG
    return STALLED if width <= _SHORTEST_PANEL * now + SHORTEST_WIDTH else RUNNING


def is_cancelling(ends: Array, forcing: Array, residuals: Residuals, floors: Array) -> bool:
    """Whether the densities or the survivors have become small differences of large terms, or very small."""
    if residuals.survival * _CANCELLATION < 1.0:
        return True
    for side in range(len(ends)):
        if abs(forcing[side, -1]) > _CANCELLATION * max(abs(ends[side]), floors[side]):
            return True
    return smallest(floors) < largest(ends) < _DEEPEST_FALL * residuals.peak


def seems_extinct(residuals: Residuals, goal: Goal, ends: Array, error: float) -> bool:
    scale = min(residuals.peak, goal.floor) if goal.is_relative else residuals.peak
    # Before two boundaries meet, an error grows that has opposite signs on them. Their sum is free of it.
    highest = largest(ends)
    if highest < _EXTINCT_SURVIVAL * goal.tol * scale:
        highest = min(highest, ends[0] + ends[-1])
    is_empty = residuals.survival < _EXTINCT_SURVIVAL * goal.tol + _SURVIVAL_ROUNDING
    return is_empty and highest <= max(_EXTINCT_DENSITY * goal.tol * scale, 2.0 * error)


def _least_hazard(problem: Problem, table: Array, column: int, deviation: float) -> float:
    """A low estimate of the survivors' hazard: from a boundary that closes in, or from a narrow strip."""
    rows, rate = problem.rows, 0.0
    for side in range(rows.sides):
        rate -= problem.signs[side] * table[side, column] / (deviation + 1e-300)
    if rows.sides == 2:
        width = table[rows.distance + 1, column] - table[rows.distance, column]
        rate = max(
            rate,
            _STRIP_HAZARD * table[rows.local_noise, column] / (width * width)
            - abs(table[rows.alpha, column]),
        )
    return max(rate, 0.0)


def verdict_on_the_rest(
    problem: Problem,
    nodes: Array,
    goal: Goal,
    residuals: Residuals,
    now: float,
    speed: float,
    deviation: float,
) -> int:
    """Almost no path is left: samples the coefficients at the later times, to see if the march may end.

    UNDEFINED if the model makes no sense there; RUNNING if the last paths could leave so quickly that their
    density matters; otherwise EXTINCT. `speed` and `deviation` are the present ones.
    """
    rows, start, time, total_hazard, hazard_before = problem.rows, 0.0, goal.start_time + now, 0.0, 0.0
    left, harmless = max(abs(residuals.survival), residuals.mass_error), goal.tol * residuals.peak * deviation
    verdict = EXTINCT
    for edge in goal.breakpoints:
        if edge > now:
            first = max(start, now)
            times = affine(goal.start_time + first, edge - first, nodes)
            table = coefficient_table(problem, times, goal.start_time + 0.5 * (start + edge))
            for k in range(len(nodes)):
                lower, upper = table[rows.distance, k], table[rows.inverse_scale - 1, k]
                if rows.sides == 2 and upper <= lower:
                    return verdict
                if not (table[rows.noise, k] > 0.0 and abs(lower + upper) < math.inf):
                    return UNDEFINED
                if math.isnan(table[0, k]):
                    return UNDEFINED
                hazard = _least_hazard(problem, table, k, deviation)
                total_hazard += min(hazard, hazard_before) * (times[k] - time)
                time, hazard_before = times[k], hazard
                later_speed = sweeping_speed(rows, table, k, deviation)
                if (
                    later_speed > _ORDINARY_SURGE * speed
                    and left * math.exp(-total_hazard) * later_speed > harmless
                ):
                    verdict = RUNNING
        start = edge
    return verdict


# ----------------------------------------------------------------------------------------------------
# Adaptive panel collocation for the Volterra system of Sacerdote, Telve and Zucca, in the second-kind form
#
#     g_i(t) = 2 sign_i (-psi_i(t | start) + sum_j integral psi_i(t | S_j(s), s) g_j(s) ds),
#
# where g_i is the density of leaving first through the boundary S_i. The kernel psi is that of Buonocore,
# Nobile and Ricciardi (1987), which vanishes as s -> t. Fortet's (1943) first-kind identity checks the result.
#
# The march and all that it calls run as they stand on NumPy, and are compiled on the Numba target. So they
# keep to what Numba can compile, and leave work on whole arrays to `_arrays.py`.

_WORK_PER_ATTEMPT = 30_000  # a panel's fixed cost, in kernel values
_NEGLIGIBLE = 0.01  # of tol: until the forcing is above this, the integral terms are left out
_COMPRESSION_SHARE = 1e-3  # of tol: small, since the errors of successive compressions add up
DEEPEST_FLOOR = 1e-285  # leaves room above underflow


def march(problem: Problem, scheme: Scheme, source: Array, goal: Goal) -> Outcome:
    sides, order = problem.rows.sides, scheme.order
    source, width, nearest = source.copy(), goal.first_width, 1e-300
    # The densities at the cursor; NaN where they may jump, so that the next panel has no left value.
    ends = np.full(sides, math.nan if goal.first_tol else 0.0)
    floors = np.full(sides, goal.floor)
    if not width:
        nearest, noise = place_start(problem, source, float(goal.breakpoints[0]))
        width = first_width(nearest, noise, goal.tol, order)
    negligible = _NEGLIGIBLE * goal.tol * min(goal.floor, 1.0 / goal.breakpoints[-1])
    cutoff = negligible_exponent(goal.tol, goal.floor, goal.breakpoints[-1])
    # Only a Gaussian kernel is known to be smooth on the scale of the deviation.
    compression_error = (
        _COMPRESSION_SHARE * goal.tol if problem.is_gaussian and not goal.follows_tail else 0.0
    )
    nothing, table = empty_history(2 * sides + 1), np.empty((0, 0))
    past = Past(nothing, nothing, 0, 0.0, 0.0, 1, table, np.empty(0), table)  # grading 0: no panel yet
    cursor = Cursor(0.0, width, 1, 0, 0.0, 0.0, 0, False)  # at time 0, with power 1, before breakpoint 0
    residuals = Residuals(1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)  # survival 1; no peak or error yet
    log, count, work = new_log(sides * (order + 1), goal.keeps_factors), 0, 0.0
    status = RUNNING if width else UNDEFINED

    while status == RUNNING:
        start, edge = cursor.now, float(goal.breakpoints[cursor.ahead])
        end, work = planned_end(cursor, edge), work + _WORK_PER_ATTEMPT
        width, status = end - start, exhaustion(start, end - start, count, work, goal)
        if status != RUNNING:
            break
        last_edge = goal.breakpoints[cursor.ahead - 1] if cursor.ahead else 0.0
        branch = goal.start_time + 0.5 * (edge + last_edge)
        place, distance = (start, width, branch, cursor.power), 0.0 if past.grading else nearest
        panel, shrink = open_panel(
            problem, scheme, place, goal.start_time, distance, goal.tol, not past.grading
        )
        if shrink < 1.0:
            cursor = after_rejection(cursor, shrink * width)
            continue
        forcing, exponents = forcing_term(problem, panel.table, panel.moments, panel.growth, source)
        if hides_peak(exponents, cutoff):
            cursor = after_rejection(cursor, UNUSABLE_SHRINK * width)
            continue

        is_transient = goal.first_tol > 0.0 and count == 0
        height = math.inf if past.grading else largest_size(forcing)
        if height < negligible:  # the densities are the forcing, with grading 0 and no mass
            attempt = Attempt(forcing, 0, height, height, 0.0, 0.0, 0.0, *factor_unit_minus(np.zeros((1, 1))))
        else:
            grading = grading_for(width * panel.inverse_scale)
            behind = grading_behind(problem, scheme, past.grading, past.width, panel)
            if max(grading, behind) > scheme.depth:
                status = RULE_MISSING
                break
            if behind > past.grading:
                past = with_last_panel(problem, scheme, past.settled, behind, past[3:])
            criteria = (goal.first_tol if is_transient else goal.tol, residuals.peak, ends, floors)
            attempt = solve_panel(
                problem, scheme, goal, panel, grading, forcing, past.history.nodes, criteria
            )
            work += attempt.work
            if attempt.error_ratio > 1.0:
                # Near a singularity the error falls more slowly with the width than the order says.
                degree = order if width < start - cursor.origin else order // 2
                cursor = after_rejection(cursor, step_factor(attempt.error_ratio, degree) * width)
                continue

        header = (start, width, branch, float(panel.power), float(attempt.grading), float(past.grading))
        log = logged(log, count, header, attempt.values, attempt.factors, attempt.pivots)
        count, table, residual, free = count + 1, panel.table, 0.0, 0.0
        advance(source, panel.moments, panel.growth)
        if attempt.grading:
            settled = with_compression(
                problem, carried(past.history, panel.moments, panel.growth, end, order), compression_error
            )
            last = (start, width, panel.power, panel.slopes, panel.origins, attempt.values)
            past = with_last_panel(problem, scheme, settled, attempt.grading, last)
            residual, free = law_balance(problem, DENSITY, table, source, past.history.nodes)
        rein_in(source, past.settled, past.history, sides)
        deviation = free_deviation(problem.rows, table, source[2 * sides, 0])
        speed = sweeping_speed(problem.rows, table, -1, deviation)
        # Where no identity tests the mass, an error in the density is taken to have diffused since the start.
        length = (
            0.0 if problem.has_cdf else min(deviation, math.sqrt(table[problem.rows.local_noise, -1] * end))
        )
        residuals = with_attempt(residuals, attempt, start, width, (residual, free, length, speed))
        room = step_factor(panel.flow_error_ratio, len(scheme.integration))
        cursor = after_acceptance(cursor, goal, end, attempt.error_ratio, order, room, past.grading > 0)
        for side in range(sides):
            if goal.follows_tail and not is_transient and attempt.values[side, order] > goal.floor:
                floors[side] = DEEPEST_FLOOR
            ends[side] = math.nan if is_transient or cursor.power == 2 else attempt.values[side, order]

        if is_unbalanced(residuals, goal) or is_chasing_error(residuals, goal, ends):
            status = UNBALANCED
        elif cursor.ahead == len(goal.breakpoints):
            status = FINISHED
        elif math.isnan(ends[0]):
            continue
        elif goal.follows_tail:
            status = CANCELLING if is_cancelling(ends, forcing, residuals, floors) else RUNNING
        elif seems_extinct(residuals, goal, ends, attempt.error):
            nodes = scheme.times[0, : len(scheme.integration)]
            status = verdict_on_the_rest(problem, nodes, goal, residuals, end, speed, deviation)

    if goal.keeps_survivors and past.grading:
        past = with_last_panel(problem, scheme, past.settled, max(past.grading, MAX_GRADING), past[3:])
    mass_residual = abs(residuals.survival) if status == EXTINCT else 0.0
    if status <= EXTINCT and problem.has_cdf and past.grading:
        mass_residual = max(mass_residual, law_balance(problem, BEYOND, table, source, past.history.nodes)[0])
    density_error, other_error = final_errors(residuals, goal, mass_residual)
    worst_time = cursor.now if status == UNBALANCED else residuals.worst_time
    facts = (residuals.peak, density_error, other_error, worst_time, work)
    return Outcome(status, cursor.now, *facts, log[:count], source, past.history.nodes)


# ----------------------------------------------------------------------------------------------------
# Runs the march on either target.

_POOL_DEPTHS = (4, 16, MAX_GRADING)  # tried in turn: deep rules are costly to build and seldom needed
_NUMPY_WORK, _NUMBA_WORK = 6e8, 4e9  # in kernel values: some seconds' worth, but the same on every machine
_NUMPY_ORDER, _NUMBA_ORDER = 20, 16  # NumPy pays by the call, so it takes fewer and longer panels


@dataclass(frozen=True)
class Marcher:
    geometry: Geometry
    formulas: Formulas
    recipe: tuple = ()  # the call that gives this object in another process

    def __reduce__(self) -> Any:
        return self.recipe

    def problem(self, case: Case) -> Problem:
        formulas = self.formulas
        return formulas.on_loops(case.packed) if formulas.loops else formulas.on_arrays(case.arguments)

    def run(self, function: Callable, *arguments: Any, is_brief: bool = False) -> Any:
        """Calls one of the functions that are written for both targets."""
        loops = self.formulas.loops
        return loops.run(function, *arguments, is_brief=is_brief) if loops else function(*arguments)

    def march(self, case: Case, order: int, cell_nodes: int, source: Array, goal: Goal) -> "Segment":
        problem, loops = self.problem(case), self.formulas.loops
        if loops is None:
            scheme = scheme_of(order, cell_nodes)
            return Segment(self, goal.start_time, march(problem, scheme, source, goal), scheme)
        for depth in _POOL_DEPTHS:
            scheme = pooled_scheme(order, cell_nodes, depth)
            outcome = loops.run(march, problem, scheme, source, goal)
            if outcome.status != RULE_MISSING:
                break
        return Segment(self, goal.start_time, outcome, scheme)

    @property
    def max_work(self) -> float:
        return _NUMPY_WORK if self.formulas.loops is None else _NUMBA_WORK

    @property
    def order(self) -> int:
        return _NUMPY_ORDER if self.formulas.loops is None else _NUMBA_ORDER

    def restricted(self, side: int, sign: int, from_other: bool = False) -> "Marcher":
        return Marcher(
            self.geometry.restricted(side, from_other), self.formulas.restricted(side, sign, from_other)
        )


class Segment(NamedTuple):
    """One march, of a unit of mass. A solution takes several where a boundary jumps, or digits cancel."""

    marcher: Marcher
    start_time: float
    outcome: Outcome
    scheme: Scheme
    error: float = 0.0
    origin: SurvivorsLike | None = None  # where its paths began, unless at a point
    log_mass: float = 0.0  # of those paths

    @property
    def values(self) -> Array:
        """[panel, side, target]"""
        return logged_values(self.outcome.log, len(self.marcher.geometry.sides), self.scheme.order)

    def densities(self) -> dict[str, Pieces]:
        """In the time since `start_time`."""
        return dict(
            zip(self.marcher.geometry.sides, logged_pieces(self.outcome.log, self.outcome.time, self.values))
        )


# ----------------------------------------------------------------------------------------------------
# Repeats a march with more effort until its error estimate is within tol, and otherwise refuses.

# effort -> the source, and the density that it is a quadrature of
Start = Callable[[int], tuple[Array, SurvivorsLike | None]]
_EFFORTS, _LOWERINGS = 5, 8  # limits on the work: marches with more effort, and further ones to lower a floor
TIGHTENING = 8  # of the tolerance with each effort: about a digit
TIGHTEST = 3e-13  # below this tolerance a panel's error estimate is rounding
_LEAST_FLOOR = 1e-290  # leaves room above underflow
_AWAY_FROM_JUMP = 0.01  # of the segment: leaves out the 1/sqrt(t) singularity after a jump
_LIKELY_EXITS = 0.3  # a low guess at the probability of an exit; a march that finds less lowers its floor


def expected_peak(duration: float) -> float:
    return _LIKELY_EXITS / duration


def accepted_segment(
    marcher: Marcher, case: Case, goal: Goal, start: Start, known_peak: float = 0.0, settled: float = 0.0
) -> Segment:
    """A march within the goal's tol. It is repeated for one of two reasons:

    1. Exits are rarer than the goal's floor assumed. The floor is lowered, and the effort stays.
    2. The march failed, or its error estimate is too large. The next effort doubles the quadrature nodes and
       tightens the panels' tolerance.

    `known_peak` is a density that the solution reaches elsewhere. Before the time `settled` the quadrature
    over the start does not yet give a smooth density, so errors there are ignored.
    """
    wanted, effort, least_error, previous = goal.tol, 0, math.inf, None
    for _ in range(_EFFORTS + _LOWERINGS):
        source, origin = start(effort)
        segment = marcher.march(case, marcher.order, cell_nodes_for(goal.tol) * 2**effort, source, goal)
        outcome = segment.outcome
        if outcome.status > EXTINCT:
            explain_failure(segment, case)
        else:
            peak = max(known_peak, regular_peak(segment) if goal.is_relative else outcome.peak) + 1e-290
            scale = max(goal.floor, peak) if goal.is_relative else outcome.peak
            error = max(outcome.other_error, outcome.density_error * scale / peak)
            if error > wanted and goal.floor > max(peak, _LEAST_FLOOR):
                goal = goal._replace(floor=max(peak / 2, _LEAST_FLOOR), max_work=goal.max_work - outcome.work)
                continue
            if origin is not None:
                # No identity tests the quadrature over the start, so two efforts are compared.
                error = max(error, _difference(segment, previous, peak, settled) if previous else math.inf)
                previous = segment
            if error <= wanted:
                return Segment(marcher, goal.start_time, outcome, segment.scheme, error, origin)
            least_error = min(least_error, error)
        effort += 1
        if effort == _EFFORTS:
            break
        tol = max(goal.tol / TIGHTENING, min(wanted, TIGHTEST))
        goal = goal._replace(tol=tol, max_work=goal.max_work - outcome.work)
    raise AccuracyError(_refusal_of(segment, case, least_error))


def regular_peak(segment: Segment) -> float:
    """The highest density away from the jump at which the segment began."""
    is_away = segment.outcome.log[:, START] >= _AWAY_FROM_JUMP * segment.outcome.time
    return float(np.abs(segment.values[is_away]).max(initial=np.abs(segment.values[-1, :, -1]).max()))


def _difference(first: Segment, second: Segment, peak: float, settled: float) -> float:
    worst = 0.0
    for ours, theirs in zip(first.densities().values(), second.densities().values()):
        times = np.linspace(ours.edges[:-1], ours.edges[1:], 5).ravel()
        values = ours(times := times[times >= settled])
        differences = np.abs(values - theirs(times)) / np.maximum(peak, np.abs(values))
        worst = max(worst, abs(ours.total - theirs.total), differences.max(initial=0.0))
    return worst


def explain_failure(segment: Segment, case: Case) -> None:
    """Raises if the model is at fault, or if more effort cannot help."""
    geometry, status = segment.marcher.geometry, segment.outcome.status
    time = segment.start_time + segment.outcome.time
    if status in (UNDEFINED, STALLED, TOO_LONG):
        geometry.check_start(case, segment.marcher.formulas.signs)
        geometry.check_formulas(case, near=time)
    when = f"t = {geometry.t0 + time:.6g}"
    if status == UNDEFINED or (status == STALLED and time == 0):
        raise ModelError(
            f"the transition law or a boundary's slope is undefined at or after {when} for these parameter "
            "values. Check the formulas there."
        )
    if status == TOO_LONG:
        raise AccuracyError(
            f"the limit on work was reached at {when}: the model varies too often within the horizon. "
            "Shorten t_max or raise tol."
        )


def _refusal_of(segment: Segment, case: Case, least: float) -> str:
    start, zero = f"tol = {case.tol:g} was not reached", segment.marcher.geometry.t0 + segment.start_time
    if least < math.inf:
        return (
            f"{start}: the error estimate stays at {least:.1e}, from rounding or from errors that grow with "
            f"time, the largest near t = {zero + segment.outcome.worst_time:.6g}. Raise tol or shorten t_max."
        )
    when = f"t = {zero + segment.outcome.time:.10g}"
    if segment.outcome.status == STALLED:
        return (
            f"{start}: at {when} no step is short enough. The density is singular there, "
            "or the formulas lose digits to rounding. Raise tol, or end the horizon earlier."
        )
    return (
        f"{start}: from {when} on, the densities fail the first-kind equations that check them, "
        "because errors grow or the kernel is too narrow. Raise tol or shorten t_max."
    )


# ----------------------------------------------------------------------------------------------------
# Where paths begin, as history nodes: at the model's start, or where an earlier march left them.

_MOST_EVEN_CELLS = 400  # a limit on the work; beyond it cells grow
_END_REFINEMENT = 16  # each effort makes the cells at a random start's ends this much shorter
_SHORTEST_CELL, _SLIVER = 1e-12, 1e-13  # relative: rounding blurs the nodes of such cells, and then the ends


def _start_density(geometry: Geometry, case: Case, total: float, x: Array) -> Array:
    assert geometry.random_start is not None
    return geometry.random_start(x, *case.arguments)[0] / total + 0 * x


def start_profile(geometry: Geometry, case: Case, effort: int) -> Survivors:
    """On cells that shrink towards the ends, which may be near a boundary or singular."""
    geometry.check_start(case)
    low, high = geometry.start(*case.arguments)
    levels = geometry.levels(case, np.array([JUST_AFTER_START]), case.branch_at(0.0))
    clearance = np.minimum(np.abs(levels - low), np.abs(levels - high)).min() / (high - low)
    steps = (high - low) * 0.5 ** np.arange(
        1, 2 + math.log2(2 * _END_REFINEMENT**effort / min(max(clearance, _SHORTEST_CELL), 2.0))
    )
    edges = np.union1d(np.concatenate((low + steps, high - steps[1:], case.start_cuts)), (low, high))
    places, weights = cell_quadrature(edges, cell_nodes_for(case.tol) * 2**effort)
    masses = weights * _start_density(geometry, case, 1.0, places)
    if not ((masses >= 0).all() and 0 < masses.sum() < math.inf):
        raise ModelError(
            "x0_density: it must be finite, and neither negative nor zero throughout, on x0_range."
        )
    return Survivors(edges, partial(_start_density, geometry, case, masses.sum()))


def model_source(geometry: Geometry, case: Case, effort: int) -> tuple[Array, Survivors | None]:
    """The model's start, with offsets counted from x0. `place_start` adds the boundaries' distances."""
    sides = len(geometry.sides)
    if geometry.random_start is None:
        source = np.zeros((2 * sides + 1, 1))
        source[0, 0] = 1.0
        return source, None
    origin = start_profile(geometry, case, effort)
    places, weights = cell_quadrature(origin.edges, cell_nodes_for(case.tol) * 2**effort)
    source = np.zeros((2 * sides + 1, len(places)))
    source[0] = weights * origin.density(places)
    source[sides : 2 * sides] = -geometry.random_start(places, *case.arguments)[1]
    return source, origin


def survivors_source(
    geometry: Geometry,
    case: Case,
    origin: SurvivorsLike,
    levels: Array,
    cell_sizes: tuple[float, float],
    count: int,
) -> Array:
    """A quadrature of `origin` between the boundaries at `levels`, with `count` nodes a cell.

    Cells double from the first of `cell_sizes`, at a boundary, up to the second. Both are in Z, the Lamperti
    transform of x.
    """
    (finest, coarsest), cuts = cell_sizes, [origin.edges]
    low, high = origin.edges[[0, -1]]
    for side, level in zip(geometry.sides, levels):
        inward, stretch = (1 if side == "lower" else -1), abs(geometry.in_z(case, level, level)[2])
        low, high = (max(low, level), high) if side == "lower" else (low, min(high, level))
        reach = abs((origin.edges[-1] if side == "lower" else origin.edges[0]) - level)
        steps = doubling_steps(max(finest / stretch, _SHORTEST_CELL * abs(level)), reach)
        even = np.arange(1, _MOST_EVEN_CELLS) * max(
            coarsest / stretch, min(reach, high - low) / _MOST_EVEN_CELLS
        )
        cuts.append(level + inward * np.append(steps[steps < 2 * even[0]], even))
    # A cut within rounding of an end would put history nodes on the boundary itself.
    inner, sliver = np.concatenate(cuts), _SLIVER * np.abs([low, high])
    edges = np.union1d(inner[(inner > low + sliver[0]) & (inner < high - sliver[1])], (low, high))
    places, weights = cell_quadrature(edges, count)
    source = np.zeros((2 * len(levels) + 1, len(places)))
    source[0] = weights * origin.density(places)
    source[len(levels) : -1] = [-geometry.in_z(case, places, level)[1] for level in levels]
    return source


# ----------------------------------------------------------------------------------------------------
# The linear flow between any two times, read from the coefficients of the integral equations.


def table_at(formulas: Formulas, case: Case, lags: Array, start: float = 0.0) -> Array:
    """[row, ...]: the coefficients at the times start + lags, each between its own two breakpoints."""
    problem, flat = formulas.on_arrays(case.arguments), lags.ravel()
    stretch = (case.breakpoints[:-1] - start).searchsorted(flat)
    table = np.empty((problem.rows.total, lags.size))
    order = np.argsort(stretch, kind="stable")
    for chosen in np.split(order, np.flatnonzero(np.diff(stretch[order])) + 1):
        branch = case.branch_at(case.breakpoints[stretch[chosen[0]]])
        table[:, chosen] = coefficient_table(problem, start + flat[chosen], branch)
    return table.reshape(-1, *lags.shape)


def boundary_flows(formulas: Formulas, case: Case, s: Array, t: Array, start: float = 0.0) -> Array:
    """[log growth, each boundary's offset, variance; pair] at t, for paths that left that boundary at s.

    s and t count from `start`, so that a short lag after a late start keeps its digits.
    """
    rows = [formulas.rows.alpha, *range(formulas.rows.sides), formulas.rows.noise]
    return flow_between(
        lambda u: tuple(table_at(formulas, case, u, start)[rows]), case.breakpoints - start, s, t
    )


def transport(formulas: Formulas, case: Case, start: float, lag: float) -> tuple[float, Array, float]:
    """Over that lag each offset becomes growth * itself + shift. Returns those, and the variance gained."""
    log_growth, *shifts, variance = boundary_flows(formulas, case, np.zeros(1), np.array([lag]), start)[:, 0]
    return np.exp(log_growth), np.array(shifts), variance


# ----------------------------------------------------------------------------------------------------
# The density of the paths that are still inside at the end of a march:
#
#     p(x, t) = f(x, t | start) - sum_j integral f(x, t | S_j(s), s) g_j(s) ds.
#
# The march's history nodes are a quadrature of both terms.

_DIRECT_PLACES = 600  # beyond this many, a fitted profile is cheaper
_REACH = 12.0  # deviations, beyond which a normal density is below 1e-31 of its peak
_CELL_DEVIATIONS, _MOST_CELLS_ACROSS = 3, 200  # the first cells' width and number; the fit refines them
_ORIGIN_NODES, _ORIGIN_CELLS_AT_ONCE = 16, 3000  # Gauss nodes for a cell of 3 deviations; a bound on memory
_BEFORE_THE_END = 1 - 1e-9  # of the segment: a time before any jump at its end
_NO_DENSITY = 1e-28  # per deviation: a normal density falls below this just within _REACH
_ROUND_TRIP = 1e-6  # relative: a larger change from Z to x and back is not rounding
_LEAST_LENGTH, _POWER_TAIL_REACH = 1e-100, 1e30  # how far cells go towards a finite end, and an infinite one
_END_ROUNDING, _END_MASS_SHARE = 1e-15, 1e-6  # cells stop sooner: at an end's rounding, or this share of tol
_MASS_SLACK = 10  # times tol: the mass has the errors of both the march and the fit


def _summed_density(
    problem: Problem, column: Array, places: Array, z_row: int, history_nodes: Array
) -> Array:
    """Compiled code calls the loop that replaces `density_sums`, so this is its entry point."""
    return density_sums(problem, column, places, z_row, history_nodes)


class SegmentSurvivors:
    """In a segment with no panels the boundary is not watched, and only serves to count offsets from."""

    def __init__(self, segment: Segment, case: Case, tol: float) -> None:
        self._segment, self._case, self._tol, self.log_scale = segment, case, tol, segment.log_mass
        geometry, formulas = segment.marcher.geometry, segment.marcher.formulas
        self._geometry, self._formulas = geometry, formulas
        self.time = segment.start_time + segment.outcome.time
        self._branch = case.branch_at(segment.start_time + _BEFORE_THE_END * segment.outcome.time)
        times, rows = np.array([self.time]), formulas.rows
        self._column = coefficient_table(formulas.on_arrays(case.arguments), times, self._branch)[:, 0]
        self._levels = self._levels_at(self.time, self._branch)
        self._z_row = (
            rows.factor + formulas.factors.index("z") * rows.sides if "z" in formulas.factors else -1
        )
        walls = dict(zip(geometry.sides, self._levels)) if len(segment.outcome.log) else {}
        bottom, top = self._ends = geometry.ends_of_space(case)
        self.span = (walls.get("lower", bottom), walls.get("upper", top))
        self._walls = np.array(list(walls.values()))

    def _levels_at(self, time: float, branch: float) -> Array:
        levels = self._geometry.levels(self._case, np.array([time or JUST_AFTER_START]), branch)[:, 0]
        return np.where(np.isinf(levels), np.mean(self._geometry.start(*self._case.arguments)), levels)

    @cached_property
    def _deviation(self) -> float:
        """In Z, of a path from the segment's start."""
        rows, variance = self._formulas.rows, self._segment.outcome.source[-1, 0]
        return math.sqrt(variance * self._column[rows.local_noise] / self._column[rows.noise])

    @cached_property
    def _nodes(self) -> Array:
        """[mass, offset to the first boundary, variance], with the paths that have left as negative mass."""
        (*_, source, past), rows = self._segment.outcome, self._formulas.rows
        parts = [source[[0, rows.sides, -1]]] if self._segment.origin is None else []
        for side in range(rows.sides):
            height = self._column[rows.distance + side] - self._column[rows.distance]
            parts.append(np.array([-past[side], past[rows.sides + side] - height, past[-1]]))
        return np.ascontiguousarray(np.hstack(parts))

    @cached_property
    def _flow(self) -> tuple[float, float, float]:
        """The first boundary's level at the segment's start, and the growth and shift of offsets since."""
        segment, case = self._segment, self._case
        growth, shift, _ = transport(self._formulas, case, segment.start_time, segment.outcome.time)
        first = min(
            segment.outcome.time,
            *(case.breakpoints[case.breakpoints > segment.start_time][:1] - segment.start_time),
        )
        return (
            self._levels_at(segment.start_time, case.branch_at(segment.start_time + first / 2))[0],
            growth,
            shift[0],
        )

    def _from_origin(self, heights: Array, z: Array) -> Array:
        """The first term. Its integrand may be very narrow, so each place has its own quadrature."""
        origin, (level, growth, shift) = self._segment.origin, self._flow
        nodes, weights = gauss_rule(_ORIGIN_NODES)
        assert origin is not None
        named, sums, edges = self._formulas.named_factors(self._column, 0), np.empty(len(z)), origin.edges
        around, step = (
            self._deviation * np.linspace(-_REACH, _REACH, 9),
            1 + _ORIGIN_CELLS_AT_ONCE // len(edges),
        )
        for first in range(0, len(z), step):
            height, target_z = (each[first : first + step, None] for each in (heights, z))
            window = self._geometry.in_x(self._case, (height + shift + around) / growth, level)
            window = np.clip(np.nan_to_num(window, nan=edges[0]), edges[0], edges[-1])
            cuts = np.sort(np.hstack((window, np.tile(edges, (len(window), 1)))), axis=1)
            widths = np.diff(cuts)[:, :, None]
            y = (cuts[:, :-1, None] + widths * nodes).reshape(len(cuts), -1)
            masses = origin.density(y.ravel()).reshape(y.shape) * (widths * weights).reshape(y.shape)
            offsets = height + shift - growth * self._geometry.in_z(self._case, y, level)[1]
            factors = (named | {"z": target_z} if "z" in named else named).values()
            values = self._formulas.law_functions[DENSITY](
                offsets, self._segment.outcome.source[-1, 0], *factors
            )
            sums[first : first + step] = np.nansum(values * masses, axis=1)
        return sums

    def _directly(self, x: Array) -> Array:
        marcher = self._segment.marcher
        z, heights, stretch = self._geometry.in_z(self._case, x, self._levels[0])
        arguments = (self._column, np.array([heights, z]), self._z_row, self._nodes)
        sums = marcher.run(_summed_density, marcher.problem(self._case), *arguments)
        return stretch * (sums if self._segment.origin is None else sums + self._from_origin(heights, z))

    def density(self, x: Array) -> Array:
        if len(x) <= _DIRECT_PLACES and "profile" not in self.__dict__:
            return self._directly(x)
        return np.where((x >= self.edges[0]) & (x <= self.edges[-1]), self.profile(x), 0.0)

    def _means(self) -> Array:
        """The lowest and the highest mean of the start's nodes, as heights above the first boundary."""
        offsets = self._segment.outcome.source[self._formulas.rows.sides]
        return -np.array([offsets.max(), offsets.min()])

    def error(self) -> float:
        """Relative to the peak. The density should be zero on a boundary, and no error inside is larger."""
        if not len(self._walls):
            return 0.0
        steps = self._deviation * np.array([-3.0, -1.0, -0.3, 0.0, 0.3, 1.0, 3.0])
        probes = self._geometry.in_x(
            self._case, np.append(self._means().mean() + steps, steps), self._levels[0]
        )
        if len(self._walls) == 2:
            probes = np.append(probes, np.linspace(self._walls[0], self._walls[1], 6))
        values = self._directly(
            np.append(self._walls, probes[(probes > self.span[0]) & (probes < self.span[1])])
        )
        count = len(self._walls)
        return float(np.abs(values[:count]).max() / (values[count:].max(initial=0.0) + 1e-300))

    def _far_end(self, outward: int) -> tuple[float, Array]:
        """Where the density is negligible on a side with no boundary, and cuts towards a finite end."""
        end, level, means = self._ends[outward > 0], self._levels[0], self._means()
        height = outward * (max(outward * means[int(outward > 0)], 0.0) + _REACH * self._deviation)
        if not len(self._walls):
            height = means[int(outward > 0)] + outward * _REACH * self._deviation
        while outward * (end - (x := float(self._geometry.in_x(self._case, np.array(height), level)))) > 0:
            in_z = self._geometry.in_z(self._case, np.array([x]), level)
            if not np.allclose(in_z[1], height, rtol=_ROUND_TRIP, atol=self._deviation):
                break  # beyond the range of Z, where its inverse is wrong
            density = abs(self._directly(np.array([x]))[0] / np.ravel(in_z[2])[0])
            if not density * self._deviation > _NO_DENSITY:
                return x, np.zeros(0)
            height += outward * max(_REACH * self._deviation, abs(height) / 2)
        if math.isinf(end):  # the tail is like a power of x
            unit = abs(level) + _LEAST_LENGTH
            cuts = level + outward * doubling_steps(unit, _POWER_TAIL_REACH * unit)
            return cuts[-1], cuts
        cuts = end - outward * doubling_steps(
            max(_LEAST_LENGTH * abs(end - level), _END_ROUNDING * abs(end)), abs(end - level), 4
        )
        masses = np.abs(self._directly(cuts) * (cuts - end))
        return end, cuts[max(int(np.argmax(masses > _END_MASS_SHARE * self._tol * masses.max())) - 1, 0) :]

    def _first_cells(self) -> Array:
        geometry, case, level = self._geometry, self._case, self._levels[0]
        ends, cuts = list(self.span), []
        for k, outward in enumerate((-1, 1)):
            if ends[k] not in self._walls:
                ends[k], graded = self._far_end(outward)
                cuts.append(graded)
        low, high = np.nan_to_num(geometry.in_z(case, np.array(ends), level)[1], posinf=1e300, neginf=-1e300)
        means, deviation = self._means(), self._deviation
        heights = [np.linspace(means[0] - _REACH * deviation, means[1] + _REACH * deviation, 9)]
        heights.append(
            np.linspace(
                low, high, 2 + int(min((high - low) / (_CELL_DEVIATIONS * deviation), _MOST_CELLS_ACROSS))
            )
        )
        rows = self._formulas.rows
        layer = math.sqrt(self._column[rows.noise] / (self._column[rows.inverse_scale] + 1e-300))
        for wall in self._walls:
            steps = doubling_steps(min(layer, deviation, high - low), high - low, 3)
            heights.append(geometry.in_z(case, wall, level)[1] + np.append(steps, -steps))
        if self._segment.origin is not None:  # its edges, where the flow has taken them
            start, growth, shift = self._flow
            carried = growth * geometry.in_z(case, self._segment.origin.edges, start)[1] - shift
            fronts = carried[[0, -1], None] + deviation * np.linspace(-9, 9, 7)
            heights += [fronts.ravel(), carried[np.diff(carried, append=np.inf) > deviation]]
        every = np.concatenate(heights)
        cuts.append(geometry.in_x(case, every[(every > low) & (every < high)], level))
        inner = np.concatenate(cuts)
        return np.union1d(ends, inner[(inner > ends[0]) & (inner < ends[1])])

    @cached_property
    def profile(self) -> Profile:
        with np.errstate(all="ignore"):
            profile = fitted_profile(self._directly, self._first_cells(), self._tol)
        left = (
            1 - sum(pieces.total for pieces in self._segment.densities().values())
            if len(self._walls)
            else 1.0
        )
        may_absorb = len(self._walls) < 2 and not all(map(math.isinf, self._ends))
        residual = profile.mass - left
        allowed = _MASS_SLACK * max(self._tol, self._segment.error, LEAST_TOLERANCE)
        if not (residual if may_absorb else abs(residual)) <= allowed:
            raise AccuracyError(
                f"at t = {self._geometry.t0 + self.time:g} the survivors' density misses their mass by "
                f"{abs(residual):.1e}. Raise tol."
            )
        return profile

    @property
    def edges(self) -> Array:
        return self.profile.edges


# ----------------------------------------------------------------------------------------------------
# A march in segments. At a jump, or when digits cancel, it restarts from the density of the survivors.
#
# Just after a jump the exit density is like 1/sqrt(t). That stretch of time is called the onset.

_TAIL_ORDER = 16  # nodes per panel and per cell in the tails, on both targets
_TAIL_EFFORTS, _MOST_RESTART_POINTS, _TAIL_WORK_SHARE = 3, 400_000, 0.25  # limits on the work in the tails
_TAIL_RESIDUAL = 1e3  # times the tails' tolerance, which is far tighter than a log-density needs
_ONSET_SHARE = 1e-3  # of the shortest time scale after a jump: over this, a density is simple in sqrt(time)
ONSET_SETTLES = 1e-5  # of the onset: errors before this do not count, as the onset's first node is later
_SHORTEST_ONSET = 1e-12  # of the jump's time; a shorter one is lost to rounding
_SAME_HEIGHT = 1e-11  # relative: a smaller distance is rounding
_NO_MASS_LEFT = 1e-14  # a smaller surviving mass is rounding, unless a tail is followed
# The quadrature over the survivors. Its cells are in units of the distance diffused in the first panel, in
# the time until the onset settles, and in the kernel's time scale: short enough for each to be resolved.
_RESTART_CELL, _ONSET_CELL, _COARSEST_CELL = 0.01, 0.25, 5
_NEAREST_NODE, _ONSET_ORDER = 1e-5, 12  # low estimates: a node's distance in finest cells, and the order
_RESTART_SHRINK, _FIRST_PANEL_SLACK = 20, 1e5  # the first panel is short and loose: see `Goal.first_tol`
_WALL_LAYER = 200  # in finest cells: wide enough for the quadrature to resolve `_zero_on_walls`


def _scaled_profile(profile: Callable[[Array], Array], factor: float, x: Array) -> Array:
    return factor * profile(x)


def _zero_on_walls(density: Callable[[Array], Array], walls: Array, layers: Array, x: Array) -> Array:
    """The density less Gaussian bumps that cancel it on the boundaries, where it should be zero.

    Left in, that error would grow from restart to restart.
    """
    weights = np.exp(-(((np.append(walls, x)[:, None] - walls) / layers) ** 2))
    return density(x) - weights[len(walls) :] @ np.linalg.solve(weights[: len(walls)], density(walls))


def _room_beside(geometry: Geometry, case: Case, edges: Array, side: str, level: float) -> float:
    """In Z, the distance over which the survivors' density is smooth from that boundary."""
    distances = np.abs(geometry.in_z(case, edges[:3] if side == "lower" else edges[:-4:-1], level)[1])
    return float(distances[0] if distances[0] > _SAME_HEIGHT * distances[-1] else distances[-1] / 2)


@dataclass
class Restarts:
    """With a `tail_floor`, densities above it get relative accuracy, and cancellation causes a restart."""

    marcher: Marcher
    case: Case
    tol: float
    tail_floor: float = 0.0
    atoms: list[Atom] = field(default_factory=list)
    onsets: dict[float, float] = field(default_factory=dict)  # by the time of the jump
    peak: float = 0.0  # away from the jumps
    log_mass: float = 0.0
    origin: SurvivorsLike | None = None  # of the next segment, with unit mass
    _points: int = 0

    def segments(self, until: float) -> Iterator[Segment]:
        """Up to `until`, or until no path is left. A jump at `until` is left to `survivors_after`."""
        now, jumps, before = 0.0, self.case.breakpoints[self.case.kinks == JUMP], None
        while now < until:
            end = min(until, *jumps[jumps > now][:1], math.inf)
            segment = self._segment(now, end, before)._replace(log_mass=self.log_mass)
            yield segment
            before = segment if segment.outcome.status == CANCELLING else None
            now = now + segment.outcome.time if before else end
            if segment.outcome.status == EXTINCT or (now < until and not self._restart(segment, now)):
                return

    def survivors_after(self, segment: Segment, time: float) -> SurvivorsLike:
        """At the end of the last segment, and after any jump there."""
        if time not in self.case.breakpoints[self.case.kinks == JUMP]:
            return SegmentSurvivors(segment, self.case, self.tol)
        if segment.outcome.status == EXTINCT or not self._restart(segment, time) or self.origin is None:
            return NO_SURVIVORS
        return Survivors(self.origin.edges, self.origin.density, self.log_mass)

    def _levels_after(self, time: float) -> tuple[Array, float]:
        case = self.case
        edge = int(np.searchsorted(case.breakpoints, time))
        branch = case.branch_after(edge) if case.breakpoints[edge] == time else case.branch_at(time)
        return self.marcher.geometry.levels(case, np.array([time or JUST_AFTER_START]), branch)[:, 0], branch

    def _restart(self, segment: Segment, time: float) -> bool:
        """Records the mass beyond each boundary as an atom; the rest is the next origin. False if none."""
        survivors, geometry = SegmentSurvivors(segment, self.case, self.tol), self.marcher.geometry
        profile, is_jump = survivors.profile, time in self.case.breakpoints[self.case.kinks == JUMP]
        levels = dict(zip(geometry.sides, self._levels_after(time)[0]))
        first, last = profile.edges[[0, -1]]
        low, high = np.clip([levels.get("lower", first), levels.get("upper", last)], first, last)
        if low >= high:  # if both have jumped, they share the paths that both have passed
            low = high = (low + high) / 2
        is_inside = (profile.edges > low) & (profile.edges < high)
        parts = {
            "lower": np.append(profile.edges[profile.edges < low], low),
            "upper": np.append(high, profile.edges[profile.edges > high]),
            "rest": np.concatenate(([low], profile.edges[is_inside], [high])) if low < high else np.zeros(1),
        }
        masses = {
            name: fitted_profile(profile, edges, 1.0).mass if len(edges) > 1 else 0.0
            for name, edges in parts.items()
        }
        old = dict(zip(("lower", "upper"), survivors.span))
        for side, sign in (("lower", 1), ("upper", -1)) if is_jump else ():
            if side in levels and sign * (levels[side] - old[side]) > _SAME_HEIGHT * (last - first):
                self.atoms.append(Atom(time, side, max(masses[side], 0.0) * math.exp(self.log_mass)))
        if not masses["rest"] > (0.0 if self.tail_floor else _NO_MASS_LEFT):
            return False
        self.log_mass += math.log(masses["rest"])
        self.origin = Survivors(parts["rest"], partial(_scaled_profile, profile, 1 / masses["rest"]))
        return True

    def _segment(self, now: float, end: float, before: Segment | None) -> Segment:
        case, whole = self.case, self.marcher
        levels, branch = self._levels_after(now)
        watched = np.flatnonzero(np.isfinite(levels))
        side = int(watched[0]) if len(watched) else 0
        is_whole = len(levels) == 1 or len(watched) == 2
        marcher = whole if is_whole else whole.restricted(side, whole.formulas.signs[side])
        if not len(watched):
            return self._unwatched_segment(Marcher(marcher.geometry, marcher.formulas.unshielded()), now, end)
        ahead = (case.breakpoints > now) & (case.breakpoints < end)
        breakpoints, kinks = np.append(case.breakpoints[ahead], end) - now, np.append(case.kinks[ahead], 0.0)
        known_peak = self.peak * math.exp(min(-self.log_mass, 600.0))  # capped against overflow
        floor = self.tail_floor or max(known_peak, expected_peak(end - now))
        goal = Goal(
            breakpoints, kinks, self.tol, floor, marcher.max_work, keeps_survivors=True, start_time=now
        )
        start: Start = partial(model_source, marcher.geometry, case)
        if self.origin is not None:
            goal, start = self._from_survivors(marcher, goal, levels[watched], branch, before)
        if self.tail_floor:
            return self._tail_segment(marcher, goal._replace(is_relative=True, follows_tail=True), start)
        settled = ONSET_SETTLES * self.onsets.get(now, 0.0)
        segment = accepted_segment(marcher, case, goal, start, known_peak, settled)
        self.peak = max(
            self.peak, (regular_peak(segment) if now else segment.outcome.peak) * math.exp(self.log_mass)
        )
        return segment

    def _from_survivors(
        self, marcher: Marcher, goal: Goal, levels: Array, branch: float, before: Segment | None
    ) -> tuple[Goal, Start]:
        origin, case, formulas, geometry = self.origin, self.case, marcher.formulas, marcher.geometry
        assert origin is not None
        problem = formulas.on_arrays(case.arguments)
        column = coefficient_table(problem, np.array([goal.start_time]), branch)[:, 0]
        noise, inverse_scale = column[formulas.rows.local_noise], column[formulas.rows.inverse_scale] + 1e-300
        if before is not None:  # digits cancelled: the density is smooth, and zero on the boundaries
            width = before.outcome.log[-1, WIDTH] / _RESTART_SHRINK
            goal = goal._replace(first_width=width, first_tol=_FIRST_PANEL_SLACK * goal.tol)
            finest = _RESTART_CELL * math.sqrt(noise * width)
            layers = _WALL_LAYER * finest / np.abs(geometry.in_z(case, levels, levels[0])[2]) + 0 * levels
            origin = Survivors(origin.edges, partial(_zero_on_walls, origin.density, levels, layers))
        else:  # a jump: the density need not be zero on the boundaries
            nearest = min(
                _room_beside(geometry, case, origin.edges, *wall) for wall in zip(geometry.sides, levels)
            )
            onset = _ONSET_SHARE * min(goal.breakpoints[0], 1 / inverse_scale, nearest**2 / noise)
            self.onsets[goal.start_time] = onset = min(
                max(onset, _SHORTEST_ONSET * goal.start_time), goal.breakpoints[0] / 2
            )
            finest = _ONSET_CELL * math.sqrt(noise * ONSET_SETTLES * onset)
            width = first_width(_NEAREST_NODE * finest, noise, goal.tol, _ONSET_ORDER)
            breakpoints, kinks = np.append(onset, goal.breakpoints), np.append(0.0, goal.kinks)
            goal = goal._replace(breakpoints=breakpoints, kinks=kinks, is_relative=True, first_width=width)
        sizes = (finest, _COARSEST_CELL * math.sqrt(noise / inverse_scale))

        def start(effort: int) -> tuple[Array, SurvivorsLike]:
            count = (_TAIL_ORDER if self.tail_floor else cell_nodes_for(self.tol)) * 2**effort
            return survivors_source(geometry, case, origin, levels, sizes, count), origin

        return goal, start

    def _tail_segment(self, marcher: Marcher, goal: Goal, start: Start) -> Segment:
        for effort in range(_TAIL_EFFORTS):
            source, origin = start(effort)
            self._points += source.shape[1]
            if self._points > _MOST_RESTART_POINTS:
                raise AccuracyError(f"it lies below {self.log_mass:.0f}")
            limited = goal._replace(max_work=goal.max_work * _TAIL_WORK_SHARE)
            segment = marcher.march(self.case, _TAIL_ORDER, _TAIL_ORDER * 2**effort, source, limited)
            if (
                segment.outcome.status in (FINISHED, CANCELLING)
                and segment.outcome.other_error < _TAIL_RESIDUAL * self.tol
            ):
                return segment._replace(error=segment.outcome.other_error, origin=origin)
        explain_failure(segment, self.case)
        time = marcher.geometry.t0 + segment.start_time + segment.outcome.time
        raise AccuracyError(f"relative accuracy is lost at t = {time:g}")

    def _unwatched_segment(self, marcher: Marcher, now: float, end: float) -> Segment:
        """While no boundary is watched, paths move freely. Offsets are then counted from the start."""
        geometry, case, origin = marcher.geometry, self.case, self.origin
        geometry.check_formulas(case)
        if origin is None:
            origin = model_source(geometry, case, effort=2)[1]
        middle = np.mean(geometry.start(*case.arguments))
        offsets = np.zeros(1) if origin is None else -geometry.in_z(case, origin.edges, middle)[1]
        growth, shift, variance = transport(marcher.formulas, case, now, end - now)
        source = np.array([offsets * 0 + 1, growth * offsets + shift[0], offsets * 0 + variance])
        zeros = (0.0,) * 5  # no peak, errors or work; and below, no panels or history nodes
        outcome = Outcome(FINISHED, end - now, *zeros, np.zeros((0, 0)), source, np.zeros((3, 0)))
        return Segment(marcher, now, outcome, scheme_of(_TAIL_ORDER, _TAIL_ORDER), origin=origin)


# ----------------------------------------------------------------------------------------------------
# The log-density at one time, where the density itself is too small for a double.
#
# The integral equation is evaluated once, in logarithms. Under the integral stands the marched density where
# that is known, and otherwise the forcing term, which is the density as long as so few paths have arrived.

_MOST_LOG_ERROR = 3e-5  # in the logarithm, from the forcing term standing in for the density
_INTEGRAL_TOLERANCE = 1e-6  # relative to the integral or the forcing term, whichever is larger
_LEAST_SELF_SHARE = 1e-8  # a safety margin: the forcing term is never taken to be exact
_SCORE_STEP = 1e-5  # relative, for a central difference: about the cube root of rounding
_FINEST_START = 4  # the effort for a random start, whose nearest end decides so early a density
_TOWARDS_AN_END = 0.5 ** np.arange(1, 45)  # the integrand has a thin layer at either end
_EARLY = -50.0  # a log-density below which so few paths have arrived that the forcing term is the density
# (times, side) -> log-densities from the march, and NaN where it has none
MarchedLogs = Callable[[Array, str], Array]


def _log_kernel(
    marcher: Marcher, table: Array, side: int, offsets: Array, variances: Array
) -> tuple[Array, Array]:
    """log |2 psi|, and the sign of -psi times the boundary's. d(log f)/dz is a difference of exponents."""
    formulas = marcher.formulas
    named, step = formulas.named_factors(table, side), _SCORE_STEP * (np.abs(offsets) + np.sqrt(variances))

    def exponent(move: Any) -> Array:
        moved = (value + move * (name == "z") for name, value in named.items())
        return formulas.law_functions[EXPONENT](offsets + move, variances, *moved)

    slope = (exponent(step) - exponent(-step)) / (2 * step)
    bracket = formulas.signs[side] * (named["local_noise"] * slope - 2 * (named["velocity"] + named["gamma"]))
    return np.log(np.abs(bracket)) - 0.5 * np.log(2 * np.pi * variances) - exponent(0.0), np.sign(bracket)


def _log_forcing(marcher: Marcher, case: Case, source: Array, side: int, times: Array) -> tuple[Array, Array]:
    formulas, flows = marcher.formulas, boundary_flows(marcher.formulas, case, 0 * times, times)[:, :, None]
    offsets = np.exp(flows[0]) * source[formulas.rows.sides + side] + flows[1 + side]
    logs, signs = _log_kernel(marcher, table_at(formulas, case, times)[:, :, None], side, offsets, flows[-1])
    return special.logsumexp(logs, axis=1, b=signs * source[0], return_sign=True)


def _log_integrand(
    marcher: Marcher,
    case: Case,
    source: Array,
    pair: tuple[int, int],
    time: float,
    known: MarchedLogs,
    s: Array,
) -> tuple[Array, Array]:
    """Its logarithm and its sign, for the `pair` of the boundary reached and the one left at s."""
    (to, origin), formulas, rows = pair, marcher.formulas, marcher.formulas.rows
    table, flows = table_at(formulas, case, np.array([time])), boundary_flows(formulas, case, s, time + 0 * s)
    offsets = flows[1 + origin] + (table[rows.distance + to] - table[rows.distance + origin])
    logs, signs = _log_kernel(marcher, table, to, offsets, flows[-1])
    marched = known(s, marcher.geometry.sides[origin])
    forcing, forcing_signs = _log_forcing(marcher, case, source, origin, s)
    logs = logs + np.where(np.isnan(marched), forcing, marched)
    signs = -signs * np.where(np.isnan(marched), forcing_signs, 1)
    return np.where(np.isnan(logs), -np.inf, logs), np.nan_to_num(signs)


def _signed_log_integral(
    integrand: Callable[[Array], tuple], edges: Array, floor: float
) -> tuple[float, float]:
    """log |integral| and its sign, on a rule that is adapted to |integrand|. NaN if none was found."""
    signs: dict[float, float] = {}

    def log_sizes(_: Indices, s: Array) -> Array:
        logs, found = integrand(s)
        signs.update(zip(s.tolist(), found.tolist()))
        return logs

    rule = log_rule(log_sizes, edges[None], _INTEGRAL_TOLERANCE, floor=floor)
    if np.isnan(rule.integrals[0]):
        return math.nan, math.nan
    return special.logsumexp(rule.terms.ravel(), b=[signs[s] for s in rule.places.flat], return_sign=True)


def log_density_past_underflow(
    marcher: Marcher, case: Case, time: float, side: str, known: MarchedLogs
) -> float:
    """NaN where the forcing term cannot stand in for the density, or psi has no logarithmic form."""
    formulas, to = marcher.formulas, marcher.geometry.sides.index(side)
    earlier = case.breakpoints < time
    if formulas.is_supplied or "eta" in formulas.factors or (case.kinks[earlier] == JUMP).any():
        return math.nan
    source = model_source(
        marcher.geometry, case, 0 if marcher.geometry.random_start is None else _FINEST_START
    )[0]
    place_start(formulas.on_arrays(case.arguments), source, case.breakpoints[0])
    (forcing,), (total,) = _log_forcing(marcher, case, source, to, np.array([time]))
    if len(formulas.pairs) and not forcing < _EARLY:
        return math.nan
    edges = np.union1d(time * np.append(_TOWARDS_AN_END, 1 - _TOWARDS_AN_END), case.breakpoints[earlier])
    shares = {True: 0.0, False: 0.0}  # of the forcing term, from the boundary itself and from the other
    for origin in formulas.pairs[formulas.pairs[:, 0] == to, 1]:
        integrand = partial(_log_integrand, marcher, case, source, (to, origin), time, known)
        log_size, sign = _signed_log_integral(integrand, edges, forcing)
        shares[origin == to] = float(np.exp(log_size - forcing))
        total += sign * shares[origin == to]
    # The forcing term is off by the boundary's own share, and so is each integral in which it stands.
    error = (shares[True] + _LEAST_SELF_SHARE) * max(shares.values())
    return float(forcing + np.log(total)) if error < _MOST_LOG_ERROR * total else math.nan


# ----------------------------------------------------------------------------------------------------
# Log-densities far below the peak.
#
# The march runs again with relative accuracy in each density. Late on, the densities are small differences
# of large terms, so it restarts from the survivors whenever a few digits have cancelled.

_TAIL_TOLERANCE = 1e-9  # far below what a log-density needs, since errors add up over the restarts
_FLOORS = (1e-25, 1e-90, 1e-280)  # over the horizon; tried in turn, as a march takes longer the lower it goes
_PAST_THE_END = 1 + 1e-14  # of a segment: allows for rounding in its times


def _segment_logs(segments: list[Segment], floor: float, elapsed: Array, side: str) -> Array:
    """NaN where the density is below the floor, or later than the segments."""
    logs = np.full(len(elapsed), np.nan)
    for segment in segments:
        local = elapsed - segment.start_time
        inside = (local > 0) & (local <= segment.outcome.time * _PAST_THE_END)
        sides = segment.marcher.geometry.sides
        if not len(segment.outcome.log) or side not in sides:
            logs[inside] = -np.inf
        elif inside.any():
            pieces, local = segment.densities()[side], np.minimum(local[inside], segment.outcome.time)
            has_risen = np.append(
                False, np.logical_or.accumulate(segment.values[:, sides.index(side), -1] > floor)
            )
            density, least = pieces(local), np.where(has_risen[pieces.locate(local)[0]], DEEPEST_FLOOR, floor)
            logs[inside] = np.where(density > least, segment.log_mass + np.log(density), np.nan)
    return logs


class MarchedTails:
    """Called with times and a side. Keeps its segments, since likelihoods and moments ask again and again."""

    def __init__(self, marcher: Marcher, case: Case) -> None:
        self._marcher, self._case = marcher, case
        self._marches: dict[float, tuple[float, list[Segment], str]] = {}

    def __reduce__(self) -> tuple:
        return MarchedTails, (self._marcher, self._case)

    def _marched(self, until: float, floor: float) -> tuple[Callable, str]:
        """A function of the times and the side, and why it ends early if it does."""
        if floor not in self._marches or self._marches[floor][0] < until:
            case, cause = replace(self._case, tol=_TAIL_TOLERANCE), ""
            segments: list[Segment] = []
            try:
                segments.extend(Restarts(self._marcher, case, _TAIL_TOLERANCE, floor).segments(until))
            except AccuracyError as error:
                cause = str(error).rstrip(".")
            self._marches[floor] = until, segments, cause
        _, segments, cause = self._marches[floor]
        return partial(_segment_logs, segments, floor), cause

    def __call__(self, elapsed: Array, side: str) -> Array:
        marcher, case = self._marcher, self._case
        logs, known, cause = np.full(len(elapsed), np.nan), None, ""
        with np.errstate(all="ignore"):
            logs[elapsed >= marcher.geometry.meeting_time(case)] = -np.inf
            for floor in _FLOORS:
                if (missing := np.isnan(logs)).any() and not cause:
                    marched, cause = self._marched(elapsed[missing].max(), floor / case.breakpoints[-1])
                    logs[missing], known = marched(elapsed[missing], side), known or marched
            for k in np.flatnonzero(np.isnan(logs)):  # no march reached these
                assert known is not None
                logs[k] = log_density_past_underflow(marcher, case, float(elapsed[k]), side, known)
                if np.isnan(logs[k]):
                    raise AccuracyError(
                        f"the log-density at t = {marcher.geometry.t0 + elapsed[k]:g} is out of reach: "
                        f"{cause or 'the density underflows'}. Use pdf there, or a lapse in a likelihood."
                    )
        return logs


# ----------------------------------------------------------------------------------------------------
# From the segments of a march to an exit law, whose tails and survivors are computed on demand.

_UNDERFLOW = -745.0  # the logarithm of the least positive double
_LOST_IN_SUMS = 1e-14  # the relative rounding of a sum of a few terms, as the march amplifies it
_SAME_EDGE, _SAME_END = 4e-16, 1e-14  # the relative rounding of t - t0, and of a sum of segments' lengths
_SURVIVOR_SHARE = 0.1  # of tol: a safety margin for the march, and for the fit of the survivors' density
_ENOUGH_SURVIVORS = 10  # times tol: a smaller surviving mass is known too poorly to set a tolerance by
_SURVIVOR_TIGHTENING = 30  # for the second attempt
# With relative accuracy, errors add up over the restarts. So the tolerance is a small share of tol, within
# limits. The floor is a probability that is spread over the time.
_RELATIVE_SHARE, _RELATIVE_TIGHTEST, _RELATIVE_LOOSEST, _RELATIVE_FLOOR = 1e-3, 1e-13, 1e-9, 1e-3


def has_segments(geometry: Geometry, case: Case) -> bool:
    """Whether a boundary jumps, or is not watched at first."""
    return geometry.has_cases and bool(
        (case.kinks == JUMP).any() or np.isinf(geometry.first_levels(case)).any()
    )


def _survivor_attempts(tol: float, left: float, elapsed: float) -> list[tuple[float, float]]:
    """The tolerances and tail floors to try in turn, where a mass of `left` survives.

    Plain marches come first, with tol scaled by that mass. The last has relative accuracy, and restarts.
    """
    attempts = []
    if left > max(_ENOUGH_SURVIVORS * tol, _LOST_IN_SUMS / tol):
        # A march at TIGHTEST is far better than it promises, which the density on the boundaries confirms.
        plain = max(_SURVIVOR_SHARE * tol * left, TIGHTEST)
        attempts.append((plain, 0.0))
        if plain / _SURVIVOR_TIGHTENING >= TIGHTEST / 3:
            attempts.append((plain / _SURVIVOR_TIGHTENING, 0.0))
    relative = max(min(_RELATIVE_LOOSEST, _RELATIVE_SHARE * tol), _RELATIVE_TIGHTEST)
    return [*attempts, (relative, _RELATIVE_FLOOR / elapsed)]


def volterra_survivors(
    marcher: Marcher, case: Case, densities: Mapping[str, Pieces], atoms: tuple[Atom, ...], elapsed: float
) -> SurvivorsLike:
    """Marches again up to that time, until the survivors' density is within tol of its own peak."""
    t0 = marcher.geometry.t0
    elapsed = next(
        (edge for edge in case.breakpoints if abs(edge - elapsed) <= _SAME_EDGE * (abs(t0) + edge)), elapsed
    )
    left = 1 - sum(
        density.total if elapsed >= density.edges[-1] else float(density.integral(np.array(elapsed)))
        for density in densities.values()
    )
    left -= sum(atom.probability for atom in atoms if atom.elapsed <= elapsed)
    if left < case.tol and elapsed >= marcher.geometry.meeting_time(case):
        return NO_SURVIVORS
    for tol, floor in _survivor_attempts(case.tol, left, elapsed):
        restarts = Restarts(marcher, replace(case, tol=tol), tol, floor)
        try:
            *_, segment = restarts.segments(elapsed)
            if not math.isclose(segment.start_time + segment.outcome.time, elapsed, rel_tol=_SAME_END):
                return NO_SURVIVORS
            if SegmentSurvivors(segment, case, case.tol).error() <= case.tol:
                restarts.tol = _SURVIVOR_SHARE * case.tol
                return restarts.survivors_after(segment, elapsed)
        except AccuracyError:
            if restarts.log_mass < _UNDERFLOW:
                return NO_SURVIVORS
    raise AccuracyError(
        f"at t = {t0 + elapsed:g} the survivors are too few to be placed within tol = {case.tol:g} of their "
        "own peak. Raise tol."
    )


def completed(marcher: Marcher, law: ExitLaw, case: Case) -> ExitLaw:
    """The law with its tails and survivors attached. Each marches again when it is asked for."""
    law.tails = MarchedTails(marcher, case)
    law.survivors = partial(volterra_survivors, marcher, case, law.densities, law.atoms)
    return law


def single_segment(marcher: Marcher, case: Case, keeps_factors: bool = False) -> Segment:
    """The march from the start to the horizon, where no boundary jumps."""
    floor = expected_peak(float(case.breakpoints[-1]))
    goal = Goal(case.breakpoints, case.kinks, case.tol, floor, marcher.max_work, keeps_factors)
    return accepted_segment(marcher, case, goal, partial(model_source, marcher.geometry, case))


def law_of_segment(segment: Segment, case: Case) -> ExitLaw:
    t0, peak = segment.marcher.geometry.t0, segment.outcome.peak
    return completed(
        segment.marcher, ExitLaw(segment.densities(), t0, case.t_max, segment.error, peak=peak), case
    )


def transition_law_holds(geometry: Geometry, case: Case) -> bool:
    """Whether the conditions hold on which the derivation rests. Raises where the model is at fault."""
    if geometry.conditions is None and geometry.state_space is None:
        return True
    conditions = geometry.law_conditions(case.arguments)
    if conditions.cancellation * case.breakpoints[-1] * _LOST_IN_SUMS > case.tol:
        return False
    if conditions.side < 0 and geometry.variance_at_start(case) > 0:
        return False
    if geometry.state_space is not None:
        geometry.check_formulas(case, with_process=conditions.divisor == 0)
    return True


# ----------------------------------------------------------------------------------------------------
# The method for a process with a known transition law.


@dataclass(eq=False)
class VolterraMethod(Method):
    """Declines parameter values at which the conditions of the derivation fail."""

    formulas: Formulas
    # Slots, filled only for a model that can use them.
    across_jumps: Callable[[Marcher, Case], ExitLaw] | None = None
    differentiate: Callable[[Marcher, Case, Sequence[int]], LawDerivatives | None] | None = None
    find_passages: Callable[[Marcher, Case, Mapping[int, Pieces], int], dict[int, Passage]] | None = None

    @cached_property
    def marcher(self) -> Marcher:
        return Marcher(self.geometry, self.formulas, recipe=(getattr, (self, "marcher")))

    def solve(self, case: Case) -> ExitLaw | None:
        if not transition_law_holds(self.geometry, case):
            return None
        if self.across_jumps is not None and has_segments(self.geometry, case):
            return completed(self.marcher, self.across_jumps(self.marcher, case), case)
        return law_of_segment(single_segment(self.marcher, case), case)

    def sensitivities(self, case: Case, wanted: Sequence[int]) -> LawDerivatives | None:
        return self.differentiate(self.marcher, case, wanted) if self.differentiate else None

    def restricted(self, side: int, sign: int, from_other: bool) -> Method:
        self._require_whole_line()
        alone = self.marcher.restricted(side, sign, from_other)
        return VolterraMethod(alone.geometry, alone.formulas, self.across_jumps)

    def passages(self, case: Case, firsts: Mapping[int, Pieces], effort: int) -> dict[int, Passage] | None:
        self._require_whole_line()
        return self.find_passages(self.marcher, case, firsts, effort) if self.find_passages else None

    def _require_whole_line(self) -> None:
        if not self.formulas.covers_line:
            raise ModelError(
                "the transition law found for this process holds only between its two boundaries, so it "
                "cannot be followed past its first hit. The joint law needs transition_pdf."
            )


# ----------------------------------------------------------------------------------------------------
# Solves for the sum of the two densities, and splits it.

_FROM_THE_MIDDLE = np.array([[1.0], [0.0], [0.0]])  # mass, offset, variance
_MIDDLE_ROUNDING = 2e-15  # of the half-width: a start this near the middle differs from it only by rounding
_MIRROR_WORK_SHARE = 0.25  # a short cut gives up early, since the general method comes next


def _middle_start(effort: int) -> tuple[Array, None]:
    return _FROM_THE_MIDDLE, None


def _split_sum(problem: Problem, times: Array, log: Array, to_series: Array) -> tuple[Array, float, float]:
    return split_series(problem, times, log, to_series)


@dataclass(eq=False)
class MirrorMethod(Method):
    """For a start midway between the boundaries. Tails and survivors come from the `general` method."""

    is_short_cut = True

    general: VolterraMethod
    coefficients: Callable[..., tuple]
    coefficient_loop: Callable | None = None

    @cached_property
    def marcher(self) -> Marcher:
        whole = self.general.formulas
        loops = None
        if whole.loops is not None and self.coefficient_loop is not None:
            loops = whole.loops.with_loops(self.coefficient_loop, folded_law_loop, folded_law_loop)
        formulas = Formulas(
            self.coefficients,
            (folded_psi, folded_density, folded_exponent, folded_beyond),
            FOLDED_FACTORS,
            signs=(1,),
            zero_self_kernels=(False,),
            has_leak=whole.has_leak,
            is_regular=True,
            loops=loops,
        )
        return Marcher(self.geometry.restricted(1, from_other=False), formulas)

    def _starts_in_the_middle(self, case: Case) -> bool:
        geometry, arguments, time = self.geometry, case.arguments, np.float64(JUST_AFTER_START)
        (lower, _), (upper, _) = geometry.boundaries(time, 0.5 * case.breakpoints[0], *arguments)
        start = geometry.start(*arguments)[0]
        below, above = geometry.in_z(case, lower, start)[1], geometry.in_z(case, upper, start)[1]
        return bool(abs(above + below) < _MIDDLE_ROUNDING * above)

    def solve(self, case: Case) -> ExitLaw | None:
        general, marcher = self.general, self.marcher
        if has_segments(self.geometry, case) or not self._starts_in_the_middle(case):
            return None
        if not transition_law_holds(self.geometry, case):
            return None
        floor = expected_peak(float(case.breakpoints[-1]))
        goal = Goal(case.breakpoints, case.kinks, case.tol, floor, marcher.max_work * _MIRROR_WORK_SHARE)
        try:
            segment = accepted_segment(marcher, case, goal, _middle_start)
        except ModelError:  # it would describe the folded model; the next method describes the user's
            return None
        outcome, scheme = segment.outcome, segment.scheme
        series, peak, residual = marcher.run(
            _split_sum,
            marcher.problem(case),
            scheme.times,
            outcome.log,
            to_legendre(scheme.order),
            is_brief=True,
        )
        error = max(segment.error * outcome.peak, residual) / (peak + 1e-290)
        if not error <= case.tol:
            return None
        edges, powers = logged_mesh(outcome.log, outcome.time)
        densities = {"lower": Pieces(edges, powers, series[0]), "upper": Pieces(edges, powers, series[1])}
        return completed(
            general.marcher, ExitLaw(densities, self.geometry.t0, case.t_max, error, peak=peak), case
        )


# ----------------------------------------------------------------------------------------------------
# The weight of each start time of a passage between the boundaries. Times count from t0.

_WEIGHT_SAMPLES = 17  # per piece: about as many as it has coefficients
_NEGLIGIBLE_START = 1e-3  # of tol: a safety margin for the start times that are left out


class PassageStarts:
    """How much each start time matters, and the `last` that does so at all."""

    def __init__(self, density: Pieces, tol: float) -> None:
        self.edges, self.tol = density.edges, tol
        self._times = np.linspace(self.edges[:-1], self.edges[1:], _WEIGHT_SAMPLES).T.ravel()
        heights = np.abs(density(self._times))
        self._weights, self.mode = heights / (heights.max() + 1e-300), float(self._times[heights.argmax()])
        least = _NEGLIGIBLE_START * tol * min(heights.max(), 1 / self.edges[-1])
        last = self._times[heights > least].max(initial=0.0)
        self.last = float(self.edges[min(np.searchsorted(self.edges, last), len(self.edges) - 1)])

    def weight(self, begin: float, end: float) -> float:
        """The highest density between two times, over the highest of all."""
        first, last = self._times.searchsorted((begin, end))
        return float(self._weights[max(first - 1, 0) : last + 1].max())


# ----------------------------------------------------------------------------------------------------
# The passage between the boundaries, by interpolation over start times, with a separate solve for each.
#
# At a fixed lag the density varies with the start only as fast as the model does, however quick the passage
# is. Until the next breakpoint the lag is counted as a share of the time left, so that no solve goes past the
# horizon and a kink stays in one place. After that breakpoint the end itself is held fixed.

_START_NODES = 16  # start times per panel
_START_DEGREE, _MOST_START_GROWTH = 12, 3.0  # cautious step control, as a rejection wastes a solve per node
_MOST_OF_TIME_LEFT = 0.7  # a panel's share of the time to the next breakpoint, which is the unit of its lags
_SHORTEST_START_PANEL = 1e-11  # of the time: the nodes of a shorter one are blurred by rounding
_LATEST_TYPICAL = 0.9  # of the last start: the solve that estimates the peak needs some time to run
_MOST_PASSAGE_PIECES = 60_000  # in all solves; some tens of seconds


class _StartPanel(NamedTuple):
    begin: float
    end: float
    edge: float  # the next breakpoint
    starts: Array
    densities: list[Pieces]  # in the lag, for each start

    def at_nodes(self, of: Callable[[Pieces, Array], Array], end: Array, start: Array | float) -> Array:
        """[node, point]: `of` each solve, at the lag which corresponds to that from `start` to `end`."""
        share = np.minimum((end - start) / (self.edge - start), 1.0)
        values = []
        for node, density in zip(self.starts, self.densities):
            values.append(of(density, np.where(end <= self.edge, share * (self.edge - node), end - node)))
        return np.array(values)


@dataclass(frozen=True)
class InterpolatedPassage:
    panels: list[_StartPanel]

    def _evaluate(self, of: Callable[[Pieces, Array], Array], end: Array, start: Array) -> Array:
        end, start = np.broadcast_arrays(end, start)
        values, is_live = np.zeros(end.shape), end > start
        for panel in self.panels:
            if (inside := is_live & (start > panel.begin) & (start <= panel.end)).any():
                basis = nodal_basis((start[inside] - panel.begin) / (panel.end - panel.begin), _START_NODES)
                values[inside] = np.einsum("kn,nk->n", panel.at_nodes(of, end[inside], start[inside]), basis)
        return values

    def pdf(self, end: Array, start: Array) -> Array:
        return self._evaluate(Pieces.__call__, end, start)

    def cdf(self, end: Array, start: Array) -> Array:
        return self._evaluate(Pieces.integral, end, start)

    @cached_property
    def _lags(self) -> Array:
        """Edges about as close as those of any solve."""
        meshes = [density.edges for panel in self.panels for density in panel.densities[::5]]
        ends = np.concatenate([mesh[1:] for mesh in meshes])
        widths = np.concatenate([np.diff(mesh) for mesh in meshes])
        lags = [0.0]
        for end, width in sorted(zip(ends.tolist(), widths.tolist())):
            if end - lags[-1] > width / 2:
                lags.append(end)
        return np.array(lags)

    def seams(self, end: Array) -> Array:
        return np.hstack(
            (end[:, None] - self._lags, np.tile([panel.end for panel in self.panels], (len(end), 1)))
        )


def _passage_from(start: float, marcher: Marcher, case: Case) -> Pieces:
    def coefficients(t: Array, branch: float, *arguments: Any) -> tuple:
        return marcher.formulas.coefficients(start + t, start + branch, *arguments)

    ahead = case.breakpoints > start
    later = replace(marcher, formulas=replace(marcher.formulas, coefficients=coefficients))
    try:
        segment = single_segment(
            later, replace(case, breakpoints=case.breakpoints[ahead] - start, kinks=case.kinks[ahead])
        )
    except ModelError as error:
        # Its explanation assumes a start at t0.
        raise AccuracyError(f"the passage from {start:g} after t0 could not be followed.") from error
    return segment.densities()[later.geometry.sides[0]]


def _interpolation_errors(panel: _StartPanel) -> tuple[float, float, float]:
    """The highest density, and the errors of interpolating densities and probabilities."""
    start, edges = panel.starts[0], panel.densities[0].edges
    ends = start + np.linspace(edges[:-1], edges[1:], 8, endpoint=False).ravel()
    if (last := panel.starts[-1] + panel.densities[-1].edges[1:])[-1] > panel.edge:
        ends = np.append(ends, last[last > panel.edge])
    densities, masses = (panel.at_nodes(of, ends, start) for of in (Pieces.__call__, Pieces.integral))
    last_terms = to_legendre(_START_NODES)[:, -2:].T
    return densities.max(), np.abs(last_terms @ densities).max(), np.abs(last_terms @ masses).max()


def interpolated_passage(marcher: Marcher, case: Case, starts: PassageStarts) -> InterpolatedPassage:
    case = replace(case, tol=max(starts.tol / 2, LEAST_TOLERANCE))
    typical = _passage_from(min(starts.mode, _LATEST_TYPICAL * starts.last), marcher, case)
    peak, quiet = typical(np.linspace(typical.edges[:-1], typical.edges[1:], 8)).max(), typical.edges[1]
    panels, now, width, pieces = [], 0.0, starts.last, 0
    while now < starts.last:
        edge = case.breakpoints[case.breakpoints.searchsorted(now, "right")]
        # A panel may reach the breakpoint only from so near that next to no path arrives in the time left.
        reaches_edge = edge - now <= min(width, 2 * quiet)
        end = min(edge if reaches_edge else now + min(width, _MOST_OF_TIME_LEFT * (edge - now)), starts.last)
        if pieces > _MOST_PASSAGE_PIECES or end - now < _SHORTEST_START_PANEL * now:
            raise AccuracyError("the passage between the boundaries varies too often with its starting time.")
        nodes = now + (end - now) * gauss_rule(_START_NODES)[0]
        panel = _StartPanel(now, end, edge, nodes, [_passage_from(node, marcher, case) for node in nodes])
        pieces += sum(len(density.edges) for density in panel.densities)
        height, in_density, in_mass = np.multiply(starts.weight(now, end), _interpolation_errors(panel))
        error_ratio = max(in_density / (max(peak, height) + 1e-300), in_mass) / starts.tol
        width = (end - now) * min(step_factor(error_ratio, _START_DEGREE), _MOST_START_GROWTH)
        if error_ratio <= 1:
            panels.append(panel)
            now, peak, quiet = end, max(peak, height), panel.densities[0].edges[1]
            width = starts.last if end == edge else width
    return InterpolatedPassage(panels)


# ----------------------------------------------------------------------------------------------------
# The law of the passage between the boundaries, as a piecewise polynomial in its start and its end.

_TABLE_VALUES_AT_ONCE = 2_000_000  # bounds the working memory
_GRID_PER_POINT = 16  # a full grid is one matrix product, so it is worth this many times the values asked for


def _runs(panels: Indices) -> list[tuple[int, slice]]:
    """Each value in a sorted array, and where it stands."""
    distinct, firsts = np.unique(panels, return_index=True)
    return list(zip(distinct.tolist(), map(slice, firsts, [*firsts[1:], len(panels)])))


@dataclass(frozen=True)
class TablePassage:
    mesh: Pieces  # its edges and powers serve both times
    blocks: list[Array]  # for each end's panel, the values [its node, node of the starts so far]

    @property
    def _order(self) -> int:
        return len(self.blocks[0])

    @cached_property
    def _integrators(self) -> Array:
        """[power - 1, degree, node]: from values to the series of their integral, over the width."""
        return (to_legendre(self._order) @ antiderivative_matrices(self._order)).mT

    @cached_property
    def _masses_before(self) -> Array:
        """[end's panel, start's node]"""
        masses = np.zeros((len(self.blocks) + 1, self.blocks[-1].shape[1]))
        whole = self._integrators.sum(axis=1)
        for k, (block, width) in enumerate(zip(self.blocks, np.diff(self.mesh.edges))):
            masses[k + 1, : block.shape[1]] = width * whole[self.mesh.powers[k] - 1] @ block
        return masses.cumsum(axis=0)

    def _at_ends(self, ends: Array, is_integral: bool) -> Array:
        """[end, start's panel, its node], for increasing ends."""
        (panels, v), order, mesh = self.mesh.locate(ends), self._order, self.mesh
        if is_integral:
            rows, series = self._masses_before[panels], legendre_values(v, self._integrators.shape[1])
            both = series @ self._integrators * np.diff(mesh.edges)[panels, None]
            basis = both[mesh.powers[panels] - 1, np.arange(len(ends))]
        else:
            rows, basis = np.zeros((len(ends), self.blocks[-1].shape[1])), nodal_basis(v, order)
        for panel, run in _runs(panels):
            rows[run, : self.blocks[panel].shape[1]] += basis[run] @ self.blocks[panel]
        return rows.reshape(len(ends), rows.shape[1] // order, order)

    def _evaluate(self, end: Array, start: Array, is_integral: bool) -> Array:
        """Works once for each distinct time, which is what makes grids cheap."""
        (ends, end_index), (starts, start_index) = (
            np.unique(times, return_inverse=True) for times in (end, start)
        )
        end_index, start_index = end_index.reshape(end.shape), start_index.reshape(start.shape)
        (panels, u), count = self.mesh.locate(starts), self.blocks[-1].shape[1]
        is_covered = panels < count // self._order
        is_live, basis = (end > start) & is_covered[start_index], nodal_basis(u, self._order)
        step = 1 + _TABLE_VALUES_AT_ONCE // (count + 1)
        chunks = ((k, self._at_ends(ends[k : k + step], is_integral)) for k in range(0, len(ends), step))
        if len(ends) * len(starts) <= _GRID_PER_POINT * is_live.size:
            grid = np.zeros((len(starts), len(ends)))
            for first, rows in chunks:
                for panel, run in _runs(panels[is_covered]):
                    grid[run, first : first + step] = basis[run] @ rows[:, panel].T
            return np.where(is_live, grid[start_index, end_index], 0.0)
        values = np.zeros(is_live.shape)
        end_index, start_index = np.broadcast_arrays(end_index, start_index)
        for first, rows in chunks:
            part = is_live & (end_index >= first) & (end_index < first + step)
            used = start_index[part]
            values[part] = np.einsum("nk,nk->n", rows[end_index[part] - first, panels[used]], basis[used])
        return values

    def pdf(self, end: Array, start: Array) -> Array:
        return self._evaluate(end, start, is_integral=False)

    def cdf(self, end: Array, start: Array) -> Array:
        return self._evaluate(end, start, is_integral=True)

    def seams(self, end: Array) -> Array:
        return np.tile(self.mesh.edges[: self.blocks[-1].shape[1] // self._order + 1], (len(end), 1))


# ----------------------------------------------------------------------------------------------------
# The passage from one boundary to the other, for every start time at once.
#
# All start times share one kernel, so they are right-hand sides of one march. A panel's nodes serve as start
# times too, which makes the result a piecewise polynomial in both times.

_PASSAGE_MOST_VALUES = 20_000_000  # nodes of the end times nodes of the start: a bound on memory
_PASSAGE_MOST_NODES, _PASSAGE_MARCHES = 24_000, 8  # limits on the work
_PASSAGE_CHEAP_STARTS = 2_500  # with more of them, separate solves are usually cheaper
_PANELS_PER_SHEET = 5  # panels that share an array: fewer products, with few zeros for later starts
_MASS_NODES = 16  # however many nodes a panel has, its error in mass is held to that of a panel of the march
_START_TAIL_WEIGHT = 0.016  # in the start time too, the last coefficients overstate the error
# Long panels of a high order need fewer NumPy calls, unless many breakpoints cut them short anyway.
_HIGH_ORDER, _LOW_ORDER, _MANY_BREAKPOINTS = 28, 16, 8
_PASSAGE_STRETCH = 1.02  # a panel may be this much wider than planned to reach a breakpoint
_LEAST_CHANGE, _MOST_CHANGE = 0.9, 2.0  # of the width after an accepted panel, to keep the mesh even
_SHORTEST_PASSAGE_PANEL = 1e-13  # of the time: near rounding
_SLOW_CHANGE = 0.5  # of the variance: a free density that changes less over a panel hides no peak
_FORECAST_PANELS = 6  # the latest so many predict the number to come, once as many again have let widths grow
_FIRST_PASSAGE_FLOOR, _LEAST_PASSAGE_FLOOR = 0.01, 1e-280  # a low guess at peak * horizon; near underflow


class ManyStarts(AccuracyError):
    """The march predicts so many start times that separate solves should be tried first."""


@lru_cache(maxsize=8)
def _new_start_rule(order: int, power: int) -> tuple[Array, Array]:
    """Whether each node is before each target, and the span from there and from the panel's start."""
    targets = np.append(gauss_rule(order)[0], 1.0)[:, None] ** power
    lags = np.maximum(targets - targets[:-1].T, 0.0)
    return lags > 0, span_weights(order, targets, np.hstack((lags, targets)))


class _PassageMarch:
    """`problem` has one boundary, and its distance is counted from the other one."""

    def __init__(
        self, problem: Problem, case: Case, starts: PassageStarts, effort: int, floor: float
    ) -> None:
        self.problem, self.case, self.starts, self.floor, self.tol = problem, case, starts, floor, starts.tol
        self.order = _HIGH_ORDER if len(case.breakpoints) < _MANY_BREAKPOINTS else _LOW_ORDER
        self.scheme = scheme_of(self.order, cell_nodes_for(case.tol) * 2**effort)
        self.edges, self.peak = [0.0], 0.0
        self.powers: list[int] = []
        self.blocks: list[Array] = []  # for each panel, the values [its node, start]
        self.sheets: list[Array] = []  # the arrays of which the blocks are views
        self.sources = np.zeros((2, 0))  # [offset or variance, start]
        self.weights = np.zeros(0)  # how much each start matters
        self.settled = empty_history(3)
        self.recent: list[Array] = []  # for each panel that is not yet coarse, from its values to its masses
        self.last: Panel | None = None
        first = coefficient_table(problem, np.array([JUST_AFTER_START]), case.branch_at(0.0))
        self.distance = abs(first[problem.rows.distance, 0])  # between the boundaries, at the last edge

    def _moved_sources(self, panel: Panel, adds_starts: bool) -> Array:
        """[offset or variance, target, start], with the panel's own nodes last if they are starts."""
        order, count = self.order, len(self.weights)
        moved = np.empty((2, order + 1, count + order * adds_starts))
        grown = (
            panel.growth[:, :, None] * self.sources[:, None]
            if self.problem.has_leak
            else self.sources[:, None]
        )
        np.add(grown, panel.moments[:, :, -1:], out=moved[:, :, :count])
        if adds_starts:
            has_started, span = _new_start_rule(order, panel.power)
            new = lag_moments(panel.slopes, panel.origins, span, self.problem.has_leak)[0][:, :, :-1]
            leak = np.exp(np.tensordot(panel.slopes[-1], span, 1)[:, :-1]) if self.problem.has_leak else 1.0
            new[0] += leak * panel.table[self.problem.rows.distance, -order - 1 : -1]
            # Before its start a path has no law, so any harmless value stands in.
            moved[:, :, count:] = np.where(has_started, new, new[:, -1:, :1])
        return moved

    def _hides_peak(self, panel: Panel, moved: Array, factors: Array) -> bool:
        """Whether the free density from an earlier start could peak unseen between two targets."""
        shift, growth = np.ptp(panel.moments[:, :, -1], axis=1), np.ptp(panel.growth, axis=1)
        travel = shift[:, None] + growth[:, None] * np.abs(self.sources)  # of the offset and of the variance
        moving = np.flatnonzero(~(np.maximum(travel[0] ** 2, travel[1]) < _SLOW_CHANGE * self.sources[1]))
        if not len(moving):
            return False
        exponents = self.problem.formulas.law_functions[EXPONENT](*moved[:, :, moving], *factors)
        lowest, each = exponents.argmin(axis=0), np.arange(len(moving))
        least = exponents[lowest, each]
        beside = np.maximum(
            exponents[np.maximum(lowest - 1, 0), each], exponents[np.minimum(lowest + 1, self.order), each]
        )
        cutoff = negligible_exponent(self.tol, self.floor, self.case.breakpoints[-1]) + np.log(
            self.weights[moving]
        )
        return bool((beside - least > np.maximum(SMOOTH_RISE, least - cutoff)).any())

    def _with_last(self, panel: Panel) -> tuple[History, list[Array]]:
        """The history and its weights, with the last panel sampled as finely as this one needs."""
        if (last := self.last) is None:
            return self.settled, self.recent
        problem, scheme, order = self.problem, self.scheme, self.order
        grading = grading_behind(problem, scheme, last.grading, last.width, panel)
        unit = (last.start, last.width, last.power, last.slopes, last.origins, np.ones((1, order + 1)))
        basis = panel_rule(scheme, True, last.power, grading)[1]
        history = with_last_panel(problem, scheme, self.settled, grading, unit).history
        return history, [*self.recent, last.width * basis[0, :order, order:].T]

    def _solved(self, panel: Panel, forcing: Array, history: History, recent: list[Array]) -> Array:
        """The densities [target, start]."""
        problem, order = self.problem, self.order
        basis = panel_rule(self.scheme, False, panel.power, panel.grading)[1]
        kernels = pair_kernels(problem, panel.table, panel.moments, panel.growth, history.nodes)[0]
        kernels *= 2 * problem.signs[0]
        lags, coarse = basis.shape[2], history.coarse
        pasts, first = [kernels[:, lags : lags + coarse] * history.nodes[0, :coarse]], lags + coarse
        for to_masses in recent:
            pasts.append(kernels[:, first : (first := first + len(to_masses))] @ to_masses)
        past, rows, count = np.hstack(pasts), _PANELS_PER_SHEET * order, len(self.weights)
        for k, sheet in enumerate(self.sheets):
            part = past[:, k * rows : (k + 1) * rows]
            forcing[:, : min(count, sheet.shape[1])] += part @ sheet[: part.shape[1], :count]
        matrix = panel.width * (basis @ kernels[:, :lags, None])[:, :, 0]
        return np.linalg.inv(np.eye(order + 1) - matrix) @ forcing

    def _keep(self, values: Array, adds_starts: bool) -> None:
        order, place = self.order, len(self.blocks) % _PANELS_PER_SHEET
        if not place:
            rows = _PANELS_PER_SHEET * order
            self.sheets.append(np.zeros((rows, values.shape[1] + (rows - order) * adds_starts)))
        self.blocks.append(self.sheets[-1][place * order : (place + 1) * order, : values.shape[1]])
        self.blocks[-1][:] = values

    def attempt(self, end: float, power: int) -> tuple[bool, float]:
        """Tries a panel up to `end`. Returns whether it was kept, and the factor for the next width."""
        problem, scheme, order, now = self.problem, self.scheme, self.order, self.edges[-1]
        width, adds_starts = end - now, now < self.starts.last
        place = (now, width, self.case.branch_at(end), power)
        panel, shrink = open_panel(problem, scheme, place, 0.0, self.distance, self.tol, False)
        distances = problem.signs[0] * panel.table[problem.rows.distance]
        if adds_starts and distances.min() <= 0:
            return False, UNUSABLE_SHRINK
        if shrink < 1:
            return False, shrink
        moved = self._moved_sources(panel, adds_starts)
        factors = kernel_factors(panel.table, problem.rows, order + 1)[:, 0]
        if self._hides_peak(panel, moved, factors):
            return False, UNUSABLE_SHRINK

        values, weights = problem.formulas.law_functions[KERNEL](*moved, *factors), self.weights
        values *= -2 * problem.signs[0]
        if adds_starts:
            values[:, -order:] *= _new_start_rule(order, power)[0]
            weights = np.append(weights, np.full(order, self.starts.weight(now, end)))
        history, recent = self.settled, self.recent
        if len(problem.pairs):
            history, recent = self._with_last(panel)
            values = self._solved(panel, values, history, recent)
        peak = max(self.peak, (values.max(axis=0) * weights).max(initial=0.0))
        at_end, *last_terms = np.abs(scheme.summary[power - 1, :, 1:4].T @ values) * weights
        error = polynomial_error(at_end.max(initial=0.0), np.add(*last_terms).max(initial=0.0))
        error_ratio = error / allowed_error(self.tol, max(peak, self.floor), _MASS_NODES, width)
        if not error_ratio <= 1:
            return False, step_factor(error_ratio, order) if error_ratio < math.inf else UNUSABLE_SHRINK

        self._keep(values[:-1], adds_starts)
        self.settled = carried(history, panel.moments, panel.growth, end, order)
        self.recent = recent[len(recent) - self.settled.recent.shape[1] :]
        self.sources, self.weights, self.peak, self.last = moved[:, -1].copy(), weights, peak, panel
        self.distance = abs(distances[-1])
        self.edges.append(end)
        self.powers.append(power)
        room = step_factor(panel.flow_error_ratio, len(scheme.integration))
        return True, min(step_factor(error_ratio, order), room)

    def _require_affordable(self, width: float, may_decline: bool) -> None:
        now, nodes = self.edges[-1], self.order * len(self.powers)
        if may_decline and len(self.powers) >= 2 * _FORECAST_PANELS and now < self.starts.last:
            covered = now - self.edges[-1 - _FORECAST_PANELS]
            to_come = _FORECAST_PANELS * self.order * (self.starts.last - now) / covered
            if nodes + to_come / 2 > _PASSAGE_CHEAP_STARTS:
                raise ManyStarts
        most_nodes = min(_PASSAGE_MOST_NODES, _PASSAGE_MOST_VALUES / (len(self.weights) + 1))
        if width <= _SHORTEST_PASSAGE_PANEL * now + SHORTEST_WIDTH or nodes > most_nodes:
            raise AccuracyError(
                f"the passage between the boundaries could not be followed beyond {now:g} after t0: they "
                "are too close, or the model varies too often. Shorten t_max or raise tol."
            )

    def run(self, widest: float, may_decline: bool) -> None:
        width, power = self.starts.edges[min(2, len(self.starts.edges) - 1)] * self.order / _LOW_ORDER, 1
        for edge, is_kink in zip(self.case.breakpoints, self.case.kinks):
            while (now := self.edges[-1]) < edge:
                width = min(width, widest) if now < self.starts.last else width
                end = edge if now + _PASSAGE_STRETCH * width >= edge else now + min(width, (edge - now) / 2)
                self._require_affordable(end - now, may_decline)
                is_kept, factor = self.attempt(end, power)
                width = (end - now) * (max(min(factor, _MOST_CHANGE), _LEAST_CHANGE) if is_kept else factor)
                power = 1 if is_kept else power
            power = 2 if is_kink else 1

    def start_error_ratio(self) -> Array:
        """For each panel of starts, the error of interpolating between them over what is allowed."""
        order, scale = self.order, max(self.peak, self.floor)
        last_terms, worst = to_legendre(order)[:, -2:], np.zeros(len(self.weights) // order)
        for block, width in zip(self.blocks, np.diff(self.edges)):
            tails = (
                np.abs(block.reshape(-1, order) @ last_terms).reshape(order, -1, 2).max(axis=0).sum(axis=1)
            )
            worst[: len(tails)] = np.maximum(
                worst[: len(tails)], tails / allowed_error(self.tol, scale, _MASS_NODES, width)
            )
        return _START_TAIL_WEIGHT * worst * self.weights[::order]


def marched_passage(
    marcher: Marcher, case: Case, starts: PassageStarts, effort: int, may_decline: bool
) -> TablePassage:
    """Marches again with a lower floor if passages are rare, or with shorter panels for more start times."""
    widest, floor = math.inf, _FIRST_PASSAGE_FLOOR / case.breakpoints[-1]
    for _ in range(_PASSAGE_MARCHES):
        march = _PassageMarch(marcher.problem(case), case, starts, effort, floor)
        march.run(widest, may_decline)
        # Too few start times show only once their paths arrive, when it is too late to add any.
        error_ratio, widths = march.start_error_ratio(), np.diff(march.edges)
        if floor > max(2 * march.peak, _LEAST_PASSAGE_FLOOR):
            floor = max(march.peak, _LEAST_PASSAGE_FLOOR)
        elif (error_ratio > 1).any():
            # A large error ratio does not yet fall with the full order, and each try is a whole march.
            widest = min(
                widths[k] * step_factor(error_ratio[k], march.order // 3)
                for k in np.flatnonzero(error_ratio > 1)
            )
        else:
            mesh = Pieces(np.array(march.edges), np.array(march.powers), np.zeros((0, 0)))
            return TablePassage(mesh, march.blocks)
    raise AccuracyError(
        "the passage between the boundaries depends too sharply on its starting time. Raise tol."
    )


# ----------------------------------------------------------------------------------------------------
# Whether the passage up is the mirror image of the passage down, so that one solution serves both.

_MIRROR_ROUNDING = 1e-14  # relative: a few roundings of a formula
_COMPARED_STARTS, _COMPARED_TIMES = 24, 200  # per piece, more than its degree; and between two breakpoints


def _passage_equation(marcher: Marcher, case: Case, times: Array, branch: float) -> Array:
    """[row, time]: the flow, the distance and psi at three sample points, signed towards the boundary."""
    problem = marcher.problem(case)
    table, rows, sign = coefficient_table(problem, times, branch), problem.rows, problem.signs[0]
    distance, factors = table[rows.distance], kernel_factors(table, rows, len(times))[:, 0, :, 0]
    offsets, variances = np.c_[[1.0, 0.3, -0.7]] * distance, np.c_[[0.4, 0.1, 2.0]] * distance**2
    kernels = sign * problem.formulas.law_functions[KERNEL](offsets, variances, *factors)
    return np.vstack((sign * table[0], table[rows.noise], table[rows.alpha], sign * distance, kernels))


def passages_mirror(marchers: list[Marcher], firsts: list[Pieces], case: Case) -> bool:
    """The equations must agree to rounding, and the starts that matter must be the same."""
    edges = firsts[0].edges
    starts = (edges[:-1, None] + np.diff(edges)[:, None] * gauss_rule(_COMPARED_STARTS)[0]).ravel()
    heights = [first(starts) for first in firsts]
    if np.abs(heights[0] - heights[1]).max() > case.tol * heights[0].max():
        return False
    for begin, edge in zip(np.append(0.0, case.breakpoints), case.breakpoints):
        times = np.append(
            begin + (edge - begin) * gauss_rule(_COMPARED_TIMES)[0],
            starts[(starts > begin) & (starts < edge)],
        )
        one, other = (_passage_equation(marcher, case, times, case.branch_at(edge)) for marcher in marchers)
        if not (np.abs(one - other) <= _MIRROR_ROUNDING * np.abs(one).max(axis=1, keepdims=True)).all():
            return False
    return True


# ----------------------------------------------------------------------------------------------------
# Chooses how to solve the passages between the boundaries of a model that depends on time.


def _passage(marcher: Marcher, case: Case, first: Pieces, effort: int) -> Passage:
    """`first` is the density of the start times, which says where accuracy matters.

    One march for all of them needs panels as short as the quickest passage. Where that makes too many, as
    between close boundaries, separate solves are cheaper, unless the model also varies often.
    """
    starts = PassageStarts(first, case.tol / TIGHTENING**effort)
    with suppress(ManyStarts):
        return marched_passage(marcher, case, starts, effort, may_decline=True)
    with suppress(AccuracyError):
        return interpolated_passage(marcher, case, starts)
    return marched_passage(marcher, case, starts, effort, may_decline=False)


def volterra_passages(
    marcher: Marcher, case: Case, firsts: Mapping[int, Pieces], effort: int
) -> dict[int, Passage]:
    """See `Method.passages`. One solution serves both ways where they mirror each other."""
    alone = {side: marcher.restricted(1 - side, 1 - 2 * side, from_other=True) for side in firsts}
    if len(firsts) == 2 and passages_mirror(list(alone.values()), list(firsts.values()), case):
        return dict.fromkeys(firsts, _passage(alone[0], case, firsts[0], effort))
    return {side: _passage(alone[side], case, first, effort) for side, first in firsts.items()}


# ----------------------------------------------------------------------------------------------------
# The law where a boundary jumps, or is not watched for a while: one segment after another, joined.

_ONSET_NODES = 12  # for the piece just after a jump; its last coefficient enters the error estimate
_JUMP_MARGIN = 4  # a safety margin on each segment's equal share of tol
_SAME_HORIZON = 1e-15  # relative: the rounding of a segment's start plus its length


def _segment_pieces(
    segment: Segment, sides: tuple[str, ...], onset: float
) -> tuple[Array, Array, Array, Array]:
    """The starts, powers, singular flags and series [side, piece, degree], with the segment's mass."""
    if not len(segment.outcome.log):
        # Pieces need two coefficients, and there may be no other segment to pad these to.
        return np.array([segment.start_time]), np.ones(1), np.zeros(1, bool), np.zeros((len(sides), 1, 2))
    densities = segment.densities()
    mesh = next(iter(densities.values()))
    kept = np.flatnonzero(mesh.edges[:-1] >= onset)
    starts, powers = mesh.edges[kept], mesh.powers[kept]
    series = np.array(
        [
            densities[side].coefficients[kept] if side in densities else 0 * mesh.coefficients[kept]
            for side in sides
        ]
    )
    if onset:  # one piece, in the square root of the time, takes the place of the many before `onset`
        v, first = gauss_rule(_ONSET_NODES)[0], np.zeros((len(sides), 1, series.shape[2]))
        for k, side in enumerate(sides):
            if side in densities:
                first[k, 0, :_ONSET_NODES] = (densities[side](onset * v**2) * v) @ to_legendre(_ONSET_NODES)
        starts, powers, series = np.append(0.0, starts), np.append(2, powers), np.hstack((first, series))
    singular = np.arange(len(starts)) < bool(onset)
    return segment.start_time + starts, powers, singular, series * math.exp(segment.log_mass)


def law_in_segments(marcher: Marcher, case: Case) -> ExitLaw:
    geometry, horizon = marcher.geometry, float(case.breakpoints[-1])
    geometry.check_start(case, marcher.formulas.signs)
    count = 1 + int((case.kinks == JUMP).sum())
    restarts = Restarts(marcher, case, max(case.tol / (_JUMP_MARGIN * count), TIGHTEST))
    segments = list(restarts.segments(horizon))
    end = segments[-1].start_time + segments[-1].outcome.time
    is_at_horizon = math.isclose(end, horizon, rel_tol=_SAME_HORIZON)
    if segments[-1].outcome.status == FINISHED and case.kinks[-1] == JUMP and is_at_horizon:
        restarts.survivors_after(segments[-1], horizon)  # records the atom at the horizon
    parts = [
        _segment_pieces(segment, geometry.sides, restarts.onsets.get(segment.start_time, 0.0))
        for segment in segments
    ]
    starts, powers, singular = (np.concatenate([part[k] for part in parts]) for k in range(3))
    degree = max(part[3].shape[2] for part in parts)
    series = np.hstack([np.pad(part[3], ((0, 0), (0, 0), (0, degree - part[3].shape[2]))) for part in parts])
    edges = np.append(starts, horizon if is_at_horizon else end)
    if not (np.diff(edges) > 0).all():
        raise AccuracyError("two jumps of a boundary are too close in time to be told apart. Merge them.")
    densities = {
        side: Pieces(edges, powers, coefficients, singular)
        for side, coefficients in zip(geometry.sides, series)
    }
    onsets = np.abs(series[:, singular, :_ONSET_NODES])
    misfit = (onsets[:, :, -1] / np.maximum(onsets[:, :, 0], restarts.peak + 1e-290)).max(initial=0.0)
    error = max(sum(segment.error for segment in segments), misfit)
    if not error <= case.tol:
        raise AccuracyError(
            f"tol = {case.tol:g} was not reached over the jumps: the estimate is {error:.1e}. Raise tol."
        )
    return ExitLaw(densities, geometry.t0, case.t_max, error, peak=restarts.peak, atoms=tuple(restarts.atoms))


# ----------------------------------------------------------------------------------------------------
# The costly steps of the sensitivities, in NumPy.
#
# d_x is the derivative of x, with a leading axis for the parameter. History nodes have a layer of rows for each
# parameter, below their own.


def derivative_tables(problem: Problem, times: Array, branch: float, wanted: Indices) -> Array:
    derivatives = problem.formulas.coefficient_derivatives(times, np.float64(branch), *problem.parameters)
    tables = np.empty((len(wanted), problem.rows.total, len(times)))
    for table, parameter in zip(tables, wanted):
        for row, values in enumerate(derivatives[parameter]):
            table[row] = values
    return tables


def add_leak_change(
    d_moments: Array, d_growth: Array, d_exponent: Array, moments: Array, growth: Array, origins: Array
) -> None:
    """What a change in the integral of alpha, [1, target * lag], does to the moments and the growth."""
    change = np.append(np.ones(len(origins) - 1), 2.0)[:, None, None] * d_exponent.reshape(moments.shape[1:])
    d_moments -= change * ((moments[:, :, -1] + growth * origins[:, None])[:, :, None] - moments)
    d_growth += growth * change[:, :, -1]


def advance_tangents(history_nodes: Array, growth: Array, d_moments: Array, d_growth: Array) -> None:
    """To be called before the history nodes themselves advance."""
    layers = history_nodes.reshape(len(d_growth) + 1, 2 * len(growth) - 1, history_nodes.shape[1])
    moving = layers[:, len(growth) - 1 :]
    moving[1:] = growth[:, -1:] * moving[1:] + d_growth[:, :, -1:] * moving[0] + d_moments[:, :, -1:, -1]


def tangent_terms(
    problem: Problem,
    tables: tuple[Array, Array],
    flow: tuple[Array, Array, Array, Array],
    panel_masses: Array,
    history_nodes: Array,
    source: Array,
) -> Array:
    """The right-hand sides [parameter, side * target], by the chain rule through psi's arguments.

    These are the offset, the variance and the factors. `panel_masses` is [target, side, lag].
    """
    (table, d_tables), (moments, growth, d_moments, d_growth) = tables, flow
    sides, targets, count = len(problem.signs), growth.shape[1], len(d_tables)
    factors, d_at = kernel_factors(table, problem.rows, targets), d_tables[:, :, -targets:]
    known = np.zeros((count, sides, targets))

    def term(to: int, origin: int, older: Array, mass_row: int, lags: int) -> Array:
        layers, rows = older.reshape(count + 1, 2 * sides + 1, older.shape[1]), [origin, sides]
        masses, states = layers[:, mass_row], layers[:, [sides + origin, 2 * sides]]
        moved = growth[rows, :, None] * states[0, :, None] + moments[rows, :, -1:]
        offsets, variances = np.concatenate((moments[rows, :, :lags], moved), axis=2)
        apart = (
            table[problem.rows.distance + to, -targets:, None]
            - table[problem.rows.distance + origin, -targets:, None]
        )
        partials = np.array(
            np.broadcast_arrays(
                *problem.formulas.kernel_partials(offsets + apart, variances, *factors[:, to])
            )
        )
        within, past = (
            partials[1:, :, :lags] * panel_masses[:, origin, :lags],
            partials[1:, :, lags:] * masses[0],
        )
        past_sums = past.sum(axis=2)
        sums = within.sum(axis=2) + past_sums
        total = masses[1:] @ partials[0, :, lags:].T + sums[0] * (
            d_at[:, problem.rows.distance + to] - d_at[:, problem.rows.distance + origin]
        )
        total += (d_at[:, problem.rows.factor + to :: sides] * sums[2:]).sum(axis=1)
        for k, row in enumerate(rows):
            weighted = states[:, k] @ past[k].T
            d_moment = d_moments[:, row]
            total += (d_moment[:, :, :lags] * within[k]).sum(axis=2) + d_moment[:, :, -1] * past_sums[k]
            total += d_growth[:, row] * weighted[0] + growth[row] * weighted[1:]
        return 2 * problem.signs[to] * total

    for to in range(sides):
        known[:, to] -= term(to, to, source, 0, 0)
    for to, origin in problem.pairs:
        known[:, to] += term(to, origin, history_nodes, origin, panel_masses.shape[2])
    return known.reshape(count, -1)


# ----------------------------------------------------------------------------------------------------
# Sensitivities: the march's panels once more, with one right-hand side per parameter.
#
# Differentiating the system gives the same operator on the densities' derivatives, so each panel's factors
# are used again. Like the march, this runs as it stands on NumPy and is compiled for Numba.


def _tangent_flows(
    d_tables: Array,
    slopes: Array,
    origins: Array,
    width: float,
    has_leak: bool,
    scheme: Scheme,
) -> tuple[Array, Array]:
    """Per parameter, the differentiated flow: d' = alpha d + d_rate + d_alpha * (the flow's own solution).

    Its slopes have the rows of the flow's, with the same alpha, and then one for d_alpha.
    """
    rows, nodes = slopes.shape
    d_slopes, d_origins = np.empty((len(d_tables), rows + 1, nodes)), np.zeros((len(d_tables), rows - 1))
    rises = matrix_product(slopes, scheme.integration.T.copy())
    for layer in range(len(d_tables)):
        d_slope, rates = d_slopes[layer], scaled_corner(width, d_tables[layer], rows, nodes)
        copy_into(d_slope.reshape(-1), nodes, rates)
        copy_into(d_slope.reshape(-1), 0, rates)
        copy_into(d_slope[rows - 1], 0, slopes[rows - 1 :])
        if has_leak and largest_size(rates) > 0.0:
            for row in range(rows - 1):
                combine_into(
                    d_slope[row],
                    d_slope[row],
                    2.0 if row == rows - 2 else 1.0,
                    d_slope[rows] * (origins[row] + rises[row]),
                )
            remove_transients(d_slope[:rows], d_origins[layer], scheme)
    return d_slopes, d_origins


def tangent_march(problem: Problem, scheme: Scheme, log: Array, wanted: Indices) -> tuple[Array, Array]:
    """[panel, parameter * side, target]: the derivatives of the logged values in the wanted parameters.

    Also [size or last coefficient, panel, parameter, row] of the rates' derivatives, for an error estimate.
    """
    sides, order, count, has_leak = len(problem.signs), scheme.order, len(wanted), problem.has_leak
    rows, unknowns = 2 * sides + 1, sides * (order + 1)
    source = np.zeros(((count + 1) * rows, 1))
    source[0, 0] = 1.0
    place_start(problem, source, 2.0 * log[0, BRANCH])
    d_tables = derivative_tables(problem, np.full(1, JUST_AFTER_START), log[0, BRANCH], wanted)
    for layer in range(count):
        for side in range(sides):
            source[(layer + 1) * rows + sides + side, 0] = d_tables[layer, problem.rows.distance + side, 0]
    result, history = np.zeros((len(log), count * sides, order + 1)), empty_history(len(source))
    rates = np.zeros((2, len(log), count, sides + 2))

    for k in range(len(log)):
        row = log[k]
        start, width, power, grading = row[START], row[WIDTH], int(row[POWER]), int(row[GRADING])
        # The march has accepted this panel, so the distance (0) and the tolerance (1) decide nothing.
        panel = open_panel(problem, scheme, (start, width, row[BRANCH], power), 0.0, 0.0, 1.0, not grading)[0]
        table, slopes, origins = panel.table, panel.slopes, panel.origins
        moments, growth = panel.moments, panel.growth
        d_tables = derivative_tables(
            problem, affine(start, width, scheme.times[power - 1]), row[BRANCH], wanted
        )
        d_slopes, d_origins = _tangent_flows(d_tables, slopes, origins, width, has_leak, scheme)
        for layer in range(count):
            changes = scaled_corner(width, d_tables[layer], sides + 2, len(scheme.integration))
            sizes, tails = row_maxima(changes), row_maxima(matrix_product(changes, scheme.rate_tail))
            for rate in range(sides + 2):
                rates[0, k, layer, rate], rates[1, k, layer, rate] = sizes[rate], tails[rate]
        span, basis = panel_rule(scheme, False, power, panel.grading)
        d_moments, d_growth = _moment_tangents(moments, growth, origins, d_slopes, d_origins, span, has_leak)
        flow = moments, growth, d_moments, d_growth
        values = row[VALUES : VALUES + unknowns].reshape(sides, order + 1)
        if grading:
            panel_masses = stacked_products(scaled_corner(width, values, sides, order + 1), basis)
            known = tangent_terms(problem, (table, d_tables), flow, panel_masses, history.nodes, source)
            pivots = row[VALUES + unknowns : VALUES + 2 * unknowns].astype(np.int64)
            factors = row[VALUES + 2 * unknowns :].reshape(unknowns, unknowns)
            copy_into(result[k].reshape(-1), 0, solve_factored(factors, pivots, known))
        for history_nodes in (source, history.nodes, history.waiting):
            advance_tangents(history_nodes, growth, d_moments, d_growth)
        advance(source, moments, growth)
        if grading and k + 1 < len(log):
            history = with_compression(
                problem, carried(history, moments, growth, log[k + 1, START], order), 0.0
            )
            span, basis = panel_rule(scheme, True, power, int(log[k + 1, BEHIND]))
            moments, growth = lag_moments(slopes, origins, span, has_leak)
            d_moments = _moment_tangents(moments, growth, origins, d_slopes, d_origins, span, has_leak)[0]
            newest = np.empty((len(source), basis.shape[2]))
            copy_into(newest.reshape(-1), 0, released(values, width, basis, moments))
            for layer in range(count):
                d_nodes = released(
                    result[k, layer * sides : (layer + 1) * sides], width, basis, d_moments[layer]
                )
                copy_into(newest.reshape(-1), (layer + 1) * d_nodes.size, d_nodes)
            history = with_panel(history, newest, order, start, width, power)
    return result, rates


def _moment_tangents(
    moments: Array,
    growth: Array,
    origins: Array,
    d_slopes: Array,
    d_origins: Array,
    span: Array,
    has_leak: bool,
) -> tuple[Array, Array]:
    """Per parameter, the derivatives of what `lag_moments` gave."""
    count, (rows, targets, lags) = len(d_slopes), moments.shape
    d_moments, d_growth = np.zeros((count, rows, targets, lags)), np.zeros((count, rows, targets))
    for layer in range(count):
        rates = d_slopes[layer]
        if largest_size(rates[:rows]) > 0.0 or largest_size(d_origins[layer : layer + 1]) > 0.0:
            change = lag_moments(rates[: rows + 1], d_origins[layer], span, has_leak)[0]
            copy_into(d_moments[layer].reshape(-1), 0, change.reshape(rows, -1))
        if largest_size(rates[rows + 1 :]) > 0.0:
            d_exponent = matrix_product(rates[rows + 1 :], span.reshape(len(span), -1))
            add_leak_change(d_moments[layer], d_growth[layer], d_exponent, moments, growth, origins)
    return d_moments, d_growth


# ----------------------------------------------------------------------------------------------------
# Derivatives from the differentiated integral equations, on panels split until they resolve them.

_LEAST_DIVISOR = 1e-3  # the law's derivatives are differences of terms that grow like its inverse square
_DERIVATIVE_SHARE = 30.0  # times tol, for a panel; the promise is 100 times
_SPLITTINGS = 6  # a limit on the work; after it the method declines
_DERIVATIVE_TAIL_WEIGHT = 0.1  # the last coefficients overstate the error
_FAR_FROM_RESOLVED = 1e3  # an error ratio above which a panel is cut in four, to save a march
_SAME_CUT = 1e-12  # relative: a cut so near a breakpoint would leave a panel too short to solve


def _panel_error_ratio(
    segment: Segment, derivatives: Array, rates: Array, parameters: Array, tol: float
) -> Array:
    """Each panel's error over what is allowed, from the derivatives of the densities and of the rates."""
    log, count = segment.outcome.log, len(parameters)
    summary = np.abs(derivatives @ segment.scheme.summary[log[:, POWER].astype(int) - 1])
    residuals = np.maximum(summary[:, :, 1], _DERIVATIVE_TAIL_WEIGHT * (summary[:, :, 2] + summary[:, :, 3]))
    residuals = residuals.reshape(len(log), count, -1).max(axis=2)
    peaks = np.abs(derivatives).reshape(len(log), count, -1).max(axis=(0, 2))
    allowed = np.maximum(peaks, segment.outcome.peak / np.maximum(np.abs(parameters), 1.0)) + 1e-300
    in_rates = (rates[1] / (rates[0].max(axis=0) + 1e-300)).max(axis=(1, 2))
    return np.maximum((residuals / allowed).max(axis=1), in_rates) / (_DERIVATIVE_SHARE * tol)


def _with_split_panels(case: Case, log: Array, error_ratio: Array) -> Case:
    unresolved = error_ratio > 1
    parts = np.where(error_ratio[unresolved] > _FAR_FROM_RESOLVED, 4, 2)
    cuts = [
        start + width * np.arange(1, count + 1) / count
        for (start, width), count in zip(log[unresolved][:, [START, WIDTH]], parts)
    ]
    new = np.concatenate(cuts)
    breakpoints = np.union1d(
        case.breakpoints, new[np.abs(new[:, None] - case.breakpoints).min(axis=1) > _SAME_CUT * new]
    )
    kinks = np.zeros(len(breakpoints))
    kinks[breakpoints.searchsorted(case.breakpoints)] = case.kinks
    return replace(case, breakpoints=breakpoints, kinks=kinks)


def volterra_sensitivities(marcher: Marcher, case: Case, wanted: Sequence[int]) -> LawDerivatives | None:
    """None where they cannot be trusted."""
    indices, split = np.array(wanted), case
    if marcher.geometry.law_conditions(case.arguments).divisor < _LEAST_DIVISOR:
        return None
    if not transition_law_holds(marcher.geometry, case) or has_segments(marcher.geometry, case):
        return None
    for _ in range(_SPLITTINGS):
        segment = single_segment(marcher, split, keeps_factors=True)
        log, end = segment.outcome.log, segment.outcome.time
        derivatives, rates = marcher.run(tangent_march, marcher.problem(case), segment.scheme, log, indices)
        error_ratio = _panel_error_ratio(segment, derivatives, rates, case.values[indices], case.tol)
        if not np.isfinite(error_ratio).all():
            break
        if error_ratio.max() <= 1:
            law, pieces = law_of_segment(segment, case), iter(logged_pieces(log, end, derivatives))
            laws = [
                ExitLaw({side: next(pieces) for side in law.sides}, law.t0, law.t_max, law.error)
                for _ in wanted
            ]
            names = marcher.geometry.parameters
            return LawDerivatives(
                law, "sensitivities", {names[k]: [(1.0, derivative)] for k, derivative in zip(wanted, laws)}
            )
        split = _with_split_panels(split, log, error_ratio)
    return None


# ----------------------------------------------------------------------------------------------------
# Girsanov's factor: what a constant drift added to the Brownian motion W does to an exit density.
#
# A path that is at the height h when the clock shows V has its density multiplied by exp(c h - c**2 V/2) under
# the drift c. If the drift is itself normal, with mean c and variance s2, the factor's average is
#
#     exp((c h - c**2 V/2 + s2 h**2/2)/w) / sqrt(w),    w = 1 + s2 V.
#
# Given such a path, the likeliest drift is c + s2 p, where p = (h - c V)/w. In the code, c is `change`.


def drift_pull(height: Any, clock: Any, change: Any, variance: Any) -> Any:
    """p, which is also the log-factor's derivative in c."""
    return (height - change * clock) / (1.0 + variance * clock)


def _by_variance(pull: Any, clock: Any, variance: Any) -> Any:
    return 0.5 * (pull * pull - clock / (1.0 + variance * clock))


def log_girsanov(height: Any, clock: Any, change: Any, variance: Any = None) -> Any:
    """The logarithm of the factor, or with a `variance` that of its average."""
    logs = change * (height - 0.5 * change * clock)
    if variance is None:
        return logs
    widening = 1.0 + variance * clock
    return (logs + 0.5 * variance * height * height) / widening - 0.5 * np.log(widening)


def log_girsanov_partials(height: Any, clock: Any, change: Any, variance: Any) -> list:
    """Its derivatives in the change, the variance, the height and the clock."""
    pull = drift_pull(height, clock, change, variance)
    likeliest = change + variance * pull
    by_clock = -0.5 * (likeliest**2 + variance / (1.0 + variance * clock))
    return [pull, _by_variance(pull, clock, variance), likeliest, by_clock]


def averaged_wald(clock: Any, distance: Any, away: Any, variance: Any) -> Any:
    """Wald's log-density per unit of log V, times the averaged factor.

    The two are one exponent here, since apart they would cancel where the noise is low.
    """
    height, total = distance + away * clock, clock * (1.0 + variance * clock)
    return 0.5 * (log(distance * distance / (2.0 * np.pi * total)) - height * height / total)


def averaged_wald_partials(clock: Any, distance: Any, away: Any, variance: Any) -> tuple[Any, Any, Any, Any]:
    """Its derivatives in the distance, the boundary's speed away, the variance and log V."""
    height = distance + away * clock
    pull = drift_pull(height, clock, 0.0, variance)
    by_variance = _by_variance(pull, clock, variance)
    by_log_time = 0.5 * (pull * (height / clock - 2.0 * away) - 1.0) + variance * by_variance
    return 1.0 / distance - pull / clock, -pull, by_variance, by_log_time


# ----------------------------------------------------------------------------------------------------
# Derivatives in the parameters: a method's sensitivities, or else differences of nearby solutions.

_DIFFERENCE_TOLERANCE = 1e-10  # of the solves, whose error is divided by the step
_STEPS_TRIED, _STEP_SHRINK = 9, 8  # by the last step, the solves' error swamps a difference
_RELATIVE_STEP = 1e-3  # the error is about step**4 + _DIFFERENCE_TOLERANCE/step
_CDF_AGREEMENT, _DENSITY_AGREEMENT = 1e-4, 1e-3  # relative; extrapolation leaves about their squares
_CDF_CLEARANCE, _DENSITY_CLEARANCE = 3, 30  # safety margins around a kink, times the distance it moves


def _clear_of_moving_kinks(times: Array, first: Case, last: Case) -> Array:
    """The times away from any kink that the parameter moves, where a CDF has no derivative."""
    if len(first.breakpoints) == len(last.breakpoints):
        for before, after in zip(first.breakpoints[first.kinks > 0], last.breakpoints[first.kinks > 0]):
            times = times[
                (np.abs(times - before) >= _CDF_CLEARANCE * abs(after - before)) | (times == times[-1])
            ]
    return times


def _clear_of_kinks(times: Array, first: Case, last: Case) -> Array:
    """Which times are away from every kink: a density jumps or is infinite there."""
    is_clear = np.ones(len(times), bool)
    for before, after in zip(first.breakpoints[first.kinks > 0], last.breakpoints[last.kinks > 0]):
        is_clear &= np.abs(times - before) > _DENSITY_CLEARANCE * abs(after - before) + 1e-9 * before
    return is_clear


def _have_settled(values: Array, share: float) -> bool:
    """Whether the central differences with a whole and a half step agree to that share."""
    wide, narrow = values[3] - values[0], 2 * (values[2] - values[1])
    noise = 4 * _DIFFERENCE_TOLERANCE * values.max(initial=0.0)
    return bool(np.abs(wide - narrow).max(initial=0.0) <= share * np.abs(narrow).max(initial=0.0) + noise)


def _difference_terms(engine: Engine, case: Case, index: int, law: ExitLaw) -> Terms:
    """Richardson's extrapolation of two central differences, with steps at which those two agree."""
    times, tol = law.plot_times(100), min(case.tol, _DIFFERENCE_TOLERANCE)

    def differences(step: float) -> tuple[list[ExitLaw] | None, float]:
        """The four laws, if their differences have settled; and the step's effect."""
        try:
            cases = [replace(engine.case_moved(case, index, k * step), tol=tol) for k in (-1, -0.5, 0.5, 1)]
            laws = list(map(engine.solve, cases))
        except ModelError:  # the parameter is near the end of its range
            return None, math.nan
        smooth = _clear_of_moving_kinks(times, cases[0], cases[-1])
        cdfs = np.array([[signed_cdf(moved, smooth, side) for side in law.sides] for moved in laws])
        smooth = smooth[_clear_of_kinks(smooth, cases[0], cases[-1])]
        densities = np.array([[moved.density(smooth, side) for side in law.sides] for moved in laws])
        is_settled = _have_settled(cdfs, _CDF_AGREEMENT) and _have_settled(densities, _DENSITY_AGREEMENT)
        return laws if is_settled else None, np.abs(cdfs[3] - cdfs[0]).max() / (cdfs.max() + 1e-300)

    step, laws = with_felt_step(differences, case.values[index], _RELATIVE_STEP)
    for _ in range(_STEPS_TRIED - 1):
        laws = laws or differences(step := step / _STEP_SHRINK)[0]
    if laws is None:
        raise AccuracyError(
            f"differences in {engine.geometry.parameters[index]} do not settle at {case.values[index]:g}: "
            "the solution is not smooth in it there."
        )
    return [(weight / (6 * step), moved) for weight, moved in zip((1, -8, 8, -1), laws)]


def law_derivatives(engine: Engine, case: Case, wanted: Sequence[int]) -> LawDerivatives:
    """The law, and its derivatives in the parameters with those increasing indices."""
    if wanted and (derivatives := engine.sensitivities(case, wanted)):
        return derivatives
    law, names = engine.solve(case), engine.geometry.parameters
    return LawDerivatives(
        law, "differences", {names[k]: _difference_terms(engine, case, k, law) for k in wanted}
    )


# ----------------------------------------------------------------------------------------------------
# Solves on ever longer horizons.

PLAIN_STRIDE = 4.0  # a stride is the ratio of one horizon to the last
_CHEAP_PANELS = 4  # new panels per plain stride: enough for a density that falls like a power of the time


@dataclass
class GrowingHorizon:
    """The stride lengthens for as long as it adds only a few panels."""

    case_until: Callable[[float], Case]
    solve: Callable[[Case], ExitLaw]
    horizon: float  # elapsed; the last that was solved for
    lengthened: Callable[[float], float]  # the stride after a cheap one
    panels: int = 0  # of that solve
    stride: float = PLAIN_STRIDE  # the next one

    def solved_until(self, elapsed: float) -> tuple[Case, ExitLaw]:
        case = self.case_until(elapsed)
        return case, self.solve(case)

    def extend(self) -> tuple[Case, ExitLaw]:
        """The next case and its law. Raises only if the plain stride is refused."""
        stride = self.stride
        try:
            case, law = self.solved_until(stride * self.horizon)
            is_cheap = len(law.edges) < self.panels + _CHEAP_PANELS * (math.log(stride, PLAIN_STRIDE) + 1)
        except (AccuracyError, ModelError):
            if stride == PLAIN_STRIDE:
                raise
            stride, is_cheap = PLAIN_STRIDE, False
            case, law = self.solved_until(stride * self.horizon)
        self.horizon, self.panels = stride * self.horizon, len(law.edges)
        self.stride = self.lengthened(stride) if is_cheap else PLAIN_STRIDE
        return case, law


# ----------------------------------------------------------------------------------------------------
# Asymptotic bounds: interval arithmetic on the formulas, over all times after a horizon.

_LATER_CELLS = 2.0 ** np.arange(0, 200.5, 0.5)  # times the horizon: up to 1e60 of them
_FAR_PLACES = np.array([1.0, 30.0, 1e3, 1e6])  # times the start's distance, on the side with no boundary
_LAST_BRANCHES = 8  # of cases that alternate for ever: so many are taken to cover a period


class Asymptotics(NamedTuple):
    is_steady: bool  # the formulas stay near their recent range, so the tail will keep its form
    drifts_away: bool  # and the drift points away from the only boundary, for ever


def _stretches(geometry: Geometry, case: Case, times: Array) -> list[tuple[Array, float]]:
    """For each range between breakpoints: its cells' edges, and a time that selects its branch."""
    breakpoints = times[-1:]
    if geometry.in_time is not None:
        try:
            breakpoints = geometry.in_time.breakpoints(case.arguments, times[0], times[-1])[0]
        except AccuracyError:  # the cases go on alternating, so any of the last ones may hold at any time
            return [(times, case.branch_at(edge)) for edge in case.breakpoints[-_LAST_BRANCHES:]]
    ranges = zip(np.append(times[0], breakpoints), breakpoints)
    return [
        (np.union1d(times[(times > a) & (times < b)], (a, b)), min((a + b) / 2, 2 * a)) for a, b in ranges
    ]


def _envelope(geometry: Geometry, case: Case, times: Array, places: Array) -> tuple[Array, Array]:
    """Bounds on [each level, the variance at the start, the drift at each place] over those times."""
    lows, highs = [], []
    for edges, branch in _stretches(geometry, case, times):
        cells = Interval(edges[:-1], edges[1:])
        levels = [level for level, _ in geometry.boundaries(cells, branch, *case.arguments)]
        process = [geometry.process(cells, place, branch, *case.arguments) for place in places]
        low, high = bounds_of((*levels, process[0][1], *(drift for drift, _, _ in process)), len(edges) - 1)
        lows.append(np.fmin.reduce(low, axis=1))
        highs.append(np.fmax.reduce(high, axis=1))
    return np.min(lows, axis=0), np.max(highs, axis=0)


def asymptotics_after(geometry: Geometry, case: Case) -> Asymptotics:
    horizon, sides, start = (
        case.breakpoints[-1],
        len(geometry.sides),
        np.mean(geometry.start(*case.arguments)),
    )
    first: Any = np.nan_to_num(geometry.first_levels(case)[0] - start, posinf=1, neginf=-1)
    far = start - first * _FAR_PLACES if sides == 1 else np.zeros(0)
    bottom, top = geometry.ends_of_space(case)
    places = np.concatenate(([start, start + first], far[(far > bottom) & (far < top)]))
    low, high = _envelope(geometry, case, horizon * np.linspace(0.25, 1, 16), places)
    least, most = _envelope(geometry, case, horizon * _LATER_CELLS, places)
    # A later bound may pass the recent one by half its size; a boundary's, by `reach`.
    stays_above, stays_below = least >= low - np.abs(low) / 2, most <= high + np.abs(high) / 2
    reach = abs(first) / 2 + high[:sides] - low[:sides]
    is_level = (least[:sides] >= low[:sides] - reach, most[:sides] <= high[:sides] + reach)
    if sides == 2:
        return Asymptotics(bool(is_level[0][0] and is_level[1][1] and stays_above[sides]), False)
    upwards = int(geometry.sides[0] == "upper")
    comes_no_nearer, goes_no_further = is_level[1 - upwards][0], is_level[upwards][0]
    drifts = slice(sides + 1, None)
    is_attracted = (
        goes_no_further and stays_above[sides] and (stays_above if upwards else stays_below)[drifts].all()
    )
    outwards = (most[drifts] < 0) if upwards else (least[drifts] > 0)
    escapes = comes_no_nearer and stays_below[sides] and outwards.all()
    escapes = bool(escapes and (stays_below if upwards else stays_above)[drifts].all())
    return Asymptotics(bool(escapes or is_attracted), escapes)


# ----------------------------------------------------------------------------------------------------
# The mean and the deviation at an infinite horizon, where a tail far below `tol` can decide them.

FURTHEST = 1e60  # times the first horizon
_MOMENT_ACCURACY, _MOMENT_FLOOR = 3e-8, 1e-10  # relative to the variance, and to the squared mean
_MOMENT_TOLERANCE = 1e-11  # for the bulk, whose error the moments weigh by up to the square of a late time
_RELIABLE_SHARE = 1e-3  # of the peak: a smaller density is taken from its logarithm
_SPENT = 25.0  # a tail ends where an e-fold of time adds under exp(-this) of the second moment
_FURTHEST_TAIL = 1e24  # times the bulk's time: a power law that lasts so long is taken to last for ever
_HOPELESS = -500.0  # a log-density so low that no later change in the formulas is looked for
_TAIL_CELL_TOLERANCE = 1e-7  # of the second moment, for a cell's last coefficients
_LONGEST_TAIL_STRIDE = 2.0**48  # two of these pass _FURTHEST_TAIL
_ANY_TOLERANCE = 1e-4  # for a law of which only the tails are read, which have a tolerance of their own
# Falls of the log-density over an octave. Above the first, a long stride would underflow; above the
# second, the tail is no power law.
_EXPONENTIAL_FALL, _STEEPEST_POWER_LAW = 8.0, 50.0
_SMALL_REST = 10.0  # at most exp(-this) of a moment is extrapolated
_POWER_RESOLUTION = 1e-4  # exponents this near are equal
_ALL_BUT = 1e-9  # a missing mass this small bounds the later exits
_LEAST_VARIANCE_SHARE = 1e-3  # of the squared mean: a smaller variance is lost to cancellation


def _log_moments(times: Array, logs: Array) -> Array:
    return special.logsumexp(logs + np.log(times) * np.arange(3)[:, None], axis=1)


def _moments_of_pieces(law: ExitLaw, side: str | None) -> tuple[float, float] | None:
    """For a short tail. None where the pieces' errors, or the mass after them, could matter."""
    pieces, edges = [law.densities[name] for name in law.chosen(side)], law.edges
    mass, left = sum(map(law.mass, law.chosen(side))), abs(1 - law.total_mass)
    if not mass > _RELIABLE_SHARE * law.total_mass:
        return None
    residuals = sum(0.1 * np.abs(part.coefficients[:, -2:]).sum(axis=1) for part in pieces) * np.diff(edges)
    late = left if left < _ALL_BUT else sum(abs(part.total - part.integral(edges[-1] / 2)) for part in pieces)
    mean, deviation = exit_moments(law, side)
    error = residuals @ (edges[1:] ** 2 + deviation**2) + 2 * late * edges[-1] ** 2
    return (
        (mean, deviation)
        if error < _MOMENT_ACCURACY * mass * min(mean, deviation) ** 2 + _MOMENT_FLOOR * mass * mean**2
        else None
    )


def _bulk(law: ExitLaw, sides: list[str]) -> tuple[Array, Array]:
    """Times up to the end of the pieces, and the logarithm of the mass at each."""
    (v, weights), times, logs = gauss_rule(24), [], []
    for side in sides:
        pieces = law.densities[side]
        piece = np.arange(len(pieces.powers))[:, None]
        elapsed, mass = pieces.measure(piece, v + np.zeros_like(piece))
        log_mass = np.log(np.maximum(mass, 0.0))
        density = np.maximum(pieces(elapsed), 0.0)
        # Where the absolute error would count: late on, or all along for a rare side.
        is_below_floor = density < _RELIABLE_SHARE * law.highest_density()
        is_below_floor &= elapsed > elapsed.flat[(density * elapsed).argmax()] / 10
        if law.mass(side) < _RELIABLE_SHARE * law.total_mass:
            is_below_floor = elapsed > law.edges[1] / 10
        log_mass[is_below_floor] = law.tail_log_density(elapsed[is_below_floor], side) + np.log(
            pieces.stretch(piece, v + 0 * piece)[is_below_floor]
        )
        times.append(elapsed.ravel())
        logs.append((log_mass + np.log(weights)).ravel())
    atoms = [atom for atom in law.atoms if atom.side in sides]
    times.append(np.array([atom.elapsed for atom in atoms]))
    logs.append(np.log([atom.probability for atom in atoms]))
    return np.concatenate(times), np.concatenate(logs)


def _stretch_of_tail(
    log_density: Callable[[Array], Array], edges: Array, so_far: float
) -> tuple[Array, Array]:
    """Times between the edges, and the log-mass at each. `so_far` is the log of the second moment."""
    rule = log_rule(
        lambda _, t: log_density(t) + 2 * np.log(t), edges[None], _TAIL_CELL_TOLERANCE, floor=so_far
    )
    if np.isnan(rule.integrals[0]):
        raise AccuracyError("the density's tail is too irregular for its moments. Give a finite t_max.")
    return rule.places.ravel(), (rule.terms - 2 * np.log(rule.places)).ravel()


def _beyond_a_power_law(log_density: Callable[[Array], Array], end: float) -> Array | None:
    """The logarithms of what the three moments gain after `end`, and inf where they diverge."""
    times = end * np.array([1e-2, 1e-1, 1.0])
    logs = log_density(times)
    before, power = -np.diff(logs) / np.diff(np.log(times))
    if not abs(power - before) < _POWER_RESOLUTION:
        return None
    excess = power - 1 - np.arange(3)
    gains = logs[-1] + np.log(end) * np.arange(1, 4) - np.log(np.abs(excess))
    return np.where(excess > _POWER_RESOLUTION, gains, np.inf)


def _log_density_of(law: ExitLaw, sides: list[str], elapsed: Array) -> Array:
    return np.logaddexp.reduce([law.tail_log_density(elapsed, side) for side in sides], axis=0)


def _with_tail(engine: Engine, case: Case, law: ExitLaw, sides: list[str]) -> tuple[Array, Array, Array]:
    """Times, the logarithm of the mass at each, and of what the three moments gain after the last."""
    times, logs = _bulk(law, sides)
    furthest = _FURTHEST_TAIL * times[logs.argmax()]
    growing = GrowingHorizon(
        partial(engine.case_until, case, tol=_ANY_TOLERANCE),
        engine.solve,
        float(law.edges[-1]),
        lambda stride: min(stride**4, _LONGEST_TAIL_STRIDE),
        len(law.edges),
    )
    while True:
        begin, (case, longer) = growing.horizon, growing.extend()
        end, log_density = growing.horizon, partial(_log_density_of, longer, sides)
        octaves = begin * 2 ** np.arange(math.log2(end / begin) + 0.5)
        edges = np.union1d(octaves, case.breakpoints[case.breakpoints > begin])
        last, before = log_density(end * np.array([1.0, 0.5]))
        later = _stretch_of_tail(log_density, edges, _log_moments(times, logs)[2])
        times, logs = np.append(times, later[0]), np.append(logs, later[1])
        moments, fall = _log_moments(times, logs), before - last  # over the last octave
        # A fall of 3 is steeper than t**-4. A logarithm too large to show a fall counts as falling.
        is_spent = last + 3 * math.log(end) < moments[2] - _SPENT and not last > before - 3
        is_settled = engine.geometry.is_autonomous or asymptotics_after(engine.geometry, case).is_steady
        if is_spent and (is_settled or last < _HOPELESS or end >= furthest):
            return times, logs, np.full(3, -np.inf)
        rest = _beyond_a_power_law(log_density, end) if fall < _STEEPEST_POWER_LAW else None
        if rest is not None and (end >= furthest or (is_settled and (rest < moments - _SMALL_REST).all())):
            return times, logs, rest
        if end > FURTHEST / _FURTHEST_TAIL * furthest:
            raise AccuracyError(
                f"the density's tail has not settled into a power of the time by t = {law.t0 + end:g}, so "
                "whether its moments are finite is unknown. Give a finite t_max."
            )
        if not fall < _EXPONENTIAL_FALL:
            growing.stride = PLAIN_STRIDE


def _by_scale(engine: Engine, case: Case, sides: list[str]) -> tuple[float, float] | None:
    found = engine.scale_moments(engine.geometry, case) if engine.scale_moments else None
    table = np.array([found[side] for side in sides] if found else [[math.nan] * 3], dtype=float)
    mean, second = (table[:, 0] / table[:, 0].sum()) @ table[:, 1:]
    if second == math.inf and not math.isnan(mean):
        return float(mean), math.inf
    is_wide = second > (1 + _LEAST_VARIANCE_SHARE) * mean**2
    return (float(mean), math.sqrt(second - mean**2)) if is_wide else None


def infinite_horizon_moments(
    engine: Engine, case: Case, is_steady: bool, side: str | None
) -> tuple[float, float]:
    """`case` reaches as far as the probabilities need; `is_steady` is from the asymptotic bounds."""
    sides = chosen_sides(engine.geometry.sides, side)
    if not sides:
        raise ModelError(f"the model has no {side} boundary, so no exit there has a mean.")
    with np.errstate(all="ignore"):
        if moments := _by_scale(engine, case, sides):
            return moments
        case = engine.case_until(case, PLAIN_STRIDE * case.breakpoints[-1], _MOMENT_TOLERANCE)
        law = engine.solve(case)
        if is_steady and (moments := _moments_of_pieces(law, side)):
            return moments
        if law.tails is None:
            raise AccuracyError(
                "the moments depend on a tail that is below the noise floor of the Kolmogorov solver, or "
                "that the formulas do not show to be short. Give a finite t_max."
            )
        times, logs, rest = _with_tail(engine, case, law, sides)
        total, first, second = np.logaddexp(_log_moments(times, logs), rest)
        if not math.isfinite(total):
            raise ModelError(f"no path leaves{f' through {side}' if side else ''}, so there is no mean.")
        mean = float(np.exp(first - total))
        if second == math.inf:
            return mean, math.inf
        variance = np.exp(logs - total) @ (times - mean) ** 2 + np.exp(rest[2] - total)
        return mean, math.sqrt(variance)


# ----------------------------------------------------------------------------------------------------
# The law with no horizon: solves on ever longer ones, until the rest cannot matter.

_LONGEST_STRIDE = 2.0**32  # a few of these reach FURTHEST
_STILL_RARE = 1e3  # first horizons: a refusal this early may only mean that exits are too rare to resolve yet
_MOST_PANELS_TRIED = 400  # where the survivors fall only like a power of the time
_LONG_ENOUGH_TO_EXTRAPOLATE = 1e12  # first horizons: by then, a tail is taken to be a power law
_POWER_LAW_RATIOS = (0.1, 0.6)  # of the survivors after and before a stride, in such a fall
_LEAST_POWER = 1e-6  # a slower fall may only mean that exits have not begun


def _first_case(engine: Engine, tol: float, values: Sequence[object]) -> Case:
    """Until about the time in which the noise, or the drift, takes the start to a boundary."""
    geometry = engine.geometry
    shortest = 1e-9 * abs(geometry.t0)  # above the rounding of t0
    case = engine.case(geometry.t0 + max(1e-9, shortest), tol, values)
    geometry.require_lasting_inputs(case)
    geometry.check_start(case)
    start, early = np.float64(np.mean(geometry.start(*case.arguments))), case.branch_at(0.0)
    distance = np.abs(geometry.first_levels(case) - start).min()
    drift, variance, _ = geometry.process(early, start, early, *case.arguments)
    horizon = distance / (variance / distance + abs(drift))
    return engine.case_until(case, max(float(horizon), shortest) if 0 < horizon < math.inf else 1.0, tol)


def _unsettled_tail(time: float, cause: str) -> AccuracyError:
    return AccuracyError(
        "t_max is inf, but the chance of no exit is not settled by "
        f"t = {time:g}: {cause}. The formulas do not show what happens "
        "later. Give a finite t_max."
    )


def _next_law(growing: GrowingHorizon, t0: float, first: float) -> tuple[Case, ExitLaw]:
    while True:
        try:
            return growing.extend()
        except AccuracyError as error:
            if growing.panels or PLAIN_STRIDE * growing.horizon >= _STILL_RARE * first:
                raise _unsettled_tail(t0 + growing.horizon, f"beyond that, {error}".rstrip(".")) from None
            growing.horizon *= PLAIN_STRIDE


def _falls_too_slowly(before: float, now: float, stride: float, tol: float) -> bool:
    """Whether the mass still to leave, extrapolated as a power of the time, is above tol at FURTHEST."""
    power = math.log(max(before, 1e-300) / now) / math.log(stride)
    return _LEAST_POWER < power < math.log(now / tol) / math.log(FURTHEST)


def settled_law(engine: Engine, tol: object, values: Sequence[object]) -> tuple[Case, ExitLaw]:
    """The shortest case tried that holds all the exits there will be.

    They add up to 1, or to the probability that the scale function gives; or they have ceased, and bounds on
    the formulas over all later times show that the paths drift away.
    """
    if engine.effects:
        raise ModelError(
            "t_max is inf, and an average over random effects needs a horizon. Give a finite one."
        )
    t0, tolerance = engine.geometry.t0, checked_tolerance(tol)
    case = _first_case(engine, tolerance, values)
    by_scale = engine.scale_moments(engine.geometry, case) if engine.scale_moments else None
    total = sum(side.probability for side in by_scale.values()) if by_scale else 0.0  # 0 if it is unknown
    first, mass, ceased = float(case.breakpoints[-1]), 0.0, None
    growing = GrowingHorizon(
        partial(engine.case_until, case, tol=tolerance / 4),
        engine.solve,
        first,
        lambda stride: min(stride**2, _LONGEST_STRIDE),
    )
    while True:
        earlier, mass_before = growing.horizon, mass
        case, law = _next_law(growing, t0, first)
        mass, reach = law.total_mass, growing.horizon / first
        if mass > (1 - 0.5 * tolerance) * min(total or 1.0, 1.0):
            law.mass_left_out = (total or 1.0) - mass
            return case, law
        ceased = (
            (ceased or (case, law)) if not total and law.has_ceased(growing.horizon / 4, tolerance) else None
        )
        if ceased and (asymptotics_after(engine.geometry, case).drifts_away or reach > FURTHEST):
            return ceased
        least, most = _POWER_LAW_RATIOS
        is_hopeless = growing.panels > _MOST_PANELS_TRIED and least < (1 - mass) / (1 - mass_before) < most
        if total and reach > _LONG_ENOUGH_TO_EXTRAPOLATE:
            is_hopeless |= _falls_too_slowly(
                total - mass_before, total - mass, growing.horizon / earlier, tolerance
            )
        if is_hopeless or reach > FURTHEST:
            raise _unsettled_tail(t0 + growing.horizon, "it is still falling")


def _law_until(engine: Engine, case: Case, elapsed: float) -> ExitLaw:
    with np.errstate(all="ignore"):
        return engine.solve(
            engine.case_until(case, max(elapsed * (1 + 1e-9), case.breakpoints[-1]), case.tol)
        )


def _late_tails(engine: Engine, case: Case, elapsed: Array, side: str) -> Array:
    logs, finite = np.full(len(elapsed), -np.inf), elapsed < np.inf
    if finite.any():
        logs[finite] = _law_until(engine, case, elapsed[finite].max()).tail_log_density(elapsed[finite], side)
    return logs


def _late_survivors(engine: Engine, case: Case, elapsed: float) -> SurvivorsLike:
    return _law_until(engine, case, elapsed).survivors_at(elapsed)


def without_horizon(engine: Engine, case: Case, law: ExitLaw) -> ExitLaw:
    """A settled law, which solves again for whatever is asked about later times."""
    unbounded, is_steady = copy.copy(law), asymptotics_after(engine.geometry, case).is_steady
    unbounded.t_max = math.inf
    unbounded.tails = law.tails and partial(_late_tails, engine, case)
    unbounded.survivors = partial(_late_survivors, engine, case)
    unbounded.moments = partial(infinite_horizon_moments, engine, case, is_steady)
    return unbounded


# ----------------------------------------------------------------------------------------------------
# Exit probabilities and moments where nothing depends on time, from the scale and speed densities.
#
# With s' = exp(-integral 2 drift/variance) and m = 2/(variance s'), the moments u_n of the time to leave
# through one side obey u_n = n integral G(x, y) u_(n-1)(y) m(y) dy, where Green's function G is a product of
# integrals of s' (Karlin and Taylor). All is in logarithms, with y running from a boundary into the state
# space. The potential is -log s'.

_SCALE_NODES = 20
_STEEPEST = 4.0  # the potential's change over a cell, so that the nodes resolve its exponential
_OUT_OF_REACH = 150.0  # a change of the potential from the start, beyond which nothing counts
_OCTAVES = 200  # of distance, on a side with no boundary
_SCALE_ACCURACY = 1e-12  # of the potential's rise over a cell, and of the variance's logarithm
_SCALE_LIMITS = Limits(20_000, "the drift is too strong for the scale density.", finest=1e-12)
_CONVERGED = 1e-9  # the most that the last fifth of the way adds to a convergent integral's logarithm
_NO_DECAY = 0.05  # an integral diverges if the logarithm of its gain per fifth falls by less


def _log_running(logs: Array) -> tuple[Array, Array]:
    """The logarithm of the integral from the first edge: at the nodes [cell, node], and at the edges."""
    top = logs.max(axis=1, keepdims=True)
    heights = np.exp(logs - top)
    at_edges = np.logaddexp.accumulate(
        np.append(-np.inf, top[:, 0] + np.log(heights @ gauss_rule(_SCALE_NODES)[1]))
    )
    return np.logaddexp(
        at_edges[:-1, None], top + np.log(np.abs(heights @ partial_integrals(_SCALE_NODES)))
    ), at_edges


def _log_remaining(logs: Array) -> tuple[Array, Array]:
    at_nodes, at_edges = _log_running(logs[::-1, ::-1])
    return at_nodes[::-1, ::-1], at_edges[::-1]


def _potential_rises(geometry: Geometry, case: Case, cells: Cells) -> tuple[Array, Array]:
    """[cell, node]: the potential's slope times the cell's width, and the variance's logarithm."""
    x = cells.places(gauss_rule(_SCALE_NODES)[0])
    drift, variance, _ = geometry.process(np.float64(1.0), x, 1.0, *case.arguments)
    return 2 * drift / variance * cells.width[:, None] + 0 * x, np.log(variance) + 0 * x


def _potential_on_cells(
    geometry: Geometry, case: Case, edges: Array, start: float, is_open: bool
) -> tuple | None:
    """The edges, the potential at the nodes, and log(2/variance); cut where the far side is out of reach."""
    weights = gauss_rule(_SCALE_NODES)[1]

    def within_reach(cells: Cells, rises: Array) -> tuple[Array, int]:
        """The potential at the edges, less that at the start; and how many cells matter."""
        potential, here = (
            np.append(0.0, np.cumsum(rises @ weights)),
            int(np.flatnonzero(cells.low == start)[0]),
        )
        potential -= potential[here]
        beyond = np.flatnonzero((np.abs(potential[here:]) > _OUT_OF_REACH) & is_open)
        return potential, here + int(beyond[0]) if len(beyond) else len(rises)

    def is_unresolved(cells: Cells, rises: Array, log_variances: Array) -> Array:
        tails = np.abs(np.array([rises, log_variances]) @ to_legendre(_SCALE_NODES)[:, -2:])
        is_coarse = (tails > _SCALE_ACCURACY).any(axis=(0, 2)) | (np.abs(rises) @ weights > _STEEPEST)
        count = within_reach(cells, rises)[1]
        return is_coarse & (np.arange(len(rises)) < count) & np.isfinite(tails[:, :count]).all()

    try:
        cells, (rises, log_variances) = bisected(
            Cells.between(edges), partial(_potential_rises, geometry, case), is_unresolved, _SCALE_LIMITS
        )
    except AccuracyError:
        return None
    potential, count = within_reach(cells, rises)
    if not np.isfinite(rises[:count] + log_variances[:count]).all():
        return None
    if potential[count] > _OUT_OF_REACH and (rises[count:] < 0).any():
        raise AccuracyError("the drift takes paths far away and may bring them back, after too long a time.")
    at_nodes = potential[:count, None] + rises[:count] @ partial_integrals(_SCALE_NODES)
    return cells.edges[: count + 1], at_nodes, math.log(2) - log_variances[:count]


def _converges(at_edges: Array, depth: Array) -> bool | None:
    """Whether a running integral converges, or None if unclear. `depth` is 0 at the start, 1 at the end."""
    early, middle, late, almost = at_edges[np.searchsorted(depth, (0.2, 0.4, 0.6, 0.8))]
    if at_edges[-1] - almost < _CONVERGED:
        return True
    gains = [
        later + np.log(-np.expm1(earlier - later)) for earlier, later in ((early, middle), (middle, late))
    ]
    return False if gains[1] > gains[0] - _NO_DECAY else None


def moments_by_scale(geometry: Geometry, case: Case) -> dict[str, ScaleMoments] | None:
    """By side. None for a random start, a state space whose end can be reached, or a drift too strong."""
    if geometry.random_start is not None:
        return None
    start, levels = float(geometry.start(*case.arguments)[0]), geometry.levels(case, np.ones(1), 1.0)[:, 0]
    is_open, inward = len(levels) == 1, math.copysign(1, start - levels[0])
    end, octaves = geometry.ends_of_space(case)[int(inward > 0)], 2.0 ** np.arange(1, _OCTAVES)
    far = levels[0] + (start - levels[0]) * octaves if math.isinf(end) else end + (start - end) / octaves
    far = far[np.abs(far - end) > 1e-9 * abs(end)] if math.isfinite(end) else far
    cells = _potential_on_cells(
        geometry, case, np.concatenate(([levels[0], start], far if is_open else levels[1:])), start, is_open
    )
    if cells is None:
        return None
    edges, potential, log_noise = cells
    here, log_widths = int(np.flatnonzero(edges == start)[0]), np.log(np.abs(np.diff(edges)))[:, None]
    depth, scale, speed = (
        (np.arange(len(edges)) - here) / (len(edges) - 1 - here),
        log_widths - potential,
        log_widths + potential + log_noise,
    )
    (near, near_edges), (away, away_edges) = _log_running(scale), _log_remaining(scale)
    whole, is_finite = near_edges[-1], _converges(near_edges, depth) if is_open else True
    if is_finite is None or (
        is_open and is_finite and math.isfinite(end) and potential[-1, -1] < _OUT_OF_REACH - 10
    ):
        return None
    if not is_finite:  # paths always come back
        away, away_edges, whole = 0 * away, 0 * away_edges, 0.0
    found = {}
    for side, (chance, chance_edges) in zip(geometry.sides, ((away, away_edges), (near, near_edges))):
        logs, values = chance - whole, [chance_edges[here] - whole]
        for order in (1, 2):
            (inner, inner_edges), (outer, outer_edges) = (
                _log_running(near + speed + logs),
                _log_remaining(away + speed + logs),
            )
            verdict = _converges(_log_running(away + speed + logs)[1], depth) if is_open else True
            value = np.logaddexp(away_edges[here] + inner_edges[here], near_edges[here] + outer_edges[here])
            is_infinite = verdict is False or values[-1] == math.inf
            values.append(
                math.inf if is_infinite else value + math.log(order) - whole if verdict else math.nan
            )
            logs = np.logaddexp(away + inner, near + outer) + math.log(order) - whole
        ratios = (None if math.isnan(moment) else float(np.exp(moment - values[0])) for moment in values[1:])
        found[side] = ScaleMoments(float(np.exp(values[0])), *ratios)
    return found


# ----------------------------------------------------------------------------------------------------
# Both hitting times up to one horizon (Sacerdote, Telve and Zucca).
#
# For t < s their density is g(t) q(s | t): g is that of the first exit, and q that of the passage from that
# boundary at t to the other one.

_ENDS_AT_ONCE, _POINTS_AT_ONCE = 64, 4096  # bound the working memory
_JOINT_EFFORTS, _EFFORT_TIGHTENING = 3, 8  # tries at the passages, each with a tol this much tighter


@dataclass(frozen=True)
class LagPassage:
    """A passage where nothing depends on time: q(s | t) is a function of s - t."""

    density: Pieces

    def pdf(self, end: Array, start: Array) -> Array:
        return self.density(end - start)

    def cdf(self, end: Array, start: Array) -> Array:
        return self.density.integral(end - start)

    def seams(self, end: Array) -> Array:
        return end[:, None] - self.density.edges


def single_density(law: ExitLaw) -> Pieces:
    return law.densities[law.sides[0]]


def marginal_engine(engine: Engine, case: Case, side: int) -> Engine:
    return engine.restricted(side, engine.geometry.check_start(case)[side])


def _require_continuous(engine: Engine, case: Case) -> None:
    jumps = case.breakpoints[case.kinks == JUMP]
    if len(jumps):
        raise ModelError(
            f"the joint law needs continuous boundaries, and one jumps at t = "
            f"{engine.geometry.t0 + jumps[0]:g}. Replace the jump with a short ramp, "
            "or end the horizon before it."
        )
    if np.isinf(engine.geometry.first_levels(case)).any():
        raise ModelError("the joint law needs both boundaries to be watched. Give each a finite level.")


def _passages(engine: Engine, case: Case, firsts: dict[int, Pieces], effort: int) -> Mapping[int, Passage]:
    """The passage from each side to the other. `firsts` has the densities of the starting times."""
    if engine.geometry.is_autonomous:
        tighter = replace(case, tol=max(case.tol / _EFFORT_TIGHTENING**effort, LEAST_TOLERANCE))
        engines = {side: engine.restricted(1 - side, 1 - 2 * side, from_other=True) for side in firsts}
        return {side: LagPassage(single_density(alone.solve(tighter))) for side, alone in engines.items()}
    if (passages := engine.passages(case, firsts, effort)) is None:
        raise ModelError(
            "the joint law of a model that depends on time needs a kernel that all starting times share, "
            "and this process has no closed-form transition law. Give transition_pdf, if one is known."
        )
    return passages


class TwoHits:
    """Sides are 0 for lower and 1 for upper, and times count from t0."""

    def __init__(self, engine: Engine, case: Case) -> None:
        _require_continuous(engine, case)
        self.engine, self.case = engine, case
        # The result is a product of two factors, each with its own error.
        self._inner = inner = replace(case, tol=max(case.tol / 2, LEAST_TOLERANCE))
        self._marginals: dict[int, ExitLaw] = {}
        signs = engine.geometry.check_start(case)
        if signs == (-1, 1):
            self.first = dict(enumerate(engine.solve(inner).densities.values()))
        else:
            nearer = 0 if signs[0] == 1 else 1
            self.first = {nearer: single_density(self.marginal(nearer))}
        for effort in range(_JOINT_EFFORTS):
            self.passages = _passages(engine, inner, self.first, effort)
            # One passage that serves both ways needs only one check.
            distinct = {id(passage): side for side, passage in self.passages.items()}
            self.error = max(self._marginal_residual(side) for side in distinct.values())
            if self.error <= case.tol:
                return
        raise AccuracyError(
            f"tol = {case.tol:g} was not reached: the joint law differs from its marginals by "
            f"{self.error:.1e}. Raise tol."
        )

    def marginal(self, side: int) -> ExitLaw:
        if side not in self._marginals:
            with np.errstate(all="ignore"):
                self._marginals[side] = marginal_engine(self.engine, self._inner, side).solve(self._inner)
        return self._marginals[side]

    def _marginal_residual(self, side: int) -> float:
        """The residual of P(other hit) = P(other hit first) + P(this, then other), at a few times."""
        marginal = self.marginal(1 - side)
        edges = single_density(marginal).edges
        times = edges[:: -max(1, len(edges) // 4)]
        direct = self.first[1 - side].integral(times) if 1 - side in self.first else 0.0
        residual = direct + self.in_order(side, times, times) - single_density(marginal).integral(times)
        return max(float(np.abs(residual).max()), marginal.error)

    def pdf(self, lower: Array, upper: Array) -> Array:
        times, total = (lower, upper), np.zeros(np.broadcast(lower, upper).shape)
        for side, density in self.first.items():
            passage = self.passages[side].pdf(times[1 - side], times[side])
            total += np.maximum(density(times[side]), 0.0) * np.maximum(passage, 0.0)
        return total

    @cached_property
    def _rule(self) -> tuple[Array, Array]:
        if not self.case.kinks.any():
            return gauss_rule(16)
        # Nodes that crowd towards the ends, where a density may start like a square root.
        u, weights = gauss_rule(32)
        return u * u * (3 - 2 * u), weights * 6 * u * (1 - u)

    def _between(self, side: int, low: Array, high: Array, other: Array) -> Array:
        """P(this side is hit first, between `low` and `high`, and the other by `other`), on smooth cells."""
        (nodes, weights), total, cells = self._rule, np.zeros(len(low)), np.flatnonzero(high > low)
        for first in range(0, len(cells), _POINTS_AT_ONCE):
            run = cells[first : first + _POINTS_AT_ONCE]
            width = high[run] - low[run]
            starts = low[run, None] + width[:, None] * nodes
            arrived = self.passages[side].cdf(other[run, None], starts)
            total[run] = self.first[side](starts) * arrived @ weights * width
        return total

    def in_order(self, side: int, this: Array, other: Array) -> Array:
        """P(this side is hit first, by `this`, and the other by `other`), for flat arrays.

        Points that share `other` share all their cells but the last.
        """
        mesh, total = self.first[side].edges, np.zeros(len(this))
        last, (distinct, which) = (
            np.clip(np.minimum(this, other), 0.0, mesh[-1]),
            np.unique(other, return_inverse=True),
        )
        latest, by_end = np.zeros(len(distinct)), np.argsort(which)
        np.maximum.at(latest, which, last)
        firsts = np.arange(0, len(distinct), _ENDS_AT_ONCE)
        for first, points in zip(firsts, np.split(by_end, which[by_end].searchsorted(firsts[1:]))):
            ends, rows = distinct[first : first + _ENDS_AT_ONCE], which[points] - first
            edges = np.hstack((np.tile(mesh, (len(ends), 1)), self.passages[side].seams(ends)))
            edges = np.sort(np.clip(edges, 0.0, latest[first : first + _ENDS_AT_ONCE, None]), axis=1)
            cells = self._between(
                side, edges[:, :-1].ravel(), edges[:, 1:].ravel(), ends.repeat(edges.shape[1] - 1)
            )
            before = np.hstack((np.zeros((len(ends), 1)), cells.reshape(len(ends), -1).cumsum(axis=1)))
            cell = (edges[rows] <= last[points, None]).sum(axis=1) - 1
            total[points] = before[rows, cell] + self._between(
                side, edges[rows, cell], last[points], other[points]
            )
        return total

    def cdf(self, lower: Array, upper: Array) -> Array:
        times = np.broadcast_arrays(lower, upper)
        total = sum(self.in_order(side, times[side].ravel(), times[1 - side].ravel()) for side in self.first)
        return np.clip(total, 0.0, 1.0).reshape(times[0].shape)


# ----------------------------------------------------------------------------------------------------
# One boundary's hitting time, followed past the horizon for as long as paths arrive.

_AFFORDABLE_PANELS, _MOST_HORIZONS = 300, 1e30  # limits on the work; a marginal may be left unsettled
# Each goes 3/4 of the way to a model's end. After many more, any density would seem to have ceased.
_STEPS_TO_AN_END = 6
_END_BISECTIONS = 24  # place that end far more finely than those steps approach it
_LONGEST_MARGINAL_STRIDE = 256.0  # the copula solves the joint law up to the horizon that is kept


class WholeMarginal(NamedTuple):
    law: ExitLaw
    is_settled: bool  # whether it holds all the paths that ever arrive

    @property
    def horizon(self) -> float:
        return self.law.t_max - self.law.t0

    @property
    def mass(self) -> float:
        return min(self.law.mass(self.law.sides[0]), 1.0)


def _assessed(law: ExitLaw, since: float, tol: float) -> WholeMarginal:
    """It has settled if nothing survives, or if next to nothing has arrived `since` that time."""
    return WholeMarginal(law, law.total_mass > 1 - tol / 2 or law.has_ceased(since, tol))


def _towards_the_end(engine: Engine, case: Case, growing: GrowingHorizon) -> Iterator[WholeMarginal]:
    """If the formulas end before the next horizon: the law on horizons that close in on that end."""
    reached = growing.horizon
    if (end := _model_end(engine, case, reached, PLAIN_STRIDE * reached)) is not None:
        horizons = end - (end - reached) / PLAIN_STRIDE ** np.arange(_STEPS_TO_AN_END + 1)
        with suppress(AccuracyError, ModelError):
            for before, horizon in zip(horizons, horizons[1:]):
                yield _assessed(growing.solved_until(horizon)[1], before, case.tol)


def _model_end(engine: Engine, case: Case, low: float, high: float) -> float | None:
    """Where the formulas stop making sense between two horizons, as a bridge's do; None if they do not."""

    def holds(elapsed: float) -> bool:
        try:
            engine.geometry.check_formulas(engine.case_until(case, elapsed, case.tol))
        except (AccuracyError, ModelError):
            return False
        return True

    # The end of an input's recording is not the end of the process.
    if any(given.knots[-1] < high for given in case.inputs) or holds(high):
        return None
    for _ in range(_END_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def followed_marginal(engine: Engine, case: Case, side: int, first: ExitLaw) -> WholeMarginal:
    """The marginal on the shortest horizon that holds all the mass found on the longest affordable one."""
    tol, horizon, alone = case.tol, first.t_max - first.t0, marginal_engine(engine, case, side)
    found = [_assessed(first, horizon / PLAIN_STRIDE, tol)]
    # Cases come from the whole model, since the joint law needs both boundaries' breakpoints.
    growing = GrowingHorizon(
        partial(engine.case_until, case, tol=tol / 4),
        alone.solve,
        horizon,
        lambda stride: min(2 * stride, _LONGEST_MARGINAL_STRIDE),
        len(first.edges),
    )
    while found[-1].mass <= 1 - tol / 2:
        if growing.panels > _AFFORDABLE_PANELS or growing.horizon > _MOST_HORIZONS * horizon:
            break
        try:
            found.append(_assessed(growing.extend()[1], growing.horizon / PLAIN_STRIDE, tol))
        except (AccuracyError, ModelError):
            found += _towards_the_end(engine, case, growing)
            break
    whole = found[-1].mass * (1 - tol / 2)
    return next((marginal for marginal in found if marginal.is_settled and marginal.mass >= whole), found[-1])


# ----------------------------------------------------------------------------------------------------
# The copula C(u, v) = H(F_lower^-1(u), F_upper^-1(v)) of the hitting times, given that both are finite.
#
# H is their joint CDF, and the F are its marginals.

_HORIZON_MARGIN = 1.05  # saves solving again for a level nearby
_LEAST_COPULA_DIVISOR = 100  # times tol: a probability that is divided by keeps two digits


class CopulaExtent(NamedTuple):
    """The part of the unit square on which the copula and its density can be computed."""

    u: tuple[float, float]
    v: tuple[float, float]
    both_hit: float | None  # the probability of what it is conditioned on; None if that is not settled


class Copula:
    """Extends the horizon as it needs to. Sides are 0 for lower and 1 for upper."""

    def __init__(self, hits: TwoHits) -> None:
        self._first, self._hits = hits, hits
        self._t0, self._tol = hits.engine.geometry.t0, hits.case.tol

    @cached_property
    def _marginals(self) -> list[WholeMarginal]:
        hits = self._first
        return [followed_marginal(hits.engine, hits.case, side, hits.marginal(side)) for side in (0, 1)]

    def defect(self, side: int) -> float:
        """The probability of never hitting that boundary."""
        marginal = self._marginals[side]
        left = 1 - marginal.mass
        if not marginal.is_settled:
            raise AccuracyError(
                f"whether the {marginal.law.sides[0]} boundary is always hit could not be settled: by t = "
                f"{marginal.law.t_max:g}, as far as it can be followed, it is unhit with "
                f"probability {left:.3g}."
            )
        return 0.0 if left < self._tol else left

    def _up_to(self, elapsed: float) -> TwoHits:
        hits = self._hits
        if elapsed > hits.case.breakpoints[-1]:
            # The model may end where its marginals do.
            horizon = max(
                min(_HORIZON_MARGIN * elapsed, max(marginal.horizon for marginal in self._marginals)), elapsed
            )
            try:
                self._hits = hits = TwoHits(
                    hits.engine, hits.engine.case_until(hits.case, horizon, self._tol)
                )
            except (AccuracyError, ModelError) as error:
                raise AccuracyError(
                    f"the copula needs the joint law up to t = {self._t0 + elapsed:g}, but {error}"
                ) from None
        return hits

    @cached_property
    def _conditioned(self) -> tuple[list[ExitLaw], float]:
        """The marginals of the paths that hit both boundaries, not normalised; and those paths' share."""
        marginals = self._marginals
        if not any(marginal.is_settled and self.defect(side) for side, marginal in enumerate(marginals)):
            return [marginal.law for marginal in marginals], 1.0
        for side in (0, 1):
            self.defect(side)  # raises unless both are known
        hits = self._up_to(max(marginal.law.edges[-1] for marginal in marginals))
        laws = [_among_both(hits, side) for side in (0, 1)]
        both = min(law.mass(law.sides[0]) for law in laws)
        if both < _LEAST_COPULA_DIVISOR * self._tol:
            raise AccuracyError(
                f"only {both:.1e} of the paths hit both boundaries: too few for a copula at this tol. "
                "Lower tol."
            )
        return laws, both

    def _reach(self, side: int) -> float:
        """The highest level of the copula's margin that has a quantile."""
        laws, both = self._conditioned
        return laws[side].mass(laws[side].sides[0]) / both

    def _quantiles(self, side: int, levels: Array) -> Array:
        (laws, both), reach = self._conditioned, self._reach(side)
        law = laws[side]
        if (levels > reach).any():
            raise AccuracyError(
                f"the {law.sides[0]} quantile at {levels.max():.12g} is out of reach: by t = {law.t_max:g}, "
                f"as far as the model can be followed, the level is {reach:.12g}. Use a lower one."
            )
        distinct, which = np.unique(levels, return_inverse=True)
        return inverse_cdf(law, distinct * both, [law.sides[0]])[which]

    def _divisors(self, side: int, times: Array) -> Array:
        """The marginal density, or NaN where it is too small to divide by."""
        laws, both = self._conditioned
        heights = single_density(laws[side])(times)
        return np.where(heights * times >= _LEAST_COPULA_DIVISOR * self._tol * both, heights, np.nan)

    def __call__(self, u: Array, v: Array, as_density: bool) -> Array:
        """For flat arrays of levels strictly between 0 and 1."""
        times, both = (self._quantiles(0, u), self._quantiles(1, v)), self._conditioned[1]
        hits = self._up_to(max(times[0].max(), times[1].max()))
        if not as_density:
            return hits.cdf(*times) / both
        divisors = self._divisors(0, times[0]) * self._divisors(1, times[1])
        if np.isnan(divisors).any():
            raise AccuracyError(
                "a marginal density is too small there to divide by. Lower tol, or keep further from 0 and 1."
            )
        return both * hits.pdf(*times) / divisors

    def _usable_levels(self, side: int) -> tuple[Array, Array]:
        """Round levels, up to 0.99, between which the density can be computed, and their times."""
        reach = self._reach(side)
        levels = np.arange(1, 100) / 10.0 ** (2 - min(math.ceil(math.log10(max(reach, 1e-30))), 0))
        levels = levels[levels < reach]
        times = self._quantiles(side, levels)
        usable = np.flatnonzero(np.isfinite(self._divisors(side, times)))
        run = max(np.split(usable, np.flatnonzero(np.diff(usable) > 1) + 1), key=len)
        if len(run) < 2:
            raise AccuracyError(
                f"the {self._marginals[side].law.sides[0]} boundary's density is too small to divide by "
                "throughout, so there is no copula density at this tol. Lower tol."
            )
        return levels[run], times[run]

    @cached_property
    def extent(self) -> CopulaExtent:
        usable = [self._usable_levels(side) for side in (0, 1)]
        horizon = max(times[-1] for _, times in usable)
        while True:
            try:
                self._up_to(horizon)
                break
            except AccuracyError:
                # Nothing is lost by going no lower than what is solved already.
                horizon = max(horizon / 4, self._hits.case.breakpoints[-1])
                if any(times[1] > horizon for _, times in usable):
                    raise
        u, v = ((float(levels[0]), float(levels[times <= horizon][-1])) for levels, times in usable)
        is_known = all(marginal.is_settled for marginal in self._marginals)
        return CopulaExtent(u, v, self._conditioned[1] if is_known else None)


def _among_both(hits: TwoHits, side: int) -> ExitLaw:
    """A marginal, less the paths that hit this side first and never the other."""
    marginal, case = hits.marginal(side), hits.case
    density = single_density(marginal)
    if side in hits.first:
        edges = np.union1d(density.edges, hits.first[side].edges)
        powers = 1 + np.isin(edges[:-1], case.breakpoints[case.kinks > 0])
        times = edges[:-1, None] + np.diff(edges)[:, None] * gauss_rule(32)[0] ** powers[:, None]
        lost = hits.first[side](times) * (1 - hits.passages[side].cdf(np.array(case.breakpoints[-1]), times))
        density = Pieces(edges, powers, (density(times) - lost) @ to_legendre(32))
    return ExitLaw({marginal.sides[0]: density}, marginal.t0, marginal.t_max, marginal.error)


# ----------------------------------------------------------------------------------------------------
# Draws a function of two variables.


def plot_heights(ax: Any, x: Array, y: Array, heights: Array, labels: tuple[str, ...], surface: bool) -> Any:
    """`labels` are those of x, y and the heights [y, x]."""
    ax = new_axis(projection="3d" if surface else None) if ax is None else ax
    if surface != (ax.name == "3d"):
        raise ModelError("a surface needs an axis with projection='3d', and contours need a flat one.")
    ax.set(xlabel=labels[0], ylabel=labels[1])
    if not surface:
        ax.figure.colorbar(ax.contourf(x, y, heights, levels=12, cmap="viridis"), ax=ax, label=labels[2])
        ax.locator_params(nbins=6)
        return ax
    ax.plot_surface(*np.meshgrid(x, y), heights, cmap="viridis", rcount=80, ccount=80, linewidth=0)
    ax.set_box_aspect(None, zoom=0.85)
    # Foreshortened axes have room for few labels.
    ax.locator_params(nbins=4)
    ax.tick_params(labelsize="small")
    ax.tick_params(axis="z", pad=6)
    ax.xaxis.labelpad = ax.yaxis.labelpad = 12
    ax.set_zlabel(labels[2], labelpad=14)
    return ax


# ----------------------------------------------------------------------------------------------------
# The joint law of the two hitting times, where the process runs on after its first hit.


class JointLaw:
    """The law of (T_lower, T_upper) up to `t_max`. Arguments broadcast, and the first belongs to lower."""

    def __init__(self, hits: TwoHits) -> None:
        self._hits, self._whole = hits, Copula(hits)
        self.t0, self.t_max, self.error = hits.engine.geometry.t0, hits.case.t_max, hits.error

    def _elapsed(self, *times: ArrayLike) -> list[Array]:
        return _broadcastable([elapsed_time(time, self.t0, self.t_max) for time in times])

    def pdf(self, t_lower: ArrayLike, t_upper: ArrayLike) -> Any:
        return like_input(self._hits.pdf(*self._elapsed(t_lower, t_upper)))

    def cdf(self, t_lower: ArrayLike, t_upper: ArrayLike) -> Any:
        return like_input(self._hits.cdf(*self._elapsed(t_lower, t_upper)))

    def marginal(self, side: str) -> Solution:
        """The law of one boundary's hitting time, whatever happens at the other."""
        return Solution(self._hits.marginal(_side_index(side)))

    def defect(self, side: str) -> float:
        """The probability that the boundary is never hit."""
        with np.errstate(all="ignore"):
            return self._whole.defect(_side_index(side))

    def _copula(self, u: ArrayLike, v: ArrayLike, as_density: bool) -> Any:
        first, second = np.broadcast_arrays(*_broadcastable([as_numbers(u, "u"), as_numbers(v, "v")]))
        low, high = np.minimum(first, second), np.maximum(first, second)
        inner = (low > 0) & (high < 1)
        if (low < 0).any() or (high > 1).any() or (as_density and not inner.all()):
            raise ModelError(f"u and v must lie {'strictly ' * as_density}between 0 and 1.")
        values = np.array(low)  # every copula's value on the edge of the square
        if inner.any():
            with np.errstate(all="ignore"):
                values[inner] = self._whole(first[inner], second[inner], as_density)
        return like_input(values)

    def copula(self, u: ArrayLike, v: ArrayLike) -> Any:
        """The horizon is extended as needed. With a defect, it is the copula given that both are hit."""
        return self._copula(u, v, as_density=False)

    def copula_density(self, u: ArrayLike, v: ArrayLike) -> Any:
        return self._copula(u, v, as_density=True)

    def plot(self, ax: Any = None, *, copula: bool = False, surface: bool = False) -> Any:
        """Draws the joint density, or the copula's, as contours or as a surface. Returns the axis."""
        if copula:
            u, v = (np.linspace(*ends, 120) for ends in copula_extent(self)[:2])
            labels = ("$u$ (lower)", "$v$ (upper)", "copula density")
            return plot_heights(ax, u, v, self.copula_density(u, v[:, None]), labels, surface)
        times = np.linspace(self.t0, self.t_max, 160)
        labels = (r"$T_\mathrm{lower}$", r"$T_\mathrm{upper}$", "joint density")
        return plot_heights(ax, times, times, self.pdf(times, times[:, None]), labels, surface)

    def __repr__(self) -> str:
        both = self.cdf(self.t_max, self.t_max)
        return (
            f"<JointLaw from t = {self.t0:g} to {self.t_max:g}, P(both hit) = {both:.8g}, "
            f"error {self.error:.1e}>"
        )


def copula_extent(law: JointLaw) -> CopulaExtent:
    """For tables and plots of the copula."""
    with np.errstate(all="ignore"):
        return law._whole.extent


def depends_on_time(law: JointLaw) -> bool:
    """If so, looking past the horizon is costly."""
    return not law._hits.engine.geometry.is_autonomous


def _broadcastable(arrays: list[Array]) -> list[Array]:
    try:
        np.broadcast(*arrays)
    except ValueError:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise ModelError(
            f"the shapes {shapes} do not broadcast. For a grid, pass a column and a row."
        ) from None
    return arrays


def _side_index(side: str) -> int:
    if side not in ("lower", "upper"):
        raise ModelError(f"side is {side!r}. Use 'lower' or 'upper'.")
    return int(side == "upper")


# ----------------------------------------------------------------------------------------------------
# What is averaged: the exit densities along time, or the survivors' density along x.

SAME_PLACE = 1e-12  # relative; two kinks or jumps this near each other are one


class KinkedLaw(NamedTuple):
    law: ExitLaw
    kinks: dict[float, bool]  # for each elapsed time at which a density is not smooth: whether it has a pole
    work: int = 1  # the solves that it took


@dataclass(eq=False)
class Shape:
    """Densities of one variable, for one realisation."""

    values: Callable[[Array], Array]  # [row, place]
    edges: Array  # they are smooth between two of these
    ends: tuple[float, float]  # and zero outside these
    kinks: dict[float, bool]
    atoms: list[tuple[float, int, float]]  # place, row, mass
    mass: float
    error: float

    @cached_property
    def bulk(self) -> tuple[float, float, float]:
        """The mean place, its deviation, and the highest density."""
        (nodes, weights), widths = gauss_rule(20), np.diff(self.edges)[:, None]
        places = (self.edges[:-1, None] + widths * nodes).ravel()
        values = self.values(places).sum(axis=0)
        masses = values * (widths * weights).ravel()
        mean = masses @ places / masses.sum()
        return mean, np.sqrt(masses @ (places - mean) ** 2 / masses.sum()), values.max(initial=0.0)


def exit_shape(realised: KinkedLaw, horizon: float) -> Shape:
    """Only what leaves by the elapsed time `horizon` counts as its mass."""
    law, end = realised.law, realised.law.t_max - realised.law.t0
    return Shape(
        lambda elapsed: np.array([law.density(elapsed, side) for side in law.sides]),
        law.edges,
        (0.0, end),
        realised.kinks,
        [(elapsed, law.sides.index(side), mass) for elapsed, side, mass in law.atoms],
        sum(
            law.mass(side) if end <= horizon else float(law.cdf(np.array(horizon), side))
            for side in law.sides
        ),
        law.error,
    )


def survivor_shape(survivors: SurvivorsLike, log_scale: float, tol: float, error: float) -> Shape:
    """The survivors' density, divided by exp(log_scale). The boundaries are its kinks."""
    edges, factor = survivors.edges, np.exp(survivors.log_scale - log_scale)
    if len(edges) < 2 or factor == 0:
        return Shape(lambda x: np.zeros((1, len(x))), np.zeros(0), (math.inf, -math.inf), {}, [], 0.0, 0.0)
    profile = fitted_profile(survivors.density, edges, tol)
    walls = [float(end) for end in survivors.span if math.isfinite(end)]
    return Shape(
        lambda x: np.where((x > edges[0]) & (x < edges[-1]), factor * profile(x), 0.0)[None],
        profile.edges,
        (min([edges[0], *walls]), max([edges[-1], *walls])),
        dict.fromkeys(walls, False),
        [],
        factor * profile.mass,
        error,
    )


# ----------------------------------------------------------------------------------------------------
# The laws of one random effect's realisations, each solved once.

_REALISATION_SHARE = 0.1  # of tol, for the error of each realisation's law
_SECOND_TRY = 3.0  # times that, for a realisation that is refused
_REFUSAL_WORK = 50  # a refusal takes about as long as this many solves
_LONGER_HORIZONS = (1.0, 1.5, 2.25)  # tried in turn, since a kink that crosses the horizon spoils a cell
_CLEAR_OF_HORIZON = 0.85  # of the horizon: a safety margin, since only three realisations are looked at


def kinks_of(case: Case) -> dict[float, bool]:
    return {float(edge): bool(kink == JUMP) for edge, kink in zip(case.breakpoints, case.kinks) if kink}


def conditional_case(engine: Engine, case: Case, given: Mapping[str, float]) -> Case:
    return engine.conditional.case(case.t_max, case.tol, engine.with_effects(case.arguments, given))


def moves_kinks(engine: Engine, effect: RandomEffect) -> bool:
    geometry = engine.conditional.geometry
    return (
        geometry.in_time is not None and geometry.parameters.index(effect.name) in geometry.in_time.parameters
    )


@dataclass(eq=False)
class Realisations:
    """The realisations of one effect. Those effects in `given` are held fixed, and any other is averaged.

    A realisation is a value of a variable that is standard normal or uniform: usually the effect itself.
    """

    engine: Engine
    law_given: Callable[[Case, Mapping[str, float]], KinkedLaw]  # averages the effects not given
    case: Case
    effect: RandomEffect
    given: Mapping[str, float]
    _solved: dict = field(default_factory=dict, repr=False)
    work: int = 0  # solves for single realisations so far

    def __reduce__(self) -> tuple:
        return Realisations, (self.engine, self.law_given, self.case, self.effect, self.given)

    @property
    def name(self) -> str:
        return self.effect.name

    @property
    def tol(self) -> float:
        return max(_REALISATION_SHARE * self.case.tol, LEAST_TOLERANCE)

    @property
    def horizon(self) -> float:
        return self.case.t_max - self.engine.geometry.t0

    @property
    def is_innermost(self) -> bool:
        return len(self.given) + 1 == len(self.engine.effects)

    @property
    def rarity(self) -> float:
        """About how much less than a typical realisation the values in `given` weigh."""
        squares = sum(
            self.given.get(effect.name, 0.0) ** 2 for effect in self.engine.effects if effect.is_normal
        )
        return max(math.exp(min(squares / 2, 300.0)) / 4, 1.0)

    @cached_property
    def is_normal(self) -> bool:
        """A uniform effect is written as Phi(normal) if the model fails at an end, as log(u) does."""
        if self.effect.is_normal:
            return True
        return any(isinstance(self._attempt(end, 1.0), Exception) for end in (0.0, 1.0))

    def value(self, realisation: Any) -> Any:
        return special.ndtr(realisation) if self.is_normal and not self.effect.is_normal else realisation

    @property
    def median(self) -> float:
        return 0.0 if self.is_normal else 0.5

    def arguments(self, value: Any) -> list:
        """The conditional engine's arguments, with the effect at that value or array of values."""
        return self.engine.with_effects(self.case.arguments, {**self.given, self.name: value})

    def log_weight(self, realisations: Array) -> Array:
        return (
            -(realisations**2) / 2 - math.log(2 * math.pi) / 2
            if self.is_normal
            else np.zeros_like(realisations)
        )

    def probability(self, low: float, high: float) -> float:
        if not self.is_normal:
            return high - low
        return float(
            special.ndtr(-low) - special.ndtr(-high) if low > 0 else special.ndtr(high) - special.ndtr(low)
        )

    def inner_case(self, value: float, longer: float = 1.0) -> Case:
        return conditional_case(self.engine, self._lengthened(longer), {**self.given, self.name: value})

    def _lengthened(self, longer: float) -> Case:
        return replace(self.case, t_max=self.case.t_max + (longer - 1) * self.horizon, tol=self.tol)

    def _solve(self, value: float, longer: float) -> KinkedLaw:
        case, given = self._lengthened(longer), {**self.given, self.name: value}
        try:
            return self.law_given(case, given)
        except AccuracyError:
            self.work += _REFUSAL_WORK if self.is_innermost else _REFUSAL_WORK**2
            if not self.is_innermost:
                raise
        return self.law_given(replace(case, tol=_SECOND_TRY * case.tol), given)

    def _attempt(self, value: float, longer: float) -> KinkedLaw | Exception:
        if (value, longer) not in self._solved:
            try:
                self._solved[value, longer] = found = self._solve(value, longer)
                self.work += found.work
            except (ModelError, AccuracyError) as error:
                self._solved[value, longer] = error.with_traceback(None)
        return self._solved[value, longer]

    def law(self, realisation: float, longer: float = 1.0) -> KinkedLaw:
        """On a horizon that many times as long."""
        found = self._attempt(float(self.value(realisation)), longer)
        if isinstance(found, Exception):
            raise found
        return found

    def horizon_for(self, low: float, high: float) -> float:
        """How many times as long the horizon must be for no kink to cross it, between those realisations."""
        for longer in _LONGER_HORIZONS if moves_kinks(self.engine, self.effect) else ():
            with suppress(ModelError, AccuracyError):
                values = self.value(np.linspace(low, high, 3))
                kinks = [list(kinks_of(self.inner_case(value, longer))) for value in values]
                if len(set(map(len, kinks))) == 1:
                    times = np.array(kinks)
                    if (
                        times[:, np.ptp(times, axis=0) > 0] < _CLEAR_OF_HORIZON * longer * self.horizon
                    ).all():
                        return longer
        return 1.0


# ----------------------------------------------------------------------------------------------------
# The engine for a model with random effects.

_PROBE_VALUE = np.float64(0.37)  # of an effect; at the median, its scale would drop out of the formulas
# How many variables each function of a geometry takes before the parameters.
_GEOMETRY_VARIABLES = {"process": 3, "boundaries": 2, "start": 0, "random_start": 1, "lamperti": 2}
# A way to the average over one effect. It declines as a Method does.
Average = Callable[[Realisations], KinkedLaw | None]


def _outer_geometry(inner: Geometry, effects: int) -> Geometry:
    """With the user's parameters alone. Its formulas are one realisation's, and serve only as probes."""
    count = len(inner.parameters) - effects

    def at_a_realisation(function: Callable, variables: int) -> Callable:
        place = variables + count
        return lambda *given: function(*given[:place], *[_PROBE_VALUE] * effects, *given[place:])

    bound: dict[str, Any] = {
        name: at_a_realisation(function, _GEOMETRY_VARIABLES[name])
        for name, function in vars(inner).items()
        if name in _GEOMETRY_VARIABLES and function is not None
    }
    return replace(inner, parameters=inner.parameters[:count], in_time=None, in_start=None, **bound)


class RandomEngine(Engine):
    """Averages what the `conditional` engine finds, over one effect after another.

    The first of `averages` that does not decline takes each effect.
    """

    def __init__(
        self, conditional: Engine, effects: tuple[RandomEffect, ...], averages: tuple[Average, ...]
    ) -> None:
        super().__init__(
            _outer_geometry(conditional.geometry, len(effects)),
            (),
            loops=conditional.loops,
            effects=effects,
            read_trial_inputs=conditional.read_trial_inputs,
            algebra=conditional.algebra,
        )
        self._conditional, self._averages = conditional, averages
        conditional.recipe = (getattr, (self, "conditional"))

    @property
    def conditional(self) -> Engine:
        return self._conditional

    def case(self, t_max: object, tol: object, values: Sequence[object]) -> Case:
        """With the breakpoints of the median realisation."""
        case = super().case(t_max, tol, values)
        return replace(conditional_case(self, case, {}), values=case.values)

    def solve(self, case: Case) -> ExitLaw:
        return self.law_given(case, {}).law

    def law_given(self, case: Case, given: Mapping[str, float]) -> KinkedLaw:
        """Averaged over the other effects. A tilt is innermost, and an effect that moves a kink outermost."""
        left = [effect for effect in self.effects if effect.name not in given]
        if not left:
            inner = conditional_case(self, case, given)
            return KinkedLaw(self.conditional.solve(inner), kinks_of(inner))
        effect = min(left, key=lambda each: (each.is_normal_drift, not moves_kinks(self, each)))
        realisations = Realisations(self, self.law_given, case, effect, given)
        law = first_answer(self._averages, lambda average: average(realisations))
        assert law is not None  # the last average takes any effect
        return law


# ----------------------------------------------------------------------------------------------------
# Finds a narrow feature of a formula between two realisations, such as a rare branch, that no law shows.

_SEARCHED_REALISATIONS = 2_048  # a feature narrower than this grid's step can go unseen
_SEARCHED_DEVIATIONS = 6.0  # a normal law has 2e-9 of its mass beyond
_UNFORESEEN = 100.0  # a safety factor on the last coefficients: a larger residual is a feature
_FORMULA_ROUNDING = 1e-13  # relative: a smaller residual is none


class HiddenFeatures:
    """The formulas on a fine grid of realisations."""

    def __init__(self, realisations: Realisations) -> None:
        self._realisations = realisations
        low, high = (-_SEARCHED_DEVIATIONS, _SEARCHED_DEVIATIONS) if realisations.is_normal else (0.0, 1.0)
        step = (high - low) / _SEARCHED_REALISATIONS
        self._grid = low + step * (np.arange(_SEARCHED_REALISATIONS) + 0.5)
        self._probabilities, self._true = (
            step * np.exp(realisations.log_weight(self._grid)),
            self._formulas_at(self._grid),
        )

    def _formulas_at(self, places: Array) -> Array:
        realisations = self._realisations
        geometry, arguments = (
            realisations.engine.conditional.geometry,
            realisations.arguments(realisations.value(places)),
        )
        return geometry.sampled_formulas(arguments, realisations.horizon, len(places))

    def unseen(self, low: float, high: float, degree: int) -> float:
        """The mean relative residual of the formulas' interpolant on a cell, over its hidden features."""
        (nodes, _, matrix), inside = closed_rule(degree), (self._grid > low) & (self._grid < high)
        series, true = self._formulas_at(low + (high - low) * nodes) @ matrix.T, self._true[:, inside]
        y = 2 * (self._grid[inside] - low) / (high - low) - 1
        residuals, sizes = (
            np.abs(chebyshev.chebval(y, series.T) - true),
            np.abs(true).max(axis=1, initial=0.0),
        )
        is_hidden = (
            residuals
            > (_UNFORESEEN * np.abs(series[:, -2:]).sum(axis=1) + _FORMULA_ROUNDING * sizes)[:, None]
        )
        shares = np.where(is_hidden, np.minimum(residuals / sizes[:, None], 1.0), 0.0)
        return float(np.nan_to_num(shares, nan=1.0).max(axis=0) @ self._probabilities[inside])


# ----------------------------------------------------------------------------------------------------
# Piecewise polynomials through an averaged density.

_FIT_NODES = 20
_END_PROBES = np.array([1e-6, 1 - 1e-6])  # residuals here show a peak that begins in the next piece
_FIT_LIMITS = Limits(
    20_000, "the averaged density is unresolved, or has too few digits. Raise tol.", 10 * SAME_PLACE, 1e-200
)
_MASS_PER_ERROR = 0.1  # an error changes sign along its piece, and adds far less than its size to the mass
_SEED_GAP, _SEED_CLEARANCE = 1e-9, 1e-6  # relative, from another seed and from a kink: no sliver of a piece


def _seeded_edges(seeds: Array, kinks: Array) -> Array:
    """The ends and the kinks, and the seeds that are clear of them and of each other."""
    needed = np.union1d(seeds[[0, -1]], kinks)
    edges = seeds[np.append(True, np.diff(seeds) > _SEED_GAP * np.abs(seeds[1:]))]
    after = np.clip(np.searchsorted(needed, edges), 1, len(needed) - 1)
    gaps = np.minimum(edges - needed[after - 1], needed[after] - edges)
    return np.union1d(needed, edges[gaps > _SEED_CLEARANCE * np.abs(edges)])


def fitted_pieces(
    density: Callable[[Array], Array], seeds: Array, kinks: Mapping[float, bool], tol: float
) -> tuple[list[Pieces], float]:
    """One for each row of `density`, from the first of the sorted `seeds` to the last; and their error.

    `kinks` says of each whether the density has a pole there. The piece after a kink is a polynomial in the
    square root of the distance from it.
    """
    starts = np.array(sorted(kink for kink in kinks if seeds[0] < kink < seeds[-1] - SAME_PLACE * abs(kink)))
    starts = starts[np.append(np.diff(starts) > SAME_PLACE * np.abs(starts[1:]), True)[: len(starts)]]
    poles = [
        start
        for start in starts
        if any(kinks[k] and abs(k - start) <= SAME_PLACE * abs(start) for k in kinks)
    ]
    nodes, weights = gauss_rule(_FIT_NODES)
    v, at_ends = np.append(nodes, _END_PROBES), legendre_values(_END_PROBES, _FIT_NODES).T

    def fit(cells: Cells) -> tuple[Array, Array, Array, Array]:
        """For each cell: the series [row, degree], the error, the mass and the highest value."""
        low, width = cells.low[:, None], cells.width[:, None]
        is_root, is_pole = np.isin(low, starts), np.isin(low, poles)
        # Just after a kink a place has too few digits for a probe.
        shares = np.where(is_root, np.where(v == _END_PROBES[0], nodes[0], v) ** 2, v)
        places = low + width * shares
        values = density(places.ravel()).reshape(-1, *places.shape)
        values *= np.where(is_pole, np.sqrt((places - low) / width), 1.0)
        series = values[..., :_FIT_NODES] @ to_legendre(_FIT_NODES)
        residuals = np.abs(series @ at_ends - values[..., _FIT_NODES:]) * np.where(is_root, [0, 1], 1)
        errors = np.maximum(series_tail(series), residuals.max(axis=2)).max(axis=0)
        masses = (np.abs(values[..., :_FIT_NODES]) @ weights).sum(axis=0) * cells.width
        return series.swapaxes(0, 1), errors, masses, values.max(axis=(0, 2), initial=1e-280)

    def is_unresolved(cells: Cells, _: Array, errors: Array, masses: Array, heights: Array) -> Array:
        return ~(errors <= tol * np.minimum(heights.max(), (masses.sum() + 1e-280) / (4 * cells.width)))

    cells, (series, errors, masses, heights) = bisected(
        Cells.between(_seeded_edges(seeds, starts)),
        fit,
        is_unresolved,
        _FIT_LIMITS,
        cut_at=lambda low: np.where(np.isin(low, starts) | (low == 0), 0.25, 0.5),
    )
    edges, powers = cells.edges, 1.0 + np.isin(cells.low, starts)
    singular = np.isin(cells.low, poles) if poles else None
    pieces = [Pieces(edges, powers, row.copy(), singular) for row in series.swapaxes(0, 1)]
    in_mass = _MASS_PER_ERROR * errors @ cells.width / (masses.sum() + 1e-280)
    return pieces, float(max(errors.max() / heights.max(), in_mass))


# ----------------------------------------------------------------------------------------------------
# Registered interpolation: the densities of a few realisations, interpolated to all those between them.
#
# Where the effect moves a kink, a jump or a narrow peak, the density at a fixed place is not smooth in the
# effect. So, as in curve registration, each realisation's axis is stretched piecewise linearly until these
# registration points coincide. The points and the stretched densities are then interpolated separately.

_BULK_DEVIATIONS = 6.0  # from a narrow peak to its two registration points
_TRACK_GRID = np.linspace(-1, 1, 129)  # in y: brackets the roots for Newton's method
_CROSSING_STEPS = 6  # of that method, which doubles the digits with each
_PLACES_AT_ONCE = 256  # bounds the memory
_POINT_ROUNDING, _PLACE_ROUNDING = 1e-15, 4e-16  # relative: of a registration point's series, and of a place


def _moves(points: Array) -> Array:
    return np.ptp(points, axis=0) > SAME_PLACE * np.abs(points).max(axis=0)


def registration_choices(shapes: Sequence[Shape]) -> Iterator[Array]:
    """Sets of points [realisation, point]: the fixed kinks; then all kinks; then a moving peak too."""
    low, high = min(shape.ends[0] for shape in shapes), max(shape.ends[1] for shape in shapes)
    if not low < high:
        low, high = 0.0, 1.0

    def framed(inner: Array) -> Array:
        ends = np.tile([low, high], (len(shapes), 1))
        # An end is needed unless a kink stands for it.
        is_needed = [not (inner == end).any() for end in (low, high)]
        return np.sort(np.hstack([inner, ends[:, is_needed]]), axis=1)

    def is_shared(kink: float) -> bool:
        return all(any(abs(kink - k) <= SAME_PLACE * abs(kink) for k in shape.kinks) for shape in shapes)

    kinks = np.tile(list(filter(is_shared, shapes[0].kinks)), (len(shapes), 1))
    yield framed(kinks)
    if len({len(shape.kinks) for shape in shapes}) == 1 and len(shapes[0].kinks) > kinks.shape[1]:
        yield framed(kinks := np.array([sorted(shape.kinks) for shape in shapes]))
    if all(shape.mass > 0 for shape in shapes):
        mean, deviation, _ = np.array([shape.bulk for shape in shapes]).T
        bulk = mean[:, None] + _BULK_DEVIATIONS * deviation[:, None] * [-1, 1]
        if np.ptp(mean) > 2 * deviation.min() and low < bulk.min() and bulk.max() < high:
            yield np.sort(np.hstack([framed(kinks), bulk]), axis=1)


def _window_means(widths: Array, values: Array, windows: Array) -> Array:
    """A step function's mean over a window about each step, as a moving feature is smeared by averaging."""
    edges, sums = np.append(0.0, np.cumsum(widths)), np.append(0.0, np.cumsum(values * widths))
    before, after = (np.interp(edges[1:] - (widths + way * windows) / 2, edges, sums) for way in (1, -1))
    return np.where(windows > widths, (after - before) / windows, values)


class RegisteredInterpolant:
    """The realisations are at Chebyshev's points of y, from -1 to 1, whose density is `weight`.

    A position is a registration point's index, plus the share of the way to the next point. Errors at
    places beyond `limit` do not count.
    """

    def __init__(
        self, shapes: Sequence[Shape], points: Array, weight: Callable[[Array], Array], limit: float
    ) -> None:
        self.shapes, self.points, self._weight, self._limit = shapes, points, weight, limit
        self._degree, self.moves = len(shapes) - 1, _moves(points)
        self._matrix = closed_rule(self._degree)[2]
        self._series = self._matrix @ points
        self._derivatives = chebyshev.chebder(self._series)
        nodes, weights = gauss_rule(48)
        self.weights = 2 * weights * weight(2 * nodes - 1) @ self._cardinals(2 * nodes - 1)
        self.mass = float(self.weights @ [shape.mass for shape in shapes])
        self._sort_atoms()
        self._estimate_errors()

    def _cardinals(self, y: Array) -> Array:
        return chebyshev.chebvander(y, self._degree) @ self._matrix

    def _sort_atoms(self) -> None:
        """Atoms at a registration point are interpolated with it. The others count as an error."""
        self._rows = len(self.shapes[0].values(np.zeros(0)))
        self.atoms, self._strays = np.zeros((*self.points.shape, self._rows)), []
        for shape, points, masses in zip(self.shapes, self.points, self.atoms):
            for place, row, mass in shape.atoms:
                k = np.abs(points - place).argmin()
                if abs(points[k] - place) <= 2 * SAME_PLACE * abs(place):
                    masses[k, row] += mass
                else:
                    self._strays.append((place, mass))

    def _at_realisations(self, interval: Indices, share: Array) -> Iterator[tuple[Array, Array]]:
        """For each realisation, the places at those positions and the densities per unit of position."""
        for shape, points in zip(self.shapes, self.points):
            length = np.diff(points)[interval]
            places = points[interval] + share * length
            yield places, shape.values(places) * length

    def _probes(self) -> tuple[Array, Array]:
        """Positions and their widths, which follow the features of a few of the realisations."""
        count, heights = self.points.shape[1], [shape.bulk[2] for shape in self.shapes]
        chosen = {0, self._degree // 2, self._degree, int(np.argmax(heights))}
        cuts = [np.interp(self.shapes[k].edges, self.points[k], range(count)) for k in chosen]
        edges = np.unique(np.concatenate([*cuts, range(count)]).round(13))
        (nodes, weights), widths = gauss_rule(4), np.diff(edges)[:, None]
        return (edges[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()

    def _estimate_errors(self) -> None:
        """Sets the height of this part of the average, and its errors in density and in mass."""
        positions, widths = self._probes()
        interval, share = positions.astype(np.intp), positions % 1
        places, table = map(np.array, zip(*self._at_realisations(interval, share)))
        self._positions, self._sizes = positions, np.abs(table).max(axis=(0, 1))
        weight, last, middle = self.weights.sum(), self._matrix[-2:], self._degree // 2
        lengths, windows = np.diff(self.points[middle])[interval], np.ptp(places, axis=0)

        def highest(values: Array, counts: Array) -> float:
            means = _window_means(widths * lengths, values / lengths, windows)
            return float(means[counts].max(initial=0.0))

        residuals = weight * np.abs(np.tensordot(last, table, 1)).sum(axis=0).max(axis=0)
        means = np.tensordot(self.weights, table, 1).max(axis=0)
        self.height = highest(means, places[middle] <= self._limit)
        self.density_error = highest(residuals, places.min(axis=0) <= self._limit)
        atom_residuals = weight * np.abs(np.tensordot(last, self.atoms, 1)).sum(axis=(0, 2))
        self.mass_error = float(residuals @ widths + atom_residuals.sum())
        if self.moves.any():
            self._estimate_registration_errors(atom_residuals)
        if self._strays:
            where, masses = np.array(self._strays).T
            self.mass_error += weight * masses.max()
            self.density_error += weight * masses.max() / (np.ptp(where) or where[0])

    def _estimate_registration_errors(self, atom_residuals: Array) -> None:
        ranges = np.ptp(self.points, axis=0)[self.moves]
        point_errors = np.abs(self._series[-2:, self.moves]).sum(axis=0)
        point_errors = np.maximum(point_errors - _POINT_ROUNDING * np.abs(self.points[0, self.moves]), 0.0)
        atoms = np.tensordot(self.weights, self.atoms.sum(axis=2), 1)[self.moves]
        self.height = max(
            self.height, (atoms / ranges * (self.points[:, self.moves] <= self._limit).all(0)).max()
        )
        # A point that is off by e changes the average by about e/d of itself, where d is the range that it
        # moves over. Without an atom, d is at least the shortest interval between points.
        scales = np.where(atoms > 0, ranges, np.maximum(ranges, np.diff(self.points).min()))
        relative_error = self._degree * (point_errors / scales).max()
        self.density_error += relative_error * self.height + (atom_residuals[self.moves] / ranges).sum()
        self.mass_error += relative_error * self.mass
        steps = np.diff(self._tracks[self.moves])
        is_monotone = ((steps > 0).all(axis=1) | (steps < 0).all(axis=1)).all()
        if not (is_monotone and (np.diff(self._tracks, axis=0) > 0).all()):
            self.density_error = self.mass_error = np.inf

    @cached_property
    def _tracks(self) -> Array:
        """[registration point, y of the grid]: each point's place."""
        return chebyshev.chebval(_TRACK_GRID, self._series)

    def _crossings(self, k: int, places: Array) -> Array:
        """The y at which that registration point is at each place, or the nearer end."""
        track, way = self._tracks[k], 1 if self._tracks[k, -1] > self._tracks[k, 0] else -1
        after = np.clip(np.searchsorted(way * track, way * places), 1, len(track) - 1)
        y = np.interp(way * places, way * track, _TRACK_GRID)
        is_inside = np.abs(y) < 1
        for _ in range(_CROSSING_STEPS):
            step = (chebyshev.chebval(y, self._series[:, k]) - places) / chebyshev.chebval(
                y, self._derivatives[:, k]
            )
            y = np.where(is_inside, np.clip(y - step, _TRACK_GRID[after - 1], _TRACK_GRID[after]), y)
        return y

    def _located(self, places: Array, interval: Indices, y: Array) -> tuple[Array, Array]:
        """The share of the way along that interval, and the interval's length."""
        points, each = chebyshev.chebval(y, self._series), np.arange(len(y))
        start = points[interval, each]
        length = points[interval + 1, each] - start
        return np.clip((places - start) / length, 0.0, 1.0), length

    def _live_spans(self, places: Array, cuts: Array, tol: float) -> tuple[Indices, Indices, Array, Array]:
        """The ranges of y in which a place stays in one interval and has a density.

        For each: the place's index, the interval, and the two ends.
        """
        owner, column = np.nonzero(np.diff(cuts) > 0)
        low, high = cuts[owner, column], cuts[owner, column + 1]
        interval = (chebyshev.chebval((low + high) / 2, self._series) < places[owner]).sum(axis=0) - 1
        is_live = (interval >= 0) & (interval < len(self.moves) - 1)
        owner, interval, low, high = (entries[is_live] for entries in (owner, interval, low, high))
        shortest = np.diff(self.points).min(axis=0)[self._positions.astype(np.intp)]
        live = np.flatnonzero(self._sizes * self.weights.sum() / shortest > tol)
        if not len(live):
            return owner[:0], interval[:0], low[:0], high[:0]
        first, last = np.concatenate(([0], self._positions, [np.inf]))[[live[0], live[-1] + 2]]
        seen = np.array(
            [interval + self._located(places[owner], interval, y)[0] for y in (low, (low + high) / 2, high)]
        )
        is_live = (seen.max(axis=0) >= first) & (seen.min(axis=0) <= last)
        return owner[is_live], interval[is_live], low[is_live], high[is_live]

    def _moving_average(self, places: Array, tol: float) -> Array:
        total, cuts = np.zeros((self._rows, len(places))), [-np.ones(len(places)), np.ones(len(places))]
        for k in np.flatnonzero(self.moves):
            cuts.append(y := self._crossings(int(k), places))
            if self.atoms[:, k].any():  # an atom that moves is a density
                rate = self._weight(y) / np.abs(chebyshev.chebval(y, self._derivatives[:, k]))
                total += np.where(np.abs(y) < 1, rate * (self._cardinals(y) @ self.atoms[:, k]).T, 0.0)
        owner, interval, low, high = self._live_spans(places, np.sort(np.column_stack(cuts)), tol)

        def integrand(spans: Indices, y: Array) -> tuple[Array, Array]:
            intervals, where = interval[spans], places[owner[spans]]
            share, length = self._located(where, intervals, y)
            parts = zip(self._cardinals(y).T, self._at_realisations(intervals, share))
            values = sum(cardinal * values for cardinal, (_, values) in parts) * self._weight(y) / length
            rounding = _PLACE_ROUNDING * np.abs(where)
            return values, rounding / np.maximum(share * length, rounding + 1e-300)

        if len(owner):
            total += [
                np.bincount(owner, row, len(places)) for row in span_integrals(integrand, low, high, tol)
            ]
        return total

    def average(self, places: Array, tol: float) -> Array:
        """[row, place]: this part of the average, with an absolute error of `tol` beyond its own."""
        if not self.moves.any():
            return np.tensordot(self.weights, [shape.values(places) for shape in self.shapes], 1)
        parts = np.array_split(places, 1 + len(places) // _PLACES_AT_ONCE)
        return np.hstack([self._moving_average(part, tol) for part in parts])


# ----------------------------------------------------------------------------------------------------
# Divides a random effect's range into cells, until the interpolant of each is accurate.

_MOST_REALISATIONS, _MOST_REALISATION_WORK = 2_500, 15_000  # of one effect; and solves, for both together
_LEAST_DEGREE, _USUAL_DEGREE, _MOST_DEGREE = 4, 8, 32  # a doubled degree reuses every realisation
_WORTH_A_DEGREE = 0.2  # unless doubling the degree cut a cell's error to this share, the cell is halved
_NORMAL_EDGES = (-5.0, -2.5, 0.0, 2.5, 5.0)  # the first cells; more are added while the rest matters
_NORMAL_STRIDE, _NORMAL_REACH = 1.5, 37.0  # beyond that, a normal law's tail underflows
# Realisations with under the first share of the mass, but over the second of the peak, show an unbounded one.
_NO_MASS, _UNBOUNDED_SHARE = 1e-14, 1e-3
# Shares of tol: for the interpolants, for the realisations that have no law, and for those beyond the cells.
_INTERPOLATION_SHARE, _FAILED_SHARE, _BEYOND_SHARE = 0.4, 0.2, 0.02
_MOST_FAILED = 0.01  # the probability of failures, however rare the outer effect's value
_HOPELESS_SHARE = 0.9  # of that allowance: if cells that fail throughout take more, refining cannot help
_NARROWEST_EFFECT_CELL = 1e-14  # a narrower cell's nodes would merge


class EffectCell:
    """A range of realisations. It has an interpolant for each choice of registration points, or failures."""

    def __init__(
        self, table: "RealisationTable", low: float, high: float, degree: int, before: float = math.inf
    ) -> None:
        self.low, self.high, self.degree, self.error_before = low, high, degree, before
        realisations, nodes = table.realisations, closed_rule(degree)[0]
        self.probability, places = (
            realisations.probability(low, high),
            (low * (1 - nodes) + high * nodes).tolist(),
        )
        for self.longer in sorted(
            {realisations.horizon_for(low, high) if table.limit < math.inf else 1.0, 1.0}
        )[::-1]:
            found = [table.shape(place, self.longer) for place in places]
            self.failures = {at: error for at, error in zip(places, found) if isinstance(error, Exception)}
            if not self.failures:
                break
        self.shapes = [shape for shape in found if isinstance(shape, Shape)]

        def weight(y: np.ndarray) -> np.ndarray:
            return np.exp(realisations.log_weight((low + high + y * (high - low)) / 2)) * (high - low) / 2

        self._unseen = table.search.unseen(low, high, degree)
        choices = () if self.failures else registration_choices(self.shapes)
        self.interpolants = [
            RegisteredInterpolant(self.shapes, points, weight, table.limit) for points in choices
        ]

    def choose(self, height: float, mass: float, good: float) -> None:
        """Sets `interpolant`, the first with an error under `good` or else the best; and `error`."""
        if self.failures:
            is_invalid = all(isinstance(error, ModelError) for error in self.failures.values())
            heaviest = max([shape.mass for shape in self.shapes], default=0.0 if is_invalid else 1.0)
            self.error = self.probability * max(1.0, heaviest / mass)
            return
        errors = np.array(
            [max(option.density_error / height, option.mass_error / mass) for option in self.interpolants]
        )
        best = int(np.argmin(np.maximum(np.nan_to_num(errors, nan=np.inf), good)))
        self.interpolant, self.error = (
            self.interpolants[best],
            float(np.nan_to_num(errors[best], nan=np.inf)) + self._unseen,
        )


class RealisationTable:
    """`shape_of(realisation, longer)` is on a horizon that many times as long. No mass is above `most`."""

    def __init__(
        self,
        realisations: Realisations,
        shape_of: Callable[[float, float], Shape],
        limit: float,
        most: float = 1.0,
    ) -> None:
        self.realisations, self.limit, self._most, self._tol = (
            realisations,
            limit,
            most,
            realisations.case.tol,
        )

        @cache
        def shape(realisation: float, longer: float) -> Shape | Exception:
            try:
                return shape_of(realisation, longer)
            except (ModelError, AccuracyError) as error:
                return error

        self.shape, self.search, work = shape, HiddenFeatures(realisations), realisations.work
        edges = _NORMAL_EDGES if realisations.is_normal else (0.0, 1.0)
        self.cells = [EffectCell(self, low, high, _USUAL_DEGREE) for low, high in zip(edges, edges[1:])]
        while (step := self._next_step()) is not None:
            if (
                shape.cache_info().currsize > _MOST_REALISATIONS
                or realisations.work - work > _MOST_REALISATION_WORK
            ):
                raise self._unsettled(max(self.cells, key=lambda cell: cell.error))
            step()

    @property
    def reliable(self) -> list[EffectCell]:
        return [cell for cell in self.cells if not cell.failures]

    def _measure(self) -> None:
        """Sets the average's height and mass, from each cell's best interpolant; then each cell's error."""
        best = [
            min(cell.interpolants, key=lambda option: np.nan_to_num(option.mass_error, nan=np.inf))
            for cell in self.reliable
        ]
        self.height = max([part.height for part in best] + [1e-280])
        self.mass = max(sum(part.mass for part in best), 1e-280)
        for cell in self.cells:
            cell.choose(self.height, self.mass, _INTERPOLATION_SHARE * self._tol / len(self.cells))

    def _next_step(self) -> Callable[[], None] | None:
        """The refinement that the error estimate calls for, or None if it is within tol."""
        self._measure()
        failed = [cell for cell in self.cells if cell.failures]
        lost, unresolved = (sum(cell.error for cell in cells) for cells in (failed, self.reliable))
        beyond = [self._beyond(end) for end in (0, -1)] if self.realisations.is_normal else [0.0]
        solved = sum(
            abs(cell.interpolant.weights) @ [s.mass * s.error for s in cell.shapes] for cell in self.reliable
        )
        self.error = unresolved + sum(beyond) + solved / self.mass + lost / self.realisations.rarity
        allowed = min(_FAILED_SHARE * self._tol * self.realisations.rarity, _MOST_FAILED)
        if lost > allowed:
            hopeless = [cell for cell in failed if not cell.shapes]
            if sum(cell.error for cell in hopeless) > _HOPELESS_SHARE * allowed:
                raise self._refusal(hopeless)
            return partial(
                self._refine, max((cell for cell in failed if cell.shapes), key=lambda cell: cell.error)
            )
        if max(beyond) > _BEYOND_SHARE * self._tol:
            return partial(self._extend, 0 if beyond[0] > beyond[1] else -1)
        if unresolved > _INTERPOLATION_SHARE * self._tol:
            return partial(self._refine, max(self.reliable, key=lambda cell: cell.error))
        return None

    def _beyond(self, end: int) -> float:
        """What the realisations beyond the first or the last cell may add."""
        cell = self.cells[end]
        edge = cell.high if end else -cell.low
        probability = self.realisations.probability(edge, math.inf)
        if edge > _NORMAL_REACH:
            return 0.0
        if cell.low in cell.failures if end == 0 else cell.high in cell.failures:
            return probability / self.realisations.rarity
        in_mass, in_density = (
            probability * self._most / self.mass,
            probability * cell.shapes[end].bulk[2] / self.height,
        )
        is_bounded = not self.realisations.effect.is_normal
        if is_bounded and in_mass < _NO_MASS and in_density > _UNBOUNDED_SHARE:
            name = self.realisations.name
            raise AccuracyError(
                f"the density averaged over {name} has no highest value: ever rarer realisations, beyond "
                f"{name} = {self.realisations.value(edge if end else -edge):.6g}, have ever higher peaks. "
                "Keep the start clear of the boundaries in every realisation."
            )
        return max(in_mass, in_density)

    def _extend(self, end: int) -> None:
        low = self.cells[-1].high if end else self.cells[0].low - _NORMAL_STRIDE
        self.cells.insert(
            len(self.cells) if end else 0, EffectCell(self, low, low + _NORMAL_STRIDE, _LEAST_DEGREE)
        )

    def _refine(self, cell: EffectCell) -> None:
        k, middle = self.cells.index(cell), (cell.low + cell.high) / 2
        is_converging = cell.degree < _USUAL_DEGREE or cell.error < _WORTH_A_DEGREE * cell.error_before
        if not cell.failures and cell.degree < _MOST_DEGREE and is_converging:
            self.cells[k] = EffectCell(self, cell.low, cell.high, 2 * cell.degree, cell.error)
        elif cell.high - cell.low < _NARROWEST_EFFECT_CELL:
            raise self._unsettled(cell)
        else:
            halves = (cell.low, middle), (middle, cell.high)
            self.cells[k : k + 1] = [EffectCell(self, *half, _LEAST_DEGREE) for half in halves]

    def _refusal(self, hopeless: list[EffectCell]) -> Exception:
        """Quotes the failure of a realisation that is as near the median as any."""
        failures = {place: error for cell in self.cells for place, error in cell.failures.items()}
        realisation = min(failures, key=lambda place: abs(place - self.realisations.median))
        name, error, probability = (
            self.realisations.name,
            failures[realisation],
            sum(cell.probability for cell in hopeless),
        )
        if not any(cell.shapes for cell in self.cells):
            return error  # the effect is not to blame
        where = f"for realisations of {name} with a probability of at least {probability:.1e}"
        example = f"At {name} = {self.realisations.value(realisation):.6g}, {error}"
        if isinstance(error, ModelError):
            return ModelError(
                f"random: the model is invalid {where}, too much for tol = {self._tol:g}. {example} "
                f"Write the formulas so that every {name} is valid, as exp({name}) does for a positive value."
            )
        return AccuracyError(f"tol = {self._tol:g} was not reached {where}. {example}")

    def _unsettled(self, cell: EffectCell) -> Exception:
        for realisation, error in cell.failures.items():
            return type(error)(
                f"random: at {self.realisations.name} = {self.realisations.value(realisation):.6g}, {error}"
            )
        name, value = self.realisations.name, self.realisations.value((cell.low + cell.high) / 2)
        return AccuracyError(
            f"tol = {self._tol:g} was not reached: the average over {name} has an error of {self.error:.1e}, "
            f"since the law changes too abruptly near {name} = {value:.6g}. Raise tol."
        )


# ----------------------------------------------------------------------------------------------------
# The averaged log-density far below its peak, by quadrature of the realisations' log-densities.

_MOST_TAIL_REALISATIONS = 1_500  # bounds the work of one call
_TAIL_EDGES = np.array([-8.0, -4.0, 0.0, 4.0, 8.0])  # a normal effect's first cells; more are added
_FORMULA_TAIL_TOLERANCE = 1e-9  # a formula is cheap, and differences are taken of the result
_DEEPEST_ANCHOR = -600.0  # nearer to underflow, a marched logarithm has too few digits to be tilted
_NEGLIGIBLE_REALISATION = 20.0  # a logarithm this far below that of the realisation that matters most
_WELL_ABOVE_NOISE = 1e3  # times the noise floor, since differences are taken of these logarithms


def _closed_logs(
    form: ClosedForm, realisations: Realisations, elapsed: Array, side: int, which: Indices, places: Array
) -> Array:
    arguments = realisations.arguments(realisations.value(places))
    logs = form.log_density(elapsed[which], side, arguments) + 0 * places
    for distance, _ in form.lines(*arguments):
        logs = np.where(distance > 0, logs, -np.inf)
    return np.where(np.isnan(logs), -np.inf, logs)


def _tilted_logs(
    tilt: Tilt,
    realisations: Realisations,
    elapsed: Array,
    side: int,
    anchor: Array,
    which: Indices,
    places: Array,
) -> Array:
    """`anchor` has the log-densities of the median realisation."""
    median, moved = (
        realisations.arguments(realisations.value(each)) for each in (realisations.median, places)
    )
    logs = anchor[which] + log_girsanov(
        *tilt.path(elapsed[which], side, median), tilt.drift(moved) - tilt.drift(median)
    )
    return np.where(np.isnan(logs), -np.inf, logs)


def _formula_for(realisations: Realisations, elapsed: Array, side: str) -> LogIntegrand | None:
    """A formula for the realisations' log-densities, if there is one that needs no solve for each."""
    engine = realisations.engine.conditional
    geometry, index = engine.geometry, engine.geometry.sides.index(side)
    if not realisations.is_innermost or geometry.random_start is not None:
        return None
    if engine.closed_form is not None and geometry.conditions is None:
        return partial(_closed_logs, engine.closed_form, realisations, elapsed, index)
    if engine.tilt is None or geometry.parameters.index(realisations.name) not in engine.tilt.parameters:
        return None
    anchor = realisations.law(realisations.median).law.tail_log_density(elapsed, side)
    is_usable = (anchor > _DEEPEST_ANCHOR).all()
    return partial(_tilted_logs, engine.tilt, realisations, elapsed, index, anchor) if is_usable else None


class _SolvedLogs:
    """Log-densities by a solve each: -inf for an invalid realisation, NaN if its tail is out of reach.

    The realisations that matter least have the costliest tails. So they are taken from the median outwards,
    and for a normal effect only until the integrand is negligible.
    """

    def __init__(self, realisations: Realisations, elapsed: Array, side: str) -> None:
        self._realisations, self._elapsed, self._side = realisations, elapsed, side
        self._seen: set[float] = set()
        self._best, self._reach = np.full(len(elapsed), -np.inf), np.full((2, len(elapsed)), np.inf)

    def _read(self, law: ExitLaw, which: Indices, weight: float) -> Array:
        times, least = self._elapsed[which], _WELL_ABOVE_NOISE * law.noise_floor()
        density = law.density(times, self._side)
        logs = np.log(np.maximum(density, 0.0))
        is_needed = (density <= least) & (
            np.log(least + 1e-300) + weight > self._best[which] - _NEGLIGIBLE_REALISATION
        )
        if is_needed.any():
            logs[is_needed] = law.tail_log_density(times[is_needed], self._side)
        return logs

    def __call__(self, which: Indices, places: Array) -> Array:
        realisations, logs = self._realisations, np.full(len(places), -np.inf)
        distinct, numbers = np.unique(places, return_inverse=True)
        self._seen.update(distinct.tolist())
        if len(self._seen) > _MOST_TAIL_REALISATIONS:
            return logs + np.nan
        groups = np.split(np.argsort(numbers), np.cumsum(np.bincount(numbers))[:-1])
        previous = np.full(self._reach.shape, -np.inf)
        for k in np.argsort(np.abs(distinct - realisations.median)):
            realisation, half = distinct[k], int(distinct[k] > 0)
            chosen = groups[k][abs(realisation) <= self._reach[half, which[groups[k]]]]
            times, weight = which[chosen], float(realisations.log_weight(realisation))
            try:
                logs[chosen] = (
                    self._read(realisations.law(realisation).law, times, weight) if len(chosen) else 0.0
                )
            except ModelError:
                continue
            except AccuracyError:
                logs[chosen] = np.nan
            terms = logs[chosen] + weight
            self._best[times] = np.fmax(self._best[times], terms)
            has_fallen = terms < np.minimum(
                previous[half, times], self._best[times] - _NEGLIGIBLE_REALISATION
            )
            self._reach[half, times[has_fallen & realisations.is_normal]] = abs(realisation)
            previous[half, times] = terms
        return logs


def _averaged_logs(realisations: Realisations, elapsed: Array, side: str) -> Array:
    """NaN where they are out of reach."""
    edges = np.tile(_TAIL_EDGES if realisations.is_normal else [0.0, 1.0], (len(elapsed), 1))

    def averaged(logs: LogIntegrand, tol: float) -> Array:
        def weighted(which: Indices, places: Array) -> Array:
            return logs(which, places) + realisations.log_weight(places)

        return log_rule(weighted, edges, tol, is_open=realisations.is_normal).integrals

    with suppress(ModelError, AccuracyError):
        if formula := _formula_for(realisations, elapsed, side):
            return averaged(formula, _FORMULA_TAIL_TOLERANCE)
    with suppress(AccuracyError):
        return averaged(_SolvedLogs(realisations, elapsed, side), LOG_TOLERANCE / 10)
    return np.full(len(elapsed), np.nan)


def averaged_tails(
    realisations: Realisations, unreached: tuple[float, float], elapsed: Array, side: str
) -> Array:
    """Between the times in `unreached` a moving jump adds a density that no single realisation has."""
    logs = np.where((elapsed >= unreached[0]) & (elapsed <= unreached[1]), np.nan, 0.0)
    if len(logs) and not np.isnan(logs).any():
        with np.errstate(all="ignore"):
            logs = _averaged_logs(realisations, elapsed, side)
    if np.isnan(logs).any():
        raise AccuracyError(
            f"the log-density at t = {realisations.engine.geometry.t0 + elapsed[np.isnan(logs)][0]:g} is out "
            f"of reach of the average over {realisations.name}. Use pdf there, or a lapse in a likelihood."
        )
    return logs


# ----------------------------------------------------------------------------------------------------
# The law, and the survivors, averaged over one random effect by a table of its realisations.

_FIT_SHARE, _SUM_SHARE = 0.15, 0.01  # of tol: for the polynomials, and for each integral of an interpolant
_LEAST_LOG_SCALE = -500.0  # on a lower scale, a rare realisation that survives would overflow


def _averaged_kinks(table: RealisationTable) -> dict[float, bool]:
    """The average's kinks: the fixed ones, and a moving one's places at the ends of a uniform effect."""
    kinks: dict[float, bool] = defaultdict(bool)
    for cell in table.reliable:
        interpolant = cell.interpolant
        for place, has_pole in cell.shapes[0].kinks.items():
            if (np.abs(interpolant.points[0, ~interpolant.moves] - place) <= SAME_PLACE * abs(place)).any():
                kinks[place] |= has_pole
    for end in () if table.realisations.is_normal else (0, -1):
        if not table.cells[end].failures:
            for place in table.cells[end].shapes[end].kinks:
                kinks[place] |= False
    return dict(kinks)


def _fitted_average(
    table: RealisationTable, kinks: dict[float, bool], low: float, high: float
) -> tuple[list[Pieces], float]:
    """The pieces, and the whole error. Their mass is checked against the table's, to catch a missed peak."""
    tol, cells = table.realisations.case.tol, table.reliable
    least = _SUM_SHARE * tol * min(table.height, 4 * table.mass / (high - low))

    def density(places: Array) -> Array:
        return np.sum([cell.interpolant.average(places, least) for cell in cells], axis=0)

    heaviest = max(cells, key=lambda cell: cell.interpolant.mass)
    few = [heaviest.shapes[heaviest.degree // 2].edges, [cell.shapes[0].bulk[0] for cell in cells]]
    every = [cell.shapes[k].edges for cell in cells for k in (0, cell.degree // 2, -1)]
    atoms = sum(
        cell.interpolant.weights @ cell.interpolant.atoms[:, ~cell.interpolant.moves].sum(axis=(1, 2))
        for cell in cells
    )
    for edges in (few, every):
        seeds = np.unique(np.concatenate([*edges, [low, high]]))
        pieces, error = fitted_pieces(
            density, seeds[(seeds >= low) & (seeds <= high)], kinks, _FIT_SHARE * tol
        )
        # Where a kink crosses the horizon, the mass is not smooth in the effect, and is no check.
        if all(cell.longer == 1 for cell in cells):
            error = max(
                error, abs(sum(part.total for part in pieces) + atoms - table.mass) / (table.mass + 1e-250)
            )
        if table.error + error <= tol:
            return pieces, table.error + error
    raise AccuracyError(
        f"tol = {tol:g} was not reached: the average over {table.realisations.name} has an error of "
        f"{table.error + error:.1e}. Raise tol."
    )


def _fixed_atoms(table: RealisationTable, sides: tuple[str, ...]) -> tuple[Atom, ...]:
    masses: dict[tuple[float, str], float] = defaultdict(float)
    for interpolant in (cell.interpolant for cell in table.reliable):
        for k, row in zip(*np.nonzero(interpolant.atoms.any(axis=0) & ~interpolant.moves[:, None])):
            time = float(interpolant.points[0, k])
            time = next((known for known, _ in masses if abs(known - time) <= 2 * SAME_PLACE * time), time)
            if time <= table.limit * (1 + SAME_PLACE):
                masses[time, sides[row]] += float(interpolant.weights @ interpolant.atoms[:, k, row])
    return tuple(Atom(*key, mass) for key, mass in sorted(masses.items()))


def _moving_atom_times(table: RealisationTable) -> tuple[float, float]:
    interpolants = [cell.interpolant for cell in table.reliable]
    times = np.concatenate(
        [part.points[:, part.moves & part.atoms.any(axis=(0, 2))].ravel() for part in interpolants]
    )
    if len(times) and table.realisations.is_normal:
        return 0.0, math.inf
    return times.min(initial=math.inf), times.max(initial=0.0)


def tabulated_average(realisations: Realisations) -> KinkedLaw:
    geometry, horizon = realisations.engine.geometry, realisations.horizon
    table = RealisationTable(
        realisations,
        lambda realisation, longer: exit_shape(realisations.law(realisation, longer), horizon),
        horizon,
    )
    kinks = {place: has_pole for place, has_pole in _averaged_kinks(table).items() if place <= horizon}
    pieces, error = _fitted_average(table, kinks, 0.0, horizon)
    law = ExitLaw(dict(zip(geometry.sides, pieces)), geometry.t0, realisations.case.t_max, error)
    law.atoms, law.survivors = _fixed_atoms(table, geometry.sides), partial(averaged_survivors, realisations)
    typical = max(table.reliable, key=lambda cell: cell.probability)
    if realisations.law(typical.low, typical.longer).law.tails is not None:
        law.tails = partial(averaged_tails, realisations, _moving_atom_times(table))
    return KinkedLaw(law, kinks, realisations.work)


def _survivors_scale(realisations: Realisations, elapsed: float) -> float:
    """About the logarithm of the averaged density, which may be far below the smallest float."""
    scales = []
    for realisation in (-5.0, 0.0, 5.0) if realisations.is_normal else (0.0, 0.5, 1.0):
        with suppress(ModelError, AccuracyError):
            survivors = realisations.law(realisation).law.survivors_at(elapsed)
            if len(survivors.edges) > 1:
                scales.append(survivors.log_scale)
    return max(scales, default=0.0)


def averaged_survivors(realisations: Realisations, elapsed: float) -> Survivors:
    log_scale = _survivors_scale(realisations, elapsed)
    if log_scale < _LEAST_LOG_SCALE:
        log_scale = _LEAST_LOG_SCALE

    def shape_of(realisation: float, _: float) -> Shape:
        law = realisations.law(realisation).law
        return survivor_shape(law.survivors_at(elapsed), log_scale, realisations.tol, law.error)

    table = RealisationTable(realisations, shape_of, math.inf, math.exp(-log_scale))
    ends = np.array([shape.ends for cell in table.reliable for shape in cell.shapes])
    low, high = ends[:, 0].min(), ends[:, 1].max()
    if not low < high:
        return Survivors(np.zeros(0), np.zeros_like)
    (pieces,), _ = _fitted_average(table, _averaged_kinks(table), low, high)
    return Survivors(pieces.edges, lambda x: pieces.at(*pieces.locate(x)), log_scale)


# ----------------------------------------------------------------------------------------------------
# The average over a normal effect xi that only adds the drift s xi to the Brownian motion W.
#
# Girsanov's factor then has its average in closed form, so the law of the median realisation is enough.

_CLOSED_FIT_TOLERANCE = 1e-11  # polynomials are cheap here, and differences are taken of them
_FORMULA_BELOW = 1e-4  # of the peak: below it, the polynomials have lost relative accuracy
_TILT_PROBES = np.linspace(0.0, 1.0, 201)[1:]  # of the horizon: where the factor's maximum is sought
_TILT_SHARE = 0.3  # of tol, for the median's error once it is magnified, and again for the polynomials
_TILT_MARGIN = 4  # a safety factor on that magnification
_START_SHARE, _START_TOLERANCE = 0.1, 1e-10  # of tol, and at most, for the integral over a random start
_END_ANGLE = 1e-7  # keeps a start off the ends of its range, where its density may be infinite


@dataclass(eq=False)
class _Tilted:
    realisations: Realisations

    def log_factor(self, elapsed: Array, side: str) -> Array:
        return log_girsanov(*self.path(elapsed, side), 0.0, self.deviation**2)

    def marched_tails(self, median: ExitLaw, elapsed: Array, side: str) -> Array:
        with np.errstate(all="ignore"):
            logs = median.tail_log_density(elapsed, side)
            return np.where(logs > -np.inf, logs + self.log_factor(elapsed, side), logs)

    def _from_start(self, elapsed: Array, side: str, height: Array, clock: Array, rise: Any) -> Array:
        """The averaged log-density, from the closed form at the likeliest realisation given the exit.

        That is never far in a tail, so low noise costs no digits. `rise` is the start's height for W above
        the middle of its range.
        """
        engine, variance = self.realisations.engine.conditional, self.deviation**2
        assert engine.closed_form is not None
        sides, likeliest = (
            engine.geometry.sides,
            self.deviation * drift_pull(height - rise, clock, 0.0, variance),
        )
        arguments, shift = self.realisations.arguments(likeliest), rise if sides[-1] == "upper" else -rise
        logs = engine.closed_form.log_density(elapsed, sides.index(side), arguments, shift)
        return np.where(np.isnan(logs), -np.inf, logs - likeliest**2 / 2 - np.log1p(variance * clock) / 2)

    def _starts(self, angles: Array) -> tuple[Array, Array]:
        """The log-weight and `rise` of the starts at sin(angle)**2, which removes a pole at either end."""
        geometry, median = self.realisations.engine.conditional.geometry, self.realisations.arguments(0.0)
        (low, high), angles = geometry.start(*median), np.clip(angles, _END_ANGLE, math.pi / 2 - _END_ANGLE)
        assert geometry.random_start is not None
        density, rise = geometry.random_start(low + (high - low) * np.sin(angles) ** 2, *median)
        return np.log(density * np.sin(2 * angles)), rise

    def _over_starts(self, logs: LogIntegrand, count: int) -> Array:
        case = self.realisations.inner_case(0.0)
        low, high = self.realisations.engine.conditional.geometry.start(*case.arguments)
        edges = np.arcsin(np.sqrt((np.array([low, *case.start_cuts, high]) - low) / (high - low)))
        tol = min(_START_SHARE * self.realisations.case.tol, _START_TOLERANCE)
        found = log_rule(logs, np.tile(edges, (count, 1)), tol, 32).integrals
        if np.isnan(found).any():
            raise AccuracyError("the average over the random start does not settle. Check x0_density.")
        return found

    @cached_property
    def _log_start_mass(self) -> float:
        def logs(_: Indices, angles: Array) -> Array:
            weights = self._starts(angles)[0]
            if not (weights < np.inf).all():
                raise AccuracyError("x0_density is no density.")  # the table's first solve says why
            return weights

        if not math.isfinite(mass := float(self._over_starts(logs, 1)[0])):
            raise AccuracyError("x0_density has no mass.")
        return mass

    def closed_logs(self, elapsed: Array, side: str) -> Array:
        with np.errstate(all="ignore"):
            height, clock = self.path(elapsed, side)
            if self.realisations.engine.geometry.random_start is None or not len(elapsed):
                return self._from_start(elapsed, side, height, clock, 0.0)

            def logs(which: Indices, angles: Array) -> Array:
                weight, rise = self._starts(angles)
                return weight + self._from_start(elapsed[which], side, height[which], clock[which], rise)

            return -self._log_start_mass + self._over_starts(logs, len(elapsed))

    def law(self, density: Callable[[Array, str], Array], seeds: Array, case: Case, tol: float) -> KinkedLaw:
        geometry, kinks = self.realisations.engine.geometry, kinks_of(case)
        pieces, error = fitted_pieces(
            lambda elapsed: np.array([density(elapsed, side) for side in geometry.sides]), seeds, kinks, tol
        )
        law = ExitLaw(dict(zip(geometry.sides, pieces)), geometry.t0, case.t_max, error)
        law.survivors = partial(averaged_survivors, self.realisations)
        return KinkedLaw(law, kinks)

    @property
    def tilt(self) -> Tilt:
        tilt = self.realisations.engine.conditional.tilt
        assert tilt is not None
        return tilt

    @cached_property
    def deviation(self) -> float:
        """The drift that a unit of the effect adds."""
        return float(
            self.tilt.drift(self.realisations.arguments(1.0))
            - self.tilt.drift(self.realisations.arguments(0.0))
        )

    def path(self, elapsed: Array, side: str) -> tuple[Array, Array]:
        """The boundary's height for W in the median realisation, and the clock."""
        index = self.realisations.engine.geometry.sides.index(side)
        height, clock = self.tilt.path(elapsed, index, self.realisations.arguments(0.0))
        return height + 0 * elapsed, clock


class _LawWithFormula(ExitLaw):
    """Where the polynomials have lost digits, densities come from `tails`, which is exact."""

    def density(self, elapsed: Array, side: str) -> Array:
        values = np.array(super().density(elapsed, side))
        is_below_floor = (values < _FORMULA_BELOW * self.highest_density()) & (elapsed > 0)
        values[is_below_floor] = np.exp(self.tail_log_density(np.asarray(elapsed)[is_below_floor], side))
        return values


def _closed_average(form: ClosedForm, tilted: _Tilted, case: Case) -> KinkedLaw | None:
    inner, tol = tilted.realisations.engine.conditional, tilted.realisations.case.tol
    geometry = inner.geometry
    lines = tuple((float(distance), float(away)) for distance, away in form.lines(*case.arguments))
    if geometry.law_conditions(case.arguments).side < 0 or not np.isfinite(lines).all():
        return None
    geometry.check_start(case, geometry.signs)
    geometry.check_formulas(case)
    # Only seeds for the fit, so a loose law will do.
    edges = ClosedLaw(ClosedMethod(geometry, form), replace(case, tol=1e-2), lines, 1e-7).edges
    found = tilted.law(
        lambda elapsed, side: np.exp(tilted.closed_logs(elapsed, side)),
        np.union1d(edges, case.breakpoints),
        case,
        min(_TILT_SHARE * tol, max(_CLOSED_FIT_TOLERANCE, 10 * line_rounding(lines))),
    )
    found.law.tails = tilted.closed_logs
    return found if tilted.realisations.given else found._replace(law=_LawWithFormula(**vars(found.law)))


def _marched_average(tilted: _Tilted, case: Case) -> KinkedLaw | None:
    """None where the factor would magnify the median's error too much."""
    inner, tol = tilted.realisations.engine.conditional, tilted.realisations.case.tol
    times = np.union1d(case.breakpoints[-1] * np.append(_TILT_PROBES, 1e-9), case.breakpoints)
    if (case.kinks == JUMP).any() or inner.geometry.random_start is not None:
        return None

    def largest_factor(elapsed: Array) -> float:
        return float(np.exp(np.max([tilted.log_factor(elapsed, side) for side in inner.geometry.sides])))

    needed = _TILT_SHARE * tol / (_TILT_MARGIN * largest_factor(times))
    if not needed >= LEAST_TOLERANCE:
        return None
    median = inner.solve(replace(case, tol=min(needed, tol)))

    def density(elapsed: Array, side: str) -> Array:
        return median.density(elapsed, side) * np.exp(tilted.log_factor(elapsed, side))

    found = tilted.law(density, median.edges, case, _TILT_SHARE * tol)
    law, masses = found.law, [median.total_mass, found.law.total_mass]
    scale = max(median.highest_density() / (law.highest_density() + 1e-300), masses[0] / (masses[1] + 1e-300))
    factor = largest_factor(np.append(times, median.plot_times()[1:]))
    law.error += max(median.error, 1e-15) * factor * scale
    law.tails = median.tails and partial(tilted.marched_tails, median)
    return found if masses[0] > 0 else None


def girsanov_average(realisations: Realisations) -> KinkedLaw | None:
    if not (realisations.is_innermost and realisations.effect.is_normal_drift):
        return None
    form, tilted, case = (
        realisations.engine.conditional.closed_form,
        _Tilted(realisations),
        realisations.inner_case(0.0),
    )
    found = _marched_average(tilted, case) if form is None else _closed_average(form, tilted, case)
    return found if found and found.law.error <= realisations.case.tol else None


# ----------------------------------------------------------------------------------------------------
# What a likelihood asks about its trials, and what a route answers. Times count from t0.
#
# An event is an exit at a time, an exit within a stretch of time, or no exit by a time. `_density.py` and
# `_probabilities.py` have these three kinds.

PerTrial = float | Array  # one value for all trials, or one for each
_ALLOWANCE = 100.0  # times tol, for a logarithm's error estimate, which is far above the error


class Events(NamedTuple):
    """Events of one kind, as arrays of one length. A route sees only those with 0 <= since < time."""

    kind: type["EventKind"]
    trials: Indices | None  # whose parameter values each event has; None for one event per trial, in order
    time: Array
    sides: Indices | None = None  # into the geometry's sides
    since: Array | None = None
    negligible: float = 0.0  # the caller adds this to each value, so one far below it needs no digits

    def owners(self) -> Indices:
        return np.arange(len(self.time)) if self.trials is None else self.trials

    def take(self, chosen: Indices) -> "Events":
        sides, since = (None if column is None else column[chosen] for column in (self.sides, self.since))
        trials = chosen if self.trials is None else self.trials[chosen]
        return Events(self.kind, trials, self.time[chosen], sides, since, self.negligible)


class EventKind:
    """How events of one kind are read from a law."""

    at_the_start = 0.0  # the density or the probability of such an event before any time has passed

    def __init__(self, events: Events) -> None:
        self.events = events

    def values(self, law: ExitLaw) -> Array:
        """The values minus `at_the_start`. This is linear in the law, so it reads derivatives too."""
        raise NotImplementedError

    def time_derivatives(self, law: ExitLaw) -> Array:
        """[in `time`, in `since`; event]"""
        raise NotImplementedError

    def scale(self, law: ExitLaw) -> float | Array:
        """The absolute error of the values is the law's error times this."""
        raise NotImplementedError

    def tail_logs(self, law: ExitLaw) -> Array:
        """The logarithms, accurate in relative terms however small the values are. This may solve again."""
        raise NotImplementedError

    def tail_time_derivatives(self, law: ExitLaw, logs: Array) -> Array:
        """Those of the `logs`, as `time_derivatives` has them."""
        raise NotImplementedError


@dataclass(frozen=True)
class Request:
    """What all the events of one call share."""

    engine: Engine
    values: Sequence[Any]  # a finite PerTrial for each parameter; then an Input or CodedColumn for each input
    tol: float
    wanted: Sequence[int] = ()  # the parameters whose derivatives are needed, in increasing order
    is_timed: bool = False  # whether the derivatives in `time` and `since` are needed
    rows: Indices | None = None  # if known: a number per trial, from 0 up, shared by those with equal values

    @property
    def derivative_count(self) -> int:
        return len(self.wanted) + 2 * self.is_timed

    @property
    def allowed(self) -> float:
        """The largest error estimate at which a logarithm is kept."""
        return min(_ALLOWANCE * self.tol, LOG_TOLERANCE)


class Logs(NamedTuple):
    """Logarithms of densities or probabilities. NaN leaves an event to the next route."""

    values: Array
    derivatives: Array  # [wanted parameters, then time and since if timed; event]; 0 at a value of -inf

    def put(self, places: Indices | slice, other: "Logs") -> None:
        self.values[places], self.derivatives[:, places] = other


# A way to the logarithms. It gives None for a batch that it declines.
Route = Callable[[Request, Sequence[Events]], Sequence[Logs | None]]


def blank_logs(request: Request, count: int, value: float = np.nan) -> Logs:
    return Logs(np.full(count, value), np.zeros((request.derivative_count, count)))


def values_of(values: Sequence[Any], trials: Indices | slice | int | None) -> list[Any]:
    if trials is None:
        return list(values)
    return [value[trials] if isinstance(value, np.ndarray | CodedColumn) else value for value in values]


def varying_columns(values: Sequence[Any]) -> list[Array]:
    """What tells the trials apart: the values and the inputs' codes that vary."""
    columns = (value.codes if isinstance(value, CodedColumn) else value for value in values)
    return [column for column in columns if isinstance(column, np.ndarray)]


def runs_of(places: Indices, most: int) -> list[Indices]:
    return [places[first : first + most] for first in range(0, len(places), most)]


def mixed_logs(parts: Sequence[Logs]) -> Logs:
    """The logarithm of a sum."""
    if len(parts) == 1:
        return parts[0]
    values = np.array([part.values for part in parts])
    largest = np.maximum(values.max(axis=0), -1e300)
    shares = np.exp(values - largest)
    total = shares.sum(axis=0)
    derivatives = np.sum([share * part.derivatives for share, part in zip(shares, parts)], axis=0)
    return Logs(largest + np.log(total), derivatives / np.maximum(total, 1.0))


def number_or_array(name: str, value: Any) -> PerTrial:
    if isinstance(value, float | int | None) or np.ndim(numbers := as_numbers(value, name)) == 0:
        return finite_number(name, value)
    if not np.isfinite(numbers).all():
        raise ModelError(f"{name} holds an infinity. Give finite numbers.")
    return numbers


@dataclass(frozen=True)
class CodedColumn:
    """An object for each trial, such as an input, indexed like an array."""

    distinct: tuple
    codes: Indices

    @property
    def shape(self) -> tuple[int, ...]:
        return self.codes.shape

    def __getitem__(self, chosen: Any) -> Any:
        codes = self.codes[chosen]
        return replace(self, codes=codes) if np.ndim(codes) else self.distinct[codes]


# ----------------------------------------------------------------------------------------------------
# Exits at given times.


@cache
def _legendre_differentiation(count: int) -> Array:
    return np.pad(2 * legendre.legder(np.eye(count), axis=1), [(0, 0), (0, 1)])


def _is_polynomial(law: ExitLaw) -> bool:
    """Whether its densities are its pieces' series as they stand, and not a formula."""
    return type(law) is ExitLaw and all(pieces.singular is None for pieces in law.densities.values())


def tail_densities(law: ExitLaw, elapsed: Array, sides: Indices) -> Array:
    """Their logarithms, accurate in relative terms. `elapsed` is [event, ...]."""
    logs, read = np.full(elapsed.shape, -np.inf), law.log_density if law.tails is None else law.tails
    for index, side in enumerate(law.sides):
        chosen = (elapsed > 0) & (sides == index).reshape(-1, *[1] * (elapsed.ndim - 1))
        if chosen.any():
            logs[chosen] = read(elapsed[chosen], side)
    return logs


class Density(EventKind):
    """An exit at `time` through `sides`; atoms are left out.

    A law and its derivatives lie on one mesh, so the polynomials at the times are kept from one to the next.
    """

    def __init__(self, events: Events) -> None:
        assert events.sides is not None
        self._elapsed, self._sides = events.time, events.sides
        self._edges: Array | None = None

    def _series(self, law: ExitLaw) -> Array:
        """[event, degree]"""
        parts = list(law.densities.values())
        mesh = parts[0]
        if mesh.edges is not self._edges:
            self._edges, (self._piece, self._v) = mesh.edges, mesh.locate(self._elapsed)
            inside = (self._elapsed > 0) & (self._elapsed <= mesh.edges[-1])
            self._basis = np.multiply(
                legendre_values(self._v, mesh.coefficients.shape[1]), inside[:, None], order="C"
            )
            self._rows = self._sides * np.intp(len(mesh.powers)) + self._piece
        return np.concatenate([part.coefficients for part in parts]).take(self._rows, axis=0)

    def _side_by_side(self, law: ExitLaw, elapsed: Array) -> Array:
        return np.choose(self._sides, [law.density(elapsed, side) for side in law.sides])

    def values(self, law: ExitLaw) -> Array:
        if not _is_polynomial(law):
            return self._side_by_side(law, self._elapsed)
        return np.einsum("nk,nk->n", self._series(law), self._basis)

    def time_derivatives(self, law: ExitLaw) -> Array:
        if _is_polynomial(law):
            series, mesh = self._series(law), next(iter(law.densities.values()))
            rates = np.einsum("nk,nk->n", series @ _legendre_differentiation(series.shape[1]), self._basis)
            rates /= mesh.stretch(self._piece, self._v)
        else:
            times = backward_times(self._elapsed)
            rates = backward_derivatives(times, np.array([self._side_by_side(law, row) for row in times]))
        return np.array([rates, np.zeros_like(rates)])

    def scale(self, law: ExitLaw) -> float:
        return law.highest_density()

    def tail_logs(self, law: ExitLaw) -> Array:
        return tail_densities(law, self._elapsed, self._sides)

    def tail_time_derivatives(self, law: ExitLaw, logs: Array) -> Array:
        times = backward_times(self._elapsed)
        rates = backward_derivatives(times, tail_densities(law, times.T, self._sides).T)
        return np.array([rates, np.zeros_like(rates)])


# ----------------------------------------------------------------------------------------------------
# What the quick routes read from a model's formulas, for all trials at once.

_NO_INTERACTION = 1e-14  # relative: the rounding of a sum of drifts


class Conditional(NamedTuple):
    """The model for given values of its random effects. Without any, that is the model itself."""

    whole: Engine
    normal: tuple[str, ...]  # the effects that add a drift proportional to their value
    uniform: tuple[str, ...]
    engine: Engine
    tilt: Tilt | None

    @classmethod
    def of(cls, whole: Engine) -> "Conditional | None":
        """None if a normal effect does more than add a drift."""
        if any(effect.is_normal and not effect.adds_linear_drift for effect in whole.effects):
            return None
        normal = tuple(effect.name for effect in whole.effects if effect.is_normal)
        uniform = tuple(effect.name for effect in whole.effects if not effect.is_normal)
        return cls(whole, normal, uniform, whole.conditional, whole.conditional.tilt)

    def arguments(self, values: Sequence[Any], normal: Sequence[Any] = (), uniform: Any = 0.5) -> list:
        """Normal effects that are not given are 0."""
        return self.whole.with_effects(
            values, dict(zip(self.normal, normal)) | dict.fromkeys(self.uniform, uniform)
        )

    def drift(self, values: Sequence[Any], normal: Sequence[Any] = (), uniform: Any = 0.5) -> Any:
        assert self.tilt is not None
        return self.tilt.drift(self.arguments(values, normal, uniform))

    def deviations(self, values: Sequence[Any], uniform: Any = 0.5) -> list:
        """The drift that each normal effect adds per unit; NaN where two multiply each other."""
        if not self.normal:
            return []
        mean, units = self.drift(values, (), uniform), np.eye(len(self.normal))
        each = [self.drift(values, list(unit), uniform) - mean for unit in units]
        if len(each) == 1:
            return each
        interaction = self.drift(values, units.sum(axis=0), uniform) - mean - sum(each)
        is_sum = np.abs(interaction) <= _NO_INTERACTION * sum(map(np.abs, (mean, *each)))
        return [np.where(is_sum, deviation, np.nan) for deviation in each]

    def variance(self, values: Sequence[Any], uniform: Any = 0.5) -> Any:
        return sum((deviation * deviation for deviation in self.deviations(values, uniform)), 0.0)


def model_is_valid(
    geometry: Geometry, arguments: Sequence[Any], times: Sequence[Any], branch: Any = None
) -> Any:
    """Whether the law's conditions hold, with the start and the boundaries at `times` in the state space."""
    holds = np.True_ if geometry.conditions is None else geometry.conditions(*arguments)[0] >= 0
    if geometry.state_space is not None:
        (bottom, top), places = geometry.state_space(*arguments), list(geometry.start(*arguments))
        for time in times:
            places += [
                level
                for level, _ in geometry.boundaries(time, time if branch is None else branch, *arguments)
            ]
        for place in places:
            holds = holds & (bottom < place) & (place < top)
    return holds


# ----------------------------------------------------------------------------------------------------
# An input for each trial.


class InputStack(NamedTuple):
    """The pieces of several inputs, one input after another."""

    firsts: Indices  # each input's first piece, and then the count of pieces
    keys: Array  # [piece]: the input's number + 1j * the piece's start; NumPy sorts by the real part first
    coefficients: Array  # [piece, power]
    ends: Array  # [input]


@dataclass(frozen=True)
class TrialInputs(CodedColumn):
    _stacks: list[InputStack] = field(default_factory=list, repr=False)  # shared with every selection

    @property
    def stack(self) -> InputStack:
        if not self._stacks:
            counts = [len(given.coefficients) for given in self.distinct]
            firsts = np.cumsum([0, *counts])
            coefficients = np.zeros((firsts[-1], 1 + max(given.degree for given in self.distinct)))
            for given, first, last in zip(self.distinct, firsts, firsts[1:]):
                coefficients[first:last, : given.degree + 1] = given.coefficients
            starts = np.concatenate([given.knots[:-1] for given in self.distinct])
            keys = np.repeat(np.arange(len(counts)), counts) + 1j * starts
            ends = np.array([given.knots[-1] for given in self.distinct])
            self._stacks.append(InputStack(firsts, keys, coefficients, ends))
        return self._stacks[0]


def held_for_ever(given: Any) -> Any:
    """An Input or TrialInputs in which the last value holds on."""
    if isinstance(given, TrialInputs):
        return TrialInputs(tuple(map(held_for_ever, given.distinct)), given.codes)
    if given.knots[-1] == np.inf:
        return given
    last = given.at(given.knots[-1], len(given.coefficients) - 1) * np.eye(1, given.degree + 1)
    return Input(np.append(given.knots, np.inf), np.vstack([given.coefficients, last]), given.t0)


def _is_whole_input(entry: Any) -> bool:
    """Whether a list's entry is an input, and not the times or values of one."""
    if isinstance(entry, tuple | list):
        return len(entry) > 0 and (isinstance(entry[0], tuple | list) or np.ndim(entry[0]) > 0)
    return np.ndim(entry) > 1 or isinstance(entry, Input) or hasattr(entry, "antiderivative")


def one_or_many_inputs(name: str, given: Any, t0: float) -> Input | TrialInputs:
    """One input in any of its forms, or a list or a column with one for each trial."""
    is_column = hasattr(given, "dtype") and (given.dtype == object or given.ndim == 3)
    entries = list(given) if is_column or isinstance(given, tuple | list) else []
    if not any(map(_is_whole_input, entries[:2])):
        return checked_input(name, given, t0)
    numbers: dict[Input, int] = {}
    codes = [
        numbers.setdefault(checked_input(f"{name}[{k}]", entry, t0), len(numbers))
        for k, entry in enumerate(entries)
    ]
    return TrialInputs(tuple(numbers), np.array(codes))


# ----------------------------------------------------------------------------------------------------
# The logarithms of events, from the law at one row of parameter values.

EVENTS_AT_ONCE = 8192  # bounds the memory, and keeps it in the processor's cache
_TAIL_STEP = 1e-4  # relative, for central differences of logarithms that are good to about 1e-9
_NOISE_MARGIN = 10  # times the law's error: the relative error that a loose law's values may have


class LawReader:
    """Solves once, as far as `elapsed`, and then reads any events up to there."""

    def __init__(self, request: Request, values: Sequence[Any], elapsed: float) -> None:
        self._request, t0 = request, request.engine.geometry.t0
        horizon = t0 + elapsed
        while horizon - t0 < elapsed:
            horizon = math.nextafter(horizon, math.inf)
        self._case: Case = request.engine.case(horizon, request.tol, values)
        found = law_derivatives(request.engine, self._case, list(request.wanted))
        self._law, self._terms = found.law, list(found.terms.values())

    @property
    def error(self) -> float:
        return max(self._law.error, 1e-15)

    def smooth_edges(self) -> Array | None:
        """Of the law's pieces, unless it has kinks or atoms."""
        return None if self._case.kinks.any() else self._law.edges

    def noise(self, events: Events) -> float | Array:
        """The absolute error of what is read straight from the law."""
        return self.error * events.kind(events).scale(self._law)

    def noise_floor(self, events: Events) -> float | Array:
        """Below this, a value has too few digits for its logarithm."""
        return self.noise(events) / max(LOG_TOLERANCE, _NOISE_MARGIN * self._law.error)

    def direct_logs(self, events: Events) -> Logs:
        """Straight from the law, even below the noise floor."""
        count = len(events.time)
        if count <= EVENTS_AT_ONCE:
            plain = self._plain(events)
        else:
            plain = blank_logs(self._request, count)
            for places in np.array_split(np.arange(count), math.ceil(count / EVENTS_AT_ONCE)):
                plain.put(places, self._plain(events.take(places)))
        values = np.maximum(plain.values, 0.0)
        return Logs(np.log(values), np.where(values > 1e-290, plain.derivatives / values, 0.0))

    def logs(self, events: Events) -> Logs:
        logs = self.direct_logs(events)
        if len(low := np.flatnonzero(logs.values <= np.log(self.noise_floor(events) - events.negligible))):
            logs.put(low, self._far_below_the_peak(events.take(low)))
        return logs

    def _plain(self, events: Events) -> Logs:
        """The densities or probabilities themselves, with their derivatives."""
        kind, derivatives = events.kind(events), np.zeros((self._request.derivative_count, len(events.time)))
        values = kind.at_the_start + kind.values(self._law)
        if self._request.is_timed:
            derivatives[-2:] = kind.time_derivatives(self._law)
        for row, terms in zip(derivatives, self._terms):
            row += sum(weight * kind.values(law) for weight, law in terms)
        return Logs(values, derivatives)

    def _far_below_the_peak(self, events: Events) -> Logs:
        """Sensitivities are accurate relative to the peak, so here central differences take over."""
        kind, derivatives = events.kind(events), np.zeros((self._request.derivative_count, len(events.time)))
        values = kind.tail_logs(self._law)
        for row, index in zip(derivatives, self._request.wanted):
            row += self._difference(kind, index, values)
        if self._request.is_timed:
            derivatives[-2:] = kind.tail_time_derivatives(self._law, values)
        return Logs(values, np.where(values > -np.inf, derivatives, 0.0))

    def _difference(self, kind: EventKind, index: int, here: Array) -> Array:
        engine = self._request.engine

        def moved(change: float) -> tuple[float, Array]:
            try:
                return change, kind.tail_logs(engine.solve(engine.case_moved(self._case, index, change)))
            except ModelError:
                return 0.0, here  # the parameter is at the end of its range, so the difference is one-sided

        def differences(step: float) -> tuple[Array, float]:
            (low, below), (high, above) = moved(-step), moved(step)
            return (above - below) / (high - low), np.fmax.reduce(np.abs(above - below))

        return with_felt_step(differences, self._case.values[index], _TAIL_STEP)[1]


# ----------------------------------------------------------------------------------------------------
# The route that always applies: one solve for each distinct row of parameter values.

_LEAST_FOR_THREADS = 8  # fewer solves are over before threads have paid for their start
# Of the latest event's time. A law that ends before any path can have arrived is slow to solve.
_SHORTEST_HORIZON = 0.1


def row_numbers(columns: Iterable[Array], count: int) -> Indices:
    """A number per entry, from 0 up, shared by those that agree in every column."""
    numbers = np.zeros(count, np.intp)
    for k, column in enumerate(columns):
        distinct, codes = np.unique(column, return_inverse=True)
        numbers = np.unique(numbers * len(distinct) + codes, return_inverse=True)[1] if k else codes
    return numbers


def one_of_each(numbers: Indices) -> Indices:
    """For each number from 0 up, an entry that has it."""
    places = np.zeros(numbers.max(initial=-1) + 1, np.intp)
    places[numbers] = np.arange(len(numbers))
    return places


def request_rows(request: Request) -> Indices | None:
    """None if all trials have the same values."""
    columns = varying_columns(request.values)
    if not columns:
        return None
    return row_numbers(columns, len(columns[0])) if request.rows is None else request.rows


def split_by_number(batches: Sequence[Events], numbers: Indices | None) -> list[dict[int, Indices]]:
    """For each number that some event's trial has: the places of those events, by batch."""
    if numbers is None:
        return [{k: np.arange(len(events.time)) for k, events in enumerate(batches)}]
    groups: dict[int, dict[int, Indices]] = {}
    for k, events in enumerate(batches):
        keys = numbers if events.trials is None else numbers[events.trials]
        order = np.argsort(keys, kind="stable")
        for places in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            groups.setdefault(int(keys[places[0]]), {})[k] = places
    return list(groups.values())


def on_all_cores(request: Request, work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Compiled solves release the interpreter lock. A caller in a thread is taken to be parallel already."""
    cores = int(os.environ.get("NUMBA_NUM_THREADS") or os.cpu_count() or 1)
    is_compiled = request.engine.loops is not None
    is_alone = threading.current_thread() is threading.main_thread()
    if not (is_compiled and is_alone and cores > 1 and len(items) >= _LEAST_FOR_THREADS):
        return [work(item) for item in items]

    def quietly(item: Any) -> Any:
        with np.errstate(all="ignore"):
            return work(item)

    with ThreadPoolExecutor(cores) as pool:
        return list(pool.map(quietly, items))


def by_rows(request: Request, batches: Sequence[Events]) -> list[Logs]:
    answers = [blank_logs(request, len(events.time)) for events in batches]
    least = _SHORTEST_HORIZON * max(events.time.max() for events in batches)

    def answer(group: dict[int, Indices]) -> None:
        parts = [batches[k].take(places) for k, places in group.items()]
        values = values_of(request.values, int(parts[0].owners()[0]))
        padded = min([least, *(given.knots[-1] for given in request.engine.geometry.split(values)[1])])
        reader = LawReader(request, values, max(padded, *(events.time.max() for events in parts)))
        for (k, places), events in zip(group.items(), parts):
            answers[k].put(places, reader.logs(events))

    on_all_cores(request, answer, split_by_number(batches, request_rows(request)))
    return answers


# ----------------------------------------------------------------------------------------------------
# Finds the few directions in which the trials' parameter values vary.

_ROUNDING = 1e-13  # a column this close to a combination of the others is that combination
_USUAL_NODES = 12  # per direction, for weighing one plan against another


class Box(NamedTuple):
    """Rows as `centre + places @ axes`, with every place between -1 and 1."""

    centre: Array  # [parameter]
    axes: Array  # [direction, parameter]
    places: Array  # [row, direction]


def box_around(rows: Array) -> Box:
    """The directions are parameters themselves, so that the box keeps to the ranges that they have."""
    low, high = rows.min(axis=0), rows.max(axis=0)
    middle, half = (low + high) / 2, (high - low) / 2
    rest, leading = rows - rows.mean(axis=0), []
    for k in np.flatnonzero(half):
        if np.abs(rest[:, k]).max() > _ROUNDING * (abs(middle[k]) + half[k]):
            leading.append(k)
            unit = rest[:, k] / np.linalg.norm(rest[:, k])
            rest -= np.outer(unit, unit @ rest)
    places = (rows[:, leading] - middle[leading]) / half[leading]
    fitted = np.linalg.lstsq(np.column_stack([np.ones(len(rows)), places]), rows - middle, rcond=None)[0]
    return Box(middle + fitted[0], fitted[1:], places)


def grouping(columns: Sequence[Array], inputs: Sequence[Array]) -> Indices | None:
    """A group number for each distinct row, or None if a solve per row is cheaper.

    A group shares its inputs, and its values in the columns that have few, such as a subject's. It is
    interpolated in the other columns.
    """
    count = len(columns[0])
    ordered = sorted(columns, key=lambda column: len(np.unique(column))) if len(columns) > 1 else columns
    best, least = None, count / 2
    for k in range(len(ordered)):
        groups = row_numbers([*inputs, *ordered[:k]], count)
        if (groups.max() + 1) * _USUAL_NODES >= least:
            break
        largest = groups == np.bincount(groups).argmax()
        directions = len(box_around(np.column_stack(ordered[k:])[largest]).axes)
        if (cost := float(groups.max() + 1) * _USUAL_NODES**directions) < least:
            best, least = groups, cost
    return best


# ----------------------------------------------------------------------------------------------------
# The route for regressors: solves on a Chebyshev grid, and interpolates each event's logarithm.
#
# The last coefficients estimate the error. Unresolved events are left to the next route.

_DEGREES = (8, 16, 32)  # each grid holds the one before it
_DERIVATIVE_ALLOWANCE = 1000.0  # times a logarithm's allowed error: sensitivities have fewer digits
_MOST_READINGS = 64 * EVENTS_AT_ONCE  # bounds the memory
_ROWS_PER_SOLVE = 1.5  # a grid must save solves by this margin, since it may leave events unresolved
_MOST_RELAXATION = 1e3  # of the allowed error in a negligible value's logarithm, which must stay small


def _interpolated(table: Array, places: Array, degree: int) -> Array:
    """From `table` [node, row, event], or [node, row, 1] for all events alike, to [row, event]."""
    weights = np.ones((1, len(places)))
    for coordinates in places.T:
        cardinal = chebyshev_grid(degree + 1)[1].T @ chebyshev.chebvander(coordinates, degree).T
        weights = (weights[:, None] * cardinal).reshape(-1, len(places))
    return table[:, :, 0].T @ weights if table.shape[2] == 1 else np.einsum("nre,ne->re", table, weights)


def _last_coefficients(table: Array, directions: int, degree: int) -> Array:
    """[row, event]: their size, along the worst line of the grid in each direction."""
    total, last = np.zeros(table[0].size), chebyshev_grid(degree + 1)[1][-2:]
    for k in range(directions):
        sizes = np.abs(last @ table.reshape((degree + 1) ** k, degree + 1, -1)).sum(axis=1)
        total += sizes.reshape(-1, len(total)).max(axis=0)
    return total.reshape(table.shape[1:])


class _Interpolant:
    def __init__(self, request: Request, rows: Array, inputs: tuple, horizon: float) -> None:
        self._request, self._rows, self._inputs, self._horizon = request, rows, inputs, horizon
        self.box: Box = box_around(rows)
        self._solved: dict[tuple[float, ...], LawReader] = {}
        self._allowed = request.allowed

    def _formulas_at(self, rows: Array) -> Array:
        arguments = (*np.ascontiguousarray(rows.T), *self._inputs)
        return self._request.engine.geometry.sampled_formulas(arguments, self._horizon, len(rows))

    def solves_for(self, degree: int) -> int:
        return (degree + 1) ** len(self.box.axes) - len(self._solved)

    def refine(self, degree: int) -> Array:
        """Solves on that grid. Returns the rows at which it resolves the formulas.

        A narrow feature of a formula between the nodes shows in no coefficient, so the formulas themselves
        are interpolated too, and compared with their true values at every row.
        """
        axes = np.meshgrid(*[chebyshev_grid(degree + 1)[0]] * len(self.box.axes), indexing="ij")
        grid = np.column_stack([axis.ravel() for axis in axes])
        nodes, keys = self.box.centre + grid @ self.box.axes, [tuple(node) for node in grid.tolist()]
        new = [k for k, key in enumerate(keys) if key not in self._solved]
        readers = on_all_cores(
            self._request, lambda k: LawReader(self._request, [*nodes[k], *self._inputs], self._horizon), new
        )
        self._solved |= {keys[k]: reader for k, reader in zip(new, readers)}
        self._degree, self._readers = degree, [self._solved[key] for key in keys]
        at_nodes, verdicts = self._formulas_at(nodes), []
        allowed = self._allowed * np.abs(at_nodes).max(axis=1)[:, None] + 1e-14
        for chunk in self.chunks(np.arange(len(self._rows))):
            true = self._formulas_at(self._rows[chunk])
            residuals = _interpolated(at_nodes.T[:, :, None], self.box.places[chunk], degree) - true
            verdicts.append(~(np.abs(residuals) > allowed).any(axis=0))
        return np.concatenate(verdicts)

    def chunks(self, places: Indices) -> list[Indices]:
        count = math.ceil(len(places) * len(self._readers) / _MOST_READINGS)
        return np.array_split(places, count) if count else []

    def logs(self, events: Events, rows: Indices) -> Logs:
        negligible, degree = events.negligible, self._degree
        table = np.array([np.vstack(reader.logs(events)) for reader in self._readers])
        noisiest = max(self._readers, key=lambda reader: np.max(reader.noise(events)))
        # Negligible values below the noise floor have no reliable logarithm, so are interpolated directly.
        is_plain = (table[:, 0].min(axis=0) < np.log(noisiest.noise_floor(events))) & (negligible > 0)
        plain = np.flatnonzero(is_plain)
        table[:, 0, plain] = np.exp(table[:, 0, plain])
        table[:, 1:, plain] *= table[:, :1, plain]
        found = _interpolated(table, self.box.places[rows], degree)
        errors = _last_coefficients(table, len(self.box.axes), degree)
        sizes = np.where(is_plain, np.maximum(found[0], 1e-290), np.exp(found[0]))
        errors[:, plain] /= sizes[plain]
        found[0, plain], found[1:, plain] = np.log(sizes[plain]), found[1:, plain] / sizes[plain]
        allowed = np.fmin(self._allowed + noisiest.noise(events) / (sizes + negligible), LOG_TOLERANCE)
        if negligible:
            relaxation = 1 + negligible / sizes
            allowed *= np.where(is_plain, relaxation, np.minimum(relaxation, _MOST_RELAXATION))
        is_settled = (errors[0] <= allowed) & (
            errors[1:] <= _DERIVATIVE_ALLOWANCE * allowed * (1 + np.abs(found[1:]) * ~is_plain)
        ).all(axis=0)
        return Logs(np.where(is_settled, found[0], np.nan), found[1:])


def _fill_group(request: Request, batches: Sequence[Events], numbers: Indices, answers: list[Logs]) -> None:
    """`numbers` are the trials' rows."""
    owners = np.concatenate([events.owners() for events in batches])
    _, first, rows = np.unique(numbers[owners], return_index=True, return_inverse=True)
    columns, inputs = request.engine.geometry.split(request.values)
    table = np.column_stack(np.broadcast_arrays(*values_of(columns, owners[first])))
    shared = tuple(values_of(inputs, int(owners[0])))
    interpolant = _Interpolant(request, table, shared, max(events.time.max() for events in batches))
    rows_by_batch = np.split(rows, np.cumsum([len(events.time) for events in batches])[:-1])
    for degree in _DEGREES if len(interpolant.box.axes) else ():
        left = rows[np.isnan(np.concatenate([logs.values for logs in answers]))]
        if np.count_nonzero(np.bincount(left)) <= _ROWS_PER_SOLVE * interpolant.solves_for(degree):
            return
        is_covered = interpolant.refine(degree)
        for events, event_rows, logs in zip(batches, rows_by_batch, answers):
            for places in interpolant.chunks(np.flatnonzero(np.isnan(logs.values) & is_covered[event_rows])):
                logs.put(places, interpolant.logs(events.take(places), event_rows[places]))


def by_interpolation(request: Request, batches: Sequence[Events]) -> Sequence[Logs | None]:
    numbers = request_rows(request)
    if numbers is None or numbers.max() < 2 * _DEGREES[0]:
        return [None] * len(batches)
    distinct = values_of(request.values, one_of_each(numbers))
    columns, inputs = map(varying_columns, request.engine.geometry.split(distinct))
    if not columns or (groups := grouping(columns, inputs)) is None:
        return [None] * len(batches)
    answers = [blank_logs(request, len(events.time)) for events in batches]
    for group in split_by_number(batches, groups[numbers]):
        found = [blank_logs(request, len(places)) for places in group.values()]
        # A corner of the box may be a row that no trial has, and that the model refuses.
        with suppress(ModelError, AccuracyError):
            _fill_group(request, [batches[k].take(places) for k, places in group.items()], numbers, found)
        for (k, places), logs in zip(group.items(), found):
            answers[k].put(places, logs)
    return answers


# ----------------------------------------------------------------------------------------------------
# Exits within a stretch of time, and no exit by a time: the events that a likelihood adds to densities.

_NOTHING = 25.0  # a logarithm this far below a sum's adds nothing to it
_FIRST_RISE = 0.01  # of the peak: where the density is taken to have begun
# Shares of a stretch, graded towards its ends: in a tail, nearly all the mass is at one of them.
_STRETCH_EDGES = np.array([0.0, 1 / 64, 1 / 8, 1 / 2, 7 / 8, 63 / 64, 1.0])
_SURVIVOR_NODES = 16  # on each cell on which the survivors' density is smooth
_BACKWARD_RATIO = 3  # of a stretch's end to its beginning: small, since early log-densities are costly


def _exits_by(law: ExitLaw, elapsed: Array) -> Array:
    """[side, time]"""
    return np.array([signed_cdf(law, elapsed, side) for side in law.sides])


class Mass(EventKind):
    """An exit after `since` and by `time`, through `sides`; atoms count."""

    def __init__(self, events: Events) -> None:
        assert events.since is not None and events.sides is not None
        self.events, self._since, self._time, self._sides = events, events.since, events.time, events.sides

    def values(self, law: ExitLaw) -> Array:
        before, after = np.split(_exits_by(law, np.append(self._since, self._time)), 2, axis=1)
        return np.choose(self._sides, after - before)

    def time_derivatives(self, law: ExitLaw) -> Array:
        return np.array(
            [Density(self.events).values(law), -Density(self.events._replace(time=self._since)).values(law)]
        )

    def scale(self, law: ExitLaw) -> Array:
        return np.minimum(law.highest_density() * (self._time - self._since), 1.0)

    def _log_masses(self, law: ExitLaw, chosen: Indices, low: Array, high: Array) -> Array:
        edges, sides = np.outer(low, 1 - _STRETCH_EDGES) + np.outer(high, _STRETCH_EDGES), self._sides[chosen]
        logs = log_rule(
            lambda which, t: tail_densities(law, t, sides[which]), edges, LOG_TOLERANCE / 10
        ).integrals
        if np.isnan(logs).any():
            raise AccuracyError(
                f"the probability of an exit by t = {law.t0 + high.max():g} is too small to compute. "
                "Add a lapse."
            )
        return logs

    def tail_logs(self, law: ExitLaw) -> Array:
        """Integrates backwards from `time`, since just after the start a log-density is out of reach."""
        since, time, sides = self._since, self._time, self._sides
        totals, high, active = np.full(len(time), -np.inf), time.copy(), np.arange(len(time))
        for atom in law.atoms:
            has_atom = (sides == law.sides.index(atom.side)) & (since < atom.elapsed) & (atom.elapsed <= time)
            totals[has_atom] = np.logaddexp(totals[has_atom], np.log(atom.probability))
        # The first stretch reaches back before the density's first rise, so that no earlier peak is missed.
        times = law.plot_times(50)[1:]
        heights = np.sum([law.density(times, side) for side in law.sides], axis=0)
        rise = times[np.argmax(heights >= _FIRST_RISE * heights.max())]
        while len(active):
            low = np.maximum(since[active], np.minimum(high[active], rise) / _BACKWARD_RATIO)
            totals[active] = np.logaddexp(totals[active], self._log_masses(law, active, low, high[active]))
            at_most = tail_densities(law, low, sides[active]) + np.log(low)  # bounds the mass before `low`
            high[active] = low
            active = active[(low > since[active]) & (at_most > totals[active] - _NOTHING)]
        return totals

    def tail_time_derivatives(self, law: ExitLaw, logs: Array) -> Array:
        ends = tail_densities(law, np.column_stack([self._time, self._since]), self._sides)
        return np.exp(ends.T - logs) * [[1], [-1]]


def _log_survival(law: ExitLaw, elapsed: float) -> float:
    if law.survivors is None:
        raise AccuracyError(
            f"the probability of no exit by t = {law.t0 + elapsed:g} is too small to compute. "
            "Lower tol, or add a lapse."
        )
    survivors = law.survivors_at(elapsed)
    if len(survivors.edges) < 2:
        return -math.inf
    places, weights = cell_quadrature(survivors.edges, _SURVIVOR_NODES)
    return survivors.log_scale + np.log(survivors.density(places) @ weights)


class Survival(EventKind):
    """No exit by `time`."""

    at_the_start = 1.0

    def values(self, law: ExitLaw) -> Array:
        return -_exits_by(law, self.events.time).sum(axis=0)

    def time_derivatives(self, law: ExitLaw) -> Array:
        return np.outer([-1, 0], np.sum([law.density(self.events.time, side) for side in law.sides], axis=0))

    def scale(self, law: ExitLaw) -> float:
        return 1.0

    def tail_logs(self, law: ExitLaw) -> Array:
        times, which = np.unique(self.events.time, return_inverse=True)
        return np.array([_log_survival(law, time) for time in times.tolist()])[which]

    def tail_time_derivatives(self, law: ExitLaw, logs: Array) -> Array:
        hazard = np.sum(
            [np.exp(law.log_density(self.events.time, side) - logs) for side in law.sides], axis=0
        )
        return np.array([-hazard, np.zeros_like(hazard)])


# ----------------------------------------------------------------------------------------------------
# Hands the trials from route to route.


def routes_of(request: Request) -> Sequence[Route]:
    """The module lists those that its derivation allows, the cheapest first.

    Each gets what those before it left, and the last answers everything or raises.
    """
    return request.engine.routes


def event_logs(request: Request, batches: Sequence[Events]) -> list[Logs]:
    """The logarithm of each event's density or probability, to relative accuracy, with its derivatives."""
    with np.errstate(all="ignore"):
        started = [_after_the_start(events) for events in batches]
        answers = _along(routes_of(request), request, [events for events, _ in started])
    for k, (events, (_, places)) in enumerate(zip(batches, started)):
        if places is not None:
            whole = blank_logs(request, len(events.time), 0.0 if events.kind.at_the_start else -np.inf)
            whole.put(places, answers[k])
            answers[k] = whole
    return answers


def _after_the_start(events: Events) -> tuple[Events, np.ndarray | None]:
    """The events that need a law, and their places unless that is all of them."""
    if events.since is not None:
        events = events._replace(since=np.maximum(events.since, 0.0))
    is_open = events.time > (0.0 if events.since is None else events.since)
    if is_open.all():
        return events, None
    return events.take(places := np.flatnonzero(is_open)), places


def _along(routes: Sequence[Route], request: Request, batches: Sequence[Events]) -> list[Logs]:
    asked = [k for k, events in enumerate(batches) if len(events.time)]
    if asked and not routes:
        time = request.engine.geometry.t0 + batches[asked[0]].time[0]
        raise AccuracyError(f"the likelihood of a trial at t = {time:g} is undefined at these values.")
    found = dict(zip(asked, routes[0](request, [batches[k] for k in asked]))) if asked else {}
    answers = [found.get(k) or blank_logs(request, len(events.time)) for k, events in enumerate(batches)]
    gaps = [np.isnan(logs.values).nonzero()[0] for logs in answers]
    if any(map(len, gaps)):
        left = [part if len(gap) == len(part.time) else part.take(gap) for part, gap in zip(batches, gaps)]
        for logs, gap, rest in zip(answers, gaps, _along(routes[1:], request, left)):
            logs.put(gap, rest)
    return answers


# ----------------------------------------------------------------------------------------------------
# The route for trials that differ only in a drift: one solve, and Girsanov's factor for each of them.
#
# The factor, which also averages a normal drift, multiplies the solve's error with the density. An event is
# kept if that leaves it accurate, and the others get a solve nearer to their own drifts.

_MOST_MAGNIFIED = 10.0  # times tol: what the factor may make of the solve's error
_FEWEST_PER_SOLVE = 8  # events; fewer are better served by interpolation across solves, or by stages
_MOST_REFERENCES = 12  # solves for one group: about what interpolation would need
_MASS_ORDERS = (6, 20)  # Gauss nodes on each piece of the law; the second for what the first leaves
_MOST_PIECES_PER_MASS = 3  # on average; wider masses are quicker to interpolate
_SPARE_PIECES = 1000  # beyond that average: so few cost little


class _Reference(NamedTuple):
    values: list
    normal: list  # the random effects' values
    reader: LawReader


class _TiltedGroup:
    """Events whose trials share all but the tilting parameters."""

    def __init__(self, request: Request, conditional: Conditional, trial: int, horizon: float) -> None:
        self._request, self._conditional, self._horizon = request, conditional, horizon
        assert conditional.tilt is not None
        self._tilt, self._row = conditional.tilt, values_of(request.values, trial)
        self._solved = [k for k in request.wanted if k not in self._tilt.parameters]

    def _values(self, events: Events) -> list:
        tilting = [k for k in self._tilt.parameters if k < len(self._request.engine.geometry.parameters)]
        varying = dict(zip(tilting, values_of([self._request.values[k] for k in tilting], events.trials)))
        return [varying.get(k, shared) for k, shared in enumerate(self._row)]

    def likeliest(self, events: Events) -> Array:
        """[the drift, then each normal effect; event]: the likeliest realisation, given each event."""
        values, conditional, zero = self._values(events), self._conditional, np.zeros(len(events.time))
        drift, deviations = conditional.drift(values) + zero, conditional.deviations(values)
        if not deviations:
            return drift[None]
        height, clock = self._tilt.path(events.time, events.sides, conditional.arguments(self._row))
        variance = sum(deviation * deviation for deviation in deviations)
        pull = drift_pull(height, clock, drift - conditional.drift(self._row), variance)
        return np.array([drift + variance * pull, *(deviation * pull for deviation in deviations)])

    def reference(self, trial: int, normal: Array) -> _Reference:
        request, values = self._request, values_of(self._request.values, trial)
        arguments = self._conditional.arguments(values, list(normal))
        inner = Request(self._conditional.engine, arguments, request.tol, self._solved, request.is_timed)
        return _Reference(values, list(normal), LawReader(inner, arguments, self._horizon))

    def _factor(self, reference: _Reference, events: Events) -> Logs:
        """The logarithm of Girsanov's factor at density events."""
        request, conditional, values = self._request, self._conditional, self._values(events)
        base, arguments = (
            conditional.drift(reference.values, reference.normal),
            conditional.arguments(*reference[:2]),
        )
        change, variance = conditional.drift(values) - base, conditional.variance(values)
        height, clock = self._tilt.path(events.time, events.sides, arguments)
        logs = log_girsanov(height, clock, change, variance if conditional.normal else None)
        derivatives = np.zeros((request.derivative_count, len(logs)))
        if not len(derivatives):
            return Logs(logs, derivatives)
        partials = log_girsanov_partials(height, clock, change, variance)

        def formulas(index: int, moved: list) -> Sequence[Any]:
            if index not in self._solved:
                return conditional.drift(moved), conditional.variance(moved)
            row = [*reference.values[:index], moved[index], *reference.values[index + 1 :]]
            path = self._tilt.path(events.time, events.sides, conditional.arguments(row, reference.normal))
            return (
                conditional.drift(moved) - conditional.drift(row, reference.normal),
                conditional.variance(moved),
                *path,
            )

        for row, index in zip(derivatives, request.wanted):
            changes = formula_derivatives(partial(formulas, index), values, index)
            row += sum(by * term for by, term in zip(partials, changes))
        if request.is_timed:
            times = backward_times(events.time)
            path = self._tilt.path(times, events.sides, arguments)
            derivatives[-2] = sum(
                by * backward_derivatives(times, term + 0 * times) for by, term in zip(partials[2:], path)
            )
        return Logs(logs, derivatives)

    def _tilted(self, factor: Logs, solved: Logs) -> Logs:
        rows = [self._request.wanted.index(k) for k in self._solved] + [-2, -1] * self._request.is_timed
        factor.derivatives[rows] += solved.derivatives
        return Logs(factor.values + solved.values, factor.derivatives)

    def densities(self, reference: _Reference, events: Events) -> Logs:
        reader, request, factor = reference.reader, self._request, self._factor(reference, events)
        solved, noise = reader.direct_logs(events), reader.noise(events)
        is_mild = factor.values <= np.log(_MOST_MAGNIFIED * request.tol / reader.error)
        if len(low := np.flatnonzero(is_mild & (solved.values <= np.log(reader.noise_floor(events))))):
            scaled = events.negligible * np.exp(-factor.values[low].max())
            solved.put(low, reader.logs(events.take(low)._replace(negligible=scaled)))
        logs = self._tilted(factor, solved)
        logs.values[~(is_mild | (solved.values >= np.log(noise / request.allowed)))] = np.nan
        return logs

    def masses(self, reference: _Reference, events: Events) -> Logs:
        logs = self._masses_by(reference, events, _MASS_ORDERS[0])
        if len(left := np.flatnonzero(np.isnan(logs.values))):
            logs.put(left, self._masses_by(reference, events.take(left), _MASS_ORDERS[1]))
        return logs

    def _masses_by(self, reference: _Reference, events: Events, order: int) -> Logs:
        """By a Gauss rule on each of the law's pieces."""
        assert events.since is not None
        reader, request, count = reference.reader, self._request, len(events.time)
        edges, logs = reader.smooth_edges(), blank_logs(request, count)
        if edges is None:
            return logs
        first = edges[1:-1].searchsorted(events.since, "right")
        cells = edges[1:-1].searchsorted(events.time) - first + 1
        if cells.sum() > _MOST_PIECES_PER_MASS * count + _SPARE_PIECES:
            return logs
        owners, heads = np.repeat(np.arange(count), cells), np.cumsum(cells) - cells
        piece = (first - heads)[owners] + np.arange(len(owners))
        low, high = (
            np.maximum(edges[piece], events.since[owners]),
            np.minimum(edges[piece + 1], events.time[owners]),
        )
        nodes, weights = (column[:, None] for column in gauss_rule(order))
        points = events.take(np.tile(owners, order))._replace(
            kind=Density, time=(low + nodes * (high - low)).ravel(), since=None
        )
        factor = self._factor(reference, points)
        values, derivatives = self._tilted(factor, reader.direct_logs(points))

        def terms(logs: Array) -> Array:
            return np.exp(logs).reshape(order, -1) * weights * (high - low)

        def total(cell_sums: Array) -> Array:
            return np.add.reduceat(cell_sums, heads, axis=-1)

        parts, magnified = terms(values), total(terms(factor.values).sum(axis=0))
        sums = parts.sum(axis=0)
        mass, residual = total(sums), total(sums * np.minimum(gauss_error(parts / (sums + 1e-300)), 1.0))
        size, noise = mass + events.negligible, reader.noise(points) * magnified
        is_mild = magnified * reader.error <= _MOST_MAGNIFIED * request.tol * (events.time - events.since)
        is_mild &= size > reader.noise_floor(points) * magnified
        is_kept = (mass > 1e-290) & (residual <= request.allowed * size + noise)
        is_kept &= is_mild | (noise <= request.allowed * size)
        logs = Logs(
            np.log(mass),
            total((derivatives.reshape(len(derivatives), *parts.shape) * parts).sum(axis=1)) / mass,
        )
        for row, times in ((-2, events.time), (-1, events.since)) if request.is_timed else ():
            ends = events._replace(kind=Density, time=np.maximum(times, JUST_AFTER_START), since=None)
            density = np.exp(self._factor(reference, ends).values + reader.direct_logs(ends).values)
            logs.derivatives[row] = np.where(times > 0, density / mass, 0.0) * (1 if row == -2 else -1)
        return Logs(np.where(is_kept, logs.values, np.nan), logs.derivatives)


def _fill_tilted(
    request: Request, conditional: Conditional, batches: Sequence[Events], answers: list[Logs]
) -> None:
    """Solves at the median of the events' likeliest drifts. The events left over are split there, in turn."""
    owners = np.concatenate([events.owners() for events in batches])
    group = _TiltedGroup(request, conditional, int(owners[0]), max(events.time.max() for events in batches))
    likeliest = np.hstack([group.likeliest(events) for events in batches])
    cuts, queue = np.cumsum([0, *(len(events.time) for events in batches)]), [np.arange(len(owners))]
    for _ in range(_MOST_REFERENCES if np.isfinite(likeliest).all() else 0):
        left = queue.pop(0)
        middle = left[np.argpartition(likeliest[0, left], len(left) // 2)[len(left) // 2]]
        reference, failed = group.reference(int(owners[middle]), likeliest[1:, middle]), []
        for events, logs, first, last in zip(batches, answers, cuts, cuts[1:]):
            if len(chosen := left[left.searchsorted(first) : left.searchsorted(last)] - first):
                is_whole = len(chosen) == len(events.time)
                read = group.densities if events.since is None else group.masses
                found = read(reference, events if is_whole else events.take(chosen))
                found.values[~np.isfinite(found.derivatives).all(axis=0)] = np.nan
                logs.put(slice(None) if is_whole else chosen, found)
                is_open = np.isnan(found.values)
                # If every mass failed, the drift is not the cause, and another solve would not help.
                failed.append(first + chosen[is_open & (events.since is None or not is_open.all())])
        left = np.concatenate(failed)
        offsets = likeliest[0, left] - likeliest[0, middle]
        if not (queue := queue + [half for half in (left[offsets < 0], left[offsets > 0]) if len(half)]):
            return


def _tilted_groups(
    request: Request, conditional: Conditional, batches: Sequence[Events]
) -> list[dict[int, Indices]]:
    """The events that can share a solve. Empty where the tilt saves no solves."""
    assert conditional.tilt is not None
    tilting, count = conditional.tilt.parameters, len(request.engine.geometry.parameters)
    fixed = varying_columns(
        [value for k, value in enumerate(request.values) if k >= count or k not in tilting]
    )
    if not conditional.normal and len(fixed) == len(varying_columns(request.values)):
        return []
    numbers = row_numbers(fixed, len(fixed[0])) if fixed else None
    count = 1 if numbers is None else numbers.max() + 1
    if not conditional.normal and count > max(
        1, sum(len(events.time) for events in batches) / _FEWEST_PER_SOLVE
    ):
        return []
    return split_by_number(batches, numbers)


def tilted_logs(request: Request, conditional: Conditional, batches: Sequence[Events]) -> list[Logs | None]:
    """For densities and masses from a fixed start."""
    exits = [k for k, events in enumerate(batches) if events.sides is not None]
    groups = _tilted_groups(request, conditional, [batches[k] for k in exits]) if exits else []
    answers = {k: blank_logs(request, len(batches[k].time)) for k in exits if groups}

    def answer(group: dict[int, Indices]) -> None:
        chosen, is_all = {exits[k]: places for k, places in group.items()}, len(groups) == 1
        parts = [batches[k] if is_all else batches[k].take(places) for k, places in chosen.items()]
        found = [answers[k] if is_all else blank_logs(request, len(places)) for k, places in chosen.items()]
        with suppress(ModelError, AccuracyError):  # the last route names any fault
            _fill_tilted(request, conditional, parts, found)
        for (k, places), logs in zip(chosen.items(), () if is_all else found):
            answers[k].put(places, logs)

    on_all_cores(request, answer, groups)
    return [answers.get(k) for k in range(len(batches))]


def by_tilt(request: Request, batches: Sequence[Events]) -> Sequence[Logs | None]:
    conditional = Conditional.of(request.engine)
    if (
        conditional is None
        or conditional.tilt is None
        or conditional.uniform
        or conditional.engine.geometry.random_start
    ):
        return [None] * len(batches)
    return tilted_logs(request, conditional, batches)


# ----------------------------------------------------------------------------------------------------
# The route for a normal drift together with a uniform start, where there is no closed form.
#
# Girsanov's factor depends on where a path begins, so the tilt is taken from each node of a Gauss rule.

_TILTED_START_ORDERS = (8, 16, 32)  # Gauss nodes; each rule gets the events that the last left unresolved
_AS_A_POINT = 1e-7  # of the start's range; the error is about its square


def _from_node(conditional: Conditional, node: float) -> Conditional:
    """With the start's range narrowed to that share of the way along it."""
    geometry, tilt, random_start = (
        conditional.engine.geometry,
        conditional.tilt,
        conditional.engine.geometry.random_start,
    )
    assert tilt is not None and random_start is not None

    def start(*arguments: Any) -> tuple:
        low, high = geometry.start(*arguments)
        return tuple(low + (high - low) * (node + share) for share in (-_AS_A_POINT, _AS_A_POINT))

    def terms(t: Any, *arguments: Any) -> tuple:
        drift, *heights = tilt.terms(t, *arguments)
        rise = random_start(sum(start(*arguments)) / 2, *arguments)[1]
        return drift, *(height - rise for height in heights)

    return conditional._replace(engine=conditional.engine.with_start(start), tilt=tilt._replace(terms=terms))


def _by_start_rule(
    request: Request, conditional: Conditional, batches: Sequence[Events], order: int
) -> list[Logs | None]:
    nodes, weights = gauss_rule(order)
    averages: list[Logs | None] = []
    for parts in zip(*(tilted_logs(request, _from_node(conditional, node), batches) for node in nodes)):
        terms = [
            Logs(part.values + np.log(weight), part.derivatives)
            for part, weight in zip(parts, weights)
            if part
        ]
        averages.append(average := mixed_logs(terms) if terms else None)
        if average:
            shares = np.exp([term.values - average.values for term in terms])
            average.values[~(gauss_error(shares) <= request.allowed)] = np.nan
    return averages


def by_tilt_from_starts(request: Request, batches: Sequence[Events]) -> Sequence[Logs | None]:
    conditional, nothing = Conditional.of(request.engine), [None] * len(batches)
    if conditional is None or not conditional.normal or conditional.uniform:
        return nothing
    geometry, arguments = conditional.engine.geometry, conditional.arguments(values_of(request.values, 0))
    if geometry.random_start is None or geometry.in_start is not None:
        return nothing
    if np.ndim(geometry.random_start(np.array(geometry.start(*arguments), float), *arguments)[0]):
        return nothing  # the start's density is not flat
    answers = [blank_logs(request, len(events.time)) for events in batches]
    for order in _TILTED_START_ORDERS:
        gaps = {k: gap for k, logs in enumerate(answers) if len(gap := np.flatnonzero(np.isnan(logs.values)))}
        found = _by_start_rule(request, conditional, [batches[k].take(gap) for k, gap in gaps.items()], order)
        for (k, gap), logs in zip(gaps.items(), found):
            if logs:
                answers[k].put(gap, logs)
    return answers


# ----------------------------------------------------------------------------------------------------
# The closed form for many trials, with a normal drift averaged out, and its partial derivatives.
#
# All is for the Brownian motion W, and a density is per unit of log V. A drift that is normal with some
# variance leaves the strip's series as it is, and widens the free process by 1 + variance V.
#
# `times` are [time, event], `lines` are [quantity, start, event], and results are [time, start, event]. The
# quantities are the distance and the speed away of each boundary, and then the variance.


def _strip_log(time: Any, is_upper: Any, below: Any, down: Any, above: Any, up: Any, variance: Any) -> Any:
    distance, other = where(is_upper, above, below), where(is_upper, below, above)
    start = below + above
    width = start + (down + up) * time
    share = unhindered_terms(time / (start * width), distance / start, other / start)
    return where(
        width > 0.0, averaged_wald(time, distance, where(is_upper, up, down), variance) + share, -np.inf
    )


def _strip_partials(
    time: Any, is_upper: Any, below: Any, down: Any, above: Any, up: Any, variance: Any
) -> tuple[Any, Any, Any, Any, Any, Any]:
    distance, other = where(is_upper, above, below), where(is_upper, below, above)
    start = below + above
    width = start + (down + up) * time
    u = time / (start * width)
    by_u, by_z = unhindered_derivatives(u, distance / start, other / start)
    by_u, by_z = by_u * u / width, by_z / (start * start)
    by_start, by_opening = -by_u * (1.0 + width / start), -by_u * time
    by_distance, by_speed, by_variance, by_log_time = averaged_wald_partials(
        time, distance, where(is_upper, up, down), variance
    )
    by_distance, by_other = by_distance + by_z * other, -by_z * distance
    return (
        by_start + where(is_upper, by_other, by_distance),
        by_opening + where(is_upper, 0.0, by_speed),
        by_start + where(is_upper, by_distance, by_other),
        by_opening + where(is_upper, by_speed, 0.0),
        by_variance,
        by_log_time + by_u * start,
    )


def _each_strip_log(times: Array, is_upper: Array, lines: Array) -> Array:
    logs = np.empty((len(times), lines.shape[1], len(is_upper)))
    for i in range(len(times)):
        for j in range(lines.shape[1]):
            for k in range(len(is_upper)):
                below, down, above, up = lines[0, j, k], lines[1, j, k], lines[2, j, k], lines[3, j, k]
                logs[i, j, k] = _strip_log(times[i, k], is_upper[k], below, down, above, up, lines[4, j, k])
    return logs


def _each_strip_partials(times: Array, is_upper: Array, lines: Array) -> Array:
    out = np.empty((6, len(times), lines.shape[1], len(is_upper)))
    for i in range(len(times)):
        for j in range(lines.shape[1]):
            for k in range(len(is_upper)):
                below, down, above, up = lines[0, j, k], lines[1, j, k], lines[2, j, k], lines[3, j, k]
                found = _strip_partials(times[i, k], is_upper[k], below, down, above, up, lines[4, j, k])
                out[0, i, j, k], out[1, i, j, k], out[2, i, j, k] = found[0], found[1], found[2]
                out[3, i, j, k], out[4, i, j, k], out[5, i, j, k] = found[3], found[4], found[5]
    return out


def _line_logs(times: Array, is_upper: Array, lines: Array, loops: Loops | None) -> Array:
    return averaged_wald(times[:, None], *lines)


def _line_partials(times: Array, is_upper: Array, lines: Array, loops: Loops | None) -> Array:
    return np.array(averaged_wald_partials(times[:, None], *lines))


def _strip_logs(times: Array, is_upper: Array, lines: Array, loops: Loops | None) -> Array:
    if loops is None:
        return _strip_log(times[:, None], is_upper, *lines)
    return loops.run(_each_strip_log, times, is_upper, lines, inline=True)


def _all_strip_partials(times: Array, is_upper: Array, lines: Array, loops: Loops | None) -> Array:
    if loops is None:
        return np.array(_strip_partials(times[:, None], is_upper, *lines))
    return loops.run(_each_strip_partials, times, is_upper, lines, inline=True)


class ClosedTerms(NamedTuple):
    logs: Callable[[Array, Array, Array, Loops | None], Array]
    partials: Callable[[Array, Array, Array, Loops | None], Array]  # first axis: each quantity, then log V


ONE_LINE = ClosedTerms(_line_logs, _line_partials)
TWO_LINES = ClosedTerms(_strip_logs, _all_strip_partials)


# ----------------------------------------------------------------------------------------------------
# Densities from a closed form, with a normal drift averaged exactly, and their derivatives.

_CLOSED_EVENTS_AT_ONCE = 8192  # keeps the arrays in the processor's cache
LONGEST_LOG_TIME = 300.0  # beyond it, the clock's square overflows
_WALD_ROUNDING = 4e-15  # times the root of distance * speed, which is what cancels under a strong drift


class ClosedDensities:
    """For exits at given times from a point start. NaN leaves an event to the next route."""

    def __init__(
        self, request: Request, conditional: Conditional, form: ClosedForm, terms: ClosedTerms
    ) -> None:
        self._request, self._conditional, self._form, self._terms = request, conditional, form, terms
        self._geometry, self._loops = conditional.engine.geometry, conditional.engine.loops

    def _averaged(self, values: Sequence[Any], nodes: Any) -> tuple[Any, Any, Any]:
        """At each node of the start: the drift's variance, the start's rise in Z, and its density."""
        return self._conditional.variance(values, nodes), 0.0, 1.0

    def _lines(self, values: Sequence[Any], nodes: Any, count: int) -> tuple[Array, Any]:
        """[quantity, node, event], and the start's density."""
        variance, rise, density = self._averaged(values, nodes)
        lines = np.empty((2 * len(self._geometry.sides) + 1, np.size(nodes), count))
        given = self._form.lines(*self._conditional.arguments(values, (), nodes))
        for k, (side, (distance, away)) in enumerate(zip(self._geometry.sides, given)):
            lines[2 * k], lines[2 * k + 1] = distance + rise if side == "lower" else distance - rise, away
        lines[-1] = variance
        return lines, density

    def _is_reliable(self, values: Sequence[Any], events: Events, lines: Array) -> Array:
        """Whether the model is valid, and its rounding small enough, at each of the `lines`' nodes."""
        distances, speeds, times = lines[:-1:2], lines[1::2], (np.float64(JUST_AFTER_START), events.time)
        has_digits = np.abs(distances * speeds) < (self._request.allowed / _WALD_ROUNDING) ** 2
        is_valid = model_is_valid(self._geometry, self._conditional.arguments(values), times)
        return ((distances > LEAST_DISTANCE) & has_digits).all(axis=(0, 1)) & is_valid

    def _clock_at(self, values: Sequence[Any], events: Events) -> tuple[Array, Array, Any]:
        """log V as a row; the logarithm of its rate, which makes a density one in t; and the noise."""
        log_times, log_growth, noise = self._form.clock(events.time, *self._conditional.arguments(values))
        return log_times[None], np.log(noise) - 2 * log_growth - log_times, noise

    def _with_derivatives(
        self, logs: Array, values: list, nodes: Any, by_lines: Array, by_density: Any, ends: list[tuple]
    ) -> Logs:
        """From the partial derivatives in the lines [quantity, node, event] and in the start's density.

        Each of `ends` is a time, and then the partial derivatives in log V, log P and the noise there.
        """
        request, geometry, of_lines = self._request, self._geometry, self._form.line_derivatives
        assert of_lines is not None
        derivatives, totals = np.zeros((request.derivative_count, len(logs))), by_lines.sum(axis=1)
        tables = [of_lines(time, *self._conditional.arguments(values, (), nodes)) for time, *_ in ends]

        def add(row: Array, partials: Sequence[Any], changes: Sequence[Any], by_node: Any = ()) -> None:
            for k, (by, change) in enumerate(zip(partials, changes)):
                if np.ndim(change) == 2:
                    row += (by_node[k] * change).sum(axis=0)
                elif np.ndim(change) or change:
                    row += by * change

        for row, index in zip(derivatives, request.wanted):
            add(row, totals[:-1], tables[0][index], by_lines)
            for (_, *partials), table in zip(ends, tables):
                add(row, partials, table[index][-3:])
            if self._conditional.normal or geometry.random_start is not None:
                by_rise = sum(-sign * by_lines[2 * k] for k, sign in enumerate(geometry.signs))
                changes = formula_derivatives(lambda moved: self._averaged(moved, nodes), values, index)
                add(row, (totals[-1], 0.0, 0.0), changes, (by_lines[-1], by_rise, by_density))
        for row, (_, *partials), table in zip(derivatives[len(request.wanted) :], ends, tables):
            add(row, partials, table[-1][-3:])
        derivatives[:, logs == -np.inf] = 0.0
        return Logs(np.where(np.isfinite(derivatives).all(axis=0), logs, np.nan), derivatives)

    def exits(self, events: Events) -> Logs:
        assert events.sides is not None
        values, count = values_of(self._request.values, events.trials), len(events.time)
        lines, (log_times, scale, noise) = self._lines(values, 0.5, count)[0], self._clock_at(values, events)
        arguments = (clock_time(log_times), events.sides > 0, lines, self._loops)
        is_reliable = self._is_reliable(values, events, lines) & (log_times[0] <= LONGEST_LOG_TIME)
        logs = np.where(is_reliable, self._terms.logs(*arguments)[0, 0] + scale, np.nan)
        if not self._request.derivative_count:
            return Logs(logs, np.zeros((0, count)))
        partials = self._terms.partials(*arguments)[:, 0]
        ends = [(events.time, partials[-1, 0] - 1, -2.0, 1 / noise)]
        return self._with_derivatives(logs, values, 0.5, partials[:-1], None, ends)

    def logs(self, events: Events) -> Logs:
        if (count := len(events.time)) <= _CLOSED_EVENTS_AT_ONCE:
            return self.exits(events)
        logs = blank_logs(self._request, count)
        for run in runs_of(np.arange(count), _CLOSED_EVENTS_AT_ONCE):
            logs.put(run, self.exits(events.take(run)))
        return logs


class ClosedRoute(NamedTuple):
    """A module lists this for a closed form with a steady noise and leak, and no inputs."""

    trials: type[ClosedDensities]
    terms: ClosedTerms

    def __call__(self, request: Request, batches: Sequence[Events]) -> Sequence[Logs | None]:
        conditional, nothing = Conditional.of(request.engine), [None] * len(batches)
        if conditional is None or (form := conditional.engine.closed_form) is None:
            return nothing
        geometry = conditional.engine.geometry
        if geometry.in_start or len(conditional.uniform) + (geometry.random_start is not None) > 1:
            return nothing  # one Gauss rule would not do for the start
        return list(map(self.trials(request, conditional, form, self.terms).logs, batches))


# ----------------------------------------------------------------------------------------------------
# The stretch of the Brownian clock V over which a closed form is integrated for a mass.

_FADED = 45.0  # a mass begins where the density's exponent is this far below its later values


class LogSpan(NamedTuple):
    """In log V. An end is cut where the density is nil beyond it."""

    first: Array
    last: Array
    is_first_whole: Array
    is_last_whole: Array
    meeting: Array  # V where the boundaries meet, or inf

    @classmethod
    def of(cls, events: Events, log_clock: Callable[[Array], Array], lines: Array) -> "LogSpan":
        """`lines` are [quantity, end of the start's range, event]. A survival runs on from its time."""
        assert events.sides is not None
        meeting = width = np.full(len(events.time), np.inf)
        if len(lines) == 5:
            widths, opening = lines[0] + lines[2], lines[1] + lines[3]
            meeting = np.where(opening < 0, -widths / opening, np.inf).max(axis=0)
            width = np.where((opening <= 0).all(axis=0), widths.max(axis=0), np.inf)
        if events.since is None:
            earlier, later = log_clock(events.time), np.full(len(events.time), np.inf)
        else:
            earlier, later = (
                np.where(events.since > 0, log_clock(events.since), -np.inf),
                log_clock(events.time),
            )
        # In the unit strip's time, u = V/(w(0) w(V)), which is infinite at the meeting.
        left = np.exp(earlier) / np.maximum(1 - np.exp(earlier) / meeting, 0.0) + EMPTY_STRIP_TIME * width**2
        last = np.minimum(later, -np.log(1 / left + 1 / meeting))
        line = lines[:2] if len(lines) == 3 else np.where(events.sides, lines[2:4], lines[:2])
        distance, speed = line[0].min(axis=0), np.abs(line[1]).max(axis=0) + np.sqrt(lines[-1].max(axis=0))
        usual = np.minimum(np.minimum(np.exp(last), meeting / 2), np.minimum(distance / speed, distance**2))
        first = np.maximum(earlier, -np.log(1 / usual + (speed**2 * usual + 2 * _FADED) / distance**2))
        return cls(first, last, first == earlier, last == later, meeting)

    def hides_the_meeting(self, last_node: Array) -> Array:
        """Whether the density's fall to nothing, just before the boundaries meet, may lie past that node."""
        return self.meeting - last_node > 2 * (self.meeting - np.exp(self.last))

    def end_derivatives(self, events: Events, places: Array, by_node: Array) -> list[tuple]:
        """The events' time and then their since, each with the derivative of the logarithm in log V there.

        `by_node` has those in log V at the rule's `places`, times each node's share.
        """
        stretch = 1 / (self.last - self.first)
        by_first = self.is_first_whole * (((1 - places) * by_node).sum(axis=0) - stretch)
        if events.since is None:
            return [(events.time, by_first)]
        by_last = self.is_last_whole * ((places * by_node).sum(axis=0) + stretch)
        return [(events.time, by_last), (np.where(self.is_first_whole, events.since, events.time), by_first)]


# ----------------------------------------------------------------------------------------------------
# A closed form integrated over a random start or a uniform effect, and over time for a probability.
#
# Each takes Gauss rules whose orders rise for an event until its error is small enough. Every term is positive,
# so that error is relative.

_TIME_ORDERS, _START_ORDERS = (5, 8, 14, 22, 32, 64, 128), (7, 10, 16, 32, 64)
_SPANS_BY_ORDER = (0.3, 1.0, 2.0, 3.5)  # in log V: over more, the first orders are not worth trying
_TERMS_AT_ONCE = 60_000  # keeps the arrays in the processor's cache
# Shares of tol for a rule in time. Where boundaries meet the density is not analytic, and its coefficients
# fall more slowly; and the last node may not hold more than the third share if the fall lies beyond it.
_TIME_SHARE, _NEAR_A_MEETING, _LAST_NODE_SHARE = 0.1, 1e-4, 1e-3
_LAYER_DEPTH = 30.0  # in widths of a layer: from further off, it is below any tol
_UNIFORM_GRID = np.linspace(0.0, 1.0, 1025)[:, None]


def _hides_a_layer(lines: Array, first_node: Array) -> Array:
    """Against a drift m, a boundary stops the paths that start within about 1/(2 m) of it.

    That layer may lie between the end of the start's range and the rule's first node.
    """
    distances, speeds = lines[:-1:2, [0, -1]], np.abs(lines[1::2, [0, -1]]).max(axis=1)
    unseen = first_node * np.abs(distances[:, 1] - distances[:, 0])
    rates = 2 * (speeds + np.sqrt(lines[-1, 0]))
    return ((rates * unseen > 2) & (rates * (distances.min(axis=1) - 2 * unseen) < _LAYER_DEPTH)).any(axis=0)


class ClosedIntegrals(ClosedDensities):
    """For events of any kind, from any start."""

    @property
    def _is_averaged(self) -> bool:
        return bool(self._conditional.uniform) or self._geometry.random_start is not None

    def _averaged(self, values: Sequence[Any], nodes: Any) -> tuple[Any, Any, Any]:
        geometry = self._geometry
        if geometry.random_start is None:
            return super()._averaged(values, nodes)
        arguments = self._conditional.arguments(values)
        low, high = geometry.start(*arguments)
        density, rise = geometry.random_start(
            low + np.where(high > low, high - low, np.nan) * nodes, *arguments
        )
        return self._conditional.variance(values, nodes), rise, density

    def _moves_lines_linearly(self, values: Sequence[Any], count: int) -> Any:
        """Whether a uniform effect does only that, on a grid, so that nothing hides between nodes."""

        def is_linear(values: Sequence[Any], nodes: Array, count: int) -> Array:
            lines = self._lines(values, nodes, count)[0]
            residuals = lines - lines[:, :1] - nodes * (lines[:, -1:] - lines[:, :1])
            return (np.abs(residuals) <= 1e-14 * np.abs(lines).max(axis=(0, 1))).all(axis=(0, 1))

        first = values_of(values, 0)
        clock = self._form.clock(np.float64(1.0), *self._conditional.arguments(first, (), _UNIFORM_GRID))
        if any(map(np.ndim, clock)) or not is_linear(first, _UNIFORM_GRID, 1)[0]:
            return False
        return is_linear(values, _UNIFORM_GRID[::256], count)

    def _unresolved_in_time(self, span: LogSpan, shares: Array, last_time: Array) -> Array:
        tol = self._request.tol
        is_coarse = gauss_error(shares) > tol * np.where(span.meeting < np.inf, _NEAR_A_MEETING, _TIME_SHARE)
        return is_coarse | (span.hides_the_meeting(last_time) & (shares[-1] > _LAST_NODE_SHARE * tol))

    def _unresolved_in_start(self, shares: Array, chances: Array, is_analytic: bool) -> Array:
        if is_analytic:
            return gauss_error(shares) > self._request.tol
        return gauss_error(shares, False) + gauss_error(chances, False) > self._request.allowed

    def _by_rules(
        self, values: list, events: Events, span: LogSpan | None, orders: Sequence[int]
    ) -> tuple[Logs, Array]:
        """With rules of those orders in time and in the start. Also which fall short [2, event]."""
        assert events.sides is not None
        (places, weights), (nodes, chances) = ((part[:, None] for part in gauss_rule(n)) for n in orders)
        count, starts = len(events.time), nodes if self._is_averaged else 0.5
        lines, density = self._lines(values, starts, count)
        if span is None:
            log_times, scale, noise = self._clock_at(values, events)
        else:
            log_times, scale = span.first + places * (span.last - span.first), np.log(span.last - span.first)
        times = clock_time(log_times)
        terms = self._terms.logs(times, events.sides > 0, lines, self._loops)
        top, chances = terms.max(axis=(0, 1)), chances * np.where(density >= 0, density, np.nan)
        chances = chances / chances.sum(axis=0)
        shares = np.exp(terms - top) * (weights[:, None] * chances)  # [time, start, event]
        sums = shares.sum(axis=(0, 1))
        shares /= sums
        logs = np.where(top == -np.inf, top, top + np.log(sums)) + scale
        logs[log_times[-1] > LONGEST_LOG_TIME] = np.nan
        is_unresolved = np.zeros((2, count), bool)
        if span is not None:
            is_unresolved[0] = self._unresolved_in_time(span, shares.sum(axis=1), times[-1])
        if self._is_averaged:
            is_flat = np.ndim(density) < 2  # a density of the user's need not be analytic
            is_unresolved[1] = self._unresolved_in_start(shares.sum(axis=0), chances, is_flat)
            is_unresolved[1] |= _hides_a_layer(lines, nodes[0])
        if not self._request.derivative_count:
            return Logs(logs, np.zeros((0, count))), is_unresolved
        partials = np.where(
            shares > 0, self._terms.partials(times, events.sides > 0, lines, self._loops) * shares, 0.0
        )
        ends: list[tuple] = (
            [(events.time, partials[-1].sum(axis=(0, 1)) - 1, -2.0, 1 / noise)]
            if span is None
            else span.end_derivatives(events, places, partials[-1].sum(axis=1))
        )
        by_lines, by_density = partials[:-1].sum(axis=1), (shares.sum(axis=0) - chances) / density
        return self._with_derivatives(logs, values, starts, by_lines, by_density, ends), is_unresolved

    def _integrals(self, events: Events) -> Logs:
        """A survival, which comes with a side here, is the mass that is still to come through it."""
        values, count = values_of(self._request.values, events.trials), len(events.time)
        lines = self._lines(values, _UNIFORM_GRID[[0, -1]] if self._is_averaged else 0.5, count)[0]
        is_open, span = self._is_reliable(values, events, lines), None
        if self._conditional.uniform:
            is_open &= self._moves_lines_linearly(values, count)
        if events.kind is not Density:
            arguments = self._conditional.arguments(values)
            span = LogSpan.of(events, lambda time: self._form.clock(time, *arguments)[0], lines)
            is_open &= (span.first < span.last) & (span.last < np.inf)
        ladders = (_TIME_ORDERS if span else (1,), _START_ORDERS if self._is_averaged else (1,))
        logs, rungs = blank_logs(self._request, count), np.zeros((2, count), int)
        if span:
            rungs[0] = np.searchsorted(_SPANS_BY_ORDER, span.last - span.first)
        for rung in np.ndindex(*map(len, ladders)):
            if not is_open.any():
                break
            chosen = np.flatnonzero(is_open & (rungs[0] == rung[0]) & (rungs[1] == rung[1]))
            orders = [ladder[k] for ladder, k in zip(ladders, rung)]
            for run in runs_of(chosen, _TERMS_AT_ONCE // (orders[0] * orders[1])):
                part = span and LogSpan(*(each[run] for each in span))
                found, is_unresolved = self._by_rules(values_of(values, run), events.take(run), part, orders)
                is_open[run], rungs[:, run] = is_unresolved.any(axis=0), rungs[:, run] + is_unresolved
                found.values[is_open[run]] = np.nan
                logs.put(run, found)
        return logs

    def exits(self, events: Events) -> Logs:
        if events.sides is None:
            sides = (np.full(len(events.time), side) for side in range(len(self._geometry.sides)))
            return mixed_logs([self._integrals(events._replace(sides=side)) for side in sides])
        return (
            super().exits(events)
            if events.kind is Density and not self._is_averaged
            else self._integrals(events)
        )


# ----------------------------------------------------------------------------------------------------
# Carries the survivors through the stages of each trial, on Gauss nodes.
#
# In units of the strip's width, a stage is Brownian motion with no drift in the unit strip, for a time u. What
# the drifts and the slopes of the boundaries add is a factor exp(a y + b y**2) at each breakpoint, by
# Girsanov's theorem. A trial's `stages` have the rows u, a and b, with the factor at each stage's end. A trial
# that leaves does so through y = 0.

_STAGE_EFFORTS = 6  # each takes the next rule at every breakpoint, and a wider range
_CHAIN_STEP = 1e-5  # relative, for central differences in u and in the start
_LEAST_CHAIN = 1e-250  # no step magnifies, so what has underflowed is nothing beside this
_REACH_MARGIN, _REACH_PER_EFFORT = 1.0, 0.5  # deviations: a safety margin on the range
# Squared node counts per digit, for a Gaussian and for a layer at an end. A first guess: efforts check it.
_NODES_FOR_GAUSSIAN, _NODES_FOR_LAYER = 0.11, 0.6


class StageRules(NamedTuple):
    sizes: Indices
    nodes: Array  # [rule, node]
    weights: Array


@cache
def stage_rules() -> StageRules:
    """Gauss rules in multiples of four nodes, for SIMD. With more nodes than the last, a march is quicker."""
    sizes = 4 * np.unique(np.append(np.arange(2, 10), np.rint(10 * 1.15 ** np.arange(19)))).astype(np.int64)
    nodes, weights = np.zeros((2, len(sizes), sizes[-1]))
    for k, size in enumerate(sizes):
        roots, masses = special.roots_legendre(size)
        nodes[k, :size], weights[k, :size] = (roots + 1) / 2, masses / 2
    return StageRules(sizes, nodes, weights)


def _breakpoint_nodes(
    stages: Array, stage: int, start: float, is_exit: bool, digits: float, effort: int
) -> tuple[float, float, float]:
    """The range of the paths that matter at that breakpoint, and how many nodes it takes."""
    done = left = pull = 0.0
    for k in range(stages.shape[1]):
        done, left = done + stages[0, k] * (k <= stage), left + stages[0, k] * (k > stage)
        pull += abs(stages[1, k]) + 2.0 * abs(stages[2, k])
    pull += start / (done + left) if is_exit else 0.0
    deviations = math.sqrt(2.0 * digits) + _REACH_MARGIN + _REACH_PER_EFFORT * effort
    reach = deviations * math.sqrt(done) + pull * done
    low, high = max(start - reach, 0.0), min(start + reach, 1.0)
    if is_exit:
        high = min(high, deviations * math.sqrt(left) + pull * left)
    # The next stage's kernel has to be resolved throughout, and this one's layers only at the ends.
    sharpness = 1.0 / done + (1.0 / stages[0, stage + 1] if left > 0.0 else 0.0) + 2.0 * abs(stages[2, stage])
    steepness = abs(stages[1, stage]) + 1.0 / math.sqrt(stages[0, stage])
    width = max(high - low, 0.0)
    inner, edges = _NODES_FOR_GAUSSIAN * width * width * sharpness, _NODES_FOR_LAYER * width * steepness
    return low, low + width, 2.0 + math.sqrt(digits * (inner + edges))


def _forward(
    stages: Array, start: float, is_exit: bool, digits: float, effort: int, rules: StageRules
) -> tuple:
    """The logarithm or NaN; and the nodes, weights and masses at the start and at each breakpoint."""
    places, weights, masses, scale = [np.full(1, start)], [np.ones(1)], [np.ones(1)], 0.0
    for k in range(stages.shape[1] - int(is_exit)):
        low, high, count = _breakpoint_nodes(stages, k, start, is_exit, digits, effort)
        rule = effort
        while rule < len(rules.sizes) and not rules.sizes[rule - effort] >= count:
            rule += 1
        if rule >= len(rules.sizes):
            return math.nan, places, weights, masses
        y = low + (high - low) * rules.nodes[rule, : rules.sizes[rule]]
        exponents = y * (stages[1, k] + stages[2, k] * y)
        top = exponents.max()
        weights.append((high - low) * rules.weights[rule, : len(y)] * np.exp(exponents - top))
        masses.append(weights[-1] * carried_over(masses[-1], places[-1], y, stages[0, k]))
        places.append(y)
        scale += top
    total = (masses[-1] * exit_rates(places[-1], stages[0, -1])).sum() if is_exit else masses[-1].sum()
    return scale + math.log(total) if total > _LEAST_CHAIN else math.nan, places, weights, masses


def _still_to_come(places: list, later: Array, stage: int, sources: Array, u: float) -> Array:
    """From each source at the stage's beginning, the probability of the rest of the trial."""
    if stage + 1 == len(places):
        return exit_rates(sources, u)
    return carried_over(later, places[stage + 1], sources, u)


def _backward(stages: Array, places: list, weights: list, masses: list, derivatives: Array) -> float:
    """Puts the derivatives in u, a and b into `derivatives`, and returns that in the start."""
    later, total = weights[-1], masses[-1].sum()
    shares, by_start = masses[-1] / total, 0.0
    for k in range(stages.shape[1] - 1, -1, -1):
        if k + 1 < len(places):
            moments = shares * places[k + 1]
            derivatives[1, k], derivatives[2, k] = moments.sum(), (moments * places[k + 1]).sum()
        u, step = stages[0, k], _CHAIN_STEP * stages[0, k]
        longer = _still_to_come(places, later, k, places[k], u + step)
        shorter = _still_to_come(places, later, k, places[k], u - step)
        rest = 0.5 * (longer + shorter)
        total = (masses[k] * rest).sum()
        derivatives[0, k] = (masses[k] * (longer - shorter)).sum() / (2.0 * step * total)
        if k == 0:
            step = _CHAIN_STEP * min(places[0][0], 1.0 - places[0][0], math.sqrt(u))
            above = _still_to_come(places, later, k, places[0] + step, u)
            below = _still_to_come(places, later, k, places[0] - step, u)
            by_start = (above[0] - below[0]) / (2.0 * step * total)
        shares, later = masses[k] * rest / total, weights[k] * rest
    return by_start


def chain_logs(
    stages: Array,
    firsts: Indices,
    starts: Array,
    is_exit: bool,
    allowed: float,
    with_derivatives: bool,
    rules: StageRules,
) -> tuple[Array, Array, Array]:
    """Each trial's logarithm, once two efforts agree on it; its derivatives in `stages`, and in its start.

    Trial k has the stages from firsts[k] up to firsts[k + 1]. Those with a start of NaN are passed over.
    """
    logs, derivatives, by_start = np.full(len(starts), np.nan), np.zeros(stages.shape), np.zeros(len(starts))
    digits = -math.log(allowed)
    for k in range(len(starts)):
        trial, before = stages[:, firsts[k] : firsts[k + 1]], math.nan
        for effort in range(_STAGE_EFFORTS if starts[k] > 0.0 else 0):
            found, places, weights, masses = _forward(trial, starts[k], is_exit, digits, effort, rules)
            if abs(found - before) <= allowed:
                logs[k] = found
                if with_derivatives:
                    by_start[k] = _backward(
                        trial, places, weights, masses, derivatives[:, firsts[k] : firsts[k + 1]]
                    )
            if math.isnan(found) or not math.isnan(logs[k]):
                break
            before = found
    return logs, derivatives, by_start


# ----------------------------------------------------------------------------------------------------
# Cuts each trial at its breakpoints, and reads each stage from the model's formulas.
#
# The formulas are evaluated with NaN for the time, and with their branches chosen within the stage. A rate that
# still has a value does not depend on the time there, which no sample of times could prove.

_LEAST_CLEARANCE = 1e-6  # of the start from a boundary, in widths: the images of a nearer one cancel
_FAR_WALL = 40.0  # deviations: a model with one boundary gets a second here, which no path reaches


class _StageInput(NamedTuple):
    """Stands for an Input in the formulas, with one polynomial for each stage."""

    knots: Array
    coefficients: Array  # [stage, power]

    def pieces_at(self, elapsed: Any) -> None:
        return None

    def at(self, elapsed: Any, pieces: None, order: int = 0) -> Array:
        total = np.zeros(len(self.knots))
        for power in range(self.coefficients.shape[1] - 1, order - 1, -1):
            higher = np.where(total == 0, 0.0, total * (elapsed - self.knots))
            total = higher + math.perm(power, order) * self.coefficients[:, power]
        return total


class StageTerms(NamedTuple):
    stages: Array  # [u, a, b; stage]
    starts: Array  # [trial]: in widths, from the boundary that the trial leaves through
    constants: Array  # [trial]: what is added to the chain's logarithm
    jumps: Array  # [side, stage]: of each boundary as the stage begins, in widths


def _repeated_ranges(firsts: Indices, counts: Indices) -> tuple[Indices, Indices]:
    """For all the ranges in turn: which one each entry is from, and the entry."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) + (firsts - np.cumsum(counts) + counts)[owners]


class StageTable:
    """`values` has the trials' parameters and inputs, and then their times. No `sides` asks for survival."""

    def __init__(
        self,
        geometry: Geometry,
        formulas: Formulas,
        corners: Callable[..., tuple] | None,
        values: Sequence[Any],
        sides: Indices | None,
    ) -> None:
        self._geometry, self._formulas, self._corners, self._sides = geometry, formulas, corners, sides
        self._numbers, count = len(geometry.parameters), len(values[-1])
        inputs = [
            TrialInputs((given,), np.zeros(count, int)) if isinstance(given, Input) else given
            for given in values[self._numbers : -1]
        ]
        self.is_reliable = np.ones(count, bool)
        knots = [self._knots(given, values[-1]) for given in inputs]
        self._fixed = np.concatenate([np.zeros(0), *(times for _, times in knots)])
        breakpoints = self._breakpoints(values)
        loose = np.tile(np.arange(count), (len(breakpoints) - len(self._fixed)) // count)
        owners = np.concatenate([loose, *(trials for trials, _ in knots)])
        is_end = np.arange(len(breakpoints)) < count
        inside = np.flatnonzero(
            is_end | ((breakpoints > 0) & (breakpoints < values[-1][owners] * (1 - SAME_BREAKPOINT)))
        )
        order = inside[np.lexsort((breakpoints[inside], owners[inside]))]
        is_double = (np.diff(owners[order]) == 0) & (
            np.diff(breakpoints[order]) <= SAME_BREAKPOINT * breakpoints[order[1:]]
        )
        # A parameter that moves one of two breakpoints that coincide would open a stage between them.
        self.is_smooth = np.ones(count, bool)
        is_corner = np.minimum(order[:-1], order[1:]) < len(loose)
        self.is_smooth[owners[order[1:][is_double & is_corner]]] = False
        self.is_smooth[loose[breakpoints[: len(loose)] == 0]] = False
        self.is_reliable[owners[np.isnan(breakpoints)]] = False
        self._order = order[np.append(~is_double, True)]
        self.owners = owners[self._order]
        self.firsts = self.owners.searchsorted(np.arange(count + 1))
        self._branches = np.mean(self._ends(values), axis=0)
        self._inputs = [self._pieces(given) for given in inputs]

    def _knots(self, inputs: TrialInputs, times: Array) -> tuple[Indices, Array]:
        """The trial and the time of each knot before that trial's end."""
        stack, first = inputs.stack, inputs.stack.firsts[inputs.codes]
        self.is_reliable &= (stack.keys.imag[first] <= 0) & (stack.ends[inputs.codes] >= times)
        owners, pieces = _repeated_ranges(first, stack.keys.searchsorted(inputs.codes + 1j * times) - first)
        return owners, stack.keys.imag[pieces]

    def _pieces(self, inputs: TrialInputs) -> _StageInput:
        stack = inputs.stack
        pieces = stack.keys.searchsorted(inputs.codes[self.owners] + 1j * self._branches, "right") - 1
        return _StageInput(stack.keys.imag[pieces], stack.coefficients[pieces])

    def _breakpoints(self, values: Sequence[Any]) -> Array:
        """Every trial's end, each corner of the formulas for every trial, and the knots."""
        zero, corners = np.zeros(len(values[-1])), self._corners(*values[:-1]) if self._corners else ()
        return np.concatenate([values[-1], *(corner + zero for corner in corners), self._fixed])

    def _before(self, by_stage: Array, first: Any) -> Array:
        """Each stage gets the value of the one before it."""
        earlier = np.roll(by_stage, 1)
        earlier[self.firsts[:-1]] = first
        return earlier

    def _ends(self, values: Sequence[Any]) -> tuple[Array, Array]:
        ends = self._breakpoints(values)[self._order]
        return self._before(ends, JUST_AFTER_START), ends

    def _arguments(self, values: Sequence[Any]) -> list:
        """With an entry for each stage."""
        return [*values_of(values[: self._numbers], self.owners), *self._inputs]

    def _coefficients(self, values: Sequence[Any], times: Array) -> Array:
        """[row, time, stage]: the rates, the noise, alpha and the distances."""
        table = np.empty((self._formulas.rows.inverse_scale, *times.shape))
        for row, found in zip(
            table, self._formulas.coefficients(times, self._branches, *self._arguments(values))
        ):
            row[:] = found
        return table

    def by_trial(self, by_stage: Array) -> Array:
        return np.add.reduceat(by_stage, self.firsts[:-1], axis=-1)

    def is_valid(self, values: Sequence[Any]) -> Array:
        geometry, zero = self._geometry, np.zeros(len(self.owners), bool)
        holds = np.asarray(
            model_is_valid(geometry, self._arguments(values), self._ends(values), self._branches)
        )
        return self.is_reliable & (self.by_trial(~(holds | zero)) == 0)

    def terms(self, values: Sequence[Any]) -> StageTerms:
        """NaN where a stage has no closed form."""
        formulas, (begins, ends), heads = self._formulas, self._ends(values), self.firsts[:-1]
        table, rows = self._coefficients(values, np.array([np.nan * ends, begins, ends])), formulas.rows
        signs, noise = np.array(formulas.signs)[:, None], table[rows.noise][0]
        clock = np.where(noise > 0, noise, np.nan) * (ends - begins)
        speeds = signs * table[: rows.sides, 0] / noise
        near, far = signs * table[rows.distance :, 1:].swapaxes(0, 1)
        if rows.sides == 1:
            reach = self.by_trial(np.abs(speeds[0]) * clock) + _FAR_WALL * np.sqrt(self.by_trial(clock))
            first = last = (near[0, heads] + reach)[self.owners]
            distance, away, opening = near[0], speeds[0], 0.0 * clock
        else:
            is_upper = False if self._sides is None else self._sides[self.owners] > 0
            first, last, opening = near.sum(axis=0), far.sum(axis=0), speeds.sum(axis=0)
            distance, away = np.where(is_upper, near[1], near[0]), np.where(is_upper, speeds[1], speeds[0])
        jumps = np.array([after - self._before(before, after[heads]) for after, before in zip(near, far)])
        tails, u = self.firsts[1:] - 1, np.where(last > 0, clock / (first * last), np.nan)
        next_away, next_opening = np.roll(away, -1), np.roll(opening, -1)
        next_away[tails] = next_opening[tails] = 0.0
        stages = np.array([u, last * (away - next_away), 0.5 * last * (next_opening - opening)])
        distance, width = distance[heads], first[heads]
        constants = distance * (0.5 * opening[heads] * distance / width - away[heads])
        constants -= 0.5 * (self.by_trial(away * away * clock + np.pi**2 * u) + np.log(width / last[tails]))
        if self._sides is not None:
            constants += np.log(noise[tails] / last[tails] ** 2)
        is_clear = np.abs(distance / width - 0.5) < 0.5 - _LEAST_CLEARANCE
        starts = np.where(is_clear & (width > 0), distance / width, np.nan)
        return StageTerms(stages, starts, constants, jumps / first)


# ----------------------------------------------------------------------------------------------------
# The route for trials with breakpoints of their own, between which the model is closed-form.

_MOST_PER_ROW = 16  # events; for more that share their values, one march is quicker
_STAGED_AT_ONCE = 512  # events: bounds the memory, and shares the work among threads
_NO_JUMP = 1e-13  # in widths: a smaller jump of a boundary is rounding
_NO_JUMP_DERIVATIVE = 1e-8  # above the rounding of a central difference


def _staged_logs(request: Request, route: "StagedRoute", events: Events) -> Logs:
    values = [*values_of(request.values, events.trials), events.time]
    values = [np.float64(value) if isinstance(value, float) else value for value in values]
    table, logs = (
        StageTable(request.engine.geometry, *route, values, events.sides),
        blank_logs(request, len(events.time)),
    )
    terms = table.terms(values)
    is_reliable = table.is_valid(values) & np.isfinite(
        terms.constants + table.by_trial(terms.stages.sum(axis=0))
    )
    is_reliable &= table.by_trial(np.abs(terms.jumps).sum(axis=0)) <= _NO_JUMP * np.diff(table.firsts)
    if request.wanted:
        is_reliable &= table.is_smooth
    if not is_reliable.any():
        return logs
    starts, loops = np.where(is_reliable, terms.starts, np.nan), request.engine.loops
    settings = (events.sides is not None, request.allowed, request.derivative_count > 0, stage_rules())
    arguments: tuple[Any, ...] = (terms.stages, table.firsts.astype(np.int64), starts, *settings)
    found, by_stage, by_start = loops.run(chain_logs, *arguments) if loops else chain_logs(*arguments)

    def linearised(moved: list) -> tuple[Array, Array]:
        """The logarithm to first order; and a sum of the jumps, with weights under which none cancel."""
        stages, starts, constants, jumps = table.terms(moved)
        mixed = jumps * np.cos(np.arange(jumps.size)).reshape(jumps.shape)
        first_order = table.by_trial((by_stage * stages).sum(axis=0)) + by_start * starts + constants
        return first_order, 1 + table.by_trial(mixed.sum(axis=0))

    for row, index in zip(logs.derivatives, [*request.wanted, *[len(values) - 1] * request.is_timed]):
        row[:], opened = formula_derivatives(linearised, values, index)
        # Where the boundaries happen to be continuous, a parameter may still open a jump.
        is_opened = np.abs(opened) * np.minimum(np.abs(values[index]) + 1e-3, 1.0) > _NO_JUMP_DERIVATIVE
        found[is_opened | ~np.isfinite(row)] = np.nan
    return Logs(found + terms.constants, logs.derivatives)


class StagedRoute(NamedTuple):
    """For a Gaussian law with no leak, a fixed start, and breakpoints that have formulas."""

    formulas: Formulas
    corners: Callable[..., tuple] | None = None  # () -> the formulas' breakpoints

    def __call__(self, request: Request, batches: Sequence[Events]) -> Sequence[Logs | None]:
        if (numbers := request_rows(request)) is None:
            return [None] * len(batches)
        rows = [numbers if events.trials is None else numbers[events.trials] for events in batches]
        # A row with a mass needs its march anyway.
        costs = sum(
            np.bincount(row, minlength=numbers.max() + 1) * (1 if events.since is None else _MOST_PER_ROW + 1)
            for row, events in zip(rows, batches)
        )
        answers = [blank_logs(request, len(row)) for row in rows]
        for row, events, logs in zip(rows, batches, answers):
            runs = runs_of(np.flatnonzero(np.take(costs, row) <= _MOST_PER_ROW), _STAGED_AT_ONCE)
            found = on_all_cores(request, partial(_staged_logs, request, self), list(map(events.take, runs)))
            for run, part in zip(runs, found):
                logs.put(run, part)
        return answers


# ----------------------------------------------------------------------------------------------------
# Turns a generated formula into a function for users, which checks and broadcasts its arguments.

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


# ----------------------------------------------------------------------------------------------------
# `solve`, `gradient` and `joint`, as a module calls them.
#
# `values` are those of the parameters and then of the inputs, and `unknown` any keywords that were neither.


def solution_of(
    engine: Engine, t_max: object, tol: object, values: Sequence[object], unknown: Mapping[str, object]
) -> Solution:
    engine.refuse_unknown(unknown)
    with np.errstate(all="ignore"):
        if is_infinite_horizon(t_max):
            return Solution(without_horizon(engine, *settled_law(engine, tol, values)))
        return Solution(engine.solve(engine.case(t_max, tol, values)))


def gradient_of(
    engine: Engine, t_max: object, tol: object, values: Sequence[object], unknown: Mapping[str, object]
) -> Gradient:
    engine.refuse_unknown(unknown)
    wanted = range(len(engine.geometry.parameters))
    with np.errstate(all="ignore"):
        if not is_infinite_horizon(t_max):
            return Gradient(law_derivatives(engine, engine.case(t_max, tol, values), wanted))
        # Derivatives weigh late exits by their time, so they need a little longer than probabilities.
        settled = settled_law(engine, tol, values)[0]
        case = engine.case_until(settled, 2 * settled.breakpoints[-1], checked_tolerance(tol))
        derivatives = law_derivatives(engine, case, wanted)
        return Gradient(derivatives._replace(law=without_horizon(engine, case, derivatives.law)))


def joint_law(
    engine: Engine, t_max: object, tol: object, values: Sequence[object], unknown: Mapping[str, object]
) -> JointLaw:
    if len(engine.geometry.sides) < 2:
        raise ModelError("the joint law needs two boundaries. Give both lower and upper.")
    if is_infinite_horizon(t_max):
        raise ModelError("the joint law needs a finite t_max. Give one; its copula extends it as needed.")
    engine.refuse_unknown(unknown)
    with np.errstate(all="ignore"):
        return JointLaw(TwoHits(engine, engine.case(t_max, tol, values)))


def no_joint_law(*_: object) -> Any:
    raise ModelError(
        "random: the joint law is not offered for a model with random effects. "
        "Make them parameters, and average the joint laws of their values."
    )


def engine_of_module(name: str) -> Engine:
    """Unpickles an engine."""
    return importlib.import_module(name)._ENGINE


def require_release(version: str) -> None:
    """A short module calls this, since it may have been copied beside other numerics."""
    if version != VERSION:
        raise ImportError(
            f"this module is from symgen {version}, and its numerics from {VERSION}. Generate it again, or "
            "put the numerics that were written with it beside it."
        )


# ----------------------------------------------------------------------------------------------------
# `logpdf` and `logpdf_gradient`, which broadcast over times, sides and parameters.

_LOWER_SIDE, _UPPER_SIDE, _EITHER_SIDE = range(3)


def _side_codes(side: Any) -> Indices:
    given = np.asarray(side)
    if given.dtype.kind in "biuf":
        is_lower, is_upper, is_either = given == 0, given == 1, np.False_
    elif given.dtype.kind == "U":
        is_lower, is_upper, is_either = given == "lower", given == "upper", np.False_
    else:
        is_lower, is_upper = (given == "lower") | (given == 0), (given == "upper") | (given == 1)
        is_either = given == np.array(None)
    if not (is_known := is_lower | is_upper | is_either).all():
        unknown = given[~is_known].tolist()[0]
        raise ModelError(f"side is {unknown!r:.60}. Use 'lower' or 0, 'upper' or 1, or None for both.")
    return np.asarray(is_upper + _EITHER_SIDE * is_either, np.intp)


def _broadcast_logs(
    engine: Engine, t: ArrayLike, side: Any, tol: object, values: Sequence[Any], wanted: Sequence[int]
) -> tuple[Logs, tuple[int, ...]]:
    geometry = engine.geometry
    given = [as_numbers(t, "t") - geometry.t0, _side_codes(side)]
    numbers = [number_or_array(name, value) for name, value in zip(geometry.parameters, values)]
    data = [*values[len(numbers) :], *[None] * len(geometry.inputs)]
    read = engine.read_trial_inputs
    inputs = [read(name, entry, geometry.t0) for name, entry in zip(geometry.inputs, data)] if read else []
    shapes = [
        each.shape if isinstance(each, np.ndarray | CodedColumn) else ()
        for each in (*given, *numbers, *inputs)
    ]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        listed = zip(("t", "side", *geometry.parameters, *geometry.inputs), shapes)
        sizes = ", ".join(f"{name} has {size}" for name, size in listed if size)
        raise ModelError(f"the shapes do not broadcast: {sizes}.") from None

    def flat(array: Any) -> Array:
        return (array if array.shape == shape else np.broadcast_to(array, shape)).ravel()

    elapsed, codes = map(flat, given)
    columns: list[Any] = [flat(value) if isinstance(value, np.ndarray) else value for value in numbers]
    columns += [
        entry[flat(np.arange(*entry.shape))] if isinstance(entry, CodedColumn) else entry for entry in inputs
    ]
    request = Request(engine, columns, checked_tolerance(tol), wanted)
    if len(geometry.sides) == 2 and codes.max(initial=0) < _EITHER_SIDE and elapsed.max(initial=0) < np.inf:
        return event_logs(request, [Events(Density, None, elapsed, codes)])[0], shape
    others = (_UPPER_SIDE if name == "lower" else _LOWER_SIDE for name in geometry.sides)
    chosen = [np.flatnonzero((codes != other) & (elapsed < np.inf)) for other in others]
    batches = [
        Events(Density, places, elapsed[places], np.full(len(places), k)) for k, places in enumerate(chosen)
    ]
    parts = [blank_logs(request, len(elapsed), -np.inf) for _ in batches]
    for part, places, logs in zip(parts, chosen, event_logs(request, batches)):
        part.put(places, logs)
    with np.errstate(all="ignore"):
        return mixed_logs(parts), shape


def log_densities(
    engine: Engine,
    t: ArrayLike,
    side: Any,
    tol: object,
    values: Sequence[Any],
    unknown: Mapping[str, object],
) -> Any:
    engine.refuse_unknown(unknown)
    logs, shape = _broadcast_logs(engine, t, side, tol, values, ())
    return like_input(logs.values.reshape(shape))


def log_density_derivatives(
    engine: Engine,
    t: ArrayLike,
    side: Any,
    tol: object,
    values: Sequence[Any],
    unknown: Mapping[str, object],
) -> tuple[Any, dict[str, Any]]:
    """The log-densities, and by parameter the derivative of each."""
    engine.refuse_unknown(unknown)
    names = engine.geometry.parameters
    logs, shape = _broadcast_logs(engine, t, side, tol, values, range(len(names)))
    derivatives = {name: like_input(row.reshape(shape)) for name, row in zip(names, logs.derivatives)}
    return like_input(logs.values.reshape(shape)), derivatives


# ----------------------------------------------------------------------------------------------------
# The scaled Bessel function for one argument at a time, in a form that vectorises.


def bessel_sums(
    order: float, ratio: float, inverse_scale: float, u: float, is_near: bool
) -> tuple[float, float]:
    """The power series or Debye's at u, and u times its derivative. `_numba` compiles this one itself."""
    series = bessel_series(order)[0 if is_near else 1]
    total, weighted = series @ u ** np.arange(series.shape[1])
    return total, weighted


def _log_factorial(n: float) -> float:
    """Stirling's series, twelve steps up. Unlike the C library's, this can be lifted out of a loop."""
    a, b = n * (n + 13.0), n + 13.0
    steps = (n + 1.0) * (n + 12.0) * (a + 22.0) * (a + 30.0) * (a + 36.0) * (a + 40.0) * (a + 42.0)
    s = 1.0 / (b * b)
    series = (
        1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s * (1 / 1188 - s * 691 / 360360))))
    ) / b
    return (b - 0.5) * log(b) - b + 0.5 * math.log(2 * math.pi) + series - log(steps)


def scaled_bessel_loop(order: float, w: float) -> tuple[float, float]:
    size = abs(order)
    radius = math.sqrt(order * order + w * w) if w < 1e150 else w
    scale, is_near, inverse = max(size, SERIES_RADIUS), radius < SERIES_RADIUS, 1.0 / radius
    u = 0.25 * w * w if is_near else scale * inverse
    total, weighted = bessel_sums(float(order), (order / scale) * (order / scale), 1.0 / scale, u, is_near)
    excess, share, lead = order * order / (radius + w), w * inverse, weighted / total
    # Both forms are evaluated, so they share their logarithms. The first is a log1p in Debye's.
    change = (size + excess) / w
    argument = w if is_near else 1.0 + change
    first = log(argument) + (0.0 if is_near or change > 1.0 else (change - (argument - 1.0)) / argument)
    second = log(total * total * (1.0 if is_near else share))
    constant = 0.5 * math.log(2 * math.pi) - order * math.log(2.0) - _log_factorial(order)
    near = (order + 0.5) * first - w + constant, order + 0.5 - w + 2 * lead
    far = excess - size * first, excess + 0.5 * (order * inverse) * (order * inverse) - share * share * lead
    return 0.5 * second + (near[0] if is_near else far[0]), near[1] if is_near else far[1]


# ----------------------------------------------------------------------------------------------------
# Operations on single numbers that the loops are written in, in forms that vectorise.
#
# A loop that calls the C library's exp or log does not vectorise, so those are written out here.


def call_loop(address: int, a: Array, b: Array, c: Array, out: Array, count: int, selector: int) -> None:
    """Every loop of a model takes three inputs, an output, a length and a selector.

    This form is for tests. `_numba.py` compiles it to a plain call of that address.
    """
    loop = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, ctypes.c_int64, ctypes.c_int64)(int(address))
    loop(*(array.ctypes.data for array in (a, b, c, out)), count, selector)


def power_of_two(biased: float) -> float:
    """2**k from the double 2**52 + 1023 + k, whose low bits are the exponent field of the result."""
    return np.int64(np.float64(biased).view(np.int64) << 52).view(np.float64)


def exponent_of(u: float) -> float:
    """The k for which u / 2**k lies from 1 up to 2.

    The exponent field becomes the low bits of 2**52, since AVX2 cannot convert 64-bit whole numbers.
    """
    return np.int64((np.float64(u).view(np.int64) >> 52) | (0x433 << 52)).view(np.float64) - _BIAS


_BIAS = 2.0**52 + 1023
_T2, _T3, _T4, _T5, _T6, _T7, _T8, _T9, _T10, _T11, _T12, _T13 = (1 / math.factorial(n) for n in range(2, 14))


def _reduced_exp(u: float) -> tuple[float, float]:
    """2**k and expm1(r), where u = k log(2) + r. By Estrin's scheme, whose chains of products are short."""
    biased = u * 1.4426950408889634 + _BIAS
    k = biased - _BIAS
    r = (u - k * 0.6931471803691238) - k * 1.9082149292705877e-10
    r2 = r * r
    r4 = r2 * r2
    low = (_T2 + _T3 * r) + (_T4 + _T5 * r) * r2
    middle = (_T6 + _T7 * r) + (_T8 + _T9 * r) * r2
    high = (_T10 + _T11 * r) + (_T12 + _T13 * r) * r2
    return power_of_two(biased), r + r2 * (low + r4 * (middle + r4 * high))


def vector_exp(u: float) -> float:
    scale, rest = _reduced_exp(u)
    value = scale + scale * rest
    value = 0.0 if u < -708.0 else value
    return math.inf if u > 709.0 else value


def vector_expm1(u: float) -> float:
    scale, rest = _reduced_exp(u)
    value = (scale - 1.0) + scale * rest
    value = -1.0 if u < -708.0 else value
    return math.inf if u > 709.0 else value


def vector_log(u: float) -> float:
    """u = 2**k m with m within sqrt(2) of 1, and log(m) = 2 atanh((m - 1)/(m + 1))."""
    is_tiny = u < 1e-290
    scaled = u * 2.0**200 if is_tiny else u * 0.25
    k = exponent_of(scaled * 1.4142135623730951)
    m = scaled * power_of_two(_BIAS - k)
    s = (m - 1.0) / (m + 1.0)
    s2 = s * s
    s4 = s2 * s2
    s8 = s4 * s4
    low = (2 / 3 + 2 / 5 * s2) + (2 / 7 + 2 / 9 * s2) * s4
    middle = (2 / 11 + 2 / 13 * s2) + (2 / 15 + 2 / 17 * s2) * s4
    k = k - 200.0 if is_tiny else k + 2.0
    value = k * 0.6931471805599453 + s * (2.0 + s2 * (low + s8 * (middle + s8 * (2 / 19 + 2 / 21 * s2))))
    value = value if u < math.inf else u
    return value if u > 0.0 else -math.inf if u == 0.0 else math.nan


def scalar_erf(u: float) -> float:
    return math.erf(u)


def scalar_erfc(u: float) -> float:
    return math.erfc(u)


def scalar_where(condition: bool, then: float, otherwise: float) -> float:
    return then if condition else otherwise


def vector_log1p(u: float) -> float:
    """The logarithm of the rounded sum, and what the rounding took."""
    total = 1.0 + u
    return vector_log(total) + ((u - (total - 1.0)) / total if 0.0 < total < 2.0 else 0.0)


def scalar_sin_cos_pi(u: float) -> tuple[float, float]:
    """From the series at a quarter of the angle, doubled twice."""
    a = 0.25 * math.pi * u
    s = a * a
    sine = a * (1.0 - s * (_T3 - s * (_T5 - s * (_T7 - s * (_T9 - s * (_T11 - s * _T13))))))
    cosine = 1.0 - s * (_T2 - s * (_T4 - s * (_T6 - s * (_T8 - s * (_T10 - s * _T12)))))
    sine, cosine = 2.0 * sine * cosine, 1.0 - 2.0 * sine * sine
    return 2.0 * sine * cosine, 1.0 - 2.0 * sine * sine


# ----------------------------------------------------------------------------------------------------
# History compression is rare and costly enough to stay in Python, so compiled code calls back for it.

_DOUBLES = ctypes.POINTER(ctypes.c_double)
CALLBACK_FAILURES = threading.local()  # an exception, such as Ctrl-C, cannot pass through compiled code


def _compress_in_place(given: Any, settings: Any, _: Any, kept: Any, count: int, rows: int) -> None:
    """Has the signature of a model's loops. `settings` is (sides, error); kept[0] gets the new count."""
    try:
        history_nodes = np.ctypeslib.as_array(given, (rows, count))
        fewer = compressed_history(history_nodes, int(settings[0]), settings[1])
        history_nodes[:, : fewer.shape[1]], kept[0] = fewer, fewer.shape[1]
    except BaseException as failure:
        CALLBACK_FAILURES.last = failure


@cache
def compression_callback() -> Any:
    return ctypes.CFUNCTYPE(None, *[_DOUBLES] * 4, ctypes.c_int64, ctypes.c_int64)(_compress_in_place)


def compressed_loop(problem: Problem, history_nodes: Array, count: int, error: float) -> Array:
    nodes = scaled_corner(1.0, history_nodes, len(history_nodes), count)  # a contiguous copy
    settings, kept = np.full(2, error), np.full(1, 1.0 * count)
    settings[0] = problem.rows.sides
    call_loop(problem.formulas[-1], nodes, settings, settings, kept, count, len(nodes))
    return scaled_corner(1.0, nodes, len(nodes), int(kept[0]))


# ----------------------------------------------------------------------------------------------------
# All that rests on Numba's and LLVM's lower interfaces, which may change from one release to the next.
#
# Numba is imported only when something is compiled.

# No `nnan` or `ninf`: they would switch off the tests for NaN.
_FAST = {"contract", "arcp"}
NUMBA_OPTIONS = {"error_model": "numpy", "fastmath": _FAST}


def compile_in_place_of(
    original: Callable, replacement: Callable, reorder: bool, inline: bool, allocates: bool
) -> None:
    """Compiled code that calls `original` gets `replacement`."""
    from numba.extending import overload

    options = {
        **NUMBA_OPTIONS,
        "fastmath": _FAST | {"reassoc"} if reorder else _FAST,
        "forceinline": inline,
        "no_cfunc_wrapper": True,
        "_nrt": allocates,
    }
    overload(original, jit_options=options, strict=False)(lambda *arguments: replacement)


def compiled_entry(function: Callable, arguments: tuple, nogil: bool, use_cache: bool) -> Callable:
    """Machine code for arguments of exactly these types, entered without a check of them."""
    import numba

    dispatcher = numba.njit(function, cache=use_cache, nogil=nogil, no_cfunc_wrapper=True, **NUMBA_OPTIONS)
    return dispatcher.compile(tuple(map(numba.typeof, arguments)))


def compiled_callback(loop: Callable, use_cache: bool) -> Any:
    """An object whose `address` suits `call_loop` for as long as it lives."""
    import numba

    doubles, whole = numba.types.CPointer(numba.float64), numba.int64
    signature = numba.void(doubles, doubles, doubles, doubles, whole, whole)
    return numba.cfunc(signature, cache=use_cache, **NUMBA_OPTIONS)(loop)


def flush_cached_code(function: Callable) -> None:
    from numba.core.caching import FunctionCache

    FunctionCache(function).flush()


def _first_element(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return context.make_array(kind)(context, builder, array).data


def _emit_call_loop(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    from llvmlite import ir

    data = [_first_element(context, builder, *each) for each in zip(signature.args[1:5], values[1:5])]
    arguments = [*data, *values[5:]]
    loop = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    builder.call(builder.inttoptr(values[0], loop.as_pointer()), arguments)
    return context.get_dummy_value()


def _emit_bessel_sums(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """With no loop, so that the caller's vectorises; LLVM lifts the coefficients out of that."""
    order, ratio, inverse_scale, u, is_near = values
    number, flags = order.type, ["contract"]

    def fused(a: Any, b: Any, c: Any) -> Any:
        return builder.fadd(builder.fmul(a, b, flags=flags), c, flags=flags)

    count = max(SERIES_TERMS, 3 * len(DEBYE) - 2)
    power, debye, height = [number(1.0)], [number(0.0)] * count, number(1.0)
    for k in range(1, count):
        power.append(builder.fdiv(power[-1], builder.fmul(number(k), builder.fadd(order, number(k)))))
    for k, row in enumerate(DEBYE):
        term = height
        for j in range(k + 1):
            debye[k + 2 * j], term = fused(term, number(row[j]), debye[k + 2 * j]), builder.fmul(term, ratio)
        height = builder.fmul(height, inverse_scale)
    total = slope = number(0.0)
    for near, far in zip(power[::-1], debye[::-1]):
        total, slope = fused(total, u, builder.select(is_near, near, far)), fused(slope, u, total)
    return context.make_tuple(builder, signature.return_type, (total, builder.fmul(slope, u)))


class Intrinsic(NamedTuple):
    """A function that is compiled from LLVM's instructions."""

    plain: Callable
    emit: Callable
    doubles: int  # how many it returns


# A standalone module keeps the rows whose first function it can reach. The first lets the march be compiled
# once for all models. Without the second, a square-root model takes over twice as long.
INTRINSICS = (
    Intrinsic(call_loop, _emit_call_loop, 0),
    Intrinsic(bessel_sums, _emit_bessel_sums, 2),
)


@cache
def declare_intrinsic(intrinsic: Intrinsic) -> None:
    from numba import types
    from numba.core.typing.templates import AbstractTemplate, infer_global, signature
    from numba.extending import lower_builtin

    function, emit, doubles = intrinsic

    def typed(_: Any, arguments: tuple, keywords: dict) -> Any:
        if any(getattr(kind, "layout", "C") != "C" for kind in arguments):
            return None
        kinds = (types.int64 if isinstance(kind, types.Integer) else kind for kind in arguments)
        return signature(types.UniTuple(types.float64, doubles) if doubles else types.void, *kinds)

    infer_global(function)(type(function.__name__, (AbstractTemplate,), {"generic": typed}))
    lower_builtin(function, types.VarArg(types.Any))(emit)


# ----------------------------------------------------------------------------------------------------
# Reads a measured input in compiled code, from a case's packed arguments.


def sampled_loop(u: tuple[Any, int], t: float, branch: float, order: int) -> float:
    """`u` is a case's packed arguments, and the input's place among the arguments."""
    data, place = u
    first = int(data[place])
    count, terms, knots = int(data[first]), int(data[first + 1]), first + 2
    near = AT_A_KNOT * abs(t)
    inside, piece, end = min(max(branch, t - near), t + near), 0, count
    while end - piece > 1:
        middle = (piece + end) // 2
        if data[knots + middle] <= inside:
            piece = middle
        else:
            end = middle
    offset, row, total = t - data[knots + piece], knots + count + 1 + piece * terms, 0.0
    for power in range(terms - 1, order - 1, -1):
        term = data[row + power]
        for k in range(order):
            term *= power - k
        total = total * offset + term
    return total


# ----------------------------------------------------------------------------------------------------
# The array operations as loops for Numba. Unsigned indices spare it a test for wrapping around.


def dot_product(left: Array, right: Array) -> float:
    total = 0.0
    for k in range(len(left)):
        total += left[k] * right[k]
    return total


def matrix_product_loop(left: Array, right: Array) -> Array:
    rows, inner, columns = left.shape[0], left.shape[1], right.shape[1]
    out = np.zeros((rows, columns))
    # Four terms of two rows a pass: the time goes into loading `right`, and loading and storing `out`.
    for i in range(0, rows - 1, 2):
        for j in range(0, inner - 3, 4):
            a, b, c, d = left[i, j], left[i, j + 1], left[i, j + 2], left[i, j + 3]
            e, f, g, h = left[i + 1, j], left[i + 1, j + 1], left[i + 1, j + 2], left[i + 1, j + 3]
            for k in range(columns):
                p, q, r, s = right[j, k], right[j + 1, k], right[j + 2, k], right[j + 3, k]
                out[i, k] += a * p + b * q + c * r + d * s
                out[i + 1, k] += e * p + f * q + g * r + h * s
    for i in range(rows):
        for j in range(inner - inner % 4 if i < rows - rows % 2 else 0, inner):
            a = left[i, j]
            for k in range(columns):
                out[i, k] += a * right[j, k]
    return out


def stacked_products_loop(left: Array, stack: Array) -> Array:
    out = np.empty((len(stack), len(left), stack.shape[2]))
    for k in range(len(stack)):
        copy_into(out[k].reshape(-1), 0, matrix_product(left, stack[k]))
    return out


def affine_loop(offset: float, scale: float, vector: Array) -> Array:
    out = np.empty(len(vector))
    for k in range(len(out)):
        out[k] = offset + scale * vector[k]
    return out


def scaled_corner_loop(scale: float, matrix: Array, rows: int, columns: int) -> Array:
    out = np.empty((rows, columns))
    for i in range(rows):
        for k in range(columns):
            out[i, k] = scale * matrix[i, k]
    return out


def scaled_rows_loop(scale: float, weights: Array, matrix: Array) -> Array:
    out = np.empty((len(matrix), matrix.shape[1]))
    for i in range(len(matrix)):
        weight = scale * weights[i]
        for k in range(matrix.shape[1]):
            out[i, k] = weight * matrix[i, k]
    return out


def combine_into_loop(out: Array, base: Array, multiple: float, other: Array) -> None:
    for k in range(len(out)):
        out[k] = base[k] + multiple * other[k]


def copy_into_loop(vector: Array, first: int, matrix: Array) -> None:
    for i in range(len(matrix)):
        for k in range(matrix.shape[1]):
            vector[np.uint64(first + i * matrix.shape[1] + k)] = matrix[i, k]


def spliced_loop(into: Array, first: int, last: int, other: Array, begin: int, end: int) -> Array:
    after = first + end - begin
    out = np.empty((len(into), after + into.shape[1] - last))
    for row in range(len(into)):
        for k in range(first):
            out[row, k] = into[row, k]
        for k in range(end - begin):
            out[row, np.uint64(first + k)] = other[row, np.uint64(begin + k)]
        for k in range(into.shape[1] - last):
            out[row, np.uint64(after + k)] = into[row, np.uint64(last + k)]
    return out


def largest_size_loop(rows: Array) -> float:
    most = poison = 0.0
    for row in range(len(rows)):
        for k in range(rows.shape[1]):
            most, poison = max(most, abs(rows[row, k])), poison + 0.0 * rows[row, k]
    return most + poison


def smallest_loop(vector: Array) -> float:
    least = math.inf
    for k in range(len(vector)):
        least = min(least, vector[k])
    return least


def least_difference_loop(high: Array, low: Array) -> float:
    least = math.inf
    for k in range(len(high)):
        least = min(least, high[k] - low[k])
    return least


def largest_loop(vector: Array) -> float:
    most = -math.inf
    for k in range(len(vector)):
        most = max(most, vector[k])
    return most


def row_maxima_loop(rows: Array) -> Any:
    out = np.empty(len(rows))
    for row in range(len(rows)):
        most = poison = 0.0
        for k in range(rows.shape[1]):
            most, poison = max(most, abs(rows[row, k])), poison + 0.0 * rows[row, k]
        out[row] = most + poison
    return out


def as_scalars_loop(rows: Array) -> Any:
    return rows


def factor_unit_minus_loop(matrix: Array) -> tuple[Array, Any]:
    """With partial pivoting. The diagonal holds the pivots' inverses."""
    size = len(matrix)
    padded = (size + 3) // 4 * 4  # rows of whole vectors
    lu, pivots, pivot_row = np.zeros((size, padded)), np.empty(size, np.int64), np.zeros(padded)
    for i in range(size):
        for k in range(size):
            lu[i, k] = -matrix[i, k]
        lu[i, i] += 1.0
    for j in range(size):
        best = j
        for i in range(j + 1, size):
            if abs(lu[i, j]) > abs(lu[best, j]):
                best = i
        pivots[j] = best
        for k in range(size if best != j else 0):
            lu[j, k], lu[best, k] = lu[best, k], lu[j, k]
        first, inverse = (j + 1) // 4 * 4, 1.0 / lu[j, j]
        for k in range(first, size):
            pivot_row[k] = lu[j, k] if k > j else 0.0
        for i in range(j + 1, size):
            multiple = lu[i, j] * inverse
            for column in range(np.uint64(first), np.uint64(padded)):
                lu[i, column] -= multiple * pivot_row[column]
            lu[i, j] = multiple
        lu[j, j] = inverse
    return scaled_corner(1.0, lu, size, size), pivots


def solve_factored_loop(factors: Array, pivots: Any, right_sides: Array) -> Array:
    out, size = right_sides.copy(), len(factors)
    for row in range(len(out)):
        for i in range(size):
            total = out[row, pivots[i]]
            out[row, pivots[i]] = out[row, i]
            for k in range(i):
                total -= factors[i, k] * out[row, k]
            out[row, i] = total
        for i in range(size - 1, -1, -1):
            total = out[row, i]
            for column in range(np.uint64(i + 1), np.uint64(size)):
                total -= factors[i, column] * out[row, column]
            out[row, i] = total * factors[i, i]
    return out


def solve_bands_loop(scale: float, bands: Array, right_sides: Array) -> Array:
    """With no pivots, which a leak does not need."""
    out, size = right_sides.copy(), bands.shape[1]
    ratios, ratio = np.empty(size), 0.0
    for k in range(size):
        below = -scale * bands[0, k]
        inverse = 1.0 / (1.0 - scale * bands[1, k] - below * ratio)
        ratios[k] = ratio = -scale * bands[2, k] * inverse
        for row in range(len(out)):
            out[row, k] = (out[row, k] - (below * out[row, k - 1] if k else 0.0)) * inverse
    for k in range(size - 2, -1, -1):
        for row in range(len(out)):
            out[row, k] -= ratios[k] * out[row, k + 1]
    return out


# ----------------------------------------------------------------------------------------------------
# The loops that take the place of the NumPy steps when Numba compiles the march.
#
# Each `x_loop` does what `x` does, and is explained there. A model's formulas are reached through the
# addresses of its own compiled loops, so one compilation of this file serves all models.

# Places among those addresses. The last argument of LAW_LOOP is 2 * selector + side.
COEFFICIENT_LOOP, LAW_LOOP, PAIR_LOOP = 0, 1, 2


def panel_rule_loop(scheme: Scheme, at_end: bool, power: int, grading: int) -> tuple[Array, Array]:
    values, rates = scheme.order + 1, len(scheme.integration)
    targets = 1 if at_end else values
    lags = (grading + power) * scheme.cell_nodes + (scheme.order if at_end else 0)
    first = scheme.pool_index[int(at_end), power - 1, grading]
    second = first + rates * targets * (lags + 1)
    span = scheme.pool[first:second].reshape(rates, targets, lags + 1)
    return span, scheme.pool[second : second + targets * values * lags].reshape(targets, values, lags)


def coefficient_table_loop(problem: Problem, times: Array, branch: float) -> Array:
    table = np.empty((problem.rows.total, len(times)))
    call_loop(
        problem.formulas[COEFFICIENT_LOOP],
        times,
        problem.parameters,
        np.full(1, branch),
        table,
        len(times),
        0,
    )
    return table


def lag_moments_loop(slopes: Array, origins: Array, span: Array, has_leak: bool) -> tuple[Array, Array]:
    rows, (rates, targets, lags) = len(origins), span.shape
    rises = matrix_product(slopes if has_leak else slopes[:rows], span.reshape(rates, targets * lags))
    growth = np.ones((rows, targets))
    if has_leak:
        change = rises[rows]
        for i in range(targets):
            whole = np.exp(change[i * lags + lags - 1])
            for row in range(rows):
                growth[row, i] = whole * whole if row == rows - 1 else whole
        for k in range(len(change)):
            change[k] = vector_expm1(change[k])
        for row in range(rows):
            doubling = 1.0 if row == rows - 1 else 0.0  # expm1(2 a) = e + e (1 + e)
            for i in range(targets):
                rise, e = rises[row, i * lags : (i + 1) * lags], change[i * lags : (i + 1) * lags]
                at_target = origins[row] + rise[lags - 1]
                for k in range(lags):
                    rise[k] -= e[k] * (1.0 + doubling * (1.0 + e[k])) * (at_target - rise[k])
    return rises[:rows].reshape(rows, targets, lags), growth


def advance_loop(history_nodes: Array, moments: Array, growth: Array) -> None:
    for row in range(len(growth)):
        scale, shift, moving = growth[row, -1], moments[row, -1, -1], history_nodes[len(growth) - 1 + row]
        for k in range(len(moving)):
            moving[k] = scale * moving[k] + shift


def released_loop(values: Array, width: float, basis: Array, moments: Array) -> Array:
    sides, masses = len(values), matrix_product(values, basis[0])
    out = np.empty((2 * sides + 1, basis.shape[2]))
    for row in range(len(out)):
        for k in range(out.shape[1]):
            out[row, k] = width * masses[row, k] if row < sides else moments[row - sides, 0, k]
    return out


def move_to_target(
    out: Array, first: int, history_nodes: Array, moments: Array, growth: Array, target: int
) -> None:
    for row in range(len(growth)):
        scale, shift = growth[row, target], moments[row, target, -1]
        for k in range(history_nodes.shape[1]):
            out[row, np.uint64(first + k)] = scale * history_nodes[len(growth) - 1 + row, k] + shift


def read_column(out: Array, table: Array, column: int) -> None:
    for row in range(len(out)):
        out[row] = table[row, column]


def forcing_term_loop(
    problem: Problem, table: Array, moments: Array, growth: Array, source: Array
) -> tuple[Array, Array]:
    sides, targets, count = len(problem.signs), growth.shape[1], source.shape[1]
    loop = problem.formulas[LAW_LOOP]
    forcing, least = np.empty((sides, targets)), np.empty((sides, targets))
    moved, column, values = np.empty((sides + 1, count)), np.empty(problem.rows.total), np.empty(count)
    for i in range(targets):
        read_column(column, table, i - targets)
        move_to_target(moved, 0, source, moments, growth, i)
        for side in range(sides):
            call_loop(loop, moved[side], moved[sides], column, values, count, 2 * KERNEL + side)
            forcing[side, i] = -2.0 * problem.signs[side] * dot_product(values, source[0])
            call_loop(loop, moved[side], moved[sides], column, values, count, 2 * EXPONENT + side)
            least[side, i] = values[0]
            for k in range(count):
                least[side, i] = min(least[side, i], values[k])
    return forcing, least


def integral_terms_loop(
    problem: Problem,
    table: Array,
    moments: Array,
    growth: Array,
    basis: Array,
    width: float,
    history_nodes: Array,
    forcing: Array,
) -> tuple[Array, Array]:
    sides, (targets, _, lags), pairs = len(problem.signs), basis.shape, problem.pairs
    matrix, known = np.zeros((sides * targets, sides * targets)), forcing.copy()
    count = (lags + history_nodes.shape[1] + 3) // 4 * 4  # padded with ones to whole vectors of four
    both, kernels = np.ones((sides + 1, count)), np.empty((len(pairs), count))
    column = np.empty(problem.rows.total)
    for i in range(targets if len(pairs) else 0):
        read_column(column, table, i - targets)
        for row in range(sides + 1):
            for k in range(lags):
                both[row, k] = moments[row, i, k]
        move_to_target(both, lags, history_nodes, moments, growth, i)
        call_loop(problem.formulas[PAIR_LOOP], both, both[sides], column, kernels, count, 0)
        for pair in range(len(pairs)):
            to, origin = pairs[pair, 0], pairs[pair, 1]
            weight, past = 2.0 * problem.signs[to], 0.0
            # Not dot_product: each slice costs a reference count. An unsigned index needs no wrap-around.
            for k in range(history_nodes.shape[1]):
                past += history_nodes[origin, k] * kernels[pair, np.uint64(lags + k)]
            known[to, i] += weight * past
            row, scale = to * targets + i, weight * width
            for step in range(0, targets - 1, 4):  # four entries a pass, which share the kernel's loads
                j = min(step, targets - 5)  # the last four may overlap those before
                a = b = c = d = 0.0
                for k in range(lags):
                    value = kernels[pair, k]
                    a, b = a + value * basis[i, j, k], b + value * basis[i, j + 1, k]
                    c, d = c + value * basis[i, j + 2, k], d + value * basis[i, j + 3, k]
                first = origin * targets + j
                matrix[row, first], matrix[row, first + 1] = scale * a, scale * b
                matrix[row, first + 2], matrix[row, first + 3] = scale * c, scale * d
    return matrix, known.reshape(1, sides * targets)


def law_balance_loop(
    problem: Problem, selector: int, table: Array, source: Array, history_nodes: Array
) -> tuple[float, float]:
    sides, loop, count = len(problem.signs), problem.formulas[LAW_LOOP], history_nodes.shape[1]
    column, offsets = np.empty(problem.rows.total), np.empty(count)
    values = np.empty(max(count, source.shape[1]))
    read_column(column, table, -1)
    total = largest = 0.0
    for side in range(sides):
        call_loop(
            loop,
            source[sides + side],
            source[2 * sides],
            column,
            values,
            source.shape[1],
            2 * selector + side,
        )
        residual = dot_product(source[0], values)
        largest = max(largest, abs(residual))
        for origin in range(sides):
            apart = column[problem.rows.distance + side] - column[problem.rows.distance + origin]
            for k in range(count):
                offsets[k] = history_nodes[sides + origin, k] + apart
            call_loop(loop, offsets, history_nodes[2 * sides], column, values, count, 2 * selector + side)
            residual -= dot_product(history_nodes[origin], values)
        total += abs(residual)
    return total, largest


def density_sums_loop(
    problem: Problem, column: Array, places: Array, z_row: int, history_nodes: Array
) -> Array:
    count, at_place = history_nodes.shape[1], column.copy()
    sums, offsets, values = np.empty(places.shape[1]), np.empty(count), np.empty(count)
    for i in range(len(sums)):
        if z_row >= 0:
            at_place[z_row] = places[1, i]
        for k in range(count):
            offsets[k] = history_nodes[1, k] + places[0, i]
        call_loop(problem.formulas[LAW_LOOP], offsets, history_nodes[2], at_place, values, count, 2 * DENSITY)
        sums[i] = dot_product(history_nodes[0], values)
    return sums


# ----------------------------------------------------------------------------------------------------
# The loop that takes the place of `split_series` on the Numba target.


def split_series_loop(
    problem: Problem, times: Array, log: Array, to_series: Array
) -> tuple[Array, float, float]:
    order, peak, residual = len(to_series), 0.0, 0.0
    series = np.zeros((2, len(log), order))
    for panel in range(len(log)):
        shares = times[int(log[panel, POWER]) - 1, -order - 1 :]
        table = coefficient_table(
            problem, affine(log[panel, START], log[panel, WIDTH], shares), log[panel, BRANCH]
        )
        for i in range(order + 1):
            total = log[panel, VALUES + i]
            upper = total / (1.0 + math.exp(-2.0 * table[-2, i] * table[-1, i]))
            for side, value in ((0, total / (1.0 + math.exp(2.0 * table[-2, i] * table[-1, i]))), (1, upper)):
                peak, at_end = max(peak, abs(value)), 0.0
                for degree in range(order):
                    if i < order:
                        series[side, panel, degree] += value * to_series[i, degree]
                    else:
                        at_end += series[side, panel, degree]
                residual = max(residual, abs(at_end - value) if i == order else 0.0)
    return series, peak, residual


# ----------------------------------------------------------------------------------------------------
# The strip's series as loops, for carrying survivors from stage to stage on the Numba target.


def _first_waves(places: Array) -> Array:
    """[the sine before the first, the first, twice the cosine; place], for the recurrence of the sines."""
    waves = np.zeros((3, len(places)))
    for j in range(len(places)):
        sine, cosine = sin_cos_pi(min(places[j], 1.0 - places[j]))
        waves[1, j], waves[2, j] = sine, 2.0 * cosine if places[j] < 0.5 else -2.0 * cosine
    return waves


def carried_over_loop(masses: Array, sources: Array, targets: Array, u: float) -> Array:
    out = np.zeros(len(targets))
    if u < FEW_IMAGES:
        scale = image_scale(u)
        for i in range(len(sources)):
            mass, z = scale * masses[i], sources[i]
            for j in range(len(targets)):
                out[j] += mass * four_images(z, targets[j], u)
        return out
    here, there = _first_waves(sources), _first_waves(targets)
    for k in range(1, sine_count(u) + 1):
        total = 0.0
        for i in range(len(sources)):
            total += masses[i] * here[1, i]
            here[0, i], here[1, i] = here[1, i], here[2, i] * here[1, i] - here[0, i]
        total *= 2.0 * exp((1.0 - k * k) * SLOWEST_DECAY * u)
        for j in range(len(targets)):
            out[j] += total * there[1, j]
            there[0, j], there[1, j] = there[1, j], there[2, j] * there[1, j] - there[0, j]
    return out


def exit_rates_loop(sources: Array, u: float) -> Array:
    out = np.empty(len(sources))
    for j in range(len(sources)):
        out[j] = exit_rate(sources[j], u)
    return out


# ----------------------------------------------------------------------------------------------------
# The loops that take the place of the sensitivities' NumPy steps on the Numba target.

DERIVATIVE_LOOP, PARTIAL_LOOP = 3, 4  # places among the addresses of a model's loops


def derivative_tables_loop(problem: Problem, times: Array, branch: float, wanted: Indices) -> Array:
    every = np.zeros((len(problem.parameters), problem.rows.total, len(times)))
    call_loop(
        problem.formulas[DERIVATIVE_LOOP], times, problem.parameters, np.full(1, branch), every, len(times), 0
    )
    for layer in range(len(wanted)):  # increasing, so nothing is overwritten before it is read
        for row in range(problem.rows.total):
            for k in range(len(times)):
                every[layer, row, k] = every[wanted[layer], row, k]
    return every[: len(wanted)]


def add_leak_change_loop(
    d_moments: Array, d_growth: Array, d_exponent: Array, moments: Array, growth: Array, origins: Array
) -> None:
    rows, targets, lags = moments.shape
    for row in range(rows):
        multiple = 2.0 if row == rows - 1 else 1.0
        for i in range(targets):
            at_target, change = moments[row, i, -1] + growth[row, i] * origins[row], d_exponent[0, i * lags :]
            for k in range(lags):
                d_moments[row, i, k] -= multiple * change[k] * (at_target - moments[row, i, k])
            d_growth[row, i] += growth[row, i] * multiple * change[lags - 1]


def advance_tangents_loop(history_nodes: Array, growth: Array, d_moments: Array, d_growth: Array) -> None:
    sides = len(growth) - 1
    for layer in range(len(d_growth)):
        for row in range(sides + 1):
            base, moving = (
                history_nodes[sides + row],
                history_nodes[(layer + 1) * (2 * sides + 1) + sides + row],
            )
            scale, d_scale, d_shift = growth[row, -1], d_growth[layer, row, -1], d_moments[layer, row, -1, -1]
            for k in range(len(base)):
                moving[k] = scale * moving[k] + d_scale * base[k] + d_shift


def tangent_terms_loop(
    problem: Problem,
    tables: tuple[Array, Array],
    flow: tuple[Array, Array, Array, Array],
    panel_masses: Array,
    history_nodes: Array,
    source: Array,
) -> Array:
    (table, d_tables), (moments, growth, d_moments, d_growth) = tables, flow
    sides, targets = len(problem.signs), growth.shape[1]
    factors = (problem.rows.total - problem.rows.factor) // problem.rows.sides
    known = np.zeros((len(d_tables), sides * targets))
    column, sums = np.empty(problem.rows.total), np.empty(3 + factors)
    for term in range(sides + len(problem.pairs)):
        is_start = term < sides
        to, origin = (
            (term, term) if is_start else (problem.pairs[term - sides, 0], problem.pairs[term - sides, 1])
        )
        older, mass_row, lags = (source, 0, 0) if is_start else (history_nodes, origin, panel_masses.shape[2])
        weight, past = (-2.0 if is_start else 2.0) * problem.signs[to], older.shape[1]
        count = lags + past if is_start else (lags + past + 3) // 4 * 4
        offsets, variances, masses = np.ones(count), np.ones(count), np.zeros(count)
        partials = np.empty((3 + factors, count))  # psi; its derivatives in offset, variance and each factor
        old_offsets, old_variances, old_masses = offsets[lags:], variances[lags:], masses[lags:]
        kernel, by_offset, by_variance = partials[0, lags:], partials[1, lags:], partials[2, lags:]
        node_offset, node_variance = older[sides + origin], older[2 * sides]
        for k in range(past):
            old_masses[k] = older[mass_row, k]
        for i in range(targets):
            for row in range(problem.rows.total):
                column[row] = table[row, i - targets]
            apart = column[problem.rows.distance + to] - column[problem.rows.distance + origin]
            for k in range(lags):
                offsets[k], variances[k] = moments[origin, i, k] + apart, moments[sides, i, k]
                masses[k] = panel_masses[i, origin, k]
            scale, shift = growth[origin, i], moments[origin, i, -1] + apart
            square, widening = growth[sides, i], moments[sides, i, -1]
            for k in range(past):
                old_offsets[k], old_variances[k] = (
                    scale * node_offset[k] + shift,
                    square * node_variance[k] + widening,
                )
            call_loop(problem.formulas[PARTIAL_LOOP], offsets, variances, column, partials, count, to)
            for row in range(1, 3 + factors):
                total = 0.0
                for k in range(count):
                    partials[row, k] *= masses[k]
                    total += partials[row, k]
                sums[row] = total
            offset_sum = variance_sum = 0.0
            for k in range(past):
                offset_sum, variance_sum = offset_sum + by_offset[k], variance_sum + by_variance[k]
            offset_moment, variance_moment = (
                dot_product(node_offset, by_offset),
                dot_product(node_variance, by_variance),
            )
            for layer in range(len(d_tables)):
                first, at = (layer + 1) * (2 * sides + 1), table.shape[1] - targets + i
                total = sums[1] * (
                    d_tables[layer, problem.rows.distance + to, at]
                    - d_tables[layer, problem.rows.distance + origin, at]
                )
                total += (
                    d_moments[layer, origin, i, -1] * offset_sum + d_growth[layer, origin, i] * offset_moment
                )
                total += (
                    d_moments[layer, sides, i, -1] * variance_sum
                    + d_growth[layer, sides, i] * variance_moment
                )
                for factor in range(factors):
                    total += sums[3 + factor] * d_tables[layer, problem.rows.factor + factor * sides + to, at]
                for k in range(lags):
                    total += (
                        partials[1, k] * d_moments[layer, origin, i, k]
                        + partials[2, k] * d_moments[layer, sides, i, k]
                    )
                d_mass, d_offset, d_variance = (
                    older[first + mass_row],
                    older[first + sides + origin],
                    older[first + 2 * sides],
                )
                for k in range(past):
                    total += (
                        kernel[k] * d_mass[k]
                        + scale * by_offset[k] * d_offset[k]
                        + square * by_variance[k] * d_variance[k]
                    )
                known[layer, to * targets + i] += weight * total
    return known


# ----------------------------------------------------------------------------------------------------
# Every array step, beside the loop that Numba compiles in its place.


class Pair(NamedTuple):
    array: Callable
    loop: Callable
    reorder: bool = False  # lets sums vectorise
    inline: bool = False
    allocates: bool = True  # a loop that neither allocates nor returns arrays skips reference counts


# A standalone module keeps the rows whose first function it can reach.
LOOP_PAIRS = (
    Pair(exp, vector_exp, inline=True),
    Pair(log, vector_log, inline=True),
    Pair(log1p, vector_log1p, inline=True),
    Pair(expm1, vector_expm1, inline=True),
    Pair(sin_cos_pi, scalar_sin_cos_pi, inline=True),
    Pair(erf, scalar_erf),
    Pair(erfc, scalar_erfc),
    Pair(where, scalar_where, inline=True),
    Pair(matrix_product, matrix_product_loop),
    Pair(stacked_products, stacked_products_loop),
    Pair(affine, affine_loop),
    Pair(scaled_corner, scaled_corner_loop),
    Pair(scaled_rows, scaled_rows_loop),
    Pair(combine_into, combine_into_loop, allocates=False),
    Pair(copy_into, copy_into_loop, allocates=False),
    Pair(spliced, spliced_loop),
    Pair(largest_size, largest_size_loop, allocates=False),
    Pair(smallest, smallest_loop, allocates=False),
    Pair(least_difference, least_difference_loop, allocates=False),
    Pair(largest, largest_loop, allocates=False),
    Pair(row_maxima, row_maxima_loop),
    Pair(as_scalars, as_scalars_loop),
    Pair(solve_bands, solve_bands_loop),
    Pair(factor_unit_minus, factor_unit_minus_loop),
    Pair(solve_factored, solve_factored_loop, reorder=True),
    Pair(panel_rule, panel_rule_loop),
    Pair(coefficient_table, coefficient_table_loop),
    Pair(lag_moments, lag_moments_loop),
    Pair(advance, advance_loop, allocates=False),
    Pair(released, released_loop),
    Pair(forcing_term, forcing_term_loop),
    Pair(integral_terms, integral_terms_loop, reorder=True),
    Pair(density_sums, density_sums_loop),
    Pair(split_series, split_series_loop),
    Pair(compressed, compressed_loop),
    Pair(law_balance, law_balance_loop),
    Pair(derivative_tables, derivative_tables_loop),
    Pair(add_leak_change, add_leak_change_loop, allocates=False),
    Pair(advance_tangents, advance_tangents_loop, allocates=False),
    Pair(tangent_terms, tangent_terms_loop, reorder=True),
    Pair(sampled, sampled_loop),
    Pair(carried_over, carried_over_loop, inline=True),
    Pair(exit_rates, exit_rates_loop, inline=True),
    Pair(scaled_bessel, scaled_bessel_loop, inline=True),
    # These stand for themselves, with options.
    Pair(vector_expm1, vector_expm1, inline=True),
    Pair(dot_product, dot_product, reorder=True, allocates=False),
    Pair(move_to_target, move_to_target, inline=True, allocates=False),
    Pair(read_column, read_column, inline=True, allocates=False),
)


# ----------------------------------------------------------------------------------------------------
# Compiles the marching and a model's loops with Numba, and keeps the results in Numba's cache.

_COMPILING = threading.RLock()
_DECLARED: set[Callable] = set()
_BUILT_IN = {intrinsic.plain: intrinsic for intrinsic in INTRINSICS}
_ENTRIES: dict[Callable, Callable] = {}


def _globals_used(function: Any) -> Iterator[Any]:
    return (function.__globals__[name] for name in function.__code__.co_names if name in function.__globals__)


def _reached(function: Callable, inline: bool) -> dict[Callable, Pair]:
    """Every plain function that compiled code would call from this one, with what is compiled for it."""
    listed = {pair.array: pair for pair in LOOP_PAIRS}
    found: dict[Callable, Pair] = {}

    def visit(caller: Callable, inline: bool) -> None:
        for callee in _globals_used(caller):
            if isinstance(callee, FunctionType) and callee not in found:
                found[callee] = pair = listed.get(callee) or Pair(callee, callee, inline=inline)
                if callee not in _BUILT_IN:
                    visit(pair.loop, pair.inline)

    visit(function, inline)
    return found


def make_callable(function: Callable, inline: bool = False) -> None:
    """Lets Numba compile the function, with all that it calls, and a loop in place of each array step."""
    with _COMPILING:
        for callee, pair in _reached(function, inline).items():
            if callee in _BUILT_IN:
                declare_intrinsic(_BUILT_IN[callee])
            elif callee not in _DECLARED:
                _DECLARED.add(callee)
                compile_in_place_of(*pair)


def _spelling(value: Any) -> Any:
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, [_spelling(constant) for constant in value.co_consts]
    if isinstance(value, type):
        return getattr(value, "_fields", value.__name__)
    if isinstance(value, np.ndarray):
        return value.tobytes()
    return value if isinstance(value, int | float | str | tuple) else None


def _code_digest(function: Callable) -> str:
    """Of the code in memory. Numba looks at the entry's file alone, which may be newer than that code."""
    pairs = [Pair(function, function), *_reached(function, False).values()]
    parts = [
        (_spelling(pair.loop.__code__), [_spelling(value) for value in _globals_used(pair.loop)], pair[2:])
        for pair in pairs
    ]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _through_cache(function: Any, home: str | None, inline: bool, build: Callable[..., Any]) -> Any:
    """build(function, use the cache), where a cache that is corrupt or out of reach costs a compilation.

    Numba keeps the code beside the file `home`, by default the function's own.
    """
    make_callable(function, inline)
    code = function.__code__
    named = FunctionType(code.replace(co_filename=home or code.co_filename), function.__globals__)
    named.__qualname__ = f"{function.__name__}_{_code_digest(function)}"  # which names its cached files
    if function.__module__ in sys.modules:
        try:
            return build(named, use_cache=True)
        except Exception:  # unpickling raises anything; a real fault is raised again below
            try:
                flush_cached_code(named)
                return build(named, use_cache=True)
            except (OSError, RuntimeError):
                pass
    return build(named, use_cache=False)


def shared_home(module_file: str) -> str | None:
    """A file beside a cached module, by which Numba keeps the code that all those modules share."""
    home = Path(module_file).with_name("shared_code.py")
    with suppress(OSError), home.open("x", encoding="utf-8") as file:
        file.write("# Numba keeps symgen's compiled numerics beside this file.\n")
    return str(home) if home.is_file() else None


class ModelLoops:
    """A model's loops, and the way to run shared code on them. All is compiled when it is first needed."""

    def __init__(self, *loops: Callable, home: str | None = None) -> None:
        self._loops, self.home = loops, home
        self._addresses = np.zeros(0, np.int64)

    def with_loops(self, *loops: Callable) -> "ModelLoops":
        return ModelLoops(*loops, home=self.home)

    def _callback(self, loop: Callable) -> Any:
        """The runtime's own loops are kept with the code that all modules share."""
        return _through_cache(
            loop, self.home if loop.__module__.startswith("symgen.") else None, True, compiled_callback
        )

    def addresses(self) -> Any:
        if not len(self._addresses):
            with _COMPILING:
                if not len(self._addresses):
                    # Kept, since the machine code lives as long as these objects do.
                    self._kept = [self._callback(loop) for loop in self._loops]
                    compression = ctypes.cast(compression_callback(), ctypes.c_void_p).value
                    self._addresses = np.array(
                        [*(loop.address for loop in self._kept), compression], np.int64
                    )
        return self._addresses

    def run(self, function: Callable, *arguments: Any, inline: bool = False, is_brief: bool = False) -> Any:
        """All calls of one function have to pass the same types. `inline` lets its loops vectorise.

        One that `is_brief` keeps the interpreter lock, since getting that back would take longer.
        """
        if function not in _ENTRIES:
            with _COMPILING:
                if function not in _ENTRIES:
                    build = partial(compiled_entry, arguments=arguments, nogil=not is_brief)
                    _ENTRIES[function] = _through_cache(function, self.home, inline, build)
        result = _ENTRIES[function](*arguments)
        if CALLBACK_FAILURES.__dict__:
            raise CALLBACK_FAILURES.__dict__.pop("last")
        return result
# symgen checksum 782d14ff71a199b9
