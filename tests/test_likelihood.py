"""What experiments need of a likelihood, against the method of images."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from closed_forms import brownian, strip
from scipy.integrate import quad
from scipy.optimize import minimize
from test_fit import differences

from symgen import Likelihood, Model, ModelError

VALUES = {"v": 1.0, "a": 1.5, "z": 0.5, "ndt": 0.2, "st": 0.15, "p": 0.04}
WIENER = Model(drift="v", diffusion=1, lower=0, upper="a", x0="z*a", t_max=4, parameters=VALUES)


def likelihood(*arguments, **options):
    return Likelihood(WIENER, *arguments, target="numpy", **options)


@pytest.mark.parametrize(
    ("trial", "options", "values", "expected"),
    [
        # Densities by the method of images and masses by the strip's eigenfunctions, in mpmath.
        (([0.3], ["lower"]), {"delay": (0.14, 0.30)}, {"a": 0.5, "v": 0.5, "z": 0.3}, math.log(3.9138103)),
        (([2], ["none"]), {}, {"v": 3, "a": 1}, -18.420692),
        (([1], ["none"]), {"unseen": "lower"}, {}, -1.3599064),
        (([math.nan],), {"unseen": "lower", "t_max": 1}, {}, -1.3599064),
        (([0.7], ["upper"]), {"window": (0.2, 1.2)}, {}, -0.4743568),
    ],
)
def test_single_trials(trial, options, values, expected):
    assert likelihood(*trial, **options)(**values) == pytest.approx(expected, abs=1e-6)


def exact(times, sides, window, unseen, is_range, **moved):
    v, a, z, ndt, st, p = (VALUES | moved).values()
    seen = [side for side in ("lower", "upper") if side != unseen]

    def recorded(t, side, which):
        def at(delay):
            return strip(t - delay, z * a, a - z * a, v)[side][which]

        own = quad(at, ndt, ndt + st, epsabs=1e-13)[0] / st if is_range else at(ndt)
        return (1 - p) * own + p / 8 * (t if which else 1)

    def by(t):
        return 1.0 if t == math.inf else sum(recorded(t, side, 1) for side in seen)

    chances = [
        by(window[1]) - by(t) if side == "none" else recorded(t, side, 0) for t, side in zip(times, sides)
    ]
    return np.log(np.array(chances) / (by(window[1]) - by(window[0])))


@pytest.mark.parametrize("is_range", [False, True])
@pytest.mark.parametrize(
    ("window", "unseen", "sides"),
    [
        ((0, math.inf), None, ["upper", "lower", "none"]),
        ((0.3, 2.5), None, ["upper", "lower", "none"]),
        ((0.3, math.inf), "lower", ["upper", "upper", "none"]),
        ((0.3, 2.5), "upper", ["lower", "lower", "lower"]),
    ],
)
def test_every_combination_and_its_gradient(window, unseen, sides, is_range):
    times, delay = [0.33, 0.9, 1.6], ("ndt", "ndt + st") if is_range else "ndt"
    like = likelihood(times, sides, delay=delay, lapse="p", window=window, unseen=unseen)
    assert like.pointwise() == pytest.approx(exact(times, sides, window, unseen, is_range), abs=1e-6)
    slopes = differences(lambda **moved: exact(times, sides, window, unseen, is_range, **moved).sum(), VALUES)
    assert like.gradient() == pytest.approx(slopes, abs=1e-4, rel=1e-5)


@pytest.mark.parametrize("width", [0, 1e-12, 1e-7, 2e-5, 1e-3])
def test_a_narrow_range_of_delays_loses_no_digits(width):
    like = likelihood([0.9], [1], delay=("ndt - st/2", "ndt + st/2"))
    density = np.mean(brownian(0.7 + width / 12**0.5 * np.array([-1, 1]), 0.75, 1, 1.5)[0])
    assert like(st=width) == pytest.approx(math.log(density), abs=1e-8)
    assert like.gradient(st=width)["st"] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(("time", "low", "high"), [(0.215, 0.2, 0.3), (3.9, 0.1, 0.4)])
def test_a_range_of_delays_is_accurate_in_both_tails(time, low, high):
    def log_density(v=6, ndt=low):
        span = max(time - high, 1e-4), time - ndt
        return math.log(quad(lambda t: brownian(t, 1.5, v, 3)[0], *span, epsabs=0)[0] / (high - ndt))

    like = likelihood([time], [1], delay=("ndt", high))
    assert like(a=3, v=6, ndt=low) == pytest.approx(log_density(), abs=1e-5) and log_density() < -40
    slopes = like.gradient(a=3, v=6, ndt=low)
    for name, slope in differences(log_density, {"v": 6, "ndt": low}).items():
        assert slopes[name] == pytest.approx(slope, rel=1e-3)


def test_the_slope_in_the_lapse_is_exact_at_none():
    model = Model(drift=0, diffusion=1, upper=1, x0=0, t_max=2, parameters={"p": 0})
    slope = Likelihood(model, [0.02, 1], lapse="p", target="numpy").gradient()["p"]
    assert slope == pytest.approx((0.5 / brownian(np.array([0.02, 1]), 1)[0] - 1).sum(), rel=1e-6)


def test_a_design_by_columns_and_labels():
    model = Model(
        drift="v + b*x1",
        diffusion=1,
        lower=-1,
        upper=1,
        x0=0,
        t_max=4,
        parameters={"v": 1, "b": 0.5, "x1": 0, "d": 0.1},
    )
    frame = pd.DataFrame(
        {
            "rt": [0.8, 1.1, 0.6],
            "r": ["Correct", "error", "correct"],
            "x1": [1, 0, 2],
            "stim": ["b", "a$", "b"],
        }
    )

    def logs(v, b=0.5, d=0.1):
        trials = zip(frame.rt - 0.2 - d * frame.x1, ["upper", "lower", "upper"], v + b * frame.x1)
        return np.log([strip(t, 1, 1, drift)[side][0] for t, side, drift in trials])

    options = {"data": frame, "delay": "0.2 + d*x1", "target": "numpy"}
    like = Likelihood(model, "rt", "r", {"x1": "x1"}, depends_on={"v": "stim"}, **options)
    like = pickle.loads(pickle.dumps(like))
    assert like.pointwise(v=2, **{"v[a$]": -1}) == pytest.approx(logs(np.array([2, -1, 2])), abs=1e-7)
    assert like.pointwise(v=[0, 1, 2]) == pytest.approx(logs(np.arange(3)), abs=1e-7)
    by_trial = (logs(1.0001) - logs(0.9999)) / 2e-4
    assert like.gradient(v=np.ones(3))["v"] == pytest.approx(by_trial, abs=1e-6)
    others = differences(lambda **moved: logs(1, **moved).sum(), {"b": 0.5, "d": 0.1})
    assert like.gradient() == pytest.approx(
        {"v[a$]": by_trial[1], "v[b]": by_trial[::2].sum(), **others}, abs=1e-5
    )
    with pytest.warns(UserWarning, match="the column 'x1' has a parameter's name"):
        Likelihood(model, "rt", "r", **options)


def test_own_labels_and_a_response_at_t_max():
    assert likelihood([1, 2], ["L", "r"], upper="R", lower="l")() == likelihood([1, 2], [0, 1])()
    with pytest.warns(UserWarning, match="1 trial.* exactly t_max = 4 count as censored"):
        likelihood([1, 4], [0, 1])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"conditions": ["v"]}, "conditions is a list. Give a dict.*'v': 'v'"),
        ({"conditions": {"v": "coh"}}, "Pass data="),
        ({"conditions": {"v": "co"}, "data": {"coh": [1, 2]}}, "Did you mean 'coh'"),
        ({"depends_on": {"v": ["a", None]}}, "label at index 1 is missing"),
        ({"window": (1.5, 3)}, "time 1 at index 0 is not within"),
        ({"window": (0, 2), "censored": [0, 1]}, "no response by 2"),
        ({"window": 3}, "Give a pair"),
        ({"delay": "ndt + t"}, "delay: this formula cannot depend on t"),
        ({"delay": (0.3, 0.1)}, "Give the low end first"),
        ({"unseen": "left"}, "unseen is 'left'"),
    ],
)
def test_a_bad_design_is_named(options, words):
    with pytest.raises(ModelError, match=words):
        likelihood([1, 2], [1, 0], **options)()


def test_many_trials_are_evaluated_in_runs_with_the_same_result(monkeypatch):
    def results():
        like = likelihood(
            np.linspace(0.4, 2, 7), np.arange(7) % 2, depends_on={"v": list("aaabbbb")}, window=(0.3, 3)
        )
        slopes, fit = like.gradient(a=np.linspace(1, 2, 7)), like.fit({"v": (-3, 3)}, starts=1)
        return [*like.pointwise(), *slopes.pop("a"), *slopes.values(), *fit.standard_errors.values()]

    whole = results()
    monkeypatch.setattr("symgen.fit._problem._TRIALS_AT_ONCE", 2)
    assert results() == pytest.approx(whole, abs=1e-6)


def test_a_range_of_delays_far_wider_than_the_exit_times_is_resolved():
    """By a time after almost every exit, the chance of a response is that time less the mean exit time."""
    like = likelihood([0.8], ["none"], delay=(0, 1))
    assert like(v=0, a=0.3) == pytest.approx(math.log(1 - (0.8 - 0.15**2)), abs=1e-7)


def test_a_window_that_few_trials_reach_is_accurate():
    def density(t, drift=6):
        return brownian(t, 0.75, drift, 1.5)[0]

    kept = quad(lambda t: density(t) + density(t, -6), 1.5, 2, epsabs=0)[0]
    like = likelihood([1.6], [1], window=(1.5, 2))
    assert kept < 1e-10 and like(v=6) == pytest.approx(math.log(density(1.6) / kept), abs=1e-5)


def late_log_survival(t, v, a):
    """From the middle of the strip, once the slowest mode is all that is left."""
    rate = (v**2 + (math.pi / a) ** 2) / 2
    return math.log(2 * math.pi * math.cosh(v * a / 2) / (a**2 * rate)) - rate * t


def test_a_time_out_far_in_the_tail_has_its_slopes():
    like, values = likelihood([math.inf], ["none"], delay="ndt"), {"v": 3, "a": 1, "ndt": 0.2}
    assert like(**values) == pytest.approx(late_log_survival(3.8, 3, 1), abs=1e-6)
    slopes = like.gradient(**values)
    for name, slope in differences(
        lambda v=3, a=1, ndt=0.2: late_log_survival(4 - ndt, v, a), values
    ).items():
        assert slopes[name] == pytest.approx(slope, rel=1e-4)


def test_one_time_out_among_quick_trials_counts_for_what_it_is():
    times, sides = WIENER.solve(v=3, a=1).sample(300, 0)

    def loss(values):
        v, a = values
        law = strip(times, a / 2, a / 2, v)
        return -np.log(
            np.where(sides == "upper", law["upper"][0], law["lower"][0])
        ).sum() - late_log_survival(4, v, a)

    best = minimize(loss, [3, 1], method="Nelder-Mead", options={"xatol": 1e-6})
    fit = likelihood([*times, math.inf], [*sides, "none"]).fit({"v": (-5, 5), "a": (0.3, 5)}, starts=1)
    assert fit.converged and list(fit.parameters.values()) == pytest.approx(best.x, abs=1e-3)
