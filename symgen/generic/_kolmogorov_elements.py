"""One step of the forward equation: Legendre-Galerkin elements on a moving mesh, and Radau IIA in time.

On an element of width w(t), for each basis function phi of the local coordinate,

    d/dt integral p phi dx = integral J dphi/dx dx,    J = velocity p - diffusivity dp/dx,

apart from terms at its ends, which cancel between neighbours. J is the flux relative to the mesh. This
conservative form of the arbitrary Lagrangian-Eulerian method keeps the total mass exactly.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import solve_banded

from symgen.runtime.numerics._polynomials import gauss_rule, legendre_values
from symgen.runtime.numerics._types import Array, Indices


@dataclass(frozen=True)
class Density:
    """A Legendre series on each element, and zero outside them."""

    edges: Array
    series: Array  # [element, degree]

    @property
    def masses(self) -> Array:
        return self.series[:, 0] * np.diff(self.edges)

    def on(self, edges: Array) -> "Density":
        """The L2 projection on another mesh, by Gauss's rule on the cells that the two meshes cut."""
        count = self.series.shape[1]
        nodes, weights = gauss_rule(count)
        cuts = np.union1d(edges, self.edges)
        cuts = cuts[(cuts >= max(edges[0], self.edges[0])) & (cuts <= min(edges[-1], self.edges[-1]))]
        widths = np.diff(cuts)[:, None]
        old, new = (np.searchsorted(mesh, cuts[:-1], side="right") - 1 for mesh in (self.edges, edges))
        local = [
            ((cuts[:-1] - mesh[k])[:, None] + widths * nodes) / np.diff(mesh)[k, None]
            for mesh, k in ((self.edges, old), (edges, new))
        ]
        source, target = legendre_values(np.array(local), count)
        masses = np.einsum("cqk,ck->cq", source, self.series[old]) * widths * weights
        return _from_moments(edges, new, np.einsum("cqk,cq->ck", target, masses))


def _from_moments(edges: Array, element: Indices, moments: Array) -> Density:
    """Row k of `moments` adds to the integrals of p times the Legendre polynomials on element[k]."""
    series = np.zeros((len(edges) - 1, moments.shape[1]))
    np.add.at(series, element, moments)
    return Density(edges, series * (2 * np.arange(moments.shape[1]) + 1) / np.diff(edges)[:, None])


def from_point_masses(edges: Array, places: Array, masses: Array, count: int) -> Density:
    """The L2 projection of a sum of point masses, with `count` terms on each element."""
    element = np.searchsorted(edges[1:-1], places)
    local = (places - edges[element]) / np.diff(edges)[element]
    return _from_moments(edges, element, legendre_values(local, count) * masses[:, None])


class Scheme:
    """The matrices of the unit element and the unit step.

    The basis is two hat functions, then Shen's differences of Legendre polynomials P_k - P_{k+2}, which
    vanish at both ends. `integral` is the Butcher matrix of Radau IIA, and `rate` is its inverse.
    """

    def __init__(self, modes: int, stages: int) -> None:
        self.modes, self.stages = modes, stages
        self.basis = np.eye(modes, k=-2) - np.eye(modes)
        self.basis[:2, :2] = [[0.5, -0.5], [0.5, 0.5]]
        self.points, weights = gauss_rule(modes + 1)
        values = legendre_values(self.points, modes) @ self.basis.T
        derivatives = legendre_values(self.points, modes - 1) @ legendre.legder(self.basis.T, scl=2)
        self.load = self.basis / (2 * np.arange(modes) + 1)
        self.mass = self.load @ self.basis.T
        self.advection = np.einsum("q,qa,qb->qab", weights, derivatives, values).reshape(modes + 1, -1)
        self.stiffness = np.einsum("q,qa,qb->qab", weights, derivatives, derivatives).reshape(modes + 1, -1)

        self.nodes = (legendre.legroots([0] * (stages - 1) + [1, -1]).real + 1) / 2
        self.nodes[-1] = 1
        self.to_series = np.linalg.inv(legendre_values(self.nodes, stages))
        self.integral = legendre_values(self.nodes, stages + 1) @ legendre.legint(
            self.to_series, lbnd=-1, scl=0.5
        )
        self.rate = np.linalg.inv(self.integral)
        self.inertia = np.kron(self.mass, self.rate)

    def step(
        self, start: Density, widths: Array, velocity: Array, diffusivity: Array, absorbing: list[bool]
    ) -> tuple[Array, Array]:
        """The series [element, degree, stage], and the flux out of each end [end, stage] times the step.

        `velocity` and `diffusivity` are multiplied by the step, and given as [element, stage, point]. The
        widths are [element, stage]. p is 0 at an absorbing end, and the flux is 0 at any other.
        """
        count, n, s = len(widths), self.modes, self.stages
        operator = (diffusivity / widths[..., None]) @ self.stiffness - velocity @ self.advection
        system = self.inertia * np.tile(widths, n)[:, None, :]
        np.einsum("eaibi->eiab", system.reshape(count, n, s, n, s))[...] += operator.reshape(count, s, n, n)
        moments = start.series @ self.load.T * np.diff(start.edges)[:, None]
        load = (moments[..., None] * self.rate.sum(axis=1)).reshape(count, -1, 1)

        # Static condensation: eliminating each element's interior leaves a banded system for the edges.
        hats = 2 * s
        coupled = np.concatenate((system[:, :, :hats], load), axis=2)
        interior = np.linalg.solve(system[:, hats:, hats:], coupled[:, hats:])
        reduced = coupled[:, :hats] - system[:, :hats, hats:] @ interior
        rows, columns = np.indices((hats, hats))
        band, right = np.zeros((2 * hats - 1, (count + 1) * s)), np.zeros((count + 1, s))
        for parity in (0, 1):
            offsets = s * np.arange(parity, count, 2)[:, None, None]
            band[hats - 1 + rows - columns, offsets + columns] += reduced[parity::2, :, :-1]
        right[:-1] += reduced[:, :s, -1]
        right[1:] += reduced[:, s:, -1]
        free = slice(s * absorbing[0], s * (count + 1 - absorbing[1]))
        heights = np.zeros((count + 1) * s)
        heights[free] = solve_banded(
            (hats - 1, hats - 1), band[:, free], right.ravel()[free], check_finite=False
        )

        pairs = np.hstack((heights[:-s].reshape(count, s), heights[s:].reshape(count, s)))
        known = np.hstack((-pairs, np.ones((count, 1))))[..., None]
        modes = np.hstack((pairs, (interior @ known)[..., 0])).reshape(count, n, s)
        # The flux is the residual of the two end rows (the consistent boundary flux). It conserves mass, and
        # is more accurate than the derivative of p.
        residual = (reduced @ known)[..., 0]
        return self.basis.T @ modes, np.array([residual[0, :s], residual[-1, s:]])


scheme_of = cache(Scheme)
