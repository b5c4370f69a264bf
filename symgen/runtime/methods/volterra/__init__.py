"""Exit densities of a process with a known transition law, from Volterra equations of the second kind.

They are solved by collocation, one panel of time after another: a march. Read `_march.py` first, with
`_state.py` and `_layout.py` for its data. `_method.py` is the way in, and `_effort.py` repeats a march until
it meets tol. Jumps, tails and survivors restart it (`_restarts.py`); `_tangent.py` differentiates it.
"""
