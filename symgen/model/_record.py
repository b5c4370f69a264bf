"""The model as plain, immutable data."""

from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, TypeVar

import sympy as sp
from sympy.core.function import AppliedUndef

from symgen._errors import ModelError
from symgen.model._symbols import function, symbol, t

_Value = TypeVar("_Value")
MEDIANS = {"normal": 0.0, "uniform": 0.5}  # of the distributions that a random effect may have


class FrozenMap(Mapping[str, _Value]):
    """A read-only dict that, unlike MappingProxyType, can be hashed and pickled."""

    def __init__(self, items: Mapping[str, _Value]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: str) -> _Value:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


@dataclass(frozen=True, repr=False)
class ModelRecord:
    """dX = drift dt + diffusion dW, from x0 at t0. Each field is the model file's key of that name."""

    name: str
    description: str
    drift: sp.Expr
    diffusion: sp.Expr
    variance: sp.Expr
    lower: sp.Expr | None
    upper: sp.Expr | None
    x0: sp.Expr  # the middle of x0_range, for a random start
    t0: float
    t_max: float | None
    parameters: Mapping[str, float | None]
    x0_range: tuple[sp.Expr, sp.Expr] | None
    x0_density: sp.Expr | None
    transition_pdf: sp.Expr | None
    transition_cdf: sp.Expr | None
    state_space: tuple[sp.Expr, sp.Expr] | None
    gamma: Mapping[str, sp.Expr]
    eta: Mapping[str, sp.Expr]
    kernel: Mapping[str, sp.Expr]
    random: Mapping[str, str] = FrozenMap({})  # noqa: RUF009 (it is immutable)


def field_values(model: ModelRecord) -> dict[str, Any]:
    return {field.name: getattr(model, field.name) for field in fields(ModelRecord)}


def changed(model: ModelRecord, **changes: Any) -> ModelRecord:
    """Like `dataclasses.replace`, which fails on a `Model`, whose constructor takes keys and not fields."""
    return ModelRecord(**field_values(model) | changes)


def exact(value: float) -> sp.Rational:
    """The decimal that the float prints as: 1/10 for 0.1, and not the nearest binary fraction."""
    return sp.Rational(repr(value))


def declared_names(model: ModelRecord) -> tuple[str, ...]:
    """The names of the parameters, then those of the random effects."""
    return (*model.parameters, *model.random)


def boundaries(model: ModelRecord) -> dict[str, sp.Expr]:
    """The boundaries that the model has, lower first."""
    both = {"lower": model.lower, "upper": model.upper}
    return {side: boundary for side, boundary in both.items() if boundary is not None}


def formulas(model: ModelRecord) -> list[sp.Expr]:
    """Every formula that a solver depends on."""
    optional = [model.x0_density, model.transition_pdf, model.transition_cdf]
    return [
        *(model.drift, model.variance, model.x0, *boundaries(model).values()),
        *(*(model.x0_range or ()), *model.gamma.values(), *model.eta.values()),
        *(formula for formula in optional if formula is not None),
    ]


def free_symbol(name: str, parameters: Container[str]) -> sp.Symbol:
    """The symbol for a variable such as y, s or F, with _ appended while a parameter has its name."""
    while name in parameters:
        name += "_"
    return symbol(name)


def unspecified_functions(model: ModelRecord) -> list[str]:
    """The functions that have no formula, as they are called: ["b(t)"]."""
    return sorted({str(call) for formula in formulas(model) for call in formula.atoms(AppliedUndef)})


class InputCall(NamedTuple):
    """A use of an unspecified function, whose values a solver takes as data."""

    name: str
    order: int  # of the derivative
    time: sp.Expr


def input_calls(formula: sp.Basic) -> dict[sp.Expr, InputCall]:
    """The unspecified functions in a formula, and their derivatives.

    Code generation writes calls of the runtime as undefined functions too. Those lack the assumption `real`,
    which tells them apart.
    """
    inputs = (call for call in formula.atoms(AppliedUndef) if call.func == function(call.name))
    calls = {call: InputCall(call.name, 0, call.args[0]) for call in inputs}
    slopes = [slope for slope in formula.atoms(sp.Derivative) if slope.expr in calls]
    return calls | {slope: calls[slope.expr]._replace(order=int(slope.derivative_count)) for slope in slopes}


def input_names(model: ModelRecord) -> tuple[str, ...]:
    """The unspecified functions that a solver takes as data, in the order of its arguments."""
    return tuple(sorted({call.name for formula in formulas(model) for call in formula.atoms(AppliedUndef)}))


def default_values(model: ModelRecord) -> dict[sp.Symbol, sp.Rational]:
    """The parameters that have a value, as exact decimals ready for `xreplace`."""
    known = {name: value for name, value in model.parameters.items() if value is not None}
    return {symbol(name): exact(value) for name, value in known.items()}


def given_random(model: ModelRecord) -> ModelRecord:
    """The model conditional on its random effects: they become parameters, set to their medians."""
    if not model.random:
        return model
    medians = {name: MEDIANS[law] for name, law in model.random.items()}
    return changed(model, parameters=FrozenMap({**model.parameters, **medians}), random=FrozenMap({}))


def require_values(model: ModelRecord) -> None:
    if missing := [name for name, value in model.parameters.items() if value is None]:
        raise ModelError(f"parameters: {', '.join(missing)} has no value. Give one.")


def is_autonomous(model: ModelRecord) -> bool:
    """Whether neither the process nor its boundaries depend on time."""
    return not any(formula.has(t) for formula in (model.drift, model.variance, *boundaries(model).values()))
