"""Exit densities by numerical inversion of their Laplace transforms.

Chernoff's bound on the transform finds the onset, before which next to no mass leaves. The time from there to
the horizon is cut into bands whose ends are in a ratio of at most 4. Each band is inverted by
`_inversion.Band`, and bisected until Legendre series represent the densities.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.derive._fundamental import in_mpmath, rate
from symgen.derive._laplace import (
    NOT_CONVERGED,
    Transforms,
    at_defaults,
    evaluated,
    laplace_transforms,
    numeric_basis,
    u,
    v,
)
from symgen.generic._inversion import Band, Transform
from symgen.generic._recordings import named_inputs
from symgen.generic._supported import finite_horizon, require_supported
from symgen.model._precision import at_digits, mp
from symgen.model._record import ModelRecord, input_names
from symgen.model._symbols import x
from symgen.runtime.laws._law import ExitLaw
from symgen.runtime.laws._solution import Solution
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.numerics._polynomials import gauss_rule, to_legendre
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._arguments import checked_tolerance

_NODES = 24  # Gauss nodes, and so Legendre coefficients, of each piece
# Limits on work. Past one of them, the error is reported or the model is refused.
_FIRST_TERMS, _MAX_TERMS = 44, 600  # values of the transform for one band
_MAX_BISECTIONS = 8  # of one band
_MAX_DIGITS = 1_000  # that may cancel in the transform
_MAX_BANDS = 60
_MARGIN = 1e-4  # the share of tol left to each error that is bounded in advance
_LOG_TINY = -750.0  # below the logarithm of every double
_CURE = "Raise tol, or use solve."


def laplace(model: ModelRecord, *, t_max: float | None = None, tol: float = 1e-10, **inputs: Any) -> Solution:
    """Solves a model in which nothing depends on time, by Abate and Whitt's Euler inversion."""
    require_supported(model)
    if names := input_names(model):
        raise ModelError(
            f"{names[0]} is an input, and generic.laplace needs a model in which nothing depends on time. "
            "Use generic.kolmogorov."
        )
    named_inputs(model, inputs)
    transforms = laplace_transforms(at_defaults(model))
    t_max, tol = finite_horizon(model, t_max), checked_tolerance(tol)
    transform, horizon = _transform(transforms), t_max - model.t0
    try:
        guard_digits = _digits_lost(transform, horizon)
        with at_digits(15 + guard_digits):
            bounds = _chernoff_bounds(transform, horizon, tol)
        edges, series, error = _invert(transform, bounds, horizon, tol, guard_digits)
    except NOT_CONVERGED:
        raise AccuracyError(
            "the special functions in the Laplace transforms did not converge. Use solve."
        ) from None
    if not error <= tol:
        raise AccuracyError(
            f"the Laplace inversion reached an error of {error:.1e}, not tol = {tol:g}. {_CURE}"
        )
    series = np.broadcast_to(series, (len(transforms.exits), *series.shape[1:]))
    pieces = {
        side: Pieces(edges, np.ones(len(edges) - 1), rows.copy())
        for side, rows in zip(transforms.exits, series)
    }
    return Solution(ExitLaw(pieces, model.t0, t_max, error))


def _transform(transforms: Transforms) -> Transform:
    """The transform of each side's density, at mpmath's current precision."""
    solutions = dict(zip((u, v), numeric_basis(transforms, {})))
    calls = set().union(*(formula.atoms(u, v) for formula in transforms.exits.values()))
    general = {name: in_mpmath((x, rate), solution) for name, solution in solutions.items()}
    points = {name: in_mpmath((), point) for name, point in transforms.points.items()}

    def transform(lam: Any) -> list[Any]:
        known = {call: general[call.func](mp.mpf(points[call.args[0]]()), lam) for call in calls}
        return [evaluated(formula, known) for formula in transforms.exits.values()]

    return transform


def _digits_lost(transform: Transform, horizon: float) -> int:
    """How many digits cancel in the transform, as with a tiny leak or a start beside a boundary."""

    def probe(digits: int) -> Any:
        with at_digits(digits):
            try:
                return mp.fsum(transform(mp.mpf(1) / horizon))
            except ZeroDivisionError:
                return mp.nan

    guard_digits = 3
    while guard_digits < _MAX_DIGITS:
        with at_digits(15):
            if abs(probe(15 + guard_digits) - (close := probe(35 + guard_digits))) < 1e-15 * abs(close):
                return guard_digits
        guard_digits *= 2
    raise AccuracyError(f"more than {_MAX_DIGITS} digits cancel in the Laplace transforms. Use solve.")


def _chernoff_bounds(transform: Transform, horizon: float, tol: float) -> tuple[Array, Array]:
    """Rates r and log G(r), with G the exit time's transform: P(T <= t) <= exp(log G(r) + r t) for each.

    The rate doubles until the onset that it gives has passed its maximum.
    """
    rates, logs = [], []
    for doubling in range(-2, 2 * _MAX_BANDS):
        rates.append(2.0**doubling / horizon)
        logs.append(float(mp.log(abs(mp.fsum(transform(mp.mpf(rates[-1])))))))
        bounds = np.array(rates), np.array(logs)
        onset = _onsets(bounds, horizon, tol)
        if _log_mass(bounds, horizon) < _LOG_TINY or 0 < onset[-1] < onset.max():
            return bounds
    raise AccuracyError("the density starts too early for so long a horizon. Shorten t_max, or use solve.")


def _log_mass(bounds: tuple[Array, Array], time: float) -> float:
    """The least of the bounds on log P(T <= time)."""
    return float((bounds[1] + bounds[0] * time).min())


def _onsets(bounds: tuple[Array, Array], horizon: float, tol: float) -> Array:
    """By each bound, a time before which only a negligible share of the mass leaves."""
    return (math.log(_MARGIN**1.5 * tol) + min(_log_mass(bounds, horizon), 0.0) - bounds[1]) / bounds[0]


def _invert(
    transform: Transform, bounds: tuple[Array, Array], horizon: float, tol: float, guard_digits: int
) -> tuple[Array, Array, float]:
    """Edges, Legendre coefficients by [side, piece, degree], and the error on the scale of tol."""
    if _log_mass(bounds, horizon) < _LOG_TINY:
        return np.array([0.0, horizon]), np.zeros((1, 1, _NODES)), 0.0
    # Aliasing brings in later times, at which the density may be far higher than within the horizon.
    damping = -math.log(_MARGIN * tol) + _log_mass(bounds, 3 * horizon) - _log_mass(bounds, horizon)
    # Counting time from just before the onset makes a late and narrow peak as easy as any other.
    onsets = _onsets(bounds, horizon, tol)
    onset, lead = onsets.max(), damping / (4 * bounds[0][onsets.argmax()])
    origin = float(onset - lead)
    count = max(math.ceil(math.log((horizon - origin) / lead, 4)), 1)
    ends = np.geomspace(lead, horizon - origin, count + 1)

    def shifted(lam: Any) -> list[Any]:
        return [value * mp.exp(lam * origin) for value in transform(lam)]

    with at_digits(guard_digits + math.ceil((damping / 2 - math.log(_MARGIN * tol)) / math.log(10)) + 4):
        bands = [Band(shifted, float(end), damping, _FIRST_TERMS) for end in ends[1:]]
        samples = [band.densities(np.linspace(low, band.period, 8)) for low, band in zip(ends, bands)]
        # A lower bound on the peak, which sets the accuracy that each piece needs.
        height = _MARGIN * math.exp(_log_mass(bounds, horizon)) / horizon
        height = max(height, *(values.max() - error for values, error in samples))
        edges, rows, density_error, mass_error = [lead], [np.zeros((len(samples[0][0]), _NODES))], 0.0, 0.0
        mass = np.zeros(len(rows[0]))
        for low, band in zip(ends, bands):
            allowed = tol / 4 * min(height, 1 / (count * band.period))
            for high, series, error in _pieces(band, low, band.period, allowed, origin):
                mass += series[:, 0] * (high - edges[-1])
                density_error, mass_error = max(density_error, error), mass_error + error * (high - edges[-1])
                edges.append(high)
                rows.append(series)
        # The CDF's own inverse shows any mass that fell between the nodes.
        mass_residual = np.abs(bands[-1].integrals(ends[-1:])[0][:, 0] - mass).max()
    all_series = np.stack(rows, axis=1)
    peak = np.polynomial.legendre.legval(np.linspace(-1, 1, 9), all_series.T).max()
    worst = max(density_error / peak if density_error else 0.0, mass_error, mass_residual)
    error = float(worst) + 2 * _MARGIN * tol
    return np.array([0.0, *(origin + np.array(edges[:-1])), horizon]), all_series, error


def _pieces(
    band: Band, low: float, high: float, allowed: float, origin: float, depth: int = 0
) -> Iterator[tuple[float, Array, float]]:
    """The end, the coefficients and the error of each piece that covers [low, high]."""
    times = low + (high - low) * gauss_rule(_NODES)[0]
    values, error = band.densities(times)
    while not error <= allowed:
        if band.terms > _MAX_TERMS:
            raise AccuracyError(
                f"the Laplace inversion did not converge {origin + low:g} after the start, "
                f"in {band.terms} terms. {_CURE}"
            )
        band.extend(band.terms + band.terms // 6)
        values, error = band.densities(times)
    series = values @ to_legendre(_NODES)
    tail = float(np.abs(series[:, -2:]).sum(axis=1).max())
    if tail <= allowed or depth == _MAX_BISECTIONS:
        # A time is known only to its last bit, which matters where the density is steep.
        rounding = np.abs(np.diff(values) / np.diff(times)).max() * np.spacing(origin + high)
        yield high, series, error + tail + float(rounding)
        return
    for half in ((low, (low + high) / 2), ((low + high) / 2, high)):
        yield from _pieces(band, *half, allowed, origin, depth + 1)
