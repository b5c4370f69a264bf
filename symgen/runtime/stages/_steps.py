"""Brownian motion with no drift in the unit strip, over a time u. Each step has a loop for Numba beside it.

All values are times exp(pi**2 u/2), which undoes the slowest decay.
"""

from typing import Any

import numpy as np

from symgen.runtime.closed._series import unhindered_terms
from symgen.runtime.results._pieces import Array
from symgen.runtime.special._elementary import exp, sin_cos_pi

# Before this time four images leave out exp(-40); after it, sines lose no more than exp(10) roundings.
_FEW_IMAGES = 0.05
_WAVE_DECAY = 0.5 * np.pi * np.pi


def _four_images(z: Any, y: Any, u: float) -> Any:
    apart, both, rate = np.abs(y - z), y + z, -0.5 / u
    direct = exp(rate * apart * apart) - exp(rate * both * both)
    return direct - exp(rate * (2.0 - both) * (2.0 - both)) + exp(rate * (2.0 - apart) * (2.0 - apart))


def _image_scale(u: float) -> float:
    return exp(_WAVE_DECAY * u) / np.sqrt(2.0 * np.pi * u)


def _wave_count(u: float) -> int:
    return 1 + int(np.sqrt(42.0 / (_WAVE_DECAY * u)))


def carried_over(masses: Array, sources: Array, targets: Array, u: float) -> Array:
    """The density at `targets` of the masses from `sources` that have touched neither side."""
    if u < _FEW_IMAGES:
        return _image_scale(u) * (masses @ _four_images(sources[:, None], targets, u))
    k = np.arange(1.0, _wave_count(u) + 1)
    waves = 2.0 * np.exp((1.0 - k * k) * _WAVE_DECAY * u) * (np.sin(np.outer(np.pi * k, sources)) @ masses)
    return waves @ np.sin(np.outer(np.pi * k, targets))


def _first_waves(places: Array) -> Array:
    """[the sine before the first, the first, twice the cosine; place], for the recurrence of the sines."""
    waves = np.zeros((3, len(places)))
    for j in range(len(places)):
        sine, cosine = sin_cos_pi(min(places[j], 1.0 - places[j]))
        waves[1, j], waves[2, j] = sine, 2.0 * cosine if places[j] < 0.5 else -2.0 * cosine
    return waves


def carried_over_loop(masses: Array, sources: Array, targets: Array, u: float) -> Array:
    out = np.zeros(len(targets))
    if u < _FEW_IMAGES:
        scale = _image_scale(u)
        for i in range(len(sources)):
            mass, z = scale * masses[i], sources[i]
            for j in range(len(targets)):
                out[j] += mass * _four_images(z, targets[j], u)
        return out
    here, there = _first_waves(sources), _first_waves(targets)
    for k in range(1, _wave_count(u) + 1):
        total = 0.0
        for i in range(len(sources)):
            total += masses[i] * here[1, i]
            here[0, i], here[1, i] = here[1, i], here[2, i] * here[1, i] - here[0, i]
        total *= 2.0 * exp((1.0 - k * k) * _WAVE_DECAY * u)
        for j in range(len(targets)):
            out[j] += total * there[1, j]
            there[0, j], there[1, j] = there[1, j], there[2, j] * there[1, j] - there[0, j]
    return out


def _exit_rate(z: Any, u: float) -> Any:
    exponent = unhindered_terms(u, z, 1.0 - z) + _WAVE_DECAY * u - 0.5 * z * z / u
    return z * exp(exponent) / (u * np.sqrt(2.0 * np.pi * u))


def exit_rates(sources: Array, u: float) -> Array:
    """From each source, the density of leaving through 0."""
    return _exit_rate(sources, u)


def exit_rates_loop(sources: Array, u: float) -> Array:
    out = np.empty(len(sources))
    for j in range(len(sources)):
        out[j] = _exit_rate(sources[j], u)
    return out
