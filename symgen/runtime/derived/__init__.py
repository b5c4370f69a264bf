"""What is derived from any method's exit law: derivatives, the infinite horizon, the average over random
effects, and the joint law. Each asks an Engine for solves. Read `_gradients.py` first: it is the shortest.
"""
