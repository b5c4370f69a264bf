"""The loop that takes the place of `split_series` on the Numba target."""

import math

import numpy as np

from symgen.runtime.methods.volterra._arrays import coefficient_table
from symgen.runtime.methods.volterra._log import BRANCH, POWER, START, VALUES, WIDTH
from symgen.runtime.methods.volterra._problem import Problem
from symgen.runtime.numerics._linear_algebra import affine
from symgen.runtime.numerics._types import Array


def split_series_loop(
    problem: Problem, times: Array, log: Array, to_series: Array
) -> tuple[Array, float, float]:
    order, peak, residual = len(to_series), 0.0, 0.0
    series = np.zeros((2, len(log), order))
    for panel in range(len(log)):
        shares = times[int(log[panel, POWER]) - 1, -order - 1 :]
        table = coefficient_table(
            problem, affine(log[panel, START], log[panel, WIDTH], shares), log[panel, BRANCH]
        )
        for i in range(order + 1):
            total = log[panel, VALUES + i]
            upper = total / (1.0 + math.exp(-2.0 * table[-2, i] * table[-1, i]))
            for side, value in ((0, total / (1.0 + math.exp(2.0 * table[-2, i] * table[-1, i]))), (1, upper)):
                peak, at_end = max(peak, abs(value)), 0.0
                for degree in range(order):
                    if i < order:
                        series[side, panel, degree] += value * to_series[i, degree]
                    else:
                        at_end += series[side, panel, degree]
                residual = max(residual, abs(at_end - value) if i == order else 0.0)
    return series, peak, residual
