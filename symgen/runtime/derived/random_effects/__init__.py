"""The exit law averaged over random effects. A normal effect that only adds a drift is averaged by
Girsanov's factor. Any other is solved at a table of realisations, with registered interpolation between
them. Read `_engine.py` first, then `_law.py`.
"""
