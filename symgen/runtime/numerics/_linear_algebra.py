"""The small array operations that the march is written in.

The Numba target replaces each with a loop: NumPy's own slicing, broadcasting and reductions would make its
compilation several times longer.
"""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from symgen.runtime.numerics._types import Array


def matrix_product(left: Array, right: Array) -> Array:
    return left.dot(right)


def stacked_products(left: Array, stack: Array) -> Array:
    return left @ stack


def affine(offset: float, scale: float, vector: Array) -> Array:
    return offset + scale * vector


def scaled_corner(scale: float, matrix: Array, rows: int, columns: int) -> Array:
    return scale * matrix[:rows, :columns]


def scaled_rows(scale: float, weights: Array, matrix: Array) -> Array:
    return (scale * weights)[:, None] * matrix


def combine_into(out: Array, base: Array, multiple: float, other: Array) -> None:
    np.add(base, multiple * other, out=out)


def copy_into(vector: Array, first: int, matrix: Array) -> None:
    vector[first : first + matrix.size] = matrix.ravel()


def spliced(into: Array, first: int, last: int, other: Array, begin: int, end: int) -> Array:
    """`into`, with its columns first:last replaced by the other's begin:end."""
    return np.concatenate((into[:, :first], other[:, begin:end], into[:, last:]), axis=1)


def row_maxima(rows: Array) -> Any:
    """The largest magnitude in each row; NaN if the row holds one."""
    return np.maximum.reduce(np.abs(rows), axis=1).tolist()


def largest_size(rows: Array) -> float:
    return float(np.maximum.reduce(np.abs(rows), axis=None))


def smallest(vector: Array) -> float:
    return min(vector.tolist())


def least_difference(high: Array, low: Array) -> float:
    return min((high - low).tolist())


def largest(vector: Array) -> float:
    return max(vector.tolist())


def as_scalars(rows: Array) -> Any:
    """The same numbers, in the form that is quickest to read one by one."""
    return rows.tolist()


def factor_unit_minus(matrix: Array) -> tuple[Array, Any]:
    """LU factors of I - matrix, and their pivots."""
    system = -matrix
    system.ravel()[:: len(matrix) + 1] += 1.0
    return lapack.dgetrf(system)[:2]


def solve_factored(factors: Array, pivots: Any, right_sides: Array) -> Array:
    """One solution per row of `right_sides`."""
    return lapack.dgetrs(factors, pivots, right_sides.T)[0].T


def solve_bands(scale: float, bands: Array, right_sides: Array) -> Array:
    """Of I - scale * T, where T has the rows of `bands` below, on and above its diagonal. One per row."""
    below, diagonal, above = -scale * bands
    return lapack.dgtsv(below[1:], 1.0 + diagonal, above[:-1], right_sides.T)[3].T
