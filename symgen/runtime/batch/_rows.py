"""The route that always applies: one solve for each distinct row of parameter values."""

import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from symgen.runtime.batch._events import Events, Logs, Request, blank_logs, values_of, varying_columns
from symgen.runtime.batch._reading import LawReader
from symgen.runtime.numerics._types import Array, Indices

_LEAST_FOR_THREADS = 8  # fewer solves are over before threads have paid for their start
# Of the latest event's time. A law that ends before any path can have arrived is slow to solve.
_SHORTEST_HORIZON = 0.1


def row_numbers(columns: Iterable[Array], count: int) -> Indices:
    """A number per entry, from 0 up, shared by those that agree in every column."""
    numbers = np.zeros(count, np.intp)
    for k, column in enumerate(columns):
        distinct, codes = np.unique(column, return_inverse=True)
        numbers = np.unique(numbers * len(distinct) + codes, return_inverse=True)[1] if k else codes
    return numbers


def one_of_each(numbers: Indices) -> Indices:
    """For each number from 0 up, an entry that has it."""
    places = np.zeros(numbers.max(initial=-1) + 1, np.intp)
    places[numbers] = np.arange(len(numbers))
    return places


def request_rows(request: Request) -> Indices | None:
    """None if all trials have the same values."""
    columns = varying_columns(request.values)
    if not columns:
        return None
    return row_numbers(columns, len(columns[0])) if request.rows is None else request.rows


def split_by_number(batches: Sequence[Events], numbers: Indices | None) -> list[dict[int, Indices]]:
    """For each number that some event's trial has: the places of those events, by batch."""
    if numbers is None:
        return [{k: np.arange(len(events.time)) for k, events in enumerate(batches)}]
    groups: dict[int, dict[int, Indices]] = {}
    for k, events in enumerate(batches):
        keys = numbers if events.trials is None else numbers[events.trials]
        order = np.argsort(keys, kind="stable")
        for places in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            groups.setdefault(int(keys[places[0]]), {})[k] = places
    return list(groups.values())


def on_all_cores(request: Request, work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Compiled solves release the interpreter lock. A caller in a thread is taken to be parallel already."""
    cores = int(os.environ.get("NUMBA_NUM_THREADS") or os.cpu_count() or 1)
    is_compiled = request.engine.loops is not None
    is_alone = threading.current_thread() is threading.main_thread()
    if not (is_compiled and is_alone and cores > 1 and len(items) >= _LEAST_FOR_THREADS):
        return [work(item) for item in items]

    def quietly(item: Any) -> Any:
        with np.errstate(all="ignore"):
            return work(item)

    with ThreadPoolExecutor(cores) as pool:
        return list(pool.map(quietly, items))


def by_rows(request: Request, batches: Sequence[Events]) -> list[Logs]:
    answers = [blank_logs(request, len(events.time)) for events in batches]
    least = _SHORTEST_HORIZON * max(events.time.max() for events in batches)

    def answer(group: dict[int, Indices]) -> None:
        parts = [batches[k].take(places) for k, places in group.items()]
        values = values_of(request.values, int(parts[0].owners()[0]))
        padded = min([least, *(given.knots[-1] for given in request.engine.geometry.split(values)[1])])
        reader = LawReader(request, values, max(padded, *(events.time.max() for events in parts)))
        for (k, places), events in zip(group.items(), parts):
            answers[k].put(places, reader.logs(events))

    on_all_cores(request, answer, split_by_number(batches, request_rows(request)))
    return answers
