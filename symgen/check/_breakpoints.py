"""Searches formulas along one variable, in doubles, for their breakpoints and steep transitions.

These say where a claim has to be tried, and where a quadrature has to cut its interval. A pulse such as
exp(-((t - c)/w)**2) lies at a zero of an inner part, here t - c. So inner parts are searched before outer
ones, and the grid is refined about each zero and turning point. That finds a pulse however narrow it is.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache, reduce

import numpy as np
import sympy as sp
from scipy import special
from sympy.core.function import AppliedUndef

from symgen.check._stand_ins import stand_in
from symgen.generic._formulas import branch, strictly_between
from symgen.model._branches import Branch, with_branches
from symgen.runtime.numerics._types import Array

_Curve = Callable[[Array], Array]

_SLIVER = 1e-14  # relative width of a piece that double precision cannot tell from a point
_ARGUMENT_SIZES = (1, 8, 64)  # exp(-u) turns at u = 1, is small at 8, and is negligible at 64
_GEOMETRIC_GRID = 1 + np.outer([-1, 1], 0.5 ** np.arange(1, 50)).ravel()  # about 1, to the last bits
_MAX_REFINED = 20  # zeros of one part about which the grid is refined, to bound its size
_MAX_REPEATS = 4  # transitions of one part at which claims are tried: a periodic part has many alike
_FUNCTIONS: dict[str, Callable] = {
    **{name: getattr(np, name) for name in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"a" + name: getattr(np, "arc" + name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"erf": special.erf, "erfc": special.erfc, "besseli": special.iv, "Pow": np.power},
    "Add": lambda *terms: reduce(np.add, terms),
    "Mul": lambda *factors: reduce(np.multiply, factors),
    "Branch": branch,
}
_RECIPROCALS = {"cot": "tan", "sec": "cos", "csc": "sin", "coth": "tanh", "sech": "cosh", "csch": "sinh"}


@dataclass(frozen=True)
class Part:
    """A subexpression that shapes a formula: a switch between cases, a base, an argument or an inner sum."""

    formula: sp.Expr
    is_switch: bool  # its sign chooses between two cases
    is_argument: bool  # of a function, so that 1 is its scale


@dataclass(frozen=True)
class Breakdown:
    """How formulas break down along one variable."""

    pieces: list[float]  # a place in each combination of cases
    scales: list[float]  # the places of transitions, such as the edge of a pulse
    # (place, width) of each transition, which a quadrature could step over. A breakpoint has width 0.
    features: list[tuple[float, float]]
    last: float  # the last place at which anything was found


@lru_cache(maxsize=256)
def parts_of(formula: sp.Expr) -> tuple[Part, ...]:
    """The formula's parts, innermost first."""
    found: dict[Part, None] = {}

    @cache
    def visit(node: sp.Basic, is_inside: bool) -> None:
        is_call = isinstance(node, sp.Function) and not isinstance(node, Branch | AppliedUndef)
        shaping = node.args[:1] if node.is_Pow or isinstance(node, Branch) else ()
        for part in node.args:
            visit(part, is_inside or is_call or node.is_Pow)
        if node.is_Pow and not node.exp.is_number:
            found[Part(node.exp * sp.log(node.base), False, True)] = None
        for part in (*shaping, *(node.args if is_call else ())):
            found[Part(part, isinstance(node, Branch), is_call)] = None
        if node.is_Add and is_inside:
            found[Part(node, False, False)] = None

    visit(with_branches(formula), False)
    return tuple(found)


def _in_doubles(node: sp.Expr, values: Mapping[sp.Symbol, Array | float]) -> Array | float:
    """Evaluates the tree directly, which spares a `lambdify` for each part. What is unknown is NaN."""
    if node.is_Symbol:
        return values[node]
    if not node.args:
        return np.float64(node) if node.is_extended_real else np.nan
    if isinstance(node, sp.Derivative | AppliedUndef):
        return stand_in(node, lambda time: _in_doubles(time, values), np.sin, float)
    name, parts = type(node).__name__, [_in_doubles(part, values) for part in node.args]
    if name in _RECIPROCALS:
        return 1 / _FUNCTIONS[_RECIPROCALS[name]](*parts)
    return _FUNCTIONS[name](*parts) if name in _FUNCTIONS else np.nan


def _zeros(curve: _Curve, grid: Array) -> Array:
    """Every change of sign between grid points, by multisection of all the brackets at once."""
    values = curve(grid)
    is_below = values < 0
    at = np.flatnonzero((is_below[1:] != is_below[:-1]) & ~np.isnan(values[1:]) & ~np.isnan(values[:-1]))
    low, high = grid[at], grid[at + 1]
    # Five rounds of 2,000 parts each reach the last bit, where few zeros make that cheaper than halving.
    count, rounds = (2000, 5) if len(at) <= 4 else (2, 54)
    for _ in range(rounds if len(at) else 0):
        nodes = np.linspace(low, high, count + 1)
        first = np.maximum(((curve(nodes) < 0) != is_below[at]).argmax(axis=0), 1)
        low, high = (nodes[k, np.arange(len(at))] for k in (first - 1, first))
    return high


@lru_cache(maxsize=4096)
def _derivative(formula: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    return formula.diff(variable)


class _Search:
    def __init__(self, variable: sp.Symbol, grid: Array, values: Mapping[sp.Symbol, float]) -> None:
        self._variable, self._grid, self._values = variable, grid, values
        self.cuts: list[float] = []
        self.switches: list[_Curve] = []
        self.scales: list[float] = []
        self.features: list[tuple[float, float]] = []

    def _curve(self, formula: sp.Expr) -> _Curve:
        return lambda places: _in_doubles(formula, {**self._values, self._variable: places}) + 0 * places

    def _refine(self, zeros: Array) -> None:
        near = np.append(zeros, np.outer(zeros[:_MAX_REFINED], _GEOMETRIC_GRID))
        self._grid = np.union1d(self._grid, strictly_between(near, self._grid[0], self._grid[-1]))

    def add(self, part: Part) -> None:
        """Records a switch's zeros as breakpoints, or another part's transitions with the widths |g/g'|."""
        if (rate := _derivative(part.formula, self._variable)) == 0:
            return
        curve = self._curve(part.formula)
        if rate.has(self._variable):
            self._refine(_zeros(self._curve(rate), self._grid))
        zeros = _zeros(curve, self._grid)
        if part.is_switch:
            self.cuts += zeros.tolist()
            self.switches.append(curve)
            return
        self._refine(zeros)
        for k, places in enumerate(self._transitions(part, curve)):
            widths = np.abs(curve(places) / self._curve(rate)(places))
            self.features += zip(places.tolist(), widths.tolist())
            self.scales += places[: _MAX_REPEATS * (k == 0)].tolist()

    def _transitions(self, part: Part, curve: _Curve) -> Iterator[Array]:
        """Where an argument passes each of _ARGUMENT_SIZES, or a sum's first term overtakes the rest."""
        if part.is_argument:
            for size in _ARGUMENT_SIZES:
                yield _zeros(lambda places, size=size: abs(curve(places)) - size, self._grid)  # type: ignore[misc]
        elif part.formula.is_Add:
            # As in 1 + (t/tau)**4, near t = tau.
            first, rest = map(self._curve, part.formula.as_two_terms())
            yield _zeros(lambda places: abs(first(places)) - 2 * abs(rest(places)), self._grid)


def search_along(
    parts: Iterable[Part], variable: sp.Symbol, grid: Array, values: Mapping[sp.Symbol, float]
) -> Breakdown:
    """Searches the grid's range. Parts that need an integral or an unknown symbol are passed over."""
    search, known = _Search(variable, grid, values), {variable, *values}
    with np.errstate(all="ignore"):
        for part in dict.fromkeys(parts):
            if (
                part.formula.has(variable)
                and part.formula.free_symbols <= known
                and not part.formula.has(sp.Integral)
                and all(call.args[0].is_Symbol for call in part.formula.atoms(AppliedUndef))
            ):
                search.add(part)
        edges = np.unique([grid[0], *search.cuts, grid[-1]])
        low, high = edges[:-1], edges[1:]
        # Off the middle, where a symmetric mistake could vanish.
        inside = (low + 0.4567 * (high - low))[high - low > _SLIVER * np.maximum(abs(low), abs(high))]
        cases = np.array([np.zeros(len(inside), bool), *(switch(inside) < 0 for switch in search.switches)])
    pieces = inside[np.unique(cases, axis=1, return_index=True)[1]]
    features = [*search.features, *((cut, 0.0) for cut in search.cuts)]
    last = max([*search.cuts[:1], *search.scales, *low[np.searchsorted(high, pieces)]], default=grid[0])
    return Breakdown(sorted(pieces.tolist()), sorted(set(search.scales)), features, float(last))
