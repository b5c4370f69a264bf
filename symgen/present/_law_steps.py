"""The steps from the model to its transition law."""

from collections.abc import Iterator

import sympy as sp

from symgen.derive._derivation import DerivationRecord
from symgen.model._record import ModelRecord, boundaries, default_values, exact, unspecified_functions
from symgen.model._symbols import symbol, t, x
from symgen.present._names import Names
from symgen.present._nodes import (
    Equation,
    Factors,
    Over,
    Prose,
    Slope,
    Terms,
    equals,
    exp,
    say,
    sqrt,
)
from symgen.present._short import short, shortest, term_by_term

Lines = Iterator[Equation | Prose]


def coordinate(d: DerivationRecord, names: Names, point: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """Z(point) and Z'(point), with the Lamperti transform Z left as a name."""
    if d._law.frame.coordinate == x:
        return point, sp.S.One
    return names.call("Z", point), Slope(names("Z"), point)


def bessel_names(d: DerivationRecord, names: Names) -> dict[sp.Expr, sp.Expr]:
    """Names for the square-root law's index and Bessel order, unless they are plain numbers."""
    pairs = reversed(list(zip(d._law.index_and_order, ("nu", "q"))))
    return {value: value if value.is_Number else names(name) for value, name in pairs}


def named_index_and_order(d: DerivationRecord, names: Names) -> list[sp.Expr]:
    return [bessel_names(d, names)[value] for value in d._law.index_and_order]


def _differential(names: Names, variable: str, drift: sp.Expr, diffusion: sp.Expr) -> Equation:
    pairs = ((drift, names("dt")), (diffusion, names("dW")))
    terms = [step if rate == 1 else Factors(rate, step) for rate, step in pairs if rate != 0]
    return Equation(names("d" + variable), Terms(*terms))


def model(d: DerivationRecord, names: Names) -> Lines:
    return statement(d._model, names)


def statement(record: ModelRecord, names: Names) -> Lines:
    if record.description:
        yield say("{}", record.description)
    yield _differential(names, "X", record.drift, record.diffusion)
    begin = equals(t, exact(record.t0))
    if record.x0_range is None:
        yield say("The process starts at {} when {}.", equals(x, record.x0), begin)
    else:
        low, high = record.x0_range
        yield say("When {} the start is random, from {} to {}, with the density", begin, low, high)
        shape = record.x0_density
        density = 1 / (high - low) if shape is None else Over(shape, sp.Integral(shape, (x, low, high)))
        yield Equation(names.call("p", x), density)
    for side, level in boundaries(record).items():
        if (name := names.level(side)) == level:
            yield say(f"The {side} boundary is {{}}.", level)
        else:
            yield from (say(f"The {side} boundary is"), Equation(name, level))
    values = default_values(record)
    listed = [equals(name, value) for name, value in values.items()]
    free = [symbol(name) for name in record.parameters if symbol(name) not in values]
    for label, items in (("Default values", listed), ("Without a value", free)):
        if items:
            yield say(f"{label}: {', '.join(['{}'] * len(items))}.", *items)
    for name, law in record.random.items():
        words = "standard normal" if law == "normal" else "uniform from 0 to 1"
        yield say(f"{{}} is drawn once for each path, {words}.", symbol(name))
    if unknown := unspecified_functions(record):
        yield say("Unspecified: {}.", ", ".join(unknown))


def family(d: DerivationRecord, names: Names) -> Lines:
    yield say("The family is {}. {}", d.family, d._law.note)
    if d._model.random:
        drawn = [symbol(name) for name in d._model.random]
        yield say(
            f"All that follows is for given {' and '.join(['{}'] * len(drawn))}. The solution averages it.",
            *drawn,
        )
    if not d._law.covers_line:
        yield say(
            "Z has a limited range, so the Gaussian law below is that of a process which agrees with "
            "this one between the boundaries."
        )


def change_of_variable(d: DerivationRecord, names: Names) -> Lines:
    law, short_names = d._law, bessel_names(d, names)
    frame, z = law.frame, names("X" if law.frame.coordinate == x else "Z")
    if frame.coordinate != x:
        yield Equation(names.call("Z", x), frame.coordinate)
        drift = short(frame.alpha) * z + short(frame.beta)
        if short_names:
            drift += short((short_names[d._law.index_and_order[0]] + sp.S.Half) * frame.noise) / z
        yield _differential(names, "Z", drift, sp.sqrt(frame.noise))
    elif short_names:
        yield say("None is needed: Z is X itself.")
    if short_names:
        index, order = d._law.index_and_order
        yield say(
            "The index is {} and the Bessel function's order is {}.", short_names[index], short_names[order]
        )
        if not index.is_Number:
            yield Equation(short_names[index], short(index))
        if not order.is_Number and order != index:
            nu = short_names[index]
            absorbs = not isinstance(order, sp.Piecewise)
            yield Equation(
                short_names[order], abs(nu) if absorbs else sp.Piecewise((nu, nu > -1), (-nu, True))
            )


def moments(d: DerivationRecord, names: Names) -> Lines:
    if d.family in ("general", "supplied"):
        return
    subject = "X" if d._law.frame.coordinate == x else "Z"
    if d.family == "square-root":
        subject += ", with only the linear part of its drift,"
    begin = equals(x, names.y)
    yield say(f"From {{}} at time {{}}, {subject} has at time {{}} the mean and variance", begin, names.s, t)
    mean, variance = d._moments
    forced, carried = mean.as_independent(names.y, as_Add=True)
    forms = [Terms(short(carried), *term_by_term(forced)), Terms(short(carried), short(forced))]
    frame = d._law.frame
    if forced == 0:
        forms = [short(carried)]
    elif frame.alpha != 0 and not (frame.alpha.has(t) or frame.beta.has(t)):
        # Ornstein-Uhlenbeck: the mean relaxes to -beta/alpha.
        relaxed = Terms(1, -short(sp.exp(frame.alpha * (t - names.s))))
        forms.append(Terms(short(carried), Factors(short(-frame.beta / frame.alpha), relaxed)))
    yield Equation(names("m"), shortest(*forms))
    yield Equation(names("V"), shortest(Terms(*term_by_term(variance)), short(variance)))
    poles = (power.base for power in (mean + variance).atoms(sp.Pow) if power.exp.is_negative)
    if any(pole.free_symbols and not pole.has(t, names.s, names.y) for pole in poles):
        yield say("Where parameter values make a denominator zero, read the formula as its limit.")


def transition_law(d: DerivationRecord, names: Names) -> Lines:
    if d._law.density is None:
        return
    cdf, pdf = (names.given(name, (x, t)) for name in "Ff")
    (z, slope), m, variance = coordinate(d, names, x), names("m"), names("V")
    if d._law.is_gaussian:
        offset = Terms(z, -m)
        yield Equation(
            cdf,
            Factors(sp.S.Half, Terms(1, sp.erf(Over(offset, sqrt(2 * variance)), evaluate=False))),
        )
        height = Over(slope, sqrt(2 * sp.pi * variance))
        yield Equation(pdf, Factors(height, exp(-Over(offset**2, 2 * variance))))
        return
    if d.family == "supplied":
        yield Equation(pdf, d.transition_pdf)
    else:
        index, order = named_index_and_order(d, names)
        decay = exp(-Over(Terms(z**2, m**2), 2 * variance))
        power = [sp.Pow(Over(z, m), index, evaluate=False)] if index != 0 else []
        bessel = sp.besseli(order, z * m / variance, evaluate=False)
        yield Equation(pdf, Factors(Over(slope * sp.Abs(z, evaluate=False), variance), *power, decay, bessel))
    if d._model.transition_cdf is not None:
        yield Equation(cdf, d._model.transition_cdf)
        return
    (low, high), w = d._law.frame.state_space, names("w")
    density = names.given("f", (w, t))
    below = sp.Integral(density, (w, low, x))
    yield Equation(cdf, below if low.is_infinite else Terms(1, -sp.Integral(density, (w, x, high))))
