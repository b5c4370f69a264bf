"""Reads the keys of a model, from Python or from a file, into the fields of its record."""

import unicodedata
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import sympy as sp

from symgen._errors import ModelError
from symgen._names import argument_name, suggestion
from symgen.model._formula import Scope, plain_text
from symgen.model._own_algebra import ALGEBRA_KEYS, read_algebra
from symgen.model._record import MEDIANS, FrozenMap, ModelRecord, free_symbol
from symgen.model._symbols import symbol, t, x
from symgen.model._unwatched import is_never_watched
from symgen.model._values import expression, infinity, located, number
from symgen.model._vocabulary import DENSITY_FUNCTIONS, RESERVED

KEYS = (*(field.name for field in fields(ModelRecord)), "functions")
_NO_VALUE = (None, "?")
_MAX_PARAMETERS = 200  # each is an argument of every generated function
_MAX_RANDOM = 2  # each one multiplies the number of solves by the size of a quadrature rule


def read_keys(given: Mapping[str, Any]) -> dict[str, Any]:
    for key in given:
        if key not in KEYS:
            raise ModelError(f"unknown key {key!r}. {suggestion(key, KEYS)} Parameters go under parameters.")
    keys = {key: value for key, value in given.items() if value is not None}
    _check_presence(keys)
    with located("parameters"):
        parameters = _parameters(keys.get("parameters", {}))
    with located("functions"):
        unspecified = _functions(keys.get("functions", ()), parameters)
    with located("random"):
        random = _random(keys.get("random", {}), [*parameters, *unspecified])
    names = {name: symbol(name) for name in (*parameters, *random)}
    constant = Scope(names)
    in_time = Scope({**names, "t": t}, unspecified)
    in_space = Scope({**in_time.names, "x": x}, unspecified)
    source = {variable.name: variable for variable in (free_symbol("y", names), free_symbol("s", names))}
    transition = Scope({**in_space.names, **source}, unspecified, DENSITY_FUNCTIONS)

    def read(key: str, scope: Scope) -> sp.Expr | None:
        with located(key):
            return expression(keys[key], scope) if key in keys else None

    def boundary(side: str, unwatched: sp.Expr) -> sp.Expr | None:
        level = read(side, replace(in_time, unwatched=unwatched))
        if level is not None and is_never_watched(level, times["t0"]):
            raise ModelError(f"{side}: the boundary is infinite at all times. Leave the key out.")
        return level

    times = _times(keys)
    diffusion, variance = read("diffusion", in_space), read("variance", in_space)
    x0_range = _interval(keys, "x0_range", constant, infinite=False)
    plain: dict[str, Any] = {
        "name": _text(keys, "name", "model"),
        "description": _text(keys, "description", ""),
        "drift": read("drift", in_space),
        "diffusion": sp.sqrt(variance) if diffusion is None else diffusion,
        "variance": variance if diffusion is None else diffusion**2,
        "lower": boundary("lower", -sp.oo),
        "upper": boundary("upper", sp.oo),
        "x0": (x0_range[0] + x0_range[1]) / 2 if x0_range else read("x0", constant),
        **times,
        "parameters": FrozenMap(parameters),
        "random": FrozenMap(random),
        "x0_range": x0_range,
        "x0_density": read("x0_density", Scope({**names, "x": x})),
        "transition_pdf": read("transition_pdf", transition),
        "transition_cdf": read("transition_cdf", transition),
        "state_space": _interval(keys, "state_space", constant, infinite=True),
        **dict.fromkeys(ALGEBRA_KEYS, FrozenMap({})),
    }
    # gamma, eta and kernel may mention the boundaries, so they are read last.
    algebra = {key: keys.get(key) for key in ALGEBRA_KEYS}
    return plain | read_algebra(ModelRecord(**plain), algebra, unspecified)


def _check_presence(keys: Mapping[str, Any]) -> None:
    for choices in (("drift",), ("diffusion", "variance"), ("lower", "upper"), ("x0", "x0_range")):
        if not any(key in keys for key in choices):
            table = keys.get("parameters")
            misplaced = isinstance(table, Mapping) and any(key in table for key in choices)
            cure = "It stands under parameters: move it above that table." if misplaced else "Add it."
            raise ModelError(f"the key {' or '.join(choices)} is missing. {cure}")
    for first, second in (("diffusion", "variance"), ("x0", "x0_range")):
        if first in keys and second in keys:
            raise ModelError(f"{first} and {second} are both given. Keep one of them.")
    needs = {"x0_density": "x0_range", "transition_cdf": "transition_pdf", "state_space": "transition_pdf"}
    for key, needed in needs.items():
        if key in keys and needed not in keys:
            raise ModelError(f"{key} is given without {needed}. Add {needed}, or remove {key}.")


def _text(keys: Mapping[str, Any], key: str, default: str) -> str:
    text = keys.get(key, default)
    if not isinstance(text, str):
        raise ModelError(f"{key}: this must be text. Put it in quotes.")
    return text


def _times(keys: Mapping[str, Any]) -> dict[str, Any]:
    with located("t0"):
        t0 = number(keys.get("t0", 0.0))
    with located("t_max"):
        t_max = float(infinity(keys["t_max"]) or number(keys["t_max"])) if "t_max" in keys else None
        if t_max is not None and t_max <= t0:
            raise ModelError(f"{t_max:g} is not after t0 = {t0:g}. Give a later horizon.")
    return {"t0": t0, "t_max": t_max}


def _interval(keys: Mapping[str, Any], key: str, scope: Scope, infinite: bool) -> tuple | None:
    """The pair [low, high] under the key, if given. `infinite` allows an infinite end."""

    def end(value: object) -> sp.Expr:
        is_declared = isinstance(value, str) and value.lstrip("-+") in scope.names.keys() - {"inf"}
        return (infinite and not is_declared and infinity(value)) or expression(value, scope)

    if key not in keys:
        return None
    with located(key):
        if not isinstance(keys[key], list | tuple) or len(keys[key]) != 2:
            raise ModelError("this must be a pair. Write [low, high].")
        return end(keys[key][0]), end(keys[key][1])


def _name(given: object) -> str:
    name = unicodedata.normalize("NFKC", str(given)).strip()
    if not name.isidentifier() or name.startswith("_") or plain_text(name) != name:
        raise ModelError(f"{name!r} is not a usable name. Start with a letter, then letters, digits or _.")
    if name in RESERVED:
        raise ModelError(f"{name!r} already has a meaning in formulas. Choose another name.")
    return name


def _parameter_name(key: object) -> str:
    return "lambda" if key == "lambda_" else _name(key)


def parameter_value(name: str, value: object) -> float | None:
    with located(name):
        return None if isinstance(value, str | None) and value in _NO_VALUE else number(value)


def _parameters(given: object) -> dict[str, float | None]:
    if isinstance(given, list | tuple):
        given = dict.fromkeys(map(str, given))
    if not isinstance(given, Mapping):
        raise ModelError("this must be a table of names and values, such as mu = 1.")
    if len(given) > _MAX_PARAMETERS:
        raise ModelError(f"there are more than the limit of {_MAX_PARAMETERS}. Write some as numbers.")
    parameters: dict[str, float | None] = {}
    for key, value in given.items():
        name = _parameter_name(key)
        if argument_name(name) in map(argument_name, parameters):
            raise ModelError(f"two of them would be passed as {argument_name(name)}. Rename one.")
        parameters[name] = parameter_value(name, value)
    return parameters


def _functions(given: object, parameters: Mapping[str, object]) -> tuple[str, ...]:
    if not isinstance(given, list | tuple):
        raise ModelError('this must be a list of names, such as ["b"].')
    names = tuple(_name(name) for name in given)
    if twice := [name for name in names if name in parameters]:
        raise ModelError(f"{twice[0]} is also a parameter. Declare it once.")
    return names


def _random(given: object, taken: list[str]) -> dict[str, str]:
    if not isinstance(given, Mapping):
        raise ModelError('this must be a table of names and laws, such as { xi = "normal" }.')
    if len(given) > _MAX_RANDOM:
        raise ModelError(f"there are more than the limit of {_MAX_RANDOM} names. Make some parameters.")
    laws: dict[str, str] = {}
    for key, law in given.items():
        name = _parameter_name(key)
        if argument_name(name) in map(argument_name, [*taken, *laws]):
            raise ModelError(f"{name} is also a parameter, a function or a random effect. Declare it once.")
        if not isinstance(law, str) or law not in MEDIANS:
            raise ModelError(
                f'{name}: unknown law {str(law)[:40]!r}. Write "normal" (standard) or "uniform" (on 0 to 1), '
                "and shift or scale it in the formula."
            )
        laws[name] = law
    return laws
