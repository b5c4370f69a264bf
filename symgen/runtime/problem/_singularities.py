"""What happens at the breakpoints: a pole, the end of a formula, a strip that closes, or a jump."""

from dataclasses import replace
from typing import Any

import numpy as np

from symgen._errors import ModelError
from symgen.runtime.numerics._types import Array, Indices
from symgen.runtime.problem._breakpoints import KINK, LIMIT, POLE, is_at_one_of
from symgen.runtime.problem._case import JUMP, Case
from symgen.runtime.problem._geometry import Geometry

_JUST_BEFORE = np.array([1 - 1e-5, 1 - 1e-10])  # of a breakpoint's time: two values show the trend towards it
_POLE_GROWTH = 100  # between those times; a simple pole grows 1e5-fold, and an inverse square root 316-fold
_CLOSING_SHARE = 0.1  # a strip that narrows to this between them is closing
_LEVEL_ROUNDING = 1e-11  # of a level's distance from the start: a smaller change is no jump
_LEVEL_TREND = 1e-4  # nor is this share of its last change, which the rounding of the time can cause


def with_singularities(geometry: Geometry, case: Case, kinds: Array) -> Case:
    """Raises at a pole or the end of a formula. Marks jumps, and cuts the case short if the strip closes."""
    assert geometry.in_time is not None
    has_poles = any(POLE in finder.kinds for finder in geometry.in_time.finders)
    if not (has_poles or geometry.has_cases or (kinds == LIMIT).any()):
        return case
    kinks, last = case.kinks.copy(), len(kinds) - 1
    eventful = _eventful_breakpoints(geometry, case, kinds) if case.inputs else np.flatnonzero(kinds >= KINK)
    for k in np.union1d(eventful, [last]):
        time = case.breakpoints[k]
        times, branch = _just_before(case, k), case.branch_at(time)
        before = geometry.levels(case, times, branch)
        if _is_closing(before):
            kinks[k] = 0
            return replace(case, breakpoints=case.breakpoints[: k + 1], kinks=kinks[: k + 1])
        if kinds[k] == POLE or (k == last and has_poles):
            for key, values in geometry.samples(case, times, branch, True).items():
                if (
                    values.shape[1] == 2
                    and (np.abs(values[:, 1]) > _POLE_GROWTH * np.abs(values[:, 0]) + 1e-100).any()
                ):
                    when = f"t = {geometry.t0 + time:.10g}"
                    raise ModelError(f"{key}: it is infinite at {when}. End the horizon before that.")
        after = case.branch_after(k)
        if k < last and not all(
            np.isfinite(values).all()
            for values in geometry.samples(case, np.array([after]), after, True).values()
        ):
            geometry.check_formulas(case)
        if geometry.has_cases and kinds[k] >= KINK and jumping_sides(geometry, case, k).any():
            kinks[k] = JUMP
    return replace(case, kinks=kinks)


def _just_before(case: Case, k: Any) -> Array:
    """Two times before each breakpoint k. With inputs, whose knots are close, they stay in its stretch."""
    times = case.breakpoints[k]
    if not case.inputs:
        return np.multiply.outer(_JUST_BEFORE, times)
    widths = times - np.where(k > 0, case.breakpoints[k - 1], 0.0)
    return times - np.multiply.outer(1 - _JUST_BEFORE, np.minimum(times, 0.5e5 * widths))


def _eventful_breakpoints(geometry: Geometry, case: Case, kinds: Array) -> Indices:
    """Inputs bring many breakpoints. Only the formulas' own, possible jumps and closings need a look."""
    assert geometry.in_time is not None
    knots, smoothness = geometry.in_time.knots(case.arguments, 0.0, case.breakpoints[-1])
    is_eventful, first = is_at_one_of(knots[smoothness < 0], case.breakpoints), 0
    for edges, branch in geometry.spans(case):
        indices = np.arange(first, first := first + len(edges) - 1)
        is_eventful[indices[-1]] |= kinds[indices[-1]] >= KINK
        is_eventful[indices] |= _is_closing(geometry.levels(case, _just_before(case, indices), branch))
    return np.flatnonzero(is_eventful)


def _is_closing(levels: Array) -> Any:
    """`levels` are [side, the two times before a breakpoint, ...]."""
    far, near = levels[-1] - levels[0]
    return (len(levels) == 2) & (near <= _CLOSING_SHARE * np.maximum(far, 0.0)) & (far < np.inf)


def jumping_sides(geometry: Geometry, case: Case, k: int) -> Array:
    """Which boundaries change by more than rounding at breakpoint k."""
    time = case.breakpoints[k]
    before, left = geometry.levels(case, np.array([_just_before(case, k)[1], time]), case.branch_at(time)).T
    right = geometry.levels(case, np.array([time]), case.branch_after(k))[:, 0]
    scale = np.abs(left - geometry.start(*case.arguments)[0]) + 1e-3 * np.abs(left)
    rounding = np.nan_to_num(_LEVEL_ROUNDING * scale + _LEVEL_TREND * np.abs(before - left), posinf=0.0)
    return np.abs(left - right) > rounding
