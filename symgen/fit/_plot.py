"""Draws a fit: the data against the model."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from symgen.fit._problem import FitProblem
from symgen.fit._trials import NO_RESPONSE, Coded, Trials
from symgen.runtime.laws._plot import SIDE_STYLES, new_axis
from symgen.runtime.numerics._types import Array, Indices

_MOST_PANELS = 24  # to stay legible; the first split by labels may make four times as many
_MOST_LEVELS = 12  # a condition with more values is a regressor, and is cut into thirds
_MOST_ROWS = 30  # of parameter values, that a curve is averaged over
_PANEL_INCHES = (3.4, 2.6)


def new_figure() -> Any:
    (figure := new_axis().figure).clear()
    return figure


def _levels(column: Array) -> Coded:
    values, codes = np.unique(column, return_inverse=True)
    if len(values) <= _MOST_LEVELS:
        return Coded(tuple(f"{value:.10g}" for value in values), codes)
    cuts = np.quantile(column, [0, 1 / 3, 2 / 3, 1])
    return Coded(tuple(f"{a:.3g} to {b:.3g}" for a, b in pairwise(cuts)), cuts[1:3].searchsorted(column))


def _panels(problem: FitProblem) -> dict[str, Indices]:
    """The trials by title: split by the labels, and then by each condition that there is room for."""
    design = problem.design
    titles: dict[str, Any] = {"": np.arange(design.count)}
    factors = [("", column) for column in design.labels.values()]
    factors += [(f"{name} = ", _levels(column)) for name, column in design.conditions.items()]
    for prefix, column in factors:
        split = {
            ", ".join(filter(None, (title, prefix + column.labels[code]))): trials[
                column.codes[trials] == code
            ]
            for title, trials in titles.items()
            for code in np.unique(column.codes[trials])
        }
        if len(titles) < len(split) <= (_MOST_PANELS if prefix or len(titles) > 1 else 4 * _MOST_PANELS):
            titles = split
    return titles


def _mean_density(problem: FitProblem, estimates: Mapping[str, float], times: Array, side: int) -> Array:
    """The density of a response, averaged over the trials' parameter values, or over a sample of them."""
    rows = problem.design.rows(problem.in_use)
    _, chosen, counts = np.unique(rows, return_index=True, return_counts=True)
    if len(chosen) > _MOST_ROWS:
        middles = ((np.arange(_MOST_ROWS) + 0.5) * len(rows) / _MOST_ROWS).astype(int)
        chosen, counts = np.argsort(rows)[middles], np.ones(_MOST_ROWS, int)
    trials = Trials(np.tile(times, len(chosen)), np.full(len(times) * len(chosen), side))
    grid = replace(problem, trials=trials, design=problem.design.take(np.repeat(chosen, len(times))))
    logs = grid.pointwise(estimates, is_approximate=True)[0].reshape(len(chosen), -1)
    return np.average(np.exp(logs), axis=0, weights=counts)


def draw_pooled(ax: Any, problem: FitProblem, estimates: Mapping[str, float], last: float = 0.0) -> Any:
    """All the trials on one axis, up to the time `last`; if that is 0, up to the latest trial."""
    experiment, trials = problem.experiment, problem.trials
    first, last = max(experiment.t0, experiment.window[0]), last or trials.times.max()
    grid = np.linspace(first, last, 301)[1:]
    # Freedman and Diaconis's width, which a few slow trials do not stretch.
    width = 2 * np.ptp(np.quantile(trials.times, [0.25, 0.75])) / len(trials.times) ** (1 / 3)
    bins = np.linspace(first, last, int(np.clip((last - first) / (width or math.inf), 10, 120)))
    for index in experiment.seen[::-1]:
        side = experiment.sides[index]
        heights = np.histogram(trials.times[trials.sides == index], bins)[0] / (
            len(trials.times) * np.diff(bins)
        )
        ax.stairs(
            heights, bins, fill=True, alpha=0.3, color=SIDE_STYLES[side]["color"], label=f"{side}, data"
        )
        ax.plot(
            grid, _mean_density(problem, estimates, grid, index), **SIDE_STYLES[side], label=f"{side}, fitted"
        )
    ax.set(xlabel="observed time", ylabel="density", xlim=(first, last))
    ax.legend(fontsize="small")
    return ax


def draw_panels(figure: Any, panels: Mapping[str, tuple[FitProblem, Mapping[str, float]]]) -> Any:
    """On one time axis. Returns the first panel."""
    columns = math.ceil(math.sqrt(len(panels))) if len(panels) > 3 else len(panels)
    rows = math.ceil(len(panels) / columns)
    if len(panels) > 1:
        figure.set_size_inches(_PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * rows + 0.6)
    every = [problem.trials for problem, _ in panels.values()]
    last = max(trials.times[trials.sides != NO_RESPONSE].max(initial=trials.times.min()) for trials in every)
    for k, (title, (problem, estimates)) in enumerate(panels.items()):
        ax = draw_pooled(figure.add_subplot(rows, columns, k + 1), problem, estimates, last)
        shown = "".join(c for c in title if c.isprintable())
        ax.set_title(shown if len(shown) <= 40 else shown[:39] + "…", parse_math=False, fontsize="medium")
        ax.set(
            xlabel=ax.get_xlabel() * (k + columns >= len(panels)), ylabel=ax.get_ylabel() * (k % columns == 0)
        )
        if k:
            ax.get_legend().remove()
    return figure.axes[0]


def draw_fit(figure: Any, problem: FitProblem, estimates: Mapping[str, float]) -> Any:
    problem = problem.for_display()
    return draw_panels(
        figure, {title: (problem.take(trials), estimates) for title, trials in _panels(problem).items()}
    )
