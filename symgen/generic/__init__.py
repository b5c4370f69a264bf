"""Reference solvers, against which the generated ones are checked. They generate no code.

- `euler` applies the rectangle or the midpoint rule to the first-kind integral equations (`_euler.py`).
- `kolmogorov` solves the forward equation by spectral elements (`_kolmogorov.py`, then its `_march`).
- `laplace` inverts the Laplace transforms of a model in which nothing depends on time (`_laplace.py`).

They repeat some of the runtime's numerics on purpose, since a check would miss an error in shared code. Read
`_euler.py` first: it is the shortest statement of the problem.
"""

from symgen.generic._euler import euler
from symgen.generic._kolmogorov import kolmogorov
from symgen.generic._laplace import laplace

__all__ = ["euler", "kolmogorov", "laplace"]
