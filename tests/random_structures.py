"""Seeded models that have a short cut, each solved with it and without."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symgen import AccuracyError, Model

LOG_TOLERANCE = 1e-4
_DEPTH = 1e-9  # of the peak: how far down log-densities are compared, where the density tells the times

# In Z every model starts between -B and B, at the share z of B. v drives it, c closes the gap, k is a rate.
_CLOCK = "(t + k*t**2/2)"
_CASES = "(t + 3*max(t - k/2, 0))"
KINDS = {
    "line": {"drift": "v", "upper": "B - c*t"},
    "strip": {"drift": "v", "diffusion": "k", "lower": "-B", "upper": "B - c*t"},
    "moving frame": {
        "drift": "v + cos(k*t)*k",
        "lower": "sin(k*t) - B + c*t",
        "upper": "sin(k*t) + B - c*t",
    },
    "clock": {"drift": "v*(1 + k*t)", "variance": "1 + k*t", "lower": "-B", "upper": f"B - c*{_CLOCK}"},
    "clock in cases": {
        "drift": "v*(1 + 3*Heaviside(t - k/2))",
        "diffusion": "1 + Heaviside(t - k/2)",
        "lower": "-B",
        "upper": f"B - c*{_CASES}",
    },
    "leak": {
        "drift": "-k*x",
        "lower": "-B*exp(-k*t) - v*sinh(k*t)/k",
        "upper": "B*exp(-k*t) - c*sinh(k*t)/k",
    },
    "bridge": {"drift": "(v - x)/(4 + k - t)", "lower": "-B", "upper": "B - c*t"},
    "geometric": {
        "drift": "v*x",
        "diffusion": "k*x",
        "lower": "exp(-B)",
        "upper": "exp(B - c*t)",
        "x0": "exp(z*B)",
    },
    "mirror, drift": {"drift": "v", "lower": "-B*exp(-c*t/2)", "upper": "B*exp(-c*t/2)", "x0": 0},
    "mirror, meeting": {
        "drift": "v",
        "diffusion": "k",
        "lower": "c*t**2 - B",
        "upper": "B - c*t**2",
        "x0": 0,
    },
    "mirror, leak": {"drift": "-v*x/2", "lower": "-B/(1 + k*t)", "upper": "B/(1 + k*t)", "x0": 0},
    "mirror, both": {"drift": "v*exp(k*t/2) - k*x/2", "lower": "c*t - B", "upper": "B - c*t", "x0": 0},
}
_DEFAULTS = {"v": 0.5, "B": 1, "c": 0.1, "k": 1, "z": 0.1}
MODELS = {
    kind: Model(
        **{"x0": "z*B"} | ({} if "variance" in keys else {"diffusion": 1}) | keys, parameters=_DEFAULTS
    )
    for kind, keys in KINDS.items()
}


class Outcome(NamedTuple):
    """Each miss is a share of what is allowed. `refusals` names the solver and what it refused."""

    kind: str
    misses: dict[str, float]
    refusals: list[str]
    is_short_cut: bool = False


def drawn(seed: int) -> tuple[str, float, float, dict[str, float]]:
    """The kind, t_max, tol and the parameters."""
    rng, kind = np.random.default_rng(seed), list(KINDS)[seed % len(KINDS)]
    t_max, sign = rng.uniform(0.3, 3), rng.choice([-1, 1], 2)
    is_near, is_strong, is_closing = rng.random(3) < (0.3, 0.25, 0.3)
    values = {"B": rng.uniform(0.4, 2), "k": rng.uniform(0.4, 1.6)}
    values["z"] = sign[0] * (1 - 10 ** rng.uniform(-4, -1) if is_near else rng.uniform(0, 0.9))
    values["v"] = sign[1] * (rng.uniform(4, 20) if is_strong else rng.uniform(0, 2))
    values["c"] = rng.uniform(1, 4) * values["B"] / t_max if is_closing else rng.uniform(-0.4, 0.4)
    return (
        kind,
        t_max,
        float(rng.choice([1e-6, 1e-7, 1e-9])),
        {name: float(own) for name, own in values.items()},
    )


def compared(seed: int, target: str = "numpy") -> Outcome:
    kind, t_max, tol, values = drawn(seed)
    return compared_at(kind, t_max, tol, values, np.random.default_rng([seed, 1]), target)


def compared_at(
    kind: str, t_max: float, tol: float, values: dict, rng: np.random.Generator, target: str = "numpy"
) -> Outcome:
    """`rng` picks only the times at which log-densities are compared."""
    solvers = {
        name: MODELS[kind].compile(target, tailor=name == "tailored") for name in ("tailored", "untailored")
    }
    refusals = []

    def both(what: str, owners: dict, ask: Callable) -> dict:
        answers = {}
        for name, owner in owners.items():
            try:
                answers[name] = ask(owner)
            except AccuracyError:
                refusals.append(f"{name} {what}")
        return answers

    solutions = both("solve", solvers, lambda solver: solver.solve(t_max, tol, **values))
    if len(solutions) < 2:
        return Outcome(kind, {}, refusals)
    short, general = solutions.values()
    times = np.union1d(t_max * np.geomspace(1e-10, 1, 300), np.linspace(0, t_max, 200)[1:])
    pdfs, cdfs = (
        np.array([[getattr(own, name)(times, side) for side in own.sides] for own in (short, general)])
        for name in ("pdf", "cdf")
    )
    misses = {
        "density": np.ptp(pdfs, axis=0).max() / (tol * pdfs[1].max() + 1e-300),
        "CDF": np.ptp(cdfs, axis=0).max() / tol,
    }
    asked = {}
    for side, own in zip(short.sides, pdfs[0]):
        live = times[own > (10 * tol if kind.startswith("mirror") else _DEPTH) * pdfs.max()]
        asked |= {side: np.array([live[0], *rng.choice(live, 3), live[-1]])} if len(live) else {}
    logs = both("logpdf", solutions, lambda own: [own.logpdf(at, side) for side, at in asked.items()])
    if asked and len(logs) == 2:
        misses["log-density"] = np.abs(np.subtract(*logs.values())).max() / LOG_TOLERANCE
    return Outcome(kind, misses, refusals, not np.array_equal(*pdfs))
