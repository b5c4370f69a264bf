"""Starts the `symgen` command."""

import gc
import os
import signal
import sys
import threading

_INTERRUPTED = 130  # what a shell reports for a command that Ctrl-C ended
_GRACE_SECONDS = 2.0  # for tidying up; a thread in which Numba is compiling cannot be stopped


def _run() -> None:
    # Importing SymPy, SciPy and Numba makes many objects and no garbage. Sweeping them, then and at exit,
    # would take a quarter of a short command's time.
    gc.set_threshold(200_000)
    was_interrupted = False

    def interrupt(*_: object) -> None:
        nonlocal was_interrupted
        was_interrupted = True
        # Raised inside a finaliser or one of LLVM's callbacks, the exception would be printed and dropped.
        sys.unraisablehook = lambda _: os._exit(_INTERRUPTED)
        signal.signal(signal.SIGINT, lambda *_: os._exit(_INTERRUPTED))
        deadline = threading.Timer(_GRACE_SECONDS, os._exit, [_INTERRUPTED])
        deadline.daemon = True
        deadline.start()
        raise KeyboardInterrupt

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupt)
    try:
        from symgen.cli._main import main

        main(prog_name="symgen")
    except BaseException:
        # An extension module that is interrupted while it loads raises an ImportError instead.
        if was_interrupted:
            raise SystemExit(_INTERRUPTED) from None
        raise
    finally:
        gc.freeze()


if __name__ == "__main__":
    _run()
