"""Generated modules: the committed ones, standalone use, and the cache."""

import importlib.util
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from references import EXAMPLES, ROOT

from symgen import Model, ModelError, generic
from symgen.codegen._seal import sealed

BASE = {"drift": 0, "diffusion": 1, "lower": -1, "upper": 1, "x0": 0, "t_max": 2}
MODULES = [(path, "numpy", f"{path.stem}_solver.py") for path in EXAMPLES]
MODULES.append((ROOT / "examples/decision.toml", "numba", "decision_numba.py"))


def imported(path, monkeypatch):
    monkeypatch.syspath_prepend(path.parent)
    spec = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, path.stem, module)
    spec.loader.exec_module(module)
    return module


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, **options
    ).stdout


def test_the_committed_module_is_current(symgen, tmp_path):
    for example, kind, name in MODULES:
        options = ("--target", kind, "--numerics", "symgen_numerics", "--out", name)
        assert symgen("generate", example, *options).exit_code == 0
        assert len((tmp_path / name).read_text("utf-8").splitlines()) <= 300
    fresh, committed = (
        {path.name: path.read_text("utf-8") for path in folder.glob("*.py")}
        for folder in (tmp_path, ROOT / "generated")
    )
    assert [name for name in fresh | committed if fresh.get(name) != committed.get(name)] == [], (
        "`make generated`"
    )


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
        "y",
        "side",
        "boundary",
        "march",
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
    assert module.solve(
        y=0, side=0, boundary=0, march=0, lambda_=0.4, tol_=0.2, np=0.2, self=0.2
    ).probability("upper") == pytest.approx(expected, abs=1e-8)
    assert model.solve(y=0, side=0, boundary=0, march=0, lambda_=0.5, self=0.3).probability(
        "upper"
    ) == pytest.approx(expected, abs=1e-8)
    assert "raise SystemExit" in module.__doc__
    for solver in (module, model.compile()):
        # The names add up to 2 again.
        kernel = solver.kernel(1, 0.3, 0.5, "upper", np=0.2, side=0.15, y=0.1, s=0.15, gamma=0.1)
        assert kernel == pytest.approx(
            Model(**BASE | {"drift": "2*(1 - x)"}).compile().kernel(1, 0.3, 0.5, "upper")
        )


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


def test_every_short_module_runs_without_symgen_or_sympy():
    names = [name.removesuffix(".py") for _, kind, name in MODULES if kind == "numpy"]
    code = f"""
import importlib, sys
sys.modules.update(symgen=None, sympy=None, jinja2=None, numba=None)
for module in map(importlib.import_module, {names}):
    assert all(hasattr(module, name) for name in module.__all__)
    print(module.solve().probability(), module.kernel(1.0, 0.05, 0.5, "upper"))
"""
    found = np.array(python(code, cwd=ROOT / "generated").split(), dtype=float).reshape(-1, 2)
    solvers = [Model.from_file(example).compile() for example in EXAMPLES]
    expected = [(solver.solve().probability(), solver.kernel(1.0, 0.05, 0.5, "upper")) for solver in solvers]
    assert found == pytest.approx(np.array(expected), abs=1e-12)


def test_one_file_holds_only_what_its_model_reaches(tmp_path):
    text = Model(**BASE | {"drift": "-x", "lower": None}).generate(tmp_path / "one.py").read_text("utf-8")
    assert "def march(" in text
    for absent in (
        "def scaled_bessel",
        "class JointLaw",
        "def tangent_march",
        "import numba",
        "def solve_forward",
        "class RandomSolver",
    ):
        assert absent not in text


def test_other_numerics_never_replace_those_that_a_neighbour_needs(tmp_path):
    first, second = (Model(**BASE | {"drift": drift}) for drift in ("1 - x", "-1 - x"))
    first.generate(tmp_path / "first.py", numerics="shared")
    second.generate(tmp_path / "second.py", numerics="shared")
    numerics = tmp_path / "shared.py"
    numerics.write_text(older := sealed(numerics.read_text("utf-8") + "OLDER = True\n"), "utf-8")
    before = (tmp_path / "first.py").read_text("utf-8")
    for force in (False, True):
        with pytest.raises(ModelError, match="second.py may need them.*another name"):
            second.generate(tmp_path / "first.py", numerics="shared", force=force)
    assert (numerics.read_text("utf-8"), (tmp_path / "first.py").read_text("utf-8")) == (older, before)
    first.generate(tmp_path / "first.py", numerics="newer")
    code = (
        "import first, second; print(first.solve().probability('upper'), second.solve().probability('lower'))"
    )
    assert len({round(float(word), 7) for word in python(code, cwd=tmp_path).split()}) == 1
    second.generate(tmp_path / "second.py", numerics="shared")  # now its only user
    assert "OLDER = True" not in numerics.read_text("utf-8")


@pytest.mark.parametrize("name", ["solver", "numpy", "math", "a.py", "import", "x\nraise SystemExit", ""])
def test_a_bad_name_for_the_numerics_writes_nothing(tmp_path, name):
    with pytest.raises(ModelError, match="numerics"):
        Model(**BASE).generate(tmp_path / "solver.py", numerics=name)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.xdist_group("numba")
def test_a_module_written_again_after_its_import_leaves_no_stale_machine_code(tmp_path):
    """The loops run alone here, since the march would take its time to compile."""
    for drift, name in ((1, "solver.py"), (-1, "next.txt")):
        Model(**BASE | {"drift": f"{drift} - x"}).generate(tmp_path / name, "numba", numerics="shared")
    rate = """
import numpy as np, shared
table = np.empty(15)
shared.call_loop(solver._FORMULAS.loops.addresses()[0], *np.ones((3, 1)), table, 1, 0)
print(table[0])
"""
    replaced = "import solver, os; os.replace('next.txt', 'solver.py')"
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}}
    assert [float(python(first + rate, **options)) for first in (replaced, "import solver")] == [-2, 0]


@pytest.mark.parametrize(
    "keys",
    [
        {"x0": None, "x0_range": [-0.2, 0.3], "drift": "-x"},
        {"drift": "1 + xi", "random": {"xi": "normal"}},
        {"drift": "x - x**3", "upper": "1 + Heaviside(t - 0.3)"},
    ],
)
def test_no_pasted_name_replaces_one_of_the_models(keys, tmp_path, monkeypatch):
    model = Model(**BASE | keys)
    path = model.generate(tmp_path / "pasted.py")
    names = re.findall(r"^(?:def|class) (\w+)", path.read_text("utf-8"), re.MULTILINE)
    assert len(names) == len(set(names))
    ours = imported(path, monkeypatch).solve(tol=1e-6).probability("upper")
    assert ours == pytest.approx(model.solve(tol=1e-6).probability("upper"), abs=1e-12)
