"""What a method finds, and what users see of it.

Read `_law.py` first: an `ExitLaw` is what every method returns. `_solution.py` wraps one for users, and the
other files compute its moments, quantiles, expectations and plot.
"""
