"""`symgen sweep`."""

import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np

from symgen._api import Model
from symgen._errors import ModelError
from symgen._names import argument_name, declared_name
from symgen._sweep import solve_rows
from symgen.cli import _common as common
from symgen.cli._outputs import Outputs
from symgen.cli._table import read_table
from symgen.model._values import located, number
from symgen.runtime.cases._arguments import checked_horizon, checked_tolerance
from symgen.runtime.results._solution import Solution

_MAX_ROWS = 100_000_000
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


def _table_rows(path: Path, model: Model) -> tuple[list[str], list[tuple[float, ...]]]:
    def parameter(heading: str) -> str:
        alike = [name for name in model.parameters if name.casefold() == heading.casefold()]
        return declared_name(alike[0] if len(alike) == 1 else heading, model.parameters)

    known = {spelling.casefold() for name in model.parameters for spelling in (name, argument_name(name))}
    with located(path):
        table = read_table(path, lambda heading: heading.casefold() in known)
        columns = [k for k, heading in enumerate(table.header) if heading]
        if not table.rows:
            raise ModelError("there are no rows under the headings. Add one per solve.")
        return [parameter(table.header[k]) for k in columns], list(zip(*map(table.numbers, columns)))


def _plan(
    model: Model, table: Path | None, ranges: Iterable[str]
) -> tuple[list[str], list[list[tuple[float, ...]]]]:
    """The parameters, and the axes of which every combination is a row."""
    names, rows = _table_rows(table, model) if table else ([], [()])
    axes = [rows]
    for name, text in common.assignments("--range", ranges, "NAME=LOW:HIGH:COUNT").items():
        with located(f"--range {name}"):
            names.append(declared_name(name, model.parameters))
            axes.append([(value,) for value in _range(text)])
    if not names:
        raise ModelError("there is nothing to sweep over. Give --table FILE or --range NAME=LOW:HIGH:COUNT.")
    if twice := [name for name in names if names.count(name) > 1]:
        raise ModelError(f"{twice[0]} is swept twice. Keep one of its columns or ranges.")
    if math.prod(map(len, axes)) > _MAX_ROWS:
        raise ModelError(f"the sweep has more than the limit of {_MAX_ROWS:,} rows. Take fewer values.")
    return names, axes


@click.command(short_help="Solve for many sets of parameter values.")
@common.model_argument
@click.option(
    "--table",
    type=common.FILE,
    metavar="FILE",
    help="A CSV file with a column per parameter and a row per solve.",
)
@click.option(
    "--range",
    "ranges",
    multiple=True,
    metavar="NAME=LOW:HIGH:COUNT",
    help="Or NAME=A,B,C. Several make a grid.",
)
@common.set_option
@common.t_max_option
@common.tol_option()
@common.target_option()
@click.option(
    "--workers", type=click.IntRange(1, 1024), help="Threads.  [default: every core on the numba target]"
)
@common.out_option("Write the CSV here.  [default: standard output]")
def sweep(
    model_file: Path,
    table: Path | None,
    ranges: tuple[str, ...],
    settings: tuple[str, ...],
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
    names, axes = _plan(model, table, ranges)
    total, failed = math.prod(map(len, axes)), 0

    def rows() -> Iterator[list[float]]:
        return ([value for part in parts for value in part] for parts in itertools.product(*axes))

    def finished(update: Any) -> Iterator[list[Any]]:
        nonlocal failed
        arguments = (dict(zip(map(argument_name, names), row)) for row in rows())
        for done, (row, result) in enumerate(
            zip(rows(), solve_rows(solver, arguments, None, tol, _results, workers))
        ):
            failed += isinstance(result, Exception)
            if done % 16 == 0:
                update(completed=done)
            yield [*row, *([None] * 4 + [str(result)] if isinstance(result, Exception) else result)]

    with (
        Outputs([model_file, table], out or Path("-")) as outputs,
        common.progress_bar("Solving", total) as update,
    ):
        with common.about(model_file):
            checked_horizon(model.t_max, model.t0)
            checked_tolerance(tol)
            solver = model.compile(target)
        outputs.table([*names, *_RESULTS], finished(update))
    click.echo(
        f"Solved {total - failed:,} of {total:,} rows."
        + (" The last column says why the rest failed." if failed else ""),
        err=True,
    )
    if failed:
        raise SystemExit(1)
