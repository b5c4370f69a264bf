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

_MOST_REALISATIONS, _MOST_REALISATION_WORK = 2_500, 15_000  # of one effect; and solves, for both together
_LEAST_DEGREE, _USUAL_DEGREE, _MOST_DEGREE = 4, 8, 32  # a doubled degree reuses every realisation
_WORTH_A_DEGREE = 0.2  # unless doubling the degree cut a cell's error to this share, the cell is halved
_NORMAL_EDGES = (-5.0, -2.5, 0.0, 2.5, 5.0)  # the first cells; more are added while the rest matters
_NORMAL_STRIDE, _NORMAL_REACH = 1.5, 37.0  # beyond that, a normal law's tail underflows
# Realisations with under the first share of the mass, but over the second of the peak, show an unbounded one.
_NO_MASS, _UNBOUNDED_SHARE = 1e-14, 1e-3
# Shares of tol: for the interpolants, for the realisations that have no law, and for those beyond the cells.
_INTERPOLATION_SHARE, _FAILED_SHARE, _BEYOND_SHARE = 0.4, 0.2, 0.02
_MOST_FAILED = 0.01  # the probability of failures, however rare the outer effect's value
_HOPELESS_SHARE = 0.9  # of that allowance: if cells that fail throughout take more, refining cannot help
_NARROWEST_EFFECT_CELL = 1e-14  # a narrower cell's nodes would merge


class EffectCell:
    """A range of realisations. It has an interpolant for each choice of registration points, or failures."""

    def __init__(
        self, table: "RealisationTable", low: float, high: float, degree: int, before: float = math.inf
    ) -> None:
        self.low, self.high, self.degree, self.error_before = low, high, degree, before
        realisations, nodes = table.realisations, closed_rule(degree)[0]
        self.probability, places = (
            realisations.probability(low, high),
            (low * (1 - nodes) + high * nodes).tolist(),
        )
        for self.longer in sorted(
            {realisations.horizon_for(low, high) if table.limit < math.inf else 1.0, 1.0}
        )[::-1]:
            found = [table.shape(place, self.longer) for place in places]
            self.failures = {at: error for at, error in zip(places, found) if isinstance(error, Exception)}
            if not self.failures:
                break
        self.shapes = [shape for shape in found if isinstance(shape, Shape)]

        def weight(y: np.ndarray) -> np.ndarray:
            return np.exp(realisations.log_weight((low + high + y * (high - low)) / 2)) * (high - low) / 2

        self._unseen = table.search.unseen(low, high, degree)
        choices = () if self.failures else registration_choices(self.shapes)
        self.interpolants = [
            RegisteredInterpolant(self.shapes, points, weight, table.limit) for points in choices
        ]

    def choose(self, height: float, mass: float, good: float) -> None:
        """Sets `interpolant`, the first with an error under `good` or else the best; and `error`."""
        if self.failures:
            is_invalid = all(isinstance(error, ModelError) for error in self.failures.values())
            heaviest = max([shape.mass for shape in self.shapes], default=0.0 if is_invalid else 1.0)
            self.error = self.probability * max(1.0, heaviest / mass)
            return
        errors = np.array(
            [max(option.density_error / height, option.mass_error / mass) for option in self.interpolants]
        )
        best = int(np.argmin(np.maximum(np.nan_to_num(errors, nan=np.inf), good)))
        self.interpolant, self.error = (
            self.interpolants[best],
            float(np.nan_to_num(errors[best], nan=np.inf)) + self._unseen,
        )


class RealisationTable:
    """`shape_of(realisation, longer)` is on a horizon that many times as long. No mass is above `most`."""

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
        """Sets the average's height and mass, from each cell's best interpolant; then each cell's error."""
        best = [
            min(cell.interpolants, key=lambda option: np.nan_to_num(option.mass_error, nan=np.inf))
            for cell in self.reliable
        ]
        self.height = max([part.height for part in best] + [1e-280])
        self.mass = max(sum(part.mass for part in best), 1e-280)
        for cell in self.cells:
            cell.choose(self.height, self.mass, _INTERPOLATION_SHARE * self._tol / len(self.cells))

    def _next_step(self) -> Callable[[], None] | None:
        """The refinement that the error estimate calls for, or None if it is within tol."""
        self._measure()
        failed = [cell for cell in self.cells if cell.failures]
        lost, unresolved = (sum(cell.error for cell in cells) for cells in (failed, self.reliable))
        beyond = [self._beyond(end) for end in (0, -1)] if self.realisations.is_normal else [0.0]
        solved = sum(
            abs(cell.interpolant.weights) @ [s.mass * s.error for s in cell.shapes] for cell in self.reliable
        )
        self.error = unresolved + sum(beyond) + solved / self.mass + lost / self.realisations.rarity
        allowed = min(_FAILED_SHARE * self._tol * self.realisations.rarity, _MOST_FAILED)
        if lost > allowed:
            hopeless = [cell for cell in failed if not cell.shapes]
            if sum(cell.error for cell in hopeless) > _HOPELESS_SHARE * allowed:
                raise self._refusal(hopeless)
            return partial(
                self._refine, max((cell for cell in failed if cell.shapes), key=lambda cell: cell.error)
            )
        if max(beyond) > _BEYOND_SHARE * self._tol:
            return partial(self._extend, 0 if beyond[0] > beyond[1] else -1)
        if unresolved > _INTERPOLATION_SHARE * self._tol:
            return partial(self._refine, max(self.reliable, key=lambda cell: cell.error))
        return None

    def _beyond(self, end: int) -> float:
        """What the realisations beyond the first or the last cell may add."""
        cell = self.cells[end]
        edge = cell.high if end else -cell.low
        probability = self.realisations.probability(edge, math.inf)
        if edge > _NORMAL_REACH:
            return 0.0
        if cell.low in cell.failures if end == 0 else cell.high in cell.failures:
            return probability / self.realisations.rarity
        in_mass, in_density = (
            probability * self._most / self.mass,
            probability * cell.shapes[end].bulk[2] / self.height,
        )
        is_bounded = not self.realisations.effect.is_normal
        if is_bounded and in_mass < _NO_MASS and in_density > _UNBOUNDED_SHARE:
            name = self.realisations.name
            raise AccuracyError(
                f"the density averaged over {name} has no highest value: ever rarer realisations, beyond "
                f"{name} = {self.realisations.value(edge if end else -edge):.6g}, have ever higher peaks. "
                "Keep the start clear of the boundaries in every realisation."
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
        elif cell.high - cell.low < _NARROWEST_EFFECT_CELL:
            raise self._unsettled(cell)
        else:
            halves = (cell.low, middle), (middle, cell.high)
            self.cells[k : k + 1] = [EffectCell(self, *half, _LEAST_DEGREE) for half in halves]

    def _refusal(self, hopeless: list[EffectCell]) -> Exception:
        """Quotes the failure of a realisation that is as near the median as any."""
        failures = {place: error for cell in self.cells for place, error in cell.failures.items()}
        realisation = min(failures, key=lambda place: abs(place - self.realisations.median))
        name, error, probability = (
            self.realisations.name,
            failures[realisation],
            sum(cell.probability for cell in hopeless),
        )
        if not any(cell.shapes for cell in self.cells):
            return error  # the effect is not to blame
        where = f"for realisations of {name} with a probability of at least {probability:.1e}"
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
