"""Reads the gamma, eta and kernel that a user supplies, which may be pasted from a printed derivation.

The kernel is psi = dF/dt + gamma f + eta B; `derive/_kernels.py` defines these. A boundary's name, such as
b(t), is replaced here by its formula. What only a derivation knows (the mean, the variance, the Lamperti
transform) keeps its printed name, for `check` to fill in.
"""

import re
from collections.abc import Callable, Mapping
from functools import partial

import sympy as sp

from symgen._errors import ModelError
from symgen._names import suggestion
from symgen.model._branches import derivative, time_derivative
from symgen.model._formula import MAX_LENGTH, Scope, plain_text
from symgen.model._notation import Notation
from symgen.model._record import (
    FrozenMap,
    ModelRecord,
    boundaries,
    declared_names,
    free_symbol,
    input_names,
)
from symgen.model._symbols import function, symbol, t, x
from symgen.model._values import expression, located
from symgen.model._vocabulary import DENSITY_FUNCTIONS, MAX_DEPTH

ALGEBRA_KEYS = ("gamma", "eta", "kernel")
# The mean, the variance, the Bessel index, the Bessel function's order.
DERIVED_VALUES = ("m", "V", "nu", "q")

# Symbols that exist only while a formula is read. With them inf passes the test for finite values, and
# dF(...)/dt is an ordinary quotient, in which dt cancels.
_infinity, _dt, _dx = symbol("∞"), symbol("_dt"), symbol("_dx")
_AS_SYMBOL = {sp.oo: _infinity, -sp.oo: -_infinity}
_HEADING = re.compile(r"^(?:psi|gamma|eta)_(lower|upper)_*\([^()]*\) ?= ?")
_CASES = re.compile(r"\{([^{}]*)\}")
_SLOPE = re.compile(r"\bDerivative\((\w+)\((\w+)\), (?:\2|\(\2, (\d)\))\)")


def read_algebra(
    model: ModelRecord, given: Mapping[str, object], unspecified: tuple[str, ...] = ()
) -> dict[str, FrozenMap[sp.Expr]]:
    """The model's gamma, eta and kernel, with those given on top: one formula by side, or one for both."""
    sides, read = list(boundaries(model)), {}
    unspecified = (*unspecified, *input_names(model))
    for key, value in given.items():
        if value is None:
            continue
        formulas = dict(getattr(model, key))
        named = printed_side(value)
        by_side = value if isinstance(value, Mapping) else dict.fromkeys([named] if named else sides, value)
        for side, formula in by_side.items():
            if side not in sides:
                raise ModelError(f"{key}: the model has no boundary {side!r}. {suggestion(str(side), sides)}")
            with located(f"{key}.{side}"):
                vocabulary = _Vocabulary(model, side, unspecified)
                formulas[side] = _read(
                    formula, vocabulary.kernel() if key == "kernel" else vocabulary.weight()
                )
        read[key] = FrozenMap(formulas)
    return read


def printed_side(formula: object) -> str | None:
    """The side that a pasted line such as gamma_upper(t) = ... is for."""
    found = _HEADING.match(" ".join(formula[:MAX_LENGTH].split())) if isinstance(formula, str) else None
    return found[1] if found else None


def _read(formula: object, scope: Scope) -> sp.Expr:
    if isinstance(formula, str) and len(formula) <= MAX_LENGTH:
        formula = _as_python(plain_text(formula))
    elif isinstance(formula, sp.Expr):
        formula = formula.xreplace(_AS_SYMBOL)
    value = expression(formula, scope)
    if value.has(_dt, _dx):
        raise ModelError("dt and dx stand only in dF(...)/dt and df(...)/dx.")
    return _with_infinities(value) if value.has(_infinity) else value


def _as_python(text: str) -> str:
    """Respells what derivations and SymPy print, where Python's parser would not take it.

    {a if c; b otherwise}       Piecewise((a, c), (b, True))
    Derivative(b(t), t)         b'(t)
    f(x, t | y, s)              f(x, t, y, s)
    integral(g, r = s..t)       integral(g, r, s, t)
    """

    def piecewise(found: re.Match[str]) -> str:
        cases = (
            re.sub(r" otherwise ?$", " if True", case).replace(" if ", ", ") for case in found[1].split(";")
        )
        return f"Piecewise({', '.join(f'({case})' for case in cases)})"

    text = _HEADING.sub("", text)
    for _ in range(MAX_DEPTH):
        text = _CASES.sub(piecewise, text)
    text = _SLOPE.sub(lambda found: found[1] + "'" * int(found[3] or 1) + f"({found[2]})", text)
    text = re.sub(r"(?<=, t) ?\| ?(?=y)|(?<=,t) ?\| ?(?=y)", ", ", text)
    return re.sub(r", ?(\w+) ?= ?(?!=)", r", \1, ", text).replace("..", ", ")


def _with_infinities(value: sp.Expr) -> sp.Expr:
    """Restores infinity, which may only be a limit of an integral or a whole case of a boundary."""

    def is_misplaced(node: sp.Basic) -> bool:
        if isinstance(node, sp.Tuple):  # an integral's limits, or a case and its condition
            return any(is_misplaced(part) for part in node if part not in (_infinity, -_infinity))
        return node == _infinity or any(map(is_misplaced, node.args))

    if is_misplaced(value):
        raise ModelError(
            "inf is not a finite number. It can only end an integral, or be a case of a boundary."
        )
    return value.xreplace({_infinity: sp.oo})


def _of_one(name: str, build: Callable[[int, sp.Expr], sp.Expr]) -> Callable[..., sp.Expr]:
    """An entry for `Scope.notation` that takes exactly one argument."""

    def call(primes: int, *arguments: sp.Expr) -> sp.Expr:
        if len(arguments) != 1:
            raise ModelError(f"{name} takes 1 argument, not {len(arguments)}.")
        return build(primes, arguments[0])

    return call


def _slope_at(formula: sp.Expr, primes: int, time: sp.Expr) -> sp.Expr:
    if primes and not time.is_Symbol:
        raise ModelError("a slope is taken at a plain variable, as in b'(t) or b'(s).")
    return time_derivative(formula, primes).xreplace({t: time})


class _Vocabulary:
    """What the formulas for one side may mention."""

    def __init__(self, model: ModelRecord, side: str, unspecified: tuple[str, ...]) -> None:
        self._model, self._unspecified, self._notation = model, unspecified, Notation(model)
        self._declared = declared_names(model)
        self._levels = {each: level.xreplace(_AS_SYMBOL) for each, level in boundaries(model).items()}
        self._level = self._levels[side]

    def _scope(self, names: Mapping[str, sp.Expr], calls: Mapping[str, Callable], **more: object) -> Scope:
        """The model's names take precedence over those of the derivation."""
        letters = {self._notation.letter(side): level for side, level in self._levels.items()}
        names = {"E": sp.E, **dict.fromkeys(("∞", "inf", "oo"), _infinity), **names}
        names |= {letter: level for letter, level in letters.items() if not level.has(t)}
        names = {name: value for name, value in names.items() if name not in self._unspecified}
        names |= {name: symbol(name) for name in self._declared} | {"t": t}
        levels = {name: _of_one(name, partial(_slope_at, level)) for name, level in letters.items()}
        ours = {name: call for name, call in levels.items() if name not in self._unspecified}
        return Scope(names, self._unspecified, notation={**ours, **calls}, **more)  # type: ignore[arg-type]

    def weight(self) -> Scope:
        """The scope of gamma and eta, which depend on t alone."""
        return self._scope({}, {})

    def kernel(self) -> Scope:
        notation, free = self._notation, partial(free_symbol, parameters=self._declared)
        rate, density, below = map(free, ("dFdt", "f", "F"))
        variables = (notation.y, notation.s, rate, density, below, *map(notation, DERIVED_VALUES))
        names = {variable.name: variable for variable in variables} | {"dt": _dt, "dx": _dx}
        f, cdf, z = (notation(name).name for name in "fFZ")
        laws = {
            f: density,
            cdf: below,
            f"d{cdf}": rate * _dt,
            f"d{f}": self._density_slope(rate, density) * _dx,
        }
        calls: dict[str, Callable] = {name: partial(self._law, name, law) for name, law in laws.items()}
        calls[z] = _of_one(z, lambda primes, point: function(z + "'" * primes)(point))
        for name in (notation(f"{key}_{side}").name for key in ("gamma", "eta") for side in self._levels):
            calls[name] = _of_one(name, partial(_slope_at, function(name)(t)))
        calls |= {name: _of_one(name, partial(_slope_at, function(name)(t))) for name in self._unspecified}
        return self._scope(names, calls, functions=DENSITY_FUNCTIONS, has_integrals=True)

    def _law(self, name: str, value: sp.Expr, primes: int, *arguments: sp.Expr) -> sp.Expr:
        """The symbol for f, F or a derivative, once its arguments are seen to be (S(t), t | y, s)."""
        y, s = self._notation.y, self._notation.s
        if primes or arguments != (self._level, t, y, s):
            raise ModelError(f"in a kernel, {name} is taken on its own boundary at t, from {y} at {s}.")
        return value

    def _density_slope(self, rate: sp.Symbol, density: sp.Symbol) -> sp.Expr:
        """df/dx on the boundary S, from dF/dt = (S' - drift) f + d(variance f)/dx / 2."""
        model = self._model
        carried = derivative(self._level, t) - model.drift + derivative(model.variance, x) / 2
        return (2 * (rate - carried * density) / model.variance).xreplace({x: self._level})
