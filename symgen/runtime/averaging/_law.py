"""The law, and the survivors, averaged over one name by a table of its draws."""

import math
from collections import defaultdict
from contextlib import suppress
from functools import partial

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.averaging._draws import Draws
from symgen.runtime.averaging._fit import fitted_pieces
from symgen.runtime.averaging._shapes import (
    SAME_PLACE,
    DrawShape,
    KinkedLaw,
    exit_shape,
    survivor_shape,
)
from symgen.runtime.averaging._table import DrawTable
from symgen.runtime.averaging._tails import averaged_tails
from symgen.runtime.results._law import Atom, ExitLaw, Survivors
from symgen.runtime.results._pieces import Array, Pieces

_FIT_SHARE, _SUM_SHARE = 0.15, 0.01  # of tol: for the polynomials, and for each integral along a blend


def _averaged_kinks(table: DrawTable) -> dict[float, bool]:
    """Those that stand still, and the places at which a moving one starts and ends."""
    kinks: dict[float, bool] = defaultdict(bool)
    for cell in table.sound:
        blend = cell.blend
        for place, has_pole in cell.shapes[0].kinks.items():
            if (np.abs(blend.landmarks[0, ~blend.moves] - place) <= SAME_PLACE * abs(place)).any():
                kinks[place] |= has_pole
    for end in () if table.draws.is_normal else (0, -1):
        if not table.cells[end].failures:
            for place in table.cells[end].shapes[end].kinks:
                kinks[place] |= False
    return dict(kinks)


def _fitted_average(
    table: DrawTable, kinks: dict[float, bool], low: float, high: float
) -> tuple[list[Pieces], float]:
    """The pieces, and the whole error. They have to hold the draws' mass, so that no peak hides."""
    tol, cells = table.draws.case.tol, table.sound
    least = _SUM_SHARE * tol * min(table.height, 4 * table.mass / (high - low))

    def density(places: Array) -> Array:
        return np.sum([cell.blend.average(places, least) for cell in cells], axis=0)

    heaviest = max(cells, key=lambda cell: cell.blend.mass)
    few = [heaviest.shapes[heaviest.degree // 2].edges, [cell.shapes[0].bulk[0] for cell in cells]]
    every = [cell.shapes[k].edges for cell in cells for k in (0, cell.degree // 2, -1)]
    atoms = sum(
        cell.blend.weights @ cell.blend.atoms[:, ~cell.blend.moves].sum(axis=(1, 2)) for cell in cells
    )
    for edges in (few, every):
        seeds = np.unique(np.concatenate([*edges, [low, high]]))
        pieces, error = fitted_pieces(
            density, seeds[(seeds >= low) & (seeds <= high)], kinks, _FIT_SHARE * tol
        )
        if all(cell.longer == 1 for cell in cells):  # otherwise the mass is no smooth function of the draw
            error = max(
                error, abs(sum(own.total for own in pieces) + atoms - table.mass) / (table.mass + 1e-250)
            )
        if table.error + error <= tol:
            return pieces, table.error + error
    raise AccuracyError(
        f"tol = {tol:g} was not reached: the average over {table.draws.name} has an error of "
        f"{table.error + error:.1e}. Raise tol."
    )


def _still_atoms(table: DrawTable, sides: tuple[str, ...]) -> tuple[Atom, ...]:
    masses: dict[tuple[float, str], float] = defaultdict(float)
    for blend in (cell.blend for cell in table.sound):
        for k, row in zip(*np.nonzero(blend.atoms.any(axis=0) & ~blend.moves[:, None])):
            time = float(blend.landmarks[0, k])
            time = next((own for own, _ in masses if abs(own - time) <= 2 * SAME_PLACE * time), time)
            if time <= table.limit * (1 + SAME_PLACE):
                masses[time, sides[row]] += float(blend.weights @ blend.atoms[:, k, row])
    return tuple(Atom(*key, mass) for key, mass in sorted(masses.items()))


def _moving_atom_times(table: DrawTable) -> tuple[float, float]:
    blends = [cell.blend for cell in table.sound]
    times = np.concatenate(
        [own.landmarks[:, own.moves & own.atoms.any(axis=(0, 2))].ravel() for own in blends]
    )
    if len(times) and table.draws.is_normal:
        return 0.0, math.inf
    return times.min(initial=math.inf), times.max(initial=0.0)


def tabulated_law(draws: Draws) -> KinkedLaw:
    geometry, horizon = draws.solver.geometry, draws.horizon
    table = DrawTable(draws, lambda draw, longer: exit_shape(draws.law(draw, longer), horizon), horizon)
    kinks = {place: has_pole for place, has_pole in _averaged_kinks(table).items() if place <= horizon}
    pieces, error = _fitted_average(table, kinks, 0.0, horizon)
    law = ExitLaw(dict(zip(geometry.sides, pieces)), geometry.t0, draws.case.t_max, error)
    law.atoms, law.survivors = _still_atoms(table, geometry.sides), partial(averaged_survivors, draws)
    typical = max(table.sound, key=lambda cell: cell.chance)
    if draws.law(typical.low, typical.longer).law.tails is not None:
        law.tails = partial(averaged_tails, draws, _moving_atom_times(table))
    return KinkedLaw(law, kinks, draws.work)


def _survivors_scale(draws: Draws, elapsed: float) -> float:
    """About the logarithm of the averaged density, which may be far below the smallest float."""
    scales = []
    for draw in (-5.0, 0.0, 5.0) if draws.is_normal else (0.0, 0.5, 1.0):
        with suppress(ModelError, AccuracyError):
            survivors = draws.law(draw).law.survivors_at(elapsed)
            if len(survivors.edges) > 1:
                scales.append(survivors.log_scale)
    return max(scales, default=0.0)


def averaged_survivors(draws: Draws, elapsed: float) -> Survivors:
    log_scale = _survivors_scale(draws, elapsed)
    if log_scale < -500:  # a tail draw, which may well survive, would overflow
        log_scale = -500.0

    def shape_of(draw: float, _: float) -> DrawShape:
        law = draws.law(draw).law
        return survivor_shape(law.survivors_at(elapsed), log_scale, draws.tol, law.error)

    table = DrawTable(draws, shape_of, math.inf, math.exp(-log_scale))
    ends = np.array([own.ends for cell in table.sound for own in cell.shapes])
    low, high = ends[:, 0].min(), ends[:, 1].max()
    if not low < high:
        return Survivors(np.zeros(0), np.zeros_like)
    (pieces,), _ = _fitted_average(table, _averaged_kinks(table), low, high)
    return Survivors(pieces.edges, lambda x: pieces.at(*pieces.locate(x)), log_scale)
