"""Writes generated files, and never over work that is not ours or that another module still needs."""

import keyword
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from symgen._errors import ModelError
from symgen._files import read_text, write_text
from symgen.codegen._seal import is_sealed

_TAKEN_NAMES = {
    *sys.stdlib_module_names,
    "numpy",
    "scipy",
    "numba",
    "llvmlite",
    "matplotlib",
    "symgen",
    "sympy",
}


def _text_of(path: Path) -> str | None:
    try:
        return read_text(path, 50_000_000)
    except ModelError:
        return None


def _require_ours(path: Path, force: bool) -> None:
    if not force and os.path.isfile(path) and (text := _text_of(path)) != "" and not is_sealed(text or ""):
        raise ModelError(
            f"{path}: symgen did not write this file, or it has been edited since. Choose another name, "
            "or replace it with --force (force=True in Python)."
        )


def numerics_path(module: Path, name: object) -> Path:
    if not (isinstance(name, str) and name.isidentifier() and name.isascii() and not keyword.iskeyword(name)):
        raise ModelError(
            f"numerics is {name!r:.60}. Give a module's name with no ending, such as symgen_numerics."
        )
    if name in _TAKEN_NAMES or name.casefold() == module.stem.casefold() or module.with_name(name).is_dir():
        raise ModelError(
            f"numerics: another module is called {name}, and would be hidden. Choose another name."
        )
    return module.with_name(f"{name}.py")


def _other_users(numerics: Path, module: Path) -> Iterator[str]:
    imported = re.compile(rf"^(from|import) {numerics.stem}\b", re.MULTILINE)
    for path in sorted(numerics.parent.glob("*.py")):
        if path.name not in (module.name, numerics.name) and imported.search(_text_of(path) or ""):
            yield path.name


def write_module(path: Path, text: str, force: bool, numerics: tuple[Path, str] | None = None) -> list[Path]:
    """Returns the files that it wrote. `numerics` is the path and the text of what a short module imports."""
    _require_ours(path, force)
    written = [path]
    if numerics is not None and _text_of(numerics[0]) != numerics[1]:
        if numerics[0].exists() and (others := ", ".join(_other_users(numerics[0], path))):
            raise ModelError(
                f"{numerics[0]}: these numerics differ from this symgen's, and {others} may need them "
                "as they are. Give the new ones another name with --numerics (numerics= in Python); or "
                "delete that file, and generate all of these modules again."
            )
        _require_ours(numerics[0], force)
        write_text(*numerics)
        written.append(numerics[0])
    write_text(path, text)
    return written
