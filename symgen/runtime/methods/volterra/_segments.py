"""From the segments of a march to an exit law, whose tails and survivors are computed on demand."""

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

_UNDERFLOW = -745.0  # the logarithm of the least positive double
_LOST_IN_SUMS = 1e-14  # the relative rounding of a sum of a few terms, as the march amplifies it
_SAME_EDGE, _SAME_END = 4e-16, 1e-14  # the relative rounding of t - t0, and of a sum of segments' lengths
_SURVIVOR_SHARE = 0.1  # of tol: a safety margin for the march, and for the fit of the survivors' density
_ENOUGH_SURVIVORS = 10  # times tol: a smaller surviving mass is known too poorly to set a tolerance by
_SURVIVOR_TIGHTENING = 30  # for the second attempt
# With relative accuracy, errors add up over the restarts. So the tolerance is a small share of tol, within
# limits. The floor is a probability that is spread over the time.
_RELATIVE_SHARE, _RELATIVE_TIGHTEST, _RELATIVE_LOOSEST, _RELATIVE_FLOOR = 1e-3, 1e-13, 1e-9, 1e-3


def has_segments(geometry: Geometry, case: Case) -> bool:
    """Whether a boundary jumps, or is not watched at first."""
    return geometry.has_cases and bool(
        (case.kinks == JUMP).any() or np.isinf(geometry.first_levels(case)).any()
    )


def _survivor_attempts(tol: float, left: float, elapsed: float) -> list[tuple[float, float]]:
    """The tolerances and tail floors to try in turn, where a mass of `left` survives.

    Plain marches come first, with tol scaled by that mass. The last has relative accuracy, and restarts.
    """
    attempts = []
    if left > max(_ENOUGH_SURVIVORS * tol, _LOST_IN_SUMS / tol):
        # A march at TIGHTEST is far better than it promises, which the density on the boundaries confirms.
        plain = max(_SURVIVOR_SHARE * tol * left, TIGHTEST)
        attempts.append((plain, 0.0))
        if plain / _SURVIVOR_TIGHTENING >= TIGHTEST / 3:
            attempts.append((plain / _SURVIVOR_TIGHTENING, 0.0))
    relative = max(min(_RELATIVE_LOOSEST, _RELATIVE_SHARE * tol), _RELATIVE_TIGHTEST)
    return [*attempts, (relative, _RELATIVE_FLOOR / elapsed)]


def volterra_survivors(
    marcher: Marcher, case: Case, densities: Mapping[str, Pieces], atoms: tuple[Atom, ...], elapsed: float
) -> SurvivorsLike:
    """Marches again up to that time, until the survivors' density is within tol of its own peak."""
    t0 = marcher.geometry.t0
    elapsed = next(
        (edge for edge in case.breakpoints if abs(edge - elapsed) <= _SAME_EDGE * (abs(t0) + edge)), elapsed
    )
    left = 1 - sum(
        density.total if elapsed >= density.edges[-1] else float(density.integral(np.array(elapsed)))
        for density in densities.values()
    )
    left -= sum(atom.probability for atom in atoms if atom.elapsed <= elapsed)
    if left < case.tol and elapsed >= marcher.geometry.meeting_time(case):
        return NO_SURVIVORS
    for tol, floor in _survivor_attempts(case.tol, left, elapsed):
        restarts = Restarts(marcher, replace(case, tol=tol), tol, floor)
        try:
            *_, segment = restarts.segments(elapsed)
            if not math.isclose(segment.start_time + segment.outcome.time, elapsed, rel_tol=_SAME_END):
                return NO_SURVIVORS
            if SegmentSurvivors(segment, case, case.tol).error() <= case.tol:
                restarts.tol = _SURVIVOR_SHARE * case.tol
                return restarts.survivors_after(segment, elapsed)
        except AccuracyError:
            if restarts.log_mass < _UNDERFLOW:
                return NO_SURVIVORS
    raise AccuracyError(
        f"at t = {t0 + elapsed:g} the survivors are too few to be placed within tol = {case.tol:g} of their "
        "own peak. Raise tol."
    )


def completed(marcher: Marcher, law: ExitLaw, case: Case) -> ExitLaw:
    """The law with its tails and survivors attached. Each marches again when it is asked for."""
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
