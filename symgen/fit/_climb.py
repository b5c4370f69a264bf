"""Climbs a log-likelihood in the unit box, by damped Newton steps.

The spread of the trials' scores stands in for the curvature (Berndt, Hall, Hall and Hausman), corrected by
the last few changes of the gradient. On models with collapsing boundaries this reaches the highest maximum
from far more starts than L-BFGS-B, which tends to run to a bound before it has learnt the curvature.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from symgen.runtime.results._pieces import Array

_MOST_STEPS = 200
_SECANTS = 3
_FIRST_STEP = 1 / 3  # of the box, at most
_LEAST_DAMPING = 1e-4  # a curvature that changes the log-likelihood by nothing over the whole box


class Point(NamedTuple):
    place: Array
    value: float  # -inf where the model refuses the values
    slopes: Array
    spread: Array  # the sum of squares and products of the scores about their mean

    def loss_at(self, place: Array) -> float:
        """How much lower the log-likelihood would be there, if this were a maximum."""
        return float((place - self.place) @ self.spread @ (place - self.place)) / 2


def _corrected(curvature: Array, secants: Iterable[tuple[Array, Array]]) -> Array:
    """BFGS updates, with Powell's damping to keep the matrix positive."""
    for step, fall in secants:
        expected = curvature @ step
        if (size := step @ expected) > 0:
            if step @ fall < 0.2 * size:
                fall = expected + 0.8 * size / (size - step @ fall) * (fall - expected)
            curvature = curvature + np.outer(fall, fall) / (step @ fall) - np.outer(expected, expected) / size
    return curvature


def _best_step(point: Point, curvature: Array, damping: float) -> tuple[Array, float]:
    """Where the damped quadratic is highest within the box, and the gain that it predicts."""
    from scipy.optimize import lsq_linear  # slow to import, and needed only here

    sizes, axes = np.linalg.eigh(curvature)
    roots = np.sqrt(np.maximum(sizes, 0.0) + damping)
    limits = (-point.place, 1 - point.place)
    step = lsq_linear(roots[:, None] * axes.T, point.slopes @ axes / roots, limits, method="bvls").x
    return np.clip(point.place + step, 0.0, 1.0), float(point.slopes @ step - step @ curvature @ step / 2)


def climb(
    evaluate: Callable[[Array], Point], start: Array, enough: float, has_arrived: Callable[[Point], bool]
) -> Point:
    """Until less than `enough` is left to gain, or the point is one that the caller knows."""
    point, secants = evaluate(start), deque[tuple[Array, Array]](maxlen=_SECANTS)
    damping = max(float(np.linalg.norm(point.slopes)) / _FIRST_STEP, 1.0)
    for _ in range(_MOST_STEPS if math.isfinite(point.value) else 0):
        curvature = _corrected(point.spread + _LEAST_DAMPING * np.eye(len(start)), secants)
        place, gain = _best_step(point, curvature, damping)
        if has_arrived(point) or (gain < enough and _best_step(point, curvature, 0.0)[1] < enough):
            break
        trial = evaluate(place)
        if math.isfinite(trial.value):
            secants.append((place - point.place, point.slopes - trial.slopes))
        if trial.value > point.value:
            share, point = (trial.value - point.value) / max(gain, 1e-300), trial
            damping *= 0.2 if share > 0.6 else 1.0 if share > 0.25 else 3.0
        elif gain < enough:
            break
        else:
            step = place - point.place
            damping = max(6 * damping, gain / (step @ step))
    return point
