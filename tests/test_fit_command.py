"""`symgen fit` on the files and designs that people have."""

import csv
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from symgen import Likelihood, Model, ModelError

WALD = (
    'drift = "v"\ndiffusion = 1\nupper = "a"\nx0 = 0\nt_max = 30\nparameters = { v = 1, a = 1.5, ndt = 0 }\n'
)
STRIP = 'drift = "v"\ndiffusion = 1\nlower = -1\nupper = 1\nx0 = 0\nt_max = 5\nparameters = { v = 1 }\n'
TIMES = np.random.default_rng(1).wald(1.5, 2.25, 60).round(3)
SUBJECTS, LABELS = np.repeat(["007", "=x²", "NA"], 20), np.tile(["$a_", "b,c"], 30)


@pytest.fixture
def fit(symgen):
    def run(model, text, *words):
        Path("m.toml").write_text(model)
        Path("d.csv").write_text(text, "utf-8")
        return symgen("fit", "m.toml", "d.csv", "--target", "numpy", *words)

    return run


def table(header, *columns):
    return header + "\n" + "".join(",".join(f'"{cell}"' for cell in row) + "\n" for row in zip(*columns))


def test_a_fit_by_subject_with_a_value_per_label(fit):
    text = table("rt,who,stim", TIMES, SUBJECTS, LABELS) + "99,late,b\n"
    options = ["--fit", "v=0.1:4", "--by", "who", "--depends-on", "v=stim", "--starts", 1, "--json"]
    options += ["--out", "o.csv", "--plot", "o.png"]
    result = fit(WALD, text, *options)
    fits = json.loads(result.stdout)
    assert result.exit_code == 1 and list(fits) == ["007", "=x²", "NA", "late"]
    assert "line 62: the time 99" in fits.pop("late")["failure"] and "who late: line 62" in result.stderr
    for who, own in fits.items():
        means = {f"v[{k}]": TIMES[(who == SUBJECTS) & (k == LABELS)].mean() for k in LABELS}
        assert own["parameters"] == pytest.approx(
            {name: 1.5 / mean for name, mean in means.items()}, abs=1e-5
        )
    rows = list(csv.DictReader(Path("o.csv").read_text("utf-8").splitlines()))
    assert [row["who"] for row in rows[::2]] == ["007", "'=x²", "NA", "late"] and rows[1][
        "parameter"
    ] == "v[b,c]"


@pytest.mark.parametrize("kind", ["threads", "dask"])
def test_subjects_run_on_an_executor_and_one_failure_loses_no_other(kind):
    from distributed import Client

    model = Model(drift="v", diffusion=1, upper=1.5, x0=0, t_max=30, parameters={"v": 1})
    like, done = Likelihood(model, [1.1, 2.1, 0.05, 3], delay=0.1, target="numpy"), []
    pool = ThreadPoolExecutor(2) if kind == "threads" else Client(processes=False, dashboard_address=None)
    with pool, pytest.warns(UserWarning, match="2: .*before the delay"):
        fits = like.fit({"v": (0, 4)}, by=[10, 10, 2, 2], executor=pool, progress=lambda n, _: done.append(n))
    assert list(fits) == ["2", "10"] and isinstance(fits["2"], ModelError) and done == [1, 2]
    assert fits["10"].parameters["v"] == pytest.approx(1, abs=1e-5) and "2 failed" in repr(fits)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("rt,response\n0.5,correct\n1.25,ERROR\n0.75,correct\n", []),
        ("rt\n500\n-1250\n750\n", ["--signed", "--time-unit", "ms"]),
        ("# RESPONSE TIME\n1\t0.5\n  0   1.25 \n# a remark\n1 0.75\n", []),
        ("# RESPONSE\tTIME\n1\t0.5\n0\t1.25\n1\t0.75\n", []),
        ("Response time\nrt;side;coh\n0,5;1;0\n1,25;0;5\n0,75;1;5\n2;0;10\n", ["--where", "coh=0,5"]),
        ("rt;side;coh\n0,5;1;0,5\n1,25;0;0,5\n0,75;1;0,50\n2;0;5\n", ["--where", "coh=0,5"]),
    ],
)
def test_each_way_of_writing_the_trials_gives_the_same_fit(fit, text, options):
    content = json.loads(fit(STRIP, text, "--fit", "v=-3:3", "--json", *options).stdout)
    # By Girsanov's factor, the estimate is the sum of the exit levels over the sum of the times.
    assert content["parameters"]["v"] == pytest.approx((1 - 1 + 1) / 2.5, abs=1e-5)


def test_a_window_is_conditioned_on(fit):
    times = np.random.default_rng(0).wald(1.5, 2.25, 4000)
    options = [
        "--fit",
        "v=0:3",
        "--fit",
        "a=0.5:3",
        "--min-time",
        0.5,
        "--max-time",
        2.5,
        "--starts",
        1,
        "--json",
    ]
    own, biased = (
        json.loads(fit(WALD, table("rt", times), *options, *more).stdout)
        for more in ([], ["--unconditioned"])
    )
    assert own["window"] == [0.5, 2.5] and abs(own["parameters"]["v"] - 1) < 2 * own["standard_errors"]["v"]
    assert biased["window"] is None and biased["parameters"]["v"] - 1 > 10 * biased["standard_errors"]["v"]


def test_trials_with_no_response_are_kept_where_the_file_says_so(fit):
    def likelihood(text, *options):
        return json.loads(fit(STRIP, text, "--fit", "v=-3:3", "--t-max", 1, "--json", *options).stdout)[
            "log_likelihood"
        ]

    plain = "rt,side\n0.5,1\n0.7,1\ninf,none\n"
    assert likelihood("rt,side,late\n0.5,1,0\n0.7,1,0\n,,1\n", "--censored", "late") == likelihood(plain)
    assert (
        likelihood("rt\n0.5\n0.7\nNA\n", "--unseen", "lower")
        == likelihood(plain, "--unseen", "lower")
        > likelihood(plain)
    )


def test_the_summary_and_the_warnings_say_what_was_assumed(fit):
    text = table("RT,A", TIMES, TIMES) + ",1\n"
    result = fit(WALD, text, "--fit", "v=0:3", "--delay", "ndt:ndt + 0.1", "--lapse", 0.01, "--min-time", 0.1)
    said = " ".join(result.stdout.split())
    assert (
        "Converged; 4 of 4 starts agreed. fixed a = 1.5, ndt = 0 delay uniform from ndt to ndt + 0.1" in said
    )
    assert "lapse 0.01 window 0.1 to inf, conditioned on t_max 30 columns time: RT" in said
    assert "column 'A' has a parameter's name" in result.stderr and "If they are time-outs" in result.stderr
    assert "give --delay ndt" in fit(WALD, text, "--fit", "ndt=0:1").stderr


@pytest.mark.parametrize("options", [["--lapse", 0.02, "--fit", "v=0.5:3"], ["--fit", "v=0.01:3"]])
def test_a_fit_in_the_wrong_unit_fails_and_names_the_cause(fit, options):
    result = fit(WALD, table("rt", 1000 * TIMES), "--t-max", 20000, "--starts", 2, *options)
    assert result.exit_code == 1 and "DID NOT CONVERGE" in result.stdout and "--time-unit ms" in result.stderr


def test_parameters_that_the_data_cannot_tell_apart_are_named(fit):
    model = WALD.replace('"v"', '"v + ndt"')
    result = fit(
        model, table("rt", TIMES), "--fit", "v=0:3", "--fit", "ndt=-1:1", "--fit", "a=1:2", "--starts", 1
    )
    assert result.exit_code == 1 and "flat or not smooth in v, ndt at" in result.stderr


def test_a_stray_byte_spoils_no_label_and_is_reported(symgen):
    Path("m.toml").write_text(WALD)
    Path("d.csv").write_bytes("rt,who\n1,Zoë\n".encode() + "2,Zoë\n".encode("cp1252"))
    result = symgen("fit", "m.toml", "d.csv", "--fit", "v=0:3", "--by", "who", "--target", "numpy", "--json")
    assert json.loads(result.stdout)["Zoë"]["trials"] == 2 and "line 3 is not UTF-8" in result.stderr
