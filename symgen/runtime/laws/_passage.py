"""The law of the passage from one boundary to the other, which the joint law of both hitting times needs."""

from typing import Protocol

from symgen.runtime.numerics._types import Array


class Passage(Protocol):
    """The law of the time at which one boundary is reached, given the time at which the other was left."""

    def pdf(self, end: Array, start: Array) -> Array: ...

    def cdf(self, end: Array, start: Array) -> Array: ...

    def seams(self, end: Array) -> Array:
        """[end, k]: starting times between which the result is smooth."""
