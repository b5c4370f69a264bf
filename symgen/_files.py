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


def checked_encoding(data: bytes, fallback: str | None = None) -> str:
    try:
        data.decode(encoding := _encoding(data))
    except UnicodeDecodeError as error:
        if fallback:
            return fallback
        line = data.count(b"\n", 0, error.start) + 1
        raise ModelError(f"line {line} is neither UTF-8 nor UTF-16. Save the file as UTF-8.") from None
    return encoding


def text_stream(data: bytes, encoding: str) -> io.TextIOWrapper:
    """With plain newlines, and decoded only as it is read."""
    return io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace")


def read_text(path: Path, max_bytes: int, fallback: str | None = None) -> str:
    data = read_bytes(path, max_bytes)
    return text_stream(data, checked_encoding(data, fallback)).read()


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
