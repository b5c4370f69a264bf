"""What a value per trial costs: the EEG regressor of Cavanagh and others (2011), and simulated gazes.

python -m benchmarks.regressors cavanagh.csv

The file is HDDM's cavanagh_theta_nn.csv. The peers are hddm-wfpt and PyDDM; all runs on one thread.
"""

import os
import sys
import tracemalloc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks import pyddm_peer
from benchmarks.timing import print_table, seconds_each
from symgen import Likelihood, Model

STRIP = {"drift": "v + slope*theta", "lower": 0, "upper": "a + widening*theta"}
STRIP_VALUES = {"v": 0.4, "slope": 0.1, "theta": 0, "a": 2, "widening": 0.05, "z": 0.5, "ndt": 0.3}
COLLAPSING = {"lower": "-B*exp(-rate*t)", "upper": "B*exp(-rate*t)", "x0": 0}
COLLAPSING_VALUES = {"v": 0.4, "slope": 0.1, "theta": 0, "B": 1.3, "rate": 0.15, "ndt": 0.3}
GAZE_TRIALS = 300
Call = Callable[[float], Any]  # of the drift v


class Study(NamedTuple):
    name: str
    likelihood: Callable[[int], Likelihood]  # on so many times the trials
    exact: float
    peer_name: str
    peer: Call


def _model(**keys: Any) -> Model:
    return Model(diffusion=1, t_max=6, **keys)


def _on(data: pd.DataFrame, model: Model, delay: Any = "ndt", target: str = "numba") -> Callable:
    def likelihood(copies: int) -> Likelihood:
        own = pd.concat([data.assign(theta=data.theta * (1 + 1e-6 * k)) for k in range(copies)])
        return Likelihood(model, own.rt, own.response, {"theta": own.theta}, delay, target=target)

    return likelihood


def _hddm(data: pd.DataFrame, sv: float = 0.0, sz: float = 0.0, st: float = 0.0) -> Call:
    from hddm_wfpt import wfpt

    theta, signed = data.theta.to_numpy(), np.where(data.response > 0, data.rt, -data.rt)
    sv_, z, sz_, ndt, st_ = (np.full(len(data), own) for own in (sv, 0.5, sz, 0.3, st))
    return lambda v: wfpt.wiener_logp_array(
        signed, v + 0.1 * theta, sv_, 2 + 0.05 * theta, z, sz_, ndt, st_, 1e-8
    ).sum()


def _regressor_studies(data: pd.DataFrame) -> list[Study]:
    plain = _model(**STRIP, x0="(a + widening*theta)*z", parameters=STRIP_VALUES)
    full = _model(
        **STRIP | {"drift": "v + slope*theta + sv*xi"},
        x0_range=[f"(a + widening*theta)*(z {sign} sz/2)" for sign in "-+"],
        random={"xi": "normal"},
        parameters=STRIP_VALUES | {"sv": 0.8, "sz": 0.2, "st": 0.1},
    )
    ranged = _on(data, full, ("ndt - st/2", "ndt + st/2"))
    studies = [
        Study("constant bounds", _on(data, plain), -6334.17366, "HDDM", _hddm(data)),
        Study("the same on NumPy", _on(data, plain, target="numpy"), -6334.17366, "HDDM", _hddm(data)),
        Study("with random drift, start and delay", ranged, -6625.33186, "HDDM", _hddm(data, 0.8, 0.2, 0.1)),
    ]
    for name, leak, exact in (("collapsing", "", -6016.60531), ("collapsing and leaky", " - x", -6609.54400)):
        model = _model(drift="v + slope*theta" + leak, **COLLAPSING, parameters=COLLAPSING_VALUES)
        constant = _on(data.assign(theta=0.0), model)(1)
        studies.append(
            Study(name, _on(data, model), exact, "theta constant", lambda v, own=constant: own(v=v))
        )
    return studies


def _gaze_study() -> Study:
    """Trials are drawn from their own laws, and the exact value is the sum over those marches."""
    values = {"v": 0.4, "weight": 0.9, "B": 1.6, "rate": 0.3, "ndt": 0.3}
    bounds = {"lower": "-B + rate*t", "upper": "B - rate*t", "x0": -0.1}
    model = _model(drift="v + weight*gaze(t)", functions=["gaze"], parameters=values, **bounds)
    rng, solver, trials, exact, stages = np.random.default_rng(0), model.compile("numba"), [], 0.0, 0
    for k in range(GAZE_TRIALS):
        switches = np.append(0, np.cumsum(rng.gamma(4, 0.07, 30)))
        gaze = (switches, (-1.0) ** np.arange(k, k + 31), "step")
        solution = solver.solve(5, 1e-10, gaze=gaze)
        (time,), (side,) = solution.sample(1, k)
        trials.append((time + 0.3, side, gaze))
        exact, stages = exact + solution.logpdf(time, side), stages + switches.searchsorted(time)

    def likelihood(copies: int) -> Likelihood:
        times, sides, gazes = zip(*trials * copies)
        # Copies differ in their last, unused switch, so that each trial has an input of its own.
        own = [(np.append(at[:-1], at[-1] + k), to, kind) for k, (at, to, kind) in enumerate(gazes)]
        return Likelihood(model, times, sides, {"gaze": own}, "ndt", target="numba")

    peer = pyddm_peer.solver("collapsing", 0.005)
    assert peer is not None
    name = f"{GAZE_TRIALS} gazes of {stages / GAZE_TRIALS:.1f} stages"
    return Study(name, likelihood, exact, "one PyDDM solve", peer)


def _peak_bytes(call: Callable[[], Any]) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _row(study: Study) -> list[str]:
    like, sloped, tenfold = map(study.likelihood, (1, 1, 10))
    calls: dict[str, Call] = {
        "value": lambda v: like(v=v),
        "peer": study.peer,
        "gradient": lambda v: sloped.gradient(v=v),
        "tenfold": lambda v: tenfold(v=v),
    }
    first = {key: call(0.4) for key, call in calls.items()}
    seconds = seconds_each(calls, 0.4)
    peer_error = f", off by {abs(first['peer'] - study.exact):.0e}" if study.peer_name == "HDDM" else ""
    return [
        study.name,
        f"{first['value']:.5f}",
        f"{abs(first['value'] - study.exact):.0e}",
        f"{1e3 * seconds['value']:.2f} ms",
        f"{study.peer_name}: {1e3 * seconds['peer']:.2f} ms{peer_error}",
        f"{seconds['value'] / seconds['peer']:.3g}",
        f"{seconds['gradient'] / seconds['value']:.1f} ({len(first['gradient'])} slopes)",
        f"{seconds['tenfold'] / seconds['value']:.1f}",
        f"{_peak_bytes(tenfold) / _peak_bytes(like):.1f}",
    ]


def main(path: str) -> None:
    os.environ["NUMBA_NUM_THREADS"] = "1"
    data = pd.read_csv(path)
    header = ["", "log-likelihood", "error", "time", "peer", "over the peer", "gradient over value"]
    header += ["time for 10 times the trials", "memory for them"]
    studies = [*_regressor_studies(data), _gaze_study()]
    print_table(f"{len(data):,} trials, and simulated gazes", header, [_row(study) for study in studies])


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 2 else sys.exit(__doc__)
