"""Trials whose model is closed-form between breakpoints. The survivors' density is carried from each
breakpoint to the next by Gauss quadrature. Read `_route.py` first; `_chain.py` has the mathematics.
"""
