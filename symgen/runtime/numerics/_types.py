"""The types of arrays, and of the compiler that runs loops on the Numba target."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Indices = NDArray[np.integer]


class Loops(Protocol):
    """A model's compiled loops. `backends` supplies them; on the NumPy target there are none."""

    def addresses(self) -> Indices:
        """Of the machine code of each loop."""

    def run(self, function: Callable, *arguments: Any, inline: bool = False, is_brief: bool = False) -> Any:
        """Calls the compiled form of a function that is written for both targets."""

    def with_loops(self, *loops: Callable) -> "Loops":
        """The same compiler, for other loops."""
