"""The linear flow alone, over any stretch of time."""

import math

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.cases._geometry import Case
from symgen.runtime.results._pieces import Array
from symgen.runtime.targets._arrays import coefficient_table, lag_moments
from symgen.runtime.volterra._flow import flow_roughness, panel_flow
from symgen.runtime.volterra._problem import Problem
from symgen.runtime.volterra._rules import panel_rule, scheme_of


def transport(problem: Problem, case: Case, start: float, lag: float) -> tuple[Array, Array, Array]:
    """Over (start, start + lag), [gaps, spread] become growth * themselves + shift.

    Returns growth, shift and the column of coefficients at the end. `problem` is for the NumPy target.
    """
    sides, scheme = len(problem.signs), scheme_of(16, 16)
    span = panel_rule(scheme, True, 1, 1)[0]
    growth, shift, done, width = np.ones(sides + 1), np.zeros(sides + 1), 0.0, lag
    reach = float(
        np.abs(
            coefficient_table(problem, np.full(1, 1e-300), case.branch_at(0.0))[problem.rows.distance]
        ).min()
    )
    for _ in range(100_000):
        ahead = case.stops[case.stops - start > done] - start
        end = min(done + width, lag, *ahead[:1])
        width = end - done
        table = coefficient_table(
            problem, start + done + width * scheme.times[0], case.branch_at(start + done + width / 2)
        )
        slopes, origins = panel_flow(table, sides, width, problem.has_leak, scheme)
        moments, own = lag_moments(slopes, origins, span, problem.has_leak)
        if flow_roughness(slopes, scheme.rate_tail, moments[sides, 0, -1], reach * (start == 0), 1e-11) > 1:
            width /= 3
            if not width > 1e-14 * done + 1e-200 or math.isnan(table[problem.rows.noise, 0]):
                break
            continue
        growth, shift = own[:, 0] * growth, own[:, 0] * shift + moments[:, 0, -1]
        if end == lag:
            return growth, shift, table[:, -1]
        done, width = end, 2 * width
    raise AccuracyError(f"the drift and the noise could not be integrated beyond {start + done:g} after t0.")
