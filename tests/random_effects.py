"""Seeded models with random names, each with a law from closed forms and a fixed quadrature."""

from functools import cache

import numpy as np
from closed_forms import brownian, error_against, on_clock
from random_models import Draw
from scipy.special import erfcx, ndtr

from symgen import AccuracyError, Model

NORMAL, UNIFORM = {"xi": "normal"}, {"u": "uniform"}


def rule(low, high, cells=1, order=16):
    nodes, weights = np.polynomial.legendre.leggauss(order)
    edges = np.linspace(low, high, cells + 1)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


def normal_rule(cells=16, low=-8.0, high=8.0):
    nodes, weights = rule(low, high, cells)
    return nodes, weights * np.exp(-(nodes**2) / 2) / np.sqrt(2 * np.pi)


def wald(t, distance, drift, noise=1.0):
    """The density and the CDF, for any arrays."""
    root = noise * np.sqrt(t)
    bump, image = np.exp(-(((distance - drift * t) / root) ** 2) / 2), (distance + drift * t) / root
    mirrored = np.where(
        image > 0,
        bump * erfcx(np.abs(image) / np.sqrt(2)) / 2,
        np.exp(np.minimum(2 * drift * distance / noise**2, 0)) * ndtr(-image),
    )
    return distance * bump / (root * t * np.sqrt(2 * np.pi)), ndtr((drift * t - distance) / root) + mirrored


def averaged_wald(t, weights, distance, drift, noise=1.0):
    return {"upper": tuple(own @ weights for own in wald(t[:, None], distance, drift, noise))}


def averaged_strip(t, weights, below, above, drift):
    draws = list(zip(*np.broadcast_arrays(weights, below, above, drift)))
    return {
        "lower": sum(w * np.array(brownian(t, a, -mu, a + b)) for w, a, b, mu in draws),
        "upper": sum(w * np.array(brownian(t, b, mu, a + b)) for w, a, b, mu in draws),
    }


def switched(times, first, last, weight, before, after, drift):
    """At a time from `first` to `last`, with the density `weight`, the boundary falls from `before` to
    `after` and the drift changes from 0."""

    def inside(x, time):
        return (np.exp(-(x**2) / (2 * time)) - np.exp(-((2 * before - x) ** 2) / (2 * time))) / np.sqrt(
            2 * np.pi * time
        )

    def at(t):
        pdf, cdf = np.array(wald(t, before, 0.0)) * (lambda s, w: w @ weight(s))(
            *rule(np.clip(t, first, last), last, 8)
        )
        if t <= first:
            return pdf, cdf
        root, weights = rule(np.sqrt(max(t - last, 0)), np.sqrt(t - first), 8)
        when, weights = t - root**2, 2 * root * weights * weight(t - root**2)
        y, dy = rule(0, 12, 16)
        distance = root[:, None] * y
        start = inside(after - distance, when[:, None]) * root[:, None] * dy
        rate, gone = (
            weights @ (start * own).sum(axis=1) for own in wald(root[:, None] ** 2, distance, drift)
        )

        def taken(time):
            spread = np.sqrt(time)
            return ndtr(-after / spread) + ndtr((after - 2 * before) / spread) - 2 * ndtr(-before / spread)

        pdf += rate + (weight(np.array(t)) * taken(t) if t < last else 0.0)
        return pdf, cdf + gone + weights @ (taken(when) + wald(when, before, 0.0)[1])

    return {"upper": np.array([at(t) for t in times]).T}


# Each kind returns the model's keys, its parameter values, its horizon, and its law.


def wear(d):
    """Down to a noise that makes one part's lifetime a hundred times narrower than the fleet's."""
    noise, scatter, horizon = d.size(3e-3, 1), d.size(0.01, 0.35), d.size(0.9, 10)
    formula, names, rate = [
        ("1 + s*xi", NORMAL, lambda xi: 1 + scatter * xi),
        ("exp(s*xi)", NORMAL, lambda xi: np.exp(scatter * xi)),
        ("1 + 4*s*(u - 0.5)", UNIFORM, lambda u: 1 + 4 * scatter * (u - 0.5)),
    ][d.rng.integers(3)]
    cells = 16 + int(6 * scatter / noise * np.sqrt(horizon))
    nodes, weights = normal_rule(cells) if names is NORMAL else rule(0, 1, cells)
    keys = {"drift": f"r*({formula})", "diffusion": "sigma", "upper": "b", "x0": 0, "random": names}
    values = {"r": d.speed, "s": scatter, "sigma": noise * d.noise, "b": d.length}
    return (
        keys,
        values,
        horizon * d.time,
        lambda t: on_clock(averaged_wald(t / d.time, weights, 1.0, rate(nodes), noise), 1 / d.time),
    )


def varying_strip(d):
    """A normal drift, and a uniform boundary or start."""
    below, above, mu, scatter, share = (
        d.size(0.3, 2),
        d.size(0.3, 2),
        d.signed(0.1, 4),
        d.size(0.03, 1.5),
        d.size(0.01, 0.5),
    )
    (xi, weights), (u, others) = normal_rule(5), rule(0, 1, 1, 14)
    reach, moves_start = share * above, d.rng.random() < 0.5
    keys = {"drift": "mu + s*xi", "diffusion": "sigma", "lower": "a"}
    keys |= (
        {"upper": "b", "x0_range": (0, "w"), "random": NORMAL}
        if moves_start
        else {"upper": "b - w*u", "x0": 0, "random": NORMAL | UNIFORM}
    )
    values = {"mu": mu * d.speed, "s": scatter * d.speed, "sigma": d.noise}
    values |= {"a": -below * d.length, "b": above * d.length, "w": reach * d.length}
    shift, drift = np.tile(reach * u, len(xi)), np.repeat(mu + scatter * xi, len(u))
    draws = np.outer(weights, others).ravel(), below + moves_start * shift, above - shift, drift
    return (
        keys,
        values,
        d.size(0.3, 5) * d.time,
        lambda t: on_clock(averaged_strip(t / d.time, *draws), 1 / d.time),
    )


def random_onset(d):
    first, span, drift = d.size(0.2, 1), d.size(0.05, 1.5), d.signed(0.3, 2)
    keys = {"drift": "Piecewise((0, t < c + w*u), (mu, True))", "diffusion": "sigma", "upper": "b", "x0": 0}
    values = {"c": first * d.time, "w": span * d.time, "mu": drift * d.speed, "sigma": d.noise, "b": d.length}

    def law(t):
        return on_clock(
            switched(t / d.time, first, first + span, lambda s: 1 / span + 0 * s, 1, 1, drift), 1 / d.time
        )

    return keys | {"random": UNIFORM}, values, d.size(0.8, 3) * d.time, law


KINDS = (wear, wear, varying_strip, random_onset)


@cache
def _solver(keys, random, names, target):
    return Model(**dict(keys), random=dict(random), parameters=list(names)).compile(target)


def trial(seed, target="numpy"):
    """The kind's name, and the error over tol or "refused"."""
    draw, kind = Draw(seed), KINDS[seed % len(KINDS)]
    keys, values, horizon, law = kind(draw)
    random, tol = tuple(keys.pop("random").items()), draw.size(1e-10, 1e-3)
    try:
        solution = _solver(tuple(keys.items()), random, tuple(values), target).solve(horizon, tol, **values)
    except AccuracyError:
        return kind.__name__, "refused"
    bulk = solution.quantile(np.linspace(0.01, 0.99, 30) * solution.probability())
    times = np.append(bulk, horizon * np.append(np.linspace(0.03, 1, 30), np.geomspace(1e-3, 0.1, 6)))
    return kind.__name__, error_against(solution, times, law(times)) / tol
