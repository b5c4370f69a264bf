"""Gauss-Markov processes, dX = (alpha(t) X + beta(t)) dt + sigma(t) dW, whose transition law is normal."""

import sympy as sp

from symgen.derive._algebra import without
from symgen.derive._law import Frame, Law, d_dz, flow_variance, offset, sign, z
from symgen.model._branches import derivative, has_cases
from symgen.model._record import ModelRecord
from symgen.model._symbols import x


def gaussian_law(family: str, note: str, frame: Frame, covers_line: bool = True) -> Law:
    exponent = offset**2 / (2 * flow_variance)
    return Law(
        family,
        note,
        frame,
        drift=frame.alpha * z + frame.beta,
        variance=frame.noise,
        short_score=-d_dz(exponent),
        short_score_order=1,
        density=sp.exp(-exponent) / sp.sqrt(2 * sp.pi * flow_variance),
        exponent=exponent,
        score=-d_dz(exponent),
        beyond=sp.erfc(sign * offset / sp.sqrt(2 * flow_variance)) / 2,
        is_gaussian=True,
        covers_line=covers_line,
    )


def recognise(model: ModelRecord) -> Law | None:
    if has_cases(model.drift, x):
        return None
    noise, alpha = without(model.variance, x), without(derivative(model.drift, x), x)
    if noise is None or alpha is None:
        return None
    beta = model.drift.xreplace({x: sp.S.Zero})
    if beta.has(sp.nan, sp.zoo) and (beta := without(model.drift - alpha * x, x)) is None:
        return None
    note = "The drift is linear in x and the noise does not depend on x, so the transition law is Gaussian."
    return gaussian_law("gaussian", note, Frame(alpha, beta, noise))
