"""Exit densities in the general family."""

import numpy as np
import pytest
from closed_forms import brownian, error_against, on_clock, strip
from forward_cases import constant, general_trial, solve
from references import error_of
from scipy.special import erf, erfc

from symgen import AccuracyError, ModelError
from symgen.runtime.methods.forward import _solve


def inverse_gaussian(t, distance, drift=0.0, variance=1.0):
    return (
        distance
        / np.sqrt(2 * np.pi * variance * t**3)
        * np.exp(-((distance - drift * t) ** 2) / (2 * variance * t))
    )


def density_error(solution, exact, extra=()):
    t = np.r_[np.geomspace(1e-14, 1, 6000) * solution.t_max, extra]
    return np.abs(solution.pdf(t) - exact(t)).max() / exact(t).max()


REFERENCES = {
    "wright-fisher": lambda tol: solve(
        lambda t, x, _: (0.5 - 1.3 * x, x * (1 - x), 1 - 2 * x),
        2,
        tol,
        lower=0.1,
        upper=0.9,
        x0=0.4,
        autonomous=True,
    ),
    "double-well": lambda tol: solve(
        lambda t, x, _: (x - x**3 + 0.3 * np.cos(2 * t), 0.49, 0), 10, tol, lower=-1.6, upper=1, x0=-1
    ),
    "cir-touches-zero": lambda tol: solve(lambda t, x, _: (0.2 - x, x, 1), 10, tol, upper=1, x0=0.3),
    "bessel-3": lambda tol: solve(lambda t, x, _: (1 / x, 1, 0), 5, tol, upper=2, x0=0.5),
    "sharp-peak": lambda tol: solve(constant(20, 0.01), 10, tol, lower=-1, upper=1),
    "boundaries-meet": lambda tol: solve(
        constant(0.7, 2.25), 2, tol, lower=lambda t, _: (t - 1, 1), upper=lambda t, _: (1 - t, -1), x0=0.1
    ),
    "drift-pulse": lambda tol: solve(
        lambda t, x, branch: (3 if 0.4 < branch < 0.6 else 0.3, 1, 0),
        2,
        tol,
        lower=-1,
        upper=1,
        kinks=[0.4, 0.6],
    ),
    "long-subthreshold": lambda tol: solve(lambda t, x, _: (-x, 1, 0), 20000, tol, upper=3, autonomous=True),
    "rare-exit": lambda tol: solve(lambda t, x, _: (-x, 1, 0), 10, tol, lower=-6, upper=6, autonomous=True),
}


@pytest.mark.parametrize(
    ("name", "tol"),
    [
        *((name, 1e-4) for name in REFERENCES),
        *((name, tol) for name in ("wright-fisher", "double-well") for tol in (1e-8, 1e-10)),
        ("cir-touches-zero", 1e-8),
    ],
)
def test_reference_problems(name, tol):
    assert error_of(REFERENCES[name](tol), name) <= tol


@pytest.mark.parametrize("name", ["wright-fisher", "double-well", "drift-pulse"])
@pytest.mark.parametrize("other", ["solve_strip", "_marched_exits"])
def test_either_method_alone_solves_a_smooth_strip(name, other, monkeypatch):
    monkeypatch.setattr(_solve, other, lambda *_: None)
    assert error_of(REFERENCES[name](1e-6), name) <= 1e-6


@pytest.mark.parametrize("seed", range(9))
def test_random_models(seed):
    assert general_trial(seed)[1] <= 1


@pytest.mark.parametrize(("count", "lower"), [(120, -1), (20, None)])
def test_many_jumps_in_time(count, lower):
    times, rates = np.linspace(0, 3, count + 1), np.random.default_rng(0).uniform(0.5, 2, count)
    solution = solve(
        lambda t, x, branch: (0, rates[times.searchsorted(branch) - 1], 0),
        3,
        1e-5,
        lower=lower,
        upper=1,
        kinks=times[1:-1],
    )
    t = (times[:-1, None] + np.geomspace(1e-12, 2.99 / count, 30)).ravel()
    clock = np.interp(t, times, np.append(0, np.cumsum(rates) * 3 / count))
    law = strip(clock, 1, 1) if lower else {"upper": brownian(clock, 1)}
    assert error_against(solution, t, on_clock(law, np.repeat(rates, 30))) <= 1e-5


@pytest.mark.parametrize(
    ("distance", "drift", "variance", "t_max"),
    [(1e-5, 0, 1, 1), (1e-12, 1e-3, 1e-18, 1e-5), (1e9, 1, 1e8, 1e10)],
    ids=["near-boundary", "tiny-units", "huge-units"],
)
def test_density_is_right_at_every_time_on_any_scale(distance, drift, variance, t_max):
    solution = solve(constant(drift, variance), t_max, 1e-5, upper=distance, autonomous=True)
    assert density_error(solution, lambda t: inverse_gaussian(t, distance, drift, variance)) <= 1e-5


def test_noise_that_dies_away_towards_the_open_end():
    solution = solve(lambda t, x, _: (0.0, x**2 / 4, x / 2), 20, 1e-5, upper=2, x0=1, autonomous=True)
    assert density_error(solution, lambda t: inverse_gaussian(t, np.log(2), -1 / 8, 1 / 4)) <= 1e-5


def test_drift_that_runs_away_from_the_boundary():
    solution = solve(lambda t, x, _: (x, 1, 0), 100, 1e-5, upper=1, autonomous=True)
    assert solution.probability() == pytest.approx(1 / (1 + erf(1)), abs=1e-5)


def test_end_of_the_state_space_absorbs_without_counting_as_an_exit():
    solution = solve(
        lambda t, x, _: (0, x * (1 - x), 1 - 2 * x), 40, 1e-5, lower=0.1, x0=0.7, autonomous=True
    )
    # A martingale reaches 0.1 before 1 with the chance (1 - 0.7)/(1 - 0.1).
    assert solution.probability() == pytest.approx(1 / 3, abs=1e-5)


def test_random_start():
    def exact(t):
        return (np.exp(-(0.5**2) / (2 * t)) - np.exp(-(1.5**2) / (2 * t))) / np.sqrt(2 * np.pi * t)

    solution = solve(constant(0, 1), 3, 1e-6, upper=1, x0=(-0.5, 0.5), density=lambda x: 7.0)
    assert density_error(solution, exact) <= 1e-6


def test_jump_in_the_noise():
    def exact(t):
        return np.where(
            t <= 0.5, inverse_gaussian(t, 1), 4 * inverse_gaussian(np.maximum(4 * t - 1.5, 0.5), 1)
        )

    solution = solve(lambda t, x, branch: (0, 1 if branch < 0.5 else 4, 0), 3, 1e-7, upper=1, kinks=[0.5])
    assert density_error(solution, exact, 0.5 + np.geomspace(1e-14, 0.1, 50)) <= 1e-7


def test_narrow_pulse_in_time():
    def variance(t):
        return 1 + 50 * np.exp(-(((t - 3) / 1e-4) ** 2))

    def exact(t):
        return inverse_gaussian(t + 25e-4 * np.sqrt(np.pi) * (1 + erf((t - 3) / 1e-4)), 1) * variance(t)

    solution = solve(lambda t, x, _: (0, variance(t), 0), 10, 1e-4, upper=1, pulses=[3])
    assert density_error(solution, exact, 3 + np.linspace(-4e-4, 4e-4, 81)) <= 1e-4


@pytest.mark.parametrize("other", ["solve_strip", "_marched_exits"])
def test_pulse_after_nearly_all_paths_have_left(other, monkeypatch):
    def variance(t):
        return 1 + 1e9 * np.exp(-(((t - 18) / 1e-8) ** 2))

    monkeypatch.setattr(_solve, other, lambda *_: None)
    flanks = 18 + 1e-8 * np.array([-7, -5, -4, -3, 0, 3, 7])
    solution = solve(lambda t, x, _: (0, variance(t), 0), 40, 1e-4, lower=-1, upper=1, pulses=flanks)
    t = 18 + np.linspace(-7e-8, 2e-8, 99)
    clock = t + 10 * np.sqrt(np.pi) / 2 * erfc((18 - t) / 1e-8)
    slowest = np.pi / 4 * np.exp(-(np.pi**2) / 8 * clock) * variance(t)
    assert slowest.max() > 1e-3
    assert solution.pdf(t, "upper") == pytest.approx(slowest, abs=4e-5)


def test_narrow_bump_in_the_density_of_the_start():
    def density(x):
        return 1 + np.exp(-(((x - 0.3) / 1e-6) ** 2)) / (1e-6 * np.sqrt(np.pi))

    flanks = tuple(0.3 + 1e-6 * np.array([-6, 0, 6]))
    solution = solve(
        constant(0, 1), 40, 1e-5, lower=-1, upper=1, x0=(-0.5, 0.5), density=density, cuts=flanks
    )
    # The gambler's ruin, (1 + E x0)/2, for the even half of the starts and for the half at 0.3.
    assert solution.probability("upper") == pytest.approx((0.5 + 0.65) / 2, abs=1e-5)


def test_noise_that_is_infinite_at_the_start():
    solution = solve(lambda t, x, _: (0, 0.7 * t**-0.3, 0), 2, 1e-6, upper=1)
    assert solution.probability() == pytest.approx(erfc(1 / np.sqrt(2 * 2**0.7)), abs=1e-6)


def test_huge_horizon():
    solution = solve(constant(0, 1), 1e12, 1e-7, upper=1)
    assert solution.probability() == pytest.approx(1 - erf(1e-6 / np.sqrt(2)), abs=1e-7)


@pytest.mark.parametrize("place", [0.3, 0.93])
def test_narrow_bump_in_space(place):
    solution = solve(
        lambda t, x, _: (100 * np.exp(-(((x - place) / 1e-3) ** 2)), 1, 0),
        60,
        1e-3,
        lower=-1,
        upper=1,
        autonomous=True,
    )
    # The scale function's slope falls by this factor across the bump, which is as good as a point.
    fall = np.exp(-0.2 * np.sqrt(np.pi))
    assert solution.probability("upper") == pytest.approx(1 / (1 + place + (1 - place) * fall), abs=1e-3)


@pytest.mark.parametrize(
    ("coefficients", "message"),
    [
        (lambda t, x, _: (1, (x - 0.123) ** 2, 2 * (x - 0.123)), r"noise vanishes at x = 0\.123, t = "),
        (lambda t, x, _: (1 / (x - 0.111), 1, 0), r"undefined at x = 0\.111, t = "),
        (lambda t, x, _: (np.sqrt(0.75 - x), 1, 0), r"undefined at x = 0\.75, t = "),
        (lambda t, x, _: (0, 1 - t, 0), r"noise vanishes at x = .*, t = 1\b"),
    ],
)
def test_bad_coefficients_between_the_boundaries_are_named(coefficients, message):
    with pytest.raises(ModelError, match=message):
        solve(coefficients, 4, 1e-3, lower=-1, upper=1, x0=0.5)


def test_jump_of_the_noise_in_space_is_refused():
    with pytest.raises(AccuracyError, match=r"too sharp near x = 0\.2"):
        solve(lambda t, x, _: (0, np.where(x < 0.2, 1, 4), 0), 4, 1e-3, lower=-1, upper=1, autonomous=True)


def test_moving_end_of_the_state_space_is_refused():
    with pytest.raises(AccuracyError):
        solve(lambda t, x, _: (0.2, x + t, 1), 4, 1e-3, upper=1, x0=0.3)


def test_exit_too_rare_to_resolve_is_refused():
    with pytest.raises(AccuracyError, match="probability below"):
        solve(constant(0, 1), 1e-4, 1e-3, upper=1, autonomous=True)


def test_work_is_limited(monkeypatch):
    monkeypatch.setattr(_solve, "FORWARD_WORK", 0.05)
    with pytest.raises(AccuracyError, match=r"past t = .*limit of work"):
        REFERENCES["bessel-3"](1e-8)
