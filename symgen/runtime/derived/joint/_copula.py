"""The copula C(u, v) = H(F_lower^-1(u), F_upper^-1(v)) of the hitting times, given that both are finite.

H is their joint CDF, and the F are its marginals.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.derived.joint._marginal import WholeMarginal, followed_marginal
from symgen.runtime.derived.joint._two_hits import TwoHits, single_density
from symgen.runtime.laws._law import ExitLaw
from symgen.runtime.laws._quantiles import inverse_cdf
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.numerics._polynomials import gauss_rule, to_legendre
from symgen.runtime.numerics._types import Array

_HORIZON_MARGIN = 1.05  # saves solving again for a level nearby
_LEAST_COPULA_DIVISOR = 100  # times tol: a probability that is divided by keeps two digits


class CopulaExtent(NamedTuple):
    """The part of the unit square on which the copula and its density can be computed."""

    u: tuple[float, float]
    v: tuple[float, float]
    both_hit: float | None  # the probability of what it is conditioned on; None if that is not settled


class Copula:
    """Extends the horizon as it needs to. Sides are 0 for lower and 1 for upper."""

    def __init__(self, hits: TwoHits) -> None:
        self._first, self._hits = hits, hits
        self._t0, self._tol = hits.engine.geometry.t0, hits.case.tol

    @cached_property
    def _marginals(self) -> list[WholeMarginal]:
        hits = self._first
        return [followed_marginal(hits.engine, hits.case, side, hits.marginal(side)) for side in (0, 1)]

    def defect(self, side: int) -> float:
        """The probability of never hitting that boundary."""
        marginal = self._marginals[side]
        left = 1 - marginal.mass
        if not marginal.is_settled:
            raise AccuracyError(
                f"whether the {marginal.law.sides[0]} boundary is always hit could not be settled: by t = "
                f"{marginal.law.t_max:g}, as far as it can be followed, it is unhit with "
                f"probability {left:.3g}."
            )
        return 0.0 if left < self._tol else left

    def _up_to(self, elapsed: float) -> TwoHits:
        hits = self._hits
        if elapsed > hits.case.breakpoints[-1]:
            # The model may end where its marginals do.
            horizon = max(
                min(_HORIZON_MARGIN * elapsed, max(marginal.horizon for marginal in self._marginals)), elapsed
            )
            try:
                self._hits = hits = TwoHits(
                    hits.engine, hits.engine.case_until(hits.case, horizon, self._tol)
                )
            except (AccuracyError, ModelError) as error:
                raise AccuracyError(
                    f"the copula needs the joint law up to t = {self._t0 + elapsed:g}, but {error}"
                ) from None
        return hits

    @cached_property
    def _conditioned(self) -> tuple[list[ExitLaw], float]:
        """The marginals of the paths that hit both boundaries, not normalised; and those paths' share."""
        marginals = self._marginals
        if not any(marginal.is_settled and self.defect(side) for side, marginal in enumerate(marginals)):
            return [marginal.law for marginal in marginals], 1.0
        for side in (0, 1):
            self.defect(side)  # raises unless both are known
        hits = self._up_to(max(marginal.law.edges[-1] for marginal in marginals))
        laws = [_among_both(hits, side) for side in (0, 1)]
        both = min(law.mass(law.sides[0]) for law in laws)
        if both < _LEAST_COPULA_DIVISOR * self._tol:
            raise AccuracyError(
                f"only {both:.1e} of the paths hit both boundaries: too few for a copula at this tol. "
                "Lower tol."
            )
        return laws, both

    def _reach(self, side: int) -> float:
        """The highest level of the copula's margin that has a quantile."""
        laws, both = self._conditioned
        return laws[side].mass(laws[side].sides[0]) / both

    def _quantiles(self, side: int, levels: Array) -> Array:
        (laws, both), reach = self._conditioned, self._reach(side)
        law = laws[side]
        if (levels > reach).any():
            raise AccuracyError(
                f"the {law.sides[0]} quantile at {levels.max():.12g} is out of reach: by t = {law.t_max:g}, "
                f"as far as the model can be followed, the level is {reach:.12g}. Use a lower one."
            )
        distinct, which = np.unique(levels, return_inverse=True)
        return inverse_cdf(law, distinct * both, [law.sides[0]])[which]

    def _divisors(self, side: int, times: Array) -> Array:
        """The marginal density, or NaN where it is too small to divide by."""
        laws, both = self._conditioned
        heights = single_density(laws[side])(times)
        return np.where(heights * times >= _LEAST_COPULA_DIVISOR * self._tol * both, heights, np.nan)

    def __call__(self, u: Array, v: Array, as_density: bool) -> Array:
        """For flat arrays of levels strictly between 0 and 1."""
        times, both = (self._quantiles(0, u), self._quantiles(1, v)), self._conditioned[1]
        hits = self._up_to(max(times[0].max(), times[1].max()))
        if not as_density:
            return hits.cdf(*times) / both
        divisors = self._divisors(0, times[0]) * self._divisors(1, times[1])
        if np.isnan(divisors).any():
            raise AccuracyError(
                "a marginal density is too small there to divide by. Lower tol, or keep further from 0 and 1."
            )
        return both * hits.pdf(*times) / divisors

    def _usable_levels(self, side: int) -> tuple[Array, Array]:
        """Round levels, up to 0.99, between which the density can be computed, and their times."""
        reach = self._reach(side)
        levels = np.arange(1, 100) / 10.0 ** (2 - min(math.ceil(math.log10(max(reach, 1e-30))), 0))
        levels = levels[levels < reach]
        times = self._quantiles(side, levels)
        usable = np.flatnonzero(np.isfinite(self._divisors(side, times)))
        run = max(np.split(usable, np.flatnonzero(np.diff(usable) > 1) + 1), key=len)
        if len(run) < 2:
            raise AccuracyError(
                f"the {self._marginals[side].law.sides[0]} boundary's density is too small to divide by "
                "throughout, so there is no copula density at this tol. Lower tol."
            )
        return levels[run], times[run]

    @cached_property
    def extent(self) -> CopulaExtent:
        usable = [self._usable_levels(side) for side in (0, 1)]
        horizon = max(times[-1] for _, times in usable)
        while True:
            try:
                self._up_to(horizon)
                break
            except AccuracyError:
                # Nothing is lost by going no lower than what is solved already.
                horizon = max(horizon / 4, self._hits.case.breakpoints[-1])
                if any(times[1] > horizon for _, times in usable):
                    raise
        u, v = ((float(levels[0]), float(levels[times <= horizon][-1])) for levels, times in usable)
        is_known = all(marginal.is_settled for marginal in self._marginals)
        return CopulaExtent(u, v, self._conditioned[1] if is_known else None)


def _among_both(hits: TwoHits, side: int) -> ExitLaw:
    """A marginal, less the paths that hit this side first and never the other."""
    marginal, case = hits.marginal(side), hits.case
    density = single_density(marginal)
    if side in hits.first:
        edges = np.union1d(density.edges, hits.first[side].edges)
        powers = 1 + np.isin(edges[:-1], case.breakpoints[case.kinks > 0])
        times = edges[:-1, None] + np.diff(edges)[:, None] * gauss_rule(32)[0] ** powers[:, None]
        lost = hits.first[side](times) * (1 - hits.passages[side].cdf(np.array(case.breakpoints[-1]), times))
        density = Pieces(edges, powers, (density(times) - lost) @ to_legendre(32))
    return ExitLaw({marginal.sides[0]: density}, marginal.t0, marginal.t_max, marginal.error)
