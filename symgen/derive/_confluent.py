"""Confluent hypergeometric functions at mpmath's precision, for the orders that transforms need.

mpmath's own are slow at complex orders, and do not converge at large ones.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from operator import mul
from typing import Any

from symgen.model._precision import mp

_MAX_TERMS = 60
_MAX_BITS = 3_000


def kummer_m(a: Any, b: Any, z: Any) -> Any:
    """M(a, b, z) for positive b and z."""
    b, r = mp.mpf(b), mp.sqrt(z)
    if (y := _liouville_green(4 * a - 2 * b, r, (b - 1) ** 2 - 0.25, sign=1)) is not None:
        return y * mp.exp(z / 2) * r ** (0.5 - b) * mp.gamma(b) * mp.rgamma(a)
    return _series(a, b, z)


def kummer_u(a: Any, b: Any, z: Any) -> Any:
    """U(a, b, z) for real b and positive z."""
    b, r = mp.mpf(b), mp.sqrt(z)
    if (y := _liouville_green(4 * a - 2 * b, r, (b - 1) ** 2 - 0.25)) is not None:
        return y * mp.exp(z / 2) * r ** (0.5 - b)
    return mp.hyperu(a, b, z) if _is_far(a, z) else _from_regular_solutions(a, b, z, 1)


def parabolic_cylinder(order: Any, w: Any) -> Any:
    """D_order(w) for real w."""
    if (y := _liouville_green(-2 * order - 1, w / mp.sqrt(2), 0)) is not None:
        return y * mp.sqrt(2) ** order
    if _is_far(order, w**2 / 2):
        return mp.pcfd(order, w)
    regular = _from_regular_solutions(-order / 2, mp.mpf(0.5), w**2 / 2, mp.sign(w))
    return regular * mp.sqrt(2) ** order * mp.exp(-(w**2) / 4)


def bessel_k(order: Any, w: Any) -> Any:
    n = abs(mp.mpf(order))
    if abs(w) > mp.prec / 2:
        return mp.besselk(n, w)
    return mp.sqrt(mp.pi) * (2 * w) ** n * mp.exp(-w) * _from_regular_solutions(n + 0.5, 2 * n + 1, 2 * w, 1)


def _series(a: Any, b: Any, z: Any) -> Any:
    """M by its power series. mpmath sums in fixed point, where a huge a magnifies the rounding for ever."""
    if abs(a) < 1e6:
        return mp.hyp1f1(a, b, z)
    bits, hump = mp.prec, int(mp.sqrt(abs(a * z)) + abs(z) + abs(b)) + 1
    if hump > _MAX_BITS:
        raise mp.NoConvergence
    with mp.extraprec(3 * hump):
        total, term, n = 1, 1, 0
        while n < 2 * hump or mp.mag(term) > mp.mag(total) - bits:
            term *= (a + n) * (z / ((b + n) * (n + 1)))
            total, n = total + term, n + 1
    return +total


def _is_far(a: Any, z: Any) -> bool:
    """Whether the expansion in 1/z, which mpmath tries first, will do."""
    return z > 2 * (abs(a) + mp.prec)


def _from_regular_solutions(a: Any, b: Any, z: Any, branch: int) -> Any:
    """U as a sum of two M, which cancel. `branch` is the sign of z**(1 - b)."""
    bits, is_pole = mp.prec + 10, mp.isint(b)
    extra = int(1.5 * (abs(z) + 4 * mp.sqrt(abs(a * z)))) + bits * is_pole
    while extra < _MAX_BITS:
        # Rounded up, so that neighbouring points share their gamma functions.
        working = (bits + extra + 127) // 128 * 128
        with mp.workprec(working):
            near = b + mp.ldexp(is_pole, -bits)
            first, second = (w * m for w, m in zip(_weights(a, near, working), _regular(a, near, z, working)))
            total = first + branch * second
        if (lost := mp.mag(first) - mp.mag(total)) <= working - bits:
            return +total
        extra = int(min(lost, working)) + bits
    raise mp.NoConvergence


@lru_cache(maxsize=8)
def _weights(a: Any, b: Any, bits: int) -> tuple[Any, Any]:
    return mp.gamma(1 - b) * mp.rgamma(a + 1 - b), mp.gamma(b - 1) * mp.rgamma(a)


@lru_cache(maxsize=8)
def _regular(a: Any, b: Any, z: Any, bits: int) -> tuple[Any, Any]:
    return _series(a, b, z), z ** (1 - b) * _series(a + 1 - b, 2 - b, z)


def _liouville_green(k2: Any, r: Any, c: Any, sign: int = -1) -> Any:
    """The solution of y'' = (k2 + r**2 + c/r**2) y that tends to r**((sign k2 - 1)/2) exp(sign r**2/2).

    None where the expansion in 1/k2 cannot reach the current precision.
    """
    # The second bound is the size of the other solution, which the expansion leaves out.
    reach = min(abs(k2), 2.8 * mp.re(mp.sqrt(k2)) * r) if c or sign > 0 else abs(k2)
    if reach < mp.prec + abs(c) / 4 or mp.re(k2) + r**2 < -abs(mp.im(k2)):
        return None
    s, bits = mp.sqrt(k2 + r**2), mp.prec
    rising, falling = _powers(r / s, bits), _powers(s / r if c else 0, bits)
    real, imaginary = ([part] for part in (1 << bits, 0))
    total, scale, step, last = 1, mp.ldexp(1, -2 * bits), -sign / k2, 0
    for n in range(1, _MAX_TERMS):
        # The powers of r/s from -n to 3n.
        new = [next(falling), next(rising), next(rising), next(rising)]
        real, imaginary = (
            [new[0][i], *old, *(z[i] for z in new[1:])] for i, old in enumerate((real, imaginary))
        )
        scale *= step
        coefficients = _fixed_term(n, c, bits)
        term = scale * mp.mpc(sum(map(mul, coefficients, real)), sum(map(mul, coefficients, imaginary)))
        total += term
        if max(last, last := mp.mag(term)) < -bits:
            half_sum = (s + r if r >= 0 else k2 / (s - r)) / 2
            return total / mp.sqrt(s) * mp.exp(sign * (r * s / 2 - k2 / 4 + k2 / 2 * mp.log(half_sum)))
    return None


def _powers(z: Any, bits: int) -> Iterator[tuple[int, int]]:
    """z, z**2, ... as scaled integers, which are many times faster than mpc."""
    p, q = a, b = int(mp.ldexp(mp.re(z), bits)), int(mp.ldexp(mp.im(z), bits))
    while True:
        yield p, q
        p, q = (p * a - q * b) >> bits, (p * b + q * a) >> bits


@lru_cache(maxsize=1024)
def _fixed_term(n: int, c: Any, bits: int) -> list[int]:
    return [int(mp.ldexp(_term(n, c, bits).get(k, 0), bits)) for k in range(-n, 3 * n + 1)]


@lru_cache(maxsize=1024)
def _term(n: int, c: Any, bits: int) -> dict[int, Any]:
    """The coefficient of k2**-n by powers of r/s, from Olver's recurrence. It is 0 where r/s = 1."""
    if n == 0:
        return {0: mp.mpf(1)}
    term: dict[int, Any] = defaultdict(mp.mpf)
    for k, value in _term(n - 1, c, bits).items():
        for shift, slope, integrand in ((-1, 1, c), (1, -2, 0.5), (3, 1, -1.25)):
            if k + shift:
                term[k + shift] += value * (slope * k - mp.mpf(integrand) / (k + shift)) / 2
    term[0] = -mp.fsum(term.values())
    return dict(term)
