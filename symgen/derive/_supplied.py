"""A transition density given by the user.

It uses the linear flow of the general family, in which the offset from the mean is x - y and the variance is
t - s. `check` verifies the density against Kolmogorov's equations before a solver is generated.
"""

from dataclasses import replace

import sympy as sp

from symgen.derive import _general
from symgen.derive._algebra import is_small
from symgen.derive._law import FAR_FROM_END, Law, flow_variance, offset, sign, z
from symgen.derive._special import log_bessel
from symgen.model._branches import derivative, size
from symgen.model._record import ModelRecord, free_symbol
from symgen.model._symbols import t, x

_growth = sp.Function("growth")  # marks the w of I(w) ~ exp(w) among the terms of an exponent
# Nodes in an exponent that is factorised, since SymPy's `factor` has no bound on its time.
_MAX_FACTORED = 250


def recognise(model: ModelRecord) -> Law | None:
    if model.transition_pdf is None:
        return None
    y, s = (free_symbol(name, model.parameters) for name in ("y", "s"))
    in_frame = {x: z, y: z - offset, s: t - flow_variance}
    density = _with_scaled_bessel(model.transition_pdf.xreplace(in_frame))
    exponents = [-growth.args[0] for growth in sp.ordered(density.atoms(sp.exp)) if growth.has(offset)]
    below = None if model.transition_cdf is None else model.transition_cdf.xreplace(in_frame)
    law = _general.recognise(model)
    state_space = model.state_space or law.frame.state_space
    ends = sum(
        (FAR_FROM_END * law.variance / (z - end) ** 2 for end in state_space if not end.is_infinite),
        sp.S.Zero,
    )
    # The inverse time scale adds those of reaching an end, of the drift's slope and of the variance's slope.
    return replace(
        law,
        family="supplied",
        note="The transition density is the user's. It is verified against Kolmogorov's equations "
        "before use.",
        frame=replace(law.frame, state_space=state_space),
        density=density,
        exponent=sp.Min(*exponents, evaluate=False) if exponents else -sp.log(density),
        beyond=None if below is None else (1 + sign) / 2 - sign * below,
        inverse_scale=ends + abs(derivative(law.drift, z)) + derivative(law.variance, z) ** 2 / law.variance,
    )


def _with_scaled_bessel(density: sp.Expr) -> sp.Expr:
    """Moves the factor exp(w) of each I(w) into the density's exponential, so that neither overflows."""
    if not density.has(sp.besseli):
        return density
    scaled = density.replace(
        sp.besseli, lambda n, w: sp.exp(log_bessel(n, w) + _growth(w)) / sp.sqrt(2 * sp.pi * w)
    )
    return (
        sp.powsimp(scaled, combine="exp")
        .replace(sp.exp, _exp_without_cancellation)
        .replace(_growth, lambda w: w)
    )


def _exp_without_cancellation(exponent: sp.Expr) -> sp.Expr:
    """exp(exponent), with the growth w and the decay d in it written as w - d = (w**2 - d**2)/(w + d).

    Both are huge at short lags, and nearly equal. The numerator factorises, which removes the cancellation.
    """
    terms = sp.Add.make_args(exponent)
    growths = [term for term in terms if isinstance(term, _growth)]
    decay = -sp.Add(*(term for term in terms if term.has(z, offset) and not term.has(_growth, log_bessel)))
    if len(growths) != 1 or size(exponent) > _MAX_FACTORED or not is_small(decay):
        return sp.exp(exponent)
    w = growths[0].args[0]
    rest = sp.Add(*(term for term in terms if not term.has(z, offset) or term.has(log_bessel)))
    return sp.exp(rest + sp.factor(w**2 - decay**2) / (w + decay))
