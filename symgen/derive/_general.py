"""Any diffusion, known only through the short-lag form of its law."""

import sympy as sp

from symgen.derive._law import Frame, Law, gap, spread, z
from symgen.model._branches import derivative
from symgen.model._record import ModelRecord
from symgen.model._symbols import x


def recognise(model: ModelRecord) -> Law:
    drift, variance = model.drift.xreplace({x: z}), model.variance.xreplace({x: z})
    # Over a short lag every diffusion is Brownian motion with drift in Lamperti's coordinate.
    short_score = (drift - 3 * derivative(variance, z) / 4 - gap / spread) / variance
    return Law(
        "general",
        "No closed form was found for the transition law. The generated module solves Kolmogorov's forward "
        "equation between the boundaries, with the model's coefficients built in.",
        # With this flow, gap is x - y and spread is t - s.
        Frame(alpha=sp.S.Zero, beta=sp.S.Zero, noise=sp.S.One),
        drift,
        variance,
        short_score,
        short_score_order=0,
    )
