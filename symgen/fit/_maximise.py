"""One fit: its bounds, its search, and what has to be said of the result."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.fit._curvature import Verdict, verdict_at
from symgen.fit._problem import FitProblem
from symgen.fit._result import Fit
from symgen.fit._search import Search, Surface, is_inside
from symgen.fit._trials import NO_RESPONSE
from symgen.runtime.cases._arguments import finite_number
from symgen.runtime.results._pieces import Array

Bounds = dict[str, tuple[float, float]]

_MISFIT = 0.3  # beyond chance, in the share of responses by the median time: no poor model is that far off
_LIKE_MILLISECONDS = 50.0  # a median response time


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
        if (own := problem.design.owners.get(name, (name,))[0]) not in problem.in_use:
            raise ModelError(
                f"{own} is in no formula, and is neither the delay nor the lapse. If it is the delay, give "
                f"--delay {own} (delay={own!r} in Python); otherwise do not fit it."
            )
    return checked


def _by_label(problem: FitProblem, bounds: Bounds) -> Bounds:
    """A parameter's bounds hold for each of its labels that occurs and has none of its own."""
    design = problem.design
    spelt = (own for name in bounds for own in design.spelt_out(name) if own in design.owners)
    return {own: bounds.get(own) or bounds[design.owners[own][0]] for own in spelt}


class _Task:
    def __init__(self, problem: FitProblem, bounds: Bounds) -> None:
        self.problem, self.names = problem, list(bounds)
        self.limits = np.array(list(bounds.values()))
        self._responses = np.where(problem.trials.sides == NO_RESPONSE, math.inf, problem.trials.times)
        self._has_no_lapse = problem.experiment.lapse.form == 0
        problem.design.values(self.given(self.limits[:, 0]))  # names a parameter that has no value
        for name, own in zip(self.names, self.limits):
            parameter, code = problem.design.owners[name]
            if self._has_no_lapse and parameter == problem.experiment.delay[0].form:
                self._end_before_the_quickest(own, parameter, code)

    def _end_before_the_quickest(self, limits: Array, parameter: str, code: int | None) -> None:
        own = (
            self._responses
            if code is None
            else self._responses[self.problem.design.labels[parameter].codes == code]
        )
        limits[1] = min(limits[1], own.min() - self.problem.experiment.t0)
        if limits[1] <= limits[0]:
            raise ModelError(f"a trial at t = {own.min():g} comes before any delay allowed. Add a lapse.")

    def given(self, values: Array) -> dict[str, float]:
        return dict(zip(self.names, values.tolist()))

    def _slack(self, values: Array) -> float:
        """The least time that the shortest delay leaves for an exit."""
        experiment = self.problem.experiment
        with np.errstate(all="ignore"):
            delay = experiment.delay[0](self.problem.design.values(self.given(values)))
        return float(np.min(self._responses - delay)) - experiment.t0

    def objective(
        self, values: Array, with_scores: bool, is_rough: bool
    ) -> Iterator[tuple[Array, list[Array]]]:
        if self._has_no_lapse and not is_rough and self._slack(values) <= 0:
            raise ModelError("a trial comes before the delay has ended. Add a lapse.")
        return self.problem.in_parts(self.given(values), self.names if with_scores else (), is_rough)

    def retreat(self, values: Array) -> Array:
        """With each parameter of the delay at the bound that shortens it, where one does."""
        experiment, design = self.problem.experiment, self.problem.design
        with np.errstate(all="ignore"):
            here, moved = design.values(self.given(values)), values.copy()
            for k, name in enumerate(self.names):
                if (parameter := design.owners[name][0]) in experiment.delay[0].names:
                    slope = experiment.delay[0](here, by=parameter)
                    if np.min(slope) >= 0 or np.max(slope) <= 0:
                        moved[k] = self.limits[k, int(np.min(slope) < 0)]
        return moved


def _median_response(problem: FitProblem) -> float:
    times = problem.trials.times[problem.trials.sides != NO_RESPONSE]
    return float(np.median(times)) if len(times) else math.nan


def _misfit(problem: FitProblem, estimates: Mapping[str, float]) -> str | None:
    """A maximum may be the best within the bounds, and still have nothing to do with the data."""
    trials, median = problem.trials, _median_response(problem)
    time = min(median, trials.times[trials.sides == NO_RESPONSE].min(initial=math.inf))
    if math.isnan(median):
        return None
    observed = np.mean((trials.sides != NO_RESPONSE) & (trials.times <= time))
    with np.errstate(all="ignore"):
        predicted = problem.records(estimates, is_rough=True)[0].responses_by(time).mean()
    if not abs(observed - predicted) > _MISFIT + 1 / math.sqrt(len(trials.times)):
        return None
    return (
        f"the fitted model does not describe the data: {observed:.0%} of the trials have a response by "
        f"t = {time:g}, against {predicted:.0%} in the model. Check the units, bounds and fixed values."
    )


def _failures(problem: FitProblem, verdict: Verdict, estimates: Mapping[str, float]) -> list[str]:
    """Why the fit cannot be called converged, the likeliest cause first."""
    failures = [misfit] if (misfit := _misfit(problem.sketch(), estimates)) else []
    if flat := [name for name, is_flat in zip(estimates, verdict.is_flat) if is_flat]:
        failures.append(
            f"the likelihood is flat or not smooth in {', '.join(flat)} at the estimate, "
            "so there are no standard errors. Fit fewer parameters."
        )
    elif verdict.refusal:
        failures.append(f"the search ended beside values at which there is no likelihood: {verdict.refusal}")
    elif not verdict.is_maximum:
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
    progress: Callable[[int, float], None] = lambda *_: None,
) -> Fit:
    """`bounds` have been checked. The warnings are returned with the fit, since this may run anywhere."""
    if not (bounds := _by_label(problem, bounds)):
        raise ModelError("none of these trials has a label whose parameter is to be fitted.")
    task = _Task(problem, bounds)
    if any(problem.design.owners[name][0] in problem.in_formulas for name in bounds):
        problem.prepare_gradients()
    surface = Surface(task.objective, task.limits)
    try:
        summit = Search(surface, seed, progress).summit(starts, task.retreat)
    except (ModelError, AccuracyError) as error:
        raise type(error)(f"{error}{_unit_hint(problem)}") from None
    verdict = verdict_at(surface, summit.point)
    estimates = task.given(surface.values(verdict.point.place))
    on_bound = tuple(name for name, inside in zip(bounds, is_inside(verdict.point.place)) if not inside)
    notes = [f"the fit did not converge: {own}" for own in _failures(problem, verdict, estimates)]
    converged = not notes
    if on_bound:
        notes.append(
            f"{', '.join(on_bound)} ended on a bound, and has no standard error. Widen the bounds, "
            "unless that is a natural limit."
        )
    if notes:
        notes[0] += _unit_hint(problem)
    if summit.agreeing == 1 < summit.starts:
        notes.append(
            f"only one of {summit.starts} starts found this maximum. More starts may find a higher one."
        )
    errors = task.given(verdict.standard_errors)
    search = (summit.starts, summit.agreeing)
    return Fit(estimates, errors, verdict.point.value, on_bound, converged, *search, tuple(notes), problem)
