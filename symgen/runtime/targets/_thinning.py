"""Thinning the past is rare and pays for its Python, so compiled code calls back for it."""

import ctypes
import threading
from functools import cache
from typing import Any

import numpy as np

from symgen.runtime.results._pieces import Array
from symgen.runtime.targets._linear import scaled_corner
from symgen.runtime.targets._scalars import call_loop
from symgen.runtime.volterra._problem import Problem
from symgen.runtime.volterra._thinning import thinned_particles

_DOUBLES = ctypes.POINTER(ctypes.c_double)
CALLBACK_FAILURES = threading.local()  # an exception, such as Ctrl-C, cannot pass through compiled code


def thinned(problem: Problem, particles: Array, count: int, error: float) -> Array:
    """The first `count` particles, or fewer that act alike."""
    return thinned_particles(particles[:, :count], problem.rows.sides, error)


def _thin_in_place(given: Any, settings: Any, _: Any, kept: Any, count: int, rows: int) -> None:
    try:
        particles = np.ctypeslib.as_array(given, (rows, count))
        fewer = thinned_particles(particles, int(settings[0]), settings[1])
        particles[:, : fewer.shape[1]], kept[0] = fewer, fewer.shape[1]
    except BaseException as failure:
        CALLBACK_FAILURES.last = failure


@cache
def thinning_callback() -> Any:
    return ctypes.CFUNCTYPE(None, *[_DOUBLES] * 4, ctypes.c_int64, ctypes.c_int64)(_thin_in_place)


def thinned_loop(problem: Problem, particles: Array, count: int, error: float) -> Array:
    own, settings, kept = (
        scaled_corner(1.0, particles, len(particles), count),
        np.full(2, error),
        np.full(1, 1.0 * count),
    )
    settings[0] = problem.rows.sides
    call_loop(problem.formulas[-1], own, settings, settings, kept, count, len(own))
    return scaled_corner(1.0, own, len(own), int(kept[0]))
