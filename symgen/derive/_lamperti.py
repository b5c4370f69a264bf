"""Lamperti's change of variable, which makes the noise depend on time alone."""

from dataclasses import dataclass, replace
from functools import lru_cache

import sympy as sp
from sympy.codegen.cfunctions import expm1, log1p

from symgen.derive._algebra import cancelled, expanded, is_small, without
from symgen.derive._law import Conditions, Frame, reference, z
from symgen.derive._special import log_ratio
from symgen.model._branches import derivative, has_cases
from symgen.model._record import ModelRecord
from symgen.model._start import is_negative_at_start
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
    rise: sp.Expr  # as in a Frame, like the next three
    inverse: sp.Expr
    origin: sp.Expr | None = None
    conditions: Conditions = Conditions()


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
        chart = self.chart
        coordinate = chart.coordinate.xreplace({chart.w: chart.w_of_x})
        divisors = _divisors(chart.coordinate, chart.x_of_w, *chart.state_space)
        known = (chart.rise, chart.inverse, chart.origin, replace(chart.conditions, divisors=divisors))
        return Frame(alpha, beta, self.noise, coordinate, self.ito, chart.state_space, *known)


def _divisors(*formulas: sp.Expr) -> tuple[sp.Expr, ...]:
    """The factors, made of parameters, by which the formulas divide."""
    found = set()
    for power in sp.Tuple(*formulas).atoms(sp.Pow):
        if power.exp.is_negative and power.base.free_symbols and not power.base.has(x, _distance):
            base = power.base.args[0] if isinstance(power.base, sp.Abs) else power.base
            for factor in sp.Mul.make_args(sp.factor(base) if is_small(base) else base):
                factor = factor.base if factor.is_Pow and factor.exp.is_positive else factor
                if factor.free_symbols and not factor.is_nonzero:
                    found.add(-factor if factor.could_extract_minus_sign() else factor)
    return tuple(sp.ordered(found))


@lru_cache(maxsize=8)
def transform(model: ModelRecord) -> Transformed | None:
    variance, drift = (_on_side_of_start(formula, model) for formula in (model.variance, model.drift))
    if has_cases(drift, x) or has_cases(variance, x) or not (is_small(variance) and is_small(drift)):
        return None
    chart = _chart(variance, drift, model)
    if chart is None:
        return None
    if variance is not model.variance and model.x0.free_symbols:
        chart = replace(chart, conditions=Conditions(side=model.x0))  # abs(x) was taken for x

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
    if formula is not model.variance or is_negative_at_start(x, model):
        return formula
    guards = {node for node in formula.atoms(sp.Abs, sp.Max) if set(node.args) - {0} == {x}}
    return formula.xreplace(dict.fromkeys(guards, x)) if guards else formula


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
        size = -2 / (growth * unit.xreplace({x: reference}))
        rise, inverse = size * expm1(growth * (reference - x) / 2), reference - 2 * log1p(z / size) / growth
        return _Chart(x, x, x, -2 / (growth * unit), unit, _LINE, "half-line", rise, inverse)
    if (origin := _root(cancelled(1 / growth))) is not None:
        return _power_chart(origin, cancelled(growth * (x - origin)), model)
    return _quadratic_chart(growth)


def _root(formula: sp.Expr) -> sp.Expr | None:
    """The zero of a formula that is linear in x, if it does not move."""
    slope = without(formula.diff(x), x)
    return without(x - formula / slope, x, t) if slope else None


def _power_chart(origin: sp.Expr, power: sp.Expr, model: ModelRecord) -> _Chart:
    """The variance is a power of the distance from `origin`, on the side where the process starts.

    Where the parameters move the origin, distances are in units of the start's own, with its sign. One law
    then serves both sides, and has a limit as the origin goes to infinity.
    """
    side = -1 if is_negative_at_start(x - origin, model) else 1
    is_moving = bool(origin.free_symbols)
    length = model.x0 - origin if is_moving else sp.Integer(side)
    w, exponent = _distance, expanded(1 - power / 2)
    coordinate = length * (sp.log(w) if exponent == 0 else w**exponent / exponent)
    w_of_x = cancelled((x - origin) / length) if is_moving else side * (x - origin)
    logarithm = log_ratio(x - origin, reference - origin, x - reference)
    if exponent == 0:
        rise, growth = length * logarithm, z / length
    else:
        size = coordinate.xreplace({w: w_of_x.xreplace({x: reference})})
        rise, growth = size * expm1(exponent * logarithm), log1p(z / size) / exponent
    if not (is_moving or exponent.free_symbols):
        rise = coordinate.xreplace({w: w_of_x}) - coordinate.xreplace({w: w_of_x.xreplace({x: reference})})
    return _Chart(
        w,
        origin + length * w,
        w_of_x,
        coordinate,
        w ** (power / 2),
        (origin, sp.oo) if side == 1 else (-sp.oo, origin),
        "line" if exponent == 0 else "half-line",
        rise,
        origin + (reference - origin) * sp.exp(growth)
        if not is_moving
        else reference + (reference - origin) * expm1(growth),
        origin if is_moving else None,
        Conditions(side=side * (model.x0 - origin) if model.x0.free_symbols and not is_moving else None),
    )


def _explicit_chart(
    coordinate: sp.Expr, x_of_z: sp.Expr, unit: sp.Expr, state_space: tuple, image: str
) -> _Chart:
    at_reference = coordinate.xreplace({x: reference})
    inverse = x_of_z.xreplace({z: at_reference + z})
    return _Chart(x, x, x, coordinate, unit, state_space, image, coordinate - at_reference, inverse)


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
            return _explicit_chart(
                sp.asinh(u / radius), radius * sp.sinh(z) - linear / 2, sp.sqrt(shape), _LINE, "line"
            )
        return _explicit_chart(
            sp.atan(u / radius) / radius, radius * sp.tan(radius * z) - linear / 2, shape, _LINE, "interval"
        )
    if not offset.is_nonpositive:
        return None
    radius = sp.powdenest(sp.sqrt(-offset), force=True)
    low, high = -linear / 2 - radius, -linear / 2 + radius
    shape = (x - low) * (high - x)
    if power == 1:
        return _explicit_chart(
            sp.asin(u / radius), radius * sp.sin(z) - linear / 2, sp.sqrt(shape), (low, high), "interval"
        )
    logit, x_of_z = sp.log((x - low) / (high - x)), radius * sp.tanh(z / 2) - linear / 2
    chart = _explicit_chart(logit, x_of_z, shape / (2 * radius), (low, high), "line")
    from_low, from_high = (log_ratio(x - end, reference - end, x - reference) for end in (low, high))
    return replace(chart, rise=from_low - from_high)
