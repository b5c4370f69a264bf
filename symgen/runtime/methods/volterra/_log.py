"""The record of a march: a row per panel, which compiled code can hand back as one array."""

from typing import Any

import numpy as np

from symgen.runtime.numerics._linear_algebra import copy_into
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.numerics._polynomials import to_legendre
from symgen.runtime.numerics._types import Array

# The columns. BRANCH is the time at which the formulas' conditions are decided. GRADING is 0 while the
# densities are negligible, and BEHIND is the grading at which the panel before was sampled. From VALUES on
# come the densities and, if asked for, the pivots and LU factors of the panel's system.
START, WIDTH, BRANCH, POWER, GRADING, BEHIND, VALUES = range(7)


def new_log(unknowns: int, keeps_factors: bool) -> Array:
    return np.empty((16, VALUES + unknowns * (unknowns + 2 if keeps_factors else 1)))


def logged(log: Array, count: int, header: tuple, values: Array, factors: Array, pivots: Any) -> Array:
    """The log, or a longer copy of it, with row `count` filled in."""
    if count == len(log):
        longer = np.empty((2 * count, log.shape[1]))
        copy_into(longer.reshape(-1), 0, log)
        log = longer
    row = log[count]
    for column in range(VALUES):
        row[column] = header[column]
    copy_into(row, VALUES, values)
    if len(row) > VALUES + values.size:
        for k in range(len(pivots)):
            row[VALUES + values.size + k] = pivots[k]
        copy_into(row, VALUES + 2 * values.size, factors)
    return log


def logged_mesh(log: Array, end: float) -> tuple[Array, Array]:
    """The edges and the powers."""
    edges = np.empty(len(log) + 1)
    edges[:-1], edges[-1] = log[:, START], end
    return edges, log[:, POWER].copy()


def logged_pieces(log: Array, end: float, values: Array) -> list[Pieces]:
    """One function for each column of values[panel, column, target]."""
    edges, powers = logged_mesh(log, end)
    series = values[:, :, :-1].transpose(1, 0, 2) @ to_legendre(values.shape[2] - 1)
    return [Pieces(edges, powers, coefficients) for coefficients in series]


def logged_values(log: Array, sides: int, order: int) -> Array:
    """[panel, side, target]"""
    return log[:, VALUES : VALUES + sides * (order + 1)].reshape(len(log), sides, order + 1)
