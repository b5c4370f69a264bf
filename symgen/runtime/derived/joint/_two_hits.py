"""Both hitting times up to one horizon (Sacerdote, Telve and Zucca).

For t < s their density is g(t) q(s | t): g is that of the first exit, and q that of the passage from that
boundary at t to the other one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.laws._law import ExitLaw
from symgen.runtime.laws._passage import Passage
from symgen.runtime.methods._engine import Engine
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.numerics._polynomials import gauss_rule
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._arguments import LEAST_TOLERANCE
from symgen.runtime.problem._case import JUMP, Case

_ENDS_AT_ONCE, _POINTS_AT_ONCE = 64, 4096  # bound the working memory
_JOINT_EFFORTS, _EFFORT_TIGHTENING = 3, 8  # tries at the passages, each with a tol this much tighter


@dataclass(frozen=True)
class LagPassage:
    """A passage where nothing depends on time: q(s | t) is a function of s - t."""

    density: Pieces

    def pdf(self, end: Array, start: Array) -> Array:
        return self.density(end - start)

    def cdf(self, end: Array, start: Array) -> Array:
        return self.density.integral(end - start)

    def seams(self, end: Array) -> Array:
        return end[:, None] - self.density.edges


def single_density(law: ExitLaw) -> Pieces:
    return law.densities[law.sides[0]]


def marginal_engine(engine: Engine, case: Case, side: int) -> Engine:
    return engine.restricted(side, engine.geometry.check_start(case)[side])


def _require_continuous(engine: Engine, case: Case) -> None:
    jumps = case.breakpoints[case.kinks == JUMP]
    if len(jumps):
        raise ModelError(
            f"the joint law needs continuous boundaries, and one jumps at t = "
            f"{engine.geometry.t0 + jumps[0]:g}. Replace the jump with a short ramp, "
            "or end the horizon before it."
        )
    if np.isinf(engine.geometry.first_levels(case)).any():
        raise ModelError("the joint law needs both boundaries to be watched. Give each a finite level.")


def _passages(engine: Engine, case: Case, firsts: dict[int, Pieces], effort: int) -> Mapping[int, Passage]:
    """The passage from each side to the other. `firsts` has the densities of the starting times."""
    if engine.geometry.is_autonomous:
        tighter = replace(case, tol=max(case.tol / _EFFORT_TIGHTENING**effort, LEAST_TOLERANCE))
        engines = {side: engine.restricted(1 - side, 1 - 2 * side, from_other=True) for side in firsts}
        return {side: LagPassage(single_density(alone.solve(tighter))) for side, alone in engines.items()}
    if (passages := engine.passages(case, firsts, effort)) is None:
        raise ModelError(
            "the joint law of a model that depends on time needs a kernel that all starting times share, "
            "and this process has no closed-form transition law. Give transition_pdf, if one is known."
        )
    return passages


class TwoHits:
    """Sides are 0 for lower and 1 for upper, and times count from t0."""

    def __init__(self, engine: Engine, case: Case) -> None:
        _require_continuous(engine, case)
        self.engine, self.case = engine, case
        # The result is a product of two factors, each with its own error.
        self._inner = inner = replace(case, tol=max(case.tol / 2, LEAST_TOLERANCE))
        self._marginals: dict[int, ExitLaw] = {}
        signs = engine.geometry.check_start(case)
        if signs == (-1, 1):
            self.first = dict(enumerate(engine.solve(inner).densities.values()))
        else:
            nearer = 0 if signs[0] == 1 else 1
            self.first = {nearer: single_density(self.marginal(nearer))}
        for effort in range(_JOINT_EFFORTS):
            self.passages = _passages(engine, inner, self.first, effort)
            # One passage that serves both ways needs only one check.
            distinct = {id(passage): side for side, passage in self.passages.items()}
            self.error = max(self._marginal_residual(side) for side in distinct.values())
            if self.error <= case.tol:
                return
        raise AccuracyError(
            f"tol = {case.tol:g} was not reached: the joint law differs from its marginals by "
            f"{self.error:.1e}. Raise tol."
        )

    def marginal(self, side: int) -> ExitLaw:
        if side not in self._marginals:
            with np.errstate(all="ignore"):
                self._marginals[side] = marginal_engine(self.engine, self._inner, side).solve(self._inner)
        return self._marginals[side]

    def _marginal_residual(self, side: int) -> float:
        """The residual of P(other hit) = P(other hit first) + P(this, then other), at a few times."""
        marginal = self.marginal(1 - side)
        edges = single_density(marginal).edges
        times = edges[:: -max(1, len(edges) // 4)]
        direct = self.first[1 - side].integral(times) if 1 - side in self.first else 0.0
        residual = direct + self.in_order(side, times, times) - single_density(marginal).integral(times)
        return max(float(np.abs(residual).max()), marginal.error)

    def pdf(self, lower: Array, upper: Array) -> Array:
        times, total = (lower, upper), np.zeros(np.broadcast(lower, upper).shape)
        for side, density in self.first.items():
            passage = self.passages[side].pdf(times[1 - side], times[side])
            total += np.maximum(density(times[side]), 0.0) * np.maximum(passage, 0.0)
        return total

    @cached_property
    def _rule(self) -> tuple[Array, Array]:
        if not self.case.kinks.any():
            return gauss_rule(16)
        # Nodes that crowd towards the ends, where a density may start like a square root.
        u, weights = gauss_rule(32)
        return u * u * (3 - 2 * u), weights * 6 * u * (1 - u)

    def _between(self, side: int, low: Array, high: Array, other: Array) -> Array:
        """P(this side is hit first, between `low` and `high`, and the other by `other`), on smooth cells."""
        (nodes, weights), total, cells = self._rule, np.zeros(len(low)), np.flatnonzero(high > low)
        for first in range(0, len(cells), _POINTS_AT_ONCE):
            run = cells[first : first + _POINTS_AT_ONCE]
            width = high[run] - low[run]
            starts = low[run, None] + width[:, None] * nodes
            arrived = self.passages[side].cdf(other[run, None], starts)
            total[run] = self.first[side](starts) * arrived @ weights * width
        return total

    def in_order(self, side: int, this: Array, other: Array) -> Array:
        """P(this side is hit first, by `this`, and the other by `other`), for flat arrays.

        Points that share `other` share all their cells but the last.
        """
        mesh, total = self.first[side].edges, np.zeros(len(this))
        last, (distinct, which) = (
            np.clip(np.minimum(this, other), 0.0, mesh[-1]),
            np.unique(other, return_inverse=True),
        )
        latest, by_end = np.zeros(len(distinct)), np.argsort(which)
        np.maximum.at(latest, which, last)
        firsts = np.arange(0, len(distinct), _ENDS_AT_ONCE)
        for first, points in zip(firsts, np.split(by_end, which[by_end].searchsorted(firsts[1:]))):
            ends, rows = distinct[first : first + _ENDS_AT_ONCE], which[points] - first
            edges = np.hstack((np.tile(mesh, (len(ends), 1)), self.passages[side].seams(ends)))
            edges = np.sort(np.clip(edges, 0.0, latest[first : first + _ENDS_AT_ONCE, None]), axis=1)
            cells = self._between(
                side, edges[:, :-1].ravel(), edges[:, 1:].ravel(), ends.repeat(edges.shape[1] - 1)
            )
            before = np.hstack((np.zeros((len(ends), 1)), cells.reshape(len(ends), -1).cumsum(axis=1)))
            cell = (edges[rows] <= last[points, None]).sum(axis=1) - 1
            total[points] = before[rows, cell] + self._between(
                side, edges[rows, cell], last[points], other[points]
            )
        return total

    def cdf(self, lower: Array, upper: Array) -> Array:
        times = np.broadcast_arrays(lower, upper)
        total = sum(self.in_order(side, times[side].ravel(), times[1 - side].ravel()) for side in self.first)
        return np.clip(total, 0.0, 1.0).reshape(times[0].shape)
