"""Prices double binary options: the table in Haug's Complete Guide to Option Pricing Formulas."""

from pathlib import Path

import numpy as np

from symgen import Model

CASH, RATE = 10, 0.05


def prices(sigma: float) -> tuple[float, float, float]:
    """No touch, paid at expiry; lower first, paid at the hit; upper first, paid at the hit."""
    solution = Model.from_file(Path(__file__).with_name("double_barrier.toml")).solve(sigma=sigma)
    no_touch = CASH * np.exp(-RATE * solution.t_max) * solution.survival(solution.t_max)
    lower, upper = (CASH * solution.expect(lambda t: np.exp(-RATE * t), side) for side in ("lower", "upper"))
    return no_touch, lower, upper


if __name__ == "__main__":
    print("sigma  no touch  lower first  upper first")
    for sigma in (0.1, 0.2, 0.3, 0.5):
        print("{:5}  {:8.4f}  {:11.4f}  {:11.4f}".format(sigma, *prices(sigma)))
