"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import io
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from symgen._errors import ModelError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 with no mark shows in the zero half of its first character.
    if data[:1] == b"\0":
        return "utf-16-be"
    return "utf-16-le" if data[1:2] == b"\0" else "utf-8-sig"


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """Errors leave it to the caller to name the file."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise ModelError(f"cannot be read: {error.strerror}. Check the path.") from None
    if len(data) > max_bytes:
        raise ModelError(f"is larger than the limit of {max_bytes:,} bytes. Check that it is the right file.")
    return data


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("symgen-cp1252", _as_cp1252)


def text_stream(data: bytes) -> io.TextIOWrapper:
    """With plain newlines, and decoded only as it is read. What is not Unicode counts as Windows-1252."""
    return io.TextIOWrapper(io.BytesIO(data), _encoding(data), errors="symgen-cp1252")


def first_foreign_line(data: bytes) -> int | None:
    """The first that is not Unicode."""
    try:
        data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        return data.count(b"\n", 0, error.start) + 1
    return None


def read_text(path: Path, max_bytes: int) -> str:
    if line := first_foreign_line(data := read_bytes(path, max_bytes)):
        raise ModelError(f"line {line} is neither UTF-8 nor UTF-16. Save the file as UTF-8.")
    return text_stream(data).read()


def is_same_file(first: Path, second: Path) -> bool:
    """Under any spelling: through a link of either kind, or in another letter case where that is ignored."""
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A scratch path that takes the place of `path` only if the block succeeds, and keeps its mode."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise ModelError(f"{path}: is not an ordinary file. Give the name of a file to write.")
    scratch = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        if is_replaced := target.exists():
            scratch.touch(0o600)  # what replaces a private file is never open to others
        yield scratch
        if is_replaced:
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        raise ModelError(f"{path}: cannot be written: {error.strerror}. Check the folder.") from None
    finally:
        if os.path.lexists(scratch):
            scratch.unlink()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")
