"""Abate and Whitt's Euler method, arranged so that one set of transform values serves a band of times.

With G the transform, A the damping and T the period, the trapezoidal rule on the Bromwich line gives

    g(t) = exp(A t / (2 T)) / T  Re sum_k G((A/2 + i pi k) / T) z**k,    z = exp(i pi t / T),

with the first term halved. Euler's transformation sums the tail of this power series. At t = T, where z = -1,
that is the usual binomial average. `mpmath.invertlaplace` would evaluate the transform afresh for every time.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from symgen.model._precision import mp
from symgen.runtime.numerics._types import Array

Transform = Callable[[Any], Sequence[Any]]  # one value for each function to invert

_AVERAGED = 20  # terms in Euler's transformation
_HELD_BACK = 4  # the error estimate is the change in the sum when so many last terms are dropped


class Band:
    """The inverse at times from period/4 to period, with aliasing of relative size exp(-damping)."""

    def __init__(self, transform: Transform, period: float, damping: float, terms: int) -> None:
        self._transform, self.period, self._damping = transform, period, damping
        self._values: list[Sequence[Any]] = []
        self.extend(terms)

    @property
    def terms(self) -> int:
        return len(self._values)

    def extend(self, terms: int) -> None:
        """Evaluates the transform at further points of the Bromwich line, up to `terms` in all."""
        rates = [mp.mpc(self._damping / 2, mp.pi * k) / self.period for k in range(terms)]
        self._values += map(self._transform, rates[self.terms :])
        # A column for each function, then one for each one's integral, whose transform is G(rate)/rate.
        rows = [[*row, *(value / rate for value in row)] for row, rate in zip(self._values, rates)]
        self._scale = max(abs(value) for value in rows[0][: len(rows[0]) // 2])
        self._series = np.array([_fixed_point([value / self._scale for value in row]) for row in rows])
        self._series[0] //= 2

    def densities(self, times: Array) -> tuple[Array, float]:
        """Values by [function, time], and the largest error estimate."""
        return self._inverse(self._series[:, :, : len(self._values[0])], times)

    def integrals(self, times: Array) -> tuple[Array, float]:
        """The same for the functions' integrals from 0."""
        return self._inverse(self._series[:, :, len(self._values[0]) :], times)

    def _inverse(self, series: Any, times: Array) -> tuple[Array, float]:
        fractions = [mp.mpf(time) / self.period for time in times]
        turns = [mp.expjpi(fraction) for fraction in fractions]
        z, pole = _fixed_point(turns), _fixed_point([1 / (1 - turn) for turn in turns])
        unit = mp.ldexp(self._scale / self.period, -mp.prec)
        weights = np.array([unit * mp.exp(self._damping * fraction / 2) for fraction in fractions])
        best, shorter = (_euler_sum(part[..., None], z, pole) for part in (series, series[:-_HELD_BACK]))
        return (best * weights).astype(float), float((abs(best - shorter).max(axis=0) * weights).max())


def _fixed_point(numbers: Sequence[Any]) -> Any:
    """[real parts, imaginary parts] as integers times 2**-mp.prec: doubles are too short, and mpf slow."""
    parts = [[int(mp.ldexp(part(number), mp.prec)) for number in numbers] for part in (mp.re, mp.im)]
    return np.array(parts, dtype=object)


def _product(a: Any, b: Any) -> Any:
    """Of two complex numbers in fixed point."""
    return np.array([a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]]) >> mp.prec


def _euler_sum(series: Any, z: Any, pole: Any) -> Any:
    """The real part of the sum of series[k] z**k, where pole = 1/(1 - z).

    Euler's transformation of the tail from term n is z**n pole sum_j (z pole)**j D**j series[n], with D the
    forward difference. Both sums are taken by Horner's rule.
    """
    differences, tail = [], series[-_AVERAGED:]
    while len(tail):
        differences.append(tail[0])
        tail = tail[1:] - tail[:-1]
    ratio, total = _product(z, pole), differences.pop()
    for difference in reversed(differences):
        total = _product(total, ratio) + difference
    total = _product(total, pole)
    for term in series[:-_AVERAGED][::-1]:
        total = _product(total, z) + term
    return total[0]
