"""From a file to trials, with an account of every row that is left out."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path

import numpy as np

from symgen._errors import ModelError
from symgen.cli._table import (
    Row,
    Table,
    each_cell,
    is_missing,
    is_number,
    label_cell,
    number_cell,
    plain_cell,
)
from symgen.fit._design import joined_labels
from symgen.fit._trials import Coded, is_same_label, meaning_of, side_meanings
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._arguments import finite_number

TICKS_PER_SECOND = {"s": 1.0, "ms": 1000.0}
_TIME_NAMES = ("rt", "time", "t")
_SIDE_NAMES = ("side", "choice", "response", "correct")
_SIDES = ("lower", "upper", "none")
_NONE = _SIDES.index("none")
_YES_OR_NO = {"no": ("0", "false", "no"), "yes": ("1", "true", "yes")}


@dataclass(frozen=True)
class Columns:
    """What the options say of the file."""

    time: str | None
    side: str | None
    labels: Mapping[str, str | None]  # "upper" or "lower" -> how the file writes it
    censored: str | None
    conditions: Mapping[str, str]  # parameter -> column
    depends_on: Mapping[str, str]  # parameter -> a column, or several with commas between them
    by: str | None
    where: Mapping[str, str]
    window: tuple[float | None, float | None]
    time_unit: str
    signed: bool
    unseen: str | None


@dataclass(frozen=True)
class FileTrials:
    times: Array
    sides: Coded | None
    censored: Array | None
    conditions: dict[str, Array]
    depends_on: dict[str, Coded]
    subjects: Coded | None
    failed: dict[str, str]  # the subjects that cannot be fitted, and why
    headings: dict[str, str]  # by role
    unused: dict[str, float | None]  # the other columns, each with the number that --where holds it to
    left_out: Counter[str]
    notes: list[str]


def account(left_out: Counter[str]) -> str:
    """How many rows were left out for each reason, as a phrase."""
    return "; ".join(
        f"{count:,} {'blank' if reason == 'blank' else 'with ' + reason}"
        for reason, count in (+left_out).items()
    )


def _is_among(cell: str, values: Sequence[str]) -> bool:
    return any(is_same_label(plain_cell(cell), plain_cell(value)) for value in values)


class _Reader:
    """Reads a file block by block, so that only the columns in use are ever held whole.

    `_rows` are the rows of the block at hand that are still kept, and `_read` has the arrays read from them
    so far. `_parts` collects those arrays over all blocks, by the same keys.
    """

    def __init__(
        self, path: Path, columns: Columns, sides: tuple[str, ...], span: tuple[float, float]
    ) -> None:
        self._options, self._span, self._meanings = columns, span, side_meanings(sides, columns.labels)
        groups = [*columns.depends_on.values(), columns.by or ""]
        named = [columns.time, columns.side, columns.censored, *columns.conditions.values(), *columns.where]
        named += [*groups, *",".join(groups).split(","), *_TIME_NAMES, *_SIDE_NAMES]
        known = {plain_cell(name).casefold() for name in named if name}
        self._table = table = Table(path, lambda heading: heading.casefold() in known)
        self._time = self._find(columns.time, _TIME_NAMES, "--time")
        has_sides = len(sides) == 2 and not columns.signed
        if columns.unseen:  # one side is all that can be seen, so it needs no column
            has_sides &= any(heading.casefold() in _SIDE_NAMES for heading in table.header)
        self._side = self._find(columns.side, _SIDE_NAMES, "--side") if columns.side or has_sides else None
        self._censored = None if columns.censored is None else table.column(columns.censored)
        self._conditions = {name: table.column(heading) for name, heading in columns.conditions.items()}
        self._depends_on = {name: self._columns_named(text) for name, text in columns.depends_on.items()}
        self._by = self._columns_named(columns.by) if columns.by else []
        labelled = [column for group in (*self._depends_on.values(), self._by) for column in group]
        self._codes: dict[int, dict[str, int]] = {column: {} for column in labelled}
        self._where = {
            (k := table.column(heading)): self._choices(k, text) for heading, text in columns.where.items()
        }
        self._unmatched = {(column, value) for column, values in self._where.items() for value in values}
        self._left_out, self._parts = Counter({"blank": 0}), defaultdict[object, list[Array]](list)
        self._subjects: set[str] = set()
        self._failed: dict[str, str] = {}

    def _find(self, given: str | None, usual: tuple[str, ...], option: str) -> int:
        """The column that the option names, or else the only one with a usual heading."""
        header = self._table.header
        found = [given] if given else [heading for heading in header if heading.casefold() in usual]
        if len(found) != 1:
            raise ModelError(
                f"say which column holds the {option[2:]}s, with {option}. There are: {', '.join(header)}."
            )
        return self._table.column(found[0])

    def _columns_named(self, text: str) -> list[int]:
        """The one column with this heading, or else those in a list separated by commas."""
        is_one = plain_cell(text).casefold() in map(str.casefold, self._table.header)
        return [self._table.column(heading) for heading in ([text] if is_one else text.split(","))]

    def _choices(self, column: int, text: str) -> list[str]:
        """A comma separates values, unless the column holds the whole text, as a label or as a decimal."""
        found = (
            each_cell(rows, column, lambda cell: _is_among(cell, [text])) for rows in self._table.blocks()
        )
        return [text] if "," not in text or any(matches.any() for matches in found) else text.split(",")

    def _keep(self, reason: str, is_kept: Array) -> None:
        """Drops the other rows from the block at hand, and counts them under `reason`."""
        self._left_out[reason] += len(is_kept) - int(is_kept.sum())
        if not is_kept.all():
            self._rows: list[Row] = list(compress(self._rows, is_kept))
            self._read: dict[object, Array] = {key: values[is_kept] for key, values in self._read.items()}

    def _is_blank(self, column: int) -> Array:
        return each_cell(self._rows, column, is_missing)

    def _keep_filled(self, column: int, is_kept: Array) -> None:
        self._keep(f"no {self._table.header[column]}", is_kept)

    def _coded(
        self, column: int, meanings: Mapping[str, tuple[str, ...]], order: Sequence[str], cure: str
    ) -> Array:
        """Each row's place in `order`, or -1 if its cell is missing."""

        def code(cell: str) -> int:
            if meaning := meaning_of(plain_cell(cell), meanings):
                return order.index(meaning)
            if is_missing(cell):
                return -1
            row = next(row for row in self._rows if row[1][column] == cell)
            raise ModelError(
                f"{self._table.place(row, column)}: {cell.strip()[:40]!r} is not understood. {cure}"
            )

        return each_cell(self._rows, column, code, np.int8)

    def _subject(self, row: Row) -> str:
        return ",".join(label_cell(row[1][column]) for column in self._by)

    def _select(self) -> None:
        """Applies --where, and drops the rows that lack a label."""
        for column, values in self._where.items():
            cells = {row[column] for _, row in self._rows}
            self._unmatched -= {
                (column, value) for value in values if any(_is_among(c, [value]) for c in cells)
            }
            is_kept = each_cell(self._rows, column, {c for c in cells if _is_among(c, values)}.__contains__)
            self._keep(f"{self._table.header[column]} other than {' or '.join(values)}", is_kept)
        for column in self._codes:
            # Only an empty label is missing: "NA" may be somebody's initials, and "-" a condition.
            self._keep_filled(column, each_cell(self._rows, column, lambda cell: bool(label_cell(cell))))
        self._subjects.update(map(self._subject, self._rows if self._by else ()))

    def _read_times(self) -> None:
        """A missing time becomes inf if --censored, --unseen or the side says that there was no response."""
        options, is_blank = self._options, self._is_blank(self._time)
        times = np.full(len(self._rows), math.inf)
        times[~is_blank] = self._table.numbers(list(compress(self._rows, ~is_blank)), self._time)
        is_censored = np.full(len(times), options.unseen is not None)
        if self._censored is not None:
            self._read["censored"] = self._coded(self._censored, _YES_OR_NO, ["no", "yes"], "Write 1 or 0.")
            is_censored |= self._read["censored"] == 1
        if self._side is not None:
            is_censored |= each_cell(
                self._rows, self._side, lambda cell: meaning_of(cell, self._meanings) == "none"
            )
        if options.signed:
            self._read["sides"], times = (times > 0).astype(np.int8), np.abs(times)
        self._read["times"] = times / TICKS_PER_SECOND[options.time_unit]
        self._keep_filled(self._time, ~is_blank | is_censored)
        earliest, latest = options.window
        if earliest is not None:
            self._keep(f"a time of {earliest:g} or less", self._read["times"] > earliest)
        if latest is not None:
            self._keep(f"a time of {latest:g} or more", self._read["times"] < latest)

    def _read_sides(self) -> None:
        if self._censored is not None:
            self._keep_filled(self._censored, self._read["censored"] >= 0)
        if self._side is not None:
            cure = "Give the sides' labels with --upper and --lower."
            sides = self._read["sides"] = self._coded(self._side, self._meanings, _SIDES, cure)
            is_censored = (self._read["times"] == math.inf) | (self._read.get("censored", 0) == 1)
            sides[(sides < 0) & (is_censored | (self._options.unseen is not None))] = _NONE
            self._keep_filled(self._side, sides >= 0)

    def _check_times(self) -> None:
        """Refuses a time outside (t0, t_max]. With --by, only that subject fails."""
        (t0, t_max), times = self._span, self._read["times"]
        for k in np.flatnonzero(((times <= t0) | (times > t_max)) & (times != math.inf)):
            cure = "Check the units, raise --t-max, or leave such trials out with --min-time and --max-time."
            if times[k] < 0:
                cure = "If the sign stands for the side, give --signed."
            elif (
                t_max < times[k] <= 1000 * t_max
                and np.median(times) > t_max
                and self._options.time_unit == "s"
            ):
                cure = "If the times are in milliseconds, give --time-unit ms; otherwise raise --t-max."
            fault = (
                f"line {self._rows[k][0]}: the time {times[k]:g} is not after t0 = {t0:g} "
                f"and by t_max = {t_max:g}. {cure}"
            )
            if not self._by:
                raise ModelError(fault)
            self._failed.setdefault(self._subject(self._rows[k]), fault)

    def _add(self, rows: list[Row]) -> None:
        self._rows, self._read = rows, {}
        self._select()
        self._read_times()
        self._read_sides()
        for column in self._conditions.values():
            self._keep_filled(column, ~self._is_blank(column))
        self._check_times()
        for column in self._conditions.values():
            self._read["number", column] = numbers = self._table.numbers(self._rows, column)
            for k in np.flatnonzero(~np.isfinite(numbers)):
                finite_number(self._table.place(self._rows[k], column), numbers[k])
        for column, codes in self._codes.items():
            for cell in dict.fromkeys(row[column] for _, row in self._rows):
                codes.setdefault(cell, len(codes))
            self._read["label", column] = each_cell(self._rows, column, codes.__getitem__, np.int32)
        for key, values in self._read.items():
            self._parts[key].append(values)

    def _labels(self, whole: Mapping[object, Array], columns: Sequence[int]) -> Coded:
        parts = []
        for column in columns:
            labels, merged = np.unique(
                [label_cell(cell) for cell in self._codes[column]], return_inverse=True
            )
            parts.append(Coded(tuple(labels.tolist()), merged[whole["label", column]]))
        return joined_labels(parts)

    def _notes(self) -> list[str]:
        header, latest = self._table.header, self._options.window[1]
        notes = [f"no row has {header[column]} = {value}." for column, value in sorted(self._unmatched)]
        for column in (self._time, self._side) if latest is None else ():
            if column is not None and (count := self._left_out[f"no {header[column]}"]):
                notes.append(
                    f"{count:,} row(s) with no {header[column]} were left out. If they are time-outs, that "
                    "biases the fit: give the deadline as --max-time, or as --t-max with their times as inf."
                )
        if latest is not None and latest > 10 * self._span[1] and self._options.time_unit != "s":
            notes.append(f"--max-time is in the model's unit, so {latest:g} leaves nothing out.")
        for column, cells in self._codes.items():
            spellings = defaultdict(set)
            for label in map(label_cell, cells):
                spellings[number_cell(label) if is_number(label) else label.casefold()].add(label)
            if alike := next((sorted(labels) for labels in spellings.values() if len(labels) > 1), None):
                notes.append(
                    f"in column {header[column]!r}, {alike[0]!r} and {alike[1]!r} are different labels."
                )
            if blank := next(filter(is_missing, cells), None):
                notes.append(
                    f"in column {header[column]!r}, {blank!r} is a label. If it is missing, empty its cells."
                )
        return notes + self._table.doubts_about(cell for cells in self._codes.values() for cell in cells)

    def _described(self) -> tuple[dict[str, str], dict[str, float | None]]:
        """`FileTrials.headings` and `FileTrials.unused`."""
        header, options = self._table.header, self._options
        roles: dict[str, Sequence[int | None]]
        roles = {"time": [self._time], "side": [self._side], "censored": [self._censored], "by": self._by}
        roles |= {f"{name} per trial": [column] for name, column in self._conditions.items()}
        roles |= {f"{name} per label": list(columns) for name, columns in self._depends_on.items()}
        headings = {
            role: ", ".join(header[k] for k in columns if k is not None) for role, columns in roles.items()
        }
        headings["time"] += " in ms" * (options.time_unit == "ms")
        headings["side"] += "the time's sign" * options.signed
        held = {
            column: number_cell(values[0])
            for column, values in self._where.items()
            if len(values) == 1 and is_number(values[0])
        }
        used = {self._time, self._side, self._censored, *self._conditions.values()}
        unused = {heading: held.get(k) for k, heading in enumerate(header) if k not in used}
        return {role: text for role, text in headings.items() if text}, unused

    def trials(self) -> FileTrials:
        for rows in self._table.blocks():
            self._add(rows)
        self._left_out["blank"] = self._table.blank_rows
        whole = {key: np.concatenate(self._parts.pop(key)) for key in list(self._parts)}
        if not len(whole.get("times", ())):
            reasons = account(self._left_out) or "there are no rows"
            unit = " --min-time and --max-time are in the model's unit." * (self._options.time_unit != "s")
            raise ModelError(f"no trial is left ({reasons}). Check the file and the options.{unit}")
        if self._by:
            subjects = self._labels(whole, self._by)
            self._failed |= dict.fromkeys(sorted(self._subjects - set(subjects.labels)), "no trial is left.")
            is_kept = np.array([label not in self._failed for label in subjects.labels])[subjects.codes]
            if not is_kept.any():
                raise ModelError(next(iter(self._failed.values())))
            self._left_out["a subject that cannot be fitted"] = int((~is_kept).sum())
            whole = {key: values[is_kept] for key, values in whole.items()}
        return FileTrials(
            whole["times"],
            Coded(_SIDES, whole["sides"]) if "sides" in whole else None,
            whole.get("censored"),
            {name: whole["number", column] for name, column in self._conditions.items()},
            {name: self._labels(whole, columns) for name, columns in self._depends_on.items()},
            self._labels(whole, self._by) if self._by else None,
            self._failed,
            *self._described(),
            +self._left_out,
            self._notes(),
        )


def read_trials(path: Path, columns: Columns, sides: tuple[str, ...], t0: float, t_max: float) -> FileTrials:
    if columns.signed and (columns.side or any(columns.labels.values()) or len(sides) < 2):
        raise ModelError(
            "--signed takes one of two sides from the time's sign. Give no --side and no labels."
        )
    return _Reader(path, columns, sides, (t0, t_max)).trials()
