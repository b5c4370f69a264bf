"""The model in the user's coordinates, and the checks that name what is wrong with it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from symgen._errors import ModelError
from symgen.runtime.cases._stops import KINK, POLE
from symgen.runtime.results._pieces import Array


@dataclass(frozen=True)
class Case:
    """One call's parameter values and times."""

    values: Array
    t_max: float
    tol: float
    stops: Array
    kinks: Array  # per stop: 0, or 1 where a coefficient or a slope jumps, or 2 where a boundary does
    start_cuts: tuple[float, ...] = ()  # where a random start's density has a kink or a steep flank

    @property
    def arguments(self) -> tuple:
        """What the generated functions take after their variables."""
        return tuple(self.values)

    def branch_at(self, elapsed: float) -> float:
        """A time well inside the same stretch between stops."""
        k = min(int(np.searchsorted(self.stops, elapsed)), len(self.stops) - 1)
        return np.float64((self.stops[k] + (self.stops[k - 1] if k else 0.0)) / 2)


@dataclass(frozen=True)
class Geometry:
    """Each function ends with the parameters, and counts t from t0."""

    parameters: tuple[str, ...]
    sides: tuple[str, ...]
    t0: float
    is_autonomous: bool
    boundaries: Callable[..., tuple]  # (t, branch) -> a (level, slope) per side
    process: Callable[..., tuple]  # (t, x, branch) -> drift, variance, d(variance)/dx
    start: Callable[..., tuple]  # () -> the lowest and the highest start
    random_start: Callable[..., tuple] | None = None  # (x) -> its density, Z(x) - Z(the middle)
    state_space: Callable[..., tuple] | None = None  # () -> its ends, where one is finite
    switches: Callable[..., tuple] | None = None  # (t) -> functions whose zeros are stops
    switch_kinds: tuple[int, ...] = ()

    def restricted(self, side: int, from_other: bool) -> "Geometry":
        """With one boundary alone; `from_other` moves the start to the one that is left out."""

        def boundary(*arguments: Any) -> tuple:
            return (self.boundaries(*arguments)[side],)

        def other_level(*values: float) -> tuple:
            return (self.boundaries(np.float64(1e-300), np.float64(1e-300), *values)[1 - side][0],) * 2

        alone = replace(self, sides=(self.sides[side],), boundaries=boundary)
        return replace(alone, start=other_level, random_start=None) if from_other else alone

    def meeting_time(self, case: Case) -> float:
        """When the boundaries first meet, to the last digit; inf if they do not."""
        for low, high in zip(np.append(1e-300, case.stops), case.stops if len(self.sides) == 2 else ()):
            branch = case.branch_at(high)
            for _ in range(8):
                times = np.linspace(low, high, 257)
                met = np.flatnonzero(np.subtract(*self.levels(case, times, branch)) >= 0)
                if not len(met):
                    break
                low, high = times[max(met[0] - 1, 0)], times[met[0]]
            else:
                return float(high)
        return float(case.stops[-1]) if case.stops[-1] < case.t_max - self.t0 else math.inf

    def levels(self, case: Case, times: Array, branch: float) -> Array:
        """[side, time]"""
        pairs = self.boundaries(times, branch, *case.values)
        return np.array([level + np.zeros_like(times) for level, _ in pairs])

    def check_start(self, case: Case, signs: tuple[int, ...] | None = None) -> tuple[int, ...]:
        """Each boundary's sign as seen from the start; it has to be as in `signs`, if given."""
        low, high = self.start(*case.values)
        is_random = self.random_start is not None
        key, start = ("x0_range", f"[{low:g}, {high:g}]") if is_random else ("x0", f"{low:g}")
        if not (math.isfinite(low) and math.isfinite(high)) or (is_random and low >= high):
            raise ModelError(f"{key}: {start} is not a finite start or range. Check the parameters in it.")
        if self.state_space is not None:
            bottom, top = self.state_space(*case.values)
            if not bottom < low <= high < top:
                raise ModelError(
                    f"{key}: the start {start} is not inside the state space ({bottom:g}, {top:g}). Move it."
                )
        levels = self.levels(case, np.array([1e-300]), case.branch_at(0.0))[:, 0]
        if len(levels) == 2 and levels[0] >= levels[1]:
            raise ModelError(
                f"lower: at t0 it is {levels[0]:g}, not below upper = {levels[1]:g}. Swap or separate them."
            )
        for k, (side, level) in enumerate(zip(self.sides, levels)):
            if not math.isfinite(level):
                raise ModelError(
                    f"{side}: it is not a finite real number at t0. Check its formula and parameters."
                )
            if low - 1e-140 <= level <= high + 1e-140:
                raise ModelError(f"{key}: the start {start} is on the {side} boundary. Move it inside.")
            if signs and (level > high) != (signs[k] > 0):
                raise ModelError(
                    f"{key}: the start {start} is beyond the {side} boundary at {level:g}. Move it inside."
                )
        return tuple(1 if level > high else -1 for level in levels)

    def _samples(self, case: Case, times: Array, branch: float, with_process: bool) -> dict[str, Array]:
        """The model's formulas along the boundaries, at those of `times` before the boundaries meet."""
        levels = self.levels(case, times, branch)
        alive = ~np.logical_or.accumulate(levels[0] >= levels[-1]) if len(levels) == 2 else times == times
        samples = {side: level[None, alive] for side, level in zip(self.sides, levels)}
        if with_process:
            drift, variance, _ = self.process(times[alive], levels[:, alive], branch, *case.values)
            samples |= {"drift": drift + 0 * levels[:, alive], "diffusion": variance + 0 * levels[:, alive]}
        return samples

    def check_formulas(self, case: Case, with_process: bool = True, near: float = 0.0) -> None:
        """Raises a ModelError at the first place on a grid, fine just after `near`, where the model breaks
        down.
        """
        self.check_start(case)
        space = self.state_space
        bottom, top = (-math.inf, math.inf) if space is None else space(*case.values)
        for start, stop in zip(np.append(0.0, case.stops), case.stops):
            times = np.linspace(start, stop, 258)[1:-1]
            if near:
                close = near * (1 + np.logspace(-13, -1, 13))
                times = np.sort(np.append(times, close[(close > start) & (close < stop)]))
            samples = self._samples(case, times, case.branch_at(stop), with_process)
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

    def check_stops(self, case: Case, kinds: Array) -> Case:
        """Raises at a pole, a jump or the end of a formula. Returns the case, cut short if the strip
        closes.
        """
        for k in np.flatnonzero((kinds >= KINK) | (case.stops == case.stops[-1])):
            stop = case.stops[k]
            when, branch = f"t = {self.t0 + stop:.10g}", case.branch_at(stop)
            times = stop * np.array([1 - 1e-5, 1 - 1e-10])
            before = self.levels(case, times, branch)
            if len(before) == 2 and before[1, 1] - before[0, 1] <= 0.1 * max(
                before[1, 0] - before[0, 0], 0.0
            ):
                return replace(case, stops=case.stops[: k + 1], kinks=case.kinks[: k + 1])
            is_last = k == len(kinds) - 1
            if kinds[k] == POLE or (is_last and POLE in self.switch_kinds):
                for key, values in self._samples(case, times, branch, True).items():
                    if (
                        values.shape[1] == 2
                        and (np.abs(values[:, 1]) > 100 * np.abs(values[:, 0]) + 1e-100).any()
                    ):
                        raise ModelError(f"{key}: it is infinite at {when}. End the horizon before that.")
            if is_last:
                break
            following = case.branch_at(case.stops[k + 1])
            if not all(
                np.isfinite(own).all()
                for own in self._samples(case, np.array([following]), following, True).values()
            ):
                self.check_formulas(case)
            at_stop = np.array([stop])
            left, right = (
                self.levels(case, at_stop, case.branch_at(end))[:, 0] for end in case.stops[k : k + 2]
            )
            scale = np.abs(left - self.start(*case.values)[0]) + 1e-3 * np.abs(left)
            allowed = 1e-11 * scale + 1e-4 * np.abs(before[:, 1] - left)
            for side, a, b, slack in zip(self.sides, left, right, allowed):
                if abs(a - b) > slack:
                    raise ModelError(
                        f"{side}: the boundary jumps from {a:.12g} to {b:.12g} at {when}, "
                        "and boundaries must be "
                        "continuous. Replace the jump with a short ramp."
                    )
        return case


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
