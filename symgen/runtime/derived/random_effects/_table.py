"""Divides a random effect's range into cells, until the interpolant of each is accurate."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.derived.random_effects._features import HiddenFeatures
from symgen.runtime.derived.random_effects._interpolation import RegisteredInterpolant, registration_choices
from symgen.runtime.derived.random_effects._realisations import Realisations
from symgen.runtime.derived.random_effects._shapes import Shape
from symgen.runtime.numerics._polynomials import closed_rule

_MOST_REALISATIONS, _MOST_REALISATION_WORK = 2_500, 15_000  # of one name; and solves, for both names together
_LEAST_DEGREE, _USUAL_DEGREE, _MOST_DEGREE = 4, 8, 32
_WORTH_A_DEGREE = 0.2  # a cell whose error fell by less than this is halved, and not given more realisations
_NORMAL_EDGES = (-5.0, -2.5, 0.0, 2.5, 5.0)
_NORMAL_STRIDE, _NORMAL_REACH = 1.5, 37.0  # beyond that, a normal law's tail underflows
_NO_MASS, _UNBOUNDED_SHARE = (
    1e-14,
    1e-3,
)  # realisations with that little of the mass add less to a finite peak
# Shares of tol: for the interpolants, for the realisations that have no law, and for those beyond the cells.
_INTERPOLATION_SHARE, _FAILED_SHARE, _BEYOND_SHARE = 0.4, 0.2, 0.02


class EffectCell:
    """Has either `interpolants`, one for each choice of registration points, or the `failures` of its realisations."""

    def __init__(
        self, table: "RealisationTable", low: float, high: float, degree: int, before: float = math.inf
    ) -> None:
        self.low, self.high, self.degree, self.error_before = low, high, degree, before
        realisations, nodes = table.realisations, closed_rule(degree)[0]
        self.chance, places = realisations.chance(low, high), (low * (1 - nodes) + high * nodes).tolist()
        for self.longer in sorted(
            {realisations.horizon_for(low, high) if table.limit < math.inf else 1.0, 1.0}
        )[::-1]:
            found = [table.shape(own, self.longer) for own in places]
            self.failures = {own: error for own, error in zip(places, found) if isinstance(error, Exception)}
            if not self.failures:
                break
        self.shapes = [own for own in found if isinstance(own, Shape)]

        def weight(y: np.ndarray) -> np.ndarray:
            return np.exp(realisations.log_weight((low + high + y * (high - low)) / 2)) * (high - low) / 2

        self._unseen = table.search.unseen(low, high, degree)
        choices = () if self.failures else registration_choices(self.shapes)
        self.interpolants = [RegisteredInterpolant(self.shapes, own, weight, table.limit) for own in choices]

    def choose(self, height: float, mass: float, good: float) -> None:
        """Sets `interpolant`, the first that is good or else the best, and `error`, on the scale of tol."""
        if self.failures:
            is_invalid = all(isinstance(own, ModelError) for own in self.failures.values())
            heaviest = max([own.mass for own in self.shapes], default=0.0 if is_invalid else 1.0)
            self.error = self.chance * max(1.0, heaviest / mass)
            return
        errors = np.array(
            [max(own.density_error / height, own.mass_error / mass) for own in self.interpolants]
        )
        best = int(np.argmin(np.maximum(np.nan_to_num(errors, nan=np.inf), good)))
        self.interpolant, self.error = (
            self.interpolants[best],
            float(np.nan_to_num(errors[best], nan=np.inf)) + self._unseen,
        )


class RealisationTable:
    """`shape_of(realisation, longer)` is on a horizon that many times as long. No realisation's mass is above `most`."""

    def __init__(
        self,
        realisations: Realisations,
        shape_of: Callable[[float, float], Shape],
        limit: float,
        most: float = 1.0,
    ) -> None:
        self.realisations, self.limit, self._most, self._tol = (
            realisations,
            limit,
            most,
            realisations.case.tol,
        )

        @cache
        def shape(realisation: float, longer: float) -> Shape | Exception:
            try:
                return shape_of(realisation, longer)
            except (ModelError, AccuracyError) as error:
                return error

        self.shape, self.search, work = shape, HiddenFeatures(realisations), realisations.work
        edges = _NORMAL_EDGES if realisations.is_normal else (0.0, 1.0)
        self.cells = [EffectCell(self, low, high, _USUAL_DEGREE) for low, high in zip(edges, edges[1:])]
        while (step := self._next_step()) is not None:
            if (
                shape.cache_info().currsize > _MOST_REALISATIONS
                or realisations.work - work > _MOST_REALISATION_WORK
            ):
                raise self._unsettled(max(self.cells, key=lambda cell: cell.error))
            step()

    @property
    def reliable(self) -> list[EffectCell]:
        return [cell for cell in self.cells if not cell.failures]

    def _measure(self) -> None:
        """The scales, from the interpolants that are best for their own size; then each cell's error."""
        best = [
            min(cell.interpolants, key=lambda own: np.nan_to_num(own.mass_error, nan=np.inf))
            for cell in self.reliable
        ]
        self.height = max([own.height for own in best] + [1e-280])
        self.mass = max(sum(own.mass for own in best), 1e-280)
        for cell in self.cells:
            cell.choose(self.height, self.mass, _INTERPOLATION_SHARE * self._tol / len(self.cells))

    def _next_step(self) -> Callable[[], None] | None:
        """What most needs doing, if anything does."""
        self._measure()
        failed = [cell for cell in self.cells if cell.failures]
        lost, missed = (sum(cell.error for cell in own) for own in (failed, self.reliable))
        beyond = [self._beyond(end) for end in (0, -1)] if self.realisations.is_normal else [0.0]
        solved = sum(
            abs(cell.interpolant.weights) @ [s.mass * s.error for s in cell.shapes] for cell in self.reliable
        )
        self.error = missed + sum(beyond) + solved / self.mass + lost / self.realisations.rarity
        allowed = min(_FAILED_SHARE * self._tol * self.realisations.rarity, 0.01)
        if lost > allowed:
            hopeless = [cell for cell in failed if not cell.shapes]
            if sum(cell.error for cell in hopeless) > 0.9 * allowed:
                raise self._refusal(hopeless)
            return partial(
                self._refine, max((own for own in failed if own.shapes), key=lambda own: own.error)
            )
        if max(beyond) > _BEYOND_SHARE * self._tol:
            return partial(self._extend, 0 if beyond[0] > beyond[1] else -1)
        if missed > _INTERPOLATION_SHARE * self._tol:
            return partial(self._refine, max(self.reliable, key=lambda cell: cell.error))
        return None

    def _beyond(self, end: int) -> float:
        """What the realisations beyond the first or the last cell may add."""
        cell = self.cells[end]
        edge = cell.high if end else -cell.low
        chance = self.realisations.chance(edge, math.inf)
        if edge > _NORMAL_REACH:
            return 0.0
        if cell.low in cell.failures if end == 0 else cell.high in cell.failures:
            return chance / self.realisations.rarity
        in_mass, in_density = chance * self._most / self.mass, chance * cell.shapes[end].bulk[2] / self.height
        is_bounded = not self.realisations.effect.is_normal
        if is_bounded and in_mass < _NO_MASS and in_density > _UNBOUNDED_SHARE:
            name = self.realisations.name
            raise AccuracyError(
                f"the density averaged over {name} has no highest value: ever rarer draws, beyond {name} = "
                f"{self.realisations.value(edge if end else -edge):.6g}, have ever higher peaks. "
                "Keep the start clear of the boundaries for every draw."
            )
        return max(in_mass, in_density)

    def _extend(self, end: int) -> None:
        low = self.cells[-1].high if end else self.cells[0].low - _NORMAL_STRIDE
        self.cells.insert(
            len(self.cells) if end else 0, EffectCell(self, low, low + _NORMAL_STRIDE, _LEAST_DEGREE)
        )

    def _refine(self, cell: EffectCell) -> None:
        k, middle = self.cells.index(cell), (cell.low + cell.high) / 2
        is_converging = cell.degree < _USUAL_DEGREE or cell.error < _WORTH_A_DEGREE * cell.error_before
        if not cell.failures and cell.degree < _MOST_DEGREE and is_converging:
            self.cells[k] = EffectCell(self, cell.low, cell.high, 2 * cell.degree, cell.error)
        elif cell.high - cell.low < 1e-14:
            raise self._unsettled(cell)
        else:
            halves = (cell.low, middle), (middle, cell.high)
            self.cells[k : k + 1] = [EffectCell(self, *own, _LEAST_DEGREE) for own in halves]

    def _refusal(self, hopeless: list[EffectCell]) -> Exception:
        """Quotes the failure of a realisation that is as near the median as any."""
        failures = {own: error for cell in self.cells for own, error in cell.failures.items()}
        realisation = min(failures, key=lambda own: abs(own - self.realisations.median))
        name, error, chance = (
            self.realisations.name,
            failures[realisation],
            sum(cell.chance for cell in hopeless),
        )
        if not any(cell.shapes for cell in self.cells):
            return error  # the name is not to blame
        where = f"for draws of {name} with a probability of at least {chance:.1e}"
        example = f"At {name} = {self.realisations.value(realisation):.6g}, {error}"
        if isinstance(error, ModelError):
            return ModelError(
                f"random: the model is invalid {where}, too much for tol = {self._tol:g}. {example} "
                f"Write the formulas so that every {name} is valid, as exp({name}) does for a positive value."
            )
        return AccuracyError(f"tol = {self._tol:g} was not reached {where}. {example}")

    def _unsettled(self, cell: EffectCell) -> Exception:
        for realisation, error in cell.failures.items():
            return type(error)(
                f"random: at {self.realisations.name} = {self.realisations.value(realisation):.6g}, {error}"
            )
        name, value = self.realisations.name, self.realisations.value((cell.low + cell.high) / 2)
        return AccuracyError(
            f"tol = {self._tol:g} was not reached: the average over {name} has an error of {self.error:.1e}, "
            f"since the law changes too abruptly near {name} = {value:.6g}. Raise tol."
        )
