"""Derivatives in the parameters, by whichever way a method offers."""
