"""What the forward solver is given, and where its coefficients stop making sense."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from symgen._errors import ModelError
from symgen.runtime.numerics._types import Array


@dataclass(frozen=True)
class ForwardProblem:
    """Times are elapsed since the start. `branch` is a time strictly between two breakpoints, and picks cases."""

    # (t, x, branch) -> drift, variance, d(variance)/dx; may be NaN outside the state space
    coefficients: Callable[[Array, Array, float], tuple[Any, Any, Any]]
    # (t, branch) -> one (position, slope) per boundary, in the order of signs; infinite while not watched
    boundaries: Callable[[Array, float], Sequence[tuple[Any, Any]]]
    signs: tuple[int, ...]  # -1 for a boundary below the start, +1 for one above
    start: tuple[float, float]  # a point, or the range of a random start
    start_density: Callable[[Array], Any] | None  # unnormalised
    breakpoints: Array  # times that must be step edges; the last is the horizon
    kinks: (
        Array  # per breakpoint: 0, or 1 where a coefficient or a slope jumps, or JUMP where a boundary does
    )
    autonomous: bool
    t0: float
    start_cuts: tuple[float, ...] = ()  # where the start's density has a kink or a steep transition

    def branch(self, stretch: int) -> float:
        """For the stretch that ends at that breakpoint; one past the last is just after the horizon."""
        if stretch == len(self.breakpoints):
            return self.breakpoints[-1] * (1 + 1e-11)
        return (self.breakpoints[stretch] + (self.breakpoints[stretch - 1] if stretch else 0.0)) / 2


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
    suspect = coarse[:3, 1:] != coarse[:3, :-1]
    padded = np.hstack((coarse[3:, :1], coarse[3:], coarse[3:, -1:]))
    inner, outer = np.minimum(padded[:, 1:-2], padded[:, 2:-1]), np.maximum(padded[:, :-3], padded[:, 3:])
    suspect[1] &= inner[0] < 0.7 * outer[0]
    suspect[2] &= (padded[1, 1:-2] >= padded[1, :-3]) & (padded[1, 2:-1] >= padded[1, 3:])
    for cell, kind in np.argwhere(suspect.T)[:40]:
        near, far = x[cell], x[cell + 1]
        for _ in range(9):
            points = np.linspace(near, far, 129)
            fine = features(points)
            turn = max(int(np.argmax(fine[kind] != coarse[kind, cell])), 1)
            near, far = points[turn - 1], points[turn]
        variance, drift = coarse[3:, max(cell - 1, 0) : cell + 2]
        if kind == 0 or fine[3, turn] < 1e-14 * variance.min() or fine[4, turn] > 1e6 * drift.max():
            return 0.0 if abs(far) < 1e-15 * abs(x[cell + 1] - x[cell]) else float(far)
    return otherwise


def forward_wall(
    problem: ForwardProblem, side: int, t: float, branch: float, scale: float, drops_runaways: bool
) -> float:
    """Where the state space ends on a side that has no boundary; infinite if it does not.

    A drift that runs away cannot be followed for long, so a point of no return may count as an end.
    """
    outward, origin = 2 * side - 1, problem.start[side]
    x = origin + outward * scale * np.append(0.0, np.geomspace(1e-6, 1e12, 700))
    if problem.autonomous and drops_runaways:
        drift, variance, _ = forward_coefficients(problem, t, x, branch)
        rates = 2 * outward * drift / variance
        away = np.logical_and.accumulate(rates[::-1] > 0)[::-1]
        barrier = np.cumsum(away[:-1] * np.minimum(rates[:-1], rates[1:]) * np.abs(np.diff(x)))
        gone = (barrier > 80) & (np.abs(x[1:] - origin) > 3 * scale)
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
        vanishes = variance <= 1e-14 * forward_coefficients(problem, t, problem.start[0], branch)[1]
        cause = "the noise vanishes" if vanishes else "the drift or the noise is undefined"
        raise ModelError(
            f"{cause} at x = {place:g}, t = {problem.t0 + t:g}, where the process can go before it exits. "
            "Keep the boundaries where the drift is finite and the noise is positive."
        )
