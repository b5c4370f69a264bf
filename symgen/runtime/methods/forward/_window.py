"""A density in space: continuous spectral elements on a window that covers its support.

An element holds the values at its two ends, then the coefficients of integrated Legendre polynomials.
Unlike one global series, elements keep a far tail accurate relative to its own size.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import roots_jacobi

from symgen.runtime.numerics._polynomials import gauss_rule, legendre_values
from symgen.runtime.numerics._types import Array

MAX_ELEMENTS = 400  # bounds the cost of a density that cannot be resolved
ELEMENT_GRADING = 4.1  # between neighbours' sizes (4, and rounding), so that a thin layer meets no huge one
_WIDEST_MERGED, _WIDEST_ADDED = 0.51, 0.3  # of the window, which so keeps several elements
_RELEASED_GROWTH, _RELEASED_SHARE = 2.5, 0.03  # few elements lead from a thin layer to an ordinary size
_ELEMENT_SLIVER = 1e-3  # of an element: a narrower neighbour would be ill-conditioned


def _element_shapes(z: Array, degree: int) -> Array:
    series = legendre_values(z, degree + 1)
    inner = (series[..., 2:] - series[..., :-2]) / (2 * np.sqrt(2 * np.arange(1, degree) + 1))
    return np.concatenate((1 - z[..., None], z[..., None], inner), axis=-1)


class GalerkinElement:
    """The basis of one degree on [0, 1]: its `values` and `slopes` at Gauss nodes, and its `mass` matrix.

    `fit` takes values at the `lobatto` points to a series, and `halves` a series to those of its halves.
    """

    def __init__(self, degree: int) -> None:
        self.degree = degree
        self.nodes, self.weights = gauss_rule(degree + 2)
        self.values = _element_shapes(self.nodes, degree)
        slopes = legendre_values(self.nodes, degree) * np.sqrt(2 * np.arange(degree) + 1)
        self.slopes = np.hstack((-slopes[:, :1], slopes))
        self.mass = self.values.T * self.weights @ self.values
        self.lobatto = np.r_[0.0, (roots_jacobi(degree - 1, 1, 1)[0] + 1) / 2, 1.0]
        self.fit = np.linalg.inv(_element_shapes(self.lobatto, degree)).T
        self.halves = _element_shapes(np.array([self.lobatto, self.lobatto + 1]) / 2, degree).mT @ self.fit

    @cached_property
    def transport(self) -> Array:
        """From the velocity and the diffusivity at the nodes to the element's matrix."""
        both = np.array([-self.values, self.slopes])
        return np.einsum("n,ni,knj->knij", self.weights, self.slopes, both).reshape(2 * len(self.nodes), -1)

    def truncation_error(self, series: Array) -> Array:
        """The size of the last terms, which estimates the error."""
        return (np.abs(series[..., -1]) + np.abs(series[..., -2]) / 4) / self.degree


galerkin_element = cache(GalerkinElement)


@dataclass(frozen=True)
class DensityWindow:
    """The density per unit of the window's width."""

    ends: Array
    attached: tuple[bool, ...]  # whether each end lies on its boundary or wall; if not, it is free
    shares: Array  # each element's share of the width
    series: Array  # [element, term]

    @property
    def element(self) -> GalerkinElement:
        return galerkin_element(self.series.shape[1] - 1)

    def distances(self, side: int) -> Array:
        """The share of the window from one end to the far side of each element."""
        return np.cumsum(self.shares[:: 1 - 2 * side])[:: 1 - 2 * side]

    def fractions(self, z: Array) -> Array:
        """How far across the window the points z of each element are."""
        return (self.distances(0) - self.shares)[:, None] + self.shares[:, None] * z

    def positions(self, z: Array, ends: Array) -> Array:
        """[..., element, point], measured from the nearer end so that tiny elements keep their digits."""
        low, high = ends[..., None, None]
        ahead = self.fractions(z)
        behind = (self.distances(1) - self.shares)[:, None] + self.shares[:, None] * (1 - z)
        return np.where(ahead < behind, low + (high - low) * ahead, high - (high - low) * behind)

    def moments(self, heights: Array) -> tuple[Array, Array, Array]:
        """From the density at the nodes: its mass, and its mean and deviation in fractions of the window."""
        masses = heights * self.element.weights * self.shares[:, None]
        where = self.fractions(self.element.nodes)
        mass = masses.sum(axis=(-2, -1))
        mean = (masses * where).sum(axis=(-2, -1)) / mass
        return mass, mean, np.sqrt((masses * (where - mean[..., None, None]) ** 2).sum(axis=(-2, -1)) / mass)

    def masses(self) -> Array:
        return self.shares * (self.series @ self.element.mass[:2].sum(axis=0))

    def vertices(self) -> Array:
        return np.append(self.positions(np.zeros(1), self.ends), self.ends[1])

    def density(self, x: Array) -> Array:
        """Per unit of x, and zero outside."""
        vertices = self.vertices()
        k, span = vertices[1:-1].searchsorted(x), self.ends[1] - self.ends[0]
        z = np.clip((x - vertices[k]) / (span * self.shares[k]), 0.0, 1.0)
        values = np.einsum("nk,nk->n", _element_shapes(z, self.element.degree), self.series[k]) / span
        return np.where((x >= self.ends[0]) & (x <= self.ends[1]), values, 0.0)

    def split(self, chosen: NDArray[np.bool_]) -> "DensityWindow":
        counts = 1 + chosen.astype(int)
        series = np.repeat(self.series, counts, axis=0)
        first = (np.cumsum(counts) - counts)[counts > 1]
        series[first], series[first + 1] = self.series[counts > 1] @ self.element.halves
        return replace(self, shares=np.repeat(self.shares / counts, counts), series=series)

    def graded(self, side: int, layer: float) -> "DensityWindow":
        """With elements that shrink towards one end, down to this share."""
        window = self
        while (chosen := window.shares > np.maximum(layer, 0.75 * window.distances(side))).any():
            window = window.split(chosen)
        return window

    def merged(self, allowed: Array) -> "DensityWindow":
        """Joins neighbours where one polynomial has an error below `allowed`."""
        element, pairs = self.element, self.shares[:-1] + self.shares[1:]
        cut = (self.shares[:-1] / pairs)[:, None]
        second = element.lobatto > cut
        z = np.where(second, (element.lobatto - cut) / (1 - cut), element.lobatto / cut)
        sources = self.series[np.arange(len(pairs))[:, None] + second]
        joined = (_element_shapes(z, element.degree) * sources).sum(axis=-1) @ element.fit
        # A much smaller neighbour falls between the points of the fit, so it is compared on its own nodes.
        later = cut > 0.5
        z = np.where(later, cut + (1 - cut) * element.nodes, cut * element.nodes)
        smaller = self.series[np.arange(len(pairs)) + later[:, 0]] @ element.values.T
        residual = np.abs((_element_shapes(z, element.degree) @ joined[..., None])[..., 0] - smaller).max(
            axis=1
        )
        smooth = np.maximum(element.truncation_error(joined), residual) < np.minimum(
            allowed[:-1], allowed[1:]
        )
        beside = np.minimum(np.r_[1.0, self.shares[:-2]], np.r_[self.shares[2:], 1.0])
        shares, series, kept = self.shares.copy(), self.series.copy(), np.ones(len(self.shares), dtype=bool)
        for k in np.flatnonzero(smooth & (pairs < np.minimum(_WIDEST_MERGED, ELEMENT_GRADING * beside))):
            if kept[k]:
                shares[k], series[k], kept[k + 1] = pairs[k], joined[k], False
        return replace(self, shares=shares[kept], series=series[kept])

    def _with_end(
        self, side: int, end: float, attached: bool, shares: Array, series: Array
    ) -> "DensityWindow":
        ends, flags, total = self.ends.copy(), list(self.attached), shares.sum()
        ends[side], flags[side] = end, attached
        return DensityWindow(ends, tuple(flags), shares / total, series * total)

    def cut(self, side: int, level: float) -> tuple["DensityWindow", float]:
        """What a boundary leaves when it jumps to a level inside the window, and the mass that it takes."""
        element, vertices = self.element, self.vertices()
        k = int(vertices[1:-1].searchsorted(level, "left" if side else "right"))
        z = (level - vertices[k]) / (vertices[k + 1] - vertices[k])
        parts = np.array([z * element.lobatto, z + (1 - z) * element.lobatto])
        halves = _element_shapes(parts, element.degree) @ self.series[k] @ element.fit
        whole = replace(
            self,
            shares=np.r_[self.shares[:k], self.shares[k] * np.array([z, 1 - z]), self.shares[k + 1 :]],
            series=np.vstack((self.series[:k], halves, self.series[k + 1 :])),
        )
        kept = (np.arange(len(whole.shares)) <= k) == bool(side)
        left = self._with_end(side, level, True, whole.shares[kept], whole.series[kept])
        return left, float(whole.masses()[~kept].sum())

    def released(self, side: int, limit: float) -> "DensityWindow":
        """After a boundary has jumped outwards: empty elements, which grow from the size of the last."""
        window = self.widened(side, limit, growth=1.0)
        while not window.attached[side] and window.shares[-side] < _RELEASED_SHARE:
            window = window.widened(side, limit, growth=_RELEASED_GROWTH)
        return window

    def widened(self, side: int, limit: float, reach: float = 0.0, growth: float = 1.5) -> "DensityWindow":
        """One more empty element, which goes all the way to `limit` if that is near or within `reach`."""
        outward = (2 * side - 1) * (self.ends[1] - self.ends[0])
        share, room = min(growth * self.shares[-side], _WIDEST_ADDED), (limit - self.ends[side]) / outward
        arrives = bool(room <= max(1.5 * share, reach))
        shares, series = self.shares.copy(), self.series
        if room < _ELEMENT_SLIVER * share:
            # The outermost element holds next to nothing, so it can be stretched.
            shares[-side] += room
        else:
            shares = np.insert(shares, side * len(shares), room if arrives else share)
            series = np.insert(series, side * len(series), 0.0, axis=0)
        return self._with_end(
            side, limit if arrives else self.ends[side] + share * outward, arrives, shares, series
        )

    def trimmed(self, side: int, negligible: float) -> "DensityWindow":
        """Drops all but one of the outermost elements in which the density is negligible."""
        heights = np.abs(self.series @ self.element.values.T).max(axis=1)
        count = int(np.argmax(heights[:: 1 - 2 * side] > negligible)) - 1
        if count < 1:
            return self
        kept = slice(None, -count) if side else slice(count, None)
        series = self.series[kept].copy()
        series[-side, side] = 0.0
        end = self.positions(np.array([float(side)]), self.ends)[kept][-side, 0]
        return self._with_end(side, end, False, self.shares[kept], series)
