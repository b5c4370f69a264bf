"""Derivatives from the differentiated integral equations."""

from collections.abc import Sequence

import numpy as np

from symgen.runtime.cases._geometry import Case
from symgen.runtime.results._gradient import LawSlopes
from symgen.runtime.results._law import ExitLaw
from symgen.runtime.volterra._log import logged_pieces
from symgen.runtime.volterra._solver import VolterraSolver
from symgen.runtime.volterra._tangent import tangent_march


def volterra_sensitivities(solver: VolterraSolver, case: Case, wanted: Sequence[int]) -> LawSlopes | None:
    """None where they cannot be trusted."""
    law, outcome, scheme = solver.accepted_march(case, keeps_factors=True)
    slopes = solver.run(tangent_march, solver.problem(case), scheme, outcome.log, np.array(wanted))
    if not np.isfinite(slopes).all():
        return None
    pieces = iter(logged_pieces(outcome.log, outcome.time, slopes))
    laws = [ExitLaw({side: next(pieces) for side in law.sides}, law.t0, law.t_max, law.error) for _ in wanted]
    names = solver.geometry.parameters
    return LawSlopes(law, "sensitivities", {names[k]: [(1.0, own)] for k, own in zip(wanted, laws)})
