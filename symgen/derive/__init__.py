"""Derives, with SymPy, the integral equations for a model's first-passage densities.

It finds the transition law of the process without boundaries, forms from it the kernel of the Volterra
equations, and removes that kernel's singularity (Buonocore, Nobile and Ricciardi, 1987). It also proves which
short cuts apply (`_structure.py`), and gives the Laplace transforms of time-homogeneous models
(`_laplace.py`).

Read `_law.py` first, which says what a transition law consists of. `_gaussian.py` is the simplest one,
`_kernels.py` makes the kernel, and `_derivation.py` joins the parts.

Private: use `Model.derive`.
"""
