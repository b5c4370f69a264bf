import numpy as np
import pytest

from symgen import Likelihood, Model, ModelError

WALD = Model(drift="v", diffusion=1, upper="a", x0=0, t_max=40, parameters={"v": 1, "a": 1.5})
TIMES, SUBJECT = np.random.default_rng(0).wald(1.5, 2.25, 60), np.arange(60) % 2

pytestmark = pytest.mark.xdist_group("pymc")


@pytest.fixture
def pm():
    """Without PyTensor's C compiler, which would take most of the time."""
    import pymc
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield pymc


def test_the_log_density_and_its_gradient_are_the_inverse_gaussians(pm):
    like, found = Likelihood(WALD, TIMES, target="numpy"), []
    for observe in (
        lambda v, a: like.to_pymc("rt", v=v, a=a),
        lambda v, a: pm.Wald("rt", a / v, a**2, observed=TIMES),
    ):
        with pm.Model() as model:
            observe(pm.Normal("v", shape=2)[SUBJECT], pm.Normal("a"))
        point = {"v": np.array([0.8, 1.3]), "a": np.array(1.4)}
        found.append([*model.compile_logp([model["rt"]], sum=False)(point)[0], *model.compile_dlogp()(point)])
    assert found[0] == pytest.approx(found[1], abs=1e-5)
    with pm.Model(), pytest.raises(ModelError, match="one value per trial"):
        like.to_pymc("rt", v=pm.Normal("v", shape=2))


def test_nuts_finds_the_posterior_and_arviz_gets_pointwise_values(pm):
    import arviz

    with pm.Model():
        Likelihood(WALD, TIMES, target="numpy").to_pymc("rt", v=pm.Uniform("v", 0.4, 1.6), a=1.5)
        trace = pm.sample(
            120, tune=80, chains=1, random_seed=0, progressbar=False, compute_convergence_checks=False
        )
        pm.compute_log_likelihood(trace, progressbar=False)
    assert not trace.sample_stats["diverging"].any()
    assert float(trace.posterior["v"].mean()) == pytest.approx(
        1.5 / TIMES.mean(), abs=0.5 * TIMES.sum() ** -0.5
    )
    assert arviz.loo(trace, pointwise=True).loo_i.shape == (60,)
