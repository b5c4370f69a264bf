"""Solvers that generate nothing: what generated solvers are checked against."""

from symgen.generic._euler import euler
from symgen.generic._kolmogorov import kolmogorov
from symgen.generic._laplace import laplace

__all__ = ["euler", "kolmogorov", "laplace"]
