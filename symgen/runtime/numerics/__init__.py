"""General numerics, which know nothing of diffusions.

Read `_pieces.py` first: every method returns its densities as these piecewise polynomials. `_adaptive.py` is
the bisection behind every fit and quadrature here. The rest is quadrature, finite differences, the linear
flow, interval arithmetic with the searches that use it, and the functions that generated formulas call.
"""
