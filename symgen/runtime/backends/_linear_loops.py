"""The array operations as loops for Numba. Unsigned indices spare it a test for wrapping around."""

import math
from typing import Any

import numpy as np

from symgen.runtime.numerics._linear_algebra import copy_into, matrix_product, scaled_corner
from symgen.runtime.numerics._types import Array


def dot_product(left: Array, right: Array) -> float:
    total = 0.0
    for k in range(len(left)):
        total += left[k] * right[k]
    return total


def matrix_product_loop(left: Array, right: Array) -> Array:
    rows, inner, columns = left.shape[0], left.shape[1], right.shape[1]
    out = np.zeros((rows, columns))
    # Four terms of two rows a pass: the time goes into loading `right`, and loading and storing `out`.
    for i in range(0, rows - 1, 2):
        for j in range(0, inner - 3, 4):
            a, b, c, d = left[i, j], left[i, j + 1], left[i, j + 2], left[i, j + 3]
            e, f, g, h = left[i + 1, j], left[i + 1, j + 1], left[i + 1, j + 2], left[i + 1, j + 3]
            for k in range(columns):
                p, q, r, s = right[j, k], right[j + 1, k], right[j + 2, k], right[j + 3, k]
                out[i, k] += a * p + b * q + c * r + d * s
                out[i + 1, k] += e * p + f * q + g * r + h * s
    for i in range(rows):
        for j in range(inner - inner % 4 if i < rows - rows % 2 else 0, inner):
            a = left[i, j]
            for k in range(columns):
                out[i, k] += a * right[j, k]
    return out


def stacked_products_loop(left: Array, stack: Array) -> Array:
    out = np.empty((len(stack), len(left), stack.shape[2]))
    for k in range(len(stack)):
        copy_into(out[k].reshape(-1), 0, matrix_product(left, stack[k]))
    return out


def affine_loop(offset: float, scale: float, vector: Array) -> Array:
    out = np.empty(len(vector))
    for k in range(len(out)):
        out[k] = offset + scale * vector[k]
    return out


def scaled_corner_loop(scale: float, matrix: Array, rows: int, columns: int) -> Array:
    out = np.empty((rows, columns))
    for i in range(rows):
        for k in range(columns):
            out[i, k] = scale * matrix[i, k]
    return out


def scaled_rows_loop(scale: float, weights: Array, matrix: Array) -> Array:
    out = np.empty((len(matrix), matrix.shape[1]))
    for i in range(len(matrix)):
        weight = scale * weights[i]
        for k in range(matrix.shape[1]):
            out[i, k] = weight * matrix[i, k]
    return out


def combine_into_loop(out: Array, base: Array, multiple: float, other: Array) -> None:
    for k in range(len(out)):
        out[k] = base[k] + multiple * other[k]


def copy_into_loop(vector: Array, first: int, matrix: Array) -> None:
    for i in range(len(matrix)):
        for k in range(matrix.shape[1]):
            vector[np.uint64(first + i * matrix.shape[1] + k)] = matrix[i, k]


def spliced_loop(into: Array, first: int, last: int, other: Array, begin: int, end: int) -> Array:
    after = first + end - begin
    out = np.empty((len(into), after + into.shape[1] - last))
    for row in range(len(into)):
        for k in range(first):
            out[row, k] = into[row, k]
        for k in range(end - begin):
            out[row, np.uint64(first + k)] = other[row, np.uint64(begin + k)]
        for k in range(into.shape[1] - last):
            out[row, np.uint64(after + k)] = into[row, np.uint64(last + k)]
    return out


def largest_size_loop(rows: Array) -> float:
    most = poison = 0.0
    for row in range(len(rows)):
        for k in range(rows.shape[1]):
            most, poison = max(most, abs(rows[row, k])), poison + 0.0 * rows[row, k]
    return most + poison


def smallest_loop(vector: Array) -> float:
    least = math.inf
    for k in range(len(vector)):
        least = min(least, vector[k])
    return least


def least_difference_loop(high: Array, low: Array) -> float:
    least = math.inf
    for k in range(len(high)):
        least = min(least, high[k] - low[k])
    return least


def largest_loop(vector: Array) -> float:
    most = -math.inf
    for k in range(len(vector)):
        most = max(most, vector[k])
    return most


def row_maxima_loop(rows: Array) -> Any:
    out = np.empty(len(rows))
    for row in range(len(rows)):
        most = poison = 0.0
        for k in range(rows.shape[1]):
            most, poison = max(most, abs(rows[row, k])), poison + 0.0 * rows[row, k]
        out[row] = most + poison
    return out


def as_scalars_loop(rows: Array) -> Any:
    return rows


def factor_unit_minus_loop(matrix: Array) -> tuple[Array, Any]:
    """With partial pivoting. The diagonal holds the pivots' inverses."""
    size = len(matrix)
    padded = (size + 3) // 4 * 4  # rows of whole vectors
    lu, pivots, pivot_row = np.zeros((size, padded)), np.empty(size, np.int64), np.zeros(padded)
    for i in range(size):
        for k in range(size):
            lu[i, k] = -matrix[i, k]
        lu[i, i] += 1.0
    for j in range(size):
        best = j
        for i in range(j + 1, size):
            if abs(lu[i, j]) > abs(lu[best, j]):
                best = i
        pivots[j] = best
        for k in range(size if best != j else 0):
            lu[j, k], lu[best, k] = lu[best, k], lu[j, k]
        first, inverse = (j + 1) // 4 * 4, 1.0 / lu[j, j]
        for k in range(first, size):
            pivot_row[k] = lu[j, k] if k > j else 0.0
        for i in range(j + 1, size):
            multiple = lu[i, j] * inverse
            for column in range(np.uint64(first), np.uint64(padded)):
                lu[i, column] -= multiple * pivot_row[column]
            lu[i, j] = multiple
        lu[j, j] = inverse
    return scaled_corner(1.0, lu, size, size), pivots


def solve_factored_loop(factors: Array, pivots: Any, right_sides: Array) -> Array:
    out, size = right_sides.copy(), len(factors)
    for row in range(len(out)):
        for i in range(size):
            total = out[row, pivots[i]]
            out[row, pivots[i]] = out[row, i]
            for k in range(i):
                total -= factors[i, k] * out[row, k]
            out[row, i] = total
        for i in range(size - 1, -1, -1):
            total = out[row, i]
            for column in range(np.uint64(i + 1), np.uint64(size)):
                total -= factors[i, column] * out[row, column]
            out[row, i] = total * factors[i, i]
    return out


def solve_bands_loop(scale: float, bands: Array, right_sides: Array) -> Array:
    """With no pivots, which a leak does not need."""
    out, size = right_sides.copy(), bands.shape[1]
    ratios, ratio = np.empty(size), 0.0
    for k in range(size):
        below = -scale * bands[0, k]
        inverse = 1.0 / (1.0 - scale * bands[1, k] - below * ratio)
        ratios[k] = ratio = -scale * bands[2, k] * inverse
        for row in range(len(out)):
            out[row, k] = (out[row, k] - (below * out[row, k - 1] if k else 0.0)) * inverse
    for k in range(size - 2, -1, -1):
        for row in range(len(out)):
            out[row, k] -= ratios[k] * out[row, k + 1]
    return out
