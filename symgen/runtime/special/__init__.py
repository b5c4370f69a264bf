"""The functions that generated formulas call."""
