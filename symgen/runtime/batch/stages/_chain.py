"""Carries the survivors through the stages of each trial, on Gauss nodes.

In units of the strip's width, a stage is Brownian motion with no drift in the unit strip, for a time u. What
the drifts and the slopes of the boundaries add is a factor exp(a y + b y**2) at each breakpoint, by
Girsanov's theorem. A trial's `stages` have the rows u, a and b, with the factor at each stage's end. A trial
that leaves does so through y = 0.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from symgen.runtime.methods.closed._strip import carried_over, exit_rates
from symgen.runtime.numerics._types import Array, Indices

_STAGE_EFFORTS = 6  # each takes the next rule at every breakpoint, and a wider range
_CHAIN_STEP = 1e-5  # relative, for central differences in u and in the start
_LEAST_CHAIN = 1e-250  # no step magnifies, so what has underflowed is nothing beside this
_REACH_MARGIN, _REACH_PER_EFFORT = 1.0, 0.5  # deviations: a safety margin on the range
# Squared node counts per digit, for a Gaussian and for a layer at an end. A first guess: efforts check it.
_NODES_FOR_GAUSSIAN, _NODES_FOR_LAYER = 0.11, 0.6


class StageRules(NamedTuple):
    sizes: Indices
    nodes: Array  # [rule, node]
    weights: Array


@cache
def stage_rules() -> StageRules:
    """Gauss rules in multiples of four nodes, for SIMD. With more nodes than the last, a march is quicker."""
    sizes = 4 * np.unique(np.append(np.arange(2, 10), np.rint(10 * 1.15 ** np.arange(19)))).astype(np.int64)
    nodes, weights = np.zeros((2, len(sizes), sizes[-1]))
    for k, size in enumerate(sizes):
        roots, masses = special.roots_legendre(size)
        nodes[k, :size], weights[k, :size] = (roots + 1) / 2, masses / 2
    return StageRules(sizes, nodes, weights)


def _breakpoint_nodes(
    stages: Array, stage: int, start: float, is_exit: bool, digits: float, effort: int
) -> tuple[float, float, float]:
    """The range of the paths that matter at that breakpoint, and how many nodes it takes."""
    done = left = pull = 0.0
    for k in range(stages.shape[1]):
        done, left = done + stages[0, k] * (k <= stage), left + stages[0, k] * (k > stage)
        pull += abs(stages[1, k]) + 2.0 * abs(stages[2, k])
    pull += start / (done + left) if is_exit else 0.0
    deviations = math.sqrt(2.0 * digits) + _REACH_MARGIN + _REACH_PER_EFFORT * effort
    reach = deviations * math.sqrt(done) + pull * done
    low, high = max(start - reach, 0.0), min(start + reach, 1.0)
    if is_exit:
        high = min(high, deviations * math.sqrt(left) + pull * left)
    # The next stage's kernel has to be resolved throughout, and this one's layers only at the ends.
    sharpness = 1.0 / done + (1.0 / stages[0, stage + 1] if left > 0.0 else 0.0) + 2.0 * abs(stages[2, stage])
    steepness = abs(stages[1, stage]) + 1.0 / math.sqrt(stages[0, stage])
    width = max(high - low, 0.0)
    inner, edges = _NODES_FOR_GAUSSIAN * width * width * sharpness, _NODES_FOR_LAYER * width * steepness
    return low, low + width, 2.0 + math.sqrt(digits * (inner + edges))


def _forward(
    stages: Array, start: float, is_exit: bool, digits: float, effort: int, rules: StageRules
) -> tuple:
    """The logarithm or NaN; and the nodes, weights and masses at the start and at each breakpoint."""
    places, weights, masses, scale = [np.full(1, start)], [np.ones(1)], [np.ones(1)], 0.0
    for k in range(stages.shape[1] - int(is_exit)):
        low, high, count = _breakpoint_nodes(stages, k, start, is_exit, digits, effort)
        rule = effort
        while rule < len(rules.sizes) and not rules.sizes[rule - effort] >= count:
            rule += 1
        if rule >= len(rules.sizes):
            return math.nan, places, weights, masses
        y = low + (high - low) * rules.nodes[rule, : rules.sizes[rule]]
        exponents = y * (stages[1, k] + stages[2, k] * y)
        top = exponents.max()
        weights.append((high - low) * rules.weights[rule, : len(y)] * np.exp(exponents - top))
        masses.append(weights[-1] * carried_over(masses[-1], places[-1], y, stages[0, k]))
        places.append(y)
        scale += top
    total = (masses[-1] * exit_rates(places[-1], stages[0, -1])).sum() if is_exit else masses[-1].sum()
    return scale + math.log(total) if total > _LEAST_CHAIN else math.nan, places, weights, masses


def _still_to_come(places: list, later: Array, stage: int, sources: Array, u: float) -> Array:
    """From each source at the stage's beginning, the probability of the rest of the trial."""
    if stage + 1 == len(places):
        return exit_rates(sources, u)
    return carried_over(later, places[stage + 1], sources, u)


def _backward(stages: Array, places: list, weights: list, masses: list, derivatives: Array) -> float:
    """Puts the derivatives in u, a and b into `derivatives`, and returns that in the start."""
    later, total = weights[-1], masses[-1].sum()
    shares, by_start = masses[-1] / total, 0.0
    for k in range(stages.shape[1] - 1, -1, -1):
        if k + 1 < len(places):
            moments = shares * places[k + 1]
            derivatives[1, k], derivatives[2, k] = moments.sum(), (moments * places[k + 1]).sum()
        u, step = stages[0, k], _CHAIN_STEP * stages[0, k]
        longer = _still_to_come(places, later, k, places[k], u + step)
        shorter = _still_to_come(places, later, k, places[k], u - step)
        rest = 0.5 * (longer + shorter)
        total = (masses[k] * rest).sum()
        derivatives[0, k] = (masses[k] * (longer - shorter)).sum() / (2.0 * step * total)
        if k == 0:
            step = _CHAIN_STEP * min(places[0][0], 1.0 - places[0][0], math.sqrt(u))
            above = _still_to_come(places, later, k, places[0] + step, u)
            below = _still_to_come(places, later, k, places[0] - step, u)
            by_start = (above[0] - below[0]) / (2.0 * step * total)
        shares, later = masses[k] * rest / total, weights[k] * rest
    return by_start


def chain_logs(
    stages: Array,
    firsts: Indices,
    starts: Array,
    is_exit: bool,
    allowed: float,
    with_derivatives: bool,
    rules: StageRules,
) -> tuple[Array, Array, Array]:
    """Each trial's logarithm, once two efforts agree on it; its derivatives in `stages`, and in its start.

    Trial k has the stages from firsts[k] up to firsts[k + 1]. Those with a start of NaN are passed over.
    """
    logs, derivatives, by_start = np.full(len(starts), np.nan), np.zeros(stages.shape), np.zeros(len(starts))
    digits = -math.log(allowed)
    for k in range(len(starts)):
        trial, before = stages[:, firsts[k] : firsts[k + 1]], math.nan
        for effort in range(_STAGE_EFFORTS if starts[k] > 0.0 else 0):
            found, places, weights, masses = _forward(trial, starts[k], is_exit, digits, effort, rules)
            if abs(found - before) <= allowed:
                logs[k] = found
                if with_derivatives:
                    by_start[k] = _backward(
                        trial, places, weights, masses, derivatives[:, firsts[k] : firsts[k + 1]]
                    )
            if math.isnan(found) or not math.isnan(logs[k]):
                break
            before = found
    return logs, derivatives, by_start
