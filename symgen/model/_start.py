"""Mistakes that show at the start, with the parameters' default values."""

import sympy as sp

from symgen._errors import ModelError
from symgen.model._record import ModelRecord, boundaries, default_values, given_random
from symgen.model._symbols import t, x


def value_at_start(formula: sp.Expr, model: ModelRecord) -> float | None:
    """The formula at x0 and t0, or None where that is not a known finite real number."""
    # Floats, since exact powers of a parameter's value can be astronomically long.
    values = {name: sp.Float(value, 30) for name, value in default_values(given_random(model)).items()}
    try:
        start = model.x0.xreplace(values)
        value = formula.xreplace({**values, x: start, t: sp.Float(repr(model.t0), 30)}).evalf(30)
    except (TypeError, ValueError, OverflowError, ZeroDivisionError):
        return None
    return float(value) if value.is_Number and value.is_finite else None


def check_start(model: ModelRecord) -> None:
    """A start beyond both of two boundaries passes: the joint law is defined for it."""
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
