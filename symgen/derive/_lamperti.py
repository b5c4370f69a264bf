"""Lamperti's change of variable, which makes the noise depend on time alone."""

from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from symgen.derive._algebra import cancelled, expanded, is_small, without
from symgen.derive._branches import derivative, has_cases
from symgen.derive._law import Frame
from symgen.model._record import ModelRecord
from symgen.model._start import value_at_start
from symgen.model._symbols import t, x

_LINE = (-sp.oo, sp.oo)
# The distance from the point where the noise vanishes: positive, so that its powers combine.
_distance = sp.Symbol("_distance", positive=True)


@dataclass(frozen=True)
class _Chart:
    """Z as a function of a variable w, which is x itself or the distance of x from a singular point."""

    w: sp.Symbol
    x_of_w: sp.Expr
    w_of_x: sp.Expr
    coordinate: sp.Expr
    unit: sp.Expr  # dx/dZ
    state_space: tuple[sp.Expr, sp.Expr]
    image: str  # what Z ranges over: "line", "half-line" or "interval"


@dataclass(frozen=True)
class Transformed:
    """dZ = drift dt + sqrt(noise) dW, with the drift written in the chart's variable."""

    chart: _Chart
    drift: sp.Expr
    noise: sp.Expr
    ito: sp.Expr

    def d_dz(self, expression: sp.Expr) -> sp.Expr:
        chart = self.chart
        return expanded(expression).diff(chart.w) * chart.unit / chart.x_of_w.diff(chart.w)

    def constant(self, expression: sp.Expr) -> sp.Expr | None:
        """The expression as a function of time alone, if it is one."""
        return without(expression, self.chart.w)

    def frame(self, alpha: sp.Expr, beta: sp.Expr) -> Frame:
        coordinate = self.chart.coordinate.xreplace({self.chart.w: self.chart.w_of_x})
        return Frame(alpha, beta, self.noise, coordinate, self.ito, self.chart.state_space)


@lru_cache(maxsize=8)
def transform(model: ModelRecord) -> Transformed | None:
    variance, drift = (_on_side_of_start(formula, model) for formula in (model.variance, model.drift))
    if has_cases(drift, x) or has_cases(variance, x) or not (is_small(variance) and is_small(drift)):
        return None
    chart = _chart(variance, drift, model)
    if chart is None:
        return None

    def in_chart(formula: sp.Expr) -> sp.Expr:
        return _split_powers(formula.xreplace({x: chart.x_of_w}), chart.w)

    noise = without(in_chart(variance) / chart.unit**2, chart.w)
    if noise is None:
        return None
    ito = -derivative(variance, x) / 4
    unit_slope = chart.unit.diff(chart.w) / chart.x_of_w.diff(chart.w)
    return Transformed(chart, in_chart(drift) / chart.unit - noise * unit_slope / 2, noise, ito)


def _on_side_of_start(formula: sp.Expr, model: ModelRecord) -> sp.Expr:
    """sqrt(abs(x)) and sqrt(max(x, 0)) are common spellings of sqrt(x) in the noise."""
    if formula is not model.variance or (value_at_start(x, model) or 1) < 0:
        return formula
    guards = {node for node in formula.atoms(sp.Abs, sp.Max) if set(node.args) - {0} == {x}}
    return formula.xreplace(dict.fromkeys(guards, x))


def _split_powers(expression: sp.Expr, w: sp.Symbol) -> sp.Expr:
    """(c w)**p as c**p w**p, and log(c w) as log(c) + log(w)."""

    def split(node: sp.Expr) -> sp.Expr:
        constant, varying = sp.factor_terms(expanded(node.args[0])).as_independent(w, as_Add=False)
        base, degree = varying.as_base_exp()
        if base != w and (1 / varying).as_base_exp()[0] != w:
            return node
        if node.is_Pow:
            return constant**node.exp * w ** (degree * node.exp)
        return sp.log(constant) + degree * sp.log(w)

    if not w.is_positive:
        return expression
    return expression.replace(lambda node: (node.is_Pow or isinstance(node, sp.log)) and node.has(w), split)


def _chart(variance: sp.Expr, drift: sp.Expr, model: ModelRecord) -> _Chart | None:
    """Reads the shape of the noise off its logarithmic derivative, however it is written."""
    logarithm = sp.expand_log(
        sp.log(sp.factor_terms(variance.as_independent(x, as_Add=False)[1])), force=True
    )
    growth = without(cancelled(derivative(logarithm, x)), t)
    if growth is None:
        return None
    if growth == 0:
        pole = _root(sp.denom(cancelled(drift)))
        return None if pole is None else _power_chart(pole, sp.S.Zero, model)
    if not growth.has(x):
        unit = sp.exp(growth * x / 2)
        return _Chart(x, x, x, -2 / (growth * unit), unit, _LINE, "half-line")
    if (origin := _root(cancelled(1 / growth))) is not None:
        return _power_chart(origin, cancelled(growth * (x - origin)), model)
    return _quadratic_chart(growth)


def _root(formula: sp.Expr) -> sp.Expr | None:
    """The zero of a formula that is linear in x, if it does not move."""
    slope = without(formula.diff(x), x)
    return without(x - formula / slope, x, t) if slope else None


def _power_chart(origin: sp.Expr, power: sp.Expr, model: ModelRecord) -> _Chart:
    """The variance is a power of the distance from `origin`, on the side where the process starts."""
    side = -1 if (value_at_start(x - origin, model) or 1) < 0 else 1
    w, exponent = _distance, expanded(1 - power / 2)
    coordinate = side * (sp.log(w) if exponent == 0 else w**exponent / exponent)
    state_space = (origin, sp.oo) if side == 1 else (-sp.oo, origin)
    image = "line" if exponent == 0 else "half-line"
    return _Chart(w, origin + side * w, side * (x - origin), coordinate, w ** (power / 2), state_space, image)


def _quadratic_chart(growth: sp.Expr) -> _Chart | None:
    """The variance is a quadratic or its square, as with x (1 - x) and 1 + x**2."""
    denominator = sp.denom(growth)
    if not denominator.is_polynomial(x) or sp.degree(denominator, x) != 2:
        return None
    _, linear, constant = (cancelled(c) for c in sp.Poly(denominator, x).monic().all_coeffs())
    u, offset = x + linear / 2, cancelled(constant - linear**2 / 4)
    power = without(growth * (u**2 + offset) / (2 * u), x)
    if power not in (1, 2):
        return None
    if offset.is_nonnegative:
        radius, shape = sp.sqrt(offset), expanded(u**2 + offset)
        if power == 1:
            return _Chart(x, x, x, sp.asinh(u / radius), sp.sqrt(shape), _LINE, "line")
        return _Chart(x, x, x, sp.atan(u / radius) / radius, shape, _LINE, "interval")
    if not offset.is_nonpositive:
        return None
    radius = sp.powdenest(sp.sqrt(-offset), force=True)
    low, high = -linear / 2 - radius, -linear / 2 + radius
    shape = (x - low) * (high - x)
    if power == 1:
        return _Chart(x, x, x, sp.asin(u / radius), sp.sqrt(shape), (low, high), "interval")
    return _Chart(x, x, x, sp.log((x - low) / (high - x)), shape / (2 * radius), (low, high), "line")
