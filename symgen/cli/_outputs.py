"""The files that a command writes. They all appear together once it has succeeded, or none does."""

import csv
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from symgen._errors import ModelError
from symgen._extras import require
from symgen._files import replacing

_PLOT_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def check_distinct(paths: Iterable[Path | None]) -> None:
    seen = set()
    for path in filter(None, paths):
        if (real := os.path.realpath(path)) in seen:
            raise ModelError(
                f"{path}: this file is named twice, and would be overwritten. Choose another name."
            )
        seen.add(real)


class Outputs(ExitStack):
    """Made before the work starts, so that a bad name is reported at once."""

    def __init__(self, inputs: Sequence[Path | None], out: Path | None, plot: Path | None = None) -> None:
        super().__init__()
        check_distinct([*inputs, out, plot])
        for path in filter(None, (out, plot)):
            if not os.path.isdir(path.parent) or os.path.isdir(path):
                raise ModelError(f"{path}: this is not a file in a folder that exists. Check the path.")
        if plot is not None:
            require("matplotlib", "--plot")
            if plot.suffix.lower() not in _PLOT_FORMATS:
                raise ModelError(
                    f"{plot}: the ending does not name a picture. Use one of {', '.join(_PLOT_FORMATS)}."
                )
        self._out, self._plot = out, plot
        self.wants_json = out is not None and out.suffix.lower() == ".json"

    def text(self, content: str) -> None:
        if self._out is not None:
            self.enter_context(replacing(self._out)).write_text(content, encoding="utf-8", newline="\n")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        if self._out is not None:
            with self.enter_context(replacing(self._out)).open("w", encoding="utf-8", newline="") as file:
                write_csv(file, header, rows)

    def figure(self, draw: Callable[[Any], object], title: str, size: tuple[float, float] = (7, 4.2)) -> None:
        if self._plot is not None:
            from matplotlib.figure import Figure

            figure = Figure(figsize=size, dpi=130, layout="constrained")
            figure.suptitle("".join(c for c in title if c.isprintable())[:100], parse_math=False)
            draw(figure)
            figure.savefig(self.enter_context(replacing(self._plot)), format=self._plot.suffix[1:].lower())


def _cell(value: Any) -> Any:
    """A spreadsheet runs text that starts like a formula."""
    return (
        f"'{value}"
        if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        else value
    )


def write_csv(file: Any, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
