import csv
import json
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from closed_forms import strip
from references import EXAMPLES, ROOT

from symgen.cli._main import main
from symgen.cli._trials import Columns, read_trials

BROWNIAN, DECISION = ROOT / "examples/brownian.toml", ROOT / "examples/decision.toml"
WALD = 'drift = "v*dose"\ndiffusion = 1\nupper = 1\nx0 = 0\nt_max = 9\n[parameters]\nv = 1\ndose = 1\n'
DATA = "rt,dose,subject\n0.5,1,a\n1.25,1,a\n0.75,1,a\n7.5,1,b\n"
FIT = (
    "fit",
    "m.toml",
    "d.csv",
    "--fit",
    "v=0:5",
    "--condition",
    "dose",
    "--where",
    "subject=a",
    "--starts",
    1,
    "--target",
    "numpy",
)


@pytest.mark.parametrize("command", [None, *main.commands])
def test_every_help_has_an_example(symgen, command):
    assert f"Example:\n    symgen {command or ''}" in symgen(*filter(None, [command]), "--help").stdout


def test_solve_writes_a_table_json_and_a_plot(symgen):
    result = symgen(
        "solve", BROWNIAN, "--set", "b=2", "--t-max", 3, "--out", "x.csv", "--plot", "x.png", "--json"
    )
    table, content = np.genfromtxt("x.csv", delimiter=",", names=True), json.loads(result.stdout)
    assert table.dtype.names == ("t", "pdf_lower", "pdf_upper", "cdf_lower", "cdf_upper")
    for side, (pdf, cdf) in strip(table["t"], 1, 2).items():
        assert table[f"pdf_{side}"] == pytest.approx(pdf, abs=1e-8) and table[f"cdf_{side}"] == pytest.approx(
            cdf, abs=1e-8
        )
        assert content["probability"][side] == pytest.approx(cdf[-1], abs=1e-8)
    assert Path("x.png").read_bytes().startswith(b"\x89PNG")


def test_the_summary_has_the_gamblers_ruin(symgen):
    words = symgen("solve", BROWNIAN, "--t-max", 100, "--tol", 1e-11).stdout.split()
    assert float(words[words.index("upper") + 1]) == pytest.approx(0.4, abs=1e-9)


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["solve", "missing.toml"], 2, "missing.toml: cannot be read"),
        (
            ["solve", BROWNIAN, "--set", "sigam=1"],
            2,
            "brownian.toml: --set: unknown parameter 'sigam'. Did you mean 'sigma'?",
        ),
        (["solve", BROWNIAN, "--set", "sigma=0"], 2, "brownian.toml: diffusion: the variance is 0"),
        (["solve", BROWNIAN, "--plot", "x.doc"], 2, "does not name a picture"),
        (["solve", BROWNIAN, "--plot", "no/x.png"], 2, "folder that exists"),
        (["solve", BROWNIAN, "--points", 10**9], 2, "1000000"),
        (["solve", "singular.toml"], 1, "was not reached"),
        (["generate", BROWNIAN], 2, "symgen did not write this file"),
        (["sweep", BROWNIAN, "--range", "a=1:2"], 2, "LOW:HIGH:COUNT"),
    ],
)
def test_a_failure_is_one_message_and_leaves_files_alone(symgen, words, status, message):
    Path("singular.toml").write_text(WALD.replace("upper = 1", 'upper = "1 - sqrt(max(t - 1, 0))"'))
    Path("kept.csv").write_text("mine")
    result = symgen(*words, "--out", "kept.csv")
    assert (result.exit_code, result.stdout) == (status, "") and message in result.stderr
    assert Path("kept.csv").read_text() == "mine" and len(list(Path().iterdir())) == 2


def test_an_input_is_never_overwritten(symgen):
    Path("m.toml").write_text(WALD)
    assert (
        symgen("solve", "m.toml", "--out", "./m.toml").exit_code == 2 and Path("m.toml").read_text() == WALD
    )


def test_a_plot_without_matplotlib_names_the_install_command(symgen, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert 'pip install "symgen[plot]"' in symgen("solve", BROWNIAN, "--plot", "x.png").stderr


@pytest.mark.parametrize(
    ("name", "opening"), [("d.tex", "\\documentclass"), ("d.html", "<!doctype html"), ("d.json", '{"name"')]
)
def test_derive_writes_each_format(symgen, name, opening):
    assert symgen("derive", BROWNIAN, "--out", name).exit_code == 0
    assert opening in Path(name).read_text("utf-8").lower()[:200]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_every_example_passes_its_check(symgen, example):
    assert symgen("check", example).exit_code == 0


def test_the_printed_psi_is_refuted(symgen):
    result = symgen("check", ROOT / "examples/refuted/printed_psi.toml")
    assert result.exit_code == 1 and "3*(beta + alpha*b(t) - b'(t))/2" in " ".join(result.stdout.split())


def test_joint(symgen):
    content = json.loads(symgen("joint", BROWNIAN, "--points", 3, "--json", "--plot", "j.png").stdout)
    assert (
        content["defect"] == {"lower": 0, "upper": 0} and content["cdf"][-1] == content["probability"]["both"]
    )
    assert Path("j.png").exists()


def test_a_sweep_reports_a_failing_row_and_finishes(symgen):
    Path("rows.csv").write_text("A;sigma\n-0,5;1\n3;1\n")
    result = symgen("sweep", BROWNIAN, "--table", "rows.csv", "--range", "b=1:2:2", "--t-max", 100)
    rows = list(csv.DictReader(result.stdout.splitlines()))
    assert result.exit_code == 1 and [bool(row["failure"]) for row in rows] == [False, False, True, True]
    assert [float(rows[1][key]) for key in ("probability_upper", "mean_exit_time")] == pytest.approx(
        [0.2, 1], abs=1e-6
    )


@pytest.mark.parametrize(
    "saved",
    [
        DATA.encode(),
        DATA.replace(",", ";").replace(".", ",").encode("utf-8-sig"),
        DATA.upper().replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        (
            "Résultats,,\n" + DATA.replace("0.5", '"0,5"').replace("1.25", '"1,25"').replace("0.75", '"0,75"')
        ).encode("cp1252"),
    ],
)
def test_fit_reads_csv_as_spreadsheets_save_it(symgen, saved):
    Path("m.toml").write_text(WALD)
    Path("d.csv").write_bytes(saved)
    # Wald's law has the estimate v = distance / mean time.
    assert json.loads(symgen(*FIT, "--json").stdout)["parameters"]["v"] == pytest.approx(3 / 2.5, abs=1e-4)


def test_fit_accounts_for_the_rows_it_leaves_out(symgen):
    Path("m.toml").write_text(WALD)
    Path("d.csv").write_text(DATA + "\nNA,1,a\n0.01,1,a\n")
    printed = symgen(*FIT, "--min-time", 0.1, "--plot", "f.png").stdout
    assert (
        "4 rows left out: 1 blank; 1 with subject other than a; 1 with no rt; 1 with a time of 0.1 or less"
        in printed
    )


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("fast,1,a", "line 6, column 'rt': 'fast' is not a number"),
        ("0,5,1,a", "line 6 has 4 cells"),
        ("450,1,a", "line 6: the time 450"),
        ('"1,250",1,a', "comma on line 6"),
    ],
)
def test_fit_names_a_bad_row(symgen, row, message):
    Path("m.toml").write_text(WALD)
    Path("d.csv").write_text(DATA + row)
    result = symgen(*FIT)
    assert result.exit_code == 2 and "d.csv: " in result.stderr and message in result.stderr


def test_fit_names_the_row_of_an_infinite_condition(symgen):
    Path("d.csv").write_text("rt,side,b\n0.5,upper,1\n0.7,lower,inf\n")
    result = symgen("fit", BROWNIAN, "d.csv", "--condition", "b", "--fit", "sigma=0.5:2")
    assert result.exit_code == 2 and "d.csv: line 3, column 'b' is inf" in result.stderr


@pytest.mark.parametrize("name", ["-", "/dev/stdout"])
def test_out_can_be_standard_output(symgen, name):
    result = symgen("solve", BROWNIAN, "--points", 3, "--out", name)
    assert [len(row) for row in csv.reader(result.stdout.splitlines())] == [5] * 4
    assert "probability" in result.stderr and not list(Path().iterdir())
    assert len(json.loads(symgen("solve", BROWNIAN, "--points", 3, "--out", name, "--json").stdout)["t"]) == 3


@pytest.mark.parametrize(
    ("command", "name"), [("solve", "x.xlsx"), ("solve", "x.HTML"), ("check", "x.html"), ("sweep", "x.json")]
)
def test_a_file_never_holds_another_format_than_its_ending_names(symgen, command, name):
    result = symgen(command, BROWNIAN, "--out", name)
    assert result.exit_code == 2 and "does not write" in result.stderr and not Path(name).exists()


def test_an_overwritten_file_keeps_its_mode_and_a_linked_input_is_recognised(symgen):
    Path("x.tsv").touch(0o640)
    symgen("solve", BROWNIAN, "--out", "x.tsv")
    assert Path("x.tsv").stat().st_mode & 0o777 == 0o640 and Path("x.tsv").read_text().startswith("t\tpdf")
    Path("m.toml").write_text(WALD)
    Path("link.csv").hardlink_to("m.toml")
    assert "named twice" in symgen("solve", "m.toml", "--out", "link.csv").stderr


def test_a_long_title_stays_within_the_picture(symgen):
    from matplotlib.image import imread

    values = [f"--set={name}=0.123456" for name in ("k", "coh", "leak", "B", "tau", "ndt")]
    symgen("solve", DECISION, *values, "--plot", "x.png")
    top = imread("x.png")[:30]
    assert (top[:, :5] == 1).all() and (top[:, -5:] == 1).all() and (top < 1).any()


def test_output_survives_a_cp1252_console(tmp_path):
    (tmp_path / "m.toml").write_text(WALD.replace("v*", "θ*").replace("v =", '"θ" ='), "utf-8")
    words = ["sweep", str(tmp_path / "m.toml"), "--range", "θ=1,2"]
    result = CliRunner(charset="cp1252", env={"PYTHONIOENCODING": "cp1252"}).invoke(
        main, words, catch_exceptions=False
    )
    assert result.exit_code == 0 and result.stdout.startswith("\\u03b8,")


@pytest.mark.parametrize("moment", ["symgen.cli._main", "symgen.codegen._render"])
def test_ctrl_c_exits_with_130_and_no_traceback(moment, tmp_path):
    script = f"""
import signal, sys
from symgen.__main__ import _run
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(lambda event, on: event == "import" and on[0] == {moment!r} and signal.raise_signal(2))
_run()"""
    words = [sys.executable, "-c", script, "generate", BROWNIAN, "--out", tmp_path / "x.py"]
    result = subprocess.run(words, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (130, "") and not list(tmp_path.iterdir())


def test_a_fit_falls_back_on_numpy_where_numba_does_not_import(symgen, monkeypatch):
    Path("numba.py").write_text("raise OSError('no LLVM')")
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.delitem(sys.modules, "numba", raising=False)
    Path("m.toml").write_text(WALD)
    Path("d.csv").write_text(DATA)
    # Wald's law has the estimate v = distance / mean time.
    assert json.loads(symgen(*FIT[:-2], "--json").stdout)["parameters"]["v"] == pytest.approx(1.2, abs=1e-4)


def test_a_sweep_carries_labels_through_and_catches_a_near_miss(symgen):
    Path("rows.csv").write_text('id,sigma,note\n007,1,"=1+1, twice"\n', "utf-8")
    row = next(csv.DictReader(symgen("sweep", BROWNIAN, "--table", "rows.csv").stdout.splitlines()))
    assert list(row.values())[:3] == ["007", "1.0", "'=1+1, twice"]
    for heading in ("sigam", "sigma_1", "sgma"):
        Path("rows.csv").write_text(f"b,{heading}\n1,1\n")
        assert "Did you mean 'sigma'?" in symgen("sweep", BROWNIAN, "--table", "rows.csv").stderr


def test_reading_trials_takes_a_few_times_the_files_size(tmp_path, monkeypatch):
    monkeypatch.setattr("symgen.cli._table._BLOCK_CELLS", 1000)
    monkeypatch.setattr("symgen.cli._table._MAX_BYTES", 10**6)
    (path := tmp_path / "d.csv").write_text("rt,side\n" + "0.52,1\n1.37,0\n" * 30_000)
    columns = Columns(None, None, {}, None, {}, {}, None, {}, (None, None), "s", False, None)
    tracemalloc.start()
    trials = read_trials(path, columns, ("lower", "upper"), 0, 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert trials.times.sum() == pytest.approx(1.89 * 30_000) and peak < 5 * path.stat().st_size


@pytest.mark.parametrize(("command", "words"), [("derive", "gamma"), ("generate", "def solve(")])
def test_a_derivation_and_a_module_can_go_to_standard_output(symgen, command, words):
    result = symgen(command, BROWNIAN, "--out", "-")
    assert words in result.stdout.replace("γ", "gamma") and "Wrote" not in result.stdout
    assert result.exit_code == 0 and not list(Path().iterdir())
