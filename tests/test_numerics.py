"""The general numerics that the methods share, each against a closed form."""

import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss
from scipy import special

from symgen import AccuracyError
from symgen.runtime.derived._girsanov import averaged_wald, log_girsanov, log_girsanov_partials
from symgen.runtime.numerics._adaptive import Cells, Limits, bisected
from symgen.runtime.numerics._differences import formula_derivatives
from symgen.runtime.numerics._linear_flow import flow_between
from symgen.runtime.numerics._log_quadrature import log_rule


@pytest.fixture(autouse=True)
def _as_in_a_solve():
    with np.errstate(all="ignore"):
        yield


def holds_a_third(cells):
    return ((cells.low - 1 / 3) * (cells.high - 1 / 3) < 0, cells.width)


@pytest.mark.parametrize("edges", [[0.0, 0.5, 1.0], [1.0, 0.5, 0.0]])
def test_bisection_keeps_cells_in_order_beside_their_results(edges):
    first = Cells.between(np.array(edges))
    cells, (_, widths) = bisected(first, holds_a_third, lambda _, holds, __: holds, Limits(2, "", 1e-9))
    assert np.array_equal(cells.low[1:], cells.high[:-1]) and np.array_equal(widths, cells.width)
    assert cells.edges[[0, -1]].tolist() == edges[::2] and 1e-10 < np.abs(widths).min() < 1e-9
    assert np.array_equal(cells.owner, (cells.low + cells.high > 1) == (edges[0] == 0))


def test_bisection_refuses_when_the_cells_only_multiply():
    with pytest.raises(AccuracyError, match="too many"):
        bisected(
            Cells.between(np.arange(2.0)), holds_a_third, lambda _, __, w: w > 0, Limits(99, "too many", 0)
        )


def test_quadrature_in_logarithms_finds_narrow_and_distant_peaks():
    means, deviations = np.array([0.3, 0.123, -40.0, 500.0]), np.array([1.0, 1e-6, 0.1, 3.0])

    def logs(which, x):
        return -2000 - ((x - means[which]) / deviations[which]) ** 2 / 2

    found = log_rule(logs, np.tile([-4.0, 0.0, 4.0], (4, 1)), 1e-9, is_open=True).integrals
    assert found == pytest.approx(
        -2000 + np.log(np.sqrt(2 * np.pi) * deviations), abs=1e-9
    )  # Gauss's integral


def test_quadrature_in_logarithms_says_what_did_not_settle():
    def logs(which, x):
        """Undefined where it is negligible; undefined at its peak; and with no finite integral."""
        return np.choose(
            which, [np.where(x > 15, np.nan, -x * x), np.where(x == 0, np.nan, -np.abs(x) / 1e-40), np.abs(x)]
        )

    found = log_rule(logs, np.tile([-20.0, 0.0, 10.0, 20.0], (3, 1)), 1e-9, is_open=True).integrals
    assert found[0] == pytest.approx(np.log(np.pi) / 2, abs=1e-9) and np.isnan(found[1:]).all()


@pytest.mark.parametrize("lag", [1e-12, 0.7, 1e9])
def test_the_linear_flow_of_an_ornstein_uhlenbeck_process(lag):
    found = flow_between(lambda u: (-2.0, 3.0, -1.0, 0.5), np.zeros(0), np.zeros(1), np.array([lag]))[:, 0]
    gain = lag * special.exprel(-2 * lag)
    assert found == pytest.approx(
        [-2 * lag, 3 * gain, -gain, 0.5 * lag * special.exprel(-4 * lag)], rel=1e-12, abs=0
    )


def test_the_linear_flow_refuses_a_decay_that_is_lost_in_the_rounding_of_the_time():
    with pytest.raises(AccuracyError, match="leak is too fast"):
        flow_between(lambda u: (-1.0, 1.0, 1.0), np.zeros(0), np.zeros(1), np.array([1e20]))


@pytest.mark.parametrize("value", [0.0, 1e-20, 1e-7, 0.5, np.array([0.0, 1e-12, 2.0])])
def test_a_step_for_differences_is_not_lost_near_zero(value):
    (found,) = formula_derivatives(lambda values: [np.exp(values[0])], [value], 0)
    assert found == pytest.approx(np.exp(value), rel=2e-8)


def test_a_step_for_differences_stays_within_the_parameters_range():
    (found,) = formula_derivatives(lambda values: [1 + 1e-3 * np.sqrt(values[0])], [np.float64(1e-10)], 0)
    assert found == pytest.approx(0.5e-3 / 1e-5, rel=0.05)


def test_girsanovs_average_is_that_of_its_factor():
    (xi, chances), point = hermegauss(60), np.array([0.8, 0.6, -0.4, 0.5])
    height, clock, change, variance = point
    factors = np.exp(log_girsanov(height, clock, change + np.sqrt(variance) * xi))
    assert log_girsanov(*point) == pytest.approx(np.log(factors @ chances / chances.sum()), abs=1e-13)
    steps = 1e-6 * np.eye(4)[[2, 3, 0, 1]]
    differences = [(log_girsanov(*point + step) - log_girsanov(*point - step)) / 2e-6 for step in steps]
    assert log_girsanov_partials(*point) == pytest.approx(differences, abs=1e-8)
    wald = np.log(height / np.sqrt(2 * np.pi * clock)) - height**2 / (2 * clock)
    assert averaged_wald(clock, height, 0.0, variance) == pytest.approx(
        wald + log_girsanov(height, clock, 0, variance)
    )
