"""How generated code reads the data that stand in for a model's unspecified functions."""

import sympy as sp

from symgen.model._record import ModelRecord, boundaries, exact, input_calls, input_names
from symgen.model._symbols import symbol, t


class sampled(sp.Function):
    """sampled(u, elapsed, branch, order), as in the runtime."""

    is_real = True

    def _eval_derivative(self, variable: sp.Symbol) -> sp.Expr:
        u, elapsed, branch, order = self.args
        return sampled(u, elapsed, branch, order + 1) * elapsed.diff(variable)


def with_readings(formula: sp.Expr, t0: float) -> sp.Expr:
    """The formula, still in the model's own time, with each input and each of its slopes read from data."""

    def reading(name: str, order: int, time: sp.Expr) -> sp.Expr:
        elapsed = time - exact(t0)
        return sampled(symbol(name), elapsed, elapsed, order)

    return formula.xreplace({call: reading(*parts) for call, parts in input_calls(formula).items()})


def orders_read(model: ModelRecord) -> tuple[int, ...]:
    """For each input, the highest derivative that a solver reads. It reads a boundary's slope too."""
    orders = dict.fromkeys(input_names(model), 0)
    others = sp.Tuple(model.drift, model.variance, *model.gamma.values(), *model.eta.values())
    for formulas, more in ((others, 0), (sp.Tuple(*boundaries(model).values()), 1)):
        for name, order, _ in input_calls(formulas).values():
            orders[name] = max(orders[name], order + more)
    return tuple(orders.values())


def on_branch(formula: sp.Expr, branch: sp.Symbol) -> sp.Expr:
    """At a knot, each input is read on the side of the time `branch`."""
    calls = (call for call in formula.atoms(sampled) if call.args[2] == t)
    return formula.xreplace({call: sampled(*call.args[:2], branch, call.args[3]) for call in calls})
