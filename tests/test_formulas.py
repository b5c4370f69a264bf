import math
import pickle

import numpy as np
import pytest
import sympy as sp
from hypothesis import example, given
from hypothesis import strategies as st

from symgen import Model, ModelError, generic
from symgen.codegen._functions import branch, by_branch, function_text
from symgen.codegen._safe import from_start, without_overflow
from symgen.model._branches import derivative, with_branches
from symgen.model._evaluate import Evaluator
from symgen.model._formula import Scope, read_formula
from symgen.model._precision import at_digits, mp
from symgen.model._start import value_at_start
from symgen.model._symbols import symbol, t
from symgen.runtime.numerics import _elementary

BASE = {"drift": 0, "diffusion": 1, "lower": -1, "upper": 1, "x0": 0, "t_max": 2}
SCOPE = Scope({"t": t, "k": symbol("k")})
TEXT = """drift = "mu - x/theta"
diffusion = 1
lower = -1
upper = "1 + log(1 + t)"
x0 = 0
[parameters]
mu = -0.5
theta = 2
"""


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"drfit": 1}, "Did you mean 'drift'"),
        (
            {"drift": "thetta", "parameters": {"theta": 1}},
            "drift: unknown name 'thetta'. Did you mean 'theta'",
        ),
        ({"drift": "coss(t)"}, "Did you mean 'cos'"),
        ({"drift": "2x"}, r"Write 2\*x"),
        ({"drift": "0,5"}, "with a point"),
        ({"upper": "1 + x"}, "upper: this formula cannot depend on x"),
        ({"x0": 1}, "on the upper boundary"),
        ({"lower": 2}, "not below upper"),
        ({"diffusion": 0}, "noise is zero"),
        ({"x0": math.nan}, "x0: nan is not a finite"),
        ({"parameters": {"k": math.inf}}, "k: inf is not a finite"),
        ({"drift": "sqrt(-1)"}, "not a real number"),
        ({"drift": "1/0"}, "infinite or undefined"),
        ({"drift": "9**9**9"}, "power is too large"),
        ({"drift": "exp(1e9*log(2))"}, "power is too large"),
        ({"drift": "((2*x)**999)**999"}, "power is too large"),
        ({"drift": "1e999999999"}, "range of double"),
        ({"drift": "t+" * 6000 + "t"}, "longer than the limit"),
        ({"drift": "sin(" * 60 + "t" + ")" * 60}, "nested"),
        ({"drift": "-" * 9000 + "t"}, "nested"),
        ({"drift": "__import__('os').getcwd()"}, "not allowed"),
        ({"drift": "(lambda: 1)()"}, "drift"),
        ({"drift": "t.real"}, "not allowed"),
        ({"variance": 1}, "both given"),
        ({"parameters": {"exp": 1}}, "already has a meaning"),
        ({"parameters": {"a b": 1}}, "not a usable name"),
        ({"t_max": -1}, "not after t0"),
        ({"t_max": -math.inf}, "not after t0"),
        ({"t0": math.inf}, "t0: inf is not a finite"),
        ({"upper": "inf"}, "leave the key out"),
        ({"upper": "Piecewise((-inf, t < 1), (1, True))"}, "wrong sign"),
        ({"lower": sp.Piecewise((sp.oo, t < 1), (-1, True))}, "wrong sign"),
        ({"upper": "Piecewise((2*inf, t < 1), (1, True))"}, "whole value of a case"),
        ({"upper": "-Piecewise((inf, t < 1), (-1, True))"}, "whole value of a case"),
        ({"upper": 1 + sp.Piecewise((sp.oo, t < 1), (1, True))}, "infinite or undefined"),
        ({"upper": "Piecewise((2, t < inf), (1, True))"}, "not a finite"),
        ({"upper": "Piecewise((inf, t < 1), (inf, True))"}, "infinite at all times"),
        ({"upper": "Piecewise((1, t < 0), (inf, True))"}, "infinite at all times"),
        ({"drift": "Piecewise((inf, t < 1), (1, True))"}, "not a finite"),
        ({"random": {"xi": "gamma"}}, "random: xi: unknown law 'gamma'"),
        ({"random": ["xi"]}, "table of names and laws"),
        ({"random": dict.fromkeys("abc", "normal")}, "limit of 2"),
        ({"random": {"k": "normal"}, "parameters": {"k": 1}}, "Declare it once"),
        ({"random": {"b": "normal"}, "functions": ["b"]}, "Declare it once"),
        ({"random": {"u": "uniform"}, "x0": "2*u"}, "on the upper boundary"),
        ({"drift": sp.besselj(0, sp.Symbol("t"))}, "besselj is not allowed"),
    ],
)
def test_a_mistake_is_named(keys, words):
    with pytest.raises(ModelError, match=words):
        Model(**BASE | keys)


@pytest.mark.parametrize("never", [math.inf, np.inf, "inf", sp.oo])
def test_the_horizon_may_be_infinite(never):
    assert Model(**BASE | {"t_max": never}).t_max == math.inf


def test_a_case_of_a_boundary_may_be_infinite():
    window = sp.Piecewise((-sp.oo, t < 1), (-t, t < 2), (-sp.oo, True))
    model = Model(**BASE | {"lower": "Piecewise((-inf, t < 1), (-t, t < 2), (-inf, True))"})
    assert model.lower == window == Model(**BASE | {"lower": window}).lower
    assert [derivative(model.lower, t).subs(t, time) for time in (0.5, 1.5, 3)] == [0, -1, 0]


def test_a_parameter_called_inf_is_a_parameter():
    model = Model(**BASE | {"upper": "Piecewise((inf, t < 1), (1, True))"}, parameters={"inf": 3})
    assert model.upper.subs(t, 0) == symbol("inf")


def test_a_random_name_stands_in_any_formula():
    model = Model(**BASE | {"drift": "xi", "x0": "u - 0.25"}, random={"xi": "normal", "u": "uniform"})
    assert model.drift == symbol("xi") and model.random == {"xi": "normal", "u": "uniform"}
    assert value_at_start(model.x0 + model.drift, model) == 0.25


def test_sympy_symbols_are_matched_by_name():
    mu, x = sp.Symbol("mu", positive=True), sp.Symbol("x")
    parameters = {"parameters": {"mu": 1}}
    assert Model(**BASE | {"drift": mu - 0.1 * x}, **parameters) == Model(
        **BASE | {"drift": "mu - x/10"}, **parameters
    )


def test_a_model_is_immutable_and_can_be_pickled():
    model = Model(**BASE, parameters={"mu": 1})
    with pytest.raises(AttributeError):
        model.drift = 1
    with pytest.raises(TypeError):
        model.parameters["mu"] = 2
    assert model.with_parameters(mu=3).parameters == {"mu": 3} and model.parameters == {"mu": 1}
    assert pickle.loads(pickle.dumps(model)) == model


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("-0.5", '"-0.5"').replace("x0 = 0", 'x0 = "0"').encode(),
        TEXT.replace("-", "−").encode(),
        TEXT.replace("mu - x/theta", "μ - x/θ").encode(),
        TEXT.replace("log", "ln").encode(),
        TEXT.replace('"mu - x/theta"', "“mu - x/theta”").encode(),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, saved):
    (tmp_path / "m.toml").write_bytes(saved)
    expected = Model(
        name="m",
        drift="mu - x/theta",
        diffusion=1,
        lower=-1,
        upper="1 + log(1 + t)",
        x0=0,
        parameters={"mu": -0.5, "theta": 2},
    )
    assert Model.from_file(tmp_path / "m.toml") == expected


@given(st.text("tk0123456789.e+-*/^(), <&absinxpmlogqr_'\"[]πθ²−", max_size=25))
@example("Piecewise((1, t < t))")
@example("0**-t")
def test_any_text_is_a_formula_or_a_model_error(text):
    try:
        formula = read_formula(text, SCOPE)
    except ModelError:
        return
    assert formula.free_symbols <= {t, symbol("k")}


def _combined(parts):
    unary = ["-({})", "sin({})", "tanh({})", "abs({})", "erf({})", "atan({})", "({})**2", "sqrt(1 + ({})**2)"]
    unary += [
        "exp(-({})**2)",
        "log(2 + cos({}))",
        "1/(1 + exp({}))",
        "2**sin({})",
        "(2 + sin({}))**-1.5",
        "(1 - exp(sin({})))",
    ]
    binary = ["({}) + ({})", "({}) - ({})", "({})*({})", "({})/(2 + cos({}))", "min({}, {})", "max({}, {})"]
    binary += ["Piecewise(({}, 0.3 < t < k), ({}, True))", "Heaviside(t - 0.45)*({}) + ({})"]
    return st.builds(str.format, st.sampled_from(unary), parts) | st.builds(
        str.format, st.sampled_from(binary), parts, parts
    )


PYTHON = {name: getattr(math, name) for name in ("sin", "cos", "tanh", "erf", "atan", "sqrt", "exp", "log")}
PYTHON |= {
    "Heaviside": lambda u: float(u > 0),
    "Piecewise": lambda *pairs: next(v for v, holds in pairs if holds),
}


@given(
    st.recursive(st.sampled_from(["t", "k", "2", "0.1", "(1/3)", "1e-3"]), _combined, max_leaves=6),
    st.sampled_from([0.11, 0.57, 1.9]),
)
def test_printed_code_has_the_value_that_python_gives_the_formula(text, time):
    formula = by_branch(without_overflow(from_start(read_formula(text, SCOPE), 0.0)))
    function = function_text("f", "", [t, branch, symbol("k")], formula)
    names = {"np": np, **vars(_elementary)}
    exec(
        f"def f({function.arguments}):\n    "
        + "\n    ".join([*function.statements, f"return {function.result}"]),
        names,
    )
    expected = eval(text, PYTHON | {"t": time, "k": 0.7})
    assert names["f"](np.full(2, time), np.float64(time), np.float64(0.7)) == pytest.approx(
        expected, rel=1e-11, abs=1e-13
    )


def _depth(formula):
    return 1 + max(map(_depth, formula.args), default=0)


@pytest.mark.parametrize(
    "condition",
    ["t < {b}", "t <= {b}", "{a} <= t < {b}", "t > 200 - {b}", "t < k*{b}", "t < {a} or t > 400 - {a}"],
)
def test_a_long_piecewise_is_shallow_and_picks_the_first_case_that_holds(condition):
    cases = (f"({j}*t, {condition.format(a=j, b=j + 1)})" for j in range(199))
    text = f"Piecewise({', '.join(cases)}, (-t, True))"
    formula = read_formula(text, SCOPE)
    assert _depth(with_branches(formula)) < 20
    with at_digits(15):
        for time in (-1, 0, 0.5, 1, 49.5, 50, 100, 198.5, 199, 250, 400):
            point, expected = (
                {t: mp.mpf(time), symbol("k"): mp.mpf(1)},
                eval(text, PYTHON | {"t": time, "k": 1}),
            )
            assert Evaluator()(formula, point) == expected
            assert Evaluator()(derivative(formula, t), point) * time == expected


def test_a_long_piecewise_that_starts_at_zero_switches_a_product_off():
    steps = ", ".join(f"({j}, t < {j + 1})" for j in range(8))
    with at_digits(15):
        assert Evaluator()(read_formula(f"log(t - 0.9)*Piecewise({steps})", SCOPE), {t: mp.mpf(0.5)}) == 0


def test_a_tower_of_exponentials_is_refused_and_not_evaluated():
    model = Model(**BASE | {"upper": "2 + sin(exp(exp(k)))"}, parameters={"k": 30})
    assert value_at_start(model.upper, model) is None
    for solver in (generic.euler, generic.kolmogorov, generic.laplace):
        with pytest.raises(ModelError, match="far outside the range"):
            solver(model)
    with pytest.raises(ModelError, match="too large"):
        Model(**BASE | {"upper": 2 + sp.sin(sp.exp(sp.exp(30)), evaluate=False) * t})


def test_a_long_invalid_line_is_named(tmp_path):
    (tmp_path / "m.toml").write_text("drift = a" + " " * 900_000 + "b\n")
    with pytest.raises(ModelError, match="not valid TOML"):
        Model.from_file(tmp_path / "m.toml")


def test_a_fraction_in_cosines_is_derived():
    bump = "(1 + e*cos(k*x))"
    keys = {"drift": f"m/{bump} + e*k*sin(k*x)/(2*{bump}**3)", "diffusion": f"1/{bump}"}
    assert Model(**BASE | keys, parameters={"e": 0.3, "k": 2, "m": 0.5}).derive().family == "general"
