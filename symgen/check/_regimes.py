"""The times and the parameter values at which a model's formulas, and the user's, change their form."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from symgen.check._breakpoints import Breakdown, Part, parts_of, search_along
from symgen.model._branches import with_branches
from symgen.model._evaluate import Point
from symgen.model._record import ModelRecord, boundaries, exact, formulas, free_symbol
from symgen.model._symbols import symbol, t, x

# Grids for the search. They are geometric towards 0, since a formula may have any time scale.
_SHARES = np.union1d(np.linspace(0, 1, 2001)[1:], np.geomspace(1e-15, 1, 600))  # of a finite range
_FAR = np.geomspace(1, 1e15, 600)  # later times, where there is no horizon
_SUPPORT = {"normal": (-8.0, 8.0), "uniform": (0.0, 1.0)}  # of a random effect, up to a mass of 1e-15
_REACH = 1e3  # a parameter is searched up to this multiple of its default
_FACTORS = (0.2, 5.0)  # a parameter that moves a breakpoint is also scaled so, to reorder the breakpoints


class Regimes:
    """Where the cases of a model's formulas change, in time and in each parameter. Times count from t0."""

    def __init__(
        self, model: ModelRecord, random: Mapping[str, str], state_space: tuple[sp.Expr, sp.Expr]
    ) -> None:
        self._model, self._random, self._state_space = model, random, state_space
        self._time = t + exact(model.t0)  # in the parts, t stands for the time since t0
        self._names = [symbol(name) for name in model.parameters]
        self._found: dict[tuple[float, ...], tuple[Breakdown, float]] = {}
        self.span = None if model.t_max in (None, np.inf) else model.t_max - model.t0

    @cached_property
    def _parts(self) -> list[Part]:
        """Those that depend on parameters and at most one time, rewritten as the time since t0."""
        model = self._model
        along = [
            f.xreplace({x: b}) for f in (model.drift, model.variance) for b in boundaries(model).values()
        ]
        others = {x, *(free_symbol(name, model.parameters) for name in ("y", "f", "F", "dFdt"))}
        parts = []
        for formula in (*formulas(model), *along, *model.kernel.values()):
            for part in parts_of(formula):
                free = part.formula.free_symbols.difference(self._names)
                if len(free) <= 1 and not free & others:
                    shifted = part.formula.xreplace(dict.fromkeys(free, t))
                    shifted = shifted if shifted.has(AppliedUndef) else shifted.xreplace({t: self._time})
                    parts.append(Part(shifted, part.is_switch, part.is_argument))
        return parts

    @cached_property
    def _parts_and_limits(self) -> list[Part]:
        """Those, and switches for where the boundaries meet or one leaves the state space."""
        levels = list(boundaries(self._model).values())
        distances = [level - end for level in levels for end in self._state_space if not end.is_infinite]
        distances += [levels[-1] - levels[0]] * (len(levels) == 2)
        usable = (distance for distance in distances if distance.has(t) and not distance.has(AppliedUndef))
        return [
            *self._parts,
            *(Part(with_branches(distance.xreplace({t: self._time})), True, False) for distance in usable),
        ]

    def _doubles(self, point: Point) -> dict[sp.Symbol, float]:
        return {name: float(point[name]) for name in self._names}

    def in_time(self, point: Point) -> tuple[Breakdown, float]:
        """The breakdown in time at the point's parameters, and the span that it covers.

        Without a finite horizon, the span is three times the last time at which anything changes, and at
        least 1.
        """
        values = self._doubles(point)
        if (key := tuple(values.values())) not in self._found:
            span = self.span
            if span is None:
                span = max(3 * search_along(self._parts, t, np.union1d(_SHARES, _FAR), values).last, 1.0)
            self._found[key] = search_along(self._parts_and_limits, t, span * _SHARES, values), span
        return self._found[key]

    def other_regimes(self, point: Point) -> Iterator[tuple[sp.Symbol, float]]:
        """Values of one parameter at a time for which other cases hold. Each keeps its default's sign."""
        values = self._doubles(point)
        for name, value in values.items():
            switches = [part for part in self._parts if part.is_switch and part.formula.has(name)]
            if not switches:
                continue
            if name.name in self._random:
                low, high = _SUPPORT[self._random[name.name]]
                grid, others = low + (high - low) * _SHARES[:-1], [low + (high - low) * u for u in (0.3, 0.7)]
            else:
                size = value if self._model.parameters[name.name] != 0 else 1.0
                grid, others = np.sort(size * _REACH * _SHARES), [size * factor for factor in _FACTORS]
            found = search_along(self._parts, name, grid, values).pieces
            is_timed = any(part.formula.has(t) for part in switches)
            yield from ((name, other) for other in [*found * (len(found) > 1), *others * is_timed])


def across(formula: sp.Expr, variable: sp.Symbol, ends: tuple[float, float], point: Point) -> list[float]:
    """A place in each piece and on each scale of the formula, as one variable runs between two ends."""
    low, high = sorted(ends)
    shares = np.union1d(_SHARES[:-1], 1 - _SHARES[:-1])
    values = {name: float(value) for name, value in point.items()}
    found = search_along(parts_of(formula), variable, np.unique(low + (high - low) * shares), values)
    return [*found.pieces * (len(found.pieces) > 1), *found.scales]
