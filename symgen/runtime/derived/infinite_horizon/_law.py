"""The law with no horizon: solves on ever longer ones, until the rest cannot matter."""

import copy
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.derived._horizon import PLAIN_STRIDE, GrowingHorizon
from symgen.runtime.derived.infinite_horizon._asymptotics import asymptotics_after
from symgen.runtime.derived.infinite_horizon._moments import FURTHEST, infinite_horizon_moments
from symgen.runtime.laws._law import ExitLaw, SurvivorsLike
from symgen.runtime.methods._engine import Engine
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._arguments import checked_tolerance
from symgen.runtime.problem._case import Case

_LONGEST_STRIDE = 2.0**32  # a few of these reach FURTHEST
_STILL_RARE = 1e3  # first horizons: a refusal this early may only mean that exits are too rare to resolve yet
_MOST_PANELS_TRIED = 400  # where the survivors fall only like a power of the time
_LONG_ENOUGH_TO_EXTRAPOLATE = 1e12  # first horizons: by then, a tail is taken to be a power law
_POWER_LAW_RATIOS = (0.1, 0.6)  # of the survivors after and before a stride, in such a fall
_LEAST_POWER = 1e-6  # a slower fall may only mean that exits have not begun


def _first_case(engine: Engine, tol: float, values: Sequence[object]) -> Case:
    """Until about the time in which the noise, or the drift, takes the start to a boundary."""
    geometry = engine.geometry
    shortest = 1e-9 * abs(geometry.t0)  # above the rounding of t0
    case = engine.case(geometry.t0 + max(1e-9, shortest), tol, values)
    geometry.require_lasting_inputs(case)
    geometry.check_start(case)
    start, early = np.float64(np.mean(geometry.start(*case.arguments))), case.branch_at(0.0)
    distance = np.abs(geometry.first_levels(case) - start).min()
    drift, variance, _ = geometry.process(early, start, early, *case.arguments)
    horizon = distance / (variance / distance + abs(drift))
    return engine.case_until(case, max(float(horizon), shortest) if 0 < horizon < math.inf else 1.0, tol)


def _unsettled_tail(time: float, cause: str) -> AccuracyError:
    return AccuracyError(
        "t_max is inf, but the chance of no exit is not settled by "
        f"t = {time:g}: {cause}. The formulas do not show what happens "
        "later. Give a finite t_max."
    )


def _next_law(growing: GrowingHorizon, t0: float, first: float) -> tuple[Case, ExitLaw]:
    while True:
        try:
            return growing.extend()
        except AccuracyError as error:
            if growing.panels or PLAIN_STRIDE * growing.horizon >= _STILL_RARE * first:
                raise _unsettled_tail(t0 + growing.horizon, f"beyond that, {error}".rstrip(".")) from None
            growing.horizon *= PLAIN_STRIDE


def _falls_too_slowly(before: float, now: float, stride: float, tol: float) -> bool:
    """Whether the mass still to leave, extrapolated as a power of the time, is above tol at FURTHEST."""
    power = math.log(max(before, 1e-300) / now) / math.log(stride)
    return _LEAST_POWER < power < math.log(now / tol) / math.log(FURTHEST)


def settled_law(engine: Engine, tol: object, values: Sequence[object]) -> tuple[Case, ExitLaw]:
    """The shortest case tried that holds all the exits there will be.

    They add up to 1, or to the probability that the scale function gives; or they have ceased, and bounds on
    the formulas over all later times show that the paths drift away.
    """
    if engine.effects:
        raise ModelError(
            "t_max is inf, and an average over random effects needs a horizon. Give a finite one."
        )
    t0, tolerance = engine.geometry.t0, checked_tolerance(tol)
    case = _first_case(engine, tolerance, values)
    by_scale = engine.scale_moments(engine.geometry, case) if engine.scale_moments else None
    total = sum(side.probability for side in by_scale.values()) if by_scale else 0.0  # 0 if it is unknown
    first, mass, ceased = float(case.breakpoints[-1]), 0.0, None
    growing = GrowingHorizon(
        partial(engine.case_until, case, tol=tolerance / 4),
        engine.solve,
        first,
        lambda stride: min(stride**2, _LONGEST_STRIDE),
    )
    while True:
        earlier, mass_before = growing.horizon, mass
        case, law = _next_law(growing, t0, first)
        mass, reach = law.total_mass, growing.horizon / first
        if mass > (1 - 0.5 * tolerance) * min(total or 1.0, 1.0):
            law.mass_left_out = (total or 1.0) - mass
            return case, law
        ceased = (
            (ceased or (case, law)) if not total and law.has_ceased(growing.horizon / 4, tolerance) else None
        )
        if ceased and (asymptotics_after(engine.geometry, case).drifts_away or reach > FURTHEST):
            return ceased
        least, most = _POWER_LAW_RATIOS
        is_hopeless = growing.panels > _MOST_PANELS_TRIED and least < (1 - mass) / (1 - mass_before) < most
        if total and reach > _LONG_ENOUGH_TO_EXTRAPOLATE:
            is_hopeless |= _falls_too_slowly(
                total - mass_before, total - mass, growing.horizon / earlier, tolerance
            )
        if is_hopeless or reach > FURTHEST:
            raise _unsettled_tail(t0 + growing.horizon, "it is still falling")


def _law_until(engine: Engine, case: Case, elapsed: float) -> ExitLaw:
    with np.errstate(all="ignore"):
        return engine.solve(
            engine.case_until(case, max(elapsed * (1 + 1e-9), case.breakpoints[-1]), case.tol)
        )


def _late_tails(engine: Engine, case: Case, elapsed: Array, side: str) -> Array:
    logs, finite = np.full(len(elapsed), -np.inf), elapsed < np.inf
    if finite.any():
        logs[finite] = _law_until(engine, case, elapsed[finite].max()).tail_log_density(elapsed[finite], side)
    return logs


def _late_survivors(engine: Engine, case: Case, elapsed: float) -> SurvivorsLike:
    return _law_until(engine, case, elapsed).survivors_at(elapsed)


def without_horizon(engine: Engine, case: Case, law: ExitLaw) -> ExitLaw:
    """A settled law, which solves again for whatever is asked about later times."""
    unbounded, is_steady = copy.copy(law), asymptotics_after(engine.geometry, case).is_steady
    unbounded.t_max = math.inf
    unbounded.tails = law.tails and partial(_late_tails, engine, case)
    unbounded.survivors = partial(_late_survivors, engine, case)
    unbounded.moments = partial(infinite_horizon_moments, engine, case, is_steady)
    return unbounded
