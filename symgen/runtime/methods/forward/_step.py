"""One step of the forward equation: Galerkin spectral elements in space, Radau IIA collocation in time.

The moving window is mapped to [0, 1], where dq/dt = d(diffusivity dq/dz - velocity q)/dz. Before scaling,
diffusivity = variance / 2, and velocity = drift - d(variance)/dx / 2 - the speed of the mesh.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import solve_banded

from symgen.runtime.methods.forward._problem import ForwardProblem, forward_coefficients
from symgen.runtime.methods.forward._window import DensityWindow
from symgen.runtime.numerics._polynomials import gauss_rule, legendre_values
from symgen.runtime.numerics._types import Array

_TINY_ELEMENT = 1e-6  # of the window: a smaller one worsens the conditioning, and takes one more refinement
_DEFECT_NODES = 200  # far more than an element has, since a narrow bump can hide between those
_SLOPE_DEFECT, _MEAN_DEFECT = 1e-6, 1e-10  # relative: smaller defects are put down to quadrature or rounding


class RadauRule:
    """Radau IIA on [0, 1]. `points` are 0 and the stages, of which the last is 1.

    Values at the stages give a Legendre series by `fit`, and its value at 0 by `to_start`. Values at the
    points give the slopes at the stages by `derivative`, and the highest coefficient by `last_term`.
    """

    def __init__(self, count: int) -> None:
        roots = legendre.legroots(np.r_[np.zeros(count - 1), -1.0, 1.0]).real
        self.points = np.r_[0.0, (roots[:-1] + 1) / 2, 1.0]
        self.fit = np.linalg.inv(legendre_values(self.points[1:], count))
        self.to_start = legendre_values(np.zeros(1), count)[0] @ self.fit
        through_all = np.linalg.inv(legendre_values(self.points, count + 1))
        self.last_term = through_all[-1]
        self.derivative = legendre_values(self.points[1:], count) @ legendre.legder(through_all, scl=2)


radau_rule = cache(RadauRule)


def _solve_galerkin(
    window: DensityWindow,
    rule: RadauRule,
    velocity: Array,
    diffusivity: Array,
    absorbing: Array,
    decay: float,
) -> tuple[Array, Array]:
    """The series [stage, element, term] and the outflow [side, stage], per unit of the step.

    `velocity` and `diffusivity` are [stage, element, node], in units of the window and the step.
    An end reflects at the stages where `absorbing` [side, stage] is false.
    Both results are divided by exp(-decay * the fraction of the step).
    """
    element, shares = window.element, window.shares[:, None, None]
    stages, count, terms = len(velocity), len(shares), element.degree + 1
    transport = np.concatenate((velocity, diffusivity / shares[:, 0]), axis=-1) @ element.transport
    # Upwinding, on the last term alone: without it a strong drift carries ripples through far tails.
    transport[..., -1] += np.abs(velocity) @ element.weights / (4 * element.degree - 2)
    transport = transport.reshape(stages, count, terms, terms)
    # The unknowns of an element are ordered by term and then by stage, so those at its ends come first.
    derivative = rule.derivative[:, 1:] - decay * np.eye(stages)
    blocks = shares * np.kron(element.mass, derivative)
    stage, n = np.arange(stages), 2 * stages
    blocks.reshape(count, terms, stages, terms, stages)[:, :, stage, :, stage] += transport
    # They are changes since the start of the step, so that a very short step keeps the digits of its flux.
    decay_term = decay * shares * (window.series @ element.mass)[..., None]
    loads = np.einsum("seik,ek->eis", transport, window.series) - decay_term

    # Static condensation: eliminating each element's interior leaves a banded system for the ends.
    columns = np.concatenate((blocks[:, n:, :n], loads.reshape(count, -1, 1)[:, n:]), axis=2)
    interior = -np.linalg.solve(blocks[:, n:, n:], columns)
    rows = blocks[:, :n, :n] + blocks[:, :n, n:] @ interior[..., :n]
    free = np.ones((count + 1, stages))
    for side in (0, 1):
        free[-side], scale = 1 - absorbing[side], np.abs(rows[-side]).max()
        held = side * stages + stage[absorbing[side] > 0]
        rows[-side, held] = rows[-side, :, held] = 0.0
        rows[-side, held, held] = scale
    i, j = np.indices((n, n))
    skewed, bands = np.zeros((2 * n - 1, count, n)), np.zeros((2 * n - 1, count + 1, stages))
    skewed[n - 1 + i - j, :, j] = rows.transpose(1, 2, 0)
    bands[:, :-1] = skewed[..., :stages]
    bands[:, 1:] += skewed[..., stages:]

    # Rounding in the matrix creates mass, most of all in tiny elements. Iterative refinement removes it,
    # with a residual in which what leaves one element is exactly what enters the next.
    vertices = np.zeros((count + 1, stages))
    vertices[[0, -1]] = -window.series[[0, -1], [0, 1], None] * absorbing
    for corrections_left in range(2 if shares.min() > _TINY_ELEMENT else 3, -1, -1):
        known = np.hstack((vertices[:-1], vertices[1:], np.ones((count, 1))))[..., None]
        changes = np.concatenate((known[:, :n], interior @ known), axis=1).reshape(count, terms, stages)
        series = window.series[..., None] + changes
        accumulation = shares * (element.mass[:2] @ changes @ derivative.T) - decay_term[:, :2]
        across = np.einsum("sek,eks->es", transport[:, :, 0], series)
        residual = np.zeros_like(vertices)
        residual[:-1] = across
        residual[1:] -= across
        residual[:-1] += accumulation[:, 0]
        residual[1:] += accumulation[:, 1]
        if corrections_left:
            correction = solve_banded(
                (n - 1, n - 1), bands.reshape(2 * n - 1, -1), (residual * free).ravel(), check_finite=False
            )
            vertices -= correction.reshape(vertices.shape)
    # The residual at an absorbing end is its outflow: it conserves mass, and converges faster than the slope.
    return series.transpose(2, 0, 1), -residual[[0, -1]]


class GalerkinStep:
    """The equation at the stages of a step.

    `path` is [position or speed, side, stage] of the window's ends. `defect` [stage, element] is the
    relative error with which the nodes represent the coefficients.
    """

    def __init__(
        self,
        problem: ForwardProblem,
        window: DensityWindow,
        rule: RadauRule,
        begin: float,
        end: float,
        path: Array,
        branch: float,
    ) -> None:
        element, (self.ends, speeds) = window.element, path
        self.window, self.rule, self.end, self.width = window, rule, end, end - begin
        self.times = begin + self.width * rule.points[1:]
        self.spans = self.ends[1] - self.ends[0]
        self.x = window.positions(np.r_[0.0, element.nodes, 1.0], self.ends)
        drift, variance, slope = forward_coefficients(problem, self.times[:, None, None], self.x, branch)
        low, high = speeds[..., None, None]
        mesh_speed = low + (high - low) * window.fractions(element.nodes)
        self.velocity = ((drift - slope / 2)[..., 1:-1] - mesh_speed) * (self.width / self.spans)[
            :, None, None
        ]
        self.diffusivity = variance[..., 1:-1] * (self.width / (2 * self.spans**2))[:, None, None]
        lengths, largest = self.spans[:, None] * window.shares, variance[..., 1:-1].max(axis=2)
        self.crossing = 2 * lengths**2 / largest  # the time to diffuse across each element
        # The variance's slope must add up to its change. A jump, which the slope omits, shows up here.
        defect = np.abs(slope[..., 1:-1] @ element.weights * lengths - variance[..., -1] + variance[..., 0])
        self.defect = np.where(defect > _SLOPE_DEFECT * largest, defect / largest, 0.0)
        # The coefficients' means must agree with those of a much finer rule.
        nodes, weights = gauss_rule(_DEFECT_NODES)
        dense = forward_coefficients(problem, end, window.positions(nodes, self.ends[:, -1]), branch)[:2]
        residual = np.abs(dense @ weights - np.array([drift[-1], variance[-1]])[..., 1:-1] @ element.weights)
        residual = np.where(residual > _MEAN_DEFECT * np.abs(dense).max(axis=2), residual, 0.0)
        self.defect += np.minimum((2 * lengths[-1] * residual[0] + residual[1]) / largest[-1], 1.0)

    def breakdown(self) -> tuple[float, float] | None:
        """The first time and place at which a coefficient is unusable."""
        usable = np.isfinite(self.velocity + self.diffusivity) & (self.diffusivity > 0)
        if usable.all():
            return None
        stage, k, node = np.argwhere(~usable)[0]
        return self.times[stage], self.x[stage, k, node + 1]

    def solve(self, absorbing: Array, decay: float) -> tuple[Array, Array]:
        """The series [stage, element, term] and the flux [side, stage]; NaN if the system is singular.

        Both are divided by exp(-decay * lag), an integrating factor that allows long steps in a steady decay.
        """
        try:
            series, outflow = _solve_galerkin(
                self.window, self.rule, self.velocity, self.diffusivity, absorbing, decay * self.width
            )
        except np.linalg.LinAlgError:
            return np.full((len(self.times), *self.window.series.shape), np.nan), absorbing * np.nan
        return series, outflow / self.width
