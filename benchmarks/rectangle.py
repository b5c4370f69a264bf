"""The baseline for integral-equation codes: the rectangle rule on the regularised system, in Numba.

It gets every advantage that an even grid allows: whatever depends on the lag alone is tabled, the inner loop
is vectorised with the same exp as symgen's, and with constant coefficients the whole kernel is tabled.
"""

from collections.abc import Callable

import numba
import numpy as np

from symgen.runtime.backends._compiled import make_callable
from symgen.runtime.numerics._bessel import scaled_bessel
from symgen.runtime.numerics._elementary import exp

make_callable(lambda order, w: exp(scaled_bessel(order, w)[0]), inline=True)

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "arcp", "reassoc"}}
Array = np.ndarray


@numba.njit(**_OPTIONS)
def _gaussian_sum(
    level: float, half_rate: float, noise: float, origins: Array, weights: Array, lags: Array, _: float
) -> float:
    """The sum of weights * psi, with positions counted from a solution of the drift's equation."""
    growth, precision, height, total = lags[0], lags[1], lags[2], 0.0
    for k in range(len(origins)):
        gap = level - growth[k] * origins[k]
        score = gap * precision[k]
        total += weights[k] * height[k] * exp(-gap * score) * (half_rate - noise * score)
    return total


@numba.njit(**_OPTIONS)
def _radial_sum(
    level: float, half_rate: float, noise: float, origins: Array, weights: Array, lags: Array, index: float
) -> float:
    total = 0.0
    for k in range(len(origins)):
        mean = lags[0][k] * origins[k]
        gap, score = level - mean, (level - mean) * lags[1][k]
        bessel, slope = scaled_bessel(index, 2 * level * mean * lags[1][k])
        density = lags[2][k] * exp(bessel - gap * score + (index + 0.5) * np.log(level / mean))
        total += (
            weights[k] * density * (half_rate - noise * score + noise * (index + 0.5 + slope) / (2 * level))
        )
    return total


@numba.njit(**_OPTIONS)
def _march(
    summed: Callable,
    levels: Array,
    rates: Array,
    signs: Array,
    start: float,
    noise: float,
    lags: Array,
    index: float,
    step: float,
) -> Array:
    """`lags` runs backwards, so that every array in the inner loop is read forwards."""
    sides, count = levels.shape
    g, one, origin = np.zeros((sides, count)), np.ones(1), np.full(1, start)
    for n in range(1, count):
        first = count - 1 - n
        own = (lags[0, first:], lags[1, first:], lags[2, first:])
        later = (lags[0, first + 1 :], lags[1, first + 1 :], lags[2, first + 1 :])
        for i in range(sides):
            total = -summed(levels[i, n], rates[i, n] / 2, noise, origin, one, own, index)
            for j in range(sides):
                total += step * summed(
                    levels[i, n], rates[i, n] / 2, noise, levels[j, 1:n], g[j, 1:n], later, index
                )
            g[i, n] = 2 * signs[i] * total
    return g


@numba.njit(**_OPTIONS)
def _convolve(forcing: Array, kernels: Array) -> Array:
    g, count = forcing.copy(), forcing.shape[1]
    for n in range(1, count):
        for i in range(len(g)):
            for j in range(len(g)):
                g[i, n] += np.dot(kernels[i, j, count - n : count - 1], g[j, 1:n])
    return g


def _coefficients(name: str, t: Array, mu: float) -> tuple[float, float, Array, Array, float]:
    """alpha, the noise, the boundaries' levels and their slopes less the drift, and the start."""
    mirror = np.array([[-1.0], [1.0]])
    if name == "collapsing":
        bounds = mirror * 1.5 * np.exp(-0.5 * t)
        return 0.0, 1.0, bounds - mu * t, -0.5 * bounds - mu, 0.0
    if name == "leaky-collapsing":
        bounds = mirror * 0.8 * np.exp(-0.8 * t)
        return -10.0, 1.0, bounds - mu / 10, 9.2 * bounds - mu, -mu / 10
    if name == "ou-asymmetric":
        bounds = np.array([[-1.0], [1.5]]) + 0 * t
        return -0.1, 1.0, bounds - 10 * mu, bounds / 10 - mu, -10 * mu
    if name == "neuron-periodic":
        mean = mu + (np.sin(3 * t) - 3 * np.cos(3 * t)) / 20
        return -1.0, 0.25, 1 - mean[None], 1 - mu - 0.5 * np.sin(3 * t)[None], -mean[0]
    z = 2 * np.sqrt([0.3 + 0.1 * np.sin(2 * t), 2 - 0.1 * t])
    slopes = 2 * np.array([0.2 * np.cos(2 * t), -0.1 + 0 * t]) / z
    return -0.75, 0.64, z, slopes + 0.75 * z - (3 * mu - 0.32) / z, 2.0


def solve(name: str, horizon: float, step: float, mu: float) -> tuple[Array, dict[str, Array]]:
    t = step * np.arange(round(horizon / step) + 1)
    alpha, noise, levels, rates, start = _coefficients(name, t, mu)
    lag = np.append(t[:0:-1], step)  # the lag 0 is never read
    variance = noise * (np.expm1(2 * alpha * lag) / (2 * alpha) if alpha else lag)
    lags = np.array([np.exp(alpha * lag), 0.5 / variance, 1 / np.sqrt(2 * np.pi * variance)])
    signs = np.array([-1.0, 1.0])[-len(levels) :]
    if name == "ou-asymmetric":
        gaps = levels[:, :1, None] - np.append(levels[:, 0], start)[:, None] * lags[0]
        psi = (
            2
            * signs[:, None, None]
            * lags[2]
            * np.exp(-(gaps**2) * lags[1])
            * (rates[:, :1, None] / 2 - gaps * lags[1])
        )
        g = _convolve(-psi[:, 2, ::-1] * (t > 0), step * psi[:, :2])
    else:
        summed = _radial_sum if name == "cir-moving" else _gaussian_sum
        g = _march(summed, levels, rates, signs, start, noise, lags, 3 * mu / 0.64 - 1, step)
    return t, dict(zip(("lower", "upper")[-len(g) :], g))
