"""Finds what a formula does between two draws, such as a rare case, which no draw's law would show."""

import numpy as np
from numpy.polynomial import chebyshev

from symgen.runtime.averaging._draws import Draws
from symgen.runtime.averaging._quadrature import closed_rule
from symgen.runtime.results._pieces import Array

_SURVEYED_DRAWS = 2_048
_SURVEYED_DEVIATIONS = 6.0
_SURVEYED_TIMES = (0.011, 0.19, 0.53, 0.97)  # shares of the horizon
_UNFORESEEN = 100.0  # times what the last coefficients allow for


class DrawSurvey:
    """The formulas on a fine grid of draws."""

    def __init__(self, draws: Draws) -> None:
        self._draws = draws
        low, high = (-_SURVEYED_DEVIATIONS, _SURVEYED_DEVIATIONS) if draws.is_normal else (0.0, 1.0)
        step = (high - low) / _SURVEYED_DRAWS
        self._grid = low + step * (np.arange(_SURVEYED_DRAWS) + 0.5)
        self._chances, self._true = step * np.exp(draws.log_weight(self._grid)), self._formulas(self._grid)

    def _formulas_at(self, draw: Array) -> Array:
        """[probe, draw]: the start, and the boundaries and the process along them at a few times."""
        draws, zero = self._draws, np.zeros(np.size(draw))
        geometry = draws.solver.inner.geometry
        arguments = draws.arguments(draws.value(draw))
        probes = list(geometry.start(*arguments))
        if geometry.random_start is not None:
            probes.append(geometry.random_start(0.7 * probes[0] + 0.3 * probes[1] + zero, *arguments)[0])
        for time in draws.horizon * np.array(_SURVEYED_TIMES):
            for level, _ in geometry.boundaries(time + zero, time, *arguments):
                probes += [level, *geometry.process(time + zero, level + zero, time, *arguments)[:2]]
        return np.array([own + zero for own in probes])

    def _formulas(self, draws: Array) -> Array:
        try:
            return self._formulas_at(draws)
        except (TypeError, ValueError):  # a formula with cases in a name takes one value at a time
            return np.hstack([self._formulas_at(own) for own in draws])

    def unseen(self, low: float, high: float, degree: int) -> float:
        """The chance of a draw at which a formula is not what the cell's own draws suggest, times how far."""
        (nodes, _, matrix), inside = closed_rule(degree), (self._grid > low) & (self._grid < high)
        series, true = self._formulas(low + (high - low) * nodes) @ matrix.T, self._true[:, inside]
        y = 2 * (self._grid[inside] - low) / (high - low) - 1
        misses, sizes = np.abs(chebyshev.chebval(y, series.T) - true), np.abs(true).max(axis=1, initial=0.0)
        is_hidden = misses > (_UNFORESEEN * np.abs(series[:, -2:]).sum(axis=1) + 1e-13 * sizes)[:, None]
        shares = np.where(is_hidden, np.minimum(misses / sizes[:, None], 1.0), 0.0)
        return float(np.nan_to_num(shares, nan=1.0).max(axis=0) @ self._chances[inside])
