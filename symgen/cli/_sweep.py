"""`symgen sweep`."""

import itertools
import math
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher
from pathlib import Path
from typing import Any

import click
import numpy as np

from symgen._api import Model
from symgen._errors import ModelError
from symgen._names import argument_name, declared_name
from symgen._sweep import solve_rows
from symgen.cli import _common as common
from symgen.cli._inputs import input_option, load_inputs
from symgen.cli._outputs import Outputs
from symgen.cli._table import Table, each_cell, is_number, label_cell
from symgen.fit._formula import spellings
from symgen.fit._progress import progress_bar
from symgen.model._values import located, number
from symgen.runtime.laws._solution import Solution
from symgen.runtime.problem._arguments import checked_horizon, checked_tolerance

_MAX_ROWS = 100_000_000  # more is taken for a slip in a range
_NEAR = 0.7  # how alike a heading and a parameter's name are when one letter of four is wrong
_RESULTS = ("probability_lower", "probability_upper", "mean_exit_time", "error_estimate", "failure")


def _results(solution: Solution) -> list[Any]:
    mean = solution.mean() if solution.probability() else None
    return [solution.probability("lower"), solution.probability("upper"), mean, solution.error, None]


def _range(text: str) -> list[float]:
    if ":" not in text:
        return [number(value) for value in text.split(",")]
    parts = [number(part) for part in text.split(":")]
    if len(parts) != 3 or not (parts[2].is_integer() and 1 <= parts[2] <= 1e6):
        raise ModelError(
            f"{text!r} is not understood. Write LOW:HIGH:COUNT, with a count of up to 1,000,000."
        )
    return np.linspace(parts[0], parts[1], int(parts[2])).tolist()


@dataclass(frozen=True)
class _Plan:
    """The rows of a sweep: each row of the table, with each combination of the ranges' values."""

    headings: list[str]  # of the output's first columns
    parameters: dict[str, int]  # the place of each among them; the other columns are text
    table: Sequence[Sequence[Any]]  # by column
    ranges: list[list[float]]

    @property
    def count(self) -> int:
        return (len(self.table[0]) if self.table else 1) * math.prod(map(len, self.ranges))

    def __iter__(self) -> Iterator[list[Any]]:
        for row in zip(*self.table) if self.table else [()]:
            for values in itertools.product(*self.ranges):
                yield [*row, *values]


def _parameter(heading: str, model: Model) -> str | None:
    """The parameter that a heading stands for, or None for a column of labels or notes."""
    names = spellings(model.parameters)
    alike = {name for spelt, name in names.items() if spelt.casefold() == heading.casefold()}
    if alike:
        return declared_name(alike.pop() if len(alike) == 1 else heading, model.parameters)
    return None


def _check_carried(heading: str, others: Iterable[str]) -> None:
    """Refuses a column of text whose heading is reserved, or nearly spells one of the parameters `others`.

    A misspelt parameter would otherwise be carried through as a label, and silently keep its default.
    """
    if heading in _RESULTS:
        raise ModelError(f"the output has a column {heading!r} of its own. Rename this one.")
    if heading.casefold() in ("t_max", "tol"):
        raise ModelError(f"{heading} is the same for every row. Give it as an option, and rename the column.")
    folded = heading.casefold()
    for name in others:
        parameter = name.casefold()
        is_decorated = re.sub(r"[\W\d_]+$|\s*[(\[].*", "", folded) == parameter
        is_mistyped = len(folded) == len(parameter) > 1 and sum(map(str.__ne__, folded, parameter)) == 1
        is_swapped = len(folded) > 1 and sorted(folded) == sorted(parameter)
        if (
            is_decorated
            or is_swapped
            or is_mistyped
            or folded == 2 * parameter
            or SequenceMatcher(None, folded, parameter).ratio() >= _NEAR
        ):
            raise ModelError(
                f"unknown parameter {heading!r}. Did you mean {name!r}? If it is a label, rename the column."
            )


def _table_columns(path: Path, model: Model) -> tuple[list[str], list[Any]]:
    """The headings, with each parameter's as it is declared, and the columns."""
    known = set(map(str.casefold, spellings(model.parameters)))
    with located(path):
        table = Table(path, lambda heading: heading.casefold() in known)
        names = {k: _parameter(heading, model) for k, heading in enumerate(table.header) if heading}
        columns: dict[int, Any] = {k: array("d") if name else [] for k, name in names.items()}
        for rows in table.blocks():
            for k, name in names.items():
                columns[k].extend(table.numbers(rows, k) if name else each_cell(rows, k, label_cell, object))
        if not any(columns.values()):
            raise ModelError("there are no rows under the headings. Add one per solve.")
        others = [name for name in model.parameters if name not in names.values()]
        for k in (k for k, name in names.items() if name is None):
            _check_carried(table.header[k], others if any(map(is_number, columns[k])) else [])
    return [name or table.header[k] for k, name in names.items()], list(columns.values())


def _plan(model: Model, table: Path | None, ranges: Iterable[str]) -> _Plan:
    """Every combination of a row of the table and a value of each range."""
    names, columns = _table_columns(table, model) if table else ([], [])
    axes = []
    for name, text in common.assignments("--range", ranges, "NAME=LOW:HIGH:COUNT").items():
        with located(f"--range {name}"):
            names.append(declared_name(name, model.parameters))
            axes.append(_range(text))
    if not set(names) & set(model.parameters):
        raise ModelError(
            "there is nothing to sweep over. Give --range NAME=LOW:HIGH:COUNT, or --table FILE with a column "
            f"named after a parameter ({', '.join(model.parameters)})."
        )
    if twice := [name for name in names if name in model.parameters and names.count(name) > 1]:
        raise ModelError(f"{twice[0]} is swept twice. Keep one of its columns or ranges.")
    places = {argument_name(name): k for k, name in enumerate(names) if name in model.parameters}
    plan = _Plan(names, places, columns, axes)
    if plan.count > _MAX_ROWS:
        raise ModelError(f"the sweep has more than the limit of {_MAX_ROWS:,} rows. Take fewer values.")
    return plan


@click.command(short_help="Solve for many sets of parameter values.")
@common.model_argument
@click.option(
    "--table",
    type=common.FILE,
    metavar="FILE",
    help="A CSV file with a column per parameter and a row per solve. Other columns are carried through.",
)
@click.option(
    "--range",
    "ranges",
    multiple=True,
    metavar="NAME=LOW:HIGH:COUNT",
    help="Or NAME=A,B,C. Several make a grid.",
)
@common.set_option
@input_option
@common.t_max_option
@common.tol_option()
@common.target_option()
@common.workers_option
@common.out_option("Write the CSV here.  [default: standard output]")
def sweep(
    model_file: Path,
    table: Path | None,
    ranges: tuple[str, ...],
    settings: tuple[str, ...],
    input_files: tuple[str, ...],
    t_max: str | None,
    tol: float,
    target: str,
    workers: int | None,
    out: Path | None,
) -> None:
    """Solve for many sets of parameter values, and write a row of CSV for each.

    A row that fails has the reason in its last column. The rest finish, and the exit status is then 1.

    \b
    Example:
      symgen sweep model.toml --range mu=0:2:101 --range B=1,1.5 --target numba --out sweep.csv
    """
    model = common.load_model(model_file, settings, t_max)
    plan, inputs = _plan(model, table, ranges), load_inputs(model, input_files)
    total, failed = plan.count, 0

    def finished(update: Any) -> Iterator[list[Any]]:
        nonlocal failed
        arguments = ({name: row[k] for name, k in plan.parameters.items()} for row in plan)
        for done, (row, result) in enumerate(
            zip(plan, solve_rows(solver, arguments, None, tol, _results, workers))
        ):
            failed += isinstance(result, Exception)
            if done % 16 == 0:
                update(completed=done)
            yield [
                *row,
                *([None] * (len(_RESULTS) - 1) + [str(result)] if isinstance(result, Exception) else result),
            ]

    with (
        Outputs([model_file, table, *inputs.paths], out or Path("-")) as outputs,
        progress_bar("Solving", total) as update,
    ):
        with common.about(model_file):
            if model.t_max != math.inf:
                checked_horizon(model.t_max, model.t0)
            checked_tolerance(tol)
            solver = model.compile(target)._with_defaults(inputs.by_name)
        outputs.table([*plan.headings, *_RESULTS], finished(update))
    if carried := [name for name in plan.headings if name not in model.parameters]:
        click.echo(common.printable(f"Carried through as text: {', '.join(carried)}."), err=True)
    click.echo(
        f"Solved {total - failed:,} of {total:,} rows."
        + (" The last column says why the rest failed." if failed else ""),
        err=True,
    )
    if failed:
        raise SystemExit(1)
