"""Where the mesh lies during a step: around the mass, and on a boundary only once the mass is near it."""

from dataclasses import dataclass

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.generic._kolmogorov_elements import Scheme
from symgen.generic._kolmogorov_problem import OUTWARD, SIDES, Problem
from symgen.runtime.results._pieces import Array, legendre_values, to_legendre


class Shorten(Exception):
    """The step is too long; `reason` is raised if no step is short enough."""

    def __init__(self, reason: str | ModelError, factor: float = 0.5) -> None:
        self.reason, self.factor = reason, factor


@dataclass(frozen=True)
class Window:
    edges: Array
    kinds: list[str]  # of each end: "boundary", "mirror", or "open", where mass that leaves is an error
    shifts: Array  # [end, stage]
    speeds: Array


def _drifting(problem: Problem, scheme: Scheme, core: Array, times: Array, h: float) -> Array:
    """The speed of mass that travels as a whole. A mesh that goes with it sees it stand still."""
    speeds, ends = np.zeros_like(times), core[[0, -1]]
    drifts = problem.drift(ends, times[len(times) // 2])
    if len(problem.pins) or problem.remoteness(ends).max() > 0 or not 0.5 < drifts[0] / drifts[1] < 2:
        return speeds
    for _ in range(4):
        speeds = problem.drift(ends.mean() + h * scheme.integral @ speeds, times)
    clear = np.abs(ends - problem.walls).min() > ends[1] - ends[0]
    moved = ends + 2 * h * (scheme.integral @ speeds)[:, None]
    inside = ((moved > problem.walls[0]) & (moved < problem.walls[1])).all()
    return speeds if clear and inside else np.zeros_like(times)


def place(problem: Problem, scheme: Scheme, core: Array, now: float, times: Array, h: float) -> Window:
    """Pads the elements that hold mass with as much room as that mass can use in the step."""
    speed = _drifting(problem, scheme, core, times, h)
    shifts, speeds = np.tile(h * scheme.integral @ speed, (2, 1)), np.tile(speed, (2, 1))
    extent, kinds, margins = core[-1] - core[0], ["open", "open"], []
    for end, sign in enumerate(OUTWARD):
        edge, last = core[-end], np.diff(core)[-end]
        push, noise = (sign * (problem.drift(edge, times) - speed)).max(), problem.variance(edge, times).max()
        room = np.fmin(np.fmax(4 * np.sqrt(h * noise) + h * max(push, 0), last), extent)
        if push < 0:
            # Against the drift the density dies within a few of these lengths; more room only holds noise.
            room = min(room, 8 * noise / -push)
        while problem.remoteness(edge + sign * room) > problem.remoteness(edge) + 16:
            room /= 2
        target, gap = edge + sign * room, abs(problem.walls[end] - edge)
        if end in problem.levels:
            path = problem.levels[end](0, np.append(now, times))
            if not np.isfinite(path).all():
                raise Shorten(
                    ModelError(f"{SIDES[end]}: it is undefined after {problem.when(now)}. Correct it.")
                )
            if sign * (path[0] - edge) <= 1.5 * room:
                kinds[end], target = "boundary", path[0]
                shifts[end], speeds[end] = path[1:] - path[0], problem.speeds[end](0, times)
            elif (sign * (path[1:] - target - shifts[end]) < 0).any():
                raise Shorten("a boundary moves too fast")
        elif gap <= 2 * room and problem.reflects(end, times[0]):
            kinds[end], target, shifts[end], speeds[end] = "mirror", problem.walls[end], 0, 0
        if kinds[end] == "open" and gap <= 2 * room:
            margins.append(problem.walls[end] - sign * gap * 0.4 ** np.arange(1, 5))
            if end in problem.levels:
                margins[-1] = margins[-1][sign * (margins[-1] - target) < 0]
            shifts[end], speeds[end] = 0, 0
        elif abs(target - edge) < 0.1 * last:
            core = np.concatenate((core[:-1], [target]) if end else ([target], core[1:]))
        else:
            margins.append(np.linspace(edge, target, int(min(abs(target - edge) / last + 0.7, 4) + 1.3) + 1))
    edges = np.unique(np.concatenate((core, *margins)))
    inside = (problem.pins > edges[0]) & (problem.pins < edges[-1])
    edges = _around_bumps(problem, scheme, np.union1d(edges, problem.pins[inside]), times[0])
    return Window(edges, kinds, shifts, speeds)


def _around_bumps(problem: Problem, scheme: Scheme, edges: Array, now: float) -> Array:
    """Splits the elements in which the drift or the noise does something between the quadrature points."""
    probes, count = (
        problem.probes[(problem.probes > edges[0]) & (problem.probes < edges[-1])],
        scheme.modes + 1,
    )
    for _ in range(30 if len(probes) else 0):
        element = np.searchsorted(edges, probes) - 1
        low, width = edges[element, None], np.diff(edges)[element, None]
        places = np.hstack((probes[:, None], low + width * scheme.points))
        variance = problem.variance(places, now)
        values = np.array([np.log(variance), problem.drift(places, now) * width / variance])
        weights = legendre_values((probes - low[:, 0]) / width[:, 0], count) @ to_legendre(count).T
        misfit = np.abs((values[..., 1:] * weights).sum(axis=2) - values[..., 0])
        missed = (misfit > 1e-3 * np.ptp(values[..., 1:], axis=2) + 1e-11 * (1 + np.abs(values[..., 0]))).any(
            axis=0
        )
        missed &= ~np.isin(np.hstack((low, edges[element + 1, None])), problem.walls).any(axis=1)
        if not missed.any():
            break
        edges = np.union1d(edges, (low + width / 2)[missed])
    return edges


def motion(problem: Problem, window: Window, points: Array) -> tuple[Array, Array, Array]:
    """The widths [element, stage], and the places and speeds [element, stage, point] of a moving mesh."""
    edges = window.edges
    pins = problem.pins[(problem.pins > edges[0]) & (problem.pins < edges[-1])]
    if len(jumps := np.intersect1d(pins, problem.noise_jumps)):
        raise AccuracyError(f"the noise jumps at x = {jumps[0]:g}, which the Kolmogorov solver cannot treat.")
    swept = (edges[[0, -1], None] + window.shifts)[..., None]
    if ((edges[[0, -1], None, None] - problem.pins) * (swept - problem.pins) < 0).any():
        raise Shorten("a boundary crosses a place where a formula switches in x")
    anchors = np.concatenate((edges[:1], pins, edges[-1:]))
    shares = np.column_stack([np.interp(edges, anchors, row) for row in np.eye(len(anchors))[[0, -1]]])
    growth = np.diff(shares, axis=0)
    widths = np.diff(edges)[:, None] + growth @ window.shifts
    if (widths < 0.3 * np.diff(edges)[:, None]).any():
        raise Shorten("the strip closes while mass remains in it")
    places = (edges[:-1, None] + shares[:-1] @ window.shifts)[..., None] + widths[..., None] * points
    speeds = (shares[:-1] @ window.speeds)[..., None] + (growth @ window.speeds)[..., None] * points
    return widths, places, speeds
