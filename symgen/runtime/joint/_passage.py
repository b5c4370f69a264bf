"""The passage from one boundary to the other, for every starting time at once.

All starting times share one kernel, so they are right-hand sides of one march. A panel's nodes serve as
starting times too, which makes the result a piecewise polynomial in both times.
"""

import math

import numpy as np

from symgen._errors import AccuracyError
from symgen.runtime.cases._geometry import Case
from symgen.runtime.joint._passage_table import PASSAGE_ORDER, TablePassage
from symgen.runtime.results._pieces import Array, Pieces, to_legendre
from symgen.runtime.targets._arrays import (
    coefficient_table,
    kernel_factors,
    lag_moments,
    pair_kernels,
    released,
)
from symgen.runtime.volterra._control import step_factor
from symgen.runtime.volterra._flow import flow_roughness, kernel_pace, level_for, panel_flow
from symgen.runtime.volterra._history import carried, empty_history, with_panel
from symgen.runtime.volterra._problem import EXPONENT, KERNEL, Problem
from symgen.runtime.volterra._rules import cell_nodes_for, panel_rule, scheme_of, span_weights
from symgen.runtime.volterra._solver import VolterraSolver
from symgen.runtime.volterra._step import SINGULAR_REACH, SMOOTH_REACH

_MAX_BLOCKS = 80_000  # panels times panels of starting times
_MAX_PASSAGE_PANELS = 1_500


class _PassageMarch:
    """`problem` has one boundary, and its distance is counted from the other one."""

    def __init__(self, problem: Problem, case: Case, first: Pieces, effort: int, floor: float) -> None:
        self.problem, self.case, self.first, self.floor = problem, case, first, floor
        self.scheme, self.tol = (
            scheme_of(PASSAGE_ORDER, cell_nodes_for(case.tol) * 2**effort),
            case.tol / 8**effort,
        )
        times = np.linspace(first.edges[:-1], first.edges[1:], 9)
        self.first_peak = float(first(times).max()) + 1e-300
        self.last_start = times[
            first(times) > 1e-3 * self.tol * min(self.first_peak, 1 / first.edges[-1])
        ].max(initial=0.0)
        self.last_start = first.edges[
            min(np.searchsorted(first.edges, self.last_start), len(first.edges) - 1)
        ]
        self.edges, self.peak = [0.0], 0.0
        self.powers: list[int] = []
        self.values = np.zeros(
            (4 * PASSAGE_ORDER, 4 * PASSAGE_ORDER)
        )  # [end's node, start's node], with room to grow
        self.sources, self.weights = np.zeros((3, 0)), np.zeros(0)  # as particles; how much each one matters
        self.settled = empty_history(3)
        self.recent: list[Array] = []  # for each panel that is not yet coarse, from its values to its masses
        self.last: tuple | None = None  # the last panel's slopes, origins and level
        targets = self.scheme.times[:, -PASSAGE_ORDER - 1 :, None]
        self.lags = np.maximum(targets - targets[:, :-1].transpose(0, 2, 1), 0.0)
        self.birth_spans = [
            span_weights(PASSAGE_ORDER, end, np.hstack((lag, end))) for end, lag in zip(targets, self.lags)
        ]

    def _forcing(self, table: Array, slopes: Array, origins: Array, power: int, newborn: bool) -> tuple:
        """The forcing and the exponents [target, source], and the sources as they are at the panel's end."""
        moments, growth = lag_moments(slopes, origins, self.birth_spans[power - 1], self.problem.has_leak)
        moved = growth[:, :, None] * self.sources[1:, None] + moments[:, :, -1:]
        is_born = np.ones(moved.shape[1:], bool)
        if newborn:
            leak = np.exp(np.tensordot(slopes[-1], self.birth_spans[power - 1][:, :, :-1], 1))
            own = np.array(
                [
                    moments[0, :, :-1] + leak * table[self.problem.rows.distance, -PASSAGE_ORDER - 1 : -1],
                    moments[1, :, :-1],
                ]
            )
            moved, is_born = (
                np.concatenate((moved, own), axis=2),
                np.hstack((is_born, self.lags[power - 1] > 0)),
            )
        arguments, laws = (
            (*moved, *kernel_factors(table, self.problem.rows, PASSAGE_ORDER + 1)[:, 0]),
            self.problem.formulas.laws,
        )
        forcing = np.where(is_born, -2 * self.problem.signs[0] * laws[KERNEL](*arguments), 0.0)
        return (
            forcing,
            np.where(is_born, laws[EXPONENT](*arguments), 1e300),
            np.vstack((moved[0, -1] * 0, moved[:, -1])),
        )

    def _with_last(self, width: float, power: int, pace: float) -> tuple:
        """The history and its weights, with the last panel sampled as finely as this one needs."""
        if self.last is None:
            return self.settled, self.recent
        (slopes, origins, level), start, end = self.last, *self.edges[-2:]
        reach = (
            (SMOOTH_REACH if power == 1 and self.problem.is_regular else SINGULAR_REACH)
            * width
            * self.scheme.times[power - 1, -PASSAGE_ORDER - 1]
        )
        span, basis = panel_rule(
            self.scheme, True, self.powers[-1], max(level, level_for((end - start) * max(pace, 1 / reach)))
        )
        newest = released(
            np.ones((1, PASSAGE_ORDER + 1)),
            end - start,
            basis,
            lag_moments(slopes, origins, span, self.problem.has_leak)[0],
        )
        history = with_panel(self.settled, newest, PASSAGE_ORDER, start, end - start, self.powers[-1])
        return history, [*self.recent, (end - start) * basis[0, :PASSAGE_ORDER, PASSAGE_ORDER:].T]

    def attempt(self, end: float, power: int) -> tuple[bool, float]:
        """Tries a panel up to `end`. Returns whether it was kept, and the factor for the next width."""
        problem, scheme, now = self.problem, self.scheme, self.edges[-1]
        width, newborn = end - now, now < self.last_start
        times = now + width * scheme.times[power - 1]
        table = coefficient_table(problem, times, self.case.branch_at(end))
        pace = kernel_pace(table, problem.rows, PASSAGE_ORDER)
        if math.isnan(pace) or (newborn and (problem.signs[0] * table[problem.rows.distance] <= 0).any()):
            return False, 0.4
        slopes, origins = panel_flow(table, 1, width, problem.has_leak, scheme.integration, scheme.rate_tail)
        span, basis = panel_rule(scheme, False, power, level := level_for(width * pace))
        moments, growth = lag_moments(slopes, origins, span, problem.has_leak)
        roughness = flow_roughness(
            slopes, scheme.rate_tail, moments[1, -1, -1], abs(table[problem.rows.distance, 0]), self.tol
        )
        if roughness > 1:
            return False, step_factor(roughness, len(scheme.integration))
        values, exponents, sources = self._forcing(table, slopes, origins, power, newborn)
        weights = np.append(
            self.weights, np.full(PASSAGE_ORDER * newborn, np.abs(self.first(times)).max() / self.first_peak)
        )
        lowest, columns = exponents.argmin(axis=0), np.arange(len(weights))
        least, beside = (
            exponents[lowest, columns],
            exponents[np.clip([lowest - 1, lowest + 1], 0, PASSAGE_ORDER), columns].max(axis=0),
        )
        cutoff = 15 + np.log(weights / self.tol / min(1.0, self.floor * self.case.stops[-1]))
        if (beside - least > np.maximum(4.0, least - cutoff))[: len(self.weights)].any():
            return False, 0.4

        history, recent = self._with_last(width, power, pace)
        known = PASSAGE_ORDER * len(self.powers)
        if len(problem.pairs):
            kernels = (
                2 * problem.signs[0] * pair_kernels(problem, table, moments, growth, history.particles)[0]
            )
            own, coarse, *graded = np.split(
                kernels, np.cumsum([basis.shape[2], history.coarse, *map(len, recent)])[:-1], axis=1
            )
            past = np.hstack(
                [coarse * history.particles[0, : history.coarse], *map(np.matmul, graded, recent)]
            )
            values[:, : len(self.weights)] += past @ self.values[:known, : len(self.weights)]
            values = (
                np.linalg.inv(np.eye(PASSAGE_ORDER + 1) - width * (basis @ own[:, :, None])[:, :, 0]) @ values
            )
        peak = max(self.peak, (values * weights).max(initial=0.0))
        summary = np.abs(scheme.summary[power - 1, :, 1:4].T @ values) * weights
        error = np.maximum(summary[0], 0.03 * (summary[1] + summary[2])).max(initial=0.0)
        excess = error / (0.4 * self.tol * min(max(peak, self.floor), PASSAGE_ORDER / width))
        if not excess <= 1:
            return False, step_factor(excess, PASSAGE_ORDER) if excess < math.inf else 0.4

        room = np.array(self.values.shape)
        self.values = (
            np.pad(
                self.values, [(0, extra) for extra in room * (room < (known + PASSAGE_ORDER, len(weights)))]
            )
            if (room < (known + PASSAGE_ORDER, len(weights))).any()
            else self.values
        )
        self.values[known : known + PASSAGE_ORDER, : len(weights)] = values[:-1]
        self.settled = carried(history, moments, growth, end, PASSAGE_ORDER)
        self.recent = recent[len(recent) - self.settled.recent.shape[1] :]
        self.sources, self.weights, self.peak, self.last = sources, weights, peak, (slopes, origins, level)
        self.edges.append(end)
        self.powers.append(power)
        return True, min(step_factor(excess, PASSAGE_ORDER), step_factor(roughness, len(scheme.integration)))

    def run(self, widest: float) -> None:
        width, power = self.first.edges[min(2, len(self.first.edges) - 1)], 1
        for stop, is_kink in zip(self.case.stops, self.case.kinks):
            while (now := self.edges[-1]) < stop:
                width = min(width, widest) if now < self.last_start else width
                end = stop if now + 1.02 * width >= stop else now + min(width, (stop - now) / 2)
                panels = len(self.powers)
                if (
                    end - now <= 1e-13 * now + 1e-200
                    or panels > _MAX_PASSAGE_PANELS
                    or panels * len(self.weights) > _MAX_BLOCKS * PASSAGE_ORDER
                ):
                    raise AccuracyError(
                        f"the passage between the boundaries could not be followed beyond {now:g} "
                        "after t0: they "
                        "are too close, or the model varies too often. Shorten t_max or raise tol."
                    )
                is_kept, factor = self.attempt(end, power)
                width, power = (
                    (end - now) * (max(min(factor, 2.0), 0.9) if is_kept else factor),
                    1 if is_kept else power,
                )
            power = 2 if is_kink else 1

    def series(self) -> Array:
        ends, starts = len(self.powers), len(self.weights) // PASSAGE_ORDER
        values = self.values[: ends * PASSAGE_ORDER, : starts * PASSAGE_ORDER].T.reshape(
            starts, PASSAGE_ORDER, ends * PASSAGE_ORDER
        )
        return (to_legendre(PASSAGE_ORDER).T @ values).reshape(
            starts, PASSAGE_ORDER, ends, PASSAGE_ORDER
        ) @ to_legendre(PASSAGE_ORDER)


def table_passage(solver: VolterraSolver, case: Case, first: Pieces, effort: int) -> TablePassage:
    """`first` is the density of the starting times, which says where accuracy matters."""
    widest, floor = math.inf, 0.01 / case.stops[-1]
    for _ in range(8):
        march = _PassageMarch(solver.problem(case), case, first, effort, floor)
        march.run(widest)
        series, widths = march.series(), np.diff(march.edges)
        # Too few starting times show only once their paths arrive, when it is too late to add any.
        tails = np.abs(series[:, -2:]).sum(axis=(1, 3)) * march.weights[::PASSAGE_ORDER, None]
        excess = (
            0.02 * tails / (march.tol * np.minimum(max(march.peak, floor), PASSAGE_ORDER / widths))
        ).max(axis=1)
        if 1e-280 < floor > 2 * march.peak:
            floor = max(march.peak, 1e-280)
        elif (excess > 1).any():
            widest = min(
                widths[k] * step_factor(excess[k], PASSAGE_ORDER) for k in np.flatnonzero(excess > 1)
            )
        else:
            return TablePassage(
                Pieces(np.array(march.edges), np.array(march.powers), np.zeros((0, 0))), series
            )
    raise AccuracyError(
        "the passage between the boundaries depends too sharply on its starting time. Raise tol."
    )
