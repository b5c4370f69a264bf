"""The generated solver against the generic ones, and the Laplace transforms against each other."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from symgen import generic
from symgen._errors import ModelError
from symgen.check._report import Finding
from symgen.check._trial import Trial
from symgen.derive._derivation import DerivationRecord
from symgen.derive._laplace import representation_residual
from symgen.model._branches import derivative
from symgen.model._evaluate import UNDEFINED
from symgen.model._precision import at_digits
from symgen.model._record import FrozenMap, ModelRecord
from symgen.model._symbols import t, x
from symgen.runtime.laws._solution import Solution, law_of
from symgen.runtime.methods._engine import Engine
from symgen.runtime.numerics._types import Array

KOLMOGOROV = "the generated solver agrees with generic.kolmogorov"
MARCH = "with no short cut, the generated solver agrees with generic.kolmogorov"
EULER = "the generated solver agrees with generic.euler"
LAPLACE = "the three Laplace representations agree"

TOL = 1e-7  # asked of both solvers, which may therefore differ by twice this
_LAPLACE_TOLERANCE = 1e-20  # the transforms are evaluated in extended precision
# Euler's scheme decides nothing until its own error is well below the 2% of a typical slip of sign.
_RESOLUTION = 0.005
_RESOLVED_LAGS = 400  # time scales of the kernel that _MAX_KNOTS cover, at a dozen knots each
_MAX_SHORTENINGS = 4  # of the horizon, each to a quarter
_FIRST_KNOTS, _MAX_KNOTS = 60, 5000  # the scheme's work grows with the square of their number

Reference = Callable[[ModelRecord], Solution]  # generic.kolmogorov at TOL


def _edges(solution: Solution) -> Array:
    return law_of(solution).edges


def compared(claim: str, passed: bool, detail: str, misses: Array, times: Array, sides: tuple) -> Finding:
    """The finding of a comparison. `misses` holds the residuals by [side, time]."""
    if passed:
        return Finding(claim, "confirmed", detail, residual=float(misses.max()))
    side, k = np.unravel_index(misses.argmax(), misses.shape)
    return Finding(
        claim, "refuted", detail, sides[side], float(misses.max()), FrozenMap({"t": float(times[k])})
    )


def kolmogorov_finding(
    model: ModelRecord, solution: Solution, reference: Solution, claim: str = KOLMOGOROV
) -> Finding:
    """Compares densities, relative to the peak, and CDFs, within every panel of both solutions."""
    sides = solution.sides
    edges = np.union1d(_edges(solution), _edges(reference))
    inside = edges[:-1, None] + np.outer(np.diff(edges), np.linspace(0.05, 0.95, 7))
    # Where the noise jumps so does the density, and the two solvers may place that a rounding apart.
    is_wide = np.diff(edges) > 1e-10 * edges[1:] + 100 * np.spacing(abs(model.t0))
    times = np.minimum(model.t0 + np.append(inside[is_wide], edges[-1]), solution.t_max)
    ours, theirs = (
        np.array([[each.pdf(times, side) for side in sides], [each.cdf(times, side) for side in sides]])
        for each in (solution, reference)
    )
    density, mass = np.abs(ours - theirs)
    misses = np.maximum(density / theirs[0].max(), mass)
    detail = f"They differ by {misses.max():.0e} on the scale of tol, and each was asked for {TOL:g}."
    return compared(claim, misses.max() <= 2 * TOL, detail, misses, times, sides)


def _inverse_time_scale(trial: Trial) -> float:
    """The kernel's inverse time scale: the largest (drift - S')**2/(4 variance) + |d drift/dx| found."""
    model, rates = trial.model, [0.0]
    for side, level in trial.levels.items():
        rate = (model.drift - derivative(level, t)) ** 2 / (4 * model.variance)
        for each in trial.points:
            with suppress(*UNDEFINED), at_digits(30):
                point = trial.on(side, each)
                rates.append(float(trial.at(rate, point) + abs(trial.at(derivative(model.drift, x), point))))
    return max(rates)


def euler_finding(trial: Trial, engine: Engine, solution: Solution) -> Finding:
    """Over the whole horizon, or else over as much of its start as the scheme resolves."""
    model, span = trial.model, solution.t_max - trial.model.t0
    if (finding := _against_euler(trial, solution)) is not None:
        return finding
    span = min(span, _RESOLVED_LAGS / max(_inverse_time_scale(trial), 1 / span))
    for _ in range(_MAX_SHORTENINGS):
        span /= 4
        early = trial.measured.solve(model, engine, TOL, model.t0 + span)
        if early.probability() > 0 and (finding := _against_euler(trial, early)) is not None:
            reach = f"They are compared up to t = {early.t_max:.6g}, as far as the scheme resolves."
            return replace(finding, detail=f"{reach} {finding.detail}")
    return Finding(EULER, "undecided", f"The scheme does not resolve this model with {_MAX_KNOTS:,} knots.")


def _against_euler(trial: Trial, solution: Solution) -> Finding | None:
    """Halves the midpoint rule's steps. Its order is at least 1, so the last change bounds its error."""
    model, sides, edges = trial.measured.written_in(trial.model), solution.sides, _edges(solution)
    # The solver's panels only place the knots, on which the scheme's limit does not depend.
    total = solution.probability()
    is_over = solution.cdf(np.minimum(model.t0 + edges, solution.t_max)) > (1 - 1e-4) * total
    edges = edges[: int(is_over.argmax()) + 1] if is_over.any() else edges
    panels = len(edges) - 1

    def knots(steps: int) -> Array:
        elapsed = np.interp(np.arange(steps * panels + 1) / steps, np.arange(panels + 1), edges)
        return np.unique(np.minimum(model.t0 + elapsed, solution.t_max))

    steps = -(-_FIRST_KNOTS // max(panels, 1))
    times = knots(steps)
    scales = np.array([[max(solution.probability(side), total / 100, 1e-290)] for side in sides])

    def shares(each: Solution) -> Array:
        return np.array([each.cdf(times, side) for side in sides]) / scales

    target, runs = shares(solution), []
    while panels and steps * panels <= _MAX_KNOTS:
        try:
            runs.append(shares(generic.euler(model, knots=knots(steps), rule="midpoint")))
        except ModelError:
            runs = []  # steps of many relaxation times leave the scheme degenerate
        if len(runs) >= 3:
            misses, allowed = np.abs(runs[-1] - target), 2 * np.abs(runs[-1] - runs[-2]).max() + 100 * TOL
            detail = (
                f"With {steps * panels:,} midpoint steps, its probabilities differ by {misses.max():.0e} "
                f"of their totals, where its order allows {allowed:.0e}."
            )
            # With steps longer than the kernel's own scale, the scheme can rest at a wrong value.
            is_resolved = np.diff(knots(steps)).max() * _inverse_time_scale(trial) <= 1
            is_refuted = is_resolved and misses.max() > 3 * allowed
            if allowed <= _RESOLUTION and (misses.max() <= allowed or is_refuted):
                return compared(EULER, not is_refuted, detail, misses, times, sides)
        steps *= 2
    return None


def laplace_finding(derivation: DerivationRecord) -> Finding:
    residual, place = representation_residual(derivation)
    if residual <= _LAPLACE_TOLERANCE:
        detail = f"Within {_LAPLACE_TOLERANCE:g}, and they solve their differential equation."
        return Finding(LAPLACE, "confirmed", detail, residual=residual)
    return Finding(LAPLACE, "refuted", f"The largest miss is in {place}.", residual=residual)
