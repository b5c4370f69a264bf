"""What a solve returns."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from symgen._errors import ModelError
from symgen.runtime.laws._expectation import UserFunction, call_on_array, space_expectation, time_expectation
from symgen.runtime.laws._law import ExitLaw, SurvivorsLike
from symgen.runtime.laws._moments import exit_moments
from symgen.runtime.laws._plot import plot_densities
from symgen.runtime.laws._quantiles import inverse_cdf
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._arguments import as_numbers, elapsed_time, finite_number, like_input

_MAX_SAMPLES = 100_000_000


class Solution:
    """The law of the first exit time and its side, from `t0` to `t_max`.

    `side` is "lower", "upper" or None for both. `error` is the solver's estimate, on the scale of `tol`.
    A value that is within that error of an impossible one, such as a density of -1e-13, is returned as
    the nearest possible one; nothing is ever rescaled.
    """

    def __init__(self, law: ExitLaw) -> None:
        self._law = law
        self.sides, self.t0, self.t_max = law.sides, law.t0, law.t_max
        self.error = max(law.error, law.mass_left_out)

    @property
    def atoms(self) -> list[tuple[float, str, float]]:
        """(time, side, probability) for each inward jump of a boundary. Only `pdf` leaves them out."""
        return [(float(self.t0 + elapsed), side, float(mass)) for elapsed, side, mass in self._law.atoms]

    def pdf(self, t: ArrayLike, side: str | None = None) -> Any:
        """The density of leaving first through `side` at `t`."""
        elapsed = elapsed_time(t, self.t0, self.t_max)
        parts = (np.maximum(self._law.density(elapsed, name), 0.0) for name in self._law.chosen(side))
        return like_input(sum(parts, np.zeros_like(elapsed)))

    def cdf(self, t: ArrayLike, side: str | None = None) -> Any:
        """The probability of having left through `side` by `t`."""
        elapsed = elapsed_time(t, self.t0, self.t_max)
        parts = (self._law.cdf(elapsed, name) for name in self._law.chosen(side))
        return like_input(np.minimum(sum(parts, np.zeros_like(elapsed)), 1.0))

    def survival(self, t: ArrayLike) -> Any:
        """The probability of not having left by `t`."""
        return 1.0 - self.cdf(t)

    def probability(self, side: str | None = None) -> float:
        """The probability of having left through `side` by `t_max`."""
        return min(sum(map(self._law.mass, self._law.chosen(side)), 0.0), 1.0)

    def expect(self, f: UserFunction, side: str | None = None, *, points: ArrayLike = ()) -> float:
        """The expectation of f(exit time) over the exits through `side` by `t_max`.

        `f` may have jumps and kinks. A feature of it that holds under 1e-4 of the mass can go unseen,
        unless `points` names the times at which it starts and ends.
        """
        law, sides, cuts = self._law, self._law.chosen(side), as_numbers(points, "points").ravel()
        total = sum((time_expectation(law.densities[name], f, self.t0, cuts) for name in sides), 0.0)
        for time, name, mass in self.atoms:
            total += mass * float(call_on_array(f, np.array([time]))[0]) if name in sides else 0.0
        return total

    def mean(self, side: str | None = None) -> float:
        """The mean exit time, given an exit through `side` by `t_max`; inf if it diverges."""
        return self.t0 + exit_moments(self._law, side)[0]

    def std(self, side: str | None = None) -> float:
        """The standard deviation of that time; inf if it diverges."""
        return exit_moments(self._law, side)[1]

    def logpdf(self, t: ArrayLike, side: str | None = None) -> Any:
        """The log-density, accurate in relative terms: in the tails it solves again as it needs."""
        elapsed = elapsed_time(t, self.t0, self.t_max)
        flat = elapsed.ravel()
        total = np.full(flat.shape, -np.inf)
        for name in self._law.chosen(side):
            total = np.logaddexp(total, self._law.log_density(flat, name))
        return like_input(total.reshape(elapsed.shape))

    def _survivors(self, t: float | None) -> SurvivorsLike:
        if t is None and self.t_max == math.inf:
            raise ModelError("t_max is inf, so the survivors need a time. Give t.")
        time = finite_number("t", self.t_max if t is None else t)
        if time <= self.t0:
            raise ModelError(f"t = {time:g} is not after t0 = {self.t0:g}, so the paths have not spread yet.")
        return self._law.survivors_at(float(elapsed_time(time, self.t0, self.t_max)))

    def survivor_pdf(self, x: ArrayLike, t: ArrayLike | None = None) -> Any:
        """The density at `x` of the paths that are still inside at `t`, by default `t_max`; 0 outside."""
        if np.ndim(t) == 0:  # type: ignore[arg-type]
            return like_input(_survivor_density(self._survivors(t), as_numbers(x, "x")))  # type: ignore[arg-type]
        places, times = np.broadcast_arrays(as_numbers(x, "x"), as_numbers(t, "t"))  # type: ignore[arg-type]
        values = np.empty(places.shape)
        for time in np.unique(times):
            values[times == time] = _survivor_density(self._survivors(time), places[times == time])
        return values

    def expect_survivors(self, f: UserFunction, t: float | None = None, *, points: ArrayLike = ()) -> float:
        """The integral of f(x) * survivor_pdf(x, t). `f` and `points` are as in `expect`."""
        survivors, cuts = self._survivors(t), as_numbers(points, "points").ravel()
        if len(survivors.edges) < 2:
            return 0.0
        return math.exp(survivors.log_scale) * space_expectation(survivors, f, cuts)

    def quantile(self, level: ArrayLike, side: str | None = None) -> Any:
        """The first time at which cdf(t, side) reaches `level`."""
        levels = as_numbers(level, "level")
        if ((levels < 0) | (levels > 1)).any():
            raise ModelError("a level must lie between 0 and 1.")
        if (levels > self.probability(side)).any():
            raise ModelError(
                f"the level {levels.max():g} is beyond the mass {self.probability(side):.10g} that has left "
                f"{f'through {side} ' if side else ''}by t_max = {self.t_max:g}. "
                "Use a later t_max, or multiply the level by probability(side)."
            )
        elapsed = inverse_cdf(self._law, levels.ravel(), self._law.chosen(side))
        return like_input(self.t0 + elapsed.reshape(levels.shape))

    def sample(self, n: int, rng: np.random.Generator | int | None = None) -> tuple[Array, Any]:
        """`n` exit times and their sides. A path that survives `t_max` has time inf and side "none"."""
        if not isinstance(n, int | np.integer) or not 0 <= n <= _MAX_SAMPLES:
            raise ModelError(f"n is {n!r}. Give a whole number from 0 to {_MAX_SAMPLES:,}.")
        levels = np.random.default_rng(rng).random(n)
        times, sides = np.full(n, np.inf), np.full(n, "none", dtype="<U5")
        for side in self.sides:
            mass = self.probability(side)
            chosen = (levels >= 0) & (levels < mass)
            times[chosen], sides[chosen] = self.t0 + inverse_cdf(self._law, levels[chosen], [side]), side
            levels -= mass
        return times, sides

    def plot(self, ax: Any = None) -> Any:
        """Draws the densities on a Matplotlib axis, a new one by default, and returns it."""
        return plot_densities(self._law, ax)

    def __repr__(self) -> str:
        masses = "".join(f", P({side}) = {self.probability(side):.8g}" for side in self.sides)
        return f"<Solution from t = {self.t0:.15g} to {self.t_max:.15g}{masses}, error {self.error:.1e}>"


def _survivor_density(survivors: SurvivorsLike, places: Array) -> Array:
    values, (low, high) = np.zeros(places.shape), survivors.span
    if (inside := (places > low) & (places < high)).any():
        with np.errstate(all="ignore"):
            values[inside] = np.maximum(survivors.density(places[inside]), 0.0) * math.exp(
                survivors.log_scale
            )
    return values


def law_of(solution: Solution) -> ExitLaw:
    """For the code that builds on a solution."""
    return solution._law
