"""One light form for every formula with cases, so that it can be differentiated and printed.

SymPy turns `Abs` and `Heaviside` into Dirac deltas, and can spend minutes on a `Piecewise`.
"""

from functools import lru_cache

import sympy as sp

from symgen._errors import ModelError

_MAX_NODES = 30_000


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
    if len(values) == 1:
        return values[0]
    first, second = _extreme(values[::2], sign), _extreme(values[1::2], sign)
    return _bounded(Branch(sign * (first - second), first, second))


def with_branches(expression: sp.Expr) -> sp.Expr:
    if isinstance(expression, sp.Piecewise):
        result = sp.nan
        for value, condition in reversed(expression.args):
            result = _bounded(_choose(condition, with_branches(value), result))
        return result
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
    # Heaviside(t - 1) * sqrt(t - 1) is 0 before t = 1, not 0 times NaN; likewise a root of max(t - 1, 0).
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
    """Back in SymPy's own terms. A switch that itself has cases is left inside a Heaviside."""

    def cases(switch: sp.Expr, below: sp.Expr, above: sp.Expr) -> sp.Expr:
        if switch.has(sp.Piecewise):
            step = sp.Heaviside(switch, 1, evaluate=False)
            return (1 - step) * below + step * above
        constant, varying = switch.as_coeff_Add()
        return sp.Piecewise((below, sp.Lt(varying, -constant, evaluate=False)), (above, True), evaluate=False)

    return expression.replace(Branch, cases) if expression.has(Branch) else expression


def derivative(expression: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    """The derivative between jumps; solvers treat the jumps themselves."""
    if not expression.has(variable):
        return sp.S.Zero
    return with_piecewise(_bounded(with_branches(expression).diff(variable)))


def has_cases(expression: sp.Expr, variable: sp.Symbol) -> bool:
    return any(branch.args[0].has(variable) for branch in with_branches(expression).atoms(Branch))
