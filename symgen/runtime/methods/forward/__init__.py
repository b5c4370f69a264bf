"""Kolmogorov's forward equation, for processes with no known transition law."""
