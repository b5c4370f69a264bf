"""symgen's own mpmath context. mpmath's global one belongs to the user, who may change it at any time."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import mpmath

Number = Any  # a number of `mp`

mp = mpmath.mp.clone()
mp.dps = 15  # mpmath's default, whatever the user has set before this import
_lock = threading.RLock()


@contextmanager
def at_digits(count: int) -> Iterator[None]:
    """Gives this thread `mp` at that precision. All work with `mp` belongs in such a block.

    Threads take turns, and do not each get a context, because cached numbers are tied to theirs.
    """
    with _lock, mp.workdps(count):
        yield
