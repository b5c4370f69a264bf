"""Registered interpolation: the densities of a few realisations, interpolated to all those between them.

Where the effect moves a kink, a jump or a narrow peak, the density at a fixed place is not smooth in the
effect. So, as in curve registration, each realisation's axis is stretched piecewise linearly until these
registration points coincide. The points and the stretched densities are then interpolated separately.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from symgen.runtime.derived.random_effects._shapes import SAME_PLACE, Shape
from symgen.runtime.numerics._polynomials import closed_rule, gauss_rule
from symgen.runtime.numerics._quadrature import span_integrals
from symgen.runtime.numerics._types import Array, Indices

_BULK_DEVIATIONS = 6.0  # from a narrow peak to its two registration points
_TRACK_GRID = np.linspace(-1, 1, 129)  # in y: brackets the roots for Newton's method
_CROSSING_STEPS = 6  # of that method, which doubles the digits with each
_PLACES_AT_ONCE = 256  # bounds the memory
_POINT_ROUNDING, _PLACE_ROUNDING = 1e-15, 4e-16  # relative: of a registration point's series, and of a place


def _moves(points: Array) -> Array:
    return np.ptp(points, axis=0) > SAME_PLACE * np.abs(points).max(axis=0)


def registration_choices(shapes: Sequence[Shape]) -> Iterator[Array]:
    """Sets of points [realisation, point]: the fixed kinks; then all kinks; then a moving peak too."""
    low, high = min(shape.ends[0] for shape in shapes), max(shape.ends[1] for shape in shapes)
    if not low < high:
        low, high = 0.0, 1.0

    def framed(inner: Array) -> Array:
        ends = np.tile([low, high], (len(shapes), 1))
        # An end is needed unless a kink stands for it.
        is_needed = [not (inner == end).any() for end in (low, high)]
        return np.sort(np.hstack([inner, ends[:, is_needed]]), axis=1)

    def is_shared(kink: float) -> bool:
        return all(any(abs(kink - k) <= SAME_PLACE * abs(kink) for k in shape.kinks) for shape in shapes)

    kinks = np.tile(list(filter(is_shared, shapes[0].kinks)), (len(shapes), 1))
    yield framed(kinks)
    if len({len(shape.kinks) for shape in shapes}) == 1 and len(shapes[0].kinks) > kinks.shape[1]:
        yield framed(kinks := np.array([sorted(shape.kinks) for shape in shapes]))
    if all(shape.mass > 0 for shape in shapes):
        mean, deviation, _ = np.array([shape.bulk for shape in shapes]).T
        bulk = mean[:, None] + _BULK_DEVIATIONS * deviation[:, None] * [-1, 1]
        if np.ptp(mean) > 2 * deviation.min() and low < bulk.min() and bulk.max() < high:
            yield np.sort(np.hstack([framed(kinks), bulk]), axis=1)


def _window_means(widths: Array, values: Array, windows: Array) -> Array:
    """A step function's mean over a window about each step, as a moving feature is smeared by averaging."""
    edges, sums = np.append(0.0, np.cumsum(widths)), np.append(0.0, np.cumsum(values * widths))
    before, after = (np.interp(edges[1:] - (widths + way * windows) / 2, edges, sums) for way in (1, -1))
    return np.where(windows > widths, (after - before) / windows, values)


class RegisteredInterpolant:
    """The realisations are at Chebyshev's points of y, from -1 to 1, whose density is `weight`.

    A position is a registration point's index, plus the share of the way to the next point. Errors at
    places beyond `limit` do not count.
    """

    def __init__(
        self, shapes: Sequence[Shape], points: Array, weight: Callable[[Array], Array], limit: float
    ) -> None:
        self.shapes, self.points, self._weight, self._limit = shapes, points, weight, limit
        self._degree, self.moves = len(shapes) - 1, _moves(points)
        self._matrix = closed_rule(self._degree)[2]
        self._series = self._matrix @ points
        self._derivatives = chebyshev.chebder(self._series)
        nodes, weights = gauss_rule(48)
        self.weights = 2 * weights * weight(2 * nodes - 1) @ self._cardinals(2 * nodes - 1)
        self.mass = float(self.weights @ [shape.mass for shape in shapes])
        self._sort_atoms()
        self._estimate_errors()

    def _cardinals(self, y: Array) -> Array:
        return chebyshev.chebvander(y, self._degree) @ self._matrix

    def _sort_atoms(self) -> None:
        """Atoms at a registration point are interpolated with it. The others count as an error."""
        self._rows = len(self.shapes[0].values(np.zeros(0)))
        self.atoms, self._strays = np.zeros((*self.points.shape, self._rows)), []
        for shape, points, masses in zip(self.shapes, self.points, self.atoms):
            for place, row, mass in shape.atoms:
                k = np.abs(points - place).argmin()
                if abs(points[k] - place) <= 2 * SAME_PLACE * abs(place):
                    masses[k, row] += mass
                else:
                    self._strays.append((place, mass))

    def _at_realisations(self, interval: Indices, share: Array) -> Iterator[tuple[Array, Array]]:
        """For each realisation, the places at those positions and the densities per unit of position."""
        for shape, points in zip(self.shapes, self.points):
            length = np.diff(points)[interval]
            places = points[interval] + share * length
            yield places, shape.values(places) * length

    def _probes(self) -> tuple[Array, Array]:
        """Positions and their widths, which follow the features of a few of the realisations."""
        count, heights = self.points.shape[1], [shape.bulk[2] for shape in self.shapes]
        chosen = {0, self._degree // 2, self._degree, int(np.argmax(heights))}
        cuts = [np.interp(self.shapes[k].edges, self.points[k], range(count)) for k in chosen]
        edges = np.unique(np.concatenate([*cuts, range(count)]).round(13))
        (nodes, weights), widths = gauss_rule(4), np.diff(edges)[:, None]
        return (edges[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()

    def _estimate_errors(self) -> None:
        """Sets the height of this part of the average, and its errors in density and in mass."""
        positions, widths = self._probes()
        interval, share = positions.astype(np.intp), positions % 1
        places, table = map(np.array, zip(*self._at_realisations(interval, share)))
        self._positions, self._sizes = positions, np.abs(table).max(axis=(0, 1))
        weight, last, middle = self.weights.sum(), self._matrix[-2:], self._degree // 2
        lengths, windows = np.diff(self.points[middle])[interval], np.ptp(places, axis=0)

        def highest(values: Array, counts: Array) -> float:
            means = _window_means(widths * lengths, values / lengths, windows)
            return float(means[counts].max(initial=0.0))

        residuals = weight * np.abs(np.tensordot(last, table, 1)).sum(axis=0).max(axis=0)
        means = np.tensordot(self.weights, table, 1).max(axis=0)
        self.height = highest(means, places[middle] <= self._limit)
        self.density_error = highest(residuals, places.min(axis=0) <= self._limit)
        atom_residuals = weight * np.abs(np.tensordot(last, self.atoms, 1)).sum(axis=(0, 2))
        self.mass_error = float(residuals @ widths + atom_residuals.sum())
        if self.moves.any():
            self._estimate_registration_errors(atom_residuals)
        if self._strays:
            where, masses = np.array(self._strays).T
            self.mass_error += weight * masses.max()
            self.density_error += weight * masses.max() / (np.ptp(where) or where[0])

    def _estimate_registration_errors(self, atom_residuals: Array) -> None:
        ranges = np.ptp(self.points, axis=0)[self.moves]
        point_errors = np.abs(self._series[-2:, self.moves]).sum(axis=0)
        point_errors = np.maximum(point_errors - _POINT_ROUNDING * np.abs(self.points[0, self.moves]), 0.0)
        atoms = np.tensordot(self.weights, self.atoms.sum(axis=2), 1)[self.moves]
        self.height = max(
            self.height, (atoms / ranges * (self.points[:, self.moves] <= self._limit).all(0)).max()
        )
        # A point that is off by e changes the average by about e/d of itself, where d is the range that it
        # moves over. Without an atom, d is at least the shortest interval between points.
        scales = np.where(atoms > 0, ranges, np.maximum(ranges, np.diff(self.points).min()))
        relative_error = self._degree * (point_errors / scales).max()
        self.density_error += relative_error * self.height + (atom_residuals[self.moves] / ranges).sum()
        self.mass_error += relative_error * self.mass
        steps = np.diff(self._tracks[self.moves])
        is_monotone = ((steps > 0).all(axis=1) | (steps < 0).all(axis=1)).all()
        if not (is_monotone and (np.diff(self._tracks, axis=0) > 0).all()):
            self.density_error = self.mass_error = np.inf

    @cached_property
    def _tracks(self) -> Array:
        """[registration point, y of the grid]: each point's place."""
        return chebyshev.chebval(_TRACK_GRID, self._series)

    def _crossings(self, k: int, places: Array) -> Array:
        """The y at which that registration point is at each place, or the nearer end."""
        track, way = self._tracks[k], 1 if self._tracks[k, -1] > self._tracks[k, 0] else -1
        after = np.clip(np.searchsorted(way * track, way * places), 1, len(track) - 1)
        y = np.interp(way * places, way * track, _TRACK_GRID)
        is_inside = np.abs(y) < 1
        for _ in range(_CROSSING_STEPS):
            step = (chebyshev.chebval(y, self._series[:, k]) - places) / chebyshev.chebval(
                y, self._derivatives[:, k]
            )
            y = np.where(is_inside, np.clip(y - step, _TRACK_GRID[after - 1], _TRACK_GRID[after]), y)
        return y

    def _located(self, places: Array, interval: Indices, y: Array) -> tuple[Array, Array]:
        """The share of the way along that interval, and the interval's length."""
        points, each = chebyshev.chebval(y, self._series), np.arange(len(y))
        start = points[interval, each]
        length = points[interval + 1, each] - start
        return np.clip((places - start) / length, 0.0, 1.0), length

    def _live_spans(self, places: Array, cuts: Array, tol: float) -> tuple[Indices, Indices, Array, Array]:
        """The ranges of y in which a place stays in one interval and has a density.

        For each: the place's index, the interval, and the two ends.
        """
        owner, column = np.nonzero(np.diff(cuts) > 0)
        low, high = cuts[owner, column], cuts[owner, column + 1]
        interval = (chebyshev.chebval((low + high) / 2, self._series) < places[owner]).sum(axis=0) - 1
        is_live = (interval >= 0) & (interval < len(self.moves) - 1)
        owner, interval, low, high = (entries[is_live] for entries in (owner, interval, low, high))
        shortest = np.diff(self.points).min(axis=0)[self._positions.astype(np.intp)]
        live = np.flatnonzero(self._sizes * self.weights.sum() / shortest > tol)
        if not len(live):
            return owner[:0], interval[:0], low[:0], high[:0]
        first, last = np.concatenate(([0], self._positions, [np.inf]))[[live[0], live[-1] + 2]]
        seen = np.array(
            [interval + self._located(places[owner], interval, y)[0] for y in (low, (low + high) / 2, high)]
        )
        is_live = (seen.max(axis=0) >= first) & (seen.min(axis=0) <= last)
        return owner[is_live], interval[is_live], low[is_live], high[is_live]

    def _moving_average(self, places: Array, tol: float) -> Array:
        total, cuts = np.zeros((self._rows, len(places))), [-np.ones(len(places)), np.ones(len(places))]
        for k in np.flatnonzero(self.moves):
            cuts.append(y := self._crossings(int(k), places))
            if self.atoms[:, k].any():  # an atom that moves is a density
                rate = self._weight(y) / np.abs(chebyshev.chebval(y, self._derivatives[:, k]))
                total += np.where(np.abs(y) < 1, rate * (self._cardinals(y) @ self.atoms[:, k]).T, 0.0)
        owner, interval, low, high = self._live_spans(places, np.sort(np.column_stack(cuts)), tol)

        def integrand(spans: Indices, y: Array) -> tuple[Array, Array]:
            intervals, where = interval[spans], places[owner[spans]]
            share, length = self._located(where, intervals, y)
            parts = zip(self._cardinals(y).T, self._at_realisations(intervals, share))
            values = sum(cardinal * values for cardinal, (_, values) in parts) * self._weight(y) / length
            rounding = _PLACE_ROUNDING * np.abs(where)
            return values, rounding / np.maximum(share * length, rounding + 1e-300)

        if len(owner):
            total += [
                np.bincount(owner, row, len(places)) for row in span_integrals(integrand, low, high, tol)
            ]
        return total

    def average(self, places: Array, tol: float) -> Array:
        """[row, place]: this part of the average, with an absolute error of `tol` beyond its own."""
        if not self.moves.any():
            return np.tensordot(self.weights, [shape.values(places) for shape in self.shapes], 1)
        parts = np.array_split(places, 1 + len(places) // _PLACES_AT_ONCE)
        return np.hstack([self._moving_average(part, tol) for part in parts])
