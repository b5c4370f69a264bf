"""Finds what a formula does between two realisations, such as a rare case, which no realisation's law would show."""

import numpy as np
from numpy.polynomial import chebyshev

from symgen.runtime.derived.random_effects._realisations import Realisations
from symgen.runtime.numerics._polynomials import closed_rule
from symgen.runtime.numerics._types import Array

_SEARCHED_REALISATIONS = 2_048
_SEARCHED_DEVIATIONS = 6.0
_UNFORESEEN = 100.0  # times what the last coefficients allow for


class HiddenFeatures:
    """The formulas on a fine grid of realisations."""

    def __init__(self, realisations: Realisations) -> None:
        self._realisations = realisations
        low, high = (-_SEARCHED_DEVIATIONS, _SEARCHED_DEVIATIONS) if realisations.is_normal else (0.0, 1.0)
        step = (high - low) / _SEARCHED_REALISATIONS
        self._grid = low + step * (np.arange(_SEARCHED_REALISATIONS) + 0.5)
        self._chances, self._true = (
            step * np.exp(realisations.log_weight(self._grid)),
            self._formulas_at(self._grid),
        )

    def _formulas_at(self, places: Array) -> Array:
        realisations = self._realisations
        geometry, arguments = (
            realisations.engine.conditional.geometry,
            realisations.arguments(realisations.value(places)),
        )
        return geometry.sampled_formulas(arguments, realisations.horizon, len(places))

    def unseen(self, low: float, high: float, degree: int) -> float:
        """The chance of a realisation at which a formula is not what the cell's own realisations suggest, times how far."""
        (nodes, _, matrix), inside = closed_rule(degree), (self._grid > low) & (self._grid < high)
        series, true = self._formulas_at(low + (high - low) * nodes) @ matrix.T, self._true[:, inside]
        y = 2 * (self._grid[inside] - low) / (high - low) - 1
        residuals, sizes = (
            np.abs(chebyshev.chebval(y, series.T) - true),
            np.abs(true).max(axis=1, initial=0.0),
        )
        is_hidden = residuals > (_UNFORESEEN * np.abs(series[:, -2:]).sum(axis=1) + 1e-13 * sizes)[:, None]
        shares = np.where(is_hidden, np.minimum(residuals / sizes[:, None], 1.0), 0.0)
        return float(np.nan_to_num(shares, nan=1.0).max(axis=0) @ self._chances[inside])
