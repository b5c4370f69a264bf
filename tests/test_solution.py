import math

import numpy as np
import pytest
from closed_forms import strip
from references import ROOT, model_of
from scipy import integrate, stats

from symgen import Model, ModelError

DECISION = Model(
    drift="v", diffusion=1, lower=0, upper="a", x0="w*a", t_max=20, parameters={"v": 2, "a": 2, "w": 0.1}
)


@pytest.fixture(scope="module")
def solution():
    return DECISION.solve(t_max=1.5, v=0.3, w=0.4)


def test_shapes_and_sides(solution):
    times = np.linspace(-1, 1.5, 12).reshape(3, 4)
    assert isinstance(solution.pdf(1), float) and solution.cdf([]).shape == (0,)
    assert np.array_equal(solution.pdf(times), solution.pdf(times, "lower") + solution.pdf(times, "upper"))
    assert solution.survival(times).shape == (3, 4) and solution.survival(-1) == 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda s: s.pdf(1.6), "past t_max"),
        (lambda s: s.cdf([1, math.nan]), "NaN"),
        (lambda s: s.pdf(1, "top"), "side is 'top'"),
        (lambda s: s.quantile(0.99), "beyond the mass"),
        (lambda _: DECISION.solve(vv=1), "Did you mean 'v'"),
        (lambda _: DECISION.solve(v=math.inf), "v is inf"),
        (lambda _: DECISION.solve(tol=1e-15), "from 1e-12 to 1e-2"),
        (lambda _: DECISION.compile("jax"), "unknown target"),
    ],
)
def test_a_bad_argument_is_named(solution, call, words):
    with pytest.raises(ModelError, match=words):
        call(solution)


def test_expectations_of_smooth_and_rough_functions(solution):
    def exact(f):
        return integrate.quad(
            lambda t: f(t) * strip(t, 0.8, 1.2, 0.3)["upper"][0], 0, 1.5, points=[0.77], epsabs=1e-12
        )[0]

    for f in (
        lambda t: t**2,
        lambda t: math.exp(-t),
        lambda t: 1.0 if t > 0.77 else 0.0,
        lambda t: np.cos(40 * t),
    ):
        assert solution.expect(f, "upper") == pytest.approx(exact(f), abs=1e-8)


def test_a_neurons_mean_passage_time():
    neuron = Model.from_file(ROOT / "examples/neuron.toml").solve(t_max=1000, tol=1e-11, amplitude=0)
    # Siegert's integral for the mean, by quadrature in mpmath.
    assert neuron.expect(lambda t: t) == pytest.approx(34.887310844, abs=1e-8)


def test_quantiles_invert_the_closed_form(solution):
    levels = np.linspace(0.001, 0.3, 9)
    assert strip(solution.quantile(levels, "upper"), 0.8, 1.2, 0.3)["upper"][1] == pytest.approx(
        levels, abs=1e-8
    )


def test_samples_follow_the_closed_form(solution):
    times, sides = solution.sample(20_000, np.random.default_rng(3))
    masses = {side: cdf for side, (_, cdf) in strip(1.5, 0.8, 1.2, 0.3).items()}
    assert np.array_equal(np.isinf(times), sides == "none")
    for side, mass in masses.items():
        assert stats.binomtest(int((sides == side).sum()), 20_000, mass).pvalue > 0.01
        assert (
            stats.kstest(strip(times[sides == side], 0.8, 1.2, 0.3)[side][1] / mass, "uniform").pvalue > 0.01
        )


def test_log_densities_in_both_tails(target):
    logs = DECISION.compile(target).solve().logpdf([2, 0.01, 20, 1e-4], "upper")
    # The first three are by the method of images, in mpmath. The last is Wald's density, its first term.
    earliest = math.log(1.8 / math.sqrt(2 * math.pi * 1e-12)) - (1.8 - 2e-4) ** 2 / 2e-4
    assert logs == pytest.approx([-4.285647482, -151.843397, -62.489934, earliest], abs=2e-6)


def test_log_densities_with_moving_boundaries():
    """Boundaries that close in linearly are a fixed strip on the clock t/(1 - t), whose eigenfunctions are
    known.
    """
    times = np.array([0.002, 0.01, 0.5, 0.9, 0.97])
    clock, modes = times / (1 - times), np.arange(1, 400, 2)[:, None]
    early = -0.5 * np.log(2 * np.pi * clock**3) - 1 / (2 * clock)
    series = (modes * np.sin(modes * np.pi / 2) * np.exp(-(modes**2 - 1) * np.pi**2 * clock / 8)).sum(axis=0)
    fixed = np.where(clock < 0.05, early, np.log(np.pi / 4 * np.abs(series)) - np.pi**2 * clock / 8)
    exact = fixed - 1.5 * np.log(1 - times) + (1 - times) / 2
    solution = Model(drift=0, diffusion=1, lower="t - 1", upper="1 - t", x0=0, t_max=2).solve()
    assert solution.logpdf(times, "upper") == pytest.approx(exact, abs=1e-5)
    assert solution.logpdf(1.5) == -math.inf


def test_the_late_tail_with_one_boundary():
    """With the threshold one deviation below the mean, Hermite's second polynomial is the slowest mode."""
    solution = Model(drift="-x", variance=2, upper=-1, x0=-3, t_max=60).solve()
    assert np.diff(solution.logpdf([30, 60]))[0] == pytest.approx(-60, abs=1e-5)


def test_a_plot_goes_on_the_given_axis():
    from matplotlib.figure import Figure

    ax = Figure().add_subplot()
    assert model_of("sharp-peak").solve().plot(ax) is ax and ax.get_xlabel() and ax.get_ylabel()
    assert ax.lines[0].get_ydata().max() == pytest.approx(
        1 / math.sqrt(2 * math.pi * 0.01 * 0.05**3), rel=0.02
    )
