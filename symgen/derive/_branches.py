"""The calculus of cases, which `model/` needs too and so holds."""

from symgen.model._branches import Branch, derivative, has_cases, size, with_branches, with_piecewise

__all__ = ["Branch", "derivative", "has_cases", "size", "with_branches", "with_piecewise"]
