"""Prints a derivation as plain text, LaTeX or HTML. No solver's numbers depend on this package.

Read `_derivation.py` first, which lists the steps. The `_*_steps.py` files write each step as sentences and
equations (`_nodes.py`), and `_short.py` picks a short form for each formula. `_layout.py` decides the order
of terms and the brackets, and `_text.py`, `_latex.py` and `_html.py` spell the result.

Private: use `Model.derive`.
"""
