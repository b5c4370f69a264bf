"""`--input`: a model's measured inputs, from files with a column of times and a column of values."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

from symgen._api import Model
from symgen._errors import ModelError
from symgen._files import is_same_file
from symgen._names import argument_name, suggestion
from symgen.cli._common import assignments
from symgen.cli._table import Layout, Table, is_number, layout_by_numbers
from symgen.model._record import input_names
from symgen.model._values import located
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem.inputs._forms import INPUT_KINDS, checked_input
from symgen.runtime.problem.inputs._input import Input

_FORM = "NAME=FILE[:step|linear|cubic]"
_TIME_HEADINGS, _VALUE_HEADINGS = ("t", "time", "times"), ("value", "values")

input_option = click.option(
    "--input",
    "input_files",
    multiple=True,
    metavar="NAME=FILE[:KIND]",
    help="The times and values of a function, as step, linear (the default) or cubic. May be repeated.",
)


class FileInputs(NamedTuple):
    by_name: dict[str, Input]
    paths: list[Path]  # each file once

    @property
    def keywords(self) -> dict[str, Any]:
        return {argument_name(name): data for name, data in self.by_name.items()}


class _SampleTable(Table):
    """A table whose headings may be any, or absent: then its first row of numbers shows the layout."""

    def _find_layout(self, head: list[str], is_known: Callable[[str], bool]) -> Layout:
        usual = super()._find_layout(head, is_known)
        return usual if any(map(is_known, usual.header)) else layout_by_numbers(head) or usual


def _columns(table: Table, name: str, others: Iterable[str]) -> tuple[int, int]:
    """The columns of times and of values. With only two, their order decides if headings do not."""

    def find(headings: Iterable[str]) -> int | None:
        present = set(map(str.casefold, table.header))
        return next(
            (table.column(candidate) for candidate in headings if candidate.casefold() in present), None
        )

    used = [k for k, heading in enumerate(table.header) if heading]
    values = find((name, *_VALUE_HEADINGS))
    times = find(candidate for candidate in _TIME_HEADINGS if candidate != name.casefold())
    rest = [k for k in used if k not in (times, values)]
    if len(used) == 2 and not any(is_number(table.header[k]) or table.header[k] in others for k in rest):
        times = rest.pop(0) if times is None else times
        values = rest.pop(0) if values is None else values
    if times is None or values is None:
        raise ModelError(
            f"it needs a column called t or time, and one called {name} or value. "
            f"There are: {', '.join(table.header[k] for k in used)}."
        )
    return times, values


def _samples(path: Path, name: str, names: Iterable[str]) -> tuple[Array, Array]:
    known = {heading.casefold() for heading in (name, *_TIME_HEADINGS, *_VALUE_HEADINGS)}
    table = _SampleTable(path, lambda heading: heading.casefold() in known)
    columns = _columns(table, name, set(names))
    blocks: list[Any] = [
        [[line for line, _ in rows], *(table.numbers(rows, k) for k in columns)] for rows in table.blocks()
    ]
    if not blocks:
        raise ModelError("there are no rows under the headings. Add one per sample.")
    lines, times, values = np.hstack(blocks)
    for line in lines[~(np.isfinite(times) & np.isfinite(values))]:
        raise ModelError(f"line {line:.0f}: the time or the value is not finite. Mend that.")
    for k in np.flatnonzero(np.diff(times) <= 0) + 1:
        fault = "is repeated" if times[k] == times[k - 1] else f"follows {times[k - 1]:.12g}"
        raise ModelError(f"line {lines[k]:.0f}: the time {times[k]:.12g} {fault}. Times have to increase.")
    return times, values


def _path_and_kind(text: str) -> tuple[Path, str]:
    """From FILE[:KIND], where a file's name may itself hold a colon."""
    file, _, kind = text.rpartition(":")
    if file and kind.lower() in INPUT_KINDS:
        return Path(file), kind.lower()
    if os.path.isfile(file) and not os.path.exists(text):
        raise ModelError(f"unknown kind of input {kind!r}. {suggestion(kind, INPUT_KINDS)}")
    return Path(text), "linear"


def load_inputs(model: Model, texts: Iterable[str]) -> FileInputs:
    """Reads every input that the model has, and checks that each lasts to its horizon."""
    given, names, inputs = assignments("--input", texts, _FORM), input_names(model), FileInputs({}, [])
    for name in sorted(given.keys() - names):
        raise ModelError(f"--input: the model uses no function {name!r}. {suggestion(name, names)}")
    for name in names:
        if name not in given:
            raise ModelError(f"{name} is an input, and has no data. Give --input {name}=FILE.csv.")
        with located(f"--input {name}"):
            path, kind = _path_and_kind(given[name])
            with located(path):
                samples = _samples(path, name, names)
        with located(path):
            inputs.by_name[name] = data = checked_input(name, (*samples, kind), model.t0)
            data.require_range(name, 0.0, (model.t0 if model.t_max is None else model.t_max) - model.t0)
        if not any(is_same_file(path, other) for other in inputs.paths):
            inputs.paths.append(path)
    return inputs
