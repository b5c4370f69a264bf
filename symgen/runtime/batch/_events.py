"""What a likelihood asks about its trials, and what a route answers. Times count from t0.

An event is an exit at a time, an exit within a stretch of time, or no exit by a time. `_density.py` and
`_probabilities.py` have these three kinds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from symgen._errors import ModelError
from symgen.runtime.laws._law import LOG_TOLERANCE, ExitLaw
from symgen.runtime.methods._engine import Engine
from symgen.runtime.numerics._types import Array, Indices
from symgen.runtime.problem._arguments import as_numbers, finite_number

PerTrial = float | Array  # one value for all trials, or one for each
_ALLOWANCE = 100.0  # times tol, for a logarithm's error estimate, which is far above the error


class Events(NamedTuple):
    """Events of one kind, as arrays of one length. A route sees only those with 0 <= since < time."""

    kind: type["EventKind"]
    trials: Indices | None  # whose parameter values each event has; None for one event per trial, in order
    time: Array
    sides: Indices | None = None  # into the geometry's sides
    since: Array | None = None
    negligible: float = 0.0  # the caller adds this to each value, so one far below it needs no digits

    def owners(self) -> Indices:
        return np.arange(len(self.time)) if self.trials is None else self.trials

    def take(self, chosen: Indices) -> "Events":
        sides, since = (None if column is None else column[chosen] for column in (self.sides, self.since))
        trials = chosen if self.trials is None else self.trials[chosen]
        return Events(self.kind, trials, self.time[chosen], sides, since, self.negligible)


class EventKind:
    """How events of one kind are read from a law."""

    at_the_start = 0.0  # the density or the probability of such an event before any time has passed

    def __init__(self, events: Events) -> None:
        self.events = events

    def values(self, law: ExitLaw) -> Array:
        """The values minus `at_the_start`. This is linear in the law, so it reads derivatives too."""
        raise NotImplementedError

    def time_derivatives(self, law: ExitLaw) -> Array:
        """[in `time`, in `since`; event]"""
        raise NotImplementedError

    def scale(self, law: ExitLaw) -> float | Array:
        """The absolute error of the values is the law's error times this."""
        raise NotImplementedError

    def tail_logs(self, law: ExitLaw) -> Array:
        """The logarithms, accurate in relative terms however small the values are. This may solve again."""
        raise NotImplementedError

    def tail_time_derivatives(self, law: ExitLaw, logs: Array) -> Array:
        """Those of the `logs`, as `time_derivatives` has them."""
        raise NotImplementedError


@dataclass(frozen=True)
class Request:
    """What all the events of one call share."""

    engine: Engine
    values: Sequence[Any]  # a finite PerTrial for each parameter; then an Input or CodedColumn for each input
    tol: float
    wanted: Sequence[int] = ()  # the parameters whose derivatives are needed, in increasing order
    is_timed: bool = False  # whether the derivatives in `time` and `since` are needed
    rows: Indices | None = None  # if known: a number per trial, from 0 up, shared by those with equal values

    @property
    def derivative_count(self) -> int:
        return len(self.wanted) + 2 * self.is_timed

    @property
    def allowed(self) -> float:
        """The largest error estimate at which a logarithm is kept."""
        return min(_ALLOWANCE * self.tol, LOG_TOLERANCE)


class Logs(NamedTuple):
    """Logarithms of densities or probabilities. NaN leaves an event to the next route."""

    values: Array
    derivatives: Array  # [wanted parameters, then time and since if timed; event]; 0 at a value of -inf

    def put(self, places: Indices | slice, other: "Logs") -> None:
        self.values[places], self.derivatives[:, places] = other


# A way to the logarithms. It gives None for a batch that it declines.
Route = Callable[[Request, Sequence[Events]], Sequence[Logs | None]]


def blank_logs(request: Request, count: int, value: float = np.nan) -> Logs:
    return Logs(np.full(count, value), np.zeros((request.derivative_count, count)))


def values_of(values: Sequence[Any], trials: Indices | slice | int | None) -> list[Any]:
    if trials is None:
        return list(values)
    return [value[trials] if isinstance(value, np.ndarray | CodedColumn) else value for value in values]


def varying_columns(values: Sequence[Any]) -> list[Array]:
    """What tells the trials apart: the values and the inputs' codes that vary."""
    columns = (value.codes if isinstance(value, CodedColumn) else value for value in values)
    return [column for column in columns if isinstance(column, np.ndarray)]


def runs_of(places: Indices, most: int) -> list[Indices]:
    return [places[first : first + most] for first in range(0, len(places), most)]


def mixed_logs(parts: Sequence[Logs]) -> Logs:
    """The logarithm of a sum."""
    if len(parts) == 1:
        return parts[0]
    values = np.array([part.values for part in parts])
    largest = np.maximum(values.max(axis=0), -1e300)
    shares = np.exp(values - largest)
    total = shares.sum(axis=0)
    derivatives = np.sum([share * part.derivatives for share, part in zip(shares, parts)], axis=0)
    return Logs(largest + np.log(total), derivatives / np.maximum(total, 1.0))


def number_or_array(name: str, value: Any) -> PerTrial:
    if isinstance(value, float | int | None) or np.ndim(numbers := as_numbers(value, name)) == 0:
        return finite_number(name, value)
    if not np.isfinite(numbers).all():
        raise ModelError(f"{name} holds an infinity. Give finite numbers.")
    return numbers


@dataclass(frozen=True)
class CodedColumn:
    """An object for each trial, such as an input, indexed like an array."""

    distinct: tuple
    codes: Indices

    @property
    def shape(self) -> tuple[int, ...]:
        return self.codes.shape

    def __getitem__(self, chosen: Any) -> Any:
        codes = self.codes[chosen]
        return replace(self, codes=codes) if np.ndim(codes) else self.distinct[codes]
