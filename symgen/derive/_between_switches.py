"""A formula with cases, taken apart at the times when it switches. Only times after the start count."""

from collections.abc import Iterator, Mapping
from itertools import islice

import sympy as sp
from sympy.core.function import AppliedUndef

from symgen.derive._algebra import is_zero
from symgen.model._branches import Branch, has_cases, innermost_switches, with_branches, with_piecewise
from symgen.model._symbols import t

_MAX_PIECES = 32
_WITH_POLES = (sp.tan, sp.cot, sp.sec, sp.csc, sp.coth, sp.csch)  # at a pole, the arctangent jumps

# Whether each of some quantities is negative. That of a switch at a known time is t less that time.
_Signs = Mapping[sp.Expr, bool]


def _quantity(switch: sp.Expr) -> tuple[sp.Expr, bool]:
    """The switch in a form that its other spellings share, and whether that has the opposite sign."""
    slope = switch.diff(t)
    if slope.is_number and slope.is_nonzero:
        return t + switch.xreplace({t: sp.S.Zero}) / slope, bool(slope < 0)
    if not switch.has(t):
        return switch, False  # a parameter may rest at 0, where the opposite is not negative either
    content, rest = switch.as_content_primitive()
    return (-rest, content > 0) if rest.could_extract_minus_sign() else (rest, content < 0)


def _resolved(formula: sp.Basic, signs: _Signs) -> sp.Basic:
    def chosen(switch: sp.Expr, below: sp.Expr, above: sp.Expr) -> sp.Expr:
        if switch.free_symbols and not switch.has(Branch):
            quantity, is_opposite = _quantity(switch)
            for known, is_negative in signs.items():
                excess = quantity - known
                if excess.is_nonpositive if is_negative else excess.is_nonnegative:
                    return below if is_negative != bool(is_opposite) else above
                if is_negative and not switch.has(t) and (switch + known).is_nonnegative:
                    return above
        return Branch(switch, below, above)

    return formula.replace(Branch, chosen)


def _undecided(formula: sp.Basic) -> sp.Expr | None:
    quantities = (_quantity(switch)[0] for switch in sp.ordered(innermost_switches(formula)))
    return min(quantities, key=lambda quantity: not quantity.has(t), default=None)


def _pieces(formula: sp.Basic, signs: _Signs, is_timed: bool) -> Iterator[sp.Basic]:
    """Every combination of cases that is not known to be impossible."""
    formula = _resolved(formula, signs)
    quantity = _undecided(formula)
    if quantity is None or (is_timed and not has_cases(formula, t)):
        yield formula
        return
    for is_negative in (True, False):
        yield from _pieces(formula, {**signs, quantity: is_negative}, is_timed)


def _has_many_switches(formula: sp.Basic) -> bool:
    """Finding even the first few of their pieces would take long."""
    return len({branch.args[0] for branch in formula.atoms(Branch)}) > _MAX_PIECES


def pieces(formulas: sp.Tuple, t0: sp.Expr) -> Iterator[sp.Tuple | None]:
    """The formulas between one switch and the next. If there are many, None stands for the rest."""
    branched = with_branches(formulas)
    if _has_many_switches(branched):
        yield None
        return
    found = _pieces(branched, {t - t0: False}, is_timed=True)
    yield from (with_piecewise(piece) for piece in islice(found, _MAX_PIECES))
    yield from (None for _ in islice(found, 1))


def _jumps(formula: sp.Expr, signs: _Signs) -> Iterator[sp.Expr]:
    """The jump at each switch, in each of its cases; NaN where the time of a switch is not known."""
    formula = _resolved(formula, signs)
    if not has_cases(formula, t):
        return
    quantity = _undecided(formula)
    assert quantity is not None
    before, after = ({**signs, quantity: is_negative} for is_negative in (True, False))
    if quantity.has(t):
        time = t - quantity
        jump = sp.nan if time.has(t) else (_resolved(formula, after) - _resolved(formula, before))
        yield from _pieces(jump.xreplace({t: time}), {}, is_timed=False)
    else:
        yield sp.S.Zero  # so that these splits count towards the limit too
    yield from _jumps(formula, before)
    yield from _jumps(formula, after)


def is_continuous(formula: sp.Expr, t0: sp.Expr) -> bool:
    """True only when proved. An unspecified function may be an input that comes in steps."""
    for angle in formula.atoms(sp.atan):
        poles = [
            power for power in angle.atoms(sp.Pow) if power.exp.is_negative and not power.base.is_nonzero
        ]
        if any(part.has(t) for part in (*poles, *angle.atoms(*_WITH_POLES))):
            return False
    if formula.atoms(AppliedUndef):
        return False
    if not any(has_cases(step, t) for step in formula.atoms(sp.Piecewise, sp.Heaviside, sp.sign)):
        return True
    if _has_many_switches(branched := with_branches(formula)):
        return False
    jumps = islice(_jumps(branched, {t - t0: False}), _MAX_PIECES + 1)
    return all(k < _MAX_PIECES and jump is not sp.nan and is_zero(jump) for k, jump in enumerate(jumps))


def just_after(formula: sp.Expr, t0: sp.Expr) -> sp.Expr | None:
    """The value as t falls to t0, where that is found by putting t0 in."""

    def right_continuous(switch: sp.Expr, below: sp.Expr, above: sp.Expr) -> sp.Expr:
        quantity, is_opposite = _quantity(switch) if not switch.has(Branch) else (switch, False)
        is_timed = is_opposite and not (quantity - t).has(t)
        return Branch(quantity, above, below) if is_timed else Branch(switch, below, above)

    if has_cases(formula, t):
        started = _resolved(with_branches(formula), {t - t0: False}).replace(Branch, right_continuous)
        value = with_piecewise(started.xreplace({t: t0}))
    else:
        value = formula.xreplace({t: t0})
    return None if value.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.Derivative, sp.Subs) else value
