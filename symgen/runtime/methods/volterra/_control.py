"""Step-size control: the width of the next panel."""

import math

from symgen.runtime.methods.volterra._state import Cursor, Goal

UNUSABLE_SHRINK = 0.4  # for a panel that is rejected with no error estimate to go by
_STRETCH = 1.1  # a panel may be this much wider than planned to reach a breakpoint
# Limits on a change of width. _LEAST_SHRINK * _STRETCH < 1, so a rejected panel is not tried again.
_MOST_GROWTH, _LEAST_SHRINK, _MOST_SHRINK = 4.0, 0.8, 0.1
_AIMED_RATIO, _AIMED_NEXT_RATIO = 0.2, 0.1  # error ratios to aim at: safety margins against rejection
_FIRST_MARGIN, _SECOND_MARGIN = 9.0, 0.74  # safety margins for the first two panels: in log(tol), in the rate
_HIGHEST_RATE = 0.42  # a panel ends at no more than six times the age at which it starts
# An error estimate that is only rounding would hold the width down for ever, so now and then it is overruled.
_PANELS_BEFORE_TRIAL, _TRIAL_GROWTH = 8, 2.5


def first_width(nearest: float, noise: float, tol: float, order: int) -> float:
    """The density starts like exp(-c/t), with c = nearest**2 / (2 noise).

    On (0, w) a polynomial's error in that is about exp(-1.6 (c/w)**(1/3) order**(2/3)); this gives w.
    """
    exponent = math.pow((_FIRST_MARGIN - math.log(tol)) / 1.6, 3.0) / (order * order)
    return nearest * nearest / (2.0 * noise * exponent) if 0.0 < noise < math.inf else 1e300 * nearest


def planned_end(cursor: Cursor, edge: float) -> float:
    """At the breakpoint, or at most half way there, so that no sliver is left."""
    if cursor.now + _STRETCH * cursor.width >= edge:
        return edge
    return cursor.now + min(cursor.width, 0.5 * (edge - cursor.now))


def step_factor(error_ratio: float, degree: int) -> float:
    """The factor on the width, for an error that is proportional to width**degree."""
    factor = max(_MOST_SHRINK, math.pow(_AIMED_RATIO / (error_ratio + 1e-300), 1.0 / degree))
    return min(_LEAST_SHRINK if error_ratio > 1.0 else _MOST_GROWTH, factor)


def after_rejection(cursor: Cursor, width: float) -> Cursor:
    now, _, power, ahead, origin, fitting, stagnant, _ = cursor
    return Cursor(now, width, power, ahead, origin, fitting, stagnant, True)


def next_width(
    age: float, width: float, error_ratio: float, order: int, tol: float, before: float
) -> tuple[float, float]:
    """The next width, and the one that would just have fitted here; `before` is that for the panel before.

    Densities are singular at the start and at kinks. `age` is the time since the last of those. On a panel
    from `age` to r * age the error is like rate**order, with rate = (sqrt(r) - 1) / (sqrt(r) + 1).
    """
    if age == 0.0:
        rate = min(_SECOND_MARGIN * math.pow(tol, 1.0 / order), _HIGHEST_RATE)
        return width * 4.0 * rate / ((1.0 - rate) * (1.0 - rate)), 0.0
    rate = width / (2.0 * age + width + 2.0 * math.sqrt(age * (age + width)))
    gain = math.pow(_AIMED_NEXT_RATIO / (error_ratio + 1e-300), 1.0 / order)
    rate = min(rate * min(gain, _MOST_GROWTH), _HIGHEST_RATE)
    fitting = age * 4.0 * rate / ((1.0 - rate) * (1.0 - rate))
    # The fitting width is expected to keep growing as it just has, though no faster than the age.
    return fitting * min(max(fitting / (before + 1e-300), 1.0), 1.0 + width / age), fitting


def after_acceptance(
    cursor: Cursor, goal: Goal, end: float, error_ratio: float, order: int, room: float, has_past: bool
) -> Cursor:
    """`room` is the factor by which the coefficients would let the panel grow."""
    now, _, _, ahead, origin, fitting, stagnant, was_rejected = cursor
    width, power = end - now, 1
    following, fitting = next_width(now - origin, width, error_ratio, order, goal.tol, fitting)
    factor = min(following / width, (1.0 if was_rejected else room) * min(end / (now + 1e-300), 2.0))
    stagnant = stagnant + 1 if factor < _STRETCH else 0
    if stagnant % _PANELS_BEFORE_TRIAL == _PANELS_BEFORE_TRIAL - 1:
        factor = _TRIAL_GROWTH
    if end == goal.breakpoints[ahead]:
        if goal.kinks[ahead] and has_past:
            origin, power = end, 2
        ahead += 1
    return Cursor(end, width * factor, power, ahead, origin, fitting, stagnant, False)
