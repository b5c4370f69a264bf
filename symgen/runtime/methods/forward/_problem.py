"""Kolmogorov's forward equation, dp/dt = -d(drift p)/dx + d2(variance p)/dx2 / 2, with p = 0 on a boundary.

The flux through a boundary is its exit density. A side is 0 for the lower and 1 for the upper. Stretch k is
the time between breakpoints k - 1 and k. A wall is an end of the state space, on a side with no boundary.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from symgen._errors import ModelError
from symgen.runtime.numerics._types import Array

FORWARD_LOOSEST = 1e-5  # local tolerance: a larger one would save little, and weaken the error estimates
FORWARD_REFINEMENT = 12  # between two passes' tolerances, so that their difference is the coarser's error
FORWARD_MARGIN = 100  # what is neglected is this many times below the local tolerance
FORWARD_EARLY = 1e-12  # of the first branch: stands for the start, where a noise such as sqrt(t) is zero
_VARIANCE_DIP = 0.7  # of its neighbours: a shallower minimum is not searched for a zero
_ZERO_VARIANCE, _POLE_DRIFT = 1e-14, 1e6  # of the values nearby: beyond these, a zero and a pole
_MOST_SUSPECT_CELLS = 40  # bounds the cost where a coefficient oscillates
_NO_RETURN = 80  # the integral of 2 drift / variance past which about exp(-80) of the paths come back


@dataclass(frozen=True)
class ForwardProblem:
    """Times count from t0. `breakpoints`, `kinks`, `start_cuts` and a branch are as in `Case`."""

    # (t, x, branch) -> drift, variance, d(variance)/dx; may be NaN outside the state space
    coefficients: Callable[[Array, Array, float], tuple[Any, Any, Any]]
    # (t, branch) -> one (position, slope) per boundary, in the order of signs; infinite while not watched
    boundaries: Callable[[Array, float], Sequence[tuple[Any, Any]]]
    signs: tuple[int, ...]  # -1 for a boundary below the start, +1 for one above
    start: tuple[float, float]  # a point, or the range of a random start
    start_density: Callable[[Array], Any] | None  # unnormalised
    breakpoints: Array
    kinks: Array
    branch: Callable[[int], float]  # of a stretch; one past the last is just after the horizon
    autonomous: bool
    t0: float
    start_cuts: tuple[float, ...] = ()


def forward_coefficients(problem: ForwardProblem, t: Any, x: Any, branch: float) -> Array:
    """Drift, variance and its slope along the first axis, broadcast over t and x."""
    t, x = np.asarray(t, dtype=float), np.asarray(x, dtype=float)
    values = np.empty((3, *np.broadcast_shapes(t.shape, x.shape)))
    values[0], values[1], values[2] = problem.coefficients(t, x, branch)
    return values


def forward_limits(problem: ForwardProblem, t: Array, branch: float) -> Array:
    """[position or slope, lower or upper, time]. A side without a boundary is infinitely far."""
    limits = np.zeros((2, 2, len(t)))
    limits[0] = [[-np.inf], [np.inf]]
    for sign, (position, slope) in zip(problem.signs, problem.boundaries(t, branch)):
        limits[0, int(sign > 0)], limits[1, int(sign > 0)] = position, slope
    return limits


def forward_levels(problem: ForwardProblem, t: float, stretch: int) -> Array:
    """The positions of the lower and the upper boundary."""
    return forward_limits(problem, np.array([t]), problem.branch(stretch))[0, :, 0]


def forward_reach(problem: ForwardProblem) -> Array:
    """The ends of the range that holds the start and the boundaries watched then."""
    levels = forward_levels(problem, 0.0, 0)
    return np.where(np.isinf(levels), problem.start, levels)


def _first_breakdown(
    problem: ForwardProblem, t: float, x: Array, branch: float, otherwise: float = np.nan
) -> float:
    """The first place along x where the noise vanishes or a coefficient is undefined or has a pole."""

    def features(points: Array) -> Array:
        drift, variance, slope = forward_coefficients(problem, t, points, branch)
        return np.array([~np.isnan(drift) & (variance > 0), slope > 0, drift > 0, variance, np.abs(drift)])

    coarse = features(x)
    if not coarse[0, 0]:
        return float(x[0])
    # A double zero of the variance shows only in the sign of its slope, and a pole in that of the drift.
    # Such a cell is suspect if the variance dips there, or if the drift grows towards it from both sides.
    suspect = coarse[:3, 1:] != coarse[:3, :-1]
    padded = np.hstack((coarse[3:, :1], coarse[3:], coarse[3:, -1:]))
    inner, outer = np.minimum(padded[:, 1:-2], padded[:, 2:-1]), np.maximum(padded[:, :-3], padded[:, 3:])
    suspect[1] &= inner[0] < _VARIANCE_DIP * outer[0]
    suspect[2] &= (padded[1, 1:-2] >= padded[1, :-3]) & (padded[1, 2:-1] >= padded[1, 3:])
    for cell, kind in np.argwhere(suspect.T)[:_MOST_SUSPECT_CELLS]:
        near, far = x[cell], x[cell + 1]
        for _ in range(9):  # 128**9 parts of a cell are below rounding
            points = np.linspace(near, far, 129)
            fine = features(points)
            turn = max(int(np.argmax(fine[kind] != coarse[kind, cell])), 1)
            near, far = points[turn - 1], points[turn]
        variance, drift = coarse[3:, max(cell - 1, 0) : cell + 2]
        if (
            kind == 0
            or fine[3, turn] < _ZERO_VARIANCE * variance.min()
            or fine[4, turn] > _POLE_DRIFT * drift.max()
        ):
            return 0.0 if abs(far) < 1e-15 * abs(x[cell + 1] - x[cell]) else float(far)
    return otherwise


def forward_wall(
    problem: ForwardProblem, side: int, t: float, branch: float, scale: float, drops_runaways: bool
) -> float:
    """Where the coefficients break down on that side, which makes a wall; infinite if they never do.

    With `drops_runaways`, so does a point of no return: paths that run off to infinity cannot be followed.
    """
    outward, origin = 2 * side - 1, problem.start[side]
    x = origin + outward * scale * np.append(0.0, np.geomspace(1e-6, 1e12, 700))
    if problem.autonomous and drops_runaways:
        drift, variance, _ = forward_coefficients(problem, t, x, branch)
        rates = 2 * outward * drift / variance
        away = np.logical_and.accumulate(rates[::-1] > 0)[::-1]
        barrier = np.cumsum(away[:-1] * np.minimum(rates[:-1], rates[1:]) * np.abs(np.diff(x)))
        gone = (barrier > _NO_RETURN) & (np.abs(x[1:] - origin) > 3 * scale)
        if gone.any():
            x = x[: np.argmax(gone) + 2]
            return _first_breakdown(problem, t, x, branch, otherwise=float(x[-1]))
    return _first_breakdown(problem, t, x, branch, otherwise=outward * np.inf)


def require_forward_regular(
    problem: ForwardProblem, t: float, low: float, high: float, branch: float
) -> None:
    place = _first_breakdown(problem, t, np.linspace(low, high, 201), branch)
    if not np.isnan(place):
        variance = forward_coefficients(problem, t, place, branch)[1]
        vanishes = variance <= _ZERO_VARIANCE * forward_coefficients(problem, t, problem.start[0], branch)[1]
        cause = "the noise vanishes" if vanishes else "the drift or the noise is undefined"
        raise ModelError(
            f"{cause} at x = {place:g}, t = {problem.t0 + t:g}, where the process can go before it exits. "
            "Keep the boundaries where the drift is finite and the noise is positive."
        )
