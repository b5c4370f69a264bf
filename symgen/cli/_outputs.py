"""The files that a command writes. They all appear together once it has succeeded, or none does."""

import csv
import io
import itertools
import os
import sys
import textwrap
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TextIO

import click
import numpy as np

from symgen._errors import ModelError
from symgen._extras import require
from symgen._files import is_same_file, replacing

_PLOT_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
# Endings that promise a format. Any other, such as .dat, gets what the command writes by default.
_FORMATS = {
    *_PLOT_FORMATS,
    *(".json", ".jsonl", ".html", ".htm", ".tex", ".xml", ".toml", ".yaml", ".yml", ".ipynb"),
    *(".xlsx", ".xlsm", ".xls", ".ods", ".doc", ".docx", ".odt", ".rtf", ".gif", ".tif", ".tiff"),
    *(".npy", ".npz", ".mat", ".h5", ".hdf5", ".nc", ".parquet", ".feather", ".pkl", ".pickle"),
    *(".rds", ".rdata", ".sav", ".dta", ".db", ".sqlite", ".gz", ".bz2", ".xz", ".zip"),
}
_TITLE_LETTERS_PER_INCH = 9  # at Matplotlib's size for a title, with room for wide letters
_TITLE_LINES = 4


def is_stdout(path: Path | None) -> bool:
    return path is not None and path.as_posix() in ("-", "/dev/stdout", "/dev/fd/1")


def check_ending(path: Path | None, offered: Sequence[str]) -> Path | None:
    ending = path.suffix.lower() if path else ""
    if ending in _FORMATS and (".html" if ending == ".htm" else ending) not in offered:
        raise ModelError(f"{path}: this command does not write {ending} files. Its --help lists the formats.")
    return path


def check_distinct(paths: Iterable[Path | None]) -> None:
    for first, second in itertools.combinations([path for path in paths if path and not is_stdout(path)], 2):
        if is_same_file(first, second):
            raise ModelError(
                f"{second}: this file is named twice, and would be overwritten. Choose another name."
            )


class Outputs(ExitStack):
    """The files of `--out` and `--plot`. Methods for a file that was not asked for do nothing.

    It is made before the work starts, so that a bad name is reported at once.
    """

    def __init__(self, inputs: Sequence[Path | None], out: Path | None, plot: Path | None = None) -> None:
        super().__init__()
        check_distinct([*inputs, out, plot])
        for path in filter(None, (out, plot)):
            if not is_stdout(path) and (not os.path.isdir(path.parent) or os.path.isdir(path)):
                raise ModelError(f"{path}: this is not a file in a folder that exists. Check the path.")
        if plot is not None:
            require("matplotlib", "--plot")
            if plot.suffix.lower() not in _PLOT_FORMATS:
                raise ModelError(
                    f"{plot}: the ending does not name a picture. Use one of {', '.join(_PLOT_FORMATS)}."
                )
        if is_stdout(out) and click.get_current_context().params.get("as_json"):
            out = None  # --json prints there itself
        self._out, self._plot, self._ending = out, plot, out.suffix.lower() if out else ""
        self.wants_json = self._ending == ".json"

    def _opened(self, out: Path) -> TextIO:
        if is_stdout(out):
            is_free = not (sys.stdout.isatty() or "PYTHONIOENCODING" in os.environ)
            if is_free and isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(encoding="utf-8")  # a pipe gets what a file would hold
            return sys.stdout
        return self.enter_context(self.enter_context(replacing(out)).open("w", encoding="utf-8", newline=""))

    def text(self, content: str) -> None:
        if self._ending in (".csv", ".tsv"):
            raise ModelError(f"{self._out}: this command writes no table. Its --help lists the formats.")
        if self._out is not None:
            self._opened(self._out).write(content)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        if self._out is not None:
            delimiter = "\t" if self._ending == ".tsv" else ","
            writer = csv.writer(file := self._opened(self._out), delimiter=delimiter, lineterminator="\n")
            writer.writerow(map(_cell, header))
            writer.writerows(map(_cell, row) for row in rows)
            file.flush()

    def figure(self, draw: Callable[[Any], object], title: str, size: tuple[float, float] = (7, 4.2)) -> None:
        if self._plot is not None:
            from matplotlib.figure import Figure

            figure = Figure(figsize=size, dpi=130, layout="constrained")
            draw(figure)
            figure.suptitle(_wrapped(title, figure.get_figwidth()), parse_math=False)
            with np.errstate(over="ignore", invalid="ignore"):  # Matplotlib projects masked, unset vertices
                figure.savefig(
                    self.enter_context(replacing(self._plot)), format=self._plot.suffix[1:].lower()
                )


def _wrapped(title: str, inches: float) -> str:
    """Breaks a title into lines, but never between a parameter and its value."""
    joined = "".join(c for c in title if c.isprintable()).replace(
        " = ", "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}"
    )
    return textwrap.fill(
        joined, int(_TITLE_LETTERS_PER_INCH * inches), max_lines=_TITLE_LINES, break_on_hyphens=False
    )


def _cell(value: Any) -> Any:
    """Puts ' before text that a spreadsheet would run as a formula. A signed number is harmless."""
    if not (isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))):
        return value
    return value if value[0] in "+-" and value[1:].replace(".", "", 1).isdecimal() else f"'{value}"
