"""The reference problems, whose values were computed without symgen."""

import json
from pathlib import Path

import numpy as np

from symgen import Model

ROOT = Path(__file__).parent.parent
EXAMPLES = sorted((ROOT / "examples").glob("*.toml"))


def _load(name):
    return {problem["id"]: problem for problem in json.loads((ROOT / "tests/reference" / name).read_text())}


EXIT = _load("exit_densities.json")
JOINT = _load("joint_densities.json")


def ids(*groups):
    return [name for name, problem in EXIT.items() if problem["group"] in groups]


def model_of(name):
    return Model(**EXIT[name]["model"])


def error_of(solution, name):
    """The largest error on the scale of tol. The peak is the reference's, so never too high."""
    problem = EXIT[name]
    peak = max(max(values) for values in problem["pdf"].values())
    density = max(
        np.abs(solution.pdf(problem["times"], side) - values).max() for side, values in problem["pdf"].items()
    )
    mass = max(abs(solution.probability(side) - value) for side, value in problem["probability"].items())
    return max(density / peak, mass)
