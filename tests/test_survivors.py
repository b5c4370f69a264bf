"""Survivors, boundaries that jump, and the endless horizon."""

import json
import math

import numpy as np
import pytest
from closed_forms import brownian, strip
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import chebyshev
from references import ROOT
from scipy import integrate, special, stats

from symgen import AccuracyError, Model, ModelError

WIDER = {each["id"]: each for each in json.loads((ROOT / "tests/reference/wider_problems.json").read_text())}
BASE = {"drift": 0, "diffusion": 1, "lower": -1, "upper": 1, "x0": 0, "t_max": 2}


def named(*topics):
    return [name for name, problem in WIDER.items() if problem["topic"] in topics]


def killed(x, t, start=0.0, terms=400):
    """Brownian motion's survivors between -1 and 1."""
    k = np.pi / 2 * np.arange(1, terms)[:, None]
    return (np.sin(k * (start + 1)) * np.sin(k * (np.ravel(x) + 1)) * np.exp(-k * k * t / 2)).sum(axis=0)


@pytest.mark.parametrize("name", named("survivors", "jumps"))
def test_reference_problems(name, target):
    problem, tol = WIDER[name], 1e-8
    solution = Model(**problem["model"]).compile(target).solve(tol=tol)
    peak = max(map(max, problem["pdf"].values()))
    for side, values in problem["pdf"].items():
        assert solution.pdf(problem["times"], side) == pytest.approx(values, abs=tol * peak)
    assert [tuple(atom) for atom in problem["atoms"]] == [
        (t, side, pytest.approx(p, abs=tol)) for t, side, p in solution.atoms
    ]
    places, values = problem["survivors"].values()
    assert solution.survivor_pdf(places) == pytest.approx(values, abs=tol * max(values))
    assert solution.survival(solution.t_max) == pytest.approx(problem["survival"], abs=tol)


@pytest.mark.parametrize("tailor", [True, False])
@pytest.mark.parametrize(("x0", "t"), [(0.2, 1e-3), (0.2, 0.7), (0.2, 40), (1 - 1e-6, 0.5)])
def test_survivors_are_within_tol_of_their_own_peak(x0, t, tailor, target):
    x = np.concatenate(
        (np.linspace(-1, 1, 201), 1 - np.geomspace(1e-12, 0.1, 12), np.geomspace(1e-12, 0.1, 12) - 1)
    )
    solution, exact = (
        Model(**BASE | {"x0": x0, "t_max": 40}).compile(target, tailor=tailor).solve(),
        killed(x, t, x0),
    )
    assert solution.survivor_pdf(x, t) == pytest.approx(exact, abs=1e-8 * exact.max())
    assert solution.survivor_pdf([-1.5, 1, 2], t).tolist() == [0, 0, 0]


def test_survivors_just_after_a_random_start_and_a_jump():
    keys = {"x0": None, "x0_range": [-0.5, 0.5], "upper": "Piecewise((1, t < 1), (0.25, True))"}
    solution, x = Model(**BASE | keys).solve(), np.array([-0.6, -0.5001, 0.1, 0.2499])
    assert solution.survivor_pdf(x, 1e-8) == pytest.approx(stats.norm.cdf((x + 0.5) * 1e4), abs=1e-8)
    before = integrate.fixed_quad(lambda y: np.array([killed(x, 1, each) for each in y]).T, -0.5, 0.5, n=20)[
        0
    ]
    assert solution.survivor_pdf(x, 1) == pytest.approx(before, abs=1e-9)
    assert solution.survivor_pdf(x[:3], 1 + 1e-9) == pytest.approx(before[:3], abs=1e-8)
    assert solution.survivor_pdf(0.3, 1) == 0


def test_mass_absorbed_at_zero_has_not_left_and_is_not_placed():
    solution = Model(drift=0, diffusion="sqrt(x)", upper=400, x0=1, t_max=2).solve()
    assert solution.survival(2) == pytest.approx(1, abs=1e-8)
    assert solution.expect_survivors(lambda x: 1) == pytest.approx(1 - math.exp(-1), abs=1e-8)
    assert solution.expect_survivors(lambda x: x) == pytest.approx(1, abs=1e-7)


def test_survivors_with_a_pole_at_zero():
    solution = Model(drift=0.1, diffusion="sqrt(x)", upper=400, x0=1, t_max=2).solve()
    x = np.array([1e-9, 0.1, 3])
    assert solution.survivor_pdf(x) == pytest.approx(stats.ncx2.pdf(x, 0.4, 2, scale=0.5), rel=1e-8)
    # No path leaves, so E x = x0 + drift t.
    assert solution.expect_survivors(lambda x: 1 + x) == pytest.approx(2.2, abs=1e-7)


def test_the_density_right_after_an_inward_jump(target):
    solution = Model(**BASE | {"upper": "1 - 0.5*Heaviside(t - 1)"}).compile(target).solve()
    for lag in (2.0**-40, 2.0**-24, 2.0**-10, 0.25):
        reach = min(1.5, 12 * math.sqrt(lag))
        exact = integrate.quad(
            lambda d, lag=lag: killed(0.5 - d, 1)[0] * brownian(lag, d, 0, 1.5)[0], 0, reach, epsrel=1e-11
        )[0]
        assert solution.pdf(1 + lag, "upper") == pytest.approx(exact, rel=1e-8, abs=4e-9)
    ((_, _, atom),), early = solution.atoms, strip(1, 1, 1)["upper"][1]
    assert solution.cdf([1 - 1e-12, 1], "upper") == pytest.approx([early, early + atom], abs=1e-8)
    assert solution.quantile(early + atom / 2, "upper") == 1
    assert solution.expect(lambda t: 1.0) == pytest.approx(solution.probability(), abs=1e-12)
    assert np.mean(solution.sample(20_000, 0)[0] == 1) == pytest.approx(atom, abs=0.005)


@pytest.mark.parametrize("drift", ["0", "1e-30*x**3"], ids=["gaussian", "general"])
def test_a_barrier_that_is_watched_for_a_while(drift, target):
    upper = "Piecewise((inf, t < 0.5), (1, t < 1.5), (inf, True))"
    solution = Model(**BASE | {"drift": drift, "lower": None, "upper": upper}).compile(target).solve(tol=1e-7)
    free = stats.norm(0, 0.5**0.5)
    later = integrate.quad(lambda x: free.pdf(x) * brownian(1, 1 - x)[1], -8, 1)[0]
    assert solution.atoms == [(0.5, "upper", pytest.approx(free.sf(1), abs=1e-7))]
    assert solution.probability() == pytest.approx(free.sf(1) + later, abs=1e-7)
    assert solution.pdf([0.3, 1.7]).tolist() == [0, 0]
    assert solution.expect_survivors(lambda x: 1) == pytest.approx(solution.survival(2), abs=2e-7)


@pytest.mark.parametrize("t_max", [1, 2])
def test_a_jump_across_the_other_boundary_ends_all_paths(t_max, target):
    solution = (
        Model(**BASE | {"upper": "Piecewise((1, t < 1), (-2, True))", "t_max": t_max}).compile(target).solve()
    )
    assert solution.atoms == [(1, "upper", pytest.approx(1 - 2 * strip(1, 1, 1)["upper"][1], abs=1e-8))]
    assert (
        solution.probability() == pytest.approx(1, abs=1e-8) and solution.expect_survivors(lambda x: 1) == 0
    )
    for call in (solution.survivor_pdf, solution.pdf):
        with pytest.raises(ModelError, match="past t_max"):
            call(*(0, 3)[call == solution.pdf :])


STEPS = {
    "lower": "Piecewise((a, t < s), (b, True))",
    "upper": "Piecewise((c, t < r), (d + t/4, True))",
    "x0": 1,
}
FAMILIES = [
    Model(**keys, **STEPS, t_max=1, parameters=list("abcdsr"))
    for keys in (
        {"drift": "1 - 2*x", "diffusion": 1},
        {"drift": "x/3", "diffusion": "0.7*x"},
        {"drift": "1 - x", "diffusion": "sqrt(x)"},
    )
]


@settings(max_examples=9)
@given(st.sampled_from(FAMILIES), st.tuples(*[st.floats(0.2, 0.9)] * 6))
def test_exits_atoms_and_survivors_add_up_to_one(model, numbers):
    values = dict(zip("abcdsr", np.round(numbers, 3) + (0, 0, 1, 1, 0, 0)))
    solution = model.solve(tol=1e-6, **values)
    times, (u, weights) = np.unique([0, values["s"], values["r"], 1]), np.polynomial.legendre.leggauss(200)
    u, widths = (u + 1) / 2, np.diff(times)[:, None]
    exits = (solution.pdf(times[:-1, None] + widths * u * u) * widths * u * weights).sum()
    atoms = sum(probability for *_, probability in solution.atoms)
    assert exits + atoms + solution.expect_survivors(lambda x: 1) == pytest.approx(1, abs=2e-6)


def moments_by_collocation(drift, variance, low, high, x0, side):
    """The moments' own differential equations, in Chebyshev polynomials."""
    u, unit = np.cos(np.pi * np.arange(81) / 80), np.eye(81)
    x, half, values = (low + high + (high - low) * u) / 2, (high - low) / 2, chebyshev.chebvander(u, 80)
    slope, curve = (chebyshev.chebvander(u, 80 - k) @ chebyshev.chebder(unit, k) / half**k for k in (1, 2))
    operator = variance(x)[:, None] * curve / 2 + drift(x)[:, None] * slope
    operator[[0, -1]] = values[[0, -1]]
    series = [np.linalg.solve(operator, unit[0 if side == "upper" else -1])]
    for order in (1, 2):
        series.append(np.linalg.solve(operator, -order * (values @ series[-1]) * (np.abs(u) < 1)))
    mass, first, second = (chebyshev.chebval((x0 - low) / half - 1, own) for own in series)
    return first / mass, math.sqrt(second / mass - (first / mass) ** 2)


@pytest.mark.parametrize("name", named("moments"))
def test_reference_moments(name, target):
    problem = WIDER[name]
    solver = Model(**problem["model"]).compile(target)
    endless, long = solver.solve(math.inf), solver.solve(400, 1e-12)
    for side, probability in problem["probability"].items():
        expected = problem["mean"][side], problem["std"][side]
        assert endless.probability(side) == pytest.approx(probability, abs=1e-8)
        for solution in (endless, long):
            assert (solution.mean(side), solution.std(side)) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        # Levy's and Wald's laws; the fourth is Levy's on a clock that grows without bound.
        ({}, (1, math.inf, math.inf)),
        ({"drift": 1e-9}, (1, 1e9, 1e13 * 10**0.5)),
        ({"upper": "1 + t/2"}, (math.exp(-1), 2, 8**0.5)),
        ({"variance": "1/(1 + t)**0.5", "diffusion": None}, (1, math.inf, math.inf)),
        # Bessel processes: the time from x to 0 is x**2 over twice a gamma variable, of shape 3/2 and 5/2.
        ({"drift": "-1/x", "x0": 1, "upper": None, "lower": 0.5}, (1, 0.75, math.inf)),
        ({"drift": "-2/x", "x0": 1, "upper": None, "lower": 0.5}, (1, 0.25, (5 / 24) ** 0.5)),
        # In three dimensions the chance is lower/x0, and the time is then Levy's.
        ({"drift": "1/x", "x0": 1, "upper": None, "lower": 0.5}, (0.5, math.inf, math.inf)),
        # Certain by the law of the iterated logarithm, and later than the exit at the level 1.
        ({"upper": "sqrt(1 + t)"}, (1, math.inf, math.inf)),
        (
            {"drift": "x - x**3", "lower": -1},
            (1, *moments_by_collocation(lambda x: x - x**3, np.ones_like, -1, 1, 0, "upper")),
        ),
    ],
)
def test_the_endless_horizon(keys, expected):
    solution = Model(**BASE | {"lower": None, "t_max": math.inf} | keys).solve()
    assert (solution.probability(), solution.mean(), solution.std()) == pytest.approx(expected, rel=1e-7)
    assert solution.cdf(math.inf) == solution.probability() and solution.pdf(1e200) < 1e-100


def test_a_late_change_in_the_formulas_is_not_overlooked():
    solution = Model(
        **BASE | {"lower": None, "t_max": math.inf, "drift": "Piecewise((-1, t < 200), (1, True))"}
    ).solve()
    early = math.exp(-2)
    # By Wald's identity, from where the survivors are at t = 200.
    place = -(200 * (1 - early) + early) - early  # their mean position, times their mass
    late = 200 * (1 - early) + (1 - early - place)
    assert solution.probability() == pytest.approx(1, abs=1e-8)
    assert solution.mean() == pytest.approx(early + late, rel=1e-6)


def test_a_tail_that_the_formulas_do_not_settle_is_refused():
    with pytest.raises(AccuracyError, match="t_max is inf.*not settled"):
        Model(drift="1/(2*x)", diffusion=1, lower=0.5, x0=1, t_max=math.inf).solve()
    with pytest.raises(ModelError, match="finite t_max"):
        Model(**BASE).joint(math.inf)


def test_haugs_double_knock_out_calls(target):
    rows = json.loads((ROOT / "tests/reference/haug_calls.json").read_text())["rows"]
    keys = {
        "drift": "0.1*x",
        "diffusion": "sigma*x",
        "lower": "L*exp(delta_lower*t)",
        "upper": "U*exp(delta_upper*t)",
    }
    solver = Model(**keys, x0=100, parameters=["sigma", "L", "U", "delta_lower", "delta_upper"]).compile(
        target
    )
    assert len(rows) == 90
    for row in rows:
        expiry, price = row.pop("T"), row.pop("call")
        payoff = solver.solve(expiry, **row).expect_survivors(lambda x: np.maximum(x - 100, 0))
        assert math.exp(-0.1 * expiry) * payoff == pytest.approx(price, abs=3e-4)


def test_the_command_shows_atoms_survivors_and_an_endless_mean(symgen, tmp_path):
    (tmp_path / "m.toml").write_text(
        'drift = 0\ndiffusion = 1\nupper = "1 - 0.5*Heaviside(t - 1)"\nx0 = 0\nt_max = 2'
    )
    summary = symgen("solve", "m.toml", "--tol", 1e-4, "--survivors", "--out", "s.csv").output
    assert (
        "upper jumps in and takes an atom of 0.0" in summary and "given an exit there by t_max = 2" in summary
    )
    content = json.loads(symgen("solve", "m.toml", "--tol", 1e-4, "--json").output)
    table = np.genfromtxt(tmp_path / "s.csv", delimiter=",", names=True)
    assert np.trapezoid(table["pdf"], table["x"]) == pytest.approx(content["survival"], abs=2e-4)
    assert content["atoms"][0][:2] == [1, "upper"]
    (tmp_path / "m.toml").write_text("drift = 0\ndiffusion = 1\nupper = 1\nx0 = 0\nt_max = 2")
    assert symgen("solve", "m.toml", "--survivors", "--plot", "s.png").exit_code == 0
    content = json.loads(symgen("solve", "m.toml", "--t-max", "inf", "--json", "--plot", "e.png").output)
    assert (content["t_max"], content["mean"]["upper"]) == ("inf", "inf")


def test_a_jump_to_within_rounding_of_a_cell_of_the_survivors():
    model = Model(drift=0, diffusion=1, upper="Piecewise((2, t < 1), (1, True))", x0=0, t_max=2)
    [(_, _, atom)] = model.solve(tol=1e-9).atoms
    inside = np.diff(special.ndtr([1, 2])) - np.diff(special.ndtr([-3, -2]))
    assert atom == pytest.approx(inside[0], abs=1e-9)
