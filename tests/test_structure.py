"""Structure is found in disguise, never claimed of a near miss, and gives the right densities."""

import json
import re

import numpy as np
import pytest
import sympy as sp
from references import ROOT

from symgen import Model
from symgen.derive._between_switches import pieces
from symgen.runtime.backends import _compiled
from symgen.runtime.laws._solution import law_of
from symgen.runtime.methods.closed._method import ClosedLaw

WIDER = json.loads((ROOT / "tests/reference/wider_problems.json").read_text())
CLOSED = {problem["id"]: problem for problem in WIDER if problem["topic"] == "closed-form"}
VALUES = {"v": 0.4, "k": 0.5, "c": 0.2, "T": 0.7, "B": 1.3, "sigma": 0.8, "zero": 0}


def model(**keys):
    keys = {"drift": 0, "diffusion": 1, "x0": 0, "t_max": 1.5} | keys
    if "variance" in keys:
        del keys["diffusion"]
    words = set(re.findall(r"\w+", " ".join(map(str, keys.values()))))
    return Model(**keys, parameters={name: value for name, value in VALUES.items() if name in words})


FAST_LATER = "Piecewise((1, t < 1), (4, True))"
BLACK = {"drift": "v*x", "diffusion": "sigma*x", "x0": 1}
STRAIGHT = {
    "clock": {"variance": "1 + t", "drift": "v*(1 + t)", "upper": "B + c*(t + t**2/2)"},
    "clock from 0": {"diffusion": "sqrt(t)", "drift": "v*t", "lower": "-1 - c*t**2", "upper": 1},
    "fading clock": {"diffusion": "sigma*exp(-k*t)", "upper": "1 + c*exp(-2*k*t)"},
    "wavy clock": {
        "diffusion": "1 + c*sin(t)",
        "drift": "v*(1 + 2*c*sin(t) + c**2*(1 - cos(t)**2))",
        "upper": 1,
    },
    "bounded clock": {"variance": "1/(1 + t**2)", "upper": "1 + c*atan(t)"},
    "power clock": {"variance": "(1 + t)**k", "upper": "1 + c*(1 + t)**(k + 1)"},
    "doubling clock": {"variance": "2**t", "upper": "1 + c*2**(t + 1)"},
    "clock in cases": {
        "variance": FAST_LATER,
        "drift": "Piecewise((v, t < 1), (4*v, True))",
        "lower": -1,
        "upper": 2,
    },
    "root in cases": {"diffusion": "1 + Heaviside(t - T)", "drift": "v + 3*v*Heaviside(t - T)", "upper": 1},
    "line in cases": {
        "variance": FAST_LATER,
        "upper": "Piecewise((1 + c*t, t < 1), (1 - 3*c + 4*c*t, True))",
    },
    "line by max": {"diffusion": "1 + Heaviside(t - T)", "lower": -1, "upper": "1 + c*(t + 3*max(t - T, 0))"},
    "three cases": {
        "variance": "Piecewise((1, t < 0.5), (2, t < 1), (3, True))",
        "drift": "v*(1 + Heaviside(t - 0.5) + Heaviside(2*t - 2))",
        "upper": "1 + c*(t + max(t - 0.5, 0) + (t - 1)*Heaviside(t - 1))",
    },
    "switch before the start": {"t0": 1, "t_max": 2, "upper": "Piecewise((5, t < 0.5), (c*t + 1, True))"},
    "switch at the start": {"drift": "v*Heaviside(t)", "upper": "1 + Heaviside(t)"},
    "moving frame": {"drift": "v + cos(t)", "lower": "sin(t) - 1", "upper": "sin(t) + B - c*t"},
    "frame by min": {"drift": "Piecewise((2*t, t < 1), (0, True))", "upper": "1 + min(t, 1)**2"},
    "leak, at the mean": {"drift": "k*(B - x)", "upper": "B"},
    "hyperbolic": {
        "drift": "-k*x",
        "diffusion": "sigma",
        "lower": "-cosh(k*t)",
        "upper": "B*cosh(k*t) + c*sinh(k*t)",
    },
    "hyperbolic, late": {"drift": "v - k*x", "upper": "v/k + B*cosh(k*(t - T))", "t0": 2.5, "t_max": 4},
    "unstable": {"drift": "k*x", "lower": "-exp(-k*t)", "upper": "sqrt(exp(2*k*t))"},
    "time constant": {
        "drift": "(v - x)/T",
        "diffusion": "sigma*sqrt(2/T)",
        "upper": "v + c*exp(t/T) + exp(-t/T)",
    },
    "driven leak": {"drift": "sin(t) - x", "upper": "(sin(t) - cos(t))/2 + B*exp(-t) + c*exp(t)"},
    "leak that sets in": {"drift": "-k*x*Heaviside(t - T)", "upper": "B*exp(-k*max(t - T, 0))"},
    "leak that sets in, sloped": {
        "drift": "-x*Heaviside(t - 1)",
        "upper": "Piecewise((1 + t, t < 1), (2*exp(1 - t) + sinh(t - 1), True))",
    },
    "bridge": {"drift": "(v - x)/(2 - t)", "lower": "-1 + c*t", "upper": "B"},
    "bridge, late": {
        "drift": "-x/(B + 2 - t)",
        "diffusion": "sigma",
        "upper": "1 + c*t",
        "t0": 1,
        "t_max": 2.5,
    },
    "fading leak": {"drift": "-k*x/(1 + t)", "upper": "B*(1 + t)**(-k) + c*(1 + t)**(k + 1)"},
    "root leak": {"drift": "x*t/(1 + t**2)", "upper": "sqrt(1 + t**2)*(1 + c*atan(t))"},
    "exponential barriers": BLACK | {"lower": "exp(-c*t)/B", "upper": "B*exp(k*t)"},
    "compound interest": BLACK | {"upper": "B*(1 + c)**t"},
    "decaying barrier, late": BLACK | {"lower": "c*exp(-k*(T - t))", "t0": -1},
    "power barrier": {
        "drift": "v*x/t",
        "variance": "x**2/t",
        "x0": 1,
        "upper": "B*t**k",
        "t0": 1,
        "t_max": 3,
    },
    "power barriers": {
        "drift": 0,
        "variance": "x**2/(1 + t)",
        "x0": 1,
        "lower": "c/(1 + t)",
        "upper": "B*sqrt(1 + t)",
    },
    "Gompertz": {
        "drift": "-k*x*log(x) + sigma**2*x/2",
        "diffusion": "sigma*x",
        "x0": 1,
        "upper": "exp(B*exp(-k*t) + c*exp(k*t))",
    },
    "Gompertz, with a capacity": {
        "drift": "k*x*log(B/x)",
        "diffusion": "sigma*x",
        "x0": 0.5,
        "upper": "B*exp(c*cosh(k*t) - sigma**2/(2*k))",
    },
    "Gompertz curve": {"drift": "x*(1/2 - log(x))", "diffusion": "x", "x0": 1, "upper": "B**exp(-t)"},
    "shifted": {"drift": "v*(x + B)", "diffusion": "sigma*(x + B)", "upper": "2*B*exp(c*t) - B"},
    "hyperbolic sine": {"drift": "x/2", "diffusion": "sqrt(1 + x**2)", "upper": "sinh(1 + c*t)"},
    "logit": {
        "drift": "x*(1 - x)*(1 - 2*x)/2",
        "diffusion": "x*(1 - x)",
        "x0": 0.5,
        "upper": "1/(1 + exp(-1 - c*t))",
    },
    "log of exp": {"drift": "v", "upper": "log(B*exp(1 + c*t))"},
    "log of a sum": {"drift": "v", "upper": "log(exp(c*t) + B*exp(c*t + 1))"},
    "cancelling": {"upper": "(1 + t)**2 - t**2 + sin(t)**2 + cos(t)**2", "x0": "c*B"},
    "frame in cases": {"drift": "Piecewise((v, t < T), (-v, True))", "upper": "1 - v*abs(t - T)"},
    "in a parameter's cases": {"drift": "abs(v)", "upper": "Piecewise((1 + t, c < 0), (2 - c*t, True))"},
}
BENT = {
    "slightly": {"upper": "1 + t**2/100000"},
    "by less than rounding": {"upper": "1 + t + 1e-30*t**2"},
    "at other values": {"upper": "1 + zero*t**2"},
    "with another leak": {"drift": "-zero*x", "upper": 1},
    "at another rate": {"drift": "-x/2", "upper": "cosh(k*t)"},
    "in another case": {"upper": "Piecewise((1 + t, c > 0), (1 + t**2, True))"},
    "one of two": {"lower": -1, "upper": "exp(t/1000)"},
    "jump": {"upper": "1 + c*t + Heaviside(t - 1)/1000"},
    "jump at other values": {"upper": "Piecewise((1 + c*t, t < T), (1 + c*t + zero, True))"},
    "jump unless on time": {
        "variance": FAST_LATER,
        "upper": "Piecewise((1 + t, t < 1), (4*t - 2 + zero, True))",
    },
    "jump in a window": {"upper": "Piecewise((2, (t > T) & (t < B)), (1, True))"},
    "jump at an unknown time": {"upper": "1 + Heaviside(sin(t) - c)"},
    "jump past t_max": {"upper": "1 + Heaviside(t - 100)"},
    "sawtooth": {"upper": "3 + atan(tan(t))"},
    "bend": {"upper": "1 + max(t - T, 0)/1000"},
    "bend under a root": {"upper": "2 - sqrt(t**2 - 2*t + 1)"},
    "triangle wave": {"upper": "1 + acos(cos(t + 1))"},
    "drift that switches": {"drift": "Piecewise((v, t < 1), (v + zero, True))", "upper": 1},
    "noise that switches": {"variance": FAST_LATER, "drift": "v", "upper": 1},
    "switches apart": {"variance": "1 + Heaviside(t - T)", "drift": "1 + Heaviside(t - 0.7)", "upper": 1},
    "leak that sets in": {
        "drift": "-x*Heaviside(t - 1)",
        "upper": "Piecewise((2, t < 1), (2*exp(t - 1), True))",
    },
    "unwatched": {"upper": "Piecewise((inf, t < 1), (1, True))"},
    "line for a stock": BLACK | {"upper": "2 + t"},
    "unspecified": {"drift": "b'(t)", "upper": "1 + b(t)", "functions": ["b"]},
}
CURVES = {"lower": "-exp(-t)", "upper": "1 + t**2"}


@pytest.mark.parametrize("name", STRAIGHT)
def test_a_straight_boundary_is_found_in_disguise_and_solved(name):
    disguised = model(**STRAIGHT[name])
    assert "closed-form" in disguised.derive().structure
    short, general = (disguised.compile(tailor=tailor).solve(tol=1e-7) for tailor in (True, False))
    assert isinstance(law_of(short), ClosedLaw)
    times = np.linspace(disguised.t0, disguised.t_max, 24)[1:]
    ours, theirs = (np.array([own.pdf(times, side) for side in own.sides]) for own in (short, general))
    assert np.abs(ours - theirs).max() < 2e-7 * theirs.max()


@pytest.mark.parametrize("name", BENT)
def test_a_near_miss_has_no_closed_form(name):
    assert "closed-form" not in model(**BENT[name]).derive().structure


@pytest.mark.parametrize(
    ("keys", "tilting"),
    [
        (CURVES | {"drift": "v*B + c + sin(t)", "diffusion": "sigma"}, {"v", "B", "c"}),
        (CURVES | {"drift": "abs(v) + Heaviside(t - 1)"}, {"v"}),
        (CURVES | {"drift": "Piecewise((v, t < T), (v + c, True))"}, {"v"}),
        (CURVES | {"drift": "v*exp(k*t) - k*x"}, {"v"}),
        (CURVES | {"drift": "Piecewise((v, t < 1), (4*v, True))", "variance": FAST_LATER}, {"v"}),
        ({"lower": "c*t - 1", "upper": "c*t + 1 + t**2"}, {"c"}),
        (BLACK | {"upper": "B*exp(c*t)*(1 + t**2)"}, {"v", "c"}),
        (CURVES | {"drift": "v - k*x"}, set()),
        (CURVES | {"drift": "v*(1 + t/100000)"}, set()),
        (CURVES | {"drift": "v", "x0": "v"}, set()),
        (CURVES | {"drift": "v + Heaviside(t - v)"}, set()),
        ({"lower": "c*t - 1", "upper": "1 + t**2"}, set()),
        ({"drift": "v", "upper": "1 + v + t**2"}, set()),
        ({"drift": "v", "upper": "1 + Heaviside(v) + t**2"}, set()),
        ({"drift": "v", "upper": "1 + Heaviside(t - v)"}, set()),
        ({"drift": "v", "lower": -1, "upper": "1 + Heaviside(v)*t**2"}, set()),
    ],
)
def test_the_parameters_that_only_tilt(keys, tilting):
    assert set(model(**keys).derive()._structure.tilting) == tilting


@pytest.mark.parametrize(
    ("keys", "is_mirrored"),
    [
        ({"drift": "v", "lower": "-B*exp(-t)", "upper": "B*exp(-t)"}, True),
        ({"drift": "k*(B - x)", "lower": "B - 2/(1 + t)", "upper": "B + 2/(1 + t)"}, True),
        ({"drift": "cos(t)", "lower": "sin(t) - 1 - t**2", "upper": "sin(t) + 1 + t**2"}, True),
        ({"drift": "Heaviside(t - 1)", "lower": "max(t, 1) - 2 - t**2", "upper": "max(t, 1) + t**2"}, True),
        (BLACK | {"lower": "1/(2 + t)", "upper": "2 + t"}, True),
        (BLACK | {"lower": "1/(B + Heaviside(t - 1))", "upper": "B + Heaviside(t - 1)"}, True),
        ({"drift": "x - x**3", "lower": "-1 - t", "upper": "1 + t"}, True),
        ({"drift": "zero + x - x**3", "lower": -1, "upper": 1}, False),
        ({"drift": "-x**3", "diffusion": "2 + zero*x", "lower": -1, "upper": 1}, False),
        ({"drift": "v - x", "lower": -1, "upper": 1}, False),
        ({"lower": "-exp(-t)", "upper": "exp(-1.00001*t)"}, False),
        ({"lower": -1, "upper": "1 + Heaviside(t - 1)"}, False),
        ({"drift": "v*Heaviside(t - 1)", "lower": -1, "upper": 1}, False),
    ],
)
def test_the_mirror(keys, is_mirrored):
    assert ("mirror" in model(**keys).derive().structure) == is_mirrored


def test_the_work_on_many_switches_is_bounded():
    steps = "1 + " + " + ".join(f"Heaviside(sin({n}*t) - c)" for n in range(1, 13))
    switching = model(variance=steps, drift="v", upper=1)
    *found, last = pieces(sp.Tuple(switching.variance), sp.S.Zero)
    assert len(found) < 100 and last is None and switching.derive().structure == ()


@pytest.mark.parametrize("name", CLOSED)
def test_reference_problems(name, target):
    problem = CLOSED[name]
    given = Model(**problem["model"])
    assert ("closed-form" in given.derive().structure) == problem["closed_form"]
    solution = given.compile(target).solve(tol=1e-9)
    peak = max(map(max, problem["pdf"].values()))
    for side, values in problem["pdf"].items():
        assert np.abs(solution.pdf(problem["times"], side) - values).max() < 1e-9 * peak


def test_a_closed_form_on_numba_compiles_no_march(monkeypatch):
    def compiled(function, *_):
        raise AssertionError(f"{function.__name__} was compiled")

    strip = model(drift="v", lower=-1.125, upper="B - c*t")
    monkeypatch.setattr(_compiled, "_through_cache", compiled)
    solution = strip.compile("numba").solve()
    assert solution.pdf(0.5, "upper") == pytest.approx(strip.solve().pdf(0.5, "upper"))
    assert 0 < solution.cdf(0.5) < solution.probability() < 1
    with pytest.raises(AssertionError, match="was compiled"):
        strip.compile("numba", tailor=False).solve()
