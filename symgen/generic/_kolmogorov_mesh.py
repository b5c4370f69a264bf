"""The mesh of one step. It covers the mass and moves with it.

It ends on a boundary only once the mass is near, so a narrow density in a wide strip needs few elements.
"""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.generic._formulas import strictly_between
from symgen.generic._kolmogorov_elements import Scheme
from symgen.generic._kolmogorov_problem import OUTWARD, SIDES, Problem
from symgen.runtime.numerics._polynomials import legendre_values, to_legendre
from symgen.runtime.numerics._types import Array

_DEVIATIONS = 4  # of one step's diffusion, by which the mesh extends past the mass
_DECAY = 16  # the mesh ends where the density, or the probability of return, has fallen by exp(-_DECAY)
_MOST_SHRINKAGE = 0.3  # the least share of its width that an element keeps in one step
_MAX_SPLITS = 30  # rounds of bisection about a bump, which reach a billionth of an element


class End(Enum):
    BOUNDARY = "on a boundary: p = 0, and the flux is the exit density"
    REFLECTING = "the flux is 0"
    OPEN = "in the far tail: p = 0, and mass that leaves counts as error"


class StepRejected(Exception):
    """Retry the step at `factor` times its length. `reason` is reported if none is short enough."""

    def __init__(self, reason: str | ModelError, factor: float = 0.5) -> None:
        self.reason, self.factor = reason, factor


@dataclass(frozen=True)
class MovingMesh:
    edges: Array
    kinds: list[End]  # lower, upper
    shifts: Array  # [end, stage]: how far each end has moved since the start of the step
    speeds: Array  # [end, stage]


def _bulk_speed(problem: Problem, scheme: Scheme, core: Array, times: Array, h: float) -> Array:
    """The mesh's speed at each stage: the drift along the path dx/dt = drift from the middle of the mass.

    Moving with it removes most of the advection. The speed is 0 unless the drift is within a factor of 2
    across the mass, and no wall or breakpoint in x is in the way. The path is found by Picard's iteration.
    """
    speeds, ends = np.zeros_like(times), core[[0, -1]]
    drifts = problem.drift(ends, times[len(times) // 2])
    if (
        len(problem.space_breaks)
        or problem.return_exponent(ends).max() > 0
        or not 0.5 < drifts[0] / drifts[1] < 2
    ):
        return speeds
    for _ in range(4):
        speeds = problem.drift(ends.mean() + h * scheme.integral @ speeds, times)
    clear = np.abs(ends - problem.walls).min() > ends[1] - ends[0]
    moved = ends + 2 * h * (scheme.integral @ speeds)[:, None]
    inside = ((moved > problem.walls[0]) & (moved < problem.walls[1])).all()
    return speeds if clear and inside else np.zeros_like(times)


def mesh_for_step(
    problem: Problem, scheme: Scheme, core: Array, now: float, times: Array, h: float
) -> MovingMesh:
    """Extends `core`, the edges of the elements that hold mass, as far as that can spread in the step h."""
    speed = _bulk_speed(problem, scheme, core, times, h)
    shifts, speeds = np.tile(h * scheme.integral @ speed, (2, 1)), np.tile(speed, (2, 1))
    extent, kinds, margins = core[-1] - core[0], [End.OPEN, End.OPEN], []
    for end, sign in enumerate(OUTWARD):
        edge, last = core[-end], np.diff(core)[-end]
        outward_drift, noise = (
            (sign * (problem.drift(edge, times) - speed)).max(),
            problem.variance(edge, times).max(),
        )
        room = np.fmin(np.fmax(_DEVIATIONS * np.sqrt(h * noise) + h * max(outward_drift, 0), last), extent)
        if outward_drift < 0:
            # Against the drift, the density decays like exp(-2 |drift| distance/variance).
            room = min(room, _DECAY / 2 * noise / -outward_drift)
        while problem.return_exponent(edge + sign * room) > problem.return_exponent(edge) + _DECAY:
            room /= 2
        target, to_wall = edge + sign * room, abs(problem.walls[end] - edge)
        if end in problem.levels:
            path = problem.levels[end](0, np.append(now, times))
            if not np.isfinite(path).all():
                raise StepRejected(
                    ModelError(f"{SIDES[end]}: it is undefined after {problem.when(now)}. Correct it.")
                )
            if sign * (path[0] - edge) <= 1.5 * room:
                kinds[end], target = End.BOUNDARY, path[0]
                shifts[end], speeds[end] = path[1:] - path[0], problem.speeds[end](0, times)
            elif (sign * (path[1:] - target - shifts[end]) < 0).any():
                raise StepRejected("a boundary moves too fast")
        elif to_wall <= 2 * room and problem.reflects(end, times[0]):
            kinds[end], target, shifts[end], speeds[end] = End.REFLECTING, problem.walls[end], 0, 0
        if kinds[end] is End.OPEN and to_wall <= 2 * room:
            # The density may be singular at a wall: approach it by a geometric mesh, and stop short of it.
            margins.append(problem.walls[end] - sign * to_wall * 0.4 ** np.arange(1, 5))
            if end in problem.levels:
                margins[-1] = margins[-1][sign * (margins[-1] - target) < 0]
            shifts[end], speeds[end] = 0, 0
        elif abs(target - edge) < 0.1 * last:
            core = np.concatenate((core[:-1], [target]) if end else ([target], core[1:]))
        else:
            margins.append(np.linspace(edge, target, int(min(abs(target - edge) / last + 0.7, 4) + 1.3) + 1))
    edges = np.unique(np.concatenate((core, *margins)))
    edges = np.union1d(edges, strictly_between(problem.space_breaks, edges[0], edges[-1]))
    edges = _around_bumps(problem, scheme, edges, times[0])
    return MovingMesh(edges, kinds, shifts, speeds)


def _around_bumps(problem: Problem, scheme: Scheme, edges: Array, now: float) -> Array:
    """Bisects the elements in which the drift or the noise has a bump between the quadrature points.

    A bump shows as a residual, at the problem's `bump_probes`, of the interpolant through those points.
    """
    probes, count = (
        strictly_between(problem.bump_probes, edges[0], edges[-1]),
        scheme.modes + 1,
    )
    for _ in range(_MAX_SPLITS if len(probes) else 0):
        element = np.searchsorted(edges, probes) - 1
        low, width = edges[element, None], np.diff(edges)[element, None]
        places = np.hstack((probes[:, None], low + width * scheme.points))
        variance = problem.variance(places, now)
        values = np.array([np.log(variance), problem.drift(places, now) * width / variance])
        weights = legendre_values((probes - low[:, 0]) / width[:, 0], count) @ to_legendre(count).T
        residual = np.abs((values[..., 1:] * weights).sum(axis=2) - values[..., 0])
        is_unresolved = (
            residual > 1e-3 * np.ptp(values[..., 1:], axis=2) + 1e-11 * (1 + np.abs(values[..., 0]))
        ).any(axis=0)
        is_unresolved &= ~np.isin(np.hstack((low, edges[element + 1, None])), problem.walls).any(axis=1)
        if not is_unresolved.any():
            break
        edges = np.union1d(edges, (low + width / 2)[is_unresolved])
    return edges


def motion(problem: Problem, mesh: MovingMesh, points: Array) -> tuple[Array, Array, Array]:
    """The widths [element, stage], and the places and speeds [element, stage, point] of a moving mesh.

    The breakpoints in x stay fixed, and the displacement is linear between them and the two ends.
    """
    edges = mesh.edges
    space_breaks = strictly_between(problem.space_breaks, edges[0], edges[-1])
    if len(jumps := np.intersect1d(space_breaks, problem.noise_jumps)):
        raise AccuracyError(f"the noise jumps at x = {jumps[0]:g}, which the Kolmogorov solver cannot treat.")
    swept = (edges[[0, -1], None] + mesh.shifts)[..., None]
    if ((edges[[0, -1], None, None] - problem.space_breaks) * (swept - problem.space_breaks) < 0).any():
        raise StepRejected("a boundary crosses a place where a formula switches in x")
    anchors = np.concatenate((edges[:1], space_breaks, edges[-1:]))
    shares = np.column_stack([np.interp(edges, anchors, row) for row in np.eye(len(anchors))[[0, -1]]])
    growth = np.diff(shares, axis=0)
    widths = np.diff(edges)[:, None] + growth @ mesh.shifts
    if (widths < _MOST_SHRINKAGE * np.diff(edges)[:, None]).any():
        raise StepRejected("the strip closes while mass remains in it")
    places = (edges[:-1, None] + shares[:-1] @ mesh.shifts)[..., None] + widths[..., None] * points
    speeds = (shares[:-1] @ mesh.speeds)[..., None] + (growth @ mesh.speeds)[..., None] * points
    return widths, places, speeds
