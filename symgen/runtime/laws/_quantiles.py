"""The inverse of a law's CDF."""

import numpy as np

from symgen.runtime.laws._law import ExitLaw
from symgen.runtime.numerics._types import Array

_LEVELS_AT_ONCE = 200_000  # bounds the working memory
_BRACKETS_PER_PIECE = 32  # within one of these, Newton's method takes a few steps
_MOST_NEWTON_STEPS, _QUANTILE_ACCURACY = 80, 1e-13  # enough steps for bisection alone; relative


def inverse_cdf(law: ExitLaw, levels: Array, sides: list[str]) -> Array:
    """The first elapsed time at which the sides' CDF reaches each level."""
    elapsed = np.zeros_like(levels)
    for first in range(0, len(levels) if sides else 0, _LEVELS_AT_ONCE):
        part = slice(first, first + _LEVELS_AT_ONCE)
        elapsed[part] = _bracketed_newton(law, levels[part], sides)
    return elapsed


def _bracketed_newton(law: ExitLaw, levels: Array, sides: list[str]) -> Array:
    def cdf(times: Array) -> Array:
        return sum((law.cdf(times, side) for side in sides), np.zeros_like(times))

    edges = law.edges
    grid = np.append(np.linspace(edges[:-1], edges[1:], _BRACKETS_PER_PIECE, endpoint=False).T, edges[-1])
    after = np.searchsorted(cdf(grid)[1:-1], levels) + 1
    low, high = grid[after - 1], grid[after]
    elapsed, is_open = np.where(levels > 0, (low + high) / 2, 0.0), levels > 0
    for time in {atom.elapsed for atom in law.atoms}:
        top = cdf(np.array(time))
        jump = sum(atom.probability for atom in law.atoms if atom.elapsed == time and atom.side in sides)
        on_jump = is_open & (levels > top - jump) & (levels <= top)
        elapsed[on_jump], is_open = time, is_open & ~on_jump
    open_ = np.flatnonzero(is_open)
    for _ in range(_MOST_NEWTON_STEPS):
        now = elapsed[open_]
        excess = cdf(now) - levels[open_]
        low[open_] = np.where(excess < 0, now, low[open_])
        high[open_] = np.where(excess < 0, high[open_], now)
        newton = now - excess / np.maximum(sum(law.density(now, side) for side in sides), 1e-300)
        inside = (newton >= low[open_]) & (newton <= high[open_])
        elapsed[open_] = np.where(inside, newton, (low[open_] + high[open_]) / 2)
        open_ = open_[np.abs(elapsed[open_] - now) > _QUANTILE_ACCURACY * now]
        if not open_.size:
            break
    return elapsed
