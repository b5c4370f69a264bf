"""What `Derivation.subs` has been given: values for the model, and the caller's own symbols."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from symgen._errors import ModelError
from symgen._names import argument_name, suggestion
from symgen.model._branches import time_derivative
from symgen.model._formula import Scope
from symgen.model._record import (
    FrozenMap,
    ModelRecord,
    changed,
    declared_names,
    field_values,
    free_symbol,
    input_names,
)
from symgen.model._start import require_moderate
from symgen.model._symbols import function, symbol, t
from symgen.model._values import expression, located

_OWN_LETTERS = "ysruv"  # the derivation's variables besides x and t, which give way to parameters


@dataclass(frozen=True)
class Substitution:
    model: ModelRecord  # with the values of parameters and functions written in
    own: Mapping[str, Any] = field(default_factory=dict)  # the caller's symbols and functions
    fixed: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)  # values of x, t, y and s

    def _names(self) -> tuple[list[str], list[str], list[str]]:
        """The parameters and random names, the variables, and the unspecified functions."""
        declared = declared_names(self.model)
        variables = ["x", "t", *(free_symbol(name, declared).name for name in _OWN_LETTERS)]
        return list(declared), variables, list(input_names(self.model))

    def extended(self, symbols: Iterable[Any], values: Mapping[str, Any]) -> "Substitution":
        declared, variables, calls = self._names()
        own, fixed, written = dict(self.own), dict(self.fixed), {}
        for given in symbols:
            each = given.func if isinstance(given, AppliedUndef) else given
            if not isinstance(each, sp.Symbol | UndefinedFunction):
                raise ModelError(
                    f"subs takes symbols, not {str(given)[:40]!r}. Give a value by name, as in subs(theta=5)."
                )
            names = [*declared, *variables] if isinstance(each, sp.Symbol) else calls
            if each.name not in names:
                raise ModelError(
                    f"the derivation has no {each.name!r} of that kind. {suggestion(each.name, names)}"
                )
            own[each.name] = each
        settable = {
            key: name for name in (*variables[:4], *declared, *calls) for key in (argument_name(name), name)
        }
        for key, value in values.items():
            if (name := settable.get(key)) is None:
                raise ModelError(f"the derivation has no {key!r}. {suggestion(key, settable)}")
            theirs = {each.name: each for each in value.free_symbols} if isinstance(value, sp.Expr) else {}
            own = theirs | own
            allowed = {*declared, *variables[:4], *theirs}
            if name not in variables:
                allowed -= set(variables) - {"t"} if name in calls else set(variables)
            with located(key):
                formula = expression(value, Scope({each: symbol(each) for each in allowed}))
            if name in variables:
                fixed[symbol(name)] = formula
            else:
                written[function(name)(t) if name in calls else symbol(name)] = formula
        fixed = {variable: value.xreplace(written) for variable, value in fixed.items()}
        return Substitution(_with_values(self.model, written), own, fixed)

    def applied(self, formula: sp.Expr | None) -> sp.Expr | None:
        if formula is None:
            return None
        if self.fixed:
            # Unlike xreplace, subs knows the slope of an unspecified function at a point.
            has_slopes = formula.has(sp.Derivative)
            formula = (
                formula.subs(self.fixed, simultaneous=True) if has_slopes else formula.xreplace(self.fixed)
            )
        for name, each in self.own.items():
            if isinstance(each, UndefinedFunction):
                formula = formula.replace(function(name), each)
        return formula.xreplace(
            {symbol(name): each for name, each in self.own.items() if isinstance(each, sp.Symbol)}
        )

    def symbols(self, plain: Mapping[str, sp.Symbol]) -> dict[str, sp.Symbol]:
        brought = {each.name: each for value in self.fixed.values() for each in value.free_symbols}
        left = {name: each for name, each in plain.items() if each not in self.fixed} | brought
        return {name: self.own.get(name, each) for name, each in left.items()}


def _with_values(model: ModelRecord, values: Mapping[sp.Expr, sp.Expr]) -> ModelRecord:
    if not values:
        return model
    numbers = {
        str(name): float(value) for name, value in values.items() if name.is_Symbol and value.is_number
    }
    require_moderate(changed(model, parameters=numbers, random={}))

    def written(key: str, formula: Any) -> Any:
        if isinstance(formula, tuple):
            return tuple(written(key, part) for part in formula)
        if isinstance(formula, FrozenMap):
            return FrozenMap({side: written(key, part) for side, part in formula.items()})
        if not isinstance(formula, sp.Expr):
            return formula
        slopes = {
            node: time_derivative(values[node.expr], node.derivative_count)
            for node in formula.atoms(sp.Derivative)
            if node.expr in values
        }
        result = formula.xreplace({**values, **slopes})
        if result.has(sp.zoo, sp.I) or result is sp.nan:
            raise ModelError(f"{key}: it is not finite and real with these values. Change them.")
        return result

    keys = {key: written(key, value) for key, value in field_values(model).items()}
    if keys["variance"].is_zero or keys["variance"].is_negative:
        raise ModelError("diffusion: the noise is zero with these values. Change them.")
    # A parameter that one of our variables gave way to stays declared, so that the variable keeps its name.
    brought = {each.name for value in values.values() for each in value.free_symbols - {t}}
    parameters = {
        name: numbers.get(name, default)
        for name, default in (
            dict.fromkeys(sorted(brought - model.random.keys())) | dict(model.parameters)
        ).items()
        if symbol(name) not in values or name in brought or name.rstrip("_") in tuple(_OWN_LETTERS)
    }
    random = {name: law for name, law in model.random.items() if symbol(name) not in values}
    parameters |= {
        name: numbers.get(name) for name in model.random if name not in random and name in tuple(_OWN_LETTERS)
    }
    return replace(ModelRecord(**keys), parameters=FrozenMap(parameters), random=FrozenMap(random))
