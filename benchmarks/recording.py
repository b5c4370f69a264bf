"""A leaky neuron that is driven by a noisy current, joined by lines."""

from functools import partial

import numpy as np

from benchmarks.timing import peak_bytes, print_table, seconds_each
from symgen import Model

_TOL, _SAMPLES_PER_UNIT = 1e-6, 100
_NEURON = Model(
    drift="mu - x + current(t)", diffusion=0.3, upper=1, x0=0, functions=["current"], parameters={"mu": 0.4}
)


def _solve(samples: int, mu: float, tol: float = _TOL):
    times = np.arange(samples + 1) / _SAMPLES_PER_UNIT
    current = np.random.default_rng(0).normal(0, 1, samples + 1)
    return _NEURON.compile("numba").solve(times[-1], tol, mu=mu, current=(times, current))


def _error(samples: int) -> float:
    """Against the same method at a far tighter tol; the tests compare shorter recordings with others."""
    times = np.linspace(0, samples / _SAMPLES_PER_UNIT, 7 * samples)
    ours, tight = (_solve(samples, 0.4, tol).pdf(times) for tol in (_TOL, 1e-3 * _TOL))
    return float(np.abs(ours - tight).max() / tight.max())


def main() -> None:
    from benchmarks import pyddm_peer

    counts = (1000, 10_000)
    errors = {count: _error(count) for count in counts}
    rivals = {"PyDDM": pyddm_peer.solver("collapsing", 0.005)} | {own: partial(_solve, own) for own in counts}
    seconds = seconds_each(rivals, 0.4)
    rows = [
        [
            f"{count:,}",
            f"{seconds[count]:.3g} s",
            f"{seconds[count] / seconds['PyDDM']:.3g}",
            f"{errors[count]:.0e}",
            f"{peak_bytes(partial(_solve, count, 0.4)) / 2**20:.1f} MB",
        ]
        for count in counts
    ]
    header = ["samples", "time", "over PyDDM's `collapsing`", "error", "memory"]
    print_table("A recording, on Numba at tol=1e-6", header, rows)
