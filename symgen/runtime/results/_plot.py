"""Draws a law."""

from typing import Any

import numpy as np

from symgen.runtime.results._law import ExitLaw

SIDE_STYLES = {"upper": {"color": "C0"}, "lower": {"color": "C1", "linestyle": "--"}}


def new_axis(projection: str | None = None) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError('A plot needs matplotlib. Install it with: pip install "symgen[plot]"') from None
    return pyplot.figure(layout="constrained").add_subplot(projection=projection)


def plot_densities(law: ExitLaw, ax: Any) -> Any:
    ax = new_axis() if ax is None else ax
    elapsed = np.append(law.plot_times(), law.t_max - law.t0)
    for side in law.sides[::-1]:
        label = f"{side}, probability {min(law.mass(side), 1.0):.4g}"
        ax.plot(
            law.t0 + elapsed, np.maximum(law.density(elapsed, side), 0.0), **SIDE_STYLES[side], label=label
        )
    ax.set(xlabel="time $t$", ylabel="density of the first exit", xlim=(law.t0, law.t_max))
    ax.set_ylim(bottom=0)
    ax.legend()
    return ax
