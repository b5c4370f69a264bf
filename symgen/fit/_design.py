"""Which value of each parameter each trial has."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from symgen._errors import ModelError
from symgen._names import declared_name
from symgen.fit._formula import spellings
from symgen.fit._trials import Coded, column_of, decimal, headings, number_column
from symgen.model._record import ModelRecord, input_names
from symgen.runtime.batch._events import PerTrial, number_or_array, values_of, varying_columns
from symgen.runtime.batch._inputs import TrialInputs, one_or_many_inputs
from symgen.runtime.batch._rows import row_numbers
from symgen.runtime.numerics._types import Array, Indices
from symgen.runtime.problem.inputs._input import Input

_MOST_LABELS = 1000  # a column with more is a regressor, or the trial's number


def in_natural_order(label: str) -> tuple[float, str]:
    """A key for sorting: numbers by value, then other labels by their text."""
    try:
        number = decimal(label)
    except ValueError:
        number = math.inf
    return math.inf if math.isnan(number) else number, label


def _is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ in ("NAType", "NaTType") or value != value


def label_column(data: Any, key: str, given: Any, count: int) -> Coded:
    """From one label per trial, a column's name, or a list of names whose labels are then joined."""
    names = headings(data)
    is_several = isinstance(given, list | tuple) and given and all(source in names for source in given)
    parts = []
    for source in given if is_several else [given]:
        column = column_of(data, key, source)
        parts.append(Coded.of(key, column, count))
        if not isinstance(column, Coded) and (missing := [k for k, v in enumerate(column) if _is_missing(v)]):
            raise ModelError(f"{key}: the label at index {missing[0]} is missing. Drop that trial.")
    return joined_labels(parts)


def joined_labels(parts: list[Coded]) -> Coded:
    """Each combination that occurs, in natural order."""
    numbers = row_numbers([part.codes for part in parts], len(parts[0].codes))
    firsts = np.unique(numbers, return_index=True)[1]
    words = [[part.labels[part.codes[trial]] for part in parts] for trial in firsts]
    order = sorted(range(len(words)), key=lambda k: [in_natural_order(word) for word in words[k]])
    labels = tuple(",".join(words[k]) for k in order)
    if len(set(labels)) < len(labels):
        raise ModelError("two combinations of labels read the same when joined by commas. Rename one.")
    return Coded(labels, np.argsort(order)[numbers])


@dataclass(frozen=True)
class Design:
    """A parameter has one value, one per trial (`conditions`), or one per label (`labels`).

    The free names are what a caller gives values to or fits: `v` for a parameter with one value, and `v[LL]`,
    `v[WL]` and so on for one with labels.
    """

    count: int
    defaults: Mapping[str, float | None]  # in the model's order
    conditions: Mapping[str, Array]
    labels: Mapping[str, Coded]
    inputs: Mapping[str, Input | TrialInputs]  # in the solver's order

    @classmethod
    def of(cls, model: ModelRecord, count: int, data: Any, conditions: Any, depends_on: Any) -> "Design":
        defaults, columns, labels = model.parameters, {}, {}
        named = _by_parameter("conditions", conditions, [*defaults, *input_names(model)])
        inputs = {
            name: _input_column(model, name, named.pop(name, None), data, count)
            for name in input_names(model)
        }
        for name, given in named.items():
            key = f"conditions[{name!r}]"
            columns[name] = number_column(key, column_of(data, key, given), count)
            if (infinite := np.isinf(columns[name])).any():
                raise ModelError(
                    f"{key}: the value at index {infinite.argmax()} is infinite. Drop that trial."
                )
        for name, given in _by_parameter("depends_on", depends_on, defaults).items():
            labels[name] = label_column(data, key := f"depends_on[{name!r}]", given, count)
            if name in columns:
                raise ModelError(f"{key}: {name} is a condition too. Make it one or the other.")
            if len(labels[name].labels) > _MOST_LABELS:
                raise ModelError(
                    f"{key}: there are over {_MOST_LABELS:,} labels. Make a regressor a condition."
                )
        return cls(count, dict(defaults), columns, labels, inputs)

    def take(self, chosen: Indices) -> "Design":
        """For the chosen trials, with only the labels that occur among them."""
        conditions = {name: column[chosen] for name, column in self.conditions.items()}
        labels = {name: column.take(chosen) for name, column in self.labels.items()}
        return replace(
            self, count=len(chosen), conditions=conditions, labels=labels, inputs=self._inputs_of(chosen)
        )

    def chunk(self, span: slice) -> "Design":
        """For consecutive trials, with every label kept, so that the free names stay the same."""
        conditions = {name: column[span] for name, column in self.conditions.items()}
        labels = {name: Coded(column.labels, column.codes[span]) for name, column in self.labels.items()}
        count = len(range(self.count)[span])
        return replace(self, count=count, conditions=conditions, labels=labels, inputs=self._inputs_of(span))

    def _inputs_of(self, chosen: Indices | slice) -> dict[str, Any]:
        return dict(zip(self.inputs, values_of(list(self.inputs.values()), chosen)))

    def free_names(self, parameter: str) -> list[str]:
        if parameter not in self.labels:
            return [parameter]
        return [f"{parameter}[{label}]" for label in self.labels[parameter].labels]

    @cached_property
    def free_parameters(self) -> dict[str, tuple[str, int | None]]:
        """For each free name: its parameter, and its label's code if it has one."""
        return {
            name: (parameter, code if parameter in self.labels else None)
            for parameter in self.defaults
            if parameter not in self.conditions
            for code, name in enumerate(self.free_names(parameter))
        }

    def parameter_of(self, name: str) -> str:
        """`v` for `v[LL]`, and for `v` itself."""
        return self.free_parameters.get(name, (name,))[0]

    def checked_name(self, given: str) -> str:
        """A free name, or a parameter that stands for all of its labels."""
        if given in self.free_parameters:
            return given
        name = declared_name(given, dict.fromkeys([*self.defaults, *self.free_parameters, *self.inputs]))
        if name in self.inputs:
            raise ModelError(f"{name} is an input. Give it in the Likelihood's conditions.")
        if name in self.conditions:
            raise ModelError(f"{name} is a condition, with one value per trial. Leave it out here.")
        return name

    def checked(self, given: Mapping[str, Any]) -> dict[str, PerTrial]:
        """The caller's values by declared name, each a number or an array with one per trial."""
        checked = {}
        for key, value in given.items():
            name = self.checked_name(key)
            checked[name] = number = number_or_array(name, value)
            is_label = name not in self.defaults
            if isinstance(number, np.ndarray) and (is_label or number.shape != (self.count,)):
                each = "" if is_label else f", or one for each of the {self.count:,} trials"
                raise ModelError(f"{name} has shape {number.shape}. Give a single number{each}.")
        return checked

    def values(self, given: Mapping[str, PerTrial]) -> dict[str, PerTrial]:
        """Each parameter's value or values per trial, from `checked` values and the defaults."""
        values: dict[str, Any] = {**self.defaults, **self.conditions}
        values |= {name: given[name] for name in self.defaults if name in given}
        for parameter, column in self.labels.items():
            by_label = [given.get(name, values[parameter]) for name in self.free_names(parameter)]
            if not isinstance(values[parameter], np.ndarray):
                values[parameter] = None if None in by_label else np.array(by_label)[column.codes]
            elif any(value is not values[parameter] for value in by_label):
                raise ModelError(f"{parameter} has a value per trial. Give none for its labels.")
        for name, value in values.items():
            if value is None:
                raise ModelError(f"{name} has no value. Pass one, or give it in the model.")
        return values

    def rows(self, parameters: Iterable[str]) -> Indices:
        """A number per trial, shared by those that have the same inputs and the same values of these."""
        columns = {**self.conditions, **{name: column.codes for name, column in self.labels.items()}}
        chosen = [columns[name] for name in parameters if name in columns]
        numbers = row_numbers([*chosen, *varying_columns(list(self.inputs.values()))], self.count)
        return numbers.astype(np.min_scalar_type(-numbers.max() - 2))  # short integers sort far faster

    def scores(self, names: Iterable[str], derivatives: Mapping[str, Array]) -> list[Array]:
        """The derivative of each trial's log-likelihood in each name, from those in the parameters."""
        parameters = (self.free_parameters.get(name, (name, None)) for name in names)
        return [
            derivatives[parameter]
            if code is None
            else np.where(self.labels[parameter].codes == code, derivatives[parameter], 0.0)
            for parameter, code in parameters
        ]


def _input_column(model: ModelRecord, name: str, given: Any, data: Any, count: int) -> Input | TrialInputs:
    if given is None:
        raise ModelError(
            f"{name} is an input, and has no data. Give conditions={{{name!r}: (times, values)}}, or a list "
            "with one such input per trial."
        )
    found = one_or_many_inputs(name, column_of(data, f"conditions[{name!r}]", given), model.t0)
    if isinstance(found, TrialInputs) and found.shape != (count,):
        raise ModelError(
            f"conditions[{name!r}]: it has {len(found.codes):,} inputs. Give one, or one for each of the "
            f"{count:,} trials."
        )
    return found


def _by_parameter(key: str, given: Any, parameters: Iterable[str]) -> dict[str, Any]:
    if given is None:
        return {}
    if not hasattr(given, "items"):
        name = given[0] if isinstance(given, list | tuple) and given and isinstance(given[0], str) else "coh"
        name = given if isinstance(given, str) else name
        raise ModelError(
            f"{key} is a {type(given).__name__}. Give a dict from each parameter to its values, or with "
            f"data= to its column, as in {{{name!r}: {name!r}}}."
        )
    return {declared_name(name, parameters): column for name, column in given.items()}


def unused_column_notes(columns: Iterable[Any], design: Design, parameters: Iterable[str]) -> list[str]:
    """Warnings of columns that have a parameter's name but are not used for it.

    `columns` are the headings that nothing uses, and `parameters` those on which the likelihood depends.
    """
    constant = (name for name in parameters if name not in design.conditions and name not in design.labels)
    by_heading = {spelt.casefold(): name for spelt, name in spellings(constant).items()}
    return [
        f"the column {heading!r} has a parameter's name but is not used, so {name} is one value throughout. "
        f"To use it, give --condition {name} (conditions={{{name!r}: {heading!r}}} in Python)."
        for heading in columns
        if (name := by_heading.get(str(heading).casefold()))
    ]
