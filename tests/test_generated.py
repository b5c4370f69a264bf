"""Generated modules: the committed ones, standalone use, and the cache."""

import importlib.util
import os
import subprocess
import sys

import numpy as np
import pytest
from references import EXAMPLES, ROOT

from symgen import Model, ModelError, generic

BASE = {"drift": 0, "diffusion": 1, "lower": -1, "upper": 1, "x0": 0, "t_max": 2}
MODULES = [(path, "numpy", f"{path.stem}_solver.py") for path in EXAMPLES]
MODULES.append((ROOT / "examples/decision.toml", "numba", "decision_numba.py"))


def imported(path, monkeypatch):
    spec = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, path.stem, module)
    spec.loader.exec_module(module)
    return module


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, **options
    ).stdout


@pytest.mark.parametrize(("example", "kind", "name"), MODULES)
def test_the_committed_module_is_current(symgen, tmp_path, example, kind, name):
    assert symgen("generate", example, "--target", kind, "--out", name).exit_code == 0
    is_current = (tmp_path / name).read_text("utf-8") == (ROOT / "generated" / name).read_text("utf-8")
    assert is_current, "run `make generated`"


def test_nothing_else_is_in_the_folder():
    assert {path.name for path in (ROOT / "generated").glob("*.py")} == {name for *_, name in MODULES}


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_the_generic_solvers_difference_halves_with_its_step(example, monkeypatch):
    model, solution = (
        Model.from_file(example),
        imported(ROOT / f"generated/{example.stem}_solver.py", monkeypatch).solve(),
    )
    times = np.linspace(0, model.t_max, 101)
    coarse, fine = (
        max(np.abs(euler.pdf(times, side) - solution.pdf(times, side)).max() for side in solution.sides)
        for euler in (generic.euler(model, step=model.t_max / count) for count in (500, 1000))
    )
    assert 1.8 < coarse / fine < 2.25 and fine < 0.05 * solution.pdf(times).max()


@pytest.mark.parametrize("name", ["decision_solver", "decision_numba"])
def test_a_module_runs_without_symgen_or_sympy(name, tmp_path):
    code = f"""
import pickle, sys
sys.modules.update(symgen=None, sympy=None, jinja2=None)
import {name} as module
solution = pickle.loads(pickle.dumps(module.solve(coh=0.2)))
try:
    module.solve(cho=1)
except module.ModelError:
    print(solution.probability("upper"), solution.logpdf(0.01), module.joint(0.5).cdf(0.5, 0.5))
"""
    model = Model.from_file(ROOT / "examples/decision.toml")
    expected = [generic.kolmogorov(model.with_parameters(coh=0.2)).probability("upper")]
    expected += [model.solve(coh=0.2).logpdf(0.01), model.joint(0.5).cdf(0.5, 0.5)]
    # Unoptimised, the pasted runtime compiles in half the time. The package's own copy is tested optimised.
    environment = os.environ | {"NUMBA_OPT": "0", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert list(map(float, python(code, cwd=ROOT / "generated", env=environment).split())) == pytest.approx(
        expected, abs=2e-8
    )


@pytest.mark.parametrize("drift", ["k - x", "k*x - x**3"])
def test_standalone_modules_with_gradients_are_clean_and_right(tmp_path, monkeypatch, drift):
    model = Model(**BASE | {"drift": drift, "t_max": 0.5}, parameters={"k": 1})
    path = model.generate(tmp_path / "with_gradients.py", gradients=True)
    subprocess.run([sys.executable, "-m", "ruff", "check", "--isolated", "--select", "F", path], check=True)
    module = imported(path, monkeypatch)
    low, high = (module.solve(k=k).probability("upper") for k in (0.99, 1.01))
    assert module.gradient().probability("upper")["k"] == pytest.approx((high - low) / 0.02, rel=1e-4)


def test_users_names_and_text_stay_what_they_are(tmp_path, monkeypatch):
    names = [
        "lambda",
        "np",
        "gamma",
        "alpha",
        "noise",
        "c0",
        "branch",
        "tol",
        "self",
        "where",
        "s",
        "E",
        "joint_law",
        "θ",
    ]
    text = '"""\nraise SystemExit  # \\N{ \x00 \u202e\\'
    model = Model(
        **BASE | {"drift": f"({' + '.join(names)})*(1 - x)"},
        name=text,
        description=text,
        parameters=dict.fromkeys(names, 0.1),
    )
    module = imported(model.generate(tmp_path / "odd.py"), monkeypatch)
    expected = Model(**BASE | {"drift": "2*(1 - x)"}).solve().probability("upper")
    assert module.solve(lambda_=0.4, tol_=0.2, np=0.2, self=0.2).probability("upper") == pytest.approx(
        expected, abs=1e-8
    )
    assert model.solve(lambda_=0.5, self=0.3).probability("upper") == pytest.approx(expected, abs=1e-8)
    assert "raise SystemExit" in module.__doc__


def test_generate_replaces_only_its_own_unedited_file(tmp_path):
    model, path = Model(**BASE), tmp_path / "solver.py"
    model.generate(model.generate(path))
    edited = path.read_text() + "mine = 1\n"
    path.write_text(edited)
    with pytest.raises(ModelError, match="--force"):
        model.generate(path)
    assert path.read_text() == edited
    assert "mine" not in model.generate(path, force=True).read_text().split()


SOLVE = f"from symgen import Model; print(Model(**{BASE}).solve().probability('upper'))"


def test_processes_share_a_cache_and_survive_its_damage(tmp_path):
    environment = os.environ | {"SYMGEN_CACHE_DIR": str(tmp_path)}
    racers = [
        subprocess.Popen([sys.executable, "-c", SOLVE], env=environment, stdout=subprocess.PIPE, text=True)
        for _ in range(3)
    ]
    (answer,) = {racer.communicate()[0] for racer in racers}
    (cached,) = tmp_path.iterdir()
    whole = cached.read_text()
    assert python(SOLVE + "; import sys; assert 'jinja2' not in sys.modules", env=environment) == answer
    cached.write_text(whole.replace("0.39894", "0.49894"))
    assert python(SOLVE, env=environment) == answer and cached.read_text() == whole
    assert python(SOLVE, env=os.environ | {"SYMGEN_CACHE_DIR": str(cached / "not a folder")}) == answer


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    with pytest.raises(ImportError, match=r'pip install "symgen\[fast\]"'):
        Model(**BASE | {"drift": 0.123}).compile("numba")
