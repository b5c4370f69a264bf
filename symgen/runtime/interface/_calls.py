"""`solve`, `gradient` and `joint`, as a module calls them.

`values` are those of the parameters and then of the inputs, and `unknown` any keywords that were neither.
"""

import importlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from symgen._errors import ModelError
from symgen._version import VERSION
from symgen.runtime.derived._gradients import law_derivatives
from symgen.runtime.derived.infinite_horizon._law import settled_law, without_horizon
from symgen.runtime.derived.joint._law import JointLaw
from symgen.runtime.derived.joint._two_hits import TwoHits
from symgen.runtime.laws._gradient import Gradient
from symgen.runtime.laws._solution import Solution
from symgen.runtime.methods._engine import Engine
from symgen.runtime.problem._arguments import checked_tolerance, is_infinite_horizon


def solution_of(
    engine: Engine, t_max: object, tol: object, values: Sequence[object], unknown: Mapping[str, object]
) -> Solution:
    engine.refuse_unknown(unknown)
    with np.errstate(all="ignore"):
        if is_infinite_horizon(t_max):
            return Solution(without_horizon(engine, *settled_law(engine, tol, values)))
        return Solution(engine.solve(engine.case(t_max, tol, values)))


def gradient_of(
    engine: Engine, t_max: object, tol: object, values: Sequence[object], unknown: Mapping[str, object]
) -> Gradient:
    engine.refuse_unknown(unknown)
    wanted = range(len(engine.geometry.parameters))
    with np.errstate(all="ignore"):
        if not is_infinite_horizon(t_max):
            return Gradient(law_derivatives(engine, engine.case(t_max, tol, values), wanted))
        # Derivatives weigh late exits by their time, so they need a little longer than probabilities.
        settled = settled_law(engine, tol, values)[0]
        case = engine.case_until(settled, 2 * settled.breakpoints[-1], checked_tolerance(tol))
        derivatives = law_derivatives(engine, case, wanted)
        return Gradient(derivatives._replace(law=without_horizon(engine, case, derivatives.law)))


def joint_law(
    engine: Engine, t_max: object, tol: object, values: Sequence[object], unknown: Mapping[str, object]
) -> JointLaw:
    if len(engine.geometry.sides) < 2:
        raise ModelError("the joint law needs two boundaries. Give both lower and upper.")
    if is_infinite_horizon(t_max):
        raise ModelError("the joint law needs a finite t_max. Give one; its copula extends it as needed.")
    engine.refuse_unknown(unknown)
    with np.errstate(all="ignore"):
        return JointLaw(TwoHits(engine, engine.case(t_max, tol, values)))


def no_joint_law(*_: object) -> Any:
    raise ModelError(
        "random: the joint law is not offered for a model with random effects. "
        "Make them parameters, and average the joint laws of their values."
    )


def engine_of_module(name: str) -> Engine:
    """Unpickles an engine."""
    return importlib.import_module(name)._ENGINE


def require_release(version: str) -> None:
    """A short module calls this, since it may have been copied beside other numerics."""
    if version != VERSION:
        raise ImportError(
            f"this module is from symgen {version}, and its numerics from {VERSION}. Generate it again, or "
            "put the numerics that were written with it beside it."
        )
