"""The parts of a transition law that have no closed form: the linear flow's moments, and the CDF of a density."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.numerics._linear_flow import flow_between
from symgen.runtime.numerics._polynomials import gauss_rule
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._geometry import Geometry

_NODES_AT_ONCE = 2_000_000
_FURTHEST = 25.0  # the inverse sinh of the distance, in deviations of a short lag


def mass_below(geometry: Geometry, density: Callable, x: Any, t: Any, y: Any, s: Any, *given: Any) -> Array:
    """Integrates from the end that absorbs nothing, on cells that grow away from the likeliest place."""
    parameters, inputs = geometry.split(given)
    arguments = np.broadcast_arrays(x, t, y, s, *parameters)
    flat = np.reshape(arguments, (len(arguments), -1))
    mass, open_, cells = np.zeros(flat.shape[1]), np.flatnonzero(flat[1] > flat[3]), 32
    while len(open_):
        if cells > 100_000:
            raise AccuracyError("the transition density is too narrow or too rough to be integrated there.")
        before = mass[open_]
        for part in np.array_split(open_, 1 + 16 * cells * len(open_) // _NODES_AT_ONCE):
            mass[part] = _summed_mass(geometry, density, cells, inputs, *flat[:, part, None])
        open_, cells = open_[(np.abs(mass[open_] - before) > 1e-11) | (cells == 32)], 2 * cells
    return mass.reshape(arguments[0].shape)


def _summed_mass(
    geometry: Geometry, density: Callable, cells: int, inputs: tuple, *arguments: Array
) -> Array:
    x, t, y, s, *values = arguments
    bottom, top = geometry.state_space(*values, *inputs) if geometry.state_space else (-np.inf, np.inf)
    lag = t - s
    middle = (s + t) / 2 - geometry.t0
    variance = np.array(
        [
            geometry.process(m, y[k], m[0], *(v[k] for v in values), *inputs)[1] + 0 * m
            for k, m in enumerate(middle)
        ]
    )
    deviation = np.sqrt(variance * lag)
    keywords = dict(zip(geometry.parameters + geometry.inputs, [*values, *inputs]))
    # The likeliest place of a coarse look, so that a law which has drifted far is followed as closely.
    look = np.clip(y + deviation * np.sinh(np.linspace(-12, 12, 8 * cells)), bottom, top)
    centre = np.take_along_axis(
        look, np.nan_to_num(density(look, t, y, s, **keywords), posinf=0).argmax(1)[:, None], 1
    )
    from_top = np.isfinite(bottom) | np.isinf(top)
    near, far = (
        np.clip(np.arcsinh((np.clip(end, bottom, top) - centre) / deviation), -_FURTHEST, _FURTHEST)
        for end in (x, np.where(from_top, top, bottom))
    )
    nodes, weights = gauss_rule(16)
    u = near + (far - near) * ((np.arange(cells)[:, None] + nodes) / cells).ravel()
    heights = np.nan_to_num(density(centre + deviation * np.sinh(u), t, y, s, **keywords)) * np.cosh(u)
    mass = (heights @ np.tile(weights, cells))[:, None] * np.abs(far - near) * deviation / cells
    return np.where(from_top, 1 - mass, mass)[:, 0]


def _rates_at(rates: Callable[..., tuple], arguments: tuple, times: Array) -> tuple:
    return rates(times, *arguments)


def linear_flow(geometry: Geometry, rates: Callable[..., tuple], t: Any, s: Any, *arguments: Any) -> Array:
    """a, b and c, where from y at s the mean at t is y exp(a) + b and the variance is c.

    `rates` gives alpha, beta and noise in dZ = (alpha Z + beta) dt + sqrt(noise) dW.
    """
    parameters, inputs = geometry.split(arguments)
    t, s, *columns = np.broadcast_arrays(t, s, *parameters)
    flows, live = np.zeros((3, t.size)), np.flatnonzero(t > s)
    if all(np.ndim(value) == 0 for value in parameters):
        rows, which = np.array([parameters]), np.zeros(len(live), int)
    else:
        rows, which = np.unique(np.reshape(columns, (len(columns), -1)).T[live], axis=0, return_inverse=True)
    for k, row in enumerate([(*values, *inputs) for values in rows] if len(live) else ()):
        pairs = live[which.ravel() == k]
        ends, cuts = t.ravel()[pairs], [np.zeros(0), *(each.knots for each in inputs)]
        if geometry.in_time is not None and ends.max() > geometry.t0:
            cuts.append(geometry.in_time.formula_breakpoints(row, 0.0, ends.max() - geometry.t0)[0])
        edges = geometry.t0 + np.concatenate(cuts)
        flows[:, pairs] = flow_between(partial(_rates_at, rates, row), edges, s.ravel()[pairs], ends)
    return flows.reshape(3, *t.shape)


def elapsed_flow(geometry: Geometry, rates: Callable[..., tuple], t: Any, *arguments: Any) -> Array:
    """The same from the start, with t and the rates' time counted from it."""
    return linear_flow(replace(geometry, t0=0.0), rates, t, 0.0, *arguments)
