"""What a value per trial costs, on the EEG regressor of Cavanagh and others (2011).

python -m benchmarks.regressors cavanagh.csv
"""

import os
import sys
from functools import partial

import pandas as pd

from benchmarks.timing import print_table, seconds_each
from symgen import Likelihood, Model

VALUES = {"v": 0.4, "slope": 0.1, "theta": 0, "B": 1.3, "rate": 0.15}
DRIFTS = {"collapsing": "v + slope*theta", "collapsing and leaky": "v + slope*theta - x"}


def _row(drift: str, data: pd.DataFrame) -> list[str]:
    bounds = {"lower": "-B*exp(-rate*t)", "upper": "B*exp(-rate*t)"}
    model = Model(drift=drift, diffusion=1, x0=0, t_max=6, parameters=VALUES, **bounds)
    longer = pd.concat([data.assign(theta=data.theta + 1e-6 * k) for k in range(10)])
    like, constant, tenfold = (
        Likelihood(model, own.rt, own.response, {"theta": own.theta}, delay=0.3)
        for own in (data, data.assign(theta=0.0), longer)
    )
    calls = {"value": like, "constant": constant, "gradient": like.gradient, "tenfold": tenfold}
    for call in calls.values():
        call()
    seconds = seconds_each(
        {key: partial(lambda call, v: call(v=v), call) for key, call in calls.items()}, 0.4
    )
    ratios = (
        seconds["value"] / seconds["constant"],
        *(seconds[k] / seconds["value"] for k in ("gradient", "tenfold")),
    )
    return [f"{like():.5f}", f"{1e3 * seconds['value']:.2f} ms", *(f"{ratio:.1f}" for ratio in ratios)]


def main(path: str) -> None:
    os.environ["NUMBA_NUM_THREADS"] = "1"
    data = pd.read_csv(path)
    header = [
        "",
        "log-likelihood",
        "time",
        "over theta constant",
        "gradient over value",
        "ten times the trials",
    ]
    print_table(
        f"{len(data):,} trials", header, [[name, *_row(drift, data)] for name, drift in DRIFTS.items()]
    )


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 2 else sys.exit(__doc__)
