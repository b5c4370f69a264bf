"""The kernel psi along a boundary, its expansion about s = t, and the gamma that regularises it.

The forward equation gives dF/dt = (S' - drift) f + d(variance f)/dz / 2, so the kernel needs only f.
"""

from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from symgen._errors import ModelError
from symgen.derive._algebra import cancelled, expanded, is_zero, without
from symgen.derive._law import Law, d_dz, gap, spread, z
from symgen.model._branches import derivative, has_cases
from symgen.model._record import ModelRecord, boundaries, input_calls
from symgen.model._symbols import t, x
from symgen.model._unwatched import made_finite

# Values on the boundary at time t, in the coordinate Z.
velocity = sp.Symbol("_velocity", real=True)  # the boundary's slope minus the drift
gamma = sp.Symbol("_gamma", real=True)
eta = sp.Symbol("_eta", real=True)
variance = sp.Symbol("_variance", positive=True)

_lag = sp.Symbol("_lag", positive=True)
_rate = sp.Symbol("_rate", real=True)
_rate_slope = sp.Symbol("_rate_slope", real=True)


def cdf_rate_over_density(law: Law, score: sp.Expr) -> sp.Expr:
    """(dF/dt) / f, given the score d(log f)/dz."""
    return velocity + derivative(law.variance, z) / 2 + variance * score / 2


def kernel_formula(law: Law, density: sp.Expr) -> sp.Expr:
    """psi without its eta term; `density` is the law's, or a symbol that stands for it."""
    if law.score is not None:
        return density * (cdf_rate_over_density(law, law.score) + gamma)
    return density * (cdf_rate_over_density(law, sp.S.Zero) + gamma) + variance * d_dz(law.density) / 2


@lru_cache(maxsize=8)
def _expansion(law: Law) -> tuple[sp.Expr, sp.Expr]:
    """The first two terms of (dF/dt) / f in the lag, from a boundary to itself."""
    frame = law.frame
    alpha, noise, noise_slope = sp.symbols("_alpha _noise _noise_slope", real=True)
    # Taylor series of d(gap)/dt = alpha gap + rate and d(spread)/dt = 2 alpha spread + noise, from 0 at s.
    short = {
        gap: _lag * (_rate + _lag * (alpha * _rate - _rate_slope) / 2),
        spread: _lag * (noise + _lag * (2 * alpha * noise - noise_slope) / 2),
    }
    ratio = cdf_rate_over_density(law, law.short_score).xreplace(short)
    values = {alpha: frame.alpha, noise: frame.noise, noise_slope: derivative(frame.noise, t)}
    values |= {variance: law.variance, _lag: sp.S.Zero}
    return ratio.xreplace(values), ratio.diff(_lag).xreplace(values)


def _nonlinear_drift(law: Law) -> sp.Expr:
    return law.drift - (law.frame.alpha * z + law.frame.beta)


@lru_cache(maxsize=8)
def regularising_gamma(law: Law) -> sp.Expr:
    """Solves for the gamma that cancels the term of psi that grows like f, that is, 1/sqrt(t - s)."""
    singular = _expansion(law)[0].xreplace({_rate: velocity + _nonlinear_drift(law)}) + gamma
    solution = -singular.xreplace({gamma: sp.S.Zero}) / singular.diff(gamma)
    if (bare := without(solution, z, t)) is not None:
        return cancelled(bare)
    return expanded(solution)


@dataclass(frozen=True)
class Boundary:
    """One boundary, as functions of t. All but `level`, `slope` and the `user_` fields are in Z."""

    level: sp.Expr
    slope: sp.Expr
    position: sp.Expr
    rate: sp.Expr  # the gap's growth: slope minus the linear flow's drift
    velocity: sp.Expr
    variance: sp.Expr
    gamma: sp.Expr
    eta: sp.Expr
    user_gamma: sp.Expr  # gamma for the density of X
    regularising_gamma: sp.Expr  # likewise, but the derived one even where the model gives its own
    leading: sp.Expr | None  # the regularised self-kernel is f * leading * (t - s) + ...
    is_regular: bool  # whether gamma is known to be the regularising one
    self_kernel_is_zero: bool


def boundary_terms(model: ModelRecord, law: Law, side: str) -> Boundary:
    frame, given_level = law.frame, boundaries(model)[side]
    level = made_finite(given_level, model.x0)
    slope, on_boundary = derivative(level, t), {x: level}
    position = frame.coordinate.xreplace(on_boundary)
    stretch = sp.powsimp(frame.coordinate.diff(x)).xreplace(on_boundary)
    relative = slope - (model.drift + frame.ito).xreplace(on_boundary)
    if any(formula.has(sp.zoo, sp.I) or formula is sp.nan for formula in (position, stretch, relative)):
        low, high = frame.state_space
        raise ModelError(
            f"{side}: the boundary x = {level} is not inside the state space ({low}, {high}), where the "
            "drift is finite and the noise positive. Move it inside."
        )
    if frame.coordinate == x:
        own_velocity, rate = relative, relative + _nonlinear_drift(law).xreplace({z: position})
    else:
        rate = stretch * slope - frame.alpha * position - frame.beta
        own_velocity = rate - _nonlinear_drift(law).xreplace({z: position})
    solved = regularising_gamma(law)
    at_boundary = {z: position, velocity: own_velocity}
    # gamma * f is the same in either coordinate, so gamma changes as a velocity does.
    derived = solved.xreplace({z: position, velocity: relative})
    given = model.gamma.get(side)
    is_regular = given is None or is_zero(given - derived)
    leading = None
    if law.short_score_order > 0:
        leading = _expansion(law)[1].xreplace({**at_boundary, _rate: rate, _rate_slope: derivative(rate, t)})
    own_eta = model.eta.get(side, sp.S.Zero)
    # A Gaussian self-kernel whose leading term is zero at all times belongs to a straight line in disguise.
    is_smooth = not any(has_cases(formula, t) for formula in (level, model.drift, model.variance))
    # An input may come in steps, whose slope does not show that it changes.
    is_smooth &= not (input_calls(level) or sp.Tuple(model.drift, model.variance).has(sp.Derivative))
    return Boundary(
        given_level,
        slope,
        position,
        rate,
        own_velocity,
        law.variance.xreplace(at_boundary),
        gamma=solved.xreplace(at_boundary) if given is None else given * stretch,
        eta=own_eta,
        user_gamma=derived if given is None else given,
        regularising_gamma=derived,
        leading=leading,
        is_regular=is_regular,
        self_kernel_is_zero=law.is_gaussian
        and is_smooth
        and is_regular
        and own_eta == 0
        and is_zero(leading),
    )
