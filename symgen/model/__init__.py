"""Reads a model, from a TOML file or from keyword arguments, into an immutable record of SymPy formulas.

A model is a diffusion dX = drift dt + diffusion dW with a start and one or two absorbing boundaries. Read
`_record.py` first, which defines the record, and then `_keys.py`, which fills it. Formula text is parsed in
`_formula.py` and never run as code. `_branches.py` differentiates formulas that have cases, and
`_evaluate.py` evaluates formulas in extended precision.

Private: use `symgen.Model`.
"""
