"""Draws a law."""

import math
from typing import Any

import numpy as np

from symgen.runtime.laws._law import ExitLaw
from symgen.runtime.laws._quantiles import inverse_cdf

SIDE_STYLES = {"upper": {"color": "C0"}, "lower": {"color": "C1", "linestyle": "--"}}
_MOST_LABELS = 8
_LABEL_HEIGHTS = {"upper": 0.55, "lower": 0.25}  # of the axis; both sides may jump at once


def new_axis(projection: str | None = None) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError('A plot needs matplotlib. Install it with: pip install "symgen[plot]"') from None
    return pyplot.figure(layout="constrained").add_subplot(projection=projection)


def shown_duration(law: ExitLaw) -> float:
    """With no horizon: until nearly all exits have happened, or well past most if the tail is long."""
    mass = law.total_mass
    if law.t_max < math.inf:
        return law.t_max - law.t0
    median, late = inverse_cdf(law, mass * np.array([0.5, 0.999]), list(law.sides))
    return float(1.05 * min(late, 10 * median))


def _mark_atoms(law: ExitLaw, ax: Any) -> None:
    """A label stands upright before its line, since the density's spike comes after it."""
    for atom in law.atoms:
        colour, time = SIDE_STYLES[atom.side]["color"], law.t0 + atom.elapsed
        ax.axvline(time, color=colour, linestyle=":", linewidth=1)
        if len(law.atoms) <= _MOST_LABELS:
            ax.annotate(
                f"atom {atom.probability:.3g}",
                (time, _LABEL_HEIGHTS[atom.side]),
                (-4, 0),
                xycoords=ax.get_xaxis_transform(),
                textcoords="offset points",
                color=colour,
                rotation=90,
                horizontalalignment="right",
                bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},
            )


def plot_densities(law: ExitLaw, ax: Any) -> Any:
    ax, duration = new_axis() if ax is None else ax, shown_duration(law)
    elapsed = np.union1d(law.plot_times(), np.linspace(0, duration, 300))
    elapsed, highest = elapsed[elapsed <= duration], 0.0
    # A density is infinite just after an atom, which must not set the scale.
    is_clear = np.all(
        [np.abs(elapsed - atom.elapsed - duration / 200) > duration / 200 for atom in law.atoms], axis=0
    )
    for side in law.sides[::-1]:
        label, density = (
            f"{side}, probability {min(law.mass(side), 1.0):.4g}",
            np.maximum(law.density(elapsed, side), 0.0),
        )
        ax.plot(law.t0 + elapsed, density, **SIDE_STYLES[side], label=label)
        highest = max(highest, float(np.max(density * is_clear)))
    _mark_atoms(law, ax)
    ax.set(xlabel="time $t$", ylabel="density of the first exit", xlim=(law.t0, law.t0 + duration))
    ax.set_ylim(0, 1.1 * highest if law.atoms and highest else None)
    ax.legend()
    return ax
