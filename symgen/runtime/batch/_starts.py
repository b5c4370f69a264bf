"""The route for a normal drift together with a uniform start, where there is no closed form.

Girsanov's factor depends on where a path begins, so the tilt is taken from each node of a Gauss rule.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from symgen.runtime.batch._events import Events, Logs, Request, blank_logs, mixed_logs, values_of
from symgen.runtime.batch._formulas import Conditional
from symgen.runtime.batch._tilted import tilted_logs
from symgen.runtime.numerics._polynomials import gauss_rule
from symgen.runtime.numerics._quadrature import gauss_error

_TILTED_START_ORDERS = (8, 16, 32)  # Gauss nodes; each rule gets the events that the last left unresolved
_AS_A_POINT = 1e-7  # of the start's range; the error is about its square


def _from_node(conditional: Conditional, node: float) -> Conditional:
    """With the start's range narrowed to that share of the way along it."""
    geometry, tilt, random_start = (
        conditional.engine.geometry,
        conditional.tilt,
        conditional.engine.geometry.random_start,
    )
    assert tilt is not None and random_start is not None

    def start(*arguments: Any) -> tuple:
        low, high = geometry.start(*arguments)
        return tuple(low + (high - low) * (node + share) for share in (-_AS_A_POINT, _AS_A_POINT))

    def terms(t: Any, *arguments: Any) -> tuple:
        drift, *heights = tilt.terms(t, *arguments)
        rise = random_start(sum(start(*arguments)) / 2, *arguments)[1]
        return drift, *(height - rise for height in heights)

    return conditional._replace(engine=conditional.engine.with_start(start), tilt=tilt._replace(terms=terms))


def _by_start_rule(
    request: Request, conditional: Conditional, batches: Sequence[Events], order: int
) -> list[Logs | None]:
    nodes, weights = gauss_rule(order)
    averages: list[Logs | None] = []
    for parts in zip(*(tilted_logs(request, _from_node(conditional, node), batches) for node in nodes)):
        terms = [
            Logs(part.values + np.log(weight), part.derivatives)
            for part, weight in zip(parts, weights)
            if part
        ]
        averages.append(average := mixed_logs(terms) if terms else None)
        if average:
            shares = np.exp([term.values - average.values for term in terms])
            average.values[~(gauss_error(shares) <= request.allowed)] = np.nan
    return averages


def by_tilt_from_starts(request: Request, batches: Sequence[Events]) -> Sequence[Logs | None]:
    conditional, nothing = Conditional.of(request.engine), [None] * len(batches)
    if conditional is None or not conditional.normal or conditional.uniform:
        return nothing
    geometry, arguments = conditional.engine.geometry, conditional.arguments(values_of(request.values, 0))
    if geometry.random_start is None or geometry.in_start is not None:
        return nothing
    if np.ndim(geometry.random_start(np.array(geometry.start(*arguments), float), *arguments)[0]):
        return nothing  # the start's density is not flat
    answers = [blank_logs(request, len(events.time)) for events in batches]
    for order in _TILTED_START_ORDERS:
        gaps = {k: gap for k, logs in enumerate(answers) if len(gap := np.flatnonzero(np.isnan(logs.values)))}
        found = _by_start_rule(request, conditional, [batches[k].take(gap) for k, gap in gaps.items()], order)
        for (k, gap), logs in zip(gaps.items(), found):
            if logs:
                answers[k].put(gap, logs)
    return answers
