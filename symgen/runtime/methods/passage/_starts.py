"""What the methods for the passage between the boundaries share. Times count from t0."""

import numpy as np

from symgen.runtime.numerics._pieces import Pieces


class PassageStarts:
    """How much each starting time matters, and the `last` that does so at all."""

    def __init__(self, density: Pieces, tol: float) -> None:
        self.edges, self.tol = density.edges, tol
        self._times = np.linspace(self.edges[:-1], self.edges[1:], 17).T.ravel()
        heights = np.abs(density(self._times))
        self._weights, self.mode = heights / (heights.max() + 1e-300), float(self._times[heights.argmax()])
        last = self._times[heights > 1e-3 * tol * min(heights.max(), 1 / self.edges[-1])].max(initial=0.0)
        self.last = float(self.edges[min(np.searchsorted(self.edges, last), len(self.edges) - 1)])

    def weight(self, begin: float, end: float) -> float:
        """The highest density between two times, over the highest of all."""
        first, last = self._times.searchsorted((begin, end))
        return float(self._weights[max(first - 1, 0) : last + 1].max())
