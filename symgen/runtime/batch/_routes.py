"""Hands the trials from route to route."""

from collections.abc import Sequence

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.batch._events import Events, Logs, Request, Route, blank_logs


def routes_of(request: Request) -> Sequence[Route]:
    """The module lists those that its derivation allows, the cheapest first.

    Each gets what those before it left, and the last answers everything or raises.
    """
    return request.engine.routes


def event_logs(request: Request, batches: Sequence[Events]) -> list[Logs]:
    """The logarithm of each event's density or probability, to relative accuracy, with its derivatives."""
    with np.errstate(all="ignore"):
        started = [_after_the_start(events) for events in batches]
        answers = _along(routes_of(request), request, [events for events, _ in started])
    for k, (events, (_, places)) in enumerate(zip(batches, started)):
        if places is not None:
            whole = blank_logs(request, len(events.time), 0.0 if events.kind.at_the_start else -np.inf)
            whole.put(places, answers[k])
            answers[k] = whole
    return answers


def _after_the_start(events: Events) -> tuple[Events, np.ndarray | None]:
    """The events that need a law, and their places unless that is all of them."""
    if events.since is not None:
        events = events._replace(since=np.maximum(events.since, 0.0))
    is_open = events.time > (0.0 if events.since is None else events.since)
    if is_open.all():
        return events, None
    return events.take(places := np.flatnonzero(is_open)), places


def _along(routes: Sequence[Route], request: Request, batches: Sequence[Events]) -> list[Logs]:
    asked = [k for k, events in enumerate(batches) if len(events.time)]
    if asked and not routes:
        time = request.engine.geometry.t0 + batches[asked[0]].time[0]
        raise AccuracyError(f"the likelihood of a trial at t = {time:g} is undefined at these values.")
    found = dict(zip(asked, routes[0](request, [batches[k] for k in asked]))) if asked else {}
    answers = [found.get(k) or blank_logs(request, len(events.time)) for k, events in enumerate(batches)]
    gaps = [np.isnan(logs.values).nonzero()[0] for logs in answers]
    if any(map(len, gaps)):
        left = [part if len(gap) == len(part.time) else part.take(gap) for part, gap in zip(batches, gaps)]
        for logs, gap, rest in zip(answers, gaps, _along(routes[1:], request, left)):
            logs.put(gap, rest)
    return answers
