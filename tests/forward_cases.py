"""The runtime of the general family, given plain functions in place of generated ones."""

from functools import cache

import numpy as np
from closed_forms import error_against, probing_times
from random_models import CLOSED, Draw

from symgen import AccuracyError, Model, Solution
from symgen.runtime.interface._calls import solution_of
from symgen.runtime.methods._engine import Engine
from symgen.runtime.methods.forward._method import ForwardMethod
from symgen.runtime.problem._case import Case
from symgen.runtime.problem._geometry import Geometry


def constant(drift, variance):
    return lambda t, x, branch: (drift, variance, 0)


def steps(*levels_and_times):
    """A boundary in steps: a level, the time at which it ends, the next level, and so on."""
    levels, times = levels_and_times[::2], levels_and_times[1::2]
    return lambda t, branch: (levels[np.searchsorted(times, branch)], 0)


def solve(
    coefficients,
    t_max,
    tol,
    *,
    lower=None,
    upper=None,
    x0=0.0,
    density=None,
    cuts=(),
    pulses=(),
    kinks=(),
    jumps=(),
    autonomous=False,
):
    """A boundary is a number, or a function of (t, branch) that gives its position and slope."""
    given = {side: edge for side, edge in (("lower", lower), ("upper", upper)) if edge is not None}
    geometry = Geometry(
        parameters=(),
        sides=tuple(given),
        t0=0.0,
        is_autonomous=autonomous,
        process=coefficients,
        boundaries=lambda t, branch: [
            own(t, branch) if callable(own) else (own, 0) for own in given.values()
        ],
        start=lambda: x0 if isinstance(x0, tuple) else (x0, x0),
        random_start=density and (lambda x: (density(x),)),
        has_cases=bool(len(jumps)),
    )
    stops = np.unique([*pulses, *kinks, *jumps, t_max]).astype(float)
    case = Case(np.zeros(0), t_max, tol, stops, np.isin(stops, kinks) + 2.0 * np.isin(stops, jumps), cuts)
    with np.errstate(all="ignore"):
        law = ForwardMethod(geometry, tuple(-1 if side == "lower" else 1 for side in given)).solve(case)
    assert law.error <= tol
    return Solution(law)


@cache
def _geometry(keys, names):
    return Model(**{"x0": 0, **dict(keys)}, parameters=list(names)).compile("numpy")._engine.geometry


def general_trial(seed):
    """A random model with a closed form: its kind, and the general family's error over tol or None."""
    draw, kind = Draw(seed), CLOSED[seed % len(CLOSED)]
    keys, values, horizon, law = kind(draw)
    tol, geometry = draw.size(1e-9, 1e-3), _geometry(tuple(keys.items()), tuple(values))
    engine = Engine(geometry, (ForwardMethod(geometry, geometry.signs),))
    try:
        solution = solution_of(engine, horizon, tol, [values[name] for name in geometry.parameters], {})
        when = horizon * draw.size(0.01, 1)
        unaccounted = 1 - solution.cdf(when) - solution.expect_survivors(lambda x: 1, when)
    except AccuracyError:
        return kind.__name__, None
    times = probing_times(solution)
    # At a jump itself, either side's value is right.
    for jump in (values[name] for name in ("on", "off") if name in values):
        times = times[np.abs(times - jump) > 1e-12 * jump]
    return kind.__name__, max(error_against(solution, times, law(times)), abs(unaccounted)) / tol
