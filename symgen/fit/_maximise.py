"""One fit: its bounds, its search, and what has to be said of the result."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.fit._information import Diagnosis, diagnose
from symgen.fit._multistart import Search, Surface, is_inside
from symgen.fit._problem import FitProblem
from symgen.fit._result import Fit
from symgen.fit._trials import NO_RESPONSE
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._arguments import finite_number

Bounds = dict[str, tuple[float, float]]

# The model's share of responses by the median time may be off by this much, beyond sampling error. A poor
# model stays within it, whereas a wrong unit of time does not.
_MISFIT = 0.3
_LIKE_MILLISECONDS = 50.0  # a median response time above this is hardly in seconds


def checked_bounds(problem: FitProblem, bounds: Any) -> Bounds:
    if not hasattr(bounds, "items") or not len(bounds):
        raise ModelError("bounds: name at least one parameter to fit, as in {'mu': (0, 5)}.")
    checked = {}
    for key, pair in bounds.items():
        name = problem.design.checked_name(key)
        if np.shape(pair) != (2,):
            raise ModelError(f"bounds: {name} has {pair!r}. Give a pair (low, high).")
        low, high = checked[name] = (
            finite_number(f"a bound of {name}", pair[0]),
            finite_number(f"a bound of {name}", pair[1]),
        )
        if low >= high:
            raise ModelError(f"bounds: {name} has ({low:g}, {high:g}). Give a low end below the high end.")
        if (parameter := problem.design.parameter_of(name)) not in problem.in_use:
            raise ModelError(
                f"{parameter} is in no formula, and is neither the delay nor the lapse. If it is the delay, "
                f"give --delay {parameter} (delay={parameter!r} in Python); otherwise do not fit it."
            )
    return checked


def _by_label(problem: FitProblem, bounds: Bounds) -> Bounds:
    """A parameter's bounds hold for each of its labels that occurs and has none of its own."""
    design = problem.design
    free = (name for key in bounds for name in design.free_names(key) if name in design.free_parameters)
    return {name: bounds.get(name) or bounds[design.parameter_of(name)] for name in free}


class _Objective:
    """The log-likelihood as a function of the vector of fitted values, which lie within `limits`."""

    def __init__(self, problem: FitProblem, bounds: Bounds) -> None:
        self.problem, self.names = problem, list(bounds)
        self.limits = np.array(list(bounds.values()))
        self._responses = np.where(problem.trials.sides == NO_RESPONSE, math.inf, problem.trials.times)
        self._has_no_lapse = problem.experiment.lapse.form == 0
        problem.design.values(self.given(self.limits[:, 0]))  # raises if a parameter has no value
        for name, limits in zip(self.names, self.limits):
            parameter, code = problem.design.free_parameters[name]
            if self._has_no_lapse and parameter == problem.experiment.delay[0].form:
                self._cap_delay(limits, parameter, code)

    def _cap_delay(self, limits: Array, parameter: str, code: int | None) -> None:
        """Lowers the upper bound of a delay to the quickest response: with no lapse, none can precede it."""
        times = (
            self._responses
            if code is None
            else self._responses[self.problem.design.labels[parameter].codes == code]
        )
        limits[1] = min(limits[1], times.min() - self.problem.experiment.t0)
        if limits[1] <= limits[0]:
            raise ModelError(f"a trial at t = {times.min():g} comes before any delay allowed. Add a lapse.")

    def given(self, values: Array) -> dict[str, float]:
        return dict(zip(self.names, values.tolist()))

    def _least_exit_time(self, values: Array) -> float:
        """The least exit time, since t0, that any response implies with the low end of the delay."""
        experiment = self.problem.experiment
        with np.errstate(all="ignore"):
            delay = experiment.delay[0](self.problem.design.values(self.given(values)))
        return float(np.min(self._responses - delay)) - experiment.t0

    def __call__(
        self, values: Array, with_scores: bool, is_approximate: bool
    ) -> Iterator[tuple[Array, list[Array]]]:
        if self._has_no_lapse and not is_approximate and self._least_exit_time(values) <= 0:
            raise ModelError("a trial comes before the delay has ended. Add a lapse.")
        return self.problem.in_chunks(self.given(values), self.names if with_scores else (), is_approximate)

    def shortest_delay(self, values: Array) -> Array:
        """With each parameter of the delay at the bound that shortens it, where one does."""
        experiment, design = self.problem.experiment, self.problem.design
        with np.errstate(all="ignore"):
            here, moved = design.values(self.given(values)), values.copy()
            for k, name in enumerate(self.names):
                if (parameter := design.parameter_of(name)) in experiment.delay[0].names:
                    derivative = experiment.delay[0](here, by=parameter)
                    if np.min(derivative) >= 0 or np.max(derivative) <= 0:
                        moved[k] = self.limits[k, int(np.min(derivative) < 0)]
        return moved


def _median_response(problem: FitProblem) -> float:
    times = problem.trials.times[problem.trials.sides != NO_RESPONSE]
    return float(np.median(times)) if len(times) else math.nan


def _misfit(problem: FitProblem, estimates: Mapping[str, float]) -> str | None:
    """A warning if the fitted model is far from the data, as the best within wrong bounds may be."""
    trials, median = problem.trials, _median_response(problem)
    time = min(median, trials.times[trials.sides == NO_RESPONSE].min(initial=math.inf))
    if math.isnan(median):
        return None
    observed = np.mean((trials.sides != NO_RESPONSE) & (trials.times <= time))
    with np.errstate(all="ignore"):
        predicted = problem.records(estimates, is_approximate=True)[0].responses_by(time).mean()
    if not abs(observed - predicted) > _MISFIT + 1 / math.sqrt(len(trials.times)):
        return None
    return (
        f"the fitted model does not describe the data: {observed:.0%} of the trials have a response by "
        f"t = {time:g}, against {predicted:.0%} in the model. Check the units, bounds and fixed values."
    )


def _failures(problem: FitProblem, diagnosis: Diagnosis, estimates: Mapping[str, float]) -> list[str]:
    """Why the fit cannot be called converged, the likeliest cause first."""
    failures = [misfit] if (misfit := _misfit(problem.for_display(), estimates)) else []
    if flat := [name for name, is_flat in zip(estimates, diagnosis.is_flat) if is_flat]:
        failures.append(
            f"the likelihood is flat or not smooth in {', '.join(flat)} at the estimate, "
            "so there are no standard errors. Fit fewer parameters."
        )
    elif diagnosis.refusal:
        failures.append(
            f"the search ended beside values at which there is no likelihood: {diagnosis.refusal}"
        )
    elif not diagnosis.is_maximum:
        failures.append(
            "the search stopped short of a maximum. Try more starts, narrower bounds, or a lapse."
        )
    return failures


def _unit_hint(problem: FitProblem) -> str:
    if not (median := _median_response(problem)) > _LIKE_MILLISECONDS:
        return ""
    return (
        f" The median time is {median:g}: if the times are in milliseconds and the model is in seconds, "
        "give --time-unit ms (in Python, divide them by 1000)."
    )


def maximum_likelihood(
    problem: FitProblem,
    bounds: Bounds,
    starts: int | None,
    seed: int,
    progress: Callable[[int, float], None],
) -> Fit:
    """`bounds` have been checked. Warnings are returned in the fit, since this may run in another process."""
    if not (bounds := _by_label(problem, bounds)):
        raise ModelError("none of these trials has a label whose parameter is to be fitted.")
    objective = _Objective(problem, bounds)
    if any(problem.design.parameter_of(name) in problem.in_formulas for name in bounds):
        problem.prepare_gradients()
    surface = Surface(objective, objective.limits)
    try:
        found = Search(surface, seed, progress).run(starts, objective.shortest_delay)
    except (ModelError, AccuracyError) as error:
        raise type(error)(f"{error}{_unit_hint(problem)}") from None
    diagnosis = diagnose(surface, found.point)
    estimates = objective.given(surface.values(diagnosis.point.place))
    on_bound = tuple(name for name, inside in zip(bounds, is_inside(diagnosis.point.place)) if not inside)
    notes = [f"the fit did not converge: {failure}" for failure in _failures(problem, diagnosis, estimates)]
    converged = not notes
    if on_bound:
        notes.append(
            f"{', '.join(on_bound)} ended on a bound, and has no standard error. Widen the bounds, "
            "unless that is a natural limit."
        )
    if notes:
        notes[0] += _unit_hint(problem)
    if found.agreeing == 1 < found.starts:
        notes.append(
            f"only one of {found.starts} starts found this maximum. More starts may find a higher one."
        )
    errors = objective.given(diagnosis.standard_errors)
    search = (found.starts, found.agreeing)
    return Fit(estimates, errors, diagnosis.point.value, on_bound, converged, *search, tuple(notes), problem)
