"""Girsanov's factor: what a constant drift added to the Brownian motion W does to an exit density.

A path that is at the height h when the clock shows V has its density multiplied by exp(c h - c**2 V/2) under
the drift c. If the drift is itself normal, with mean c and variance s2, the factor's average is

    exp((c h - c**2 V/2 + s2 h**2/2)/w) / sqrt(w),    w = 1 + s2 V.

Given such a path, the likeliest drift is c + s2 p, where p = (h - c V)/w. In the code, c is `change`.
"""

from typing import Any

import numpy as np

from symgen.runtime.numerics._elementary import log


def drift_pull(height: Any, clock: Any, change: Any, variance: Any) -> Any:
    """p, which is also the log-factor's derivative in c."""
    return (height - change * clock) / (1.0 + variance * clock)


def _by_variance(pull: Any, clock: Any, variance: Any) -> Any:
    return 0.5 * (pull * pull - clock / (1.0 + variance * clock))


def log_girsanov(height: Any, clock: Any, change: Any, variance: Any = None) -> Any:
    """The logarithm of the factor, or with a `variance` that of its average."""
    logs = change * (height - 0.5 * change * clock)
    if variance is None:
        return logs
    widening = 1.0 + variance * clock
    return (logs + 0.5 * variance * height * height) / widening - 0.5 * np.log(widening)


def log_girsanov_partials(height: Any, clock: Any, change: Any, variance: Any) -> list:
    """Its derivatives in the change, the variance, the height and the clock."""
    pull = drift_pull(height, clock, change, variance)
    likeliest = change + variance * pull
    by_clock = -0.5 * (likeliest**2 + variance / (1.0 + variance * clock))
    return [pull, _by_variance(pull, clock, variance), likeliest, by_clock]


def averaged_wald(clock: Any, distance: Any, away: Any, variance: Any) -> Any:
    """Wald's log-density per unit of log V, times the averaged factor.

    The two are one exponent here, since apart they would cancel where the noise is low.
    """
    height, total = distance + away * clock, clock * (1.0 + variance * clock)
    return 0.5 * (log(distance * distance / (2.0 * np.pi * total)) - height * height / total)


def averaged_wald_partials(clock: Any, distance: Any, away: Any, variance: Any) -> tuple[Any, Any, Any, Any]:
    """Its derivatives in the distance, the boundary's speed away, the variance and log V."""
    height = distance + away * clock
    pull = drift_pull(height, clock, 0.0, variance)
    by_variance = _by_variance(pull, clock, variance)
    by_log_time = 0.5 * (pull * (height / clock - 2.0 * away) - 1.0) + variance * by_variance
    return 1.0 / distance - pull / clock, -pull, by_variance, by_log_time
