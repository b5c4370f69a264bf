"""Evaluates formulas at the start (x0, t0) with the default parameters, and checks that it is valid."""

import math

import sympy as sp

from symgen._errors import ModelError
from symgen.model._evaluate import UNDEFINED, Evaluator
from symgen.model._precision import Number, at_digits, mp
from symgen.model._record import ModelRecord, boundaries, default_values, formulas, given_random
from symgen.model._symbols import t, x
from symgen.model._vocabulary import MAX_BITS

_DIGITS = 30  # twice those of a double, so that cancellation does not decide a sign


def _defaults(model: ModelRecord) -> dict[sp.Symbol, Number]:
    return {name: mp.mpf(value.p) / value.q for name, value in default_values(given_random(model)).items()}


def value_at_start(formula: sp.Expr, model: ModelRecord) -> float | None:
    """The formula at x0 and t0, or None where that is not a known finite real number."""
    with at_digits(_DIGITS):
        point, value_of = {**_defaults(model), t: mp.mpf(repr(model.t0))}, Evaluator()
        try:
            if not model.x0.free_symbols <= point.keys():
                # A parameter without a value may cancel, as in x - x0.
                formula = formula.xreplace({x: model.x0})
            elif formula.has(x):
                point[x] = value_of(model.x0, point)
            value = float(value_of(formula, point))
        except (*UNDEFINED, KeyError, TypeError):
            return None
    return value if math.isfinite(value) else None


def is_negative_at_start(formula: sp.Expr, model: ModelRecord) -> bool:
    """False also where the value is not known."""
    value = value_at_start(formula, model)
    return value is not None and value < 0


def require_moderate(model: ModelRecord) -> None:
    """Raises where a power such as a**b, with exact values put in, would have over MAX_BITS bits."""
    powers = {node for formula in formulas(model) for node in formula.atoms(sp.Pow, sp.exp, sp.sinh, sp.cosh)}
    with at_digits(_DIGITS):
        point = _defaults(model)
        for power in sp.ordered(node for node in powers if node.free_symbols <= point.keys()):
            try:
                value = Evaluator()(power, point)
            except UNDEFINED:
                continue
            bits = mp.mag(value) if value else 0
            if (abs(bits) if power.is_Pow else bits) > MAX_BITS:
                raise ModelError(f"{power} is far outside the range of double precision. Rescale the model.")


def check_start(model: ModelRecord) -> None:
    """Raises if the noise, the order of the boundaries or the start is invalid at t0.

    A start outside the strip between two boundaries passes, since the joint law of the hitting times is
    defined for it.
    """
    if model.variance.is_zero or model.variance.is_negative:
        raise ModelError("diffusion: the noise is zero, or its variance negative. Give a positive one.")
    start = value_at_start(model.x0, model)
    if (variance := value_at_start(model.variance, model)) is not None and variance < 0:
        raise ModelError(
            f"x0: the start {start} is outside the state space: "
            f"the variance there is {variance:g}. Move it, or mend the noise."
        )
    levels = {side: value_at_start(boundary, model) for side, boundary in boundaries(model).items()}
    lower, upper = levels.get("lower"), levels.get("upper")
    if lower is not None and upper is not None and lower >= upper:
        raise ModelError(f"lower: at t0 it is {lower:g}, not below upper = {upper:g}. Swap or separate them.")
    for side, level in levels.items():
        if start is None or level is None:
            continue
        if start == level:
            raise ModelError(f"x0: the start {start:g} is on the {side} boundary. Move it inside.")
        if len(levels) == 1 and (start > level) == (side == "upper"):
            other = "lower" if side == "upper" else "upper"
            raise ModelError(
                f"x0: the start {start:g} is beyond the {side} boundary at {level:g}. "
                f"Move it, or call that boundary {other}."
            )
