"""A positive sine wave stands in for each unspecified function.

A claim about all functions must hold for this one. It is seeded by the function's name, so that two functions
differ, and positive, so that it can serve as a noise.
"""

import random
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import sympy as sp


@lru_cache(maxsize=64)
def _wave(name: str) -> tuple[float, ...]:
    """The mean, the amplitude, the frequency and the phase."""
    rng = random.Random(name)
    return rng.uniform(0.6, 1.4), rng.uniform(0.2, 0.4), rng.uniform(0.7, 1.3), rng.uniform(0, 6)


def stand_in(node: sp.Expr, value_of: Callable[[sp.Expr], Any], sin: Callable, number: Callable) -> Any:
    """The value of a call or of its derivative, in the arithmetic of `sin` and `number`."""
    call, order = (node.expr, int(node.derivative_count)) if node.is_Derivative else (node, 0)
    mean, amplitude, frequency, phase = map(number, _wave(call.name))
    angle = frequency * value_of(call.args[0]) + phase + order * value_of(sp.pi) / 2
    return (0 if order else mean) + amplitude * frequency**order * sin(angle)
