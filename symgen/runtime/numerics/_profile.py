"""A density in space, fitted by polynomials on cells so that it is cheap to evaluate and to integrate."""

from collections.abc import Callable

import numpy as np

from symgen.runtime.numerics._adaptive import Cells, Limits, bisected
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.numerics._polynomials import gauss_rule, series_tail, to_legendre
from symgen.runtime.numerics._types import Array

_PROFILE_NODES = 16
_PROFILE_LIMITS = Limits(
    5_000, "the survivors' density is too rough, or has too few digits, at this tol.", finest=1e-13
)
# Next to a pole at the end of the state space no polynomial fits. A cell that is under the first share of
# the whole range is kept if its error in mass is under the second share of tol.
_POLE_CELL, _POLE_MASS_SHARE = 1e-9, 1e-6


class Profile:
    def __init__(self, edges: Array, coefficients: Array) -> None:
        self.edges, self._pieces = edges, Pieces(edges, np.ones(len(coefficients)), coefficients)
        self.mass = self._pieces.total

    def __call__(self, x: Array) -> Array:
        return self._pieces.at(*self._pieces.locate(x))


def fitted_profile(density: Callable[[Array], Array], edges: Array, tol: float) -> Profile:
    """Each cell is within `tol` times the density that a typical path sees, or times its own if higher."""

    def fit(cells: Cells) -> tuple[Array]:
        places = cells.places(gauss_rule(_PROFILE_NODES)[0])
        return (density(places.ravel()).reshape(places.shape) @ to_legendre(_PROFILE_NODES),)

    first = Cells.between(edges)
    (coarse,) = fit(first)
    masses = np.abs(coarse[:, 0]) * first.width
    typical = np.abs(coarse[:, 0]) @ masses / (masses.sum() + 1e-300)

    def is_unresolved(cells: Cells, series: Array) -> Array:
        errors, means = series_tail(series), np.abs(series[:, 0])
        is_harmless = errors * cells.width <= _POLE_MASS_SHARE * tol * (means @ cells.width)
        is_harmless &= cells.width <= _POLE_CELL * (edges[-1] - edges[0])
        return ~((errors <= tol * np.maximum(typical, means)) | is_harmless)

    cells, (series,) = bisected(first, fit, is_unresolved, _PROFILE_LIMITS, results=(coarse,))
    return Profile(cells.edges, series)
