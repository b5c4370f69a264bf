"""The user's data for a model's inputs, on which the solvers are compared."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from symgen.generic._recordings import named_inputs, with_recordings
from symgen.model._precision import Number, mp
from symgen.model._record import ModelRecord
from symgen.runtime.interface._calls import solution_of
from symgen.runtime.laws._solution import Solution
from symgen.runtime.methods._engine import Engine
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem.inputs._forms import checked_input
from symgen.runtime.problem.inputs._input import UNBROKEN, Input

MOST_CHANGES = 40  # each costs generic.kolmogorov about a tenth of a second, in each of several solves


def _changes(data: Input, span: float) -> Array:
    """The breakpoints of an input within 0 < t - t0 < span."""
    inner = data.knots[1:-1]
    return inner[(data.breaks != UNBROKEN) & (inner > 0) & (inner < span)]


def _subsampled(name: str, data: Input, span: float) -> Input:
    """The input with at most MOST_CHANGES breakpoints, from the whole span: exits may all come late."""
    changes = _changes(data, span)
    if len(changes) <= MOST_CHANGES:
        return data
    times = np.append(0.0, changes[:: math.ceil(len(changes) / MOST_CHANGES)])
    times = np.append(times, min(span, data.knots[-1])) if data.degree else times
    samples = (data.t0 + times, data.at(times, data.pieces_at(times)), "linear" if data.degree else "step")
    return checked_input(name, samples, data.t0)


class Measured:
    """The inputs' data, subsampled if need be. If none are given, models pass through it unchanged."""

    def __init__(self, model: ModelRecord, given: Mapping[str, Any]) -> None:
        whole = named_inputs(model, given) if given else {}
        self._t0, span = model.t0, math.inf if model.t_max is None else model.t_max - model.t0
        for name, data in whole.items():
            data.require_range(name, 0.0, 0.0 if model.t_max is None else span)
        self.inputs = {name: _subsampled(name, data, span) for name, data in whole.items()}
        self.knots = np.unique(np.concatenate([[], *(_changes(data, span) for data in self.inputs.values())]))
        subsampled = " and ".join(name for name, data in whole.items() if self.inputs[name] is not data)
        self.remark = subsampled and f" For this, {subsampled} was thinned to at most {MOST_CHANGES} changes."

    def written_in(self, model: ModelRecord) -> ModelRecord:
        """The model with the data in its formulas, as the generic solvers take it."""
        return with_recordings(model, self.inputs, model.t0) if self.inputs else model

    def solve(self, model: ModelRecord, engine: Engine, tol: float, t_max: float | None = None) -> Solution:
        """By the model's generated `engine`, at its default values."""
        values = [*model.parameters.values(), *map(self.inputs.get, engine.geometry.inputs)]
        return solution_of(engine, model.t_max if t_max is None else t_max, tol, values, {})

    def value(self, name: str, order: int, time: Number) -> Number:
        """An input's derivative of that order, at mpmath's current precision."""
        data, elapsed = self.inputs[name], time - self._t0
        piece = data.pieces_at(float(elapsed))
        offset, terms = elapsed - float(data.knots[piece]), enumerate(data.coefficients[piece].tolist())
        return mp.fsum(
            math.perm(k, order) * mp.mpf(c) * offset ** (k - order) for k, c in terms if k >= order
        )
