"""The short cuts' numbers: against the general solver, against mpmath, and their slopes."""

import mpmath as mp
import numpy as np
import pytest
from random_structures import KINDS, MODELS, compared, compared_at
from scipy import special

from symgen import Model
from symgen._solver import engine_of
from symgen.runtime.batch._density import Density
from symgen.runtime.batch._events import Events, Request

STRIP = Model(
    drift="v", diffusion=1, lower=0, upper="a - c*t", x0="z", parameters={"v": 0, "a": 1, "c": 0, "z": 0.5}
)


@pytest.mark.parametrize("seed", range(3 * len(KINDS)))
def test_tailored_and_untailored_solvers_agree(seed):
    """A slice of benchmarks/tailoring_sweep.py."""
    outcome = compared(seed)
    assert outcome.is_short_cut and not outcome.refusals
    assert len(outcome.misses) == 3 and all(miss <= 1 for miss in outcome.misses.values()), outcome


def log_by_images(time, side, v, a, c, z):
    """Anderson's series in the user's own terms, in digits enough for all its cancellation."""
    u = time / (a * (a - c * time))
    with mp.workdps(60 + int(2.2 * u)):
        time, v, a, c, z = map(mp.mpf, (time, v, a, c, z))
        distance, away = (z, v) if side == "lower" else (a - z, -c - v)
        count = 5 + int(2 * u + 9 * u**0.5)
        images = mp.fsum(
            (distance + 2 * k * a) * mp.exp(-2 * k * (distance + k * a) * (a / time - c))
            for k in range(-count, count + 1)
        )
        return float(
            mp.log(images) - (distance + away * time) ** 2 / (2 * time) - mp.log(2 * mp.pi * time**3) / 2
        )


@pytest.mark.parametrize(
    ("values", "times"),
    [
        ({"v": 0.7}, [1e-9, 1e-4, 0.359, 0.361, 30, 200]),
        ({"v": -300, "z": 0.3}, [1e-6, 1e-3, 0.1, 50]),
        ({"v": 2, "z": 1e-12}, [1e-26, 1e-12, 1e-3, 0.3, 0.4, 100]),
        ({"z": 1 - 2**-40}, [1e-26, 1e-12, 1e-3, 0.3, 0.4, 100]),
        ({"v": 1, "c": 0.5, "z": 0.2}, [1e-5, 1, 1.9, 1.98]),
        ({"v": -1, "c": -3, "a": 0.05, "z": 0.01}, [1e-7, 1, 1e4, 1e9]),
    ],
)
def test_log_densities_in_the_far_tails(values, times, target):
    values, solver = {**STRIP.parameters, **values}, STRIP.compile(target)
    for side in ("lower", "upper"):
        expected = [log_by_images(time, side, **values) for time in times]
        assert solver.solve(max(times), **values).logpdf(times, side) == pytest.approx(expected, 1e-12, 1e-11)
        many = solver.logpdf(np.tile(times, 100), side, **values)  # enough for the loop to vectorise
        assert many[: len(times)] == pytest.approx(expected, 1e-12, 1e-11)


@pytest.mark.parametrize("kind", ["line", "strip", "moving frame", "leak", "geometric"])
@pytest.mark.parametrize("start", [0.3, -0.6, 0.999])
def test_slopes_of_log_densities_against_differences(kind, start):
    engine = engine_of(MODELS[kind])
    values = np.array(list({**MODELS[kind].parameters, "z": start}.values()), float)
    times = np.repeat([0.003, 0.2, 1, 1.7], len(engine.geometry.sides))
    sides = np.arange(len(times)) % len(engine.geometry.sides)
    request = Request(engine, list(values), 1e-9, range(len(values)), is_timed=True)
    with np.errstate(all="ignore"):
        (found,) = engine.routes[0](request, [Events(Density, None, times, sides)])

    def formula(step):
        return [
            engine.closed_form.log_density(t + step[-1], side, values + step[:-1])
            for t, side in zip(times, sides)
        ]

    assert found.values == pytest.approx(formula(np.zeros(len(values) + 1)), 1e-12, 1e-11)
    for slope, step in zip(found.derivatives, 1e-6 * np.eye(len(values) + 1)):
        logs = [formula(n * step) for n in (-2, -1, 1, 2)]
        assert slope == pytest.approx(np.dot([1, -8, 8, -1], logs) / 12e-6, rel=1e-6, abs=1e-6)


def test_a_clock_that_is_integrated_from_a_singular_rate():
    model = Model(drift=0, variance="p*(t/c)**(p - 1)", upper=1, x0=0, t_max=2, parameters={"p": 0.4, "c": 1})
    times = np.linspace(0, 2, 1001)
    expected = np.append(0, special.erfc(1 / np.sqrt(2 * times[1:] ** 0.4)))
    assert model.solve().cdf(times) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(
    ("kind", "t_max", "values"),
    [
        (
            "moving frame",
            0.5105862224425955,
            {"B": 0.7963101175586866, "k": 1.1362167775304108, "z": -0.03950289796744729}
            | {"v": -1.652406510021289, "c": 3.1779709531047344},
        ),
        (
            "leak",
            1.0538699258037911,
            {"B": 0.7747217086641327, "k": 1.3983576018111599, "z": -0.02856874761480237}
            | {"v": -9.509158210701639, "c": 2.3408731536992944},
        ),
        (
            "mirror, meeting",
            1.5472393239865572,
            {"B": 0.6288048097841138, "k": 0.7198363375960837, "z": -0.9964310583695682}
            | {"v": -0.01663555988208909, "c": 0.6654805002420794},
        ),
    ],
)
def test_an_error_that_grows_before_boundaries_meet_is_not_followed(kind, t_max, values):
    outcome = compared_at(kind, t_max, 1e-6, values, np.random.default_rng(0))
    assert not outcome.refusals and max(outcome.misses.values()) <= 1
