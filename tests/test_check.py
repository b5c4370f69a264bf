import json
from dataclasses import replace
from functools import partial

import pytest
import sympy as sp
from click.testing import CliRunner
from faults import FAULTS, MODEL, planted
from references import model_of

from symgen import Model, ModelError, generic
from symgen._solver import engine_of
from symgen.check import _kernels, _law, _short_cuts, _solvers, _validity
from symgen.check._proofs import Proofs
from symgen.check._report import Finding, Report
from symgen.check._trial import Trial
from symgen.cli._main import main
from symgen.derive._derivation import derive
from symgen.model._symbols import function, symbol, t
from symgen.runtime.laws._law import ExitLaw
from symgen.runtime.laws._solution import Solution, law_of

PAPER = Model(
    drift="alpha*x + beta",
    diffusion="sigma",
    upper="b(t)",
    x0=0,
    parameters=["alpha", "beta", "sigma"],
    functions=["b"],
)
PARABOLA = Model(drift="mu", diffusion=1, lower=-1, upper="1 + t**2/4", x0=0, parameters={"mu": 0})
BELL = "exp(-({})**2/(2*sigma**2*(t - s)))/sqrt(2*pi*sigma**2*(t - s))"
REFLECTED = {
    "drift": 0,
    "diffusion": "sigma",
    "upper": "1 + t/4",
    "x0": 0.3,
    "t_max": 1,
    "parameters": {"sigma": 1},
    "state_space": [0, "inf"],
    "transition_pdf": f"{BELL.format('x - y')} + {BELL.format('x + y')}",
    "transition_cdf": "(erf((x - y)/sqrt(2*sigma**2*(t - s))) + erf((x + y)/sqrt(2*sigma**2*(t - s))))/2",
}
mu = symbol("mu")


def only(report, claim, side=None):
    (finding,) = (each for each in report if each.claim == claim and each.side == side)
    return finding


def verdicts(kernel):
    derivation = derive(PARABOLA._with_algebra(kernel={"upper": kernel}))
    return _kernels.user_kernel_findings(Trial(derivation), Proofs(derivation), "upper")


@pytest.mark.parametrize("name", ["leak-zero", "daniels", "drift-pulse", "geometric", "bessel-3"])
def test_reference_problems_pass(name):
    report = model_of(name).check()
    assert report.passed, report
    assert {_solvers.KOLMOGOROV, _solvers.EULER} <= {finding.claim for finding in report}
    assert (_solvers.LAPLACE in report.not_checked) == (name not in ("leak-zero", "bessel-3"))


def test_general_family_says_why_the_rest_does_not_apply():
    report = model_of("wright-fisher").check()
    assert [(finding.claim, finding.status) for finding in report] == [(_solvers.KOLMOGOROV, "confirmed")]
    assert "No closed form" in report.not_checked[_law.FORWARD]


def test_random_start_late_start_and_a_noise_that_jumps():
    keys = {"drift": "-x", "diffusion": "1 + Heaviside(t - 1000.3)/2", "t0": 1000, "t_max": 1000.6}
    report = Model(**keys, upper=1, x0_range=[-0.5, 0.5]).check()
    assert report.passed, report


def test_unspecified_coefficients_are_proved():
    model = Model(
        drift="alpha(t)*x + beta(t)", diffusion=1, upper="b(t)", x0=0, functions=["alpha", "beta", "b"]
    )
    report = model.check()
    assert {finding.status for finding in report} == {"proved"}
    assert "alpha(t)" in report.not_checked[_solvers.KOLMOGOROV]


def test_the_papers_printed_kernel_is_singular():
    report = PAPER.check(kernel={"upper": "-2*dFdt + (alpha*b(t) + beta - b'(t))/2*f"})
    b = function("b")(t)
    bracket = symbol("alpha") * b + symbol("beta") - b.diff(t)
    finding = only(report, _kernels.USER_SELF, "upper")
    assert (report.passed, finding.status, finding.behaviour) == (False, "refuted", "singular")
    assert sp.expand(finding.coefficient - 3 * bracket / 2) == 0
    assert sp.expand(finding.gamma - bracket / 2) == 0
    assert only(report, _validity.USER_VALID, "upper").factor == -2
    assert max(map(len, repr(report).splitlines())) <= 80
    assert json.loads(json.dumps(report._as_dict(), allow_nan=False))["passed"] is False


@pytest.mark.parametrize(
    ("kernel", "factor", "behaviour", "coefficient"),
    [
        # The valid kernel is dFdt + f (mu - b')/2, and a coefficient is the multiple of f beyond that.
        ("2*(dFdt + (mu - t/2)/2*f)", 2, "vanishes", 0),
        ("f*(t/2 - (1 + t**2/4 - y)/(t - s))/2", 1, "vanishes", 0),
        ("f*(t/2 + (1 + t**2/4 - y)/(t - s))/2", -1, "singular", t / 2),
        ("dFdt + (mu - t/2)/2*f + t*(1 - F)", 1, "bounded", 0),
        ("dFdt + (-mu - t/2)/2*f", 1, "singular", -mu),  # right at the default, mu = 0, alone
        ("dFdt + (mu - t/2)/2*f + F", None, "bounded", 0),
        ("(1 + t)*(dFdt + (mu - t/2)/2*f)", None, "vanishes", 0),
        ("dFdt + (mu - t/2)/2*f + (t - s)*f", None, "vanishes", 0),
        ("f", None, "singular", 1),
    ],
)
def test_verdicts_on_a_users_kernel(kernel, factor, behaviour, coefficient):
    validity, limit = verdicts(kernel)
    assert validity.factor == factor
    assert validity.passed if factor else validity.status == "refuted"
    assert (limit.behaviour, limit.passed) == (behaviour, behaviour == "vanishes")
    assert sp.expand(limit.coefficient - coefficient) == 0


def test_undecided_never_passes():
    findings = tuple(verdicts("sqrt(-1 - f)"))
    assert [finding.status for finding in findings] == ["undecided"] * 2
    assert not Report(findings, {}).passed


def test_any_gamma_and_eta_are_valid_but_need_not_regularise():
    model = Model(drift="-x", diffusion=1, lower=-1, upper=1, x0=0, t_max=1)
    report = model.check(gamma={"lower": "t"}, eta={"upper": 1})
    failed = [(each.side, each.claim, each.behaviour) for each in report if not each.passed]
    assert failed == [
        ("lower", _kernels.SELF, "singular"),
        ("upper", _kernels.SELF, "bounded"),
    ]
    assert report.findings[0].gamma == sp.S.Half


def test_a_supplied_law_passes():
    report = Model(**REFLECTED).check()
    assert report.passed, report


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"drift": "1/10"}, "transition_pdf.*forward"),
        ({"diffusion": 1}, "transition_pdf.*forward.*sigma = "),
        ({"transition_pdf": "2*" + BELL.format("x - y")}, "transition_pdf.*point mass"),
        ({"state_space": None, "lower": -1}, "transition_pdf.*point mass"),
        (
            {"transition_cdf": REFLECTED["transition_cdf"] + " + 0.01"},
            "transition_cdf.*residual is 0.01 at t =",
        ),
    ],
)
def test_a_wrong_supplied_law_is_not_compiled(change, message):
    with pytest.raises(ModelError, match=message):
        Model(**REFLECTED | change).compile()


@pytest.mark.parametrize("name", FAULTS)
def test_planted_faults_are_refuted(name, tmp_path):
    (path := tmp_path / "model.toml").write_text(MODEL)
    with planted(name, tmp_path) as claim:
        result = CliRunner().invoke(main, ["check", str(path)])
    assert result.exit_code == 1, result.output
    assert any(line.startswith("REFUTED") and claim in line for line in result.output.splitlines())


def test_the_model_passes_without_a_fault(tmp_path):
    (path := tmp_path / "model.toml").write_text(MODEL)
    result = CliRunner().invoke(main, ["check", str(path)])
    assert result.exit_code == 0, result.output


def test_both_generic_solvers_catch_two_percent_on_the_rarer_side():
    model = model_of("collapsing")
    densities = dict(law_of(model.solve()).densities)
    densities["lower"] = replace(densities["lower"], coefficients=1.02 * densities["lower"].coefficients)
    wrong = Solution(ExitLaw(densities, model.t0, model.t_max, 0.0))
    for finding in (
        _solvers.euler_finding(Trial(derive(model)), engine_of(model), wrong),
        _solvers.kolmogorov_finding(model, wrong, generic.kolmogorov(model, tol=_solvers.TOL)),
    ):
        assert (finding.status, finding.side) == ("refuted", "lower")


@pytest.mark.parametrize("name", ["rare-exit", "long-subthreshold"])
def test_euler_decides_over_as_much_of_the_horizon_as_it_resolves(name):
    model = model_of(name)
    finding = _solvers.euler_finding(Trial(derive(model)), engine_of(model), model.solve())
    assert finding.status == "confirmed" and "compared up to t = " in finding.detail


def test_euler_leaves_undecided_what_it_cannot_resolve(monkeypatch):
    monkeypatch.setattr(_solvers, "_MAX_KNOTS", 100)
    model = model_of("rare-exit")
    assert _solvers.euler_finding(Trial(derive(model)), engine_of(model), model.solve()).status == "undecided"


def test_html_is_escaped():
    html = Report((Finding("<b>", "refuted", "<i>"),), {"<u>": "<s>"})._repr_html_()
    assert not any(tag in html for tag in ("<b>", "<i>", "<u>", "<s>"))


def test_slopes_of_unspecified_functions():
    slope = sp.Function("b")(sp.Symbol("t")).diff(sp.Symbol("t"), 2)
    for given in ("b''(t)", slope):
        assert PAPER._with_algebra(gamma=given).gamma["upper"] == function("b")(t).diff(t, 2)
    for given in ("sin'(t)", sp.Derivative(t**2, t)):
        with pytest.raises(ModelError, match="unspecified function"):
            PAPER._with_algebra(gamma=given)


# Ornstein-Uhlenbeck between hyperbolic boundaries, off the middle, pushed at the leak's own rate.
LEAKY_LINES = {
    "drift": "-k*x + v*exp(k*(t - 1))",
    "diffusion": 0.8,
    "lower": "-cosh(k*(t - 1))",
    "upper": "cosh(k*(t - 1))",
    "x0": 0.2,
    "t0": 1,
    "t_max": 2.5,
    "parameters": {"k": 0.5, "v": 0.4},
}
SHIFTED_STOCK = {"drift": "v*(x + 1)", "diffusion": "(x + 1)/2", "lower": -0.5, "upper": "2*exp(-t/4) - 1"}


@pytest.mark.parametrize("keys", [LEAKY_LINES, LEAKY_LINES | SHIFTED_STOCK])
def test_each_structure_is_tested_and_so_is_the_march(keys):
    report = Model(**keys).check()
    assert report.passed, report
    assert {*_short_cuts.STRUCTURE_CLAIMS.values(), _solvers.MARCH} <= {each.claim for each in report}
    endless = Model(drift="mu", diffusion=1, upper=1, x0=0, parameters={"mu": 1}).check()
    assert "no t_max" in endless.not_checked[_short_cuts.STRUCTURE_CLAIMS["closed-form"]]


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("closed-form", {"upper": "1 + t**2/100000"}),
        ("closed-form", {"upper": "1 + c*t**2"}),  # straight at the default alone
        ("tilt", {"drift": "v*(1 + t/1000)"}),
        ("mirror", {"upper": "1 + t**2/10000"}),
    ],
)
def test_a_false_structure_is_refuted(name, changes):
    keys = {"drift": "v", "diffusion": 1, "lower": -1, "upper": 1, "x0": 0, "t_max": 3}
    keys["parameters"] = {"v": 0.5, "c": 0}
    false = derive(Model(**keys | changes))
    assert name not in false.structure
    vars(false)["_structure"] = derive(Model(**keys))._structure
    finding = _short_cuts.structure_finding(Trial(false), partial(generic.kolmogorov, tol=_solvers.TOL), name)
    assert finding.status == "refuted" and {"t", "v", "c"} <= set(finding.point)
