"""The algorithm of Sacerdote, Telve and Zucca: a quadrature rule on Fortet's equations of the first kind,

    P(X(t) is beyond S_i(t)) = sum_j integral P(X(t) is beyond S_i(t) | S_j(s), s) g_j(s) ds,

where S_i is a boundary and g_i the density of the exit through it. The rule has one node in each step, so the
system is block lower triangular. It needs the transition CDF alone: no density, no kernel and no gamma.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp
from scipy import special

from symgen._errors import ModelError
from symgen._names import suggestion
from symgen.derive._derivation import SIGNS
from symgen.derive._families import find_law
from symgen.derive._law import Frame, flow_variance, offset, sign, z
from symgen.generic._formulas import branch
from symgen.generic._recordings import with_recordings
from symgen.generic._supported import finite_horizon, first_jump, require_supported
from symgen.model._branches import with_branches
from symgen.model._record import ModelRecord, boundaries, default_values
from symgen.model._symbols import t, x
from symgen.runtime.laws._law import ExitLaw
from symgen.runtime.laws._solution import Solution
from symgen.runtime.numerics._bessel import radial_beyond
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.numerics._polynomials import gauss_rule
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._arguments import as_numbers, finite_number

_MAX_KNOTS = 20_000  # the work grows with the square of their number
_DEFAULT_STEPS = 1000
_FLOW_NODES = 10  # of Gauss's rule within one step, whose error is then far below the scheme's
_START_NODES = 100  # of Gauss's rule over a random start
_RULES = ("euler", "midpoint")
_FUNCTIONS = {
    "Branch": branch,
    "radial_beyond": radial_beyond,
    "erf": special.erf,
    "erfc": special.erfc,
}


def euler(
    model: ModelRecord,
    step: float | None = None,
    *,
    rule: str = "euler",
    knots: Sequence[float] | Array | None = None,
    t_max: float | None = None,
    **inputs: Any,
) -> Solution:
    """The paper's scheme, with a fixed `step` (a thousandth of the horizon by default) or `knots`.

    It promises no accuracy, so `error` is NaN. The densities are linear between the times of the rule.
    """
    require_supported(model)
    if rule not in _RULES:
        raise ModelError(f"unknown rule {rule!r}. {suggestion(str(rule), _RULES)}")
    times, horizon = _knots(model, step, knots, t_max)
    model = with_recordings(model, inputs, horizon)
    law = find_law(model)
    if law.beyond is None:
        raise ModelError(
            "generic.euler needs the transition CDF, and this model has none in closed form. "
            "Give transition_pdf and transition_cdf, or use generic.kolmogorov."
        )
    if (jump := first_jump(model, horizon)) is not None:
        raise ModelError(f"generic.euler needs continuous boundaries, and {jump}. Use solve.")
    nodes = times[1:] if rule == "euler" else (times[:-1] + times[1:]) / 2
    with np.errstate(all="ignore"):
        masses = _masses(model, law.frame, law.beyond, times, nodes)
    densities = masses / np.diff(times)
    pieces = {
        side: _polyline(nodes - model.t0, density, times[-1] - model.t0)
        for side, density in zip(boundaries(model), densities)
    }
    return Solution(ExitLaw(pieces, model.t0, horizon, math.nan))


def _knots(model: ModelRecord, step: float | None, knots: Any, t_max: float | None) -> tuple[Array, float]:
    """The ends of the steps, from t0 on, and the horizon. The last knot may lie past the horizon."""
    if knots is None:
        horizon = finite_horizon(model, t_max)
        step = (horizon - model.t0) / _DEFAULT_STEPS if step is None else finite_number("step", step)
        if not step >= (horizon - model.t0) / _MAX_KNOTS:
            raise ModelError(
                f"step is {step:g}. Give a positive one that makes at most {_MAX_KNOTS:,} knots."
            )
        times = model.t0 + step * np.arange(math.ceil((horizon - model.t0) / step - 1e-9) + 1)
        # The last step is not cut short at the horizon: that would give the last value another error.
        return np.append(times[:-1], max(times[-1], horizon)), horizon
    if step is not None or t_max is not None:
        raise ModelError("knots fix the steps and the horizon. Leave step and t_max out.")
    times = as_numbers(knots, "knots").ravel()
    times = times if len(times) and times[0] == model.t0 else np.append(model.t0, times)
    if not (2 <= len(times) <= _MAX_KNOTS + 1 and (np.diff(times) > 0).all() and np.isfinite(times[-1])):
        raise ModelError(
            f"knots must be 1 to {_MAX_KNOTS:,} finite times that increase from t0 = {model.t0:g}."
        )
    return times, float(times[-1])


def _function(model: ModelRecord, formula: sp.Expr, *variables: sp.Symbol) -> Callable[..., Array]:
    numeric = with_branches(formula).xreplace(default_values(model)).xreplace({sp.zoo: sp.nan})
    function = sp.lambdify(variables, numeric, [_FUNCTIONS, "numpy"], dummify=True)
    return lambda *values: function(*values) + np.zeros_like(values[0])


def _flow(model: ModelRecord, frame: Frame, start: Array, end: Array) -> Array:
    """The Gaussian transition of dZ = (alpha Z + beta) dt + sqrt(noise) dW over each step, as [3, step].

    From Z(start) = z, Z(end) has the mean growth z + mean and the given variance. With G(r) = exp(integral of
    alpha from r to end), growth = G(start), mean = integral of G beta, and variance = integral of G**2 noise.
    """
    alpha, beta, noise = (_function(model, rate, t) for rate in (frame.alpha, frame.beta, frame.noise))
    nodes, weights = gauss_rule(_FLOW_NODES)

    def integral(rate: Callable[[Array], Array], low: Array, high: Array) -> Array:
        return rate(low[..., None] + (high - low)[..., None] * nodes) @ weights * (high - low)

    def growth(times: Array) -> Array:
        return np.exp(integral(alpha, times, end[:, None]))

    mean = integral(lambda times: growth(times) * beta(times), start, end)
    variance = integral(lambda times: growth(times) ** 2 * noise(times), start, end)
    return np.array([np.exp(integral(alpha, start, end)), mean, variance])


def _start(model: ModelRecord) -> tuple[Array, Array]:
    """The starting law, as the nodes and the weights of a quadrature rule."""
    values = default_values(model)
    if model.x0_range is None:
        return np.array([float(model.x0.xreplace(values))]), np.ones(1)
    low, high = (float(end.xreplace(values)) for end in model.x0_range)
    nodes, weights = gauss_rule(_START_NODES)
    points = low + (high - low) * nodes
    weights = weights * _function(model, model.x0_density or sp.S.One, x)(points)
    return points, weights / weights.sum()


def _masses(model: ModelRecord, frame: Frame, beyond_formula: sp.Expr, times: Array, nodes: Array) -> Array:
    """[side, step]: the probability of leaving within each step, by forward substitution."""
    coordinate, beyond = (
        _function(model, frame.coordinate, x),
        _function(model, beyond_formula, offset, flow_variance, z, t, sign),
    )
    levels = [_function(model, level, t) for level in boundaries(model).values()]
    at_knots, at_nodes = (
        np.array([coordinate(level(when)) for level in levels]) for when in (times[1:], nodes)
    )
    signs = np.array([float(SIGNS[side]) for side in boundaries(model)])
    points, weights = _start(model)
    first = np.array([level(np.array([model.t0 + 1e-300])) for level in levels])
    if not (signs[:, None] * (first - points) > 0).all():
        raise ModelError("x0: the start is not between the boundaries. Move it inside.")
    whole, last_part = _flow(model, frame, times[:-1], times[1:]), _flow(model, frame, nodes, times[1:])

    # Each term of the equation is a point source, whose mean and variance are carried from step to step.
    # The left side's sources come first, with negative weights. Each step then adds one on each boundary.
    count, sides = len(points), len(signs)
    means, variances, masses = np.zeros((3, count + sides * len(nodes)))
    means[:count], masses[:count] = coordinate(points), -weights
    for k, now in enumerate(times[1:]):
        level = at_knots[:, k, None]
        if sides == 2 and level[0] >= level[1]:
            break
        old, new = slice(count), slice(count, count := count + sides)
        means[old], variances[old] = (
            whole[0, k] * means[old] + whole[1, k],
            whole[0, k] ** 2 * variances[old] + whole[2, k],
        )
        means[new], variances[new] = last_part[0, k] * at_nodes[:, k] + last_part[1, k], last_part[2, k]
        probabilities = beyond(level - means[:count], variances[:count], level, now, signs[:, None])
        # At no lag, a path on a boundary is beyond it half the time, and never beyond the other.
        diagonal = np.eye(sides) / 2 if nodes[k] == now else probabilities[:, new]
        known = -probabilities[:, old] @ masses[old]
        if not (np.isfinite(known).all() and (np.diag(diagonal) > 0).all() and whole[2, k] > 0):
            raise ModelError(
                f"the transition CDF is undefined or degenerate at t = {now:g}. Check the formulas there, "
                "or take a shorter step."
            )
        masses[new] = np.linalg.solve(diagonal, known)
    return masses[len(points) :].reshape(-1, sides).T


def _polyline(elapsed: Array, values: Array, end: float) -> Pieces:
    """The broken line through (0, 0) and the values at the nodes, extrapolated to `end`."""
    edges, heights = np.append(0.0, elapsed), np.append(0.0, values)
    if end > edges[-1]:
        slope = (heights[-1] - heights[-2]) / (edges[-1] - edges[-2])
        edges, heights = np.append(edges, end), np.append(heights, heights[-1] + slope * (end - edges[-1]))
    series = np.column_stack((heights[1:] + heights[:-1], np.diff(heights))) / 2
    return Pieces(edges, np.ones(len(series)), series)
