"""The kernel psi of the Volterra equations, and the gamma that removes its singularity.

Let F and f be the transition CDF and density, from y at time s to a boundary S(t), and B the mass beyond it.
Differentiating Fortet's (1943) identity gives equations of the second kind, with the kernel

    psi = dF/dt + gamma(t) f + eta(t) B.

Any gamma and eta give the same first-passage densities. From a boundary to itself (the self-kernel), dF/dt
and f both grow like 1/sqrt(t - s). One gamma makes these terms cancel, and psi then vanishes like sqrt(t - s)
(Buonocore, Nobile and Ricciardi, 1987). It is solved for here, from the expansion in the lag t - s.

The forward equation gives dF/dt = (S' - drift) f + d(variance f)/dz / 2, so that only the term in eta needs
F.
"""

from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from symgen._errors import ModelError
from symgen.derive._algebra import cancelled, expanded, is_zero, without
from symgen.derive._law import Law, d_dz, flow_variance, offset, z
from symgen.model._branches import derivative, has_cases
from symgen.model._record import ModelRecord, boundaries, input_calls
from symgen.model._symbols import t, x
from symgen.model._unwatched import made_finite

# Values on the boundary at time t, in the coordinate Z.
velocity = sp.Symbol("_velocity", real=True)  # the boundary's slope minus the drift
gamma = sp.Symbol("_gamma", real=True)
eta = sp.Symbol("_eta", real=True)
local_noise = sp.Symbol("_local_noise", positive=True)  # the variance per unit of time, on the boundary

_lag = sp.Symbol("_lag", positive=True)
_rate = sp.Symbol("_rate", real=True)  # `Boundary.rate`, and below its derivative in t
_rate_slope = sp.Symbol("_rate_slope", real=True)


def cdf_rate_over_density(law: Law, score: sp.Expr) -> sp.Expr:
    """(dF/dt) / f, given the score d(log f)/dz."""
    return velocity + derivative(law.variance, z) / 2 + local_noise * score / 2


def kernel_formula(law: Law, density: sp.Expr) -> sp.Expr:
    """psi without its eta term; `density` is the law's, or a symbol that stands for it."""
    if law.score is not None:
        return density * (cdf_rate_over_density(law, law.score) + gamma)
    return density * (cdf_rate_over_density(law, sp.S.Zero) + gamma) + local_noise * d_dz(law.density) / 2


@lru_cache(maxsize=8)
def _expansion(law: Law) -> tuple[sp.Expr, sp.Expr]:
    """c0 and c1 in (dF/dt) / f = c0 + c1 (t - s) + ..., from a boundary to itself."""
    frame = law.frame
    alpha, noise, noise_slope = sp.symbols("_alpha _noise _noise_slope", real=True)
    # Taylor series, about t, of the offset from the mean and of the variance. Both are 0 at s, and
    # offset' = alpha offset + rate, variance' = 2 alpha variance + noise.
    short = {
        offset: _lag * (_rate + _lag * (alpha * _rate - _rate_slope) / 2),
        flow_variance: _lag * (noise + _lag * (2 * alpha * noise - noise_slope) / 2),
    }
    ratio = cdf_rate_over_density(law, law.short_score).xreplace(short)
    values = {alpha: frame.alpha, noise: frame.noise, noise_slope: derivative(frame.noise, t)}
    values |= {local_noise: law.variance, _lag: sp.S.Zero}
    return ratio.xreplace(values), ratio.diff(_lag).xreplace(values)


def _nonlinear_drift(law: Law) -> sp.Expr:
    return law.drift - (law.frame.alpha * z + law.frame.beta)


@lru_cache(maxsize=8)
def regularising_gamma(law: Law) -> sp.Expr:
    """The gamma that cancels the term of psi that grows like f, that is, like 1/sqrt(t - s)."""
    singular = _expansion(law)[0].xreplace({_rate: velocity + _nonlinear_drift(law)}) + gamma
    solution = -singular.xreplace({gamma: sp.S.Zero}) / singular.diff(gamma)
    if (bare := without(solution, z, t)) is not None:
        return cancelled(bare)
    return expanded(solution)


@dataclass(frozen=True)
class Boundary:
    """One boundary, as functions of t. They are in the coordinate Z unless their comment says otherwise."""

    level: sp.Expr  # S(t) in x, as the model gives it
    slope: sp.Expr  # S'(t), in x
    position: sp.Expr  # Z(S(t))
    rate: sp.Expr  # position' - (alpha position + beta), which drives the offset from the mean
    velocity: sp.Expr  # position' minus the whole drift of Z
    variance: sp.Expr  # of Z, per unit of time
    gamma: sp.Expr
    eta: sp.Expr
    user_gamma: sp.Expr  # gamma as the factor of the density of X
    regularising_gamma: sp.Expr  # likewise, but the derived one even where the model supplies a gamma
    leading: sp.Expr | None  # the regularised self-kernel is f * leading * (t - s) + ...; None if not known
    is_regular: bool  # whether gamma is proved to be the regularising one
    self_kernel_is_zero: bool


def boundary_terms(model: ModelRecord, law: Law, side: str) -> Boundary:
    frame, given_level = law.frame, boundaries(model)[side]
    level = made_finite(given_level, model.x0)
    slope, on_boundary = derivative(level, t), {x: level}
    position = frame.coordinate.xreplace(on_boundary)
    dz_dx = sp.powsimp(frame.coordinate.diff(x)).xreplace(on_boundary)
    velocity_in_x = slope - (model.drift + frame.ito).xreplace(on_boundary)
    if any(formula.has(sp.zoo, sp.I) or formula is sp.nan for formula in (position, dz_dx, velocity_in_x)):
        low, high = frame.state_space
        raise ModelError(
            f"{side}: the boundary x = {level} is not inside the state space ({low}, {high}), where the "
            "drift is finite and the noise positive. Move it inside."
        )
    if frame.coordinate == x:
        velocity_in_z, rate = velocity_in_x, velocity_in_x + _nonlinear_drift(law).xreplace({z: position})
    else:
        rate = dz_dx * slope - frame.alpha * position - frame.beta
        velocity_in_z = rate - _nonlinear_drift(law).xreplace({z: position})
    solved = regularising_gamma(law)
    at_boundary = {z: position, velocity: velocity_in_z}
    # gamma f is the same in either coordinate, and f_X = Z' f_Z. So gamma scales by Z', as a velocity does.
    derived = solved.xreplace({z: position, velocity: velocity_in_x})
    given = model.gamma.get(side)
    is_regular = given is None or is_zero(given - derived)
    leading = None
    if law.short_score_order > 0:
        leading = _expansion(law)[1].xreplace({**at_boundary, _rate: rate, _rate_slope: derivative(rate, t)})
    given_eta = model.eta.get(side, sp.S.Zero)
    is_smooth = not any(has_cases(formula, t) for formula in (level, model.drift, model.variance))
    # An input may be a step function, which changes although its derivative is 0.
    is_smooth &= not (input_calls(level) or sp.Tuple(model.drift, model.variance).has(sp.Derivative))
    # A Gauss-Markov process is a time-changed Brownian motion, for which `leading` is proportional to the
    # boundary's curvature. If that is 0 throughout, the boundary is straight and the whole self-kernel is 0.
    may_vanish = law.is_gaussian and is_smooth and is_regular and given_eta == 0
    return Boundary(
        given_level,
        slope,
        position,
        rate,
        velocity_in_z,
        law.variance.xreplace(at_boundary),
        gamma=solved.xreplace(at_boundary) if given is None else given * dz_dx,
        eta=given_eta,
        user_gamma=derived if given is None else given,
        regularising_gamma=derived,
        leading=leading,
        is_regular=is_regular,
        self_kernel_is_zero=may_vanish and is_zero(leading),
    )
