import json
import math
import pickle

import numpy as np
import pytest
from closed_forms import brownian, strip
from references import EXIT, JOINT, model_of
from scipy import integrate, optimize, special

from symgen import AccuracyError, Model, ModelError, generic

LEVELS = np.array([0.1, 0.45, 0.9])


def brownian_model(**keys):
    return Model(**{"drift": 0, "diffusion": 1, "lower": -1, "upper": 1.5, "x0": 0, "t_max": 6} | keys)


@pytest.mark.parametrize("name", JOINT)
def test_reference_problems(name):
    problem = JOINT[name]
    law, points = Model(**problem["model"]).joint(), np.transpose(problem["points"])
    assert law.pdf(*points) == pytest.approx(problem["pdf"], abs=1e-9)
    if "cdf" in problem:
        assert law.cdf(*points) == pytest.approx(problem["cdf"], abs=1e-8)
        assert law.copula(*np.transpose(problem["copula_points"])) == pytest.approx(
            problem["copula"], abs=1e-8
        )


@pytest.mark.parametrize("name", ["brownian-cosine", "drift-pulse", "cir"])
def test_the_marginal_is_the_one_boundary_solution(name):
    """Upper is hit at 1.5 either first, or after lower at some earlier time."""
    keys = EXIT[name]["model"] | {"t_max": 1.5}
    law, first = Model(**keys).joint(), Model(**keys).solve()
    after = integrate.quad(lambda t: law.pdf(t, 1.5), 0, 1.5, points=[0.4, 0.6], epsabs=1e-9)[0]
    alone = generic.kolmogorov(Model(**keys | {"lower": None}))
    assert first.pdf(1.5, "upper") + after == pytest.approx(alone.pdf(1.5), abs=1e-7)
    assert law.marginal("upper").cdf(1.2) == pytest.approx(alone.cdf(1.2), abs=2e-8)


def test_a_start_above_two_moving_boundaries():
    law = brownian_model(lower="-2 - t/2", upper="-1 + t/4", t_max=3).joint()
    exact = brownian(0.7, 1, 0.25)[0] * brownian(1.8, 1 + 0.75 * 0.7, -0.5)[0]
    assert law.pdf([2.5, 0.7], [0.7, 2.5]) == pytest.approx([exact, 0], abs=1e-9)


def test_the_cdf_is_the_integral_of_the_density():
    law, (nodes, weights) = model_of("collapsing").joint(1.5), special.roots_sh_legendre(120)
    assert law.cdf(0.9, 1.5) == pytest.approx(
        1.35 * weights @ law.pdf(0.9 * nodes[:, None], 1.5 * nodes) @ weights, abs=1e-8
    )


@pytest.mark.parametrize("drift", ["0", "0.4", "-x"])
def test_the_copulas_margins_are_uniform(drift):
    law = brownian_model(drift=drift).joint()
    assert law.copula(LEVELS, 1 - 1e-6) == pytest.approx(LEVELS, abs=2e-6)
    assert law.copula(1 - 1e-6, LEVELS) == pytest.approx(LEVELS, abs=2e-6)
    corners = law.copula([[0.299], [0.301]], [0.699, 0.701])
    assert law.copula_density(0.3, 0.7) == pytest.approx(
        np.diff(np.diff(corners, axis=0)).item() / 4e-6, rel=1e-3
    )


def test_a_defect_is_reported_and_conditioned_on():
    # Brownian motion goes a distance d against its drift with the chance exp(-2 drift d).
    law, back = brownian_model(drift=0.4).joint(), np.exp(-0.8)
    assert (law.defect("lower"), law.defect("upper")) == pytest.approx((1 - back, 0), abs=1e-8)
    t_lower = optimize.brentq(lambda t: brownian(t, 1, -0.4)[1] - 0.3 * back, 0.01, 100)

    def both(t_lower, t_upper):
        def density(r):
            first = strip(r, 1, 1.5, 0.4)
            return (
                first["lower"][0] * brownian(t_upper - r, 2.5, 0.4)[1]
                + first["upper"][0] * brownian(t_lower - r, 2.5, -0.4)[1]
            )

        return integrate.quad(density, 0, min(t_lower, t_upper, 40), epsabs=1e-11)[0] / back

    t_upper = optimize.brentq(lambda t: both(1e4, t) - 0.6, 0.1, 100)
    assert law.copula(0.3, 0.6) == pytest.approx(both(t_lower, t_upper), abs=1e-7)


def test_the_copula_scales_with_sigma_and_survives_the_exponential():
    unit = brownian_model().joint().copula(LEVELS, LEVELS[:, None])
    scaled = brownian_model(diffusion=3, lower=-3, upper=4.5)
    geometric = brownian_model(drift="0.08*x", diffusion="0.4*x", lower="exp(-0.4)", upper="exp(0.6)", x0=1)
    for model in (scaled, geometric):
        assert model.joint().copula(LEVELS, LEVELS[:, None]) == pytest.approx(unit, abs=2e-8)


def test_a_quantile_out_of_reach_is_refused():
    with pytest.raises(AccuracyError, match="quantile at 0.9999 is out of reach"):
        brownian_model(upper="1 + 0.1*cos(pi*t)").joint(1).copula(0.5, 0.9999)


@pytest.mark.parametrize(
    ("name", "words"), [("daniels", "two boundaries"), ("double-well", "no closed-form transition law")]
)
def test_a_model_without_a_joint_law_is_told_why(name, words):
    with pytest.raises(ModelError, match=words):
        model_of(name).joint(0.5)


def test_close_boundaries_above_the_start():
    keys = {"drift": "0.5 + 0.2*sin(t)", "diffusion": 1, "t_max": 2}
    law, lags = Model(**keys, x0=0, lower=2, upper=2.3).joint(), np.array([0.005, 0.03, 0.2, 0.6])
    first = generic.kolmogorov(Model(**keys, x0=0, upper=2)).pdf(1.3)
    onward = generic.kolmogorov(Model(**keys, t0=1.3, x0=2, upper=2.3)).pdf(1.3 + lags)
    assert law.pdf(1.3, 1.3 + lags) == pytest.approx(first * onward, abs=2e-8)


@pytest.mark.parametrize(
    ("shape", "rate", "clock"),
    [
        ("1 + sin(3*t)/2", lambda t: 1 + np.sin(3 * t) / 2, lambda t: t + np.sin(1.5 * t) ** 2 / 3),
        ("Piecewise((1, t < 1), (3, True))", lambda t: 1 + 2 * (t > 1), lambda t: np.maximum(t, 3 * t - 2)),
    ],
    ids=["smooth", "kink"],
)
def test_boundaries_far_closer_than_the_horizon_is_long(shape, rate, clock):
    """Brownian motion on another clock."""
    law = Model(drift=f"0.5*({shape})", variance=shape, x0=0, lower=1, upper=1.05, t_max=2).joint(tol=1e-6)
    start = np.r_[np.linspace(0.01, 1.99, 100), 1 - np.geomspace(1e-5, 0.1, 20), 1.9999][:, None]
    end = np.minimum(start + np.geomspace(1e-5, 2, 60), 2)
    first, lag = brownian(clock(start), 1, 0.5)[0] * rate(start), clock(end) - clock(start)
    exact = first * brownian(lag, 0.05, 0.5)[0] * rate(end)
    assert np.abs(law.pdf(start, end) - exact).max() <= 1e-6 * exact.max()
    assert law.cdf(2, [0.7, 1.001]) == pytest.approx(
        brownian(clock(np.r_[0.7, 1.001]), 1.05, 0.5)[1], abs=1e-6
    )


def test_a_passage_that_ends_in_a_narrow_peak():
    shape = "(1 + t/4)"
    law = Model(drift=f"3000*{shape}", variance=shape, x0=0, lower=90, upper=3090, t_max=2).joint(tol=1e-4)
    end = np.linspace(0.922, 0.925, 31)
    first, lag = brownian(0.03 + 0.03**2 / 8, 90, 3000)[0] * 1.0075, end - 0.03 + (end**2 - 0.03**2) / 8
    exact = first * brownian(lag, 3000, 3000)[0] * (1 + end / 4)
    assert np.abs(law.pdf(0.03, end) - exact).max() <= 1e-4 * exact.max()


def test_passages_that_are_mirror_images_only_at_first():
    law = brownian_model(drift="Piecewise((0, t < 14), (1, True))", upper=1, t_max=16).joint(tol=1e-6)
    either = law.marginal("lower").probability() + law.marginal("upper").probability() - law.cdf(16, 16)
    assert either == pytest.approx(1, abs=2e-6)


@pytest.mark.parametrize("drift", ["0", "0.3*cos(t)", "x - x**3"])
def test_a_joint_law_pickles(drift):
    law = brownian_model(drift=drift, t_max=2).joint(tol=1e-4)
    copy, marginal = pickle.loads(pickle.dumps((law, law.marginal("lower"))))
    assert copy.pdf(0.5, 1.9) == law.pdf(0.5, 1.9) > 0
    assert copy.marginal("lower").logpdf(0.5) == marginal.logpdf(0.5) == law.marginal("lower").logpdf(0.5)


def test_a_jump_or_an_endless_horizon_is_refused():
    with pytest.raises(ModelError, match="jump"):
        brownian_model(upper="Piecewise((1.5, t < 1), (1, True))").joint()
    with pytest.raises(ModelError, match="finite t_max"):
        brownian_model().joint(math.inf)


def test_the_command_says_where_the_copula_ends_and_what_it_is_given(symgen, tmp_path):
    bridge = 'drift = "-x/(1 - t)"\ndiffusion = 1\nlower = -0.4\nupper = 0.5\nx0 = 0\nt_max = 0.9\n'
    (tmp_path / "bridge.toml").write_text(bridge)
    result = symgen("joint", "bridge.toml", "--copula", "--tol", 1e-5, "--target", "numpy", "--out", "c.json")
    facts = json.loads((tmp_path / "c.json").read_text())
    # A bridge reaches a with probability exp(-2 a**2), and stays inside a strip as Kolmogorov's series says.
    k = np.arange(-9, 10)
    inside = np.sum(np.exp(-2 * (0.9 * k) ** 2) - np.exp(-2 * (0.9 * k + 0.5) ** 2))
    assert facts["defect"] == pytest.approx({"lower": 1 - np.exp(-0.32), "upper": 1 - np.exp(-0.5)}, abs=1e-5)
    assert facts["given_both_hit"] == pytest.approx(np.exp(-0.32) + np.exp(-0.5) - 1 + inside, abs=1e-5)
    assert max(facts["u"]) == max(facts["v"]) == 0.99
    assert "u from 0.01 to 0.99" in result.output and "given that both boundaries are hit" in result.output
