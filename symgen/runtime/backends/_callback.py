"""History compression is rare and costly enough to stay in Python, so compiled code calls back for it."""

import ctypes
import threading
from functools import cache
from typing import Any

import numpy as np

from symgen.runtime.backends._scalars import call_loop
from symgen.runtime.methods.volterra._compression import compressed_history
from symgen.runtime.methods.volterra._problem import Problem
from symgen.runtime.numerics._linear_algebra import scaled_corner
from symgen.runtime.numerics._types import Array

_DOUBLES = ctypes.POINTER(ctypes.c_double)
CALLBACK_FAILURES = threading.local()  # an exception, such as Ctrl-C, cannot pass through compiled code


def _compress_in_place(given: Any, settings: Any, _: Any, kept: Any, count: int, rows: int) -> None:
    """Has the signature of a model's loops. `settings` is (sides, error); kept[0] gets the new count."""
    try:
        history_nodes = np.ctypeslib.as_array(given, (rows, count))
        fewer = compressed_history(history_nodes, int(settings[0]), settings[1])
        history_nodes[:, : fewer.shape[1]], kept[0] = fewer, fewer.shape[1]
    except BaseException as failure:
        CALLBACK_FAILURES.last = failure


@cache
def compression_callback() -> Any:
    return ctypes.CFUNCTYPE(None, *[_DOUBLES] * 4, ctypes.c_int64, ctypes.c_int64)(_compress_in_place)


def compressed_loop(problem: Problem, history_nodes: Array, count: int, error: float) -> Array:
    nodes = scaled_corner(1.0, history_nodes, len(history_nodes), count)  # a contiguous copy
    settings, kept = np.full(2, error), np.full(1, 1.0 * count)
    settings[0] = problem.rows.sides
    call_loop(problem.formulas[-1], nodes, settings, settings, kept, count, len(nodes))
    return scaled_corner(1.0, nodes, len(nodes), int(kept[0]))
