"""The step that shows the Laplace transforms."""

import sympy as sp

from symgen._errors import ModelError
from symgen.derive import _fundamental, _laplace
from symgen.derive._derivation import DerivationRecord
from symgen.model._symbols import t, x
from symgen.present._law_steps import Lines, bessel_names, coordinate
from symgen.present._names import Names
from symgen.present._nodes import (
    Equation,
    Factors,
    Indexed,
    Slope,
    Terms,
    equals,
    say,
)
from symgen.present._short import short

_CASES = {-1: sp.Lt, 0: sp.Eq, 1: sp.Gt}
_LEGEND = {
    _fundamental.cylinder_d: "D is the parabolic cylinder function.",
    _fundamental.kummer_m: "M and U are Kummer's functions.",
    sp.besseli: "I and K are the modified Bessel functions.",
}


def _start(d: DerivationRecord, names: Names) -> sp.Expr:
    return d._model.x0 if d._model.x0.is_Symbol else names("x0")


def _renamed(formula: sp.Expr, d: DerivationRecord, names: Names) -> sp.Expr:
    """The formula with printed names in place of the private symbols of `derive/_laplace.py`."""
    symbols = {_laplace.LEVELS[side]: names.level(side).xreplace({t: sp.S.Zero}) for side in d._boundaries}
    symbols |= {_laplace.OUTSIDE[side]: names(f"x_{side}") for side in d._boundaries}
    symbols |= {_laplace.start: _start(d, names), _laplace.source: names.y}
    symbols |= {_fundamental.rate: names("lambda"), _fundamental.argument: names("w")}
    plain = {_laplace.u: "u", _laplace.v: "v", _laplace.wronskian: "H", _laplace.variance: "A"}
    plain |= {_fundamental.kummer_m: "M", _fundamental.kummer_u: "U"}
    given = {_laplace.hitting: "h_hat", _laplace.cdf: "F_hat", _laplace.pdf: "f_hat"}

    def rename(node: sp.Expr) -> sp.Expr:
        if node in symbols or not node.args:
            return symbols.get(node, node)
        parts = [rename(part) for part in node.args]
        if node.func in plain:
            return names.call(plain[node.func], *parts)
        if node.func in given:
            return names.given(given[node.func], (parts[0],), (parts[1],))
        if node.func in (_laplace.du, _laplace.dv):
            return Slope(names("u" if node.func == _laplace.du else "v"), *parts)
        if node.func == _fundamental.cylinder_d:
            return Indexed(names("D"), *parts)
        return node if parts == list(node.args) else node.func(*parts, evaluate=False)

    return rename(formula)


def transforms(d: DerivationRecord, names: Names) -> Lines:
    try:
        found = _laplace.laplace_transforms(
            d, {**bessel_names(d, names), d._law.frame.coordinate: coordinate(d, names, x)[0]}
        )
    except ModelError:
        return

    def equation(left: sp.Expr, right: sp.Expr) -> Equation:
        return Equation(_renamed(left, d, names), _renamed(right, d, names))

    u, v, lam = names.call("u", x), names.call("v", x), names("lambda")
    ode = Terms(Factors(names("A") / 2, u.diff(x, 2)), Factors(names("mu"), u.diff(x)))
    yield say(
        "A hat marks a transform in the time since the start. "
        "The rising and the falling solution of {} are {} and {}.",
        equals(ode, lam * u),
        names("u"),
        names("v"),
    )
    for sign, basis in found.bases.items():
        if len(found.bases) > 1:
            yield say("Where {}:", _CASES[sign](short(found.alpha), 0, evaluate=False))
        if basis.scaled.is_Symbol or basis.scaled.is_Function:
            yield from map(equation, (u, v), basis.written_out())
        else:
            yield from map(
                equation, (u, v, _fundamental.argument), (basis.rising, basis.falling, basis.scaled)
            )
    used = [
        text
        for kind, text in _LEGEND.items()
        if any(basis.rising.has(kind) or basis.falling.has(kind) for basis in found.bases.values())
    ]
    yield say("{}For a start at {},", "".join(f"{text} " for text in used), _start(d, names))
    exits = {side: names.call(f"g_{side}_hat", lam) for side in found.exits}
    yield from (equation(exits[side], formula) for side, formula in found.exits.items())
    yield say("Three routes lead there. They use the Wronskian")
    yield Equation(names.call("H", x), Terms(Factors(u.diff(x), v), -Factors(u, v.diff(x))))
    outside = [names(f"x_{side}") for side in found.exits]
    for form in found.representations:
        if any(name.has(_laplace.pdf) for name, _ in form.ingredients):
            places = " and ".join(f"{{}} beyond the {side} boundary" for side in found.exits)
            yield say(f"From {form.name}, at any {places}:", *outside)
        else:
            yield say(f"From {form.name}:")
        yield from (equation(*pair) for pair in form.ingredients)
        yield from (equation(exits[side], formula) for side, formula in form.exits.items())
