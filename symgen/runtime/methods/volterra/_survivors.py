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
from symgen.runtime.problem._arguments import LEAST_TOLERANCE
from symgen.runtime.problem._breakpoints import JUST_AFTER_START
from symgen.runtime.problem._case import Case

_DIRECT_PLACES = 600  # beyond this many, a fitted profile is cheaper
_REACH = 12.0  # deviations, beyond which a normal density is below 1e-31 of its peak
_CELL_DEVIATIONS, _MOST_CELLS_ACROSS = 3, 200  # the first cells' width and number; the fit refines them
_ORIGIN_NODES, _ORIGIN_CELLS_AT_ONCE = 16, 3000  # Gauss nodes for a cell of 3 deviations; a bound on memory
_BEFORE_THE_END = 1 - 1e-9  # of the segment: a time before any jump at its end
_NO_DENSITY = 1e-28  # per deviation: a normal density falls below this just within _REACH
_ROUND_TRIP = 1e-6  # relative: a larger change from Z to x and back is not rounding
_LEAST_LENGTH, _POWER_TAIL_REACH = 1e-100, 1e30  # how far cells go towards a finite end, and an infinite one
_END_ROUNDING, _END_MASS_SHARE = 1e-15, 1e-6  # cells stop sooner: at an end's rounding, or this share of tol
_MASS_SLACK = 10  # times tol: the mass has the errors of both the march and the fit


def _summed_density(
    problem: Problem, column: Array, places: Array, z_row: int, history_nodes: Array
) -> Array:
    """Compiled code calls the loop that replaces `density_sums`, so this is its entry point."""
    return density_sums(problem, column, places, z_row, history_nodes)


class SegmentSurvivors:
    """In a segment with no panels the boundary is not watched, and only serves to count offsets from."""

    def __init__(self, segment: Segment, case: Case, tol: float) -> None:
        self._segment, self._case, self._tol, self.log_scale = segment, case, tol, segment.log_mass
        geometry, formulas = segment.marcher.geometry, segment.marcher.formulas
        self._geometry, self._formulas = geometry, formulas
        self.time = segment.start_time + segment.outcome.time
        self._branch = case.branch_at(segment.start_time + _BEFORE_THE_END * segment.outcome.time)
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
        levels = self._geometry.levels(self._case, np.array([time or JUST_AFTER_START]), branch)[:, 0]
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
    def _flow(self) -> tuple[float, float, float]:
        """The first boundary's level at the segment's start, and the growth and shift of offsets since."""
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
        """The first term. Its integrand may be very narrow, so each place has its own quadrature."""
        origin, (level, growth, shift) = self._segment.origin, self._flow
        nodes, weights = gauss_rule(_ORIGIN_NODES)
        assert origin is not None
        named, sums, edges = self._formulas.named_factors(self._column, 0), np.empty(len(z)), origin.edges
        around, step = (
            self._deviation * np.linspace(-_REACH, _REACH, 9),
            1 + _ORIGIN_CELLS_AT_ONCE // len(edges),
        )
        for first in range(0, len(z), step):
            height, target_z = (each[first : first + step, None] for each in (heights, z))
            window = self._geometry.in_x(self._case, (height + shift + around) / growth, level)
            window = np.clip(np.nan_to_num(window, nan=edges[0]), edges[0], edges[-1])
            cuts = np.sort(np.hstack((window, np.tile(edges, (len(window), 1)))), axis=1)
            widths = np.diff(cuts)[:, :, None]
            y = (cuts[:, :-1, None] + widths * nodes).reshape(len(cuts), -1)
            masses = origin.density(y.ravel()).reshape(y.shape) * (widths * weights).reshape(y.shape)
            offsets = height + shift - growth * self._geometry.in_z(self._case, y, level)[1]
            factors = (named | {"z": target_z} if "z" in named else named).values()
            values = self._formulas.law_functions[DENSITY](
                offsets, self._segment.outcome.source[-1, 0], *factors
            )
            sums[first : first + step] = np.nansum(values * masses, axis=1)
        return sums

    def _directly(self, x: Array) -> Array:
        marcher = self._segment.marcher
        z, heights, stretch = self._geometry.in_z(self._case, x, self._levels[0])
        arguments = (self._column, np.array([heights, z]), self._z_row, self._nodes)
        sums = marcher.run(_summed_density, marcher.problem(self._case), *arguments)
        return stretch * (sums if self._segment.origin is None else sums + self._from_origin(heights, z))

    def density(self, x: Array) -> Array:
        if len(x) <= _DIRECT_PLACES and "profile" not in self.__dict__:
            return self._directly(x)
        return np.where((x >= self.edges[0]) & (x <= self.edges[-1]), self.profile(x), 0.0)

    def _means(self) -> Array:
        """The lowest and the highest mean of the start's nodes, as heights above the first boundary."""
        offsets = self._segment.outcome.source[self._formulas.rows.sides]
        return -np.array([offsets.max(), offsets.min()])

    def error(self) -> float:
        """Relative to the peak. The density should be zero on a boundary, and no error inside is larger."""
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
            if not np.allclose(in_z[1], height, rtol=_ROUND_TRIP, atol=self._deviation):
                break  # beyond the range of Z, where its inverse is wrong
            density = abs(self._directly(np.array([x]))[0] / np.ravel(in_z[2])[0])
            if not density * self._deviation > _NO_DENSITY:
                return x, np.zeros(0)
            height += outward * max(_REACH * self._deviation, abs(height) / 2)
        if math.isinf(end):  # the tail is like a power of x
            unit = abs(level) + _LEAST_LENGTH
            cuts = level + outward * doubling_steps(unit, _POWER_TAIL_REACH * unit)
            return cuts[-1], cuts
        cuts = end - outward * doubling_steps(
            max(_LEAST_LENGTH * abs(end - level), _END_ROUNDING * abs(end)), abs(end - level), 4
        )
        masses = np.abs(self._directly(cuts) * (cuts - end))
        return end, cuts[max(int(np.argmax(masses > _END_MASS_SHARE * self._tol * masses.max())) - 1, 0) :]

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
            np.linspace(
                low, high, 2 + int(min((high - low) / (_CELL_DEVIATIONS * deviation), _MOST_CELLS_ACROSS))
            )
        )
        rows = self._formulas.rows
        layer = math.sqrt(self._column[rows.noise] / (self._column[rows.inverse_scale] + 1e-300))
        for wall in self._walls:
            steps = doubling_steps(min(layer, deviation, high - low), high - low, 3)
            heights.append(geometry.in_z(case, wall, level)[1] + np.append(steps, -steps))
        if self._segment.origin is not None:  # its edges, where the flow has taken them
            start, growth, shift = self._flow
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
        allowed = _MASS_SLACK * max(self._tol, self._segment.error, LEAST_TOLERANCE)
        if not (residual if may_absorb else abs(residual)) <= allowed:
            raise AccuracyError(
                f"at t = {self._geometry.t0 + self.time:g} the survivors' density misses their mass by "
                f"{abs(residual):.1e}. Raise tol."
            )
        return profile

    @property
    def edges(self) -> Array:
        return self.profile.edges
