"""The likelihood of observed response times and sides, and its maximum. Private: use `symgen.Likelihood`.

A `FitProblem` (`_problem.py`) holds the trials (`_trials.py`), each trial's parameter values (`_design.py`),
and what lies between an exit and its record (`_experiment.py`). `_records.py` gives the likelihood's formula.
`_maximise.py` runs one fit: Newton's method (`_newton.py`) from several starts (`_multistart.py`), then
standard errors (`_information.py`).

Read `_likelihood.py` first for the interface, and `_records.py` for the mathematics.
"""
