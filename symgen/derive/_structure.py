"""The short cuts that the formulas allow, proved for all values of the parameters.

A Gaussian process is Z = m(t) + P(t) W(V(t)), with W standard Brownian motion. Seen from W, on the clock V,
a boundary has the slope P(t) rate(t) / noise(t). Everything here follows from those slopes.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import sympy as sp

from symgen.derive._algebra import cancelled, expanded, is_zero
from symgen.derive._between_switches import is_continuous, just_after, pieces
from symgen.derive._kernels import Boundary
from symgen.derive._law import Law, reference
from symgen.model._branches import derivative, has_cases, size
from symgen.model._record import FrozenMap, ModelRecord, declared_names, exact
from symgen.model._symbols import symbol, t, x
from symgen.model._unwatched import may_be_infinite


@dataclass(frozen=True)
class Structure:
    # closed-form: by side, the boundary's distance from the start, and the constant speed at which it recedes
    lines: Mapping[str, tuple[sp.Expr, sp.Expr]] | None = None
    # tilt: the parameters that only add a constant to W's drift, and the drift that they add together
    tilting: tuple[str, ...] = ()
    tilt: sp.Expr = sp.S.Zero
    # mirror: W's constant drift away from the boundaries' middle, over P(t); 0 where the drift is odd
    mirror: sp.Expr | None = None

    @property
    def names(self) -> tuple[str, ...]:
        holds = {
            "closed-form": self.lines is not None,
            "tilt": bool(self.tilting) or (self.lines is None and self.mirror not in (None, 0)),
            "mirror": self.mirror is not None,
        }
        return tuple(name for name, is_proved in holds.items() if is_proved)


def _log_of_powers(argument: sp.Expr) -> sp.Expr:
    """A power that is real for exponents other than whole numbers has a positive base."""
    powers, others = sp.sift(
        sp.Mul.make_args(argument), lambda factor: not factor.as_base_exp()[1].is_integer, binary=True
    )
    logs = (exponent * sp.log(base) for base, exponent in (power.as_base_exp() for power in powers))
    return sp.Add(*logs, sp.log(sp.Mul(*others)))


def _undone(formula: sp.Expr) -> sp.Expr:
    """Lamperti's coordinate, of a boundary that is written as its inverse."""
    if formula.has(sp.log):
        formula = formula.replace(sp.log, _log_of_powers)
    sines = formula.atoms(sp.sinh)
    squares = {sine**2 + 1: sp.cosh(sine.args[0]) ** 2 for sine in sines}
    return formula.xreplace(squares | {sp.asinh(sine): sine.args[0] for sine in sines})


def reduced(formula: sp.Expr) -> sp.Expr:
    """Its shortest form, or one without t if any is found."""
    formula = _undone(formula)
    multiplied = expanded(formula)
    return min(
        formula,
        multiplied,
        cancelled(multiplied),
        cancelled(formula),
        key=lambda form: (form.has(t), size(form)),
    )


def _may_change_sign(ratio: sp.Expr, alpha: sp.Expr) -> bool:
    """A root hides a switch where its base touches 0: the slope of acos(cos(t)) has the derivative 0."""
    poles = {power.base for power in alpha.atoms(sp.Pow) if power.exp.is_integer and power.exp.is_negative}
    bases = {power.base for power in ratio.atoms(sp.Pow) if not power.exp.is_integer} - poles
    return any(derivative(base, t).has(t) and not base.is_positive for base in bases)


def _steady_piece(rate: sp.Expr, noise: sp.Expr, alpha: sp.Expr) -> sp.Expr | None:
    ratio = reduced(rate / noise)
    if is_zero(ratio):
        return sp.S.Zero
    if has_cases(ratio, t) or _may_change_sign(ratio, alpha):
        return None
    return ratio if is_zero(derivative(ratio, t) + alpha * ratio) else None


def _steady(rate: sp.Expr, model: ModelRecord, law: Law) -> sp.Expr | None:
    """rate / noise, if that times P(t) is proved constant: in each piece, and from one to the next."""
    formulas, t0 = sp.Tuple(rate, law.frame.noise, law.frame.alpha), exact(model.t0)
    if (ratio := _steady_piece(*formulas)) is not None or not has_cases(formulas, t):
        return ratio
    ratios = []
    for piece in pieces(formulas, t0):
        if piece is None or (ratio := _steady_piece(*piece)) is None:
            return None
        ratios.append(ratio)
    if all(is_zero(ratio - ratios[0]) for ratio in ratios[1:]):
        return ratios[0]
    return rate / law.frame.noise if is_continuous(rate / law.frame.noise, t0) else None


def _lines(model: ModelRecord, law: Law, boundaries: Mapping[str, Boundary]) -> Mapping | None:
    lines, t0 = {}, exact(model.t0)
    for side, boundary in boundaries.items():
        ratio = None if may_be_infinite(boundary.level) else _steady(boundary.rate, model, law)
        if ratio is None or not is_continuous(boundary.level, t0):
            return None
        height = law.frame.rise.xreplace({x: boundary.level, reference: model.x0})
        line = [just_after(own, t0) for own in (height, ratio)]
        if None in line:
            return None
        lines[side] = tuple(own if side == "upper" else -own for own in map(sp.sympify, line))
    return FrozenMap(lines)


def _only_tilts(own: sp.Symbol, model: ModelRecord, law: Law, boundaries: Mapping[str, Boundary]) -> bool:
    """By the change from one value to any other. A derivative would miss a switch in the parameter."""
    other, t0 = {own: sp.Symbol("_other", **own.assumptions0)}, exact(model.t0)
    changes = [boundary.rate.xreplace(other) - boundary.rate for boundary in boundaries.values()]
    if not _steady(changes[0], model, law) or _steady(changes[0] - changes[-1], model, law) != 0:
        return False
    for boundary in boundaries.values():
        if boundary.level.has(own):
            move = reduced(boundary.position.xreplace(other) - boundary.position)
            at_start = None if may_be_infinite(boundary.level) else just_after(move, t0)
            if at_start is None or not (is_zero(at_start) and is_continuous(move, t0)):
                return False
    return True


def _tilt(
    model: ModelRecord, law: Law, boundaries: Mapping[str, Boundary]
) -> tuple[tuple[str, ...], sp.Expr]:
    frame, rate = law.frame, next(iter(boundaries.values())).rate
    fixed = sp.Tuple(
        frame.alpha, frame.noise, frame.coordinate, model.x0, *(model.x0_range or ()), model.x0_density or 1
    )
    candidates = map(symbol, declared_names(model))
    tilting = [
        own
        for own in candidates
        if rate.has(own) and not fixed.has(own) and _only_tilts(own, model, law, boundaries)
    ]
    if not tilting:
        return (), sp.S.Zero
    varying = expanded(rate).as_independent(*tilting, as_Add=True)[1]
    drift = just_after(-(_steady(varying, model, law) or varying / frame.noise), exact(model.t0))
    return (tuple(own.name for own in tilting), drift) if drift else ((), sp.S.Zero)


def _mirror(model: ModelRecord, law: Law, boundaries: Mapping[str, Boundary]) -> sp.Expr | None:
    if len(boundaries) < 2 or any(may_be_infinite(boundary.level) for boundary in boundaries.values()):
        return None
    lower, upper = boundaries.values()
    if law.is_gaussian:
        middle = reduced(sp.expand_log(lower.position + upper.position, force=True))
        ratio = _steady(lower.rate + upper.rate, model, law)
        return None if ratio is None or not is_continuous(middle, exact(model.t0)) else -ratio / 2
    middle = reduced((lower.level + upper.level) / 2)
    if law.family != "general" or not is_continuous(middle, exact(model.t0)):
        return None
    offset = sp.Dummy(positive=True)
    drifts, variances = (
        [formula.xreplace({x: middle + sign * offset}) for sign in (1, -1)]
        for formula in (model.drift, model.variance)
    )
    is_odd = is_zero(sum(drifts) - 2 * derivative(middle, t)) and is_zero(variances[0] - variances[1])
    return sp.S.Zero if is_odd else None


def find_structure(model: ModelRecord, law: Law, boundaries: Mapping[str, Boundary]) -> Structure:
    mirror = _mirror(model, law, boundaries)
    if not law.is_gaussian:
        return Structure(mirror=mirror)
    return Structure(_lines(model, law, boundaries), *_tilt(model, law, boundaries), mirror)
