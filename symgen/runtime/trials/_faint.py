"""Events that are too rare to be read from a law's polynomials, whose error is relative to the peak."""

import math

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.results._law import LOG_TOLERANCE, ExitLaw
from symgen.runtime.results._pieces import Array, Indices, gauss_rule
from symgen.runtime.trials._events import Events
from symgen.runtime.trials._sampler import backward_slopes, backward_times

_HALVINGS = 2.0 ** np.arange(-10, 0)
# Cells that shrink towards both ends, at one of which a density in its tail has nearly all of its mass.
_CELL_EDGES = np.concatenate(([0.0], _HALVINGS, 1 - _HALVINGS[-2::-1], [1.0]))
_NOTHING = 25.0  # a logarithm this far below a sum's adds nothing to it


def _faint_densities(law: ExitLaw, elapsed: Array, sides: Indices) -> Array:
    """`elapsed` is [event, ...]."""
    logs, read = np.full(elapsed.shape, -np.inf), law.log_density if law.tails is None else law.tails
    for index, side in enumerate(law.sides):
        own = (elapsed > 0) & (sides == index).reshape(-1, *[1] * (elapsed.ndim - 1))
        if own.any():
            logs[own] = read(elapsed[own], side)
    return logs


def _log_integrals(law: ExitLaw, low: Array, high: Array, sides: Indices) -> tuple[Array, Array]:
    """By Gauss rules of rising order, until two agree. Also the log-density next to `low`."""
    for order in (8, 16, 64):
        rules, cells = (gauss_rule(order), gauss_rule(order * 3 // 4)), np.diff(_CELL_EDGES)[:, None]
        nodes = np.concatenate([(_CELL_EDGES[:-1, None] + cells * own).ravel() for own, _ in rules])
        weights = np.concatenate([(cells * own).ravel() for _, own in rules])
        widths = (high - low)[:, None]
        logs = _faint_densities(law, low[:, None] + widths * nodes, sides)
        parts = np.split(logs + np.log(widths * weights), [order * len(cells)], axis=1)
        fine, coarse = (np.logaddexp.reduce(part, axis=1) for part in parts)
        if not (np.abs(fine - coarse) > LOG_TOLERANCE / 10).any():
            return fine, logs[:, 0]
    raise AccuracyError(
        f"the chance of an exit by t = {law.t0 + high.max():g} is too small to compute. Add a lapse."
    )


def _faint_masses(law: ExitLaw, since: Array, time: Array, sides: Indices) -> Array:
    """Back from the end, a stretch at a time: right after the start a density is nil, and out of reach."""
    totals, high, active = np.full(len(time), -np.inf), time.copy(), np.arange(len(time))
    for atom in law.atoms:
        own = (sides == law.sides.index(atom.side)) & (since < atom.elapsed) & (atom.elapsed <= time)
        totals[own] = np.logaddexp(totals[own], np.log(atom.probability))
    # Before the law's first rise, which a later one does not rule out.
    probes = law.plot_times(50)[1:]
    heights = np.sum([law.density(probes, side) for side in law.sides], axis=0)
    rise = probes[np.argmax(heights >= 0.01 * heights.max())]
    while len(active):
        low = np.maximum(since[active], np.minimum(high[active], rise) / 3)
        part, edge = _log_integrals(law, low, high[active], sides[active])
        totals[active], high[active] = np.logaddexp(totals[active], part), low
        active = active[(low > since[active]) & (edge + np.log(low) > totals[active] - _NOTHING)]
    return totals


def _faint_survival(law: ExitLaw, elapsed: float) -> float:
    if law.survivors is None:
        raise AccuracyError(
            f"the chance of no exit by t = {law.t0 + elapsed:g} is too small to compute. "
            "Lower tol, or add a lapse."
        )
    survivors = law.survivors_at(elapsed)
    if len(survivors.edges) < 2:
        return -math.inf
    (nodes, weights), widths = gauss_rule(16), np.diff(survivors.edges)[:, None]
    mass = (
        survivors.density((survivors.edges[:-1, None] + widths * nodes).ravel()) @ (widths * weights).ravel()
    )
    return survivors.log_scale + np.log(mass)


def faint_logs(law: ExitLaw, events: Events) -> Array:
    if events.sides is None:
        times, which = np.unique(events.time, return_inverse=True)
        return np.array([_faint_survival(law, time) for time in times.tolist()])[which]
    if events.since is None:
        return _faint_densities(law, events.time, events.sides)
    return _faint_masses(law, events.since, events.time, events.sides)


def faint_time_slopes(law: ExitLaw, events: Events, logs: Array) -> Array:
    """[in time, in since; event]"""
    slopes = np.zeros((2, len(logs)))
    if events.sides is None:
        slopes[0] = -sum(np.exp(law.log_density(events.time, side) - logs) for side in law.sides)
    elif events.since is None:
        times = backward_times(events.time)
        slopes[0] = backward_slopes(times, _faint_densities(law, times.T, events.sides).T)
    else:
        ends = _faint_densities(law, np.column_stack([events.time, events.since]), events.sides)
        slopes += np.exp(ends.T - logs) * [[1], [-1]]
    return slopes
