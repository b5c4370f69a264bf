"""The five problems, each with a parameter that changes from call to call."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symgen import Model, Solution, generic


@dataclass
class Problem:
    model: Model
    varied: str

    @property
    def default(self) -> float:
        return float(self.model.parameters[self.varied] or 0.0)

    @cached_property
    def reference(self) -> Solution:
        """From the Kolmogorov equation, which shares nothing with what is timed."""
        return generic.kolmogorov(self.model, tol=1e-11)

    @cached_property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.reference.t_max, 4001)

    def error(self, times: np.ndarray, densities: Callable[[str], np.ndarray]) -> float:
        """The largest difference in density, over the peak."""
        sides, times = self.reference.sides, np.minimum(times, self.reference.t_max)
        peak = max(self.reference.pdf(self.times, side).max() for side in sides)
        return max(np.abs(densities(side) - self.reference.pdf(times, side)).max() for side in sides) / peak


def _collapsing(drift: str, t_max: float, **parameters: float) -> Problem:
    bounds = {"lower": "-B*exp(-k*t)", "upper": "B*exp(-k*t)"}
    return Problem(Model(drift=drift, diffusion=1, x0=0, t_max=t_max, parameters=parameters, **bounds), "mu")


PROBLEMS = {
    "collapsing": _collapsing("mu", 3, mu=1, B=1.5, k=0.5),
    "leaky-collapsing": _collapsing("mu - leak*x", 2, mu=1.2, leak=10, B=0.8, k=0.8),
    "ou-asymmetric": Problem(
        Model(
            drift="mu - x/theta",
            diffusion=1,
            lower=-1,
            upper=1.5,
            x0=0,
            t_max=8,
            parameters={"theta": 10, "mu": 0},
        ),
        "mu",
    ),
    "neuron-periodic": Problem(
        Model(drift="mu - x + 0.5*sin(3*t)", diffusion=0.5, upper=1, x0=0, t_max=8, parameters={"mu": 0.8}),
        "mu",
    ),
    "cir-moving": Problem(
        Model(
            drift="1.5*(mu - x)",
            diffusion="0.8*sqrt(x)",
            lower="0.3 + 0.1*sin(2*t)",
            upper="2 - 0.1*t",
            x0=1,
            t_max=5,
            parameters={"mu": 1},
        ),
        "mu",
    ),
}
