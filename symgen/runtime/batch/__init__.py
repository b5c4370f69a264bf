"""Log-likelihoods of many trials at once, each with its own parameter values. A module lists its routes, the
cheapest first, and each answers the trials that it can: by a closed form, Girsanov's factor, stages,
interpolation, or a solve for each. Read `_events.py` first, then `_routes.py`.
"""
