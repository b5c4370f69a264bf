"""What `symgen solve --survivors` writes and draws."""

from typing import Any

import numpy as np

from symgen._errors import ModelError
from symgen._solver import Solver
from symgen.runtime.laws._plot import SIDE_STYLES
from symgen.runtime.laws._solution import Solution, law_of
from symgen.runtime.numerics._quadrature import cell_quadrature
from symgen.runtime.numerics._types import Array

_TAIL_LEFT_OUT = 1e-5  # of the survivors, on a side with no boundary
_MAP_TIMES, _MAP_PLACES = 60, 240  # cells of the map; each time costs a quadrature over the past
_LEAST_SURVIVAL = 1e-4  # fewer survivors would be white on the map, and their density is slow to compute


def _range_at(solution: Solution, time: float) -> tuple[float, float] | None:
    """The range of x that holds nearly all survivors at that time, or None if there are none.

    An end that falls within an eighth of that range from a boundary is moved to the boundary.
    """
    survivors = law_of(solution).survivors_at(time - solution.t0)
    if len(survivors.edges) < 2:
        return None
    places, weights = cell_quadrature(survivors.edges, 16)
    shares = np.cumsum(np.abs(weights * survivors.density(places)))
    low, high = np.interp(shares[-1] * np.array([_TAIL_LEFT_OUT, 1 - _TAIL_LEFT_OUT]), shares, places)
    first, last = survivors.edges[[0, -1]]
    return (first if low - first < (high - low) / 8 else low), (
        last if last - high < (high - low) / 8 else high
    )


def survivor_table(solution: Solution, points: int) -> dict[str, list[float]]:
    if solution.t_max == np.inf:
        raise ModelError("--survivors needs a time, and t_max is inf. Give --t-max.")
    ends = _range_at(solution, solution.t_max)
    places = np.linspace(*ends, points) if ends else np.zeros(0)
    return {"x": places.tolist(), "pdf": solution.survivor_pdf(places).tolist()}


def _limits(solution: Solution, times: Array, levels: Array) -> tuple[float, float]:
    ranges = [_range_at(solution, time) for time in times[[0, len(times) // 2, -1]]]
    ends = np.append([end for pair in ranges if pair for end in pair], levels[np.isfinite(levels)])
    margin = 0.04 * np.ptp(ends)
    return ends.min() - margin, ends.max() + margin


def draw_survivors(solver: Solver, solution: Solution, ax: Any) -> None:
    from matplotlib.colors import PowerNorm

    edges = np.linspace(solution.t0, solution.t_max, _MAP_TIMES + 1)
    times, fine = (edges[1:] + edges[:-1]) / 2, np.linspace(solution.t0, solution.t_max, 2001)[1:]
    is_shown = (solution.survival(times) > _LEAST_SURVIVAL) | (times == times[0])
    levels = np.array([solver.boundary(fine, side) for side in solution.sides])
    if len(levels) == 2:
        levels[:, np.logical_or.accumulate(levels[0] > levels[1])] = np.nan
    cells = np.linspace(*_limits(solution, times[is_shown], levels), _MAP_PLACES + 1)
    heights = np.zeros((_MAP_PLACES, _MAP_TIMES))
    heights[:, is_shown] = solution.survivor_pdf((cells[1:, None] + cells[:-1, None]) / 2, times[is_shown])
    # The colour scale leaves out the first three times, when the density is still near a point mass.
    colours = PowerNorm(0.6, 0.0, heights[:, min(3, is_shown.sum() - 1) :].max() or 1.0)
    image = ax.pcolormesh(edges, cells, heights, cmap="Purples", norm=colours, rasterized=True)
    for side, level in zip(solution.sides, levels):
        ax.plot(fine, np.where(np.isfinite(level), level, np.nan), **SIDE_STYLES[side])
    ax.set(xlabel="time $t$", ylabel="position $x$", xlim=edges[[0, -1]], ylim=cells[[0, -1]])
    ax.figure.colorbar(image, ax=ax, extend="max", label="density of the survivors")
