"""Piecewise formulas in one form, `Branch`, that can be differentiated, evaluated and printed.

Abs, sign, Heaviside, Min, Max and Piecewise all become nested Branch(u, a, b): a where u < 0, and b
elsewhere. u is called the switch, and a and b the cases. SymPy's own forms do not serve: it differentiates
`sign` and `Heaviside` into Dirac deltas, and can spend minutes on the conditions of a `Piecewise`.
"""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise

import sympy as sp
from sympy.core.relational import Relational

from symgen._errors import ModelError
from symgen.model._symbols import t

_MAX_NODES = 30_000  # Abs, Min and Max repeat their arguments, so nesting makes a formula grow exponentially
_MAX_CHAIN = 4  # cases tested one after another; SymPy's work on a chain is exponential in its length

_Cases = Sequence[tuple[sp.Expr, sp.Basic]]


class Branch(sp.Function):
    """Branch(u, a, b) is a where u < 0, and b elsewhere. Its derivative is taken case by case."""

    @classmethod
    def eval(cls, switch: sp.Expr, below: sp.Expr, above: sp.Expr) -> sp.Expr | None:
        if below == above:
            return below
        if switch.is_Number and switch is not sp.nan:
            return below if switch < 0 else above
        return None

    def _eval_derivative(self, variable: sp.Symbol) -> sp.Expr:
        switch, below, above = self.args
        return Branch(switch, below.diff(variable), above.diff(variable))


@lru_cache(maxsize=4096)
def size(expression: sp.Basic) -> int:
    """The number of nodes that a walk over the expression visits."""
    return 1 + sum(size(part) for part in expression.args)


def _bounded(expression: sp.Expr) -> sp.Expr:
    if size(expression) > _MAX_NODES:
        raise ModelError(f"a formula grows past the limit of {_MAX_NODES:,} terms and factors. Simplify it.")
    return expression


def _choose(condition: sp.Basic, then: sp.Expr, otherwise: sp.Expr) -> sp.Expr:
    """`then` where the condition holds, and `otherwise` elsewhere."""
    if condition in (sp.true, sp.false):
        return then if condition else otherwise
    if isinstance(condition, sp.Not):
        return _choose(condition.args[0], otherwise, then)
    if isinstance(condition, sp.Lt | sp.Gt):
        return Branch(with_branches(condition.lts - condition.gts), then, otherwise)
    if isinstance(condition, sp.Le | sp.Ge):
        return Branch(with_branches(condition.gts - condition.lts), otherwise, then)
    if isinstance(condition, sp.ITE):
        test, yes, no = condition.args
        return _choose(test, _choose(yes, then, otherwise), _choose(no, then, otherwise))
    if not isinstance(condition, sp.And | sp.Or):
        raise ModelError(f"the condition {condition} holds at single points only. Compare with < or >.")
    # Counting the true parts keeps `then` and `otherwise` from being repeated.
    count = sp.Add(*(_choose(part, sp.S.One, sp.S.Zero) for part in condition.args))
    needed = len(condition.args) if isinstance(condition, sp.And) else 1
    return Branch(needed - sp.S.Half - count, then, otherwise)


def _extreme(values: list[sp.Expr], sign: int) -> sp.Expr:
    """The minimum (sign = 1) or the maximum (sign = -1), as a balanced tree of comparisons."""
    if len(values) == 1:
        return values[0]
    first, second = _extreme(values[::2], sign), _extreme(values[1::2], sign)
    return _bounded(Branch(sign * (first - second), first, second))


def _first_that_holds(cases: _Cases) -> sp.Expr:
    """The value of the first case whose condition holds, or NaN. A long list is halved."""
    if len(cases) <= _MAX_CHAIN:
        result = sp.nan
        for value, condition in reversed(cases):
            result = _bounded(_choose(condition, value, result))
        return result
    early, late = cases[: len(cases) // 2], cases[len(cases) // 2 :]
    count = sp.Add(*(_choose(condition, sp.S.One, sp.S.Zero) for _, condition in early))
    one_of_early = _first_that_holds([*early[:-1], (early[-1][0], sp.true)])
    return _bounded(Branch(sp.S.Half - count, one_of_early, _first_that_holds(late)))


def _holds(condition: sp.Basic, lines: Mapping[sp.Basic, tuple[Fraction, Fraction]], at: Fraction) -> bool:
    """Whether the condition holds where the quantity q that it tests equals `at`.

    `lines` writes each comparison as slope * (q - root) < 0, or <= 0.
    """
    if condition.is_Relational:
        slope, root = lines[condition]
        return "=" in condition.rel_op if at == root else (at < root) == (slope > 0)
    if isinstance(condition, sp.And | sp.Or):
        join = all if isinstance(condition, sp.And) else any
        return join(_holds(part, lines, at) for part in condition.args)
    return not _holds(condition.args[0], lines, at) if isinstance(condition, sp.Not) else bool(condition)


def _by_bisection(cases: _Cases) -> sp.Expr | None:
    """A binary search, if every condition compares one and the same quantity with numbers."""
    lines, quantities = {}, set()
    for _, condition in cases:
        if condition.has(sp.ITE, sp.Eq, sp.Ne):
            return None
        for test in condition.atoms(Relational):
            constant, varying = (test.lts - test.gts).as_coeff_Add()
            slope, quantity = varying.as_coeff_Mul()
            if quantity.could_extract_minus_sign():
                slope, quantity = -slope, -quantity
            if not (constant.is_Rational and slope.is_Rational and slope):
                return None
            lines[test] = Fraction(slope), Fraction(-constant / slope)
            quantities.add(quantity)
    if len(quantities) != 1:
        return None
    quantity, roots = with_branches(quantities.pop()), sorted({root for _, root in lines.values()})

    def value_at(at: Fraction) -> sp.Expr:
        return next((value for value, condition in cases if _holds(condition, lines, at)), sp.nan)

    # The value is constant between neighbouring roots, so one point of each interval gives it exactly.
    # A cut is a root at which the value changes, and whether the root belongs to the case on its left.
    values, cuts = [value_at(roots[0] - 1)], []
    for root, following in pairwise([*roots, roots[-1] + 1]):
        for is_closed, at in ((False, root), (True, (root + following) / 2)):
            if (value := value_at(at)) != values[-1]:
                values.append(value)
                cuts.append((sp.Rational(root), is_closed))

    def search(first: int, last: int) -> sp.Expr:
        if first == last:
            return values[first]
        root, is_closed = cuts[middle := (first + last) // 2]
        left, right = search(first, middle), search(middle + 1, last)
        return Branch(root - quantity, right, left) if is_closed else Branch(quantity - root, left, right)

    return _bounded(search(0, len(cuts)))


def _tree(cases: _Cases) -> sp.Expr:
    searched = _by_bisection(cases) if len(cases) > _MAX_CHAIN else None
    return _first_that_holds(cases) if searched is None else searched


@lru_cache(maxsize=4096)
def with_branches(expression: sp.Expr) -> sp.Expr:
    """The same formula with every kind of case written as a `Branch`."""
    if isinstance(expression, sp.Piecewise):
        cases = [(with_branches(value), condition) for value, condition in expression.args]
        if len(cases) > _MAX_CHAIN and cases[0][0] == 0:
            # A first case of 0 stays outermost, where the rule for products below can see it.
            return _choose(cases[0][1], sp.S.Zero, _tree(cases[1:]))
        return _tree(cases)
    if not expression.args:
        return expression
    parts = [with_branches(part) for part in expression.args]
    if isinstance(expression, sp.Abs):
        return _bounded(Branch(parts[0], -parts[0], parts[0]))
    if isinstance(expression, sp.sign):
        return _bounded(Branch(parts[0], -1, Branch(-parts[0], 1, 0)))
    if isinstance(expression, sp.Heaviside):
        return _bounded(Branch(parts[0], 0, Branch(-parts[0], 1, parts[1])))
    if isinstance(expression, sp.Min | sp.Max):
        return _extreme(parts, 1 if isinstance(expression, sp.Min) else -1)
    # Products and powers move inside a Branch that has a case of 0. Then Heaviside(t - 1) * sqrt(t - 1) is 0
    # before t = 1, and not 0 times NaN; likewise the derivative of sqrt(max(t - 1, 0)).
    switched_off = [part for part in parts if isinstance(part, Branch) and 0 in part.args[1:]]
    is_root = expression.is_Pow and parts[0] in switched_off and not parts[1].is_negative
    if is_root or (expression.is_Mul and switched_off):
        switch, *cases = (gate := switched_off[0]).args
        rebuilt = (
            expression.func(*(case if part is gate else part for part in parts)) if case != 0 else case
            for case in cases
        )
        return _bounded(Branch(switch, *map(with_branches, rebuilt)))
    return expression if parts == list(expression.args) else _bounded(expression.func(*parts))


def with_piecewise(expression: sp.Expr) -> sp.Expr:
    """The formula with `Piecewise` in place of `Branch`.

    A switch that itself has cases goes into a Heaviside, since SymPy would expand it within a condition.
    """

    def cases(switch: sp.Expr, below: sp.Expr, above: sp.Expr) -> sp.Expr:
        if switch.has(sp.Piecewise, _Listed):
            step = sp.Heaviside(switch, 1, evaluate=False)
            return (1 - step) * below + step * above
        constant, varying = switch.as_coeff_Add()
        return sp.Piecewise((below, sp.Lt(varying, -constant, evaluate=False)), (above, True), evaluate=False)

    return expression.replace(Branch, cases) if expression.has(Branch) else expression


class _Listed(sp.Function):
    """_Listed(key, *values): a Piecewise while it is differentiated. The key looks up its conditions."""

    def _eval_derivative(self, variable: sp.Symbol) -> sp.Expr:
        slopes = [value.diff(variable) for value in self.args[1:]]
        return slopes[0] if len(set(slopes)) == 1 else _Listed(self.args[0], *slopes)


@lru_cache(maxsize=1024)
def derivative(expression: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    """The derivative case by case, without Dirac deltas. Solvers treat the jumps themselves."""
    if not expression.has(variable):
        return sp.S.Zero
    # Long or compound conditions are put aside and restored, so that the result shows them as the user wrote
    # them, and not as a tree of Branches.
    conditions: list[tuple[sp.Basic, ...]] = []

    def put_aside(node: sp.Expr) -> sp.Expr:
        if not node.has(sp.Piecewise):
            return node
        if not isinstance(node, sp.Piecewise):
            return (
                node
                if isinstance(node, sp.Min | sp.Max | sp.Integral)
                else node.func(*map(put_aside, node.args))
            )
        values, tests = zip(*node.args)
        if len(tests) <= 2 and tests[0].is_Relational:
            return sp.Piecewise(*zip(map(put_aside, values), tests), evaluate=False)
        conditions.append(tests)
        return _Listed(len(conditions) - 1, *map(put_aside, values))

    slope = with_piecewise(_bounded(with_branches(put_aside(expression)).diff(variable)))
    return slope.replace(
        _Listed, lambda key, *values: sp.Piecewise(*zip(values, conditions[key]), evaluate=False)
    )


def time_derivative(expression: sp.Expr, order: int) -> sp.Expr:
    for _ in range(order):
        expression = derivative(expression, t)
    return expression


def innermost_switches(expression: sp.Basic) -> set[sp.Expr]:
    """The switches of its Branches that have no cases themselves, and so can be decided first."""
    return {branch.args[0] for branch in expression.atoms(Branch) if not branch.args[0].has(Branch)}


def has_cases(expression: sp.Expr, variable: sp.Symbol) -> bool:
    """Whether some switch depends on the variable, so that there may be a kink or a jump in it."""
    return any(branch.args[0].has(variable) for branch in with_branches(expression).atoms(Branch))
