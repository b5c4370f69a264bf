"""The list of methods behind a module, and what a module holds."""

import ast
import pickle
import re
from dataclasses import dataclass, replace

import mpmath
import numpy as np
import pytest
from references import ROOT
from scipy import special
from test_generated import imported

import symgen
from symgen import AccuracyError, Model, ModelError
from symgen._solver import engine_of
from symgen.runtime.methods._method import Method

STRIP = {"drift": "v", "diffusion": 1, "lower": -1, "upper": 1, "x0": 0, "t_max": 1, "parameters": {"v": 0.5}}
LINE = STRIP | {"lower": None}
README = {"drift": "-leak*x", "upper": "B*cosh(leak*t)", "t_max": 4, "parameters": {"leak": 0.5, "B": 1}}
WALD = LINE | {"upper": "b", "diffusion": "s", "parameters": {"v": 1, "b": 1, "s": 1}}


@dataclass(eq=False)
class Declining(Method):
    error: Exception | None = None

    def solve(self, case):
        if self.error:
            raise self.error


def solved_by(*methods):
    """By the strip's own engine, with `methods` in place of its own; None stands for its march."""
    engine = engine_of(Model(**STRIP), tailor=False)
    chosen = (replace(engine.methods[0]) if make is None else make(engine.geometry) for make in methods)
    return replace(engine, methods=tuple(chosen)).solve(engine.case(1, 1e-8, [0.5]))


def raising(error):
    return lambda geometry: Declining(geometry, error)


def test_a_method_that_declines_leaves_the_case_to_the_next():
    law = solved_by(Declining, raising(AccuracyError("not reached")), None, raising(ModelError("asked")))
    assert law.mass("upper") / law.mass("lower") == pytest.approx(np.exp(1.0))  # Girsanov's odds


def test_the_last_refusal_and_any_fault_of_the_model_reach_the_user():
    with pytest.raises(AccuracyError, match="second"):
        solved_by(raising(AccuracyError("first")), raising(AccuracyError("second")))
    with pytest.raises(ModelError, match="fault"):
        solved_by(raising(ModelError("fault")), None)


@pytest.mark.parametrize(
    ("keys", "options", "names"),
    [
        (LINE, {}, ["Closed", "Volterra"]),
        (LINE, {"tailor": False}, ["Volterra"]),
        (LINE | {"drift": "v*t"}, {"gradients": True}, ["Volterra"]),
        (LINE | {"x0": None, "x0_range": [0, 0.5]}, {}, ["Volterra"]),
        (STRIP, {}, ["Closed", "Volterra"]),
        (STRIP | {"lower": "-exp(-t)", "upper": "exp(-t)"}, {}, ["Mirror", "Volterra"]),
        (LINE | {"drift": 0, "diffusion": "x**v", "x0": 0.5}, {}, ["Volterra", "Forward"]),
        (STRIP | {"drift": "v - x**3"}, {}, ["Forward"]),
    ],
)
def test_a_module_lists_the_methods_that_its_model_can_use(keys, options, names):
    methods = engine_of(Model(**keys), **options).methods
    assert [type(method).__name__.removesuffix("Method") for method in methods] == names
    assert pickle.loads(pickle.dumps(methods)) == methods


@pytest.fixture
def wald(tmp_path, monkeypatch):
    """A standalone module, which holds the closed form alone."""
    return imported(Model(**WALD).generate(tmp_path / "wald.py"), monkeypatch)


@pytest.mark.parametrize(
    ("values", "message"),
    [({"b": 0}, "on the upper"), ({"b": -1}, "beyond the upper"), ({"s": 0}, "variance is 0")],
)
def test_a_closed_form_alone_names_what_is_wrong_with_its_values(values, message, wald):
    with pytest.raises(wald.ModelError, match=message):
        wald.solve(**values)


@pytest.mark.parametrize("arrival", [1e-7, 1.0, 3e5])
def test_a_closed_form_knows_its_rounding(arrival, wald):
    """Against Wald's law in 40 digits, where distance times drift is 1e10."""
    values = {"v": 1e5 / arrival**0.5, "b": 1e5 * arrival**0.5}
    (v, b), times = map(mpmath.mpf, values.values()), arrival * (1 + np.linspace(-3e-5, 3e-5, 200))
    with mpmath.workdps(40):
        exact = [float(b * mpmath.npdf(b - v * t, 0, mpmath.sqrt(t)) / t) for t in map(mpmath.mpf, times)]
    solution = wald.solve(2 * arrival, 1e-9, **values)
    assert 0.02 * solution.error < np.abs(solution.pdf(times) - exact).max() / max(exact) < solution.error
    with pytest.raises(wald.AccuracyError, match="rounding alone"):
        wald.solve(2 * arrival, 1e-11, **values)


def test_a_strong_drift_is_refused_only_where_its_rounding_counts(wald):
    peak = 1 / (1e-3 * np.sqrt(2 * np.pi))  # Wald's density at the time b/v
    assert Model(**WALD).solve(2, 1e-12, s=1e-3).pdf(1.0) == pytest.approx(peak, rel=1e-12)
    assert wald.logpdf(1.0, "upper", 1e-12, s=1e-3) == pytest.approx(np.log(peak), abs=1e-10)
    assert (
        wald.solve(2, 1e-12, v=-1, s=5e-7).probability() == wald.solve(0.5, 1e-12, s=5e-7).probability() == 0
    )


def test_differences_at_a_tiny_parameter_whose_range_ends_at_zero():
    model = Model(drift="1 - x", diffusion="sqrt(x)", upper=1, x0="v", t_max=2, parameters={"v": 1e-8})
    # A one-sided difference of the second order, with a step that is no share of v.
    values = [model.solve(tol=1e-11, v=1e-8 + k * 1e-3).pdf(0.9) for k in range(3)]
    expected = np.dot([-1.5, 2, -0.5], values) / 1e-3
    assert model.compile(gradients=True).gradient().pdf(0.9)["v"] == pytest.approx(expected, abs=5e-6)


def test_closed_survivors_long_after_the_brownian_clock_has_overflowed():
    # The reflection principle: the density from 1 less that from -1, to first order in exp(-t).
    solution = Model(drift="-x", diffusion=1, lower=0, x0=1, t_max=400).solve()
    exact = np.exp(-400) * 4 * 0.3 * np.exp(-(0.3**2)) / np.sqrt(np.pi)
    assert solution.survivor_pdf(0.3) == pytest.approx(exact, rel=1e-10, abs=0)
    # Under a repelling drift the clock stops at 1/2.
    repelled = Model(drift="x", diffusion=1, lower=0, x0=1, t_max=200).solve()
    assert repelled.expect_survivors(np.ones_like) == pytest.approx(special.erf(1), abs=1e-8)
    with pytest.raises(AccuracyError, match="cannot be placed"):
        Model(**LINE | README).solve(400).survivor_pdf(0.0)


def test_a_formula_with_cases_takes_arrays_of_times_and_parameters():
    drift = "Piecewise((1, (t < v) & (v < 2)), (-t, True))"
    geometry = engine_of(Model(**STRIP | {"drift": drift})).geometry
    times, values = np.array([0.2, 0.6, 0.2]), np.array([0.5, 0.5, 3.0])
    assert geometry.process(times, 0.0, times, values)[0].tolist() == [1, -0.6, -0.2]


def test_the_readmes_closed_form_holds_nothing_that_it_cannot_use(tmp_path, monkeypatch):
    model = Model(**LINE | README)
    text = (path := model.generate(tmp_path / "closed.py")).read_text("utf-8")
    defined = {
        node.name for node in ast.walk(ast.parse(text)) if isinstance(node, ast.FunctionDef | ast.ClassDef)
    }
    unusable = {
        "march",
        "psi",
        "Input",
        "checked_input",
        "unhindered_terms",
        "moments_by_scale",
        "restricted",
    }
    assert defined & unusable == set() and len(text.splitlines()) < 4000
    module, t = imported(path, monkeypatch), 0.7
    # Wald's law on the clock V = exp(t) - 1, for the line 1 + V/2.
    clock = np.expm1(t)
    exact = np.exp(t - (1 + clock / 2) ** 2 / (2 * clock)) / np.sqrt(2 * np.pi * clock**3)
    solution = pickle.loads(pickle.dumps(module.solve(np.inf)))
    assert (solution.pdf(t), np.exp(module.logpdf(t, "upper"))) == pytest.approx([exact] * 2, rel=1e-12)
    assert solution.probability() == pytest.approx(np.exp(-1), abs=1e-8)
    assert module.logpdf_gradient(t, 1)[1]["B"] == pytest.approx(1 - (1 + clock / 2) ** 2 / clock)
    assert solution.mean() == pytest.approx(solution.expect(lambda t: t) / solution.probability(), rel=1e-6)
    assert solution.expect_survivors(np.ones_like, t) == pytest.approx(solution.survival(t), abs=1e-8)
    assert (
        solution.cdf(solution.quantile(0.2)) == pytest.approx(0.2) and solution.plot() and solution.sample(3)
    )
    public = {name for name in vars(symgen.Solution) if not name.startswith("_")}
    assert public <= set(vars(module.Solution)) and all(hasattr(module, name) for name in module.__all__)


def test_generate_names_each_file_that_it_writes_and_each_has_the_licence(symgen, tmp_path):
    example, licence = ROOT / "examples/brownian.toml", (ROOT / "LICENSE").read_text("utf-8")

    def named(*options):
        return re.findall(r"Wrote (\S+):", symgen("generate", example, *options).output)

    assert named("--out", "one.py") == ["one.py"]
    assert named("--out", "short.py", "--numerics", "shared") == ["short.py", "shared.py"]
    assert named("--out", "short.py", "--numerics", "shared") == ["short.py"]
    for name in ("one.py", "short.py", "shared.py"):
        assert licence in re.sub(r"(?m)^# ?", "", (tmp_path / name).read_text("utf-8"))
