"""The closed form for many trials, with a normal drift averaged out, and its partial derivatives.

All is for the Brownian motion W, and a density is per unit of log V. A drift that is normal with some
variance leaves the strip's series as it is, and widens the free process by 1 + variance V.

`times` are [time, event], `lines` are [quantity, start, event], and results are [time, start, event]. The
quantities are the distance and the speed away of each boundary, and then the variance.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from symgen.runtime.derived._girsanov import averaged_wald, averaged_wald_partials
from symgen.runtime.methods.closed._strip import unhindered_derivatives, unhindered_terms
from symgen.runtime.numerics._elementary import where
from symgen.runtime.numerics._types import Array, Loops


def _strip_log(time: Any, is_upper: Any, below: Any, down: Any, above: Any, up: Any, variance: Any) -> Any:
    distance, other = where(is_upper, above, below), where(is_upper, below, above)
    start = below + above
    width = start + (down + up) * time
    share = unhindered_terms(time / (start * width), distance / start, other / start)
    return where(
        width > 0.0, averaged_wald(time, distance, where(is_upper, up, down), variance) + share, -np.inf
    )


def _strip_partials(
    time: Any, is_upper: Any, below: Any, down: Any, above: Any, up: Any, variance: Any
) -> tuple[Any, Any, Any, Any, Any, Any]:
    distance, other = where(is_upper, above, below), where(is_upper, below, above)
    start = below + above
    width = start + (down + up) * time
    u = time / (start * width)
    by_u, by_z = unhindered_derivatives(u, distance / start, other / start)
    by_u, by_z = by_u * u / width, by_z / (start * start)
    by_start, by_opening = -by_u * (1.0 + width / start), -by_u * time
    by_distance, by_speed, by_variance, by_log_time = averaged_wald_partials(
        time, distance, where(is_upper, up, down), variance
    )
    by_distance, by_other = by_distance + by_z * other, -by_z * distance
    return (
        by_start + where(is_upper, by_other, by_distance),
        by_opening + where(is_upper, 0.0, by_speed),
        by_start + where(is_upper, by_distance, by_other),
        by_opening + where(is_upper, by_speed, 0.0),
        by_variance,
        by_log_time + by_u * start,
    )


def _each_strip_log(times: Array, is_upper: Array, lines: Array) -> Array:
    logs = np.empty((len(times), lines.shape[1], len(is_upper)))
    for i in range(len(times)):
        for j in range(lines.shape[1]):
            for k in range(len(is_upper)):
                below, down, above, up = lines[0, j, k], lines[1, j, k], lines[2, j, k], lines[3, j, k]
                logs[i, j, k] = _strip_log(times[i, k], is_upper[k], below, down, above, up, lines[4, j, k])
    return logs


def _each_strip_partials(times: Array, is_upper: Array, lines: Array) -> Array:
    out = np.empty((6, len(times), lines.shape[1], len(is_upper)))
    for i in range(len(times)):
        for j in range(lines.shape[1]):
            for k in range(len(is_upper)):
                below, down, above, up = lines[0, j, k], lines[1, j, k], lines[2, j, k], lines[3, j, k]
                found = _strip_partials(times[i, k], is_upper[k], below, down, above, up, lines[4, j, k])
                out[0, i, j, k], out[1, i, j, k], out[2, i, j, k] = found[0], found[1], found[2]
                out[3, i, j, k], out[4, i, j, k], out[5, i, j, k] = found[3], found[4], found[5]
    return out


def _line_logs(times: Array, is_upper: Array, lines: Array, loops: Loops | None) -> Array:
    return averaged_wald(times[:, None], *lines)


def _line_partials(times: Array, is_upper: Array, lines: Array, loops: Loops | None) -> Array:
    return np.array(averaged_wald_partials(times[:, None], *lines))


def _strip_logs(times: Array, is_upper: Array, lines: Array, loops: Loops | None) -> Array:
    if loops is None:
        return _strip_log(times[:, None], is_upper, *lines)
    return loops.run(_each_strip_log, times, is_upper, lines, inline=True)


def _all_strip_partials(times: Array, is_upper: Array, lines: Array, loops: Loops | None) -> Array:
    if loops is None:
        return np.array(_strip_partials(times[:, None], is_upper, *lines))
    return loops.run(_each_strip_partials, times, is_upper, lines, inline=True)


class ClosedTerms(NamedTuple):
    logs: Callable[[Array, Array, Array, Loops | None], Array]
    partials: Callable[[Array, Array, Array, Loops | None], Array]  # first axis: each quantity, then log V


ONE_LINE = ClosedTerms(_line_logs, _line_partials)
TWO_LINES = ClosedTerms(_strip_logs, _all_strip_partials)
