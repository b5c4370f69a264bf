"""The route for trials with breakpoints of their own, between which the model is closed-form."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from symgen.runtime.batch._events import Events, Logs, Request, blank_logs, runs_of, values_of
from symgen.runtime.batch._rows import on_all_cores, request_rows
from symgen.runtime.batch.stages._chain import chain_logs, stage_rules
from symgen.runtime.batch.stages._table import StageTable
from symgen.runtime.methods.volterra._problem import Formulas
from symgen.runtime.numerics._differences import formula_derivatives
from symgen.runtime.numerics._types import Array

_MOST_PER_ROW = 16  # events; for more that share their values, one march is quicker
_STAGED_AT_ONCE = 512  # events: bounds the memory, and shares the work among threads
_NO_JUMP = 1e-13  # in widths: a smaller jump of a boundary is rounding
_NO_JUMP_DERIVATIVE = 1e-8  # above the rounding of a central difference


def _staged_logs(request: Request, route: "StagedRoute", events: Events) -> Logs:
    values = [*values_of(request.values, events.trials), events.time]
    values = [np.float64(value) if isinstance(value, float) else value for value in values]
    table, logs = (
        StageTable(request.engine.geometry, *route, values, events.sides),
        blank_logs(request, len(events.time)),
    )
    terms = table.terms(values)
    is_reliable = table.is_valid(values) & np.isfinite(
        terms.constants + table.by_trial(terms.stages.sum(axis=0))
    )
    is_reliable &= table.by_trial(np.abs(terms.jumps).sum(axis=0)) <= _NO_JUMP * np.diff(table.firsts)
    if request.wanted:
        is_reliable &= table.is_smooth
    if not is_reliable.any():
        return logs
    starts, loops = np.where(is_reliable, terms.starts, np.nan), request.engine.loops
    settings = (events.sides is not None, request.allowed, request.derivative_count > 0, stage_rules())
    arguments: tuple[Any, ...] = (terms.stages, table.firsts.astype(np.int64), starts, *settings)
    found, by_stage, by_start = loops.run(chain_logs, *arguments) if loops else chain_logs(*arguments)

    def linearised(moved: list) -> tuple[Array, Array]:
        """The logarithm to first order; and a sum of the jumps, with weights under which none cancel."""
        stages, starts, constants, jumps = table.terms(moved)
        mixed = jumps * np.cos(np.arange(jumps.size)).reshape(jumps.shape)
        first_order = table.by_trial((by_stage * stages).sum(axis=0)) + by_start * starts + constants
        return first_order, 1 + table.by_trial(mixed.sum(axis=0))

    for row, index in zip(logs.derivatives, [*request.wanted, *[len(values) - 1] * request.is_timed]):
        row[:], opened = formula_derivatives(linearised, values, index)
        # Where the boundaries happen to be continuous, a parameter may still open a jump.
        is_opened = np.abs(opened) * np.minimum(np.abs(values[index]) + 1e-3, 1.0) > _NO_JUMP_DERIVATIVE
        found[is_opened | ~np.isfinite(row)] = np.nan
    return Logs(found + terms.constants, logs.derivatives)


class StagedRoute(NamedTuple):
    """For a Gaussian law with no leak, a fixed start, and breakpoints that have formulas."""

    formulas: Formulas
    corners: Callable[..., tuple] | None = None  # () -> the formulas' breakpoints

    def __call__(self, request: Request, batches: Sequence[Events]) -> Sequence[Logs | None]:
        if (numbers := request_rows(request)) is None:
            return [None] * len(batches)
        rows = [numbers if events.trials is None else numbers[events.trials] for events in batches]
        # A row with a mass needs its march anyway.
        costs = sum(
            np.bincount(row, minlength=numbers.max() + 1) * (1 if events.since is None else _MOST_PER_ROW + 1)
            for row, events in zip(rows, batches)
        )
        answers = [blank_logs(request, len(row)) for row in rows]
        for row, events, logs in zip(rows, batches, answers):
            runs = runs_of(np.flatnonzero(np.take(costs, row) <= _MOST_PER_ROW), _STAGED_AT_ONCE)
            found = on_all_cores(request, partial(_staged_logs, request, self), list(map(events.take, runs)))
            for run, part in zip(runs, found):
                logs.put(run, part)
        return answers
