"""Many solves in one call: on threads, on an executor or on a Dask cluster."""

import os
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack
from itertools import islice
from numbers import Real
from typing import Any, Protocol

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen._names import argument_name
from symgen.runtime.laws._solution import Solution
from symgen.runtime.methods._engine import Engine
from symgen.runtime.problem._arguments import checked_tolerance

_LONGEST_CHUNK = 128  # rows: by then, handing a chunk to a worker costs nothing beside solving it


class RowSolver(Protocol):
    """What a table needs of `Solver`."""

    @property
    def target(self) -> str: ...

    @property
    def _engine(self) -> Engine: ...

    def solve(self, /, t_max: float | None = None, tol: float = 1e-8, **parameters: Any) -> Solution: ...


def _is_one_input(given: Any) -> bool:
    """Rather than a list of inputs: it begins with its times."""
    if isinstance(given, tuple | list | np.ndarray) and len(given):
        first = given[0]
        return isinstance(first, Collection) and all(isinstance(time, Real) for time in islice(first, 1))
    return not isinstance(given, Collection) or isinstance(given, str)


def _input_column(given: Any) -> Any:
    """NumPy would take each input apart."""
    inputs = [given] if _is_one_input(given) else list(given)
    return np.fromiter(inputs, object, len(inputs))


def table_rows(table: Any, inputs: Collection[str] = ()) -> Iterable[Mapping[str, Any]]:
    """The columns that are named in `inputs` hold one input, or one per row."""
    if getattr(getattr(table, "dtype", None), "names", None):
        table = {name: table[name] for name in table.dtype.names}
    if not hasattr(table, "items"):
        return table
    columns = {
        str(name): (_input_column if name in inputs else np.asarray)(column) for name, column in table.items()
    }
    try:
        arrays = np.broadcast_arrays(*map(np.atleast_1d, columns.values()))
    except ValueError:
        lengths = ", ".join(f"{name} has {column.size}" for name, column in columns.items())
        raise ModelError(
            f"the table's columns differ in length: {lengths}. Give one value per row."
        ) from None
    return (dict(zip(columns, row)) for row in zip(*(array.flat for array in arrays)))


def _solve_chunk(
    solver: RowSolver, rows: list, t_max: float | None, tol: float, reduce: Callable | None
) -> list:
    geometry = solver._engine.geometry
    results, declared = [], geometry.parameters + geometry.inputs
    for row in rows:
        if not isinstance(row, Mapping):
            raise ModelError("a table is a dict of columns, a DataFrame or an iterable of dicts.")
        try:
            keywords = {
                argument_name(name) if name in declared else name: value for name, value in row.items()
            }
            solution = solver.solve(**{"t_max": t_max, "tol": tol, **keywords})
            results.append(solution if reduce is None else reduce(solution))
        except (ModelError, AccuracyError) as error:
            results.append(type(error)(*error.args))  # without its traceback, which holds the work arrays
    return results


def _chunks(rows: Iterable, lanes: int) -> Iterator[list]:
    """Short at first, so that a small table keeps every worker busy too."""
    rows, handed_out = iter(rows), 0
    while chunk := list(islice(rows, min(1 + handed_out // (8 * lanes), _LONGEST_CHUNK))):
        handed_out += len(chunk)
        yield chunk


def solve_rows(
    solver: RowSolver,
    rows: Iterable[Mapping[str, Any]],
    t_max: float | None,
    tol: float,
    reduce: Callable | None = None,
    workers: int | None = None,
    executor: Any = None,
) -> Iterator[Any]:
    """The results in the rows' order. Only a few chunks are in flight at a time, however long the table."""
    checked_tolerance(tol)
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise ModelError(f"workers is {workers!r}. Give a whole number of at least 1.")
    with ExitStack() as stack:
        lanes = workers or os.cpu_count() or 1
        if hasattr(executor, "get_executor"):
            lanes = workers or max(1, sum(executor.nthreads().values()))
            executor = stack.enter_context(executor.get_executor(pure=False))
        elif executor is None:
            # NumPy's many small calls hold the interpreter lock, so threads would only get in each other's
            # way.
            lanes = lanes if workers or solver.target == "numba" else 1
            executor = stack.enter_context(ThreadPoolExecutor(lanes))
        elif not isinstance(executor, Executor):
            raise ModelError("executor must be a concurrent.futures.Executor or a Dask client.")
        pending: deque[Future] = deque()
        stack.callback(lambda: [future.cancel() for future in pending])
        for chunk in _chunks(rows, lanes):
            pending.append(executor.submit(_solve_chunk, solver, chunk, t_max, tol, reduce))
            if len(pending) > 4 * lanes:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()
