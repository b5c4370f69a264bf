"""Compiles the marching and a model's loops with Numba, and keeps the results in Numba's cache."""

import hashlib
import sys
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache

from symgen.runtime.targets._numba import LOOP_SIGNATURE, NUMBA_OPTIONS, REPLACEMENTS, replaces

_COMPILING = threading.RLock()


def _make_callable(function: Callable, inline: bool) -> None:
    """Lets compiled code call the function, and whatever plain functions of ours that one calls."""
    if function not in REPLACEMENTS:
        replaces(function, inline=inline)(function)
        _make_callees_callable(function, inline)


def _make_callees_callable(function: Callable, inline: bool) -> None:
    for name in function.__code__.co_names:
        callee = function.__globals__.get(name)
        if isinstance(callee, FunctionType):
            _make_callable(callee, inline)


def _through_cache(function: Callable, build: Callable[[bool], Any]) -> Any:
    """build(use the cache), where a cache that is corrupt or out of reach only costs a compilation."""
    if function.__module__ in sys.modules:
        try:
            return build(True)
        except Exception:  # unpickling raises anything; a real fault is raised again below
            try:
                FunctionCache(function).flush()
                return build(True)
            except (OSError, RuntimeError):
                pass
    return build(False)


@cache
def _runtime_digest() -> str:
    """Numba notices a change in the entry point's own file only."""
    here = Path(globals().get("__file__", "-"))
    files = sorted(here.parent.parent.rglob("_*.py")) if __name__.endswith("targets._compiled") else []
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@cache
def compiled_march(marcher: Callable) -> Callable:
    # A copy under a name that holds the digest, which thereby names its files in Numba's cache.
    entry = FunctionType(marcher.__code__, marcher.__globals__)
    entry.__qualname__ = f"{marcher.__name__}_{_runtime_digest()[:16]}"
    dispatchers: list[Callable] = []

    def build(use_cache: bool, arguments: tuple) -> Any:
        dispatcher = numba.njit(entry, cache=use_cache, nogil=True, **NUMBA_OPTIONS)
        dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return dispatcher

    def call(*arguments: Any) -> Any:
        if not dispatchers:
            with _COMPILING:
                if not dispatchers:
                    _make_callees_callable(marcher, inline=False)
                    dispatchers.append(_through_cache(entry, lambda use_cache: build(use_cache, arguments)))
        return dispatchers[0](*arguments)

    return call


def _compiled_loop(loop: Callable) -> Any:
    _make_callees_callable(loop, inline=True)
    return _through_cache(
        loop, lambda use_cache: numba.cfunc(LOOP_SIGNATURE, cache=use_cache, **NUMBA_OPTIONS)(loop)
    )


class ModelLoops:
    """Called, gives the addresses of a model's loops, which are compiled the first time."""

    def __init__(self, *loops: Callable) -> None:
        self._loops = loops
        self._addresses = np.zeros(0, np.int64)

    def __call__(self) -> Any:
        if not len(self._addresses):
            with _COMPILING:
                if not len(self._addresses):
                    # Kept, since the machine code lives as long as these objects do.
                    self._compiled = [_compiled_loop(loop) for loop in self._loops]
                    self._addresses = np.array([loop.address for loop in self._compiled], np.int64)
        return self._addresses
