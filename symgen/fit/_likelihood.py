"""The exact log-likelihood of response times and sides: this folder's public interface."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from symgen._errors import ModelError
from symgen._extras import numba_works, require
from symgen.fit._design import Design, label_column, unused_column_notes
from symgen.fit._experiment import Experiment
from symgen.fit._maximise import checked_bounds, maximum_likelihood
from symgen.fit._problem import FitProblem
from symgen.fit._progress import explaining_compilation, reporting
from symgen.fit._result import warnings_of
from symgen.fit._subjects import fit_each
from symgen.fit._trials import checked_trials, column_of, headings
from symgen.model._record import ModelRecord
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._arguments import checked_tolerance

MOST_STARTS = 1000  # that a user may ask for; more is taken for a slip


class Likelihood:
    """Called with parameter values, gives the log-likelihood of the trials.

    `sides` holds "upper" and "lower", 1 and 0, "correct" and "error", or the labels given as `upper` and
    `lower`. `conditions` gives a parameter one value per trial, or an input its data, once or for each trial.
    `depends_on` gives a parameter one value per label. With `data`, a string in place of any of these names a
    column.

    `delay` is added to the exit time: a number, a formula, or a pair of them for a uniform range. `lapse` is
    the share of trials spread evenly over time and the boundaries. Only trials within `window` were kept. An
    exit through the side `unseen` gives no response. A trial had no response if its time is inf or `t_max`,
    its side is "none", or `censored` marks it.
    """

    def __init__(
        self,
        model: ModelRecord,
        times: Any,
        sides: Any = None,
        conditions: Mapping[str, Any] | None = None,
        delay: Any = 0.0,
        lapse: float | str = 0.0,
        *,
        data: Any = None,
        depends_on: Mapping[str, Any] | None = None,
        window: tuple[float | None, float | None] | None = None,
        unseen: str | None = None,
        censored: Any = None,
        upper: object = None,
        lower: object = None,
        t_max: float | None = None,
        tol: float = 1e-9,
        target: str | None = None,
    ) -> None:
        experiment = Experiment.of(model, t_max, delay, lapse, window, unseen)
        is_one_label = data is None or (
            isinstance(sides, str) and sides in {*experiment.sides} - {*headings(data)}
        )
        trials, notes = checked_trials(
            experiment,
            column_of(data, "times", times),
            sides if is_one_label else column_of(data, "sides", sides),
            column_of(data, "censored", censored),
            {"upper": upper, "lower": lower},
        )
        design = Design.of(model, len(trials.times), data, conditions, depends_on)
        target = target or ("numba" if numba_works() else "numpy")
        self._problem = FitProblem(model, experiment, trials, design, checked_tolerance(tol), target)
        self._data = data
        used = [given for given in (times, sides, censored) if isinstance(given, str)]
        others = [heading for heading in headings(data) if heading not in used]
        _warn([*notes, *unused_column_notes(others, design, self._problem.in_use)])

    def __call__(self, /, **parameters: Any) -> float:
        return float(self.pointwise(**parameters).sum())

    def pointwise(self, /, **parameters: Any) -> Array:
        """Each trial's log-likelihood, in the data's order. A parameter may have one value per trial."""
        return self._problem.pointwise(self._problem.design.checked(parameters))[0]

    def gradient(self, /, **parameters: Any) -> dict[str, Any]:
        """The derivative of the log-likelihood in every parameter that is not a condition: for each of its
        labels if it has them, and for each trial if it is given a value per trial.
        """
        design = self._problem.design
        given = design.checked(parameters)
        per_trial = [name for name, value in given.items() if isinstance(value, np.ndarray)]
        free = design.free_parameters.items()
        names = list(
            dict.fromkeys(parameter if parameter in per_trial else name for name, (parameter, _) in free)
        )
        chunks: dict[str, list[Any]] = {name: [] for name in names}
        for logs, scores in self._problem.in_chunks(given, names):
            if logs.min() == -math.inf:
                raise ModelError(
                    "a trial is impossible at these values, as one before the delay is. Add a lapse."
                )
            for name, score in zip(names, scores):
                chunks[name].append(score if name in per_trial else float(score.sum()))
        return {
            name: np.concatenate(parts) if name in per_trial else sum(parts) for name, parts in chunks.items()
        }

    def fit(
        self,
        bounds: Mapping[str, tuple[float, float]],
        *,
        starts: int | None = None,
        seed: int = 0,
        progress: Callable[[int, float], None] | bool | None = None,
        by: Any = None,
        workers: int | None = None,
        executor: Any = None,
    ) -> Any:
        """Maximises over the parameters in `bounds`; the others keep the model's values.

        The first start is the middle of the bounds, and by default more follow until enough of them agree.
        `progress` is True for a bar, or a function of the start's number and the best value yet.

        With `by`, a column or a label per trial, the result is a dict with each label's fit, or the error
        that it raised. They run on `workers` threads or on `executor`, as in `solve_many`, and `progress`
        gets the number done and the sum of their log-likelihoods.
        """
        problem = self._problem
        if starts is not None and not (isinstance(starts, int | np.integer) and 1 <= starts <= MOST_STARTS):
            raise ModelError(f"starts is {starts!r}. Give a whole number from 1 to {MOST_STARTS}.")
        search = (checked_bounds(problem, bounds), starts, seed)
        if by is None:
            if workers is not None or executor is not None:
                raise ModelError(
                    "workers and executor share out the fits of by=. Give that, or leave them out."
                )
            with explaining_compilation(problem.target), reporting(progress, None) as report:
                fit = maximum_likelihood(problem, *search, report)
            _warn(fit.warnings)
            return fit
        subjects = label_column(self._data, "by", by, problem.design.count)
        with explaining_compilation(problem.target), reporting(progress, len(subjects.labels)) as report:
            fits = fit_each(problem, subjects, search, report, workers, executor)
        for label, outcome in fits.items():
            _warn(f"{label}: {note}" for note in warnings_of(outcome))
        return fits

    def to_pymc(self, name: str, /, **parameters: Any) -> Any:
        """Inside a `pymc.Model`: an observed variable with this likelihood, its gradient and its pointwise
        values. Each parameter is a scalar or has one value per trial; the others keep the model's values.
        """
        require("pymc", "to_pymc")
        from symgen.fit._pymc import observed_variable

        return observed_variable(self._problem, name, parameters)

    def __repr__(self) -> str:
        design = self._problem.design
        conditions = int(design.rows(design.defaults).max()) + 1
        names = ", ".join(design.free_parameters)
        return f"<Likelihood of {design.count} trials in {conditions} condition(s), in {names}>"


def _warn(notes: Iterable[str]) -> None:
    for note in notes:
        warnings.warn(note, UserWarning, stacklevel=3)
