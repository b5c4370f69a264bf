"""The one way in which symbols are made: mixing assumptions makes derivatives silently zero."""

import sympy as sp


def symbol(name: str) -> sp.Symbol:
    return sp.Symbol(name, real=True)


def function(name: str) -> sp.FunctionClass:
    """An unspecified function of time, such as a boundary b(t)."""
    return sp.Function(name, real=True)


t = symbol("t")
x = symbol("x")
