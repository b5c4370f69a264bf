"""The transition law of a Gaussian process's distance r from the middle of its boundaries.

Let the drift from the middle be `lean` times the noise. By Girsanov's theorem, a path at distance r is on the
side that the drift favours with odds exp(2 |lean| r), whatever its past. So r is a diffusion, and its kernel
mixes the process's own from the two mirror images. Its table is that of the generated `folded_coefficients`.
"""

from typing import Any

import numpy as np

from symgen.runtime.numerics._elementary import erfc, exp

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
