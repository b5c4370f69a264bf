"""A likelihood as an observed variable of PyMC. Imported only by `to_pymc`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op

from symgen._errors import AccuracyError, ModelError
from symgen.fit._problem import FitProblem


class _Pointwise(Op):
    """(times, values by name) -> each trial's log-likelihood, and its derivative in each value."""

    def __init__(self, problem: FitProblem, names: Sequence[str], varying: Sequence[str]) -> None:
        self._problem, self._names, self._varying = problem, list(names), list(varying)

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [
            pt.tensor(dtype="float64", shape=(self._problem.design.count,))
            for _ in range(1 + len(self._varying))
        ]
        return Apply(self, [pt.as_tensor_variable(value) for value in inputs], outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Any) -> None:
        problem, (times, *values) = self._problem, inputs
        if not np.allclose(times, problem.trials.times, rtol=1e-6, atol=0):
            raise ModelError("the variable is tied to its Likelihood's trials. Make another for other times.")
        given = {name: value.item() if value.size == 1 else value for name, value in zip(self._names, values)}
        for name, value in given.items():
            if np.shape(value) not in ((), times.shape):
                raise ModelError(
                    f"{name} has shape {np.shape(value)}. Give a scalar, or one value per trial."
                )
        try:
            logs, scores = problem.pointwise(problem.design.checked(given), self._varying)
        except (ModelError, AccuracyError):
            # A sampler has to be able to step outside the model, and back.
            logs, scores = np.full(len(times), -np.inf), [np.zeros(len(times)) for _ in self._varying]
        for cell, output in zip(storage, (logs, *scores)):
            cell[0] = np.array(output, dtype=float)

    def L_op(self, inputs: Sequence[Any], outputs: Sequence[Any], output_grads: Sequence[Any]) -> list[Any]:
        grads = [grad_not_implemented(self, k, variable) for k, variable in enumerate(inputs)]
        if all(isinstance(variable.type, DisconnectedType) for variable in output_grads[1:]):
            for name, scores in zip(self._varying, outputs[1:]):
                k, each = 1 + self._names.index(name), output_grads[0] * scores
                grads[k] = each.sum().reshape(inputs[k].shape) if all(inputs[k].type.broadcastable) else each
        return grads


def observed_variable(problem: FitProblem, name: str, given: Mapping[str, Any]) -> Any:
    design = problem.design
    tensors = {
        design.checked_name(key): pt.as_tensor_variable(value).astype("float64")
        for key, value in given.items()
    }
    for key, value in tensors.items():
        if value.ndim > (key in design.defaults) or value.type.shape not in (
            (),
            (1,),
            (None,),
            (design.count,),
        ):
            raise ModelError(
                f"{key} has shape {value.type.shape}. Give a scalar, or one value per trial: {key}[subject]."
            )
    design.values(dict.fromkeys(tensors, 0.0))  # raises if a parameter has no value
    varying = [key for key, value in zip(tensors, given.values()) if isinstance(value, pt.TensorVariable)]
    operation = _Pointwise(problem, list(tensors), varying)

    def logp(times: Any, *values: Any) -> Any:
        return operation(times, *values, return_list=True)[0]

    return pymc.CustomDist(name, *tensors.values(), logp=logp, observed=problem.trials.times)
