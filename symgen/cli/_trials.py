"""From a CSV file to trials, with an account of every row that is left out."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from symgen._errors import ModelError
from symgen.cli._table import Table, is_missing, is_number, plain_cell, read_table
from symgen.runtime.cases._arguments import finite_number

_TIME_NAMES = ("rt", "time", "t")
_SIDE_NAMES = ("side", "choice", "response", "correct")
_MEANINGS = {"upper": ("upper", "1", "true"), "lower": ("lower", "0", "false"), "none": ("none",)}


@dataclass(frozen=True)
class Columns:
    """What the options say of the file."""

    time: str | None
    side: str | None
    labels: Mapping[str, str]  # "upper" or "lower" -> how the file writes it
    censored: str | None
    conditions: Mapping[str, str]  # parameter -> column
    where: Mapping[str, str]
    window: tuple[float | None, float | None]


@dataclass(frozen=True)
class Trials:
    times: list[float]
    sides: list[str] | None
    censored: list[bool] | None
    conditions: dict[str, list[float]]
    left_out: Counter[str]


def _same(cell: str, wanted: str) -> bool:
    if is_number(cell) and is_number(wanted := plain_cell(wanted)):
        return float(cell.replace(",", ".")) == float(wanted.replace(",", "."))
    return cell.casefold() == wanted.casefold()


def _find(table: Table, given: str | None, usual: tuple[str, ...], option: str) -> int:
    found = [given] if given else [heading for heading in table.header if heading.casefold() in usual]
    if len(found) != 1:
        raise ModelError(
            f"say which column holds the {option[2:]}s, with {option}. There are: {', '.join(table.header)}."
        )
    return table.column(found[0])


def _meanings(table: Table, column: int, meanings: Mapping[str, tuple[str, ...]], cure: str) -> list[str]:
    found: dict[str, str] = {}
    for line, row in table.rows:
        if (cell := row[column]) not in found:
            matches = [
                meaning for meaning, labels in meanings.items() if any(_same(cell, label) for label in labels)
            ]
            if len(matches) != 1:
                raise ModelError(
                    f"line {line}, column {table.header[column]!r}: {cell[:40]!r} is not understood. {cure}"
                )
            found[cell] = matches[0]
    return [found[row[column]] for _, row in table.rows]


def _finite_numbers(table: Table, column: int) -> list[float]:
    return [
        finite_number(f"line {line}, column {table.header[column]!r}", number)
        for (line, _), number in zip(table.rows, table.numbers(column))
    ]


def read_trials(path: Path, columns: Columns, sides: list[str], t0: float, t_max: float) -> Trials:
    named = [columns.time, columns.side, columns.censored, *columns.conditions.values(), *columns.where]
    known = {name.casefold() for name in (*filter(None, named), *_TIME_NAMES, *_SIDE_NAMES)}
    table = read_table(path, lambda heading: heading.casefold() in known)
    time = _find(table, columns.time, _TIME_NAMES, "--time")
    side = _find(table, columns.side, _SIDE_NAMES, "--side") if columns.side or len(sides) == 2 else None
    censored = None if columns.censored is None else table.column(columns.censored)
    conditions = {name: table.column(heading) for name, heading in columns.conditions.items()}
    left_out = Counter({"blank": table.blank_rows})

    def keep(reason: str, tests: list[bool]) -> Table:
        left_out[reason] += tests.count(False)
        return replace(table, rows=[row for row, passed in zip(table.rows, tests) if passed])

    def each(column: int, test: Callable[[str], bool]) -> list[bool]:
        return [test(row[column]) for _, row in table.rows]

    for heading, value in columns.where.items():
        table = keep(
            f"{heading} other than {value}", each(table.column(heading), partial(_same, wanted=value))
        )
    for column in (time, side, censored, *conditions.values()):
        if column is not None:
            table = keep(f"no {table.header[column]}", each(column, lambda cell: not is_missing(cell)))
    earliest, latest = columns.window
    if earliest is not None:
        table = keep(f"a time of {earliest:g} or less", [value > earliest for value in table.numbers(time)])
    if latest is not None:
        table = keep(f"a time of {latest:g} or more", [value < latest for value in table.numbers(time)])
    if not table.rows:
        raise ModelError(
            f"no trial is left ({account(left_out) or 'there are no rows'}). Check the file and the options."
        )
    times = table.numbers(time)
    for (line, _), observed in zip(table.rows, times):
        if not t0 < observed <= t_max and observed != math.inf:
            raise ModelError(
                f"line {line}: the time {observed:g} is not after t0 = {t0:g} and by t_max = {t_max:g}. "
                "Check the units, raise --t-max, or leave such trials out with --min-time and --max-time."
            )
    meanings = {name: _MEANINGS[name] for name in (*sides, "none")} | {
        name: (own,) for name, own in columns.labels.items()
    }
    yes_or_no = {"yes": ("1", "true", "yes"), "no": ("0", "false", "no")}
    return Trials(
        times,
        None
        if side is None
        else _meanings(table, side, meanings, "Give the sides' labels with --upper and --lower."),
        None
        if censored is None
        else [word == "yes" for word in _meanings(table, censored, yes_or_no, "Write 1 or 0.")],
        {name: _finite_numbers(table, column) for name, column in conditions.items()},
        +left_out,
    )


def account(left_out: Counter[str]) -> str:
    return "; ".join(
        f"{count:,} {'blank' if reason == 'blank' else 'with ' + reason}"
        for reason, count in (+left_out).items()
    )
