"""From the segments of a march to a law, with the ways to its tails and its survivors."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.laws._law import NO_SURVIVORS, Atom, ExitLaw, SurvivorsLike
from symgen.runtime.methods.volterra._effort import TIGHTEST, accepted_segment, expected_peak
from symgen.runtime.methods.volterra._marcher import Marcher, Segment
from symgen.runtime.methods.volterra._restarts import Restarts
from symgen.runtime.methods.volterra._start import model_source
from symgen.runtime.methods.volterra._state import Goal
from symgen.runtime.methods.volterra._survivors import SegmentSurvivors
from symgen.runtime.methods.volterra._tails import MarchedTails
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.problem._case import JUMP, Case
from symgen.runtime.problem._geometry import Geometry

_UNDERFLOW = -745.0
_LOST_IN_SUMS = 1e-14  # of a few terms, with what the march makes of it


def has_segments(geometry: Geometry, case: Case) -> bool:
    """Whether a boundary jumps, or is not watched at first."""
    return geometry.has_cases and bool(
        (case.kinks == JUMP).any() or np.isinf(geometry.first_levels(case)).any()
    )


def volterra_survivors(
    marcher: Marcher, case: Case, densities: Mapping[str, Pieces], atoms: tuple[Atom, ...], elapsed: float
) -> SurvivorsLike:
    """Marches again up to that time: more tightly where few are left, and in segments where very few are."""
    t0 = marcher.geometry.t0
    elapsed = next(
        (edge for edge in case.breakpoints if abs(edge - elapsed) <= 4e-16 * (abs(t0) + edge)), elapsed
    )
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
        restarts = Restarts(marcher, replace(case, tol=tol), tol, floor)
        try:
            *_, segment = restarts.segments(elapsed)
            if not math.isclose(segment.start_time + segment.outcome.time, elapsed, rel_tol=1e-14):
                return NO_SURVIVORS
            if SegmentSurvivors(segment, case, case.tol).error() <= case.tol:
                restarts.tol = 0.1 * case.tol
                return restarts.survivors_after(segment, elapsed)
        except AccuracyError:
            if restarts.log_mass < _UNDERFLOW:
                return NO_SURVIVORS
    raise AccuracyError(
        f"at t = {t0 + elapsed:g} the survivors are too few to be placed within tol = {case.tol:g} of their "
        "own peak. Raise tol."
    )


def completed(marcher: Marcher, law: ExitLaw, case: Case) -> ExitLaw:
    """With the ways to its tails and its survivors, which march again."""
    law.tails = MarchedTails(marcher, case)
    law.survivors = partial(volterra_survivors, marcher, case, law.densities, law.atoms)
    return law


def single_segment(marcher: Marcher, case: Case, keeps_factors: bool = False) -> Segment:
    """The march from the start to the horizon, where no boundary jumps."""
    floor = expected_peak(float(case.breakpoints[-1]))
    goal = Goal(case.breakpoints, case.kinks, case.tol, floor, marcher.max_work, keeps_factors)
    return accepted_segment(marcher, case, goal, partial(model_source, marcher.geometry, case))


def law_of_segment(segment: Segment, case: Case) -> ExitLaw:
    t0, peak = segment.marcher.geometry.t0, segment.outcome.peak
    return completed(
        segment.marcher, ExitLaw(segment.densities(), t0, case.t_max, segment.error, peak=peak), case
    )


def transition_law_holds(geometry: Geometry, case: Case) -> bool:
    """Whether the conditions hold on which the derivation rests. Raises where the model is at fault."""
    if geometry.conditions is None and geometry.state_space is None:
        return True
    conditions = geometry.law_conditions(case.arguments)
    if conditions.cancellation * case.breakpoints[-1] * _LOST_IN_SUMS > case.tol:
        return False
    if conditions.side < 0 and geometry.variance_at_start(case) > 0:
        return False
    if geometry.state_space is not None:
        geometry.check_formulas(case, with_process=conditions.divisor == 0)
    return True
