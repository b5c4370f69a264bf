"""Finds, in doubles, the pieces and the scales of formulas along one variable: where to try a claim.

Inner parts are searched before outer ones, and the grid is refined about each zero and turning point, so
that a pulse or a window is found however narrow it is.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache, reduce

import numpy as np
import sympy as sp
from scipy import special
from sympy.core.function import AppliedUndef

from symgen.check._specimens import specimen
from symgen.model._branches import Branch, with_branches
from symgen.runtime.results._pieces import Array

_Line = Callable[[Array], Array]

_SLIVER = 1e-14  # relative width of a piece that double precision cannot tell from a point
_LEVELS = (1, 8, 64)  # of a function's argument: its own scale, and where a tail has died out
_LADDER = 1 + np.outer([-1, 1], 0.5 ** np.arange(1, 50)).ravel()
_MAX_REFINED = 20  # zeros of one part, about which the grid is refined
_MAX_REPEATS = 4  # places for one scale of a part that repeats itself
_FUNCTIONS: dict[str, Callable] = {
    **{name: getattr(np, name) for name in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"a" + name: getattr(np, "arc" + name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"erf": special.erf, "erfc": special.erfc, "besseli": special.iv, "Pow": np.power},
    "Add": lambda *terms: reduce(np.add, terms),
    "Mul": lambda *factors: reduce(np.multiply, factors),
    "Branch": lambda switch, below, above: np.where(switch < 0, below, above),
}
_RECIPROCALS = {"cot": "tan", "sec": "cos", "csc": "sin", "coth": "tanh", "sech": "cosh", "csch": "sinh"}


@dataclass(frozen=True)
class Part:
    """A part of a formula that shapes it: a switch between cases, or what stands in a function or a power."""

    formula: sp.Expr
    is_switch: bool
    is_argument: bool  # of a function, so that 1 is its scale


@dataclass(frozen=True)
class Survey:
    pieces: list[float]  # a place in each combination of cases
    scales: list[float]  # places at which some part changes its form
    features: list[
        tuple[float, float]
    ]  # (place, width) of what a quadrature could step over; a switch has width 0
    last: float  # the last place at which anything was found


@lru_cache(maxsize=256)
def parts_of(formula: sp.Expr) -> tuple[Part, ...]:
    """Innermost first."""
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
    if node.is_Symbol:
        return values[node]
    if not node.args:
        return np.float64(node) if node.is_extended_real else np.nan
    if isinstance(node, sp.Derivative | AppliedUndef):
        return specimen(node, lambda time: _in_doubles(time, values), np.sin, float)
    name, parts = type(node).__name__, [_in_doubles(part, values) for part in node.args]
    if name in _RECIPROCALS:
        return 1 / _FUNCTIONS[_RECIPROCALS[name]](*parts)
    return _FUNCTIONS[name](*parts) if name in _FUNCTIONS else np.nan


def _zeros(line: _Line, grid: Array) -> Array:
    values = line(grid)
    is_below = values < 0
    at = np.flatnonzero((is_below[1:] != is_below[:-1]) & ~np.isnan(values[1:]) & ~np.isnan(values[:-1]))
    low, high = grid[at], grid[at + 1]
    # Five rounds of 2,000 parts each reach the last bit, where few zeros make that cheaper than halving.
    count, rounds = (2000, 5) if len(at) <= 4 else (2, 54)
    for _ in range(rounds if len(at) else 0):
        trial = np.linspace(low, high, count + 1)
        first = np.maximum(((line(trial) < 0) != is_below[at]).argmax(axis=0), 1)
        low, high = (trial[k, np.arange(len(at))] for k in (first - 1, first))
    return high


@lru_cache(maxsize=4096)
def _slope(formula: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    return formula.diff(variable)


class _Surveyor:
    def __init__(self, variable: sp.Symbol, grid: Array, values: Mapping[sp.Symbol, float]) -> None:
        self._variable, self._grid, self._values = variable, grid, values
        self.cuts: list[float] = []
        self.switches: list[_Line] = []
        self.scales: list[float] = []
        self.features: list[tuple[float, float]] = []

    def _line(self, formula: sp.Expr) -> _Line:
        return lambda places: _in_doubles(formula, {**self._values, self._variable: places}) + 0 * places

    def _refine(self, zeros: Array) -> None:
        near = np.append(zeros, np.outer(zeros[:_MAX_REFINED], _LADDER))
        self._grid = np.union1d(self._grid, near[(near > self._grid[0]) & (near < self._grid[-1])])

    def add(self, part: Part) -> None:
        if (slope := _slope(part.formula, self._variable)) == 0:
            return
        line = self._line(part.formula)
        if slope.has(self._variable):
            self._refine(_zeros(self._line(slope), self._grid))
        zeros = _zeros(line, self._grid)
        if part.is_switch:
            self.cuts += zeros.tolist()
            self.switches.append(line)
            return
        self._refine(zeros)
        for k, places in enumerate(self._changes(part, line)):
            widths = np.abs(line(places) / self._line(slope)(places))
            self.features += zip(places.tolist(), widths.tolist())
            self.scales += places[: _MAX_REPEATS * (k == 0)].tolist()

    def _changes(self, part: Part, line: _Line) -> Iterator[Array]:
        if part.is_argument:
            for level in _LEVELS:
                yield _zeros(lambda places, level=level: abs(line(places)) - level, self._grid)  # type: ignore[misc]
        elif part.formula.is_Add:
            # One term takes over from the rest, as in 1 + (t/tau)**4.
            first, rest = map(self._line, part.formula.as_two_terms())
            yield _zeros(lambda places: abs(first(places)) - 2 * abs(rest(places)), self._grid)


def survey(
    parts: Iterable[Part], variable: sp.Symbol, grid: Array, values: Mapping[sp.Symbol, float]
) -> Survey:
    """Covers the grid's range, with the parts that have a value along it."""
    surveyor, known = _Surveyor(variable, grid, values), {variable, *values}
    with np.errstate(all="ignore"):
        for part in dict.fromkeys(parts):
            if (
                part.formula.has(variable)
                and part.formula.free_symbols <= known
                and not part.formula.has(sp.Integral)
                and all(call.args[0].is_Symbol for call in part.formula.atoms(AppliedUndef))
            ):
                surveyor.add(part)
        edges = np.unique([grid[0], *surveyor.cuts, grid[-1]])
        low, high = edges[:-1], edges[1:]
        # Off the middle, where a symmetric mistake could vanish.
        inside = (low + 0.4567 * (high - low))[high - low > _SLIVER * np.maximum(abs(low), abs(high))]
        cases = np.array([np.zeros(len(inside), bool), *(switch(inside) < 0 for switch in surveyor.switches)])
    pieces = inside[np.unique(cases, axis=1, return_index=True)[1]]
    features = [*surveyor.features, *((cut, 0.0) for cut in surveyor.cuts)]
    last = max([*surveyor.cuts[:1], *surveyor.scales, *low[np.searchsorted(high, pieces)]], default=grid[0])
    return Survey(sorted(pieces.tolist()), sorted(set(surveyor.scales)), features, float(last))
