"""Parts of a transition law that have no closed form: a linear SDE's moments, and the CDF of a density."""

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

_NODES_AT_ONCE = 2_000_000  # bounds the memory
_FURTHEST = 25.0  # in u: over 1e10 deviations, beyond which the mass is neglected
_CDF_NODES, _CDF_FIRST_CELLS, _CDF_MOST_CELLS = 16, 32, 100_000  # the last bounds the cost
_CDF_TOLERANCE = 1e-11  # absolute, between two doublings: a margin above the rounding of a long sum


def mass_below(geometry: Geometry, density: Callable, x: Any, t: Any, y: Any, s: Any, *given: Any) -> Array:
    """P(X(t) <= x | X(s) = y), by composite Gauss quadrature in u, where x = mode + deviation * sinh(u).

    The cells double until two sums agree. The density omits any mass absorbed at an end of the state space,
    so the integral is taken from an infinite end if there is one.
    """
    parameters, inputs = geometry.split(given)
    arguments = np.broadcast_arrays(x, t, y, s, *parameters)
    flat = np.reshape(arguments, (len(arguments), -1))
    mass, pending, cells = np.zeros(flat.shape[1]), np.flatnonzero(flat[1] > flat[3]), _CDF_FIRST_CELLS
    while len(pending):
        if cells > _CDF_MOST_CELLS:
            raise AccuracyError("the transition density is too narrow or too rough to be integrated there.")
        before = mass[pending]
        for part in np.array_split(pending, 1 + _CDF_NODES * cells * len(pending) // _NODES_AT_ONCE):
            mass[part] = _summed_mass(geometry, density, cells, inputs, *flat[:, part, None])
        pending, cells = (
            pending[(np.abs(mass[pending] - before) > _CDF_TOLERANCE) | (cells == _CDF_FIRST_CELLS)],
            2 * cells,
        )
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
    # The mode is sought on a coarse grid, since the density may have drifted far from y.
    grid = np.clip(y + deviation * np.sinh(np.linspace(-12, 12, 8 * cells)), bottom, top)
    mode = np.take_along_axis(
        grid, np.nan_to_num(density(grid, t, y, s, **keywords), posinf=0).argmax(1)[:, None], 1
    )
    from_top = np.isfinite(bottom) | np.isinf(top)
    near, far = (
        np.clip(np.arcsinh((np.clip(end, bottom, top) - mode) / deviation), -_FURTHEST, _FURTHEST)
        for end in (x, np.where(from_top, top, bottom))
    )
    nodes, weights = gauss_rule(_CDF_NODES)
    u = near + (far - near) * ((np.arange(cells)[:, None] + nodes) / cells).ravel()
    heights = np.nan_to_num(density(mode + deviation * np.sinh(u), t, y, s, **keywords)) * np.cosh(u)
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
