"""The Kolmogorov solver against the reference problems and closed forms."""

import numpy as np
import pytest
from references import error_of, ids, model_of
from scipy import integrate, special

from symgen import Model
from symgen._errors import AccuracyError, ModelError
from symgen.generic._kolmogorov import kolmogorov

BROWNIAN = {"drift": 0, "diffusion": 1, "upper": 1, "x0": 0, "t_max": 2}


def solve(tol=1e-6, **changes):
    return kolmogorov(Model(**BROWNIAN | changes), tol)


def passage(t, distance, drift=0.0):
    """The density of the time at which Brownian motion first reaches a level."""
    return distance / np.sqrt(2 * np.pi * t**3) * np.exp(-((distance - drift * t) ** 2) / (2 * t))


def assert_density(solution, exact, tol=1e-6, extra=()):
    span = solution.t_max - solution.t0
    times = np.concatenate((np.geomspace(1e-7, 1, 500) * span, np.linspace(0, span, 1000)[1:], extra))
    values = exact(times)
    assert solution.error <= tol
    assert np.abs(solution.pdf(solution.t0 + times) - values).max() <= tol * values.max()


@pytest.mark.parametrize(
    "name", ["collapsing", "daniels", "late-start", "cir-touches-zero", "bessel-3", "boundary-kink"]
)
def test_references_at_the_default_tolerance(name):
    assert error_of(kolmogorov(model_of(name)), name) <= 1e-8


@pytest.mark.parametrize("name", ids("nonlinear", "hard"))
def test_references_at_a_loose_tolerance(name):
    assert error_of(kolmogorov(model_of(name), 1e-4), name) <= 1e-4


@pytest.mark.parametrize("tol", [1e-2, 1e-10])
def test_tolerance_holds_at_every_time(tol):
    solution = solve(tol, drift=0.7)
    assert_density(solution, lambda t: passage(t, 1, 0.7), tol)
    assert abs(solution.probability() - integrate.quad(passage, 0, 2, (1, 0.7), epsabs=1e-13)[0]) <= tol


def test_units_and_a_late_start_do_not_matter():
    solution = solve(diffusion=1e-9, upper="1e-12*(1 + (t - 1000)*1e6)", t0=1000, t_max=1000.000002)
    times = 1000 + np.linspace(1e-8, 1.9e-6, 200)
    exact = 1e6 * passage((times - 1000) * 1e6, 1, -1)
    assert np.abs(solution.pdf(times) - exact).max() <= 1e-6 * exact.max()


def test_geometric_motion_that_sinks_towards_zero():
    solution = solve(drift="-0.5*x", diffusion="x", x0=1, upper=2, t_max=15)
    assert_density(solution, lambda t: passage(t, np.log(2), -1))


def test_zero_absorbs_where_drift_and_noise_vanish():
    # The process is a martingale, so it reaches 1 before 0 with probability x0.
    assert abs(solve(diffusion="2*sqrt(x)", x0=0.3, t_max=10).probability() - 0.3) <= 1e-6


def test_the_end_of_a_state_space_reflects():
    law = "(exp(-(x - y)**2/(2*(t - s))) + exp(-(x + y)**2/(2*(t - s))))/sqrt(2*pi*(t - s))"
    solution = solve(x0=0.3, transition_pdf=law, state_space=[0, "inf"])
    images = [(k, 2 * k + 1 + start) for k in range(8) for start in (-0.3, 0.3)]
    assert_density(solution, lambda t: sum((-1) ** k * passage(t, distance) for k, distance in images))


def test_a_jump_in_the_noise_is_a_change_of_clock():
    solution = solve(diffusion=None, variance="Piecewise((1, t < 0.5), (4, True))")
    assert_density(
        solution,
        lambda t: np.where(t <= 0.5, 1, 4) * passage(t + 3 * np.maximum(t - 0.5, 0), 1),
        extra=0.5 + np.geomspace(1e-14, 0.1, 50),
    )


def test_a_short_smooth_pulse_is_not_stepped_over():
    solution = solve(diffusion=None, variance="1 + 50*exp(-((t - 30)/0.001)**2)", t_max=100)

    def exact(t):
        clock = t + 0.025 * np.sqrt(np.pi) * special.erfc((30 - t) / 0.001)
        return (1 + 50 * np.exp(-(((t - 30) / 0.001) ** 2))) * passage(clock, 1)

    assert_density(solution, exact, extra=np.linspace(29.99, 30.01, 100))


@pytest.mark.parametrize(
    ("drift", "potential"),
    [
        ("Piecewise((0, x < 0.3), (1, True))", lambda x: max(x - 0.3, 0)),
        ("100*exp(-((x - 0.3)/0.001)**2)", lambda x: 0.05 * np.sqrt(np.pi) * special.erf((x - 0.3) / 0.001)),
    ],
)
def test_a_drift_that_is_abrupt_in_x_gives_the_scale_function(drift, potential):
    def scale(low, high):
        return integrate.quad(lambda x: np.exp(-2 * potential(x)), low, high, points=[0.29, 0.3, 0.31])[0]

    solution = solve(drift=drift, lower=-1, t_max=30)
    assert abs(solution.probability("lower") - scale(0, 1) / scale(-1, 1)) <= 1e-6


@pytest.mark.parametrize(("formula", "weight"), [(None, np.ones_like), ("3 + 2*x", lambda x: 3 + 2 * x)])
def test_a_random_start_mixes_the_densities(formula, weight):
    solution = solve(x0=None, x0_range=[-1, 0.5], x0_density=formula)
    nodes, weights = np.polynomial.legendre.leggauss(60)
    starts = -0.25 + 0.75 * nodes
    weights = weights * weight(starts)
    assert_density(solution, lambda t: passage(t[:, None], 1 - starts) @ weights / weights.sum())


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"lower": 0.5}, ModelError, "start 0 is not strictly inside the lower"),
        ({"x0": None, "x0_range": [0, 1]}, ModelError, "start 1 is not strictly inside the upper"),
        ({"x0": None, "x0_range": [-1, 0.5], "x0_density": "x"}, ModelError, "x0_density"),
        ({"diffusion": "x - 0.5"}, ModelError, "x = 0.5"),
        ({"drift": "log(x + 0.5)", "lower": -1}, ModelError, "x = -0.5"),
        ({"drift": "sqrt(1 - t)"}, ModelError, "t = 1"),
        ({"drift": "mu", "parameters": {"mu": None}}, ModelError, "mu has no value"),
        ({"t_max": None}, ModelError, "t_max"),
        ({"tol": 1e-13}, ModelError, "tol"),
        ({"upper": "1 + Heaviside(t - 0.5)"}, AccuracyError, "upper boundary jumps at t = 0.5"),
        ({"diffusion": "1 + Heaviside(x - 0.5)"}, AccuracyError, "noise jumps at x = 0.5"),
        ({"drift": "Heaviside(x - t)"}, AccuracyError, "mixes x and t"),
        ({"x0": "1 - 1e-12"}, AccuracyError, "too near a boundary"),
    ],
)
def test_refusals_name_the_cause(changes, error, message):
    with pytest.raises(error, match=message):
        solve(**changes)
