"""Piecewise polynomials through an averaged density."""

from collections.abc import Callable, Mapping

import numpy as np

from symgen.runtime.derived.random_effects._shapes import SAME_PLACE
from symgen.runtime.numerics._adaptive import Cells, Limits, bisected
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.numerics._polynomials import gauss_rule, legendre_values, series_tail, to_legendre
from symgen.runtime.numerics._types import Array

_FIT_NODES = 20
_END_PROBES = np.array([1e-6, 1 - 1e-6])  # residuals here show a peak that begins in the next piece
_FIT_LIMITS = Limits(
    20_000, "the averaged density is unresolved, or has too few digits. Raise tol.", 10 * SAME_PLACE, 1e-200
)
_MASS_PER_ERROR = 0.1  # an error changes sign along its piece, and adds far less than its size to the mass
_SEED_GAP, _SEED_CLEARANCE = 1e-9, 1e-6  # relative, from another seed and from a kink: no sliver of a piece


def _seeded_edges(seeds: Array, kinks: Array) -> Array:
    """The ends and the kinks, and the seeds that are clear of them and of each other."""
    needed = np.union1d(seeds[[0, -1]], kinks)
    edges = seeds[np.append(True, np.diff(seeds) > _SEED_GAP * np.abs(seeds[1:]))]
    after = np.clip(np.searchsorted(needed, edges), 1, len(needed) - 1)
    gaps = np.minimum(edges - needed[after - 1], needed[after] - edges)
    return np.union1d(needed, edges[gaps > _SEED_CLEARANCE * np.abs(edges)])


def fitted_pieces(
    density: Callable[[Array], Array], seeds: Array, kinks: Mapping[float, bool], tol: float
) -> tuple[list[Pieces], float]:
    """One for each row of `density`, from the first of the sorted `seeds` to the last; and their error.

    `kinks` says of each whether the density has a pole there. The piece after a kink is a polynomial in the
    square root of the distance from it.
    """
    starts = np.array(sorted(kink for kink in kinks if seeds[0] < kink < seeds[-1] - SAME_PLACE * abs(kink)))
    starts = starts[np.append(np.diff(starts) > SAME_PLACE * np.abs(starts[1:]), True)[: len(starts)]]
    poles = [
        start
        for start in starts
        if any(kinks[k] and abs(k - start) <= SAME_PLACE * abs(start) for k in kinks)
    ]
    nodes, weights = gauss_rule(_FIT_NODES)
    v, at_ends = np.append(nodes, _END_PROBES), legendre_values(_END_PROBES, _FIT_NODES).T

    def fit(cells: Cells) -> tuple[Array, Array, Array, Array]:
        """For each cell: the series [row, degree], the error, the mass and the highest value."""
        low, width = cells.low[:, None], cells.width[:, None]
        is_root, is_pole = np.isin(low, starts), np.isin(low, poles)
        # Just after a kink a place has too few digits for a probe.
        shares = np.where(is_root, np.where(v == _END_PROBES[0], nodes[0], v) ** 2, v)
        places = low + width * shares
        values = density(places.ravel()).reshape(-1, *places.shape)
        values *= np.where(is_pole, np.sqrt((places - low) / width), 1.0)
        series = values[..., :_FIT_NODES] @ to_legendre(_FIT_NODES)
        residuals = np.abs(series @ at_ends - values[..., _FIT_NODES:]) * np.where(is_root, [0, 1], 1)
        errors = np.maximum(series_tail(series), residuals.max(axis=2)).max(axis=0)
        masses = (np.abs(values[..., :_FIT_NODES]) @ weights).sum(axis=0) * cells.width
        return series.swapaxes(0, 1), errors, masses, values.max(axis=(0, 2), initial=1e-280)

    def is_unresolved(cells: Cells, _: Array, errors: Array, masses: Array, heights: Array) -> Array:
        return ~(errors <= tol * np.minimum(heights.max(), (masses.sum() + 1e-280) / (4 * cells.width)))

    cells, (series, errors, masses, heights) = bisected(
        Cells.between(_seeded_edges(seeds, starts)),
        fit,
        is_unresolved,
        _FIT_LIMITS,
        cut_at=lambda low: np.where(np.isin(low, starts) | (low == 0), 0.25, 0.5),
    )
    edges, powers = cells.edges, 1.0 + np.isin(cells.low, starts)
    singular = np.isin(cells.low, poles) if poles else None
    pieces = [Pieces(edges, powers, row.copy(), singular) for row in series.swapaxes(0, 1)]
    in_mass = _MASS_PER_ERROR * errors @ cells.width / (masses.sum() + 1e-280)
    return pieces, float(max(errors.max() / heights.max(), in_mass))
