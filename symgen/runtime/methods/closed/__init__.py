"""Closed forms: Brownian motion, after any change of time or variable, between straight lines.

Read `_method.py` first. The formula for the density is in the generated module; `_strip.py` has the series
that it sums between two lines, and those for the CDF and the survivors.
"""
