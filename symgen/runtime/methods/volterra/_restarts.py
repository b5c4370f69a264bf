"""A march in segments. At a jump, or when digits cancel, it restarts from the density of the survivors.

Just after a jump the exit density is like 1/sqrt(t). That stretch of time is called the onset.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.laws._law import NO_SURVIVORS, Atom, Survivors, SurvivorsLike
from symgen.runtime.methods.volterra._arrays import coefficient_table
from symgen.runtime.methods.volterra._control import first_width
from symgen.runtime.methods.volterra._effort import (
    Start,
    accepted_segment,
    expected_peak,
    explain_failure,
    regular_peak,
)
from symgen.runtime.methods.volterra._log import WIDTH
from symgen.runtime.methods.volterra._marcher import Marcher, Segment
from symgen.runtime.methods.volterra._rules import cell_nodes_for, scheme_of
from symgen.runtime.methods.volterra._start import model_source, survivors_source
from symgen.runtime.methods.volterra._state import CANCELLING, EXTINCT, FINISHED, Goal, Outcome
from symgen.runtime.methods.volterra._survivors import SegmentSurvivors
from symgen.runtime.methods.volterra._transport import transport
from symgen.runtime.numerics._profile import fitted_profile
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._breakpoints import JUST_AFTER_START
from symgen.runtime.problem._case import JUMP, Case
from symgen.runtime.problem._geometry import Geometry

_TAIL_ORDER = 16  # nodes per panel and per cell in the tails, on both targets
_TAIL_EFFORTS, _MOST_RESTART_POINTS, _TAIL_WORK_SHARE = 3, 400_000, 0.25  # limits on the work in the tails
_TAIL_RESIDUAL = 1e3  # times the tails' tolerance, which is far tighter than a log-density needs
_ONSET_SHARE = 1e-3  # of the shortest time scale after a jump: over this, a density is simple in sqrt(time)
ONSET_SETTLES = 1e-5  # of the onset: errors before this do not count, as the onset's first node is later
_SHORTEST_ONSET = 1e-12  # of the jump's time; a shorter one is lost to rounding
_SAME_HEIGHT = 1e-11  # relative: a smaller distance is rounding
_NO_MASS_LEFT = 1e-14  # a smaller surviving mass is rounding, unless a tail is followed
# The quadrature over the survivors. Its cells are in units of the distance diffused in the first panel, in
# the time until the onset settles, and in the kernel's time scale: short enough for each to be resolved.
_RESTART_CELL, _ONSET_CELL, _COARSEST_CELL = 0.01, 0.25, 5
_NEAREST_NODE, _ONSET_ORDER = 1e-5, 12  # low estimates: a node's distance in finest cells, and the order
_RESTART_SHRINK, _FIRST_PANEL_SLACK = 20, 1e5  # the first panel is short and loose: see `Goal.first_tol`
_WALL_LAYER = 200  # in finest cells: wide enough for the quadrature to resolve `_zero_on_walls`


def _scaled_profile(profile: Callable[[Array], Array], factor: float, x: Array) -> Array:
    return factor * profile(x)


def _zero_on_walls(density: Callable[[Array], Array], walls: Array, layers: Array, x: Array) -> Array:
    """The density less Gaussian bumps that cancel it on the boundaries, where it should be zero.

    Left in, that error would grow from restart to restart.
    """
    weights = np.exp(-(((np.append(walls, x)[:, None] - walls) / layers) ** 2))
    return density(x) - weights[len(walls) :] @ np.linalg.solve(weights[: len(walls)], density(walls))


def _room_beside(geometry: Geometry, case: Case, edges: Array, side: str, level: float) -> float:
    """In Z, the distance over which the survivors' density is smooth from that boundary."""
    distances = np.abs(geometry.in_z(case, edges[:3] if side == "lower" else edges[:-4:-1], level)[1])
    return float(distances[0] if distances[0] > _SAME_HEIGHT * distances[-1] else distances[-1] / 2)


@dataclass
class Restarts:
    """With a `tail_floor`, densities above it get relative accuracy, and cancellation causes a restart."""

    marcher: Marcher
    case: Case
    tol: float
    tail_floor: float = 0.0
    atoms: list[Atom] = field(default_factory=list)
    onsets: dict[float, float] = field(default_factory=dict)  # by the time of the jump
    peak: float = 0.0  # away from the jumps
    log_mass: float = 0.0
    origin: SurvivorsLike | None = None  # of the next segment, with unit mass
    _points: int = 0

    def segments(self, until: float) -> Iterator[Segment]:
        """Up to `until`, or until no path is left. A jump at `until` is left to `survivors_after`."""
        now, jumps, before = 0.0, self.case.breakpoints[self.case.kinks == JUMP], None
        while now < until:
            end = min(until, *jumps[jumps > now][:1], math.inf)
            segment = self._segment(now, end, before)._replace(log_mass=self.log_mass)
            yield segment
            before = segment if segment.outcome.status == CANCELLING else None
            now = now + segment.outcome.time if before else end
            if segment.outcome.status == EXTINCT or (now < until and not self._restart(segment, now)):
                return

    def survivors_after(self, segment: Segment, time: float) -> SurvivorsLike:
        """At the end of the last segment, and after any jump there."""
        if time not in self.case.breakpoints[self.case.kinks == JUMP]:
            return SegmentSurvivors(segment, self.case, self.tol)
        if segment.outcome.status == EXTINCT or not self._restart(segment, time) or self.origin is None:
            return NO_SURVIVORS
        return Survivors(self.origin.edges, self.origin.density, self.log_mass)

    def _levels_after(self, time: float) -> tuple[Array, float]:
        case = self.case
        edge = int(np.searchsorted(case.breakpoints, time))
        branch = case.branch_after(edge) if case.breakpoints[edge] == time else case.branch_at(time)
        return self.marcher.geometry.levels(case, np.array([time or JUST_AFTER_START]), branch)[:, 0], branch

    def _restart(self, segment: Segment, time: float) -> bool:
        """Records the mass beyond each boundary as an atom; the rest is the next origin. False if none."""
        survivors, geometry = SegmentSurvivors(segment, self.case, self.tol), self.marcher.geometry
        profile, is_jump = survivors.profile, time in self.case.breakpoints[self.case.kinks == JUMP]
        levels = dict(zip(geometry.sides, self._levels_after(time)[0]))
        first, last = profile.edges[[0, -1]]
        low, high = np.clip([levels.get("lower", first), levels.get("upper", last)], first, last)
        if low >= high:  # if both have jumped, they share the paths that both have passed
            low = high = (low + high) / 2
        is_inside = (profile.edges > low) & (profile.edges < high)
        parts = {
            "lower": np.append(profile.edges[profile.edges < low], low),
            "upper": np.append(high, profile.edges[profile.edges > high]),
            "rest": np.concatenate(([low], profile.edges[is_inside], [high])) if low < high else np.zeros(1),
        }
        masses = {
            name: fitted_profile(profile, edges, 1.0).mass if len(edges) > 1 else 0.0
            for name, edges in parts.items()
        }
        old = dict(zip(("lower", "upper"), survivors.span))
        for side, sign in (("lower", 1), ("upper", -1)) if is_jump else ():
            if side in levels and sign * (levels[side] - old[side]) > _SAME_HEIGHT * (last - first):
                self.atoms.append(Atom(time, side, max(masses[side], 0.0) * math.exp(self.log_mass)))
        if not masses["rest"] > (0.0 if self.tail_floor else _NO_MASS_LEFT):
            return False
        self.log_mass += math.log(masses["rest"])
        self.origin = Survivors(parts["rest"], partial(_scaled_profile, profile, 1 / masses["rest"]))
        return True

    def _segment(self, now: float, end: float, before: Segment | None) -> Segment:
        case, whole = self.case, self.marcher
        levels, branch = self._levels_after(now)
        watched = np.flatnonzero(np.isfinite(levels))
        side = int(watched[0]) if len(watched) else 0
        is_whole = len(levels) == 1 or len(watched) == 2
        marcher = whole if is_whole else whole.restricted(side, whole.formulas.signs[side])
        if not len(watched):
            return self._unwatched_segment(Marcher(marcher.geometry, marcher.formulas.unshielded()), now, end)
        ahead = (case.breakpoints > now) & (case.breakpoints < end)
        breakpoints, kinks = np.append(case.breakpoints[ahead], end) - now, np.append(case.kinks[ahead], 0.0)
        known_peak = self.peak * math.exp(min(-self.log_mass, 600.0))  # capped against overflow
        floor = self.tail_floor or max(known_peak, expected_peak(end - now))
        goal = Goal(
            breakpoints, kinks, self.tol, floor, marcher.max_work, keeps_survivors=True, start_time=now
        )
        start: Start = partial(model_source, marcher.geometry, case)
        if self.origin is not None:
            goal, start = self._from_survivors(marcher, goal, levels[watched], branch, before)
        if self.tail_floor:
            return self._tail_segment(marcher, goal._replace(is_relative=True, follows_tail=True), start)
        settled = ONSET_SETTLES * self.onsets.get(now, 0.0)
        segment = accepted_segment(marcher, case, goal, start, known_peak, settled)
        self.peak = max(
            self.peak, (regular_peak(segment) if now else segment.outcome.peak) * math.exp(self.log_mass)
        )
        return segment

    def _from_survivors(
        self, marcher: Marcher, goal: Goal, levels: Array, branch: float, before: Segment | None
    ) -> tuple[Goal, Start]:
        origin, case, formulas, geometry = self.origin, self.case, marcher.formulas, marcher.geometry
        assert origin is not None
        problem = formulas.on_arrays(case.arguments)
        column = coefficient_table(problem, np.array([goal.start_time]), branch)[:, 0]
        noise, inverse_scale = column[formulas.rows.local_noise], column[formulas.rows.inverse_scale] + 1e-300
        if before is not None:  # digits cancelled: the density is smooth, and zero on the boundaries
            width = before.outcome.log[-1, WIDTH] / _RESTART_SHRINK
            goal = goal._replace(first_width=width, first_tol=_FIRST_PANEL_SLACK * goal.tol)
            finest = _RESTART_CELL * math.sqrt(noise * width)
            layers = _WALL_LAYER * finest / np.abs(geometry.in_z(case, levels, levels[0])[2]) + 0 * levels
            origin = Survivors(origin.edges, partial(_zero_on_walls, origin.density, levels, layers))
        else:  # a jump: the density need not be zero on the boundaries
            nearest = min(
                _room_beside(geometry, case, origin.edges, *wall) for wall in zip(geometry.sides, levels)
            )
            onset = _ONSET_SHARE * min(goal.breakpoints[0], 1 / inverse_scale, nearest**2 / noise)
            self.onsets[goal.start_time] = onset = min(
                max(onset, _SHORTEST_ONSET * goal.start_time), goal.breakpoints[0] / 2
            )
            finest = _ONSET_CELL * math.sqrt(noise * ONSET_SETTLES * onset)
            width = first_width(_NEAREST_NODE * finest, noise, goal.tol, _ONSET_ORDER)
            breakpoints, kinks = np.append(onset, goal.breakpoints), np.append(0.0, goal.kinks)
            goal = goal._replace(breakpoints=breakpoints, kinks=kinks, is_relative=True, first_width=width)
        sizes = (finest, _COARSEST_CELL * math.sqrt(noise / inverse_scale))

        def start(effort: int) -> tuple[Array, SurvivorsLike]:
            count = (_TAIL_ORDER if self.tail_floor else cell_nodes_for(self.tol)) * 2**effort
            return survivors_source(geometry, case, origin, levels, sizes, count), origin

        return goal, start

    def _tail_segment(self, marcher: Marcher, goal: Goal, start: Start) -> Segment:
        for effort in range(_TAIL_EFFORTS):
            source, origin = start(effort)
            self._points += source.shape[1]
            if self._points > _MOST_RESTART_POINTS:
                raise AccuracyError(f"it lies below {self.log_mass:.0f}")
            limited = goal._replace(max_work=goal.max_work * _TAIL_WORK_SHARE)
            segment = marcher.march(self.case, _TAIL_ORDER, _TAIL_ORDER * 2**effort, source, limited)
            if (
                segment.outcome.status in (FINISHED, CANCELLING)
                and segment.outcome.other_error < _TAIL_RESIDUAL * self.tol
            ):
                return segment._replace(error=segment.outcome.other_error, origin=origin)
        explain_failure(segment, self.case)
        time = marcher.geometry.t0 + segment.start_time + segment.outcome.time
        raise AccuracyError(f"relative accuracy is lost at t = {time:g}")

    def _unwatched_segment(self, marcher: Marcher, now: float, end: float) -> Segment:
        """While no boundary is watched, paths move freely. Offsets are then counted from the start."""
        geometry, case, origin = marcher.geometry, self.case, self.origin
        geometry.check_formulas(case)
        if origin is None:
            origin = model_source(geometry, case, effort=2)[1]
        middle = np.mean(geometry.start(*case.arguments))
        offsets = np.zeros(1) if origin is None else -geometry.in_z(case, origin.edges, middle)[1]
        growth, shift, variance = transport(marcher.formulas, case, now, end - now)
        source = np.array([offsets * 0 + 1, growth * offsets + shift[0], offsets * 0 + variance])
        zeros = (0.0,) * 5  # no peak, errors or work; and below, no panels or history nodes
        outcome = Outcome(FINISHED, end - now, *zeros, np.zeros((0, 0)), source, np.zeros((3, 0)))
        return Segment(marcher, now, outcome, scheme_of(_TAIL_ORDER, _TAIL_ORDER), origin=origin)
