"""An input for each trial."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from symgen.runtime.batch._events import CodedColumn
from symgen.runtime.numerics._types import Array, Indices
from symgen.runtime.problem.inputs._forms import checked_input
from symgen.runtime.problem.inputs._input import Input


class InputStack(NamedTuple):
    """The pieces of several inputs, one input after another."""

    firsts: Indices  # each input's first piece, and then the count of pieces
    keys: Array  # [piece]: the input's number + 1j * the piece's start; NumPy sorts by the real part first
    coefficients: Array  # [piece, power]
    ends: Array  # [input]


@dataclass(frozen=True)
class TrialInputs(CodedColumn):
    _stacks: list[InputStack] = field(default_factory=list, repr=False)  # shared with every selection

    @property
    def stack(self) -> InputStack:
        if not self._stacks:
            counts = [len(given.coefficients) for given in self.distinct]
            firsts = np.cumsum([0, *counts])
            coefficients = np.zeros((firsts[-1], 1 + max(given.degree for given in self.distinct)))
            for given, first, last in zip(self.distinct, firsts, firsts[1:]):
                coefficients[first:last, : given.degree + 1] = given.coefficients
            starts = np.concatenate([given.knots[:-1] for given in self.distinct])
            keys = np.repeat(np.arange(len(counts)), counts) + 1j * starts
            ends = np.array([given.knots[-1] for given in self.distinct])
            self._stacks.append(InputStack(firsts, keys, coefficients, ends))
        return self._stacks[0]


def held_for_ever(given: Any) -> Any:
    """An Input or TrialInputs in which the last value holds on."""
    if isinstance(given, TrialInputs):
        return TrialInputs(tuple(map(held_for_ever, given.distinct)), given.codes)
    if given.knots[-1] == np.inf:
        return given
    last = given.at(given.knots[-1], len(given.coefficients) - 1) * np.eye(1, given.degree + 1)
    return Input(np.append(given.knots, np.inf), np.vstack([given.coefficients, last]), given.t0)


def _is_whole_input(entry: Any) -> bool:
    """Whether a list's entry is an input, and not the times or values of one."""
    if isinstance(entry, tuple | list):
        return len(entry) > 0 and (isinstance(entry[0], tuple | list) or np.ndim(entry[0]) > 0)
    return np.ndim(entry) > 1 or isinstance(entry, Input) or hasattr(entry, "antiderivative")


def one_or_many_inputs(name: str, given: Any, t0: float) -> Input | TrialInputs:
    """One input in any of its forms, or a list or a column with one for each trial."""
    is_column = hasattr(given, "dtype") and (given.dtype == object or given.ndim == 3)
    entries = list(given) if is_column or isinstance(given, tuple | list) else []
    if not any(map(_is_whole_input, entries[:2])):
        return checked_input(name, given, t0)
    numbers: dict[Input, int] = {}
    codes = [
        numbers.setdefault(checked_input(f"{name}[{k}]", entry, t0), len(numbers))
        for k, entry in enumerate(entries)
    ]
    return TrialInputs(tuple(numbers), np.array(codes))
