"""What each short cut buys over `tailor=False`, and what the answers beyond the densities cost."""

import math
from functools import partial

import numpy as np

from benchmarks.problems import PROBLEMS, Problem
from benchmarks.timing import print_table, ratio_of
from symgen import Model

_TOL = 1e-6
_TARGETS = ("numba", "numpy")
_KEYS = {"diffusion": 1, "x0": 0, "t_max": 3, "parameters": {"mu": 1}}
_CASES = {
    "closed form, one line": Problem(Model(drift="mu", upper="1.5 - t/4", **_KEYS), "mu"),
    "closed form, two lines": Problem(Model(drift="mu", lower="t/4 - 1", upper="1.5 - t/4", **_KEYS), "mu"),
    "mirror, `collapsing`": PROBLEMS["collapsing"],
}


def _solve(problem: Problem, target: str) -> str:
    plain, tailored = (partial(problem.model.compile(target, tailor=own).solve, tol=_TOL) for own in (0, 1))
    error = max(
        problem.error(problem.times, partial(solve().pdf, problem.times)) for solve in (plain, tailored)
    )
    return f"{ratio_of(lambda mu: plain(mu=mu), lambda mu: tailored(mu=mu), 1.0)}, {error:.0e}"


def _tilt(target: str) -> str:
    rng, model = np.random.default_rng(0), PROBLEMS["collapsing"].model
    times, drifts = rng.uniform(0.3, 2, 1000), rng.normal(0, 0.5, 1000)
    plain, tailored = (
        lambda mu, own=own: model.compile(target, tailor=own).logpdf(times, "upper", _TOL, mu=mu + drifts)
        for own in (False, True)
    )
    return f"{ratio_of(plain, tailored, 1.0)}, {np.abs(plain(1.0) - tailored(1.0)).max():.0e}"


def _over_a_solve(name: str, question, target: str) -> str:
    problem = PROBLEMS[name]
    solver = problem.model.compile(target)
    question(solver, problem.default)
    return ratio_of(partial(question, solver), lambda mu: solver.solve(mu=mu), problem.default)


def _survivors(solver, mu: float) -> np.ndarray:
    return solver.solve(mu=mu).survivor_pdf(np.linspace(-1, 1.5, 200))


def main() -> None:
    rows = [[name, *(_solve(problem, target) for target in _TARGETS)] for name, problem in _CASES.items()]
    rows.append(["tilt, `collapsing`, 1,000 trials with a drift each", *map(_tilt, _TARGETS)])
    print_table("tailor=False over the tailored solver, and the error", ["", *_TARGETS], rows)
    questions = [
        ("200 points of the survivors' density", name, _survivors)
        for name in ("collapsing", "ou-asymmetric", "neuron-periodic", "cir-moving")
    ]
    questions.append(
        ("the mean with no horizon", "ou-asymmetric", lambda s, mu: s.solve(math.inf, mu=mu).mean())
    )
    rows = [
        [f"{label}, `{name}`", *(_over_a_solve(name, question, target) for target in _TARGETS)]
        for label, name, question in questions
    ]
    print_table("A solve and a further question, over the solve alone", ["", *_TARGETS], rows)
