"""`Model`: the record at the bottom of the pipeline, with a door to each stage."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any

from symgen._names import declared_name
from symgen.derive._derivation import DerivationRecord, derive
from symgen.model._file import read_model_file
from symgen.model._keys import parameter_value, read_keys
from symgen.model._record import FrozenMap, ModelRecord
from symgen.model._start import check_start
from symgen.model._values import located


class Model(ModelRecord):
    """A diffusion dX = drift dt + diffusion dW with one or two boundaries. Immutable."""

    def __init__(self, /, **keys: Any) -> None:
        super().__init__(**read_keys(keys))
        check_start(self)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Model":
        with located(path):
            return cls(**read_model_file(Path(path)))

    def _replaced(self, **changes: Any) -> "Model":
        other = object.__new__(type(self))
        ModelRecord.__init__(other, **{f.name: getattr(self, f.name) for f in fields(self)} | changes)
        check_start(other)
        return other

    def with_parameters(self, /, **values: Any) -> "Model":
        changed = {declared_name(k, self.parameters): parameter_value(k, v) for k, v in values.items()}
        return self._replaced(parameters=FrozenMap({**self.parameters, **changed}))

    def derive(self) -> DerivationRecord:
        return derive(self)
