"""The law with no horizon: solves on ever longer ones, until the rest cannot matter."""

import copy
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.cases._arguments import checked_tolerance
from symgen.runtime.cases._geometry import Case
from symgen.runtime.endless._moments import FURTHEST, endless_moments
from symgen.runtime.endless._outlook import outlook_after
from symgen.runtime.endless._scale import moments_by_scale
from symgen.runtime.results._law import ExitLaw, SurvivorsLike
from symgen.runtime.results._pieces import Array

_MOST_PANELS_TRIED = 400  # where the survivors fall only like a power of the time
_LONG_ENOUGH_TO_EXTRAPOLATE = 1e12  # first horizons
_CHEAP_PANELS = 4  # for each fourfold of the horizon; then the strides grow


def _first_horizon(solver: Any, values: list, unknown: Mapping[str, object]) -> float:
    """About the time in which the noise, or the drift, takes the start to a boundary."""
    geometry = solver.geometry
    case = solver.case(geometry.t0 + max(1e-9, 1e-9 * abs(geometry.t0)), 1e-2, values, unknown)
    geometry.require_endless_inputs(case)
    geometry.check_start(case)
    start, early = np.float64(np.mean(geometry.start(*case.arguments))), case.branch_at(0.0)
    distance = np.abs(geometry.levels(case, np.array([1e-300]), early) - start).min()
    drift, variance, _ = geometry.process(early, start, early, *case.arguments)
    horizon = distance / (variance / distance + abs(drift))
    return max(float(horizon), 1e-9 * abs(geometry.t0)) if 0 < horizon < math.inf else 1.0


def _arrivals_have_ended(law: ExitLaw, tol: float) -> bool:
    horizon, mass = law.t_max - law.t0, sum(map(law.mass, law.sides))
    late = mass - sum(float(law.cdf(np.array(horizon / 4), side)) for side in law.sides)
    return mass > 0 and abs(late) < 0.1 * tol * mass


def settled_law(
    solver: Any, tol: object, values: list, unknown: Mapping[str, object]
) -> tuple[Case, ExitLaw]:
    """The shortest case tried that holds all the exits there will be."""
    geometry, tolerance = solver.geometry, checked_tolerance(tol)
    first = horizon = _first_horizon(solver, values, unknown)
    by_scale = moments_by_scale(geometry, solver.case(geometry.t0 + first, tolerance, values, {}))
    total = sum(own.probability for own in by_scale.values()) if by_scale else 0.0
    stride, panels, left, quiet, failure = 4.0, 0, 1.0, None, "it is still falling"
    while True:
        horizon *= stride
        try:
            case = solver.case(geometry.t0 + horizon, max(tolerance / 4, 1e-12), values, {})
            law = solver.solve_case(case)
        except AccuracyError as error:
            if stride > 4:
                horizon, stride, panels = horizon / stride, 4.0, -1000
                continue
            if not panels and horizon < 1e3 * first:  # exits may still be too rare to resolve
                continue
            failure = f"beyond that, {error}".rstrip(".")
            break
        mass = sum(map(law.mass, law.sides))
        if mass > 1 - 0.5 * tolerance or (total and mass > total * (1 - 0.5 * tolerance)):
            law.mass_left_out = (total or 1.0) - mass
            return case, law
        if not total and _arrivals_have_ended(law, tolerance):
            quiet = quiet or (case, law)
            if outlook_after(geometry, case).drifts_away or horizon > FURTHEST * first:
                return quiet
        else:
            quiet = None
        is_hopeless = len(law.edges) > _MOST_PANELS_TRIED and 0.1 * left < 1 - mass < 0.6 * left
        if total and horizon > _LONG_ENOUGH_TO_EXTRAPOLATE * first:
            power = math.log(max(total - 1 + left, 1e-300) / (total - mass)) / math.log(stride)
            is_hopeless |= 1e-6 < power < math.log((total - mass) / tolerance) / math.log(FURTHEST)
        left = 1 - mass
        if horizon > FURTHEST * first or is_hopeless:
            horizon *= stride
            break
        is_cheap = len(law.edges) < panels + _CHEAP_PANELS * math.log(stride, 4) + 4
        stride, panels = min(stride**2, 2.0**32) if is_cheap else 4.0, len(law.edges)
    raise AccuracyError(
        f"t_max is inf, but the chance of no exit is not settled by t = {geometry.t0 + horizon / stride:g}: "
        f"{failure}. The formulas do not show what happens later. Give a finite t_max."
    )


def _law_until(solver: Any, case: Case, elapsed: float) -> ExitLaw:
    with np.errstate(all="ignore"):
        horizon = solver.geometry.t0 + max(elapsed * (1 + 1e-9), case.stops[-1])
        return solver.solve_case(solver.case(horizon, case.tol, list(case.arguments), {}))


def _endless_tails(solver: Any, case: Case, elapsed: Array, side: str) -> Array:
    logs, finite = np.full(len(elapsed), -np.inf), elapsed < np.inf
    if finite.any():
        logs[finite] = _law_until(solver, case, elapsed[finite].max()).tail_log_density(elapsed[finite], side)
    return logs


def _endless_survivors(solver: Any, case: Case, elapsed: float) -> SurvivorsLike:
    return _law_until(solver, case, elapsed).survivors_at(elapsed)


def without_horizon(solver: Any, case: Case, law: ExitLaw) -> ExitLaw:
    endless, is_steady = copy.copy(law), outlook_after(solver.geometry, case).is_steady
    endless.t_max = math.inf
    endless.tails = law.tails and partial(_endless_tails, solver, case)
    endless.survivors = partial(_endless_survivors, solver, case)
    endless.moments = partial(endless_moments, solver, list(case.arguments), law, is_steady)
    return endless


def endless_law(solver: Any, tol: object, values: list, unknown: Mapping[str, object]) -> ExitLaw:
    return without_horizon(solver, *settled_law(solver, tol, values, unknown))
