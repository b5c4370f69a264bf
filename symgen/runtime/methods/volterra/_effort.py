"""Repeats a march with more effort until its error estimate is within tol, and otherwise refuses."""

import math
from collections.abc import Callable

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.laws._law import SurvivorsLike
from symgen.runtime.methods.volterra._log import START
from symgen.runtime.methods.volterra._marcher import Marcher, Segment
from symgen.runtime.methods.volterra._rules import cell_nodes_for
from symgen.runtime.methods.volterra._state import EXTINCT, STALLED, TOO_LONG, UNDEFINED, Goal
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._case import Case

# effort -> the source, and the density that it is a quadrature of
Start = Callable[[int], tuple[Array, SurvivorsLike | None]]

_EFFORTS, _LOWERINGS = 5, 8  # limits on the work: marches with more effort, and further ones to lower a floor
TIGHTENING = 8  # of the tolerance with each effort: about a digit
TIGHTEST = 3e-13  # below this tolerance a panel's error estimate is rounding
_LEAST_FLOOR = 1e-290  # leaves room above underflow
_AWAY_FROM_JUMP = 0.01  # of the segment: leaves out the 1/sqrt(t) singularity after a jump
_LIKELY_EXITS = 0.3  # a low guess at the probability of an exit; a march that finds less lowers its floor


def expected_peak(duration: float) -> float:
    return _LIKELY_EXITS / duration


def accepted_segment(
    marcher: Marcher, case: Case, goal: Goal, start: Start, known_peak: float = 0.0, settled: float = 0.0
) -> Segment:
    """A march within the goal's tol. It is repeated for one of two reasons:

    1. Exits are rarer than the goal's floor assumed. The floor is lowered, and the effort stays.
    2. The march failed, or its error estimate is too large. The next effort doubles the quadrature nodes and
       tightens the panels' tolerance.

    `known_peak` is a density that the solution reaches elsewhere. Before the time `settled` the quadrature
    over the start does not yet give a smooth density, so errors there are ignored.
    """
    wanted, effort, least_error, previous = goal.tol, 0, math.inf, None
    for _ in range(_EFFORTS + _LOWERINGS):
        source, origin = start(effort)
        segment = marcher.march(case, marcher.order, cell_nodes_for(goal.tol) * 2**effort, source, goal)
        outcome = segment.outcome
        if outcome.status > EXTINCT:
            explain_failure(segment, case)
        else:
            peak = max(known_peak, regular_peak(segment) if goal.is_relative else outcome.peak) + 1e-290
            scale = max(goal.floor, peak) if goal.is_relative else outcome.peak
            error = max(outcome.other_error, outcome.density_error * scale / peak)
            if error > wanted and goal.floor > max(peak, _LEAST_FLOOR):
                goal = goal._replace(floor=max(peak / 2, _LEAST_FLOOR), max_work=goal.max_work - outcome.work)
                continue
            if origin is not None:
                # No identity tests the quadrature over the start, so two efforts are compared.
                error = max(error, _difference(segment, previous, peak, settled) if previous else math.inf)
                previous = segment
            if error <= wanted:
                return Segment(marcher, goal.start_time, outcome, segment.scheme, error, origin)
            least_error = min(least_error, error)
        effort += 1
        if effort == _EFFORTS:
            break
        tol = max(goal.tol / TIGHTENING, min(wanted, TIGHTEST))
        goal = goal._replace(tol=tol, max_work=goal.max_work - outcome.work)
    raise AccuracyError(_refusal_of(segment, case, least_error))


def regular_peak(segment: Segment) -> float:
    """The highest density away from the jump at which the segment began."""
    is_away = segment.outcome.log[:, START] >= _AWAY_FROM_JUMP * segment.outcome.time
    return float(np.abs(segment.values[is_away]).max(initial=np.abs(segment.values[-1, :, -1]).max()))


def _difference(first: Segment, second: Segment, peak: float, settled: float) -> float:
    worst = 0.0
    for ours, theirs in zip(first.densities().values(), second.densities().values()):
        times = np.linspace(ours.edges[:-1], ours.edges[1:], 5).ravel()
        values = ours(times := times[times >= settled])
        differences = np.abs(values - theirs(times)) / np.maximum(peak, np.abs(values))
        worst = max(worst, abs(ours.total - theirs.total), differences.max(initial=0.0))
    return worst


def explain_failure(segment: Segment, case: Case) -> None:
    """Raises if the model is at fault, or if more effort cannot help."""
    geometry, status = segment.marcher.geometry, segment.outcome.status
    time = segment.start_time + segment.outcome.time
    if status in (UNDEFINED, STALLED, TOO_LONG):
        geometry.check_start(case, segment.marcher.formulas.signs)
        geometry.check_formulas(case, near=time)
    when = f"t = {geometry.t0 + time:.6g}"
    if status == UNDEFINED or (status == STALLED and time == 0):
        raise ModelError(
            f"the transition law or a boundary's slope is undefined at or after {when} for these parameter "
            "values. Check the formulas there."
        )
    if status == TOO_LONG:
        raise AccuracyError(
            f"the limit on work was reached at {when}: the model varies too often within the horizon. "
            "Shorten t_max or raise tol."
        )


def _refusal_of(segment: Segment, case: Case, least: float) -> str:
    start, zero = f"tol = {case.tol:g} was not reached", segment.marcher.geometry.t0 + segment.start_time
    if least < math.inf:
        return (
            f"{start}: the error estimate stays at {least:.1e}, from rounding or from errors that grow with "
            f"time, the largest near t = {zero + segment.outcome.worst_time:.6g}. Raise tol or shorten t_max."
        )
    when = f"t = {zero + segment.outcome.time:.10g}"
    if segment.outcome.status == STALLED:
        return (
            f"{start}: at {when} no step is short enough. The density is singular there, "
            "or the formulas lose digits to rounding. Raise tol, or end the horizon earlier."
        )
    return (
        f"{start}: from {when} on, the densities fail the first-kind equations that check them, "
        "because errors grow or the kernel is too narrow. Raise tol or shorten t_max."
    )
