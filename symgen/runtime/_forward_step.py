"""One implicit step of Kolmogorov's forward equation on a moving window: Radau collocation in time."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import solve_banded

from symgen.runtime._forward_window import DensityWindow
from symgen.runtime._pieces import Array, legendre_values


class RadauRule:
    """Stages on (0, 1], the last at 1. `points` are 0 and the stages."""

    def __init__(self, count: int) -> None:
        roots = legendre.legroots(np.r_[np.zeros(count - 1), -1.0, 1.0]).real
        self.points = np.r_[0.0, (roots[:-1] + 1) / 2, 1.0]
        self.fit = np.linalg.inv(legendre_values(self.points[1:], count))
        through_all = np.linalg.inv(legendre_values(self.points, count + 1))
        self.last_term = through_all[-1]
        self.derivative = legendre_values(self.points[1:], count) @ legendre.legder(through_all, scl=2)


radau_rule = cache(RadauRule)


def galerkin_step(
    window: DensityWindow, rule: RadauRule, velocity: Array, diffusivity: Array, absorbing: Array
) -> tuple[Array, Array]:
    """The series [stage, element, term] and the outflow [side, stage], per unit of the step.

    `velocity` and `diffusivity` are [stage, element, node], in units of the window and the step.
    An end reflects at the stages where `absorbing` [side, stage] is false.
    """
    element, shares = window.element, window.shares[:, None, None]
    stages, count, terms = len(velocity), len(shares), element.degree + 1
    transport = np.concatenate((velocity, diffusivity / shares[:, 0]), axis=-1) @ element.transport
    # The unknowns of an element are ordered by term and then by stage, so those at its ends come first.
    blocks = shares * np.kron(element.mass, rule.derivative[:, 1:])
    stage = np.arange(stages)
    blocks.reshape(count, terms, stages, terms, stages)[:, :, stage, :, stage] += transport.reshape(
        stages, count, terms, terms
    )
    loads = -(shares * (window.series @ element.mass)[..., None] * rule.derivative[:, 0]).reshape(
        count, -1, 1
    )

    # Eliminating each element's interior leaves a banded system for the ends.
    n = 2 * stages
    columns = np.concatenate((blocks[:, :, :n], loads), axis=2)
    interior = np.linalg.solve(blocks[:, n:, n:], columns[:, n:])
    reduced = columns[:, :n] - blocks[:, :n, n:] @ interior
    rows = reduced.copy()
    for side in (0, 1):
        held = side * stages + stage[absorbing[side] > 0]
        rows[-side, held] = rows[-side, :, held] = 0.0
        rows[-side, held, held] = np.abs(reduced[-side]).max()
    i, j = np.indices((n, n))
    skewed = np.zeros((count, 2 * n - 1, n))
    skewed[:, n - 1 + i - j, j] = rows[:, :, :n]
    bands, right = np.zeros((count + 1, 2 * n - 1, stages)), np.zeros((count + 1, stages))
    bands[:-1], right[:-1] = skewed[..., :stages], rows[:, :stages, n]
    bands[1:] += skewed[..., stages:]
    right[1:] += rows[:, stages:, n]
    vertices = solve_banded((n - 1, n - 1), np.hstack(list(bands)), right.ravel(), check_finite=False)
    vertices = vertices.reshape(count + 1, stages)

    known = np.hstack((vertices[:-1], vertices[1:], -np.ones((count, 1))))[..., None]
    series = np.concatenate((known[:, :n], -interior @ known), axis=1).reshape(count, terms, stages)
    # The residual of an end's own equation is its outflow: it conserves mass, and converges faster
    # than the slope does.
    outflow = -np.array([reduced[0, :stages] @ known[0], reduced[-1, stages:] @ known[-1]])[..., 0]
    return series.transpose(2, 0, 1), outflow
