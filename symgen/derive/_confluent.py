"""Kummer's, the parabolic cylinder and the Bessel K functions, at the current precision of `mp`.

Inverting a Laplace transform needs them at large complex orders, where mpmath's `hyperu` and `pcfd` take
seconds or do not converge. There the Liouville-Green (WKB) expansion is used (Olver, Asymptotics and Special
Functions, 1974, chapter 10), and elsewhere power series with guard bits. DLMF is the NIST Digital Library of
Mathematical Functions.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from operator import mul
from typing import Any

from symgen.model._precision import mp

_MAX_TERMS = 60  # of the Liouville-Green expansion, which is asymptotic; then the power series is used
_MAX_BITS = 3_000  # bounds the guard bits and the length of a power series, and so the time for one value
_HUGE_ORDER = 1e6  # from this |a| on, mpmath's hyp1f1 is avoided: see `_series`
_GUARD_BITS = 10  # against the rounding of the few operations that follow a sum
_BITS_PER_E = 1.5  # 1/log(2) rounded up: cancellation by a factor exp(u) loses this times u bits
_BITS_PER_DECAY = 2.8  # 2/log(2) rounded down: exp(-2 u) is below 2**(-this * u)
_PRECISION_STEP = 128  # working precisions are multiples of this, so that nearby points share cached values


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
    """K_n(w) = sqrt(pi) (2 w)**n exp(-w) U(n + 1/2, 2 n + 1, 2 w), DLMF 10.39.6; mpmath's for large w."""
    n = abs(mp.mpf(order))
    if abs(w) > mp.prec / 2:
        return mp.besselk(n, w)
    return mp.sqrt(mp.pi) * (2 * w) ** n * mp.exp(-w) * _from_regular_solutions(n + 0.5, 2 * n + 1, 2 * w, 1)


def _series(a: Any, b: Any, z: Any) -> Any:
    """M(a, b, z) by its power series, DLMF 13.2.2.

    mpmath sums it in fixed point, where a huge a magnifies the rounding of each term, so that the sum never
    ends. The terms grow until about n = `peak`, to at most exp(2 peak), which sets the guard bits.
    """
    if abs(a) < _HUGE_ORDER:
        return mp.hyp1f1(a, b, z)
    bits, peak = mp.prec, int(mp.sqrt(abs(a * z)) + abs(z) + abs(b)) + 1
    if peak > _MAX_BITS:
        raise mp.NoConvergence
    with mp.extraprec(int(2 * _BITS_PER_E * peak)):
        total, term, n = 1, 1, 0
        while n < 2 * peak or mp.mag(term) > mp.mag(total) - bits:
            term *= (a + n) * (z / ((b + n) * (n + 1)))
            total, n = total + term, n + 1
    return +total


def _is_far(a: Any, z: Any) -> bool:
    """Whether the expansion in 1/z, which mpmath tries first, will do."""
    return z > 2 * (abs(a) + mp.prec)


def _from_regular_solutions(a: Any, b: Any, z: Any, branch: int) -> Any:
    """U(a, b, z) from two Kummer functions M, DLMF 13.2.42:

        U = Gamma(1 - b)/Gamma(a - b + 1) M(a, b, z)
            + Gamma(b - 1)/Gamma(a) z**(1 - b) M(a - b + 1, 2 - b, z).

    The terms cancel, so the precision is raised until enough bits are left. A whole b is a pole of both, and
    is moved by 2**-bits. `branch` is the sign given to z**(1 - b), which is that of w for D(w).
    """
    bits, is_pole = mp.prec + _GUARD_BITS, mp.isint(b)
    extra = int(_BITS_PER_E * (abs(z) + 4 * mp.sqrt(abs(a * z)))) + bits * is_pole
    while extra < _MAX_BITS:
        working = math.ceil((bits + extra) / _PRECISION_STEP) * _PRECISION_STEP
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

    With z = r**2 this is Kummer's equation in normal form, and with c = 0 it is Weber's. The solution is
    expanded in powers of 1/k2, whose coefficients are Laurent polynomials in r/s, with s = sqrt(k2 + r**2).
    Returns None where that cannot reach the current precision.
    """
    # The bits that the expansion can give. Its smallest term allows about |k2|, and it leaves out the other
    # solution, of relative size exp(-2 Re(sqrt(k2)) r). The second test avoids the turning point s = 0.
    reach = min(abs(k2), _BITS_PER_DECAY * mp.re(mp.sqrt(k2)) * r) if c or sign > 0 else abs(k2)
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
    """z, z**2, ... as real and imaginary parts times 2**bits. Integers are many times faster than mpc."""
    p, q = a, b = int(mp.ldexp(mp.re(z), bits)), int(mp.ldexp(mp.im(z), bits))
    while True:
        yield p, q
        p, q = (p * a - q * b) >> bits, (p * b + q * a) >> bits


@lru_cache(maxsize=1024)
def _fixed_term(n: int, c: Any, bits: int) -> list[int]:
    """`_term` for the powers -n to 3 n, as integers scaled by 2**bits."""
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
