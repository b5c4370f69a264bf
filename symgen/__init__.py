"""symgen: first-passage solvers, generated from the formulas of a diffusion and its boundaries."""

from symgen._api import Model
from symgen._errors import AccuracyError, ModelError
from symgen.runtime._solution import Solution

__all__ = ["AccuracyError", "Model", "ModelError", "Solution"]
