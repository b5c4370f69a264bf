"""Measured inputs: the data that a caller passes for a model's unspecified functions of time.

Each becomes a piecewise polynomial, which the generated formulas evaluate and whose knots are breakpoints.
Read `_input.py` first. `_forms.py` checks the data, `_sampled.py` evaluates, and `_knots.py` finds the knots.
"""
