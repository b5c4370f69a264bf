"""The increasing and the decreasing solution of (variance/2) u'' + drift u' = rate u, in the coordinate Z.

Laplace transforms of first-passage densities are ratios of these (Darling and Siegert, 1953).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import mpmath
import sympy as sp

from symgen.derive import _confluent
from symgen.model._precision import mp

rate = sp.Symbol("_lambda")  # the Laplace variable
argument = sp.Symbol("_argument", real=True)
cylinder_d = sp.Function("_cylinder_d")  # (order, w)
kummer_m, kummer_u = sp.Function("_kummer_m"), sp.Function("_kummer_u")  # (a, b, w)

_IN_MPMATH = {
    **{name: getattr(mp, name) for name in dir(mpmath) if not name.startswith("_") and hasattr(mp, name)},
    "_cylinder_d": _confluent.parabolic_cylinder,
    "_kummer_m": _confluent.kummer_m,
    "_kummer_u": _confluent.kummer_u,
    "besselk": _confluent.bessel_k,
}


@dataclass(frozen=True)
class Basis:
    """Two solutions as formulas in `argument`, which stands for `scaled`."""

    rising: sp.Expr
    falling: sp.Expr
    scaled: sp.Expr

    def written_out(self) -> tuple[sp.Expr, sp.Expr]:
        return self.rising.xreplace({argument: self.scaled}), self.falling.xreplace({argument: self.scaled})


def linear_basis(sign: int, z: sp.Expr, alpha: sp.Expr, beta: sp.Expr, noise: sp.Expr) -> Basis:
    """For the drift alpha z + beta, where alpha has the given sign.

    These are exponentials for Brownian motion, and parabolic cylinder functions for Ornstein-Uhlenbeck.
    """
    w = argument
    if sign == 0:
        root = sp.sqrt(beta**2 + 2 * noise * rate)
        return Basis(sp.exp((root - beta) * w / noise), sp.exp(-((root + beta) * w / noise)), z)
    order = rate / alpha if sign < 0 else -rate / alpha - 1
    rising, falling = (sp.exp(-sign * w**2 / 4) * cylinder_d(order, side * w) for side in (-1, 1))
    return Basis(rising, falling, sp.sqrt(2 * sign * alpha / noise) * (z + beta / alpha))


def radial_basis(
    sign: int, z: sp.Expr, alpha: sp.Expr, noise: sp.Expr, index: sp.Expr, order: sp.Expr, is_negative: bool
) -> Basis:
    """For the drift alpha z + (index + 1/2) noise/z, where alpha has the given sign.

    These are Bessel functions for alpha = 0, and otherwise Kummer's. `order` is index, or -index where zero
    absorbs. `is_negative` says that Z ranges over the negative half-line.
    """
    w = argument
    if sign == 0:
        scaled, size = -z if is_negative else z, sp.sqrt(2 * rate / noise) * w
        inner, outer = (
            w**-index * bessel(order, size, evaluate=False) for bessel in (sp.besseli, sp.besselk)
        )
    else:
        scaled, factor = sign * alpha * z**2 / noise, w ** ((order - index) / 2)
        first = sign * rate / (2 * alpha) + (order + sign * index) / 2
        if sign > 0:
            factor, first = factor * sp.exp(-w), first + 1
        inner, outer = (factor * kummer(first, order + 1, w) for kummer in (kummer_m, kummer_u))
    return Basis(outer, inner, scaled) if is_negative else Basis(inner, outer, scaled)


def in_mpmath(arguments: tuple[sp.Symbol, ...], formula: sp.Expr) -> Callable[..., Any]:
    """The formula, which has no parameters left, as a function at the current precision of `mp`."""
    return sp.lambdify(arguments, formula, [_IN_MPMATH, "mpmath"], docstring_limit=0)
