"""The density a moment after the start, when it is smooth enough for polynomials."""

from dataclasses import replace

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.methods.forward._problem import ForwardProblem, forward_coefficients, forward_limits
from symgen.runtime.methods.forward._window import (
    ELEMENT_GRADING,
    MAX_ELEMENTS,
    DensityWindow,
    galerkin_element,
)
from symgen.runtime.numerics._polynomials import gauss_rule
from symgen.runtime.numerics._types import Array

_START_CLEARANCE = 6  # deviations to a boundary, at which hardly a path has left
_START_VARIANCE_CHANGE = 0.25  # relative, within a deviation: up to it the density is roughly Gaussian
_START_EARLIEST = 1e-100  # of the time scale: ends the search well clear of underflow
_START_SPACING = 0.4  # of a Gaussian's reach: closer vertices would make needlessly small elements


def forward_time_scale(problem: ForwardProblem) -> float:
    """How long the process stays far from the boundaries, and close to Brownian motion."""
    branch = problem.branch(0)
    t = problem.breakpoints[0] * 0.5 ** np.arange(200, 0, -1)
    x = np.linspace(*problem.start, 9)[:, None]
    drift, variance, _ = forward_coefficients(problem, t, x, branch)
    deviation = np.sqrt(variance * t)
    lower, upper = forward_limits(problem, t, branch)[0]
    nearby = forward_coefficients(problem, t, np.array([x - deviation, x + deviation]), branch)
    is_early = (
        (_START_CLEARANCE * deviation < np.minimum(x - lower, upper - x))
        & (np.abs(nearby[0]) * t <= deviation).all(axis=0)
        & (np.abs(nearby[1] - variance) <= _START_VARIANCE_CHANGE * variance).all(axis=0)
    ).all(axis=0)
    if not is_early.any():
        raise AccuracyError(f"the start at t = {problem.t0:g} is too close to a boundary or to zero noise.")
    # Formulas such as exp(-1/t)/t may fail at the smallest times, so the first run of good ones counts.
    first = int(np.argmax(is_early))
    return float(t[first + np.argmin(np.append(is_early[first:], False)) - 1])


def _mean_variance(problem: ForwardProblem, t: float) -> float:
    """At the start, over the times up to t. It may be infinite at first, as t**-0.3 is."""
    (nodes, weights), begins = gauss_rule(10), 0.5 ** np.arange(1, 400)
    times = t * begins[:, None] * (1 + nodes)
    variance = forward_coefficients(problem, times, np.mean(problem.start), problem.branch(0))[1]
    return float(begins @ np.where(np.isfinite(variance), variance, 0.0) @ weights)


def forward_first_time(problem: ForwardProblem, time_scale: float, error: float) -> float:
    """So early that an Euler step's error, the square of its share of the variance, is below `error`."""
    t, allowed = (
        time_scale * np.sqrt(error) / 2,
        time_scale * _mean_variance(problem, time_scale) * np.sqrt(error),
    )
    while t * _mean_variance(problem, t) > allowed and t > _START_EARLIEST * time_scale:
        t /= 4
    return t


def forward_first_window(
    problem: ForwardProblem, t: float, degree: int, error: float, cutoff: float
) -> DensityWindow:
    """One Euler-Maruyama step of length t: the start convolved with a Gaussian, wrong by O(t**2) later on.

    Elements are bisected until they resolve it. Its tails end at `cutoff` of its peak.
    """
    element, (low, high), branch = galerkin_element(degree), problem.start, problem.branch(0)
    reach = np.sqrt(-2 * np.log(cutoff)) + 1
    cuts = np.unique(np.clip([low, *problem.start_cuts, high], low, high)) - low

    effective_time = (
        t * _mean_variance(problem, t) / forward_coefficients(problem, t / 2, (low + high) / 2, branch)[1]
    )

    def kernel(y: Array) -> tuple[Array, Array]:
        drift, variance, _ = forward_coefficients(problem, t / 2, low + y, branch)
        return drift * t, np.sqrt(variance * effective_time)

    def density(x: Array) -> Array:
        """At x above `low`: a narrow density would lose its digits in absolute positions."""
        shift, deviation = kernel(np.clip(x, 0.0, high - low))
        if problem.start_density is None or high == low:
            return np.exp(-(((x - shift) / deviation) ** 2) / 2) / deviation
        (nodes, weights), total = gauss_rule(int(10 * reach)), np.zeros(x.shape)
        for first, last in zip(cuts, cuts[1:]):
            near, far = (np.clip(end * deviation, x - last, x - first) for end in (-reach, reach))
            reached = far > near
            length = (far - near)[reached][:, None]
            lag = near[reached][:, None] + length * nodes
            y = np.clip(x[reached][:, None] - lag, first, last)
            shifts, deviations = kernel(y)
            moved = np.exp(-(((lag - shifts) / deviations) ** 2) / 2) / deviations
            total[reached] += (length * problem.start_density(low + y) * moved) @ weights
        return total

    # The ends are now steep transitions, a few deviations wide. One at a cut is found by bisection.
    margins = reach * kernel(cuts[[0, -1]])[1]
    marks = np.sort(np.append(cuts[[0, -1], None] + margins[:, None] * np.linspace(-1, 1, 5), cuts))
    vertices = [marks[0]]
    for mark in marks[1:-1]:
        if min(mark - vertices[-1], marks[-1] - mark) > _START_SPACING * margins.min():
            vertices.append(mark)
    vertices.append(marks[-1])
    span = marks[[0, -1]]
    shares = np.diff(vertices) / np.ptp(span)
    window = DensityWindow(low + span, (False, False), shares, np.zeros((len(shares), degree + 1)))
    while len(window.shares) < MAX_ELEMENTS:
        values = density(window.positions(element.lobatto, span))
        if not ((values >= 0).all() and 0 < values.max() < np.inf):
            raise ModelError("the density of the start is negative, undefined or zero on its whole range.")
        values[0, 0] = values[-1, -1] = 0.0
        series = values @ element.fit
        window = replace(window, series=series / replace(window, series=series).masses().sum())
        rounding = 1e-15 * np.ptp(values, axis=1) / window.shares
        unresolved = (
            element.truncation_error(series) > error * values.min(axis=1) + cutoff * values.max() + rounding
        )
        # Those transitions will widen, and must not run into a huge element.
        unresolved |= window.shares > ELEMENT_GRADING * np.minimum(
            np.r_[1.0, window.shares[:-1]], np.r_[window.shares[1:], 1.0]
        )
        if not unresolved.any():
            return window
        window = window.split(unresolved)
    raise AccuracyError(f"the density of the start, at t = {problem.t0:g}, is too rough to resolve.")
