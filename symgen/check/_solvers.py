"""The generated solver against the generic ones, and the Laplace transforms against each other."""

from dataclasses import replace

import numpy as np

from symgen import generic
from symgen.check._report import Finding
from symgen.derive._derivation import DerivationRecord
from symgen.derive._laplace import representation_residual
from symgen.model._record import FrozenMap, ModelRecord
from symgen.runtime._pieces import Array
from symgen.runtime._solution import Solution

KOLMOGOROV = "the generated solver agrees with generic.kolmogorov"
EULER = "the generated solver agrees with generic.euler"
LAPLACE = "the three Laplace representations agree"

TOL = 1e-7
_LAPLACE_TOLERANCE = 1e-20
# Euler's scheme decides nothing until its own error is well below the 2% of a typical slip of sign.
_RESOLUTION = 0.005
_FIRST_KNOTS, _MAX_KNOTS = 60, 5000


def _edges(solution: Solution) -> Array:
    return solution._densities[solution.sides[0]].edges


def _compared(claim: str, passed: bool, detail: str, misses: Array, times: Array, sides: tuple) -> Finding:
    """`misses` is by side and time."""
    if passed:
        return Finding(claim, "confirmed", detail, residual=float(misses.max()))
    side, k = np.unravel_index(misses.argmax(), misses.shape)
    return Finding(
        claim, "refuted", detail, sides[side], float(misses.max()), FrozenMap({"t": float(times[k])})
    )


def kolmogorov_finding(model: ModelRecord, solution: Solution) -> Finding:
    reference, sides = generic.kolmogorov(model, tol=TOL), solution.sides
    edges = np.union1d(_edges(solution), _edges(reference))
    inside = edges[:-1, None] + np.outer(np.diff(edges), np.linspace(0.05, 0.95, 7))
    times = np.minimum(model.t0 + inside.ravel(), solution.t_max)
    ours, theirs = (
        np.array([[each.pdf(times, side) for side in sides], [each.cdf(times, side) for side in sides]])
        for each in (solution, reference)
    )
    density, mass = np.abs(ours - theirs)
    misses = np.maximum(density / theirs[0].max(), mass)
    detail = f"They differ by {misses.max():.0e} on the scale of tol, and each was asked for {TOL:g}."
    return _compared(KOLMOGOROV, misses.max() <= 2 * TOL, detail, misses, times, sides)


def euler_finding(model: ModelRecord, solution: Solution) -> Finding:
    """Halves the steps, and extrapolates as a first-order scheme allows; the last change bounds the error."""
    sides, edges = solution.sides, _edges(solution)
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
    finding = Finding(EULER, "undecided", f"Euler's scheme does not settle within {_MAX_KNOTS:,} knots.")
    while panels and steps * panels <= _MAX_KNOTS:
        runs.append(shares(generic.euler(model, knots=knots(steps))))
        if len(runs) >= 3:
            coarse, fine = 2 * runs[-2] - runs[-3], 2 * runs[-1] - runs[-2]
            misses, allowed = np.abs(fine - target), 3 * np.abs(fine - coarse).max() + 100 * TOL
            detail = (
                f"Extrapolated from {steps * panels:,} steps, its probabilities differ by {misses.max():.0e} of "
                f"their totals, where its order allows {allowed:.0e}."
            )
            has_stalled = misses.max() > max(3 * allowed, 0.9 * np.abs(coarse - target).max())
            if allowed <= _RESOLUTION and (misses.max() <= allowed or has_stalled):
                return _compared(EULER, not has_stalled, detail, misses, times, sides)
            finding = replace(finding, residual=float(misses.max()))
        steps *= 2
    return finding


def laplace_finding(derivation: DerivationRecord) -> Finding:
    residual, place = representation_residual(derivation)
    if residual <= _LAPLACE_TOLERANCE:
        detail = f"Within {_LAPLACE_TOLERANCE:g}, and they solve their differential equation."
        return Finding(LAPLACE, "confirmed", detail, residual=residual)
    return Finding(LAPLACE, "refuted", f"The largest miss is in {place}.", residual=residual)
