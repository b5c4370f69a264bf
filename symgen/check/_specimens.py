"""A positive wave stands in for an unspecified function: a claim about all functions must hold for it."""

import random
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import sympy as sp


@lru_cache(maxsize=64)
def _wave(name: str) -> tuple[float, ...]:
    chance = random.Random(name)
    return chance.uniform(0.6, 1.4), chance.uniform(0.2, 0.4), chance.uniform(0.7, 1.3), chance.uniform(0, 6)


def specimen(node: sp.Expr, value_of: Callable[[sp.Expr], Any], sin: Callable, number: Callable) -> Any:
    """The value of a call or of its derivative, in the arithmetic of `sin` and `number`."""
    call, order = (node.expr, int(node.derivative_count)) if node.is_Derivative else (node, 0)
    level, height, rate, phase = map(number, _wave(call.name))
    angle = rate * value_of(call.args[0]) + phase + order * value_of(sp.pi) / 2
    return (0 if order else level) + height * rate**order * sin(angle)
