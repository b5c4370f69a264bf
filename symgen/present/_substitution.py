"""What `Derivation.subs` has been given: values for the model, and the caller's symbols."""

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

# The derivation's variables besides x and t: the source (y, s), and the variables of integrals. Each gets a _
# if a parameter has its name.
_VARIABLES = ("y", "s", "r", "u", "v")


@dataclass(frozen=True)
class Substitution:
    model: ModelRecord  # with the values of parameters and functions written in
    callers: Mapping[str, Any] = field(default_factory=dict)  # the caller's symbols and functions, by name
    fixed: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)  # values of x, t, y and s

    def _names(self) -> tuple[list[str], list[str], list[str]]:
        """The parameters and random effects, the variables, and the unspecified functions."""
        declared = declared_names(self.model)
        variables = ["x", "t", *(free_symbol(name, declared).name for name in _VARIABLES)]
        return list(declared), variables, list(input_names(self.model))

    def extended(self, symbols: Iterable[Any], values: Mapping[str, Any]) -> "Substitution":
        """This substitution together with the arguments of another call of `subs`."""
        declared, variables, calls = self._names()
        callers, fixed, written = dict(self.callers), dict(self.fixed), {}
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
            callers[each.name] = each
        free_variables = variables[:4]  # x, t, y and s; the others occur only within integrals
        settable = {
            key: name for name in (*free_variables, *declared, *calls) for key in (argument_name(name), name)
        }
        for key, value in values.items():
            if (name := settable.get(key)) is None:
                raise ModelError(f"the derivation has no {key!r}. {suggestion(key, settable)}")
            theirs = {each.name: each for each in value.free_symbols} if isinstance(value, sp.Expr) else {}
            callers = theirs | callers
            allowed = {*declared, *free_variables, *theirs}
            if name not in variables:
                allowed -= set(variables) - {"t"} if name in calls else set(variables)
            with located(key):
                formula = expression(value, Scope({each: symbol(each) for each in allowed}))
            if name in variables:
                fixed[symbol(name)] = formula
            else:
                written[function(name)(t) if name in calls else symbol(name)] = formula
        fixed = {variable: value.xreplace(written) for variable, value in fixed.items()}
        return Substitution(_with_values(self.model, written), callers, fixed)

    def applied(self, formula: sp.Expr | None) -> sp.Expr | None:
        """The formula at the fixed values of x, t, y and s, and in the caller's symbols."""
        if formula is None:
            return None
        if self.fixed:
            # Unlike xreplace, subs knows the slope of an unspecified function at a point.
            has_slopes = formula.has(sp.Derivative)
            formula = (
                formula.subs(self.fixed, simultaneous=True) if has_slopes else formula.xreplace(self.fixed)
            )
        for name, each in self.callers.items():
            if isinstance(each, UndefinedFunction):
                formula = formula.replace(function(name), each)
        return formula.xreplace(
            {symbol(name): each for name, each in self.callers.items() if isinstance(each, sp.Symbol)}
        )

    def symbols(self, plain: Mapping[str, sp.Symbol]) -> dict[str, sp.Symbol]:
        brought = {each.name: each for value in self.fixed.values() for each in value.free_symbols}
        left = {name: each for name, each in plain.items() if each not in self.fixed} | brought
        return {name: self.callers.get(name, each) for name, each in left.items()}


def _with_values(model: ModelRecord, values: Mapping[sp.Expr, sp.Expr]) -> ModelRecord:
    """The model with values in place of parameters and functions. New symbols become parameters."""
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
    # A parameter called y stays declared once it has a value, or the variable y_ would turn into y.
    brought = {each.name for value in values.values() for each in value.free_symbols - {t}}
    defaults = dict.fromkeys(sorted(brought - model.random.keys())) | dict(model.parameters)
    parameters = {
        name: numbers.get(name, default)
        for name, default in defaults.items()
        if symbol(name) not in values or name in brought or name.rstrip("_") in _VARIABLES
    }
    random = {name: law for name, law in model.random.items() if symbol(name) not in values}
    parameters |= {
        name: numbers.get(name) for name in model.random if name not in random and name in _VARIABLES
    }
    return replace(ModelRecord(**keys), parameters=FrozenMap(parameters), random=FrozenMap(random))
