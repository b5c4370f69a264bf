"""Whole processes: the time to the first result, and the peak memory."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.timing import print_table

_MODEL = Path(__file__).parent.parent / "examples/decision.toml"


def _run(target: str, cache: str) -> tuple[float, float]:
    """Seconds and megabytes."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "symgen", "solve", str(_MODEL), "--target", target]
    process = subprocess.Popen(
        command, env=os.environ | {"SYMGEN_CACHE_DIR": cache}, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - start, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _new_then_cached(target: str) -> list[tuple[float, float]]:
    with tempfile.TemporaryDirectory() as cache:
        return [_run(target, cache), _run(target, cache)]


def main() -> None:
    rows = [["a new linear model, the shared code compiled"], ["the same model again"]]
    for target in ("numba", "numpy"):
        runs = [_new_then_cached(target) for _ in range(6)][1:]
        for row, own in zip(rows, zip(*runs)):
            seconds, megabytes = map(statistics.median, zip(*own))
            row.append(f"{seconds:.2f} s, {megabytes:.0f} MB")
    print_table("`symgen solve examples/decision.toml`, the whole process", ["", "numba", "numpy"], rows)
