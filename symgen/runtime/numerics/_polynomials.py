"""Polynomials on [0, 1]: Gauss and Chebyshev nodes, and the matrices between values and coefficients."""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from symgen.runtime.numerics._types import Array


@cache
def gauss_rule(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def legendre_values(v: Array, count: int) -> Array:
    """The first `count` Legendre polynomials of [0, 1] at v, along a new last axis."""
    return legendre.legvander(2 * v - 1, count - 1)


@cache
def to_legendre(count: int) -> Array:
    """`values @ to_legendre(n)` are the coefficients of the polynomial through n Gauss nodes."""
    return np.linalg.inv(legendre_values(gauss_rule(count)[0], count)).T.copy()


@cache
def antiderivative_matrices(count: int) -> Array:
    """[power - 1, degree, degree]: from a piece's series to that of its integral, over the piece's width."""
    v = gauss_rule(count + 1)[0]
    integrands = legendre_values(v, count).T * np.array([np.ones_like(v), 2 * v])[:, None]
    return legendre.legint(integrands @ to_legendre(count + 1), lbnd=-1, scl=0.5, axis=2)


def nodal_basis(v: Array, order: int) -> Array:
    """[point, node]: from a polynomial's values at Gauss nodes to those at v."""
    return legendre_values(v, order) @ to_legendre(order).T


@cache
def partial_integrals(count: int) -> Array:
    """`values @ this` are the integrals from 0 to each of the Gauss nodes at which the values stand."""
    series = to_legendre(count) @ antiderivative_matrices(count)[0]
    return series @ legendre_values(gauss_rule(count)[0], series.shape[1]).T


def series_tail(series: Array) -> Array:
    """Estimates what a polynomial omits, by its last two coefficients: one alone may be 0 by parity."""
    return np.abs(series[..., -2:]).sum(axis=-1)


@cache
def chebyshev_grid(count: int, has_ends: bool = True) -> tuple[Array, Array]:
    """Increasing nodes on [-1, 1], and the matrix from values there to Chebyshev coefficients.

    With its ends, a grid holds the one of half its degree, to the last digit.
    """
    steps = np.arange(count) / (count - 1) if has_ends else (np.arange(count) + 0.5) / count
    nodes = np.sin(np.pi * (steps - 0.5))
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, count - 1))


@cache
def closed_rule(degree: int) -> tuple[Array, Array, Array]:
    """Clenshaw and Curtis's nodes on [0, 1], their weights, and the matrix from values to coefficients."""
    nodes, matrix = chebyshev_grid(degree + 1)
    means = np.array([0.0 if k % 2 else 1 / (1 - k * k) for k in range(degree + 1)])
    return (nodes + 1) / 2, means @ matrix, matrix
