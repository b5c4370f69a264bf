"""Exits within a stretch of time, and no exit by a time: the events that a likelihood adds to densities."""

import math

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.batch._density import Density, tail_densities
from symgen.runtime.batch._events import EventKind, Events
from symgen.runtime.laws._gradient import signed_cdf
from symgen.runtime.laws._law import LOG_TOLERANCE, ExitLaw
from symgen.runtime.numerics._log_quadrature import log_rule
from symgen.runtime.numerics._quadrature import cell_quadrature
from symgen.runtime.numerics._types import Array, Indices

_NOTHING = 25.0  # a logarithm this far below a sum's adds nothing to it
_FIRST_RISE = 0.01  # of the peak: where the density is taken to have begun
# Shares of a stretch, graded towards its ends: in a tail, nearly all the mass is at one of them.
_STRETCH_EDGES = np.array([0.0, 1 / 64, 1 / 8, 1 / 2, 7 / 8, 63 / 64, 1.0])
_SURVIVOR_NODES = 16  # on each cell on which the survivors' density is smooth
_BACKWARD_RATIO = 3  # of a stretch's end to its beginning: small, since early log-densities are costly


def _exits_by(law: ExitLaw, elapsed: Array) -> Array:
    """[side, time]"""
    return np.array([signed_cdf(law, elapsed, side) for side in law.sides])


class Mass(EventKind):
    """An exit after `since` and by `time`, through `sides`; atoms count."""

    def __init__(self, events: Events) -> None:
        assert events.since is not None and events.sides is not None
        self.events, self._since, self._time, self._sides = events, events.since, events.time, events.sides

    def values(self, law: ExitLaw) -> Array:
        before, after = np.split(_exits_by(law, np.append(self._since, self._time)), 2, axis=1)
        return np.choose(self._sides, after - before)

    def time_derivatives(self, law: ExitLaw) -> Array:
        return np.array(
            [Density(self.events).values(law), -Density(self.events._replace(time=self._since)).values(law)]
        )

    def scale(self, law: ExitLaw) -> Array:
        return np.minimum(law.highest_density() * (self._time - self._since), 1.0)

    def _log_masses(self, law: ExitLaw, chosen: Indices, low: Array, high: Array) -> Array:
        edges, sides = np.outer(low, 1 - _STRETCH_EDGES) + np.outer(high, _STRETCH_EDGES), self._sides[chosen]
        logs = log_rule(
            lambda which, t: tail_densities(law, t, sides[which]), edges, LOG_TOLERANCE / 10
        ).integrals
        if np.isnan(logs).any():
            raise AccuracyError(
                f"the probability of an exit by t = {law.t0 + high.max():g} is too small to compute. "
                "Add a lapse."
            )
        return logs

    def tail_logs(self, law: ExitLaw) -> Array:
        """Integrates backwards from `time`, since just after the start a log-density is out of reach."""
        since, time, sides = self._since, self._time, self._sides
        totals, high, active = np.full(len(time), -np.inf), time.copy(), np.arange(len(time))
        for atom in law.atoms:
            has_atom = (sides == law.sides.index(atom.side)) & (since < atom.elapsed) & (atom.elapsed <= time)
            totals[has_atom] = np.logaddexp(totals[has_atom], np.log(atom.probability))
        # The first stretch reaches back before the density's first rise, so that no earlier peak is missed.
        times = law.plot_times(50)[1:]
        heights = np.sum([law.density(times, side) for side in law.sides], axis=0)
        rise = times[np.argmax(heights >= _FIRST_RISE * heights.max())]
        while len(active):
            low = np.maximum(since[active], np.minimum(high[active], rise) / _BACKWARD_RATIO)
            totals[active] = np.logaddexp(totals[active], self._log_masses(law, active, low, high[active]))
            at_most = tail_densities(law, low, sides[active]) + np.log(low)  # bounds the mass before `low`
            high[active] = low
            active = active[(low > since[active]) & (at_most > totals[active] - _NOTHING)]
        return totals

    def tail_time_derivatives(self, law: ExitLaw, logs: Array) -> Array:
        ends = tail_densities(law, np.column_stack([self._time, self._since]), self._sides)
        return np.exp(ends.T - logs) * [[1], [-1]]


def _log_survival(law: ExitLaw, elapsed: float) -> float:
    if law.survivors is None:
        raise AccuracyError(
            f"the probability of no exit by t = {law.t0 + elapsed:g} is too small to compute. "
            "Lower tol, or add a lapse."
        )
    survivors = law.survivors_at(elapsed)
    if len(survivors.edges) < 2:
        return -math.inf
    places, weights = cell_quadrature(survivors.edges, _SURVIVOR_NODES)
    return survivors.log_scale + np.log(survivors.density(places) @ weights)


class Survival(EventKind):
    """No exit by `time`."""

    at_the_start = 1.0

    def values(self, law: ExitLaw) -> Array:
        return -_exits_by(law, self.events.time).sum(axis=0)

    def time_derivatives(self, law: ExitLaw) -> Array:
        return np.outer([-1, 0], np.sum([law.density(self.events.time, side) for side in law.sides], axis=0))

    def scale(self, law: ExitLaw) -> float:
        return 1.0

    def tail_logs(self, law: ExitLaw) -> Array:
        times, which = np.unique(self.events.time, return_inverse=True)
        return np.array([_log_survival(law, time) for time in times.tolist()])[which]

    def tail_time_derivatives(self, law: ExitLaw, logs: Array) -> Array:
        hazard = np.sum(
            [np.exp(law.log_density(self.events.time, side) - logs) for side in law.sides], axis=0
        )
        return np.array([-hazard, np.zeros_like(hazard)])
