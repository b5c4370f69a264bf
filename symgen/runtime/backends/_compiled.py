"""Compiles the marching and a model's loops with Numba, and keeps the results in Numba's cache."""

import ctypes
import hashlib
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from symgen.runtime.backends._callback import CALLBACK_FAILURES, compression_callback
from symgen.runtime.backends._numba import (
    INTRINSICS,
    compile_in_place_of,
    compiled_callback,
    compiled_entry,
    declare_intrinsic,
    flush_cached_code,
)
from symgen.runtime.backends._pairs import LOOP_PAIRS, Pair

_COMPILING = threading.RLock()
_DECLARED: set[Callable] = set()
_BUILT_IN = {intrinsic.plain: intrinsic for intrinsic in INTRINSICS}
_ENTRIES: dict[Callable, Callable] = {}


def _globals_used(function: Any) -> Iterator[Any]:
    return (function.__globals__[name] for name in function.__code__.co_names if name in function.__globals__)


def _reached(function: Callable, inline: bool) -> dict[Callable, Pair]:
    """Every plain function that compiled code would call from this one, with what is compiled for it."""
    listed = {pair.array: pair for pair in LOOP_PAIRS}
    found: dict[Callable, Pair] = {}

    def visit(caller: Callable, inline: bool) -> None:
        for callee in _globals_used(caller):
            if isinstance(callee, FunctionType) and callee not in found:
                found[callee] = pair = listed.get(callee) or Pair(callee, callee, inline=inline)
                if callee not in _BUILT_IN:
                    visit(pair.loop, pair.inline)

    visit(function, inline)
    return found


def make_callable(function: Callable, inline: bool = False) -> None:
    """Lets Numba compile the function, with all that it calls, and a loop in place of each array step."""
    with _COMPILING:
        for callee, pair in _reached(function, inline).items():
            if callee in _BUILT_IN:
                declare_intrinsic(_BUILT_IN[callee])
            elif callee not in _DECLARED:
                _DECLARED.add(callee)
                compile_in_place_of(*pair)


def _spelling(value: Any) -> Any:
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, [_spelling(constant) for constant in value.co_consts]
    if isinstance(value, type):
        return getattr(value, "_fields", value.__name__)
    if isinstance(value, np.ndarray):
        return value.tobytes()
    return value if isinstance(value, int | float | str | tuple) else None


def _code_digest(function: Callable) -> str:
    """Of the code in memory. Numba looks at the entry's file alone, which may be newer than that code."""
    pairs = [Pair(function, function), *_reached(function, False).values()]
    parts = [
        (_spelling(pair.loop.__code__), [_spelling(value) for value in _globals_used(pair.loop)], pair[2:])
        for pair in pairs
    ]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _through_cache(function: Any, home: str | None, inline: bool, build: Callable[..., Any]) -> Any:
    """build(function, use the cache), where a cache that is corrupt or out of reach costs a compilation.

    Numba keeps the code beside the file `home`, by default the function's own.
    """
    make_callable(function, inline)
    code = function.__code__
    named = FunctionType(code.replace(co_filename=home or code.co_filename), function.__globals__)
    named.__qualname__ = f"{function.__name__}_{_code_digest(function)}"  # which names its cached files
    if function.__module__ in sys.modules:
        try:
            return build(named, use_cache=True)
        except Exception:  # unpickling raises anything; a real fault is raised again below
            try:
                flush_cached_code(named)
                return build(named, use_cache=True)
            except (OSError, RuntimeError):
                pass
    return build(named, use_cache=False)


def shared_home(module_file: str) -> str | None:
    """A file beside a cached module, by which Numba keeps the code that all those modules share."""
    home = Path(module_file).with_name("shared_code.py")
    with suppress(OSError), home.open("x", encoding="utf-8") as file:
        file.write("# Numba keeps symgen's compiled numerics beside this file.\n")
    return str(home) if home.is_file() else None


class ModelLoops:
    """A model's loops, and the way to run shared code on them. All is compiled when it is first needed."""

    def __init__(self, *loops: Callable, home: str | None = None) -> None:
        self._loops, self.home = loops, home
        self._addresses = np.zeros(0, np.int64)

    def with_loops(self, *loops: Callable) -> "ModelLoops":
        return ModelLoops(*loops, home=self.home)

    def _callback(self, loop: Callable) -> Any:
        """The runtime's own loops are kept with the code that all modules share."""
        return _through_cache(
            loop, self.home if loop.__module__.startswith("symgen.") else None, True, compiled_callback
        )

    def addresses(self) -> Any:
        if not len(self._addresses):
            with _COMPILING:
                if not len(self._addresses):
                    # Kept, since the machine code lives as long as these objects do.
                    self._kept = [self._callback(loop) for loop in self._loops]
                    compression = ctypes.cast(compression_callback(), ctypes.c_void_p).value
                    self._addresses = np.array(
                        [*(loop.address for loop in self._kept), compression], np.int64
                    )
        return self._addresses

    def run(self, function: Callable, *arguments: Any, inline: bool = False, is_brief: bool = False) -> Any:
        """All calls of one function have to pass the same types. `inline` lets its loops vectorise.

        One that `is_brief` keeps the interpreter lock, since getting that back would take longer.
        """
        if function not in _ENTRIES:
            with _COMPILING:
                if function not in _ENTRIES:
                    build = partial(compiled_entry, arguments=arguments, nogil=not is_brief)
                    _ENTRIES[function] = _through_cache(function, self.home, inline, build)
        result = _ENTRIES[function](*arguments)
        if CALLBACK_FAILURES.__dict__:
            raise CALLBACK_FAILURES.__dict__.pop("last")
        return result
