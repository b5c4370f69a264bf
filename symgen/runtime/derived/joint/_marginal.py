"""One boundary's hitting time, followed past the horizon for as long as paths arrive."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.derived._horizon import PLAIN_STRIDE, GrowingHorizon
from symgen.runtime.derived.joint._two_hits import marginal_engine
from symgen.runtime.laws._law import ExitLaw
from symgen.runtime.methods._engine import Engine
from symgen.runtime.problem._case import Case

_AFFORDABLE_PANELS, _MOST_HORIZONS = 300, 1e30  # limits on the work; a marginal may be left unsettled
# Each goes 3/4 of the way to a model's end. After many more, any density would seem to have ceased.
_STEPS_TO_AN_END = 6
_END_BISECTIONS = 24  # place that end far more finely than those steps approach it
_LONGEST_MARGINAL_STRIDE = 256.0  # the copula solves the joint law up to the horizon that is kept


class WholeMarginal(NamedTuple):
    law: ExitLaw
    is_settled: bool  # whether it holds all the paths that ever arrive

    @property
    def horizon(self) -> float:
        return self.law.t_max - self.law.t0

    @property
    def mass(self) -> float:
        return min(self.law.mass(self.law.sides[0]), 1.0)


def _assessed(law: ExitLaw, since: float, tol: float) -> WholeMarginal:
    """It has settled if nothing survives, or if next to nothing has arrived `since` that time."""
    return WholeMarginal(law, law.total_mass > 1 - tol / 2 or law.has_ceased(since, tol))


def _towards_the_end(engine: Engine, case: Case, growing: GrowingHorizon) -> Iterator[WholeMarginal]:
    """If the formulas end before the next horizon: the law on horizons that close in on that end."""
    reached = growing.horizon
    if (end := _model_end(engine, case, reached, PLAIN_STRIDE * reached)) is not None:
        horizons = end - (end - reached) / PLAIN_STRIDE ** np.arange(_STEPS_TO_AN_END + 1)
        with suppress(AccuracyError, ModelError):
            for before, horizon in zip(horizons, horizons[1:]):
                yield _assessed(growing.solved_until(horizon)[1], before, case.tol)


def _model_end(engine: Engine, case: Case, low: float, high: float) -> float | None:
    """Where the formulas stop making sense between two horizons, as a bridge's do; None if they do not."""

    def holds(elapsed: float) -> bool:
        try:
            engine.geometry.check_formulas(engine.case_until(case, elapsed, case.tol))
        except (AccuracyError, ModelError):
            return False
        return True

    # The end of an input's recording is not the end of the process.
    if any(given.knots[-1] < high for given in case.inputs) or holds(high):
        return None
    for _ in range(_END_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def followed_marginal(engine: Engine, case: Case, side: int, first: ExitLaw) -> WholeMarginal:
    """The marginal on the shortest horizon that holds all the mass found on the longest affordable one."""
    tol, horizon, alone = case.tol, first.t_max - first.t0, marginal_engine(engine, case, side)
    found = [_assessed(first, horizon / PLAIN_STRIDE, tol)]
    # Cases come from the whole model, since the joint law needs both boundaries' breakpoints.
    growing = GrowingHorizon(
        partial(engine.case_until, case, tol=tol / 4),
        alone.solve,
        horizon,
        lambda stride: min(2 * stride, _LONGEST_MARGINAL_STRIDE),
        len(first.edges),
    )
    while found[-1].mass <= 1 - tol / 2:
        if growing.panels > _AFFORDABLE_PANELS or growing.horizon > _MOST_HORIZONS * horizon:
            break
        try:
            found.append(_assessed(growing.extend()[1], growing.horizon / PLAIN_STRIDE, tol))
        except (AccuracyError, ModelError):
            found += _towards_the_end(engine, case, growing)
            break
    whole = found[-1].mass * (1 - tol / 2)
    return next((marginal for marginal in found if marginal.is_settled and marginal.mass >= whole), found[-1])
