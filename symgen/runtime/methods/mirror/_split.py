"""Splits the sum of two mirrored densities between the sides, by Girsanov's odds exp(2 lean half_width)."""

import numpy as np

from symgen.runtime.methods.volterra._arrays import coefficient_table
from symgen.runtime.methods.volterra._log import BRANCH, POWER, START, VALUES, WIDTH
from symgen.runtime.methods.volterra._problem import Problem
from symgen.runtime.numerics._types import Array


def split_series(problem: Problem, times: Array, log: Array, to_series: Array) -> tuple[Array, float, float]:
    """The series [side, panel, degree], the peak, and the largest residual at a panel's end."""
    order = len(to_series)
    targets = log[:, START, None] + log[:, WIDTH, None] * times[log[:, POWER].astype(int) - 1, -order - 1 :]
    odds = np.empty(targets.shape)
    for branch in set(log[:, BRANCH].tolist()):
        chosen = log[:, BRANCH] == branch
        half_width, lean = coefficient_table(problem, targets[chosen].ravel(), branch)[-2:]
        odds[chosen] = (2 * half_width * lean).reshape(-1, order + 1)
    values = log[:, VALUES : VALUES + order + 1] / (1 + np.exp([odds, -odds]))
    series = values[:, :, :-1] @ to_series
    return series, float(np.abs(values).max()), float(np.abs(series.sum(axis=2) - values[:, :, -1]).max())
