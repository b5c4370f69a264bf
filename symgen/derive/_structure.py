"""Proves, for all values of the parameters, which short cuts a model allows.

A Gauss-Markov process is Z = m(t) + P(t) W(V(t)), with W a standard Brownian motion, m the mean and
P' = alpha P (Doob, 1949). For W, in its time V, a boundary has the slope P(t) rate(t) / noise(t), with `rate`
as in `Boundary`. Each short cut is a statement about these slopes:

    closed-form  Each is constant. The density is then Wald's, or between two lines Anderson's (1960) series.
    tilt         A parameter adds the same constant to each, which is a drift of W. Girsanov's theorem then
                 gives the densities at all its values from those at one.
    mirror       The two add up to a constant. From a start in the middle, one density then gives the other.

A process of the general family has the mirror too, if about the boundaries' middle its drift is odd and its
variance even.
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
    # closed-form: by side, the line's distance from the start, and its slope away from the start
    lines: Mapping[str, tuple[sp.Expr, sp.Expr]] | None = None
    # tilt: the parameters that only add a constant to W's drift, and the drift that they add together
    tilting: tuple[str, ...] = ()
    tilt: sp.Expr = sp.S.Zero
    # mirror: W's constant drift relative to the boundaries' middle, divided by P(t); 0 for exact symmetry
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
    """log(a**p b) as p log(a) + log(b). Where p need not be whole, a real a**p has a positive base."""
    powers, others = sp.sift(
        sp.Mul.make_args(argument), lambda factor: not factor.as_base_exp()[1].is_integer, binary=True
    )
    logs = (exponent * sp.log(base) for base, exponent in (power.as_base_exp() for power in powers))
    return sp.Add(*logs, sp.log(sp.Mul(*others)))


def _with_inverses_cancelled(formula: sp.Expr) -> sp.Expr:
    """Simplifies log(exp(u)) and asinh(sinh(u)), which a Lamperti transform of a boundary often is."""
    if formula.has(sp.log):
        formula = formula.replace(sp.log, _log_of_powers)
    sines = formula.atoms(sp.sinh)
    squares = {sine**2 + 1: sp.cosh(sine.args[0]) ** 2 for sine in sines}
    return formula.xreplace(squares | {sp.asinh(sine): sine.args[0] for sine in sines})


def reduced(formula: sp.Expr) -> sp.Expr:
    """The shortest of a few equal forms, preferring those without t."""
    formula = _with_inverses_cancelled(formula)
    multiplied = expanded(formula)
    return min(
        formula,
        multiplied,
        cancelled(multiplied),
        cancelled(formula),
        key=lambda form: (form.has(t), size(form)),
    )


def _may_change_sign(ratio: sp.Expr, alpha: sp.Expr) -> bool:
    """Whether a fractional power may hide a jump of the ratio, where its base touches 0.

    The slope of acos(cos(t)) is sin(t)/sqrt(1 - cos(t)**2). Its derivative simplifies to 0, yet it jumps
    between 1 and -1.
    """
    poles = {power.base for power in alpha.atoms(sp.Pow) if power.exp.is_integer and power.exp.is_negative}
    bases = {power.base for power in ratio.atoms(sp.Pow) if not power.exp.is_integer} - poles
    return any(derivative(base, t).has(t) and not base.is_positive for base in bases)


def _constant_slope_in_piece(rate: sp.Expr, noise: sp.Expr, alpha: sp.Expr) -> sp.Expr | None:
    """ratio = rate / noise if ratio' + alpha ratio = 0, which says that P(t) ratio is constant."""
    ratio = reduced(rate / noise)
    if is_zero(ratio):
        return sp.S.Zero
    if has_cases(ratio, t) or _may_change_sign(ratio, alpha):
        return None
    return ratio if is_zero(derivative(ratio, t) + alpha * ratio) else None


def _constant_slope(rate: sp.Expr, model: ModelRecord, law: Law) -> sp.Expr | None:
    """rate / noise, if that times P(t) is proved constant, within each piece and across breakpoints."""
    formulas, t0 = sp.Tuple(rate, law.frame.noise, law.frame.alpha), exact(model.t0)
    if (ratio := _constant_slope_in_piece(*formulas)) is not None or not has_cases(formulas, t):
        return ratio
    ratios = []
    for piece in pieces(formulas, t0):
        if piece is None or (ratio := _constant_slope_in_piece(*piece)) is None:
            return None
        ratios.append(ratio)
    if all(is_zero(ratio - ratios[0]) for ratio in ratios[1:]):
        return ratios[0]
    return rate / law.frame.noise if is_continuous(rate / law.frame.noise, t0) else None


def _lines(model: ModelRecord, law: Law, boundaries: Mapping[str, Boundary]) -> Mapping | None:
    """`Structure.lines`, if every boundary is proved to be a straight line for W."""
    lines, t0 = {}, exact(model.t0)
    for side, boundary in boundaries.items():
        ratio = None if may_be_infinite(boundary.level) else _constant_slope(boundary.rate, model, law)
        if ratio is None or not is_continuous(boundary.level, t0):
            return None
        height = law.frame.rise.xreplace({x: boundary.level, reference: model.x0})
        line = [just_after(formula, t0) for formula in (height, ratio)]
        if None in line:
            return None
        lines[side] = tuple(value if side == "upper" else -value for value in map(sp.sympify, line))
    return FrozenMap(lines)


def _only_tilts(
    parameter: sp.Symbol, model: ModelRecord, law: Law, boundaries: Mapping[str, Boundary]
) -> bool:
    """Whether changing the parameter adds one constant to every slope, and moves no boundary at t0.

    It compares two arbitrary values, since a derivative in the parameter would miss a jump in it.
    """
    other, t0 = {parameter: sp.Symbol("_other", **parameter.assumptions0)}, exact(model.t0)
    changes = [boundary.rate.xreplace(other) - boundary.rate for boundary in boundaries.values()]
    if not _constant_slope(changes[0], model, law):
        return False
    if _constant_slope(changes[0] - changes[-1], model, law) != 0:
        return False
    for boundary in boundaries.values():
        if boundary.level.has(parameter):
            move = reduced(boundary.position.xreplace(other) - boundary.position)
            at_start = None if may_be_infinite(boundary.level) else just_after(move, t0)
            if at_start is None or not (is_zero(at_start) and is_continuous(move, t0)):
                return False
    return True


def _tilt(
    model: ModelRecord, law: Law, boundaries: Mapping[str, Boundary]
) -> tuple[tuple[str, ...], sp.Expr]:
    """`Structure.tilting` and `Structure.tilt`."""
    frame, rate = law.frame, next(iter(boundaries.values())).rate
    fixed = sp.Tuple(
        frame.alpha, frame.noise, frame.coordinate, model.x0, *(model.x0_range or ()), model.x0_density or 1
    )
    candidates = map(symbol, declared_names(model))
    tilting = [
        parameter
        for parameter in candidates
        if rate.has(parameter) and not fixed.has(parameter) and _only_tilts(parameter, model, law, boundaries)
    ]
    if not tilting:
        return (), sp.S.Zero
    varying = expanded(rate).as_independent(*tilting, as_Add=True)[1]
    drift = just_after(-(_constant_slope(varying, model, law) or varying / frame.noise), exact(model.t0))
    return (tuple(parameter.name for parameter in tilting), drift) if drift else ((), sp.S.Zero)


def _mirror(model: ModelRecord, law: Law, boundaries: Mapping[str, Boundary]) -> sp.Expr | None:
    """`Structure.mirror`, or None if the symmetry is not proved."""
    if len(boundaries) < 2 or any(may_be_infinite(boundary.level) for boundary in boundaries.values()):
        return None
    lower, upper = boundaries.values()
    if law.is_gaussian:
        middle = reduced(sp.expand_log(lower.position + upper.position, force=True))
        ratio = _constant_slope(lower.rate + upper.rate, model, law)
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
