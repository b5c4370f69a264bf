"""The route for a normal drift together with a uniform start, where there is no closed form.

Girsanov's factor depends on where a path begins, so the tilt is taken from each node of a Gauss rule.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from symgen.runtime.results._pieces import gauss_rule
from symgen.runtime.trials._averages import gauss_miss
from symgen.runtime.trials._events import Events, Logs, Request, blank_logs, mixed_logs, values_of
from symgen.runtime.trials._formulas import OneDraw, general_solver
from symgen.runtime.trials._tilted import tilted_logs

_TILTED_START_ORDERS = (8, 16, 32)
_AS_A_POINT = 1e-7  # of the start's range; the error is about its square


def _from_node(draw: OneDraw, node: float) -> OneDraw:
    """With the start's range narrowed to that share of the way along it."""
    geometry, tilt = draw.solver.geometry, draw.solver.tilt

    def start(*arguments: Any) -> tuple:
        low, high = geometry.start(*arguments)
        return tuple(low + (high - low) * (node + own) for own in (-_AS_A_POINT, _AS_A_POINT))

    def terms(t: Any, *arguments: Any) -> tuple:
        drift, *heights = tilt.terms(t, *arguments)
        rise = geometry.random_start(sum(start(*arguments)) / 2, *arguments)[1]
        return drift, *(height - rise for height in heights)

    narrowed = replace(geometry, start=start)
    return draw._replace(
        solver=replace(general_solver(draw.solver), geometry=narrowed, tilt=tilt._replace(terms=terms))
    )


def _by_start_rule(
    request: Request, draw: OneDraw, batches: Sequence[Events], order: int
) -> list[Logs | None]:
    nodes, weights = gauss_rule(order)
    averages: list[Logs | None] = []
    for parts in zip(*(tilted_logs(request, _from_node(draw, node), batches) for node in nodes)):
        terms = [Logs(own.values + np.log(weight), own.slopes) for own, weight in zip(parts, weights) if own]
        averages.append(average := mixed_logs(terms) if terms else None)
        if average:
            shares = np.exp([own.values - average.values for own in terms])
            average.values[~(gauss_miss(shares) <= request.allowed)] = np.nan
    return averages


def by_tilt_from_starts(request: Request, batches: Sequence[Events]) -> Sequence[Logs | None]:
    draw, nothing = OneDraw.of(request.solver), [None] * len(batches)
    if draw is None or not draw.normal or draw.uniform:
        return nothing
    geometry, arguments = draw.solver.geometry, draw.arguments(values_of(request.values, 0))
    if geometry.random_start is None or geometry.in_start is not None:
        return nothing
    if np.ndim(geometry.random_start(np.array(geometry.start(*arguments), float), *arguments)[0]):
        return nothing  # the start's density is not flat
    answers = [blank_logs(request, len(events.time)) for events in batches]
    for order in _TILTED_START_ORDERS:
        gaps = {k: own for k, logs in enumerate(answers) if len(own := np.flatnonzero(np.isnan(logs.values)))}
        found = _by_start_rule(request, draw, [batches[k].take(own) for k, own in gaps.items()], order)
        for (k, own), logs in zip(gaps.items(), found):
            if logs:
                answers[k].put(own, logs)
    return answers
