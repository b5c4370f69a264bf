"""Proves, confirms or refutes each step from a model to its solver."""
