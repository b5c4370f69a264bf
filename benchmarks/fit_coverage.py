"""How often the 95% intervals of fits to windowed data hold the true values.

python -m benchmarks.fit_coverage [COUNT]
"""

import sys

import numpy as np

from benchmarks.timing import print_table
from symgen import Likelihood, Model

TRUE = {"v": 0.8, "a": 2.0, "ndt": 0.3}
BOUNDS = {"v": (-3, 3), "a": (0.5, 5), "ndt": (0, 0.6)}
WINDOW, TRIALS = (0.45, 1.88), 1000
MODEL = Model(drift="v", diffusion=1, lower=0, upper="a", x0="a/2", t_max=30, parameters=TRUE)


def coverage(count: int, window: tuple[float, float] | None) -> list[float]:
    solution, covered = MODEL.solve(), []
    for seed in range(count):
        times, sides = solution.sample(TRIALS, seed)
        times += TRUE["ndt"]
        kept = (times > WINDOW[0]) & (times < WINDOW[1])
        fit = Likelihood(MODEL, times[kept], sides[kept], delay="ndt", window=window).fit(BOUNDS)
        misses = (abs(fit.parameters[name] - TRUE[name]) / fit.standard_errors[name] for name in TRUE)
        covered.append([fit.converged and miss < 1.96 for miss in misses])
    return np.mean(covered, axis=0).tolist()


def main(count: int = 200) -> None:
    rows = [
        [name, *(f"{share:.1%}" for share in coverage(count, window))]
        for name, window in {"conditioned on the window": WINDOW, "not conditioned": None}.items()
    ]
    print_table(f"{count} data sets of {TRIALS} trials, cut to {WINDOW}", ["", *TRUE], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
