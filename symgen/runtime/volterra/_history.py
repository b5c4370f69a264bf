"""The past as particles.

The newest panels are sampled on graded lags, since the kernel is not smooth near s = t. Once a panel lies
far enough back, its own few nodes take over. Sensitivities stack one more set of rows per parameter.
"""

import math
from typing import NamedTuple

import numpy as np

from symgen.runtime.results._pieces import Array
from symgen.runtime.targets._arrays import advance
from symgen.runtime.targets._linear import as_scalars, spliced


class History(NamedTuple):
    particles: Array  # `coarse` of them from old panels, then the graded ones of each recent panel
    coarse: int
    waiting: Array  # the recent panels' own nodes
    recent: Array  # [2, panel]: its number of graded particles, and the time from which it may go coarse


def empty_history(rows: int) -> History:
    return History(np.empty((rows, 0)), 0, np.empty((rows, 0)), np.empty((2, 0)))


def with_panel(
    history: History, newest: Array, order: int, start: float, width: float, power: int
) -> History:
    """`newest` is the panel as particles at its end: its own nodes, then the graded ones."""
    entry = np.empty((2, 1))
    entry[0, 0], entry[1, 0] = newest.shape[1] - order, start + width * (1.0 + 0.5 * power * power)
    count, panels = history.particles.shape[1], history.recent.shape[1]
    return History(
        spliced(history.particles, count, count, newest, order, newest.shape[1]),
        history.coarse,
        spliced(history.waiting, panels * order, panels * order, newest, 0, order),
        spliced(history.recent, panels, panels, entry, 0, 1),
    )


def _resolves_kernel(waiting: Array, sides: int, order: int) -> bool:
    """Whether the oldest panel's own nodes overlap enough. The flow only ever makes them overlap more."""
    rows = as_scalars(waiting[: 2 * sides + 1, :order])
    narrowest = rows[2 * sides][order - 1]
    if narrowest > 1e100:
        return True  # blown away by a repelling drift
    apart = 0.4 * math.sqrt(abs(narrowest))
    for side in range(sides):
        gaps = rows[sides + side]
        for k in range(order - 1):
            if abs(gaps[k + 1] - gaps[k]) > apart:
                return False
    return rows[2 * sides][0] <= 3.5 * narrowest


def carried(history: History, moments: Array, growth: Array, now: float, order: int) -> History:
    """The history at the end of a panel, thinned where that costs no accuracy."""
    particles, coarse, waiting, recent = history
    sides = len(growth) - 1
    advance(particles, moments, growth)
    advance(waiting, moments, growth)
    while recent.shape[1] and now >= recent[1, 0] and _resolves_kernel(waiting, sides, order):
        particles = spliced(particles, coarse, coarse + int(recent[0, 0]), waiting, 0, order)
        waiting, recent = spliced(waiting, 0, order, waiting, 0, 0), spliced(recent, 0, 1, recent, 0, 0)
        coarse += order
    return History(particles, coarse, waiting, recent)


def merged(history: History, sides: int, order: int) -> History:
    """A leak makes old particles forget when they left. Adding them up keeps long runs linear in time."""
    particles, coarse, waiting, recent = history
    count = 8 * order
    if coarse > 2 * count and _merge_oldest(particles, sides, count):
        return History(spliced(particles, 1, count, particles, 0, 0), coarse - count + 1, waiting, recent)
    return history


def _merge_oldest(particles: Array, sides: int, count: int) -> bool:
    spread = abs(particles[2 * sides, 0])
    for k in range(count - 1, 0, -1):
        own = abs(particles[2 * sides, k])
        # Of particles that a repelling drift has blown away, only the z-scores matter.
        if not (min(own, spread) > 1e100 or abs(own - spread) <= 1e-14 * spread):
            return False
        for row in range(sides, 2 * sides):
            score = particles[row, 0] / math.sqrt(spread + 1e-300)
            if not abs(particles[row, k] / math.sqrt(own + 1e-300) - score) <= 1e-13 * (1.0 + abs(score)):
                return False
    for row in range(len(particles)):
        for k in range(1, count if row % (2 * sides + 1) < sides else 0):
            particles[row, 0] += particles[row, k]
    return True


def rein_in(source: Array, settled: History, history: History, sides: int) -> None:
    """Keeps particles that a repelling drift has blown away from overflowing; their z-scores stay."""
    if source[2 * sides, 0] > 1e160:
        for particles in (source, settled.particles, settled.waiting, history.particles, history.waiting):
            for k in range(particles.shape[1]):
                if particles[2 * sides, k] > 1e160:
                    for row in range(sides, 2 * sides + 1):
                        particles[row, k] *= 1e-40 if row == 2 * sides else 1e-20
