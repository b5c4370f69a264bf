"""The models and horizons that the generic solvers take."""

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from symgen._errors import ModelError
from symgen.generic._formulas import breakpoints_in_time, numeric
from symgen.generic._recordings import Recording
from symgen.model._branches import has_cases, with_branches
from symgen.model._record import ModelRecord, boundaries, default_values, require_values
from symgen.model._start import require_moderate
from symgen.model._symbols import t
from symgen.model._unwatched import may_be_infinite
from symgen.model._values import infinity
from symgen.runtime.problem._arguments import checked_horizon


def require_supported(model: ModelRecord) -> None:
    require_values(model)
    require_moderate(model)
    if model.random:
        raise ModelError(
            f"random: the generic solvers do not average over {' and '.join(model.random)}. Use solve."
        )
    for side, level in boundaries(model).items():
        if may_be_infinite(level):
            raise ModelError(f"{side}: the generic solvers need a boundary that is always finite. Use solve.")


def finite_horizon(model: ModelRecord, t_max: float | None) -> float:
    horizon = model.t_max if t_max is None else t_max
    if infinity(horizon) == sp.oo:
        raise ModelError("t_max: the generic solvers need a finite horizon. Give one, or use solve.")
    return checked_horizon(horizon, model.t0)


def first_jump(model: ModelRecord, t_max: float | None = None) -> str | None:
    """A phrase that says where a boundary first jumps, at the default values and by a finite horizon."""
    horizon = model.t_max if t_max is None else t_max
    if horizon is None or not np.isfinite(horizon):
        return None
    for side, boundary in boundaries(model).items():
        if (
            not (has_cases(boundary, t) or boundary.has(Recording))
            or boundary.has(AppliedUndef)
            or not boundary.free_symbols <= {t, *default_values(model)}
        ):
            continue
        level = with_branches(boundary)
        with np.errstate(all="ignore"):
            cuts = breakpoints_in_time([level], horizon - model.t0, model)[0]
            # Over an interval a hundredth as wide, a jump keeps its size, and a steep slope's rise shrinks.
            height = numeric(level, model)
            near, far = (abs(height(0, cuts * (1 + e)) - height(0, cuts * (1 - e))) for e in (1e-14, 1e-12))
            jumps = cuts[(near > far / 2) & (near > 1e-11 * np.abs(height(0, cuts)) + 1e-300)]
        if len(jumps):
            return f"the {side} one jumps at t = {model.t0 + jumps[0]:.9g}"
    return None
