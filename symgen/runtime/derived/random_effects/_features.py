"""Finds a narrow feature of a formula between two realisations, such as a rare branch, that no law shows."""

import numpy as np
from numpy.polynomial import chebyshev

from symgen.runtime.derived.random_effects._realisations import Realisations
from symgen.runtime.numerics._polynomials import closed_rule
from symgen.runtime.numerics._types import Array

_SEARCHED_REALISATIONS = 2_048  # a feature narrower than this grid's step can go unseen
_SEARCHED_DEVIATIONS = 6.0  # a normal law has 2e-9 of its mass beyond
_UNFORESEEN = 100.0  # a safety factor on the last coefficients: a larger residual is a feature
_FORMULA_ROUNDING = 1e-13  # relative: a smaller residual is none


class HiddenFeatures:
    """The formulas on a fine grid of realisations."""

    def __init__(self, realisations: Realisations) -> None:
        self._realisations = realisations
        low, high = (-_SEARCHED_DEVIATIONS, _SEARCHED_DEVIATIONS) if realisations.is_normal else (0.0, 1.0)
        step = (high - low) / _SEARCHED_REALISATIONS
        self._grid = low + step * (np.arange(_SEARCHED_REALISATIONS) + 0.5)
        self._probabilities, self._true = (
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
        """The mean relative residual of the formulas' interpolant on a cell, over its hidden features."""
        (nodes, _, matrix), inside = closed_rule(degree), (self._grid > low) & (self._grid < high)
        series, true = self._formulas_at(low + (high - low) * nodes) @ matrix.T, self._true[:, inside]
        y = 2 * (self._grid[inside] - low) / (high - low) - 1
        residuals, sizes = (
            np.abs(chebyshev.chebval(y, series.T) - true),
            np.abs(true).max(axis=1, initial=0.0),
        )
        is_hidden = (
            residuals
            > (_UNFORESEEN * np.abs(series[:, -2:]).sum(axis=1) + _FORMULA_ROUNDING * sizes)[:, None]
        )
        shares = np.where(is_hidden, np.minimum(residuals / sizes[:, None], 1.0), 0.0)
        return float(np.nan_to_num(shares, nan=1.0).max(axis=0) @ self._probabilities[inside])
