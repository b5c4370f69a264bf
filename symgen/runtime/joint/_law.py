"""The joint law of the two hitting times, where the process runs on after its first hit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from symgen._errors import ModelError
from symgen.runtime.cases._arguments import as_numbers, elapsed_time, like_input
from symgen.runtime.cases._solver import SolverBase
from symgen.runtime.joint._copula import WholeRange
from symgen.runtime.joint._two_hits import TwoHits
from symgen.runtime.results._pieces import Array
from symgen.runtime.results._plot import new_axis
from symgen.runtime.results._solution import Solution


class JointLaw:
    """The law of (T_lower, T_upper) up to `t_max`. Arguments broadcast, and the first belongs to lower."""

    def __init__(self, hits: TwoHits) -> None:
        self._hits, self._range = hits, WholeRange(hits)
        self.t0, self.t_max, self.error = hits.solver.geometry.t0, hits.case.t_max, hits.error
        self._is_autonomous = hits.solver.geometry.is_autonomous
        # Where plots and tables go: a model that depends on time cannot be followed as far.
        self._copula_range = (0.01, 0.95 if self._is_autonomous else 0.8)

    def _elapsed(self, *times: ArrayLike) -> list[Array]:
        return _broadcastable([elapsed_time(own, self.t0, self.t_max) for own in times])

    def pdf(self, t_lower: ArrayLike, t_upper: ArrayLike) -> Any:
        return like_input(self._hits.pdf(*self._elapsed(t_lower, t_upper)))

    def cdf(self, t_lower: ArrayLike, t_upper: ArrayLike) -> Any:
        return like_input(self._hits.cdf(*self._elapsed(t_lower, t_upper)))

    def marginal(self, side: str) -> Solution:
        """The law of one boundary's hitting time, whatever happens at the other."""
        return self._hits.marginals[_side_index(side)]

    def defect(self, side: str) -> float:
        """The probability that the boundary is never hit."""
        with np.errstate(all="ignore"):
            return self._range.defect(_side_index(side))

    def _copula(self, u: ArrayLike, v: ArrayLike, as_density: bool) -> Any:
        first, second = np.broadcast_arrays(*_broadcastable([as_numbers(u, "u"), as_numbers(v, "v")]))
        low, high = np.minimum(first, second), np.maximum(first, second)
        inner = (low > 0) & (high < 1)
        if (low < 0).any() or (high > 1).any() or (as_density and not inner.all()):
            raise ModelError(f"u and v must lie {'strictly ' * as_density}between 0 and 1.")
        values = np.array(low)  # every copula's value on the edge of the square
        if inner.any():
            with np.errstate(all="ignore"):
                values[inner] = self._range.copula(first[inner], second[inner], as_density)
        return like_input(values)

    def copula(self, u: ArrayLike, v: ArrayLike) -> Any:
        """The horizon is extended as needed. With a defect, it is the copula given that both are hit."""
        return self._copula(u, v, as_density=False)

    def copula_density(self, u: ArrayLike, v: ArrayLike) -> Any:
        return self._copula(u, v, as_density=True)

    def plot(self, ax: Any = None, *, copula: bool = False, surface: bool = False) -> Any:
        """Draws the joint density, or the copula's, as contours or as a surface. Returns the axis."""
        if copula:
            grid = np.linspace(*self._copula_range, 120)
            heights, labels = (
                self.copula_density(grid, grid[:, None]),
                ("$u$ (lower)", "$v$ (upper)", "copula density"),
            )
        else:
            grid = np.linspace(self.t0, self.t_max, 160)
            heights, labels = (
                self.pdf(grid, grid[:, None]),
                (r"$T_\mathrm{lower}$", r"$T_\mathrm{upper}$", "joint density"),
            )
        ax = new_axis(projection="3d" if surface else None) if ax is None else ax
        if surface != (ax.name == "3d"):
            raise ModelError("a surface needs an axis with projection='3d', and contours need a flat one.")
        if surface:
            ax.plot_surface(
                *np.meshgrid(grid, grid), heights, cmap="viridis", rcount=80, ccount=80, linewidth=0
            )
            ax.set_box_aspect(None, zoom=0.85)
            ax.set_zlabel(labels[2], labelpad=12)
            ax.tick_params(axis="z", pad=6)
        else:
            ax.figure.colorbar(
                ax.contourf(grid, grid, heights, levels=12, cmap="viridis"), ax=ax, label=labels[2]
            )
        ax.set(xlabel=labels[0], ylabel=labels[1])
        return ax

    def __repr__(self) -> str:
        both = self.cdf(self.t_max, self.t_max)
        return (
            f"<JointLaw from t = {self.t0:g} to {self.t_max:g}, P(both hit) = {both:.8g}, "
            f"error {self.error:.1e}>"
        )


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


def joint_law(
    solver: SolverBase, t_max: object, tol: object, values: Sequence[object], unknown: Mapping[str, object]
) -> JointLaw:
    if len(solver.geometry.sides) < 2:
        raise ModelError("the joint law needs two boundaries. Give both lower and upper.")
    with np.errstate(all="ignore"):
        return JointLaw(TwoHits(solver, solver.case(t_max, tol, values, unknown)))
