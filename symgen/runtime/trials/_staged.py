"""The route for trials with stops of their own, between which the model is closed-form."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from symgen.runtime.results._pieces import Array
from symgen.runtime.stages._chain import chain_logs, stage_rules
from symgen.runtime.stages._table import StageTable
from symgen.runtime.trials._events import Events, Logs, Request, blank_logs, runs_of, values_of
from symgen.runtime.trials._formulas import formula_slopes, general_solver
from symgen.runtime.trials._rows import on_all_cores, request_rows
from symgen.runtime.volterra._solver import VolterraSolver

_MOST_PER_ROW = 16  # events; for more that share their values, one march is quicker
_STAGED_AT_ONCE = 512  # events
_NO_JUMP = 1e-13  # in widths
_NO_JUMP_SLOPE = 1e-8  # above the rounding of a central difference


def _staged_logs(request: Request, solver: VolterraSolver, events: Events) -> Logs:
    values = [*values_of(request.values, events.trials), events.time]
    values = [np.float64(own) if isinstance(own, float) else own for own in values]
    table, logs = StageTable(solver, values, events.sides), blank_logs(request, len(events.time))
    terms = table.terms(values)
    is_sound = table.stands(values) & np.isfinite(terms.constants + table.by_trial(terms.stages.sum(axis=0)))
    is_sound &= table.by_trial(np.abs(terms.jumps).sum(axis=0)) <= _NO_JUMP * np.diff(table.firsts)
    if request.wanted:
        is_sound &= table.is_smooth
    if not is_sound.any():
        return logs
    starts, loops = np.where(is_sound, terms.starts, np.nan), solver.formulas.loops
    settings = (events.sides is not None, request.allowed, request.slope_count > 0, stage_rules())
    arguments: tuple[Any, ...] = (terms.stages, table.firsts.astype(np.int64), starts, *settings)
    found, by_stage, by_start = loops.run(chain_logs, *arguments) if loops else chain_logs(*arguments)

    def linearised(moved: list) -> tuple[Array, Array]:
        """The logarithm to first order; and a sum of the jumps, with weights under which none cancel."""
        stages, starts, constants, jumps = table.terms(moved)
        mixed = jumps * np.cos(np.arange(jumps.size)).reshape(jumps.shape)
        first_order = table.by_trial((by_stage * stages).sum(axis=0)) + by_start * starts + constants
        return first_order, 1 + table.by_trial(mixed.sum(axis=0))

    for row, index in zip(logs.slopes, [*request.wanted, *[len(values) - 1] * request.is_timed]):
        row[:], opened = formula_slopes(linearised, values, index)
        # Where the boundaries happen to be continuous, a parameter may still open a jump.
        is_opened = np.abs(opened) * np.minimum(np.abs(values[index]) + 1e-3, 1.0) > _NO_JUMP_SLOPE
        found[is_opened | ~np.isfinite(row)] = np.nan
    return Logs(found + terms.constants, logs.slopes)


def _has_stages(request: Request, solver: Any) -> bool:
    """Whether the model may have: a Gaussian law with no leak, from a point, and stops that are known."""
    if (
        not isinstance(solver, VolterraSolver)
        or solver.geometry.parameters != request.solver.geometry.parameters
    ):
        return False
    formulas, survey = solver.formulas, solver.geometry.in_time
    is_brownian = not (formulas.has_leak or formulas.is_radial or formulas.is_supplied)
    return is_brownian and solver.geometry.random_start is None and survey is not None and not survey.switches


def by_stages(request: Request, batches: Sequence[Events]) -> Sequence[Logs | None]:
    solver, answers = general_solver(request.solver), list[Logs | None]([None] * len(batches))
    if not _has_stages(request, solver) or (numbers := request_rows(request)) is None:
        return answers
    rows = [numbers if events.trials is None else numbers[events.trials] for events in batches]
    # A row with a mass needs its march anyway.
    costs = sum(
        np.bincount(own, minlength=numbers.max() + 1) * (1 if events.since is None else _MOST_PER_ROW + 1)
        for own, events in zip(rows, batches)
    )
    for k, (own, events) in enumerate(zip(rows, batches)):
        runs = runs_of(np.flatnonzero(np.take(costs, own) <= _MOST_PER_ROW), _STAGED_AT_ONCE)
        try:
            found = on_all_cores(
                request, partial(_staged_logs, request, solver), list(map(events.take, runs))
            )
        except (TypeError, ValueError):  # a formula with cases in a parameter takes one value at a time
            continue
        answers[k] = logs = blank_logs(request, len(own))
        for run, part in zip(runs, found):
            logs.put(run, part)
    return answers
