"""The algebra as functions: against SciPy's laws, against differences, and in the manual's recipe."""

import re
import runpy

import numpy as np
import pytest
from references import ROOT
from scipy import integrate, stats

from symgen import AccuracyError, Model, ModelError, generic

STRIP = {"lower": "0.5 - t/10", "upper": "1.6 + sin(t)/5", "x0": 1, "t_max": 1}
REFLECTED = "(exp(-(x - y)^2/(2*(t - s))) + exp(-(x + y)^2/(2*(t - s))))/sqrt(2*pi*(t - s))"
X, T, Y, S = np.array([0.7, 1.1, 1.8]), np.array([[0.3], [1.4]]), 0.9, 0.2
LAG = T - S


def solver_of(**keys):
    return Model(**STRIP | keys).compile()


def lognormal(r, sigma):
    return stats.lognorm(sigma * np.sqrt(LAG), scale=Y * np.exp((r - sigma**2 / 2) * LAG))


def by_quadrature(alpha, beta, noise):
    def moments(t):
        def growth(r):
            return np.exp(integrate.quad(alpha, r, t)[0])

        mean = Y * growth(S) + integrate.quad(lambda r: beta(r) * growth(r), S, t, points=[0.25])[0]
        return mean, integrate.quad(lambda r: noise(r) * growth(r) ** 2, S, t)[0] ** 0.5

    return stats.norm(*np.array([moments(t) for t in T.ravel()]).T[:, :, None])


CEV = {"drift": "0.05*x", "diffusion": "0.3*x**b"}
CIR_SCALE = 0.25 * -np.expm1(-LAG) / 4
LAWS = {
    "no leak": (
        {"drift": "2 - k*x", "diffusion": 1, "parameters": {"k": 0}},
        stats.norm(Y + 2 * LAG, LAG**0.5),
    ),
    "no closed form": (
        {"drift": "Heaviside(t - 0.25) - exp(-t**2)*x", "variance": "1 + log(1 + t)"},
        by_quadrature(lambda t: -np.exp(-(t**2)), lambda t: t > 0.25, lambda t: 1 + np.log1p(t)),
    ),
    "geometric": ({"drift": "0.05*x", "diffusion": "0.3*x"}, lognormal(0.05, 0.3)),
    "elastic at 1": (CEV | {"parameters": {"b": 1}}, lognormal(0.05, 0.3)),
    "elastic next to 1": (CEV | {"parameters": {"b": 1 + 4e-16}}, lognormal(0.05, 0.3)),
    "shifted at 0": ({"drift": 0, "diffusion": "1 + b*x", "parameters": {"b": 0}}, stats.norm(Y, LAG**0.5)),
    "exponential at 0": (
        {"drift": 0, "diffusion": "exp(k*x)", "parameters": {"k": 0}},
        stats.norm(Y, LAG**0.5),
    ),
    "square root": (
        {"drift": "1 - x", "diffusion": "0.5*sqrt(x)"},
        stats.ncx2(16, Y * np.exp(-LAG) / CIR_SCALE, scale=CIR_SCALE),
    ),
    "supplied with no CDF": (
        {"drift": 0, "diffusion": 1, "transition_pdf": REFLECTED, "state_space": [0, "inf"]},
        stats.foldnorm(Y / LAG**0.5, scale=LAG**0.5),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_transition_law_and_its_rate(name):
    keys, law = LAWS[name]
    solver = solver_of(**keys)
    assert solver.transition_pdf(X, T, Y, S) == pytest.approx(law.pdf(X), rel=1e-9)
    assert solver.transition_cdf(X, T, Y, S) == pytest.approx(law.cdf(X), abs=1e-10)
    for side in ("lower", "upper"):
        before, after = (
            solver.transition_cdf(solver.boundary(t, side), t, Y, S) for t in (T - 1e-5, T + 1e-5)
        )
        assert solver.cdf_rate(T, Y, S, side) == pytest.approx((after - before) / 2e-5, abs=1e-6)
        own = solver.kernel(0.6, solver.boundary(0.6 - 1e-6, side), 0.6 - 1e-6, side)
        assert (
            abs(own) < 0.01 < abs(solver.cdf_rate(0.6, solver.boundary(0.6 - 1e-6, side), 0.6 - 1e-6, side))
        )


def test_parameters_broadcast_across_a_singular_value():
    solver, b = solver_of(drift=0, diffusion="1 + b*x", parameters={"b": 0.3}), np.array([[-0.3], [0.3]])
    law = stats.lognorm(0.3, scale=(1 + b * Y) * np.exp(-(b**2) / 2))
    assert solver.transition_pdf(X, 1, Y, 0, b=b) == pytest.approx(0.3 * law.pdf(1 + b * X), rel=1e-12)
    elastic = solver_of(**CEV, parameters={"b": 1})
    assert elastic.transition_pdf(1.1, 1, Y, 0, b=[0.5, 1, 2]) == pytest.approx(
        [elastic.transition_pdf(1.1, 1, Y, 0, b=b) for b in (0.5, 1, 2)]
    )


def test_the_kernel_takes_the_users_gamma_and_eta():
    solver, law = solver_of(drift=0, diffusion=1, gamma="t", eta={"upper": "2"}), stats.norm(Y, LAG**0.5)
    level, slope = 1.6 + np.sin(T) / 5, np.cos(T) / 5
    expected = law.pdf(level) * (slope - (level - Y) / (2 * LAG) + T) + 2 * law.sf(level)
    assert solver.kernel(T, Y, S, "upper") == pytest.approx(expected, rel=1e-12)


def test_limits_and_mistakes():
    solver = solver_of(drift="k*(1 - x)", diffusion="sqrt(x)", parameters={"k": 1})
    assert solver.transition_pdf([-1, 2, 2], [1, 0, -1], 1, 0) == pytest.approx([0, 0, np.nan], nan_ok=True)
    assert solver.transition_cdf([-1, np.inf, 1], [1, 1, 0], 1, 0).tolist() == [0, 1, 0.5]
    assert solver.kernel(1, solver.boundary(1, "upper"), 1, "upper") == 0
    assert solver.eta([0, 1], "lower").tolist() == [0, 0]
    for call, words in (
        (lambda: solver.gamma(1, "top"), "side is 'top'"),
        (lambda: solver.gamma(1, "upper", kk=1), "Did you mean 'k'"),
        (lambda: solver.kernel([1, 2], [1, 2, 3], 0, "upper"), "do not broadcast"),
        (lambda: solver_of(drift="x**3", diffusion=1).kernel(1, 1, 0, "upper"), "family is general"),
    ):
        with pytest.raises(ModelError, match=words):
            call()
    # gamma = (drift - b')/2, where b = 0.5 and b' = -0.1.
    assert solver_of(drift="x**3", diffusion=1).gamma(0, "lower") == pytest.approx((0.125 + 0.1) / 2)
    with pytest.raises(AccuracyError, match="loses its digits"):
        solver_of(drift="-x", variance="1 + k*x", parameters={"k": 1e-9}).transition_pdf(1, 1, 1, 0)


@pytest.mark.parametrize(
    "keys",
    [
        {"drift": "S - gamma*x", "diffusion": 0.7, "parameters": {"gamma": 2, "S": 1.5}},
        {"drift": "x*log(2/x)*(1 + t)", "diffusion": "0.5*x"},
        {"drift": "1 - x", "diffusion": "0.7*sqrt(x)"},
        LAWS["supplied with no CDF"][0],
    ],
    ids=["gaussian", "transformed-gaussian", "square-root", "supplied"],
)
def test_the_manuals_rectangle_rule(keys, tmp_path):
    (recipe,) = re.findall(
        r"def rectangle_rule.*?\n\n\n", (ROOT / "docs/recipes.md").read_text("utf-8"), re.DOTALL
    )
    model, names = Model(**STRIP | keys), {"np": np}
    exec(recipe, names)
    module = type("Module", (), runpy.run_path(str(model.generate(tmp_path / "module.py"))))
    times, densities = names["rectangle_rule"](module, x0=1, t_max=1, steps=200)
    reference = generic.kolmogorov(model, tol=1e-6)
    for side, values in densities.items():
        assert values == pytest.approx(reference.pdf(times, side), abs=5e-3 * reference.pdf(times).max())
