"""Measured inputs: the data that a caller passes for a model's unspecified functions."""
