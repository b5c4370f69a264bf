"""What a likelihood asks about its trials, and what a route answers. Times count from t0."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from symgen.runtime.cases._solver import SolverBase
from symgen.runtime.results._law import LOG_TOLERANCE
from symgen.runtime.results._pieces import Array, Indices
from symgen.runtime.trials._inputs import TrialInputs

PerTrial = float | Array  # one value for all trials, or one for each
_ALLOWANCE = 100.0


class EventKind(Enum):
    DENSITY = "an exit at `time`, through `sides`; atoms are left out"
    MASS = "an exit after `since` and by `time`, through `sides`; atoms count"
    SURVIVAL = "no exit by `time`"


class Events(NamedTuple):
    """Events of one kind, as arrays of one length. A route sees only those with 0 <= since < time."""

    kind: EventKind
    trials: Indices | None  # whose parameter values each event has; None for one event per trial, in order
    time: Array
    sides: Indices | None = None  # into the geometry's sides
    since: Array | None = None
    negligible: float = (
        0.0  # the caller adds this much to each density or chance, so far less needs no digits
    )

    def owners(self) -> Indices:
        return np.arange(len(self.time)) if self.trials is None else self.trials

    def take(self, chosen: Indices) -> "Events":
        sides, since = (None if own is None else own[chosen] for own in (self.sides, self.since))
        trials = chosen if self.trials is None else self.trials[chosen]
        return Events(self.kind, trials, self.time[chosen], sides, since, self.negligible)


@dataclass(frozen=True)
class Request:
    """What all the events of one call share."""

    solver: SolverBase
    values: Sequence[Any]  # a finite PerTrial for each parameter; then an Input or TrialInputs for each input
    tol: float
    wanted: Sequence[int] = ()  # the parameters whose slopes are needed, in increasing order
    is_timed: bool = False  # whether the slopes in `time` and `since` are needed
    rows: Indices | None = None  # if known: a number per trial, from 0 up, shared by those with equal values

    @property
    def slope_count(self) -> int:
        return len(self.wanted) + 2 * self.is_timed

    @property
    def allowed(self) -> float:
        """How large an estimate of a logarithm's error may be. The error itself is far smaller."""
        return min(_ALLOWANCE * self.tol, LOG_TOLERANCE)


class Logs(NamedTuple):
    """Logarithms of densities or chances. NaN leaves an event to the next route."""

    values: Array
    slopes: Array  # [each wanted parameter, then time and since if timed; event]; 0 where the value is -inf

    def put(self, places: Indices | slice, other: "Logs") -> None:
        self.values[places], self.slopes[:, places] = other


# A way to the logarithms. It gives None for the events that it has nothing to say about.
Route = Callable[[Request, Sequence[Events]], Sequence[Logs | None]]


def blank_logs(request: Request, count: int, value: float = np.nan) -> Logs:
    return Logs(np.full(count, value), np.zeros((request.slope_count, count)))


def values_of(values: Sequence[Any], trials: Indices | slice | int | None) -> list[Any]:
    if trials is None:
        return list(values)
    return [own[trials] if isinstance(own, np.ndarray | TrialInputs) else own for own in values]


def varying_columns(values: Sequence[Any]) -> list[Array]:
    """What tells the trials apart: their own values, and the numbers of their own inputs."""
    columns = (own.codes if isinstance(own, TrialInputs) else own for own in values)
    return [own for own in columns if isinstance(own, np.ndarray)]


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
    slopes = np.sum([share * part.slopes for share, part in zip(shares, parts)], axis=0)
    return Logs(largest + np.log(total), slopes / np.maximum(total, 1.0))
