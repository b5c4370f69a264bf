"""Piecewise polynomials through an averaged density."""

from collections.abc import Callable, Mapping

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.averaging._shapes import SAME_PLACE
from symgen.runtime.results._pieces import Array, Pieces, gauss_rule, legendre_values, to_legendre

_FIT_NODES = 20
_MOST_FIT_PIECES = 20_000
_END_PROBES = np.array([1e-6, 1 - 1e-6])  # probes, which see the flank of a peak in the next piece


def _seeded_edges(seeds: Array, kinks: Array) -> Array:
    """The ends and the kinks, and the seeds that are clear of them and of each other."""
    needed = np.union1d(seeds[[0, -1]], kinks)
    edges = seeds[np.append(True, np.diff(seeds) > 1e-9 * np.abs(seeds[1:]))]
    after = np.clip(np.searchsorted(needed, edges), 1, len(needed) - 1)
    gaps = np.minimum(edges - needed[after - 1], needed[after] - edges)
    return np.union1d(needed, edges[gaps > 1e-6 * np.abs(edges)])


def fitted_pieces(
    density: Callable[[Array], Array], seeds: Array, kinks: Mapping[float, bool], tol: float
) -> tuple[list[Pieces], float]:
    """One for each row of `density`, from the first of the sorted `seeds` to the last; and their error."""
    starts = np.array(sorted(own for own in kinks if seeds[0] < own < seeds[-1] - SAME_PLACE * abs(own)))
    starts = starts[np.append(np.diff(starts) > SAME_PLACE * np.abs(starts[1:]), True)[: len(starts)]]
    poles = [own for own in starts if any(kinks[k] and abs(k - own) <= SAME_PLACE * abs(own) for k in kinks)]
    edges, (nodes, weights) = _seeded_edges(seeds, starts), gauss_rule(_FIT_NODES)
    v, at_ends = np.append(nodes, _END_PROBES), legendre_values(_END_PROBES, _FIT_NODES).T
    low, high, kept, peak, settled = edges[:-1], edges[1:], [], 1e-280, 0.0
    while len(low):
        if len(low) > _MOST_FIT_PIECES:
            raise AccuracyError("the averaged density is too rough, or has too few digits. Raise tol.")
        width, is_root, is_pole = (
            (high - low)[:, None],
            np.isin(low, starts)[:, None],
            np.isin(low, poles)[:, None],
        )
        # Just after a kink a place has too few digits for a probe.
        own = np.where(is_root & (v == _END_PROBES[0]), nodes[0], v)
        places = low[:, None] + width * np.where(is_root, own**2, own)
        values = density(places.ravel()).reshape(-1, *places.shape)
        values *= np.where(is_pole, np.sqrt((places - low[:, None]) / width), 1.0)
        series = values[..., :_FIT_NODES] @ to_legendre(_FIT_NODES)
        probes = np.abs(series @ at_ends - values[..., _FIT_NODES:]) * np.where(is_root, [0, 1], 1)
        misses = np.maximum(np.abs(series[..., -2:]).sum(axis=2), probes.max(axis=2)).max(axis=0)
        masses = (np.abs(values[..., :_FIT_NODES]) @ weights).sum(axis=0) * width[:, 0]
        peak, total = max(peak, values.max()), settled + masses.sum() + 1e-280
        is_rough = ~(misses <= tol * np.minimum(peak, total / (4 * width[:, 0])))
        is_rough &= width[:, 0] > 10 * SAME_PLACE * np.abs(high) + 1e-200
        settled += masses[~is_rough].sum()
        parts = (low, is_root[:, 0], is_pole[:, 0], misses, series.swapaxes(0, 1))
        kept.append([own[~is_rough] for own in parts])
        middle = (low + width[:, 0] * np.where(is_root[:, 0] | (low == 0), 0.25, 0.5))[is_rough]
        low, high = np.append(low[is_rough], middle), np.append(middle, high[is_rough])
    columns = list(map(np.concatenate, zip(*kept)))
    low, is_root, is_pole, misses, series = (own[np.argsort(columns[0])] for own in columns)
    edges, powers = np.append(low, edges[-1]), 1.0 + is_root
    pieces = [Pieces(edges, powers, own.copy(), is_pole if poles else None) for own in series.swapaxes(0, 1)]
    # A miss changes sign along its piece, and adds far less than its size to the mass.
    return pieces, float(max(misses.max() / peak, 0.1 * misses @ np.diff(edges) / total))
