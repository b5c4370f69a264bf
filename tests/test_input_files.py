"""`--input`, and `check` with data."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from symgen import Model, ModelError
from symgen.check._code import CODE
from symgen.check._solvers import EULER, KOLMOGOROV
from symgen.runtime.problem.inputs import _input

KEYS = {"drift": "a*u(t) - x", "diffusion": 1, "lower": -1, "upper": 1, "x0": 0, "t_max": 1.5}
MODEL = Model(**KEYS, functions=["u"], parameters={"a": 1})
SAMPLES = [0, 0.5, 1.5], [0.25, -1.5, 2]
FILES = {
    "plain": b"t,u\n0,0.25\n0.5,-1.5\n1.5,2\n",
    "European": "\ufeffsep=;\r\nTime;Value\r\n0;0,25\r\n;\r\n0,5;−1,5\r\n1,5;2\r\n".encode(),
    "UTF-16": "U\tnote\tT\n0.25\ta\t0\n-1.5\tb\t0.5\n2\t\t1.5\n".encode("utf-16"),
    "titled": b"Cell 3, second run\n\nseconds,nA\n0,0.25\n0.5,-1.5\n1.5,2",
    "blanks": b"# time  current\n0  0.25\n# pause\n0.5  -1.5\n1.5  2\n",
    "pandas": b",time,current\n0,0,0.25\n1,0.5,-1.5\n2,1.5,2\n",
    "no headings": b"0,0.25\n0.5,-1.5\n1.5,2\n",
    "no headings, with blanks": b"0.0e+00 2.5e-01\n5.0e-01 -1.5e+00\n1.5e+00 2.0e+00\n",
    "no headings, with semicolons": b"0;0,25\n0,5;-1,5\n1,5;2\n",
}


@pytest.fixture
def run(symgen):
    lines = [f"{key} = {value!r}" for key, value in KEYS.items()]
    Path("m.toml").write_text("\n".join([*lines, 'functions = ["u"]', "parameters = { a = 1 }"]))

    def command(name, *words, data=FILES["plain"]):
        Path("u.csv").write_bytes(data)
        return symgen(name, "m.toml", *words)

    return command


@pytest.mark.parametrize("form", FILES)
def test_every_form_of_file(run, form):
    result = run("solve", "--input", "u=u.csv", "--json", data=FILES[form])
    assert json.loads(result.stdout)["probability"]["upper"] == MODEL.solve(u=SAMPLES).probability("upper")


def test_kinds_and_commands(run):
    for kind in ("step", "cubic"):
        result = run("sweep", "--input", f"u=u.csv:{kind}", "--range", "a=2,3")
        rows = list(csv.DictReader(result.stdout.splitlines()))
        expected = MODEL.solve(a=3, u=(*SAMPLES, kind)).probability("lower")
        assert float(rows[1]["probability_lower"]) == pytest.approx(expected, abs=1e-9)
    joint = json.loads(run("joint", "--input", "u=u.csv", "--tol", "1e-4", "--points", 2, "--json").stdout)
    alone = Model(**KEYS | {"lower": None}, functions=["u"], parameters={"a": 1}).solve(u=SAMPLES)
    assert joint["probability"]["upper"] == pytest.approx(alone.probability(), abs=1e-4)
    checked = run("check", "--input", "u=u.csv", "--json")
    assert checked.exit_code == 0
    assert {CODE, KOLMOGOROV, EULER} <= {own["claim"] for own in json.loads(checked.stdout)["findings"]}


@pytest.mark.parametrize(
    ("option", "data", "message"),
    [
        ("u=u.csv", b"t,u\n0,1\n2,1\n1,1\n", "--input u: u.csv: line 4: the time 1 follows 2"),
        ("u=u.csv", b"t,u\n0,1\n\n0,2\n2,1\n", "--input u: u.csv: line 4: the time 0 is repeated"),
        ("u=u.csv", b"t,u\n0,1\ninf,1\n", "--input u: u.csv: line 3: the time or the value is not finite"),
        ("u=u.csv", b"t,u\n0,1\n1,\n2,1\n", "--input u: u.csv: line 3, column 'u'"),
        ("u=u.csv", b"t,u\n0,1\n1,1\n", "u.csv: u: the input ends at t = 1"),
        ("u=u.csv", b"t,u\n", "no rows"),
        ("u=u.csv", b"t,v,w\n0,1,2\n2,1,2\n", "one called u or value"),
        ("u=u.csv", b"-1,NA\n0,1\n2,1\n", "column called t or time"),
        ("u=u.csv:steps", FILES["plain"], "Did you mean 'step'"),
        ("u=absent.csv", b"", "--input u: absent.csv"),
        ("U=u.csv", b"", "Did you mean 'u'"),
        ("u.csv", b"", "Write --input NAME=FILE"),
        (None, b"", "u is an input, and has no data. Give --input u="),
    ],
)
def test_a_bad_file_is_named(run, option, data, message):
    result = run("solve", *(["--input", option] if option else []), data=data)
    assert result.exit_code and message in " ".join(result.stderr.split())


def test_an_input_file_is_not_overwritten(run):
    assert run("solve", "--input", "u=u.csv", "--out", "u.csv").exit_code
    assert Path("u.csv").read_bytes() == FILES["plain"]


def test_check_tries_a_structure_on_a_thinned_recording(monkeypatch):
    monkeypatch.setattr("symgen.check._inputs.MOST_CHANGES", 2)
    times = np.linspace(0, 1.5, 401)
    keys = KEYS | {"drift": 0, "lower": "5 - b(t)", "upper": "5 + b(t)", "x0": 5}
    report = Model(**keys, functions=["b"]).check(b=(times, 1 + 0.01 * np.sin(1000 * times)))
    details = {own.claim: own.detail for own in report.findings}
    assert report.passed and "b was thinned" in details[KOLMOGOROV]
    assert any("mirror" in claim for claim in details)


def test_check_sees_a_solver_that_misreads_its_input(monkeypatch):
    monkeypatch.setattr(_input.Input, "at", lambda own, t, pieces, order: own.coefficients[pieces, 0])
    refuted = {own.claim for own in MODEL.check(u=SAMPLES).findings if own.status == "refuted"}
    assert refuted == {CODE, KOLMOGOROV, EULER}
    with pytest.raises(ModelError, match="u: the input ends at t = 1,"):
        MODEL.check(u=([0, 1], [0, 0]))
