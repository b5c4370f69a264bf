"""The rows of a table of coefficients and of a set of history nodes. Code generation reads this too.

With n boundaries, a table has a column per time, and the rows

    n rates | noise | alpha | n distances from the start | inverse time scale | n of each kernel factor

Those before the distances define the linear flow (`_flow.py`). History nodes, the quadrature nodes of the
integral over the past, have a column each, and the rows

    n masses | n offsets | variance

mass[j] left boundary j at the node's time and has moved freely since. offset[j] is that boundary's present
height above its mean. The start, or `source`, has the same rows: its mass is in row 0, and offset[j] is the
height of boundary j above its one mean.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple


class Rows(NamedTuple):
    """The first row of each quantity in a table. A boundary's own row is that plus its index."""

    sides: int
    noise: int
    alpha: int
    distance: int
    inverse_scale: int
    factor: int  # factor k of boundary j is at factor + k * sides + j
    local_noise: int  # the factor that is the process's own noise on the boundary
    total: int


def table_rows(sides: int, factors: Sequence[str]) -> Rows:
    first = 2 * sides + 3
    local_noise, total = first + factors.index("local_noise") * sides, first + len(factors) * sides
    return Rows(sides, sides, sides + 1, sides + 2, 2 * sides + 2, first, local_noise, total)


def in_row_order(
    rates: Sequence,
    noise: Any,
    alpha: Any,
    distances: Sequence,
    inverse_scale: Any,
    factors: Sequence[Sequence],
) -> tuple:
    """`rates`, `distances` and each of `factors` have an entry per boundary."""
    return (
        *rates,
        noise,
        alpha,
        *distances,
        inverse_scale,
        *(value for factor in factors for value in factor),
    )
