"""Definite integrals from a short table, for the means and variances that a derivation shows.

SymPy's `integrate` knows more, but has no bound on its time. Solvers do not depend on these closed forms.
"""

import sympy as sp
from sympy.simplify.fu import TR8

from symgen.derive._algebra import expanded, is_small, without
from symgen.model._branches import derivative

# Past these, a closed form is longer than the integral that it replaces.
_MAX_DEGREE = 6  # of r**n in an integration by parts, which takes n + 1 steps
_MAX_WAVES = 3  # different sines and cosines whose products are turned into sums
_MAX_WAVE_POWER = 4  # of any power in such a product


def definite(integrand: sp.Expr, r: sp.Symbol, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    """The integral over r. Terms with no known closed form stay in an `Integral`."""
    closed, left = [], []
    for term in _separate_terms(integrand, r):
        constant, varying = term.as_independent(r, as_Add=False)
        value = _linear_power(varying, r, low, high)
        if value is None and (primitive := _primitive(varying, r)) is not None:
            value = primitive.xreplace({r: high}) - primitive.xreplace({r: low})
        if value is None:
            left.append(term)
        else:
            closed.append(constant * value)
    if not closed:
        return sp.Integral(integrand, (r, low, high))
    return sp.Add(*closed) + (sp.Integral(sp.Add(*left), (r, low, high)) if left else 0)


def _separate_terms(integrand: sp.Expr, r: sp.Symbol) -> tuple[sp.Expr, ...]:
    varying = integrand.as_independent(r, as_Add=False)[1]
    # A plain sum goes term by term, since as a power it would be divided by a slope that may be 0.
    if not integrand.has(r) or (not varying.is_Add and _linear_power(varying, r, r, r) is not None):
        return (integrand,)
    multiplied = expanded(integrand)
    waves = [wave for wave in multiplied.atoms(sp.sin, sp.cos) if wave.has(r)]
    low_degree = all(
        power.exp.is_Number and abs(power.exp) <= _MAX_WAVE_POWER for power in multiplied.atoms(sp.Pow)
    )
    if 0 < len(waves) <= _MAX_WAVES and low_degree and is_small(multiplied):
        multiplied = expanded(TR8(multiplied))  # the product-to-sum formulas
    return sp.Add.make_args(multiplied)


def _slope(argument: sp.Expr, r: sp.Symbol) -> sp.Expr | None:
    """The slope of an argument that is linear in r."""
    if argument.has(sp.Piecewise, sp.Heaviside, sp.sign, sp.Integral):
        return None
    return without(derivative(argument, r), r)


def _linear_power(term: sp.Expr, r: sp.Symbol, low: sp.Expr, high: sp.Expr) -> sp.Expr | None:
    """The integral of (a r + b)**p, or None if the term has another form."""
    if not term.has(r):
        return term * (high - low)
    base, exponent = term.as_base_exp()
    slope = None if exponent.has(r) else _slope(base, r)
    if not slope:
        return None
    at_high, at_low = base.xreplace({r: high}), base.xreplace({r: low})
    if exponent == -1:
        return sp.log(at_high / at_low) / slope
    return (at_high ** (exponent + 1) - at_low ** (exponent + 1)) / (slope * (exponent + 1))


def _primitive(term: sp.Expr, r: sp.Symbol) -> sp.Expr | None:
    """An antiderivative of tanh, sinh or cosh(a r + b), of 1/(a + b r**2), or of a damped wave."""
    if isinstance(term, sp.tanh | sp.sinh | sp.cosh) and (slope := _slope(term.args[0], r)):
        u = term.args[0]
        return {sp.tanh: sp.log(sp.cosh(u)), sp.sinh: sp.cosh(u), sp.cosh: sp.sinh(u)}[term.func] / slope
    if term.is_Pow and term.exp == -1:
        constant, square = term.base.as_independent(r, as_Add=True)
        if (square / r**2).is_positive and not (square / r**2).has(r) and constant.is_positive:
            scale = sp.sqrt(square / r**2 / constant)
            return sp.atan(scale * r) / (scale * constant)
    return _damped_wave(term, r)


def _damped_wave(term: sp.Expr, r: sp.Symbol) -> sp.Expr | None:
    """An antiderivative of r**n exp(a r + b) times sin(w r + c), cos(w r + c) or 1, by parts."""
    polynomial, exponent, wave = sp.S.One, sp.S.Zero, sp.S.One
    for factor in sp.Mul.make_args(term):
        base, degree = factor.as_base_exp()
        if isinstance(factor, sp.exp):
            exponent += factor.args[0]
        elif isinstance(factor, sp.sin | sp.cos) and wave == 1:
            wave = factor
        elif base == r and degree.is_Integer and 0 < degree <= _MAX_DEGREE:
            polynomial = factor
        else:
            return None
    rate, frequency = _slope(exponent, r), sp.S.Zero if wave == 1 else _slope(wave.args[0], r)
    if rate is None or frequency is None or rate == frequency == 0:
        return None
    total = sp.S.Zero
    while polynomial != 0:
        wave = (rate * wave - wave.diff(r)) / (rate**2 + frequency**2)
        total += polynomial * wave
        polynomial = -polynomial.diff(r)
    return sp.exp(exponent) * total
