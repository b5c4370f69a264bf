"""The emitted kernels in double precision, against the symbolic ones in many digits."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from symgen.check._numbers import Number, Point
from symgen.check._report import Finding
from symgen.check._trial import Sample, Trial
from symgen.model._branches import derivative
from symgen.model._precision import mp
from symgen.model._symbols import symbol, t, x
from symgen.runtime.methods._engine import Engine
from symgen.runtime.methods.volterra._method import VolterraMethod
from symgen.runtime.methods.volterra._problem import KERNEL
from symgen.runtime.methods.volterra._transport import table_at, transport
from symgen.runtime.problem._breakpoints import JUST_AFTER_START

CODE = "the emitted code equals the symbolic kernels"

# Relative to the kernel's terms: room for rounding and for the quadrature of the linear flow.
_TOLERANCE = 1e-10
_SHORT_LAGS = (1e-12, 1e-9, 1e-6, 1e-3)  # where a naive formula would lose its digits to cancellation
_UNDERFLOW = 1e-280  # doubles have no relative accuracy much below this


def _terms_size(trial: Trial, side: str, point: Point) -> Number:
    """The size of the kernel's terms before they cancel, times the condition number of its exponential."""
    derivation, model = trial.derivation, trial.model
    density = abs(trial.value(derivation.transition_pdf, point))
    speeds = (model.drift, derivative(trial.levels[side], t), derivation.gamma[side])
    speed = sum(abs(trial.at(each, point)) for each in speeds)
    speed += trial.deviation(point) / mp.sqrt(trial.lag(point) * trial.elapsed(point))
    size = density * speed + abs(trial.value(derivation.cdf_rate[side], point))
    exponent = abs(mp.log(density * trial.deviation(point))) if density else 0
    return size * (1 + exponent) + abs(trial.at(derivation.eta[side], point)) + _UNDERFLOW


def code_finding(trial: Trial, engine: Engine) -> Finding:
    """Compares the two from each boundary and from x0, at short lags and at the lag of arrival."""
    model = trial.model
    (method,) = (method for method in engine.methods if isinstance(method, VolterraMethod))
    sides, formulas = list(trial.levels), method.formulas.unshielded()
    count, live = len(sides), formulas.pairs.tolist()

    @cache
    def emitted(values: tuple[float, ...], start: float, lag: float) -> np.ndarray:
        """[target, origin]; the last origin is x0, and means something only for a start at t0."""
        horizon = max(model.t0 + 1.001 * (start + lag), np.nextafter(model.t0, np.inf))
        inputs = trial.measured.inputs.values()
        horizon = min([horizon, *(model.t0 + data.knots[-1] for data in inputs)])
        case = engine.case(horizon, 1e-8, [*values, *inputs])
        growth, shift, variance = transport(formulas, case, start, lag)
        column = table_at(formulas, case, np.array(lag), start)
        rows = slice(formulas.rows.distance, formulas.rows.inverse_scale)
        first = table_at(formulas, case, np.array(JUST_AFTER_START))[rows]
        offsets = shift + np.subtract.outer(column[rows], column[rows])
        offsets = np.column_stack((offsets, growth * first + shift))
        factors = column[formulas.rows.factor :].reshape(-1, count, 1)
        return formulas.law_functions[KERNEL](offsets, np.full_like(offsets, variance), *factors)

    def measure(point: Point) -> Iterator[Sample]:
        values = tuple(
            given
            if abs(point[symbol(name)] - given) <= 1e-12 * (abs(given) or 1)
            else float(point[symbol(name)])
            for name, given in model.parameters.items()
            if given is not None
        )
        elapsed = float(trial.elapsed(point))
        lags = [*(lag * min(1.0, elapsed) for lag in _SHORT_LAGS), float(trial.lag(point))]
        # The lag at which paths arrive from afar: at much shorter ones, the cross kernels underflow.
        arrival = max(abs(trial.on(side, point)[x] - point[trial.y]) for side in sides) / trial.deviation(
            point
        )
        lags.append(min(float(trial.lag(point) * arrival**2), 0.9 * elapsed))
        for start, lag in [*((elapsed - lag, lag) for lag in lags), (0.0, lags[-1]), (0.0, lags[-2])]:
            with np.errstate(all="ignore"):
                table = emitted(values, start, lag)
            times = {**point, trial.s: model.t0 + mp.mpf(start), t: model.t0 + mp.mpf(start) + lag}
            if start:
                origins = {j: trial.source(side, times) for j, side in enumerate(sides)}
            else:
                origins = {count: {**times, trial.y: trial.at(model.x0, point)}}
            for j, origin in origins.items():
                for i, side in enumerate(sides):
                    where = trial.on(side, origin)
                    # Solvers leave out the kernels that the derivation calls identically zero.
                    value = float(table[i, j]) if j == count or [i, j] in live else 0.0
                    miss = value - trial.value(trial.derivation.kernel[side], where)
                    yield miss if np.isfinite(value) else mp.inf, _terms_size(trial, side, where), where

    finding = trial.decide(CODE, measure, tolerance=_TOLERANCE, points=trial.points[:4])
    if not finding.passed:
        return replace(
            finding, detail=finding.detail or "The code is wrong there, or loses digits to rounding."
        )
    detail = "Self, cross and forcing kernels, at lags down to 1e-12, differ by "
    detail += f"{finding.residual:.0e} of the size of their terms."
    return replace(finding, detail=detail)
