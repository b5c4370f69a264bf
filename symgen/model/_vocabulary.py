"""The functions that a formula may use, and the limits on its size."""

from collections.abc import Callable

import sympy as sp

from symgen._errors import ModelError

# Far above what a model needs, these bound the time and memory that reading one can take.
# The manual lists them under "Limits on input".
MAX_LENGTH = 10_000  # characters in a formula
MAX_DEPTH = 40  # levels of nesting; SymPy recurses through several Python frames for each
MAX_EXPONENT = 1_000  # 2**1000 is near the largest double
MAX_CHOICES = 50  # arguments of min or max
MAX_CASES = 200  # of a Piecewise
MAX_BITS = 20_000  # of an exact number that a power may produce
_MAX_CONSTANT = 1e308  # the largest power of ten that a double holds


def _check_exponent(base: sp.Expr, exponent: sp.Expr) -> None:
    """SymPy raises exact numbers to powers eagerly, so the size is checked beforehand."""
    if not exponent.is_Rational:
        return
    bits = max((max(abs(r.p), r.q).bit_length() for r in base.atoms(sp.Rational)), default=1)
    if abs(exponent) > MAX_EXPONENT or bits * abs(exponent) > MAX_BITS:
        raise ModelError(f"this power is too large (exponents go up to {MAX_EXPONENT}). Rescale the model.")


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    _check_exponent(base, exponent)
    if base.is_Pow:
        _check_exponent(base.base, base.exp * exponent)
    return base**exponent


def _exp(argument: sp.Expr) -> sp.Expr:
    # exp(n*log(2)) turns into 2**n.
    for term in sp.Add.make_args(argument):
        coefficient, rest = term.as_coeff_Mul()
        if isinstance(rest, sp.log):
            _check_exponent(rest.args[0], coefficient)
    return sp.exp(argument)


_INVERSE = ("asin", "acos", "atan", "asinh", "acosh", "atanh")
_CIRCULAR = ("sin", "cos", "tan", "cot", "sec", "csc")
_UNARY = (*_CIRCULAR, *(name + "h" for name in _CIRCULAR), *_INVERSE, "erf", "erfc", "sqrt", "sign")

# name -> (constructor, fewest arguments, most arguments)
FUNCTIONS: dict[str, tuple[Callable[..., sp.Expr], int, int]] = {
    **{name: (getattr(sp, name), 1, 1) for name in _UNARY},
    **{"arc" + name[1:]: (getattr(sp, name), 1, 1) for name in _INVERSE},
    "exp": (_exp, 1, 1),
    "expm1": (lambda u: _exp(u) - 1, 1, 1),
    "log": (sp.log, 1, 2),
    "ln": (sp.log, 1, 1),
    "log1p": (lambda u: sp.log(1 + u), 1, 1),
    "log2": (lambda u: sp.log(u, 2), 1, 1),
    "log10": (lambda u: sp.log(u, 10), 1, 1),
    "abs": (sp.Abs, 1, 1),
    "Abs": (sp.Abs, 1, 1),
    # Left unevaluated: SymPy compares the arguments in pairs, which can take minutes.
    **{name: (lambda *u: sp.Min(*u, evaluate=False), 2, MAX_CHOICES) for name in ("min", "Min")},
    **{name: (lambda *u: sp.Max(*u, evaluate=False), 2, MAX_CHOICES) for name in ("max", "Max")},
    "Heaviside": (sp.Heaviside, 1, 2),
}

# Transition densities of square-root processes need one more.
DENSITY_FUNCTIONS = {**FUNCTIONS, "besseli": (sp.besseli, 2, 2)}

RESERVED = frozenset({"t", "x", "pi", "π", "True", "False", "None", "and", "or", "not", "Piecewise"}) | set(
    DENSITY_FUNCTIONS
)


def checked(value: sp.Expr) -> sp.Expr:
    """The value, unless it holds an infinity or is a constant that no double can hold."""
    if value.has(sp.oo, -sp.oo, sp.zoo) or value is sp.nan:
        raise ModelError("this is infinite or undefined. Look for a division by zero or the logarithm of 0.")
    is_constant = value.is_number and not value.has(sp.Integral)
    if value.has(sp.I) or (is_constant and not value.evalf().is_real):
        raise ModelError("this is not a real number. Look for a root or a logarithm of a negative value.")
    if is_constant and abs(value.evalf()) > _MAX_CONSTANT:
        raise ModelError("this is too large for double precision. Rescale the model.")
    return value
