"""The passage between the boundaries, from a separate solve for each of a few starting times.

At a fixed lag the density varies with the start only as fast as the model does, however quick the passage
is. Until the next stop the lag is counted as a share of the time left, so that no solve goes past the
horizon and a kink stays in one place. After that stop the end itself is held fixed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.cases._geometry import Case
from symgen.runtime.joint._passage_starts import PassageStarts
from symgen.runtime.joint._passage_table import nodal_basis
from symgen.runtime.results._pieces import Array, Pieces, gauss_rule, to_legendre
from symgen.runtime.volterra._control import step_factor
from symgen.runtime.volterra._solver import VolterraSolver

_FAN_ORDER = 16
_FAN_MOST_PIECES = 60_000  # in all solves; some tens of seconds


class _FanPanel(NamedTuple):
    begin: float
    end: float
    stop: float  # the next one
    starts: Array
    densities: list[Pieces]  # in the lag, for each start

    def at_nodes(self, of: Callable[[Pieces, Array], Array], end: Array, start: Array | float) -> Array:
        """[node, point]: `of` each solve, at the lag which corresponds to that from `start` to `end`."""
        share = np.minimum((end - start) / (self.stop - start), 1.0)
        values = []
        for own, density in zip(self.starts, self.densities):
            values.append(of(density, np.where(end <= self.stop, share * (self.stop - own), end - own)))
        return np.array(values)


@dataclass(frozen=True)
class FanPassage:
    panels: list[_FanPanel]

    def _evaluate(self, of: Callable[[Pieces, Array], Array], end: Array, start: Array) -> Array:
        end, start = np.broadcast_arrays(end, start)
        values, is_live = np.zeros(end.shape), end > start
        for panel in self.panels:
            if (own := is_live & (start > panel.begin) & (start <= panel.end)).any():
                basis = nodal_basis((start[own] - panel.begin) / (panel.end - panel.begin), _FAN_ORDER)
                values[own] = np.einsum("kn,nk->n", panel.at_nodes(of, end[own], start[own]), basis)
        return values

    def pdf(self, end: Array, start: Array) -> Array:
        return self._evaluate(Pieces.__call__, end, start)

    def cdf(self, end: Array, start: Array) -> Array:
        return self._evaluate(Pieces.integral, end, start)

    @cached_property
    def _lags(self) -> Array:
        """Edges about as close as those of any solve."""
        meshes = [density.edges for panel in self.panels for density in panel.densities[::5]]
        ends = np.concatenate([own[1:] for own in meshes])
        widths = np.concatenate([np.diff(own) for own in meshes])
        lags = [0.0]
        for end, width in sorted(zip(ends.tolist(), widths.tolist())):
            if end - lags[-1] > width / 2:
                lags.append(end)
        return np.array(lags)

    def seams(self, end: Array) -> Array:
        return np.hstack(
            (end[:, None] - self._lags, np.tile([own.end for own in self.panels], (len(end), 1)))
        )


def _passage_from(start: float, solver: VolterraSolver, case: Case) -> Pieces:
    def coefficients(t: Array, branch: float, *arguments: Any) -> tuple:
        return solver.formulas.coefficients(start + t, start + branch, *arguments)

    ahead = case.stops > start
    later = replace(solver, formulas=replace(solver.formulas, coefficients=coefficients))
    try:
        leg = later.single_leg(replace(case, stops=case.stops[ahead] - start, kinks=case.kinks[ahead]))
    except ModelError as error:
        # Its explanation assumes a start at t0.
        raise AccuracyError(f"the passage from {start:g} after t0 could not be followed.") from error
    return leg.densities()[later.geometry.sides[0]]


def _fan_misses(panel: _FanPanel) -> tuple[float, float, float]:
    """The highest density, and the errors of interpolating densities and probabilities."""
    start, edges = panel.starts[0], panel.densities[0].edges
    ends = start + np.linspace(edges[:-1], edges[1:], 8, endpoint=False).ravel()
    if (last := panel.starts[-1] + panel.densities[-1].edges[1:])[-1] > panel.stop:
        ends = np.append(ends, last[last > panel.stop])
    densities, masses = (panel.at_nodes(of, ends, start) for of in (Pieces.__call__, Pieces.integral))
    last_terms = to_legendre(_FAN_ORDER)[:, -2:].T
    return densities.max(), np.abs(last_terms @ densities).max(), np.abs(last_terms @ masses).max()


def fanned_passage(solver: VolterraSolver, case: Case, starts: PassageStarts) -> FanPassage:
    case = replace(case, tol=max(starts.tol / 2, 1e-12))
    typical = _passage_from(min(starts.mode, 0.9 * starts.last), solver, case)
    peak, quiet = typical(np.linspace(typical.edges[:-1], typical.edges[1:], 8)).max(), typical.edges[1]
    panels, now, width, pieces = [], 0.0, starts.last, 0
    while now < starts.last:
        stop = case.stops[case.stops.searchsorted(now, "right")]
        # The time left is the unit of the lag, so it may shrink only severalfold, until nothing arrives.
        end = min(
            stop if stop - now <= min(width, 2 * quiet) else now + min(width, 0.7 * (stop - now)), starts.last
        )
        if pieces > _FAN_MOST_PIECES or end - now < 1e-11 * now:
            raise AccuracyError("the passage between the boundaries varies too often with its starting time.")
        nodes = now + (end - now) * gauss_rule(_FAN_ORDER)[0]
        panel = _FanPanel(now, end, stop, nodes, [_passage_from(own, solver, case) for own in nodes])
        pieces += sum(len(density.edges) for density in panel.densities)
        height, in_density, in_mass = np.multiply(starts.weight(now, end), _fan_misses(panel))
        excess = max(in_density / (max(peak, height) + 1e-300), in_mass) / starts.tol
        width = (end - now) * min(step_factor(excess, _FAN_ORDER - 4), 3.0)
        if excess <= 1:
            panels.append(panel)
            now, peak, quiet = end, max(peak, height), panel.densities[0].edges[1]
            width = starts.last if end == stop else width
    return FanPassage(panels)
