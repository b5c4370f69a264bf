"""Fits Roitman and Shadlen's response times with symgen and with PyDDM.

python -m benchmarks.fit roitman_rts.csv
"""

import logging
import sys
import time

import numpy as np
import pandas as pd
import pyddm

from benchmarks.timing import print_table, seconds_each
from symgen import Likelihood, Model

BOUNDS = {"k": (-20, 20), "leak": (-5, 5), "B": (0.5, 10), "rate": (0.1, 10), "ndt": (0, 0.4)}
QUOTED = {"k": 9.649262, "leak": 0.253203, "B": 2.27, "rate": 2.124669, "ndt": 0.170556}
CONSTANT = {"k": 11.002888, "leak": 0, "B": 0.739045, "rate": 0, "ndt": 0.317882}


def _pyddm_fit(data: pd.DataFrame) -> dict[str, float]:
    logging.getLogger("pyddm").setLevel(logging.ERROR)
    model = pyddm.gddm(
        drift=lambda coh, k, leak, x: k * coh - leak * x,
        bound=lambda B, rate, t: B * np.exp(-rate * t),
        nondecision="ndt",
        parameters=BOUNDS,
        conditions=["coh"],
    )
    np.random.seed(0)
    model.fit(
        pyddm.Sample.from_pandas_dataframe(data[["rt", "coh", "correct"]], "rt", "correct"), verbose=False
    )
    estimates = dict(zip(model.get_model_parameter_names(), map(float, model.get_model_parameters())))
    estimates["ndt"] = estimates.pop("nondectime")  # PyDDM gives the delay a name of its own
    return estimates


def main(path: str) -> None:
    data = pd.read_csv(path).query("monkey == 1 and 0.1 < rt < 1.65")
    bounds = {"lower": "-B*exp(-rate*t)", "upper": "B*exp(-rate*t)"}
    model = Model(
        drift="k*coh - leak*x", diffusion=1, x0=0, t_max=2, parameters={**QUOTED, "coh": 0}, **bounds
    )
    like = Likelihood(model, data.rt, data.correct, {"coh": data.coh}, delay="ndt", lapse=0.02)
    print(
        f"{len(data)} trials. Log-likelihood with constant bounds {like(**CONSTANT):.5f}, "
        f"collapsing {like():.5f}."
    )
    like.gradient()
    seconds = seconds_each(
        {"value": lambda k: like(k=k), "gradient": lambda k: like.gradient(k=k)}, QUOTED["k"], 15
    )
    print(
        f"A value takes {1e3 * seconds['value']:.2f} ms, "
        f"and a gradient {seconds['gradient'] / seconds['value']:.2f} times that.",
        flush=True,
    )
    rows = []
    fits = {
        "symgen, from the middle only": lambda: like.fit(BOUNDS, starts=1).parameters,
        "symgen, default": lambda: like.fit(BOUNDS).parameters,
        "PyDDM, default": lambda: _pyddm_fit(data),
    }
    for name, fit in fits.items():
        start, estimates = time.perf_counter(), fit()
        rows.append([name, f"{time.perf_counter() - start:.2f} s", f"{like(**estimates):.5f}"])
        print(*rows[-1], file=sys.stderr)
    print_table("Five parameters", ["", "time", "exact log-likelihood at the estimate"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 2 else sys.exit(__doc__)
