"""Prints formulas as Python. The same text runs on NumPy arrays and, compiled by Numba, on scalars."""

from collections.abc import Mapping
from decimal import Decimal

import sympy as sp
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from symgen._errors import ModelError

# Defined by the runtime, with a scalar version of each for Numba.
RUNTIME_FUNCTIONS = (
    *("exp", "log", "log1p", "erf", "erfc", "exprel", "log_ratio", "nonzero", "where"),
    *(
        "scaled_bessel",
        "radial_beyond",
        "linear_flow",
        "elapsed_flow",
        "log_exprel",
        "log_exprel_slope",
        "mass_below",
        "sampled",
    ),
)
_NUMPY_NAMES = {name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "expm1")} | {
    name: "arc" + name[1:] for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")
}


_BREADTHS = {"_variance": 1, "_inverse_sd": 1, "_offset": 2, "_pull": 2, "_density": 2}


class BySide(sp.Function):
    """BySide(side, a, b): a at the lower boundary, and b at the upper."""


class Call(sp.Function):
    """Call(function, *arguments), of one of the module's own functions."""


class Item(sp.Function):
    """Item(pair, k): one of the values that a function returns."""


class Root(sp.Function):
    """The square root, from which SymPy takes no constant."""


class Size(sp.Function):
    """The absolute value, kept from SymPy's rewriting."""


class _Decimals(StrPrinter):
    def _print_Float(self, number: sp.Float) -> str:
        return repr(float(number))


def _with_decimals(formula: sp.Expr, every: bool) -> sp.Expr:
    """Fractions as floats: all of them, or those that a person would write as a decimal."""
    if formula.is_Rational:
        is_decimal = (
            10**30 % formula.q == 0 and len(Decimal(repr(float(formula))).normalize().as_tuple().digits) < 12
        )
        is_short = formula.is_Integer and abs(formula) < 10**9
        return sp.Float(formula, 30) if not is_short and (every or is_decimal) else formula
    if every and formula.is_number and formula is not sp.pi and formula.is_finite and formula.is_real:
        return (
            formula
            if formula.is_Mul and formula.as_coeff_Mul()[1] is sp.pi and formula.args[0].is_Integer
            else formula.evalf(30)
        )
    if not formula.args:
        return formula
    if formula.is_Pow:
        exponent = formula.exp if abs(formula.exp) == sp.S.Half else _with_decimals(formula.exp, every)
        return sp.Pow(_with_decimals(formula.base, every), exponent, evaluate=False)
    parts = [_with_decimals(part, every) for part in formula.args]
    if formula.is_Mul:
        numbers, rest = sp.sift(parts, lambda part: part.is_Number, binary=True)
        if every and len(roots := [part for part in rest if part.is_number and part is not sp.pi]):
            numbers, rest = numbers + roots, [part for part in rest if part not in roots]
        coefficient = sp.Mul(*numbers)
        return sp.Mul._from_args(rest if coefficient == 1 else [coefficient, *rest])
    return (
        sp.Add._from_args(parts)
        if formula.is_Add
        else formula.func(*parts, evaluate=False)
        if formula.is_Function and not isinstance(formula, sp.Piecewise)
        else formula
    )


def plain(formula: sp.Expr) -> str:
    """For a person: as a model file would have it."""
    return _Decimals().doprint(_with_decimals(formula, every=False))


class _Python(_Decimals):
    def __init__(self, names: Mapping[sp.Symbol, str]) -> None:
        super().__init__()
        self._names = names

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        return self._names.get(symbol) or symbol.name  # the module's own functions keep their names

    def _breadth(self, formula: sp.Expr) -> int:
        """What depends on t alone comes first in a sum or product, so NumPy combines it once per time."""
        return max((_BREADTHS.get(symbol.name, 0) for symbol in formula.free_symbols), default=0)

    def _as_ordered_terms(self, total: sp.Expr, order: str | None = None) -> list[sp.Expr]:
        return sorted(
            total.as_ordered_terms(), key=lambda term: (self._breadth(term), term.could_extract_minus_sign())
        )

    def _print_Mul(self, product: sp.Mul) -> str:
        factors = sorted(product.as_ordered_factors(), key=self._breadth)
        if len({self._breadth(factor) for factor in factors}) == 1:
            return super()._print_Mul(product)
        before = self._settings["order"]
        self._settings["order"] = "none"
        coefficient, rest = sp.sift(factors, lambda factor: factor.is_Number, binary=True)
        text = super()._print_Mul(sp.Mul._from_args([*[sp.Mul(*coefficient)] * bool(coefficient), *rest]))
        self._settings["order"] = before
        return text

    def _print_Pi(self, _: sp.Expr) -> str:
        return "np.pi"

    def _print_Infinity(self, _: sp.Expr) -> str:
        return "np.inf"

    def _print_NegativeInfinity(self, _: sp.Expr) -> str:
        return "-np.inf"

    def _print_NaN(self, _: sp.Expr) -> str:
        return "np.nan"

    # The solver reports where a formula is not a real number.
    _print_ComplexInfinity = _print_ImaginaryUnit = _print_NaN

    def _print_Pow(self, power: sp.Pow, rational: bool = False) -> str:
        base, exponent = power.args
        if abs(exponent) == sp.S.Half:
            return f"{'1/' if exponent < 0 else ''}np.sqrt({self._print(base)})"
        # A float base, since a negative power of an integer is an error in NumPy and zero in Numba.
        left = (
            repr(float(base)) if base.is_Integer and base > 0 else self.parenthesize(base, PRECEDENCE["Pow"])
        )
        if exponent.is_Integer and exponent < 0:
            return f"1/{left}" + ("" if exponent == -1 else f"**{-exponent}")
        return f"{left}**{self.parenthesize(exponent, PRECEDENCE['Pow'])}"

    def _print_Function(self, call: sp.Expr) -> str:
        name = type(call).__name__
        if name == "Branch":
            constant, varying = call.args[0].as_coeff_Add()
            if varying.could_extract_minus_sign():
                condition = f"{self._print(-varying)} > {self._print(constant)}"
            else:
                condition = f"{self._print(varying)} < {self._print(-constant)}"
            below, above = (repr(float(a)) if a.is_Integer else self._print(a) for a in call.args[1:])
            return f"where({condition}, {below}, {above})"
        arguments = [self._print(argument) for argument in call.args]
        if name == "BySide":
            return f'({arguments[1]} if {arguments[0]} == "lower" else {arguments[2]})'
        if name == "Call":
            return f"{arguments[0]}({', '.join(arguments[1:])})"
        if name == "Item":
            return f"{arguments[0]}[{arguments[1]}]"
        if name == "kept_log":
            return f"log({arguments[0]})"
        if name == "Root":
            return f"np.sqrt({arguments[0]})"
        if name == "Size":
            return f"np.abs({arguments[0]})"
        if name == "magnitude":
            return f"(np.abs({arguments[0]}) + 1e-150)"
        if name not in (*RUNTIME_FUNCTIONS, *_NUMPY_NAMES):
            raise ModelError(f"{name} cannot be turned into code. Write the formula without it.")
        return f"{name if name in RUNTIME_FUNCTIONS else 'np.' + _NUMPY_NAMES[name]}({', '.join(arguments)})"


def python(formula: sp.Expr, names: Mapping[sp.Symbol, str]) -> str:
    return _Python(names).doprint(_with_decimals(formula, every=True))
