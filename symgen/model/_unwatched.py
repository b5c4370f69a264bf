"""Boundaries that are infinite at some times. Such a boundary is "not watched": no path leaves through it."""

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
    """Whether the boundary is infinite at almost all times from t0 on.

    Decided only where every condition compares t with a number. The case that holds is then the same
    throughout each interval between those numbers, so one time in each is enough. False for other conditions.
    """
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
