"""What a longer horizon, a joint law and a second core cost or buy, and what specialising does."""

import time
import tracemalloc
from dataclasses import replace
from functools import partial
from operator import methodcaller
from pathlib import Path

import numpy as np
import sympy as sp

from benchmarks.problems import PROBLEMS
from benchmarks.timing import print_table, seconds_each
from symgen import Model
from symgen.derive import _kernels
from symgen.derive._law import gap, sign, spread


def _ratio(slow, fast, value: float = 0.0) -> str:
    seconds = seconds_each({"slow": slow, "fast": fast}, value, rounds=9)
    return (
        f"{seconds['slow'] / seconds['fast']:.3g} ({1e3 * seconds['slow']:.3g} ms over "
        f"{1e3 * seconds['fast']:.3g} ms)"
    )


def _horizon(target: str) -> str:
    solver = PROBLEMS["ou-asymmetric"].model.compile(target)
    solver.solve(80)
    return _ratio(lambda mu: solver.solve(80, mu=mu), lambda mu: solver.solve(8, mu=mu))


def _joint(target: str) -> str:
    solver = Model.from_file(Path(__file__).parent.parent / "examples/cosine.toml").compile(target)
    grid = np.linspace(0, 6, 200)
    solver.joint()
    return _ratio(
        lambda depth: solver.joint(depth=depth).pdf(grid, grid[:, None]),
        lambda depth: solver.solve(depth=depth),
        0.1,
    )


def _lambdified(model: Model) -> str:
    """The same march on plain lambdified kernels: nothing shared, no kernel left out, a leak assumed."""
    solver, law = model.compile(), model.derive()._law
    arguments = (gap, spread, _kernels.velocity, _kernels.gamma, _kernels.variance, sign)
    formulas = (_kernels.kernel_formula(law, law.density), law.density, law.exponent, law.beyond)
    laws = tuple(sp.lambdify(arguments, formula, "scipy") for formula in formulas)
    generic = replace(solver._runtime.formulas, laws=laws, zero_self_kernels=(False, False), has_leak=True)
    plain = replace(solver, _runtime=replace(solver._runtime, formulas=generic))
    assert abs(plain.solve().probability("upper") - solver.solve().probability("upper")) < 1e-8
    return _ratio(lambda mu: plain.solve(mu=mu), lambda mu: solver.solve(mu=mu), 1.0)


def _many(rows: int, workers: int) -> float:
    drifts, start = np.random.default_rng().uniform(0.5, 1.5, rows), time.perf_counter()
    PROBLEMS["collapsing"].model.compile("numba").solve_many(
        {"mu": drifts}, reduce=methodcaller("probability", "upper"), workers=workers
    )
    return time.perf_counter() - start


def _peak_bytes(call) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    rows = [
        ["`ou-asymmetric`, t_max 80 over t_max 8", *map(_horizon, ("numba", "numpy"))],
        ["a 200 by 200 joint density over one solve, cosine boundaries", *map(_joint, ("numba", "numpy"))],
        ["lambdified over generated kernels, `collapsing`", "-", _lambdified(PROBLEMS["collapsing"].model)],
    ]
    straight = Model(
        drift="mu", diffusion=1, lower="-1.5 + t/4", upper="1.5 - t/4", x0=0, t_max=3, parameters={"mu": 1}
    )
    rows.append(
        ["the same with straight boundaries, whose self-kernels are zero", "-", _lambdified(straight)]
    )
    _many(100, 2)
    one, two = np.median([[_many(3000, workers) for workers in (1, 2)] for _ in range(7)], axis=0)
    rows.append(
        [
            "3,000 rows of `collapsing`, one thread over two",
            f"{one / two:.3g} ({one:.2f} s over {two:.2f} s)",
            "-",
        ]
    )
    short, long = (_peak_bytes(partial(_many, count, 2)) for count in (4000, 20_000))
    rows.append(
        ["bytes for each further row, from 4,000 to 20,000 rows", f"{(long - short) / 16_000:.0f}", "-"]
    )
    print_table("Scaling, at tol=1e-8", ["", "numba", "numpy"], rows)
