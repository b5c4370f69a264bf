from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from references import error_of, model_of

from symgen import AccuracyError, Model, ModelError
from symgen.derive import _confluent, _laplace
from symgen.derive._fundamental import in_mpmath, rate
from symgen.derive._laplace import laplace_transforms, numeric_basis, representation_residual
from symgen.generic import _laplace as solver
from symgen.generic._laplace import laplace
from symgen.model._precision import mp
from symgen.model._symbols import symbol, x


def images(distance, width, t):
    reach = distance + 2 * width * np.arange(-50, 51)[:, None]
    return (reach / np.sqrt(2 * np.pi * t**3) * np.exp(-(reach**2) / (2 * t))).sum(axis=0)


def inverse_gaussian(distance, drift, t):
    return distance / np.sqrt(2 * np.pi * t**3) * np.exp(-((distance - drift * t) ** 2) / (2 * t))


def assert_density(solution, t, exact, tol=1e-10):
    assert np.abs(solution.pdf(t) - exact).max() <= tol * exact.max()


def test_published_mean_squared_errors():
    solution, t = laplace(model_of("brownian")), np.arange(1, 1001) / 100
    # The bounds are those of Sacerdote, Telve and Zucca; see docs/paper.md.
    assert np.mean((solution.pdf(t, "lower") - images(1, 3, t)) ** 2) <= 6.02e-19
    assert np.mean((solution.pdf(t, "upper") - images(2, 3, t)) ** 2) <= 9.83e-20


@pytest.mark.parametrize("name", ["ou-asymmetric", "cir-touches-zero"])
def test_references(name):
    assert error_of(laplace(model_of(name)), name) <= 1e-10


@pytest.mark.parametrize("leak, tol", [(0, 1e-12), (1e-30, 1e-2)])
def test_vanishing_leak_and_late_start(leak, tol):
    model = Model(drift="1 - leak*x", diffusion=1, upper=1, x0=0, t0=2, parameters={"leak": leak})
    t = np.linspace(2.001, 5, 999)
    assert_density(laplace(model, t_max=5, tol=tol), t, inverse_gaussian(1, 1, t - 2), tol)


def test_horizon_long_before_the_peak():
    t = np.linspace(0.001, 0.01, 200)
    model = Model(drift=0, diffusion=1, lower=-1, x0=0)
    assert_density(laplace(model, t_max=0.01), t, inverse_gaussian(1, 0, t))
    assert laplace(model, t_max=1e-5).probability() == 0


@pytest.mark.parametrize("alpha", [-1, 0.7])
def test_ornstein_uhlenbeck_to_its_centre(alpha):
    t = np.linspace(0.01, 2, 200)
    clock = -np.expm1(-2 * alpha * t) / (2 * alpha)
    solution = laplace(Model(drift=alpha * x, diffusion=1, lower=0, x0=1, t_max=2))
    assert_density(solution, t, inverse_gaussian(1, 0, clock) * np.exp(-2 * alpha * t))


def test_geometric_brownian_motion():
    t = np.linspace(0.01, 2, 200)
    solution = laplace(Model(drift="x", diffusion="x", upper=2, x0=1, t_max=2))
    assert_density(solution, t, inverse_gaussian(np.log(2), 0.5, t))


def test_decreasing_radius():
    """1/X is the three-dimensional Bessel process, an h-transform of Brownian motion."""
    t = np.linspace(0.001, 0.2, 200)
    solution = laplace(Model(drift=0, diffusion="x**2", upper=2, x0=1, t_max=0.2))
    assert_density(solution, t, inverse_gaussian(0.5, 0, t) / 2)


FAMILIES = [
    {"drift": "0.5", "diffusion": 2, "lower": -1, "upper": 2},
    {"drift": "1 - x", "diffusion": 0.7, "lower": 0, "upper": 2},
    {"drift": "x/2", "diffusion": 1, "lower": 0},
    {"drift": "x*(1 - log(x))", "diffusion": "0.3*x", "upper": 2},
    {"drift": "0.2 - x", "diffusion": "sqrt(x)", "upper": 2},
    {"drift": "0.2 + x", "diffusion": "sqrt(x)", "lower": 0.5, "upper": 2},
    {"drift": "-0.3*x", "diffusion": "x**0.7", "upper": 2},
    {"drift": "0.75/x", "diffusion": 1, "lower": 0.5},
]


@pytest.mark.parametrize("keys", FAMILIES, ids=lambda keys: keys["drift"])
def test_representations_agree(keys):
    assert representation_residual(Model(**keys, x0=1).derive())[0] < 1e-25


@pytest.mark.parametrize("keys", FAMILIES, ids=lambda keys: keys["drift"])
def test_fundamental_solutions_give_the_transform_of_the_density(keys):
    """Only the right pair does: it depends on what the process does at the ends of its state space."""
    model = Model(**keys, x0=1)
    derivation, (t, y, s) = model.derive(), map(symbol, "tys")
    u, v = (in_mpmath((x, rate), solution) for solution in numeric_basis(laplace_transforms(derivation), {}))
    density = in_mpmath((t,), derivation.transition_pdf.subs({x: sp.Rational(3, 2), y: 1, s: 0}))
    with mp.workdps(20):
        end, lam, h = mp.mpf(1.5), mp.mpf(3), mp.mpf(1e-6)
        wronskian = (u(end + h, lam) * v(end - h, lam) - u(end - h, lam) * v(end + h, lam)) / (4 * h) * 2
        green = 2 * u(mp.mpf(1), lam) * v(end, lam) / (float(model.variance.subs(x, 1.5)) * wronskian)
    direct = mp.quad(lambda t: mp.exp(-3 * t) * density(t), [1e-4, 0.03, 0.3, 2, 12], method="gauss-legendre")
    assert float(green) == pytest.approx(float(direct), rel=1e-8)


def test_residual_catches_a_wrong_solution(monkeypatch):
    right = _laplace.linear_basis
    monkeypatch.setattr(_laplace, "linear_basis", lambda *args: right(*args[:-1], 2 * args[-1]))
    residual, place = representation_residual(model_of("brownian").derive())
    assert residual > 0.1 and "equation" in place


def test_residual_catches_a_wrong_representation(monkeypatch):
    first, *others = _laplace._representations(["lower", "upper"])
    swapped = replace(first, exits=dict(zip(("upper", "lower"), first.exits.values())))
    monkeypatch.setattr(_laplace, "_representations", lambda sides: [swapped, *others])
    residual, place = representation_residual(model_of("brownian").derive())
    assert residual > 0.1 and "hitting times" in place


@pytest.mark.parametrize("a", [4 + 9j, 30 - 200j])
def test_special_functions(a):
    with mp.workdps(25):
        a = mp.mpmathify(a)
        for w in map(mp.mpf, (-3, 0, 0.5, 7)):
            assert abs(_confluent.parabolic_cylinder(-a, w) / mp.pcfd(-a, w) - 1) < 1e-21
        for b, z in ((2, mp.mpf(0.3)), (0.4, mp.mpf(12)), (4.5, mp.mpf(20))):
            assert abs(_confluent.kummer_u(a, b, z) / mp.hyperu(a, b, z) - 1) < 1e-21
            assert abs(_confluent.kummer_m(a, b, z) / mp.hyp1f1(a, b, z) - 1) < 1e-21


@pytest.mark.parametrize("order", [0, 0.5, -0.75, 2])
def test_bessel_k(order):
    with mp.workdps(25):
        assert abs(_confluent.bessel_k(order, mp.mpc(9, 7)) / mp.besselk(order, mp.mpc(9, 7)) - 1) < 1e-21


def test_kummer_tends_to_bessel():
    with mp.workdps(25):
        product = mp.mpc(3, 40)
        assert abs(_confluent.kummer_m(product * 1e14, 2, mp.mpf(1e-14)) / mp.hyp0f1(2, product) - 1) < 1e-11


def test_parameters_without_values():
    model = Model(drift="a*x + b", diffusion=1, upper="c", x0=0, t_max=1, parameters=["a", "b", "c"])
    assert set(laplace_transforms(model.derive()).bases) == {-1, 0, 1}
    with pytest.raises(ModelError, match="no value"):
        laplace(model)


@pytest.mark.parametrize(
    "changes, reason",
    [
        ({"upper": "2 + t"}, "upper depends on t"),
        ({"drift": "sin(t)"}, "drift depends on t"),
        ({"diffusion": "1 + t"}, "diffusion depends on t"),
        ({"drift": "-x**3"}, "family is general"),
        ({"x0": None, "x0_range": [0, 1]}, "random start"),
        ({"lower": 1.5}, "not inside the lower"),
        ({"drift": "1/x", "lower": -1}, "state space"),
        ({"drift": "1/c", "parameters": {"c": 0}}, "not finite"),
        ({"t_max": None}, "t_max"),
    ],
)
def test_refusals(changes, reason):
    with pytest.raises(ModelError, match=reason):
        laplace(Model(**{"drift": 0, "diffusion": 1, "upper": 2, "x0": 1, "t_max": 1} | changes))


def test_accuracy_not_reached(monkeypatch):
    monkeypatch.setattr(solver, "_NODES", 4)
    monkeypatch.setattr(solver, "_MAX_BISECTIONS", 0)
    with pytest.raises(AccuracyError, match="not tol"):
        laplace(model_of("brownian"))
