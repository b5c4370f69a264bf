"""Splits the sum of two mirrored densities into the sides' series, on arrays and as a loop."""

import math

import numpy as np

from symgen.runtime.results._pieces import Array
from symgen.runtime.targets._arrays import coefficient_table
from symgen.runtime.targets._linear import affine
from symgen.runtime.volterra._log import BRANCH, POWER, START, VALUES, WIDTH
from symgen.runtime.volterra._problem import Problem


def split_series(problem: Problem, times: Array, log: Array, to_series: Array) -> tuple[Array, float, float]:
    """[side, panel, degree]; the peak; and the most by which a series misses its panel's end."""
    order = len(to_series)
    targets = log[:, START, None] + log[:, WIDTH, None] * times[log[:, POWER].astype(int) - 1, -order - 1 :]
    odds = np.empty(targets.shape)
    for branch in set(log[:, BRANCH].tolist()):
        own = log[:, BRANCH] == branch
        half_width, lean = coefficient_table(problem, targets[own].ravel(), branch)[-2:]
        odds[own] = (2 * half_width * lean).reshape(-1, order + 1)
    values = log[:, VALUES : VALUES + order + 1] / (1 + np.exp([odds, -odds]))
    series = values[:, :, :-1] @ to_series
    return series, float(np.abs(values).max()), float(np.abs(series.sum(axis=2) - values[:, :, -1]).max())


def split_series_loop(
    problem: Problem, times: Array, log: Array, to_series: Array
) -> tuple[Array, float, float]:
    order, peak, misfit = len(to_series), 0.0, 0.0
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
                misfit = max(misfit, abs(at_end - value) if i == order else 0.0)
    return series, peak, misfit
