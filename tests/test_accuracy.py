"""The promise of tol, on both targets."""

import numpy as np
import pytest
from closed_forms import brownian, error_against, probing_times, strip
from random_models import KINDS, trial
from references import EXIT, error_of, ids, model_of
from scipy import special

from symgen import AccuracyError, Model, ModelError, generic
from symgen.runtime.numerics._bessel import scaled_bessel

BASE = {"drift": 0, "diffusion": 1, "lower": -1, "upper": 1, "x0": 0, "t_max": 2}
# These take a short cut, so the general method meets them only with tailor=False.
SHORT_CUTS = [
    "brownian",
    "brownian-cosine",
    "collapsing",
    "bridge",
    "geometric",
    "start-near-boundary",
    "sharp-peak",
    "boundaries-meet",
    "square-root-boundary",
    "rare-exit",
]


def test_every_reference_problem_with_a_short_cut_is_also_solved_without():
    assert {name for name in EXIT if model_of(name).derive().structure} == set(SHORT_CUTS)


@pytest.mark.parametrize(
    ("name", "tailor"),
    [(name, True) for name in ids("linear", "nonlinear", "hard")] + [(name, False) for name in SHORT_CUTS],
)
def test_reference_problems(name, tailor, target):
    solver = model_of(name).compile(target, tailor=tailor)
    for tol in (1e-4, 1e-8, 1e-10) if name in ids("linear") else (1e-4, 1e-8):
        solution = solver.solve(tol=tol)
        assert error_of(solution, name) <= tol and solution.error <= tol
        times = np.sort(probing_times(solution))
        for side in solution.sides:
            cdf = solution.cdf(times, side)
            assert (solution.pdf(times, side) >= 0).all()
            assert (np.diff(cdf) >= -2e-16).all() and 0 <= cdf[0] <= cdf[-1] == solution.probability(
                side
            ) <= 1


@pytest.mark.parametrize(
    ("group", "index"), [(group, k) for group in KINDS for k in range(len(KINDS[group]))]
)
def test_random_models(group, index):
    for round_ in (600, 601) if group == "closed" else (600,):
        assert trial(round_ * len(KINDS[group]) + index, group=group)[1] <= 1


@pytest.mark.parametrize(
    "keys",
    [
        {"upper": "1 + 0.1*sin(60*t)"},
        {"upper": "1 + 1/(1 + exp(-(t - 1)/0.01))"},
        {"upper": "1 - sqrt(t)/2", "drift": "-x"},
        {"lower": "-exp(-5*t)", "upper": "exp(-5*t)", "t_max": 500},
        {"lower": "-max(1 - t, 0)", "upper": "max(1 - t, 0)"},
        {"diffusion": "t**0.25"},
        {
            "lower": None,
            "upper": 4,
            "t_max": 60,
            "drift": "-x + 3e6*Heaviside(t - 50)*(t - 50)*exp(-(t - 50)/0.001)",
        },
        {"lower": None, "drift": "2 - x", "diffusion": "0.01*sqrt(x)", "x0": 0.5},
        {"lower": None, "drift": "0.1*x", "diffusion": "x**0.25", "x0": 0.5},
        {"lower": 0.5, "drift": "0.1*x", "diffusion": "0.3*x**beta", "x0": 0.7, "parameters": {"beta": 1}},
        {"x0": None, "x0_range": [-0.5, 0.99], "x0_density": "exp(x)", "drift": "-x"},
        {"drift": "1 - x", "gamma": "0", "eta": {"upper": "1 + t"}},
        {
            "drift": "-x",
            "transition_pdf": "exp(-(x - y*exp(s - t))^2/(1 - exp(2*(s - t))))/sqrt(pi*(1 - exp(2*(s - t))))",
        },
    ],
)
def test_hard_kinds_against_the_kolmogorov_equation(keys):
    model = Model(**BASE | keys)
    solution, reference = model.solve(tol=1e-6), generic.kolmogorov(model, tol=1e-6)
    times = probing_times(solution)
    law = {side: (reference.pdf(times, side), reference.cdf(times, side)) for side in solution.sides}
    assert error_against(solution, times, law) < 1e-6


def test_a_large_t0_changes_nothing():
    late, early = (
        Model(
            **BASE
            | {"upper": f"exp(-(t - {t0})/2)", "drift": f"sin(3*(t - {t0})) - x", "t0": t0, "t_max": t0 + 2}
        ).solve(tol=1e-10)
        for t0 in (1e9, 0)
    )
    assert late.pdf(1e9 + 0.5) == pytest.approx(early.pdf(0.5), abs=1e-9)


def test_a_rare_exit_is_accurate_relative_to_its_own_peak():
    solution, times = Model(**BASE | {"drift": -60, "lower": None}).solve(), np.linspace(0.001, 0.2, 200)
    assert error_against(solution, times, {"upper": brownian(times, 1, -60)}) < 1e-8
    assert solution.probability() == pytest.approx(np.exp(-120), rel=1e-6)


def test_a_start_next_to_a_boundary():
    solution = Model(**BASE | {"x0": "1 - 1e-9"}).solve()
    times = np.geomspace(1e-21, 2, 400)
    assert error_against(solution, times, strip(times, 2 - 1e-9, 1e-9)) < 1e-8


@pytest.mark.parametrize("order", [-0.6, 0, 0.5, 3.7, 24, 180])
def test_scaled_bessel(order):
    w = np.geomspace(5 if order > 50 else 1e-6, 1e4, 200)
    logarithm, slope = scaled_bessel(order, w)
    assert logarithm == pytest.approx(
        np.log(np.sqrt(2 * np.pi * w) * special.ive(order, w)), abs=1e-12, rel=1e-13
    )
    assert slope == pytest.approx(
        w * special.ive(order + 1, w) / special.ive(order, w) + order + 0.5 - w, abs=1e-9
    )


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"drift": "-x/(1 - t)"}, "drift: it is infinite at t = 1"),
        ({"upper": "1 + sqrt(90 - t)", "t_max": 100}, "upper: it is not a finite real number at t = 90"),
        ({"drift": "Piecewise((1, t < 1))"}, "drift: it is not a finite"),
        ({"diffusion": None, "variance": "1 - t"}, "diffusion: the variance is"),
        ({"diffusion": "k", "parameters": {"k": 0}}, "diffusion: the variance is 0"),
        ({"x0": 3}, "beyond the upper boundary"),
        ({"drift": "x", "diffusion": "x", "x0": 0.5}, r"lower: .* not inside the state space \(0"),
        (
            {"drift": "1 - x", "diffusion": "sqrt(x)", "x0": 0.5, "lower": "0.2 - t"},
            "lower: the boundary is at .* t = 0.2",
        ),
        ({"drift": "x**3", "diffusion": "x - 0.5"}, "noise vanishes at x = 0.5"),
        (
            {"transition_pdf": "exp(-(x - y)^2/(t - s))/sqrt(pi*(t - s))"},
            "transition_pdf: .* forward equation",
        ),
        ({"t_max": None}, "t_max has no value"),
    ],
)
def test_a_bad_model_is_named(keys, words, target):
    with pytest.raises(ModelError, match=words):
        Model(**BASE | keys).compile(target).solve()


def test_an_infinite_density_is_refused():
    with pytest.raises(AccuracyError, match="at t = 1 "):
        Model(**BASE | {"upper": "1 - sqrt(max(t - 1, 0))"}).solve()
