"""The route for a closed form, which needs no solve, whatever values each trial has.

Read `_densities.py` first: it evaluates the formula and its derivatives. `_integrals.py` adds Gauss rules
over a random start and over time.
"""
