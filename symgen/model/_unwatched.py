"""Boundaries that are infinite for a while: a barrier that is not watched then."""

from itertools import pairwise

import sympy as sp
from sympy.core.relational import Relational

from symgen.model._symbols import t


def may_be_infinite(boundary: sp.Expr) -> bool:
    return boundary.has(sp.oo, -sp.oo)


def made_finite(boundary: sp.Expr, x0: sp.Expr) -> sp.Expr:
    """The boundary with the start in place of each infinity.

    Solvers integrate a boundary's offset from the mean at all times, so it needs a finite value while it is
    not watched. Any would do, and the start is sure to lie in the state space.
    """
    return boundary.xreplace({sp.oo: x0, -sp.oo: x0})


def is_never_watched(boundary: sp.Expr, t0: float) -> bool:
    """Whether it is infinite from t0 on. False where its conditions are more than t against a number."""
    if not may_be_infinite(boundary):
        return False
    tests = [test.canonical for test in boundary.atoms(Relational)]
    if not all(test.lhs == t and test.rhs.is_number for test in tests):
        return False
    ends = sorted({t0, *(float(test.rhs) for test in tests if test.rhs > t0)})
    inside = [(early + late) / 2 for early, late in pairwise([*ends, ends[-1] + abs(ends[-1]) + 1])]
    return all(_level_at(boundary, time) in (sp.oo, -sp.oo) for time in inside)


def _level_at(boundary: sp.Expr, time: float) -> sp.Expr:
    if not isinstance(boundary, sp.Piecewise):
        return boundary
    holding = (value for value, test in boundary.args if test.xreplace({t: sp.Float(time)}))
    return _level_at(next(holding, sp.nan), time)
