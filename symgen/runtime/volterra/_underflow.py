"""The log-density at one time, where the density itself is too small for a double.

The integral equation is evaluated once, in logarithms. Under the integral stands the marched density where
that is known, and otherwise the forcing term, which is the density as long as so few paths have arrived.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from symgen.runtime.algebra._linear_flow import flow_between
from symgen.runtime.cases._geometry import JUMP, Case
from symgen.runtime.results._pieces import Array
from symgen.runtime.results._profile import cell_quadrature
from symgen.runtime.targets._arrays import coefficient_table
from symgen.runtime.volterra._marcher import Marcher
from symgen.runtime.volterra._problem import EXPONENT
from symgen.runtime.volterra._start import model_source
from symgen.runtime.volterra._step import place_start

_MOST_DOUBT = 3e-5  # in the logarithm, from the forcing term standing in for the density


def _table_at(marcher: Marcher, case: Case, times: Array) -> Array:
    problem, stretch = marcher.formulas.on_arrays(case.arguments), case.stops[:-1].searchsorted(times)
    table = np.empty((problem.rows.total, *times.shape))
    for k in np.unique(stretch):
        table[:, stretch == k] = coefficient_table(
            problem, times[stretch == k], case.branch_at(case.stops[k])
        )
    return table


def _flow_to(marcher: Marcher, case: Case, side: int, s: Array, t: Array) -> Array:
    """[log of the growth, the gap of a path from that boundary, the spread]"""
    rows = marcher.formulas.rows
    return flow_between(
        lambda u: tuple(_table_at(marcher, case, u)[[rows.alpha, side, rows.noise]]), case.stops, s, t
    )


def _log_kernel(
    marcher: Marcher, table: Array, side: int, gaps: Array, spreads: Array
) -> tuple[Array, Array]:
    """log |2 psi|, and the sign of -psi times the boundary's. The score comes from the exponent's slope."""
    formulas = marcher.formulas
    named, step = formulas.named_factors(table, side), 1e-5 * (np.abs(gaps) + np.sqrt(spreads))

    def exponent(move: Any) -> Array:
        moved = (value + move * (name == "z") for name, value in named.items())
        return formulas.laws[EXPONENT](gaps + move, spreads, *moved)

    slope = (exponent(step) - exponent(-step)) / (2 * step)
    bracket = formulas.signs[side] * (named["variance"] * slope - 2 * (named["velocity"] + named["gamma"]))
    return np.log(np.abs(bracket)) - 0.5 * np.log(2 * np.pi * spreads) - exponent(0.0), np.sign(bracket)


def _log_forcing(marcher: Marcher, case: Case, source: Array, side: int, times: Array) -> tuple[Array, Array]:
    log_growth, shift, spread = _flow_to(marcher, case, side, 0 * times, times)[:, :, None]
    gaps = np.exp(log_growth) * source[marcher.formulas.rows.sides + side] + shift
    logs, signs = _log_kernel(marcher, _table_at(marcher, case, times)[:, :, None], side, gaps, spread)
    return special.logsumexp(logs, axis=1, b=signs * source[0], return_sign=True)


def _integral_terms(
    marcher: Marcher, case: Case, source: Array, to: int, origin: int, time: float, known: Any, s: Array
) -> tuple[Array, Array]:
    table, rows = _table_at(marcher, case, np.array([time])), marcher.formulas.rows
    _, shift, spread = _flow_to(marcher, case, origin, s, time + 0 * s)
    gaps = shift + (table[rows.distance + to] - table[rows.distance + origin])
    logs, signs = _log_kernel(marcher, table, to, gaps, spread)
    marched, (forcing, own_signs) = (
        known(s, marcher.geometry.sides[origin]),
        _log_forcing(marcher, case, source, origin, s),
    )
    return logs + np.where(np.isnan(marched), forcing, marched), -signs * np.where(
        np.isnan(marched), own_signs, 1
    )


def _log_integral(terms: Any, time: float, cuts: Array) -> tuple[float, float]:
    """On cells that shrink towards both ends, and then again and again around the integrand's peak."""
    steps = 0.5 ** np.arange(1, 45)
    edges = np.union1d(time * np.concatenate((steps, 1 - steps)), cuts[cuts < time])
    for _ in range(8):
        s, weights = cell_quadrature(edges, 12)
        logs, signs = terms(s)
        by_cell = np.nan_to_num(logs, nan=-np.inf).reshape(len(edges) - 1, -1)
        top = by_cell.max(axis=1)
        is_steep = (top > top.max() - 30) & (top - by_cell.min(axis=1) > 15)
        if not is_steep.any():
            break
        edges = np.union1d(edges, np.linspace(edges[:-1][is_steep], edges[1:][is_steep], 7))
    return special.logsumexp(by_cell.ravel(), b=np.nan_to_num(signs) * weights, return_sign=True)


def log_density_past_underflow(marcher: Marcher, case: Case, time: float, side: str, known: Any) -> float:
    """NaN where this way does not hold. `known` gives marched log-densities by time and side, or NaN."""
    formulas, to = marcher.formulas, marcher.geometry.sides.index(side)
    if formulas.is_supplied or "eta" in formulas.factors or (case.kinks[case.stops < time] == JUMP).any():
        return math.nan
    source = model_source(marcher.geometry, case, 0 if marcher.geometry.random_start is None else 4)[0]
    place_start(formulas.on_arrays(case.arguments), source, case.stops[0])
    (forcing,), (total,) = _log_forcing(marcher, case, source, to, np.array([time]))
    shares = {True: 0.0, False: 0.0}  # of the forcing term, from the boundary itself and from the other
    for origin in formulas.pairs[formulas.pairs[:, 0] == to, 1]:
        terms = partial(_integral_terms, marcher, case, source, to, origin, time, known)
        log, sign = _log_integral(terms, time, case.stops)
        shares[origin == to] = float(np.exp(log - forcing))
        total += sign * shares[origin == to]
    doubt = (shares[True] + 1e-8) * max(shares.values())
    is_early = forcing < -50 or not len(formulas.pairs)
    return float(forcing + np.log(total)) if is_early and doubt < _MOST_DOUBT * total else math.nan
