"""The models and horizons that the generic solvers take."""

import sympy as sp

from symgen._errors import ModelError
from symgen.model._record import ModelRecord, boundaries, require_numeric
from symgen.model._start import require_moderate
from symgen.model._values import infinity
from symgen.runtime.cases._arguments import checked_horizon


def require_supported(model: ModelRecord) -> None:
    require_numeric(model)
    require_moderate(model)
    if model.random:
        raise ModelError(
            f"random: the generic solvers do not average over {' and '.join(model.random)}. Use solve."
        )
    for side, level in boundaries(model).items():
        if level.has(sp.oo, -sp.oo):
            raise ModelError(f"{side}: the generic solvers need a boundary that is always finite. Use solve.")


def finite_horizon(model: ModelRecord, t_max: float | None) -> float:
    horizon = model.t_max if t_max is None else t_max
    if infinity(horizon) == sp.oo:
        raise ModelError("t_max: the generic solvers need a finite horizon. Give one, or use solve.")
    return checked_horizon(horizon, model.t0)
