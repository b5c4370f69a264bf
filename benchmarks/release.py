"""This checkout against an earlier one, in turns, each in a process of its own.

python -m benchmarks.release FOLDER
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.problems import PROBLEMS, Problem
from benchmarks.timing import print_table, seconds_each
from symgen import Model

_ROOT, _TOL, _ROUNDS = Path(__file__).parent.parent, 1e-6, 5
_BOUNDS = {"lower": "-1.5*exp(-t/4)", "upper": "1.5*exp(-t/4)"}
_WELL = Model(drift="mu + x - x**3", diffusion=0.7, x0=0, t_max=3, parameters={"mu": 0.3}, **_BOUNDS)
_ALL = PROBLEMS | {"general": Problem(_WELL, "mu")}
_TASKS = [f"{name} {target}" for target in ("numba", "numpy") for name in _ALL] + ["joint numba"]


def _seconds(name: str, target: str) -> float:
    if name == "compile":
        start = time.process_time()
        PROBLEMS["ou-asymmetric"].model.compile(target).solve()
        return time.process_time() - start
    if name == "joint":
        solver, grid = Model.from_file(_ROOT / "examples/cosine.toml").compile(target), np.linspace(0, 6, 200)
        call, value = (lambda depth: solver.joint(tol=_TOL, depth=depth).pdf(grid, grid[:, None])), 0.1
    else:
        solver = _ALL[name].model.compile(target)
        call, value = (lambda mu: solver.solve(tol=_TOL, mu=mu)), _ALL[name].default
    call(value)
    return seconds_each({0: call}, value, rounds=1)[0]


def _worker(checkout: Path, cache: str) -> subprocess.Popen:
    """-P keeps the current folder off the path, so that `checkout` supplies symgen."""
    environment = os.environ | {
        "PYTHONPATH": str(checkout),
        "SYMGEN_CACHE_DIR": cache,
        "NUMBA_CACHE_DIR": cache,
    }
    script = (
        f"import sys, symgen; sys.path.insert(0, {str(_ROOT)!r}); import benchmarks.release as r; r.serve()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    return subprocess.Popen([sys.executable, "-P", "-c", script], env=environment, **pipes)


def serve() -> None:
    for line in sys.stdin:
        print(_seconds(*line.split()), flush=True)


def _ask(worker: subprocess.Popen, task: str) -> float:
    print(task, file=worker.stdin)
    return float(worker.stdout.readline())


def main(earlier: str) -> None:
    with ExitStack() as stack:
        workers = [
            stack.enter_context(_worker(checkout, stack.enter_context(tempfile.TemporaryDirectory())))
            for checkout in (Path(earlier).resolve(), _ROOT)
        ]
        rows = []
        for task, rounds in [("compile numba", 1), *((task, _ROUNDS) for task in _TASKS)]:
            old, new = np.median([[_ask(own, task) for own in workers] for _ in range(rounds)], axis=0)
            name, target = task.split()
            error = "-"
            if problem := _ALL.get(name):
                solution = problem.model.compile(target).solve(tol=_TOL)
                error = f"{problem.error(problem.times, partial(solution.pdf, problem.times)):.0e}"
            rows.append([task, f"{1e3 * old:.4g} ms", f"{1e3 * new:.4g} ms", f"{old / new:.3g}", error])
    print_table("At tol=1e-6", ["", "earlier", "this", "earlier over this", "error of this"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
