"""Maximises a log-likelihood in the unit box, by Levenberg-Marquardt steps.

A trial's score is the gradient of its log-likelihood. The scores' scatter matrix stands in for minus the
Hessian (Berndt, Hall, Hall and Hausman), corrected by BFGS updates from the last few steps. On models with
collapsing boundaries this reaches the highest maximum from far more starts than L-BFGS-B, which tends to run
to a bound before it has learnt the curvature.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from symgen.runtime.numerics._types import Array

_MOST_STEPS = 200  # a limit on work; `_information.diagnose` reports a search that stopped short
_SECANTS = 3  # older steps were taken where the curvature was different
_FIRST_STEP = 1 / 3  # of the box, at most, so that the first step does not run to a bound
_POWELL = 0.2  # the least share of its curvature along a step that an update keeps; Powell's value
# The damping falls if a step gains over the first share of what was predicted, and rises under the second.
_GOOD_RATIO, _POOR_RATIO = 0.6, 0.25
_LEAST_DAMPING = 1e-4  # a curvature that changes the log-likelihood by nothing over the whole box


class Point(NamedTuple):
    place: Array  # in the unit box
    value: float  # -inf where the model refuses the values
    gradient: Array
    scatter: Array  # the sum of squares and products of the scores about their mean

    def loss_at(self, place: Array) -> float:
        """How much lower the log-likelihood would be there, if this were a maximum."""
        return float((place - self.place) @ self.scatter @ (place - self.place)) / 2


def _corrected(curvature: Array, secants: Iterable[tuple[Array, Array]]) -> Array:
    """BFGS updates, with Powell's damping to keep the matrix positive definite.

    A secant is a step and the change of minus the gradient over it.
    """
    for step, change in secants:
        expected = curvature @ step
        if (quadratic := step @ expected) > 0:
            if step @ change < _POWELL * quadratic:
                change = expected + (1 - _POWELL) * quadratic / (quadratic - step @ change) * (
                    change - expected
                )
            curvature = (
                curvature
                + np.outer(change, change) / (step @ change)
                - np.outer(expected, expected) / quadratic
            )
    return curvature


def _best_step(point: Point, curvature: Array, damping: float) -> tuple[Array, float]:
    """Where the damped quadratic model is highest within the box, and the gain that the model predicts.

    With curvature + damping I = R'R, maximising g's - s'R'Rs/2 is the bounded least-squares problem Rs =
    R'^-1 g.
    """
    from scipy.optimize import lsq_linear  # slow to import, and needed only here

    eigenvalues, axes = np.linalg.eigh(curvature)
    roots = np.sqrt(np.maximum(eigenvalues, 0.0) + damping)
    limits = (-point.place, 1 - point.place)
    step = lsq_linear(roots[:, None] * axes.T, point.gradient @ axes / roots, limits, method="bvls").x
    return np.clip(point.place + step, 0.0, 1.0), float(point.gradient @ step - step @ curvature @ step / 2)


def climb(
    evaluate: Callable[[Array], Point], start: Array, tolerance: float, has_arrived: Callable[[Point], bool]
) -> Point:
    """Steps until the predicted gain is below `tolerance`, or `has_arrived` recognises a known maximum."""
    point, secants = evaluate(start), deque[tuple[Array, Array]](maxlen=_SECANTS)
    damping = max(float(np.linalg.norm(point.gradient)) / _FIRST_STEP, 1.0)
    for _ in range(_MOST_STEPS if math.isfinite(point.value) else 0):
        curvature = _corrected(point.scatter + _LEAST_DAMPING * np.eye(len(start)), secants)
        place, gain = _best_step(point, curvature, damping)
        if has_arrived(point) or (gain < tolerance and _best_step(point, curvature, 0.0)[1] < tolerance):
            break
        candidate = evaluate(place)
        if math.isfinite(candidate.value):
            secants.append((place - point.place, point.gradient - candidate.gradient))
        if candidate.value > point.value:
            gain_ratio, point = (candidate.value - point.value) / max(gain, 1e-300), candidate
            damping *= 0.2 if gain_ratio > _GOOD_RATIO else 1.0 if gain_ratio > _POOR_RATIO else 3.0
        elif gain < tolerance:
            break
        else:
            step = place - point.place
            damping = max(6 * damping, gain / (step @ step))
    return point
