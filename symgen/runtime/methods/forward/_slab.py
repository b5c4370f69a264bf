"""A space-time slab: one Radau IIA step across a whole strip, with one Galerkin polynomial in space.

The equation is that of `GalerkinStep`. After the start or a kink, the variable is the square root of time.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import zgetrf, zgetrs

from symgen.runtime.methods.forward._problem import (
    FORWARD_MARGIN,
    ForwardProblem,
    forward_coefficients,
    forward_limits,
)
from symgen.runtime.methods.forward._step import RadauRule
from symgen.runtime.methods.forward._window import GalerkinElement
from symgen.runtime.numerics._polynomials import legendre_values, to_legendre
from symgen.runtime.numerics._types import Array

_SLAB_PROBES = np.linspace(0.0, 1.0, 2001)  # where a bump in a coefficient is looked for
_SLAB_ITERATIONS = 24  # a step that needs more is too long
_SLAB_ROUNDING, _SLAB_PROBE_ROUNDING = 1e-14, 1e-10  # the least relative residuals that are asked for
_SLAB_LEAST_VARIANCE = 1e-4  # over the highest; below it the noise may vanish between two probes
_KINK_LAGS = 3.0 ** np.arange(-6, 1)  # the ends of the steps that lead away from a sharp kink
_KINK_FITTED = 4  # the last of those steps, in which the first errors have been damped
_KINK_FIT_SAFETY = 3  # a margin, since the residuals of a fit understate its error


class Slab(NamedTuple):
    """The solution over one step, at the times begin + (end - begin) * stages**power."""

    end: float
    power: int
    ends: Array  # of the strip, at the end
    series: Array  # [0 and the stages of the last part, term] of the density per unit of the strip's width
    flux: Array  # [side, stage]
    residual: float = 0.0  # of the flux, against its known value at the beginning or against a fit
    log_scale: float = 0.0  # the last series and the last flux are divided by its exponential


class NotAStrip(Exception):
    """The problem needs the elements and the window of the full march."""


@lru_cache(maxsize=8)
def _to_slab_probes(count: int) -> Array:
    return to_legendre(count) @ legendre_values(_SLAB_PROBES, count).T


class SlabScheme(NamedTuple):
    problem: ForwardProblem
    element: GalerkinElement
    rule: RadauRule
    error: float

    def opening(self, end: float, full: float) -> Slab | None:
        """From the start, on a copy of the strip that grows from that point and is whole at the time `full`.

        There the density is Gaussian at first, and then smooth in the square root of time.
        """
        problem, x0, v = self.problem, self.problem.start[0], self.rule.points
        times = end * np.maximum(v, 1e-9) ** 2
        (levels, slopes), size = forward_limits(problem, times, problem.branch(0)), np.sqrt(times / full)
        offsets = levels - x0
        path = np.array([offsets * size, (slopes + offsets / (2 * times)) * size])[..., 1:]
        deviation = np.sqrt(forward_coefficients(problem, times[0], x0, problem.branch(0))[1] * full)
        low, high = offsets[:, 0] / deviation
        gaussian = np.exp(-((low + (high - low) * self.element.lobatto) ** 2) / 2)
        gaussian[[0, -1]] = 0.0
        first = gaussian @ self.element.fit * (high - low) / np.sqrt(2 * np.pi)
        return self._slab(first, 0.0, end, 2, 0, path, origin=x0)

    def following(self, last: Slab, end: float, power: int, stretch: int, decay: float = 0.0) -> Slab | None:
        """The next slab. With the power 1, a `decay` divides the result by exp(-decay * lag)."""
        times = last.end + (end - last.end) * self.rule.points[1:] ** power
        path = forward_limits(self.problem, times, self.problem.branch(stretch))
        slab = self._slab(last.series[-1], last.end, end, power, stretch, path, decay=decay)
        if slab is None:
            return None
        first = last.flux[:, -1] if power == 1 else self._flux_after_kink(last, stretch)
        residual = np.abs(slab.flux @ self.rule.to_start - first).max()
        return slab._replace(residual=residual, log_scale=last.log_scale - decay * (end - last.end))

    def fitted(self, last: Slab, end: float, stretch: int) -> Slab | None:
        """After a sharp kink: short steps, and a series in the square root of time through the later ones.

        The first steps resolve neither time nor space, but diffusion soon damps their error.
        """
        width, slab, lags, fluxes = end - last.end, last, [], []
        for goal in [*(last.end + width * _KINK_LAGS[:-1]), end]:
            lags.append(slab.end - last.end + (goal - slab.end) * self.rule.points[1:])
            if (ahead := self.following(slab, goal, 2 if slab is last else 1, stretch)) is None:
                return None
            slab = ahead
            fluxes.append(slab.flux)
        first, terms = self._flux_after_kink(last, stretch)[:, None], len(self.rule.fit) - 1

        def basis(v: Array) -> Array:
            return v[:, None] * legendre_values(v, terms)

        known = basis(np.sqrt(np.concatenate(lags[-_KINK_FITTED:]) / width))
        changes = (np.hstack(fluxes[-_KINK_FITTED:]) - first).T
        series = np.linalg.lstsq(known, changes)[0]
        residual = _KINK_FIT_SAFETY * np.abs(known @ series - changes).max()
        return slab._replace(
            power=2, flux=first + (basis(self.rule.points[1:]) @ series).T, residual=residual
        )

    def _flux_after_kink(self, last: Slab, stretch: int) -> Array:
        """The density's slope is continuous in time, so the flux jumps as the variance does."""
        branches = (self.problem.branch(k) for k in (stretch, stretch - 1))
        after, before = (forward_coefficients(self.problem, last.end, last.ends, b)[1] for b in branches)
        return last.flux[:, -1] * after / before

    def require_smooth(self, slab: Slab, stretch: int) -> None:
        """The coefficients' interpolants must match them between the nodes, and the noise be far from 0."""
        (low, high), count = slab.ends, len(self.element.nodes)
        x = low + (high - low) * np.concatenate((self.element.nodes, _SLAB_PROBES))
        values = forward_coefficients(self.problem, slab.end, x, self.problem.branch(stretch))[:2]
        drift, variance = np.abs(values[:, :count] @ _to_slab_probes(count) - values[:, count:]).max(axis=1)
        least, residual = values[1].min(), drift * (high - low) + variance
        if not (
            residual <= max(self.error, _SLAB_PROBE_ROUNDING) * least
            and least > _SLAB_LEAST_VARIANCE * values[1].max()
        ):
            raise NotAStrip

    def _slab(
        self,
        first: Array,
        begin: float,
        end: float,
        power: int,
        stretch: int,
        path: Array,
        origin: float = 0.0,
        decay: float = 0.0,
    ) -> Slab | None:
        """`path` is [position from `origin` or speed, side, stage]. None if the step is too long."""
        v, nodes = self.rule.points[1:, None], self.element.nodes
        (low, high), (low_speed, high_speed) = path[..., None]
        span, clock = high - low, (end - begin) * power * v ** (power - 1)
        drift, variance, slope = forward_coefficients(
            self.problem,
            begin + (end - begin) * v**power,
            origin + low + span * nodes,
            self.problem.branch(stretch),
        )
        velocity = (drift - slope / 2 - low_speed - (high_speed - low_speed) * nodes) * (clock / span)
        diffusivity = variance * (clock / (2 * span**2))
        if not (np.isfinite(velocity + diffusivity).all() and span.min() > 0 and diffusivity.min() > 1e-200):
            return None
        weights = self.element.weights
        solved = self._collocate(first, velocity * weights, diffusivity * weights, decay * (end - begin))
        if solved is None:
            return None
        return Slab(end, power, origin + path[0, :, -1], solved[0], (solved[1] / clock).T)

    def _collocate(
        self, first: Array, velocity: Array, diffusivity: Array, decay: float
    ) -> tuple[Array, Array] | None:
        """The series and the outflow [stage, side], for coefficients [stage, node] times the nodes' weights.

        By defect correction. The preconditioner is the mean operator times a factor for each stage, for which
        diagonalising the collocation matrix decouples the stages.
        """
        values, slopes, mass = self.element.values, self.element.slopes, self.element.mass
        inverse_scale = diffusivity.sum(axis=1, keepdims=True)
        mean_velocity, mean_diffusivity = (
            (term / inverse_scale).mean(axis=0)[:, None] for term in (velocity, diffusivity)
        )
        typical = slopes[:, 2:].T @ (mean_diffusivity * slopes[:, 2:] - mean_velocity * values[:, 2:])
        derivative = self.rule.derivative[:, 1:] - decay * np.eye(len(inverse_scale))
        rates, modes = np.linalg.eig(derivative / inverse_scale)
        # One of each conjugate pair is enough.
        kept = rates.imag >= 0
        into, back = (
            np.linalg.inv(modes)[kept] / inverse_scale.T,
            modes[:, kept] * (1 + (rates.imag > 0))[kept],
        )
        factors = [zgetrf(typical + complex(rate) * mass[2:, 2:])[:2] for rate in rates[kept]]

        changes, size = np.zeros((len(inverse_scale), len(first))), np.inf
        allowed = max(self.error / FORWARD_MARGIN, _SLAB_ROUNDING) * np.abs(first).max()
        for _ in range(_SLAB_ITERATIONS):
            series = first + changes
            current = diffusivity * (series @ slopes.T) - velocity * (series @ values.T)
            residual = (derivative @ changes - decay * first) @ mass + current @ slopes
            if size <= allowed:
                return np.vstack((first, series)), -residual[:, :2]
            loads = into @ residual[:, 2:]
            correction = (back @ [zgetrs(*lu, load)[0] for lu, load in zip(factors, loads)]).real
            changes[:, 2:] -= correction
            size = np.abs(correction).max()
        return None
