"""Makes every symbol of a model, always real.

To SymPy, symbols of one name but different assumptions are different, so a derivative would silently be 0.
"""

import sympy as sp


def symbol(name: str) -> sp.Symbol:
    return sp.Symbol(name, real=True)


def function(name: str) -> sp.FunctionClass:
    """An unspecified function of time, such as a boundary b(t)."""
    return sp.Function(name, real=True)


t = symbol("t")
x = symbol("x")
