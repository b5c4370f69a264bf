"""`logpdf` and `logpdf_gradient`, which broadcast over times, sides and parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from symgen._errors import ModelError
from symgen.runtime.cases._arguments import as_numbers, checked_tolerance, finite_number, like_input
from symgen.runtime.cases._solver import SolverBase
from symgen.runtime.results._pieces import Array, Indices
from symgen.runtime.trials._events import EventKind, Events, Logs, PerTrial, Request, blank_logs, mixed_logs
from symgen.runtime.trials._inputs import TrialInputs, one_or_many_inputs
from symgen.runtime.trials._routes import event_logs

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


def number_or_array(name: str, value: Any) -> PerTrial:
    if isinstance(value, float | int | None) or np.ndim(numbers := as_numbers(value, name)) == 0:
        return finite_number(name, value)
    if not np.isfinite(numbers).all():
        raise ModelError(f"{name} holds an infinity. Give finite numbers.")
    return numbers


def _broadcast_logs(
    solver: SolverBase, t: ArrayLike, side: Any, tol: object, values: Sequence[Any], wanted: Sequence[int]
) -> tuple[Logs, tuple[int, ...]]:
    geometry = solver.geometry
    given = [as_numbers(t, "t") - geometry.t0, _side_codes(side)]
    numbers = [number_or_array(name, value) for name, value in zip(geometry.parameters, values)]
    data = [*values[len(numbers) :], *[None] * len(geometry.inputs)]
    inputs = [one_or_many_inputs(name, own, geometry.t0) for name, own in zip(geometry.inputs, data)]
    shapes = [getattr(own, "shape", ()) for own in (*given, *numbers, *inputs)]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        listed = zip(("t", "side", *geometry.parameters, *geometry.inputs), shapes)
        raise ModelError(
            f"the shapes do not broadcast: {', '.join(f'{name} has {own}' for name, own in listed if own)}."
        ) from None

    def flat(own: Any) -> Array:
        return (own if own.shape == shape else np.broadcast_to(own, shape)).ravel()

    elapsed, codes = map(flat, given)
    columns: list[Any] = [flat(own) if isinstance(own, np.ndarray) else own for own in numbers]
    columns += [own[flat(np.arange(*own.shape))] if isinstance(own, TrialInputs) else own for own in inputs]
    request = Request(solver, columns, checked_tolerance(tol), wanted)
    if len(geometry.sides) == 2 and codes.max(initial=0) < _EITHER_SIDE and elapsed.max(initial=0) < np.inf:
        return event_logs(request, [Events(EventKind.DENSITY, None, elapsed, codes)])[0], shape
    others = (_UPPER_SIDE if name == "lower" else _LOWER_SIDE for name in geometry.sides)
    chosen = [np.flatnonzero((codes != other) & (elapsed < np.inf)) for other in others]
    batches = [
        Events(EventKind.DENSITY, own, elapsed[own], np.full(len(own), k)) for k, own in enumerate(chosen)
    ]
    parts = [blank_logs(request, len(elapsed), -np.inf) for _ in batches]
    for part, own, logs in zip(parts, chosen, event_logs(request, batches)):
        part.put(own, logs)
    with np.errstate(all="ignore"):
        return mixed_logs(parts), shape


def log_densities(
    solver: SolverBase,
    t: ArrayLike,
    side: Any,
    tol: object,
    values: Sequence[Any],
    unknown: Mapping[str, object],
) -> Any:
    solver.geometry.refuse_unknown(unknown)
    logs, shape = _broadcast_logs(solver, t, side, tol, values, ())
    return like_input(logs.values.reshape(shape))


def log_density_slopes(
    solver: SolverBase,
    t: ArrayLike,
    side: Any,
    tol: object,
    values: Sequence[Any],
    unknown: Mapping[str, object],
) -> tuple[Any, dict[str, Any]]:
    """The log-densities, and by parameter the derivative of each."""
    solver.geometry.refuse_unknown(unknown)
    names = solver.geometry.parameters
    logs, shape = _broadcast_logs(solver, t, side, tol, values, range(len(names)))
    slopes = {name: like_input(own.reshape(shape)) for name, own in zip(names, logs.slopes)}
    return like_input(logs.values.reshape(shape)), slopes
