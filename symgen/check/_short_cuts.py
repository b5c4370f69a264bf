"""Each proved structure against `generic.kolmogorov`, which knows of none.

The formulas are the derivation's, not a module's. A structure is claimed for all values of the parameters,
so it is tried away from the defaults wherever the generic solver takes those values.
"""

import random
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, replace
from functools import partial

import numpy as np
import sympy as sp

from symgen._errors import AccuracyError, ModelError
from symgen.check._numbers import Number, Point
from symgen.check._report import Finding
from symgen.check._solvers import TOL, Reference, compared
from symgen.check._trial import INSTANT, Trial
from symgen.derive._law import reference, z
from symgen.derive._special import in_sympy_terms
from symgen.model._evaluate import UNDEFINED
from symgen.model._precision import at_digits, mp
from symgen.model._record import FrozenMap, ModelRecord
from symgen.model._start import check_start
from symgen.model._symbols import symbol, t, x
from symgen.runtime.laws._solution import Solution, law_of
from symgen.runtime.numerics._types import Array

STRUCTURE_CLAIMS = {
    "closed-form": "the closed form agrees with generic.kolmogorov",
    "tilt": "the tilt carries one drift's densities into another's",
    "mirror": "from the middle, the two densities mirror each other",
}

_DIGITS = 80  # a parameter that is nudged off a singular value costs 24 of them, twice over
_TIMES = 16  # at which a structure is tried; each costs an evaluation in _DIGITS digits
_EMPTY_STRIP = 20  # on the unit strip's clock; a share of exp(-10 pi**2) is left by then

# Two tables by side and time that should be equal, the times, and the densities' peak.
_Comparison = tuple[Array, Array, Array, float]


class _Identities:
    def __init__(self, trial: Trial, solve: Reference, values: Point) -> None:
        self.trial, self.solve, self.values = trial, solve, values
        self.model, self.derivation, self.sides = trial.model, trial.derivation, tuple(trial.levels)
        self.structure, self.frame = self.derivation._structure, self.derivation._law.frame

    def at(self, formula: sp.Expr, time: float, values: Point | None = None) -> Number:
        """From the start. s is an instant after t0, where a formula may be a limit."""
        trial, values, t0 = self.trial, values or self.values, self.model.t0
        point = {**values, t: mp.mpf(time), trial.s: t0 + (mp.mpf(time) - t0) * INSTANT}
        trial.at.renew_work()
        return trial.at(in_sympy_terms(formula), {**point, trial.y: trial.at(self.model.x0, point)})

    def solved(self, values: Point, x0: sp.Expr | None = None) -> Solution:
        numbers = FrozenMap({name: float(values[symbol(name)]) for name in self.model.parameters})
        record = ModelRecord(*(getattr(self.model, each.name) for each in fields(self.model)))
        start = self.model.x0 if x0 is None else x0
        record = replace(record, parameters=numbers, x0=start, x0_range=None, x0_density=None)
        check_start(record)
        return self.solve(record)

    def sampled(self, solution: Solution) -> tuple[Array, Array, float]:
        """Times that are spread over the solver's own panels, the densities there, and their peak."""
        edges = law_of(solution).edges
        is_wide = np.diff(edges) > 1e-10 * (edges[1:] + abs(self.model.t0))
        times = self.model.t0 + (edges[:-1] + 0.4 * np.diff(edges))[is_wide]
        densities = self.densities(solution, times)
        (live,) = np.nonzero(densities.max(axis=0) >= TOL * densities.max())
        chosen = np.unique([*live[:: len(live) // _TIMES + 1], *np.arange(len(times))[-1:]]).astype(int)
        return times[chosen], densities[:, chosen], float(densities.max(initial=1e-290))

    def densities(self, solution: Solution, times: Array) -> Array:
        return np.array([solution.pdf(times, side) for side in self.sides])

    def clock(self, time: float) -> tuple[Number, Number]:
        """V and P, where the process is written m(t) + P(t) W(V(t)) with W a standard Brownian motion."""
        growth = self.at(self.derivation._growth(self.trial.s), time)
        return self.at(self.derivation._moments[1], time) / growth**2, growth

    def position(self, side: str) -> sp.Expr:
        return self.frame.coordinate.xreplace({x: self.trial.levels[side]})

    def closed_form(self) -> _Comparison:
        times, densities, peak = self.sampled(self.solved(self.values))
        t0, formula = self.model.t0, np.zeros_like(densities)
        lines = [
            [self.at(coefficient, t0) for coefficient in line]
            for line in (self.structure.lines or {}).values()
        ]
        for k, time in enumerate(times):
            clock, growth = self.clock(time)
            speed = self.at(self.frame.noise, time) / growth**2
            formula[:, k] = [speed * _on_the_clock(clock, line, lines) for line in lines]
        return formula, densities, times, peak

    def tilt(self) -> _Comparison:
        """Girsanov: adding a drift v to W multiplies a density by exp(v h - v**2 V/2), at the height h."""
        if not self.structure.tilting:
            return self.mirror()  # no parameter holds the drift, and the tilt only turns it into its opposite
        t0, moved = self.model.t0, {**self.values}
        for name in map(symbol, self.structure.tilting):
            moved[name] = mp.mpf(float(moved[name] * 1.07 + 0.07))
        change = self.at(self.structure.tilt, t0, moved) - self.at(self.structure.tilt, t0)
        times, before, peak = self.sampled(self.solved(self.values))
        after, exponents = self.densities(self.solved(moved), times), np.zeros_like(before)
        for k, time in enumerate(times):
            (clock, growth), mean = self.clock(time), self.at(self.derivation._moments[0], time)
            heights = [(self.at(self.position(side), time) - mean) / growth for side in self.sides]
            exponents[:, k] = [change * (height - change * clock / 2) for height in heights]
        return *_levelled(before, after, exponents), times, max(peak, after.max())

    def mirror(self) -> _Comparison:
        """From the middle of mirrored boundaries, the two densities differ by Girsanov's factor alone."""
        lower, upper = self.trial.levels.values()
        half = self.frame.rise.xreplace({x: upper, reference: lower}) / 2
        middle = self.at(self.frame.inverse.xreplace({reference: lower, z: half}), self.model.t0)
        starts_there = abs(middle - self.at(self.model.x0, self.model.t0)) < 1e-30
        solution = self.solved(self.values, None if starts_there else sp.Rational(float(middle)))
        times, densities, peak = self.sampled(solution)
        exponents = np.array([[float(self.at(2 * half * self.structure.mirror, time)) for time in times]])
        return *_levelled(densities[:1], densities[1:], exponents), times, peak


def _levelled(first: Array, second: Array, exponents: Array) -> tuple[Array, Array]:
    """The sides of second = first exp(exponents), scaled down and never up, so that no error grows."""
    return first * np.exp(np.minimum(exponents, 0)), second * np.exp(np.minimum(-exponents, 0))


def _on_the_clock(clock: Number, line: list[Number], lines: list[list[Number]]) -> Number:
    """The density of W's exit through a line at time `clock`, by Anderson's series of images.

    A line is its distance from the start and the speed at which it recedes. With one line this is Wald's law.
    """
    (distance, away), (start, opening) = line, map(sum, zip(*lines))
    width, count = start + opening * clock, 0
    if len(lines) == 2:
        if clock > _EMPTY_STRIP * start * width:
            return mp.mpf(0)
        count = 2 + int(mp.sqrt(40 * clock / (start * width)))
    images = mp.fsum(
        (distance + 2 * k * start) * mp.exp(-2 * k * (distance + k * start) * width / clock)
        for k in range(-count, count + 1)
    )
    return (
        abs(images) * mp.exp(-((distance + away * clock) ** 2) / (2 * clock)) / mp.sqrt(2 * mp.pi * clock**3)
    )


def _finding(trial: Trial, solve: Reference, name: str, is_shifted: bool) -> Finding:
    values = trial.parameters(random.Random(0), shifted=is_shifted)
    identities = _Identities(trial, solve, values)
    compare: dict[str, Callable[[], _Comparison]] = {
        "closed-form": identities.closed_form,
        "tilt": identities.tilt,
        "mirror": identities.mirror,
    }
    first, second, times, peak = compare[name]()
    misses = np.abs(first - second) / peak
    detail = (
        f"The two differ by {misses.max():.0e} of the peak, where generic.kolmogorov was asked for {TOL:g}."
    )
    sides = identities.sides if len(misses) == len(identities.sides) else (None,)
    finding = compared(STRUCTURE_CLAIMS[name], misses.max() <= 2 * TOL, detail, misses, times, sides)
    if finding.point is None or not is_shifted:
        return finding
    moved = {parameter.name: float(value) for parameter, value in values.items()}
    return replace(finding, point=FrozenMap({**finding.point, **moved}))


def structure_finding(trial: Trial, solve: Reference, name: str) -> Finding:
    decide = partial(_finding, trial, solve, name)
    with at_digits(_DIGITS):
        if trial.model.parameters:
            with suppress(AccuracyError, ModelError, *UNDEFINED):
                return decide(is_shifted=True)
        try:
            return decide(is_shifted=False)
        except (AccuracyError, ModelError):
            raise
        except UNDEFINED as failure:
            return Finding(STRUCTURE_CLAIMS[name], "undecided", f"It could not be tried: {failure}.")
