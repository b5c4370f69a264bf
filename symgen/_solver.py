"""A model's generated solver: written to a file, or cached and imported."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from symgen._errors import ModelError
from symgen._extras import numba_works, require
from symgen._names import argument_name, declared_name, suggestion
from symgen._sweep import solve_rows, table_rows
from symgen.codegen._cache import cached_module, module_name
from symgen.model._record import ModelRecord, given_random, input_names
from symgen.runtime.derived.joint._law import JointLaw
from symgen.runtime.interface._calls import gradient_of, joint_law, no_joint_law, solution_of
from symgen.runtime.laws._solution import Solution
from symgen.runtime.methods._engine import Engine
from symgen.runtime.problem.inputs._forms import checked_input

if TYPE_CHECKING:
    from symgen.runtime.laws._gradient import Gradient

TARGETS = ("numpy", "numba")


@dataclass(frozen=True)
class Solver:
    """A generated solver, with its model's default values. It can be pickled, and shared by threads."""

    target: str
    _engine: Engine = field(repr=False)
    _t_max: float | None = field(repr=False)
    _defaults: dict[str, Any] = field(repr=False)  # by argument name, parameters, then inputs
    _has_gradients: bool = field(repr=False)

    def _values(self, given: Mapping[str, Any]) -> dict[str, Any]:
        values = {**self._defaults, **given}
        if len(values) == len(self._defaults):
            return values
        declared = self._engine.geometry.parameters + self._engine.geometry.inputs
        return self._defaults | {argument_name(declared_name(name, declared)): given[name] for name in given}

    def _with_defaults(self, given: Mapping[str, Any]) -> "Solver":
        """With other default values, and with inputs that are read once for all later calls."""
        geometry, values = self._engine.geometry, self._values(given)
        for name in geometry.inputs:
            if (data := values[argument_name(name)]) is not None:
                values[argument_name(name)] = checked_input(name, data, geometry.t0)
        return replace(self, _defaults=values)

    def _arguments(self, t_max: float | None, tol: float, given: Mapping[str, Any]) -> tuple:
        return self._t_max if t_max is None else t_max, tol, list(self._values(given).values()), {}

    def solve(self, /, t_max: float | None = None, tol: float = 1e-8, **parameters: Any) -> Solution:
        """The law of the first exit: within `tol`, or an `AccuracyError` that says why not."""
        return solution_of(self._engine, *self._arguments(t_max, tol, parameters))

    def joint(self, /, t_max: float | None = None, tol: float = 1e-8, **parameters: Any) -> JointLaw:
        """The joint law of the two hitting times, where the process runs on after its first hit."""
        find = no_joint_law if self._engine.effects else joint_law
        return find(self._engine, *self._arguments(t_max, tol, parameters))

    def gradient(self, /, t_max: float | None = None, tol: float = 1e-8, **parameters: Any) -> "Gradient":
        """The solution, with its derivatives in the parameters."""
        if not self._has_gradients:
            raise ModelError("this solver has no gradients. Use model.compile(gradients=True).")
        return gradient_of(self._engine, *self._arguments(t_max, tol, parameters))

    def logpdf(self, t: ArrayLike, side: Any, /, tol: float = 1e-8, **parameters: Any) -> Any:
        """Log-densities, accurate in relative terms. `t`, `side` and the parameters broadcast."""
        from symgen.runtime.interface._log_densities import log_densities

        return log_densities(self._engine, t, side, tol, list(self._values(parameters).values()), {})

    def logpdf_gradient(
        self, t: ArrayLike, side: Any, /, tol: float = 1e-8, **parameters: Any
    ) -> tuple[Any, dict[str, Any]]:
        """The same, and by parameter the derivative of each."""
        from symgen.runtime.interface._log_densities import log_density_derivatives

        return log_density_derivatives(
            self._engine, t, side, tol, list(self._values(parameters).values()), {}
        )

    def _formula(self, name: str, arguments: tuple, given: Mapping[str, Any]) -> Any:
        return self._engine.algebra[name](*arguments, **{**self._defaults, **given})

    def transition_pdf(
        self, x: ArrayLike, t: ArrayLike, y: ArrayLike, s: ArrayLike, /, **parameters: Any
    ) -> Any:
        """f(x, t | y, s): the density of the free process at x and t, from y at s."""
        return self._formula("transition_pdf", (x, t, y, s), parameters)

    def transition_cdf(
        self, x: ArrayLike, t: ArrayLike, y: ArrayLike, s: ArrayLike, /, **parameters: Any
    ) -> Any:
        """F(x, t | y, s): the probability that the free process is below x at t, from y at s."""
        return self._formula("transition_cdf", (x, t, y, s), parameters)

    def boundary(self, t: ArrayLike, side: str, /, **parameters: Any) -> Any:
        """S(t), the level of that boundary."""
        return self._formula("boundary", (t, side), parameters)

    def cdf_rate(self, t: ArrayLike, y: ArrayLike, s: ArrayLike, side: str, /, **parameters: Any) -> Any:
        """dF(S(t), t | y, s)/dt, along the boundary S."""
        return self._formula("cdf_rate", (t, y, s, side), parameters)

    def gamma(self, t: ArrayLike, side: str, /, **parameters: Any) -> Any:
        """The multiple of the density that the kernel adds to dF/dt."""
        return self._formula("gamma", (t, side), parameters)

    def eta(self, t: ArrayLike, side: str, /, **parameters: Any) -> Any:
        """The multiple of the mass beyond the boundary that it adds."""
        return self._formula("eta", (t, side), parameters)

    def kernel(self, t: ArrayLike, y: ArrayLike, s: ArrayLike, side: str, /, **parameters: Any) -> Any:
        """psi(t | y, s) = dF/dt + gamma f + eta (mass beyond), on that boundary."""
        return self._formula("kernel", (t, y, s, side), parameters)

    def solve_many(
        self,
        table: Any,
        t_max: float | None = None,
        tol: float = 1e-8,
        *,
        reduce: Callable[[Solution], Any] | None = None,
        workers: int | None = None,
        executor: Any = None,
        **shared: Any,
    ) -> list[Any]:
        """One result per row of parameter values: its `Solution`, `reduce` of that, or the error it raised.

        `table` is a dict of columns, a DataFrame or an iterable of dicts. Rows run on `workers` threads, or
        on `executor`: one from `concurrent.futures`, or a Dask client. Keywords give the inputs and the
        values that hold wherever a row does not give its own.
        """
        inputs = self._engine.geometry.inputs
        rows = table_rows(table, {*inputs, *map(argument_name, inputs)})
        return list(solve_rows(self._with_defaults(shared), rows, t_max, tol, reduce, workers, executor))


def _checked_target(target: str) -> str:
    if target not in TARGETS:
        raise ModelError(f"unknown target {target!r}. {suggestion(str(target), TARGETS)}")
    return target


def module_text(model: ModelRecord, target: str, **options: Any) -> str:
    """`options` are the other fields of a Request."""
    from symgen.codegen._render import render
    from symgen.codegen._request import Request
    from symgen.derive._derivation import derive

    derivation = derive(given_random(model))
    if derivation.family == "supplied":
        from symgen.check._law import require_valid_law

        require_valid_law(derivation)
    return render(derivation, Request(_checked_target(target), **options), model.random)


def generate_module(
    model: ModelRecord, path: Path, target: str, force: bool, numerics: str | None, **options: Any
) -> list[Path]:
    """Returns the files that it wrote: the module, and its numerics unless they were there already."""
    from symgen.codegen._render import render_numerics
    from symgen.codegen._write import numerics_path, write_module

    shared = None if numerics is None else (numerics_path(path, numerics), render_numerics())
    return write_module(path, module_text(model, target, numerics=numerics, **options), force, shared)


@lru_cache(maxsize=256)
def _compiled(
    model: ModelRecord, order: tuple[str, ...], target: str, gradients: bool, tailor: bool
) -> Solver:
    if target == "numba":
        require("numba", "The numba target")
        if not numba_works():
            warnings.warn("Numba cannot compile here, so this solver runs on NumPy.", stacklevel=4)
            target = "numpy"
    module = cached_module(
        module_name(model, (target, gradients, tailor)),
        lambda: module_text(model, target, gradients=gradients, tailor=tailor),
    )
    defaults = {argument_name(name): model.parameters[name] for name in order}
    defaults |= dict.fromkeys(map(argument_name, input_names(model)))
    return Solver(target, module._ENGINE, model.t_max, defaults, gradients)


def compile_solver(
    model: ModelRecord, target: str = "numpy", gradients: bool = False, tailor: bool = True
) -> Solver:
    return _compiled(model, tuple(model.parameters), _checked_target(target), bool(gradients), bool(tailor))


def engine_of(
    model: ModelRecord, target: str = "numpy", gradients: bool = False, tailor: bool = True
) -> Engine:
    """The compiled solver's own interface, for likelihoods and checks."""
    return compile_solver(model, target, gradients, tailor)._engine
