"""What a family of processes has to provide.

Each family works in a coordinate Z(X), and writes its transition law in three quantities:

    z        the end point, at time t;
    gap      z minus the mean at t of the linear flow dZ = (alpha Z + beta) dt + sqrt(noise) dW from (y, s);
    spread   that flow's variance.

Solvers get gap and spread by integrating their rates over the lag, free of cancellation.
"""

from dataclasses import dataclass

import sympy as sp

from symgen.derive._special import radial_beyond
from symgen.model._symbols import x

# The leading underscore keeps these apart from every parameter.
z = sp.Symbol("_z", real=True)
gap = sp.Symbol("_gap", real=True)
spread = sp.Symbol("_spread", positive=True)
sign = sp.Symbol("_sign", real=True)  # +1 at an upper boundary, -1 at a lower one
reference = sp.Symbol("_reference", real=True)  # a point x, from which Z is measured


@dataclass(frozen=True)
class Conditions:
    """What a law rests on, as formulas in the parameters. The cache, `solve` and `gradient` read these."""

    # The law has a limit where one of these vanishes, and its formulas have to keep their digits near there.
    divisors: tuple[sp.Expr, ...] = ()
    # Positive, for a start on the side of the noise's zero for which the law was derived.
    side: sp.Expr | None = None
    # The size, per unit of time, of terms of the exponent that cancel as a divisor vanishes.
    cancellation: sp.Expr | None = None


@dataclass(frozen=True)
class Frame:
    """The coordinate Z, increasing in x, and the linear flow in it, whose rates depend on t alone."""

    alpha: sp.Expr
    beta: sp.Expr
    noise: sp.Expr
    coordinate: sp.Expr = x
    ito: sp.Expr = sp.S.Zero  # variance * Z'' / (2 Z'), in x and t
    state_space: tuple[sp.Expr, sp.Expr] = (-sp.oo, sp.oo)  # with the default values
    rise: sp.Expr = x - reference  # Z(x) - Z(reference), in a form that keeps its digits
    inverse: sp.Expr = reference + z  # the x whose rise is z
    origin: sp.Expr | None = None  # where the state space ends, if the parameters decide on which side
    conditions: Conditions = Conditions()


@dataclass(frozen=True)
class Law:
    """The transition law of Z, in z, gap, spread and t."""

    family: str
    note: str  # a sentence or two for the reader: the route taken, and what happens at the ends
    frame: Frame
    drift: sp.Expr  # of Z, in z and t
    variance: sp.Expr
    # d(log density)/dz as the lag vanishes: exact to first order in the lag, or only in the limit
    short_score: sp.Expr
    short_score_order: int
    density: sp.Expr | None = None  # None: there is no closed form
    exponent: sp.Expr | None = None  # the density is exp(-exponent) times a factor that cannot underflow
    score: sp.Expr | None = None  # d(log density)/dz, where that is simpler than the density's own slope
    beyond: sp.Expr | None = None  # the mass above z where sign = 1, below it where sign = -1
    pace: sp.Expr = sp.S.Zero  # one over the shortest lag on which the law departs from a Gaussian
    is_gaussian: bool = False
    covers_line: bool = True  # False: the law holds only between two boundaries

    @property
    def index_and_order(self) -> tuple[sp.Expr, ...]:
        """The Bessel index of a square-root law, and the order of its Bessel function. Empty for others."""
        return self.beyond.args[:2] if isinstance(self.beyond, radial_beyond) else ()


def d_dz(expression: sp.Expr) -> sp.Expr:
    """The derivative in the end point, with the start held fixed."""
    return expression.diff(z) + expression.diff(gap)
