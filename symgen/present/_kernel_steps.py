"""The steps from the transition law to the regularised Volterra equations.

`derive/_kernels.py` has the mathematics. In every step, `d` is the derivation.
"""

import sympy as sp

from symgen.derive._derivation import SIGNS, DerivationRecord
from symgen.model._branches import derivative, has_cases
from symgen.model._record import exact, formulas
from symgen.model._symbols import t, x
from symgen.model._unwatched import may_be_infinite
from symgen.present._law_steps import Lines, coordinate, named_index_and_order
from symgen.present._names import Names
from symgen.present._nodes import (
    Equation,
    Factors,
    Over,
    Rate,
    Slope,
    Terms,
    say,
    sqrt,
    sum_of,
)
from symgen.present._short import divided, halved, short


def _on_boundary(d: DerivationRecord, side: str, formula: sp.Expr) -> sp.Expr:
    return formula.xreplace({x: d._boundaries[side].level})


def _psi(names: Names, side: str, source: tuple | None = None) -> sp.Expr:
    return names.given(f"psi_{side}", (t,), source)


def _cdf_rate(names: Names, level: sp.Expr, source: tuple | None = None) -> sp.Expr:
    return Rate(names.given("F", (level, t), source), t)


def _beyond(names: Names, side: str) -> sp.Expr:
    below = names.given("F", (names.level(side), t))
    return Terms(1, -below) if side == "upper" else below


def _rate_plus(d: DerivationRecord, names: Names, side: str, gamma: sp.Expr) -> sp.Expr:
    """dF/dt + gamma f along the boundary, in terms of f."""
    law, model, level = d._law, d._model, names.level(side)
    pdf, relative = names.given("f", (level, t)), d._boundaries[side].slope + gamma
    if d.family in ("general", "supplied"):
        transport = _on_boundary(d, side, derivative(model.variance, x) / 2 - model.drift)
        spreading = Factors(short(_on_boundary(d, side, model.variance) / 2), Rate(pdf, x))
        factor = short(relative + transport)
        return sum_of(Factors(factor, pdf) if factor != 0 else factor, spreading)
    (z, slope), m, variance = coordinate(d, names, level), names("m"), names("V")
    relative -= _on_boundary(d, side, model.drift + law.frame.ito)
    relative = short(relative) if gamma == 0 else halved(2 * relative)
    if law.is_gaussian:
        offset = Terms(m, -z) if z.could_extract_minus_sign() else -Terms(z, -m)
        return Factors(pdf, sum_of(relative, short(law.frame.noise) * offset / (2 * variance * slope)))
    index, order = named_index_and_order(d, names)
    above, at = (sp.besseli(order + k, z * m / variance, evaluate=False) for k in (1, 0))
    score = sum_of((index + order + 1) / z, -z / variance, Factors(m / variance, Over(above, at)))
    return Factors(pdf, sum_of(relative, Factors(short(law.frame.noise) / (2 * slope), score)))


def cdf_rate(d: DerivationRecord, names: Names) -> Lines:
    level, drift, variance = names.call("S", t), names("mu"), names("A")
    pdf = names("f")
    yield say(
        "With the drift {} and the variance rate {}, the forward equation gives, along a boundary {},",
        drift,
        variance,
        level,
    )
    flux = Factors(Terms(Slope(names("S"), t), -drift), pdf)
    rate = _cdf_rate(names, level)
    yield Equation(rate, Terms(flux, Factors(sp.S.Half, Rate(Factors(variance, pdf), x))))
    yield say("For this model:")
    for side in d._boundaries:
        yield Equation(_cdf_rate(names, names.level(side)), _rate_plus(d, names, side, sp.S.Zero))


def _lag(names: Names) -> sp.Expr:
    return Terms(t, -names.s)


def _from_boundary(names: Names, side: str) -> tuple[sp.Expr, sp.Expr]:
    """The source (S(s), s) of a path that is on the boundary at the earlier time s."""
    return names.level(side).xreplace({t: names.s}), names.s


def _singular_term(d: DerivationRecord, names: Names, side: str, doubled: sp.Expr) -> sp.Expr:
    """(doubled/2) / sqrt(2 pi A (t - s)): that multiple of the leading term of f on the boundary."""
    if (doubled := short(doubled)) == 0:
        return doubled
    variance = short(_on_boundary(d, side, d._model.variance))
    root = sqrt(2 * sp.pi * variance * _lag(names))
    return Over(doubled, Factors(2, root)) if doubled.is_Add else Factors(halved(doubled), Over(1, root))


def _order(names: Names, power: sp.Expr) -> sp.Expr:
    return names.call("O", sp.Pow(_lag(names), power, evaluate=False))


def expansion(d: DerivationRecord, names: Names) -> Lines:
    growth = Over(1, sqrt(_lag(names)))
    yield say(
        "From a boundary to itself, {} grows like {} as the lag vanishes. That gives the singular term:",
        names("f"),
        growth,
    )
    for side, boundary in d._boundaries.items():
        rate = _cdf_rate(names, names.level(side), _from_boundary(names, side))
        singular = _singular_term(d, names, side, -2 * boundary.regularising_gamma)
        yield Equation(rate, sum_of(singular, _order(names, sp.S.Half)))
        if singular == 0:
            yield say(f"On the {side} boundary it is zero already.")
    if any(has_cases(formula, t) for formula in formulas(d._model)):
        yield say("The expansions, here and below, hold between the model's jumps and kinks.")


def gamma_and_eta(d: DerivationRecord, names: Names) -> Lines:
    gamma, eta = names("gamma"), names("eta")
    yield say("Any continuous {} and {} leave the exit densities unchanged in the kernel", gamma, eta)
    for side in d._boundaries:
        level = names.level(side)
        extra = Factors(names.call(f"gamma_{side}", t), names.given("f", (level, t)))
        mass = Factors(names.call(f"eta_{side}", t), _beyond(names, side))
        yield Equation(_psi(names, side), Terms(_cdf_rate(names, level), extra, mass))
    if d._model.gamma or d._model.eta:
        yield say("With the model's own choices, and otherwise the {} that cancels the singular term:", gamma)
    else:
        yield say("Cancelling the singular term gives")
    for side, boundary in d._boundaries.items():
        yield Equation(names.call(f"gamma_{side}", t), halved(2 * boundary.user_gamma))
        yield Equation(names.call(f"eta_{side}", t), boundary.eta)
        if not boundary.is_regular:
            wanted = halved(2 * boundary.regularising_gamma)
            yield say(
                "This {} was not shown to equal the regularising one, {}.", names(f"gamma_{side}"), wanted
            )


def kernel(d: DerivationRecord, names: Names) -> Lines:
    for side, boundary in d._boundaries.items():
        mass = Factors(boundary.eta, _beyond(names, side)) if boundary.eta != 0 else sp.S.Zero
        yield Equation(_psi(names, side), sum_of(_rate_plus(d, names, side, boundary.user_gamma), mass))
    for side, boundary in d._boundaries.items():
        self_kernel = _psi(names, side, _from_boundary(names, side))
        if boundary.self_kernel_is_zero:
            yield from (
                say(f"From the {side} boundary to itself it is identically zero:"),
                Equation(self_kernel, sp.S.Zero),
            )
            continue
        yield say(f"From the {side} boundary to itself, at short lags,")
        if boundary.leading is None or not boundary.is_regular or boundary.eta != 0:
            uncancelled = (
                sp.S.Zero if boundary.is_regular else boundary.user_gamma - boundary.regularising_gamma
            )
            terms = (
                _singular_term(d, names, side, 2 * uncancelled),
                halved(boundary.eta),
                _order(names, sp.S.Half),
            )
            yield Equation(self_kernel, sum_of(*terms))
            continue
        # For Brownian motion the coefficient is S''/4, so the 4 is shown as a common denominator.
        leading = divided(4 * boundary.leading, 4)
        root = sqrt(Over(_lag(names), 2 * sp.pi * short(d._law.frame.noise)))
        is_shared = leading.is_Mul and len(leading.args) == 2 and leading.args[0] == sp.Rational(1, 4)
        first = Factors(*(leading.args if is_shared else [leading]), root) if leading != 0 else leading
        yield Equation(self_kernel, sum_of(first, _order(names, sp.Rational(3, 2))))


def system(d: DerivationRecord, names: Names) -> Lines:
    record, s, t0 = d._model, names.s, exact(d._model.t0)
    yield say("The density of leaving first through each boundary solves")
    for side, boundary in d._boundaries.items():
        if record.x0_range is None:
            forcing = _psi(names, side, (record.x0, t0))
        else:
            weighted = Factors(_psi(names, side, (names.y, t0)), names.call("p", names.y))
            forcing = sp.Integral(weighted, (names.y, *record.x0_range))
        sources = [other for other in d._boundaries if other != side or not boundary.self_kernel_is_zero]
        terms = [
            Factors(_psi(names, side, _from_boundary(names, j)), names.call(f"g_{j}", s)) for j in sources
        ]
        history = sp.Integral(sum_of(*terms), (s, t0, t)) if terms else sp.S.Zero
        yield Equation(
            names.call(f"g_{side}", t), sum_of(-2 * SIGNS[side] * forcing, 2 * SIGNS[side] * history)
        )
        if not terms:
            yield say("No integral over the past is left, so this is the density itself.")
    levels = [boundary.level for boundary in d._boundaries.values()]
    if any(map(may_be_infinite, levels)):
        yield say(
            "Where a boundary is infinite it is not watched: its density is 0, and its formulas do not apply."
        )
    if any(level.has(sp.Piecewise, sp.Heaviside, sp.sign) and has_cases(level, t) for level in levels):
        yield say(
            "This holds until a boundary jumps, if one does. A jump inwards takes at once the paths that it "
            "passes over, and the system starts anew from the density of those that are left."
        )
    if d.family == "general":
        yield say("Without a closed form for {}, this system is not what the solver uses.", names("f"))
