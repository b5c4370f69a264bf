"""The ways to an exit law, one folder each.

Read `_method.py` first, for the interface, and then `_engine.py`, which asks a module's methods in order. The
closed form and the mirror are short cuts. The Volterra method takes any process with a known transition law,
and `passage` is its way to the joint law. The forward method takes any process at all.
"""
