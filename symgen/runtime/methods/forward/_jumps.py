"""Boundaries that jump at a breakpoint, and how much a later jump or pulse amplifies an error in mass."""

import numpy as np

from symgen.runtime.methods.forward._problem import (
    ForwardProblem,
    forward_coefficients,
    forward_levels,
    forward_limits,
)
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._case import JUMP

_JUMP_ROUNDING = 1e-14  # of a level: two formulas that join may differ by this much
_MOST_GAIN = 1e30  # keeps a mass floor, which is divided by the gain, clear of underflow


def forward_jump(problem: ForwardProblem, k: int) -> tuple[Array, Array]:
    """The levels just after breakpoint k, and each side's jump: 1 inwards, -1 outwards, or 0."""
    if problem.kinks[k] != JUMP:
        return np.full(2, np.nan), np.zeros(2)
    before, after = (forward_levels(problem, problem.breakpoints[k], stretch) for stretch in (k, k + 1))
    size = np.minimum(np.abs(before), np.abs(after)) + np.abs(problem.start)
    moves = np.abs(after - before) > _JUMP_ROUNDING * size
    return after, np.where(moves, np.sign((after - before) * [1, -1]), 0.0)


def forward_emptying(problem: ForwardProblem) -> float:
    """The first time at which the strip jumps clear of itself, so that no path is left; inf if never."""
    for k in np.flatnonzero(problem.kinks == JUMP).tolist():
        lows, highs = np.transpose(
            [forward_levels(problem, problem.breakpoints[k], stretch) for stretch in (k, k + 1)]
        )
        if lows.max() >= highs.min():
            return float(problem.breakpoints[k])
    return np.inf


def forward_gains(problem: ForwardProblem, scale: float) -> Array:
    """For each stretch, the gain: the highest speed of exit from then on, over the lowest within it.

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
    return np.clip(np.nan_to_num(gains, nan=1.0), 1.0, _MOST_GAIN)
