"""Laws averaged over random names. Expected values come from closed forms and fixed quadratures."""

import importlib.util
import json
import pickle

import numpy as np
import pytest
from closed_forms import error_against
from random_effects import (
    NORMAL,
    UNIFORM,
    averaged_strip,
    averaged_wald,
    normal_rule,
    rule,
    switched,
    trial,
    wald,
)
from references import ROOT
from scipy.special import logsumexp, ndtr
from scipy.stats import norm

from symgen import AccuracyError, Model, ModelError
from symgen.runtime.derived.random_effects._fit import fitted_pieces

WIDER = json.loads((ROOT / "tests/reference/wider_problems.json").read_text())
PROBLEMS = {own["id"]: own for own in WIDER if own["topic"] == "random"}
TIMES = np.linspace(0.03, 3, 100)


def model_with(**keys):
    return Model(**{"diffusion": 1, "upper": 1, "x0": 0, "t_max": 3, "random": NORMAL} | keys)


def wear(rate):
    return model_with(drift=rate, diffusion="sigma", parameters={"m": 1, "s": 0.2, "sigma": 1})


LINEAR, LOGNORMAL = "m + s*xi", "m*exp(s*xi)"
RATES = {LINEAR: lambda xi: 1 + 0.2 * xi, LOGNORMAL: lambda xi: np.exp(0.2 * xi)}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_reference_problems(name, target):
    problem = PROBLEMS[name]
    solver, peak = Model(**problem["model"]).compile(target), np.max(list(problem["pdf"].values()))
    for tol in (1e-4, 1e-10):
        solution = solver.solve(tol=tol)
        error = max(
            np.abs(solution.pdf(problem["times"], k) - own).max() for k, own in problem["pdf"].items()
        )
        assert error <= tol * peak and 0 < solution.error <= tol


@pytest.mark.parametrize("seed", range(8))
def test_seeded_models(seed):
    assert trial(seed)[1] <= 1


@pytest.mark.parametrize("rate", RATES)
def test_each_path_may_be_far_narrower_than_the_average(rate):
    xi, weights = normal_rule(1500)
    solution = wear(rate).solve(sigma=1e-3)
    assert error_against(solution, TIMES, averaged_wald(TIMES, weights, 1, RATES[rate](xi), 1e-3)) < 1e-8
    far = np.array([0.3, 2.9])
    xi, weights = normal_rule(4000, -8, 14)
    with np.errstate(divide="ignore"):
        expected = logsumexp(np.log(wald(far[:, None], 1, RATES[rate](xi), 1e-3)[0] * weights), axis=1)
    assert solution.logpdf(far) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("rate", RATES)
def test_the_average_may_be_narrow_too(rate):
    (xi, weights), times = normal_rule(60), 1 + 3e-5 * np.linspace(-6, 6, 50)
    expected = averaged_wald(times, weights, 1, RATES[rate](xi * 3e-5 / 0.2), 1e-5)
    assert error_against(wear(rate).solve(tol=1e-7, sigma=1e-5, s=3e-5), times, expected) < 1e-7


def test_a_flank_at_the_end_of_a_long_piece_is_fitted():
    seeds = np.array([0, 1 - 3e-5, 1 + 3e-5, 3])
    (pieces,), _ = fitted_pieces(lambda t: norm.pdf(t, 1, 1e-5)[None], seeds, {}, 1e-9)
    assert pieces.total == pytest.approx(1, abs=1e-8)


def test_a_tilt_that_would_magnify_the_error_is_not_used():
    """The boundary is straight, but with a case that hides it from the closed form."""
    model = model_with(drift="1 + 0.3*xi", diffusion=0.2, upper="Piecewise((1, t < 5), (t - 4, True))")
    assert model.derive().structure == ("tilt",)
    xi, weights = normal_rule(60)
    expected = averaged_wald(TIMES, weights, 1, 1 + 0.3 * xi, 0.2)
    assert error_against(model.solve(tol=1e-6), TIMES, expected) < 1e-6


def test_exits_that_only_far_draws_make_have_their_digits():
    xi, weights = normal_rule(60, -8, 14)
    expected = averaged_wald(TIMES, weights, 3, np.exp(0.3 * xi) - 8)
    solution = model_with(drift="exp(0.3*xi) - 8", upper=3).solve()
    assert error_against(solution, TIMES, expected) < 1e-8
    assert solution.probability() == pytest.approx(expected["upper"][1][-1], rel=1e-8, abs=0)


def test_a_name_may_choose_between_cases_or_be_singular_at_an_end():
    mixture = model_with(drift="Piecewise((2, u < 0.3), (0.5, True))", random=UNIFORM).solve(tol=1e-6)
    assert error_against(mixture, TIMES, averaged_wald(TIMES, [0.3, 0.7], 1, np.array([2, 0.5]))) < 1e-6
    rate, weights = rule(0, 40, 80)
    exponential = model_with(drift="-log(u)", random=UNIFORM).solve()
    assert error_against(exponential, TIMES, averaged_wald(TIMES, weights * np.exp(-rate), 1, rate)) < 1e-8


def test_invalid_draws_count_by_their_probability():
    solver = model_with(drift=1, upper="1 + s*xi", parameters={"s": 0.15}).compile()
    xi, weights = normal_rule(40, -6.6)
    assert error_against(solver.solve(), TIMES, averaged_wald(TIMES, weights, 1 + 0.15 * xi, 1)) < 1e-8
    assert ndtr(-4) < solver.solve(tol=1e-3, s=0.25).error <= 1e-3
    with pytest.raises(
        ModelError, match=r"invalid for realisations of xi with a probability .* At xi = -.*upper"
    ):
        solver.solve(s=0.25)


def test_a_kink_at_a_normal_time():
    solution = model_with(drift="Piecewise((0, t < 1 + xi/10), (2, True))", t_max=1.2).solve()
    times = TIMES[TIMES < 1.2]
    assert error_against(solution, times, switched(times, 0.2, 1.8, norm(1, 0.1).pdf, 1, 1, 2)) < 1e-8


def test_a_jump_at_a_random_time_is_a_density():
    upper = "Piecewise((2, t < 0.5 + u), (1, True))"
    solution, times = model_with(drift=0, upper=upper, random=UNIFORM, t_max=2).solve(tol=1e-6), TIMES[:65]
    assert error_against(solution, times, switched(times, 0.5, 1.5, np.ones_like, 2, 1, 0)) < 1e-6
    assert solution.atoms == []
    assert solution.logpdf(0.02) == pytest.approx(np.log(wald(0.02, 2, 0)[0]), abs=1e-4)


def test_a_jump_at_a_fixed_time_keeps_its_atom():
    upper = "Piecewise((2, t < 1), (1 + u/2, True))"
    solution = model_with(drift=0, upper=upper, random=UNIFORM, t_max=1.5).solve(tol=1e-6)
    u, weights = rule(0, 1)
    mass = weights @ (ndtr(-1 - u / 2) + ndtr(u / 2 - 3) - 2 * ndtr(-2))
    assert solution.atoms == [(1.0, "upper", pytest.approx(mass, abs=1e-6))]
    times = np.array([1.0001, 1.01, 1.5])
    laws = [switched(times, 1, 1 + 1e-9, lambda s: 1e9 + 0 * s, 2, 1 + own / 2, 0)["upper"][0] for own in u]
    assert solution.pdf(times) == pytest.approx(weights @ laws, rel=2e-5)


@pytest.mark.parametrize(("rate", "sigma"), [(LINEAR, 0.5), (LOGNORMAL, 0.01)])
def test_survivors_and_moments(rate, sigma):
    solution, (xi, weights) = wear(rate).solve(sigma=sigma), normal_rule(300)
    x, drift = np.linspace(-1, 0.999, 80)[:, None], RATES[rate](xi)
    inside = norm.pdf(x, 0.8 * drift, sigma * np.sqrt(0.8)) * -np.expm1(-2 * (1 - x) / (0.8 * sigma**2))
    expected = inside @ weights
    assert solution.survivor_pdf(x[:, 0], 0.8) == pytest.approx(expected, abs=1e-8 * expected.max())
    t, dt = rule(0, 3, 30)
    masses = averaged_wald(t, weights, 1, drift, sigma)["upper"][0] * dt
    mean = masses @ t / masses.sum()
    assert solution.mean() == pytest.approx(mean, abs=1e-7)
    assert solution.std() == pytest.approx(np.sqrt(masses @ (t - mean) ** 2 / masses.sum()), abs=1e-7)


def test_survivors_below_a_random_boundary():
    solution = model_with(drift=0, upper="1 + u", random=UNIFORM, t_max=1).solve()
    x = np.linspace(-3, 2.2, 60)
    least = np.clip(x, 1, 2)
    expected = norm.pdf(x) * (2 - least) - (ndtr(4 - x) - ndtr(2 * least - x)) / 2
    assert solution.survivor_pdf(x) == pytest.approx(expected, abs=4e-9)
    assert solution.expect_survivors(np.ones_like) == pytest.approx(1 - solution.probability(), abs=1e-8)


@pytest.mark.parametrize("rate", RATES)
def test_gradients(rate):
    slopes, (xi, weights) = wear(rate).compile(gradients=True).gradient().pdf(TIMES), normal_rule()
    drift = RATES[rate](xi)
    by_drift = wald(TIMES[:, None], 1, drift)[0] * (1 - drift * TIMES[:, None])
    inner = 1.0 if rate == LINEAR else drift
    assert list(slopes) == ["m", "s", "sigma"]
    assert slopes["m"] == pytest.approx(by_drift @ (weights * inner), abs=1e-6)
    assert slopes["s"] == pytest.approx(by_drift @ (weights * inner * xi), abs=1e-6)


def test_a_rare_trial_has_its_logarithm():
    parameters = {"v": -3, "a": 10, "z": 0.1}
    solver = model_with(drift="v + 0.2*xi", lower=0, upper="a", x0="z*a", parameters=parameters).compile()
    log, slopes = solver.logpdf_gradient(5.99, "upper")
    # The method of images times the normal average of Girsanov's factor, and its derivative, in mpmath.
    assert log == pytest.approx(-50.5391062, abs=1e-6)
    assert slopes["z"] == pytest.approx(36.632909, abs=1e-4)


@pytest.mark.parametrize(("tailor", "times"), [(True, [0.005, 1]), (True, [0.005, 40]), (False, [0.005, 40])])
def test_marched_draws_have_their_tails(tailor, times):
    model = model_with(drift="1 + 0.3*xi", upper="Piecewise((1, t < 50), (t - 49, True))")
    xi, weights = normal_rule(40)
    expected = np.log(averaged_wald(np.array(times), weights, 1, 1 + 0.3 * xi)["upper"][0])
    assert model.compile(tailor=tailor).logpdf(times, 1, tol=1e-5) == pytest.approx(expected, abs=1e-4)


def test_a_rare_case_between_the_draws_is_seen():
    model = model_with(drift="Piecewise((5, abs(u - 0.4) < 0.002), (1, True))", random=UNIFORM)
    expected = averaged_wald(TIMES, [0.004, 0.996], 1, np.array([5, 1]))
    assert error_against(model.solve(tol=1e-4), TIMES, expected) < 1e-4


def test_a_start_with_a_density_stays_inside_the_average():
    keys = {"drift": "1 + xi", "diffusion": 1, "lower": -1, "x0_range": [-0.5, 0.3], "x0_density": "1 - x"}
    (xi, weights), (x, others) = normal_rule(5), rule(-0.5, 0.3)
    others *= (1 - x) / (others @ (1 - x))
    weights, x, drift = np.outer(weights, others).ravel(), np.tile(x, len(xi)), np.repeat(1 + xi, len(x))
    solution = Model(**keys, upper=1, t_max=3, random=NORMAL).solve()
    assert error_against(solution, TIMES, averaged_strip(TIMES, weights, 1 + x, 1 - x, drift)) < 1e-8
    below = Model(**keys, t_max=3, random=NORMAL).solve()
    assert (
        error_against(below, TIMES, {"lower": averaged_wald(TIMES, weights, 1 + x, -drift)["upper"]}) < 1e-8
    )


@pytest.mark.parametrize("rate", ["push(t) + 0.2*xi", "push(t)*exp(0.2*xi)"])
def test_random_names_with_an_input(rate):
    solver, (xi, weights) = model_with(drift=rate, functions=["push"]).compile(), normal_rule()
    drift = 1 + 0.2 * xi if "+" in rate else np.exp(0.2 * xi)
    push = ([0, 1, 3], [1, 1, 1])
    assert error_against(solver.solve(push=push), TIMES, averaged_wald(TIMES, weights, 1, drift)) < 1e-8
    assert solver.logpdf(0.01, 1, push=push) == pytest.approx(
        np.log(wald(0.01, 1, drift)[0] @ weights), abs=1e-4
    )
    expected = ndtr(0.5 - (1.2 if "+" in rate else np.exp(0.2)))
    assert solver.transition_cdf(0.5, 1, 0, 0, xi=1, push=push) == pytest.approx(expected)


@pytest.mark.parametrize("rate", RATES)
def test_solutions_pickle(rate):
    solution = wear(rate).solve(tol=1e-5)
    copy = pickle.loads(pickle.dumps(solution))
    assert copy.logpdf([0.005, 1]).tolist() == solution.logpdf([0.005, 1]).tolist()
    assert copy.survivor_pdf(0.5) == solution.survivor_pdf(0.5) > 0


def test_a_standalone_module_averages_and_its_algebra_is_for_one_draw(tmp_path):
    spec = importlib.util.spec_from_file_location("fleet", wear(LOGNORMAL).generate(tmp_path / "fleet.py"))
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    xi, weights = normal_rule()
    assert error_against(module.solve(), TIMES, averaged_wald(TIMES, weights, 1, np.exp(0.2 * xi))) < 1e-8
    assert "xi is standard normal" in module.__doc__
    # The normal law about the drift exp(0.2 xi).
    assert module.transition_cdf(1, 1, 0, 0) == pytest.approx(0.5)
    assert module.transition_cdf(1, 1, 0, 0, xi=2) == pytest.approx(ndtr(1 - np.exp(0.4)))
    with pytest.raises(module.ModelError, match="xi is random"):
        module.solve(xi=1)


def test_what_is_not_offered_is_refused():
    solver = model_with(drift="xi", lower=-1).compile(gradients=True)
    with pytest.raises(ModelError, match="joint law is not offered"):
        solver.joint()
    for call in (solver.solve, solver.gradient):
        with pytest.raises(ModelError, match="needs a horizon"):
            call(np.inf)


def test_a_law_that_changes_too_abruptly_is_refused(monkeypatch):
    monkeypatch.setattr("symgen.runtime.derived.random_effects._table._MOST_REALISATIONS", 100)
    with pytest.raises(AccuracyError, match="the average over u"):
        model_with(drift="sin(100000*u)", random=UNIFORM).solve()


def test_a_fault_of_every_draw_is_named_as_it_is():
    with pytest.raises(ModelError, match=r"^diffusion: the variance is 0"):
        wear(LOGNORMAL).solve(sigma=0)
    keys = {"drift": "xi", "diffusion": 1, "upper": 1, "x0_range": [0, 0.5], "x0_density": "c - x"}
    with pytest.raises(ModelError, match=r"^x0_density"):
        Model(**keys, t_max=1, random=NORMAL, parameters={"c": 1}).solve(c=0.4)


def test_an_average_with_no_peak_is_refused():
    with pytest.raises(AccuracyError, match="no highest value"):
        model_with(drift=1, lower=0, x0="u", random=UNIFORM).solve()
