"""What `symgen fit` prints and writes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from symgen.cli._trials import FileTrials, account
from symgen.fit._plot import draw_fit, draw_panels
from symgen.fit._result import Fit, Fits, warnings_of

_ESTIMATE = ("parameter", "estimate", "standard_error")
_OF_A_FIT = ("trials", "log_likelihood", "aic", "bic", "starts", "agreeing_starts", "converged")
_MOST_PANELS = 100  # subjects that are drawn, ten by ten


def _estimates(fit: Fit) -> Iterator[tuple[str, float, float]]:
    return zip(fit.parameters, fit.parameters.values(), fit.standard_errors.values())


@dataclass(frozen=True)
class FitReport:
    name: str
    path: Path
    trials: FileTrials
    result: Fit | Fits
    notes: list[str]  # about the data; a fit has its own

    @property
    def _by_label(self) -> Mapping[str, Fit | Exception]:
        return self.result if isinstance(self.result, Fits) else {"": self.result}

    @property
    def succeeded(self) -> bool:
        return all(isinstance(outcome, Fit) and outcome.converged for outcome in self._by_label.values())

    def warnings(self) -> Iterator[str]:
        yield from self.notes
        for label, outcome in self._by_label.items():
            for note in warnings_of(outcome):
                yield f"{self.trials.headings['by']} {label}: {note}" if label else note

    def _facts(self, fit: Fit | Exception) -> dict[str, Any]:
        if not isinstance(fit, Fit):
            return {"name": self.name, "converged": False, "failure": str(fit)}
        keys = ("parameters", "standard_errors", "on_bound", *_OF_A_FIT, "fixed")
        return {
            "name": self.name,
            **{key: getattr(fit, key) for key in keys},
            **fit._problem.experiment.described(),
            "columns": self.trials.headings,
            "left_out": dict(self.trials.left_out),
            "warnings": [*self.notes, *fit.warnings],
        }

    def as_json(self) -> dict[str, Any]:
        if isinstance(self.result, Fit):
            return self._facts(self.result)
        return {label: self._facts(outcome) for label, outcome in self.result.items()}

    def table(self) -> tuple[list[str], list[Any]]:
        if isinstance(self.result, Fit):
            return list(_ESTIMATE), list(_estimates(self.result))
        header, rows = [self.trials.headings["by"], *_ESTIMATE, *_OF_A_FIT, "failure"], []
        for label, fit in self.result.items():
            if isinstance(fit, Fit):
                whole = [
                    *(getattr(fit, key) for key in _OF_A_FIT),
                    None if fit.converged else fit.warnings[0],
                ]
                rows += [[label, *estimate, *whole] for estimate in _estimates(fit)]
            else:
                rows.append([label, *[None] * (len(header) - 3), False, str(fit)])
        return header, rows

    def draw(self, figure: Any) -> None:
        if isinstance(self.result, Fit):
            draw_fit(figure, self.result._problem, self.result.parameters)
        elif fits := list(self.result._fitted().items())[:_MOST_PANELS]:
            titled = {label + " (not converged)" * (not fit.converged): fit for label, fit in fits}
            draw_panels(figure, {title: (fit._problem, fit.parameters) for title, fit in titled.items()})

    def summary(self) -> str:
        trials, count = self.trials, self.trials.left_out.total()
        dropped = f"{count:,} {'row' if count == 1 else 'rows'} left out"
        dropped += f": {account(trials.left_out)}" if count else ""
        columns = "; ".join(f"{role}: {heading}" for role, heading in trials.headings.items())
        return (
            f"{len(trials.times):,} trials from {self.path}; {dropped}.\n\n{self.result}\ncolumns  {columns}"
        )
