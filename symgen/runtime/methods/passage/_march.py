"""The passage from one boundary to the other, for every start time at once.

All start times share one kernel, so they are right-hand sides of one march. A panel's nodes serve as start
times too, which makes the result a piecewise polynomial in both times.
"""

import math
from functools import lru_cache

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.methods.passage._starts import PassageStarts
from symgen.runtime.methods.passage._table import TablePassage
from symgen.runtime.methods.volterra._arrays import (
    coefficient_table,
    kernel_factors,
    lag_moments,
    pair_kernels,
)
from symgen.runtime.methods.volterra._control import UNUSABLE_SHRINK, step_factor
from symgen.runtime.methods.volterra._error_estimate import (
    SMOOTH_RISE,
    allowed_error,
    negligible_exponent,
    polynomial_error,
)
from symgen.runtime.methods.volterra._history import History, carried, empty_history
from symgen.runtime.methods.volterra._marcher import Marcher
from symgen.runtime.methods.volterra._problem import EXPONENT, KERNEL, Problem
from symgen.runtime.methods.volterra._rules import cell_nodes_for, panel_rule, scheme_of, span_weights
from symgen.runtime.methods.volterra._state import Panel
from symgen.runtime.methods.volterra._step import grading_behind, open_panel, with_last_panel
from symgen.runtime.methods.volterra._stopping import SHORTEST_WIDTH
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.numerics._polynomials import gauss_rule, to_legendre
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._breakpoints import JUST_AFTER_START
from symgen.runtime.problem._case import Case

_PASSAGE_MOST_VALUES = 20_000_000  # nodes of the end times nodes of the start: a bound on memory
_PASSAGE_MOST_NODES, _PASSAGE_MARCHES = 24_000, 8  # limits on the work
_PASSAGE_CHEAP_STARTS = 2_500  # with more of them, separate solves are usually cheaper
_PANELS_PER_SHEET = 5  # panels that share an array: fewer products, with few zeros for later starts
_MASS_NODES = 16  # however many nodes a panel has, its error in mass is held to that of a panel of the march
_START_TAIL_WEIGHT = 0.016  # in the start time too, the last coefficients overstate the error
# Long panels of a high order need fewer NumPy calls, unless many breakpoints cut them short anyway.
_HIGH_ORDER, _LOW_ORDER, _MANY_BREAKPOINTS = 28, 16, 8
_PASSAGE_STRETCH = 1.02  # a panel may be this much wider than planned to reach a breakpoint
_LEAST_CHANGE, _MOST_CHANGE = 0.9, 2.0  # of the width after an accepted panel, to keep the mesh even
_SHORTEST_PASSAGE_PANEL = 1e-13  # of the time: near rounding
_SLOW_CHANGE = 0.5  # of the variance: a free density that changes less over a panel hides no peak
_FORECAST_PANELS = 6  # the latest so many predict the number to come, once as many again have let widths grow
_FIRST_PASSAGE_FLOOR, _LEAST_PASSAGE_FLOOR = 0.01, 1e-280  # a low guess at peak * horizon; near underflow


class ManyStarts(AccuracyError):
    """The march predicts so many start times that separate solves should be tried first."""


@lru_cache(maxsize=8)
def _new_start_rule(order: int, power: int) -> tuple[Array, Array]:
    """Whether each node is before each target, and the span from there and from the panel's start."""
    targets = np.append(gauss_rule(order)[0], 1.0)[:, None] ** power
    lags = np.maximum(targets - targets[:-1].T, 0.0)
    return lags > 0, span_weights(order, targets, np.hstack((lags, targets)))


class _PassageMarch:
    """`problem` has one boundary, and its distance is counted from the other one."""

    def __init__(
        self, problem: Problem, case: Case, starts: PassageStarts, effort: int, floor: float
    ) -> None:
        self.problem, self.case, self.starts, self.floor, self.tol = problem, case, starts, floor, starts.tol
        self.order = _HIGH_ORDER if len(case.breakpoints) < _MANY_BREAKPOINTS else _LOW_ORDER
        self.scheme = scheme_of(self.order, cell_nodes_for(case.tol) * 2**effort)
        self.edges, self.peak = [0.0], 0.0
        self.powers: list[int] = []
        self.blocks: list[Array] = []  # for each panel, the values [its node, start]
        self.sheets: list[Array] = []  # the arrays of which the blocks are views
        self.sources = np.zeros((2, 0))  # [offset or variance, start]
        self.weights = np.zeros(0)  # how much each start matters
        self.settled = empty_history(3)
        self.recent: list[Array] = []  # for each panel that is not yet coarse, from its values to its masses
        self.last: Panel | None = None
        first = coefficient_table(problem, np.array([JUST_AFTER_START]), case.branch_at(0.0))
        self.distance = abs(first[problem.rows.distance, 0])  # between the boundaries, at the last edge

    def _moved_sources(self, panel: Panel, adds_starts: bool) -> Array:
        """[offset or variance, target, start], with the panel's own nodes last if they are starts."""
        order, count = self.order, len(self.weights)
        moved = np.empty((2, order + 1, count + order * adds_starts))
        grown = (
            panel.growth[:, :, None] * self.sources[:, None]
            if self.problem.has_leak
            else self.sources[:, None]
        )
        np.add(grown, panel.moments[:, :, -1:], out=moved[:, :, :count])
        if adds_starts:
            has_started, span = _new_start_rule(order, panel.power)
            new = lag_moments(panel.slopes, panel.origins, span, self.problem.has_leak)[0][:, :, :-1]
            leak = np.exp(np.tensordot(panel.slopes[-1], span, 1)[:, :-1]) if self.problem.has_leak else 1.0
            new[0] += leak * panel.table[self.problem.rows.distance, -order - 1 : -1]
            # Before its start a path has no law, so any harmless value stands in.
            moved[:, :, count:] = np.where(has_started, new, new[:, -1:, :1])
        return moved

    def _hides_peak(self, panel: Panel, moved: Array, factors: Array) -> bool:
        """Whether the free density from an earlier start could peak unseen between two targets."""
        shift, growth = np.ptp(panel.moments[:, :, -1], axis=1), np.ptp(panel.growth, axis=1)
        travel = shift[:, None] + growth[:, None] * np.abs(self.sources)  # of the offset and of the variance
        moving = np.flatnonzero(~(np.maximum(travel[0] ** 2, travel[1]) < _SLOW_CHANGE * self.sources[1]))
        if not len(moving):
            return False
        exponents = self.problem.formulas.law_functions[EXPONENT](*moved[:, :, moving], *factors)
        lowest, each = exponents.argmin(axis=0), np.arange(len(moving))
        least = exponents[lowest, each]
        beside = np.maximum(
            exponents[np.maximum(lowest - 1, 0), each], exponents[np.minimum(lowest + 1, self.order), each]
        )
        cutoff = negligible_exponent(self.tol, self.floor, self.case.breakpoints[-1]) + np.log(
            self.weights[moving]
        )
        return bool((beside - least > np.maximum(SMOOTH_RISE, least - cutoff)).any())

    def _with_last(self, panel: Panel) -> tuple[History, list[Array]]:
        """The history and its weights, with the last panel sampled as finely as this one needs."""
        if (last := self.last) is None:
            return self.settled, self.recent
        problem, scheme, order = self.problem, self.scheme, self.order
        grading = grading_behind(problem, scheme, last.grading, last.width, panel)
        unit = (last.start, last.width, last.power, last.slopes, last.origins, np.ones((1, order + 1)))
        basis = panel_rule(scheme, True, last.power, grading)[1]
        history = with_last_panel(problem, scheme, self.settled, grading, unit).history
        return history, [*self.recent, last.width * basis[0, :order, order:].T]

    def _solved(self, panel: Panel, forcing: Array, history: History, recent: list[Array]) -> Array:
        """The densities [target, start]."""
        problem, order = self.problem, self.order
        basis = panel_rule(self.scheme, False, panel.power, panel.grading)[1]
        kernels = pair_kernels(problem, panel.table, panel.moments, panel.growth, history.nodes)[0]
        kernels *= 2 * problem.signs[0]
        lags, coarse = basis.shape[2], history.coarse
        pasts, first = [kernels[:, lags : lags + coarse] * history.nodes[0, :coarse]], lags + coarse
        for to_masses in recent:
            pasts.append(kernels[:, first : (first := first + len(to_masses))] @ to_masses)
        past, rows, count = np.hstack(pasts), _PANELS_PER_SHEET * order, len(self.weights)
        for k, sheet in enumerate(self.sheets):
            part = past[:, k * rows : (k + 1) * rows]
            forcing[:, : min(count, sheet.shape[1])] += part @ sheet[: part.shape[1], :count]
        matrix = panel.width * (basis @ kernels[:, :lags, None])[:, :, 0]
        return np.linalg.inv(np.eye(order + 1) - matrix) @ forcing

    def _keep(self, values: Array, adds_starts: bool) -> None:
        order, place = self.order, len(self.blocks) % _PANELS_PER_SHEET
        if not place:
            rows = _PANELS_PER_SHEET * order
            self.sheets.append(np.zeros((rows, values.shape[1] + (rows - order) * adds_starts)))
        self.blocks.append(self.sheets[-1][place * order : (place + 1) * order, : values.shape[1]])
        self.blocks[-1][:] = values

    def attempt(self, end: float, power: int) -> tuple[bool, float]:
        """Tries a panel up to `end`. Returns whether it was kept, and the factor for the next width."""
        problem, scheme, order, now = self.problem, self.scheme, self.order, self.edges[-1]
        width, adds_starts = end - now, now < self.starts.last
        place = (now, width, self.case.branch_at(end), power)
        panel, shrink = open_panel(problem, scheme, place, 0.0, self.distance, self.tol, False)
        distances = problem.signs[0] * panel.table[problem.rows.distance]
        if adds_starts and distances.min() <= 0:
            return False, UNUSABLE_SHRINK
        if shrink < 1:
            return False, shrink
        moved = self._moved_sources(panel, adds_starts)
        factors = kernel_factors(panel.table, problem.rows, order + 1)[:, 0]
        if self._hides_peak(panel, moved, factors):
            return False, UNUSABLE_SHRINK

        values, weights = problem.formulas.law_functions[KERNEL](*moved, *factors), self.weights
        values *= -2 * problem.signs[0]
        if adds_starts:
            values[:, -order:] *= _new_start_rule(order, power)[0]
            weights = np.append(weights, np.full(order, self.starts.weight(now, end)))
        history, recent = self.settled, self.recent
        if len(problem.pairs):
            history, recent = self._with_last(panel)
            values = self._solved(panel, values, history, recent)
        peak = max(self.peak, (values.max(axis=0) * weights).max(initial=0.0))
        at_end, *last_terms = np.abs(scheme.summary[power - 1, :, 1:4].T @ values) * weights
        error = polynomial_error(at_end.max(initial=0.0), np.add(*last_terms).max(initial=0.0))
        error_ratio = error / allowed_error(self.tol, max(peak, self.floor), _MASS_NODES, width)
        if not error_ratio <= 1:
            return False, step_factor(error_ratio, order) if error_ratio < math.inf else UNUSABLE_SHRINK

        self._keep(values[:-1], adds_starts)
        self.settled = carried(history, panel.moments, panel.growth, end, order)
        self.recent = recent[len(recent) - self.settled.recent.shape[1] :]
        self.sources, self.weights, self.peak, self.last = moved[:, -1].copy(), weights, peak, panel
        self.distance = abs(distances[-1])
        self.edges.append(end)
        self.powers.append(power)
        room = step_factor(panel.flow_error_ratio, len(scheme.integration))
        return True, min(step_factor(error_ratio, order), room)

    def _require_affordable(self, width: float, may_decline: bool) -> None:
        now, nodes = self.edges[-1], self.order * len(self.powers)
        if may_decline and len(self.powers) >= 2 * _FORECAST_PANELS and now < self.starts.last:
            covered = now - self.edges[-1 - _FORECAST_PANELS]
            to_come = _FORECAST_PANELS * self.order * (self.starts.last - now) / covered
            if nodes + to_come / 2 > _PASSAGE_CHEAP_STARTS:
                raise ManyStarts
        most_nodes = min(_PASSAGE_MOST_NODES, _PASSAGE_MOST_VALUES / (len(self.weights) + 1))
        if width <= _SHORTEST_PASSAGE_PANEL * now + SHORTEST_WIDTH or nodes > most_nodes:
            raise AccuracyError(
                f"the passage between the boundaries could not be followed beyond {now:g} after t0: they "
                "are too close, or the model varies too often. Shorten t_max or raise tol."
            )

    def run(self, widest: float, may_decline: bool) -> None:
        width, power = self.starts.edges[min(2, len(self.starts.edges) - 1)] * self.order / _LOW_ORDER, 1
        for edge, is_kink in zip(self.case.breakpoints, self.case.kinks):
            while (now := self.edges[-1]) < edge:
                width = min(width, widest) if now < self.starts.last else width
                end = edge if now + _PASSAGE_STRETCH * width >= edge else now + min(width, (edge - now) / 2)
                self._require_affordable(end - now, may_decline)
                is_kept, factor = self.attempt(end, power)
                width = (end - now) * (max(min(factor, _MOST_CHANGE), _LEAST_CHANGE) if is_kept else factor)
                power = 1 if is_kept else power
            power = 2 if is_kink else 1

    def start_error_ratio(self) -> Array:
        """For each panel of starts, the error of interpolating between them over what is allowed."""
        order, scale = self.order, max(self.peak, self.floor)
        last_terms, worst = to_legendre(order)[:, -2:], np.zeros(len(self.weights) // order)
        for block, width in zip(self.blocks, np.diff(self.edges)):
            tails = (
                np.abs(block.reshape(-1, order) @ last_terms).reshape(order, -1, 2).max(axis=0).sum(axis=1)
            )
            worst[: len(tails)] = np.maximum(
                worst[: len(tails)], tails / allowed_error(self.tol, scale, _MASS_NODES, width)
            )
        return _START_TAIL_WEIGHT * worst * self.weights[::order]


def marched_passage(
    marcher: Marcher, case: Case, starts: PassageStarts, effort: int, may_decline: bool
) -> TablePassage:
    """Marches again with a lower floor if passages are rare, or with shorter panels for more start times."""
    widest, floor = math.inf, _FIRST_PASSAGE_FLOOR / case.breakpoints[-1]
    for _ in range(_PASSAGE_MARCHES):
        march = _PassageMarch(marcher.problem(case), case, starts, effort, floor)
        march.run(widest, may_decline)
        # Too few start times show only once their paths arrive, when it is too late to add any.
        error_ratio, widths = march.start_error_ratio(), np.diff(march.edges)
        if floor > max(2 * march.peak, _LEAST_PASSAGE_FLOOR):
            floor = max(march.peak, _LEAST_PASSAGE_FLOOR)
        elif (error_ratio > 1).any():
            # A large error ratio does not yet fall with the full order, and each try is a whole march.
            widest = min(
                widths[k] * step_factor(error_ratio[k], march.order // 3)
                for k in np.flatnonzero(error_ratio > 1)
            )
        else:
            mesh = Pieces(np.array(march.edges), np.array(march.powers), np.zeros((0, 0)))
            return TablePassage(mesh, march.blocks)
    raise AccuracyError(
        "the passage between the boundaries depends too sharply on its starting time. Raise tol."
    )
