"""The linear flow between any two times, read from the coefficients of the integral equations."""

import numpy as np

from symgen.runtime.methods.volterra._arrays import coefficient_table
from symgen.runtime.methods.volterra._problem import Formulas
from symgen.runtime.numerics._linear_flow import flow_between
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._case import Case


def table_at(formulas: Formulas, case: Case, lags: Array, start: float = 0.0) -> Array:
    """[row, ...]: the coefficients at the times start + lags, each between its own two breakpoints."""
    problem, flat = formulas.on_arrays(case.arguments), lags.ravel()
    stretch = (case.breakpoints[:-1] - start).searchsorted(flat)
    table = np.empty((problem.rows.total, lags.size))
    order = np.argsort(stretch, kind="stable")
    for chosen in np.split(order, np.flatnonzero(np.diff(stretch[order])) + 1):
        branch = case.branch_at(case.breakpoints[stretch[chosen[0]]])
        table[:, chosen] = coefficient_table(problem, start + flat[chosen], branch)
    return table.reshape(-1, *lags.shape)


def boundary_flows(formulas: Formulas, case: Case, s: Array, t: Array, start: float = 0.0) -> Array:
    """[log growth, each boundary's offset, variance; pair] at t, for paths that left that boundary at s.

    s and t count from `start`, so that a short lag after a late start keeps its digits.
    """
    rows = [formulas.rows.alpha, *range(formulas.rows.sides), formulas.rows.noise]
    return flow_between(
        lambda u: tuple(table_at(formulas, case, u, start)[rows]), case.breakpoints - start, s, t
    )


def transport(formulas: Formulas, case: Case, start: float, lag: float) -> tuple[float, Array, float]:
    """Over that lag each offset becomes growth * itself + shift. Returns those, and the variance gained."""
    log_growth, *shifts, variance = boundary_flows(formulas, case, np.zeros(1), np.array([lag]), start)[:, 0]
    return np.exp(log_growth), np.array(shifts), variance
