"""Brownian motion in the unit strip (0, 1), killed on its sides: every series that the closed forms sum.

Any two straight lines map onto this strip (Anderson 1960). With w the width and V the clock, the strip's time
is u = V/(w(0) w(V)). From z, the density of the survivors at y has two series,

    sum_k phi_u(y - z + 2 k) - phi_u(y + z + 2 k)              images, over all whole k, for small u
    2 sum_k sin(k pi z) sin(k pi y) exp(-k**2 pi**2 u/2)       sines, k >= 1, for large u

with phi_u the normal density of variance u. Its slope at 0 gives the exit density, which is Wald's times

    R = sum_k (1 + 2 k/z) exp(-2 k (k + z)/u)
      = sqrt(2 pi u**3)/z exp(z**2/(2 u)) pi sum_k k sin(k pi z) exp(-k**2 pi**2 u/2).

Each is summed where it converges faster, as by Navarro and Fuss (2009). Images are taken in pairs about the
side that is nearer to the start, so that none cancel when it is close.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from symgen.runtime.numerics._elementary import exp, expm1, log, sin_cos_pi, where
from symgen.runtime.numerics._types import Array, Loops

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
