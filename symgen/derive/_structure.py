"""The short cuts that the formulas allow, proved for all values of the parameters.

A Gaussian process is Z = m(t) + P(t) W(V(t)), with W standard Brownian motion. Seen from W, on the clock V,
a boundary has the slope P(t) rate(t) / noise(t). Everything here follows from those slopes.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import sympy as sp

from symgen.derive._algebra import cancelled, expanded, is_zero
from symgen.derive._kernels import Boundary
from symgen.derive._law import Law, reference
from symgen.model._branches import derivative, has_cases, size
from symgen.model._record import FrozenMap, ModelRecord
from symgen.model._symbols import symbol, t, x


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


def _shortest(formula: sp.Expr) -> sp.Expr:
    multiplied = expanded(formula)
    return min(
        formula,
        multiplied,
        cancelled(multiplied),
        cancelled(formula),
        key=lambda form: (form.has(t), size(form)),
    )


def _steady(rate: sp.Expr, law: Law) -> sp.Expr | None:
    """rate / noise, if that times P(t) is proved constant."""
    ratio = _shortest(rate / law.frame.noise)
    if is_zero(ratio):
        return sp.S.Zero
    is_constant = not has_cases(ratio, t) and is_zero(derivative(ratio, t) + law.frame.alpha * ratio)
    return ratio if is_constant else None


def _at_start(formula: sp.Expr, model: ModelRecord) -> sp.Expr | None:
    value = formula.xreplace({t: sp.Rational(repr(model.t0))})
    return None if value.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.Derivative, sp.Subs) else value


def _is_unbroken(formula: sp.Expr) -> bool:
    """A formula with cases may jump, and so may one with an input, which may come in steps."""
    return not has_cases(formula, t) and not formula.atoms(sp.core.function.AppliedUndef)


def _lines(model: ModelRecord, law: Law, boundaries: Mapping[str, Boundary]) -> Mapping | None:
    lines = {}
    for side, boundary in boundaries.items():
        ratio = _steady(boundary.rate, law) if _is_unbroken(boundary.level) else None
        height = law.frame.rise.xreplace({x: boundary.level, reference: model.x0})
        line = [None if own is None else _at_start(own, model) for own in (height, ratio)]
        if None in line:
            return None
        lines[side] = tuple(own if side == "upper" else -own for own in map(sp.sympify, line))
    return FrozenMap(lines)


def _tilt(
    model: ModelRecord, law: Law, boundaries: Mapping[str, Boundary]
) -> tuple[tuple[str, ...], sp.Expr]:
    frame, first = law.frame, next(iter(boundaries.values()))
    fixed = sp.Tuple(
        frame.alpha, frame.noise, frame.coordinate, model.x0, *(model.x0_range or ()), model.x0_density or 1
    )
    names = []
    for name in (*model.parameters, *model.random):
        own = symbol(name)
        if fixed.has(own) or not first.rate.has(own):
            continue
        changes = [derivative(boundary.rate, own) for boundary in boundaries.values()]
        moves = [derivative(boundary.level, own) for boundary in boundaries.values()]
        is_in_cases = any(
            has_cases(formula, own) and has_cases(formula, t) for formula in (first.rate, *moves)
        )
        keeps_distances = all(_is_unbroken(move) and _at_start(move, model) == 0 for move in moves)
        if (
            keeps_distances
            and not is_in_cases
            and is_zero(changes[0] - changes[-1])
            and _steady(changes[0], law)
        ):
            names.append(name)
    varying = expanded(first.rate).as_independent(*map(symbol, names), as_Add=True)[1] if names else sp.S.Zero
    ratio = _steady(varying, law)
    drift = None if ratio is None else _at_start(-ratio, model)
    return (tuple(names), drift) if drift else ((), sp.S.Zero)


def _mirror(model: ModelRecord, law: Law, boundaries: Mapping[str, Boundary]) -> sp.Expr | None:
    if len(boundaries) < 2 or any(own.level.has(sp.oo, -sp.oo) for own in boundaries.values()):
        return None
    lower, upper = boundaries.values()
    if law.is_gaussian:
        middle = _shortest(sp.expand_log(lower.position + upper.position, force=True))
        ratio = _steady(lower.rate + upper.rate, law) if _is_unbroken(middle) else None
        return None if ratio is None else -ratio / 2
    middle = _shortest((lower.level + upper.level) / 2)
    if law.family != "general" or not _is_unbroken(middle):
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
