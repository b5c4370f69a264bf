"""Processes whose Lamperti coordinate is a radial Ornstein-Uhlenbeck process.

Then Z**2 is noncentral chi-square: Cox-Ingersoll-Ross, Bessel, Rayleigh, constant elasticity of variance.
"""

import sympy as sp

from symgen.derive._algebra import cancelled, expanded, without
from symgen.derive._lamperti import Transformed, transform
from symgen.derive._law import Law, d_dz, gap, sign, spread, z
from symgen.derive._special import bessel_slope, log_bessel, magnitude, radial_beyond
from symgen.model._record import ModelRecord
from symgen.model._symbols import t, x

_NOTE = (
    "In Lamperti's coordinate the drift is alpha*Z + (index + 1/2)*noise/Z, so Z**2 has a noncentral "
    "chi-square law with 2*index + 2 degrees of freedom. Z = 0 is never reached where index >= 0. It absorbs "
    "where index <= -1, or where drift and noise both vanish there; otherwise it reflects."
)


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
    product = magnitude(z * (z - gap))  # z times the linear flow's mean
    bessel = log_bessel(order, product / spread)
    exponent = gap**2 / (2 * spread) + (index + sp.S.Half) * sp.log(product / z**2) - bessel
    score = _score(exponent, bessel_slope(*bessel.args))
    return Law(
        "square-root",
        _NOTE,
        process.frame(alpha, sp.S.Zero),
        drift=alpha * z + (index + sp.S.Half) * process.noise / z,
        variance=process.noise,
        # Hankel's expansion of the Bessel function.
        short_score=score.xreplace(
            {bessel_slope(*bessel.args): (4 * index**2 - 1) * spread / (8 * z * (z - gap))}
        ),
        short_score_order=1,
        density=sp.exp(-exponent) / sp.sqrt(2 * sp.pi * spread),
        exponent=exponent,
        score=score,
        beyond=radial_beyond(index, order, z, z - gap, spread, sign),
        pace=(8 + 2 * abs(index)) * process.noise / z**2,
    )


def _score(exponent: sp.Expr, slope: sp.Expr) -> sp.Expr:
    """-d(exponent)/dz with the mean cancelled out, since it decays to zero over long lags."""
    mask = sp.Dummy()
    terms = sp.Add.make_args(-d_dz(exponent).xreplace({slope: mask}).replace(magnitude, lambda value: value))
    return sp.Add(*map(cancelled, terms)).xreplace({mask: slope})


def _bessel_order(index: sp.Expr, process: Transformed, model: ModelRecord) -> sp.Expr:
    """`index` where zero reflects or is out of reach, and -index where it absorbs."""
    chart = process.chart
    drift_is_proportional = without(expanded(model.drift.xreplace({x: chart.x_of_w}) / chart.w), chart.w)
    if chart.unit != 1 and drift_is_proportional is not None:
        return abs(index)
    return sp.Piecewise((index, index > -1), (-index, True))
