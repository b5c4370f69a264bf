"""Log-densities far below the peak.

The march runs again with relative accuracy in each density. Late on, the densities are small differences
of large terms, so it restarts from the survivors whenever a few digits have cancelled.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.methods.volterra._march import DEEPEST_FLOOR
from symgen.runtime.methods.volterra._marcher import Marcher, Segment
from symgen.runtime.methods.volterra._restarts import Restarts
from symgen.runtime.methods.volterra._underflow import log_density_past_underflow
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._case import Case

_TAIL_TOLERANCE = 1e-9  # far below what a log-density needs, since errors add up over the restarts
_FLOORS = (1e-25, 1e-90, 1e-280)  # over the horizon; tried in turn, as a march takes longer the lower it goes
_PAST_THE_END = 1 + 1e-14  # of a segment: allows for rounding in its times


def _segment_logs(segments: list[Segment], floor: float, elapsed: Array, side: str) -> Array:
    """NaN where the density is below the floor, or later than the segments."""
    logs = np.full(len(elapsed), np.nan)
    for segment in segments:
        local = elapsed - segment.start_time
        inside = (local > 0) & (local <= segment.outcome.time * _PAST_THE_END)
        sides = segment.marcher.geometry.sides
        if not len(segment.outcome.log) or side not in sides:
            logs[inside] = -np.inf
        elif inside.any():
            pieces, local = segment.densities()[side], np.minimum(local[inside], segment.outcome.time)
            has_risen = np.append(
                False, np.logical_or.accumulate(segment.values[:, sides.index(side), -1] > floor)
            )
            density, least = pieces(local), np.where(has_risen[pieces.locate(local)[0]], DEEPEST_FLOOR, floor)
            logs[inside] = np.where(density > least, segment.log_mass + np.log(density), np.nan)
    return logs


class MarchedTails:
    """Called with times and a side. Keeps its segments, since likelihoods and moments ask again and again."""

    def __init__(self, marcher: Marcher, case: Case) -> None:
        self._marcher, self._case = marcher, case
        self._marches: dict[float, tuple[float, list[Segment], str]] = {}

    def __reduce__(self) -> tuple:
        return MarchedTails, (self._marcher, self._case)

    def _marched(self, until: float, floor: float) -> tuple[Callable, str]:
        """A function of the times and the side, and why it ends early if it does."""
        if floor not in self._marches or self._marches[floor][0] < until:
            case, cause = replace(self._case, tol=_TAIL_TOLERANCE), ""
            segments: list[Segment] = []
            try:
                segments.extend(Restarts(self._marcher, case, _TAIL_TOLERANCE, floor).segments(until))
            except AccuracyError as error:
                cause = str(error).rstrip(".")
            self._marches[floor] = until, segments, cause
        _, segments, cause = self._marches[floor]
        return partial(_segment_logs, segments, floor), cause

    def __call__(self, elapsed: Array, side: str) -> Array:
        marcher, case = self._marcher, self._case
        logs, known, cause = np.full(len(elapsed), np.nan), None, ""
        with np.errstate(all="ignore"):
            logs[elapsed >= marcher.geometry.meeting_time(case)] = -np.inf
            for floor in _FLOORS:
                if (missing := np.isnan(logs)).any() and not cause:
                    marched, cause = self._marched(elapsed[missing].max(), floor / case.breakpoints[-1])
                    logs[missing], known = marched(elapsed[missing], side), known or marched
            for k in np.flatnonzero(np.isnan(logs)):  # no march reached these
                assert known is not None
                logs[k] = log_density_past_underflow(marcher, case, float(elapsed[k]), side, known)
                if np.isnan(logs[k]):
                    raise AccuracyError(
                        f"the log-density at t = {marcher.geometry.t0 + elapsed[k]:g} is out of reach: "
                        f"{cause or 'the density underflows'}. Use pdf there, or a lapse in a likelihood."
                    )
        return logs
