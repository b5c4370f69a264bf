"""Exit densities from Kolmogorov's forward equation, with no transition law and no kernel.

The density p of the survivors solves

    dp/dt = -dJ/dx,    J = drift p - d(variance p)/dx / 2,

with p = 0 on the boundaries, and an exit density is the outward flux J there. This file compares solutions at
rising resolutions. `_kolmogorov_march.py` computes one, by the steps of `_kolmogorov_elements.py` on the
meshes of `_kolmogorov_mesh.py`. `_kolmogorov_problem.py` prepares the model.
"""

from typing import Any

import numpy as np

from symgen._errors import AccuracyError
from symgen.generic._kolmogorov_march import Budget, March
from symgen.generic._kolmogorov_problem import SIDES, Problem
from symgen.generic._recordings import with_recordings
from symgen.generic._supported import finite_horizon, require_supported
from symgen.model._record import ModelRecord
from symgen.runtime.laws._law import ExitLaw
from symgen.runtime.laws._solution import Solution
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.numerics._polynomials import gauss_rule, to_legendre
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._arguments import checked_tolerance

_RAREST = 1e-70  # the least product of the peak density and the horizon that is looked for
_RESOLUTIONS = 4  # that are tried; each has one more order and an eighth of the local tolerance
_LOOSEST, _TIGHTEST = 1e-4, 1e-13  # local tolerances; below the second, rounding fills the error estimates
_PILOT_ORDER = 6  # of the cheap marches that only look for the peak
_MAX_JOINED = 24  # steps after a breakpoint that one series in the square root of time may replace


def kolmogorov(
    model: ModelRecord, tol: float = 1e-8, *, t_max: float | None = None, **inputs: Any
) -> Solution:
    """Solves the forward equation with spectral elements, from the drift, the noise and the boundaries alone.

    The resolution rises until two in a row agree within `tol` at every time. The finer one is returned, and
    their difference is its `error`.
    """
    require_supported(model)
    tol, t_max = checked_tolerance(tol), finite_horizon(model, t_max)
    model = with_recordings(model, inputs, t_max)
    with np.errstate(all="ignore"):
        densities, error = _converge(Problem(model, t_max - model.t0), tol)
    return Solution(ExitLaw(densities, model.t0, t_max, error))


def _converge(problem: Problem, tol: float) -> tuple[dict[str, Pieces], float]:
    """The densities at the first resolution that is within `tol` of the one before, and the error."""
    # Both resolutions share the rounding of the start, so their difference cannot show it.
    rounding = np.spacing(np.abs(problem.start).max()) / problem.clearance
    if rounding > tol / 2:
        raise AccuracyError("the start is too near a boundary for double precision. Shift x or raise tol.")
    budget, peak, coarse = Budget.for_problem(problem), 1 / problem.span, None
    accuracy, order = min(tol, _LOOSEST) / 4, max(round(-np.log10(tol)), 5) + 1
    for _ in range(_RESOLUTIONS):
        fine, peak, leaked = _resolve(problem, accuracy, order, peak, budget)
        if coarse is not None:
            error, elapsed = _difference(coarse, fine, peak)
            if (error := error + leaked + rounding) <= tol:
                return fine, float(error)
        coarse, accuracy, order = fine, max(accuracy / 8, _TIGHTEST), order + 1
    raise AccuracyError(
        f"the Kolmogorov solver's finest resolutions still differ by {error:.1e} at {problem.when(elapsed)}, "
        f"which is more than tol = {tol:g}. Raise tol."
    )


def _resolve(
    problem: Problem, accuracy: float, order: int, peak: float, budget: Budget
) -> tuple[dict[str, Pieces], float, float]:
    """The densities at one resolution, their peak, and the error from mass lost at the ends of the mesh.

    Errors are relative to the peak density, which is not known in advance. A march that assumed too high a
    peak has cut off tails that matter. It is repeated with the peak that it found; if that was below its
    noise floor, cheap pilot marches with ever lower guesses find the peak first.
    """
    is_pilot = False
    while peak * problem.span >= _RAREST:
        march = March(problem, *((_LOOSEST, _PILOT_ORDER) if is_pilot else (accuracy, order)), peak, budget)
        march.run()
        densities = _pieces(problem, march)
        found = max(pieces(_sample_times(pieces.edges)).max() for pieces in densities.values())
        if found > peak / 10 and not is_pilot:
            return densities, found, march.leaked
        is_pilot = found < march.accuracy * peak
        peak = min(1e-15, peak * problem.span) * peak if is_pilot else found / 2
    raise AccuracyError(
        f"the chance of an exit by {problem.when(problem.span)} is too small for the Kolmogorov solver to "
        "give its density relative to the peak. Use a later t_max."
    )


def _pieces(problem: Problem, march: March) -> dict[str, Pieces]:
    """The densities as piecewise series, with one piece for each step.

    After a breakpoint b, a density is smooth in sqrt(t - b) but not in t. There one series in that variable
    replaces as many of the first steps as it fits within the tolerance.
    """
    edges, series = np.array(march.edges), np.array(march.series)
    powers, keep, count = np.ones(len(series)), np.ones(len(edges), bool), series.shape[2]
    steps = [Pieces(edges, powers.copy(), series[:, end].copy()) for end in (0, 1)]
    for start, end_time in zip(problem.time_breaks[:-1], problem.time_breaks[1:]):
        first = np.searchsorted(edges, start)
        lasts = np.flatnonzero((edges > start) & (edges <= end_time))[:_MAX_JOINED]
        if len(lasts):
            samples = start + np.outer(edges[lasts] - start, gauss_rule(count)[0] ** 2)
            fits = np.array([side(samples) for side in steps]) @ to_legendre(count)
            tails = np.abs(fits[..., -2:]).max(axis=(0, 2))
            best = np.flatnonzero(tails <= max(tails.min(), march.accuracy * march.peak))[-1]
            series[first], powers[first], keep[first + 1 : lasts[best]] = fits[:, best], 2, False
    return {
        SIDES[end]: Pieces(edges[keep], powers[keep[:-1]], series[keep[:-1], end]) for end in problem.levels
    }


def _sample_times(edges: Array) -> Array:
    """Chebyshev-like points in each piece, clear of its left end, where a density may jump."""
    fractions = (1 - np.cos(np.linspace(0.002, np.pi, 24))) / 2
    return (edges[:-1, None] + np.outer(np.diff(edges), fractions)).ravel()


def _difference(coarse: dict[str, Pieces], fine: dict[str, Pieces], peak: float) -> tuple[float, float]:
    """The largest difference on the scale of tol, and when it occurs."""
    times = _sample_times(np.union1d(*(next(iter(densities.values())).edges for densities in (coarse, fine))))
    density = np.max([np.abs(coarse[side](times) - fine[side](times)) for side in fine], axis=0)
    mass = sum(np.abs(coarse[side].integral(times) - fine[side].integral(times)) for side in fine)
    errors = np.maximum(density / peak, mass)
    return errors.max(), times[errors.argmax()]
