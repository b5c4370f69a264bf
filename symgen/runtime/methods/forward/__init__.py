"""Exit densities and survivors from Kolmogorov's forward equation, where no transition law is known.

Space is discretised by Galerkin's method and time by Radau IIA collocation. A smooth problem between two
boundaries takes one polynomial in space (`_strip.py`); any other takes spectral elements on a window that
follows the density (`_march.py`). Two resolutions are solved, and their difference is the error estimate.
Read `_problem.py` first, for the equation and the terms, and then `_solve.py`.
"""
