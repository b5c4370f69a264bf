"""`Model`: the record at the bottom of the pipeline, with a door to each stage.

The stages are imported as they are needed, so that a cached solver starts quickly.
"""

import os
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from symgen._names import declared_name
from symgen._solver import Solver, compile_solver, engine_of, generate_module
from symgen.model._file import read_model_file
from symgen.model._keys import parameter_value, read_keys
from symgen.model._own_algebra import read_algebra
from symgen.model._record import FrozenMap, ModelRecord
from symgen.model._start import check_start
from symgen.model._values import located
from symgen.runtime.derived.joint._law import JointLaw
from symgen.runtime.laws._solution import Solution

if TYPE_CHECKING:
    from symgen.check._report import Report
    from symgen.present._derivation import Derivation


class Model(ModelRecord):
    """A diffusion dX = drift dt + diffusion dW with one or two boundaries. Immutable.

    The keys are those of a model file; each formula may be text, a number or a SymPy expression.

    >>> model = Model(drift="mu", diffusion=1, lower=-1, upper="1 + t/4", x0=0, t_max=5, parameters={"mu": 1})
    >>> solution = model.solve(mu=0.5)
    """

    def __init__(self, /, **keys: Any) -> None:
        super().__init__(**read_keys(keys))
        check_start(self)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Model":
        """Reads a TOML model file."""
        with located(path):
            return cls(**read_model_file(Path(path)))

    def _replaced(self, **changes: Any) -> "Model":
        other = object.__new__(type(self))
        ModelRecord.__init__(
            other, **{field.name: getattr(self, field.name) for field in fields(self)} | changes
        )
        check_start(other)
        return other

    def _with_algebra(self, **given: Any) -> "Model":
        """With the user's gamma, eta or kernel on top of the model's own."""
        return self._replaced(**read_algebra(self, given))

    def with_parameters(self, /, **values: Any) -> "Model":
        """The same model with other default values."""
        changed = {
            declared_name(name, self.parameters): parameter_value(name, values[name]) for name in values
        }
        return self._replaced(parameters=FrozenMap({**self.parameters, **changed}))

    def derive(self) -> "Derivation":
        """The transition law, the kernels and the gammas that regularise them, as SymPy expressions."""
        from symgen.derive._derivation import derivation_fields
        from symgen.present._derivation import Derivation

        return Derivation(*derivation_fields(self))

    def check(self, *, gamma: Any = None, eta: Any = None, kernel: Any = None, **inputs: Any) -> "Report":
        """Proves, confirms or refutes each step of the derivation, and any algebra of your own.

        With data for the model's inputs, the solvers are compared too.
        """
        return self._with_algebra(gamma=gamma, eta=eta, kernel=kernel)._check(inputs)

    def _check(self, inputs: Mapping[str, Any]) -> "Report":
        from symgen.check._run import check

        return check(self, inputs, lambda tailor: engine_of(self, tailor=tailor))

    def generate(
        self,
        path: str | os.PathLike[str],
        target: str = "numpy",
        *,
        gamma: Any = None,
        eta: Any = None,
        gradients: bool = False,
        force: bool = False,
        numerics: str | None = None,
        tailor: bool = True,
    ) -> Path:
        """Writes a solver module that needs no symgen. Only `force` replaces a file of someone else's.

        With `numerics`, the module is short, and imports the file of that name, which is written beside it.
        """
        given: dict[str, Any] = {"target": target, "gradients": gradients or None, "numerics": numerics}
        given["tailor"] = None if tailor else False
        given |= {key: _as_text(algebra) for key, algebra in (("gamma", gamma), ("eta", eta))}
        words = [
            repr(Path(path).name),
            *(f"{key}={value!r}" for key, value in given.items() if value is not None),
        ]
        options = {"gradients": gradients, "tailor": tailor, "command": f"model.generate({', '.join(words)})"}
        generate_module(
            self._with_algebra(gamma=gamma, eta=eta), Path(path), target, force, numerics, **options
        )
        return Path(path)

    def compile(self, target: str = "numpy", *, gradients: bool = False, tailor: bool = True) -> Solver:
        """Generates the solver, keeps it in the cache on disk, and imports it."""
        return compile_solver(self, target, gradients, tailor)

    def solve(self, /, t_max: float | None = None, tol: float = 1e-8, **parameters: Any) -> Solution:
        """Short for `compile("numpy").solve(...)`."""
        return self.compile().solve(t_max, tol, **parameters)

    def joint(self, /, t_max: float | None = None, tol: float = 1e-8, **parameters: Any) -> JointLaw:
        """Short for `compile("numpy").joint(...)`."""
        return self.compile().joint(t_max, tol, **parameters)

    def __repr__(self) -> str:
        from symgen.present._model import model_text

        return model_text(self)

    def _repr_latex_(self) -> str:
        from symgen.present._model import model_latex

        return model_latex(self)


def _as_text(algebra: Any) -> Any:
    if isinstance(algebra, Mapping):
        return {side: str(formula) for side, formula in algebra.items()}
    return None if algebra is None else str(algebra)
