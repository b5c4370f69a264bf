"""The Lamperti transform: the change of variable Z(x) after which the noise depends on time alone.

If the variance rate is noise(t) unit(x)**2, then Z is the integral of dx/unit(x), and Ito's formula gives

    dZ = (drift/unit - noise unit'/2) dt + sqrt(noise) dW.

Z is taken from a table, for a variance that is a power of x - c, an exponential, a quadratic or its square.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

import sympy as sp
from sympy.codegen.cfunctions import expm1, log1p

from symgen.derive._algebra import cancelled, expanded, is_small, without
from symgen.derive._law import Conditions, Frame, reference, z
from symgen.derive._special import log_ratio
from symgen.model._branches import derivative, has_cases
from symgen.model._record import ModelRecord
from symgen.model._start import is_negative_at_start
from symgen.model._symbols import t, x

_Image = Literal["line", "half-line", "interval"]  # what Z ranges over
_LINE = (-sp.oo, sp.oo)
# The distance from the point where the noise vanishes: positive, so that its powers combine.
_distance = sp.Symbol("_distance", positive=True)


@dataclass(frozen=True)
class _LampertiMap:
    """Z as a function of a variable w, which is x itself or the distance of x from a singular point."""

    w: sp.Symbol
    x_of_w: sp.Expr
    w_of_x: sp.Expr
    coordinate: sp.Expr  # Z, in w
    unit: sp.Expr  # dx/dZ, in w
    state_space: tuple[sp.Expr, sp.Expr]
    image: _Image
    rise: sp.Expr  # this and the next three are as in `Frame`
    inverse: sp.Expr
    origin: sp.Expr | None = None
    conditions: Conditions = Conditions()


@dataclass(frozen=True)
class Transformed:
    """dZ = drift dt + sqrt(noise) dW, with the drift written in the variable w of `lamperti`."""

    lamperti: _LampertiMap
    drift: sp.Expr
    noise: sp.Expr
    ito: sp.Expr

    def d_dz(self, expression: sp.Expr) -> sp.Expr:
        lamperti = self.lamperti
        return expanded(expression).diff(lamperti.w) * lamperti.unit / lamperti.x_of_w.diff(lamperti.w)

    def constant(self, expression: sp.Expr) -> sp.Expr | None:
        """The expression as a function of time alone, if it is one."""
        return without(expression, self.lamperti.w)

    def frame(self, alpha: sp.Expr, beta: sp.Expr) -> Frame:
        lamperti = self.lamperti
        coordinate = lamperti.coordinate.xreplace({lamperti.w: lamperti.w_of_x})
        divisors = _divisors(lamperti.coordinate, lamperti.x_of_w, *lamperti.state_space)
        return Frame(
            alpha,
            beta,
            self.noise,
            coordinate=coordinate,
            ito=self.ito,
            state_space=lamperti.state_space,
            rise=lamperti.rise,
            inverse=lamperti.inverse,
            origin=lamperti.origin,
            conditions=replace(lamperti.conditions, divisors=divisors),
        )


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
    """The process in its Lamperti coordinate, or None if the table has no entry for its noise."""
    variance, drift = _variance_above_zero(model), model.drift
    if has_cases(drift, x) or has_cases(variance, x) or not (is_small(variance) and is_small(drift)):
        return None
    lamperti = _find_map(variance, drift, model)
    if lamperti is None:
        return None
    if variance is not model.variance:
        # abs(x) was taken for x. That holds only if the state space ends at 0, unlike that of 1 + abs(x).
        if not lamperti.state_space[0].is_nonnegative:
            return None
        if model.x0.free_symbols:
            lamperti = replace(lamperti, conditions=Conditions(side=model.x0))

    def in_w(formula: sp.Expr) -> sp.Expr:
        return _split_powers(formula.xreplace({x: lamperti.x_of_w}), lamperti.w)

    noise = without(in_w(variance) / lamperti.unit**2, lamperti.w)
    if noise is None:
        return None
    ito = -derivative(variance, x) / 4
    unit_slope = lamperti.unit.diff(lamperti.w) / lamperti.x_of_w.diff(lamperti.w)
    return Transformed(lamperti, in_w(drift) / lamperti.unit - noise * unit_slope / 2, noise, ito)


def _variance_above_zero(model: ModelRecord) -> sp.Expr:
    """The variance with x for abs(x) and max(x, 0), unless the start is negative.

    sqrt(abs(x)) and sqrt(max(x, 0)) are common spellings of the noise sqrt(x).
    """
    variance = model.variance
    guards = {node for node in variance.atoms(sp.Abs, sp.Max) if set(node.args) - {0} == {x}}
    if not guards or is_negative_at_start(x, model):
        return variance
    return variance.xreplace(dict.fromkeys(guards, x))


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


def _find_map(variance: sp.Expr, drift: sp.Expr, model: ModelRecord) -> _LampertiMap | None:
    """Recognises the variance A by d(log A)/dx, which does not depend on how A is written.

    That is a constant for an exponential, and p/(x - c) for a power. Where it is 0, Z is x measured from a
    pole of the drift, as for a Bessel process.
    """
    logarithm = sp.expand_log(
        sp.log(sp.factor_terms(variance.as_independent(x, as_Add=False)[1])), force=True
    )
    log_slope = without(cancelled(derivative(logarithm, x)), t)
    if log_slope is None:
        return None
    if log_slope == 0:
        pole = _root(sp.denom(cancelled(drift)))
        return None if pole is None else _power_map(pole, sp.S.Zero, model)
    if not log_slope.has(x):
        unit = sp.exp(log_slope * x / 2)
        size = -2 / (log_slope * unit.xreplace({x: reference}))
        rise = size * expm1(log_slope * (reference - x) / 2)
        inverse = reference - 2 * log1p(z / size) / log_slope
        return _LampertiMap(x, x, x, -2 / (log_slope * unit), unit, _LINE, "half-line", rise, inverse)
    if (origin := _root(cancelled(1 / log_slope))) is not None:
        return _power_map(origin, cancelled(log_slope * (x - origin)), model)
    return _quadratic_map(log_slope)


def _root(formula: sp.Expr) -> sp.Expr | None:
    """The zero of a formula that is linear in x, if it does not move."""
    slope = without(formula.diff(x), x)
    return without(x - formula / slope, x, t) if slope else None


def _power_map(origin: sp.Expr, power: sp.Expr, model: ModelRecord) -> _LampertiMap:
    """For a variance proportional to w**power, with w the distance from `origin` on the side of the start.

    Z is proportional to w**(1 - power/2), or to log(w) if power = 2. Where the origin depends on parameters,
    w = (x - origin)/(x0 - origin). One formula then serves both sides, and has a limit as the origin goes to
    infinity, as it does for the noise 1 + b x when b vanishes.
    """
    side = -1 if is_negative_at_start(x - origin, model) else 1
    is_moving = bool(origin.free_symbols)
    length = model.x0 - origin if is_moving else sp.Integer(side)
    w, exponent = _distance, expanded(1 - power / 2)
    coordinate = length * (sp.log(w) if exponent == 0 else w**exponent / exponent)
    w_of_x = cancelled((x - origin) / length) if is_moving else side * (x - origin)
    logarithm = log_ratio(x - origin, reference - origin, x - reference)
    # log_stretch is log((x - origin)/(reference - origin)), at the x whose rise is z.
    if exponent == 0:
        rise, log_stretch = length * logarithm, z / length
    else:
        size = coordinate.xreplace({w: w_of_x.xreplace({x: reference})})
        rise, log_stretch = size * expm1(exponent * logarithm), log1p(z / size) / exponent
    if not (is_moving or exponent.free_symbols):
        rise = coordinate.xreplace({w: w_of_x}) - coordinate.xreplace({w: w_of_x.xreplace({x: reference})})
    return _LampertiMap(
        w,
        origin + length * w,
        w_of_x,
        coordinate,
        w ** (power / 2),
        (origin, sp.oo) if side == 1 else (-sp.oo, origin),
        "line" if exponent == 0 else "half-line",
        rise,
        origin + (reference - origin) * sp.exp(log_stretch)
        if not is_moving
        else reference + (reference - origin) * expm1(log_stretch),
        origin if is_moving else None,
        Conditions(side=side * (model.x0 - origin) if model.x0.free_symbols and not is_moving else None),
    )


def _explicit_map(
    coordinate: sp.Expr, x_of_z: sp.Expr, unit: sp.Expr, state_space: tuple, image: _Image
) -> _LampertiMap:
    at_reference = coordinate.xreplace({x: reference})
    inverse = x_of_z.xreplace({z: at_reference + z})
    return _LampertiMap(x, x, x, coordinate, unit, state_space, image, coordinate - at_reference, inverse)


def _quadratic_map(log_slope: sp.Expr) -> _LampertiMap | None:
    """For a variance that is a quadratic or its square, as with x (1 - x) and 1 + x**2.

    Without real roots Z is an asinh or an atan. With them it is an asin or a logit, on the interval between
    them.
    """
    denominator = sp.denom(log_slope)
    if not denominator.is_polynomial(x) or sp.degree(denominator, x) != 2:
        return None
    _, linear, constant = (cancelled(c) for c in sp.Poly(denominator, x).monic().all_coeffs())
    u, vertex = x + linear / 2, cancelled(constant - linear**2 / 4)
    power = without(log_slope * (u**2 + vertex) / (2 * u), x)
    if power not in (1, 2):
        return None
    if vertex.is_nonnegative:
        radius, shape = sp.sqrt(vertex), expanded(u**2 + vertex)
        if power == 1:
            return _explicit_map(
                sp.asinh(u / radius), radius * sp.sinh(z) - linear / 2, sp.sqrt(shape), _LINE, "line"
            )
        return _explicit_map(
            sp.atan(u / radius) / radius, radius * sp.tan(radius * z) - linear / 2, shape, _LINE, "interval"
        )
    if not vertex.is_nonpositive:
        return None
    radius = sp.powdenest(sp.sqrt(-vertex), force=True)
    low, high = -linear / 2 - radius, -linear / 2 + radius
    shape = (x - low) * (high - x)
    if power == 1:
        return _explicit_map(
            sp.asin(u / radius), radius * sp.sin(z) - linear / 2, sp.sqrt(shape), (low, high), "interval"
        )
    logit, x_of_z = sp.log((x - low) / (high - x)), radius * sp.tanh(z / 2) - linear / 2
    lamperti = _explicit_map(logit, x_of_z, shape / (2 * radius), (low, high), "line")
    from_low, from_high = (log_ratio(x - end, reference - end, x - reference) for end in (low, high))
    return replace(lamperti, rise=from_low - from_high)
