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
