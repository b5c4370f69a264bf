"""The passage from one boundary to the other, for every starting time at once.

All starting times share one kernel, so they are right-hand sides of one march. A panel's nodes serve as
starting times too, which makes the result a piecewise polynomial in both times.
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
from symgen.runtime.methods.volterra._step import level_behind, open_panel, with_last_panel
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.numerics._polynomials import gauss_rule, to_legendre
from symgen.runtime.numerics._types import Array
from symgen.runtime.problem._breakpoints import JUST_AFTER_START
from symgen.runtime.problem._case import Case

_PASSAGE_MOST_VALUES = 20_000_000  # nodes of the end times nodes of the start
_PASSAGE_MOST_NODES = 24_000
_PASSAGE_THRIFTY_STARTS = 2_500  # with more of them, separate solves are usually cheaper
_PANELS_PER_SHEET = 5  # one product serves that many panels, and skips most zeros from starts to come
_MASS_NODES = 16  # however many nodes a panel has, its error in mass is held to that of a panel of the march
_START_TAIL_WEIGHT = 0.016  # in the starting time too, the last coefficients overstate the error


class ManyStarts(AccuracyError):
    """A thrifty march foresees more starting times than it is worth."""


@lru_cache(maxsize=8)
def _birth_rule(order: int, power: int) -> tuple[Array, Array]:
    """Whether each node lies before each target, and the span from there and from the panel's start."""
    targets = np.append(gauss_rule(order)[0], 1.0)[:, None] ** power
    lags = np.maximum(targets - targets[:-1].T, 0.0)
    return lags > 0, span_weights(order, targets, np.hstack((lags, targets)))


class _PassageMarch:
    """`problem` has one boundary, and its distance is counted from the other one."""

    def __init__(
        self, problem: Problem, case: Case, starts: PassageStarts, effort: int, floor: float
    ) -> None:
        self.problem, self.case, self.starts, self.floor, self.tol = problem, case, starts, floor, starts.tol
        # Long panels of a high order need fewer calls, unless stops cut them short anyway.
        self.order = 28 if len(case.breakpoints) < 8 else 16
        self.scheme = scheme_of(self.order, cell_nodes_for(case.tol) * 2**effort)
        self.edges, self.peak = [0.0], 0.0
        self.powers: list[int] = []
        self.blocks: list[Array] = []  # for each panel, the values [its node, start]
        self.sheets: list[Array] = []  # which hold the blocks
        self.sources, self.weights = (
            np.zeros((2, 0)),
            np.zeros(0),
        )  # offset and variance; how much each matters
        self.settled = empty_history(3)
        self.recent: list[Array] = []  # for each panel that is not yet coarse, from its values to its masses
        self.last: Panel | None = None
        first = coefficient_table(problem, np.array([JUST_AFTER_START]), case.branch_at(0.0))
        self.distance = abs(first[problem.rows.distance, 0])  # between the boundaries, at the last edge

    def _moved_sources(self, panel: Panel, newborn: bool) -> Array:
        """[offset or variance, target, start], with the panel's own nodes last if they are starts."""
        order, count = self.order, len(self.weights)
        moved = np.empty((2, order + 1, count + order * newborn))
        grown = (
            panel.growth[:, :, None] * self.sources[:, None]
            if self.problem.has_leak
            else self.sources[:, None]
        )
        np.add(grown, panel.moments[:, :, -1:], out=moved[:, :, :count])
        if newborn:
            is_born, span = _birth_rule(order, panel.power)
            own = lag_moments(panel.slopes, panel.origins, span, self.problem.has_leak)[0][:, :, :-1]
            leak = np.exp(np.tensordot(panel.slopes[-1], span, 1)[:, :-1]) if self.problem.has_leak else 1.0
            own[0] += leak * panel.table[self.problem.rows.distance, -order - 1 : -1]
            # Before its start a path has no law, so any harmless value stands in.
            moved[:, :, count:] = np.where(is_born, own, own[:, -1:, :1])
        return moved

    def _hides_peak(self, panel: Panel, moved: Array, factors: Array) -> bool:
        """Whether the free density from an earlier start could peak unseen between two targets."""
        # Not if over the whole panel its variance changes little, and its mean moves by less than that.
        travel = np.ptp(panel.moments[:, :, -1], axis=1)[:, None] + np.ptp(panel.growth, axis=1)[
            :, None
        ] * np.abs(self.sources)
        lively = np.flatnonzero(~(np.maximum(travel[0] ** 2, travel[1]) < 0.5 * self.sources[1]))
        if not len(lively):
            return False
        exponents = self.problem.formulas.laws[EXPONENT](*moved[:, :, lively], *factors)
        lowest, each = exponents.argmin(axis=0), np.arange(len(lively))
        least = exponents[lowest, each]
        beside = np.maximum(
            exponents[np.maximum(lowest - 1, 0), each], exponents[np.minimum(lowest + 1, self.order), each]
        )
        cutoff = negligible_exponent(self.tol, self.floor, self.case.breakpoints[-1]) + np.log(
            self.weights[lively]
        )
        return bool((beside - least > np.maximum(SMOOTH_RISE, least - cutoff)).any())

    def _with_last(self, panel: Panel) -> tuple[History, list[Array]]:
        """The history and its weights, with the last panel sampled as finely as this one needs."""
        if (last := self.last) is None:
            return self.settled, self.recent
        problem, scheme, order = self.problem, self.scheme, self.order
        level = level_behind(problem, scheme, last.level, last.width, panel)
        unit = (last.start, last.width, last.power, last.slopes, last.origins, np.ones((1, order + 1)))
        basis = panel_rule(scheme, True, last.power, level)[1]
        history = with_last_panel(problem, scheme, self.settled, level, unit).history
        return history, [*self.recent, last.width * basis[0, :order, order:].T]

    def _solved(self, panel: Panel, forcing: Array, history: History, recent: list[Array]) -> Array:
        """The densities [target, start]."""
        problem, order = self.problem, self.order
        basis = panel_rule(self.scheme, False, panel.power, panel.level)[1]
        kernels = pair_kernels(problem, panel.table, panel.moments, panel.growth, history.history_nodes)[0]
        kernels *= 2 * problem.signs[0]
        lags, coarse = basis.shape[2], history.coarse
        pasts, first = [kernels[:, lags : lags + coarse] * history.history_nodes[0, :coarse]], lags + coarse
        for to_masses in recent:
            pasts.append(kernels[:, first : (first := first + len(to_masses))] @ to_masses)
        past, rows, count = np.hstack(pasts), _PANELS_PER_SHEET * order, len(self.weights)
        for k, sheet in enumerate(self.sheets):
            part = past[:, k * rows : (k + 1) * rows]
            forcing[:, : min(count, sheet.shape[1])] += part @ sheet[: part.shape[1], :count]
        own = panel.width * (basis @ kernels[:, :lags, None])[:, :, 0]
        return np.linalg.inv(np.eye(order + 1) - own) @ forcing

    def _keep(self, values: Array, newborn: bool) -> None:
        order, place = self.order, len(self.blocks) % _PANELS_PER_SHEET
        if not place:
            rows = _PANELS_PER_SHEET * order
            self.sheets.append(np.zeros((rows, values.shape[1] + (rows - order) * newborn)))
        self.blocks.append(self.sheets[-1][place * order : (place + 1) * order, : values.shape[1]])
        self.blocks[-1][:] = values

    def attempt(self, end: float, power: int) -> tuple[bool, float]:
        """Tries a panel up to `end`. Returns whether it was kept, and the factor for the next width."""
        problem, scheme, order, now = self.problem, self.scheme, self.order, self.edges[-1]
        width, newborn = end - now, now < self.starts.last
        place = (now, width, self.case.branch_at(end), power)
        panel, shrink = open_panel(problem, scheme, place, 0.0, self.distance, self.tol, False)
        distances = problem.signs[0] * panel.table[problem.rows.distance]
        if newborn and distances.min() <= 0:
            return False, UNUSABLE_SHRINK
        if shrink < 1:
            return False, shrink
        moved = self._moved_sources(panel, newborn)
        factors = kernel_factors(panel.table, problem.rows, order + 1)[:, 0]
        if self._hides_peak(panel, moved, factors):
            return False, UNUSABLE_SHRINK

        values, weights = problem.formulas.laws[KERNEL](*moved, *factors), self.weights
        values *= -2 * problem.signs[0]
        if newborn:
            values[:, -order:] *= _birth_rule(order, power)[0]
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

        self._keep(values[:-1], newborn)
        self.settled = carried(history, panel.moments, panel.growth, end, order)
        self.recent = recent[len(recent) - self.settled.recent.shape[1] :]
        self.sources, self.weights, self.peak, self.last = moved[:, -1].copy(), weights, peak, panel
        self.distance = abs(distances[-1])
        self.edges.append(end)
        self.powers.append(power)
        room = step_factor(panel.flow_error_ratio, len(scheme.integration))
        return True, min(step_factor(error_ratio, order), room)

    def _require_affordable(self, width: float, is_thrifty: bool) -> None:
        now, nodes = self.edges[-1], self.order * len(self.powers)
        # The latest panels tell how many more are to come, once those at the start have grown.
        if is_thrifty and len(self.powers) >= 12 and now < self.starts.last:
            to_come = 6 * self.order * (self.starts.last - now) / (now - self.edges[-7])
            if nodes + to_come / 2 > _PASSAGE_THRIFTY_STARTS:
                raise ManyStarts
        if width <= 1e-13 * now + 1e-200 or nodes > min(
            _PASSAGE_MOST_NODES, _PASSAGE_MOST_VALUES / (len(self.weights) + 1)
        ):
            raise AccuracyError(
                f"the passage between the boundaries could not be followed beyond {now:g} after t0: they "
                "are too close, or the model varies too often. Shorten t_max or raise tol."
            )

    def run(self, widest: float, is_thrifty: bool) -> None:
        width, power = self.starts.edges[min(2, len(self.starts.edges) - 1)] * self.order / 16, 1
        for edge, is_kink in zip(self.case.breakpoints, self.case.kinks):
            while (now := self.edges[-1]) < edge:
                width = min(width, widest) if now < self.starts.last else width
                end = edge if now + 1.02 * width >= edge else now + min(width, (edge - now) / 2)
                self._require_affordable(end - now, is_thrifty)
                is_kept, factor = self.attempt(end, power)
                width = (end - now) * (max(min(factor, 2.0), 0.9) if is_kept else factor)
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
    marcher: Marcher, case: Case, starts: PassageStarts, effort: int, is_thrifty: bool
) -> TablePassage:
    widest, floor = math.inf, 0.01 / case.breakpoints[-1]
    for _ in range(8):
        march = _PassageMarch(marcher.problem(case), case, starts, effort, floor)
        march.run(widest, is_thrifty)
        # Too few starting times show only once their paths arrive, when it is too late to add any.
        error_ratio, widths = march.start_error_ratio(), np.diff(march.edges)
        if 1e-280 < floor > 2 * march.peak:
            floor = max(march.peak, 1e-280)
        elif (error_ratio > 1).any():
            # A large excess does not yet fall with the full order, and each try is a whole march.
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
