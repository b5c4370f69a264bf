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


def _run(target: str, cache: str, model: Path) -> tuple[float, float]:
    """Seconds and megabytes."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "symgen", "solve", str(model), "--target", target]
    process = subprocess.Popen(
        command, env=os.environ | {"SYMGEN_CACHE_DIR": cache}, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - start, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _new_then_cached(target: str, cache: str, number: int) -> list[tuple[float, float]]:
    model = Path(cache) / f"{number}.toml"
    model.write_text(_MODEL.read_text("utf-8").replace("x0 = 0", f"x0 = 0.0{number + 1}"), "utf-8")
    return [_run(target, cache, model), _run(target, cache, model)]


def main() -> None:
    rows = [["a new linear model, the shared code compiled"], ["the same model again"]]
    for target in ("numba", "numpy"):
        with tempfile.TemporaryDirectory() as cache:
            runs = [_new_then_cached(target, cache, number) for number in range(4)][1:]
        for row, own in zip(rows, zip(*runs)):
            seconds, megabytes = map(statistics.median, zip(*own))
            row.append(f"{seconds:.2f} s, {megabytes:.0f} MB")
    print_table("`symgen solve examples/decision.toml`, the whole process", ["", "numba", "numpy"], rows)
