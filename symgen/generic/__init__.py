"""Solvers that take any model and generate nothing: what generated solvers are checked against."""
