"""Any diffusion. Its transition density has no closed form, but its limit at short lags gives gamma.

As t - s vanishes, the Lamperti transform of the process is Brownian motion with drift. Transforming that
density back gives, with A the variance rate and x - y of the order of t - s,

    d(log f)/dx = (drift - 3 A'/4 - (x - y)/(t - s)) / A + o(1).
"""

import sympy as sp

from symgen.derive._law import Frame, Law, flow_variance, offset, z
from symgen.model._branches import derivative
from symgen.model._record import ModelRecord
from symgen.model._symbols import x


def recognise(model: ModelRecord) -> Law:
    drift, variance = model.drift.xreplace({x: z}), model.variance.xreplace({x: z})
    short_score = (drift - 3 * derivative(variance, z) / 4 - offset / flow_variance) / variance
    return Law(
        "general",
        "No closed form was found for the transition law. The generated module solves Kolmogorov's forward "
        "equation between the boundaries, with the model's coefficients built in.",
        # With this flow, the offset from the mean is x - y and the variance is t - s.
        Frame(alpha=sp.S.Zero, beta=sp.S.Zero, noise=sp.S.One),
        drift,
        variance,
        short_score,
        short_score_order=0,
    )
