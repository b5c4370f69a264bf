"""Cuts each trial at its breakpoints, and reads each stage from the model's formulas.

The formulas are evaluated with NaN for the time, and with their branches chosen within the stage. A rate that
still has a value does not depend on the time there, which no sample of times could prove.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from symgen.runtime.batch._events import values_of
from symgen.runtime.batch._formulas import model_is_valid
from symgen.runtime.batch._inputs import TrialInputs
from symgen.runtime.methods.volterra._problem import Formulas
from symgen.runtime.numerics._types import Array, Indices
from symgen.runtime.problem._breakpoints import JUST_AFTER_START, SAME_BREAKPOINT
from symgen.runtime.problem._geometry import Geometry
from symgen.runtime.problem.inputs._input import Input

_LEAST_CLEARANCE = 1e-6  # of the start from a boundary, in widths: the images of a nearer one cancel
_FAR_WALL = 40.0  # deviations: a model with one boundary gets a second here, which no path reaches


class _StageInput(NamedTuple):
    """Stands for an Input in the formulas, with one polynomial for each stage."""

    knots: Array
    coefficients: Array  # [stage, power]

    def pieces_at(self, elapsed: Any) -> None:
        return None

    def at(self, elapsed: Any, pieces: None, order: int = 0) -> Array:
        total = np.zeros(len(self.knots))
        for power in range(self.coefficients.shape[1] - 1, order - 1, -1):
            higher = np.where(total == 0, 0.0, total * (elapsed - self.knots))
            total = higher + math.perm(power, order) * self.coefficients[:, power]
        return total


class StageTerms(NamedTuple):
    stages: Array  # [u, a, b; stage]
    starts: Array  # [trial]: in widths, from the boundary that the trial leaves through
    constants: Array  # [trial]: what is added to the chain's logarithm
    jumps: Array  # [side, stage]: of each boundary as the stage begins, in widths


def _repeated_ranges(firsts: Indices, counts: Indices) -> tuple[Indices, Indices]:
    """For all the ranges in turn: which one each entry is from, and the entry."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) + (firsts - np.cumsum(counts) + counts)[owners]


class StageTable:
    """`values` has the trials' parameters and inputs, and then their times. No `sides` asks for survival."""

    def __init__(
        self,
        geometry: Geometry,
        formulas: Formulas,
        corners: Callable[..., tuple] | None,
        values: Sequence[Any],
        sides: Indices | None,
    ) -> None:
        self._geometry, self._formulas, self._corners, self._sides = geometry, formulas, corners, sides
        self._numbers, count = len(geometry.parameters), len(values[-1])
        inputs = [
            TrialInputs((given,), np.zeros(count, int)) if isinstance(given, Input) else given
            for given in values[self._numbers : -1]
        ]
        self.is_reliable = np.ones(count, bool)
        knots = [self._knots(given, values[-1]) for given in inputs]
        self._fixed = np.concatenate([np.zeros(0), *(times for _, times in knots)])
        breakpoints = self._breakpoints(values)
        loose = np.tile(np.arange(count), (len(breakpoints) - len(self._fixed)) // count)
        owners = np.concatenate([loose, *(trials for trials, _ in knots)])
        is_end = np.arange(len(breakpoints)) < count
        inside = np.flatnonzero(
            is_end | ((breakpoints > 0) & (breakpoints < values[-1][owners] * (1 - SAME_BREAKPOINT)))
        )
        order = inside[np.lexsort((breakpoints[inside], owners[inside]))]
        is_double = (np.diff(owners[order]) == 0) & (
            np.diff(breakpoints[order]) <= SAME_BREAKPOINT * breakpoints[order[1:]]
        )
        # A parameter that moves one of two breakpoints that coincide would open a stage between them.
        self.is_smooth = np.ones(count, bool)
        is_corner = np.minimum(order[:-1], order[1:]) < len(loose)
        self.is_smooth[owners[order[1:][is_double & is_corner]]] = False
        self.is_smooth[loose[breakpoints[: len(loose)] == 0]] = False
        self.is_reliable[owners[np.isnan(breakpoints)]] = False
        self._order = order[np.append(~is_double, True)]
        self.owners = owners[self._order]
        self.firsts = self.owners.searchsorted(np.arange(count + 1))
        self._branches = np.mean(self._ends(values), axis=0)
        self._inputs = [self._pieces(given) for given in inputs]

    def _knots(self, inputs: TrialInputs, times: Array) -> tuple[Indices, Array]:
        """The trial and the time of each knot before that trial's end."""
        stack, first = inputs.stack, inputs.stack.firsts[inputs.codes]
        self.is_reliable &= (stack.keys.imag[first] <= 0) & (stack.ends[inputs.codes] >= times)
        owners, pieces = _repeated_ranges(first, stack.keys.searchsorted(inputs.codes + 1j * times) - first)
        return owners, stack.keys.imag[pieces]

    def _pieces(self, inputs: TrialInputs) -> _StageInput:
        stack = inputs.stack
        pieces = stack.keys.searchsorted(inputs.codes[self.owners] + 1j * self._branches, "right") - 1
        return _StageInput(stack.keys.imag[pieces], stack.coefficients[pieces])

    def _breakpoints(self, values: Sequence[Any]) -> Array:
        """Every trial's end, each corner of the formulas for every trial, and the knots."""
        zero, corners = np.zeros(len(values[-1])), self._corners(*values[:-1]) if self._corners else ()
        return np.concatenate([values[-1], *(corner + zero for corner in corners), self._fixed])

    def _before(self, by_stage: Array, first: Any) -> Array:
        """Each stage gets the value of the one before it."""
        earlier = np.roll(by_stage, 1)
        earlier[self.firsts[:-1]] = first
        return earlier

    def _ends(self, values: Sequence[Any]) -> tuple[Array, Array]:
        ends = self._breakpoints(values)[self._order]
        return self._before(ends, JUST_AFTER_START), ends

    def _arguments(self, values: Sequence[Any]) -> list:
        """With an entry for each stage."""
        return [*values_of(values[: self._numbers], self.owners), *self._inputs]

    def _coefficients(self, values: Sequence[Any], times: Array) -> Array:
        """[row, time, stage]: the rates, the noise, alpha and the distances."""
        table = np.empty((self._formulas.rows.inverse_scale, *times.shape))
        for row, found in zip(
            table, self._formulas.coefficients(times, self._branches, *self._arguments(values))
        ):
            row[:] = found
        return table

    def by_trial(self, by_stage: Array) -> Array:
        return np.add.reduceat(by_stage, self.firsts[:-1], axis=-1)

    def is_valid(self, values: Sequence[Any]) -> Array:
        geometry, zero = self._geometry, np.zeros(len(self.owners), bool)
        holds = np.asarray(
            model_is_valid(geometry, self._arguments(values), self._ends(values), self._branches)
        )
        return self.is_reliable & (self.by_trial(~(holds | zero)) == 0)

    def terms(self, values: Sequence[Any]) -> StageTerms:
        """NaN where a stage has no closed form."""
        formulas, (begins, ends), heads = self._formulas, self._ends(values), self.firsts[:-1]
        table, rows = self._coefficients(values, np.array([np.nan * ends, begins, ends])), formulas.rows
        signs, noise = np.array(formulas.signs)[:, None], table[rows.noise][0]
        clock = np.where(noise > 0, noise, np.nan) * (ends - begins)
        speeds = signs * table[: rows.sides, 0] / noise
        near, far = signs * table[rows.distance :, 1:].swapaxes(0, 1)
        if rows.sides == 1:
            reach = self.by_trial(np.abs(speeds[0]) * clock) + _FAR_WALL * np.sqrt(self.by_trial(clock))
            first = last = (near[0, heads] + reach)[self.owners]
            distance, away, opening = near[0], speeds[0], 0.0 * clock
        else:
            is_upper = False if self._sides is None else self._sides[self.owners] > 0
            first, last, opening = near.sum(axis=0), far.sum(axis=0), speeds.sum(axis=0)
            distance, away = np.where(is_upper, near[1], near[0]), np.where(is_upper, speeds[1], speeds[0])
        jumps = np.array([after - self._before(before, after[heads]) for after, before in zip(near, far)])
        tails, u = self.firsts[1:] - 1, np.where(last > 0, clock / (first * last), np.nan)
        next_away, next_opening = np.roll(away, -1), np.roll(opening, -1)
        next_away[tails] = next_opening[tails] = 0.0
        stages = np.array([u, last * (away - next_away), 0.5 * last * (next_opening - opening)])
        distance, width = distance[heads], first[heads]
        constants = distance * (0.5 * opening[heads] * distance / width - away[heads])
        constants -= 0.5 * (self.by_trial(away * away * clock + np.pi**2 * u) + np.log(width / last[tails]))
        if self._sides is not None:
            constants += np.log(noise[tails] / last[tails] ** 2)
        is_clear = np.abs(distance / width - 0.5) < 0.5 - _LEAST_CLEARANCE
        starts = np.where(is_clear & (width > 0), distance / width, np.nan)
        return StageTerms(stages, starts, constants, jumps / first)
