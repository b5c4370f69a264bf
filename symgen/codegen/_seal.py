"""A generated file ends with a checksum, which tells it from an edited, a damaged or a foreign one."""

import hashlib

_PREFIX = "# symgen checksum "


def sealed(text: str) -> str:
    return f"{text}{_PREFIX}{hashlib.sha256(text.encode()).hexdigest()[:16]}\n"


def is_sealed(text: str) -> bool:
    return text == sealed(text.rpartition(_PREFIX)[0])
