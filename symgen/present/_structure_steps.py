"""The step that shows a model's short cuts and the formula of each. `derive/_structure.py` proves them."""

import sympy as sp
from sympy.codegen.cfunctions import expm1

from symgen.derive._between_switches import just_after
from symgen.derive._derivation import DerivationRecord
from symgen.derive._integrals import definite
from symgen.derive._special import in_sympy_terms
from symgen.derive._structure import reduced
from symgen.model._record import exact
from symgen.model._symbols import symbol, t, x
from symgen.present._law_steps import Lines, coordinate
from symgen.present._names import Names
from symgen.present._nodes import (
    Equation,
    Factors,
    Over,
    Slope,
    Terms,
    equals,
    exp,
    product_of,
    quotient_of,
    say,
    sqrt,
)
from symgen.present._short import short

_UNDEFINED = (sp.nan, sp.zoo, sp.oo, -sp.oo)


def _plain(formula: sp.Expr) -> sp.Expr:
    """A short form in ordinary functions, without those such as expm1 that only avoid rounding in code."""
    return short(reduced(in_sympy_terms(formula).replace(expm1, lambda power: sp.exp(power) - 1)))


class _StructureStep:
    """Writes the process as m + P(t) W(tau(t)), and each short cut in those terms.

    `scale` is P(t), `clock` is tau(t), and `speed` is its derivative.
    """

    def __init__(self, d: DerivationRecord, names: Names) -> None:
        self.d, self.names, self.structure, self.frame = d, names, d._structure, d._law.frame
        self.t0, self.tau = exact(d._model.t0), self.free("tau", "Theta", "Lambda")
        self.scale = sp.S.One if self.frame.alpha == 0 else names.call("P", t)
        is_plain = self.scale == 1 and self.frame.noise == 1 and self.t0 == 0
        self.clock = t if is_plain else names.call(self.tau.name, t)
        self.speed = sp.S.One if is_plain else Slope(self.tau, t)
        self.side = next(iter(d._boundaries)) if len(d._boundaries) == 1 else "i"

    def free(self, *letters: str) -> sp.Symbol:
        """The first of the letters that the model leaves free."""
        candidates = [self.names(letter) for letter in letters]
        return next((candidate for candidate in candidates if candidate.name in letters), candidates[0])

    def slope(self, side: str) -> sp.Expr:
        return quotient_of(Slope(self.names(f"h_{side}"), t), self.speed)

    def time_change(self) -> Lines:
        d, names, r = self.d, self.names, self.d._symbol("r")
        subject = "X" if self.frame.coordinate == x else "Z"
        yield say(
            "With {} the mean from the start, and {} a standard Brownian motion,", names("m"), names("W")
        )
        yield Equation(
            names.call(subject, t), Terms(names("m"), product_of(self.scale, names.call("W", self.clock)))
        )
        growth = d._growth(self.t0)
        if growth.has(*_UNDEFINED):
            growth = exp(sp.Integral(self.frame.alpha.xreplace({t: r}), (r, self.t0, t)))
        if self.scale != 1:
            yield Equation(self.scale, short(growth))
        if self.clock != t:
            named = (self.frame.noise / self.scale**2).xreplace({t: r})
            clock = sp.Integral(named, (r, self.t0, t))
            if not growth.has(sp.Integral):
                closed = definite((self.frame.noise / growth**2).xreplace({t: r}), r, self.t0, t)
                clock = clock if closed.has(*_UNDEFINED) else short(closed)
            yield Equation(self.clock, clock)
        yield say("For {} on its clock, each boundary has the height and the slope", names("W"))
        for side, boundary in d._boundaries.items():
            position = coordinate(d, names, names.level(side))[0]
            height = Terms(position, -names("m")) if position != 0 else -names("m")
            yield Equation(names.call(f"h_{side}", t), quotient_of(height, self.scale))
            ratio = short(reduced(boundary.rate / self.frame.noise))
            yield Equation(self.slope(side), self.scale * ratio)

    def closed_form(self) -> Lines:
        names, lines = self.names, self.structure.lines or {}
        yield say(
            "Closed form. Each slope is constant, whatever the parameters, and no height jumps. So for {} a "
            "boundary is a straight line, which starts at a distance {} and recedes at a speed {}:",
            *map(names, ("W", f"d_{self.side}", f"c_{self.side}")),
        )
        for side, line in lines.items():
            yield from (
                Equation(names(f"{letter}_{side}"), _plain(value)) for letter, value in zip("dc", line)
            )
        if self.d._model.x0_range is not None:
            begin = equals(x, self.d._model.x0)
            yield say("These distances are from {}. The solution averages over the start.", begin)
        distance, clock = names(f"d_{self.side}"), self.clock
        recession = names(f"c_{self.side}") if any(speed != 0 for _, speed in lines.values()) else sp.S.Zero
        height = Terms(distance, Factors(recession, clock)) if recession else distance
        gaussian, root = exp(-Over(height**2, 2 * clock)), sqrt(2 * sp.pi * clock**3)
        if len(lines) == 2:
            yield from self.series(distance, recession, Factors(Over(self.speed, root), gaussian))
            return
        yield say("For a positive distance the density is Wald's, on that clock:")
        yield Equation(
            names.call(f"g_{self.side}", t), Factors(Over(product_of(distance, self.speed), root), gaussian)
        )

    def series(self, distance: sp.Expr, recession: sp.Expr, lead: sp.Expr) -> Lines:
        """The density between two lines: by images (Anderson, 1960), and as its dual series of sines."""
        names, clock, k = self.names, self.clock, self.free("k", "n", "j")
        start, density = names("w_0"), names.call("g_i", t)
        is_parallel = sp.expand(sum(speed for _, speed in (self.structure.lines or {}).values())) == 0
        opening, width = (sp.S.Zero, start) if is_parallel else (names("w_1"), names.call("w", t))
        yield say("The strip between them has the width")
        yield Equation(start, Terms(names("d_lower"), names("d_upper")))
        if not is_parallel:
            yield Equation(opening, Terms(names("c_lower"), names("c_upper")))
            yield Equation(width, Terms(start, Factors(opening, clock)))
        yield say("While that is positive, the method of images gives for either side {}", symbol("i"))
        detour = Over(Factors(2, k, Terms(distance, Factors(k, start)), width), clock)
        image = Factors(Terms(distance, Factors(2, k, start)), exp(-detour))
        yield Equation(density, Factors(*lead.args, sp.Sum(image, (k, -sp.oo, sp.oo))))
        yield say("or, in a series that converges faster at late times,")
        exponents = [Over(Factors(opening, distance**2), 2 * start)] if opening else []
        exponents += [-recession * distance, -Over(Factors(recession**2, clock), 2)] if recession else []
        decay = Over(Factors(k**2, sp.pi**2, clock), 2 * start * width)
        wave = Factors(k, sp.sin(Over(Factors(k, sp.pi, distance), start), evaluate=False), exp(-decay))
        size = start**2 if is_parallel else sqrt(start * width**3)
        weight = exp(Terms(*exponents)) if exponents else sp.S.One
        waves = sp.Sum(wave, (k, 1, sp.oo))
        yield Equation(density, product_of(Over(product_of(sp.pi, self.speed), size), weight, waves))

    def tilt(self) -> Lines:
        names, tilting = self.names, [symbol(name) for name in self.structure.tilting]
        drift, change, side = self.free("theta", "phi", "xi"), self.free("delta", "epsilon"), self.side
        yield say(
            f"Tilt. A change of {' or '.join(['{}'] * len(tilting))} adds the same constant to each slope, "
            "and leaves the clock and the first heights alone. It only changes this drift of {}:",
            *tilting,
            names("W"),
        )
        yield Equation(drift, short(self.structure.tilt))
        yield say("By Girsanov's theorem, the densities at one {} then give those at any other:", drift)
        before, after = (names.given(f"g_{side}", (t,), (value,)) for value in (drift, Terms(drift, change)))
        cost = Over(Factors(change**2, self.clock), 2)
        yield Equation(after, Factors(before, exp(Terms(Factors(change, names.call(f"h_{side}", t)), -cost))))

    def mirror(self) -> Lines:
        d, names, drift = self.d, self.names, short(self.structure.mirror)
        if d._law.is_gaussian:
            yield say(
                "Mirror. The two slopes add up to a constant, and the boundaries' middle does not jump:"
            )
            first = just_after(self.structure.mirror, self.t0)
            total = self.scale * short(-2 * drift) if first is None else short(-2 * first)
            yield Equation(Terms(*map(self.slope, d._boundaries)), total)
        else:
            yield say("Mirror. Seen from the boundaries' middle, the drift is odd and the noise is even.")
        how = "by a tilt of the drift to 0, " if drift != 0 else ""
        yield say(f"From a start in that middle, {how}one density gives the other:")
        lower, upper = (coordinate(d, names, names.level(side))[0] for side in d._boundaries)
        width = Terms(upper, -lower) if (upper - lower).is_Add else upper - lower
        odds = exp(product_of(drift, width)) if drift != 0 else sp.S.One
        yield Equation(names.call("g_upper", t), product_of(names.call("g_lower", t), odds))


def structure(d: DerivationRecord, names: Names) -> Lines:
    if not d.structure:
        return
    step, proved = _StructureStep(d, names), d._structure
    yield say("These short cuts hold: {}.", ", ".join(d.structure))
    if d._law.is_gaussian:
        yield from step.time_change()
    if proved.lines is not None:
        yield from step.closed_form()
    if proved.tilting:
        yield from step.tilt()
    if proved.mirror is not None:
        yield from step.mirror()
