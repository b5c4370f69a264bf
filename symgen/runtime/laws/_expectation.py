"""Integrals of a user's function, which may jump, against a density."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.laws._law import SurvivorsLike
from symgen.runtime.numerics._adaptive import Cells, Limits, bisected
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.numerics._polynomials import gauss_rule, legendre_values
from symgen.runtime.numerics._types import Array, Indices

UserFunction = Callable[[Any], ArrayLike]
# (piece, v on [0, 1]) -> the position there, and the mass per unit of v
Measure = Callable[[Indices, Array], tuple[Array, Array]]

_CELL_NODES = 24
# No first cell holds more than about one part in this many of the mass. Its nodes are at most a
# fifteenth of it apart, so a feature of f that holds 1e-4 of the mass cannot fall between them.
_FIRST_CELLS = 1024
_EXPECTATION_ACCURACY = 1e-13  # of the integral of |f| against the density, for each cell
_NO_CONVERGENCE = "the expectation did not converge: f oscillates too fast or is singular."
_MOST_CELLS, _SINGULAR_CELL = 100_000, 1e-200


@cache
def _probed_rule() -> tuple[Array, Array, Array]:
    """Gauss nodes and three probes, the weights, and the map from the nodes' values to the probes'."""
    nodes, weights = gauss_rule(_CELL_NODES)
    probes = np.array([1e-13, 0.5, 1 - 1e-13])
    to_probes = np.linalg.solve(legendre_values(nodes, _CELL_NODES).T, legendre_values(probes, _CELL_NODES).T)
    return np.concatenate((nodes, probes)), weights, to_probes


def call_on_array(f: UserFunction, positions: Array) -> Array:
    try:
        values = np.asarray(f(positions.ravel()), dtype=float)
        values = np.broadcast_to(values, positions.size).reshape(positions.shape)
    except (TypeError, ValueError):
        # A function written for one number, with math.exp or an `if`.
        values = np.vectorize(f, otypes=[float])(positions)
    if not np.isfinite(values).all():
        raise ModelError("f is NaN or infinite where there is probability. Give a finite function.")
    return values


def _adaptive_integral(f: UserFunction, measure: Measure, count: int, cuts: Array) -> float:
    """Bisects where the integrand differs from its polynomial, at the ends too: a jump cannot hide there.

    `cuts` are known jumps, each as the number of its piece plus v. A cell's owner is its piece.
    """
    v, weights, to_probes = _probed_rule()
    heights = np.abs(measure(np.arange(count)[:, None], v + np.zeros((count, 1)))[1]).max(axis=1)
    parts = np.ceil(_FIRST_CELLS * heights / (heights.sum() + 1e-300) * 2).astype(int) + 1
    even = np.concatenate([k + np.arange(number) / number for k, number in enumerate(parts)])
    starts = np.union1d(even, cuts[(cuts > 0) & (cuts < count)])
    piece = starts.astype(int)

    def integrate(cells: Cells) -> tuple[Array, Array, Array]:
        positions, masses = measure(cells.owner[:, None], cells.places(v))
        factors = call_on_array(f, positions) * cells.width[:, None]
        at_nodes, at_probes = np.hsplit(factors * masses, [_CELL_NODES])
        # A polynomial's values have the rounding of its largest one, however small they are themselves.
        rounding = 1e-14 * heights[cells.owner] * np.abs(factors).max(axis=1)
        errors = np.abs(at_nodes @ to_probes - at_probes).max(axis=1) - rounding
        return at_nodes @ weights, np.abs(at_nodes) @ weights, errors

    cells, (sums, _, _) = bisected(
        Cells(starts - piece, np.append(starts[1:], count) - piece, piece),
        integrate,
        lambda _, __, sizes, errors: errors > _EXPECTATION_ACCURACY * sizes.sum(),
        Limits(_MOST_CELLS + 2 * count, _NO_CONVERGENCE, finest=4e-16, least=_SINGULAR_CELL),
    )
    if cells.width.min() <= _SINGULAR_CELL:
        raise AccuracyError(_NO_CONVERGENCE)
    return float(sums.sum())


def time_expectation(density: Pieces, f: UserFunction, t0: float, points: Array) -> float:
    def measure(piece: Indices, v: Array) -> tuple[Array, Array]:
        elapsed, masses = density.measure(piece, v)
        return t0 + elapsed, masses

    return _adaptive_integral(f, measure, len(density.powers), np.add(*density.locate(points - t0)))


def space_expectation(survivors: SurvivorsLike, f: UserFunction, points: Array) -> float:
    """Over exp(log_scale)."""
    edges, widths = survivors.edges, np.diff(survivors.edges)

    def measure(piece: Indices, v: Array) -> tuple[Array, Array]:
        positions = edges[piece] + widths[piece] * v
        return positions, survivors.density(positions.ravel()).reshape(v.shape) * widths[piece]

    return _adaptive_integral(f, measure, len(widths), np.interp(points, edges, range(len(edges))))
