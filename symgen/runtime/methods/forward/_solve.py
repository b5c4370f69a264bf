"""Exit densities from Kolmogorov's forward equation, solved at finer resolutions until two agree."""

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.methods.forward._exits import ExitMarch, ForwardExits
from symgen.runtime.methods.forward._march import FORWARD_WORK
from symgen.runtime.methods.forward._problem import (
    FORWARD_EARLY,
    FORWARD_LOOSEST,
    FORWARD_REFINEMENT,
    ForwardProblem,
    forward_levels,
    forward_reach,
    require_forward_regular,
)
from symgen.runtime.methods.forward._strip import solve_strip

_FORWARD_RAREST = 1e-100  # probability of an exit: the last that is sought, well clear of underflow
_FORWARD_OVERESTIMATE = 30  # a pass that assumed over this many times the mass that left is repeated
_FORWARD_TIGHTEST, _FORWARD_ROUNDING = 1e-4, 1e-14  # of tol, and absolute: refining further is futile


def _is_ever_watched(problem: ForwardProblem) -> bool:
    stretches = range(len(problem.breakpoints))
    return not all(np.isinf(forward_levels(problem, problem.branch(k), k)).all() for k in stretches)


def _marched_exits(problem: ForwardProblem, tol: float) -> tuple[ForwardExits, float]:
    """Tightens the local tolerance until two passes agree. Each takes its scales from the one before."""
    horizon = float(problem.breakpoints[-1])
    error, mass, peak, work = min(2 * tol, FORWARD_LOOSEST), 1.0, 1 / horizon, FORWARD_WORK
    coarse = None
    while True:
        march = ExitMarch(problem, error, mass, peak, work)
        fine, work = march.exits(), march.work
        found = sum(density.total for density in fine.densities)
        if found >= mass / _FORWARD_OVERESTIMATE:
            mass, peak = found, fine.peak
        elif mass > _FORWARD_RAREST and _is_ever_watched(problem):
            # tol is relative to the highest exit density, so rare exits need a lower mass floor.
            mass = max(found if found > error * mass else error * mass**2, _FORWARD_RAREST)
            peak, coarse = mass / horizon, None
            continue
        elif not fine.taken.any():
            raise AccuracyError(
                f"an exit by t = {problem.t0 + horizon:g} has a probability below {_FORWARD_RAREST:g}, "
                "too small for its density to be resolved. Use a later t_max."
            )
        if coarse is not None:
            difference, when = fine._replace(peak=peak).difference(coarse)
            if difference <= tol:
                return fine, difference
            if error < max(tol * _FORWARD_TIGHTEST, _FORWARD_ROUNDING):
                raise AccuracyError(
                    f"two solutions of the forward equation still differ by {difference:.1e} at "
                    f"t = {problem.t0 + when:g}, from rounding or from rough coefficients. Raise tol."
                )
        coarse, error = fine, error / FORWARD_REFINEMENT


def solve_forward(problem: ForwardProblem, tol: float) -> tuple[ForwardExits, float]:
    """The exits, and an estimate of their error on the scale of tol."""
    branch, (low, high) = problem.branch(0), forward_reach(problem)
    require_forward_regular(problem, 0.0 if problem.autonomous else FORWARD_EARLY * branch, low, high, branch)
    strip = solve_strip(problem, tol)
    return _marched_exits(problem, tol) if strip is None else strip[1:]
