"""Processes whose Lamperti transform is a radial Ornstein-Uhlenbeck process,

    dZ = (alpha Z + (index + 1/2) noise/Z) dt + sqrt(noise) dW.

Cox-Ingersoll-Ross, Bessel, Rayleigh and constant elasticity of variance are such. Z**2 is noncentral
chi-square (Feller, 1951): with m and V the mean and variance of the linear flow, Z has the density

    f = |z|/V (z/m)**index exp(-(z**2 + m**2)/(2 V)) I_order(z m/V).
"""

from dataclasses import replace

import sympy as sp

from symgen.derive._algebra import cancelled, expanded, without
from symgen.derive._lamperti import Transformed, transform
from symgen.derive._law import FAR_FROM_END, Law, d_dz, flow_variance, offset, sign, z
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
    if process is None or process.lamperti.image != "half-line":
        return None
    coordinate = process.lamperti.coordinate
    # Z times the drift has to be alpha Z**2 + repulsion, where both depend on time alone.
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
    # The exponent holds terms of size index * alpha * (t - s), which cancel each other.
    growth = cancelled(index * alpha)
    if frame.conditions.divisors and sp.denom(growth).has(*sp.Tuple(*frame.conditions.divisors).free_symbols):
        frame = replace(frame, conditions=replace(frame.conditions, cancellation=growth))
    return Law(
        "square-root",
        _NOTE,
        frame,
        drift=alpha * z + (index + sp.S.Half) * process.noise / z,
        variance=process.noise,
        # The first term of Hankel's expansion of the Bessel function, NIST DLMF 10.40.1.
        short_score=score.replace(
            bessel_slope, lambda *_: (4 * index**2 - 1) * flow_variance / (8 * z * (z - offset))
        ),
        short_score_order=1,
        density=sp.exp(-exponent) / sp.sqrt(2 * sp.pi * flow_variance),
        exponent=exponent,
        score=score,
        beyond=radial_beyond(index, order, z, z - offset, flow_variance, sign),
        inverse_scale=(FAR_FROM_END + 2 * abs(index)) * process.noise / z**2,
    )


def _exponent_and_score(may_be_far: bool) -> tuple[sp.Expr, sp.Expr]:
    """-log(f sqrt(2 pi V)) and d(log f)/dz, each as the Gaussian's plus a correction.

    `may_be_far` says that a parameter may approach a singular value, as beta = 1 is for the noise x**beta. z
    and the index are then huge, and log(m/z) has to come from the offset z - m, which m itself loses to
    rounding.
    """
    product = magnitude(z * (z - offset))  # z times the linear flow's mean
    bessel, gaussian = log_bessel(_order, product / flow_variance), offset**2 / (2 * flow_variance)
    correction = (_index + sp.S.Half) * kept_log(product / z**2) - bessel
    # The mean decays to 0 over long lags, so it is cancelled symbolically to keep the score from being 0/0.
    slope, mask = bessel_slope(*bessel.args), sp.Dummy()
    masked = -d_dz(correction).xreplace({slope: mask}).replace(magnitude, lambda value: value)
    if may_be_far:
        correction = (_index + sp.S.Half) * log_ratio(product / z**2, 1, -offset / z) - bessel
    return gaussian + correction, -d_dz(gaussian) + sp.expand(sp.cancel(z * masked)).xreplace(
        {mask: slope}
    ) / z


def _bessel_order(index: sp.Expr, process: Transformed, model: ModelRecord) -> sp.Expr:
    """`index` where zero reflects or is never reached, and -index where it absorbs.

    Zero absorbs if index <= -1, and also wherever it is reached if drift and noise both vanish there.
    """
    lamperti = process.lamperti
    drift_is_proportional = without(
        expanded(model.drift.xreplace({x: lamperti.x_of_w}) / lamperti.w), lamperti.w
    )
    if lamperti.unit != 1 and drift_is_proportional is not None:
        return abs(index)
    return sp.Piecewise((index, index > -1), (-index, True))
