"""What is to be solved: a model's generated formulas, and one call's values for them.

Read `_geometry.py` first. It checks a call's arguments and makes a `Case` of them, whose breakpoints
`_breakpoints.py` finds. `_structure.py` has what the derivation may have proved about the model.
"""
