"""Finds the few directions in which the trials' parameter values vary."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symgen.runtime.batch._rows import row_numbers
from symgen.runtime.numerics._types import Array, Indices

_ROUNDING = 1e-13  # a column this close to a combination of the others is that combination
_USUAL_NODES = 12  # per direction, for weighing one plan against another


class Box(NamedTuple):
    """Rows as `centre + places @ axes`, with every place between -1 and 1."""

    centre: Array  # [parameter]
    axes: Array  # [direction, parameter]
    places: Array  # [row, direction]


def box_around(rows: Array) -> Box:
    """The directions are parameters themselves, so that the box keeps to the ranges that they have."""
    low, high = rows.min(axis=0), rows.max(axis=0)
    middle, half = (low + high) / 2, (high - low) / 2
    rest, leading = rows - rows.mean(axis=0), []
    for k in np.flatnonzero(half):
        if np.abs(rest[:, k]).max() > _ROUNDING * (abs(middle[k]) + half[k]):
            leading.append(k)
            unit = rest[:, k] / np.linalg.norm(rest[:, k])
            rest -= np.outer(unit, unit @ rest)
    places = (rows[:, leading] - middle[leading]) / half[leading]
    fitted = np.linalg.lstsq(np.column_stack([np.ones(len(rows)), places]), rows - middle, rcond=None)[0]
    return Box(middle + fitted[0], fitted[1:], places)


def grouping(columns: Sequence[Array], inputs: Sequence[Array]) -> Indices | None:
    """A group number for each distinct row, or None if a solve per row is cheaper.

    A group shares its inputs, and its values in the columns that have few, such as a subject's. It is
    interpolated in the other columns.
    """
    count = len(columns[0])
    ordered = sorted(columns, key=lambda column: len(np.unique(column))) if len(columns) > 1 else columns
    best, least = None, count / 2
    for k in range(len(ordered)):
        groups = row_numbers([*inputs, *ordered[:k]], count)
        if (groups.max() + 1) * _USUAL_NODES >= least:
            break
        largest = groups == np.bincount(groups).argmax()
        directions = len(box_around(np.column_stack(ordered[k:])[largest]).axes)
        if (cost := float(groups.max() + 1) * _USUAL_NODES**directions) < least:
            best, least = groups, cost
    return best
