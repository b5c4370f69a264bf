"""The route for regressors: solves on a Chebyshev grid, and interpolates each event's logarithm.

The last coefficients estimate the error. Unresolved events are left to the next route.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.polynomial import chebyshev

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.batch._events import Events, Logs, Request, blank_logs, values_of, varying_columns
from symgen.runtime.batch._reading import EVENTS_AT_ONCE, LawReader
from symgen.runtime.batch._regressors import Box, box_around, grouping
from symgen.runtime.batch._rows import on_all_cores, one_of_each, request_rows, split_by_number
from symgen.runtime.laws._law import LOG_TOLERANCE
from symgen.runtime.numerics._polynomials import chebyshev_grid
from symgen.runtime.numerics._types import Array, Indices

_DEGREES = (8, 16, 32)  # each grid holds the one before it
_DERIVATIVE_ALLOWANCE = 1000.0  # times a logarithm's allowed error: sensitivities have fewer digits
_MOST_READINGS = 64 * EVENTS_AT_ONCE  # bounds the memory
_ROWS_PER_SOLVE = 1.5  # a grid must save solves by this margin, since it may leave events unresolved
_MOST_RELAXATION = 1e3  # of the allowed error in a negligible value's logarithm, which must stay small


def _interpolated(table: Array, places: Array, degree: int) -> Array:
    """From `table` [node, row, event], or [node, row, 1] for all events alike, to [row, event]."""
    weights = np.ones((1, len(places)))
    for coordinates in places.T:
        cardinal = chebyshev_grid(degree + 1)[1].T @ chebyshev.chebvander(coordinates, degree).T
        weights = (weights[:, None] * cardinal).reshape(-1, len(places))
    return table[:, :, 0].T @ weights if table.shape[2] == 1 else np.einsum("nre,ne->re", table, weights)


def _last_coefficients(table: Array, directions: int, degree: int) -> Array:
    """[row, event]: their size, along the worst line of the grid in each direction."""
    total, last = np.zeros(table[0].size), chebyshev_grid(degree + 1)[1][-2:]
    for k in range(directions):
        sizes = np.abs(last @ table.reshape((degree + 1) ** k, degree + 1, -1)).sum(axis=1)
        total += sizes.reshape(-1, len(total)).max(axis=0)
    return total.reshape(table.shape[1:])


class _Interpolant:
    def __init__(self, request: Request, rows: Array, inputs: tuple, horizon: float) -> None:
        self._request, self._rows, self._inputs, self._horizon = request, rows, inputs, horizon
        self.box: Box = box_around(rows)
        self._solved: dict[tuple[float, ...], LawReader] = {}
        self._allowed = request.allowed

    def _formulas_at(self, rows: Array) -> Array:
        arguments = (*np.ascontiguousarray(rows.T), *self._inputs)
        return self._request.engine.geometry.sampled_formulas(arguments, self._horizon, len(rows))

    def solves_for(self, degree: int) -> int:
        return (degree + 1) ** len(self.box.axes) - len(self._solved)

    def refine(self, degree: int) -> Array:
        """Solves on that grid. Returns the rows at which it resolves the formulas.

        A narrow feature of a formula between the nodes shows in no coefficient, so the formulas themselves
        are interpolated too, and compared with their true values at every row.
        """
        axes = np.meshgrid(*[chebyshev_grid(degree + 1)[0]] * len(self.box.axes), indexing="ij")
        grid = np.column_stack([axis.ravel() for axis in axes])
        nodes, keys = self.box.centre + grid @ self.box.axes, [tuple(node) for node in grid.tolist()]
        new = [k for k, key in enumerate(keys) if key not in self._solved]
        readers = on_all_cores(
            self._request, lambda k: LawReader(self._request, [*nodes[k], *self._inputs], self._horizon), new
        )
        self._solved |= {keys[k]: reader for k, reader in zip(new, readers)}
        self._degree, self._readers = degree, [self._solved[key] for key in keys]
        at_nodes, verdicts = self._formulas_at(nodes), []
        allowed = self._allowed * np.abs(at_nodes).max(axis=1)[:, None] + 1e-14
        for chunk in self.chunks(np.arange(len(self._rows))):
            true = self._formulas_at(self._rows[chunk])
            residuals = _interpolated(at_nodes.T[:, :, None], self.box.places[chunk], degree) - true
            verdicts.append(~(np.abs(residuals) > allowed).any(axis=0))
        return np.concatenate(verdicts)

    def chunks(self, places: Indices) -> list[Indices]:
        count = math.ceil(len(places) * len(self._readers) / _MOST_READINGS)
        return np.array_split(places, count) if count else []

    def logs(self, events: Events, rows: Indices) -> Logs:
        negligible, degree = events.negligible, self._degree
        table = np.array([np.vstack(reader.logs(events)) for reader in self._readers])
        noisiest = max(self._readers, key=lambda reader: np.max(reader.noise(events)))
        # Negligible values below the noise floor have no reliable logarithm, so are interpolated directly.
        is_plain = (table[:, 0].min(axis=0) < np.log(noisiest.noise_floor(events))) & (negligible > 0)
        plain = np.flatnonzero(is_plain)
        table[:, 0, plain] = np.exp(table[:, 0, plain])
        table[:, 1:, plain] *= table[:, :1, plain]
        found = _interpolated(table, self.box.places[rows], degree)
        errors = _last_coefficients(table, len(self.box.axes), degree)
        sizes = np.where(is_plain, np.maximum(found[0], 1e-290), np.exp(found[0]))
        errors[:, plain] /= sizes[plain]
        found[0, plain], found[1:, plain] = np.log(sizes[plain]), found[1:, plain] / sizes[plain]
        allowed = np.fmin(self._allowed + noisiest.noise(events) / (sizes + negligible), LOG_TOLERANCE)
        if negligible:
            relaxation = 1 + negligible / sizes
            allowed *= np.where(is_plain, relaxation, np.minimum(relaxation, _MOST_RELAXATION))
        is_settled = (errors[0] <= allowed) & (
            errors[1:] <= _DERIVATIVE_ALLOWANCE * allowed * (1 + np.abs(found[1:]) * ~is_plain)
        ).all(axis=0)
        return Logs(np.where(is_settled, found[0], np.nan), found[1:])


def _fill_group(request: Request, batches: Sequence[Events], numbers: Indices, answers: list[Logs]) -> None:
    """`numbers` are the trials' rows."""
    owners = np.concatenate([events.owners() for events in batches])
    _, first, rows = np.unique(numbers[owners], return_index=True, return_inverse=True)
    columns, inputs = request.engine.geometry.split(request.values)
    table = np.column_stack(np.broadcast_arrays(*values_of(columns, owners[first])))
    shared = tuple(values_of(inputs, int(owners[0])))
    interpolant = _Interpolant(request, table, shared, max(events.time.max() for events in batches))
    rows_by_batch = np.split(rows, np.cumsum([len(events.time) for events in batches])[:-1])
    for degree in _DEGREES if len(interpolant.box.axes) else ():
        left = rows[np.isnan(np.concatenate([logs.values for logs in answers]))]
        if np.count_nonzero(np.bincount(left)) <= _ROWS_PER_SOLVE * interpolant.solves_for(degree):
            return
        is_covered = interpolant.refine(degree)
        for events, event_rows, logs in zip(batches, rows_by_batch, answers):
            for places in interpolant.chunks(np.flatnonzero(np.isnan(logs.values) & is_covered[event_rows])):
                logs.put(places, interpolant.logs(events.take(places), event_rows[places]))


def by_interpolation(request: Request, batches: Sequence[Events]) -> Sequence[Logs | None]:
    numbers = request_rows(request)
    if numbers is None or numbers.max() < 2 * _DEGREES[0]:
        return [None] * len(batches)
    distinct = values_of(request.values, one_of_each(numbers))
    columns, inputs = map(varying_columns, request.engine.geometry.split(distinct))
    if not columns or (groups := grouping(columns, inputs)) is None:
        return [None] * len(batches)
    answers = [blank_logs(request, len(events.time)) for events in batches]
    for group in split_by_number(batches, groups[numbers]):
        found = [blank_logs(request, len(places)) for places in group.values()]
        # A corner of the box may be a row that no trial has, and that the model refuses.
        with suppress(ModelError, AccuracyError):
            _fill_group(request, [batches[k].take(places) for k, places in group.items()], numbers, found)
        for (k, places), logs in zip(group.items(), found):
            answers[k].put(places, logs)
    return answers
