"""Generated modules on disk. A file is written whole and then renamed, so no process needs a lock."""

import atexit
import hashlib
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from functools import cache
from pathlib import Path
from types import ModuleType

import platformdirs
import sympy as sp

from symgen._errors import ModelError
from symgen._files import write_text
from symgen._templates_folder import FOLDER
from symgen.codegen._seal import is_sealed
from symgen.derive._families import find_law
from symgen.model._record import ModelRecord, given_random

_LOADING = threading.RLock()
_NOT_IN_CODE = ("name", "description", "t_max", "parameters", "kernel")


def cache_folder() -> Path:
    return Path(os.environ.get("SYMGEN_CACHE_DIR") or platformdirs.user_cache_dir("symgen"))


@cache
def _generator_digest() -> bytes:
    files = [*sorted(Path(__file__).parent.parent.rglob("*.py")), *sorted(FOLDER.rglob("*.py.jinja"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files) + sp.__version__.encode()).digest()


def _spelt(value: object) -> str:
    items = getattr(value, "items", None)
    return sp.srepr(sorted(items()) if items else value)


def module_name(model: ModelRecord, options: tuple) -> str:
    """A key over all that shapes the code. Default values do so only through the law's conditions."""
    parts = [_spelt(getattr(model, field.name)) for field in fields(model) if field.name not in _NOT_IN_CODE]
    parts += [*model.parameters, repr(options)]
    if model.transition_pdf is not None:
        parts.append(repr(model.parameters))  # the values at which that density was verified
    else:
        law = find_law(given_random(model))
        parts += [law.family, _spelt(law.frame.conditions.side)]
    return "symgen_" + hashlib.sha256(_generator_digest() + "\0".join(parts).encode()).hexdigest()[:24]


@cache
def _scratch_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="symgen-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _stored(name: str, generate: Callable[[], str]) -> tuple[Path, str]:
    path = cache_folder() / f"{name}.py"
    with suppress(OSError, UnicodeDecodeError):
        if is_sealed(text := path.read_text(encoding="utf-8")):
            return path, text
    text = generate()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_text(path, text)
    except (OSError, ModelError):
        # Numba's cache needs a real file.
        write_text(path := _scratch_folder() / path.name, text)
    return path, text


def cached_module(name: str, generate: Callable[[], str]) -> ModuleType:
    """The module of that name: from memory, from disk, or newly generated."""
    with _LOADING:
        if name not in sys.modules:
            path, text = _stored(name, generate)
            module = ModuleType(name)
            module.__file__, module.__dict__["_SOURCE"] = str(path), text
            exec(compile(text, path, "exec"), module.__dict__)
            module._ENGINE.recipe = (restored_solver, (name, text))
            sys.modules[name] = module
        return sys.modules[name]


def restored_solver(name: str, text: str) -> object:
    """Unpickles a solver, which travels as its source: a worker needs neither the cache nor a derivation."""
    return cached_module(name, lambda: text)._ENGINE
