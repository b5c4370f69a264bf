"""What a family of processes has to provide: its transition law, in a form that solvers can evaluate.

Each family works in a coordinate Z(X), and has there a linear flow: the Gauss-Markov process

    dZ = (alpha(t) Z + beta(t)) dt + sqrt(noise(t)) dW,    started from Z(y) at time s.

For a Gaussian family this is the process itself. The transition law is written in three quantities:

    z               the end point, at time t;
    offset          the offset from the mean: z minus the linear flow's mean at t;
    flow_variance   the linear flow's variance at t.

Solvers get the last two by integrating their differential equations from s to t. Closed forms would lose
digits by cancellation at short lags.
"""

from dataclasses import dataclass

import sympy as sp

from symgen.derive._special import radial_beyond
from symgen.model._symbols import x

# The leading underscore keeps these apart from every parameter.
z = sp.Symbol("_z", real=True)
offset = sp.Symbol("_offset", real=True)
flow_variance = sp.Symbol("_variance", positive=True)
sign = sp.Symbol("_sign", real=True)  # +1 at an upper boundary, -1 at a lower one
reference = sp.Symbol("_reference", real=True)  # a point x, from which Z is measured

# A point counts as far from an end of the state space while its squared distance is this many times the
# variance gained over the lag: nearly three standard deviations, so that the law is still close to normal.
FAR_FROM_END = 8


@dataclass(frozen=True)
class Conditions:
    """What the derivation assumes of the parameters. Where values break it, solvers use another method."""

    # What the formulas divide by, such as 1 - beta for the noise x**beta. The law has a finite limit where
    # one vanishes, so generated code has to avoid cancellation near there.
    divisors: tuple[sp.Expr, ...] = ()
    # The law is derived on one side of the point where the noise vanishes. This is positive if x0 is there.
    side: sp.Expr | None = None
    # Terms of -log(density) that grow as a divisor vanishes, and cancel each other, are about this times the
    # lag. It tells a solver how many digits are lost.
    cancellation: sp.Expr | None = None


@dataclass(frozen=True)
class Frame:
    """The coordinate Z, increasing in x, and the linear flow in it, whose rates depend on t alone."""

    alpha: sp.Expr
    beta: sp.Expr
    noise: sp.Expr
    coordinate: sp.Expr = x
    ito: sp.Expr = sp.S.Zero  # Ito's term: Z has the drift Z' (drift + ito). In x and t
    state_space: tuple[sp.Expr, sp.Expr] = (-sp.oo, sp.oo)  # in x, at the default parameters
    rise: sp.Expr = x - reference  # Z(x) - Z(reference), in a form free of cancellation
    inverse: sp.Expr = reference + z  # the x whose rise is z
    origin: sp.Expr | None = None  # the end of the state space, if it depends on parameters
    conditions: Conditions = Conditions()


@dataclass(frozen=True)
class Law:
    """The transition law of Z, in z, offset, flow_variance and t."""

    family: str
    note: str  # a sentence or two for the reader: the route taken, and what happens at the ends
    frame: Frame
    drift: sp.Expr  # of Z, in z and t
    variance: sp.Expr  # of Z, per unit of time
    # The score d(log density)/dz at short lags, and the power of the lag t - s up to which that is exact.
    short_score: sp.Expr
    short_score_order: int
    density: sp.Expr | None = None  # None: there is no closed form
    exponent: sp.Expr | None = None  # the density is exp(-exponent) times a factor that cannot underflow
    score: sp.Expr | None = None  # d(log density)/dz, where that is simpler than the density's own slope
    beyond: sp.Expr | None = None  # the mass above z where sign = 1, below it where sign = -1
    # The inverse time scale: 1 / the lag at which the law departs from a Gaussian.
    inverse_scale: sp.Expr = sp.S.Zero
    is_gaussian: bool = False
    covers_line: bool = True  # False if Z has a limited range, so that the law needs two boundaries

    @property
    def index_and_order(self) -> tuple[sp.Expr, ...]:
        """The Bessel index of a square-root law, and the order of its Bessel function. Empty for others."""
        return self.beyond.args[:2] if isinstance(self.beyond, radial_beyond) else ()


def d_dz(expression: sp.Expr) -> sp.Expr:
    """The derivative in the end point, with the start held fixed."""
    return expression.diff(z) + expression.diff(offset)
