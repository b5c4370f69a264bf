"""Exit densities from Kolmogorov's forward equation, solved at finer resolutions until two agree."""

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.methods.forward._exits import ExitMarch, ForwardExits
from symgen.runtime.methods.forward._march import FORWARD_WORK
from symgen.runtime.methods.forward._problem import (
    ForwardProblem,
    forward_levels,
    forward_reach,
    require_forward_regular,
)
from symgen.runtime.methods.forward._strip import solve_strip

_FORWARD_RAREST = 1e-100


def _is_ever_watched(problem: ForwardProblem) -> bool:
    stretches = range(len(problem.breakpoints))
    return not all(np.isinf(forward_levels(problem, problem.branch(k), k)).all() for k in stretches)


def _marched_exits(problem: ForwardProblem, tol: float) -> tuple[ForwardExits, float]:
    horizon = float(problem.breakpoints[-1])
    error, mass, peak, work = min(2 * tol, 1e-5), 1.0, 1 / horizon, FORWARD_WORK
    coarse = None
    while True:
        march = ExitMarch(problem, error, mass, peak, work)
        fine, work = march.exits(), march.work
        found = sum(density.total for density in fine.densities)
        if found >= mass / 30:
            mass, peak = found, fine.peak
        elif mass > _FORWARD_RAREST and _is_ever_watched(problem):
            # The promise is relative to the highest density, so rare exits need their faint tails resolved.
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
            if error < max(tol * 1e-4, 1e-14):
                raise AccuracyError(
                    f"two solutions of the forward equation still differ by {difference:.1e} at "
                    f"t = {problem.t0 + when:g}, from rounding or from rough coefficients. Raise tol."
                )
        coarse, error = fine, error / 12


def solve_forward(problem: ForwardProblem, tol: float) -> tuple[ForwardExits, float]:
    """The exits, and an estimate of their error on the scale of tol."""
    branch, (low, high) = problem.branch(0), forward_reach(problem)
    # Just after the start, since a noise such as sqrt(t) may begin at zero.
    require_forward_regular(problem, 0.0 if problem.autonomous else 1e-12 * branch, low, high, branch)
    quick = solve_strip(problem, tol)
    return _marched_exits(problem, tol) if quick is None else quick[1:]
