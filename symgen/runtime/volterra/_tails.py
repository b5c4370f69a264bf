"""Log-densities far below the peak.

The march runs again with each density held to its own size. Late on, the densities are small differences of
large terms, so it starts afresh from the survivors' distribution whenever a few digits have cancelled.
"""

import math
from typing import Any

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.cases._geometry import Case
from symgen.runtime.results._pieces import Array, gauss_rule
from symgen.runtime.targets._arrays import coefficient_table
from symgen.runtime.volterra._log import WIDTH, logged_pieces, logged_values
from symgen.runtime.volterra._problem import DENSITY, EXPONENT
from symgen.runtime.volterra._state import CANCELLING, FINISHED, Goal, Outcome
from symgen.runtime.volterra._step import place_start
from symgen.runtime.volterra._transport import transport

_TAIL_ORDER = 16
_TAIL_TOLERANCE = 1e-9
_MAX_POINTS = 150_000  # over all restarts


def tail_log_density(solver: Any, case: Case, elapsed: Array, side: str) -> Array:
    """`solver` is a VolterraSolver."""
    index, logs = solver.geometry.sides.index(side), np.full(len(elapsed), np.nan)
    with np.errstate(all="ignore"):
        logs[elapsed >= solver.geometry.meeting_time(case)] = -np.inf
        is_exact = not len(solver.formulas.pairs) and solver.geometry.random_start is None
        for floor in () if is_exact else (1e-25, 1e-90, 1e-280):
            if (missing := np.isnan(logs)).any():
                logs[missing] = _in_stages(solver, case, elapsed[missing], index, floor / case.stops[-1])
        for k in np.flatnonzero(np.isnan(logs)):
            logs[k] = _log_forcing(solver, case, float(elapsed[k]), index, is_exact)
    return logs


def _refusal(solver: Any, elapsed: float, cause: str) -> AccuracyError:
    return AccuracyError(
        f"the log-density at t = {solver.geometry.t0 + elapsed:g} is out of reach: {cause}. "
        "Use pdf there, or a lapse rate in a likelihood."
    )


def _in_stages(solver: Any, case: Case, elapsed: Array, side: int, floor: float) -> Array:
    """The log-densities, or NaN where they are below the floor."""
    last, sides = float(elapsed.max()), len(solver.geometry.sides)
    logs, log_scale, before = np.full(len(elapsed), np.nan), 0.0, None
    points, start = 0, 0.0
    while points < _MAX_POINTS:
        ahead = (case.stops > start) & (case.stops < last)
        stops, kinks = np.append(case.stops[ahead], last) - start, np.append(case.kinks[ahead], 0.0)
        goal = Goal(stops, kinks, _TAIL_TOLERANCE, floor, solver.max_work / 4, False, 16, True, True, start)
        if before is not None:
            goal = goal._replace(first_width=before.log[-1, WIDTH] / 20, first_tol=1e5 * _TAIL_TOLERANCE)
        for effort in range(3):
            source, mass = (
                (solver.source(case, effort), 1.0)
                if before is None
                else _survivors(solver, case, before, effort)
            )
            outcome = solver.march(solver.problem(case), _TAIL_ORDER, _TAIL_ORDER * 2**effort, source, goal)[
                0
            ]
            if outcome.status in (FINISHED, CANCELLING) and outcome.other_error < 1e-6:
                break
        else:
            raise _refusal(
                solver,
                last,
                f"relative accuracy is lost at t = {solver.geometry.t0 + start + outcome.time:g}",
            )
        log_scale, points = log_scale + math.log(mass), points + source.shape[1]
        inside = (elapsed > start) & (elapsed - start <= outcome.time)
        values = logged_values(outcome.log, sides, _TAIL_ORDER)
        pieces = logged_pieces(outcome.log, outcome.time, values)[side]
        has_risen = np.append(False, np.logical_or.accumulate(values[:, side, -1] > floor))
        density, panel = pieces(elapsed[inside] - start), pieces.locate(elapsed[inside] - start)[0]
        logs[inside] = np.where(
            density > np.where(has_risen[panel], 1e-285, floor), log_scale + np.log(density), np.nan
        )
        if outcome.status == FINISHED:
            return logs
        start += outcome.time
        before = outcome._replace(time=start)
    raise _refusal(solver, last, f"it lies below {log_scale:.0f}")


def _graded(length: float, finest: float, coarsest: float) -> Array:
    """Cell edges from 0 to `length` that double in size up to `coarsest`."""
    doubling = finest * 2.0 ** np.arange(max(0, math.ceil(math.log2(min(coarsest, length) / finest))))
    rest = np.linspace(
        doubling[-1] if len(doubling) else 0.0, length, min(math.ceil(length / coarsest), 400) + 1
    )
    return np.concatenate(([0.0], doubling, rest[1:]))


def _survivors(solver: Any, case: Case, before: Outcome, effort: int) -> tuple[Array, float]:
    """The paths still inside as a new start of unit mass, and the mass that they had."""
    formulas, sides = solver.formulas, len(solver.geometry.sides)
    column = coefficient_table(
        formulas.on_arrays(case.arguments), np.array([before.time]), case.branch_at(before.time)
    )[:, 0]
    noise, pace, inward = column[formulas.rows.noise], column[formulas.rows.pace], -formulas.signs[0]
    heights = (
        column[formulas.rows.distance : formulas.rows.pace] - column[formulas.rows.distance]
    )  # above the first boundary
    factors = formulas.named_factors(column, 0)
    origin, first = factors.get("z", 0.0), before.source[:, 0]  # the model's own start, which keeps its place
    local_noise = factors["variance"] if formulas.is_supplied else noise
    deviation = math.sqrt(first[-1] * local_noise / noise)
    finest = 0.005 * math.sqrt(local_noise * before.log[-1, WIDTH])
    coarsest = min(1.5 * deviation, 5 * math.sqrt(local_noise / (pace + 1e-300)))

    def density(points: Array) -> Array:
        own = {**factors, "z": origin + points[:, None]} if "z" in factors else factors
        total = (
            formulas.laws[DENSITY](before.source[sides] + points[:, None], before.source[-1], *own.values())
            @ before.source[0]
        )
        for j in range(sides):
            gaps = before.particles[sides + j] + (points - heights[j])[:, None]
            total -= formulas.laws[DENSITY](gaps, before.particles[-1], *own.values()) @ before.particles[j]
        return total

    if sides == 2:
        half = _graded(heights[1] / 2, finest, min(coarsest, heights[1] / 4))
        edges = np.append(half, heights[1] - half[-2::-1])
    else:
        length = max(-inward * first[1], 0.0) + 14 * deviation
        ends = (
            (0.0,)
            if formulas.is_radial
            else solver.geometry.state_space(*case.values)
            if solver.geometry.state_space and "z" in factors
            else ()
        )
        room = min([inward * (end - origin) for end in ends if inward * (end - origin) > 0], default=math.inf)
        while length < room and density(np.array([inward * length]))[0] * length > 1e-40:
            length *= 1.5
        edges = inward * _graded(min(length, room / 2), finest, coarsest)
        if length > room / 2:
            edges = np.append(edges, inward * (room - _graded(room / 2, 1e-10 * room, coarsest)[-2::-1]))
    nodes, weights = gauss_rule(_TAIL_ORDER * 2**effort)
    points = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
    # The value on a boundary is pure error. Left in, it would start a transient and grow from stage to stage.
    layers = np.exp(-(((np.append(heights, points)[:, None] - heights) / (100 * finest)) ** 2))
    excess = layers[sides:] @ np.linalg.solve(layers[:sides], density(heights))
    masses = (density(points) - excess) * (np.abs(np.diff(edges))[:, None] * weights).ravel()
    if not 0 < masses.sum() < math.inf:
        raise _refusal(solver, before.time, "the survivors are too few to count")
    source = np.zeros((2 * sides + 1, len(points) + 1))
    source[sides:, 0], source[0, 1:], source[sides:-1, 1:] = (
        first[sides:],
        masses / masses.sum(),
        heights[:, None] - points,
    )
    return source, float(masses.sum())


def _log_forcing(solver: Any, case: Case, elapsed: float, side: int, is_exact: bool) -> float:
    """Before any path can have arrived the integral terms are nothing, and a logarithm does not underflow."""
    formulas, sides = solver.formulas, len(solver.geometry.sides)
    problem, source = formulas.on_arrays(case.arguments), solver.source(case)
    if formulas.is_supplied or source.shape[1] > 1:
        raise _refusal(solver, elapsed, "the density underflows")
    place_start(problem, source, case.stops[0])
    growth, shift, column = transport(problem, case, 0.0, elapsed)
    *gaps, spread = growth * source[sides:, 0] + shift
    factors = formulas.named_factors(column, side)
    steps = 1e-5 * abs(gaps[side]) * np.array([0.0, -1.0, 1.0])
    moved = {name: value + steps * (name == "z") for name, value in factors.items()}
    exponent, below, above = formulas.laws[EXPONENT](gaps[side] + steps, spread, *moved.values())
    bracket = formulas.signs[side] * (
        factors["variance"] * (above - below) / (2 * steps[2]) - factors["velocity"]
    )
    is_early = exponent > 500 and all(sign * gap > 0 for sign, gap in zip(formulas.signs, gaps))
    # Paths that turn back at the other boundary are rarer by the exponential of this.
    detour = math.inf if sides == 1 else 2 * abs(gaps[1 - side]) * (gaps[1] - gaps[0]) / spread
    if not (bracket > 0 and (is_exact or (is_early and detour > 12))):
        raise _refusal(solver, elapsed, "the density underflows")
    return math.log(bracket) - 0.5 * math.log(2 * math.pi * spread) - exponent
