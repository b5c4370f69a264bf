"""A diffusion that does not depend on time, between boundaries that are constant from jump to jump.

Its generator is symmetric under the speed measure, so each stage is a sum of eigenfunctions, found here by
Galerkin's method on Legendre polynomials. symgen only reads the formulas.
"""

from collections.abc import Callable

import numpy as np
import sympy as sp
from numpy.polynomial import Chebyshev, legendre
from scipy.linalg import eigh

from symgen import Model

DEGREE = 140  # resolves some 80 modes, of which the last has died out 0.005 after a jump
NODES, WEIGHTS = legendre.leggauss(2 * DEGREE)


def _function(formula: sp.Expr) -> Callable:
    (variable,) = formula.free_symbols or {sp.Dummy()}
    return np.vectorize(sp.lambdify(variable, formula, "math"), otypes=[float])


def _rule(low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    return low + (high - low) * (NODES + 1) / 2, WEIGHTS * (high - low) / 2


class Strip:
    """One stage. The density is speed(x) * sum(amplitudes * modes(x) * exp(-rates * elapsed))."""

    amplitudes: np.ndarray

    def __init__(self, drift: Callable, variance: Callable, low: float, high: float) -> None:
        self.low, self.high, self._variance = low, high, variance
        self._potential = Chebyshev.interpolate(lambda x: 2 * drift(x) / variance(x), 60, (low, high)).integ()
        # P(k) - P(k + 2) vanishes at both ends.
        self._series = np.eye(DEGREE + 1, DEGREE - 1) - np.eye(DEGREE + 1, DEGREE - 1, -2)
        x, weights = _rule(low, high)
        values, slopes, weights = self.modes(x), self.modes(x, 1), weights * self.speed(x)
        # Solved for 1 / rate, so that the slow modes are the accurate ones.
        lives, vectors = eigh(values * weights @ values.T, slopes * (weights * variance(x) / 2) @ slopes.T)
        self.rates, self._series = 1 / lives, self._series @ vectors / np.sqrt(lives)

    def speed(self, x: np.ndarray) -> np.ndarray:
        return np.exp(self._potential(x)) / self._variance(x)

    def modes(self, x: np.ndarray, derivative: int = 0) -> np.ndarray:
        scale = 2 / (self.high - self.low)
        return legendre.legval(scale * (x - self.low) - 1, legendre.legder(self._series, derivative, scale))

    def density(self, x: np.ndarray, elapsed: float) -> np.ndarray:
        return self.speed(x) * (self.amplitudes * np.exp(-self.rates * elapsed) @ self.modes(x))

    def mass(self, low: float, high: float, elapsed: float) -> float:
        x, weights = _rule(low, high)
        return weights @ self.density(x, elapsed) if high > low else 0.0

    def flux(self, side: str, elapsed: float) -> float:
        end, sign = (self.low, 1) if side == "lower" else (self.high, -1)
        slope = self.amplitudes * np.exp(-self.rates * elapsed) @ self.modes(end, 1)
        return sign * np.exp(self._potential(end)) * slope / 2


class Stages:
    """The exit densities, the atoms at the jumps, and the survivors at t_max."""

    def __init__(self, model: Model) -> None:
        drift, variance, lower, upper = map(
            _function, (model.drift, model.diffusion**2, model.lower, model.upper)
        )
        conditions = sp.Tuple(model.lower, model.upper).atoms(sp.StrictLessThan)
        self._edges = [model.t0, *sorted(float(condition.rhs) for condition in conditions), model.t_max]
        self._strips: list[Strip] = []
        self.atoms: dict[tuple[float, str], float] = {}
        lengths = np.diff(self._edges)
        for number, start in enumerate(self._edges[:-1]):
            middle = start + lengths[number] / 2
            strip = Strip(drift, variance, float(lower(middle)), float(upper(middle)))
            if number == 0:
                strip.amplitudes = strip.modes(float(model.x0))
            else:
                last, elapsed = self._strips[-1], lengths[number - 1]
                self.atoms[start, "lower"] = last.mass(last.low, strip.low, elapsed)
                self.atoms[start, "upper"] = last.mass(strip.high, last.high, elapsed)
                x, weights = _rule(max(last.low, strip.low), min(last.high, strip.high))
                strip.amplitudes = strip.modes(x) @ (weights * last.density(x, elapsed))
            self._strips.append(strip)
        self.survival = strip.mass(strip.low, strip.high, lengths[-1])

    def pdf(self, times: list[float], side: str) -> list[float]:
        numbers = np.searchsorted(self._edges, times) - 1
        return [self._strips[k].flux(side, time - self._edges[k]) for k, time in zip(numbers, times)]

    def survivors(self, x: np.ndarray) -> np.ndarray:
        return self._strips[-1].density(x, self._edges[-1] - self._edges[-2])
