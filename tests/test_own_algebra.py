"""`check` on the user's gamma and kernel: no false pass, and it reads what `derive` prints."""

import math
import re
from concurrent.futures import ThreadPoolExecutor, wait

import mpmath
import pytest
import sympy as sp
from click.testing import CliRunner
from random_algebra import Case

from symgen import AccuracyError, Model, ModelError, generic
from symgen.check import _solvers
from symgen.check._kernels import kernel_findings, user_kernel_findings
from symgen.check._proofs import Proofs
from symgen.check._trial import Trial
from symgen.cli._main import main
from symgen.derive._derivation import derive
from symgen.model._record import given_random

BASE = {"drift": 0, "diffusion": 1, "upper": 1, "x0": 0, "t_max": 2}
PULSE = {"drift": "mu + Piecewise((5, 0.5 < t < 0.7), (0, True))", "parameters": {"mu": 1}}
RAMP = {"upper": "1 + min(max(t - 1, 0), 0.001)"}
BUMP = "exp(-((t - 1)/1e-6)**2)"
WINDOW = {"upper": "Piecewise((inf, t < 1), (1 + t/4, t < 1.01), (inf, True))"}
PRINTED = {
    "bridge": {
        "drift": "(c - x)/(T - t)",
        "lower": "-a",
        "upper": "a",
        "t_max": 0.9,
        "parameters": {"c": 0.2, "T": 1, "a": 1},
    },
    "hull-white": {
        "drift": "theta0*(1 + sin(t)/2) - a*(1 + k*t)*x",
        "diffusion": "sigma*(1 + t/10)",
        "upper": "0.03 + 0.001*k*t",
        "parameters": {"theta0": 0.004, "a": 0.1, "sigma": 0.01, "k": 0.2},
    },
    "neuron": {
        "drift": "(E_L - x)/tau_m + I0*t/tau_s*exp(-t/tau_s)",
        "upper": "theta0 + d*exp(-t/tau_a)",
        "parameters": {"E_L": 0, "tau_m": 10, "I0": 3, "tau_s": 4, "theta0": 5, "d": 5, "tau_a": 20},
    },
    "square-root": {"drift": "k*(1 - x)", "diffusion": "sqrt(x)", "x0": 0.5, "parameters": {"k": 1}},
    "general": {"drift": "x - x**3", "diffusion": "sqrt(1 + x**4)", "upper": "1 + t/4"},
    "pieces": PULSE | RAMP,
    "window": {"drift": "-x"} | WINDOW,
}


def own_findings(keys, **algebra):
    model = Model(**BASE | keys)._with_algebra(**{key: {"upper": value} for key, value in algebra.items()})
    trial = Trial(derive(given_random(model)), model.random)
    if "kernel" in algebra:
        return list(user_kernel_findings(trial, Proofs(trial.derivation), "upper"))
    return [next(kernel_findings(trial, Proofs(trial.derivation), "upper"))]


def test_a_refutation_comes_first_and_names_the_time_and_the_difference():
    report = Model(**BASE | PULSE).check(gamma="mu/2")
    first, *others = report
    assert (
        first.yours and first.status == "refuted" and all(each.passed and not each.yours for each in others)
    )
    # During the pulse gamma lacks half of its height.
    assert 0.5 < first.point["t"] < 0.7 and first.residual == 2.5
    assert "your gamma is 0.5 and should be 3, a difference of -2.5" in first.detail
    assert repr(report).startswith("REFUTED      upper: with your gamma")


@pytest.mark.parametrize(
    ("keys", "algebra", "times"),
    [
        ({"upper": "1 + exp(-t)", "t_max": 2000}, {"gamma": 0}, (0, 10)),
        ({"drift": "-x", "upper": "1 + exp(-3*t)", "t_max": 2000}, {"gamma": "-1/2"}, (0, 3)),
        (RAMP, {"gamma": 0}, (1, 1.001)),
        (RAMP, {"kernel": "dFdt"}, (1, 1.001)),
        (RAMP, {"kernel": "-f*(b(t) - y)/(2*(t - s))"}, (1, 1.001)),
        (RAMP | {"t_max": None}, {"gamma": 0}, (1, 1.001)),
        ({"upper": "1 + min(max(t - 1e6, 0), 1)", "t_max": math.inf}, {"gamma": 0}, (1e6, 1e6 + 1)),
        (
            {"drift": "Piecewise((1, 1e6 + 1 < t < 1e6 + 1.001), (0, True))", "t0": 1e6, "t_max": 2e6},
            {"gamma": 0},
            (1e6 + 1, 1e6 + 1.001),
        ),
        ({"drift": BUMP}, {"gamma": 0}, (0.9999, 1.0001)),
        ({"drift": "Piecewise((1, sin(t) > 0.999999999), (0, True))"}, {"gamma": 0}, (1.57, 1.571)),
        (
            {"drift": "Piecewise((1, 1.5 < x < 1.501), (0, True))", "upper": "1 + t"},
            {"gamma": "-1/2"},
            (0.5, 0.501),
        ),
        ({}, {"gamma": "Piecewise((1, 0.3 < t < 0.3001), (0, True))"}, (0.3, 0.3001)),
        ({}, {"eta": "Piecewise((1, 0.3 < t < 0.3001), (0, True))"}, (0.3, 0.3001)),
        ({}, {"kernel": "dFdt*Piecewise((2, 0.3 < t < 0.3001), (1, True))"}, (0, 2)),
        ({}, {"kernel": "dFdt + f*Piecewise((1, 0.3 < y < 0.3001), (0, True))"}, (0, 2)),
        ({}, {"kernel": "dFdt + f*Piecewise((1, 0.3 < t - s < 0.3001), (0, True))"}, (0, 2)),
        ({"drift": BUMP}, {"kernel": f"-f*({BUMP} + (1 - y)/(t - s))/2"}, (0.9999, 2)),
        ({"drift": "min(k, 3)", "parameters": {"k": 1}}, {"gamma": "k/2"}, (0, 2)),
        ({"drift": "xi", "random": {"xi": "normal"}}, {"gamma": "abs(xi)/2"}, (0, 2)),
        (WINDOW, {"gamma": 0}, (1, 1.01)),
        ({"lower": "t - 1", "t_max": 50}, {"gamma": "Heaviside(t - 1.99)"}, (1.99, 2)),
    ],
)
def test_a_slip_in_one_piece_or_on_one_scale_does_not_pass(keys, algebra, times):
    failed = [finding for finding in own_findings(keys, **algebra) if not finding.passed]
    assert failed and times[0] < failed[0].point["t"] < times[1]


@pytest.mark.parametrize(
    ("keys", "algebra", "status"),
    [
        # The boundary's slope cancels its share of the drift.
        ({"drift": "-x", "upper": "1 + exp(-t)", "t_max": 2000}, {"gamma": "-1/2"}, "proved"),
        (PULSE, {"gamma": "(mu + 5*Heaviside(t - 0.5) - 5*Heaviside(t - 0.7))/2"}, "proved"),
        (RAMP, {"gamma": "Piecewise((-1/2, 1 < t < 1.001), (0, True))"}, "proved"),
        (RAMP, {"kernel": "f*(b'(t) - (b(t) - m)/V)/2"}, "proved"),
        (WINDOW, {"gamma": "-1/8"}, "proved"),
        ({"drift": "min(u, 2)", "random": {"u": "uniform"}}, {"gamma": "u/2"}, "confirmed"),
        ({}, {"gamma": "Piecewise((0, t < 1.99))"}, "undecided"),
        ({}, {"kernel": "dFdt*Piecewise((1, f < 1e300), (2, True))"}, "undecided"),
    ],
)
def test_verdicts_piece_by_piece(keys, algebra, status):
    assert own_findings(keys, **algebra)[0].status == status


def test_a_narrow_pulse_is_integrated():
    moved = "sqrt(pi)*1e-6/2*(erf((t - 1)/1e-6) - erf((s - 1)/1e-6))"
    findings = own_findings({"drift": BUMP}, kernel=f"-f*({BUMP} + (1 - y - {moved})/(t - s))/2")
    assert all(finding.passed for finding in findings), findings


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_random_slips_are_refuted(seed):
    """A slice of benchmarks/check_sweep.py."""
    case = Case(seed)
    assert all(finding.passed for finding in case.findings(case.right()[0], only_own=True))
    for _ in range(4):
        algebra = case.wrong()
        assert "refuted" in {finding.status for finding in case.findings(algebra, only_own=True)}, algebra


@pytest.mark.parametrize("name", PRINTED)
def test_what_derive_prints_passes(name):
    text = str(Model(**BASE | PRINTED[name]).derive())
    for key, head in (("gamma", "gamma_upper(t)"), ("kernel", "psi_upper(t | y, s)")):
        pasted = re.findall(rf"^    {re.escape(head)}\s+= .*(?:\n        .*)*", text, re.M)[-1]
        findings = own_findings(PRINTED[name], **{key: pasted})
        assert all(finding.passed for finding in findings), findings


def test_a_pasted_line_is_for_its_own_side(tmp_path):
    lines = ["gamma_lower(t) = 1/2", "gamma_upper(t) = -b/2"]
    assert Model(**BASE, lower=-1, gamma=lines[1]).gamma == {"upper": -sp.S.Half}
    (path := tmp_path / "m.toml").write_text('drift = "-x"\ndiffusion = 1\nlower = -1\nupper = 1\nx0 = 0')
    result = CliRunner().invoke(main, ["check", str(path), "--gamma", lines[0], "--gamma", lines[1]])
    assert result.exit_code == 0 and result.output.count("with your gamma") == 2, result.output


def test_a_derived_kernel_with_integrals_passes_as_sympy_and_as_text():
    keys = {"drift": "alpha(t)*x", "upper": "b(t)", "functions": ["alpha", "b"]}
    derivation = Model(**BASE | keys).derive()
    kernel = derivation.kernel["upper"]
    for form in (kernel, str(kernel), derivation._as_dict()["kernel"]["upper"]):
        assert all(finding.passed for finding in own_findings(keys, kernel=form))


@pytest.mark.parametrize(
    ("algebra", "words"),
    [
        ({"gamma": "integral(r, r = 0..t)"}, "only a kernel may hold an integral"),
        ({"gamma": "m"}, "unknown name 'm'"),
        ({"gamma": "2*inf"}, "not a finite number"),
        ({"kernel": "integral(t, t = 0..1)"}, "t is in use"),
        ({"kernel": "integral(r)"}, "integral's form"),
        ({"kernel": sp.Integral(sp.Symbol("r"))}, "both of its limits"),
        ({"kernel": "f(0, t | y, s)"}, "on its own boundary"),
        ({"kernel": "dt*f"}, "dt and dx stand only"),
        ({"kernel": "nu*f"}, "has no nu"),
    ],
)
def test_a_mistake_in_the_notation_is_named(algebra, words):
    with pytest.raises(ModelError, match=words):
        own_findings({}, **algebra)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"t_max": math.inf}, "finite"),
        (WINDOW, "finite"),
        ({"upper": "1 - Heaviside(t - 1)/2"}, "jumps at t = 1"),
        ({"drift": "u", "random": {"u": "uniform"}}, "average over"),
    ],
)
def test_what_the_generic_solvers_refuse_is_not_checked(keys, reason):
    model = Model(**BASE | keys)
    report = model.check()
    assert report.passed, report
    assert reason in report.not_checked[_solvers.KOLMOGOROV] and reason in report.not_checked[_solvers.EULER]
    with pytest.raises(ModelError, match=reason):
        generic.euler(model)
    for solver in (generic.kolmogorov, generic.laplace):
        with pytest.raises((ModelError, AccuracyError)):
            solver(model)


def test_threads_and_the_users_precision_change_nothing():
    model = Model(**BASE | {"drift": "-x", "lower": -1, "t_max": 0.5})

    def work(k):
        if k % 2:
            return [each.status for each in own_findings({"drift": "cos(t)"}, gamma="sin(t + pi/2)/2")]
        return generic.laplace(model, tol=10.0 ** -(5 + k)).probability()

    alone = [work(k) for k in range(3)]
    with mpmath.workdps(5), ThreadPoolExecutor(3) as pool:
        running, seen = [pool.submit(work, k) for k in range(3)], set()
        while wait(running, timeout=0.01).not_done:
            seen.add(mpmath.mp.dps)
        assert [each.result() for each in running] == alone
        assert mpmath.mp.dps == 5 and seen <= {5}
