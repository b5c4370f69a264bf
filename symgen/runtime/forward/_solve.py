"""Exit densities from Kolmogorov's forward equation, solved at finer resolutions until two agree."""

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.forward._march import ForwardMarch
from symgen.runtime.forward._problem import ForwardProblem, forward_limits, require_forward_regular
from symgen.runtime.results._pieces import Array, Pieces

_FORWARD_WORK = 11.0  # about seconds
_FORWARD_RAREST = 1e-100


def _forward_probe_times(densities: list[Pieces]) -> Array:
    edges, powers = densities[0].edges, densities[0].powers
    v = (1 - np.cos(np.linspace(0.0, np.pi, 25))) / 2
    times = edges[:-1, None] + np.diff(edges)[:, None] * v ** powers[:, None]
    return np.clip(times, np.nextafter(edges[:-1, None], np.inf), edges[1:, None]).ravel()


def _forward_difference(coarse: list[Pieces], fine: list[Pieces], peak: float) -> tuple[float, float]:
    """The largest difference on the scale of tol, and its time."""
    times = np.concatenate((_forward_probe_times(coarse), _forward_probe_times(fine)))
    differences = sum(
        np.maximum(np.abs(a(times) - b(times)) / peak, np.abs(a.integral(times) - b.integral(times)))
        for a, b in zip(coarse, fine)
    )
    return float(np.max(differences)), float(times[np.argmax(differences)])


def solve_forward(problem: ForwardProblem, tol: float) -> tuple[list[Pieces], float]:
    """The exit density through each boundary, and an estimate of the error on the scale of tol."""
    horizon, branch = float(problem.stops[-1]), problem.stops[0] / 2
    low, high = forward_limits(problem, np.zeros(1), branch, problem.start[problem.signs[0] < 0])[0, :, 0]
    # Just after the start, since a noise such as sqrt(t) may begin at zero.
    require_forward_regular(problem, 0.0 if problem.autonomous else 1e-12 * branch, low, high, branch)

    error, mass, peak, work = min(2 * tol, 1e-5), 1.0, 1 / horizon, _FORWARD_WORK
    coarse = None
    while True:
        march = ForwardMarch(problem, error, mass, peak, work)
        fine, work = march.densities(), march.work
        found = sum(density.total for density in fine)
        if found < mass / 30:
            # The promise is relative to the highest density, so rare exits need their faint tails resolved.
            if mass <= _FORWARD_RAREST:
                raise AccuracyError(
                    f"an exit by t = {problem.t0 + horizon:g} has a probability below {_FORWARD_RAREST:g}, "
                    "too small for its density to be resolved. Use a later t_max."
                )
            mass = max(found if found > error * mass else error * mass**2, _FORWARD_RAREST)
            peak, coarse = mass / horizon, None
            continue
        times = _forward_probe_times(fine)
        mass, peak = found, max(float(density(times).max()) for density in fine)
        if coarse is not None:
            difference, when = _forward_difference(coarse, fine, peak)
            if difference <= tol:
                return fine, difference
            if error < max(tol * 1e-4, 1e-14):
                raise AccuracyError(
                    f"two solutions of the forward equation still differ by {difference:.1e} at "
                    f"t = {problem.t0 + when:g}, from rounding or from rough coefficients. Raise tol."
                )
        coarse, error = fine, error / 12
