"""Processes whose Lamperti coordinate is a radial Ornstein-Uhlenbeck process.

Then Z**2 is noncentral chi-square: Cox-Ingersoll-Ross, Bessel, Rayleigh, constant elasticity of variance.
"""

from dataclasses import replace

import sympy as sp

from symgen.derive._algebra import cancelled, expanded, without
from symgen.derive._lamperti import Transformed, transform
from symgen.derive._law import Law, d_dz, gap, sign, spread, z
from symgen.derive._special import bessel_slope, kept_log, log_bessel, log_ratio, magnitude, radial_beyond
from symgen.model._record import ModelRecord
from symgen.model._symbols import t, x

_NOTE = (
    "In Lamperti's coordinate the process is a radial Ornstein-Uhlenbeck process, whose square has a "
    "noncentral chi-square law. Zero is never reached if the Bessel index is 0 or more. It absorbs if the "
    "index is -1 or less, or if drift and noise both vanish there; otherwise it reflects."
)
_index, _order = sp.symbols("_index _order", real=True)


def recognise(model: ModelRecord) -> Law | None:
    process = transform(model)
    if process is None or process.chart.image != "half-line":
        return None
    coordinate = process.chart.coordinate
    moment = process.drift * coordinate
    alpha = process.constant(process.d_dz(moment) / (2 * coordinate))
    repulsion = None if alpha is None else process.constant(moment - alpha * coordinate**2)
    index = None if repulsion is None else without(repulsion / process.noise - sp.S.Half, t)
    if index is None:
        return None
    index = cancelled(index)
    order = _bessel_order(index, process, model)
    frame = process.frame(alpha, sp.S.Zero)
    formulas = _exponent_and_score(may_be_far=bool(frame.conditions.divisors))
    exponent, score = (formula.xreplace({_index: index, _order: order}) for formula in formulas)
    growth = cancelled(index * alpha)
    if frame.conditions.divisors and sp.denom(growth).has(*sp.Tuple(*frame.conditions.divisors).free_symbols):
        frame = replace(frame, conditions=replace(frame.conditions, cancellation=growth))
    return Law(
        "square-root",
        _NOTE,
        frame,
        drift=alpha * z + (index + sp.S.Half) * process.noise / z,
        variance=process.noise,
        # Hankel's expansion of the Bessel function.
        short_score=score.replace(bessel_slope, lambda *_: (4 * index**2 - 1) * spread / (8 * z * (z - gap))),
        short_score_order=1,
        density=sp.exp(-exponent) / sp.sqrt(2 * sp.pi * spread),
        exponent=exponent,
        score=score,
        beyond=radial_beyond(index, order, z, z - gap, spread, sign),
        pace=(8 + 2 * abs(index)) * process.noise / z**2,
    )


def _exponent_and_score(may_be_far: bool) -> tuple[sp.Expr, sp.Expr]:
    """Near a singular value, z and the index are huge, and the gap is lost in their rounding."""
    product = magnitude(z * (z - gap))  # z times the linear flow's mean
    bessel, gaussian = log_bessel(_order, product / spread), gap**2 / (2 * spread)
    excess = (_index + sp.S.Half) * kept_log(product / z**2) - bessel
    # The mean has to cancel out of the score, since it decays to zero over long lags.
    slope, mask = bessel_slope(*bessel.args), sp.Dummy()
    masked = -d_dz(excess).xreplace({slope: mask}).replace(magnitude, lambda value: value)
    if may_be_far:
        excess = (_index + sp.S.Half) * log_ratio(product / z**2, 1, -gap / z) - bessel
    return gaussian + excess, -d_dz(gaussian) + sp.expand(sp.cancel(z * masked)).xreplace({mask: slope}) / z


def _bessel_order(index: sp.Expr, process: Transformed, model: ModelRecord) -> sp.Expr:
    """`index` where zero reflects or is out of reach, and -index where it absorbs."""
    chart = process.chart
    drift_is_proportional = without(expanded(model.drift.xreplace({x: chart.x_of_w}) / chart.w), chart.w)
    if chart.unit != 1 and drift_is_proportional is not None:
        return abs(index)
    return sp.Piecewise((index, index > -1), (-index, True))
