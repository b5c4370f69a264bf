"""A model's formulas as NumPy functions, and their breakpoints in time or in space."""

from collections.abc import Callable

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from symgen._errors import AccuracyError
from symgen.generic._recordings import recorded_knots
from symgen.model._branches import Branch
from symgen.model._record import ModelRecord, default_values, exact
from symgen.model._symbols import t, x
from symgen.runtime.numerics._types import Array

Field = Callable[[ArrayLike, ArrayLike], Array]  # of x and the time elapsed

_MAX_ROOTS = 2_000  # of one subexpression; each breakpoint in time restarts the march with short steps
_MAX_REFINED = 100  # roots of one subexpression about which the grid is refined, to bound its size
_BISECTIONS = 64  # more than the bits of a double
_SAME_BREAKPOINT = 64  # roots within so many units in the last place are one breakpoint
_AT_HORIZON = 1e-13  # a breakpoint within this relative distance of the horizon is the horizon, rounded


def branch(switch: ArrayLike, below: ArrayLike, above: ArrayLike) -> Array:
    """The NumPy form of `Branch`."""
    return np.where(np.less(switch, 0), below, above)


def strictly_between(values: Array, low: float, high: float) -> Array:
    return values[(values > low) & (values < high)]


def numeric(formula: sp.Expr, model: ModelRecord) -> Field:
    """The formula as a function of x and t - t0, at the parameters' default values.

    Constant subexpressions are evaluated first and passed in as doubles. Left in the formula, exact ones
    would make SymPy factorise large integers, and exp(Float + t) would be split into factors that overflow.
    """
    values = {name: sp.Float(value, 30) for name, value in default_values(model).items()}
    constants: dict[sp.Dummy, np.float64] = {}

    def fold(node: sp.Expr) -> sp.Expr:
        if node in (t, x) or (node.is_Rational and max(abs(node.p), node.q) < 10):
            return node
        if not node.has(t, x):
            value, name = node.xreplace(values).evalf(30), sp.Dummy()
            constants[name] = np.float64(value if value.is_Number else np.nan)
            return name
        parts = node.as_independent(t, x, as_Add=True) if node.is_Add else (0, node)
        return node.func(*map(fold, parts if parts[0] != 0 else node.args))

    folded = fold(formula.xreplace({t: t + exact(model.t0)}))
    function = sp.lambdify(
        (x, t, *constants), folded, [{"Branch": branch}, "scipy", "numpy"], dummify=True, docstring_limit=0
    )

    def field(place: ArrayLike, elapsed: ArrayLike) -> Array:
        result = np.empty(np.broadcast(place, elapsed).shape)
        result[...] = function(np.asarray(place, float), np.asarray(elapsed, float), *constants.values())
        return result

    return field


def _roots(function: Callable[[Array], Array], grid: Array) -> Array | None:
    """Every change of sign between grid points, by bisection. None if there are over _MAX_ROOTS."""
    values = function(grid)
    negative = values < 0
    at = np.flatnonzero((negative[1:] != negative[:-1]) & ~np.isnan(values[1:] + values[:-1]))
    if len(at) > _MAX_ROOTS:
        return None
    low, high = grid[at], grid[at + 1]
    for _ in range(_BISECTIONS if len(at) else 0):
        middle = (low + high) / 2
        before = (function(middle) < 0) == negative[at]
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return np.where(negative[at], high, low)


def find_breakpoints(
    formulas: list[sp.Expr], variable: sp.Symbol, grid: Array, model: ModelRecord
) -> tuple[Array, Array, Array]:
    """The breakpoints along `variable`, the zeros of all sums, and the grid refined about those zeros.

    A breakpoint is where a formula switches between cases, or an input between polynomials. A narrow pulse
    such as exp(-((t - c)/w)**2), or a double root, lies at a zero of an inner sum, here t - c. So inner
    subexpressions are searched first, and the grid is refined geometrically about their zeros before outer
    ones are searched.
    """
    other = x if variable == t else t
    switches = {branch.args[0] for formula in formulas for branch in formula.atoms(Branch)}
    if any(switch.has(t) and switch.has(x) for switch in switches):
        raise AccuracyError("a condition mixes x and t, and the Kolmogorov solver cannot follow such a line.")
    nodes = dict.fromkeys(node for formula in formulas for node in sp.postorder_traversal(formula))
    cuts, zeros = recorded_knots(formulas if variable == t else []), np.empty(0)
    cuts = strictly_between(cuts, grid[0], grid[-1])
    grid = np.union1d(grid, cuts)
    for node in nodes:
        if not (node.is_Add or node in switches) or not node.has(variable) or node.has(other):
            continue
        field = numeric(node, model)
        roots = _roots(lambda u, field=field: field(u, u), grid)  # type: ignore[misc]
        if roots is None:
            if node in switches:
                raise AccuracyError(f"a formula switches between cases more than {_MAX_ROOTS:,} times.")
            continue
        cuts, zeros = np.union1d(cuts, roots if node in switches else []), np.union1d(zeros, roots)
        near = np.outer(roots[:_MAX_REFINED], 1 + np.outer([-1, 1], 0.5 ** np.arange(1, 44, 0.5))).ravel()
        grid = np.union1d(grid, strictly_between(near, grid[0], grid[-1]))
    return cuts[np.diff(cuts, prepend=-np.inf) > _SAME_BREAKPOINT * np.spacing(np.abs(cuts))], zeros, grid


def breakpoints_in_time(formulas: list[sp.Expr], span: float, model: ModelRecord) -> tuple[Array, Array]:
    """The breakpoints in 0 < t - t0 < span, and a grid of such times that shows every pulse."""
    grid = span * np.union1d(np.linspace(0, 1, 20_001)[1:], np.geomspace(1e-15, 1, 1_000))
    cuts, _, grid = find_breakpoints(formulas, t, grid, model)
    return cuts[cuts < span * (1 - _AT_HORIZON)], grid
