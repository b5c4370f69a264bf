"""The controller: how wide the next panel is."""

import math

from symgen.runtime.methods.volterra._state import Cursor, Goal

UNUSABLE_SHRINK = 0.4  # where a panel is ruled out with no error to go by
_STRETCH = 1.1  # a panel may be this much wider than planned to reach a breakpoint
_MOST_GROWTH, _LEAST_SHRINK, _MOST_SHRINK = 4.0, 0.8, 0.1  # a rejected panel cannot stretch back to its width
_HIGHEST_RATE = 0.42  # a panel reaches at most six times the age at which it starts
# An estimate that is mere rounding would hold the width down for ever, so now and then it is doubted.
_PANELS_BEFORE_DOUBT, _DOUBTING_GROWTH = 8, 2.5


def first_width(nearest: float, noise: float, tol: float, order: int) -> float:
    """A polynomial misses exp(-c/t) on (0, 1) by about exp(-1.6 c**(1/3) order**(2/3))."""
    exponent = math.pow((9.0 - math.log(tol)) / 1.6, 3.0) / (order * order)
    return nearest * nearest / (2.0 * noise * exponent) if 0.0 < noise < math.inf else 1e300 * nearest


def planned_end(cursor: Cursor, edge: float) -> float:
    """At the breakpoint, or at most half way there, so that no sliver is left."""
    if cursor.now + _STRETCH * cursor.width >= edge:
        return edge
    return cursor.now + min(cursor.width, 0.5 * (edge - cursor.now))


def step_factor(error_ratio: float, degree: int) -> float:
    """Aims at a fifth of the error that is allowed."""
    factor = max(_MOST_SHRINK, math.pow(0.2 / (error_ratio + 1e-300), 1.0 / degree))
    return min(_LEAST_SHRINK if error_ratio > 1.0 else _MOST_GROWTH, factor)


def after_rejection(cursor: Cursor, width: float) -> Cursor:
    now, _, power, ahead, origin, fitting, calm, _ = cursor
    return Cursor(now, width, power, ahead, origin, fitting, calm, True)


def next_width(
    age: float, width: float, error_ratio: float, order: int, tol: float, before: float
) -> tuple[float, float]:
    """The next width, and the one that would just have fitted here; `before` is that for the panel before.

    Densities are singular at the start and at kinks. On a panel from `age` to r times that after one, the
    error falls with the order like the powers of the rate (sqrt(r) - 1) / (sqrt(r) + 1).
    """
    if age == 0.0:
        rate = min(0.74 * math.pow(tol, 1.0 / order), _HIGHEST_RATE)
        return width * 4.0 * rate / ((1.0 - rate) * (1.0 - rate)), 0.0
    rate = width / (2.0 * age + width + 2.0 * math.sqrt(age * (age + width)))
    rate = min(rate * min(math.pow(0.1 / (error_ratio + 1e-300), 1.0 / order), _MOST_GROWTH), _HIGHEST_RATE)
    fitting = age * 4.0 * rate / ((1.0 - rate) * (1.0 - rate))
    # The fitting width is expected to keep growing as it just has, though no faster than the age.
    return fitting * min(max(fitting / (before + 1e-300), 1.0), 1.0 + width / age), fitting


def after_acceptance(
    cursor: Cursor, goal: Goal, end: float, error_ratio: float, order: int, room: float, has_past: bool
) -> Cursor:
    """`room` is the factor by which the coefficients would let the panel grow."""
    now, _, _, ahead, origin, fitting, calm, was_rejected = cursor
    width, power = end - now, 1
    following, fitting = next_width(now - origin, width, error_ratio, order, goal.tol, fitting)
    factor = min(following / width, (1.0 if was_rejected else room) * min(end / (now + 1e-300), 2.0))
    calm = calm + 1 if factor < _STRETCH else 0
    if calm % _PANELS_BEFORE_DOUBT == _PANELS_BEFORE_DOUBT - 1:
        factor = _DOUBTING_GROWTH
    if end == goal.breakpoints[ahead]:
        if goal.kinks[ahead] and has_past:
            origin, power = end, 2
        ahead += 1
    return Cursor(end, width * factor, power, ahead, origin, fitting, calm, False)
