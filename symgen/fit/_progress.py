"""What a fit shows on standard error while it runs."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from symgen._errors import ModelError
from symgen._extras import numba_works

_COMPILING = (
    "Numba is compiling the solver, which can take a minute or two. This wait happens once: the result is "
    'kept on disk. --target numpy (target="numpy" in Python) starts at once, and then runs slower.'
)


@contextmanager
def progress_bar(description: str, total: int | None) -> Iterator[Callable[..., None]]:
    """Gives a function that updates a bar on standard error, which shows only in a terminal."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(
        console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
    ) as bar:
        task = bar.add_task(description, total=total)
        yield lambda **changes: bar.update(task, **changes)


@contextmanager
def reporting(progress: Any, subjects: int | None) -> Iterator[Callable[[int, float], None]]:
    """The function that a fit calls as it goes, from the user's `progress` argument."""
    if progress is True:
        with progress_bar("Fitting", subjects) as update:
            if subjects:
                yield lambda done, _: update(completed=done, description=f"Fitted {done} of {subjects}")
            else:
                yield lambda start, best: update(description=f"Start {start + 1}, log-likelihood {best:.2f}")
    elif progress is None or progress is False or callable(progress):
        yield progress or (lambda *_: None)
    else:
        raise ModelError(f"progress is {progress!r:.60}. Give True, or a function of two arguments.")


@contextmanager
def explaining_compilation(target: str) -> Iterator[None]:
    """Explains the wait if Numba compiles within the block, but not if it loads from its cache."""
    if target != "numba" or not numba_works():
        yield
        return
    from numba.core import event

    class Notice(event.Listener):
        is_due = True

        def on_start(self, _: object) -> None:
            if self.is_due:
                self.is_due = False
                print(_COMPILING, file=sys.stderr, flush=True)

        def on_end(self, _: object) -> None:
            return

    with event.install_listener("numba:compile", Notice()):
        yield
