"""Formulas, the model record and the model file. Private: use `symgen.Model`."""
