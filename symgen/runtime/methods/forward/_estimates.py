"""The error estimates of a step on elements. An error ratio is an estimate over what is allowed."""

import numpy as np

from symgen.runtime.methods.forward._step import GalerkinStep
from symgen.runtime.numerics._types import Array

_STATE_POWER = 0.75  # of the tolerance, for the state: a step's end is far more accurate than its inside
_FLUX_ALLOWANCE = 3  # tolerances for a flux's last terms, which overstate the terms that are left out
_BRIEF_ERROR = 100  # an error by a wall that lasts under 1 / this of the time scale is discounted twice


class SolvedStep:
    """`allowed` [stage, element] is relative to the least density in an element, down to the mass floor."""

    def __init__(
        self, step: GalerkinStep, series: Array, flux: Array, error: float, floor: float, time_scale: float
    ) -> None:
        self.step, self.series, self.flux, self.error, self.floor = step, series, flux, error, floor
        window = step.window
        self.heights = np.abs(series @ window.element.values.T)
        self.mass, self.mean, self.deviation = window.moments(self.heights)
        self.sizes = self.heights.min(axis=2) + floor / np.maximum(window.shares, 3 * self.deviation[:, None])
        self.allowed = error * self.sizes
        # Mass misplaced inside an element matters less the sooner diffusion evens it out.
        self.persistence = np.minimum(1, step.crossing / time_scale)

    def tighten_at_boundary(self, side: int, peak: float) -> None:
        """There an error in the density is one in its slope, and so in a flux with this peak."""
        step, window = self.step, self.step.window
        by_slope = peak * step.crossing * window.distances(side) / (window.shares**2 * window.element.degree)
        self.allowed = np.minimum(self.allowed, self.error * (by_slope + self.heights.min(axis=2)))

    def allow_by_mass(self, elements: Array) -> None:
        weight = self.step.window.shares * self.persistence * np.minimum(1, _BRIEF_ERROR * self.persistence)
        self.allowed[:, elements] = self.error * self.floor / weight[:, elements]

    def space_ratios(self) -> Array:
        """[stage, element]: from the last terms in space, and from coefficients that are unresolved."""
        truncation = self.step.window.element.truncation_error(self.series)
        return (truncation + self.step.defect * self.heights.max(axis=2)) / self.allowed

    def state_ratio(self) -> float:
        """From the density's last term in time, averaged over each element."""
        window, element = self.step.window, self.step.window.element
        last = np.tensordot(self.step.rule.last_term, np.concatenate((window.series[None], self.series)), 1)
        errors = np.abs(last @ element.values.T) @ element.weights * self.persistence.max(axis=0)
        sizes = self.sizes.max(axis=0) + self.floor / window.shares
        return (errors / sizes).max() / self.error**_STATE_POWER

    def flux_ratios(self, peaks: Array) -> Array:
        """[side]: from the flux's last two terms in time, since one may vanish by chance."""
        terms = self.flux @ self.step.rule.fit.T
        return (np.abs(terms[:, -1]) + np.abs(terms[:, -2]) / 8) / (_FLUX_ALLOWANCE * self.error * peaks)

    def leak_ratios(self) -> Array:
        """[side]: from the mass lost through a free end of the window."""
        lost = np.abs(self.flux * self.step.width) @ self.step.rule.fit[0]
        return lost / (self.error * self.floor) * ~np.array(self.step.window.attached)
