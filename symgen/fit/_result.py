"""The result of a fit, and of a fit for each subject."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from symgen.fit._plot import draw_fit, draw_pooled, new_figure
from symgen.fit._problem import FitProblem


@dataclass(frozen=True, repr=False)
class Fit:
    """Maximum-likelihood estimates, with standard errors from the observed information, or else NaN."""

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    log_likelihood: float
    on_bound: tuple[str, ...]
    converged: bool
    starts: int
    agreeing_starts: int
    warnings: tuple[str, ...]
    _problem: FitProblem = field(compare=False)

    @property
    def trials(self) -> int:
        return self._problem.design.count

    @property
    def fixed(self) -> dict[str, float | None]:
        """The parameters that matter to the likelihood and kept the model's values."""
        design = self._problem.design
        return {
            name: design.defaults[parameter]
            for name, (parameter, _) in design.free_parameters.items()
            if parameter in self._problem.in_use and name not in self.parameters
        }

    @property
    def aic(self) -> float:
        return 2 * len(self.parameters) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return len(self.parameters) * math.log(self.trials) - 2 * self.log_likelihood

    def plot(self, ax: Any = None) -> Any:
        """Draws the fitted densities over histograms of the data, in a panel for each label or condition, and
        returns the first axis. On `ax`, if given, all trials are drawn together.
        """
        if ax is None:
            return draw_fit(new_figure(), self._problem, self.parameters)
        return draw_pooled(ax, self._problem, self.parameters)

    def __repr__(self) -> str:
        lines = _aligned([("parameter", "estimate", "std. error"), *_estimates(self)], 1)
        verdict = "Converged" if self.converged else "DID NOT CONVERGE, so these are not estimates"
        return "\n".join(
            [
                *lines,
                "",
                f"log-likelihood {self.log_likelihood:.5f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}",
                f"{verdict}; {self.agreeing_starts} of {self.starts} starts agreed.",
                "",
                *_settings(self),
            ]
        )


class Fits(dict[str, Fit | Exception]):
    """By label: its fit, or the error that it raised."""

    def __repr__(self) -> str:
        rows = [
            (
                "label",
                "parameter",
                "estimate",
                "std. error",
                "trials",
                "log-likelihood",
                "agreed",
                "converged",
            )
        ]
        fits = self._fitted()
        for label, fit in fits.items():
            agreed, converged = f"{fit.agreeing_starts} of {fit.starts}", "yes" if fit.converged else "NO"
            whole = (f"{fit.trials:,}", f"{fit.log_likelihood:.4f}", agreed, converged)
            for k, estimate in enumerate(_estimates(fit)):
                rows.append((label, *estimate, *(("", "", "", "") if k else whole)))
        lines = _aligned(rows, 2)
        lines += [f"{label} failed: {error}" for label, error in self.items() if label not in fits]
        return "\n".join([*lines, "", *_settings(next(iter(fits.values())))] if fits else lines[1:])

    def _fitted(self) -> dict[str, Fit]:
        return {label: fit for label, fit in self.items() if isinstance(fit, Fit)}


def warnings_of(outcome: Fit | Exception) -> tuple[str, ...]:
    return outcome.warnings if isinstance(outcome, Fit) else (str(outcome),)


def _estimates(fit: Fit) -> Iterator[tuple[str, str, str]]:
    for name, value in fit.parameters.items():
        yield (
            name,
            f"{value:.6g}",
            "on its bound" if name in fit.on_bound else f"{fit.standard_errors[name]:.3g}",
        )


def _aligned(rows: list[Any], texts: int) -> list[str]:
    """The first `texts` columns to the left, and the rest to the right."""
    cells = [[" ".join(cell.splitlines()) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return [
        "   ".join(
            cell.ljust(w) if k < texts else cell.rjust(w) for k, (cell, w) in enumerate(zip(row, widths))
        ).rstrip()
        for row in cells
    ]


def _settings(fit: Fit) -> list[str]:
    """All that shaped the estimates besides the data."""
    facts = fit._problem.experiment.described()
    delay, window = facts["delay"], facts["window"]
    rows = [
        ("fixed", ", ".join(f"{name} = {value:g}" for name, value in fit.fixed.items()) or "nothing"),
        ("delay", delay if isinstance(delay, str) else f"uniform from {delay[0]} to {delay[1]}"),
        ("lapse", facts["lapse"]),
        ("window", f"{window[0]:g} to {window[1]:g}, conditioned on" if window else "none"),
        *([("unseen", facts["unseen"])] if facts["unseen"] else []),
        ("t_max", f"{facts['t_max']:g}"),
    ]
    return [f"{key:9}{text}" for key, text in rows]
