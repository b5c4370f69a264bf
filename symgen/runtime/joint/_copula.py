"""The marginals' whole range: how far the horizon must go, and whether a boundary may never be hit."""

from functools import cached_property

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.cases._geometry import Case
from symgen.runtime.cases._solver import SolverBase
from symgen.runtime.joint._two_hits import TwoHits, marginal_law, single_density
from symgen.runtime.results._law import ExitLaw
from symgen.runtime.results._pieces import Array, Pieces, gauss_rule, to_legendre
from symgen.runtime.results._solution import Solution

_AFFORDABLE_PANELS = 300


class WholeRange:
    def __init__(self, hits: TwoHits) -> None:
        self._hits = hits
        self._solver: SolverBase = hits.solver
        self._t0, self._tol = hits.solver.geometry.t0, hits.case.tol

    def _case(self, elapsed: float, tol: float) -> Case:
        return self._solver.case(self._t0 + elapsed, max(tol, 1e-12), list(self._hits.case.values), {})

    def _has_settled(self, marginal: Solution) -> bool:
        """Whether nothing survives, or next to nothing arrived in the last three quarters of the time."""
        density, horizon = single_density(marginal), marginal.t_max - self._t0
        late = density.total - float(density.integral(np.array(horizon / 4)))
        return density.total > 1 - self._tol / 2 or (
            density.total > 0 and abs(late) < 0.1 * self._tol * density.total
        )

    def _followed(self, side: int) -> Solution:
        """The marginal over the shortest horizon that holds all the mass seen over the longest affordable
        one.
        """
        solutions, stretch = [self._hits.marginals[side]], 4.0
        while (last := solutions[-1]).probability() <= 1 - self._tol / 2:
            horizon, panels = last.t_max - self._t0, len(single_density(last).powers)
            if panels > _AFFORDABLE_PANELS or horizon > 1e30 * (solutions[0].t_max - self._t0):
                break
            try:
                solutions.append(
                    marginal_law(self._solver, self._case(stretch * horizon, self._tol / 4), side)
                )
            except (AccuracyError, ModelError):
                if stretch == 4:
                    break
                stretch = 4.0
                continue
            # Longer strides for as long as they cost only a few more panels.
            is_cheap = len(single_density(solutions[-1]).powers) < panels + 12
            stretch = min(2 * stretch, 256.0) if is_cheap else 4.0
        whole = last.probability() * (1 - self._tol / 2)
        return next((own for own in solutions if self._has_settled(own) and own.probability() >= whole), last)

    @cached_property
    def _marginals(self) -> list[Solution]:
        return [self._followed(side) for side in (0, 1)]

    def defect(self, side: int) -> float:
        """The probability of never hitting that boundary."""
        marginal = self._marginals[side]
        left = 1 - marginal.probability()
        if not self._has_settled(marginal):
            raise AccuracyError(
                f"whether the {marginal.sides[0]} boundary is always hit could not be settled: by t = "
                f"{marginal.t_max:g}, as far as it can be followed, it is unhit with probability {left:.3g}."
            )
        return 0.0 if left < self._tol else left

    def _up_to(self, elapsed: float) -> TwoHits:
        if elapsed > self._hits.case.stops[-1]:
            try:
                self._hits = TwoHits(self._solver, self._case(1.05 * elapsed, self._tol))
            except (AccuracyError, ModelError) as error:
                raise AccuracyError(
                    f"the copula needs the joint law up to t = {self._t0 + elapsed:g}, but {error}"
                ) from None
        return self._hits

    @cached_property
    def _normalised(self) -> tuple[list[Solution], float]:
        """The marginals among the paths that hit both boundaries, undivided, and the share of those paths."""
        marginals = self._marginals
        if not any(
            self._has_settled(marginal) and self.defect(side) for side, marginal in enumerate(marginals)
        ):
            return marginals, 1.0
        for side in (0, 1):
            self.defect(side)  # raises unless both are known
        hits = self._up_to(max(single_density(marginal).edges[-1] for marginal in marginals))
        horizon, conditional = hits.case.stops[-1], []
        for side, marginal in enumerate(hits.marginals):
            density = single_density(marginal)
            if side in hits.first:
                edges = np.union1d(density.edges, hits.first[side].edges)
                powers = 1 + np.isin(edges[:-1], hits.case.stops[hits.case.kinks > 0])
                times = edges[:-1, None] + np.diff(edges)[:, None] * gauss_rule(32)[0] ** powers[:, None]
                lost = hits.first[side](times) * (1 - hits.passages[side].cdf(np.array(horizon), times))
                density = Pieces(edges, powers, (density(times) - lost) @ to_legendre(32))
            conditional.append(
                Solution(ExitLaw({marginal.sides[0]: density}, self._t0, marginal.t_max, marginal.error))
            )
        both = min(marginal.probability() for marginal in conditional)
        if both < 100 * self._tol:
            raise AccuracyError(
                f"only {both:.1e} of the paths hit both boundaries: "
                "too few for a copula at this tol. Lower tol."
            )
        return conditional, both

    def _quantiles(self, side: int, levels: Array) -> Array:
        marginals, both = self._normalised
        marginal = marginals[side]
        if (levels * both > marginal.probability()).any():
            raise AccuracyError(
                f"the {marginal.sides[0]} quantile at {levels.max():.12g} is out of reach: "
                f"by t = {marginal.t_max:g}, as "
                "far as the model can be followed, the level is "
                f"{marginal.probability() / both:.12g}. Use a lower one."
            )
        distinct, which = np.unique(levels, return_inverse=True)
        return (marginal.quantile(distinct * both) - self._t0)[which]

    def copula(self, u: Array, v: Array, as_density: bool) -> Array:
        """For flat arrays of levels strictly between 0 and 1."""
        times, (marginals, both) = (self._quantiles(0, u), self._quantiles(1, v)), self._normalised
        hits = self._up_to(max(times[0].max(), times[1].max()))
        if not as_density:
            return hits.cdf(*times) / both
        heights = [single_density(marginal)(own) for marginal, own in zip(marginals, times)]
        if min((height * own).min() for height, own in zip(heights, times)) < 100 * self._tol * both:
            raise AccuracyError(
                "a marginal density is too small there to divide by. Lower tol, or keep further from 0 and 1."
            )
        return both * hits.pdf(*times) / (heights[0] * heights[1])
