"""Times rivals in turns, so that a machine whose speed wanders treats them alike."""

import itertools
import time
import tracemalloc
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

Key = TypeVar("Key")
_calls = itertools.count(1)


def seconds_each(
    rivals: Mapping[Key, Callable[[float], object]], value: float = 0.0, rounds: int = 7
) -> dict[Key, float]:
    """The median time of a call. Every call gets a value that no call has had, within 0.01 of `value`."""
    times: dict[Key, list[float]] = {key: [] for key in rivals}
    for round_ in range(rounds):
        for key, call in rivals.items():
            if round_ >= 3 and sum(times[key]) > 3:
                continue
            calls, start = 0, time.perf_counter()
            while not calls or time.perf_counter() - start < 0.04:
                call(value + 0.01 * (next(_calls) * 0.6180339887 % 1))
                calls += 1
            times[key].append((time.perf_counter() - start) / calls)
    return {key: float(np.median(own)) for key, own in times.items()}


def ratio_of(slow: Callable[[float], object], fast: Callable[[float], object], value: float = 0.0) -> str:
    first, second = seconds_each({"slow": slow, "fast": fast}, value, rounds=9).values()
    return f"{first / second:.3g} ({1e3 * first:.3g} ms over {1e3 * second:.3g} ms)"


def peak_bytes(call: Callable[[], object]) -> int:
    """NumPy's and Numba's arrays count too."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def print_table(title: str, header: list[str], rows: list[list[str]]) -> None:
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |", flush=True)
