"""Tries a derivation's claims at seeded points, in far more digits than their cancellations cost."""

import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice

import sympy as sp

from symgen.check._numbers import Integrator, Number, Point, centre, width
from symgen.check._report import Finding
from symgen.derive._derivation import DerivationRecord
from symgen.model._evaluate import UNDEFINED
from symgen.model._precision import at_digits, mp
from symgen.model._record import FrozenMap, boundaries, unspecified_functions
from symgen.model._symbols import symbol, t, x

Field = Callable[[Point], Number]
# A residual, the size against which it is measured, and where.
Sample = tuple[Number, Number, Point]

DIGITS = 150
INSTANT = 1e-40  # the share of the elapsed time that stands for the limit s = t
_STEP = 1e-30
_LAGS = (0.6, 0.3, 0.1, 0.02, 1e-3, 1e-5)


class Trial:
    """Points alternate between the parameters' values and others nearby, since a solver takes any."""

    def __init__(self, derivation: DerivationRecord) -> None:
        self.derivation, self.model = derivation, derivation._model
        self.y, self.s, self.v = map(derivation._symbol, "ysv")
        self.levels = boundaries(self.model)
        self.at = Integrator(self.v)
        self.is_numeric = not unspecified_functions(self.model) and None not in self.model.parameters.values()
        with at_digits(DIGITS):
            self.points = [point for k in range(len(_LAGS)) for point in islice(self._candidates(k), 1)]

    def _candidates(self, k: int) -> Iterator[Point]:
        chance, model = random.Random(k), self.model
        span = 1.0 if model.t_max is None else model.t_max - model.t0
        for attempt in range(80):
            point = self.parameters(chance, shifted=k % 2 == 1 and attempt < 40)
            # Boundaries may meet, or leave the state space, long before the horizon.
            elapsed = mp.mpf(span * chance.uniform(0.1, 1) * 0.7 ** (attempt % 40))
            lag = elapsed * _LAGS[k]
            point |= {t: model.t0 + elapsed, self.s: model.t0 + elapsed - lag}
            with suppress(*UNDEFINED):
                ends = [self.source(side, point)[self.y] for side in self.levels]
                ends += [self.at(model.x0, point)] * (len(ends) == 1)
                point[self.y] = y = ends[0] + chance.uniform(0.1, 0.9) * (ends[1] - ends[0])
                point[x] = y
                point[x] += self.at(model.drift, point) * lag + self.spread(point) * chance.uniform(-2, 2)
                if attempt % 4 == 3:
                    point[x] = ends[0] + chance.uniform(0.1, 0.9) * (ends[1] - ends[0])
                if self._is_usable(point):
                    yield point

    def parameters(self, chance: random.Random, shifted: bool = False) -> dict[sp.Symbol, Number]:
        """Even the model's own values are nudged, since closed forms are 0/0 at a leak of exactly 0."""
        values = {}
        for name, given in self.model.parameters.items():
            value = mp.mpf(repr(chance.uniform(0.3, 1.7) if given is None else given))
            values[symbol(name)] = value + (value or 1) * chance.uniform(0.3, 1) * (0.1 if shifted else 1e-24)
        return values

    def _is_usable(self, point: Point) -> bool:
        then = {**point, t: point[self.s]}
        places = [point, {**then, x: point[self.y]}]
        for when in (point, then):
            ends = [self.on(side, when) for side in self.levels]
            if self.is_numeric and len(ends) == 2 and ends[0][x] >= ends[1][x]:
                return False
            places += ends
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

    def shortened(self, point: Point, share: float = INSTANT) -> Point:
        return {**point, self.s: point[t] - share * self.elapsed(point)}

    def elapsed(self, point: Point) -> Number:
        return point[t] - self.model.t0

    def lag(self, point: Point) -> Number:
        return point[t] - point[self.s]

    def spread(self, point: Point) -> Number:
        """How far the noise carries a path from y over the lag."""
        variance = self.at(self.model.variance, {**point, x: point[self.y]})
        return mp.sqrt(abs(variance) * self.lag(point))

    def value(self, formula: sp.Expr, point: Point) -> Number:
        """A formula of the transition law, which may integrate over the end point."""
        return self.at(formula, {**point, centre: point[self.y], width: self.spread(point)})

    def rate_scale(self, point: Point) -> Number:
        """A size for dF/dt that holds where it happens to vanish, and where 1 - F has no digits left."""
        density = self.value(self.derivation.transition_pdf, point)
        return (1e-30 + abs(density) * self.spread(point)) / self.lag(point)

    def field(self, formula: sp.Expr) -> Field:
        return partial(self.value, formula)

    def slope(self, field: Field, point: Point, variable: sp.Symbol, order: int = 1) -> Number:
        """By central differences, which share no step with the derivation."""
        step = _STEP * (self.lag(point) if variable in (t, self.s) else self.spread(point))
        before, after = (field({**point, variable: point[variable] + k * step}) for k in (-1, 1))
        return (after - before) / (2 * step) if order == 1 else (after - 2 * field(point) + before) / step**2

    def place(self, point: Point) -> FrozenMap[float]:
        """The point as users see it, with a lag in place of s, which a double cannot tell from t."""
        shown = {"t": point[t], "lag": self.lag(point), "x": point[x], self.y.name: point[self.y]}
        for name, given in self.model.parameters.items():
            if given is None or abs(point[symbol(name)] - given) > 1e-12 * (abs(given) or 1):
                shown[name] = point[symbol(name)]
        return FrozenMap({name: float(value) for name, value in shown.items()})

    def decide(
        self,
        claim: str,
        measure: Callable[[Point], Iterable[Sample]],
        proof: Callable[[], bool] = lambda: False,
        *,
        side: str | None = None,
        tolerance: float = 1e-20,
        points: Sequence[Point] | None = None,
    ) -> Finding:
        """The points come first, so that a proof never outweighs a counterexample."""
        points = self.points if points is None else points
        worst, tried, obstacle = 0.0, 0, "no point inside the state space was found"
        for point in points:
            try:
                error, where = _worst(measure, point, DIGITS)
                if error > tolerance:
                    # Rounding would not survive three times the digits.
                    error, where = _worst(measure, point, 3 * DIGITS)
            except UNDEFINED as failure:
                obstacle = str(failure).rstrip(".") or "a formula divides by zero"
                continue
            if error > tolerance:
                return Finding(claim, "refuted", "", side, error, self.place(where))
            worst, tried = max(worst, error), tried + 1
        if proof():
            return Finding(claim, "proved", "", side)
        if tried < max(2, len(points) - 1):
            return Finding(claim, "undecided", f"It is unproved, and could not be tried: {obstacle}.", side)
        stand_ins = "" if self.is_numeric else ", with stand-ins for what is unspecified"
        return Finding(claim, "confirmed", f"Within {tolerance:g} at {tried} points{stand_ins}.", side, worst)


def balance(point: Point, *terms: Number, floor: Number = 0) -> Sample:
    """Terms that should add up to zero."""
    return mp.fsum(terms), mp.fsum(terms, absolute=True) + abs(floor), point


def _worst(measure: Callable[[Point], Iterable[Sample]], point: Point, digits: int) -> tuple[float, Point]:
    with at_digits(digits):
        errors = [(float(abs(miss) / size) if miss else 0.0, where) for miss, size, where in measure(point)]
    return max(errors, key=lambda error: error[0])
