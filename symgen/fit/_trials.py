"""Observed trials, checked and grouped by condition."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from symgen._errors import ModelError
from symgen._names import declared_name
from symgen.model._record import ModelRecord, boundaries
from symgen.runtime.results._pieces import Array, Indices

CENSORED = -1
_LABELS = {"upper": "upper", "lower": "lower", "none": "none", "true": "upper", "false": "lower"}
_LABELS |= {"1": "upper", "1.0": "upper", "0": "lower", "0.0": "lower"}


@dataclass(frozen=True)
class Group:
    """The trials that share one solve."""

    conditions: dict[str, float]
    times: Array
    sides: Indices  # an index into the model's boundaries, or CENSORED


def _column(name: str, values: Any, count: int | None) -> Array:
    try:
        column = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name}: every value must be a number ({error}).") from None
    if column.ndim != 1 or count not in (None, len(column)):
        raise ModelError(f"{name}: it has shape {column.shape}. Give one value per trial.")
    if np.isnan(column).any():
        raise ModelError(
            f"{name}: the value at index {np.isnan(column).argmax()} is missing. Drop that trial."
        )
    return column


def _side_indices(sides: Any, names: list[str], is_censored: Any) -> Indices:
    if sides is None and len(names) == 2:
        raise ModelError("sides: the model has two boundaries. Say which one each trial reached.")
    labels = np.asarray(names[0] if sides is None else sides).astype(str)
    if labels.shape not in ((), is_censored.shape):
        raise ModelError(f"sides: it has shape {labels.shape}. Give one value per trial.")
    indices = np.full(len(is_censored), CENSORED)
    for label in np.unique(np.broadcast_to(labels, is_censored.shape)[~is_censored]):
        side, chosen = _LABELS.get(label.strip().lower()), (labels == label) & ~is_censored
        if side not in (*names, "none"):
            allowed = " or ".join(f"{name!r} ({int(name == 'upper')})" for name in names)
            raise ModelError(
                f"sides: {str(label)!r} at index {chosen.argmax()} is not a side. Use {allowed}."
            )
        indices[chosen] = CENSORED if side == "none" else names.index(side)
    return indices


def grouped_trials(
    model: ModelRecord, t_max: float, times: Any, sides: Any, conditions: Mapping[str, Any], censored: Any
) -> list[Group]:
    times = _column("times", times, None)
    if not len(times):
        raise ModelError("times: there are no trials.")
    is_censored = (times == t_max) | (times == np.inf)
    if censored is not None:
        is_censored = (_column("censored", censored, len(times)) != 0) | (times == np.inf)
    indices = _side_indices(sides, list(boundaries(model)), is_censored)
    times = np.where(times == np.inf, t_max, times)
    if (outside := (times <= model.t0) | (times > t_max)).any():
        raise ModelError(
            f"times: {times[outside][0]:g} at index {outside.argmax()} is not after t0 = {model.t0:g} and by "
            f"t_max = {t_max:g}. Check the units, raise t_max, or give inf for a trial that had not ended."
        )
    columns = {
        declared_name(name, model.parameters): _column(f"conditions[{name!r}]", values, len(times))
        for name, values in conditions.items()
    }
    table = np.column_stack([np.zeros(len(times)), *columns.values()])
    rows, which = np.unique(table, axis=0, return_inverse=True)
    members = np.split(np.argsort(which.ravel(), kind="stable"), np.cumsum(np.bincount(which.ravel()))[:-1])
    return [
        Group(dict(zip(columns, row[1:].tolist())), times[own], indices[own])
        for row, own in zip(rows, members)
    ]
