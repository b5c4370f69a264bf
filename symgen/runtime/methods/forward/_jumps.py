"""What happens at a problem's stops: boundaries that jump, and pulses that magnify what is left."""

import numpy as np

from symgen.runtime.methods.forward._problem import (
    ForwardProblem,
    forward_coefficients,
    forward_levels,
    forward_limits,
)
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._case import JUMP


def forward_jump(problem: ForwardProblem, edge: int) -> tuple[Array, Array]:
    """The levels just after a breakpoint, and for each side 1 if it jumps inwards, -1 if outwards, or else 0."""
    if problem.kinks[edge] != JUMP:
        return np.full(2, np.nan), np.zeros(2)
    before, after = (
        forward_levels(problem, problem.breakpoints[edge], stretch) for stretch in (edge, edge + 1)
    )
    # Two formulas that join may still differ by rounding.
    size = np.minimum(np.abs(before), np.abs(after)) + np.abs(problem.start)
    moves = np.abs(after - before) > 1e-14 * size
    return after, np.where(moves, np.sign((after - before) * [1, -1]), 0.0)


def forward_emptying(problem: ForwardProblem) -> float:
    """The first time at which a jump leaves no place that was inside and still is; inf if there is none."""
    for edge in np.flatnonzero(problem.kinks == JUMP).tolist():
        lows, highs = np.transpose(
            [forward_levels(problem, problem.breakpoints[edge], own) for own in (edge, edge + 1)]
        )
        if lows.max() >= highs.min():
            return float(problem.breakpoints[edge])
    return np.inf


def forward_gains(problem: ForwardProblem, scale: float) -> Array:
    """For each stretch, how many times faster than in it a given mass may leave later on.

    A late pulse or jump turns a mass that seemed negligible, and its error, into a high density.
    """
    breakpoints = problem.breakpoints
    if len(breakpoints) == 1:
        return np.ones(1)
    slowest, fastest = np.empty((2, len(breakpoints)))
    for stretch, (begin, end) in enumerate(zip(np.append(0.0, breakpoints), breakpoints)):
        t, branch = begin + (end - begin) * np.array([1e-9, 0.25, 0.5, 0.75, 1]), problem.branch(stretch)
        levels, slopes = forward_limits(problem, t, branch)
        watched = np.isfinite(levels)
        drift, variance, _ = forward_coefficients(
            problem, t, np.where(watched, levels, problem.start[0]), branch
        )
        speeds = variance / scale + np.where(watched, np.abs(drift - slopes), 0.0)
        speeds = np.where(np.isfinite(speeds), speeds, 0.0).max(axis=0)
        slowest[stretch], fastest[stretch] = speeds.min(), speeds.max()
        if stretch and forward_jump(problem, stretch - 1)[1].max() > 0:
            # The density is unbounded, and is highest one floating-point number after the jump.
            fastest[stretch] += np.sqrt(np.nanmax(variance[:, 0], initial=0.0) / np.spacing(begin))
    gains = np.maximum.accumulate(fastest[::-1])[::-1] / slowest
    gains[-1] = 1.0
    return np.clip(np.nan_to_num(gains, nan=1.0), 1.0, 1e30)
