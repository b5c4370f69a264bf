"""symgen: first-passage solvers, generated from the formulas of a diffusion and its boundaries."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from symgen._errors import AccuracyError, ModelError

if _TYPE_CHECKING:
    from symgen import generic
    from symgen._api import Model
    from symgen.fit._likelihood import Likelihood
    from symgen.runtime.laws._solution import Solution

__all__ = ["AccuracyError", "Likelihood", "Model", "ModelError", "Solution", "generic"]

# Imported on first use, so that unpickling a solution or running the runtime does not load SymPy.
_HOMES = {"Model": "_api", "Likelihood": "fit._likelihood", "Solution": "runtime.laws._solution"}


def __getattr__(name: str) -> object:
    if name == "generic":
        return _import_module("symgen.generic")
    if name in _HOMES:
        return getattr(_import_module(f"symgen.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'symgen' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
