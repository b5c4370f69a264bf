"""Many trials at once: broadcasting, and interpolation in regressors."""

import numpy as np
import pytest
from closed_forms import brownian

from symgen import Likelihood, Model, ModelError
from symgen._solver import engine_of
from symgen.runtime.batch import _interpolation, _reading, _routes, _rows
from symgen.runtime.interface._log_densities import log_densities, log_density_derivatives

RNG = np.random.default_rng(0)
TIMES, SIDES = RNG.uniform(0.15, 2, 400), RNG.integers(0, 2, 400)
FIRST, SECOND = RNG.uniform(-1, 1, (2, 400))


def strip_model(drift="v"):
    return Model(
        drift=drift, diffusion=1, lower=0, upper="a", x0="a/2", t_max=2.5, parameters={"v": 1, "a": 2}
    )


def exact(times, sides, v, a):
    trials = np.broadcast(times, sides, v, a)
    return np.log([brownian(t, a / 2, v if side else -v, a)[0] for t, side, v, a in trials]).reshape(
        trials.shape
    )


@pytest.fixture
def solves(monkeypatch):
    """Counts the solves, with only the routes that serve every model."""
    calls, solve = [], _reading.law_derivatives
    monkeypatch.setattr(_routes, "routes_of", lambda _: (_interpolation.by_interpolation, _rows.by_rows))
    monkeypatch.setattr(_reading, "law_derivatives", lambda *given: calls.append(1) or solve(*given))
    return calls


def test_times_sides_and_parameters_broadcast(target):
    solver, times, drifts = (
        engine_of(strip_model(), target, True),
        np.array([0.01, 0.5, 9]),
        np.linspace(-1, 2, 8)[:, None],
    )
    logs, slopes = log_density_derivatives(solver, times, [1, 0, 1], 1e-9, [drifts, 2], {})
    assert logs == pytest.approx(exact(times, [1, 0, 1], drifts, 2), abs=1e-6)
    assert slopes["v"] == pytest.approx([1, -1, 1] - drifts * times, abs=1e-4)
    mixed = log_densities(solver, [0.5, 0.5, 0, np.inf], ["lower", None, 1, 1], 1e-9, [1, 2], {})
    lower, upper = exact(0.5, [0, 1], 1, 2)
    assert mixed == pytest.approx([lower, np.logaddexp(lower, upper), -np.inf, -np.inf], abs=1e-7)
    assert isinstance(log_densities(solver, 0.5, "upper", 1e-9, [1, 2], {}), float)


@pytest.mark.parametrize(
    ("side", "v", "words"),
    [
        ("up", 1, "side is 'up'"),
        (2, 1, "side is 2"),
        (1, [1, 2, 3], r"t has \(2,\), v has \(3,\)"),
        (1, [1, np.nan], "NaN"),
    ],
)
def test_bad_arguments_are_named(side, v, words):
    with pytest.raises(ModelError, match=words):
        log_densities(engine_of(strip_model()), [1, 2], side, 1e-9, [v, 2], {})


@pytest.mark.parametrize(
    ("v", "a", "most"),
    [
        # The bounds are the sizes of Chebyshev grids: 9, 17, 9 by 9, and 9 for each of two labels.
        (2 * FIRST, 2, 9),
        (0.4 + FIRST, 2 + 0.2 * FIRST, 17),
        (FIRST, 2 + 0.1 * SECOND, 81),
        (FIRST, np.where(SECOND > 0, 1.5, 2.5), 18),
    ],
    ids=["one regressor", "on a line", "two regressors", "and a label"],
)
def test_regressors_take_few_solves(solves, v, a, most):
    logs, slopes = log_density_derivatives(
        engine_of(strip_model(), gradients=True), TIMES, SIDES, 1e-9, [v, a], {}
    )
    assert len(solves) <= most and logs == pytest.approx(exact(TIMES, SIDES, v, a), abs=2e-7)
    assert slopes["v"] == pytest.approx((SIDES - 0.5) * a - v * TIMES, abs=1e-5)


@pytest.mark.parametrize(
    ("formula", "drift"),
    [
        ("abs(v - 0.3)", lambda v: abs(v - 0.3)),
        ("v + exp(-(200*(v - 0.19))**2)", lambda v: v + np.exp(-((200 * (v - 0.19)) ** 2))),
    ],
    ids=["a kink", "a bump between the nodes"],
)
def test_a_formula_that_cannot_be_interpolated_falls_back(solves, formula, drift):
    v = np.append(FIRST[:59], 0.19)
    logs = log_densities(engine_of(strip_model(formula)), TIMES[:60], SIDES[:60], 1e-9, [v, 2], {})
    assert logs == pytest.approx(exact(TIMES[:60], SIDES[:60], drift(v), 2), abs=2e-7)


def test_the_error_estimate_refines_the_grid(solves):
    a = np.exp(0.7 + 0.5 * FIRST[:150])
    logs = log_densities(engine_of(strip_model()), TIMES[:150] / 2, SIDES[:150], 1e-9, [1, a], {})
    assert 9 < len(solves) < 50 and logs == pytest.approx(exact(TIMES[:150] / 2, SIDES[:150], 1, a), abs=1e-6)


def test_outliers_under_a_lapse_are_interpolated_too(solves):
    times = np.append(TIMES[:300], np.geomspace(1e-3, 0.1, 100))
    like = Likelihood(strip_model(), times, SIDES, {"v": 3 * FIRST}, lapse=0.02, target="numpy")
    with np.errstate(divide="ignore"):
        mixture = 0.98 * np.exp(exact(times, SIDES, 3 * FIRST, 2)) + 0.02 / 5
    assert like.pointwise() == pytest.approx(np.log(mixture), abs=1e-6) and len(solves) < 60


def test_slopes_are_checked_where_the_values_are_smooth(solves):
    model = Model(drift="1 + b*sin(40*c)", diffusion=1, upper=1, x0=0, t_max=2, parameters={"b": 0, "c": 0})
    slopes = log_density_derivatives(
        engine_of(model, gradients=True), TIMES[:40], 1, 1e-9, [0, FIRST[:40]], {}
    )[1]
    assert slopes["b"] == pytest.approx(np.sin(40 * FIRST[:40]) * (1 - TIMES[:40]), abs=1e-5)
