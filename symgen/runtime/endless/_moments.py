"""The mean and the deviation with no horizon, where a tail too faint for `tol` can still decide them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.endless._outlook import outlook_after
from symgen.runtime.endless._scale import moments_by_scale
from symgen.runtime.results._law import ExitLaw
from symgen.runtime.results._moments import exit_moments
from symgen.runtime.results._pieces import Array, gauss_rule

FURTHEST = 1e60  # times the first horizon
_MOMENT_ACCURACY = 3e-8  # relative
_MOMENT_TOLERANCE = 1e-11  # for the bulk, whose error the moments weigh by up to the square of a late time
_SOUND_SHARE = 1e-3  # of the peak: a smaller density is taken from its logarithm
_SPENT = 25.0  # the logarithm of a moment over what its integrand still adds per e-fold of time
_TAIL_NODES = 16
_FURTHEST_TAIL = 1e24  # times the bulk's time: a power law that lasts so long is taken to last for ever
_HOPELESS = -500.0  # a log-density from which no later change in the formulas is looked for


def _log_moments(times: Array, logs: Array) -> Array:
    return special.logsumexp(logs + np.log(times) * np.arange(3)[:, None], axis=1)


def _moments_of_pieces(law: ExitLaw, side: str | None) -> tuple[float, float] | None:
    """For a short tail. None where the pieces' errors, or the mass after them, could matter."""
    pieces, edges = [law.densities[name] for name in law.chosen(side)], law.edges
    mass, left = sum(map(law.mass, law.chosen(side))), abs(1 - sum(map(law.mass, law.sides)))
    if not mass > _SOUND_SHARE * sum(map(law.mass, law.sides)):
        return None
    misses = sum(0.1 * np.abs(own.coefficients[:, -2:]).sum(axis=1) for own in pieces) * np.diff(edges)
    late = left if left < 1e-9 else sum(abs(own.total - own.integral(edges[-1] / 2)) for own in pieces)
    mean, deviation = exit_moments(law, side)
    doubt = misses @ (edges[1:] ** 2 + deviation**2) + 2 * late * edges[-1] ** 2
    return (
        (mean, deviation)
        if doubt < _MOMENT_ACCURACY * mass * min(mean, deviation) ** 2 + 1e-10 * mass * mean**2
        else None
    )


def _bulk(law: ExitLaw, sides: list[str]) -> tuple[Array, Array]:
    """Times up to the end of the pieces, and the logarithm of the mass at each."""
    (v, weights), times, logs = gauss_rule(24), [], []
    for side in sides:
        pieces = law.densities[side]
        piece = np.arange(len(pieces.powers))[:, None]
        elapsed, mass = pieces.measure(piece, v + np.zeros_like(piece))
        own = np.log(np.maximum(mass, 0.0))
        density = np.maximum(pieces(elapsed), 0.0)
        # Where the absolute error would count: late on, or all along for a rare side.
        is_faint = density < _SOUND_SHARE * law.highest_density()
        is_faint &= elapsed > elapsed.flat[(density * elapsed).argmax()] / 10
        if law.mass(side) < _SOUND_SHARE * sum(map(law.mass, law.sides)):
            is_faint = elapsed > law.edges[1] / 10
        own[is_faint] = law.tail_log_density(elapsed[is_faint], side) + np.log(
            pieces.stretch(piece, v + 0 * piece)[is_faint]
        )
        times.append(elapsed.ravel())
        logs.append((own + np.log(weights)).ravel())
    atoms = [atom for atom in law.atoms if atom.side in sides]
    times.append(np.array([atom.elapsed for atom in atoms]))
    logs.append(np.log([atom.probability for atom in atoms]))
    return np.concatenate(times), np.concatenate(logs)


def _stretch_of_tail(log_density: Callable[[Array], Array], edges: Array) -> tuple[Array, Array]:
    """Halves the cells over which the logarithm changes too much, as far as they count."""
    (v, weights), low, width = gauss_rule(_TAIL_NODES), edges[:-1], np.diff(edges)
    times, logs, best = [], [], -math.inf
    for is_last in [False] * 11 + [True]:
        at = low[:, None] + width[:, None] * v
        own = log_density(at.ravel()).reshape(at.shape) + np.log(width[:, None])
        weighted = own + 2 * np.log(at)
        best = max(best, weighted.max())
        is_rough = (np.ptp(own, axis=1) > 12) & (weighted.max(axis=1) > best - _SPENT) & (not is_last)
        times.append(at[~is_rough].ravel())
        logs.append((own + np.log(weights))[~is_rough].ravel())
        if not is_rough.any():
            break
        low, width = np.append(low[is_rough], (low + width / 2)[is_rough]), np.tile(width[is_rough] / 2, 2)
    return np.concatenate(times), np.concatenate(logs)


def _beyond_a_power_law(log_density: Callable[[Array], Array], end: float) -> Array | None:
    """The logarithms of what the three moments gain after `end`, and inf where they diverge."""
    times = end * np.array([1e-2, 1e-1, 1.0])
    logs = log_density(times)
    before, power = -np.diff(logs) / np.diff(np.log(times))
    if not abs(power - before) < 1e-4:
        return None
    excess = power - 1 - np.arange(3)
    return np.where(excess > 1e-4, logs[-1] + np.log(end) * np.arange(1, 4) - np.log(np.abs(excess)), np.inf)


def _log_density_of(law: ExitLaw, sides: list[str], elapsed: Array) -> Array:
    return np.logaddexp.reduce([law.tail_log_density(elapsed, side) for side in sides], axis=0)


def _with_tail(solver: Any, values: list, law: ExitLaw, sides: list[str]) -> tuple[Array, Array, Array]:
    """Times, the logarithm of the mass at each, and of what the three moments gain after the last."""
    times, logs = _bulk(law, sides)
    end, stride, nothing = float(law.edges[-1]), 4.0, np.full(3, -np.inf)
    furthest, panels = _FURTHEST_TAIL * times[logs.argmax()], len(law.edges)
    while True:
        case = solver.case(law.t0 + stride * end, 1e-4, values, {})
        longer = solver.solve_case(case)
        log_density = partial(_log_density_of, longer, sides)
        edges = np.union1d(end * 2 ** np.arange(math.log2(stride) + 0.5), case.stops[case.stops > end])
        end *= stride
        last, before = log_density(end * np.array([1.0, 0.5]))
        later = _stretch_of_tail(log_density, edges)
        times, logs = np.append(times, later[0]), np.append(logs, later[1])
        moments = _log_moments(times, logs)
        is_spent = last + 3 * math.log(end) < moments[2] - _SPENT and not last > before - 3
        is_settled = solver.geometry.is_autonomous or outlook_after(solver.geometry, case).is_steady
        if is_spent and (is_settled or last < _HOPELESS or end >= furthest):
            return times, logs, nothing
        rest = _beyond_a_power_law(log_density, end) if before - last < 50 else None
        if rest is not None and (end >= furthest or (is_settled and (rest < moments - 10).all())):
            return times, logs, rest
        if end > FURTHEST / _FURTHEST_TAIL * furthest:
            raise AccuracyError(
                f"the density's tail has not settled into a power of the time by t = {law.t0 + end:g}, so "
                "whether its moments are finite is unknown. Give a finite t_max."
            )
        is_cheap = before - last < 8 and len(longer.edges) < panels + 3 * math.log2(stride) + 4
        stride, panels = min(stride**4, 2.0**48) if is_cheap else 4.0, len(longer.edges)


def _by_scale(solver: Any, values: list, law: ExitLaw, sides: list[str]) -> tuple[float, float] | None:
    found = moments_by_scale(solver.geometry, solver.case(law.t_max, 1e-2, values, {}))
    table = np.array([found[side] for side in sides] if found else [[math.nan] * 3], dtype=float)
    mean, second = (table[:, 0] / table[:, 0].sum()) @ table[:, 1:]
    if second == math.inf and not math.isnan(mean):
        return float(mean), math.inf
    # A narrow law's variance is a small difference of these.
    return (float(mean), math.sqrt(second - mean**2)) if second > (1 + 1e-3) * mean**2 else None


def endless_moments(
    solver: Any, values: list, law: ExitLaw, is_steady: bool, side: str | None
) -> tuple[float, float]:
    """`law` reaches as far as the probabilities need, and `is_steady` is the outlook there."""
    sides = law.chosen(side)
    if not sides:
        raise ModelError(f"the model has no {side} boundary, so no exit there has a mean.")
    with np.errstate(all="ignore"):
        if moments := _by_scale(solver, values, law, sides):
            return moments
        case = solver.case(law.t0 + 4 * (law.t_max - law.t0), _MOMENT_TOLERANCE, values, {})
        law = solver.solve_case(case)
        if is_steady and (moments := _moments_of_pieces(law, side)):
            return moments
        if law.tails is None:
            raise AccuracyError(
                "the moments depend on a tail that is too faint for a solver of the Kolmogorov equation, or "
                "that the formulas do not show to be short. Give a finite t_max."
            )
        times, logs, rest = _with_tail(solver, values, law, sides)
        total, first, second = np.logaddexp(_log_moments(times, logs), rest)
        if not math.isfinite(total):
            raise ModelError(f"no path leaves{f' through {side}' if side else ''}, so there is no mean.")
        mean = float(np.exp(first - total))
        if second == math.inf:
            return mean, math.inf
        variance = np.exp(logs - total) @ (times - mean) ** 2 + np.exp(rest[2] - total)
        return mean, math.sqrt(variance)
