"""Observed times and sides, checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from symgen._errors import ModelError
from symgen._names import suggestion
from symgen.fit._experiment import Experiment
from symgen.runtime.numerics._types import Array, Indices

NO_RESPONSE = -1
SIDE_LABELS = {
    "lower": ("lower", "0", "false", "error", "incorrect"),
    "upper": ("upper", "1", "true", "correct"),
    "none": ("none",),
}
_MISSING_LABELS = ("", "nan", "<na>")


@dataclass(frozen=True)
class Trials:
    times: Array  # of the response, or until which there was none
    sides: Indices  # an index into the model's boundaries, or NO_RESPONSE

    def take(self, chosen: Indices | slice) -> "Trials":
        return Trials(self.times[chosen], self.sides[chosen])


@dataclass(frozen=True)
class Coded:
    """A column of text, as its distinct labels and each trial's place among them."""

    labels: tuple[str, ...]
    codes: Indices

    @classmethod
    def of(cls, key: str, given: Any, count: int) -> "Coded":
        if isinstance(given, Coded):
            return given
        if (column := np.asarray(given)).shape != (count,):
            raise ModelError(f"{key}: it has shape {column.shape}. Give one value per trial.")
        labels, codes = np.unique(column.astype(str), return_inverse=True)
        return cls(tuple(labels.tolist()), codes)

    def take(self, chosen: Indices) -> "Coded":
        """With only the labels that still occur."""
        kept, codes = np.unique(self.codes[chosen], return_inverse=True)
        return Coded(tuple(self.labels[k] for k in kept), codes)


def headings(data: Any) -> list[Any]:
    if data is None:
        return []
    names = getattr(getattr(data, "dtype", None), "names", None) or getattr(data, "columns", None)
    if names is None and not isinstance(data, Mapping):
        raise ModelError("data must be a DataFrame, a dict of columns or an array with named fields.")
    return list(data if names is None else names)


def column_of(data: Any, key: str, given: Any) -> Any:
    """A string names a column of `data`."""
    if not isinstance(given, str):
        return given
    if data is None:
        raise ModelError(
            f"{key}: {given!r} is taken as a column's name. Pass data=, or the values themselves."
        )
    if given not in (names := headings(data)):
        raise ModelError(f"{key}: data has no column {given!r}. {suggestion(given, map(str, names))}")
    return data[given]


def number_column(name: str, values: Any, count: int | None, missing: float = math.nan) -> Array:
    """One number per trial. NaN is replaced by `missing`, and refused if that is NaN too."""
    try:
        column = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name}: every value must be a number ({error}).") from None
    if column.ndim != 1 or count not in (None, len(column)):
        raise ModelError(f"{name}: it has shape {column.shape}. Give one value per trial.")
    column[np.isnan(column)] = missing
    if (is_missing := np.isnan(column)).any():
        cure = "Drop that trial" + (", or give inf if it timed out." if name == "times" else ".")
        raise ModelError(f"{name}: the value at index {is_missing.argmax()} is missing. {cure}")
    return column


def decimal(text: str) -> float:
    """A number with a decimal point or a decimal comma."""
    return float(text.replace(",", "."))


def is_same_label(first: str, second: str) -> bool:
    """As numbers if both are, and else in any letter case."""
    try:
        return decimal(first) == decimal(second)
    except ValueError:
        return first.strip().casefold() == second.strip().casefold()


def meaning_of(label: str, meanings: Mapping[str, tuple[str, ...]]) -> str | None:
    """The one meaning that has this label among its spellings, if there is exactly one."""
    found = [
        meaning
        for meaning, known in meanings.items()
        if any(is_same_label(label, spelling) for spelling in known)
    ]
    return found[0] if len(found) == 1 else None


def side_meanings(sides: tuple[str, ...], given: Mapping[str, Any]) -> dict[str, tuple[str, ...]]:
    """The labels of each side and of no response. Those in `given` replace the usual ones."""
    custom = {side: (str(label),) for side, label in given.items() if label is not None}
    return {side: custom.get(side, SIDE_LABELS[side]) for side in (*sides, "none")}


def _side_indices(
    experiment: Experiment, sides: Any, labels: Mapping[str, Any], is_censored: Array
) -> Indices:
    """Each trial's side as in `Trials.sides`. A censored trial may have any label."""
    names, seen = experiment.sides, experiment.seen
    if sides is None and len(seen) == 2:
        raise ModelError("sides: the model has two boundaries. Say which one each trial reached.")
    if sides is None:
        return np.full(len(is_censored), seen[0], np.int8)
    if not isinstance(sides, Coded) and np.ndim(sides) == 0:
        sides = Coded((str(sides),), np.zeros(len(is_censored), np.int8))
    column, meanings = Coded.of("sides", sides, len(is_censored)), side_meanings(names, labels)
    indices = np.full(len(is_censored), NO_RESPONSE, np.int8)
    for code, label in enumerate(column.labels):
        side, chosen = meaning_of(label, meanings), column.codes == code
        if side in names and names.index(side) in seen:
            indices[chosen] = names.index(side)
        may_be_blank = len(seen) < len(names) and label.casefold() in _MISSING_LABELS
        if side is None and not may_be_blank and (unknown := chosen & ~is_censored).any():
            allowed = " or ".join(f"{name!r} ({int(name == 'upper')})" for name in names)
            raise ModelError(
                f"sides: {label!r} at index {unknown.argmax()} is not a side. "
                f"Use {allowed}, or give your own labels as upper= and lower=."
            )
    return indices


def checked_trials(
    experiment: Experiment, times: Any, sides: Any, censored: Any, labels: Mapping[str, Any]
) -> tuple[Trials, list[str]]:
    """The trials, and warnings about them."""
    t0, t_max, (earliest, latest) = experiment.t0, experiment.t_max, experiment.window
    times = number_column("times", times, None, math.nan if experiment.unseen is None else math.inf)
    if not len(times):
        raise ModelError("times: there are no trials.")
    is_censored, at_horizon = times == math.inf, (times == t_max) & (censored is None and latest > t_max)
    if censored is not None:
        is_censored |= number_column("censored", censored, len(times)) != 0
    indices = _side_indices(experiment, sides, labels, is_censored | at_horizon)
    notes = []
    if sides is not None and (doubtful := np.count_nonzero(at_horizon & (indices != NO_RESPONSE))):
        notes.append(
            f"{doubtful:,} trial(s) with a side and a time of exactly t_max = {t_max:g} count as censored. "
            "If they ended there, raise t_max, or mark the censored trials yourself."
        )
    indices[is_censored | at_horizon], times[times == math.inf] = NO_RESPONSE, t_max
    if (outside := (times <= t0) | (times > t_max) | (times == math.inf)).any():
        raise ModelError(
            f"times: {times[outside][0]:g} at index {outside.argmax()} is not after t0 = {t0:g} and by "
            f"t_max = {t_max:g}. Check the units, raise t_max, or give inf for a trial that had not ended."
        )
    has_no_response = indices == NO_RESPONSE
    if (
        latest < math.inf
        and (late := has_no_response & ((times >= latest) | (experiment.unseen is not None))).any()
    ):
        raise ModelError(
            f"window: the trial at index {late.argmax()} had no response by {latest:g}; it was kept though "
            "it is not within the window. Drop such trials, or leave the window's upper end open."
        )
    if (outside := (times < earliest) | (times > latest)).any():
        raise ModelError(
            f"window: the time {times[outside][0]:g} at index {outside.argmax()} is not within {earliest:g} "
            f"to {latest:g}. Keep only the trials that are."
        )
    return Trials(times, indices), notes
