"""The passage between the boundaries, by interpolation over start times, with a separate solve for each.

At a fixed lag the density varies with the start only as fast as the model does, however quick the passage
is. Until the next breakpoint the lag is counted as a share of the time left, so that no solve goes past the
horizon and a kink stays in one place. After that breakpoint the end itself is held fixed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.methods.passage._starts import PassageStarts
from symgen.runtime.methods.volterra._control import step_factor
from symgen.runtime.methods.volterra._marcher import Marcher
from symgen.runtime.methods.volterra._segments import single_segment
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.numerics._polynomials import gauss_rule, nodal_basis, to_legendre
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._arguments import LEAST_TOLERANCE
from symgen.runtime.problem._case import Case

_START_NODES = 16  # start times per panel
_START_DEGREE, _MOST_START_GROWTH = 12, 3.0  # cautious step control, as a rejection wastes a solve per node
_MOST_OF_TIME_LEFT = 0.7  # a panel's share of the time to the next breakpoint, which is the unit of its lags
_SHORTEST_START_PANEL = 1e-11  # of the time: the nodes of a shorter one are blurred by rounding
_LATEST_TYPICAL = 0.9  # of the last start: the solve that estimates the peak needs some time to run
_MOST_PASSAGE_PIECES = 60_000  # in all solves; some tens of seconds


class _StartPanel(NamedTuple):
    begin: float
    end: float
    edge: float  # the next breakpoint
    starts: Array
    densities: list[Pieces]  # in the lag, for each start

    def at_nodes(self, of: Callable[[Pieces, Array], Array], end: Array, start: Array | float) -> Array:
        """[node, point]: `of` each solve, at the lag which corresponds to that from `start` to `end`."""
        share = np.minimum((end - start) / (self.edge - start), 1.0)
        values = []
        for node, density in zip(self.starts, self.densities):
            values.append(of(density, np.where(end <= self.edge, share * (self.edge - node), end - node)))
        return np.array(values)


@dataclass(frozen=True)
class InterpolatedPassage:
    panels: list[_StartPanel]

    def _evaluate(self, of: Callable[[Pieces, Array], Array], end: Array, start: Array) -> Array:
        end, start = np.broadcast_arrays(end, start)
        values, is_live = np.zeros(end.shape), end > start
        for panel in self.panels:
            if (inside := is_live & (start > panel.begin) & (start <= panel.end)).any():
                basis = nodal_basis((start[inside] - panel.begin) / (panel.end - panel.begin), _START_NODES)
                values[inside] = np.einsum("kn,nk->n", panel.at_nodes(of, end[inside], start[inside]), basis)
        return values

    def pdf(self, end: Array, start: Array) -> Array:
        return self._evaluate(Pieces.__call__, end, start)

    def cdf(self, end: Array, start: Array) -> Array:
        return self._evaluate(Pieces.integral, end, start)

    @cached_property
    def _lags(self) -> Array:
        """Edges about as close as those of any solve."""
        meshes = [density.edges for panel in self.panels for density in panel.densities[::5]]
        ends = np.concatenate([mesh[1:] for mesh in meshes])
        widths = np.concatenate([np.diff(mesh) for mesh in meshes])
        lags = [0.0]
        for end, width in sorted(zip(ends.tolist(), widths.tolist())):
            if end - lags[-1] > width / 2:
                lags.append(end)
        return np.array(lags)

    def seams(self, end: Array) -> Array:
        return np.hstack(
            (end[:, None] - self._lags, np.tile([panel.end for panel in self.panels], (len(end), 1)))
        )


def _passage_from(start: float, marcher: Marcher, case: Case) -> Pieces:
    def coefficients(t: Array, branch: float, *arguments: Any) -> tuple:
        return marcher.formulas.coefficients(start + t, start + branch, *arguments)

    ahead = case.breakpoints > start
    later = replace(marcher, formulas=replace(marcher.formulas, coefficients=coefficients))
    try:
        segment = single_segment(
            later, replace(case, breakpoints=case.breakpoints[ahead] - start, kinks=case.kinks[ahead])
        )
    except ModelError as error:
        # Its explanation assumes a start at t0.
        raise AccuracyError(f"the passage from {start:g} after t0 could not be followed.") from error
    return segment.densities()[later.geometry.sides[0]]


def _interpolation_errors(panel: _StartPanel) -> tuple[float, float, float]:
    """The highest density, and the errors of interpolating densities and probabilities."""
    start, edges = panel.starts[0], panel.densities[0].edges
    ends = start + np.linspace(edges[:-1], edges[1:], 8, endpoint=False).ravel()
    if (last := panel.starts[-1] + panel.densities[-1].edges[1:])[-1] > panel.edge:
        ends = np.append(ends, last[last > panel.edge])
    densities, masses = (panel.at_nodes(of, ends, start) for of in (Pieces.__call__, Pieces.integral))
    last_terms = to_legendre(_START_NODES)[:, -2:].T
    return densities.max(), np.abs(last_terms @ densities).max(), np.abs(last_terms @ masses).max()


def interpolated_passage(marcher: Marcher, case: Case, starts: PassageStarts) -> InterpolatedPassage:
    case = replace(case, tol=max(starts.tol / 2, LEAST_TOLERANCE))
    typical = _passage_from(min(starts.mode, _LATEST_TYPICAL * starts.last), marcher, case)
    peak, quiet = typical(np.linspace(typical.edges[:-1], typical.edges[1:], 8)).max(), typical.edges[1]
    panels, now, width, pieces = [], 0.0, starts.last, 0
    while now < starts.last:
        edge = case.breakpoints[case.breakpoints.searchsorted(now, "right")]
        # A panel may reach the breakpoint only from so near that next to no path arrives in the time left.
        reaches_edge = edge - now <= min(width, 2 * quiet)
        end = min(edge if reaches_edge else now + min(width, _MOST_OF_TIME_LEFT * (edge - now)), starts.last)
        if pieces > _MOST_PASSAGE_PIECES or end - now < _SHORTEST_START_PANEL * now:
            raise AccuracyError("the passage between the boundaries varies too often with its starting time.")
        nodes = now + (end - now) * gauss_rule(_START_NODES)[0]
        panel = _StartPanel(now, end, edge, nodes, [_passage_from(node, marcher, case) for node in nodes])
        pieces += sum(len(density.edges) for density in panel.densities)
        height, in_density, in_mass = np.multiply(starts.weight(now, end), _interpolation_errors(panel))
        error_ratio = max(in_density / (max(peak, height) + 1e-300), in_mass) / starts.tol
        width = (end - now) * min(step_factor(error_ratio, _START_DEGREE), _MOST_START_GROWTH)
        if error_ratio <= 1:
            panels.append(panel)
            now, peak, quiet = end, max(peak, height), panel.densities[0].edges[1]
            width = starts.last if end == edge else width
    return InterpolatedPassage(panels)
