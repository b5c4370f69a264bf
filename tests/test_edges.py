"""Problems that are aimed at the ways in which a wrong answer could get past tol."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import sympy
from closed_forms import brownian, error_against, on_clock, probing_times, strip
from random_models import CLOSED, solved
from scipy import integrate, special

from symgen import AccuracyError, Model, _solver, generic
from symgen._solver import engine_of
from symgen.runtime.interface._calls import solution_of
from symgen.runtime.methods.volterra._problem import BEYOND, KERNEL

BASE = {"drift": 0, "diffusion": 1, "lower": -1, "upper": 1, "x0": 0, "t_max": 2}


def marching(target="numpy", gradients=False, **keys):
    return Model(**BASE | ({"diffusion": None} if "variance" in keys else {}) | keys).compile(
        target, gradients=gradients, tailor=False
    )


def test_an_exponent_all_the_way_through_one(target):
    keys = {"drift": "0.05*x", "diffusion": "0.3*x**b", "x0": 100, "lower": None, "upper": 120, "t_max": 1}
    solver = marching(target, True, **keys, parameters={"b": 0.5})
    exact = brownian(1, np.log(1.2) / 0.3, (0.05 - 0.045) / 0.3)[1]
    slope = np.diff([solver.solve(tol=1e-11, b=b).probability() for b in (0.9999, 1.0001)])[0] / 2e-4
    for b in (1, 1.0000000000000004, 1 - 1e-13, 1 + 1e-9):
        assert solver.solve(tol=1e-10, b=b).probability() == pytest.approx(exact + slope * (b - 1), abs=1e-10)
        assert solver.gradient(b=b).probability()["b"] == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("diffusion", ["exp(k*x)", "1 + k*x"])
def test_a_noise_that_hardly_depends_on_x(diffusion, target):
    def exact(k):  # for 1 + k x, which exp(k x) matches to first order
        return strip(2, -np.log1p(-k) / k, np.log1p(k) / k, -k / 2)["upper"][1]

    solver = marching(target, True, diffusion=diffusion, parameters={"k": 0.3})
    for k in (0, 5e-17, 1e-10, -1e-10):
        gradient = solver.gradient(tol=1e-10, k=k)
        assert gradient.solution.probability("upper") == pytest.approx(exact(k or 1e-30), abs=1e-10)
        assert gradient.probability("upper")["k"] == pytest.approx(
            (exact(1e-5) - exact(-1e-5)) / 2e-5, abs=1e-7
        )


@pytest.mark.parametrize("defaults", [(0.3, -0.3), (-0.3, 0.3)])
def test_the_side_of_the_noises_zero_is_not_the_defaults_or_the_caches_to_decide(
    defaults, tmp_path, monkeypatch
):
    monkeypatch.setenv("SYMGEN_CACHE_DIR", str(tmp_path))
    _solver._compiled.cache_clear()
    for name in [name for name in sys.modules if name.startswith("symgen_")]:
        monkeypatch.delitem(sys.modules, name)
    for default in defaults:
        shifted = marching(diffusion="1 + b*x", parameters={"b": default})
        geometric = marching(
            diffusion="0.3*x", x0="a", lower="a - 0.1", upper="a + 0.1", parameters={"a": default}
        )
        for b in defaults:
            exact = strip(2, -np.log1p(-b) / b, np.log1p(b) / b, -b / 2)["upper"][1]
            assert shifted.solve(b=b).probability("upper") == pytest.approx(exact, abs=1e-8)
            exact = strip(2, np.log(1.5) / 0.3, np.log(4 / 3) / 0.3, -0.15)["upper" if b > 0 else "lower"][1]
            assert geometric.solve(a=b, tol=1e-6).probability("upper") == pytest.approx(exact, abs=1e-6)


def test_a_square_root_law_whose_terms_cancel_gives_way(target):
    solution = marching(target, drift="-x", variance="1 + k*x", parameters={"k": 1e-11}).solve(tol=1e-7)
    assert solution.probability("upper") == pytest.approx(
        marching(drift="-x").solve().probability("upper"), abs=1e-7
    )


@pytest.mark.parametrize(
    ("keys", "tol", "upper"),
    [
        # The first three values are from generic.kolmogorov at tol 1e-7: symgen's own, by another method.
        ({"lower": None, "upper": "2 - 1.5*exp(-((t-1)/0.0001)**4)"}, 1e-4, 0.332046),
        ({"lower": None, "upper": "2 - 1.5*exp(-((t-1)/0.001)**2)"}, 1e-2, 0.332807),
        ({"drift": "1000*exp(-((t-1)/0.001)**2*(1+x**2))"}, 1e-4, 0.67811),
        # The gambler's ruin, (1 + E x0)/2, with E x0 = 0.15 and then -0.142/0.87.
        (
            {"x0": None, "x0_range": [-0.5, 0.5], "t_max": 40}
            | {"x0_density": "1 + exp(-((x-0.3)/0.0001)**2)/(0.0001*sqrt(pi))"},
            1e-8,
            0.575,
        ),
        (
            {"x0": None, "x0_range": [-0.5, 0.5], "x0_density": "abs(x - 0.2)", "t_max": 40},
            1e-10,
            0.5 - 0.142 / 0.87 / 2,
        ),
        # The reflection principle, on the clock t**0.7.
        ({"variance": "0.7*t**(-0.3)", "lower": None}, 1e-8, special.erfc(2**-0.85)),
    ],
)
def test_features_between_the_nodes(keys, tol, upper, target):
    assert marching(target, **keys).solve(tol=tol).probability("upper") == pytest.approx(upper, abs=tol)


@pytest.mark.parametrize(
    "pulse",
    [
        "1/(1 + ((t - 1)/w)**8)",
        "((t - 1)/w)**4*exp(-((t - 1)/w)**2)",
        "exp(-((t - 1)*(t - 1.002)/(0.002*w))**2)",
        "tanh((t - 1)/w) - tanh((t - 1)/w - 3)",
        "erf((t - 1)/w) + erf(2 - (t - 1)/w)",
        "sin(pi*t/2)**p",
        "1/cosh((t - 1)/w)",
        "Piecewise((1, (t - 1)**2 < w**2), (0, True))",
        "max(0, 1 - ((t - 1)/w)**2)",
        "exp(-exp((t - 1)/w) + (t - 1)/w)",
    ],
)
def test_any_narrow_pulse_of_noise_moves_the_clock(pulse):
    values = {"w": 1e-5, "p": 1e7}
    model = Model(
        **BASE | {"lower": None, "diffusion": None, "variance": f"1 + 1e4*({pulse})", "t_max": 1.9},
        parameters=values,
    )
    rate = sympy.lambdify(sympy.symbols("t w p", real=True), model.variance, "scipy")
    near = np.geomspace(1e-7, 0.5, 60)
    edges = np.unique(
        np.concatenate(([0, 1.9, 1 - 1e-5, 1 + 1e-5], 1 - near, 1 + near, 1.002 - near, 1.002 + near))
    )
    with np.errstate(all="ignore"):
        clock = sum(
            integrate.fixed_quad(rate, *cell, args=(1e-5, 1e7), n=30)[0] for cell in zip(edges, edges[1:])
        )
    assert clock > 1.99
    for tailor in (False, True):
        assert model.compile(tailor=tailor).solve(tol=1e-3).probability() == pytest.approx(
            brownian(clock, 1)[1], abs=1e-3
        )


def test_a_surge_after_nearly_all_paths_have_left(target):
    solution = marching(target, variance="1 + 1e5*exp(-((t-14)/1e-5)**2)", t_max=40).solve(tol=1e-4)
    t = np.linspace(14 - 4e-5, 14 + 4e-5, 200)
    clock, rate = (
        t + np.sqrt(np.pi) / 2 * special.erfc((14 - t) / 1e-5),
        1 + 1e5 * np.exp(-(((t - 14) / 1e-5) ** 2)),
    )
    exact = np.pi / 4 * np.exp(-(np.pi**2) * clock / 8) * rate
    assert exact.max() > 1e-3 and solution.pdf(t, "upper") == pytest.approx(exact, abs=4e-5)


def test_expectations_of_narrow_functions(target):
    solution = marching(target).solve(t_max=200)
    for end, points in ((1.35, ()), (1.3 + 1e-7, (1.3, 1.3 + 1e-7))):
        found = solution.expect(lambda t, end=end: (t > 1.3) & (t < end), points=points)
        assert found == pytest.approx(2 * np.diff(strip([1.3, end], 1, 1)["upper"][1])[0], rel=1e-6)


def test_an_expectation_on_a_rare_side(target):
    solver = marching(target, drift="0.1*x", diffusion="0.15*x", x0=100, lower=50, upper=150, t_max=0.5)
    assert abs(solver.solve(tol=1e-10).expect(lambda t: np.exp(-10 / (0.5001 - t)), "lower")) < 1e-20


def test_the_slope_in_a_wave_that_is_not_there(target):
    gradient = marching(
        target, True, variance="1 + A*sin(30*t)", lower=-2, upper=2, t_max=3, parameters={"A": 0}
    ).gradient()
    before, now, after = strip(np.array([1.9 - 1e-5, 1.9, 1.9 + 1e-5]), 2, 2)["upper"][0]
    exact = now * np.sin(57) + (after - before) / 2e-5 * (1 - np.cos(57)) / 30
    assert gradient.method == "sensitivities" and gradient.pdf(1.9, "upper")["A"] == pytest.approx(
        exact, abs=1e-7
    )


def test_a_floor_near_a_zero_that_would_reflect(target):
    solver = marching(target, drift="1/4", diffusion="sqrt(x)", x0=1, lower=1e-6, upper=None, t_max=1e6)
    for tol in (1e-4, 1e-8):
        assert solver.solve(tol=tol).probability() == pytest.approx(brownian(1e6, 1.998)[1], abs=tol)
    keys = {
        "drift": "0.5*(0.04-x)",
        "diffusion": "0.5*sqrt(x)",
        "x0": 0.04,
        "lower": 1e-4,
        "upper": None,
        "t_max": 10,
    }
    # Talbot's inversion in mpmath of the Laplace transform, a ratio of Tricomi's functions.
    assert marching(target, **keys).solve().probability() == pytest.approx(0.99663338, abs=2e-8)


def test_a_parameter_called_tol_is_a_parameter():
    solver = marching(drift="tol", t_max=100, parameters={"tol": 0})
    found = solver.solve_many({"tol": [1e-3, 2]}, reduce=lambda solution: solution.probability("upper"))
    assert found == pytest.approx(special.expit([2e-3, 4]), abs=1e-8)


def test_log_densities_with_no_holes(target):
    t = np.geomspace(2e-4, 0.01, 12).tolist() + [0.0017]
    # Levy's density; the other boundary is too far to count this early.
    exact = np.log(0.9 / np.sqrt(2 * np.pi * np.power(t, 3))) - 0.405 / np.array(t)
    assert marching(target, lower=-0.9).solve().logpdf(t, "lower") == pytest.approx(exact, abs=1e-5)
    solution = marching(target, drift=-10, lower=0, upper=0.1, x0=1e-5).solve()
    # The method of images, in mpmath.
    assert solution.logpdf(1e-6, "upper") == pytest.approx(-4982.6438, abs=1e-4)


def _with_fault(keys, law):
    engine = engine_of(Model(**BASE | keys), tailor=False)
    method = engine.methods[0]
    laws = list(method.formulas.law_functions)
    laws[law] = lambda gap, spread, *factors, right=laws[law]: (
        right(gap, spread, *factors) * (1 + 1e-4 * spread)
    )
    return replace(
        engine, methods=(replace(method, formulas=replace(method.formulas, law_functions=tuple(laws))),)
    )


@pytest.mark.parametrize(
    ("keys", "law"),
    [
        ({"drift": "1 - x", "diffusion": "sqrt(x)", "lower": 0.5, "x0": 0.7, "t_max": 0.1}, KERNEL),
        ({"drift": "1 - x"}, BEYOND),
    ],
    ids=["density", "cdf"],
)
def test_each_first_kind_identity_catches_a_fault_that_nothing_else_sees(keys, law):
    with pytest.raises(AccuracyError, match="not reached"):
        solution_of(_with_fault(keys, law), keys.get("t_max", 2), 1e-9, (), {})


def test_the_error_estimate_is_about_the_true_error():
    ratios = []
    for seed in range(60):
        *_, solution, law = solved(seed, CLOSED[(0, 1, 2, 5, 6, 7)[seed % 6]])
        times = probing_times(solution)
        ratios.append((error_against(solution, times, law(times)) + 1e-13) / (solution.error + 1e-13))
    assert max(ratios) < 3 and np.median(ratios) > 0.2


def test_a_bump_in_a_boundary_against_the_kolmogorov_equation():
    model = Model(**BASE | {"lower": None, "upper": "2 - 1.5*exp(-((t-1)/0.001)**2)"})
    # The value is from the march at tol 1e-7: symgen's own, by another method.
    assert generic.kolmogorov(model, tol=1e-4).probability() == pytest.approx(0.332807, abs=1e-4)


def test_the_error_with_no_horizon_covers_the_exits_left_out():
    # Brownian motion hits every level, but so slowly that some mass lies beyond any horizon.
    solution = Model(drift=0, diffusion=1, upper=1, x0=0).solve(t_max=np.inf, tol=1e-6)
    assert 1 - solution.probability() <= solution.error <= 1e-6


def test_a_boundary_that_is_watched_only_at_the_horizon():
    model = Model(drift=0.5, diffusion=1, upper="Piecewise((inf, t < 1), (1, True))", x0=0)
    assert model.solve(t_max=0.5).probability() == 0
    assert model.solve(t_max=1).probability() == pytest.approx(special.ndtr(-0.5), abs=1e-8)


def test_a_long_panel_after_a_surge_of_the_noise():
    """Its series falls so slowly that the last coefficients understate the error."""
    on, off, factor, tol = 0.4434247100951334, 1.7619654407245855, 83.4689754936314, 0.0016444540291064961
    mu, sigma, a, b = -404.8054521533255, 120042.66667227371, -54958.43292659486, 67655.73054439957
    values = {"on": on, "off": off, "factor": factor, "mu": mu, "sigma": sigma, "a": a, "b": b}
    surge = "Piecewise((factor, on < t < off), (1, True))"
    solver = marching(
        drift=f"mu*{surge}", variance=f"sigma**2*{surge}", lower="a", upper="b", parameters=values
    )
    solution = solver.solve(8.668264229475364, tol)

    def law(t):
        clock = t + (factor - 1) * np.clip(t - on, 0, off - on)
        rate = np.where((t > on) & (t < off), factor, 1.0)
        return on_clock(strip(clock, -a / sigma, b / sigma, mu / sigma), rate)

    times = probing_times(solution)
    times = times[(np.abs(times / on - 1) > 1e-12) & (np.abs(times / off - 1) > 1e-12)]
    assert error_against(solution, times, law(times)) <= tol
    ends = solution.quantile(
        solution.probability("lower") * (0.1923078503401754 + np.array([0, 2e-4])), "lower"
    )
    inside = solution.expect(lambda t: (t > ends[0]) & (t < ends[1]), "lower")
    assert inside == pytest.approx(np.diff(law(ends)["lower"][1])[0], abs=2 * tol)
