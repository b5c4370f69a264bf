"""The passage from one boundary to the other in a model that depends on time: the choice of a method."""

import contextlib

from symgen._errors import AccuracyError
from symgen.runtime.cases._geometry import Case
from symgen.runtime.joint._passage_fan import fanned_passage
from symgen.runtime.joint._passage_march import ManyStarts, marched_passage
from symgen.runtime.joint._passage_mirror import passages_mirror
from symgen.runtime.joint._passage_starts import Passage, PassageStarts
from symgen.runtime.results._pieces import Pieces
from symgen.runtime.volterra._solver import VolterraSolver


def table_passage(
    solver: VolterraSolver, case: Case, first: Pieces, effort: int, opposite: tuple | None = None
) -> Passage:
    """`first` is the density of the starting times, which says where accuracy matters.

    One march for all of them needs panels as short as the quickest passage. Where that makes too many, as
    between close boundaries, separate solves are cheaper, unless the model also varies often.
    `opposite` is the solver, the density and the result for the passage the other way, if that is known.
    """
    if opposite and passages_mirror([solver, opposite[0]], [first, opposite[1]], case):
        return opposite[2]
    starts = PassageStarts(first, case.tol / 8**effort)
    with contextlib.suppress(ManyStarts):
        return marched_passage(solver, case, starts, effort, is_thrifty=True)
    with contextlib.suppress(AccuracyError):
        return fanned_passage(solver, case, starts)
    return marched_passage(solver, case, starts, effort, is_thrifty=False)
