"""The strip's series as loops, for carrying survivors from stage to stage on the Numba target."""

import numpy as np

from symgen.runtime.methods.closed._strip import (
    FEW_IMAGES,
    SLOWEST_DECAY,
    exit_rate,
    four_images,
    image_scale,
    sine_count,
)
from symgen.runtime.numerics._elementary import exp, sin_cos_pi
from symgen.runtime.numerics._types import Array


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
