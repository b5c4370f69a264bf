"""Both hitting times up to one horizon: the first exit, then the passage to the other boundary."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.cases._geometry import Case
from symgen.runtime.cases._solver import SolverBase
from symgen.runtime.results._pieces import Array, Pieces, gauss_rule
from symgen.runtime.results._solution import Solution, law_of


@dataclass(frozen=True)
class LagPassage:
    """Where nothing depends on time, the lag is all that matters."""

    density: Pieces

    def pdf(self, end: Array, start: Array) -> Array:
        return self.density(end - start)

    def cdf(self, end: Array, start: Array) -> Array:
        return self.density.integral(end - start)

    def seams(self, end: Array) -> Array:
        """[end, k]: the starting times at which the result passes from one polynomial to the next."""
        return end[:, None] - self.density.edges


def single_density(solution: Solution) -> Pieces:
    return law_of(solution).densities[solution.sides[0]]


def marginal_law(solver: SolverBase, case: Case, side: int) -> Solution:
    return Solution(solver.restricted(side, solver.geometry.check_start(case)[side]).solve_case(case))


def _passage_to(side: int, solver: SolverBase, case: Case, first: Pieces, effort: int) -> Any:
    """The law of reaching `side` from the other boundary, which is left at times with the density `first`."""
    alone = solver.restricted(side, 2 * side - 1, from_other=True)
    if solver.geometry.is_autonomous:
        return LagPassage(
            *alone.solve_case(replace(case, tol=max(case.tol / 8**effort, 1e-12))).densities.values()
        )
    if solver.table_passage is None:
        raise ModelError(
            "the joint law of a model that depends on time needs a kernel that all starting times share, "
            "and this process has no closed-form transition law. Give transition_pdf, if one is known."
        )
    return solver.table_passage(alone, case, first, effort)


class TwoHits:
    """Sides are 0 for lower and 1 for upper, and times count from t0."""

    def __init__(self, solver: SolverBase, case: Case) -> None:
        self.solver, self.case = solver, case
        # The result is a product of two factors, each with its own error.
        self._inner = inner = replace(case, tol=max(case.tol / 2, 1e-12))
        signs = solver.geometry.check_start(case)
        if signs == (-1, 1):
            self.first = dict(enumerate(solver.solve_case(inner).densities.values()))
        else:
            nearer = 0 if signs[0] == 1 else 1
            self.first = {nearer: single_density(self.marginals[nearer])}
        for effort in range(3):
            self.passages = {
                side: _passage_to(1 - side, solver, inner, density, effort)
                for side, density in self.first.items()
            }
            self.error = max(self._imbalance(side) for side in self.first)
            if self.error <= case.tol:
                return
        raise AccuracyError(
            f"tol = {case.tol:g} was not reached: the joint law misses its marginals by "
            f"{self.error:.1e}. Raise tol."
        )

    @cached_property
    def marginals(self) -> list[Solution]:
        return [marginal_law(self.solver, self._inner, side) for side in (0, 1)]

    def _imbalance(self, side: int) -> float:
        """The other boundary is hit either first or after this one. Its own solution is a check on that."""
        marginal = self.marginals[1 - side]
        edges = single_density(marginal).edges
        times = edges[:: -max(1, len(edges) // 4)]
        direct = self.first[1 - side].integral(times) if 1 - side in self.first else 0.0
        miss = direct + self.in_order(side, times, times) - single_density(marginal).integral(times)
        return max(float(np.abs(miss).max()), marginal.error)

    def pdf(self, lower: Array, upper: Array) -> Array:
        times, total = (lower, upper), np.zeros(np.broadcast(lower, upper).shape)
        for side, density in self.first.items():
            passage = self.passages[side].pdf(times[1 - side], times[side])
            total += np.maximum(density(times[side]), 0.0) * np.maximum(passage, 0.0)
        return total

    def in_order(self, side: int, own: Array, other: Array) -> Array:
        """P(this side is hit first, by `own`, and the other by `other`), for flat arrays."""
        density, passage = self.first[side], self.passages[side]
        nodes, weights = gauss_rule(16)
        if self.case.kinks.any():
            # Nodes that crowd towards the ends, where a density may start like a square root.
            u, weights = gauss_rule(32)
            nodes, weights = u * u * (3 - 2 * u), weights * 6 * u * (1 - u)
        total = np.zeros(len(own))
        for first in range(0, len(own), 512):
            part = slice(first, first + 512)
            last = np.clip(np.minimum(own[part], other[part]), 0.0, density.edges[-1])
            edges = np.hstack((np.tile(density.edges, (len(last), 1)), passage.seams(other[part])))
            edges = np.sort(np.clip(edges, 0.0, last[:, None]), axis=1)
            point, cell = np.nonzero(np.diff(edges, axis=1))
            width = edges[point, cell + 1] - edges[point, cell]
            starts = edges[point, cell, None] + width[:, None] * nodes
            cells = density(starts) * passage.cdf(other[part][point, None], starts) @ weights * width
            total[part] = np.bincount(point, cells, len(last))
        return total

    def cdf(self, lower: Array, upper: Array) -> Array:
        times = np.broadcast_arrays(lower, upper)
        total = sum(self.in_order(side, times[side].ravel(), times[1 - side].ravel()) for side in self.first)
        return np.clip(total, 0.0, 1.0).reshape(times[0].shape)
