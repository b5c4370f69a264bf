"""The exact log-likelihood of exit times and sides, and its gradient."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen._extras import numba_works
from symgen._names import declared_name
from symgen._solver import engine_of
from symgen.fit._optimise import maximise
from symgen.fit._result import Fit
from symgen.fit._sampler import Sampler
from symgen.fit._trials import CENSORED, Group, grouped_trials
from symgen.model._record import ModelRecord, boundaries, formulas
from symgen.model._symbols import symbol
from symgen.model._values import located
from symgen.runtime.cases._arguments import checked_horizon, checked_tolerance, finite_number
from symgen.runtime.gradients._slopes import law_slopes
from symgen.runtime.results._gradient import Gradient, LawSlopes
from symgen.runtime.results._law import ExitLaw
from symgen.runtime.results._pieces import Array


class Likelihood:
    """Called with parameter values, gives the log-likelihood of the trials.

    `sides` holds "upper" and "lower", or 1 and 0; it is not needed for one boundary. `conditions` gives a
    parameter one value per trial. `delay` is added to the exit time, and `lapse` is the share of trials
    spread evenly over time and the boundaries; each is a number or a parameter's name. A trial had not
    ended if its time is inf or `t_max`, its side is "none", or `censored` marks it.
    """

    def __init__(
        self,
        model: ModelRecord,
        times: Any,
        sides: Any = None,
        conditions: Mapping[str, Any] | None = None,
        delay: float | str = 0.0,
        lapse: float | str = 0.0,
        *,
        censored: Any = None,
        t_max: float | None = None,
        tol: float = 1e-9,
        target: str | None = None,
    ) -> None:
        self._model, self._sides = model, list(boundaries(model))
        self._t_max = checked_horizon(model.t_max if t_max is None else t_max, model.t0)
        self._tol = checked_tolerance(tol)
        self._target = target or ("numba" if numba_works() else "numpy")
        self._groups = grouped_trials(
            model, self._t_max, times, sides, {} if conditions is None else conditions, censored
        )
        self._delay, self._lapse = self._number_or_name("delay", delay), self._number_or_name("lapse", lapse)
        self._free = [name for name in model.parameters if name not in self._groups[0].conditions]
        self._in_formulas = [name for name in self._free if any(f.has(symbol(name)) for f in formulas(model))]

    def _number_or_name(self, key: str, given: float | str) -> float | str:
        with located(key):
            if isinstance(given, str):
                return declared_name(given, self._model.parameters)
            number = finite_number("it", given)
            if key == "lapse":
                _check_lapse(number)
            return number

    def _values(self, given: Mapping[str, Any]) -> dict[str, float]:
        values: dict[str, Any] = dict(self._model.parameters)
        for name, value in given.items():
            if (name := declared_name(name, values)) not in self._free:
                raise ModelError(f"{name} is a condition, with one value per trial. Leave it out here.")
            values[name] = value
        return {
            name: finite_number(name, values[name]) if name in self._free else math.nan for name in values
        }

    def __call__(self, /, **parameters: float) -> float:
        return self._evaluate(self._values(parameters), [])[0]

    def gradient(self, /, **parameters: float) -> dict[str, float]:
        """The derivative of the log-likelihood in every parameter that is not a condition."""
        value, slopes = self._evaluate(self._values(parameters), self._free)
        if value == -math.inf:
            raise ModelError(
                "a trial is impossible at these values, as one before the delay is. Add a lapse."
            )
        return dict(zip(self._free, slopes.tolist()))

    def fit(
        self,
        bounds: Mapping[str, tuple[float, float]],
        *,
        starts: int = 4,
        seed: int = 0,
        progress: Callable[[int, float], None] | None = None,
    ) -> Fit:
        """Maximises over the parameters in `bounds`; the others keep the model's values.

        The first start is the middle of the bounds. `progress` gets the start's number and the best value
        yet.
        """
        names = [declared_name(name, self._model.parameters) for name in bounds]
        limits = np.array([_checked_bounds(name, pair) for name, pair in bounds.items()]).reshape(-1, 2)
        if not names:
            raise ModelError("bounds: name at least one parameter to fit, as in {'mu': (0, 5)}.")
        fixed = self._values(dict(zip(names, limits[:, 0])))
        if unused := [name for name in names if name not in (*self._in_formulas, self._delay, self._lapse)]:
            raise ModelError(
                f"{unused[0]} is in no formula, and is neither the delay nor the lapse. Do not fit it."
            )
        if self._lapse == 0 and self._delay in names:
            # With no lapses, a delay beyond the quickest trial is impossible.
            quickest = min(
                group.times[group.sides != CENSORED].min(initial=math.inf) for group in self._groups
            )
            own = limits[names.index(str(self._delay))]
            own[1] = min(own[1], quickest - self._model.t0)
            if own[1] <= own[0]:
                raise ModelError(f"a trial at t = {quickest:g} comes before any delay allowed. Add a lapse.")

        def objective(point: Array, with_gradient: bool) -> tuple[float, Array]:
            return self._evaluate(fixed | dict(zip(names, point.tolist())), names if with_gradient else [])

        optimum = maximise(objective, names, limits, starts, seed, progress)
        return Fit._at(optimum, sum(len(group.times) for group in self._groups), self)

    def _evaluate(self, values: dict[str, float], names: Sequence[str]) -> tuple[float, Array]:
        total, slopes = 0.0, np.zeros(len(names))
        with np.errstate(all="ignore"):
            for group in self._groups:
                logs, scores = self._group_terms(group, values | group.conditions, names)
                total, slopes = total + float(logs.sum()), slopes + scores.sum(axis=1)
        return total, slopes

    def _nuisance(self, values: Mapping[str, float]) -> tuple[float, float]:
        delay, lapse = (values[own] if isinstance(own, str) else own for own in (self._delay, self._lapse))
        return delay, _check_lapse(lapse)

    def _solve(self, values: Mapping[str, float], elapsed: Array, names: Sequence[str] = ()) -> LawSlopes:
        """Only as far as the last trial."""
        horizon = self._model.t0 + max(
            float(elapsed.max()) * (1 + 1e-6), 1e-3 * (self._t_max - self._model.t0)
        )
        arguments: tuple[float, float, list[float], dict] = (
            min(horizon, max(self._t_max, self._model.t0 + elapsed.max())),
            self._tol,
            list(values.values()),
            {},
        )
        wanted = [k for k, name in enumerate(values) if name in names and name in self._in_formulas]
        engine = engine_of(self._model, self._target, gradients=bool(wanted))
        with np.errstate(all="ignore"):
            return law_slopes(engine, engine.case(*arguments), wanted)

    def _group_terms(
        self, group: Group, values: dict[str, float], names: Sequence[str]
    ) -> tuple[Array, Array]:
        """Each trial's log-likelihood, and its derivatives [name, trial]."""
        (delay, lapse), span = self._nuisance(values), self._t_max - self._model.t0
        elapsed, is_open = group.times - (self._model.t0 + delay), group.sides == CENSORED
        found = self._solve(values, elapsed, names)
        law, gradient = found.law, Gradient(found)
        solution, sampler = gradient.solution, Sampler(elapsed, np.maximum(group.sides, 0))
        chance = np.where(elapsed > 0, np.maximum(sampler.values(law.densities), 0.0), 0.0)
        guess = np.where(is_open, (self._t_max - group.times) / span, 1 / (span * len(self._sides)))
        slopes = np.zeros((len(names), len(elapsed)))
        for row, name in zip(slopes, names):
            row += sum(weight * sampler.values(own.densities) for weight, own in found.terms.get(name, ()))
            if name == self._delay:
                row -= sampler.slopes(law.densities)
        if is_open.any():
            times = self._model.t0 + elapsed[is_open]
            chance[is_open], by_name = solution.survival(times), gradient.cdf(times)
            for row, name in zip(slopes, names):
                row[is_open] = (name == self._delay) * solution.pdf(times) - by_name.get(name, 0.0)
        mixture = (1 - lapse) * chance + lapse * guess
        slopes = (1 - lapse) * slopes + np.outer([name == self._lapse for name in names], guess - chance)
        logs, scores = np.log(mixture), slopes / mixture

        if (mixture[is_open] < 1e3 * solution.error).any():
            raise AccuracyError(
                "a censored trial's chance of surviving is too small to compute at these values. Lower tol."
            )
        faint = ~is_open & (elapsed > 0) & (mixture <= law.least_sound_density())
        if faint.any():
            tail = Group(group.conditions, group.times[faint], group.sides[faint])
            logs[faint] = self._tail_logs(tail, values, law)
            for row, name in zip(scores, names):
                row[faint] = self._tail_slopes(tail, values, name)
        return logs, scores

    def _tail_logs(self, group: Group, values: Mapping[str, float], law: ExitLaw | None = None) -> Array:
        (delay, lapse), span = self._nuisance(values), self._t_max - self._model.t0
        elapsed, logs = group.times - (self._model.t0 + delay), np.zeros(len(group.times))
        law = law or self._solve(values, elapsed).law
        for index in np.unique(group.sides):
            own = group.sides == index
            logs[own] = law.tail_log_density(elapsed[own], self._sides[index])
        return np.logaddexp(np.log1p(-lapse) + logs, np.log(lapse / (span * len(self._sides))))

    def _tail_slopes(self, group: Group, values: dict[str, float], name: str) -> Array:
        """Sensitivities are accurate relative to the peak, so far below it central differences take over."""
        step = 1e-4 * (abs(values[name]) or 1.0)
        if name == self._delay:
            step = 1e-4 * float(group.times.min() - self._model.t0 - values[name])
        low = max(values[name] - step, 0.0) if name == self._lapse else values[name] - step
        below, above = (
            self._tail_logs(group, values | {name: value}) for value in (low, values[name] + step)
        )
        return (above - below) / (values[name] + step - low)

    def _mean_density(self, parameters: Mapping[str, float], times: Array) -> Array:
        """[side, time]: the density of the observed times, over the conditions as often as they occur."""
        total, count = (
            np.zeros((len(self._sides), len(times))),
            sum(len(group.times) for group in self._groups),
        )
        for group in self._groups:
            values = self._values(parameters) | group.conditions
            delay, lapse = self._nuisance(values)
            solution = Gradient(self._solve(values, times - delay - self._model.t0)).solution
            own = np.array(
                [solution.pdf(np.minimum(times - delay, solution.t_max), side) for side in self._sides]
            )
            guess = 1 / ((self._t_max - self._model.t0) * len(self._sides))
            total += len(group.times) / count * ((1 - lapse) * own + lapse * guess)
        return total

    def __repr__(self) -> str:
        trials = sum(len(group.times) for group in self._groups)
        return (
            f"<Likelihood of {trials} trials in {len(self._groups)} condition(s), in {', '.join(self._free)}>"
        )


def _check_lapse(lapse: float) -> float:
    if not 0 <= lapse < 1:
        raise ModelError(f"the lapse is {lapse:g}. Give a share from 0 up to, but not including, 1.")
    return lapse


def _checked_bounds(name: str, pair: Any) -> tuple[float, float]:
    if np.shape(pair) != (2,):
        raise ModelError(f"bounds: {name} has {pair!r}. Give a pair (low, high).")
    low, high = (finite_number(f"a bound of {name}", end) for end in pair)
    if low >= high:
        raise ModelError(f"bounds: {name} has ({low:g}, {high:g}). Give a low end below the high end.")
    return low, high
