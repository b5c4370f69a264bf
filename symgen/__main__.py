"""Starts the `symgen` command."""

import gc


def _run() -> None:
    # Importing SymPy, SciPy and Numba makes many objects and no garbage. Sweeping them, then and at exit,
    # would take a quarter of a short command's time.
    gc.set_threshold(200_000)
    from symgen.cli._main import main

    try:
        main(prog_name="symgen")
    finally:
        gc.freeze()


if __name__ == "__main__":
    _run()
