"""The log-density at one time, where the density itself is too small for a double.

The integral equation is evaluated once, in logarithms. Under the integral stands the marched density where
that is known, and otherwise the forcing term, which is the density as long as so few paths have arrived.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from symgen.runtime.methods.volterra._marcher import Marcher
from symgen.runtime.methods.volterra._problem import EXPONENT
from symgen.runtime.methods.volterra._start import model_source
from symgen.runtime.methods.volterra._step import place_start
from symgen.runtime.methods.volterra._transport import boundary_flows, table_at
from symgen.runtime.numerics._log_quadrature import log_rule
from symgen.runtime.numerics._types import Array, Indices
from symgen.runtime.problem._case import JUMP, Case

_MOST_LOG_ERROR = 3e-5  # in the logarithm, from the forcing term standing in for the density
_INTEGRAL_TOLERANCE = 1e-6  # relative to the integral or the forcing term, whichever is larger
_LEAST_SELF_SHARE = 1e-8  # a safety margin: the forcing term is never taken to be exact
_SCORE_STEP = 1e-5  # relative, for a central difference: about the cube root of rounding
_FINEST_START = 4  # the effort for a random start, whose nearest end decides so early a density
_TOWARDS_AN_END = 0.5 ** np.arange(1, 45)  # the integrand has a thin layer at either end
_EARLY = -50.0  # a log-density below which so few paths have arrived that the forcing term is the density
# (times, side) -> log-densities from the march, and NaN where it has none
MarchedLogs = Callable[[Array, str], Array]


def _log_kernel(
    marcher: Marcher, table: Array, side: int, offsets: Array, variances: Array
) -> tuple[Array, Array]:
    """log |2 psi|, and the sign of -psi times the boundary's. d(log f)/dz is a difference of exponents."""
    formulas = marcher.formulas
    named, step = formulas.named_factors(table, side), _SCORE_STEP * (np.abs(offsets) + np.sqrt(variances))

    def exponent(move: Any) -> Array:
        moved = (value + move * (name == "z") for name, value in named.items())
        return formulas.law_functions[EXPONENT](offsets + move, variances, *moved)

    slope = (exponent(step) - exponent(-step)) / (2 * step)
    bracket = formulas.signs[side] * (named["local_noise"] * slope - 2 * (named["velocity"] + named["gamma"]))
    return np.log(np.abs(bracket)) - 0.5 * np.log(2 * np.pi * variances) - exponent(0.0), np.sign(bracket)


def _log_forcing(marcher: Marcher, case: Case, source: Array, side: int, times: Array) -> tuple[Array, Array]:
    formulas, flows = marcher.formulas, boundary_flows(marcher.formulas, case, 0 * times, times)[:, :, None]
    offsets = np.exp(flows[0]) * source[formulas.rows.sides + side] + flows[1 + side]
    logs, signs = _log_kernel(marcher, table_at(formulas, case, times)[:, :, None], side, offsets, flows[-1])
    return special.logsumexp(logs, axis=1, b=signs * source[0], return_sign=True)


def _log_integrand(
    marcher: Marcher,
    case: Case,
    source: Array,
    pair: tuple[int, int],
    time: float,
    known: MarchedLogs,
    s: Array,
) -> tuple[Array, Array]:
    """Its logarithm and its sign, for the `pair` of the boundary reached and the one left at s."""
    (to, origin), formulas, rows = pair, marcher.formulas, marcher.formulas.rows
    table, flows = table_at(formulas, case, np.array([time])), boundary_flows(formulas, case, s, time + 0 * s)
    offsets = flows[1 + origin] + (table[rows.distance + to] - table[rows.distance + origin])
    logs, signs = _log_kernel(marcher, table, to, offsets, flows[-1])
    marched = known(s, marcher.geometry.sides[origin])
    forcing, forcing_signs = _log_forcing(marcher, case, source, origin, s)
    logs = logs + np.where(np.isnan(marched), forcing, marched)
    signs = -signs * np.where(np.isnan(marched), forcing_signs, 1)
    return np.where(np.isnan(logs), -np.inf, logs), np.nan_to_num(signs)


def _signed_log_integral(
    integrand: Callable[[Array], tuple], edges: Array, floor: float
) -> tuple[float, float]:
    """log |integral| and its sign, on a rule that is adapted to |integrand|. NaN if none was found."""
    signs: dict[float, float] = {}

    def log_sizes(_: Indices, s: Array) -> Array:
        logs, found = integrand(s)
        signs.update(zip(s.tolist(), found.tolist()))
        return logs

    rule = log_rule(log_sizes, edges[None], _INTEGRAL_TOLERANCE, floor=floor)
    if np.isnan(rule.integrals[0]):
        return math.nan, math.nan
    return special.logsumexp(rule.terms.ravel(), b=[signs[s] for s in rule.places.flat], return_sign=True)


def log_density_past_underflow(
    marcher: Marcher, case: Case, time: float, side: str, known: MarchedLogs
) -> float:
    """NaN where the forcing term cannot stand in for the density, or psi has no logarithmic form."""
    formulas, to = marcher.formulas, marcher.geometry.sides.index(side)
    earlier = case.breakpoints < time
    if formulas.is_supplied or "eta" in formulas.factors or (case.kinks[earlier] == JUMP).any():
        return math.nan
    source = model_source(
        marcher.geometry, case, 0 if marcher.geometry.random_start is None else _FINEST_START
    )[0]
    place_start(formulas.on_arrays(case.arguments), source, case.breakpoints[0])
    (forcing,), (total,) = _log_forcing(marcher, case, source, to, np.array([time]))
    if len(formulas.pairs) and not forcing < _EARLY:
        return math.nan
    edges = np.union1d(time * np.append(_TOWARDS_AN_END, 1 - _TOWARDS_AN_END), case.breakpoints[earlier])
    shares = {True: 0.0, False: 0.0}  # of the forcing term, from the boundary itself and from the other
    for origin in formulas.pairs[formulas.pairs[:, 0] == to, 1]:
        integrand = partial(_log_integrand, marcher, case, source, (to, origin), time, known)
        log_size, sign = _signed_log_integral(integrand, edges, forcing)
        shares[origin == to] = float(np.exp(log_size - forcing))
        total += sign * shares[origin == to]
    # The forcing term is off by the boundary's own share, and so is each integral in which it stands.
    error = (shares[True] + _LEAST_SELF_SHARE) * max(shares.values())
    return float(forcing + np.log(total)) if error < _MOST_LOG_ERROR * total else math.nan
