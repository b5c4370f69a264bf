"""The weight of each start time of a passage between the boundaries. Times count from t0."""

import numpy as np

from symgen.runtime.numerics._pieces import Pieces

_WEIGHT_SAMPLES = 17  # per piece: about as many as it has coefficients
_NEGLIGIBLE_START = 1e-3  # of tol: a safety margin for the start times that are left out


class PassageStarts:
    """How much each start time matters, and the `last` that does so at all."""

    def __init__(self, density: Pieces, tol: float) -> None:
        self.edges, self.tol = density.edges, tol
        self._times = np.linspace(self.edges[:-1], self.edges[1:], _WEIGHT_SAMPLES).T.ravel()
        heights = np.abs(density(self._times))
        self._weights, self.mode = heights / (heights.max() + 1e-300), float(self._times[heights.argmax()])
        least = _NEGLIGIBLE_START * tol * min(heights.max(), 1 / self.edges[-1])
        last = self._times[heights > least].max(initial=0.0)
        self.last = float(self.edges[min(np.searchsorted(self.edges, last), len(self.edges) - 1)])

    def weight(self, begin: float, end: float) -> float:
        """The highest density between two times, over the highest of all."""
        first, last = self._times.searchsorted((begin, end))
        return float(self._weights[max(first - 1, 0) : last + 1].max())
