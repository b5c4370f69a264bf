"""Whether a search ended at a maximum, and the standard errors there."""

import math
from typing import NamedTuple

import numpy as np

from symgen.fit._climb import Point
from symgen.fit._search import Surface, is_inside
from symgen.runtime.results._pieces import Array

_FLAT = 1e-6  # a curvature over the whole box, or an eigenvalue of the correlations, that counts as none
_LEFT_TO_GAIN = 5e-4  # by Newton's step, at a maximum


class Verdict(NamedTuple):
    point: Point
    standard_errors: Array  # NaN where none holds
    is_flat: Array  # by parameter: it takes part in a direction with no curvature
    is_maximum: bool
    refusal: Exception | None = None  # of values right beside the point


def _information(surface: Surface, point: Point, free: Array) -> Array:
    """Minus the Hessian in the free parameters, by differences of the gradient."""
    place, rows = point.place, []
    for k in free:
        step = min(1e-4, 0.02 / math.sqrt(abs(point.spread[k, k]) + 1), place[k], 1 - place[k])
        below, above = (surface.at(place + sign * step * (np.arange(len(place)) == k)) for sign in (-1, 1))
        is_known = math.isfinite(below.value + above.value)
        rows.append(
            (below.slopes - above.slopes)[free] / (2 * step) if is_known else np.full(len(free), np.nan)
        )
    matrix = np.array(rows).reshape(len(free), len(free))
    return (matrix + matrix.T) / 2


def _flat_ones(information: Array) -> Array:
    if (is_flat := np.diag(information) <= _FLAT).any():
        return is_flat
    scales = np.sqrt(np.diag(information))
    sizes, axes = np.linalg.eigh(information / np.outer(scales, scales))
    return (np.abs(axes[:, sizes <= _FLAT]) > 0.01).any(axis=1)


def verdict_at(surface: Surface, point: Point) -> Verdict:
    is_free = is_inside(point.place)
    free, errors, is_flat = np.flatnonzero(is_free), np.full(len(is_free), np.nan), np.zeros_like(is_free)
    information = _information(surface, point, free)
    if np.isnan(information).any():
        return Verdict(point, errors, is_flat, False, surface.failure)
    is_flat[free] = _flat_ones(information)
    if is_flat.any():
        return Verdict(point, errors, is_flat, False)
    covariance, place = np.linalg.inv(information), point.place.copy()
    place[free] += covariance @ point.slopes[free]
    if (is_inside(place) == is_free).all() and point.value < (
        last := surface.at(place)
    ).value < point.value + 0.01:
        point = last
    errors[free] = np.sqrt(np.diag(covariance)) * surface.stretch(point.place)[free]
    inwards = np.where(is_free, 0.0, np.maximum(point.slopes * np.sign(0.5 - point.place), 0.0))
    gain = (
        point.slopes[free] @ covariance @ point.slopes[free]
        + (inwards**2 / (np.diag(point.spread) + 1)).sum()
    )
    return Verdict(point, errors, is_flat, bool(gain / 2 < _LEFT_TO_GAIN))
