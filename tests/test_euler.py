import numpy as np
import pytest
from closed_forms import strip
from references import model_of

from symgen import Model, ModelError, generic

MODEL = Model(drift=0.5, diffusion=1, lower=-1, upper=2, x0=0, t_max=3)


@pytest.mark.parametrize("power", [1, 1.5], ids=["even", "uneven"])
@pytest.mark.parametrize(("rule", "low", "high"), [("euler", 0.9, 1.1), ("midpoint", 1.4, 2.2)])
def test_orders_of_convergence(rule, low, high, power):
    """The kernel's sqrt(t - s) term puts the midpoint rule between the orders 3/2 and 2."""
    times = np.linspace(0.05, 2.9, 400)
    exact = strip(times, 1, 2, 0.5)["lower"][0]
    coarse, fine = (
        np.abs(
            generic.euler(MODEL, rule=rule, knots=3 * np.linspace(0, 1, count + 1) ** power).pdf(
                times, "lower"
            )
            - exact
        ).max()
        for count in (200, 1600)
    )
    assert low < np.log2(coarse / fine) / 3 < high


@pytest.mark.parametrize(
    ("model", "arguments", "words"),
    [
        (MODEL, {"step": 1e-9}, "at most 20,000 knots"),
        (MODEL, {"knots": [1, 0.5]}, "increase"),
        (MODEL, {"rule": "midpiont"}, "Did you mean 'midpoint'"),
        (model_of("double-well"), {}, "needs the transition CDF"),
    ],
)
def test_a_bad_request_is_named(model, arguments, words):
    with pytest.raises(ModelError, match=words):
        generic.euler(model, **arguments)
