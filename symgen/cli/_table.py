"""Reads CSV as spreadsheets save it, a block of rows at a time, and never guesses at a number."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from symgen._errors import ModelError
from symgen._files import first_foreign_line, read_bytes, text_stream
from symgen._names import suggestion
from symgen.fit._trials import decimal
from symgen.runtime.numerics._types import Array

Row = tuple[int, list[str]]  # the line in the file, and one cell per heading, as written

_MAX_BYTES = 200_000_000  # the file's bytes are held in memory
_BLOCK_CELLS = 100_000  # that are Python's strings at any one time
_HEAD_LINES = 30  # within which the headings are looked for
_BLANKS = " "  # as a delimiter: any run of spaces and tabs
_DELIMITERS = ",;\t|" + _BLANKS
_MISSING = {"", "na", "n/a", "nan", "null", "#n/a", "-", "."}
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|\+?inf(inity)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")  # as in 1,234, where the comma may separate thousands
_PLAIN_NUMBERS = re.compile(r"[-+.0-9eE]*")  # text that `float` can be trusted with


class Layout(NamedTuple):
    delimiter: str
    line: int  # after which the data begin
    header: list[str]


def label_cell(cell: str) -> str:
    """A label as it was written, without outer blanks and zero-width characters."""
    return unicodedata.normalize("NFC", cell).replace("\u200b", "").replace("\ufeff", "").strip()


def plain_cell(cell: str) -> str:
    """For headings and numbers: also with full-width digits, the minus sign and the like in ASCII."""
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFKC", label_cell(cell)).replace("−", "-").strip()


def is_missing(cell: str) -> bool:
    return plain_cell(cell).lower() in _MISSING


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(plain_cell(cell).lower()))


def number_cell(cell: str) -> float:
    """The value of a cell for which `is_number` holds."""
    return decimal(plain_cell(cell))


def each_cell(rows: Sequence[Row], column: int, function: Callable[[str], Any], dtype: Any = bool) -> Array:
    """The function's value for each row's cell. It is called once for each distinct cell."""
    cells = [row[column] for _, row in rows]
    results = {cell: function(cell) for cell in dict.fromkeys(cells)}
    return np.fromiter(map(results.__getitem__, cells), dtype, len(cells))


def _split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == _BLANKS:
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise ModelError(f"line {reader.line_num}: {error}. Look for a stray quote.") from None


def _headings(cells: list[str], delimiter: str) -> list[str]:
    """fast-dm and NumPy write a "#" before them, which is no column."""
    names = [plain_cell(cell) for cell in cells]
    if names and (names[0].startswith("# ") or (names[0].startswith("#") and delimiter == _BLANKS)):
        names[0] = names[0][1:].strip()
        return names if names[0] else names[1:]
    return names


def _filled_rows(head: list[str], delimiter: str) -> list[Row]:
    return [(line, cells) for line, cells in _split(head, delimiter) if any(map(plain_cell, cells))]


def _layout(head: list[str], is_known: Callable[[str], bool]) -> Layout:
    """Chooses the delimiter and the row of headings, among the first lines.

    The best row has the most known headings. Ties go to a row as wide as the next, then to one that is not
    split by blanks alone, then to the earliest, then to the widest.
    """
    best: tuple[Any, str, int, list[str]] | None = None
    for delimiter in _DELIMITERS:
        rows = _filled_rows(head, delimiter)
        for (line, cells), (_, below) in zip(rows, [*rows[1:], (0, [])]):
            names = _headings(cells, delimiter)
            known = sum(map(is_known, names))
            # Blanks also separate the words of a title, so they count only if a row of numbers follows.
            is_table = known and len(names) == len(below) > 1 and any(map(is_number, below))
            if (delimiter != _BLANKS or is_table) and not cells[0].lower().startswith("sep="):
                is_bare = delimiter == _BLANKS and not cells[0].startswith("#")
                score = (known, len(names) == len(below) or not known, not is_bare, -line, len(names))
                if best is None or score > best[0]:
                    best = score, delimiter, line, names
    if best is None:
        raise ModelError("the file is empty. It needs a row of headings, then the data.")
    return Layout(*best[1:])


def layout_by_numbers(head: list[str]) -> Layout | None:
    """The data begin at the first row of numbers. The row above, if as wide, has the headings."""
    for delimiter in _DELIMITERS:
        rows = _filled_rows(head, delimiter)
        for k, (line, cells) in enumerate(rows):
            numbers = list(filter(plain_cell, cells))
            if len(numbers) > 1 and all(map(is_number, numbers)):
                above = _headings(rows[k - 1][1], delimiter) if k else []
                if len(above) == len(cells):
                    return Layout(delimiter, line - 1, above)
                return Layout(
                    delimiter, line - 1, [f"no. {n}" * bool(cell) for n, cell in enumerate(cells, 1)]
                )
            if is_number(cells[0]):
                break  # data with a fault, or with another delimiter: never to be passed over as a title
    return None


class Table:
    """Holds only the file's bytes: as Python's strings, a table would take forty times as much."""

    def __init__(self, path: Path, is_known: Callable[[str], bool]) -> None:
        self._data = read_bytes(path, _MAX_BYTES)
        if not self._data.endswith(b"\0\x1a"):
            self._data = self._data.rstrip(b"\x1a")  # DOS's end of file
        head = list(islice(text_stream(self._data), _HEAD_LINES))
        self._delimiter, self._header_line, self.header = self._find_layout(head, is_known)
        self._marks: dict[int, dict[str, int]] = {}  # by column: the first line with each decimal mark
        self.blank_rows = 0

    def _find_layout(self, head: list[str], is_known: Callable[[str], bool]) -> Layout:
        return _layout(head, is_known)

    def blocks(self) -> Iterator[list[Row]]:
        rows, size = self._rows(), _BLOCK_CELLS // len(self.header) + 1
        while block := list(islice(rows, size)):
            yield block

    def _rows(self) -> Iterator[Row]:
        width, blank_rows, has_comments = len(self.header), 0, self._delimiter == _BLANKS
        for line, cells in _split(text_stream(self._data), self._delimiter):
            if line <= self._header_line:
                continue
            if not plain_cell("".join(cells)).strip("\x1a") or (has_comments and cells[0].startswith("#")):
                blank_rows += 1
            elif len(cells) == width:
                yield line, cells
            elif has_comments or any(map(plain_cell, cells[width:])):
                cure = "If its numbers have decimal commas, save the file with semicolons."
                raise ModelError(
                    f"line {line} has {len(cells)} cells under {width} headings. "
                    + ("Write NA for a missing value." if has_comments else cure)
                )
            else:
                yield line, (cells + [""] * width)[:width]
        self.blank_rows = blank_rows

    def column(self, name: str) -> int:
        """An exact match wins; otherwise letter case does not matter."""
        name = plain_cell(name)
        folded = [k for k, heading in enumerate(self.header) if heading.casefold() == name.casefold()]
        found = [k for k in folded if self.header[k] == name] or folded
        if not found:
            raise ModelError(f"there is no column {name!r}. {suggestion(name, filter(None, self.header))}")
        if len(found) > 1:
            raise ModelError(f"{len(found)} columns are called {name!r}. Rename all but one.")
        return found[0]

    def doubts_about(self, labels: Iterable[str]) -> list[str]:
        """A wrong code page cannot change a number, but it may misspell a label."""
        foreign = next((label for label in labels if not label.isascii()), None)
        if foreign is None or not (line := first_foreign_line(self._data)):
            return []
        return [
            f"line {line} is not UTF-8. If labels such as {foreign!r} are misspelt, save the file as UTF-8."
        ]

    def place(self, row: Row, column: int) -> str:
        return f"line {row[0]}, column {self.header[column]!r}"

    @cached_property
    def _comma_is_decimal(self) -> bool:
        """In a file split by semicolons it is; elsewhere some cell, such as 0,5, has to show it."""
        cells = (plain_cell(cell) for _, row in self._rows() for cell in row if "," in cell)
        return self._delimiter == ";" or any(is_number(c) and not _GROUPED.fullmatch(c) for c in cells)

    def _check_marks(self, rows: Sequence[Row], column: int, text: str) -> None:
        """Refuses a column that has both decimal points and decimal commas, in any of its blocks."""
        marks = self._marks.setdefault(column, {})
        for mark in {".", ","} - set(marks):
            lines = (line for line, row in rows if mark in row[column] and is_number(row[column]))
            if mark in text and (first := next(lines, None)):
                marks[mark] = first
        if len(marks) == 2:
            raise ModelError(
                f"column {self.header[column]!r} has a point on line {marks['.']} and a comma on "
                f"line {marks[',']}. Use one decimal mark, and no thousands separator."
            )

    def numbers(self, rows: Sequence[Row], column: int) -> Array:
        cells = [row[column] for _, row in rows]
        self._check_marks(rows, column, text := "".join(cells))
        if _PLAIN_NUMBERS.fullmatch(text):
            with suppress(ValueError):
                return np.fromiter(map(float, cells), float, len(cells))
        for row, cell in zip(rows, cells):
            if not is_number(cell):
                raise ModelError(
                    f"{self.place(row, column)}: {cell.strip()[:40]!r} is not a number. "
                    "Mend the cell, with no unit or thousands separator."
                )
            if "," in cell and not self._comma_is_decimal:
                raise ModelError(
                    f"{self.place(row, column)}: {cell.strip()[:40]!r} may have a decimal comma or a "
                    "thousands separator. Write it without a comma."
                )
        return each_cell(rows, column, number_cell, float)
