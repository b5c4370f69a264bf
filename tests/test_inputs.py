"""Measured inputs, against reference values, exact laws, and the same models written as formulas."""

import json

import numpy as np
import pytest
from references import ROOT
from scipy.interpolate import PPoly

from symgen import Model

WIDER = json.loads((ROOT / "tests/reference/wider_problems.json").read_text())
PROBLEMS = {problem["id"]: problem for problem in WIDER if problem["topic"] == "inputs"}
PLAIN = {"drift": "0.3", "diffusion": 1, "lower": -1, "upper": 1, "x0": 0.1, "t_max": 2}
NEURON = Model(**PROBLEMS["recorded-current"]["model"])
TIMES = np.linspace(0.03, 1.99, 41)
# Each input on (0, 2), beside the same function as a formula.
STEPS = ([0, 0.5, 1.25], [1, 0.7, 1.2], "step"), "Piecewise((1, t < 0.5), (0.7, t < 1.25), (1.2, True))"
LINES = ([0, 0.5, 2], [1, 0.7, 1.3]), "Piecewise((1 - 0.6*t, t < 0.5), (0.5 + 0.4*t, True))"
CUBIC = (
    PPoly(np.array([[0.1, -0.2], [0, 0.3], [-0.4, -0.1], [1, 0.7]]), [0, 1, 2]),
    "Piecewise((1 - 0.4*t + 0.1*t**3, t < 1), (0.7 - 0.1*(t - 1) + 0.3*(t - 1)**2 - 0.2*(t - 1)**3, True))",
)


def measured(**keys):
    return Model(**PLAIN | keys, functions=["u"])


def written(formula, **keys):
    texts = {key: own.replace("u(t)", f"({formula})") for key, own in keys.items() if isinstance(own, str)}
    return Model(**PLAIN | keys | texts)


def difference(ours, theirs, times=TIMES):
    """On the scale of tol."""
    peak = max(theirs.pdf(times, side).max() for side in theirs.sides)
    return max(
        max(
            np.abs(ours.pdf(times, side) - theirs.pdf(times, side)).max() / peak,
            np.abs(ours.cdf(times, side) - theirs.cdf(times, side)).max(),
        )
        for side in theirs.sides
    )


@pytest.mark.parametrize("target", ["numpy", "numba"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_reference_problems(name, target):
    problem = PROBLEMS[name]
    solver, peak = Model(**problem["model"]).compile(target), max(map(max, problem["pdf"].values()))
    for tol in (1e-4, 1e-6, 1e-8, 1e-10):
        solution = solver.solve(tol=tol, **problem["inputs"])
        for side, values in problem["pdf"].items():
            assert np.abs(solution.pdf(problem["times"], side) - values).max() <= tol * peak


PLACES = {
    "leak": {"drift": "0.5 - u(t)*x"},
    "noise": {"diffusion": "u(t)"},
    "boundary": {"upper": "u(t)"},
    "mirror": {"lower": "-u(t)", "upper": "u(t)", "x0": 0},
    "clock": {"drift": "0.4*u(t)**2", "diffusion": "u(t)"},
    "rectified": {"drift": "Max(u(t) - 0.8, 0) + exp(u(t)) - 2"},
    "moving with the drift": {"drift": "u'(t)", "lower": None, "upper": "u(t)"},
    "general": {"drift": "u(t) - x**3"},
    "geometric": {"drift": "0.1*u(t)*x", "diffusion": "0.5*u(t)*x", "lower": 0.5, "upper": 2, "x0": 1},
}


@pytest.mark.parametrize("place", PLACES)
def test_an_input_is_the_same_as_its_formula(place):
    keys = PLACES[place]
    model = measured(**keys)
    if place == "moving with the drift":
        pairs, keys = [STEPS], keys | {"drift": "0"}
    else:
        pairs = [STEPS, LINES, CUBIC] if place in ("boundary", "mirror") else [STEPS, LINES]
    for given, formula in pairs:
        ours, theirs = model.solve(u=given), written(formula, **keys).solve()
        assert difference(ours, theirs) < 2e-8
        assert [atom[:2] for atom in ours.atoms] == [atom[:2] for atom in theirs.atoms]
