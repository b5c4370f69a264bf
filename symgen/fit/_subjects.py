"""A fit for each label, in parallel."""

import os
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from threading import Event
from typing import Any

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.fit._maximise import Bounds, maximum_likelihood
from symgen.fit._problem import FitProblem
from symgen.fit._result import Fit, Fits
from symgen.fit._trials import Coded


def _fit_or_error(
    problem: FitProblem, bounds: Bounds, starts: int | None, seed: int, stop: Event | None
) -> Fit | Exception:
    def check(*_: object) -> None:
        if stop is not None and stop.is_set():
            raise KeyboardInterrupt

    try:
        return maximum_likelihood(problem, bounds, starts, seed, check)
    except (ModelError, AccuracyError) as error:
        return type(error)(*error.args)  # without its traceback, which holds the work arrays


def fit_each(
    problem: FitProblem,
    subjects: Coded,
    search: tuple[Bounds, int | None, int],
    progress: Callable[[int, float], None],
    workers: int | None,
    executor: Any,
) -> Fits:
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise ModelError(f"workers is {workers!r}. Give a whole number of at least 1.")
    with ExitStack() as stack:
        stop = None
        if hasattr(executor, "get_executor"):
            executor = stack.enter_context(executor.get_executor(pure=False))
        elif executor is None:
            # Threads gain nothing on NumPy, whose many small calls hold the interpreter lock.
            threads = workers or (os.cpu_count() if problem.target == "numba" else 1)
            executor, stop = ThreadPoolExecutor(threads), Event()
            # Ctrl-C does not wait for the fits under way, and they stop at their next step.
            stack.callback(executor.shutdown, wait=False)
            stack.callback(stop.set)
        elif not isinstance(executor, Executor):
            raise ModelError("executor must be a concurrent.futures.Executor or a Dask client.")
        futures = {
            executor.submit(
                _fit_or_error, problem.take(np.flatnonzero(subjects.codes == code)), *search, stop
            ): label
            for code, label in enumerate(subjects.labels)
        }
        stack.callback(lambda: [future.cancel() for future in futures])
        found: dict[str, Any] = {}
        total = 0.0
        for done, future in enumerate(as_completed(futures), 1):
            # A worker that dies loses its own subject only.
            found[futures[future]] = outcome = future.exception() or future.result()
            total += outcome.log_likelihood if isinstance(outcome, Fit) else 0.0
            progress(done, total)
    return Fits({label: found[label] for label in subjects.labels})
