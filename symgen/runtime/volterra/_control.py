"""What a march is asked for, and the judgements that steer it."""

import math
from typing import NamedTuple

import numpy as np

from symgen.runtime.results._pieces import Array
from symgen.runtime.targets._arrays import coefficient_table
from symgen.runtime.targets._linear import affine, as_scalars, largest, matrix_product, smallest
from symgen.runtime.volterra._problem import Problem


class Goal(NamedTuple):
    start: float
    stops: Array  # times that must be panel edges; the last is the horizon
    kinks: Array  # 1 where a coefficient jumps at that stop
    tol: float
    floor: float  # a density that the peak is expected to reach
    max_work: float
    is_relative: bool = False  # hold each density to tol times itself, down to the floor, not times the peak
    first_width: float = 0.0  # for a march that takes over from another; 0 for one from the model's start
    keeps_factors: bool = False


def place_start(problem: Problem, source: Array, horizon: float) -> tuple[float, float]:
    """Adds the boundaries' distances to the start's gaps.

    Returns the least of them, or 0 if the start is not inside, and the noise early on.
    """
    sides, nearest, times = len(problem.signs), math.inf, np.full(2, 1e-6 * horizon)
    times[0] = 1e-300  # not quite 0, where exp(-1/t) and t*log(t) are undefined
    table = coefficient_table(problem, times, 0.5 * horizon)
    for side in range(sides):
        for k in range(source.shape[1]):
            source[sides + side, k] += table[sides + 2 + side, 0]
            distance = problem.signs[side] * source[sides + side, k]
            nearest = min(nearest, distance) if 1e-140 < distance < math.inf else 0.0
    return float(nearest), float(table[sides, 1])


def first_width(nearest: float, noise: float, tol: float, order: int) -> float:
    """A polynomial misses exp(-c/t) on (0, 1) by about exp(-1.6 c**(1/3) order**(2/3))."""
    exponent = math.pow((9.0 - math.log(tol)) / 1.6, 3.0) / (order * order)
    return nearest * nearest / (2.0 * noise * exponent) if 0.0 < noise < math.inf else 1e300 * nearest


def hides_peak(exponents: Array, cutoff: float) -> bool:
    """Whether the free density could rise to matter between two targets."""
    rows = as_scalars(exponents)
    for side in range(len(rows)):
        row = rows[side]
        before, last = row[0], len(row) - 1
        for k in range(last + 1):
            here = row[k]
            if before >= here:
                after = row[k + 1] if k < last else here
                if here <= after and max(before, after) - here > max(4.0, here - cutoff):
                    return True
            before = here
    return False


def judge_panel(
    summary: Array, values: Array, ends: Array, width: float, tol: float, scale: float, floors: Array
) -> tuple[float, float, float]:
    """The panel's error, that error over what is allowed, and its mass.

    `ends` are the values just before it. With no `scale`, each density is its own, down to its floor.
    """
    summaries = as_scalars(matrix_product(values, summary))
    error = excess = mass = 0.0
    for side in range(len(summaries)):
        own, before = summaries[side], ends[side]
        # An interpolant's error is largest at its ends, where the equation gives values to compare with.
        tail = abs(own[2]) + abs(own[3])
        if not tail < math.inf:
            return math.inf, math.inf, 0.0
        miss = max(abs(own[1]), 0.5 * tail if math.isnan(before) else max(abs(own[0] - before), 0.03 * tail))
        allowed = min(scale, values.shape[1] / width) if scale else max(smallest(values[side]), floors[side])
        error, excess, mass = (
            max(error, miss),
            max(excess, miss / (0.4 * tol * allowed)),
            mass + width * own[4],
        )
    return error, excess, mass


def step_factor(excess: float, degree: int) -> float:
    """A rejected panel always shrinks by more than a panel may stretch to reach a stop."""
    return min(0.8 if excess > 1.0 else 4.0, max(0.1, math.pow(0.2 / (excess + 1e-300), 1.0 / degree)))


def next_width(
    age: float, width: float, excess: float, order: int, tol: float, before: float
) -> tuple[float, float]:
    """The next width, and the one that would just have fitted here; `before` is that for the panel before.

    Densities are singular at the start and at kinks. On a panel from `age` to r times that after one, the
    error falls with the order like the powers of (sqrt(r) - 1) / (sqrt(r) + 1).
    """
    if age == 0.0:
        rate = min(0.74 * math.pow(tol, 1.0 / order), 0.42)
        return width * 4.0 * rate / ((1.0 - rate) * (1.0 - rate)), 0.0
    rate = width / (2.0 * age + width + 2.0 * math.sqrt(age * (age + width)))
    rate = min(rate * min(math.pow(0.1 / (excess + 1e-300), 1.0 / order), 4.0), 0.42)
    fitting = age * 4.0 * rate / ((1.0 - rate) * (1.0 - rate))
    # The fitting width is expected to keep growing as it just has, though no faster than the age.
    return fitting * min(max(fitting / (before + 1e-300), 1.0), 1.0 + width / age), fitting


def is_cancelling(ends: Array, forcing: Array, peak: float, floors: Array) -> bool:
    """Whether the densities have become small differences of large terms, or very small."""
    for side in range(len(ends)):
        if abs(forcing[side, -1]) > 300.0 * max(abs(ends[side]), floors[side]):
            return True
    return smallest(floors) < largest(ends) < 1e-150 * peak


def rest_is_defined(problem: Problem, nodes: Array, stops: Array, now: float) -> bool:
    """Whether the model makes sense at a sample of the times that no path lives to see."""
    sides, start = len(problem.signs), 0.0
    for stop in stops:
        if stop > now:
            first = max(start, now)
            rows = as_scalars(
                coefficient_table(problem, affine(first, stop - first, nodes), 0.5 * (start + stop))
            )
            for k in range(len(nodes)):
                lower, upper = rows[sides + 2][k], rows[2 * sides + 1][k]
                if sides == 2 and upper <= lower:
                    return True
                if not (rows[sides][k] > 0.0 and abs(lower + upper) < math.inf) or math.isnan(rows[0][k]):
                    return False
        start = stop
    return True
