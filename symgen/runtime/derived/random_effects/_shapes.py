"""What is averaged: the exit densities along time, or the survivors' density along x."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symgen.runtime.laws._law import ExitLaw, SurvivorsLike
from symgen.runtime.numerics._polynomials import gauss_rule
from symgen.runtime.numerics._profile import fitted_profile
from symgen.runtime.numerics._types import Array

SAME_PLACE = 1e-12  # relative; two kinks or jumps this near each other are one


class KinkedLaw(NamedTuple):
    law: ExitLaw
    kinks: dict[float, bool]  # for each elapsed time at which a density is not smooth: whether it has a pole
    work: int = 1  # the solves that it took


@dataclass(eq=False)
class Shape:
    """Densities of one variable, for one realisation."""

    values: Callable[[Array], Array]  # [row, place]
    edges: Array  # they are smooth between two of these
    ends: tuple[float, float]  # and zero outside these
    kinks: dict[float, bool]
    atoms: list[tuple[float, int, float]]  # place, row, mass
    mass: float
    error: float

    @cached_property
    def bulk(self) -> tuple[float, float, float]:
        """The mean place, its deviation, and the highest density."""
        (nodes, weights), widths = gauss_rule(20), np.diff(self.edges)[:, None]
        places = (self.edges[:-1, None] + widths * nodes).ravel()
        values = self.values(places).sum(axis=0)
        masses = values * (widths * weights).ravel()
        mean = masses @ places / masses.sum()
        return mean, np.sqrt(masses @ (places - mean) ** 2 / masses.sum()), values.max(initial=0.0)


def exit_shape(realised: KinkedLaw, horizon: float) -> Shape:
    """Only what leaves by the elapsed time `horizon` counts as its mass."""
    law, end = realised.law, realised.law.t_max - realised.law.t0
    return Shape(
        lambda elapsed: np.array([law.density(elapsed, side) for side in law.sides]),
        law.edges,
        (0.0, end),
        realised.kinks,
        [(elapsed, law.sides.index(side), mass) for elapsed, side, mass in law.atoms],
        sum(
            law.mass(side) if end <= horizon else float(law.cdf(np.array(horizon), side))
            for side in law.sides
        ),
        law.error,
    )


def survivor_shape(survivors: SurvivorsLike, log_scale: float, tol: float, error: float) -> Shape:
    """The survivors' density, divided by exp(log_scale). The boundaries are its kinks."""
    edges, factor = survivors.edges, np.exp(survivors.log_scale - log_scale)
    if len(edges) < 2 or factor == 0:
        return Shape(lambda x: np.zeros((1, len(x))), np.zeros(0), (math.inf, -math.inf), {}, [], 0.0, 0.0)
    profile = fitted_profile(survivors.density, edges, tol)
    walls = [float(end) for end in survivors.span if math.isfinite(end)]
    return Shape(
        lambda x: np.where((x > edges[0]) & (x < edges[-1]), factor * profile(x), 0.0)[None],
        profile.edges,
        (min([edges[0], *walls]), max([edges[-1], *walls])),
        dict.fromkeys(walls, False),
        [],
        factor * profile.mass,
        error,
    )
