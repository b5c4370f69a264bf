"""The joint law of the two hitting times, where the process runs on after its first hit."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from symgen._errors import ModelError
from symgen.runtime.derived.joint._copula import Copula, CopulaExtent
from symgen.runtime.derived.joint._plot import plot_heights
from symgen.runtime.derived.joint._two_hits import TwoHits
from symgen.runtime.laws._solution import Solution
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._arguments import as_numbers, elapsed_time, like_input


class JointLaw:
    """The law of (T_lower, T_upper) up to `t_max`. Arguments broadcast, and the first belongs to lower."""

    def __init__(self, hits: TwoHits) -> None:
        self._hits, self._whole = hits, Copula(hits)
        self.t0, self.t_max, self.error = hits.engine.geometry.t0, hits.case.t_max, hits.error

    def _elapsed(self, *times: ArrayLike) -> list[Array]:
        return _broadcastable([elapsed_time(time, self.t0, self.t_max) for time in times])

    def pdf(self, t_lower: ArrayLike, t_upper: ArrayLike) -> Any:
        return like_input(self._hits.pdf(*self._elapsed(t_lower, t_upper)))

    def cdf(self, t_lower: ArrayLike, t_upper: ArrayLike) -> Any:
        return like_input(self._hits.cdf(*self._elapsed(t_lower, t_upper)))

    def marginal(self, side: str) -> Solution:
        """The law of one boundary's hitting time, whatever happens at the other."""
        return Solution(self._hits.marginal(_side_index(side)))

    def defect(self, side: str) -> float:
        """The probability that the boundary is never hit."""
        with np.errstate(all="ignore"):
            return self._whole.defect(_side_index(side))

    def _copula(self, u: ArrayLike, v: ArrayLike, as_density: bool) -> Any:
        first, second = np.broadcast_arrays(*_broadcastable([as_numbers(u, "u"), as_numbers(v, "v")]))
        low, high = np.minimum(first, second), np.maximum(first, second)
        inner = (low > 0) & (high < 1)
        if (low < 0).any() or (high > 1).any() or (as_density and not inner.all()):
            raise ModelError(f"u and v must lie {'strictly ' * as_density}between 0 and 1.")
        values = np.array(low)  # every copula's value on the edge of the square
        if inner.any():
            with np.errstate(all="ignore"):
                values[inner] = self._whole(first[inner], second[inner], as_density)
        return like_input(values)

    def copula(self, u: ArrayLike, v: ArrayLike) -> Any:
        """The horizon is extended as needed. With a defect, it is the copula given that both are hit."""
        return self._copula(u, v, as_density=False)

    def copula_density(self, u: ArrayLike, v: ArrayLike) -> Any:
        return self._copula(u, v, as_density=True)

    def plot(self, ax: Any = None, *, copula: bool = False, surface: bool = False) -> Any:
        """Draws the joint density, or the copula's, as contours or as a surface. Returns the axis."""
        if copula:
            u, v = (np.linspace(*ends, 120) for ends in copula_extent(self)[:2])
            labels = ("$u$ (lower)", "$v$ (upper)", "copula density")
            return plot_heights(ax, u, v, self.copula_density(u, v[:, None]), labels, surface)
        times = np.linspace(self.t0, self.t_max, 160)
        labels = (r"$T_\mathrm{lower}$", r"$T_\mathrm{upper}$", "joint density")
        return plot_heights(ax, times, times, self.pdf(times, times[:, None]), labels, surface)

    def __repr__(self) -> str:
        both = self.cdf(self.t_max, self.t_max)
        return (
            f"<JointLaw from t = {self.t0:g} to {self.t_max:g}, P(both hit) = {both:.8g}, "
            f"error {self.error:.1e}>"
        )


def copula_extent(law: JointLaw) -> CopulaExtent:
    """For tables and plots of the copula."""
    with np.errstate(all="ignore"):
        return law._whole.extent


def depends_on_time(law: JointLaw) -> bool:
    """If so, looking past the horizon is costly."""
    return not law._hits.engine.geometry.is_autonomous


def _broadcastable(arrays: list[Array]) -> list[Array]:
    try:
        np.broadcast(*arrays)
    except ValueError:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise ModelError(
            f"the shapes {shapes} do not broadcast. For a grid, pass a column and a row."
        ) from None
    return arrays


def _side_index(side: str) -> int:
    if side not in ("lower", "upper"):
        raise ModelError(f"side is {side!r}. Use 'lower' or 'upper'.")
    return int(side == "upper")
