"""A model's formulas as NumPy functions, and the places where they change abruptly."""

from collections.abc import Callable

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from symgen._errors import AccuracyError
from symgen.generic._recordings import recorded_knots
from symgen.model._branches import Branch
from symgen.model._record import ModelRecord, default_values
from symgen.model._symbols import t, x
from symgen.runtime.results._pieces import Array

Field = Callable[[ArrayLike, ArrayLike], Array]  # of x and the time elapsed

_MAX_ROOTS = 2_000
_MODULES = [{"Branch": lambda switch, below, above: np.where(switch < 0, below, above)}, "scipy", "numpy"]


def numeric(formula: sp.Expr, model: ModelRecord) -> Field:
    """Constants are folded to doubles: SymPy would factorise exact ones and overflow on exp(Float + t)."""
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

    folded = fold(formula.xreplace({t: t + sp.Rational(repr(model.t0))}))
    function = sp.lambdify((x, t, *constants), folded, _MODULES, dummify=True, docstring_limit=0)

    def field(place: ArrayLike, elapsed: ArrayLike) -> Array:
        result = np.empty(np.broadcast(place, elapsed).shape)
        result[...] = function(np.asarray(place, float), np.asarray(elapsed, float), *constants.values())
        return result

    return field


def _roots(function: Callable[[Array], Array], grid: Array) -> Array:
    values = function(grid)
    negative = values < 0
    at = np.flatnonzero((negative[1:] != negative[:-1]) & ~np.isnan(values[1:] + values[:-1]))
    if len(at) > _MAX_ROOTS:
        return np.full(1, np.nan)
    low, high = grid[at], grid[at + 1]
    for _ in range(64 if len(at) else 0):
        middle = (low + high) / 2
        before = (function(middle) < 0) == negative[at]
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return np.where(negative[at], high, low)


def landmarks(
    formulas: list[sp.Expr], variable: sp.Symbol, grid: Array, model: ModelRecord
) -> tuple[Array, Array, Array]:
    """Where cases or an input's pieces switch, where any sum vanishes, and the grid refined around both.

    A narrow pulse or a double root sits where some inner sum is zero, so those are found first.
    """
    other = x if variable == t else t
    switches = {branch.args[0] for formula in formulas for branch in formula.atoms(Branch)}
    if any(switch.has(t) and switch.has(x) for switch in switches):
        raise AccuracyError("a condition mixes x and t, and the Kolmogorov solver cannot follow such a line.")
    nodes = dict.fromkeys(node for formula in formulas for node in sp.postorder_traversal(formula))
    cuts, zeros = recorded_knots(formulas if variable == t else []), np.empty(0)
    cuts = cuts[(cuts > grid[0]) & (cuts < grid[-1])]
    grid = np.union1d(grid, cuts)
    for node in nodes:
        if not (node.is_Add or node in switches) or not node.has(variable) or node.has(other):
            continue
        field = numeric(node, model)
        roots = _roots(lambda u, field=field: field(u, u), grid)  # type: ignore[misc]
        if np.isnan(roots).any():
            if node in switches:
                raise AccuracyError(f"a formula switches between cases more than {_MAX_ROOTS:,} times.")
            continue
        cuts, zeros = np.union1d(cuts, roots if node in switches else []), np.union1d(zeros, roots)
        near = np.outer(roots[:100], 1 + np.outer([-1, 1], 0.5 ** np.arange(1, 44, 0.5))).ravel()
        grid = np.union1d(grid, near[(near > grid[0]) & (near < grid[-1])])
    return cuts[np.diff(cuts, prepend=-np.inf) > 64 * np.spacing(np.abs(cuts))], zeros, grid
