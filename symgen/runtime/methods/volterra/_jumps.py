"""The law where a boundary jumps, or is not watched for a while: one segment after another, joined."""

import math

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.laws._law import ExitLaw
from symgen.runtime.methods.volterra._effort import TIGHTEST
from symgen.runtime.methods.volterra._marcher import Marcher, Segment
from symgen.runtime.methods.volterra._restarts import Restarts
from symgen.runtime.methods.volterra._state import FINISHED
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.numerics._polynomials import gauss_rule, to_legendre
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._case import JUMP, Case

_ONSET_NODES = 12  # for the piece just after a jump; its last coefficient enters the error estimate
_JUMP_MARGIN = 4  # a safety margin on each segment's equal share of tol
_SAME_HORIZON = 1e-15  # relative: the rounding of a segment's start plus its length


def _segment_pieces(
    segment: Segment, sides: tuple[str, ...], onset: float
) -> tuple[Array, Array, Array, Array]:
    """The starts, powers, singular flags and series [side, piece, degree], with the segment's mass."""
    if not len(segment.outcome.log):
        # Pieces need two coefficients, and there may be no other segment to pad these to.
        return np.array([segment.start_time]), np.ones(1), np.zeros(1, bool), np.zeros((len(sides), 1, 2))
    densities = segment.densities()
    mesh = next(iter(densities.values()))
    kept = np.flatnonzero(mesh.edges[:-1] >= onset)
    starts, powers = mesh.edges[kept], mesh.powers[kept]
    series = np.array(
        [
            densities[side].coefficients[kept] if side in densities else 0 * mesh.coefficients[kept]
            for side in sides
        ]
    )
    if onset:  # one piece, in the square root of the time, takes the place of the many before `onset`
        v, first = gauss_rule(_ONSET_NODES)[0], np.zeros((len(sides), 1, series.shape[2]))
        for k, side in enumerate(sides):
            if side in densities:
                first[k, 0, :_ONSET_NODES] = (densities[side](onset * v**2) * v) @ to_legendre(_ONSET_NODES)
        starts, powers, series = np.append(0.0, starts), np.append(2, powers), np.hstack((first, series))
    singular = np.arange(len(starts)) < bool(onset)
    return segment.start_time + starts, powers, singular, series * math.exp(segment.log_mass)


def law_in_segments(marcher: Marcher, case: Case) -> ExitLaw:
    geometry, horizon = marcher.geometry, float(case.breakpoints[-1])
    geometry.check_start(case, marcher.formulas.signs)
    count = 1 + int((case.kinks == JUMP).sum())
    restarts = Restarts(marcher, case, max(case.tol / (_JUMP_MARGIN * count), TIGHTEST))
    segments = list(restarts.segments(horizon))
    end = segments[-1].start_time + segments[-1].outcome.time
    is_at_horizon = math.isclose(end, horizon, rel_tol=_SAME_HORIZON)
    if segments[-1].outcome.status == FINISHED and case.kinks[-1] == JUMP and is_at_horizon:
        restarts.survivors_after(segments[-1], horizon)  # records the atom at the horizon
    parts = [
        _segment_pieces(segment, geometry.sides, restarts.onsets.get(segment.start_time, 0.0))
        for segment in segments
    ]
    starts, powers, singular = (np.concatenate([part[k] for part in parts]) for k in range(3))
    degree = max(part[3].shape[2] for part in parts)
    series = np.hstack([np.pad(part[3], ((0, 0), (0, 0), (0, degree - part[3].shape[2]))) for part in parts])
    edges = np.append(starts, horizon if is_at_horizon else end)
    if not (np.diff(edges) > 0).all():
        raise AccuracyError("two jumps of a boundary are too close in time to be told apart. Merge them.")
    densities = {
        side: Pieces(edges, powers, coefficients, singular)
        for side, coefficients in zip(geometry.sides, series)
    }
    onsets = np.abs(series[:, singular, :_ONSET_NODES])
    misfit = (onsets[:, :, -1] / np.maximum(onsets[:, :, 0], restarts.peak + 1e-290)).max(initial=0.0)
    error = max(sum(segment.error for segment in segments), misfit)
    if not error <= case.tol:
        raise AccuracyError(
            f"tol = {case.tol:g} was not reached over the jumps: the estimate is {error:.1e}. Raise tol."
        )
    return ExitLaw(densities, geometry.t0, case.t_max, error, peak=restarts.peak, atoms=tuple(restarts.atoms))
