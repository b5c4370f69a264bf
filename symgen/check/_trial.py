"""Decides a claim by its residuals at seeded points, in far more digits than cancellation costs.

A point gives values to the parameters, to a start (y, s) and to an end (x, t). The lag is t - s. A claim is a
function from a point to residuals, each with the size against which it is measured.
"""

import random
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice, pairwise

import sympy as sp

from symgen.check._inputs import Measured
from symgen.check._numbers import Integrator, Number, Point, centre, finite, width
from symgen.check._regimes import Regimes
from symgen.check._report import Finding
from symgen.derive._derivation import DerivationRecord
from symgen.model._evaluate import UNDEFINED
from symgen.model._precision import at_digits, mp
from symgen.model._record import FrozenMap, boundaries, unspecified_functions
from symgen.model._symbols import symbol, t, x
from symgen.model._unwatched import may_be_infinite

Field = Callable[[Point], Number]
# A residual, the size against which it is measured, and where.
Sample = tuple[Number, Number, Point]

DIGITS = 150  # a second difference costs 60, and a nudged 0/0 costs 24 each time it cancels
INSTANT = 1e-40  # the share of the elapsed time that stands for the limit s = t
_DIFFERENCE_STEP = 1e-30  # relative; a central difference is then right to about 60 digits
_TOLERANCE = 1e-20  # of a residual: far below any slip in a formula, and above the quadrature's error
_NUDGE, _SHIFT = 1e-24, 0.1  # relative changes of a parameter: off a singular value, and to another model
_KNOT_WIDTH = 1e-300  # an input's knot counts as a transition this narrow, so that integrals are cut there
_LAGS = (0.6, 0.3, 0.1, 0.02, 1e-3, 1e-5)  # of the first points, as shares of the elapsed time
_ATTEMPTS = 40  # to find each of those inside the state space; as many again follow, with no shift
_RESOLVED = 1e-100  # a value below this share of its formula's terms may be rounding error
_FURTHER_POINTS = 6  # for an unproved claim about the derived algebra; the user's is tried at all of them
_FIXED_TIMES = (1e-8, 1e-4, 0.97)  # shares of the horizon that are tried whatever the formulas


class Trial:
    """The points at which one derivation's claims are tried, and the evaluation of formulas there.

    `points` alternate between the default parameters and shifted ones, since a solver has to be right for
    all. `at(formula, point)` evaluates a formula, and `levels` holds the boundaries by side.
    """

    def __init__(
        self,
        derivation: DerivationRecord,
        random_effects: Mapping[str, str] = FrozenMap({}),
        measured: Measured | None = None,
    ) -> None:
        """`random_effects` gives the distribution of each parameter that stands for a random effect.

        Where `measured` has data, they take the place of the stand-ins for unspecified functions.
        """
        self.derivation, self.model = derivation, derivation._model
        self.y, self.s, self.v = map(derivation._symbol, "ysv")
        self.levels = boundaries(self.model)
        self._regimes = Regimes(self.model, random_effects, derivation._law.frame.state_space)
        self.measured = measured or Measured(self.model, {})
        self.at = Integrator(self.v, self._features, self.measured.value if self.measured.inputs else None)
        is_specified = bool(self.measured.inputs) or not unspecified_functions(self.model)
        self.is_numeric = is_specified and None not in self.model.parameters.values()
        with at_digits(DIGITS):
            self.points = [point for k in range(len(_LAGS)) for point in islice(self._candidates(k), 1)]

    def _features(self, point: Point) -> list[tuple[Number, float]]:
        knots = [(time, _KNOT_WIDTH) for time in self.measured.knots.tolist()]
        found = [*self._regimes.in_time(point)[0].features, *knots]
        return [(self.model.t0 + time, size) for time, size in found]

    def _candidates(self, k: int) -> Iterator[Point]:
        """Usable points with the k-th of _LAGS, at ever earlier times."""
        rng, model = random.Random(k), self.model
        for attempt in range(2 * _ATTEMPTS):
            point = self.parameters(rng, shifted=k % 2 == 1 and attempt < _ATTEMPTS)
            # Boundaries may meet, or leave the state space, long before the horizon.
            elapsed = mp.mpf((self._regimes.span or 1) * rng.uniform(0.1, 1) * 0.7 ** (attempt % _ATTEMPTS))
            point |= {t: model.t0 + elapsed, self.s: model.t0 + elapsed - elapsed * _LAGS[k]}
            if self._set_positions(point, rng, is_near=attempt % 4 != 3):
                yield point

    def _set_positions(self, point: dict[sp.Symbol, Number], rng: random.Random, is_near: bool) -> bool:
        """Adds a start y and an end x to a point that has its times, and says whether it is then usable.

        With `is_near`, x is within two standard deviations of where the drift takes y, so the density is not
        small.
        """
        with suppress(*UNDEFINED):
            ends = [start[self.y] for start in self.sources(point)]
            if len(ends) < 2:
                ends += [self.at(self.model.x0, point)] * (2 - len(ends))
            point[self.y] = point[x] = ends[0] + rng.uniform(0.1, 0.9) * (ends[1] - ends[0])
            carried = self.at(self.model.drift, point) * self.lag(point)
            point[x] += carried + self.deviation(point) * rng.uniform(-2, 2)
            if not is_near:
                point[x] = ends[0] + rng.uniform(0.1, 0.9) * (ends[1] - ends[0])
            return self.is_usable(point)
        return False

    def _through_time(self, values: Point, rng: random.Random, is_fine: bool) -> Iterator[Point]:
        """A point with t in every piece, and at every transition if `is_fine`. Its s is the t before it."""
        found, span = self._regimes.in_time(values)
        times = sorted({*found.pieces, *[*found.scales, *(span * share for share in _FIXED_TIMES)] * is_fine})
        for before, now in pairwise(map(mp.mpf, [times[0] / 2, *times])):
            # A shorter lag serves where the longer one starts outside the state space.
            for attempt, share in enumerate((1, 1, 1, 1e-3, 1e-3, 1e-9)):
                point = {
                    **values,
                    t: self.model.t0 + now,
                    self.s: self.model.t0 + now - (now - before) * share,
                }
                if now > before and self._set_positions(point, rng, is_near=attempt % 2 == 0):
                    yield point
                    break

    @cached_property
    def _in_every_piece(self) -> list[Point]:
        rng = random.Random(len(_LAGS))
        with at_digits(DIGITS):
            defaults, shifted = self.parameters(rng), self.parameters(rng, shifted=True)
            points = list(self._through_time(defaults, rng, is_fine=True))
            if self.model.parameters:
                points += self._through_time(shifted, rng, is_fine=True)
            for name, value in self._regimes.other_regimes(defaults):
                points += self._through_time({**defaults, name: mp.mpf(value)}, rng, is_fine=False)
        return points

    def _where_finite(self, side: str | None, points: Iterable[Point]) -> list[Point]:
        if side is None or not may_be_infinite(self.levels[side]):
            return list(points)
        with at_digits(DIGITS):
            return [point for point in points if mp.isfinite(self.on(side, point)[x])]

    def everywhere(self, side: str | None) -> list[Point]:
        """Points in every piece and at every transition of the formulas, where that boundary is finite."""
        return self._where_finite(side, self._in_every_piece)

    def points_on(self, side: str | None) -> list[Point]:
        """The first few points, with others in place of those at which that boundary is infinite."""
        points = self._where_finite(side, self.points)
        missing = len(_LAGS) - len(points)
        return points + self.everywhere(side)[:missing] if missing else points

    def parameters(self, rng: random.Random, shifted: bool = False) -> dict[sp.Symbol, Number]:
        """The defaults, shifted or only nudged: a closed form may be 0/0 at one, as at a leak of 0."""
        values = {}
        for name, given in self.model.parameters.items():
            value = mp.mpf(repr(rng.uniform(0.3, 1.7) if given is None else given))
            values[symbol(name)] = value + (value or 1) * rng.uniform(0.3, 1) * (
                _SHIFT if shifted else _NUDGE
            )
        return values

    def is_usable(self, point: Point) -> bool:
        """Whether the start, the end and the boundaries are in the state space, and the strip is open."""
        then = {**point, t: point[self.s]}
        places = [point, {**then, x: point[self.y]}]
        for when in (point, then):
            ends = [self.on(side, when) for side in self.levels]
            if self.is_numeric and len(ends) == 2 and ends[0][x] >= ends[1][x]:
                return False
            places += [end for end in ends if mp.isfinite(end[x])]
        return all(map(self.is_inside, places))

    def is_inside(self, point: Point) -> bool:
        low, high = (self.at(end, point) for end in self.derivation._law.frame.state_space)
        return bool(low < point[x] < high and self.at(self.model.variance, point) > 0)

    def on(self, side: str, point: Point) -> Point:
        """With the end point x on a boundary."""
        return {**point, x: self.at(self.levels[side], point)}

    def source(self, side: str, point: Point) -> Point:
        """With the starting point y on a boundary."""
        return {**point, self.y: self.at(self.levels[side], {**point, t: point[self.s]})}

    def sources(self, point: Point, but: str | None = None) -> list[Point]:
        """The point with y on each boundary that is finite at s."""
        starts = (self.source(side, point) for side in self.levels if side != but)
        return [start for start in starts if mp.isfinite(start[self.y])]

    def shortened(self, point: Point, share: float = INSTANT) -> Point:
        """With the lag cut to that share of the elapsed time."""
        return {**point, self.s: point[t] - share * self.elapsed(point)}

    def elapsed(self, point: Point) -> Number:
        return point[t] - self.model.t0

    def lag(self, point: Point) -> Number:
        return point[t] - point[self.s]

    def deviation(self, point: Point) -> Number:
        """sqrt(variance * lag): the standard deviation of a path from y, to first order in the lag."""
        variance = self.at(self.model.variance, {**point, x: point[self.y]})
        return mp.sqrt(abs(variance) * self.lag(point))

    def value(self, formula: sp.Expr, point: Point) -> Number:
        """A formula of the transition law, which may integrate over the end point."""
        return self.at(formula, {**point, centre: point[self.y], width: self.deviation(point)})

    def has_space_integral(self, formula: sp.Expr) -> bool:
        """Whether it integrates over the end point, as a CDF with no closed form does."""
        return any(self.v in integral.variables for integral in formula.atoms(sp.Integral))

    def rate_scale(self, point: Point) -> Number:
        """A size for dF/dt, f * deviation / lag, with a floor for the tails, where 1 - F has no digits."""
        density = self.value(self.derivation.transition_pdf, point)
        return (1e-30 + abs(density) * self.deviation(point)) / self.lag(point)

    def field(self, formula: sp.Expr) -> Field:
        return partial(self.value, formula)

    def derivative(self, field: Field, point: Point, variable: sp.Symbol, order: int = 1) -> Number:
        """The first or the second, by central differences, which are independent of SymPy's derivatives."""
        step = _DIFFERENCE_STEP * (self.lag(point) if variable in (t, self.s) else self.deviation(point))
        before, after = (field({**point, variable: point[variable] + k * step}) for k in (-1, 1))
        return (after - before) / (2 * step) if order == 1 else (after - 2 * field(point) + before) / step**2

    def shown(self, point: Point) -> FrozenMap[float]:
        """The point as users see it, with a lag in place of s, which a double cannot tell from t."""
        shown = {"t": point[t], "lag": self.lag(point), "x": point[x], self.y.name: point[self.y]}
        return FrozenMap({name: float(value) for name, value in shown.items()} | self._moved(point))

    def _moved(self, point: Point) -> dict[str, float]:
        """The parameters that are not at their defaults."""
        values = {name: float(point[symbol(name)]) for name in self.model.parameters}
        return {
            name: values[name]
            for name, given in self.model.parameters.items()
            if given is None or abs(values[name] - given) > 1e-12 * (abs(given) or 1)
        }

    def nonzero(self, claim: str, formula: sp.Expr, side: str) -> tuple[Finding, Point] | None:
        """Tests the claim that a formula in t is zero. None if no point speaks against it.

        Otherwise the finding is a refutation where the formula is largest, at the default parameters if
        possible, or is undecided where the formula is undefined. A value counts as nonzero if it is well
        above the rounding of its terms, and stays the same in twice the digits.
        """
        residuals, obstacle = [], None
        for point in [*self.points_on(side), *self.everywhere(side)] if formula != 0 else ():
            try:
                with at_digits(DIGITS):
                    value, terms = finite(self.at(formula, point)), self.at.before_cancelling(formula, point)
                with at_digits(2 * DIGITS):
                    size = abs(value)
                    if size > _RESOLVED * terms and abs(self.at(formula, point) - value) < 1e-3 * size:
                        fits_a_double, is_at_defaults = bool(float(value)), not self._moved(point)
                        residuals.append((fits_a_double, is_at_defaults, size, point))
            except UNDEFINED as failure:
                reason = f"It could not be tried at t = {float(point[t]):.12g}: {_cause(failure)}."
                obstacle = obstacle or (Finding(claim, "undecided", reason, side), point)
        if not residuals:
            return obstacle
        *_, size, point = max(residuals, key=lambda residual: residual[:3])
        where = FrozenMap({"t": float(point[t]), **self._moved(point)})
        return Finding(claim, "refuted", "", side, float(size), where), point

    def decide(
        self,
        claim: str,
        measure: Callable[[Point], Iterable[Sample]],
        proof: Callable[[], bool] = lambda: False,
        *,
        side: str | None = None,
        tolerance: float = _TOLERANCE,
        points: Sequence[Point] | None = None,
        further: Callable[[str | None], Sequence[Point]] | None = None,
    ) -> Finding:
        """Tries `measure` at the first points, then `proof`, and failing that at further points.

        The first points come before the proof, so that a faulty proof never outweighs a counterexample. They
        are `points`, or by default `points_on(side)`. An unproved claim must then hold at every `further`
        point; under a supplied law, that is `everywhere` by default. With neither argument, a few further
        points are tried.
        """
        first = self.points_on(side) if points is None else self._where_finite(side, points)
        tally = _Tally(self, claim, side, measure, tolerance)
        if (refuted := tally.run(first)) is not None:
            return refuted
        if proof():
            return Finding(claim, "proved", "", side)
        lacks_points, failed = tally.tried < max(min(2, len(first)), len(first) - 1, 1), tally.failed
        if further is None and self.derivation.family == "supplied":
            further = self.everywhere
        if further is not None:
            refuted = tally.run(further(side))
            lacks_points = lacks_points or tally.failed > failed
        elif points is None:
            more = [point for point in self.everywhere(side) if not self._moved(point) or not self.is_numeric]
            refuted = tally.run(more[:: len(more) // _FURTHER_POINTS + 1])
        if refuted is not None:
            return refuted
        if lacks_points:
            return Finding(
                claim, "undecided", f"It is unproved, and could not be tried: {tally.obstacle}.", side
            )
        stand_ins = "" if self.is_numeric else ", with stand-ins for what is unspecified"
        detail = f"Within {tolerance:g} at {tally.tried} points{stand_ins}."
        return Finding(claim, "confirmed", detail, side, tally.worst)


@dataclass
class _Tally:
    """Counts the points at which one claim held, and those at which it could not be evaluated."""

    trial: Trial
    claim: str
    side: str | None
    measure: Callable[[Point], Iterable[Sample]]
    tolerance: float
    worst: float = 0.0
    tried: int = 0
    failed: int = 0
    obstacle: str = "no point inside the state space was found"

    def run(self, points: Iterable[Point]) -> Finding | None:
        """The first refutation, if there is one."""
        for point in points:
            try:
                error, where = _worst(self.measure, point, DIGITS)
                if error > self.tolerance:
                    # Rounding would not survive three times the digits.
                    error, where = _worst(self.measure, point, 3 * DIGITS)
            except UNDEFINED as failure:
                self.failed, self.obstacle = (
                    self.failed + 1,
                    f"at t = {float(point[t]):.12g}, {_cause(failure)}",
                )
                continue
            if error > self.tolerance:
                return Finding(self.claim, "refuted", "", self.side, error, self.trial.shown(where))
            self.worst, self.tried = max(self.worst, error), self.tried + 1
        return None


def _cause(failure: Exception) -> str:
    return str(failure).rstrip(".") or "a formula divides by zero"


def sum_to_zero(point: Point, *terms: Number, floor: Number = 0) -> Sample:
    """The residual of terms that should add up to zero, against the sum of their sizes plus `floor`."""
    return mp.fsum(terms), mp.fsum(terms, absolute=True) + abs(floor), point


def _worst(measure: Callable[[Point], Iterable[Sample]], point: Point, digits: int) -> tuple[float, Point]:
    with at_digits(digits):
        errors = [
            (float(abs(residual) / size) if residual else 0.0, where)
            for residual, size, where in measure(point)
        ]
    return max(errors, key=lambda error: error[0], default=(0.0, point))
