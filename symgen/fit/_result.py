"""The result of a fit."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from symgen.fit._optimise import Optimum
from symgen.runtime.results._plot import SIDE_STYLES, new_axis


@dataclass(frozen=True, repr=False)
class Fit:
    """Maximum-likelihood estimates. Standard errors come from the observed information; NaN where none
    holds.
    """

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    log_likelihood: float
    aic: float
    bic: float
    on_bound: tuple[str, ...]
    converged: bool
    _likelihood: Any = field(compare=False)

    @classmethod
    def _at(cls, optimum: Optimum, trials: int, likelihood: Any) -> "Fit":
        count, value = len(optimum.parameters), optimum.value
        criteria = (2 * count - 2 * value, count * math.log(trials) - 2 * value)
        return cls(
            optimum.parameters,
            optimum.standard_errors,
            value,
            *criteria,
            optimum.on_bound,
            optimum.converged,
            likelihood,
        )

    def plot(self, ax: Any = None) -> Any:
        """Draws the fitted densities over histograms of the data, all conditions together. Returns the
        axis.
        """
        like, ax = self._likelihood, new_axis() if ax is None else ax
        times, sides = (
            np.concatenate([getattr(group, key) for group in like._groups]) for key in ("times", "sides")
        )
        grid = np.linspace(like._model.t0, times.max(), 400)
        bins = np.linspace(grid[0], grid[-1], int(np.clip(math.sqrt(len(times)), 10, 80)))
        for index, (side, density) in enumerate(zip(like._sides, like._mean_density(self.parameters, grid))):
            heights = np.histogram(times[sides == index], bins)[0] / (len(times) * np.diff(bins))
            ax.stairs(
                heights, bins, fill=True, alpha=0.3, color=SIDE_STYLES[side]["color"], label=f"{side}, data"
            )
            ax.plot(grid, density, **SIDE_STYLES[side], label=f"{side}, fitted")
        ax.set(xlabel="observed time", ylabel="density", xlim=(grid[0], grid[-1]))
        ax.legend()
        return ax

    def __repr__(self) -> str:
        width = max(9, *map(len, self.parameters))
        lines = [f"{'parameter':<{width}}  {'estimate':>12}  {'std. error':>12}"]
        for name, value in self.parameters.items():
            error = "on its bound" if name in self.on_bound else f"{self.standard_errors[name]:.3g}"
            lines.append(f"{name:<{width}}  {value:>12.6g}  {error:>12}")
        return "\n".join(
            [*lines, "", f"log-likelihood {self.log_likelihood:.5f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"]
        )
