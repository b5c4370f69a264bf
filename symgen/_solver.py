"""A model's generated solver: written to a file, or cached and imported."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from symgen._errors import ModelError
from symgen._extras import require
from symgen._files import read_text, write_text
from symgen._names import argument_name, declared_name, suggestion
from symgen._sweep import solve_rows, table_rows
from symgen.codegen._cache import cached_module, module_name
from symgen.codegen._seal import is_sealed
from symgen.model._record import ModelRecord
from symgen.runtime.cases._solver import SolverBase
from symgen.runtime.joint._law import JointLaw, joint_law
from symgen.runtime.results._solution import Solution

if TYPE_CHECKING:
    from symgen.runtime.results._gradient import Gradient

TARGETS = ("numpy", "numba")


@dataclass(frozen=True)
class Solver:
    """A generated solver, with its model's default values. It can be pickled, and shared by threads."""

    target: str
    _runtime: SolverBase = field(repr=False)
    _t_max: float | None = field(repr=False)
    _defaults: dict[str, float | None] = field(repr=False)  # by argument name, in the model's order
    _has_gradients: bool = field(repr=False)

    def _arguments(self, t_max: float | None, tol: float, given: Mapping[str, Any]) -> tuple:
        values = {**self._defaults, **given}
        if len(values) > len(self._defaults):
            declared = self._runtime.geometry.parameters
            values = self._defaults | {
                argument_name(declared_name(name, declared)): given[name] for name in given
            }
        return self._t_max if t_max is None else t_max, tol, values.values(), {}

    def solve(self, /, t_max: float | None = None, tol: float = 1e-8, **parameters: float) -> Solution:
        """The law of the first exit: within `tol`, or an `AccuracyError` that says why not."""
        return self._runtime.solve(*self._arguments(t_max, tol, parameters))

    def joint(self, /, t_max: float | None = None, tol: float = 1e-8, **parameters: float) -> JointLaw:
        """The joint law of the two hitting times, where the process runs on after its first hit."""
        return joint_law(self._runtime, *self._arguments(t_max, tol, parameters))

    def gradient(self, /, t_max: float | None = None, tol: float = 1e-8, **parameters: float) -> "Gradient":
        """The solution, with its derivatives in the parameters."""
        from symgen.runtime.gradients._slopes import gradient_of

        if not self._has_gradients:
            raise ModelError("this solver has no gradients. Use model.compile(gradients=True).")
        return gradient_of(self._runtime, *self._arguments(t_max, tol, parameters))

    def solve_many(
        self,
        table: Any,
        t_max: float | None = None,
        tol: float = 1e-8,
        *,
        reduce: Callable[[Solution], Any] | None = None,
        workers: int | None = None,
        executor: Any = None,
    ) -> list[Any]:
        """One result per row of parameter values: its `Solution`, `reduce` of that, or the error it raised.

        `table` is a dict of columns, a DataFrame or an iterable of dicts. Rows run on `workers` threads, or
        on `executor`: one from `concurrent.futures`, or a Dask client.
        """
        return list(solve_rows(self, table_rows(table), t_max, tol, reduce, workers, executor))


def _checked_target(target: str) -> str:
    if target not in TARGETS:
        raise ModelError(f"unknown target {target!r}. {suggestion(str(target), TARGETS)}")
    return target


def module_text(model: ModelRecord, target: str, gradients: bool, command: str | None) -> str:
    from symgen.codegen._render import render
    from symgen.derive._derivation import derive

    derivation = derive(model)
    if derivation.family == "supplied":
        from symgen.check._law import require_valid_law

        require_valid_law(derivation)
    return render(derivation, _checked_target(target), gradients, command)


@lru_cache(maxsize=256)
def _compiled(model: ModelRecord, order: tuple[str, ...], target: str, gradients: bool) -> Solver:
    if target == "numba":
        require("numba", "The numba target")
    module = cached_module(
        module_name(model, target, gradients), lambda: module_text(model, target, gradients, None)
    )
    defaults = {argument_name(name): model.parameters[name] for name in order}
    return Solver(target, module._SOLVER, model.t_max, defaults, gradients)


def compile_solver(model: ModelRecord, target: str = "numpy", gradients: bool = False) -> Solver:
    return _compiled(model, tuple(model.parameters), _checked_target(target), bool(gradients))


def engine_of(model: ModelRecord, target: str = "numpy", gradients: bool = False) -> SolverBase:
    """The compiled solver's own interface, for likelihoods and checks."""
    return compile_solver(model, target, gradients)._runtime


def _is_ours(path: Path) -> bool:
    try:
        text = read_text(path, 50_000_000)
    except ModelError:
        return False
    return not text or is_sealed(text)


def write_module(path: str | os.PathLike[str], text: str, force: bool) -> Path:
    if not force and os.path.isfile(path) and not _is_ours(Path(path)):
        raise ModelError(
            f"{path}: symgen did not write this file, or it has been edited since. Choose another name, "
            "or replace it with --force (force=True in Python)."
        )
    write_text(path, text)
    return Path(path)
