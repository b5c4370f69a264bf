import math

import pytest
import sympy as sp
from references import EXIT, ids, model_of
from scipy.integrate import quad

from symgen import Model
from symgen.model._symbols import symbol, t, x

STRIP = {"lower": 0.5, "upper": "2 + t/4", "x0": 1}


def at(formula, model, **values):
    return complex(
        formula.subs({symbol(name): value for name, value in {**model.parameters, **values}.items()}).evalf()
    ).real


@pytest.mark.parametrize("name", ids("linear", "nonlinear"))
def test_gamma_is_the_known_one(name):
    model = model_of(name)
    for side, gamma in model.derive().gamma.items():
        level = getattr(model, side)
        known = ((model.drift - model.variance.diff(x) / 4).subs(x, level) - level.diff(t)) / 2
        assert at(gamma, model, t=0.7) == pytest.approx(at(known, model, t=0.7), abs=1e-12)


def test_the_ornstein_uhlenbeck_law_is_the_textbook_one():
    model = model_of("ou-symmetric").with_parameters(mu=0.3)
    decay = sp.exp(-0.08)
    score = (0.4 - (3 + (0.1 - 3) * decay)) / sp.sqrt(10 * (1 - decay**2))
    assert at(model.derive().transition_cdf, model, x=0.4, t=1, y=0.1, s=0.2) == pytest.approx(
        float(1 + sp.erf(score)) / 2
    )


@pytest.mark.parametrize(
    ("family", "drift", "diffusion"),
    [
        ("gaussian", "(x + 1)**2 - x**2", "1"),
        ("gaussian", "x*sin(exp(t**2))", "erf(t) + 1"),
        ("transformed-gaussian", "sin(t)*x", "x*(1 + t)"),
        ("transformed-gaussian", "k*x*log(3/x)", "sqrt(k*x**2)"),
        ("transformed-gaussian", "x/2", "sqrt(1 + x^2)"),
        ("square-root", "1 - x", "sqrt(2*x + 1)"),
        ("square-root", "k - k*x", "sqrt(abs(x))"),
        ("square-root", "k*x", "x**k"),
        ("square-root", "x*(1 - x)", "x**1.5"),
        ("square-root", "(k - x**2)/x", "1"),
        ("general", "sin(x)", "1"),
        ("general", "(1 + x + t)**900", "(2 + sin(x))**50"),
        ("general", "-sign(x - 1)", "1"),
    ],
)
def test_the_family_is_recognised_however_it_is_written(family, drift, diffusion):
    assert Model(drift=drift, diffusion=diffusion, parameters={"k": 0.7}, **STRIP).derive().family == family


@pytest.mark.parametrize(
    ("diffusion", "variance"),
    [
        ("1 + abs(x)", lambda y: (1 + abs(y)) ** 2),
        ("1 + max(x, 0)", lambda y: (1 + max(y, 0)) ** 2),
        ("exp(abs(x))", lambda y: math.exp(2 * abs(y))),
        ("sqrt(k + abs(x))", lambda y: 1.2 + abs(y)),
    ],
)
def test_a_kink_of_the_noise_is_kept_where_paths_can_cross_it(diffusion, variance):
    # With no drift, the mean exit time is the integral of the strip's Green function over variance/2.
    lower, start, upper = -0.9, 0.1, 1.0

    def occupation(y):
        return 2 * (min(y, start) - lower) * (upper - max(y, start)) / (upper - lower) / variance(y)

    model = Model(
        drift=0, diffusion=diffusion, lower=lower, upper=upper, x0=start, t_max=25, parameters={"k": 1.2}
    )
    assert model.solve().mean() == pytest.approx(
        quad(occupation, lower, upper, points=[0, start])[0], rel=1e-6
    )


def test_the_named_processes_have_a_closed_form_law():
    general = [name for name in EXIT if model_of(name).derive().transition_pdf is None]
    assert general == ["wright-fisher", "double-well"]


def test_a_zero_kernel_is_left_out(tmp_path):
    model = Model(drift="-x", diffusion=1, lower="-exp(t) - exp(-t)", upper=1, x0=0)
    text = model.generate(tmp_path / "m.py", "numba").read_text()
    assert "psi(from_upper, variance, *upper)" in text
    assert "psi(from_lower, variance, *lower)" not in text
