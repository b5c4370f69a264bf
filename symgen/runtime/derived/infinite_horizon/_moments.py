"""The mean and the deviation at an infinite horizon, where a tail far below `tol` can decide them."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.derived._horizon import PLAIN_STRIDE, GrowingHorizon
from symgen.runtime.derived.infinite_horizon._asymptotics import asymptotics_after
from symgen.runtime.laws._law import ExitLaw
from symgen.runtime.laws._moments import exit_moments
from symgen.runtime.methods._engine import Engine
from symgen.runtime.numerics._log_quadrature import log_rule
from symgen.runtime.numerics._polynomials import gauss_rule
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._arguments import chosen_sides
from symgen.runtime.problem._case import Case

FURTHEST = 1e60  # times the first horizon
_MOMENT_ACCURACY, _MOMENT_FLOOR = 3e-8, 1e-10  # relative to the variance, and to the squared mean
_MOMENT_TOLERANCE = 1e-11  # for the bulk, whose error the moments weigh by up to the square of a late time
_RELIABLE_SHARE = 1e-3  # of the peak: a smaller density is taken from its logarithm
_SPENT = 25.0  # a tail ends where an e-fold of time adds under exp(-this) of the second moment
_FURTHEST_TAIL = 1e24  # times the bulk's time: a power law that lasts so long is taken to last for ever
_HOPELESS = -500.0  # a log-density so low that no later change in the formulas is looked for
_TAIL_CELL_TOLERANCE = 1e-7  # of the second moment, for a cell's last coefficients
_LONGEST_TAIL_STRIDE = 2.0**48  # two of these pass _FURTHEST_TAIL
_ANY_TOLERANCE = 1e-4  # for a law of which only the tails are read, which have a tolerance of their own
# Falls of the log-density over an octave. Above the first, a long stride would underflow; above the
# second, the tail is no power law.
_EXPONENTIAL_FALL, _STEEPEST_POWER_LAW = 8.0, 50.0
_SMALL_REST = 10.0  # at most exp(-this) of a moment is extrapolated
_POWER_RESOLUTION = 1e-4  # exponents this near are equal
_ALL_BUT = 1e-9  # a missing mass this small bounds the later exits
_LEAST_VARIANCE_SHARE = 1e-3  # of the squared mean: a smaller variance is lost to cancellation


def _log_moments(times: Array, logs: Array) -> Array:
    return special.logsumexp(logs + np.log(times) * np.arange(3)[:, None], axis=1)


def _moments_of_pieces(law: ExitLaw, side: str | None) -> tuple[float, float] | None:
    """For a short tail. None where the pieces' errors, or the mass after them, could matter."""
    pieces, edges = [law.densities[name] for name in law.chosen(side)], law.edges
    mass, left = sum(map(law.mass, law.chosen(side))), abs(1 - law.total_mass)
    if not mass > _RELIABLE_SHARE * law.total_mass:
        return None
    residuals = sum(0.1 * np.abs(part.coefficients[:, -2:]).sum(axis=1) for part in pieces) * np.diff(edges)
    late = left if left < _ALL_BUT else sum(abs(part.total - part.integral(edges[-1] / 2)) for part in pieces)
    mean, deviation = exit_moments(law, side)
    error = residuals @ (edges[1:] ** 2 + deviation**2) + 2 * late * edges[-1] ** 2
    return (
        (mean, deviation)
        if error < _MOMENT_ACCURACY * mass * min(mean, deviation) ** 2 + _MOMENT_FLOOR * mass * mean**2
        else None
    )


def _bulk(law: ExitLaw, sides: list[str]) -> tuple[Array, Array]:
    """Times up to the end of the pieces, and the logarithm of the mass at each."""
    (v, weights), times, logs = gauss_rule(24), [], []
    for side in sides:
        pieces = law.densities[side]
        piece = np.arange(len(pieces.powers))[:, None]
        elapsed, mass = pieces.measure(piece, v + np.zeros_like(piece))
        log_mass = np.log(np.maximum(mass, 0.0))
        density = np.maximum(pieces(elapsed), 0.0)
        # Where the absolute error would count: late on, or all along for a rare side.
        is_below_floor = density < _RELIABLE_SHARE * law.highest_density()
        is_below_floor &= elapsed > elapsed.flat[(density * elapsed).argmax()] / 10
        if law.mass(side) < _RELIABLE_SHARE * law.total_mass:
            is_below_floor = elapsed > law.edges[1] / 10
        log_mass[is_below_floor] = law.tail_log_density(elapsed[is_below_floor], side) + np.log(
            pieces.stretch(piece, v + 0 * piece)[is_below_floor]
        )
        times.append(elapsed.ravel())
        logs.append((log_mass + np.log(weights)).ravel())
    atoms = [atom for atom in law.atoms if atom.side in sides]
    times.append(np.array([atom.elapsed for atom in atoms]))
    logs.append(np.log([atom.probability for atom in atoms]))
    return np.concatenate(times), np.concatenate(logs)


def _stretch_of_tail(
    log_density: Callable[[Array], Array], edges: Array, so_far: float
) -> tuple[Array, Array]:
    """Times between the edges, and the log-mass at each. `so_far` is the log of the second moment."""
    rule = log_rule(
        lambda _, t: log_density(t) + 2 * np.log(t), edges[None], _TAIL_CELL_TOLERANCE, floor=so_far
    )
    if np.isnan(rule.integrals[0]):
        raise AccuracyError("the density's tail is too irregular for its moments. Give a finite t_max.")
    return rule.places.ravel(), (rule.terms - 2 * np.log(rule.places)).ravel()


def _beyond_a_power_law(log_density: Callable[[Array], Array], end: float) -> Array | None:
    """The logarithms of what the three moments gain after `end`, and inf where they diverge."""
    times = end * np.array([1e-2, 1e-1, 1.0])
    logs = log_density(times)
    before, power = -np.diff(logs) / np.diff(np.log(times))
    if not abs(power - before) < _POWER_RESOLUTION:
        return None
    excess = power - 1 - np.arange(3)
    gains = logs[-1] + np.log(end) * np.arange(1, 4) - np.log(np.abs(excess))
    return np.where(excess > _POWER_RESOLUTION, gains, np.inf)


def _log_density_of(law: ExitLaw, sides: list[str], elapsed: Array) -> Array:
    return np.logaddexp.reduce([law.tail_log_density(elapsed, side) for side in sides], axis=0)


def _with_tail(engine: Engine, case: Case, law: ExitLaw, sides: list[str]) -> tuple[Array, Array, Array]:
    """Times, the logarithm of the mass at each, and of what the three moments gain after the last."""
    times, logs = _bulk(law, sides)
    furthest = _FURTHEST_TAIL * times[logs.argmax()]
    growing = GrowingHorizon(
        partial(engine.case_until, case, tol=_ANY_TOLERANCE),
        engine.solve,
        float(law.edges[-1]),
        lambda stride: min(stride**4, _LONGEST_TAIL_STRIDE),
        len(law.edges),
    )
    while True:
        begin, (case, longer) = growing.horizon, growing.extend()
        end, log_density = growing.horizon, partial(_log_density_of, longer, sides)
        octaves = begin * 2 ** np.arange(math.log2(end / begin) + 0.5)
        edges = np.union1d(octaves, case.breakpoints[case.breakpoints > begin])
        last, before = log_density(end * np.array([1.0, 0.5]))
        later = _stretch_of_tail(log_density, edges, _log_moments(times, logs)[2])
        times, logs = np.append(times, later[0]), np.append(logs, later[1])
        moments, fall = _log_moments(times, logs), before - last  # over the last octave
        # A fall of 3 is steeper than t**-4. A logarithm too large to show a fall counts as falling.
        is_spent = last + 3 * math.log(end) < moments[2] - _SPENT and not last > before - 3
        is_settled = engine.geometry.is_autonomous or asymptotics_after(engine.geometry, case).is_steady
        if is_spent and (is_settled or last < _HOPELESS or end >= furthest):
            return times, logs, np.full(3, -np.inf)
        rest = _beyond_a_power_law(log_density, end) if fall < _STEEPEST_POWER_LAW else None
        if rest is not None and (end >= furthest or (is_settled and (rest < moments - _SMALL_REST).all())):
            return times, logs, rest
        if end > FURTHEST / _FURTHEST_TAIL * furthest:
            raise AccuracyError(
                f"the density's tail has not settled into a power of the time by t = {law.t0 + end:g}, so "
                "whether its moments are finite is unknown. Give a finite t_max."
            )
        if not fall < _EXPONENTIAL_FALL:
            growing.stride = PLAIN_STRIDE


def _by_scale(engine: Engine, case: Case, sides: list[str]) -> tuple[float, float] | None:
    found = engine.scale_moments(engine.geometry, case) if engine.scale_moments else None
    table = np.array([found[side] for side in sides] if found else [[math.nan] * 3], dtype=float)
    mean, second = (table[:, 0] / table[:, 0].sum()) @ table[:, 1:]
    if second == math.inf and not math.isnan(mean):
        return float(mean), math.inf
    is_wide = second > (1 + _LEAST_VARIANCE_SHARE) * mean**2
    return (float(mean), math.sqrt(second - mean**2)) if is_wide else None


def infinite_horizon_moments(
    engine: Engine, case: Case, is_steady: bool, side: str | None
) -> tuple[float, float]:
    """`case` reaches as far as the probabilities need; `is_steady` is from the asymptotic bounds."""
    sides = chosen_sides(engine.geometry.sides, side)
    if not sides:
        raise ModelError(f"the model has no {side} boundary, so no exit there has a mean.")
    with np.errstate(all="ignore"):
        if moments := _by_scale(engine, case, sides):
            return moments
        case = engine.case_until(case, PLAIN_STRIDE * case.breakpoints[-1], _MOMENT_TOLERANCE)
        law = engine.solve(case)
        if is_steady and (moments := _moments_of_pieces(law, side)):
            return moments
        if law.tails is None:
            raise AccuracyError(
                "the moments depend on a tail that is below the noise floor of the Kolmogorov solver, or "
                "that the formulas do not show to be short. Give a finite t_max."
            )
        times, logs, rest = _with_tail(engine, case, law, sides)
        total, first, second = np.logaddexp(_log_moments(times, logs), rest)
        if not math.isfinite(total):
            raise ModelError(f"no path leaves{f' through {side}' if side else ''}, so there is no mean.")
        mean = float(np.exp(first - total))
        if second == math.inf:
            return mean, math.inf
        variance = np.exp(logs - total) @ (times - mean) ** 2 + np.exp(rest[2] - total)
        return mean, math.sqrt(variance)
