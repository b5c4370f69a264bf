"""What a longer horizon, a joint law and a second core cost or buy."""

import time
from functools import partial
from operator import methodcaller
from pathlib import Path

import numpy as np

from benchmarks.problems import PROBLEMS
from benchmarks.timing import peak_bytes, print_table, ratio_of
from symgen import Model


def _horizon(target: str) -> str:
    solver = PROBLEMS["ou-asymmetric"].model.compile(target)
    solver.solve(80)
    return ratio_of(lambda mu: solver.solve(80, mu=mu), lambda mu: solver.solve(8, mu=mu))


def _joint(target: str) -> str:
    solver = Model.from_file(Path(__file__).parent.parent / "examples/cosine.toml").compile(target)
    grid = np.linspace(0, 6, 200)
    solver.joint()
    return ratio_of(
        lambda depth: solver.joint(depth=depth).pdf(grid, grid[:, None]),
        lambda depth: solver.solve(depth=depth),
        0.1,
    )


def _many(rows: int, workers: int) -> float:
    drifts, start = np.random.default_rng().uniform(0.5, 1.5, rows), time.perf_counter()
    PROBLEMS["collapsing"].model.compile("numba").solve_many(
        {"mu": drifts}, reduce=methodcaller("probability", "upper"), workers=workers
    )
    return time.perf_counter() - start


def main() -> None:
    rows = [
        ["`ou-asymmetric`, t_max 80 over t_max 8", *map(_horizon, ("numba", "numpy"))],
        ["a 200 by 200 joint density over one solve, cosine boundaries", *map(_joint, ("numba", "numpy"))],
    ]
    _many(100, 2)
    one, two = np.median([[_many(3000, workers) for workers in (1, 2)] for _ in range(7)], axis=0)
    rows.append(
        [
            "3,000 rows of `collapsing`, one thread over two",
            f"{one / two:.3g} ({one:.2f} s over {two:.2f} s)",
            "-",
        ]
    )
    short, long = (peak_bytes(partial(_many, count, 2)) for count in (4000, 20_000))
    rows.append(
        ["bytes for each further row, from 4,000 to 20,000 rows", f"{(long - short) / 16_000:.0f}", "-"]
    )
    print_table("Scaling, at tol=1e-8", ["", "numba", "numpy"], rows)
