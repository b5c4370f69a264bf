"""A march in segments: each takes over the survivors of the one before, at a jump or when digits cancel."""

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
from symgen.runtime.problem._case import JUMP, Case
from symgen.runtime.problem._geometry import Geometry

_TAIL_ORDER = 16
_MOST_RESTART_POINTS = 400_000
_ONSET_SHARE = 1e-3  # of the shortest time scale after a jump: over this, a density is simple in sqrt(time)
ONSET_SETTLES = 1e-5  # of the onset; its first node lies just after this


def _scaled_profile(profile: Callable[[Array], Array], factor: float, x: Array) -> Array:
    return factor * profile(x)


def _zero_on_walls(density: Callable[[Array], Array], walls: Array, layers: Array, x: Array) -> Array:
    """The value on a boundary is pure error. Left in, it would grow from restart to restart."""
    weights = np.exp(-(((np.append(walls, x)[:, None] - walls) / layers) ** 2))
    return density(x) - weights[len(walls) :] @ np.linalg.solve(weights[: len(walls)], density(walls))


def _room_beside(geometry: Geometry, case: Case, edges: Array, side: str, level: float) -> float:
    """In Z, the distance over which the survivors' density is smooth from that boundary."""
    distances = np.abs(geometry.in_z(case, edges[:3] if side == "lower" else edges[:-4:-1], level)[1])
    return float(distances[0] if distances[0] > 1e-11 * distances[-1] else distances[-1] / 2)


@dataclass
class Restarts:
    """With a `tail_floor`, densities are held to their own size down to it, and segments restart as needed."""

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
            if segment.outcome.status == EXTINCT or (now < until and not self._hand_over(segment, now)):
                return

    def survivors_after(self, segment: Segment, time: float) -> SurvivorsLike:
        """At the end of the last segment, and after any jump there."""
        if time not in self.case.breakpoints[self.case.kinks == JUMP]:
            return SegmentSurvivors(segment, self.case, self.tol)
        if segment.outcome.status == EXTINCT or not self._hand_over(segment, time) or self.origin is None:
            return NO_SURVIVORS
        return Survivors(self.origin.edges, self.origin.density, self.log_mass)

    def _levels_after(self, time: float) -> tuple[Array, float]:
        case = self.case
        edge = int(np.searchsorted(case.breakpoints, time))
        branch = case.branch_after(edge) if case.breakpoints[edge] == time else case.branch_at(time)
        return self.marcher.geometry.levels(case, np.array([time or 1e-300]), branch)[:, 0], branch

    def _hand_over(self, segment: Segment, time: float) -> bool:
        """Takes the atoms, and keeps the rest as the next origin. False if nothing is left."""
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
            name: fitted_profile(profile, own, 1.0).mass if len(own) > 1 else 0.0
            for name, own in parts.items()
        }
        old = dict(zip(("lower", "upper"), survivors.span))
        for side, sign in (("lower", 1), ("upper", -1)) if is_jump else ():
            if side in levels and sign * (levels[side] - old[side]) > 1e-11 * (last - first):
                self.atoms.append(Atom(time, side, max(masses[side], 0.0) * math.exp(self.log_mass)))
        if not masses["rest"] > (0.0 if self.tail_floor else 1e-14):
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
            return self._free_flight(Marcher(marcher.geometry, marcher.formulas.unshielded()), now, end)
        ahead = (case.breakpoints > now) & (case.breakpoints < end)
        breakpoints, kinks = np.append(case.breakpoints[ahead], end) - now, np.append(case.kinks[ahead], 0.0)
        known_peak = self.peak * math.exp(min(-self.log_mass, 600.0))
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
        column = coefficient_table(formulas.on_arrays(case.arguments), np.array([goal.start_time]), branch)[
            :, 0
        ]
        noise, inverse_scale = column[formulas.rows.local_noise], column[formulas.rows.inverse_scale] + 1e-300
        if before is not None:
            width = before.outcome.log[-1, WIDTH] / 20
            goal = goal._replace(first_width=width, first_tol=1e5 * goal.tol)
            finest = 0.01 * math.sqrt(noise * width)
            layers = 200 * finest / np.abs(geometry.in_z(case, levels, levels[0])[2]) + 0 * levels
            origin = Survivors(origin.edges, partial(_zero_on_walls, origin.density, levels, layers))
        else:
            nearest = min(
                _room_beside(geometry, case, origin.edges, *wall) for wall in zip(geometry.sides, levels)
            )
            onset = _ONSET_SHARE * min(goal.breakpoints[0], 1 / inverse_scale, nearest**2 / noise)
            self.onsets[goal.start_time] = onset = min(
                max(onset, 1e-12 * goal.start_time), goal.breakpoints[0] / 2
            )
            finest = 0.25 * math.sqrt(noise * ONSET_SETTLES * onset)
            width = first_width(1e-5 * finest, noise, goal.tol, 12)
            breakpoints, kinks = np.append(onset, goal.breakpoints), np.append(0.0, goal.kinks)
            goal = goal._replace(breakpoints=breakpoints, kinks=kinks, is_relative=True, first_width=width)
        sizes = (finest, 5 * math.sqrt(noise / inverse_scale))

        def start(effort: int) -> tuple[Array, SurvivorsLike]:
            count = (_TAIL_ORDER if self.tail_floor else cell_nodes_for(self.tol)) * 2**effort
            return survivors_source(geometry, case, origin, levels, sizes, count), origin

        return goal, start

    def _tail_segment(self, marcher: Marcher, goal: Goal, start: Start) -> Segment:
        for effort in range(3):
            source, origin = start(effort)
            self._points += source.shape[1]
            if self._points > _MOST_RESTART_POINTS:
                raise AccuracyError(f"it lies below {self.log_mass:.0f}")
            own = goal._replace(max_work=goal.max_work / 4)
            segment = marcher.march(self.case, _TAIL_ORDER, _TAIL_ORDER * 2**effort, source, own)
            if (
                segment.outcome.status in (FINISHED, CANCELLING)
                and segment.outcome.other_error < 1e3 * self.tol
            ):
                return segment._replace(error=segment.outcome.other_error, origin=origin)
        explain_failure(segment, self.case)
        raise AccuracyError(
            f"relative accuracy is lost at t = {marcher.geometry.t0 + segment.start_time + segment.outcome.time:g}"
        )

    def _free_flight(self, marcher: Marcher, now: float, end: float) -> Segment:
        """While no boundary is watched. The start stands in for the first one's level."""
        geometry, case, origin = marcher.geometry, self.case, self.origin
        geometry.check_formulas(case)
        if origin is None:
            origin = model_source(geometry, case, 2)[1]
        middle = np.mean(geometry.start(*case.arguments))
        offsets = np.zeros(1) if origin is None else -geometry.in_z(case, origin.edges, middle)[1]
        growth, shift, variance = transport(marcher.formulas, case, now, end - now)
        source = np.array([offsets * 0 + 1, growth * offsets + shift[0], offsets * 0 + variance])
        outcome = Outcome(
            FINISHED, end - now, 0.0, 0.0, 0.0, 0.0, 0.0, np.zeros((0, 0)), source, np.zeros((3, 0))
        )
        return Segment(marcher, now, outcome, scheme_of(_TAIL_ORDER, _TAIL_ORDER), origin=origin)
