"""Draws a function of two variables."""

from typing import Any

import numpy as np

from symgen._errors import ModelError
from symgen.runtime.laws._plot import new_axis
from symgen.runtime.numerics._types import Array


def plot_heights(ax: Any, x: Array, y: Array, heights: Array, labels: tuple[str, ...], surface: bool) -> Any:
    """`labels` are those of x, y and the heights [y, x]."""
    ax = new_axis(projection="3d" if surface else None) if ax is None else ax
    if surface != (ax.name == "3d"):
        raise ModelError("a surface needs an axis with projection='3d', and contours need a flat one.")
    ax.set(xlabel=labels[0], ylabel=labels[1])
    if not surface:
        ax.figure.colorbar(ax.contourf(x, y, heights, levels=12, cmap="viridis"), ax=ax, label=labels[2])
        ax.locator_params(nbins=6)
        return ax
    ax.plot_surface(*np.meshgrid(x, y), heights, cmap="viridis", rcount=80, ccount=80, linewidth=0)
    ax.set_box_aspect(None, zoom=0.85)
    # Foreshortened axes have room for few labels.
    ax.locator_params(nbins=4)
    ax.tick_params(labelsize="small")
    ax.tick_params(axis="z", pad=6)
    ax.xaxis.labelpad = ax.yaxis.labelpad = 12
    ax.set_zlabel(labels[2], labelpad=14)
    return ax
