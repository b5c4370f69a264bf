"""The law, and the survivors, averaged over one random effect by a table of its realisations."""

import math
from collections import defaultdict
from contextlib import suppress
from functools import partial

import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen.runtime.derived.random_effects._fit import fitted_pieces
from symgen.runtime.derived.random_effects._realisations import Realisations
from symgen.runtime.derived.random_effects._shapes import (
    SAME_PLACE,
    KinkedLaw,
    Shape,
    exit_shape,
    survivor_shape,
)
from symgen.runtime.derived.random_effects._table import RealisationTable
from symgen.runtime.derived.random_effects._tails import averaged_tails
from symgen.runtime.laws._law import Atom, ExitLaw, Survivors
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.numerics._types import Array

_FIT_SHARE, _SUM_SHARE = 0.15, 0.01  # of tol: for the polynomials, and for each integral of an interpolant
_LEAST_LOG_SCALE = -500.0  # on a lower scale, a rare realisation that survives would overflow


def _averaged_kinks(table: RealisationTable) -> dict[float, bool]:
    """The average's kinks: the fixed ones, and a moving one's places at the ends of a uniform effect."""
    kinks: dict[float, bool] = defaultdict(bool)
    for cell in table.reliable:
        interpolant = cell.interpolant
        for place, has_pole in cell.shapes[0].kinks.items():
            if (np.abs(interpolant.points[0, ~interpolant.moves] - place) <= SAME_PLACE * abs(place)).any():
                kinks[place] |= has_pole
    for end in () if table.realisations.is_normal else (0, -1):
        if not table.cells[end].failures:
            for place in table.cells[end].shapes[end].kinks:
                kinks[place] |= False
    return dict(kinks)


def _fitted_average(
    table: RealisationTable, kinks: dict[float, bool], low: float, high: float
) -> tuple[list[Pieces], float]:
    """The pieces, and the whole error. Their mass is checked against the table's, to catch a missed peak."""
    tol, cells = table.realisations.case.tol, table.reliable
    least = _SUM_SHARE * tol * min(table.height, 4 * table.mass / (high - low))

    def density(places: Array) -> Array:
        return np.sum([cell.interpolant.average(places, least) for cell in cells], axis=0)

    heaviest = max(cells, key=lambda cell: cell.interpolant.mass)
    few = [heaviest.shapes[heaviest.degree // 2].edges, [cell.shapes[0].bulk[0] for cell in cells]]
    every = [cell.shapes[k].edges for cell in cells for k in (0, cell.degree // 2, -1)]
    atoms = sum(
        cell.interpolant.weights @ cell.interpolant.atoms[:, ~cell.interpolant.moves].sum(axis=(1, 2))
        for cell in cells
    )
    for edges in (few, every):
        seeds = np.unique(np.concatenate([*edges, [low, high]]))
        pieces, error = fitted_pieces(
            density, seeds[(seeds >= low) & (seeds <= high)], kinks, _FIT_SHARE * tol
        )
        # Where a kink crosses the horizon, the mass is not smooth in the effect, and is no check.
        if all(cell.longer == 1 for cell in cells):
            error = max(
                error, abs(sum(part.total for part in pieces) + atoms - table.mass) / (table.mass + 1e-250)
            )
        if table.error + error <= tol:
            return pieces, table.error + error
    raise AccuracyError(
        f"tol = {tol:g} was not reached: the average over {table.realisations.name} has an error of "
        f"{table.error + error:.1e}. Raise tol."
    )


def _fixed_atoms(table: RealisationTable, sides: tuple[str, ...]) -> tuple[Atom, ...]:
    masses: dict[tuple[float, str], float] = defaultdict(float)
    for interpolant in (cell.interpolant for cell in table.reliable):
        for k, row in zip(*np.nonzero(interpolant.atoms.any(axis=0) & ~interpolant.moves[:, None])):
            time = float(interpolant.points[0, k])
            time = next((known for known, _ in masses if abs(known - time) <= 2 * SAME_PLACE * time), time)
            if time <= table.limit * (1 + SAME_PLACE):
                masses[time, sides[row]] += float(interpolant.weights @ interpolant.atoms[:, k, row])
    return tuple(Atom(*key, mass) for key, mass in sorted(masses.items()))


def _moving_atom_times(table: RealisationTable) -> tuple[float, float]:
    interpolants = [cell.interpolant for cell in table.reliable]
    times = np.concatenate(
        [part.points[:, part.moves & part.atoms.any(axis=(0, 2))].ravel() for part in interpolants]
    )
    if len(times) and table.realisations.is_normal:
        return 0.0, math.inf
    return times.min(initial=math.inf), times.max(initial=0.0)


def tabulated_average(realisations: Realisations) -> KinkedLaw:
    geometry, horizon = realisations.engine.geometry, realisations.horizon
    table = RealisationTable(
        realisations,
        lambda realisation, longer: exit_shape(realisations.law(realisation, longer), horizon),
        horizon,
    )
    kinks = {place: has_pole for place, has_pole in _averaged_kinks(table).items() if place <= horizon}
    pieces, error = _fitted_average(table, kinks, 0.0, horizon)
    law = ExitLaw(dict(zip(geometry.sides, pieces)), geometry.t0, realisations.case.t_max, error)
    law.atoms, law.survivors = _fixed_atoms(table, geometry.sides), partial(averaged_survivors, realisations)
    typical = max(table.reliable, key=lambda cell: cell.probability)
    if realisations.law(typical.low, typical.longer).law.tails is not None:
        law.tails = partial(averaged_tails, realisations, _moving_atom_times(table))
    return KinkedLaw(law, kinks, realisations.work)


def _survivors_scale(realisations: Realisations, elapsed: float) -> float:
    """About the logarithm of the averaged density, which may be far below the smallest float."""
    scales = []
    for realisation in (-5.0, 0.0, 5.0) if realisations.is_normal else (0.0, 0.5, 1.0):
        with suppress(ModelError, AccuracyError):
            survivors = realisations.law(realisation).law.survivors_at(elapsed)
            if len(survivors.edges) > 1:
                scales.append(survivors.log_scale)
    return max(scales, default=0.0)


def averaged_survivors(realisations: Realisations, elapsed: float) -> Survivors:
    log_scale = _survivors_scale(realisations, elapsed)
    if log_scale < _LEAST_LOG_SCALE:
        log_scale = _LEAST_LOG_SCALE

    def shape_of(realisation: float, _: float) -> Shape:
        law = realisations.law(realisation).law
        return survivor_shape(law.survivors_at(elapsed), log_scale, realisations.tol, law.error)

    table = RealisationTable(realisations, shape_of, math.inf, math.exp(-log_scale))
    ends = np.array([shape.ends for cell in table.reliable for shape in cell.shapes])
    low, high = ends[:, 0].min(), ends[:, 1].max()
    if not low < high:
        return Survivors(np.zeros(0), np.zeros_like)
    (pieces,), _ = _fitted_average(table, _averaged_kinks(table), low, high)
    return Survivors(pieces.edges, lambda x: pieces.at(*pieces.locate(x)), log_scale)
