"""The scaled Bessel function for one argument at a time, in a form that vectorises."""

import math

import numpy as np

from symgen.runtime.numerics._bessel import SERIES_RADIUS, bessel_series
from symgen.runtime.numerics._elementary import log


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
