"""The density of the paths that are still inside at the end of a march:

    p(x, t) = f(x, t | start) - sum_j integral f(x, t | S_j(s), s) g_j(s) ds.

The march's history nodes are a quadrature of both terms.
"""

import math
from functools import cached_property

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.methods.volterra._arrays import coefficient_table, density_sums
from symgen.runtime.methods.volterra._marcher import Segment
from symgen.runtime.methods.volterra._problem import DENSITY, Problem
from symgen.runtime.methods.volterra._transport import transport
from symgen.runtime.numerics._polynomials import gauss_rule
from symgen.runtime.numerics._profile import Profile, fitted_profile
from symgen.runtime.numerics._quadrature import doubling_steps
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._case import Case

_DIRECT_PLACES = 600  # beyond this many, a fitted profile is cheaper
_REACH = 12.0  # deviations, beyond which a normal density is below 1e-31 of its peak
_MOST_CELLS_ACROSS = 200


def _summed_density(
    problem: Problem, column: Array, places: Array, z_row: int, history_nodes: Array
) -> Array:
    return density_sums(problem, column, places, z_row, history_nodes)


class SegmentSurvivors:
    """A segment with no panels is a free flight: its boundary is not watched, and only serves as a level."""

    def __init__(self, segment: Segment, case: Case, tol: float) -> None:
        self._segment, self._case, self._tol, self.log_scale = segment, case, tol, segment.log_mass
        self._geometry, self._formulas = geometry, formulas = (
            segment.marcher.geometry,
            segment.marcher.formulas,
        )
        self.time = segment.start_time + segment.outcome.time
        self._branch = case.branch_at(segment.start_time + (1 - 1e-9) * segment.outcome.time)
        times, rows = np.array([self.time]), formulas.rows
        self._column = coefficient_table(formulas.on_arrays(case.arguments), times, self._branch)[:, 0]
        self._levels = self._levels_at(self.time, self._branch)
        self._z_row = (
            rows.factor + formulas.factors.index("z") * rows.sides if "z" in formulas.factors else -1
        )
        walls = dict(zip(geometry.sides, self._levels)) if len(segment.outcome.log) else {}
        bottom, top = self._ends = geometry.ends_of_space(case)
        self.span = (walls.get("lower", bottom), walls.get("upper", top))
        self._walls = np.array(list(walls.values()))

    def _levels_at(self, time: float, branch: float) -> Array:
        levels = self._geometry.levels(self._case, np.array([time or 1e-300]), branch)[:, 0]
        return np.where(np.isinf(levels), np.mean(self._geometry.start(*self._case.arguments)), levels)

    @cached_property
    def _deviation(self) -> float:
        """In Z, of a path from the segment's start."""
        rows, variance = self._formulas.rows, self._segment.outcome.source[-1, 0]
        return math.sqrt(variance * self._column[rows.local_noise] / self._column[rows.noise])

    @cached_property
    def _nodes(self) -> Array:
        """[mass, offset to the first boundary, variance], with the paths that have left as negative mass."""
        (*_, source, past), rows = self._segment.outcome, self._formulas.rows
        parts = [source[[0, rows.sides, -1]]] if self._segment.origin is None else []
        for side in range(rows.sides):
            height = self._column[rows.distance + side] - self._column[rows.distance]
            parts.append(np.array([-past[side], past[rows.sides + side] - height, past[-1]]))
        return np.ascontiguousarray(np.hstack(parts))

    @cached_property
    def _flight(self) -> tuple[float, float, float]:
        """The first boundary's level at the segment's start, and what the flow then does to an offset."""
        segment, case = self._segment, self._case
        growth, shift, _ = transport(self._formulas, case, segment.start_time, segment.outcome.time)
        first = min(
            segment.outcome.time,
            *(case.breakpoints[case.breakpoints > segment.start_time][:1] - segment.start_time),
        )
        return (
            self._levels_at(segment.start_time, case.branch_at(segment.start_time + first / 2))[0],
            growth,
            shift[0],
        )

    def _from_origin(self, heights: Array, z: Array) -> Array:
        """The first term. Each place has a quadrature of its own, since the paths may hardly have variance."""
        origin, (level, growth, shift), (nodes, weights) = self._segment.origin, self._flight, gauss_rule(16)
        assert origin is not None
        named, sums, edges = self._formulas.named_factors(self._column, 0), np.empty(len(z)), origin.edges
        shifts, step = self._deviation * np.linspace(-_REACH, _REACH, 9), 1 + 3000 // len(edges)
        for first in range(0, len(z), step):
            height, own_z = (each[first : first + step, None] for each in (heights, z))
            window = self._geometry.in_x(self._case, (height + shift + shifts) / growth, level)
            window = np.clip(np.nan_to_num(window, nan=edges[0]), edges[0], edges[-1])
            cuts = np.sort(np.hstack((window, np.tile(edges, (len(window), 1)))), axis=1)
            widths = np.diff(cuts)[:, :, None]
            y = (cuts[:, :-1, None] + widths * nodes).reshape(len(cuts), -1)
            masses = origin.density(y.ravel()).reshape(y.shape) * (widths * weights).reshape(y.shape)
            offsets = height + shift - growth * self._geometry.in_z(self._case, y, level)[1]
            factors = (named | {"z": own_z} if "z" in named else named).values()
            values = self._formulas.laws[DENSITY](offsets, self._segment.outcome.source[-1, 0], *factors)
            sums[first : first + step] = np.nansum(values * masses, axis=1)
        return sums

    def _directly(self, x: Array) -> Array:
        marcher, (z, heights, stretch) = (
            self._segment.marcher,
            self._geometry.in_z(self._case, x, self._levels[0]),
        )
        arguments = (self._column, np.array([heights, z]), self._z_row, self._nodes)
        sums = marcher.run(_summed_density, marcher.problem(self._case), *arguments)
        return stretch * (sums if self._segment.origin is None else sums + self._from_origin(heights, z))

    def density(self, x: Array) -> Array:
        if len(x) <= _DIRECT_PLACES and "profile" not in self.__dict__:
            return self._directly(x)
        return np.where((x >= self.edges[0]) & (x <= self.edges[-1]), self.profile(x), 0.0)

    def _means(self) -> Array:
        """The lowest and the highest of the start's, as heights above the first boundary."""
        offsets = self._segment.outcome.source[self._formulas.rows.sides]
        return -np.array([offsets.max(), offsets.min()])

    def error(self) -> float:
        """Over the peak. The density on a boundary is pure error, and none inside is larger."""
        if not len(self._walls):
            return 0.0
        steps = self._deviation * np.array([-3.0, -1.0, -0.3, 0.0, 0.3, 1.0, 3.0])
        probes = self._geometry.in_x(
            self._case, np.append(self._means().mean() + steps, steps), self._levels[0]
        )
        if len(self._walls) == 2:
            probes = np.append(probes, np.linspace(self._walls[0], self._walls[1], 6))
        values = self._directly(
            np.append(self._walls, probes[(probes > self.span[0]) & (probes < self.span[1])])
        )
        count = len(self._walls)
        return float(np.abs(values[:count]).max() / (values[count:].max(initial=0.0) + 1e-300))

    def _far_end(self, outward: int) -> tuple[float, Array]:
        """Where the density is negligible on a side with no boundary, and cuts towards a finite end."""
        end, level, means = self._ends[outward > 0], self._levels[0], self._means()
        height = outward * (max(outward * means[int(outward > 0)], 0.0) + _REACH * self._deviation)
        if not len(self._walls):
            height = means[int(outward > 0)] + outward * _REACH * self._deviation
        while outward * (end - (x := float(self._geometry.in_x(self._case, np.array(height), level)))) > 0:
            in_z = self._geometry.in_z(self._case, np.array([x]), level)
            if not np.allclose(in_z[1], height, rtol=1e-6, atol=self._deviation):
                break  # Z has a bound, past which the inverse comes back
            if not abs(self._directly(np.array([x]))[0] / np.ravel(in_z[2])[0]) * self._deviation > 1e-28:
                return x, np.zeros(0)
            height += outward * max(_REACH * self._deviation, abs(height) / 2)
        if math.isinf(end):  # the tail is like a power of x
            cuts = level + outward * doubling_steps(abs(level) + 1e-100, 1e30 * (abs(level) + 1e-100))
            return cuts[-1], cuts
        cuts = end - outward * doubling_steps(
            max(1e-100 * abs(end - level), 1e-15 * abs(end)), abs(end - level), 4
        )
        masses = np.abs(self._directly(cuts) * (cuts - end))
        return end, cuts[max(int(np.argmax(masses > 1e-6 * self._tol * masses.max())) - 1, 0) :]

    def _first_cells(self) -> Array:
        geometry, case, level = self._geometry, self._case, self._levels[0]
        ends, cuts = list(self.span), []
        for k, outward in enumerate((-1, 1)):
            if ends[k] not in self._walls:
                ends[k], graded = self._far_end(outward)
                cuts.append(graded)
        low, high = np.nan_to_num(geometry.in_z(case, np.array(ends), level)[1], posinf=1e300, neginf=-1e300)
        means, deviation = self._means(), self._deviation
        heights = [np.linspace(means[0] - _REACH * deviation, means[1] + _REACH * deviation, 9)]
        heights.append(
            np.linspace(low, high, 2 + int(min((high - low) / (3 * deviation), _MOST_CELLS_ACROSS)))
        )
        layer = math.sqrt(
            self._column[self._formulas.rows.noise]
            / (self._column[self._formulas.rows.inverse_scale] + 1e-300)
        )
        for wall in self._walls:
            steps = doubling_steps(min(layer, deviation, high - low), high - low, 3)
            heights.append(geometry.in_z(case, wall, level)[1] + np.append(steps, -steps))
        if self._segment.origin is not None:  # its edges, where the flow has taken them
            start, growth, shift = self._flight
            carried = growth * geometry.in_z(case, self._segment.origin.edges, start)[1] - shift
            fronts = carried[[0, -1], None] + deviation * np.linspace(-9, 9, 7)
            heights += [fronts.ravel(), carried[np.diff(carried, append=np.inf) > deviation]]
        every = np.concatenate(heights)
        cuts.append(geometry.in_x(case, every[(every > low) & (every < high)], level))
        inner = np.concatenate(cuts)
        return np.union1d(ends, inner[(inner > ends[0]) & (inner < ends[1])])

    @cached_property
    def profile(self) -> Profile:
        with np.errstate(all="ignore"):
            profile = fitted_profile(self._directly, self._first_cells(), self._tol)
        left = (
            1 - sum(pieces.total for pieces in self._segment.densities().values())
            if len(self._walls)
            else 1.0
        )
        may_absorb = len(self._walls) < 2 and not all(map(math.isinf, self._ends))
        residual = profile.mass - left
        if not (residual if may_absorb else abs(residual)) <= 10 * max(self._tol, self._segment.error, 1e-12):
            raise AccuracyError(
                f"at t = {self._geometry.t0 + self.time:g} the survivors' density misses their mass by "
                f"{abs(residual):.1e}. Raise tol."
            )
        return profile

    @property
    def edges(self) -> Array:
        return self.profile.edges
