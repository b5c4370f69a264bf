import math

import numpy as np
import pandas as pd
import pytest
from closed_forms import brownian, strip
from references import ROOT
from scipy.optimize import minimize

from symgen import Likelihood, Model, ModelError
from symgen.fit._progress import explaining_compilation

DECISION = Model.from_file(ROOT / "examples/decision.toml")
WIENER = Model(
    drift="v", diffusion=1, lower=0, upper="a", x0="w*a", t_max=20, parameters={"v": 2, "a": 2, "w": 0.1}
)
WALD = Model(drift="v", diffusion=1, upper="a", x0=0, t_max=2, parameters={"v": 1, "a": 1.5})


def differences(function, parameters):
    def slope(name, value):
        return (function(**{name: value * (1 + 1e-4)}) - function(**{name: value * (1 - 1e-4)})) / (
            2e-4 * value
        )

    return {name: slope(name, value) for name, value in parameters.items()}


@pytest.mark.parametrize(
    ("method", "keys"),
    [
        (
            "sensitivities",
            {"drift": "a*sin(3*t) - b*x", "diffusion": "c + t/4", "upper": "2 + exp(-a*t)", "x0": "c"},
        ),
        ("sensitivities", {"drift": "a*x*log(2/x)", "diffusion": "b*x", "upper": "2*c", "lower": None}),
        ("sensitivities", {"drift": "a*Heaviside(t - 0.4)", "diffusion": "b", "upper": "2*c"}),
        ("differences", {"drift": "c*Heaviside(t - a)", "diffusion": "b"}),
        ("differences", {"drift": "c", "diffusion": "b + Heaviside(t - a)/2"}),
        ("differences", {"drift": "a*(c - x)", "diffusion": "b*sqrt(x)"}),
        ("differences", {"drift": "a", "diffusion": "c", "x0": None, "x0_range": ["b", 1.5]}),
    ],
)
def test_gradients_against_differences(method, keys, target):
    model = Model(
        **{"lower": 0.3, "upper": 2, "x0": 1, "t_max": 2, "parameters": {"a": 0.6, "b": 0.8, "c": 1.1}} | keys
    )
    gradient, times = model.compile(target, gradients=True).gradient(), [0.2, 0.5, 1, 2]
    assert gradient.method == method
    for name, slope in differences(
        lambda **moved: model.solve(tol=1e-11, **moved).pdf(times, "upper"), model.parameters
    ).items():
        assert gradient.pdf(times, "upper")[name] == pytest.approx(slope, abs=2e-6)


def test_the_wiener_log_density_and_its_derivatives(target):
    like = Likelihood(WIENER, [2.0], ["upper"], target=target)
    # The method of images and its derivatives, in mpmath.
    assert like() == pytest.approx(-4.285647482, abs=1e-7)
    assert like.gradient() == pytest.approx({"a": 3.25018679, "v": -2.2, "w": 5.67120185}, abs=1e-6)


def test_outliers_count_in_full():
    like = Likelihood(WIENER, [0.01, 20], [1, 1], censored=[0, 0], target="numpy")
    # The method of images, in mpmath. By Girsanov's factor, each trial's slope in v is its distance - v t.
    assert like() == pytest.approx(-151.843397 - 62.489934, abs=1e-5)
    assert like.gradient()["v"] == pytest.approx(2 * 1.8 - 2 * 20.01, abs=1e-4)


def test_delay_lapse_conditions_and_censoring_against_the_closed_form():
    model = Model(
        drift="k*coh",
        diffusion=1,
        lower="-B",
        upper="B",
        x0=0,
        t_max=2,
        parameters={"k": 3, "coh": 0, "B": 1, "ndt": 0.3, "p": 0.05},
    )
    data = pd.DataFrame(
        {
            "rt": [0.2, 0.6, 1.1, 0.9, math.inf],
            "side": ["upper", "lower", "upper", "upper", "none"],
            "coh": [0.1, 0.1, 0.4, 0.1, 0.4],
        }
    )

    def exact(k=3, B=1, ndt=0.3, p=0.05):
        ended = [strip(rt - ndt, B, B, k * coh)[side][0] for rt, side, coh in data.values[:4]]
        survival = 1 - sum(cdf for _, cdf in strip(2 - ndt, B, B, k * 0.4).values())
        return np.log((1 - p) * np.array(ended) + p / 4).sum() + np.log((1 - p) * survival)

    like = Likelihood(model, data.rt, data.side, {"coh": data.coh}, delay="ndt", lapse="p", target="numpy")
    assert like() == pytest.approx(exact(), abs=1e-7)
    assert like.gradient() == pytest.approx(
        differences(exact, {"k": 3, "B": 1, "ndt": 0.3, "p": 0.05}), abs=1e-5
    )


@pytest.mark.xdist_group("numba")
def test_known_parameters_are_recovered():
    data = pd.read_csv(ROOT / "examples/decisions.csv")
    like = Likelihood(DECISION, data.rt, data.side, {"coh": data.coh}, delay="ndt")
    fit = like.fit({"k": (0, 20), "B": (0.3, 3), "tau": (0.2, 5), "ndt": (0, 0.4)}, starts=2)
    assert fit.converged and fit.log_likelihood > like()
    # k log(n) - 2 k, for 4 parameters and 900 trials.
    assert fit.bic - fit.aic == pytest.approx(4 * math.log(900) - 8)
    for name, estimate in fit.parameters.items():
        assert abs(estimate - DECISION.parameters[name]) < 3 * fit.standard_errors[name] < 0.3 * estimate


def test_one_boundary_has_the_inverse_gaussians_estimate_and_error():
    times = np.random.default_rng(0).wald(1.5, 2.25, 400)
    fit = Likelihood(WALD, times, t_max=40, target="numpy").fit({"v": (0.1, 3)}, starts=1)
    assert fit.parameters["v"] == pytest.approx(1.5 / times.mean(), abs=1e-5)
    assert fit.standard_errors["v"] == pytest.approx(times.sum() ** -0.5, rel=1e-3)
    cut = Likelihood(WALD, np.minimum(times, 2), target="numpy")
    assert cut() == pytest.approx(
        np.log(brownian(times[times < 2], 1.5, 1)[0]).sum()
        + (times > 2).sum() * np.log(1 - brownian(2, 1.5, 1)[1])
    )
    with pytest.warns(UserWarning, match="v ended on a bound"):
        assert cut.fit({"v": (0.1, 0.5)}, starts=1).on_bound == ("v",)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([1, 30], [1, 0]), "30 at index 1"),
        (([1, math.nan], [1, 0]), "index 1 is missing"),
        (([1, 2], [1, 2]), "'2' at index 1 is not a side"),
        (([1, 2], [1]), "one value per trial"),
        (([1, 2], [1, 0], {"vv": [1, 2]}), "Did you mean 'v'"),
        (([1, 2], [1, 0], None, 0, 1.5), "the lapse is 1.5"),
    ],
)
def test_bad_data_is_named(arguments, words):
    with pytest.raises(ModelError, match=words):
        Likelihood(WIENER, *arguments)


def test_the_search_leaves_the_local_maximum_in_the_middle():
    """The drift that fits is 1. Near v = 0 the formula peaks at 0.6, and it passes 1 only beyond v = 3."""
    model = Model(
        drift="0.6*exp(-v**2) + exp(v - 3)", diffusion=1, upper=1.5, x0=0, t_max=40, parameters={"v": 0}
    )
    times = np.random.default_rng(0).wald(1.5, 2.25, 100)
    like = Likelihood(model, times, target="numpy")
    assert abs(like.fit({"v": (-3.5, 3.5)}, starts=1).parameters["v"]) < 0.1
    fit = like.fit({"v": (-3.5, 3.5)}, progress=True)
    assert fit.parameters["v"] == pytest.approx(3 + math.log(1.5 / times.mean()), abs=1e-3)
    assert 3 <= fit.agreeing_starts < fit.starts


def test_a_delay_with_no_lapse_stays_before_the_quickest_trial():
    rng, values = np.random.default_rng(2), {"v": 1, "a": 1.5, "ndt": 0.3, "d": 0.2, "c": 0}
    model, c = Model(drift="v", diffusion=1, upper="a", x0=0, t_max=40, parameters=values), np.arange(200) % 2
    times = rng.wald(1.5, 2.25, 200) + 0.3 + 0.2 * c
    times[0] = 0.15
    fit = Likelihood(model, times, None, {"c": c}, "ndt + d*c", target="numpy").fit(
        {"ndt": (-1, 1), "d": (-1, 1)}
    )
    best = minimize(
        lambda p: -np.log(brownian(times - p[0] - p[1] * c, 1.5, 1)[0] + 1e-300).sum(),
        [0, 0],
        method="Nelder-Mead",
        options={"xatol": 1e-6},
    )
    assert fit.converged and list(fit.parameters.values()) == pytest.approx(best.x, abs=1e-4)


def test_a_plot_has_a_panel_for_each_label_and_each_curve_has_its_own_value():
    times, labels = [1, 2, 1.5, 0.5, 0.75, 0.4], ["$slow"] * 3 + ["quick"] * 3
    like = Likelihood(WALD, times, depends_on={"v": labels}, t_max=9, target="numpy")
    fit = like.fit({"v": (0, 5)}, starts=1)
    panels = fit.plot().figure.axes
    assert [ax.get_title() for ax in panels] == ["$slow", "quick"]
    for ax, v in zip(panels, fit.parameters.values()):
        grid, curve = ax.lines[0].get_data()
        assert curve == pytest.approx(brownian(grid, 1.5, v)[0], abs=2e-3)


def test_the_wait_for_numba_is_explained_only_when_it_compiles(capsys):
    import numba

    double = numba.njit(lambda u: 2 * u)
    for count in (1, 0):
        with explaining_compilation("numba"):
            double(1)
        assert capsys.readouterr().err.count("This wait happens once") == count


def test_a_search_that_ends_against_refused_values_does_not_converge():
    model = Model(drift="1 + v", diffusion="1 + 0.01*sqrt(v)", upper=1.5, x0=0, t_max=40, parameters={"v": 1})
    with pytest.warns(UserWarning, match="did not converge: the search ended beside values"):
        assert not Likelihood(model, [2, 3, 4], target="numpy").fit({"v": (-1, 2)}, starts=1).converged
