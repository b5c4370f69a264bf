"""What a method finds. The joint law, likelihoods and `check` build on this; users see a `Solution`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.numerics._polynomials import gauss_rule, legendre_values
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._arguments import chosen_sides

LOG_TOLERANCE = 1e-4  # what is promised of a log-density, whatever tol is
_CEASED_SHARE = 0.1  # of tol, which leaves room for a tail that goes on falling as it has


class Atom(NamedTuple):
    """What a boundary takes when it jumps inwards."""

    elapsed: float
    side: str
    probability: float


class Survivors(NamedTuple):
    """Where the paths that have not left are, at one time and in the user's coordinate."""

    edges: Array  # increasing; the density is smooth between two of them, and nothing outside them
    density: Callable[[Array], Array]  # for flat arrays within the edges, and over exp(log_scale)
    log_scale: float = 0.0

    @property
    def span(self) -> tuple[float, float]:
        return (self.edges[0], self.edges[-1]) if len(self.edges) > 1 else (0.0, 0.0)


NO_SURVIVORS = Survivors(np.zeros(0), np.zeros_like)


class SurvivorsLike(Protocol):
    """The same, from a method that finds the edges only if they are asked for."""

    @property
    def edges(self) -> Array: ...
    @property
    def span(self) -> tuple[float, float]: ...
    @property
    def density(self) -> Callable[[Array], Array]: ...
    @property
    def log_scale(self) -> float: ...


@dataclass(eq=False)
class ExitLaw:
    """Times count from t0. The callables can be pickled, and are None where a method has no such thing."""

    densities: Mapping[str, Pieces]  # by side, on one mesh
    t0: float
    t_max: float
    error: float  # on the scale of tol
    tails: Callable[[Array, str], Array] | None = None  # log-densities where the pieces hold too few digits
    peak: float | None = None
    atoms: tuple[Atom, ...] = ()  # in order of time
    survivors: Callable[[float], SurvivorsLike] | None = None  # just after any jump at that time
    moments: Callable[[str | None], tuple[float, float]] | None = None  # where the pieces do not decide them
    mass_left_out: float = 0.0  # with no horizon, a bound on the exits after the last piece

    @property
    def sides(self) -> tuple[str, ...]:
        return tuple(self.densities)

    @property
    def edges(self) -> Array:
        return next(iter(self.densities.values())).edges

    def chosen(self, side: str | None) -> list[str]:
        return chosen_sides(self.sides, side)

    def density(self, elapsed: Array, side: str) -> Array:
        return self.densities[side](elapsed)

    def cdf(self, elapsed: Array, side: str) -> Array:
        total = self.densities[side].rising_integral(elapsed)
        for atom in self.atoms:
            if atom.side == side:
                # As the user writes the time, so that the CDF at a jump includes it whatever t0 is.
                total = total + atom.probability * (self.t0 + elapsed >= self.t0 + atom.elapsed)
        return total

    def mass(self, side: str) -> float:
        jumps = sum(atom.probability for atom in self.atoms if atom.side == side)
        return max(self.densities[side].total, 0.0) + jumps

    @property
    def total_mass(self) -> float:
        return sum(map(self.mass, self.sides))

    def highest_density(self) -> float:
        if self.peak is None:
            series, v = [pieces.coefficients for pieces in self.densities.values()], gauss_rule(8)[0]
            self.peak = max(float((part @ legendre_values(v, part.shape[1]).T).max()) for part in series)
        return self.peak

    def noise_floor(self) -> float:
        """Below this, the error of a density is too much of it for a logarithm."""
        if math.isnan(self.error):
            return 0.0  # generic.euler promises no accuracy
        return max(self.error, 1e-15) * self.highest_density() / max(LOG_TOLERANCE, 10 * self.error)

    def log_density(self, elapsed: Array, side: str) -> Array:
        """For a flat array."""
        density = self.density(elapsed, side)
        is_reliable = density > self.noise_floor()
        logs = np.log(density, out=np.full(density.shape, -np.inf), where=is_reliable)
        if (in_tail := ~is_reliable & (elapsed > 0)).any():
            logs[in_tail] = self.tail_log_density(elapsed[in_tail], side)
        return logs

    def tail_log_density(self, elapsed: Array, side: str) -> Array:
        if self.tails is None:
            raise AccuracyError(
                f"the {side} density at t = {self.t0 + elapsed[0]:g} is too far below the peak for a solver "
                "of the Kolmogorov equation to give its logarithm. Lower tol, use pdf, or add a lapse."
            )
        return self.tails(elapsed, side)

    def survivors_at(self, elapsed: float) -> SurvivorsLike:
        if self.survivors is None:
            raise ModelError("a generic solver does not keep the survivors. Use solve.")
        with np.errstate(all="ignore"):
            return self.survivors(elapsed)

    def has_ceased(self, since: float, tol: float) -> bool:
        """Whether paths have left, and next to none of them after that elapsed time."""
        late = self.total_mass - sum(float(self.cdf(np.array(since), side)) for side in self.sides)
        return self.total_mass > 0 and abs(late) < _CEASED_SHARE * tol * self.total_mass

    def plot_times(self, count: int = 600) -> Array:
        """Elapsed times that follow the pieces, so that no narrow peak is missed."""
        edges = self.edges
        steps = np.linspace(0, len(edges) - 1, max(count, 12 * len(edges)))
        return np.interp(steps, range(len(edges)), edges)
