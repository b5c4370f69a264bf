"""From the legs of a march to a law, and to its survivors."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.cases._geometry import JUMP, Case
from symgen.runtime.results._law import Atom, ExitLaw, SurvivorsLike
from symgen.runtime.results._pieces import Array, Pieces, gauss_rule, to_legendre
from symgen.runtime.volterra._effort import TIGHTEST
from symgen.runtime.volterra._marcher import Leg, Marcher
from symgen.runtime.volterra._relay import NO_SURVIVORS, Relay
from symgen.runtime.volterra._state import FINISHED
from symgen.runtime.volterra._survivors import LegSurvivors

_ONSET_NODES = 12
_UNDERFLOW = -745.0


def has_legs(marcher: Marcher, case: Case) -> bool:
    """Whether a boundary jumps, or is not watched at first."""
    geometry = marcher.geometry
    return geometry.has_cases and bool(
        (case.kinks == JUMP).any()
        or np.isinf(geometry.levels(case, np.array([1e-300]), case.branch_at(0.0))).any()
    )


def _leg_pieces(leg: Leg, sides: tuple[str, ...], onset: float) -> tuple[Array, Array, Array, Array]:
    """The starts, powers, singular flags and series [side, piece, degree], with the leg's mass."""
    if not len(leg.outcome.log):
        # Pieces need two coefficients, and there may be no other leg to pad these to.
        return np.array([leg.offset]), np.ones(1), np.zeros(1, bool), np.zeros((len(sides), 1, 2))
    own = leg.densities()
    mesh = next(iter(own.values()))
    kept = np.flatnonzero(mesh.edges[:-1] >= onset)
    starts, powers = mesh.edges[kept], mesh.powers[kept]
    series = np.array(
        [own[side].coefficients[kept] if side in own else 0 * mesh.coefficients[kept] for side in sides]
    )
    if onset:  # one piece, in the square root of the time, takes the place of the many before `onset`
        v, first = gauss_rule(_ONSET_NODES)[0], np.zeros((len(sides), 1, series.shape[2]))
        for k, side in enumerate(sides):
            if side in own:
                first[k, 0, :_ONSET_NODES] = (own[side](onset * v**2) * v) @ to_legendre(_ONSET_NODES)
        starts, powers, series = np.append(0.0, starts), np.append(2, powers), np.hstack((first, series))
    singular = np.arange(len(starts)) < bool(onset)
    return leg.offset + starts, powers, singular, series * math.exp(leg.log_mass)


def law_in_legs(marcher: Marcher, case: Case) -> ExitLaw:
    geometry, horizon = marcher.geometry, float(case.stops[-1])
    geometry.check_start(case, marcher.formulas.signs)
    count = 1 + int((case.kinks == JUMP).sum())
    relay = Relay(marcher, case, max(case.tol / (4 * count), TIGHTEST))
    legs = list(relay.legs(horizon))
    end = legs[-1].offset + legs[-1].outcome.time
    if (
        legs[-1].outcome.status == FINISHED
        and case.kinks[-1] == JUMP
        and math.isclose(end, horizon, rel_tol=1e-15)
    ):
        relay.survivors_after(legs[-1], horizon)
    parts = [_leg_pieces(leg, geometry.sides, relay.onsets.get(leg.offset, 0.0)) for leg in legs]
    starts, powers, singular = (np.concatenate([part[k] for part in parts]) for k in range(3))
    degree = max(part[3].shape[2] for part in parts)
    series = np.hstack([np.pad(part[3], ((0, 0), (0, 0), (0, degree - part[3].shape[2]))) for part in parts])
    edges = np.append(starts, horizon if math.isclose(end, horizon, rel_tol=1e-15) else end)
    if not (np.diff(edges) > 0).all():
        raise AccuracyError("two jumps of a boundary are too close in time to be told apart. Merge them.")
    densities = {side: Pieces(edges, powers, own, singular) for side, own in zip(geometry.sides, series)}
    onsets = np.abs(series[:, singular, :_ONSET_NODES])
    misfit = (onsets[:, :, -1] / np.maximum(onsets[:, :, 0], relay.peak + 1e-290)).max(initial=0.0)
    error = max(sum(leg.error for leg in legs), misfit)
    if not error <= case.tol:
        raise AccuracyError(
            f"tol = {case.tol:g} was not reached over the jumps: the estimate is {error:.1e}. Raise tol."
        )
    return ExitLaw(densities, geometry.t0, case.t_max, error, peak=relay.peak, atoms=tuple(relay.atoms))


def volterra_survivors(
    solver: Any, case: Case, densities: Mapping[str, Pieces], atoms: tuple[Atom, ...], elapsed: float
) -> SurvivorsLike:
    """Marches again up to that time: more tightly where few are left, and in legs where very few are."""
    marcher, t0 = solver.marcher, solver.geometry.t0
    elapsed = next((stop for stop in case.stops if abs(stop - elapsed) <= 4e-16 * (abs(t0) + stop)), elapsed)
    left = 1 - sum(
        own.total if elapsed >= own.edges[-1] else float(own.integral(np.array(elapsed)))
        for own in densities.values()
    )
    left -= sum(atom.probability for atom in atoms if atom.elapsed <= elapsed)
    if left < case.tol and elapsed >= marcher.geometry.meeting_time(case):
        return NO_SURVIVORS
    # A march at its tightest is far better than it promises, and the density on the boundaries shows it.
    plain = max(0.1 * case.tol * left, TIGHTEST) if left > max(10 * case.tol, 1e-14 / case.tol) else 0.0
    in_tail = (max(min(1e-9, 1e-3 * case.tol), 1e-13), 1e-3 / elapsed)
    for tol, floor in [*((own, 0.0) for own in (plain, plain / 30) if own >= TIGHTEST / 3), in_tail]:
        relay = Relay(marcher, replace(case, tol=tol), tol, floor)
        try:
            *_, leg = relay.legs(elapsed)
            if not math.isclose(leg.offset + leg.outcome.time, elapsed, rel_tol=1e-14):
                return NO_SURVIVORS
            if LegSurvivors(leg, case, case.tol).error() <= case.tol:
                relay.tol = 0.1 * case.tol
                return relay.survivors_after(leg, elapsed)
        except AccuracyError:
            if relay.log_mass < _UNDERFLOW:
                return NO_SURVIVORS
    raise AccuracyError(
        f"at t = {t0 + elapsed:g} the survivors are too few to be placed within tol = {case.tol:g} of their "
        "own peak. Raise tol."
    )
