"""The problems as PyDDM states them. It needs two boundaries that mirror each other."""

import logging
from collections.abc import Callable

import numpy as np
import pyddm

logging.getLogger("pyddm").setLevel(logging.ERROR)

# name -> horizon, arguments of gddm. The asymmetric strip is moved so that its middle is 0.
_PROBLEMS = {
    "collapsing": (3, {"drift": "mu", "bound": lambda t: 1.5 * np.exp(-0.5 * t)}),
    "leaky-collapsing": (2, {"drift": lambda x, mu: mu - 10 * x, "bound": lambda t: 0.8 * np.exp(-0.8 * t)}),
    "ou-asymmetric": (
        8,
        {"drift": lambda x, mu: mu - (x + 0.25) / 10, "bound": 1.25, "starting_position": -0.2},
    ),
}


def solver(name: str, step: float) -> Callable[[float], tuple[np.ndarray, dict[str, np.ndarray]]] | None:
    """The model is built once, outside the timing, and only its parameter changes."""
    if name not in _PROBLEMS:
        return None
    horizon, arguments = _PROBLEMS[name]
    model = pyddm.gddm(
        **arguments, mixture_coef=0, T_dur=horizon, dt=step, dx=step, parameters={"mu": (-5, 5)}
    )

    def solve(mu: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        model.set_model_parameters([mu])
        solution = model.solve()
        return solution.t_domain, {"upper": solution.pdf("correct"), "lower": solution.pdf("error")}

    return solve
