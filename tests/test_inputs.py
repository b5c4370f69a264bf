"""Measured inputs, against reference values, exact laws, and the same models written as formulas."""

import importlib.util
import json
import math
import pickle
import sys

import numpy as np
import pytest
from references import ROOT
from scipy import stats
from scipy.interpolate import CubicSpline, PchipInterpolator, PPoly, splrep

from symgen import AccuracyError, Model, ModelError, generic
from symgen.runtime.numerics._interval import Interval
from symgen.runtime.problem.inputs._forms import MAX_SAMPLES, checked_input
from symgen.runtime.problem.inputs._sampled import sampled

WIDER = json.loads((ROOT / "tests/reference/wider_problems.json").read_text())
PROBLEMS = {problem["id"]: problem for problem in WIDER if problem["topic"] == "inputs"}
PLAIN = {"drift": "0.3", "diffusion": 1, "lower": -1, "upper": 1, "x0": 0.1, "t_max": 2}
NEURON = Model(**PROBLEMS["recorded-current"]["model"])
TIMES = np.linspace(0.03, 1.99, 41)
# Each input on (0, 2), beside the same function as a formula.
STEPS = ([0, 0.5, 1.25], [1, 0.7, 1.2], "step"), "Piecewise((1, t < 0.5), (0.7, t < 1.25), (1.2, True))"
LINES = ([0, 0.5, 2], [1, 0.7, 1.3]), "Piecewise((1 - 0.6*t, t < 0.5), (0.5 + 0.4*t, True))"
CUBIC = (
    PPoly(np.array([[0.1, -0.2], [0, 0.3], [-0.4, -0.1], [1, 0.7]]), [0, 1, 2]),
    "Piecewise((1 - 0.4*t + 0.1*t**3, t < 1), (0.7 - 0.1*(t - 1) + 0.3*(t - 1)**2 - 0.2*(t - 1)**3, True))",
)


def measured(**keys):
    return Model(**PLAIN | keys, functions=["u"])


def written(formula, **keys):
    texts = {key: own.replace("u(t)", f"({formula})") for key, own in keys.items() if isinstance(own, str)}
    return Model(**PLAIN | keys | texts)


def difference(ours, theirs, times=TIMES):
    """On the scale of tol."""
    peak = max(theirs.pdf(times, side).max() for side in theirs.sides)
    return max(
        max(
            np.abs(ours.pdf(times, side) - theirs.pdf(times, side)).max() / peak,
            np.abs(ours.cdf(times, side) - theirs.cdf(times, side)).max(),
        )
        for side in theirs.sides
    )


@pytest.mark.parametrize("name", PROBLEMS)
def test_reference_problems(name, target):
    problem = PROBLEMS[name]
    solver, peak = Model(**problem["model"]).compile(target), max(map(max, problem["pdf"].values()))
    for tol in (1e-4, 1e-6, 1e-8, 1e-10):
        solution = solver.solve(tol=tol, **problem["inputs"])
        for side, values in problem["pdf"].items():
            assert np.abs(solution.pdf(problem["times"], side) - values).max() <= tol * peak


PLACES = {
    "leak": {"drift": "0.5 - u(t)*x"},
    "noise": {"diffusion": "u(t)"},
    "boundary": {"upper": "u(t)"},
    "mirror": {"lower": "-u(t)", "upper": "u(t)", "x0": 0},
    "clock": {"drift": "0.4*u(t)**2", "diffusion": "u(t)"},
    "rectified": {"drift": "Max(u(t) - 0.8, 0) + exp(u(t)) - 2"},
    "moving with the drift": {"drift": "u'(t)", "lower": None, "upper": "u(t)"},
    "general": {"drift": "u(t) - x**3"},
    "geometric": {"drift": "0.1*u(t)*x", "diffusion": "0.5*u(t)*x", "lower": 0.5, "upper": 2, "x0": 1},
}


@pytest.mark.parametrize("place", PLACES)
def test_an_input_is_the_same_as_its_formula(place):
    keys = PLACES[place]
    model = measured(**keys)
    if place == "moving with the drift":
        pairs, keys = [STEPS], keys | {"drift": "0"}
    else:
        pairs = [STEPS, LINES, CUBIC] if place in ("boundary", "mirror") else [STEPS, LINES]
    for given, formula in pairs:
        ours, theirs = model.solve(u=given), written(formula, **keys).solve()
        assert difference(ours, theirs) < 2e-8
        assert [atom[:2] for atom in ours.atoms] == [atom[:2] for atom in theirs.atoms]


@pytest.mark.xdist_group("numba")
def test_two_inputs_and_parameters_after_a_late_start_on_numba():
    keys = {"diffusion": "c", "lower": -1, "x0": 0, "t0": 7.3, "t_max": 9.3, "parameters": {"a": 0.5, "c": 1}}
    model = Model(drift="a*u(t) - x", upper="bound(t)", functions=["u", "bound"], **keys)
    late = [(7.3 + np.array(given[0]), *given[1:]) for given, _ in (STEPS, LINES)]
    ours = model.compile("numba").solve(u=late[0], bound=late[1])
    theirs = Model(**keys | {"t0": 0, "t_max": 2}, drift=f"a*{STEPS[1]} - x", upper=LINES[1]).solve()
    for side in ours.sides:
        assert ours.pdf(7.3 + TIMES, side) == pytest.approx(theirs.pdf(TIMES, side), abs=2e-8)


@pytest.mark.parametrize("tailor", [True, False])
def test_an_input_in_the_clock(tailor):
    """With no drift, Levy's law holds on the clock that the noise sets."""
    rng = np.random.default_rng(0)
    knots, noise = np.linspace(0, 2, 30), rng.uniform(0.5, 2, 30)
    solver = measured(drift=0, diffusion="u(t)", lower=None).compile(tailor=tailor)
    solution = solver.solve(u=(knots, noise, "step"))
    clock = np.interp(TIMES, knots, np.append(0, np.cumsum(noise[:-1] ** 2 * np.diff(knots))))
    expected = stats.levy(scale=0.81).pdf(clock) * noise[knots.searchsorted(TIMES) - 1] ** 2
    assert solution.pdf(TIMES) == pytest.approx(expected, abs=1e-8 * expected.max())
    assert solution.cdf(TIMES) == pytest.approx(stats.levy(scale=0.81).cdf(clock), abs=1e-8)


def test_a_pulse_between_two_samples_is_not_missed():
    keys = {"drift": "4000*exp(-((u(t) - 0.9)/0.0001)**2)"}
    assert difference(measured(**keys).solve(u=LINES[0]), written(LINES[1], **keys).solve()) < 2e-8


def test_a_survey_is_not_remembered_for_other_data():
    solver = measured(**PLACES["rectified"]).compile()._engine
    for end, crossing in ((0.6, 1.0), (0.2, 0.5)):
        assert solver.case(2, 1e-8, [([0, 2], [1, end])]).breakpoints == pytest.approx([crossing, 2])


def test_bounds_over_ranges_are_tight():
    rng = np.random.default_rng(1)
    knots, ends = np.cumsum(rng.uniform(0.05, 1, 20)), np.sort(rng.uniform(1, 8, (2, 50)), axis=0)
    for kind in ("step", "linear", "cubic"):
        own, dense = checked_input("u", (knots, rng.normal(size=20), kind), 0.0), np.linspace(*ends, 4000)
        for order in (0, 1):
            bounds, values = (
                sampled(own, ranges := Interval(*ends), ranges, order),
                sampled(own, dense, dense, order),
            )
            slack = np.array([values.min(axis=0) - bounds.low, bounds.high - values.max(axis=0)])
            assert slack.min() > -1e-12 and slack.max() < 0.01 * np.abs(values).max() + 1e-12


def test_only_knots_that_matter_are_stops_or_kinks():
    def marks(model, given):
        case = model.compile()._engine.case(2, 1e-8, [given])
        return dict(zip(case.breakpoints.tolist(), case.kinks.tolist()))

    ramp, bound = np.linspace(0, 2, 1001), measured(upper="u(t)")
    assert marks(NEURON, (ramp, 0.3 + 0.7 * ramp)) == {2: 0}
    assert marks(NEURON, ([-1, 0, 0.5, 1, 3], [0, 1, 1, 2, 3], "step")) == {1: 1, 2: 0}
    assert marks(NEURON, LINES[0]) == marks(bound, LINES[0]) == {0.5: 1, 2: 0}
    spline = ([0, 0.5, 1, 1.5, 2], [1, 2, 1, 3, 1], "cubic")
    assert marks(NEURON, spline) == {1: 0, 2: 0} and marks(bound, spline) == {1: 1, 2: 0}
    assert marks(bound, STEPS[0]) == {0.5: 2, 1.25: 2, 2: 0}


def test_a_long_recording_is_set_up_and_its_end_is_found():
    knots = np.linspace(0, 2, 100_001)
    bound = np.maximum(1.5 - knots, 0) * (1 + 0.1 * np.random.default_rng(2).random(len(knots)))
    case = measured(**PLACES["mirror"]).compile()._engine.case(2, 1e-8, [(knots, bound)])
    assert np.array_equal(case.breakpoints, knots[1:75_001]) and case.kinks[:-1].all()


def test_a_recording_may_cross_a_threshold_more_often_than_a_formula():
    knots = np.linspace(0, 2, 30_001)
    given = (knots, 0.8 + (-1.0) ** np.arange(len(knots)))
    case = measured(drift="Max(u(t), 0.8)").compile()._engine.case(2, 1e-8, [given])
    assert np.abs(case.breakpoints - np.linspace(0, 2, 60_001)[1:]).max() < 1e-14


def test_a_bound_that_closes_at_a_knot():
    ours = measured(**PLACES["mirror"]).solve(u=([0, 0.5, 1, 2], [1, 0.8, 0, 0]))
    theirs = written("Piecewise((1 - 0.4*t, t < 0.5), (1.6 - 1.6*t, True))", **PLACES["mirror"]).solve()
    assert difference(ours, theirs) < 2e-8 and ours.probability() == pytest.approx(1, abs=1e-8)


def test_a_brief_narrowing_is_not_a_closing():
    given = ([0, 1, 1 + 1e-6], [1, 0.05, 1], "step")
    assert measured(**PLACES["mirror"]).compile()._engine.case(2, 1e-8, [given]).breakpoints[-1] == 2


def test_no_short_cut_rests_on_the_slope_of_steps():
    """For a smooth u this model is closed-form."""
    keys = {"lower": None, "upper": 0, "x0": -1}
    ours = measured(drift="u'(t)/u(t)*x + 1/u(t)", **keys).solve(u=STEPS[0])
    assert difference(ours, written(STEPS[1], drift="1/u(t)", **keys).solve()) < 2e-8


def test_a_step_in_a_bound_at_the_horizon_is_an_atom():
    ours = measured(upper="u(t)").solve(0.5, u=STEPS[0])
    inside = Model(**PLAIN).solve(0.5)
    places = np.linspace(0.7, 1, 2001)
    assert ours.atoms == [
        (0.5, "upper", pytest.approx(np.trapezoid(inside.survivor_pdf(places), places), 1e-6))
    ]


def test_every_kind_of_ppoly():
    knots = np.linspace(0, 3, 9)
    values, times = np.cos(3 * knots), np.linspace(0, 3, 50)
    spline, solver = CubicSpline(knots, values), measured(upper="2 + u(t)").compile()
    backwards = PPoly(np.array([[1.0, 2], [0.5, -1], [0, 1]]), [3, 1, 0])
    for curve in (PchipInterpolator(knots, values), PPoly.from_spline(splrep(knots, values, k=5)), backwards):
        assert solver.boundary(times, "upper", u=curve) == pytest.approx(2 + curve(times), abs=1e-13)
    assert solver.boundary(times, "upper", u=(knots, values, "cubic")) == pytest.approx(2 + spline(times))
    reference = generic.kolmogorov(NEURON, 1e-7, u=spline)
    assert difference(NEURON.solve(u=(knots, values, "cubic")), reference) < 1e-7


def test_steps_hold_for_ever():
    keys = {"drift": "u(t) - 0.9", "lower": None}
    ours, theirs = measured(**keys).solve(math.inf, u=STEPS[0]), written(STEPS[1], **keys).solve(math.inf)
    assert ours.mean() == pytest.approx(theirs.mean(), rel=1e-6)
    # Wald's identity: the drift is 0.3 for ever, and its early shortfall counts only while a path is alive.
    alive = [np.trapezoid(1 - ours.cdf(own), own) for own in np.linspace([0, 0.5], [0.5, 1.25], 4000).T]
    assert 0.3 * ours.mean() - 0.2 * alive[0] - 0.5 * alive[1] == pytest.approx(0.9, abs=1e-5)
    late_return = measured(**keys).solve(math.inf, u=([0, 100], [-3, 3], "step"))
    assert late_return.probability() == pytest.approx(1, abs=1e-8)
    with pytest.raises(ModelError, match="u: .*Only steps hold for ever"):
        measured(**keys).solve(math.inf, u=([0, 1e9], [5, 5]))


def test_gradients_and_log_densities():
    for keys in ({"drift": "a*u(t) - x"}, {"drift": "Max(u(t), a)"}):
        keys |= {"parameters": {"a": 0.8}}
        ours, theirs = (
            measured(**keys).compile(gradients=True),
            written(LINES[1], **keys).compile(gradients=True),
        )
        slopes = ours.gradient(u=LINES[0]), theirs.gradient()
        assert slopes[0].pdf(TIMES, "upper")["a"] == pytest.approx(
            slopes[1].pdf(TIMES, "upper")["a"], abs=1e-6
        )
        logs, by_name = ours.logpdf_gradient(TIMES, "lower", u=LINES[0])
        assert logs == pytest.approx(theirs.logpdf(TIMES, "lower"), abs=1e-6) and list(by_name) == ["a"]
    gains = np.linspace(0.5, 0.6, 20)
    logs = ours.logpdf(0.4, "upper", 1e-6, a=gains, u=LINES[0])
    assert logs == pytest.approx(theirs.logpdf(0.4, "upper", a=gains), abs=1e-4)


def test_the_joint_law():
    keys = {"drift": "u(t) - x", "t_max": 1.5}
    ours, theirs = measured(**keys).joint(tol=1e-6, u=LINES[0]), written(LINES[1], **keys).joint(tol=1e-6)
    pairs = np.meshgrid(TIMES[:30:3], TIMES[1:30:3])
    assert ours.pdf(*pairs) == pytest.approx(theirs.pdf(*pairs), abs=2e-6 * theirs.pdf(*pairs).max())
    with pytest.raises(AccuracyError, match="could not be settled"):
        ours.defect("upper")  # the data end, and the process does not


def test_the_algebra_is_in_the_users_time():
    solver = measured(drift="a*u(t)", upper="u(t)", t0=1, t_max=3, parameters={"a": 1}).compile()
    given, gains = ([0, 1.5, 4], [1, 4, -1]), np.array([1.0, 2.0])
    area, height, slope = 1 * 3 + 0.5 * 3.5, 3, -2  # from s = 0.5 to t = 2, and at t
    law = stats.norm(0.2 + gains * area, math.sqrt(1.5))
    assert solver.boundary(2, "upper", u=given) == pytest.approx(height)
    assert solver.transition_pdf(4, 2, 0.2, 0.5, u=given, a=gains) == pytest.approx(law.pdf(4))
    assert solver.transition_cdf(4, 2, 0.2, 0.5, u=given, a=gains) == pytest.approx(law.cdf(4))
    rate = law.pdf(height) * (slope - gains * height - (height - law.mean()) / 3)
    assert solver.cdf_rate(2, 0.2, 0.5, "upper", u=given, a=gains) == pytest.approx(rate)
    with pytest.raises(ModelError, match="u: the input ends at t = 4"):
        solver.kernel(5, 0.2, 0.5, "upper", u=given)


def test_one_module_serves_all_data_and_keeps_its_own_copy():
    solver, values = NEURON.compile(), np.array([1, 0.7, 1.3])
    solution, modules = solver.solve(2, u=(LINES[0][0], values)), len(sys.modules)
    expected = solution.survivor_pdf(0.3, 1.0)
    values[:] = 0
    assert pickle.loads(pickle.dumps(solution)).survivor_pdf(0.3, 1.0) == expected
    assert NEURON.solve(2, u=STEPS[0]).probability() != solution.probability() and len(sys.modules) == modules


def test_many_solves():
    solver = measured(drift="a*u(t)", parameters={"a": 1}).compile()
    expected = [
        solver.solve(a=a, u=u).probability() for a, u in ((1, STEPS[0]), (2, LINES[0]), (2, STEPS[0]))
    ]

    def solved(table, **keywords):
        return solver.solve_many(table, reduce=lambda solution: solution.probability(), **keywords)

    assert solved([{"u": STEPS[0]}, {"a": 2, "u": LINES[0]}]) == expected[:2]
    assert solved({"a": [1, 2], "u": [STEPS[0], LINES[0]]}) == expected[:2]
    assert solved({"a": [1, 2]}, u=STEPS[0]) == solved({"a": [1, 2], "u": STEPS[0]}) == expected[::2]
    assert "u is an input" in str(solved({"a": [1]})[0])


def test_a_standalone_module_with_awkward_names(tmp_path):
    keys = PLAIN | {"drift": "tol(t) + sampled(t) - side(t)*x", "functions": ["tol", "sampled", "side"]}
    spec = importlib.util.spec_from_file_location("awkward", Model(**keys).generate(tmp_path / "awkward.py"))
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    given = {"tol_": STEPS[0], "sampled": LINES[0], "side": ([0], [1], "step")}
    theirs = Model(**PLAIN | {"drift": f"{STEPS[1]} + {LINES[1]} - x"})
    assert difference(module.solve(**given), theirs.solve()) < 2e-8
    assert module.kernel(1, 0, 0, "upper", **given) == pytest.approx(
        theirs.compile().kernel(1, 0, 0, "upper")
    )


def test_the_generic_solvers():
    problem = PROBLEMS["fixations"]
    model, inputs = Model(**problem["model"]), problem["inputs"]
    for solution, tol in (
        (generic.kolmogorov(model, 1e-6, **inputs), 1e-6),
        (generic.euler(model, rule="midpoint", **inputs), 1e-4),
    ):
        assert solution.pdf(problem["times"], "lower") == pytest.approx(
            problem["pdf"]["lower"], abs=0.4 * tol
        )
    with pytest.raises(ModelError, match="upper one jumps at t = 0.5"):
        generic.euler(measured(upper="u(t)"), u=STEPS[0])
    for solve in (generic.kolmogorov, generic.euler, generic.laplace):
        with pytest.raises(ModelError, match="gaze is an input"):
            solve(model)


BAD_INPUTS = {
    "not sorted": ([0, 2, 1, 3], [1, 2, 3, 4]),
    "time 1 is repeated": ([0, 1, 1, 3], [1, 2, 3, 4], "step"),
    "times are not finite: there is nan at index 1": ([0, math.nan, 3], [1, 2, 3]),
    "times are not finite: there is inf": ([0, math.inf], [1, 2]),
    "values are not finite": ([0, 3], [1, math.inf], "cubic"),
    "3 times and 2 values": ([0, 1, 3], [1, 2]),
    "has no data": None,
    "ends at t = 2.9, and is needed up to t = 3": ([0, 2.9], [1, 2]),
    "ends at t = 2,": CUBIC[0],
    "starts at t = 0.1": ([0.1], [1], "step"),
    "too few samples": ([], [], "step"),
    "Did you mean 'step'": ([0, 3], [1, 2], "steps"),
    "not all real numbers": (["a", "b"], [1, 2]),
    "times are not all real": (np.array([0, 3], "timedelta64[ms]"), [1, 2]),
    "flat list": ([0, 3], [[1, 2], [3, 4]]),
    "has 4 parts": [1, 2, 3, 4],
    "a float is none": 1.5,
    "a ufunc is none": np.sin,
    "slopes are not finite": ([0, 1e-300, 3], [0, 1e300, 0]),
    "more than the limit": (np.arange(MAX_SAMPLES + 1), np.zeros(MAX_SAMPLES + 1)),
}


@pytest.mark.parametrize("message", BAD_INPUTS)
def test_a_bad_input_is_named(message):
    with pytest.raises(ModelError, match=f"^u[: ].*{message}"):
        NEURON.solve(u=BAD_INPUTS[message])


def test_other_mistakes_are_named():
    with pytest.raises(ModelError, match="Did you mean 'u'"):
        NEURON.solve(U=LINES[0])
    with pytest.raises(ModelError, match="diffusion: the variance is .* at t = 1"):
        measured(diffusion=None, variance="u(t)").solve(u=([0, 1, 1.001], [1, -1, 1], "step"))
    NEURON.solve(u=(np.cumsum(np.full(31, 0.1)) - 0.1 - 1e-15, np.ones(31)))  # short by rounding alone
