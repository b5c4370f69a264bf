"""The `symgen` command. Private.

It turns options and files into calls of `Model`, `Solver` and `Likelihood`, and prints or writes their
results. Read `_main.py` first, which lists the commands, and then `_solve.py`, a typical one. `_common.py`
has the shared options. `_table.py` reads CSV, for `_trials.py`, `_inputs.py` and `_sweep.py`, and
`_outputs.py` writes files.
"""
