"""Where paths begin, as history nodes: at the model's start, or where an earlier march left them."""

import math
from functools import partial

import numpy as np

from symgen._errors import ModelError
from symgen.runtime.laws._law import Survivors, SurvivorsLike
from symgen.runtime.methods.volterra._rules import cell_nodes_for
from symgen.runtime.numerics._quadrature import cell_quadrature, doubling_steps
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._breakpoints import JUST_AFTER_START
from symgen.runtime.problem._case import Case
from symgen.runtime.problem._geometry import Geometry

_MOST_EVEN_CELLS = 400  # a limit on the work; beyond it cells grow
_END_REFINEMENT = 16  # each effort makes the cells at a random start's ends this much shorter
_SHORTEST_CELL, _SLIVER = 1e-12, 1e-13  # relative: rounding blurs the nodes of such cells, and then the ends


def _start_density(geometry: Geometry, case: Case, total: float, x: Array) -> Array:
    assert geometry.random_start is not None
    return geometry.random_start(x, *case.arguments)[0] / total + 0 * x


def start_profile(geometry: Geometry, case: Case, effort: int) -> Survivors:
    """On cells that shrink towards the ends, which may be near a boundary or singular."""
    geometry.check_start(case)
    low, high = geometry.start(*case.arguments)
    levels = geometry.levels(case, np.array([JUST_AFTER_START]), case.branch_at(0.0))
    clearance = np.minimum(np.abs(levels - low), np.abs(levels - high)).min() / (high - low)
    steps = (high - low) * 0.5 ** np.arange(
        1, 2 + math.log2(2 * _END_REFINEMENT**effort / min(max(clearance, _SHORTEST_CELL), 2.0))
    )
    edges = np.union1d(np.concatenate((low + steps, high - steps[1:], case.start_cuts)), (low, high))
    places, weights = cell_quadrature(edges, cell_nodes_for(case.tol) * 2**effort)
    masses = weights * _start_density(geometry, case, 1.0, places)
    if not ((masses >= 0).all() and 0 < masses.sum() < math.inf):
        raise ModelError(
            "x0_density: it must be finite, and neither negative nor zero throughout, on x0_range."
        )
    return Survivors(edges, partial(_start_density, geometry, case, masses.sum()))


def model_source(geometry: Geometry, case: Case, effort: int) -> tuple[Array, Survivors | None]:
    """The model's start, with offsets counted from x0. `place_start` adds the boundaries' distances."""
    sides = len(geometry.sides)
    if geometry.random_start is None:
        source = np.zeros((2 * sides + 1, 1))
        source[0, 0] = 1.0
        return source, None
    origin = start_profile(geometry, case, effort)
    places, weights = cell_quadrature(origin.edges, cell_nodes_for(case.tol) * 2**effort)
    source = np.zeros((2 * sides + 1, len(places)))
    source[0] = weights * origin.density(places)
    source[sides : 2 * sides] = -geometry.random_start(places, *case.arguments)[1]
    return source, origin


def survivors_source(
    geometry: Geometry,
    case: Case,
    origin: SurvivorsLike,
    levels: Array,
    cell_sizes: tuple[float, float],
    count: int,
) -> Array:
    """A quadrature of `origin` between the boundaries at `levels`, with `count` nodes a cell.

    Cells double from the first of `cell_sizes`, at a boundary, up to the second. Both are in Z, the Lamperti
    transform of x.
    """
    (finest, coarsest), cuts = cell_sizes, [origin.edges]
    low, high = origin.edges[[0, -1]]
    for side, level in zip(geometry.sides, levels):
        inward, stretch = (1 if side == "lower" else -1), abs(geometry.in_z(case, level, level)[2])
        low, high = (max(low, level), high) if side == "lower" else (low, min(high, level))
        reach = abs((origin.edges[-1] if side == "lower" else origin.edges[0]) - level)
        steps = doubling_steps(max(finest / stretch, _SHORTEST_CELL * abs(level)), reach)
        even = np.arange(1, _MOST_EVEN_CELLS) * max(
            coarsest / stretch, min(reach, high - low) / _MOST_EVEN_CELLS
        )
        cuts.append(level + inward * np.append(steps[steps < 2 * even[0]], even))
    # A cut within rounding of an end would put history nodes on the boundary itself.
    inner, sliver = np.concatenate(cuts), _SLIVER * np.abs([low, high])
    edges = np.union1d(inner[(inner > low + sliver[0]) & (inner < high - sliver[1])], (low, high))
    places, weights = cell_quadrature(edges, count)
    source = np.zeros((2 * len(levels) + 1, len(places)))
    source[0] = weights * origin.density(places)
    source[len(levels) : -1] = [-geometry.in_z(case, places, level)[1] for level in levels]
    return source
