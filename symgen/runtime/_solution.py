"""What a solve returns."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from symgen._errors import AccuracyError, ModelError
from symgen.runtime._pieces import Array, Pieces, gauss_rule, legendre_values

# (elapsed times, side) -> log-densities, for times at which the pieces hold too few digits
TailSolver = Callable[[Array, str], Array]

SIDE_STYLES = {"upper": {"color": "C0"}, "lower": {"color": "C1", "linestyle": "--"}}
_LOG_TOLERANCE = 1e-4
_MAX_SAMPLES = 100_000_000


def as_numbers(values: ArrayLike, name: str) -> Array:
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be a number or an array of numbers.") from None
    if np.isnan(numbers).any():
        raise ModelError(f"{name} holds NaN. Remove it.")
    return numbers


def elapsed_time(t: ArrayLike, t0: float, t_max: float) -> Array:
    times = as_numbers(t, "t")
    # np.arange and sums of steps overshoot a horizon by a few units in the last place.
    if (times > t_max + 4 * np.spacing(abs(t_max))).any():
        raise ModelError(f"t = {times.max():g} is past t_max = {t_max:g}. Solve again with a later t_max.")
    return np.minimum(times, t_max) - t0


def like_input(values: Array) -> Any:
    """A float for a single time, and otherwise the array."""
    return float(values) if np.ndim(values) == 0 else values


def new_axis(projection: str | None = None) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError('A plot needs matplotlib. Install it with: pip install "symgen[plot]"') from None
    return pyplot.figure(layout="constrained").add_subplot(projection=projection)


class Solution:
    """The law of the first exit time and its side, from `t0` to `t_max`.

    `side` is "lower", "upper" or None for both. `error` is the solver's estimate, on the scale of `tol`.
    A value that is within that error of an impossible one, such as a density of -1e-13, is returned as
    the nearest possible one; nothing is ever rescaled.
    """

    def __init__(
        self,
        densities: Mapping[str, Pieces],
        t0: float,
        t_max: float,
        error: float,
        tails: TailSolver | None = None,
        peak: float | None = None,
    ) -> None:
        self._densities = densities
        self._tails, self._peak = tails, peak
        self.sides = tuple(densities)
        self.t0, self.t_max, self.error = t0, t_max, error

    def _chosen(self, side: str | None) -> list[str]:
        if side not in (None, "lower", "upper"):
            raise ModelError(f"side is {side!r}. Use 'lower', 'upper' or None.")
        return [name for name in self.sides if side in (None, name)]

    def pdf(self, t: ArrayLike, side: str | None = None) -> Any:
        """The density of leaving first through `side` at `t`."""
        elapsed = elapsed_time(t, self.t0, self.t_max)
        parts = (np.maximum(self._densities[name](elapsed), 0.0) for name in self._chosen(side))
        return like_input(sum(parts, np.zeros_like(elapsed)))

    def _cdf(self, elapsed: Array, side: str | None) -> Array:
        parts = (self._densities[name].rising_integral(elapsed) for name in self._chosen(side))
        return np.minimum(sum(parts, np.zeros_like(elapsed)), 1.0)

    def cdf(self, t: ArrayLike, side: str | None = None) -> Any:
        """The probability of having left through `side` by `t`."""
        return like_input(self._cdf(elapsed_time(t, self.t0, self.t_max), side))

    def survival(self, t: ArrayLike) -> Any:
        """The probability of not having left by `t`."""
        return 1.0 - self.cdf(t)

    def probability(self, side: str | None = None) -> float:
        """The probability of having left through `side` by `t_max`."""
        return min(sum((max(self._densities[name].total, 0.0) for name in self._chosen(side)), 0.0), 1.0)

    def expect(self, f: Callable[[Any], ArrayLike], side: str | None = None) -> float:
        """The integral of f(t) * pdf(t, side) up to `t_max`. `f` may have jumps and kinks."""
        return sum((_expectation(self._densities[name], f, self.t0) for name in self._chosen(side)), 0.0)

    def logpdf(self, t: ArrayLike, side: str | None = None) -> Any:
        """The log-density, accurate in relative terms: in the tails it solves again as it needs."""
        elapsed = elapsed_time(t, self.t0, self.t_max)
        flat = elapsed.ravel()
        total = np.full(flat.shape, -np.inf)
        for name in self._chosen(side):
            total = np.logaddexp(total, self._log_density(flat, name))
        return like_input(total.reshape(elapsed.shape))

    def _least_sound_density(self) -> float:
        """Below this, the error of a density is too much of it for a logarithm."""
        if self._peak is None:
            series, v = [pieces.coefficients for pieces in self._densities.values()], gauss_rule(8)[0]
            self._peak = max(float((part @ legendre_values(v, part.shape[1]).T).max()) for part in series)
        if math.isnan(self.error):
            return 0.0  # generic.euler promises no accuracy
        return max(self.error, 1e-15) * self._peak / max(_LOG_TOLERANCE, 10 * self.error)

    def _log_density(self, elapsed: Array, side: str) -> Array:
        density = self._densities[side](elapsed)
        sound = density > self._least_sound_density()
        logs = np.log(density, out=np.full(density.shape, -np.inf), where=sound)
        faint = ~sound & (elapsed > 0)
        if faint.any():
            logs[faint] = self._tail_log_density(elapsed[faint], side)
        return logs

    def _tail_log_density(self, elapsed: Array, side: str) -> Array:
        if self._tails is None:
            raise AccuracyError(
                f"the {side} density at t = {self.t0 + elapsed[0]:g} is too far below the peak for a solver "
                "of the Kolmogorov equation to give its logarithm. Lower tol, use pdf, or add a lapse."
            )
        return self._tails(elapsed, side)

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
        return like_input(self.t0 + self._invert(levels.ravel(), side).reshape(levels.shape))

    def _invert(self, levels: Array, side: str | None) -> Array:
        """Newton's method on the CDF, kept inside a shrinking bracket."""
        parts = [self._densities[name] for name in self._chosen(side)]
        if not parts:
            return np.zeros_like(levels)
        edges = parts[0].edges
        grid = np.append(np.linspace(edges[:-1], edges[1:], 32, endpoint=False).T, edges[-1])
        after = np.searchsorted(self._cdf(grid, side)[1:-1], levels) + 1
        low, high = grid[after - 1], grid[after]
        elapsed = np.where(levels > 0, (low + high) / 2, 0.0)
        open_ = np.flatnonzero(levels > 0)
        for _ in range(80):
            now = elapsed[open_]
            excess = self._cdf(now, side) - levels[open_]
            low[open_] = np.where(excess < 0, now, low[open_])
            high[open_] = np.where(excess < 0, high[open_], now)
            newton = now - excess / np.maximum(sum(part(now) for part in parts), 1e-300)
            inside = (newton >= low[open_]) & (newton <= high[open_])
            elapsed[open_] = np.where(inside, newton, (low[open_] + high[open_]) / 2)
            open_ = open_[np.abs(elapsed[open_] - now) > 1e-13 * now]
            if not open_.size:
                break
        return elapsed

    def sample(self, n: int, rng: np.random.Generator | int | None = None) -> tuple[Array, Any]:
        """`n` exit times and their sides. A path that survives `t_max` has time inf and side "none"."""
        if not isinstance(n, int | np.integer) or not 0 <= n <= _MAX_SAMPLES:
            raise ModelError(f"n is {n!r}. Give a whole number from 0 to {_MAX_SAMPLES:,}.")
        levels = np.random.default_rng(rng).random(n)
        times, sides = np.full(n, np.inf), np.full(n, "none", dtype="<U5")
        for side in self.sides:
            mass = self.probability(side)
            chosen = (levels >= 0) & (levels < mass)
            times[chosen], sides[chosen] = self.t0 + self._invert(levels[chosen], side), side
            levels = levels - mass
        return times, sides

    def _plot_times(self, count: int = 600) -> Array:
        """Times that follow the pieces, so that no narrow peak is missed."""
        edges = next(iter(self._densities.values())).edges
        dense = np.interp(
            np.linspace(0, len(edges) - 1, max(count, 12 * len(edges))), range(len(edges)), edges
        )
        return np.minimum(self.t0 + np.append(dense, self.t_max - self.t0), self.t_max)

    def plot(self, ax: Any = None) -> Any:
        """Draws the densities on a Matplotlib axis, a new one by default, and returns it."""
        ax = new_axis() if ax is None else ax
        times = self._plot_times()
        for side in self.sides[::-1]:
            label = f"{side}, probability {self.probability(side):.4g}"
            ax.plot(times, self.pdf(times, side), **SIDE_STYLES[side], label=label)
        ax.set(xlabel="time $t$", ylabel="density of the first exit", xlim=(self.t0, self.t_max))
        ax.set_ylim(bottom=0)
        ax.legend()
        return ax

    def __repr__(self) -> str:
        masses = "".join(f", P({side}) = {self.probability(side):.8g}" for side in self.sides)
        return f"<Solution from t = {self.t0:.15g} to {self.t_max:.15g}{masses}, error {self.error:.1e}>"


def _expectation(density: Pieces, f: Callable[[Any], ArrayLike], t0: float) -> float:
    """Bisects where the integrand's polynomial misses it, at the ends too: a jump cannot hide there."""
    nodes, weights = gauss_rule(24)
    probes = np.array([1e-13, 0.5, 1 - 1e-13])
    to_probes = np.linalg.solve(legendre_values(nodes, 24).T, legendre_values(probes, 24).T)
    piece = np.arange(len(density.powers))
    low, width = np.zeros(len(piece)), np.ones(len(piece))
    total = size = 0.0
    while len(piece) < 100_000 and width.min() > 1e-200:
        v = low[:, None] + width[:, None] * np.concatenate((nodes, probes))
        span, power = np.diff(density.edges)[piece, None], density.powers[piece, None]
        elapsed = density.edges[piece, None] + span * v**power
        heights = np.einsum(
            "cnk,ck->cn", legendre_values(v, density.coefficients.shape[1]), density.coefficients[piece]
        )
        values = _call_on_array(f, t0 + elapsed) * heights * span * power * v ** (power - 1) * width[:, None]
        if not np.isfinite(values).all():
            raise ModelError("f is NaN or infinite inside the horizon. Give a finite function.")
        cells = values[:, :24] @ weights
        size = max(size, float((np.abs(values[:, :24]) @ weights).sum()))
        rough = np.abs(values[:, :24] @ to_probes - values[:, 24:]).max(axis=1) > 1e-12 * size
        total += float(cells[~rough].sum())
        if not rough.any():
            return total
        half = width[rough] / 2
        piece, low, width = (
            np.tile(piece[rough], 2),
            np.append(low[rough], low[rough] + half),
            np.tile(half, 2),
        )
    raise AccuracyError("the expectation did not converge: f oscillates too fast or is singular.")


def _call_on_array(f: Callable[[Any], ArrayLike], times: Array) -> Array:
    try:
        return np.broadcast_to(np.asarray(f(times.ravel()), dtype=float), times.size).reshape(times.shape)
    except (TypeError, ValueError):
        # A function written for one number, with math.exp or an `if`.
        return np.vectorize(f, otypes=[float])(times)
