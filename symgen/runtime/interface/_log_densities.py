"""`logpdf` and `logpdf_gradient`, which broadcast over times, sides and parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from symgen._errors import ModelError
from symgen.runtime.batch._density import Density
from symgen.runtime.batch._events import (
    CodedColumn,
    Events,
    Logs,
    Request,
    blank_logs,
    mixed_logs,
    number_or_array,
)
from symgen.runtime.batch._routes import event_logs
from symgen.runtime.methods._engine import Engine
from symgen.runtime.numerics._types import Array, Indices
from symgen.runtime.problem._arguments import as_numbers, checked_tolerance, like_input

_LOWER_SIDE, _UPPER_SIDE, _EITHER_SIDE = range(3)


def _side_codes(side: Any) -> Indices:
    given = np.asarray(side)
    if given.dtype.kind in "biuf":
        is_lower, is_upper, is_either = given == 0, given == 1, np.False_
    elif given.dtype.kind == "U":
        is_lower, is_upper, is_either = given == "lower", given == "upper", np.False_
    else:
        is_lower, is_upper = (given == "lower") | (given == 0), (given == "upper") | (given == 1)
        is_either = given == np.array(None)
    if not (is_known := is_lower | is_upper | is_either).all():
        unknown = given[~is_known].tolist()[0]
        raise ModelError(f"side is {unknown!r:.60}. Use 'lower' or 0, 'upper' or 1, or None for both.")
    return np.asarray(is_upper + _EITHER_SIDE * is_either, np.intp)


def _broadcast_logs(
    engine: Engine, t: ArrayLike, side: Any, tol: object, values: Sequence[Any], wanted: Sequence[int]
) -> tuple[Logs, tuple[int, ...]]:
    geometry = engine.geometry
    given = [as_numbers(t, "t") - geometry.t0, _side_codes(side)]
    numbers = [number_or_array(name, value) for name, value in zip(geometry.parameters, values)]
    data = [*values[len(numbers) :], *[None] * len(geometry.inputs)]
    read = engine.read_trial_inputs
    inputs = [read(name, entry, geometry.t0) for name, entry in zip(geometry.inputs, data)] if read else []
    shapes = [
        each.shape if isinstance(each, np.ndarray | CodedColumn) else ()
        for each in (*given, *numbers, *inputs)
    ]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        listed = zip(("t", "side", *geometry.parameters, *geometry.inputs), shapes)
        sizes = ", ".join(f"{name} has {size}" for name, size in listed if size)
        raise ModelError(f"the shapes do not broadcast: {sizes}.") from None

    def flat(array: Any) -> Array:
        return (array if array.shape == shape else np.broadcast_to(array, shape)).ravel()

    elapsed, codes = map(flat, given)
    columns: list[Any] = [flat(value) if isinstance(value, np.ndarray) else value for value in numbers]
    columns += [
        entry[flat(np.arange(*entry.shape))] if isinstance(entry, CodedColumn) else entry for entry in inputs
    ]
    request = Request(engine, columns, checked_tolerance(tol), wanted)
    if len(geometry.sides) == 2 and codes.max(initial=0) < _EITHER_SIDE and elapsed.max(initial=0) < np.inf:
        return event_logs(request, [Events(Density, None, elapsed, codes)])[0], shape
    others = (_UPPER_SIDE if name == "lower" else _LOWER_SIDE for name in geometry.sides)
    chosen = [np.flatnonzero((codes != other) & (elapsed < np.inf)) for other in others]
    batches = [
        Events(Density, places, elapsed[places], np.full(len(places), k)) for k, places in enumerate(chosen)
    ]
    parts = [blank_logs(request, len(elapsed), -np.inf) for _ in batches]
    for part, places, logs in zip(parts, chosen, event_logs(request, batches)):
        part.put(places, logs)
    with np.errstate(all="ignore"):
        return mixed_logs(parts), shape


def log_densities(
    engine: Engine,
    t: ArrayLike,
    side: Any,
    tol: object,
    values: Sequence[Any],
    unknown: Mapping[str, object],
) -> Any:
    engine.refuse_unknown(unknown)
    logs, shape = _broadcast_logs(engine, t, side, tol, values, ())
    return like_input(logs.values.reshape(shape))


def log_density_derivatives(
    engine: Engine,
    t: ArrayLike,
    side: Any,
    tol: object,
    values: Sequence[Any],
    unknown: Mapping[str, object],
) -> tuple[Any, dict[str, Any]]:
    """The log-densities, and by parameter the derivative of each."""
    engine.refuse_unknown(unknown)
    names = engine.geometry.parameters
    logs, shape = _broadcast_logs(engine, t, side, tol, values, range(len(names)))
    derivatives = {name: like_input(row.reshape(shape)) for name, row in zip(names, logs.derivatives)}
    return like_input(logs.values.reshape(shape)), derivatives
