"""Proves, confirms or refutes each step from a model to its solver, for `Model.check`.

Each step is a claim, and gets one `Finding`. An algebraic claim is evaluated at seeded points in 150 digits
(`_trial.py`), and then proved by SymPy if that is possible (`_proofs.py`). `_law.py` has the claims about the
transition law, and `_kernels.py` those about the kernels. `_code.py`, `_solvers.py` and `_short_cuts.py`
compare the generated code with the formulas and with `symgen.generic`.

Read `_run.py` first, which chooses the claims, and then `Trial.decide`.
"""
