"""The quick routes for many trials, against independent values. Each test switches the others off."""

import json

import numpy as np
import pandas as pd
import pytest
from closed_forms import brownian
from numpy.polynomial.hermite_e import hermegauss
from references import ROOT
from scipy.interpolate import CubicSpline

from symgen import AccuracyError, Likelihood, Model, ModelError
from symgen.runtime.batch import _routes, _tilted
from symgen.runtime.batch._rows import by_rows
from symgen.runtime.batch._starts import by_tilt_from_starts
from symgen.runtime.batch._tilted import by_tilt
from symgen.runtime.batch.closed._densities import ClosedRoute
from symgen.runtime.batch.stages._route import StagedRoute
from symgen.runtime.numerics._polynomials import gauss_rule

RNG = np.random.default_rng(1)
TIMES, SIDES, THETA = RNG.uniform(0.36, 2, 40), RNG.integers(0, 2, 40), RNG.uniform(-1, 1, 40)
VALUES = {"v": 0.7, "b": 1.2, "theta": 0, "a": 1.6, "z": 0.45, "sz": 0.3, "sv": 0.8, "ndt": 0.3, "st": 0.1}
STRIP = {"drift": "v + b*theta", "diffusion": 1, "lower": 0, "upper": "a", "t_max": 3, "parameters": VALUES}
NORMAL = {"drift": "v + b*theta + sv*xi", "random": {"xi": "normal"}}
COLLAPSING = {"lower": "-a*exp(-z*t)", "upper": "a*exp(-z*t)", "x0": 0.1}
RANGE = ("ndt - st/2", "ndt + st/2")
GAZE = {
    **{
        "drift": "v + b*gaze(t)",
        "diffusion": "s",
        "lower": "-a + k*t",
        "upper": "a - k*t",
        "x0": "z",
        "t_max": 3,
    },
    **{
        "functions": ["gaze"],
        "parameters": {"v": 0.2, "b": 0.9, "s": 1, "a": 1.6, "k": 0.3, "z": -0.1, "ndt": 0.3},
    },
}


@pytest.fixture
def only(monkeypatch):
    """Whatever these routes leave is an AccuracyError. A class stands for the module's route of it."""

    def listed(request, chosen):
        return [route for route in request.engine.routes if route in chosen or type(route) in chosen]

    return lambda *chosen: monkeypatch.setattr(_routes, "routes_of", lambda request: listed(request, chosen))


def likelihood(model, target="numpy", conditions=None, count=40, **options):
    conditions = conditions or {"theta": THETA[:count]}
    return Likelihood(
        model, TIMES[:count], SIDES[:count], conditions, target=target, **{"delay": "ndt"} | options
    )


def assert_slopes(like, model, tolerance=1e-6):
    for name, slope in like.gradient().items():
        value, step = model.parameters[name], 2e-5
        difference = (like(**{name: value + step}) - like(**{name: value - step})) / (2 * step)
        assert slope == pytest.approx(difference, rel=tolerance, abs=100 * tolerance), name


def ratcliff(t, side, v, a, z, sz, sv, st):
    """By images, and Gauss rules of high order over the start and the drift."""
    (xi, chances), (u, weights) = hermegauss(40), gauss_rule(16)
    total = 0.0
    for start, weight in zip(a * (z + sz * (u - 0.5)), weights):
        for drift, chance in zip(v + sv * xi, chances / chances.sum()):
            pdf, cdf = brownian(
                [t - st / 2, t + st / 2], a - start if side else start, drift if side else -drift, a
            )
            total += weight * chance * ((cdf[1] - cdf[0]) / st if st else pdf[0])
    return np.log(total)


@pytest.mark.parametrize(
    "start",
    [
        {"x0_range": ("a*(z - sz/2)", "a*(z + sz/2)")},
        {"x0": "a*(z + sz*(u - 0.5))", "random": {"u": "uniform", "xi": "normal"}},
    ],
)
def test_ratcliffs_full_model_needs_no_solve(start, only, target):
    only(ClosedRoute)
    model = Model(**STRIP | NORMAL | start)
    for delay, st in ((RANGE, 0.1), ("ndt", 0.0)):
        like = likelihood(model, target, delay=delay)
        chosen = np.argsort(TIMES)[[0, 1, 20]]
        exact = [
            ratcliff(TIMES[k] - 0.3, SIDES[k], 0.7 + 1.2 * THETA[k], 1.6, 0.45, 0.3, 0.8, st) for k in chosen
        ]
        assert like.pointwise()[chosen] == pytest.approx(exact, abs=2e-8)
        assert_slopes(like, model)


def test_a_random_drift_far_in_a_tail(only, target):
    only(ClosedRoute)
    model, values = Model(**STRIP | NORMAL, x0="a*z"), {"a": 10, "z": 0.1, "v": -3, "sv": 0.2}
    value, slopes = model.compile(target, gradients=True).logpdf_gradient(5.99, "upper", **values)
    like = Likelihood(model, [5.99], ["upper"], t_max=6, target=target)
    # The method of images times the normal average of Girsanov's factor, and its derivative, in mpmath.
    assert (value, like(**values)) == pytest.approx([-50.5391062] * 2, abs=1e-7)
    assert (slopes["z"], like.gradient(**values)["z"]) == pytest.approx([36.632909] * 2, abs=1e-6)


@pytest.mark.parametrize(
    ("keys", "options"),
    [
        ({"x0": "a*z"}, {"window": (0.33, 2.2), "delay": RANGE}),
        ({"x0": "a*z", "upper": "a - sz*t"}, {"censored": TIMES[:8] > 1, "unseen": "lower"}),
        ({"x0_range": ("a*z", "a*(z + sz)"), "x0_density": "1 + sv*x"}, {"censored": TIMES[:8] > 1}),
        ({"x0_range": ("z", "z + sz"), "upper": None}, {"delay": RANGE}),
        ({"drift": "(v + b*theta)*x", "diffusion": "sv*x", "lower": "z", "x0": 1}, {"delay": RANGE}),
        (
            {"drift": "-z*x", "lower": None, "upper": "a*exp(-z*t) + theta*sinh(z*t)", "x0": "v"},
            {"delay": RANGE},
        ),
    ],
)
def test_the_closed_form_agrees_with_solves(keys, options, only):
    model = Model(**STRIP | keys)
    sides = SIDES[:8] if model.upper is not None and model.lower is not None else None
    like = Likelihood(
        model, TIMES[:8], sides, {"theta": THETA[:8]}, target="numpy", **{"delay": "ndt"} | options
    )
    only(by_rows)
    solved = like.pointwise()
    only(ClosedRoute)
    assert like.pointwise() == pytest.approx(solved, abs=1e-7)
    assert_slopes(like, model)


def test_masses_of_the_closed_form_keep_their_digits_in_any_tail(only):
    only(ClosedRoute)
    rng = np.random.default_rng(2)
    v, a, z = rng.uniform(-8, 8, 300), np.exp(rng.uniform(-1, 2, 300)), rng.uniform(0.02, 0.98, 300)
    times, width = np.exp(rng.uniform(-4, 1, 300)), np.exp(rng.uniform(-6, 0, 300))
    like = Likelihood(Model(**STRIP, x0="a*z"), times, "upper", delay=(0, "st"), target="numpy")
    nodes, weights = gauss_rule(20)
    edges = (
        np.maximum(times - width, 0)[:, None]
        + np.minimum(width, times)[:, None] * np.sin(np.linspace(0, np.pi / 2, 201)) ** 2
    )
    cells = np.diff(edges)[:, :, None]
    solver = Model(**STRIP, x0="a*z").compile("numpy")
    given = {name: own[:, None, None] for name, own in {"v": v, "a": a, "z": z}.items()}
    logs = solver.logpdf(edges[:, :-1, None] + cells * nodes, "upper", **given) + np.log(cells * weights)
    summed = np.logaddexp.reduce(logs.reshape(300, -1), axis=1) - np.log(width)
    assert summed.min() < -500
    assert like.pointwise(v=v, a=a, z=z, st=width) == pytest.approx(summed, abs=1e-8)


def test_thin_layers_do_not_hide_behind_the_last_node(only):
    closing = Model(**STRIP | {"upper": "7.2864 - 96.037*t", "drift": -7.7265, "x0_range": (0.392, 1.722)})
    left = 1 - sum(closing.solve(0.04804).probability(side) for side in ("lower", "upper"))
    like = Likelihood(closing, [0.04804], ["none"], target="numpy", tol=3e-5)
    assert like() == pytest.approx(np.log(left), abs=3e-5)
    # Only paths from within about 1/4000 of the lower boundary leave through it.
    only(ClosedRoute)
    swept = Model(**STRIP | {"upper": 200, "drift": 2000, "x0_range": (1e-9, 0.1)}).compile("numpy")
    exact = [brownian(0.1, 200 - x, 2000, 200)[0] for x in 0.1 * gauss_rule(400)[0]] @ gauss_rule(400)[1]
    assert swept.logpdf(0.1, "upper") == pytest.approx(np.log(exact), abs=1e-7)


@pytest.mark.parametrize(
    "keys",
    [
        {"x0": "a*z + Piecewise((0.3, Abs(u - 0.6) < 0.01), (0, True))", "random": {"u": "uniform"}},
        {"x0": "a*z", "drift": "v + xi*nu", "random": {"xi": "normal", "nu": "normal"}},
        {"x0": "a*z", "drift": "v + xi**2", "random": {"xi": "normal"}},
        {"x0_range": ("z", "a*z"), "x0_density": "sqrt(x - z)"},
        {"x0": "a*z", "diffusion": "1 + u", "random": {"u": "uniform"}},
    ],
)
def test_the_closed_form_leaves_what_it_cannot_vouch_for(keys, only):
    only(ClosedRoute)
    with pytest.raises(AccuracyError, match="undefined"):
        likelihood(Model(**STRIP | keys))()


def test_a_bad_value_in_one_trial_is_named():
    solver = Model(**STRIP, x0="a*z").compile("numpy")
    with pytest.raises(ModelError, match="beyond the upper boundary"):
        solver.logpdf(1.0, "upper", z=[0.5, 1.2])


@pytest.fixture
def references(monkeypatch):
    calls, reader = [], _tilted.LawReader
    monkeypatch.setattr(_tilted, "LawReader", lambda *given: calls.append(1) or reader(*given))
    return calls


@pytest.mark.parametrize("delay", ["ndt", RANGE])
def test_one_solve_serves_every_drift(delay, only, references, target):
    model = Model(**STRIP | COLLAPSING)
    like, few = likelihood(model, target, delay=delay), likelihood(model, target, count=4, delay=delay)
    only(by_rows)
    solved = few.pointwise(b=0.3)
    only(by_tilt)
    assert like.pointwise(b=0.3)[:4] == pytest.approx(solved, abs=1e-7)
    assert len(references) == 1
    assert_slopes(like, model, 1e-5)


def test_far_drifts_get_solves_of_their_own(only, references):
    """With sz = 0 the boundary is straight, though the model has no closed form."""
    only(by_tilt)
    solver = Model(**STRIP | {"upper": "a + sz*t**2", "x0": "a*z"}).compile("numpy")
    drifts = np.linspace(-20, 20, 40)
    times = 2 / (1 + np.abs(drifts))
    exact = [np.log(brownian(t, 2.2 if v > 0 else 1.8, abs(v), 4)[0]) for t, v in zip(times, drifts)]
    found = solver.logpdf(times, drifts > 0, tol=1e-6, v=drifts, sz=0, a=4)
    assert found == pytest.approx(exact, abs=1e-5)
    assert 1 < len(references) <= 12


@pytest.mark.parametrize("delay", ["ndt", RANGE])
def test_the_tilt_averages_a_normal_drift(delay, only):
    model, values = Model(**STRIP | NORMAL | {"upper": "a + sz*t**2", "x0": "a*z"}), {"sz": 0, "sv": 1.5}
    straight = likelihood(Model(**STRIP | NORMAL, x0="a*z"), delay=delay)
    exact, slopes = straight.pointwise(**values), straight.gradient(**values)
    only(by_tilt)
    like = likelihood(model, delay=delay)
    assert like.pointwise(**values) == pytest.approx(exact, abs=1e-7)
    assert like.gradient(**values) | {"sz": 0} == pytest.approx(slopes, rel=1e-5, abs=1e-5)


def test_the_tilt_averages_a_uniform_start_too(only):
    keys, values = STRIP | NORMAL | {"x0_range": ("a*z - 0.2", "a*z + 0.2")}, {"sz": 0}
    straight = likelihood(Model(**keys), count=9, delay=RANGE)
    exact, slope = straight.pointwise(), straight._problem.pointwise({}, ["z", "sv", "st"])[1]
    only(by_tilt_from_starts)
    like = likelihood(Model(**keys | {"upper": "a + sz*t**2"}), count=9, delay=RANGE)
    found, scores = like._problem.pointwise(values, ["z", "sv", "st"])
    assert found == pytest.approx(exact, abs=1e-7)
    assert np.array(scores) == pytest.approx(np.array(slope), abs=1e-5)


def test_a_wide_start_gets_more_nodes(only):
    keys, times = STRIP | NORMAL | {"x0_range": (0.1, 1.5)}, [0.03, 0.05]
    exact = Model(**keys).compile("numpy").logpdf(times, 1)
    only(by_tilt_from_starts)
    found = Model(**keys | {"upper": "a + sz*t**2"}).compile("numpy").logpdf(times, 1, sz=0)
    assert found == pytest.approx(exact, abs=1e-7)


def gazes(count, rng):
    times = [np.append(0, np.cumsum(rng.gamma(2, 0.15, 12))) for _ in range(count)]
    return [(own, (-1.0) ** np.arange(k, k + 13), "step") for k, own in enumerate(times)]


def test_stages_give_the_reference_densities(only, target):
    only(StagedRoute)
    problems = json.loads((ROOT / "tests/reference/wider_problems.json").read_text())
    problem = next(own for own in problems if own["id"] == "fixations")
    solver, gaze = Model(**problem["model"]).compile(target), [problem["inputs"]["gaze"]] * 10
    for side, values in problem["pdf"].items():
        assert solver.logpdf(problem["times"], side, gaze=gaze) == pytest.approx(np.log(values), abs=1e-8)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"lower": None, "diffusion": "s + gaze(t)/2"},
        {"upper": "Piecewise((a, t < k), (a - v*(t - k), True))", "lower": "-a/2"},
    ],
)
def test_stages_agree_with_the_march(keys, only):
    model, gaze = Model(**GAZE | keys), gazes(3, np.random.default_rng(3))
    short = 0.02 if model.lower is None else 0.001  # an open side needs more nodes for the same stage
    gaze[0] = ([0, 0.2, 0.2 + short, TIMES[0] - 0.30001], [1, -1, 0.5, -1], "step")
    sides = None if model.lower is None else SIDES[:3]
    like = Likelihood(model, TIMES[:3], sides, {"gaze": gaze}, "ndt", censored=[0, 0, 1], target="numpy")
    only(by_rows)
    marched = like.pointwise()
    only(StagedRoute)
    assert like.pointwise() == pytest.approx(marched, abs=1e-7)
    gaze[0] = gaze[1]
    assert_slopes(
        Likelihood(model, TIMES[:3], sides, {"gaze": gaze}, "ndt", censored=[0, 0, 1], target="numpy"), model
    )


def test_a_switch_may_come_at_its_own_time_in_each_trial(only):
    model = Model(**GAZE | {"drift": "Piecewise((v, t < s), (b, True))", "diffusion": 1, "functions": []})
    like = likelihood(model, conditions={"s": 0.8 + THETA[:5] / 2}, count=5)
    only(by_rows)
    marched = like.pointwise()
    only(StagedRoute)
    assert like.pointwise() == pytest.approx(marched, abs=1e-7)
    assert_slopes(like, model)


def test_stages_that_change_nothing_give_the_closed_form_in_any_tail(only, target):
    rng, count = np.random.default_rng(4), 60
    values = {"v": rng.uniform(-6, 6, count), "a": np.exp(rng.uniform(-1, 1.5, count)), "k": 0.05, "z": 0.3}
    times, sides = np.exp(rng.uniform(-2, 1, count)), rng.integers(0, 2, count)
    exact = Model(**GAZE | {"drift": "v", "functions": []}).compile("numpy").logpdf(times, sides, **values)
    only(StagedRoute)
    found = Model(**GAZE).compile(target).logpdf(times, sides, b=0, gaze=gazes(count, rng), **values)
    assert exact.min() < -50
    assert found == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize(
    ("keys", "kind"),
    [
        ({"upper": "a + t**2/100000"}, "step"),
        ({"upper": "a + gaze(t)/9"}, "step"),
        ({"drift": "gaze(t) - x/1000"}, "step"),
        ({}, "linear"),
    ],
)
def test_stages_are_not_taken_for_what_has_none(keys, kind, only):
    only(StagedRoute)
    gaze = [([0, 0.2, 0.4, 2], [1, -1, 1, k], kind) for k in (0, 1)]
    with pytest.raises(AccuracyError, match="undefined"):
        Model(**GAZE | keys).compile("numpy").logpdf(1.0, "upper", gaze=gaze)


def test_a_slope_that_opens_a_jump_is_left_to_the_march(only):
    only(StagedRoute)
    solver = Model(**GAZE | {"upper": "a + k*gaze(t)"}).compile("numpy", gradients=True)
    assert np.isfinite(solver.logpdf(1.0, "upper", k=0, gaze=gazes(2, RNG))).all()
    with pytest.raises(AccuracyError, match="undefined"):
        solver.logpdf_gradient(1.0, "upper", k=0, gaze=gazes(2, RNG))


def test_inputs_come_once_or_for_each_trial():
    model = Model(**GAZE)
    solver, spline = model.compile("numpy"), CubicSpline([0, 1, 2, 3], [0, 1, -1, 0])
    forms = [spline, np.array([[0, 0.06], [1, -1]]), ([0, 0.4], [1, -1], "step"), spline]
    times = np.array([2.0, 0.06, 0.7, 1.0])
    each = [solver.solve(t, gaze=gaze).logpdf(t, "upper") for t, gaze in zip(times, forms)]
    assert solver.logpdf(times, "upper", gaze=forms) == pytest.approx(each, abs=1e-4)
    data = pd.DataFrame({"rt": times, "gaze": pd.Series(forms, dtype=object)})
    like = Likelihood(model, "rt", "upper", {"gaze": "gaze"}, data=data, target="numpy")
    assert like.pointwise() == pytest.approx(each, abs=1e-4)
    once = Likelihood(model, times[[0, 3]], "upper", {"gaze": spline}, target="numpy")
    assert once.pointwise() == pytest.approx([each[0], each[3]], abs=1e-6)


def test_regressors_work_beside_an_input_for_all_trials(only):
    model, gaze = Model(**GAZE), ([0, 1, 3], [1, -1, 0])
    for name in ("v", "b"):  # one tilts, and the other is interpolated
        conditions = {"gaze": gaze, name: 0.3 * THETA}
        found = likelihood(model, conditions=conditions, delay=0).pointwise()[:2]
        solver = model.compile("numpy")
        solved = [solver.solve(gaze=gaze, **{name: 0.3 * THETA[k]}) for k in (0, 1)]
        exact = [own.logpdf(t, ("lower", "upper")[side]) for own, t, side in zip(solved, TIMES, SIDES)]
        assert found == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(
    ("conditions", "words"),
    [
        ({"v": THETA}, "gaze is an input, and has no data"),
        ({"gaze": gazes(3, RNG)}, "it has 3 inputs"),
        ({"gaze": [*gazes(39, RNG), ([0, 1, 1], [1, 2, 3])]}, r"gaze\[39\]: the time 1 is repeated"),
        ({"gaze": [([0, 0.01], [1, k]) for k in range(40)]}, "gaze: the input ends at"),
    ],
)
def test_bad_inputs_are_named(conditions, words):
    with pytest.raises(ModelError, match=words):
        likelihood(Model(**GAZE), conditions=conditions)()


def test_a_fit_takes_recordings_that_end_with_their_trials():
    gaze = [([0, t], [1, k / 6]) for k, t in enumerate(TIMES[:6])]
    like = likelihood(Model(**GAZE), conditions={"gaze": gaze}, count=6, tol=1e-6)
    fit = like.fit({"v": (-3, 3)}, starts=1)
    assert like.gradient(**fit.parameters)["v"] == pytest.approx(0, abs=1e-2)


def test_a_fit_needs_no_horizon():
    model = Model(**STRIP | {"t_max": np.inf}, x0="a*z")
    fits = [likelihood(model, t_max=own).fit({"v": (-3, 3), "a": (1, 4)}, starts=1) for own in (None, 9)]
    assert fits[0].parameters == pytest.approx(fits[1].parameters, abs=1e-5) and "inf" in str(fits[0])
    with pytest.raises(ModelError, match="lapses are spread evenly"):
        likelihood(model, lapse=0.01)
