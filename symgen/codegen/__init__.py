"""From a derivation to a solver module. Private: use `Model.generate` and `Model.compile`.

Read `_render.py` first. It has the formulas printed as functions, asks `_plan.py` what the module is to hold,
and fills the templates. For a one-file module, `_paste.py` then adds the numerics that this reaches.
"""
