"""What a march is asked for, what it carries from panel to panel, and what it hands back."""

from typing import Any, NamedTuple

from symgen.runtime.methods.volterra._history import History
from symgen.runtime.numerics._types import Array

# How a march ends. Successes: at the horizon, or with no path left. Otherwise: no step is short enough;
# Fortet's identity fails; too much work; digits cancel; a deeper rule is needed; a formula is undefined.
FINISHED, EXTINCT, STALLED, UNBALANCED, TOO_LONG, CANCELLING, RULE_MISSING, UNDEFINED, RUNNING = range(9)


class Goal(NamedTuple):
    """Times count from `start_time`, so that a panel can be shorter than the rounding of a late start."""

    breakpoints: Array  # times that must be panel edges; the last is the horizon
    kinks: Array  # nonzero where a coefficient jumps at that breakpoint
    tol: float
    floor: float  # a density that the peak is expected to reach
    max_work: float
    keeps_factors: bool = False  # log each panel's LU factors, for the sensitivities
    keeps_survivors: bool = False  # sample the last panel finely enough for places next to a boundary
    is_relative: bool = False  # hold each density to tol times itself, down to the floor, not times the peak
    follows_tail: bool = False  # drop the floor once a density is above it, and stop when digits cancel
    start_time: float = 0.0
    first_width: float = 0.0  # for a start from survivors; 0 for the model's own, which the march places
    first_tol: float = 0.0  # looser, for a first panel: point masses cause a transient that it cannot resolve


class Cursor(NamedTuple):
    """The controller's state: the panel to try next, and what widths have worked."""

    now: float
    width: float
    power: int  # 2 just after a kink, where the polynomial is in the square root of time
    ahead: int  # the index of the next breakpoint
    origin: float  # the last kink
    fitting: float  # the width that would just have fitted the last panel
    stagnant: int  # panels since the width last grew
    was_rejected: bool


class Panel(NamedTuple):
    """One panel's coefficients and linear flow, before its densities are known."""

    start: float
    width: float
    power: int
    grading: int  # of the rule in `moments`; the kernel may need another
    inverse_scale: float  # one over the shortest lag on which a kernel varies; NaN if the table is unusable
    flow_error_ratio: float  # how well its nodes resolve the coefficients: above 1, they do not
    table: Array
    slopes: Array
    origins: Array
    moments: Array
    growth: Array


class Attempt(NamedTuple):
    """A panel's densities, and how good they are."""

    values: Array  # [side, target]
    grading: int  # 0 while the densities are negligible
    height: float
    error: float
    error_ratio: float  # the error over what is allowed
    mass: float
    work: float
    factors: Array
    pivots: Any


class Past(NamedTuple):
    settled: History  # without the last panel
    history: History  # with it, sampled at `grading`
    grading: int  # 0 while nothing has left
    # The last panel, which the next one may need sampled more finely.
    start: float
    width: float
    power: int
    slopes: Array
    origins: Array
    values: Array


class Residuals(NamedTuple):
    """Running totals and maxima over the accepted panels, from which the error estimate is made."""

    survival: float
    peak: float
    density_error: float
    worst_time: float
    worst_error_ratio: float
    mass_error: float
    free_peak: float  # of the free density on the boundaries
    imbalance: float  # the largest residual of Fortet's identity
    flux_error: float  # the largest error in an exit density that such a residual could cause


class Outcome(NamedTuple):
    status: int
    time: float  # how far it got
    peak: float
    density_error: float  # over the peak, or in relative terms if the goal was that
    other_error: float  # in probability, or in an identity over its scale
    worst_time: float
    work: float
    log: Array  # a row per panel
    source: Array  # the start and the past, carried to `time`
    history_nodes: Array
