"""How generated code reads the data that stand in for a model's unspecified functions."""

import sympy as sp
from sympy.core.function import AppliedUndef

from symgen.model._record import ModelRecord, boundaries, input_calls, input_names
from symgen.model._symbols import symbol, t


class sampled(sp.Function):
    """sampled(u, elapsed, branch, order), as in the runtime."""

    is_real = True

    def _eval_derivative(self, variable: sp.Symbol) -> sp.Expr:
        u, elapsed, branch, order = self.args
        return sampled(u, elapsed, branch, order + 1) * elapsed.diff(variable)


def _name_and_order(call: sp.Expr) -> tuple[str, int]:
    return (call.name, 0) if isinstance(call, AppliedUndef) else (call.expr.name, int(call.derivative_count))


def with_readings(formula: sp.Expr, t0: float) -> sp.Expr:
    """The formula, still in the model's own time, with each input and each of its slopes read from data."""

    def reading(call: sp.Expr) -> sp.Expr:
        (name, order), time = _name_and_order(call), (call if call.is_Function else call.expr).args[0]
        elapsed = time - sp.Rational(repr(t0))
        return sampled(symbol(name), elapsed, elapsed, order)

    return formula.xreplace({call: reading(call) for call in input_calls(formula)})


def orders_read(model: ModelRecord) -> tuple[int, ...]:
    """For each input, the highest derivative that a solver reads. It reads a boundary's slope too."""
    orders = dict.fromkeys(input_names(model), 0)
    others = sp.Tuple(model.drift, model.variance, *model.gamma.values(), *model.eta.values())
    for formulas, more in ((others, 0), (sp.Tuple(*boundaries(model).values()), 1)):
        for name, order in map(_name_and_order, input_calls(formulas)):
            orders[name] = max(orders[name], order + more)
    return tuple(orders.values())


def on_branch(formula: sp.Expr, branch: sp.Symbol) -> sp.Expr:
    """At a knot, each input is read on the side of the time `branch`."""
    calls = (call for call in formula.atoms(sampled) if call.args[2] == t)
    return formula.xreplace({call: sampled(*call.args[:2], branch, call.args[3]) for call in calls})
