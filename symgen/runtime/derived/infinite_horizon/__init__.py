"""The exit law for t_max = inf. The horizon grows until no more exits can come. Moments come from the scale
and speed densities, or from the log-density's tail. Read `_law.py` first.
"""
