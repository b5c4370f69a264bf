"""Runs a generated function on arrays, although it decides its cases with Python's `if`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from symgen.runtime.results._pieces import Array, Indices


class _DisagreementError(ValueError):
    """A ValueError, like that of any array in an `if`."""

    def __init__(self, holds: Array) -> None:
        self.holds = holds


class Unanimous(np.ndarray):
    """An array whose comparisons can stand in an `if`, as long as all entries agree."""

    def __bool__(self) -> bool:
        holds = np.asarray(self, bool)
        if holds.any() != holds.all():
            raise _DisagreementError(holds)
        return bool(holds.all())


def case_by_case(function: Callable[[Any], Array], entries: Indices) -> Array:
    """`function` gives [..., entry] for some entries. They are split wherever they take different cases."""
    try:
        return function(entries)
    except _DisagreementError as error:
        holds = error.holds
    first, second = (case_by_case(function, entries[own]) for own in (holds, ~holds))
    found = np.empty((*first.shape[:-1], len(entries)))
    found[..., holds], found[..., ~holds] = first, second
    return found
