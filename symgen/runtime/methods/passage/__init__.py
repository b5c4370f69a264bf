"""The law of the passage from one boundary to the other, for every start time, which the joint law needs.

It comes from one march with a right-hand side per start time, or from separate solves and interpolation over
start times. Read `_choice.py` first, which chooses between the two.
"""
