"""The stretch of the Brownian clock V over which a closed form is integrated for a mass."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symgen.runtime.batch._events import Events
from symgen.runtime.methods.closed._strip import EMPTY_STRIP_TIME
from symgen.runtime.numerics._types import Array

_FADED = 45.0  # a mass begins where the density's exponent is this far below its later values


class LogSpan(NamedTuple):
    """In log V. An end is cut where the density is nil beyond it."""

    first: Array
    last: Array
    is_first_whole: Array
    is_last_whole: Array
    meeting: Array  # V where the boundaries meet, or inf

    @classmethod
    def of(cls, events: Events, log_clock: Callable[[Array], Array], lines: Array) -> "LogSpan":
        """`lines` are [quantity, end of the start's range, event]. A survival runs on from its time."""
        assert events.sides is not None
        meeting = width = np.full(len(events.time), np.inf)
        if len(lines) == 5:
            widths, opening = lines[0] + lines[2], lines[1] + lines[3]
            meeting = np.where(opening < 0, -widths / opening, np.inf).max(axis=0)
            width = np.where((opening <= 0).all(axis=0), widths.max(axis=0), np.inf)
        if events.since is None:
            earlier, later = log_clock(events.time), np.full(len(events.time), np.inf)
        else:
            earlier, later = (
                np.where(events.since > 0, log_clock(events.since), -np.inf),
                log_clock(events.time),
            )
        # In the unit strip's time, u = V/(w(0) w(V)), which is infinite at the meeting.
        left = np.exp(earlier) / np.maximum(1 - np.exp(earlier) / meeting, 0.0) + EMPTY_STRIP_TIME * width**2
        last = np.minimum(later, -np.log(1 / left + 1 / meeting))
        line = lines[:2] if len(lines) == 3 else np.where(events.sides, lines[2:4], lines[:2])
        distance, speed = line[0].min(axis=0), np.abs(line[1]).max(axis=0) + np.sqrt(lines[-1].max(axis=0))
        usual = np.minimum(np.minimum(np.exp(last), meeting / 2), np.minimum(distance / speed, distance**2))
        first = np.maximum(earlier, -np.log(1 / usual + (speed**2 * usual + 2 * _FADED) / distance**2))
        return cls(first, last, first == earlier, last == later, meeting)

    def hides_the_meeting(self, last_node: Array) -> Array:
        """Whether the density's fall to nothing, just before the boundaries meet, may lie past that node."""
        return self.meeting - last_node > 2 * (self.meeting - np.exp(self.last))

    def end_derivatives(self, events: Events, places: Array, by_node: Array) -> list[tuple]:
        """The events' time and then their since, each with the derivative of the logarithm in log V there.

        `by_node` has those in log V at the rule's `places`, times each node's share.
        """
        stretch = 1 / (self.last - self.first)
        by_first = self.is_first_whole * (((1 - places) * by_node).sum(axis=0) - stretch)
        if events.since is None:
            return [(events.time, by_first)]
        by_last = self.is_last_whole * ((places * by_node).sum(axis=0) + stretch)
        return [(events.time, by_last), (np.where(self.is_first_whole, events.since, events.time), by_first)]
