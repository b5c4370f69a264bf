"""Exit laws that are known in closed form, written without symgen."""

import numpy as np
from scipy.special import log_ndtr

from symgen.runtime.laws._solution import law_of


def brownian(t, distance, drift=0.0, width=np.inf):
    """Density and CDF of unit Brownian motion's exit through the side at `distance`, by the method of images.

    `drift` is towards that side, and `width` is the strip's.
    """
    t = np.maximum(np.asarray(t, dtype=float), 1e-100)
    count = 0 if width == np.inf else int(6 * np.sqrt(t.max()) / width) + 3
    images = distance + 2 * np.arange(-count, count + 1) * (width if count else 0.0)
    images = images.reshape(-1, *[1] * t.ndim)
    size, speed, root = np.abs(images), abs(drift), np.sqrt(t)
    with np.errstate(over="ignore"):
        # Written about the direct path, so that a strong drift costs no digits.
        exponent = -((distance - drift * t) ** 2 + (images - distance) * (images + distance)) / (2 * t)
    pdf = images * np.exp(exponent) / np.sqrt(2 * np.pi * t**3)
    early = drift * distance - speed * size + log_ndtr((speed * t - size) / root)
    late = drift * distance + speed * size + log_ndtr(-(speed * t + size) / root)
    return pdf.sum(axis=0), (np.sign(images) * (np.exp(early) + np.exp(late))).sum(axis=0)


def strip(t, below, above, drift=0.0):
    """{side: (pdf, cdf)} for boundaries `below` and `above` the start."""
    width = below + above
    return {"lower": brownian(t, below, -drift, width), "upper": brownian(t, above, drift, width)}


def on_clock(law, rate):
    """The law of a process that was given in its own time, which runs at `rate`."""
    return {side: (pdf * rate, cdf) for side, (pdf, cdf) in law.items()}


def error_against(solution, times, law):
    """The largest error on the scale of tol."""
    peak = max(pdf.max() for pdf, _ in law.values()) + 1e-280
    return max(
        max(
            np.abs(solution.pdf(times, side) - pdf).max() / peak,
            np.abs(solution.cdf(times, side) - cdf).max(),
        )
        for side, (pdf, cdf) in law.items()
    )


def probing_times(solution):
    """Even, logarithmic, and wherever the solver found something to resolve."""
    span = solution.t_max - solution.t0
    spread_out = solution.t0 + span * np.append(np.linspace(0, 1, 500)[1:], np.geomspace(1e-12, 1, 500))
    return np.minimum(np.append(spread_out, solution.t0 + law_of(solution).plot_times()[1:]), solution.t_max)
