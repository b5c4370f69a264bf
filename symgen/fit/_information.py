"""Whether a search ended at a maximum, and the standard errors there, from the observed information."""

import math
from typing import NamedTuple

import numpy as np

from symgen.fit._multistart import Surface, is_inside
from symgen.fit._newton import Point
from symgen.runtime.numerics._types import Array

_FLAT = 1e-6  # a curvature over the whole box, or an eigenvalue of the correlations, that counts as none
_INVOLVED = 0.01  # a parameter's least component in a flat direction, for it to be named
_LEFT_TO_GAIN = 5e-4  # by Newton's step, at a maximum: the estimate is then within 0.03 standard errors
_LAST_GAIN = 0.01  # a last Newton step that gains more has left the place where the information was taken
# The step of a difference is at most this share of the box, and this many standard errors.
_STEP_OF_BOX, _STEP_OF_ERROR = 1e-4, 0.02


class Diagnosis(NamedTuple):
    point: Point
    standard_errors: Array  # NaN where none holds
    is_flat: Array  # by parameter: it takes part in a direction with no curvature
    is_maximum: bool
    refusal: Exception | None = None  # why values right beside the point have no likelihood


def _information(surface: Surface, point: Point, free: Array) -> Array:
    """Minus the Hessian in the parameters off their bounds, by central differences of the gradient."""
    place, rows = point.place, []
    for k in free:
        step = min(
            _STEP_OF_BOX, _STEP_OF_ERROR / math.sqrt(abs(point.scatter[k, k]) + 1), place[k], 1 - place[k]
        )
        below, above = (surface.at(place + sign * step * (np.arange(len(place)) == k)) for sign in (-1, 1))
        is_known = math.isfinite(below.value + above.value)
        rows.append(
            (below.gradient - above.gradient)[free] / (2 * step) if is_known else np.full(len(free), np.nan)
        )
    matrix = np.array(rows).reshape(len(free), len(free))
    return (matrix + matrix.T) / 2


def _flat_parameters(information: Array) -> Array:
    """Those with no curvature of their own, or else those in a null direction of the scaled matrix."""
    if (is_flat := np.diag(information) <= _FLAT).any():
        return is_flat
    scales = np.sqrt(np.diag(information))
    eigenvalues, axes = np.linalg.eigh(information / np.outer(scales, scales))
    return (np.abs(axes[:, eigenvalues <= _FLAT]) > _INVOLVED).any(axis=1)


def diagnose(surface: Surface, point: Point) -> Diagnosis:
    """Takes one last Newton step, and tests the Karush-Kuhn-Tucker conditions by what is left to gain.

    That is g' I^-1 g / 2, with g the gradient and I the information, plus a like term for each parameter on a
    bound whose gradient points inwards.
    """
    is_free = is_inside(point.place)
    free, errors, is_flat = np.flatnonzero(is_free), np.full(len(is_free), np.nan), np.zeros_like(is_free)
    information = _information(surface, point, free)
    if np.isnan(information).any():
        return Diagnosis(point, errors, is_flat, False, surface.failure)
    is_flat[free] = _flat_parameters(information)
    if is_flat.any():
        return Diagnosis(point, errors, is_flat, False)
    covariance, place = np.linalg.inv(information), point.place.copy()
    place[free] += covariance @ point.gradient[free]
    if (is_inside(place) == is_free).all():
        last = surface.at(place)
        if point.value < last.value < point.value + _LAST_GAIN:
            point = last
    errors[free] = np.sqrt(np.diag(covariance)) * surface.jacobian(point.place)[free]
    inwards = np.where(is_free, 0.0, np.maximum(point.gradient * np.sign(0.5 - point.place), 0.0))
    gain = (
        point.gradient[free] @ covariance @ point.gradient[free]
        + (inwards**2 / (np.diag(point.scatter) + 1)).sum()
    )
    return Diagnosis(point, errors, is_flat, bool(gain / 2 < _LEFT_TO_GAIN))
