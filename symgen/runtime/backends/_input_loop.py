"""Reads a measured input in compiled code, from a case's packed arguments."""

from typing import Any

from symgen.runtime.problem.inputs._sampled import AT_A_KNOT


def sampled_loop(u: tuple[Any, int], t: float, branch: float, order: int) -> float:
    """`u` is a case's packed arguments, and the input's place among the arguments."""
    data, place = u
    first = int(data[place])
    count, terms, knots = int(data[first]), int(data[first + 1]), first + 2
    near = AT_A_KNOT * abs(t)
    inside, piece, end = min(max(branch, t - near), t + near), 0, count
    while end - piece > 1:
        middle = (piece + end) // 2
        if data[knots + middle] <= inside:
            piece = middle
        else:
            end = middle
    offset, row, total = t - data[knots + piece], knots + count + 1 + piece * terms, 0.0
    for power in range(terms - 1, order - 1, -1):
        term = data[row + power]
        for k in range(order):
            term *= power - k
        total = total * offset + term
    return total
