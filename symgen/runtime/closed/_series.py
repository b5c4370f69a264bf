"""The share R of the paths to one side of the unit strip that the other side does not stop first.

It is the exit density at the time u, from z away, over that of a single boundary:

    R = sum_k (1 + 2 k/z) exp(-2 k (k + z)/u)                                  over all whole k, for small u
      = sqrt(2 pi u**3)/z exp(z**2/(2 u)) pi sum_k k sin(k pi z) exp(-k**2 pi**2 u/2)     k >= 1, for large u

Images are summed in pairs about the side that is nearer to the start, so that none cancel when it is close.
"""

from typing import Any

import numpy as np

from symgen.runtime.results._pieces import Array
from symgen.runtime.special._elementary import exp, expm1, log, sin_cos_pi, where

SERIES_SWITCH = 0.36  # on either side of this u, the terms that are left out are below 1e-16
_WORTH_COMPILING = 256  # values


def _image_pair(centre: Any, offset: Any, z: Any, u: Any) -> tuple[Any, Any]:
    """The images at centre - offset and centre + offset: the nearer one's weight, and the other's less 1."""
    # The image at 1 - y is z itself. Its rounding, over a tiny u, would overflow the weight.
    nearer = where(centre == 1.0, z, centre - offset)
    return exp((z - nearer) * (z + nearer) / (2.0 * u)), expm1(-2.0 * centre * offset / u)


def unhindered_terms(u: Any, z: Any, y: Any) -> Any:
    """log R, for u > 0. `y` is 1 - z, which keeps its digits."""
    is_near = z <= y
    offset, first, sign = where(is_near, z, y), where(is_near, 2.0, 1.0), where(is_near, -1.0, 1.0)
    images = where(is_near, z, 0.0)
    for k in range(3):
        centre = first + 2.0 * k
        weight, change = _image_pair(centre, offset, z, u)
        images = images - sign * weight * (centre * change + offset * (2.0 + change))
    sine, cosine = sin_cos_pi(offset)
    decay, c = exp(-0.5 * np.pi * np.pi * u), -2.0 * sign * cosine
    cube, square = decay * decay * decay, c * c
    fifth = cube * decay * decay
    waves = 1.0 + cube * (
        2.0 * c + fifth * (3.0 * (square - 1.0) + fifth * decay * decay * 4.0 * c * (square - 2.0))
    )
    is_early = u < SERIES_SWITCH
    total = where(is_early, images, np.pi * sine * waves * u * np.sqrt(2.0 * np.pi * u))
    return log(total / z) + where(is_early, 0.0, 0.5 * z * z / u - 0.5 * np.pi * np.pi * u)


def _each_unhindered(u: Array, z: Array, y: Array) -> Array:
    logs = np.empty(len(u))
    for k in range(len(u)):
        logs[k] = unhindered_terms(u[k], z[k], y[k])
    return logs


def log_unhindered(u: Any, z: Any, y: Any, loops: Any = None) -> Any:
    """log R; -inf once the boundaries have met, where u is negative. `loops` is there on the Numba target."""
    if loops is not None and np.size(u) >= _WORTH_COMPILING:
        flat = (np.array(own, float).ravel() for own in np.broadcast_arrays(u, z, y))
        logs = loops.run(_each_unhindered, *flat, inline=True).reshape(np.broadcast(u, z, y).shape)
    else:
        logs = unhindered_terms(u, z, y)
    return np.where((u >= 0) & (u < 1e200), logs, -np.inf)


def unhindered_slopes(u: Any, z: Any, y: Any) -> tuple[Any, Any]:
    """The derivatives of log R in u and in z."""
    is_near = z <= y
    offset, first, sign = where(is_near, z, y), where(is_near, 2.0, 1.0), where(is_near, -1.0, 1.0)
    # The sums of x, of 1 - x**2/u and of x**3 over the images x, each times its weight.
    plain, slopes = where(is_near, z, 0.0), where(is_near, 1.0 - z * z / u, 0.0)
    cubes = plain * z * z
    for k in range(3):
        centre = first + 2.0 * k
        weight, change = _image_pair(centre, offset, z, u)
        squares, both = centre * centre + offset * offset, 2.0 + change
        plain = plain - sign * weight * (centre * change + offset * both)
        slopes = slopes + weight * (both * (1.0 - squares / u) - 2.0 * centre * offset * change / u)
        odd, even = centre * (squares + 2.0 * offset * offset), offset * (squares + 2.0 * centre * centre)
        cubes = cubes - sign * weight * (odd * change + even * both)
    sine, cosine = sin_cos_pi(offset)
    decay, c = exp(-0.5 * np.pi * np.pi * u), -2.0 * sign * cosine
    cube, square = decay * decay * decay, c * c
    eighth = cube * cube * decay * decay
    second, third, fourth = 2.0 * cube, 3.0 * eighth, 4.0 * eighth * cube * cube * decay
    # Each wave's sine of k pi z, over that of pi z; and then twice the cosines.
    sine2, sine3, sine4 = second * c, third * (square - 1.0), fourth * c * (square - 2.0)
    cosines = c + 2.0 * second * (square - 2.0) + 3.0 * third * c * (square - 3.0)
    cosines = cosines + 4.0 * fourth * ((square - 2.0) * (square - 2.0) - 2.0)
    waves = 1.0 + sine2 + sine3 + sine4
    in_u = -0.5 * np.pi * np.pi * (1.0 + 4.0 * sine2 + 9.0 * sine3 + 16.0 * sine4) / waves
    is_early, lead = u < SERIES_SWITCH, 0.5 * z * z / (u * u)
    by_u = where(is_early, 0.5 * cubes / (plain * u * u), in_u + 1.5 / u) - lead
    return by_u, where(is_early, slopes / plain, 0.5 * np.pi * cosines / (sine * waves)) + z / u - 1.0 / z


def log_unabsorbed(u: float, z: float, y: Array) -> Array:
    """The log of the share of the paths from z <= 1/2 to y in the unit strip that touch neither side."""
    if u < SERIES_SWITCH:
        images = y + 2.0 * np.arange(-3, 4)[:, None]
        size = np.abs(images)
        weights = np.sign(images) * np.exp((y - size) * (y + size - 2 * z) / (2 * u))
        return np.log(np.maximum((weights * -np.expm1(-2 * size * z / u)).sum(axis=0), 0.0))
    k = np.pi * np.arange(1, 7)[:, None]
    waves = (np.sin(k * z) * np.sin(k * y) * np.exp((np.pi**2 - k * k) * u / 2)).sum(axis=0)
    return (
        np.log(np.maximum(2 * np.sqrt(2 * np.pi * u) * waves, 0.0))
        + (y - z) ** 2 / (2 * u)
        - np.pi**2 * u / 2
    )
