"""Maximises a log-likelihood in a box, from several starts, on its exact gradient."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.results._pieces import Array

# (point, whether the gradient is wanted) -> value, gradient
Objective = Callable[[Array, bool], tuple[float, Array]]

_CANDIDATES_PER_START = 6


@dataclass(frozen=True)
class Optimum:
    parameters: dict[str, float]
    standard_errors: dict[str, float]
    value: float
    on_bound: tuple[str, ...]
    converged: bool


class _Search:
    """Works in the unit box. Values that the model refuses count as very bad, so the search backs off."""

    def __init__(self, objective: Objective, limits: Array, report: Callable[[float], None]) -> None:
        self._objective, self._low, self.widths, self._report = (
            objective,
            limits[:, 0],
            np.diff(limits)[:, 0],
            report,
        )
        self.best_value, self.best = -math.inf, np.full(len(limits), 0.5)
        self.failure: Exception = ModelError("a trial is impossible. Add a lapse")

    def point(self, unit: Array) -> Array:
        return self._low + self.widths * unit

    def evaluate(self, unit: Array, with_gradient: bool = True) -> tuple[float, Array]:
        try:
            value, slopes = self._objective(self.point(unit), with_gradient)
        except (ModelError, AccuracyError) as error:
            value, slopes, self.failure = -math.inf, np.zeros(0), error
        if not (math.isfinite(value) and np.isfinite(slopes).all()):
            return -math.inf, np.zeros(len(unit))
        if value > self.best_value:
            self.best_value, self.best = value, unit.copy()
        self._report(self.best_value)
        return value, slopes * self.widths if with_gradient else slopes

    def climb(self, start: Array) -> None:
        from scipy.optimize import minimize  # slow to import, and needed only here

        value, slopes = self.evaluate(start)
        # The first step is as long as the gradient; scaled like this it stays well inside the box.
        scale, refused = 10 * max(float(np.abs(slopes).max()), 1.0), abs(value) + 10 - value

        def loss(unit: Array) -> tuple[float, Array]:
            own, own_slopes = self.evaluate(unit)
            return (-own if math.isfinite(own) else refused) / scale, -own_slopes / scale

        if math.isfinite(value):
            options = {"ftol": 1e-9 / scale, "gtol": 1e-4 / scale, "maxcor": 20, "maxfun": 400}
            minimize(loss, start, jac=True, method="L-BFGS-B", bounds=[(0, 1)] * len(start), options=options)

    def information(self, unit: Array, free: Array) -> Array:
        """Minus the Hessian in the free parameters, by differences of the gradient."""
        rows = []
        for k in free:
            step = min(1e-4, unit[k], 1 - unit[k]) * np.eye(len(unit))[k]
            (low, below), (high, above) = self.evaluate(unit - step), self.evaluate(unit + step)
            rows.append(
                (below - above)[free] / (2 * step[k])
                if math.isfinite(low + high)
                else np.full(len(free), np.nan)
            )
        matrix = np.array(rows).reshape(len(free), len(free))
        return (matrix + matrix.T) / 2


def maximise(
    objective: Objective,
    names: Sequence[str],
    limits: Array,
    starts: int,
    seed: int,
    progress: Callable[[int, float], None] | None,
) -> Optimum:
    if not isinstance(starts, int) or not 1 <= starts <= 1000:
        raise ModelError(f"starts is {starts!r}. Give a whole number from 1 to 1000.")
    number = 0
    search = _Search(objective, limits, lambda best: progress(number, best) if progress else None)
    search.climb(np.full(len(names), 0.5))
    others = starts - math.isfinite(search.best_value)
    # A Latin hypercube, of which the most promising points are climbed.
    count, rng = _CANDIDATES_PER_START * others, np.random.default_rng(seed)
    candidates = (rng.permuted(np.tile(np.arange(count), (len(names), 1)), axis=1).T + 0.5) / max(count, 1)
    for start in sorted(candidates, key=lambda unit: -search.evaluate(unit, False)[0])[:others]:
        number += 1
        search.climb(start)
    if not math.isfinite(search.best_value):
        raise type(search.failure)(
            f"the likelihood could not be computed at any start within the bounds: {search.failure}"
        )

    unit = search.best.copy()
    value, slopes = search.evaluate(unit)
    is_free = (unit > 1e-6) & (unit < 1 - 1e-6)
    free, errors = np.flatnonzero(is_free), np.full(len(names), np.nan)
    information, converged = search.information(unit, free), False
    on_bound = tuple(name for name, inside in zip(names, is_free) if not inside)
    if on_bound:
        _warn(f"{', '.join(on_bound)} ended on a bound, and has no standard error. Widen the bounds.")
    if (
        np.isfinite(information).all()
        and (np.diag(information) > 0).all()
        and _is_well_determined(information)
    ):
        covariance = np.linalg.inv(information)
        errors[free] = np.sqrt(np.diag(covariance)) * search.widths[free]
        # Newton's step would gain half of this.
        if not (converged := bool(slopes[free] @ covariance @ slopes[free] < 1e-3)):
            _warn("the search stopped short of a maximum. Try more starts, or narrower bounds.")
    else:
        _warn(
            "the likelihood is flat or not smooth at the estimate, "
            "so there are no standard errors. Fit fewer parameters."
        )
    return Optimum(
        dict(zip(names, search.point(unit).tolist())),
        dict(zip(names, errors.tolist())),
        value,
        on_bound,
        converged,
    )


def _is_well_determined(information: Array) -> bool:
    scales = np.sqrt(np.diag(information))
    return bool((np.linalg.eigvalsh(information / np.outer(scales, scales)) > 1e-6).all())


def _warn(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=4)
