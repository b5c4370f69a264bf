import runpy

import pytest
from references import ROOT


def script(name):
    return runpy.run_path(str(ROOT / "examples" / name))


@pytest.mark.parametrize(
    ("sigma", "published"),
    [
        # The table in Haug, The Complete Guide to Option Pricing Formulas.
        (0.1, (9.8716, 0.0, 0.0041)),
        (0.2, (8.9307, 0.2402, 0.7080)),
        (0.3, (6.3272, 1.4076, 2.1581)),
        (0.5, (1.9094, 3.8160, 4.2061)),
    ],
)
def test_haugs_double_binary_options(sigma, published):
    assert script("double_binary.py")["prices"](sigma) == pytest.approx(published, abs=5e-5)


def test_the_papers_errors():
    euler, laplace, generated = script("paper_figures.py")["mean_squared_errors"]().values()
    # The mean squared errors published by Sacerdote, Telve and Zucca; see docs/paper.md.
    assert euler == pytest.approx([3.23e-6, 5.11e-8], rel=0.1)
    assert laplace[0] <= 6.02e-19 and laplace[1] <= 9.83e-20 and max(generated) < 1e-22
