"""The mean and the deviation of the exit time, given an exit."""

import math
from typing import NamedTuple

import numpy as np

from symgen._errors import ModelError
from symgen.runtime.laws._law import ExitLaw
from symgen.runtime.numerics._polynomials import gauss_rule

# The pieces' error is on the scale of the commoner side. Below this share, a side takes its log-density.
_RARE_SHARE = 1e-4


def exit_moments(law: ExitLaw, side: str | None) -> tuple[float, float]:
    """The mean of the elapsed time, and its standard deviation."""
    if law.moments is not None:
        return law.moments(side)
    sides, (v, weights) = law.chosen(side), gauss_rule(24)
    if not sides:
        raise ModelError(f"the model has no {side} boundary, so no exit there has a mean.")
    is_rare = sum(map(law.mass, sides)) < _RARE_SHARE * law.total_mass
    atoms = [atom for atom in law.atoms if atom.side in sides]
    times, masses = (
        [np.array([atom.elapsed for atom in atoms])],
        [np.array([atom.probability for atom in atoms])],
    )
    for name in sides:
        pieces = law.densities[name]
        piece = np.arange(len(pieces.powers))[:, None]
        elapsed, mass = pieces.measure(piece, v + np.zeros_like(piece))
        if is_rare:
            logs = law.tail_log_density(elapsed.ravel(), name).reshape(elapsed.shape)
            mass = np.exp(logs - (0.0 if atoms else logs.max())) * pieces.stretch(piece, v)
        times.append(elapsed.ravel())
        masses.append((mass * weights).ravel())
    time, mass = np.concatenate(times), np.concatenate(masses)
    if not mass.sum() > 0:
        raise ModelError(f"no path has left{f' through {side}' if side else ''} by t_max. Use a later one.")
    mean = float(mass @ time / mass.sum())
    return mean, math.sqrt(max(float(mass @ (time - mean) ** 2 / mass.sum()), 0.0))


class ScaleMoments(NamedTuple):
    """Of the exits through one side, with no horizon: their probability, and the moments of their time."""

    probability: float
    mean: float | None  # None, like the next, where this way cannot tell
    second: float | None
