"""Reads a model file: TOML, forgiving the curly quotes and dashes that a word processor puts in."""

import re
import tomllib
from pathlib import Path
from typing import Any

from symgen._errors import ModelError
from symgen._files import read_text

_MAX_BYTES = 1_000_000  # a hundred formulas of the greatest length; more is a file given by mistake
_ASSIGNMENT = re.compile(r"^[^\S\n]*+(\w++)[^\S\n]*+=(.*)$", re.MULTILINE)


def _mended(assignment: re.Match[str]) -> str:
    """Quotes a Greek key, and straightens what a word processor does to a value."""
    key, value = assignment[1], assignment[2].strip()
    if value.startswith(("“", "‘", "„")):
        value = re.sub("[“”„‘’]", '"', value)
    elif not value.startswith(('"', "'")):
        value = re.sub("[−–]", "-", value)
    return f'"{key}" = {value}'


def read_model_file(path: Path) -> dict[str, Any]:
    text = read_text(path, _MAX_BYTES)
    try:
        try:
            keys = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            # No-break spaces come from pasting, and a final Ctrl-Z from old Windows tools.
            keys = tomllib.loads(_ASSIGNMENT.sub(_mended, text.replace("\xa0", " ").rstrip("\x1a")))
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = f"\n    {text.split(chr(10))[int(place[1]) - 1][:100]!r}" if place else ""
        cause = re.sub(r", column \d+", "", str(error))[:200]
        raise ModelError(
            f'is not valid TOML: {cause}. Give each key once, with formulas in quotes: drift = "2*x".{line}'
        ) from None
    return {"name": path.stem, **keys}
