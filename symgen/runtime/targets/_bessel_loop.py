"""The scaled Bessel function for one argument at a time, on the Numba target."""

import math

from symgen.runtime.special._bessel import (
    DEBYE,
    SERIES_RADIUS,
    SERIES_TERMS,
    bessel_from_debye,
    bessel_from_series,
)


def scaled_bessel_loop(order: float, w: float) -> tuple[float, float]:
    radius = math.sqrt(order * order + w * w) if w < 1e150 else w
    term, total, weighted = 1.0, 1.0, 0.0
    if radius < SERIES_RADIUS:
        for k in range(1, SERIES_TERMS):
            term *= 0.25 * w * w / (k * (k + order))
            total, weighted = total + term, weighted + k * term
            if term < 1e-17 * total:
                break
        return bessel_from_series(order, w, total, weighted)
    p2 = (order / radius) ** 2
    for k in range(1, len(DEBYE)):
        term /= radius
        plain = stretched = 0.0
        for j in range(k, -1, -1):
            plain, stretched = plain * p2 + DEBYE[k, j], stretched * p2 + (k + 2 * j) * DEBYE[k, j]
        total, weighted = total + term * plain, weighted + term * stretched
        if term * DEBYE[k, 0] * (k + radius) < 1e-16:
            break
    return bessel_from_debye(order, w, radius, total, weighted)
