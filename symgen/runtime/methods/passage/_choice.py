"""Chooses how to solve the passages between the boundaries of a model that depends on time."""

from collections.abc import Mapping
from contextlib import suppress

from symgen._errors import AccuracyError
from symgen.runtime.laws._passage import Passage
from symgen.runtime.methods.passage._interpolated import interpolated_passage
from symgen.runtime.methods.passage._march import ManyStarts, marched_passage
from symgen.runtime.methods.passage._mirror import passages_mirror
from symgen.runtime.methods.passage._starts import PassageStarts
from symgen.runtime.methods.volterra._effort import TIGHTENING
from symgen.runtime.methods.volterra._marcher import Marcher
from symgen.runtime.numerics._pieces import Pieces
from symgen.runtime.problem._case import Case


def _passage(marcher: Marcher, case: Case, first: Pieces, effort: int) -> Passage:
    """`first` is the density of the start times, which says where accuracy matters.

    One march for all of them needs panels as short as the quickest passage. Where that makes too many, as
    between close boundaries, separate solves are cheaper, unless the model also varies often.
    """
    starts = PassageStarts(first, case.tol / TIGHTENING**effort)
    with suppress(ManyStarts):
        return marched_passage(marcher, case, starts, effort, may_decline=True)
    with suppress(AccuracyError):
        return interpolated_passage(marcher, case, starts)
    return marched_passage(marcher, case, starts, effort, may_decline=False)


def volterra_passages(
    marcher: Marcher, case: Case, firsts: Mapping[int, Pieces], effort: int
) -> dict[int, Passage]:
    """See `Method.passages`. One solution serves both ways where they mirror each other."""
    alone = {side: marcher.restricted(1 - side, 1 - 2 * side, from_other=True) for side in firsts}
    if len(firsts) == 2 and passages_mirror(list(alone.values()), list(firsts.values()), case):
        return dict.fromkeys(firsts, _passage(alone[0], case, firsts[0], effort))
    return {side: _passage(alone[side], case, first, effort) for side, first in firsts.items()}
