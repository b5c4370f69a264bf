"""Survivors, and boundaries that jump, in the general family."""

import json
import pickle

import numpy as np
import pytest
from forward_cases import constant, solve, steps
from references import ROOT
from scipy.integrate import quad
from scipy.special import ive, ndtr

from symgen import Model
from symgen.runtime.laws._solution import law_of

WIDER = {own["id"]: own for own in json.loads((ROOT / "tests/reference/wider_problems.json").read_text())}
BROWNIAN = constant(0, 1)
REFERENCES = {
    "step-in": lambda tol: solve(
        constant(0.4, 1), 1.5, tol, lower=-1, upper=steps(1.5, 0.5, 0.8), jumps=[0.5]
    ),
    "step-out": lambda tol: solve(
        constant(0.4, 1), 1.5, tol, lower=-1, upper=steps(0.8, 0.5, 1.5), jumps=[0.5]
    ),
    "leaky-steps": lambda tol: solve(
        lambda t, x, _: (0.5 - x, 1, 0),
        2,
        tol,
        lower=steps(-1.5, 1.2, -0.7),
        upper=steps(1.4, 0.6, 1),
        jumps=[0.6, 1.2],
    ),
    "strip": lambda tol: solve(constant(0.5, 1), 1, tol, lower=-1, upper=1.5, x0=0.2),
    "leaky": lambda tol: solve(lambda t, x, _: (0.5 - 2 * x, 0.64, 0), 2, tol, lower=-1, upper=1),
    "interest-rate": lambda tol: solve(
        lambda t, x, _: (1.5 * (1 - x), 0.64 * x, 0.64), 2, tol, lower=0.3, upper=2, x0=1
    ),
}


def gaussian(x, variance):
    return np.exp(-(x**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)


def miss(values, expected):
    return np.abs(values - np.array(expected)).max() / np.max(expected)


def total(solution, t):
    return solution.cdf(t) + solution.expect_survivors(lambda x: 1, t)


@pytest.mark.parametrize(("name", "tol"), [*((name, 1e-5) for name in REFERENCES), ("step-in", 1e-8)])
def test_reference_problems(name, tol):
    solution, problem = REFERENCES[name](tol), WIDER[name]
    densities = [solution.pdf(problem["times"], side) for side in problem["pdf"]]
    assert miss(densities, list(problem["pdf"].values())) <= tol
    assert miss(solution.survivor_pdf(problem["survivors"]["x"]), problem["survivors"]["pdf"]) <= tol
    assert solution.atoms == [(t, side, pytest.approx(mass, abs=tol)) for t, side, mass in problem["atoms"]]
    assert solution.survival(solution.t_max) == pytest.approx(problem["survival"], abs=tol)
    for t in (0.5, 0.5001, solution.t_max):
        assert total(solution, t) == pytest.approx(1, abs=tol)


@pytest.mark.parametrize("t", [1e-9, 0.01, 0.7, 40])
def test_survivors_at_any_time_with_one_boundary(t):
    solution = solve(constant(-3, 1), 40, 1e-6, upper=1, autonomous=True)
    x = np.minimum(-3 * t + np.sqrt(t) * np.linspace(-8, 8, 201), 1 - 1e-9)
    exact = gaussian(x + 3 * t, t) * -np.expm1(-2 * (1 - x) / t)
    assert miss(solution.survivor_pdf(x, t), exact) <= 1e-6


@pytest.mark.parametrize("x0", [0.0, 0.999])
def test_survivors_below_the_smallest_float_keep_their_digits(x0):
    survivors = law_of(solve(BROWNIAN, 1000, 1e-6, lower=-1, upper=1, x0=x0)).survivors_at(1000.0)
    x = np.linspace(-1, 1, 41)
    factor = np.exp(survivors.log_scale + 1000 * np.pi**2 / 8) / np.cos(np.pi * x0 / 2)
    assert miss(survivors.density(x) * factor, np.cos(np.pi * x / 2)) <= 1e-6


def test_survivors_that_were_a_faint_tail_before():
    x = 1 - np.linspace(0, 0.5, 101)[1:]
    exact = gaussian(x - 7.5, 0.5) * -np.expm1(-4 * (1 - x))
    assert exact.max() < 1e-19
    assert miss(solve(constant(15, 1), 0.5, 1e-4, upper=1).survivor_pdf(x), exact) <= 1e-4


def test_no_survivors_long_after_a_drift_has_swept_all_paths_out():
    assert total(solve(constant(20, 0.01), 10, 1e-4, lower=-1, upper=1), 10) == pytest.approx(1, abs=1e-4)


def test_a_small_jump_outwards_interrupts_the_exits_briefly():
    solution = solve(BROWNIAN, 2, 1e-4, upper=steps(1, 1, 1.0001), jumps=[1])
    # So close to the boundary the survivors' density is a ramp, and what it sends across the gap is known.
    t = 1 + np.geomspace(1e-10, 1e-6, 50)
    assert miss(solution.pdf(t), 2 * gaussian(1, 1) * ndtr(-1e-4 / np.sqrt(t - 1))) <= 1e-4


@pytest.mark.parametrize("index", [-0.6, 1.0], ids=["reflecting", "absorbing"])
def test_survivors_beside_the_end_of_the_state_space(index):
    """A squared Bessel process, too far from its boundary to notice; with no drift, zero absorbs it."""
    absorbs = index > 0
    drift = 0.0 if absorbs else 2 * index + 2
    solution = solve(lambda t, x, _: (drift, 4 * x, 4), 1, 1e-5, upper=60, x0=1, autonomous=True)
    x = np.geomspace(1e-4, 30, 100)
    exact = (
        x ** (-0.5 if absorbs else index / 2)
        * ive(index, np.sqrt(x))
        * np.exp(-((np.sqrt(x) - 1) ** 2) / 2)
        / 2
    )
    assert np.abs(solution.survivor_pdf(x) - exact).max() <= 1e-5 * exact.max()
    # A squared Bessel process of dimension 0 is absorbed by t with the chance exp(-x0/(2 t)).
    assert total(solution, 1) == pytest.approx(1 - absorbs * np.exp(-0.5), abs=1e-5)


def test_survivors_just_after_the_first_have_reached_a_reflecting_end():
    solution = solve(lambda t, x, _: (0.2 - x * x, x, 1), 2, 1e-5, upper=1, x0=0.3, autonomous=True)
    assert total(solution, 1 / 15) == pytest.approx(1, abs=1e-5)


def test_a_barrier_that_is_watched_only_for_a_while():
    solution = solve(BROWNIAN, 3, 1e-6, upper=steps(np.inf, 1, 0.5, 2, np.inf), jumps=[1, 2])
    assert solution.atoms == [(1, "upper", pytest.approx(ndtr(-0.5), abs=1e-6))]
    t = 1 + np.geomspace(1e-15, 1, 200)
    lag, score = t - 1, 0.5 * np.sqrt((t - 1) / t)
    exact = gaussian(0.5, t) * (gaussian(score, 1) / np.sqrt(lag * t) + 0.5 * ndtr(score) / t)
    assert solution.pdf(t) == pytest.approx(exact, rel=1e-6)
    assert not solution.pdf([0.5, 1, 2.001, 3]).any()

    def survivors(x):
        return quad(lambda y: gaussian(y, 1) * (gaussian(x - y, 1) - gaussian(x + y - 1, 1)), -12, 0.5)[0]

    def spread(x, later):
        return quad(lambda y: survivors(y) * gaussian(x - y, later), 0.5 - 12 * later**0.5, 0.5)[0]

    for later in (1e-3, 1):
        x = 0.5 + np.sqrt(later) * np.linspace(-3, 3, 5)
        exact = [spread(own, later) for own in x]
        assert solution.survivor_pdf(x, 2 + later) == pytest.approx(exact, abs=2e-7)


@pytest.mark.parametrize(
    ("lower", "upper", "shares"),
    [
        (-9, steps(9, 1, -10), {"upper": 1}),
        (steps(-9, 1, 0.3), steps(9, 1, 0.3), {"lower": ndtr(0.3), "upper": ndtr(-0.3)}),
    ],
    ids=["one crosses", "both meet"],
)
def test_a_jump_that_closes_the_strip_ends_all_paths(lower, upper, shares):
    solution = solve(BROWNIAN, 2, 1e-3, lower=lower, upper=upper, jumps=[1])
    assert solution.atoms == [(1, side, pytest.approx(share, abs=1e-3)) for side, share in shares.items()]
    assert solution.expect_survivors(lambda x: 1, 1) == solution.survivor_pdf(0) == solution.pdf(1.5) == 0


def test_a_jump_after_few_paths_are_left():
    solution = solve(BROWNIAN, 15, 1e-7, lower=-1, upper=steps(1, 12, 0), jumps=[12])
    # Half a cosine is left, and its share of the slowest sine on (-1, 0) is 8 / (3 pi).
    x = np.linspace(-0.95, -0.05, 19)
    exact = 8 / (3 * np.pi) * np.sin(-np.pi * x) * np.exp(-(np.pi**2) * (12 / 8 + 3 / 2))
    assert miss(solution.survivor_pdf(x), exact) <= 1e-7


def test_a_jump_at_the_horizon_counts():
    solution = solve(BROWNIAN, 1, 1e-6, upper=steps(np.inf, 1, 0.5), jumps=[1])
    assert solution.probability() == pytest.approx(ndtr(-0.5), abs=1e-6)
    assert solution.survivor_pdf([0.4999, 0.5001]) == pytest.approx([gaussian(0.4999, 1), 0], abs=4e-7)


def test_survivors_pickle_and_do_not_depend_on_earlier_questions():
    solution = Model(drift="x - x**3", diffusion=1, upper=1, x0=0, t_max=2).compile("numpy").solve(tol=1e-4)
    solution.survivor_pdf(0.2, [2, 0.3])
    assert pickle.loads(pickle.dumps(solution)).survivor_pdf(0.2, 1) == solution.survivor_pdf(0.2, 1) > 0


def test_a_generated_solver_with_jumps_and_a_bump_in_its_start():
    keys = {"drift": "0.3 + x - x**3", "diffusion": 0.7, "lower": -1, "t_max": 1}
    bump = "1 + exp(-((x - 0.3)/0.0001)**2)/(0.0001*sqrt(pi))"
    keys["upper"] = "Piecewise((inf, t < 0.4), (0.9, t < 1), (0.5, True))"
    starts = {"x0_range": [-0.5, 0.5], "x0_density": bump}, {"x0_range": [-0.5, 0.5]}, {"x0": 0.3}
    mixed, *parts = (Model(**keys, **start).compile("numpy").solve(tol=1e-5) for start in starts)
    assert [atom[:2] for atom in mixed.atoms] == [(0.4, "upper"), (1, "upper")]
    assert mixed.cdf([0.4, 0.7, 1]) == pytest.approx(
        sum(own.cdf([0.4, 0.7, 1]) for own in parts) / 2, abs=1e-5
    )
    assert total(mixed, 1) == pytest.approx(1, abs=1e-5)
