"""Reads CSV as spreadsheets save it, and never guesses at a number."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from symgen._errors import ModelError
from symgen._files import read_text
from symgen._names import suggestion

_MAX_BYTES = 200_000_000
_MISSING = {"", "na", "n/a", "nan", "null", "#n/a", "-", "."}
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|\+?inf(inity)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def plain_cell(cell: str) -> str:
    return (
        unicodedata.normalize("NFKC", cell)
        .replace("−", "-")
        .replace("\u200b", "")
        .replace("\ufeff", "")
        .strip()
    )


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.lower()))


@dataclass(frozen=True)
class Table:
    header: list[str]
    rows: list[tuple[int, list[str]]]  # the line in the file, and one cell per heading
    delimiter: str
    blank_rows: int

    def column(self, name: str) -> int:
        """An exact match wins; otherwise letter case does not matter."""
        folded = [k for k, heading in enumerate(self.header) if heading.casefold() == name.casefold()]
        found = [k for k in folded if self.header[k] == name] or folded
        if not found:
            raise ModelError(f"there is no column {name!r}. {suggestion(name, filter(None, self.header))}")
        if len(found) > 1:
            raise ModelError(f"{len(found)} columns are called {name!r}. Rename all but one.")
        return found[0]

    @cached_property
    def _comma_is_decimal(self) -> bool:
        """In a file split by semicolons it is; elsewhere some cell, such as 0,5, has to show it."""
        cells = (cell for _, row in self.rows for cell in row)
        return self.delimiter == ";" or any(
            "," in c and is_number(c) and not _GROUPED.fullmatch(c) for c in cells
        )

    def numbers(self, column: int) -> list[float]:
        marks = {
            mark: line
            for line, row in self.rows[::-1]
            for mark in ".,"
            if mark in row[column] and is_number(row[column])
        }
        if len(marks) == 2:
            raise ModelError(
                f"column {self.header[column]!r} has a point on line {marks['.']} and a comma on "
                f"line {marks[',']}. "
                "Use one decimal mark, and no thousands separator."
            )
        for line, row in self.rows:
            place = f"line {line}, column {self.header[column]!r}: {row[column][:40]!r}"
            if not is_number(row[column]):
                raise ModelError(
                    f"{place} is not a number. Mend the cell, with no unit or thousands separator."
                )
            if "," in row[column] and not self._comma_is_decimal:
                raise ModelError(
                    f"{place} may have a decimal comma or a thousands separator. Write it without a comma."
                )
        return [float(row[column].replace(",", ".")) for _, row in self.rows]


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, [plain_cell(cell) for cell in cells]
    except csv.Error as error:
        raise ModelError(f"line {reader.line_num}: {error}. Look for a stray quote.") from None


def _layout(text: str, is_known: Callable[[str], bool]) -> tuple[str, int]:
    """The delimiter and the line of the header: the early row with the most headings that are looked for."""
    head = "\n".join(text.split("\n", 30)[:30])
    scores = [
        (sum(map(is_known, cells)), -line, len(cells), delimiter)
        for delimiter in ",;\t|"
        for line, cells in _rows(head, delimiter)
        if any(cells) and not cells[0].lower().startswith("sep=")
    ]
    if not scores:
        raise ModelError("the file is empty. It needs a row of headings, then the data.")
    _, line, _, delimiter = max(scores, key=lambda score: score[:3])
    return delimiter, -line


def read_table(path: Path, is_known: Callable[[str], bool]) -> Table:
    # Only numbers and names that the user repeats are used, so a wrong code page cannot change a result.
    text = read_text(path, _MAX_BYTES, fallback="cp1252").rstrip("\x1a")
    delimiter, header_line = _layout(text, is_known)
    (_, header), *body = [(line, cells) for line, cells in _rows(text, delimiter) if line >= header_line]
    rows = []
    for line, cells in body:
        if any(cells[len(header) :]):
            raise ModelError(
                f"line {line} has {len(cells)} cells under {len(header)} headings. "
                "If its numbers have decimal commas, save the file with semicolons."
            )
        if any(cells):
            rows.append((line, (cells + [""] * len(header))[: len(header)]))
    return Table(header, rows, delimiter, len(body) - len(rows))
