"""Splits a piecewise formula at its breakpoints in time, and proves continuity across them.

A switch is the u of Branch(u, a, b), whose sign selects the case (`model/_branches.py`). The breakpoints may
depend on parameters, so every order of them that cannot be excluded is tried. Only times after t0 count.
"""

from collections.abc import Iterator, Mapping
from itertools import islice

import sympy as sp
from sympy.core.function import AppliedUndef

from symgen.derive._algebra import is_zero
from symgen.model._branches import Branch, has_cases, innermost_switches, with_branches, with_piecewise
from symgen.model._symbols import t

_MAX_PIECES = 32  # n switches can give 2**n pieces, each needing a proof; beyond this none is attempted
_WITH_POLES = (sp.tan, sp.cot, sp.sec, sp.csc, sp.coth, sp.csch)  # atan of these jumps at their poles

# Assumptions: for each quantity, whether it is negative. A breakpoint at time c has the quantity t - c.
_Signs = Mapping[sp.Expr, bool]


def _quantity(switch: sp.Expr) -> tuple[sp.Expr, bool]:
    """The switch without its constant factor, and whether that factor is negative.

    So 2*t - 2 and 1 - t both give t - 1, and one assumption decides both.
    """
    slope = switch.diff(t)
    if slope.is_number and slope.is_nonzero:
        return t + switch.xreplace({t: sp.S.Zero}) / slope, bool(slope < 0)
    if not switch.has(t):
        # u < 0 and -u < 0 are both false at u = 0. Time only passes there, but a parameter may stay.
        return switch, False
    content, rest = switch.as_content_primitive()
    return (-rest, content > 0) if rest.could_extract_minus_sign() else (rest, content < 0)


def _resolved(formula: sp.Basic, signs: _Signs) -> sp.Basic:
    """The formula without the cases that the assumptions exclude."""

    def chosen(switch: sp.Expr, below: sp.Expr, above: sp.Expr) -> sp.Expr:
        if switch.free_symbols and not switch.has(Branch):
            quantity, is_opposite = _quantity(switch)
            for known, is_negative in signs.items():
                difference = quantity - known
                if difference.is_nonpositive if is_negative else difference.is_nonnegative:
                    return below if is_negative != bool(is_opposite) else above
                if is_negative and not switch.has(t) and (switch + known).is_nonnegative:
                    return above
        return Branch(switch, below, above)

    return formula.replace(Branch, chosen)


def _undecided(formula: sp.Basic) -> sp.Expr | None:
    """The next quantity whose sign to assume. Those that depend on t come first."""
    quantities = (_quantity(switch)[0] for switch in sp.ordered(innermost_switches(formula)))
    return min(quantities, key=lambda quantity: not quantity.has(t), default=None)


def _pieces(formula: sp.Basic, signs: _Signs, is_timed: bool) -> Iterator[sp.Basic]:
    """Every combination of cases that is not known to be impossible.

    With `is_timed`, splitting ends once no switch depends on t.
    """
    formula = _resolved(formula, signs)
    quantity = _undecided(formula)
    if quantity is None or (is_timed and not has_cases(formula, t)):
        yield formula
        return
    for is_negative in (True, False):
        yield from _pieces(formula, {**signs, quantity: is_negative}, is_timed)


def _has_many_switches(formula: sp.Basic) -> bool:
    """Whether there are so many that even the first few pieces would take long to find."""
    return len({branch.args[0] for branch in formula.atoms(Branch)}) > _MAX_PIECES


def pieces(formulas: sp.Tuple, t0: sp.Expr) -> Iterator[sp.Tuple | None]:
    """The formulas on each interval between breakpoints. A final None says that some are left out."""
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
    """Whether continuity in t after t0 is proved. Never with an input, which may be a step function."""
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
    """The limit as t falls to t0, or None if substituting t0 does not give it."""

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
