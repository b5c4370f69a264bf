"""The model in the user's coordinates: its generated formulas, and the checks that need only those."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from symgen._errors import ModelError
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._arguments import checked_horizon, checked_tolerance, finite_number
from symgen.runtime.problem._breakpoints import JUST_AFTER_START, KINK, SAME_BREAKPOINT, BreakpointSearch
from symgen.runtime.problem._case import Case, Recording

LEAST_DISTANCE = 1e-140  # from the start to a boundary: the square of less would all but underflow
_NO_KINK = np.zeros(1)
_SAMPLED_TIMES = (0.011, 0.19, 0.53, 0.97)  # shares of the horizon, none of them a round number
# Times at which the formulas are checked: between two of their breakpoints, and at least between two knots.
_CHECKED_TIMES, _FEWEST_CHECKED_TIMES = 256, 8


class LawConditions(NamedTuple):
    """The values of the conditions on which the transition law rests."""

    side: float = 1.0  # positive where the start is on the side of the noise's zero that the law is for
    cancellation: float = 0.0  # the size, per unit of time, of terms that cancel in the law's exponent
    divisor: float = math.inf  # the least of those at whose zeros the law is only a limit


@dataclass(frozen=True)
class Geometry:
    """Each function ends with the parameters and then the inputs, and counts t from t0."""

    parameters: tuple[str, ...]
    sides: tuple[str, ...]
    t0: float
    is_autonomous: bool
    process: Callable[..., tuple]  # (t, x, branch) -> drift, variance, d(variance)/dx
    boundaries: Callable[..., tuple]  # (t, branch) -> a (level, slope) per side
    start: Callable[..., tuple]  # () -> the lowest and the highest start
    random_start: Callable[..., tuple] | None = None  # (x) -> its density, Z(x) - Z(the middle)
    lamperti: Callable[..., tuple] | None = None  # (x, reference) -> Z(x), Z(x) - Z(reference), dZ/dx
    inverse_lamperti: Callable[..., Array] | None = None  # (that difference, reference) -> x
    state_space: Callable[..., tuple] | None = None  # () -> its ends, where one is finite
    conditions: Callable[..., tuple] | None = None  # () -> as in LawConditions, with every divisor
    in_time: BreakpointSearch | None = None
    in_start: BreakpointSearch | None = None
    has_cases: bool = False  # whether a boundary has; it may then jump, or be infinite for a while
    inputs: tuple[str, ...] = ()
    # Slots, filled only for a model that can use them.
    read_input: Callable[[str, Any, float], Recording] | None = None  # (name, the user's data, t0)
    mark_singularities: Callable[["Geometry", Case, Array], Case] | None = None  # (..., breakpoints' kinds)

    @property
    def signs(self) -> tuple[int, ...]:
        """-1 for the lower boundary and +1 for the upper."""
        return tuple(1 if side == "upper" else -1 for side in self.sides)

    def case(self, t_max: object, tol: object, values: Sequence[object]) -> Case:
        """Checks a call's arguments. `values` are those of the parameters, followed by the inputs."""
        numbers = np.array([finite_number(name, value) for name, value in zip(self.parameters, values)])
        horizon = checked_horizon(t_max, self.t0)
        case = Case(numbers, horizon, checked_tolerance(tol), np.array([horizon - self.t0]), _NO_KINK)
        if self.inputs:
            case.inputs = self.checked_inputs(values)
            for name, recording in zip(self.inputs, case.inputs):
                recording.require_range(name, 0.0, horizon - self.t0)
        if self.in_start is not None:
            case.start_cuts = self.in_start.graded_cuts(
                case.arguments, *map(float, self.start(*case.arguments))
            )
        if self.in_time is not None:
            case.breakpoints, kinds, _ = self.in_time.breakpoints(case.arguments, 0.0, horizon - self.t0)
            case.kinks = (kinds >= KINK).astype(float)
            if self.mark_singularities is not None:
                case = self.mark_singularities(self, case, kinds)
        return case

    def checked_inputs(self, values: Sequence[object]) -> tuple[Recording, ...]:
        """From the end of a call's values, where they stand in any of the user's forms."""
        if self.read_input is None:
            return ()
        given = [*values[len(self.parameters) :], *[None] * len(self.inputs)]
        return tuple(self.read_input(name, data, self.t0) for name, data in zip(self.inputs, given))

    def split(self, arguments: Sequence[Any]) -> tuple[tuple, tuple]:
        """Into the numbers and the inputs."""
        count = len(arguments) - len(self.inputs)
        return tuple(arguments[:count]), tuple(arguments[count:])

    def on_whole_line(self) -> "Geometry":
        """Without the state space that the transition law has, for a method that does not use that law."""
        return replace(self, state_space=None)

    def require_lasting_inputs(self, case: Case) -> None:
        for name, recording in zip(self.inputs, case.inputs):
            recording.require_range(name, 0.0, math.inf)

    def spans(self, case: Case) -> Iterator[tuple[Array, float]]:
        """The stretches over which each formula keeps to one case: their edges, with knots, and a branch."""
        edges, ends = np.append(0.0, case.breakpoints), np.arange(1, len(case.breakpoints) + 1)
        if case.inputs and self.in_time is not None:
            of_formulas = self.in_time.formula_breakpoints(case.arguments, 0.0, case.t_max - self.t0)[0]
            ends = np.unique(
                np.minimum(edges.searchsorted(of_formulas * (1 - 2 * SAME_BREAKPOINT)), ends[-1])
            )
        for first, last in zip(np.append(0, ends), ends):
            yield edges[first : last + 1], case.branch_at(edges[last])

    def law_conditions(self, arguments: tuple) -> LawConditions:
        if self.conditions is None:
            return LawConditions()
        side, cancellation, *divisors = self.conditions(*arguments)
        least = min((float(np.min(np.abs(divisor))) for divisor in divisors), default=math.inf)
        return LawConditions(float(np.min(side)), float(np.max(np.abs(cancellation))), least)

    def restricted(self, side: int, from_other: bool) -> "Geometry":
        """With one boundary alone; `from_other` moves the start to the one that is left out."""

        def boundary(*arguments: Any) -> tuple:
            return (self.boundaries(*arguments)[side],)

        def other_level(*values: float) -> tuple:
            return (
                self.boundaries(np.float64(JUST_AFTER_START), np.float64(JUST_AFTER_START), *values)[
                    1 - side
                ][0],
            ) * 2

        alone = replace(self, sides=(self.sides[side],), boundaries=boundary)
        return replace(alone, start=other_level, random_start=None) if from_other else alone

    def meeting_time(self, case: Case) -> float:
        """When the boundaries first meet, to the last digit; inf if they do not."""
        for edges, branch in self.spans(case) if len(self.sides) == 2 else ():
            low, high = edges[0] or JUST_AFTER_START, edges[-1]
            for turn in range(8):  # each gains eight bits
                times = np.linspace(low, high, 257)
                if turn == 0 and len(edges) > 2:
                    times = np.union1d(times, _times_between(edges))
                met = np.flatnonzero(np.subtract(*self.levels(case, times, branch)) >= 0)
                if not len(met):
                    break
                low, high = times[max(met[0] - 1, 0)], times[met[0]]
            else:
                return float(high)
        return float(case.breakpoints[-1]) if case.breakpoints[-1] < case.t_max - self.t0 else math.inf

    def levels(self, case: Case, times: Array, branch: float) -> Array:
        """[side, time]"""
        pairs = self.boundaries(times, branch, *case.arguments)
        return np.array([level + np.zeros_like(times) for level, _ in pairs])

    def first_levels(self, case: Case) -> Array:
        """Of each boundary, at the start."""
        return self.levels(case, np.array([JUST_AFTER_START]), case.branch_at(0.0))[:, 0]

    def in_z(self, case: Case, x: Array, reference: float) -> tuple:
        """The Lamperti transform Z at x, how far that is above Z at `reference`, and dZ/dx."""
        return (
            (x, x - reference, 1.0) if self.lamperti is None else self.lamperti(x, reference, *case.arguments)
        )

    def in_x(self, case: Case, rise: Array, reference: float) -> Array:
        """The x at which Z is `rise` above its value at `reference`; NaN beyond the range of Z."""
        return (
            reference + rise
            if self.inverse_lamperti is None
            else self.inverse_lamperti(rise, reference, *case.arguments)
        )

    def variance_at_start(self, case: Case) -> float:
        start = np.float64(self.start(*case.arguments)[0])
        return self.process(np.float64(JUST_AFTER_START), start, case.branch_at(0.0), *case.arguments)[1]

    def is_unwatched(self, side: str, level: Any) -> Any:
        return (level == (math.inf if side == "upper" else -math.inf)) & self.has_cases

    def ends_of_space(self, case: Case) -> tuple[float, float]:
        return (-math.inf, math.inf) if self.state_space is None else self.state_space(*case.arguments)

    def check_start(self, case: Case, signs: tuple[int, ...] | None = None) -> tuple[int, ...]:
        """Each boundary's sign as seen from the start; it has to be as in `signs`, if given."""
        low, high = self.start(*case.arguments)
        is_random = self.random_start is not None
        key, start = ("x0_range", f"[{low:g}, {high:g}]") if is_random else ("x0", f"{low:g}")
        if not (math.isfinite(low) and math.isfinite(high)) or (is_random and low >= high):
            raise ModelError(f"{key}: {start} is not a finite start or range. Check the parameters in it.")
        bottom, top = self.ends_of_space(case)
        if not bottom < low <= high < top:
            raise ModelError(
                f"{key}: the start {start} is not inside the state space ({bottom:g}, {top:g}). Move it."
            )
        levels = self.first_levels(case)
        if len(levels) == 2 and levels[0] >= levels[1]:
            raise ModelError(
                f"lower: at t0 it is {levels[0]:g}, not below upper = {levels[1]:g}. Swap or separate them."
            )
        for k, (side, level) in enumerate(zip(self.sides, levels)):
            if not (math.isfinite(level) or self.is_unwatched(side, level)):
                raise ModelError(
                    f"{side}: it is not a finite real number at t0. Check its formula and parameters."
                )
            if low - LEAST_DISTANCE <= level <= high + LEAST_DISTANCE:
                raise ModelError(f"{key}: the start {start} is on the {side} boundary. Move it inside.")
            if signs and (level > high) != (signs[k] > 0):
                raise ModelError(
                    f"{key}: the start {start} is beyond the {side} boundary at {level:g}. Move it inside."
                )
        return tuple(1 if level > high else -1 for level in levels)

    def samples(self, case: Case, times: Array, branch: float, with_process: bool) -> dict[str, Array]:
        """The model's formulas along the boundaries, at the `times` before they meet; at the start, for
        one that is not watched.
        """
        levels = self.levels(case, times, branch)
        alive = ~np.logical_or.accumulate(levels[0] >= levels[-1]) if len(levels) == 2 else times == times
        for side, level in zip(self.sides, levels):
            level[self.is_unwatched(side, level)] = self.start(*case.arguments)[0]
        samples = {side: level[None, alive] for side, level in zip(self.sides, levels)}
        if with_process:
            drift, variance, _ = self.process(times[alive], levels[:, alive], branch, *case.arguments)
            samples |= {"drift": drift + 0 * levels[:, alive], "diffusion": variance + 0 * levels[:, alive]}
        return samples

    def sampled_formulas(self, arguments: Sequence[Any], horizon: float, count: int) -> Array:
        """[formula, value]: the start, and the boundaries and the process along them at a few times.

        Parameters have `count` values. Code that interpolates in one looks here for narrow features.
        """
        zero, found = np.zeros(count), list(self.start(*arguments))
        if self.random_start is not None:
            found.append(self.random_start(0.7 * found[0] + 0.3 * found[1] + zero, *arguments)[0])
        for time in horizon * np.array(_SAMPLED_TIMES):
            for level, _ in self.boundaries(time + zero, time, *arguments):
                found += [level, *self.process(time + zero, level + zero, time, *arguments)[:2]]
        return np.array([values + zero for values in found])

    def check_formulas(self, case: Case, with_process: bool = True, near: float = 0.0) -> None:
        """Raises a ModelError at the first time on a grid at which the model breaks down.

        The grid is fine just after `near`, where a method has met trouble.
        """
        self.check_start(case)
        bottom, top = self.ends_of_space(case)
        for edges, branch in self.spans(case):
            start, edge, times = edges[0], edges[-1], _times_between(edges)
            if near:
                close = near * (1 + np.logspace(-13, -1, 13))
                times = np.sort(np.append(times, close[(close > start) & (close < edge)]))
            samples = self.samples(case, times, branch, with_process)
            for key, values in samples.items():
                low, high = (
                    (bottom, top)
                    if key in self.sides
                    else (0.0 if key == "diffusion" else -math.inf, math.inf)
                )
                bad_times, bad_sides = np.nonzero(~((values > low) & (values < high)).T)
                if len(bad_times):
                    k, row = bad_times[0], bad_sides[0]
                    place = f"t = {self.t0 + times[k]:.6g}"
                    if key not in self.sides:
                        place += f", x = {samples[self.sides[row]][0, k]:.6g}"
                    raise ModelError(f"{key}: {_fault(key, values[row, k], place, bottom, top)}")
            if samples[self.sides[0]].shape[1] < len(times):
                return


def _times_between(edges: Array) -> Array:
    """Also just before and after each knot, where lines have their extremes."""
    count = max(_CHECKED_TIMES // (len(edges) - 1), _FEWEST_CHECKED_TIMES)
    times = np.linspace(edges[:-1], edges[1:], count + 2, axis=1)
    times[:, [0, -1]] += 1e-6 * np.diff(edges)[:, None] * [1, -1]
    return times.ravel()[1:-1]


def _fault(key: str, value: float, place: str, bottom: float, top: float) -> str:
    if not math.isfinite(value):
        return (
            f"it is not a finite real number at {place}. Check its formula and parameters, "
            "or end the horizon earlier."
        )
    if key == "diffusion":
        return (
            f"the variance is {value:g} at {place}, and must be positive. Check its formula and parameters."
        )
    return (
        f"the boundary is at {value:g} at {place}, not inside the state space ({bottom:g}, {top:g}). "
        "Move it inside."
    )
